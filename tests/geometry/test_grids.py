"""Curvilinear, staggered and projected grids, masks, and their description."""

import numpy as np
import pytest
import xarray as xr
from grids import (
    EAST,
    LAMBERT,
    MEMBERS,
    NORTH,
    at,
    bent,
    curvilinear,
    degrees,
    lambert,
    linear,
    mapped,
    on,
    random_members,
    read,
    roms,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.conventions._registry import layout_of
from xda.geometry._space import on_sphere

# Curvilinear grids

index = st.sampled_from([0.0, 3.0, 7.0]) | st.floats(0, 7)


@given(st.lists(st.tuples(index, index), min_size=1), st.booleans(), st.sampled_from([1, -1]))
def test_a_curvilinear_grid_interpolates_bilinearly(places, transposed, step):
    ds = curvilinear((8, 8))
    ds["product"] = MEMBERS * ds.j * ds.i
    ds = ds.isel(j=slice(None, None, step))
    if transposed:
        ds = ds.assign_coords(lat=ds.lat.variable.T).assign(u=ds.u.T)
    j, i = np.transpose(places)
    assert_allclose(read(ds, *bent(j, i)), linear(*bent(j, i)), atol=1e-8)
    assert_allclose(read(ds, *bent(j, i), variable="product"), j * i, atol=1e-8)


def test_outside_a_curved_domain_and_in_its_hollow_is_flagged():
    def arc(radius, angle):
        return 30 + radius * np.sin(angle), 20 + radius * np.cos(angle)

    ds = on(("j", "i"), *arc(np.linspace(4, 8, 5)[:, None], np.linspace(0, 5.5, 40)))
    position = arc(np.array([6, 0, 3.9, 8.1, 6]), np.array([2, 0, 2, 2, 5.9]))
    result = ds.da.letkf(at(*position), localization=None, full_output=True)
    assert_array_equal(result.observations["flag"], [0, 4, 4, 4, 4])
    assert np.isnan(read(ds, -30, 200))


@pytest.mark.parametrize("fill", [np.nan, 1e20, -999.0, 0.0, -1.0])
def test_holes_in_the_coordinates_are_neither_read_nor_changed(fill):
    ds = curvilinear()
    hole = ds.j.isin([3, 4]) & ds.i.isin([3, 4, 5])
    ds = ds.assign_coords(lat=ds.lat.where(~hole, fill), lon=ds.lon.where(~hole, fill))
    position = bent(np.array([3.5, 1.5, 2.2]), np.array([4, 1.5, 2.2]))
    assert_allclose(read(ds, *position), linear(*position) * [np.nan, 1, 1])
    assert np.isnan(read(ds, [20, 0], [90, 0])).all()
    change = (ds.da.letkf(at(*bent(1.5, 1.5)), localization="9000 km").u - ds.u).values
    assert_array_equal(change != 0, np.broadcast_to(~hole, change.shape))


def test_no_cell_spans_a_jump_between_regions():
    j, i = np.indices((8, 9))
    ds = on(("j", "i"), *bent(j, i + 20 * (i > 4)))
    position = bent(3, np.array([3.5, 12, 26.5]))
    assert_allclose(read(ds, *position), linear(*position) * [1, np.nan, 1])


def tripolar(halo):
    """Rows that flatten onto a line across the pole, with the fold between two rows or on one."""
    across = np.arange(0.5 if not halo else -1, 14)[::-1, None] * 0.12
    around = (np.arange(-halo, 48 + halo) + 0.5 * (not halo)) * np.pi / 24
    plane = 0.15 * np.cosh(across + 1j * around)
    return degrees(np.stack([plane.real, plane.imag, np.ones(plane.shape)], axis=-1))


@pytest.mark.parametrize("halo", [0, 1])
def test_the_seam_the_fold_and_the_pole_leave_no_gap(halo):
    lat, lon = tripolar(halo)
    ds = on(("j", "i"), lat, lon, on_sphere(lat, lon)[..., 0])
    x, y = np.meshgrid(np.linspace(-0.25, 0.25, 41), np.linspace(-0.2, 0.2, 81))
    position = degrees(np.stack([x.ravel(), y.ravel(), np.ones(x.size)], axis=-1))
    # The error of a cell of up to 330 km that spans up to 30° of longitude.
    assert_allclose(read(ds, *position), on_sphere(*position)[:, 0], atol=330 * np.radians(30) / 8)


def test_repeated_points_stay_equal():
    lat, lon = tripolar(1)
    ds = random_members(on(("j", "i"), lat, lon))
    ds.u.values[:, :, -2:] = ds.u.values[:, :, :2]
    analysis = ds.da.letkf(at(lat[5, 1], lon[5, 1]), localization="900 km").u.values
    assert_allclose(analysis[:, :, -2:], analysis[:, :, :2], atol=1e-12)
    assert (analysis[:, 5, -1] != ds.u.values[:, 5, -1]).all()


@pytest.mark.parametrize("lon", [np.arange(0, 361.0, 30), np.arange(-180, 181.0, 30)])
def test_a_repeated_meridian_and_a_meshgrid_are_the_plain_grid(lon):
    lat = np.arange(-75, 76.0, 30)
    plain = xr.Dataset(coords={"lat": lat, "lon": lon[:-1]})
    plain = random_members(plain.assign(u=MEMBERS * plain.lat * plain.lon))
    repeated = plain.isel(lon=[*range(12), 0]).assign_coords(lon=lon)
    meshed = on(("j", "i"), *np.meshgrid(lat, lon, indexing="ij")).drop_vars("u")
    meshed["u"] = ("member", "j", "i"), repeated.u.values
    obs = at([10, -20, 88, 0], [359, 180, 45, -175])
    expected = plain.da.letkf(obs, localization="5000 km").u.values[..., [*range(12), 0]]
    for ds in (repeated, meshed):
        assert_allclose(ds.da.letkf(obs, localization="5000 km").u, expected, atol=1e-12)


def test_single_precision_coordinates_have_their_corners():
    lat, lon = bent(*np.indices((8, 9)))
    ds = on(("j", "i"), lat.astype("f4"), lon.astype("f4"))
    assert_allclose(read(ds, lat, lon), linear(lat, lon).ravel(), atol=1e-4)


def test_true_positions_go_before_nominal_axes():
    ds = curvilinear().rename(lat="geolat", lon="geolon").reset_coords()
    ds = ds.assign_coords(j=("j", np.arange(8.0), NORTH), i=("i", np.arange(9.0), EAST))
    assert_allclose(read(ds, *bent(2.5, 3.5)), linear(*bent(2.5, 3.5)))


def test_cartesian_coordinates_on_two_dimensions():
    y, x = bent(*np.indices((8, 9)))
    dims = ("eta_rho", "xi_rho")
    ds = xr.Dataset(
        {"u": MEMBERS * xr.DataArray(x - 3 * y, dims=dims)},
        {"x_rho": (dims, x, {"units": "km"}), "y_rho": (dims, 1000 * y, {"units": "m"})},
    )
    b, a = bent(np.array([2.3, -0.1]), 4.6)
    units = {"x": "km", "y": "km"}
    obs = xda.make_observations(
        variable="u", value=0, error_std=1, x=a, y=b, coordinate_units=units
    )
    assert_allclose(ds.da.predict(obs)[:, 0], (a - 3 * b) * [1, np.nan])
    changed = (ds.da.letkf(obs, localization="3 km").u != ds.u).any("member")
    assert_array_equal(changed, np.hypot(x - a[0], y - b[0]) < 3)


# Staggered grids and masks


@pytest.mark.parametrize("shapes", [((8, 9),) * 3, ((8, 9), (8, 8), (7, 9))])
@pytest.mark.parametrize("given", ["all", "zeros", "rho alone"])
def test_staggered_variables_have_their_own_positions_and_masks(shapes, given):
    ds, names = roms(shapes), ["lat_u", "lon_u", "lat_v", "lon_v"]
    if given == "zeros":
        ds = ds.assign_coords({name: 0 * ds[name].variable for name in names})
    elif given == "rho alone":
        ds = ds.drop_vars([*names, "mask_u", "mask_v"])
    position = bent(np.array([2.2, 3, 0.2, 3]), np.array([3.3, 0.2, 3, 7.5]))
    for name, inside in {"rho": [1, 1, 1, 0], "u": [1, 0, 1, 0], "v": [1, 1, 0, 0]}.items():
        expected = np.where(inside, linear(*position), np.nan)
        assert_allclose(read(ds, *position, variable=name), expected)
    obs = at(*bent(3, 5), variable="rho")
    analysis = ds.da.letkf(obs, localization="2000 km", update=["rho", "u", "v"])
    for name in ("rho", "u", "v"):
        assert_array_equal((analysis[name] != ds[name]).all("member"), roms(shapes)[f"mask_{name}"])


def test_variables_on_the_same_dimensions_follow_their_coordinates_attribute():
    ds = curvilinear()
    ds = ds.assign_coords(lat_v=ds.lat.variable + 0.5, lon_v=ds.lon.variable).assign(v=ds.u.copy())
    with pytest.raises(ValueError, match=r"'lat', 'lat_v'.*identify\(latitude="):
        read(ds.assign_coords(lat_v=ds.lat_v.assign_attrs(NORTH)), 45, 178)
    ds.u.encoding["coordinates"], ds.v.encoding["coordinates"] = "lat lon", "lat_v lon_v"
    assert_allclose(read(ds, 45, 178), linear(45, 178))
    assert_allclose(read(ds, 45, 178, variable="v"), linear(44.5, 178))


def test_coordinates_may_repeat_along_time_but_not_move():
    one = curvilinear().rename(lat="XLAT", lon="XLONG")
    ds = xr.concat([one, one + 6], "Time", coords="all")
    ds["Times"] = "Time", np.array([b"2020-01-01_00:00:00", b"2020-01-01_06:00:00"])
    assert_allclose(read(ds, 45, 178, time="2020-01-01T02:00"), linear(45, 178) + 2)
    moving = ds.assign_coords(XLAT=ds.XLAT + ds.Time)
    with pytest.raises(ValueError, match=r"'XLAT' changes along 'Time'.*ds.isel\(Time=0\)"):
        read(moving, 45, 178)
    assert_allclose(read(moving.isel(Time=1), 45, 178), linear(44, 178) + 6)
    with pytest.raises(ValueError, match="not on one grid"):
        read(one.assign_coords(XLAT=one.XLAT + MEMBERS), 45, 178)


def test_a_land_sea_mask_applies_to_the_sea_and_not_to_the_air():
    ds = curvilinear()
    ds = ds.assign(
        sst=ds.u.assign_attrs(standard_name="sea_surface_temperature"),
        u=ds.u.assign_attrs(standard_name="air_temperature"),
        lsm=(("j", "i"), np.indices((8, 9))[1] > 4, {"standard_name": "land_binary_mask"}),
    )
    obs = at(*bent(3, 3))
    changed = (ds.da.letkf(obs, localization=None) != ds).all("member")
    assert changed.u.all()
    assert_array_equal(changed.sst, ~ds.lsm)
    marked = ds.da.identify(mask="lsm").da.letkf(obs, localization=None)
    assert_array_equal((marked.u != ds.u).all("member"), ~ds.lsm)
    with pytest.raises(ValueError, match=r"mask='wet' lies on \('y', 'x'\)"):
        ds.assign(wet=(("y", "x"), np.ones((8, 9)))).da.identify(mask="wet").da.predict(obs)


@pytest.mark.parametrize("lazy", [False, True])
def test_geometry_that_was_concatenated_passes_through(lazy):
    ds = roms().reset_coords().assign(nudging=("tracer", [0.1, 0.2]))
    joined = xr.concat([ds.isel(member=m) for m in range(2)], "member", data_vars="all")
    joined = joined.chunk(member=1) if lazy else joined
    assert list(layout_of(joined).fields) == ["rho", "u", "v"]
    obs = at(*bent(3, 3), variable="rho")
    analysis, expected = (
        d.da.letkf(obs, localization="400 km", inflation=1.1) for d in (joined, ds)
    )
    xr.testing.assert_allclose(analysis[["rho", "u", "v"]], expected[["rho", "u", "v"]])
    xr.testing.assert_equal(*(d.drop_vars(["rho", "u", "v"]) for d in (analysis, joined)))


def test_positions_that_differ_between_members_are_state():
    ds = xr.Dataset(
        {name: MEMBERS * xr.DataArray([1.0, 2], dims="k") for name in ("lat", "lon", "x", "y")}
    )
    assert list(layout_of(ds).fields) == ["lat", "lon", "x", "y"]


# Grid mappings


@pytest.mark.parametrize(("units", "scale"), [("km", 1), ("m", 1000)])
def test_a_projected_grid_is_observed_by_latitude_and_longitude(units, scale):
    axis = np.linspace(0, 800, 9) * scale
    ds = mapped(axis, axis[::-1], units, LAMBERT | {"false_easting": 300.0 * scale})
    x, y = np.array([0, 800, 123, 801]), np.array([0, 800, 456, 400])
    expected = (2 * y + x) * scale * np.array([1, 1, 1, np.nan])
    assert_allclose(read(ds, *lambert(x - 300, y)), expected, atol=1e-6)
    native = xda.make_observations(variable="u", value=0, error_std=1, x=x * scale, y=y * scale)
    assert_allclose(ds.da.predict(native)[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("names", [("rlon", "rlat"), ("lon", "lat")])
def test_a_rotated_pole(names):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    ds = mapped(np.arange(350.0, 371), np.arange(-8.0, 9), "degrees", mapping)
    x, y = np.array([350, 359.5, 367.25, 371]), np.array([-8, 0.5, 3, 0])
    origin, up = on_sphere(np.array([50.0, 40]), np.array([10.0, -170])) / 6371
    position = degrees(on_sphere(y, x) @ np.array([origin, np.cross(up, origin), up]))
    ds = ds.rename(dict(zip("xy", names, strict=True)))
    assert_allclose(read(ds, *position), (2 * y + x) * [1, 1, 1, np.nan])


def test_points_beyond_a_satellites_horizon_are_left_alone():
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    angles = np.linspace(-0.14, 0.14, 8)
    ds = random_members(mapped(angles, angles, "rad", mapping))
    assert_allclose(read(ds, 0, -75), ds.u[0, 3:5, 3:5].mean())
    changed = (ds.da.letkf(at(0, -75), localization="1500 km").u != ds.u).any("member")
    assert changed.sum() == changed[3:5, 3:5].sum() == 4


def test_an_unreadable_mapping_is_an_error_with_a_way_out():
    ds = mapped([0.0, 1], [0.0, 1], "km", {"grid_mapping_name": "flat_earth"})
    with pytest.raises(ValueError, match=r"'crs' cannot be read.*flat_earth.*drop_vars\('crs'\)"):
        read(ds, 0, 0)
    assert not layout_of(ds.drop_vars("crs")).space.geographic


# describe


def test_describe_shows_what_was_recognised():
    ds = roms().assign(note=0).assign_coords(time=np.datetime64("2020-01-02", "ns"))
    ds["rho"] = ds.rho.assign_attrs(units="<b>").expand_dims(depth=[5.0, 15.0])
    description = ds.drop_vars(["u", "v"]).da.describe()
    assert description.splitlines() == [
        "Members: 2 along member",
        "Convention: ROMS",
        "",
        "State: rho [<b>]",
        "  grid       curvilinear, eta_rho 8 × xi_rho 9",
        "  extent     lat_rho 40 to 49.96, lon_rho 172.2 to 184.6",
        "  vertical   depth: 2 levels along depth, 5 to 15",
        "  time       time: 2020-01-02T00:00:00",
        "  mask       mask_rho, 22 % masked",
        "",
        "Passed through: mask_rho, mask_u, mask_v, note",
    ]
    assert repr(description) == description
    assert "[&lt;b&gt;]" in description._repr_html_()


def test_describe_takes_single_states_and_shows_problems():
    one = curvilinear().isel(member=0)
    assert one.u.da.describe().startswith("Members: none")
    assert "lon 172.2 to -175.4" in one.da.describe()
    assert "State: none" in xr.Dataset().da.describe()
    assert "identify(latitude='lat')" in one.assign_coords(
        other=one.lat.variable
    ).da.describe().replace("\n", "")
