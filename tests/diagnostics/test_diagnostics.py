import subprocess
import sys
from contextlib import contextmanager

import dask
import numpy as np
import oracles
import problems
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

import xda
from xda import diagnostics as dg


@contextmanager
def nothing_computed():
    def refuse(*args, **keywords):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


def globe(members=5, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((members + 1, 3, 6, 8))
    coords = {"time": np.arange(3.0), "lat": np.arange(75.0, -76, -30), "lon": np.arange(8) * 45.0}
    ds = xr.Dataset({"t": (("member", "time", "lat", "lon"), values, {"units": "K"})}, coords)
    return ds.isel(member=slice(members)), ds.isel(member=-1)


SCORES = {
    "rmse": dg.rmse,
    "spread": lambda ds, truth, **k: dg.spread(ds.where(truth.notnull()), **k),
    "rms_ratio": dg.rms_ratio,
    "crps": dg.crps,
    "brier": lambda *a, **k: dg.brier_score(*a, threshold=0.3, **k),
    "ranks": dg.rank_histogram,
    "noisy ranks": lambda *a, **k: dg.rank_histogram(*a, error_std=0.5, **k),
    "roc": lambda ds, truth, **k: dg.roc(ds["t"], truth, threshold=0.3, **k),
}


def test_scores_match_their_equations_with_gaps_and_area_weights():
    ds, truth = globe()
    ds["t"][2, 0, 1, 1] = truth["t"][1, 0, 3] = np.nan
    x, y = ds["t"].values.reshape(5, -1), truth["t"].values.ravel()
    w = np.broadcast_to(np.cos(np.radians(ds["lat"].values))[:, None], (3, 6, 8)).ravel()
    known = np.isfinite(x.sum(0) + y)
    x, y, w = x[:, known], y[known], w[known] / w[known].sum()
    error, p, event = np.sqrt((x.mean(0) - y) ** 2 @ w), (x >= 0.3).mean(0), y >= 0.3
    gaps = np.abs(x[:, None] - x).sum((0, 1))
    expected = {
        "rmse": error,
        "spread": np.sqrt(x.var(0, ddof=1) @ w),
        "rms_ratio": error / np.sqrt((x - y) ** 2 @ w).mean(),
        "crps": (np.abs(x - y).mean(0) - gaps / 50) @ w,
        "brier": (p - event) ** 2 @ w,
        "ranks": np.bincount((x < y).sum(0), w),
    }
    for name, value in expected.items():
        assert_allclose(SCORES[name](ds, truth)["t"], value, err_msg=name)
    assert_allclose(dg.crps(ds, truth, fair=True)["t"], (np.abs(x - y).mean(0) - gaps / 40) @ w)
    fair = dg.brier_score(ds, truth, threshold={"t": 0.3}, fair=True)["t"]
    assert_allclose(fair, ((p - event) ** 2 - p * (1 - p) / 4) @ w)
    curve = SCORES["roc"](ds, truth)
    assert_allclose(curve["hit_rate"].sel(at_least=2), np.average(p[event] > 0.3, weights=w[event]))
    wins = (np.sign(p[event, None] - p[~event]) + 1) / 2
    assert_allclose(curve["area"], np.average(wins, weights=np.outer(w[event], w[~event])))


@pytest.mark.parametrize("name", SCORES)
def test_scores_are_lazy_and_keep_other_dimensions(name):
    ds, truth = globe()
    ds["t"][:, :, 0, 0] = np.nan
    with nothing_computed():
        lazy = SCORES[name](ds.chunk(member=2, lat=4), truth.chunk(time=2), dim=["lat", "lon"])
    assert all(v.chunks for v in lazy.data_vars.values())
    one = SCORES[name](ds.isel(time=1), truth.isel(time=1))
    xr.testing.assert_allclose(lazy.compute().isel(time=1), one.assign_coords(time=1.0))


def test_a_member_that_blew_up_gives_nan_rather_than_a_good_score():
    ds, truth = globe()
    ds["t"][0, 1] = np.nan
    for name in ("rmse", "spread", "rms_ratio", "crps", "brier"):
        score = SCORES[name](ds, truth, dim=["lat", "lon"])["t"]
        assert score.isnull().values.tolist() == [False, True, False]


def test_truth_is_matched_by_label_and_unit():
    ds, truth = globe()
    other = (truth - 273.15).sortby("lat").transpose("lon", ...)
    other["t"].attrs["units"] = "degC"
    assert_allclose(dg.rmse(ds, other)["t"], dg.rmse(ds, truth)["t"])
    assert dg.rmse(ds, other)["t"].attrs["units"] == "K"
    assert_allclose(
        dg.rmse(ds.isel(time=2), truth)["t"], dg.rmse(ds, truth, dim=["lat", "lon"])["t"][2]
    )
    assert dg.rmse(ds["t"].mean("member"), truth["t"]) == dg.rmse(ds, truth)["t"]


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda t: t.isel(lat=slice(1, None)), {}, "lacks lat=75"),
        (lambda t: t.rename(lat="latitude"), {}, "dimension 'latitude'"),
        (lambda t: t.expand_dims(member=5), {}, "dimension 'member'"),
        (lambda t: t.rename(t="u"), {}, "Name them alike"),
        (lambda t: t["t"].assign_attrs(units="m"), {}, "does not convert"),
        (lambda t: problems.observe([1, 2]), {}, "at_observations"),
        (lambda t: t, {"dim": "lats"}, "Did you mean 'lat'"),
        (lambda t: t, {"weights": xr.DataArray(-1.0)}, "below zero"),
    ],
)
def test_what_does_not_match_is_refused(change, keywords, message):
    ds, truth = globe()
    with pytest.raises(ValueError, match=message):
        dg.rmse(ds, change(truth), **keywords)


