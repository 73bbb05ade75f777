"""FESOM2: tracers on the nodes of triangles, velocities at their centres, on z levels."""

import numpy as np
import xarray as xr

from xda._messages import warn
from xda.conventions import _statements as say
from xda.conventions._convention import Convention
from xda.geometry._names import MISSING_GRID
from xda.quantities._units import units_of

_QUANTITIES = {
    "temp": (say.POTENTIAL_TEMPERATURE, "degC"),
    "salt": (say.SALINITY, "1"),
    "sst": ("sea_surface_temperature", "degC"),
    "sss": ("sea_surface_salinity", "1"),
    "ssh": (say.SEA_SURFACE, "m"),
    "a_ice": ("sea_ice_area_fraction", "1"),
}
_BOUNDS = {"salt|sss|m_(ice|snow)|hnode": say.NOT_NEGATIVE, "a_ice": say.FRACTION}
_LEFT_ALONE = {say.TENDENCIES: r"\w+_AB|ssh_rhs_old"}
#: For the nodes and the triangles, the variable that counts a column's interfaces.
_INTERFACES = {"nod2": "nlevels_nod2D", "elem": "nlevels"}
#: The Euler angles in degrees, as the namelist calls them, and their usual values.
_EULER = {"alphaEuler": 50.0, "betaEuler": 15.0}


def _recognises(ds: xr.Dataset) -> bool:
    return "FESOM_model" in ds.attrs or "nod2" in ds.sizes


def _describe(ds: xr.Dataset) -> xr.Dataset:
    for variable in say.named(ds, "temp|sst").values():
        if units_of(variable) == "C":
            variable.attrs["units"] = "degC"
    say.state_quantities(ds, _QUANTITIES)
    say.state_bounds(ds, _BOUNDS)
    say.leave_alone(ds, _LEFT_ALONE)
    for name, variable in say.named(ds, "nz1?").items():
        # Depths are negative in some files, and positive in others.
        if variable.dtype.kind == "f":
            attrs = {"standard_name": "depth", "units": "m", "positive": "down"}
            ds.coords[name] = name, abs(variable.values), attrs
    if not {"lat", "lon", "face_nodes"} <= set(ds.variables):
        ds.attrs[MISSING_GRID] = "FESOM2's positions and sea floor need grid='fesom.mesh.diag.nc'."
        return ds
    for place, source in _INTERFACES.items():
        for dim, fewer in (("nz1", 1), ("nz", 0)):
            if source in ds.variables and dim in ds.sizes and place in ds.sizes:
                wet = say.levels_above(ds, say.fixed(ds, source) - fewer, dim)
                names = [name for name, v in ds.variables.items() if {dim, place} <= set(v.dims)]
                say.add_mask(ds, f"{source}_{dim}", wet, names)
    _state_velocities(ds)
    ds.variables["face_nodes"].attrs.setdefault("start_index", 1)
    mesh = {
        "cf_role": "mesh_topology",
        "node_coordinates": "lon lat",
        "face_node_connectivity": "face_nodes",
        "face_dimension": "elem",
    }
    return ds.assign(xda_fesom_mesh=xr.Variable((), 0, mesh))


def _state_velocities(ds: xr.Dataset) -> None:
    """State the frame of the velocities, which is the rotated one unless the model turned them."""
    names = "unod u", "vnod v"
    is_rotated = int(ds.attrs.get("FESOM_force_rotation", 1)) and not int(
        ds.attrs.get("FESOM_autorotate_back_to_geo", 0)
    )
    frame = (say.X_VELOCITY, say.Y_VELOCITY) if is_rotated else (say.EASTWARD, say.NORTHWARD)
    say.state_quantities(ds, {n: (q, "m s-1") for n, q in zip(names, frame, strict=True)})
    if not is_rotated or not say.first_of(ds, " ".join(names)):
        return
    if not _EULER.keys() <= ds.attrs.keys():
        warn(
            "FESOM2's velocities are in a rotated frame, which the files do not give. The usual "
            "one is assumed. State your namelist's: ds.attrs.update(alphaEuler=50, betaEuler=15)."
        )
    alpha, beta = (float(ds.attrs.get(key, usual)) for key, usual in _EULER.items())
    pole_latitude = np.radians(90 - beta)
    latitude, apart = np.radians(ds["lat"].values), np.radians(alpha - 90 - ds["lon"].values)
    # The frame's y axis points to its pole, so x is turned from the east as that is from the north.
    east = np.cos(pole_latitude) * np.sin(apart)
    north = np.sin(pole_latitude) * np.cos(latitude)
    north -= np.cos(pole_latitude) * np.sin(latitude) * np.cos(apart)
    say.add_angle(ds, "Euler", xr.Variable(ds["lat"].dims, -np.arctan2(east, north)))


FESOM2 = Convention("FESOM2", _recognises, _describe)
