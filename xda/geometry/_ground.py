"""The altitude of the ground."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xda.geometry._catalogue import Catalogue
from xda.geometry._grid import Grid, ObservedValues
from xda.geometry._vertical import ensemble_mean
from xda.quantities._conversion import convert
from xda.quantities._decoding import masked
from xda.quantities._quantity import Quantity
from xda.quantities._units import is_convertible, units_of

_GROUND = ("surface_altitude", "ground_level_altitude", "surface_geopotential")
_GROUND_NAMES = ("orog", "orography", "terrain", "hsurf", "zsurf")


def orography_name(variables: Mapping[Hashable, xr.Variable]) -> Hashable | None:
    """Name the variable that gives the altitude of the ground."""
    stated = [name for name, v in variables.items() if v.attrs.get("standard_name") in _GROUND]
    usual = [
        name
        for name, variable in variables.items()
        if str(name).lower() in _GROUND_NAMES and is_convertible(units_of(variable), "m")
    ]
    return next(iter(stated + usual), None)


def orography(
    catalogue: Catalogue, grid: Grid, name: Hashable | None = None
) -> NDArray[np.float64] | None:
    """Return the altitude of the ground in metres, on a grid's shape, if the Dataset has it."""
    if (name := name or orography_name(catalogue.variables)) is None:
        return None
    variable, sizes = catalogue.variables[name], dict(zip(grid.dims, grid.shape, strict=True))
    quantity = Quantity.of(name, variable)
    metres = Quantity("m", quantity.standard_name)
    scale = convert(quantity, metres, f"The values of {name!r}").scale
    ground = ensemble_mean(masked(variable.to_base_variable()), catalogue.member)
    times = {dim for time in catalogue.candidates["time"] for dim in catalogue.variables[time].dims}
    repeats = [d for d, n in ground.sizes.items() if d not in sizes and (n == 1 or d in times)]
    placed = catalogue.staggering.moved(ground.isel(dict.fromkeys(repeats, 0)), sizes)
    if placed is None:
        return None
    return placed.set_dims(sizes).transpose(*sizes).values.astype(float) * scale


def ground_at(grid: Grid, ground: np.ndarray, columns: ObservedValues) -> np.ndarray | None:
    """Interpolate the orography of a grid to observations; None if they lack its coordinates."""
    position = grid.observed(columns)
    known = [np.where(np.isfinite(v), v, np.nan) for v in position if v is not None]
    if ground.size == 1 or len(known) < len(position):
        return ground.ravel() if ground.size == 1 else None
    index, weight = grid.locate(known)
    values = ground.ravel()[index]
    weight = weight * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray((weight * np.nan_to_num(values)).sum(axis=1) / weight.sum(axis=1))
