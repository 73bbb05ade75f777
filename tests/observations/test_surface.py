"""Stations above and below the model's ground."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.cli import main
from xda.operators import Linear, Surface


@pytest.fixture
def hills():
    noise = np.random.default_rng(0).normal(size=(4, 8, 3))

    def field(number, mean, units):
        return ("member", "x"), mean + noise[number], {"units": units}

    fields = {"t2m": field(0, 10, "degC"), "ps": field(1, 900, "hPa")}
    fields |= {"msl": field(2, 1010, "hPa"), "u10": field(3, 0, "m/s")}
    ground = "x", [500.0, 1000, 1500], {"units": "m", "standard_name": "surface_altitude"}
    return xr.Dataset(fields, {"x": [0.0, 1, 2], "terrain_height": ground})


def station(variable, value=0.0, elevation=250.0, **keywords):
    obs = xda.make_observations(variable=variable, value=value, error_std=1, x=0.5, **keywords)
    return obs.assign(elevation=("obs", np.broadcast_to(elevation, obs.sizes["obs"])))


def test_temperature_and_pressure_are_moved_to_the_station(hills):
    obs = station(["t2m", "ps", "msl", "u10"])
    t, p, *others = hills.da.predict(obs, operator=Linear()).values
    warmer = t + 273.15 + 0.0065 * 500
    expected = [t + 3.25, p * (warmer / (t + 273.15)) ** (9.80665 / 287.05 / 0.0065), *others]
    assert_allclose(hills.da.predict(obs, operator=Surface()), expected)
    assert_allclose(hills.da.predict(obs), expected)
    in_feet = obs.assign(level=("obs", [250 / 0.3048] * 4, {"units": "ft"})).drop_vars("elevation")
    named = Surface(hills["terrain_height"].drop_attrs().assign_attrs(units="m"), "level")
    assert_allclose(hills.drop_vars("terrain_height").da.predict(in_feet, operator=named), expected)
    alone = hills.drop_vars("t2m").da.predict(station("ps"), operator=Surface())
    assert_allclose(alone[0], p * (286.525 / 283.275) ** 5.2559, rtol=1e-5)


def test_a_derived_temperature_is_moved_in_the_observations_units(hills):
    hills["t2m"].attrs["standard_name"] = "air_temperature"
    obs = station("air_temperature", units="degF")
    moved = hills.da.predict(obs, operator=Surface(lapse_rate="1 K/hm"))
    assert_allclose(moved - hills.da.predict(obs, operator=Linear()), 9)


@pytest.mark.parametrize("name", ["enkf", "ensrf", "letkf", "chef"])
def test_every_filter_gives_the_kalman_mean(hills, name):
    X, obs = hills["t2m"].values.T, station("t2m", 14.0)
    expected = oracles.kalman(X.mean(axis=1), np.cov(X), np.array([[0.5, 0.5, 0]]), 1, 14 - 3.25)[0]
    own = {"volume": "all"} if name == "chef" else {}
    analysis = getattr(xda, name)(hills, obs, operator=Surface(), localization=None, **own)
    assert_allclose(analysis["t2m"].mean("member"), expected)
    settings = json.loads(analysis.attrs["xda_settings"])
    assert getattr(xda, name)(hills, obs, **settings).equals(analysis)


def test_pressure_is_linear_enough_for_the_hybrids(hills):
    obs = station("ps", 957.0)
    fit = [
        f(hills, obs, operator=Surface(), localization=None, full_output=True, **own).observations
        for f, own in ((xda.chef, {"volume": "all"}), (xda.letkf, {}))
    ]
    assert_allclose(*(one["analysis_mean"] for one in fit), atol=1e-3)


def test_stations_far_from_the_ground_or_without_elevation_are_flagged(hills, tmp_path):
    obs = station("t2m", [10.0] * 3, [700, 250, np.nan])
    hills.to_netcdf(tmp_path / "prior.nc")
    obs.to_netcdf(tmp_path / "obs.nc")
    words = f"analyze {tmp_path}/prior.nc --observations {tmp_path}/obs.nc --localization none"
    more = ["--result", f"{tmp_path}/result.nc", "--operator", "Surface(max_difference=300 m)"]
    assert not main(words.split() + more)
    flag = xda.open_result(tmp_path / "result.nc").observations["flag"]
    meanings = np.array(flag.attrs["flag_meanings"].split())[flag]
    assert meanings.tolist() == ["used", "elevation_mismatch", "missing_position"]


def test_stations_are_moved_by_default_where_their_elevation_is_known(hills):
    obs, plain = station("t2m", [10.0] * 3, [250, np.nan, -9999]), hills["t2m"][:, :2].mean("x")
    assert_allclose(hills.da.predict(obs), [plain + 3.25, plain, plain])
    summary = repr(xda.letkf(hills, obs, localization=None, full_output=True))
    assert "'terrain_height' to each station's 'elevation', where that is known" in summary
    assert_allclose(hills.drop_vars("terrain_height").da.predict(obs)[0], plain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds, obs: (ds, obs.drop_vars("elevation")), "no column of elevations"),
        (lambda ds, obs: (ds.drop_vars("terrain_height"), obs), "no known orography"),
        (lambda ds, obs: (ds.assign(t2m=(ds.t2m.dims, ds.t2m.values)), obs), "'t2m' has no units"),
    ],
)
def test_what_is_missing_is_named(hills, change, message):
    ds, obs = change(hills, station("t2m"))
    with pytest.raises(ValueError, match=message):
        ds.da.predict(obs, operator=Surface())
