"""What one variable needs of an analysis, as its quantity and its model's convention say."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xda.geometry._names import BOUNDS, GOES_WITH, LEFT_ALONE
from xda.quantities._decoding import numbers_in
from xda.quantities._quantity import Quantity
from xda.quantities._ranges import ANY, range_of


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
