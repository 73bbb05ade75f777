"""Text tables and workbooks as columns of numbers or of text."""

import datetime as dt
import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from xda._messages import listed, suggestion
from xda.io.tables._columns import Column, Table, labelled_columns
from xda.io.tables._header import (
    COMMENT,
    RULE,
    LabelTest,
    TableHeader,
    filled,
    find_header,
    with_tabs,
)
from xda.io.tables._numbers import MISSING, NUMERIC, NumberStyle, decimal_marks
from xda.io.tables._text import read_lines
from xda.quantities._fill_values import equals_any
from xda.quantities._spellings import PERCENT

_SUMMARY = re.compile(r"(?i)(grand )?totals?:?|sum|mean|average")
_IDENTIFIER = re.compile(r"(?m)^(0\d+|\d{16,})$")  # leading zeros, or more digits than a float has
_QUOTED = re.compile(r'"[^"]*"|[\\_*].')  # literal text in a spreadsheet's number format


class TableOptions(NamedTuple):
    """The keywords of `open_observations` that say how a table is written."""

    encoding: str | None = None
    decimal: str | None = None
    missing_values: ArrayLike | None = None
    sheet: str | None = None


def read_table(path: Path, is_known: LabelTest, options: TableOptions) -> Table:
    """Read delimited text."""
    lines, encoding = read_lines(path, options.encoding)
    table = _table(lines, find_header(lines, is_known), options)
    # Digits and separators are the same in every code page, so only names can be misread.
    if not options.encoding and not encoding.startswith("utf"):
        table.notes.append(
            "The file is not Unicode, and was read as Western European text (encoding=)."
        )
    return table


def read_workbook(path: Path, is_known: LabelTest, options: TableOptions) -> Table:
    """Read the sheet of an xlsx workbook that holds observations."""
    sheets, sheet = _sheets(path), options.sheet
    if sheet is None:
        known = {n: find_header(lines, is_known).known for n, lines in sheets.items() if any(lines)}
        rivals = [name for name in known if known[name] >= min(max(known.values()), 2)]
        if len(rivals) > 1:
            raise ValueError(
                f"The sheets {listed(rivals)} may each hold observations. Choose one, as in "
                f"sheet={rivals[0]!r}."
            )
        sheet = next(iter(rivals or sheets))
    if sheet not in sheets:
        raise ValueError(f"sheet={sheet!r} is not in the workbook. {suggestion(sheet, sheets)}")
    return _table(sheets[sheet], find_header(sheets[sheet], is_known), options)


def _table(lines: list[str], header: TableHeader, options: TableOptions) -> Table:
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={options.decimal!r} is not a decimal mark. Pass '.' or ','.")
    table = Table(is_file=True, preamble="\n".join(lines[: header.line]))
    cells, numbers = _rows(lines, header, table.notes.append)
    table.shape, table.place = (len(cells),), lambda row: f"line {numbers[row]}"
    first = {cell for cell in cells[:1000].ravel().tolist() if NUMERIC.fullmatch(cell.rstrip("% "))}
    shown = decimal_marks(cell.rstrip("% ") for cell in first)
    table.style = NumberStyle(MISSING, options.decimal, shown, header.separator)
    if options.missing_values is not None:
        table.declare_missing(options.missing_values)
    kept = [i for i, label in enumerate(header.labels) if label or any(cells[:, i])]
    columns = labelled_columns((header.labels[i] or f"column_{i + 1}", cells[:, i]) for i in kept)
    for index, column in zip(kept, columns.values(), strict=True):
        stated = {"units": header.units[index]} if header.units[index] else column.attrs
        table.columns[column.name] = _typed(table, column._replace(attrs=stated))
    return table


def _rows(
    lines: list[str], header: TableHeader, note: Callable[[str], None]
) -> tuple[NDArray[np.object_], NDArray[np.intp]]:
    """Return the cells of the rows of data, and the line on which each row begins."""
    body, repeated = lines[header.first_row :], lines[header.line]
    body = [
        "" if line == repeated or (not line[:1].isalnum() and _is_remark(line)) else line
        for line in body
    ]
    cells, lengths, numbers = _cells(body, header)
    rows = np.flatnonzero((cells != "").any(axis=1))
    width, least = len(header.labels), filled(header.labels)
    while len(rows) and _is_footer(cells, rows, least):
        note(f"The closing line {numbers[rows[-1]]}, {cells[rows[-1], 0]!r}, is left out.")
        rows = rows[:-1]
    cells, lengths, numbers = cells[rows], lengths[rows], numbers[rows]
    # Rows may end in a separator, but all alike: one longer row has its cells shifted.
    wrong = (lengths < least) | (cells[:, width:] != "").any(axis=1)
    if len(set(lengths.tolist())) > 1:
        wrong |= lengths != (width if width in lengths else lengths[0])
    for row in np.flatnonzero(wrong):
        raise ValueError(
            f"Line {numbers[row]} has {lengths[row]} cells, and the header on line "
            f"{header.line + 1} has {width}. Quote cells that hold the separator, start notes "
            "with #, or copy the file again if it was cut short."
        )
    return cells[:, :width], numbers


def _is_remark(line: str) -> bool:
    """Tell a comment or a drawn line, but not the lone quote that closes a long cell."""
    return bool(COMMENT.match(line) or (RULE.fullmatch(line) and line.count('"') % 2 == 0))


