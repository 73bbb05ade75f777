"""MITgcm's netCDF files: a C grid whose axes may have no attributes."""

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import BOUNDS
from xda.quantities._units import units_of

_LEVELS = "Z|Z(p1|l|u)"
_QUANTITIES = {
    "Temp THETA": (cf.POTENTIAL_TEMPERATURE, "degC"),
    "S SALT": (cf.SALINITY, "1"),
    "U UVEL": (cf.X_VELOCITY, "m s-1"),
    "V VVEL": (cf.Y_VELOCITY, "m s-1"),
    "Eta ETAN": (cf.SEA_SURFACE, "m"),
}


def _recognises(ds: xr.Dataset) -> bool:
    return "MITgcm_version" in ds.attrs or {"X", "Xp1"} <= set(ds.sizes)


def _describe(ds: xr.Dataset) -> xr.Dataset:
    # Newer versions begin the names of the grid with a small letter.
    cf.add_angle_from(ds, "AngleSN", "AngleCS")
    cf.add_angle_from(ds, "angleSN", "angleCS")
    if "T" in ds.coords and ds.variables["T"].dims in ((), ("T",)):
        ds.variables["T"].attrs.setdefault("standard_name", "time")
    # In the atmosphere the levels are pressures, and the same names mean other quantities.
    if all((v.values <= 0).all() for v in cf.named(ds, _LEVELS).values()):
        cf.set_quantities(ds, _QUANTITIES)
        cf.set_attribute(ds, BOUNDS, {"S|SALT": cf.NOT_NEGATIVE})
        for name, variable in cf.named(ds, _LEVELS).items():
            cf.set_nominal(ds, name)
            cf.add_levels(ds, "depth", name, -variable.to_base_variable())
    _set_positions(ds)
    return ds


def _set_positions(ds: xr.Dataset) -> None:
    """Tell degrees from metres by the widths of the cells, because the files may not say."""
    kinds: dict[str, dict[str, str]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    names = [name for own in ("XC xC", "YC yC", "dxF") if (name := cf.first_of(ds, own))]
    if len(names) == 3 and ds.sizes.get("X", 0) > 1:
        x, y, width = (cf.fixed(ds, name).values for name in names)
        if np.nanmedian(np.hypot(np.diff(x), np.diff(y)) / width[..., 1:]) < 0.01:
            kinds = {"X": {"units": "degrees_east"}, "Y": {"units": "degrees_north"}}
        else:
            kinds = {axis: attrs | {"units": "m"} for axis, attrs in kinds.items()}
        for axis, attrs in kinds.items():
            for variable in cf.named(ds, f"{axis}(p1|C|G)?|{axis.lower()}[CG]").values():
                variable.attrs = dict(attrs)
    for axis, attrs in kinds.items():
        for variable in cf.named(ds, f"{axis}(p1)?").values():
            if not str(units_of(variable)).startswith("deg"):
                variable.attrs |= attrs


MITGCM = Convention(
    "MITgcm",
    _recognises,
    _describe,
    analysed=r"U|V|Temp|S|Eta|[UV]VEL|THETA|SALT|ETAN|pTr\d+",
    together={"EtaH": "Eta"},
    sea_mask="[hH]Fac[CWS]",
    masked_values={"Temp|S|Eta|THETA|SALT|ETAN": 0},
    faces="X: Xp1 (padding: none) Y: Yp1 (padding: none)",
    levels="Z: Z Zp1: Zp1 Zl: Zl Zu: Zu",
    needs={"[hH]FacC": "MITgcm's land, latitudes and longitudes need grid='grid.t*.nc'."},
)
