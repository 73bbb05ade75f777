"""The times of a reconstruction, and the observations that count at each."""

import datetime
import re
from collections.abc import Hashable
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed, warn
from xda.cycling._schedule import Span, Times, time_column
from xda.geometry._names import referenced
from xda.geometry._time import Clock, decoded, duration

_MOST_TIMES = 1_000_000
_CALENDAR_STEP = re.compile(r"\s*(\d*)\s*(?:(years?|yr|YS?)|months?|MS)\s*")


class Epochs(NamedTuple):
    """The analysis times, and for each the rows of its observations."""

    times: xr.Variable
    rows: list[np.ndarray]
    #: For each observation, the number of analysis times that its period spans; at least 1.
    spans: np.ndarray
    #: The observations' columns that hold times.
    columns: list[Hashable]


class _Windows(NamedTuple):
    """Times as they are shown, and on the clock with the window (lower, upper] of each."""

    labels: np.ndarray
    at: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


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
        windows = _given(times, clock, interval, when)
    elif interval is not None:
        windows = _regular(values, when, start, end, clock, interval)
    else:
        windows = _distinct(values, when, end - start)
    rows, spans = _assigned(windows, when, start, end)
    if not any(map(len, rows)):
        raise ValueError(
            f"No observation counts at times={listed(windows.labels, 4)}: they run from "
            f"{clock.show(np.nanmin(when))} to {clock.show(np.nanmax(when))}. Correct the times, "
            "or widen their windows with interval=."
        )
    dropped = ("bounds", *(("units", "calendar") if clock.dated else ()))
    attrs = {key: value for key, value in column.attrs.items() if key not in dropped}
    return Epochs(xr.Variable("time", windows.labels, attrs), rows, spans, [name, *bounds])


def _meeting(labels: np.ndarray, at: np.ndarray) -> _Windows:
    """Let each window end halfway to the next time."""
    half = np.diff(at) / 2 if len(at) > 1 else np.zeros(1)
    return _Windows(
        labels, at, at - np.r_[half[0], half][: len(at)], at + np.r_[half, half[-1]][: len(at)]
    )


def _distinct(values: np.ndarray, when: np.ndarray, lengths: np.ndarray) -> _Windows:
    lengths = lengths[lengths > 0]
    if len(lengths) and lengths.max() > 1.5 * lengths.min():
        raise ValueError(
            "The observations are of periods of different lengths, so they do not say how far "
            "apart the analyses should be. Give interval= or times=."
        )
    at, first = np.unique(when, return_index=True)
    return _meeting(values[first[np.isfinite(at)]], at[np.isfinite(at)])


def _given(times: Times, clock: Clock, interval: Span, when: np.ndarray) -> _Windows:
    labels = decoded(times.variable) if isinstance(times, xr.DataArray) else np.atleast_1d(times)
    at = clock.seconds(labels.ravel(), "times=").values
    if labels.ndim > 1 or not len(at) or not (np.diff(at, prepend=-np.inf) > 0).all():
        raise ValueError(
            f"times={listed(labels.ravel(), 4)} will not do. Give a list of rising times, each "
            "once: dates if the observations have dates, and otherwise numbers."
        )
    if clock.dated and labels.dtype.kind != "M":
        labels = _dates(clock, at)
    if interval is None:
        between = (when > at[0]) & (when < at[-1]) & ~np.isin(when, at)
        if between.any() and np.isin(at, when).all():
            warn(
                f"{between.sum()} observations lie between the times={listed(labels, 3)}, and each "
                "is used at the nearest. To set the width of each time's window, give interval=."
            )
        return _meeting(labels, at)
    if clock.dated and (months := _months(interval)):
        return _by_calendar(labels, at, clock, months)
    half = _length(interval, clock) / 2
    return _Windows(labels, at, at - half, at + half)


