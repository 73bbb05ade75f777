"""Matching stored fields with a state by their coordinates, and never by their order."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._layout import Layout


def matched(stored: xr.Dataset, state: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Put stored fields in the order of a state. Raise an error if they lie elsewhere."""
    labels = {
        name: state.variables[name]
        for name in _fixed_coordinates(state, layout)
        if name in stored.variables
    }
    for name, ours in labels.items():
        if dict(ours.sizes) != dict(stored.variables[name].sizes):
            raise _elsewhere(name, stored.variables[name], ours)
    for dim in stored.dims:
        along = [name for name, ours in labels.items() if ours.dims == (dim,)]
        if not all(_agree(stored.variables[name], labels[name]) for name in along):
            # The dimension's own index decides, and then any other coordinates along it.
            along.sort(key=lambda name: name == dim)
            theirs, own = (np.lexsort([ds[n].values for n in along]) for ds in (stored, state))
            stored = stored.isel({dim: theirs[np.argsort(own)]})
    for name, ours in labels.items():
        if not _agree(stored.variables[name], ours):
            raise _elsewhere(name, stored.variables[name], ours)
    return stored


def _fixed_coordinates(state: xr.Dataset, layout: Layout) -> list[Hashable]:
    """Name the coordinates that say which value is which. Times go on, so they are left out."""
    names, times = dict.fromkeys(state.indexes), set()
    for field in layout.fields.values():
        coordinates = (*field.grid.coordinates, *(axis.coordinate for axis in field.axes))
        names |= dict.fromkeys(coordinate.name for coordinate in coordinates)
        times |= {field.time.coordinate.name, field.time.dim} if field.time else set()
    return [
        name
        for name in names
        if name in state.variables and state.variables[name].ndim and name not in times
    ]


def _agree(theirs: xr.Variable, ours: xr.Variable) -> bool:
    """Compare coordinates, of which one may have been stored in single precision."""
    first, second = theirs.transpose(*ours.dims).values, ours.values
    if "f" in (first.dtype.kind, second.dtype.kind) and {first.dtype.kind, second.dtype.kind} <= {
        *"fiu"
    }:
        return np.allclose(first, second, rtol=2e-7, atol=0, equal_nan=True)
    return np.array_equal(first, second)


def _elsewhere(name: Hashable, theirs: xr.Variable, ours: xr.Variable) -> ValueError:
    first, second = (
        f"{listed(one.values.ravel(), 3)} on {dict(one.sizes)}" for one in (theirs, ours)
    )
    return ValueError(
        f"its {name!r} is {first}, and the state's is {second}. Give what was stored on this grid, "
        "with its points in the same order, or start afresh."
    )
