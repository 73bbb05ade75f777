"""Observations by CF standard name, against values that are worked out here."""

import gsw
import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from xda.operators import Nearest, Weighted
from xda.quantities._observed_names import meanings

K = 5
RNG = np.random.default_rng(0)
EAST, NORTH = 3 + RNG.normal(size=K), -4 + RNG.normal(size=K)
ANGLE = {"standard_name": "angle_of_rotation_from_east_to_x", "units": "degree"}


def cf(standard_name, units, **more):
    return {"standard_name": standard_name, "units": units, **more}


def observe(variable, value=0.0, error_std=1.0, **keywords):
    known = {"pressure": "Pa", "depth": "m", "altitude": "m", "depth_below_surface": "m"}
    units = {name: unit for name, unit in known.items() if name in keywords}
    return xda.make_observations(
        variable=variable, value=value, error_std=error_std, coordinate_units=units, **keywords
    )


def predicted(state, variable, **keywords):
    return state.da.predict(observe(variable, **keywords)).values.squeeze()


def wind(angle, coords, dims=("j", "i")):
    """The same true wind everywhere, as components along axes that are turned by ``angle``."""
    east, north = EAST[:, None, None], NORTH[:, None, None]
    u = east * np.cos(angle) + north * np.sin(angle)
    v = north * np.cos(angle) - east * np.sin(angle)
    on = ("member", *dims)
    return xr.Dataset(
        {"u": (on, u, cf("x_wind", "m s-1")), "v": (on, v, cf("y_wind", "m/s"))}, coords
    )


def turned_grid(degrees, size=6):
    """A small curvilinear grid at the equator, with x turned anticlockwise from the east."""
    j, i = (np.indices((size, size)) - size / 2) * 0.01
    a = np.radians(degrees)
    lat, lon = i * np.sin(a) + j * np.cos(a), i * np.cos(a) - j * np.sin(a)
    return wind(np.full(lat.shape, a), {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})


HERE = {"latitude": 0.003, "longitude": -0.002}


def assert_true_wind(state, atol=1e-5, **at):
    np.testing.assert_allclose(predicted(state, "eastward_wind", **at), EAST, atol=atol)
    np.testing.assert_allclose(predicted(state, "northward_wind", **at), NORTH, atol=atol)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-180, 180), st.booleans())
def test_the_grids_own_points_give_its_rotation(degrees, transposed):
    state = turned_grid(degrees)
    assert_true_wind(state.transpose("i", "j", ...) if transposed else state, **HERE)


def test_a_stored_angle_wins_over_the_geometry():
    coords = turned_grid(0).coords
    state = wind(np.full((6, 6), np.radians(25)), coords)
    state["alpha"] = ("j", "i"), np.full((6, 6), 25.0), ANGLE
    assert_true_wind(state, **HERE)
    assert_true_wind(state.chunk(j=2), **HERE)
    del state["alpha"].attrs["units"]
    with pytest.raises(ValueError, match="degrees or in radians"):
        predicted(state, "eastward_wind", **HERE)


def test_a_reversed_dimension_needs_a_coordinate_that_says_which_is_x():
    state = turned_grid(30)
    with pytest.raises(ValueError, match="which way x points"):
        predicted(state.isel(j=slice(None, None, -1)), "eastward_wind", **HERE)
    state = state.assign_coords(i=("i", np.arange(6.0), {"axis": "X"}))
    for dim in "ij":
        assert_true_wind(state.isel({dim: slice(None, None, -1)}), **HERE)


@pytest.mark.parametrize("with_mapping", [True, False])
def test_a_polar_stereographic_grid_is_right_up_to_the_pole(with_mapping):
    crs = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +R=6371000")
    x = np.arange(-5.5, 6) * 2e4
    lon, lat = pyproj.Proj(crs)(*np.meshgrid(x, x), inverse=True)
    state = wind(np.zeros(lat.shape), {}, ("y", "x"))  # uniform along the map's axes
    if with_mapping:
        axes = {n: (n, x, cf(f"projection_{n}_coordinate", "m")) for n in "xy"}
        state = state.assign_coords(axes).assign(crs=((), 0, crs.to_cf()))
    else:
        state = state.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    longitude = np.array([-45.0, 10, 100, 200])
    at = {"latitude": [89.5, 89.3, 89.97, 89.6], "longitude": longitude}
    a = -np.radians(longitude + 45)[:, None]
    expected = EAST * np.cos(a) - NORTH * np.sin(a)
    np.testing.assert_allclose(predicted(state, "eastward_wind", **at), expected, atol=1e-3)


