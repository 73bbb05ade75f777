"""The error at withheld stations, with and without the buddy check and a taper in elevation.

The data are the University of Washington's ensemble and stations for 27 January 2004, from the R
package ensembleBMA (Fraley, Raftery, Sloughter and Gneiting). They have no orography, so one is
made from the stations' elevations.
Usage: python stations.py ENSEMBLE.nc STATIONS.csv
"""

import sys

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import xda


def orography(prior, table):
    """Average the elevations of the four nearest stations, by their inverse distances."""
    known = table.dropna(subset="elevation")
    squeeze = np.cos(np.radians(known["latitude"].mean()))
    tree = KDTree(np.c_[known["latitude"], squeeze * known["longitude"]])
    grid = np.stack([prior["latitude"], squeeze * prior["longitude"]], axis=-1)
    distance, nearest = tree.query(grid, 4)
    heights = np.average(known["elevation"].values[nearest], -1, 1 / (distance + 0.01))
    return prior["latitude"].dims, heights, {"units": "m"}


def main(ensemble, stations):
    prior, table = xda.open_ensemble(ensemble).compute(), pd.read_csv(stations, na_values=-9999)
    (name,) = prior.data_vars
    table = table[["observation", "latitude", "longitude", "elevation"]]
    obs = xda.make_observations(table, variable=name, value="observation", error_std=1.5)
    hilly = prior.assign_coords(orog=orography(prior, table))
    # The ensemble has a quarter of the spread that its errors call for.
    for inflation in (1.0, 3.0):
        for state, taper in ((prior, None), (hilly, None), (hilly, "2000 m"), (hilly, "1000 m")):
            localization = xda.Localization("150 km", covariates=taper and {"orog": taper})
            for threshold in (None, 4):
                keywords = {"inflation": inflation, "buddy_threshold": threshold}
                scores = xda.cross_validate(
                    state,
                    obs,
                    method="enkf",
                    localization=localization,
                    **keywords,
                ).sel(variable=name)
                print(
                    f"{keywords}, orography {state is hilly}, elevation taper {taper}: "
                    f"{float(scores['prior_rmse']):.2f} K to "
                    f"{float(scores['analysis_rmse']):.2f} K at {int(scores['count'])} stations"
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
