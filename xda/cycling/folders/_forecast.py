"""The forecasts of `cycle` with the members in folders, and the keeping of their analyses there."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xda._messages import listed, warn
from xda.analysis._members import DamagedMembersError
from xda.cycling._assimilate import Analysed
from xda.cycling._checkpoint import labelled_digest
from xda.cycling._forecast import Forecast, Forecaster, Kept, Stage
from xda.cycling._model_runs import RunError, TooFewMembersError
from xda.cycling._soundness import ForecastCheck
from xda.cycling._state import State
from xda.cycling._timeline import Timeline, plain_time
from xda.cycling.folders._commands import ONE_AT_A_TIME, failure
from xda.cycling.folders._files import (
    handed_back,
    open_members,
    put_into,
)
from xda.cycling.folders._first import first_folders
from xda.cycling.folders._member import LOG, MemberFolder
from xda.cycling.folders._reading import RestartReader
from xda.cycling.folders._runner import (
    Runner,
    Start,
    Task,
    each_members_scalars,
    folder_names,
    numbers_of,
    scalars_of,
)
from xda.cycling.folders._store import stored
from xda.cycling.folders._template import Values
from xda.io.ensemble._stack import UnwrittenMembersError
from xda.observations._flags import Flag


class FolderForecaster(Forecaster):
    """Runs each member in a folder. Its states are read from the members' files."""

    counts_from = 1

    def __init__(
        self,
        runner: Runner,
        own_clock: Timeline | None,
        first: State,
        check: ForecastCheck,
        updated: Sequence[Hashable],
        fewest: int,
    ) -> None:
        assert first.timeline is not None
        self.model, self.timeline, self._check = runner.model, first.timeline, check
        self._runner, self._updated, self._fewest = runner, updated, fewest
        self._reader = RestartReader(runner.model, first, own_clock)
        self._dim, self._labels = first.layout.member, first.labels
        self._names = folder_names(first.labels)
        self._first_digest = labelled_digest(first.template, first.layout)
        self._window: Values = {}  # what the templates see of the last forecast

    def placed(self, state: State) -> State:
        """Store the first ensemble, as the analysis of cycle 0. Later states are stored already."""
        if state.folders:
            return state
        state = replace(state, folders=first_folders(state, self._runner, self._reader.opening))
        names = [n for n, v in state.template.data_vars.variables.items() if self._dim in v.dims]
        return self._stored(state, self._runner.folder.cycle(0) / "analysis", names=names)[0]

    def __call__(self, state: State, end: float, stage: Stage | None = None) -> Forecast:
        """Return the forecast for a time, without the members that fail in all their tries."""
        assert stage is not None
        number, suffix = stage.cycle + 1, f"_{stage.repeat}" * bool(stage.repeat)
        folder = self._runner.folder.cycle(number)
        self._window = self._window_of(number, state.time, end)
        key = self._runner.key(self._first_digest, self._window)
        if stage.repeat:  # the start has been corrected since it was stored
            state, _ = self._stored(state, folder / f"start{suffix}", balance=True)
            key = self._runner.key(key, labelled_digest(state.template, state.layout))
        if end <= state.time:
            return Forecast(state, {})
        accept = partial(self._reader.accepted, window=(state.time, end))
        tasks = {}
        for k, (label, scalars) in enumerate(each_members_scalars(state.template, self._dim)):
            home = folder / f"forecast{suffix}" / self._names[label]
            tasks[k] = Task(home, key, self._tries(state.folders[k], label, scalars), accept)
        return self._run(tasks, state, end, number)

    def _run(self, tasks: dict[int, Task], state: State, end: float, number: int) -> Forecast:
        """Run the members, and again those that turn out to have blown up beside the others."""
        members: dict[int, MemberFolder] = {}
        failures: dict[int, Exception] = {}
        again = dict.fromkeys(tasks, 0)  # the try with which each goes on
        spare = len(tasks) - self._fewest
        while True:
            chosen = {k: tasks[k] for k in again}
            for k, outcome in self._runner.run(chosen, again, spare - len(failures)).items():
                if isinstance(outcome, RunError):
                    failures[k] = outcome
                else:
                    members[k] = outcome
            if len(failures) > spare:
                return Forecast(None, failures)
            left = sorted(members)
            forecast = self._checked(state, [members[k] for k in left], state.labels[left], end)
            if isinstance(forecast, State):
                self._check_priors(members, state.labels, number)
                return Forecast(forecast, failures)
            damage = forecast
            again = {}
            for k in [left[i] for i in damage.members] or left:
                member = members.pop(k)
                error = self._runner.reject(member, damage.damage or str(damage))
                if member.tried + 1 < len(tasks[k].tries):
                    again[k] = member.tried + 1
                else:
                    failures[k] = error

    def _checked(
        self, start: State, members: Sequence[MemberFolder], labels: np.ndarray, end: float
    ) -> State | DamagedMembersError:
        """Open the members' forecasts together, or else say which of them are damaged."""
        try:
            forecast = self._reader.opened(members, labels, end)
            return self._check.damage(start, forecast) or forecast
        except UnwrittenMembersError as error:
            damage = DamagedMembersError(f"the values of {error.name!r} are not finite")
            damage.members = error.members
            return damage

    def _check_priors(
        self, members: dict[int, MemberFolder], labels: np.ndarray, number: int
    ) -> None:
        """Tell of the members that could not start from their analyses. Most must have done so."""
        back = sorted(k for k, one in members.items() if one.tried > self._runner.model.retries)
        if not back:
            return
        message = (
            f"In cycle {number}, member{'s' * (len(back) > 1)} {listed(labels[back].tolist(), 20)} "
            "failed from the analysis, and ran from the prior."
        )
        if 2 * len(back) <= len(labels):
            return warn(message)
        for k in back:
            self._runner.reject(members[k], "most members ran only from their priors")
        home = members[back[0]].path
        log = home.with_name(f"attempt_{int(home.name.rpartition('_')[2]) - 1}") / LOG
        raise TooFewMembersError(
            f"{message} The model cannot start from these analyses: balance them with "
            f"after_analysis=, or limit them with bounds= or update=. {failure('', log).log}"
        )

    def _window_of(self, number: int, start: float, end: float) -> Values:
        """Return what the templates of one cycle see."""
        seconds = (end - start) * self.timeline.unit_in_seconds
        times = {"start": self.timeline.at(start), "end": self.timeline.at(end), "seconds": seconds}
        return {"cycle": number} | {name: plain_time(time) for name, time in times.items()}

    def _values(self, label: object, scalars: xr.Dataset) -> Values:
        """Return what the templates of one member see."""
        return {**numbers_of(scalars), **self._window, "member": label}

    def _tries(
        self, member: MemberFolder, label: object, scalars: xr.Dataset
    ) -> list[Callable[[Path], Start]]:
        """List the ways to start a member: from its analysis, and at last from its prior."""

        def start(member: MemberFolder, scalars: xr.Dataset, folder: Path) -> Start:
            put_into(self._runner.model, member, folder)
            restart = [member.path / name for name in member.restart]
            return Start(self._values(label, scalars), restart, scalars)

        def from_prior(folder: Path) -> Start:
            prior = MemberFolder.load((member.path / str(member.prior)).resolve())
            prior = handed_back(self._runner, prior.copied_to(folder.with_suffix(".prior")))
            with ONE_AT_A_TIME, open_members([prior], self._reader.opening) as ds:
                own = scalars_of(ds[[name for name in scalars if name in ds]], None)
            return start(prior, own, folder)

        tries: list[Callable[[Path], Start]] = [partial(start, member, scalars)]
        return tries * (1 + self._runner.model.retries) + [from_prior] * bool(member.prior)

    def _stored(
        self,
        state: State,
        target: Path,
        *,
        names: Sequence[Hashable] | None = None,
        balance: bool = False,
        for_model: bool = True,
        analysed: Analysed | None = None,
    ) -> tuple[State, Analysed | None]:
        """Write a state into copies of its members' files, and open those."""
        ds = state.dataset
        ds = ds[list(self._updated if names is None else names)].reset_coords(drop=True)
        # The members go to their folders in order, and each file has only the one time.
        ds = ds.drop_vars([self._dim, self.timeline.name], errors="ignore")
        folders = [self._names[label] for label in state.labels.tolist()]
        values = None
        if balance and self._runner.model.after_analysis is not None:
            values = [self._values(*one) for one in each_members_scalars(state.dataset, self._dim)]
        members, analysed = stored(
            self._runner,
            ds,
            dict(zip(folders, state.folders, strict=True)),
            target,
            group=self._reader.opening.get("group"),
            for_model=for_model,
            balancing=values,
            analysed=analysed,
        )
        return self._reader.opened(members, state.labels, state.time), analysed

    def keep(self, number: int, state: State, earlier: list[State], analysed: Analysed) -> Kept:
        """Write a cycle's analysis, and the earlier ones that it has corrected."""
        folder = self._runner.folder.cycle(number + 1)
        is_analysed = bool((analysed.flags == Flag.USED).any())
        kept, computed = self._stored(
            state, folder / "analysis", balance=is_analysed, analysed=analysed
        )
        assert computed is not None
        earlier = [
            self._stored(one, folder / f"smoothed_{past:04d}", for_model=False)[0]
            for past, one in enumerate(earlier, number + 1 - len(earlier))
        ]
        return Kept(replace(kept, label=state.label), earlier, computed)

    def resumed(self, times: np.ndarray, lag: int) -> list[State]:
        """Open the analyses that the last of the cycles at some times has kept, oldest first."""
        done, labels = len(times), self._labels
        places = {number: f"smoothed_{number:04d}" for number in range(max(done - lag, 1), done)}
        places[done] = "analysis"
        states = []
        for number, name in places.items():
            folder = self._runner.folder.cycle(done) / name
            members = [MemberFolder.load(folder / self._names[one]) for one in labels.tolist()]
            states.append(self._reader.opened(members, labels, times.item(number - 1)))
        return states
