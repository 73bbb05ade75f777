"""The QCEFF and the LNETF, against their equations and against DART's and PDAF's analyses."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_close, flat, regional
from scipy.stats import norm

import xda
from xda.cli import main
from xda.kernels._ranks import RankSweep, assimilate, from_probits, half_rank_probits, to_probits


class Histogram:
    """The bounded normal rank histogram of some members (Anderson 2023)."""

    def __init__(self, members, low, high):
        self.s, self.low, self.high = np.sort(members), low, high
        self.delta, std = 1 / (len(members) + 1), members.std(ddof=1)
        shift = -norm.ppf(self.delta) * std
        self.tails = {0: norm(self.s[0] + shift, std), len(members): norm(self.s[-1] - shift, std)}
        self.edges = np.r_[low, self.s, high]

    def _tail(self, n):
        """Return the normal distribution of a bin and its two quantiles, or None if it is flat."""
        if n in self.tails:
            a, b = self.tails[n].cdf(self.edges[n : n + 2])
            return (self.tails[n], a, b) if b - a >= 0.01 * self.delta else None

    def value(self, n, f):
        if tail := self._tail(n):
            return np.clip(tail[0].ppf(tail[1] + f * (tail[2] - tail[1])), self.low, self.high)
        return self.edges[n] + f * (self.edges[n + 1] - self.edges[n])

    def cdf(self, v):
        n, m = np.sum(self.s < v), np.sum(self.s == v)
        if m:
            at_bounds = {self.low: m / 2, self.high: len(self.s) + 1 - m / 2}
            return at_bounds.get(v, n + (m + 1) / 2) * self.delta
        if tail := self._tail(n):
            return (n + (tail[0].cdf(v) - tail[1]) / (tail[2] - tail[1])) * self.delta
        return (n + (v - self.edges[n]) / (self.edges[n + 1] - self.edges[n])) * self.delta

    def forward(self, values):
        return norm.ppf([self.cdf(v) for v in values])

    def back(self, z):
        places = norm.cdf(z) / self.delta
        return np.array([self.value(n := min(int(p), len(self.s)), p - n) for p in places])

    def posterior(self, members, y, std):
        error = norm(self.s, std)
        L = error.pdf(y) / (error.cdf(self.high) - error.cdf(self.low))
        C = np.cumsum(np.r_[0, L[0], (L[1:] + L[:-1]) / 2, L[-1]])
        places = np.interp([self.cdf(u) for u in members], C / C[-1], np.arange(len(C)))
        return np.array([self.value(int(p), p - int(p)) for p in places])


def dense_qceff(X, cells, y, std, rho, low, high):
    both = np.vstack([X, X[cells]])
    fitted = [Histogram(row, low, high) for row in both]
    Z = np.array([one.forward(row) for one, row in zip(fitted, both, strict=True)])
    for j in range(len(cells)):
        u = fitted[len(X) + j].back(Z[len(X) + j])
        now = Histogram(u, low, high)
        p, after = now.forward(u), now.forward(now.posterior(u, y[j], std))
        slopes = oracles.covariance(Z, p) / p.var(ddof=1)
        Z += np.outer(np.r_[rho[:, j], rho[cells, j]] * slopes, after - p)
    return np.array([one.back(z) for one, z in zip(fitted[: len(X)], Z, strict=False)])


def dense_lnetf(X, HX, y, variances, rho):
    out, K = X.copy(), X.shape[1]
    for i in np.flatnonzero(rho.any(axis=1)):
        log = -0.5 * (rho[i] / variances) @ (y[:, None] - HX) ** 2
        w = np.exp(log - log.max())
        w /= w.sum()
        values, vectors = np.linalg.eigh(np.diag(w) - np.outer(w, w))
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        out[i] = w @ X[i] + K**0.5 * root @ oracles.deviations(X[i])
    return out


def ring(values, cells, y, std):
    x = ("x", np.arange(values.shape[1], dtype=float), {"period": values.shape[1]})
    obs = xda.make_observations(variable="q", value=y, error_std=std, x=cells)
    return xr.Dataset({"q": (("member", "x"), values)}, {"x": x}), obs


def rainy(seed, members=12, size=14):
    rng = np.random.default_rng(seed)
    values = np.maximum(rng.normal(0.6, 1, (members, 1)) + rng.normal(0, 1, (members, size)), 0)
    values[0] += 0.1
    return values, rng.choice(size, 4, replace=False), rng.gamma(1, 1, 4)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf), (0, 7)])
@pytest.mark.parametrize("support", [6, None])
def test_qceff_follows_the_dense_equations(bounds, support):
    values, cells, y = rainy(0)
    values = values if bounds[0] == 0 else values + np.random.default_rng(1).random(values.shape)
    apart = abs((np.arange(14)[:, None] - cells + 7) % 14 - 7)
    rho = oracles.gaspari_cohn(apart, support or 1e12)
    prior, obs = ring(values, cells, y, 0.7)
    found = xda.qceff(prior.chunk(x=5), obs, localization=support, bounds={"q": bounds})
    assert_allclose(found["q"].T, dense_qceff(values.T, cells, y, 0.7, rho, *bounds), atol=1e-9)


@given(st.integers(0, 10_000), st.sampled_from([None, 1.3, xda.RTPS(0.8)]), st.integers(1, 14))
def test_qceff_keeps_its_bounds_under_inflation_for_any_chunks(seed, inflation, chunk):
    values, cells, y = rainy(seed)
    prior, obs = ring(values.clip(0, 2.5), cells, y, 0.3)
    keywords = {"localization": 5, "bounds": {"q": (0, 2.5)}, "inflation": inflation}
    whole, split = (xda.qceff(ds, obs, **keywords)["q"] for ds in (prior, prior.chunk(x=chunk)))
    assert 0 <= whole.min() <= whole.max() <= 2.5
    assert_allclose(split, whole, atol=1e-10)


def test_qceff_uses_an_observation_whose_likelihood_underflows():
    prior, obs = ring(np.arange(1.0, 11)[:, None], [0], [50.0], 0.5)
    assert xda.qceff(prior, obs, localization=None)["q"].min() > 9


def test_qceff_names_a_variable_that_is_outside_its_bounds():
    prior, obs = ring(np.arange(-1.0, 4)[:, None], [0], [1.0], 1)
    with pytest.raises(ValueError, match="'q' = -1, outside its bounds"):
        xda.qceff(prior, obs, localization=None, bounds={"q": (0, None)})


@pytest.mark.parametrize("taper", [{"horizontal": 1200}, {"horizontal": 1500, "vertical": 1.0}, {}])
def test_lnetf_follows_the_dense_equations(taper):
    problem = regional(error=4.0)
    rho = problem.taper(problem.cells, problem.sites, **taper)
    expected = dense_lnetf(problem.X, problem.H @ problem.X, problem.y, problem.R.diagonal(), rho)
    lengths = [f"{taper[k]} {u}" for k, u in zip(taper, ("km", "scale_heights"), strict=False)]
    found = xda.lnetf(
        problem.prior.chunk(lat=4), problem.obs, localization=xda.Localization(*lengths)
    )
    assert_close(flat(found), expected, problem.X, 1e-6)


def test_lnetf_tempers_to_the_least_size_and_reports_it():
    problem = regional(members=20, error=0.2)
    keywords = {"localization": "1500 km", "full_output": True}
    tempered = xda.lnetf(problem.prior, problem.obs, **keywords)
    assert "tempered to an effective ensemble size of 5" in repr(tempered)
    assert_allclose(tempered.observations["effective_size"].min(), 5, rtol=1e-6)
    plain = xda.lnetf(problem.prior, problem.obs, min_effective_size=1, **keywords)
    assert plain.observations["effective_size"].median() < 1.5
    result = xda.lnetf(problem.prior, problem.obs, min_effective_size=6, **keywords)
    assert_allclose(result.observations["effective_size"].min(), 6, rtol=1e-6)
    assert_allclose(result.analysis.attrs["xda_least_effective_size"], 6, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "flags"), [("qceff", "--bounds q=0:"), ("lnetf", "--min-effective-size 4 --rotate")]
)
def test_the_command_records_settings_that_repeat_its_run(method, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior, obs = ring(*rainy(3), 0.5)
    prior.to_netcdf("prior.nc")
    obs.to_netcdf("obs.nc")
    words = f"analyze prior.nc --observations obs.nc --method {method} --localization 5 {flags}"
    assert not main([*words.split(), "--output", "out.nc"])
    found = xr.load_dataset("out.nc")
    again = getattr(xda, method)(prior, obs, **json.loads(found.attrs["xda_settings"]))
    assert_allclose(again["q"], found["q"], atol=1e-12)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "qceff", "inflation": 1.04},
        {"method": "lnetf", "inflation": 1.1, "rotate": True, "min_effective_size": 8},
    ],
    ids=lambda keywords: keywords["method"],
)
def test_they_track_lorenz96_and_their_smoothers_do_better(keywords):
    scores = xda.twin_experiment(
        xda.models.Lorenz96(), members=30, cycles=150, spin_up=50, error_std=1.0, localization=8,
        lag=3, seed=0, progress=False, **keywords,
    ).mean()  # fmt: skip
    assert scores["smoother_rmse"] < scores["analysis_rmse"] < 0.6


def known(real_data, name):
    with np.load(real_data / "known_answers" / f"{name}.npz") as file:
        for case in file["cases"]:
            yield case, {k.partition(".")[2]: file[k] for k in file if k.startswith(f"{case}.")}


def test_the_rank_histogram_filter_is_darts(real_data):
    for name, case in known(real_data, "dart_rank_histogram"):
        prior, bounds = case["prior"][None], np.c_[case["lower_bound"], case["upper_bound"]]
        ordered, table = np.sort(prior), half_rank_probits(prior.size)
        rows = zip(case["observation"], case["error_variance"], case["posterior"], strict=True)
        for y, variance, expected in rows if "underflows" not in name else ():
            Z, found = to_probits(prior, ordered, bounds, table), np.empty(prior.size)
            sweep = RankSweep(ordered, Z, bounds, np.c_[y, variance**0.5], True, 0 * Z, 0 * Z)
            assimilate(sweep, 0, table, found)
            assert_allclose(found, expected, rtol=0, atol=1e-11, err_msg=name)


def test_the_probit_transform_is_darts(real_data):
    for name, case in known(real_data, "dart_probit"):
        X, bounds = case["ensemble"][None], np.c_[case["lower_bound"], case["upper_bound"]]
        S, table = np.sort(X), half_rank_probits(X.size)
        assert_allclose(to_probits(X, S, bounds, table)[0], case["probit"], 0, 1e-11, err_msg=name)
        back = from_probits(case["shifted_probit"], S.repeat(4, 0), bounds.repeat(4, 0), table)
        assert_allclose(back, case["shifted_back"], 0, 1e-11, err_msg=name)


@pytest.mark.parametrize("chunk", [None, 7, 1])
def test_qceff_is_darts(real_data, chunk):
    for _, case in known(real_data, "dart_qceff_ring"):
        observed = case["observed_index"], case["observation"], case["error_variance"] ** 0.5
        prior, obs = ring(case["prior"], *observed)
        found = xda.qceff(
            prior.chunk(x=chunk) if chunk else prior,
            obs,
            localization=float(case["support"]),
            bounds={"q": (float(case["lower_bound"]), float(case["upper_bound"]))},
        )["q"].values
        assert_allclose(found, case["posterior"], rtol=0, atol=1e-10)
        assert_array_equal(found == 0, case["posterior"] == 0)


@pytest.mark.parametrize("chunk", [None, 3])
def test_lnetf_is_pdafs(real_data, chunk):
    for name, case in known(real_data, "pdaf_lnetf"):
        observed = case["observation"], case["error_variance"] ** 0.5
        if name == "ring":
            prior, obs = ring(case["prior"], case["observed_index"], *observed)
        else:
            coords = {"y": np.arange(10.0), "x": np.arange(14.0)}
            prior = xr.Dataset({"q": (("member", "y", "x"), case["prior"])}, coords)
            place = {"x": case["observed_x"], "y": case["observed_y"]}
            obs = xda.make_observations(
                variable="q", value=observed[0], error_std=observed[1], **place
            )
        prior = prior.chunk(x=chunk) if chunk else prior
        found = xda.lnetf(prior, obs, localization=float(case["support"]))["q"].values
        assert_allclose(found, case["posterior"], rtol=0, atol=1e-9)
        assert_allclose(found.mean(axis=0), case["posterior_mean"], rtol=0, atol=1e-11)
        assert_allclose(found.var(axis=0, ddof=1), case["posterior_variance"], rtol=0, atol=1e-11)
