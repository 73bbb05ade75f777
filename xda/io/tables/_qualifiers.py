"""Columns that change what a value means: one that names its quantity, and a wind's speed."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import as_text, is_lazy
from xda._messages import listed
from xda.io.tables._columns import WIND_DIRECTION, Column, Table, plain_name
from xda.io.tables._numbers import MISSING
from xda.observations._join import add_notes
from xda.quantities._spellings import unit_in_name

_QUANTITY = re.compile(
    r"(element|elem|param(eter)?|quantity|var(iable)?|characteristic|data_?type|pollutant|analyte"
    r"|determinand|measurand|observed_?(property|variable)|standard_name)(_?(name|code|cd|id))?"
)
# Names of value columns that do not say what was measured.
_ANY_VALUE = re.compile(
    r".*(value|result|measure(ment)?)s?|val|obs|observ(ation|ed)|data|reading|amount|mean"
    r"|concentration|wert|valeur|valor"
)
_WIND_SPEED = re.compile(r"(.*_)?(w(ind)?_?(speed|spd)(at10m|_?10m?)?|wdsp|ws|ff|sknt|si10)|speed")


def _entries(column: Column) -> list[str]:
    distinct = as_text(pd.unique(column.values.astype(object))).tolist()
    return sorted({entry for entry in distinct if entry.lower() not in MISSING - {"m"}})


def one_quantity(table: Table, variable: str, observed: Column) -> Table:
    """Of a long table that holds several quantities, take the rows of one or refuse it."""
    if (named := table.get(variable)) and named is not observed and table.is_text(named):
        return table  # each row names its own variable
    is_general = _ANY_VALUE.fullmatch(plain_name(observed.name))
    for name, column in table.columns.items():
        is_named = _QUANTITY.fullmatch(plain_name(name))
        if name in (observed.name, "variable") or not (
            is_named or (is_general and table.is_text(column))
        ):
            continue
        if column.values.dtype.kind == "f" or len(entries := _entries(column)) < 2:
            continue
        if plain_name(name) == "var" and not table.is_text(column):  # a variance
            continue
        own = [entry for entry in entries if entry.lower() == variable.lower()]
        if not is_named and not (own and len(variable) > 2):
            continue
        if own and table.is_file:
            table.notes.append(f"Only the rows with {listed(own)} in {name!r} are read.")
            return table.select(np.flatnonzero(np.isin(as_text(column.values), own)))
        fix = f"Choose the rows, as in variable={{{entries[0]!r}: {variable!r}}}"
        if not table.is_file:
            fix = f"Select the rows first, or pass variable={name!r}"
        raise ValueError(
            f"variable={variable!r} takes every row for one quantity, but {name!r} says that they "
            f"hold {listed(entries)}. {fix}. If all are one quantity, pass variable={[variable]}."
        )
    return table


def blank_calm_directions(obs: xr.Dataset, column: str = "") -> None:
    """Take out, in place, a wind's direction where its speed is zero.

    The speed is another column, or another row at the same place and time. ``column`` is the name
    that the values had in their table.
    """
    if is_lazy(obs["value"].data) or is_lazy(obs["variable"].data):
        return
    directions = _rows_of(WIND_DIRECTION, obs) | _is_named(WIND_DIRECTION, column)
    if not directions.any():
        return
    value, calm = obs["value"].values, np.zeros(len(directions), bool)
    for name, other in obs.data_vars.items():
        names = (str(name), other.attrs.get("standard_name", ""))
        if other.dims == ("obs",) and any(_is_named(_WIND_SPEED, one) for one in names):
            calm |= other.values == 0
    places = pd.DataFrame({n: c.values for n, c in obs.coords.items() if c.dims == ("obs",)})
    if not places.empty and (still := _rows_of(_WIND_SPEED, obs) & (value == 0)).any():
        place = pd.util.hash_pandas_object(places, index=False).to_numpy()
        calm |= np.isin(place, place[still])
    if (rows := directions & calm & np.isfinite(value)).any():
        obs["value"] = obs.variables["value"].copy(data=np.where(rows, np.nan, value))
        add_notes(obs, [f"The wind is calm in {rows.sum()} reports, whose direction is not used."])


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(unit_in_name(plain_name(name))[0]))


def _rows_of(pattern: re.Pattern[str], obs: xr.Dataset) -> np.ndarray:
    """Tell the rows whose variable or standard name is of some kind."""
    rows = np.zeros(obs.sizes["obs"], bool)
    for key in {"variable", "standard_name"} & set(obs.variables):
        names = obs[key].values
        distinct = names[:1] if (names == names[:1]).all() else pd.unique(names.astype(object))
        for name in (name for name in distinct if _is_named(pattern, str(name))):
            rows |= names == name
    return rows
