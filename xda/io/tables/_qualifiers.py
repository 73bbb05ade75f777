"""Columns that name the measured quantity or give its quality, which xda must not ignore."""

import re

import pandas as pd

from xda._arrays import as_text
from xda._messages import listed, warn
from xda.io.tables._columns import Column, Table, plain_name
from xda.io.tables._numbers import MISSING

_QUANTITY = re.compile(
    r"(element|elem|param(eter)?|quantity|var(iable)?|characteristic|data_?type|pollutant|analyte"
    r"|determinand|measurand|observed_?(property|variable)|standard_name)(_?(name|code|cd|id))?"
)
# Names of value columns that do not say what was measured.
_ANY_VALUE = re.compile(
    r".*(value|result|measure(ment)?)s?|val|obs|observ(ation|ed)|data|reading|amount|mean"
    r"|concentration|wert|valeur|valor"
)
_FLAG = r"(qc|qa|quality|q(?=_?flag))_?(flag|code|control|level)?s?"


def _entries(column: Column) -> list[str]:
    distinct = as_text(pd.unique(column.values.astype(object))).tolist()
    return sorted({entry for entry in distinct if entry.lower() not in MISSING - {"m"}})


def check_one_quantity(table: Table, variable: str, observed: Column) -> None:
    """Refuse to give one variable's name to the rows of a long table that holds several."""
    is_general = _ANY_VALUE.fullmatch(plain_name(observed.name))
    for name, column in table.columns.items():
        is_named = _QUANTITY.fullmatch(plain_name(name))
        if name == observed.name or not (is_named or (is_general and table.is_text(column))):
            continue
        if column.values.dtype.kind == "f" or len(entries := _entries(column)) < 2:
            continue
        if plain_name(name) == "var" and not table.is_text(column):  # a variance
            continue
        own = [entry for entry in entries if entry.lower() == variable.lower()]
        if not is_named and not (own and len(variable) > 2):
            continue
        fix = f"Choose the rows, as in variable={{{(own or entries)[0]!r}: {variable!r}}}"
        if not table.is_file:
            fix = f"Select the rows first, or pass variable={name!r}"
        message = (
            f"variable={variable!r} takes every row for one quantity, but {name!r} says that they "
            f"hold {listed(entries)}. {fix}."
        )
        if is_named and is_general:
            raise ValueError(message)
        warn(message)


def flag_columns(table: Table, value: str) -> list[Column]:
    """Find the columns that are named like the quality flag of a value, or of the whole row."""
    stem = re.escape(plain_name(value))
    named = re.compile(rf"{stem}_?({_FLAG}|flag)|({_FLAG}|flag)_{stem}|{_FLAG}")
    return [
        c
        for name, c in table.columns.items()
        if name != value and named.fullmatch(plain_name(name))
    ]


def warn_of_flags(table: Table, observed: Column) -> None:
    """Point out a DataFrame's quality flags, which `make_observations` does not apply."""
    for column in flag_columns(table, observed.name):
        if observed.values.shape == table.shape:
            cells = as_text(column.values[pd.notna(observed.values)])
            codes = sorted({code.removesuffix(".0") for code in set(cells.tolist())})
            if len(codes) > 1:
                warn(
                    f"{column.name!r} looks like a quality flag, with the codes {listed(codes)}, "
                    "and all rows are used. Select the good rows first, or drop that column."
                )
