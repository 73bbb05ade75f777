"""The observations that passed quality control, and the ensemble's prediction of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from xda.analysis._anamorphosis import Anamorphoses, at_cells
from xda.analysis._increments import Update
from xda.geometry._layout import Layout
from xda.geometry._space import MissingAxes, Sites
from xda.inflation._base import Prior
from xda.kernels._noise import combine, key_of, normal
from xda.kernels._search import compact_order
from xda.kernels._serial import Sweep
from xda.kernels._solve import as_matrix
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._weighting import Weighting
from xda.observations._errors import check_correlation, matrix_power
from xda.observations._network import Network, Prediction

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The user's order, one that affects only round-off, or one that also decides between equally
#: distant observations.
Order = Literal["given", "compact", "breaks ties"]
Matrix = TypeVar("Matrix", np.ndarray, "csr_array")


def site_keys(sites: Sites, names: list[Hashable]) -> np.ndarray:
    """Hash each site's variable and position, rounded so that round-off changes nothing."""
    keys = np.array([key_of(str(name)) for name in names], np.uint64)[sites.variable]
    for values in (*sites.xyz.T, sites.z, sites.t):
        rounded = np.nan_to_num(values.round(4) + 0.0, nan=np.inf, posinf=np.inf).astype(np.float32)
        keys = combine(keys, rounded.view(np.uint32).astype(np.uint64))
    return keys


class Reports(NamedTuple):
    """What differs when the same observations are made again: their values and their times."""

    values: np.ndarray
    times: np.ndarray  # as in `Sites`


class UsedObservations:
    """The usable observations in the order in which a filter takes them, and their positions.

    A serial filter keeps the user's order. For the others, the order does not depend on the
    user's, and keeps neighbours together. With ``quadratic`` each observation comes a second time,
    after all the others.
    """

    def __init__(
        self,
        network: Network,
        reports: Reports,
        rows: np.ndarray,
        correlation: csr_array | None,
        *,
        order: Order,
        quadratic: bool,
        remember: bool,
    ) -> None:
        self._network, self._remember, self._copies = network, remember, 1 + quadratic
        self.reports, self._given_rows = reports, rows
        self._neighbourhoods: dict[Hashable, Neighbourhood] = {}
        self._powers: dict[float, csr_array] = {}
        self._order = np.arange(len(rows))
        self._follows_times, self._follows_values = order == "breaks ties", False
        if order != "given":
            # Times count from the state's, so that one order serves every cycle of a run.
            state = network.times.state
            elapsed = network.sites.t - (state[0] if len(state) == 1 else 0.0)
            keys, self._follows_values = self._keys(
                reports.times if self._follows_times else elapsed
            )
            self._order = np.argsort(keys)
            self._order = self._order[compact_order(network.sites.xyz[rows[self._order]])]
        self.rows = rows = rows[self._order]
        self.sites = network.sites.take(np.tile(rows, self._copies))
        self.correlation: csr_array | None = None
        if correlation is not None:
            from scipy.sparse import block_diag, eye_array

            correlation = correlation[rows][:, rows]
            check_correlation(correlation, rows)
            if correlation.nnz > len(rows):
                self.correlation = block_diag(
                    [correlation, *[eye_array(len(rows))] * quadratic], "csr"
                )
                self.correlation.sort_indices()
                self.power(-0.5)  # refuses a matrix that is not positive definite

    def with_reports(self, reports: Reports) -> UsedObservations | None:
        """Return the same observations with other reports; None if their order would change."""
        if reports is self.reports:
            return self
        if self._follows_values or (
            self._follows_times and not np.array_equal(reports.times, self.reports.times, True)
        ):
            return None
        used = copy.copy(self)
        used.reports = reports
        vars(used).pop("keys", None)
        return used

    def _keys(self, times: np.ndarray) -> tuple[np.ndarray, bool]:
        """Give each observation a key from its variable and position, and its rank among equals.

        Also tell whether there are any such equals.
        """
        network, rows = self._network, self._given_rows
        keys = site_keys(network.sites._replace(t=times).take(rows), network.names)
        if len(np.unique(keys)) == len(keys):
            return keys, False
        order = np.lexsort((network.observations.error_std[rows], self.reports.values[rows], keys))
        rank = np.empty(len(keys), np.uint64)
        rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        return np.where(rank > 0, combine(keys, rank), keys), True

    @cached_property
    def keys(self) -> np.ndarray:
        """The keys from which each observation's random numbers are drawn."""
        keys = self._keys(self.reports.times)[0][self._order]
        return np.concatenate([keys, ~keys][: self._copies])

    def power(self, exponent: float) -> csr_array:
        """Return a symmetric power of the error correlation, which must not be None."""
        assert self.correlation is not None
        if exponent not in self._powers:
            self._powers[exponent] = matrix_power(self.correlation, exponent)
        return self._powers[exponent]

    def _kept(self, key: Hashable, make: Callable[[], Neighbourhood]) -> Neighbourhood:
        if key not in self._neighbourhoods:
            if len(self._neighbourhoods) > 16:
                self._neighbourhoods.clear()
            self._neighbourhoods[key] = make()
        return self._neighbourhoods[key]

    def neighbourhood(self, weighting: Weighting, most: int | None = None) -> Neighbourhood:
        """Return the observations as sources under a weighting."""
        return self._kept(
            (weighting, most),
            lambda: Neighbourhood(self.sites, weighting, most, self._remember, self._copies),
        )

    def on_cells(
        self,
        label: str,
        cells: Mapping[Hashable, np.ndarray],
        weighting: Weighting,
        squares: bool = False,
    ) -> Neighbourhood:
        """Return cells of the state as sources. One ``label`` always stands for the same cells.

        With ``squares``, the sites of the squared innovations follow them.
        """

        def make() -> Neighbourhood:
            sites = self._network.layout.sites(cells)
            if squares:
                observed = self._network.sites.take(self.rows)
                sites = Sites(*map(np.concatenate, zip(sites, observed, strict=True)))
            return Neighbourhood(sites, weighting, None, self._remember)

        return self._kept((weighting, label, squares), make)


