"""The records of a DART observation sequence, from its ASCII or its Fortran unformatted form."""

import re
import struct
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from xda.io.tables._text import read_lines

#: What DART writes for a missing number.
MISSING = -888888.0
#: In place of a type's own unformatted records, whose layout only that type's Fortran code knows.
UNREAD = "(unformatted records, not read)"
_TITLES = ("obs_kind_definitions", "obs_type_definitions")
_START = re.compile(r"\s*OBS\s+[\d*]+\s*")
_LOCATIONS = {"loc1d": 1, "loc3d": 4}
_DAMAGED = "The file is damaged or cut short; copy it again."


class ObsSeqHeader(NamedTuple):
    """The type names by number, the names of the copies and of the flags, and the record count."""

    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    size: int


class ObsSeqRecord(NamedTuple):
    """One observation."""

    start: int  # the line, or the byte
    numbers: np.ndarray  # the copies, then the flags
    location: tuple[float, ...]
    kind: int
    seconds: int
    days: int
    variance: float
    external: np.ndarray | None  # H(x) that came with the observation
    metadata: str  # the lines that belong to its type


def byte_order(head: bytes) -> str | None:
    """Return the byte order of an unformatted sequence; None if this is not one."""
    orders = (o for o in "<>" if head[:16] == struct.pack(f"{o}i", 12) + b"obs_sequence")
    return next(orders, None)


def _real(word: str) -> float:
    # Fortran writes D for E, and drops the letter before an exponent of three digits.
    return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))", "e", word.replace("_", "?")))


