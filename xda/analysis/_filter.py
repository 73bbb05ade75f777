"""The two interfaces through which an analysis runs a method: filters, and settings that learn."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from xda._traits import Traits
from xda.analysis._anamorphosis import Anamorphoses
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Increments, Update
from xda.analysis._patches import PriorCovariance
from xda.analysis._transforms import Elementwise
from xda.inflation._base import Learned
from xda.localization._localization import Localization
from xda.localization._weighting import Weighting
from xda.observations._network import Network

#: Whether an analysis was given no inflation, one that learns, or one that is fixed.
InflationKind = Literal["absent", "adaptive", "held"]

_PLAIN_FILTER = Traits()
_LEARNING = Traits(learning=True, repeatable=False)


class Calibrated(NamedTuple):
    """A filter whose own settings have been fitted, and the observations as it is to see them."""

    filter: "Filter"
    ensemble: ObsEnsemble
    update: Update  # what is to be recorded, and learned


@dataclass(frozen=True)
class Filter(ABC):
    """Base of the filters. A subclass is a frozen dataclass, whose fields are its own keywords.

    It sets ``name`` and defines `compute_weights`. The other methods are optional. Its docstring
    becomes that of the function that `register_filter` makes of it.
    """

    name: ClassVar[str]
    needs_ensemble: ClassVar[bool] = True
    #: Whether it can analyse an ensemble. If not, it has no localization and no inflation.
    takes_ensemble: ClassVar[bool] = True
    #: Whether the taper weighs the observations' errors, as in `local_update`, not covariances.
    tapers_errors: ClassVar[bool] = False

    @property
    def traits(self) -> Traits:
        """What the filter is. A subclass may set this as a plain attribute."""
        return _PLAIN_FILTER

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        """Check the keywords against a state and its observations. Return the filter to run."""
        return self

    def calibrated(self, ensemble: ObsEnsemble, inflation: InflationKind) -> Calibrated | None:
        """Fit its settings to the screened observations, if it does that."""
        return None

    @abstractmethod
    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Do the work in observation space, and return the update of the state."""

    def prior_covariance(self, ensemble: ObsEnsemble) -> PriorCovariance:
        """Return the covariance of H(x) that the filter uses. Quality control judges by it."""
        return PriorCovariance(ensemble)

    @property
    def static_tapers(self) -> list[Weighting]:
        """The tapers of its static covariance, which act besides the localization."""
        return []

    def mean_increments(self, ensemble: ObsEnsemble, D: np.ndarray) -> Increments:
        """Return the increments of the mean for each column of innovations, if it is linear."""
        raise NotImplementedError(f"{self.name} has the trait linear, and no mean_increments.")

    def anamorphoses(
        self,
        transforms: Mapping[Hashable, Elementwise],
        bounds: Mapping[Hashable, tuple[float, float]],
    ) -> Anamorphoses:
        """Return the changes of variable under which it works, given ``transform=``."""
        return transforms


class Adaptive:
    """Base of the localizations, inflations and bias corrections that learn from the data."""

    @property
    def traits(self) -> Traits:
        """What the setting is."""
        return _LEARNING

    @property
    def columns(self) -> list[Hashable]:
        """The observations' columns that it reads."""
        return []

    def check_observations(self, obs: xr.Dataset) -> None:
        """Check the setting against all the observations of a run, before it starts."""

    def prepare(self, network: Network, method: Filter, updated: list[Hashable]) -> "Adaptive":
        """Check the setting against a state and a filter. Return the object to run on them."""
        return self

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update | None]:
        """Look at the observations before the filter does.

        Return them as the filter is to see them, and anything to add to the filter's update.
        """
        return ensemble, None


class AdaptiveLocalization(Adaptive):
    """Base of what ``localization=`` takes in place of a fixed taper."""

    @property
    def first_localization(self) -> Localization:
        """The localization that holds until `adapt` gives another."""
        return Localization()


class AdaptiveBias(Adaptive):
    """Base of what ``bias=`` takes. The first of its columns divides the observations in groups."""

    def bias(self, learned: Learned) -> np.ndarray:
        """Return what to subtract from each observed value. `prepare` must have been called."""
        raise NotImplementedError
