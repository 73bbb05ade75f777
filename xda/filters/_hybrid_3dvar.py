"""The hybrid EnKF–3D-Var."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import xarray as xr

from xda._settings import number
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import (
    Notes,
    Update,
)
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import ensemble_covariance
from xda.filters.shared._hybrid import Hybrid, blend
from xda.filters.shared._perturbed import check_source, perturbed_update
from xda.observations._network import Network


@dataclass(frozen=True, kw_only=True)
class Hybrid3DVar(Hybrid):
    """Analyse with the hybrid EnKF–3D-Var (Hamill and Snyder 2000).

    Each member gets a 3D-Var analysis of its own perturbed observations, with the covariance
    (1 − α) ρ∘P + α B. The taper acts between model points, so the operator must be linear.

    Parameters
    ----------
    {shared}
    static : Dataset
        B, from `xda.covariance`.
    static_weight : float
        α, from 0 to 1; by default 0.5.
    covariance_from : {"other_members", "all", "other_half"}
        The members whose covariance P updates a member.
    tolerance : float
        The factor by which the conjugate-gradient iteration must lower the residual. The
        iterations are recorded as ``xda_iterations``; a solve that fails raises ``LinAlgError``.

    {returns}

    Examples
    --------
    An ensemble variance of 4 and a static one of 16 blend to 10, against an error variance of 10:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_variance=10, x=[0.0])
    >>> static = xda.covariance.parametric({"u": 4}, correlation=5)
    >>> analysis = prior.da.hybrid_3dvar(obs, static=static, covariance_from="all", localization=5)
    >>> round(float(analysis.u.mean()), 12)
    1.0
    """

    name = "hybrid_3dvar"
    static: xr.Dataset
    static_weight: float = 0.5
    covariance_from: str = "other_members"
    tolerance: float = 1e-10

    @property
    def _weights(self) -> tuple[float, float]:
        return blend(self.static_weight)

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        check_source(self.covariance_from, network.layout.members)
        number("tolerance", self.tolerance, 1e-14, 0.1)
        return super().prepare(network, updated)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Minimise the cost in observation space, for all members at once."""
        covariance = ensemble_covariance(ensemble, self._weights[0], model_space=True)
        static = self._static_terms(ensemble)
        update, iterations = perturbed_update(
            ensemble, covariance, static, self.covariance_from, tolerance=self.tolerance
        )
        return update + self._static_inputs() + Update(notes=Notes(iterations=iterations))


hybrid_3dvar = register_filter(Hybrid3DVar)
