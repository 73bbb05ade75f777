"""Holding an analysis within the bounds of its quantities."""

from typing import NamedTuple

import numpy as np

from xda.quantities._ranges import Interval


class NaturalBounds(NamedTuple):
    """The bounds of a variable that its user did not give.

    Models undershoot their bounds a little, and store fill values beyond them. Such a value is
    kept, and only stopped from moving further out, so that what no observation reaches is the same.
    """

    limits: Interval
    #: Whether the model needs them. If not, they follow from the name of the quantity alone.
    is_required: bool

    def clip(self, analysis: np.ndarray, prior: np.ndarray) -> None:
        """Clip an analysis in place. Both arrays have the members on their first axis."""
        for limit, is_beyond, outermost in zip(
            np.array(self.limits, analysis.dtype),
            (np.less, np.greater),
            (np.fmin, np.fmax),
            strict=True,
        ):
            if np.isinf(limit) or not is_beyond(analysis, limit).any():
                continue
            allowed = outermost(prior, limit)
            beyond = is_beyond(analysis, allowed)
            if not self.is_required:
                beyond &= ~_ignores(prior, limit, outermost.reduce(allowed))
            np.copyto(analysis, allowed, where=beyond)


def _ignores(prior: np.ndarray, limit: np.floating, furthest: np.ndarray) -> np.ndarray:
    """Tell in which cells the members lie freely across a bound.

    Anomalies and logarithms do that. xarray's arithmetic leaves them the standard name of the
    quantity that they were made from, though not its bounds.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        is_far = np.abs(furthest - limit) > np.ptp(prior, axis=0) / 10
    return np.asarray(is_far & (prior != limit).all(axis=0))
