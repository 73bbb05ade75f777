"""Which variables an analysis changes, within which bounds, and together with which others."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._catalogue import Catalogue, is_constant
from xda.geometry._masks import land_mask
from xda.geometry._names import BOUNDS, GOES_WITH, LEFT_ALONE, MASKED_VALUE
from xda.quantities._decoding import (
    has_units,
    is_declared_category,
    is_stored_as_integers,
    numbers_in,
)
from xda.quantities._quantity import Quantity
from xda.quantities._ranges import ANY, range_of

if TYPE_CHECKING:
    from xda.geometry._layout import Layout

_SMALL = 10_000  # values; to read a lazy variable with more would be a cost of its own
_LABEL = re.compile(r"(?i)(^|_)(i?seeds?|ids?|index|member|realization)(_|\d*$)")


class AnalysisRules(NamedTuple):
    """Whether a variable is analysed by default, within which bounds, and with which others."""

    left_alone: str = ""  # the reason
    bounds: tuple[float, float] | None = None
    goes_with: tuple[str, ...] = ()
    #: Whether the model needs those bounds. If not, they are the natural ones of its quantity.
    needs_bounds: bool = False
    #: The number that the model stores in masked cells, if the Dataset lacks the mask.
    masked_value: float | None = None

    @classmethod
    def of(cls, catalogue: Catalogue, name: Hashable) -> "AnalysisRules":
        """Read a variable's attributes."""
        variable, variables = catalogue.variables[name], catalogue.variables
        attrs, bounds = variable.attrs, range_of(Quantity.of(name, variable)).bounds
        if BOUNDS in attrs:
            ends = numbers_in(attrs[BOUNDS]).tolist()
            if len(ends) != 2 or not ends[0] <= ends[1]:
                raise ValueError(
                    f"{name!r} has {BOUNDS}={attrs[BOUNDS]!r}. Give the least and the greatest "
                    "value, such as (0, numpy.inf)."
                )
            bounds = float(ends[0]), float(ends[1])
        # A partner that is kept once for all the members has no spread, and so no increment.
        others = tuple(
            other
            for other in partners_of(variable)
            if other in catalogue.coordinates
            or (other in variables and catalogue.member in (None, *variables[other].dims))
        )
        reason = str(attrs.get(LEFT_ALONE) or "")
        fill = (
            attrs[MASKED_VALUE]
            if MASKED_VALUE in attrs and not land_mask(catalogue, name)
            else None
        )
        return cls(reason, None if bounds == ANY else bounds, others, BOUNDS in attrs, fill)


def partners_of(variable: xr.Variable) -> list[str]:
    """Name the variables that must be analysed with one."""
    return str(variable.attrs.get(GOES_WITH, "")).split()


def with_partners(
    names: Iterable[Hashable], partners: Callable[[Hashable], Iterable[Hashable]]
) -> list[Hashable]:
    """Return some names, then those of their partners, and of the partners' own partners."""
    found = list(names)
    for name in found:  # the loop reaches the names that it adds
        found += [other for other in partners(name) if other not in found]
    return found


def analysed_variables(layout: "Layout", update: Sequence[Hashable] | None) -> list[Hashable]:
    """Name the variables to analyse: those in ``update`` or the usual ones, and their partners."""
    if update is not None and not update:
        raise ValueError("update=[] would change nothing. Name a variable, or leave it out.")

    def partners(name: Hashable) -> tuple[str, ...]:
        others = layout.field(name, "update=").rules.goes_with
        if fixed := [other for other in others if other not in layout.fields]:
            raise ValueError(
                f"The model needs {name!r} to agree with {listed(fixed)}, which no analysis can "
                f"change. Leave {name!r} out of update=. If you make them agree yourself after the "
                f"analysis, set ds[{name!r}].attrs[{GOES_WITH!r}] = ''."
            )
        return others

    chosen = with_partners(update or _usual_variables(layout), partners)
    return [name for name in layout.fields if name in chosen]


def _usual_variables(layout: "Layout") -> list[Hashable]:
    for name in (n for n, field in layout.fields.items() if field.integers == "doubtful"):
        raise ValueError(
            f"{name!r} differs between the members, and holds integers that may be codes. "
            "Name the variables to analyse in update=, with or without it. Or give it "
            "units if it is a measure, and the attribute flag_values if it holds codes."
        )
    if names := [name for name, field in layout.fields.items() if not field.rules.left_alone]:
        return names
    raise ValueError(
        f"The model's convention leaves all of {listed(layout.fields)} alone. To analyse "
        "some, name them in update=."
    )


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
