"""Evenly spaced nodes on the sphere or on a plane, which do not depend on any grid or chunk."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.geometry._space import EARTH_RADIUS, Space

#: The furthest that a point is from a node that it is interpolated from, in spacings.
FURTHEST = 2.6
_ENDLESS = 2**31  # the count of nodes along an axis that does not wrap


class Lattice(NamedTuple):
    """The nodes around some points, and the weights that interpolate between them."""

    nodes: np.ndarray
    around: np.ndarray  # the numbers of each point's 12 nodes
    weight: np.ndarray
    order: np.ndarray  # of the points, in which each has nearly the same nodes as the last


def lattice_around(space: Space, spacing: float, xyz: np.ndarray, cubic: bool = True) -> Lattice:
    """Find the nodes around some points.

    The nodes lie in rows, at most ``spacing`` apart. On the sphere a row is a circle of latitude,
    with fewer nodes toward the poles. A point takes four nodes from each of the two rows beside it,
    and two from each of the next. That is exact for any cubic polynomial on a plane.
    """
    x, y, z = np.ascontiguousarray(xyz.T)
    if space.geographic:
        rows = math.ceil(np.pi * EARTH_RADIUS / spacing)
        north = (np.arctan2(z, np.sqrt(x * x + y * y)) / np.pi + 0.5) * rows
        row, linear, curved = stencil(north, cubic)
        # The row beyond a pole is the one before it, on the other side of the Earth.
        is_beyond, east = (row < 0) | (row > rows), np.arctan2(y, x) / (2 * np.pi)
        row = rows - np.abs(rows - np.abs(row))
        circles = 2 * np.pi * EARTH_RADIUS * np.sin(np.linspace(0, np.pi, rows + 1))
        counts = np.maximum(np.ceil(circles / spacing), 1).astype(np.int64)
        count = counts[row]
        along = (east + is_beyond / 2) * count
    else:
        across, up = (math.ceil(p / spacing) if p < np.inf else _ENDLESS for p in space.period)
        dx, dy = (min(p / n, spacing) for p, n in zip(space.period, (across, up), strict=True))
        north, east = y / dy, x / dx
        row, linear, curved = stencil(north, cubic)
        row, count = _wrapped(row, up), np.full(row.shape, across)
        along = np.broadcast_to(east, row.shape)
    column, linear_along, curved_along = stencil(along, cubic)
    i, j = np.nonzero([[0, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 0]])
    weight = linear[i] * curved_along[j, i] + (curved - linear)[i] * linear_along[j, i]
    keys = row[i] * _ENDLESS + _wrapped(column[j, i], count[i])
    # A node of no weight needs no solve, so the point's heaviest node stands in for it.
    if not weight.all():
        keys = np.where(weight == 0, keys[weight.argmax(axis=0), np.arange(len(x))], keys)
    index, found = pd.factorize(keys.T.ravel())
    column = _wrapped(found, _ENDLESS)
    row = (found - column) // _ENDLESS
    if space.geographic:
        nodes = space.embed(180 * row / rows - 90, 360 * column / counts[row])
    else:
        nodes = space.embed(column * dx, row * dy)
    order = np.lexsort((east, np.floor(north)))
    return Lattice(nodes, index.reshape(len(x), -1), weight.T, order)


def stencil(place: np.ndarray, cubic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the four whole numbers around each place, and their linear and their cubic weights.

    The four are on a new first axis.
    """
    lower = np.floor(place)
    t, whole = place - lower, lower.astype(np.int64)
    bend, zero = cubic * t * (t - 1) / 6, np.zeros_like(t)
    linear = np.stack([zero, 1 - t, t, zero])
    curved = linear + bend * np.stack([2 - t, 3 * t - 3, -3 * t, 1 + t])
    return np.stack([whole - 1, whole, whole + 1, whole + 2]), linear, curved


def _wrapped(number: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Return the equal of each number, modulo a count, that is nearest to zero."""
    return np.asarray((number + count // 2) % count - count // 2)
