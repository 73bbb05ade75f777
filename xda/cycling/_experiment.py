"""One twin experiment: its set-up, and the scoring of its cycles."""

import dataclasses
import json
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda._arrays import Arrays
from xda._cluster import one_blas_thread
from xda._settings import as_attribute, reference_to, seed_from, whole
from xda._version import FORMAT, VERSION
from xda.analysis._members import DamagedMembersError
from xda.analysis._screening import AbsurdObservationsError
from xda.conventions._registry import layout_of
from xda.cycling import _nature
from xda.cycling._assimilate import Assimilator, WindowObservations
from xda.cycling._forecast import ModelLike, check_model
from xda.cycling._loop import Looping, Progress
from xda.cycling._model_runs import TooFewMembersError
from xda.cycling._record import Record
from xda.cycling._scores import Scores, ScoreWeights
from xda.cycling._seeds import derived
from xda.cycling._state import State
from xda.cycling._steps import Steps, error_inflations
from xda.cycling._timeline import Timeline
from xda.cycling._windows import Span
from xda.filters._calling import Method, MethodLike
from xda.observations._flags import tally

#: The errors by which an analysis shows that the filter has diverged.
FAILURES = (np.linalg.LinAlgError, DamagedMembersError, AbsurdObservationsError)


@dataclass(frozen=True)
class Design:
    """The arguments of `twin_experiment` that decide its result."""

    model: ModelLike
    method: MethodLike
    members: int
    cycles: int
    settings: Mapping[str, object]
    error_std: _nature.Errors | None = None
    seed: int | None = None
    network: xr.Dataset | None = None
    interval: Span = None
    spin_up: int = 0
    truth: xr.Dataset | None = None
    ensemble: xr.Dataset | None = None
    initial_spread: _nature.Spread = None
    nature: ModelLike | None = None
    to_model_grid: Callable[[xr.Dataset], xr.Dataset] | None = None
    weights: ScoreWeights = None
    by_member: bool = False
    min_members: int | None = None
    iterations: Steps = 1
    lag: int = 0

    def __post_init__(self) -> None:
        check_model("model", self.model)
        if self.nature is not None:
            check_model("nature", self.nature)
        for name, least in (("members", 1), ("cycles", 1), ("spin_up", 0)):
            object.__setattr__(self, name, whole(name, getattr(self, name), least))
        self.looping  # noqa: B018  (checks them)
        if self.ensemble is not None and self.initial_spread is not None:
            raise ValueError(
                f"initial_spread={self.initial_spread!r} would be ignored, because ensemble= is "
                "given. Leave one out."
            )
        if self.settings.get("time_window") is not None:
            raise ValueError(
                f"time_window={self.settings['time_window']!r} would be ignored: observations are "
                "made at the analysis times. Leave it out."
            )
        if self.interval is None and not hasattr(self.model, "dt"):
            raise TypeError("The model has no dt. Give interval=, the time between analyses.")

    @property
    def looping(self) -> Looping:
        """How the loop is to run."""
        return Looping(self.by_member, self.min_members, self.iterations, self.lag)


