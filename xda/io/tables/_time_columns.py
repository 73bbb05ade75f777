"""The time of each row, put together from its columns: a date, a time of day and a zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xda._arrays import Array, is_lazy
from xda.io.tables._columns import Column, plain_name, spelled
from xda.io.tables._dates import (
    CLOCK,
    DateReader,
    WrittenTimes,
    match_date,
    resemble_dates,
    seconds_of,
)
from xda.io.tables._zones import (
    LOCAL,
    TimeZones,
    check_not_local,
    in_utc,
    is_utc,
    is_zone,
    stated_zone,
    zones_in,
)
from xda.quantities._units import conversion, is_convertible, units_of

#: The full names of the columns that hold one field of a time each.
FIELDS = ("year", "month", "day", "hour", "minute", "second")
# The names of each part. Under a short name, such as "min" or "hr", its numbers must also fit.
_PARTS: dict[str, tuple[str, float, float]] = {
    "year": (r"year|yr|yyyy|yy", 1000, 9999),
    "month": (r"month|mon|mo|mm", 1, 12),
    "day": (r"day|dy|dd|da|day_?of_?month", 1, 31),
    "day_of_year": (r"doy|day_?of_?(the_)?year|y(ear)?_?day|j(ulian)?_?day|ddd", 0, 367),
    "clock": (
        r"((obs|observation|report|sample|local|utc)_?)?time(_?hh:?mm(:?ss)?)?|hours?|hrs?|hh|hh:?mm(:?ss)?|hr_?mn"
        r"|hour_?min(ute)?|(time|hour)_?of_?day|utc|gmt|(uhr)?zeit|heure|h?ora|tijd",
        0,
        24,
    ),
    "minute": (r"minutes?|mins?|mn|mi|mm", 0, 59),
    "second": (r"seconds?|secs?|ss", 0, 61),
    "half": (r"a\.?m\.?[/_]?p\.?m\.?|meridiem", 0, 0),
    "zone": (
        r"tz(_?(cd|code|name|offset))?|time_?zone(_?(code|name|offset))?"
        r"|(utc|gmt)_?(offset|diff)(_?(h|hours|minutes|seconds))?|offset_?(from_)?(utc|gmt)",
        0,
        0,
    ),
    "lead": (r"lead(_?time)?|forecast_(period|hour)|prediction_timedelta|fhr|step", 0, 0),
}
_START = re.compile(r"init|ref|base|start|issue|run|cycle")  # of a forecast
_OF_THE_DAY = ("year", "month", "day", "day_of_year")

#: The columns of one time, by the part that each holds. "date" is a whole date.
Parts = dict[str, Column]


@dataclass
class TimeFinder:
    """Reads times, and takes the columns that complete them out of ``free``.

    ``given_units`` is the time's entry in ``coordinate_units``: an origin or a zone.
    """

    dates: DateReader
    given_units: str
    longitude: Array
    free: list[Column] = field(default_factory=list)

    def days(self) -> Parts:
        """Find the columns of the year, month and day, or of the year and its day."""
        found = {part: self._named(part) for part in _OF_THE_DAY}
        needed = _OF_THE_DAY[:3] if found["month"] and found["day"] else ("year", "day_of_year")
        parts = {part: column for part in needed if (column := found[part])}
        return parts if len(parts) == len(needed) else {}

    def listed(self, columns: Sequence[Column]) -> Parts:
        """Tell the part of each column that the user listed, by its name or else by its place."""
        has_year = any(_is_named("year", c.name) for c in columns) and len(columns) > 1
        has_year |= len(columns) > 2 and _fits("year", columns[0])
        parts = {} if has_year else {"date": columns[0]}
        for column in columns[len(parts) :]:
            left = [part for part in _PARTS if part not in parts]
            if parts.keys() & {"date", "day_of_year"} or {*_OF_THE_DAY[:3]} <= parts.keys():
                left = [part for part in left if part not in _OF_THE_DAY]
            first = _first(column)
            if not re.search(r"^\d", first) and not _fits("month", column):
                left.sort(key=lambda part: part != ("half" if _halves(first) else "zone"))
            if not left:
                raise ValueError(f"time= lists {column.name!r}, which is no part of a time.")
            parts[next((part for part in left if _is_named(part, column.name)), left[0])] = column
        return parts

    def read(self, parts: Parts, is_complete: bool = False) -> Column:
        """Return the times in UTC. Unless ``is_complete``, look for a time of day as well."""
        parts, pattern = dict(parts), self.dates.pattern
        self._use(parts)
        day = self._joined({p: c for p, c in parts.items() if p in ("date", *_OF_THE_DAY)})
        if pattern and day.values.dtype.kind != "M" and not self.dates.by_pattern(_first(day)):
            # The user's pattern reads all the columns together.
            self._add_clock(parts, is_complete)
            own = {"zone": "%z", "half": "%p"}
            read = {p: c for p, c in parts.items() if own.get(p, "%") in pattern.lower()}
            read.pop("lead", None)
            day, rest = self._joined(read), {p: parts[p] for p in parts if p not in read}
            written = self.dates.read(day)
        else:
            written = self.dates.read(day)
            if written.are_dates and _at_midnight(written.times):
                # Beside a valid time, an "hour" is a lead time.
                self._add_clock(parts, is_complete or plain_name(day.name) == "valid_time")
            rest = parts
        if not written.are_dates:
            return day._replace(values=written.times)
        written = self._with_clock(written, rest)
        labels = [parts[part] for part in ("clock", "date") if part in parts]
        stated = next(filter(None, map(stated_zone, labels)), "")
        if self.given_units and " since " not in self.given_units.lower():
            stated = self.given_units
        written = self._with_zones(written, rest, stated, [part.name for part in parts.values()])
        if not stated and written.has_clock and (written.zones == "").all():
            check_not_local(self.dates.table, labels)
        zones = TimeZones(written.zones, stated, stated == self.given_units, self.longitude)
        times = in_utc(self.dates.table, day, written.times, zones)
        return day._replace(values=shifted(times, self._lead(parts, day, is_complete)))

    def _lead(self, parts: Parts, day: Column, is_complete: bool) -> NDArray[np.float64]:
        """Return the seconds from the times as written to those at which the values are valid."""
        lead, name = parts.get("lead"), f"{day.name} {day.attrs.get('standard_name', '')}".lower()
        is_valid = re.search("valid|obs", name) or day.attrs.get("standard_name") == "time"
        if lead is None and not is_complete and not is_valid:
            lead = next(filter(is_lead, self.free), None)
        if lead is None:
            return np.zeros(())
        fix = f"Pass time={[part.name for part in parts.values() if part is not lead]}"
        if lead.values.dtype.kind == "m":
            seconds = np.asarray(lead.values / np.timedelta64(1, "s"))
        else:
            units = units_of(lead) or ("h" if re.search("hour|hr", lead.name.lower()) else None)
            seconds = self.dates.table.parse(lead)
            if seconds.any() and not is_convertible(units, "s"):
                raise ValueError(
                    f"The lead time {lead.name!r} has no unit of time. Label it as in "
                    f"'{lead.name} (h)'. {fix} if that is when the values are valid."
                )
            seconds = seconds * (conversion(units, "s") or (1.0,))[0]
        if "lead" not in parts and seconds.any():
            if not _START.search(name):
                raise ValueError(
                    f"{day.name!r} may be the start of a forecast, or the time at which it is "
                    f"valid. {fix} for the latter, or add {lead.name!r} to that list."
                )
            self.dates.table.notes.append(f"The times are {day.name!r} plus {lead.name!r}.")
        self._use({"lead": lead})
        return seconds

    def _use(self, parts: Parts) -> None:
        names = {column.name for column in parts.values()}
        self.free = [column for column in self.free if column.name not in names]

    def _named(self, part: str) -> Column | None:
        """Return the free column of a part. The full name is preferred."""
        names = {plain_name(column.name) for column in self.free}
        # Beside "max", "min" is a minimum. Without minutes, "hours" is as often a duration.
        others = {"min"} if "max" in names else set()
        if not any(_is_named("minute", name) for name in names - others):
            others |= {"hours", "hrs"}
        named = [
            column
            for column in self.free
            if _is_named(part, column.name) and plain_name(column.name) not in others
            if plain_name(column.name) in FIELDS or _fits(part, column)
        ]
        return min(named, key=lambda c: plain_name(c.name) not in (*FIELDS, "time"), default=None)

    def _take(self, parts: Parts, part: str) -> bool:
        if part not in parts and (column := self._named(part)):
            parts[part] = column
            self._use(parts)
        return part in parts

    def _add_clock(self, parts: Parts, is_complete: bool) -> None:
        """Add the time of day, and the fields that it lacks: 06 takes minutes, 06:30 seconds."""
        if is_complete:
            return
        if not self._take(parts, "clock"):
            for column in self.free:
                if ":" in _first(column)[:3] and is_clock(column):
                    names = [part.name for part in parts.values()]
                    raise ValueError(
                        f"{column.name!r} may be the time of day. Pass "
                        f"time={[*names, column.name]} if it is, or time={names} if not."
                    )
            return
        digits = len(re.sub(r"\D", "", _first(_clock_text(parts["clock"]))))
        if digits <= 4 and (digits > 2 or self._take(parts, "minute")):
            self._take(parts, "second")

    def _joined(self, parts: Parts) -> Column:
        """Join parts into one column of text, which is blank where any of them is."""
        given = {"units": self.given_units} if self.given_units else {}
        if len(parts) == 1:
            (column,) = parts.values()
            return column._replace(attrs={**column.attrs, **given})
        if not self.dates.pattern:
            parts = {part: parts[part] for part in _OF_THE_DAY if part in parts}
        text, missing = np.array("", object), np.array(False)
        for index, (part, column) in enumerate(parts.items()):
            values = (_clock_text(column) if part == "clock" else column).values
            if part == "day_of_year" and values.dtype.kind == "f":
                values = np.floor(values)
            cells = spelled(values, 3 if part == "day_of_year" else 2)
            joint = "-" if part in _OF_THE_DAY else ":" if part in FIELDS else " "
            if self.dates.pattern and plain_name(column.name) not in FIELDS:
                joint = " "
            text, missing = text + joint * bool(index) + cells, missing | (cells == "")
        name = " + ".join(column.name for column in parts.values())
        return Column(name, np.where(missing, "", text), given)

    def _with_clock(self, written: WrittenTimes, parts: Parts) -> WrittenTimes:
        """Add the time of day, from each part that gives some of it."""
        table, times, seconds = self.dates.table, written.times, np.zeros(())
        if "clock" in parts:
            seconds, zones = self._clock(parts["clock"])
            written = WrittenTimes(times, zones)
        if "day_of_year" in parts and (fraction := table.parse(parts["day_of_year"]) % 1).any():
            seconds = seconds + np.round(86400 * np.nan_to_num(fraction))
            written = written._replace(has_clock=bool(np.nansum(seconds)) or "clock" in parts)
        for part, length in (("minute", 60), ("second", 1)):
            if part in parts:
                numbers = table.parse(parts[part])
                for row in np.flatnonzero((numbers < 0) | (numbers > _PARTS[part][2])):
                    table.fail(parts[part], row, f"which is no {part} of a time.")
                seconds = seconds + length * numbers
        times = shifted(times, seconds)
        if written.has_clock and times.dtype.kind == "M" and self._take(parts, "half"):
            cells = spelled(parts["half"].values)
            is_pm = np.vectorize(lambda cell: {"a": 0, "p": 1}.get(_halves(cell), np.nan), "d")(
                cells
            )
            hours = (times - times.astype("M8[D]")) / np.timedelta64(1, "h")
            for row in np.flatnonzero((is_pm == 0) & (hours >= 13)):
                table.fail(parts["half"], row, "beside an hour of the afternoon.")
            times = shifted(times, 43200 * (is_pm - (hours >= 12)))
        return written._replace(times=times)

    def _clock(self, column: Column) -> tuple[NDArray[np.float64], NDArray[np.object_]]:
        """Return the seconds since midnight, and the zone that each cell states."""
        table, values, no_zone = self.dates.table, column.values, np.array("", object)
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "s"), no_zone
        if _is_decimal(column):
            hours = table.parse(column)
            hundredths = np.round(100 * np.nan_to_num(hours % 1), 6)
            if (hundredths < 60).all() and (hundredths % 5 == 0).all():
                for row in np.flatnonzero(hundredths % 25):
                    problem = "which may be decimal hours or hours and minutes. Write it as 06:30."
                    table.fail(column, row, problem)
            for row in np.flatnonzero((hours < 0) | (hours > 24)):
                table.fail(column, row, "which is not a time of day.")
            return np.round(3600 * hours), no_zone
        codes, distinct = pd.factorize(_clock_text(column).values.ravel())
        seconds, zones = np.full(len(distinct), np.nan), np.full(len(distinct), "", object)
        for index in np.flatnonzero(distinct != ""):
            match = CLOCK.fullmatch(distinct[index])
            if match is None or (found := seconds_of(match)) is None:
                table.fail(column, np.argmax(codes == index), "which is not a time of day.")
            seconds[index], zones[index] = found, match["zone"] or ""
        return seconds[codes].reshape(values.shape), zones[codes].reshape(values.shape)

    def _with_zones(
        self, written: WrittenTimes, parts: Parts, stated: str, names: list[str]
    ) -> WrittenTimes:
        """Give the zone from a column to the times that state none themselves."""
        lacking = (written.zones == "") & pd.notna(written.times)
        if "zone" not in parts:
            # Beside days, or times that are in UTC, a zone only describes the station.
            zone = self._named("zone")
            if zone is None or not written.has_clock or is_utc(stated) or not lacking.any():
                return written
            if zone.name in self.dates.table.from_stations:
                if not stated:
                    raise ValueError(
                        f"The times may be in UTC, or in each station's {zone.name!r}. Pass "
                        f"coordinate_units={{'time': 'UTC'}} or time={[*names, zone.name]}."
                    )
                return written
            self._take(parts, "zone")
        zones = np.where(lacking, zones_in(parts["zone"]), written.zones)
        unknown = np.where(lacking & (zones == ""), np.nan, 0)  # a blank leaves the time unknown
        return WrittenTimes(shifted(written.times, unknown), zones)


def shifted(times: Array, seconds: NDArray[np.float64]) -> Array:
    """Add seconds to dates of any calendar. Where either is missing, so is the result."""
    if not seconds.any():
        return times
    steps = np.round(1e6 * seconds).astype("m8[us]")
    if times.dtype.kind == "M":
        return np.asarray(times + steps)
    times, steps = np.broadcast_arrays(times, steps)
    known, result = pd.notna(times) & pd.notna(steps), np.full(times.shape, None)
    result[known] = times[known] + steps[known].astype(object)
    return result


def _at_midnight(times: Array) -> bool:
    known = times[pd.notna(times)]
    if times.dtype.kind == "M":
        return bool((known == known.astype("M8[D]")).all())
    return not any(date.hour or date.minute or date.second for date in known)


def _is_named(part: str, name: str) -> bool:
    """Tell whether a name is that of a part. A time of day may end in its zone: "hour_UTC"."""
    stem, _, last = plain_name(name).rpartition("_")
    is_shortened = part == "clock" and stem and (is_zone(last) or LOCAL.fullmatch(last))
    return bool(re.fullmatch(_PARTS[part][0], stem if is_shortened else plain_name(name)))


def _fits(part: str, column: Column) -> bool:
    """Tell whether the values of a column are possible for a part, such as 1 to 12 for a month."""
    _, low, high = _PARTS[part]
    if low == high or (part == "clock" and not _is_decimal(column)):
        return low == high or is_clock(column)
    cells = [cell for cell in pd.unique(spelled(column.values).ravel()) if cell]
    if part == "month" and cells and all(match_date(f"1 {cell} 2000") for cell in cells):
        return True
    numbers = pd.to_numeric(np.array(cells, object), errors="coerce")
    is_whole = part in ("day_of_year", "clock", "second") or (numbers % 1 == 0).all()
    return bool(cells and is_whole and ((numbers >= low) & (numbers <= high)).all())


def _is_decimal(column: Column) -> bool:
    if column.values.dtype.kind == "f":
        return bool((column.values % 1 > 0).any())
    return bool(re.fullmatch(r"\d+\.\d+", _first(column)))


def _clock_text(column: Column) -> Column:
    """Spell times of day with the zeros that numbers have lost: 600 is 06:00, and 6 is 06."""
    cells = spelled(column.values)
    width = max((len(cell) for cell in pd.unique(cells.ravel()) if cell.isdigit()), default=0)
    if width and re.search(r"hh:?mm|hr_?mn", column.name.lower()):
        width = max(width, 4)
    return column._replace(values=spelled(cells, width + width % 2))


def _halves(cell: str) -> str:
    """Return "a" for AM, "p" for PM, and otherwise ""."""
    return cell[0].lower() if re.fullmatch(r"(?i)[ap]\.?(m\.?)?", cell) else ""


def _first(column: Column) -> str:
    if is_lazy(column.values):
        return ""
    return next(filter(None, spelled(pd.unique(column.values.ravel())[:20])), "")


def is_clock(column: Column) -> bool:
    """Tell whether a column holds times of day."""
    if column.values.dtype.kind in "Mm" or is_lazy(column.values):
        return column.values.dtype.kind == "m"
    if _is_decimal(column):
        return _fits("clock", column)
    if not CLOCK.fullmatch(_first(column).zfill(6 * _first(column).isdigit())):
        return False
    matches = map(CLOCK.fullmatch, filter(None, pd.unique(_clock_text(column).values.ravel())))
    return ":" in _first(column) or all(m and seconds_of(m) is not None for m in matches)


def is_lead(column: Column) -> bool:
    """Tell whether a column is the lead time of a forecast."""
    if is_lazy(column.values):
        return False
    if plain_name(column.name) in ("lead", "step"):  # these may also be a metal and a counter
        return column.values.dtype.kind == "m" or is_convertible(units_of(column), "s")
    return _is_named("lead", column.name) or column.attrs.get("standard_name") == "forecast_period"


def looks_like_dates(column: Column) -> bool:
    """Tell whether a column starts with dates, which may be digits such as 2024031406."""
    if column.values.dtype.kind in "fiu":
        numbers = column.values.ravel()[:1000].astype(float)
        numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
        return bool(numbers.size and not (numbers % 1).any()) and resemble_dates(numbers, share=1)
    if column.values.dtype.kind not in "OU":
        return column.values.dtype.kind == "M"
    first = _first(column)
    if re.match(r"\d\d?([-/]\w{1,3}[-/]|\.\d\d\.)\d\d( |$)", first):  # a year of two digits
        return True
    return bool(re.search(r"[^\d-]|-.*-", first)) and match_date(first) is not None
