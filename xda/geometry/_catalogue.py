"""The candidates for each role among a Dataset's coordinates and data variables."""

from collections import defaultdict
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xda.geometry._axes import Coordinate
from xda.geometry._names import (
    ADDED,
    BY_ATTRIBUTE,
    BY_NAME,
    FROM_NAME,
    LAST_RESORT,
    MARKED,
    belongs_to_others,
    is_index,
    is_parametric,
    reference,
    role_of,
    usual_role,
)
from xda.geometry._parametric import COMPUTED, EVOLVING, formula_terms
from xda.geometry._roles import strongest
from xda.geometry._stagger import Staggering
from xda.geometry._time import holds_dates
from xda.geometry._topology import connections, mesh_coordinates, topologies
from xda.quantities._units import is_convertible, units_of

HORIZONTAL = ("latitude", "longitude", "x", "y")
BINARY_MASKS = ("land_binary_mask", "sea_binary_mask")
_BY_TYPE = 0  # the strength of a candidate for the time that is known only by holding dates


def is_constant(values: np.ndarray, axis: int, tolerance: float = 0.0) -> bool:
    """Tell whether an array repeats itself along an axis, within a relative tolerance."""
    first, *others = np.moveaxis(values, axis, 0)
    if values.dtype.kind != "f":
        return all(np.array_equal(first, other) for other in others)
    return all(
        np.array_equal(first, other, equal_nan=True)
        or (tolerance > 0 and np.allclose(first, other, tolerance, 0, equal_nan=True))
        for other in others
    )


