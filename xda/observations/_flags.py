"""Why an observation was not used."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Flag(IntEnum):
    """The values of ``flag``. They are part of the file format: add, never renumber."""

    USED = 0
    MISSING_VALUE = 1
    MISSING_ERROR = 2
    MISSING_POSITION = 3
    OUTSIDE_GRID = 4
    OUTSIDE_LEVELS = 5
    OUTSIDE_TIME = 6
    DATE_NOT_IN_CALENDAR = 7
    MASKED_STATE = 8
    NO_PREDICTION = 9
    OUTLIER = 10
    BUDDY_CHECK = 11
    ELEVATION_MISMATCH = 12
    IMPOSSIBLE_VALUE = 13
    GROSS_ERROR = 14

    @property
    def meaning(self) -> str:
        """The reason in words, such as "outside grid"."""
        return self.name.lower().replace("_", " ")


#: The flags of observations that were rejected for their distance from a prediction.
SUSPECT = (Flag.OUTLIER, Flag.BUDDY_CHECK, Flag.GROSS_ERROR)


class Rejection(NamedTuple):
    """Some observations that cannot be used, and the reason."""

    rows: np.ndarray
    reason: Flag


def flags_of(size: int, rejections: Iterable[Rejection]) -> np.ndarray:
    """Return each observation's flag: the first reason for which it was rejected, if any."""
    flags = np.zeros(size, np.int8)
    for rows, reason in rejections:
        if len(rows):
            flags[rows[flags[rows] == Flag.USED]] = reason
    return flags


def reject(
    flags: np.ndarray, where: np.ndarray, reason: Flag, rows: np.ndarray | None = None
) -> None:
    """Flag in place the observations, or those among some rows, that have no flag yet."""
    if where.any():
        chosen = np.flatnonzero(where) if rows is None else rows[where]
        flags[chosen[flags[chosen] == Flag.USED]] = reason


def flag_attributes() -> dict[str, str | np.ndarray]:
    """Return the CF attributes of ``flag``."""
    return {
        "long_name": "use of the observation in the analysis",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }


def tally(flags: np.ndarray) -> dict[str, int]:
    """Count the flags that occur, by meaning."""
    counts = np.bincount(flags, minlength=len(Flag))
    return {flag.name.lower(): int(counts[flag]) for flag in Flag if counts[flag]}
