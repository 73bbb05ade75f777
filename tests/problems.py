"""Small problems with everything that the dense equations need."""

import json
import runpy
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import xda
from xda.analysis._ensemble import site_keys
from xda.conventions._registry import layout_of
from xda.kernels._noise import key_of, normal
from xda.observations._network import locate

FILTERS = {
    "enkf": xda.enkf,
    "serial enkf": lambda *args, **keywords: xda.enkf(*args, serial=True, **keywords),
    "ensrf": xda.ensrf,
    "letkf": xda.letkf,
}


def flat(ds):
    """The state on (value, member)."""
    return np.vstack(
        [
            v.transpose(..., "member").values.reshape(-1, ds.sizes["member"])
            for v in ds.data_vars.values()
        ]
    )


def unit_noise(prior, obs, seed, groups=1):
    """The centred standard noise that xda gives to these observations."""
    layout = layout_of(prior)
    network = locate(prior, obs)
    noise = normal(
        site_keys(network.sites, network.names), key_of("observations", seed), layout.members
    )
    return oracles.deviations(noise.reshape(len(noise), groups, -1)).reshape(noise.shape)


def cf_errors(path):
    """What compliance-checker reports as errors against CF 1.11."""
    checker = Path(sys.executable).with_name("compliance-checker")
    run = subprocess.run(
        [checker, "--test=cf:1.11", "--format=json", "--output=-", path], capture_output=True
    )
    checks = json.loads(run.stdout)["cf:1.11"]["high_priorities"]
    assert checks
    return [message for check in checks for message in check["msgs"]]


def smooth(rng, shape, width=1.5):
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(
        rng.standard_normal(shape), [0] + [width] * (len(shape) - 1), mode="wrap"
    )
    return field / field.std()


@dataclass
class Problem:
    prior: xr.Dataset
    obs: xr.Dataset
    H: np.ndarray
    cells: dict  # coordinate arrays for each value of the state
    sites: dict  # and for each observation

    @property
    def X(self):
        return flat(self.prior)

    @property
    def y(self):
        return self.obs["value"].values

    @property
    def R(self):
        std = self.obs["error_std"].values
        given = "error_correlation" in self.obs
        return np.outer(std, std) * (
            self.obs["error_correlation"].values if given else np.eye(len(std))
        )

    def taper(self, a, b, horizontal=None, vertical=None, variables=None):
        """On (a, b), where b is observed and a updated; the vertical is in scale heights."""
        rho = np.ones((len(a["name"]), len(b["name"])))
        if horizontal:
            rho *= oracles.gaspari_cohn(
                oracles.great_circle(a["lat"], a["lon"], b["lat"], b["lon"]), horizontal
            )
        if vertical:
            rho *= oracles.gaspari_cohn(np.nan_to_num(np.log(a["p"][:, None] / b["p"])), vertical)
        for (observed, updated), factor in (variables or {}).items():
            rho[np.ix_(a["name"] == updated, b["name"] == observed)] *= factor
        return rho

    def expected(self, name, seed=0, **taper):
        return self.by_group(lambda **own: self._expected(name, seed, **own), **taper)

    def by_group(self, analyse, **taper):
        """Values without a level are analysed as if there were no vertical taper."""
        if not taper.get("vertical"):
            return analyse(**taper)
        surface = analyse(**taper | {"vertical": None})
        return np.where(np.isnan(self.cells["p"])[:, None], surface, analyse(**taper))

    def _expected(self, name, seed, **taper):
        X, HX, y, R = self.X, self.H @ self.X, self.y, self.R
        rho_xy, rho_yy = (self.taper(a, self.sites, **taper) for a in (self.cells, self.sites))
        std = np.sqrt(R.diagonal())
        root = scipy.linalg.sqrtm(R / np.outer(std, std)).real
        noise = unit_noise(self.prior, self.obs, seed)
        if name == "enkf":
            return oracles.enkf(X, HX, y, R, std[:, None] * (root @ noise), rho_xy, rho_yy)
        if name == "denkf":
            return oracles.enkf(X, HX, y, R, oracles.deviations(HX) / 2, rho_xy, rho_yy)
        if name == "letkf":
            return oracles.letkf(X, HX, y, R, rho_xy)
        whiten = np.linalg.inv(root) / std
        noise = noise if name == "serial enkf" else None
        return oracles.serial(X, whiten @ HX, whiten @ y, np.ones(len(y)), rho_xy, rho_yy, noise)


def localization(horizontal=None, vertical=None, variables=None):
    return xda.Localization(
        horizontal and f"{horizontal} km",
        vertical and f"{vertical} scale_heights",
        variables=variables,
    )


