"""Finding the mesh cell that contains a point, and the weights of its corners.

A cell is four node numbers in order around it; a triangle repeats one. Each node and target has
a place in space, ``xyz``, and in a ``chart``: (latitude, longitude) in degrees, or (x, y).
"""

from typing import NamedTuple

import numpy as np

from xda.kernels._jit import inner, kernel

_LEAF = 4  # cells
#: A cell that spans more degrees of longitude is too close to a pole for the chart.
_WIDEST = 30.001
_ROUND_OFF = 1e-10  # of a weight


class NodePositions(NamedTuple):
    """The positions of the nodes of a mesh, or of the targets to be found in it."""

    xyz: np.ndarray
    chart: np.ndarray


class Boxes(NamedTuple):
    """Cells in compact order, with bounding boxes on (box, low or high, axis)."""

    cells: np.ndarray
    size: np.ndarray  # the diagonal of each cell's box
    own: np.ndarray
    tree: np.ndarray  # box i holds boxes 2i and 2i + 1; the second half are the leaves


@inner
def _wrapped(degrees: float) -> float:
    """Bring a difference of longitudes into [−180, 180)."""
    return degrees - 360.0 * np.floor(degrees / 360.0 + 0.5)


@kernel
def bound(cells: np.ndarray, nodes: NodePositions, radius: float, slack: float) -> Boxes:
    """Build the cells' bounding boxes, on a sphere of some radius or, if that is 0, on a plane."""
    leaves = 1
    while leaves * _LEAF < len(cells):
        leaves *= 2
    size, own, tree = (
        np.empty(len(cells)),
        np.empty((len(cells), 2, 3)),
        np.empty((2 * leaves, 2, 3)),
    )
    tree[:, 0], tree[:, 1] = np.inf, -np.inf
    for c in range(len(cells)):
        square = span = 0.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for node in cells[c]:
                low, high = min(low, nodes.xyz[node, axis]), max(high, nodes.xyz[node, axis])
            own[c, 0, axis], own[c, 1, axis] = low, high
            square += (high - low) ** 2
        size[c] = np.sqrt(square)
        margin = slack + _ROUND_OFF * size[c]
        if radius > 0:
            # The cell bulges out of its corners' box with the sphere and with the parallels.
            for node in cells[c]:
                span = max(span, abs(_wrapped(nodes.chart[node, 1] - nodes.chart[cells[c, 0], 1])))
            margin += size[c] * (size[c] / radius + np.radians(min(span, _WIDEST))) / 2
        leaf = leaves + c // _LEAF
        for axis in range(3):
            own[c, 0, axis] -= margin
            own[c, 1, axis] += margin
            tree[leaf, 0, axis] = min(tree[leaf, 0, axis], own[c, 0, axis])
            tree[leaf, 1, axis] = max(tree[leaf, 1, axis], own[c, 1, axis])
    for i in range(leaves - 1, 0, -1):
        for axis in range(3):
            tree[i, 0, axis] = min(tree[2 * i, 0, axis], tree[2 * i + 1, 0, axis])
            tree[i, 1, axis] = max(tree[2 * i, 1, axis], tree[2 * i + 1, 1, axis])
    return Boxes(cells, size, own, tree)


@inner
def _in_chart(
    corners: np.ndarray, chart: np.ndarray, at: np.ndarray, wraps: bool, p: np.ndarray
) -> bool:
    """Write the corners' offsets from the target into ``p``; return False close to a pole."""
    first = chart[corners[0], 1]
    for k in range(4):
        p[k, 0] = chart[corners[k], 0] - at[0]
        second = chart[corners[k], 1]
        p[k, 1] = _wrapped(first - at[1]) + _wrapped(second - first) if wraps else second - at[1]
    west, east = min(p[0, 1], p[1, 1], p[2, 1], p[3, 1]), max(p[0, 1], p[1, 1], p[2, 1], p[3, 1])
    return not wraps or east - west <= _WIDEST


@inner
def _in_tangent_plane(corners: np.ndarray, xyz: np.ndarray, at: np.ndarray, p: np.ndarray) -> bool:
    """Write the corners' offsets in the plane that touches the sphere at the target into ``p``.

    Return False if a corner lies on the far side of the sphere.
    """
    phi, lam = np.radians(at[0]), np.radians(at[1])
    sin_phi, cos_phi, sin_lam, cos_lam = np.sin(phi), np.cos(phi), np.sin(lam), np.cos(lam)
    for k in range(4):
        x, y, z = xyz[corners[k], 0], xyz[corners[k], 1], xyz[corners[k], 2]
        outward, degrees = x * cos_lam + y * sin_lam, np.degrees(1 / np.sqrt(x * x + y * y + z * z))
        if outward * cos_phi + z * sin_phi < -1e-9:
            return False
        p[k, 0] = (z * cos_phi - outward * sin_phi) * degrees
        p[k, 1] = (y * cos_lam - x * sin_lam) * degrees
    return True


@inner
def _area(p: np.ndarray, a: int, b: int, c: int) -> float:
    """Return twice a triangle's signed area, or zero if the area is only round-off."""
    x1, y1, x2, y2 = p[b, 0] - p[a, 0], p[b, 1] - p[a, 1], p[c, 0] - p[a, 0], p[c, 1] - p[a, 1]
    area = x1 * y2 - x2 * y1
    return area if abs(area) > _ROUND_OFF * (x1 * x1 + y1 * y1 + x2 * x2 + y2 * y2) else 0.0


