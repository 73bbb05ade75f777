"""Time zones, as offsets, abbreviations or IANA names, and the conversion of local times to UTC."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xda._arrays import Array, as_text
from xda.io.tables._columns import Column, Table, plain_name, split_units
from xda.io.tables._numbers import MISSING
from xda.quantities._units import is_convertible

#: The pattern of a zone's offset, such as ``+02``, ``-0500`` or ``UTC+5:30``.
OFFSET = r"(?:z|utc?|gmt)?\s*([-+−])([01]?\d)(?::?([0-5]\d))?"
#: The words of a label which say that its times are local.
LOCAL = re.compile(r"(?i)(?<![a-z])(local|lst|lt)(?![a-z])")
_OTHER_ZONE = re.compile(
    r"(?i)(utc|gmt) ?[-+−] ?0?[1-9]|local (standard |solar )?time|\blst\b"
    r"|(time[ _]?zone|utc[ _]?offset)(?!\W*(utc|gmt|0+)\b)"
)
_UTC = ("Z", "UT", "UTC", "GMT", "ZULU")
_FIX = "coordinate_units={'time': 'Europe/Dublin'} or {'time': 'UTC+01:00'}"


class _Meaning(NamedTuple):
    """One meaning of an abbreviation: its hours east of UTC, and a zone that uses it."""

    hours: float
    zone: str


# For each zone: its offset in hours, then its abbreviations in winter and in summer.
_ZONES: dict[str, tuple[float, *tuple[str, ...]]] = {
    "America/New_York": (-5, "EST", "EDT"),
    "America/Chicago": (-6, "CST", "CDT"),
    "America/Denver": (-7, "MST", "MDT"),
    "America/Los_Angeles": (-8, "PST", "PDT"),
    "America/Anchorage": (-9, "AKST", "AKDT"),
    "America/Halifax": (-4, "AST", "ADT"),
    "America/St_Johns": (-3.5, "NST", "NDT"),
    "America/Sao_Paulo": (-3, "BRT"),
    "Pacific/Honolulu": (-10, "HST"),
    "Europe/London": (0, "GMT", "BST"),
    "Europe/Dublin": (0, "GMT", "IST"),
    "Europe/Lisbon": (0, "WET", "WEST"),
    "Europe/Paris": (1, "CET", "CEST"),
    "Europe/Berlin": (1, "MEZ", "MESZ"),
    "Europe/Athens": (2, "EET", "EEST"),
    "Europe/Moscow": (3, "MSK"),
    "Africa/Lagos": (1, "WAT"),
    "Africa/Maputo": (2, "CAT"),
    "Africa/Johannesburg": (2, "SAST"),
    "Africa/Nairobi": (3, "EAT"),
    "Asia/Jerusalem": (2, "IST", "IDT"),
    "Asia/Riyadh": (3, "AST"),
    "Asia/Karachi": (5, "PKT"),
    "Asia/Kolkata": (5.5, "IST"),
    "Asia/Dhaka": (6, "BST"),
    "Asia/Jakarta": (7, "WIB"),
    "Asia/Shanghai": (8, "CST"),
    "Asia/Hong_Kong": (8, "HKT"),
    "Asia/Manila": (8, "PST"),
    "Asia/Singapore": (8, "SGT"),
    "Asia/Seoul": (9, "KST"),
    "Asia/Tokyo": (9, "JST"),
    "Australia/Perth": (8, "AWST"),
    "Australia/Adelaide": (9.5, "ACST", "ACDT"),
    "Australia/Sydney": (10, "AEST", "AEDT"),
    "Pacific/Auckland": (12, "NZST", "NZDT"),
}
# The longitudes of the zones whose abbreviations have several meanings.
_LONGITUDES = {
    "America/Chicago": (-110, -85),
    "America/Los_Angeles": (-141, -114),
    "America/Halifax": (-72, -52),
    "Europe/London": (-14, 3),
    "Europe/Dublin": (-12, -5),
    "Asia/Jerusalem": (34, 36),
    "Asia/Riyadh": (34, 56),
    "Asia/Kolkata": (68, 98),
    "Asia/Dhaka": (88, 93),
    "Asia/Shanghai": (73, 135),
    "Asia/Manila": (116, 127),
}


class TimeZones(NamedTuple):
    """What a table says of the zones of its times."""

    written: Array  # beside each time, or ""
    stated: str  # for the whole column, or ""
    is_keyword: bool  # whether the user stated that, and not a label
    longitude: Array


def _meanings(name: str) -> list[_Meaning]:
    return [
        _Meaning(hours + names.index(name.upper()), zone)
        for zone, (hours, *names) in _ZONES.items()
        if name.upper() in names
    ]


def is_utc(name: str) -> bool:
    """Tell whether text is one of the names of UTC."""
    return name.strip().upper() in _UTC


def is_zone(name: str) -> bool:
    """Tell whether text is an offset, a known abbreviation or an IANA name."""
    return bool(_meanings(name)) or _exact(name) is not None


def _exact(name: str) -> dt.tzinfo | None:
    """Return the zone of an offset or an IANA name, which have one meaning only."""
    if is_utc(name):
        return dt.UTC
    if match := re.fullmatch(OFFSET, name.lower()):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(offset if match[1] == "+" else -offset)
    if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", name):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            return None
    return None


def stated_zone(column: Column) -> str:
    """Return the zone in a column's units or at the end of its name, as in "time_UTC"."""
    units = str(column.attrs.get("units", "")).strip()
    if is_zone(units):
        return units
    if re.search(r"(?i)yy|hh|^iso", units):  # a description of the format, perhaps with a zone
        units = next((w for w in re.split(r"[\s,;]+", units) if is_zone(w) or LOCAL.match(w)), "")
    elif re.fullmatch(r"(?i)date|ts|.* since .*", units) or is_convertible(units, "s"):
        units = ""  # "TS" is a logger's "time stamp"
    words = re.split(r"[\s_]+", split_units(column.name)[0])
    named = (w for w in words if w.lower() in ("utc", "gmt") or (w.isupper() and is_zone(w)))
    return units or next(named, "")


