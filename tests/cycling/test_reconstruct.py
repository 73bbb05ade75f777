"""A reconstruction equals a loop over the filter, with or without its shared gains."""

import json

import dask
import dask.array
import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import line, observe, regional

import xda
from xda.analysis import _driver
from xda.cycling._epochs import epochs_of
from xda.cycling._seeds import derived

YEARS = np.arange(1000, 1009)


def yearly(obs, years=YEARS):
    """The same network in each year, with other values; the last years lack the first site."""
    rng, count = np.random.default_rng(2), obs.sizes["obs"]
    every = obs.isel(obs=np.tile(np.arange(count), len(years)))
    value = every.value.values + rng.normal(size=every.sizes["obs"])
    value[count * 5 :: count] = np.nan
    return every.assign(value=every.value.copy(data=value), time=("obs", np.repeat(years, count)))


def looped(prior, obs, function, seed=3, **keywords):
    analyses = [
        function(
            prior,
            obs.isel(obs=obs.time.values == year),
            seed=derived(seed, number),
            **keywords,
        )
        for number, year in enumerate(np.unique(obs.time))
    ]
    return xr.concat(analyses, "time", data_vars="all")


@pytest.fixture
def runs(monkeypatch):
    made, run = [], _driver.weigh
    monkeypatch.setattr(_driver, "weigh", lambda *a, **k: made.append(1) or run(*a, **k))
    return made


@pytest.mark.parametrize(
    ("method", "keywords", "shared"),
    [
        ("ensrf", {"localization": None}, True),
        ("ensrf", {"localization": xda.Localization("900 km", vertical="400 hPa")}, True),
        ("letkf", {"localization": "900 km", "inflation": [1.1, xda.RTPS(0.5)]}, True),
        ("letkf", {"localization": None}, True),
        ("ensrf", {"localization": "900 km", "outlier_threshold": 1.5}, False),
        ("enkf", {"localization": "900 km"}, False),
    ],
)
def test_each_time_is_the_filters_analysis(method, keywords, shared, runs):
    problem = regional(count=12)
    obs = yearly(problem.obs)
    result = xda.reconstruct(problem.prior, obs, method=method, seed=3, **keywords)
    runs.clear()
    result = result.compute()
    assert len(runs) == (2 if shared else len(YEARS))
    expected = looped(problem.prior, obs, getattr(xda, method), **keywords)
    assert_array_equal(result.time, YEARS)
    for name in problem.prior.data_vars:
        assert result[name].dims == ("time", *problem.prior[name].dims)
        assert_allclose(result[name], expected[name], rtol=1e-10, atol=1e-9)


def test_proxies_with_their_own_predictions_match_the_dense_equations():
    prior, x = line(members=9), np.array([2.0, 7, 8, 15])
    HX = np.tanh(prior.u.values[:, x.astype(int)].T)
    obs = yearly(observe(x, 0.2, 0.5, "width").assign(predicted=(("obs", "member"), HX)))
    result = xda.reconstruct(prior, obs, localization=9).compute()
    for year in (1000, 1003, 1008):
        y = obs.value.values[obs.time.values == year]
        has = np.isfinite(y)
        rho = [oracles.gaspari_cohn(a[:, None] - x[has], 9) for a in (prior.x.values, x[has])]
        expected = oracles.serial(prior.u.values.T, HX[has], y[has], np.full(4, 0.25), *rho)
        assert_allclose(result.u.sel(time=year).T, expected, atol=1e-10)


def test_the_prior_is_read_once_and_the_summary_is_that_of_the_members():
    prior, reads = line(members=7), []
    values = dask.delayed(lambda: reads.append(1) or prior.u.values)()
    lazy = prior.copy(data={"u": dask.array.from_delayed(values, prior.u.shape, float)})
    lazy["fixed"] = prior.u * 2
    obs = yearly(observe([3, 11]))
    summary = xda.reconstruct(lazy, obs, localization=6, summary=True, update="u")
    assert summary.u_mean.chunks
    assert "member" not in summary.dims
    members = xda.reconstruct(prior.u, obs, localization=6)
    assert_allclose(summary.u_mean, members.mean("member"), atol=1e-12)
    assert_allclose(summary.u_spread, members.std("member", ddof=1), atol=1e-12)
    assert_allclose(summary.fixed_spread, 2 * prior.u.std("member", ddof=1))
    assert len(reads) == 1


