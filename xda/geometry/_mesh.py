"""Grids whose points each have their own position: curvilinear and unstructured ones."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from xda.geometry._axes import Coordinate, Interpolation, period_of, precision_of
from xda.geometry._grid import Grid, space_of
from xda.geometry._space import EARTH_RADIUS, Space, on_sphere
from xda.geometry._tessellation import (
    are_local,
    around_nodes,
    local_triangles,
    quadrilaterals,
    split_faces,
    without_placeholders,
)
from xda.kernels._containing import Boxes, NodePositions, bound, containing
from xda.kernels._search import compact_order

#: A grid's two coordinates by role: latitude and longitude, or x and y. Each has its name.
Pair = Mapping[str, tuple[Hashable, xr.Variable]]

_FILL = 1e19  # no coordinate is so large


class Mesh(Grid):
    """Points joined into cells, within which values are interpolated."""

    space: Space

    def __init__(self, pair: Pair, order: Sequence[Hashable]) -> None:
        variables = [variable for _, variable in pair.values()]
        found = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        sizes = {dim: found[dim] for dim in order if dim in found}
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.coordinates = tuple(
            Coordinate.of(name, variable, role) for role, (name, variable) in pair.items()
        )
        both = list(zip(self.coordinates, variables, strict=True))
        self.space, self.scales = space_of(self.coordinates, [period_of(c, v) for c, v in both])
        self._values = np.stack([c.convert(c.name, v.set_dims(sizes)).ravel() for c, v in both])
        self._precision = max(map(precision_of, variables))
        limits = [[90.001], [720.0]] if self.space.geographic else _FILL
        self._values[:, ~(np.abs(self._values) < limits).all(axis=0)] = np.nan

    def __getstate__(self) -> dict[str, object]:
        cached = ("nodes", "_boxes", "_placed_cells")
        return {key: value for key, value in vars(self).items() if key not in cached}

    @abstractmethod
    def _cells(self) -> np.ndarray:
        """Join the points, on (cell, 4); a triangle repeats a corner."""

    def cells(self) -> np.ndarray:
        """Return the points at the corners of each cell whose corners all have a position."""
        return self._placed_cells

    @cached_property
    def _placed_cells(self) -> np.ndarray:
        cells = self._cells().astype(np.int32)
        return np.asarray(cells[np.isfinite(self.nodes.xyz[:, 0])[cells].all(axis=1)])

    def position(self, index: np.ndarray) -> list[np.ndarray]:
        """Return the position of some of the grid's points."""
        return [values[index] for values in self._values]

    def _places(self, position: Sequence[np.ndarray] | np.ndarray) -> NodePositions:
        chart = np.column_stack(list(position)) * self.scales
        if self.space.geographic:
            return NodePositions(on_sphere(*chart.T), chart)
        return NodePositions(np.column_stack([chart, 0 * chart.sum(axis=1)]), chart)

    @cached_property
    def nodes(self) -> NodePositions:
        """The points, in space and in the grid's own coordinates."""
        return self._places(self._values)

    def _slack(self) -> tuple[float, float]:
        """Return the round-off of positions, in the chart and in space."""
        slack = 2 * self._precision * float(np.nanmax(np.abs(self.nodes.chart), initial=0))
        return slack, 2 * slack * (np.radians(EARTH_RADIUS) if self.space.geographic else 1)

    @cached_property
    def _boxes(self) -> Boxes:
        xyz, cells = self.nodes.xyz, self.cells()
        cells = cells[compact_order((xyz[cells[:, 0]] + xyz[cells[:, 2]]) / 2)]
        radius = EARTH_RADIUS if self.space.geographic else 0.0
        return bound(cells, self.nodes, radius, self._slack()[1])

    def locate(self, position: Sequence[np.ndarray]) -> Interpolation:
        """Interpolate between the corners of the cell around each position."""
        targets, wraps = self._places(position), self.space.geographic
        slots = Interpolation(
            np.zeros((len(targets.xyz), 4), np.int64), np.zeros((len(targets.xyz), 4))
        )
        left = np.flatnonzero(np.isfinite(targets.xyz[:, 0]))
        left = left[compact_order(targets.xyz[left])]
        slack = self._slack()[0]
        # The tangent plane takes the cells around a pole, where the chart fails.
        for tangent, allowed in [(False, 0.0), (False, slack), (True, slack)][: 2 + wraps]:
            some = NodePositions(targets.xyz[left], targets.chart[left])
            found = Interpolation(
                *containing(self._boxes, self.nodes, some, wraps, tangent, allowed)
            )
            slots.index[left], slots.weight[left] = found
            left = left[~found.inside]
        return slots


