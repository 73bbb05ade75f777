"""Which codes of a quality flag are good, by the words with which a file describes them."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xda._arrays import Attributes
from xda.quantities._decoding import Storage, numbers_in, words_in

Rows = NDArray[np.bool_]

# Each of these is matched against a whole word.
_GOOD = re.compile(
    r"good|best|excellent|ok(ay)?|valid(ated)?|correct|accept(ed|able)?|pass(ed|es)?"
    r"|reliable|us(e?able)|success(ful)?|highquality"
)
_BAD = re.compile(
    r"bad|worst|poor|fail(s|ed|ures?)?|fault[sy]?|suspect(ed)?|suspicious|reject(ed)?|missing"
    r"|doubt(ful)?|dubious|questionable|errors?|erroneous|in(valid|correct|consistent)|wrong"
    r"|(mal|non)function(al|ing)?|corrupt(ed)?|degraded|conditionally|spikes?|outliers?"
    r"|exceed(s|ed)|problems?|lowquality|outofrange"
)
_TESTED = re.compile(r"qc|quality|evaluated|checked|tested|assessed|known|flag(s|ged)?")
_NEEDED = re.compile(r"data|value|used?|retrieval")  # what is bad to be without
_HARMLESS = re.compile(r"changed|nominal|interpolated|none|normal")
_NEGATION = re.compile(r"no[nt]?|never|without|outside|out|beyond|above|below")
_GHRSST = [0, 1, 2, 3, 4, 5]  # its standard's levels, of which 4 is acceptable and 5 the best
_PHRASES = (
    (r"\b(high|low) (quality|confidence)|\b(?:quality|confidence) (high|low)\b", r"\1\3quality"),
    (r"\b(out of|outside|beyond)( \w+){0,2} (range|bounds|limits?)\b", "outofrange"),
    (r"\b(\w+) free\b", r"no \1"),
    (r"\bun(?=\w{4})", "not "),
)


class QualityFlag(NamedTuple):
    """A quality flag: each row's code, and which rows pass, or None if the file does not say.

    A ``fixed`` flag has another scale than the value's own, so ``accept=`` lists none of its
    codes. ``unclear`` marks the rows that pass only because their code is not understood.
    """

    name: str
    codes: np.ndarray
    passed: np.ndarray | None
    fixed: bool = False
    unclear: np.ndarray | None = None

    def select(self, rows: np.ndarray) -> "QualityFlag":
        """Return the flag of some rows."""
        passed = None if self.passed is None else self.passed[rows]
        unclear = None if self.unclear is None else self.unclear[rows]
        return self._replace(codes=self.codes[rows], passed=passed, unclear=unclear)


def _spelled(code: object) -> str:
    """Write a code so that 1, 1.0, "1" and b"1" are the same."""
    text = (code.decode(errors="replace") if isinstance(code, bytes) else str(code)).strip()
    try:
        number = float(text)
    except ValueError:
        return "" if code is None else text
    return "" if np.isnan(number) else f"{number:.15g}"


def distinct_codes(codes: np.ndarray) -> tuple[np.ndarray, list[str]]:
    index, distinct = pd.factorize(codes.astype(object) if codes.dtype.kind in "SU" else codes)
    return index, [*map(_spelled, distinct), ""]


def is_among(codes: np.ndarray, accepted: Iterable[object]) -> np.ndarray:
    """Tell which codes are among some others, as numbers or as text."""
    index, distinct = distinct_codes(codes)
    return np.isin(distinct, [_spelled(code) for code in accepted])[index]


def failing(checks: Sequence[QualityFlag], count: int) -> np.ndarray:
    """Tell which rows fail any check."""
    failed = np.zeros(count, bool)
    for check in checks:
        if check.passed is not None:
            failed |= ~check.passed
    return failed


class Sense(Enum):
    """What a meaning says of a value."""

    GOOD = auto()
    BAD = auto()
    NO_OBJECTION = auto()  # not checked, say
    UNKNOWN = auto()


def sense_of(meaning: str) -> Sense:
    """Read one meaning. A negation turns the next telling word, if it is one of the next two.

    >>> [sense_of(m).name for m in ("no_error", "outside_valid_range", "not_evaluated", "compass")]
    ['GOOD', 'BAD', 'NO_OBJECTION', 'UNKNOWN']
    """
    text = " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", meaning).lower()))
    for pattern, replacement in _PHRASES:
        text = re.sub(pattern, replacement, text)
    found, reach = set(), 0
    for word in text.split():
        is_negated, reach = reach > 0, reach - 1
        if _NEGATION.fullmatch(word):
            reach = 2
            continue
        if _GOOD.fullmatch(word):
            found.add(Sense.BAD if is_negated else Sense.GOOD)
        elif _BAD.fullmatch(word):
            found.add(Sense.GOOD if is_negated else Sense.BAD)
        elif is_negated and _NEEDED.fullmatch(word):
            found.add(Sense.BAD)
        elif (_TESTED if is_negated else _HARMLESS).fullmatch(word):
            found.add(Sense.NO_OBJECTION)
        else:
            continue
        reach = 0
    return next(
        (s for s in (Sense.BAD, Sense.GOOD, Sense.NO_OBJECTION) if s in found), Sense.UNKNOWN
    )


def by_meanings(name: str, codes: NDArray[np.generic], flag: xr.Variable) -> QualityFlag:
    """Judge the decoded codes of a flag variable. Without usable meanings nothing is judged."""
    if name == "quality_level" and numbers_in(flag.attrs.get("flag_values")).tolist() == _GHRSST:
        return QualityFlag(name, codes, is_among(codes, _GHRSST[4:]))
    senses = [sense_of(meaning) for meaning in words_in(flag.attrs.get("flag_meanings"))]
    if set(senses) <= {Sense.UNKNOWN}:
        return _by_description(name, codes, flag.attrs)
    storage = Storage(flag.dtype, flag.attrs)
    is_bits = "flag_masks" in flag.attrs
    judged = (_bit_fields if is_bits else _exclusive_codes)(codes, senses, storage)
    if judged is None:
        return QualityFlag(name, codes, None)
    failed, unclear = judged
    return QualityFlag(name, codes, ~failed, unclear=unclear & ~failed)


def _by_description(name: str, codes: np.ndarray, attrs: Attributes) -> QualityFlag:
    """Judge codes that are words, or that a remark such as "0=Good, 1=Bad" explains."""
    remarks = "; ".join(text for text in attrs.values() if isinstance(text, str))
    advice = re.search(rf"ignore data with {re.escape(name)} ?< ?(\d*\.?\d+)", remarks)
    if advice and codes.dtype.kind in "fiu":
        return QualityFlag(name, codes, np.round(codes.astype(float), 6) >= float(advice[1]))
    explained = dict(re.findall(r"(?<![\w.])(?<!bit )(-?\d+) ?[=:] ?([a-z _]+)", remarks.lower()))
    index, distinct = distinct_codes(codes)
    senses = np.array([sense_of(explained.get(code, code)) for code in distinct])
    if set(senses) == {Sense.UNKNOWN}:
        return QualityFlag(name, codes, None)
    unclear = (senses == Sense.UNKNOWN) & (np.array(distinct) != "")
    return QualityFlag(name, codes, (senses != Sense.BAD)[index], unclear=unclear[index])


def _one_of(states: list[tuple[Rows, Sense]], idle: Rows) -> tuple[Rows, Rows]:
    """Return the failed and the unclear rows of states that exclude each other.

    Where one state is called good, any that is not understood is taken for a fault, as in a list
    of the tests that failed. ``idle`` rows are in no state and need none.
    """

    def rows_that_are(*senses: Sense) -> Rows:
        return np.any([np.zeros_like(idle), *(r for r, s in states if s in senses)], axis=0)

    others = ~(rows_that_are(Sense.GOOD, Sense.NO_OBJECTION) | (idle & ~rows_that_are(*Sense)))
    if any(sense is Sense.GOOD for _, sense in states):
        return others, np.zeros_like(idle)
    return rows_that_are(Sense.BAD), others


def _exclusive_codes(
    codes: NDArray[np.generic], senses: list[Sense], storage: Storage
) -> tuple[Rows, Rows] | None:
    """Judge by ``flag_values``."""
    given = storage.attrs.get("flag_values")
    if codes.dtype.kind in "fiu":
        values = storage.unpack(numbers_in(given)).tolist() or words_in(given)
        fills = storage.fills(default=False).tolist()
    else:
        # Flags that are characters may be listed by their ASCII numbers, 49 for "1".
        values, fills = words_in(given), []
        if all(value.isdigit() and 48 <= int(value) < 128 for value in values):
            values = [chr(int(value)) for value in values]
    if len(values) != len(senses):
        return None
    # A code that is also the fill value has been read as a blank, and keeps its meaning.
    rows = [is_among(codes, [value, ""] if value in fills else [value]) for value in values]
    idle = is_among(codes, [""] if Sense.GOOD in senses else ["", 0])
    return _one_of(list(zip(rows, senses, strict=True)), idle)


def _bit_fields(
    codes: NDArray[np.generic], senses: list[Sense], storage: Storage
) -> tuple[Rows, Rows] | None:
    """Judge by ``flag_masks``, alone or with ``flag_values``."""
    masks, values = (
        storage.unpack(numbers_in(storage.attrs.get(key))).astype(np.int64)
        for key in ("flag_masks", "flag_values")
    )
    if codes.dtype.kind not in "fiu" or len(masks) != len(senses):
        return None
    blank = np.isnan(codes)
    bits = np.where(blank, 0, codes).astype(np.int64)
    if len(values) == len(masks):
        fields = []
        for mask in np.unique(masks):
            own = np.flatnonzero(masks == mask)
            states = [((bits & mask == values[i]) & ~blank, senses[i]) for i in own]
            has_good = any(senses[i] is Sense.GOOD for i in own)
            fields.append(_one_of(states, blank if has_good else bits & mask == 0))
        failed, unclear = np.any(fields, axis=0)
        return failed, unclear
    failed, unclear = np.zeros_like(blank), bits & ~np.bitwise_or.reduce(masks) != 0
    praised = []
    for mask, sense in zip(masks, senses, strict=True):
        is_set = bits & mask != 0
        failed |= is_set & (sense is Sense.BAD)
        unclear |= is_set & (sense is Sense.UNKNOWN)
        if sense is Sense.GOOD and mask:
            praised.append(is_set | blank)
    if praised:  # bits that are set for what is good, such as each test that was passed
        failed |= ~np.any(praised, axis=0) & ~_is_unchecked(bits, masks, senses)
        unclear |= ~np.all(praised, axis=0) & ~_is_unchecked(bits, masks, senses)
    return failed, unclear


def _is_unchecked(bits: NDArray[np.int64], masks: NDArray[np.int64], senses: list[Sense]) -> Rows:
    harmless = masks[[sense is Sense.NO_OBJECTION for sense in senses]]
    return np.asarray(bits & np.bitwise_or.reduce(harmless) != 0)
