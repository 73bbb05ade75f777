"""The observation pass of the serial filters."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, Columns, Increments, Transform, Update
from xda.filters.shared._covariances import TaperedCovariance
from xda.filters.shared._regression import Regression
from xda.kernels._regression import Gains, regress
from xda.kernels._search import Links
from xda.kernels._serial import Sweep, sweep_global, sweep_innovations, sweep_local
from xda.kernels._solve import kalman_transform

ScalarAnalysis = Callable[[np.ndarray, float], np.ndarray]


def sweep(ensemble: ObsEnsemble, noise: np.ndarray | None = None) -> Update:
    """Take the observations in turn: with noise as the EnKF does, and without as the EnSRF does."""
    Y, d = np.array(ensemble.whiten(ensemble.Y)), ensemble.whiten(ensemble.d)
    record = Sweep(Y, d, np.empty((0, 0)) if noise is None else noise, np.empty_like(Y))
    if ensemble.serial_localization is not None:
        return ensemble.serial_localization.sweep(ensemble, record)
    if ensemble.weighting.is_global:
        return Update({PRIOR: Transform(sweep_global(record))})
    term = TaperedCovariance(1 / (ensemble.members - 1), None, ensemble.neighbourhood(), Y)
    term = term.as_covariance(ensemble)
    for first, earlier in term.sources.among(earlier=True):
        sweep_local(record, first, earlier, None)
    replay = Regression(
        term.sources, (Y, record.V), serial=True, well_conditioned=ensemble.well_conditioned
    )
    return Update({PRIOR: replay}, notes=term.notes)


def serial_update(ensemble: ObsEnsemble, increments: ScalarAnalysis) -> Update:
    """Take the observations one at a time, and regress each one's increments on all else.

    This is the two-step filter of Anderson (2003). The filter should have the trait ``serial``.

    Parameters
    ----------
    ensemble : ObsEnsemble
        What `Filter.compute_weights` was given.
    increments : function
        ``increments(Y, d)`` gets the perturbations of one observation's H(x) and its innovation,
        as the earlier observations have left them. Both are in units of its error. It returns the
        change of each member's H(x).

    Returns
    -------
    Update
    """
    require_taper(ensemble, "serial_update")
    Y, d = np.array(ensemble.whiten(ensemble.Y)), ensemble.whiten(ensemble.d)
    term = TaperedCovariance(1 / (ensemble.members - 1), None, ensemble.neighbourhood(), Y)
    term, gains = term.as_covariance(ensemble), Gains(Y, np.zeros_like(Y), True)
    for first, links in term.sources.among(earlier=True):
        for i, (start, stop) in enumerate(pairwise(links.start), first):
            ends = np.array([0, stop - start], links.start.dtype)
            earlier = Links(ends, links.source[start:stop], links.weight[start:stop])
            change = np.zeros((1, 1, ensemble.members))
            regress(Y[None, None, i].copy(), np.arange(1), earlier, gains, change, None)
            Y[i] += change[0, 0] - change.mean()
            if size := Y[i] @ Y[i]:
                gains.V[i] = increments(Y[i].copy(), d[i] - change.mean()) / size
    return Update({PRIOR: Regression(term.sources, (Y, gains.V), serial=True)}, notes=term.notes)


def require_taper(ensemble: ObsEnsemble, user: str) -> None:
    """Refuse a localization that would have to act within the sweep."""
    if ensemble.serial_localization is not None:
        raise ValueError(
            f"localization=CorrelationErrorReduction does not work with {user}. Give a length, "
            'or "auto".'
        )


def swept_means(ensemble: ObsEnsemble, D: np.ndarray) -> Increments:
    """Return the EnSRF's increments of the mean, for each column of innovations in D."""
    prior, D = np.array(ensemble.whiten(ensemble.Y)), np.array(ensemble.whiten(D))
    root = (ensemble.members - 1) ** -0.5
    if ensemble.weighting.is_global:
        return Transform(root * kalman_transform(root * prior, D))
    record = Sweep(prior.copy(), np.zeros(len(D)), np.empty((0, 0)), np.empty_like(prior))
    term = TaperedCovariance(root**2, None, ensemble.neighbourhood(), prior)
    sources = term.as_covariance(ensemble).sources
    for first, earlier in sources.among(earlier=True):
        sweep_local(record, first, earlier, None)
        sweep_innovations(record, prior, first, earlier, D)
    arrays = np.hstack([record.Y, np.zeros_like(D)]), np.hstack([record.V, D])
    return _SweptMeans(sources, arrays, serial=True)


@dataclass(frozen=True, eq=False)
class _SweptMeans(Regression):
    """The sweep's replay on rows that hold the members, followed by the means' increments."""

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments of the means to ``out``."""
        X = np.concatenate([columns.X, np.zeros_like(out)], axis=2)
        increments = np.zeros_like(X)
        self._add(columns.batch, X, increments)
        out += increments[..., columns.X.shape[2] :]
