"""The relative areas of grid cells."""

import math
import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Axis, without_seam
from xda.geometry._discover import Discovery
from xda.geometry._grid import Grid, Rectilinear
from xda.geometry._mesh import Unstructured
from xda.geometry._names import reference


def cell_areas(discovery: Discovery, name: Hashable, over: Collection[Hashable]) -> xr.Variable:
    """Return a variable's cell areas, up to a factor, for a mean over some dimensions."""
    variable, alike = discovery.variables[name], xr.Variable((), 1.0)
    measure = re.search(r"area:\s*(\S+)", reference(variable, "cell_measures"))
    if measure and measure[1] in discovery.variables:
        discovery.is_shared(measure[1])  # drops a member dimension that concatenation gave it
        return discovery.variables[measure[1]]
    grid = None if "obs" in variable.dims else discovery.grids.unprojected(name)
    if grid is None or set(grid.dims).isdisjoint(over):
        return alike
    if isinstance(grid, Rectilinear):
        widths = (xr.Variable((axis.dim,), _widths(axis)) for axis in grid.axes if axis.dim)
        return math.prod(widths, start=alike)
    if isinstance(grid, Unstructured) and grid.has_connectivity:
        return xr.Variable(grid.dims, grid.areas().reshape(grid.shape))
    if len(grid.dims) != 2:
        raise ValueError(
            f'weights="area" cannot tell the cell areas of {name!r} from '
            f"{listed(c.name for c in grid.coordinates)}. Give weights= a DataArray of cell areas, "
            "or weights=None to count all points alike."
        )
    xyz = grid.points(np.arange(grid.size)).reshape(*grid.shape, 3)
    return xr.Variable(grid.dims, np.linalg.norm(np.cross(_step(xyz, 0), _step(xyz, 1)), axis=-1))


def point_areas(discovery: Discovery, name: Hashable, grid: Grid) -> np.ndarray:
    """Return the area around each point of a variable's grid, up to a factor."""
    is_stated = "area:" in reference(discovery.variables[name], "cell_measures")
    if isinstance(grid, Unstructured) and not is_stated:
        return grid.areas()
    areas = cell_areas(discovery, name, grid.dims).to_base_variable()
    areas = areas.isel({dim: 0 for dim in areas.dims if dim not in grid.dims})
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    return np.nan_to_num(areas.set_dims(sizes).transpose(*sizes).values.astype(float).ravel())


def _widths(axis: Axis) -> np.ndarray:
    """Return the widths of cells along an axis, with their edges halfway between the points."""
    values, meanings = axis.values, (axis.coordinate.kind, axis.coordinate.standard_name)
    if values.dtype.kind != "f" or len(np.unique(values)) < 2:
        return np.ones(len(values))
    if (period := 360.0 if "grid_longitude" in meanings else axis.period) < np.inf:
        values = without_seam(values, period)
    nodes, place, repeats = np.unique(values, return_inverse=True, return_counts=True)
    padded = np.pad(nodes, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    if "latitude" in meanings or "grid_latitude" in meanings:
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    return (np.diff(edges) / repeats)[place]


def _step(xyz: np.ndarray, axis: int) -> np.ndarray:
    """Take centred differences, but one-sided beside a point that is missing or far away."""
    steps = np.diff(xyz, axis=axis, prepend=np.nan, append=np.nan)
    behind, ahead = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
    back, forth = (
        np.nan_to_num(np.linalg.norm(step, axis=-1, keepdims=True), nan=np.inf)
        for step in (behind, ahead)
    )
    return np.where(
        back > 3 * forth, ahead, np.where(forth > 3 * back, behind, (ahead + behind) / 2)
    )
