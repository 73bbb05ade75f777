"""Veros's restart files, which have halos and three time levels, and neither units nor places."""

import h5py
import numpy as np
import xarray as xr

INNER = slice(2, -2)  # without the halo
#: The variables to analyse: the point of the C grid, the standard name and the units.
STATE = {
    "temp": ("T", "sea_water_conservative_temperature", "degC"),
    "salt": ("T", "sea_water_absolute_salinity", "g kg-1"),
    "rho": ("T", "sea_water_sigma_t", "kg m-3"),
    "u": ("U", "eastward_sea_water_velocity", "m s-1"),
    "v": ("V", "northward_sea_water_velocity", "m s-1"),
}
DIMS = {"T": ("xt", "yt", "zt"), "U": ("xu", "yt", "zt"), "V": ("xt", "yu", "zt")}


def read(folder):
    with h5py.File(folder / "end.h5") as restart, h5py.File(folder / "grid.nc") as grid:
        core, ds = restart["core"], xr.Dataset()
        for name, (point, standard_name, units) in STATE.items():
            now = core[name][INNER, INNER, :, int(core["tau"][()])]
            wet = np.where(grid[f"mask{point}"][INNER, INNER], now, np.nan)
            ds[name] = DIMS[point], wet, {"standard_name": standard_name, "units": units}
        for dim in ("xt", "xu", "yt", "yu"):
            ds[dim] = (
                dim,
                grid[dim][INNER],
                {"units": f"degrees_{'east' if 'x' in dim else 'north'}"},
            )
        ds["zt"] = "zt", grid["zt"][:], {"units": "m", "positive": "up"}
        return ds.assign_coords(time=((), float(core["time"][()]), {"units": "s"}))


def write(ds, folder):
    """Give all three time levels the increment. The channel is periodic, and so is its halo."""
    before = read(folder)
    with h5py.File(folder / "end.h5", "r+") as restart:
        for name in STATE:
            increment = np.nan_to_num(ds[name].values - before[name].values)
            increment = np.pad(increment, [(2, 2), (0, 0), (0, 0)], "wrap")
            restart["core"][name][:, INNER] += increment[..., np.newaxis]
