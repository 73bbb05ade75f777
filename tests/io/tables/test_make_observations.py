import datetime as dt
import json

import cftime
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xda.io.tables._make import check_errors, make_observations


def make(data=None, **keywords):
    defaults = {"variable": "t", "error_std": 1.0} | ({"value": 0.0} if data is None else {})
    return make_observations(data, **defaults | keywords)


def times(*texts):
    return np.array(texts, dtype="M8[ns]")


@pytest.fixture
def table():
    columns = {
        "LAT": [53.0, 54.0],
        "Lon": [-6.0, -8.0],
        "t": [1.5, np.nan],
        "site name": ["a", None],
    }
    return pd.DataFrame(columns, index=[7, 3])


@pytest.fixture
def grid():
    coords = {"lon": [0.0, 10.0], "lat": [50.0, 60.0], "member": 3, "time": times("2024-03-01")[0]}
    values = [[1.0, 2.0], [3.0, 4.0]]
    return xr.DataArray(values, coords, ("lon", "lat"), "sst", {"units": "K"})


def test_a_table_becomes_a_point_dataset(table):
    obs = make(table, error_std=None, error_variance=4, units="degC")
    assert_array_equal(obs["value"], [1.5, np.nan])
    assert_array_equal(obs["error_std"], [2.0, 2.0])
    assert_array_equal(obs.coords["latitude"], [53.0, 54.0])
    assert_array_equal(obs["site_name"], ["a", ""])
    assert_array_equal(obs["units"], ["degC", "degC"])
    assert obs.attrs["featureType"] == "point"
    obs["value"][0] = 9
    assert table["t"][7] == 1.5


def test_only_a_text_column_names_variables_or_units():
    table = pd.DataFrame({"kind": ["t", "u"], "t": [1, 2], "K": [3, 4], "Unit": ["K", None]})
    obs = make(table, variable="kind", value="t")
    assert_array_equal(obs["variable"], ["t", "u"])
    assert_array_equal(obs["units"], ["K", ""])
    obs = make(table, variable="t", value="t", units="K")
    assert_array_equal(obs["variable"], ["t", "t"])
    assert_array_equal(obs["units"], ["K", "K"])


def test_positions_keep_their_names_and_units():
    table = pd.DataFrame({"t": [1], "depth (m)": [5], "pressure": [2], "height": [9], "j": [4]})
    units = {"pressure": "hPa", "lat": "radians"}
    obs = make(table, i="j", height=None, z="3 km", lat=np.pi / 2, coordinate_units=units)
    found = {name: (c.item(), c.attrs.get("units")) for name, c in obs.coords.items()}
    assert found.pop("latitude")[0] == pytest.approx(90, abs=1e-12)
    assert found == {"depth": (5, "m"), "pressure": (2, "hPa"), "i": (4, None), "z": (3, "km")}
    xr.testing.assert_identical(make_observations(obs), obs)


def test_labelled_keywords_are_matched_by_label(table, grid):
    assert_array_equal(make(table, error_std=pd.Series({3: 0.3, 7: 0.7}))["error_std"], [0.7, 0.3])
    obs = make_observations(grid, error_std=grid.T.isel(lat=[1, 0]) / 10)
    assert_array_equal(obs["value"], [1, 2, 3, 4])
    assert_allclose(obs["error_std"], obs["value"] / 10)
    assert_array_equal(obs["longitude"], [0, 0, 10, 10])
    assert_array_equal(obs["latitude"], [50, 60, 50, 60])
    assert (obs["variable"][0], obs["units"][0]) == ("sst", "K")
    assert "member" not in obs.variables


def test_dask_input_stays_lazy(grid):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = make_observations(grid.chunk(lon=1), error_variance=grid.chunk(lat=1))
        again = make_observations(lazy)
    assert lazy.chunks == {"obs": (2, 2)}
    xr.testing.assert_identical(again.compute(), make_observations(grid, error_variance=grid))
    negative = make_observations(grid.chunk(), error_variance=-grid.chunk())
    with pytest.raises(ValueError, match="-1 at row 0"):
        check_errors(negative["error_std"].values)