def share(part, **coords):
    """The weight of the points where ``part`` is 1."""
    part = part.astype(float).assign_coords(coords)
    return float(dg.rmse(part, xr.DataArray(0.0)) ** 2)


def test_areas_of_uneven_zonal_curvilinear_and_measured_grids():
    lat = xr.DataArray([-90.0, -40, 0, 20, 40, 90], dims="lat")
    assert_allclose(share(lat > 30, lat=lat), 0.25)
    lon = xr.DataArray([0.0, 10, 340, 350], dims="lon")
    assert_allclose(share(lon == 10, lon=lon), 0.25)
    x = xr.DataArray([0.0, 1, 2, 6], dims="x")
    assert_allclose(share(x == 6, x=x), 4 / 8.5)
    lat, lon = xr.broadcast(
        xr.DataArray(np.arange(1.0, 60, 2), dims="j"), xr.DataArray(np.arange(170.0, 190), dims="i")
    )
    sheared = (lon + lat / 4 + 180) % 360 - 180
    assert_allclose(share(lat < 30, lat=lat, lon=sheared), 0.5 / np.sin(np.pi / 3), rtol=2e-3)
    cell = xr.DataArray([1.0, 0, 0, 0, 0], dims="cell")
    places = {"lat": ("cell", [0.0, 5, 9, 2, 7]), "lon": ("cell", [0.0, 8, 1, 4, 6])}
    with pytest.raises(ValueError, match="weights=None"):
        share(cell, **places)
    cell = cell.assign_attrs(cell_measures="area: a").assign_coords(a=("cell", [4, 1, 1, 1, 1]))
    assert_allclose(share(cell, **places), 0.5)


def test_marked_masks_are_left_out():
    ds = problems.line().assign(sea=("x", np.arange(20) < 10))
    assert_allclose(
        dg.spread(ds.da.identify(mask="sea"))["u"], dg.spread(ds.isel(x=slice(10)))["u"]
    )


def test_a_single_precision_value_reaches_its_own_threshold():
    ds = xr.DataArray(np.float32([[0.7], [0.7]]), dims=("member", "x"))
    assert dg.brier_score(ds, xr.DataArray([0.7], dims="x"), threshold=0.7) == 0


