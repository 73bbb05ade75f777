"""Finding the members whose runs have failed: those that lack values, or have blown up."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda._arrays import Array, computed, is_lazy
from xda._messages import listed
from xda.kernels._columns import FILL
from xda.quantities._ranges import ANY, Interval

_FEWEST_MISSING = 3  # values; one or two are taken for masked cells
_FAR = 30.0  # how many times the width of the others' range a blown-up member lies beyond it
_FEW_VALUES, _FAR_WITH_FEW = 20, 1000.0  # a few values, or one member, show that range poorly
#: A storm in one member is far beyond the range of the calm ones. In a quantity that xda does not
#: know, it is told from a blow-up by its size. The larger is for fields that are mostly empty, such
#: as numbers of drops.
_STORM, _STORM_IN_EMPTY_FIELD = 1e3, 1e15


class DamagedMembersError(ValueError):
    """Some members of an ensemble are not finite, or have blown up."""

    #: The positions of the damaged members, if not all are, and what is wrong in a few words.
    members: Sequence[int] = ()
    damage: str = ""


class Extremes(NamedTuple):
    """For each member, how many values it has, and the least and the greatest of them."""

    present: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, members: Array) -> "Extremes":
        """Read an array that has the members on its first axis. A lazy one is computed."""
        axes = tuple(range(1, members.ndim))
        if not is_lazy(members):
            low, high = np.minimum.reduce(members, axes), np.maximum.reduce(members, axes)
            if all(-FILL < extreme < FILL for extreme in low.tolist() + high.tolist()):
                return cls(np.full(len(members), members[0].size), low, high)
        present = np.abs(members) < FILL
        low = np.where(present, members, np.inf).min(axis=axes)
        high = np.where(present, members, -np.inf).max(axis=axes)
        return cls(*computed(present.sum(axis=axes), low, high))

    @property
    def are_alike(self) -> bool:
        """Whether all members have as many values, and about the same range."""
        present, low, high = (column.tolist() for column in self)  # quicker for a few numbers
        apart = max(low) - min(low) + max(high) - min(high)
        return min(present) == max(present) and apart <= 2 * min(map(operator.sub, high, low))


def incomplete(count: np.ndarray) -> np.ndarray:
    """Tell which members lack values, given how many each has.

    Where the members differ by nature in what is missing, as at the edge of sea ice, their counts
    are scattered. A failed run stands apart from the others, which are all about alike.
    """
    ordered = np.sort(count)[::-1]
    for sound in range(1, len(count)) if ordered[0] > ordered[-1] else ():
        gap, scatter = ordered[sound - 1] - ordered[sound], ordered[0] - ordered[sound - 1]
        if ordered[sound]:
            is_apart = gap >= _FEWEST_MISSING and 2 * sound >= len(count)
        else:
            is_apart = sound >= min(2, len(count) - 1)
        if is_apart and gap > 10 * scatter:
            return np.asarray(count <= ordered[sound])
    return np.zeros(len(count), bool)


def blown_up(members: Array, extremes: Extremes, possible: Interval = ANY) -> np.ndarray:
    """Tell which members lie far beyond the range of the others, further than weather can."""
    low, high = extremes.low.astype(float), extremes.high.astype(float)
    has_values = extremes.present > 0
    if has_values.sum() < 2 or extremes.are_alike:
        return np.zeros(len(low), bool)
    # Start from the half that is nearest to a typical member, and add those that they explain.
    typical = np.argsort(np.where(has_values, np.maximum(-low, high), np.inf))[
        (has_values.sum() - 1) // 2
    ]
    distance = np.abs(low - low[typical]) + np.abs(high - high[typical])
    sound = distance <= np.sort(distance)[(has_values.sum() - 1) // 2]
    while True:
        explained = _explained(members, extremes, sound, possible) & has_values & ~sound
        if not explained.any():
            return np.asarray(has_values & ~sound)
        sound |= explained


def _explained(
    members: Array, extremes: Extremes, sound: np.ndarray, possible: Interval
) -> np.ndarray:
    """Tell which members' values are credible beside those of the sound ones."""
    count, low, high = extremes
    least, most = float(low[sound].min()), float(high[sound].max())
    width, room = most - least, (possible[1] - possible[0]) / 10
    excess = np.maximum(least - low.astype(float), high.astype(float) - most)
    if np.isfinite(room) and possible[0] - room <= least and most <= possible[1] + room:
        is_possible = (low >= possible[0] - room) & (high <= possible[1] + room)
        return np.asarray(is_possible | (excess <= 3 * width))
    far = _FAR if count.max() >= _FEW_VALUES and sound.sum() > 1 else _FAR_WITH_FEW
    margin = far * max(width, 0.03 * max(-least, most))
    explained = excess <= margin
    if (explained & ~sound).any():  # they widen the range, so the rest are judged next time
        return np.asarray(explained)
    usual = np.asarray(members[np.flatnonzero(sound)[0]], float)
    usual = usual[np.abs(usual) < FILL]
    is_empty = np.median(np.abs(usual - np.median(usual))) <= width / 100 and len(usual) > 1
    is_amount = 0 <= least <= width
    for k in np.flatnonzero(~explained & (count > 0)):
        values = np.asarray(members[k], float)
        beyond = np.count_nonzero((values < least - margin) | (values > most + margin))
        keeps_sign = least < 0 or low[k] > -_STORM
        if (is_empty or width == 0) and keeps_sign:
            explained[k] = excess[k] < _STORM_IN_EMPTY_FIELD
        elif 2 * beyond < count[k] or (is_amount and low[k] >= 0):
            explained[k] = excess[k] < _STORM
    return np.asarray(explained)


