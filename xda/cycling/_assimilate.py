"""Analysing again and again, as `cycle`, `twin_experiment`, `esmda` and `reconstruct` do.

They all call an `Assimilator`, which alone knows whether the method is a registered filter or a
user's own function.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays
from xda._progress import compute
from xda._traits import Traits
from xda.adaptive._automatic import NAME as AUTOMATIC_LOCALIZATION
from xda.analysis._anamorphosis import inflated
from xda.analysis._driver import Outcome, assimilate
from xda.analysis._ensemble import Reports
from xda.analysis._fit import Fit, fit_of
from xda.analysis._learned import on_grid, recalled
from xda.analysis._members import MemberCheck
from xda.analysis._plan import Plan, make_plan, member_checks
from xda.analysis._provenance import provenance
from xda.analysis._result import Result
from xda.analysis._reuse import applied_to
from xda.analysis._setup import Options, Setup
from xda.analysis._unusable import NoUsableObservationError
from xda.cycling._state import State, persisted
from xda.filters._calling import Method, fit_between
from xda.geometry._labels import matched
from xda.geometry._layout import Layout
from xda.inflation._base import ONLY_STEP, Learned, Prior, Step
from xda.observations._flags import Flag
from xda.observations._observations import Observations
from xda.observations._operators import Operator
from xda.observations._times import TimeWindow


@dataclass(frozen=True, eq=False)
class WindowObservations:
    """The observations of one analysis. Their Dataset is built only if it is needed."""

    values: np.ndarray
    build: Callable[[], xr.Dataset]
    #: Equal for windows that differ only in their values and by a shift in time; None if unknown.
    pattern: Hashable | None = None
    #: The observations' times on the state's clock, as in `Sites`.
    times: np.ndarray | None = None
    operator: Operator = None  # if it differs from one window to the next
    #: The observations without values, if they are simulated and so are always located alike.
    network: xr.Dataset | None = None

    @classmethod
    def of(cls, obs: xr.Dataset, operator: Operator = None) -> "WindowObservations":
        """Take observations that are to be located afresh."""
        return cls(Observations(obs).value, lambda: obs, operator=operator)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The observations as users see them."""
        return self.build()


@dataclass(frozen=True, eq=False)
class Analysed:
    """The result of one analysis."""

    state: State
    learned: Learned
    flags: np.ndarray
    find_fit: Callable[[], Fit]
    #: How a registered filter came to it; None for a user's own function.
    outcome: Outcome | None = None

    @cached_property
    def fit(self) -> Fit:
        """The fit to the observations."""
        return self.find_fit()

    def computed_with(self, work: Sequence[Array]) -> tuple["Analysed", list[np.ndarray]]:
        """Compute the fit and what was learned, in one pass over the state with some other work."""
        *done, variables, columns = compute(
            *work, [*self.learned.values()], [*self.fit], progress=False
        )
        learned, fit = dict(zip(self.learned, variables, strict=True)), Fit(*columns)
        return replace(self, learned=learned, find_fit=lambda: fit), done

    def columns_read(self, obs: WindowObservations) -> Iterable[Hashable]:
        """Name the observations' columns that it depends on. A function may have read any."""
        return self.outcome.observed.plan.columns_read if self.outcome else obs.dataset.variables

    def applied_to(self, states: Sequence[State], *, relax: bool, rotate: bool) -> list[State]:
        """Give the same update to the members at other times."""
        if not states:
            return []
        assert self.outcome is not None
        changes = applied_to(self.outcome, [state.arrays for state in states], relax, rotate)
        return [s.with_arrays(new).persisted() for s, new in zip(states, changes, strict=True)]


