"""Converting measured values to another quantity, or explaining why they cannot be compared."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda.quantities._quantity import Quantity
from xda.quantities._relations import NotComparableError, Relation, Surroundings, Values, relation
from xda.quantities._units import conversion

_SALTIEST_FRACTION = 0.06  # no sea has a larger mass fraction of salt, and few a smaller salinity
_SQUARED = re.compile(r".*(\^ ?2|\*\* ?2|²|[)a-zA-Z%]2)|.*2 .*-2")


class Conversion(NamedTuple):
    """The target is ``scale`` times the source plus ``offset``. Errors take the scale alone.

    Both are numbers, or arrays with one for each value. ``note`` says what was done beyond units.
    """

    scale: Values | float = 1.0
    offset: Values | float = 0.0
    note: str = ""


def convert(
    source: Quantity,
    target: Quantity,
    what: str,
    values: Values | None = None,
    at: Surroundings | None = None,
) -> Conversion:
    """Find the conversion of some values to a target quantity.

    ``what`` names the values in messages. A relation that is not linear is replaced by its tangent
    at each of ``values``, which converts that value exactly and its error to first order.

    >>> anomaly = Quantity("K", units_metadata="temperature: difference")
    >>> convert(Quantity("degC"), anomaly, "The values")
    Conversion(scale=1.0, offset=0.0, note='')
    """
    try:
        return _convert(source, target, values, at or Surroundings())
    except NotComparableError as reason:
        raise ValueError(
            f"{what} have {source}, which does not convert to {target}. {f'{reason} '.lstrip()}"
            "Correct the units or the standard_name, or convert the values and pass "
            f"units={target.units!r}."
        ) from None


def _convert(
    source: Quantity, target: Quantity, values: Values | None, at: Surroundings
) -> Conversion:
    if {source.is_difference, target.is_difference} == {True, False}:
        raise NotComparableError("One is a difference, such as an anomaly, and the other is not.")
    as_written = source.units
    if source.units != target.units:
        source, target = (
            _with_clear_units(source, target, lambda: values),
            _with_clear_units(target, source, at.target),
        )
    is_difference = bool(source.is_difference or target.is_difference)
    if (known := relation(source, target, at)) is not None:
        found = _through(known, source, target, values)
    else:
        found = Conversion(*_by_units(source, target))
        if source.units != as_written:
            found = found._replace(note=f"with {as_written!r} read as {source.units!r}")
    return found._replace(offset=0.0) if is_difference else found


def _with_clear_units(
    one: Quantity, other: Quantity, values: Callable[[], Values | None]
) -> Quantity:
    """Replace units that mean different things in different fields by what they mean here."""
    units = (one.units or "").lower()
    both = f"{one.standard_name} {other.standard_name} {one.label} {other.label}"
    if one.is_salinity or other.is_salinity:
        if units == "1" and not one.is_practical_salinity and _is_fraction_of_salt(values()):
            return one.with_units("kg/kg")
        return one.with_units("1e-3") if units in ("1", "ppt") else one
    if units == "ppt" and other.units and other.units.lower() != "ppt":
        if conversion(other.units, "1") == (1e-3, 0.0):
            return one.with_units("1e-3")
        if not re.search(r"pp[mbt]|mol|_in_(dry_)?air", f"{other.units} {both}"):
            raise NotComparableError(
                "'ppt' may be parts per thousand or per trillion. Write '1e-3' or '1e-12'."
            )
    if one.units == "nm" and re.search("visib|distance|range", both):
        return one.with_units("NM")
    return one


def _is_fraction_of_salt(values: Values | None) -> bool:
    """Tell whether a salinity is like 0.035 or like 35. Files give the units "1" to both."""
    known = np.empty(0) if values is None else values[np.isfinite(values)]
    return bool(known.size) and bool(0.02 < known.max() < _SALTIEST_FRACTION)


def _by_units(source: Quantity, target: Quantity) -> tuple[float, float]:
    linear = conversion(source.units, target.units)
    if linear is None:
        raise NotComparableError("")
    # UDUNITS counts the radian as a plain number, and would turn degrees into percent.
    angular = {bool(re.search("(?i)deg|arc|rad|°", str(q.units))) for q in (source, target)}
    if linear[0] != 1 and (source.is_angle or target.is_angle) and len(angular) > 1:
        raise NotComparableError("Only one of them is an angle.")
    return linear


def _through(
    known: Relation, source: Quantity, target: Quantity, values: Values | None
) -> Conversion:
    """Convert to the units that a relation takes, apply it, and convert what it gives."""
    into = conversion(source.units or target.units, known.takes)
    out = conversion(known.gives, target.units or source.units)
    if into is None or out is None:
        raise NotComparableError("")
    if not (source.units or target.units) and known.takes in ("K", "degC"):
        raise NotComparableError("Neither has units, so the temperature scale is not known.")
    point, step = np.zeros(1), 1.0
    if known.typical is not None:
        if values is None:
            raise NotComparableError(f"The conversion {known.note} is made for observations only.")
        point, step = values * into[0] + into[1], 1e-3 * known.typical
        point = np.where(np.isfinite(point), point, known.typical)
    with np.errstate(all="ignore"):
        low, middle, high = (known.function(point + shift) for shift in (-step, 0.0, step))
        slope = (high - low) / (2 * step)
        scale = out[0] * slope * into[0]
        offset = out[0] * (middle + slope * (into[1] - point)) + out[1]
    if scale.size == 1:
        return Conversion(scale.item(), offset.item(), known.note)
    return Conversion(scale, offset, known.note)


def error_scale(name: str, own: str, units: str, is_variance: bool) -> float:
    """Return the factor that takes an error from its own units to those of the values."""
    squared = conversion(own, f"({units})2") if units and own != units else None
    # A ratio such as g/kg also converts to its own square, so there the spelling must tell.
    if squared and (_SQUARED.fullmatch(own) or not conversion(own, units)):
        if is_variance:
            return squared[0]
        raise ValueError(
            f"The error {name!r} is in {own!r}, the square of the values' {units!r}, so it may be "
            "a variance or a mislabelled standard deviation. Pass it as error_variance=, or "
            "correct its units."
        )
    try:
        found = convert(Quantity(own, label=name.lower()), Quantity(units or None), "The errors")
    except ValueError:
        raise ValueError(
            f"The error {name!r} is in {own!r}, which does not suit values in {units!r}. Convert "
            "it, or pass it as a plain array in the units of the values."
        ) from None
    return float(found.scale) ** (2 if is_variance else 1)
