"""The directions of a grid's x and y axes, which turn its vectors to the east and the north."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import computed
from xda.geometry._axes import Interpolation
from xda.geometry._cells import read_cells
from xda.geometry._discover import Discovery
from xda.geometry._grid import Grid, ObservedValues, Rectilinear
from xda.geometry._grid_mapping import Projected
from xda.geometry._names import MISSING_GRID
from xda.geometry._space import EARTH_RADIUS, on_sphere
from xda.quantities._units import conversion, units_of

#: A grid whose axes are turned by less than this may stand for one that points east.
UNROTATED = np.radians(1.0)
_ANGLE = "angle_of_rotation_from_east_to_x"
_ALONG_X = re.compile(r"(?i)(n?[xi]|m)([_\d].*)?|xi_.*|xaxis.*|west_east.*|n?r?lon.*|.*_xt?")
# Where the mean of the corners' unit vectors is shorter than this, the corners' axes disagree, as
# they do across the fold of a tripolar grid or the edge of a cubed sphere's tile.
_AGREEMENT = 0.97


class StoredAngle(NamedTuple):
    """A variable that holds the angle from the east to the x axis, anticlockwise."""

    name: Hashable
    grid: Grid
    values: xr.Variable  # on the grid's dimensions


class AxisAngles(NamedTuple):
    """The angles from the east to a grid's axes, in radians; NaN where they are not known.

    ``y`` is None if that axis is a right angle anticlockwise from x. ``source`` is for people.
    """

    x: np.ndarray
    y: np.ndarray | None
    source: str


def stored_angles(discovery: Discovery) -> tuple[StoredAngle, ...]:
    """Find the angles that a Dataset stores, without reading them."""
    found = []
    for name, variable in discovery.variables.items():
        if variable.attrs.get("standard_name") == _ANGLE:
            grid = discovery.grids.of(name)
            repeats = {dim: 0 for dim in variable.dims if dim not in grid.dims}
            values = variable.to_base_variable().isel(repeats)
            found.append(StoredAngle(name, grid, values.transpose(*grid.dims)))
    return tuple(found)


def axis_angles(
    grid: Grid, columns: ObservedValues, stored: Sequence[StoredAngle]
) -> AxisAngles | None:
    """Return the directions of a grid's axes at some observations; None if x points east.

    A stored angle comes first, then a grid mapping, then the positions of the grid's own points.
    """
    position = _position(grid, columns)
    if position is not None and grid.is_skewed:
        # The axes of a cubed sphere are not at right angles, so one angle does not describe them.
        return _from_points(grid, position)
    if not stored:
        return None if position is None else _from_grid(grid, position)
    angle = next((angle for angle in stored if angle.grid is grid), stored[0])
    x = _from_variable(angle, columns)
    if position is not None and np.isnan(x).any():
        # Staggered points reach half a cell beyond the points that have an angle.
        own = _from_grid(grid, position)
        x = x if own is None else np.where(np.isnan(x), own.x, x)
    return AxisAngles(x, None, f"the angle {angle.name}")


def source_of_angles(discovery: Discovery, grid: Grid) -> str | None:
    """Say in words what `axis_angles` goes by; None if x points east."""
    stored = [n for n, v in discovery.variables.items() if v.attrs.get("standard_name") == _ANGLE]
    if stored and not grid.is_skewed:
        if advice := discovery.variables[stored[0]].attrs.get(MISSING_GRID):
            return f"an angle that is missing. {advice}"
        return f"the angle {str(stored[0]).replace('xda_angle_', 'from ')}"
    if isinstance(grid, Projected):
        return "the grid mapping"
    return None if isinstance(grid, Rectilinear) else "the positions of the grid's points"


def _position(grid: Grid, columns: ObservedValues) -> list[np.ndarray] | None:
    given = [values for values in grid.observed(columns) if values is not None]
    if grid.space is None or len(given) != 2:
        return None
    return [np.where(np.isfinite(values), values, np.nan) for values in given]


def _from_variable(angle: StoredAngle, columns: ObservedValues) -> np.ndarray:
    if MISSING_GRID in angle.values.attrs:
        raise ValueError(angle.values.attrs[MISSING_GRID])
    units, grid = units_of(angle.values), angle.grid
    if not units or (linear := conversion(units, "radian")) is None:
        raise ValueError(
            f"The grid's angle {angle.name!r} has units={units!r}, so it may be in degrees or in "
            f"radians. Say which: ds[{angle.name!r}].attrs['units'] = 'radian'."
        )
    if angle.values.size == 1:
        return np.full(1, float(angle.values.values.item()) * linear[0])
    if (position := _position(grid, columns)) is None:
        raise ValueError(
            f"The grid's angle {angle.name!r}, on {grid.dims}, cannot be read at the observations. "
            "Give it and them two horizontal coordinates."
        )
    corners = grid.locate(position)
    index = corners.index.ravel()
    radians = computed(read_cells(angle.values.data[None], index))[0].astype(float) * linear[0]
    east, north = _east_and_north(grid, grid.position(index))
    return _interpolated(grid, position, corners, np.cos(radians) * east + np.sin(radians) * north)


def _from_grid(grid: Grid, position: list[np.ndarray]) -> AxisAngles | None:
    if isinstance(grid, Projected):
        behind, ahead = (on_sphere(*end) for end in grid.along_x(position))
        return AxisAngles(_angle(grid, position, ahead - behind), None, "the grid mapping")
    if isinstance(grid, Rectilinear):
        return None
    if len(grid.dims) > 1:
        return _from_points(grid, position)
    if grid.space and grid.space.geographic:
        raise ValueError(
            f"The points along {grid.dims[0]!r} have no x axis, so components along x and y cannot "
            "be turned to the east and the north. If they point that way already, give them those "
            f"standard names. Otherwise add a variable with the standard_name {_ANGLE!r}."
        )
    return None


def _from_points(grid: Grid, position: list[np.ndarray]) -> AxisAngles:
    """Measure the directions in which the grid's rows and columns run."""
    corners = grid.locate(position)
    index, last = corners.index.ravel(), len(grid.dims) - 1
    rows, columns = (
        _interpolated(grid, position, corners, _tangent(grid, index, axis))
        for axis in (last, last - 1)
    )
    source = "the positions of the grid's points"
    dim, descends = grid.x_axis or (None, False)
    if dim == grid.dims[-2] or (dim is None and _ALONG_X.fullmatch(str(grid.dims[-2]))):
        rows, columns = columns, rows
    if grid.is_skewed:
        return AxisAngles(rows, columns, source)
    if dim is not None:
        return AxisAngles(rows + np.pi * descends, None, source)
    if (np.sin(columns - rows) < 0).any():
        raise ValueError(
            f"It is not clear which way x points on the grid {grid.dims}: it was transposed, or "
            "one of its dimensions runs backward. Give the dimension along x a coordinate with "
            f"axis='X', or add a variable with the standard_name {_ANGLE!r}."
        )
    return AxisAngles(rows, None, source)


