"""Correlation error reduction (Anderson 2016): the setting, and a serial filter's two passes."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xda._arrays import is_lazy
from xda._cluster import one_blas_thread
from xda._settings import Setting, choice, number, switch, whole
from xda._traits import Traits
from xda.adaptive._first_distributions import estimated
from xda.adaptive._subsets import NAME, PAIRS, Subsets
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive, AdaptiveLocalization, Filter
from xda.analysis._increments import PRIOR, Columns, Increments, StateOutput, Update
from xda.geometry._space import MissingAxes
from xda.inflation._base import Learned
from xda.kernels._correlations import Reduction, bin_numbers, centres, learn, posterior_means
from xda.kernels._regression import Gains, regress
from xda.kernels._search import Links
from xda.kernels._serial import Sweep, sweep_global, sweep_local
from xda.localization._localization import Localization
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._tapers import Boxcar, Length, as_length
from xda.observations._network import Network

_CRITERIA = ("horizontal", "vertical", "variable", "target")


@dataclass(frozen=True, repr=False)
class CorrelationErrorReduction(Setting, AdaptiveLocalization):
    """Localization that is learned, for the serial filters (Anderson 2016).

    Each sample correlation r̂ is replaced by its posterior mean r⁺, given the distribution of true
    correlations among pairs of its kind. The distributions are fixed during an analysis and updated
    after it. They are ``correlation_distribution`` in `Result.learned`; pass that on through
    ``previous=``, as `cycle` and `twin_experiment` do.

    Parameters
    ----------
    support : length, optional
        The distance beyond which pairs are left out. Without it every observation meets every
        state value, which is slow on a large grid. It is a sharp cut, not a taper.
    bins : int
        The number of equal intervals of correlation.
    beta : float
        The weight of each pair's posterior in the distribution.
    r_crit : float
        Below this size, r̂ is never increased.
    initial : "ensemble", "uniform" or float
        The first distribution. By default it is estimated for each subset from the prior ensemble,
        and again in the next analyses, until enough pairs have been seen to learn from. The paper's
        is uniform, with which the first analyses can take far too much of the spread. A number is
        the standard deviation of a normal distribution about zero.
    subsets : sequence of str
        What tells subsets apart: ``"horizontal"`` and ``"vertical"`` distance, observed and updated
        ``"variable"``, and whether the ``"target"`` is the state or another observation.
    distances : int, optional
        The number of equal intervals of horizontal distance. By default they are a grid spacing
        wide for the first 21, and then widen by a tenth each.
    learn : bool
        With False the distributions stay as they are.

    Notes
    -----
    Pairs without a level form a subset of their own. A variable without a horizontal position gets
    a sweep of its own, in which the observations' correlations with each other are not reduced.
    """

    support: Length | None = None
    _: KW_ONLY
    bins: int = 200
    beta: float = 1e-4
    r_crit: float = 0.1
    initial: str | float = "ensemble"
    subsets: Sequence[str] = _CRITERIA
    distances: int | None = None
    learn: bool = True
    traits = Traits(learning=True, repeatable=False, by_distance=True)

    def __post_init__(self) -> None:
        subsets = [self.subsets] if isinstance(self.subsets, str) else self.subsets
        self._set(
            support=None if self.support is None else as_length("support", self.support),
            bins=whole("bins", self.bins, 2),
            beta=number("beta", self.beta, 0, 1, above=True),
            r_crit=number("r_crit", self.r_crit, 0, 1),
            subsets=tuple(choice("subsets", one, _CRITERIA) for one in subsets),
            distances=None if self.distances is None else whole("distances", self.distances),
            learn=switch("learn", self.learn),
        )
        if self.bins > 2000:
            raise ValueError(f"bins={self.bins} is over the limit of 2000. The paper uses 200.")
        if isinstance(self.initial, str):
            choice("initial", self.initial, ("uniform", "ensemble"))
        else:
            number("initial", self.initial, above=True)

    @property
    def first_localization(self) -> Localization:
        return Localization(None if self.support is None else Boxcar(self.support))

    @property
    def first_distribution(self) -> np.ndarray:
        width = np.inf if isinstance(self.initial, str) else self.initial
        density = np.maximum(np.exp(-0.5 * (centres(self.bins) / width) ** 2), 1e-16)
        return density / density.sum()

    def prepare(self, network: Network, method: Filter, updated: list[Hashable]) -> Adaptive:
        if not method.traits.serial:
            raise ValueError(
                f"localization=CorrelationErrorReduction needs a serial filter, and this "
                f"{method.name} is none. Use ensrf, or enkf with serial=True."
            )
        network.require_positions()
        return ReducedSweep(Subsets.of(self, network.layout, network.names))


@dataclass(frozen=True, eq=False)
class ReducedSweep(Adaptive):
    """Correlation error reduction on one state."""

    subsets: Subsets

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, None]:
        if self.subsets.setting.initial == "ensemble":
            ensemble = self._started(ensemble)
        return replace(ensemble, serial_localization=self), None

    def _started(self, ensemble: ObsEnsemble) -> ObsEnsemble:
        """Estimate the distributions of newly observed variables, and renew a start that is young.

        The first ensemble of a run is often noise, whose correlations say nothing of later ones.
        """
        previous, observed = ensemble.prior.previous, np.unique(ensemble.used.sites.variable)
        known = len(previous["observed"]) if NAME in previous else 0
        variables = self.subsets.recall(previous, observed.tolist())
        left = _left_of_start(self.subsets.setting, previous)
        weight = np.where(np.arange(len(variables["observed"])) < known, left, 1.0)
        weight *= np.isin(
            np.arange(len(weight)), self.subsets.places(variables, "observed")[observed]
        )
        if not weight.any():
            return ensemble
        values = variables[NAME].values
        values += weight.reshape(-1, 1, 1, 1, 1) * (
            estimated(ensemble, self.subsets, variables) - values
        )
        return replace(ensemble, prior=ensemble.prior._replace(previous={**previous, **variables}))

    def sweep(self, ensemble: ObsEnsemble, record: Sweep) -> Update:
        """Assimilate the observations in turn, and return the update of the state."""
        return _sweep(ensemble, self.subsets, record)


def _left_of_start(setting: CorrelationErrorReduction, previous: Learned) -> float:
    """Return the weight that learning has left to the start; zero once that is under a half."""
    if PAIRS not in previous or not setting.learn:
        return 0.0
    left = float((1 + setting.beta) ** -previous[PAIRS].values)
    return left if left >= 0.5 else 0.0


def _links(
    sources: Neighbourhood, subsets: Subsets, xyz: np.ndarray, first: int | None = None
) -> Links:
    links = sources.distances(xyz, first)
    bin_numbers(links.weight, subsets.distances)
    return links


@dataclass(frozen=True, eq=False)
class _Replay(Increments):
    """The increments of the state from a sweep, with r⁺ in place of r̂."""

    sources: Neighbourhood
    gains: Gains
    subsets: Subsets
    reduction: Reduction  # with the state's table, and the number of each variable as the targets

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only the observations within reach of some points."""
        sources, kept = self.sources.near(xyz)
        reduction = self.reduction._replace(
            source_level=self.reduction.source_level[kept],
            source_variable=self.reduction.source_variable[kept],
            moments=self.reduction.moments[kept],
        )
        gains = Gains(self.gains.Y[kept], self.gains.V[kept], True)
        return replace(self, sources=sources, gains=gains, reduction=reduction)

    @property
    def sites_at_once(self) -> int:
        """The most columns that a batch should have."""
        return min(self.sources.sites_at_once, 256)

    def new_counts(self) -> np.ndarray:
        """Return zeros in which to count the pairs by subset and bin."""
        return np.zeros(len(self.reduction.corrected), np.int64)

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        batch = columns.batch
        assert columns.counts is not None
        reduction = self.reduction._replace(
            counts=columns.counts,
            target_level=np.ascontiguousarray(self.subsets.level(batch.z)),
            target_variable=self.reduction.target_variable[batch.variable],
        )
        regress(
            columns.X,
            np.arange(out.shape[1]),
            _links(self.sources, self.subsets, batch.xyz),
            self.gains,
            out,
            reduction,
        )


