"""An observation Dataset, checked and held as arrays."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._names import role_of
from xda.observations._join import (
    HOW_TO_MAKE,
    PREDICTED_IN,
    SET,
    ObservationSets,
    as_one_set,
    check_observations,
)
from xda.observations._row_units import in_common_units
from xda.quantities._quantity import Quantity
from xda.quantities._units import units_of

_NOT_POSITIONS = ("value", "error_std", "variable", "units", "error_block", "flag")
_MEANING = ("standard_name", "units_metadata", "cell_methods")
#: The columns with the two ends of the layer over which a value is a mean.
LAYER_ENDS = ("layer_top", "layer_bottom")


class Observations:
    """The columns of an observation Dataset, in memory."""

    def __init__(self, obs: ObservationSets) -> None:
        obs = check_observations(as_one_set(obs))
        lazy = obs.__dask_graph__() is not None
        self.dataset = in_common_units(obs.compute() if lazy else obs)
        self.size = obs.sizes.get("obs", 0)
        self.value, self.error_std = (self._numbers(name) for name in ("value", "error_std"))
        check_errors(self.error_std)
        self.variable, self.variables = _coded(self.column("variable").values)
        self._counterparts: dict[Coordinate, Hashable | None] = {}

    @cached_property
    def columns(self) -> dict[Hashable, xr.Variable]:
        """The variables that have one value for each observation, or one for all."""
        return {n: v for n, v in self.dataset.variables.items() if v.dims in (("obs",), ())}

    def column(self, name: Hashable) -> xr.Variable:
        """Return a column; a scalar is repeated."""
        variable = self.dataset.variables[name]
        if variable.dims not in (("obs",), ()):
            raise ValueError(
                f"obs[{name!r}] lies on {variable.dims}, not on 'obs' alone. {HOW_TO_MAKE}"
            )
        return variable if variable.dims else variable.set_dims({"obs": self.size})

    def in_sets_without(self, has_value: np.ndarray) -> np.ndarray:
        """Tell which rows come from a set, or a file, in which ``has_value`` is never true."""
        origin = next((n for n in (SET, "source_file") if n in self.dataset.variables), None)
        if origin is None or has_value.all() or not has_value.any():
            return np.zeros(self.size, bool)
        sets = pd.factorize(self.column(origin).values, use_na_sentinel=False)[0]
        return ~np.isin(sets, sets[has_value])

    def _numbers(self, name: str) -> np.ndarray:
        values = self.column(name).values
        if values.dtype.kind not in "fiub":
            raise TypeError(f"obs[{name!r}] holds {values.dtype}, not numbers. {HOW_TO_MAKE}")
        return values.astype(float)

    @cached_property
    def units(self) -> tuple[np.ndarray, list[str]]:
        """A code for each row's units, and the distinct units."""
        return self.stated("units")

    def stated(self, key: str) -> tuple[np.ndarray, list[str]]:
        """Read a property of the values from its column, or else from their attribute."""
        if key in self.dataset.variables:
            return _coded(self.column(key).values)
        word = str(self.dataset.variables["value"].attrs.get(key, "")).strip()
        return np.zeros(self.size, np.int64), [word]

    def quantities(self, rows: np.ndarray) -> Iterator[tuple[Quantity, np.ndarray]]:
        """Group some rows of one variable by what their values measure, and in which units."""
        columns = [self.units, *self.meaning]
        for own in split(rows, [codes for codes, words in columns if len(words) > 1]):
            units, standard_name, metadata, methods = (w[codes[own[0]]] for codes, w in columns)
            name = self.variables[self.variable[own[0]]]
            yield Quantity.stated(units, standard_name, metadata, name, methods), own

    @cached_property
    def meaning(self) -> list[tuple[np.ndarray, list[str]]]:
        """For each column that says what the values mean: a code for each row, and the words."""
        return [self.stated(key) for key in _MEANING]

    @cached_property
    def periods(self) -> np.ndarray:
        """The full circle for each row that holds a direction, and NaN for the others."""
        periods = np.full(self.size, np.nan)
        for code in range(len(self.variables)):
            for quantity, rows in self.quantities(np.flatnonzero(self.variable == code)):
                periods[rows] = quantity.period or np.nan
        return periods

    @cached_property
    def _positions(self) -> list[dict[Hashable, xr.Variable]]:
        """The columns that may be positions: the coordinates, then the data variables."""
        return [
            {
                n: v
                for n, v in group.variables.items()
                if v.dims in (("obs",), ()) and n not in (*_NOT_POSITIONS, *_MEANING)
            }
            for group in (self.dataset.coords, self.dataset.data_vars)
        ]

    @property
    def coordinates(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that may be positions."""
        return self._positions[0]

    @cached_property
    def verticals(self) -> list[Coordinate]:
        """The coordinates that hold a pressure, a height, a depth or a level."""
        return [
            Coordinate.of(name, column, "vertical")
            for name, column in self.coordinates.items()
            if column.dtype.kind in "fiu" and role_of(name, column.attrs)[0] == "vertical"
        ]

    def counterpart(self, coordinate: Coordinate) -> Hashable | None:
        """Name the column that measures the same as one of the state's coordinates."""
        if coordinate not in self._counterparts:
            self._counterparts[coordinate] = self._find(coordinate)
        return self._counterparts[coordinate]

    @property
    def columns_read(self) -> list[Hashable]:
        """The columns that have served as positions, and those that say what the values mean."""
        positions = [name for name in self._counterparts.values() if name is not None]
        return [*positions, *_MEANING, *LAYER_ENDS, PREDICTED_IN, SET]

    def _find(self, coordinate: Coordinate) -> Hashable | None:
        coordinates, others = self._positions
        found = coordinate.counterpart(coordinates)
        if found is None and (
            coordinate.name in others or coordinate.kind in ("latitude", "longitude", "time")
        ):
            return coordinate.counterpart(others)
        return found

    def position(self, coordinate: Coordinate) -> np.ndarray | None:
        """Return the observations' positions along a coordinate, in its units, if they have any."""
        name = self.counterpart(coordinate)
        return None if name is None else coordinate.convert(name, self.column(name))

    def lacks(self, coordinate: Coordinate, why: str) -> ValueError:
        """Return the error for a position that is needed, and that the observations lack."""
        return ValueError(
            f"The observations have no {coordinate.name!r}, which {why}; their coordinates are "
            f"{listed(self.coordinates)}. Add it: xda.make_observations(..., {coordinate.name}=)."
        )

    def sha256(self, also: Iterable[Hashable] = ()) -> str:
        """Fingerprint what the analysis can depend on, whatever the chunks and string types.

        ``also`` names more columns, which the settings make it depend on.
        """
        return fingerprint(self.dataset, also)


def split(rows: np.ndarray, keys: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Divide some rows into groups that agree in every key, in the order of their first rows."""
    groups = [rows] if len(rows) else []
    for key in keys:
        groups = [own[key[own] == code] for own in groups for code in pd.unique(key[own])]
    return sorted(groups, key=lambda own: own[0])


def fingerprint(obs: xr.Dataset, also: Iterable[Hashable] = ()) -> str:
    """Return a checksum of the observations. Lazy columns are read one at a time."""
    digest = hashlib.sha256()
    names = {n for n, v in obs.coords.variables.items() if v.dims in (("obs",), ())}
    names = names - {*_NOT_POSITIONS, *_MEANING} | {*_NOT_POSITIONS[:-1], *also}
    names |= {"predicted", "error_correlation"}
    names |= {"time_bounds", "cell_method"} if "time_bounds" in obs.variables else set()
    for name, text in sorted(obs.variables["value"].attrs.items()):
        if name in _MEANING and name in names:
            digest.update(repr((name, str(text))).encode())
    for name in sorted(names & set(obs.variables), key=str):
        variable = obs.variables[name].transpose("obs", ..., missing_dims="ignore")
        digest.update(repr((str(name), units_of(variable))).encode())
        if variable.dtype.kind in "OUST":
            values, words = _lazy_words(variable)
            digest.update(repr(words).encode())
        elif (values := np.ravel(variable.values)).dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
        for part in np.array_split(values, len(values) // 1_000_000 + 1):
            digest.update(np.where(part == part, part, np.nan).astype("<f8").tobytes())
    return digest.hexdigest()


def _coded(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a code for each row, and the distinct words; a missing one is ""."""
    if len(values) and values.dtype.kind == "U" and (values == values[0]).all():
        return np.zeros(len(values), np.int64), [str(values[0])]
    codes, words = pd.factorize(values.astype(object), use_na_sentinel=False)
    return codes, [
        "" if pd.isna(w) else w.decode() if isinstance(w, bytes) else str(w) for w in words
    ]


def _lazy_words(column: xr.Variable) -> tuple[np.ndarray, list[str]]:
    """Return a code for each row of text and the distinct words, without fetching all the text."""
    if column.chunks is None:
        return _coded(np.ravel(column.values))
    import dask

    blocks = column.data.ravel().to_delayed()
    parts = dask.compute(*map(dask.delayed(_coded, pure=True), blocks))
    words = list(dict.fromkeys(word for _, own in parts for word in own))
    codes = [np.array([words.index(w) for w in own], np.int32)[found] for found, own in parts]
    return np.concatenate(codes), words


def check_errors(
    error_std: np.ndarray, place: Callable[[int], str] = "row {}".format, is_variance: bool = False
) -> None:
    """Refuse errors that are zero or negative. NaN and infinity are left to be flagged."""
    rows = np.flatnonzero((error_std <= 0) & np.isfinite(error_std))
    if rows.size:
        shown = error_std[rows[:5]] * (np.abs(error_std[rows[:5]]) if is_variance else 1)
        found = ", ".join(
            f"{v:g} at {place(int(row))}" for v, row in zip(shown, rows, strict=False)
        )
        more = f" and {rows.size - 5} more" if rows.size > 5 else ""
        raise ValueError(
            f"{'error_variance' if is_variance else 'error_std'} must be positive, and is "
            f"{found}{more}. Correct those rows, or make them NaN to have them left out."
        )
