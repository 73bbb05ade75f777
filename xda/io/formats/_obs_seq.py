"""DART observation sequences as quantities, one for each type."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from xda._messages import listed
from xda.io.formats._obs_seq_records import (
    MISSING,
    AsciiSequence,
    ObsSeqHeader,
    ObsSeqRecord,
    UnformattedSequence,
    byte_order,
)
from xda.io.formats._sources import FileContents, QuantityTable, RawColumns, as_table
from xda.io.tables._columns import require_name
from xda.io.tables._flag_meanings import QualityFlag, failing
from xda.io.tables._text import read_bytes

EPOCH = np.datetime64("1601-01-01", "s")
#: The type of an observation of one element of the state vector, which has none in the file.
IDENTITY = "IDENTITY"
DART_FLAG = "DART quality control"
#: Copies that have a name in `Result.observations`.
STATISTICS = {
    "truth": "truth",
    "prior ensemble mean": "prior_mean",
    "posterior ensemble mean": "analysis_mean",
    "prior ensemble spread": "prior_spread",
    "posterior ensemble spread": "analysis_spread",
}
#: The column for each vertical code. A height has no ``positive``: ocean models store depth in it.
VERTICALS: dict[int, tuple[str, dict[str, str]]] = {
    2: ("pressure", {"units": "Pa"}),
    3: ("height", {"units": "m", "standard_name": "altitude"}),
    1: ("model_level_number", {}),
    4: ("scale_height", {"units": "1"}),
    -1: ("surface_elevation", {"units": "m"}),
}
UNDEFINED, SURFACE = -2, -1
_MEMBER = re.compile(r"(prior|posterior) ensemble member ?(\d+)", re.IGNORECASE)
_DART_INCOMING = "QC|qc|Quality Control|QUALITY CONTROL"  # as in get_obs_qc_index of its filter
_LAST_DAY = 3_000_000  # in the year 9814


def is_obs_seq(path: Path, head: bytes) -> bool:
    """Tell whether a file is an observation sequence."""
    with suppress(ValueError):  # damaged compression is reported by the reader of text
        start = read_bytes(path, 512).replace(b"\0", b"").decode("ascii", errors="ignore")
        return bool(byte_order(head) or re.match(r"\s*obs_sequence\s*(\n|\r|$)", start))
    return False


def read_obs_seq(path: Path, value: object = None) -> FileContents:
    """View a sequence as quantities. ``value`` names the copy that holds the values."""
    with path.open("rb") as file:
        reader = UnformattedSequence(path) if byte_order(file.read(16)) else AsciiSequence(path)
    header = reader.header()
    records = list(reader.records(header))

    def place(row: int) -> str:
        return f"{reader.unit} {records[row].start}"

    _check(header, records, place)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        numbers = _blanked([r.numbers for r in records], len(header.copies) + len(header.flags))
    columns, ensembles = _copies(header, numbers, value)
    checks, codes_by_flag = _checks(header, numbers[:, len(header.copies) :])
    columns |= codes_by_flag
    variance = _blanked([r.variance for r in records], 1)[:, 0]
    idle = np.isnan(columns["value"][0]) | failing(checks, len(records))
    columns["error_variance"] = (np.where(idle & (variance <= 0), np.nan, variance), {})
    types = np.array([header.types.get(r.kind, IDENTITY) for r in records], dtype=str)
    columns["obs_type"] = (types, {"long_name": "DART observation type"})
    if (external := _external(records, place)) is not None:
        ensembles["external_FO"] = external

    codes = {record.location[-1] for record in records}

    def part(name: str) -> QuantityTable:
        rows = np.flatnonzero(types == name)
        own = {key: (values[rows], attrs) for key, (values, attrs) in columns.items()}
        positions, more = _places([records[row] for row in rows], codes)
        flags = [check.select(rows) for check in checks]
        table = as_table(own | more, positions, lambda row: place(rows[row]), flags)
        if not header.copies:
            table.notes.append("The file has positions and errors but no values.")
        matrices = {key: matrix[rows] for key, matrix in ensembles.items()}
        return QuantityTable(table, None, rows, matrices)

    names = list(dict.fromkeys(types.tolist()))
    return FileContents(names, part, names or [IDENTITY], reads_all=True, long=True)


def _blanked(rows: Sequence[ArrayLike], width: int) -> np.ndarray:
    numbers = np.array(rows, dtype=float).reshape(len(rows), width)
    return np.where(numbers == MISSING, np.nan, numbers)


def _check(header: ObsSeqHeader, records: list[ObsSeqRecord], place: Callable[[int], str]) -> None:
    """Check that each record has a known type, a valid time and a valid position."""
    for row, record in enumerate(records):
        problem, location = "", record.location
        if record.kind >= 0 and record.kind not in header.types:
            problem = f"the type {record.kind}, which the header does not define"
        elif not (record.seconds >= 0 and 0 <= record.days <= _LAST_DAY):
            problem = f"the time {record.seconds} s, {record.days} days"
        elif len(location) != len(records[0].location):
            problem = "another kind of location than the first"
        elif len(location) == 4 and location[3] not in (*VERTICALS, UNDEFINED):
            problem = f"the unknown vertical code {location[3]:g}"
        elif len(location) == 4 and any(
            abs(angle) > most and angle != MISSING
            for angle, most in zip(location, (6.284, 1.571), strict=False)
        ):
            problem = f"the position {location[:2]}, which is not in radians"
        if problem:
            raise ValueError(f"The observation at {place(row)} has {problem}. Correct the file.")


def _copies(
    header: ObsSeqHeader, numbers: np.ndarray, value: object
) -> tuple[RawColumns, dict[str, np.ndarray]]:
    """Sort the copies into the value, other columns, and ensembles."""
    named = [name for name in header.copies if "observation" in name.lower()]
    if value is not None:
        if not isinstance(value, str):
            raise ValueError(f"value= must name one of the copies {listed(header.copies)}.")
        named = [require_name("value", value, dict.fromkeys(header.copies))]
    if header.copies and not named:
        raise ValueError(
            f"None of the copies {listed(header.copies)} is called an observation. Name the one "
            f"that holds the values, as in value={header.copies[0]!r}."
        )
    chosen = header.copies.index(named[0]) if named else None
    values = np.full(len(numbers), np.nan) if chosen is None else numbers[:, chosen]
    columns: RawColumns = {}
    members: dict[str, dict[int, int]] = {}
    for index, name in enumerate(header.copies):
        if match := _MEMBER.fullmatch(name):
            members.setdefault(match[1].lower(), {})[int(match[2])] = index
        elif index != chosen:
            label = STATISTICS.get(name.lower(), f"copy {name or index + 1}")
            columns[label] = (numbers[:, index], {"long_name": name})
    ensembles = {key: numbers[:, [at[n] for n in sorted(at)]] for key, at in members.items()}
    return columns | {"value": (values, {})}, ensembles


def _checks(header: ObsSeqHeader, codes: np.ndarray) -> tuple[list[QualityFlag], RawColumns]:
    """Judge the flags as DART's filter does. Also return them as columns."""
    checks: list[QualityFlag] = []
    columns: RawColumns = {}
    incoming = _incoming(header.flags)
    for number, (name, own) in enumerate(zip(header.flags, codes.T, strict=True)):
        label = f"qc {name}"
        if DART_FLAG.lower() in name.lower():
            # 6 and 7 blame the observation. The other codes speak of that run's model or settings.
            checks.append(QualityFlag(name, own, ~np.isin(own, (6, 7)), fixed=True))
            label = "dart_qc"
        elif number == incoming:
            checks.append(QualityFlag(name, own, ~(np.round(own) > 3)))
            label = "data_qc"
        elif incoming is None and re.search("(?i)qual|flag", name):
            checks.append(QualityFlag(name, own, None))  # its scale is the provider's own
        columns[label] = (own, {"long_name": name})
    return checks, columns


