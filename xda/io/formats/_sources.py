"""The quantities in a file, the user's choice among them, and their way to observations."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Attributes, as_text
from xda._messages import listed, suggestion
from xda._version import FORMAT
from xda.io.tables._columns import Table, find_name, flatten, from_dataset, require_name
from xda.io.tables._flag_meanings import QualityFlag
from xda.io.tables._make import make_observations

#: The keywords that `open_observations` passes on to `make_observations`, which checks them.
Keywords = Mapping[str, Any]
#: The columns that a reader has taken from a file, by name: the values and their attributes.
RawColumns = dict[str, tuple[np.ndarray, Attributes]]
#: Keywords that may be a mapping by variable.
BY_VARIABLE = ("error_std", "error_variance", "units", "quality", "accept")


class QuantityTable(NamedTuple):
    """The reports of one quantity."""

    data: Table | xr.Dataset
    value: object = None  # what value= is for make_observations
    rows: np.ndarray | None = None  # the places in the file, where quantities are interleaved
    ensembles: Mapping[str, np.ndarray] = {}  # what predicted= may name


class FileContents(NamedTuple):
    """A file's quantities by name, and the function that reads one.

    If the user names none, those in ``defaults`` are read, provided that there is only one or that
    ``reads_all`` is set. In a ``long`` table the names label rows, so ``value=`` names a column.
    """

    names: Sequence[str]
    part: Callable[[str], QuantityTable]
    defaults: Sequence[str] = ()
    reads_all: bool = False
    long: bool = False


class ChosenQuantity(NamedTuple):
    """A quantity to read: the key that chose it, its name in the file, and the state's name."""

    key: str
    name: str
    variable: object


def as_table(
    columns: RawColumns,
    positions: RawColumns,
    place: Callable[[int], str],
    flags: Sequence[QualityFlag] = (),
    profiles: Mapping[str, xr.Variable] | None = None,
) -> Table:
    """Make a table of (values, attrs) pairs, in which only ``positions`` are positions."""
    data, coords = (
        {name: ("obs", values, attrs) for name, (values, attrs) in group.items()}
        for group in (columns, positions)
    )
    dataset = xr.Dataset(data, coords, {"xda_format": FORMAT}).assign(profiles or {})
    table = from_dataset(dataset, ("obs",))
    table.place, table.flags = place, flags
    return table


def matching(key: str, names: Sequence[str]) -> list[str]:
    """Return the names that a key spells, in any letter case, or matches as a pattern."""
    found = find_name(key, names)
    return [found] if found else [n for n in names if fnmatchcase(n.lower(), key.lower())]


def choose(source: FileContents, variable: object, value: object) -> list[ChosenQuantity]:
    """Pair the quantities that the keywords ask for with state variables."""
    if isinstance(variable, Mapping):
        return _mapped(source, variable, value)
    if value is not None and not source.long:
        if not isinstance(value, str):
            raise ValueError(f"value= must be a name. {suggestion('', source.names)}")
        name = require_name("value", value, source.names)
        return [ChosenQuantity(name, name, name if variable is None else variable)]
    if isinstance(variable, str) and (found := find_name(variable, source.names)):
        return [ChosenQuantity(found, found, variable)]
    if len(source.defaults) == 1 or (source.reads_all and variable is None):
        return [ChosenQuantity(n, n, n if variable is None else variable) for n in source.defaults]
    if not source.defaults:
        raise ValueError("The file holds no values with positions. Check that it is the right one.")
    first, wanted = source.defaults[0], variable if isinstance(variable, str) else "t"
    raise ValueError(
        f"The file holds {listed(source.defaults, 20)}. Say which to read, and the state variable "
        f"that each observes, as in variable={{{first!r}: {wanted!r}}}."
    )


