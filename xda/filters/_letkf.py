"""The local ensemble transform Kalman filter."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from xda._settings import whole
from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import (
    PRIOR,
    Increments,
    LocalIncrements,
    Transform,
    Update,
)
from xda.filters._letkf_auto_spacing import advice, chosen_spacing
from xda.filters._letkf_spacing import interpolated
from xda.filters._registry import register_filter
from xda.filters.shared._rotation import check_rotation, rotated
from xda.geometry._space import MissingAxes
from xda.kernels._search import Links, site_of, without_zeros
from xda.kernels._solve import as_links, ensemble_transform
from xda.kernels._sparse import whiten_locally
from xda.kernels._transform import Innovations, transform
from xda.kernels._weights import rough_weights
from xda.localization._localization import Localization, bind
from xda.localization._tapers import Length, as_length
from xda.observations._network import Network

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, kw_only=True)
class LETKF(Filter):
    """Analyse with the local ensemble transform Kalman filter (Hunt et al. 2007).

    Each point takes all observations within reach at once, with their inverse error variances
    multiplied by the taper. With ``localization=None`` this is the ETKF, with the symmetric root.

    With K members and A = I + Y′ᵀ ρR⁻¹ Y′ / (K − 1), the mean gains X′ A⁻¹ Y′ᵀ ρR⁻¹ d / (K − 1),
    and the perturbations become X′ A^−½.

    Parameters
    ----------
    {shared}
    max_observations : int, optional
        The most observations for any point: the nearest, as the taper measures it.
    rotate : bool
        Turn the analysis perturbations by a random rotation that keeps mean and covariance.
    weight_spacing : length or "auto", optional
        Solve only at nodes so far apart, and interpolate the weights between them. This is much
        faster on a grid that is fine beside the taper. In the vertical, the nodes are the same
        share of the vertical taper apart. ``"auto"`` keeps the change within 2 % of the increment,
        and records its choice. By default each point is solved for exactly.

    {returns}

    Examples
    --------
    A prior of mean 0 and variance 4, and an observation of 2 with the same variance:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=2.0, x=[0.0])
    >>> xda.letkf(prior, obs, localization=5).u.values.ravel().round(3).tolist()
    [-0.414, 1.0, 2.414]
    """

    name = "letkf"
    tapers_errors = True
    max_observations: int | None = None
    rotate: bool = False
    weight_spacing: Length | None = None

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        check_rotation(self.rotate, network.layout, updated)
        if self.weight_spacing is not None and not self._chooses_spacing:
            spacing = Localization(as_length("weight_spacing", self.weight_spacing))
            bind(spacing, network.layout, network.names, "weight_spacing")
        if self.max_observations is not None:
            whole("max_observations", self.max_observations)
            if network.layout.space is None:
                raise ValueError(
                    f"max_observations={self.max_observations} keeps the nearest, and the state "
                    "has no horizontal coordinates. Add them, or leave it out."
                )
            network.require_positions()
        return self

    @property
    def _chooses_spacing(self) -> bool:
        return isinstance(self.weight_spacing, str) and self.weight_spacing == "auto"

    @cached_property
    def traits(self) -> Traits:
        """To find the nearest observations, or a spacing, takes all of them in one place."""
        selects = self.max_observations is not None
        return Traits(
            local=not (selects or self._chooses_spacing),
            linear=not (selects or self.rotate or self.weight_spacing),
            by_distance=selects,
        )

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Hand the observations to the state pass, where each point finds its own transform."""
        rule, spacing = self._increments(ensemble), self.weight_spacing
        update = Update(
            {PRIOR: rule}, chosen={"weight_spacing": None} if self._chooses_spacing else {}
        )
        is_placed = not ensemble.group.lacks & MissingAxes.HORIZONTAL
        if isinstance(rule, LocalIncrements) and is_placed and ensemble.weighting.reach < np.inf:
            if self._chooses_spacing:
                spacing = chosen_spacing(rule, ensemble)
                update = replace(update, chosen={"weight_spacing": spacing})
            if spacing is not None:
                update = replace(update, rules={PRIOR: interpolated(rule, ensemble, spacing)})
            elif not self._chooses_spacing:
                update = replace(update, advice=advice(ensemble))
        return rotated(update, ensemble) if self.rotate else update

    def mean_increments(self, ensemble: ObsEnsemble, D: np.ndarray) -> Increments:
        """Return the increments of the mean for each column of innovations."""
        return LocalMeans(ensemble.neighbourhood(), (ensemble.Y, D))

    def _increments(self, ensemble: ObsEnsemble) -> Increments:
        Y, d, correlation = ensemble.Y, ensemble.d, ensemble.used.correlation
        # To a variable without a position, no observation is nearer than another.
        most = None if MissingAxes.HORIZONTAL in ensemble.group.lacks else self.max_observations
        if ensemble.weighting.is_global and most is None:
            return Transform(ensemble_transform(ensemble.whiten(Y), ensemble.whiten(d)))
        sources = ensemble.neighbourhood(most)
        if correlation is None:
            return LocalTransform(sources, (Y, d))
        return CorrelatedTransform(sources, (Y, d, np.arange(len(d))), correlation)