def test_a_reliable_ensemble_has_flat_ranks_and_the_expected_ratio():
    rng, n = np.random.default_rng(0), 20_000
    values = xr.DataArray(rng.standard_normal((11, n)), dims=("member", "case"))
    ds, truth = values[:10], values[10]
    assert_allclose(dg.rms_ratio(ds, truth), np.sqrt(11 / 20), rtol=4 / np.sqrt(2 * n))
    noisy, limit = truth + rng.standard_normal(n), 4 * np.sqrt(1 / 11 / n)
    assert dg.rank_histogram(ds, noisy)[0] > 1 / 11 + 5 * limit
    assert_allclose(dg.rank_histogram(ds, noisy, error_std=1), 1 / 11, atol=limit)
    assert_allclose(dg.rank_histogram(ds.clip(0.5), truth.clip(0.5)), 1 / 11, atol=limit)
    alike = dg.rank_histogram(0 * ds[:, :1], 0 * truth[:1] + 1, error_std=2)
    assert_allclose(alike, stats.binom.pmf(np.arange(11), 10, stats.norm.cdf(0.5)))


def in_other_units(obs):
    """Every second observation in degF or Pa."""
    odd, is_t = np.arange(obs.sizes["obs"]) % 2 == 1, obs["variable"].values == "t"
    scale = np.where(odd, np.where(is_t, 1.8, 100), 1)
    units = np.where(odd, np.where(is_t, "degF", "Pa"), np.where(is_t, "K", "hPa"))
    value = obs["value"] * scale - 459.67 * (odd & is_t)
    return obs.assign(value=value, error_std=obs["error_std"] * scale, units=("obs", units))


def test_scores_at_observations_are_in_the_states_units():
    p = problems.regional()
    ensemble, truth, error = dg.at_observations(p.prior, in_other_units(p.obs))
    d, rows = p.y - (p.H @ p.X).mean(1), p.sites["name"] == "ps"
    assert_allclose(dg.rmse(ensemble, truth)["ps"], np.sqrt(np.mean(d[rows] ** 2)))
    assert_allclose(error["ps"][rows], p.obs["error_std"][rows])
    assert_allclose(dg.rank_histogram(ensemble, truth, error_std=error)["ps"].sum(), 1)


def test_innovation_statistics_pool_units_and_skip_the_rejected():
    p = problems.regional()
    p.obs["value"][5] = np.nan
    result = xda.letkf(p.prior, in_other_units(p.obs), localization=None, full_output=True)
    table, HX = dg.innovation_statistics(result), p.H @ p.X
    d, residual = p.y - HX.mean(1), p.y - p.H @ problems.flat(result.analysis).mean(1)
    for name in ("t", "ps"):
        row, rows = table.sel(variable=name), (p.sites["name"] == name) & np.isfinite(p.y)
        scale = {"degF": 1.8, "Pa": 100}.get(row["units"].item(), 1)
        assert (row["count"], row["rejected"]) == (rows.sum(), p.sites["name"][5] == name)
        assert_allclose(row["prior_bias"], scale * d[rows].mean())
        assert_allclose(row["analysis_rmse"], scale * np.sqrt(np.mean(residual[rows] ** 2)))
        assert_allclose(
            row["chi_square"], np.mean((d**2 / (HX.var(1, ddof=1) + p.R.diagonal()))[rows])
        )
    twice = dg.innovation_statistics([result, result.observations.isel(obs=slice(None, None, -1))])
    assert_allclose(twice["prior_rmse"], table["prior_rmse"])
    assert_allclose(twice["count"], 2 * table["count"])
    none = dg.innovation_statistics(result.observations.isel(obs=[5]))
    assert none["count"] == 0
    assert none["chi_square"].isnull()
    with pytest.raises(TypeError, match="full_output=True"):
        dg.innovation_statistics(result.analysis)


def correlated(obs):
    index = np.arange(obs.sizes["obs"])
    return obs.assign(error_correlation=(("obs", "obs_2"), 0.5 ** abs(index[:, None] - index)))


