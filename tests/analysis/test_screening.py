"""Gross errors and impossible values are rejected, and everything else passes."""

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import FILTERS, line, observe, smooth

import xda

IMPOSSIBLE, GROSS = 13, 14
AIR = {"units": "K", "standard_name": "air_temperature"}
RAIN = {"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount"}


def plain(seed=0, count=150, attrs=None, mean=280.0):
    """A prior on a square, and stations that read a truth like its members."""
    rng, axis = np.random.default_rng(seed), np.arange(30.0)
    fields = mean + smooth(rng, (13, 30, 30), 3)
    prior = xr.Dataset({"t": (("member", "y", "x"), fields, attrs)}, {"y": axis, "x": axis})
    x, y = rng.uniform(0, 29, (2, count))
    obs = xda.make_observations(variable="t", value=np.zeros(count), error_std=0.5, x=x, y=y)
    obs["value"] = "obs", prior.da.predict(obs).values[:, 0] + rng.normal(0, 0.5, count)
    obs["station"] = "obs", [f"S{number}" for number in range(count)]
    return prior.isel(member=slice(1, None)), obs


def changed(obs, rows, by):
    obs = obs.copy(deep=True)
    obs["value"].values[rows] += by
    return obs


def flags(prior, obs, **keywords):
    result = prior.da.letkf(obs, localization=10, full_output=True, **keywords)
    return result.observations["flag"].values


@given(st.integers(0, 999), st.integers(1, 8), st.floats(-8, 8))
def test_isolated_errors_are_rejected_as_by_the_plain_rule(seed, count, bias):
    prior, obs = plain(seed)
    rng = np.random.default_rng(seed)
    rows = rng.choice(150, count, replace=False)
    obs = changed(changed(obs, rows, rng.uniform(-15, 15, count)), slice(None), bias)
    predicted = prior.da.predict(obs).values
    d, expected = obs.value.values - predicted.mean(1), np.hypot(predicted.std(1, ddof=1), 0.5)
    gross = oracles.gross_errors(d, expected, np.c_[obs.x, obs.y])
    # Where the prior is biased, a value that happens to agree with it is not doubted.
    assert np.array_equal(flags(prior, obs) == GROSS, gross & (np.abs(d) > 3 * expected))


@pytest.mark.parametrize("name", FILTERS)
def test_the_analysis_is_that_without_the_bad_rows_and_clean_input_keeps_its_bits(name):
    (prior, obs), settings = plain(), {"localization": 10, "seed": 0}
    assert FILTERS[name](prior, obs, **settings).equals(
        FILTERS[name](prior, obs, screen=False, **settings)
    )
    spoiled = changed(obs, [3, 40, 77], [2520, -273.15, 30])
    expected = FILTERS[name](prior, obs.drop_isel(obs=[3, 40, 77]), **settings)
    assert_allclose(FILTERS[name](prior.chunk(x=11), spoiled, **settings).t, expected.t, atol=1e-9)
    assert not flags(prior, spoiled, screen=False).any()


@given(st.integers(0, 999))
def test_the_verdict_does_not_depend_on_the_order_of_the_rows(seed):
    prior, obs = plain(seed)
    rng = np.random.default_rng(seed)
    obs = changed(obs, slice(None), rng.standard_cauchy(150))
    order = rng.permutation(150)
    assert np.array_equal(flags(prior, obs)[order], flags(prior, obs.isel(obs=order)))


def test_a_biased_prior_a_cold_pool_and_a_lone_observation_pass():
    prior, obs = plain(count=300)
    pool = -15 * np.exp(-((obs.x.values - 12) ** 2 + (obs.y.values - 18) ** 2) / 30)
    for one in (changed(obs, slice(None), 8), changed(obs, slice(None), pool)):
        assert not flags(prior, one).any()
    assert not flags(prior, changed(obs, 0, 9).isel(obs=[0])).any()


@pytest.mark.parametrize("attrs", [RAIN, None])
def test_heavy_rain_passes(attrs):
    prior, obs = plain(attrs=attrs, mean=0)
    prior["t"] = prior.t.copy(data=8 * prior.t.values.clip(0) ** 2)
    gauges = 8 * obs.value.values.clip(0) ** 2
    assert gauges.max() > 30
    assert not flags(prior, obs.assign(value=("obs", gauges))).any()


def test_an_impossible_value_is_rejected_though_its_neighbours_agree():
    prior, obs = plain(attrs=AIR)
    corner = np.flatnonzero((obs.x < 10) & (obs.y < 12))
    found = flags(prior, changed(obs, corner, -273.15))
    assert np.array_equal(np.flatnonzero(found), corner)
    assert set(found[corner]) == {IMPOSSIBLE}


def test_an_anomaly_that_has_kept_its_standard_name_is_not_impossible():
    assert not flags(*plain(attrs=AIR, mean=0)).any()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (lambda v: v - 273.15, "degC on one side"),
        (lambda v: 10 * v, "about 10 times the prior"),
        (lambda v: 0 * v - 999, "-999 stands for a missing value"),
    ],
)
@pytest.mark.parametrize("attrs", [AIR, None])
def test_mostly_absurd_values_name_their_cause(values, cause, attrs):
    prior, obs = plain(attrs=attrs)
    with pytest.raises(ValueError, match=f"{cause}.*screen=False"):
        flags(prior, obs.assign(value=values(obs.value)))


def test_of_three_one_absurd_value_is_rejected_and_of_two_it_is_an_error():
    result = line().da.ensrf(observe([3, 8, 12], [0.2, -9999, 1]), full_output=True)
    assert result.observations["flag"].values.tolist() == [0, GROSS, 0]
    with pytest.raises(ValueError, match="too few to tell"):
        line().da.ensrf(observe([3, 8], [0.2, -9999]))


def test_cycle_reconstruct_and_esmda_screen_too():
    prior, obs = plain()
    spoiled, kept = changed(obs, 5, 500), obs.drop_isel(obs=5)
    settings = {"method": "letkf", "localization": 10, "seed": 0}

    def at(one, times):
        return xr.concat(
            [one.assign_coords(time=("obs", [t] * one.obs.size)) for t in times], "obs"
        )

    for run in (
        lambda one: xda.cycle(prior, lambda state, *_: state, at(one, [1, 2]), **settings),
        lambda one: xda.reconstruct(prior, at(one, [1, 2, 3, 4]), **settings),
        lambda one: xda.esmda(prior, lambda state: state, one, steps=2, **settings),
    ):
        assert_allclose(run(spoiled).t, run(kept).t, atol=1e-9)


def test_the_summary_lists_bad_rows_by_station_and_does_not_blame_the_spread():
    prior, obs = plain()
    obs["value"].values[[7, 9]] = prior.da.predict(obs).values[[7, 9]].mean(axis=1)
    obs = changed(obs, [7, 9], [400, 4])
    obs["station"].values[7] = "<b>"
    result = prior.da.letkf(obs, localization=10, full_output=True)
    rejected, far = repr(result).split("Rejected for their values")[1].split("Used, but far")
    assert "<b>" in rejected
    assert "gross error" in rejected
    assert "S9" in far
    assert "members: 12" in repr(result)
    assert "<b>" not in result._repr_html_()
    every = repr(prior.da.letkf(obs, localization=10, screen=False, full_output=True))
    assert "lie much farther from the prior" in every
    assert "too little spread" not in every
    assert "have a bias" not in every
    nameless = prior.da.letkf(obs.drop_vars("station"), localization=10, full_output=True)
    assert f"{float(obs.x[7]):.6g}" in repr(nameless)
