"""Reports that occur more than once, within one table or in several files."""

from collections.abc import Collection, Hashable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations._join import add_notes
from xda.quantities._units import conversion

# One file may hold in single precision what another holds in double.
_ROUND_OFF = 2.5e-7
_DEGREES = 2e-5  # the round-off of a longitude in single precision, about 2 m

#: A column as numbers, and for each row the distance within which two of them are the same.
Key = tuple[np.ndarray, np.ndarray]


#: Which rows are one report: those equal in every column, those that share their variable, place,
#: time and value, or none.
Duplicates = Literal["equal", "drop", "keep"]
# Two files may differ in these for one report.
_OF_THE_SOURCE = ("value", "units", "error_std", "rejected_value", "source_file")


def check_duplicates(duplicates: object) -> None:
    """Check the ``duplicates`` keyword."""
    if not isinstance(duplicates, str) or duplicates not in ("equal", "drop", "keep"):
        raise ValueError(f"duplicates={duplicates!r} is not known. Use 'equal', 'drop' or 'keep'.")


def without_equal_rows(obs: xr.Dataset) -> xr.Dataset:
    """Keep the first of the rows that are equal in every column."""
    positions = [name for name, column in obs.coords.items() if column.dims == ("obs",)]
    # Equal values without a position may be of different things, as may those with correlations.
    if not positions or "error_correlation" in obs:
        return obs
    placed = np.any([obs[name].notnull().values for name in positions], axis=0)
    rows = np.flatnonzero(np.isfinite(obs["value"].values) & placed)
    rows = rows[_as_frame(obs, ["value", *positions], rows).duplicated(keep=False)]
    if len(rows):  # only these few are compared in all their columns
        rows = rows[_as_frame(obs, obs.variables, rows).duplicated()]
    return _without(obs, rows, "are equal to an earlier one in every column")


def _as_frame(obs: xr.Dataset, names: Collection[Hashable], rows: np.ndarray) -> pd.DataFrame:
    columns: list[np.ndarray] = []
    for variable in (obs.variables[name] for name in names):
        if "obs" in variable.dims:
            values = variable.transpose(..., "obs").values[..., rows]
            columns += [values[index] for index in np.ndindex(values.shape[:-1])]
    return pd.DataFrame(dict(enumerate(columns)))


def without_shared_rows(obs: xr.Dataset, shared: Collection[Hashable]) -> xr.Dataset:
    """Leave out the rows that another file has too, going by the columns that all files have."""
    if "error_correlation" in obs:
        return obs
    names = [n for n in obs.data_vars if n in shared and n not in _OF_THE_SOURCE]
    repeats, originals = _repetitions(obs, [n for n in names if obs[n].dims == ("obs",)])
    source = obs["source_file"].values
    return _without(obs, repeats[source[repeats] != source[originals]], "are in another file too")


def without_repeated_values(obs: xr.Dataset) -> xr.Dataset:
    """Keep one of the rows that share their variable, place, time and value."""
    repeats = _repetitions(obs, ())[0]
    if len(repeats) and "error_correlation" in obs:
        raise ValueError(
            f"duplicates='drop' would take {len(repeats)} rows out of error_correlation. "
            "Remove them before the correlations are made, or pass duplicates='keep'."
        )
    return _without(obs, repeats, "repeat the variable, place, time and value of another")


def _without(obs: xr.Dataset, rows: np.ndarray, reason: str) -> xr.Dataset:
    if not len(rows):
        return obs
    obs = obs.drop_isel(obs=rows).assign_attrs()
    add_notes(obs, [f"{len(rows)} of the rows {reason}, and are left out (duplicates=)."])
    return obs


def _repetitions(obs: xr.Dataset, also: Collection[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that repeat a report, and for each the row that stands for the report."""
    positions = [
        _position(str(name), coordinate.values)
        for name, coordinate in obs.coords.items()
        if coordinate.dims == ("obs",) and name != "obs"
    ]
    variable = pd.factorize(obs["variable"].values)[0]
    value = _value(obs, variable)
    placed = np.any([~np.isnan(numbers) for numbers, _ in positions], axis=0)
    rows = np.flatnonzero(np.isfinite(value[0]) & placed)
    groups = variable[rows]
    # In dense data, near neighbours form chains. The second round parts what the first left joined.
    for key in 2 * [*positions, value]:
        rows, groups = _split(rows, groups, key)
    for name in also if len(rows) else ():
        rows, groups = _split(rows, groups, _position(str(name), obs[name].values))
    order = np.lexsort((rows, ~np.isfinite(obs["error_std"].values[rows]), groups))
    rows, groups = rows[order], groups[order]
    originals = rows[np.searchsorted(groups, groups)]
    return rows[rows != originals], originals[rows != originals]


def _split(rows: np.ndarray, groups: np.ndarray, key: Key) -> tuple[np.ndarray, np.ndarray]:
    """Split groups of rows where a column differs, and leave out the rows that are then alone."""
    if not len(rows):
        return rows, groups
    order = np.lexsort((key[0][rows], groups))
    rows, groups = rows[order], groups[order]
    numbers, tolerance = key[0][rows], key[1][rows]
    same = np.diff(numbers) <= np.maximum(tolerance[1:], tolerance[:-1])
    same |= np.isnan(numbers[1:]) & np.isnan(numbers[:-1])
    groups = np.cumsum(np.append(False, ~same | (np.diff(groups) != 0)))
    shared = np.bincount(groups)[groups] > 1
    return rows[shared], groups[shared]


def _position(name: str, values: np.ndarray) -> Key:
    """Return a coordinate as numbers. Times and labels must be equal, and places nearly so."""
    if values.dtype.kind != "f" or name == "time":
        codes = pd.factorize(values)[0]
        return np.where(codes < 0, np.nan, codes), np.zeros(len(codes))
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    if name == "longitude":
        values = (values + _DEGREES) % 360
    if name in ("latitude", "longitude"):
        return values, np.full(len(values), _DEGREES)
    return values, _ROUND_OFF * np.abs(values)


def _value(obs: xr.Dataset, variable: np.ndarray) -> Key:
    """Return the values of each variable in the first of its units to which they convert."""
    values = obs["value"].values.astype(float)
    tolerance = _ROUND_OFF * np.abs(values)
    if "units" not in obs:
        return values, tolerance
    codes, units = pd.factorize(obs["units"].values)
    pairs = pd.DataFrame({"variable": variable, "units": codes}).drop_duplicates()
    for number, own in pairs.groupby("variable")["units"]:
        stated = [code for code in own if code >= 0 and units[code]]
        for code in stated[1:]:
            options = (conversion(str(units[code]), str(units[target])) for target in stated)
            scale, offset = next(filter(None, options))
            rows = (variable == number) & (codes == code)
            values[rows] = values[rows] * scale + offset
            tolerance[rows] *= abs(scale)
    return values, tolerance
