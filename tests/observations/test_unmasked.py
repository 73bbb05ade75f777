"""Land that holds a number, and that no mask declares."""

import numpy as np
import pytest
import xarray as xr

import xda

NOISE = np.random.default_rng(0).normal(size=(8, 4))


def coast(values, fixed=0.0, name="temp"):
    values = np.where(np.arange(4) == 0, fixed, values)
    return xr.Dataset({name: (("member", "x"), values)}, {"x": np.arange(4.0)})


def analyse(state, x=(2.5, 0.6, 1.5), **keywords):
    (name, *_) = state.data_vars
    value = float(state[name][:, 1].mean())
    obs = xda.make_observations(variable=name, value=value, error_std=5.0, x=list(x))
    return state.da.letkf(obs, localization=2, **keywords)


@pytest.mark.parametrize("land", [0, -9])
def test_what_looks_like_land_is_refused_unless_an_operator_is_given(land):
    for state in (coast(15 + NOISE, land), coast(15 + NOISE, land).chunk(x=2)):
        with pytest.raises(
            ValueError, match=f"Observation 1 reads a point where 'temp' is {land} "
        ):
            analyse(state)
        assert not analyse(state, operator=xda.operators.Linear(), screen=False).equals(state)


@pytest.mark.parametrize(
    ("name", "sea"), [("sea_water_temperature", 15 + NOISE), ("sea_surface_height", 0.1 * NOISE)]
)
def test_zeros_in_a_quantity_of_the_sea_are_land(name, sea):
    state = coast(sea)
    state["temp"].attrs["standard_name"] = name
    analysis = analyse(state)
    np.testing.assert_allclose(analysis.temp[:, 1:], analyse(state.where(state.x > 0)).temp[:, 1:])
    assert not analysis.temp[:, 0].any()
    assert "read as land" in analysis.attrs["xda_conversions"]


def test_there_is_no_error_with_a_mask_or_away_from_the_land():
    state = coast(15 + NOISE)
    analyse(state, x=(1.0, 2.5))
    masked = analyse(state.assign(wet=("x", [0, 1, 1, 1])).da.identify(mask="wet"))
    np.testing.assert_allclose(masked["temp"][:, 1:], analyse(state.where(state.x > 0)).temp[:, 1:])


@pytest.mark.parametrize(
    "state",
    [coast(np.maximum(NOISE, 0)), coast(9 + NOISE, name="snow"), coast(15 + NOISE, 15.2)],
    ids=["near its bound", "patchy by name", "an open boundary"],
)
def test_a_point_may_rightly_have_no_spread(state):
    assert not analyse(state).equals(state)
