"""One member's files in a folder, and the record that says what they are."""

import json
import os
import shutil
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

RECORD = "xda.json"
LOG = "xda.log"
#: What ``read`` returned. The analysis is written into this file, and ``write`` gets it from there.
STATE = "xda-state.nc"
#: The scalar parameters that the model's restart lacks.
PARAMETERS = "xda-parameters.nc"


@dataclass(frozen=True)
class MemberFolder:
    """A member at one time. Its files are named from its folder."""

    path: Path
    restart: tuple[str, ...]
    #: The netCDF files that hold the state. Without ``read``, the restart is among them.
    state: tuple[str, ...]
    #: What else the next run gets.
    others: tuple[str, ...] = ()
    #: For an analysis, the folder of the forecast from which it was made.
    prior: str | None = None
    #: For a forecast, what identifies its input, and the number of the try that made it.
    key: str = ""
    tried: int = 0

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read the record in a folder."""
        record = json.loads((path / RECORD).read_text())
        record |= {name: tuple(record[name]) for name in ("restart", "state", "others")}
        return cls(path, **record)

    def save(self) -> None:
        """Write the record, which at any moment is whole or absent."""
        draft = self.path / f"{RECORD}.new"
        draft.write_text(json.dumps({k: v for k, v in asdict(self).items() if k != "path"}))
        draft.replace(self.path / RECORD)

    @property
    def state_files(self) -> list[Path]:
        """The paths of the files that hold the state."""
        return [self.path / name for name in self.state]

    @property
    def files(self) -> set[str]:
        """The names of all its files."""
        return {*self.restart, *self.state, *self.others}

    def copied_to(self, path: Path, without: Iterable[str] = ()) -> Self:
        """Copy the files into a new folder."""
        path.mkdir(parents=True)
        for name in self.files.difference(without):
            copy_file(self.path / name, path / name)
        return replace(self, path=path, prior=None, key="", tried=0)


def copy_file(source: Path, target: Path) -> None:
    """Copy a file's content and whether it can be run, into a folder that need not exist."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    target.chmod(source.stat().st_mode | 0o200)


def files_in(folder: Path) -> list[str]:
    """Name all files in and below a folder. A link to a folder counts as one."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or path.is_file())
    names = (os.path.relpath(path, folder) for path in paths)
    return sorted(name for name in names if "__pycache__" not in name)


def matching(folder: Path, patterns: Iterable[str]) -> tuple[str, ...]:
    """Name the model's files that fit some patterns. A folder stands for all that it holds."""
    found = (match for pattern in patterns for match in folder.glob(pattern))
    paths = (path for match in found for path in (match, *match.rglob("*")) if path.is_file())
    names = {os.path.relpath(path, folder) for path in paths}
    return tuple(sorted(names - {RECORD, LOG, STATE, PARAMETERS}))
