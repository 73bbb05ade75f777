"""The serial ensemble square-root filter."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import Increments, Update
from xda.filters._ensrf_double import check_double_square_root, double_square_root
from xda.filters._registry import register_filter
from xda.filters.shared._perturbed import check_source
from xda.filters.shared._rotation import check_rotation, rotated
from xda.filters.shared._sweep import sweep, swept_means
from xda.observations._network import Network


@dataclass(frozen=True, kw_only=True)
class EnSRF(Filter):
    """Analyse with the serial ensemble square-root filter (Whitaker and Hamill 2002).

    Observations are taken one at a time, in the order given, and are not perturbed. This is also
    Anderson's (2001) ensemble adjustment Kalman filter, so `eakf` is another name for it.

    For an observation whose H(x) has the variance v, the gain is k = ρ cov(x, H(x)) / (v + R). The
    mean gains k d, and the perturbations lose α k Y′, where α = 1 / (1 + sqrt(R / (v + R))).

    Parameters
    ----------
    {shared}
    covariance_from : {"all", "other_half"}
        ``"other_half"`` is the double filter of the paper's appendix. It takes all observations at
        once and forms state-by-state matrices, so it is limited to 2000 state values.
    rotate : bool
        Turn the analysis perturbations by a random rotation that keeps mean and covariance.

    {returns}

    Examples
    --------
    A prior of mean 0 and variance 4, and an observation of 2 with the same variance:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=2.0, x=[0.0])
    >>> xda.ensrf(prior, obs, localization=None).u.values.ravel().round(3).tolist()
    [-0.414, 1.0, 2.414]
    """

    name = "ensrf"
    covariance_from: str = "all"
    rotate: bool = False

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        check_rotation(self.rotate, network.layout, updated)
        check_source(self.covariance_from, network.layout.members, ("all", "other_half"))
        if self.covariance_from != "all":
            check_double_square_root(network, self.rotate)
        return self

    @cached_property
    def traits(self) -> Traits:
        """The double filter takes the observations all at once, and is no regression."""
        single = self.covariance_from == "all"
        linear = single and not self.rotate
        return Traits(serial=single, regression=single, linear=linear, quadratic=single)

    def mean_increments(self, ensemble: ObsEnsemble, D: np.ndarray) -> Increments:
        """Return the increments of the mean for each column of innovations."""
        return swept_means(ensemble, D)

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Take the observations one at a time, or all at once in the double filter."""
        update = sweep(ensemble) if self.traits.serial else double_square_root(ensemble)
        return rotated(update, ensemble) if self.rotate else update


ensrf = eakf = register_filter(EnSRF)
