"""Short forms of the experiments of Anderson (2016), and the diagnostics of what is learned."""

import io
from dataclasses import replace

import numpy as np
import oracles
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from problems import flat, observe, regional, script
from test_self_tuning import inflation_by_hand, sample_correlations

import xda
from xda.diagnostics import corrected_correlation, equivalent_localization
from xda.kernels._correlations import posterior_means

NAME = "correlation_distribution"


@pytest.fixture(scope="module")
def paper():
    return script("anderson_2016.py")


@pytest.fixture(scope="module")
def case_b(paper):
    return paper["reduced"](paper["LORENZ"], paper["ALL_SUBSETS"], (1000, 1), **paper["CASES"]["b"])


@pytest.fixture(scope="module")
def levels():
    problem = regional(count=24, shape=(5, 7))
    reduction = xda.CorrelationErrorReduction("1500 km", beta=0.2, initial="uniform")
    return (
        problem,
        reduction,
        xda.ensrf(problem.prior, problem.obs, localization=reduction, full_output=True),
    )


@pytest.fixture
def ax():
    figure = Figure(dpi=30)
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw")


def test_case_b_is_as_good_as_the_best_taper(paper):
    # The paper finds the same error with this beta, which learns in a tenth of the time.
    reduction, length = replace(paper["BY_DISTANCE"], beta=1e-3), (300, 500)
    run = paper["reduced"](paper["LORENZ"], reduction, length, **paper["CASES"]["b"])
    best = paper["tapered"]("b", [12], length)
    difference, error = paper["mean_and_error"](run.scores["prior_rmse"] - best[0])
    assert error < 0.05, "too noisy to test anything"
    assert difference < 4 * error


def test_case_b_learns_the_papers_distributions_and_the_dip_in_its_localization(case_b):
    priors = case_b.learned[NAME].sel(target="state").squeeze().isel(distance=[2, 8])
    assert -0.6 < priors[0].idxmax() < -0.2
    assert priors[1].where(abs(priors["correlation"]) > 0.5).sum() < 0.01
    taper = equivalent_localization(case_b).sel(target="state").squeeze().values
    assert taper[0] > 0.98
    # A bell-shaped taper would lie above this line. Distances 1 and 2 are equal within noise.
    assert taper[1] < (taper[0] + taper[2]) / 2 - 0.07
    assert min(taper[1:3]) > taper[3] > taper[4] > taper[8:].mean()


@pytest.mark.parametrize("members", [5, 20])
def test_once_learned_the_linear_model_is_near_its_optimum(paper, members):
    """With no taper, 199 unrelated observations must not drive the inflation of each variable."""
    model = xda.models.LinearGrowth()
    learned = paper["reduced"](model, paper["BY_DISTANCE"], (0, 1), members, error_std=1).learned
    priors = learned[NAME]
    peaks = xr.where(
        priors["distance"] == 0, priors["correlation"] > 0.99, abs(priors["correlation"]) < 0.01
    )
    learned[NAME] = priors.copy(data=(peaks / peaks.sum("correlation")).broadcast_like(priors))
    frozen = replace(paper["BY_DISTANCE"], learn=False)
    run = paper["reduced"](model, frozen, (50, 250), members, error_std=1, previous=learned)
    mean, error = paper["mean_and_error"](run.scores["prior_rmse"])
    assert error < 0.005, "too noisy to test anything"
    assert abs(mean - 0.331) < 4 * error


@pytest.mark.parametrize("chunks", [None, {"lat": 2, "lon": 4}])
def test_inflation_heeds_only_the_pairs_that_the_correction_keeps(levels, chunks):
    problem, reduction, first = levels
    priors, cells, sites = first.learned[NAME].sel(target="state"), problem.cells, problem.sites
    sample = np.corrcoef(problem.X, problem.H @ problem.X)[: len(problem.X), len(problem.X) :]
    distance = oracles.great_circle(cells["lat"], cells["lon"], sites["lat"], sites["lon"])
    better = posterior_means(priors.values, 8)[
        priors.indexes["observed"].get_indexer(sites["name"]),
        priors.indexes["updated"].get_indexer(cells["name"])[:, None],
        np.searchsorted(priors["distance"][1:], distance),
        np.searchsorted(priors["separation"][1:], np.abs(np.log(cells["p"][:, None] / sites["p"]))),
        np.minimum((100 * (sample + 1)).astype(int), 199),
    ]
    rho = np.minimum(1, 10 * np.abs(better / sample)) * (distance <= 1500)
    assert ((rho > 0) & (rho < 0.5)).any()
    result = xda.ensrf(
        problem.prior.chunk(chunks) if chunks else problem.prior,
        problem.obs,
        localization=reduction,
        inflation=xda.AdaptiveInflation(bounds=(0.9, 2.5)),
        previous=first,
        full_output=True,
    )
    found = flat(result.learned[["t_inflation", "ps_inflation"]].expand_dims("member"))[:, 0]
    expected = inflation_by_hand(problem.X, problem, rho, np.ones(len(rho)), "gaussian")
    assert_allclose(found, expected, atol=1e-7)


