"""Values that belong to places: to the points of the state's grids, and to the observations."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Interpolation
from xda.geometry._grid import Grid
from xda.geometry._layout import Layout
from xda.geometry._space import MissingAxes, Sites
from xda.quantities._decoding import masked


class PlaceValues(NamedTuple):
    """A value for each observation, and then for each point of each grid."""

    values: np.ndarray
    first: np.ndarray  # by variable, where the points of its grid begin

    def at(self, variable: np.ndarray | int, place: np.ndarray) -> np.ndarray:
        """Look up some sites, whose ``place`` is as in `Sites`."""
        return self.values[np.where(place < 0, ~place, self.first[variable] + place)]


class Places(NamedTuple):
    """All the places between which an analysis measures distances."""

    observations: Sites
    #: By number, the grid of each variable that is updated on one.
    grids: Mapping[int, Grid]
    variables: int

    @classmethod
    def of(cls, observations: Sites, layout: Layout, names: Sequence[Hashable]) -> "Places":
        """Collect the grids of a state. ``names`` numbers the variables."""
        grids = {names.index(name): field.grid for name, field in layout.fields.items()}
        return cls(observations, grids, len(names))

    def filled(
        self, grid: Grid, own: np.ndarray, elsewhere: Callable[[np.ndarray], np.ndarray]
    ) -> PlaceValues:
        """Take a grid's ``own`` values, and find all others by a function of their positions."""
        parts, starts = [elsewhere(self.observations.xyz)], {}
        for other in dict.fromkeys(self.grids.values()):
            starts[other] = sum(map(len, parts))
            parts.append(own if other is grid else elsewhere(other.points(np.arange(other.size))))
        first = np.zeros(self.variables, np.int64)
        first[list(self.grids)] = [starts[other] for other in self.grids.values()]
        return PlaceValues(np.concatenate(parts), first)

    def interpolated(self, grid: Grid, values: np.ndarray) -> PlaceValues:
        """Interpolate a field to all places. Where it has no value, the nearest one stands in."""
        known = np.isfinite(values)
        nearest = nearest_point(grid, np.flatnonzero(known))

        def elsewhere(xyz: np.ndarray) -> np.ndarray:
            index, weight = around(grid, xyz)
            weight = weight * known[index]
            with np.errstate(invalid="ignore"):
                found = (weight * np.nan_to_num(values[index])).sum(axis=1) / weight.sum(axis=1)
            return with_nearest(found, xyz)

        def with_nearest(found: np.ndarray, xyz: np.ndarray) -> np.ndarray:
            gaps = ~np.isfinite(found) & np.isfinite(xyz[:, 0])
            found[gaps] = values[nearest(xyz[gaps])]
            return found

        own = with_nearest(values.copy(), grid.points(np.arange(grid.size)))
        return self.filled(grid, own, elsewhere)


def around(grid: Grid, xyz: np.ndarray) -> Interpolation:
    """Return the points and weights of a grid that interpolate to some points of its space."""
    assert grid.space is not None
    x, y, z = xyz.T
    if grid.space.geographic:
        return grid.locate(list(np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])))
    return grid.locate([x / grid.scales[0], y / grid.scales[1]][: len(grid.coordinates)])


def nearest_point(grid: Grid, among: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that finds, for any positions, the nearest of some points of a grid."""
    from scipy.spatial import KDTree

    def find(xyz: np.ndarray) -> np.ndarray:
        assert grid.space is not None
        if not len(xyz):
            return np.empty(0, np.int64)
        points = grid.points(among)
        placed = np.isfinite(points[:, 0])
        periods = np.nan_to_num([*grid.space.period, 0.0], posinf=0.0)
        # Round-off can leave a point at the period itself, which the tree does not take.
        points = np.where((periods > 0) & (points >= periods), 0.0, points)[placed]
        tree = KDTree(points, balanced_tree=False, boxsize=periods if periods.any() else None)
        return np.asarray(among[placed][tree.query(xyz)[1]])

    return find


def on_grid(
    what: str, field: xr.DataArray, state: xr.Dataset, layout: Layout
) -> tuple[Grid, np.ndarray]:
    """Find the grid on which a static field lies, and return a value for each of its points."""
    grids = [f.grid for f in layout.fields.values() if f.grid.lacks == MissingAxes.NOTHING]
    shared = [len(set(grid.dims) & set(field.dims)) for grid in grids]
    if not any(shared):
        raise ValueError(
            f"{what} lies on {field.dims}, and the state's horizontal grids on "
            f"{listed(dict.fromkeys(grid.dims for grid in grids))}. Put it on one of those."
        )
    grid = grids[int(np.argmax(shared))]
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    variable = masked(field.variable).astype(float)
    for dim in field.dims:
        if dim in sizes:
            variable = variable.isel({dim: _order(what, field, state, dim)})
    first = variable.isel({dim: 0 for dim in variable.dims if dim not in sizes}).compute()
    if first.ndim < variable.ndim and not ((variable == first) | variable.isnull()).all():
        others = [dim for dim in variable.dims if dim not in sizes]
        raise ValueError(
            f"{what} varies along {listed(others)}, and must be one fixed field on {grid.dims}. "
            f"Select or average it, as in .mean({others[0]!r})."
        )
    values = first.set_dims(sizes).transpose(*sizes).values.ravel()
    if not np.isfinite(values).any():
        raise ValueError(f"{what} has no values that are numbers. Give a field that has.")
    return grid, values


def _order(what: str, field: xr.DataArray, state: xr.Dataset, dim: Hashable) -> np.ndarray | slice:
    """Return the indices that put a field in the state's order along one dimension."""
    if field.sizes[dim] == state.sizes[dim]:
        if dim not in field.indexes or dim not in state.indexes:
            return slice(None)
        ours, theirs = state[dim].values, field[dim].values
        if np.array_equal(ours, theirs):
            return slice(None)
        order = np.argsort(theirs)[np.argsort(np.argsort(ours))]
        if ours.dtype.kind in "fiu" and np.allclose(theirs[order], ours, rtol=1e-6):
            return order
    raise ValueError(
        f"{what} has {field.sizes[dim]} values of {dim!r}, which are not the state's "
        f"{state.sizes[dim]}. Put it on the state's grid, as with .interp_like(state)."
    )
