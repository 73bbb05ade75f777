"""The one driver of an analysis, for a single call, a cycle, a reconstruction and a cluster.

Once `locate` has found the observations in the state, they take these steps, each of which is a
function from one frozen value to the next:

    compare → screen → adapt → weigh → apply

Every rule for doubtful members and observations is applied here, so it holds for every caller.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from xda._arrays import Arrays, is_lazy
from xda._cluster import one_blas_thread
from xda.analysis._anamorphosis import inflated
from xda.analysis._block import PostProcessing
from xda.analysis._increments import GIVEN, HEIGHTS, PRIOR, Notes
from xda.analysis._members import MemberCheck
from xda.analysis._observation_pass import (
    Compared,
    adapt,
    cells_read,
    compare,
    needs_screening,
    weigh,
    without,
)
from xda.analysis._plan import Plan
from xda.analysis._screening import is_plain, screen
from xda.analysis._unusable import (
    NO_SPREAD,
    NoUsableObservationError,
    fixed_values,
    has_no_spread,
    ranges_compared,
    require_credible_buddy_check,
    require_errors,
    require_spread,
)
from xda.inflation._base import ONLY_STEP, Learned, Prior, Step
from xda.observations._flags import SUSPECT, Flag
from xda.observations._join import notes_of

_Found = TypeVar("_Found")


class Parts(ABC):
    """Observations that have been compared with a prior, in one part or in several."""

    @abstractmethod
    def gather(self, function: Callable[..., _Found], *arguments: object) -> list[_Found]:
        """Return ``function(part, *arguments)`` for each part."""

    @abstractmethod
    def map(self, step: Callable[..., Compared], *arguments: Sequence[object]) -> "Parts":
        """Take each part through ``step(part, *own)``, with its own of each argument."""

    @abstractmethod
    def joined(self) -> Compared:
        """Return one part whose update stands for those of all."""


@dataclass(frozen=True)
class OnePart(Parts):
    """All the observations, in this process."""

    part: Compared

    def gather(self, function: Callable[..., _Found], *arguments: object) -> list[_Found]:
        """Return ``function(part, *arguments)``, in a list."""
        return [function(self.part, *arguments)]

    def map(self, step: Callable[..., Compared], *arguments: Sequence[object]) -> "OnePart":
        """Take the part through ``step(part, *own)``."""
        return OnePart(step(self.part, *(own for (own,) in arguments)))

    def joined(self) -> Compared:
        """Return the part."""
        return self.part


class Outcome(NamedTuple):
    """An analysis as arrays, before it is labelled."""

    prior: Arrays  # before inflation
    arrays: Arrays  # of the variables that changed
    learned: Learned
    #: The observations and the update. On a cluster the observations are in ``parts`` alone.
    observed: Compared
    parts: Parts
    post_processing: PostProcessing


def assimilate(
    plan: Plan,
    arrays: Arrays,
    values: np.ndarray,
    seed: tuple[int, ...],
    previous: Learned,
    *,
    step: Step = ONLY_STEP,
    warnings: bool = True,
    members_checked: bool = False,
    on_workers: Callable[[Prior], Parts] | None = None,
) -> Outcome:
    """Analyse a state, given the observations' values in their own units.

    Where the same observations are assimilated in several steps, ``step`` describes this one.
    ``on_workers`` compares the prior with observations on a cluster, in place of the plan's own.
    """
    checks = {} if members_checked else plan.member_checks
    with one_blas_thread():
        _check_members(plan, arrays, checks)
        prior = prior_for(plan, arrays, values, seed, previous, step)
        parts = on_workers(prior) if on_workers else OnePart(compare(plan, prior, values))
        lazy_checks = {name: one for name, one in checks.items() if is_lazy(arrays.get(name))}
        _check_lazy_members(arrays, parts, lazy_checks)
        if warnings:
            parts.gather(_require_masks)
        parts = screened(plan, parts).map(adapt).map(weigh)
        parts.gather(require_errors)
        if not plan.setup.options.allow_empty:
            _require_usable(parts)
            require_spread(parts.gather(fixed_values))
        if warnings and plan.setup.options.buddy_threshold is not None:
            require_credible_buddy_check(flag_counts(parts))
    return _applied(plan, prior, parts, lazy_checks)


def prior_for(
    plan: Plan,
    arrays: Arrays,
    values: np.ndarray,
    seed: tuple[int, ...],
    previous: Learned,
    step: Step,
) -> Prior:
    """Return the ensemble as the filter is to see it, which is lazy if the state is."""
    network, innovations = plan.network, partial(_innovations, plan, values)
    prior = Prior(
        arrays,
        network.predicted,
        network.state,
        plan.layout,
        seed,
        previous,
        {},
        innovations,
        arrays,
        step,
    )
    if not (plan.inflates and step.inflates):
        return prior
    return inflated(prior, plan.setup.options.steps, plan.post_processing.changes, network)


def _innovations(plan: Plan, values: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    ensemble = screened(plan, OnePart(compare(plan, prior, values))).joined().ensemble
    if ensemble is None:
        return np.empty((0, plan.layout.members)), np.empty(0)
    return ensemble.whiten(ensemble.Y), ensemble.whiten(ensemble.d)


def _check_members(plan: Plan, arrays: Arrays, checks: Mapping[Hashable, MemberCheck]) -> None:
    """Check what is in memory. The state pass checks each lazy chunk as it reads it."""
    network = plan.network
    for name, check in checks.items():
        if name in arrays and not is_lazy(arrays[name]):
            check(arrays[name])
    if network.predicted is not None:
        plan.member_checks["predicted"](network.predicted[network.precomputed].T)


def _check_lazy_members(
    arrays: Arrays, parts: Parts, checks: Mapping[Hashable, MemberCheck]
) -> None:
    """Read the whole of a lazy variable now, if the values that H has read of it look damaged."""
    if checks:
        for name in dict.fromkeys(n for own in parts.gather(_doubtful, checks) for n in own):
            checks[name](arrays[name])


def _doubtful(part: Compared, checks: Mapping[Hashable, MemberCheck]) -> list[Hashable]:
    return [
        name for name, cells in cells_read(part) if name in checks and checks[name].error(cells)
    ]


def _require_masks(part: Compared) -> None:
    part.plan.network.require_masks(part.prediction, part.flags == Flag.USED)


def screened(plan: Plan, parts: Parts) -> Parts:
    """Reject the impossible values and the gross errors, unless ``screen`` is off."""
    if not (plan.setup.options.screen and any(parts.gather(needs_screening))):
        return parts
    return parts.map(without, screen(partial(parts.gather, _by_type)))


def _by_type(part: Compared, function: Callable[..., _Found], *arguments: object) -> _Found:
    return function(part.by_type, *arguments)


def flag_counts(parts: Parts) -> np.ndarray:
    """Count the observations that have each flag."""
    return np.asarray(sum(parts.gather(_flag_counts)))


def _flag_counts(part: Compared) -> np.ndarray:
    return np.bincount(part.flags, minlength=len(Flag))


def _require_usable(parts: Parts) -> None:
    counts = flag_counts(parts)
    if counts.any() and not counts[Flag.USED]:
        raise NoUsableObservationError.of(counts, parts.gather(ranges_compared)[0])


def findings(parts: Parts) -> dict[str, object]:
    """Return what an analysis found out on its way, such as the conversions that it made."""
    found = {key: value for own in parts.gather(_findings) for key, value in own.items()}
    conversions = [one for own in parts.gather(_conversions) for one in own]
    notes = [one for own in parts.gather(_notes) for one in own]
    notes += [NO_SPREAD] * has_no_spread(parts.gather(fixed_values))
    texts = {
        "conversions": "; ".join(dict.fromkeys(conversions)),
        "notes": "\n".join(dict.fromkeys(notes)),
    }
    return found | {key: text for key, text in texts.items() if text}


def _findings(part: Compared) -> dict[str, object]:
    notes = part.update.notes._asdict()
    return {key: value for key, value in notes.items() if value != Notes._field_defaults[key]}


def _conversions(part: Compared) -> list[str]:
    return [*part.plan.network.notes, *part.prediction.notes]


def _notes(part: Compared) -> list[str]:
    network = part.plan.network
    return [*notes_of(network.observations.dataset), *network.comparison.unit_notes]


def _applied(
    plan: Plan, prior: Prior, parts: Parts, checks: Mapping[Hashable, MemberCheck]
) -> Outcome:
    """Do the state pass, if the observations have given it anything to do."""
    arrays, observed = prior.given, parts.joined()
    update, after = observed.update, plan.post_processing
    if update.rotation is not None:
        after = after._replace(rotation=update.rotation)
    if not update.rules:
        return Outcome(arrays, {}, prior.previous, observed, parts, after)
    checks = {name: check for name, check in checks.items() if name in plan.names}
    inputs = {PRIOR: prior.arrays, HEIGHTS: plan.layout.heights, **update.inputs}
    if prior.arrays is not arrays:
        inputs[GIVEN] = {name: arrays[name] for name in (*checks, *after.natural_bounds)}
    checking = after._replace(member_checks=checks) if checks else after
    output = plan.state_pass.run(inputs, update.rules, checking, update.advice)
    learned = dict(prior.learned)
    for learn in update.learners:
        learned |= learn(output)
    analysis = plan.layout.with_column_totals(arrays, output.arrays[PRIOR])
    return Outcome(arrays, analysis, learned, observed, parts, after)


def passes_screening(outcome: Outcome, values: np.ndarray) -> bool:
    """Tell whether the screening would pass other values of a linear analysis's observations."""
    observed = outcome.observed
    plan, ensemble = observed.plan, observed.ensemble
    assert ensemble is not None
    rows = ensemble.used.rows
    if not (plan.types.has_limits or np.isin(observed.flags, SUSPECT).any()):
        change = (values - observed.values)[rows] * plan.network.scale[rows] / ensemble.error
        if is_plain((ensemble.d + change) / np.sqrt(observed.variances + 1)):
            return True
    other = compare(plan, ensemble.prior, values, observed.prediction.cells)
    return screened(plan, OnePart(other)).joined() is other
