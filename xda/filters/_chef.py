"""The consistent hybrid ensemble filter."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from xda._settings import number, switch, whole
from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, Transform, Update
from xda.covariance._bind import Factored
from xda.filters._chef_patches import in_patches
from xda.filters._chef_root import square_root_weights
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import ensemble_covariance
from xda.filters.shared._hybrid import Hybrid
from xda.filters.shared._solver import InnovationCovariance
from xda.geometry._space import MissingAxes
from xda.kernels._solve import ensemble_transform
from xda.localization._localization import Localization, bind
from xda.localization._tapers import Boxcar, Gaussian, Taper, as_length
from xda.localization._weighting import Weighting
from xda.observations._network import Network

_EVERYWHERE = ("all", math.inf)


@dataclass(frozen=True, kw_only=True)
class CHEF(Hybrid):
    """Analyse with the consistent hybrid ensemble filter (Bishop, Huang and Wang 2015).

    The covariance is a ρ∘P + b B, tapered between model points and only then mapped through H,
    which must be linear. Each patch of the grid gets the Kalman update from the observations in its
    volume. Their order does not matter.

    Parameters
    ----------
    {shared}
    static : Dataset, optional
        B, from `xda.covariance`.
    static_weight : float, optional
        b; by default 0.5 if there is a B.
    ensemble_weight : float, optional
        a; by default 1 − b.
    volume : length or "all", optional
        The horizontal distance, from the nearest point of a patch, within which observations are
        taken. By default 1.5 times the longest distance at which the taper or B's correlation
        vanishes; required if B's never does. A volume may hold up to 6000 observations.
    patch : int, optional
        The side of a patch, in grid points. By default the cheapest up to 16, or 1 with
        ``max_observations``. The choice is recorded.
    max_observations : int, optional
        Keep only so many for each patch, the nearest.
    perturb_observations : bool
        By default the members get a square-root update, which needs no random numbers (Whitaker
        and Hamill 2002, equation 10). With True each member gets the observations plus noise, as
        in the paper. That is faster, but less accurate with few members.

    {returns}

    Examples
    --------
    An ensemble variance of 4 and a static one of 16 blend to 10, against an error variance of 10:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_variance=10, x=[0.0])
    >>> static = xda.covariance.parametric({"u": 4}, correlation=5)
    >>> round(float(xda.chef(prior, obs, static=static, localization=5).u.mean()), 12)
    1.0
    """

    name = "chef"
    static: xr.Dataset | None = None
    static_weight: float | None = None
    ensemble_weight: float | None = None
    volume: str | float | None = None
    patch: int | None = None
    max_observations: int | None = None
    perturb_observations: bool = False

    @property
    def _weights(self) -> tuple[float, float]:
        if self.static is None and self.static_weight:
            raise ValueError(
                f"static_weight={self.static_weight!r} would be ignored. Give static= as well."
            )
        b = 0.0 if self.static is None else 0.5
        if self.static_weight is not None:
            most = 1 if self.ensemble_weight is None else math.inf
            b = number("static_weight", self.static_weight, 0, most)
        if self.ensemble_weight is None:
            return 1 - b, b
        return number("ensemble_weight", self.ensemble_weight, above=not b), b

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        for keyword in ("patch", "max_observations"):
            if getattr(self, keyword) is not None:
                whole(keyword, getattr(self, keyword))
        switch("perturb_observations", self.perturb_observations)
        network.require_linear(self.name)
        self._given_volume(network)
        prepared = self if self.static is None else super().prepare(network, updated)
        static = prepared.bound_static
        endless = not isinstance(static, Factored) or static.weighting.horizontal is None
        if self._weights[1] and self.volume is None and endless and network.layout.space:
            raise ValueError(
                "volume= is needed, because the correlation of this static covariance "
                "never vanishes. "
                'Give the distance within which to take observations, such as "2000 km", or "all".'
            )
        return prepared

    @cached_property
    def traits(self) -> Traits:
        """A volume selects the observations by their distance, unless it is the taper's own."""
        limited = not self._weights[0] if self.volume is None else self.volume not in _EVERYWHERE
        return replace(super().traits, by_distance=limited or self.max_observations is not None)

    def _given_volume(self, network: Network) -> float:
        if self.volume is None or self.volume in _EVERYWHERE:
            return math.inf
        ball = Localization(Boxcar(as_length("volume", self.volume)))
        return bind(ball, network.layout, network.names, "volume").reach

    def _volume(self, ensemble: ObsEnsemble) -> float:
        if self.volume is not None:
            return self._given_volume(ensemble.network)
        a, b = self._weights
        static = (
            self.bound_static.weighting
            if isinstance(self.bound_static, Factored)
            else Weighting(None)
        )
        return 1.5 * max(
            _vanishes(w.horizontal) for w, used in ((ensemble.weighting, a), (static, b)) if used
        )

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Form H P Hᵀ + R; each patch factors its own part of that."""
        volume = self._volume(ensemble)
        D = ensemble.perturbed_innovations() if self.perturb_observations else None
        local = volume < math.inf or self.max_observations is not None
        # To a variable without a position, no observation is nearer than another.
        local &= MissingAxes.HORIZONTAL not in ensemble.group.lacks
        a, b = self._weights
        if D is None and not (local or b) and ensemble.weighting.is_global:
            # Without a taper and without B, the square-root update is the ETKF's.
            Y, d = (a**0.5 * ensemble.whiten(one) for one in (ensemble.Y, ensemble.d))
            return Update({PRIOR: Transform(ensemble_transform(Y, d))})
        terms = self._static_terms(ensemble)
        if a:
            weight = a / (ensemble.members - 1)
            terms.append(ensemble_covariance(ensemble, weight, model_space=True))
        if not local:
            system = InnovationCovariance(ensemble, terms)
            W = _without_noise(system, ensemble) if D is None else system.solve(D).W
            return system.update(W) + self._static_inputs()
        update = in_patches(ensemble, terms, D, volume, self.patch, self.max_observations)
        return update + self._static_inputs(in_patches=True)


def _without_noise(system: InnovationCovariance, ensemble: ObsEnsemble) -> np.ndarray:
    """Return the weights of the square-root update from all observations."""

    def solve(shift: float, D: np.ndarray) -> np.ndarray:
        return system.shifted(shift).solve(D).W

    return square_root_weights(solve, ensemble.d, ensemble.Y, system.eigenvalue_bound())


def _vanishes(taper: Taper | None) -> float:
    """Return the distance at which a taper is zero; for a Gaussian, 1e-4."""
    if isinstance(taper, Gaussian):
        return taper.stated_length.magnitude * math.sqrt(2 * math.log(1e4))
    return math.inf if taper is None else taper.greatest_distance


chef = register_filter(CHEF)
