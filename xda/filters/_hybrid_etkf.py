"""The hybrid ETKF–OI."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda._arrays import computed
from xda._settings import switch
from xda._traits import Traits
from xda.adaptive._innovations import centred_draws, matched_factor, running_ratio
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import (
    PRIOR,
    Columns,
    StateInput,
    Sum,
    Transform,
    Update,
)
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import ensemble_covariance, static_covariance
from xda.filters.shared._hybrid import Hybrid, blend
from xda.filters.shared._solver import InnovationCovariance
from xda.kernels._solve import ensemble_transform, spanned

_LEAST_SHARE = 0.01
_NOISE = StateInput("noise")


@dataclass(frozen=True, kw_only=True)
class HybridETKF(Hybrid):
    """Analyse with the hybrid ETKF–OI (Wang et al. 2009).

    The mean gets the Kalman update with (1 − α) ρ∘P + α f B, where ρ goes by the observation's
    position. The perturbations get the global ETKF, which no taper unbalances.

    Parameters
    ----------
    {shared}
    static : Dataset
        B, from `xda.covariance`.
    static_weight : float
        α, from 0 to 1; by default 0.5.
    match_innovations : bool
        The paper's scheme for model error. f makes B match the size of the innovations; the
        perturbations become sqrt(1 − α) x′ + sqrt(α f) e, with e drawn from B; and the transform
        counts only the share of the error that the ensemble spans. These are averaged over about
        ten cycles through ``previous=``. The paper also has ``inflation=InnovationInflation()``.

    {returns}

    Examples
    --------
    An ensemble variance of 4 and a static one of 16 blend to 10, against an error variance of 10:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_variance=10, x=[0.0])
    >>> static = xda.covariance.parametric({"u": 4}, correlation=5)
    >>> round(float(xda.hybrid_etkf(prior, obs, static=static, localization=5).u.mean()), 12)
    1.0
    """

    name = "hybrid_etkf"
    static: xr.Dataset
    static_weight: float = 0.5
    match_innovations: bool = False

    @property
    def _weights(self) -> tuple[float, float]:
        return blend(self.static_weight)

    @cached_property
    def traits(self) -> Traits:
        """What the filter is."""
        learning = switch("match_innovations", self.match_innovations)
        return Traits(regression=False, learning=learning, repeatable=not learning)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Solve for the mean, and find the transform of the perturbations."""
        d = ensemble.whiten(ensemble.d)
        if not self.match_innovations:
            T = ensemble_transform(ensemble.whiten(ensemble.Y), 0 * d)
            return self._of_mean(ensemble, 1.0) + Update({PRIOR: Transform(T)})
        trace = static_covariance(ensemble, self._B, 1.0, whitened=True).variances().sum()
        f, learned = matched_factor(
            ensemble.prior.previous, "static_factor", d[: len(ensemble.error)], trace
        )
        update = self._of_mean(ensemble, f) + self._with_model_error(ensemble, f)
        return update + Update(learners=(lambda _: learned,))

    def _of_mean(self, ensemble: ObsEnsemble, f: float) -> Update:
        """Give all members the Kalman increment of the mean."""
        weight = self._weights[0] / (ensemble.members - 1)
        covariance = ensemble_covariance(ensemble, weight, model_space=False)
        system = InnovationCovariance(ensemble, [covariance, *self._static_terms(ensemble, f)])
        update = system.update(system.solve(ensemble.d[:, None]).W) + self._static_inputs()
        return replace(update, rules={PRIOR: _ForAllMembers((update.rules[PRIOR],))})

    def _with_model_error(self, ensemble: ObsEnsemble, f: float) -> Update:
        """Transform sqrt(1 − α) x′ + sqrt(α f) e, by the ETKF of Wang et al. (2007)."""
        kept, added, prior = self._weights[0] ** 0.5, (self._weights[1] * f) ** 0.5, ensemble.prior
        noise = centred_draws(self._B, ensemble.layout, prior.arrays, self.name, *prior.seed)
        (cells,) = computed(ensemble.network.stencil.read(noise))
        Y = kept * ensemble.Y
        Y[: len(ensemble.error)] += added * (ensemble.tangent @ cells)
        Y, d = ensemble.whiten(Y), ensemble.whiten(ensemble.d)
        # Of the forecast error that the innovations show, the share that the ensemble spans.
        inside = spanned(Y, d)
        sums = inside @ inside - len(inside), d @ d - len(d)
        share, learned = running_ratio(prior.previous, "spanned_share", sums)
        share = float(np.clip(share, _LEAST_SHARE, 1))
        attrs = {"long_name": "share of the error that the ensemble spans", "units": "1"}
        learned["spanned_share"] = xr.Variable((), share, attrs)
        identity = np.eye(ensemble.members)
        T = identity + ensemble_transform(share**0.5 * Y, 0 * d)
        rule = Sum((Transform(kept * T - identity), Transform(added * T, _NOISE)))
        return Update({PRIOR: rule}, {_NOISE: noise}, learners=(lambda _: learned,))


@dataclass(frozen=True, eq=False)
class _ForAllMembers(Sum):
    """Increments that are computed for one member, and added to all."""

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        mean = np.zeros((*out.shape[:2], 1))
        super().add(columns, mean)
        out += mean


hybrid_etkf = register_filter(HybridETKF)
