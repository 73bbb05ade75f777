"""Units, through UDUNITS, and amounts written as text."""

import functools
import itertools
import locale
import re
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from xda._arrays import Attributes
from xda.quantities._spellings import PRACTICAL_SALINITY, readings

_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d].*?)?\s*")
# What a mass or a number of moles counts, as in "gC/m2".
_COUNTED = re.compile(r"(?:(?<=g)|(?<=mol))[ _]?(CO2|CH4|O2|Si|Fe|[CNPS])\b")


class Amount(NamedTuple):
    """A number and its unit, which is None for a bare number."""

    magnitude: float
    unit: str | None


def parse_amount(text: str) -> Amount | None:
    """Split text into number and unit; None if it is not of that form.

    >>> parse_amount("500 km")
    Amount(magnitude=500.0, unit='km')
    """
    match = _AMOUNT.fullmatch(text)
    return Amount(float(match[1]), match[2]) if match else None


class Described(Protocol):
    """Anything that has CF attributes, such as an xarray variable."""

    @property
    def attrs(self) -> Attributes:
        """The attributes by name."""


def units_of(variable: Described) -> str | None:
    """Return a variable's ``units`` attribute, or None if it is absent or blank."""
    return str(variable.attrs.get("units", "")).strip() or None


@lru_cache(maxsize=512)
def conversion(source: str | None, target: str | None) -> tuple[float, float] | None:
    """Return (scale, offset) that take values in ``source`` units to ``target`` units.

    This goes by the units alone, which suits positions and lengths. Measured values go through
    `xda.quantities._conversion.convert`, which also knows what they measure. Without units on both
    sides nothing is converted. None means that there is no linear conversion.

    >>> conversion("degC", "K")
    (1.0, 273.15)
    """
    if not source or not target or source.strip() == target.strip():
        return 1.0, 0.0
    if any(
        PRACTICAL_SALINITY.fullmatch(one.strip()) and other.strip().lower() in ("1", "ppt")
        for one, other in ((source, target), (target, source))
    ):
        return 1.0, 0.0
    if _COUNTED.findall(source) == _COUNTED.findall(target):
        source, target = _COUNTED.sub("", source), _COUNTED.sub("", target)
    pairs = itertools.product(readings(source), readings(target))
    return next(filter(None, itertools.starmap(_udunits, pairs)), None)


@functools.cache
def _cf_units() -> ModuleType:
    """Import cf_units, which fails to restore a locale such as C.UTF-8 if it is left to."""
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        import cf_units
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)
    return cf_units


def _udunits(source: str, target: str) -> tuple[float, float] | None:
    cf_units = _cf_units()

    # A wide step keeps the offset's round-off out of the scale.
    step = 2.0**40
    try:
        with cf_units.suppress_errors():
            units = cf_units.Unit(source), cf_units.Unit(target)
        zero, one, far = units[0].convert(np.array([0.0, 1.0, step]), units[1])
    except ValueError:
        return None
    if not np.isfinite([zero, far]).all():
        return None  # UDUNITS also converts reciprocals and logarithms
    scale = float(f"{(far - zero) / step:.15g}")
    return (scale, float(zero)) if np.isclose(one, zero + scale, rtol=1e-9, atol=0) else None


def check_distance(keyword: str, amount: Amount) -> None:
    """Refuse a distance on the Earth in "nm", which navigators and physicists read differently."""
    if amount.unit == "nm":
        size = amount.magnitude
        raise ValueError(
            f'{keyword}="{size:g} nm" may be {size * 1.852:g} km (nautical miles) or '
            f'{size * 1e-9:g} m (nanometres). Write "{size:g} NM" or "{size:g} nanometer".'
        )


def is_convertible(source: str | None, target: str) -> bool:
    """Tell whether ``source`` is stated, and measures the same kind of thing as ``target``."""
    return bool(source) and conversion(source, target) is not None
