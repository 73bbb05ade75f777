"""Delft3D-FLOW's map files: a curvilinear C grid on (M, N), with sigma or z layers."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._common import state_fills
from xda.conventions._convention import Convention, has_name, matches
from xda.geometry._names import MISSING_GRID, ROLE_ATTRIBUTE
from xda.quantities._units import units_of

# U1 point m lies between the centres m and m + 1.
_FACES = "M: MC (padding: low) N: NC (padding: low)"
_LEVELS = "KMAXOUT(_RESTR)?"
_INACTIVE = (0.0, -999.999)
_QUANTITIES = {
    "S1": (say.SEA_SURFACE, "m"),
    "U1": (say.X_VELOCITY, "m s-1"),
    "V1": (say.Y_VELOCITY, "m s-1"),
}
_LEFT_ALONE = {
    say.GRID: "ALFAS|DP(0|S0|U0|V0)|GSQS|ZK(_LYR)?|SIG_(LYR|INTF)|THICK|[XY]COR",
    say.CLASSES: "K[CF][SUV]",
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    say.state_quantities(ds, _QUANTITIES)
    say.leave_alone(ds, _LEFT_ALONE)
    state_fills(ds, [-999.0])  # in dry layers
    if "KCS" in ds.variables:
        say.add_mask(ds, "KCS", say.fixed(ds, "KCS") > 0)
    if "ALFAS" in ds.variables:
        say.add_angle(ds, "ALFAS", say.fixed(ds, "ALFAS").astype(float) * (np.pi / 180))
    for dim in [dim for dim in ds.sizes if matches(_LEVELS, dim)]:
        _state_layers(ds, dim)
    _state_positions(ds)
    return ds.assign(xda_delft3d_grid=say.grid_topology(ds, faces=_FACES, vertical=_LEVELS))


def _state_positions(ds: xr.Dataset) -> None:
    """Take the positions from inactive points, and keep those of the corners out of the way."""
    if not {"XZ", "YZ"} <= set(ds.variables):
        ds.attrs[MISSING_GRID] = "Delft3D's positions need a map file that has XZ and YZ, as grid=."
        return
    x, y = say.fixed(ds, "XZ").compute(), say.fixed(ds, "YZ").compute()
    is_blank = (x == y) & xr.Variable(x.dims, np.isclose(x.values[..., None], _INACTIVE).any(-1))
    if "KCS" in ds.variables:
        is_blank &= say.fixed(ds, "KCS") != 1
    is_spherical = str(units_of(x)).startswith("deg")
    for name, variable, degrees in (("XZ", x, "degrees_east"), ("YZ", y, "degrees_north")):
        attrs = {"units": degrees} if is_spherical else {"axis": name[0], "units": "m"}
        ds.coords[name] = say.on_dims(variable.where(~is_blank), variable.dims, **attrs)
    for variable in say.named(ds, "[XY]COR|[MN]C?").values():
        variable.attrs = {ROLE_ATTRIBUTE: "corners"}


def _state_layers(ds: xr.Dataset, dim: Hashable) -> None:
    """Look up the layers that were written, whose numbers index the model's whole list."""
    sources = "ZK_LYR SIG_LYR" if dim == "KMAXOUT_RESTR" else "ZK SIG_INTF"
    if (source := say.first_of(ds, sources)) is None:
        return
    values = say.fixed(ds, source).values
    index = ds[dim].values.astype(int)
    if index.max() >= len(values) or (len(index) == len(values) and index.min() == 1):
        index = index - 1  # older files count from 1
    say.state_nominal(ds, dim)
    if source.startswith("ZK"):
        say.add_levels(ds, "depth", source, xr.Variable((dim,), -values[index]))
    else:
        name = f"xda_sigma_{dim}"
        terms = f"sigma: {name} eta: S1 depth: DPS0"
        attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
        ds.coords[name] = dim, values[index], attrs


def _recognises(ds: xr.Dataset) -> bool:
    return {"M", "N"} <= set(ds.sizes) and has_name(ds, "KCS|XZ|S1|KMAXOUT_RESTR")


DELFT3D = Convention("Delft3D", _recognises, _describe)
