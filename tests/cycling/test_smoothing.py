"""The lagged smoother and the iterations of a window, against the dense equations."""

import numpy as np
import oracles
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import line, observe

import xda

SITES, TIMES = np.array([2, 7, 8, 15]), [1.0, 2.0, 3.0]
VALUES = np.random.default_rng(1).normal(size=(3, 4))
OBS = observe(np.tile(SITES, 3), VALUES.ravel(), 0.7, time=np.repeat(TIMES, 4))
RHO = oracles.gaspari_cohn(np.arange(20)[:, None] - SITES, 8)


def step(X):
    return np.roll(X, 1, axis=0) + 0.3 * np.sin(X)


def model(state, start, end):
    return state.roll(x=1) + 0.3 * np.sin(state)


def dense(method, X, HX, y, variance):
    rho = np.tile(RHO, (len(X) // 20, 1))
    if method == "letkf":
        return oracles.letkf(X, HX, y, variance * np.eye(4), rho)
    return oracles.serial(X, HX, y, np.full(4, variance), rho, RHO[SITES])


def inflated(X):
    return X + 0.1 * oracles.deviations(X)


@pytest.mark.parametrize("chunks", [None, {"x": 7}])
@pytest.mark.parametrize("method", ["letkf", "ensrf"])
def test_earlier_analyses_get_the_same_update_and_no_inflation(method, chunks):
    first = line().chunk(chunks) if chunks else line()
    result = xda.cycle(
        first, model, OBS, method, localization=8, inflation=1.1, lag=1, full_output=True
    )
    states = [line().u.values.T]
    for y in VALUES:
        prior = inflated(step(states[-1]))
        states = np.split(dense(method, np.vstack([states[-1], prior]), prior[SITES], y, 0.49), 2)
    assert_array_equal(result.smoothed.time, TIMES[1:])
    assert_allclose(result.smoothed.u.transpose("cycle", "x", ...), states, atol=1e-10)
    assert_allclose(result.analysis.u.T, states[-1], atol=1e-10)


@pytest.mark.parametrize("method", ["letkf", "ensrf"])
def test_iterations_correct_the_start_of_the_window_and_forecast_again(method):
    factors = [4, 4, 2]
    last = xda.cycle(line(), model, OBS, method, localization=8, inflation=1.1, iterations=factors)
    X = line().u.values.T
    for y in VALUES:
        X = inflated(X)
        for factor in factors[:-1]:
            X = dense(method, X, step(X)[SITES], y, 0.49 * factor)
        X = dense(method, step(X), step(X)[SITES], y, 0.49 * factors[-1])
    assert_allclose(last.u.T, X, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "keywords"),
    [("enkf", {}), ("denkf", {}), ("letkf", {"rotate": True}), ("chef", {})],
)
def test_under_a_model_that_changes_nothing_the_smoothed_states_are_the_last(method, keywords):
    keywords = keywords | {"inflation": None}
    result = xda.cycle(
        line(), lambda s, *_: s, OBS, method, localization=8, lag=5, full_output=True, **keywords
    )
    assert_allclose(result.smoothed.u, [result.analysis.u] * 3, atol=1e-10)


def test_a_checkpoint_carries_the_smoother_and_the_iterations(tmp_path):
    keywords = {"localization": 8, "lag": 2, "iterations": 2, "seed": 4, "full_output": True}
    whole = xda.cycle(line(), model, OBS, "enkf", **keywords)
    keywords["checkpoint"] = tmp_path / "run.nc"
    xda.cycle(line(), model, OBS, "enkf", times=TIMES[:2], **keywords)
    resumed = xda.cycle(line(), model, OBS, "enkf", times=TIMES, **keywords)
    xr.testing.assert_equal(resumed.smoothed, whole.smoothed)
    assert_array_equal(xda.open_checkpoint(tmp_path / "run.nc").smoothed.u, whole.smoothed.u)
    with pytest.raises(ValueError, match="lag"):
        xda.cycle(line(), model, OBS, "enkf", times=TIMES, **keywords | {"lag": 0})


def test_a_smoother_beats_its_filter_and_leaves_it_as_it_is():
    keywords = {"method": "letkf", "members": 10, "cycles": 150, "spin_up": 50, "error_std": 1.0}
    keywords |= {"localization": 18, "inflation": 1.04, "seed": 0}
    scores = xda.twin_experiment(xda.models.Lorenz96(), lag=10, **keywords)
    plain = xda.twin_experiment(xda.models.Lorenz96(), **keywords)
    assert_array_equal(scores.analysis_rmse, plain.analysis_rmse)
    assert scores.smoother_rmse.mean() < 0.8 * scores.analysis_rmse.mean()


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        (lambda prior, obs: prior, {"lag": 1}, "lag=1 updates earlier states"),
        ("enkf", {"iterations": 2, "inflation": xda.AdaptiveInflation()}, "several times"),
        ("enkf", {"lag": -1}, "lag=-1"),
    ],
)
def test_what_cannot_smooth_is_refused(method, keywords, message):
    with pytest.raises(ValueError, match=message):
        xda.cycle(line(), model, OBS, method, **keywords)
