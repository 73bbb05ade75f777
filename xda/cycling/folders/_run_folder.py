"""The folder of a run, which is also its checkpoint.

    xda.lock                                   held by the job that runs
    checkpoint.nc                              the settings, the statistics and what was learned
    cycle_0003/forecast/member_007/attempt_1/  one run of the model
    cycle_0003/analysis/member_007/            the files from which the next starts
    latest                                     a link to the last analysis

A cycle is complete once the checkpoint counts it, and its files never change after that. Of a cycle
that is not complete, only the runs that have finished are used again.
"""

import json
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from xda._settings import Json, reference_to
from xda.cycling._checkpoint import Checkpoint, CycleResult, open_learned
from xda.cycling.folders._member import RECORD
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._template import Template

CHECKPOINT, FAILURES, STOPPED, PLAN = "checkpoint.nc", "failures.log", "stopped.log", "plan.json"
_LOCK = "xda.lock"
#: What xda makes in the folder of a cycle.
_OWN = re.compile(r"(forecast|start|analysis|smoothed)(_\d+)?|draft_[0-9a-f]{32}")


@dataclass(frozen=True)
class RunFolder:
    """The paths in the folder of a run."""

    path: Path
    keep: int | None = None

    def cycle(self, number: int) -> Path:
        """Return the folder of a cycle. They count from 1, and 0 has the first ensemble."""
        return self.path / f"cycle_{number:04d}"

    @property
    def given(self) -> Path:
        """Where the first ensemble is laid out, for as long as a job runs."""
        return self.path / ".xda-given"

    @contextmanager
    def locked(self, seconds: float) -> Iterator[bool]:
        """Hold the folder, and tell whether it was free. A job that is killed lets go of it."""
        from locket import LockError, lock_file  # type: ignore[import-untyped]

        with ExitStack() as held:
            try:
                held.enter_context(lock_file(str(self.path / _LOCK), timeout=seconds))
                is_free = True
            except LockError:
                is_free = False
            yield is_free

    @property
    def is_run(self) -> bool:
        """Whether xda has made this folder."""
        return (self.path / _LOCK).is_file()

    @contextmanager
    def claimed(self, model: ExternalModel) -> Iterator[None]:
        """Make the folder if it is new, and keep other jobs out of it."""
        name = f"folder={str(self.path)!r}"
        if self.path.is_relative_to(model.template):
            raise ValueError(f"{name} is in the template, which each run gets. Put it beside that.")
        self.path.mkdir(parents=True, exist_ok=True)
        if any(self.path.iterdir()) and not self.is_run:
            raise ValueError(f"{name} holds other files than a run's. Name a new folder.")
        with self.locked(0.5) as is_free:
            if not is_free:
                raise ValueError(f"{name} is in use by another job. Wait, or name another folder.")
            remove(self.given)
            try:
                yield
            finally:
                remove(self.given)

    @contextmanager
    def running(self, done: int, cycles: int, members: int) -> Iterator[None]:
        """Tell ``xda status`` what is planned, and why the run has stopped if it fails."""
        self.tidy(done)  # which a job may have been killed in
        (self.path / f"{PLAN}.new").write_text(json.dumps({"cycles": cycles, "members": members}))
        (self.path / f"{PLAN}.new").replace(self.path / PLAN)
        try:
            yield
        except Exception as error:
            with suppress(OSError):
                (self.path / STOPPED).write_text(f"{error}\n", errors="replace")
            raise

    def note(self, failure: str) -> None:
        """Add a line to the list of failed runs."""
        with open(self.path / FAILURES, "a", errors="replace") as file:
            print(" ".join(failure.split()), file=file)

    def finished(self, number: int) -> int:
        """Count the members that have a finished forecast in a cycle."""
        records = self.cycle(number).glob(f"forecast*/*/*/{RECORD}")
        return len({record.parents[1].name for record in records})

    def tidy(self, done: int) -> None:
        """Point ``latest`` at the last analysis, and delete the cycles that are not to be kept."""
        if done and (analysis := self.cycle(done) / "analysis").is_dir():
            link = self.path / ".xda-latest"
            link.unlink(missing_ok=True)
            link.symlink_to(analysis.relative_to(self.path))
            link.replace(self.path / "latest")
        for folder in map(self.cycle, range(done - self.keep + 1) if self.keep else ()):
            for own in (one for one in folder.glob("*") if _OWN.fullmatch(one.name)):
                remove(own)
            with suppress(OSError):  # it is gone, or the user has put something there
                folder.rmdir()


def remove(folder: Path) -> None:
    """Delete a folder that xda has made. A job that has outlived its run may still write there."""
    shutil.rmtree(folder, ignore_errors=True)


def identity_of(model: ExternalModel, template: Template) -> dict[str, Json]:
    """Describe all of a model that its forecasts depend on."""
    names = ("command", "restart", "restart_as", "carry", "after_analysis")
    hooks = {"read": model.read, "write": model.write}
    return {
        **{name: getattr(model, name) for name in names},
        **{name: hook and reference_to(hook).rpartition(".")[2] for name, hook in hooks.items()},
        **{f"the template's {name}": digest for name, digest in template.digests().items()},
    }


class FolderCheckpoint(Checkpoint):
    """A checkpoint in the folder of a run. With ``has_members``, they are not in its file."""

    def __init__(self, folder: RunFolder, model: Mapping[str, Json], has_members: bool) -> None:
        super().__init__(folder.path / CHECKPOINT)
        self.folder, self._model, self._has_members = folder, dict(model), has_members

    def refuse(self, difference: str) -> ValueError:
        """Describe a mismatch, and the way to branch."""
        path = self.folder.path
        branch = (
            f" To branch from its last analysis, give that new run ensemble={f'{path}/latest/*/'!r}"
            f", that analysis's time as start, and previous={str(self.path)!r} if it learns."
        )
        return ValueError(
            f"folder={str(path)!r} holds another run: {difference}. Restore that to go on, or "
            f"name a new folder.{branch * self._has_members}"
        )

    def _described(self, model: object) -> dict[str, Json]:
        return self._model

    def _learned(self, like: xr.Dataset) -> xr.Dataset:
        return open_learned(self.path, "learned", like)

    def compare(self, run: dict[str, Json], defaults: Mapping[str, Json]) -> None:
        """Refuse other settings. A run that an error has stopped may go on with a mended model."""
        is_stopped = (self.folder.path / STOPPED).exists()
        super().compare(run | {"model": {}} if is_stopped else run, defaults)

    def write(self, result: CycleResult, run: dict[str, Json]) -> None:
        """Complete a cycle."""
        if self._has_members:
            result = replace(
                result, analysis=xr.Dataset(attrs=result.analysis.attrs), smoothed=None
            )
        super().write(result, run)
        assert self.run is not None
        (self.folder.path / STOPPED).unlink(missing_ok=True)
        self.folder.tidy(self.run["cycles"])
