"""Noah-MP, as WRF-Hydro and HRLDAS run it: restarts without positions or units."""

import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._convention import Convention, has_name
from xda.conventions._wrf import add_soil_depths
from xda.geometry._names import MISSING_GRID

_QUANTITIES = {
    "SOIL_T": ("soil_temperature", "K"),
    "SMC": ("volume_fraction_of_condensed_water_in_soil", "m3 m-3"),
    "SH2O": ("", "m3 m-3"),
    "TG": ("surface_temperature", "K"),
    "TV": ("canopy_temperature", "K"),
    "SNEQV": ("surface_snow_amount", "kg m-2"),
    "SNOWH": ("surface_snow_thickness", "m"),
    "LAI": ("leaf_area_index", "1"),
    "HGT": ("surface_altitude", "m"),
}
_SNOW = "SNEQVO?|SNOWH|ZSNSO|SNICE|SNLIQ|SNOW_T"
_BOUNDS = {
    "SMC|SH2O|FWET": say.FRACTION,
    "SNEQVO?|SNOWH|SNICE|SNLIQ|CAN(LIQ|ICE)|[LS]AI|(LF|RT|ST)MASS|WOOD": say.NOT_NEGATIVE,
}
_LEFT_ALONE = {
    # These must agree with the number of snow layers, ISNOW, which no filter can change.
    "snow layers": _SNOW,
    say.GRID: "AREAXY|FDEPTHXY|RIVER(COND|BED)XY|EQZWT|PEXPXY|SMOISEQ|GVFM(IN|AX)",
    "totals": "AC(MELT|SNOW|CPRCP|CECAN|CEDIR|CETRAN)|(SFC|UD)RUNOFF",
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    say.state_quantities(ds, _QUANTITIES)
    say.state_bounds(ds, _BOUNDS)
    say.leave_alone(ds, _LEFT_ALONE)
    say.state_together(ds, "SMC|SH2O", _SNOW)
    add_soil_depths(ds)
    if "XLAT" not in ds.variables:
        ds.attrs[MISSING_GRID] = "Noah-MP's positions and soil depths need grid='wrfinput_d01.nc'."
    return ds


NOAH_MP = Convention("Noah-MP", lambda ds: has_name(ds, "sosn_layers"), _describe)
