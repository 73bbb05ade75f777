"""CHEF, the two hybrids and OI against their dense equations."""

import json

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.optimize
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import (
    FILTERS,
    HYBRIDS,
    KINDS,
    assert_close,
    flat,
    line,
    observe,
    regional,
    static_of,
    unit_noise,
)

import xda

TAPER = {"horizontal": 1100}


def integral(problem):
    """Turn the observations of t into weighted sums over its levels."""
    count, upper = len(problem.y), problem.sites["name"] == "t"
    weights = np.random.default_rng(4).dirichlet(np.ones(3), count)
    H = problem.H.reshape(count, 4, -1)
    H[upper, :3] = (weights[:, :, None] * H.sum(axis=1, keepdims=True))[upper]
    return {"t": xda.operators.Weighted(xr.DataArray(weights, dims=("obs", "level")))}


def set_up(kind, operator="point", **keywords):
    problem = regional(**keywords)
    operator = integral(problem) if operator == "integral" else None
    root = scipy.linalg.sqrtm(problem.R).real
    D = (
        problem.y[:, None]
        + root @ unit_noise(problem.prior, problem.obs, 0)
        - problem.H @ problem.X
    )
    return (
        problem,
        operator,
        D,
        problem.taper(problem.cells, problem.cells, **TAPER),
        *static_of(kind, problem),
    )


def gain(P, problem, rows=slice(None)):
    H = problem.H[rows]
    return P @ H.T @ np.linalg.inv(H @ P @ H.T + problem.R[rows][:, rows])


OPERATORS = pytest.mark.parametrize("operator", ["point", "integral"])


