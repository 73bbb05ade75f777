"""SCHISM's output: a UGRID mesh in out2d, and a file for each variable on levels."""

import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._convention import Convention, has_name
from xda.geometry._names import MISSING_GRID, ROLE_ATTRIBUTE
from xda.geometry._roles import member_dimension
from xda.geometry._vertical import ensemble_mean
from xda.quantities._decoding import masked

_LEVELS = "nSCHISM_vgrid_layers"
_QUANTITIES = {
    "elevation": (say.SEA_SURFACE, "m"),
    "temperature": ("sea_water_temperature", "degC"),
    "salinity": (say.SALINITY, "1"),
    # These follow the longitudes and latitudes, or else the axes of the map.
    "horizontalVelX": (say.EASTWARD, "m s-1"),
    "horizontalVelY": (say.NORTHWARD, "m s-1"),
    "depthAverageVelX": (f"barotropic_{say.EASTWARD}", "m s-1"),
    "depthAverageVelY": (f"barotropic_{say.NORTHWARD}", "m s-1"),
}
_LEFT_ALONE = {
    say.GRID: "depth|minimum_depth|zCoordinates",
    say.CLASSES: "dryFlag.+|bottom_index_.+",
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    say.state_quantities(ds, _QUANTITIES)
    say.state_bounds(ds, {"salinity": say.NOT_NEGATIVE})
    if "depth" in ds.variables:  # the file marks it as the vertical axis
        floor = {"standard_name": say.SEA_FLOOR, "units": "m", ROLE_ATTRIBUTE: "sea floor"}
        ds.variables["depth"].attrs = floor
        ds.coords["depth"] = ds.variables["depth"]
    say.leave_alone(ds, _LEFT_ALONE)
    if "zCoordinates" in ds.variables:
        heights = masked(ds.variables["zCoordinates"].to_base_variable())
        say.add_levels(ds, "depth", "zCoordinates", -ensemble_mean(heights, member_dimension(ds)))
    for place, suffix in (("Node", "node"), ("Element", "face"), ("Side", "edge")):
        wet = None
        if (flag := f"dryFlag{place}") in ds.variables:
            say.add_mask(ds, flag, wet := ds.variables[flag].to_base_variable() == 0)
        if (bottom := f"bottom_index_{suffix}") in ds.variables and _LEVELS in ds.sizes:
            # The levels count from the bottom.
            above = ~say.levels_above(ds, say.fixed(ds, bottom) - 1, _LEVELS)
            say.add_mask(ds, bottom, above if wet is None else above & wet)
    if not has_name(ds, "SCHISM_hgrid_node_x"):
        ds.attrs[MISSING_GRID] = "SCHISM's positions need grid='out2d_1.nc'."
    elif _LEVELS in ds.sizes and "zCoordinates" not in ds.variables:
        ds.attrs[MISSING_GRID] = "SCHISM's depths need zCoordinates_1.nc among each member's files."
    return ds.assign(xda_schism_levels=say.grid_topology(ds, vertical=_LEVELS))


SCHISM = Convention("SCHISM", lambda ds: has_name(ds, "n?SCHISM_[hv]grid.*"), _describe)
