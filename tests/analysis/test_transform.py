"""transform=: every filter updates the transformed variable, from physical observations."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import flat, line, observe

import xda
from xda.cli import main

AT = [2.5, 7.0, 8.25, 15.0]
H = np.maximum(1 - np.abs(np.subtract.outer(AT, np.arange(20.0))), 0)
OBS = observe(AT, [0.6, 0.3, 0.5, 0.8], 0.2)
LOG = {"transform": {"u": "log"}}
KINDS = {
    "log": (LOG, np.log, np.exp),
    "logit": (
        {"transform": {"u": "logit"}, "bounds": {"u": (-0.5, 1)}},
        lambda x: np.log((x + 0.5) / (1 - x)),
        lambda z: 1.5 / (1 + np.exp(-z)) - 0.5,
    ),
    "pair": ({"transform": {"u": (np.cbrt, lambda z: z**3)}}, np.cbrt, lambda z: z**3),
}


def fraction(members=8):
    return 1 / (1 + np.exp(-line(members)))


def taper(a, b, support=6):
    return oracles.gaspari_cohn(np.abs(np.subtract.outer(a, b)), support)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["enkf", "denkf", "ensrf", "letkf"])
def test_it_equals_the_filter_on_the_transformed_state_with_the_inverse_in_h(name, kind):
    (keywords, there, back), prior = KINDS[kind], fraction()
    shared = {"localization": 6, "seed": 1, "inflation": [1.2, xda.RTPS(0.5)]}
    expected = getattr(xda, name)(
        there(prior), OBS, operator=lambda ds, obs: back(ds).da.predict(obs), **shared
    )
    for state in (prior, prior.chunk(x=7, member=3)):
        analysis = getattr(xda, name)(state, OBS, **shared, **keywords)
        assert_allclose(analysis.u, back(expected.u), atol=1e-8)


@pytest.mark.parametrize(
    "inflation", [xda.AdaptiveInflation(initial=1.5), xda.InnovationInflation()]
)
def test_adaptive_inflation_learns_for_the_transformed_variable(inflation):
    prior, shared = fraction(), {"localization": 6, "inflation": inflation, "full_output": True}
    expected = xda.ensrf(
        np.log(prior), OBS, operator=lambda ds, obs: np.exp(ds).da.predict(obs), **shared
    )
    result = xda.ensrf(prior, OBS, **shared, **LOG)
    assert_allclose(result.analysis.u, np.exp(expected.analysis.u), atol=1e-10)
    xr.testing.assert_allclose(result.learned, expected.learned)
    assert_allclose(result.observations.analysis_mean, expected.observations.analysis_mean)


@pytest.mark.parametrize("name", ["oi", "chef", "hybrid_3dvar", "hybrid_etkf"])
def test_a_static_covariance_describes_the_transformed_variable(name):
    prior, x = fraction(1 if name == "oi" else 8), np.arange(20.0)
    X, B = flat(prior), 0.09 * taper(x, x, 5)
    mean, weight = np.log(X).mean(axis=1), 1.0 if name == "oi" else 0.4
    tangent = H * np.exp(mean)
    Pzy, Pyy = weight * B @ tangent.T, weight * tangent @ B @ tangent.T
    keywords = {"static": xda.covariance.parametric({"u": 0.3}, correlation=5)}
    if name != "oi":
        P = (1 - weight) * np.cov(np.log(X), H @ X)
        Pzy, Pyy = Pzy + P[:20, 20:], Pyy + P[20:, 20:]
        keywords |= {"static_weight": weight, "localization": None}
        keywords |= {"volume": "all", "ensemble_weight": 1 - weight} if name == "chef" else {}
        keywords |= {"covariance_from": "all", "tolerance": 1e-10} if "3d" in name else {}
    d = OBS["value"].values - (H @ X).mean(axis=1)
    analysis = getattr(xda, name)(prior, OBS, **keywords, **LOG)
    expected = mean + Pzy @ np.linalg.solve(Pyy + 0.04 * np.eye(4), d)
    assert_allclose(np.log(flat(analysis)).mean(axis=1), expected, atol=1e-7)


def test_the_double_square_root_is_unchanged_by_a_linear_transform():
    keywords = {"localization": 3, "covariance_from": "other_half"}
    linear = {"u": (lambda x: 100 * x - 3, lambda z: (z + 3) / 100)}
    prior = fraction(12)
    assert_allclose(
        xda.ensrf(prior, OBS, transform=linear, **keywords).u,
        xda.ensrf(prior, OBS, **keywords).u,
        atol=1e-7,
    )


def test_masked_and_unreached_values_and_other_variables_keep_their_bits():
    prior = fraction().astype("float32").assign(v=line(8, seed=3).u)
    prior["u"][2, 3] = np.nan
    analysis = xda.letkf(prior, observe(5.0, 0.9, 0.1), localization=4, **LOG)
    plain = xda.letkf(prior, observe(5.0, 0.9, 0.1), localization=4)
    assert analysis.u.dtype == "float32"
    assert_array_equal(analysis.u[:, 9:], prior.u[:, 9:])
    assert_array_equal(analysis.u[:, 3], prior.u[:, 3])
    assert_allclose(analysis.v, plain.v, atol=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-30, 30), st.sampled_from(["float32", "float64"]))
def test_a_logit_analysis_can_always_be_transformed_again(value, dtype):
    keywords = {"transform": {"u": "logit"}, "bounds": {"u": (0.0, 1.1)}, "localization": 6}
    keywords["screen"] = False
    prior, obs = fraction().astype(dtype), observe(7.0, value, 0.07)
    analysis = xda.ensrf(xda.ensrf(prior, obs, **keywords), observe(0.0, 0.5), **keywords)
    assert ((analysis.u > 0) & (analysis.u < 1.1)).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transform": "log"}, "Give a mapping"),
        ({"transform": {"u": "sqrt"}}, "or a pair of functions"),
        ({"transform": {"uu": "log"}}, "transform=.*'uu'"),
        ({"transform": {"v": "log"}}, "'v': 'log'} needs values above 0"),
        ({"transform": {"v": "log"}, "update": "u"}, "not in update="),
        ({"transform": {"u": "logit"}, "bounds": {"u": (0, None)}}, "a lower and a higher bound"),
        ({"transform": {"u": "logit"}, "bounds": {"u": (0, 0.5)}}, "strictly between"),
        ({"transform": {"v": (np.sqrt, np.square)}}, "'v' is not finite at -"),
        ({"transform": {"u": (np.log10, np.exp)}}, "the second undoes the first"),
        ({"transform": {"u": (np.sum, np.exp)}}, "each value of a numpy array"),
        ({"transform": {"u": (np.square, np.sqrt)}, "inflation": 5}, "the inverse takes to nan"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xda.letkf(fraction().assign(v=line(8).u), OBS, localization=6, **keywords)


def test_a_lazy_prior_fails_at_the_call_where_observed_and_else_when_computed():
    prior = fraction()
    prior["u"][0, 19] = 0
    with pytest.raises(ValueError, match="needs values above 0"):
        xda.letkf(prior.chunk(x=5), observe(19.0), localization=3, **LOG)
    lazy = xda.letkf(prior.chunk(x=5), observe(2.0), localization=3, **LOG)
    with pytest.raises(ValueError, match="needs values above 0"):
        lazy.compute()


def test_two_anonymous_pairs_are_two_lazy_results():
    prior = fraction().chunk(x=10)
    pairs = [(lambda x, p=p: x ** (1 / p), lambda z, p=p: z**p) for p in (3, 5)]
    a, b = (xda.letkf(prior, OBS, localization=6, inflation=1.1, transform={"u": p}) for p in pairs)
    assert_allclose((a - b).u, a.u.values - b.u.values)
    assert abs(a - b).u.max() > 1e-4


def test_it_is_recorded_and_runs_from_the_command(tmp_path):
    prior = fraction()
    analysis = xda.enkf(prior, OBS, localization=6, **LOG)
    assert_array_equal(xda.enkf(prior, OBS, **json.loads(analysis.xda_settings)).u, analysis.u)
    paired = xda.enkf(prior, OBS, localization=6, **KINDS["pair"][0])
    with pytest.raises(ValueError, match="transform= was recorded only by reference"):
        xda.enkf(prior, OBS, **json.loads(paired.xda_settings))
    paths = [str(tmp_path / name) for name in ("prior.nc", "obs.nc", "out.nc")]
    prior.to_netcdf(paths[0])
    OBS.to_netcdf(paths[1])
    flags = f"--method enkf --localization 6 --transform u=log --seed {analysis.xda_seed}".split()
    assert (
        main(["analyze", paths[0], "--observations", paths[1], "--output", paths[2], *flags]) == 0
    )
    assert_allclose(xr.load_dataset(paths[2]).u, analysis.u)
