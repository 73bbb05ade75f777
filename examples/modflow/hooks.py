"""MODFLOW 6 gives its heads as binary records, and takes them and its conductivity as text."""

import numpy as np
import xarray as xr

CENTRES = np.arange(50.0, 2000, 100)
GRID = {"y": ("y", CENTRES[::-1], {"units": "m"}), "x": ("x", CENTRES, {"units": "m"})}
HEADER = 52  # bytes


def read(folder):
    heads = np.fromfile(folder / "aquifer.hds", offset=HEADER).reshape(20, 20)
    log_k = np.log(np.loadtxt(folder / "k.txt"))
    return xr.Dataset({"head": (("y", "x"), heads), "log_k": (("y", "x"), log_k)}, GRID)


def write(ds, folder):
    np.savetxt(folder / "heads.txt", ds["head"])
    np.savetxt(folder / "k.txt", np.exp(ds["log_k"]))
