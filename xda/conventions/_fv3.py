"""FV3's restart files: the tiles of a cubed sphere, on axes that only number the points."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import LAYERS, MISSING_GRID, ROLE_ATTRIBUTE, SKEWED
from xda.quantities._units import units_of

_WATER = "sphum|(liq|ice)_wat|(rain|snow)wat|graupel"
#: The latitudes and longitudes of the centres, in sfc_data or oro_data, and in grid_spec.
_CENTRES = (("geolat", "geolon"), ("grid_latt", "grid_lont"))


def _recognises(ds: xr.Dataset) -> bool:
    return cf.has_name(ds, r"xaxis_\d.*") and cf.has_name(ds, "delp|phis|sphum|slmsk|tsea|u_srf")


def _describe(ds: xr.Dataset) -> xr.Dataset:
    if "Time" in ds.variables and units_of(ds["Time"]) == "time level":
        ds.variables["Time"].attrs = {ROLE_ATTRIBUTE: "record"}  # the date is in coupler.res
    if "ak" in ds.variables:
        top = {"standard_name": "air_pressure_at_top_of_atmosphere_model", "units": "Pa"}
        ds.coords["xda_first_ak"] = (), np.ravel(cf.fixed(ds, "ak").values)[0], top
    axes = {axis: _dimensions(ds, axis) for axis in "xyz"}
    levels = ""
    if "delp" in ds.variables and (own := set(axes["z"]) & set(ds.variables["delp"].dims)):
        ds.variables["delp"].attrs[LAYERS] = (dim := own.pop())
        levels = " ".join(f"{d}: {dim}" for d, n in axes["z"].items() if n == ds.sizes[dim])
    # A member's files number their dimensions differently, so only the lengths tell them apart.
    faces = " ".join(
        f"{dim}: {axis}_corners" + " (padding: none)" * (size == min(axes[axis].values()))
        for axis in "xy"
        for dim, size in axes[axis].items()
    )
    if axes["x"] and axes["y"] and not _add_centres(ds, axes["y"], axes["x"]):
        ds.attrs[MISSING_GRID] = (
            "FV3's positions need its grid files, such as grid='C96_grid.tile*.nc'."
        )
    cf.set_attribute(ds, SKEWED, {"geolat|grid_latt|xda_latitude_.+": 1})
    cf.add_staggering(ds, faces, levels, vertical="zaxis_.+")
    return ds


def _dimensions(ds: xr.Dataset, axis: str) -> dict[Hashable, int]:
    """Return the lengths of the dimensions along one axis of the fields."""
    fields = [v for v in ds.data_vars.variables.values() if cf.matches(".*yaxis.*", v.dims)]
    return {d: n for v in fields for d, n in v.sizes.items() if cf.matches(f"{axis}axis_.+", d)}


def _add_centres(
    ds: xr.Dataset, rows: Mapping[Hashable, int], columns: Mapping[Hashable, int]
) -> bool:
    """Put the positions of the centres on the restart's dimensions; False if there are none."""
    dims = min(rows, key=rows.__getitem__), min(columns, key=columns.__getitem__)
    shape = rows[dims[0]], columns[dims[1]]
    for names in (*_CENTRES, ("y", "x")):
        if not set(names) <= set(ds.variables) or ds.variables[names[0]].ndim < 2:
            continue
        pair = [cf.fixed(ds, name) for name in names]
        if pair[0].dims[-2] in rows:
            return True
        if names[0] == "y":  # the supergrid, which has corners, edges and centres in turn
            pair = [variable[..., 1::2, 1::2] for variable in pair]
        if pair[0].shape[-2:] != shape:
            raise ValueError(
                f"The grid's {names[0]!r} is for {pair[0].shape[-2:]} cells in a tile, and the "
                f"members have {shape}. Give the grid files of this run, without a halo."
            )
        cf.add_positions(ds, names[0], *(cf.on_dims(v, (*v.dims[:-2], *dims)) for v in pair))
        return True
    return False


FV3 = Convention(
    "FV3",
    _recognises,
    _describe,
    quantities={
        "u": ("x_wind", "m s-1"),
        "v": ("y_wind", "m s-1"),
        "ua": ("eastward_wind", "m s-1"),
        "va": ("northward_wind", "m s-1"),
        "W": ("upward_air_velocity", "m s-1"),
        "T": ("air_temperature", "K"),
        "sphum": ("specific_humidity", "kg kg-1"),
        "delp": ("", "Pa"),
        "DZ": ("", "m"),
        "phis": ("surface_geopotential", "m2 s-2"),
        "u_srf": ("eastward_wind", "m s-1"),
        "v_srf": ("northward_wind", "m s-1"),
        "t2m": ("air_temperature", "K"),
        "q2m": ("specific_humidity", "kg kg-1"),
        "tsea": ("surface_temperature", "K"),
        "stc": ("soil_temperature", "K"),
        "smc": ("volume_fraction_of_condensed_water_in_soil", "m3 m-3"),
        "snwdph": ("surface_snow_thickness", "mm"),
        "sheleg": ("lwe_thickness_of_surface_snow_amount", "mm"),
        "fice": ("sea_ice_area_fraction", "1"),
    },
    bounds={
        f"{_WATER}|o3mr|q2m|snwdph|sheleg|hice|canopy|tprcp": cf.NOT_NEGATIVE,
        "delp": (1e-3, np.inf),
        "DZ": (-np.inf, -0.01),
        "smc|slc": cf.SOIL_MOISTURE,
        "fice|cld_amt": cf.FRACTION,
    },
    analysed=f"[uv](a|_srf)?|W|T|delp|DZ|{_WATER}|o3mr|[tq]2m|tsea|stc|smc|snwdph|sheleg",
    together={
        "[uv]a": "[uv]",
        "slc": "smc",
        "tsfcl?": "tsea",
        "snowxy|sheleg|weasdl|snodl": "snwdph|(tsno|zsnso|snice|snliq)xy",
    },
    counts="snowxy",
    land_mask="slmsk",
    on_land="s[tml]c",
    at_sea="[fh]ice",
    masked_values={"s[ml]c": 1},
)
