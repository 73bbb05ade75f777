"""`analyze` at withheld stations, with no settings, beside kriging and gridpp.

The University of Washington's ensemble and stations are from the R package ensembleBMA (Fraley,
Raftery, Sloughter and Gneiting). The Irish stations are Met Éireann's, with the other days of an
ERA5 month as members. It needs pykrige and gridpp.
Usage: python calibration.py DATA_FOLDER [uwme] [dates] [ireland]
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xda

FOLDS = 4
COLUMNS = ["station", "observation", "latitude", "longitude", "elevation"]


def folds_of(table):
    places = table.groupby(["latitude", "longitude"]).ngroup().to_numpy()
    return np.random.default_rng(0).permutation(places.max() + 1)[places] % FOLDS


def withheld(prior, obs, fold, method=xda.analyze, given=None, **keywords):
    """Return the misses at the withheld stations, and the variances that the analyses predict."""
    misses, variances = np.full((2, len(fold)), np.nan)
    for number in range(FOLDS):
        own, kept = fold == number, (obs if given is None else given).isel(obs=fold != number)
        result = method(prior, kept, full_output=True, **keywords)
        predicted = result.analysis.da.predict(obs.isel(obs=own)).transpose("obs", ...).values
        misses[own] = predicted.mean(axis=1) - obs["value"].values[own]
        error = result.observations["error_std"].median().item()
        variances[own] = predicted.var(axis=1, ddof=1) + error**2
    return misses, variances


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def report(label, misses, variances):
    ratio = rms(misses) / np.sqrt(np.nanmean(variances))
    print(f"{label}: {rms(misses):.2f} K, which is {ratio:.2f} times the predicted miss")


def at_stations(table, has_orography=False):
    """Return a prior whose points are the stations, and their observations."""
    places = table.drop_duplicates(["latitude", "longitude"])
    coords = {name: ("point", places[name].values) for name in ("latitude", "longitude")}
    if has_orography:
        coords["orog"] = "point", places["elevation"].values, {"units": "m"}
    prior = xr.Dataset({"t2m": (("point", "member"), places.iloc[:, :8], {"units": "K"})}, coords)
    return prior, xda.make_observations(table[COLUMNS], variable="t2m", value="observation")


def uwme(folder):
    prior = xda.open_ensemble(folder / "ensembles/uwme_t2m_2004012700.nc").compute()
    table = pd.read_csv(folder / "observations/uwme_stations_2004012700.csv", na_values=-9999)
    table = table[prior.da.predict(at_stations(table)[1]).notnull().all("member").values]
    obs, fold, rng = at_stations(table)[1], folds_of(table), np.random.default_rng(1)
    report("On the grid", *withheld(prior, obs, fold))
    clean = obs["value"].values
    # A slipped decimal, a value in degrees Celsius, and a wrong digit.
    mistakes = rng.choice([10 * clean, clean - 273.15, clean + 30], len(clean)).diagonal()
    spoiled = obs.assign(value=("obs", np.where(rng.random(len(clean)) < 0.03, mistakes, clean)))
    report("With 3 % gross errors", *withheld(prior, obs, fold, given=spoiled))
    report("With elevations", *withheld(*at_stations(table, has_orography=True), fold))
    guessed = obs.assign(error_std=1.0)
    report("letkf, with error_std=1", *withheld(prior, guessed, fold, xda.letkf))


def kriged(table, d, fold):
    """Return the misses of ordinary kriging of the innovations, with a fitted variogram."""
    from pykrige.ok import OrdinaryKriging

    misses, x, y = np.empty(len(d)), table["longitude"].values, table["latitude"].values
    for own in (fold == number for number in range(FOLDS)):
        model = OrdinaryKriging(
            x[~own], y[~own], d[~own], "exponential", coordinates_type="geographic", pseudo_inv=True
        )
        misses[own] = model.execute("points", x[own], y[own])[0] - d[own]
    return misses


def by_gridpp(table, d, fold, length, ratio):
    """Return the misses of gridpp's optimal interpolation of the innovations."""
    import gridpp

    misses, x, y = np.empty(len(d)), table["longitude"].values, table["latitude"].values
    for own in (fold == number for number in range(FOLDS)):
        wanted, given = gridpp.Points(y[own], x[own]), gridpp.Points(y[~own], x[~own])
        ratios, zeros = np.full(given.size(), ratio), np.zeros(given.size())
        structure = gridpp.BarnesStructure(length)
        analysis = gridpp.optimal_interpolation(
            wanted, np.zeros(wanted.size()), given, d[~own], ratios, zeros, structure, 50
        )
        misses[own] = analysis - d[own]
    return misses


def dates(folder):
    """Score every second date, and give gridpp the one setting that is best over all of them."""
    everything = pd.read_csv(folder / "observations/uwme_stations_2004.csv.gz", na_values=-9999)
    settings, rows = list(itertools.product((25e3, 50e3, 1e5, 2e5), (0.25, 0.5, 1, 2))), []
    for date in np.unique(everything["date"])[::2]:
        table = everything[everything["date"] == date]
        (prior, obs), fold = at_stations(table), folds_of(table)
        d = (obs["value"] - prior.da.predict(obs).mean("member")).values
        row = {"prior": rms(d), "analyze": rms(withheld(prior, obs, fold)[0])}
        row["kriging"] = rms(kriged(table, d, fold))
        rows.append(row | {one: rms(by_gridpp(table, d, fold, *one)) for one in settings})
    best = min(settings, key=lambda one: sum(row[one] for row in rows))
    errors = pd.DataFrame([{**row, "gridpp": row[best]} for row in rows])
    print(f"{len(rows)} dates; gridpp is best with {best}.")
    for name in ("prior", "kriging", "gridpp", "analyze"):
        wins = (errors["analyze"] < errors[name]).sum()
        print(f"  {name}: {errors[name].mean():.2f} K; analyze is better on {wins}")


def ireland(folder):
    """Score every third day, and give letkf the one setting that is best over all of them."""
    days = xr.load_dataset(folder / "ensembles/era5_uk_2019-03_daily.nc")[["tmax"]]
    table = pd.read_csv(folder / "observations/met_eireann_2019-03_daily.csv").dropna(subset="tmax")
    settings = list(itertools.product(("250 km", "500 km", "1000 km"), (0.5, 1.0, 2.0)))
    misses = {key: [] for key in ["analyze", *settings]}
    for day in days["time"].values[::3]:
        prior = days.drop_sel(time=day).drop_vars("time").rename(time="member")
        own = table[pd.to_datetime(table["date"]) == day][["latitude", "longitude", "tmax"]]
        obs = xda.make_observations(own, variable="tmax", value="tmax", units="degC")
        misses["analyze"] += [*withheld(prior, obs, fold := folds_of(own))[0]]
        for support, error in settings:
            told = obs.assign(error_std=error)
            misses[support, error] += [
                *withheld(prior, told, fold, xda.letkf, localization=support)[0]
            ]
    best = min(settings, key=lambda one: rms(misses[one]))
    print(f"Ireland: {rms(misses['analyze']):.3f} K; letkf with {best}: {rms(misses[best]):.3f} K")


if __name__ == "__main__":
    for name in sys.argv[2:] or ["uwme", "dates", "ireland"]:
        {"uwme": uwme, "dates": dates, "ireland": ireland}[name](Path(sys.argv[1]))
