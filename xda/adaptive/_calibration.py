"""The calibration behind `analyze`: errors, inflation and a static part, from the innovations.

Two models are fitted to each observed field: the ensemble alone, and a hybrid with a static part.
The hybrid is used where the evidence for it is clear. What is believed of both, and that evidence,
pass to the next analysis, and are slowly forgotten.
"""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.adaptive._likelihood import (
    ELEVATION,
    INFLATION,
    OFFSET,
    SMOOTHNESS,
    STATIC,
    Belief,
    Parameter,
    Sampled,
    Trust,
    Values,
    fit,
    left_out,
    length_of,
    values_of,
)
from xda.adaptive._observed_fields import HORIZONTAL, ObservedField, error_of, sample_of
from xda.adaptive._shuffles import distances, shuffled_observations
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import InflationKind
from xda.analysis._patches import StaticTerm
from xda.geometry._space import EARTH_RADIUS
from xda.inflation._base import Learned

#: In `Result.learned`: the number of analyses so far, with the beliefs as an attribute.
NAME = "calibration"
#: Beside the parameters: the share of the static variance that is left among the observations.
UNRESOLVED = "unresolved"
#: Beside the parameters: the usual horizontal distance from an observation to the next.
GAP = "gap"
#: Beside the parameters: the number of observations, if they were too few to fit anything.
ASSUMED = "assumed from"
FEWEST = 10  # observations, from which anything is fitted
_CLEAR, _CERTAIN = 2.0, 10.0  # the evidence that the hybrid needs, and the most that is kept
_NEGLIGIBLE = 0.55  # of a stated error, below which a fitted one is not added to it
_LONGEST_MEMORY = 100  # analyses
_MOST_PAIRS, _FEWEST_NEIGHBOURS = 2e7, 50  # of observations, within the longest correlation
_FINEST = 5  # grid steps, which is the shortest support of the static part

#: The values of each observed field, by its label.
Calibration = Mapping[str, Values]


class Freedom(NamedTuple):
    """What may be fitted."""

    inflation: InflationKind
    static: bool
    given: StaticTerm | None = None  # a static covariance that is held fixed


class _Experience(NamedTuple):
    """What earlier analyses have shown of one observed field."""

    beliefs: dict[str, Belief]  # by model
    evidence: float = 0.0  # the logarithm of the odds on the hybrid
    observations: int = 0


def calibrate(
    fields: Sequence[ObservedField], ensemble: ObsEnsemble, freedom: Freedom
) -> tuple[Calibration, Learned]:
    """Fit some observed fields. Also return what the next analysis is to start from."""
    number, memories = _recalled(ensemble.prior.previous)
    shuffled, calibration = shuffled_observations(ensemble), {}
    # In a run, one factor on all values would compound from cycle to cycle.
    is_cycled = number > 0
    for field in fields:
        sample = sample_of(field, ensemble, shuffled, freedom.given)
        before = memories.get(field.label, _Experience({}))
        _require_errors(field, sample, before)
        models = _models(field, sample, _longest(field, ensemble, shuffled), ensemble, freedom)
        # The first analyses of a run are soon forgotten, because they are unlike the later ones.
        kept = 1 - 1 / min(2 + number / 2, _LONGEST_MEMORY)
        values, memories[field.label] = _fitted(models, sample, before, kept, is_cycled)
        values |= _scores(field, values, sample)
        if is_cycled:  # it has been fitted only so that the errors do not stand in for it
            values.pop(INFLATION, None)
        elif freedom.inflation == "adaptive" and INFLATION in values:
            values[INFLATION] = max(values[INFLATION], 1.0)  # a run is slow to regain lost spread
        calibration[field.label] = {name: float(f"{one:.4g}") for name, one in values.items()}
    return calibration, _learned(number + 1, memories)


def _require_errors(field: ObservedField, sample: Sequence[Sampled], before: _Experience) -> None:
    """Refuse a type of observation whose error is neither stated nor can be estimated."""
    known = {name for belief in before.beliefs.values() for name in belief.names}
    for kind in (kind for kind in field.types if error_of(kind.label) not in known):
        name = error_of(kind.label)
        stated = np.hstack([[], *(s.stated[s.types[name]] for s in sample if name in s.types)])
        if len(stated) < FEWEST and not stated.all():
            raise ValueError(
                f"{kind.label!r} is observed at too few places, {len(stated)}, to estimate the "
                f"error of its observations. That takes {FEWEST} places. Give error_std= when you "
                "make or open the observations."
            )


def _longest(field: ObservedField, ensemble: ObsEnsemble, shuffled: np.ndarray) -> float:
    """Return the longest horizontal support that is a correlation, and leaves the solve cheap."""
    rows, space = shuffled[field.has_row[ensemble.used.rows[shuffled]]], field.space
    share = max(_MOST_PAIRS / len(rows), _FEWEST_NEIGHBOURS) / len(rows)
    if HORIZONTAL not in field.axes:
        return np.inf if share >= 1 else 0.0
    longest = np.pi * EARTH_RADIUS if space.geographic else min(space.period) / 2
    if share < 1:
        xyz = ensemble.used.sites.xyz[rows[:50_000]]
        longest = min(longest, np.quantile(distances(space, xyz[:32], xyz[32:]), share))
    return float(longest)


