"""How far a run in folders has come. It can be read while the run goes on."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import xarray as xr

from xda.cycling._checkpoint import Checkpoint
from xda.cycling._timeline import plain_time
from xda.cycling.folders._run_folder import CHECKPOINT, FAILURES, PLAN, STOPPED, RunFolder

#: The heading of each of a cycle's statistics.
HEADINGS = {
    "members": "members",
    "observations_used": "used",
    "observations_rejected": "rejected",
    "prior_misfit": "prior error",
    "analysis_misfit": "analysis error",
    "prior_spread": "prior spread",
    "analysis_spread": "analysis spread",
    "innovation_ratio": "ratio",
}
MEANING = (
    "Errors and spreads are at the observations used, in units of their error_std. The ratio is "
    "near 1 if the spread and error_std explain the innovations."
)


@dataclass(frozen=True)
class Status:
    """What the folder of a run says of it."""

    folder: Path
    #: A sentence on how far the run has come.
    headline: str
    #: Those of `CycleResult`, for the cycles that are complete.
    statistics: xr.Dataset
    #: A line for each run of the model that has failed.
    failures: list[str]
    #: The lines of the error that has stopped the run, if one has.
    error: list[str]

    @classmethod
    def of(cls, path: Path) -> Self:
        """Read the folder of a run."""
        if not (path / PLAN).is_file():
            return cls(path, f"No run has started in {path}.", xr.Dataset(), [], [])
        folder, plan = RunFolder(path), json.loads((path / PLAN).read_text())
        with folder.locked(0) as is_free:
            error = _lines(path / STOPPED) if is_free else []
        saved = Checkpoint(path / CHECKPOINT)
        statistics = saved.read_group("statistics") if saved.run else xr.Dataset()
        done = statistics.sizes.get("cycle", 0)
        if "step" in statistics.dims:  # it is a run of esmda
            done, statistics = statistics.sizes["step"], xr.Dataset()
        headline = f"{done} of {plan['cycles']} cycles are done."
        if done < plan["cycles"]:
            state = "is running" if not is_free else "has failed" if error else "was interrupted"
            members = f"{folder.finished(done + 1)} of {plan['members']} members"
            headline += f" Cycle {done + 1} {state}, with the forecasts of {members} finished."
        return cls(path, headline, statistics, _lines(path / FAILURES), error)

    @property
    def rows(self) -> list[list[str]]:
        """The headings, and a row for each cycle."""
        rows = [["cycle", "time", *HEADINGS.values()]]
        for k in range(self.statistics.sizes.get("cycle", 0)):
            time, *numbers = (self.statistics.variables[n].values[k] for n in ("time", *HEADINGS))
            rows.append([str(k + 1), str(plain_time(time)), *map(_cell, numbers)])
        return rows


def _cell(number: float) -> str:
    return (
        "-" if number != number else f"{number:.2f}" if isinstance(number, float) else str(number)
    )


def _lines(path: Path) -> list[str]:
    return path.read_text(errors="replace").splitlines() if path.exists() else []
