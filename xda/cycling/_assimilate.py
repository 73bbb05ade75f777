"""The analysis of one cycle. It reuses the last cycle's geometry where nothing has moved."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xda._arrays import Arrays
from xda.analysis._anamorphosis import inflated
from xda.analysis._driver import Outcome, assimilate
from xda.analysis._ensemble import Reports
from xda.analysis._fit import Fit, fit_of
from xda.analysis._learned import labelled_learned, recalled
from xda.analysis._plan import Plan, make_plan
from xda.analysis._provenance import provenance
from xda.analysis._result import Result
from xda.analysis._reuse import applied_to
from xda.analysis._unusable import NoUsableObservationError
from xda.cycling._lazy import settled
from xda.cycling._state import State
from xda.filters._calling import Method, fit_between
from xda.geometry._labels import matched
from xda.geometry._layout import Layout
from xda.inflation._base import ONLY_STEP, Learned, Prior, Step
from xda.observations._flags import Flag
from xda.observations._observations import Observations
from xda.observations._operators import Operator
from xda.observations._times import TimeWindow


@dataclass(frozen=True, eq=False)
class Window:
    """The observations of one cycle."""

    values: np.ndarray
    build: Callable[[], xr.Dataset]
    #: Equal for windows that differ only in their values and by a shift in time; None if unknown.
    pattern: Hashable | None = None
    #: The observations' times on the state's clock, as in `Sites`.
    times: np.ndarray | None = None
    operator: Operator = None  # if it differs from cycle to cycle
    #: The observations without values, if they are simulated and so are always located alike.
    network: xr.Dataset | None = None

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

    def applied_to(self, states: Sequence[State], *, relax: bool, rotate: bool) -> list[State]:
        """Give the same update to the members at other times."""
        if not states:
            return []
        assert self.outcome is not None
        changes = applied_to(self.outcome, [state.arrays for state in states], relax, rotate)
        return [s.with_arrays(new).settled() for s, new in zip(states, changes, strict=True)]


class Assimilator:
    """Runs a filter in cycle after cycle.

    A registered filter works on arrays, and a user's own function on Datasets. With ``quiet``,
    there are no warnings about the input, and the analyses get no provenance.
    """

    def __init__(self, method: Method, time_window: TimeWindow = None, quiet: bool = False) -> None:
        self.method, self._time_window, self._quiet = method, time_window, quiet
        # A window may be without a usable observation.
        self._setup = setup = method.setup and method.setup.with_options(allow_empty=True)
        if setup and time_window is not None:
            self._setup = setup.with_options(time_window=time_window)
        self._kept: tuple[Layout, Hashable, Plan] | None = None

    def first_learned(self, first: State) -> Learned:
        """Return what ``previous=`` holds."""
        if self._setup:
            return recalled(self._setup, first.template, first.layout)
        previous = self.method.settings.get("previous")
        learned = previous.learned if isinstance(previous, Result) else previous
        if not isinstance(learned, xr.Dataset):
            return {}
        return dict(matched(learned, first.template, first.layout).variables)

    def check_smoothing(self, keyword: str, iterated: bool) -> None:
        """Refuse a filter or a setting whose update cannot be given to an earlier state."""
        if self._setup is None or not self._setup.filter._is_regression:
            raise ValueError(
                f"{keyword} updates earlier states through the ensemble's covariance, which "
                f"method={self.method.name} does not use alone. Use a filter such as letkf or "
                "ensrf, without a static covariance and with covariance_from left at its default."
            )
        learners = [one for one in self._setup.adaptive if one._remembers]
        if iterated and not all(one._learns_in_steps for one in learners):
            raise ValueError(
                f"{keyword} would show each observation several times to settings that learn from "
                'cycle to cycle. Give a fixed localization, and a fixed inflation or "auto".'
            )

    def inflated(self, state: State, seed: int, learned: Learned) -> State:
        """Inflate the state at the start of a window."""
        assert self._setup is not None
        steps = self._setup.options.steps
        if not any(step._inflates for step in steps):
            return state
        layout = state.layout
        prior = Prior(
            state.arrays,
            None,
            state.dataset,
            layout,
            (seed,),
            learned,
            {},
            _no_innovations,
            state.arrays,
        )
        prior = inflated(prior, steps, self._setup.anamorphoses(layout))
        return state.with_arrays(
            {n: prior.arrays[n] for n in self._setup.options.updated(state.layout)}
        )

    def __call__(
        self,
        prior: State,
        window: Window,
        seed: tuple[int, ...],
        learned: Learned,
        step: Step | None = None,
    ) -> Analysed:
        """Analyse one cycle; or one of its steps, before which the caller has inflated."""
        if self._setup is None:
            return self._by_function(prior, window, seed[0], learned)
        plan = self.plan(prior, window)
        outcome = assimilate(
            plan,
            prior.arrays,
            window.values,
            seed,
            learned,
            step=step or ONLY_STEP,
            inflate=step is None,
            warnings=not self._quiet,
        )
        arrays, learned = outcome.arrays, outcome.learned
        find_fit: Callable[[], Fit] = partial(fit_of, outcome)
        if prior.is_lazy or any(variable.chunks for variable in learned.values()):
            arrays, learned, fit = _computed_together(arrays, learned, find_fit())
            find_fit = lambda: fit  # noqa: E731
        state = prior.with_arrays(arrays).settled()
        if not self._quiet:
            state = replace(state, label=partial(_with_provenance, outcome, window, seed[0]))
        return Analysed(state, learned, outcome.observed.flags, find_fit, outcome)

    def plan(self, prior: State, window: Window) -> Plan:
        """Locate the observations in the state, unless both are as they were in the last cycle."""
        assert self._setup is not None
        if self._kept and self._kept[0] is prior.layout and self._kept[1] == window.pattern:
            plan = self._kept[2]
            reports = None if window.times is None else Reports(window.values, window.times)
            if plan.network.is_linear:
                return plan.again(reports) if reports else plan
            return plan.again(reports, prior.dataset, None if window.network else window.dataset)
        setup, repeats = self._setup, window.pattern is not None and not prior.is_lazy
        if window.operator is not None:
            setup = setup.with_options(operator=window.operator)
        obs = window.dataset if window.network is None else window.network
        plan = make_plan(setup, prior.dataset, obs, layout=prior.layout_now(), remember=repeats)
        repeats &= window.network is not None or plan.network.comparison.is_fixed
        repeats &= not plan.network.follows_state
        self._kept = prior.layout, window.pattern if repeats else object(), plan
        return plan

    def _by_function(self, prior: State, window: Window, seed: int, learned: Learned) -> Analysed:
        located = {"time_window": self._time_window, "operator": window.operator}
        previous = labelled_learned(learned, prior.dataset) if learned else None
        try:
            result = self.method(
                prior.dataset, window.dataset, seed=seed, previous=previous, **located
            )
        except NoUsableObservationError:
            settings = self.method.settings | {k: v for k, v in located.items() if v is not None}
            same = fit_between(prior.dataset, prior.dataset, window.dataset, settings)
            flags = np.where(same.flag == Flag.USED, np.int8(Flag.OUTLIER), same.flag)
            return Analysed(prior, learned, flags, lambda: same._replace(flag=flags))
        analysis, obs, new = result.analysis, result.observations, result.learned
        if any(ds.__dask_graph__() is not None for ds in (analysis, obs, new)):
            import dask

            analysis, obs, new = dask.persist(analysis, obs, new)
        fit, analysis = Fit.read(obs.compute()), settled(analysis, prior.template)
        state = State(analysis, prior.layout, prior.timeline, prior.time)
        return Analysed(state, dict(new.compute().variables) or learned, fit.flag, lambda: fit)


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


def _no_innovations(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    raise AssertionError("Only adaptive inflation asks for innovations, and that was refused.")


def _with_provenance(outcome: Outcome, window: Window, seed: int, ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    ds.attrs = provenance(ds.attrs, outcome, Observations(window.dataset).dataset, seed)
    return ds