def _models(
    field: ObservedField,
    sample: Sequence[Sampled],
    longest: float,
    ensemble: ObsEnsemble,
    freedom: Freedom,
) -> dict[str, dict[str, Parameter]]:
    """Return the parameters of each model that is possible, with weak beliefs about them."""
    plain = {}
    if freedom.inflation != "held" and ensemble.members > 1:
        plain[INFLATION] = Parameter(1.0, 0.7)
    for some in sample:
        for name, own in some.types.items():
            size, stated = some.size[own][0], np.median(some.stated[own])
            typical = 0.3 * max(stated, size / 2) if stated else size / 2
            plain.setdefault(name, Parameter(typical, 1.5 if stated else 1.0))
    static = {SMOOTHNESS: Parameter(1.5, 3.0, most=1.0)}
    for axis, (spacing, extent) in field.axes.items():
        if axis == ELEVATION:
            static[ELEVATION] = Parameter(3 * extent, 1.2)
            continue
        most = min(longest if axis == HORIZONTAL else np.inf, 20 * extent)
        if most and ensemble.members > 1:
            plain[length_of("ensemble", axis)] = Parameter(0.6 * extent, 1.2, most=most)
        typical = 3 * np.sqrt(max(_gap(sample, axis), spacing) * extent)
        least = min(_FINEST * spacing, extent)
        static[length_of("static", axis)] = Parameter(typical, 1.5, min(least, most / 2), most)
    slopes = np.hstack([np.linalg.norm(some.slopes, axis=1) for some in sample])
    if not (freedom.static and freedom.given is None and longest and slopes.any()):
        if ensemble.members == 1 and freedom.given is None:
            raise _needs_static(field)
        return {"plain": plain}
    size = np.hstack([some.size for some in sample])
    typical = float(np.median(size[slopes > 0] / slopes[slopes > 0])) / 2
    static[STATIC] = Parameter(typical, 1.2)
    if len(field.variables) == 1:
        static[OFFSET] = Parameter(typical, 1.0)
    return ({"plain": plain} if ensemble.members > 1 else {}) | {"hybrid": plain | static}


def _gap(sample: Sequence[Sampled], axis: str) -> float:
    """Return the usual distance along an axis from an observation to the next, or zero."""
    apart = sample[-1].apart[axis]
    return float(np.median(np.where(apart > 0, apart, apart.max()).min(axis=0)))


def _needs_static(field: ObservedField) -> ValueError:
    return ValueError(
        f"The prior is a single field, and no static covariance can be fitted for {field.label!r}. "
        "That takes observations at points, with a position along each of the variable's "
        "dimensions, and a linear operator. Give static=, from xda.covariance, or an ensemble. If "
        "the prior has members, name their dimension with ds.da.identify(member=)."
    )


def _fitted(
    models: Mapping[str, Mapping[str, Parameter]],
    sample: Sequence[Sampled],
    before: _Experience,
    kept: float,
    is_cycled: bool,
) -> tuple[dict[str, float], _Experience]:
    """Fit each model, and return the values of the better one."""
    trust, beliefs, evidence = _trust_in(sample), dict(before.beliefs), {}
    for model, parameters in models.items():
        belief = _carried_on(parameters, beliefs.get(model), kept)
        beliefs[model], evidence[model] = fit(parameters, belief, sample, trust)
    odds = kept * before.evidence + evidence.get("hybrid", -np.inf) - evidence.get("plain", -np.inf)
    count = before.observations + sum(len(some.d) for some in sample)
    memory = _Experience(beliefs, float(np.clip(odds, -_CERTAIN, _CERTAIN)), count)
    if count < FEWEST and "plain" in models:
        return {ASSUMED: count}, memory
    # A few members give a poor covariance of a skewed quantity, however sound they are.
    needed = _CLEAR if trust.likelihood > 0.5 else -_CLEAR
    if "plain" in models and not is_cycled:
        needed -= _lack_of_spread(beliefs["plain"])
    model = "hybrid" if odds > needed else "plain"
    values = values_of(models[model], beliefs[model])
    values = _with_honest_variances(values, sample) if trust.misses else values
    values |= _clear_errors(values, beliefs[model], sample, is_cycled)
    return values | ({ASSUMED: count} if count < FEWEST else {}), memory


def _lack_of_spread(belief: Belief) -> float:
    """Return the evidence that an ensemble needs inflation, and so is not sound.

    An inflated ensemble with a short taper can pass for a static part, but is a poor one.
    """
    if INFLATION not in belief.names:
        return 0.0
    place = belief.names.index(INFLATION)
    return float(
        max(belief.mean[place], 0) ** 2 / np.linalg.inv(belief.precision)[place, place] / 2
    )