@pytest.fixture(params=["dense", "sparse"])
def solver(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("xda.filters.shared._solver._SMALL", 0)
        monkeypatch.setattr("xda.filters.shared._solver._DENSE_AT_MOST", 0)


@KINDS
@OPERATORS
@pytest.mark.parametrize("source", ["other_members", "other_half", "all"])
def test_hybrid_3dvar_matches_member_by_member(kind, operator, source, solver):
    problem, operator, D, rho, static, B = set_up(kind, operator)
    X, members = problem.X, np.arange(8)
    if source == "other_half":
        D += np.sqrt(problem.R) @ (
            unit_noise(problem.prior, problem.obs, 0, 2) - unit_noise(problem.prior, problem.obs, 0)
        )
    others = {
        "other_members": members[:, None] != members,
        "other_half": members[:, None] // 4 != members // 4,
        "all": np.ones((8, 8), bool),
    }[source]
    expected = X + np.column_stack(
        [gain(0.7 * rho * np.cov(X[:, others[k]]) + 0.3 * B, problem) @ D[:, k] for k in members]
    )
    analysis = problem.prior.da.hybrid_3dvar(
        problem.obs,
        static=static,
        static_weight=0.3,
        covariance_from=source,
        localization="1100 km",
        operator=operator,
        seed=0,
    )
    assert_close(flat(analysis), expected, X)
    assert analysis.attrs["xda_iterations"] >= 1


def test_hybrid_3dvar_minimises_the_cost_function():
    problem, _, D, rho, static, B = set_up("parametric", shape=(3, 4), count=9)
    analysis = flat(
        problem.prior.da.hybrid_3dvar(problem.obs, static=static, localization="1100 km", seed=0)
    )
    for k in (0, 5):
        P = np.linalg.inv(0.5 * rho * np.cov(np.delete(problem.X, k, axis=1)) + 0.5 * B)

        def cost(x, P=P, k=k):
            misfit = problem.H @ x - D[:, k]
            weighted = np.linalg.solve(problem.R, misfit)
            return (x @ P @ x + misfit @ weighted) / 2, P @ x + problem.H.T @ weighted

        best = scipy.optimize.minimize(
            cost, np.zeros(len(P)), jac=True, method="BFGS", options={"gtol": 1e-8}
        )
        assert_allclose(analysis[:, k] - problem.X[:, k], best.x, atol=1e-6)


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    problem, _, _, _, static, _ = set_up("parametric")
    monkeypatch.setattr("xda.kernels._solve.MOST_ITERATIONS", 2)
    with pytest.raises(
        np.linalg.LinAlgError, match=r"did not converge: after 2 iterations.*tolerance"
    ):
        problem.prior.da.hybrid_3dvar(problem.obs, static=static, localization="1100 km")


@KINDS
@OPERATORS
def test_hybrid_etkf_has_the_hybrid_mean_and_the_etkfs_perturbations(kind, operator, solver):
    problem, operator, _, _, static, B = set_up(kind, operator)
    X, H, R = problem.X, problem.H, problem.R
    rho_xy, rho_yy = (
        problem.taper(a, problem.sites, **TAPER) for a in (problem.cells, problem.sites)
    )
    Pxy, Pyy = (
        0.6 * rho_xy * oracles.covariance(X, H @ X) + 0.4 * B @ H.T,
        0.6 * rho_yy * np.cov(H @ X) + 0.4 * H @ B @ H.T,
    )
    mean = X.mean(axis=1) + Pxy @ np.linalg.solve(Pyy + R, problem.y - H @ X.mean(axis=1))
    expected = mean[:, None] + oracles.deviations(oracles.letkf(X, H @ X, problem.y, R))
    analysis = problem.prior.da.hybrid_etkf(
        problem.obs, static=static, static_weight=0.4, localization="1100 km", operator=operator
    )
    assert_close(flat(analysis), expected, X)


@pytest.mark.parametrize("kind", ["samples", "parametric"])
def test_matching_innovations_follows_the_papers_scheme(kind):
    problem, _, _, _, static, B = set_up(kind, error=0.3)
    X, H, R, alpha = problem.X, problem.H, problem.R, 0.4
    settings = {
        "static": static,
        "static_weight": alpha,
        "localization": None,
        "match_innovations": True,
        "seed": 0,
        "full_output": True,
    }
    result = problem.prior.da.hybrid_etkf(problem.obs, **settings)
    d = (problem.y - H @ X.mean(axis=1)) / np.sqrt(R.diagonal())
    excess, trace = d @ d - len(d), np.trace(np.linalg.solve(R, H @ B @ H.T))
    f = excess / trace
    assert_allclose(result.learned["static_factor"], f)
    mean = oracles.kalman(X.mean(axis=1), (1 - alpha) * np.cov(X) + alpha * f * B, H, R, problem.y)[
        0
    ]
    rng_seed = int(xda.kernels._noise.key_of("noise", "hybrid_etkf", 0))
    noise = oracles.deviations(flat(xda.covariance.sample(static, problem.prior, seed=rng_seed)))
    blend = np.sqrt(1 - alpha) * oracles.deviations(X) + np.sqrt(alpha * f) * noise
    Y = H @ blend / np.sqrt(R.diagonal())[:, None]
    share = (np.sum((scipy.linalg.orth(Y, 1e-9).T @ d) ** 2) - 7) / excess
    assert 0.01 < share < 1
    transform = np.linalg.inv(scipy.linalg.sqrtm(np.eye(8) + share * Y.T @ Y / 7))
    assert_close(flat(result.analysis), mean[:, None] + blend @ transform, X)
    # Innovations of zero would make f negative; the memory and then the floor prevent it.
    perfect = problem.obs.assign(value=("obs", H @ X.mean(axis=1)))
    assert_allclose(
        problem.prior.da.hybrid_etkf(perfect, previous=result, **settings).learned["static_factor"],
        max((0.9 * excess - 30) / (1.9 * trace), 0.1),
    )
    assert problem.prior.da.hybrid_etkf(perfect, **settings).learned["static_factor"] == 0.1


@KINDS
@OPERATORS
def test_oi_is_the_kalman_update_of_one_state(kind, operator, solver):
    problem, operator, _, _, static, B = set_up(kind, operator)
    x = problem.X[:, 0]
    result = problem.prior.isel(member=0, drop=True).da.oi(
        problem.obs, static=static, operator=operator, full_output=True
    )
    expected = oracles.kalman(x, B, problem.H, problem.R, problem.y)[0]
    assert_close(flat(result.analysis.expand_dims("member"))[:, 0], expected, x)
    assert_allclose(result.observations["prior_spread"] ** 2, np.diag(problem.H @ B @ problem.H.T))


def test_oi_judges_outliers_by_the_static_variance():
    static = xda.covariance.parametric({"u": 3}, 4)
    result = (0 * line().isel(member=0)).da.oi(
        observe([2, 12], [9.9, 10.1], 4.0), static=static, outlier_threshold=2, full_output=True
    )
    assert (result.observations["flag"] > 0).values.tolist() == [False, True]


def papers_loop(P, H, R, D):
    """Equation 22 of Bishop et al. (2015): one observation at a time, with the exact posterior."""
    increment, P = np.zeros((len(P), D.shape[1])), P.copy()
    for h, r, innovation in zip(H, R.diagonal(), D, strict=True):
        k = P @ h / (h @ P @ h + r)
        increment += np.outer(k, innovation - h @ increment)
        P -= np.outer(k, h @ P)
    return increment


@KINDS
@OPERATORS
@pytest.mark.parametrize(("patch", "most"), [(1, None), (4, None), (4, 6), (1, 3)])
def test_chef_matches_each_patchs_equations_and_the_papers_loop(kind, operator, patch, most):
    problem, operator, D, rho, static, B = set_up(kind, operator, shape=(5, 6))
    X, P = problem.X, 0.9 * rho * np.cov(problem.X) + 0.3 * B
    distance = oracles.great_circle(
        problem.cells["lat"], problem.cells["lon"], problem.sites["lat"], problem.sites["lon"]
    )
    label = np.tile((np.arange(5)[:, None] // patch * 6 + np.arange(6) // patch).ravel(), 4)
    direct, serial = X.copy(), X.copy()
    for cells in (label == one for one in np.unique(label)):
        nearest = distance[cells].min(axis=0)
        rows = np.argsort(nearest)[: np.count_nonzero(nearest <= 700)][:most]
        direct[cells] += (gain(P, problem, rows) @ D[rows])[cells]
        serial[cells] += papers_loop(P, problem.H[rows], problem.R[rows][:, rows], D[rows])[cells]
    analysis = problem.prior.da.chef(
        problem.obs,
        static=static,
        static_weight=0.3,
        ensemble_weight=0.9,
        volume="700 km",
        patch=patch,
        max_observations=most,
        perturb_observations=True,
        localization="1100 km",
        operator=operator,
        seed=0,
    )
    assert_close(flat(analysis), direct, X)
    assert_close(flat(analysis), serial, X)


def correlate(problem):
    """Correlate the errors of each three observations, and return their covariance."""
    correlation = np.kron(np.eye(len(problem.y) // 3), 0.6 + 0.4 * np.eye(3))
    std = np.sqrt(problem.R.diagonal())
    like = observe(np.zeros(len(std)), error_correlation=correlation)
    return problem.obs.assign(like.drop_vars(list(observe([0]).variables))), correlation * np.outer(
        std, std
    )


@KINDS
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("patch", "most"), [(1, 3), (4, None)])
def test_chef_gives_each_patch_the_square_root_update(kind, correlated, patch, most):
    problem, operator, _, rho, static, B = set_up(kind, "integral", shape=(5, 6))
    obs, R = correlate(problem) if correlated else (problem.obs, problem.R)
    X, P = problem.X, 0.9 * rho * np.cov(problem.X) + 0.3 * B
    distance = oracles.great_circle(
        problem.cells["lat"], problem.cells["lon"], problem.sites["lat"], problem.sites["lon"]
    )
    label = np.tile((np.arange(5)[:, None] // patch * 6 + np.arange(6) // patch).ravel(), 4)
    expected = X.copy()
    for cells in (label == one for one in np.unique(label)):
        nearest = distance[cells].min(axis=0)
        rows = np.argsort(nearest)[: np.count_nonzero(nearest <= 700)][:most]
        own = problem.H[rows], R[rows][:, rows], X, problem.y[rows]
        expected[cells] += oracles.square_root_increments(P, *own)[cells]
    analysis = problem.prior.chunk(lon=4).da.chef(
        obs,
        static=static,
        static_weight=0.3,
        ensemble_weight=0.9,
        volume="700 km",
        patch=patch,
        max_observations=most,
        localization="1100 km",
        operator=operator,
    )
    assert_close(flat(analysis), expected, X)


@KINDS
@pytest.mark.parametrize("correlated", [False, True])
def test_chef_gives_the_square_root_update_from_all_observations(kind, correlated, solver):
    problem, _, _, rho, static, B = set_up(kind)
    obs, R = correlate(problem) if correlated else (problem.obs, problem.R)
    X, P = problem.X, 0.5 * rho * np.cov(problem.X) + 0.5 * B
    analysis = problem.prior.da.chef(obs, static=static, volume="all", localization="1100 km")
    assert_close(
        flat(analysis), X + oracles.square_root_increments(P, problem.H, R, X, problem.y), X
    )


@pytest.mark.parametrize("volume", ["all", "9000 km"])
@pytest.mark.parametrize("weight", [1, 0.6])
def test_chef_without_a_taper_has_the_kalman_covariance(volume, weight):
    problem = regional()
    (obs, R), X, H = correlate(problem), problem.X, problem.H
    analysis = flat(
        xda.chef(problem.prior, obs, localization=None, volume=volume, ensemble_weight=weight)
    )
    mean, P = oracles.kalman(X.mean(axis=1), weight * np.cov(X), H, R, problem.y)
    assert_allclose(analysis.mean(axis=1), mean, atol=1e-9)
    assert_allclose(weight * np.cov(analysis), P, atol=1e-9)


@pytest.mark.parametrize("volume", ["all", None])
@pytest.mark.parametrize("error", [10, 1, 1e-2, 1e-5])
def test_chefs_spread_is_right_for_many_observations_of_any_accuracy(volume, error):
    prior = line(size=200)
    analysis = prior.da.chef(observe(np.arange(200), 0, error), localization=0.5, volume=volume)
    expected = (1 / prior.u.var("member", ddof=1) + error**-2) ** -0.5
    assert_allclose(analysis.u.std("member", ddof=1), expected, rtol=3e-4)


def test_chef_gives_squared_innovations_the_square_root_update():
    prior, at, y = np.exp(line(members=9)), [3, 5, 12], np.array([1.0, 4, 0.2])
    X, d = flat(prior), y - flat(prior)[at].mean(axis=1)
    Z, x = np.vstack([X, oracles.deviations(X[at]) ** 2]), np.array([*range(20), *at])
    R = np.diag([0.25] * 3 + [*(2 * 0.25**2 + X[at].var(axis=1, ddof=1))])
    P, H = oracles.gaspari_cohn(x[:, None] - x, 7) * np.cov(Z), np.eye(23)[[*at, 20, 21, 22]]
    expected = Z + oracles.square_root_increments(P, H, R, Z, np.concatenate([y, d**2 - 0.25]))
    analysis = prior.da.chef(observe(at, y, 0.5), localization=7, volume=30, quadratic=True)
    assert_close(flat(analysis), expected[:20], X)


def test_chef_keeps_a_true_spread_in_cycling_and_is_as_good_as_the_ensrf():
    settings = {"members": 10, "cycles": 300, "spin_up": 100, "error_std": 1.0, "seed": 0}
    chef, ensrf = (
        xda.twin_experiment(
            xda.models.Lorenz96(), method=method, localization=18, inflation=1.03, **settings
        ).mean("cycle")
        for method in ("chef", "ensrf")
    )
    assert chef["analysis_rmse"] < 1.1 * ensrf["analysis_rmse"]
    assert 0.8 < chef["analysis_spread"] / chef["analysis_rmse"] < 1.3


def test_chefs_default_volume_is_half_as_much_again_as_the_longest_correlation():
    prior, obs = line(size=60), observe(np.arange(60))
    static = xda.covariance.parametric({"u": 1}, xda.Gaussian(2))
    for keywords, volume in (({}, 9), ({"static": static}, 1.5 * 2 * np.sqrt(2 * np.log(1e4)))):
        default, given = (
            prior.da.chef(obs, localization=6, patch=1, seed=0, volume=v, **keywords)
            for v in (None, volume)
        )
        xr.testing.assert_equal(default, given)
        assert not default.equals(
            prior.da.chef(obs, localization=6, patch=1, seed=0, volume=volume - 1, **keywords)
        )
    assert json.loads(prior.da.chef(obs, localization=6).attrs["xda_settings"])["patch"] == 16


@given(
    name=st.sampled_from(list(HYBRIDS)),
    kind=st.sampled_from(["samples", "localized", "parametric", "spectral"]),
    chunks=st.fixed_dictionaries(
        {"lat": st.integers(4, 9), "lon": st.integers(4, 11), "level": st.integers(2, 3)}
    ),
    order=st.permutations(range(30)),
    lazy_static=st.booleans(),
)
def test_chunks_and_the_order_of_rows_and_dimensions_change_nothing(
    name, kind, chunks, order, lazy_static
):
    problem = regional()
    static, prior = (
        static_of(kind, problem)[0],
        problem.prior.isel(member=0) if name == "oi" else problem.prior,
    )
    prior.t[..., 1, 4, 5] = np.nan
    expected = getattr(xda, name)(prior, problem.obs, static=static, seed=0, **HYBRIDS[name])
    static = static.chunk(dict.fromkeys(static.dims, 6)) if lazy_static else static
    # The random fields are the same on any chunks, in any order of the dimensions.
    analysis = getattr(xda, name)(
        prior.chunk(chunks).transpose("lon", ...),
        problem.obs.isel(obs=order),
        static=static,
        seed=0,
        **HYBRIDS[name],
    )
    assert analysis.chunks
    xr.testing.assert_allclose(analysis.transpose(*prior.t.dims), expected, rtol=0, atol=1e-9)
    assert analysis.t.isnull().equals(prior.t.isnull().transpose("lon", ...))


@pytest.mark.parametrize("name", HYBRIDS)
def test_two_correlated_observations_give_the_kalman_mean(name):
    prior, R = line(), np.array([[1, 0.8], [0.8, 1]])
    obs = observe([3, 5], [1, -1], error_correlation=R)
    static, X = xda.covariance.from_samples(prior, "member"), flat(prior)
    keywords = {"chef": {"volume": 50}, "hybrid_3dvar": {"covariance_from": "all"}}.get(name, {})
    if name == "oi":
        analysis = xda.oi(prior.mean("member"), obs, static=static).u
    else:
        analysis = getattr(xda, name)(
            prior, obs, static=static, localization=None, **keywords
        ).u.mean("member")
    assert_allclose(
        analysis,
        oracles.kalman(X.mean(axis=1), np.cov(X), np.eye(20)[[3, 5]], R, np.array([1, -1]))[0],
        atol=1e-10,
    )


def test_model_space_localization_beats_observation_space_for_broad_weighting_functions():
    rng, levels, columns = np.random.default_rng(0), np.arange(30.0), 200
    root = scipy.linalg.sqrtm(oracles.gaspari_cohn(levels[:, None] - levels, 6)).real
    draws = rng.standard_normal((11, columns, 30)) @ root
    prior = xr.Dataset(
        {"u": (("member", "x", "z"), draws[1:])}, {"x": np.arange(float(columns)), "z": levels}
    )
    peaks = np.arange(2.0, 30, 3)
    shapes = np.exp(-0.5 * ((levels - peaks[:, None]) / 4) ** 2)
    weights = xr.DataArray(np.tile(shapes, (columns, 1)), dims=("obs", "z"))
    values = (draws[0] @ shapes.T).ravel() + 0.2 * rng.standard_normal(columns * 10)
    obs = observe(np.repeat(np.arange(columns), 10), values, 0.2, z=np.tile(peaks, columns))

    def error(method, support):
        analysis = method(
            prior,
            obs,
            operator=xda.operators.Weighted(weights),
            localization=xda.Localization(0.5, support),
            seed=0,
        )
        return float(((analysis.u.mean("member") - draws[0]) ** 2).mean())

    by_position = min(error(method, s) for method in (xda.enkf, xda.ensrf) for s in (6, 12, 24, 48))
    assert error(xda.chef, 12) < 0.8 * by_position


@pytest.mark.parametrize("name", [*FILTERS, "chef"])
def test_squared_innovations_lower_the_error_on_a_skewed_prior(name):
    rng, size = np.random.default_rng(0), 3000
    prior = xr.Dataset(
        {"u": (("member", "x"), rng.gamma(2, 1, (200, size)))}, {"x": np.arange(float(size))}
    )
    truth = rng.gamma(2, 1, size)
    obs = observe(np.arange(size), truth + rng.normal(0, 2**0.5, size), 2**0.5)
    method = FILTERS.get(name, xda.chef)
    linear, quadratic = (
        (method(prior, obs, localization=0.5, quadratic=q, seed=0).u.mean("member").values - truth)
        ** 2
        for q in (False, True)
    )
    assert (linear - quadratic).mean() > 3 * (linear - quadratic).std() / np.sqrt(size)


@pytest.mark.parametrize("name", ["enkf", "letkf", "chef"])
def test_squared_innovations_are_the_stated_second_observations(name):
    prior, at, y = np.exp(line(members=9)), [3, 5, 12], np.array([1.0, 4, 0.2])
    X = flat(prior)
    squares, d = oracles.deviations(X[at]) ** 2, y - X[at].mean(axis=1)
    both = (
        np.vstack([X[at], squares]),
        np.concatenate([y, d**2 - 0.25]),
        np.diag([0.25] * 3 + [*(2 * 0.25**2 + X[at].var(axis=1, ddof=1))]),
    )
    rho = oracles.gaspari_cohn(np.arange(20)[:, None] - np.array(at * 2), 7)
    expected = (
        oracles.letkf(X, *both, rho)
        if name == "letkf"
        else oracles.enkf(X, *both, np.zeros((6, 9)), rho, rho[at * 2])
    )
    analysis = getattr(xda, name)(prior, observe(at, y, 0.5), localization=7, quadratic=True)
    assert_allclose(analysis.u.mean("member"), expected.mean(axis=1), atol=1e-8)


def test_hybrids_refuse_what_they_cannot_do():
    prior, obs = line(), observe([3])
    local, wide = (
        xda.covariance.parametric({"u": 1}, 5),
        xda.covariance.from_samples(prior, "member"),
    )
    cases = [
        (
            lambda: prior.da.chef(obs, localization=5, operator=lambda ds, o: ds.u),
            "chef needs a linear operator",
        ),
        (
            lambda: prior.da.hybrid_etkf(obs.assign(predicted=prior.da.predict(obs)), static=local),
            "cannot use the observations' 'predicted'",
        ),
        (lambda: prior.da.chef(obs, localization=5, static=wide), "volume= is needed"),
        (
            lambda: prior.da.chef(obs, localization=5, static_weight=0.5),
            "static_weight=0.5 would be ignored",
        ),
        (lambda: prior.da.hybrid_3dvar(obs, static=local, static_weight=1.5), "static_weight=1.5"),
        (lambda: prior.da.hybrid_3dvar(obs, static=prior), "plain Dataset.*from_samples"),
        (lambda: prior.da.oi(obs, static=local), r"one state.*mean\('member'\)"),
        (
            lambda: prior.isel(member=0).da.oi(obs, static=local, inflation=1.1),
            "oi has no keyword inflation=",
        ),
        (
            lambda: prior.da.chef(observe(np.linspace(0, 19, 20_000)), localization=5),
            "volume=7.5 holds .* limit is 6000.*max_observations=",
        ),
        (
            lambda: prior.da.enkf(observe(np.linspace(0, 19, 60_000)), localization=9),
            "correlated pairs; the limit",
        ),
    ]
    for call, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_each_hybrid_beats_five_members_alone_on_irish_stations(real_data):
    days = xr.load_dataset(real_data / "ensembles/era5_uk_2019-03_daily.nc")[["tmax"]]
    obs = xda.open_observations(
        real_data / "observations/met_eireann_2019-03_daily.csv",
        variable="tmax",
        units="degC",
        error_std=1.0,
    )
    fold, rng = np.unique(obs["station"], return_inverse=True)[1] % 4, np.random.default_rng(0)
    errors = {name: [] for name in ("enkf", "letkf", "chef", "hybrid_3dvar", "hybrid_etkf")}
    for i, day in enumerate(days.time.values[::2]):
        others = days.drop_sel(time=day).isel(time=rng.permutation(30))
        prior = others.isel(time=slice(5)).da.identify(member="time")
        static = xda.covariance.from_samples(others.isel(time=slice(5, None)), "time", "1000 km")
        today = obs.isel(obs=obs.time.values == day)
        withheld = fold[obs.time.values == day] == i % 4
        for name, found in errors.items():
            keywords = {} if name in FILTERS else {"static": static}
            result = getattr(xda, name)(
                prior,
                today.assign(value=today["value"].where(~withheld)),
                localization="500 km",
                seed=i,
                full_output=True,
                **keywords,
            )
            found.extend((result.observations["analysis_mean"] - today["value"]).values[withheld])
    rmse = {name: np.sqrt(np.nanmean(np.square(found))) for name, found in errors.items()}
    print({name: f"{value:.3f} K" for name, value in rmse.items()})
    assert max(rmse["chef"], rmse["hybrid_3dvar"], rmse["hybrid_etkf"]) < min(
        rmse["enkf"], rmse["letkf"]
    )


def test_a_spectral_covariance_is_solved_directly_for_some_thousand_points(monkeypatch):
    rng, x = np.random.default_rng(0), np.arange(1500.0)
    values = rng.standard_normal((5, len(x))).cumsum(axis=1)
    prior = xr.Dataset({"u": (("member", "x"), values)}, {"x": x})
    obs = xda.make_observations(variable="u", value=0 * x, error_std=10.0, x=x)
    settings = {"static": xda.covariance.spectral(prior, "member"), "localization": None, "seed": 0}
    direct = prior.da.hybrid_3dvar(obs, covariance_from="all", **settings)
    monkeypatch.setattr("xda.filters.shared._solver._DENSE_AT_MOST", 0)
    iterated = prior.da.hybrid_3dvar(obs, covariance_from="all", **settings)
    assert direct.attrs["xda_iterations"] == 1 < iterated.attrs["xda_iterations"]
    np.testing.assert_allclose(direct["u"], iterated["u"], atol=1e-6)


def test_chef_on_many_patches_in_memory_gives_the_chunked_answer():
    """A large state in memory is taken some patches at a time, with the observations near them."""
    rng, coords = np.random.default_rng(0), {name: np.arange(120.0) for name in "yx"}
    prior = xr.Dataset({"u": (("member", "y", "x"), rng.normal(size=(40, 120, 120)))}, coords)
    x, y = rng.uniform(0, 119, (2, 300))
    obs = xda.make_observations(variable="u", value=1.0, error_std=1.0, x=x, y=y)
    static = xda.covariance.parametric({"u": 1.0}, 9)
    settings = {"static": static, "localization": 9, "patch": 8, "seed": 0}
    whole, chunked = (ds.da.chef(obs, **settings) for ds in (prior, prior.chunk(y=40, x=40)))
    xr.testing.assert_allclose(whole, chunked, rtol=0, atol=1e-12)
    assert float(whole["u"].mean()) > 0.1