def test_an_observation_between_axes_that_disagree_is_not_used():
    state = turned_grid(0)
    state["alpha"] = ("j", "i"), np.where(np.indices((6, 6))[0] > 3, 180.0, 0.0), ANGLE
    obs = observe("eastward_wind", latitude=[0.005, -0.005], longitude=[0.0, 0.0])
    result = state.da.letkf(obs, localization=None, full_output=True)
    assert result.observations["flag"].values.tolist() == [9, 0]


def test_speed_and_direction():
    state = turned_grid(40)
    speed = predicted(state, "wind_speed", units="knot", **HERE)
    np.testing.assert_allclose(speed * 1852 / 3600, np.hypot(EAST, NORTH), atol=1e-5)
    toward = np.degrees(np.arctan2(EAST, NORTH))
    np.testing.assert_allclose(predicted(state, "wind_to_direction", **HERE), toward, atol=1e-4)
    np.testing.assert_allclose(predicted(state, "windDirection", **HERE), toward + 180, atol=1e-4)


def test_a_direction_is_assimilated_the_short_way_round():
    u = np.linspace(-1, 1, K)[:, None]
    fields = {"eastward_wind": (("member", "x"), u), "northward_wind": (("member", "x"), 0 * u - 9)}
    obs = observe("wind_from_direction", 357.0, 0.1, x=0.0)
    after = xr.Dataset(fields, {"x": [0.0]}).da.letkf(obs, localization=None)
    assert float(after["eastward_wind"].mean()) == pytest.approx(
        9 * np.tan(np.radians(3)), abs=0.01
    )


def test_a_direction_is_known_by_its_name_alone():
    obs = observe("wind_from_direction", [350.0, 20.0], **HERE)
    assert xda.superob(obs, horizontal="100 km")["value"].item() == pytest.approx(5)


def test_observations_outside_the_grid_are_shown_beside_its_extent():
    with pytest.raises(ValueError, match=r"lat: observations 5 to 5, state -0\.03 to 0\.02"):
        turned_grid(0).da.letkf(observe("wind_speed", latitude=5.0, longitude=0.0))


def test_a_named_component_is_turned_if_the_observations_say_that_they_are_eastward():
    state, obs = turned_grid(40), observe("u", [0.0, 0.0], **HERE)
    obs = obs.assign(standard_name=("obs", ["eastward_wind", ""]))
    expected = [EAST, state["u"].values[:, 0, 0]]
    np.testing.assert_allclose(state.da.predict(obs), expected, atol=1e-5)
    with pytest.raises(ValueError, match="different quantities"):
        state.da.predict(obs.assign(standard_name="northward_wind"))


def test_each_component_is_read_on_its_own_points_and_may_be_masked():
    x = np.arange(4.0)
    u, v = RNG.normal(size=(2, K, 4, 4))
    v[:, 2:] = np.nan
    axes = {"x": x, "y": x, "xu": x + 0.5, "yv": x + 0.5}
    state = xr.Dataset(
        {
            "u": (("member", "y", "xu"), u, cf("sea_water_x_velocity", "m/s")),
            "v": (("member", "yv", "x"), 100 * v, cf("sea_water_y_velocity", "cm/s")),
            "alpha": ((), 30.0, ANGLE),
        },
        {name: (name, values, {"axis": name[0].upper()}) for name, values in axes.items()},
    )
    at = {"x": [1.0, 1.0], "y": [1.0, 3.0]}
    expected = u[:, 1, :2].mean(1) * np.cos(np.pi / 6) - v[:, :2, 1].mean(1) / 2
    values = predicted(state, "eastward_sea_water_velocity", **at)
    np.testing.assert_allclose(values, [expected, np.full(K, np.nan)])
    obs = observe("eastward_sea_water_velocity", x=1.2, y=1.2)
    expected = u[:, 1, 1] * np.cos(np.pi / 6) - v[:, 1, 1] / 2
    np.testing.assert_allclose(state.da.predict(obs, operator=Nearest())[0], expected)


def random_wind():
    state = turned_grid(35)
    for name in "uv":
        state[name] += RNG.normal(size=state[name].shape)
    return state


FILTERS = {
    "letkf": {},
    "ensrf": {},
    "enkf": {"seed": 1},
    "chef": {"seed": 1},
    "hybrid_3dvar": {"static_weight": 0.5, "covariance_from": "all"},
    "hybrid_etkf": {"static_weight": 0.5},
    "oi": {},
}


