"""Correlation error reduction, adaptive inflation and automatic localization."""

import json

import numba
import numpy as np
import oracles
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose
from problems import (
    FILTERS,
    assert_close,
    cf_errors,
    flat,
    line,
    observe,
    regional,
    smooth,
    unit_noise,
)

import xda
from xda.adaptive import _automatic, _regions
from xda.geometry._space import Sites, Space
from xda.kernels import _adaptive
from xda.kernels._adaptive import Rule
from xda.kernels._correlations import centres, learn, likelihood, posterior_means


def sample_correlations(rng, true, members):
    a, b = rng.standard_normal((2, len(true), members))
    a, b = (
        oracles.deviations(a),
        oracles.deviations(true[:, None] * a + np.sqrt(1 - true[:, None] ** 2) * b),
    )
    return (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))


def bin_of(r, bins=200):
    return np.minimum(((np.asarray(r) + 1) * bins / 2).astype(int), bins - 1)


@pytest.mark.parametrize("members", [3, 5, 20, 80])
@pytest.mark.parametrize("true", [30, 100, 160, 198])
def test_the_likelihood_agrees_with_monte_carlo(members, true):
    rng, count = np.random.default_rng(0), 40_000
    r = sample_correlations(rng, centres(200)[true] + rng.uniform(-0.005, 0.005, count), members)
    found = np.bincount(bin_of(r), minlength=200).cumsum() / count
    # The Kolmogorov-Smirnov limit at a level of 1e-4.
    assert np.abs(found - likelihood(members, 200)[:, true].cumsum()).max() < 2.23 / np.sqrt(count)


def pair_by_pair(prior, bins, members, beta=1e-4):
    """Equation 9 of Anderson (2016), after every pair."""
    L = likelihood(members, len(prior))
    for i in bins:
        posterior = prior * L[i]
        prior = (prior + posterior * (beta / posterior.sum())) / (1 + beta)
    return prior


@pytest.mark.parametrize(("pairs", "true"), [(80, 0.5), (30_000, 0.5), (1_000_000, 0.0)])
def test_learning_once_for_each_analysis_agrees_with_learning_pair_by_pair(pairs, true):
    bins = bin_of(sample_correlations(np.random.default_rng(0), np.full(pairs, true), 20))
    uniform = np.full(200, 1 / 200)
    literal, ours = (
        pair_by_pair(uniform, bins, 20),
        learn(np.bincount(bins, minlength=200), uniform, 20, 1e-4),
    )
    assert np.abs(ours - literal).sum() < 0.05 * np.abs(literal - uniform).sum()
    assert_allclose(
        posterior_means(ours, 20)[70:170], posterior_means(literal, 20)[70:170], atol=0.012
    )
    if pairs == 1_000_000:
        assert_allclose(
            posterior_means(ours, 20)[130], posterior_means(literal, 20)[130], rtol=0.02
        )


def reduced_by_hand(problem, learned, noise, support):
    """The serial filter on the state joined with H(x), with r⁺ looked up pair by pair."""
    X, sites, n = problem.X, problem.sites, len(problem.X)
    Z, table = np.vstack([X, problem.H @ X]), posterior_means(learned.values, X.shape[1])
    joint = {key: np.concatenate([problem.cells[key], sites[key]]) for key in sites}
    distance = oracles.great_circle(joint["lat"], joint["lon"], sites["lat"], sites["lon"])
    apart, counts = np.abs(np.log(joint["p"][:, None] / sites["p"])), np.zeros(learned.shape)
    for j, (y, R) in enumerate(zip(problem.y, problem.R.diagonal(), strict=True)):
        h = Z[n + j].copy()
        v = h.var(ddof=1)
        change = (
            y + np.sqrt(R) * noise[j] - h
            if noise is not None
            else y - h.mean() - oracles.deviations(h) / (1 + np.sqrt(R / (v + R)))
        )
        for i in [*range(n), *range(n + j + 1, len(Z))]:
            if distance[i, j] <= support:
                r = np.corrcoef(Z[i], h)[0, 1]
                place = (
                    int(i >= n),
                    learned.indexes["observed"].get_loc(sites["name"][j]),
                    learned.indexes["updated"].get_loc(joint["name"][i]),
                    np.searchsorted(learned.distance[1:], distance[i, j]),
                    np.searchsorted(learned.separation[1:], apart[i, j]),
                    bin_of(r),
                )
                counts[place] += 1
                better = r if abs(r) < 0.1 and abs(table[place]) > abs(r) else table[place]
                Z[i] += better * Z[i].std(ddof=1) * np.sqrt(v) / (v + R) * change
    return Z[:n], counts


