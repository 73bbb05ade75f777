"""The fit to the observations, before and after an analysis."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda.analysis._block import Rows, flattened, update_batches
from xda.analysis._driver import Outcome
from xda.analysis._increments import PRIOR
from xda.analysis._observation_pass import bias_in
from xda.analysis._summary import BIAS, bias_of
from xda.kernels._search import compact_order
from xda.localization._neighbourhood import Batch
from xda.observations._flags import flag_attributes
from xda.observations._network import Network
from xda.observations._observations import Observations
from xda.observations._stencil import Stencil

MOMENTS = {
    "prior_mean": "prior mean of H(x)",
    "prior_spread": "prior standard deviation of H(x)",
    "analysis_mean": "analysis mean of H(x)",
    "analysis_spread": "analysis standard deviation of H(x)",
}


class Fit(NamedTuple):
    """The observations, and the mean and spread of H(x), in each observation's own units."""

    value: np.ndarray
    error_std: np.ndarray
    flag: np.ndarray
    prior_mean: np.ndarray
    prior_spread: np.ndarray
    analysis_mean: Array
    analysis_spread: Array
    bias: np.ndarray | None = None  # which has been subtracted from ``value``
    has_fitted_errors: bool = False

    @classmethod
    def between(
        cls, network: Network, values: np.ndarray, flags: np.ndarray, before: Array, after: Array
    ) -> "Fit":
        """Summarise H(x) of the prior and of the analysis, each on (observation, member)."""
        moments = []
        with np.errstate(invalid="ignore"):
            for predicted in (before, after):
                members = predicted.shape[1]
                mean = predicted.sum(axis=1) / members
                squares = ((predicted - mean[:, None]) ** 2).sum(axis=1)
                spread = np.sqrt(squares / (members - 1 or np.nan)) / np.abs(network.scale)
                moments += [network.comparison.as_observed(mean, values), spread]
        return cls(values, network.observations.error_std, flags, *moments)  # type: ignore[arg-type]

    @classmethod
    def read(cls, obs: xr.Dataset) -> "Fit":
        """Take the columns of `Result.observations`."""
        shape = obs["flag"].shape
        value, *others = (np.broadcast_to(obs[name].values, shape) for name in cls._fields[:-2])
        bias = bias_of(obs)
        return cls(value if bias is None else value - bias, *others, bias)  # type: ignore[arg-type, call-arg]

    def labelled(self, obs: xr.Dataset) -> xr.Dataset:
        """Add the flags, means and spreads to the observations."""
        columns = {"flag": xr.Variable("obs", self.flag, flag_attributes())}
        units = {key: value for key, value in obs["value"].attrs.items() if key == "units"}
        for name, meaning in MOMENTS.items():
            columns[name] = xr.Variable("obs", getattr(self, name), {"long_name": meaning, **units})
        if self.has_fitted_errors:
            attrs = {"long_name": "standard deviation of the error, as fitted", **units}
            columns["error_std"] = xr.Variable("obs", self.error_std, attrs)
        if self.bias is not None:
            columns["bias"] = xr.Variable("obs", self.bias, {"long_name": BIAS, **units})
        elif bias_of(obs) is not None:  # from an earlier analysis
            obs = obs.drop_vars("bias")
        return (obs if "obs" in obs.dims else Observations(obs).dataset).assign(columns)


def fit_of(outcome: Outcome) -> Fit:
    """Compare the prior and the analysis with the observations, which are in this process."""
    observed = outcome.observed
    network, prior = observed.plan.network, observed.prediction.values
    bias = bias_in(observed.plan, outcome.learned)
    values = observed.values if bias is None else observed.values - bias
    fit = Fit.between(network, values, observed.flags, prior, _predicted_after(outcome))
    fit = fit._replace(bias=bias)
    if (errors := observed.update.errors) is not None:
        fit = fit._replace(error_std=errors / np.abs(network.scale), has_fitted_errors=True)
    if (ensemble := observed.ensemble) is None or (prior.shape[1] > 1 and errors is None):
        return fit
    # The spread that the filter has worked with includes that of its static covariance.
    spread, rows = fit.prior_spread.copy(), ensemble.used.rows
    spread[rows] = np.sqrt(observed.variances) * ensemble.error / np.abs(network.scale[rows])
    return fit._replace(prior_spread=spread)


def _predicted_after(outcome: Outcome) -> Array:
    """Return H of the analysis; lazily, if that is lazy."""
    network, prior = outcome.observed.plan.network, outcome.observed.prediction.values
    if outcome.observed.ensemble is None:
        return prior
    arrays = {**outcome.prior, **outcome.arrays}
    predicted = None if network.predicted is None else _updated_as_state(outcome)
    if not any(map(is_lazy, arrays.values())) or not (network.stencil.cells or network.functions):
        return network.predict(arrays, predicted).values
    return _lazy_prediction(
        network, arrays, prior if predicted is None else predicted, np.isnan(prior[:, :1])
    )


def _lazy_prediction(
    network: Network, arrays: Arrays, known: np.ndarray, absent: np.ndarray
) -> Array:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    from xda._cluster import shared

    values = known
    if network.stencil.cells:
        cells = dask.array.asarray(network.stencil.read(arrays)).rechunk(-1)
        key, graph = shared(network.stencil, "xda-stencil")
        name = f"xda-predicted-{dask.base.tokenize(key, cells.name)}"
        graph[name, 0, 0] = (_apply, key, (cells.name, 0, 0))
        layers = HighLevelGraph.from_collections(name, graph, [cells])
        values = dask.array.Array(
            layers, name, tuple((n,) for n in known.shape), meta=np.empty((0, 0))
        )
        if network.predicted is not None:
            values = np.where(network.precomputed[:, None], known, values)
    for function, rows in network.functions:
        result = network.evaluate(function, arrays, rows, eager=False)
        place = np.full(len(known), -1)
        place[rows] = np.arange(len(rows))
        values = np.where(place[:, None] >= 0, result[np.maximum(place, 0)], values)
    return network.comparison.continuous(np.where(absent, np.nan, values))


def _apply(stencil: Stencil, cells: np.ndarray) -> np.ndarray:
    return stencil.apply(cells)[0]


def _updated_as_state(outcome: Outcome) -> np.ndarray:
    """Update H(x) that was computed elsewhere, as if each were a cell of the state."""
    plan = outcome.observed.plan
    network, values = plan.network, outcome.observed.prediction.values
    flat = flattened(values.T, len(values), copy=True)
    left_out = [network.names.index(name) for name in plan.layout.fields if name not in plan.names]
    wanted = (
        network.precomputed & np.isfinite(values[:, 0]) & ~np.isin(network.sites.variable, left_out)
    )
    rule = outcome.observed.update.rules[PRIOR]
    for variable in np.unique(network.sites.variable[wanted]):
        index = np.flatnonzero(wanted & (network.sites.variable == variable))
        index, size = index[compact_order(network.sites.xyz[index])], rule.sites_at_once
        rows = Rows(
            {"": 0}, np.empty((1, 1)), np.empty((1, 1)), np.array([variable]), np.dtype(float)
        )
        parts = [
            (part, network.sites.take(part))
            for part in np.split(index, range(size, len(index), size))
        ]
        batches = [
            Batch(part, s.xyz, s.z[:, None], s.t[:, None], rows.variable, s.place)
            for part, s in parts
        ]
        change = outcome.post_processing.changes.get(network.names[variable])
        change = change and change.of_predictions
        after = outcome.post_processing._replace(changes={"": change} if change else {})
        update_batches(batches, rows, {PRIOR: rule}, after, {PRIOR: {"": flat}})
    return flat[:, 0].T
