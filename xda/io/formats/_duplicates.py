"""QuantityTable that occur more than once: the same variable, place, time and value."""

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import warn
from xda.quantities._units import conversion

# One file may hold in single precision what another holds in double.
_ROUND_OFF = 2.5e-7
_DEGREES = 2e-5  # the round-off of a longitude in single precision, about 2 m

#: A column as numbers, and for each row the distance within which two of them are the same.
Key = tuple[np.ndarray, np.ndarray]


def check_duplicates(duplicates: object) -> None:
    """Check the ``duplicates`` keyword."""
    if not isinstance(duplicates, str) or duplicates not in ("warn", "drop", "keep"):
        raise ValueError(f"duplicates={duplicates!r} is not known. Use 'warn', 'drop' or 'keep'.")


def settle_duplicates(obs: xr.Dataset, duplicates: str, files: list[str]) -> xr.Dataset:
    """Warn of the reports that two files share, or drop every repetition of a report.

    With several ``files``, the column ``source_file`` says where each row is from.
    """
    if duplicates == "keep" or (duplicates == "warn" and len(files) == 1):
        return obs
    repeats, originals = _repetitions(obs)
    if duplicates == "drop":
        if len(repeats) and "error_correlation" in obs:
            raise ValueError(
                f"duplicates='drop' would take {len(repeats)} rows out of error_correlation. "
                "Remove them before the correlations are made, or pass duplicates='keep'."
            )
        return obs.drop_isel(obs=repeats) if len(repeats) else obs
    source = obs["source_file"].values
    if (across := source[repeats] != source[originals]).any():
        repeat, original = repeats[across][0], originals[across][0]
        warn(
            f"{across.sum()} of the observations are duplicates of those in another file, with the "
            f"same variable, place, time and value: the first is {obs['value'].values[repeat]:g} "
            f"for {str(obs['variable'].values[repeat])!r}, in {source[original]} and "
            f"{source[repeat]}. Each copy is weighed as an independent observation. Pass "
            "duplicates='drop' to use each report once, or duplicates='keep' to use them all."
        )
    return obs


def _repetitions(obs: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that repeat a report, and for each the row that stands for the report."""
    positions = [
        _position(str(name), coordinate.values)
        for name, coordinate in obs.coords.items()
        if coordinate.dims == ("obs",) and name != "obs"
    ]
    variable = pd.factorize(obs["variable"].values)[0]
    value = _value(obs, variable)
    # Equal values without any position may be of different things.
    placed = np.any([~np.isnan(numbers) for numbers, _ in positions], axis=0)
    rows = np.flatnonzero(np.isfinite(value[0]) & placed)
    groups = variable[rows]
    # In dense data, near neighbours form chains. The second round parts what the first left joined.
    for key in 2 * [*positions, value]:
        rows, groups = _split(rows, groups, key)
    order = np.lexsort((rows, ~np.isfinite(obs["error_std"].values[rows]), groups))
    rows, groups = rows[order], groups[order]
    originals = rows[np.searchsorted(groups, groups)]
    repeated = np.flatnonzero(rows != originals)
    repeated = repeated[np.argsort(rows[repeated])]
    return rows[repeated], originals[repeated]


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
