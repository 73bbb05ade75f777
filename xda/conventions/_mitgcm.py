"""MITgcm's netCDF files: a C grid whose axes may have no attributes."""

import numpy as np
import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._convention import Convention
from xda.geometry._names import MISSING_GRID
from xda.quantities._units import units_of

_FACES = "X: Xp1 (padding: none) Y: Yp1 (padding: none)"
_LEVELS = "Z|Z(p1|l|u)"
_QUANTITIES = {
    "Temp THETA": (say.POTENTIAL_TEMPERATURE, "degC"),
    "S SALT": (say.SALINITY, "1"),
    "U UVEL": (say.X_VELOCITY, "m s-1"),
    "V VVEL": (say.Y_VELOCITY, "m s-1"),
    "Eta ETAN": (say.SEA_SURFACE, "m"),
}
_LEFT_ALONE = {say.TENDENCIES: r"g\w+[nN]m[12]|dEtaHdt"}


def _recognises(ds: xr.Dataset) -> bool:
    return "MITgcm_version" in ds.attrs or {"X", "Xp1"} <= set(ds.sizes)


def _describe(ds: xr.Dataset) -> xr.Dataset:
    say.leave_alone(ds, _LEFT_ALONE)
    say.state_together(ds, "Eta|EtaH")
    say.add_angle_from(ds, "AngleSN", "AngleCS")
    if "T" in ds.indexes:
        ds.variables["T"].attrs.setdefault("standard_name", "time")
    # In the atmosphere the levels are pressures, and the same names mean other quantities.
    if all((v.values <= 0).all() for v in say.named(ds, _LEVELS).values()):
        say.state_quantities(ds, _QUANTITIES)
        say.state_bounds(ds, {"S|SALT": say.NOT_NEGATIVE})
        for name, variable in say.named(ds, _LEVELS).items():
            say.state_nominal(ds, name)
            say.add_levels(ds, "depth", name, -variable.to_base_variable())
    for name in say.named(ds, "HFac[CWS]"):
        say.add_mask(ds, name, say.fixed(ds, name) > 0)
    if "HFacC" not in ds.variables:
        ds.attrs[MISSING_GRID] = "MITgcm's land, latitudes and longitudes need grid='grid.t*.nc'."
    _state_positions(ds)
    return ds.assign(xda_mitgcm_grid=say.grid_topology(ds, faces=_FACES, vertical=_LEVELS))


def _state_positions(ds: xr.Dataset) -> None:
    """Tell degrees from metres by the widths of the cells, because the files may not say."""
    kinds: dict[str, dict[str, str]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if {"XC", "YC", "dxF"} <= set(ds.variables) and ds.sizes.get("X", 0) > 1:
        x, y, width = (say.fixed(ds, name).values for name in ("XC", "YC", "dxF"))
        if np.nanmedian(np.hypot(np.diff(x), np.diff(y)) / width[..., 1:]) < 0.01:
            kinds = {"X": {"units": "degrees_east"}, "Y": {"units": "degrees_north"}}
        else:
            kinds = {axis: attrs | {"units": "m"} for axis, attrs in kinds.items()}
        for axis, attrs in kinds.items():
            for variable in say.named(ds, f"{axis}(p1|C|G)?").values():
                variable.attrs = dict(attrs)
    for axis, attrs in kinds.items():
        for variable in say.named(ds, f"{axis}(p1)?").values():
            if not str(units_of(variable)).startswith("deg"):
                variable.attrs |= attrs


MITGCM = Convention("MITgcm", _recognises, _describe)
