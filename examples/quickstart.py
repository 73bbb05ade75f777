"""Reconstruct the El Niño of December 2009 from 70 buoy-like samples of sea surface temperature.

The data are OSTIA monthly means (Met Office), from the package iris-sample-data. The months of the
other years are the ensemble: they say how the tropical ocean tends to vary together.
"""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xda

months = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")
sst = months["surface_temperature"].reset_coords(drop=True)
truth = sst.sel(time="2009-12").squeeze(drop=True)

# Leave out the whole year around that month, so that the ensemble knows nothing of the event.
others = sst.drop_sel(time=sst.sel(time=slice("2009-06", "2010-05")).time)
prior = others.drop_vars("time").rename(time="member").to_dataset()

# Buoys on three latitudes, about every 12 degrees of longitude where there is sea.
buoys = truth.isel(latitude=[2, 9, 16], longitude=slice(2, None, 14))
buoys = buoys + np.random.default_rng(0).normal(0, 0.2, buoys.shape)
obs = xda.make_observations(buoys, variable="surface_temperature")
obs = obs.isel(obs=obs["value"].notnull())

analysis = prior.da.analyze(obs)

fields = {
    "Prior mean": prior["surface_temperature"].mean("member"),
    "Analysis mean": analysis["surface_temperature"].mean("member"),
    "December 2009": truth,
}
before, after, _ = (float(np.sqrt(((field - truth) ** 2).mean())) for field in fields.values())
print(f"{obs.sizes['obs']} observations, {prior.sizes['member']} members")
print(f"RMSE against the withheld month: {before:.2f} K before, {after:.2f} K after")

output = Path("output")
output.mkdir(exist_ok=True)
analysis.da.to_netcdf(output / "quickstart.nc")

figure, axes = plt.subplots(3, figsize=(9, 4.2), sharex=True, layout="constrained")
for ax, (title, field) in zip(axes, fields.items(), strict=True):
    image = (field - 273.15).plot(ax=ax, vmin=23, vmax=31, cmap="RdYlBu_r", add_colorbar=False)
    ax.set(title=title, xlabel="", ylabel="°N", facecolor="0.75")
axes[1].plot(obs["longitude"], obs["latitude"], "k.", markersize=4)
axes[2].set_xlabel("°E")
figure.colorbar(image, ax=axes, label="Sea surface temperature (°C)")
figure.savefig(output / "quickstart.png", dpi=100)
print(f"Wrote {output / 'quickstart.nc'} and {output / 'quickstart.png'}")
