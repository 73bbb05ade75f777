"""The static part of `analyze`: optimal interpolation of what the ensemble cannot explain.

With α = (H P Hᵀ + H B Hᵀ + R)⁻¹ d, the hybrid's increment is P Hᵀ α + B Hᵀ α. The second term is
the static part s. The first is what the ensemble alone would make of the innovations d − H s, so
it is left to the LETKF.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda._arrays import Arrays
from xda.adaptive._calibration import GAP, UNRESOLVED
from xda.adaptive._likelihood import INFLATION, OFFSET, STATIC, Values
from xda.adaptive._observed_fields import ObservedField
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, StateInput
from xda.covariance._bind import Factored, Static
from xda.filters._analyze_rule import FittedPart, GivenPart, StaticRule, WeightedSum, surroundings
from xda.filters.shared import _covariances
from xda.filters.shared._covariances import Covariance, TaperedCovariance, static_covariance
from xda.filters.shared._solver import InnovationCovariance
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._tapers import Wendland

_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class FieldCovariance(TaperedCovariance):
    """A fitted covariance among the observations of one field. H selects them."""

    @classmethod
    def of(
        cls, part: str, one: ObservedField, values: Values, ensemble: ObsEnsemble, Y: np.ndarray
    ) -> Self:
        """Return ρ∘(Y Yᵀ) among a field's rows, with the correlation ρ of one part."""
        from scipy.sparse import eye_array

        rows = one.rows(ensemble)
        sources = Neighbourhood(ensemble.used.sites.take(rows), one.weighting(part, values))
        return cls(1.0, eye_array(len(Y), format="csr")[:, rows], sources, Y[rows])

    @classmethod
    def static(cls, one: ObservedField, values: Values, ensemble: ObsEnsemble) -> Self:
        """Return the static part."""
        return cls.of("static", one, values, ensemble, values[STATIC] * one.slopes(ensemble))

    def variances(self) -> np.ndarray:
        """Return the diagonal."""
        return np.asarray(self.operator @ (self.Y**2).sum(axis=1))


class StaticPart(NamedTuple):
    """The static increments, and the innovations that they leave."""

    left: np.ndarray
    rules: tuple[StaticRule, ...] = ()
    inputs: dict[StateInput, Arrays] = {}  # noqa: RUF012
    offsets: dict[str, float] = {}  # noqa: RUF012


def static_part(
    fields: Sequence[tuple[ObservedField, Values]], given: Static | None, ensemble: ObsEnsemble
) -> StaticPart:
    """Solve with the calibrated covariance, for a static one that is given or was fitted."""
    hybrid = [(one, values) for one, values in fields if STATIC in values]
    if given is None and not hybrid:
        return StaticPart(ensemble.d)
    terms: list[Covariance] = []
    if ensemble.members > 1:
        Y = ensemble.Y / np.sqrt(ensemble.members - 1)
        solved = hybrid if given is None else fields
        terms += [
            FieldCovariance.of("ensemble", one, values, ensemble, Y) for one, values in solved
        ]
    if given is not None:
        left = np.mean([values.get(UNRESOLVED, 1.0) for _, values in fields])
        return _given_part(given, terms, float(left), ensemble)
    return _fitted_part(hybrid, terms, ensemble)


def _given_part(
    given: Static, terms: list[Covariance], unresolved: float, ensemble: ObsEnsemble
) -> StaticPart:
    system = InnovationCovariance(ensemble, [static_covariance(ensemble, given, 1.0), *terms])
    term, alpha = system.terms[0], system.solve(ensemble.d[:, None], _TOLERANCE).W
    update = term.update(alpha)
    inputs, variance = dict(update.inputs), 0.0
    if isinstance(given, Factored):
        inputs[_covariances.STATIC], variance = given.arrays, unresolved * given.weight
    rule = GivenPart(update.rules[PRIOR], variance)
    return StaticPart(ensemble.d - term.product(alpha)[:, 0], (rule,), inputs)