@dataclass(eq=False)
class Assimilator(ABC):
    """A method, ready to analyse one state after another."""

    method: Method
    time_window: TimeWindow = None  # in place of the method's own
    allow_empty: bool = True  # whether an analysis may be without a usable observation
    warnings: bool = True  # about the input
    members_checked: bool = False  # whether the caller checks each prior for damaged members

    @staticmethod
    def of(method: Method, **keywords: object) -> "Assimilator":
        """Return the assimilator for a method. The keywords are the other fields."""
        kind = _FilterAssimilator if method.setup else _FunctionAssimilator
        return kind(method, **keywords)  # type: ignore[arg-type]

    def __call__(
        self,
        prior: State,
        obs: WindowObservations,
        seed: tuple[int, ...],
        learned: Learned,
        step: Step = ONLY_STEP,
    ) -> Analysed:
        """Make an analysis, or one of the steps of an ES-MDA (Emerick and Reynolds 2013)."""
        if step is ONLY_STEP:
            return self._analysed(prior, obs, seed, learned, step)
        # The steps are no cycles, so "auto" chooses the localization afresh in each.
        learned = {name: one for name, one in learned.items() if name != AUTOMATIC_LOCALIZATION}
        analysed = self._analysed(prior, obs, seed, learned, step)
        return replace(analysed, learned={**learned, **analysed.learned})

    def require(self, keyword: str, trait: Callable[[Traits], bool], need: str, fix: str) -> None:
        """Refuse a keyword unless the filter and all its settings have a trait."""
        for name in (name for name, traits in self._traits.items() if not trait(traits)):
            raise ValueError(f"{keyword} {need}, which is not possible with {name}. {fix}")

    @property
    @abstractmethod
    def _traits(self) -> dict[str, Traits]:
        """What the method and its settings are, by name."""

    @abstractmethod
    def updated(self, layout: Layout) -> list[Hashable]:
        """Name the variables that the analyses may change."""

    @abstractmethod
    def member_checks(self, state: State) -> dict[Hashable, MemberCheck]:
        """Prepare to check the members of those variables."""

    @abstractmethod
    def first_learned(self, first: State) -> Learned:
        """Return what ``previous=`` holds."""

    def check_observations(self, obs: xr.Dataset) -> None:  # noqa: B027
        """Check the settings against all the observations of a run, before it starts."""

    def inflated(self, state: State, seed: int, learned: Learned) -> State:
        """Inflate a state without observations, as at the start of an iterated window."""
        return state

    @abstractmethod
    def _analysed(
        self,
        prior: State,
        obs: WindowObservations,
        seed: tuple[int, ...],
        learned: Learned,
        step: Step,
    ) -> Analysed:
        """Run the method."""


class _FilterAssimilator(Assimilator):
    """A registered filter. It works on arrays, and reuses its plan where nothing has moved."""

    _kept: tuple[Layout, Hashable, Plan] | None = None

    @cached_property
    def _setup(self) -> Setup:
        assert self.method.setup is not None
        options = self.method.setup.options
        return self.method.setup.with_options(
            allow_empty=self.allow_empty or options.allow_empty,
            time_window=self.time_window or options.time_window,
        )

    @property
    def _traits(self) -> dict[str, Traits]:
        return self._setup.traits

    def updated(self, layout: Layout) -> list[Hashable]:
        return self._setup.options.updated(layout)

    def member_checks(self, state: State) -> dict[Hashable, MemberCheck]:
        names = self.updated(state.layout)
        return member_checks(self._setup.options, state.template, state.layout, names)

    def first_learned(self, first: State) -> Learned:
        return recalled(self._setup, first.template, first.layout)

    def check_observations(self, obs: xr.Dataset) -> None:
        self._setup.check_observations(obs)

    def inflated(self, state: State, seed: int, learned: Learned) -> State:
        steps, layout = self._setup.options.steps, state.layout
        if not any(step.inflates for step in steps):
            return state
        arrays = state.arrays
        prior = Prior(arrays, None, state.dataset, layout, (seed,), learned, {}, _unseen, arrays)
        prior = inflated(prior, steps, self._setup.anamorphoses(layout))
        return state.with_arrays({name: prior.arrays[name] for name in self.updated(layout)})

    def _analysed(
        self,
        prior: State,
        obs: WindowObservations,
        seed: tuple[int, ...],
        learned: Learned,
        step: Step,
    ) -> Analysed:
        outcome = assimilate(
            self._plan(prior, obs),
            prior.arrays,
            obs.values,
            seed,
            learned,
            step=step,
            warnings=self.warnings,
            members_checked=self.members_checked,
        )
        arrays, learned = outcome.arrays, outcome.learned
        find_fit: Callable[[], Fit] = partial(fit_of, outcome)
        is_lazy = prior.is_lazy or any(variable.chunks for variable in learned.values())
        if is_lazy and not prior.folders:
            arrays, learned, fit = _computed_together(arrays, learned, find_fit())
            find_fit = lambda: fit  # noqa: E731
        state = prior.with_arrays(arrays, partial(_with_provenance, outcome, obs, seed[0]))
        return Analysed(state.persisted(), learned, outcome.observed.flags, find_fit, outcome)

    def _plan(self, prior: State, obs: WindowObservations) -> Plan:
        """Locate the observations in the state, unless both are as they were the last time."""
        if self._kept and self._kept[0] is prior.layout and self._kept[1] == obs.pattern:
            plan = self._kept[2]
            reports = None if obs.times is None else Reports(obs.values, obs.times)
            if plan.network.is_linear:
                return plan.for_next(reports) if reports else plan
            return plan.for_next(reports, prior.dataset, None if obs.network else obs.dataset)
        setup, repeats = self._setup, obs.pattern is not None and not prior.is_lazy
        if obs.operator is not None:
            setup = setup.with_options(operator=obs.operator)
        table = obs.dataset if obs.network is None else obs.network
        plan = make_plan(setup, prior.dataset, table, layout=prior.layout_now(), remember=repeats)
        repeats &= obs.network is not None or plan.network.comparison.is_fixed
        repeats &= not plan.network.follows_state
        self._kept = (prior.layout, obs.pattern, plan) if repeats else None
        return plan


