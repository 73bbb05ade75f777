"""Where a variable's values are valid: masks, layers without thickness, and missing values."""

import operator
import re
from collections.abc import Hashable
from functools import reduce

import xarray as xr

from xda.geometry._catalogue import BINARY_MASKS, Catalogue
from xda.geometry._names import APPLIES_TO, MARKED, applies_to
from xda.geometry._roles import strongest
from xda.quantities._decoding import validity
from xda.quantities._units import conversion, is_convertible, units_of

#: How the standard names of quantities that exist only at sea begin.
_MARINE = ("sea_water_", "sea_surface_", "sea_ice_", "sea_floor_", "ocean_")
_THICKNESS = re.compile(r"(?i).*\b((cell|layer)[_ ]?thickness|thkcello)\b.*")
# Ocean models keep a millimetre or less in the layers that lie under the sea floor.
_VANISHED = 0.002  # m


def valid_cells(catalogue: Catalogue, name: Hashable) -> xr.Variable | None:
    """Tell where a variable is valid. Return None if that is wherever it is a number."""
    parts = validity(catalogue.variables[name])
    if land := land_mask(catalogue, name):
        parts.append(land[1])
    if (present := _has_thickness(catalogue, name)) is not None:
        parts.append(present)
    return reduce(operator.and_, parts) if parts else None


def land_mask(catalogue: Catalogue, name: Hashable) -> tuple[Hashable, xr.Variable] | None:
    """Return the name of the mask that applies to a variable, and where the variable is valid."""
    variable, variables = catalogue.variables[name], catalogue.variables
    standard_name = str(variable.attrs.get("standard_name"))
    marine = standard_name.startswith(_MARINE) or "_sea_water" in standard_name
    ranks, assigned = {}, []
    for label, strength in catalogue.candidates["mask"].items():
        mask = variables[label]
        dims = {dim for dim, size in mask.sizes.items() if size > 1}
        # An atmosphere has a land-sea mask too, but there is air above both land and sea.
        applies = strength == MARKED or (marine and APPLIES_TO not in mask.attrs)
        if applies_to(mask, name, default=""):
            applies = True
            assigned.append(label)
        if applies and dims <= set(variable.dims):
            is_sea = mask.attrs.get("standard_name") == "sea_binary_mask"
            ranks[label] = (strength == MARKED, len(dims), -strength, is_sea)
    if (found := strongest("mask", ranks, repr(name))) is not None:
        return found, _valid(variables[found])
    at_centres = [n for n in assigned if catalogue.staggering.is_at_centres(variables[n])]
    for label in dict.fromkeys([*at_centres, *assigned]):
        valid = _valid(variables[label])
        levels = [d for d in valid.dims if d not in variable.dims and catalogue.counts_levels(d)]
        if levels and set(valid.dims) - set(levels) <= set(variable.dims):
            # A column is wet if any of its cells is.
            return label, valid.any(levels)
    for label in at_centres:
        # A point between cells is wet if all of them are.
        wet = catalogue.staggering.moved(_valid(variables[label]).astype(float), variable.sizes)
        if wet is not None:
            return label, wet == 1
    return None


def _valid(mask: xr.Variable) -> xr.Variable:
    """Turn a mask into booleans that are true where the state is valid."""
    standard_name = mask.attrs.get("standard_name")
    # A mask that was packed into integers may hold a small number in place of zero.
    binary = standard_name in BINARY_MASKS or APPLIES_TO in mask.attrs
    zero = 0.5 if binary else min(abs(mask.encoding.get("scale_factor", 0)), 0.5)
    size = abs(mask.to_base_variable().squeeze().astype(float))
    return size <= zero if standard_name == "land_binary_mask" else size > zero


def thickness_name(catalogue: Catalogue, name: Hashable) -> Hashable | None:
    """Name the variable that gives the thickness of a variable's cells."""
    dims = set(catalogue.variables[name].dims)
    found = [
        label
        for label, variable in catalogue.variables.items()
        if variable.ndim > 1
        and set(variable.dims) - {catalogue.member} <= dims
        and _THICKNESS.fullmatch(
            f"{variable.attrs.get('standard_name') or variable.attrs.get('long_name')} {label}"
        )
        and is_convertible(units_of(variable), "m")
        and _is_of_layers(variable)
    ]
    return found[0] if found and name not in found else None


def _is_of_layers(thickness: xr.Variable) -> bool:
    """Tell whether a thickness is that of a model's layers, and not of a mixed layer or of snow."""
    words = f"{thickness.attrs.get('standard_name')} {thickness.attrs.get('long_name')}"
    return not re.search(r"(?i)mixed|mixing|boundary|active|barrier|snow|ice\b", words)


def _has_thickness(catalogue: Catalogue, name: Hashable) -> xr.Variable | None:
    """Tell where a variable's cells hold anything; None if their thickness is not known."""
    if (label := thickness_name(catalogue, name)) is None:
        return None
    thickness = catalogue.variables[label].to_base_variable()
    least = _VANISHED * (conversion("m", units_of(thickness)) or (1.0,))[0]
    present = ~(abs(thickness) <= least)
    if catalogue.member in set(present.dims) - set(catalogue.variables[name].dims):
        present = present.all([catalogue.member])
    return None if present.chunks is None and present.all() else present