def _cells(
    body: list[str], header: TableHeader
) -> tuple[NDArray[np.object_], NDArray[np.intp], NDArray[np.intp]]:
    """Split lines into cells. Also return each row's count of cells, and its line number."""
    separator = header.separator
    if separator[0] == " ":
        body, separator = [with_tabs(line, separator) for line in body], "\t"
    widest = max([len(header.labels), *(line.count(separator) + 1 for line in body)])
    try:
        # Only this engine tells a row that is too short from one that ends in blank cells.
        frame = pd.read_csv(
            io.StringIO("\n".join([separator * (widest - 1) + "widest", *body, ""])),
            header=None,
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="python",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        odd = (i for i, line in enumerate(body) if line.count('"') % 2)
        first = next(odd, next((i for i, line in enumerate(body) if '"' in line), 0))
        raise ValueError(
            f"Line {header.first_row + first + 1} has a broken quotation ({error}). Correct it, "
            "or copy the file again if it was cut short."
        ) from None
    absent = frame.isna().to_numpy()
    cells = np.asarray(np.frompyfunc(str.strip, 1, 1)(np.where(absent, "", frame.to_numpy())))
    spans = np.ones(len(cells), np.intp)
    if len(cells) < len(body):  # some quoted cell runs over several lines
        spans += ["".join(row).count("\n") for row in cells]
    return cells, (~absent).sum(axis=1), header.first_row + 1 + np.cumsum(spans) - spans


def _is_footer(cells: NDArray[np.object_], rows: NDArray[np.intp], width: int) -> bool:
    """Tell whether the last row is a total, or a lone remark such as END_DATA."""
    first, *others = cells[rows[-1]]
    if _SUMMARY.fullmatch(first):
        return bool((cells[rows, 0] == first).sum() == 1)
    return width > 1 and first[:1].isalpha() and not any(others)


def _typed(table: Table, column: Column) -> Column:
    """Turn a column into integers or floats if it holds numbers. Otherwise it stays text."""
    distinct = pd.unique(column.values).tolist()
    joined = "\n".join(distinct)
    if (re.search(r"\d", joined) or not joined) and not _IDENTIFIER.search(joined):
        with suppress(ValueError):  # the fault is raised again if the numbers are needed
            if "%" in joined:
                return _percentages(table, column)
            numbers = table.parse(column)
            numbers[equals_any(numbers, table.fills or ())] = np.nan
            is_whole = joined and not re.search(r"[^-+\d\n]", joined) and np.isfinite(numbers).all()
            return column._replace(values=numbers.astype(np.int64) if is_whole else numbers)
    declared = [cell for cell in distinct if cell.lower() in table.style.markers - MISSING]
    return column._replace(values=np.where(np.isin(column.values, declared), "", column.values))


def _percentages(table: Table, column: Column) -> Column:
    """Read "85%" as 85 under a label that says "%", and otherwise as the fraction 0.85."""
    cells = column.values.astype(str)
    numbers = table.parse(column._replace(values=np.strings.rstrip(cells, "%")))
    if column.attrs.get("units") in PERCENT:
        return column._replace(values=numbers)
    has_sign = np.strings.endswith(cells, "%")
    if (np.abs(numbers[~has_sign]) >= 1).any():
        return column  # the cells without a sign may be percentages too, so all are refused
    fractions = np.where(has_sign, np.round(numbers / 100, 15), numbers)
    attrs = {"units": "1", **column.attrs}
    return column._replace(values=fractions, attrs=attrs, is_percentage=True)


def _sheets(path: Path) -> dict[str, list[str]]:
    """Return each sheet of a workbook as the lines of a CSV file."""
    try:
        import openpyxl  # type: ignore[import-untyped]
    except ImportError:
        raise ImportError(
            f"Reading the workbook {path} needs openpyxl. Run: pip install openpyxl"
        ) from None
    sheets = {}
    try:
        with path.open("rb") as file:  # given a name, openpyxl judges by its extension
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state too few rows
                rows = [[_cell_text(c.value, c.number_format) for c in row] for row in sheet.rows]
                width = max(map(len, rows), default=0)
                padded = (row + [""] * (width - len(row)) if any(row) else [] for row in rows)
                sheets[sheet.title] = [",".join(row) for row in padded]
    except Exception as error:  # zip, zlib and XML errors share no narrower base
        raise ValueError(
            f"The archive is damaged, cut short or not an xlsx workbook ({error}). Copy it again, "
            "or unpack the table."
        ) from None
    return sheets


def _cell_text(cell: object, number_format: str | None) -> str:
    """Write a cell for CSV. An exponent shows that the point of a float is a decimal point."""
    # A percent sign in the format multiplies by 100, unless it is quoted or escaped.
    is_percentage = "%" in _QUOTED.sub("", number_format or "")
    if is_percentage and isinstance(cell, int | float) and not isinstance(cell, bool):
        return f"{100 * cell:.14e}%"
    if isinstance(cell, float):
        return f"{cell:.16e}"
    text = cell.isoformat() if isinstance(cell, dt.datetime | dt.time) else str(cell)
    return "" if cell is None else '"' + " ".join(text.replace('"', '""').splitlines()) + '"'