@pytest.mark.parametrize("name", ["ensrf", "serial enkf"])
def test_reduction_matches_the_literal_filter_on_any_chunks_and_after_saving(name, tmp_path):
    problem = regional(count=24, shape=(5, 7))
    settings = {
        "localization": xda.CorrelationErrorReduction("1500 km", beta=0.02, initial="uniform"),
        "seed": 0,
        "full_output": True,
    }
    first = FILTERS[name](problem.prior, problem.obs, **settings)
    first.to_netcdf(tmp_path / "first.nc")
    before = first.learned["correlation_distribution"]
    noise = unit_noise(problem.prior, problem.obs, 0) if name != "ensrf" else None
    expected, counts = reduced_by_hand(problem, before, noise, 1500)
    for prior, previous in (
        (problem.prior, first),
        (problem.prior.chunk(lat=2, lon=4), xda.open_result(tmp_path / "first.nc")),
    ):
        second = FILTERS[name](prior, problem.obs, previous=previous, **settings)
        assert bool(second.learned.chunks) == bool(prior.chunks)
        assert_close(flat(second.analysis), expected, problem.X)
        assert_allclose(
            second.learned["correlation_distribution"], learn(counts, before.values, 8, 0.02)
        )
    assert_allclose(before.sum("correlation"), 1)


def test_reduction_can_be_frozen_started_elsewhere_and_given_fewer_subsets():
    prior, obs = line(period=20), observe(np.arange(20))

    def learned(previous=None, **keywords):
        result = prior.da.ensrf(
            obs,
            localization=xda.CorrelationErrorReduction(**keywords),
            previous=previous,
            full_output=True,
        )
        return result.learned

    first = learned()
    assert first.distance.values.tolist() == [0, *np.arange(0.5, 10)]
    xr.testing.assert_identical(learned(first, learn=False), first)
    assert not learned(first).equals(first)
    narrow = learned(initial=0.05, learn=False, subsets=["horizontal"], distances=3, bins=100)[
        "correlation_distribution"
    ]
    assert narrow.shape == (1, 1, 1, 3, 1, 100)
    assert_allclose((narrow * narrow.correlation**2).sum("correlation"), 0.05**2)
    with pytest.raises(ValueError, match="previous= has other bins of distance"):
        learned(first, distances=3)
    with pytest.raises(ValueError, match=r"needs a serial filter.*serial=True"):
        prior.da.letkf(obs, localization=xda.CorrelationErrorReduction())


@pytest.fixture(scope="module")
def updated():
    """The compiled step for one observation, which only compiled code can call."""
    line().da.letkf(observe([3]), localization=5, inflation=xda.AdaptiveInflation())  # loads it
    return numba.njit(lambda *arguments: _adaptive._updated(*arguments))


@pytest.mark.parametrize(
    ("factor", "first", "w", "y", "R", "gamma", "gaussian", "inverse_gamma"),
    [
        (1.0, 1.0, 1, 3, 1, 1, 1.2571428571, 1.1331714630),
        (1.2, 1.2, 2, 0.1, 1, 0.5, 1.1482839067, 1.1781264832),
        (1.5, 1.3, 1, 4, 0.5, 0.8, 1.8736172623, 1.8139708899),
    ],
)
def test_inflation_gives_darts_values(
    updated, factor, first, w, y, R, gamma, gaussian, inverse_gamma
):
    found = [
        updated(
            factor, first**0.5, float(gamma), (y * y / R, w / R, 20), Rule(0.6, form, 0.0, 100.0)
        )
        for form in (False, True)
    ]
    assert_allclose(found, [gaussian, inverse_gamma], rtol=0, atol=1e-9)