@pytest.mark.parametrize("method", FILTERS)
def test_a_turned_vector_gives_the_kalman_mean_in_every_filter(method):
    state, keywords = random_wind(), dict(FILTERS[method])
    points, y = [(1, 2), (4, 3)], np.array([5.0, 1.0])
    at = {n: [state[n[:3]].values[p] for p in points] for n in ("latitude", "longitude")}
    obs = observe("eastward_wind", y, 0.5, **at)
    X = np.hstack([state[name].values.reshape(K, -1) for name in "uv"])
    H = np.zeros((2, 2, 6, 6))
    for row, point in enumerate(points):
        H[(row, slice(None), *point)] = np.cos(np.radians(35)), -np.sin(np.radians(35))
    H, P = H.reshape(2, -1), np.cov(X.T)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.25 * np.eye(2))
    if method == "oi" or "hybrid" in method:
        keywords["static"] = xda.covariance.from_samples(state, "member", localization=None)
    if method == "oi":
        after = state.mean("member", keep_attrs=True).da.oi(obs, **keywords)
    else:
        after = getattr(state.da, method)(obs, localization=None, **keywords).mean("member")
    mean = np.concatenate([after[name].values.ravel() for name in "uv"])
    np.testing.assert_allclose(mean, X.mean(0) + gain @ (y - H @ X.mean(0)), atol=2e-5)


def test_a_speed_works_lazily_and_is_refused_where_the_operator_must_be_linear():
    state, obs = random_wind(), observe("wind_speed", 6.0, 0.2, **HERE)
    eager, lazy = (
        s.da.letkf(obs, localization="5 km", full_output=True) for s in (state, state.chunk(j=3))
    )
    xr.testing.assert_allclose(eager.observations, lazy.observations.compute())
    after = eager.analysis.da.predict(obs).mean("member")
    np.testing.assert_allclose(eager.observations["analysis_mean"], after)
    assert eager.analysis.attrs["xda_conversions"].startswith("wind_speed: from u and v, turned")
    with pytest.raises(ValueError, match="'wind_speed' is no linear function"):
        state.da.chef(obs, localization="5 km")
    weights = Weighted(xr.ones_like(state["lat"]).expand_dims(obs=1))
    with pytest.raises(ValueError, match="sums the stored values of one variable"):
        state.da.predict(obs, operator=weights)


def air():
    """Potential temperature as a departure from 300 K and a mixing ratio, aloft and at 2 m."""
    aloft, ground, noise = ("member", "level", "x"), ("member", "x"), RNG.normal(size=(4, K, 2, 1))
    return xr.Dataset(
        {
            "T": (aloft, 5 + noise[0], cf("air_potential_temperature", "K", xda_offset=300)),
            "R": (aloft, 5 + noise[1] / 2, cf("humidity_mixing_ratio", "g/kg")),
            "T2": (ground, 20 + noise[2, :, 0], cf("air_temperature", "degC")),
            "Q2": (ground, 0.01 + noise[3, :, 0] / 1e3, cf("specific_humidity", "kg kg-1")),
            "PS": (ground, 1000 + noise[3, :, 1], cf("surface_air_pressure", "hPa")),
        },
        {"level": ("level", [850.0, 700.0], cf("air_pressure", "hPa")), "x": [0.0]},
    )


def saturation(celsius):
    """Buck's (1981) formula, which is not the one that xda uses, and agrees with it to 0.1 %."""
    return 611.21 * np.exp(17.502 * celsius / (240.97 + celsius))


def test_temperature_and_humidity_aloft():
    state, at = air(), {"x": 0.0, "pressure": 85000.0}
    t = (state["T"].values[:, 0, 0] + 300) * 0.85 ** (2 / 7)
    r = state["R"].values[:, 0, 0] / 1e3
    e = 85000 * r / (0.622 + r)
    np.testing.assert_allclose(predicted(state, "air_temperature", **at), t)
    np.testing.assert_allclose(predicted(state, "airTemperature", units="degC", **at), t - 273.15)
    np.testing.assert_allclose(
        predicted(state, "virtual_temperature", **at), t * (1 + 0.61 * r), 5e-5
    )
    np.testing.assert_allclose(predicted(state, "RADIOSONDE_SPECIFIC_HUMIDITY", **at), r / (1 + r))
    percent = predicted(state, "relative_humidity", units="%", **at)
    np.testing.assert_allclose(percent, 100 * e / saturation(t - 273.15), rtol=1e-3)
    dew_point = predicted(state, "dew_point_temperature", units="degC", **at)
    np.testing.assert_allclose(saturation(dew_point), e, rtol=1e-3)
    with pytest.raises(ValueError, match="units='%'"):
        predicted(state, "relative_humidity", value=80.0, **at)


