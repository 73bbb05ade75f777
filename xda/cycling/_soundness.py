"""Telling a forecast that has blown up, in some of its members or in all."""

from collections.abc import Hashable, Mapping

import numpy as np

from xda.analysis._members import DamagedMembersError, Extremes, MemberCheck
from xda.cycling._state import State

#: No forecast grows by so much in one window. It is beyond what tells one member from the others,
#: because a spin-up from rest, or the first storm, may be far outside all that came before.
_GROWTH = 1e6
_FROM_ZERO = 1e15  # the greatest value that a variable can reach from being zero in places


class ForecastCheck:
    """Checks each forecast of a run against the first state, and against the forecast before."""

    def __init__(self, first: State, checks: Mapping[Hashable, MemberCheck]) -> None:
        self._checks = {name: checks[name] for name in first.layout.fields if name in checks}
        self._expected: dict[Hashable, int] = {}  # the fewest values that a member should have
        for name in self._checks:
            present = _extremes(first, name).present
            # Where the first members differ in what is missing, as with sea ice, that may change.
            self._expected[name] = int(present.min() if np.ptp(present) == 0 else present.any())
        self._limits: dict[Hashable, float] = {}

    def damage(self, start: State, forecast: State) -> DamagedMembersError | None:
        """Describe what is wrong with a forecast, if anything is."""
        limits = {}
        for name, check in self._checks.items():
            if name not in forecast.layout.fields:
                continue
            members, now = forecast.arrays[name], _extremes(forecast, name)
            if error := check.error(members, None if name in forecast.layout.masks else now):
                return error
            if (lost := self._expected[name] - max(now.present.tolist())) > 0:
                return DamagedMembersError(
                    f"{lost} or more values of {name!r} are no longer finite"
                )
            limit = self._limits.get(name) or _limit_after(_extremes(start, name))
            if _size(now) > limit:
                return DamagedMembersError(f"{name!r} has blown up, to {_size(now):.3g}")
            limits[name] = _limit_after(now)
        self._limits = limits
        return None


def _extremes(state: State, name: Hashable) -> Extremes:
    """Read a variable without its mask, which may move with the state."""
    layout = state.layout
    if name not in layout.masks:
        return Extremes.of(state.arrays[name])
    return Extremes.of(layout.fields[name].arrange(state.dataset.variables[name], layout.member))


def _size(extremes: Extremes) -> float:
    return float(max(-min(extremes.low.tolist()), *extremes.high.tolist(), 0))


def _limit_after(extremes: Extremes) -> float:
    """Return the greatest size that the next forecast can have."""
    limit = _GROWTH * max(_size(extremes), 1.0)
    return max(limit, _FROM_ZERO) if 0 in extremes.low.tolist() else limit
