"""The ensemble Kalman filter with perturbed observations."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from xda._settings import switch
from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import (
    Update,
)
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import ensemble_covariance
from xda.filters.shared._perturbed import check_source, perturbed_update
from xda.filters.shared._sweep import sweep
from xda.observations._network import Network


@dataclass(frozen=True, kw_only=True)
class EnKF(Filter):
    """Analyse with the perturbed-observation ensemble Kalman filter (Burgers et al. 1998).

    Each member is updated toward its own noisy copy of the observations. The noise is centred over
    the members, so the analysis mean of the all-at-once filter is free of it.

    With the taper ρ, member k gains ρ∘Pxy (ρ∘Pyy + R)⁻¹ (y + εₖ − H(xₖ)).

    Parameters
    ----------
    {shared}
    serial : bool
        Take the observations one at a time, in the order given, instead of solving for all.
    covariance_from : {"all", "other_half", "other_members"}
        The members whose covariance updates a member. The last two (Houtekamer and Mitchell 1998;
        Hamill and Snyder 2000) keep the spread from falling short of the error.
    rescale_noise : bool
        Give each observation's noise a sample variance of exactly its error variance.

    {returns}

    Examples
    --------
    A prior of mean 0 and variance 4, and an observation of 2 with the same variance:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=2.0, x=[0.0])
    >>> round(float(xda.enkf(prior, obs, localization=None).u.mean()), 12)
    1.0
    """

    name = "enkf"
    serial: bool = False
    covariance_from: str = "all"
    rescale_noise: bool = False

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        switch("rescale_noise", self.rescale_noise)
        check_source(self.covariance_from, network.layout.members)
        if switch("serial", self.serial) and self.covariance_from != "all":
            raise ValueError(
                f"covariance_from={self.covariance_from!r} takes the observations all at once. "
                "Leave out serial=True."
            )
        return self

    @cached_property
    def traits(self) -> Traits:
        """What the filter is."""
        return Traits(serial=self.serial)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Solve for the weights of all members, or take the observations one at a time."""
        if self.serial:
            return sweep(ensemble, ensemble.white_noise(self.rescale_noise))
        covariance = ensemble_covariance(ensemble, 1.0, model_space=False)
        return perturbed_update(
            ensemble, covariance, [], self.covariance_from, self.rescale_noise
        ).update


enkf = register_filter(EnKF)