def inflation_by_hand(X, problem, rho, factors, form):
    HX, K, s, out = problem.H @ X, X.shape[1], 0.6, factors.copy()
    gammas = rho * np.abs(np.corrcoef(X, HX)[: len(X), len(X) :])
    for i, j in zip(*gammas.nonzero(), strict=True):
        lam, gamma, R, D = out[i], gammas[i, j], problem.R[j, j], (problem.y[j] - HX[j].mean()) ** 2
        a, v = (
            1 + gamma * (lam**0.5 - 1),
            HX[j].var(ddof=1) / (1 + gamma * (factors[i] ** 0.5 - 1)) ** 2,
        )
        T = (a**2 - (form != "gaussian") / K) * v + R
        q = v * gamma * a * (D / T - 1) / (2 * T * lam**0.5)
        if form == "gaussian":
            lam += 2 * q * s**2 / (1 + np.sqrt(1 + 4 * q**2 * s**2))
        else:
            b = scipy.optimize.brentq(
                lambda b, m=lam: s**2 * (b - 2 * m) ** 2 * (b - 3 * m) - m**3 * b**2,
                3 * lam,
                1e4,
                xtol=1e-13,
            )
            lam = min(
                np.roots([1 - lam / b, 1 / q - 2 * lam, lam**2 - lam / q]),
                key=lambda root, m=lam: abs(root - m),
            )
        out[i] = np.clip(lam, 0.9, 2.5)
    return out


@pytest.mark.parametrize("form", ["gaussian", "inverse_gamma"])
def test_adaptive_inflation_damps_inflates_and_learns(form, tmp_path):
    problem = regional(count=10, shape=(4, 5), error=0.4)
    previous = (
        1 + (problem.prior - problem.prior.mean("member")).isel(member=0, drop=True) ** 2 / 9
    ).rename(t="t_inflation", ps="ps_inflation")
    factors = (1 + 0.9 * (np.sqrt(flat(previous.expand_dims("member"))[:, 0]) - 1)) ** 2
    X = problem.X + (np.sqrt(factors)[:, None] - 1) * oracles.deviations(problem.X)
    rho_xy, rho_yy = (
        problem.taper(a, problem.sites, horizontal=1500) for a in (problem.cells, problem.sites)
    )
    for prior in (problem.prior, problem.prior.chunk(lon=2, member=4)):
        inflation = xda.AdaptiveInflation(form, bounds=(0.9, 2.5))
        result = prior.da.ensrf(
            problem.obs,
            localization="1500 km",
            inflation=inflation,
            previous=previous,
            full_output=True,
        )
        assert_close(
            flat(result.analysis),
            oracles.serial(X, problem.H @ X, problem.y, problem.R.diagonal(), rho_xy, rho_yy),
            X,
        )
        assert_allclose(
            flat(result.learned.expand_dims("member"))[:, 0],
            inflation_by_hand(X, problem, rho_xy, factors, form),
            atol=1e-7,
        )
    result.learned.da.to_netcdf(tmp_path / "learned.nc")
    assert cf_errors(tmp_path / "learned.nc") == []


@pytest.mark.parametrize("method", ["enkf", "letkf", "chef"])
def test_adaptive_inflation_keeps_a_small_ensemble_on_the_truth(method):
    def error(inflation):
        scores = xda.twin_experiment(
            xda.models.Lorenz96(),
            method=method,
            members=8,
            cycles=150,
            spin_up=150,
            error_std=1,
            seed=0,
            localization=12,
            inflation=inflation,
        )
        return float(scores["analysis_rmse"].mean())

    assert error(xda.AdaptiveInflation(damping=1, std=0.3)) < 0.5


def test_a_cycled_ensrf_needs_no_tuning():
    settings = {
        "localization": xda.CorrelationErrorReduction(),
        "inflation": xda.AdaptiveInflation(),
    }
    scores = xda.twin_experiment(
        xda.models.Lorenz96(),
        method="ensrf",
        members=20,
        cycles=600,
        spin_up=600,
        error_std=4,
        seed=0,
        **settings,
    )
    # 1.0 over long runs; one of this length has a standard error of about 0.06.
    assert scores["prior_rmse"].mean() < 1.25


