"""FVCOM: scalars on the nodes of triangles, velocities at their centres, on sigma levels."""

import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._common import dates_in
from xda.conventions._convention import Convention, has_name
from xda.geometry._names import MISSING_GRID

_QUANTITIES = {
    "temp": ("sea_water_temperature", "degC"),
    "salinity": ("sea_water_salinity", "1e-3"),
    "zeta": (say.SEA_SURFACE, "m"),
    "u": (say.EASTWARD, "m s-1"),
    "v": (say.NORTHWARD, "m s-1"),
}
_LEFT_ALONE = {
    say.GRID: "h(_center)?|sigl(ay|ev)(_center)?|art[12]|a[12]u|aw[0xy]|[xy]c?|cor|cc_hvc|nn_hvc",
    say.CLASSES: "wet_(nodes|cells).*",
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    say.state_quantities(ds, _QUANTITIES)
    say.state_bounds(ds, {"salinity|q2l?|k[mhq]": say.NOT_NEGATIVE})
    say.leave_alone(ds, _LEFT_ALONE)
    say.state_roles(ds, {"latitude": "latc?", "longitude": "lonc?", "x": "xc?", "y": "yc?"})
    for name, variable in say.named(ds, "sigl(ay|ev)").items():
        terms = f"sigma: {name} eta: zeta depth: h"
        variable.attrs |= {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
    for name, variable in say.named(ds, "wet_(nodes|cells)").items():
        say.add_mask(ds, name, variable.to_base_variable() > 0)
    # The variable "time" has single precision, and may be wrong by minutes.
    if "Times" in ds.variables and (dates := dates_in(ds, ds.variables["Times"])) is not None:
        ds.coords["time"] = dates
    if "nv" not in ds.variables:
        ds.attrs[MISSING_GRID] = "FVCOM's triangles need a file that has the variable nv, as grid=."
        return ds
    ds.variables["nv"].attrs["start_index"] = 1
    # A Cartesian run fills its latitudes with zeros.
    is_geographic = "lat" in ds.variables and ds.variables["lat"].values.any()
    mesh = {
        "cf_role": "mesh_topology",
        "node_coordinates": "lon lat" if is_geographic else "x y",
        "face_node_connectivity": "nv",
        "face_dimension": "nele",
    }
    grid = say.grid_topology(ds, vertical="sigl(ay|ev)")
    return ds.assign(xda_fvcom_mesh=xr.Variable((), 0, mesh), xda_fvcom_levels=grid)


def _recognises(ds: xr.Dataset) -> bool:
    is_named = str(ds.attrs.get("source")).startswith("FVCOM")
    return is_named or ("nele" in ds.sizes and has_name(ds, "siglay|nv"))


FVCOM = Convention("FVCOM", _recognises, _describe)
