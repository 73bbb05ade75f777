"""ROMS and CROCO: a C grid with rho, u, v and psi points, on terrain-following levels."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import APPLIES_TO, MISSING_GRID, READ_AT, reference
from xda.geometry._roles import member_dimension
from xda.geometry._vertical import ensemble_mean
from xda.quantities._decoding import masked

_POINTS = "_(rho|psi|u|v)"
# Other models have lat_u and lat_v too, so those do not show that a file is from ROMS.
_OWN_NAMES = f"(lat|lon)_(rho|psi)|(x|y|mask|xi|eta){_POINTS}|[sz]_(rho|w)"
#: A perfect restart has several time levels. These variables count, from 1, to the present one.
_PRESENT = {"two": "nrhs", "three": "kstp"}
# ROMS and CROCO write records in turn, so that one is whole if the model is stopped while writing.
_CLOCKS = ("ocean_time", "scrum_time")


def restart_record(ds: xr.Dataset) -> dict[Hashable, int]:
    """Return the dimension and the index of the latest record, if a restart file has several."""
    if "restart" not in str(ds.attrs.get("type", "")).lower():
        return {}
    for name in _CLOCKS:
        if name in ds.variables and (clock := ds.variables[name]).ndim == 1 and clock.size > 1:
            written = np.flatnonzero(clock.notnull().values)
            if written.size:
                return {clock.dims[0]: int(written[np.argmax(clock.values[written])])}
    return {}


def _is_croco(ds: xr.Dataset) -> bool:
    return cf.has_name(ds, "scrum_time|sc_r") or "CROCO" in str(ds.attrs.get("type", "")).upper()


def _describe(ds: xr.Dataset) -> xr.Dataset:
    for variable in cf.named(ds, f"mask{_POINTS}").values():
        variable.attrs |= {APPLIES_TO: "*", "standard_name": "sea_binary_mask"}
    for variable in cf.named(ds, "angle|.+_sur").values():
        variable.attrs.pop("standard_name", None)  # ROMS has its own, which are not CF's
    surface = _set_time_levels(ds)
    _set_formula(ds, "s_rho", "r", surface)
    _set_formula(ds, "s_w", "w", surface)
    if {"u", "ubar", "h", "hc", "Cs_w", "s_w"} <= set(ds.variables):
        _add_thicknesses(ds)
    is_placed = cf.has_name(ds, f"(lat|x){_POINTS}")
    if not is_placed or ("s_rho" in ds.sizes and "h" not in ds.variables):
        ds.attrs[MISSING_GRID] = (
            "The model's positions, depths and masks need its grid file, as grid=."
        )
    return ds


def _set_time_levels(ds: xr.Dataset) -> str:
    """Say which time level observations read. Return the name of the present sea surface."""
    surface = "zeta"
    for dim, pointer in _PRESENT.items():
        if dim in ds.sizes and dim not in ds.variables and pointer in ds.variables:
            present = int(np.ravel(ds.variables[pointer].values)[-1]) - 1
            ds.coords[dim] = dim, np.arange(ds.sizes[dim]), {READ_AT: present}
            if "zeta" in ds.variables and dim in ds.variables["zeta"].dims:
                zeta, surface = ds.variables["zeta"].isel({dim: present}), "xda_present_zeta"
                ds.coords[surface] = ensemble_mean(masked(zeta), member_dimension(ds))
    return surface


def _set_formula(ds: xr.Dataset, dim: str, suffix: str, surface: str) -> None:
    """Declare the formula of some levels. CROCO may keep its terms in global attributes."""
    if dim not in ds.sizes:
        return
    for name, dims in ((f"sc_{suffix}", (dim,)), (f"Cs_{suffix}", (dim,)), ("hc", ())):
        if name not in ds.variables and name in ds.attrs:
            ds.coords[name] = dims, ds.attrs[name]
    levels, stretching = cf.first_of(ds, f"sc_{suffix} {dim}"), f"Cs_{suffix}"
    if levels is None or stretching not in ds.variables:
        return
    if dim not in ds.variables:
        ds.coords[dim] = dim, cf.fixed(ds, levels).values
    attrs = ds.variables[dim].attrs
    if terms := reference(ds.variables[dim], "formula_terms"):
        attrs["formula_terms"] = terms.replace(" zeta", f" {surface}")
    if not terms or not str(attrs.get("standard_name")).startswith("ocean_s_"):
        terms = f"s: {levels} C: {stretching} eta: {surface} depth: h depth_c: hc"
        if transform := _transform(ds):
            attrs |= {"standard_name": f"ocean_s_coordinate_g{transform}", "formula_terms": terms}


def _add_thicknesses(ds: xr.Dataset) -> None:
    """Add the thicknesses of the layers at rest. The surface stretches all of them alike."""
    names = cf.first_of(ds, "sc_w") or "s_w", "Cs_w"
    steps, stretches = (xr.Variable("s_rho", np.diff(cf.fixed(ds, n).values)) for n in names)
    depth, critical = cf.fixed(ds, "h"), cf.fixed(ds, "hc")
    is_first = _transform(ds) == 1 or str(ds["s_w"].attrs.get("standard_name")).endswith("g1")
    if steps.size != ds.sizes.get("s_rho"):
        return
    if is_first:
        ds.coords["xda_dz"] = steps * critical + stretches * (depth - critical)
    else:
        ds.coords["xda_dz"] = (steps * critical + stretches * depth) * depth / (critical + depth)


def _transform(ds: xr.Dataset) -> int | None:
    """Return the number of the vertical transformation, if the file gives it."""
    if "Vtransform" in ds.variables:
        return int(np.ravel(ds.variables["Vtransform"].values)[0])
    return ds.attrs.get("Vtransform") or {"NEW": 2, "OLD": 1}.get(
        str(ds.attrs.get("VertCoordType"))
    )


ROMS = Convention(
    "ROMS",
    lambda ds: cf.has_name(ds, _OWN_NAMES) and not _is_croco(ds),
    _describe,
    roles={
        "latitude": f"lat{_POINTS}",
        "longitude": f"lon{_POINTS}",
        "x": f"x{_POINTS}",
        "y": f"y{_POINTS}",
        "vertical": "[sz]_(rho|w)",
    },
    quantities={
        "temp": (cf.POTENTIAL_TEMPERATURE, "degC"),
        "salt": (cf.SALINITY, "1"),
        "zeta": (cf.SEA_SURFACE, "m"),
        "u": (cf.X_VELOCITY, "m s-1"),
        "v": (cf.Y_VELOCITY, "m s-1"),
        "ubar": (f"barotropic_{cf.X_VELOCITY}", "m s-1"),
        "vbar": (f"barotropic_{cf.Y_VELOCITY}", "m s-1"),
        "u_sur": (f"surface_{cf.X_VELOCITY}", "m s-1"),
        "v_sur": (f"surface_{cf.Y_VELOCITY}", "m s-1"),
        "temp_sur": (f"surface_{cf.POTENTIAL_TEMPERATURE}", "degC"),
        "salt_sur": (f"surface_{cf.SALINITY}", "1"),
        "angle": ("angle_of_rotation_from_east_to_x", "radian"),
    },
    # The closure divides by tke and gls. Their floors are the usual GLS_Kmin and GLS_Pmin.
    bounds={
        "salt(_sur)?|AK[vtskp]": cf.NOT_NEGATIVE,
        "tke": (7.6e-6, np.inf),
        "gls": (1e-12, np.inf),
    },
    analysed="zeta|[uv]bar|(u|v|temp|salt)(_sur)?|u_eastward|v_northward",
    together={"ubar": "u", "vbar": "v", "u_eastward|v_northward": "[uv]"},
    column_totals={"ubar": "u xda_dz", "vbar": "v xda_dz"},
    masked_values={"zeta|(temp|salt)(_sur)?": 0},
    # U point i lies between rho points i and i + 1, and V point j between rho points j and j + 1.
    faces="xi_rho: xi_psi (padding: both) xi_v: xi_psi (padding: both) xi_u: xi_psi "
    "eta_rho: eta_psi (padding: both) eta_u: eta_psi (padding: both) eta_v: eta_psi",
    levels="s_rho: s_w (padding: none)",
)
CROCO = replace(
    ROMS, name="CROCO", recognises=lambda ds: cf.has_name(ds, _OWN_NAMES) and _is_croco(ds)
)
