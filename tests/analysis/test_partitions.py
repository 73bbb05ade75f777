"""Chunked observations stay on a cluster's workers, and give the same analysis."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from problems import regional

import xda
from xda.analysis import _distributed
from xda.analysis._increments import LocalIncrements


@pytest.fixture(scope="module")
def client():
    keywords = {"dashboard_address": None, "set_as_default": False, "protocol": "inproc"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **keywords) as client:
        yield client


@pytest.fixture
def cluster(client, monkeypatch):
    monkeypatch.setattr(_distributed, "_IN_PARTITION", 40)
    with dask.config.set(scheduler=client):
        yield client


@pytest.fixture(scope="module")
def problem():
    problem = regional(count=200, shape=(24, 30))
    problem.obs["value"].values[[3, 150]] = np.nan
    problem.obs["latitude"].values[[7, 90]] = [80, np.nan]
    return problem


@pytest.mark.parametrize(
    "keywords",
    [
        {
            "localization": "300 km",
            "inflation": [1.1, xda.RTPS(0.5)],
            "outlier_threshold": 2,
            "rotate": True,
        },
        {"localization": xda.Localization("500 km", "1 scale_heights"), "update": "t"},
        {"localization": "600 km", "weight_spacing": "200 km", "operator": xda.operators.Nearest()},
    ],
)
def test_the_result_is_that_of_one_process(cluster, problem, keywords):
    keywords = keywords | {"seed": 0, "full_output": True}
    expected = xda.letkf(problem.prior, problem.obs, **keywords)
    found = xda.letkf(problem.prior.chunk(lat=8, lon=10), problem.obs.chunk(obs=70), **keywords)
    assert found.observations["flag"].chunks == ((70, 70, 60),)
    xr.testing.assert_allclose(found.analysis, expected.analysis, atol=1e-8)
    xr.testing.assert_allclose(found.observations, expected.observations, atol=1e-8)
    for result in (found, expected):
        del result.analysis.attrs["history"]
    assert found.analysis.attrs == expected.analysis.attrs


def test_a_chunk_gets_only_the_partitions_within_its_reach(cluster, problem, monkeypatch):
    sizes, joined = [], LocalIncrements.joined

    def counted(self, others):
        sizes.append(len(others))
        return joined(self, others)

    monkeypatch.setattr(LocalIncrements, "joined", counted)
    xda.letkf(
        problem.prior.chunk(lat=3), problem.obs.chunk(obs=70), localization="100 km"
    ).compute()
    assert len(sizes) == 8
    assert 1 <= min(sizes) <= max(sizes) <= 4


def test_bad_input_fails_at_the_call(cluster, problem):
    prior, obs = problem.prior.chunk(lat=8), problem.obs.copy(deep=True)

    def analyse(obs):
        return xda.letkf(prior, obs.chunk(obs=70), localization="300 km")

    with pytest.raises(ValueError, match="have no 'lon'"):
        analyse(obs.drop_vars("longitude"))
    days = np.datetime64("2020-01-01") + np.timedelta64(1, "D") * (obs["latitude"].values > 60)
    days[obs["latitude"].values > 55] += np.timedelta64(2, "D")
    with pytest.raises(ValueError, match="more than 6 hours"):
        analyse(obs.assign_coords(time=("obs", days)))
    with pytest.raises(ValueError, match=r"No observation was usable.*outside grid"):
        analyse(obs.assign_coords(longitude=obs["longitude"] + 90))
    obs["error_std"].values[180] = -1
    with pytest.raises(ValueError, match="-1 at row 180"):
        analyse(obs)


def test_a_setting_that_needs_all_observations_says_so(cluster, problem, monkeypatch):
    monkeypatch.setattr(_distributed, "_MANY", 100)
    prior, obs = problem.prior.chunk(lat=8), problem.obs.chunk(obs=70)
    with pytest.warns(
        UserWarning, match="calling process.*because of letkf with max_observations="
    ):
        xda.letkf(prior, obs, localization="300 km", max_observations=5)