def _distributions(
    subsets: Subsets, before: Learned, counts: np.ndarray, output: StateOutput
) -> Learned:
    """Return the distributions after an analysis, given the counts of the observation pass."""
    if not subsets.setting.learn:
        return before
    assert output.counts is not None
    priors = before[NAME].values
    work = partial(_learn, counts=counts, priors=priors, subsets=subsets)
    if is_lazy(output.counts):
        import dask.array

        task = dask.delayed(work, pure=True)(output.counts)
        after = dask.array.from_delayed(task, priors.shape, float)
    else:
        after = work(output.counts)
    learned = {**before, NAME: before[NAME].copy(data=after)}
    if PAIRS in before:
        fullest = output.counts.reshape(-1, subsets.setting.bins).sum(axis=1).max()
        learned[PAIRS] = before[PAIRS].copy(data=before[PAIRS].values + fullest)
    return learned


def _learn(
    from_state: np.ndarray, *, counts: np.ndarray, priors: np.ndarray, subsets: Subsets
) -> np.ndarray:
    total = counts.copy()
    total[0] += from_state
    with one_blas_thread():
        return learn(total, priors, subsets.members, subsets.setting.beta)


def _moments(record: Sweep) -> np.ndarray:
    Y, V = record.Y, record.V - record.V.mean(axis=1, keepdims=True)
    yy, vv, vy = (np.einsum("ok,ok->o", a, b) for a, b in ((Y, Y), (V, V), (V, Y)))
    return np.column_stack(
        [yy, vv, np.ones(len(Y)) if len(record.noise) else vy / np.maximum(yy, 1e-300)]
    )


