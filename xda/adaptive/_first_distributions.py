"""A start for correlation error reduction, estimated from the prior ensemble itself."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache

import numpy as np
import xarray as xr

from xda.adaptive._regions import Region, regions
from xda.adaptive._subsets import NAME, Subsets
from xda.analysis._ensemble import ObsEnsemble
from xda.geometry._space import Sites
from xda.kernels._correlations import centres, likelihood

_OBSERVATIONS, _VALUES = 600, 2000  # in the sample
_PAIRS_FOR_ONE = 4  # pairs share their members, so this many count as one independent pair
_EVIDENCE = 4.0  # the log-likelihood by which a distribution must beat that of unrelated pairs
# In a sweep, earlier observations have used up most of the prior's correlations. So only this share
# of the pairs is taken to be as related as the prior says, and the others to be unrelated.
_RELATED_SHARE = 0.2
_UNIFORM_SHARE = 0.003  # which is mixed in, so that any correlation can be learned later
# Where chance correlations would take this share of a value's variance, half the start is uniform.
_HARMLESS_LOSS = 0.1


@cache
def _candidates(bins: int) -> np.ndarray:
    """List normal distributions about zero, on [−1, 1]. The first is that of unrelated pairs.

    Any other mean would do harm: as a sweep goes on, the prior's correlations fade or change sign.
    """
    widths = np.array([0.03, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, np.inf]).clip(1 / bins)
    density = np.exp(-0.5 * (centres(bins) / widths[:, None]) ** 2)
    density *= (1 - _UNIFORM_SHARE) / density.sum(axis=1, keepdims=True)
    return density + _UNIFORM_SHARE / bins


def _unit_rows(X: np.ndarray) -> np.ndarray:
    """Scale rows to the length 1, so that their products are correlations; NaN if they are zero."""
    length = np.linalg.norm(X, axis=1, keepdims=True)
    return X / np.where(length > 0, length, np.nan)


def _counted(
    ensemble: ObsEnsemble,
    sample: Sequence[Region],
    subsets: Subsets,
    variables: Mapping[Hashable, xr.Variable],
) -> np.ndarray:
    """Count the sample correlations of some pairs, by subset and bin."""
    counts = np.zeros(variables[NAME].shape)
    observed, updated = (subsets.places(variables, dim) for dim in ("observed", "updated"))
    bins = counts.shape[-1]
    for region in sample:
        sources, values = ensemble.used.sites.take(region.rows), len(region.X)
        targets = Sites(*map(np.concatenate, zip(region.cells, sources, strict=True)))
        rows = _unit_rows(np.vstack([region.X, ensemble.Y[region.rows]]))
        r = rows @ rows[values:].T
        r[values:][np.triu_indices(len(region.rows))] = np.nan  # each pair of observations once
        target, source = np.nonzero(np.isfinite(r + region.distances))
        apart = np.abs(subsets.level(targets.z)[target] - subsets.level(sources.z)[source])
        place = (
            (target >= values) * (len(counts) - 1),
            observed[sources.variable[source]],
            updated[targets.variable[target]],
            np.searchsorted(subsets.distances, region.distances[target, source]),
            np.searchsorted(subsets.separations, apart),
            np.clip((r[target, source] + 1) * bins / 2, 0, bins - 1).astype(int),
        )
        np.add.at(counts, place, 1)
    return counts


def _loss_by_chance(
    ensemble: ObsEnsemble, sample: Sequence[Region], subsets: Subsets
) -> np.ndarray:
    """Return the share of a value's variance that unrelated observations would take from it.

    There is one share for each subset of distance, from all observations up to that distance.
    """
    variance = ensemble.Y.var(axis=1, ddof=1)
    each = variance / (variance + 1) / (ensemble.members - 1)
    edges = np.append(subsets.distances, np.inf)
    loss = np.zeros(len(edges))
    for region in sample:
        bins = np.searchsorted(subsets.distances, region.distances)
        shares = np.broadcast_to(each[region.rows], bins.shape)
        own = np.bincount(bins.ravel(), shares.ravel(), len(edges)).cumsum() / len(bins)
        loss = np.maximum(loss, np.where(edges > region.radius, each.sum(), own))
    return loss


def estimated(
    ensemble: ObsEnsemble, subsets: Subsets, variables: Mapping[Hashable, xr.Variable]
) -> np.ndarray:
    """Return for each subset a cautious estimate, mixed with as much uniform as does no harm.

    Learning narrows a distribution far sooner than it widens one, so too wide is the better start.
    """
    sample = regions(ensemble, list(ensemble.layout.fields), _OBSERVATIONS, _VALUES)
    counts = _counted(ensemble, sample, subsets, variables)
    # A subset that the sample misses borrows the pairs with the other kind of target.
    counts = np.where(counts.any(axis=-1, keepdims=True), counts, counts[::-1])
    candidates = _candidates(counts.shape[-1])
    expected = np.log(candidates @ likelihood(subsets.members, counts.shape[-1]).T)
    scores = counts @ expected.T / _PAIRS_FOR_ONE
    scores[..., 0] += _EVIDENCE
    first: np.ndarray = candidates[scores.argmax(axis=-1)]
    # Few pairs are very near, and the sample may have none. Those are not unrelated.
    is_sampled = counts.any(axis=(0, 1, 2, 4, 5))
    nearest = first[:, :, :, : max(is_sampled.argmax(), 1)]
    nearest[counts[:, :, :, : nearest.shape[3]].sum(axis=-1) < _PAIRS_FOR_ONE] = (
        1 / counts.shape[-1]
    )
    cautious = _RELATED_SHARE * first + (1 - _RELATED_SHARE) * candidates[0]
    loss = _loss_by_chance(ensemble, sample, subsets)[:, None, None]
    uniform = 1 / (1 + (loss / _HARMLESS_LOSS) ** 4)
    return np.asarray((1 - uniform) * cautious + uniform / counts.shape[-1])
