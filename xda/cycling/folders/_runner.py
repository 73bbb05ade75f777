"""One member's run of the model: its folder, its attempts, and what it must leave."""

import filecmp
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._settings import whole
from xda.cycling._model_runs import RunError
from xda.cycling.folders._commands import ONE_AT_A_TIME, Commands, failure
from xda.cycling.folders._member import LOG, RECORD, MemberFolder, files_in, matching
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._run_folder import RunFolder, identity_of
from xda.cycling.folders._template import Template, Values, backdated, untouched, words_of
from xda.geometry._time import duration
from xda.io.write._datasets import PathLike
from xda.io.write._staging import _flush


class Start(NamedTuple):
    """What one attempt has been given."""

    values: Values
    #: The restart from which it starts, of which it must not leave a mere copy.
    restart: Sequence[Path]
    parameters: xr.Dataset


class Task(NamedTuple):
    """One member's run."""

    #: The folder of its attempts.
    home: Path
    #: Identifies its input. An attempt that has finished with the same key is not repeated.
    key: str
    #: For each try, the function that puts the member into a new folder.
    tries: Sequence[Callable[[Path], Start]]
    #: Checks what a run has left, and raises any error if that will not do.
    accept: Callable[[MemberFolder, Start], MemberFolder]


class Runner:
    """Runs an `ExternalModel` in the folder of a run, for `cycle` and for `esmda`."""

    def __init__(self, model: ExternalModel, folder: RunFolder, progress: bool | None) -> None:
        self.model, self.folder, self.template = model, folder, Template(model)
        self.identity = identity_of(model, self.template)
        self.commands = Commands(model.jobs, duration(model.timeout), progress)

    def key(self, *inputs: object) -> str:
        """Identify a run of this model on some input."""
        text = json.dumps([self.identity, *inputs], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def run(
        self, tasks: Mapping[int, Task], first_try: Mapping[int, int], spare: int
    ) -> dict[int, MemberFolder | RunError]:
        """Run some members. Once more than ``spare`` have failed, no other is started."""
        failed: list[int] = []

        def one(member: int) -> MemberFolder | RunError | None:
            if len(failed) > spare:
                return None
            outcome = self._finished(tasks[member], first_try.get(member, 0))
            if isinstance(outcome, RunError):
                failed.append(member)
            return outcome

        with closing(self.commands.each(one, list(tasks))) as done:
            outcomes = {member: outcome for member, outcome in done if outcome is not None}
        return dict(sorted(outcomes.items()))

    def reject(self, member: MemberFolder, reason: str) -> RunError:
        """Take back a finished run, which turns out to have failed."""
        (member.path / RECORD).unlink()
        return self._noted(failure(reason, member.path / LOG), member.path)

    def _noted(self, error: RunError, attempt: Path) -> RunError:
        self.folder.note(f"{attempt.relative_to(self.folder.path)}: {error.reason}")
        return error

    def _finished(self, task: Task, first_try: int) -> MemberFolder | RunError:
        """Return the member's finished attempt, after making more if there is none."""
        for record in sorted(task.home.glob(f"*/{RECORD}")):
            if (member := MemberFolder.load(record.parent)).key == task.key:
                return member
        for number in range(first_try, len(task.tries)):
            # A batch job can outlive the run that started it, so no folder is used twice.
            folders = (task.home / f"attempt_{count}" for count in itertools.count(1))
            folder = next(one for one in folders if not one.exists())
            try:
                member = self._attempt(task, task.tries[number], folder)
            except RunError as error:
                last = self._noted(error, folder)
            else:
                member = replace(member, key=task.key, tried=number)
                _flush(*(folder / name for name in member.files))
                member.save()
                return member
        return last

    def _attempt(self, task: Task, put: Callable[[Path], Start], folder: Path) -> MemberFolder:
        folder.mkdir(parents=True)
        start, log = put(folder), folder / LOG
        self.template.lay(folder, start.values)
        given = backdated(folder, files_in(folder))
        try:
            self.commands.run(words_of("command", self.model.command, start.values), folder, log)
        finally:
            self.template.check_links()
        old, restart = untouched(folder, given), set[str]()
        for pattern in self.model.restart:
            found = set(matching(folder, [pattern]))
            if not found - old:
                what = "is unchanged" if found else "is missing"
                raise failure(f"its restart {pattern!r} {what}", log)
            restart |= found - old
        names = tuple(sorted(restart))
        for name in (name for name in names if folder not in (folder / name).resolve().parents):
            raise ValueError(
                f"The restart {name!r} lies outside the member's folder, through a link, so the "
                "members would overwrite each other's. Make that a plain folder in the template."
            )
        if len(names) == len(start.restart) and all(
            filecmp.cmp(folder / name, before, shallow=False)
            for name, before in zip(names, start.restart, strict=True)
        ):
            raise failure(f"its restart {names[0]!r} is unchanged", log)
        carried = tuple(name for name in matching(folder, self.model.carry) if name not in names)
        try:
            with ONE_AT_A_TIME:
                return task.accept(MemberFolder(folder, names, names, carried), start)
        except Exception as error:
            kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
            reason = f"its restart will not do: {kind}{str(error).rstrip('.')}"
            raise failure(reason, log) from error


@contextmanager
def runner_for(
    model: object,
    folder: PathLike | None,
    keep: int | None,
    checkpoint: object,
    by_member: bool,
    progress: bool | None,
) -> Iterator[Runner | None]:
    """Claim the folder of an `ExternalModel`. For any other model, offer None."""
    if not isinstance(model, ExternalModel):
        if folder is not None or keep is not None:
            raise ValueError(
                "folder= and keep= are for an xda.ExternalModel. For a model that is a function, "
                "give checkpoint=."
            )
        yield None
        return
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f'folder={folder!r} will not do. Give the model one, such as "run".')
    if checkpoint is not None or by_member:
        raise ValueError(
            "An ExternalModel runs member by member, and its folder is its checkpoint. Leave out "
            "checkpoint= and by_member=."
        )
    path = Path(folder).expanduser().resolve()
    run = RunFolder(path, None if keep is None else whole("keep", keep))
    with run.claimed(model):
        yield Runner(model, run, progress)


def folder_names(labels: np.ndarray) -> dict[object, str]:
    """Name each member's folder after its label, or after its position if that is no number."""
    is_counted = labels.dtype.kind in "iu" and labels.min() >= 0
    numbers = labels if is_counted else range(len(labels))
    return {label: f"member_{n:03d}" for label, n in zip(labels.tolist(), numbers, strict=True)}


def scalars_of(ds: xr.Dataset, member: Hashable | None) -> xr.Dataset:
    """Return the variables of which a member has a single number."""
    size = ds.sizes.get(member, 1)
    scalars = {
        name: variable.squeeze([dim for dim in variable.dims if dim != member])
        for name, variable in ds.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and variable.size == variable.sizes.get(member, 1) == size
    }
    return xr.Dataset(scalars).drop_encoding().compute()


def each_members_scalars(ds: xr.Dataset, member: Hashable) -> list[tuple[object, xr.Dataset]]:
    """Return the label and the scalars of each member."""
    scalars, labels = scalars_of(ds, member), ds.get_index(member).tolist()
    return [
        (label, scalars.isel({member: k}, missing_dims="ignore")) for k, label in enumerate(labels)
    ]


def numbers_of(scalars: xr.Dataset) -> dict[str, object]:
    """Return one member's scalars as a template sees them."""
    return {str(name): variable.values.item() for name, variable in scalars.variables.items()}
