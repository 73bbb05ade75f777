"""The buddy check."""

import json

import numpy as np
import oracles
import problems
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda

BUDDY = 11


def scores(S, d):
    """Each observation against a Kalman analysis of all the others."""
    result = []
    for i in range(len(d)):
        others = np.arange(len(d)) != i
        gain = np.linalg.solve(S[others][:, others], S[others, i])
        result.append(abs(d[i] - gain @ d[others]) / np.sqrt(S[i, i] - gain @ S[others, i]))
    return np.array(result)


def dense(S, d, threshold):
    kept = list(range(len(d)))
    while kept and (own := scores(S[np.ix_(kept, kept)], d[kept])).max() > threshold:
        del kept[own.argmax()]
    return sorted(set(range(len(d))) - set(kept))


def ring(size, members=60, seed=0):
    """A smooth prior with a spread of 5, and observations of a like truth with errors of 0.3."""
    rng = np.random.default_rng(seed)
    fields = problems.smooth(rng, (members + 1, size), 6)
    fields *= 5 / fields.std()
    x = ("x", np.arange(float(size)), {"period": size})
    prior = xr.Dataset({"u": (("member", "x"), fields[1:])}, {"x": x})
    return prior, fields[0] + rng.normal(0, 0.3, size)


def rejected(prior, obs, method=xda.letkf, **keywords):
    flags = (
        method(prior, obs, screen=False, full_output=True, **keywords).observations["flag"].values
    )
    assert set(flags) <= {0, BUDDY}
    return np.flatnonzero(flags).tolist()


def spoiled(problem, rng):
    value = problem.H @ problem.X[:, 0] + rng.normal(0, 0.3, len(problem.y))
    value[rng.choice(len(value), 3, replace=False)] += 8
    problem.obs["value"].values[:] = value
    return value - (problem.H @ problem.X).mean(axis=1)


def test_errors_that_the_outlier_test_cannot_see_are_found_even_side_by_side():
    prior, value = ring(120)
    value[[20, 70, 71]] += 5
    obs = problems.observe(prior.x, value, 0.3)
    assert rejected(prior, obs, localization=60, outlier_threshold=4) == []
    for threshold in (4, 9):
        assert rejected(prior, obs, localization=60, buddy_threshold=threshold) == [20, 70, 71]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(2.5, 5), st.booleans())
def test_it_rejects_what_the_dense_equations_do(seed, threshold, correlated):
    problem = problems.regional(seed=seed)
    if correlated:
        lag = np.abs(np.subtract.outer(*[np.arange(30)] * 2))
        problem.obs["error_correlation"] = (("obs", "obs_2"), 0.5**lag)
    d, HX = spoiled(problem, np.random.default_rng(seed)), problem.H @ problem.X
    S = problem.taper(problem.sites, problem.sites, 1500) * oracles.covariance(HX, HX) + problem.R
    found = rejected(problem.prior, problem.obs, localization="1500 km", buddy_threshold=threshold)
    assert found == dense(S, d, threshold)


@pytest.mark.parametrize("kind", ["parametric", "samples"])
def test_a_static_covariance_counts(kind):
    problem = problems.regional()
    d = spoiled(problem, np.random.default_rng(1))
    static, B = problems.static_of(kind, problem)
    expected = dense(problem.H @ B @ problem.H.T + problem.R, d, 3)
    state = problem.prior.mean("member", keep_attrs=True)
    assert expected
    assert rejected(state, problem.obs, xda.oi, static=static, buddy_threshold=3) == expected


def test_patches_find_the_bad_values_in_any_order_and_across_the_seam():
    prior, value = ring(1500)
    bad = [0, 300, 301, 750, 1499]
    value[bad] += 5
    obs = problems.observe(prior.x, value, 0.3)
    order = np.random.default_rng(0).permutation(1500)
    keywords = {"localization": 60, "buddy_threshold": 5}
    assert rejected(prior, obs, **keywords) == bad
    assert sorted(order[rejected(prior, obs.isel(obs=order), xda.ensrf, **keywords)]) == bad


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        (xda.enkf, {"localization": 60, "quadratic": True}),
        (xda.ensrf, {"localization": 60, "inflation": xda.AdaptiveInflation()}),
        (xda.letkf, {"localization": xda.Boxcar(20)}),
    ],
)
def test_the_analysis_is_that_of_the_observations_that_passed(method, keywords):
    prior, value = ring(120)
    value[20] += 15
    obs = problems.observe(prior.x, value, 0.3)
    keywords |= {"seed": 1, "full_output": True}
    checked = method(prior.chunk(x=50), obs, buddy_threshold=6, **keywords)
    plain = method(prior, obs.drop_isel(obs=20), **keywords)
    xr.testing.assert_allclose(checked.analysis, plain.analysis)
    xr.testing.assert_allclose(checked.learned, plain.learned)


def test_the_record_repeats_a_check_with_an_automatic_taper():
    prior, value = ring(120)
    value[20] += 8
    obs = problems.observe(prior.x, value, 0.3)
    first = prior.da.letkf(obs, buddy_threshold=5)
    assert first.attrs["xda_observations_rejected"] == 1
    xr.testing.assert_equal(prior.da.letkf(obs, **json.loads(first.attrs["xda_settings"])), first)


def test_rejecting_many_is_an_error():
    prior, value = ring(120)
    obs = problems.observe(prior.x, value, 0.01)
    with pytest.raises(ValueError, match="buddy check rejected"):
        prior.da.letkf(obs, localization=60, buddy_threshold=4)
    with pytest.raises(ValueError, match="No observation was usable: 1 buddy check"):
        prior.da.letkf(problems.observe(3, 50.0), localization=9, buddy_threshold=4)
    with pytest.raises(ValueError, match="buddy_threshold=0"):
        prior.da.letkf(obs, buddy_threshold=0)
