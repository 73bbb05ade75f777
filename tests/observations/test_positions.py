"""Positions mean what their attributes say: datums, bounds of cells and periods, joined sets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda

UNIT = np.array([-1.0, 0.0, 1.0])
X = {"x": [0.0, 1.0]}


def column(name, levels, ground=None, **attrs):
    """A state whose mean equals its vertical coordinate."""
    values = UNIT[:, None, None] + np.array(levels, float)[:, None] + np.zeros(2)
    prior = xr.Dataset({"t": (("member", name, "x"), values)}, {name: (name, levels, attrs), **X})
    if ground is not None:
        prior["orog"] = "x", ground, {"standard_name": "surface_altitude", "units": "m"}
    return prior


def observe(variable="t", **where):
    return xda.make_observations(variable=variable, value=1.0, error_std=1.0, **{"x": 0.0} | where)


def stated(value, **attrs):
    return xr.DataArray([value], dims="obs", attrs=attrs)


def predicted(prior, obs, **keywords):
    return prior.da.predict(obs, **keywords).mean("member", skipna=False).values


ABOVE_GROUND = {"standard_name": "height", "units": "m"}
ABOVE_SEA = {"standard_name": "altitude", "units": "m"}


def test_heights_are_moved_between_the_ground_and_the_sea():
    ground = [100.0, 500.0]
    heights = column("z", [0, 2000], ground, **ABOVE_GROUND)
    assert_allclose(predicted(heights, observe(altitude="1 km", x=[0, 0.5])), [900, 700])
    assert_allclose(
        predicted(heights.chunk(), observe(height_msl=stated(1000.0, units="m", positive="up"))),
        900,
    )
    both = observe(altitude="1 km", z=stated(30.0, **ABOVE_GROUND))
    assert_allclose(predicted(heights, both), 30)
    altitudes = column("z", [0, 2], ground, standard_name="altitude", units="km")
    assert_allclose(predicted(altitudes, observe(height=stated(300.0, **ABOVE_GROUND), x=1)), 0.8)
    assert_allclose(predicted(altitudes, observe(height="300 m")), 0.3)  # as DART and IODA mean it
    potential = heights.assign(orog=heights.orog * 9.80665)
    potential["orog"].attrs = {"standard_name": "surface_geopotential", "units": "m2 s-2"}
    assert_allclose(predicted(potential, observe(altitude="1 km")), 900)
    with pytest.raises(
        ValueError, match=r"'altitude' is measured from the sea level.*surface_altitude"
    ):
        predicted(heights.drop_vars("orog"), observe(altitude="1 km"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_field_near_the_ground_is_localized_at_its_altitude(lazy):
    prior = column("z", [0, 4000], [0.0, 2000.0], **ABOVE_SEA)
    prior["t2m"] = prior["t"].isel(z=0, drop=True).expand_dims(height=[2.0])
    prior["height"].attrs = ABOVE_GROUND
    taper = xda.Localization(vertical="1000 m")
    prior = prior.chunk(x=1) if lazy else prior
    analysis = prior.da.letkf(observe("t2m", x=1.0, altitude=1950), localization=taper)
    assert_allclose(analysis["t2m"].mean("member").squeeze(), [0, 0.5], atol=1e-9)
    with pytest.raises(ValueError, match="surface_altitude"):
        prior.drop_vars("orog").da.letkf(observe("t2m"), localization=taper)


def test_terrain_marked_as_vertical_separates_valley_and_summit():
    prior = column("z", [0], [0.0, 2000.0]).isel(z=0, drop=True).da.identify(vertical="orog")
    taper = xda.Localization(vertical="500 m")
    for obs, right in ((observe(), [0.5, 0]), (observe(altitude="2 km"), [0, 0.5])):
        assert_allclose(
            prior.da.ensrf(obs, localization=taper)["t"].mean("member"), right, atol=1e-9
        )


def test_depths_and_upward_axes_serve_for_each_other():
    upward = column("z", [-100, 0], units="m", positive="up")
    assert_allclose(predicted(upward, observe(depth="30 m")), -30)
    downward = column("depth", [0, 100], units="m")
    assert_allclose(predicted(downward, observe(z=stated(-30.0, units="m", positive="up"))), 30)


def test_a_bare_pressure_is_not_taken_for_pascals():
    levels = [1e5, 100.0]
    with pytest.raises(ValueError, match=r"at most 850.*'hPa'"):
        predicted(column("plev", levels, units="Pa"), observe(pressure=850))
    with pytest.raises(ValueError, match="looks like Pa"):
        predicted(column("plev", levels), observe(pressure="850 hPa"))
    assert_allclose(predicted(column("plev", levels, units="Pa"), observe(pressure="100 Pa")), 100)
    assert_allclose(predicted(column("plev", [1000, 1], units="Pa"), observe(pressure=1000)), 1000)


def test_longitudes_toward_the_west_are_negative():
    values = UNIT[:, None, None] + np.array([[10.0, 20.0]] * 2)
    coords = {"lat": [0.0, 1.0], "lon": ("lon", [10.0, 20.0], {"units": "degrees_west"})}
    prior = xr.Dataset({"t": (("member", "lat", "lon"), values)}, coords)
    found = predicted(prior, observe(x=None, latitude=0, longitude=[-12, 12]))
    assert_allclose(found, [12, np.nan])


def test_the_outer_half_of_a_cell_with_bounds_holds_its_value():
    prior = column("depth", [5, 20], units="m", bounds="edges")
    obs = observe(depth=[0, 12.5, 29, 31])
    assert_allclose(predicted(prior, obs), [np.nan, 12.5, np.nan, np.nan])
    prior["edges"] = ("depth", "two"), [[0, 10], [10, 30]]
    assert_allclose(predicted(prior, obs), [5, 12.5, 20, np.nan])
    assert_allclose(predicted(prior.isel(depth=[1, 0]), obs), [5, 12.5, 20, np.nan])
    assert np.isnan(predicted(prior.isel(depth=[0]), observe(depth=[0, 11]))).tolist() == [
        False,
        True,
    ]
    prior["x_edges"] = ("x", "two"), [[-0.5, 0.5], [0.5, 1.5]]
    prior["x"].attrs["bounds"] = "x_edges"
    assert_allclose(predicted(prior, observe(depth=5, x=[-0.4, 1.6])), [5, np.nan])


def monthly(method, stamp, calendar="standard"):
    edges = xr.date_range("2021-01", periods=4, freq="MS", calendar=calendar).values
    times = {
        "start": edges[:-1],
        "end": edges[1:],
        "middle": edges[:-1] + (edges[1:] - edges[:-1]) / 2,
    }
    prior = column("time", [0, 10, 20]).assign_coords(
        time=("time", times[stamp], {"bounds": "span"})
    )
    prior["t"].attrs["cell_methods"] = f"area: mean time: {method} (interval: 1 h)"
    return prior.assign(span=(("time", "two"), np.column_stack([edges[:-1], edges[1:]])))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("stamp", ["start", "middle", "end"])
def test_statistics_over_periods_are_read_by_their_bounds(stamp, calendar):
    obs = observe(time=["2021-01-03", "2021-02-15", "2021-02-27", "2021-03-30", "2021-04-02"])
    means = monthly("mean", stamp, calendar)
    assert_allclose(predicted(means, obs), [0, 10, 10 + 10 * 12 / 29.5, 20, np.nan])
    by_period = [0, 10, 10, 20, np.nan]
    assert_allclose(predicted(means, obs, operator=xda.operators.Nearest()), by_period)
    for method in ("sum", "maximum"):
        assert_allclose(predicted(monthly(method, stamp, calendar), obs), by_period)
    assert_allclose(predicted(means, observe(time=means["time"].values)), [0, 10, 20])


def test_a_mean_over_one_period_takes_the_observations_of_that_period():
    february = monthly("mean", "end").isel(time=1)
    assert_allclose(predicted(february, observe(time=["2021-02-02", "2021-02-20"])), 10)
    with pytest.raises(ValueError, match="time_window"):
        predicted(february, observe(time=["2021-01-02", "2021-02-20"]))


@given(minutes=st.lists(st.integers(1, 48).map(lambda n: 30 * n), min_size=1, max_size=8))
def test_windows_that_meet_use_each_observation_once(minutes):
    start = np.datetime64("2022-05-01T00")
    obs = observe(time=start + np.array(minutes, "m8[m]"))
    prior = column("z", [0]).isel(z=0, drop=True)
    used = [
        np.isfinite(
            predicted(
                prior.assign_coords(time=start + np.timedelta64(hour, "h")), obs, time_window="6 h"
            )
        )
        for hour in (3, 9, 15, 21)
    ]
    assert (np.sum(used, axis=0) == 1).all()


def test_times_that_are_numbers_are_checked_and_converted():
    prior = column("time", [0, 48], units="hours")
    assert_allclose(predicted(prior, observe(time=stated(1.5, units="days"))), 36)
    assert_allclose(predicted(prior, observe(time=pd.to_timedelta(["12h"]).values)), 12)
    year = column("time", [1500]).isel(time=0)
    with pytest.raises(ValueError, match="are at 1700, and the state is at 1500"):
        predicted(year, observe(time=1700))
    assert_allclose(predicted(year, observe(time=[1500, 1500])), 1500)
    assert_allclose(predicted(year, observe(time=[1504, 1700]), time_window=10), [1500, np.nan])


@pytest.mark.parametrize("thin", [0.0, 1e-10, 1e-3])
@pytest.mark.parametrize("lazy", [False, True])
def test_layers_without_thickness_are_neither_read_nor_changed(thin, lazy):
    prior = column("depth", [5, 50], units="m")
    prior["t"][:, 1, 1] = -7 * UNIT
    thickness = np.broadcast_to([[10, 10], [80, thin]], (3, 2, 2))
    prior["h"] = prior["t"].dims, thickness, {"long_name": "Layer Thickness", "units": "m"}
    prior = prior.chunk(x=1) if lazy else prior
    assert_allclose(predicted(prior, observe(depth=50, x=[0.5, 1])), [50, np.nan])
    changed = (prior.da.letkf(observe(depth=5), localization=None) != prior)["t"].any("member")
    assert changed.values.tolist() == [[True, True], [True, False]]


def test_masked_points_give_their_weight_to_valid_neighbours():
    prior = xr.Dataset(
        {"t": (("member", "x"), UNIT[:, None] + [10, 20, np.nan, np.nan])}, {"x": np.arange(4.0)}
    )
    nearest = predicted(prior, observe(x=[0.4, 1.9, 2.5]), operator=xda.operators.Nearest())
    assert_allclose(nearest, [10, 20, np.nan])
    weights = xr.DataArray(
        [[0.49, 0.49, 0.02, 0], [0.3, 0.3, 0.4, 0], [1, -0.99, -0.01, 0]], dims=("obs", "x")
    )
    found = predicted(prior, observe(x=[0, 0, 0]), operator=xda.operators.Weighted(weights))
    assert_allclose(found, [15, np.nan, np.nan])


def test_joined_sets_keep_the_units_of_their_positions(tmp_path):
    prior = column("depth", [0, 2000], units="m")
    sets = [
        observe(depth="1 km"),
        observe(depth="100 ft"),
        observe(depth=stated(-7.0, units="m", positive="up")),
    ]
    joined = xr.concat(sets, "obs")
    assert_allclose(predicted(prior, joined), [1000, 30.48, 7])
    assert_allclose(predicted(prior, joined.isel(obs=[1])), 30.48)
    assert_allclose(predicted(prior, xda.thin(joined).sortby("depth")), [7, 30.48, 1000])
    joined.to_netcdf(tmp_path / "obs.nc")
    assert_allclose(predicted(prior, xda.open_observations(tmp_path / "obs.nc")), [1000, 30.48, 7])
    corrected = observe(depth="100 ft")
    corrected["depth"].attrs["units"] = "m"
    assert_allclose(predicted(prior, corrected), 100)
    with pytest.raises(ValueError, match="state no units for 'depth'"):
        predicted(prior, xr.concat([observe(depth=5), observe(depth="6 m")], "obs"))


def test_joined_sets_keep_their_datums_and_the_units_of_their_predictions():
    sets = [observe(z=stated(5.0, **attrs)) for attrs in (ABOVE_GROUND, ABOVE_SEA)]
    with pytest.raises(ValueError, match=r"'z' is measured from the ground.*sea level"):
        predicted(column("z", [0, 10], **ABOVE_SEA), xr.concat(sets, "obs"))
    sets = [
        observe(
            units="m",
            predicted=xr.DataArray([UNIT * scale], dims=("obs", "member"), attrs={"units": units}),
        )
        for units, scale in (("m", 1), ("cm", 100))
    ]
    analysis = column("z", [0]).da.letkf(xr.concat(sets, "obs"), localization=None)
    assert_allclose(analysis["t"].mean("member"), 2 / 3)
