"""Rebuilding the members whose runs have failed, so that an ensemble keeps its size."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from xda.cycling._state import State, persisted
from xda.kernels._columns import FILL

_SHARE = 0.3  # of the way from the member that is copied to a second one


def rebuilt(
    state: State, kept: np.ndarray, like: State, names: Sequence[Hashable], seed: int
) -> State:
    """Fill up a state that has only the members ``kept`` of those of ``like``.

    Each missing member is a copy of a healthy one, whose variables ``names`` are moved toward
    those of another. That keeps their bounds and masks, and nearly their balance.
    """
    member, layout = like.layout.member, like.layout
    lost = np.delete(np.arange(layout.members), kept)
    order = np.random.default_rng(seed).permutation(len(kept))
    copied, other = np.empty((2, layout.members), int)
    copied[kept] = other[kept] = np.arange(len(kept))
    turn, place = np.divmod(np.arange(len(lost)), len(kept))
    copied[lost], other[lost] = order[place], order[(place + 1 + turn) % len(kept)]
    ds, second = (state.dataset.isel({member: index}) for index in (copied, other))
    for name in (name for name in names if name not in layout.directions):
        own, far = ds.variables[name], second.variables[name]
        if member in own.dims:
            with np.errstate(invalid="ignore", over="ignore"):
                moved = own + _SHARE * (far.astype(float) - own)
            moved = moved.round() if layout.fields[name].integers else moved
            moved = moved.where((abs(own) < FILL) & (abs(far) < FILL), own)
            ds[name] = own.copy(deep=False, data=moved.data.astype(own.dtype))
    labels = {n: c for n, c in like.template.coords.variables.items() if c.dims == (member,)}
    ds = ds.assign_coords(labels)
    if state.folders:
        folders = tuple(state.folders[k] for k in copied)
        return replace(like.with_dataset(ds, state.time), folders=folders)
    return like.with_dataset(persisted(ds, like.template), state.time)