def _fitted_part(
    fields: Sequence[tuple[ObservedField, Values]], terms: list[Covariance], ensemble: ObsEnsemble
) -> StaticPart:
    """Solve once for the innovations, and once for an offset of 1 in each field."""
    static = [FieldCovariance.static(one, values, ensemble) for one, values in fields]
    around = [surroundings([pair], ensemble, along_all_axes=True) for pair in fields]
    unit = np.zeros(len(ensemble.d))
    for (one, values), term, where in zip(fields, static, around, strict=True):
        slopes = term.Y[:, 0] / values[STATIC]
        unit[one.rows(ensemble)] = slopes * where.at(term.sources.sites)[:, 0].clip(max=1)
    system = InnovationCovariance(ensemble, [*static, *terms])
    solution = system.solve(np.column_stack([ensemble.d, unit]), _TOLERANCE).W
    left, rules, offsets = ensemble.d.copy(), [], {}
    for (one, values), term, where in zip(fields, static, around, strict=True):
        rows, size, variance = one.rows(ensemble), values[STATIC], values.get(OFFSET, 0.0) ** 2
        by_d, by_unit = variance * unit[rows] @ solution[rows]
        offsets[one.label] = offset = float(by_d / (1 + by_unit))
        alpha = solution[rows] @ [1, -offset]
        weights = np.column_stack([size * term.Y * alpha[:, None], np.ones(len(rows))])
        at_sites = WeightedSum(term.sources, (weights,)).at(term.sources.sites)
        left[rows] -= (term.Y / size * at_sites[:, :-1]).sum(axis=1) + offset * unit[rows]
        weights[:, -1] = 1 / at_sites[:, -1]  # which makes that sum about 1 among the observations
        sums = WeightedSum(term.sources, (weights,))
        unresolved, precision = values.get(UNRESOLVED, 1.0), _precision(term, values)
        rules.append(FittedPart(one.variables, sums, where, offset, size**2, unresolved, precision))
    return StaticPart(left, tuple(rules), offsets=offsets)


def _precision(static: FieldCovariance, values: Values) -> WeightedSum:
    """Return the sum of the inverse error variances, within the gap between observations."""
    sources = static.sources
    if gap := values.get(GAP):
        sources = Neighbourhood(sources.sites, replace(sources.weighting, horizontal=Wendland(gap)))
    inverse = (static.Y**2).mean(axis=1, keepdims=True) / values[STATIC] ** 2
    return WeightedSum(sources, (inverse * bool(gap),))


class Restored(NamedTuple):
    """What the LETKF is given for the variables and levels that have no static part."""

    fields: Sequence[tuple[ObservedField, Values]]
    ensemble: ObsEnsemble


def with_restored_variance(
    fields: Sequence[tuple[ObservedField, Values]], ensemble: ObsEnsemble, left: np.ndarray
) -> Restored | None:
    """Undo the fitted deflation for variables that have no static part. Return None if it is nil.

    The fit may shrink a sound ensemble and put static variance in its place, because a static
    covariance has no sampling noise. Unobserved variables are corrected only through the ensemble,
    so they would lose both increment and spread. For them, that variance counts as the ensemble's
    again, and the LETKF also gets the part of the innovations that it had explained.
    """
    Y, d, restored = ensemble.Y.copy(), left.copy(), []
    for one, values in fields:
        rows, factor = one.rows(ensemble), values.get(INFLATION, 1.0)
        if STATIC in values and 0 < factor < 1:
            kept = (Y[rows] ** 2).sum() / (ensemble.members - 1)
            slopes = (one.slopes(ensemble) ** 2).sum()
            static, offset = (slopes * values.get(name, 0.0) ** 2 for name in (STATIC, OFFSET))
            if taken := min(static, kept / factor**2 - kept):
                growth = np.sqrt(1 + taken / kept)
                Y[rows] *= growth
                d[rows] += taken / (static + offset) * (ensemble.d - left)[rows]
                values = {**values, INFLATION: factor * growth}
        restored.append((one, values))
    return None if np.array_equal(d, left) else Restored(restored, replace(ensemble, Y=Y, d=d))
