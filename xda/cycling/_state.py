"""An ensemble at one time in a run, as arrays and as a Dataset."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda._arrays import Arrays, is_lazy
from xda._progress import active_client
from xda.conventions._registry import layout_of
from xda.cycling._timeline import Timeline
from xda.cycling.folders._member import MemberFolder
from xda.geometry._layout import Layout
from xda.geometry._time import Clock
from xda.io.write._cf import without_packing
from xda.quantities._decoding import has_range, without_range

if TYPE_CHECKING:
    import dask.array
    from distributed import Client


@dataclass(frozen=True, eq=False)
class State:
    """An ensemble whose Dataset is built only when it is asked for.

    Building one takes longer than a whole cycle of a small model. ``layout`` stays the same object
    for as long as the geometry is unchanged, and its own time is that of its first state.
    """

    template: xr.Dataset
    layout: Layout
    timeline: Timeline | None = None  # None where no model advances it
    time: float = 0.0
    #: The values that take the place of the template's.
    changed: Arrays = field(default_factory=dict)
    #: Adds the provenance of the analysis that made this state.
    label: Callable[[xr.Dataset], xr.Dataset] | None = None
    #: Where each member's files are, if the model is a program. Such a state is never persisted.
    folders: tuple[MemberFolder, ...] = ()

    @classmethod
    def first(cls, ds: xr.Dataset, timeline: Timeline, time: float) -> "State":
        """Start from a user's Dataset."""
        ds = timeline.stamped(ds, time)
        # A valid range says which of these values are missing, and nothing about a forecast.
        if ranged := [name for name, v in ds.data_vars.variables.items() if has_range(v)]:
            fields = layout_of(ds, ensemble=False).fields
            ds = ds.assign({n: without_range(ds.variables[n]) for n in ranged if n in fields})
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
            ds = ds.assign(variables)
            ds = self.timeline.stamped(ds, self.time) if self.timeline else ds
        return self.label(ds) if self.label else ds

    @property
    def is_lazy(self) -> bool:
        """Whether dask holds any of it."""
        return any(map(is_lazy, self.arrays.values()))

    @property
    def labels(self) -> np.ndarray:
        """The members' labels, or else their numbers."""
        member = self.layout.member
        return self.template.get_index(member).to_numpy() if member else np.zeros(1, int)

    def with_arrays(
        self, arrays: Arrays, label: Callable[[xr.Dataset], xr.Dataset] | None = None
    ) -> "State":
        """Replace some variables."""
        changed = {**self.changed, **arrays}
        return State(
            self.template, self.layout, self.timeline, self.time, changed, label, self.folders
        )

    def with_members(self, positions: np.ndarray) -> "State":
        """Keep some members. If they have no labels, they get their present numbers."""
        member = self.layout.member
        ds = self.dataset
        ds = ds if member in ds.coords else ds.assign_coords({member: self.labels})
        ds = ds.isel({member: positions})
        folders = tuple(self.folders[k] for k in positions) if self.folders else ()
        return State(ds, layout_of(ds, ensemble=False), self.timeline, self.time, folders=folders)

    def persisted(self) -> "State":
        """Compute a lazy state into the chunks of its template, so that its graph stays small."""
        if self.folders or not (self.changed and self.is_lazy):
            return self
        ds = persisted(replace(self, label=None).dataset, self.template)
        return replace(self, template=ds, changed={})

    def without_lineage(self) -> "State":
        """Let a cluster's scheduler forget the tasks that led to this state.

        It keeps every ancestor of a live result, to recompute that if a worker dies. Data that the
        client sends have no ancestors, so each chunk makes the round trip, one at a time.
        """
        if (client := active_client()) is None:
            return self
        lazy = {name: v for name, v in self.template.variables.items() if is_lazy(v.data)}
        sent = {n: v.copy(deep=False, data=_resent(v.data, client)) for n, v in lazy.items()}
        return replace(self, template=self.template.assign(sent))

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
        time = self.timeline.name if self.timeline else None
        return ours.keys() == theirs.keys() and all(
            _same(ours[name].data, theirs[name].data)
            for name in ours
            if name not in self.layout.fields and name != time
        )

    def layout_now(self) -> Layout:
        """Return the layout at this state's time. Its grids keep what they have worked out."""
        layout = self.layout
        if layout.clock is None or self.timeline is None:
            return layout
        now = np.atleast_1d(self.timeline.at(self.time))
        clock = Clock.of(now) if layout.clock.dated else layout.clock
        values = clock.seconds(now, "The state").values
        fields = {
            name: replace(
                f, axes=tuple(replace(a, values=values) if a is f.time else a for a in f.axes)
            )
            for name, f in layout.fields.items()
        }
        return replace(layout, fields=fields, clock=clock)


def persisted(state: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Compute a state once, into the chunks of another, and in memory where that has none."""
    if not any(is_lazy(v.data) for ds in (state, like) for v in ds.variables.values()):
        return state
    chunks = {name: v.chunksizes for name, v in like.variables.items() if v.chunks}
    variables = {
        # A state may lack some of the other's members.
        name: one.chunk({d: c if sum(c) == one.sizes[d] else -1 for d, c in chunks[name].items()})
        for name, one in state.variables.items()
        if name in chunks
    }
    state = state.assign(variables).persist()
    loose = [n for n, v in state.variables.items() if is_lazy(v.data) and n not in chunks]
    return state.assign({name: state.variables[name].compute() for name in loose})


def _resent(array: "dask.array.Array", client: "Client") -> "dask.array.Array":
    import uuid

    import dask.array

    name, blocks, graph = f"xda-state-{uuid.uuid4().hex}", array.to_delayed(), {}
    for index in np.ndindex(blocks.shape):
        (graph[(name, *index)],) = client.scatter([blocks[index].compute()], hash=False)
    return dask.array.Array(
        graph, name, array.chunks, meta=np.empty((0,) * array.ndim, array.dtype)
    )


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
