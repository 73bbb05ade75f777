"""One column of times, from text, numbers or date objects."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xda._arrays import Array, is_lazy
from xda.io.tables._columns import Column, Table, spelled
from xda.io.tables._zones import OFFSET, zone_of_cell
from xda.quantities._units import is_convertible

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (9, 4, 3)  # in full, "Sept" and "Sep"
}
_CLOCK = (
    r"(?P<hour>\d\d|\d(?!\d))(?:[:_h]?(?P<minute>\d\d)(?:[:_]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
)
_ZONE = (
    rf"\s*[(\[]?(?P<zone>{OFFSET}|[a-z]+(?:/[\w+-]+)*)?[)\]]?"
    r"(?:(?<=\d\d) ?(?:\[[\w/+-]+\]|\([a-z ]+\)|[a-z]{3,4}))?"  # a name may follow the offset
)
_PIECES = {
    "YYYY": r"(?P<year>\d{4})",
    "MM": r"(?P<month>\d\d?)",
    "MON": f"(?P<month>{'|'.join(_MONTH_NUMBERS)})",
    "DD": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "TIME": rf"(?:(?:[t_,: ]+|(?<=\d{{8}})){_CLOCK})?{_ZONE}",
}
# The formats of dates. Any may begin with the day of the week.
_FORMATS = (
    r"YYYY[-/._ ]MM[-/._ ]DDTIME",
    r"YYYY(?P<month>\d\d)(?P<day>\d\d)TIME",
    r"YYYY[-/](?P<day_of_year>\d{3})TIME",
    r"YYYY[-/._ ]MON[-/._ ]DDTIME",
    r"DD[-/. ]*MON[-/., ]*YYYYTIME",
    r"MON[-/. ]+DD[-/, ]+YYYYTIME",
    r"MON DDTIME YYYY",
    # The whole column shows which of the first two numbers is the month.
    r"(?P<first>\d\d?)(?P<mark>[-/:]|\. ?)(?P<other>\d\d?)(?:[-/:]|\. ?)YYYYTIME",
)
_DATES = [
    re.compile(
        r"(?i)(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
        + re.sub("|".join(_PIECES), lambda piece: _PIECES[piece[0]], form)
    )
    for form in _FORMATS
]
#: A time of day, and perhaps its zone.
CLOCK = re.compile(f"(?i){_CLOCK}{_ZONE}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?Z?")
_STANDARD = ("standard", "gregorian", "proleptic_gregorian", "utc")
_UNIX = "coordinate_units={'time': 'seconds since 1970-01-01'}"
# Each of these months began just after a leap second.
_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="M8[s]",
).astype(np.int64)


class WrittenTimes(NamedTuple):
    """Times before their zone is applied: dates, or else the numbers of a toy model."""

    times: Array
    zones: NDArray[np.object_] = np.array("", object)  # what each time states, or ""
    has_clock: bool = True  # False for dates that are written without a time of day

    @property
    def are_dates(self) -> bool:
        """Whether they are dates in memory, to which a time of day and a zone can apply."""
        return self.times.dtype.kind in "MO" and not is_lazy(self.times)


_UTC = np.array("UTC", object)


def match_date(text: str) -> re.Match[str] | None:
    """Split a cell into the fields of a date. Return None unless the whole cell is one.

    >>> match_date("14 March 2024 6:30 p.m. EDT").group("day", "hour", "zone")
    ('14', '6', 'EDT')
    """
    text = " ".join(text.split())
    match = next(filter(None, (form.fullmatch(text) for form in _DATES)), None)
    return match if match and seconds_of(match) is not None else None


def seconds_of(match: re.Match[str]) -> float | None:
    """Return the seconds since midnight of a date or a clock; None if there is no such time."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second, half = float((match["second"] or "0").replace(",", ".")), (match["half"] or "").lower()
    if hour + minute / 60 > 24 or minute > 59 or second >= 61 or (half == "a" and hour > 12):
        return None
    return 3600 * (hour % 12 + 12 * (half == "p") if half else hour) + 60 * minute + second


