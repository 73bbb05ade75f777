"""Filters, tapers, inflation and readers that are added through public names alone."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from problems import assert_close, flat, line, localization, observe, regional

import xda
from xda import extend
from xda.cli import main
from xda.filters._registry import FILTERS

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _forget_new_filters():
    before = dict(FILTERS)
    yield
    FILTERS.clear()
    FILTERS.update(before)


def local_filter(transform):
    class Local(extend.Filter):
        name = "local"
        tapers_errors = True

        def compute_weights(self, ensemble):
            return extend.local_update(ensemble, transform)

    return extend.register_filter(Local)


def etkf(Y, d, taper):
    K = Y.shape[1]
    values, V = np.linalg.eigh((K - 1) * np.eye(K) + (Y.T * taper) @ Y)
    mean = (V / values) @ V.T @ (Y.T @ (taper * d))
    return mean[:, None] + (V * np.sqrt((K - 1) / values)) @ V.T


@pytest.mark.parametrize("taper", [{}, {"horizontal": 900}, {"horizontal": 900, "vertical": 1.1}])
def test_local_update_gives_the_letkf_on_any_chunks(taper):
    problem = regional(shape=(5, 7))
    prior = problem.prior.chunk(lon=3)
    analysis = local_filter(etkf)(prior, problem.obs, localization=localization(**taper))
    assert_close(flat(analysis), problem.expected("letkf", **taper), problem.X)


def test_a_filters_fields_are_keywords_that_are_recorded_and_cycled():
    class Share(extend.Filter):
        name = "share"
        share: float = 0.0

        def compute_weights(self, ensemble):
            return extend.kalman_update(ensemble, ensemble.d[:, None] - self.share * ensemble.Y)

    extend.register_filter(Share)
    analysis = line().da.share(observe([3, 9]), localization=5, share=0.5)
    assert json.loads(analysis.xda_settings)["share"] == 0.5
    twin = {"members": 8, "cycles": 5, "error_std": 1, "seed": 0, "localization": 9}
    ours = xda.twin_experiment(xda.models.Lorenz96(), method="share", share=0.5, **twin)
    theirs = xda.twin_experiment(xda.models.Lorenz96(), method="denkf", **twin)
    assert_allclose(ours.analysis_rmse, theirs.analysis_rmse)


def test_mistakes_in_a_filter_are_named():
    class Taken(extend.Filter):
        name = "eakf"

    class Clash(extend.Filter):
        name = "clash"
        seed: int = 0

    for method, message in ((Taken, "has a filter called"), (Clash, "keyword seed="), (3, "not a")):
        with pytest.raises((TypeError, ValueError), match=message):
            extend.register_filter(method)
    with pytest.raises(ValueError, match="members by members"):
        local_filter(lambda Y, d, taper: d)(line(), observe([3]), localization=5)


@dataclass(frozen=True)
class Bell(extend.Taper):
    scale: str | float
    power: float = 2
    reach = 3

    def weights(self, r):
        return np.maximum(1 - r / 3, 0) ** self.power


def test_a_taper_gets_distances_in_its_own_length_and_repeats_from_the_record():
    problem = regional(shape=(5, 7))
    cells, sites = problem.cells, problem.sites
    km = oracles.great_circle(cells["lat"], cells["lon"], sites["lat"], sites["lon"])
    rho = np.maximum(1 - km / 900, 0) ** 3
    expected = oracles.letkf(problem.X, problem.H @ problem.X, problem.y, problem.R, rho)
    analysis = xda.letkf(problem.prior, problem.obs, localization=Bell("300000 m", 3))
    assert_close(flat(analysis), expected, problem.X)
    again = xda.letkf(problem.prior, problem.obs, **json.loads(analysis.xda_settings))
    assert_allclose(flat(again), flat(analysis))


def test_a_taper_without_a_length_or_beyond_its_reach_is_refused():
    class Bare(extend.Taper):
        def weights(self, r):
            return np.exp(-r)

    @dataclass(frozen=True)
    class Endless(Bare):
        length: float

    with pytest.raises(TypeError, match="has no length"):
        xda.letkf(line(), observe([3]), localization=Bare())
    with pytest.raises(ValueError, match="set its reach"):
        xda.letkf(line(), observe([3]), localization=Endless(2.0))


def test_an_inflation_acts_before_the_observations_are_predicted():
    @dataclass(frozen=True)
    class Double(extend.Inflation):
        def inflate(self, members, name):
            return 2 * members - members.mean(axis=0)

    prior, obs = line().chunk(x=6), observe([3, 9])
    ours, theirs = (xda.ensrf(prior, obs, localization=5, inflation=i) for i in (Double(), 2))
    assert_allclose(ours.u, theirs.u, atol=1e-12)


PACKAGE = """
import pandas as pd
from xda.extend import Filter, kalman_update, register_filter, register_reader

