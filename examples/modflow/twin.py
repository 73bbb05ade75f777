"""A twin experiment with the groundwater model MODFLOW 6, whose program `mf6` must be on the PATH.

Four wells pump from an aquifer between two rivers. From the heads in 36 others, xda estimates the
heads everywhere, and the conductivity K. All that cycling needs is in run.toml and hooks.py; this
script makes up the experiment, and scores it.
"""

import argparse
import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xda
from xda.cli import main

HERE = Path(__file__).parent
HOOKS = runpy.run_path(str(HERE / "hooks.py"))
SETTINGS = tomllib.loads((HERE / "run.toml").read_text())


def experiment(folder, members=20, seed=0):
    """Return the last RMS errors of a free run and of the analysis, by variable."""
    shutil.copytree(HERE, folder)
    grid = xr.Dataset(coords=HOOKS["GRID"])
    slope = (20 - 10 * (grid.x - 50) / 1900).drop_attrs(deep=False).broadcast_like(grid)
    guess = grid.assign(head=slope, log_k=xr.full_like(slope, np.log(10))).transpose("y", "x")
    errors = xda.covariance.parametric({"log_k": 1.0}, xda.Gaussian("500 m"))
    guess.da.perturb(errors, members, seed).da.to_netcdf(folder / "initial.nc")

    # The truth, and a free run from the guess, are two members that see no observations.
    true_k = guess["log_k"] + xda.covariance.sample(errors, guess, seed + 1000)["log_k"]
    pair = xr.concat([guess.assign(log_k=true_k), guess], "member")
    own = {"template": folder / "case", "read": HOOKS["read"], "write": HOOKS["write"]}
    model = xda.ExternalModel(**SETTINGS["model"] | own)
    schedule = {name: SETTINGS["cycle"][name] for name in ("start", "end", "interval")}
    rng, records = np.random.default_rng(seed), []

    def measure(cycle, prior, result):
        wells = prior["head"][0, 2::3, 2::3].to_dataframe().reset_index()
        wells["value"] = wells["head"] + rng.normal(0, 0.05, len(wells))
        records.append(wells[["time", "x", "y", "value"]])

    keywords = {"folder": folder / "nature", "callback": measure, "progress": False, **schedule}
    pair = xda.cycle(pair, model, lambda time: None, "letkf", **keywords)
    pd.concat(records).to_csv(folder / "wells.csv", index=False)

    if main(["cycle", str(folder / "run.toml")]):
        raise SystemExit(1)
    with xda.open_ensemble(folder / "run/latest/*/xda-state.nc") as analysis:
        means = {"free run": pair.isel(member=1), "analysis": analysis.mean("member").compute()}
    truth = pair.isel(member=0)
    return pd.DataFrame(
        {
            label: {name: float(np.sqrt(((mean - truth)[name] ** 2).mean())) for name in guess}
            for label, mean in means.items()
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    print(experiment(**vars(parser.parse_args())).round(3))
