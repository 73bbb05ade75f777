"""The observations on a picture: coloured by innovation if used, and by reason if rejected."""

import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from xda.conventions._registry import layout_of
from xda.diagnostics._innovations import scales_to, table_of
from xda.geometry._layout import Field
from xda.geometry._scales import in_scale_heights
from xda.geometry._space import Sites, on_scale
from xda.observations._flags import Flag
from xda.observations._network import locate
from xda.observations._observations import Observations
from xda.plot._axes import Style, text
from xda.quantities._conversion import convert

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

DOTS = "\ndots: innovation"  # on a colour bar that they share
_MOST_SHOWN = 1200  # of one kind; more would bury the field
_MARKERS = "X^sDvP<>*ph8"
_COLOURS = ("gold", "limegreen", "magenta", "darkorange", "cyan", "0.5", "sienna")


@dataclass(frozen=True, eq=False)
class Marks:
    """A variable's own observations or, if it has none, all of them."""

    table: Observations
    rows: np.ndarray
    flags: np.ndarray | None  # None before an analysis
    innovations: np.ndarray | None  # for all rows of the table
    is_own: bool  # whether the innovations are in the variable's units, not in errors
    units: str | None  # the variable's
    sites: Sites | None  # None if they cannot be located on this state
    layers: np.ndarray | None  # the number of the layer that is nearest to each; -1 if none is

    @classmethod
    def of(cls, obs: xr.Dataset, state: xr.Dataset, field: Field) -> Self:
        """Leave out rows without a value or outside the time window; find the others' levels."""
        table = table_of(obs)
        flags = table.column("flag").values if "flag" in table.dataset.variables else None
        shown = np.isfinite(table.value) & (flags != Flag.OUTSIDE_TIME)
        if is_own := field.name in table.variables:
            shown &= table.variable == table.variables.index(str(field.name))
        innovations = None
        if "prior_mean" in obs.variables:
            try:
                # Observations without units are in the state's.
                units = {str(field.name): field.units or ""} if any(table.units[1]) else {}
                scale = scales_to(table, units) if is_own else None
            except ValueError:  # some rows have units and some have none
                scale, is_own = None, False
            innovations = table.value - obs["prior_mean"].values
            innovations *= 1 / table.error_std if scale is None else scale
        is_placed = all(table.position(one) is not None for one in field.grid.coordinates)
        sites = _located(table, state) if field.vertical or not is_placed else None
        layers = _nearest_layers(sites, shown, state, field) if sites and field.vertical else None
        return cls(
            table, np.flatnonzero(shown), flags, innovations, is_own, field.units, sites, layers
        )

    def near_layer(self, field: Field, number: int) -> np.ndarray:
        """Return the rows that are nearest to a layer's level, or that have no level."""
        if self.layers is None:
            return self.rows
        own = self.layers[self.rows]
        return self.rows[(own < 0) | (level_numbers(field)[own] == level_numbers(field)[number])]

    def in_units_of(self, field: Field, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the errors of some rows in a variable's units."""
        value, error = self.table.value.copy(), self.table.error_std.copy()
        for quantity, own in self.table.quantities(rows):
            what = f"Observations of {field.name!r}"
            linear = convert(quantity, quantity.with_units(field.units), what, value[own])
            value[own] = value[own] * linear.scale + linear.offset - field.offset
            error[own] *= np.abs(linear.scale)
        return value[rows], error[rows]

    def draw(
        self,
        ax: "Axes",
        rows: np.ndarray,
        where: Sequence[np.ndarray],
        is_seen: np.ndarray,
        shared: "ScalarMappable | None" = None,
        **style: Style,
    ) -> None:
        """Mark some rows. ``shared`` is a colour scale that the innovations can use too."""
        flags = np.zeros(self.table.size, int) if self.flags is None else self.flags
        for flag in map(Flag, np.unique(flags[rows])):
            own = rows[flags[rows] == flag]
            seen = own[is_seen[own]]
            drawn = np.sort(np.random.default_rng(0).permutation(seen)[:_MOST_SHOWN])
            notes = [f"{len(own)}"]
            notes += [f"{len(own) - len(seen)} off the map"] * (len(seen) < len(own))
            notes += [f"{len(drawn)} drawn"] * (len(drawn) < len(seen))
            size = float(np.clip(4000 / max(len(drawn), 1), 7, 32))
            look: dict[str, Style] = {"s": size, "edgecolors": "black", "linewidths": size / 70}
            word = "observations" if self.flags is None else "used"
            if flag != Flag.USED:
                word = f"rejected: {flag.name.lower().replace('_', ' ')}"
                look |= {"marker": _MARKERS[(flag - Flag.OUTLIER) % len(_MARKERS)]}
                look |= {"color": _COLOURS[(flag - Flag.OUTLIER) % len(_COLOURS)], "zorder": 4}
            elif self.innovations is None or not len(drawn):
                look |= {"color": "black", "edgecolors": "white"}
            else:
                look |= {"c": self.innovations[drawn]} | self._colours(drawn, shared)
            label = f"{word} ({', '.join(notes)})"
            look = {"zorder": 3, "label": label, **look, **style}
            dots = ax.scatter(where[0][drawn], where[1][drawn], **look)
            if "vmin" in look:
                words = "innovation" if self.is_own else "innovation / error_std"
                units = self.units if self.is_own else None
                keywords: dict[str, Style] = {"shrink": 0.4, "aspect": 18, "extend": "both"}
                ax.figure.colorbar(
                    dots, ax=ax, location="bottom", label=text(words, units), **keywords
                )
        if len(rows):
            # Below the axes' label, so that it hides nothing.
            from matplotlib.transforms import offset_copy

            below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-32, units="points")
            legend = ax.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                bbox_transform=below,
                ncols=2,
                fontsize="small",
                frameon=False,
                borderaxespad=0,
            )
            for handle in legend.legend_handles:
                if hasattr(handle, "set_sizes") and handle is not None:
                    handle.set_sizes([30])

    def _colours(self, rows: np.ndarray, shared: "ScalarMappable | None") -> dict[str, Style]:
        if shared is not None and self.is_own:
            return {"cmap": shared.cmap, "norm": shared.norm}
        assert self.innovations is not None
        top = float(np.percentile(np.abs(np.nan_to_num(self.innovations[rows])), 95)) or 1.0
        return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}


