"""WRF, on a C grid with levels that move, and its land model Noah-MP when that runs alone."""

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import OFFSET

_ROLES = {
    "latitude": "xlat_[uvmc]",
    "longitude": "xlong_[uvmc]",
    "vertical": "bottom_top(_stag)?",
}
_OWN_NAMES = "|".join(["xlat|xlong|.+_stag", *_ROLES.values()])
_WATER = "Q(VAPOR|2|N?(CLOUD|RAIN|ICE|SNOW|GRAUP(EL)?|HAIL))"
_GRAVITY = 9.81  # m s-2, as in WRF
_REFERENCE_TEMPERATURE = 300.0  # K


def _recognises(ds: xr.Dataset) -> bool:
    return cf.has_name(ds, _OWN_NAMES) and not cf.has_name(ds, "sosn_layers")  # that is Noah-MP's


def _describe(ds: xr.Dataset) -> xr.Dataset:
    if ds.attrs.get("USE_THETA_M", 1):  # then THM is the moist potential temperature
        cf.set_together(ds, {"THM(_[12])?": "T(_[12])?|QVAPOR"})
    cf.add_angle_from(ds, "SINALPHA", "COSALPHA")
    _set_temperature(ds)
    if cf.has_name(ds, "bottom_top(_stag)?"):
        cf.add_levels_from_sum(ds, "air_pressure", ["P", "PB"], "Pa")
        geopotential = [cf.first_of(ds, "PH") or "PH_2", "PHB"]
        cf.add_levels_from_sum(ds, "altitude", geopotential, "m", 1 / _GRAVITY)
    _add_plane(ds)
    return _with_soil_depths(ds)


def _set_temperature(ds: xr.Dataset) -> None:
    """Name T as the dry potential temperature less 300 K, unless the file says otherwise."""
    is_moist = ds.attrs.get("USE_THETA_M", 1)
    if (name := cf.first_of(ds, "T T_2" if is_moist else "T T_2 THM THM_2")) is None:
        return
    variable = ds.variables[name]
    words = f"{variable.attrs.get('description', 'pert')} {variable.attrs.get('long_name')}"
    is_own = "pert" in words.lower() and "standard_name" not in variable.attrs
    if is_own and "bottom_top" in variable.dims and OFFSET not in variable.attrs:
        cf.set_quantities(ds, {name: ("air_potential_temperature", "K")})
        variable.attrs[OFFSET] = _REFERENCE_TEMPERATURE


def _add_plane(ds: xr.Dataset) -> None:
    """Place the points of an idealized run, whose latitudes and longitudes are all zero."""
    axes = {"x": ("west_east", "DX"), "y": ("south_north", "DY")}
    if not all(dim in ds.sizes and step in ds.attrs for dim, step in axes.values()):
        return
    if not {"XLAT", "XLONG"} <= set(ds.variables) or cf.has_name(ds, "x|y"):
        return
    if any(dim in ds.variables for dim, _ in axes.values()):
        return  # the user has placed them
    if not any(np.ptp(cf.fixed(ds, name).values) for name in ("XLAT", "XLONG")):
        for axis, (dim, step) in axes.items():
            attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "m"}
            for suffix, first in (("", 0.5), ("_stag", 0.0)):
                if dim + suffix in ds.sizes:
                    places = (first + np.arange(ds.sizes[dim + suffix])) * float(ds.attrs[step])
                    ds.coords[axis + suffix] = dim + suffix, places, attrs


def _with_soil_depths(ds: xr.Dataset) -> xr.Dataset:
    """Add the depths of the soil's layers from ZS, which idealized runs leave at zero."""
    if "ZS" in ds.variables:
        depths = cf.fixed(ds, "ZS").compute()
        if depths.ndim == 1 and (np.diff(depths.values) > 0).all():
            cf.add_levels(ds, "depth", "ZS", depths)
    return ds


