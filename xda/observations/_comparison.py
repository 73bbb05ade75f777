"""The conversion of observed values to the quantity and the units of H(x)."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._layout import Field, Layout
from xda.geometry._rotation import UNROTATED
from xda.observations._at_observations import Rows, StateAtObservations
from xda.observations._observations import Observations
from xda.quantities._angles import nearest_turn, unwrapped
from xda.quantities._conversion import Conversion, convert
from xda.quantities._names import follows_grid, is_geographic, on_unrotated_grid
from xda.quantities._quantity import Quantity
from xda.quantities._relations import Surroundings, Values, is_same_name
from xda.quantities._units import conversion, units_of

_RETURNED = "The values that operator= returned for {!r}"
_LEFT_OVER = (
    "Arithmetic in xarray keeps attributes, so that may be left over from the state. Give the "
    "result its own with .assign_attrs(), or none with .drop_attrs()."
)


class SameQuantity(NamedTuple):
    """Observations of one variable that measure the same quantity in the same units."""

    name: str
    rows: Rows
    conversion: Conversion
    period: float | None  # the full circle, if the values are directions
    quantity: Quantity  # what the converted values measure, as far as that is known
    #: If H(x) does not come from the stencil: the quantity to which the values are converted.
    target: Quantity | None = None
    #: Whether only one side states units, so that the other is taken to have the same.
    assumes_units: bool = False


def convert_to_state(at: StateAtObservations, field: Field, rows: Rows) -> Iterator[SameQuantity]:
    """Convert observations that are compared with the stored values of a state variable."""
    observations, name = at.observations, str(field.name)
    groups = list(observations.quantities(rows))
    _check_one_unit(name, groups, field.quantity)
    for source, own in groups:
        target = field.quantity
        if follows_grid(source.standard_name) and is_geographic(target.standard_name):
            _check_unrotated(at, field, source, own)
            source = on_unrotated_grid(source)
        values, surroundings = observations.value[own], at.surroundings(field, own)
        found = convert(source, target, f"Observations of {name!r}", values, surroundings)
        if field.offset and source.standard_name:
            found = found._replace(offset=found.offset - field.offset)
        elif field.offset:
            _check_departures(field, values * found.scale + found.offset, surroundings)
        quantity = Quantity(target.units) if field.offset else _merged(source, target)
        assumes_units = bool(source.units) != bool(target.units)
        yield SameQuantity(name, own, found, _period(source, target), quantity, None, assumes_units)


def _check_departures(field: Field, values: Values, surroundings: Surroundings) -> None:
    """Refuse whole values for a variable that the model stores as a departure from a constant."""
    whole = np.abs(values) > abs(field.offset) / 2
    if not whole.any() or (state := surroundings.target()) is None:
        return
    misfit = np.abs(values - state)[whole & np.isfinite(state)]
    if len(misfit) and np.median(misfit) > abs(field.offset) / 4:
        raise ValueError(
            f"Observations of {field.name!r} are near {np.median(values[whole]):.4g}, but "
            f"{field.name!r} holds {field.quantity.standard_name} minus {field.offset:g}. Give the "
            "CF standard name of what was measured as their variable, such as 'air_temperature'."
        )


def convert_to_derived(
    observations: Observations,
    name: str,
    rows: Rows,
    result: Quantity,
    units: str | None,
    keep_units: bool,
) -> tuple[list[SameQuantity], Conversion]:
    """Compare observations with a quantity that is derived from the state, as ``result``.

    Also return the conversion that takes that to each row's own units, unless it is to
    ``keep_units``. ``units`` are those of the rows that state none.
    """
    groups, scale, offset = [], np.ones(observations.size), np.zeros(observations.size)
    what, stated = f"Observations of {name!r}", list(observations.quantities(rows))
    _check_one_unit(name, stated, result)
    for source, own in stated:
        named = source.standard_name or result.standard_name
        source = replace(source, units=source.units or units, standard_name=named)
        values, target = observations.value[own], result
        if not source.units and result.standard_name == "relative_humidity":
            _check_fraction(what, values, result)
        # Only the observed values tell whether a salinity in "1" is like 35 or like 0.035.
        if source.units and not keep_units and not (result.is_salinity and source.units == "1"):
            with suppress(ValueError):
                wanted = result.with_units(source.units)
                scale[own], offset[own], _ = convert(result, wanted, what)
                target = wanted
        found = convert(source, target, what, values)
        period, assumes_units = _period(source, target), bool(source.units) != bool(target.units)
        quantity = _merged(source, target)
        groups.append(SameQuantity(name, own, found, period, quantity, None, assumes_units))
    return groups, Conversion(scale[rows], offset[rows])


def _check_fraction(what: str, values: Values, result: Quantity) -> None:
    """Refuse relative humidities that state no units, and can only be in percent."""
    if conversion(result.units, "1") == (1.0, 0.0) and result.units and (values > 2).any():
        raise ValueError(
            f"{what} have no units and reach {np.nanmax(values):g}, while a relative humidity is "
            "computed as a fraction. Pass units='%'."
        )


def convert_to_predictions(
    layout: Layout, observations: Observations, name: str, rows: Rows, units: str | None
) -> Iterator[SameQuantity]:
    """Convert observations whose H(x) is given with them in some ``units``, or else by a function.

    Where H(x) states no units, it has those of the state variable of that name, if any.
    """
    field, groups = layout.fields.get(name), list(observations.quantities(rows))
    target = replace(field.quantity, standard_name=None) if field else Quantity(label=name)
    if units is not None:
        target = target.with_units(units or target.units)
        _check_one_unit(name, groups, target)
    for source, own in groups:
        # H(x) is the observed quantity, so only the units are converted.
        alike = replace(target, standard_name=source.standard_name)
        found = convert(source, alike, f"Observations of {name!r}", observations.value[own])
        period = _period(source, alike)
        if field and field.quantity.period and target.is_angle:
            period = field.quantity.with_units(target.units).period or period
        result = source.with_units(target.units or source.units) if source.units else None
        quantity = source.with_units(alike.units or source.units)
        assumes_units = not source.units and bool(alike.units)
        yield SameQuantity(name, own, found, period, quantity, result, assumes_units)


def check_standard_name(result: xr.DataArray, group: SameQuantity, what: str) -> None:
    """Refuse H(x), computed elsewhere, that calls itself another quantity than the observed one."""
    ours, theirs = Quantity.of(None, result).standard_name, group.quantity.standard_name
    if ours and theirs and not is_same_name(ours, theirs):
        raise ValueError(
            f"{what} have the standard_name {ours!r}, and the observations {theirs!r}. {_LEFT_OVER}"
        )


def _merged(source: Quantity, target: Quantity) -> Quantity:
    """Describe H(x) by the target, and by the observations where the target states nothing."""
    return replace(
        target,
        units=target.units or source.units,
        standard_name=target.standard_name or source.standard_name,
        units_metadata=target.units_metadata or source.units_metadata,
    )


def _period(source: Quantity, target: Quantity) -> float | None:
    """Return the full circle in the units of H(x), if either quantity is a direction."""
    units = target.units or source.units
    return target.with_units(units).period or source.with_units(units).period


def _check_one_unit(name: str, groups: Iterable[tuple[Quantity, Rows]], target: Quantity) -> None:
    """Refuse observations in several units, if H(x) does not say which of them it is in."""
    units = list(dict.fromkeys(quantity.units for quantity, _ in groups if quantity.units))
    if not target.units and any(conversion(one, units[0]) != (1.0, 0.0) for one in units):
        raise ValueError(
            f"Observations of {name!r} are in {listed(units)}, and what they are compared with "
            f"has no units. Say which it is in, as in ds[{name!r}].attrs['units'] = "
            f"{units[0]!r}, or as an attribute of 'predicted' or of the operator's result."
        )


def _check_unrotated(at: StateAtObservations, field: Field, source: Quantity, rows: Rows) -> None:
    """Refuse to compare a component along the grid with one toward the east or the north."""
    angles = at.axis_angles(field, rows)
    turn = 0.0 if angles is None else np.nanmax(np.arccos(np.cos(angles.x)), initial=0)
    if turn > UNROTATED:
        raise ValueError(
            f"Observations of {field.name!r} are {source.standard_name}, and the state's is "
            f"{field.quantity.standard_name}. The grid's axes are rotated by up to "
            f"{np.degrees(turn):.0f} degrees there. Rotate the observed vectors to the east and "
            "the north, and give them that standard_name."
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """For each observation, ``scale`` × value + ``offset`` is what H(x) predicts."""

    layout: Layout
    observations: Observations
    groups: Sequence[SameQuantity]
    scale: Values
    offset: Values
    period: Values  # the full circle for a direction, and otherwise NaN
    circles: frozenset[float]  # the distinct periods

    @classmethod
    def of(
        cls, layout: Layout, observations: Observations, groups: Sequence[SameQuantity]
    ) -> "Comparison":
        """Collect the conversions of all the groups."""
        size = observations.size
        scale, offset, period = np.ones(size), np.zeros(size), np.full(size, np.nan)
        for group in groups:
            scale[group.rows], offset[group.rows] = group.conversion.scale, group.conversion.offset
            period[group.rows] = group.period or np.nan
        circles = frozenset(group.period for group in groups if group.period)
        return cls(layout, observations, groups, scale, offset, period, circles)

    @property
    def notes(self) -> list[str]:
        """Sentences that say what was converted, beyond the units."""
        return [f"{g.name}: {g.conversion.note}" for g in self.groups if g.conversion.note]

    @property
    def unit_notes(self) -> list[str]:
        """Sentences that say which units were converted, and which were assumed."""
        (codes, words), notes = self.observations.units, []
        for group in self.groups:
            stated, used = words[codes[group.rows[0]]], group.quantity.units
            if used and not stated:
                notes.append(
                    f"{group.name}: the observations have no units, and are read as {used}."
                )
            elif group.assumes_units:
                notes.append(f"{group.name}: the state has no units, and is read as {stated}.")
            elif stated != used and conversion(stated, used) not in (None, (1.0, 0.0)):
                notes.append(f"{group.name}: converted from {stated} to {used}.")
        return notes

    @property
    def is_fixed(self) -> bool:
        """Whether the conversions hold for any state and any values, as those of units do."""
        return not any(np.ndim(g.conversion.scale + g.conversion.offset) for g in self.groups)

    def of_result(self, result: xr.DataArray, rows: Rows) -> Conversion:
        """Return the conversion of what a user's function gave for some rows, on (row, 1)."""
        units, names = units_of(result), self.observations.variables
        if "standard_name" in result.attrs:
            for group in (one for one in self.groups if np.isin(one.rows, rows).any()):
                check_standard_name(result, group, _RETURNED.format(group.name))
        if units is None:
            for code in np.unique(self.observations.variable[rows]):
                field = self.layout.fields.get(names[code])
                own = rows[self.observations.variable[rows] == code]
                target = field.quantity if field else Quantity()
                _check_one_unit(names[code], self.observations.quantities(own), target)
            return Conversion()
        scale, offset = np.ones(self.observations.size), np.zeros(self.observations.size)
        for group in self.groups:
            if group.target is None or not len(own := group.rows[np.isin(group.rows, rows)]):
                continue
            what = _RETURNED.format(group.name)
            try:
                scale[own], offset[own], _ = convert(
                    group.target.with_units(units), group.target, what
                )
            except ValueError:
                raise ValueError(
                    f"{what} have units={units!r}, which do not convert to "
                    f"{group.target.units!r}. {_LEFT_OVER}"
                ) from None
        return Conversion(scale[rows, None], offset[rows, None])

    def continuous(self, predicted: Values) -> Values:
        """Make the members of each direction continuous, so that mean and spread are right."""
        for period in self.circles:
            is_own = (self.period == period)[:, None]
            predicted = np.where(is_own, unwrapped(predicted, period, axis=1), predicted)
        return predicted

    def observed(self, values: Values, predicted: Values) -> Values:
        """Convert observed values. A direction is put within half a circle of its H(x)."""
        converted = values * self.scale + self.offset
        if not self.circles:
            return converted
        return nearest_turn(converted, predicted.mean(axis=1), self.period)

    def as_observed(self, means: Values, values: Values) -> Values:
        """Convert a mean of H(x) back. A direction is put within half a circle of its value."""
        converted = (means - self.offset) / self.scale
        if not self.circles:
            return converted
        return nearest_turn(converted, values, self.period / np.abs(self.scale))

    def in_own_units(self, predicted: Values) -> Values:
        """Convert H(x), on (observation, member), to the units of each observed value."""
        scale, offset = self.scale[:, None], self.offset[:, None]
        converted, period = (predicted - offset) / scale, self.period[:, None] / np.abs(scale)
        # A direction is negative only if the state's was.
        is_outside = (converted >= period) | ((converted < 0) & (offset != 0) & (period > 0))
        return np.where(is_outside, converted % period, converted)
