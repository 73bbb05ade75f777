"""Using the work of one analysis again: for other states of its members, and for other values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda._arrays import Arrays
from xda._cluster import one_blas_thread
from xda.analysis._block import PostProcessing
from xda.analysis._driver import Outcome
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import HEIGHTS, KEPT_SPREAD, PRIOR, StateInput, Transform, Update
from xda.analysis._state_pass import StatePass

_MEANS = StateInput("means")


def applied_to(
    outcome: Outcome, states: Sequence[Arrays], relax: bool, rotate: bool
) -> list[Arrays]:
    """Give the same update to other states of the same members, such as those at earlier times.

    The states are stacked as more layers of each column, so that a column's solve serves them all.
    """
    plan = outcome.observed.plan
    if outcome.observed.ensemble is None or not states:
        return [{} for _ in states]
    layout, count = plan.layout, len(states)
    stacked = {
        name: replace(field, layers={"xda_state": count, **field.layers})
        for name, field in layout.fields.items()
    }
    update, after = outcome.observed.update, outcome.post_processing
    after = after._replace(
        relaxations=after.relaxations if relax else (), rotation=after.rotation if rotate else None
    )
    shared = {
        HEIGHTS: layout.heights,
        KEPT_SPREAD: update.inputs.get(KEPT_SPREAD, {}) if relax else {},
    }
    inputs = {PRIOR: {n: np.stack([one[n] for one in states], axis=1) for n in plan.names}}
    inputs |= {
        key: {name: np.stack([array] * count, axis=1) for name, array in arrays.items()}
        for key, arrays in shared.items()
    }
    state_pass = StatePass(replace(layout, fields=stacked), plan.names)
    output = state_pass.run(inputs, {PRIOR: update.rules[PRIOR]}, after)
    return [{name: a[:, i] for name, a in output.arrays[PRIOR].items()} for i in range(count)]


def is_linear(outcome: Outcome) -> bool:
    """Tell whether other observed values would only move all members of an analysis alike."""
    plan, ensemble = outcome.observed.plan, outcome.observed.ensemble
    return (
        ensemble is not None
        and all(traits.linear for traits in plan.setup.traits.values())
        and ensemble.used.correlation is None
        and not plan.post_processing.natural_bounds
        and not plan.network.comparison.circles
        and plan.network.comparison.is_fixed
    )


def mean_shifts(outcome: Outcome, values: np.ndarray) -> Arrays:
    """Return how the members of a linear analysis move, for each column of other values."""
    plan, ensemble = outcome.observed.plan, outcome.observed.ensemble
    assert ensemble is not None
    network = plan.network
    rows = ensemble.used.rows
    D = (values - outcome.observed.values[:, None])[rows] * (network.scale[rows] / ensemble.error)[
        :, None
    ]
    with one_blas_thread():
        rule = plan.groups.update(_Means(plan.filter, D), ensemble).rules[PRIOR]
    prior = {name: ensemble.prior.arrays[name] for name in plan.names}
    zeros = {name: np.zeros((D.shape[1], *array.shape[1:])) for name, array in prior.items()}
    rules = {PRIOR: Transform(np.zeros((ensemble.members,) * 2)), _MEANS: rule}
    inputs = {PRIOR: prior, HEIGHTS: plan.layout.heights, _MEANS: zeros}
    return StatePass(plan.layout, plan.names).run(inputs, rules, PostProcessing()).arrays[_MEANS]


@dataclass(frozen=True)
class _Means(Filter):
    """A filter's update of the mean alone, for several columns of innovations."""

    name = "means"
    method: Filter
    D: np.ndarray

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        return Update({PRIOR: self.method.mean_increments(ensemble, self.D)})
