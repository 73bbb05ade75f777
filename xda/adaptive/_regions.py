"""Samples of the state and of the observations, from which a localization is estimated.

A sample is a few regions, each with a bounded number of observations and of state values. It
depends on names, labels and positions, and not on chunks or on the order of anything.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from xda._arrays import computed
from xda.adaptive._shuffles import (
    distances,
    shuffled_layers,
    shuffled_observations,
    shuffled_points,
)
from xda.analysis._ensemble import ObsEnsemble
from xda.geometry._cells import read_cells
from xda.geometry._space import Sites, Space
from xda.kernels._columns import perturbations

_REGIONS = 2
_CANDIDATES, _NEIGHBOURS = 400, 6  # by which the density of the observations is judged


class Region(NamedTuple):
    """Some observations, the innermost first, and some values of the state among them."""

    rows: np.ndarray  # of the observations in the `ObsEnsemble`
    inner: int  # how many of them are well away from the region's edge
    X: np.ndarray  # the perturbations of the values, with each layer scaled to the same variance
    cells: Sites  # where those values are
    distances: np.ndarray  # horizontal, on (the values and then the observations, observation)
    radius: float  # beyond which observations were left out


def regions(
    ensemble: ObsEnsemble, names: Sequence[Hashable], most: int, values: int
) -> list[Region]:
    """Sample regions of at most so many observations each, and so many values in all."""
    space, count = ensemble.layout.space or Space(False), len(ensemble.d)
    order = shuffled_observations(ensemble)
    sites = ensemble.used.sites.take(order)
    choices: list[tuple[np.ndarray, int, np.ndarray | None, float]]
    choices = [(np.arange(count), count, None, math.inf)]
    if count > most:
        choices = [_around(space, sites, centre, most) for centre in _centres(space, sites)]
    found = []
    for rows, inner, centre, radius in choices:
        X, cells = _targets(ensemble, names, centre, 0.7 * radius, values // len(choices))
        apart = distances(space, np.vstack([cells.xyz, sites.xyz[rows]]), sites.xyz[rows])
        found.append(Region(order[rows], inner, X, cells, apart, radius))
    return found


def _centres(space: Space, sites: Sites) -> np.ndarray:
    """Choose observations that stand for equal shares of the observed area, from dense to sparse.

    Most observations lie where the network is dense, but most of the error where it is sparse.
    """
    xyz = sites.xyz[:_CANDIDATES]
    spacing = np.sort(distances(space, xyz, xyz), axis=1)[:, _NEIGHBOURS].astype(np.float32)
    order = np.argsort(spacing, kind="stable")
    # A few remote observations must not stand for all the space between.
    area = np.cumsum(np.minimum(spacing[order], np.quantile(spacing, 0.95)) ** 2, dtype=float)
    return order[np.searchsorted(area, area[-1] * (np.arange(_REGIONS) + 0.5) / _REGIONS)]


def _around(
    space: Space, sites: Sites, centre: int, most: int
) -> tuple[np.ndarray, int, np.ndarray | None, float]:
    """Take the observations nearest to one, the inner ones first, and count those."""
    distance = distances(space, sites.xyz, sites.xyz[centre, None])[:, 0]
    rows = np.sort(np.argsort(distance.astype(np.float32), kind="stable")[:most])
    radius = float(distance[rows].max()) or math.inf
    inner = distance[rows] <= 0.7 * radius
    return (
        np.concatenate([rows[inner], rows[~inner]]),
        int(inner.sum()),
        sites.xyz[centre, None],
        radius,
    )


def _targets(
    ensemble: ObsEnsemble,
    names: Sequence[Hashable],
    centre: np.ndarray | None,
    radius: float,
    count: int,
) -> tuple[np.ndarray, Sites]:
    """Read a sample of the state near a centre, with each layer scaled to the same variance."""
    layout, rng, cells = ensemble.layout, np.random.default_rng(0), {}
    for field in (layout.fields[name] for name in sorted(names, key=str)):
        points = shuffled_points(field.grid)[: 4 * count if centre is None else None]
        if centre is not None and layout.space:
            distance = distances(layout.space, field.grid.points(points), centre)[:, 0]
            points = points[distance <= max(radius, distance.min())]
        layers = shuffled_layers(layout, field, rng)[: max(count // len(names) // 16, 1)]
        size = len(layers) * len(points)
        layer, point = np.divmod(rng.choice(size, min(size, 4 * count), replace=False), len(points))
        cells[field.name] = layers[layer] * field.grid.size + points[point]
    parts = computed(
        *(read_cells(ensemble.prior.arrays[name], index) for name, index in cells.items())
    )
    scaled = []
    for (name, index), part in zip(list(cells.items()), parts, strict=True):
        X = perturbations(part)
        kept = np.flatnonzero(X.any(axis=1))[: max(count // len(names), 1)]
        layer = index[kept] // layout.fields[name].grid.size
        variance = np.bincount(layer, X[kept].var(axis=1))[layer] / np.bincount(layer)[layer]
        scaled.append(X[kept] / np.sqrt(variance)[:, None])
        cells[name] = index[kept]
    return np.vstack(scaled), layout.sites(cells)
