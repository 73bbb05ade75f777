"""FESOM2: tracers on the nodes of triangles, velocities at their centres, on z levels."""

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.quantities._units import units_of

#: For the nodes and the triangles, the variable that counts a column's interfaces.
_INTERFACES = {"nod2": "nlevels_nod2D", "elem": "nlevels"}
#: The Euler angles in degrees, as the namelist calls them.
_EULER = ("alphaEuler", "betaEuler")


def _recognises(ds: xr.Dataset) -> bool:
    return "FESOM_model" in ds.attrs or "nod2" in ds.sizes


def _describe(ds: xr.Dataset) -> xr.Dataset:
    for variable in cf.named(ds, "temp|sst").values():
        if units_of(variable) == "C":
            variable.attrs["units"] = "degC"
    for name, variable in cf.named(ds, "nz1?").items():
        # Depths are negative in some files, and positive in others.
        if variable.dtype.kind == "f":
            attrs = {"standard_name": "depth", "units": "m", "positive": "down"}
            ds.coords[name] = name, abs(variable.values), attrs
    if not {"lat", "lon", "face_nodes"} <= set(ds.variables):
        return ds
    for place, source in _INTERFACES.items():
        for dim, fewer in (("nz1", 1), ("nz", 0)):
            if source in ds.variables and dim in ds.sizes and place in ds.sizes:
                wet = cf.levels_above(ds, cf.fixed(ds, source) - fewer, dim)
                names = [name for name, v in ds.variables.items() if {dim, place} <= set(v.dims)]
                cf.add_mask(ds, f"{source}_{dim}", wet, names)
    _set_velocities(ds)
    ds.variables["face_nodes"].attrs.setdefault("start_index", 1)
    cf.add_mesh(
        ds, node_coordinates="lon lat", face_node_connectivity="face_nodes", face_dimension="elem"
    )
    return ds


def _set_velocities(ds: xr.Dataset) -> None:
    """Name the frame of the velocities, which is the rotated one unless the model turned them."""
    names = "unod u", "vnod v"
    is_rotated = int(ds.attrs.get("FESOM_force_rotation", 1)) and not int(
        ds.attrs.get("FESOM_autorotate_back_to_geo", 0)
    )
    frame = (cf.X_VELOCITY, cf.Y_VELOCITY) if is_rotated else (cf.EASTWARD, cf.NORTHWARD)
    cf.set_quantities(ds, {n: (q, "m s-1") for n, q in zip(names, frame, strict=True)})
    if not is_rotated or not cf.first_of(ds, " ".join(names)):
        return
    if not ds.attrs.keys() >= set(_EULER):
        cf.add_unknown_angle(
            ds,
            "Euler",
            "FESOM2's velocities are in a rotated frame, which the files do not give. State the "
            "angles of your namelist, as in ds.attrs.update(alphaEuler=50, betaEuler=15).",
        )
        return
    alpha, beta = (float(ds.attrs[key]) for key in _EULER)
    pole_latitude = np.radians(90 - beta)
    latitude, apart = np.radians(ds["lat"].values), np.radians(alpha - 90 - ds["lon"].values)
    # The frame's y axis points to its pole, so x is turned from the east as that is from the north.
    east = np.cos(pole_latitude) * np.sin(apart)
    north = np.sin(pole_latitude) * np.cos(latitude)
    north -= np.cos(pole_latitude) * np.sin(latitude) * np.cos(apart)
    cf.add_angle(ds, "Euler", xr.Variable(ds["lat"].dims, -np.arctan2(east, north)))


FESOM2 = Convention(
    "FESOM2",
    _recognises,
    _describe,
    quantities={
        "temp": (cf.POTENTIAL_TEMPERATURE, "degC"),
        "salt": (cf.SALINITY, "1"),
        "sst": ("sea_surface_temperature", "degC"),
        "sss": ("sea_surface_salinity", "1"),
        "ssh": (cf.SEA_SURFACE, "m"),
        "a_ice": ("sea_ice_area_fraction", "1"),
    },
    bounds={"salt|sss|m_(ice|snow)": cf.NOT_NEGATIVE, "hnode": cf.THICKNESS, "a_ice": cf.FRACTION},
    analysed="temp|salt|[uv](nod|ice)?|ss[hst]|a_ice|m_(ice|snow)",
    together={"hbar(_old)?|hnode": "ssh", "m_(ice|snow)": "a_ice"},
    thicknesses="hnode",
    needs={"face_nodes": "FESOM2's positions and sea floor need grid='fesom.mesh.diag.nc'."},
)
