"""Taking some rows of a large set of observations, with all that belongs to them."""

from functools import cached_property

import numpy as np
import xarray as xr

from xda._arrays import as_text
from xda.cycling._assimilate import WindowObservations
from xda.observations._operators import Operator, for_rows, has_weights


class Selection:
    """The observations of a whole run, from which each analysis takes its own."""

    def __init__(self, obs: xr.Dataset) -> None:
        self.obs = obs
        self._blocks: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def values(self) -> np.ndarray:
        """The observed values of all rows."""
        return np.broadcast_to(self.obs["value"].values, self.obs.sizes["obs"]).astype(float)

    @cached_property
    def _variables(self) -> np.ndarray:
        names = as_text(np.atleast_1d(self.obs["variable"].values))
        return np.broadcast_to(names, self.obs.sizes["obs"])

    def window(self, rows: np.ndarray, operator: Operator) -> WindowObservations:
        """Return some rows for an analysis, with their own operator if that has weights."""
        own = for_rows(operator, self._variables, rows) if has_weights(operator) else None
        return WindowObservations.of(self.observations(rows), own)

    def observations(self, rows: np.ndarray) -> xr.Dataset:
        """Return some rows, with the correlations among them."""
        obs = self.obs.isel(obs=rows).compute()
        if "error_correlation" not in obs.variables or obs["error_correlation"].ndim != 2:
            return obs
        (second,) = (dim for dim in obs["error_correlation"].dims if dim != "obs")
        if "error_block" not in obs.variables:
            return obs.isel({second: rows})
        return obs.assign(error_correlation=self._within_blocks(obs, rows))

    def _within_blocks(self, obs: xr.Dataset, rows: np.ndarray) -> xr.Variable:
        """Renumber the columns of the correlation, where a window has only part of a block."""
        if self._blocks is None:
            labels = np.broadcast_to(self.obs["error_block"].values, self.obs.sizes["obs"])
            order = np.argsort(labels, kind="stable")
            place = np.empty(len(labels), np.int64)
            place[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
            self._blocks = labels, place
        labels, place = (values[rows] for values in self._blocks)
        whole = obs.variables["error_correlation"].transpose("obs", ...)
        given, values = whole.values, np.zeros(whole.shape)
        order = np.argsort(labels, kind="stable")
        for own in np.split(order, np.unique(labels[order], return_index=True)[1][1:]):
            values[own, : len(own)] = given[np.ix_(own, place[own])]
        return whole.copy(data=values)
