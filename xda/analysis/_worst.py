"""The observations that lie farthest from the prior, named so that their user can find them."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda.io.tables._column_roles import column_role
from xda.observations._flags import SUSPECT, Flag

_FAR = 3.0  # standard deviations, beyond which a used observation is listed
_STRAY = 4.0  # robust standard deviations
_MOST_ROWS = 10  # in each list
_STATION = re.compile(r"station|platform|site|buoy|wmo|icao|call_?sign|^(st_?)?id$|^name$", re.I)


def strays(standardized: np.ndarray) -> np.ndarray:
    """Tell which innovations, in their standard deviations, stand apart from all the others."""
    distance = np.abs(standardized - np.median(standardized))
    return np.asarray(distance > _STRAY * max(1.4826 * float(np.median(distance)), 1))


def worst(
    obs: xr.Dataset, types: pd.Series, value: np.ndarray, standardized: np.ndarray
) -> dict[str, pd.DataFrame]:
    """List the worst of those that were rejected for their value, and of those that were used."""
    flags, distance = obs["flag"].values.ravel(), np.abs(standardized)
    chosen = {
        "Rejected for their values": np.isin(flags, [*SUSPECT, Flag.IMPOSSIBLE_VALUE]),
        "Used, but far from the prior": (flags == Flag.USED) & (distance > _FAR),
    }
    tables = {}
    for title, is_chosen in chosen.items():
        every = np.flatnonzero(is_chosen)
        rows = every[np.argsort(-distance[every], kind="stable")[:_MOST_ROWS]]
        columns = {
            "type": types.to_numpy()[rows],
            **_places(obs, rows),
            "value": _as_text(value[rows]),
            "prior": _as_text(obs["prior_mean"].values[rows]),
            "misfit in s.d.": standardized[rows],
        }
        if flags[rows].any():
            columns["reason"] = [Flag(flag).meaning for flag in flags[rows]]
        shown = f" (the worst {len(rows)} of {len(every)})" * (len(rows) < len(every))
        tables[title + shown] = pd.DataFrame(columns, index=[f"obs {row}" for row in rows])
    return tables


def _places(obs: xr.Dataset, rows: np.ndarray) -> dict[str, np.ndarray | list[str]]:
    """Name the stations of some observations, or else give their positions."""
    columns = {str(name): one for name, one in obs.variables.items() if one.dims == ("obs",)}
    for name, column in columns.items():
        is_named = _STATION.search(name) and column.dtype.kind in "iuOSUT"
        if "cf_role" in column.attrs or is_named:
            return {name: column[rows].values.astype(str)}
    return {
        name: _as_text(column[rows].values)
        for name, column in columns.items()
        if column.dtype.kind in "fiu" and column_role(name, column.attrs)[0]
    }


def _as_text(values: np.ndarray) -> list[str]:
    return [f"{value:.6g}" for value in values]
