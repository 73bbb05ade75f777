"""Observations that come in a file for each cycle."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import Formatter

import numpy as np
import xarray as xr

from xda._settings import Json, to_json
from xda.cycling._checkpoint import checksum
from xda.cycling._timeline import plain_time
from xda.geometry._axes import Coordinate
from xda.io.formats._open import open_observations
from xda.models._base import Time
from xda.observations._observations import Observations


@dataclass(frozen=True)
class ObservationFiles:
    """A path or a glob, in which ``{time}`` stands for the time of an analysis."""

    pattern: str
    #: Those of `open_observations`.
    keywords: Mapping[str, object] = field(default_factory=dict)
    _digests: dict[str, Json] = field(default_factory=dict)  # of the files that have been read

    @property
    def is_by_cycle(self) -> bool:
        """Whether each cycle has its own files. If not, the rows are split by their times."""
        return any(name is not None for _, name, *_ in Formatter().parse(self.pattern))

    def _name(self, time: Time) -> str:
        try:
            return os.path.expanduser(self.pattern.format(time=plain_time(time)))
        except (KeyError, IndexError, ValueError, AttributeError):
            raise ValueError(
                f"observations={self.pattern!r} cannot be filled with the time {time}. Write "
                "{time:%Y%m%d%H} for dates, or {time:04d} for whole numbers."
            ) from None

    def _files(self, time: Time) -> list[str]:
        name = self._name(time)
        return [name] if os.path.exists(name) else sorted(glob.glob(name))

    def check(self, times: Sequence[Time]) -> None:
        """Refuse a pattern that never matches, or that gives two cycles the same files."""
        names = [self._name(time) for time in times]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"observations={self.pattern!r} gives {twice!r} to several cycles, which would "
                "assimilate it again. Put * in place of {time}: the rows are then split by time."
            )
        if not any(map(self._files, times)):
            raise FileNotFoundError(
                f"observations={self.pattern!r} matches no file at any time of the run, from "
                f"{names[0]!r} to {names[-1]!r}. Correct the pattern or the times."
            )

    def recorded(self, times: Sequence[Time]) -> dict[str, Json]:
        """Identify the way of reading, and the files of some times that still exist."""
        for time in times:
            name = f"the observations of {plain_time(time)}"
            if name not in self._digests and (files := self._files(time)):
                self._digests[name] = checksum(b"".join(Path(file).read_bytes() for file in files))
        return {
            "observations": self.pattern,
            "[observations]": to_json(self.keywords),
        } | self._digests

    def __call__(self, time: Time = None) -> xr.Dataset | None:
        """Read the observations of one time, or all if they do not go by cycle."""
        files = self._files(time) if self.is_by_cycle else [self.pattern]
        if not files:
            return None
        with open_observations(files, **self.keywords) as obs:  # type: ignore[arg-type]
            obs = obs.compute()
        if self.is_by_cycle and Observations(obs).counterpart(Coordinate("time", "time")) is None:
            return obs.assign_coords(time=("obs", np.full(obs.sizes["obs"], time)))
        return obs
