"""The observations' times on the state's clock, and the time window."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.geometry._axes import Coordinate
from xda.geometry._layout import Layout
from xda.geometry._time import Clock, decoded, duration
from xda.geometry._valid_time import START
from xda.observations._flags import Flag, Rejection
from xda.observations._observations import Observations
from xda.quantities._units import conversion, is_convertible, units_of

#: A duration, a (start, end) pair, "all", or None if the user gave no window.
TimeWindow = str | float | timedelta | np.timedelta64 | Sequence[object] | None

_LONGEST_SPAN = 6 * 3600.0
_FORMS = 'a duration such as "6 h", a (start, end) pair, or "all"'


class Times(NamedTuple):
    """The times of the observations and of the state, on one clock."""

    clock: Clock
    given: bool  # whether the observations have a time column
    seconds: np.ndarray  # of each observation; NaN if it has no time
    impossible: np.ndarray  # whether its date does not exist in the state's calendar
    state: np.ndarray  # the state's distinct times
    #: The start and the end of each observation's period, if any observation has one.
    periods: np.ndarray | None = None


def read_times(layout: Layout, observations: Observations, window: TimeWindow = None) -> Times:
    """Put the observations' times, and their periods, on the state's clock."""
    times = _instants(layout, observations, window)
    if (given := observations.dataset.variables.get("time_bounds")) is None:
        return times
    ends = [times.clock.read(end, "obs['time_bounds']") for end in given.transpose(..., "obs")]
    return times._replace(periods=np.column_stack([end.values for end in ends]))


def _instants(layout: Layout, observations: Observations, window: TimeWindow) -> Times:
    axes = [field.time for field in layout.fields.values() if field.time]
    state = (
        np.unique(np.concatenate([a.values for a in axes], dtype=float)) if axes else np.empty(0)
    )
    is_named = axes and axes[0].coordinate.standard_name != START
    name = observations.counterpart(axes[0].coordinate if is_named else Coordinate("time", "time"))
    if name is None:
        seconds, impossible = np.full(observations.size, np.nan), np.zeros(observations.size, bool)
        return Times(layout.clock or Clock(0.0), False, seconds, impossible, state)
    column = observations.column(name)
    clock = layout.clock or _own_clock(column)
    if len(state) == 1 and not clock.dated and (own := _own_clock(column)).dated:
        # Many restart files count their one time from an origin that they do not give.
        if not (isinstance(window, str) and window == "all"):
            raise ValueError(
                f"obs[{name!r}] has dates, but the state's time is a plain number, {state[0]:g}. "
                'Give both in the same form, or pass time_window="all" if all the observations '
                "belong to this state."
            )
        seconds, impossible = own.read(column, f"obs[{name!r}]")
        return Times(clock, True, np.full_like(seconds, state[0]), impossible, state)
    seconds, impossible = clock.read(column, f"obs[{name!r}]")
    if len(state) == 1:  # a set without times is of the state's time, as it would be by itself
        timeless = observations.in_sets_without(np.isfinite(seconds) | impossible)
        seconds = np.where(timeless, state[0], seconds)
    return Times(clock, True, seconds, impossible, state)


def _own_clock(times: xr.Variable) -> Clock:
    """Return a clock for the observations of a state that has no time."""
    clock = Clock.of(decoded(times))
    return clock if clock.dated else Clock(0.0, "s" if times.dtype.kind == "m" else units_of(times))


def outside_window(times: Times, window: TimeWindow) -> list[Rejection]:
    """Reject the observations that lack a usable time, or lie outside the time window."""
    if window is not None and len(times.state) > 1:
        raise ValueError(
            f"time_window={window!r} would be ignored: the state has {len(times.state)} times, "
            "and each observation is read at its own. Leave it out, or select one time."
        )
    if (isinstance(window, str) and window == "all") or (window is None and not times.given):
        return []
    if not times.given:
        raise ValueError(
            f"time_window={window!r} needs observations that have a time. Leave it out."
        )
    seconds = times.seconds
    rejections = [Rejection(np.flatnonzero(times.impossible), Flag.DATE_NOT_IN_CALENDAR)]
    if window is not None or len(times.state):
        rejections.append(Rejection(np.flatnonzero(~np.isfinite(seconds)), Flag.MISSING_POSITION))
    if window is not None:
        start, end = _limits(times, window)
        inside = (seconds >= start) & (seconds <= end)
        if not isinstance(window, tuple | list) and start < end:
            # The window before this one ends here, and has taken these observations.
            inside &= seconds > start + 1e-9 * (end - start)
        rejections.append(Rejection(np.flatnonzero(~inside), Flag.OUTSIDE_TIME))
    return rejections


def _limits(times: Times, window: TimeWindow) -> tuple[float, float]:
    """Return the start and the end of a time window, on the clock."""
    clock = times.clock
    if isinstance(window, tuple | list) and len(window) == 2:
        ends = np.array(window, dtype=object if clock.dated else None)
        start, end = clock.seconds(ends, "time_window").values
        if not start <= end:
            raise ValueError(
                f"time_window={window!r} is no interval of the state's calendar. Give (start, end)."
            )
        return start, end
    width = duration(window)
    if width is not None and is_convertible(clock.units, "s"):
        width *= (conversion("s", clock.units) or (1.0,))[0]
    if width is None and not clock.dated and isinstance(window, int | float):
        width = float(window)
    if width is None or not width >= 0:
        raise ValueError(f"time_window={window!r} will not do. Give {_FORMS}.")
    if not len(times.state):
        raise ValueError(
            f"time_window={window!r} is centred on the state's time, and the state has none. "
            "Give a (start, end) pair, or ds.assign_coords(valid_time=...)."
        )
    return times.state[0] - width / 2, times.state[0] + width / 2


def check_simultaneous(layout: Layout, times: Times, used: np.ndarray) -> None:
    """Refuse observations that are far from the time of a state that has at most one."""
    seconds = times.seconds
    if times.periods is not None and len(times.state) == 1:
        # Of a period, the time that is nearest to the state's counts.
        nearest = np.clip(times.state[0], *times.periods.T)
        seconds = np.where(np.isfinite(nearest), nearest, seconds)
    seconds = seconds[used & np.isfinite(seconds)]
    if len(times.state) > 1 or not len(seconds):
        return
    first, last, clock = seconds.min(), seconds.max(), times.clock
    # A state at one time may stand for a period, such as a month for a monthly mean.
    periods = [field.periods.bounds[0] for field in layout.fields.values() if field.periods]
    if any(start <= first and last <= end for start, end in periods):
        return
    allowed = 1e-6 * max(abs(first), abs(last))  # plain numbers, such as years, must be equal
    if clock.dated or is_convertible(clock.units, "s"):
        allowed = _LONGEST_SPAN * (conversion("s", clock.units) or (1.0,))[0]
    if last - first > allowed or any(max(last - t, t - first) > allowed for t in times.state):
        when = f"run from {clock.show(first)} to" if last > first else "are at"
        state = f"is at {clock.show(times.state[0])}" if len(times.state) else "is at one time"
        apart = "more than 6 hours apart" if clock.dated else "not the same time"
        raise ValueError(
            f"The observations {when} {clock.show(last)}, and the state {state}. That is {apart}. "
            f"Say which to use with time_window=: {_FORMS}."
        )
