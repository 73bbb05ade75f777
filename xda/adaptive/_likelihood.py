"""A model of the innovations' covariance, and its fit to some innovations (Dee 1995).

    S = (a² P ∘ ρ(r / L) + b² G ∘ ρ(r / Lₛ)) ∘ ρ(Δz / h) + c² u uᵀ + R

P is the ensemble's covariance of H(x), and a its inflation. b is the standard deviation of the
static part, which G takes to the observations' units. ρ is a product over the axes along which the
observations lie apart, and Δz is the difference in elevation. c is the size of an offset that all
have in common. R has the stated errors, and a fitted one for each type.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xda.localization._tapers import wendland

INFLATION, STATIC, OFFSET = "inflation", "static std", "offset std"
SMOOTHNESS, ELEVATION = "static smoothness", "elevation"
_MOST_STEPS = 20
_RIDGE = 1e-9  # of the mean variance, so that round-off cannot make S singular

Values = Mapping[str, float]


class Sampled(NamedTuple):
    """Some observations that are modelled together, in the units of H(x)."""

    d: np.ndarray
    P: np.ndarray
    slopes: np.ndarray  # of H(x), on (observation, variable that the static part moves)
    apart: Mapping[str, np.ndarray]  # the distances along each axis
    stated: np.ndarray  # the standard deviations of the errors, or zero
    types: Mapping[str, np.ndarray]  # by the name of its fitted error, each type's rows
    size: np.ndarray  # the root mean square of the innovations of each row's type
    correlation: np.ndarray  # of the errors
    given: np.ndarray | float  # H B Hᵀ of a static covariance that is held fixed

    def errors(self, values: Values) -> np.ndarray:
        """Return the standard deviations of the errors."""
        return np.hypot(self.stated, sum(values[name] * own for name, own in self.types.items()))


class Parameter(NamedTuple):
    """What is believed of a parameter beforehand. Its logarithm has a Gaussian distribution."""

    typical: float
    width: float
    least: float = 0.0
    most: float = np.inf

    def value(self, log: float) -> float:
        """Bend a logarithm's exponential into the parameter's range."""
        return self.least + 1 / (1 / (self.most - self.least) + float(np.exp(-log)))

    def slope(self, value: float) -> float:
        """Return the derivative of the logarithm of a value by its argument."""
        return (1 - self.least / value) * (1 - (value - self.least) / (self.most - self.least))


class Belief(NamedTuple):
    """A Gaussian distribution of the logarithms of some parameters."""

    names: list[str]
    mean: np.ndarray
    precision: np.ndarray


class Trust(NamedTuple):
    """The weights of the two terms of the cost that a fit minimizes."""

    likelihood: float = 1.0  # on the negative logarithm of the Gaussian likelihood
    #: On what that would be if the leave-one-out misses were independent, and had one variance.
    misses: float = 0.0


def covariance(values: Values, some: Sampled) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return S, and its derivative by the logarithm of each parameter."""
    errors, derivatives = some.errors(values), dict[str, np.ndarray]()
    S = some.correlation * np.outer(errors, errors) + some.given
    for name, own in some.types.items():
        half = some.correlation * np.outer(own * values[name] ** 2 / errors, errors)
        derivatives[name] = half + half.T
    parts = {"ensemble": (INFLATION, some.P), "static": (STATIC, some.slopes @ some.slopes.T)}
    for part, (size, base) in parts.items():
        if size not in values and part == "static":
            continue
        term, factors = _tapered(part, values, some.apart)
        term = term * base * values.get(size, 1.0) ** 2
        S += term
        for name, factor in (factors | {size: 2.0}).items():
            derivatives[name] = derivatives.get(name, 0) + factor * term
    if OFFSET in values:
        offset = values[OFFSET] ** 2 * parts["static"][1]
        S, derivatives[OFFSET] = S + offset, 2 * offset
    S.flat[:: len(S) + 1] += _RIDGE * S.diagonal()
    return S, derivatives


def _tapered(
    part: str, values: Values, apart: Mapping[str, np.ndarray]
) -> tuple[np.ndarray | float, dict[str, np.ndarray | float]]:
    """Return one part's correlation, and the derivatives of its logarithm."""
    product: np.ndarray | float = 1.0
    factors: dict[str, np.ndarray | float] = {}
    for axis, distance in apart.items():
        if (name := length_of(part, axis)) not in values:
            continue
        r, w = np.minimum(distance / values[name], 1 - 1e-9), smoothness_of(part, axis, values)
        product, bulge = product * wendland(r, w), 1 + w * r * (6 + 35 / 3 * r)
        factors[name] = r * (6 / (1 - r) - w * (6 + 70 / 3 * r) / bulge)
        if part == "static" and axis != ELEVATION:
            factors[SMOOTHNESS] = factors.get(SMOOTHNESS, 0) + 1 - 1 / bulge
    return product, factors


