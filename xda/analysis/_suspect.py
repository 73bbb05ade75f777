"""Analyses that ran, and that must not be returned: nothing could change, or too much was lost."""

from collections.abc import Sequence

import numpy as np

from xda.analysis._observation_pass import Compared
from xda.observations._flags import Flag

_SEVERAL = 3
NO_SPREAD = "The prior has no spread at any observation, so the observations change nothing."


def fixed_values(observed: Compared) -> np.ndarray | None:
    """Return H(x) at the observations that contradict it, if it has no spread at any; else None."""
    if (ensemble := observed.ensemble) is None:
        return np.empty(0)
    if ensemble.Y.any() or observed.variances.any():
        return None
    rows = ensemble.used.rows
    return np.asarray(observed.prediction.values[rows, 0][np.abs(ensemble.d[: len(rows)]) > 1e-6])


def has_no_spread(found: Sequence[np.ndarray | None]) -> bool:
    """Tell, from the `fixed_values` of each part, whether the observations can change nothing."""
    sizes = [len(values) for values in found if values is not None]
    return len(sizes) == len(found) and any(sizes)


def require_spread(found: Sequence[np.ndarray | None]) -> None:
    """Refuse members that are copies of each other. Members that all have no rain are not."""
    if has_no_spread(found) and any(values is not None and values.any() for values in found):
        raise ValueError(
            f"{NO_SPREAD} Perturb the members, with inflation=xda.AdditiveNoise(...), or add a "
            "static covariance, as chef can. To get the prior back, pass allow_empty=True."
        )


def require_credible_buddy_check(counts: np.ndarray) -> None:
    """Refuse a buddy check that rejects more than gross errors can explain, given flag counts."""
    failed = counts[Flag.BUDDY_CHECK]
    checked = failed + counts[Flag.USED]
    if failed > max(checked / 5, _SEVERAL):
        raise ValueError(
            f"The buddy check rejected {failed} of {checked} observations, so it probably rejects "
            "good ones. It trusts the covariances: check that error_std and the spread are not too "
            "small, and that a taper is in use. Or raise buddy_threshold, or leave it out."
        )
