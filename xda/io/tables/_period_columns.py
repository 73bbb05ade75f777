"""The periods of observations that are means or sums over time."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Array, Attributes, as_text, is_lazy
from xda._messages import listed
from xda.geometry._names import reference
from xda.io.tables._column_roles import PositionFinder
from xda.io.tables._columns import Column, Table, flatten, spread
from xda.observations._periods import METHODS
from xda.observations._row_units import record_units

#: The names under which a table holds the bounds.
BOUNDS_COLUMNS = ("time_bounds_start", "time_bounds_end")
# The names of values that are seldom means over their period.
_NO_MEAN = re.compile(r"(?i)pre?ci?p|rain|snow|total|sum|acc|max|min|gust|^(p|rr|tp)(_|$)")


class PeriodColumns(NamedTuple):
    """When each observation's period starts and ends, and what was done over it."""

    start: Column
    end: Column
    method: Column

    def middle(self) -> Column:
        """Return the time halfway through each period."""
        start, end = np.broadcast_arrays(self.start.values, self.end.values)
        known = ~(pd.isna(start) | pd.isna(end))
        middle = start.astype(float) if start.dtype.kind in "iu" else start.copy()
        if middle.dtype.kind == "M":
            middle = middle.astype(np.result_type(middle.dtype, "M8[s]"))
        middle[known] = middle[known] + (end[known] - middle[known]) / 2
        return self.start._replace(values=middle)


def method_over_time(attrs: Attributes, time: str) -> str | None:
    """Return the statistic, such as "mean", that ``cell_methods`` make a variable over time."""
    text = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
    found = re.findall(rf"\b(?:time|{re.escape(time)}): *(?:\w+: *)*(\w+)", text)
    return found[-1] if found and found[-1] in METHODS else None


def find_periods(
    finder: PositionFinder, observed: Column, bounds: object, method: object
) -> PeriodColumns | None:
    """Read the keywords ``time_bounds`` and ``cell_method``, or else what the data state."""
    table, stated = finder.table, None
    if bounds is None and all(map(table.get, BOUNDS_COLUMNS)):
        bounds = BOUNDS_COLUMNS
    if bounds is not None:
        start, end = (finder.time_from(one) for one in _pair(bounds))
    elif found := _from_cf(table, observed, is_asked=method is not None):
        stated, (start, end) = found[0], map(finder.time_from, found[1:])
    elif pair := finder.start_and_end():
        if method is None and _NO_MEAN.search(observed.name):
            raise ValueError(
                f"{observed.name!r} is for the period from {pair[0]!r} to {pair[1]!r}. Say what it "
                f"is of that period, with cell_method= one of {listed(METHODS)}."
            )
        start, end = map(finder.time_from, pair)
        table.notes.append(f"The values are for the period from {pair[0]!r} to {pair[1]!r}.")
    elif method is not None:
        raise ValueError(f"cell_method={method!r} needs a period. Add time_bounds=(start, end).")
    else:
        return None
    if method is None:
        method = "cell_method" if table.get("cell_method") else stated or "mean"
    if isinstance(method, str) and (method in METHODS or not table.get(method)):
        column = Column("cell_method", np.asarray(method), {})
    else:
        column = table.resolve("cell_method", method)
        column = column._replace(values=as_text(column.values))
        finder.used.add(column.name)
    if not is_lazy(column.values) and (wrong := set(np.ravel(column.values)) - {*METHODS, ""}):
        raise ValueError(f"cell_method has {listed(map(str, wrong))}. Give {listed(METHODS)}.")
    return PeriodColumns(start, end, column)


def _pair(bounds: object) -> tuple[object, object]:
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        return bounds[0], bounds[1]
    if isinstance(bounds, np.ndarray | xr.DataArray) and bounds.shape[-1:] == (2,):
        return bounds[..., 0], bounds[..., 1]
    raise ValueError(
        f"time_bounds={bounds!r} will not do. Give (start, end), each a time, an array of times or "
        "the name of a column."
    )


def _from_cf(table: Table, observed: Column, is_asked: bool) -> tuple[str, Column, Column] | None:
    """Return the method and the bounds that a Dataset states for its values."""
    if not isinstance(data := table.labelled, xr.Dataset):
        return None
    variables: Mapping[object, xr.Variable] = data.variables  # type: ignore[assignment]
    attrs = variables[observed.name].attrs if observed.name in variables else {}
    for name in (name for name in table.columns if name in variables):
        time = variables[name]
        bounds = variables.get(reference(time, "bounds") or (name == "time" and "time_bounds"))
        is_time = (
            name == "time" or time.dtype.kind in "MO" or "since" in str(time.attrs.get("units"))
        )
        method = method_over_time(attrs, name)
        if bounds is not None and is_time and (method or is_asked or table.get("cell_method")):
            (side,) = (dim for dim in bounds.dims if dim not in table.dims)
            own = {**table.columns[name].attrs, **bounds.attrs}
            ends = (spread(bounds.isel({side: i}), table.dims) for i in (0, 1))
            start, end = (Column(f"the bounds of {name}", values, own) for values in ends)
            return method or "mean", start, end
    return None


def add_periods(
    obs: xr.Dataset, table: Table, periods: PeriodColumns, shape: tuple[int, ...]
) -> None:
    """Add ``time_bounds(obs, bounds)`` and ``cell_method``."""
    start, end, method = (flatten(column.values, shape) for column in periods)
    if (start.dtype.kind in "fiu") != (end.dtype.kind in "fiu"):
        raise ValueError(
            "time_bounds has dates at one end and numbers at the other. Give one kind."
        )
    if not is_lazy(start) and not is_lazy(end):
        _check_order(table, start, end)
    units = {key: value for key, value in periods.start.attrs.items() if key == "units"}
    attrs = {"long_name": "start and end of the period", **units}
    bounds = xr.Variable(("obs", "bounds"), np.stack([start, end], axis=1), attrs)
    if bounds.dtype.kind == "M":
        bounds.encoding["_FillValue"] = np.iinfo(np.int64).min
    obs["time_bounds"] = bounds
    obs["cell_method"] = "obs", method, {"long_name": "what the value is of its period"}
    record_units(obs, "time_bounds")


def _check_order(table: Table, start: Array, end: Array) -> None:
    known = np.flatnonzero(~(pd.isna(start) | pd.isna(end)))
    if len(wrong := known[end[known] < start[known]]):
        raise ValueError(
            f"time_bounds ends at {end[wrong[0]]}, before it starts at {start[wrong[0]]}, at "
            f"{table.place(int(wrong[0]))}. Give (start, end)."
        )
