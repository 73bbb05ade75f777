"""Latitudes and longitudes as signed degrees, from minutes, seconds and hemisphere letters."""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xda._arrays import as_text, is_lazy
from xda.io.tables._columns import Column, Table, plain_name
from xda.io.tables._numbers import MISSING
from xda.quantities._angles import degrees_per_unit

_SIDES = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_SIDE = r"north|south|east|west|[nsew]"
_NUMBER = r"\d+(?:[.,]\d*)?"
_CELL = re.compile(
    rf"(?P<before>{_SIDE})?\s*(?P<sign>[-+−])?(?P<degrees>{_NUMBER})"
    rf"(?:(?:\s*(?:[°º˚d:-]|deg)\s*|\s+)(?P<minutes>{_NUMBER})"
    rf"(?:(?:\s*['′’m:-]\s*|\s+)(?P<seconds>{_NUMBER})\s*(?:[\"″”]|''|′′|’’)?|\s*['′’m])?"
    rf"|\s*(?:[°º˚]|deg))?\s*(?P<after>{_SIDE})?"
)
_PLAIN = re.compile(r"[-+−]?[\d.,]+([ed][-+]?\d+)?")
_AXIS = {"latitude": "lat(itude)?", "longitude": "(lon|long|longitude|lng)"}

Floats = NDArray[np.float64]


def is_written_out(table: Table, column: Column) -> bool:
    """Tell whether any cell has more than a plain number, as 53.5N and 53°30' have."""
    if column.values.dtype.kind not in "OUST" or is_lazy(column.values):
        return False
    cells = (cell.lower() for cell in as_text(pd.unique(column.values.ravel().astype(object))))
    return any(
        not _PLAIN.fullmatch(cell) and cell not in table.style.markers and _CELL.fullmatch(cell)
        for cell in cells
    )


def read_degrees(
    table: Table, role: str, column: Column, used: Collection[str]
) -> tuple[Floats, list[str]]:
    """Return degrees north or east, and the other columns that gave minutes or a hemisphere.

    The columns in ``used`` have another purpose already.
    """
    parts: list[str] = []
    scale = _degrees_per_unit(role, str(column.attrs.get("units", "")))
    if is_written_out(table, column):
        degrees, sides = _from_cells(table, role, column)
    else:
        degrees, sides = table.numbers(column, role), np.zeros(())
    if column.name in table.columns and not table.dims:
        degrees, parts = _with_minutes(table, role, column, degrees, used)
        if (letters := _hemisphere_column(table, role, [*used, *parts])) is not None:
            parts.append(letters.name)
            sides = np.where(sides == 0, _sides(table, role, letters), sides)
        elif scale > 0 and _is_named_for_far_side(role, column.name, table.columns):
            sides = np.where(sides == 0, -1.0, sides)
    if not sides.any():
        return degrees if scale == 1 else degrees * scale, parts
    # If a number has a sign already, or counts to 360, its letter does not change it.
    degrees = degrees * np.where(sides == 0, scale, abs(scale))
    is_signed = (degrees < 0) | (degrees > 180)
    return np.where(is_signed | (sides == 0), degrees, degrees * sides), parts


def _degrees_per_unit(role: str, units: str) -> float:
    if (scale := degrees_per_unit(units)) is None:
        raise ValueError(
            f"The {role} is in {units!r}, which is not an angle. Pass "
            f"coordinate_units={{{role!r}: 'degrees'}} if it is in degrees."
        )
    return scale


def _side(role: str, word: str) -> float | None:
    """Return 1 for north or east, -1 for south or west, and None for a word of another axis."""
    signs = zip(_SIDES[role], (1.0, -1.0), strict=True)
    return next((sign for side, sign in signs if word in (side, side[0], f"{side}ern")), None)


def _from_cells(table: Table, role: str, column: Column) -> tuple[Floats, Floats]:
    """Return the degrees in each cell, and the sign of its letter, or 0 if it has none."""
    codes, distinct = pd.factorize(as_text(column.values).ravel().astype(object))
    found = np.zeros((len(distinct), 2))
    for index, cell in enumerate(distinct):
        try:
            found[index] = (
                np.nan if cell.lower() in table.style.markers else _angle(role, cell.lower())
            )
        except ValueError as error:
            letter = _SIDES[role][1][0].upper()
            fix = f"Write a {role} as in -8.5, 8.5{letter} or 8°30'{letter}."
            table.fail(column, np.argmax(codes == index), f"which {error}. {fix}")
    degrees, sides = found[codes].T.reshape(2, *column.values.shape)
    return table.numbers(column._replace(values=np.array(degrees)), role), sides