def _day_of(match: re.Match[str], day_first: bool, calendar: str | None) -> dt.datetime:
    """Return the midnight with which a date begins, or raise a ValueError if there is none."""
    fields, year = match.groupdict(), int(match["year"])
    if "day_of_year" in fields:
        date = _midnight(year, 1, 1, calendar) + dt.timedelta(int(match["day_of_year"]) - 1)
        if date.year != year:
            raise ValueError("The year has no such day.")
        return date
    order = ("other", "first") if day_first else ("first", "other")
    month, day = match.group(*order if "first" in fields else ("month", "day"))
    return _midnight(year, _MONTH_NUMBERS.get(month.lower()) or int(month), int(day), calendar)


@lru_cache(maxsize=4096)
def _midnight(year: int, month: int, day: int, calendar: str | None) -> dt.datetime:
    """Make a date. In a model's calendar it is of cftime's own class, which xarray needs."""
    if calendar is None:
        return dt.datetime(year, month, day)
    import cftime

    date: dt.datetime = cftime.num2date(0, f"days since {year:04}-{month}-{day}", calendar)
    return date


@dataclass(frozen=True)
class DateReader:
    """Turns a column into datetime64, cftime objects, or the numbers of a toy model."""

    table: Table
    time_format: str | None
    calendar: str | None

    def __post_init__(self) -> None:
        given = self.time_format
        if given not in (None, "day_first", "month_first") and "%" not in str(given):
            raise ValueError(
                f"time_format={given!r} is not 'day_first', 'month_first' or a pattern such as "
                "'%d/%m/%Y %H:%M'."
            )

    @property
    def pattern(self) -> str:
        """The user's ``strptime`` pattern, or ""."""
        return self.time_format if self.time_format and "%" in self.time_format else ""

    @property
    def _model_calendar(self) -> str | None:
        return None if (self.calendar or "standard").lower() in _STANDARD else self.calendar

    def read(self, column: Column) -> WrittenTimes:
        """Read one column, whose ``units`` may be an origin such as "days since 2000-01-01"."""
        values, units = column.values, str(column.attrs.get("units", ""))
        kind, has_origin = values.dtype.kind, " since " in units.lower()
        if kind == "m" or (kind == "M" and is_lazy(values)):
            return WrittenTimes(values)
        is_bare = kind in "fiu" and not self.time_format and not has_origin
        if is_bare and (column.is_coordinate or units == "1" or is_convertible(units, "s")):
            return WrittenTimes(values)
        values = np.asarray(values)
        if kind == "M" and self._model_calendar is None:
            has_clock = bool((values != values.astype("M8[D]"))[~np.isnat(values)].any())
            return WrittenTimes(values, _UTC if column.is_utc else np.array("", object), has_clock)
        if kind == "O":
            if any(hasattr(item, "calendar") for item in values[pd.notna(values)][:1]):
                return WrittenTimes(values, _UTC)
            content = pd.api.types.infer_dtype(values.ravel())
            if has_origin or content in ("integer", "floating", "mixed-integer-float"):
                with suppress(ValueError):
                    values = self.table.parse(column._replace(values=values))
        column = column._replace(values=values)
        if values.dtype.kind not in "fiu":
            return self._from_text(column)
        if has_origin:
            return WrittenTimes(self._from_origin(column, units), _UTC)
        return self._from_numbers(column, units)

    def _from_numbers(self, column: Column, units: str) -> WrittenTimes:
        """Tell the digits of dates, such as 20240314, from Unix times and a toy model's."""
        rows = np.flatnonzero(np.isfinite(column.values))
        known, is_unix = column.values.flat[rows], re.search("(?i)unix|epoch", column.name + units)
        if not known.size:
            return WrittenTimes(np.full(column.values.shape, np.datetime64("NaT", "ns")))
        low, high = known.min(), known.max()
        if self.time_format or (not is_unix and resemble_dates(known)):
            if not self.time_format and 1e9 <= high < 1.9e9:
                fix = f"Pass time_format='%Y%m%d%H' or {_UNIX}."
                self.table.fail(column, rows[0], f"which may be YYYYMMDDHH or Unix seconds. {fix}")
            return self._from_text(column)
        is_milli = low >= 1e11 and high < 5e12
        if is_milli or is_unix or (low >= 1e8 and high < 5e9):
            unix = f"{'milli' * bool(is_milli)}seconds since 1970-01-01"
            return WrittenTimes(self._from_origin(column, unix), _UTC)
        if (self.table.is_file and low > 25000 and high < 60000) or "date" in column.name.lower():
            self.table.fail(
                column,
                rows[0],
                "a number with no origin. For spreadsheet dates pass coordinate_units="
                "{'time': 'days since 1899-12-30'}; for a model's own time, {'time': '1'}.",
            )
        return WrittenTimes(column.values)

    def _from_origin(self, column: Column, units: str) -> Array:
        import cftime

        numbers = np.where(np.isinf(column.values), np.nan, column.values)
        flat, distinct = pd.factorize(numbers.ravel())
        codes = flat.reshape(numbers.shape)
        calendar = str(self.calendar or column.attrs.get("calendar", "standard")).lower()
        counts_leaps, calendar = calendar == "utc", calendar.replace("utc", "standard")
        try:
            from_midnight, shift = _origin(units)
            if calendar not in _STANDARD:
                dates = cftime.num2date(distinct, from_midnight, calendar)
                return np.array([*(date + shift for date in dates), None])[codes, ...]
            # Count from 1970, because an origin before 1582 is a Julian date.
            epoch = cftime.datetime(1970, 1, 1, calendar=calendar)
            zero, one = cftime.num2date([0, 1], from_midnight, calendar)
            start, step = (zero - epoch + shift).total_seconds(), (one - zero).total_seconds()
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{column.name!r} cannot be read as {units!r}: {error}") from None
        with np.errstate(over="ignore"):
            seconds = start + step * distinct.astype(np.float64)
        if (far := np.abs(seconds) > 2.5e11).any():
            self.table.fail(column, np.argmax(codes == far.argmax()), f"no date in {units!r}.")
        if counts_leaps:  # in CF's calendar "utc", the elapsed time includes the leap seconds
            leaps = np.sort(_LEAP_SECONDS)
            seconds += np.searchsorted(leaps, start, "right")
            seconds -= np.searchsorted(leaps + np.arange(1, leaps.size + 1), seconds, "right")
        times = np.round(seconds * 1e3).astype(np.int64).astype("M8[ms]")
        return np.append(times, np.datetime64("NaT", "s"))[codes, ...]

    def _from_text(self, column: Column) -> WrittenTimes:
        cells = spelled(column.values)
        flat, distinct = pd.factorize(np.where(cells == "", np.array(None), cells).ravel())
        texts, codes = distinct.tolist(), flat.reshape(cells.shape)
        dtype = object if self._model_calendar else "M8[us]"
        if not self.pattern and not self._model_calendar and all(map(_ISO.fullmatch, texts)):
            with suppress(ValueError):  # plain ISO 8601 is read all at once
                times = np.array([*(text.removesuffix("Z") for text in texts), None], dtype)
                zones = np.array([*("Z" * text.endswith("Z") for text in texts), ""], object)
                has_clock = any(len(text) > 11 for text in texts)
                return WrittenTimes(times[codes, ...], zones[codes, ...], has_clock)

        def fail(index: int, problem: str) -> None:
            self.table.fail(column, np.argmax(codes == index), problem)

        if self.pattern:
            found = [self.by_pattern(text) for text in texts]
            has_clock = bool(re.search("%[HIXc]", self.pattern))
            problem = f"which does not match time_format={self.pattern!r}."
        else:
            matches = [match for match in map(match_date, texts) if match]
            if len(matches) < len(texts):
                fix = "Pass its pattern, as in time_format='%d.%m.%y %H:%M', or use ISO 8601."
                unknown = list(map(match_date, texts)).index(None)
                fail(unknown, f"which is not a date that xda knows. {fix}")
            if (day_first := self._is_day_first(column, matches)) is None:
                fix = "Pass time_format='day_first' or 'month_first'."
                fail(0, f"and the dates do not show one order of day and month. {fix}")
            found = [self._by_format(match, bool(day_first)) for match in matches]
            has_clock = any(match["hour"] for match in matches)
            problem = (
                f"which is no {self.calendar or 'standard'} date. For model dates, name the "
                f"calendar, as in calendar='360_day'. For Unix times pass {_UNIX}."
            )
        if None in found:
            fail(found.index(None), problem)
        dates, stated = zip(*filter(None, found), (None, ""), strict=True)
        zones = np.array(stated, object)
        return WrittenTimes(np.array(dates, dtype)[codes, ...], zones[codes, ...], has_clock)

    def _by_format(self, match: re.Match[str], day_first: bool) -> tuple[dt.datetime, str] | None:
        try:
            midnight = _day_of(match, day_first, self._model_calendar)
            return midnight + dt.timedelta(seconds=seconds_of(match) or 0), match["zone"] or ""
        except (ValueError, OverflowError):
            return None

    def by_pattern(self, text: str) -> tuple[dt.datetime, str] | None:
        """Read a time and its zone by the user's pattern; None if it does not match."""
        import cftime

        pattern, calendar = self.pattern, self._model_calendar
        try:
            if calendar:
                date = cftime.datetime.strptime(text, pattern, calendar)
                return cftime.num2date(0, f"days since {date.isoformat()}", calendar), ""
            date = dt.datetime.strptime(text, pattern)
        except (ValueError, KeyError, re.error):
            return None
        if "%j" in pattern and date.strftime("%j") == "001" and re.search(r"366(?!\d)", text):
            return None  # strptime lets day 366 of a common year run into the next
        zone = date.strftime("%z") or "UTC" * pattern.endswith("Z")
        return date.replace(tzinfo=None), zone

    def _is_day_first(self, column: Column, matches: list[re.Match[str]]) -> bool | None:
        """Tell the order in 01/02/2024 from the keyword, the label, or days above 12."""
        if self.time_format:
            return self.time_format == "day_first"
        label = f"{column.name} {column.attrs.get('units', '')}".lower()
        if stated := re.search(r"(dd\W?mm|mm\W?dd)\W?yy", label):
            return stated[1].startswith("d")
        either = [match for match in matches if "first" in match.re.groupindex]
        pairs = [(int(match["first"]), int(match["other"])) for match in either]
        day_first = any(a > 12 for a, _ in pairs)
        if day_first != any(b > 12 for _, b in pairs):
            return day_first
        if not day_first and all("." in match["mark"] for match in either):
            return True  # the countries that write dots put the day first
        return None if any(a != b for a, b in pairs) else day_first


