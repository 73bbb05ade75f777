"""The inflation that ``inflation="auto"`` stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, is_lazy
from xda._traits import Traits
from xda.adaptive._inflation import FACTORS, AdaptiveInflation, innovations_rule
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive
from xda.analysis._increments import KEPT_SPREAD, PRIOR, StateOutput, Update
from xda.geometry._layout import Field
from xda.inflation._base import Inflation, Learned, Prior, stretch
from xda.kernels._columns import FILL

_STEP = 0.15  # the standard deviation of one analysis's change to the logarithm of the slow factor
_LONGEST_STEP = 0.3
_FADING = 0.1  # the share of that logarithm which is lost in an analysis that does not reach it
_MEMORY = 0.8  # the share of the recent misfit that is kept from one analysis to the next
_CHANCE = 3.0  # standard deviations of that misfit, within which it is put down to chance
_QUICK_SHARE = 0.3  # of the misfit beyond chance, which the quick factor makes up at once
_QUICKEST = 4.0
_HANDED_ON = 0.05  # the share of the quick factor's logarithm that passes to the slow one
_LARGEST = 100.0
_FLOOR = 0.05  # the share of its first spread that a parameter keeps
_LEAST_WEIGHT = 0.1  # of observations, under which a value counts as hardly reached


class _Memory(NamedTuple):
    """What is carried from one analysis to the next, for each value of one variable."""

    inflation: Array  # the factor on the variance of the next prior
    slow_inflation: Array
    misfit: Array  # the running mean of the weighted sum of d² / (w + R) − 1
    first_spread: Array
    last_spread: Array  # of the last analysis


#: Of each part of the memory, in its order.
_MEANINGS = (
    "factor on the prior variance of {}",
    "slowly changing part of the factor on the prior variance of {}",
    "recent excess of the squared innovations around {}",
    "spread of {} in the first prior",
    "spread of {} in the last analysis",
)


@dataclass(frozen=True, repr=False)
class AutomaticInflation(Adaptive, Inflation):
    """A factor on the variance of each state value, learned from the innovations around it.

    An observation counts for a value by γ², with γ as in `AdaptiveInflation`. The factor has two
    parts. The slow one follows the mean misfit, and is not damped while observations reach the
    value, so that it can make up for a wrong model. The quick one is 1 unless the recent misfit is
    beyond chance, and rescues an ensemble whose spread has collapsed.

    Nothing holds down the spread of a variable that is not observed, so that gets back no more than
    the last analysis took. A parameter, which no forecast changes, has no way to regain spread, so
    it keeps a share of its first one.
    """

    written_as = "auto"
    traits = Traits(learning=True)

    def check_beside(self, steps: Sequence[Inflation], has_predicted: bool) -> None:
        if sum(isinstance(step, AutomaticInflation | AdaptiveInflation) for step in steps) > 1:
            raise ValueError('inflation= has "auto" beside another adaptive inflation. Give one.')
        super().check_beside(steps, has_predicted)

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        arrays = dict(prior.arrays)
        for name, field in prior.layout.fields.items():
            if (factor := _recalled(prior, field, "inflation")) is not None:
                arrays[name] = stretch(arrays[name], np.sqrt(factor))
        return prior._replace(arrays=arrays)

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update]:
        """Sum the misfits in the state pass, and hold the spread of the parameters there."""
        prior, zeros, kept, before = ensemble.prior, {}, {}, {}
        for name, field in prior.layout.fields.items():
            members = prior.given[name]
            before[name] = old = _Before.of(prior, field)
            # Zeros that came from nothing would all be made at once, long before their chunks.
            zeros[name] = np.concatenate([0 * old.spread] * 3)
            if is_lazy(members) or old.is_parameter.any():
                # Integers that differ by less than this are rounded to one value.
                floor = np.maximum(_FLOOR * old.memory.first_spread, 0.5 if field.integers else 0)
                share = _ratio(floor, _spread(prior.arrays[name]))
                kept[name] = old.is_parameter * np.minimum(share, 1)
        rules = {FACTORS: innovations_rule(ensemble.for_inflation(), None)}
        inputs = {FACTORS: zeros, KEPT_SPREAD: kept}
        return ensemble, Update(rules, inputs, learners=(partial(_learned, ensemble, before),))


class _Before(NamedTuple):
    """One variable of the prior, before its inflation."""

    memory: _Memory
    spread: Array
    is_parameter: Array  # where the forecast has left the spread as it was

    @classmethod
    def of(cls, prior: Prior, field: Field) -> "_Before":
        """Recall what has been learned of a variable, or start afresh."""
        spread = _spread(prior.given[field.name])
        first = _Memory(1 + 0 * spread, 1 + 0 * spread, 0 * spread, spread, 0 * spread)
        recalled = (_recalled(prior, field, part) for part in _Memory._fields)
        memory = _Memory(*(f if r is None else r for r, f in zip(recalled, first, strict=True)))
        return cls(memory, spread, np.abs(spread - memory.last_spread) < 1e-6 * spread)


def _recalled(prior: Prior, field: Field, part: str) -> Array | None:
    """Return one part of what the last analysis learned of a variable, on (1, layers, grid)."""
    if (variable := prior.previous.get(f"{field.name}_{part}")) is None:
        return None
    if dict(variable.sizes) != field.sizes:
        raise ValueError(
            f"previous= has the inflation of {field.name!r} on {dict(variable.sizes)}, and the "
            f"state is on {field.sizes}. Pass what was learned on this grid, or leave it out."
        )
    return field.arrange(variable if is_lazy(prior.arrays[field.name]) else variable.compute())


def _spread(members: Array) -> Array:
    """Return the standard deviation on (1, layers, grid). It is zero where a value is masked."""
    with np.errstate(all="ignore"):
        spread = members.std(axis=0, ddof=1, keepdims=True, dtype=float)
        return np.where(spread < FILL, spread, 0)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 1 where the denominator is zero."""
    is_zero = denominator == 0
    return np.where(is_zero, 1, numerator / (denominator + is_zero))


