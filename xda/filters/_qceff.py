"""The quantile-conserving ensemble filter, with rank histograms and regression in probit space."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xda._settings import switch
from xda._traits import Traits
from xda.analysis._anamorphosis import Anamorphoses, Anamorphosis, Transformed, at_cells
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import PRIOR, Transform, Update
from xda.analysis._transforms import Elementwise
from xda.filters._registry import register_filter
from xda.filters.shared._covariances import TaperedCovariance
from xda.filters.shared._regression import Regression
from xda.filters.shared._sweep import require_taper
from xda.kernels._columns import FILL
from xda.kernels._ranks import (
    RankSweep,
    from_probits,
    half_rank_probits,
    sweep_global,
    sweep_local,
    to_probits,
)
from xda.observations._network import Network

_ROUND_OFF = 1e-13


@dataclass(frozen=True, kw_only=True)
class QCEFF(Filter):
    """Analyse with the quantile-conserving ensemble filter framework (Anderson 2022, 2023).

    This serial filter assumes no Gaussian prior. Each quantity has the distribution of its own
    members: a rank histogram within its ``bounds``, in which equal members form a point mass. An
    observation moves each member of H(x) to the same quantile of the posterior, and the state
    follows by regression between probits, Φ⁻¹(quantile). So the analysis stays within the bounds
    without clipping. Inflation and relaxation work on the probits too.

    An observation has the bounds that follow from those of the state values that it reads. For any
    other H(x), give ``bounds`` under the name of the observed variable.

    Parameters
    ----------
    {shared}
    truncated_errors : bool
        Whether the errors are normal distributions cut at the bounds, as in DART, so that no
        observation can lie beyond them. Give False if they can, as noisy retrievals do.

    {returns}

    Examples
    --------
    Two of five members have no rain, and little is observed:

    >>> import xarray as xr, xda
    >>> rain = [[0.0], [0.0], [1.0], [3.0], [8.0]]
    >>> prior = xr.Dataset({"rain": (("member", "x"), rain)}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="rain", value=[0.5], error_std=1.0, x=[0.0])
    >>> analysis = xda.qceff(prior, obs, localization=None, bounds={"rain": (0, None)})
    >>> analysis.rain.values.ravel().round(2).tolist()
    [0.0, 0.0, 0.0, 0.1, 0.75]
    """

    name = "qceff"
    traits = Traits(serial=True, quadratic=False, keeps_bounds=True)
    truncated_errors: bool = True

    def prepare(self, network: Network, updated: list[Hashable]) -> Self:
        switch("truncated_errors", self.truncated_errors)
        return self

    def anamorphoses(
        self,
        transforms: Mapping[Hashable, Elementwise],
        bounds: Mapping[Hashable, tuple[float, float]],
    ) -> Anamorphoses:
        return {name: Probit(name, *ends, transforms.get(name)) for name, ends in bounds.items()}

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Take the observations one at a time, and record each one's change of the probits."""
        if ensemble.used.correlation is not None:
            raise ValueError(
                "qceff takes the observations one at a time, and cannot use their "
                "'error_correlation'. Use letkf with transform=, or thin the observations and pass "
                "obs.drop_vars('error_correlation')."
            )
        require_taper(ensemble, self.name)
        predicted = ensemble.prediction.values[ensemble.used.rows].astype(float)
        y = predicted.mean(axis=1) + ensemble.d * ensemble.error
        bounds, table = _observed_bounds(ensemble, predicted), half_rank_probits(ensemble.members)
        predicted = _within(predicted, bounds, ensemble)
        ordered = np.sort(predicted, axis=1)
        Z, observed = to_probits(predicted, ordered, bounds, table), np.c_[y, ensemble.error]
        Y, V = np.empty_like(Z), np.empty_like(Z)
        record = RankSweep(ordered, Z, bounds, observed, bool(self.truncated_errors), Y, V)
        if ensemble.weighting.is_global:
            return Update({PRIOR: Transform(sweep_global(record, table))})
        term = TaperedCovariance(
            1 / (ensemble.members - 1), None, ensemble.neighbourhood(), ensemble.Y
        ).as_covariance(ensemble)
        for first, earlier in term.sources.among(earlier=True):
            sweep_local(record, first, earlier, table)
        return Update({PRIOR: Regression(term.sources, (Y, V), serial=True)}, notes=term.notes)


