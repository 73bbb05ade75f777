"""Bad, missing and misplaced observations, masks, and units."""

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import FILTERS, line, observe, regional

import xda


def meanings(result):
    flag = result.observations["flag"]
    names = dict(zip(flag.attrs["flag_values"], flag.attrs["flag_meanings"].split(), strict=True))
    return [names[value] for value in flag.values]


@pytest.mark.parametrize("name", FILTERS)
def test_each_fault_has_its_flag_and_equals_removing_the_row(name):
    problem = regional(count=40)
    prior = problem.prior.assign_coords(time=np.datetime64("2020-01-01T12"))
    obs = problem.obs.sortby("variable", ascending=False).assign_coords(
        time=("obs", np.full(40, prior.time.values))
    )
    faults = [
        ("value", np.nan, "missing_value"),
        ("value", np.inf, "missing_value"),
        ("error_std", np.nan, "missing_error"),
        ("error_std", np.inf, "missing_error"),
        ("latitude", np.nan, "missing_position"),
        ("longitude", -np.inf, "missing_position"),
        ("level", np.nan, "missing_position"),
        ("time", np.datetime64("NaT", "s"), "missing_position"),
        ("longitude", 100, "outside_grid"),
        ("latitude", 130, "outside_grid"),
        ("level", 100, "outside_levels"),
        ("level", -5, "outside_levels"),
        ("time", np.datetime64("2020-01-01T15:01"), "outside_time"),
        ("value", 400, "outlier"),
    ]
    for row, (column, value, _) in enumerate(faults):
        obs[column].values[row] = value
    settings = {"localization": "900 km", "time_window": "6 h", "outlier_threshold": 6, "seed": 0}
    result = FILTERS[name](prior, obs, full_output=True, **settings)
    assert meanings(result) == [flag for *_, flag in faults] + ["used"] * (40 - len(faults))
    assert result.analysis.attrs["xda_observations_rejected"] == len(faults)
    assert result.analysis.attrs["xda_observations_used"] == 40 - len(faults)
    xr.testing.assert_equal(
        result.analysis, FILTERS[name](prior, obs.isel(obs=slice(len(faults), None)), **settings)
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_an_error_that_is_not_positive_names_the_rows(lazy):
    obs = observe([1, 2, 3, 4]).assign(error_std=("obs", [1, 0, 1, -2.0]))
    with pytest.raises(ValueError, match=r"0 at row 1, -2 at row 3"):
        line().da.letkf(obs.chunk(obs=2) if lazy else obs, localization=5)


@pytest.mark.parametrize("name", ["enkf", "ensrf", "letkf"])
@pytest.mark.parametrize(
    "given",
    [
        {"value": [284.0], "error_std": 2},
        {"value": [284.0], "error_variance": 4},
        {"value": [10.85], "error_std": 2, "units": "degC"},
        {"value": [51.53], "error_std": 3.6, "units": "degF"},
    ],
)
def test_gain_is_a_half_however_the_error_is_given(name, given):
    prior = xr.Dataset(
        {"u": (("member", "x"), [[278.0], [280], [282]], {"units": "K"})}, {"x": [0.0]}
    )
    result = FILTERS[name](
        prior,
        xda.make_observations(variable="u", x=0.0, **given),
        localization=None,
        full_output=True,
    )
    assert_allclose(result.analysis.u.mean(), 282)
    fit = result.observations
    assert_allclose(fit["analysis_mean"], (fit["prior_mean"] + fit["value"]) / 2)
    assert_allclose(fit["prior_spread"], fit["error_std"])


def test_outlier_threshold_counts_prior_and_error_variance_after_inflation():
    prior = xr.Dataset({"u": (("member", "x"), [[-1.5], [0], [1.5]])}, {"x": [0.0]})
    result = prior.da.letkf(
        observe([0, 0], [9.9, -10.1], 4.0),
        localization=None,
        inflation=2,
        outlier_threshold=2,
        full_output=True,
    )
    assert meanings(result) == ["used", "outlier"]


def test_units_that_do_not_convert_are_an_error():
    problem = regional()
    with pytest.raises(ValueError, match=r"units='m/s'.*'(K|hPa)'"):
        problem.prior.da.letkf(problem.obs.assign(units=("obs", ["m/s"] * 30)), localization=None)


@pytest.mark.parametrize("name", FILTERS)
def test_a_coastal_observation_reads_the_sea_and_land_stays_land(name):
    prior = line().where(lambda ds: ds.x < 10)
    result = FILTERS[name](
        prior,
        observe([9.4, 12.5], 3.0),
        localization=6,
        inflation=[1.2, xda.RTPS(0.5)],
        full_output=True,
    )
    assert meanings(result) == ["used", "masked_state"]
    assert_allclose(result.observations["prior_mean"][0], prior.u.sel(x=9).mean())
    assert_array_equal(result.analysis.u.isnull(), prior.u.isnull())
    assert result.analysis.u.sel(x=9).mean() > prior.u.sel(x=9).mean()


@pytest.mark.parametrize("localization", [6, None])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", FILTERS)
def test_a_cell_missing_in_one_member_is_unchanged_and_does_not_spread(name, bad, localization):
    prior = line()
    prior.u[2, 5] = bad
    analysis = FILTERS[name](prior, observe([4.5, 7]), localization=localization, inflation=1.3)
    assert_array_equal(analysis.u[:, 5], prior.u[:, 5])
    assert np.isfinite(analysis.u.drop_sel(x=5)).all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("how", ["mask", "fill value"])
def test_masks_and_undecoded_fill_values_act_like_nan(how, lazy):
    sea, obs = line().x < 10, observe([9.4, 12.5], 3.0)
    prior = line().where(sea, -999.0)
    if how == "mask":
        prior = prior.assign(sea=sea.astype(int)).da.identify(mask="sea")
    else:
        prior.u.attrs["_FillValue"] = -999.0
    analysis = (prior.chunk(x=6) if lazy else prior).da.ensrf(
        obs, localization=6, bounds={"u": (-1, None)}
    )
    expected = line().where(sea).da.ensrf(obs, localization=6, bounds={"u": (-1, None)})
    assert_allclose(analysis.u, expected.u.fillna(-999))


def test_no_usable_observation_is_an_error_with_the_reasons_and_both_ranges():
    problem = regional()
    obs = problem.obs.where(problem.obs["variable"] == "t", drop=True)
    celsius = obs.assign(value=obs["value"] - 273.15)
    settings = {"localization": None, "outlier_threshold": 5, "inflation": 2}
    with pytest.raises(ValueError, match=r"(?s)\d+ outlier.*t \(K\): observations -\d.*state 26\d"):
        problem.prior.da.letkf(celsius, **settings)
    analysis = problem.prior.da.letkf(celsius, allow_empty=True, **settings)
    xr.testing.assert_equal(analysis, problem.prior)
    swapped = obs.assign_coords(
        latitude=obs.longitude.variable, longitude=obs.latitude.variable
    ).drop_attrs()
    with pytest.raises(
        ValueError, match=r"(?s)outside grid.*lat: observations -1\d.*state 40 to 60.*swapped"
    ):
        problem.prior.da.letkf(swapped, localization="500 km")


@pytest.mark.parametrize("name", FILTERS)
def test_any_number_of_observations_runs_and_none_changes_nothing(name):
    state = line()
    for count in (5, 0, 1, 7):
        result = FILTERS[name](
            state, observe(np.arange(count)), localization=5, inflation=1.1, full_output=True
        )
        assert result.analysis.equals(state) == (count == 0)
        assert f"{count} of {count} observations" in repr(result)
        state = result.analysis


def dated(calendar):
    times = [
        cftime.datetime(2004, month, day, calendar=calendar) for month, day in ((2, 27), (3, 2))
    ]
    return xr.concat([line(), line() + 1], xr.Variable("time", times))


@pytest.mark.parametrize(
    ("calendar", "shares"), [("noleap", [1 / 3, np.nan, 2 / 3]), ("360_day", [0.2, 0.4, 0.8])]
)
def test_ordinary_dates_are_those_written_the_same_in_the_states_calendar(calendar, shares):
    obs = observe([3, 3, 3], time=np.array(["2004-02-28", "2004-02-29", "2004-03-01"], "M8[s]"))
    result = dated(calendar).da.ensrf(obs, localization=5, full_output=True)
    assert_allclose(result.observations["prior_mean"] - line().u[:, 3].mean(), shares)
    assert meanings(result)[1] == ("date_not_in_calendar" if calendar == "noleap" else "used")


def test_time_window_selects_and_is_needed_past_six_hours():
    prior = line().assign_coords(time=np.datetime64("2020-01-01T12"))
    obs = observe(
        [1, 2, 3], time=np.array(["2020-01-01T06", "2020-01-01T09", "2020-01-01T15"], "M8[s]")
    )
    windows = {
        "6 h": [2],  # the start of a window belongs to the one before
        "7 h": [1, 2],
        np.timedelta64(12, "h"): [1, 2],
        "all": [0, 1, 2],
        ("2020-01-01", "2020-01-01T09:00"): [0, 1],
    }
    for window, used in windows.items():
        result = prior.da.letkf(obs, localization=5, time_window=window, full_output=True)
        assert np.flatnonzero(result.observations["flag"] == 0).tolist() == used
    with pytest.raises(ValueError, match=r"more than 6 hours.*time_window="):
        prior.da.letkf(obs, localization=5)
    with pytest.raises(ValueError, match=r"the state is at 2021.*time_window="):
        prior.assign_coords(time=np.datetime64("2021-01-01")).da.letkf(
            obs.isel(obs=[0]), localization=5
        )
    with pytest.raises(ValueError, match="time_window='6 h' would be ignored"):
        dated("noleap").da.letkf(obs, localization=5, time_window="6 h")
