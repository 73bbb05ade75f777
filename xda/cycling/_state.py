"""An ensemble at one time in a run, as arrays and as a Dataset."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda._arrays import Arrays, is_lazy
from xda.conventions._registry import layout_of
from xda.cycling._lazy import settled
from xda.cycling._timeline import Timeline
from xda.geometry._layout import Layout
from xda.geometry._time import Clock
from xda.io.write._cf import without_packing


@dataclass(frozen=True, eq=False)
class State:
    """An ensemble whose Dataset is built only when it is asked for.

    Building one takes longer than a whole cycle of a small model. ``layout`` stays the same object
    for as long as the geometry is unchanged, and its own time is that of its first state.
    """

    template: xr.Dataset
    layout: Layout
    timeline: Timeline
    time: float
    #: The values that take the place of the template's.
    changed: Arrays = field(default_factory=dict)
    #: Adds the provenance of the analysis that made this state.
    label: Callable[[xr.Dataset], xr.Dataset] | None = None

    @classmethod
    def first(cls, ds: xr.Dataset, timeline: Timeline, time: float) -> "State":
        """Start from a user's Dataset."""
        ds = timeline.stamped(ds, time)
        return cls(ds, layout_of(ds, ensemble=False), timeline, time)

    @cached_property
    def arrays(self) -> Arrays:
        """The values, as the layout has them."""
        if len(self.changed) == len(self.layout.fields):
            return self.changed
        return {**self.layout.arrays(self.template), **self.changed}

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The ensemble as users see it."""
        ds = self.template
        if self.changed:
            variables = {n: self.layout.variable(ds, n, a) for n, a in self.changed.items()}
            for variable in variables.values():
                variable.encoding, variable.attrs = without_packing(
                    variable.encoding, variable.attrs
                )
            ds = self.timeline.stamped(ds.assign(variables), self.time)
        return self.label(ds) if self.label else ds

    @property
    def is_lazy(self) -> bool:
        """Whether dask holds any of it."""
        # Asking for the chunks, or for an index's data, takes as long as a cycle of a small model.
        variables = self.template.variables.values()
        return any(not isinstance(v, xr.IndexVariable) and is_lazy(v.data) for v in variables)

    def with_arrays(self, arrays: Arrays) -> "State":
        """Replace some variables."""
        changed = {**self.changed, **arrays}
        return State(self.template, self.layout, self.timeline, self.time, changed)

    def settled(self) -> "State":
        """Compute a lazy state into the chunks of its template, so that its graph stays small."""
        if not (self.changed and self.is_lazy):
            return self
        return State(settled(self.dataset, self.template), self.layout, self.timeline, self.time)

    def with_dataset(self, ds: xr.Dataset, time: float) -> "State":
        """Go on with what a model or a filter returned. Find its geometry if that has changed."""
        state = State(ds, self.layout, self.timeline, time)
        if state.is_lazy or not self._has_fixed_fields_of(ds):
            return replace(state, layout=layout_of(ds, ensemble=False))
        return state.with_moved_levels()

    def with_moved_levels(self) -> "State":
        """Find the levels and masks anew, if they depend on the state's values and have moved."""
        if not (before := _moving_parts(self.layout)):
            return self
        layout = layout_of(self.dataset, ensemble=False)
        now = _moving_parts(layout)
        if before.keys() == now.keys() and all(_same(before[key], now[key]) for key in now):
            return self
        return State(self.dataset, layout, self.timeline, self.time)

    def _has_fixed_fields_of(self, ds: xr.Dataset) -> bool:
        """Tell whether another Dataset has the same coordinates and fixed fields."""
        ours, theirs = self.template.variables, ds.variables
        return ours.keys() == theirs.keys() and all(
            _same(ours[name].data, theirs[name].data)
            for name in ours
            if name not in self.layout.fields and name != self.timeline.name
        )

    def layout_now(self) -> Layout:
        """Return the layout at this state's time. Its grids keep what they have worked out."""
        layout, now = self.layout, np.atleast_1d(self.timeline.at(self.time))
        if layout.clock is None:
            return layout
        clock = Clock.of(now) if layout.clock.dated else layout.clock
        values = clock.seconds(now, "The state").values
        fields = {
            name: replace(
                f, axes=tuple(replace(a, values=values) if a is f.time else a for a in f.axes)
            )
            for name, f in layout.fields.items()
        }
        return replace(layout, fields=fields, clock=clock)


def _moving_parts(layout: Layout) -> dict[object, np.ndarray]:
    """Collect the parts of a layout that may be computed from the state's values."""
    parts: dict[object, np.ndarray] = {("mask", n): mask for n, mask in layout.masks.items()}
    parts |= {("heights", name): heights for name, heights in layout.heights.items()}
    for name, verticals in layout.verticals.items():
        parts |= {(name, i): v.values.data for i, v in enumerate(verticals) if v.varies_by_column}
    return parts


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if first is second:
        return True
    if is_lazy(first) or is_lazy(second):
        return False
    return np.array_equal(first, second, equal_nan=first.dtype.kind in "fmM")