def _regular(
    values: np.ndarray,
    when: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    clock: Clock,
    interval: Span,
) -> _Windows:
    """Cover the observations, and the whole of their periods, at one spacing."""
    first, last = np.nanmin(np.fmin(start, when)), np.nanmax(np.fmax(end, when))
    if clock.dated and (months := _months(interval)):
        begin, finish = (_month_of(date) for date in _dates(clock, np.array([first, last])))
        begin -= begin % (12 if months % 12 == 0 else months if 12 % months == 0 else 1)
        labels = _first_days(clock, np.arange(begin, finish + 1, months))
        at = clock.seconds(labels, "interval=").values
        kept = (at < last) | (at <= np.nanmax(when))
        return _by_calendar(labels[kept], at[kept], clock, months)
    step = _length(interval, clock)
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
    at = origin + step * np.arange(low, high + 1)
    labels = _dates(clock, at) if clock.dated else at
    if values.dtype.kind == "m":
        labels = (at * 1e6).round().astype("m8[us]")
    return _Windows(labels, at, at - step / 2, at + step / 2)


def _length(interval: Span, clock: Clock) -> float:
    length = duration(interval) if clock.dated else None
    if not clock.dated and isinstance(interval, Real) and not isinstance(interval, bool):
        length = float(interval)
    if length is None or not 0 < length < np.inf:
        fix = 'a duration such as "1 year"' if clock.dated else "a number above 0, like the times"
        raise ValueError(f"interval={interval!r} will not do. Give {fix}.")
    return length


def _months(interval: Span) -> int:
    """Return the number of months in an interval of whole years or months, and otherwise 0."""
    found = _CALENDAR_STEP.fullmatch(interval) if isinstance(interval, str) else None
    return int(found[1] or 1) * (12 if found[2] else 1) if found else 0


def _by_calendar(labels: np.ndarray, at: np.ndarray, clock: Clock, months: int) -> _Windows:
    """Take whole calendar years or months, from the start of the one that holds each time."""
    first = np.array([_month_of(date) for date in labels])
    first -= first % 12 if months % 12 == 0 else 0
    lower, upper = (
        clock.seconds(_first_days(clock, one), "interval=").values
        for one in (first, first + months)
    )
    # Half a second earlier, so that the first midnight belongs to the window and the last does not.
    return _Windows(labels, at, lower - 0.5, upper - 0.5)


def _dates(clock: Clock, seconds: np.ndarray) -> np.ndarray:
    if isinstance(clock.origin, np.datetime64):
        return np.asarray(clock.origin + (seconds * 1e6).round().astype("m8[us]"))
    return np.array([clock.origin + datetime.timedelta(seconds=one) for one in seconds])


def _month_of(date: np.datetime64 | datetime.datetime) -> int:
    """Count the months since January of the year 0."""
    if isinstance(date, np.datetime64):
        return int(date.astype("M8[M]").astype(int)) + 12 * 1970
    return 12 * date.year + date.month - 1


def _first_days(clock: Clock, months: np.ndarray) -> np.ndarray:
    if isinstance(clock.origin, np.datetime64):
        return (months - 12 * 1970).astype("M8[M]").astype("M8[us]")
    midnight = clock.origin.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=m // 12, month=m % 12 + 1) for m in months.tolist()])


def _assigned(
    windows: _Windows, when: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the rows of each time, and the number of times that each observation spans."""
    _, at, lower, upper = windows
    width = float(np.median(upper - lower))
    slack = 1e-9 * (width or max(abs(at[0]), 1.0))
    lengths = np.nan_to_num(end - start)
    spans = np.maximum(np.round(lengths / width), 1) if width else np.ones(len(when))
    # An observation counts in each window that holds it. A long period counts at each time in it.
    first = np.searchsorted(upper + slack, when)
    stop = np.searchsorted(lower + (slack if width else -slack), when)
    inside = [np.searchsorted(at, edge - slack) for edge in (start, end)]
    by_period = (spans > 1) | (inside[1] - inside[0] == 1)
    first, stop = np.where(by_period, inside[0], first), np.where(by_period, inside[1], stop)
    counts = np.maximum(stop - first, 0)
    rows = np.repeat(np.arange(len(when)), counts)
    number = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    order = np.argsort(number, kind="stable")
    return np.split(rows[order], np.searchsorted(number[order], np.arange(1, len(at)))), spans
