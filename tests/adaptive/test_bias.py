"""Bias correction, against its equations and in a twin experiment."""

import json
import tracemalloc

import numpy as np
import oracles
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from problems import FILTERS, flat, line, observe, regional

import xda
from xda import BiasCorrection
from xda.analysis._patches import patches
from xda.cli import main

BIAS = BiasCorrection("platform", predictors=["angle"], anchors=["buoy"])


def biased():
    problem = regional(count=40)
    angle, platform = np.linspace(-1, 1, 40), np.resize(["buoy", "a", "b"], 40)
    problem.obs = problem.obs.assign(
        platform=("obs", platform), angle=("obs", np.where(platform == "buoy", np.nan, angle))
    )
    problem.obs["value"].values += np.where(platform == "a", 1.5 + 0.8 * angle, 0)
    return problem


@pytest.mark.parametrize("name", FILTERS)
def test_two_cycles_follow_the_dense_equations(name):
    problem = biased()
    obs, HX = problem.obs, problem.H @ problem.X
    groups = [
        ((obs["platform"] == p) & (obs["variable"] == v)).values for p in "ab" for v in ("t", "ps")
    ]
    predictors = np.c_[np.ones(40), obs["angle"].fillna(0)]
    A = np.hstack([group[:, None] * predictors for group in groups])
    S = problem.taper(problem.sites, problem.sites, 1500) * oracles.covariance(HX, HX) + problem.R
    blocks = np.kron(np.eye(4), np.ones((2, 2)))
    normal = A.T @ np.linalg.solve(S, A)
    guess = (A.T / S.diagonal()) @ A / (9 * np.repeat(np.sum(groups, axis=1), 2))
    beta, precision, previous = np.zeros(8), 0, None
    for _ in range(2):
        d = problem.y - HX.mean(axis=1) - A @ beta
        beta += np.linalg.solve(normal + 0.9 * precision + guess, A.T @ np.linalg.solve(S, d))
        precision = 0.9 * precision + normal * blocks
        keywords = {"localization": "1500 km", "seed": 0, "full_output": True}
        previous = FILTERS[name](problem.prior, obs, bias=BIAS, previous=previous, **keywords)
        assert_allclose(previous.observations["bias"], A @ beta, atol=1e-7)
    plain = FILTERS[name](problem.prior, obs.assign(value=obs["value"] - A @ beta), **keywords)
    assert_allclose(flat(previous.analysis), flat(plain.analysis), atol=1e-6)
    statistics = [xda.diagnostics.innovation_statistics(one) for one in (previous, plain)]
    assert_allclose(*(one["prior_bias"] for one in statistics), atol=1e-6)


def twin(bias, cycles=300):
    """Lorenz-96, with buoys at every other point and a satellite at the rest."""
    rng, model = np.random.default_rng(0), xda.models.Lorenz96()
    states = [model.initial_state()]
    for _ in range(cycles):
        states.append(model(states[-1], 0.0, 0.05))
    (name,) = states[0].data_vars
    truth = np.array([state[name] for state in states[1:]])
    x, time = (a.ravel() for a in np.meshgrid(np.arange(40), 0.05 * np.arange(1, cycles + 1)))
    angle, is_satellite = rng.uniform(-1, 1, x.shape), x % 2 == 1
    value = truth.ravel() + rng.normal(size=x.shape) + bias * is_satellite * (1.5 + 0.8 * angle)
    obs = xda.make_observations(variable=name, value=value, error_std=1, x=x, time=time)
    obs["platform"] = "obs", np.where(is_satellite, "satellite", "buoy")
    obs["angle"] = "obs", angle
    first = states[0] + xr.DataArray(rng.normal(0, 0.5, (12, 40)), dims=("member", "x"))
    return first, model, obs, truth


