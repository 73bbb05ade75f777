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
from xda.observations._interpolate import Location, locate_in_field, top_level
from xda.observations._observations import Observations
from xda.observations._operators import OneOperator, Reading, StencilOperator, Weights
from xda.observations._periods import OverTime, Period, by_period, over_time
from xda.observations._positions import (
    HorizontalSites,
    horizontal_sites,
    read_positions,
    site_levels,
)
from xda.observations._stencil import Combination
from xda.observations._terms import Read, is_linear, scaled
from xda.quantities._names import is_geographic
from xda.quantities._observed_names import Measured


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


def locate_variable(
    at: StateAtObservations, name: str, rows: np.ndarray, operator: OneOperator | None
) -> Iterator[Located]:
    """Read the positions of some observations of one variable, and find them in the state."""
    layout, observations = at.layout, at.observations
    field = layout.fields.get(name)
    if not isinstance(operator, StencilOperator):
        z = site_levels(layout, observations, field, False, rows)
        horizontal = horizontal_sites(layout, observations, field, False, rows)
        yield Located(name, rows, operator, horizontal, z, None, [*horizontal.rejections])
        return
    for left, period in by_period(at, rows):
        if field is None or is_along_grid(field):
            for stated, own in _by_standard_name(observations, left).items():
                if field is None or is_geographic(stated and Measured.of(stated).standard_name):
                    yield _Locator(at, name, own, operator, period).derived(stated)
                    left = left[~np.isin(left, own)]
        if field is not None and len(left):
            yield _Locator(at, name, left, operator, period).stored(field)


def _by_standard_name(observations: Observations, rows: np.ndarray) -> dict[str | None, np.ndarray]:
    groups: dict[str | None, np.ndarray] = {}
    for quantity, own in observations.quantities(rows):
        name = quantity.standard_name
        groups[name] = np.union1d(groups.get(name, own), own)
    return groups


class _Locator:
    """Finds some observations, which share an operator and a kind of period, in the state."""

    def __init__(
        self,
        at: StateAtObservations,
        name: str,
        rows: np.ndarray,
        operator: StencilOperator,
        period: Period | None,
    ) -> None:
        self._at, self._name, self._rows = at, name, rows
        self._operator, self._period = operator, period
        self._parts: dict[tuple[Hashable, bool], Located] = {}
        self._over_time: dict[Hashable, OverTime] = {}

    def stored(self, field: Field) -> Located:
        """Find observations that name a state variable."""
        location, plain = self._locate(field, False), Read(field.name)
        found = Derived(plain, field.quantity, [location], "", None)
        found, rejections = self._completed(found)
        if found.quantity is not field.quantity:  # an amount from a rate, or the reverse
            return self._combined(found, rejections, keep_units=False)
        part = self._parts[field.name, False]
        combination = Combination(self._rows, found.term, found.locations)
        return part._replace(
            rejections=[*part.rejections, *rejections],
            combination=None if found.term is plain else combination,
        )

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
        if not is_linear(found.term) and any(t.records for t in self._over_time.values()):
            raise ValueError(
                f"The observations of {name!r} are of a period, and are no linear function of the "
                f"state: they are derived {found.note}. Add the quantity to the state."
            )
        return self._combined(*self._completed(found), keep_units=named is not None)

    def _completed(self, found: Derived) -> tuple[Derived, tuple[Rejection, ...]]:
        """Add the operator's correction and the period's factor to the interpolated values."""
        fields = [location.field for location in found.locations]
        reading = Reading(found.term, found.quantity, fields)
        term, quantity, more, rejections = self._operator.adjusted(self._at, self._rows, reading)
        locations = [*found.locations, *(self._locate(f, False) for f in more[len(fields) :])]
        if over := self._over_time.get(fields[0].name):
            term, quantity = scaled(term, over.factor), over.quantity or quantity
        return found._replace(term=term, quantity=quantity, locations=locations), rejections

    def _combined(
        self, found: Derived, rejections: tuple[Rejection, ...], keep_units: bool
    ) -> Located:
        parts = self._parts.values()
        used = [part for one in found.locations for part in parts if part.location is one]
        groups, combination = _compared(self._at, self._name, self._rows, found, keep_units)
        return used[0]._replace(
            name=self._name,
            rejections=[*(one for part in used for one in part.rejections), *rejections],
            combination=combination,
            groups=groups,
        )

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
        elif (
            weights := operator.weights_for(state, field, observations.dataset, rows)
        ) is not None:
            rejections += [
                Rejection(weights.rows[~np.isfinite(weights.values)], Flag.NO_PREDICTION),
                Rejection(rows[~np.isin(rows, weights.rows)], Flag.NO_PREDICTION),
            ]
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
        horizontal = horizontal_sites(layout, observations, field, interpolated, rows)
        rejections += [*location.rejections, *horizontal.rejections]
        self._parts[field.name, at_top] = Located(
            str(field.name), rows, operator, horizontal, z, location, rejections
        )
        return location


def _compared(
    at: StateAtObservations, name: str, rows: np.ndarray, derived: Derived, keep_units: bool
) -> tuple[tuple[SameQuantity, ...], Combination]:
    """Bring a derived H(x) and the observed values to the same units."""
    groups, (scale, offset, _) = convert_to_derived(
        at.observations, name, rows, derived.quantity, derived.units, keep_units
    )
    noted = []
    for group in groups:
        note = ", ".join(filter(None, [derived.note, group.conversion.note]))
        noted.append(group._replace(conversion=group.conversion._replace(note=note)))
    return tuple(noted), Combination(rows, scaled(derived.term, scale, offset), derived.locations)


def _underivable(layout: Layout, name: str, stated: str | None) -> ValueError:
    return ValueError(
        f"obs['variable'] names {name!r}, which is not a state variable (a floating-point variable "
        f"on the member dimension, not of categories). {suggestion(name, layout.fields)}"
        f"{not_found(layout, name, stated)}"
    )
