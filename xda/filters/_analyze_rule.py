"""The increments of `analyze`: the LETKF's, inflated, and the static part with its spread."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xda.adaptive._likelihood import ELEVATION, Values, length_of
from xda.adaptive._observed_fields import HORIZONTAL, TIME, VERTICAL, ObservedField
from xda.adaptive._shuffles import shuffled_observations
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Columns, Increments, LocalIncrements
from xda.filters.shared._covariances import STATIC
from xda.geometry._space import Sites
from xda.kernels._search import Links
from xda.kernels._sparse import multiply
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._tapers import Wendland
from xda.localization._weighting import Weighting

_LANDMARKS = 16  # observations, by which the extent of a network is known
_AT_THE_EDGE = 0.6  # the influence at the edge of a network, where it is about 1 within
_MOST_STRETCH = 30.0  # beyond which a spread is taken for round-off


@dataclass(frozen=True, eq=False)
class WeightedSum(LocalIncrements):
    """Sums of the sources' values, weighted by a correlation. The array has a column for each."""

    @property
    def sites_at_once(self) -> int:
        """The most columns whose links take little memory."""
        return self.sources.sites_at_once

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        out[:, rows] += multiply(links, self.arrays[0])[:, None]

    def on(self, columns: Columns) -> np.ndarray:
        """Return the sums on (point, row, sum)."""
        shape = columns.X.shape[:2]
        sums = np.zeros((*shape, self.arrays[0].shape[1]))
        self.add(columns._replace(X=np.ones((*shape, 1))), sums)
        return sums

    def at(self, sites: Sites) -> np.ndarray:
        """Return the sums on (site, sum)."""
        step = self.sites_at_once
        parts = (sites.take(slice(first, first + step)) for first in range(0, len(sites.z), step))
        return np.vstack([multiply(self.sources.to_sites(one), self.arrays[0]) for one in parts])


def surroundings(
    fields: Sequence[tuple[ObservedField, Values]],
    ensemble: ObsEnsemble,
    along_all_axes: bool = False,
) -> WeightedSum:
    """Return a sum that is at least 1 over a network, and fades to 0 about its own width beyond.

    What was fitted to the observations holds there, and says nothing of the rest of the state.
    """
    (one, values), rows = fields[0], shuffled_observations(ensemble)
    in_fields = np.any([field.has_row for field, _ in fields], axis=0)
    rows = rows[rows < len(ensemble.error)]  # without any squared innovations
    rows = rows[in_fields[ensemble.used.rows[rows]]]
    sites, tapers = ensemble.used.sites.take(rows[:_LANDMARKS]), {}
    for axis, apart in one.apart(ensemble.used.sites.take(rows[: 16 * _LANDMARKS])).items():
        is_shared = all(axis in field.axes for field, _ in fields)
        if is_shared and axis != ELEVATION and (along_all_axes or axis == HORIZONTAL):
            length = values.get(length_of("static", axis)) or values.get(
                length_of("ensemble", axis)
            )
            tapers[axis] = Wendland(float(2 * apart.max() + (length or one.axes[axis].extent)))
    across, up, time = (tapers.get(axis) for axis in (HORIZONTAL, VERTICAL, TIME))
    weighting = Weighting(one.space, across, up, one.in_log, time)
    return WeightedSum(Neighbourhood(sites, weighting), (np.ones((len(sites.z), 1)),))