class Experiment:
    """A nature run, and an ensemble that assimilates observations of it."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.seed = seed_from(design.seed)
        self.method = Method.for_cycling(design.method, design.settings)
        self.nature = self._start_nature()
        self.timeline = timeline = self.nature.timeline
        self.first = first = self._start_ensemble()
        given = design.model.dt if design.interval is None else design.interval  # type: ignore[attr-defined]
        self.total = design.spin_up + design.cycles
        self._times = timeline.start + timeline.span("interval", given) * np.arange(
            1, self.total + 1
        )
        self._assimilate = Assimilator.of(self.method, warnings=False, members_checked=True)
        self.learned = self._assimilate.first_learned(first)
        self._check_network()
        truth = self.nature.arranger(first.layout)(self.nature.first)
        self.scores = Scores(
            first.dataset, first.layout, truth, design.weights, self.total, design.lag > 0
        )
        self.used = np.zeros(self.total, np.int64)

    def _window(self, values: np.ndarray) -> WindowObservations:
        obs = self.nature.obs
        return WindowObservations(
            values, partial(_with_values, obs, values), "the same", network=obs
        )

    def _check_network(self) -> None:
        own = self.method.locate(self.first.dataset, self.nature.obs)
        flags = np.maximum(own.flags, self.nature.network.flags)
        if flags.all():
            reasons = ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in tally(flags).items())
            raise ValueError(
                f"No observation of network= is usable: {reasons or 'it is empty'}. Give positions "
                "within the state's coordinates."
            )

    def _start_nature(self) -> _nature.Nature:
        design = self.design
        model = design.model if design.nature is None else design.nature
        truth = _nature.first_truth(model, design.truth, derived(self.seed, "truth"))
        layout = layout_of(truth, ensemble=False)
        timeline = Timeline(truth, layout)
        member: Hashable = "member"
        names = list(layout.fields)
        if isinstance(design.ensemble, xr.Dataset):
            given = layout_of(design.ensemble, ensemble=False)
            member = given.member or member
            names = [n for n in names if n in given.fields or n not in design.ensemble.variables]
        first = State.first(_nature.as_ensemble(truth, names, 1, member), timeline, timeline.start)
        network = design.network
        if network is None:
            seen = truth.drop_vars([n for n in layout.fields if n not in names])
            seen = design.to_model_grid(seen) if design.to_model_grid else seen
            network = _nature.everywhere(seen, timeline.name)
        obs = _nature.prepared(network, design.error_std)
        seed = derived(self.seed, "observations")
        return _nature.Nature(
            model, first, obs, self.method.operator, design.to_model_grid, seed, design.by_member
        )

    def _start_ensemble(self) -> State:
        design, truth = self.design, self.nature.on_model_grid(self.nature.first)
        if design.ensemble is not None:
            ensemble = _nature.first_members(design.ensemble, design.members)
        else:
            errors, seed = self.nature.typical_errors(), derived(self.seed, "ensemble")
            ensemble = _nature.perturbed(truth, design.members, design.initial_spread, errors, seed)
        first = State.first(ensemble, self.timeline, self.timeline.start)
        _nature.check_alike(truth, ensemble, first.layout)
        return first

    def perform(self, numbers: Iterable[int], record: Record | None = None) -> str | None:
        """Run all cycles, and describe the filter's divergence if there was any."""
        done = 0
        try:
            with one_blas_thread():
                for done in self._scored_cycles(numbers, record):  # noqa: B007
                    pass
        except FAILURES as error:
            if not is_divergence(error, done):
                raise
            self.scores.forget(done)
            return f"The filter diverged in cycle {done}, and the rest is NaN: {error}"
        return self.scores.divergence(self.design.spin_up)

    def _scored_cycles(self, numbers: Iterable[int], record: Record | None) -> Iterator[int]:
        """Run and score the cycles. After each, yield how many are complete."""
        moments = self.nature.unfold(self._times, self.first.layout)
        moment: _nature.Moment

        def observe(number: int) -> WindowObservations:
            nonlocal moment
            moment = next(moments)
            return self._window(moment.observed)

        design, lag = self.design, self.design.lag
        loop = design.looping.loop(
            design.model, self.first, self._assimilate, self._times, self.seed, observe, _unlabelled
        )
        truths: deque[Arrays] = deque(maxlen=lag + 1)
        for cycle in loop.run(Progress(self.first, self.learned), numbers):
            number, analysed = cycle.number, cycle.analysed
            self.learned = analysed.learned
            self.used[number] = len(analysed.flags) - np.count_nonzero(analysed.flags)
            for stage, state in enumerate((cycle.prior, cycle.progress.state)):
                if not self.scores.add(number, stage, state.arrays, moment.truth):
                    raise _BlowUpError(f"the {('forecast', 'analysis')[stage]} blew up.")
            truths.append(moment.truth)
            smoothed = cycle.progress.smoothed
            # A state is scored as it leaves the smoother, or else at the end of the run.
            for i in range(len(smoothed) if number == self.total - 1 else len(smoothed) > lag):
                self.scores.add(number + 1 - len(smoothed) + i, 2, smoothed[i].arrays, truths[i])
            if record is not None and number in record.cycles:
                record.add(cycle, moment)
            yield number + 1

    def example(self) -> xr.Dataset:
        """Return a state with the labels that the results are to have."""
        state = self.first.dataset.drop_vars([self.timeline.name])
        if self.design.members == 1 and not self.method.needs_ensemble:
            return state.isel({self.first.layout.member: 0}, drop=True)
        return state

    def dataset(self, diverged: bool) -> xr.Dataset:
        """Return the scores, with their provenance."""
        design, model, first = self.design, self.design.model, self.design.spin_up
        settings = self.method.recorded() | {"seed": self.seed}
        if design.lag or len(error_inflations("iterations", design.iterations)) > 1:
            settings |= {"iterations": np.asarray(design.iterations).tolist(), "lag": design.lag}
        scores = self.scores.dataset(first, settings.get("covariance_from") == "other_half")
        scores["observations_used"] = "cycle", self.used[first:], {"long_name": "observations used"}
        return scores.assign_coords(
            time=self.timeline.coordinate(self._times[first:])
        ).assign_attrs(
            xda_method=self.method.name,
            xda_version=VERSION,
            xda_format=FORMAT,
            xda_settings=json.dumps(settings),
            xda_seed=as_attribute(self.seed),
            xda_model=repr(model) if dataclasses.is_dataclass(model) else reference_to(model),
            xda_members=design.members,
            xda_spin_up=first,
            xda_diverged=int(diverged),
        )


class _BlowUpError(DamagedMembersError):
    """The ensemble is no longer finite, or absurdly far from the truth."""


def is_divergence(error: Exception, done: int) -> bool:
    """Tell whether an error comes of the ensemble's drift, and not of the model or the settings."""
    if isinstance(error, TooFewMembersError):
        return isinstance(error.__cause__, DamagedMembersError)
    return done > 0 or isinstance(error, _BlowUpError)


def _unlabelled(number: int, state: State) -> State:
    """Leave out the provenance, which nobody would see and a model would have to wait for."""
    return State(state.template, state.layout, state.timeline, state.time, state.changed)


def _with_values(obs: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    return obs.assign(value=obs.variables["value"].copy(data=values))