def field(members, size, count, error=0.3, levels=1):
    rng = np.random.default_rng(0)
    values = smooth(rng, (members + 1, levels, size, size), width=2)
    coords = {
        "z": np.arange(float(levels)),
        "y": np.arange(float(size)),
        "x": np.arange(float(size)),
    }
    z, y, x = np.unravel_index(rng.choice(values[0].size, count, replace=False), values[0].shape)
    obs = observe(x, values[0, z, y, x] + error * rng.standard_normal(count), error, y=y, z=z)
    return xr.Dataset({"u": (("member", "z", "y", "x"), values[1:])}, coords), obs, values[0]


def chosen(analysis):
    return json.loads(analysis.attrs["xda_settings"])["localization"]


@pytest.mark.parametrize(("members", "count"), [(10, 60), (10, 1500), (40, 200)])
@pytest.mark.parametrize("name", ["enkf", "letkf"])
def test_auto_is_near_the_best_of_a_sweep(name, members, count):
    prior, obs, truth = field(members, 48, count)

    def error(**keywords):
        return float(
            np.sqrt(((FILTERS[name](prior, obs, **keywords).u.mean("member") - truth) ** 2).mean())
        )

    assert error() < 1.1 * min(
        error(localization=support) for support in (2, 3, 4, 6, 8, 12, 16, 24, 32)
    )


@pytest.mark.parametrize("name", [*FILTERS, "chef"])
def test_auto_is_recorded_repeatable_and_blind_to_chunks(name):
    prior, obs, _ = field(10, 12, 200, levels=20)
    method = FILTERS.get(name, xda.chef)
    analysis = method(prior, obs, seed=0)
    assert 2 < chosen(analysis)["vertical"]["support"] < 20
    assert 2 < chosen(analysis)["horizontal"]["support"] < 40
    xr.testing.assert_equal(method(prior, obs, seed=0, localization=chosen(analysis)), analysis)
    assert chosen(
        method(prior.chunk(x=5, member=4), obs.isel(obs=slice(None, None, -1)))
    ) == chosen(analysis)


@pytest.mark.parametrize("name", FILTERS)
def test_auto_is_safe_at_the_edges(name):
    prior, obs, _ = field(6, 16, 40)
    cases = [
        (prior.isel(member=slice(3)), obs),
        (prior.isel(member=slice(2)), obs),
        (prior, obs.isel(obs=[0])),
        (prior.where(prior.x > 4), obs),
        (prior.where(prior.x > 8, 0), obs),
        (prior.isel(x=[3], y=[3]), observe([3], y=3)),
        (regional().prior, regional().obs),
    ]
    for ensemble, observations in cases:
        analysis = FILTERS[name](ensemble, observations)
        assert analysis.isnull().equals(ensemble.isnull())
        assert not analysis.equals(ensemble)
    xr.testing.assert_equal(FILTERS[name](0 * prior, obs), 0 * prior)


@pytest.mark.parametrize("seed", range(3))
def test_auto_samples_a_network_by_area_and_not_where_it_is_crowded_or_remote(seed):
    rng = np.random.default_rng(seed)
    crowded, sparse, remote = (rng.random((count, 3)) * [1, 1, 0] for count in (700, 290, 10))
    xyz = rng.permutation(np.vstack([crowded, 2 + 20 * sparse, 1000 + 1000 * remote]))
    sites = Sites(xyz, *np.zeros((4, len(xyz))))
    x = xyz[_regions._centres(Space(False), sites), 0]
    assert np.all((x > 2) & (x < 22))


def cycled(localization, **keywords):
    settings = {"members": 10, "error_std": 1.0, "seed": 0, "inflation": xda.AdaptiveInflation()}
    settings |= {"method": "letkf", "spin_up": 200, "cycles": 600, "progress": False} | keywords
    return xda.twin_experiment(xda.models.Lorenz96(), localization=localization, **settings)


def test_in_cycling_auto_seldom_chooses_and_is_near_a_tuned_taper(monkeypatch):
    calls, choose = [], _automatic._Chooser._chosen
    monkeypatch.setattr(
        _automatic._Chooser, "_chosen", lambda *a, **k: calls.append(1) or choose(*a, **k)
    )
    assert cycled("auto")["analysis_rmse"].mean() < 1.1 * cycled(20)["analysis_rmse"].mean()
    assert len(calls) == 8  # in the analyses 0, 1, 4, 16, 64, 128, 256 and 512