def _learned(
    ensemble: ObsEnsemble, before: dict[Hashable, _Before], output: StateOutput
) -> Learned:
    layout, observed = ensemble.layout, ensemble.network.stencil.cells
    learned: dict[Hashable, xr.Variable] = {}
    for name, sums in output.arrays[FACTORS].items():
        field, analysis, old = layout.fields[name], output.arrays[PRIOR][name], before[name]
        spread = _spread(analysis.round() if field.integers else analysis)
        factor, slow, misfit = _factors(old.memory, sums)
        if name not in observed:
            taken = old.memory.inflation * _ratio(old.spread, spread) ** 2
            # A function as the operator may observe any variable.
            factor = factor if ensemble.network.functions else np.minimum(factor, taken)
            factor = np.where(old.is_parameter, 1, factor)
        new = _Memory(factor.clip(1, _LARGEST), slow, misfit, old.memory.first_spread, spread)
        if ensemble.prior.step.is_repeat:  # the first step has learned from these observations
            new = old.memory._replace(last_spread=spread)
        for part, meaning, values in zip(_Memory._fields, _MEANINGS, new, strict=True):
            attrs = {"long_name": meaning.format(name)}
            learned[f"{name}_{part}"] = xr.Variable(tuple(field.sizes), values[0], attrs)
    return learned


def _factors(old: _Memory, sums: Array) -> tuple[Array, Array, Array]:
    """Return the next factor, its slow part and the recent misfit.

    The sums are those of γ² times: the misfit d² / (w + R) − 1; the share w / (w + R) that the
    prior's variance w has in the innovation's; and 1.
    """
    excess, sensitivity, weight = sums[:1], sums[1:2], sums[2:]
    misfit = _MEMORY * old.misfit + (1 - _MEMORY) * excess
    chance = _CHANCE * np.sqrt(2 * weight * (1 - _MEMORY) / (1 + _MEMORY))
    reach = weight / (weight + _LEAST_WEIGHT)
    # The misfit shows little of a spread that has collapsed, which must not make the factor wild.
    needed = np.maximum(misfit - chance, 0) / (sensitivity + 0.1 * weight + _LEAST_WEIGHT)
    quick = np.minimum(1 + _QUICK_SHARE * reach * needed, _QUICKEST)
    # One step of Fisher's scoring on the logarithm, from a Gaussian prior.
    share = _ratio(sensitivity, weight)
    step = (excess * share / (2 / _STEP**2 + sensitivity * share)).clip(max=_LONGEST_STEP)
    fading = _FADING * np.exp(-2 * weight / _LEAST_WEIGHT)
    slow = old.slow_inflation ** (1 - fading) * np.exp(step) * quick**_HANDED_ON
    slow = slow.clip(1, _LARGEST)
    return slow * quick, slow, misfit
