"""The times of a reconstruction, and the observations that count at each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed, warn
from xda.cycling._windows import (
    Span,
    Times,
    Windows,
    dates,
    first_days,
    length_of,
    month_of,
    months_in,
    rising_times,
    time_column,
)
from xda.geometry._names import referenced
from xda.geometry._time import Clock, decoded

_MOST_TIMES = 1_000_000


class Epochs(NamedTuple):
    """The analysis times, and for each the rows of its observations."""

    times: xr.Variable
    rows: list[np.ndarray]
    #: For each observation, the number of analysis times that its period spans; at least 1.
    spans: np.ndarray
    #: The observations' columns that hold times.
    columns: list[Hashable]


def epochs_of(obs: xr.Dataset, times: Times | None, interval: Span) -> Epochs:
    """Choose the analysis times, and give each observation to those that it speaks of."""
    name, column = time_column(obs, "time")
    values = np.broadcast_to(decoded(column), obs.sizes["obs"])
    clock = Clock.of(values)
    when = clock.seconds(values, f"obs[{name!r}]").values
    if np.isnan(when).all():
        raise ValueError(f"obs[{name!r}] holds no time. Give each observation its time.")
    if undated := int(np.isnan(when).sum()):
        warn(f"{undated} observations have no time, and are not used.")
    bounds = [n for n in (*referenced(obs.variables[name], "bounds"), "time_bounds") if n in obs]
    start = end = when
    if bounds:
        ends = obs.variables[bounds[0]].transpose("obs", ...)
        start, end = (clock.read(ends[:, i], "The observations' bounds").values for i in (0, 1))
    if times is not None:
        labels, windows = _given(times, clock, interval, when)
    elif interval is not None:
        windows = _regular(when, start, end, clock, interval)
        labels = dates(clock, windows.at) if clock.dated else windows.at
        if values.dtype.kind == "m":
            labels = (windows.at * 1e6).round().astype("m8[us]")
    else:
        labels, windows = _distinct(values, when, end - start)
    rows, spans = windows.rows(when, start, end), windows.spans(start, end)
    if not any(map(len, rows)):
        raise ValueError(
            f"No observation counts at times={listed(labels, 4)}: they run from "
            f"{clock.show(np.nanmin(when))} to {clock.show(np.nanmax(when))}. Correct the times, "
            "or widen their windows with interval=."
        )
    dropped = ("bounds", *(("units", "calendar") if clock.dated else ()))
    attrs = {key: value for key, value in column.attrs.items() if key not in dropped}
    return Epochs(xr.Variable("time", labels, attrs), rows, spans, [name, *bounds])


def _distinct(
    values: np.ndarray, when: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, Windows]:
    lengths = lengths[lengths > 0]
    if len(lengths) and lengths.max() > 1.5 * lengths.min():
        raise ValueError(
            "The observations are of periods of different lengths, so they do not say how far "
            "apart the analyses should be. Give interval= or times=."
        )
    at, first = np.unique(when, return_index=True)
    return values[first[np.isfinite(at)]], Windows.meeting(at[np.isfinite(at)])


def _given(
    times: Times, clock: Clock, interval: Span, when: np.ndarray
) -> tuple[np.ndarray, Windows]:
    labels, at = rising_times(times, clock)
    if clock.dated and labels.dtype.kind != "M":
        labels = dates(clock, at)
    if clock.dated and (months := months_in(interval)):
        return labels, Windows.by_calendar(at, clock, months)
    if interval is not None:
        return labels, Windows.centred(at, length_of("interval", interval, clock.dated))
    between = (when > at[0]) & (when < at[-1]) & ~np.isin(when, at)
    if between.any() and np.isin(at, when).all():
        raise ValueError(
            f"times={listed(labels, 3)} are some of the observations' own, and {between.sum()} "
            "observations lie between them. To say which of those count at each time, give the "
            "width of its window as interval=."
        )
    return labels, Windows.meeting(at)


def _regular(
    when: np.ndarray, start: np.ndarray, end: np.ndarray, clock: Clock, interval: Span
) -> Windows:
    """Cover the observations, and the whole of their periods, at one spacing."""
    first, last = np.nanmin(np.fmin(start, when)), np.nanmax(np.fmax(end, when))
    if clock.dated and (months := months_in(interval)):
        begin, finish = (month_of(date) for date in dates(clock, np.array([first, last])))
        begin -= begin % (12 if months % 12 == 0 else months if 12 % months == 0 else 1)
        at = first_days(clock, np.arange(begin, finish + 1, months))
        return Windows.by_calendar(at[(at < last) | (at <= np.nanmax(when))], clock, months)
    step = length_of("interval", interval, clock.dated)
    if (last - first) / step > _MOST_TIMES:
        raise ValueError(
            f"interval={interval!r} gives more than {_MOST_TIMES} times. Give a longer one."
        )
    # The times keep in step with the earliest of the observations that have the shortest period.
    lengths = np.where(np.isnan(when), np.inf, np.nan_to_num(end - start))
    origin = when[lengths <= 1.5 * lengths.min()].min()
    low = np.ceil((first - origin) / step - 1e-9)
    high = max(
        np.ceil((np.nanmax(when) - origin) / step - 0.5 - 1e-9),
        np.ceil((last - origin) / step - 1e-9) - 1 if last > np.nanmax(when) else 0,
    )
    return Windows.centred(origin + step * np.arange(low, high + 1), step)
