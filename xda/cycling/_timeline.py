"""The state's time: reading it, stepping it and writing it back."""

import datetime
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.cycling._windows import length_of
from xda.geometry._layout import Layout
from xda.geometry._names import referenced
from xda.geometry._time import Clock, decoded, duration
from xda.models._base import Time
from xda.quantities._units import conversion, is_convertible

_MOST_CYCLES = 1_000_000


class Timeline:
    """Times as offsets on the state's clock: seconds if they are dates, else the numbers given."""

    def __init__(self, state: xr.Dataset, layout: Layout, start: Time = None) -> None:
        axes = [field.time for field in layout.fields.values() if field.time]
        offsets = np.unique(np.concatenate([np.empty(0), *(axis.values for axis in axes)]))
        if len(offsets) > 1:
            raise ValueError(
                f"The state has {len(offsets)} times, and a forecast starts from one. Select it, "
                f"such as ds.isel({axes[0].dim or 'time'}=-1)."
            )
        self.name: Hashable = axes[0].coordinate.name if axes else "time"
        if axes and start is not None:
            raise ValueError(
                f"start={start!r} would be ignored: the state has its own {self.name!r}. "
                "Leave it out."
            )
        if axes:
            assert layout.clock is not None
            self.clock, self.start = layout.clock, float(offsets[0])
        else:
            given = np.atleast_1d(0.0 if start is None else start)
            self.clock = Clock.of(given)
            self.start = float(self.clock.seconds(given, "start").values[0])
        own = state.variables[self.name] if axes else xr.Variable((), 0.0)
        if axes and axes[0].coordinate.standard_name == "forecast_reference_time":
            self.name, own = "valid_time", xr.Variable((), 0.0)
        self._dims, self._elapsed = own.dims, own.dtype.kind == "m"
        self._stale = referenced(own, "bounds", "climatology")
        dropped = ("bounds", "climatology", *(("units", "calendar") if self.clock.dated else ()))
        self._attrs = {key: value for key, value in own.attrs.items() if key not in dropped}

    def span(self, keyword: str, value: object) -> float:
        """Read a positive length of time."""
        return length_of(keyword, value, self.clock.dated or self._elapsed)

    @property
    def unit_in_seconds(self) -> float:
        """The length of the clock's unit; 1 for dates, and for numbers without a unit of time."""
        to_seconds = conversion(self.clock.units, "s") if self.clock.units else None
        return to_seconds[0] if to_seconds else 1.0

    def every(self, interval: object, end: Time) -> list[Time]:
        """Return the times at some spacing after the start, up to an end."""
        if is_convertible(self.clock.units, "s") and duration(interval):
            step = length_of("interval", interval, True) / self.unit_in_seconds
        else:
            step = self.span("interval", interval)
        last = self.clock.seconds(np.atleast_1d(end), "end").values[0]
        if not (count := (last - self.start) / step + 1e-9) >= 1:
            raise ValueError(
                f"end={end} is not an interval after the start, {self.clock.show(self.start)}. "
                "Give a later one."
            )
        if count > _MOST_CYCLES:
            raise ValueError(
                f"interval={interval!r} makes {count:.3g} cycles up to end={end}; the limit is "
                f"{_MOST_CYCLES}. Correct one of them."
            )
        return [self.at(self.start + step * number) for number in range(1, int(count) + 1)]

    def at(self, offset: float) -> Time:
        """Return a time as the model gets it."""
        origin = self.clock.origin
        if self._elapsed:
            return np.timedelta64(round(offset * 1e6), "us")
        if isinstance(origin, float):
            return float(offset)
        if isinstance(origin, np.datetime64):
            return origin + np.timedelta64(round(offset * 1e6), "us")
        return origin + datetime.timedelta(microseconds=round(offset * 1e6))

    def coordinate(self, offsets: np.ndarray) -> xr.Variable:
        """Return times on ``cycle``."""
        plain = not self.clock.dated and not self._elapsed
        values = offsets if plain else np.array([self.at(offset) for offset in offsets])
        return xr.Variable("cycle", values, self._attrs)

    def read(self, state: xr.Dataset) -> float | None:
        """Return the offset of a Dataset's time, if it has one."""
        if self.name not in state.variables:
            return None
        times = decoded(state.variables[self.name]).ravel()
        return float(self.clock.seconds(times, "What the model returned").values[-1])

    def stamped(self, state: xr.Dataset, offset: float) -> xr.Dataset:
        """Return a state with its time set."""
        values = np.reshape(self.at(offset), (1,) * len(self._dims))
        state = state.drop_vars(self._stale, errors="ignore") if self._stale else state
        return state.assign_coords({self.name: xr.Variable(self._dims, values, self._attrs)})


def plain_time(time: object) -> object:
    """Return a time as Python's own date or number, which a format or a template can write.

    >>> f"{plain_time(np.datetime64('2024-01-02T06')):%d %H}", plain_time(3600.0)
    ('02 06', 3600)
    """
    if isinstance(time, np.datetime64):
        return time.astype("M8[us]").item()
    if isinstance(time, np.timedelta64):
        time = float(time / np.timedelta64(1, "s"))
    if not isinstance(time, float):
        return time
    rounded = float(f"{time:.14g}")
    return int(rounded) if rounded.is_integer() else rounded
