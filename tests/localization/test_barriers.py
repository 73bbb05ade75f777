"""Distances round land."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import label
from scipy.spatial import Delaunay

import xda
from xda import Localization

Y, X = np.indices((31, 41)).astype(float)
SUPPORT = 24.0
MEMBERS = np.array([-1.0, 0, 1])  # every pair of points has the covariance 1


def sea(land, kind="rectilinear"):
    values = MEMBERS[:, None, None] + np.where(land, np.nan, 0)
    if kind == "rectilinear":
        return xr.Dataset({"u": (("member", "y", "x"), values)}, {"x": X[0], "y": Y[:, 0]})
    if kind == "curvilinear":
        coords = {"x": (("j", "i"), X + 1e-7 * Y**2), "y": (("j", "i"), Y + 1e-7 * X**2)}
        return xr.Dataset({"u": (("member", "j", "i"), values)}, coords)
    # A mesh has no points on land.
    faces = Delaunay(np.c_[X.ravel(), Y.ravel()]).simplices
    faces = (np.cumsum(~land) - 1)[faces[~land.ravel()[faces].any(axis=1)]]
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "nv"}
    return xr.Dataset(
        {"u": (("member", "node"), values[:, ~land]), "mesh": ((), 0, mesh)},
        {"x": ("node", X[~land]), "y": ("node", Y[~land]), "nv": (("face", "corner"), faces)},
    )


def taper(ds, land, x, y, barriers=True):
    """Return the weight of one observation at each point, which is the increment of the mean."""
    obs = xda.make_observations(variable="u", value=2.0, error_std=1, x=x, y=y)
    mean = xda.ensrf(ds, obs, localization=Localization(SUPPORT, barriers=barriers))["u"][1].values
    found = np.full(land.shape, np.nan)
    found[~land] = mean if mean.ndim == 1 else mean[~land]
    return found


KINDS = ["rectilinear", "curvilinear", "mesh"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("land", [X == 20, X - Y == 5], ids=["straight", "diagonal"])
def test_nothing_crosses_an_isthmus_and_its_near_side_is_unchanged(kind, land):
    ds, near = sea(land, kind), label(~land)[0] == label(~land)[0][15, 0]
    found, straight = (taper(ds, land, 17.3, 15.4, barriers) for barriers in (True, False))
    assert straight[~near & ~land].max() > 0.5
    assert not found[~near & ~land].any()
    if kind == "mesh":  # its coast is jagged, so some of the points on it are hidden
        near &= abs(X - Y - 5) > 1
    assert_array_equal(found[near], straight[near])


@pytest.mark.parametrize("kind", KINDS)
def test_the_way_round_a_cape_is_about_the_shortest_one(kind):
    land = (X == 20) & (Y <= 15)
    found = taper(sea(land, kind), land, 15, 10)
    hidden = (X > 20) & ((Y - 10) * 5 < 6 * (X - 15))
    by_the_tip = np.hypot(5, 6) + np.hypot(X - 20, Y - 16)
    distance = np.where(hidden, by_the_tip, np.hypot(X - 15, Y - 10))
    assert_allclose(found[~land], oracles.gaspari_cohn(distance, SUPPORT)[~land], atol=0.11)
    assert (found <= oracles.gaspari_cohn(np.hypot(X - 15, Y - 10), SUPPORT) + 1e-4)[~land].all()
    assert np.abs(np.diff(found[:, 21:], axis=0)).max() < 0.13


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(3, 20))
def test_only_connected_water_changes_whatever_the_chunks(seed, chunk):
    land = np.random.default_rng(seed).random(X.shape) < 0.42
    land[15, 20] = False
    basins = label(~land)[0]
    found = taper(sea(land), land, 20, 15)
    assert not found[~land & (basins != basins[15, 20])].any()
    assert_array_equal(taper(sea(land).chunk(x=chunk, y=7), land, 20, 15), found)


@pytest.mark.parametrize("name", ["ensrf", "letkf"])
def test_two_basins_are_analysed_as_by_the_dense_equations(name):
    rng, land = np.random.default_rng(0), (X == 20)
    ds = xr.concat(
        [sea(land).isel(member=1) + rng.normal(size=X.shape) for _ in range(6)], "member"
    )
    cells = rng.choice(np.flatnonzero(~land), 25, replace=False)
    x, y, values = X.ravel(), Y.ravel(), rng.normal(size=25)
    obs = xda.make_observations(variable="u", value=values, error_std=1, x=x[cells], y=y[cells])
    rho = oracles.gaspari_cohn(np.hypot(x[:, None] - x[cells], y[:, None] - y[cells]), SUPPORT)
    rho *= (x[:, None] < 20) == (x[cells] < 20)
    state = np.nan_to_num(ds["u"].values.reshape(6, -1).T)
    if name == "letkf":
        expected = oracles.letkf(state, state[cells], values, np.eye(25), rho)
    else:
        expected = oracles.serial(state, state[cells], values, np.ones(25), rho, rho[cells])
    analysis = getattr(xda, name)(
        ds.chunk(x=9), obs, localization=Localization(SUPPORT, barriers=True)
    )
    assert_allclose(np.nan_to_num(analysis["u"].values.reshape(6, -1).T), expected, atol=1e-8)
    again = getattr(xda, name)(ds, obs, **json.loads(analysis.attrs["xda_settings"]))
    assert_allclose(again["u"], analysis["u"], atol=1e-12)


def test_water_joins_across_the_seam_and_staggered_points_follow():
    lat, lon = np.arange(-60.0, 61, 4), np.arange(0.0, 361, 4)
    values = MEMBERS[:, None, None] + np.where(lon == 12, np.nan, 0) * np.ones((len(lat), 1))
    ds = xr.Dataset(
        {
            "t": (("member", "lat", "lon"), values),
            "u": (("member", "lat", "lonu"), values[..., 1:]),
        },
        {"lat": lat, "lon": lon, "lonu": ("lonu", lon[1:] - 2, {"units": "degrees_east"})},
    )
    obs = xda.make_observations(variable="t", value=2.0, error_std=1, latitude=30, longitude=5)
    found, straight = (
        xda.letkf(ds, obs, localization=Localization("3000 km", barriers=b)).mean("member")
        for b in (True, False)
    )
    side = {"lon": [0, 8, 352, 360], "lonu": [6, 354]}
    xr.testing.assert_equal(found.sel(side), straight.sel(side))
    beyond = {"lon": [16, 20], "lonu": [14, 18]}
    assert not found.sel(beyond).to_dataarray().any()
    assert straight.sel(beyond).sel(lat=28).to_dataarray().min() > 0.2


def test_a_pacific_profile_leaves_the_caribbean_alone(real_data):
    field = xr.load_dataset(real_data / "grids/orca2_votemper.nc", decode_times=False)
    ds = field.assign(votemper=field["votemper"] + xr.DataArray(MEMBERS, dims="member"))
    obs = xda.make_observations(
        variable="votemper", value=0, error_std=1, latitude=6, longitude=-81
    )
    obs["value"].values[:] = ds.da.predict(obs).mean() + 2
    found, straight = (
        (xda.letkf(ds, obs, localization=Localization("2000 km", barriers=b)) - ds)["votemper"]
        .mean("member")
        .squeeze()
        for b in (True, False)
    )
    caribbean = (abs(ds.nav_lat - 14) < 3.5) & (abs(ds.nav_lon % 360 - 283) < 5)
    pacific = (abs(ds.nav_lat - 3) < 3) & (abs(ds.nav_lon % 360 - 274) < 5)
    assert straight.where(caribbean).max() > 0.3
    assert abs(found.where(caribbean)).max() == 0
    assert found.where(pacific).equals(straight.where(pacific))


def test_what_cannot_apply_says_so():
    obs = xda.make_observations(variable="u", value=2.0, error_std=1, x=3, y=3)
    with pytest.raises(ValueError, match=r"goes round land.*Use letkf"):
        xda.enkf(sea(X == 20), obs, localization=Localization(5, barriers=True))
    with pytest.raises(ValueError, match="barriers=True needs land"):
        xda.letkf(sea(X < 0), obs, localization=Localization(5, barriers=True))
    with pytest.raises(ValueError, match="no horizontal taper"):
        Localization(barriers=True)
