"""The forecasts of `cycle` with the members in folders, and the keeping of their analyses there."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed, warn
from xda.analysis._members import DamagedMembersError
from xda.io.ensemble._stack import UnwrittenMembersError
from xda.conventions._registry import CONVENTION_ATTRIBUTE, described, layout_of
from xda.cycling._assimilate import Analysed
from xda.cycling._checkpoint import labelled_digest
from xda.cycling._forecast import Forecast, Forecaster, Kept, Stage, check_like
from xda.cycling._model_runs import RunError, TooFewMembersError
from xda.cycling._soundness import ForecastCheck
from xda.cycling._state import State
from xda.cycling._timeline import Timeline, plain_time
from xda.cycling.folders._commands import ONE_AT_A_TIME, failure
from xda.cycling.folders._files import (
    handed_back,
    open_members,
    put_into,
    read_member,
    with_parameters,
    with_state_file,
)
from xda.cycling.folders._first import first_folders, opening_of
from xda.cycling.folders._member import LOG, MemberFolder
from xda.cycling.folders._runner import (
    Runner,
    Start,
    Task,
    folder_names,
    numbers_of,
    scalars_of,
)
from xda.cycling.folders._store import stored
from xda.cycling.folders._template import Values
from xda.io.ensemble._members import FILE_COORDINATE
from xda.io.ensemble._slabs import SLAB_BYTES
from xda.observations._flags import Flag
from xda.quantities._decoding import RANGES
from xda.quantities._units import conversion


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
        self._runner, self._own_clock, self._start = runner, own_clock, first
        self._updated, self._fewest = updated, fewest
        self._dim, self._names = first.layout.member, folder_names(first.labels)
        self._opening = opening_of(first.template, runner.model)
        self._window: Values = {}  # of the last forecast

    def __call__(self, state: State, end: float, stage: Stage | None = None) -> Forecast:
        """Return the forecast for a time, without the members that fail in all their tries."""
        assert stage is not None
        number, suffix = stage.cycle + 1, f"_{stage.repeat}" * bool(stage.repeat)
        folder = self._runner.folder.cycle(number)
        self._window = self._window_of(number, state.time, end)
        if not state.folders:
            folders = tuple(self._first_folders[label] for label in state.labels.tolist())
            state = replace(state, folders=folders)
        key = self._runner.key(self._first_digest if number == 1 else "", state.time, end)
        if stage.repeat:  # the start has been corrected since it was stored
            state, _ = self._stored(state, folder / f"start{suffix}", balance=True)
            key = self._runner.key(key, labelled_digest(state.template, state.layout))
        if end <= state.time:
            return Forecast(state, {})
        scalars = scalars_of(state.template, self._dim)
        tasks = {
            k: Task(
                folder / f"forecast{suffix}" / self._names[label],
                key,
                self._tries(
                    state.folders[k], label, scalars.isel({self._dim: k}, missing_dims="ignore")
                ),
                partial(self._accepted, end=end),
            )
            for k, label in enumerate(state.labels.tolist())
        }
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
            forecast = self._opened(members, labels, end)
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
        clock = self.timeline.clock
        seconds = (end - start) * (1 if clock.dated else _seconds_in(clock.units))
        times = {"start": self.timeline.at(start), "end": self.timeline.at(end), "seconds": seconds}
        return {"cycle": number} | {name: plain_time(time) for name, time in times.items()}

    def _tries(
        self, member: MemberFolder, label: object, scalars: xr.Dataset
    ) -> list[Callable[[Path], Start]]:
        """List the ways to start a member: from its analysis, and at last from its prior."""

        def start(member: MemberFolder, scalars: xr.Dataset, folder: Path) -> Start:
            put_into(self._runner.model, member, folder)
            values = {**numbers_of(scalars), **self._window, "member": label}
            return Start(values, [member.path / name for name in member.restart], scalars)

        def from_prior(folder: Path) -> Start:
            prior = MemberFolder.load((member.path / str(member.prior)).resolve())
            prior = handed_back(self._runner, prior.copied_to(folder.with_suffix(".prior")))
            with ONE_AT_A_TIME, open_members([prior], self._opening) as ds:
                own = scalars_of(ds[[name for name in scalars if name in ds]], None)
            return start(prior, own, folder)

        tries: list[Callable[[Path], Start]] = [partial(start, member, scalars)]
        return tries * (1 + self._runner.model.retries) + [from_prior] * bool(member.prior)

    def _accepted(self, member: MemberFolder, start: Start, end: float) -> MemberFolder:
        """Check that a run has left the whole state, at the right time."""
        model = self._runner.model
        if model.read is not None:
            member = with_state_file(member, read_member(model, member.path))
        with open_members([member], self._opening) as ds:
            lacking = start.parameters.drop_vars(ds.variables, errors="ignore")
            names = [name for name in self._start.layout.fields if name not in lacking]
            alone = ds.squeeze(self._dim) if self._dim in ds.dims else ds
            check_like(alone, self._one_member, names, self.timeline.name)
            self._check_time(ds, end)
        return with_parameters(member, lacking, self._opening)

    def _check_time(self, ds: xr.Dataset, end: float) -> None:
        own, elapsed = self._own_clock, end - self._start.time
        if (
            own is None
            or (reached := own.read(ds if own.name in ds.variables else described(ds))) is None
        ):
            return
        unit = _seconds_in(own.clock.units) if own.clock.dated != self.timeline.clock.dated else 1
        wanted, window = own.start + elapsed / unit, self._window["seconds"]
        slack = 1e-2 * float(window) / (1 if own.clock.dated else _seconds_in(own.clock.units))  # type: ignore[arg-type]
        if not abs(reached - wanted) <= slack:
            show = own.clock.show
            raise ValueError(f"it is at the wrong time, {show(reached)} and not {show(wanted)}")

    @cached_property
    def _one_member(self) -> xr.Dataset:
        return self._start.template.isel({self._dim: 0}, drop=True)

    @cached_property
    def _first_digest(self) -> str:
        return labelled_digest(self._start.template, self._start.layout)

    def _opened(self, members: Sequence[MemberFolder], labels: np.ndarray, time: float) -> State:
        """Read some members' values, and give them the first ensemble's labels and attributes."""
        new, first = open_members(members, self._opening), self._start
        if new.nbytes <= SLAB_BYTES and self._opening.get("chunks") is None:
            with new:  # a single chunk gains nothing from dask
                new.load(scheduler="synchronous")
        like = first.template
        like = like if self._dim in like.coords else like.assign_coords({self._dim: first.labels})
        like = like.isel({self._dim: pd.Index(first.labels).get_indexer(pd.Index(labels))})
        (theirs,) = new[FILE_COORDINATE].dims
        variables = {}
        for name, old in like.variables.items():
            if name in new.variables and name not in like.xindexes and name != self.timeline.name:
                own = new.variables[name]
                attrs = {key: value for key, value in old.attrs.items() if key not in RANGES}
                dims = [self._dim if dim == theirs else dim for dim in own.dims]
                variable = xr.Variable(dims, own.data, attrs, own.encoding)
                is_field = name in first.layout.fields
                variables[name] = variable.set_dims(dict(old.sizes)) if is_field else variable
        ds = like.assign(variables).assign_coords(
            {FILE_COORDINATE: (self._dim, new[FILE_COORDINATE].values)}
        )
        ds = self.timeline.stamped(ds, time)
        ds.attrs = {
            k: v
            for k, v in like.attrs.items()
            if not str(k).startswith("xda_") or k == CONVENTION_ATTRIBUTE
        }
        ds.encoding = new.encoding
        layout = layout_of(ds, ensemble=False)
        return State(ds, layout, self.timeline, time, folders=tuple(members))

    @cached_property
    def _first_folders(self) -> dict[object, MemberFolder]:
        """The first ensemble in the folder of cycle 0, by label."""
        first = self._start
        first = replace(first, folders=first_folders(first, self._runner, self._opening))
        names = [n for n, v in first.template.data_vars.variables.items() if self._dim in v.dims]
        first, _ = self._stored(first, self._runner.folder.cycle(0) / "analysis", names=names)
        return dict(zip(first.labels.tolist(), first.folders, strict=True))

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
            scalars = scalars_of(state.dataset, self._dim)
            values = [
                {
                    **numbers_of(scalars.isel({self._dim: k}, missing_dims="ignore")),
                    **self._window,
                    "member": label,
                }
                for k, label in enumerate(state.labels.tolist())
            ]
        members, analysed = stored(
            self._runner,
            ds,
            dict(zip(folders, state.folders, strict=True)),
            target,
            group=self._opening.get("group"),
            for_model=for_model,
            balancing=values,
            analysed=analysed,
        )
        return self._opened(members, state.labels, state.time), analysed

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
        done, labels = len(times), self._start.labels
        places = {n: f"smoothed_{n:04d}" for n in range(max(done - lag, 1), done)} | {
            done: "analysis"
        }
        states = []
        for number, name in places.items():
            folder = self._runner.folder.cycle(done) / name
            members = [MemberFolder.load(folder / self._names[one]) for one in labels.tolist()]
            states.append(self._opened(members, labels, times.item(number - 1)))
        return states


def _seconds_in(units: str | None) -> float:
    """Return the length of a unit of time in seconds; 1 if it is not known."""
    return ((units and conversion(units, "s")) or (1.0,))[0]
