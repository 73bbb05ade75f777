"""Choosing a variable's horizontal coordinates, and the kind of grid that they make."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.geometry._axes import Axis
from xda.geometry._bounds import with_bounds
from xda.geometry._catalogue import HORIZONTAL, Catalogue, is_constant
from xda.geometry._grid import Grid, Rectilinear
from xda.geometry._grid_mapping import Projected
from xda.geometry._mesh import Curvilinear, Pair
from xda.geometry._names import (
    ADDED,
    FROM_NAME,
    MARKED,
    SKEWED,
    TRUE_UP_TO,
    reference,
    role_of,
    usual_role,
)
from xda.geometry._topology import centres, unstructured
from xda.quantities._decoding import FILL_MAGNITUDE
from xda.quantities._units import units_of

_GEOGRAPHIC, _CARTESIAN = ("latitude", "longitude"), ("x", "y")
_NOT_A_PLACE = re.compile(
    r"param|coef|chan|band|wavel|wavenum|freq|categ|^n?cat$|class|type|pft|species|tracer|"
    r"predictor|soil|snow|layer|^n?modes?$|^n?bins?$"
)


def counts_no_places(dim: Hashable) -> bool:
    """Tell whether a dimension's name says that it counts parameters, channels or the like."""
    return bool(_NOT_A_PLACE.search(str(dim).lower()))


def _is_on_axes(pair: Pair) -> bool:
    """Tell whether positions are the coordinates of their own dimensions."""
    return all(variable.dims == (name,) for name, variable in pair.values())


