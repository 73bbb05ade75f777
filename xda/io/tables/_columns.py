"""One view of DataFrames, Datasets and keyword arrays: named columns on a common shape."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xda._arrays import Array, Attributes, as_text, is_lazy
from xda._messages import listed, suggestion
from xda.geometry._names import role_of
from xda.io.tables._flag_meanings import QualityFlag
from xda.io.tables._numbers import MISSING, NUMERIC, NumberStyle
from xda.quantities._decoding import masked
from xda.quantities._fill_values import equals_any, undeclared_fills
from xda.quantities._spellings import unit_in_name
from xda.quantities._units import units_of

_Pandas = pd.Series | pd.DataFrame
_WITH_UNITS = re.compile(r"(.+?)\s*(?:\[(.*)\]|[(（](.*)[)）])")
_THREDDS = re.compile(r"""units?\s*[=:]\s*["']*(.*?)["']*""")  # as in name[unit="K"]
_AFTER_COMMA = re.compile(r", (°[CF]|%|[hk]Pa|mbar|mm|mph|\w+/\w+)$")
#: The usual names of a wind's direction, in lower case.
WIND_DIRECTION = re.compile(r"(.*_)?(w(ind)?_?(from_)?dir.*|wd|ddd?|drct)")
# These name other variables, or describe how the source was stored.
_STALE_ATTRIBUTES = frozenset(
    {"ancillary_variables", "bounds", "cell_measures", "cell_methods", "cf_role", "climatology"}
    | {"coordinates", "formula_terms", "grid_mapping", "actual_range"}
)


class Column(NamedTuple):
    """A numpy or dask array that broadcasts to its table's shape."""

    name: str
    values: Array
    attrs: Attributes
    is_coordinate: bool = False
    is_utc: bool = False  # times that had a zone, and are converted already
    is_percentage: bool = False  # fractions that were written as percentages
    is_raw: bool = False  # from a text file or a DataFrame, so it may hold undeclared fill values


@dataclass
class Table:
    """Columns by name. ``shape`` is None while there are only keywords, and no data."""

    columns: dict[str, Column] = field(default_factory=dict)
    shape: tuple[int, ...] | None = None
    dims: tuple[Hashable, ...] = ()
    #: The data with whose labels the keywords are aligned.
    labelled: pd.DataFrame | pd.Series | xr.Dataset | None = None
    place: Callable[[int], str] = "row {}".format  # says where a row is, for a message
    style: NumberStyle = field(default_factory=NumberStyle)
    fills: tuple[float, ...] | None = None  # the numbers that the user declared to be missing
    from_stations: frozenset[str] = frozenset()  # the columns joined from a list of stations
    is_file: bool = False
    preamble: str = ""  # the lines above the header
    flags: Sequence[QualityFlag] | None = None  # None if they are to be found among the columns
    notes: list[str] = field(default_factory=list)  # what was inferred or left out

    @property
    def is_settled(self) -> bool:
        """Whether xda laid it out, and so has settled already which columns are positions."""
        return isinstance(self.labelled, xr.Dataset) and "xda_format" in self.labelled.attrs

    def fail(self, column: Column, row: int | np.integer, problem: str) -> NoReturn:
        """Refuse one cell of a column, by its content and its place."""
        held = str(column.values.flat[row % column.values.size])
        raise ValueError(f"{column.name!r} holds {held!r} at {self.place(int(row))}, {problem}")

    def declare_missing(self, missing_values: ArrayLike) -> None:
        """Take these words and numbers as missing, in place of the usual fill values."""
        markers = np.ravel(np.array(missing_values, object))
        numbers = pd.to_numeric(markers, errors="coerce").astype(float)
        words = {str(marker).strip().lower() for marker in markers}
        self.style = self.style._replace(markers=MISSING | words)
        self.fills = tuple(numbers[~np.isnan(numbers)].tolist())

    def select(self, rows: np.ndarray | None = None, without: Iterable[str] = ()) -> "Table":
        """Return some rows of a table of one dimension, without some of its columns."""
        part = replace(self, columns={n: c for n, c in self.columns.items() if n not in without})
        if rows is not None:
            for name, column in part.columns.items():
                if column.values.shape == self.shape:
                    part.columns[name] = column._replace(values=column.values[rows])
            part.shape, part.place = (len(rows),), lambda row: self.place(int(rows[row]))
        return part

    def numbers(self, column: Column, role: str | None = None) -> Array:
        """Return a column as float64, with NaN where missing. ``role`` is its kind of position."""
        numbers = self.parse(column)
        if self.fills and is_lazy(numbers):
            return np.where(np.isin(numbers, self.fills), np.nan, numbers)
        if self.fills:
            return np.where(equals_any(numbers, self.fills), np.nan, numbers)
        if self.fills is not None or not column.is_raw:
            return numbers
        is_direction = WIND_DIRECTION.fullmatch(plain_name(column.name))
        units = units_of(column) or ("degree" if is_direction else None)
        missing, doubtful = undeclared_fills(numbers, units, role)
        if doubtful:
            fix = f"Pass missing_values=[{_codes(missing + doubtful)}] if it is one"
            self.fail(
                column,
                np.isin(numbers, doubtful).argmax(),
                f"which may be a code for a missing value. {fix}, or "
                f"missing_values=[{_codes(missing)}] if it is a measurement.",
            )
        if (rows := np.isin(numbers, missing)).any():
            self.notes.append(
                f"{column.name!r} holds {_codes(missing)} in {rows.sum()} of its rows, first at "
                f"{self.place(int(rows.argmax()))}, which is read as missing (missing_values=)."
            )
        return np.where(rows, np.nan, numbers)

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Return a column as float64, with its fill values still in it."""
        values = column.values
        if values.dtype.kind in "fiub":
            return values.astype(np.float64)
        codes, distinct = pd.factorize(np.asarray(values).ravel().astype(object))
        numbers = self.style.parse(
            [cell.decode() if isinstance(cell, bytes) else str(cell).strip() for cell in distinct],
            lambda index, problem: self.fail(column, np.argmax(codes == index), problem),
        )
        return np.append(numbers, np.nan)[codes].reshape(values.shape)

    def is_text(self, column: Column) -> bool:
        """Tell whether a column holds words rather than numbers."""
        if column.values.dtype.kind not in "OUST":
            return False
        if is_lazy(column.values):
            return True
        cells = as_text(pd.unique(column.values.ravel().astype(object))[:1000])
        present = [cell for cell in cells if cell.lower() not in self.style.markers]
        return 2 * sum(bool(NUMERIC.fullmatch(cell)) for cell in present) < len(present)

    def get(self, name: str) -> Column | None:
        """Return the column of that name, in any letter case, if there is one."""
        found = find_name(name, self.columns)
        return None if found is None else self.columns[found]

    def resolve(self, keyword: str, given: object) -> Column:
        """Turn a keyword's column name or values into a column."""
        if isinstance(given, str):
            return self.columns[require_name(keyword, given, self.columns)]
        attrs = kept_attributes(given.attrs) if isinstance(given, xr.DataArray) else {}
        given = self.aligned(keyword, given)
        if isinstance(given, xr.DataArray) and self.dims and set(given.dims) <= set(self.dims):
            return Column(keyword, spread(given.variable, self.dims), attrs)
        if isinstance(given, xr.DataArray) and self.dims and max(given.ndim, len(self.dims)) > 1:
            raise ValueError(
                f"{keyword} is on ({listed(given.dims)}), and the values are on "
                f"({listed(self.dims)}). Give it the same dimensions."
            )
        return Column(keyword, as_array(given), attrs, is_utc=_has_zone(given))

    def aligned(self, keyword: str, given: object) -> object:
        """Put a labelled keyword in the order of the data."""
        if isinstance(given, _Pandas) and isinstance(self.labelled, _Pandas):
            return given.iloc[_order(keyword, given.index, self.labelled.index)]
        if isinstance(given, xr.DataArray) and isinstance(self.labelled, xr.Dataset):
            for dim in set(self.dims) & set(given.indexes) & set(self.labelled.indexes):
                order = _order(keyword, given.indexes[dim], self.labelled.indexes[dim])
                given = given.isel({dim: order})
        return given


def _codes(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:.10g}" for number in numbers)


def _order(keyword: str, have: pd.Index, want: pd.Index) -> slice | np.ndarray:
    if have.equals(want):
        return slice(None)
    if have.is_unique and (order := have.get_indexer(want)).min(initial=0) >= 0:
        return order
    raise ValueError(
        f"{keyword} is labelled {listed(have, 3)}, and the data {listed(want, 3)}. Give it the "
        "same labels, or pass a plain array to match by position."
    )


def _has_zone(values: object) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype)


