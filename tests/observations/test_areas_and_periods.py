"""Footprints, and means and sums over time, against dense matrices."""

import json
import shlex

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda
from xda.cli import main
from xda.operators import Footprint, Nearest

DAY = np.datetime64("2020-01-01T00", "s")
HOUR = np.timedelta64(3600, "s")


def globe():
    lat, lon = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)
    values = np.random.default_rng(0).normal(size=(6, 18, 36))
    values[:, 12:14, :3] = np.nan
    return xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": lat, "lon": lon})


def footprints(ds, latitude, longitude, radius):
    lat, lon = (a.ravel() for a in np.meshgrid(ds.lat, ds.lon, indexing="ij"))
    inside = oracles.great_circle(np.array(latitude), np.array(longitude), lat, lon) <= radius
    H = inside * np.cos(np.radians(lat)) * np.isfinite(ds["t"].values[0].ravel())
    return H / H.sum(axis=1, keepdims=True)


@given(st.floats(-84, 84), st.floats(-180, 360), st.floats(1900, 5000))
def test_a_footprint_is_the_mean_of_the_valid_area(latitude, longitude, radius):
    ds, place = globe(), {"latitude": [latitude], "longitude": [longitude]}
    obs = xda.make_observations(variable="t", value=0, error_std=1, **place)
    expected = footprints(ds, *place.values(), radius) @ np.nan_to_num(ds.t.values.reshape(6, -1).T)
    assert_allclose(ds.da.predict(obs, operator=Footprint(f"{radius} km")), expected, atol=1e-12)


def test_a_small_footprint_is_interpolated_and_one_on_land_is_flagged():
    ds = globe()
    obs = xda.make_observations(variable="t", value=0, error_std=1, latitude=[1, 39], longitude=11)
    result = ds.da.letkf(obs, operator=Footprint("50 km"), localization=None, full_output=True)
    assert result.observations["flag"].values.tolist() == [0, 8]
    assert_allclose(result.observations["prior_mean"][0], ds.da.predict(obs)[0].mean())
    with pytest.raises(ValueError, match=r'radius=50 has no unit.*radius="50 km"'):
        ds.da.predict(obs, operator=Footprint(50))


def test_a_footprint_on_a_mesh_does_not_favour_the_fine_part():
    x, y = (a.ravel() for a in np.meshgrid(np.r_[-20:0:0.7, 0:21], np.arange(-20.0, 21)))
    ds = xr.Dataset({"u": (("member", "cell"), [x, x])}, {"x": ("cell", x), "y": ("cell", y)})
    obs = xda.make_observations(variable="u", value=0, error_std=1, x=0, y=0)
    assert x[np.hypot(x, y) <= 15].mean() < -1
    assert abs(ds.da.predict(obs, operator=Footprint(15))).max() < 0.15