class _FunctionAssimilator(Assimilator):
    """A user's own function, which works on Datasets. Nothing is known of it but its signature."""

    @property
    def _traits(self) -> dict[str, Traits]:
        return {f"method={self.method.name}": Traits(regression=False)}

    def updated(self, layout: Layout) -> list[Hashable]:
        return list(layout.fields)

    def member_checks(self, state: State) -> dict[Hashable, MemberCheck]:
        return member_checks(Options(), state.template, state.layout, self.updated(state.layout))

    def first_learned(self, first: State) -> Learned:
        previous = self.method.settings.get("previous")
        learned = previous.learned if isinstance(previous, Result) else previous
        if not isinstance(learned, xr.Dataset):
            return {}
        return dict(matched(learned, first.template, first.layout).variables)

    def _analysed(
        self,
        prior: State,
        obs: WindowObservations,
        seed: tuple[int, ...],
        learned: Learned,
        step: Step,
    ) -> Analysed:
        state, table = prior.dataset, obs.dataset
        if step.error_inflation != 1:
            errors = table["error_std"].values * step.error_inflation**0.5
            table = table.assign(error_std=table["error_std"].copy(data=errors))
        located = {"time_window": self.time_window, "operator": obs.operator}
        previous = on_grid(learned, state) if learned else None
        try:
            result = self.method(state, table, seed=seed[0], previous=previous, **located)
        except NoUsableObservationError:
            if not self.allow_empty:
                raise
            settings = self.method.settings | {k: v for k, v in located.items() if v is not None}
            same = fit_between(state, state, table, settings)
            flags = np.where(same.flag == Flag.USED, np.int8(Flag.OUTLIER), same.flag)
            return Analysed(prior, learned, flags, lambda: same._replace(flag=flags))
        analysis, fitted, new = result.analysis, result.observations, result.learned
        is_lazy = any(ds.__dask_graph__() is not None for ds in (analysis, fitted, new))
        if is_lazy and not prior.folders:
            import dask

            analysis, fitted, new = dask.persist(analysis, fitted, new)
        fit = Fit.read(fitted.compute())
        analysis = analysis if prior.folders else persisted(analysis, prior.template)
        analysed = State(analysis, prior.layout, prior.timeline, prior.time, folders=prior.folders)
        return Analysed(analysed, dict(new.compute().variables) or learned, fit.flag, lambda: fit)


def _computed_together(arrays: Arrays, learned: Learned, fit: Fit) -> tuple[Arrays, Learned, Fit]:
    """Run a lazy state pass once for all that depends on it. The state stays in dask's memory."""
    import dask

    state, variables, columns = dask.persist([*arrays.values()], [*learned.values()], [*fit])
    variables, columns = dask.compute(variables, columns)
    return (
        dict(zip(arrays, state, strict=True)),
        dict(zip(learned, variables, strict=True)),
        Fit(*columns),
    )


def _unseen(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    raise AssertionError("An inflation that asks for innovations is not repeatable.")


def _with_provenance(
    outcome: Outcome, obs: WindowObservations, seed: int, ds: xr.Dataset
) -> xr.Dataset:
    ds = ds.copy()
    ds.attrs = provenance(ds.attrs, outcome, Observations(obs.dataset).dataset, seed)
    return ds
