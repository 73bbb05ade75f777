"""An analysis stays within the bounds that follow from its quantity."""

import numpy as np
import pytest
from problems import FILTERS, line, observe

import xda
from xda.quantities._ranges import _TABLE

DRY = observe(np.arange(0, 20, 2), 0.0, 0.02)


def showers(**attrs):
    prior = line(members=12).clip(0) ** 2
    prior.u.attrs = attrs
    return prior


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "precipitation_amount", "units": "kg m-2"},
        {"standard_name": "mass_concentration_of_ozone_in_air"},
        {"GRIB_shortName": "tp", "GRIB_paramId": 228, "standard_name": "unknown", "units": "m"},
    ],
)
def test_an_amount_is_the_unbounded_analysis_clipped_at_zero(name, attrs):
    settings = {"localization": 8, "seed": 0, "inflation": 1.5}
    free = FILTERS[name](showers(**attrs), DRY, bounds={"u": (None, None)}, **settings)
    analysis = FILTERS[name](showers(**attrs).chunk(x=7), DRY, **settings)
    assert free.u.min() < 0
    np.testing.assert_allclose(analysis.u, free.u.clip(0), atol=1e-12)
    assert analysis.xda_natural_bounds == "u: 0 to inf"


@pytest.mark.parametrize(("units", "top"), [("1", 1), ("%", 100)])
def test_a_fraction_has_an_upper_bound_in_its_own_units(units, top):
    ice = top * (1 - showers().clip(0, 1))
    ice.u.attrs = {"standard_name": "sea_ice_area_fraction", "units": units}
    obs = observe(np.arange(0, 20, 2), top, 0.02 * top)
    assert ice.da.letkf(obs, localization=8).u.max() == top


def test_an_anomaly_that_has_kept_its_standard_name_is_not_clipped():
    anomaly, obs = line(members=12), observe([5], -2.0, 0.1)
    expected = anomaly.da.letkf(obs, localization=8)
    anomaly.u.attrs = {"standard_name": "precipitation_amount", "units": "mm"}
    assert np.array_equal(anomaly.da.letkf(obs, localization=8).u, expected.u)


def test_cycling_keeps_the_bounds():
    rain = showers(standard_name="precipitation_amount", units="mm")
    obs = observe([4, 9, 14], 0.0, 0.02, time=[1, 2, 3])
    assert xda.cycle(rain, lambda state, *_: state, obs, "letkf", localization=8).u.min() == 0


def test_the_grib_numbers_are_those_of_eccodes():
    eccodes = pytest.importorskip("eccodes")
    for row in _TABLE:
        words = row.grib.split()
        for number in filter(str.isdigit, words):
            names = set()
            for sample in ("GRIB1", "GRIB2"):
                message = eccodes.codes_grib_new_from_samples(sample)
                try:
                    eccodes.codes_set(message, "paramId", int(number))
                    names.add(eccodes.codes_get(message, "shortName"))
                except eccodes.CodesInternalError:
                    pass  # each edition has only some of the parameters
                eccodes.codes_release(message)
            assert names & {*words}, number
