"""Reading the members' files as states like the first ensemble."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda.conventions._registry import CONVENTION_ATTRIBUTE, described, layout_of
from xda.cycling._forecast import check_like
from xda.cycling._state import State
from xda.cycling._timeline import Timeline
from xda.cycling.folders._files import open_members, read_member, with_parameters, with_state_file
from xda.cycling.folders._first import opening_of
from xda.cycling.folders._member import MemberFolder
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._runner import Start
from xda.io.ensemble._members import FILE_COORDINATE
from xda.io.ensemble._slabs import SLAB_BYTES
from xda.quantities._decoding import RANGES

_SLACK = 0.01  # the share of a window by which a restart may miss its time


class RestartReader:
    """Checks and opens restarts. ``own_clock`` is that of the files, if they have a time."""

    def __init__(self, model: ExternalModel, first: State, own_clock: Timeline | None) -> None:
        assert first.timeline is not None
        self._model, self._first, self._own_clock = model, first, own_clock
        self._timeline, self._dim = first.timeline, first.layout.member
        self.opening, like = opening_of(first.template, model), first.template.copy()
        like.attrs = {
            key: value
            for key, value in like.attrs.items()
            if not str(key).startswith("xda_") or key == CONVENTION_ATTRIBUTE
        }
        has_labels = self._dim in like.coords
        self._like = like if has_labels else like.assign_coords({self._dim: first.labels})
        self._one_member = like.isel({self._dim: 0}, drop=True)

    def accepted(
        self, member: MemberFolder, start: Start, window: tuple[float, float]
    ) -> MemberFolder:
        """Check that a run has left the whole state, at the end of its window."""
        if self._model.read is not None:
            member = with_state_file(member, read_member(self._model, member.path))
        with open_members([member], self.opening) as ds:
            lacking = start.parameters.drop_vars(ds.variables, errors="ignore")
            names = [name for name in self._first.layout.fields if name not in lacking]
            alone = _squeezed(ds, self._one_member)
            check_like(alone, self._one_member, names, self._timeline.name)
            self._check_time(ds, *window)
        return with_parameters(member, lacking, self.opening)

    def _check_time(self, ds: xr.Dataset, start: float, end: float) -> None:
        if (own := self._own_clock) is None:
            return
        reached = own.read(described(ds))  # which turns text, such as WRF's, into dates
        scale = self._timeline.unit_in_seconds / own.unit_in_seconds
        wanted = own.start + (end - self._first.time) * scale
        if reached is not None and not abs(reached - wanted) <= _SLACK * (end - start) * scale:
            show = own.clock.show
            raise ValueError(f"it is at the wrong time, {show(reached)} and not {show(wanted)}")

    def opened(self, members: Sequence[MemberFolder], labels: np.ndarray, time: float) -> State:
        """Read some members' values, and give them the first ensemble's labels and attributes."""
        new, timeline = open_members(members, self.opening), self._timeline
        if new.nbytes <= SLAB_BYTES and self.opening.get("chunks") is None:
            with new:  # a single chunk gains nothing from dask
                new.load(scheduler="synchronous")
        new = _squeezed(new, self._like)
        positions = pd.Index(self._first.labels).get_indexer(pd.Index(labels))
        like, files = self._like.isel({self._dim: positions}), new.variables[FILE_COORDINATE]
        variables = {}
        for name, old in like.variables.items():
            if name in new.variables and name not in like.xindexes and name != timeline.name:
                own = new.variables[name]
                attrs = {key: value for key, value in old.attrs.items() if key not in RANGES}
                dims = [self._dim if dim in files.dims else dim for dim in own.dims]
                variable = xr.Variable(dims, own.data, attrs, own.encoding)
                is_field = name in self._first.layout.fields
                variables[name] = variable.set_dims(dict(old.sizes)) if is_field else variable
        ds = like.assign(variables).assign_coords({FILE_COORDINATE: (self._dim, files.values)})
        ds = timeline.stamped(ds, time)
        ds.encoding = new.encoding
        return State(ds, layout_of(ds, ensemble=False), timeline, time, folders=tuple(members))


def _squeezed(ds: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions of length 1, such as a time, that the user has selected from ``like``."""
    return ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and dim not in like.dims])