def test_the_pressure_of_the_levels_serves_an_observation_that_has_none():
    state = air().rename(level="k")
    state = state.assign_coords(p=state["k"].variable.to_base_variable()).drop_vars("k")
    t = (state["T"].values[:, 1, 0] + 300) * 0.7 ** (2 / 7)
    np.testing.assert_allclose(predicted(state, "air_temperature", x=0.0, k=1), t)


def test_observations_without_a_level_or_of_a_surface_type_read_the_surface():
    state = air()
    t, q, p = (state[name].values[:, 0] for name in ("T2", "Q2", "PS"))
    np.testing.assert_allclose(predicted(state, "air_temperature", x=0.0), t)
    at = {"x": 0.0, "pressure": 85000.0}
    np.testing.assert_allclose(predicted(state, "LAND_SFC_TEMPERATURE", **at), t + 273.15)
    e = 100 * p * q / (0.622 + 0.378 * q)
    humidity = predicted(state, "surface_relative_humidity", **at)
    np.testing.assert_allclose(humidity, e / saturation(t), rtol=1e-3)
    with pytest.raises(ValueError, match="variable='surface_air_temperature'"):
        predicted(state[["T2"]], "air_temperature", **at)
    with pytest.raises(ValueError, match="Nor can air_temperature be found"):
        predicted(state[["T2"]], "RADIOSONDE_TEMPERATURE", **at)


def test_a_standard_name_gives_the_same_analysis_as_the_variables_own_name():
    state = air()
    localization = xda.Localization(5, variables={("T2", "Q2"): 0})
    by_name, by_standard_name = (
        state.da.enkf(observe(name, 22.0, x=0.0), localization=localization, seed=0)
        for name in ("T2", "air_temperature")
    )
    xr.testing.assert_equal(by_name, by_standard_name)
    xr.testing.assert_equal(by_name["Q2"], state["Q2"])


def test_a_stored_departure_is_not_compared_with_a_whole_temperature():
    state, at = air()[["T"]], {"x": 0.0, "pressure": 85000.0}
    obs = observe("T", 292.0, 1e-4, units="K", **at)
    with pytest.raises(ValueError, match="holds air_potential_temperature minus 300"):
        state.da.letkf(obs, localization=None)
    after = state.da.letkf(obs.assign(standard_name="air_temperature"), localization=None)
    np.testing.assert_allclose(predicted(after, "air_temperature", **at), 292, atol=1e-3)


def test_doubtful_states_are_refused():
    state = air()
    with pytest.raises(ValueError, match="'T2', 'copy' could each give"):
        predicted(state.assign(copy=state["T2"]), "air_temperature", x=0.0)
    hottest = (state["T2"] + 5).assign_attrs(state["T2"].attrs, cell_methods="time: maximum")
    values = predicted(state.assign(hottest=hottest), "air_temperature", x=0.0)
    np.testing.assert_array_equal(values, state["T2"][:, 0])
    with pytest.raises(ValueError, match=r"wind_speed.*eastward_wind and northward_wind"):
        predicted(state, "wind_speed", x=0.0)
    both = state[["T2"]].assign(
        sst=state["T2"].assign_attrs(standard_name="sea_surface_temperature")
    )
    with pytest.raises(ValueError, match="the state has both"):
        predicted(both, "TEMPERATURE", x=0.0)
    del state["T"].attrs["units"]
    with pytest.raises(ValueError, match="'T' have no units"):
        predicted(state, "air_temperature", x=0.0, pressure=8e4)


def sea(kind="potential"):
    dims, noise = ("member", "z", "lat", "lon"), RNG.normal(size=(3, K, 3, 1, 1))
    return xr.Dataset(
        {
            "t": (dims, 4 + noise[0], cf(f"sea_water_{kind}_temperature", "degC")),
            "s": (dims, 35 + noise[1], cf("sea_water_salinity", "psu")),
            "eta": (("member", *dims[2:]), 150 + noise[2, :, 0], cf("sea_surface_height", "cm")),
        },
        {
            "z": ("z", [-4000.0, -10, -2], {"units": "m", "positive": "up"}),
            "lat": [30.0],
            "lon": [0.0],
        },
    )


