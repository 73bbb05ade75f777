"""CF grid mappings against PROJ's own strings, for states and for files of observations."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.conventions._registry import layout_of

LAT, LON = "latitude_of_projection_origin", "longitude_of_projection_origin"
MERIDIAN, FROM_POLE = "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"
PARALLEL, SCALE = "standard_parallel", "scale_factor_at_projection_origin"
LAEA = {"grid_mapping_name": "lambert_azimuthal_equal_area", LAT: 50.0, LON: 10.0}
X, Y = np.array([-900.0, 700.0]), np.array([-500.0, 1100.0])


def mapping(name, **attrs):
    return {"grid_mapping_name": name, **attrs}


def grid(attrs, units="km", scale=1.0):
    coords = {}
    for name, values in (("x", X), ("y", Y)):
        marks = {"standard_name": f"projection_{name}_coordinate", "units": units}
        coords[name] = (name, values * scale, marks)
    field = ("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"}
    return xr.Dataset({"v": field, "crs": ((), 0, attrs)}, coords)


def positions(ds):
    return layout_of(ds, ensemble=False).fields["v"].grid.position(np.arange(4))


CASES = {
    "+proj=aea +lat_1=40 +lat_2=40 +lat_0=30 +lon_0=5": mapping(
        "albers_conical_equal_area", **{PARALLEL: 40.0, LAT: 30.0, MERIDIAN: 5.0}
    ),
    "+proj=lcc +lat_1=40 +lat_0=45 +lon_0=5": mapping(
        "lambert_conformal_conic", **{PARALLEL: 40.0, LAT: 45.0, LON: 5.0}
    ),
    "+proj=lcc +lat_1=40 +lat_0=40 +lon_0=5": mapping(
        "lambert_conformal_conic", **{PARALLEL: 40.0, MERIDIAN: 5.0}
    ),
    "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=45 +lon_0=5": mapping(
        "lambert_conformal_conic", **{PARALLEL: "30. 60.", LAT: "45", MERIDIAN: "5.0"}
    ),
    "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=20": mapping(
        "polar_stereographic", **{PARALLEL: 71.0, LAT: -90.0, LON: 20.0}
    ),
    "+proj=stere +lat_0=90 +k=0.994 +lon_0=20": mapping(
        "polar_stereographic", **{SCALE: 0.994, LAT: 90.0, FROM_POLE: 20.0}
    ),
    "+proj=merc +lat_ts=20 +lon_0=100": mapping(
        "mercator", **{PARALLEL: 20.0, SCALE: 1.0, MERIDIAN: 100.0}
    ),
    "+proj=cea +lat_ts=30 +lon_0=100": mapping(
        "lambert_cylindrical_equal_area", **{PARALLEL: 30.0, SCALE: 0.866, MERIDIAN: 100.0}
    ),
    "+proj=tmerc +k=0.9996 +lon_0=9 +x_0=500000": mapping(
        "transverse_mercator", **{SCALE: 0.9996, LAT: 0.0, LON: 9.0}, false_easting=500.0
    ),
    "+proj=sinu +lon_0=60": mapping("sinusoidal", **{MERIDIAN: 60.0}),
    "+proj=nsper +h=3e7 +lat_0=10 +lon_0=20 +y_0=100000": mapping(
        "vertical_perspective",
        **{LAT: 10.0, LON: 20.0},
        perspective_point_height=3e7,
        false_northing=100.0,
    ),
    "+proj=laea +lat_0=50 +lon_0=10 +R=6371000": LAEA | {"semi_major_axis": 6371000.0},
    "+proj=laea +lat_0=50 +lon_0=10 +R=6367470": LAEA | {"earth_radius": 6367.47},
    "+proj=laea +lat_0=50 +lon_0=10 +R=6370000": LAEA
    | {"semi_major_axis": 6370000.0, "inverse_flattening": 0.0},
    "+proj=laea +lat_0=50 +lon_0=10 +R=6371229": LAEA
    | {"earth_radius": 6371229.0, "horizontal_datum_name": "WGS84"},
}


@pytest.mark.parametrize("proj", CASES)
def test_each_parameter_is_honoured(tmp_path, proj):
    ellipsoid = "" if "+R=" in proj else " +ellps=WGS84"
    x, y = (values.ravel() * 1000 for values in np.meshgrid(X, Y))
    right = pyproj.Proj(proj + ellipsoid)(x, y, inverse=True)[::-1]
    assert_allclose(positions(grid(CASES[proj])), right, atol=1e-7)
    grid(CASES[proj]).to_netcdf(tmp_path / "a.nc")
    obs = xda.open_observations(tmp_path / "a.nc", variable="v", error_std=1.0)
    assert_allclose([obs["latitude"], obs["longitude"]], right, atol=1e-7)


def test_a_satellites_scan_angles_place_observations(tmp_path):
    attrs = mapping("geostationary", perspective_point_height=35786023.0, sweep_angle_axis="x")
    grid(attrs | {LON: -75.0}, "rad", 1e-4).to_netcdf(tmp_path / "a.nc")
    obs = xda.open_observations(tmp_path / "a.nc", variable="v", error_std=1.0)
    proj = pyproj.Proj("+proj=geos +h=35786023 +sweep=x +lon_0=-75 +ellps=WGS84")
    x, y = (values.ravel() * 3578.6023 for values in np.meshgrid(X, Y))
    assert_allclose([obs["longitude"], obs["latitude"]], proj(x, y, inverse=True), atol=1e-7)


@pytest.mark.parametrize(
    ("attrs", "words"),
    [
        (mapping("polar_stereographic", **{LAT: 90, LON: -45, FROM_POLE: 135}), FROM_POLE),
        (mapping("mercator", **{LON: 0.0, PARALLEL: 60.0, SCALE: 0.9}), f"{SCALE} is 0.9"),
        (LAEA | {SCALE: 0.9}, f"{SCALE} is 0.9"),
        (LAEA | {LAT: "north"}, f"{LAT} is 'north'"),
        (LAEA | {"inverse_flattening": 298.0}, "without semi_major_axis"),
        (mapping("lambert_conformal_conic", **{LAT: 4.0, MERIDIAN: 5.0}), f"lacks '{PARALLEL}'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(attrs, words):
    with pytest.raises(ValueError, match=f"grid mapping 'crs'.*{words}"):
        positions(grid(attrs))


def test_an_origin_that_is_not_stated_comes_from_a_proj_string_or_is_refused():
    attrs = {key: value for key, value in LAEA.items() if key != LON}
    proj = {"proj4": "+proj=laea +lat_0=50 +lon_0=10 +datum=WGS84"}
    assert_allclose(positions(grid(attrs | proj)), positions(grid(LAEA)))
    with pytest.raises(ValueError, match=f"lacks '{LON}'"):
        positions(grid(attrs))
