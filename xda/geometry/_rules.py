"""Which variables an analysis changes, within which bounds, and together with which others."""

import re
from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xda.geometry._catalogue import is_constant
from xda.geometry._names import BOUNDS, GOES_WITH, LEFT_ALONE
from xda.quantities._decoding import (
    has_units,
    is_declared_category,
    is_stored_as_integers,
    numbers_in,
)
from xda.quantities._quantity import Quantity
from xda.quantities._ranges import ANY, range_of

_SMALL = 10_000  # values; to read a lazy variable with more would be a cost of its own
_LABEL = re.compile(r"(?i)(^|_)(i?seeds?|ids?|index|member|realization)(_|\d*$)")


class AnalysisRules(NamedTuple):
    """Whether a variable is analysed by default, within which bounds, and with which others."""

    left_alone: str = ""  # the reason
    bounds: tuple[float, float] | None = None
    goes_with: tuple[str, ...] = ()
    #: Whether the model needs those bounds. If not, they are the natural ones of its quantity.
    needs_bounds: bool = False

    @classmethod
    def of(cls, name: Hashable, variable: xr.Variable) -> "AnalysisRules":
        """Read a variable's attributes."""
        attrs, bounds = variable.attrs, range_of(Quantity.of(name, variable)).bounds
        if BOUNDS in attrs:
            ends = numbers_in(attrs[BOUNDS]).tolist()
            if len(ends) != 2 or not ends[0] <= ends[1]:
                raise ValueError(
                    f"{name!r} has {BOUNDS}={attrs[BOUNDS]!r}. Give the least and the greatest "
                    "value, such as (0, numpy.inf)."
                )
            bounds = float(ends[0]), float(ends[1])
        others = tuple(str(attrs.get(GOES_WITH, "")).split())
        reason = str(attrs.get(LEFT_ALONE) or "")
        return cls(reason, None if bounds == ANY else bounds, others, BOUNDS in attrs)


def holds_integers(variable: xr.Variable) -> bool:
    """Tell whether a variable is of integers, which a fill value may have turned into floats."""
    return variable.dtype.kind in "iu" or is_stored_as_integers(variable)


def integer_meaning(
    name: Hashable, variable: xr.Variable, member: Hashable
) -> Literal["measure", "doubtful"] | None:
    """Tell what some integers are that differ between members. None is for all other variables."""
    if member not in variable.dims or variable.sizes[member] < 2 or LEFT_ALONE in variable.attrs:
        return None
    is_stated = has_units(variable) or "standard_name" in variable.attrs
    # A map of integers without units holds classes, such as land use.
    if not (is_stated or variable.ndim <= 2) or " since " in str(variable.attrs.get("units")):
        return None
    if not holds_integers(variable) or is_declared_category(variable) or _LABEL.search(str(name)):
        return None
    if variable.chunks is not None and variable.size > _SMALL:
        return "measure" if is_stated else None
    values = variable.values
    if is_constant(values, variable.dims.index(member)):
        return None
    if variable.ndim == 1 and not has_units(variable) and (np.diff(values) == 1).all():
        return None if values[0] in (0, 1) else "doubtful"  # it numbers the members
    # Codes, such as the numbers of physics schemes, come again and again.
    is_varied = variable.ndim == 1 and 2 * len(np.unique(values)) > len(values)
    return "measure" if is_stated or is_varied else "doubtful"
