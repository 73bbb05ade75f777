"""The square-root update of CHEF's members, from a few solves of the kind that the mean needs.

With S = H P Hᵀ + R and R = I, the mean gains P Hᵀ S⁻¹ d, and the perturbations lose
P Hᵀ (S + √S)⁻¹ Y (Andrews 1968; Whitaker and Hamill 2002, equation 10). The root is the symmetric
one, so the order of the observations cannot matter. It is never formed, because (S + √S)⁻¹ is a
short sum of terms w (S + t R)⁻¹. That sum holds for correlated errors too.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

# Few observations are cheap to treat exactly. For more, the tolerance is below the usual error of
# leaving out the observations beyond a volume.
_FEW, _EXACT, _TOLERANCE = 128, 1e-12, 1e-4


@lru_cache(maxsize=64)
def _terms(largest: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts t and weights w such that Σ w/(s + t) is 1/(s + √s) from 1 to ``largest``.

    This is the trapezoidal rule on an integral for 1/√s, in elliptic functions (Hale, Higham and
    Trefethen 2008). The tolerance is relative to the spread that remains. The first shift is zero.
    """
    from scipy.special import ellipj, ellipk

    count = math.ceil(math.log(4 / tolerance) * math.log(16 * largest) / (2 * math.pi**2))
    m = 1 - 1 / largest
    sn, cn, dn, _ = ellipj(np.linspace(0, ellipk(m), count + 1), m)
    dn[[0, -1]] /= 2
    return (sn[:-1] / cn[:-1]) ** 2, dn[:-1] / dn.sum()


def square_root_weights(
    solve: Callable[[float, np.ndarray], np.ndarray], d: np.ndarray, Y: np.ndarray, largest: float
) -> np.ndarray:
    """Return W such that P Hᵀ W are the members' increments.

    ``solve(t, D)`` gives (S + t R)⁻¹ D, and no eigenvalue of R⁻¹ S is above ``largest``.
    """
    # Rounding lets analyses share their terms. The elliptic functions fail beyond 1e15.
    largest = 2.0 ** math.ceil(math.log2(min(max(largest, 2), 1e14)))
    shifts, weights = _terms(largest, _EXACT if len(d) <= _FEW else _TOLERANCE)
    first = solve(0.0, np.column_stack([d, Y]))
    W = first[:, :1] - weights[0] * first[:, 1:]
    for shift, weight in zip(shifts[1:], weights[1:], strict=True):
        W -= weight * solve(shift, Y)
    return W
