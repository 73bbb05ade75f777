"""The cycling loop: forecast, analyse, repeat. Every function that cycles a filter runs this."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xda._settings import switch, whole
from xda.analysis._fit import Fit
from xda.cycling._assimilate import Analysed, Assimilator, WindowObservations
from xda.cycling._forecast import Forecaster, MemoryForecaster, ModelLike, Stage
from xda.cycling._model_runs import fewest_members, survivors
from xda.cycling._rebuild import rebuilt
from xda.cycling._seeds import derived
from xda.cycling._soundness import ForecastCheck
from xda.cycling._state import State
from xda.cycling._steps import Steps, error_inflations, steps_of
from xda.inflation._base import Learned

#: Makes a forecaster, given the first state, its check, what is analysed, and ``min_members``.
MakeForecaster = Callable[[State, ForecastCheck, list[Hashable], int], Forecaster]


class Progress(NamedTuple):
    """All that passes from one cycle to the next."""

    state: State
    learned: Learned
    #: With a lag: the analyses up to the last, oldest first, smoothed with all since their times.
    smoothed: tuple[State, ...] = ()


class Cycle(NamedTuple):
    """One completed cycle."""

    number: int
    prior: State
    observations: WindowObservations
    analysed: Analysed
    progress: Progress
    members: int  # whose forecasts succeeded


class _Forecast(NamedTuple):
    """The members that are left in a cycle, at the times that it works on."""

    start: State
    prior: State
    earlier: list[State]  # the analyses that the update also corrects
    kept: np.ndarray | None = None  # their positions in the whole ensemble; None if all are left


@dataclass(frozen=True, eq=False)
class Loop:
    """A model, a filter, and the times at which the filter runs."""

    forecast: Forecaster
    assimilate: Assimilator
    times: np.ndarray
    seed: int
    #: Gives a cycle's observations.
    observe: Callable[[int], WindowObservations]
    #: The fewest members with which to go on.
    min_members: int
    #: Adds anything to a cycle's analysis that the model and the user are to see.
    finish: Callable[[int, State], State] | None = None
    #: The factors on the error variances, one for each pass through a window.
    error_inflations: tuple[float, ...] = (1.0,)
    #: The number of earlier analyses that each update also corrects.
    lag: int = 0

    def __post_init__(self) -> None:
        iterations = len(self.error_inflations)
        if self.lag or iterations > 1:
            self.assimilate.require(
                f"iterations={iterations}" if iterations > 1 else f"lag={self.lag}",
                lambda traits: traits.regression,
                "updates earlier states through the ensemble's covariance",
                "Use a filter such as letkf or ensrf, without a static covariance and with "
                "covariance_from left at its default.",
            )
        if iterations > 1:
            self.assimilate.require(
                f"iterations={iterations}",
                lambda traits: traits.repeatable,
                "shows each observation several times",
                'Give a fixed localization, and a fixed inflation or "auto".',
            )

    def run(self, progress: Progress, numbers: Iterable[int]) -> Iterator[Cycle]:
        """Run some consecutive cycles."""
        for number in numbers:
            cycle = self._cycle(number, progress)
            progress = cycle.progress
            yield cycle

    def _cycle(self, number: int, progress: Progress) -> Cycle:
        seed, obs = derived(self.seed, number), self.observe(number)
        start, learned = self.forecast.placed(progress.state), progress.learned
        earlier = list(progress.smoothed[-self.lag :])
        if len(self.error_inflations) > 1 and len(obs.values):
            start = self.assimilate.inflated(start, seed, learned)
            first = self._forecast(Stage(number, 1), start, earlier)
            last, analysed = self._iterated(number, first, obs, seed, learned)
        else:
            first = last = self._forecast(Stage(number), start, earlier)
            analysed = self.assimilate(first.prior, obs, (seed,), learned)
        earlier = analysed.applied_to(last.earlier, relax=False, rotate=True)
        prior, state, members = first.prior, analysed.state, last.prior.layout.members
        if last.kept is not None:
            names = self.assimilate.updated(start.layout)
            fill = partial(rebuilt, like=start, names=names, seed=derived(seed, "rebuild"))
            state, *earlier = (fill(one, last.kept) for one in (state, *earlier))
            prior = prior if first.kept is None else fill(prior, first.kept)
        state = self.finish(number, state) if self.finish else state
        state, earlier, analysed = self.forecast.keep(number, state, earlier, analysed)
        smoothed = (*earlier, replace(state, label=None)) if self.lag else ()
        progress = Progress(state, analysed.learned, smoothed)
        return Cycle(number, prior, obs, analysed, progress, members)

    def _forecast(
        self, stage: Stage, start: State, earlier: list[State], kept: np.ndarray | None = None
    ) -> _Forecast:
        """Advance the members, and leave out at all times those whose runs fail."""
        number = stage.cycle + self.forecast.counts_from
        try:
            prior, failures = self.forecast(start, self.times.item(stage.cycle), stage)
        except Exception as error:
            error.add_note(f"This happened in the forecast of cycle {number}.")
            raise
        if failures:
            left = survivors(failures, start.labels, self.min_members, f"In cycle {number}")
            start, *earlier = (state.with_members(left) for state in (start, *earlier))
            kept = left if kept is None else kept[left]
        assert prior is not None
        return _Forecast(start, prior, earlier, kept)

    def _iterated(
        self, number: int, now: _Forecast, obs: WindowObservations, seed: int, learned: Learned
    ) -> tuple[_Forecast, Analysed]:
        """Assimilate a window in several steps.

        Each step but the last corrects the state at the window's start, and forecasts again.
        """
        *before, last = enumerate(steps_of(self.error_inflations, inflates=False))
        first = None
        for count, step in before:
            analysed = self.assimilate(now.prior, obs, (seed, count), learned, step)
            if now.prior.folders:
                analysed, _ = analysed.computed_with([])
            first, learned = first or analysed, analysed.learned
            earlier = analysed.applied_to(now.earlier, relax=False, rotate=False)
            (start,) = analysed.applied_to([now.start], relax=True, rotate=False)
            now = self._forecast(Stage(number, count + 2), start, earlier, now.kept)
        analysed = self.assimilate(now.prior, obs, (seed, last[0]), learned, last[1])
        assert first is not None
        return now, replace(analysed, find_fit=partial(_fit_over_steps, first, analysed))


@dataclass(frozen=True)
class Looping:
    """The keywords of `cycle` and `twin_experiment` that say how the loop is to run."""

    by_member: bool = False
    min_members: int | None = None
    iterations: Steps = 1
    lag: int = 0
    #: For a model that is a program, what runs it in folders.
    in_folders: MakeForecaster | None = None

    def __post_init__(self) -> None:
        switch("by_member", self.by_member)
        error_inflations("iterations", self.iterations)
        whole("lag", self.lag, 0)

    def loop(
        self,
        model: ModelLike,
        first: State,
        assimilate: Assimilator,
        times: np.ndarray,
        seed: int,
        observe: Callable[[int], WindowObservations],
        finish: Callable[[int, State], State] | None = None,
    ) -> Loop:
        """Put a loop together."""
        check, members = ForecastCheck(first, assimilate.member_checks(first)), first.layout.members
        fewest = fewest_members(self.min_members, members, members)
        if self.in_folders is None:
            forecast: Forecaster = MemoryForecaster(model, first, self.by_member, check)
        else:
            forecast = self.in_folders(first, check, assimilate.updated(first.layout), fewest)
        return Loop(
            forecast,
            assimilate,
            times,
            seed,
            observe,
            fewest,
            finish,
            error_inflations("iterations", self.iterations),
            int(self.lag),
        )


def _fit_over_steps(first: Analysed, last: Analysed) -> Fit:
    return last.fit._replace(prior_mean=first.fit.prior_mean, prior_spread=first.fit.prior_spread)
