"""Joining the points of curvilinear and unstructured grids into cells, without bridging gaps."""

import numpy as np

_JUMP = 8.0  # times as long as the sides before or after it: a side that joins two regions
_ADJACENT = 1.5  # times the local spacing


def without_placeholders(degrees: np.ndarray) -> np.ndarray:
    """Put NaN for the runs of (0, 0) or (-1, -1) that stand for land, on (2, row, column)."""
    for value in (0, -1):
        if np.count_nonzero(same := (degrees == value).all(axis=0)) > 1:
            edged = np.pad(same, 1)
            beside = edged[:-2, 1:-1] | edged[2:, 1:-1] | edged[1:-1, :-2] | edged[1:-1, 2:]
            degrees = np.where(same & beside, np.nan, degrees)
    return degrees


def quadrilaterals(xyz: np.ndarray) -> np.ndarray:
    """Join points on (row, column, 3) into cells on (cell, 4)."""
    index, points = np.arange(xyz[..., 0].size).reshape(xyz.shape[:2]), xyz.reshape(-1, 3)
    along, across = _jumps(xyz), _jumps(xyz.swapaxes(0, 1)).T
    broken = along[:, :-1] | along[:, 1:] | across[:-1] | across[1:]
    parts = [_between(index[:-1], index[1:])[~broken.ravel()]]
    for lines in (index, index.T):
        parts += _closures(lines, points)
    return _without_missing_corners(np.concatenate(parts), np.isfinite(points[:, 0]))


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    difference = a - b
    return np.sqrt(np.einsum("...i,...i", difference, difference))


