"""What the innovations tell each state value of its inflation."""

from typing import NamedTuple

import numpy as np

from xda.kernels._jit import inner, kernel
from xda.kernels._search import Links

# Under correlation error reduction, γ is at most this many times |r⁺|. With no limit, unrelated
# observations add noise to λ, which its lower bound turns into too much inflation. With |r⁺| itself
# λ responds too weakly to integral observations, and case c of Anderson (2016) diverges.
_MOST_GAMMA_RATIO = 10.0
_LARGEST_MISFIT = 25.0  # d² in its variances, so that no single observation decides


class Rule(NamedTuple):
    """The prior distribution of the inflation factor λ, and the limits of λ."""

    std: float
    inverse_gamma: bool
    lower: float
    upper: float


class Lookup(NamedTuple):
    """The table of corrected correlations r⁺, and what it takes to find a pair's entry in it.

    With this table, the weight of each link is 1 + its bin of horizontal distance.
    """

    corrected: np.ndarray  # on (observed, updated, distance, separation, bin of r̂)
    separations: np.ndarray  # the edges between the bins of vertical distance
    source_level: np.ndarray
    source_variable: np.ndarray
    target_level: np.ndarray  # on (site or 1, row)
    target_variable: np.ndarray


@inner
def _rate(factor: float, std: float) -> float:
    """Return b/λ for the inverse gamma of mode λ: the root above 3 of s²(u − 2)²(u − 3) = λ²u²."""
    ratio = (factor / std) ** 2
    u = ratio + 7.0  # above the root, from where Newton's method descends to it
    for _ in range(50):
        step = ((u - 2) ** 2 * (u - 3) - ratio * u * u) / ((u - 2) * (3 * u - 8) - 2 * ratio * u)
        u -= step
        if step < 1e-7 * u:
            break
    return u


@inner
def _updated(
    factor: float, first: float, gamma: float, observation: tuple[float, float, int], rule: Rule
) -> float:
    """Return the inflation factor λ after one observation.

    ``observation`` holds d² and the variance of H(x), both in units of R, and K. ``first`` is √λ₀,
    where λ₀ is the factor with which the prior was inflated.
    """
    D, w, members = observation
    root = np.sqrt(factor)
    a = 1 + gamma * (root - 1)
    v = w / (1 + gamma * (first - 1)) ** 2
    T = max(a * a - (1 / members if rule.inverse_gamma else 0.0), 0.0) * v + 1
    q = v * gamma * a * (D - T) / (2 * T * T * root)
    if rule.inverse_gamma:
        # The equation for l, written for the step l − λ, so that it holds as q goes to zero.
        share = 1 / _rate(factor, rule.std)
        A, B, C = q * (1 - share), 1 - 2 * q * factor * share, -q * share * factor * factor
        step = -2 * C / (B + np.copysign(np.sqrt(B * B - 4 * A * C), B))
    else:
        step = 2 * q * rule.std**2 / (1 + np.sqrt(1 + 4 * (q * rule.std) ** 2))
    return min(max(factor + step, rule.lower), rule.upper)


@inner
def _add_misfit(sums: np.ndarray, gamma: float, observation: tuple[float, float, int]) -> None:
    """Add one observation to the three sums that automatic inflation learns from."""
    D, w, _ = observation
    sums[0] += gamma**2 * (min(D / (1 + w), _LARGEST_MISFIT) - 1)
    sums[1] += gamma**2 * w / (1 + w)
    sums[2] += gamma**2


@kernel
def adapt(
    X: np.ndarray,
    rows: np.ndarray,
    links: Links,
    obs: tuple[np.ndarray, np.ndarray],
    rule: Rule | None,
    factors: np.ndarray,
    lookup: Lookup | None,
) -> None:
    """Update λ, on (site, row, 1), for each linked observation (Y, d) in turn.

    That is the method of Anderson (2009) and El Gharamti (2018). Without a rule, ``factors`` has
    three entries for each row instead, to which the misfits are added.

    An observation's influence γ is the taper weight ρ times the sample correlation |r̂|. With a
    lookup there is no ρ, and a multiple of the corrected correlation |r⁺| limits γ instead.
    """
    (Y, d), K = obs, X.shape[2]
    norm, first = np.empty(len(rows)), np.empty(len(rows))
    for s in range(len(X)):
        for r in range(len(rows)):
            total = 0.0
            for k in range(K):
                total += X[s, rows[r], k] ** 2
            norm[r], first[r] = np.sqrt(total), np.sqrt(abs(factors[s, rows[r], 0]))
        for n in range(links.start[s], links.start[s + 1]):
            i, squares = links.source[n], 0.0
            for k in range(K):
                squares += Y[i, k] ** 2
            observation, size = (d[i] ** 2, squares / (K - 1), K), np.sqrt(squares)
            for r in range(len(rows)):
                row, dot = rows[r], 0.0
                for k in range(K):
                    dot += X[s, row, k] * Y[i, k]
                if dot == 0:
                    continue
                sample = min(max(dot / (norm[r] * size), -1.0), 1.0)
                if lookup is None:
                    gamma = links.weight[n] * abs(sample)
                else:
                    level = lookup.target_level[min(s, len(lookup.target_level) - 1), row]
                    apart, separation = abs(lookup.source_level[i] - level), 0
                    for edge in lookup.separations:
                        separation += not edge >= apart  # NaN passes every edge, into the last bin
                    bins = lookup.corrected.shape[4]
                    better = lookup.corrected[
                        lookup.source_variable[i],
                        lookup.target_variable[row],
                        int(links.weight[n]) - 1,
                        separation,
                        min(int((sample + 1) * (bins / 2)), bins - 1),
                    ]
                    gamma = min(abs(sample), _MOST_GAMMA_RATIO * abs(better))
                own = factors[s, row]
                if rule is None:
                    _add_misfit(own, gamma, observation)
                else:
                    own[0] = _updated(own[0], first[r], gamma, observation, rule)
