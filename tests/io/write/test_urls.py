"""Zarr stores are written to, and opened from, servers that these tests start on loopback."""

import functools
import http.server
import threading

import fsspec
import pytest
import xarray as xr
from problems import regional

import xda


@pytest.fixture(scope="module")
def bucket():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        options = {"endpoint_url": address, "key": "test", "secret": "test"}
        patch.setitem(fsspec.config.conf, "s3", options)
        fsspec.filesystem("s3").mkdir("runs")
        yield "s3://runs"
    server.stop()


@pytest.mark.parametrize("name", ["all.zarr", "m{member}.zarr"])
def test_an_analysis_goes_from_an_object_store_to_an_object_store(bucket, name):
    problem = regional()
    prior = problem.prior.isel(member=slice(3))
    prior.da.to_zarr(f"{bucket}/prior/{name}")
    opened = xda.open_ensemble(f"{bucket}/prior/{name.format(member='*')}", chunks={"lat": 8})
    opened.da.letkf(problem.obs, localization="900 km").da.to_zarr(f"{bucket}/analysis/{name}")
    found = xda.open_ensemble(f"{bucket}/analysis/{name.format(member='*')}")
    expected = prior.da.letkf(problem.obs, localization="900 km")
    assert abs(found["t"].values - expected["t"].values).max() < 1e-10
    assert found.attrs["xda_method"] == "letkf"
    with pytest.raises(FileExistsError, match="Remove it first"):
        opened.da.to_zarr(f"{bucket}/prior/{name}")


def test_a_failed_write_leaves_nothing(bucket):
    def fail(block):
        raise RuntimeError("the disk broke")

    prior = regional().prior[["t"]].chunk()
    prior["t"].data = prior["t"].data.map_blocks(fail, meta=prior["t"].data._meta)
    with pytest.raises(RuntimeError, match="the disk broke"):
        prior.da.to_zarr(f"{bucket}/broken.zarr")
    assert not fsspec.filesystem("s3").find(f"{bucket}/broken.zarr")


def test_mistakes_are_named(bucket):
    with pytest.raises(FileNotFoundError, match="no Zarr store"):
        xda.open_ensemble(f"{bucket}/absent.zarr")
    with pytest.raises(FileNotFoundError, match="matches no Zarr store"):
        xda.open_ensemble(f"{bucket}/absent*.zarr")
    with pytest.raises(ValueError, match="Only to_zarr writes to a URL"):
        regional().prior.da.to_netcdf(f"{bucket}/a.nc")


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_opens_from_a_web_server(tmp_path):
    pytest.importorskip("aiohttp")
    prior = regional().prior
    prior.to_zarr(tmp_path / "prior.zarr", consolidated=True)
    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            found = xda.open_ensemble(f"http://127.0.0.1:{server.server_port}/prior.zarr").compute()
        finally:
            server.shutdown()
    xr.testing.assert_equal(found["t"].variable, prior["t"].variable)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_does_not_open_until_it_is_whole(bucket, zarr_format):
    url = f"{bucket}/growing{zarr_format}.zarr"

    def look(block):  # a kill at this moment would leave the same
        assert fsspec.filesystem("s3").find(url)
        for opener in (xda.open_ensemble, xr.open_zarr):
            with pytest.raises(FileNotFoundError):
                opener(url)
        return block

    prior = regional().prior[["t"]].chunk()
    prior["t"].data = prior["t"].data.map_blocks(look, meta=prior["t"].data._meta)
    prior.da.to_zarr(url, zarr_format=zarr_format)
    assert (xda.open_ensemble(url)["t"].values == regional().prior["t"].values).all()


def test_a_file_url_is_written_as_a_local_store(tmp_path):
    prior = regional().prior[["t"]].chunk()
    prior.da.to_zarr(url := f"file://{tmp_path}/a.zarr")
    assert (xda.open_ensemble(url)["t"].values == prior["t"].values).all()