@dataclass(frozen=True, eq=False)
class LocalTransform(LocalIncrements):
    """The transform at each point, for independent errors. The arrays are (Y, d)."""

    @cached_property
    def _in_float32(self) -> Innovations:
        return Innovations(*self.arrays).in_type("float32")

    def _in_type(self, dtype: str) -> Innovations:
        return self._in_float32 if dtype == "float32" else Innovations(*self.arrays)

    def matrices(self, links: Links, members: int) -> np.ndarray:
        """Return the matrices of some sites, from a short series where that converges."""
        T = np.zeros((len(links.start) - 1, members, members), np.float32)
        if (is_left := rough_weights(links, self._in_float32, T)).any():
            weight = links.weight * is_left[site_of(links)]
            T += super().matrices(without_zeros(links._replace(weight=weight)), members)
        return T

    @property
    def tolerates_float32(self) -> bool:
        """True: the kernel switches to float64 for ill-conditioned columns."""
        return True

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        transform(X, rows, links, self._in_type, out)


@dataclass(frozen=True, eq=False)
class CorrelatedTransform(LocalIncrements):
    """The transform with ρ^½ (local R)⁻¹ ρ^½ for ρR⁻¹. The arrays are (Y, d, the row of R)."""

    correlation: "csr_array"

    def near(self, xyz: np.ndarray, margin: float = 0.0) -> Self:
        """Keep only the observations within reach of some points."""
        near = super().near(xyz, margin)
        Y, d, kept = near.arrays
        correlation = self.correlation[kept][:, kept].sorted_indices()
        return replace(near, arrays=(Y, d, np.arange(len(d))), correlation=correlation)

    @property
    def sites_at_once(self) -> int:
        """Few columns at once, because each gets its own whitened copy of its observations."""
        return 16

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        both = whiten_locally(links, np.column_stack(self.arrays[:2]), as_links(self.correlation))
        own = Links(links.start, np.arange(len(both), dtype=np.int32), np.ones(len(both)))
        transform(X, rows, own, Innovations(both[:, :-1].copy(), both[:, -1].copy()).in_type, out)


@dataclass(frozen=True, eq=False)
class LocalMeans(LocalIncrements):
    """The increments of the mean for several columns of innovations. The arrays are (Y, D)."""

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        (Y, D), members = self.arrays, X.shape[2]
        for point in np.flatnonzero(np.diff(links.start)):
            own = slice(links.start[point], links.start[point + 1])
            near = links.source[own]
            weighted = Y[near].T * links.weight[own]
            A = (members - 1) * np.eye(members) + weighted @ Y[near]
            out[point, rows] += np.linalg.solve(A, X[point, rows].T).T @ weighted @ D[near]


letkf = register_filter(LETKF)
