"""Finding a model's variables by name, and describing them in CF terms, in place."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache

import numpy as np
import xarray as xr

from xda.geometry._names import (
    APPLIES_TO,
    BY_NAME,
    FROM_NAME,
    GOES_WITH,
    MISSING_GRID,
    role_of,
    usual_role,
)
from xda.geometry._roles import member_dimension
from xda.geometry._vertical import ensemble_mean

NOT_NEGATIVE = (0.0, np.inf)
FRACTION = (0.0, 1.0)
# Models divide by these, or raise them to negative powers, so zero is no safe floor.
TURBULENCE = (1e-8, np.inf)
SOIL_MOISTURE = (0.02, 1.0)
THICKNESS = (0.01, np.inf)  # m

# The standard names that several ocean models need.
SEA_SURFACE = "sea_surface_height_above_geoid"
SEA_FLOOR = "sea_floor_depth_below_geoid"
POTENTIAL_TEMPERATURE = "sea_water_potential_temperature"
SALINITY = "sea_water_practical_salinity"
X_VELOCITY, Y_VELOCITY = "sea_water_x_velocity", "sea_water_y_velocity"
EASTWARD, NORTHWARD = "eastward_sea_water_velocity", "northward_sea_water_velocity"

_NO_UNITS = ("", "none", "-")

#: The CF attributes that state each kind of coordinate.
_ATTRIBUTES = {
    "latitude": {"standard_name": "latitude"},
    "longitude": {"standard_name": "longitude"},
    "grid_latitude": {"standard_name": "grid_latitude"},
    "grid_longitude": {"standard_name": "grid_longitude"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
    "vertical": {"axis": "Z"},
}


@lru_cache(maxsize=4096)
def matches(pattern: str, name: Hashable) -> bool:
    """Tell whether a whole name matches a regular expression, in upper or lower case."""
    return re.fullmatch(pattern, str(name), re.IGNORECASE) is not None


def has_name(ds: xr.Dataset, pattern: str) -> bool:
    """Tell whether the name of any variable or dimension matches a regular expression."""
    return _any_matches(pattern, (*ds.variables, *ds.sizes))


@lru_cache(maxsize=256)
def _any_matches(pattern: str, names: tuple[Hashable, ...]) -> bool:
    return any(matches(pattern, name) for name in names)


def named(ds: xr.Dataset, pattern: str) -> dict[str, xr.Variable]:
    """Return the variables whose whole name matches a regular expression, in the same case."""
    match = re.compile(pattern).fullmatch
    return {name: v for name, v in ds.variables.items() if isinstance(name, str) and match(name)}


def first_of(ds: xr.Dataset, names: str) -> str | None:
    """Return the first of some names, separated by blanks, that is a variable of the Dataset."""
    return next((name for name in names.split() if name in ds.variables), None)


def fixed(ds: xr.Dataset, name: str) -> xr.Variable:
    """Return a variable of the grid, without the members and times along which it repeats."""
    variable, member = ds.variables[name].to_base_variable(), member_dimension(ds)
    repeats = [
        dim
        for dim in variable.dims
        if dim == member or usual_role(dim) == "time" or matches("time_counter|.+_time", dim)
    ]
    return variable.isel(dict.fromkeys(repeats, 0))


def on_dims(variable: xr.Variable, dims: Iterable[Hashable], **attrs: object) -> xr.Variable:
    """Give a variable's values other dimensions of the same lengths, and other attributes."""
    return xr.Variable(tuple(dims), variable.data, attrs)


def set_quantities(ds: xr.Dataset, table: Mapping[str, tuple[str, str]]) -> None:
    """Give variables the standard name and the units that their file leaves out.

    A key lists names, of which the first that the Dataset has is meant. A blank standard name
    states only the units.
    """
    for names, (standard_name, units) in table.items():
        if (name := first_of(ds, names)) is not None:
            attrs = ds.variables[name].attrs
            if standard_name:
                attrs.setdefault("standard_name", standard_name)
            if str(attrs.get("units", "")).strip() in _NO_UNITS:
                attrs["units"] = units


def set_attribute(ds: xr.Dataset, key: str, table: Mapping[str, object]) -> None:
    """Give an attribute to the variables that match each pattern, unless they have it."""
    for pattern, value in table.items():
        for variable in named(ds, pattern).values():
            variable.attrs.setdefault(key, value)


def partner_names(ds: xr.Dataset, table: Mapping[str, str]) -> dict[str, list[str]]:
    """Return the partners of each variable, from a table like that of ``Convention.together``."""
    partners: dict[str, list[str]] = {}
    for copies, sources in table.items():
        if any(name in ds.data_vars for name in named(ds, copies)):
            group = [name for name in named(ds, f"{copies}|{sources}") if name in ds.data_vars]
            for name in group:
                partners.setdefault(name, []).extend(other for other in group if other != name)
    return partners


def set_together(ds: xr.Dataset, table: Mapping[str, str]) -> None:
    """Give the variables that must be analysed together the names of their partners."""
    for name, partners in partner_names(ds, table).items():
        ds.variables[name].attrs.setdefault(GOES_WITH, " ".join(partners))


def add_mask(
    ds: xr.Dataset, source: str, wet: xr.Variable, names: Iterable[Hashable] = ("*",)
) -> None:
    """Add a mask for some variables, or for all on its dimensions. It is named after its source."""
    attrs = {"standard_name": "sea_binary_mask", APPLIES_TO: " ".join(map(str, names))}
    ds.coords[f"xda_mask_{source}"] = xr.Variable(wet.dims, wet.data, attrs)