class StaticRule(ABC):
    """The increment that a static covariance gives all members, and the variance that it leaves."""

    @abstractmethod
    def on(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return both, on (point, row)."""

    def presence(self, columns: Columns) -> np.ndarray:
        """Return 1 where it holds and 0 where it does not, on (point, row)."""
        return np.ones(columns.X.shape[:2])

    @abstractmethod
    def near(self, xyz: np.ndarray) -> Self:
        """Keep only what is needed at some points."""

    @property
    @abstractmethod
    def sites_at_once(self) -> int:
        """The most columns that `on` should be given at once."""


@dataclass(frozen=True, eq=False)
class FittedPart(StaticRule):
    """The fitted static part of one observed field."""

    variables: Sequence[int]
    #: The increment of each variable, and then the observations' influence (Uboldi et al. 2008).
    sums: WeightedSum
    surroundings: WeightedSum
    offset: float
    variance: float
    unresolved: float  # the share of that variance which is left between the observations
    #: The inverse error variance of any observation that is much nearer than the usual gap.
    precision: WeightedSum

    def on(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        increment, variance = np.zeros((2, *columns.X.shape[:2]))
        rows, which = np.nonzero(np.equal.outer(columns.batch.variable, self.variables))
        if len(rows):
            own = columns.take(rows)
            sums, around = self.sums.on(own), self.surroundings.on(own)[..., 0].clip(max=1)
            increment[:, rows] = sums[:, np.arange(len(rows)), which] + self.offset * around
            resolved = (1 - self.unresolved) * (sums[..., -1] / _AT_THE_EDGE).clip(max=1) ** 2
            between = self.variance * around * (1 - resolved)
            variance[:, rows] = between / (1 + between * self.precision.on(own)[..., 0])
        return increment, variance

    def presence(self, columns: Columns) -> np.ndarray:
        presence = np.zeros(columns.X.shape[:2])
        if len(rows := np.flatnonzero(np.isin(columns.batch.variable, self.variables))):
            presence[:, rows] = self.surroundings.on(columns.take(rows))[..., 0].clip(max=1)
        return presence

    def near(self, xyz: np.ndarray) -> Self:
        return replace(self, sums=self.sums.near(xyz), precision=self.precision.near(xyz))

    @property
    def sites_at_once(self) -> int:
        return self.sums.sites_at_once


@dataclass(frozen=True, eq=False)
class GivenPart(StaticRule):
    """The static part from ``static=``."""

    increments: Increments
    weight: float  # on the sum of the squares of its samples, which gives the variance that is left

    def on(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        increment = np.zeros((*columns.X.shape[:2], 1))
        self.increments.add(columns._replace(X=columns.X.astype(float)), increment)
        samples = columns.read(STATIC)
        variance = 0 * increment if samples is None else self.weight * samples**2
        return increment[..., 0], variance.sum(axis=2)

    def near(self, xyz: np.ndarray) -> Self:
        return replace(self, increments=self.increments.near(xyz))

    @property
    def sites_at_once(self) -> int:
        return self.increments.sites_at_once


@dataclass(frozen=True, eq=False)
class CalibratedIncrements(Increments):
    """The LETKF's update of the inflated members, and the static parts.

    A static part has no members of its own. The variance that it leaves is given to the ensemble's
    perturbations by stretching them, which keeps their patterns.
    """

    local: Increments | None  # None for a single field
    inflation: np.ndarray  # by the number of the variable
    surroundings: WeightedSum | None  # of the observations, where the inflation holds
    static: tuple[StaticRule, ...] = ()
    #: The ensemble's part for the variables and levels that have no static part, if it differs.
    elsewhere: Increments | None = None

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        X, change = columns.X, np.zeros_like(out)
        if self.local:
            self.local.add(columns, change)
        if self.surroundings:
            # The LETKF is linear in the perturbations, so it can be inflated afterwards.
            around = self.surroundings.on(columns).clip(max=1)
            growth = (self.inflation[columns.batch.variable, None] - 1) * around
            change += growth.astype(X.dtype) * (X + change)
        if self.elsewhere:
            absence = 1 - np.max([part.presence(columns) for part in self.static], axis=0)
            if len(rows := np.flatnonzero(absence.any(axis=0))):
                other = np.zeros_like(own := change.take(rows, axis=1))
                self.elsewhere.add(columns.take(rows), other)
                change[:, rows] += absence[:, rows, None] * (other - own)
        for part in self.static:
            increment, variance = part.on(columns)
            if self.local:
                change += _stretching(X + change, variance)
            change += increment[..., None]
        out += change

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only what is needed at some points."""
        static = tuple(part.near(xyz) for part in self.static)
        local, elsewhere = (rule and rule.near(xyz) for rule in (self.local, self.elsewhere))
        return replace(self, local=local, static=static, elsewhere=elsewhere)

    @property
    def values_at_once(self) -> int:
        """The most values that `add` should be given at once."""
        return self.local.values_at_once if self.local else super().values_at_once

    @property
    def sites_at_once(self) -> int:
        """The most columns that `add` should be given at once."""
        return min(part.sites_at_once for part in (self.local, *self.static) if part)

    @property
    def tolerates_float32(self) -> bool:
        """Whether float32 arithmetic is accurate enough for float32 data."""
        return not self.static and self.local is not None and self.local.tolerates_float32


def _stretching(members: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the change that adds to the variance of some members, and keeps their mean."""
    deviations = members - members.mean(axis=2, keepdims=True)
    own = np.einsum("prk,prk->pr", deviations, deviations) / (members.shape[2] - 1)
    ratio = np.divide(variance, own, out=np.zeros_like(variance), where=own > 0)
    return np.asarray((np.sqrt(1 + ratio).clip(max=_MOST_STRETCH) - 1)[..., None] * deviations)
