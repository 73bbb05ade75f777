"""The LETKF's weights, solved for at the nodes of a lattice and interpolated (Yang et al. 2009)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Columns, Increments, LocalIncrements
from xda.geometry._lattice import FURTHEST, lattice_around, stencil
from xda.geometry._layout import Field
from xda.kernels._columns import FILL
from xda.kernels._interpolated import Nodes, add_interpolated, update_in_place
from xda.localization._localization import Localization, bind
from xda.localization._neighbourhood import Batch
from xda.localization._tapers import Length
from xda.localization._weighting import Weighting

_FIXED_COST, _INTERPOLATION_COST = 11, 5  # of a solve, and of its interpolation, as so many rows


class _Level(NamedTuple):
    """A level at which weights are solved for, and their share in each (point, row) of a batch."""

    z: float
    row: int  # one of the rows that it serves, which gives it a time and a variable
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class InterpolatedTransform(Increments):
    """An exact rule, whose matrices are found at the nodes and interpolated.

    The nodes' levels are ``step`` apart, on the scale of the vertical taper. They serve the
    variables whose levels vary by column, which are ``uneven``, and those with many ``close``
    levels. Any other variable has nodes on its own levels.
    """

    exact: LocalIncrements
    spacing: float
    step: float
    uneven: tuple[int, ...]
    close: tuple[int, ...]
    cubic: bool

    @property
    def _weighting(self) -> Weighting:
        return self.exact.sources.weighting

    @property
    def tolerates_float32(self) -> bool:
        """Whether the exact rule does."""
        return self.exact.tolerates_float32

    @property
    def values_at_once(self) -> int:
        """More than the cache holds if each level has its own solves, which then cost the most."""
        return 5_000_000 if self._weighting.vertical else 2_500_000

    @property
    def sites_at_once(self) -> int:
        """Many columns at once, because the nodes around a batch are solved for in each."""
        return 8192

    @property
    def margin(self) -> float:
        """How far a point may be from the nodes that it is interpolated from."""
        return FURTHEST * self.spacing

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only the observations within reach of the nodes around some points."""
        return replace(self, exact=self.exact.near(xyz[~np.isnan(xyz[:, 0])], self.margin))

    def joined(self, others: Sequence[Self]) -> Self:
        """Return the rule for its own observations and those of some other rules like it."""
        return replace(self, exact=self.exact.joined([other.exact for other in others]))

    @property
    def works_in_place(self) -> bool:
        """Whether a point has one matrix for all its layers."""
        return self._weighting.only_horizontal and self.tolerates_float32

    def update(self, batch: Batch, chunks: Sequence[np.ndarray]) -> None:
        """Add the increments at a batch's points to some chunks, on (member, layer, point)."""
        has_values = [(np.abs(chunk[0][:, batch.index]) < FILL).any(axis=0) for chunk in chunks]
        live = np.flatnonzero(np.any(has_values, axis=0) & ~np.isnan(batch.xyz[:, 0]))
        for _, nodes, T in self._at_nodes(batch, live, len(chunks[0])):
            for chunk in chunks:
                update_in_place(chunk, batch.index, nodes, T)

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        batch, X = columns.batch, columns.X
        if len(batch.t) > 1:  # observations, which are updated for their fit, and are no columns
            self.exact.add(columns, out)
            return
        # Points on land, and those without a position, are zero and need no nodes.
        live = np.flatnonzero(X[:, 0].any(axis=1))
        if len(live) < len(X):
            live = np.flatnonzero(X.any(axis=(1, 2)))
        for shares, (sites, index, weight), T in self._at_nodes(batch, live, X.shape[2]):
            rows = np.flatnonzero(shares.any(axis=0))
            shares = shares.take(rows, axis=1).astype(X.dtype)
            sites = sites if len(shares) == 1 else sites[shares[sites].any(axis=1)]
            add_interpolated(X, (rows, shares), (sites, index, weight), T, out)

    def _at_nodes(
        self, batch: Batch, live: np.ndarray, members: int
    ) -> Iterator[tuple[np.ndarray, Nodes, np.ndarray]]:
        """Solve around some points. For each level yield its shares, the nodes and the matrices."""
        if not len(live) or not len(self.exact.sources) or (space := self._weighting.space) is None:
            return
        nodes, *found, order = lattice_around(space, self.spacing, batch.xyz[live], self.cubic)
        index, weight = (np.zeros((len(batch.xyz), one.shape[1]), one.dtype) for one in found)
        index[live], weight[live] = found
        levels, numbers = list(self._levels(batch)), np.arange(len(nodes))
        rows, z = [level.row for level in levels], np.array([[level.z for level in levels]])
        lattice = Batch(numbers, nodes, z, batch.t[:, rows], batch.variable[rows], 0 * numbers)
        for same, links in self.exact.sources.link(lattice):
            shares = np.asarray(sum(levels[number].shares for number in same))
            T = self.exact.matrices(links, members).reshape(len(nodes), -1)
            yield shares, (live[order], index, weight), T

    def saves_time(self, columns: Columns, stride: float) -> bool:
        """Tell whether nodes so many grid steps apart cost less than solving for each column.

        A solve costs in proportion to its rows, and a node has a row for each member.
        """
        batch, (_, rows, members) = columns.batch, columns.X.shape
        exact = len(batch.row_groups(self._weighting)) * _FIXED_COST + rows
        for_level = (_FIXED_COST + members) / stride**2 + _INTERPOLATION_COST
        return len(list(self._levels(batch))) * for_level < exact

    def _levels(self, batch: Batch) -> Iterator[_Level]:
        """Choose the levels of the nodes for each variable and time."""
        weighting, size = self._weighting, len(batch.variable)
        kinds: dict[Hashable, list[int]] = {}
        for row, key in enumerate(zip(batch.variable.tolist(), map(repr, batch.t[0]), strict=True)):
            kinds.setdefault(key, []).append(row)
        for rows in kinds.values():
            variable = int(batch.variable[rows[0]])
            is_uneven = variable in self.uneven and variable not in weighting.levels
            z = batch.z[: None if is_uneven else 1, rows]
            place = weighting.level(z, variable) / self.step if weighting.vertical else 0 * z
            around, _, weight = stencil(np.where(np.isfinite(place), place, 0), self.cubic)
            weight *= np.isfinite(place)
            lattice = np.unique(around[weight != 0])
            if weighting.vertical and (is_uneven or variable in self.close):
                heights = np.exp(lattice * self.step) if weighting.in_log else lattice * self.step
                parts = [np.where(around == node, weight, 0).sum(axis=0) for node in lattice]
                heights, parts = [*heights, np.nan], [*parts, np.isnan(place)]
            elif weighting.vertical:
                heights, parts = list(z[0]), list(np.eye(len(rows))[:, None])
            else:
                heights, parts = [np.nan], [np.ones((1, len(rows)))]
            for height, part in zip(heights, parts, strict=True):
                if part.any():
                    shares = np.zeros(
                        (len(part), size), np.float32 if part.dtype == bool else float
                    )
                    shares[:, rows] = part
                    yield _Level(height, rows[0], shares)