class AsciiSequence:
    """Reads the ASCII form."""

    unit = "line"

    def __init__(self, path: Path) -> None:
        self.path, lines = path, read_lines(path)[0]
        self.is_ended = not lines[-1]
        self.lines = [line for line in lines if line.strip()]
        self.numbers = array("q", (i + 1 for i, line in enumerate(lines) if line.strip()))

    def _fail(self, at: int, wanted: str) -> NoReturn:
        if at >= len(self.lines):
            found = f"The file ends at line {self.numbers[-1]}, before {wanted}"
        else:
            found = f"Line {self.numbers[at]} holds {self.lines[at].strip()[:60]!r}, not {wanted}"
        raise ValueError(f"{found}. {_DAMAGED}")

    def _match(self, at: int, pattern: str, wanted: str) -> tuple[str, ...]:
        match = re.fullmatch(pattern, self.lines[at].strip()) if at < len(self.lines) else None
        return match.groups() if match else self._fail(at, wanted)

    def _reals(self, start: int, stop: int, count: int, wanted: str) -> list[float]:
        """Read ``count`` numbers from some lines, as Fortran's list-directed input does."""
        values: list[float] = []
        for at in range(start, stop):
            try:
                for word in self.lines[at].replace(",", " ").split():
                    repeats, _, word = word.rpartition("*")
                    plain = word[-1:].isdigit() and word.replace(".", "", 1).isdigit()
                    value = float(word) if plain else _real(word)
                    values += [value] * min(int(repeats or 1), count + 1, 10_000)
            except (ValueError, IndexError):
                self._fail(at, wanted)
            if len(values) > count:
                self._fail(at, wanted)
        return values if len(values) == count else self._fail(max(start, stop - 1), wanted)

    def _integers(self, at: int, count: int, wanted: str) -> list[int]:
        try:
            values = [int(word) for word in self.lines[at].split()]
        except (ValueError, IndexError):
            reals = self._reals(at, at + 1, count, wanted)
            values = [int(real) for real in reals if real.is_integer()]
        if len(values) != count or max(map(abs, values)) >= 2**31:
            self._fail(at, wanted)
        return values

    def header(self) -> ObsSeqHeader:
        """Read the header."""
        self._match(1, "|".join(_TITLES), repr(_TITLES[1]))
        count = int(self._match(2, r"(\d{1,10})", "the number of types")[0])
        pairs = [
            self._match(at, r"(\d{1,10})[\s,]+(\S+)", "a type's number and name")
            for at in range(3, 3 + count)
        ]
        sizes = [
            int(number)
            for at, names in enumerate((("num_copies", "num_qc"), ("num_obs", "max_num_obs")))
            for number in self._match(
                3 + count + at,
                r"\s*".join(rf"{name}:\s*(\d{{1,10}})" for name in names),
                " and ".join(names),
            )
        ]
        first = at = 5 + count
        while at < len(self.lines) and not re.match(r"\s*first:", self.lines[at]):
            at += 1
        # A name may be blank, which shows only in the numbering of the lines.
        start, stop = self.numbers[first - 1] + 1, self.numbers[min(at, len(self.lines) - 1)]
        names = [" ".join(line.split()) for line in self.lines[first:at]]
        self._match(at, r"first:.*last:.*", "'first:' and 'last:'")
        if len(names) != sizes[0] + sizes[1]:
            if stop - start != sizes[0] + sizes[1]:
                self._fail(first - 2, f"the number of names that follow, {len(names)}")
            by_line = dict(zip(self.numbers[first:at], names, strict=True))
            names = [by_line.get(line, "") for line in range(start, stop)]
        self.body = at + 1
        types = {int(number): name for number, name in pairs}
        return ObsSeqHeader(types, names[: sizes[0]], names[sizes[0] :], sizes[2])

    def records(self, header: ObsSeqHeader) -> Iterator[ObsSeqRecord]:
        """Read the observations."""
        lines, end = self.lines, len(self.lines)
        starts = [
            i for i in range(self.body, end) if "OBS" in lines[i] and _START.fullmatch(lines[i])
        ]
        if self.body < end and starts[:1] != [self.body]:
            self._fail(self.body, "'OBS' and a number")
        for start, stop in zip(starts, [*starts[1:], end], strict=False):
            yield self._record(start, stop, len(header.copies) + len(header.flags))
        if len(starts) != header.size:
            raise ValueError(
                f"The header declares {header.size} observations, and the file ends at line "
                f"{self.numbers[-1]} after {len(starts)}. {_DAMAGED}"
            )
        if starts and not self.is_ended:
            # Fortran writes every variance at full width, so a shorter one has been cut.
            widths = [len(lines[start - 1].rstrip()) for start in starts[1:]]
            if not widths or len(lines[-1].rstrip()) < max(widths):
                raise ValueError(
                    f"Line {self.numbers[-1]} has no line end, so its error variance may be cut "
                    "short. If it is whole, end the line; otherwise copy the file again."
                )

    def _record(self, start: int, stop: int, count: int) -> ObsSeqRecord:
        lines, at = self.lines, start + 1 + count
        try:
            numbers = np.array(lines[start + 1 : at], dtype=float)
        except ValueError:
            numbers = np.array(self._reals(start + 1, at, count, "a number"))
        self._integers(at, 3, "the three links to other observations")
        self._match(at + 1, "obdef", "'obdef'")
        label = self._match(at + 2, r"(loc\w+)", "'loc3d' or 'loc1d'")[0]
        if label not in _LOCATIONS:
            raise ValueError(
                f"Line {self.numbers[at + 2]} has the location {label!r}, and xda reads 'loc3d' "
                "and 'loc1d'. Convert the observations to a table."
            )
        # Some compilers wrap the location.
        kind = next((i for i in range(at + 3, min(at + 8, stop)) if "kind" in lines[i]), at + 4)
        location = self._reals(at + 3, kind, _LOCATIONS[label], "a location")
        self._match(kind, "kind", "'kind'")
        if stop < kind + 4:
            self._fail(stop, "the type, time and error variance of an observation")
        number = self._integers(kind + 1, 1, "the number of a type")[0]
        seconds, days = self._integers(stop - 2, 2, "seconds and days")
        variance = self._reals(stop - 1, stop, 1, "an error variance")[0]
        own, external = range(kind + 2, stop - 2), None
        for i in own:
            if lines[i].strip() == "obdef":
                self._fail(i, "part of the observation above, for a line 'OBS' is missing")
            if lines[i].lstrip().startswith("external_FO"):
                size = int(self._match(i, r"external_FO\s*(\d{1,6})\b.*", "an ensemble size")[0])
                external = np.array(self._reals(i + 1, stop - 2, size, f"{size} predicted values"))
                own = range(kind + 2, i)
                break
        metadata = "\n".join(lines[i] for i in own).rstrip()
        rest = number, seconds, days, variance, external, metadata
        return ObsSeqRecord(self.numbers[start], numbers, tuple(location), *rest)