def as_array(given: object) -> Array:
    """Return a numpy or dask array, with masked entries as NaN and zoned times in UTC."""
    if isinstance(given, xr.DataArray | xr.Variable):
        given = given.data
    if is_lazy(given):
        return cast(Array, given)
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(given.dtype, pd.DatetimeTZDtype):
            return pd.DatetimeIndex(given).tz_convert(None).to_numpy()
        if isinstance(given.dtype, pd.api.extensions.ExtensionDtype) and given.dtype.kind in "fiub":
            return given.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        is_numeric = given.dtype.kind in "fiub"
        values = given.data.astype(np.float64 if is_numeric else object)
        values[given.mask] = np.nan if is_numeric else None
        return np.asarray(values)
    return np.asarray(given)


def spelled(values: Array, width: int = 0) -> NDArray[np.object_]:
    """Spell a column as text, blank where missing. Whole numbers get zeros up to ``width``."""
    codes, distinct = pd.factorize(np.asarray(values).ravel())
    texts = (distinct.astype(str) if values.dtype.kind == "M" else as_text(distinct)).tolist()
    if values.dtype.kind in "fO":
        texts = [text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text for text in texts]
    texts = [t.zfill(width) if t.isdigit() else "" if t.lower() in MISSING else t for t in texts]
    return np.array([*texts, ""], dtype=object)[codes].reshape(values.shape)


