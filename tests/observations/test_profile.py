"""A user's function of the state's columns."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.operators import Profile

TIMES = np.array(["2022-01-01T00", "2022-01-01T06"], "M8[ns]")


def air():
    rng, dims = np.random.default_rng(0), ("member", "time", "lev", "lat", "lon")
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    return xr.Dataset(
        {
            "t": (dims, rng.normal(260, 2, (6, 2, 3, 4, 6)), {"units": "K"}),
            "q": (dims, rng.uniform(0, 0.01, (6, 2, 3, 4, 6))),
            "ps": ((*dims[:2], *dims[3:]), rng.normal(9e4, 500, (6, 2, 4, 6)), {"units": "Pa"}),
            "emissivity": (dims[3:], rng.uniform(0.5, 1, (4, 6))),
            "gain": ("member", rng.normal(1, 0.01, 6)),
        },
        {
            "time": TIMES,
            "lev": ("lev", [0.9, 0.5, 0.1], sigma),
            "lat": np.arange(4.0),
            "lon": np.arange(6.0),
        },
    )


def sounder(longitude=(0.5, 1.25)):
    when = TIMES[0] + np.timedelta64(2, "h")
    keywords = {"value": 260.0, "error_std": 1, "latitude": 1.5, "time": when}
    return xda.make_observations(variable="tb", longitude=list(longitude), **keywords)


def brightness(columns, obs):
    return (columns["t"] ** 4).mean("lev") ** 0.25


def by_xarray(state, obs):
    places = {"lat": obs["latitude"], "lon": obs["longitude"], "time": obs["time"]}
    return state.interp({dim: one.variable for dim, one in places.items()}).transpose("obs", ...)


def test_the_columns_are_the_state_at_each_place_and_time():
    state, obs, seen = air(), sounder(), []

    def keep(columns, obs):
        seen.append(columns)
        return brightness(columns, obs)

    state.da.predict(obs, operator=Profile(keep))
    (columns,), expected = seen, by_xarray(state, obs)
    assert columns["t"].dims == ("obs", "member", "lev")
    assert columns["t"].attrs == {"units": "K"}
    for name in state.data_vars:
        assert_allclose(columns[name], expected[name].broadcast_like(columns[name]))
    assert_allclose(columns["pressure"], expected["ps"].mean("member") * state["lev"])
    assert_allclose(columns["t"].isel(obs=[1, 0], member=2), expected["t"][::-1, 2])


@pytest.mark.parametrize("name", ["letkf", "ensrf"])
def test_it_equals_a_function_of_the_whole_state_and_flags_what_is_outside(name):
    state, obs, keywords = air(), sounder([0.5, 40, 1.25]), {"localization": "500 km"}
    method = getattr(xda, name)
    found = method(
        state.chunk(lon=2), obs, operator=Profile(brightness), full_output=True, **keywords
    )
    expected = method(
        state, sounder(), operator=lambda ds, obs: brightness(by_xarray(ds, obs), obs), **keywords
    )
    assert found.observations["flag"].values.tolist() == [0, 4, 0]
    assert_allclose(found.analysis["t"], expected["t"])
    after = brightness(by_xarray(expected, sounder()), obs).mean("member")
    assert_allclose(found.observations["analysis_mean"][::2], after)


def test_only_the_chunks_and_variables_that_are_used_are_read():
    state, read = air(), []

    def noted(block, name, block_id=None):
        read.append((name, block_id[-1]))
        return block

    for name in ("t", "q"):
        lazy = dask.array.from_array(state[name].values, (-1, -1, -1, -1, 3))
        state[name] = state[name].copy(data=lazy.map_blocks(noted, name, meta=np.empty(0)))

    def twice(columns, obs):
        return (brightness(columns, obs) + brightness(columns, obs)) / 2

    state.da.predict(sounder(), operator=Profile(twice))
    assert read == [("t", 0)]


def test_masked_points_give_way_to_valid_ones_and_a_hybrid_refuses():
    state = air()
    state["t"][..., 0] = np.nan
    found = state.da.predict(sounder([0.5, 1.0]), operator=Profile(brightness))
    assert_allclose(found[0], found[1])
    with pytest.raises(ValueError, match="needs a linear operator"):
        state.da.chef(sounder(), operator=Profile(brightness), localization=None)