@pytest.mark.parametrize(
    ("column", "error"), [("error_std (hPa)", 400), ("error_variance (hPa2)", 200)]
)
def test_an_error_is_converted_to_the_units_of_the_value(column, error):
    obs = make(pd.DataFrame({"t (Pa)": [1e5], column: [4.0]}), error_std=None)
    assert_allclose(obs["error_std"], [error])


def test_masked_and_nullable_entries_are_nan():
    obs = make(value=np.ma.array([1, 2], mask=[0, 1]), error_std=pd.array([None, 2], "Int64"))
    assert_array_equal(obs["value"], [1, np.nan])
    assert_array_equal(obs["error_std"], [np.nan, 2])


def test_predicted_and_correlation_survive_a_second_pass():
    members = {"number": [5, 6, 7]}
    predicted = xr.DataArray(np.arange(6).reshape(3, 2), members, ("number", "obs"))
    correlation = [[1, 0.8], [0.8, 1]]
    obs = make(value=[1, 2], predicted=predicted, error_correlation=correlation, error_block=0)
    assert_array_equal(obs["predicted"].sel(member=6), [2, 3])
    assert_array_equal(obs["error_correlation"], correlation)
    xr.testing.assert_identical(make_observations(obs), obs)


@pytest.mark.parametrize(
    "time",
    [
        "2024-03-14T06:30Z",
        "2024-03-14 08:30:00+02:00",
        "14-mar-2024 06:30",
        "March 14, 2024 6:30 AM",
        "Thu, 14 Mar 2024 06:30:00 GMT",
        "14/03/2024 06:30",
        "3/14/2024 1:30 am -0500",
        "14.03.2024 06:30",
        "2024_03_14_06_30",
        202403140630,
        1710397800,
        1710397800000,
        dt.datetime(2024, 3, 14, 6, 30),
        pd.DatetimeIndex(["2024-03-14 15:30"], tz="Asia/Tokyo"),
    ],
    ids=str,
)
def test_spellings_of_one_time(time):
    assert_array_equal(make(time=time)["time"], times("2024-03-14T06:30"))


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "2024-07-01", "Time": "06:00"},
        {"date": 20240701, "time": 600},
        {"date": pd.Timestamp("2024-07-01"), "hour": 6},
        {"date": "2024-07-01", "Time UTC": dt.time(6)},
        {"year": 2024, "month": 7, "day": 1, "hour": 6, "minute": 0},
        {"date": "2024-07-01", "time (Europe/Dublin)": "07:00"},
        {"time": "2024-07-01 08:00", "tz": "+02:00"},
        {"time (hours since 2024-07-01)": 6},
        {"time": "2024-06-30", "valid_time": "2024-07-01T06"},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_a_time_spread_over_columns(columns):
    assert_array_equal(make(pd.DataFrame([{"t": 1, **columns}]))["time"], times("2024-07-01T06"))


def test_keywords_settle_dates():
    assert_array_equal(
        make(time="01/02/2024", time_format="day_first")["time"], times("2024-02-01")
    )
    assert_array_equal(make(time="01/02/24", time_format="%m/%d/%y")["time"], times("2024-01-02"))
    assert make(time="2001-02-30", calendar="360_day")["time"].item() == cftime.Datetime360Day(
        2001, 2, 30
    )
    assert make(time=cftime.DatetimeNoLeap(1, 1, 1))["time"].item().calendar == "noleap"
    assert make(time="1601-01-01")["time"].values == np.datetime64("1601-01-01")
    assert_array_equal(make(time=[0.05, 30000])["time"], [0.05, 30000])
    assert_array_equal(make(time=["2024-03-01", None])["time"], times("2024-03-01", "NaT"))


