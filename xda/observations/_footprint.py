"""The operator for instruments that see an area."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.conventions._registry import discover
from xda.geometry._area import point_areas
from xda.geometry._axes import Interpolation
from xda.geometry._layout import Field
from xda.kernels._search import compact_order, site_of
from xda.localization._localization import Localization, bind
from xda.localization._tapers import Length, as_length
from xda.observations._at_observations import StateAtObservations
from xda.observations._operators import Kind, StencilOperator

_MOST_POINTS = 100_000_000  # the number of observations times the points of the fullest footprint


@dataclass(frozen=True, repr=False)
class Footprint(StencilOperator):
    """The area-weighted mean of the valid points within a radius, as a satellite sees it.

    Along levels and time the state is interpolated. A footprint that is too small to hold a grid
    point is interpolated too.

    Parameters
    ----------
    radius : length
        Such as ``"25 km"``; a plain number on a grid without units.
    """

    radius: Length
    kind: ClassVar[Kind] = "linear"

    def __post_init__(self) -> None:
        self._set(radius=as_length("radius", self.radius))

    def area_around(
        self, at: StateAtObservations, field: Field, position: list[np.ndarray]
    ) -> Interpolation | None:
        grid, layout = field.grid, at.layout
        radius = bind(Localization(self.radius), layout, [*layout.fields], "radius").reach
        if grid.space is None or not position:
            return None
        points = grid.points(np.arange(grid.size))
        placed = np.flatnonzero(np.isfinite(points[:, 2]))
        tree, centres = grid.space.tree(points[placed]), grid.embed(position)
        rows = np.flatnonzero(np.isfinite(centres[:, 2]))
        rows = rows[compact_order(centres[rows])]
        sample = grid.space.neighbours(tree, centres[rows[:: len(rows) // 50 + 1]], radius)
        self._check_size(len(centres), np.diff(sample.start).max(initial=0))
        links = grid.space.neighbours(tree, centres[rows], radius)
        width = max(np.diff(links.start).max(initial=0), 1)
        self._check_size(len(centres), width)
        site, shape = site_of(links), (len(centres), width)
        where, point = (rows[site], np.arange(len(site)) - links.start[site]), placed[links.source]
        index, weight = np.zeros(shape, np.int64), np.zeros(shape)
        areas = point_areas(discover(at.state, layout.member), field.name, grid)
        index[where], weight[where] = point, areas[point]
        total = weight.sum(axis=1, keepdims=True)
        return Interpolation(index, weight / np.where(total > 0, total, 1))

    def _check_size(self, count: int, width: int) -> None:
        if count * width > _MOST_POINTS:
            raise ValueError(
                f"{self!r} covers up to {width} points for each of {count} observations; the limit "
                f"is {_MOST_POINTS} in all. Thin the observations, or give a smaller radius."
            )
