"""Optimal interpolation of a single state."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import xarray as xr

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import (
    Update,
)
from xda.filters._registry import register_filter
from xda.filters.shared._hybrid import Hybrid
from xda.filters.shared._solver import InnovationCovariance
from xda.observations._network import Network


@dataclass(frozen=True, kw_only=True)
class OI(Hybrid):
    """Analyse one state with a static covariance: optimal interpolation, 3D-Var, or EnOI.

    With a linear operator, which this needs, the three are the same analysis.

    The state gains B Hᵀ (H B Hᵀ + R)⁻¹ d.

    Parameters
    ----------
    {shared}
    static : Dataset
        B, from `xda.covariance`. It has its own localization or correlation length.

    {returns}

    Examples
    --------
    >>> import xarray as xr, xda
    >>> state = xr.Dataset({"u": ("x", [0.0, 0.0, 0.0])}, {"x": [0.0, 1.0, 2.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1, x=[0.0])
    >>> static = xda.covariance.parametric({"u": 1}, xda.Gaussian(1))
    >>> xda.oi(state, obs, static=static).u.values.round(3).tolist()
    [1.0, 0.607, 0.135]
    """

    name = "oi"
    needs_ensemble = takes_ensemble = False
    static: xr.Dataset

    @property
    def _weights(self) -> tuple[float, float]:
        return 0.0, 1.0

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        member, count = network.layout.member, network.layout.members
        if count > 1:
            raise ValueError(
                f"oi analyses one state, and this has {count} along {member!r}. Pass "
                f"ds.mean({member!r}), or use hybrid_3dvar with static_weight=1."
            )
        return super().prepare(network, updated)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Solve (H B Hᵀ + R) w = d."""
        system = InnovationCovariance(ensemble, self._static_terms(ensemble))
        return system.update(system.solve(ensemble.d[:, None]).W) + self._static_inputs()


oi = register_filter(OI)
