"""A tiny model that is a program, and the same model as a function."""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import xda

SIZE = 6
# It edits the last bytes of a netCDF-3 file, since importing a library would take most of the time.
# A file "faults/CYCLE_MEMBER" beside the run lists what goes wrong in each attempt.
PROGRAM = f"""
import os, struct, sys, time
cycle, member, seconds, gain, faults = sys.argv[1:]
attempt, fault = int(os.getcwd().rpartition("_")[2]), ""
if os.path.exists(name := f"{{faults}}/{{cycle}}_{{member}}"):
    fault = [*open(name).read().split(), *[""] * 9][attempt - 1]
print("stepping", member, flush=True)
if fault == "hang":
    open("pid.new", "w").write(str(os.getpid()))
    os.rename("pid.new", "pid")
    time.sleep(60)
if fault in ("exit", "idle"):
    sys.exit("the solver gave up" if fault == "exit" else 0)
with open("restart.nc", "r+b") as file:
    start = file.seek(-8 * {SIZE + 1}, 2)
    *u, now = struct.unpack(">{SIZE + 1}d", file.read())
    factor = {{"wild": 1e12, "nan": float("nan")}}.get(fault, 1.0)
    new = [factor * (float(gain) * u[i - 1] + 0.25 * u[i]) for i in range({SIZE})]
    file.seek(start)
    later = now + float(seconds) * (0.5 if fault == "early" else 1)
    file.write(struct.pack(">{SIZE + 1}d", *([*u, now] if fault == "copy" else [*new, later])))
    if fault == "short":
        file.truncate(start + 8)
if fault == "missing":
    os.remove("restart.nc")
"""


def stepped(state, start, end):
    return state.assign(u=state.get("gain", 0.75) * state["u"].roll(x=1) + 0.25 * state["u"])


def write_members(folder, members):
    """Write the first restarts, with an unlimited dimension that nothing uses."""
    folder.mkdir()
    for member, values in enumerate(np.random.default_rng(0).standard_normal((members, SIZE)), 1):
        with netCDF4.Dataset(folder / f"m{member}.nc", "w", format="NETCDF3_CLASSIC") as file:
            file.createDimension("record", None)
            file.createDimension("x", SIZE)
            file.createVariable("x", "f8", "x")[:] = np.arange(SIZE)
            file.createVariable("u", "f8", "x")[:] = values
            file["u"].coordinates = "time"
            file.createVariable("time", "f8")[...] = 0.0
            file["time"].units = "s"


class Case:
    def __init__(self, folder, members=4):
        self.folder, self.run = Path(folder), Path(folder, "run")
        for name in ("case", "faults"):
            (self.folder / name).mkdir(parents=True)
        (self.folder / "case/model.py").write_text(PROGRAM)
        write_members(self.folder / "initial", members)
        self.command = (
            f"'{sys.executable}' -IS model.py {{{{ cycle }}}} {{{{ member }}}} {{{{ seconds }}}} "
            f"{{{{ gain | default(0.75) }}}} '{self.folder}/faults'"
        )

    def ensemble(self, **keywords):
        return xda.open_ensemble(self.folder / "initial", **keywords)

    def model(self, **keywords):
        usual = {"command": self.command, "template": self.folder / "case", "restart": "restart.nc"}
        return xda.ExternalModel(**usual | keywords)

    def fail(self, cycle, member, *faults):
        (self.folder / f"faults/{cycle}_{member}").write_text(" ".join(faults))

    def cycle(self, cycles=2, model=None, ensemble=None, obs=None, method="letkf", **keywords):
        ensemble = self.ensemble() if ensemble is None else ensemble
        keywords = {"folder": self.run} | settings(cycles) | keywords
        obs = observations() if obs is None else obs
        return xda.cycle(ensemble, model or self.model(), obs, method, **keywords)

    def attempts(self, cycle, member):
        return len([*self.run.glob(f"cycle_{cycle:04d}/forecast/member_{member:03d}/attempt_?")])


def settings(cycles):
    times = np.arange(1.0, cycles + 1)
    return {"times": times, "localization": 4, "seed": 1, "progress": False, "full_output": True}


def observations(cycles=12):
    time, x = (grid.ravel() for grid in np.mgrid[1.0 : cycles + 1, 0.0:SIZE:2])
    value = np.random.default_rng(1).normal(0.3, 0.5, len(x))
    obs = xda.make_observations(variable="u", value=value, error_std=0.5, x=x, time=time)
    return obs.assign(platform=xr.Variable("obs", np.where(x > 0, "ship", "buoy")))
