"""Telling the integers that measure something from those that are codes or labels."""

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from xda.geometry._catalogue import is_constant
from xda.geometry._names import LEFT_ALONE
from xda.quantities._decoding import has_units, is_declared_category, is_stored_as_integers

_SMALL = 10_000  # values; to read a lazy variable with more would be a cost of its own
_LABEL = re.compile(r"(?i)(^|_)(i?seeds?|ids?|index|member|realization)(_|\d*$)")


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