@pytest.mark.parametrize(
    "function",
    [
        dg.innovation_statistics,
        lambda r: dg.desroziers(r, remove_bias=True),
        lambda r: dg.degrees_of_freedom(r, estimate="residuals"),
    ],
)
def test_statistics_of_a_lazy_analysis_are_lazy(function):
    p = problems.regional()
    eager, lazy = (
        xda.letkf(prior, correlated(p.obs), localization=None, full_output=True)
        for prior in (p.prior, p.prior.chunk(lat=5))
    )
    with nothing_computed():
        table = function(lazy)
    xr.testing.assert_allclose(table.compute(), function(eager))


def consistent(error_std, assumed, cases=20, size=300, members=30):
    """Analyses of truths that are drawn from the ensemble's own covariance."""
    # A stream of its own: the errors must not repeat the numbers that made the ensemble.
    (rng,), prior = np.random.default_rng(0).spawn(1), problems.line(members, size)
    X = oracles.deviations(problems.flat(prior)) / np.sqrt(members - 1)
    truths = prior["u"].values.mean(0) + rng.standard_normal((cases, members)) @ X.T
    values = truths + error_std * rng.standard_normal(truths.shape)
    networks = (problems.observe(np.arange(size), y, assumed) for y in values)
    return [xda.letkf(prior, obs, localization=None, full_output=True) for obs in networks]


def test_desroziers_recovers_a_known_error_variance():
    results, limit = consistent(1.5, 1.5), 4 * np.sqrt(2 / 6000)
    table, limit_of_prior = dg.desroziers(results), 4 * np.sqrt(2 / (20 * 20))
    assert_allclose(table["error_variance"], 2.25, rtol=limit)
    assert_allclose(table["prior_variance"], table["ensemble_variance"], rtol=limit_of_prior)
    assert_allclose(dg.innovation_statistics(results)["chi_square"], 1, rtol=limit_of_prior / 2)
    noisy = dg.degrees_of_freedom(results, estimate="residuals")
    assert_allclose(noisy, dg.degrees_of_freedom(results), rtol=limit_of_prior)


def test_desroziers_corrects_a_wrong_error_variance():
    assumed = 0.5
    for _ in range(2):
        assumed = dg.desroziers(consistent(1.5, assumed))["error_variance"].item() ** 0.5
    assert_allclose(assumed**2, 2.25, rtol=4 * np.sqrt(2 / 6000))


def test_degrees_of_freedom_are_the_trace_of_hk():
    p = problems.regional()
    HPH = np.cov(p.H @ p.X)
    result = xda.ensrf(p.prior, in_other_units(p.obs), localization=None, full_output=True)
    HK = HPH @ np.linalg.inv(HPH + p.R)
    assert_allclose(
        dg.degrees_of_freedom(result).sel(variable="t"), HK.diagonal()[p.sites["name"] == "t"].sum()
    )
    relaxed = xda.ensrf(
        p.prior, p.obs, localization=None, inflation=xda.RTPS(0.5), full_output=True
    )
    p.obs = correlated(p.obs)
    result = xda.letkf(p.prior, in_other_units(p.obs), localization=None, full_output=True)
    for refused, message in ((relaxed, "relaxation"), (result, "correlated errors")):
        with pytest.raises(ValueError, match=message):
            dg.degrees_of_freedom(refused)
    solved = np.linalg.solve(HPH + p.R, p.y - (p.H @ p.X).mean(1))
    assert_allclose(
        dg.degrees_of_freedom(result, estimate="residuals").sum(), solved @ HPH @ solved
    )


def advance(ds):
    """A linear model that moves the fields and couples them."""
    moved = ds.roll(lon=1)
    return ds.copy(
        data={"t": 1.1 * moved["t"] + 0.2 * ds["ps"], "ps": moved["ps"] - ds["t"].mean("level")}
    )


def forecasts(p, result):
    truth = advance(problems.regional(seed=1).prior).isel(member=0)
    return advance(result.analysis), advance(p.prior), truth