def _between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cells between two lines of points."""
    corners = [first[..., :-1], first[..., 1:], second[..., 1:], second[..., :-1]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _jumps(xyz: np.ndarray) -> np.ndarray:
    """Tell which steps from one row to the next are far longer than those around them."""
    steps = _distance(xyz[1:], xyz[:-1])
    around = np.pad(np.where(steps > 0, steps, np.nan), [(2, 2), (0, 0)], constant_values=np.nan)
    usual = np.fmin(np.fmax(around[:-4], around[1:-3]), np.fmax(around[3:-1], around[4:]))
    return steps > _JUMP * usual


def _closures(index: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Join the last column to the first, if they meet; then, fold the outer rows on themselves."""
    if index.shape[1] < 4:
        return []

    def step(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _distance(points[a], points[b])

    def join(first: np.ndarray, second: np.ndarray, spacing: np.ndarray) -> list[np.ndarray]:
        gap = step(first, second)
        near = gap <= _ADJACENT * spacing
        if near.sum() <= 0.8 * np.isfinite(gap + spacing).sum():
            return []
        return [_between(first, second)[~(gap > 2 * spacing)[1:] & ~(gap > 2 * spacing)[:-1]]]

    spacing = np.fmax(step(index[:, 0], index[:, 1]), step(index[:, -1], index[:, -2]))
    parts = join(index[:, -1], index[:, 0], spacing)
    for row, inner in ((index[-1], index[-2]), (index[0], index[1])) if parts else ():
        # A tripolar grid folds about a point or between two.
        facing = min(
            (np.roll(row[::-1], shift) for shift in (0, 1, -1)),
            key=lambda other: np.nansum(step(row, other)),
        )
        parts += join(row, facing, step(row, inner))
    return parts


def _without_missing_corners(cells: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Make a triangle of a cell that lacks one corner, and drop a cell that lacks more."""
    if known.all():
        return cells
    cells = cells[known[cells].sum(axis=1) >= 3]
    return np.where(known[cells], cells, np.roll(cells, 1, axis=1))


def split_faces(faces: np.ndarray) -> np.ndarray:
    """Turn polygons, padded with -1, into cells on (cell, 4). Those beyond four sides are fans."""
    faces = np.pad(faces, [(0, 0), (0, max(4 - faces.shape[1], 0))], constant_values=-1)
    sides = (faces >= 0).sum(axis=1)
    parts = [faces[sides == 4, :4]]
    for k in range(2, faces.shape[1]):
        parts.append(faces[(sides > k) & (sides != 4)][:, [0, k - 1, k, k]])
    cells = np.concatenate(parts)
    return cells[(cells >= 0).all(axis=1)]


def around_nodes(
    faces: np.ndarray, nodes: np.ndarray, centres: np.ndarray, geographic: bool
) -> np.ndarray:
    """List the faces around each node in order, padded with -1: the faces of the dual mesh."""
    # Some writers pad a face by repeating a node.
    face, corner = np.nonzero((faces >= 0) & (faces != np.roll(faces, 1, axis=1)))
    node = faces[face, corner]
    outward = centres[face] - nodes[node]
    start = np.zeros_like(nodes)
    start[node] = outward
    up = nodes[node] / np.linalg.norm(nodes[node], axis=1)[:, None] if geographic else [0, 0, 1]
    sine = (np.cross(start[node], outward) * up).sum(axis=1)
    order = np.lexsort((np.arctan2(sine, (start[node] * outward).sum(axis=1)), node))
    node, face = node[order], face[order]
    place = np.arange(len(node)) - np.searchsorted(node, node)
    rings = np.full((len(nodes), place.max(initial=0) + 1), -1, np.int32)
    rings[node, place] = face
    return rings


def are_local(cells: np.ndarray, xyz: np.ndarray) -> bool:
    """Tell, from a sample, whether cells join points that are neighbours."""
    from scipy.spatial import KDTree

    corners = xyz[cells[:: len(cells) // 200 + 1, :3]]
    corners = corners[np.isfinite(corners).all(axis=(1, 2))]
    if not len(corners):
        return False
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    tree = KDTree(xyz[np.isfinite(xyz[:, 0])], balanced_tree=False, compact_nodes=False)
    nearest = np.asarray(tree.query(corners[:, 0], k=2)[0])[:, 1]
    return bool(np.mean(shortest <= 2.5 * nearest) > 0.75)


def local_triangles(xyz: np.ndarray, geographic: bool) -> np.ndarray:
    """Return the Delaunay triangles, less those that bridge a hole, a bay or the outside."""
    known = np.flatnonzero(np.isfinite(xyz[:, 0]))
    # Sorted and distinct, so that the triangles do not depend on the order of the points.
    known = known[np.lexsort(xyz[known].T)]
    known = known[np.diff(xyz[known], axis=0, prepend=np.nan).any(axis=1)]
    triangles = _delaunay(xyz[known], geographic)
    return known[triangles[_are_small(triangles, xyz[known])] if len(triangles) else triangles]


def _delaunay(xyz: np.ndarray, geographic: bool) -> np.ndarray:
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    none = np.empty((0, 3), np.int64)
    if len(xyz) < 3:
        return none
    try:
        if not geographic:
            return Delaunay(xyz[:, :2] - xyz[:, :2].mean(axis=0)).simplices
        unit = xyz / np.linalg.norm(xyz, axis=1)[:, None]
        centre = unit.mean(axis=0)
        if (unit @ centre).min() < 0.1:
            hull = ConvexHull(unit)
            return hull.simplices[hull.equations[:, 3] < -1e-9]
        # A hull cannot resolve a fine regional mesh. The stereographic map keeps circles.
        plane = np.linalg.svd(centre[None])[2][1:]
        height = 1 + unit @ centre / np.linalg.norm(centre)
        return Delaunay(unit @ plane.T / height[:, None]).simplices
    except QhullError:  # the points lie on a line
        return none


def _are_small(triangles: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Compare each triangle's longest side with what is usual at its corners, in logarithms."""
    sides = [xyz[triangles[:, k]] - xyz[triangles[:, k - 1]] for k in range(3)]
    size = np.log(np.max([np.einsum("ij,ij->i", side, side) for side in sides], axis=0)) / 2
    corners = triangles.ravel()
    own = np.full(len(xyz), size.max())
    np.minimum.at(own, corners, np.repeat(size, 3))
    usual, count = own, np.maximum(np.bincount(corners, minlength=len(xyz)), 1)
    for _ in range(2):
        usual = np.bincount(corners, np.repeat(usual[triangles].mean(axis=1), 3), len(xyz)) / count
    # The coarse side of a change in resolution keeps its spacing; a remote station does not.
    excess = size - np.clip(own, usual, usual + np.log(2))[triangles].max(axis=1)
    # Among irregular points, wider gaps come about by chance.
    low, high = np.quantile(excess, [0.25, 0.75])
    return excess <= np.log(np.clip(1 + 8 * (high - low), 1.75, 5))
