"""The buddy check: each observation against what the prior and its neighbours predict for it."""

import numpy as np

from xda.analysis._patches import PriorCovariance, innovation_covariance, patches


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