@pytest.mark.parametrize("method", [xda.letkf, xda.ensrf])
@pytest.mark.parametrize("errors", [lambda obs: obs, correlated])
def test_impacts_sum_to_the_actual_change_in_a_linear_case(method, errors):
    p = problems.regional()
    p.obs["value"][3] = np.nan
    obs = errors(in_other_units(p.obs))
    result = method(p.prior, obs, localization=None, inflation=1.2, full_output=True)
    forecast, baseline, truth = forecasts(p, result)
    truth["t"][0, 2] = np.nan
    shuffled = forecast.isel(member=slice(None, None, -1))
    impact = dg.forecast_impact(result, shuffled, baseline, truth)
    actual = (dg.rmse(forecast, truth) ** 2 - dg.rmse(baseline, truth) ** 2).to_dataarray()
    assert_allclose(impact["impact"].sum("obs"), actual, rtol=1e-9)
    assert_allclose(impact["actual_change"], actual, rtol=1e-9)
    assert (impact["impact"][3] == 0).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_localized_impacts_match_the_dense_equation(lazy):
    p, taper = (
        problems.regional(),
        {"horizontal": 1200, "vertical": 1.5, "variables": {("t", "ps"): 0.5}},
    )
    result = xda.letkf(
        p.prior, p.obs, localization=problems.localization(**taper), full_output=True
    )
    forecast, baseline, truth = forecasts(p, result)
    Xf, Xb = problems.flat(forecast), problems.flat(baseline)
    errors = (
        Xf.mean(1)
        + Xb.mean(1)
        - 2 * problems.flat(truth.drop_vars("member").expand_dims("member"))[:, 0]
    )
    Ya = oracles.deviations(p.H @ problems.flat(result.analysis))
    gain = p.taper(p.cells, p.sites, **taper) * (oracles.deviations(Xf) @ Ya.T) / 7 / p.R.diagonal()
    terms = errors[:, None] * gain * (p.y - (p.H @ p.X).mean(1))
    forecast = forecast[["ps", "t"]]
    forecast = forecast.chunk(member=3, lat=4, lon=6) if lazy else forecast
    with nothing_computed():
        impact = dg.forecast_impact(result, forecast, baseline, truth, weights=None)["impact"]
    assert bool(impact.chunks) == lazy
    for name in ("t", "ps"):
        assert_allclose(impact.sel(field=name), terms[p.cells["name"] == name].mean(0), atol=1e-10)


def test_impacts_follow_levels_that_are_given_column_by_column():
    p = problems.regional()
    result = xda.letkf(
        p.prior, p.obs, localization=problems.localization(1200, 1), full_output=True
    )
    forecast, baseline, truth = (ds[["t"]] for ds in forecasts(p, result))
    pressure = forecast["level"].broadcast_like(truth["t"]).variable
    columns = forecast.drop_vars("level").assign_coords(pressure=pressure).chunk(lat=5)
    impact, expected = (dg.forecast_impact(result, f, baseline, truth) for f in (columns, forecast))
    assert_allclose(impact["impact"], expected["impact"], atol=1e-12)


def test_impact_refuses_where_it_would_be_wrong():
    p = problems.regional()

    def impact(obs=p.obs, members=slice(None), given=None, approximate=False, **settings):
        result = xda.letkf(p.prior, obs, localization=None, full_output=True, **settings)
        forecast, *others = forecasts(p, result)
        return dg.forecast_impact(
            result, forecast.isel(member=members), *others, operator=given, approximate=approximate
        )

    with pytest.raises(ValueError, match="one forecast from each"):
        impact(members=slice(1, None))
    with pytest.raises(ValueError, match="does not reproduce"):
        impact(given=xda.operators.Nearest())
    with pytest.raises(ValueError, match="'predicted'"):
        impact(p.obs.assign(predicted=p.prior.da.predict(p.obs)))
    with pytest.raises(ValueError, match="Pass it again"):
        impact(operator=lambda ds, obs: ds.da.predict(obs))
    with pytest.raises(ValueError, match=r"relaxation.*approximate=True"):
        impact(inflation=xda.RTPP(0.5))
    with pytest.raises(ValueError, match=r"update=.*approximate=True"):
        impact(update="t")
    assert impact(inflation=xda.RTPP(0.5), approximate=True)["impact"].notnull().all()
    nearest = impact(operator=xda.operators.Nearest())
    assert_allclose(nearest["estimated_change"], nearest["actual_change"])