@inner
def _barycentric(p: np.ndarray, a: int, slack: float, w: np.ndarray) -> bool:
    """Weigh three corners from ``a`` on; False if the origin is outside their triangle."""
    b, c = (a + 1) % 4, (a + 2) % 4
    area = _area(p, a, b, c)
    if area == 0:
        return False
    w[(a + 3) % 4] = 0.0
    for i, j, k in ((a, b, c), (b, c, a), (c, a, b)):
        w[i] = (p[j, 0] * p[k, 1] - p[k, 0] * p[j, 1]) / area
        side = abs(p[j, 0] - p[k, 0]) + abs(p[j, 1] - p[k, 1])
        if w[i] < -_ROUND_OFF - slack * side / abs(area):
            return False
    return True


@inner
def _bilinear(p: np.ndarray, w: np.ndarray) -> None:
    """Replace the weights by bilinear ones, if Newton's method finds them."""
    bx, cx, dx = p[1, 0] - p[0, 0], p[3, 0] - p[0, 0], p[0, 0] - p[1, 0] + p[2, 0] - p[3, 0]
    by, cy, dy = p[1, 1] - p[0, 1], p[3, 1] - p[0, 1], p[0, 1] - p[1, 1] + p[2, 1] - p[3, 1]
    s, t = w[1] + w[2], w[2] + w[3]
    for _ in range(20):
        x, y = p[0, 0] + s * bx + t * cx + s * t * dx, p[0, 1] + s * by + t * cy + s * t * dy
        xs, xt, ys, yt = bx + t * dx, cx + s * dx, by + t * dy, cy + s * dy
        determinant = xs * yt - xt * ys
        ds, dt = (x * yt - y * xt) / determinant, (y * xs - x * ys) / determinant
        s, t = s - ds, t - dt
        if abs(ds) + abs(dt) < _ROUND_OFF:
            if max(abs(s - 0.5), abs(t - 0.5)) <= 0.5 + _ROUND_OFF:
                w[0], w[1], w[2], w[3] = (1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t
            return


@inner
def _weigh(p: np.ndarray, slack: float, w: np.ndarray) -> bool:
    """Weigh a cell's corners so that they average to the origin; False if it is outside."""
    a, b, c, d = _area(p, 0, 1, 2), _area(p, 1, 2, 3), _area(p, 2, 3, 0), _area(p, 3, 0, 1)
    if a * c < 0 and b * d < 0:
        return False  # the cell crosses itself
    first = 0 if a * c >= 0 else 1  # split along a diagonal that lies inside
    if not (_barycentric(p, first, slack, w) or _barycentric(p, first + 2, slack, w)):
        return False
    if a * c > 0 and b * d > 0:
        _bilinear(p, w)
    # Round-off must not give a target at a masked node a share of its neighbours.
    total = 0.0
    for k in range(4):
        w[k] = w[k] if w[k] > _ROUND_OFF else 0.0
        total += w[k]
    for k in range(4):
        w[k] /= total
    return True


@inner
def _holds(boxes: np.ndarray, i: int, x: float, y: float, z: float) -> bool:
    """Tell whether box i contains a point."""
    return bool(
        (boxes[i, 0, 0] <= x) & (x <= boxes[i, 1, 0])
        & (boxes[i, 0, 1] <= y) & (y <= boxes[i, 1, 1])
        & (boxes[i, 0, 2] <= z) & (z <= boxes[i, 1, 2])
    )  # fmt: skip


@kernel
def containing(
    boxes: Boxes,
    nodes: NodePositions,
    targets: NodePositions,
    wraps: bool,
    tangent: bool,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return corners and weights on (target, 4), from the smallest cell that holds each target.

    Cells have straight sides in the chart or, with ``tangent``, great circles. A target up to
    ``slack`` outside a cell, in the chart's units, counts as lying on the cell's edge.
    """
    cells, size, own, tree = boxes
    index, weight = np.zeros((len(targets.xyz), 4), np.int64), np.zeros((len(targets.xyz), 4))
    leaves, stack, p, w = len(tree) // 2, np.empty(64, np.int64), np.empty((4, 2)), np.empty(4)
    for i in range(len(index)):
        x, y, z = targets.xyz[i, 0], targets.xyz[i, 1], targets.xyz[i, 2]
        smallest, top, stack[0] = np.inf, 1, 1
        while top:
            top -= 1
            box = stack[top]
            if not _holds(tree, box, x, y, z):
                continue
            if box < leaves:
                stack[top], stack[top + 1] = 2 * box + 1, 2 * box
                top += 2
                continue
            for c in range((box - leaves) * _LEAF, min((box - leaves + 1) * _LEAF, len(cells))):
                if size[c] >= smallest or not _holds(own, c, x, y, z):
                    continue
                if tangent:
                    seen = _in_tangent_plane(cells[c], nodes.xyz, targets.chart[i], p)
                else:
                    seen = _in_chart(cells[c], nodes.chart, targets.chart[i], wraps, p)
                if seen and _weigh(p, slack, w):
                    smallest = size[c]
                    for k in range(4):
                        index[i, k], weight[i, k] = cells[c, k], w[k]
    return index, weight
