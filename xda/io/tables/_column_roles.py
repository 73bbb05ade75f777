"""Which columns say where and when an observation was made, and their conversion."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from xda._arrays import Attributes, as_text, is_lazy
from xda._messages import listed, suggestion
from xda.geometry._names import BY_NAME, LAST_RESORT, role_of
from xda.io.tables._columns import Column, Table, plain_name, split_units
from xda.io.tables._dates import DateReader
from xda.io.tables._degrees import is_written_out, read_degrees
from xda.io.tables._time_columns import Parts, TimeFinder, is_clock, is_lead, looks_like_dates
from xda.quantities._spellings import unit_in_name
from xda.quantities._units import parse_amount

_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_SINGLE = ("latitude", "longitude", "time")
_IN_DEGREES = re.compile(
    r"(?:(?:decimal|site|station|stn|obs|gps)_?)?(lat|lon)(?:itude|g|gitude)?"
    r"(?:_?(?:deg(?:rees)?|dd))?"
)
_TIME_LIKE = re.compile(
    r"((obs|observation|report|sample|unix|valid|utc)_?)?(date|time|date.?time|timestamp|epoch)"
    r"(_?(utc|gmt|iso|str|string))?"
)
_DATE = re.compile(r"(?i)dat[eu]|time|yy|stamp|dtg|zeit|fecha|day")
_YEARS = ("year", "doy")
_UNITS_BY_NAME = {"isobaricinhpa": "hPa", "isobaricinpa": "Pa"}


def column_role(name: str, attrs: Attributes) -> tuple[str | None, int]:
    """Return a column's role, such as latitude, and how strong the evidence for it is.

    This is geometry's `role_of`, with the further names that only tables use.
    """
    role, strength = role_of(plain_name(name), attrs)
    if role is None and role_of(unit_in_name(plain_name(name))[0], {})[0] == "vertical":
        return "vertical", LAST_RESORT
    has_origin = re.match(r"\s*\w+ since \d", str(attrs.get("units")))
    if role is None and (has_origin or _TIME_LIKE.fullmatch(plain_name(name))):
        return "time", LAST_RESORT
    if role is None and (match := _IN_DEGREES.fullmatch(plain_name(name))):
        return "latitude" if match[1] == "lat" else "longitude", LAST_RESORT
    if role is None and re.fullmatch(
        r"degree(s?_?(w|west|south)|s?_s|ss)", str(attrs.get("units")).lower()
    ):
        is_west = "w" in str(attrs["units"]).lower()
        return "longitude" if is_west else "latitude", LAST_RESORT
    return (None, 0) if role == "member" else (role, strength)


def _output_name(name: str) -> str:
    role = role_of(name, {})[0]
    return str(role) if role in _SINGLE else name


class PositionFinder:
    """Finds a table's positions. The columns in ``used`` have another purpose already.

    The positions in ``keywords`` come first, then those recognised by name or attributes.
    """

    def __init__(
        self,
        table: Table,
        used: Iterable[str],
        keywords: Mapping[str, object],
        units: Mapping[str, str],
        dates: DateReader,
    ) -> None:
        self.table, self.used = table, set(used)
        self.units = {_output_name(name).lower(): unit for name, unit in units.items()}
        self.given = {_output_name(name): value for name, value in keywords.items()}
        if len(self.given) < len(keywords):
            raise ValueError(f"Two of {listed(keywords)} name the same position. Give one.")
        # The place is read before any time, because the longitude may settle a time zone.
        self._places = {
            name: self._given(name, value)
            for name, value in self.given.items()
            if value is not None and name != "time"
        }
        for name in _DEGREES:
            if name not in self.given and (column := self._single(name, self._claims(name))):
                self._places[name] = column
        east = self._places.get("longitude")
        longitude = east.values if east and not is_lazy(east.values) else np.asarray(np.nan)
        self._times = TimeFinder(dates, self.units.get("time", ""), longitude)

    def _roles(self) -> dict[str, tuple[str | None, int]]:
        """Return the role of each column that may still be a position."""
        return {
            name: column_role(name, column.attrs)
            for name, column in self.table.columns.items()
            if name not in self.used
            and (column.is_coordinate or name in _SINGLE or not self.table.is_settled)
        }

    def _claims(self, role: str) -> dict[str, int]:
        return {name: strength for name, (own, strength) in self._roles().items() if own == role}

    def start_and_end(self) -> tuple[str, str] | None:
        """Name the two columns of a period, if the table has no time besides them."""
        if "time" in self.given or self._claims("time"):
            return None
        free = {plain_name(column.name): column for column in self._free()}
        dated = {name for name, column in free.items() if looks_like_dates(column)}
        for start in dated:
            for end in {re.sub("start|begin|from", word, start) for word in ("end", "stop", "to")}:
                if end != start and end in free and dated <= {start, end}:
                    return free[start].name, free[end].name
        return None

    def find(self, has_period: bool) -> tuple[dict[str, Column], frozenset[str]]:
        """Return the positions by output name, and all the columns that are now used."""
        found, given = dict(self._places), self.given
        if given.get("time") is not None:
            found["time"] = self._given("time", given["time"])
        elif "time" not in given:
            time = self._found_time(self._claims("time"))
            if time := time or (None if has_period else self._only_dates()):
                found["time"] = time
        roles = self._roles()
        for label, (role, _) in roles.items():
            column, name = self.table.columns[label], split_units(label)[0]
            if role == "vertical" and not column.is_coordinate and unit_in_name(name)[1]:
                name = unit_in_name(name)[0]
                if name in found or self.table.get(name):
                    continue  # the same level, in other units
            if role in _SINGLE or label in self.used or name.lower() in map(str.lower, given):
                continue
            if column.is_coordinate or (role and not self.table.is_text(column)):
                if name in found:
                    raise ValueError(f"Several columns are called {name!r}. Pass {name}={label!r}.")
                found[name] = self._convert(name, column)
                self.used.add(label)
        for name in self.units.keys() - {name.lower() for name in found}:
            fix = suggestion(name, found)
            raise ValueError(f"coordinate_units names {name!r}, which is not a position. {fix}")
        return found, frozenset(self.used)

    def time_from(self, given: object) -> Column:
        """Read other times than the observations' own, such as the start of their periods."""
        before = set(self.used)
        is_name = isinstance(given, str) and self.table.get(given)
        if isinstance(given, Column):
            return self._time({"date": given}, is_complete=True)
        column = self._given("time", [given] if is_name else given)
        # A period may end at the observation's own time, and its two ends share their zone.
        own = self.table.get(given) if isinstance(given, str) else None
        self.used = before | ({own.name} if own and plain_name(own.name) != "time" else set())
        return column

    def _only_dates(self) -> Column | None:
        """Take the time from a column of dates under any name, if there is just one."""
        columns = [c for c in self._free() if c.name not in self.table.from_stations]
        dates = [c for c in columns if not c.is_coordinate and looks_like_dates(c)]
        # Digits may also be an identifier, unless their label says that they are dates.
        if len(dates) == 1 and (
            dates[0].values.dtype.kind not in "fiu" or _DATE.search(dates[0].name)
        ):
            self.used.add(dates[0].name)
            self.table.notes.append(f"The times are taken from {dates[0].name!r} (time=).")
            return self._time({"date": dates[0]})
        dates += [c for c in columns if not c.is_coordinate and plain_name(c.name) in _YEARS]
        if dates:
            raise ValueError(
                f"The time may be in {listed(column.name for column in dates)}. Pass "
                f"time={dates[0].name!r} or a list of columns, or time=None to do without."
            )
        return None

    def _given(self, name: str, given: object) -> Column:
        table = self.table
        if name == "time" and isinstance(given, list | tuple) and len(given):
            parts = [table.get(part) if isinstance(part, str) else None for part in given[:8]]
            if all(parts):
                return self._time(self._times.listed([p for p in parts if p]), is_complete=True)
        if isinstance(given, str) and table.get(given) is None:
            written = Column(name, np.asarray(given), {})
            if name == "time" and re.search(r"\d\d", given):
                return self._convert(name, written)
            if name in _DEGREES and is_written_out(table, written):
                return self._convert(name, written)
            if quantity := parse_amount(given):
                attrs = {"units": quantity.unit} if quantity.unit else {}
                return self._convert(name, Column(name, np.asarray(quantity.magnitude), attrs))
        column = table.resolve(name, given)
        if isinstance(given, str):
            self.used.add(column.name)
            if name == "time":
                return self._time({"date": column}, is_complete=True)
        return self._convert(name, column)

    def _single(self, role: str, rivals: Mapping[str, int]) -> Column | None:
        """Choose the one latitude, longitude or time. Of equal claimants, all must agree."""
        best = max(rivals.values(), default=0)
        columns = [self.table.columns[name] for name in rivals if rivals[name] == best]
        if not columns:
            return None
        self.used.update(column.name for column in columns)
        if role == "time" and len(columns) == 1:
            return self._time({"date": columns[0]})
        first, *others = (self._convert(role, column) for column in columns)
        for other in others:
            a, b = np.broadcast_arrays(first.values, other.values)
            if a.dtype != b.dtype or not ((a == b) | ((a != a) & (b != b))).all():
                raise ValueError(
                    f"The columns {listed(c.name for c in columns)} could each be the {role}, and "
                    f"they differ. Choose one, as in {role}={columns[0].name!r}."
                )
        return first

    def _found_time(self, rivals: dict[str, int]) -> Column | None:
        """Find the time among the columns that claim it, or else in columns of its fields."""
        columns = self.table.columns
        clocks = [
            name
            for name, strength in rivals.items()
            if strength <= BY_NAME and "date" not in plain_name(name)
            if not columns[name].is_coordinate and is_clock(columns[name])
        ]
        dates = {name: strength for name, strength in rivals.items() if name not in clocks}
        if not dates:
            self._times.free = self._free()
            days = self._times.days()
            return self._time(days) if days else self._single("time", rivals)
        best = [name for name in dates if dates[name] == max(dates.values())]
        if valid := [name for name in best if plain_name(name) == "valid_time"]:
            dates = dict.fromkeys(valid, 0)
        elif [plain_name(name) for name in best] == ["date"] and dates[best[0]] == BY_NAME:
            dates = dict.fromkeys(dates, 0)  # another may be finer, so they must agree
        return self._single("time", dates)

    def _free(self) -> list[Column]:
        """Return the columns that nothing has used yet, and that can be read at once."""
        columns = (c for name, c in self.table.columns.items() if name not in self.used)
        if self.table.is_settled:
            return [column for column in columns if is_lead(column)]
        return [column for column in columns if not is_lazy(column.values)]

    def _time(self, parts: Parts, is_complete: bool = False, is_alone: bool = False) -> Column:
        """Read a time. One that ``is_alone`` takes not even its zone from another column."""
        before = self._times.free = [] if is_alone else self._free()
        column = self._times.read(parts, is_complete)
        self.used |= {c.name for c in before} - {c.name for c in self._times.free}
        if column.values.dtype.kind not in "MO":
            kept = {key: column.attrs[key] for key in ("units", "period") if key in column.attrs}
            return Column(column.name, column.values, {"long_name": "model time", **kept})
        attrs = {"standard_name": "time", "long_name": "time"}
        if column.values.dtype.kind == "M":
            attrs["units_metadata"] = "leap_seconds: none"
        return Column(column.name, column.values, attrs)

    def _convert(self, name: str, column: Column) -> Column:
        if name == "time":
            return self._time({"date": column}, is_alone=True)
        attrs = dict(column.attrs)
        if name.lower() in self.units:
            attrs["units"] = self.units[name.lower()]
        if name == "depth" and attrs.get("standard_name") == "altitude":
            del attrs["standard_name"]  # DART's ocean models keep their depths as heights
        column = column._replace(attrs=attrs)
        if name in _DEGREES:
            values, parts = read_degrees(self.table, name, column, self.used)
            self.used.update(parts)
            attrs = {"standard_name": name, "long_name": name, "units": _DEGREES[name]}
            return Column(column.name, values, attrs)
        if name.lower() in _UNITS_BY_NAME:
            attrs.setdefault("units", _UNITS_BY_NAME[name.lower()])
        role = column_role(name, attrs)[0]
        if column.is_coordinate or column.values.dtype.kind in "Mm":
            values = column.values
        elif role is None and self.table.is_text(column):
            values = as_text(column.values)
        else:
            values = self.table.numbers(column, role or "x")
            if column.values.dtype.kind in "fiu":  # keep the type, if it can hold the result
                is_whole = column.values.dtype.kind != "f" and not is_lazy(values)
                if not (is_whole and (self.table.is_file or np.isnan(values).any())):
                    values = column.values if is_whole else values.astype(column.values.dtype)
        return Column(column.name, values, {"long_name": name, **attrs})