def cycled(first, model, obs, truth, **keywords):
    results = []
    keywords |= {"localization": 14, "inflation": 1.04, "full_output": True, "progress": False}
    last = xda.cycle(
        first, model, obs, "letkf", callback=lambda *a: results.append(a[2]), **keywords
    )
    means = np.array([result.analysis["u"].mean("member") for result in results])
    return last, results, np.sqrt(np.mean((means - truth)[50:] ** 2))


def test_a_biased_platform_does_no_harm_once_it_is_corrected():
    clean, spoiled = cycled(*twin(0))[2], cycled(*twin(1))[2]
    last, results, corrected = cycled(*twin(1), bias=BIAS)
    assert spoiled > 2 * clean
    assert corrected < 1.1 * clean
    found = [r.learned["bias_coefficient"].sel(bias_group="satellite") for r in results[25:]]
    assert_allclose(np.mean(found, axis=0), [1.5, 0.8], atol=0.1)
    lines = xda.plot.bias_coefficients(results[:30], ax=Figure().subplots()).get_legend().texts
    assert [one.get_text() for one in lines] == ["satellite u: constant", "satellite u: angle"]
    dots = xda.plot.bias_coefficients(last, ax=Figure().subplots()).lines[0].get_xdata()
    assert_allclose(
        np.array(dots, float), last.learned["bias_coefficient"].sel(bias_group="satellite")
    )


def test_a_checkpoint_keeps_the_coefficients(tmp_path):
    first, model, obs, _ = twin(1, cycles=7)
    times = np.unique(obs["time"])
    keywords = {"localization": 14, "inflation": None, "bias": BIAS, "seed": 0, "full_output": True}
    whole = xda.cycle(first, model, obs, "letkf", times=times, **keywords)
    for count in (3, len(times)):
        saved = xda.cycle(
            first,
            model,
            obs,
            "letkf",
            times=times[:count],
            checkpoint=tmp_path / "c.nc",
            **keywords,
        )
    assert_allclose(saved.analysis["u"], whole.analysis["u"], atol=1e-12)
    xr.testing.assert_allclose(saved.learned, whole.learned)


def test_many_observations_are_taken_in_patches_and_keep_their_units():
    rng, x = np.random.default_rng(0), np.arange(2000.0)
    prior = xr.Dataset(
        {"t": (("member", "x"), rng.normal(280, 1, (20, 2000)), {"units": "K"})}, {"x": x}
    )
    platform = np.resize([7, 8], 2000)
    value = 44.33 + 1.8 * rng.normal(0, 1.1, 2000) + 3 * (platform == 8)
    obs = xda.make_observations(variable="t", value=value, units="degF", error_std=1, x=x)
    obs["platform"] = "obs", platform
    bias = BiasCorrection("platform", anchors=7)
    result = xda.letkf(prior, obs, localization=4, bias=bias, full_output=True)
    assert_allclose(result.observations["bias"], 3 * (platform == 8), atol=0.2)


def flights(names, rng, size=60):
    """Three reports of each aircraft from anywhere on a line; the last aircraft has only one."""
    platform = np.repeat(names, 3)[:-2]
    x = rng.integers(size, size=len(platform))
    obs = observe(x, rng.normal(size=len(x)), 0.5)
    return obs.assign(platform=("obs", platform), angle=("obs", rng.normal(size=len(x))))


def inverse_in_patches(S, found):
    """Add up, for each patch, its inverse of S less that of its neighbours alone."""
    inverse = np.zeros_like(S)
    for rows, neighbours in found:
        for some, sign in ((rows, 1), (rows[:neighbours], -1)):
            inverse[np.ix_(some, some)] += sign * np.linalg.inv(S[np.ix_(some, some)])
    return inverse


