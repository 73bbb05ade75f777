"""SCHISM's output: a UGRID mesh in out2d, and a file for each variable on levels."""

import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import MISSING_GRID, ROLE_ATTRIBUTE
from xda.geometry._roles import member_dimension
from xda.geometry._vertical import ensemble_mean
from xda.quantities._decoding import masked

_LEVELS = "nSCHISM_vgrid_layers"


def _describe(ds: xr.Dataset) -> xr.Dataset:
    if "depth" in ds.variables:  # the file marks it as the vertical axis
        floor = {"standard_name": cf.SEA_FLOOR, "units": "m", ROLE_ATTRIBUTE: "sea floor"}
        ds.variables["depth"].attrs = floor
        ds.coords["depth"] = ds.variables["depth"]
    if "zCoordinates" in ds.variables:
        heights = masked(ds.variables["zCoordinates"].to_base_variable())
        cf.add_levels(ds, "depth", "zCoordinates", -ensemble_mean(heights, member_dimension(ds)))
    for place, suffix in (("Node", "node"), ("Element", "face"), ("Side", "edge")):
        wet = None
        if (flag := f"dryFlag{place}") in ds.variables:
            cf.add_mask(ds, flag, wet := ds.variables[flag].to_base_variable() == 0)
        if (bottom := f"bottom_index_{suffix}") in ds.variables and _LEVELS in ds.sizes:
            # The levels count from the bottom.
            above = ~cf.levels_above(ds, cf.fixed(ds, bottom) - 1, _LEVELS)
            cf.add_mask(ds, bottom, above if wet is None else above & wet)
    if _LEVELS in ds.sizes and "zCoordinates" not in ds.variables:
        ds.attrs[MISSING_GRID] = "SCHISM's depths need zCoordinates_1.nc among each member's files."
    return ds


SCHISM = Convention(
    "SCHISM",
    lambda ds: cf.has_name(ds, "n?SCHISM_[hv]grid.*"),
    _describe,
    quantities={
        "elevation": (cf.SEA_SURFACE, "m"),
        "temperature": ("sea_water_temperature", "degC"),
        "salinity": (cf.SALINITY, "1"),
        # These follow the longitudes and latitudes, or else the axes of the map.
        "horizontalVelX": (cf.EASTWARD, "m s-1"),
        "horizontalVelY": (cf.NORTHWARD, "m s-1"),
        "depthAverageVelX": (f"barotropic_{cf.EASTWARD}", "m s-1"),
        "depthAverageVelY": (f"barotropic_{cf.NORTHWARD}", "m s-1"),
    },
    bounds={"salinity": cf.NOT_NEGATIVE},
    analysed="elevation|temperature|salinity|(horizontal|depthAverage)Vel[XY]",
    together={"depthAverageVelX": "horizontalVelX", "depthAverageVelY": "horizontalVelY"},
    levels=f"{_LEVELS}: {_LEVELS}",
    needs={"SCHISM_hgrid_node_x": "SCHISM's positions need grid='out2d_1.nc'."},
)