@given(
    st.lists(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)), min_size=1),
    st.sampled_from(["%Y%m%d%H%M%S", "%d %B %Y %I:%M:%S %p", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %X"]),
)
def test_any_date_is_read_back(dates, pattern):
    obs = make(time=[date.strftime(pattern) for date in dates])
    assert_array_equal(obs["time"], np.array(dates, "M8[s]"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"error_std": [1, 0, -2]}, "0 at row 1, -2 at row 2"),
        ({"error_std": None, "error_variance": -4}, "error_variance .* -4 at row 0"),
        ({"error_variance": 1}, "Give one"),
        ({"variable": None}, "variable='t2m'"),
        ({"value": np.ones((2, 1)), "x": [1, 2]}, r"x has shape \(2,\)"),
        ({"value": np.ones((2, 2)), "x": [1, 2]}, r"x has shape \(2,\)"),
        ({"value": ["1", "x"]}, "'x' at row 1"),
        ({"unit": "K"}, "unit='K' is not a column"),
        ({"x": 1, "coordinate_units": {"z": "m"}}, "names 'z'"),
        ({"time": "01/02/2024"}, "day_first"),
        ({"time": ["13/02/2024", "02/13/2024"]}, "one order"),
        ({"time": "2001-02-30"}, "360_day"),
        ({"time": [2004012700, 2004013200]}, "'2004013200' at row 1"),
        ({"time": 1801010100}, "YYYYMMDDHH or Unix"),
        ({"time": "2024-03-01 12:00 CST"}, "UTC-6 .* UTC.8 .* coordinate_units"),
        ({"time": "2024-03-01", "coordinate_units": {"time": "CET"}}, "Europe/Dublin"),
        ({"predicted": np.ones((3, 1))}, "each of the 1 observations"),
        ({"error_correlation": [[4.0]]}, "beyond 1"),
        ({"error_correlation": [[1.0, 0.0]]}, "needs 1 columns"),
        ({"error_block": 0}, "without error_correlation"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        make(**keywords)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"lat": [1, 2], "latitude": [1, 3]}, "could each be the latitude"),
        ({"variable": ["t", "u"]}, "would relabel"),
        ({"date": "2024-03-01", "obs_time": "2024-03-01 06:00"}, "could each be the time"),
    ],
)
def test_ambiguous_columns_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        make(pd.DataFrame({"t": [1, 2], **columns}))


def test_units_that_contradict_the_data_are_refused_unless_insisted_on(grid):
    with pytest.raises(ValueError, match=r"contradicts 'K'.*units=\['degC'\]"):
        make(grid, units="degC")
    assert (make(grid, units=["degC"])["units"] == "degC").all()


def test_observations_may_lack_errors():
    obs = make_observations(variable="t", value=[1.0, 2.0], x=0)
    assert obs["error_std"].isnull().all()
    prior = xr.Dataset({"t": (("member", "x"), [[0.0, 1], [2, 0]])}, {"x": [0, 1]})
    with pytest.raises(ValueError, match="error_std"):
        prior.da.letkf(obs, localization=None)


def test_an_empty_table():
    obs = make(pd.DataFrame(columns=["lat", "lon", "time", "value", "name"]))
    assert obs.sizes == {"obs": 0}
    assert (obs["value"].dtype, obs["time"].dtype.kind) == (np.float64, "M")
    assert make(value=[], x=[]).sizes == {"obs": 0}


@pytest.mark.filterwarnings("ignore")
def test_plain_to_netcdf_follows_cf(table, tmp_path):
    runner = pytest.importorskip("compliance_checker.runner")
    path, report = str(tmp_path / "obs.nc"), str(tmp_path / "report.json")
    make(table, time=["2024-03-01", None], depth=[1, np.nan], units="degC").to_netcdf(path)
    runner.CheckSuite.load_all_available_checkers()
    runner.ComplianceChecker.run_checker(
        path, ["cf:1.11"], 0, "normal", output_filename=report, output_format="json"
    )
    with open(report) as file:
        checks = json.load(file)["cf:1.11"]["high_priorities"]
    assert checks
    assert [check["msgs"] for check in checks if check["msgs"]] == []
