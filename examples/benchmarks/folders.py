"""What `xda cycle` itself costs: its time for each member and cycle, and its memory.

The model only changes one byte of its restart, so nearly all of the time is xda's.

    python folders.py overhead FOLDER
    python folders.py memory FOLDER    (writes about 17 GB)
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xda

RUN = """
[model]
command = "sh model.sh {{{{ cycle }}}}"
template = "case"
restart = "restart.nc"

[cycle]
ensemble = "initial"
start = 0
end = {cycles}
interval = 1
observations = "obs.csv"
keep = 1

[analysis]
method = "letkf"
localization = "500 km"
"""
# The title is the first attribute of a netCDF-3 file, so its text starts at a known byte.
MODEL = 'printf "$1" | dd of=restart.nc bs=1 seek={at} conv=notrunc status=none\n'


def write_case(folder, members, shape, cycles):
    rng = np.random.default_rng(0)
    for name in ("case", "initial"):
        (folder / name).mkdir(parents=True)
    coords = {
        "depth": ("depth", 10.0 * np.arange(shape[0]), {"units": "m", "positive": "down"}),
        "lat": np.linspace(-60, 60, shape[1]),
        "lon": np.linspace(0, 360, shape[2], endpoint=False),
    }
    for member in range(members):
        values = rng.standard_normal(shape, np.float32)
        ds = xr.Dataset({"t": (tuple(coords), values)}, coords, {"title": "#cycle"})
        ds.to_netcdf(folder / f"initial/member_{member}.nc", format="NETCDF3_64BIT")
    with open(folder / "initial/member_0.nc", "rb") as file:
        (folder / "case/model.sh").write_text(MODEL.format(at=file.read(1000).index(b"#cycle")))
    count = 200 * cycles
    table = {"lat": rng.uniform(-60, 60, count), "lon": rng.uniform(0, 360, count), "depth [m]": 0}
    table |= {"time": 1 + np.arange(count) % cycles, "value": rng.standard_normal(count)}
    pd.DataFrame(table).assign(variable="t", error_std=1.0).to_csv(folder / "obs.csv", index=False)
    (folder / "run.toml").write_text(RUN.format(cycles=cycles))


def overhead(folder):
    for members in (20, 200):
        own, ends = folder / str(members), []
        write_case(own, members, (2, 20, 40), cycles=4)
        model = xda.ExternalModel("sh model.sh {{ cycle }}", own / "case", "restart.nc")

        def clock(*_, ends=ends):
            ends.append((time.perf_counter(), time.process_time()))

        keywords = {"localization": "500 km", "interval": 1, "callback": clock, "progress": False}
        xda.cycle(own / "initial", model, own / "obs.csv", "letkf", folder=own / "run", **keywords)
        # The first cycle, which loads the kernels, is left out.
        wall, processor = np.diff(ends, axis=0).mean(axis=0) / members
        print(f"{members} members: {wall:.3f} s a member and cycle, {processor:.3f} s of processor")


def memory(folder):
    write_case(folder, 20, (50, 720, 1440), cycles=2)
    size = sum(file.stat().st_size for file in (folder / "initial").iterdir())
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "xda", "cycle", folder / "run.toml"], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    seconds = time.perf_counter() - began
    print(f"Two cycles of {size / 1e9:.1f} GB: {seconds:.0f} s, and at most {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["overhead", "memory"])
    parser.add_argument("folder", type=Path, help="a new folder")
    arguments = parser.parse_args()
    {"overhead": overhead, "memory": memory}[arguments.what](arguments.folder)