def regional(members=8, count=30, error=0.7, seed=0, shape=(9, 11), levels=(850.0, 500.0, 250.0)):
    """Temperature on pressure levels and surface pressure, on a latitude-longitude grid."""
    rng = np.random.default_rng(seed)
    lat, lon, p = np.linspace(60, 40, shape[0]), np.linspace(-15, 15, shape[1]), np.array(levels)
    prior = xr.Dataset(
        {
            "t": (
                ("member", "level", "lat", "lon"),
                270 + smooth(rng, (members, len(p), *shape)),
                {"units": "K"},
            ),
            "ps": (
                ("member", "lat", "lon"),
                1000 + 2 * smooth(rng, (members, *shape)),
                {"units": "hPa"},
            ),
        },
        {
            "member": np.arange(members),
            "level": ("level", p, {"units": "hPa"}),
            "lat": lat,
            "lon": lon,
        },
    )
    upper = rng.random(count) < 0.6
    sites = {
        "name": np.where(upper, "t", "ps"),
        "lat": rng.uniform(40, 60, count),
        "lon": rng.uniform(-15, 15, count),
        "p": np.where(upper, rng.uniform(p.min(), p.max(), count), np.nan),
    }
    grid = np.meshgrid(np.append(p, np.nan), lat, lon, indexing="ij")
    cells = dict(zip(("p", "lat", "lon"), (g.ravel() for g in grid), strict=True))
    cells["name"] = np.where(np.isnan(cells["p"]), "ps", "t")

    def weights(axis, at):
        return RegularGridInterpolator(
            (axis,), np.eye(len(axis)), bounds_error=False, fill_value=0
        )(at)

    vertical = np.column_stack([np.nan_to_num(weights(np.log(p), np.log(sites["p"]))), ~upper])
    H = np.einsum(
        "oz,oy,ox->ozyx", vertical, weights(lat, sites["lat"]), weights(lon, sites["lon"])
    ).reshape(count, -1)
    obs = xda.make_observations(
        variable=sites["name"],
        value=(H @ flat(prior)).mean(axis=1) + rng.standard_normal(count),
        error_std=error * rng.uniform(0.5, 1.5, count),
        latitude=sites["lat"],
        longitude=sites["lon"],
        level=sites["p"],
    )
    return Problem(prior, obs, H, cells, sites)


def line(members=6, size=20, seed=0, period=None):
    """One variable, u, at x = 0, 1, 2, ..."""
    values = smooth(np.random.default_rng(seed), (members, size))
    x = ("x", np.arange(float(size)), {"period": period} if period else {})
    return xr.Dataset({"u": (("member", "x"), values)}, {"x": x})


def observe(x, value=1.0, error_std=1.0, variable="u", **keywords):
    x = np.atleast_1d(np.asarray(x, float))
    return xda.make_observations(
        variable=variable,
        value=np.broadcast_to(value, x.shape),
        error_std=error_std,
        x=x,
        **keywords,
    )


def assert_close(actual, expected, prior, tolerance=1e-8):
    """Relative to the increments, which are far smaller than the values."""
    assert np.abs(expected - prior).max() > 1e-3
    assert_allclose(
        actual - prior, expected - prior, rtol=0, atol=tolerance * np.abs(expected - prior).max()
    )


def static_of(kind, problem):
    """A static covariance, and its matrix."""
    cells, shape = problem.cells, (problem.prior.sizes["lat"], problem.prior.sizes["lon"])
    inventory = regional(members=14, seed=9, shape=shape).prior
    if kind == "parametric":
        sigma = xr.Dataset({"t": 0.5 + problem.prior.lat / 100, "ps": 2.0})
        taper = {"horizontal": 800, "vertical": 1.2}
        std = np.where(cells["name"] == "t", 0.5 + cells["lat"] / 100, 2)
        rho = problem.taper(cells, cells, **taper) * (cells["name"][:, None] == cells["name"])
        return xda.covariance.parametric(sigma, localization(**taper)), np.outer(std, std) * rho
    if kind == "spectral":
        return xda.covariance.spectral(inventory, "member"), oracles.homogeneous(
            flat(inventory), shape, (False, False)
        )
    taper = {"horizontal": 1400} if kind == "localized" else {}
    static = xda.covariance.from_samples(inventory, "member", localization(**taper))
    return static, problem.taper(cells, cells, **taper) * np.cov(flat(inventory))


KINDS = pytest.mark.parametrize("kind", ["samples", "localized", "parametric", "spectral"])


HYBRIDS = {
    "chef": {"volume": "800 km", "patch": 3, "localization": "1100 km"},
    "hybrid_3dvar": {"localization": "1100 km"},
    "hybrid_etkf": {"localization": "1100 km", "match_innovations": True},
    "oi": {},
}


def script(name):
    """Return what one of the paper scripts defines."""
    folder = Path(__file__).parents[1] / "examples" / "papers"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        # The benchmarks have a module of this name too.
        patch.delitem(sys.modules, "common", raising=False)
        names = runpy.run_path(str(folder / name))
        del sys.modules["common"]
    return names