@dataclass(frozen=True)
class MemberCheck:
    """The check of one variable's members. It may be given any part of the variable."""

    name: Hashable
    dimension: Hashable
    labels: Sequence[object]
    possible: Interval = ANY

    def error(self, members: Array, extremes: Extremes | None = None) -> DamagedMembersError | None:
        """Describe the damage in an array that has the members on its first axis, if it has any."""
        if len(members) < 2 or not members.size:
            return None
        extremes = extremes or Extremes.of(members)
        if extremes.are_alike:
            return None
        if (lacking := incomplete(extremes.present)).any():
            missing = extremes.present.max() - extremes.present[lacking].min()
            return self._error(
                lacking,
                f"up to {missing} values of {self.name!r} are not finite there, which the other "
                "members have",
                "If those cells are meant to be missing, mask them in all members: "
                f"ds.where(ds.notnull().all({self.dimension!r})).",
            )
        if (wild := blown_up(members, extremes, self.possible)).any():
            _, low, high = extremes
            return self._error(
                wild,
                f"{self.name!r} has blown up there. It runs from {low[wild].min():.4g} to "
                f"{high[wild].max():.4g}, and in the other members from {low[~wild].min():.4g} to "
                f"{high[~wild].max():.4g}",
                "If such values are real, state their range: "
                f"bounds={{{self.name!r}: (lower, upper)}}.",
            )
        return None

    def __call__(self, members: Array) -> None:
        """Raise an error if any member is damaged."""
        if error := self.error(members):
            raise error

    def _error(self, damaged: np.ndarray, what: str, otherwise: str) -> DamagedMembersError:
        numbers = np.flatnonzero(damaged).tolist()
        labels = listed(self.labels[k] for k in numbers)
        subject = f"Member {labels} is" if len(numbers) == 1 else f"Members {labels} are"
        error = DamagedMembersError(
            f"{subject} damaged: {what}. Run the model again, or go on with the other "
            f"{len(damaged) - len(numbers)} members: "
            f"ds.drop_isel({self.dimension}={numbers}). {otherwise}"
        )
        error.members, error.damage = numbers, what
        return error