AT_SEA = {"latitude": 30.0, "longitude": 0.0}


@pytest.mark.parametrize("kind", ["potential", "conservative"])
def test_in_situ_temperature_follows_teos_10(kind):
    state = sea(kind)
    t, salt = state["t"].values[:, 0, 0, 0], gsw.SR_from_SP(state["s"].values[:, 0, 0, 0])
    conservative = t if kind == "conservative" else gsw.CT_from_pt(salt, t)
    expected = gsw.t_from_CT(salt, conservative, gsw.p_from_z(-4000, 30))
    for name in ("sea_water_temperature", "ARGO_TEMPERATURE", "waterTemperature"):
        np.testing.assert_allclose(predicted(state, name, depth=4000.0, **AT_SEA), expected)
    obs = observe("sea_water_temperature", 5.0, 0.3, depth=4000.0, **AT_SEA)
    assert "salinity of 35" in repr(
        xda.letkf(state[["t"]], obs, localization=None, full_output=True)
    )


def test_the_tangent_of_a_nearly_linear_quantity_serves_the_static_covariance():
    state, obs = sea(), observe("sea_water_temperature", 5.0, 0.3, depth=4000.0, **AT_SEA)
    static = xda.covariance.from_samples(state, "member", localization=None)
    single = state.mean("member", keep_attrs=True).da.oi(obs, static=static)
    ensemble = state.da.letkf(obs, localization=None).mean("member")
    xr.testing.assert_allclose(single, ensemble, atol=2e-3)


def test_the_top_level_stands_for_the_sea_surface_but_not_the_reverse():
    state = sea()
    for one in (state, state.isel(z=[2, 1, 0])):
        values = predicted(one, "sea_surface_temperature", **AT_SEA)
        np.testing.assert_allclose(values, state["t"].values[:, 2, 0, 0], atol=1e-9)
    sst = state["t"].isel(z=2, drop=True).assign_attrs(standard_name="sea_surface_temperature")
    with pytest.raises(ValueError, match="not a state variable"):
        predicted(sst.to_dataset(), "sea_water_temperature", depth=500.0, **AT_SEA)


def test_darts_salinity_may_be_a_mass_fraction():
    obs = observe("FLOAT_SALINITY", 0.0355, 1e-6, depth=10.0, **AT_SEA)
    after = sea().da.letkf(obs, localization=None)
    np.testing.assert_allclose(after["s"].sel(z=-10), 35.5, atol=0.01)


def test_depth_can_count_from_the_moving_surface():
    state = sea()
    eta = float(state["eta"].mean()) / 100
    expected = predicted(state, "t", depth=[8 - eta, 8], **AT_SEA)
    both = {"depth_below_surface": [8, np.nan], "depth": [np.nan, 8]}
    np.testing.assert_allclose(predicted(state, "t", **both, **AT_SEA), expected)
    with pytest.raises(ValueError, match="has both"):
        predicted(state, "t", depth_below_surface=8.0, depth=8.0, **AT_SEA)
    with pytest.raises(ValueError, match="sea_surface_height_above_geoid"):
        predicted(state[["t"]], "t", depth_below_surface=8.0, **AT_SEA)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ACARS_V_WIND_COMPONENT", ("northward_wind", "levels")),
        ("METAR_U_10_METER_WIND", ("eastward_wind", "surface")),
        ("METAR_DEWPOINT_2_METER", ("dew_point_temperature", "surface")),
        ("RADIOSONDE_SURFACE_PRESSURE", ("air_pressure", "surface")),
        ("LAND_SFC_PRESSURE", ("air_pressure", "surface")),
        ("SATELLITE_INFRARED_SST", ("sea_water_temperature", "surface")),
        ("ADCP_U_CURRENT_COMPONENT", ("eastward_sea_water_velocity", None)),
        ("windEastwardAt10M", ("eastward_wind", "surface")),
        ("seaSurfaceSalinity", ("sea_water_salinity", "surface")),
        ("SOIL_TEMPERATURE", None),
        ("LAND_SFC_ALTIMETER", None),
        ("AIREP_PRESSURE", None),
    ],
)
def test_the_type_names_of_dart_and_ioda(name, expected):
    assert [found[:2] for found in meanings(name)] == ([expected] if expected else [])
