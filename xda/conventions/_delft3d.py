"""Delft3D-FLOW's map files: a curvilinear C grid on (M, N), with sigma or z layers."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._common import set_fills
from xda.conventions._convention import Convention
from xda.geometry._names import ROLE_ATTRIBUTE
from xda.quantities._units import units_of

_INACTIVE = (0.0, -999.999)


def _describe(ds: xr.Dataset) -> xr.Dataset:
    set_fills(ds, [-999.0])  # in dry layers
    if "ALFAS" in ds.variables:
        cf.add_angle(ds, "ALFAS", cf.fixed(ds, "ALFAS").astype(float) * (np.pi / 180))
    for dim in set(ds.sizes) & {"KMAXOUT", "KMAXOUT_RESTR"}:
        _set_layers(ds, dim)
    if {"XZ", "YZ"} <= set(ds.variables):
        _set_positions(ds)
    return ds


def _set_positions(ds: xr.Dataset) -> None:
    """Take the positions from inactive points, and keep those of the corners out of the way."""
    x, y = cf.fixed(ds, "XZ").compute(), cf.fixed(ds, "YZ").compute()
    is_blank = (x == y) & xr.Variable(x.dims, np.isclose(x.values[..., None], _INACTIVE).any(-1))
    if "KCS" in ds.variables:
        is_blank &= cf.fixed(ds, "KCS") != 1
    is_spherical = str(units_of(x)).startswith("deg")
    for name, variable, degrees in (("XZ", x, "degrees_east"), ("YZ", y, "degrees_north")):
        attrs = {"units": degrees} if is_spherical else {"axis": name[0], "units": "m"}
        ds.coords[name] = cf.on_dims(variable.where(~is_blank), variable.dims, **attrs)
    for variable in cf.named(ds, "[XY]COR|[MN]C?").values():
        variable.attrs = {ROLE_ATTRIBUTE: "corners"}


def _set_layers(ds: xr.Dataset, dim: Hashable) -> None:
    """Look up the layers that were written, whose numbers index the model's whole list."""
    sources = "ZK_LYR SIG_LYR" if dim == "KMAXOUT_RESTR" else "ZK SIG_INTF"
    if (source := cf.first_of(ds, sources)) is None:
        return
    values = cf.fixed(ds, source).values
    index = ds[dim].values.astype(int)
    if index.max() >= len(values) or (len(index) == len(values) and index.min() == 1):
        index = index - 1  # older files count from 1
    cf.set_nominal(ds, dim)
    if source.startswith("ZK"):
        cf.add_levels(ds, "depth", source, xr.Variable((dim,), -values[index]))
    else:
        name = f"xda_sigma_{dim}"
        terms = f"sigma: {name} eta: S1 depth: DPS0"
        attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
        ds.coords[name] = dim, values[index], attrs


def _recognises(ds: xr.Dataset) -> bool:
    return {"M", "N"} <= set(ds.sizes) and cf.has_name(ds, "KCS|XZ|S1|KMAXOUT_RESTR")


DELFT3D = Convention(
    "Delft3D",
    _recognises,
    _describe,
    quantities={
        "S1": (cf.SEA_SURFACE, "m"),
        "U1": (cf.X_VELOCITY, "m s-1"),
        "V1": (cf.Y_VELOCITY, "m s-1"),
    },
    analysed="[SUVR]1",
    sea_mask="KCS",
    # U1 point m lies between the centres m and m + 1.
    faces="M: MC (padding: low) N: NC (padding: low)",
    levels="KMAXOUT: KMAXOUT KMAXOUT_RESTR: KMAXOUT_RESTR",
    needs={"XZ": "Delft3D's positions need a map file that has XZ and YZ, as grid=."},
)
