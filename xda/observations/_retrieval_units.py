"""The units in which a retrieval's profile, its a priori and its weights are combined."""

from typing import NamedTuple

import numpy as np

from xda.quantities._conversion import convert
from xda.quantities._formulas import DRY_AIR
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion, is_convertible

_GRAVITY = 9.80665  # m s-2
#: For each measure of an amount of air: how much lies within 1 Pa, and a gas's ratio to it.
_AIR = {
    "mol m-2": (1e3 / (_GRAVITY * DRY_AIR), "mol mol-1"),
    "kg m-2": (1 / _GRAVITY, "kg kg-1"),
}


class RetrievalUnits(NamedTuple):
    """An observed value is ``factor`` times the weighted sum of a ``profile``."""

    observed: Quantity
    profile: Quantity
    factor: float = 1.0
    is_amount: bool = False  # whether the weights have units, as for a column in mol m-2
    per_pascal: float = 0.0  # the default weight of 1 Pa, if they are amounts of air

    @classmethod
    def of(cls, state: Quantity, observed: Quantity, weights: str | None) -> "RetrievalUnits":
        """Find them, given the units of the weights: "" if those have none, None by default."""
        if weights is None and _air(state.units):
            raise ValueError(
                f"The state is in {state.units!r}, an amount in each of its layers, which cannot "
                "be interpolated. Add the mixing ratio to the state, and observe that."
            )
        amount = _air(observed.units) if weights is None else weights
        if not amount or is_convertible(amount, "1"):
            profile = observed.with_units(observed.units or state.units)
            return cls(profile, profile, (conversion(amount or None, "1") or (1.0,))[0])
        air = _air(amount)
        units = _AIR[air][1] if air and is_convertible(state.units, "1") else state.units
        linear = conversion(f"({amount}) ({units})", observed.units) if units else None
        if linear is None or not observed.units:
            raise ValueError(
                f"The retrievals have {observed}, which is not the state's {state} times weights "
                f"in {amount!r}. Correct the units of one of the three."
            )
        profile = Quantity(units, label=f"{observed.standard_name} {observed.label}")
        return cls(observed, profile, linear[0], True, _AIR[air][0] if air else 0.0)

    def a_priori(self, values: np.ndarray, units: str | None, weights: np.ndarray) -> np.ndarray:
        """Convert an a priori to the profile's units. It may be the amount in each layer."""
        if self.is_amount and not units and np.nan_to_num(values).any():
            raise ValueError(
                "The a priori has no units, so it may be a mixing ratio or the amount in each "
                "layer. Set its units attribute."
            )
        if self.is_amount and units and (linear := conversion(units, self.observed.units)):
            amounts = values * linear[0] / self.factor
            return np.divide(amounts, weights, out=np.zeros(values.shape), where=weights != 0)
        given = self.profile.with_units(units or self.profile.units)
        scale, offset, _ = convert(given, self.profile, "The values of the a priori")
        return np.asarray(values * scale + offset)


def _air(units: str | None) -> str | None:
    """Name the measure of an amount of air that some units are, if they are one."""
    return next((amount for amount in _AIR if is_convertible(units, amount)), None)
