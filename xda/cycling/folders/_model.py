"""How to run a model that is a program of its own."""

import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path, PurePosixPath

import xarray as xr

from xda._settings import whole
from xda.cycling._windows import length_of
from xda.models._base import Duration

Words = str | Sequence[str]


@dataclass(frozen=True)
class ExternalModel:
    """A program that `cycle` and `esmda` run for each member, each time in a new folder.

    Commands, and the template's files ``NAME.j2``, are Jinja2. They see ``member``, ``cycle`` (from
    1), ``start``, ``end``, ``seconds``, and the member's scalar parameters by name.

    Parameters
    ----------
    command : str or list of str
        It is split into words, and run in the member's folder with no shell.
    template : str or path
        A folder with the files that each run gets. ``NAME.j2`` is rendered to ``NAME``. Files of
        1 MB or more are linked, and the model must not change those.
    restart : str or list of str
        The names or patterns of the files that a run writes, and that the next starts from. For
        `esmda`, they are the output that is compared with the observations.
    restart_as : str, optional
        The name under which a run reads its restart, or a folder if it ends in a slash.
    carry : str or list of str, optional
        More files that go from run to run, and are not analysed.
    read, write : callable, optional
        For files that are not netCDF. ``read(folder)`` returns one member as a Dataset, and
        ``write(dataset, folder)`` puts it into the files. Those that it makes go to the next run.
    after_analysis : str or list of str, optional
        A command that is run on each member's analysis, such as the model's own balancing.
    jobs : int
        The number of runs at once.
    timeout : duration, optional
        The time after which a run is ended, and counts as failed, such as ``"2 h"``.
    retries : int
        How often a failed run is repeated, before the member's prior is tried instead.
    """

    command: Words
    template: str | os.PathLike[str]
    restart: Words
    _: KW_ONLY
    restart_as: str | None = None
    carry: Words = ()
    read: Callable[[Path], xr.Dataset] | None = None
    write: Callable[[xr.Dataset, Path], object] | None = None
    after_analysis: Words | None = None
    jobs: int = 1
    timeout: Duration | None = None
    retries: int = 1

    def __post_init__(self) -> None:
        values: dict[str, object] = {
            "restart": _patterns("restart", self.restart),
            "carry": _patterns("carry", self.carry),
            "template": Path(self.template).expanduser().resolve(),
        }
        if not values["restart"]:
            raise ValueError('restart=[] names no file. Give what a run leaves, such as "out.nc".')
        if not Path(self.template).expanduser().is_dir():
            raise ValueError(
                f"template={os.fspath(self.template)!r} is not a folder. Give the folder of the "
                "model's input files."
            )
        if self.restart_as is not None:
            (name,) = _patterns("restart_as", [self.restart_as])
            if Path(self.template).expanduser().joinpath(name).is_dir():
                values["restart_as"] = f"{name}/"
        _check_command("command", self.command)
        if self.after_analysis is not None:
            _check_command("after_analysis", self.after_analysis)
        for name, hook in (("read", self.read), ("write", self.write)):
            if hook is not None and not callable(hook):
                raise TypeError(f"{name}={hook!r} will not do. Give a function.")
        whole("jobs", self.jobs)
        whole("retries", self.retries, 0)
        if self.timeout is not None:
            length_of("timeout", self.timeout, True)
        for name, value in values.items():
            object.__setattr__(self, name, value)


def _are_words(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(word, str) for word in value)


def _check_command(keyword: str, command: object) -> None:
    if not (command.strip() if isinstance(command, str) else _are_words(command) and command):
        raise TypeError(f'{keyword}={command!r} will not do. Give a command such as "./model".')


def _patterns(keyword: str, given: Words) -> tuple[str, ...]:
    """Check the names of some files, which must lie in a member's folder."""
    patterns = [given] if isinstance(given, str) else given
    if not _are_words(patterns):
        raise TypeError(f"{keyword}={given!r} will not do. Give a file's name, or a list of them.")
    for pattern in patterns:
        if not pattern or os.path.isabs(pattern) or ".." in PurePosixPath(pattern).parts:
            raise ValueError(
                f"{keyword}={pattern!r} is not in the member's folder. Give a path from there, "
                'such as "RESTART/ocean.nc".'
            )
    return tuple(str(PurePosixPath(pattern)) for pattern in patterns)
