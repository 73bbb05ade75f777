"""The LETKF's weights, solved for at the nodes of a lattice and interpolated (Yang et al. 2009)."""

from xda.geometry._layout import Field
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda._arrays import is_lazy
from xda.analysis._block import Rows
from xda.analysis._chunks import by_grid
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Columns, Increments, LocalIncrements
from xda.geometry._lattice import FURTHEST, lattice_around, stencil
from xda.geometry._scales import horizontal_scales, sampled_points
from xda.kernels._columns import perturbations
from xda.kernels._interpolated import add_interpolated
from xda.localization._localization import Localization, bind
from xda.localization._neighbourhood import Batch
from xda.localization._tapers import Length
from xda.localization._weighting import Weighting

# "auto" promises a change of under 2 % of the increment, and judges it on a sample of the columns.
_AIMED_AT, _SAMPLE = 0.017, 256
_MOST_LEVELS, _MOST_ROWS = 16, 8  # that are tried, and of rows that have the same weights
_FIRST_SHARE = 0.22  # of the support, which is the spacing to try first
_LEAST_STRIDE = 1.5  # grid steps; with closer nodes, interpolation would save nothing
_FIXED_COST, _INTERPOLATION_COST = 11, 5  # of a solve, and of its interpolation, as so many rows
_LARGE = 10_000_000  # values, from which an exact run is worth a word of advice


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
        return 4096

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

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        batch, X, space = columns.batch, columns.X, self._weighting.space
        if len(batch.t) > 1:  # observations, which are updated for their fit, and are no columns
            return self.exact.add(columns, out)
        # Points on land, and those without a position, are zero and need no nodes.
        live = np.flatnonzero(X[:, :, 0].any(axis=1) | X[:, :, -1].any(axis=1))
        if len(live) < len(X):
            live = np.flatnonzero(X.any(axis=(1, 2)))
        if not len(live) or not len(self.exact.sources) or space is None:
            return None
        nodes, *found, order = lattice_around(space, self.spacing, batch.xyz[live], self.cubic)
        index, weight = (np.zeros((len(X), one.shape[1]), one.dtype) for one in found)
        index[live], weight[live] = found
        levels, count, K = list(self._levels(batch)), len(nodes), X.shape[2]
        rows, z = [level.row for level in levels], np.array([[level.z for level in levels]])
        numbers = np.arange(count)
        lattice = Batch(numbers, nodes, z, batch.t[:, rows], batch.variable[rows], 0 * numbers)
        sites = live[order]
        for same, links in self.exact.sources.link(lattice):
            T = self.exact.matrices(links, K)
            shares = np.asarray(sum(levels[number].shares for number in same), X.dtype)
            served = np.flatnonzero(shares.any(axis=0))
            shares = shares.take(served, axis=1)
            own = sites if len(shares) == 1 else sites[shares[sites].any(axis=1)]
            add_interpolated(X, (served, shares), (own, index, weight), T.reshape(count, -1), out)
        return None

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
            around, _, weight = stencil(np.where(np.isfinite(place), place, np.nan), self.cubic)
            lattice = np.unique(around[np.abs(weight) > 0])
            if weighting.vertical and (is_uneven or variable in self.close):
                heights = np.exp(lattice * self.step) if weighting.in_log else lattice * self.step
                parts = [np.where(around == node, weight, 0).sum(axis=-1) for node in lattice]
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