def _mapped(
    source: FileContents, variable: Mapping[str, str], value: object
) -> list[ChosenQuantity]:
    if value is not None and not source.long:
        raise ValueError(
            f"value={value!r} would be ignored: variable= already names the values. Leave it out."
        )
    chosen: dict[str, ChosenQuantity] = {}
    for key, target in variable.items():
        for name in matching(key, source.names):
            if chosen.setdefault(name, ChosenQuantity(key, name, target)).variable != target:
                raise ValueError(
                    f"{name!r} matches both {chosen[name].key!r} and {key!r} in variable=. "
                    "Make the patterns narrower."
                )
    if not source.names and source.long:  # a file without reports gives no rows, under any name
        return [ChosenQuantity(key, key, target) for key, target in variable.items()]
    if not chosen:
        raise ValueError(
            f"variable= names {listed(variable)}, and the file has none of them. "
            f"{suggestion(next(iter(variable)), source.names)}"
        )
    return list(chosen.values())


def table_source(
    data: Table | xr.Dataset, variable: Mapping[str, str], value: object
) -> FileContents:
    """View a table as quantities: one in each column, or one for each label in a column."""
    if isinstance(data, xr.Dataset) and "obs" not in data.dims:  # a grid
        return FileContents(
            [str(name) for name in data.data_vars], lambda name: QuantityTable(data, name)
        )
    table = data if isinstance(data, Table) else from_dataset(data, ("obs",))
    if value is None and not table.get("variable"):
        taken = {name for key in variable for name in matching(key, list(table.columns))}
        if taken or not table.get("value"):
            return FileContents(
                list(table.columns), lambda n: QuantityTable(table.select(None, taken - {n}), n)
            )
    labels = _labels(table, variable)

    def part(name: str) -> QuantityTable:
        rows = np.flatnonzero(labels == name)
        if isinstance(data, Table):
            return QuantityTable(data.select(rows), value, rows=rows)
        if "error_correlation" in data and len(rows) < len(labels):
            raise ValueError("variable= would split error_correlation. Leave it out.")
        return QuantityTable(data.isel(obs=rows), value, rows=rows)

    return FileContents([name for name in np.unique(labels).tolist() if name], part, long=True)


def _labels(table: Table, variable: Mapping[str, str]) -> np.ndarray:
    """Return the column that says what each row observes."""
    named = table.get("variable")
    texts = {
        column.name: flatten(as_text(np.asarray(column.values)), table.shape or ())
        for column in ([named] if named else filter(table.is_text, table.columns.values()))
    }
    for name in [] if named else list(texts):
        labels = np.unique(texts[name]).tolist()
        if not any(fnmatchcase(n.lower(), key.lower()) for key in variable for n in labels):
            del texts[name]
    if len(texts) != 1:
        raise ValueError(
            f"With value=, the names in variable= ({listed(variable)}) must be entries of one "
            f"column, and are in {listed(texts)}. Call that column 'variable', or leave out "
            "value= if they are columns themselves."
        )
    return next(iter(texts.values()))


def keywords_for(choice: ChosenQuantity, keywords: Keywords) -> Keywords:
    """Reduce the keywords that are mappings to their entries for one quantity."""
    own, variable = dict(keywords), keywords.get("variable")
    targets = set(variable.values()) if isinstance(variable, Mapping) else set()
    for keyword in BY_VARIABLE:
        if isinstance(given := own.get(keyword), Mapping):
            keys = [choice.variable] if set(given) <= targets else [choice.name, *choice[::2]]
            own[keyword] = next((given[k] for k in keys if isinstance(k, str) and k in given), None)
    # As an array, a name cannot be mistaken for that of a column.
    return own | {"variable": np.asarray(choice.variable)}


def observations_of(part: QuantityTable, keywords: Keywords) -> xr.Dataset:
    """Build one quantity's observations."""
    own = {**keywords, "value": part.value}
    if isinstance(wanted := own.get("predicted"), str):
        if (found := find_name(wanted, part.ensembles)) is None:
            raise ValueError(
                f"predicted={wanted!r} is no ensemble in the file, which has "
                f"{listed(part.ensembles)}. Name one, or give a list of columns."
            )
        own["predicted"] = part.ensembles[found]
    return make_observations(part.data, **own)  # type: ignore[arg-type]
