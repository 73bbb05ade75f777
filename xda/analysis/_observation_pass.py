"""The steps that observations take beside a prior: compare, reject, adapt and weigh."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.analysis._anamorphosis import at_cells
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive
from xda.analysis._increments import Update
from xda.analysis._patches import fail_buddy_check
from xda.analysis._plan import Plan
from xda.analysis._screening import ByType, Values, impossible, is_plain
from xda.inflation._base import Learned, Prior
from xda.kernels._columns import perturbations
from xda.observations._flags import Flag, Rejection, reject
from xda.observations._network import Prediction
from xda.quantities._ranges import ANY

NO_UPDATE = Update()
_FEWEST = 5  # innovations, whose scatter says anything


@dataclass(frozen=True, eq=False)
class Compared:
    """Observations beside the prior's prediction of them."""

    plan: Plan
    values: np.ndarray  # in their own units, before any bias is subtracted
    prediction: Prediction  # H(x) of the inflated prior
    flags: np.ndarray
    ensemble: ObsEnsemble | None  # of those without a flag; None if there are none
    update: Update = NO_UPDATE  # complete once they have been weighed

    @cached_property
    def variances(self) -> np.ndarray:
        """The prior variance of each row of the ensemble, in units of its error variance."""
        assert self.ensemble is not None
        return self.plan.filter.prior_covariance(self.ensemble).variances()

    @cached_property
    def by_type(self) -> ByType:
        """The usable observations, as the screening takes them."""
        if (ensemble := self.ensemble) is None:
            return {}
        network, types, rows = self.plan.network, self.plan.types, ensemble.used.rows
        mean = self.prediction.values[rows, 0] - ensemble.Y[:, 0] * ensemble.error
        value = network.observed(self.values, self.prediction)[rows]
        if (bias := bias_in(self.plan, ensemble.prior.previous)) is not None:
            value = value - (bias * network.scale)[rows]
        sites = network.sites.take(rows)
        everything = Values(
            rows,
            value,
            ensemble.error,
            mean,
            np.sqrt(self.variances) * ensemble.error,
            np.column_stack([sites.xyz, sites.z, sites.t]),
            np.zeros(len(rows), bool),
        )
        order = np.argsort(types.number[rows], kind="stable")
        numbers, starts = np.unique(types.number[rows[order]], return_index=True)
        by_type = {}
        for number, own in zip(numbers, np.split(order, starts[1:]), strict=True):
            kind, values = types.types[number], everything.take(own)
            if kind.range.possible != ANY:
                members = self.prediction.values[values.rows]
                found = impossible(values.value, values.error, members, kind.range)
                values = values._replace(is_impossible=found)
            by_type[kind] = values
        return by_type


def bias_in(plan: Plan, learned: Learned) -> np.ndarray | None:
    """Return the bias of each observed value, or None if none is estimated."""
    return None if plan.bias is None else plan.bias.bias(learned)


def compare(
    plan: Plan, prior: Prior, values: np.ndarray, cells: np.ndarray | None = None
) -> Compared:
    """Form H(x) and the innovations. ``cells`` are the values that H reads, if they are at hand."""
    network, changes = plan.network, plan.post_processing.changes
    prediction = network.predict(prior.arrays, prior.predicted, cells)
    if prediction.cells is not None:
        for _, change, own in at_cells(network, prediction.cells, changes):
            change.forward(own)  # so that a lazy prior outside the domain fails here too
    bias = bias_in(plan, prior.previous)
    y = network.observed(values if bias is None else values - bias, prediction)
    error = network.observations.error_std * np.abs(network.scale)
    flags = prediction.flags.copy()
    if plan.filter.traits.estimates_errors:
        error = _first_errors(error, y - prediction.values.mean(axis=1), plan.types.number)
    flags[~np.isfinite(error)] = Flag.MISSING_ERROR
    flags[~np.isfinite(y)] = Flag.MISSING_VALUE
    if flags.all():
        return Compared(plan, values, prediction, flags, None)
    used = plan.used(flags)
    predicted, unit = prediction.values[used.rows], error[used.rows]
    Y = perturbations(predicted)
    d = (y[used.rows] - (predicted[:, 0] - Y[:, 0])) / unit
    Y /= unit[:, None]
    ensemble = ObsEnsemble(
        Y, d, unit, used, plan.weighting, network, prediction, prior, changes=changes
    )
    compared = Compared(plan, values, prediction, flags, ensemble)
    if (threshold := plan.setup.options.outlier_threshold) is None:
        return compared
    is_outlier = np.abs(d) > threshold * np.sqrt(compared.variances + 1)
    return without(compared, [Rejection(used.rows[is_outlier], Flag.OUTLIER)])