def split_units(label: str) -> tuple[str, str]:
    """Split a column's label into name and units.

    >>> split_units("temp (degC)")
    ('temp', 'degC')
    """
    if (match := _WITH_UNITS.fullmatch(label.strip())) is None:
        return label.strip(), ""
    units = (match[2] or match[3] or "").strip()
    return match[1], named[1] if (named := _THREDDS.fullmatch(units)) else units


def plain_name(label: str) -> str:
    """Reduce a label to what two spellings of it share.

    >>> plain_name(" Error Std [K]")
    'error_std'
    """
    return "_".join(split_units(label)[0].lower().split())


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """Find a name as spelled, else in any letter case, else without its units."""
    for reduce in (str, lambda name: name.strip().lower(), plain_name):
        matches = [name for name in names if reduce(name) == reduce(wanted)]
        if len(matches) > 1:
            raise ValueError(f"{wanted!r} matches the columns {listed(matches)}. Name one exactly.")
        if matches and (reduce is not plain_name or not split_units(wanted)[1]):
            return matches[0]
    return None


def require_name(keyword: str, wanted: str, names: Iterable[str]) -> str:
    """Find a name that a keyword asks for."""
    found = find_name(wanted, names)
    if found is None:
        fix = suggestion(wanted, names) if names else "There is no table, so pass the values."
        raise ValueError(f"{keyword}={wanted!r} is not a column. {fix}")
    return found


def kept_attributes(attrs: Attributes) -> Attributes:
    """Return the attributes that still hold for a column of points."""
    return {key: value for key, value in attrs.items() if key not in _STALE_ATTRIBUTES}


