"""Shuffles of points, layers, members and observations that do not depend on how they are stored.

A sample is the beginning of a shuffle. So it is the same for any order of the dimensions, and for
any order of the values along each.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from xda.analysis._ensemble import ObsEnsemble, site_keys
from xda.geometry._grid import Grid
from xda.geometry._layout import Field, Layout
from xda.geometry._scales import Scales, in_scale_heights
from xda.geometry._space import Space, on_scale
from xda.kernels._noise import combine

_MOST_POINTS, _AT_ONCE = 400_000, 1_000_000
_PROBES, _COLUMNS = 9, 64  # from which the spacing of the points and of the levels is measured
_shuffles: WeakKeyDictionary[Grid, np.ndarray] = WeakKeyDictionary()


def _keys(grid: Grid, index: np.ndarray) -> np.ndarray:
    """Hash the positions of some points. Those that have none get the largest key."""
    keys, missing = np.zeros(len(index), np.uint64), np.zeros(len(index), bool)
    columns = zip(grid.coordinates, grid.position(index), grid.periods, strict=True)
    for _, values, period in sorted(columns, key=lambda one: (one[0].kind, str(one[0].name))):
        if values.dtype.kind not in "fiu":
            values = np.unique(values, return_inverse=True)[1]
        rounded = (values if period == np.inf else values % period).astype(np.float32) + 0
        keys = combine(keys, rounded.view(np.uint32).astype(np.uint64))
        missing |= np.isnan(rounded)
    keys[missing] = np.iinfo(np.uint64).max
    return keys


def shuffled_points(grid: Grid) -> np.ndarray:
    """Return the numbers of a grid's points, or of 400,000 of them, shuffled by their positions."""
    if grid not in _shuffles:
        points, keys = np.empty(0, np.int64), np.empty(0, np.uint64)
        for first in range(0, grid.size, _AT_ONCE):
            index = np.arange(first, min(first + _AT_ONCE, grid.size))
            points, keys = np.append(points, index), np.append(keys, _keys(grid, index))
            if len(keys) > _MOST_POINTS:
                kept = np.argpartition(keys, _MOST_POINTS)[:_MOST_POINTS]
                points, keys = points[kept], keys[kept]
        _shuffles[grid] = points[np.argsort(keys)]
    return _shuffles[grid]


def _levels(layout: Layout, field: Field) -> np.ndarray:
    """Return the vertical positions in some columns, on (layer, column)."""
    points = shuffled_points(field.grid)[: _COLUMNS if field.terrain else 1]
    cells = np.arange(len(field.z))[:, None] * field.grid.size + points
    return layout.sites({field.name: cells.ravel()}).z.reshape(cells.shape)


def shuffled_layers(layout: Layout, field: Field, rng: np.random.Generator) -> np.ndarray:
    """Return the numbers of a field's layers, shuffled from the order of their labels."""
    dims, labels = list(field.layers), {axis.dim: axis.values for axis in field.axes}
    layers = np.arange(len(field.z)).reshape(tuple(field.layers.values()))
    for number, dim in enumerate(dims):
        if dim in labels:
            layers = layers.take(np.argsort(labels[dim], kind="stable"), number)
        # Levels that follow the terrain may have no labels, but they have a direction.
        elif np.nansum(np.diff(_levels(layout, field)[layers], axis=number)) < 0:
            layers = np.flip(layers, number)
    return rng.permutation(layers.transpose(np.argsort([str(dim) for dim in dims])).ravel())


def shuffled_members(values: np.ndarray) -> np.ndarray:
    """Return the numbers of the members, shuffled by their values, which are on (row, member)."""
    rng = np.random.default_rng(0)
    return rng.permutation(np.argsort(rng.standard_normal(len(values)) @ values))


def shuffled_observations(ensemble: ObsEnsemble) -> np.ndarray:
    """Return the numbers of the rows, shuffled by variable, position, time and innovation."""
    sites = ensemble.used.sites.take(slice(len(ensemble.d)))
    # Times count from the state's first, which depends on its order. So they are not hashed.
    keys = site_keys(sites._replace(t=np.zeros_like(sites.t)), ensemble.network.names)
    return np.random.default_rng(0).permutation(np.lexsort((ensemble.d, sites.t, keys)))


def distances(space: Space, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distance between each of some points and each of some others."""
    links = space.neighbours(space.tree(second), first, np.inf)
    return links.weight.reshape(len(first), len(second))


def point_scales(layout: Layout) -> Scales | None:
    """Return the spacing and the extent of the largest grid, or None if it is a single point."""
    if (space := layout.space) is None:
        return None
    grid = max(
        (field for field in layout.fields.values() if field.grid.space),
        key=lambda f: (not f.grid.lacks and f.grid.size > 1, f.grid.size, str(f.name)),
    ).grid
    xyz = grid.points(shuffled_points(grid)[:200_000])
    xyz = xyz[~np.isnan(xyz[:, 2])]
    if len(xyz) < 2 or not (apart := distances(space, xyz, xyz[:_PROBES])).any():
        return None
    nearest = np.where(apart > 1e-9 * apart.max(), apart, np.inf).min(axis=0)
    extent = distances(space, xyz, xyz[apart.max(axis=1).argmax(), None]).max()
    return Scales(float(np.median(nearest)), float(extent))


def level_scales(layout: Layout, fields: Sequence[Field]) -> Scales | None:
    """Return the spacing and the extent of some fields' levels, or None if there is only one."""
    in_log = in_scale_heights(layout, fields)
    levels = [np.sort(on_scale(_levels(layout, field), in_log), axis=0) for field in fields]
    span = np.concatenate([z[np.isfinite(z)] for z in levels])
    if not len(span) or not (extent := float(np.ptp(span))):
        return None
    steps = np.concatenate([np.diff(z, axis=0).ravel() for z in levels])
    return Scales(float(np.median(steps[steps > 0])) if (steps > 0).any() else extent, extent)
