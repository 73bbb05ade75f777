"""What the methods with a static covariance share."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import xarray as xr

from xda._messages import listed
from xda._settings import number
from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import Update
from xda.analysis._patches import PriorCovariance
from xda.covariance._bind import Factored, Static, bind_static, covered
from xda.filters.shared._covariances import PLACES, STATIC, Covariance, static_covariance
from xda.localization._weighting import Weighting
from xda.observations._network import Network


def blend(static_weight: float | None) -> tuple[float, float]:
    """Return the weights 1 − α and α."""
    alpha = 0.5 if static_weight is None else number("static_weight", static_weight, 0, 1)
    return 1 - alpha, alpha


def checked_static(given: xr.Dataset, network: Network, method: str) -> Static:
    """Arrange a static covariance like the state, and check that it covers what is observed."""
    network.require_linear(method)
    static = bind_static(given, network.state, network.layout, network.names)
    if missing := [name for name in network.stencil.cells if name not in covered(static)]:
        raise ValueError(
            f"static= has no variable {listed(missing)}, which is observed; it has "
            f"{listed(covered(static))}. Add it, or leave those observations out."
        )
    return static


@dataclass(frozen=True, kw_only=True)
class Hybrid(Filter):
    """A method whose prior covariance is a ρ∘P + b B."""

    static: xr.Dataset | None
    _bound: Static | None = field(default=None, repr=False)

    @property
    def bound_static(self) -> Static | None:
        """B, arranged like the state, once the filter has been prepared."""
        return self._bound

    @property
    @abstractmethod
    def _weights(self) -> tuple[float, float]:
        """The weights a and b."""

    @property
    def _B(self) -> Static:
        assert self.bound_static is not None
        return self.bound_static

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        self._weights  # noqa: B018  (checks them)
        assert self.static is not None
        return replace(self, _bound=checked_static(self.static, network, self.name))

    @property
    def traits(self) -> Traits:
        """What the filter is."""
        return Traits(regression=self.static is None)

    @property
    def static_tapers(self) -> list[Weighting]:
        static = self.bound_static
        return [static.weighting] if isinstance(static, Factored) and self._weights[1] else []

    def _static_terms(self, ensemble: ObsEnsemble, factor: float = 1.0) -> list[Covariance]:
        """Return b B, unless b is zero."""
        weight = self._weights[1] * factor
        return [static_covariance(ensemble, self._B, weight)] if weight else []

    def _static_inputs(self, in_patches: bool = False) -> Update:
        """Hand to the state pass the arrays on the state's grids that B's increments need."""
        if not self._weights[1]:
            return Update()
        if isinstance(static := self._B, Factored):
            return Update(inputs={STATIC: static.arrays})
        return Update(inputs={PLACES: static.places} if in_patches else {})

    def prior_covariance(self, ensemble: ObsEnsemble) -> PriorCovariance:
        """Return the blend."""
        return PriorCovariance(ensemble, self._weights[0], self._static_terms(ensemble))