class MeanOnly(Filter):
    name = "mean_only"

    def compute_weights(self, ensemble):
        return kalman_update(ensemble, ensemble.d[:, None] + 0 * ensemble.Y)

def read(path):
    x, value = map(float, path.read_text().split()[1:])
    return pd.DataFrame({"variable": "u", "x": [x], "value": [value], "error_std": 2.0})

register_filter(MeanOnly)
register_reader("tiny", lambda path, start: start.startswith(b"TINY"), read)
"""
USER = """
import xarray as xr, xda
prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
analysis = prior.da.mean_only(xda.open_observations("one.tiny"), localization=None)
print(analysis.u.values.ravel().round(9).tolist())
"""


def test_an_installed_package_adds_a_filter_and_a_reader(tmp_path):
    site = tmp_path / "site"
    (metadata := site / "tiny_xda-1.0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: tiny-xda\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[xda.extensions]\ntiny = tiny_xda\n")
    (site / "tiny_xda.py").write_text(PACKAGE)
    (tmp_path / "one.tiny").write_text("TINY 0 2")
    path = os.pathsep.join([str(site), str(Path(xda.__file__).parents[1])])
    run = subprocess.run(
        [sys.executable, "-c", USER],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == "[-1.0, 1.0, 3.0]", run.stderr


def test_the_manual_and_the_examples_import_nothing_private():
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.*py*")]
    private = re.compile(r"\bxda(\.\w+)*\._(?!_)|from xda\S* import .*\b_\w")
    texts = {f: f.read_text(encoding="utf-8") for f in files if f.suffix != ".pyc"}
    assert [file.name for file, text in texts.items() if private.search(text)] == []


def serial_filter():
    class Adjustment(extend.Filter):
        name = "adjustment"
        traits = extend.Traits(serial=True)
        trust: float = 1.0

        def increments(self, Y, d):
            gain = Y.var(ddof=1) / (Y.var(ddof=1) + 1 / self.trust)
            return gain * d + (np.sqrt(1 - gain) - 1) * Y

        def compute_weights(self, ensemble):
            return extend.serial_update(ensemble, self.increments)

    return extend.register_filter(Adjustment)


@pytest.mark.parametrize("taper", [{}, {"horizontal": 900}, {"horizontal": 900, "vertical": 1.1}])
def test_serial_update_gives_the_ensrf_on_any_chunks(taper):
    problem = regional(shape=(5, 7))
    prior = problem.prior.chunk(lon=3)
    analysis = serial_filter()(prior, problem.obs, localization=localization(**taper))
    assert_close(flat(analysis), problem.expected("ensrf", **taper), problem.X)


@pytest.mark.parametrize("driver", ["cycle", "reconstruct", "esmda"])
def test_an_outside_serial_filter_is_screened_and_recorded_everywhere(driver):
    serial_filter()
    value = np.r_[1e4, np.linspace(-1, 1, 19)]
    obs = observe(np.arange(20.0), value, time=1.0)

    def run(method, obs):
        keywords = {"method": method, "localization": 5, "seed": 0}
        if driver == "cycle":
            return xda.cycle(line(), lambda state, *_: state, obs, **keywords)
        if driver == "reconstruct":
            return xda.reconstruct(line(), obs, **keywords)
        return xda.esmda(line(), lambda state: state, obs.drop_vars("time"), **keywords)

    ours, without_error = run("adjustment", obs), run("ensrf", obs.isel(obs=slice(1, None)))
    assert_allclose(ours["u"], without_error["u"], atol=1e-10)
    assert ours.attrs["xda_method"] == "adjustment"
    assert json.loads(ours.attrs["xda_settings"])["trust"] == 1


def test_an_outside_filters_keywords_are_flags(tmp_path):
    serial_filter()
    prior, obs, out = (str(tmp_path / name) for name in ("prior.nc", "obs.nc", "out.nc"))
    line().to_netcdf(prior)
    observe([3, 9]).da.to_netcdf(obs)
    flags = ["--method", "adjustment", "--trust", "0.25", "--localization", "5"]
    assert main(["analyze", prior, "--observations", obs, "--output", out, *flags]) == 0
    expected = xda.ensrf(line(), observe([3, 9], error_std=2.0), localization=5)
    assert_allclose(xda.open_ensemble(out)["u"], expected["u"])
