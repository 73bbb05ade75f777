"""A run of `cycle`: its statistics, its warnings and its checkpoints."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda._arrays import computed
from xda._messages import warn
from xda._settings import Json
from xda.analysis._learned import labelled_learned
from xda.analysis._result import Result
from xda.analysis._suspect import only_once
from xda.cycling._assimilate import Assimilator, Window
from xda.cycling._checkpoint import Checkpoint, CycleResult, describe
from xda.cycling._forecast import Forecaster, with_values
from xda.cycling._lazy import settled
from xda.cycling._loop import Cycle, Loop, Progress
from xda.cycling._schedule import Supplied, Windows
from xda.cycling._seeds import as_attribute
from xda.cycling._state import State
from xda.cycling._statistics import ADVICE, Statistics
from xda.filters._calling import Method
from xda.observations._observations import Observations


class Cycler:
    """A run in progress, of which ``done`` cycles are complete."""

    def __init__(
        self,
        first: State,
        forecaster: Forecaster,
        schedule: Supplied | Windows,
        method: Method,
        seed: int,
        error_inflations: tuple[float, ...],
        lag: int,
    ) -> None:
        self._first, self._schedule, self._method = first, schedule, method
        assimilator = Assimilator(method, schedule.time_window)
        self._loop = Loop(
            forecaster,
            assimilator,
            schedule.offsets,
            seed,
            self._observe,
            self._numbered,
            error_inflations,
            lag,
        )
        self._progress = self._start = Progress(first, assimilator.first_learned(first))
        self.done = 0
        self._statistics = Statistics(len(schedule.offsets))
        self._valid = _valid_cells(first)
        self._warned: set[str] = set()
        self._description: dict[str, Json] = {}
        self._digest, self._digested = "", 0

    @property
    def analysis(self) -> xr.Dataset:
        """The last analysis."""
        return self._progress.state.dataset

    def run(self, numbers: Iterable[int]) -> Iterator[Cycle]:
        """Run some cycles. Stop early if the model blows up."""
        cycles = self._loop.run(self._progress, numbers)
        while True:
            with only_once(self._warned):
                if (cycle := next(cycles, None)) is None:
                    return
            self._progress, self.done = cycle.progress, cycle.number + 1
            self._statistics.add(cycle.number, cycle.analysed.fit)
            if divergence := self._statistics.divergence():
                self._warn_once("innovations", f"{divergence} {ADVICE}")
            yield cycle

    def _observe(self, number: int, prior: State) -> Window | None:
        valid, where = _valid_cells(prior), f"in cycle {number}"
        for name, before in self._valid.items():
            now = valid.get(name, before)
            if before and not now:
                warn(
                    f"The forecast diverged {where}: no cell of {name!r} is finite in all members. "
                    "The run stops, and returns the state before that forecast."
                )
                return None
            if now < before:
                self._warn_once(
                    "missing",
                    f"The forecast may have diverged {where}: {before - now} more cells of "
                    f"{name!r} than at the start are not finite in some member, and are not "
                    "analysed.",
                )
        return self._schedule.window(number, self._method.operator)

    def _numbered(self, number: int, state: State) -> State:
        """Record the cycle and the run's seed in an analysis."""
        attrs = {"xda_cycle": number, "xda_cycle_seed": as_attribute(self._loop.seed)}
        label = state.label or (lambda ds: ds)
        return replace(state, label=lambda ds: label(ds).assign_attrs(attrs))

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def result_of(self, cycle: Cycle) -> Result[xr.Dataset]:
        """Return a cycle's analysis as a filter would."""
        analysis = cycle.progress.state.dataset
        fit = cycle.analysed.fit.labelled(cycle.window.dataset)
        parts = analysis.copy(), fit, labelled_learned(cycle.analysed.learned, analysis)
        smoothed = self._smoothed()
        return Result(*parts) if smoothed is None else _SmoothedResult(*parts, smoothed)

    def _smoothed(self) -> xr.Dataset | None:
        """Stack the analyses that the smoother keeps, on ``cycle``."""
        if not (states := self._progress.smoothed):
            return None
        numbers, timeline = np.arange(self.done - len(states), self.done), self._first.timeline
        variables = {
            name: xr.Variable.concat([s.dataset.variables[name] for s in states], "cycle")
            for name in self._first.layout.fields
        }
        stacked = labelled_learned(variables, self._first.template.drop_vars([timeline.name]))
        name = "cycle_time" if timeline.name in stacked.dims else timeline.name
        times = timeline.coordinate(self._schedule.offsets[numbers])
        return stacked.assign_coords({"cycle": numbers, name: times})

    def result(self) -> CycleResult:
        """Return the run so far."""
        times = self._first.timeline.coordinate(self._schedule.offsets[: self.done])
        statistics = self._statistics.dataset(times)
        statistics.attrs["xda_observations_outside"] = self._schedule.outside
        learned = labelled_learned(self._progress.learned, self.analysis)
        return CycleResult(self.analysis, statistics, learned, self._smoothed())

    def _fingerprint(self, cycles: int) -> str:
        """Identify the first cycles' times and observations. A function is not asked twice."""
        schedule = self._schedule
        for cycle in range(self._digested, cycles):
            known = isinstance(schedule, Windows)
            obs = Observations(schedule.window(cycle, None).dataset).sha256() if known else ""
            text = f"{self._digest} {schedule.offsets[cycle]:.12g} {obs}"
            self._digest, self._digested = hashlib.sha256(text.encode()).hexdigest(), cycle + 1
        return self._digest

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the run so far."""
        reached: dict[str, Json] = {"cycles": self.done, "digest": self._fingerprint(self.done)}
        checkpoint.write(self.result(), self._description | reached)

    def attach(self, checkpoint: Checkpoint) -> None:
        """Describe the run for a checkpoint and, if that exists, continue from it."""
        first, timeline, offsets = self._first, self._first.timeline, self._schedule.offsets
        self._description = describe(first.arrays, first.layout, self._loop.forecast.model) | {
            "method": self._method.name,
            "seed": self._loop.seed,
            "start": timeline.clock.show(timeline.start),
            "settings": {k: v for k, v in self._method.recorded().items() if k != "seed"}
            | {"iterations": self._loop.error_inflations, "lag": self._loop.lag},
        }
        if checkpoint.run is None:
            return
        checkpoint.compare(
            self._description, self._method.defaults() | {"iterations": [1], "lag": 0}
        )
        done = checkpoint.run["cycles"]
        if done > len(offsets):
            raise checkpoint.refuse(
                f"that has done {done} cycles, and this has only {len(offsets)}"
            )
        if self._fingerprint(done) != checkpoint.run["digest"]:
            raise checkpoint.refuse(f"its {done} cycles had other times or observations")
        saved = checkpoint.read(first.template, timeline.name)
        time = offsets.item(done - 1)
        analysis = settled(timeline.stamped(saved.analysis, time), first.template)
        state = first.with_dataset(analysis, time)
        smoothed = self._resumed(checkpoint.read_group("smoothed"), state) if self._loop.lag else ()
        self._progress = Progress(state, dict(saved.learned.variables), smoothed)
        self.done, self._statistics = done, Statistics(len(offsets), saved.statistics)

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Go back to a checkpoint, or to the start if none has been written yet."""
        self._progress, self.done = self._start, 0
        self._statistics = Statistics(len(self._schedule.offsets))
        self._digest, self._digested = "", 0
        self.attach(checkpoint)

    def _resumed(self, smoothed: xr.Dataset, last: State) -> tuple[State, ...]:
        """Turn the saved analyses of a smoother into states like the last one."""
        states = []
        for i, number in enumerate(smoothed["cycle"].values):
            like, time = last.template, self._schedule.offsets.item(number)
            values = {
                name: with_values(like.variables[name], smoothed.variables[name].values[i])
                for name in last.layout.fields
            }
            ds = settled(last.timeline.stamped(like.assign(values), time), like)
            states.append(last.with_dataset(ds, time))
        return tuple(states)


@dataclass(frozen=True, eq=False, repr=False)
class _SmoothedResult(Result[xr.Dataset]):
    """What a callback gets from a run with a lag. See `CycleResult` for ``smoothed``."""

    smoothed: xr.Dataset


def _valid_cells(state: State) -> dict[object, int]:
    """Count, for each variable, the cells that are finite in all members."""
    counts = computed(*(np.isfinite(a).all(axis=0).sum() for a in state.arrays.values()))
    return dict(zip(state.arrays, map(int, counts), strict=True))
