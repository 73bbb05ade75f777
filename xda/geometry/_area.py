"""The relative areas of grid cells."""

import math
import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import without_seam
from xda.geometry._catalogue import HORIZONTAL
from xda.geometry._discover import Discovery
from xda.geometry._grid import Grid
from xda.geometry._mesh import Pair, Unstructured
from xda.geometry._names import reference
from xda.geometry._space import on_sphere


def cell_areas(discovery: Discovery, name: Hashable, over: Collection[Hashable]) -> xr.Variable:
    """Return a variable's cell areas, up to a factor, for a mean over some dimensions."""
    variable, variables = discovery.variables[name], discovery.variables
    alike = xr.Variable((), 1.0)
    measure = re.search(r"area:\s*(\S+)", reference(variable, "cell_measures"))
    if measure and measure[1] in variables:
        discovery.is_shared(measure[1])  # drops a member dimension that concatenation gave it
        return variables[measure[1]]
    if "obs" in variable.dims:
        return alike
    own = _own_coordinates(discovery, name)
    pair = _chosen_coordinates(discovery, name, own)
    coordinates = [*own.items(), *pair.items()]
    if not any(dim in over for _, (_, coordinate) in coordinates for dim in coordinate.dims):
        return alike
    if _are_axes(discovery, pair):
        axes = {v.dims[0]: _widths(v, role) for role, (_, v) in coordinates if v.ndim == 1}
        return math.prod((xr.Variable((dim,), widths) for dim, widths in axes.items()), start=alike)
    if (areas := _curvilinear(pair)) is not None:
        return areas
    grid = discovery.grids.of(name)
    if isinstance(grid, Unstructured) and grid.has_connectivity:
        return xr.Variable(grid.dims, grid.areas().reshape(grid.shape))
    raise ValueError(
        f'weights="area" cannot tell the cell areas of {name!r} from '
        f"{listed(label for label, _ in pair.values())}. Give weights= a DataArray of cell areas, "
        "or weights=None to count all points alike."
    )


def point_areas(discovery: Discovery, name: Hashable, grid: Grid) -> np.ndarray:
    """Return the area around each point of a variable's grid, up to a factor."""
    is_stated = "area:" in reference(discovery.variables[name], "cell_measures")
    if isinstance(grid, Unstructured) and not is_stated:
        return grid.areas()
    areas = cell_areas(discovery, name, grid.dims).to_base_variable()
    areas = areas.isel({dim: 0 for dim in areas.dims if dim not in grid.dims})
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    return np.nan_to_num(areas.set_dims(sizes).transpose(*sizes).values.astype(float).ravel())


def _own_coordinates(discovery: Discovery, name: Hashable) -> Pair:
    """Return the best candidate for each horizontal role that varies on a variable's dimensions."""
    found = {}
    for role in HORIZONTAL:
        ranks = discovery.ranked(role, name)
        if varying := [label for label in ranks if discovery.variables[label].ndim]:
            best = max(reversed(varying), key=ranks.__getitem__)
            found[role] = best, discovery.variables[best]
    return found


def _chosen_coordinates(discovery: Discovery, name: Hashable, own: Pair) -> Pair:
    """Return the varying coordinates of a variable's grid, or else its own best candidates."""
    try:
        chosen = discovery.grids.coordinates(name)
    except ValueError:  # either of two latitudes serves for areas, though not for an analysis
        return own
    # A dimension that merely has no other role is not known to be horizontal.
    known = {label for role in HORIZONTAL for label in discovery.candidates[role]}
    return {role: (n, v) for role, (n, v) in chosen.items() if v.ndim and n in known} or own


def _are_axes(discovery: Discovery, pair: Pair) -> bool:
    """Tell whether each coordinate has one dimension, which it does not share with another."""
    dims = [dim for _, coordinate in pair.values() for dim in coordinate.dims]
    stored = [discovery.variables[label].squeeze().ndim for label, _ in pair.values()]
    return len(dims) == len(set(dims)) == len(pair) and max(stored) < 2


def _widths(coordinate: xr.Variable, role: str) -> np.ndarray:
    """Return the widths of cells along an axis, with their edges halfway between the points."""
    if coordinate.dtype.kind not in "fiu" or coordinate.size < 2:
        return np.ones(coordinate.size)
    values, rotated = _numbers(coordinate), coordinate.attrs.get("standard_name")
    if role == "longitude" or rotated == "grid_longitude":
        values = without_seam(values, 360.0)
    elif "period" in coordinate.attrs:
        values = without_seam(values, float(coordinate.attrs["period"]))
    nodes, place, repeats = np.unique(values, return_inverse=True, return_counts=True)
    if len(nodes) < 2:
        return np.ones(coordinate.size)
    padded = np.pad(nodes, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    if role == "latitude" or rotated == "grid_latitude":
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    return (np.diff(edges) / repeats)[place]


def _curvilinear(pair: Pair) -> xr.Variable | None:
    """Estimate areas from the steps between rows and columns; None if the points are in none."""
    roles = HORIZONTAL[:2] if set(HORIZONTAL[:2]) <= set(pair) else HORIZONTAL[2:]
    if not set(roles) <= set(pair):
        return None
    first, second = (pair[role][1].to_base_variable().squeeze() for role in roles)
    sizes = {**first.sizes, **second.sizes}
    if len(sizes) != 2:
        return None
    a, b = (_numbers(v.set_dims(sizes)) for v in (first, second))
    xyz = on_sphere(a, b) if "latitude" in roles else np.stack([a, b, 0 * a], axis=-1)
    return xr.Variable(
        tuple(sizes), np.linalg.norm(np.cross(_step(xyz, 0), _step(xyz, 1)), axis=-1)
    )


def _numbers(coordinate: xr.Variable) -> np.ndarray:
    values = coordinate.values.astype(float)
    return np.degrees(values) if str(coordinate.attrs.get("units")).startswith("rad") else values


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