def test_the_corrected_correlation_is_the_one_that_the_filter_uses(paper, case_b):
    prior = case_b.prior.isel(cycle=0, drop=True).drop_vars("time", errors="ignore")
    obs = observe([0], [20.0])
    steps = [
        (prior.da.ensrf(obs, **keywords) - prior)["u"].mean("member").values
        for keywords in (
            {"localization": paper["ALL_SUBSETS"], "previous": case_b.learned[[NAME]]},
            {"localization": None},
        )
    ]
    sample = np.corrcoef(prior["u"].transpose("x", "member"))[0]
    table = corrected_correlation(case_b).sel(target="state").squeeze()
    distance = np.minimum(np.arange(40), 40 - np.arange(40))
    expected = table.values[distance, np.minimum((100 * (sample + 1)).astype(int), 199)]
    used, large = sample * steps[0] / steps[1], np.abs(sample) > 0.1
    assert_allclose(used[large], expected[large])
    assert_allclose(used, expected, atol=0.01)  # an r̂ that is kept is not its bin's middle


def test_the_equivalent_localization_is_the_mean_ratio_over_pairs(case_b):
    rng, priors = np.random.default_rng(0), case_b.learned[NAME].sel(target="state").squeeze()
    for one in priors[[1, 2, 5, 12]]:
        true = rng.choice(one["correlation"], 40_000, p=one / one.sum())
        bins = (100 * (sample_correlations(rng, true, 20) + 1)).astype(int)
        ratios = corrected_correlation(one).values[bins] / one["correlation"].values[bins]
        assert abs(equivalent_localization(one) - ratios.mean()) < 4 * ratios.std() / 200


def test_diagnostics_take_saved_lazy_and_odd_distributions(levels, tmp_path):
    problem, reduction, first = levels
    first.to_netcdf(tmp_path / "result.nc")
    lazy = xda.ensrf(
        problem.prior.chunk(lon=3), problem.obs, localization=reduction, full_output=True
    )
    for other in (xda.open_result(tmp_path / "result.nc"), lazy, first.learned.transpose()):
        found = equivalent_localization(other)
        xr.testing.assert_allclose(found, equivalent_localization(first).transpose(*found.dims))
    odd = xda.CorrelationErrorReduction(bins=21)
    result = xda.ensrf(problem.prior, problem.obs, localization=odd, full_output=True)
    assert np.isfinite(equivalent_localization(result)).all()


def test_diagnostics_refuse_what_is_not_a_whole_distribution(case_b):
    priors = case_b.learned[NAME]
    with pytest.raises(ValueError, match=r"no 'correlation_distribution'.*'u_inflation'"):
        equivalent_localization(case_b.learned[["u_inflation"]])
    with pytest.raises(ValueError, match="100 entries along 'correlation'"):
        equivalent_localization(priors.sel(correlation=slice(0, 1)))
    with pytest.raises(ValueError, match="lost its attributes 'members', 'r_crit'"):
        corrected_correlation(priors.drop_attrs())
    with pytest.raises(TypeError, match="learned is a ndarray"):
        corrected_correlation(priors.values)


def test_the_picture_of_the_distributions(case_b, ax):
    assert xda.plot.correlation_distributions(case_b, [1, 8, 99], ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["0.5 to 1.5", "7.5 to 8.5", "19.5 and more"]
    expected = 100 * case_b.learned[NAME].sel(target="state", distance=7.5).squeeze()
    assert_allclose(ax.lines[1].get_ydata(), expected)
    assert len(xda.plot.correlation_distributions(case_b, ax=ax).lines) == 3 + 6


def test_the_picture_of_the_localization_leaves_out_subsets_without_pairs(case_b, ax):
    xda.plot.equivalent_localization(case_b, at={"target": "observation"}, ax=ax, label="ours")
    x, y = ax.lines[0].get_data()
    assert_allclose(x[[0, 1, 2, 3, -1]], [0, 0.5, 0.5, 1.5, 20.5])
    expected = equivalent_localization(case_b).sel(target="observation").squeeze()
    assert_allclose(y[::2], [np.nan, *expected[1:]])


def test_pictures_ask_which_kind_of_pair(levels, ax):
    first, at = levels[2], {"observed": "t", "updated": "t", "separation": 0.01}
    xda.plot.equivalent_localization(first, at=at, ax=ax)
    expected = equivalent_localization(first).sel(at | {"target": "state", "separation": 0})
    drawn = ax.lines[0].get_ydata()[::2]
    assert np.isfinite(drawn).sum() > 1
    assert_allclose(drawn[np.isfinite(drawn)], expected[np.isfinite(drawn)])
    assert ax.get_xlabel() == "distance (km)"
    for keywords, message in [
        ({}, "2 entries along 'observed'.*Choose one with at="),
        ({"at": at | {"updated": "q"}}, "at={'updated': 'q'} is not in the data"),
        ({"at": {"observe": "t"}}, "Did you mean 'observed'"),
        ({"at": at, "distances": [-1]}, "distances=-1"),
    ]:
        with pytest.raises(ValueError, match=message):
            xda.plot.correlation_distributions(first, ax=ax, **keywords)
