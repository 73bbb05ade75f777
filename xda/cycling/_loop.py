"""The cycling loop: forecast, analyse, repeat. Every function that cycles a filter runs this."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xda.adaptive._automatic import NAME as AUTOMATIC_LOCALIZATION
from xda.analysis._fit import Fit
from xda.cycling._assimilate import Analysed, Assimilator, Window
from xda.cycling._forecast import Forecaster
from xda.cycling._lazy import without_lineage
from xda.cycling._seeds import derived
from xda.cycling._state import State
from xda.inflation._base import Learned, Step

_LINEAGE = 20  # the most cycles whose tasks a cluster's scheduler holds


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
    window: Window
    analysed: Analysed
    progress: Progress


@dataclass(frozen=True, eq=False)
class Loop:
    """A model, a filter, and the times at which the filter runs."""

    forecast: Forecaster
    assimilate: Assimilator
    times: np.ndarray
    seed: int
    #: Gives a cycle's observations. It raises an error if the forecast has blown up.
    observe: Callable[[int, State], Window]
    #: Adds anything to a cycle's analysis that the model and the user are to see.
    finish: Callable[[int, State], State] | None = None
    #: The factors on the error variances, one for each pass through a window.
    error_inflations: tuple[float, ...] = (1.0,)
    #: The number of earlier analyses that each update also corrects.
    lag: int = 0

    def __post_init__(self) -> None:
        if len(self.error_inflations) > 1:
            self.assimilate.check_smoothing(f"iterations={len(self.error_inflations)}", True)
        if self.lag:
            self.assimilate.check_smoothing(f"lag={self.lag}", False)

    def run(self, progress: Progress, numbers: Iterable[int]) -> Iterator[Cycle]:
        """Run some consecutive cycles."""
        iterated = len(self.error_inflations) > 1
        for number in numbers:
            seed, time = derived(self.seed, number), self.times.item(number)
            start, learned = progress.state, progress.learned
            start = self.assimilate.inflated(start, seed, learned) if iterated else start
            prior = self.forecast(start, time)
            window = self.observe(number, prior)
            earlier = list(progress.smoothed[-self.lag :])
            if iterated and len(window.values):
                analysed, earlier = self._iterated(start, prior, window, seed, learned, earlier)
            else:
                if start is not progress.state:  # a cycle without observations changes nothing
                    prior = self.forecast(progress.state, time)
                analysed = self.assimilate(prior, window, (seed,), learned)
                earlier = analysed.applied_to(earlier, relax=False, rotate=True)
            state = analysed.state
            if number % _LINEAGE == _LINEAGE - 1 and state.is_lazy:
                state, *earlier = (_without_lineage(one) for one in (state, *earlier))
            smoothed = (*earlier, replace(state, label=None)) if self.lag else ()
            state = self.finish(number, state) if self.finish else state
            progress = Progress(state, analysed.learned, smoothed)
            yield Cycle(number, prior, window, analysed, progress)

    def _iterated(
        self,
        start: State,
        prior: State,
        window: Window,
        seed: int,
        learned: Learned,
        earlier: list[State],
    ) -> tuple[Analysed, list[State]]:
        """Assimilate a window several times (Emerick and Reynolds 2013).

        Each step but the last corrects the state at the window's start, and forecasts again.
        """
        steps, forecast = [], prior
        for step, factor in enumerate(self.error_inflations):
            is_last = step == len(self.error_inflations) - 1
            # The steps are no cycles, so "auto" chooses the localization afresh in each.
            learned = {name: v for name, v in learned.items() if name != AUTOMATIC_LOCALIZATION}
            analysed = self.assimilate(
                forecast, window, (seed, step), learned, Step(factor, step > 0)
            )
            learned = analysed.learned
            steps.append(analysed)
            earlier = analysed.applied_to(earlier, relax=False, rotate=is_last)
            if not is_last:
                (start,) = analysed.applied_to([start], relax=True, rotate=False)
                forecast = self.forecast(start, prior.time)
            del steps[1:]

        def fit() -> Fit:
            first = steps[0].fit
            return analysed.fit._replace(
                prior_mean=first.prior_mean, prior_spread=first.prior_spread
            )

        return replace(analysed, find_fit=fit), earlier


def _without_lineage(state: State) -> State:
    return replace(state, template=without_lineage(state.template))
