"""Inflation that varies in space and time, and is learned from the innovations."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda._settings import choice, number
from xda.adaptive._reduction import ReducedSweep
from xda.adaptive._subsets import NAME, Subsets
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive
from xda.analysis._increments import (
    Columns,
    Increments,
    LocalIncrements,
    StateInput,
    StateOutput,
    Update,
)
from xda.geometry._layout import Field, Layout
from xda.inflation._base import Inflation, Learned, Prior, stretch
from xda.kernels._adaptive import Lookup, Rule, adapt
from xda.kernels._correlations import bin_numbers, posterior_means
from xda.kernels._search import Links

FACTORS = StateInput("inflation")


@dataclass(frozen=True, repr=False)
class AdaptiveInflation(Adaptive, Inflation):
    """A factor λ on the variance of each state value (Anderson 2009; El Gharamti 2018).

    Each analysis damps λ, multiplies the prior perturbations by √λ, and then updates λ from the
    innovations within reach. The fields are ``<variable>_inflation`` in `Result.learned`; pass that
    on through ``previous=``, as `cycle` and `twin_experiment` do.

    An observation counts for a value by ``γ = ρ |r̂|``: the taper and the prior correlation.
    Under `CorrelationErrorReduction`, which has no taper, ``γ = min(|r̂|, 10 |r⁺|)``.

    Parameters
    ----------
    form : {"gaussian", "inverse_gamma"}
        The prior distribution of λ.
    std : float
        Its standard deviation: the larger, the faster λ responds.
    damping : float
        √λ ← 1 + damping × (√λ − 1) before each use. With 1 there is none.
    bounds : (float, float)
        The limits of λ. A lower one under 1 allows deflation.
    initial : float
        λ where there is no ``previous``.
    """

    form: str = "gaussian"
    _: KW_ONLY
    std: float = 0.6
    damping: float = 0.9
    bounds: tuple[float, float] = (1.0, 100.0)
    initial: float = 1.0

    def __post_init__(self) -> None:
        choice("form", self.form, ("gaussian", "inverse_gamma"))
        number("std", self.std, above=True)
        number("damping", self.damping, 0, 1)
        if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
            raise TypeError(
                f"bounds={self.bounds!r} will not do. Give (lower, upper), such as (1, 100)."
            )
        lower = number("bounds[0]", self.bounds[0])
        self._set(bounds=(lower, number("bounds[1]", self.bounds[1], lower)))
        number("initial", self.initial, above=True)

    @property
    def _rule(self) -> Rule:
        # λ = 0 would leave nothing to inflate again.
        return Rule(
            float(self.std), self.form == "inverse_gamma", max(self.bounds[0], 1e-6), self.bounds[1]
        )

    def _recalled(self, prior: Prior, field: Field) -> Array:
        """Return λ of one variable as the last analysis left it."""
        variable = prior.previous.get(f"{field.name}_inflation")
        like = prior.arrays[field.name]
        if variable is None:
            return np.full_like(like[:1], self.initial, dtype=float)
        if dict(variable.sizes) != field.sizes:
            raise ValueError(
                f"previous= has the inflation of {field.name!r} on {dict(variable.sizes)}, and the "
                f"state is on {field.sizes}. Pass what was learned on this grid, or leave it out."
            )
        return field.arrange(variable if is_lazy(like) else variable.compute())

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        arrays, factors = {}, {}
        for name, field in prior.layout.fields.items():
            root = 1 + self.damping * (np.sqrt(self._recalled(prior, field)) - 1)
            factors[name] = (root**2).clip(*self._rule[2:])
            arrays[name] = stretch(prior.arrays[name], np.sqrt(factors[name]))
        return prior._replace(arrays=arrays).with_learned(_labelled(prior.layout, factors))

    def check_beside(self, steps: Sequence[Inflation], has_predicted: bool) -> None:
        if sum(isinstance(step, AdaptiveInflation) for step in steps) > 1:
            raise ValueError("inflation= has AdaptiveInflation twice. Give it once.")
        super().check_beside(steps, has_predicted)

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update]:
        """Update λ in the state pass, from the observations before any has been assimilated."""
        layout = ensemble.layout
        factors = {n: ensemble.prior.learned[f"{n}_inflation"].data[None] for n in layout.fields}
        change, learn = (
            innovations_rule(ensemble.for_inflation(), self._rule),
            partial(_after_analysis, layout),
        )
        return ensemble, Update({FACTORS: change}, {FACTORS: factors}, learners=(learn,))


def innovations_rule(ensemble: ObsEnsemble, rule: Rule | None) -> Increments:
    """Return the rule by which the state pass takes the innovations to each state value."""
    sources, Y, d = ensemble.neighbourhood(), ensemble.Y, ensemble.d
    if extra := len(sources) - len(d):  # the squared innovations, which say nothing here
        Y, d = np.pad(Y, ((0, extra), (0, 0))), np.pad(d, (0, extra))
    change = _Change(sources, (Y, d), rule)
    if not isinstance(ensemble.serial_localization, ReducedSweep):
        return change
    subsets = ensemble.serial_localization.subsets
    return _ChangeByCorrelation.of(change, subsets, ensemble.prior.previous)


def _labelled(layout: Layout, factors: Arrays) -> Learned:
    return {
        f"{name}_inflation": xr.Variable(
            tuple(layout.fields[name].sizes),
            array[0],
            {"long_name": f"factor on the prior variance of {name}", "units": "1"},
        )
        for name, array in factors.items()
    }


def _after_analysis(layout: Layout, output: StateOutput) -> Learned:
    return _labelled(layout, output.arrays[FACTORS])


@dataclass(frozen=True, eq=False)
class _Change(LocalIncrements):
    """The change of λ, from the prior's correlations. The arrays are (Y, d)."""

    rule: Rule | None

    @property
    def sites_at_once(self) -> int:
        """The most columns that `add` should be given at once."""
        return min(self.sources.sites_at_once, 256)

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the change of λ to ``out``."""
        before = columns.read(FACTORS)
        if before is not None and len(self.sources):
            after = before.copy()
            self._update(columns, after)
            out += after - before

    def _update(self, columns: Columns, factors: np.ndarray) -> None:
        for rows, links in self.sources.to_columns(columns.batch):
            self.add_linked(columns.X, rows, links, factors)

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        Y, d = self.arrays
        adapt(X, rows, links, (Y, d), self.rule, out, None)


@dataclass(frozen=True, eq=False)
class _ChangeByCorrelation(_Change):
    """The change of λ where r⁺ stands in for a taper. The arrays are (Y, d, level, variable)."""

    subsets: Subsets
    corrected: np.ndarray  # r⁺ by subset and bin, for pairs with the state
    updated: np.ndarray  # each variable's place in that table

    @classmethod
    def of(cls, change: _Change, subsets: Subsets, previous: Learned) -> "_ChangeByCorrelation":
        """Take the distributions of correlation that the filter is about to use."""
        sites = change.sources.sites
        known = subsets.recall(previous, np.unique(sites.variable).tolist())
        observed, updated = subsets.places(known, "observed"), subsets.places(known, "updated")
        corrected = posterior_means(known[NAME].values[0], subsets.members)
        arrays = *change.arrays, subsets.level(sites.z), observed[sites.variable]
        return cls(change.sources, arrays, change.rule, subsets, corrected, updated)

    def _update(self, columns: Columns, factors: np.ndarray) -> None:
        (Y, d, level, variable), batch, subsets = self.arrays, columns.batch, self.subsets
        links = self.sources.distances(batch.xyz)
        bin_numbers(links.weight, subsets.distances)
        lookup = Lookup(
            self.corrected,
            subsets.separations,
            level,
            variable,
            np.ascontiguousarray(subsets.level(batch.z)),
            self.updated[batch.variable],
        )
        adapt(columns.X, np.arange(factors.shape[1]), links, (Y, d), self.rule, factors, lookup)
