"""Telling a forecast that has blown up, in some of its members or in all."""

from collections.abc import Hashable

import numpy as np

from xda.analysis._members import DamagedMembersError, Extremes
from xda.analysis._plan import member_checks
from xda.analysis._setup import Setup
from xda.cycling._state import State

#: No forecast grows by so much in one window. It is beyond what tells one member from the others,
#: because a spin-up from rest, or the first storm, may be far outside all that came before.
_GROWTH = 1e6
_FROM_ZERO = 1e15  # the greatest value that a variable can reach from being zero in places


class ForecastCheck:
    """Checks each forecast of a run against the state that it started from."""

    def __init__(self, first: State, setup: Setup | None) -> None:
        layout = first.layout
        names = setup.options.updated(layout) if setup else list(layout.fields)
        checks = member_checks(setup, first.template, layout, names)
        self._checks = {name: checks[name] for name in names}
        self._first = {name: _extremes(first, name) for name in names}
        self._last = dict(self._first)

    def restart_from(self, state: State) -> None:
        """Go on from a state that a checkpoint has held."""
        self._last |= {n: _extremes(state, n) for n in self._checks if n in state.layout.fields}

    def __call__(self, forecast: State) -> None:
        """Raise an error if a forecast is not finite, or has blown up."""
        for name, check in self._checks.items():
            if name not in forecast.layout.fields:
                continue
            check(forecast.arrays[name])
            first, last, now = self._first[name], self._last[name], _extremes(forecast, name)
            # Where the first members differ in what is missing, as with sea ice, that may change.
            expected = first.present.min() if np.ptp(first.present) == 0 else first.present.any()
            if now.present.max() < expected:
                lost = int(first.present.max() - now.present.max())
                raise DamagedMembersError(
                    f"In every member, {lost} or more values of {name!r} are no longer finite. If "
                    "the model means them to be missing, let it return numbers there."
                )
            limit = _GROWTH * max(_size(last), 1.0)
            if _size(now) > (max(limit, _FROM_ZERO) if (last.low == 0).any() else limit):
                raise DamagedMembersError(
                    f"{name!r} has blown up, from at most {_size(last):.3g} to {_size(now):.3g}."
                )
            self._last[name] = now


def _extremes(state: State, name: Hashable) -> Extremes:
    """Read a variable without its mask, which may move with the state."""
    layout = state.layout
    if name not in layout.masks:
        return Extremes.of(state.arrays[name])
    return Extremes.of(layout.fields[name].arrange(state.dataset.variables[name], layout.member))


def _size(extremes: Extremes) -> float:
    return float(max(-extremes.low.min(), extremes.high.max(), 0))
