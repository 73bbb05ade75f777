"""The conversion of observed values to the quantity and the units of H(x)."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xda._arrays import computed
from xda._messages import listed, warn
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field, Layout
from xda.geometry._parametric import PRESSURE
from xda.geometry._rotation import UNROTATED, AxisAngles, axis_angles
from xda.observations._flags import Flag, flags_of
from xda.observations._locate import locate_in_field
from xda.observations._observations import Observations
from xda.observations._positions import read_positions
from xda.observations._stencil import Stencil
from xda.observations._times import Times
from xda.quantities._angles import nearest_turn, unwrapped
from xda.quantities._conversion import Conversion, convert
from xda.quantities._names import follows_grid, is_geographic, on_unrotated_grid
from xda.quantities._quantity import Quantity
from xda.quantities._relations import Surroundings, Values
from xda.quantities._units import conversion, units_of

Rows = NDArray[np.intp]

_PLAUSIBLE, _GROSS = 5, 20  # in standard deviations of the innovation


class Group(NamedTuple):
    """Observations of one variable that measure the same quantity in the same units."""

    name: str
    rows: Rows
    conversion: Conversion
    period: float | None  # the full circle, if the values are directions
    quantity: Quantity  # what the converted values measure, as far as that is known
    #: If H(x) does not come from the stencil: the quantity to which the values are converted.
    target: Quantity | None = None


class StateAtObservations(NamedTuple):
    """Gives what some conversions need of the state, such as the salinity at an observation."""

    state: xr.Dataset
    layout: Layout
    observations: Observations
    times: Times
    z: np.ndarray

    def mean(self, field: Field, rows: Rows) -> Values | None:
        """Interpolate a variable's ensemble mean to some rows; None if they lack its positions."""
        try:
            positions = read_positions(self.layout, self.observations, self.times, field, rows)
            location = locate_in_field(self.layout, field, positions, self.z[rows])
        except ValueError:
            return None
        used = flags_of(self.observations.size, location.rejections) == Flag.USED
        stencil = Stencil([location], used)
        values, masked = stencil.apply(*computed(stencil.read(self.layout.arrays(self.state))))
        return np.where(used & ~masked, values.mean(axis=1), np.nan)[rows]

    def _column(self, coordinate: Coordinate, rows: Rows) -> Values | None:
        observations = self.observations
        if (name := observations.counterpart(coordinate)) is None:
            return None
        if coordinate.kind == "pressure" and not units_of(observations.column(name)):
            return None
        return coordinate.convert(name, observations.column(name))[rows]

    def axis_angles(self, field: Field, rows: Rows) -> AxisAngles | None:
        """Return the directions of a variable's grid axes at some rows; None if x points east."""

        def columns(coordinate: Coordinate) -> Values | None:
            values = self.observations.position(coordinate)
            return None if values is None else values[rows]

        return axis_angles(field.grid, columns, self.layout.angles)

    def air_pressure(self, rows: Rows) -> Values | None:
        """Return the pressure that some observations state, in Pa."""
        return self._column(PRESSURE, rows)

    def surroundings(self, field: Field, rows: Rows) -> Surroundings:
        """Return the conditions at some observations. Each is computed only if it is asked for."""
        kind, column = (
            field.vertical.kind if field.vertical else None,
            partial(self._column, rows=rows),
        )

        def air_pressure() -> Values | None:
            return self.z[rows] if kind == "pressure" else self.air_pressure(rows)

        def depth() -> Values | None:
            if kind in ("depth", "height"):
                return -self.z[rows]
            if (given := column(Coordinate("depth", "depth", "m"))) is not None:
                return given
            if (pressure := air_pressure()) is not None:
                return pressure / 1.015e4  # the pressure of a metre of sea water, to 1 %
            return None if field.vertical else np.zeros(len(rows))

        def salinity() -> Values | None:
            for other in self.layout.fields.values():
                is_beside = other.quantity.is_salinity and other.layers == field.layers
                if is_beside and (values := self.mean(other, rows)) is not None:
                    # The two scales of salinity differ too little to matter here.
                    given, usual = (Quantity(u, label="salinity") for u in (other.units, "1e-3"))
                    return values * convert(given, usual, f"Values of {other.name!r}", values).scale
            return None

        return Surroundings(
            air_pressure,
            depth,
            lambda: column(Coordinate("latitude", "latitude")),
            salinity,
            lambda: self.mean(field, rows),
        )