def records(method, units="mm", edges=(0, 6, 12, 24, 48)):
    """A state whose records cover periods of unequal lengths, and are stamped at their ends."""
    edges, rng = DAY + np.array(edges) * HOUR, np.random.default_rng(1)
    attrs = {"units": units} | ({"cell_methods": f"time: {method}"} if method else {})
    values = rng.gamma(3, size=(6, len(edges) - 1, 3))
    ds = xr.Dataset(
        {"rain": (("member", "time", "x"), values, attrs)}, {"time": edges[1:], "x": [0.0, 1, 2]}
    )
    ds.coords["time_bnds"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    ds["time"].attrs["bounds"] = "time_bnds"
    return ds


def gauge(start, end, method, units="mm", **keywords):
    keywords = {"value": 9.0, "error_std": 1, "x": 1} | keywords
    bounds = DAY + np.array(start) * HOUR, DAY + np.array(end) * HOUR
    return xda.make_observations(
        variable="rain", units=units, time_bounds=bounds, cell_method=method, **keywords
    )


@pytest.mark.parametrize(
    ("stored", "observed", "weights"),
    [
        (("sum", "mm"), ("sum", "mm"), [0.5, 1, 1, 0.25]),
        ((None, "mm"), ("sum", "cm"), [0.05, 0.1, 0.1, 0.025]),
        (("mean", "mm/h"), ("mean", "mm/h"), np.array([3, 6, 12, 6]) / 27),
        (("mean", "mm/day"), ("sum", "mm"), np.array([3, 6, 12, 6]) / 24),
        (("mean", "kg m-2 s-1"), ("sum", "mm"), np.array([3, 6, 12, 6]) * 3600),
        (("sum", "mm"), ("mean", "mm/h"), np.array([0.5, 1, 1, 0.25]) / 27),
    ],
)
def test_records_count_by_the_states_own_bounds(stored, observed, weights):
    ds = records(*stored)
    expected = ds["rain"].values[:, :, 1] @ weights
    assert_allclose(ds.da.predict(gauge(3, 30, *observed))[0], expected)
    assert_allclose(ds.da.predict(gauge(3, 30, *observed, x=1.3), operator=Nearest())[0], expected)


@given(st.integers(6, 47), st.integers(1, 42))
def test_instants_are_integrated_by_trapezoids(start, length):
    ds, end = records("point", "mm/h"), min(start + length, 48)
    hours = np.arange(start, end + 1)
    series = ds["rain"].isel(x=1).interp(time=DAY + hours * HOUR)
    total = np.trapezoid(series.values, hours)
    assert_allclose(ds.da.predict(gauge(start, end, "sum"))[0], total)
    assert_allclose(ds.da.predict(gauge(start, end, "mean", "mm/h"))[0], total / (end - start))


@pytest.mark.parametrize("name", ["enkf", "denkf", "ensrf", "letkf", "chef", "hybrid_etkf"])
def test_every_filter_gives_the_kalman_mean_for_sums_over_footprints(name):
    ds = records("sum")
    obs = gauge([0, 6], [24, 48], "sum", x=[1.0, 0.0])
    H = np.array([np.outer([1, 1, 1, 0], [1, 1, 1]) / 3, np.outer([0, 1, 1, 1], [1, 1, 0]) / 2])
    X = ds["rain"].values.reshape(6, -1).T
    expected = oracles.kalman(X.mean(axis=1), np.cov(X), H.reshape(2, -1), np.eye(2), [9, 9])[0]
    own = {"static": xda.covariance.from_samples(ds, "member")} if "hybrid" in name else {}
    own |= {"volume": "all"} if name == "chef" else {}
    analysis = getattr(xda, name)(
        ds.chunk(x=2), obs, operator=Footprint(1.2), localization=None, **own
    )
    assert_allclose(analysis["rain"].mean("member").values.ravel(), expected)


def test_periods_that_the_state_cannot_give():
    result = xda.letkf(
        records("sum"), gauge([-1, 0], [6, 6], "sum"), localization=None, full_output=True
    )
    assert result.observations["flag"].values.tolist() == [6, 0]
    with pytest.raises(ValueError, match="has no time bounds, so its records cannot be added"):
        records("point").da.predict(gauge(6, 24, "sum"))
    with pytest.raises(ValueError, match="one value without time bounds"):
        records("point").isel(time=1).da.predict(gauge(0, 24, "mean"))
    with pytest.raises(ValueError, match=r"time_bounds ends at .* before it starts"):
        gauge(6, 0, "sum")
    with pytest.raises(ValueError, match="cell_method has 'median'"):
        gauge(0, 6, "median")


def test_periods_come_from_cf_bounds_and_survive_files_lists_and_merging(tmp_path):
    ds = records("sum")
    daily = records("sum", edges=(0, 24, 48)).isel(member=0)
    daily["time"].encoding["units"] = "hours since 2020-01-01"
    daily.to_netcdf(tmp_path / "cf.nc")
    rain = ds["rain"].values
    expected = np.vstack([rain[:, :3].sum(axis=1).T, rain[:, 3].T])
    made = xda.make_observations(daily, variable="rain", error_std=1)
    made.to_netcdf(tmp_path / "own.nc")
    instant = xda.make_observations(variable="rain", value=1, error_std=1, x=0, time=DAY + HOUR)
    for obs in (
        made,
        xda.open_observations(tmp_path / "cf.nc", variable="rain", error_std=1),
        xda.open_observations(tmp_path / "own.nc"),
        xda.superob([made, made], 0.5, time="10 days").sortby(["time", "x"]),
    ):
        assert_allclose(ds.da.predict(obs), expected)
    assert_allclose(ds.da.predict([made, instant]), [*expected, rain[:, 0, 0]])


def test_the_command_reads_periods_and_records_the_footprint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = records("sum")
    ds["time"].encoding["units"] = "hours since 2020-01-01"
    ds.to_netcdf("prior.nc")
    table = {"from": ["2020-01-01 00:00"], "to": "2020-01-02 00:00", "x": 1, "rain": 9.0}
    pd.DataFrame(table).to_csv("gauges.csv", index=False)
    command = """analyze prior.nc --observations gauges.csv --variable rain --error-std 1
        --observation-option "time_bounds=[from, to]" --observation-option cell_method=sum
        --operator "Footprint(1.2)" --method letkf --localization none
        --output out.nc --result fit.csv"""
    assert not main(shlex.split(command))
    found = xr.load_dataset("out.nc")
    settings = json.loads(found.attrs["xda_settings"])
    assert settings["operator"] == {"type": "Footprint", "radius": 1.2}
    for obs in (gauge(0, 24, "sum"), xda.open_observations("fit.csv")):
        assert_allclose(found["rain"], xda.letkf(ds, obs, **settings)["rain"])
