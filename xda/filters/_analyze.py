"""The analysis that calibrates itself: the LETKF, with optimal interpolation of what it misses."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np
import xarray as xr

from xda._traits import Traits
from xda.adaptive._calibration import ASSUMED, FEWEST, Calibration, Freedom, calibrate
from xda.adaptive._likelihood import ELEVATION, INFLATION, OFFSET, STATIC, Values, length_of
from xda.adaptive._observed_fields import (
    HORIZONTAL,
    TIME,
    VERTICAL,
    ObservedField,
    error_of,
    observed_fields,
    stated_errors,
)
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Calibrated, InflationKind
from xda.analysis._increments import PRIOR, Increments, Notes, Update
from xda.analysis._patches import PriorCovariance, StaticTerm
from xda.covariance._bind import Static
from xda.filters._analyze_rule import CalibratedIncrements, surroundings
from xda.filters._analyze_static import FieldCovariance, static_part, with_restored_variance
from xda.filters._letkf import LETKF
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import static_covariance
from xda.filters.shared._hybrid import checked_static
from xda.inflation._base import Learned
from xda.localization._tapers import Length
from xda.observations._network import Network

_MANY_POINTS = 20_000  # from which it pays to look for a spacing of the weights
_TRAITS = Traits(regression=False, learning=True, repeatable=False, estimates_errors=True)


@dataclass(frozen=True, kw_only=True)
class Analyze(LETKF):
    """Analyse an ensemble or a single field, with settings that are fitted to the observations.

    For each observed variable it estimates the observations' error, the inflation, and a static
    covariance with a common offset, which stands for the errors that the ensemble lacks. Optimal
    interpolation gives the static part's increment, and `letkf` the ensemble's. With a sound
    ensemble there is no static part, and with a single field there is nothing else.

    Any keyword that is given is held fixed, so ``inflation=1`` means none. The observations need no
    ``error_std``. If they have one, it is the least that their error can be. With ``previous=`` the
    estimates carry on, and the inflation is ``"auto"`` unless another is given.

    Parameters
    ----------
    {shared}
    static : Dataset, optional
        A static covariance from `xda.covariance`, to use as it is in place of a fitted one.
    calibration : mapping, optional
        The fitted values, as ``xda_settings`` records them. They are then not fitted again.
    max_observations, rotate, weight_spacing : optional
        As in `letkf`, but the weights are interpolated by default where that is safe.

    {returns}

    Examples
    --------
    A field of zeros, and noisy observations of a wave:

    >>> import numpy as np, xarray as xr, xda
    >>> x = np.arange(100.0)
    >>> prior = xr.Dataset({"u": ("x", 0 * x)}, {"x": x})
    >>> noise = np.random.default_rng(0).normal(0, 0.3, 100)
    >>> obs = xda.make_observations(variable="u", value=np.sin(x / 8) + noise, x=x)
    >>> result = xda.analyze(prior, obs, full_output=True)
    >>> round(float(result.observations.error_std[0]), 1)
    0.3
    >>> bool((result.analysis.u - np.sin(x / 8)).std() < 0.15)
    True
    """

    name = "analyze"
    needs_ensemble = False
    static: xr.Dataset | None = None
    calibration: Calibration | None = None
    weight_spacing: Length | None = "auto"
    _fields: Sequence[ObservedField] = field(default=(), repr=False)
    _bound: Static | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        given = {} if self.calibration is None else self.calibration
        if not isinstance(given, Mapping) or not all(map(_are_numbers, given.values())):
            raise TypeError(
                f"calibration={given!r} will not do. Give the one in an analysis's attribute "
                "xda_settings, or leave it out."
            )

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        """The fit takes all observations in one place, and a static part is no regression."""
        return replace(_TRAITS, by_distance=self.max_observations is not None)

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        bound = None if self.static is None else checked_static(self.static, network, self.name)
        fields = observed_fields(network, updated)
        prepared = replace(super().prepare(network, updated), _fields=fields, _bound=bound)
        is_small = all(one.grid.size < _MANY_POINTS for one in network.layout.fields.values())
        return (
            replace(prepared, weight_spacing=None)
            if is_small and self._chooses_spacing
            else prepared
        )

    def calibrated(self, ensemble: ObsEnsemble, inflation: InflationKind) -> Calibrated:
        """Fit what is not given, and give the observations their errors and H(x) its inflation."""
        held = dict(self.calibration or {})
        learned: Learned = {}
        present = [one for one in self._fields if one.has_row[ensemble.used.rows].any()]
        if fields := [one for one in present if one.label not in held]:
            # A static part would cross land, and says nothing of squared innovations.
            is_plain = len(ensemble.used.sites.z) == len(ensemble.d)
            may_have_static = is_plain and not ensemble.weighting.waterways
            freedom = Freedom(inflation, may_have_static, self._given_term(ensemble))
            fitted, learned = calibrate(fields, ensemble, freedom)
            held |= fitted
        method = replace(self, calibration=held, _fields=present)
        errors, rows = stated_errors(ensemble.network), ensemble.used.rows
        factors, static_std = np.ones(len(rows)), np.zeros(len(errors))
        for one, values in ((one, held[one.label]) for one in present):
            errors = _with_fitted_errors(errors, one, values, rows)
            factors[one.rows(ensemble)] = values.get(INFLATION, 1.0)
            if STATIC in values:
                slopes = np.linalg.norm(one.slopes(ensemble), axis=1) * ensemble.error
                static_std[rows] += slopes * np.hypot(values[STATIC], values.get(OFFSET, 0.0))
        ensemble = ensemble.with_errors(errors[rows])
        ensemble = replace(ensemble, Y=ensemble.Y * factors[:, None], static_std=static_std)
        update = Update(
            chosen={"calibration": held},
            learners=(lambda _: learned,),
            errors=np.where(errors > 0, errors, np.nan),
        )
        return Calibrated(method, ensemble, update)

    def _values(self) -> Iterator[tuple[ObservedField, Values]]:
        """Yield each field that has been calibrated, with its values."""
        calibration = self.calibration or {}
        return ((one, calibration[one.label]) for one in self._fields if one.label in calibration)

    def _given_term(self, ensemble: ObsEnsemble) -> StaticTerm | None:
        return None if self._bound is None else static_covariance(ensemble, self._bound, 1.0)

    def prior_covariance(self, ensemble: ObsEnsemble) -> PriorCovariance:
        """Return the ensemble's covariance, and the static ones as far as they are known."""
        terms = [
            FieldCovariance.static(one, values, ensemble)
            for one, values in self._values()
            if STATIC in values
        ]
        given = self._given_term(ensemble)
        return PriorCovariance(ensemble, float(ensemble.members > 1), [given] if given else terms)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Find the static part, and give the LETKF the innovations that it leaves."""
        fields = list(self._values())
        static = static_part(fields, self._bound, ensemble)
        update, local = Update(), None
        if ensemble.members > 1:
            update = super().compute_weights(self._for_letkf(replace(ensemble, d=static.left)))
            local = update.rules[PRIOR]
        rule = replace(_inflated(local, fields, ensemble), static=static.rules)
        if local and (restored := with_restored_variance(fields, ensemble, static.left)):
            method = replace(self, **update.chosen)  # type: ignore[arg-type]
            local = LETKF.compute_weights(method, self._for_letkf(restored.ensemble)).rules[PRIOR]
            rule = replace(rule, elsewhere=_inflated(local, restored.fields, ensemble))
        table = {one.label: _described(one, v, static.offsets.get(one.label)) for one, v in fields}
        notes = Notes(calibration=json.dumps(table), assumed=_assumed(fields))
        return replace(update, rules={PRIOR: rule}) + Update(inputs=static.inputs, notes=notes)

    def _for_letkf(self, ensemble: ObsEnsemble) -> ObsEnsemble:
        """Add the scale in elevation to the localization, if all observations share one."""
        weighting, ((one, values), *others) = ensemble.weighting, self._values()
        is_free = self.weight_spacing in (None, "auto") and not weighting.covariates
        if others or ELEVATION not in values or weighting.horizontal is None or not is_free:
            return ensemble
        covariates = one.weighting("ensemble", values).covariates
        return replace(ensemble, weighting=replace(weighting, covariates=covariates))


def _are_numbers(values: object) -> bool:
    return isinstance(values, Mapping) and all(
        isinstance(one, Real) and 0 <= float(one) < np.inf for one in values.values()
    )


def _with_fitted_errors(
    errors: np.ndarray, one: ObservedField, values: Values, used: np.ndarray
) -> np.ndarray:
    """Add a field's fitted errors to the stated ones."""
    fitted = np.array([values.get(error_of(kind.label), 0.0) for kind in one.types])
    errors = np.hypot(errors, one.has_row * fitted[one.type_of] * np.sqrt(one.repeats))
    for row in used[one.has_row[used] & (errors[used] == 0)][:1]:
        raise ValueError(
            f"calibration= has no error for {one.types[one.type_of[row]].label!r}. Give those "
            "observations an error_std, or leave calibration= out."
        )
    return np.asarray(errors)


