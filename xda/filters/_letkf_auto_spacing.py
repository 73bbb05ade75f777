"""``weight_spacing="auto"``: the widest spacing of the nodes that changes the increments little."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xda._arrays import computed, is_lazy
from xda.analysis._block import Rows
from xda.analysis._chunks import by_grid
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Columns, Increments, LocalIncrements
from xda.filters._letkf_spacing import interpolated, varies_by_point
from xda.geometry._cells import read_cells
from xda.geometry._scales import horizontal_scales, sampled_points
from xda.kernels._columns import perturbations
from xda.localization._neighbourhood import Batch
from xda.localization._tapers import Length
from xda.localization._weighting import Weighting

# "auto" promises a change of under 2 % of the increment, and judges it on a sample of the columns.
_AIMED_AT, _SAMPLE = 0.017, 256
_MOST_LEVELS, _MOST_ROWS = 16, 8  # that are tried, and of the rows that have the same weights
_FIRST_SHARE = 0.26  # of the support, which is the spacing to try first
_LEAST_STRIDE = 1.5  # grid steps; with closer nodes, interpolation would save nothing
_LARGE = 10_000_000  # values, from which time is worth some reading, or a word of advice
_PLACES, _AT_PLACE = 8, 32  # where the state's own values are read, and how many at each
_LEAST_RELIEF = 0.35


def chosen_spacing(exact: LocalIncrements, ensemble: ObsEnsemble) -> Length | None:
    """Find a spacing that changes the increments little; None if that would save no time."""
    weighting, scales = ensemble.weighting, horizontal_scales(ensemble.layout)
    length = _FIRST_SHARE * weighting.reach
    if scales is None or varies_by_point(weighting) or length < _LEAST_STRIDE * scales.spacing:
        return None
    columns = list(_sampled_columns(ensemble, exact))
    samples = [part for one in columns for part in _thinned(one, weighting)]
    expected, unit = _increments(exact, samples), weighting.space and weighting.space.unit
    relief = None
    while length >= _LEAST_STRIDE * scales.spacing and expected.any():
        spacing = f"{length:.3g} {unit}" if unit else float(f"{length:.3g}")
        rule = interpolated(exact, ensemble, spacing)
        if not any(rule.saves_time(one, length / scales.spacing) for one in columns):
            break
        relief = relief or _relief(exact, rule, ensemble, samples)
        share = relief * _change(_increments(rule, samples), expected)
        if share <= _AIMED_AT:
            return spacing
        length *= 0.97 * (_AIMED_AT / share) ** (1 / (2 + rule.cubic))  # as the error goes
    return None


def _change(found: np.ndarray, expected: np.ndarray) -> float:
    """Return the relative error of some members' increments or of their mean, the larger one."""
    error = found - expected
    pairs = (error, expected), (error.mean(axis=1), expected.mean(axis=1))
    return float(max(np.linalg.norm(a) / (np.linalg.norm(b) or np.inf) for a, b in pairs))


def _relief(
    exact: Increments, rule: Increments, ensemble: ObsEnsemble, samples: Sequence[Columns]
) -> float:
    """Return by what factor a large state's own increments change less than random ones do.

    Smooth members owe most to the nearest observations, whose weights vary least. The state is
    read in only a few small places, which can show this ratio but not the change itself.
    """
    size = sum(array.size for array in ensemble.prior.arrays.values())
    if size < _LARGE or ensemble.weighting.only_horizontal:  # then the nodes cost little
        return 1.0
    order = np.argsort(np.arange(len(samples)) * 0.618 % 1)  # so that the places differ in level
    places = [
        _around(samples[order[n % len(order)]], n // len(order), ensemble) for n in range(_PLACES)
    ]
    own, random = (
        _change(_increments(rule, some), _increments(exact, some))
        for some in zip(*places, strict=True)
    )
    return float(np.clip(own / random, _LEAST_RELIEF, 1)) if own and random else 1.0


def _around(sample: Columns, number: int, ensemble: ObsEnsemble) -> tuple[Columns, Columns]:
    """Return some cells near one of a sample's, with their own and with random perturbations."""
    layout, batch, rng = ensemble.layout, sample.batch, np.random.default_rng(number)
    column, row = number % len(batch.index), number % len(batch.variable)
    field = layout.fields[ensemble.network.names[batch.variable[row]]]
    grid, points = field.grid, sampled_points(field.grid, 400_000)
    assert grid.space is not None
    apart = grid.space.between(grid.points(points), batch.xyz[column, None])
    near = points[apart <= ensemble.weighting.reach / 2]
    points = np.unique([batch.place[column], *rng.permutation(near)[: _AT_PLACE - 1]])
    levels = layout.sites({field.name: np.arange(len(field.z)) * grid.size + points[0]}).z
    distance = np.nan_to_num(np.abs(levels - batch.z[min(column, len(batch.z) - 1), row]))
    cells = rng.choice(np.flatnonzero(distance == distance.min())) * grid.size + points
    (values,) = computed(read_cells(ensemble.prior.given[field.name], cells))
    sites, X = layout.sites({field.name: cells}), perturbations(values)[:, None]
    X /= X.std() or 1
    noise = perturbations(rng.standard_normal(values.shape))[:, None] * X.any(axis=2, keepdims=True)
    z = sites.z[: None if field.terrain else 1, None]
    cell = Batch(np.arange(len(X)), sites.xyz, z, sites.t[:1, None], sites.variable[:1], points)
    own, random = (Columns(cell, one.astype(sample.X.dtype), sample.read) for one in (X, noise))
    return own, random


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
        some = replace(
            batch, index=batch.index[own], xyz=batch.xyz[own], z=z, place=batch.place[own]
        )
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
    is_fine = scales is not None and weighting.reach / 5 > 2 * scales.spacing
    return 'weight_spacing="auto" would be faster' if is_fine else ""
