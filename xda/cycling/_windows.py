"""Analysis times, the window around each, and the observations that fall in them.

Times are numbers on a `Clock`: seconds if they are dates, and otherwise the numbers given.
"""

import datetime
import math
import re
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._time import Clock, decoded, duration
from xda.models._base import Duration, Time
from xda.observations._observations import Observations
from xda.observations._row_units import in_common_units

Times = Sequence[Time] | np.ndarray | pd.Index | xr.DataArray
Span = Duration | float | None

_CALENDAR_STEP = re.compile(r"\s*(\d*)\s*(?:(years?|yr|YS?)|months?|MS)\s*")


class Windows(NamedTuple):
    """Some rising times, each with its window (lower, upper]."""

    at: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def meeting(cls, at: np.ndarray, start: float | None = None) -> Self:
        """Let each window end halfway to the next time. ``start`` is a time before the first."""
        gaps = np.diff(at if start is None or start >= at[0] else np.append(start, at))
        half = gaps / 2 if len(gaps) else np.zeros(1)
        before = half if len(gaps) == len(at) else np.append(half[0], half)[: len(at)]
        return cls(at, at - before, at + np.append(before[1:], half[-1]))

    @classmethod
    def centred(cls, at: np.ndarray, width: float) -> Self:
        """Give each time a window of one width."""
        return cls(at, at - width / 2, at + width / 2)

    @classmethod
    def by_calendar(cls, at: np.ndarray, clock: Clock, months: int) -> Self:
        """Take whole calendar years or months, from the start of the one that holds each time."""
        first = np.array([month_of(date) for date in dates(clock, at)])
        first -= first % 12 if months % 12 == 0 else 0
        lower, upper = first_days(clock, first), first_days(clock, first + months)
        # Half a second earlier, so that the first midnight belongs to the window, and not the last.
        return cls(at, lower - 0.5, upper - 0.5)

    @property
    def width(self) -> float:
        """The usual width of a window."""
        return float(np.median(self.upper - self.lower))

    @property
    def slack(self) -> float:
        """A margin, so that round-off does not decide on which side of an edge a time falls."""
        return 1e-9 * (self.width or max(abs(self.at[0]), 1.0))

    def spans(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the number of windows that each of some periods spans; at least 1."""
        return np.maximum(np.round(np.nan_to_num(end - start) / (self.width or np.inf)), 1)

    def rows(self, when: np.ndarray, *period: np.ndarray) -> list[np.ndarray]:
        """Return the observations of each window, given their times and perhaps their periods.

        An observation counts in each window that holds it. A long period counts at each time in it.
        """
        slack = self.slack
        first = np.searchsorted(self.upper + slack, when)
        stop = np.searchsorted(self.lower + (slack if self.width else -slack), when)
        if period:
            inside = [np.searchsorted(self.at, edge - slack) for edge in period]
            by_period = (self.spans(*period) > 1) | (inside[1] - inside[0] == 1)
            first, stop = np.where(by_period, inside, [first, stop])
        counts = np.maximum(stop - first, 0)
        rows = np.repeat(np.arange(len(when)), counts)
        number = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        order = np.argsort(number, kind="stable")
        return np.split(rows[order], np.searchsorted(number[order], np.arange(1, len(self.at))))


def rising_times(times: Times, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Check the keyword ``times``. Return them as they were given, and on the clock."""
    given = np.atleast_1d(decoded(times.variable) if isinstance(times, xr.DataArray) else times)
    at = clock.seconds(given.ravel(), "times=").values
    if given.ndim > 1 or not len(at) or not (np.diff(at, prepend=-np.inf) > 0).all():
        kind = "dates of the same calendar" if clock.dated else "numbers"
        raise ValueError(
            f"times={listed(given.ravel(), 4)} will not do. Give a list of rising times, each "
            f"once, and as {kind}, like the other times."
        )
    return given, at


def length_of(keyword: str, value: object, is_duration: bool) -> float:
    """Read a positive length of time, which is a duration or else a plain number."""
    if is_duration:
        length, fix = duration(value), 'a duration such as "6 h"'
    else:
        is_plain = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
        length = float(value) if is_plain else None  # type: ignore[arg-type]
        fix = "a number above 0, like the times"
    if length is None or not 0 < length < math.inf:
        raise ValueError(f"{keyword}={value!r} will not do. Give {fix}.")
    return length


def time_column(obs: xr.Dataset, like: Hashable) -> tuple[Hashable, xr.Variable]:
    """Return the name and the values of the observations' times, given the name of the state's."""
    is_table = isinstance(obs, xr.Dataset) and "obs" in obs.dims
    sample = Observations(obs.isel(obs=slice(0, 1)) if is_table else obs)
    name = sample.counterpart(Coordinate(like, "time"))
    if name is None or not is_table:
        raise ValueError(
            "The observations have no time along 'obs', so they cannot be split by time. "
            "Add it: xda.make_observations(..., time=)."
        )
    columns = [key for key in (name, f"{name}_units") if key in obs.variables]
    return name, in_common_units(obs[columns]).variables[name]


def months_in(interval: Span) -> int:
    """Return the number of months in an interval of whole years or months, and otherwise 0."""
    found = _CALENDAR_STEP.fullmatch(interval) if isinstance(interval, str) else None
    return int(found[1] or 1) * (12 if found[2] else 1) if found else 0


def dates(clock: Clock, seconds: np.ndarray) -> np.ndarray:
    """Return some times of a clock as dates."""
    if isinstance(clock.origin, np.datetime64):
        return np.asarray(clock.origin + (seconds * 1e6).round().astype("m8[us]"))
    return np.array([clock.origin + datetime.timedelta(seconds=one) for one in seconds])


def month_of(date: np.datetime64 | datetime.datetime) -> int:
    """Count the months since January of the year 0."""
    if isinstance(date, np.datetime64):
        return int(date.astype("M8[M]").astype(int)) + 12 * 1970
    return 12 * date.year + date.month - 1


def first_days(clock: Clock, months: np.ndarray) -> np.ndarray:
    """Return the times at which some months begin. They are counted as in `month_of`."""
    if isinstance(clock.origin, np.datetime64):
        days = (months - 12 * 1970).astype("M8[M]").astype("M8[us]")
    else:
        first = clock.origin.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        days = np.array([first.replace(year=m // 12, month=m % 12 + 1) for m in months.tolist()])
    return clock.seconds(days, "interval=").values