class Catalogue:
    """The variables that could play each role, and the data variables that are only geometry."""

    def __init__(self, ds: xr.Dataset, member: Hashable | None) -> None:
        self.ds, self.member = ds, member
        self.variables: dict[Hashable, xr.Variable] = dict(ds.variables)
        self.coordinates = set(ds.coords)
        #: For each role, the variables that could play it and the strength of the evidence.
        self.candidates: dict[str | None, dict[Hashable, int]] = defaultdict(dict)
        #: The variables that describe the geometry, and so are never part of the state.
        self.passive: set[Hashable] = {
            word.rstrip(":")
            for variable in self.variables.values()
            for key in ("bounds", "climatology", "grid_mapping")
            for word in reference(variable, key).split()
        }
        self._listed = {
            word for v in self.variables.values() for word in reference(v, "coordinates").split()
        }
        added = {name: v for name, v in self.variables.items() if ADDED in v.attrs}
        self._grids = [
            v for v in self.variables.values() if v.attrs.get("cf_role") == "grid_topology"
        ]
        # A convention's own description comes last, and so replaces the file's.
        self._grids.sort(key=lambda grid: ADDED in grid.attrs)
        self.staggering = Staggering(
            self._grids, partial(connections, self.variables, ds.sizes, member)
        )
        #: The fields of pressure, altitude or depth that a convention computed.
        self.computed_levels = [
            name for name, v in added.items() if v.attrs.get("standard_name") in COMPUTED
        ]
        for name, variable in ds.variables.items():
            if name in self.computed_levels:
                continue
            role, strength = _role(name, variable)
            if name in self.coordinates:
                self.candidates[role][name] = strength
            elif role and name not in self.passive and self._describes(name, role, strength):
                self.candidates[role][name] = strength
                self.passive.add(name)
        self._add_meshes()
        self._drop_indices()
        self._add_terms()
        self._settle_times()

    def _describes(self, name: Hashable, role: str, strength: int) -> bool:
        """Tell whether a data variable says where the state is, instead of being part of it."""
        variable = self.variables[name]
        own = set(variable.dims) - {self.member}
        beside_members = self.member is not None and self.member not in variable.dims
        if role == "mask":
            return True
        if role in ("x", "y") and strength == BY_NAME and str(name).lower() == role:
            # The variables of small models have these names too.
            other = self.variables.get("y" if role == "x" else "x")
            paired = (
                other is not None
                and other.dims == variable.dims
                and variable.sizes.get(self.member, 1) > 1
            )
            plausible = bool(own) and (beside_members or paired)
        elif role == "vertical":
            physical = Coordinate.of(name, variable, role).kind != "level"
            declared = "axis" in variable.attrs
            is_surface = "sea_surface" in str(variable.attrs.get("standard_name"))
            profile = len(own) == 1 and "positive" in variable.attrs and not is_surface
            plausible = is_parametric(variable) or (
                physical and bool(own) and (beside_members or declared or profile)
            )
        else:
            plausible = role in HORIZONTAL or (role == "time" and variable.dtype.kind in "MO")
        numeric = variable.dtype.kind in "fiu" or role == "time"
        return plausible and numeric and self.is_shared(name)

    def is_shared(self, name: Hashable) -> bool:
        """Tell whether all members agree on a variable. If so, keep only one member's copy."""
        variable = self.variables[name]
        if self.member not in variable.dims:
            return True
        values, axis = variable.values, variable.dims.index(self.member)
        if not values.size or not is_constant(
            values, axis, 1e-6 if values.itemsize <= 4 else 1e-12
        ):
            return False
        dims = [dim for dim in variable.dims if dim != self.member]
        first = np.take(values, [0], axis).squeeze(axis)
        self.variables[name] = xr.Variable(dims, first, variable.attrs, variable.encoding)
        return True

    def _add_meshes(self) -> None:
        for mesh in [*topologies(self.variables), *self._grids]:
            for key, names in mesh.attrs.items():
                if str(key).endswith(("_connectivity", "_coordinates")):
                    self.passive.update(str(names).split())
            for place in ("node", "edge", "edge1", "edge2", "face"):
                for role, name in mesh_coordinates(self.variables, mesh, place).items():
                    if not any(name in self.candidates[other] for other in HORIZONTAL):
                        self.candidates[role][name] = BY_ATTRIBUTE
        self.passive |= {name for name, v in self.variables.items() if "cf_role" in v.attrs}

    def _drop_indices(self) -> None:
        """Pass over axes that only number the points, if the Dataset has true positions."""
        axes = [(role, name) for role in "xy" for name in self.candidates[role]]
        indices = [(role, name) for role, name in axes if is_index(self.variables[name])]
        dims = {dim for _, name in indices for dim in self.variables[name].dims}
        # Positions that replace an index vary along its dimension.
        if any(
            (role, name) not in indices and not dims.isdisjoint(self.variables[name].dims)
            for role in HORIZONTAL
            for name in self.candidates[role]
        ):
            for role, name in indices:
                del self.candidates[role][name]

    def _add_terms(self) -> None:
        for coordinate in self.candidates["vertical"]:
            for term, name in formula_terms(self.variables[coordinate]).items():
                if name in self.variables and term not in EVOLVING and self.is_shared(name):
                    self.passive.add(name)

    def _settle_times(self) -> None:
        along_members = [
            role_of(name, self.variables[name].attrs)[0]
            for name in self.coordinates
            if self.variables[name].dims == (self.member,) and _is_dated(self.variables[name])
        ]
        if {"member", "time"} & set(along_members):
            # If the members are the times, a reference time that is left over says nothing.
            self.candidates["time"] = {
                n: s for n, s in self.candidates["time"].items() if s > LAST_RESORT
            }
        elif not self.candidates["time"]:
            self.candidates["time"] = {
                name: _BY_TYPE
                for name in self.candidates[None]
                if is_time_by_type(name, self.variables[name])
            }

    def ranked(
        self, role: str, name: Hashable, outside: tuple[Hashable, ...] = ()
    ) -> dict[Hashable, tuple[int, ...]]:
        """Rank the candidates for a role that fit one variable: marked ones, then varying ones.

        A candidate that varies only along the dimensions ``outside`` is left out. For example, the
        heights of stations do not make a vertical axis.
        """
        variable = self.variables[name]
        dims = set(variable.dims) - ({self.member} if role == "time" else set())
        named = reference(variable, "coordinates").split()
        ranks = {}
        for label, strength in self.candidates[role].items():
            along = self.variables[label].dims
            own = set(along) - {self.member}
            if not set(along) <= dims or (own and own <= set(outside)):
                continue
            if along == (self.member,) and not self.is_shared(label):
                continue  # it is a label of the members
            first = self._precedence(role, label, len(own), label in named)
            then = label in self.coordinates, strength, label in own, label in named
            ranks[label] = (strength == MARKED, bool(own), *first, *then, label == "valid_time")
        scalars = [label for label in ranks if not self.variables[label].dims]
        others = {
            n for n in scalars if not ranks[n][0] and belongs_to_others(n, variable, self._listed)
        }
        # A field may have no level, but files often leave their one time or place off a list.
        if role == "vertical" or len(others) < len(ranks):
            return {label: rank for label, rank in ranks.items() if label not in others}
        return ranks

    def _precedence(self, role: str, label: Hashable, ndim: int, named: bool) -> tuple[int, ...]:
        """Rank coordinates of time and place. Beside a 2-D latitude, a 1-D one is only nominal."""
        if role == "time":  # numbers without units may only count the records
            variable = self.variables[label]
            return (variable.dtype.kind not in "fiu" or bool(units_of(variable)),)
        if role not in HORIZONTAL:
            return ()
        declared = label in self.coordinates or "standard_name" in self.variables[label].attrs
        return declared or usual_role(label) == role, ndim * (role in HORIZONTAL[:2]), named

    def find(
        self, role: str, name: Hashable, outside: tuple[Hashable, ...] = ()
    ) -> Hashable | None:
        """Name the coordinate in a role for one variable."""
        return strongest(role, self.ranked(role, name, outside), repr(name))

    def counts_levels(self, dim: Hashable) -> bool:
        """Tell whether a dimension is vertical, by its name or by the grid's topology."""
        return usual_role(dim) == "vertical" or dim in self.staggering.vertical

    def coordinate(self, name: Hashable) -> xr.Variable:
        """Return a coordinate, or the count along a dimension that has none."""
        if name in self.variables:
            return self.variables[name]
        return xr.Variable((name,), np.arange(self.ds.sizes[name]))


def _role(name: Hashable, variable: xr.Variable) -> tuple[str | None, int]:
    """Extend `role_of` with the roles that only a state has: masks and some vertical axes."""
    role, strength = role_of(name, variable.attrs)
    if strength == MARKED:
        return role, strength
    is_pressure_axis = role is None and variable.dims == (name,) and _is_pressure(variable)
    if variable.attrs.get("standard_name") in BINARY_MASKS:
        role, strength = "mask", BY_ATTRIBUTE
    elif is_pressure_axis or is_parametric(variable):
        return "vertical", BY_ATTRIBUTE
    return role, variable.attrs.get(FROM_NAME, strength)


def is_time_by_type(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a coordinate without a role could be the time, because it holds dates."""
    return _is_dated(variable) and (variable.dims == (name,) or "time" in str(name).lower())


def _is_pressure(axis: xr.Variable) -> bool:
    """Tell whether an axis is a pressure, for which CF 4.3 asks no more than the units."""
    return axis.dtype.kind in "fiu" and is_convertible(units_of(axis), "Pa")


def _is_dated(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates, also if they have not been decoded."""
    return holds_dates(variable) or " since " in str(variable.attrs.get("units"))