def _trust_in(sample: Sequence[Sampled]) -> Trust:
    """Turn from the likelihood to cross-validation as the innovations' tails grow beyond chance.

    With rain the likelihood would fit the many dry gauges, at the cost of the few that make the
    error. Since they are few, cross-validation too says less than it would of Gaussian errors.
    """
    d = np.hstack([(some.d - some.d.mean()) / some.size for some in sample])
    kurtosis = float(np.mean(d**4) / (np.mean(d**2) ** 2 or 1))
    share = float(np.clip((kurtosis - 3) / 2 - np.sqrt(24 / len(d)), 0, 0.98))
    return Trust(1 - share, share * 2 / max(kurtosis - 1, 2))


def _carried_on(parameters: Mapping[str, Parameter], old: Belief | None, kept: float) -> Belief:
    """Keep a share of the precision of an earlier belief, and add the parameters that are new."""
    old = old or Belief([], np.empty(0), np.empty((0, 0)))
    new = [name for name in parameters if name not in old.names]
    names, count = old.names + new, len(old.names)
    weak = [parameters[name].width ** -2 if name in parameters else 1.0 for name in names]
    precision = np.diag(weak)
    precision[:count, :count] += kept * (old.precision - precision[:count, :count])
    mean = np.append(old.mean, [np.log(parameters[name].typical) for name in new])
    return Belief(names, mean, precision)


def _with_honest_variances(values: Values, sample: Sequence[Sampled]) -> dict[str, float]:
    """Scale all variances to the size of the misses, of which cross-validation knows nothing."""
    misses, variances = np.hstack([left_out(values, some) for some in sample])
    size = np.hstack([some.size for some in sample])
    factor = np.sqrt(np.mean((misses / size) ** 2) / np.mean(variances / size**2))
    sizes = {INFLATION, STATIC, OFFSET, *(name for some in sample for name in some.types)}
    return {name: one * (factor if name in sizes else 1) for name, one in values.items()}


def _clear_errors(
    values: Values, belief: Belief, sample: Sequence[Sampled], is_cycled: bool
) -> Values:
    """Lower the fitted errors where too much would do more harm than too little.

    A small addition to a stated error is dropped. In cycling, an error that is a little too large
    takes the misfit from which the inflation learns, and the filter drifts away.
    """
    widths = dict(zip(belief.names, np.linalg.inv(belief.precision).diagonal() ** 0.5, strict=True))
    errors = {}
    for name, stated in ((n, some.stated[own]) for some in sample for n, own in some.types.items()):
        if values[name] < _NEGLIGIBLE * stated.min():
            errors[name] = 0.0
        elif is_cycled:
            errors[name] = values[name] * np.exp(-min(widths[name], 0.2))
    return errors


def _scores(field: ObservedField, values: Values, sample: Sequence[Sampled]) -> dict[str, float]:
    """Cross-validate, where the sample is as dense as the network."""
    if ASSUMED in values and STATIC not in values:
        return {}
    dense, scores = sample[1:] or sample, {}
    misses, variances = np.hstack([left_out(values, some) for some in dense])
    d = np.hstack([some.d for some in dense])
    for kind in field.types:
        own = np.hstack(
            [s.types.get(error_of(kind.label), np.zeros(len(s.d), bool)) for s in dense]
        )
        if own.any():
            scores[f"prior RMSE of {kind.label}"] = float(np.sqrt(np.mean(d[own] ** 2)))
            scores[f"RMSE of {kind.label}"] = float(np.sqrt(np.mean(misses[own] ** 2)))
    if STATIC in values or np.any(sample[0].given):
        plain = {name: one for name, one in values.items() if name not in (STATIC, OFFSET)}
        without = np.hstack([left_out(plain, some._replace(given=0.0))[1] for some in dense])
        static = values.get(STATIC, 0.0) ** 2 * sum((some.slopes**2).sum() for some in dense)
        static += sum(np.trace(np.atleast_2d(some.given)) for some in dense)
        scores[UNRESOLVED] = float(np.clip((variances - without).sum() / (static or 1), 0, 1))
    if STATIC in values and HORIZONTAL in field.axes:
        scores[GAP] = _gap(sample, HORIZONTAL)
    return scores


def _recalled(previous: Learned) -> tuple[int, dict[str, _Experience]]:
    """Return the number of earlier analyses, and what they have shown of each field."""
    if (variable := previous.get(NAME)) is None:
        return 0, {}
    memories = {}
    for label, (models, *rest) in json.loads(variable.attrs["beliefs"]).items():
        beliefs = {
            model: Belief(n, np.array(m), np.array(p)) for model, (n, m, p) in models.items()
        }
        memories[label] = _Experience(beliefs, *rest)
    return int(variable.values), memories


def _learned(number: int, memories: Mapping[str, _Experience]) -> Learned:
    beliefs = json.dumps(memories, default=np.ndarray.tolist)
    attrs = {"long_name": "analyses that were calibrated", "beliefs": beliefs}
    return {NAME: xr.Variable((), np.array(number), attrs, fastpath=True)}
