"""The time at which a forecast is valid: its start plus its lead time."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.geometry._names import ROLE_ATTRIBUTE
from xda.geometry._time import decoded
from xda.quantities._units import conversion, is_convertible, units_of

START = "forecast_reference_time"
_STARTS = (
    START, "reference_time", "ref_time", "reftime", "init_time", "init", "initial_time",
    "initialization_time", "start_time", "base_time",
)  # fmt: skip
_LEADS = (
    "forecast_period", "lead_time", "leadtime", "lead", "prediction_timedelta", "forecast_hour",
    "step",
)  # fmt: skip

Variables = Mapping[Hashable, xr.Variable]


def valid_time(name: Hashable, coordinates: Variables) -> tuple[Hashable, xr.Variable, bool]:
    """Return a variable's valid time, given its ``coordinates`` and the one that seems its time.

    Also return the coordinate's name, and whether that holds the start of a forecast instead.
    """
    time = coordinates[name]
    is_start = _is(_STARTS, name, time)
    if name == "valid_time" or (ROLE_ATTRIBUTE in time.attrs and not is_start):
        return name, time, False
    stated = coordinates.get("valid_time")
    starts = [n for n, v in coordinates.items() if _is(_STARTS, n, v) and _holds_dates(v)]
    if time.dtype.kind == "m":  # the lead time itself
        dated = [n for n in ("valid_time", "datetime") if _holds_dates(coordinates.get(n))]
        if dated or not starts:
            name = next(iter(dated), name)
            return name, coordinates[name], False
        return starts[0], _sum(coordinates[starts[0]], time), True
    lead = _lead(coordinates) if _holds_dates(time) else None
    if lead is None or not (is_start or _is_start_beside(time, lead, starts)):
        return name, time, is_start
    if stated is not None and _holds_dates(stated):
        return "valid_time", stated, False
    return name, _sum(time, lead), True


def _is(names: tuple[str, ...], name: Hashable, variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == names[0] or str(name).lower() in names


def _holds_dates(variable: xr.Variable | None) -> bool:
    return variable is not None and (
        variable.dtype.kind in "MO" or " since " in str(variable.attrs.get("units"))
    )


def _lead(coordinates: Variables) -> xr.Variable | None:
    """Return the lead time as durations, if there is one."""
    for name, lead in coordinates.items():
        if not _is(_LEADS, name, lead) or _holds_dates(lead):
            continue
        if lead.dtype.kind == "m":
            return lead
        units = units_of(lead) or ("h" if name == "forecast_hour" else None)
        if is_convertible(units, "s"):
            scale = (conversion(units, "us") or (1.0,))[0]
            return xr.Variable(
                lead.dims, np.asarray(np.round(lead.values * scale)).astype("m8[us]")
            )
        if name != "step" and lead.values.any():  # a bare step may count anything
            raise ValueError(
                f"The lead time {name!r} has no unit of time, so it is not known when the state is "
                f"valid. Set it, as in ds[{name!r}].attrs['units'] = 'hours'."
            )
    return None


def _is_start_beside(time: xr.Variable, lead: xr.Variable, starts: list[Hashable]) -> bool:
    """Tell whether a time that does not call itself the start of a forecast is that start."""
    if any(size > 1 and dim not in time.dims for dim, size in lead.sizes.items()):
        return True  # one time cannot be the valid time of several lead times
    if starts or time.attrs.get("standard_name") == "time":
        return False
    # Along one forecast, the valid time moves in step with the lead time.
    return time.size == 1 or len(np.unique(_sum(time, -lead).values)) > 1


def _sum(start: xr.Variable, lead: xr.Variable) -> xr.Variable:
    sizes = {**start.sizes, **lead.sizes}
    start = xr.Variable(start.dims, decoded(start).reshape(start.shape))
    dates, steps = (v.to_base_variable().set_dims(sizes).values for v in (start, lead))
    steps = np.asarray(steps).astype("m8[us]")
    return xr.Variable(
        tuple(sizes), dates + (steps if dates.dtype.kind == "M" else steps.astype(object))
    )
