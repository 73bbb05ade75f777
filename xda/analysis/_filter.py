"""The two interfaces through which the analysis runs a method: filters, and what adapts."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from xda.analysis._anamorphosis import Anamorphoses
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Increments, Update
from xda.analysis._patches import CovarianceAmong, ensemble_among
from xda.analysis._transforms import Elementwise
from xda.inflation._base import Learned
from xda.localization._localization import Localization
from xda.localization._weighting import Weighting
from xda.observations._network import Network


@dataclass(frozen=True)
class Filter(ABC):
    """Base of the filters. A subclass is a frozen dataclass, whose fields are its own keywords.

    It sets ``name`` and defines `compute_weights`. Its docstring becomes that of the function
    that `register_filter` makes of it.
    """

    name: ClassVar[str]
    #: Whether it analyses an ensemble. If not, it has no localization and no inflation.
    needs_ensemble: ClassVar[bool] = True
    #: Whether the taper weighs the observations' errors, as in `local_update`, not covariances.
    tapers_errors: ClassVar[bool] = False
    #: Whether its changes of variable keep the analysis within ``bounds=``, which is then not
    #: clipped. They leave the variables without a unit.
    _keeps_bounds: ClassVar[bool] = False

    @abstractmethod
    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Do the work in observation space, and return the update of the state."""

    def _keywords(self) -> dict[str, object]:
        """Return the filter's own keywords."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def _prepare(self, network: Network, updated: list[Hashable], quadratic: bool) -> Self:
        """Check the keywords against a state and its observations. Return the filter to run."""
        return self

    def _mean_update(self, ensemble: ObsEnsemble, D: np.ndarray) -> Increments | None:
        """Return the increments of the mean for each column of innovations in D.

        This is a short cut for filters whose perturbations do not depend on the innovations.
        """
        return None

    @property
    def _is_regression(self) -> bool:
        """Whether its update holds for any other variables of the same members."""
        return True

    def _anamorphoses(
        self,
        transforms: Mapping[Hashable, Elementwise],
        bounds: Mapping[Hashable, tuple[float, float]],
    ) -> Anamorphoses:
        """Return the changes of variable under which it works, given ``transform=``."""
        return transforms

    def _variances(self, ensemble: ObsEnsemble) -> np.ndarray:
        """Return the prior variance of H(x), in units of the error variance."""
        return ensemble.Y.var(axis=1, ddof=1)

    def _covariance(self, ensemble: ObsEnsemble) -> CovarianceAmong:
        """Return a function that gives the localized prior covariance of H(x) among some rows."""
        return partial(ensemble_among, ensemble)

    @property
    def _weightings(self) -> list[Weighting]:
        """The tapers that it applies besides the localization."""
        return []

    @property
    def _remembers(self) -> bool:
        """Whether it carries anything to the next analysis."""
        return False

    @property
    def _needs_all_observations(self) -> str:
        """What needs all observations in one place; blank if the rules of parts can be joined."""
        return self.name

    @property
    def _is_serial(self) -> bool:
        """Whether it takes the observations one at a time, so that their order matters."""
        return False

    @property
    def _selects_by_distance(self) -> bool:
        """Whether it takes only the observations near a point, even without a taper."""
        return False


class Adaptive:
    """Base of the localizations, inflations and bias corrections that learn from the data."""

    #: Whether it learns rightly from observations that are assimilated in several steps.
    _learns_in_steps: ClassVar[bool] = False

    @property
    def _columns(self) -> list[Hashable]:
        """The observations' columns that it reads."""
        return []

    def _check_observations(self, obs: xr.Dataset) -> None:
        """Check the settings against all the observations of a run, before it starts."""

    def _bias(self, learned: Learned) -> np.ndarray | None:
        """Return what to subtract from each observed value, given what has been learned."""
        return None

    @property
    def _remembers(self) -> bool:
        """Whether it carries anything to the next analysis, through ``previous=``."""
        return True

    def _prepare(self, network: Network, method: Filter, updated: list[Hashable]) -> "Adaptive":
        """Check the settings against a state and a filter. Return the object to run on them."""
        return self

    def _adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update | None]:
        """Look at the observations before the filter does.

        Return them as the filter is to see them, and anything to add to the filter's update.
        """
        return ensemble, None


class AdaptiveLocalization(Adaptive):
    """Base of what ``localization=`` takes in place of a fixed taper."""

    #: Whether it treats pairs by their distance even where it has no taper.
    _uses_distance: ClassVar[bool] = False

    @property
    def _start(self) -> Localization:
        """The localization that holds until `_adapt` gives another."""
        return Localization()
