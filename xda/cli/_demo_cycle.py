"""``xda demo --cycle``: a small model with its ``run.toml``, to run and to copy from."""

import json
import shlex
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli._cycle import run_cycles
from xda.cli._parser import parser
from xda.cli._terminal import CommandError, say
from xda.covariance._make import parametric
from xda.covariance._perturb import perturb
from xda.io.write._datasets import write_netcdf
from xda.localization._tapers import Gaussian

_MEMBERS, _CYCLES, _ERROR, _SPEED = 8, 3, 0.1, 1.0
_START = pd.Timestamp("2024-01-01")
_FIRST_LINE = "# Written by xda demo --cycle. Paths count from this file's folder.\n"
_RUN = """
[model]
command = {command}
template = "case"       # each run gets these files, and settings.json.j2 becomes settings.json
restart = "restart.nc"  # what a run leaves, and the next starts from
jobs = 2
timeout = "5 min"

[cycle]
ensemble = "initial"
start = 2024-01-01T00:00:00
end = 2024-01-01T18:00:00
interval = "6 h"
observations = "obs/{{time:%Y%m%d%H}}.csv"
folder = "run"

[observations]
error_std = {error}

[analysis]
method = "letkf"
localization = "none"
"""
_SETTINGS = '{"seconds": {{ seconds }}, "speed": {{ speed }}}\n'
_MODEL = '''"""A dye drifts round a ring-shaped channel. This program knows nothing of xda."""

import json

import netCDF4
import numpy as np

with open("settings.json") as file:
    settings = json.load(file)
with netCDF4.Dataset("restart.nc", "r+") as restart:
    x, dye = restart["x"], restart["dye"]
    upstream = x[:] - settings["speed"] * settings["seconds"]
    dye[:] = np.interp(upstream, x[:], dye[:], period=x.period)
    restart["time"][...] += settings["seconds"]
print("Done after", settings["seconds"], "seconds.")
'''


def demo_cycle(options: Namespace) -> None:
    """Write the case, cycle it, and compare the speed that it finds with the true one."""
    folder = Path(options.folder or "xda-demo-cycle").expanduser()
    file = folder / "run.toml"
    if not (file.is_file() and file.read_text(errors="replace").startswith(_FIRST_LINE)):
        if folder.exists() and any(folder.iterdir()):
            raise CommandError(
                f"{folder} already holds other files. Name a new folder: xda demo --cycle FOLDER."
            )
        _write_case(folder)
        say(f"Wrote to {folder}: run.toml, the model in case/, {_MEMBERS} members and obs/.", "")
    say(f"$ xda cycle {shlex.quote(str(file))}")
    run_cycles(
        parser().parse_args(["cycle", str(file.absolute() if str(file)[0] == "-" else file)])
    )
    for when, paths in (("before", "initial/*.nc"), ("after", "run/latest/*/restart.nc")):
        speeds = [float(xr.load_dataset(path)["speed"]) for path in folder.glob(paths)]
        say(f"The current's speed {when}: {np.mean(speeds):.2f} ± {np.std(speeds):.2f} m/s.")
    say(f"The true speed is {_SPEED:.2f} m/s. Only the dye was observed.")


def _write_case(folder: Path) -> None:
    rng, period = np.random.default_rng(0), 400e3
    x = np.arange(0, period, 5e3)

    def dye(at: np.ndarray, seconds: float) -> np.ndarray:
        return 2 + np.sin(2 * np.pi * (at - _SPEED * seconds) / period)

    guess = xr.Dataset(
        {"dye": ("x", 0.8 * dye(x, 0), {"units": "mg m-3"})},
        {"x": ("x", x, {"units": "m", "axis": "X", "period": period}), "time": _START},
    )
    first = perturb(guess, parametric({"dye": 0.4}, Gaussian("100 km")), _MEMBERS, seed=0)
    first["speed"] = "member", np.linspace(0.2, 1.2, _MEMBERS), {"units": "m s-1"}
    first["time"].encoding = {"units": f"seconds since {_START}", "dtype": "float64"}
    write_netcdf(first, folder / "initial" / "member_{member:02d}.nc", progress=False)
    for name in ("obs", "case"):
        (folder / name).mkdir()
    for time in pd.date_range(_START, periods=_CYCLES + 1, freq="6h")[1:]:
        at = x[::5]
        value = dye(at, (time - _START).total_seconds()) + rng.normal(0, _ERROR, len(at))
        table = {"time": time, "x": at, "variable": "dye", "value": value.round(3)}
        pd.DataFrame(table).to_csv(folder / "obs" / f"{time:%Y%m%d%H}.csv", index=False)
    (folder / "case" / "model.py").write_text(_MODEL)
    (folder / "case" / "settings.json.j2").write_text(_SETTINGS)
    command = json.dumps(shlex.join([sys.executable, "model.py"]), ensure_ascii=False)
    text = _FIRST_LINE + _RUN.format(command=command, error=_ERROR)
    (folder / "run.toml").write_text(text, encoding="utf-8")
