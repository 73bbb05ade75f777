"""S = H P Hᵀ + R in small patches of observations, for the buddy check and other linear work."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from xda.analysis._ensemble import ObsEnsemble
from xda.geometry._space import Sites
from xda.kernels._search import site_of
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._tapers import Boxcar, GaspariCohn
from xda.localization._weighting import Weighting

_ONE_PATCH = 500  # so many observations are taken together, which is exact
_CORE = 48  # the most observations that a patch answers for, if there are several
_OWN_KIND, _ANY_KIND = 32, 12  # the nearest neighbours of each of those that join the patch


class Patch(NamedTuple):
    """Some observations, the core, and their neighbours. Each is in the core of one patch."""

    rows: np.ndarray  # the neighbours, and then the core
    neighbours: int


class StaticTerm(Protocol):
    """A part of H P Hᵀ that does not come from the ensemble."""

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return the term among some observations."""

    def variances(self) -> np.ndarray:
        """Return its diagonal."""


class PriorCovariance(NamedTuple):
    """H P Hᵀ in units of the errors: a multiple of the localized ensemble's, plus static terms."""

    ensemble: ObsEnsemble
    weight: float = 1.0
    static: Sequence[StaticTerm] = ()

    def variances(self) -> np.ndarray:
        """Return the diagonal."""
        Y = self.ensemble.Y
        own = self.weight * np.einsum("ik,ik->i", Y, Y) / max(Y.shape[1] - 1, 1)
        return sum((term.variances() for term in self.static), own)

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance among some observations."""
        own = np.zeros((len(rows), len(rows)))
        if self.weight:
            own = self.weight * _localized(self.ensemble, rows)
        return sum((term.among(rows) for term in self.static), own)


def _localized(ensemble: ObsEnsemble, rows: np.ndarray) -> np.ndarray:
    """Return ρ∘Pyy among some rows."""
    Y = ensemble.Y[rows]
    covariance: np.ndarray = Y @ Y.T / (ensemble.members - 1)
    if ensemble.weighting.is_global:
        return covariance
    sites = ensemble.used.sites.take(rows)
    links = Neighbourhood(sites, _smooth(ensemble.weighting)).to_sites(sites)
    taper = np.zeros_like(covariance)
    taper[site_of(links), links.source] = links.weight
    return covariance * taper


def _smooth(weighting: Weighting) -> Weighting:
    """Replace each Boxcar, which makes no covariance, by a taper with that half-width."""
    for name in ("horizontal", "vertical", "time"):
        if isinstance(taper := getattr(weighting, name), Boxcar):
            weighting = replace(weighting, **{name: GaspariCohn(2 * taper.greatest_distance)})  # type: ignore[arg-type]
    return weighting


def innovation_covariance(covariance: PriorCovariance, rows: np.ndarray) -> np.ndarray:
    """Return S among some rows. It is positive definite under any taper.

    The LETKF and the serial filters accept tapers that make no covariance. The negative
    eigenvalues then change sign: at zero, S would claim to know those directions exactly.
    """
    P = covariance.among(rows)
    P, identity = (P + P.T) / 2, np.eye(len(rows))
    R = covariance.ensemble.used.correlation
    try:
        np.linalg.cholesky(P + (1e-12 * P.trace() + 1e-12) * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(P)
        P = (vectors * np.abs(values)) @ vectors.T
    # With very accurate observations, the round-off in P could outweigh R.
    return (
        P + 1e-14 * P.trace() * identity + (identity if R is None else R[rows][:, rows].toarray())
    )


def patches(ensemble: ObsEnsemble, kinds: np.ndarray) -> Iterator[Patch]:
    """Divide the observations into patches, in a way that does not depend on their order.

    A core holds observations of one kind, and the commonest kind comes first. Its neighbours are
    the nearest of that kind, and the nearest of any, so that a dense kind cannot hide a sparse one.
    """
    from scipy.spatial import cKDTree

    order = np.argsort(ensemble.used.keys[: len(kinds)])
    if len(order) <= _ONE_PATCH:
        yield Patch(order, 0)
        return
    points, kinds = _scaled(ensemble.used.sites.take(order), ensemble.weighting), kinds[order]
    everything = cKDTree(points)
    values, counts = np.unique(kinds, return_counts=True)
    for kind in values[np.argsort(-counts, kind="stable")]:
        own = np.flatnonzero(kinds == kind)
        tree = everything if len(values) == 1 else cKDTree(points[own])
        for core in _halved(own, points):
            near = own[tree.query(points[core], min(_OWN_KIND, len(own)))[1]].ravel()
            if len(values) > 1:
                near = np.append(near, everything.query(points[core], _ANY_KIND)[1])
            near = np.setdiff1d(near, core)
            yield Patch(order[np.concatenate([near, core])], len(near))


def _halved(rows: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
    """Halve some points along their longest side, until the parts are small enough for a core."""
    if len(rows) <= _CORE:
        yield rows
        return
    own = points[rows]
    ordered = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    for half in np.array_split(ordered, 2):
        yield from _halved(half, points)


def _scaled(sites: Sites, weighting: Weighting) -> np.ndarray:
    """Return positions in units of each taper's reach, or else of the observations' extent."""
    across = list(sites.xyz.T)
    for axis, period in enumerate(weighting.space.period if weighting.space else ()):
        if period < np.inf:  # bent into a circle, so that its ends meet
            angle, radius = 2 * np.pi * across[axis] / period, period / (2 * np.pi)
            across[axis] = radius * np.cos(angle)
            across.append(radius * np.sin(angle))
    parts = []
    for columns, taper in (
        (across, weighting.horizontal),
        ([weighting.level(sites.z, sites.variable)], weighting.vertical),
        ([sites.t], weighting.time),
    ):
        values = np.column_stack(columns)
        known = np.isfinite(values)
        centre = np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        values = np.where(known, values - centre, 0)
        length = taper.greatest_distance if taper else np.ptp(values, axis=0).max()
        parts.append(values / (length or 1))
    points = np.hstack(parts)
    # Exact ties, as in repeated reports, would make the search for neighbours quadratic.
    return points + np.linspace(0, 1e-9, len(points))[:, None]


def fail_buddy_check(covariance: PriorCovariance, threshold: float) -> np.ndarray:
    """Tell which rows their neighbours' prediction misses by over so many standard deviations."""
    ensemble = covariance.ensemble
    failed = np.zeros(len(ensemble.d), bool)
    for rows, neighbours in patches(ensemble, ensemble.used.sites.variable[: len(failed)]):
        inverse = np.linalg.inv(innovation_covariance(covariance, rows))
        failed[rows[neighbours:]] = _removed(inverse, ensemble.d[rows], threshold)[neighbours:]
    return failed


def _removed(inverse: np.ndarray, d: np.ndarray, threshold: float) -> np.ndarray:
    """Remove the worst observation until none is over the threshold. ``inverse`` is S⁻¹.

    The leave-one-out residual, in its own standard deviations, is (S⁻¹d)ᵢ / sqrt((S⁻¹)ᵢᵢ). A bad
    value raises its neighbours' residuals too, so they are judged again once it is gone.
    """
    removed = np.zeros(len(d), bool)
    while not removed.all():
        kept = np.flatnonzero(~removed)
        residuals = (inverse @ np.where(removed, 0, d))[kept]
        scores = np.abs(residuals) / np.sqrt(inverse.diagonal()[kept])
        if scores.max() <= threshold:
            break
        worst = kept[scores.argmax()]
        removed[worst] = True
        inverse = inverse - np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
    return removed