WRF = Convention(
    "WRF",
    _recognises,
    _describe,
    # A restart file has two time levels, of which the second is the present.
    quantities={
        "U U_2": ("x_wind", "m s-1"),
        "V V_2": ("y_wind", "m s-1"),
        "W W_2": ("upward_air_velocity", "m s-1"),
        "QVAPOR": ("humidity_mixing_ratio", "kg kg-1"),
        "U10": ("x_wind", "m s-1"),
        "V10": ("y_wind", "m s-1"),
        "T2": ("air_temperature", "K"),
        "Q2": ("humidity_mixing_ratio", "kg kg-1"),
        "PSFC": ("surface_air_pressure", "Pa"),
        "HGT HGT_M": ("surface_altitude", "m"),
        "TSLB": ("soil_temperature", "K"),
        "SMOIS": ("volume_fraction_of_condensed_water_in_soil", "m3 m-3"),
    },
    bounds={
        f"{_WATER}|SNOWH?|CANWAT": cf.NOT_NEGATIVE,
        "QKE|TKE(_PBL|_[12])?": cf.TURBULENCE,
        "SMOIS|SH2O": cf.SOIL_MOISTURE,
        "CLDFRA|SEAICE": cf.FRACTION,
    },
    analysed=f"([UVWT]|THM|PH|MU)(_[12])?|{_WATER}|TH?2|[UV]10|PSFC|TSK|TSLB|SMOIS|SNOWH?",
    roles=_ROLES,
    together={
        **{f"{name}_1": f"{name}_2" for name in ("U", "V", "W", "PH", "MU")},
        "T_1|THM(_[12])?": "T(_2)?",
        "P|ALT?": "PH(_[12])?",
        "PSFC|P_HYD": "MU(_[12])?",
        "SH2O": "SMOIS",
        "SNOWH|ISNOW": "SNOW|TSNO|ZSNSO|SNICE|SNLIQ",
    },
    counts="ISNOW",
    land_mask="LANDMASK XLAND",
    on_land="TSLB|SMOIS|SH2O|SMCREL",
    at_sea="SST(SK)?",
    masked_values={"SMOIS|SH2O": 1},
    faces="west_east: west_east_stag (padding: none) south_north: south_north_stag (padding: none)",
    levels="bottom_top: bottom_top_stag (padding: none)",
)
# WRF-Hydro and HRLDAS write restarts without positions or units.
NOAH_MP = Convention(
    "Noah-MP",
    lambda ds: cf.has_name(ds, "sosn_layers"),
    _with_soil_depths,
    quantities={
        "SOIL_T": ("soil_temperature", "K"),
        "SMC": ("volume_fraction_of_condensed_water_in_soil", "m3 m-3"),
        "SH2O": ("", "m3 m-3"),
        "TG": ("surface_temperature", "K"),
        "TV": ("canopy_temperature", "K"),
        "SNEQV": ("surface_snow_amount", "kg m-2"),
        "SNOWH": ("surface_snow_thickness", "m"),
        "LAI": ("leaf_area_index", "1"),
        "HGT": ("surface_altitude", "m"),
    },
    bounds={
        "SMC|SH2O": cf.SOIL_MOISTURE,
        "FWET": cf.FRACTION,
        "SNEQVO?|SNOWH|SNICE|SNLIQ|CAN(LIQ|ICE)|[LS]AI|(LF|RT|ST)MASS|WOOD": cf.NOT_NEGATIVE,
    },
    analysed="SOIL_T|SMC|T[GV]|CAN(LIQ|ICE)|LAI",
    together={
        "SH2O": "SMC",
        "LFMASS": "LAI",
        "W[AT]": "ZWT",
        "SNOWH|ISNOW": "SNEQVO?|SNOW_T|ZSNSO|SNICE|SNLIQ",
    },
    counts="ISNOW",
    needs={"XLAT": "Noah-MP's positions and soil depths need grid='wrfinput_d01.nc'."},
)