def _tangent(grid: Grid, index: np.ndarray, axis: int) -> np.ndarray:
    """Return unit vectors along one dimension at some points, from their neighbours."""
    stride, size = int(np.prod(grid.shape[axis + 1 :])), grid.shape[axis]
    number, here = index // stride % size, _in_space(grid, index)
    behind = _in_space(grid, index - stride * (number > 0))
    ahead = _in_space(grid, index + stride * (number < size - 1))
    step = np.where(np.isnan(ahead), here, ahead) - np.where(np.isnan(behind), here, behind)
    with np.errstate(invalid="ignore"):
        return np.asarray(step / np.linalg.norm(step, axis=1, keepdims=True))


def _in_space(grid: Grid, index: np.ndarray) -> np.ndarray:
    first, second = grid.position(index)
    if grid.space and grid.space.geographic:
        return on_sphere(first, second)
    return np.column_stack([first * grid.scales[0], second * grid.scales[1], 0 * first])


def _interpolated(
    grid: Grid, position: list[np.ndarray], corners: Interpolation, directions: np.ndarray
) -> np.ndarray:
    """Interpolate unit vectors in three dimensions, which also works around a pole."""
    directions = directions.reshape(*corners.index.shape, 3)
    weight = corners.weight * np.isfinite(directions).all(axis=2)
    mean = np.einsum("ij,ijk->ik", weight, np.nan_to_num(directions))
    agree = np.linalg.norm(mean, axis=1) > _AGREEMENT * weight.sum(axis=1)
    return np.where(agree, _angle(grid, position, mean), np.nan)


def _angle(grid: Grid, position: list[np.ndarray], direction: np.ndarray) -> np.ndarray:
    east, north = _east_and_north(grid, position)
    return np.arctan2((direction * north).sum(axis=1), (direction * east).sum(axis=1))


def _east_and_north(grid: Grid, position: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors on (point, 3). On a plane, the map's x and y stand for east and north."""
    if not (grid.space and grid.space.geographic):
        return np.array([[1.0, 0.0, 0.0]]), np.array([[0.0, 1.0, 0.0]])
    latitude, longitude = position
    east, north = on_sphere(0 * latitude, longitude + 90), on_sphere(latitude + 90, longitude)
    return east / EARTH_RADIUS, north / EARTH_RADIUS
