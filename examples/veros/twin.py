"""A twin experiment with the ocean model Veros, which `xda cycle` runs from restart files.

One run is the truth. Floats sample its temperature, and xda corrects an ensemble that started with
errors. A free run starts from the ensemble's mean, and sees no observations. All that cycling needs
is in run.toml and hooks.py; this script makes up the experiment, and scores it.
"""

import argparse
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import xda
from xda.cli import main

HERE = Path(__file__).parent
HOOKS = runpy.run_path(str(HERE / "hooks.py"))
HOOKS = {"read": HOOKS["read"], "write": HOOKS["write"]}
SETTINGS = tomllib.loads((HERE / "run.toml").read_text())
START = pd.Timestamp("2024-01-01")
FLOATS, DEPTHS = 80, [20.0, 100, 250, 500, 800, 1200, 1800]
OBSERVATION_ERROR, FIRST_ERROR = 0.1, 0.5  # K


def prepare(folder, members, cycles, days, spin_up, seed=0):
    """Write the case, the first members and the floats. Return the truth and the free run."""
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(VEROS_LOGLEVEL="error", OMP_NUM_THREADS="1")
    shutil.copytree(HERE, folder)
    times = pd.date_range(START, periods=cycles + 1, freq=f"{days}D")
    text = re.sub("(?m)^end = .*", f"end = {times[-1].date()}", (HERE / "run.toml").read_text())
    (folder / "run.toml").write_text(text.replace("10 days", f"{days} days"))

    spun_up = folder / "spun_up"
    spun_up.mkdir()
    command = [sys.executable, "../case/run_veros.py", str(spin_up), "end.h5", "--grid", "grid.nc"]
    subprocess.run(command, cwd=spun_up, check=True)
    shutil.copy(spun_up / "grid.nc", folder / "case")
    correlation = xda.Localization(xda.Gaussian("1300 km"), vertical=xda.Gaussian("1500 m"))
    errors = xda.covariance.parametric({"temp": FIRST_ERROR}, correlation)
    states = HOOKS["read"](spun_up).da.perturb(errors, 1 + members, seed)
    truth, ensemble = states.isel(member=0, drop=True), states.isel(member=slice(1, None))
    first = {"free/0": truth, "free/1": ensemble.mean("member")}
    rng, taper = np.random.default_rng(seed), xda.Localization("1800 km", vertical="1500 m")
    # A first analysis takes out most of the errors, before they set off waves at the equator.
    obs = xda.make_observations(floats(truth, rng), **SETTINGS["observations"])
    ensemble = ensemble.da.letkf(obs, localization=taper, inflation=xda.RTPS(0.5), update="temp")
    first |= {f"initial/member_{k}": ensemble.isel(member=k) for k in range(members)}
    for name, state in first.items():
        HOOKS["write"](state, shutil.copytree(spun_up, folder / name))

    settings = SETTINGS["model"] | HOOKS | {"template": folder / "case"}
    model, unobserved = xda.ExternalModel(**settings), lambda time: None
    schedule = {"start": START, "end": times[-1], "interval": f"{days} days"}
    xda.cycle(folder / "free", model, unobserved, "letkf", folder=folder / "nature", **schedule)
    nature = [forecasts(folder / "nature", cycle) for cycle in range(cycles + 1)]
    (folder / "floats").mkdir()
    for time, pair in zip(times[1:], nature[1:], strict=True):
        floats(pair.isel(member=0), rng).to_csv(folder / f"floats/{time:%Y%m%d}.csv", index=False)
    return nature


def forecasts(run, cycle):
    """Read the forecasts of a cycle, or for cycle 0 the first ensemble."""
    place = "forecast/*/attempt_1" if cycle else "analysis/*"
    with xda.open_ensemble(run / f"cycle_{cycle:04d}" / place / "xda-state.nc") as ds:
        return ds.compute()


def floats(truth, rng):
    """Sample in situ temperatures from the truth, with floats at random places."""
    places = {"longitude": rng.uniform(3, 57, FLOATS), "latitude": rng.uniform(-41, 41, FLOATS)}
    table = pd.DataFrame(places).merge(pd.DataFrame({"depth": DEPTHS}), how="cross")
    keywords = SETTINGS["observations"]
    exact = truth.da.predict(xda.make_observations(table.assign(value=0.0), **keywords)).values
    return table.assign(value=exact + rng.normal(0, OBSERVATION_ERROR, len(table))).dropna()


def rms(values):
    return float(np.sqrt((values**2).mean()))


def experiment(folder, members, cycles, days, spin_up):
    """Return the errors at the start and after each forecast, and the last errors' fields."""
    nature, scores = prepare(folder, members, cycles, days, spin_up), []
    if main(["cycle", str(folder / "run.toml")]):
        raise SystemExit(1)
    for cycle, pair in enumerate(nature):
        truth, free = (pair.isel(member=k, drop=True) for k in (0, 1))
        ensemble = forecasts(folder / "run", cycle)
        errors = {"free run": free - truth, "ensemble": ensemble.mean("member") - truth}
        scores += [
            {"day": cycle * days, "variable": name}
            | {label: rms(error[name]) for label, error in errors.items()}
            | {"spread": rms(ensemble[name].var("member", ddof=1, skipna=False) ** 0.5)}
            for name in ("temp", "u")
        ]
        print(
            "Day {day}: free run {free run:.3f} K, ensemble {ensemble:.3f} K".format_map(scores[-2])
        )
    return pd.DataFrame(scores), errors


def draw(scores, errors, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
    for ax, name, label in zip(axes, ("temp", "u"), ("Temperature (K)", "u (m/s)"), strict=False):
        own = scores[scores["variable"] == name].set_index("day")
        own[["free run", "ensemble", "spread"]].plot(ax=ax, style=["k", "C0", "C0:"], legend=False)
        ax.set(title=f"RMS error: {label}", ylim=(0, None))
    axes[0].legend(
        ["Free run", "Ensemble forecast", "Its spread"], loc="lower left", fontsize="small"
    )
    for ax, (label, error) in zip(axes[2:], errors.items(), strict=True):
        field = error["temp"].isel(zt=7)
        mesh = ax.pcolormesh(field["xt"], field["yt"], field.T, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(
            title=f"Last error of the {label}",
            xlabel="longitude",
            ylabel="latitude",
            facecolor="0.7",
        )
    figure.colorbar(mesh, label=f"Error at {-float(field['zt']):.0f} m (K)")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, for the files and the picture")
    parser.add_argument("--members", type=int, default=12)
    parser.add_argument("--cycles", type=int, default=8)
    parser.add_argument("--days", type=int, default=10, help="between analyses")
    parser.add_argument("--spin-up", type=int, default=180, help="in days")
    arguments = parser.parse_args()
    scores, errors = experiment(**vars(arguments))
    scores.to_csv(arguments.folder / "scores.csv", index=False)
    draw(scores, errors, arguments.folder / "veros.png")