@pytest.mark.parametrize("one_patch", [500, 0])
def test_platforms_that_move_and_come_and_go_follow_the_dense_equations(one_patch, monkeypatch):
    found = []

    def recorded(ensemble, kinds):
        own = list(patches(ensemble, kinds))
        found[:] = [(ensemble.used.rows[rows], neighbours) for rows, neighbours in own]
        return own

    monkeypatch.setattr("xda.adaptive._bias_solver.patches", recorded)
    monkeypatch.setattr("xda.analysis._patches._ONE_PATCH", one_patch)
    rng, prior, previous = np.random.default_rng(0), line(members=12, size=60), None
    beta, precision, bias = np.zeros(160), np.zeros((160, 160)), BiasCorrection("platform", "angle")
    for names in (np.arange(50), np.arange(30, 80), np.arange(10, 60)):
        obs, keywords = flights(names, rng), {"previous": previous, "full_output": True}
        previous = xda.letkf(prior, obs, localization=4, bias=bias, **keywords)
        x, groups = obs["x"].values.astype(int), obs["platform"].values[:, None] == np.arange(80)
        A = (groups[..., None] * np.c_[np.ones(len(x)), obs["angle"]][:, None]).reshape(len(x), -1)
        HX, blocks = flat(prior)[x], np.kron(np.eye(80), np.ones((2, 2)))
        S = oracles.gaspari_cohn(x[:, None] - x, 4) * np.cov(HX) + 0.25 * np.eye(len(x))
        counts = np.repeat(groups.sum(axis=0), 2)
        guess = (A.T / S.diagonal()) @ A / (9 * np.maximum(counts, 1))
        inverse = np.linalg.inv(S) if one_patch else inverse_in_patches(S, found)
        normal, precision = A.T @ inverse @ A, precision * np.where(counts, 0.9, 1)
        d = obs["value"].values - HX.mean(axis=1) - A @ beta
        # One report cannot tell a constant from a slope, so only its own bias is compared.
        system = normal + precision + guess
        system += np.diag(np.where(counts, 1e-10 * system.diagonal(), 1))
        beta += np.linalg.solve(system, A.T @ inverse @ d)
        precision += normal * blocks
        assert_allclose(previous.observations["bias"], A @ beta, atol=1e-6)


def test_the_memory_grows_linearly_with_the_moving_platforms():
    rng, peaks, bias = np.random.default_rng(0), [], BiasCorrection("platform", "angle")
    for count in (10, 300, 1200):  # the first run only loads the code
        prior, obs = line(size=count), flights(np.arange(count), rng, count)
        tracemalloc.start()
        xda.letkf(prior, obs, localization=4, bias=bias)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < min(5 * peaks[1], 20e6)


def test_the_command_carries_the_bias_and_records_the_setting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = biased()
    problem.prior.to_netcdf("prior.nc")
    problem.obs.to_netcdf("obs.nc")
    words = [
        "analyze",
        "prior.nc",
        "--observations",
        "obs.nc",
        "--method",
        "letkf",
        "--localization",
        "none",
        "--result",
        "r.nc",
        "--bias",
    ]
    words.append("BiasCorrection(platform, predictors=[angle], anchors=[buoy])")
    assert not main(words)
    assert not main([*words, "--previous", "r.nc"])
    found, expected = xda.open_result("r.nc"), None
    settings = json.loads(found.analysis.attrs["xda_settings"])
    for _ in range(2):
        expected = xda.letkf(
            problem.prior, problem.obs, previous=expected, full_output=True, **settings
        )
    assert_allclose(found.observations["bias"], expected.observations["bias"])


@pytest.mark.parametrize(
    ("bias", "message"),
    [
        (BiasCorrection("platfrom"), "needs 'platfrom'.*'platform'"),
        (BiasCorrection("platform", "zenith"), "needs 'zenith'"),
        (BiasCorrection("platform", anchors="bouy"), "anchors= names 'bouy'.*'buoy'"),
    ],
)
def test_a_misspelled_name_is_an_error(bias, message):
    problem = biased()
    with pytest.raises(ValueError, match=message):
        xda.letkf(problem.prior, problem.obs, localization=None, bias=bias)
