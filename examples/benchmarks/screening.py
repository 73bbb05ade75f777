"""What the screening does for real stations, and what it costs.

The data are the University of Washington's ensemble and stations for 27 January 2004, from the R
package ensembleBMA (Fraley, Raftery, Sloughter and Gneiting).
Usage: python screening.py ENSEMBLE.nc STATIONS.csv
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, one_thread

import xda

FOLDS = 4


def withheld_error(prior, table, reported, **keywords):
    """Analyse the reported values, and score against the table's own, a fold at a time."""
    (name,) = prior.data_vars
    places = table.groupby(["latitude", "longitude"]).ngroup().to_numpy()
    fold = np.random.default_rng(0).permutation(places.max() + 1)[places] % FOLDS
    obs = xda.make_observations(table, variable=name, value="observation", error_std=1.0)
    given, misses = obs.assign(value=("obs", reported)), []
    for number in range(FOLDS):
        analysis = prior.da.letkf(given.isel(obs=fold != number), **keywords)
        withheld = obs.isel(obs=fold == number)
        misses.append(analysis.da.predict(withheld).mean(axis=1) - withheld["value"])
    return np.sqrt(np.nanmean(np.concatenate(misses) ** 2))


def skill(ensemble, stations):
    prior = xda.open_ensemble(ensemble).compute()
    table = pd.read_csv(stations)[["observation", "latitude", "longitude"]]
    clean, rng = table["observation"].to_numpy(), np.random.default_rng(1)
    # A slipped decimal, a value in degrees Celsius, and a wrong digit.
    mistakes = rng.choice([10 * clean, clean - 273.15, clean + 30], len(clean))
    spoiled = np.where(rng.random(len(clean)) < 0.03, mistakes.diagonal(), clean)
    with xr.set_options(keep_attrs=True):
        cases = {
            "Clean": (prior, clean),
            "3 % gross errors": (prior, spoiled),
            "Prior 8 K too warm": (prior + 8, clean),
        }
    for label, (state, values) in cases.items():
        on, off = (withheld_error(state, table, values, screen=s) for s in (True, False))
        print(f"{label}: {on:.2f} K with screening, {off:.2f} K without")


def cost(count):
    """Return the seconds of the observation pass, with and without screening."""
    rng, side = np.random.default_rng(0), int(count**0.5)
    grid = {name: np.arange(float(side)) for name in "yx"}
    prior = xr.Dataset({"t": (("member", "y", "x"), rng.normal(size=(20, side, side)))}, grid)
    x, y = rng.uniform(0, side - 1, (2, count))
    value = rng.normal(size=count) + 100 * (rng.random(count) < 0.03)
    obs = xda.make_observations(variable="t", value=value, error_std=1, x=x, y=y)
    run = partial(prior.chunk().da.letkf, obs, localization=3)
    return np.array([best_time(partial(run, screen=screen), 2)[0] for screen in (True, False)])


if __name__ == "__main__":
    skill(*sys.argv[1:])
    with one_thread():
        few, many = cost(40_000), cost(400_000)
    print(f"Screening makes the observation pass {many[0] / many[1]:.2f} times as long.")
    print(f"With it, ten times the observations take {many[0] / few[0]:.1f} times as long.")
