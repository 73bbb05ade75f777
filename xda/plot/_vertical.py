"""Vertical sections and profiles, on any grid and any levels."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Data, computed
from xda._messages import listed
from xda.analysis._result import Result
from xda.conventions._registry import layout_of
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field
from xda.observations._flags import Flag
from xda.plot._axes import Labels, Style, axes, text
from xda.plot._maps import colours
from xda.plot._marks import DOTS, Marks, level_dimension
from xda.plot._reading import (
    Layers,
    both_ensembles,
    chosen_field,
    increment_of,
    opened,
    prior_of,
)
from xda.plot._surface import MapPlane, add_colour_bar, edges, label_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 400  # along a section


class _Section(NamedTuple):
    """Some places, and the grid's nearest column to each."""

    positions: dict[Coordinate, np.ndarray]
    xyz: np.ndarray
    columns: np.ndarray
    is_inside: np.ndarray
    spacing: float  # of the grid there
    rest: dict[str, object]  # the labels that name no horizontal coordinate

    @classmethod
    def of(cls, field: Field, at: Labels, count: int) -> "_Section":
        """Follow the coordinates in ``at``. One that is left out spans the grid."""
        from scipy.spatial import KDTree

        grid, rest, positions = field.grid, dict(at or {}), {}
        extents = dict(zip(grid.coordinates, grid.position(np.arange(grid.size)), strict=True))
        if grid.size > 1:
            surface = MapPlane.of(field)
            extents |= zip(surface.coordinates, surface.positions, strict=True)
        spans = []
        for coordinate, extent in extents.items():
            key = next((k for k in (coordinate.name, coordinate.kind) if k in rest), None)
            given = (np.nanmin(extent), np.nanmax(extent)) if key is None else rest.pop(str(key))
            ends = np.asarray(given)
            if ends.dtype.kind not in "fiu" or ends.shape not in ((), (2,)):
                raise ValueError(
                    f"at={{{key!r}: {given!r}}} will not do. Give a number, or (start, end)."
                )
            positions[coordinate] = np.linspace(ends.flat[0], ends.flat[-1], count, dtype=float)
            spans += [key] * bool(np.ptp(ends))
        if bool(spans) != (count > 1) or (None in spans and len(spans) > 1):
            names = [str(coordinate.name) for coordinate in extents]
            need = f"a number for each of {listed(names)}"
            if count > 1:
                need = f"a line, such as {{{names[0]!r}: 0}}, or (start, end) for {listed(names)}"
            raise ValueError(f"at={at!r} does not say where to draw. Give {need}.")
        if grid.size == 1:
            return cls(
                positions, np.zeros((1, 3)), np.zeros(1, int), np.ones(1, bool), np.inf, rest
            )
        tree = KDTree(np.nan_to_num(grid.points(np.arange(grid.size)), nan=1e30))
        xyz = grid.embed([positions[coordinate] for coordinate in grid.coordinates])
        distance, columns = tree.query(xyz)
        spacing = np.asarray(tree.query(tree.data[columns], [min(5, grid.size)])[0])[:, 0]
        if not (is_inside := np.asarray(distance <= spacing)).any():
            raise ValueError(
                f"at={at!r} is outside the grid of {field.name!r}. Choose a place on it."
            )
        return cls(positions, xyz, np.asarray(columns), is_inside, float(np.median(spacing)), rest)

    @property
    def words(self) -> list[str]:
        """The coordinates that do not change along it."""
        return [f"{c.name} = {p[0]:g}" for c, p in self.positions.items() if not np.ptp(p)]

    def read(self, values: xr.DataArray, field: Field, layers: Layers) -> xr.Variable:
        """Take the columns from a variable, on (..., level, place)."""
        variable = values.variable.isel(layers.chosen)
        index = np.unravel_index(self.columns, field.grid.shape or 1)
        at = {dim: xr.Variable("place_", i) for dim, i in zip(field.grid.dims, index, strict=False)}
        variable = variable.isel(at) if at else variable.set_dims((*variable.dims, "place_"))
        return variable.transpose(..., level_dimension(field), "place_")

    def levels(self, state: xr.Dataset, field: Field, layers: Layers) -> np.ndarray:
        """Return the levels of its columns, on (level, place), as xda compares them."""
        cells = layers.numbers[:, None] * field.grid.size + self.columns
        sites = layout_of(state, ensemble=False).sites({field.name: cells.ravel()})
        return sites.z.reshape(cells.shape)

    def nearest(self, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations within a grid spacing, and the nearest place to every one."""
        from scipy.spatial import KDTree

        assert marks.sites is not None
        distance, place = KDTree(self.xyz).query(np.nan_to_num(marks.sites.xyz))
        is_near = (distance <= self.spacing) & np.isfinite(marks.sites.z)
        return marks.rows[is_near[marks.rows]], np.asarray(place)


def _levelled_field(state: xr.Dataset, variable: Hashable | None) -> Field:
    field = chosen_field(state, variable)
    if field.vertical is None or field.layers.get(level_dimension(field), 1) < 2:
        raise ValueError(
            f"variable={field.name!r} has no levels. Name them with ds.da.identify(vertical=), or "
            "draw a map with xda.plot.increment."
        )
    return field


def _vertical_axis(ax: "Axes", field: Field, z: np.ndarray) -> float:
    """Label the levels, with the top above. Return what turns xda's values into the file's."""
    coordinate = field.vertical
    assert coordinate is not None
    scale = 1 / float(coordinate.comparable(np.ones(1))[0])
    is_named = coordinate.kind in ("pressure", "height", "depth") and field.terrain
    ax.set_ylabel(text(coordinate.kind if is_named else coordinate.name, coordinate.units))
    if coordinate.kind == "pressure" and np.nanmax(z) > 20 * np.nanmin(z) > 0:
        ax.set_yscale("log")
    ax.yaxis.set_inverted(coordinate.kind == "pressure" or scale < 0)
    return scale


def section(
    prior: Data,
    analysis: Result | Data,
    variable: Hashable | None = None,
    *,
    at: Labels = None,
    observations: xr.Dataset | None = None,
    ax: "Axes | None" = None,
    **style: Style,
) -> "Axes":
    """Draw the increment of the mean in a vertical section, with the observations beside it.

    Parameters
    ----------
    prior, analysis, variable, observations, ax, **style
        As in `increment`.
    at : mapping
        The line: ``{"latitude": 0}`` runs along the equator, and ``{"latitude": (40, 50),
        "longitude": (0, 20)}`` from one place to another. Each place shows the nearest column.
        Any time is chosen here too.

    Returns
    -------
    Axes
    """
    after, obs = opened(analysis, observations)
    field = _levelled_field(after, variable)
    values, line = (
        increment_of(prior_of(prior, field), after, field),
        _Section.of(field, at, _STEPS),
    )
    layers = Layers.at(values, field, line.rest, [level_dimension(field)])
    shown = np.where(line.is_inside, line.read(values, field, layers).values, np.nan)
    z, ax = line.levels(after, field, layers), axes(ax)
    # A level without a position, as on land, takes its neighbours'.
    known = np.isfinite(z)
    z = np.array(
        [
            np.interp(range(_STEPS), np.flatnonzero(k), row[k])
            for row, k in zip(z, known, strict=True)
            if k.any()
        ]
    )
    shown, scale = np.where(known, shown, np.nan)[known.any(axis=1)], _vertical_axis(ax, field, z)
    along = max(line.positions, key=lambda coordinate: np.ptp(line.positions[coordinate]))
    borders = edges(edges(z).T).T
    borders = np.clip(borders, z.min(), z.max())
    x = np.broadcast_to(edges(line.positions[along]), borders.shape)
    ax.set_facecolor("0.85")
    style = colours("increment", shown, {"rasterized": True, **style})
    mesh = ax.pcolormesh(x, scale * borders, shown, **style)
    label_axis(ax.xaxis, along)
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    marks, words = (
        None if obs is None else Marks.of(obs, after, field),
        text("increment", field.units),
    )
    if marks is not None and marks.sites is not None:
        rows, place = line.nearest(marks)
        where = line.positions[along][place], scale * marks.sites.z
        marks.draw(ax, rows, where, np.ones(marks.table.size, bool), mesh)
        words += DOTS * bool(len(rows) and marks.is_own and marks.flags is not None)
    add_colour_bar(ax, mesh, words)
    ax.set_title(text(", ".join([f"{field.name} increment", *line.words, *layers.words])))
    return ax


def profile(
    prior: Data,
    analysis: Result | Data,
    variable: Hashable | None = None,
    *,
    at: Labels = None,
    observations: xr.Dataset | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the prior and the analysis in one column, each as its mean ± its spread.

    Parameters
    ----------
    prior, analysis, variable, ax
        As in `increment`.
    at : mapping
        The place, such as ``{"latitude": 45, "longitude": 10}``, and any time.
    observations : Dataset, optional
        By default a `Result`'s. Those of the variable within a grid spacing are drawn.

    Returns
    -------
    Axes
    """
    after, obs = opened(analysis, observations)
    field = _levelled_field(after, variable)
    line, (first, last) = _Section.of(field, at, 1), both_ensembles(prior, after, field)
    layers = Layers.at(last, field, line.rest, [level_dimension(field)])
    both = computed(*(line.read(one, field, layers).data[..., 0] for one in (first, last)))
    z, ax = line.levels(after, field, layers)[:, 0], axes(ax)
    scale = _vertical_axis(ax, field, z)
    for label, members, colour in zip(("prior", "analysis"), both, ("0.45", "C3"), strict=True):
        mean = members.mean(axis=0)
        ax.plot(mean, scale * z, color=colour, label=label)
        if len(members) > 1:
            spread = members.std(axis=0, ddof=1)
            ax.fill_betweenx(scale * z, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
    marks = None if obs is None else Marks.of(obs, after, field)
    if marks is not None and marks.sites is not None and field.name in marks.table.variables:
        rows = line.nearest(marks)[0]
        value, error = marks.in_units_of(field, rows)
        is_used = (
            np.ones(len(rows), bool) if marks.flags is None else marks.flags[rows] == Flag.USED
        )
        for label, own, look in (("observed", is_used, "k."), ("rejected", ~is_used, "C1x")):
            if own.any():
                levels = scale * marks.sites.z[rows[own]]
                ax.errorbar(value[own], levels, xerr=error[own], fmt=look, lw=0.8, label=label)
    ax.set(xlabel=text(field.name, field.units))
    ax.set_title(text(", ".join([str(field.name), *line.words, *layers.words])))
    ax.legend(fontsize="small")
    return ax
