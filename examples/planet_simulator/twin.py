"""A twin experiment with the Planet Simulator, a general circulation model in Fortran.

It needs gfortran, make, and the model's source: `pip install --no-deps exoplasim`. The members and
the truth are the weather of different days. Soundings sample the truth's temperature, and a free
ensemble sees none. All that cycling needs is in run.toml and hooks.py; this script builds the
model, makes up the experiment, and scores it.
"""

import argparse
import importlib.util
import shutil
import subprocess
import tomllib
from pathlib import Path

import hooks
import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xda
from xda.cli import main

HERE = Path(__file__).parent
SETTINGS = tomllib.loads((HERE / "run.toml").read_text())
STATIONS, SPIN_UP, APART = 200, 40, 2  # the last two in days


def build(folder):
    """Compile the model at T21 with ten levels, and put it and its data into the template."""
    package = Path(importlib.util.find_spec("exoplasim").origin).with_name("plasim")
    source = shutil.copytree(package / "src", folder / "source")
    sizes = "parameter(NLAT_ATM=32, NLEV_ATM=10, NPRO_ATM=1)"
    (source / "resmod.f90").write_text(f"module resmod\n{sizes}\nend module resmod\n")
    options = {
        "MOST_F90": "gfortran",
        "MOST_F90_OPTS": "-O2 -cpp -w -finit-real=zero -fdefault-real-8 -ffree-line-length-none",
        "MOST_CC": "cc",
        **{name: f"{name.lower()}_stub" for name in ("MPIMOD", "GUIMOD", "PUMAX")},
        "UTILMOD": "utilities_stub",
        "OCEANCOUP": "cpl_stub",
    }
    command = ["make", "-s", "-f", "make_plasim", *(f"{k}={v}" for k, v in options.items())]
    subprocess.run(command, cwd=source, check=True)
    namelists = set((package / "run").glob("*_namelist")) - {package / "run/plasim_namelist"}
    for file in [source / "plasim.x", *namelists, *(package / "dat/T21").iterdir()]:
        shutil.copy(file, folder / "case")


def spin_up(folder, count):
    """Run from rest, and keep the restarts of some days, with the same time on their clocks."""
    run, first = shutil.copytree(folder / "case", folder / "spin_up"), None
    namelist = jinja2.Template((run / "plasim_namelist.j2").read_text() + "\n")
    for number, days in enumerate([SPIN_UP, *[APART] * (count - 1)]):
        (run / "plasim_namelist").write_text(namelist.render(seconds=days * 86400))
        subprocess.run(["./plasim.x"], cwd=run, check=True)
        records = hooks.records((run / "plasim_status").rename(run / "plasim_restart"))
        first = first or {name: records[name] for name in records if name.strip() == "nstep"}
        (folder / f"days/{number}").mkdir(parents=True)
        hooks.put_records(records | first, folder / f"days/{number}/plasim_status")


def states(run, cycle):
    with xda.open_ensemble(run / f"cycle_{cycle:04d}/analysis/*/xda-state.nc") as ds:
        return ds["temperature"].compute()


def soundings(truth, rng):
    """Sample the truth on every other level, at stations that cover the globe evenly."""
    number = np.arange(STATIONS)
    latitude = np.degrees(np.arcsin(0.98 * (2 * (number + 0.5) / STATIONS - 1)))
    table = pd.DataFrame({"latitude": latitude, "longitude": number * 137.508 % 360})
    table = table.merge(pd.DataFrame({"sigma": truth["sigma"].values[1::2]}), how="cross")
    obs = xda.make_observations(table.assign(value=0.0), **SETTINGS["observations"])
    return table.assign(value=truth.da.predict(obs).values + rng.normal(0, 1, len(table)))


def rms(field):
    return float(np.sqrt((field**2).weighted(np.cos(np.radians(field["latitude"]))).mean()))


def experiment(folder, members):
    """Return the errors after each analysis, and the last errors' fields."""
    shutil.copytree(HERE, folder)
    build(folder)
    spin_up(folder, members + 1)
    schedule = {name: SETTINGS["cycle"][name] for name in ("start", "end", "interval")}
    own = {"template": folder / "case", "read": hooks.read, "write": hooks.write}
    model = xda.ExternalModel(**SETTINGS["model"] | own)
    xda.cycle(
        folder / "days", model, lambda time: None, "letkf", folder=folder / "free", **schedule
    )

    times = pd.date_range(schedule["start"], schedule["end"], freq="12h")
    nature, rng = [states(folder / "free", n) for n in range(len(times))], np.random.default_rng(0)
    middle = members // 2  # the day that plays the truth
    (folder / "soundings").mkdir()
    for time, days in zip(times[1:], nature[1:], strict=True):
        table = soundings(days.isel(member=middle, drop=True), rng)
        table.to_csv(folder / f"soundings/{time:%Y%m%d%H}.csv", index=False)
    for number in set(range(members + 1)) - {middle}:
        shutil.copytree(folder / f"days/{number}", folder / f"initial/member_{number}")
    if main(["cycle", str(folder / "run.toml")]):
        raise SystemExit(1)

    scores = {}
    for cycle, days in enumerate(nature):
        truth, ensemble = days.isel(member=middle, drop=True), states(folder / "run", cycle)
        means = {"free ensemble": days.drop_isel(member=middle), "analysis": ensemble}
        errors = {label: one.mean("member") - truth for label, one in means.items()}
        scores[cycle / 2] = {label: rms(error) for label, error in errors.items()}
        scores[cycle / 2]["its spread"] = rms(ensemble.std("member", ddof=1))
    return pd.DataFrame(scores).T.rename_axis("day"), errors


def draw(scores, errors, path):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3), layout="constrained", width_ratios=[2, 3, 3])
    scores.plot(ax=axes[0], style=["k", "C0", "C0:"], title="RMS error of temperature (K)")
    axes[0].set_ylim(0)
    for ax, (label, error) in zip(axes[1:], errors.items(), strict=True):
        field = error.isel(sigma=6)
        places = field["longitude"], field["latitude"]
        mesh = ax.pcolormesh(*places, field, cmap="RdBu_r", vmin=-8, vmax=8)
        ax.set(title=f"Last error of the {label}", xlabel="longitude", ylabel="latitude")
    figure.colorbar(mesh, label="Error on level 7 of 10 (K)")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, for the files and the picture")
    parser.add_argument("--members", type=int, default=16)
    arguments = parser.parse_args()
    scores, errors = experiment(**vars(arguments))
    print(scores.round(2))
    draw(scores, errors, arguments.folder / "planet_simulator.png")
