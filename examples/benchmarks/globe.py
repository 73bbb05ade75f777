"""Files to files on *globe*, in processor time over that of copying the files with xarray.

*globe* is 40 float32 files of 30 × 360 × 720 smooth values on pressure levels, with 50,000
observations and a support of 1000 km. Usage: python globe.py FOLDER [CASE ...]
"""

import shutil
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from common import one_thread
from scipy.ndimage import uniform_filter

import xda

ACROSS, BOTH = "1000 km", xda.Localization("1000 km", vertical="1 scale_heights")
CASES = {
    "auto": {"localization": ACROSS, "weight_spacing": "auto"},
    "auto-vertical": {"localization": BOTH, "weight_spacing": "auto"},
    "exact": {"localization": ACROSS},
    "exact-vertical": {"localization": BOTH},
    "ensrf-vertical": {"localization": BOTH},
    "analyze": {},
    "analyze-across": {"localization": ACROSS},
    "analyze-vertical": {"localization": BOTH},
}


def write_prior(folder):
    rng = np.random.default_rng(0)
    coords = {
        "level": ("level", np.geomspace(1000, 10, 30), {"units": "hPa"}),
        "lat": np.arange(-89.75, 90, 0.5),
        "lon": np.arange(0, 360, 0.5),
    }
    folder.mkdir(parents=True)
    for number in range(40):
        values = uniform_filter(rng.standard_normal((30, 360, 720), np.float32), (5, 15, 15))
        field = list(coords), values / values.std(), {"units": "K"}
        xr.Dataset({"t": field}, coords).to_netcdf(folder / f"m{number}.nc")


def observations(count=50_000):
    rng = np.random.default_rng(1)
    return xda.make_observations(
        variable="t",
        value=rng.normal(0, 2**0.5, count),
        error_std=1.0,
        latitude=np.degrees(np.arcsin(rng.uniform(-0.999, 0.999, count))),
        longitude=rng.uniform(0, 360, count),
        pressure=10 * 100 ** rng.random(count),
        coordinate_units={"pressure": "hPa"},
    )


def copy(folder):
    (folder / "out").mkdir(exist_ok=True)
    for path in (folder / "prior").iterdir():
        xr.load_dataset(path).to_netcdf(folder / "out" / path.name)


def analysed(prior, case, obs):
    name = case.partition("-")[0]
    method = getattr(xda, name if name in ("ensrf", "analyze") else "letkf")
    return method(prior, obs, **CASES[case])


def seconds(function, folder, *arguments):
    shutil.rmtree(folder / "out", ignore_errors=True)
    start = time.process_time()
    function(folder, *arguments)
    return time.process_time() - start


def files_to_files(folder, case, obs, restarts=False):
    with xda.open_ensemble(folder / "prior") as prior:
        result = prior if case is None else analysed(prior, case, obs)
        if restarts:
            result.da.to_restarts(folder / "prior", folder / "out/m{member}.nc", progress=False)
        else:
            result.da.to_netcdf(folder / "out/m{member}.nc", progress=False)


def change(folder, case, obs):
    """Return how much the interpolation changes the increments, in a band of latitudes."""
    prior = xda.open_ensemble(folder / "prior").sel(lat=slice(20, 50), lon=slice(0, 40)).compute()
    exact, found = (analysed(prior, one, obs)["t"] for one in (case.replace("auto", "exact"), case))
    return float(np.sqrt(((found - exact) ** 2).mean() / ((exact - prior["t"]) ** 2).mean()))


def main(folder, cases):
    obs = observations()
    if not (folder / "prior").exists():
        write_prior(folder / "prior")
    corner = xda.open_ensemble(folder / "prior").isel(lat=slice(200, 220), lon=slice(20))
    base = min(seconds(copy, folder) for _ in range(3))
    print(f"xda {xda.__version__}. Copying with xarray takes {base:.1f} s.")
    print(f"open_ensemble and to_netcdf: {seconds(files_to_files, folder, None, obs) / base:.1f}")
    for case in cases:
        analysed(corner, case, obs).compute()  # loads the kernels
        took = seconds(files_to_files, folder, case, obs)
        print(f"{case}: {took:.1f} s, {took / base:.1f} times that", flush=True)
        if "auto" in case:
            print(f"  the increments change by {change(folder, case, obs):.1%}")
        if case == "auto":
            print(f"  to_restarts: {seconds(files_to_files, folder, case, obs, True) / base:.1f}")


if __name__ == "__main__":
    with one_thread():
        main(Path(sys.argv[1]), sys.argv[2:] or CASES)
