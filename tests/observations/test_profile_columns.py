"""Observations that carry a whole profile each, such as an averaging kernel."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

STATE = xr.Dataset({"co": (("member", "x"), [[1.0, 2], [3, 5]])}, {"x": [0.0, 9]})


def product(count=3, levels=4, units="hPa"):
    numbers = np.arange(float(count * levels)).reshape(count, levels)
    return xr.Dataset(
        {
            "co": ("sounding", 2.0 + np.arange(count)),
            "averaging_kernel": (("sounding", "layer"), numbers),
            "edges": ("edge", np.linspace(1000, 0, levels + 1), {"units": units}),
        },
        {"x": ("sounding", np.arange(float(count)))},
    )


def made(source):
    return xda.make_observations(source, variable="co", error_std=1)


@pytest.mark.parametrize("chunks", [None, 2])
def test_profiles_survive_opening_selection_and_saving(tmp_path, chunks):
    product().to_netcdf(tmp_path / "product.nc")
    opened = xda.open_observations(tmp_path / "product.nc", variable="co", error_std=1)
    for number, obs in enumerate([made(product()), opened]):
        obs.isel(obs=[2, 0]).to_netcdf(path := tmp_path / f"{number}.nc")
        again = xda.thin(xda.open_observations(path, chunks=chunks)).sortby("x")
        assert_array_equal(again["averaging_kernel"], product()["averaging_kernel"][::2])
        assert again["edges"].attrs["units"] == "hPa"


def test_joining_pads_the_levels_and_converts_their_units(tmp_path):
    point = xda.make_observations(variable="co", value=2.0, error_std=1, x=5)
    for number, obs in enumerate([made(product(1, 2)), point, made(product(1, 3, "Pa"))]):
        obs.assign(value=obs["value"] + number).to_netcdf(tmp_path / f"{number}.nc")
    joined, nan = xda.open_observations(f"{tmp_path}/*.nc"), np.nan
    assert_array_equal(joined["averaging_kernel"], [[0, 1, nan], [nan] * 3, [0, 1, 2]])
    assert_allclose(joined["edges"], [[1000, 500, 0, nan], [nan] * 4, [10, 20 / 3, 10 / 3, 0]])
    assert np.isfinite(STATE.da.predict(joined.isel(obs=[1]))).all()
    with pytest.raises(ValueError, match="Rename the dimensions alike"):
        STATE.da.predict([made(product()), made(product().rename(layer="k"))])


def test_a_swath_with_as_many_pixels_as_layers_keeps_a_kernel_for_each_pixel():
    kernel = np.arange(18.0).reshape(2, 3, 3)
    swath = xr.Dataset(
        {"co": (("scan", "pixel"), np.ones((2, 3))), "avk": (("scan", "pixel", "layer"), kernel)},
        {"x": (("scan", "pixel"), np.arange(6.0).reshape(2, 3))},
    )
    assert_array_equal(made(swath)["avk"], kernel.reshape(6, 3))


def test_a_kernel_is_never_ignored_unasked(tmp_path):
    obs = made(product())
    with pytest.raises(ValueError, match=r"Retrieval\('averaging_kernel'.*Linear\(\)"):
        STATE.da.letkf(obs, localization=None)
    with pytest.raises(ValueError, match="superob cannot merge"):
        xda.superob(obs, 5)
    with pytest.raises(ValueError, match="no place for averaging_kernel"):
        xda.write_obs_seq(obs, tmp_path / "obs_seq.out")
    told = STATE.da.letkf(obs, localization=None, operator=xda.operators.Linear())
    assert told.equals(STATE.da.letkf(obs.drop_vars("averaging_kernel"), localization=None))


def test_a_models_coefficients_are_no_kernel():
    truth = product().drop_vars("averaging_kernel").rename(edges="ak")
    assert set(made(truth).dims) == {"obs"}
