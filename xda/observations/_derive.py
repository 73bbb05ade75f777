"""Finding an observed quantity among the state's variables, or deriving it from them."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field, Layout
from xda.geometry._rotation import UNROTATED
from xda.observations._at_observations import StateAtObservations
from xda.observations._interpolate import Location, pressure_at
from xda.observations._terms import Computed, Read, Term, names_read, scaled
from xda.quantities._conversion import convert
from xda.quantities._formulas import (
    ABSOLUTE_SALINITY,
    FORMULAS,
    OCEAN_SALINITY,
    PRESSURE,
    SEA_PRESSURE,
    UNITS,
    Formula,
    sea_pressure,
)
from xda.quantities._names import (
    along_grid,
    cell_methods,
    follows_grid,
    is_geographic,
    on_unrotated_grid,
    same_words,
)
from xda.quantities._observed_names import Measured, meanings
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion, is_convertible

#: Which state variables may be read: those on levels, their top level, those at the surface, or
#: those that have no levels and are not said to be at the surface either.
Layer = Literal["levels", "top", "surface", "unstated"]
#: Finds some observations in a variable; in its top level, if the second argument is true.
Locate = Callable[[Field, bool], Location]

_USUAL_SALT = "at a salinity of 35"


class Derived(NamedTuple):
    """How the state gives some observations that do not simply name one of its variables."""

    term: Term
    quantity: Quantity  # of the term
    locations: list[Location]  # one for each variable that the term reads, the chief one first
    note: str
    units: str | None  # of the observed values, where they state none


class _Expression(NamedTuple):
    """A formula of state variables, the quantity that it gives, and what was assumed for it."""

    term: Term
    quantity: Quantity
    notes: tuple[str, ...] = ()


def derive(
    at: StateAtObservations, name: str, stated: str | None, rows: np.ndarray, locator: Locate
) -> Derived | None:
    """Find what some rows measure: by their variable's name, or else by the ``stated`` one.

    Return None if the state does not have what that takes.
    """
    for options in (meanings(name), [Measured.of(stated)] if stated else []):
        found = {one: d for one in options if (d := _derive(at, name, one, rows, locator))}
        if len(found) > 1:
            raise ValueError(
                f"Observations of {name!r} could be {listed(m.standard_name for m in found)}, and "
                "the state has both. Give one of these as their variable."
            )
        if found:
            return found.popitem()[1]
    return None


def is_along_grid(field: Field) -> bool:
    """Tell whether a variable is a vector's component along the grid's x or y."""
    return follows_grid(_measured(field).standard_name)


def turned(at: StateAtObservations, field: Field, rows: np.ndarray, locator: Locate) -> Derived:
    """Derive the eastward component from a named one along x, or the northward one from y."""
    measured = _measured(field)
    wanted = on_unrotated_grid(Quantity(standard_name=measured.standard_name)).standard_name
    layer: Layer = "levels" if has_levels(field) and not measured.place else "surface"
    search = _QuantitySearch(at, rows, layer, locator, field)
    found = search.turned(str(wanted))
    assert found is not None
    return search.derived(found, None)


def not_found(layout: Layout, name: str, stated: str | None) -> str:
    """Say why a name that may be a standard name cannot be derived; blank if it is none."""
    wanted = [
        m.standard_name for m in [*meanings(name), *([Measured.of(stated)] if stated else [])]
    ]
    known = [one for one in wanted if one in FORMULAS or is_geographic(one)]
    if not known:
        return ""
    ways = [" and ".join(formula.inputs) for formula in FORMULAS.get(known[0], [])]
    present = {f.quantity.standard_name: None for f in layout.fields.values()}
    return (
        f" Nor can {known[0]} be found at the observations' level, or be derived from "
        f"{', or '.join(ways) or 'components along x and y'}. The state's standard names are: "
        f"{listed(filter(None, present), 20)}. Set any that are missing, as in "
        "ds['name'].attrs['standard_name'] = '...'."
    )


def is_known(layout: Layout, name: str) -> bool:
    """Tell whether a name stands for a quantity that a state may give."""
    names = {*FORMULAS, *(_measured(field).standard_name for field in layout.fields.values())}
    return any(m.standard_name in names or is_geographic(m.standard_name) for m in meanings(name))


def _derive(
    at: StateAtObservations, name: str, wanted: Measured, rows: np.ndarray, locator: Locate
) -> Derived | None:
    levels = _level_columns(at, rows)
    layers: list[Layer]
    if wanted.place == "surface":
        layers = ["surface", "top"] if "sea_water" in wanted.standard_name else ["surface"]
    elif wanted.place == "levels":
        layers = ["levels"]
    else:
        layers = ["levels", "unstated"] if levels else ["surface", "levels"]
    # A station's height is its elevation, so it says nothing against a field at the surface.
    if layers[-1] == "unstated" and all(level.kind == "height" for level in levels):
        layers[-1] = "surface"
    for layer in layers:
        search = _QuantitySearch(at, rows, layer, locator)
        if (found := search.find(wanted.standard_name)) is None:
            continue
        if layer == "unstated":
            raise ValueError(
                f"Observations of {name!r} have {listed(c.name for c in levels)}, and the state "
                f"has only {listed(names_read(found.term))}, without levels. If they are at the "
                f"surface, write variable='surface_{wanted.standard_name}'."
            )
        return search.derived(found, wanted.units)
    return None


def _in_state_units(found: _Expression, locations: list[Location]) -> tuple[Term, Quantity]:
    """Convert a temperature to the state's units, in which values without units are taken."""
    scales = [one.field.units for one in locations if is_convertible(one.field.units, "K")]
    if not scales or not is_convertible(found.quantity.units, "K"):
        return found.term, found.quantity
    scale, offset = conversion(found.quantity.units, scales[0]) or (1.0, 0.0)
    return scaled(found.term, scale, offset), found.quantity.with_units(scales[0])


