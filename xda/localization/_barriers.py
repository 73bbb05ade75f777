"""Horizontal distances that run through water, and round land."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import computed
from xda.geometry._grid import Grid
from xda.geometry._layout import Layout
from xda.geometry._space import EARTH_RADIUS, MissingAxes, Sites, Space
from xda.kernels._columns import FILL
from xda.kernels._detours import Graph, add_detours, detours, measure_corners
from xda.kernels._search import Links, Tree, compact_order, without_zeros
from xda.localization._places import Places, PlaceValues, around, nearest_point

_LAND, _IN_NO_CELL = -1, -2  # a repeated meridian is in no cell
_ORIGINS_AT_ONCE = 256
_lock = threading.Lock()


class Detours(NamedTuple):
    """For some sources, the points to which the way is longer than the straight one."""

    rows: np.ndarray  # each source's row of the table; -1 if it has no land in reach
    table: Links


@dataclass(frozen=True, eq=False)
class Waterways:
    """The wet points of one grid, through which all places are joined."""

    space: Space
    graph: Graph
    is_coast: np.ndarray
    reach: float  # beyond which no detour is needed
    points: PlaceValues  # the graph's point for each place, or -1 for one that is inland

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_trees"}

    @cached_property
    def _trees(self) -> tuple[Tree, Tree]:
        """The wet points and the coast, ready for searches."""
        return self.space.tree(self.graph.xyz), self.space.tree(self.graph.xyz[self.is_coast])

    def detours_from(self, sources: Sites) -> Detours:
        """Search from those of some sources that have a coast within reach."""
        with _lock:
            water, coast = self._trees
        points = self.points.at(sources.variable, sources.place)
        origins = np.unique(points[points >= 0])
        origins = origins[self.space.near_tree(coast, self.graph.xyz[origins], self.reach)]
        origins = origins[compact_order(self.graph.xyz[origins])]
        counts, targets, lengths = [np.zeros(1, int)], [np.empty(0, np.int32)], [np.empty(0, "f4")]
        for some in np.split(origins, range(_ORIGINS_AT_ONCE, len(origins), _ORIGINS_AT_ONCE)):
            links = self.space.neighbours(water, self.graph.xyz[some], self.reach)
            links = links._replace(weight=detours(self.graph, some, self.reach, links))
            links = without_zeros(links)
            counts.append(np.diff(links.start))
            targets.append(links.source.copy())
            lengths.append(links.weight.astype(np.float32))
        rows = np.full(len(self.graph.xyz) + 1, -1)
        rows[origins] = np.arange(len(origins))
        start = np.cumsum(np.concatenate(counts))
        return Detours(rows[points], Links(start, np.concatenate(targets), np.concatenate(lengths)))

    def distances(
        self, links: Links, known: Detours, variable: np.ndarray | int, place: np.ndarray
    ) -> Links:
        """Turn the straight distances from some sources to some places into those through water."""
        longer = add_detours(links, known.rows, self.points.at(variable, place), known.table)
        return links._replace(weight=np.minimum(longer, 2 * self.reach + links.weight, out=longer))


def waterways(grid: Grid, valid: np.ndarray, places: Places, reach: float) -> Waterways:
    """Join the valid points of a grid, and find the one that stands for each place."""
    assert grid.space is not None
    cells, everywhere = grid.cells(), grid.points(np.arange(grid.size))
    number = np.full(grid.size, _IN_NO_CELL)
    number[cells] = _LAND
    wet = (number == _LAND) & valid & np.isfinite(everywhere[:, 0])
    number[wet] = np.arange(count := int(wet.sum()))
    cells = number[cells[wet[cells].any(axis=1)]]
    curvature = 1 / EARTH_RADIUS if grid.space.geographic else 0.0
    period = np.array([*grid.space.period, np.inf])
    graph = Graph(everywhere[wet], *_edges(cells, count), np.empty(count), period, curvature)
    angles = measure_corners(graph, cells)
    offsets = [0.0]

    def elsewhere(xyz: np.ndarray) -> np.ndarray:
        points, offset = _wet_beside(grid, number, graph, xyz)
        offsets.append(offset)
        return points

    own = np.maximum(number, _LAND)
    own[valid & ~wet] = elsewhere(everywhere[valid & ~wet])
    points = places.filled(grid, own, elsewhere)
    is_coast = np.abs(angles - 2 * np.pi) > 0.01
    return Waterways(grid.space, graph, is_coast, reach + 2 * max(offsets), points)


def water_of(state: xr.Dataset, layout: Layout) -> tuple[Grid, np.ndarray] | None:
    """Return the grid that has a coast, and its points at which a masked variable has any value.

    Of several such grids, that of the most variables is taken. A mesh's outline is a coast too.
    """
    arrays = layout.arrays(state)
    fields = [f for f in layout.fields.values() if f.grid.lacks == MissingAxes.NOTHING]
    first = (np.abs(arrays[f.name][0]).reshape(-1, f.grid.size) < FILL for f in fields)
    masked: dict[Grid, list[np.ndarray]] = {}
    for field, valid in zip(fields, computed(*(one.any(axis=0) for one in first)), strict=True):
        if valid.any() and not valid.all():
            masked.setdefault(field.grid, []).append(valid)
    for grid in sorted(masked, key=lambda grid: -len(masked[grid])):
        if not (valid := np.any(masked[grid], axis=0)).all():
            return grid, valid
    meshes = [f.grid for f in fields if f.grid.kind.startswith("unstructured")]
    return (mesh := max(meshes, key=meshes.count), np.ones(mesh.size, bool)) if meshes else None


def _edges(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Link the wet corners of each cell; two that only face each other across land stay apart."""
    from scipy.sparse import csr_array

    pairs = [cells[:, [k - 1, k]] for k in range(4)]
    pairs += [cells[(cells >= 0).sum(axis=1) > 2][:, [k, k + 2]] for k in range(2)]
    first, second = np.concatenate(pairs).T
    kept = (first >= 0) & (second >= 0) & (first != second)
    edges = csr_array((np.ones(kept.sum(), bool), (first[kept], second[kept])), (count, count))
    both = edges + edges.T
    return both.indptr.astype(np.int64), both.indices.astype(np.int64)


def _wet_beside(
    grid: Grid, number: np.ndarray, graph: Graph, xyz: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the wet corner of most weight around each position, and how far the farthest is.

    A position just off the grid takes the nearest wet point. One without any near it gets -1.
    """
    assert grid.space is not None
    points = np.full(len(xyz), -1)
    if not len(placed := np.flatnonzero(np.isfinite(xyz[:, 0]))):
        return points, 0.0
    index, weight = around(grid, xyz[placed])
    is_off = ~(weight * (number[index] != _IN_NO_CELL)).any(axis=1)
    weight = weight * (number[index] >= 0)
    best = number[index[np.arange(len(index)), weight.argmax(axis=1)]]
    points[placed] = np.where(weight.any(axis=1), best, -1)
    if len(off := placed[is_off]):
        nearest = number[nearest_point(grid, np.flatnonzero(number >= 0))(xyz[off])]
        step = graph.neighbour[np.minimum(graph.start[nearest], len(graph.neighbour) - 1)]
        spacing = grid.space.between(graph.xyz[nearest], graph.xyz[step])
        is_near = grid.space.between(graph.xyz[nearest], xyz[off]) <= 2 * spacing
        points[off[is_near]] = nearest[is_near]
    known = points >= 0
    return points, float(grid.space.between(graph.xyz[points[known]], xyz[known]).max(initial=0))
