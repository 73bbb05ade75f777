"""A first ensemble about one state."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda


@pytest.fixture
def state():
    humidity = {"standard_name": "specific_humidity", "units": "kg kg-1"}
    return xr.Dataset(
        {
            "t": (
                "x",
                np.float32([280, 281, np.nan, 283, -999]),
                {"standard_name": "sea_surface_temperature", "units": "K"},
            ),
            "q": ("x", [0.0, 0.001, 0.01, -1e-5, 0.02], humidity),
            "w": ("x", np.ones(5)),
            "sea": ("x", [1, 1, 1, 1, 0], {"standard_name": "sea_binary_mask"}),
        },
        {"x": np.arange(5.0)},
    )


STATIC = xda.covariance.parametric({"t": 2.0, "q": 0.002}, xda.Gaussian(2))


def test_the_members_have_the_mean_and_covariance_within_bounds_and_masks(state):
    given = state.copy(deep=True)
    ensemble = state.da.perturb(STATIC, 2000, seed=0)
    t = ensemble["t"].values
    assert t.dtype == np.float32
    assert_allclose(t.mean(axis=0, dtype=float), state["t"], rtol=1e-6)
    assert_allclose(np.cov(t[:, :2].T), 4 * np.exp(-(1 - np.eye(2)) / 8), rtol=0.1)
    assert (t[:, 4] == -999).all()
    assert ensemble["q"].min("member").values[[0, 1, 3]].tolist() == [0, 0, -1e-5]
    assert (ensemble["w"] == 1).all()
    assert ensemble["w"].dims == ("member", "x")
    assert ensemble["sea"].dims == ("x",)
    assert state.identical(given)


def test_a_lazy_state_and_an_array_give_the_same(state):
    expected = state.da.perturb(STATIC, 3, seed=1)
    lazy = state.chunk(x=2).da.perturb(STATIC, 3, seed=1)
    assert lazy["t"].chunks
    xr.testing.assert_allclose(lazy, expected)
    array = state["w"].da.perturb(xda.covariance.parametric({"w": 1.0}, 3), 3)
    assert array.sizes == {"member": 3, "x": 5}
    with pytest.raises(ValueError, match="already has members"):
        expected.da.perturb(STATIC, 3)
    with pytest.raises(ValueError, match="members=1"):
        state.da.perturb(STATIC, 1)
