"""The rules that tell what a coordinate is: its CF attributes first, then its name."""

from collections.abc import Container, Hashable
from functools import cache

import xarray as xr

from xda._arrays import Attributes

#: The attribute with which ``identify`` marks a variable.
ROLE_ATTRIBUTE = "xda_role"
#: The attribute of a variable that a convention added, and that the user's Dataset does not have.
ADDED = "xda_added"
#: The attribute of a variable whose role a convention stated because of its name. It holds the
#: strength of the file's own evidence, so that a name never outranks an attribute in the file.
FROM_NAME = "xda_from_name"
#: The attribute of a coordinate that came from ``open_ensemble(grid=)``. It holds the file's name.
GRID_FILE = "xda_grid_file"
#: The attribute in which a mask lists the variables that it applies to, or has "*" for all.
APPLIES_TO = "xda_applies_to"
#: The attribute in which layer thicknesses name their dimension, which starts at the top.
LAYERS = "xda_layers"
#: The attribute that says why a variable is analysed only if ``update=`` names it.
LEFT_ALONE = "xda_left_alone"
#: The attribute with the least and the greatest value that a quantity can have.
BOUNDS = "xda_bounds"
#: The attribute that lists the variables in which a model stores the same quantity again.
GOES_WITH = "xda_goes_with"
#: The attribute of a sum over levels, which names what is summed; of a mean, the thicknesses too.
COLUMN_OF = "xda_column_of"
#: The attribute with the number that a model stores in the cells that its mask excludes.
MASKED_VALUE = "xda_masked_value"
#: The attribute of layers whose sum follows the surface, and which so have no vertical position.
WHOLE_COLUMN = "xda_whole_column"
#: The attribute of an axis of latitudes that gives the true positions only up to some latitude.
TRUE_UP_TO = "xda_true_up_to"
#: The attribute of the latitudes of a grid whose axes are not at right angles.
SKEWED = "xda_skewed"
#: The attribute with what a model subtracted from a quantity before it stored it.
OFFSET = "xda_offset"
#: The attribute of an axis, such as a model's time levels, with the value that is read by default.
READ_AT = "xda_read_at"
#: The attribute, of a Dataset or of an angle, that says how to give what is missing of the grid.
MISSING_GRID = "xda_missing_grid"

#: Usual names, in lower case, of the vertical coordinates of each kind.
VERTICAL_NAMES = {
    "pressure": (
        "pressure", "air_pressure", "pres", "plev", "pressure_level", "isobaric",
        "isobaricinhpa", "isobaricinpa", "sea_water_pressure",
    ),
    "height": ("height", "altitude", "alt", "geopotential_height", "heightaboveground"),
    "depth": ("depth", "deptht", "depthu", "depthv", "depthw", "st_ocean", "z_t"),
    "level": ("z", "lev", "level", "levels", "model_level_number", "sigma"),
}  # fmt: skip

