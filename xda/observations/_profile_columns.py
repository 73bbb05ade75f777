"""Columns that give each observation a whole profile, such as its averaging kernel."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from xda.geometry._names import role_of
from xda.observations._row_units import position_conversion

Name = TypeVar("Name", bound=Hashable)

#: Added to the name of a column, for the whole profile of which the column holds one level.
WHOLE = "_profile"
_KERNEL = re.compile(r"(?i)(averaging|avg)[_ ]?kernel")
_SHORT = re.compile(r"(?i)kernel|(\w+_)?av?k")  # on one dimension, ak defines a model's levels
#: These have a further dimension too, and rules of their own.
_OTHERS = ("predicted", "error_correlation", "time_bounds")


def kernel_name(variables: Mapping[Name, xr.Variable]) -> Name | None:
    """Name the variable that holds an averaging kernel, if one does."""
    profiles = {
        n: v for n, v in variables.items() if v.dims not in (("obs",), ()) and v.dtype.kind in "fiu"
    }
    for name, variable in profiles.items():
        if _KERNEL.search(str(name)) or (variable.ndim > 1 and _SHORT.fullmatch(str(name))):
            return name
    described = (
        name
        for name, variable in profiles.items()
        for key in ("standard_name", "long_name")
        if _KERNEL.search(str(variable.attrs.get(key)))
    )
    return next(described, None)


def profile_names(
    variables: Mapping[Name, xr.Variable], dims: Sequence[Hashable] = ("obs",)
) -> list[Name]:
    """Name the numbers that lie on one or two dimensions besides those of the observations."""
    taken = {dim for name, one in variables.items() if name in _OTHERS for dim in one.dims}
    return [
        name
        for name, variable in variables.items()
        if variable.dtype.kind in "fiu"
        and name not in _OTHERS
        and 0 < len(further := set(variable.dims) - set(dims)) <= 2
        and not further & taken
        and not any(role_of(dim, {})[0] == "member" for dim in further)
    ]


def profiles_at(
    variables: Mapping[Name, xr.Variable],
    index: Mapping[Hashable, np.ndarray],
    read: Callable[[Name], xr.Variable],
) -> dict[str, xr.Variable]:
    """Take a kernel, and the profiles beside it, for the cells of a retrieved variable.

    ``index`` has each observation's place along the variable's dimensions, and ``read`` decodes a
    variable. If the variable is itself a profile, each of its levels gets the whole square kernel,
    and the whole profile of each variable on those levels.
    """
    if (kernel := kernel_name(variables)) is None:
        return {}
    dims, shape = variables[kernel].dims, variables[kernel].shape
    if dims[-1] in index and dims[-1] not in dims[:-1] and index.keys() >= set(dims):
        return {}  # it has one number for each value, and weighs no profile
    is_square = len(dims) > 1 and shape[-1] == shape[-2]
    # A column's kernel may chance to have as many levels as there are soundings.
    shared = (dim for dim in dims[-2:] if dim in index and _is_level(dim, variables))
    level = next(shared, None) if is_square else None
    along = [dim for dim in index if dim != level]
    found = {}
    for name in profile_names(variables, along):
        variable = read(name)
        if name == kernel and level is not None:
            data = variable.data if dims[-2] == level else variable.data.swapaxes(-1, -2)
            variable = xr.Variable((*dims[:-2], level, f"{level}_2"), data, variable.attrs)
        elif len(set(variable.dims)) < variable.ndim:
            continue
        taken = variable.to_base_variable().isel(
            {dim: xr.Variable("obs", index[dim]) for dim in along if dim in variable.dims}
        )
        own = [f"{dim}{WHOLE}" if dim == level else dim for dim in taken.dims]
        label = f"{name}{WHOLE}" if index.keys() >= set(variable.dims) else str(name)
        found[label] = xr.Variable(own, taken.data, variable.attrs).transpose(
            "obs", ..., missing_dims="ignore"
        )
    return found


def _is_level(dim: Hashable, variables: Mapping[Name, xr.Variable]) -> bool:
    """Tell whether a dimension counts levels: neither the place nor the time varies along it."""
    roles = {role_of(name, one.attrs)[0] for name, one in variables.items() if dim in one.dims}
    return roles.isdisjoint(("latitude", "longitude", "x", "y", "time"))


def joined_profiles(
    parts: Sequence[xr.Dataset], labels: Sequence[str]
) -> dict[Hashable, xr.Variable]:
    """Concatenate the profiles of some sets, with NaN where a set has none, or fewer levels."""
    names = [profile_names(part.variables) for part in parts]
    sizes: dict[Hashable, int] = {}
    for part, own in zip(parts, names, strict=True):
        for dim in {dim for name in own for dim in part.variables[name].dims} - {"obs"}:
            sizes[dim] = max(sizes.get(dim, 0), part.sizes[dim])
    starts, joined = np.cumsum([0, *(part.sizes["obs"] for part in parts)]), {}
    for name in dict.fromkeys(name for own in names for name in own):
        given = {i: part.variables[name] for i, part in enumerate(parts) if name in part.variables}
        (origin, first), *_ = given.items()
        if first.dims == (name,):  # the labels of a dimension hold only if they are the same in all
            if first.size == sizes[name] and all(first.identical(one) for one in given.values()):
                joined[name] = first
            continue
        dims = [dim for dim in first.dims if dim != "obs"]
        dtype = np.result_type(np.float32, *(one.dtype for one in given.values()))
        values = np.full((starts[-1], *(sizes[dim] for dim in dims)), np.nan, dtype)
        for i, one in given.items():
            if [dim for dim in one.dims if dim != "obs"] != dims:
                raise ValueError(
                    f"{name!r} lies on {first.dims} in {labels[origin]}, and on {one.dims} in "
                    f"{labels[i]}. Rename the dimensions alike, or give the columns two names."
                )
            scale, offset = position_conversion(name, one, first, (labels[i], labels[origin]))
            rows = slice(starts[i], starts[i + 1])
            where = (rows, *(slice(one.sizes[dim]) for dim in dims))
            values[where] = one.transpose("obs", ..., missing_dims="ignore").values * scale + offset
        joined[name] = xr.Variable(("obs", *dims), values, first.attrs)
    return joined
