"""A localization in numbers: its tapers, and the weights that they give at given distances."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from xda.geometry._space import MissingAxes, Sites, Space, missing_axes_of, on_scale
from xda.localization._barriers import Waterways
from xda.localization._places import PlaceValues
from xda.localization._tapers import Taper


class ByType(NamedTuple):
    """The tapers along one axis, of which each observation has that of its type."""

    tapers: tuple[Taper, ...]
    codes: np.ndarray  # the number of each observation's taper

    def weights(self, distance: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return the weights at some distances from the observations that have some places."""
        weight, codes = np.empty(len(distance)), self.codes[~place]
        for code, taper in enumerate(self.tapers):
            own = codes == code
            weight[own] = taper.at_distances(distance[own])
        return weight


class Covariate(NamedTuple):
    """A taper of the difference in a static field."""

    taper: Taper
    field: PlaceValues


@dataclass(frozen=True, eq=False)
class Weighting:
    """A localization whose lengths are numbers in the units of `Sites`."""

    space: Space | None
    horizontal: Taper | None = None
    vertical: Taper | None = None
    in_log: bool = False
    time: Taper | None = None
    factors: np.ndarray | None = None  # on (observed variable, updated variable)
    description: str = "localization=None"
    #: By number, the variables that are given one level, or none (NaN), in place of their own.
    levels: Mapping[int, float] = field(default_factory=dict)
    #: The variables that this weighting never links to one with other coordinates.
    apart: frozenset[int] = frozenset()
    zonal: bool = False  # whether horizontal distance is that in latitude alone
    mixed: float = 1.0  # a factor for the pairs of which only one lacks a tapered coordinate
    #: The axes whose tapers differ by type. The fields above then hold the widest.
    by_type: Mapping[str, ByType] = field(default_factory=dict)
    supports: PlaceValues | None = None  # of the horizontal taper, for the place that is updated
    covariates: tuple[Covariate, ...] = ()
    waterways: Waterways | None = None  # if horizontal distances run round land
    _reduced: dict[MissingAxes, "Weighting"] = field(default_factory=dict, init=False, repr=False)

    @property
    def tapered(self) -> MissingAxes:
        """The coordinates along which there is a taper."""
        across = MissingAxes.LATITUDE if self.zonal else MissingAxes.HORIZONTAL
        tapers = (
            (self.horizontal, across),
            (self.vertical, MissingAxes.VERTICAL),
            (self.time, MissingAxes.TIME),
        )
        return MissingAxes(sum(along.value for taper, along in tapers if taper))

    def inapplicable(self, variable: int, lacks: MissingAxes) -> MissingAxes:
        """Return the tapers that cannot apply to a variable, given the coordinates it lacks."""
        if variable in self.levels:
            lacks &= ~MissingAxes.VERTICAL
            lacks |= (
                MissingAxes.VERTICAL if np.isnan(self.levels[variable]) else MissingAxes.NOTHING
            )
        return MissingAxes.NOTHING if variable in self.apart else lacks & self.tapered

    def without(self, lacks: MissingAxes) -> "Weighting":
        """Leave out the tapers along some coordinates."""
        if lacks and lacks not in self._reduced:
            placed = not lacks & MissingAxes.HORIZONTAL
            self._reduced[lacks] = replace(
                self,
                horizontal=None if MissingAxes.HORIZONTAL in lacks else self.horizontal,
                vertical=None if MissingAxes.VERTICAL in lacks else self.vertical,
                time=None if MissingAxes.TIME in lacks else self.time,
                zonal=lacks & MissingAxes.HORIZONTAL == MissingAxes.LONGITUDE,
                supports=self.supports if placed else None,
                covariates=self.covariates if placed else (),
                waterways=self.waterways if placed else None,
            )
        return self._reduced[lacks] if lacks else self

    @property
    def indefinite(self) -> list[str]:
        """The reasons why the weights among some sites may not be positive definite."""
        reasons = {
            "differs by type": any(getattr(self, axis) for axis in self.by_type),
            "differs by place": self.supports is not None,
            "goes round land": self.waterways is not None,
        }
        return [reason for reason, holds in reasons.items() if holds]

    def require_definite(self) -> None:
        """Refuse weights that a solve with the tapered covariance cannot use."""
        if self.indefinite:
            raise ValueError(
                f"{self.description} {' and '.join(self.indefinite)}, so it is not positive "
                "definite. This method solves with the tapered covariance, which must be. Use "
                "letkf, or a serial filter: ensrf, or enkf with serial=True."
            )

    def along(self, axis: str, distance: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return one axis's weights at some distances from the sources that have some places."""
        if axis in self.by_type:
            return self.by_type[axis].weights(distance, place)
        return cast("Taper", getattr(self, axis)).at_distances(distance)

    def lacked(self, sites: Sites) -> np.ndarray:
        """Return, as values of `MissingAxes`, the tapered coordinates that each site lacks."""
        return (
            missing_axes_of(sites._replace(z=self.level(sites.z, sites.variable)))
            & self.tapered.value
        )

    @property
    def only_horizontal(self) -> bool:
        """Whether all rows of a column have the same weights."""
        return self.vertical is None and self.time is None and self.factors is None

    @property
    def is_global(self) -> bool:
        """Whether every weight is 1."""
        return self.horizontal is None and self.only_horizontal

    @property
    def reach(self) -> float:
        """The horizontal distance beyond which weights are zero."""
        return self.horizontal.greatest_distance if self.horizontal else np.inf

    def level(self, z: np.ndarray, variable: np.ndarray | int) -> np.ndarray:
        """Return some variables' vertical positions on the scale on which they are compared."""
        for number, level in self.levels.items():
            z = np.where(variable == number, level, z)
        return on_scale(z, self.in_log)

    def beyond_horizontal(
        self, sources: Sites, z: np.ndarray, t: np.ndarray, variable: np.ndarray
    ) -> np.ndarray:
        """Return the product of the other factors between sources and targets, pair by pair."""
        weight = self.beyond_vertical(sources, t, variable)
        if self.vertical:
            apart = self.level(sources.z, sources.variable) - self.level(z, variable)
            weight *= self.along("vertical", np.fmax(np.abs(apart), 0), sources.place)
        return weight

    def beyond_vertical(self, sources: Sites, t: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """Return the product of the factors for time and for the variables."""
        weight = np.ones(len(sources.z))
        if self.time:
            weight *= self.along("time", np.fmax(np.abs(sources.t - t), 0), sources.place)
        if self.factors is not None:
            weight *= self.factors[sources.variable, variable]
        return weight
