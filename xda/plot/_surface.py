"""Drawing values on any grid."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xda.geometry._axes import Coordinate, without_seam
from xda.geometry._grid import Grid
from xda.geometry._layout import Field
from xda.geometry._space import Sites
from xda.observations._observations import Observations
from xda.plot._axes import Style, text
from xda.plot._coasts import draw_coasts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import QuadMesh

_PIXELS = 600


@dataclass(frozen=True, eq=False)
class MapPlane:
    """A grid's points as they are drawn: along x, or x and y, in one piece across any seam."""

    grid: Grid
    coordinates: list[Coordinate]
    positions: list[np.ndarray]  # in the grid's shape
    periods: list[float]

    @classmethod
    def of(cls, field: Field) -> "MapPlane":
        """Lay out a variable's grid, without the coordinates along which it has one point."""
        grid = field.grid
        positions = grid.position(np.arange(grid.size))
        parts = []
        for coordinate, values, period in zip(
            grid.coordinates, positions, grid.periods, strict=True
        ):
            values = np.reshape(values, grid.shape)
            if values.dtype.kind in "fiu" and np.nanmin(values) < np.nanmax(values):
                values = values.astype(float)
                parts.append(
                    (
                        coordinate,
                        without_seam(values, period) if period < np.inf else values,
                        period,
                    )
                )
        if not parts:
            raise ValueError(
                f"{field.name!r} has no horizontal extent to draw. Name its coordinates with "
                "ds.da.identify, or use xarray's .plot() for a profile."
            )
        parts.sort(key=lambda part: part[0].kind in ("latitude", "y"))
        return cls(grid, *map(list, zip(*parts, strict=True)))

    def facing(self, table: Observations | None) -> "MapPlane":
        """Start a global map at −180° or 0°, whichever keeps its edge from the observations."""
        coordinate, x = self.coordinates[0], self.positions[0]
        if coordinate.kind != "longitude" or np.nanmax(x) - np.nanmin(x) < 330:
            return self
        starts = (-180.0, 0.0) if np.nanmin(x) < -90 else (0.0, -180.0)
        observed = None if table is None else table.position(coordinate)
        observed = np.empty(0) if observed is None else observed
        near_edge = [(np.cos(np.radians(observed - start)) > 0.9).sum() for start in starts]
        start = starts[int(near_edge[0] > near_edge[1] + len(observed) / 10)]
        return replace(self, positions=[start + np.mod(x - start, 360), *self.positions[1:]])

    def draw(
        self, ax: "Axes", values: np.ndarray, label: str, style: dict[str, Style]
    ) -> "QuadMesh | None":
        """Draw a line, or a map with its coasts, and the labels. Return the map's mesh."""
        for axis, coordinate in zip((ax.xaxis, ax.yaxis), self.coordinates, strict=False):
            label_axis(axis, coordinate)
        if len(self.positions) == 1:
            order = np.argsort(self.positions[0], axis=None)
            ax.plot(self.positions[0].ravel()[order], values.ravel()[order], **style)
            ax.set_ylabel(label)
            return None
        cells = self._cells(values)
        style = {"rasterized": True, **style}
        mesh = ax.pcolormesh(*cells, **style)
        add_colour_bar(ax, mesh, label)
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        has_coasts = False
        if self.coordinates[1].kind == "latitude":
            ax.set_ylim(np.clip(ax.get_ylim(), -90, 90).tolist())
            self._keep_shape(ax)
            has_coasts = draw_coasts(ax, "0.85" if mesh.cmap.name == "viridis" else "0.15")
        if not has_coasts and 0 < np.isnan(cells[2]).mean() < 1 and min(cells[2].shape) > 1:
            corners = np.asarray(mesh.get_coordinates())
            x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
            ax.contour(x, y, np.isnan(cells[2]), [0.5], colors="0.15", linewidths=0.5)
        return mesh

    def _keep_shape(self, ax: "Axes") -> None:
        """Give a region its true proportions, unless that leaves a sliver."""
        aspect = 1 / np.cos(np.radians(np.mean(ax.get_ylim())))
        if 0.25 < aspect * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()) < 2.5:
            ax.set_aspect(aspect)

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return corners and values for a mesh of quadrilaterals."""
        x, y = self.positions
        if x.ndim != 2 or min(x.shape) < 2 or not np.isfinite(x + y).all():
            return self._nearest(values)
        for p, q, v in ((x, y, values), (x.T, y.T, values.T)):
            if (p == p[:1]).all() and (q == q[:, :1]).all():
                (p, across), (q, up) = (np.unique(a, return_index=True) for a in (p[0], q[:, 0]))
                return edges(p), edges(q), v[np.ix_(up, across)]
        if any(np.abs(np.diff(x, axis=axis)).max() > self.periods[0] / 8 for axis in (0, 1)):
            return self._nearest(values)
        return edges(edges(x).T).T, edges(edges(y).T).T, values

    def _nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each pixel the value of the nearest point, if one is near for this mesh."""
        from scipy.spatial import KDTree

        borders = [np.linspace(np.nanmin(p), np.nanmax(p), _PIXELS + 1) for p in self.positions]
        centres = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in borders))
        by_name = dict(zip(self.coordinates, centres, strict=True))
        pixels = self.grid.embed([by_name[c].ravel() for c in self.grid.coordinates])
        points = self.grid.points(np.arange(self.grid.size))
        known = np.flatnonzero(np.isfinite(points).all(axis=1))
        tree = KDTree(points[known])
        distance, nearest = tree.query(pixels)
        shown, place = np.unique(nearest, return_inverse=True)
        spacing = np.asarray(tree.query(tree.data[shown], [min(7, len(known))])[0])[place, 0]
        image = np.where(distance <= 0.8 * spacing, values.ravel()[known[nearest]], np.nan)
        return borders[0], borders[1], image.reshape(_PIXELS, _PIXELS)

    def place(
        self, table: Observations, sites: Sites | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return where observations lie in the picture, and which of them are within it."""
        where, is_seen = [], np.ones(table.size, bool)
        for coordinate, extent, period in zip(
            self.coordinates, self.positions, self.periods, strict=True
        ):
            values = table.position(coordinate)
            if values is None and sites and coordinate.kind in ("latitude", "longitude"):
                x, y, z = sites.xyz.T  # of observations that are given in a projection
                sides = (y, x) if coordinate.kind == "longitude" else (z, np.hypot(x, y))
                values = np.degrees(np.arctan2(*sides))
            if values is None:
                raise table.lacks(coordinate, "the picture needs")
            low, high = np.nanmin(extent), np.nanmax(extent)
            if period < np.inf:
                start = (low + high - period) / 2
                values = start + np.mod(values - start, period)
            is_seen &= np.abs(values - (low + high) / 2) <= 0.52 * (high - low)
            where.append(values)
        return where, is_seen


def label_axis(axis: "Axis", coordinate: Coordinate) -> None:
    """Label an axis. Longitudes read the same whether the state's start at −180° or at 0°."""
    if coordinate.kind not in ("latitude", "longitude"):
        axis.set_label_text(text(coordinate.name, coordinate.units))
        return
    sides = "NS" if coordinate.kind == "latitude" else "EW"

    def degrees(value: float, _: object) -> str:
        value = round((value + 180) % 360 - 180, 6)
        return f"{abs(value):g}°" + ("" if abs(value) in (0, 180) else sides[int(value < 0)])

    axis.set_major_formatter(degrees)
    axis.get_major_locator().set_params(nbins=6, steps=[1, 2, 3, 6, 10])  # type: ignore[call-arg]
    axis.set_label_text(coordinate.kind)


def add_colour_bar(ax: "Axes", mesh: "QuadMesh", label: str) -> None:
    """Put a colour bar beside some axes, as high as they are."""
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=label)


def edges(centres: np.ndarray) -> np.ndarray:
    """Return the midpoints along the first axis, and half a step beyond each end."""
    widths = [(1, 1)] + [(0, 0)] * (centres.ndim - 1)
    padded = np.pad(centres, widths, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