def check_not_local(table: Table, columns: Sequence[Column]) -> None:
    """Refuse times without a zone if a label, or a line above the header, speaks of local time."""
    hints = [column.name for column in columns if LOCAL.search(column.name)]
    hints += [line.strip() for line in table.preamble.splitlines() if _OTHER_ZONE.search(line)]
    if hints:
        raise ValueError(
            f"The times state no zone, and {hints[0][:80]!r} suggests local times. Pass their "
            "zone, as in coordinate_units={'time': 'Asia/Tokyo'}, 'UTC+09:00' or 'UTC'."
        )
    if table.is_file:
        table.notes.append("The times state no zone, and are read as UTC (coordinate_units=).")


def zones_in(column: Column) -> NDArray[np.object_]:
    """Return the zones in a column, with plain numbers such as -5 or 5.5 written as offsets."""
    codes, distinct = pd.factorize(as_text(column.values).ravel().astype(object))
    zones = []
    for cell in distinct:
        if re.fullmatch(r"[-+]?\d+(\.\d*)?", cell) and not re.fullmatch(r"[-+]0\d[0-5]\d", cell):
            cell = _offset_of_number(column, float(cell))
        elif plain_name(column.name) == "tz_cd":  # the US Geological Survey's column
            cell = {"CST": "-06:00", "PST": "-08:00", "AST": "-04:00"}.get(cell, cell)
        zones.append("" if cell.lower() in MISSING else cell)
    return np.array(zones, dtype=object)[codes].reshape(column.values.shape)


