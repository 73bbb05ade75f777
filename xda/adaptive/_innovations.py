"""Inflation by added noise, and inflation that matches the size of the innovations."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xda._arrays import Arrays
from xda._settings import number, switch
from xda._traits import Traits
from xda.analysis._filter import Adaptive
from xda.covariance._bind import Static, bind_static, check_static
from xda.covariance._sample import draws
from xda.geometry._layout import Layout
from xda.inflation._base import Inflation, Learned, Prior
from xda.kernels._columns import FILL
from xda.kernels._noise import key_of

#: The innovations can be smaller than the observation errors alone explain. A variance factor that
#: is matched to them is kept at least this.
LEAST_FACTOR = 0.1
CYCLES = 10


def running_ratio(
    previous: Learned, name: str, sums: tuple[float, float], cycles: float = CYCLES
) -> tuple[float, dict[Hashable, xr.Variable]]:
    """Add to two sums that forget over so many cycles. Return their ratio, and the new sums."""
    totals = np.array(sums, float)
    if f"{name}_sums" in previous:
        totals += (1 - 1 / cycles) * previous[f"{name}_sums"].values
    attrs = {"long_name": f"running numerator and denominator of the {name.replace('_', ' ')}"}
    ratio = float(totals[0] / totals[1]) if totals[1] > 0 else 1.0
    return ratio, {f"{name}_sums": xr.Variable("fraction", totals, attrs)}


def matched_factor(
    previous: Learned, name: str, d: np.ndarray, trace: float, cycles: float = CYCLES
) -> tuple[float, Learned]:
    """Return the f for which f tr(R⁻¹ H P Hᵀ) equals dᵀR⁻¹d − p on average, and what to keep."""
    ratio, learned = running_ratio(previous, name, (d @ d - len(d), trace), cycles)
    factor = max(ratio, LEAST_FACTOR)
    learned[name] = xr.Variable((), factor, {"long_name": "factor on the variance", "units": "1"})
    return factor, learned


def centred_draws(static: Static, layout: Layout, like: Arrays, *key: int | str) -> Arrays:
    """Draw from B for each member, and take away the mean."""
    drawn = draws(static, layout, like, np.random.default_rng(int(key_of("noise", *key))))
    return {name: array - array.mean(axis=0) for name, array in drawn.items()}


def _variance(prior: Prior) -> tuple[np.ndarray, float]:
    Y, d = prior.innovations(prior)
    return d, float(np.vdot(Y, Y)) / (Y.shape[1] - 1)


@dataclass(frozen=True, repr=False)
class InnovationInflation(Adaptive, Inflation):
    """One factor Π on all perturbations, such that Π² tr(R⁻¹HPHᵀ) = dᵀR⁻¹d − p (Wang et al. 2009).

    Both sides are averaged over past cycles, through ``previous=``. Π² is at least 0.1, and is
    ``innovation_inflation`` in `Result.learned`.

    Parameters
    ----------
    cycles : float
        The length of the memory; with 1 there is none.
    """

    cycles: float = CYCLES
    traits = Traits(learning=True, repeatable=False, uniform=True)

    def __post_init__(self) -> None:
        number("cycles", self.cycles, 1)

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        d, trace = _variance(prior)
        factor, learned = matched_factor(
            prior.previous, "innovation_inflation", d, trace, self.cycles
        )
        return prior.scaled(factor**0.5).with_learned(learned)


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveNoise(Adaptive, Inflation):
    """Add draws e from a static covariance to the members, for model error. The mean is kept.

    Parameters
    ----------
    static : Dataset
        B, from `xda.covariance`.
    scale : float
        x′ ← x′ + scale × e.
    weight : float, optional
        α, to blend rather than add: x′ ← sqrt(1 − α) x′ + sqrt(α) scale × e (Wang et al. 2009).
    match_innovations : bool
        Also multiply e by √f, where f tr(R⁻¹HBHᵀ) equals dᵀR⁻¹d − p over about ten cycles.
    """

    static: xr.Dataset
    scale: float = 1.0
    weight: float | None = field(default=None, kw_only=True)
    match_innovations: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_static(self.static)
        number("scale", self.scale)
        if self.weight is not None:
            number("weight", self.weight, 0, 1)
        switch("match_innovations", self.match_innovations)

    @property
    def traits(self) -> Traits:
        """What the inflation is."""
        learning = self.match_innovations
        return Traits(additive=True, learning=learning, repeatable=not learning)

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        static = bind_static(self.static, prior.state, prior.layout, list(prior.layout.fields))
        noise = centred_draws(static, prior.layout, prior.arrays, "additive", step, *prior.seed)
        size = self.scale * (1 if self.weight is None else self.weight**0.5)
        if self.match_innovations:
            alone = _added(prior.scaled(0), noise, 1)
            factor, learned = matched_factor(prior.previous, "noise_factor", *_variance(alone))
            size, prior = size * factor**0.5, prior.with_learned(learned)
        return _added(prior.scaled((1 - (self.weight or 0)) ** 0.5), noise, size)


def _added(prior: Prior, noise: Arrays, size: float) -> Prior:
    arrays = dict(prior.arrays)
    for name, draw in noise.items():
        valid = (np.abs(arrays[name]) < FILL).all(axis=0)
        arrays[name] = arrays[name] + (valid * (size * draw)).astype(arrays[name].dtype)
    return prior._replace(arrays=arrays)
