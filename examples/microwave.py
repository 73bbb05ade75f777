"""Microwave brightness temperatures, through a radiative transfer library, with bias correction.

The atmosphere and the satellite's observations are simulated. Each of four oxygen channels has a
bias, and two radiosondes, which have none, anchor the correction. This needs pyrtlib
(pip install pyrtlib), and takes a minute or two.
"""

from functools import cache

import numpy as np
import xarray as xr
from pyrtlib.climatology import AtmosphericProfiles
from pyrtlib.tb_spectrum import TbCloudRTE
from pyrtlib.utils import mr2rh, ppmv2gkg

import xda

FREQUENCIES = np.array([52.8, 53.6, 54.4, 55.5])  # GHz
BIASES = np.array([1.5, -1.0, 2.0, -1.5])  # K
MEMBERS, PLACES, LEVELS = 20, 8, 29

standard = AtmosphericProfiles.gl_atm(AtmosphericProfiles.MIDLATITUDE_SUMMER)
height, pressure, _, temperature, gases = (values[:LEVELS] for values in standard)
vapour = ppmv2gkg(gases[:, AtmosphericProfiles.H2O], AtmosphericProfiles.H2O)
humidity = mr2rh(pressure, temperature, vapour)[0] / 100


@cache
def spectrum(profile):
    """Return the brightness temperatures above one profile of temperature."""
    transfer = TbCloudRTE(height, pressure, np.array(profile), humidity, FREQUENCIES)
    transfer.init_absmdl("R20")
    return transfer.execute()["tbtotal"].to_numpy()


def brightness(columns, obs):
    """Return H(x), given the state's columns on (obs, member, pressure)."""
    values = [
        [spectrum(tuple(profile))[channel] for profile in members]
        for members, channel in zip(
            columns["t"].values, obs["channel"].values.astype(int), strict=True
        )
    ]
    return xr.DataArray(values, dims=("obs", "member"), attrs={"units": "K"})


def atmospheres(rng, count):
    """Draw temperatures that differ from the standard atmosphere in deep waves."""
    waves = np.cos(np.outer(np.arange(4), np.pi * height / height[-1]))
    values = temperature + rng.normal(0, 1.2, (count, PLACES, len(waves))) @ waves
    return xr.Dataset(
        {"t": (("member", "x", "pressure"), values, {"units": "K"})},
        {
            "x": ("x", 500.0 * np.arange(PLACES), {"units": "km"}),
            "pressure": ("pressure", pressure, {"units": "hPa"}),
        },
    )


def main():
    rng = np.random.default_rng(0)
    truth, prior = atmospheres(rng, 1), atmospheres(rng, MEMBERS)
    operator = {"tb": xda.operators.Profile(brightness)}

    channel, x = (one.ravel() for one in np.meshgrid(range(len(FREQUENCIES)), prior["x"]))
    satellite = xda.make_observations(variable="tb", value=0.0 * x, units="K", error_std=0.2, x=x)
    satellite = satellite.assign(channel=("obs", channel), sensor=("obs", channel.astype(str)))
    exact = truth.da.predict(satellite, operator=operator).values[:, 0]
    satellite["value"] += exact + BIASES[channel] + rng.normal(0, 0.2, len(x))

    launched = truth["t"].isel(member=0, x=[1, 5], pressure=slice(None, None, 4), drop=True)
    launched = launched + rng.normal(0, 0.5, launched.shape)
    sondes = xda.make_observations(launched, units="K", error_std=0.5).assign(sensor="sonde")
    satellite["x"].attrs["units"] = "km"

    def report(label, ensemble):
        error = ensemble["t"].mean("member") - truth["t"].isel(member=0)
        print(f"{label}: the error is {float((error**2).mean()) ** 0.5:.2f} K")

    settings = {"operator": operator, "localization": "400 km"}
    bias = xda.BiasCorrection("sensor", anchors=["sonde"])
    corrected = prior.da.letkf([satellite, sondes], bias=bias, full_output=True, **settings)
    report("Prior", prior)
    report("Sondes alone", prior.da.letkf(sondes, localization="400 km"))
    report("With the satellite", prior.da.letkf([satellite, sondes], **settings))
    report("With its bias corrected", corrected.analysis)
    found = corrected.observations["bias"].values[: len(BIASES)]
    print(f"The biases are {BIASES} K, and were found to be {found.round(1)} K")


if __name__ == "__main__":
    main()
