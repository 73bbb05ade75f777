"""The mistakes of a new user each get a message that names the fix."""

import numpy as np
import pytest
import xarray as xr

import xda

RNG = np.random.default_rng(0)
PRIOR = xr.Dataset(
    {"t": (("member", "lat", "lon"), RNG.normal(280, 1, (10, 9, 18)), {"units": "K"})},
    {"lat": np.arange(-80.0, 90, 20), "lon": np.arange(0.0, 360, 20)},
)
LAT, LON, KELVIN = RNG.uniform(-70, 70, 30), RNG.uniform(-180, 180, 30), RNG.normal(280, 1, 30)
STATIC = xda.covariance.parametric({"t": 1.0}, "3000 km")


def observations(**changes):
    keywords = {"value": KELVIN, "error_std": 1.0, "latitude": LAT, "longitude": LON}
    return xda.make_observations(variable="t", **keywords | changes)


OBS = observations()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PRIOR.da.lektf(OBS), "Did you mean 'letkf'"),
        (lambda: xda.letkf(OBS, PRIOR), r"letkf\(prior, obs\)"),
        (lambda: PRIOR.rename(member="job").transpose(..., "job").da.letkf(OBS), "member='job'"),
        (lambda: PRIOR.isel(member=0).da.letkf(OBS), r"member='\.\.\.'.*oi"),
        (lambda: PRIOR.da.letkf(OBS, localization="5 degrees"), 'localization="556 km"'),
        (lambda: PRIOR.da.letkf(OBS, inflation=[xda.AdaptiveInflation]), r"AdaptiveInflation\(\)"),
        (lambda: PRIOR.da.ensrf(OBS, localization=xda.CorrelationErrorReduction), "is a class"),
        (lambda: PRIOR.da.hybrid_etkf(OBS), "xda.covariance"),
    ],
)
def test_errors(call, message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("prior", "obs", "keywords", "message"),
    [
        (PRIOR, observations(latitude=LON, longitude=LAT), {}, "swapped"),
        (PRIOR, OBS, {"inflation": 0.05}, "inflation=1.05"),
    ],
)
def test_slips_that_would_spoil_the_analysis(prior, obs, keywords, message):
    with pytest.raises(ValueError, match=message):
        prior.da.letkf(obs, localization="3000 km", **keywords)


@pytest.mark.parametrize(("prior", "units"), [(PRIOR, None), (PRIOR.drop_attrs(), "degC")])
def test_celsius_against_kelvin_is_named(prior, units):
    with pytest.raises(ValueError, match=r"degC on one side and K on the other.*units=.*attribute"):
        prior.da.letkf(observations(value=KELVIN - 273.15, units=units), localization="3000 km")


def test_a_static_covariance_counts_as_spread():
    state, far = PRIOR.isel(member=0), observations(value=KELVIN + 100)
    wide = xda.covariance.parametric({"t": 100.0}, "3000 km")
    assert state.da.oi(far, static=wide).t.max() > 350
    with pytest.raises(ValueError, match="standard deviations"):
        state.da.oi(far, static=STATIC)


def test_one_wild_report_is_no_mistake_of_units():
    wild = observations(value=np.append(KELVIN[1:], 0))
    assert PRIOR.da.letkf(wild, localization="3000 km").xda_observations_used == 29