def chosen_spacing(exact: LocalIncrements, ensemble: ObsEnsemble) -> Length | None:
    """Find a spacing that changes the increments little; None if that would save no time."""
    weighting, scales = ensemble.weighting, horizontal_scales(ensemble.layout)
    length = _FIRST_SHARE * weighting.reach
    if scales is None or varies_by_point(weighting) or length < _LEAST_STRIDE * scales.spacing:
        return None
    columns = list(_sampled_columns(ensemble, exact))
    samples = [part for one in columns for part in _thinned(one, weighting)]
    expected, unit = _increments(exact, samples), weighting.space and weighting.space.unit
    while length >= _LEAST_STRIDE * scales.spacing and expected.any():
        spacing = f"{length:.3g} {unit}" if unit else float(f"{length:.3g}")
        rule = interpolated(exact, ensemble, spacing)
        if not any(rule.saves_time(one, length / scales.spacing) for one in columns):
            break
        error = _increments(rule, samples) - expected
        pairs = (error, expected), (error.mean(axis=1), expected.mean(axis=1))
        share = max(np.linalg.norm(a) / (np.linalg.norm(b) or np.inf) for a, b in pairs)
        if share <= _AIMED_AT:
            return spacing
        print(spacing, share)
        length *= 0.97 * (_AIMED_AT / share) ** (1 / (2 + rule.cubic))  # as the error goes
    return None


def _sampled_columns(ensemble: ObsEnsemble, exact: LocalIncrements) -> Iterator[Columns]:
    """Yield some columns of each grid that observations reach, with random perturbations.

    These stand in for the state's own, so that no file is read.
    """
    layout, sources, rng = ensemble.layout, exact.sources, np.random.default_rng(0)
    names = [name for name, f in layout.fields.items() if f.number in ensemble.group.variables]
    for grid, fields in by_grid(layout, names).items():
        if grid.space is None:
            continue
        points = sampled_points(grid, 50_000)
        xyz = grid.points(points)
        reached = grid.space.within(
            xyz, sources.sites.xyz[:: len(sources) // 50_000 + 1], 0.7 * sources.weighting.reach
        )
        chosen = rng.permutation(np.flatnonzero(reached & ~np.isnan(xyz[:, 0])))[:_SAMPLE]
        if not len(chosen):
            continue
        points, rows = points[chosen], Rows.of(fields)
        cells = {
            f.name: (np.arange(len(f.z))[:, None] * grid.size + points).ravel() for f in fields
        }
        z = layout.sites(cells).z.reshape(-1, len(points)).T if layout.heights else rows.z
        X = perturbations(rng.standard_normal((len(points) * len(rows.variable), ensemble.members)))
        X = X.reshape(len(points), -1, ensemble.members).astype(rows.dtype)
        batch = Batch(np.arange(len(points)), xyz[chosen], z, rows.t, rows.variable, points)
        yield Columns(batch, X, lambda _: None)


def _thinned(columns: Columns, weighting: Weighting) -> Iterator[Columns]:
    """Share some columns out among the groups of rows that have weights of their own."""
    groups, batch = columns.batch.row_groups(weighting), columns.batch
    groups = groups[:: -(-len(groups) // _MOST_LEVELS)]
    each = min(len(groups), len(batch.index))
    for number, rows in enumerate(groups):
        own = slice(number % each, None, each)
        z = batch.z[own] if len(batch.z) > 1 else batch.z
        some = replace(batch, index=batch.index[own], xyz=batch.xyz[own], z=z, place=batch.place[own])
        yield Columns(some, columns.X[own], columns.read).take(rows[:_MOST_ROWS])


def _increments(rule: Increments, samples: list[Columns]) -> np.ndarray:
    """Return the increments of some columns, on (anything, member)."""
    outs = [np.zeros_like(columns.X) for columns in samples]
    for columns, out in zip(samples, outs, strict=True):
        rule.add(columns, out)
    return np.vstack([out.reshape(-1, out.shape[2]) for out in outs] or [np.zeros((1, 1))])


def advice(ensemble: ObsEnsemble) -> str:
    """Recommend interpolated weights, if an exact run is large and its grid is fine."""
    arrays, weighting = ensemble.prior.arrays.values(), ensemble.weighting
    if sum(a.size for a in arrays if is_lazy(a)) < _LARGE or varies_by_point(weighting):
        return ""
    scales = horizontal_scales(ensemble.layout)
    is_fine = scales is not None and weighting.reach / 8 > 2 * scales.spacing
    return 'weight_spacing="auto" would be faster' if is_fine else ""
