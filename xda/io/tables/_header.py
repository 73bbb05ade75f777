"""Where a text table's header is, what separates its cells, and which units it states."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

from xda.io.tables._numbers import MISSING, NUMERIC
from xda.quantities._units import is_convertible

#: Tells whether a label is one that the header is expected to hold, such as "lat".
LabelTest = Callable[[str], bool]
COMMENT = re.compile(r"\s*(#(?!N/A)|%|!|//|```)+\s*")
#: A line that is drawn with dashes or the like, and holds nothing else.
RULE = re.compile(r'[-=_:+|,;"\s]*')
# Two spaces stand for columns aligned so that a single space may lie within a cell.
_SEPARATORS = (",", ";", "\t", "|", " ", "  ")
_SEARCHED_LINES = 1000
# The widths and types, such as "14n", of the US Geological Survey's RDB files.
_WIDTH_AND_TYPE = re.compile(r"(?i)\d+[sdn]")
# Cells that only data have: dates, times of day, and positions with degrees or a hemisphere.
_DATUM = re.compile(
    r"(?i)\d+[-/._ ]\w+[-/._ ]\d+.*|.*\d:\d\d.*|[nsew]? ?[-+]?\d[\d.]*(°.*| ?[nsew])"
)
_POWER_OF_TEN = re.compile(r"(?i)1(\.0*)?(e[-+]?\d+)?|0\.0*1")


class TableHeader(NamedTuple):
    """A table's labels and their units. Lines count from 0."""

    separator: str
    line: int
    labels: list[str]
    units: list[str]
    first_row: int  # the line on which the data begin
    known: int  # how many of the labels were expected


class _Line(NamedTuple):
    number: int
    cells: list[str]  # those of a comment are given without its marker
    is_comment: bool


def with_tabs(line: str, separator: str) -> str:
    """Replace the gaps of a line that is separated by spaces with one tab each."""
    gap = r"[ \t]+" if separator == " " else r"[ \t]{2,}|\t"
    return re.sub(rf'("[^"]*")|{gap}', lambda match: match[1] or "\t", line.strip())


def filled(cells: list[str]) -> int:
    """Count the cells up to the last one that is not blank."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def find_header(lines: list[str], is_known: LabelTest) -> TableHeader:
    """Choose the separator and the line that give the most known labels above data as wide."""
    best = None
    for separator in _SEPARATORS:
        rows = _split(lines[:_SEARCHED_LINES], separator)
        if not rows:
            continue
        data = [(filled(row.cells), len(row.cells)) for row in rows if not row.is_comment][-20:]
        score, header = max(((_score(row, data, is_known), row) for row in rows), key=_first)
        # "sensor depth" counts too, or else a split at spaces would seem to find more labels.
        named = sum(any(map(is_known, [cell, *cell.split()])) for cell in header.cells)
        rank = (score[0], named, score[2], filled(header.cells) > 1)
        if best is None or rank > best[0]:
            best = rank, separator, header, rows[rows.index(header) + 1 :], score[1]
    if best is None:
        raise ValueError("The file is empty. A table needs at least a line of column names.")
    _, separator, header, below, known = best
    described = []
    while below and _describes_columns(below[0], below[1:20], filled(header.cells)):
        described.append(below.pop(0))
    last = [header, *described][-1]
    units = _units_among([row for row in described if row.cells != header.cells], len(header.cells))
    return TableHeader(separator, header.number, header.cells, units, last.number + 1, known)


def _first(pair: tuple[tuple[int, ...], _Line]) -> tuple[int, ...]:
    return pair[0]


def _split(lines: list[str], separator: str) -> list[_Line]:
    """Split each line by itself, so that a stray quote in a title cannot hide the header."""
    rows, delimiter = [], "\t" if separator.isspace() else separator
    for number, line in enumerate(lines):
        marker = COMMENT.match(line)
        text = line[marker.end() if marker else 0 :][: csv.field_size_limit()]
        if not RULE.fullmatch(text):
            text = with_tabs(text, separator) if separator[0] == " " else text
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            rows.append(_Line(number, [cell.strip() for cell in cells], marker is not None))
    return rows


def _score(row: _Line, data: list[tuple[int, int]], is_known: LabelTest) -> tuple[int, ...]:
    """Say how like a header a line is, given the filled and the whole width of rows of data."""
    words = {cell for cell in row.cells if cell and not NUMERIC.match(cell)}
    known, width = sum(map(is_known, words)), filled(row.cells)
    fits = 2 * sum(least <= len(row.cells) and width <= most for least, most in data) >= len(data)
    return bool(known and fits), known, fits, len(words), not row.is_comment


def _describes_columns(row: _Line, below: list[_Line], width: int) -> bool:
    """Tell a row of units or notes from data: it has words where the columns have numbers."""
    cells = row.cells
    if len(cells) < width or _is_format(cells):
        return row.is_comment or _is_format(cells)
    numbers = [cell for cell in cells if NUMERIC.fullmatch(cell.removesuffix("%"))]
    if any(map(_DATUM.fullmatch, cells)) or not all(map(_POWER_OF_TEN.fullmatch, numbers)):
        return False
    words = [
        i
        for i, cell in enumerate(cells)
        if cell not in numbers and (cell in ("m", "mm") or cell.lower() not in MISSING)
    ]
    data = [other.cells for other in below if not other.is_comment]
    above_numbers = [
        i for i in words if any(NUMERIC.fullmatch(own[i]) for own in data if i < len(own))
    ]
    # 1 and 0.001 are units or data, so beside them it takes two words, or a known unit.
    if numbers and len(words) == 1:
        return any(_is_unit(cells[i]) for i in above_numbers)
    return bool(above_numbers) if data else bool(words) and not numbers


def _is_format(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_WIDTH_AND_TYPE.fullmatch, filter(None, cells)))


def _is_unit(cell: str) -> bool:
    kinds = ("K", "m", "Pa", "m s-1", "1", "kg m-3", "W m-2", "m3 s-1")
    return len(cell) < 40 and cell != "T" and any(is_convertible(cell, kind) for kind in kinds)


def _units_among(rows: list[_Line], width: int) -> list[str]:
    """Return the units from the first of the rows under a header that has the most of them."""
    candidates = [
        [re.sub(r"^\((.*)\)$|^(?i:-+|n/?a)$", r"\1", cell.strip("[]")) for cell in row.cells]
        for row in rows
        if not _is_format(row.cells) and len(row.cells) >= width - 1
    ]
    if len(candidates) > 1:
        candidates.sort(key=lambda cells: -sum(map(_is_unit, cells)))
    return (next(iter(candidates), []) + [""] * width)[:width]
