"""Finding the observations of one variable in the state variables that predict them."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from xda._messages import suggestion
from xda.geometry._axes import Interpolation
from xda.geometry._layout import Field, Layout
from xda.observations._at_observations import StateAtObservations
from xda.observations._comparison import SameQuantity, convert_to_derived
from xda.observations._derive import Derived, derive, is_along_grid, not_found, turned
from xda.observations._flags import Flag, Rejection
from xda.observations._identifiers import Identifier, identifiers
from xda.observations._interpolate import Location, locate_in_field, top_level
from xda.observations._meaning import check_cell_methods, check_scalar_coordinates, off_the_surface
from xda.observations._observations import Observations, split
from xda.observations._operators import OneOperator, Reading, StencilOperator, Weights
from xda.observations._periods import OverTime, Period, by_period, over_time
from xda.observations._positions import (
    HorizontalSites,
    horizontal_sites,
    read_positions,
    site_levels,
)
from xda.observations._profile import Profile, outside_state
from xda.observations._stencil import Combination
from xda.observations._surface import at_station_elevation
from xda.observations._terms import Computed, Read, is_linear, renamed, scaled
from xda.quantities._names import is_geographic
from xda.quantities._observed_names import Measured, meanings
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion


class Located(NamedTuple):
    """Some observations of one variable, located on the state."""

    name: str
    rows: np.ndarray
    operator: OneOperator | None  # None if H(x) comes with the observations, as "predicted"
    horizontal: HorizontalSites
    z: np.ndarray  # as the observations state it
    location: Location | None  # in the chief variable; None unless the stencil gives H(x)
    rejections: list[Rejection]
    #: If H(x) is derived from the state variables: how, and how the values are compared with it.
    combination: Combination | None = None
    groups: tuple[SameQuantity, ...] = ()
    #: The observations' columns that were read besides their positions, and what was inferred.
    columns: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()


def locate_variable(
    at: StateAtObservations, name: str, rows: np.ndarray, operator: OneOperator | None
) -> Iterator[Located]:
    """Read the positions of some observations of one variable, and find them in the state."""
    layout, observations = at.layout, at.observations
    field = layout.fields.get(name)
    if not isinstance(operator, StencilOperator):
        z = site_levels(layout, observations, field, False, rows)
        horizontal = horizontal_sites(layout, observations, field, False, rows)
        outside = outside_state(at, rows) if isinstance(operator, Profile) else []
        yield Located(name, rows, operator, horizontal, z, None, [*outside, *horizontal.rejections])
        return
    named = identifiers(at.state, layout.member, observations)
    codes, methods = observations.meaning[-1]
    keys = [one.is_given for one in named] + [codes] * (len(methods) > 1)
    for left, period in (part for own in split(rows, keys) for part in by_period(at, own)):
        given = [one for one in named if one.is_given[left[0]]]
        if field is None or is_along_grid(field):
            for stated, own in _by_standard_name(observations, left).items():
                if field is None or is_geographic(stated and Measured.of(stated).standard_name):
                    part = _Locator(at, name, own, operator, period, given).derived(stated)
                    yield operator.completed(at, part)
                    left = left[~np.isin(left, own)]
        if field is not None and len(left):
            part = _Locator(at, name, left, operator, period, given).stored(field)
            yield operator.completed(at, part)


def _by_standard_name(observations: Observations, rows: np.ndarray) -> dict[str | None, np.ndarray]:
    groups: dict[str | None, np.ndarray] = {}
    for quantity, own in observations.quantities(rows):
        name = quantity.standard_name
        groups[name] = np.union1d(groups.get(name, own), own)
    return groups


class _Locator:
    """Finds observations in the state that share an operator, a statistic and their identifiers."""

    def __init__(
        self,
        at: StateAtObservations,
        name: str,
        rows: np.ndarray,
        operator: StencilOperator,
        period: Period | None,
        identifiers: list[Identifier],
    ) -> None:
        self._at, self._name, self._rows = at, name, rows
        self._operator, self._period, self._identifiers = operator, period, identifiers
        self._parts: dict[tuple[Hashable, bool], Located] = {}
        self._over_time: dict[Hashable, OverTime] = {}

    def stored(self, field: Field) -> Located:
        """Find observations that name a state variable."""
        found = Derived(Read(field.name), field.quantity, [self._locate(field, False)], "", None)
        part, quantity = self._completed(found, at_surface=False)
        if quantity is field.quantity:
            return part
        return self._compared(part, found._replace(quantity=quantity), keep_units=False)

    def derived(self, stated: str | None) -> Located:
        """Find observations in each of the variables from which their quantity is derived."""
        at, name, rows = self._at, self._name, self._rows
        if named := at.layout.fields.get(name):
            found: Derived | None = turned(at, named, rows, self._locate)
        else:
            found = derive(at, name, stated, rows, self._locate)
        if found is None:
            raise _underivable(at.layout, name, stated)
        if self._operator.kind == "weighted" and not isinstance(found.term, Read):
            raise ValueError(
                f"operator={self._operator!r} sums the stored values of one variable, and "
                f"{name!r} is derived {found.note}. Add the quantity to the state as a variable."
            )
        is_mean = self._period and not self._period.is_extreme
        if (
            is_mean
            and not is_linear(found.term)
            and any(t.records for t in self._over_time.values())
        ):
            raise ValueError(
                f"The observations of {name!r} are of a period, and are no linear function of the "
                f"state: they are derived {found.note}. Add the quantity to the state."
            )
        at_surface = any(one.place == "surface" for one in meanings(name))
        part, quantity = self._completed(found, at_surface)
        return self._compared(part, found._replace(quantity=quantity), named is not None)

    def _completed(self, found: Derived, at_surface: bool) -> tuple[Located, Quantity]:
        """Check what the observations mean, and complete the formula for H(x).

        Also return the quantity that the formula gives.
        """
        at, rows, chief = self._at, self._rows, found.locations[0]
        reading = self._reading(found)
        more = reading.fields[len(found.locations) :]
        locations = [*found.locations, *(self._locate(field, False) for field in more)]
        parts = [p for one in locations for p in self._parts.values() if p.location is one]
        rejections = [*(one for part in parts for one in part.rejections), *reading.rejections]
        if self._operator.kind != "weighted":
            rejections += off_the_surface(
                at, chief.field, rows, parts[0].horizontal.xyz, at_surface
            )
        columns = (*reading.columns, *check_scalar_coordinates(at, chief.field, rows))
        over = self._over_time.get(chief.field.name, OverTime(None))
        term = reading.term if over.quantity is None else scaled(reading.term, over.factor)
        combination = Combination(rows, term, {one.field.name: one for one in locations})
        if self._period and self._period.is_extreme and over.records:
            combination = self._extreme(combination, over.records.index.shape[1])
        notes = (*parts[0].notes, reading.note, over.note)
        return parts[0]._replace(
            name=self._name,
            rejections=rejections,
            combination=None if isinstance(combination.term, Read) else combination,
            columns=(*parts[0].columns, *columns),
            notes=tuple(f"{self._name}: {note}" for note in notes if note),
        ), over.quantity or reading.quantity

    def _reading(self, found: Derived) -> Reading:
        """Allow for the part of each cell that is observed, and for the height of stations."""
        at, rows, operator = self._at, self._rows, self._operator
        fields, points = [one.field for one in found.locations], found.locations[0].point
        points = points.heaviest() if operator.kind == "nearest" else points
        reading = Reading(found.term, found.quantity, fields, points)
        codes, methods = at.observations.meaning[-1]
        if ice := check_cell_methods(at, fields[0], methods[codes[rows[0]]], self._period):
            fraction = scaled(Read(ice.name), *(conversion(ice.units, "1") or (1.0, 0.0)))
            term = Computed(np.divide, (found.term, fraction), is_linear=False)
            note = f"divided by {ice.name!r}, to give the mean over the ice"
            reading = reading._replace(term=term, fields=[*fields, ice], note=note)
        if operator.follows_ground:
            return at_station_elevation(at, rows, reading)
        return operator.adjusted(at, rows, reading)

    def _extreme(self, combination: Combination, count: int) -> Combination:
        """Take the greatest or the least value of a formula over some records."""
        assert self._period is not None
        locations: dict[Hashable, Location] = {}
        for name, location in combination.locations.items():
            over = self._over_time.get(name)
            if not (over and over.records and over.records.index.shape[1] == count):
                raise ValueError(
                    f"Observations of {self._name!r} are a {self._period.method} over time, and "
                    f"{name!r} has other times than the variables beside it. Add the quantity to "
                    "the state."
                )
            # The records are the fastest of the slots, and share their weight equally.
            index, weight = location.layer
            for record in range(count):
                layer = Interpolation(index[:, record::count], weight[:, record::count] * count)
                locations[name, record] = location._replace(layer=layer)
        terms = tuple(renamed(combination.term, record) for record in range(count))
        function = _greatest if self._period.method == "maximum" else _least
        term = Computed(function, terms, is_linear=count == 1)
        return Combination(combination.rows, term, locations)

    def _compared(self, part: Located, derived: Derived, keep_units: bool) -> Located:
        """Bring a derived H(x) and the observed values to the same units."""
        groups, (scale, offset, _) = convert_to_derived(
            self._at.observations,
            self._name,
            self._rows,
            derived.quantity,
            derived.units,
            keep_units,
        )
        noted = []
        for group in groups:
            note = ", ".join(filter(None, [derived.note, group.conversion.note]))
            noted.append(group._replace(conversion=group.conversion._replace(note=note)))
        chief = derived.locations[0]
        formula = part.combination or Combination(
            self._rows, derived.term, {chief.field.name: chief}
        )
        formula = formula._replace(term=scaled(formula.term, scale, offset))
        return part._replace(combination=formula, groups=tuple(noted))

    def _locate(self, field: Field, at_top: bool) -> Location:
        """Find the observations in one state variable, or in its top level."""
        at, rows, operator = self._at, self._rows, self._operator
        state, layout, observations, times, _ = at
        interpolated, rejections = operator.kind != "weighted", []
        z = site_levels(layout, observations, field, interpolated, rows)
        weights: Weights | None
        if at_top and interpolated:
            weights = top_level(layout, field, rows)
            z = np.full(len(rows), np.nan)  # a station's depth would not be that of the top level
        elif weights := operator.weights_for(state, field, observations.dataset, rows):
            rejections += [
                Rejection(weights.rows[~np.isfinite(weights.values)], Flag.NO_PREDICTION),
                Rejection(rows[~np.isin(rows, weights.rows)], Flag.NO_PREDICTION),
            ]
        named = [one for one in self._identifiers if one.applies_to(field, weights)]
        for one in named:
            weights = one.added_to(weights or Weights(rows, {}, np.ones(len(rows))), field)
            rejections.append(one.unmatched(field, rows))
        own, weighted = (rows, {}) if weights is None else weights[:2]
        positions = read_positions(layout, observations, times, field, own, weighted)
        entry, records = slice(None) if weights is None else np.searchsorted(rows, own), None
        if self._period and not (field.time and field.time.dim in weighted):
            self._over_time[field.name] = over = over_time(at, field, self._period, rows)
            records = over.records and Interpolation(*(part[entry] for part in over.records))
        area = operator.area_around(at, field, positions.horizontal)
        location = locate_in_field(
            layout, field, positions, z[entry], operator.kind, weights, area, records
        )
        if on_grid := [one for one in named if (one.dim,) == field.grid.dims]:
            horizontal = HorizontalSites(field.grid.points(on_grid[0].position[rows].clip(0)))
        else:
            horizontal = horizontal_sites(layout, observations, field, interpolated, rows)
        rejections += [*location.rejections, *horizontal.rejections]
        self._parts[field.name, at_top] = Located(
            str(field.name),
            rows,
            operator,
            horizontal,
            z,
            location,
            rejections,
            columns=tuple(one.column for one in named),
            notes=tuple(f"matched with the state by {one.column!r}" for one in named),
        )
        return location


def _greatest(*values: np.ndarray) -> np.ndarray:
    return np.asarray(np.max(values, axis=0))


def _least(*values: np.ndarray) -> np.ndarray:
    return np.asarray(np.min(values, axis=0))


def _underivable(layout: Layout, name: str, stated: str | None) -> ValueError:
    return ValueError(
        f"obs['variable'] names {name!r}, which is not a state variable (a floating-point variable "
        f"on the member dimension, not of categories). {suggestion(name, layout.fields)}"
        f"{not_found(layout, name, stated)}"
    )