class UnformattedSequence:
    """Reads the unformatted form, in either byte order and with reals of 4 or 8 bytes."""

    unit = "byte"

    def __init__(self, path: Path) -> None:
        content = self.content = path.read_bytes()
        self.order = byte_order(content) or "<"
        self.starts, self.sizes = array("q"), array("q")
        marker, at = struct.Struct(f"{self.order}i").unpack_from, 0
        while at < len(content):
            size = marker(content, at)[0] if at + 8 <= len(content) else -1
            if not 0 <= size <= len(content) - at - 8 or marker(content, at + 4 + size)[0] != size:
                raise ValueError(f"The Fortran record at byte {at} is broken. {_DAMAGED}")
            self.starts.append(at + 4)
            self.sizes.append(size)
            at += size + 8

    def _fail(self, at: int, wanted: str) -> NoReturn:
        if at >= len(self.sizes):
            raise ValueError(
                f"The file ends at byte {len(self.content)}, before {wanted}. {_DAMAGED}"
            )
        raise ValueError(f"The record at byte {self.starts[at] - 4} is not {wanted}. {_DAMAGED}")

    def _read(self, at: int, form: str, wanted: str) -> tuple:
        if at >= len(self.sizes) or self.sizes[at] != struct.calcsize(self.order + form):
            self._fail(at, wanted)
        return struct.unpack_from(self.order + form, self.content, self.starts[at])

    def _name(self, at: int, wanted: str, skip: int = 0) -> str:
        if at >= len(self.sizes) or self.sizes[at] <= skip:
            self._fail(at, wanted)
        text = self.content[self.starts[at] + skip : self.starts[at] + self.sizes[at]]
        name = " ".join(text.decode("latin-1").replace("\0", " ").split())
        return name if name.isprintable() else self._fail(at, wanted)

    def header(self) -> ObsSeqHeader:
        """Read the header."""
        if self._name(1, "the list of types") not in _TITLES:
            self._fail(1, "the list of types")
        count, types = self._read(2, "I", "the number of types")[0], {}
        for at in range(3, 3 + count):
            name = self._name(at, "a type's number and name", 4)
            types[struct.unpack_from(f"{self.order}i", self.content, self.starts[at])[0]] = name
        copies, flags, size, _ = self._read(
            3 + count, "4I", "the numbers of copies and observations"
        )
        self.body = 5 + count + copies + flags
        self._read(self.body - 1, "2i", "the first and last observation")
        names = [self._name(at, "a copy's name") for at in range(4 + count, self.body - 1)]
        return ObsSeqHeader(types, names[:copies], names[copies:], size)

    def records(self, header: ObsSeqHeader) -> Iterator[ObsSeqRecord]:
        """Read the observations."""
        count, at = len(header.copies) + len(header.flags), self.body
        self.real = "f" if self.sizes[at if count and at < len(self.sizes) else -1] == 4 else "d"
        for number in range(header.size):
            if at >= len(self.sizes):
                self._fail(at, f"observation {number + 1} of {header.size}")
            record, at = self._record(at, count)
            yield record
        if at < len(self.sizes):
            self._fail(at, f"one of the {header.size} observations that the header declares")

    def _record(self, start: int, count: int) -> tuple[ObsSeqRecord, int]:
        real, at = self.real, start + count
        width = struct.calcsize(real)
        self._read(at, "3i", "the three links to other observations")
        if self.sizes[start:at].count(width) != count:
            self._fail(next(i for i in range(start, at) if self.sizes[i] != width), "a number")
        numbers = np.ndarray(
            count, self.order + real, self.content, self.starts[start], (width + 8,)
        )
        is_line = at + 1 < len(self.sizes) and self.sizes[at + 1] == width
        location = self._read(at + 1, real if is_line else f"3{real}i", "a 1-D or 3-D location")
        kind = self._read(at + 2, "i", "the number of a type")[0]
        stop = at + 5
        while stop < len(self.sizes) and not self._begins(stop, count, self.sizes[at + 1]):
            stop += 1
        seconds, days = self._read(stop - 2, "2i", "seconds and days")
        variance, external = self._read(stop - 1, real, "an error variance")[0], None
        if stop - 4 > at + 2 and self.sizes[stop - 4] == 8:
            # H(x) is announced by a record like a time, with its size and a negative day.
            size, code = self._read(stop - 4, "2i", "an ensemble size")
            if code < 0 < size and self.sizes[stop - 3] == size * width:
                external = np.array(self._read(stop - 3, f"{size}{real}", "predicted values"))
        has_own_records = stop - at > (5 if external is None else 7)
        rest = kind, seconds, days, variance, external, UNREAD if has_own_records else ""
        return ObsSeqRecord(self.starts[start] - 4, numbers, location, *rest), stop

    def _begins(self, at: int, count: int, location: int) -> bool:
        """Tell whether an observation begins here. A type's own records have no stated length."""
        sizes, width = self.sizes, struct.calcsize(self.real)
        return (
            sizes[at - 2 : at].tolist() == [8, width]
            and sizes[at + count : at + count + 3].tolist() == [12, location, 4]
            and sizes[at : at + count].count(width) == count
        )