def test_auto_keeps_its_choice_through_a_file_until_the_observations_change(tmp_path):
    prior, obs, _ = field(10, 24, 200)
    result = None
    for _ in range(3):
        result = prior.da.letkf(obs, previous=result, full_output=True)
    result.to_netcdf(tmp_path / "last.nc")
    previous, other = xda.open_result(tmp_path / "last.nc"), prior.isel(member=slice(3))
    assert chosen(other.da.letkf(obs, previous=previous)) == chosen(result.analysis)
    few = obs.isel(obs=slice(50))
    assert chosen(other.da.letkf(few, previous=previous)) != chosen(result.analysis)


@pytest.mark.parametrize("name", ["letkf", "ensrf", "enkf"])
def test_auto_gives_types_their_own_supports_where_the_filter_can_take_them(name):
    rng, grid = np.random.default_rng(0), {"y": np.arange(40.0), "x": np.arange(40.0)}
    widths = {"fine": 1, "broad": 7}
    fields = {
        n: (("member", "y", "x"), smooth(rng, (16, 1, 40, 40), w)[:, 0]) for n, w in widths.items()
    }
    states = xr.Dataset(fields, grid)
    prior, truth = states.isel(member=slice(1, None)), states.isel(member=0)
    obs = [
        xda.make_observations(truth["fine"][::3, ::3], error_std=0.3),
        xda.make_observations(truth["broad"][4::8, 4::8], error_std=0.3),
    ]
    analysis = FILTERS[name](prior, obs, seed=0)
    across = chosen(analysis)["horizontal"]
    if name == "enkf":
        assert "support" in across
    else:
        assert across["broad"]["support"] > across["fine"]["support"]
    assert FILTERS[name](prior, obs, seed=0, localization=chosen(analysis)).equals(analysis)


def test_reduction_is_safe_in_its_first_analysis():
    prior, obs, truth = field(10, 30, 300)

    def scores(prior=prior, previous=None, **start):
        reduction = xda.CorrelationErrorReduction(**start)
        result = prior.da.ensrf(obs, localization=reduction, full_output=True, previous=previous)
        u = result.analysis["u"]
        squares = ((u.mean("member") - truth) ** 2).mean(), u.var("member", ddof=1).mean()
        return *np.sqrt(squares), result

    error, spread, result = scores()
    from_uniform, collapsed, _ = scores(initial="uniform")
    assert error < 0.5 * from_uniform
    assert spread / error > 4 * collapsed / from_uniform
    assert_allclose(scores(prior.chunk(x=11))[:2], (error, spread))
    for _ in range(5):
        learned, _, result = scores(previous=result)
    assert learned < error < 1.25 * learned


def test_reduction_in_cycling_does_as_well_as_from_the_uniform_start():
    """The first ensemble is white noise, from which alone the start would be much too narrow."""
    default, uniform = (
        cycled(reduction, method="ensrf", members=20, spin_up=100, cycles=300)["analysis_rmse"]
        for reduction in (
            xda.CorrelationErrorReduction(),
            xda.CorrelationErrorReduction(initial="uniform"),
        )
    )
    assert default.mean() < 1.05 * uniform.mean()


def test_the_start_of_reduction_is_renewed_until_enough_pairs_were_seen(tmp_path):
    prior, obs = line(period=20), observe(np.arange(20))
    related = prior.u.isel(x=0, drop=True) + 0.1 * prior

    def after(ensemble, previous=None, beta=1e-4):
        reduction = xda.CorrelationErrorReduction(beta=beta)
        return ensemble.da.ensrf(obs, localization=reduction, previous=previous, full_output=True)

    first = after(prior.chunk(x=7))
    assert first.learned["correlation_pairs"] == 40  # each value has two neighbours at a distance
    first.to_netcdf(tmp_path / "first.nc")
    saved, fresh = xda.open_result(tmp_path / "first.nc"), after(related).analysis
    young = after(related, saved)
    assert young.learned["correlation_pairs"] == 80
    # Without the count, as in the files of 0.2.0, the distributions are used as they are.
    old = after(related, saved.learned.drop_vars("correlation_pairs")).analysis
    assert abs(young.analysis - fresh).u.max() < 0.1 * abs(old - fresh).u.max()
    xr.testing.assert_equal(after(related, saved, beta=0.1).analysis, old)