def _angle(role: str, cell: str) -> tuple[float, float]:
    if "." in cell and _PLAIN.fullmatch(cell) and "," not in cell:
        return float(cell.replace("−", "-").replace("d", "e")), 0.0
    # In 53d30m15s, the s stands for seconds and not for south.
    match = _CELL.fullmatch(re.sub(r"(m\s*[\d.,]+)s", r'\1"', cell))
    if match is None or (match["before"] and match["after"]):
        raise ValueError("is not an angle")
    fields = [match[name] for name in ("degrees", "minutes", "seconds") if match[name]]
    numbers = [float(field.replace(",", ".")) for field in fields]
    if any(n >= 60 for n in numbers[1:]) or any(n % 1 for n in numbers[:-1]):
        raise ValueError("does not have whole degrees, and minutes and seconds below 60")
    degrees = sum(number / 60**place for place, number in enumerate(numbers))
    letter = match["before"] or match["after"]
    side = _side(role, letter) if letter else 0.0
    if side is None or (letter and degrees > (90 if role == "latitude" else 360)):
        raise ValueError(f"is not a {role} in degrees")
    if side < 0 and degrees > 180:
        degrees = 360 - degrees
        return degrees, 1.0
    return -degrees if match["sign"] in ("-", "−") else degrees, side


def _with_minutes(
    table: Table, role: str, column: Column, degrees: Floats, used: Collection[str]
) -> tuple[Floats, list[str]]:
    """Add columns such as "lat_min" and "lat_sec" to whole degrees. Also return their names."""
    names = {plain_name(name): name for name in table.columns if name not in used}
    stem = re.sub(r"_?(deg(rees?)?|d)$", "", plain_name(column.name))
    if f"{stem}_max" in names or (degrees % 1 > 0).any():  # then "lat_min" is a minimum
        return degrees, []
    size, parts = np.abs(degrees), []
    for per_degree, ending in ((60, "min(utes?)?"), (3600, "sec(onds?)?")):
        if plain_name(column.name).endswith("_d"):
            ending += f"|{ending[0]}"
        pattern = rf"{re.escape(stem)}_?({ending})"
        name = next((names[n] for n in names if re.fullmatch(pattern, n)), None)
        if name is None or table.is_text(table.columns[name]):
            break
        part = table.numbers(table.columns[name])
        for row in np.flatnonzero((part < 0) | (part > 60)):
            problem = f"so it is not the minutes or seconds of {column.name!r}"
            table.fail(table.columns[name], row, f"{problem}. Correct or rename it.")
        size = size + part / per_degree
        parts.append(name)
    return np.copysign(size, degrees), parts


def _hemisphere_column(table: Table, role: str, used: Collection[str]) -> Column | None:
    """Find the column of N and S, or of E and W, by its name or by its place."""
    plus, minus = _SIDES[role]
    own = rf"({plus}|{plus[0]})[/_-]?(or_)?({minus}|{minus[0]})|{minus[0]}[/_]?{plus[0]}"
    general = r"hem(i|is|isphere)?"
    named = re.compile(
        rf"({own})(_\w+)?|{general}([._]?\d)?|{general}_?{_AXIS[role]}"
        rf"|{_AXIS[role]}_?({own}|{general}|h|dir(ection)?|ref|sign|ind(icator)?)"
    )
    free = [column for name, column in table.columns.items() if name not in used]
    for column in free:
        if named.fullmatch(plain_name(column.name)) and _has_letters(role, column):
            return column
    # Under other names, they count only if each of the two positions is followed by its letters.
    columns = list(table.columns.values())
    following = {
        axis: after
        for before, after in pairwise(columns)
        for axis in _SIDES
        if re.match(_AXIS[axis], plain_name(before.name)) and _has_letters(axis, after)
    }
    return following[role] if len(following) == 2 else None


def _has_letters(role: str, column: Column) -> bool:
    is_text = column.values.dtype.kind in "OUST"
    return is_text and any(_side(role, c.lower()) for c in set(as_text(column.values[:1000])))


def _sides(table: Table, role: str, column: Column) -> Floats:
    codes, distinct = pd.factorize(as_text(column.values).astype(object))
    signs = [_side(role, cell.lower()) for cell in distinct]
    for index, cell in enumerate(distinct):
        if signs[index] is None and cell.lower() not in MISSING:
            problem = f"which is not {' or '.join(_SIDES[role])}. Correct it, or leave it blank."
            table.fail(column, np.argmax(codes == index), problem)
    # A blank leaves the side unknown, unless the column marks only the south or the west.
    blank = np.nan if 1.0 in signs else 0.0
    return np.array([blank if sign is None else sign for sign in signs])[codes]


def _is_named_for_far_side(role: str, name: str, names: Collection[str]) -> bool:
    """Tell whether a name such as "lon_W" counts westward, and is not the west edge of a box."""
    plus, minus = _SIDES[role]
    match = re.fullmatch(
        rf"({_AXIS[role]}[_°]+(deg(rees?)?_?)?)({minus}|{minus[0]})", plain_name(name)
    )
    return bool(match and not {match[1] + plus, match[1] + plus[0]} & set(map(plain_name, names)))
