"""The local nonlinear ensemble transform filter."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xda._settings import number
from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import PRIOR, LocalIncrements, Notes, Update
from xda.filters._registry import register_filter
from xda.filters.shared._rotation import check_rotation, rotated
from xda.kernels._particles import transform, weights
from xda.kernels._search import Links
from xda.observations._network import Network

_COLLAPSED = 1.5  # an effective ensemble size


@dataclass(frozen=True, kw_only=True)
class LNETF(Filter):
    """Analyse with the local nonlinear ensemble transform filter (Tödter and Ahrens 2015).

    At each point, member k gets the weight wₖ ∝ exp(−½ Σ ρ (y − H(xₖ))² / R) from the observations
    within reach. The analysis has the weighted mean and covariance, as in a particle filter, but
    nothing is resampled: the perturbations become √K X′ (diag(w) − w wᵀ)^½.

    The effective ensemble size 1 / Σw² at each observation's position is ``effective_size`` in
    ``Result.observations``. Its least and median values are attributes of the analysis.

    Parameters
    ----------
    {shared}
    min_effective_size : float, optional
        A number of members. Where the effective size would be smaller, the likelihood is raised to
        the power below 1 that gives this size, which is the same as enlarging the errors there.
        By default it is a quarter of the members if the median size would be under 1.5, and
        otherwise nothing is tempered. With 1, nothing ever is.
    rotate : bool
        Turn the analysis perturbations by a random rotation that keeps mean and covariance.
        In cycling, the filter needs this.

    {returns}

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=2.0, x=[0.0])
    >>> analysis = xda.lnetf(prior, obs, localization=5)
    >>> round(float(analysis.u.mean()), 3), round(analysis.xda_least_effective_size, 2)
    (0.993, 2.19)
    """

    name = "lnetf"
    tapers_errors = True
    traits = Traits(quadratic=False)
    min_effective_size: float | None = None
    rotate: bool = False

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        check_rotation(self.rotate, network.layout, updated)
        size, members = self.min_effective_size, network.layout.members
        if size is not None and not 1 <= number("min_effective_size", size) < members:
            raise ValueError(
                f"min_effective_size={size} will not do. Give a number of members, at least 1 and "
                f"below the ensemble's {members}, such as {max(members / 4, 1.5):g}."
            )
        return self

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Hand the observations to the state pass, and find the effective size at each."""
        whitened = ensemble.whiten(ensemble.Y), ensemble.whiten(ensemble.d)
        least = float(self.min_effective_size or 0)
        rule = _ByParticleWeights(ensemble.neighbourhood(), whitened, least)
        sizes, members, tempered_to = rule.sizes_at_sources(), ensemble.Y.shape[1], 0.0
        if not least and np.median(sizes) < _COLLAPSED < members / 2:
            tempered_to = max(members / 4, _COLLAPSED)
            rule = _ByParticleWeights(rule.sources, whitened, tempered_to)
            sizes = rule.sizes_at_sources()
        update = Update(
            {PRIOR: rule},
            notes=Notes(
                least_effective_size=float(sizes.min()),
                median_effective_size=float(np.median(sizes)),
                tempered_to=tempered_to,
            ),
            by_observation={"effective_size": ("effective ensemble size", sizes)},
        )
        return rotated(update, ensemble) if self.rotate else update


@dataclass(frozen=True, eq=False)
class _ByParticleWeights(LocalIncrements):
    """The transform to the weighted mean and covariance at each point. The arrays are (Y, d)."""

    least_size: float

    def _weights(self, links: Links) -> np.ndarray:
        return weights(links, self.arrays[0], self.arrays[1], self.least_size)

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        transform(X, rows, links, self._weights(links), out)

    def sizes_at_sources(self) -> np.ndarray:
        """Return the effective ensemble size at the position of each observation."""
        sources = self.sources
        if sources.weighting.is_global:  # one stands for all
            parts = iter([sources.to_sites(sources.sites.take(slice(1)))])
        else:
            parts = (links for _, links in sources.among())
        sizes = [1 / (self._weights(links) ** 2).sum(axis=1) for links in parts]
        return np.broadcast_to(np.concatenate(sizes), len(sources))


lnetf = register_filter(LNETF)