class Curvilinear(Mesh):
    """Rows and columns of points, whose coordinates vary along both."""

    kind = "curvilinear"

    def __init__(self, pair: Pair, order: Sequence[Hashable]) -> None:
        super().__init__(pair, order)
        if self.space.geographic:
            self._values = without_placeholders(self._values.reshape(2, *self.shape)).reshape(2, -1)

    def _cells(self) -> np.ndarray:
        return quadrilaterals(self.nodes.xyz.reshape(*self.shape, 3))


class Unstructured(Mesh):
    """Points in any order: a mesh, a reduced Gaussian grid, or stations.

    ``faces`` lists each face's nodes, padded with -1. The points are those nodes or, if ``nodes``
    is a grid of its own, the faces. Without ``faces`` the points are triangulated, and nothing
    outside the mesh of ``nodes`` has a value.
    """

    def __init__(
        self,
        pair: Pair,
        order: Sequence[Hashable],
        faces: np.ndarray | None = None,
        nodes: "Unstructured | None" = None,
    ) -> None:
        super().__init__(pair, order)
        self._faces, self._outline = faces, nodes
        self.has_connectivity = faces is not None
        self.kind = "unstructured, with connectivity" if self.has_connectivity else "unstructured"

    def areas(self) -> np.ndarray:
        """Return the area of each face, or else each point's equal share of the cells around it."""
        if self._outline and self._faces is not None:
            closed = np.where(self._faces >= 0, self._faces, self._faces[:, :1])
            return _polygon_areas(self._outline.points(closed.ravel()).reshape(*closed.shape, 3))
        cells = self.cells()
        is_own = cells != np.roll(cells, 1, axis=1)
        shares = _polygon_areas(self.nodes.xyz[cells]) / is_own.sum(axis=1)
        return np.bincount(cells.ravel(), (shares[:, None] * is_own).ravel(), self.size)

    def _cells(self) -> np.ndarray:
        xyz, geographic = self.nodes.xyz, self.space.geographic
        if self._faces is not None:
            faces = self._faces
            if self._outline:
                faces = around_nodes(faces, self._outline.nodes.xyz, xyz, geographic)
            # Selecting or sorting points leaves their numbers in the connectivity as they were.
            if are_local(cells := split_faces(faces), xyz):
                return cells
        return local_triangles(xyz, geographic)[:, [0, 1, 2, 2]]

    def locate(self, position: Sequence[np.ndarray]) -> Interpolation:
        """Interpolate within a cell; elsewhere, only a position at a point has a value."""
        slots = super().locate(position)
        if self._outline:
            slots.weight[~self._outline.locate(position).inside] = 0
        xyz = self._places(position).xyz
        left = np.flatnonzero(~slots.inside & np.isfinite(xyz[:, 0]))
        known = np.flatnonzero(np.isfinite(self.nodes.xyz[:, 0]))
        if len(left) and len(known):
            point, near = _coinciding(self.nodes.xyz[known], xyz[left], self._slack()[1])
            slots.index[left, 0], slots.weight[left, 0] = known[point], near
        return slots


def _polygon_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas of polygons whose corners lie on (polygon, corner, 3)."""
    spokes = corners[:, 1:] - corners[:, :1]
    return np.asarray(
        np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2
    )


def _coinciding(
    points: np.ndarray, targets: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest point, and whether the target is that point's position, rounded."""
    from scipy.spatial import KDTree

    distance, point = map(np.asarray, KDTree(points, balanced_tree=False).query(targets, k=2))
    spacing = np.nan_to_num(distance[:, 1], posinf=0)
    return point[:, 0], distance[:, 0] <= np.maximum(slack, 1e-3 * spacing)