def _origin(units: str) -> tuple[str, dt.timedelta]:
    """Split "hours since ..." into units that count from a midnight, and the time after it.

    cftime passes over what it does not understand in an origin, such as a bare hour or a zone.
    """
    step, origin = re.split(r"(?i)\s+since\s+", units.strip(), maxsplit=1)
    # CF allows years of any length, and single digits in the time of day.
    if iso := re.match(r"[-+]?\d+-\d\d?-\d\d?(?!\d)", origin):
        rest = re.sub(r"(?<=:)(\d)(?!\d)", r"0\1", origin[iso.end() :])
        origin = "2000-01-01" + re.sub(r"(:\S+)\s+(\d\d?:?\d\d|0)$", r"\1 +\2", rest)
    match = match_date(origin)
    if match is None or "first" in match.re.groupindex:
        raise ValueError("Write the origin as in '2000-01-31 06:00:00 +01:00'.")
    day = iso[0] if iso else _day_of(match, True, None).date().isoformat()
    shift = dt.timedelta(seconds=seconds_of(match) or 0)
    if match["zone"]:
        zone = zone_of_cell(match["zone"])
        if (offset := zone.utcoffset(None)) is None:
            offset = zone.utcoffset(dt.datetime.strptime(day, "%Y-%m-%d") + shift)
        shift -= offset or dt.timedelta()
    return f"{step} since {day}", shift


def resemble_dates(numbers: NDArray[np.floating], share: float = 0.5) -> bool:
    """Tell whether a share of the numbers are YYYYMMDD[HH[MM[SS]]]. A few may be wrong dates."""
    digits = np.floor(np.log10(np.maximum(numbers, 1.0))) + 1
    day = numbers // 10 ** (digits - 8)
    year, month = day // 10000, day // 100 % 100
    likely = (year >= 1800) & (year < 2200) & (month >= 1) & (month <= 12) & (day % 100 <= 32)
    return bool((likely & np.isin(digits, (8, 10, 12, 14))).mean() >= share)
