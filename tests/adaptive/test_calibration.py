"""`analyze`: its fit, its update against dense equations, and the problems that it takes."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import line, observe, regional

import xda
from xda.adaptive._likelihood import Sampled, Trust, _cost
from xda.cli import main

X = np.arange(200.0)
APART = np.abs(X[:, None] - X)


def waves(rng, count, length):
    """Draw from a Gaussian correlation on the line."""
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (APART / length) ** 2))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return rng.standard_normal((count, len(X))) @ root


def twin(seed=0, members=20, spread=1.0, missed=0.0, error=0.3, count=150):
    """Return a prior, observations without errors, and the truth."""
    rng = np.random.default_rng(seed)
    seen, *ensemble = waves(rng, members + 1, 6.0)
    truth = seen + missed * waves(rng, 1, 2.5)[0]
    prior = xr.Dataset(
        {"u": (("member", "x"), spread * np.array(ensemble), {"units": "m"})}, {"x": X}
    )
    index = np.sort(rng.choice(len(X), count, replace=False))
    value = truth[index] + error * rng.standard_normal(count)
    return prior, xda.make_observations(variable="u", value=value, x=X[index], units="m"), truth


def recorded(analysis):
    return json.loads(analysis.attrs["xda_settings"])


def error_of(analysis, truth):
    return np.sqrt(np.mean((analysis["u"].values.reshape(-1, len(X)).mean(axis=0) - truth) ** 2))


def wendland(distance, support, smoothness):
    r = np.minimum(distance / support, 1)
    return (1 - r) ** 6 * (1 + smoothness * (6 * r + 35 * r**2 / 3))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 1))
def test_the_gradient_is_that_of_the_cost(seed, share):
    rng = np.random.default_rng(seed)
    Y, axes = rng.standard_normal((12, 5)), ("horizontal", "vertical", "elevation")
    places = dict(zip(axes, rng.uniform(0, 3, (3, 12)), strict=True))
    some = Sampled(
        d=rng.standard_normal(12),
        P=Y @ Y.T / 4,
        slopes=rng.uniform(0.5, 1, (12, 2)),
        apart={axis: np.abs(one[:, None] - one) for axis, one in places.items()},
        stated=rng.uniform(0, 1, 12),
        types={"error of a": np.arange(12) < 5, "error of b": np.arange(12) >= 5},
        size=np.repeat([1.0, 2.0], [5, 7]),
        correlation=0.8 * np.eye(12) + 0.2,
        given=0.0,
    )
    lengths = [f"{part} {axis}" for part in ("ensemble", "static") for axis in axes[:2]]
    sizes = ["inflation", "static std", "offset std", "static smoothness", *some.types]
    values = {name: rng.uniform(2, 9) for name in [*lengths, "elevation"]}
    values |= {name: rng.uniform(0.3, 0.9) for name in sizes}
    trust = Trust(1 - share, share)
    for name, slope in _cost(values, some, trust)[1].items():
        up, down = (
            _cost(values | {name: values[name] * np.exp(h)}, some, trust)[0] for h in (1e-5, -1e-5)
        )
        assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5, atol=1e-6)


def test_with_a_sound_ensemble_it_is_the_letkf():
    prior, obs, truth = twin(members=60, count=60)
    analysis = prior.da.analyze(obs)
    fitted, localization = (
        recorded(analysis)["calibration"]["u"],
        recorded(analysis)["localization"],
    )
    assert "static std" not in fitted
    told = obs.assign(error_std=fitted["error of u"])
    same = prior.da.letkf(told, localization=localization, inflation=fitted["inflation"])
    assert_allclose(analysis["u"], same["u"], atol=1e-8)
    assert error_of(analysis, truth) < 1.05 * error_of(
        prior.da.letkf(obs.assign(error_std=0.3)), truth
    )


def test_with_a_single_field_it_is_optimal_interpolation():
    prior, obs, _ = twin()
    field = prior.mean("member", keep_attrs=True)
    analysis = field.da.analyze(obs.assign(value=obs["value"] + 1))
    fitted, index = recorded(analysis)["calibration"]["u"], obs["x"].values.astype(int)
    C = wendland(APART, fitted["static horizontal"], fitted["static smoothness"])
    B = (fitted["static std"] ** 2 * C + fitted["offset std"] ** 2)[:, index]
    S = B[index] + fitted["error of u"] ** 2 * np.eye(len(index))
    expected = field["u"] + B @ np.linalg.solve(
        S, obs["value"].values + 1 - field["u"].values[index]
    )
    assert_allclose(analysis["u"], expected, atol=1e-7)
    assert 0.25 < fitted["error of u"] < 0.36


def test_the_mean_is_the_hybrid_kalman_update():
    prior, obs, _ = twin(members=8, missed=1.0)
    fitted = {"inflation": 1.5, "error of u": 0.4, "static std": 0.8, "offset std": 0.5}
    fitted |= {"static horizontal": 20.0, "static smoothness": 0.5}
    analysis = prior.da.analyze(obs, calibration={"u": fitted}, localization=None)
    mean, index = prior["u"].values.mean(axis=0), obs["x"].values.astype(int)
    B = (1.5**2 * np.cov(prior["u"].T) + 0.8**2 * wendland(APART, 20, 0.5) + 0.5**2)[:, index]
    S, d = B[index] + 0.4**2 * np.eye(len(index)), obs["value"].values - mean[index]
    assert_allclose(analysis["u"].mean("member"), mean + B @ np.linalg.solve(S, d), atol=1e-7)


@pytest.mark.parametrize("chunks", [200, 37])
def test_what_the_static_part_takes_from_the_ensemble_is_kept_for_other_variables(chunks):
    prior, obs, _ = twin(members=8)
    prior["v"] = prior["u"].roll(x=2)
    variance = float(prior["u"].sel(x=obs["x"]).var("member", ddof=1).mean())
    fitted = {"inflation": 0.6, "error of u": 0.4, "static std": 0.8 * variance**0.5}
    fitted |= {"static horizontal": 20.0, "static smoothness": 0.5}
    keywords = {"calibration": {"u": fitted}, "localization": 15}
    analysis = prior.chunk(x=chunks).da.analyze(obs, **keywords)
    plain = prior.da.letkf(obs.assign(error_std=0.4), localization=15)
    assert_allclose(analysis["v"], plain["v"], atol=1e-9)
    assert_allclose(analysis["u"], prior[["u"]].da.analyze(obs, **keywords)["u"], atol=1e-9)


def test_a_flawed_ensemble_gets_a_better_mean_and_an_honest_spread():
    errors, spreads, plain = [], [], []
    for seed in range(4):
        prior, obs, truth = twin(seed, members=10, spread=0.3, missed=0.7, count=100)
        analysis = prior.da.analyze(obs)
        errors.append(error_of(analysis, truth))
        spreads.append(np.sqrt(analysis["u"].var("member", ddof=1).mean()))
        plain.append(error_of(prior.da.letkf(obs.assign(error_std=0.3), localization=8), truth))
    assert np.mean(errors) < 0.8 * np.mean(plain)
    assert 0.75 < np.mean(errors) / np.mean(spreads) < 1.3


def test_the_record_repeats_it_without_the_fit_on_any_chunks_and_order(monkeypatch):
    prior, obs, _ = twin(members=8, spread=0.3, missed=1.0)
    analysis = prior.da.analyze(obs)
    assert "static std" in recorded(analysis)["calibration"]["u"]
    lazy = prior.chunk(x=37).da.analyze(obs.isel(obs=slice(None, None, -1)))
    assert lazy["u"].chunks
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(lazy["u"], analysis["u"], atol=1e-9)
    monkeypatch.setattr("xda.filters._analyze.calibrate", None)
    assert_allclose(prior.da.analyze(obs, **recorded(analysis))["u"], analysis["u"], atol=1e-12)


def test_what_is_given_is_held():
    prior, obs, _ = twin(members=8, spread=0.3)
    result = prior.da.analyze(
        obs.assign(error_std=2.0), inflation=1.2, localization=9, full_output=True
    )
    assert "inflation" not in recorded(result.analysis)["calibration"]["u"]
    assert recorded(result.analysis)["localization"] == 9
    assert (result.observations["error_std"] == 2).all()
    too_small = prior.da.analyze(obs.assign(error_std=0.01), full_output=True)
    assert 0.24 < too_small.observations["error_std"][0] < 0.36


def test_a_given_static_covariance_is_used_as_it_is():
    prior, obs, _ = twin()
    field, told = prior.mean("member", keep_attrs=True), obs.assign(error_std=0.5)
    static = xda.covariance.parametric({"u": 1.0}, 20)
    assert_allclose(
        field.da.analyze(told, static=static)["u"], field.da.oi(told, static=static)["u"]
    )
    ours = prior.da.analyze(told, static=static, localization=None, calibration={"u": {}})
    theirs = prior.da.chef(
        told, static=static, localization=None, ensemble_weight=1, static_weight=1, volume="all"
    )
    assert_allclose(ours["u"].mean("member"), theirs["u"].mean("member"), atol=1e-7)


def test_each_set_gets_its_own_error():
    prior, good, _ = twin(error=0.1, count=100)
    _, bad, _ = twin(error=1.0, count=100)
    result = prior.da.analyze([good, bad.assign(x=bad["x"].clip(0, 198) + 0.01)], full_output=True)
    errors = result.observations["error_std"].values
    assert errors[0] < 0.2
    assert 0.7 < errors[-1] < 1.3


def test_repeated_reports_of_a_station_do_not_pass_for_accuracy():
    prior, obs, _ = twin(count=80)
    once = prior.da.analyze(obs, localization=20)
    thrice = prior.da.analyze(xr.concat([obs] * 3, "obs"), localization=20)
    assert_allclose(thrice["u"].mean("member"), once["u"].mean("member"), atol=0.02)


def test_too_few_observations_need_errors_and_then_are_taken_at_their_word():
    with pytest.raises(ValueError, match=r"too few places, 3,.*error_std="):
        line().da.analyze(observe([2.0, 9.0, 15.0], error_std=None))
    obs = observe([2.0, 9.0, 15.0])
    result = line().da.analyze(obs, localization=5, full_output=True)
    assert_allclose(result.analysis["u"], line().da.letkf(obs, localization=5)["u"])
    assert "assumed to be right" in repr(result)
    assert "mostly assumed" in repr(line().mean("member").da.analyze(obs, full_output=True))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"localization": 5}, "would be ignored, because the prior is a single field"),
        (
            {"operator": lambda ds, obs: ds["u"].interp(x=obs["x"]).expand_dims("member") ** 2},
            "Give static=",
        ),
        ({"calibration": {"u": {"inflation": "much"}}}, "calibration=.*will not do"),
        ({"calibration": {"u": {}}}, "calibration= has no error for 'u'"),
    ],
)
def test_what_cannot_be_done_is_refused(keywords, message):
    prior, obs, _ = twin()
    with pytest.raises((TypeError, ValueError), match=message):
        prior.mean("member").da.analyze(obs, **keywords)


def test_gross_errors_and_wrong_units_are_caught_without_stated_errors():
    prior, obs, _ = twin()
    value = obs["value"].values.copy()
    value[[5, 70]] += 60
    result = prior.da.analyze(obs.assign(value=obs["value"].copy(data=value)), full_output=True)
    assert np.flatnonzero(result.observations["flag"]).tolist() == [5, 70]
    with pytest.raises(ValueError, match="standard deviations from the prior"):
        prior.mean("member").da.analyze(obs.assign(value=obs["value"] + 273.15))


def test_a_function_as_the_operator_gets_no_static_part():
    prior, obs, truth = twin(spread=0.4)
    analysis = prior.da.analyze(obs, operator=lambda ds, obs: ds["u"].interp(x=obs["x"]))
    fitted = recorded(analysis)["calibration"]["u"]
    assert "static std" not in fitted
    assert 1.7 < fitted["inflation"] < 3.3
    assert error_of(analysis, truth) < 0.25


def test_squared_innovations_get_no_static_part():
    prior, obs, truth = twin(spread=0.5)
    analysis = prior.da.analyze(obs, quadratic=True)
    assert "static std" not in recorded(analysis)["calibration"]["u"]
    assert error_of(analysis, truth) < 0.3


def test_what_was_fitted_says_nothing_far_from_the_observations():
    prior, obs, _ = twin(members=8, spread=0.3, count=200)
    near = obs.isel(obs=slice(30))
    analysis = prior.da.analyze(near.assign(value=near["value"] + 2), localization=20)
    assert abs(analysis["u"] - prior["u"]).sel(x=slice(30)).mean() > 1
    xr.testing.assert_equal(
        analysis["u"].sel(x=slice(170, None)), prior["u"].sel(x=slice(170, None))
    )


def test_levels_and_several_variables():
    problem = regional(count=120)
    result = problem.prior.da.analyze(problem.obs.assign(error_std=np.nan), full_output=True)
    fit = result.observations.where(result.observations["flag"] == 0)
    before, after = (
        abs(fit["value"] - fit[f"{name}_mean"]).mean() for name in ("prior", "analysis")
    )
    assert after < before
    assert {*recorded(result.analysis)["calibration"]} == {*np.unique(problem.obs["variable"])}


def test_a_single_field_on_levels_is_corrected_only_near_the_observed_level():
    rng, levels = np.random.default_rng(0), np.arange(0.0, 4000, 100)
    field = xr.Dataset(
        {"u": (("height", "x"), np.zeros((40, 200)))},
        {"x": X, "height": ("height", levels, {"units": "m"})},
    )
    truth = 1 + waves(rng, 1, 6.0)[0]
    value = truth + 0.1 * rng.standard_normal(200)
    analysis = field.da.analyze(xda.make_observations(variable="u", value=value, x=X, height=0.0))
    assert np.abs(analysis["u"][0] - truth).mean() < 0.06
    assert np.abs(analysis["u"][-1]).max() < 1e-6


def test_elevation_separates_valleys_from_ridges():
    rng = np.random.default_rng(0)
    height = rng.choice([200.0, 1500.0], 200)
    truth = np.choose(height > 1000, waves(rng, 2, 10.0))
    field = xr.Dataset({"u": ("x", 0 * X)}, {"x": X})
    obs = xda.make_observations(
        variable="u", value=(truth + 0.1 * rng.standard_normal(200))[::2], x=X[::2]
    )
    flat, hilly = (
        field.da.analyze(obs),
        field.assign_coords(orog=("x", height, {"units": "m"})).da.analyze(obs),
    )
    assert error_of(hilly, truth) < 0.3 * error_of(flat, truth)


def test_a_sample_serves_for_many_observations(monkeypatch):
    for name, size in {"_ALL_TOGETHER": 100, "_IN_SET": 40}.items():
        monkeypatch.setattr(f"xda.adaptive._observed_fields.{name}", size)
    monkeypatch.setattr("xda.adaptive._calibration._MOST_PAIRS", 1)
    rng = np.random.default_rng(0)
    truth, x = waves(rng, 1, 6.0)[0], rng.uniform(0, 199, 1500)
    obs = xda.make_observations(
        variable="u", value=np.interp(x, X, truth) + rng.normal(0, 0.5, 1500), x=x
    )
    analysis = xr.Dataset({"u": ("x", 0 * X)}, {"x": X}).da.analyze(obs)
    assert recorded(analysis)["calibration"]["u"]["static horizontal"] < 5
    assert error_of(analysis, truth) < 0.25


def test_in_cycling_the_error_settles():
    model, rng, errors = xda.models.Lorenz96(), np.random.default_rng(0), []
    truth = model.initial_state()
    ensemble, last = truth + xr.DataArray(rng.standard_normal((12, 40)), dims=("member", "x")), None
    for _ in range(80):
        truth, ensemble = (model(one, 0.0, 0.05) for one in (truth, ensemble))
        obs = xda.make_observations(truth["u"] + 0.5 * rng.standard_normal(40))
        last = ensemble.da.analyze(obs, localization=16, previous=last, full_output=True)
        ensemble = last.analysis
        errors.append(float(last.observations["error_std"][0]))
    assert_allclose(errors[-30:], 0.5, rtol=0.1)
    assert np.ptp(errors[-30:]) < 0.03
    assert (ensemble["u"].mean("member") - truth["u"]).std() < 0.2


def test_it_shows_what_it_fitted_and_is_the_commands_default(tmp_path, capsys):
    prior, obs, _ = twin(members=8, spread=0.3, missed=1.0)
    paths = [str(tmp_path / name) for name in ("prior.nc", "obs.csv", "out.nc", "report.html")]
    prior.to_netcdf(paths[0])
    obs.to_dataframe().to_csv(paths[1], index=False)
    flags = ["--observations", paths[1], "--output", paths[2], "--report", paths[3]]
    assert main(["analyze", paths[0], *flags]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert all(
            words in text for words in ("cross-validated RMSE [m]", "static standard deviation [m]")
        )
    assert_allclose(xda.open_ensemble(paths[2])["u"], prior.da.analyze(obs)["u"], atol=1e-6)


def test_cross_validate_takes_it_and_agrees_with_its_own_score():
    prior, obs, _ = twin(members=8, spread=0.3, missed=1.0)
    scores = xda.cross_validate(prior, obs, method="analyze", localization=12)
    own = recorded(prior.da.analyze(obs, localization=12))["calibration"]["u"]["RMSE of u"]
    assert_allclose(scores["analysis_rmse"], own, rtol=0.2)
    assert np.isfinite(scores["error_std"]).all()


def test_the_named_filters_ask_for_errors_that_a_whole_set_lacks():
    with pytest.raises(ValueError, match=r"no errors.*error_std=.*analyze"):
        line().da.letkf([observe([3.0, 9.0]), observe([5.0, 7.0], error_std=None)], localization=5)