def _sweep(ensemble: ObsEnsemble, subsets: Subsets, record: Sweep) -> Update:
    """Sweep the observations, and return the state's replay."""
    sources = ensemble.neighbourhood()
    sites = sources.sites
    variables = subsets.recall(ensemble.prior.previous, np.unique(sites.variable).tolist())
    priors = variables[NAME].values
    observed, updated = subsets.places(variables, "observed"), subsets.places(variables, "updated")
    corrected = posterior_means(priors, subsets.members).reshape(len(priors), -1)
    counts, levels = np.zeros(corrected.shape, np.int64), subsets.level(sites.z)
    reduction = Reduction(
        corrected[-1],
        counts[-1],
        priors.shape[1:],  # type: ignore[arg-type]
        subsets.setting.r_crit,
        subsets.separations,
        levels,
        observed[sites.variable],
        levels[None, :0],
        updated[sites.variable],
        square_root=not len(record.noise),
        moments=np.empty((0, 3)),
    )
    # Pairs without a level have a subset of their own, but those without a position have none.
    if MissingAxes.HORIZONTAL in ensemble.group.lacks:
        sweep_global(record)
    else:
        for first in range(0, len(sources), sources.sites_at_once):
            xyz = sites.xyz[first : first + sources.sites_at_once]
            sweep_local(record, first, _links(sources, subsets, xyz, first), reduction)
    for_state = reduction._replace(
        corrected=corrected[0],
        counts=counts[0, :0],
        target_variable=updated,
        moments=_moments(record),
    )
    replay = _Replay(sources, Gains(record.Y, record.V, True), subsets, for_state)
    return Update({PRIOR: replay}, learners=(partial(_distributions, subsets, variables, counts),))
