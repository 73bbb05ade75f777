"""FVCOM: scalars on the nodes of triangles, velocities at their centres, on sigma levels."""

import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._common import dates_in
from xda.conventions._convention import Convention


def _describe(ds: xr.Dataset) -> xr.Dataset:
    for name, variable in cf.named(ds, "sigl(ay|ev)").items():
        terms = f"sigma: {name} eta: zeta depth: h"
        variable.attrs |= {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
    if {"u", "ua", "siglev"} <= set(ds.variables):
        sigma = cf.fixed(ds, "siglev").transpose("siglev", ...)
        ds.coords["xda_dz"] = ("siglay", *sigma.dims[1:]), (sigma[:-1] - sigma[1:]).data
    for name, variable in cf.named(ds, "wet_(nodes|cells)").items():
        cf.add_mask(ds, name, variable.to_base_variable() > 0)
    # The variable "time" has single precision, and may be wrong by minutes.
    if "Times" in ds.variables and (dates := dates_in(ds, ds.variables["Times"])) is not None:
        ds.coords["time"] = dates
    if "nv" in ds.variables:
        ds.variables["nv"].attrs["start_index"] = 1
        # A Cartesian run fills its latitudes with zeros.
        nodes = "lon lat" if "lat" in ds.variables and ds.variables["lat"].values.any() else "x y"
        cf.add_mesh(ds, node_coordinates=nodes, face_node_connectivity="nv", face_dimension="nele")
    return ds


def _recognises(ds: xr.Dataset) -> bool:
    is_named = str(ds.attrs.get("source")).startswith("FVCOM")
    return is_named or ("nele" in ds.sizes and cf.has_name(ds, "siglay|nv"))


FVCOM = Convention(
    "FVCOM",
    _recognises,
    _describe,
    quantities={
        "temp": ("sea_water_temperature", "degC"),
        "salinity": ("sea_water_salinity", "1e-3"),
        "zeta": (cf.SEA_SURFACE, "m"),
        "u": (cf.EASTWARD, "m s-1"),
        "v": (cf.NORTHWARD, "m s-1"),
    },
    roles={"latitude": "latc?", "longitude": "lonc?", "x": "xc?", "y": "yc?"},
    bounds={"salinity|k[mhq]": cf.NOT_NEGATIVE, "q2l?": cf.TURBULENCE},
    analysed="zeta|[uv]a?|temp|salinity",
    together={"ua": "u", "va": "v", "et": "zeta"},
    column_totals={"ua": "u xda_dz", "va": "v xda_dz"},
    levels="siglay: siglay siglev: siglev",
    needs={"nv": "FVCOM's triangles need a file that has the variable nv, as grid=."},
)