class Grids:
    """The horizontal grids of one Dataset."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._variables = catalogue, catalogue.variables
        self._pairs: dict[Hashable, Pair] = {}
        self._chosen: dict[Hashable, Pair] = {}
        self._grids: dict[Hashable, Grid] = {}

    def _coordinates(self, name: Hashable) -> Pair:
        """Return a variable's horizontal coordinates, by role."""
        variable = self._variables[name]
        alike = variable.dims, reference(variable, "coordinates")
        if alike not in self._chosen:
            self._chosen[alike] = self._choose(name)
        return self._chosen[alike]

    def of(self, name: Hashable) -> Grid:
        """Return a variable's grid. Variables on one grid get the same object."""
        pair, mapping = self._coordinates(name), self._mapping(name)
        if "latitude" in pair and mapping is not None and self._is_rotated(pair, mapping):
            pair = {"x": pair["longitude"], "y": pair["latitude"]}
        if set(pair) != set(_CARTESIAN) or not self._are_known(pair):
            mapping = None
        key = (mapping, *((role, label, v.dims) for role, (label, v) in pair.items()))
        if key not in self._grids:
            grid = self._build(pair, self._variables[name].dims)
            if mapping is not None:
                grid = Projected(grid, mapping, self._variables[mapping].attrs)
            self._grids[key] = grid
        return self._grids[key]

    def unprojected(self, name: Hashable) -> Grid | None:
        """Return a variable's grid in its own coordinates, if any are known to be horizontal."""
        pair, candidates = self._coordinates(name), self._catalogue.candidates
        if not any(n in candidates[role] for n, _ in pair.values() for role in HORIZONTAL):
            pair = self._zonal(name)
        return self._build(pair, self._variables[name].dims) if pair else None

    def _are_known(self, pair: Pair) -> bool:
        """Tell whether both coordinates are known as horizontal, by an attribute or a name."""
        candidates = self._catalogue.candidates
        return sum(any(n in candidates[role] for role in HORIZONTAL) for n, _ in pair.values()) == 2

    def _state(self) -> list[xr.Variable]:
        """List the variables that may be part of the state."""
        catalogue = self._catalogue
        return [
            variable
            for name, variable in catalogue.ds.data_vars.variables.items()
            if name not in catalogue.passive
            and variable.dtype.kind == "f"
            and catalogue.member in (None, *variable.dims)
        ]

    def _are_positions(self, pair: Pair) -> bool:
        """Tell whether coordinates give positions, unlike channels or parameters beside a grid."""
        candidates, state = self._catalogue.candidates, self._state()
        if not all(name in self._variables for name, _ in pair.values()):
            return False
        if any(name in candidates[role] for name, _ in pair.values() for role in HORIZONTAL):
            return True
        dims = {dim for _, variable in pair.values() for dim in variable.dims}
        others = [set(v.dims) - {self._catalogue.member} for v in state if not dims & set(v.dims)]
        if any(map(counts_no_places, dims)) and any(
            not counts_no_places(dim) for own in others for dim in own
        ):
            return False
        # Beside known coordinates, unknown ones are positions only if they are of the same kind.
        known = [
            (role, units_of(self._variables[name]))
            for role in HORIZONTAL
            for name in candidates[role]
            if (along := set(self._variables[name].dims)) and any(along <= own for own in others)
        ]
        units = {units_of(variable) for _, variable in pair.values()}
        return not known or any(role in _CARTESIAN and unit in units for role, unit in known)

    def _build(self, pair: Pair, order: tuple[Hashable, ...]) -> Grid:
        dims = [dim for _, variable in pair.values() for dim in variable.dims]
        if len(pair) == 1 and len(dims) > 1:
            ((role, (label, _)),) = pair.items()
            raise ValueError(
                f"{label!r} varies along {tuple(dims)}, and no other coordinate goes with it. "
                f"Name both with ds.da.identify({role}={label!r}, y=)."
            )
        if len(dims) == len(set(dims)) and all(v.ndim <= 1 for _, v in pair.values()):
            axes = [
                Axis.of(
                    label, variable, role if role == "latitude" or self._are_known(pair) else None
                )
                for role, (label, variable) in pair.items()
            ]
            axes = [with_bounds(axis, self._variables) for axis in axes]
            is_added = all(
                ADDED in v.attrs and not any(dim in self._variables for dim in v.dims)
                for _, v in pair.values()
            )
            grid: Grid = Rectilinear(axes, order, self._are_positions(pair), counted=is_added)
        elif len(set(dims)) == 2:
            grid = Curvilinear(pair, order)
        else:
            grid = unstructured(pair, order, self._variables, self._catalogue.member)
        attrs = pair["latitude"][1].attrs if "latitude" in pair else {}
        if grid.space and TRUE_UP_TO in attrs:
            grid.space = replace(grid.space, true_up_to=attrs[TRUE_UP_TO])
        grid.is_skewed = len(grid.dims) > 2 or SKEWED in attrs
        for dim in grid.dims:
            axis = self._variables.get(dim)
            if axis is not None and axis.ndim == 1 and role_of(dim, axis.attrs)[0] == "x":
                grid.x_axis = dim, bool(axis.values[-1] < axis.values[0])
        return grid

    def _choose(self, name: Hashable) -> Pair:
        """Choose coordinates: marked ones first, then varying ones, then geographic ones."""
        candidates = self._catalogue.candidates
        marked = {role for role in ("latitude", "x") if MARKED in candidates[role].values()}
        fixed: Pair = {}
        for roles in (_CARTESIAN, _GEOGRAPHIC) if marked == {"x"} else (_GEOGRAPHIC, _CARTESIAN):
            pair = self._given(name, roles)
            if not pair or (roles[0] not in marked and _is_on_axes(pair)):
                # The axes of staggered points are only nominal if other points have 2-D positions.
                between = self._staggered(name, roles, least_dims=2 if pair else 0)
                pair = between or pair
            if any(variable.ndim for _, variable in pair.values()) or (pair and roles[0] in marked):
                return pair
            fixed = fixed or pair
        dims = self._variables[name].dims
        if pair := centres(self._variables, dims, self._catalogue.member) or fixed:
            return pair
        unexplained = self._unexplained(name)
        if all(counts_no_places(dim) for dim, _ in unexplained.values()):
            return self._zonal(name) or unexplained
        return unexplained

    def _zonal(self, name: Hashable) -> Pair:
        """Return the latitude of a variable that varies with it and has no longitude."""
        label = self._catalogue.find("latitude", name)
        if label is None or self._variables[label].ndim != 1:
            return {}
        (dim,) = self._variables[label].dims
        # Stations with labels of their own are told apart by those, not by their latitudes.
        return self._read({"latitude": label}) if dim == label or dim not in self._variables else {}

    def _given(self, name: Hashable, roles: tuple[str, str]) -> Pair:
        """Return the coordinates in two roles that lie on the variable's own dimensions."""
        found = {role: n for role in roles if (n := self._catalogue.find(role, name)) is not None}
        if len(found) == 2:
            return self._read(found)
        # A line needs only one of x and y.
        return self._read({"x": found.popitem()[1]}) if found and roles == _CARTESIAN else {}

    def _staggered(self, name: Hashable, roles: tuple[str, str], least_dims: int) -> Pair:
        """Place points that have no coordinates of their own between those that do."""
        sizes, candidates = self._variables[name].sizes, self._catalogue.candidates
        staggering = self._catalogue.staggering
        firsts, seconds = (
            [n for n in candidates[role] if staggering.partners(self._variables[n], sizes)]
            for role in roles
        )
        for first in sorted(firsts, key=lambda n: not staggering.is_at_centres(self._variables[n])):
            for second in seconds:
                if self._variables[first].dims == self._variables[second].dims:
                    pair = self._read(dict(zip(roles, (first, second), strict=True)))
                    if pair and max(v.ndim for _, v in pair.values()) >= least_dims:
                        return self._moved(pair, sizes)
        return {}

    def _moved(self, pair: Pair, sizes: Mapping[Hashable, int]) -> Pair:
        staggering = self._catalogue.staggering
        values = [staggering.moved(v, sizes, role) for role, (_, v) in pair.items()]
        if "latitude" in pair and not str(units_of(pair["latitude"][1])).startswith("rad"):
            on_sphere = staggering.moved_on_sphere(pair["latitude"][1], pair["longitude"][1], sizes)
            values = list(on_sphere or values)
        both = zip(pair.items(), values, strict=True)
        return {role: (name, v) for (role, (name, _)), v in both if v is not None}

    def _read(self, names: dict[str, Hashable]) -> Pair:
        """Load coordinates, without the dimensions along which they only repeat."""
        key = tuple(names.items())
        if key not in self._pairs:
            pair = {role: (n, self._variables[n]) for role, n in names.items()}
            dims = [dim for _, variable in pair.values() for dim in variable.dims]
            if (
                len(dims) > len(pair)
                or len(dims) > len(set(dims))
                or self._catalogue.member in dims
            ):
                pair = {role: (n, self._reduced(n, v.compute())) for role, (n, v) in pair.items()}
                # Idealized runs fill latitude and longitude with zeros, which are no positions.
                blank = all(v.ndim == 0 and not np.nan_to_num(v.values) for _, v in pair.values())
                # Nor are coordinates that were never written.
                blank |= any(
                    v.ndim == 0 and abs(v.values) >= FILL_MAGNITUDE for _, v in pair.values()
                )
                if blank and any(dim != self._catalogue.member for dim in dims):
                    pair = {}
            self._pairs[key] = pair
        return self._pairs[key]

    def _reduced(self, name: Hashable, variable: xr.Variable) -> xr.Variable:
        """Drop the dimensions along which a coordinate repeats, and refuse a grid that moves."""
        member, variables = self._catalogue.member, self._variables
        times = {dim for dim in variable.dims if usual_role(dim) == "time"}
        for time in self._catalogue.candidates["time"]:
            # Each of a list of stations may have a time of its own.
            if variables[time].ndim == 1 and len(set(variable.dims) - {member}) > 1:
                times.update(variables[time].dims)
        for dim in variable.dims:
            repeats = dim == member or dim in times
            if is_constant(variable.values, variable.dims.index(dim), 5e-7 if repeats else 0.0):
                if repeats or variable.ndim > 1 or variable.size > 1:
                    variable = variable.isel({dim: 0})
            elif dim == member:
                raise ValueError(
                    f"{name!r} differs along the member dimension {dim!r}, so the members are not "
                    "on one grid. Interpolate them to the same points first."
                )
            elif repeats:
                raise ValueError(
                    f"{name!r} changes along {dim!r}: the grid moves. Analyse one time at a time, "
                    f"such as ds.isel({dim}=0)."
                )
        return variable

    def _unexplained(self, name: Hashable) -> Pair:
        """Without any known coordinates, take the last two dimensions that have no other role."""
        catalogue = self._catalogue
        explained = {catalogue.member} | {
            self._variables[candidate].dims[0]
            for role in ("vertical", "time", *_GEOGRAPHIC)
            for candidate in catalogue.candidates[role]
            if self._variables[candidate].ndim == 1
            and (role not in _GEOGRAPHIC or candidate in catalogue.coordinates)
        }
        left = [
            dim
            for dim in self._variables[name].dims
            if dim not in explained
            and usual_role(dim) != "time"
            and not catalogue.counts_levels(dim)
            and catalogue.coordinate(dim).dtype.kind in "fiu"
        ]
        labels = zip(_CARTESIAN, sorted(left[-2:], key=str), strict=False)
        return {role: (dim, catalogue.coordinate(dim)) for role, dim in labels}

    def _mapping(self, name: Hashable) -> Hashable | None:
        """Name a variable's grid mapping or, if it names none, the only one that there is."""
        text = reference(self._variables[name], "grid_mapping")
        # The long form lists coordinates after each mapping: "crs: x y wgs84: lat lon".
        named = [n for n in re.findall(r"(\S+):", text) or text.split() if n in self._variables]
        if not text:
            keys = {"grid_mapping_name", "crs_wkt"}
            named = [n for n, v in self._variables.items() if keys & set(v.attrs)]
            if len(named) > 1:
                return None
        plain = [n for n in named if self._kind(n) == "latitude_longitude"]
        return next((n for n in named if n not in plain), plain[0] if plain and text else None)

    def _kind(self, mapping: Hashable) -> str:
        return str(self._variables[mapping].attrs.get("grid_mapping_name"))

    def _is_rotated(self, pair: Pair, mapping: Hashable) -> bool:
        """Tell whether axes that are called latitude and longitude are those of a rotated pole."""
        return self._kind(mapping) == "rotated_latitude_longitude" and all(
            variable.dims == (label,)
            and (FROM_NAME in variable.attrs or variable.attrs.get("standard_name") != role)
            for role, (label, variable) in pair.items()
        )