def varies_by_point(weighting: Weighting) -> list[str]:
    """Name the parts of a localization that belong to the grid's own points."""
    parts = {
        "barriers=True": weighting.waterways,
        "covariates=": weighting.covariates,
        "a DataArray of supports": weighting.supports,
    }
    return [name for name, part in parts.items() if part]


def interpolated(
    exact: LocalIncrements, ensemble: ObsEnsemble, spacing: Length
) -> InterpolatedTransform:
    """Return the rule that interpolates another's weights between nodes so far apart."""
    weighting, layout = ensemble.weighting, ensemble.layout
    if parts := varies_by_point(weighting):
        raise ValueError(
            f"weight_spacing={spacing!r} would smooth away {' and '.join(parts)}, with which the "
            "weights differ from one point to the next. Leave it out."
        )
    length = bind(Localization(spacing), layout, ensemble.network.names, "weight_spacing").reach
    if length > weighting.reach:
        raise ValueError(
            f"weight_spacing={spacing!r} is longer than the taper of {weighting.description}, so "
            'observations between the nodes would be lost. Give about a sixth of it, or "auto".'
        )
    # In the vertical, the nodes are the same share of the taper apart.
    step = (
        weighting.vertical.greatest_distance * length / weighting.reach
        if weighting.vertical
        else np.inf
    )
    uneven = tuple(layout.fields[name].number for name in layout.heights)
    close = tuple(f.number for f in layout.fields.values() if _are_close(f, weighting, step))
    # Very accurate observations give the weights an edge, at which a cubic would overshoot.
    cubic = ensemble.well_conditioned
    return InterpolatedTransform(exact, length, step, uneven, close, cubic)


def _are_close(field: Field, weighting: Weighting, step: float) -> bool:
    """Tell whether a variable has clearly more levels than the nodes need to span them."""
    places = weighting.level(field.z, field.number) / step
    places = np.unique(places[np.isfinite(places)])
    return len(places) > 1.15 * len(np.unique(stencil(places, cubic=True)[0]))