class VariableGroup(NamedTuple):
    """The variables that are being updated, which all lack the same coordinates of the tapers."""

    variables: Sequence[int] = ()  # by number
    lacks: MissingAxes = MissingAxes.NOTHING
    left_out: Mapping[Weighting, MissingAxes] = {}  # the factors to leave out of each weighting
    #: Lowers the weight of the observations that lack a coordinate, after a solve has failed.
    mixed_factor: float = 1.0


class SerialLocalization(Protocol):
    """A localization that acts within the sweep of a serial filter, in place of a taper."""

    def sweep(self, ensemble: ObsEnsemble, record: Sweep) -> Update:
        """Assimilate the observations in turn, and return the update of the state."""


@dataclass(frozen=True, eq=False)
class ObsEnsemble:
    """The prior in observation space, for the observations that passed quality control.

    Each row is divided by its observation's error standard deviation.

    Attributes
    ----------
    Y : numpy array on (observation, member)
        The deviations of H(x) from its ensemble mean.
    d : numpy array on (observation,)
        The innovations: the observed values minus that mean.
    members : int
        The size of the ensemble.
    """

    Y: np.ndarray
    d: np.ndarray
    # What follows is for xda's own filters.
    error: np.ndarray = field(repr=False)  # the unit of each row, without those of the squares
    used: UsedObservations = field(repr=False)
    weighting: Weighting = field(repr=False)  # without the factors that the group lacks
    network: Network = field(repr=False)
    prediction: Prediction = field(repr=False)
    prior: Prior = field(repr=False)  # after inflation
    group: VariableGroup = field(default=VariableGroup(), repr=False)
    serial_localization: SerialLocalization | None = field(default=None, repr=False)
    changes: Anamorphoses = field(default_factory=dict, repr=False)
    #: For every observation, the standard deviation of a fitted static part, in units of H(x).
    static_std: np.ndarray | None = field(default=None, repr=False)

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return self.Y.shape[1]

    @property
    def layout(self) -> Layout:
        """The state's geometry."""
        return self.network.layout

    @property
    def well_conditioned(self) -> bool:
        """Whether no observation is over ten times as accurate as the prior."""
        return bool(np.abs(self.Y).max() < 20)

    @cached_property
    def H(self) -> csr_array:
        """The linear operator on the cells that it reads, in units of the error."""
        from scipy.sparse import diags_array

        cells = self.prediction.cells
        assert cells is not None
        matrix = as_matrix(self.network.stencil.matrix(cells)[0], len(cells))
        return diags_array(1 / self.error, format="csr") @ matrix[self.used.rows]

    @cached_property
    def tangent(self) -> csr_array:
        """H on the transformed variables, linearized at their mean."""
        from scipy.sparse import diags_array

        cells = self.prediction.cells
        if not self.changes or cells is None:
            return self.H
        slopes = np.ones(len(cells))
        for rows, change, values in at_cells(self.network, cells, self.changes):
            slopes[rows] = change.slopes(values)
        return (self.H @ diags_array(slopes, format="csr")).sorted_indices()

    def whiten(self, values: Matrix) -> Matrix:
        """Multiply by the inverse square root of the error correlation, if there is one.

        The root is symmetric, so each row stays as close as it can to its own observation.
        """
        if self.used.correlation is None:
            return values
        root, count = self.used.power(-0.5), values.shape[0]
        return (root if count == root.shape[0] else root[:count, :count]) @ values

    def perturbed_innovations(self) -> np.ndarray:
        """Return y + εₖ − H(xₖ) on (observation, member), with errors εₖ drawn from the seed."""
        return self.innovations_with(self.white_noise())

    def white_noise(self, rescale: bool = False, groups: int = 1) -> np.ndarray:
        """Draw errors of whitened observations, centred over each of some groups of members."""
        noise = normal(self.used.keys, key_of("observations", *self.prior.seed), self.members)
        parts = noise.reshape(len(noise), groups, -1)
        parts -= parts.mean(axis=2, keepdims=True)
        if rescale:
            parts /= parts.std(axis=2, ddof=1, keepdims=True)
        return noise

    def innovations_with(self, white_noise: np.ndarray) -> np.ndarray:
        correlated = self.used.correlation is not None
        noise = self.used.power(0.5) @ white_noise if correlated else white_noise
        return self.d[:, None] + noise - self.Y

    def neighbourhood(self, most: int | None = None) -> Neighbourhood:
        """Return the observations as sources under the localization."""
        return self.used.neighbourhood(self.weighting, most)

    def with_errors_times(self, factor: float) -> ObsEnsemble:
        """Multiply the standard deviations of the observations' errors."""
        return replace(self, Y=self.Y / factor, d=self.d / factor, error=self.error * factor)

    def with_errors(self, errors: np.ndarray) -> ObsEnsemble:
        """Give the observations other standard deviations."""
        ratio = self.error / errors
        return replace(self, Y=self.Y * ratio[:, None], d=self.d * ratio, error=errors)

    def for_inflation(self) -> ObsEnsemble:
        """Return the innovations as an inflation learns from them: with all else in the errors."""
        stated = self.with_errors_times(self.prior.step.error_inflation**-0.5)
        if self.static_std is None:
            return stated
        return stated.with_errors(np.hypot(stated.error, self.static_std[self.used.rows]))

    def with_squares(self) -> ObsEnsemble:
        """Append the squared innovations, as observations of Y² (Hodyss 2012)."""
        squares, d = self.whiten(self.Y) ** 2, self.whiten(self.d)
        mean = squares.mean(axis=1)
        error = np.sqrt(2 + 4 * mean * self.members / (self.members - 1))
        return replace(
            self,
            Y=np.vstack([self.Y, (squares - mean[:, None]) / error[:, None]]),
            d=np.concatenate([self.d, (d**2 - 1 - mean) / error]),
        )