def levels_above(ds: xr.Dataset, count: xr.Variable, dim: Hashable) -> xr.Variable:
    """Tell which levels along ``dim`` are among the first ``count`` of their column."""
    return xr.Variable((dim,), np.arange(ds.sizes[dim])) < count


def add_angle(ds: xr.Dataset, source: str, radians: xr.Variable) -> None:
    """Add the angle from the east to the grid's x axis, anticlockwise."""
    attrs = {"standard_name": "angle_of_rotation_from_east_to_x", "units": "radian"}
    ds.coords[f"xda_angle_{source}"] = xr.Variable(radians.dims, radians.data, attrs)


def add_unknown_angle(ds: xr.Dataset, source: str, advice: str) -> None:
    """Declare that vectors cannot be turned. An observation that needs that gets the advice."""
    add_angle(ds, source, xr.Variable((), np.nan))
    ds.variables[f"xda_angle_{source}"].attrs[MISSING_GRID] = advice


def add_angle_from(ds: xr.Dataset, sine: str, cosine: str, sign: int = 1) -> None:
    """Add the grid's angle if its sine and cosine are stored. A clockwise one has the sign -1."""
    if sine in ds.variables and cosine in ds.variables:
        sin, cos = fixed(ds, sine).astype(float), fixed(ds, cosine).astype(float)
        add_angle(ds, sine, sin.copy(data=sign * np.arctan2(sin.data, cos.data)))


def add_levels(
    ds: xr.Dataset, standard_name: str, source: str, values: xr.Variable, units: str = "m"
) -> None:
    """Add the pressure, altitude or depth of levels. ``source`` says what they come from."""
    attrs = {"standard_name": standard_name, "units": units, "comment": f"from {source}"}
    name = "_".join(map(str, ["xda", standard_name, *values.dims]))
    ds.coords[name] = xr.Variable(values.dims, values.data, attrs)


def add_levels_from_sum(
    ds: xr.Dataset, standard_name: str, parts: list[str], units: str, factor: float = 1.0
) -> None:
    """Add levels from a sum of variables, such as a perturbation and a base state, if all exist."""
    if set(parts) <= set(ds.variables):
        # Averaging first saves a copy of the whole ensemble.
        first, *others = (ensemble_mean(ds.variables[name], member_dimension(ds)) for name in parts)
        total = sum(others, first.astype(float)) * factor
        add_levels(ds, standard_name, " and ".join(parts), total, units)


def add_positions(
    ds: xr.Dataset, source: str, latitude: xr.Variable, longitude: xr.Variable
) -> str:
    """Add positions in degrees, and return their names as ``coordinates`` lists them."""
    names = f"xda_latitude_{source}", f"xda_longitude_{source}"
    ds.coords[names[0]] = on_dims(latitude, latitude.dims, units="degrees_north")
    ds.coords[names[1]] = on_dims(longitude, longitude.dims, units="degrees_east")
    return " ".join(names)


def set_nominal(ds: xr.Dataset, dim: Hashable) -> None:
    """Declare that a vertical axis only labels its levels, whatever its units are."""
    if dim in ds.variables:
        ds.variables[dim].attrs = {"axis": "Z", "standard_name": "model_level_number"}


def set_roles(ds: xr.Dataset, patterns: Mapping[str, str]) -> None:
    """Declare in CF attributes, in place, the role of each variable whose name matches a pattern.

    ``patterns`` has a regular expression for each role. The file's own attributes always win.
    """
    for role, pattern in patterns.items():
        for name, variable in ds.variables.items():
            if matches(pattern, name):
                _set_role(name, variable, role)


def _set_role(name: Hashable, variable: xr.Variable, role: str) -> None:
    stated, strength = role_of(name, variable.attrs)
    if stated is None:
        units = str(variable.attrs.get("units") or "degrees").lower()
        is_no_angle = role in ("latitude", "longitude") and not units.startswith(("deg", "rad"))
        if is_no_angle or "standard_name" in variable.attrs:
            return
    elif stated != role_of("", _ATTRIBUTES[role])[0]:
        return
    if not _ATTRIBUTES[role].keys() <= variable.attrs.keys():
        variable.attrs = _ATTRIBUTES[role] | {FROM_NAME: max(strength, BY_NAME)} | variable.attrs


def add_staggering(ds: xr.Dataset, faces: str, levels: str, vertical: str) -> None:
    """Add an SGRID variable with some ``face_dimensions`` and ``vertical_dimensions``.

    Other dimensions whose names match the pattern ``vertical`` count levels too.
    """
    others = [d for d in ds.sizes if matches(vertical, d) and not re.search(rf"\b{d}\b", levels)]
    levels += "".join(f" {dim}: {dim}" for dim in others)
    attrs = {"cf_role": "grid_topology", "face_dimensions": faces, "vertical_dimensions": levels}
    ds.coords[f"xda_grid_{len(ds.variables)}"] = xr.Variable((), 0, attrs)


def add_mesh(ds: xr.Dataset, **attrs: str) -> None:
    """Add a UGRID variable with some attributes."""
    ds.coords["xda_mesh"] = xr.Variable((), 0, {"cf_role": "mesh_topology"} | attrs)