def spread(variable: xr.Variable, dims: tuple[Hashable, ...]) -> Array:
    """Return a variable's data with one axis, maybe of length 1, for each of ``dims``."""
    if variable.dims == dims:
        return as_array(variable)
    data = as_array(variable).transpose(
        [variable.dims.index(d) for d in dims if d in variable.dims]
    )
    return data[(*(slice(None) if d in variable.dims else None for d in dims), ...)]


def labelled_columns(pairs: Iterable[tuple[str, object]]) -> dict[str, Column]:
    """Make columns from (label, values). A label that is repeated gets a number each time."""
    pairs = list(pairs)
    labels = [label for label, _ in pairs]
    columns = {}
    for index, (label, values) in enumerate(pairs):
        base, units = split_units(label)
        if labels.count(label) > 1:
            label = f"{base} [{labels[: index + 1].count(label)}]"
        # Loggers write "Temp, °F (serial number)".
        units = after[1] if (after := _AFTER_COMMA.search(base)) else units or unit_in_name(base)[1]
        attrs = {"units": units} if units else {}
        columns[label] = Column(
            label, as_array(values), attrs, is_utc=_has_zone(values), is_raw=True
        )
    return columns


def from_frame(frame: pd.DataFrame) -> Table:
    """View a DataFrame as a table. Named index levels, and an index of times, are columns."""
    pairs: list[tuple[str, object]] = [(str(label), series) for label, series in frame.items()]
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if label is None and isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
            label = "time"
        if label is not None and str(label) not in dict(pairs):
            pairs.append((str(label), index))
    return Table(labelled_columns(pairs), (len(frame),), labelled=frame)


def from_dataset(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> Table:
    """View as a table the variables of a Dataset that vary along ``dims`` only."""
    columns = {}
    for name, variable in dataset.variables.items():
        if not set(variable.dims) <= set(dims) or "grid_mapping_name" in variable.attrs:
            continue
        if not variable.dims and role_of(name, variable.attrs)[0] == "member":
            continue  # left by taking one member as the truth
        if isinstance(dataset.xindexes.get(name), xr.indexes.PandasMultiIndex) and name in dims:
            continue  # its levels are columns already
        if name not in dataset.coords and "xda_format" not in dataset.attrs:
            variable = masked(variable)
        attrs = kept_attributes(variable.attrs)
        columns[str(name)] = Column(
            str(name), spread(variable, dims), attrs, name in dataset.coords
        )
    return Table(columns, tuple(dataset.sizes[dim] for dim in dims), dims, dataset)


def common_shape(table: Table, columns: list[Column]) -> tuple[int, ...]:
    """Return the shape of the observations, given the value column and then the others."""
    shape = table.shape or next((c.values.shape for c in columns if c.values.size != 1), ())
    for column in columns:
        own = column.values.shape
        # Stricter than numpy, which pairs (n,) with (n, 1), or with the wrong axis of (n, n).
        fits = len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True))
        if not fits and column.values.size != 1:
            raise ValueError(
                f"{column.name} has shape {own}, and the observations {shape}. "
                "Give one value, or one for each observation."
            )
    return shape


def flatten(
    values: Array, shape: tuple[int, ...], chunks: tuple[tuple[int, ...], ...] | None = None
) -> Array:
    """Broadcast to ``shape`` and flatten, lazily if ``chunks`` are given or ``values`` is lazy."""
    if values.size == 1:
        values = values.reshape(())
    if chunks is None and not is_lazy(values):
        return (values if values.shape == shape else np.broadcast_to(values, shape)).flatten()
    import dask.array

    lazy = dask.array.asarray(values) if is_lazy(values) else dask.array.from_array(values, -1)
    if chunks is not None and values.ndim:
        own = zip(values.shape, shape, chunks, strict=True)
        lazy = lazy.rechunk(tuple(chunk if a == b else (a,) for a, b, chunk in own))
    flat: Array = dask.array.broadcast_to(lazy, shape, chunks=chunks).reshape(-1)
    return flat
