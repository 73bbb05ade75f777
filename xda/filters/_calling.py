"""Calling whatever ``method=`` names: a registered filter, or any function that acts like one."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from xda._settings import Json, from_json, reference_to, to_json
from xda.analysis._analyse import as_dataset
from xda.analysis._fit import Fit
from xda.analysis._plan import make_plan
from xda.analysis._result import Result
from xda.analysis._setup import Setup
from xda.filters._registry import configure, find
from xda.observations._flags import Flag
from xda.observations._network import Network, locate
from xda.observations._operators import Operator
from xda.observations._times import TimeWindow

MethodLike: TypeAlias = str | Callable[..., object]


class Method:
    """A filter with the user's keywords, which are checked at once if it is a registered one."""

    def __init__(self, method: MethodLike, settings: Mapping[str, object]) -> None:
        if "full_output" in settings:
            raise TypeError("full_output= is no setting of the filter here. Leave it out.")
        registered = find(method)
        self.function = cast("Callable[..., object]", registered or method)
        self.settings = dict(settings)
        #: None for a user's own function, of which nothing is known but its signature.
        self.setup: Setup | None = configure(registered, settings) if registered else None

    @classmethod
    def for_cycling(cls, method: MethodLike, settings: Mapping[str, object]) -> "Method":
        """Give a registered ensemble filter the automatic inflation, unless it has another."""
        plain = cls(method, settings)
        takes_ensemble = plain.setup is not None and plain.setup.filter.takes_ensemble
        return cls(method, {"inflation": "auto", **settings}) if takes_ensemble else plain

    @property
    def name(self) -> str:
        """The name under which it is recorded. A user's function is given with its module."""
        return self.setup.filter.name if self.setup else reference_to(self.function)

    @property
    def needs_ensemble(self) -> bool:
        """Whether it is known to need several members."""
        return self.setup is not None and self.setup.filter.needs_ensemble

    @property
    def estimates_errors(self) -> bool:
        """Whether it is known to take observations without errors."""
        return self.setup is not None and self.setup.filter.traits.estimates_errors

    @property
    def operator(self) -> Operator:
        """The observation operator that it was given."""
        return cast("Operator", from_json(self.settings.get("operator"), "operator"))

    def locate(self, state: xr.Dataset, obs: xr.Dataset) -> Network:
        """Locate observations as it would. A registered filter checks its settings there."""
        if self.setup:
            return make_plan(self.setup, state, obs).network
        return locate_with(state, obs, self.settings)

    def recorded(self) -> dict[str, Json]:
        """Describe the keywords for JSON."""
        if self.setup:
            return self.setup.recorded()
        return {k: to_json(v) for k, v in self.settings.items() if k != "previous"}

    def defaults(self) -> dict[str, Json]:
        """Describe the default of each keyword for JSON."""
        parameters = inspect.signature(self.function).parameters.values()
        return {p.name: to_json(p.default) for p in parameters if p.default is not p.empty}

    def __call__(self, prior: xr.Dataset, obs: xr.Dataset, **offered: object) -> Result[xr.Dataset]:
        """Analyse. Of the ``offered`` keywords, the function gets those that it accepts."""
        offered = {name: value for name, value in offered.items() if value is not None}
        keywords = self.settings | self._accepted(offered | {"full_output": True})
        result = self.function(prior, obs, **keywords)
        analysis = result.analysis if isinstance(result, Result) else result
        if not isinstance(analysis, xr.Dataset | xr.DataArray):
            raise TypeError(
                f"method={self.name} returned a {type(result).__name__}. Return the analysis, as a "
                "Dataset like the prior, or a Result."
            )
        if self.setup is None:
            analysis = self._completed(as_dataset(analysis, obs), prior)
        assert isinstance(analysis, xr.Dataset)
        if isinstance(result, Result):
            return Result(analysis, result.observations, result.learned)
        fit = fit_between(prior, analysis, obs, self.settings | offered)
        return Result(analysis, fit.labelled(obs), xr.Dataset())

    def _accepted(self, keywords: Mapping[str, object]) -> dict[str, object]:
        parameters = inspect.signature(self.function).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return {name: v for name, v in keywords.items() if takes_any or name in parameters}

    def _completed(self, analysis: xr.Dataset, prior: xr.Dataset) -> xr.Dataset:
        """Put the variables that a user's function returned in the place of the prior's."""
        for name, new in analysis.data_vars.variables.items():
            if name not in prior.variables or dict(new.sizes) != dict(prior[name].sizes):
                raise ValueError(
                    f"method={self.name} returned {name!r} on {dict(new.sizes)}, which the prior "
                    "has not. Return the prior's variables, on the same dimensions."
                )
        xr.align(prior, analysis, join="exact")
        variables = {
            name: new.transpose(*prior[name].dims)
            for name, new in analysis.data_vars.variables.items()
        }
        for name, variable in variables.items():
            variable.attrs = variable.attrs or prior[name].attrs
        return prior.assign(variables).assign_attrs(analysis.attrs)


def locate_with(state: xr.Dataset, obs: xr.Dataset, settings: Mapping[str, object]) -> Network:
    """Locate observations as a filter with these keywords would."""
    operator, window = settings.get("operator"), settings.get("time_window")
    return locate(state, obs, cast("Operator", operator), cast("TimeWindow", window))


def fit_between(
    prior: xr.Dataset, analysis: xr.Dataset, obs: xr.Dataset, settings: Mapping[str, object]
) -> Fit:
    """Compare two states with the observations, located as a filter with these keywords would."""
    network = locate_with(prior, obs, settings)
    before, after = (network.predict(network.layout.arrays(ds)) for ds in (prior, analysis))
    table, flags = network.observations, before.flags
    flags[~np.isfinite(table.error_std)] = Flag.MISSING_ERROR
    flags[~np.isfinite(table.value)] = Flag.MISSING_VALUE
    # H(x) that was computed elsewhere is not known for the analysis.
    after.values[network.precomputed] = np.nan
    return Fit.between(network, table.value, flags, before.values, after.values)