def test_a_proxy_of_ten_years_moves_each_as_the_kalman_filter_of_all_ten_would():
    prior = line(members=8)
    obs = observe(4, 2.0, 0.3, time=1005.0).assign(time_bounds=(("obs", "nv"), [[1000, 1010]]))
    result = xda.reconstruct(prior, obs, times=np.arange(998, 1012), localization=None)
    X = prior.u.values.T
    H = np.tile(np.eye(20)[4], 10)[None] / 10
    mean, _ = oracles.kalman(
        np.tile(X.mean(axis=1), 10), np.kron(np.eye(10), np.cov(X)), H, np.eye(1) * 0.09, [2.0]
    )
    assert_allclose(result.u.sel(time=slice(1000, 1009)).mean("member"), mean.reshape(10, 20))
    for year in (999, 1010):
        assert_array_equal(result.u.sel(time=year), prior.u)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_years_follow_the_calendar_and_the_members_may_be_a_runs_years(calendar):
    def dates(start, periods, freq):
        return xr.date_range(start, periods=periods, freq=freq, calendar=calendar)

    run = line().rename(member="time").assign_coords(time=dates("1850-07-01", 6, "YS"))
    when = dates("1900-01-01", 36, "MS")[[0, 11, 12, 35]]
    obs = observe([2, 5, 9, 12], time=when)
    result = xda.reconstruct(run.da.identify(member="time"), obs, interval="1 year", localization=4)
    assert result.time.dt.year.values.tolist() == [1900, 1901, 1902]
    for number, x in enumerate([[2, 5], [9], [12]]):
        assert_allclose(result.u[number], xda.ensrf(line(), observe(x), localization=4).u)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(-40, 40), min_size=1, max_size=12), st.sampled_from([None, 1, 2, 7.5]))
def test_each_observation_of_an_instant_counts_once_and_at_the_nearest_time(when, interval):
    epochs = epochs_of(observe(np.zeros(len(when)), time=when), None, interval)
    assert sorted(np.concatenate(epochs.rows)) == list(range(len(when)))
    for time, rows in zip(epochs.times.values, epochs.rows, strict=True):
        for row in rows:
            assert abs(when[row] - time) == np.abs(when[row] - epochs.times.values).min()


def test_the_record_repeats_a_run_whose_localization_was_chosen(tmp_path):
    prior, obs = line(members=12, size=40), yearly(observe(np.arange(0, 40, 2)), YEARS[:3])
    first = xda.reconstruct(prior, obs, method="enkf")
    recorded = json.loads(first.attrs["xda_settings"])
    assert recorded["localization"] != "auto"
    assert_array_equal(xda.reconstruct(prior, obs, method="enkf", **recorded).u, first.u)
    first.da.to_netcdf(tmp_path / "years.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "years.nc").u, first.u)


def test_a_users_function_is_called_for_each_time():
    obs = yearly(observe([3, 11]), YEARS[:3])
    result = xda.reconstruct(line(), obs, method=lambda ds, now: ds + now.value.values[0])
    assert_allclose(
        result.u - line().u, np.broadcast_to(obs.value.values[::2, None, None], (3, 6, 20))
    )


def test_bad_input_fails_at_the_call():
    obs = observe([1, 2, 3], variable=["u", "u", "v"], time=[1, 1, 2])
    with pytest.raises((KeyError, ValueError), match="'v'"):
        xda.reconstruct(line(), obs, localization=4)
    good = observe([1, 2, 3], time=[1, 2, 3])
    for keywords, message in [
        ({"times": [7, 8]}, "No observation counts"),
        ({"times": [2, 1]}, "rising"),
        ({"interval": "1 year"}, "a number above 0"),
        ({"interval": 1e-9}, "more than"),
    ]:
        with pytest.raises(ValueError, match=message):
            xda.reconstruct(line(), good, localization=4, **keywords)
    with pytest.raises(ValueError, match="no time"):
        xda.reconstruct(line(), observe(1), localization=4)
    with pytest.raises(ValueError, match="The prior has 2 times"):
        xda.reconstruct(line().expand_dims(time=[0.0, 1.0]), good, localization=4)
    with pytest.raises(ValueError, match=r"lie between them.*interval="):
        xda.reconstruct(line(), good, times=[1, 3], localization=4)


def test_a_sum_over_several_times_says_the_same_as_their_mean():
    prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})

    def mean_of(method, value, error):
        period = {"time_bounds": (1999.5, 2003.5), "cell_method": method}
        obs = xda.make_observations(variable="u", value=value, error_std=error, x=0, **period)
        found = xda.reconstruct(prior, obs, times=np.arange(2000, 2004), localization=None)
        return found["u"].mean("member").values.ravel()

    # The mean of four independent times has the variance 1, as has this observation's error.
    np.testing.assert_allclose(mean_of("mean", 3.0, 1.0), [1.5] * 4)
    np.testing.assert_allclose(mean_of("sum", 12.0, 4.0), [1.5] * 4)