#: Usual names, in lower case, of each role. They also serve for the columns of observations.
USUAL_NAMES = {
    "member": (
        "member", "members", "realization", "realisation", "number", "ens", "ensemble",
        "member_id", "ensemble_member", "ens_member", "mem",
    ),
    "latitude": ("latitude", "lat", "lats", "nav_lat", "xlat"),
    "longitude": ("longitude", "lon", "long", "lons", "lng", "nav_lon", "xlong"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "vertical": tuple(name for names in VERTICAL_NAMES.values() for name in names),
    "time": ("valid_time", "time", "datetime", "date", "timestamp"),
}  # fmt: skip

_ROLE_OF_NAME = {name: role for role, names in USUAL_NAMES.items() for name in names}

# The strength of the evidence for a role. Of several candidates, the strongest gets the role.
MARKED, BY_ATTRIBUTE, BY_NAME, LAST_RESORT = 4, 3, 2, 1


@cache
def _attribute_rules() -> dict[tuple[str, str], str]:
    """Map (attribute, value) to a role, from cf-xarray's criteria."""
    from cf_xarray.criteria import coordinate_criteria

    # Later entries win, so a latitude that is also the Y axis is a latitude.
    keys = {"X": "x", "Y": "y", "Z": "vertical", "T": "time"}
    keys |= {key: key for key in ("vertical", "time", "latitude", "longitude")}
    rules = {("standard_name", "realization"): "member"}
    for key, role in keys.items():
        for attribute, values in coordinate_criteria[key].items():
            rules |= {(attribute, value): role for value in values}
    return rules


def role_of(name: Hashable, attrs: Attributes) -> tuple[str | None, int]:
    """Return the role of a coordinate, if it has one, and the strength of the evidence for it.

    >>> role_of("j", {"units": "degrees_north"})
    ('latitude', 3)
    """
    if ROLE_ATTRIBUTE in attrs:
        return str(attrs[ROLE_ATTRIBUTE]), MARKED
    standard_name = str(attrs.get("standard_name"))
    if standard_name == "forecast_reference_time":
        return "time", LAST_RESORT
    if standard_name == "forecast_period":
        return None, 0
    by_name, rules = usual_role(name), _attribute_rules()
    stated = [
        rules[attribute, value]
        for attribute, value in attrs.items()
        if isinstance(value, str) and (attribute, value) in rules
    ]
    if not stated:
        return by_name, BY_NAME if by_name else 0
    if standard_name not in ("grid_latitude", "grid_longitude"):
        for role, axis in (("latitude", "y"), ("longitude", "x")):
            if role in stated or (by_name == role and axis in stated):
                return role, BY_ATTRIBUTE
    return rules.get(("standard_name", standard_name), stated[0]), BY_ATTRIBUTE


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable is a latitude or a longitude."""
    return role_of(name, variable.attrs)[0] in ("latitude", "longitude")


def is_index(variable: xr.Variable) -> bool:
    """Tell whether an axis only numbers its points, though its attributes may call it x or y."""
    attrs = variable.attrs
    if variable.ndim != 1 or ROLE_ATTRIBUTE in attrs:
        return False
    if "_grid_index" in str(attrs.get("standard_name")):
        return True
    if str(attrs.get("units", "")).strip().lower() not in ("", "1", "none"):
        return False
    is_claimed = not attrs.keys().isdisjoint(("axis", "cartesian_axis"))
    if not is_claimed or variable.dtype.kind not in "fiu" or not variable.size:
        return False
    values = variable.values
    return bool(values[0] % 0.5 == 0 and (values[1:] - values[:-1] == 1).all())


def applies_to(variable: xr.Variable, name: Hashable, default: str = "*") -> bool:
    """Tell whether a mask, or a field of levels, is meant for the variable of some name."""
    return not {"*", name}.isdisjoint(str(variable.attrs.get(APPLIES_TO, default)).split())


def usual_role(name: Hashable) -> str | None:
    """Return the role that a name usually stands for."""
    return _ROLE_OF_NAME.get(str(name).lower())


def reference(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """Return an attribute that names other variables, which xarray may move to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def referenced(variable: xr.Variable, *keys: str) -> list[str]:
    """Return the names in attributes such as ``bounds``, wherever xarray has put them."""
    names = []
    for key in keys:
        words = reference(variable, key).split()
        if key == "grid_mapping":
            # The long form is "mapping: x y other: lat lon".
            names += [word[:-1] for word in words if word.endswith(":")] or words
        else:
            names += [word for word in words if not word.endswith(":")]
    return names


def belongs_to_others(
    label: Hashable, variable: xr.Variable, listed_anywhere: Container[Hashable]
) -> bool:
    """Tell whether a scalar coordinate, which xarray gives to all variables, is only for others.

    That is so if some ``coordinates`` attribute lists it, and this variable's does not. Arithmetic
    loses that attribute with the encoding, and then the coordinate is taken to apply.
    """
    own = reference(variable, "coordinates").split()
    return label in listed_anywhere and label not in own and bool(own or variable.encoding)


def is_parametric(variable: xr.Variable | xr.DataArray) -> bool:
    """Tell whether a vertical coordinate's positions come from a formula."""
    name = str(variable.attrs.get("standard_name"))
    by_name = name.startswith(("atmosphere_", "ocean_")) and "_coordinate" in name
    return by_name or bool(reference(variable, "formula_terms"))