@dataclass(frozen=True)
class Probit(Anamorphosis):
    """Φ⁻¹ of each member's quantile in the rank histogram of its own ensemble."""

    name: Hashable
    low: float
    high: float
    first: Elementwise | None = None  # from transform=; the histogram is that of its result

    @property
    def of_predictions(self) -> "Probit":
        """The same change without ``transform=``, which leaves H(x) physical."""
        return replace(self, first=None)

    def forward(self, values: np.ndarray) -> Transformed:
        """Transform physical values, and refuse those outside the bounds."""
        X = values.reshape(-1, values.shape[-1])
        S = np.sort(X, axis=1)
        masked = ~((S[:, 0] > -FILL) & (S[:, -1] < FILL))
        S[masked] = np.nan
        if (outside := (S[:, 0] < self.low) | (S[:, -1] > self.high)).any():
            least, most = S[outside][0, [0, -1]]
            raise ValueError(
                f"The prior has {self.name!r} = {least if least < self.low else most:.9g}, outside "
                f"its bounds ({self.low:g}, {self.high:g}), and qceff has no distribution there. "
                "Widen bounds=, or clip the prior to them."
            )
        if self.first is not None:
            return self._after(self.first, values)
        bounds, table = np.tile([self.low, self.high], (len(X), 1)), half_rank_probits(X.shape[1])

        def back(new: np.ndarray) -> np.ndarray:
            return from_probits(new.reshape(X.shape), S, bounds, table).reshape(values.shape)

        return Transformed(to_probits(X, S, bounds, table).reshape(values.shape), back)

    def _after(self, first: Elementwise, values: np.ndarray) -> Transformed:
        """Rank the transformed values, between the transformed bounds."""
        inner, ends = first.forward(values), np.array([self.low, self.high])
        with np.errstate(all="ignore"):
            moved = first.function(ends)
        low, high = np.sort(np.where(np.isnan(moved), [-np.inf, np.inf], moved))
        z, back = Probit(self.name, low, high).forward(inner.values)
        return Transformed(z, lambda new: inner.back(back(new)).clip(*ends))


def _ends(change: Anamorphosis) -> tuple[float, float]:
    assert isinstance(change, Probit)
    return change.low, change.high


def _observed_bounds(ensemble: ObsEnsemble, predicted: np.ndarray) -> np.ndarray:
    """Return the lower and upper bound of each H(x).

    Where H is a weighted sum of state values, such as a column total, they follow from the weights.
    Elsewhere they are those that ``bounds=`` gives under the observed variable's name.
    """
    network, rows, cells = ensemble.network, ensemble.used.rows, ensemble.prediction.cells
    table = network.observations
    named = np.array([_ends(ensemble.changes[name]) for name in table.variables])
    bounds: np.ndarray = named[table.variable[rows]]
    if cells is None or all(np.isinf(_ends(one)).all() for one in ensemble.changes.values()):
        return bounds
    from scipy.sparse import csr_array

    links = network.stencil.matrix(cells)[0]
    H = csr_array((links.weight, links.source, links.start), (table.size, len(cells)))[rows]
    H.eliminate_zeros()
    ends = np.empty((len(cells), 2))
    for own, change, _ in at_cells(network, cells, ensemble.changes):
        ends[own] = _ends(change)
    positive, negative = H.maximum(0), H.minimum(0)
    for part in (positive, negative):
        part.eliminate_zeros()  # a stored zero times an infinite bound would be NaN
    summed = positive @ ends + negative @ ends[:, ::-1]
    is_sum = (np.abs(H @ cells - predicted) <= 1e-6 * (abs(H) @ np.abs(cells))).all(axis=1)
    is_sum &= np.diff(H.indptr) > 0
    # Bounds under a name that is no state variable were given for these very observations.
    is_state = np.array([name in ensemble.layout.fields for name in table.variables])
    replaced = is_state[table.variable[rows], None] | np.isinf(bounds)
    return np.where(is_sum[:, None] & replaced, summed, bounds)


def _within(predicted: np.ndarray, bounds: np.ndarray, ensemble: ObsEnsemble) -> np.ndarray:
    """Put on a bound the values that miss it by round-off, and refuse those beyond it."""
    for end in bounds.T[..., None]:
        near = np.isfinite(end) & (np.abs(predicted - end) <= _ROUND_OFF * np.abs(end))
        predicted = np.where(near, end, predicted)
    clipped = predicted.clip(bounds[:, :1], bounds[:, 1:])
    # A user's operator may have worked in float32.
    if (outside := np.abs(predicted - clipped) > 1e-6 * np.abs(clipped)).any():
        table, (j, k) = ensemble.network.observations, np.argwhere(outside)[0]
        row = ensemble.used.rows[j]
        raise ValueError(
            f"A member predicts {predicted[j, k]:.9g} for observation {row} of "
            f"{table.variables[table.variable[row]]!r}, outside the bounds ({bounds[j, 0]:g}, "
            f"{bounds[j, 1]:g}). Widen bounds=, or, if H(x) is another quantity than that, give "
            "the observations another variable name."
        )
    return np.asarray(clipped)


qceff = register_filter(QCEFF)
