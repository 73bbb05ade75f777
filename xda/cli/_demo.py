"""``xda demo``: a made-up forecast and stations, analysed by ``xda analyze``."""

import shlex
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli._analyze import analyze
from xda.cli._demo_cycle import demo_cycle
from xda.cli._parser import parser
from xda.cli._terminal import CommandError, naming_flags, say
from xda.covariance._make import parametric
from xda.io.ensemble._open import open_ensemble
from xda.io.write._datasets import write_netcdf
from xda.localization._localization import Localization

_TITLE = "Made-up weather, from xda demo"
_MEMBERS, _STATIONS, _ERROR = 20, 150, 0.5
_TIME = np.datetime64("2024-03-14T06:00", "ns")


def demo(options: Namespace) -> None:
    """Write the files, run the command on them, and score its output against the truth."""
    if options.cycle:
        return demo_cycle(options)
    folder = Path(options.folder or "xda-demo").expanduser()
    with naming_flags({"path": "the path"}):
        _check_free(folder)
        truth = _write_inputs(folder)
    say(
        f"Wrote to {folder}: {_MEMBERS} members in forecast/, {_STATIONS} stations in "
        "stations.csv, truth.nc and static.nc."
    )
    arguments = [
        *("analyze", str(folder / "forecast"), "--observations", str(folder / "stations.csv")),
        *("--output", str(folder / "analysis.nc")),
    ]
    say("", f"$ xda {shlex.join(arguments)}")
    analyze(parser().parse_args(arguments))
    say("", "RMS error of the ensemble mean against the truth, over the whole grid:")
    with open_ensemble(folder / "forecast") as prior, open_ensemble(folder / "analysis.nc") as new:
        for name, note in (("t2m", ""), ("t", " (aloft, where nothing was observed)")):
            before, after = (
                float(((ds[name].mean("member") - truth[name]) ** 2).mean()) ** 0.5
                for ds in (prior, new)
            )
            say(f"  {name}: {before:.2f} K before, {after:.2f} K after{note}")


def _check_free(folder: Path) -> None:
    """Refuse a folder in which the demo could replace a user's own files."""
    if not folder.exists() or not any(folder.iterdir()):
        return
    with suppress(OSError, ValueError), open_ensemble(folder / "truth.nc") as truth:
        if truth.attrs.get("title") == _TITLE:
            return
    raise CommandError(f"{folder} already holds other files. Name a new folder: xda demo FOLDER.")


def _weather(rng: np.random.Generator, count: int) -> xr.Dataset:
    """Draw equally likely states: a fall of temperature to the north, and random waves on it."""
    latitude, longitude = np.arange(40.0, 61), np.arange(-10.0, 21)
    pressure, waves = np.array([850.0, 700, 500]), 60
    k, m = rng.normal(0, [[0.3], [0.2]], (2, waves))  # radians per degree
    phase = k[:, None, None] * latitude[:, None] + m[:, None, None] * longitude
    basis = np.concatenate([np.sin(phase), np.cos(phase)]) * 2 / np.sqrt(waves)
    layers = [np.tensordot(rng.standard_normal((count, 2 * waves)), basis, 1) for _ in range(4)]
    for i in range(1, 4):  # each level is much like the one below
        layers[i] = 0.9 * layers[i - 1] + np.sqrt(1 - 0.9**2) * layers[i]
    ground = 288 - 0.6 * (latitude[:, None] - 40)
    aloft = ground + np.stack(layers[1:], axis=1) - np.array([9, 18, 34])[:, None, None]
    attrs = {"standard_name": "air_temperature", "units": "K"}
    return xr.Dataset(
        {
            "t2m": (("member", "latitude", "longitude"), ground + layers[0], attrs),
            "t": (("member", "pressure", "latitude", "longitude"), aloft, attrs),
        },
        {
            "member": np.arange(count),
            "pressure": ("pressure", pressure, {"standard_name": "air_pressure", "units": "hPa"}),
            "latitude": latitude,
            "longitude": longitude,
            "time": _TIME,
        },
        {"title": _TITLE},
    )


def _stations(rng: np.random.Generator, truth: xr.Dataset) -> pd.DataFrame:
    """Observe the truth in degrees Celsius. As in real tables, some rows are of no use."""
    places = {
        name: rng.uniform(truth[name].min(), truth[name].max(), _STATIONS).round(2)
        for name in ("latitude", "longitude")
    }
    exact = truth["t2m"].interp({name: xr.Variable("obs", at) for name, at in places.items()})
    value = (exact.values - 273.15 + rng.normal(0, _ERROR, _STATIONS)).round(2)
    value[:2], places["latitude"][2:5] = np.nan, 64.0
    return pd.DataFrame(
        {
            "station": [f"S{number:03d}" for number in range(1, _STATIONS + 1)],
            **places,
            "time": _TIME,
            "variable": "t2m",
            "value": value,
            "units": "degC",
            "error_std": _ERROR,
        }
    )


def _write_inputs(folder: Path) -> xr.Dataset:
    """Write the inputs, and return the truth."""
    rng = np.random.default_rng(0)
    states = _weather(rng, 1 + _MEMBERS)
    truth, members = states.isel(member=0, drop=True), states.isel(member=slice(1, None))
    static = parametric({"t2m": 2.0, "t": 2.0}, Localization("1200 km", vertical="600 hPa"))
    write_netcdf(truth, folder / "truth.nc", progress=False)
    write_netcdf(members, folder / "forecast" / "member_{member:02d}.nc", progress=False)
    write_netcdf(static, folder / "static.nc", progress=False)
    _stations(rng, truth).to_csv(folder / "stations.csv", index=False)
    return truth
