"""The numbers that tables use for "missing" without saying so, and how to tell them from data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xda.quantities._quantity import Quantity
from xda.quantities._spellings import PERCENT
from xda.quantities._units import conversion

# A code is a run of nines, perhaps with nines after the point, or the limit of a type of number.
_NINES = [10**digits - step for digits in range(2, 11) for step in (1, 0.1, 0.01, 0.001)]
_CODES = (*_NINES, 999.25, 9.99e8, 32767, 32768, 65535, 2**31 - 1, 2**31, 1e10, 1e20)
# Networks that have a code for each reason count down from the nines, or repeat another digit.
_REPEATED = [digit * ones for digit in range(1, 9) for ones in (1111, 11111, 111111)]
_VARIANTS = (*range(990, 999), *range(9990, 9999), 9900, 99900, *_REPEATED)
# netCDF's default fill, 9.97e36, and those of many other programs lie above this.
_ABSURD = 1e30
# The range of measurements near the Earth's surface, by a unit of each quantity.
_POSSIBLE = {"K": (201.0, 345.0), "m s-1": (-150.0, 150.0), "Pa": (0.0, 1.1e5)}
_DEGREES = {"latitude": 90, "longitude": 360}


class Fills(NamedTuple):
    """The numbers in a column that stand for no value, and those that may or may not."""

    missing: list[float]
    doubtful: list[float]


def equals_any(numbers: NDArray[np.float64], fills: tuple[float, ...]) -> NDArray[np.bool_]:
    """Tell which numbers are fill values, also after a passage through single precision.

    >>> equals_any(np.array([-999.900024, -999.8]), (-999.9,))
    array([ True, False])
    """
    found = np.isin(numbers, fills)
    with np.errstate(over="ignore"):
        inexact = [fill for fill in fills if float(np.float32(fill)) != fill]
        if inexact:
            found |= np.isin(numbers.astype(np.float32), np.array(inexact, np.float32))
    return found


def undeclared_fills(numbers: NDArray[np.float64], units: str | None, role: str | None) -> Fills:
    """Find the codes in a column. ``role`` is the position that the column gives, if any.

    >>> undeclared_fills(np.array([120.0, 450.0, 999.0, -9999.0]), None, None)
    Fills(missing=[-9999.0], doubtful=[])
    """
    sizes = np.where(np.isfinite(numbers), np.abs(numbers), 0)
    suspect = sizes >= _ABSURD
    if len(np.unique(sizes[suspect])) > 3:  # then they are measurements, such as counts
        suspect[...] = False
    suspect |= equals_any(sizes, (*_CODES, *_VARIANTS))
    fills = Fills([], [])
    others = numbers[~suspect & np.isfinite(numbers)]
    known = [float(others.min()), float(others.max())] if others.size else []
    codes, counts = np.unique(numbers[suspect], return_counts=True)
    for index in np.argsort(np.abs(codes)):
        code = float(codes[index])
        is_missing = _is_missing(code, counts[index] > 1, known, units, role)
        {True: fills.missing, None: fills.doubtful, False: known}[is_missing].append(code)
    return fills


def _is_missing(
    code: float, is_repeated: bool, others: list[float], units: str | None, role: str | None
) -> bool | None:
    """Return True for a code far from the others, False for one among them, and None between."""
    if role in _DEGREES:
        return abs(code) > _DEGREES[role]
    largest = max(map(abs, others), default=0) / abs(code)
    reach = max([0, *(other / code for other in others)])  # how far they come toward the code
    possible = _is_possible(code, units)
    if reach > 0.6:
        return False
    if possible is False and all(_is_possible(other, units) is not False for other in others[:1]):
        return True
    if code <= -990:
        is_signed = role in ("x", "y") or (role == "vertical" and max(others, default=0) < 0)
        return True if reach < 0.3 and (not is_signed or code < -1e8) else None
    if code in _VARIANTS or (0 < code < 100 and (role or (possible and units in PERCENT))):
        return False
    if not others:  # as in the column of a broken instrument
        if possible or (role and code < 1000) or (not is_repeated and code < 1e5):
            return False
        return True if code > 7e4 and role not in ("x", "y") else None
    if code < 0:
        return True if largest < 0.3 and not role else None
    if largest > 0.25 and not is_repeated:
        return False
    # A flood may well be 999, a station 999 m high, and the visibility 9999 m.
    is_length = role in ("x", "y") or (role and code < 1000) or (units == "m" and code == 9999)
    return True if largest < (0.1 if is_repeated else 0.01) and not is_length else None


def _is_possible(number: float, units: str | None) -> bool | None:
    """Tell whether a number can be a measurement in these units. None means that it is unknown."""
    if units in PERCENT:
        return abs(number) < 200
    if Quantity(units).is_angle:
        return abs(number) <= 360
    for unit, (low, high) in _POSSIBLE.items():
        if units and (factors := conversion(units, unit)):
            if unit == "Pa" and factors[0] >= 1e4:  # decibars and larger units serve the ocean
                high = 1.2e8
            elif unit == "Pa" and -1e4 < number * factors[0] < 0:  # perhaps a difference
                return None
            return low <= number * factors[0] + factors[1] <= high
    return None
