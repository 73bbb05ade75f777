"""The vertical taper on one state: its length, and the level of each variable."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np

from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field, Layout
from xda.geometry._scales import vertical_scales
from xda.localization._tapers import Taper
from xda.quantities._units import Amount, conversion, parse_amount


def _amount(level: object) -> Amount | None:
    if isinstance(level, Real) and not isinstance(level, bool):
        return Amount(float(level), None)
    return parse_amount(level) if isinstance(level, str) else None


def as_levels(given: object) -> dict[Hashable, str | float]:
    """Check the ``levels`` of a `Localization`, and bring each to a number or to text."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f'levels={given!r} will not do. Give a mapping such as {{"ssh": "0 m"}}.')
    levels = {}
    for name, level in given.items():
        if hasattr(level, "magnitude") and hasattr(level, "units"):
            level = f"{level.magnitude} {level.units}"
        amount = _amount(level)
        if amount is None or not math.isfinite(amount.magnitude):
            raise ValueError(
                f'levels[{name!r}]={level!r} is not a level. Write one such as "0 m" or "1000 hPa".'
            )
        levels[name] = level if amount.unit else amount.magnitude
    return levels


def is_scale_heights(taper: Taper) -> bool:
    """Tell whether a taper's length is a difference of log pressure."""
    return str(taper.stated_length.unit).replace(" ", "_") in ("scale_height", "scale_heights")


def _comparable(amount: Amount, coordinate: Coordinate) -> float | None:
    """Express an amount of a coordinate as `Sites` does; None if the units do not fit."""
    size, unit = amount
    linear = conversion(unit, coordinate.units) if coordinate.units or not unit else None
    return linear and float(f"{coordinate.comparable(np.array(size * linear[0])):.14g}")


def _lengths(taper: Taper, coordinates: list[Coordinate]) -> dict[Coordinate, float]:
    """Return a taper's length along each of the coordinates that its unit fits."""
    if is_scale_heights(taper):
        return {c: taper.stated_length.magnitude for c in coordinates if c.kind == "pressure"}
    if not taper.stated_length.unit:
        coordinates = [c for c in coordinates if not c.units] or coordinates
    return {c: abs(length) for c in coordinates if (length := _comparable(taper.stated_length, c))}


def bind_vertical(
    taper: Taper, given: Mapping[Hashable, str | float], layout: Layout, names: list[Hashable]
) -> tuple[Taper, dict[int, float]]:
    """Return a taper in the units of `Sites`, and the levels that replace some variables' own.

    Variables whose levels are of another kind, such as soil layers beside pressure, get NaN.
    """
    size, unit = taper.stated_length
    shown = f'vertical="{size:g} {unit}"' if unit else f"vertical={size:g}"
    fields = [field for field in layout.fields.values() if field.vertical]
    coordinates = sorted({f.vertical for f in fields if f.vertical}, key=str)
    if not coordinates:
        raise ValueError(
            f"{shown} needs a vertical coordinate, and the state has none. Name it with "
            "ds.da.identify(vertical=), or leave vertical= out."
        )
    lengths = _lengths(taper, coordinates)
    tapered = [field for field in fields if field.vertical in lengths]
    if others := [c for c in coordinates if c not in lengths]:
        # Kilometres fit the depth of soil layers, but cannot have been meant for them.
        scales = vertical_scales(layout, tapered) if tapered else None
        in_metres = all(c.kind in ("height", "depth") for c in lengths)
        if not lengths or (in_metres and scales and min(lengths.values()) > 20 * scales.extent):
            units = others[0].units
            raise ValueError(
                f"{shown} does not fit the vertical coordinate {others[0].name!r}, which is in "
                f"{units or 'no units'}. Give a length of that kind, such as vertical="
                + (f'"{size:g} {units}".' if units else f"{size:g}.")
            )
    kinds = {c.kind.replace("depth", "height") for c in lengths}
    if len(set(lengths.values())) > 1 or len(kinds) > 1:
        raise ValueError(
            f"{shown} is ambiguous, because the vertical coordinates "
            f"{sorted(str(c.name) for c in lengths)} differ in kind or unit. Give it the unit "
            "of those that it is meant for."
        )
    _check_datums([field for field in tapered if field.name not in given], layout, shown)
    levels = {field.number: math.nan for field in fields if field not in tapered}
    main = min(lengths, key=lambda c: c.kind == "depth")
    for name, level in given.items():
        number = names.index(name) if name in names else layout.field(name, "levels=").number
        if any(f.name == name and (f.terrain or len(set(f.z)) > 1) for f in tapered):
            raise ValueError(f"levels= names {name!r}, which has levels of its own. Leave it out.")
        levels[number] = _level(name, level, main)
    return taper.with_length(lengths[main]), levels


def _check_datums(fields: list[Field], layout: Layout, shown: str) -> None:
    """Refuse to measure between heights above the ground and altitudes, without the orography."""
    by_datum = {
        f.vertical.datum: f.name for f in fields if f.vertical and f.name not in layout.raised
    }
    if "ground" in by_datum and "sea level" in by_datum:
        raise ValueError(
            f"{shown} cannot compare {by_datum['ground']!r}, which is on heights above the ground, "
            f"with {by_datum['sea level']!r}, which is on altitudes. Add the altitude of the "
            "ground to the state, with the standard_name 'surface_altitude'."
        )


def _level(name: Hashable, level: str | float, coordinate: Coordinate) -> float:
    amount = _amount(level)
    position = amount and _comparable(amount, coordinate)
    if position is None or (coordinate.kind == "pressure" and position <= 0):
        raise ValueError(
            f"levels[{name!r}]={level!r} is no value of the vertical coordinate "
            f"{coordinate.name!r}, which is in {coordinate.units or 'no units'}. Give one that is."
        )
    return position