def level_dimension(field: Field) -> Hashable:
    """Return the dimension along which a variable's levels lie, or None."""
    own = (axis.dim for axis in field.axes if axis.coordinate is field.vertical)
    return field.level_dim or next(own, None)


def level_numbers(field: Field) -> np.ndarray:
    """Return the position of each layer along the dimension of the levels."""
    dims, dim = list(field.layers), level_dimension(field)
    if dim not in dims:
        return np.zeros(len(field.z), int)
    return np.indices([*field.layers.values()])[dims.index(dim)].ravel()


def _located(table: Observations, state: xr.Dataset) -> Sites | None:
    """Place observations on a state. Those for an operator of the user's may have no place."""
    layout = layout_of(state, ensemble=False)
    for window in (None, "all"):  # a state with several times takes no window
        # The analysis has given any warnings.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return locate(state, table, None, window, layout).sites
    return None


def _nearest_layers(sites: Sites, shown: np.ndarray, state: xr.Dataset, field: Field) -> np.ndarray:
    """Compare each site's level with those of the nearest column."""
    from scipy.spatial import KDTree

    layout, nearest = layout_of(state, ensemble=False), np.full(len(shown), -1)
    rows = np.flatnonzero(shown & np.isfinite(sites.z) & np.isfinite(sites.xyz).all(axis=1))
    z = field.z[:, None]
    if field.name in layout.heights and len(rows):
        points = np.nan_to_num(field.grid.points(np.arange(field.grid.size)), nan=1e30)
        columns = KDTree(points).query(sites.xyz[rows])[1]
        cells = np.arange(len(field.z))[:, None] * field.grid.size + columns
        z = layout.sites({field.name: cells.ravel()}).z.reshape(cells.shape)
    in_log = in_scale_heights(layout, [layout.fields[field.name]])
    apart = np.abs(on_scale(z, in_log) - on_scale(sites.z[rows], in_log))
    nearest[rows] = np.nan_to_num(apart, nan=np.inf).argmin(axis=0)
    return nearest
