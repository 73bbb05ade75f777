"""Cycling needs no inflation from its user, and what it learns goes by labels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import regional

import xda

MODEL = xda.models.Lorenz96()
TWIN = {"members": 10, "cycles": 300, "spin_up": 150, "error_std": 1.0, "localization": 14}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("forcing", "limit"), [(8, 0.26), (9, 0.5)])
def test_ten_members_follow_lorenz96_with_an_honest_spread(forcing, limit, seed):
    nature = xda.models.Lorenz96(forcing=forcing)
    scores = xda.twin_experiment(MODEL, method="letkf", nature=nature, seed=seed, **TWIN).mean()
    assert scores.analysis_rmse < limit
    assert 0.7 < scores.analysis_spread / scores.analysis_rmse < 1.5


def test_none_still_means_no_inflation():
    with pytest.warns(UserWarning, match="diverged"):
        xda.twin_experiment(
            MODEL, method="letkf", nature=xda.models.Lorenz96(forcing=9), inflation=None, **TWIN
        )


@pytest.mark.parametrize("dtype", [float, int])
def test_a_parameter_is_found_and_keeps_a_spread_like_its_error(dtype):
    """The level relaxes toward a hundredth of a parameter, which the model leaves alone."""
    rng, times = np.random.default_rng(0), np.arange(1, 121)

    def model(state, start, end):
        return state.assign(u=0.5 * state.u + state.source / 200)

    source = ("member", rng.normal(600, 200, 12).astype(dtype), {"units": "mm"})
    first = xr.Dataset({"u": (("member", "x"), rng.normal(8, 1, (12, 5))), "source": source})
    obs = xda.make_observations(
        variable="u",
        value=rng.normal(8, 0.5, 600),
        error_std=0.5,
        x=np.tile(np.arange(5.0), 120),
        time=times.repeat(5),
    )
    last = xda.cycle(first.assign_coords(x=np.arange(5.0)), model, obs, "letkf", localization=3)
    assert last.source.dtype == dtype
    assert abs(last.source.mean() - 800) < 2 * last.source.std(ddof=1) < 60


@pytest.mark.filterwarnings("ignore:The filter may have diverged")  # the values are noise
def test_a_variable_that_nothing_observes_does_not_run_away():
    rng = np.random.default_rng(0)
    first = xr.concat([MODEL.initial_state(seed) for seed in range(10)], "member")
    first["passive"] = first.u.copy(data=rng.normal(size=(10, 40)))
    obs = xda.make_observations(
        variable="u",
        value=rng.normal(2, 3.6, 4000),
        error_std=1.0,
        x=np.tile(np.arange(40.0), 100),
        time=0.05 * np.arange(1, 101).repeat(40),
    )

    def model(state, start, end):
        return state.assign(u=MODEL(state[["u"]], start, end).u, passive=1.001 * state.passive)

    last = xda.cycle(first, model, obs, "letkf", localization=8)
    assert last.passive.std("member").max() < 3


def reordered(ds):
    return ds.isel(lat=slice(None, None, -1), level=[2, 0, 1]).transpose("lon", ..., "lat")


@pytest.mark.parametrize("inflation", ["auto", xda.AdaptiveInflation()])
def test_previous_is_matched_to_the_state_by_its_coordinates(inflation):
    problem = regional(error=0.2)
    settings = {"localization": "900 km", "inflation": inflation, "full_output": True}
    first = problem.prior.da.letkf(problem.obs, **settings)
    assert first.learned["t_inflation"].max() > 1.01
    expected = problem.prior.da.letkf(problem.obs, previous=first, **settings).analysis
    for prior in (reordered(problem.prior), reordered(problem.prior).chunk(lon=4)):
        found = prior.da.letkf(problem.obs, previous=first, **settings).analysis
        assert_allclose(found.t, reordered(expected).t, atol=1e-9)
    elsewhere = problem.prior.assign_coords(lon=problem.prior.lon * 1.01)
    with pytest.raises(ValueError, match=r"previous= does not fit.*'lon'"):
        elsewhere.da.letkf(problem.obs, previous=first, **settings)


def test_a_checkpoint_resumes_on_a_reordered_grid_and_knows_the_columns_it_used(tmp_path):
    problem = regional(error=0.2)
    one = problem.obs.assign(platform=("obs", ["a", "b"] * 15), note=("obs", np.zeros(30)))
    obs = xr.concat([one.assign_coords(time=("obs", [t] * 30)) for t in (1, 2, 3)], "obs")

    def run(first, obs, **keywords):
        settings = {"localization": "900 km", "seed": 0, "bias": xda.BiasCorrection("platform")}
        return xda.cycle(first, lambda state, *_: state, obs, "letkf", **settings, **keywords)

    path = tmp_path / "run.nc"
    run(problem.prior, obs, times=[1, 2], checkpoint=path)
    with pytest.raises(ValueError, match="other times or observations"):
        run(problem.prior, obs.assign(platform=obs.platform.roll(obs=1)), checkpoint=path)
    resumed = run(reordered(problem.prior), obs.assign(note=obs.note + 1), checkpoint=path)
    assert_allclose(resumed.t, reordered(run(problem.prior, obs)).t, atol=1e-9)
