"""Undeclared fill values, extreme scales, and problems past the limits."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import FILTERS, line, observe, regional

import xda


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("inflation", [None, 1.2, xda.AdaptiveInflation(initial=1.5)])
def test_an_undeclared_fill_in_one_member_leaves_its_cell_alone(inflation, dtype):
    prior = line().astype(dtype)
    prior.u[0, 6], prior.u[3, 7] = 1e36, -1e30
    analysis = prior.da.letkf(observe([4]), localization=8, inflation=inflation)
    assert analysis.u[:, 6:8].equals(prior.u[:, 6:8])
    assert not analysis.equals(prior)


def test_a_prior_without_rain_says_that_gauges_cannot_change_it():
    dry, gauges = 0 * line(), observe([3, 8], 4.0)
    assert "no spread at any" in repr(dry.da.letkf(gauges, localization=4, full_output=True))
    with pytest.raises(ValueError, match=r"no spread at any observation.*allow_empty=True"):
        (dry + 3).da.letkf(gauges, localization=4)
    assert (dry + 3).da.letkf(gauges, localization=4, allow_empty=True).equals(dry + 3)
    static = xda.covariance.parametric({"u": 1.0}, 4)
    assert dry.da.chef(gauges, static=static, localization=4).u.max() > 1


@pytest.mark.parametrize("scale", [1e-24, 1e25])
@pytest.mark.parametrize("inflation", [xda.RTPS(0.7), xda.RTPP(0.7), xda.AdaptiveInflation()])
@pytest.mark.parametrize("name", FILTERS)
def test_float32_results_do_not_depend_on_the_unit(name, inflation, scale):
    def analysed(unit):
        prior, obs = (line() * unit).astype("float32"), observe([3, 8], unit, unit)
        return FILTERS[name](prior, obs, localization=6, inflation=inflation, seed=0).u / unit

    assert_allclose(analysed(scale), analysed(1.0), atol=1e-4)


@pytest.mark.parametrize("kind", ["parametric", "samples"])
def test_added_noise_does_not_depend_on_the_order_of_the_variables(kind):
    problem, taper = regional(shape=(4, 5)), xda.Localization("900 km", "1 scale_heights")

    def analysed(order):
        prior = problem.prior[order]
        static = xda.covariance.from_samples(prior, "member", taper)
        if kind == "parametric":
            static = xda.covariance.parametric(dict.fromkeys(order, 1.0), taper)
        noise = xda.AdditiveNoise(static)
        return prior.da.ensrf(problem.obs, localization=None, inflation=noise, seed=1)

    xr.testing.assert_allclose(analysed(["t", "ps"]), analysed(["ps", "t"]))


@pytest.mark.parametrize("place", [{}, {"lat": 50.0, "lon": 3.0}])
@pytest.mark.parametrize("name", FILTERS)
def test_auto_localizes_a_single_column(name, place):
    rng, depth = np.random.default_rng(0), 10.0 * np.arange(60)
    coords = {"depth": ("depth", depth, {"units": "m"}), **place}
    prior = xr.Dataset({"t": (("member", "depth"), rng.standard_normal((8, 60)))}, coords)
    obs = xda.make_observations(variable="t", value=rng.normal(size=60), error_std=0.5, depth=depth)
    chosen = json.loads(FILTERS[name](prior, obs).attrs["xda_settings"])["localization"]
    assert chosen["horizontal"] is None
    assert float(chosen["vertical"]["support"][:-2]) < 60


def test_auto_says_that_longitude_alone_gives_no_distance():
    prior = line().rename(x="lon")
    obs = xda.make_observations(variable="u", value=1.0, error_std=1.0, lon=3.0)
    with pytest.raises(ValueError, match="needs horizontal coordinates"):
        prior.da.letkf(obs.rename({n: "lon" for n in obs.coords if n == "longitude"}))


def test_too_many_pairs_are_refused_before_any_is_formed(monkeypatch):
    prior, static = line(), xda.covariance.parametric({"u": 1.0}, 50)
    obs = observe(np.linspace(0, 19, 30_000))
    for call in (
        lambda: xda.oi(prior.mean("member"), obs, static=static),
        lambda: xda.oi(prior.mean("member"), obs, static=static, outlier_threshold=4),
        lambda: xda.hybrid_3dvar(prior, obs, static=static, localization=50),
        lambda: xda.hybrid_etkf(prior, obs, static=static, localization=0.1),
    ):
        with pytest.raises(ValueError, match=r"9e\+08 correlated pairs; the limit is"):
            call()
    monkeypatch.setattr("xda.filters.shared._limits.memory_limit", lambda: 3e9)
    with pytest.raises(ValueError, match=r"need 9\.6 GB .* limit of this process is 3\.0 GB"):
        xda.enkf(prior, obs.isel(obs=slice(20_000)), localization=50)


def test_too_many_members_are_refused():
    with pytest.raises(ValueError, match="size 10001; the limit is 10000 members"):
        line(10_001, 2).da.letkf(observe([1]))
