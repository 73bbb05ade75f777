"""Evenly spaced nodes on the sphere or on a plane, which do not depend on any grid or chunk."""

from typing import NamedTuple

import numpy as np

from xda.geometry._space import EARTH_RADIUS, Space

#: The furthest that a point is from a node that it is interpolated from, in spacings.
FURTHEST = 2.6
_COLUMNS = 2**31  # more than any row has


class Lattice(NamedTuple):
    """The nodes around some points, and the weights that interpolate between them."""

    nodes: np.ndarray
    index: np.ndarray  # on (point, 12)
    weight: np.ndarray
    order: np.ndarray  # of the points, in which each has nearly the same nodes as the last


def lattice_around(space: Space, spacing: float, xyz: np.ndarray, cubic: bool = True) -> Lattice:
    """Find the nodes around some points.

    The nodes lie in rows, at most ``spacing`` apart. On the sphere a row is a circle of latitude,
    with fewer nodes toward the poles. A point takes four nodes from each of the two rows beside it,
    and two from each of the next. That is exact for any cubic polynomial on a plane.
    """
    x, y, z = xyz.T
    if space.geographic:
        rows = np.ceil(np.pi * EARTH_RADIUS / spacing)
        north = (np.arctan2(z, np.hypot(x, y)) / np.pi + 0.5) * rows
        row, linear, curved = stencil(north, cubic)
        # The row beyond a pole is the one before it, on the other side of the Earth.
        is_beyond, east = (row < 0) | (row > rows), np.arctan2(y, x) / (2 * np.pi)
        row = rows - np.abs(rows - np.abs(row))
        count = np.maximum(np.ceil(2 * np.pi * EARTH_RADIUS * np.sin(row / rows * np.pi) / spacing), 1)
        along = (east[:, None] + is_beyond / 2) * count
    else:
        counts = np.ceil(np.divide(space.period, spacing))
        dx, dy = (p / n if n < np.inf else spacing for p, n in zip(space.period, counts, strict=True))
        north, east = y / dy, x / dx
        row, linear, curved = stencil(north, cubic)
        row, count = _wrapped(row, counts[1]), np.full(row.shape, counts[0])
        along = np.broadcast_to(east[:, None], row.shape)
    column, linear_along, curved_along = stencil(along, cubic)
    weight = linear[..., None] * curved_along + (curved - linear)[..., None] * linear_along
    i, j = np.nonzero([[0, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 0]])
    row, count, weight = row[:, i], count[:, i], weight[:, i, j]
    column, used = _wrapped(column[:, i, j], count), weight != 0
    keys = row[used].astype(np.int64) * 2 * _COLUMNS + column[used].astype(np.int64)
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    index = np.zeros(weight.shape, np.int64)
    index[used] = number
    row, column, count = (one[used][first] for one in (row, column, count))
    if space.geographic:
        nodes = space.embed(180 * row / rows - 90, 360 * column / count)
    else:
        nodes = space.embed(column * dx, row * dy)
    return Lattice(nodes, index, weight, np.lexsort((east, np.floor(north))))


def stencil(place: np.ndarray, cubic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the four whole numbers around each place, and their linear and their cubic weights."""
    lower = np.floor(place)
    t = (place - lower)[..., None]
    linear = [0, 1, 0, 0] + t * [0, -1, 1, 0]
    bend = t * (t - 1) / 6 * ([2, -3, 0, 1] + t * [-1, 3, -3, 1])
    return lower[..., None] + [-1, 0, 1, 2], linear, linear + cubic * bend


def _wrapped(number: np.ndarray, count: np.ndarray | float) -> np.ndarray:
    return number if np.all(count == np.inf) else number % count
