"""The times of a cycling run, and the observations that belong to each."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xda._messages import warn
from xda.analysis._unusable import NoUsableObservationError
from xda.cycling._assimilate import WindowObservations
from xda.cycling._selection import Selection
from xda.cycling._timeline import Timeline
from xda.cycling._windows import Span, Times, Windows, rising_times, time_column
from xda.geometry._axes import Coordinate
from xda.models._base import Time
from xda.observations._join import ObservationSets, as_one_set
from xda.observations._observations import Observations
from xda.observations._operators import Operator, has_weights

Source = ObservationSets | Callable[[Time], ObservationSets | None]

_PREDICTED = (
    "The observations have 'predicted', which cannot follow the ensemble from cycle to cycle. "
    "Drop it, and give operator= a function."
)


def _given_times(times: Times, timeline: Timeline) -> np.ndarray:
    offsets = rising_times(times, timeline.clock)[1]
    if offsets[0] < timeline.start:
        show = timeline.clock.show
        raise ValueError(
            f"times= starts at {show(offsets[0])}, before the ensemble's {show(timeline.start)}. "
            "Start at that time or later."
        )
    return offsets


def _columns(obs: xr.Dataset) -> dict[Hashable, np.ndarray] | None:
    """Return all columns but the values, or None if they are lazy or hold correlations."""
    variables = obs.variables
    if any(v.chunks is not None or v.dims not in (("obs",), ()) for v in variables.values()):
        return None
    return {
        name: np.broadcast_to(variable.values, obs.sizes["obs"])
        for name, variable in variables.items()
        if name not in ("value", "obs")
    }


def _pattern(columns: Mapping[Hashable, np.ndarray], rows: np.ndarray | slice) -> Hashable:
    """Return a value that is equal for rows with the same contents."""
    return tuple(
        tuple(map(repr, values[rows])) if values.dtype.kind in "OT" else values[rows].tobytes()
        for values in columns.values()
    )


def _on_state_clock(when: np.ndarray, timeline: Timeline, now: float) -> tuple[np.ndarray, bytes]:
    """Return times as an analysis reads them, and a pattern of their distances from its own."""
    relative = when - now
    # Round-off in the times is no difference.
    unit = 1e-12 * max(abs(now), 1.0)
    pattern = np.where(np.abs(relative) < unit, 0.0, relative).astype(np.float32).tobytes()
    return relative if timeline.clock.dated else when, pattern


class SuppliedObservations:
    """Observations that a function returns for each analysis time."""

    outside = 0

    def __init__(
        self,
        source: Callable[[Time], ObservationSets | None],
        timeline: Timeline,
        times: Times | None,
        interval: Span,
        time_window: Span,
    ) -> None:
        if times is None or interval is not None:
            raise ValueError("A function as observations= needs times=, or interval= and end=.")
        if isinstance(time_window, tuple | list):
            raise ValueError(f"time_window={time_window!r} suits one cycle only. Give a duration.")
        self.source, self._timeline, self.time_window = source, timeline, time_window
        self.offsets = _given_times(times, timeline)

    def window(self, cycle: int, operator: Operator) -> WindowObservations:
        """Return the observations of one cycle."""
        obs = self._observations(cycle)
        table = Observations(obs)
        columns = _columns(table.dataset)
        name = table.counterpart(Coordinate(self._timeline.name, "time"))
        if columns is None or has_weights(operator):
            return WindowObservations(table.value, lambda: obs)
        when = np.full(table.size, np.nan)
        if name is not None:
            when = self._timeline.clock.read(table.column(name), f"obs[{name!r}]").values
            del columns[name]
        times, relative = _on_state_clock(when, self._timeline, self.offsets[cycle])
        # Observations without a value do not count in the check that all are simultaneous.
        pattern = (
            repr([(n, v.attrs) for n, v in table.dataset.variables.items()]),
            _pattern(columns, slice(None)),
            relative,
            np.isfinite(table.value).tobytes(),
        )
        return WindowObservations(table.value, lambda: obs, pattern, times)

    def _observations(self, cycle: int) -> xr.Dataset:
        obs = self.source(now := self._timeline.at(self.offsets[cycle]))
        if obs is None or (isinstance(obs, list | tuple) and not obs):
            numbers = dict.fromkeys(("value", "error_std"), ("obs", np.empty(0)))
            times = {self._timeline.name: ("obs", np.full(0, now))} if self.time_window else {}
            return xr.Dataset(numbers | {"variable": ("obs", np.empty(0, str))}, times)
        obs = as_one_set(obs)
        if "predicted" in getattr(obs, "variables", ()):
            raise ValueError(_PREDICTED)
        return obs


class SplitObservations:
    """A Dataset of observations, each given to the nearest analysis time; a tie, to the earlier."""

    time_window = "all"  # for the filter, since the choice is made here

    def __init__(
        self,
        obs: xr.Dataset,
        timeline: Timeline,
        times: Times | None,
        interval: Span,
        time_window: Span,
    ) -> None:
        if times is not None and interval is not None:
            raise ValueError("times= and interval= both set the analysis times. Leave one out.")
        self._obs, self._timeline = obs, timeline
        self._time_name, when = self._read_times()
        self._when = when
        if times is not None:
            self.offsets = _given_times(times, timeline)
        else:
            self.offsets = self._covering(when[np.isfinite(when)], interval)
        self._rows = self._windows(time_window).rows(when)
        self._selection = Selection(obs)
        is_outside = np.ones(len(when), bool)
        is_outside[np.concatenate(self._rows)] = False
        self.outside = int(is_outside.sum())
        self._unasked = when[is_outside & np.isfinite(when)]
        if times is not None or time_window is not None:  # which leave some out on purpose
            last_gap = np.diff([timeline.start, *self.offsets])[-1]
            is_all = self.outside == len(when)
            self._unasked = self._unasked[
                is_all | (self._unasked > self.offsets[-1] + last_gap / 2)
            ]
        self._goes_on = times is not None or time_window is not None

    def check_left_out(self, is_saved: bool, allow_empty: bool) -> None:
        """Tell of the observations that no cycle takes. A saved run may be meant to go on later."""
        if undated := int(np.isnan(self._when).sum()):
            warn(f"{undated} observations have no time in the state's calendar, and are not used.")
        if self.outside == len(self._when) and not allow_empty:
            raise NoUsableObservationError(self._left_out(self._unasked))
        if len(self._unasked) and not (is_saved and self._goes_on):
            warn(self._left_out(self._unasked))

    def _read_times(self) -> tuple[Hashable, np.ndarray]:
        if "predicted" in getattr(self._obs, "variables", ()):
            raise ValueError(_PREDICTED)
        name, times = time_column(self._obs, self._timeline.name)
        seconds = self._timeline.clock.read(times, f"obs[{name!r}]")
        return name, np.broadcast_to(seconds.values, self._obs.sizes["obs"])

    def _covering(self, when: np.ndarray, interval: Span) -> np.ndarray:
        start = self._timeline.start
        if not (when > start).any():
            raise ValueError(
                f"No observation is later than the ensemble, at {self._timeline.clock.show(start)}."
                " Correct the times, or give times= to analyse at the start."
            )
        if interval is None:
            return np.unique(when[when > start])
        step = self._timeline.span("interval", interval)
        count = max(math.ceil((when.max() - start) / step - 0.5 - 1e-9), 1)
        return start + step * np.arange(1, count + 1)

    def _windows(self, time_window: Span) -> Windows:
        offsets, start = self.offsets, self._timeline.start
        meeting = Windows.meeting(offsets, start)
        if time_window is None:
            if not meeting.width:
                raise ValueError("One analysis, at the start, has no window. Give time_window=.")
            return meeting
        width = self._timeline.span("time_window", time_window)
        if len(offsets) > 1 and width > np.diff(offsets).max() + meeting.slack:
            raise ValueError(
                f"time_window={time_window!r} is longer than the time between analyses, and no "
                "observation is used twice. Shorten it, or leave it out."
            )
        _, lower, upper = own = Windows.centred(offsets, width)
        lower -= 2 * own.slack  # such a window includes its start, unless another ends there
        lower[1:] = np.maximum(lower[1:], meeting.lower[1:])
        upper[:-1] = np.minimum(upper[:-1], meeting.upper[:-1])
        return own

    def _left_out(self, when: np.ndarray) -> str:
        show = self._timeline.clock.show
        span = f", from {show(when.min())} to {show(when.max())}," if len(when) else ""
        return (
            f"{len(when)} observations{span} lie in no cycle's window and are not used. The "
            f"analyses run from {show(self.offsets[0])} to {show(self.offsets[-1])}; choose others "
            "with times=, which may include the ensemble's own time."
        )

    @cached_property
    def _columns(self) -> dict[Hashable, np.ndarray] | None:
        columns = _columns(self._obs)
        return columns and {n: values for n, values in columns.items() if n != self._time_name}

    def window(self, cycle: int, operator: Operator) -> WindowObservations:
        """Return the observations of one cycle, in the order given."""
        rows = self._rows[cycle]
        if self._columns is None or has_weights(operator):
            return self._selection.window(rows, operator)
        times, relative = _on_state_clock(self._when[rows], self._timeline, self.offsets[cycle])
        pattern = _pattern(self._columns, rows), relative
        values, build = self._selection.values[rows], partial(self._selection.observations, rows)
        return WindowObservations(values, build, pattern, times)