@pytest.mark.parametrize("r", [0, 0.9])
def test_paired_test_keeps_its_false_alarm_rate_under_autocorrelation(r):
    noise = np.random.default_rng(0).standard_normal((1000, 600))
    series = xr.DataArray(signal.lfilter([1], [1, -r], noise)[:, 100:], dims=("trial", "cycle"))
    test = dg.paired_test(series, 0 * series, dim="cycle")
    assert_allclose((test["p_value"] < 0.05).mean(), 0.05, atol=4 * np.sqrt(0.05 * 0.95 / 1000))
    assert_allclose(test["standard_error"].mean(), 1 / (1 - r) / np.sqrt(500), rtol=0.1)
    assert ((test["p_value"] < 0.05) == (test["lower"] * test["upper"] > 0)).all()


@pytest.mark.parametrize(("count", "least"), [(20, 0.5), (100, 0.88)])
def test_paired_test_finds_a_known_difference_of_four_standard_errors(count, least):
    noise = np.random.default_rng(0).standard_normal((1000, count + 100))
    series = xr.DataArray(signal.lfilter([1], [1, -0.5], noise)[:, 100:], dims=("trial", "cycle"))
    true = 4 * float(series.mean("cycle").std())
    test = dg.paired_test(series + true, 0 * series, dim="cycle")
    assert (test["p_value"] < 0.05).mean() > least
    assert 0.92 < ((test["lower"] < true) & (true < test["upper"])).mean() < 0.98


def test_paired_test_with_gaps_dask_and_too_little():
    a, b = xr.DataArray(np.random.default_rng(0).normal(size=(2, 99)), dims=("run", "cycle"))
    a[0] = np.nan
    with nothing_computed():
        lazy = dg.paired_test(a.chunk(20), b)
    xr.testing.assert_allclose(lazy.compute(), dg.paired_test(a[1:], b[1:]))
    assert_allclose(lazy["difference"], (a - b).mean())
    assert dg.paired_test(b, b)["p_value"] == 1
    assert dg.paired_test(a[:5], b[:5])["p_value"].isnull()


def test_extras_are_imported_on_first_use(monkeypatch):
    code = "import sys, xda; assert not {'matplotlib', 'scores'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "scores", None)
    with pytest.raises(ImportError, match=r"xarray-da\[scores\]"):
        dg.crps(*globe())


@pytest.mark.parametrize(
    "diagnostic", [dg.innovation_statistics, dg.desroziers, dg.degrees_of_freedom]
)
def test_the_cycles_of_a_twin_experiment_are_pooled(diagnostic):
    settings = {"members": 5, "cycles": 4, "error_std": 1.0, "seed": 0, "localization": None}
    twin = xda.twin_experiment(xda.models.Lorenz96(), method="letkf", full_output=True, **settings)
    obs = twin.observations
    cycles = [obs.isel(cycle=i) for i in range(obs.sizes["cycle"])]
    assert diagnostic(obs)["count"].sum() == obs["value"].size
    xr.testing.assert_allclose(diagnostic(obs.transpose("obs", ...)), diagnostic(cycles))


def test_errors_of_a_twin_experiment_are_correlated_within_a_cycle_only():
    settings = {"members": 5, "cycles": 4, "error_std": 1.0, "seed": 0, "localization": None}
    twin = xda.twin_experiment(xda.models.Lorenz96(), method="letkf", full_output=True, **settings)
    R = 0.7 * np.eye(twin.observations.sizes["obs"]) + 0.3
    obs = twin.observations.assign(error_correlation=(("obs", "obs_2"), R))
    before, after = ((obs["value"] - obs[f"{s}_mean"]).values for s in ("prior", "analysis"))
    expected = ((before - after) * np.linalg.solve(R, after.T).T).sum()
    assert_allclose(dg.degrees_of_freedom(obs, estimate="residuals").sum(), expected)
