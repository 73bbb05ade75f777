"""The LETKF with interpolated weights."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import smooth

import xda
from xda import Localization
from xda.filters import _letkf_auto_spacing
from xda.geometry._lattice import FURTHEST, lattice_around
from xda.geometry._space import SPHERE, Space


def lagrange(distance):
    """Return the weight of a node in cubic interpolation, given its distance in spacings."""
    r = abs(distance)
    return np.where(r < 1, (1 - r * r) * (2 - r) / 2, (1 - r) * (2 - r) * (3 - r) / 6 * (r < 2))


@pytest.mark.parametrize("vertical", [None, 24])
@pytest.mark.parametrize("error", [1, 0.01])
def test_the_matrices_at_the_nodes_are_interpolated(vertical, error):
    rng, x, z = np.random.default_rng(0), np.arange(13.0), np.arange(17.0)
    prior = xr.Dataset(
        {"u": (("member", "z", "x"), rng.normal(size=(5, 17, 13)))}, {"z": z, "x": x}
    )
    i, k, y = rng.integers(13, size=8), rng.integers(17, size=8), rng.normal(size=8)
    obs = xda.make_observations(variable="u", value=y, error_std=error, x=i, z=k)
    X, identity = prior["u"].values, np.eye(5)
    # A cubic would overshoot beside very accurate observations.
    weight = lagrange if error == 1 else lambda distance: (1 - abs(distance)).clip(0)
    expected = X.copy()
    for node in np.arange(-3, 19, 3.0):
        for level in np.arange(-8, 25, 8.0):
            rho = oracles.gaspari_cohn(i - node, 9) * oracles.gaspari_cohn(
                k - level, vertical or 1e9
            )
            T = oracles.letkf(identity, X[:, k, i].T, y, error**2 * np.eye(8), rho) - identity
            share = np.outer(weight((z - level) / 8), weight((x - node) / 3))
            expected += share * np.einsum("kzx,km->mzx", X - X.mean(axis=0), T)
    taper = Localization(9, vertical)
    found = xda.letkf(prior.chunk(x=4), obs, localization=taper, weight_spacing=3)
    # The nodes' square roots are good to 2 in 1000.
    assert np.linalg.norm(found["u"] - expected) < 2e-3 * np.linalg.norm(expected - X)


@given(st.integers(0, 100), st.sampled_from([SPHERE, Space(False), Space(False, None, (360, 170))]))
def test_the_nodes_surround_each_point_and_give_a_smooth_field(seed, space):
    rng = np.random.default_rng(seed)
    xyz = space.embed(np.r_[90, -90, 89, rng.uniform(-90, 90, 49)], rng.uniform(0, 360, 52))
    spacing = 300 if space.geographic else 2
    nodes, index, weight, _ = lattice_around(space, spacing, xyz)
    assert_allclose(weight.sum(axis=1), 1)
    apart = space.between(nodes[index].reshape(-1, 3), xyz.repeat(12, axis=0))
    assert (apart < FURTHEST * spacing).all()

    def field(points):
        return np.sin(
            points @ ([1e-4, 2e-4, 3e-4] if space.geographic else [np.pi / 180, np.pi / 85, 0])
        )

    assert_allclose(
        (field(nodes)[index] * weight).sum(axis=1),
        field(xyz),
        atol=5e-4 if space.geographic else 1e-6,
    )


def test_updating_in_place_equals_updating_gathered_columns():
    prior, obs = weather("rectilinear", 100, 1.0)
    prior["t"][3, 2, 5, 5] = np.nan
    prior["s"] = 280 + prior["t"].isel(level=0, drop=True).astype("f8")
    keywords = {"localization": "900 km", "weight_spacing": "200 km"}
    gathered = xda.letkf(prior, obs, inflation=xda.RTPP(1e-12), **keywords)
    xr.testing.assert_allclose(xda.letkf(prior, obs, **keywords), gathered, atol=1e-5, rtol=0)


def test_a_large_smooth_state_gets_wider_nodes_and_a_rough_one_does_not(monkeypatch):
    smooth_prior, obs = weather("rectilinear", 3000, 1.0)
    rough_prior = smooth_prior.map(
        lambda t: 0 * t + np.random.default_rng(0).normal(size=t.shape).astype("f4")
    )
    taper, spacings = Localization("900 km", "0.5 scale_heights"), []
    for prior, large in [(smooth_prior, 1e9), (smooth_prior, 1), (rough_prior, 1)]:
        monkeypatch.setattr(_letkf_auto_spacing, "_LARGE", large)
        exact = xda.letkf(prior, obs, localization=taper, screen=False)
        found = xda.letkf(prior, obs, localization=taper, screen=False, weight_spacing="auto")
        assert ((found - exact)["t"] ** 2).sum() < 0.02**2 * ((exact - prior)["t"] ** 2).sum()
        spacings.append(float(json.loads(found.attrs["xda_settings"])["weight_spacing"][:-3]))
    assert spacings[1] > max(spacings[0], spacings[2])


def weather(kind, count, error, seed=0):
    """A region across the date line, with land, on levels that may follow the terrain."""
    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(55, 70, 60), np.linspace(165, 195, 60)
    values = smooth(rng, (13, 6, 60, 60), 4).astype("f4")
    values[:, :, 20:26, 30:40] = np.nan
    ds = xr.Dataset({"t": (("member", "level", "lat", "lon"), values)}, {"lat": lat, "lon": lon})
    pressure = xr.DataArray(np.linspace(1000, 500, 6), dims="level", attrs={"units": "hPa"})
    ds.coords["pressure"] = pressure
    if kind != "rectilinear":
        ds.coords["pressure"] = (pressure * (1 - 0.05 * np.sin(ds.lon / 5))).assign_attrs(
            units="hPa"
        )
        ds = ds.stack(cell=("lat", "lon")).reset_index("cell") if kind == "unstructured" else ds
    place = {"latitude": rng.uniform(56, 69, count), "longitude": rng.uniform(166, 194, count)}
    place["pressure"] = xr.DataArray(rng.uniform(550, 940, count), attrs={"units": "hPa"})
    obs = xda.make_observations(variable="t", value=0, error_std=error, **place)
    obs["value"].values[:] = ds.isel(member=0).da.predict(obs) + rng.normal(0, error, count)
    return ds.isel(member=slice(1, None)), obs


@pytest.mark.parametrize(
    ("kind", "count", "error", "vertical"),
    [
        ("rectilinear", 12, 1.0, None),
        ("rectilinear", 600, 0.3, "0.5 scale_heights"),
        ("terrain", 200, 1.0, "1500 hPa"),
        ("unstructured", 200, 1.0, None),
    ],
)
def test_auto_changes_the_increments_by_under_two_percent(kind, count, error, vertical):
    prior, obs = weather(kind, count, error)
    keywords = {"localization": Localization("900 km", vertical)}
    exact = xda.letkf(prior, obs, **keywords)
    found = xda.letkf(prior, obs, weight_spacing="auto", **keywords)
    assert (
        1e-3
        < ((found - exact)["t"] ** 2).mean() ** 0.5 / ((exact - prior)["t"] ** 2).mean() ** 0.5
        < 0.02
    )
    assert found["t"].isnull().equals(prior["t"].isnull())
    chunks = {"cell": 700} if kind == "unstructured" else {"lat": 17, "lon": 59}
    again = xda.letkf(prior.chunk(chunks), obs, **json.loads(found.attrs["xda_settings"]))
    assert_allclose(again["t"], found["t"], atol=1e-5)


@settings(max_examples=3)
@given(st.sampled_from([{"barriers": True}, {"covariates": {"lat": 5}}]))
def test_what_belongs_to_single_points_is_respected_or_refused(own):
    prior, obs = weather("rectilinear", 12, 1.0)
    taper = Localization("900 km", **own)
    exact = xda.letkf(prior, obs, localization=taper)
    assert xda.letkf(prior, obs, localization=taper, weight_spacing="auto").equals(exact)
    with pytest.raises(ValueError, match=f"would smooth away {next(iter(own))}"):
        xda.letkf(prior, obs, localization=taper, weight_spacing="100 km")


def test_auto_solves_exactly_where_interpolation_would_cost_more():
    prior, obs = weather("terrain", 200, 1.0)  # the nodes would need more levels than it has
    found = xda.letkf(
        prior, obs, localization=Localization("900 km", "300 hPa"), weight_spacing="auto"
    )
    assert json.loads(found.attrs["xda_settings"])["weight_spacing"] is None


def test_a_wrong_spacing_is_named():
    prior, obs = weather("rectilinear", 12, 1.0)
    for spacing, message in ((100, "weight_spacing=100 has no unit"), ("2000 km", "longer than")):
        with pytest.raises(ValueError, match=message):
            xda.letkf(prior, obs, localization="900 km", weight_spacing=spacing)


def test_the_bar_of_a_large_exact_run_recommends_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_letkf_auto_spacing, "_LARGE", 1000)
    prior, obs = weather("rectilinear", 12, 1.0)
    for support, is_fine in (("900 km", True), ("100 km", False)):
        xda.letkf(prior.chunk(), obs, localization=support).da.to_netcdf(
            tmp_path / "a.nc", progress=True
        )
        assert ('weight_spacing="auto"' in capsys.readouterr().err) == is_fine