def _inflated(
    local: Increments | None, fields: Sequence[tuple[ObservedField, Values]], ensemble: ObsEnsemble
) -> CalibratedIncrements:
    """Return the LETKF's increments of members that are inflated around the observations."""
    inflation = _by_variable(fields, ensemble)
    where = surroundings(fields, ensemble) if (inflation != 1).any() else None
    return CalibratedIncrements(local, inflation, where)


def _by_variable(
    fields: Sequence[tuple[ObservedField, Values]], ensemble: ObsEnsemble
) -> np.ndarray:
    """Return the inflation of each variable. Those that are not observed get the typical one."""
    factors = [values.get(INFLATION, 1.0) for _, values in fields]
    typical = np.average(np.log(factors), weights=[len(one.rows(ensemble)) for one, _ in fields])
    inflation = np.full(len(ensemble.network.names), np.exp(typical))
    for (one, _), factor in zip(fields, factors, strict=True):
        inflation[[*one.variables, *np.unique(ensemble.network.sites.variable[one.has_row])]] = (
            factor
        )
    return inflation


def _described(one: ObservedField, values: Values, offset: float | None) -> dict[str, float]:
    """Give what was fitted to one field its physical units, for the summary."""
    rows = {}
    for label, units in one.types:
        for name, shown in [
            (f"prior RMSE of {label}", "prior RMSE"),
            (f"RMSE of {label}", "cross-validated RMSE"),
            (error_of(label), "error beyond any stated"),
        ]:
            rows[shown + f" of {label}" * (len(one.types) > 1), units] = values.get(name)
    rows["inflation", None] = values.get(INFLATION)
    rows["static standard deviation", one.units] = values.get(STATIC)
    axes = {
        HORIZONTAL: one.space.unit,
        VERTICAL: "scale heights" if one.in_log else None,
        TIME: "s",
    }
    for axis, units in (axes | {ELEVATION: "m"}).items():
        rows[f"static support, {axis}", units] = values.get(length_of("static", axis))
    rows["offset", one.units] = offset
    return {
        f"{name} [{units}]" if units else name: value
        for (name, units), value in rows.items()
        if value is not None
    }


def _assumed(fields: Sequence[tuple[ObservedField, Values]]) -> str:
    """Say what was assumed for the fields that have too few observations."""
    return "\n".join(
        f"{one.label!r} is observed at too few places, {values[ASSUMED]:g}; a fit takes {FEWEST}. "
        + (
            "The static covariance is mostly assumed."
            if STATIC in values
            else "The stated errors and the prior's spread are assumed to be right."
        )
        for one, values in fields
        if ASSUMED in values
    )


analyze = register_filter(Analyze)
