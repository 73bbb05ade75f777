import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

NAN = np.nan


def make(value, **keywords):
    return xda.make_observations(**{"variable": "t", "value": value, "error_std": 1.0} | keywords)


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_the_error_is_that_of_the_weighted_mean(correlation):
    std, predicted = np.array([1.0, 2, 4]), np.arange(6.0).reshape(3, 2)
    obs = make([1, 2, 6], x=[0, 1, 2], error_std=std, predicted=predicted)
    merged = xda.superob(obs, 10, correlation=correlation)
    weight = std**-2 / (std**-2).sum()
    covariance = np.outer(std, std) * np.where(np.eye(3), 1, correlation)
    assert_allclose(merged["error_std"] ** 2, weight @ covariance @ weight)
    assert_allclose(merged["value"], weight @ [1, 2, 6])
    assert_allclose(merged["x"], weight @ [0, 1, 2])
    assert_allclose(merged["predicted"], [weight @ predicted])
    assert_array_equal(xda.superob(merged, 20)["merged"], [3])


def test_merging_reports_of_one_place_changes_no_analysis():
    random = np.random.default_rng(0)
    prior = xr.Dataset({"t": (("member", "x"), random.normal(size=(5, 4)))}, {"x": range(4)})
    obs = make(random.normal(size=5), x=[1, 1, 2.5, 1, 2.5], error_std=[1, 2, 3, 4, 5])
    merged = xda.superob(obs)
    assert merged.sizes["obs"] == 2
    xr.testing.assert_allclose(*(prior.da.letkf(o, localization=None) for o in (obs, merged)))


@pytest.mark.parametrize(
    ("latitude", "longitude", "expected"),
    [
        ([0, 0], [359.9, 0.1], (0, 0)),
        ([0, 0], [179.8, -179.9], (0, 179.95)),
        ([0, 0], [-10, 350], (0, -10)),
        ([89.9, 89.8], [10, 190], (89.95, 190)),
        ([-89.9, -90], [45, 300], (-89.95, 45)),
    ],
)
def test_boxes_reach_across_the_seam_and_the_poles(latitude, longitude, expected):
    merged = xda.superob(make([1, 3], latitude=latitude, longitude=longitude), "100 km")
    assert_array_equal(merged["value"], [2])
    assert_allclose([merged["latitude"][0], merged["longitude"][0]], expected, atol=1e-9)


def test_boxes_have_the_stated_area_at_every_latitude():
    index = np.arange(100_000)  # a Fibonacci lattice covers the sphere evenly
    latitude, longitude = np.degrees(np.arcsin((index + 0.5) / 50_000 - 1)), index * 137.50776405
    obs = make(index, latitude=latitude, longitude=longitude % 360)
    expected = len(index) * 1000**2 / (4 * np.pi * 6371**2)
    counts = xda.superob(obs, "1000 km")["merged"].values
    assert counts.sum() == len(index)
    assert_allclose(counts, expected, rtol=0.25)  # a polar cap is a circle: π/4 of a square
    assert xda.thin(obs, "9 degrees").sizes["obs"] == len(counts)


def test_planes_in_their_own_units_and_periodic_lines():
    obs = make([1, 3, 8], x=[100, 900, 1000], y=0, coordinate_units={"x": "m", "y": "m"})
    assert_array_equal(xda.superob(obs, "1 km")["value"], [2, 8])
    ring = make([1, 3, 8], x=[39, -3, 1])
    ring["x"].attrs["period"] = 40
    merged = xda.superob(ring, 4)
    assert_array_equal([merged["value"], merged["x"] % 40], [[8, 2], [1, 38]])


def test_what_differs_is_kept_apart():
    apart = {
        "variable": ["t", "u"],
        "units": ["K", "degC"],
        "depth": [1, 2],
        "time": ["2020-01-01T00:00", "2020-01-01T00:01"],
        "channel": [4, 5],
        "predicted": [[1, 2], [NAN, NAN]],
    }
    for name, values in apart.items():
        assert xda.superob(make([1, 3], x=0, **{name: values}), 1).sizes["obs"] == 2
    obs = make([1, 3], x=0).assign(sensor=("obs", ["a", "b"]), ship=("obs", ["c", "c"]))
    assert_array_equal(xda.superob(obs, 1, by="sensor")["sensor"], ["a", "b"])
    assert {"sensor", "ship"} & set(xda.superob(obs, 1)) == {"ship"}