def _level_columns(at: StateAtObservations, rows: np.ndarray) -> list[Coordinate]:
    """List the observations' columns that give some of the rows a vertical position."""
    own = {
        str(name).lower()
        for verticals in at.layout.verticals.values()
        for vertical in verticals
        for name in (vertical.coordinate.name, vertical.dim)
    }
    # A column with the name of the model's own levels need not be a coordinate.
    columns = {n: c for n, c in at.observations.columns.items() if str(n).lower() in own}
    columns |= at.observations.coordinates
    described = [(Coordinate.of(n, c), c) for n, c in columns.items()]
    return [
        coordinate
        for coordinate, column in described
        if (coordinate.is_vertical or str(coordinate.name).lower() in own)
        and column.dtype.kind in "fiu"
        and np.isfinite(at.observations.column(coordinate.name).values[rows]).any()
    ]


def _measured(field: Field) -> Measured:
    """Read a variable's standard name. If it has none, its own name may be one."""
    return Measured.of(field.quantity.standard_name or str(field.name))


def _is_statistic(field: Field) -> bool:
    """Tell whether a variable is a statistic of its quantity, such as a daily maximum."""
    methods = cell_methods(field.quantity.cell_methods)
    return not {*methods.in_time, *methods.in_space} <= {"point", "mean", "sum"}


def has_levels(field: Field) -> bool:
    """Tell whether a variable lies on levels. A single height, such as 2 m, is the surface."""
    if field.terrain:
        return field.level_dim is not None
    return field.vertical is not None and (field.vertical.kind != "height" or np.ptp(field.z) > 0)