def _first_errors(stated: np.ndarray, d: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Return the errors by which to screen before the fit: at least the innovations' scatter."""
    errors = np.where(np.isfinite(stated), stated, 0)
    for number in np.unique(types):
        own = d[(types == number) & np.isfinite(d)]
        apart = np.abs(own - np.median(own)) if len(own) else np.zeros(1)
        # Most gauges may be dry, and then the median says nothing of the others.
        scatter = max(1.4826 * np.median(apart), 0.3 * np.quantile(apart, 0.9)) or apart.mean()
        rows = np.flatnonzero(types == number)
        errors[rows] = np.maximum(errors[rows], scatter if len(own) >= _FEWEST else 0)
        errors[rows[errors[rows] == 0]] = np.abs(own).max(initial=0) or 1.0
    return errors


def cells_read(compared: Compared) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Yield each variable that H has read, with those of its values, on (member, cell)."""
    cells, first = compared.prediction.cells, 0
    for name, index in compared.plan.network.stencil.cells.items():
        assert cells is not None
        yield name, cells[first : first + len(index)].T
        first += len(index)


def needs_screening(compared: Compared) -> bool:
    """Tell quickly whether the screening could reject anything."""
    if (ensemble := compared.ensemble) is None:
        return False
    if compared.plan.types.has_limits:
        return True
    return not (is_plain(ensemble.d) or is_plain(ensemble.d / np.sqrt(compared.variances + 1)))


def without(compared: Compared, rejections: Iterable[Rejection]) -> Compared:
    """Flag some more observations, and take them out of the ensemble."""
    rejections, ensemble = [one for one in rejections if len(one.rows)], compared.ensemble
    if ensemble is None or not rejections:
        return compared
    flags = compared.flags.copy()
    for rows, reason in rejections:
        reject(flags, np.ones(len(rows), bool), reason, rows)
    if flags.all():
        return replace(compared, flags=flags, ensemble=None)
    used, place = compared.plan.used(flags), np.empty(len(flags), np.int64)
    place[ensemble.used.rows] = np.arange(len(ensemble.d))
    kept = place[used.rows]
    ensemble = replace(
        ensemble, Y=ensemble.Y[kept], d=ensemble.d[kept], error=ensemble.error[kept], used=used
    )
    return replace(compared, flags=flags, ensemble=ensemble)


def adapt(compared: Compared) -> Compared:
    """Let the settings that learn see the observations, and make the buddy check between them.

    In one of several steps the errors are inflated from here on, except in the buddy check.
    """
    plan, ensemble = compared.plan, compared.ensemble
    if ensemble is None:
        return compared
    if calibrated := plan.filter.calibrated(ensemble, plan.setup.options.inflation_kind):
        plan, ensemble = replace(plan, filter=calibrated.filter), calibrated.ensemble
        compared = replace(compared, plan=plan, ensemble=ensemble, update=calibrated.update)
    if (factor := ensemble.prior.step.error_inflation**0.5) != 1:
        compared = replace(compared, ensemble=ensemble.with_errors_times(factor))
    # The buddy check needs the taper, and the others must learn from what passes it.
    if plan.localization:
        compared = _adapted(compared, plan.localization)
    if (threshold := plan.setup.options.buddy_threshold) is not None:
        assert compared.ensemble is not None
        stated = compared.ensemble.with_errors_times(1 / factor)
        failed = fail_buddy_check(plan.filter.prior_covariance(stated), threshold)
        compared = without(compared, [Rejection(stated.used.rows[failed], Flag.BUDDY_CHECK)])
    for setting in plan.adaptive:
        compared = _adapted(compared, setting)
    return compared


def _adapted(compared: Compared, setting: Adaptive) -> Compared:
    if compared.ensemble is None:
        return compared
    ensemble, addition = setting.adapt(compared.ensemble)
    update = compared.update + addition if addition else compared.update
    return replace(compared, ensemble=ensemble, update=update)


def weigh(compared: Compared) -> Compared:
    """Run the filter, which turns the observations into a rule for the increments."""
    plan, ensemble = compared.plan, compared.ensemble
    if ensemble is None:
        return replace(compared, update=NO_UPDATE)
    given = ensemble.with_squares() if plan.setup.options.quadratic else ensemble
    update = plan.groups.update(plan.filter, given)
    if compared.update is not NO_UPDATE:
        update = compared.update + update
    return Compared(plan, compared.values, compared.prediction, compared.flags, ensemble, update)
