"""Numbers as people write them: with decimal commas, thousands, and words for "missing"."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

#: Text, in lower case, that stands for a missing number or date.
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "m", "mm", "na", "n/a", "n.a.", "#n/a", "<na>"}
    | {"nan", "nat", "null", "none", "missing", "\\n"}
)
#: Text that is a number in some convention.
NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([ed][-+]?\d+)?", re.IGNORECASE)
_DECIMAL = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][-+]?\d+)?|[-+]?inf(inity)?"
    )
    for mark, group in (".,", ",.")
}
_GROUPED = re.compile(r".*[.,].*[.,].*")
# A number of fixed width and a code of one digit, as in NOAA's Integrated Surface Database.
_WITH_CODE = re.compile(r"([-+]\d{4}|\d{5,6}|[-+]?0\d{2,}),\d")


class NumberStyle(NamedTuple):
    """What is known of the way in which a table writes its numbers."""

    markers: frozenset[str] = MISSING  # the text, in lower case, of missing values
    decimal: str | None = None  # the decimal mark, if the user gave it
    shown: frozenset[str] = frozenset()  # the decimal marks that the table's numbers prove
    separator: str = ","

    def parse(self, cells: list[str], fail: Callable[[int, str], NoReturn]) -> NDArray[np.float64]:
        """Read a column's distinct cells. ``fail`` is given a cell's index and its fault."""
        usual = self.shown or ({"."} if self.separator != ";" else set())
        # Python's own conversion is quick, but it would take "1_000" for a number.
        if (set(self.decimal or "") or usual) == {"."} and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array([c if c.lower() not in self.markers else "nan" for c in cells], "d")
        tidy = {
            i: text for i, cell in enumerate(cells) if (text := _tidy(cell)) not in self.markers
        }
        is_coded = tidy and all(map(_WITH_CODE.fullmatch, tidy.values()))
        if is_coded and self.separator == "," and not self.decimal:
            fix = "Split the column and scale the value, or pass decimal=',' if it is one number."
            fail(next(iter(tidy)), f"which may be a value followed by its quality code. {fix}")
        own = decimal_marks(tidy.values())
        marks = set(self.decimal or "") or own or usual
        mark, group = ",." if marks == {","} else ".,"
        is_grouped = self.decimal or any(map(_GROUPED.fullmatch, tidy.values()))
        numbers = np.full(len(cells), np.nan)
        for index, cell in tidy.items():
            fits = _DECIMAL[mark].fullmatch(cell)
            if not fits and not _DECIMAL[group].fullmatch(cell):
                fix = f"Correct it, or pass missing_values=[{cells[index]!r}]."
                fail(index, f"which is not a number. {fix}")
            if not fits:
                fail(index, f"while the decimal mark is {mark!r}. Use one mark throughout.")
            if (group in cell and not is_grouped) or (mark in cell and len(marks) != 1 and not own):
                fix = "Pass decimal='.' or decimal=','."
                fail(index, f"whose mark may be a decimal mark or separate thousands. {fix}")
            plain = re.sub(rf"[{group}' ]", "", cell).replace(",", ".").replace("d", "e")
            numbers[index] = float(plain)
        return numbers


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Return the decimal marks of those numbers that can be read in one way only."""
    readings = ([m for m in ".," if _DECIMAL[m].fullmatch(cell)] for cell in map(_tidy, cells))
    return frozenset(marks[0] for marks in readings if len(marks) == 1)
