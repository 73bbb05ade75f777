"""CAM: hybrid pressure levels, with staggered winds in the finite-volume core."""

import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import reference


def _recognises(ds: xr.Dataset) -> bool:
    return ds.attrs.get("source") == "CAM" or {"hyam", "hybm", "PS"} <= set(ds.variables)


def _describe(ds: xr.Dataset) -> xr.Dataset:
    """Give the levels their formula, which old files leave out."""
    for dim, place in (("lev", "m"), ("ilev", "i")):
        terms = f"a: hya{place} b: hyb{place} p0: P0 ps: PS"
        if {dim, f"hya{place}", f"hyb{place}", "PS"} <= set(ds.variables):
            levels = ds.variables[dim]
            if "P0" not in ds.variables and "p0: P0" in (
                reference(levels, "formula_terms") or terms
            ):
                ds.coords["P0"] = (), 1e5, {"units": "Pa"}  # a constant of the model
            if not reference(levels, "formula_terms"):
                name = "atmosphere_hybrid_sigma_pressure_coordinate"
                levels.attrs |= {"standard_name": name, "formula_terms": terms}
    return ds


CAM = Convention(
    "CAM",
    _recognises,
    _describe,
    quantities={
        "T": ("air_temperature", "K"),
        "U US": ("eastward_wind", "m s-1"),
        "V VS": ("northward_wind", "m s-1"),
        "Q": ("specific_humidity", "kg kg-1"),
        "PS": ("surface_air_pressure", "Pa"),
        "PSL": ("air_pressure_at_mean_sea_level", "Pa"),
        "TREFHT": ("air_temperature", "K"),
        "PHIS": ("surface_geopotential", "m2 s-2"),
    },
    bounds={
        "Q|CWAT|CLD(LIQ|ICE)|NUM(LIQ|ICE|RAI|SNO)|(RAIN|SNOW)QM": cf.NOT_NEGATIVE,
        "SNOWHICE|PREC[CLT]": cf.NOT_NEGATIVE,
        "CLOUD|ICEFRAC": cf.FRACTION,
    },
    analysed="T|[UV]S?|PS|Q|CLD(LIQ|ICE)|CWAT|PSL|TREFHT",
    together={"US": "U", "VS": "V"},
    # slat lies between the latitudes, and slon half a cell to the west of each longitude.
    faces="lat: slat (padding: both) lon: slon (padding: high)",
    levels="lev: lev ilev: ilev",
)
