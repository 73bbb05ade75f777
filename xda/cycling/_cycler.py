"""A run of `cycle`: its statistics, its warnings and its checkpoints."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xda._messages import prefixed_errors, warn
from xda._settings import Json, as_attribute
from xda.analysis._learned import on_grid
from xda.analysis._result import Result
from xda.analysis._screening import AbsurdObservationsError
from xda.analysis._unusable import NoUsableObservationError
from xda.cycling._assimilate import Assimilator
from xda.cycling._checkpoint import Checkpoint, CycleResult, checksum, content_of, settings_data
from xda.cycling._forecast import ModelLike, with_values
from xda.cycling._loop import Cycle, Looping, Progress
from xda.cycling._observation_files import ObservationFiles
from xda.cycling._schedule import SplitObservations, SuppliedObservations
from xda.cycling._state import State, persisted
from xda.cycling._statistics import ADVICE, Statistics
from xda.cycling.folders._forecast import FolderForecaster
from xda.filters._calling import Method
from xda.geometry._labels import matched
from xda.observations._flags import Flag
from xda.observations._observations import Observations
from xda.observations._operators import has_weights


class Cycler:
    """A run in progress, of which ``done`` cycles are complete."""

    def __init__(
        self,
        first: State,
        model: ModelLike,
        schedule: SuppliedObservations | SplitObservations,
        method: Method,
        seed: int,
        looping: Looping,
    ) -> None:
        assert first.timeline is not None
        self._first, self._timeline = first, first.timeline
        self._schedule, self._method = schedule, method
        self.assimilator = assimilator = Assimilator.of(
            method, time_window=schedule.time_window, members_checked=True
        )
        observe = partial(schedule.window, operator=method.operator)
        self._loop = looping.loop(
            model, first, assimilator, schedule.offsets, seed, observe, self._numbered
        )
        self._progress = self._start = Progress(first, assimilator.first_learned(first))
        self.done = 0
        self._statistics = Statistics(len(schedule.offsets), first.layout.members)
        self._flags = np.zeros(len(Flag), np.int64)  # how many observations have had each
        self._warned: set[str] = set()
        self._description: dict[str, Json] = {}
        self._digest, self._digested = "", 0
        self._weights: list[Json] = []  # the content of each past cycle's operator
        self._settings_data: dict[str, Json] = {}
        self._columns: list[str] = []  # of the observations, which the analyses have read

    @property
    def analysis(self) -> xr.Dataset:
        """The last analysis."""
        return self._progress.state.dataset

    def run(self, numbers: Iterable[int]) -> Iterator[Cycle]:
        """Run some cycles."""
        cycles = self._loop.run(self._progress, numbers)
        while True:
            with self._naming_the_cycle():
                if (cycle := next(cycles, None)) is None:
                    return
            self._progress, self.done = cycle.progress, cycle.number + 1
            self._statistics.add(cycle.number, cycle.analysed.fit, cycle.members)
            self._flags += np.bincount(cycle.analysed.flags, minlength=len(Flag))
            self._note_columns(cycle)
            if divergence := self._statistics.divergence():
                self._warn_once("innovations", f"{divergence} {ADVICE}")
            yield cycle

    @contextmanager
    def _naming_the_cycle(self) -> Iterator[None]:
        try:
            yield
        except AbsurdObservationsError:
            with prefixed_errors(f"In cycle {self.done + self._loop.forecast.counts_from}"):
                raise

    def require_usable(self) -> None:
        """Raise an error if observations were given, and no cycle of the run could use any."""
        counts = self._flags.copy()
        counts[Flag.OUTSIDE_TIME] += self._schedule.outside
        is_empty = counts.sum() > counts[Flag.MISSING_VALUE] and not self._statistics.used
        if is_empty and not self._method.settings.get("allow_empty"):
            raise NoUsableObservationError.of(counts)

    def _note_columns(self, cycle: Cycle) -> None:
        """Add to the columns that a checkpoint must know."""
        read = cycle.analysed.columns_read(cycle.observations)
        if new := {str(name) for name in read} - {*self._columns}:
            self._columns = sorted({*self._columns, *new})
            self._digest, self._digested = "", 0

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
        fit = cycle.analysed.fit.labelled(cycle.observations.dataset)
        parts = analysis.copy(), fit, on_grid(cycle.analysed.learned, analysis)
        smoothed = self._smoothed()
        return Result(*parts) if smoothed is None else _SmoothedResult(*parts, smoothed)

    def _smoothed(self) -> xr.Dataset | None:
        """Stack the analyses that the smoother keeps, on ``cycle``."""
        if not (states := self._progress.smoothed):
            return None
        numbers, timeline = np.arange(self.done - len(states), self.done), self._timeline
        variables = {
            name: xr.Variable.concat([s.dataset.variables[name] for s in states], "cycle")
            for name in self._first.layout.fields
        }
        stacked = on_grid(variables, self._first.template.drop_vars([timeline.name]))
        name = "cycle_time" if timeline.name in stacked.dims else timeline.name
        times = timeline.coordinate(self._schedule.offsets[numbers])
        return stacked.assign_coords({"cycle": numbers, name: times})

    def result(self) -> CycleResult:
        """Return the run so far."""
        times = self._timeline.coordinate(self._schedule.offsets[: self.done])
        statistics = self._statistics.dataset(times)
        statistics.attrs["xda_observations_outside"] = self._schedule.outside
        learned = on_grid(self._progress.learned, self.analysis)
        return CycleResult(self.analysis, statistics, learned, self._smoothed())

    def _fingerprint(self, cycles: int) -> str:
        """Identify the first cycles' times and observations. A function is not asked twice."""
        schedule = self._schedule
        for cycle in range(self._digested, cycles):
            obs = ""
            if isinstance(schedule, SplitObservations):
                obs = Observations(schedule.window(cycle, None).dataset).sha256(self._columns)
            text = f"{self._digest} {schedule.offsets[cycle]:.12g} {obs}"
            self._digest, self._digested = hashlib.sha256(text.encode()).hexdigest(), cycle + 1
        return self._digest

    def _data(self, cycles: int) -> dict[str, Json]:
        """Identify the data that the first cycles have read, besides a Dataset of observations."""
        schedule, operator, data = self._schedule, self._method.operator, dict(self._settings_data)
        if isinstance(schedule, SplitObservations) and has_weights(operator):
            # Its rows follow the observations, and so grow with them when a run is extended.
            for cycle in range(len(self._weights), cycles):
                self._weights += [content_of(schedule.window(cycle, operator).operator)]
            text = " ".join(map(str, self._weights[:cycles]))
            data["operator"] = checksum(text.encode())
        elif isinstance(files := getattr(schedule, "source", None), ObservationFiles):
            data |= files.recorded([self._timeline.at(one) for one in schedule.offsets[:cycles]])
        return data

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the run so far."""
        reached: dict[str, Json] = {"cycles": self.done, "digest": self._fingerprint(self.done)}
        reached |= {"columns": self._columns, "data": self._data(self.done)}
        checkpoint.write(self.result(), self._description | reached)

    def attach(self, checkpoint: Checkpoint) -> None:
        """Describe the run for a checkpoint and, if that exists, continue from it."""
        first, timeline, offsets = self._first, self._timeline, self._schedule.offsets
        model = self._loop.forecast.model
        self._description = checkpoint.describe(first.template, first.layout, model) | {
            "method": self._method.name,
            "seed": self._loop.seed,
            "start": timeline.clock.show(timeline.start),
            "settings": {k: v for k, v in self._method.recorded().items() if k != "seed"}
            | {"iterations": self._loop.error_inflations, "lag": self._loop.lag},
        }
        self._settings_data = settings_data(self._method.settings)
        if checkpoint.run is None:
            return
        done = checkpoint.run["cycles"]
        checkpoint.compare(
            self._description | {"data": self._data(done) if done <= len(offsets) else {}},
            self._method.defaults() | {"iterations": [1], "lag": 0},
        )
        if done > len(offsets):
            raise checkpoint.refuse(
                f"that has done {done} cycles, and this has only {len(offsets)}"
            )
        self._columns = checkpoint.run.get("columns", [])
        if self._fingerprint(done) != checkpoint.run["digest"]:
            raise checkpoint.refuse(f"its {done} cycles had other times or observations")
        saved = checkpoint.read(first.template, first.layout, timeline.name)
        time, lag, forecast = offsets.item(done - 1), self._loop.lag, self._loop.forecast
        smoothed: tuple[State, ...] = ()
        if isinstance(forecast, FolderForecaster):
            states, attrs = forecast.resumed(offsets[:done], lag), saved.analysis.attrs
            state = replace(states[-1], label=lambda ds: ds.assign_attrs(attrs))
            smoothed = tuple(states) if lag else ()
        else:
            analysis = persisted(timeline.stamped(saved.analysis, time), first.template)
            state = first.with_dataset(analysis, time)
            if lag:
                group = matched(checkpoint.read_group("smoothed"), first.template, first.layout)
                smoothed = self._resumed(group, state)
        self._progress = Progress(state, dict(saved.learned.variables), smoothed)
        self.done, self._statistics = (
            done,
            Statistics(len(offsets), first.layout.members, saved.statistics),
        )

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Go back to a checkpoint, or to the start if none has been written yet."""
        self._progress, self.done = self._start, 0
        self._statistics = Statistics(len(self._schedule.offsets), self._first.layout.members)
        self._digest, self._digested = "", 0
        self.attach(checkpoint)

    def _resumed(self, smoothed: xr.Dataset, last: State) -> tuple[State, ...]:
        """Turn the saved analyses of a smoother into states like the last one."""
        states = []
        for i, number in enumerate(smoothed["cycle"].values):
            like, time = last.template, self._schedule.offsets.item(number)
            values = {
                name: with_values(ours, smoothed.variables[name][i].transpose(*ours.dims).values)
                for name, ours in like.variables.items()
                if name in last.layout.fields
            }
            ds = persisted(self._timeline.stamped(like.assign(values), time), like)
            states.append(last.with_dataset(ds, time))
        return tuple(states)


@dataclass(frozen=True, eq=False, repr=False)
class _SmoothedResult(Result[xr.Dataset]):
    """What a callback gets from a run with a lag. See `CycleResult` for ``smoothed``."""

    smoothed: xr.Dataset
