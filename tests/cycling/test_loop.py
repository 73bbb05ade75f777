"""The loop's short cuts give what calling the model and the filter by hand gives."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import line, observe

import xda
from xda.cycling._seeds import derived
from xda.observations._stencil import Stencil

MODEL = xda.models.Lorenz96()
TIMES = 0.05 * np.arange(1, 6)


def ensemble():
    state = MODEL.initial_state()
    noise = np.random.default_rng(0).normal(size=(8, 40))
    return xr.Dataset({"u": (("member", "x"), state.u.values + noise)}, {"x": state.x, "time": 0.0})


def repeated(x, times=TIMES):
    values = np.random.default_rng(1).normal(2, 3, len(x) * len(times))
    return observe(np.tile(x, len(times)), values, time=np.repeat(times, len(x)))


def by_hand(state, model, obs, function, **settings):
    for number, (start, end) in enumerate(zip([0, *TIMES], TIMES, strict=False)):
        now = obs.isel(obs=obs.time.values == end)
        state = function(model(state, start, end), now, seed=derived(5, number), **settings)
    return state


@pytest.fixture
def plans(monkeypatch):
    made, make = [], Stencil.__init__
    monkeypatch.setattr(Stencil, "__init__", lambda *a, **k: made.append(1) or make(*a, **k))
    return made


@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.parametrize("x", [np.arange(0, 40, 2), [3, 3, 3, 9, 20]], ids=["apart", "together"])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("enkf", {}),
        ("enkf", {"serial": True}),
        ("letkf", {"max_observations": 1}),
        ("ensrf", {"operator": lambda ds, obs: ds.u.isel(x=obs.x.astype(int)) + ds.time}),
    ],
)
def test_a_fixed_network_is_located_once_and_gives_the_same(method, settings, x, supplied, plans):
    obs, settings = repeated(x), settings | {"localization": 8, "inflation": None}
    source = (lambda time: obs.isel(obs=obs.time.values == time)) if supplied else obs
    last = xda.cycle(ensemble(), MODEL, source, method, times=TIMES, seed=5, **settings)
    assert len(plans) == 1
    expected = by_hand(ensemble(), MODEL, obs, getattr(xda, method), **settings)
    assert_array_equal(last.u, expected.u)
    assert last.xda_observations_sha256 == expected.xda_observations_sha256


@pytest.mark.parametrize("column", ["x", "error_std"])
def test_a_network_that_changes_is_located_again(column, plans):
    obs = repeated([3.0, 9.0])
    obs[column].values[5] += 1
    last = xda.cycle(ensemble(), MODEL, obs, "enkf", seed=5, localization=8, inflation=None)
    assert len(plans) == 3
    assert_array_equal(last.u, by_hand(ensemble(), MODEL, obs, xda.enkf, localization=8).u)


def sigma_state():
    sigma = np.array([0.9, 0.7, 0.5, 0.3])
    formula = {"standard_name": "atmosphere_sigma_coordinate"}
    formula["formula_terms"] = "sigma: lev ps: ps ptop: ptop"
    return xr.Dataset(
        {
            "t": (("lev", "x"), np.tile(290 + 50 * np.log(sigma)[:, None], 2)),
            "ps": ("x", [1e5, 1e5], {"units": "Pa"}),
        },
        {"lev": ("lev", sigma, formula), "x": [0.0, 1.0], "ptop": ((), 0.0, {"units": "Pa"})},
    )


def test_levels_move_with_the_truth_and_with_the_ensemble():
    run = xda.twin_experiment(
        lambda ds, start, end: ds.assign(ps=ds.ps.copy(data=ds.ps.values - 5000)),
        method="letkf",
        members=4,
        cycles=3,
        interval=1,
        truth=sigma_state(),
        network=observe([0.5], variable="t", pressure="600 hPa"),
        initial_spread={"t": 1e-6, "ps": 1e-6},
        localization=None,
        seed=0,
        full_output=True,
    )
    expected = 290 + 50 * np.log(600 / np.array([950, 900, 850]))
    assert_allclose(run.observations.truth.values.ravel(), expected)
    assert_allclose(run.observations.prior_mean.values.ravel(), expected)


@pytest.mark.parametrize("form", ["whole", "mapping", "own rows"])
def test_weights_follow_their_observations_into_the_windows(form):
    prior = line(10, 3).assign(v=line(10, 3, seed=1).u)
    weights = np.array([[0.5, 0.5, 0], [0, 1.0, 0], [0, 0.5, 0.5], [0.2, 0.6, 0.2]])
    obs = observe([1] * 4, variable=["u", "v", "u", "u"], time=[2.0, 1.0, 1.0, 2.0])
    rows = [0, 2, 3] if form == "own rows" else slice(None)
    operator = xda.operators.Weighted(xr.DataArray(weights[rows], dims=("obs", "x")))
    settings = {"operator": operator if form == "whole" else {"u": operator}, "localization": None}
    last = xda.cycle(prior, lambda state, *_: state, obs, "letkf", **settings)
    expected = xda.letkf(prior, obs.drop_vars("time"), **settings)
    assert_allclose(last.u.mean("member"), expected.u.mean("member"))


def whole_signature(prior, obs, **keywords):
    return xda.ensrf(prior, obs, localization=8, inflation=xda.AdaptiveInflation(), **keywords)


def analysis_only(prior, obs):
    return xda.ensrf(prior, obs, localization=8).u.transpose()


@pytest.mark.parametrize(
    ("function", "inflation"), [(whole_signature, xda.AdaptiveInflation()), (analysis_only, None)]
)
def test_a_users_function_gives_what_the_filter_inside_it_gives(function, inflation, tmp_path):
    built_in = {"method": "ensrf", "localization": 8, "inflation": inflation}
    own, obs = {"method": function}, repeated(np.arange(0, 40, 4))
    checkpointed = {"checkpoint": tmp_path / "run.nc", "full_output": True}
    xda.cycle(ensemble(), MODEL, obs, times=TIMES[:2], **own, **checkpointed)
    ours = xda.cycle(ensemble(), MODEL, obs, **own, **checkpointed)
    theirs = xda.cycle(ensemble(), MODEL, obs, **built_in, full_output=True)
    assert_allclose(ours.analysis.u, theirs.analysis.u)
    xr.testing.assert_allclose(ours.statistics, theirs.statistics)
    twin = {"members": 8, "cycles": 4, "error_std": 1, "seed": 0}
    ours, theirs = (xda.twin_experiment(MODEL, **twin, **one) for one in (own, built_in))
    xr.testing.assert_allclose(ours, theirs)
    assert ours.xda_method.endswith(function.__name__)
    first = obs.isel(obs=slice(10)).drop_vars("time")
    ours, theirs = (
        xda.cross_validate(ensemble(), first, folds=2, **one) for one in (own, built_in)
    )
    assert_allclose(ours.analysis_mean, theirs.analysis_mean)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda prior, obs: prior.u.values, "returned a ndarray"),
        (lambda prior, obs: prior.mean("member"), "which the prior has not"),
    ],
)
def test_a_function_that_returns_no_analysis_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xda.cycle(ensemble(), MODEL, repeated([3.0]), function)