def length_of(part: str, axis: str) -> str:
    """Name the support of the ensemble's taper or of the static correlation, along an axis."""
    return ELEVATION if axis == ELEVATION else f"{part} {axis}"


def smoothness_of(part: str, axis: str, values: Values) -> float:
    """Return the shape of a correlation, as `Wendland` takes it."""
    return 0.0 if axis == ELEVATION else values[SMOOTHNESS] if part == "static" else 1.0


def _inverse(S: np.ndarray) -> tuple[np.ndarray, float]:
    """Return S⁻¹ and the logarithm of the determinant of S."""
    from scipy.linalg.lapack import dpotrf, dpotri

    root, failed = dpotrf(S, lower=True)
    if failed:  # a static= whose taper makes no covariance
        raise np.linalg.LinAlgError(
            "The covariance of the observations is not positive definite. Give static= a "
            "GaspariCohn taper that is shorter than half the globe or a periodic domain."
        )
    log_determinant, lower = 2 * np.log(root.diagonal()).sum(), dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, float(log_determinant)


def left_out(values: Values, some: Sampled) -> tuple[np.ndarray, np.ndarray]:
    """Predict each observation from the others. Return the misses and their expected variances."""
    Q, _ = _inverse(covariance(values, some)[0])
    return Q @ some.d / Q.diagonal(), 1 / Q.diagonal()


def _cost(values: Values, some: Sampled, trust: Trust) -> tuple[float, dict[str, float]]:
    """Return the cost of some values, and its derivatives by their logarithms."""
    S, derivatives = covariance(values, some)
    Q, log_determinant = _inverse(S)
    alpha = Q @ some.d
    cost, by_S = (log_determinant + some.d @ alpha) / 2, (Q - np.outer(alpha, alpha)) / 2
    if trust.misses:
        misses = alpha / Q.diagonal()
        total = ((misses / some.size) ** 2).sum() + 1e-12
        weights = len(alpha) / total * misses / some.size**2 / Q.diagonal()
        by_misses = (Q * (weights * misses)) @ Q - np.outer(Q @ weights, alpha)
        cost = trust.likelihood * cost + trust.misses * len(alpha) / 2 * np.log(total)
        by_S = trust.likelihood * by_S + trust.misses * by_misses
    return float(cost), {name: float(np.vdot(by_S, one)) for name, one in derivatives.items()}


def values_of(parameters: Mapping[str, Parameter], belief: Belief) -> dict[str, float]:
    """Return the most likely values."""
    pairs = zip(belief.names, belief.mean.tolist(), strict=True)
    return {name: parameters[name].value(log) for name, log in pairs if name in parameters}


def fit(
    parameters: Mapping[str, Parameter], before: Belief, sample: Sequence[Sampled], trust: Trust
) -> tuple[Belief, float]:
    """Update a belief with some independent sets of innovations.

    Also return the logarithm of the evidence for the model, in Laplace's approximation.
    """
    from scipy.optimize import minimize

    # In these coordinates the belief is a unit Gaussian.
    basis = np.linalg.inv(np.linalg.cholesky(before.precision)).T

    def at(position: np.ndarray) -> tuple[Belief, dict[str, float], np.ndarray]:
        belief = before._replace(mean=(before.mean + basis @ position).clip(-100, 100))
        values = values_of(parameters, belief)
        slopes = [parameters[n].slope(values[n]) if n in values else 0 for n in before.names]
        return belief, values, np.array(slopes)

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        _, values, slopes = at(position)
        costs = [_cost(values, some, trust) for some in sample]
        gradient = [sum(by.get(name, 0.0) for _, by in costs) for name in before.names]
        total = sum(one for one, _ in costs) + position @ position / 2
        return total, basis.T @ (slopes * gradient) + position

    count = len(before.names)
    best = minimize(
        cost,
        np.zeros(count),
        jac=True,
        bounds=[(-8, 8)] * count,
        options={"maxiter": _MOST_STEPS, "gtol": 0.2, "ftol": 1e-6},
    )
    belief, values, slopes = at(best.x)
    gained = sum(trust) * sum(_information(before.names, values, some) for some in sample)
    precision = before.precision + np.outer(slopes, slopes) * gained
    narrowing = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(before.precision)[1]
    return belief._replace(precision=precision), float(-best.fun - narrowing / 2)


def _information(names: Sequence[str], values: Values, some: Sampled) -> np.ndarray:
    """Return Fisher's information on the logarithms of some values."""
    S, derivatives = covariance(values, some)
    Q, _ = _inverse(S)
    products = np.array([Q @ derivatives[n] if n in derivatives else 0 * Q for n in names])
    flat, transposed = (one.reshape(len(names), -1) for one in (products, products.mT))
    return np.asarray(flat @ transposed.T / 2)