class _QuantitySearch:
    """The search for a quantity in one layer of the state, for some observations.

    If they name a state variable, ``named``, that one is preferred to others of its kind.
    """

    def __init__(
        self,
        at: StateAtObservations,
        rows: np.ndarray,
        layer: Layer,
        locator: Locate,
        named: Field | None = None,
    ) -> None:
        self._at, self._rows, self._layer, self._locator = at, rows, layer, locator
        self._named = named
        self._locations: dict[Hashable, Location] = {}

    def location(self, field: Field) -> Location:
        """Find the observations in a variable."""
        if field.name not in self._locations:
            self._locations[field.name] = self._locator(field, self._layer == "top")
        return self._locations[field.name]

    def find(self, name: str, sought: frozenset[str] = frozenset()) -> _Expression | None:
        """Find or derive a quantity, without going through those that are already ``sought``."""
        if found := self._stored(name) or self.turned(name):
            return found
        for formula in FORMULAS.get(name, []):
            if sought.isdisjoint(formula.inputs) and (
                found := self._applied(name, formula, sought | {name})
            ):
                return found
        return None

    def _is_in_layer(self, field: Field, measured: Measured) -> bool:
        on_levels = has_levels(field) and measured.place is None
        if self._layer in ("levels", "top"):
            return on_levels
        return not on_levels and (self._layer == "surface" or measured.place is None)

    def _field(self, name: str) -> Field | None:
        """Return the one variable of this layer that has a standard name."""
        fields = [
            field
            for field in self._at.layout.fields.values()
            if same_words((measured := _measured(field)).standard_name, name)
            and self._is_in_layer(field, measured)
            and (field is self._named or not _is_statistic(field))
        ]
        if self._named in fields:
            return self._named
        if len(fields) > 1:
            raise ValueError(
                f"{listed(field.name for field in fields)} could each give the observations' "
                f"{name}. Give one's own name as their variable, or take the standard_name from "
                f"the others: del ds[{fields[-1].name!r}].attrs['standard_name']."
            )
        return fields[0] if fields else None

    def _stored(self, name: str) -> _Expression | None:
        if (field := self._field(name)) is None:
            return None
        quantity = replace(field.quantity, standard_name=field.quantity.standard_name or name)
        return _Expression(scaled(Read(field.name), 1.0, field.offset), quantity)

    def _applied(self, name: str, formula: Formula, sought: frozenset[str]) -> _Expression | None:
        inputs: list[_Expression] = []
        for one in formula.inputs:
            found = self._beside(one, inputs[0], sought) if inputs else self.find(one, sought)
            if found is None:
                return None
            inputs.append(found)
        units = inputs[0].quantity.units
        terms = [
            _in_units(found, UNITS.get(one, units))
            for one, found in zip(formula.inputs, inputs, strict=True)
        ]
        return _Expression(
            Computed(formula.function, tuple(terms), formula.is_linear),
            Quantity(UNITS.get(name, units), name),
            tuple(note for found in inputs for note in found.notes),
        )

    def _beside(self, name: str, first: _Expression, sought: frozenset[str]) -> _Expression | None:
        """Find a formula's further input. Some are known from the observations' positions."""
        location = self.location(self._at.layout.fields[names_read(first.term)[0]])
        if name == PRESSURE:
            return self._air_pressure(location)
        if name == SEA_PRESSURE:
            z = self._at.z.copy()
            z[location.rows] = location.z
            around = self._at._replace(z=z).surroundings(location.field, self._rows)
            at_surface = self._layer in ("surface", "top")
            if (depth := np.zeros(1) if at_surface else around.depth()) is None:
                return None
            pressure = sea_pressure(depth, around.latitude())
            return _Expression(pressure[:, None], Quantity(UNITS[name], name))
        found = self.find(name, sought)
        if found is None and name == ABSOLUTE_SALINITY:
            return _Expression(
                np.full((1, 1), OCEAN_SALINITY), Quantity("1e-3", name), (_USUAL_SALT,)
            )
        return found

    def _air_pressure(self, location: Location) -> _Expression | None:
        """Take the observations' own pressure, or else the state's variable, or its levels'."""
        quantity, stored = Quantity("Pa", PRESSURE), self._stored(PRESSURE)
        if stored and self._layer == "surface":
            return stored  # it belongs to the model's ground, and the station's does not
        own = self._at.air_pressure(self._rows)
        if own is not None and np.isfinite(own).all():
            return _Expression(own[:, None], quantity)
        state = _in_units(stored, "Pa") if stored else pressure_at(self._at.layout, location)
        known = [
            term for term in (None if own is None else own[:, None], state) if term is not None
        ]
        return _Expression(Computed(_first_known, tuple(known)), quantity) if known else None

    def turned(self, name: str) -> _Expression | None:
        """Make an eastward or northward component from those along the grid's axes."""
        if not is_geographic(name):
            return None
        is_east, names = "eastward" in name, along_grid(name)
        own, other = (self._stored(one) for one in (names if is_east else names[::-1]))
        if own is None:
            return None
        field = self._at.layout.fields[names_read(own.term)[0]]
        self.location(field)  # raises if the observations lack a position
        quantity, angles = (
            Quantity(own.quantity.units, name),
            self._at.axis_angles(field, self._rows),
        )
        if angles is None:
            return _Expression(own.term, quantity)
        # Each component is the projection of the vector on its own axis.
        x, y = angles.x, angles.x + np.pi / 2 if angles.y is None else angles.y
        factors = (np.sin(y), -np.sin(x)) if is_east else (np.cos(x), -np.cos(y))
        along, across = (np.asarray(factor / np.sin(y - x))[:, None] for factor in factors)
        if other is None:
            turn = np.nanmax(np.abs(np.arctan2(across, along)), initial=0)
            if turn <= UNROTATED:
                return _Expression(own.term, quantity)
            raise ValueError(
                f"The observations need {name}, and {field.name!r} is "
                f"{own.quantity.standard_name}. The grid's axes are rotated by up to "
                f"{np.degrees(turn):.0f} degrees there. Add the other component to the state, "
                f"with the standard_name {names[is_east]!r}."
            )
        inputs = own.term, _in_units(other, own.quantity.units), along, across
        return _Expression(Computed(_combined, inputs), quantity, (f"turned by {angles.source}",))

    def derived(self, found: _Expression, units: str | None) -> Derived:
        """Add to an expression where its variables are read, and a note for the provenance."""
        names = names_read(found.term)
        source = (
            f"from {'the top level of ' * (self._layer == 'top')}{' and '.join(map(str, names))}"
        )
        locations = [self.location(self._at.layout.fields[name]) for name in names]
        term, quantity = _in_state_units(found, locations)
        note = ", ".join([source, *dict.fromkeys(found.notes)])
        return Derived(term, quantity, locations, note, units)


def _in_units(found: _Expression, units: str | None) -> Term:
    """Convert a term to the units that a formula takes."""
    quantity, what = found.quantity, f"The values of {listed(names_read(found.term))}"
    if not quantity.units and units in ("K", "degC", "Pa"):
        raise ValueError(
            f"{what} have no units, which are needed to compute another quantity from "
            f"{quantity.standard_name}. Set them, as in "
            f"ds[{names_read(found.term)[0]!r}].attrs['units'] = {units!r}."
        )
    scale, offset, _ = convert(quantity, quantity.with_units(units), what)
    return scaled(found.term, scale, offset)


def _combined(u: np.ndarray, v: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a * u + b * v)


def _first_known(first: np.ndarray, second: np.ndarray | float = np.nan) -> np.ndarray:
    return np.where(np.isfinite(first), first, second)