def _incoming(flags: list[str]) -> int | None:
    """Find the provider's flag, by DART's rule."""
    for number, name in enumerate(flags):
        is_other = DART_FLAG.lower() in name.lower() or "not initialized" in name
        if re.search(_DART_INCOMING, name) and not is_other:
            return number
    return None


def _external(records: list[ObsSeqRecord], place: Callable[[int], str]) -> np.ndarray | None:
    given = {row: r.external for row, r in enumerate(records) if r.external is not None}
    if not given:
        return None
    size = len(next(iter(given.values())))
    if odd := [row for row, values in given.items() if len(values) != size]:
        raise ValueError(
            f"The observation at {place(odd[0])} has {len(given[odd[0]])} external_FO values, and "
            f"those before it {size}. Correct the file."
        )
    matrix = np.full((len(records), size), np.nan)
    matrix[list(given)] = _blanked(list(given.values()), size)
    return matrix


def _places(records: list[ObsSeqRecord], codes: set[float]) -> tuple[RawColumns, RawColumns]:
    """Return the positions of one type's records, and the columns that only some types have.

    Every type gets a column for each vertical code in ``codes``, so that keywords can name it.
    """
    seconds = np.array([r.days * 86400 + r.seconds for r in records], dtype="m8[s]")
    positions: RawColumns = {"time": (EPOCH + seconds, {})}
    columns: RawColumns = {}
    location = _blanked([r.location for r in records], len(records[0].location) if records else 4)
    if location.shape[1] == 1:
        positions["x"] = (location[:, 0], {"period": 1.0})
    else:
        # Radians of limited precision may lie just beyond a pole.
        positions["latitude"] = (np.degrees(location[:, 1]).clip(-90, 90), {})
        positions["longitude"] = (np.degrees(location[:, 0]), {})
        for code, (name, attrs) in VERTICALS.items():
            if code in codes:
                group = columns if code == SURFACE else positions
                group[name] = (np.where(location[:, 3] == code, location[:, 2], np.nan), attrs)
    if records and records[0].kind < 0:
        attrs = {"long_name": "index in the state vector, from 0"}
        columns["state_index"] = (np.array([-r.kind - 1 for r in records]), attrs)
    if any(r.metadata for r in records):
        attrs = {"long_name": "lines that belong to the DART observation type"}
        columns["obs_metadata"] = (np.array([r.metadata for r in records], dtype=object), attrs)
    return positions, columns