def test_layers_of_mixed_vertical_coordinates():
    obs = make(
        [1, 3, 5, 7, 9],
        x=0,
        pressure=[50000, 54000, 55000, NAN, NAN],
        height=[NAN, NAN, NAN, 100, 300],
        coordinate_units={"pressure": "Pa", "height": "m"},
    )
    merged = xda.superob(obs, vertical=["50 hPa", "1 km"]).sortby("value")
    assert_array_equal(merged["value"], [2, 5, 8])
    assert_allclose(merged["pressure"], [(50000 * 54000) ** 0.5, 55000, NAN])
    assert_array_equal(merged["height"], [NAN, NAN, 200])
    for size, values in [("50 hPa", [2, 5, 7, 9]), ("all", [3, 8]), ("1 scale_heights", [3, 7, 9])]:
        assert_allclose(np.sort(xda.superob(obs, vertical=size)["value"]), values)


def test_time_boxes():
    hours = np.array([0, 4, 6])
    dates = np.datetime64("2020-02-01", "ns") + hours * np.timedelta64(1, "h")
    model = np.array([cftime.Datetime360Day(2001, 2, 30, hour) for hour in hours])
    for times in (dates, model):
        merged = xda.superob(make([1, 3, 8], x=0, time=times), time="6 h")
        assert_array_equal([merged["value"], merged["time"].dt.hour], [[2, 8], [2, 6]])
    assert_array_equal(xda.superob(make([1, 3, 8], x=0, time=hours), time=6)["time"], [2, 6])
    assert_array_equal(xda.superob(make([1, 3, 8], x=0, time=dates), time="all")["value"], [4])


@pytest.mark.parametrize("reduce", [xda.superob, xda.thin])
def test_row_order_and_chunks_do_not_matter(reduce):
    random = np.random.default_rng(0)
    obs = make(
        random.normal(size=500),
        variable=random.choice(["t", "u"], 500),
        error_std=random.choice([1.0, 2.0], 500),
        latitude=random.integers(80, 91, 500),
        longitude=random.integers(0, 9, 500) * 45,
        predicted=random.normal(size=(500, 3)),
    )
    shuffled = obs.isel(obs=random.permutation(500)).chunk(100)
    xr.testing.assert_identical(reduce(obs, "400 km"), reduce(shuffled, "400 km"))


@pytest.mark.parametrize("reduce", [xda.superob, xda.thin])
def test_unusable_rows_are_counted_and_left_out(reduce):
    errors = [1, 1, 1, np.inf]
    obs = make([1, NAN, 5, 7], latitude=[0.1, 0, NAN, 0], longitude=0.3, error_std=errors)
    fewer = reduce(obs, "500 km")
    assert (fewer["value"], fewer["latitude"], fewer["longitude"]) == (1, 0.1, 0.3)
    assert fewer.attrs["xda_observations_unusable"] == 3
    assert reduce(obs.isel(obs=[1]), "500 km").sizes["obs"] == 0
    assert reduce(obs.isel(obs=[]), "500 km").sizes["obs"] == 0


def test_thinning_keeps_the_most_accurate_then_the_most_central():
    obs = make([1, 2, 3, 4], x=[5, 9, 11, 14], error_std=[2, 1, 1, 1])
    assert_array_equal(xda.thin(obs, 10)["value"], [2, 4])


def test_thinning_keeps_the_correlations_of_what_is_left():
    full = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    obs = make([1, 2, 3], x=[15, 0, 5], error_correlation=full)
    assert_array_equal(xda.thin(obs, 10)["error_correlation"], [[1, 0.2], [0.2, 1]])
    blocks = {"error_correlation": [*full, [1, 0, 0]], "error_block": [7, 7, 7, 2]}
    thinned = xda.thin(make([1, 2, 3, 4], x=[25, 0, 5, 15], **blocks), 10)
    assert_array_equal(thinned["error_correlation"], [[1, 0.2], [1, 0], [0.2, 1]])
    with pytest.raises(ValueError, match="error_correlation"):
        xda.superob(obs, 10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"horizontal": 50},
        {"horizontal": "-5 km"},
        {"horizontal": "5 hPa"},
        {"vertical": "50 hPa"},
        {"vertical": 10},
        {"time": "1 h"},
        {"by": "sensor"},
        {"correlation": 2},
    ],
)
def test_a_refusal_names_the_keyword_and_its_value(keywords):
    ((name, value),) = keywords.items()
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        xda.superob(make([1], latitude=0, longitude=0, depth="5 m"), **keywords)


def test_rows_without_an_error_are_merged_with_each_other():
    obs = make([1.0, 2, 6, 20], x=[0, 4, 8, 1], error_std=[NAN, NAN, NAN, 2])
    merged = xda.superob(obs, 10).sortby("value")
    assert_allclose(merged["value"], [3, 20])
    assert_allclose(merged["error_std"], [NAN, 2])
    assert_array_equal(xda.thin(obs, 10).sortby("value")["value"], [2, 20])
    unstated = xda.make_observations(variable="t", value=[1.0, 2, 6], x=[0, 4, 8])
    assert_allclose(xda.superob(unstated, 10)["value"], [3])