def convert_to_state(at: StateAtObservations, field: Field, rows: Rows) -> Iterator[Group]:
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
        quantity = Quantity(target.units) if field.offset else _known_of(source, target)
        yield Group(name, own, found, _period(source, target), quantity)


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
) -> tuple[list[Group], Conversion]:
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
        groups.append(Group(name, own, found, _period(source, target), _known_of(source, target)))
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
) -> Iterator[Group]:
    """Convert observations whose H(x) is given with them in some ``units``, or else by a function.

    Where H(x) states no units, it has those of the state variable of that name, if any.
    """
    field, groups = layout.fields.get(name), list(observations.quantities(rows))
    target = replace(field.quantity, standard_name=None) if field else Quantity(label=name)
    if units is not None:
        target = target.with_units(units or target.units)
        _check_one_unit(name, groups, target)
    for source, own in groups:
        # The operator is trusted to give the observed quantity, so only units are compared.
        alike = replace(target, standard_name=source.standard_name)
        found = convert(source, alike, f"Observations of {name!r}", observations.value[own])
        period = _period(source, alike)
        if field and field.quantity.period and target.is_angle:
            period = field.quantity.with_units(target.units).period or period
        result = source.with_units(target.units or source.units) if source.units else None
        yield Group(
            name, own, found, period, source.with_units(alike.units or source.units), result
        )


def _known_of(source: Quantity, target: Quantity) -> Quantity:
    """Complete the description of H(x) with what the observations say of themselves."""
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
    groups: Sequence[Group]
    scale: Values
    offset: Values
    period: Values  # the full circle for a direction, and otherwise NaN
    circles: frozenset[float]  # the distinct periods

    @classmethod
    def of(
        cls, layout: Layout, observations: Observations, groups: Sequence[Group]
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
    def is_fixed(self) -> bool:
        """Whether the conversions hold for any state and any values, as those of units do."""
        return not any(np.ndim(g.conversion.scale + g.conversion.offset) for g in self.groups)

    def of_result(self, result: xr.DataArray, rows: Rows, values: Values | None) -> Conversion:
        """Return the conversion of what a user's function gave for some rows, on (row, 1).

        Arithmetic in xarray keeps the units attribute even where it changes the units. So units
        that are those of a state variable are set aside, with a warning, if they cannot be right.
        """
        units, names = units_of(result), self.observations.variables
        scale, offset = np.ones(self.observations.size), np.zeros(self.observations.size)
        if units is None:
            for code in np.unique(self.observations.variable[rows]):
                field = self.layout.fields.get(names[code])
                own = rows[self.observations.variable[rows] == code]
                target = field.quantity if field else Quantity()
                _check_one_unit(names[code], self.observations.quantities(own), target)
            return Conversion()
        inherited = any(field.units == units for field in self.layout.fields.values())
        for name, own, *_, wanted in self.groups:
            if wanted is None or not len(own := own[np.isin(own, rows)]):
                continue
            what = f"The values that operator= returned for {name!r}"
            try:
                found = convert(wanted.with_units(units), wanted, what)
            except ValueError:
                if not inherited:
                    raise
                found = None
            if found and found[:2] != (1.0, 0.0) and inherited and values is not None:
                given = values[np.searchsorted(rows, own)]
                converted = given * found.scale + found.offset
                if self._misfit(given, own) < _PLAUSIBLE and self._misfit(converted, own) > _GROSS:
                    found = None
            if found is None:
                warn(
                    f"{what} have units={units!r}, which do not suit the observations and may be "
                    f"left over from the state. They are taken to be in {wanted.units!r}. Give the "
                    "result its own units attribute."
                )
            else:
                scale[own], offset[own] = found.scale, found.offset
        return Conversion(scale[rows, None], offset[rows, None])

    def _misfit(self, predicted: Values, rows: Rows) -> float:
        """Return the median innovation, in its standard deviations."""
        observed = self.observations.value[rows] * self.scale[rows] + self.offset[rows]
        variance = (
            predicted.var(axis=1) + (self.observations.error_std[rows] * self.scale[rows]) ** 2
        )
        sizes = np.abs(observed - predicted.mean(axis=1)) / np.sqrt(variance)
        return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else np.nan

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

    def wrapped(self, predicted: Values) -> Values:
        """Bring directions on (observation, member) that passed a full circle back below it."""
        period = self.period[:, None]
        return np.where(predicted >= period, predicted % period, predicted)