def _offset_of_number(column: Column, number: float) -> str:
    """Read a number in the unit that its label states, or in the only one that gives a zone."""
    size = abs(number)
    in_minutes = {"h": 60 * size, "min": size, "s": size / 60, "hhmm": size - size // 100 * 40}
    stated = re.search(r"[_(\[ ](hhmm|h|min|s)(ours?|utes?|ec|econds?)?\b", column.name.lower())
    units = [stated[1]] if stated else ["h"] if size <= 14 else ["min", "s", "hhmm"]
    readings = [in_minutes[unit] for unit in units if unit != "hhmm" or size % 100 < 60]
    # Every zone is a whole number of quarter hours from UTC, and none is within an hour of it.
    possible = {round(m) for m in readings if m % 15 == 0 and (m == 0 or 60 <= m <= 14 * 60)}
    offsets = [f"{'-' if number < 0 else '+'}{m // 60:02}:{m % 60:02}" for m in sorted(possible)]
    if len(offsets) != 1:
        found = f"may be {' or '.join(offsets)}" if offsets else "is not an offset from UTC"
        raise ValueError(
            f"{column.name!r} holds {number:g}, which {found}. "
            "Write the offset as in -05:00, or end the column's label in (minutes) or (hhmm)."
        )
    return offsets[0]


def zone_of_cell(
    name: str, neighbours: Collection[str] = (), given: str = "", longitudes: Collection[float] = ()
) -> dt.tzinfo:
    """Return the zone that is written beside a time.

    An abbreviation with several meanings is settled by ``given``, the zone of the whole column,
    or else by the ``longitudes``, or by ``neighbours``, the other abbreviations in the column.

    >>> zone_of_cell("CST", ["CST", "CDT"], "").utcoffset(None) / dt.timedelta(hours=1)
    -6.0
    """
    if (zone := _exact(name)) is not None:
        return zone
    meanings = _meanings(name)
    if not meanings:
        raise ValueError(
            f"{name!r} is not a time zone that xda knows. Write an offset such as +01:00, or a "
            "name such as Europe/Dublin."
        )
    if len(meanings) > 1 and (stated := _exact(given)) is not None:
        year = dt.date.today().year
        offsets = [stated.utcoffset(dt.datetime(year, month, 15)) for month in (1, 7)]
        meanings = [m for m in meanings if dt.timedelta(hours=m.hours) in offsets]
        if not meanings:  # the user knows a meaning that the table lacks
            return stated
    if len(meanings) > 1 and len(longitudes):
        west, east = min(longitudes), max(longitudes)
        spans = {m: _LONGITUDES[m.zone] for m in meanings}
        meanings = [m for m in spans if spans[m][0] <= west and east <= spans[m][1]] or meanings
    if len(meanings) > 1:
        others = {other.upper() for other in neighbours} - {name.upper()}
        regions = {m.zone.split("/")[0] for other in others for m in _meanings(other)}
        meanings = [m for m in meanings if m.zone.split("/")[0] in regions] or meanings
    if len(meanings) > 1:
        readings = " or ".join(f"UTC{m.hours:+g} ({m.zone})" for m in meanings)
        fix = f"coordinate_units={{'time': {meanings[0].zone!r}}}"
        raise ValueError(f"{name!r} may be {readings}. Say which, as in {fix}.")
    return dt.timezone(dt.timedelta(hours=meanings[0].hours))


def _zone_of_column(
    name: str, times: NDArray[np.datetime64], is_keyword: bool, longitudes: Collection[float]
) -> dt.tzinfo:
    """Return the zone that a label or a keyword gives to all the times of a column.

    People write "CET" both for UTC+1 all year and for the clock in Paris. A label is accepted if
    the two agree for these times. A keyword must say which is meant.
    """
    if not is_zone(name):
        raise ValueError(f"{name!r} does not tell the offset from UTC. Pass a zone, as in {_FIX}.")
    zone = zone_of_cell(name, longitudes=longitudes)
    meant = [m for m in _meanings(name) if dt.timedelta(hours=m.hours) == zone.utcoffset(None)]
    for hours, place in [] if is_utc(name) else meant:
        _, *abbreviations = _ZONES[place]
        if len(abbreviations) > 1 and abbreviations[0] == name.upper():
            differs = (_to_utc(times, ZoneInfo(place)) != _to_utc(times, zone)) & ~np.isnat(times)
            if is_keyword or differs.any():
                raise ValueError(
                    f"{name!r} may be UTC{hours:+g} all year, or the clock in {place} with its "
                    f"summer time. Pass the zone or the offset, as in {_FIX}."
                )
    return zone


def in_utc(table: Table, column: Column, times: Array, known: TimeZones) -> Array:
    """Apply each time's own zone, and that of the column to those that have none."""
    zones, stated = known.written, known.stated
    if times.dtype.kind == "M" and times.dtype != "M8[ns]":
        times = times.astype("M8[us]")
        if not ((times < np.datetime64("1678")) | (times > np.datetime64("2262"))).any():
            times = times.astype("M8[ns]")
    names = [name for name in pd.unique(zones.ravel()) if not is_utc(name or stated or "UTC")]
    if not names:
        return times
    times, zones = (array.copy() for array in np.broadcast_arrays(times, zones))
    for name in names:
        rows = (zones == name) & pd.notna(times)
        if not rows.any():
            continue
        east = known.longitude[rows] if known.longitude.shape == rows.shape else known.longitude
        longitudes = np.unique((east[np.isfinite(east)] + 180) % 360 - 180)
        try:
            ordinary = times[rows] if times.dtype.kind == "M" else np.empty(0, "M8[us]")
            if name:
                zone = zone_of_cell(name, names, stated, longitudes)
            else:
                zone = _zone_of_column(stated, ordinary, known.is_keyword, longitudes)
        except ValueError as error:
            table.fail(column, rows.argmax(), f"and its zone {error}")
        if times.dtype.kind == "M":
            times[rows] = _to_utc(ordinary, zone)
        elif (offset := zone.utcoffset(None)) is not None:
            times[rows] = times[rows] - offset
        else:
            fix = "Pass an offset, as in coordinate_units={'time': 'UTC+01:00'}."
            table.fail(column, rows.argmax(), f"and a model's calendar has no zone {zone}. {fix}")
        for row in np.flatnonzero(rows & pd.isna(times)):
            fix = "Write that time with its offset, as in 01:30+01:00."
            table.fail(column, row, f"which the clocks in {zone} repeat or skip. {fix}")
    return times


def _to_utc(times: NDArray[np.datetime64], zone: dt.tzinfo) -> NDArray[np.datetime64]:
    """Convert local times. One that is repeated or skipped when the clocks change becomes NaT."""
    if (offset := zone.utcoffset(None)) is not None:
        return times - np.timedelta64(offset)
    local = pd.DatetimeIndex(times).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return np.asarray(local.tz_convert(None), dtype=times.dtype)
