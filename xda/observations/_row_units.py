"""The units of positions, row by row, so that sets of observations can be joined safely.

``xarray.concat`` keeps the attributes of the first set only. So each position that has units gets
a text column ``<name>_units`` beside it, which says what every row was given in.
"""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import as_text
from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.quantities._units import conversion, units_of

#: An attribute of such a column: what the position's own attributes said when it was made.
_MADE_WITH = "xda_made_with"
_PARTS = re.compile(r"(?P<units>.*?)(?: \((?P<positive>up|down)?,? ?(?P<standard_name>\w+)?\))?")


def _text(name: Hashable, variable: xr.Variable) -> str:
    """Write a position's units and, for a height or depth, its direction and standard name."""
    text, attrs = units_of(variable) or "", variable.attrs
    if Coordinate.of(name, variable).kind not in ("height", "depth"):
        return text
    details = [str(attrs[key]).lower() for key in ("positive", "standard_name") if attrs.get(key)]
    return f"{text} ({', '.join(details)})" if details else text


def record_units(obs: xr.Dataset, name: Hashable) -> None:
    """Add the column that records a position's units, unless they are always the same."""
    variable, label = obs.variables[name], f"{name}_units"
    if name in ("latitude", "longitude") or variable.dtype.kind not in "fiu" or label in obs:
        return
    if units_of(variable):
        text = _text(name, variable)
        attrs = {"long_name": f"units in which {name} was given", _MADE_WITH: text}
        column = xr.Variable("obs", np.full(obs.sizes["obs"], text), attrs)
        obs[label] = column.chunk(variable.chunksizes["obs"]) if variable.chunks else column


def in_common_units(obs: xr.Dataset) -> xr.Dataset:
    """Convert each row of the positions to the units in their attributes. Usually none differs."""
    changed: dict[Hashable, xr.Variable] = {}
    for name, variable in obs.variables.items():
        column = obs.variables.get(f"{name}_units")
        if column is None or "obs" not in variable.dims or variable.dtype.kind not in "fiu":
            continue
        own = _text(name, variable)
        if column.dtype.kind == "U" and (column.values == own).all():
            continue
        stated = np.broadcast_to(as_text(column.values), obs.sizes["obs"])
        if own and column.attrs.get(_MADE_WITH, own) != own and len(np.unique(stated)) == 1:
            continue  # the attributes were changed afterwards, so they apply
        if (converted := _converted(name, variable, stated)) is not None:
            text = _text(name, converted)
            attrs = column.attrs | {_MADE_WITH: text}
            changed[name] = converted
            changed[f"{name}_units"] = xr.Variable("obs", np.full(len(stated), text), attrs)
    return obs.assign(changed) if changed else obs


def _attributes(text: str) -> Mapping[str, str]:
    match = _PARTS.fullmatch(text)
    return {key: value for key, value in match.groupdict().items() if value} if match else {}


def _converted(name: Hashable, variable: xr.Variable, stated: np.ndarray) -> xr.Variable | None:
    variable = variable.transpose("obs", ...)
    values = variable.values.astype(float)
    known = np.isfinite(values).any(axis=tuple(range(1, values.ndim)))
    texts = pd.unique(stated[known]).tolist()
    if set(texts) <= {_text(name, variable)} or not any(texts):
        return None
    first = {} if units_of(variable) else _attributes(next(filter(None, texts)))
    result = xr.Variable(variable.dims, values, {**variable.attrs, **first})
    if "" in texts:
        raise ValueError(
            f"Some observations state no units for {name!r}, and others state "
            f"{listed(filter(None, texts))}. Give each set its own, as in "
            f"coordinate_units={{{name!r}: {units_of(result)!r}}}."
        )
    for text in filter(None, texts):
        own = xr.Variable("obs", np.empty(0), _attributes(text))
        scale, offset = position_conversion(name, own, result, ("some rows", "others"))
        values[stated == text] = values[stated == text] * scale + offset
    return result


def position_conversion(
    name: Hashable, source: xr.Variable, target: xr.Variable, places: tuple[str, str]
) -> tuple[float, float]:
    """Return the scale and offset between two forms of a position, found in two ``places``."""
    one, other = Coordinate.of(name, source), Coordinate.of(name, target)
    linear = conversion(one.units, other.units)
    if linear is None or bool(one.units) != bool(other.units):
        raise ValueError(
            f"{name!r} has the units {other.units!r} in {places[1]}, and {one.units!r} in "
            f"{places[0]}. Correct one, or pass coordinate_units=."
        )
    if {one.datum, other.datum} == {"ground", "sea level"}:
        raise ValueError(
            f"{name!r} is measured from the {other.datum} in {places[1]}, and from the "
            f"{one.datum} in {places[0]}. Call the one 'height' and the other 'altitude'."
        )
    sign = -1 if {one.kind, other.kind} == {"height", "depth"} else 1
    return sign * linear[0], sign * linear[1]
