import json

import dask
import native
import netCDF4
import numpy as np
import pytest
import xarray as xr

from xda import _progress
from xda.io.ensemble._open import open_ensemble
from xda.io.write._batches import Drafts
from xda.io.write._cf import without_packing
from xda.io.write._datasets import write_groups, write_netcdf, write_zarr

PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}


@pytest.fixture
def ds():
    t = np.random.default_rng(0).normal(280, 5, (2, 3, 8, 6))
    t[0, 0, 0, 0] = np.nan
    times = xr.date_range("2001-01-01T00:10", periods=2).as_unit("ns")
    return xr.Dataset(
        {
            "t": (("time", "member", "lat", "lon"), t, {"units": "K", "standard_name": "unknown"}),
            "sea": (("lat", "lon"), t[1, 0] > 280),
            "lat_bnds": (("lat", "nv"), np.arange(8.0)[:, None] + [-0.5, 0.5]),
        },
        {
            "time": times,
            "member": [1, 2, 10],
            "lat": ("lat", np.arange(8.0), {"bounds": "lat_bnds"}),
            "lon": np.arange(6.0),
        },
    )


@pytest.fixture(params=["nc", "zarr"])
def form(request):
    if request.param == "zarr":
        pytest.importorskip("zarr")
    return request.param, write_zarr if request.param == "zarr" else write_netcdf


def read(path):
    with open_ensemble(path) as ds:
        return ds.drop_vars("member_file", errors="ignore").transpose("time", ...).load()


def through(ds, function):
    lazy = ds.chunk(lat=2)
    return lazy.assign(t=lazy.t.copy(data=lazy.t.data.map_blocks(function, meta=lazy.t.data._meta)))


def fail_at_the_end(block, block_id=None):
    if block_id[2] == 3:
        raise RuntimeError("disk full")
    return block


def cf_errors(path):
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite.load_all_available_checkers()
    report = path.with_suffix(".json")
    runner.ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "lenient", output_filename=str(report), output_format="json"
    )
    checks = json.loads(report.read_text())["cf:1.11"]["high_priorities"]
    return [message for check in checks for message in check["msgs"]]


@pytest.mark.parametrize("name", ["all", "m{member}/state"])
@pytest.mark.parametrize("chunks", [None, {"lat": (3, 1, 4), "member": 2}])
def test_values_survive_and_the_input_is_untouched(ds, tmp_path, form, name, chunks):
    suffix, write = form
    ds.t.encoding = {"zlib": True, "chunksizes": (2, 3, 8, 6)}
    ds = ds.chunk(chunks) if chunks else ds
    before = ds.copy(deep=True)
    write(ds, tmp_path / f"{name}.{suffix}")
    xr.testing.assert_equal(read(tmp_path), ds)
    xr.testing.assert_identical(ds, before)
    assert ds.chunks == before.chunks
    assert all(ds[name].encoding == before[name].encoding for name in ds.variables)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_a_file_per_member_computes_each_chunk_once(ds, tmp_path, scheduler):
    calls = []
    lazy = through(ds, lambda block: calls.append(1) or block)
    with dask.config.set(scheduler=scheduler):
        write_netcdf(lazy.assign(double=2 * lazy.t), tmp_path / "m{member:03d}.nc")
    assert len(calls) == 4
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m001.nc", "m002.nc", "m010.nc"]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "m010.nc").t, ds.t.sel(member=10))


def test_many_members_each_reach_their_own_file(tmp_path):
    ds = xr.Dataset({"u": (("x", "member"), np.arange(46.0).reshape(2, 23))})
    write_netcdf(ds.chunk(member=7), tmp_path / "{member}.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path).u.T, ds.u)


def test_tasks_do_not_grow_with_members(ds, tmp_path):
    counts = []

    def counting(graph, keys, **options):
        counts.append(len(graph.__dask_graph__()))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        for size in (2, 3):
            write_netcdf(ds.isel(member=slice(size)).chunk(lat=2), tmp_path / "{member}.nc")
    assert counts == [counts[0]] * 2


@pytest.mark.parametrize("name", ["all", "m{member}"])
def test_writing_over_the_source(ds, tmp_path, form, name):
    suffix, write = form
    write(ds, tmp_path / f"{name}.{suffix}")
    prior = open_ensemble(tmp_path, chunks={"lat": 2})
    write(prior.assign(t=prior.t + 1), tmp_path / f"{name}.{suffix}")
    xr.testing.assert_equal(read(tmp_path).t, ds.t + 1)


@pytest.mark.parametrize("name", ["all", "new/m{member}"])
def test_a_failed_write_leaves_everything_as_it_was(ds, tmp_path, form, name):
    suffix, write = form
    write(ds, tmp_path / f"all.{suffix}")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(RuntimeError, match="disk full"):
        write(through(ds + 1, fail_at_the_end), tmp_path / f"{name}.{suffix}")
    assert sorted(tmp_path.rglob("*")) == before
    xr.testing.assert_equal(read(tmp_path), ds)


def test_labels_stay_text_in_paths(ds, tmp_path):
    ds = ds.assign_coords(member=["..", "../a", "/b"])
    write_netcdf(ds, tmp_path / "out/{member}/state.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list(tmp_path.glob("out/*/state.nc"))) == 3
    xr.testing.assert_equal(read(tmp_path / "out").sel(member=ds.member), ds)


def test_bad_arguments_write_nothing(ds, tmp_path):
    for data, name, message in [
        (ds.isel(member=0), "{member}.nc", "identify"),
        (ds, "{number}.nc", "unknown placeholder"),
        (ds.assign_coords(member=[1, 1, 2]), "{member}.nc", "same file"),
        (ds.assign_coords(member=list("abc")), "{member:03d}.nc", "does not suit"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_netcdf(data, tmp_path / name)
    with pytest.raises(TypeError, match="mode='a'"):
        write_netcdf(ds, tmp_path / "a.nc", mode="a")
    assert not list(tmp_path.iterdir())


def test_a_folder_of_other_things_is_not_replaced(ds, tmp_path, form):
    (tmp_path / "notes.txt").write_text("keep")
    with pytest.raises(FileExistsError):
        form[1](ds, tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "keep"


def test_values_beyond_the_old_packing_survive(ds, tmp_path):
    ds["t"] = ds.t + 1000
    ds.t.encoding = PACKED | {"zlib": True, "least_significant_digit": 1}
    ds.t.attrs |= {"valid_range": np.int16([-9, 9]), "actual_range": [270.0, 290.0]}
    write_netcdf(ds.chunk(lat=2), tmp_path / "xda.nc")
    ds.t.encoding, ds.t.attrs = without_packing(ds.t.encoding, ds.t.attrs)
    ds.to_netcdf(tmp_path / "plain.nc")
    for name in ("xda.nc", "plain.nc"):
        with netCDF4.Dataset(tmp_path / name) as file:
            np.testing.assert_array_equal(file["t"][:].filled(np.nan), ds.t)
            assert file["t"].filters()["zlib"]
            assert "actual_range" not in file["t"].ncattrs()


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_packing_format_and_unlimited_dimensions_on_request(ds, tmp_path, format):
    options = {"encoding": {"t": PACKED}, "format": format, "unlimited_dims": ["time"]}
    write_netcdf(ds.chunk(lat=2), tmp_path / "m{member}.nc", **options)
    xr.testing.assert_allclose(read(tmp_path), ds, atol=0.00051, rtol=0)
    with netCDF4.Dataset(tmp_path / "m1.nc") as file:
        assert (file["t"].dtype, file.dimensions["time"].isunlimited()) == (np.int16, True)


def test_zarr_chunks_on_request_are_never_shared_by_tasks(ds, tmp_path):
    pytest.importorskip("zarr")
    write_zarr(ds.chunk(lat=3), tmp_path / "a.zarr", encoding={"t": {"chunks": (1, 1, 4, 6)}})
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr"), ds)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_times_outgrow_their_inherited_units_exactly(ds, tmp_path, calendar):
    ds["time"] = xr.date_range("2001-01-01T00:10:01", periods=2, calendar=calendar)
    ds.time.encoding = {"units": "days since 1900-01-01", "dtype": "float32"}
    write_netcdf(ds, tmp_path / "a.nc")
    xr.testing.assert_equal(read(tmp_path), ds)


def test_groups_and_observations(ds, tmp_path):
    calls = []
    lazy = through(ds, lambda block: calls.append(1) or block)
    obs = xr.Dataset(
        {"value": ("obs", [1.0, np.nan]), "variable": ("obs", ["t", "süd"])},
        {"time": ("obs", np.array(["2001-01-01", "NaT"], "M8[ns]"))},
    )
    groups = {"observations": obs.chunk(obs=1), "/": lazy, "learned/a": lazy[["t"]] * 2}
    groups["empty"] = obs.isel(obs=[])
    write_groups(groups, tmp_path / "result.nc")
    assert len(calls) == 4
    for group, expected in groups.items():
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc", group=group), expected)


@pytest.mark.filterwarnings("ignore:::compliance_checker")
def test_output_is_valid_cf(ds, tmp_path):
    ds = ds.assign_coords(member=["gfs", "ifs", "icon"]).assign_attrs(Conventions="CF-1.6 ACDD-1.3")
    write_netcdf(ds, tmp_path / "a.nc")
    assert cf_errors(tmp_path / "a.nc") == []
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), ds)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file.Conventions == "CF-1.11 ACDD-1.3"
        assert "_FillValue" not in file["lat"].ncattrs() + file["lat_bnds"].ncattrs()


@pytest.mark.filterwarnings("ignore:::compliance_checker")
def test_real_era5_is_valid_cf(real_data, tmp_path):
    ds = open_ensemble(real_data / "ensembles/era5-levels-members.nc")
    write_netcdf(ds, tmp_path / "a.nc")
    assert cf_errors(tmp_path / "a.nc") == []
    xr.testing.assert_equal(open_ensemble(tmp_path / "a.nc"), ds)


@pytest.mark.parametrize(
    ("progress", "patience", "shown"), [(None, 1e9, 0), (None, 0, 1), (True, 1e9, 1), (False, 0, 0)]
)
def test_progress_shows_on_long_work(ds, tmp_path, capsys, monkeypatch, progress, patience, shown):
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    write_netcdf(ds.chunk(lat=2), tmp_path / "a.nc", progress=progress)
    assert ("Writing a.nc" in capsys.readouterr().err) == shown


def test_files_to_files_on_worker_processes(ds, tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    write_netcdf(ds, tmp_path / "m{member}.nc")
    first = tmp_path / "m1.nc"

    def excludes(sink, reading):
        with reading:
            return sink.library_lock.locked()

    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        prior = open_ensemble(tmp_path, chunks={"lat": 1})
        write_netcdf(prior.assign(t=prior.t + 1), tmp_path / "m{member}.nc", progress=True)
        (open_ensemble(tmp_path, chunks={"lat": 1}).t + 1).da.to_restarts(tmp_path)
        sink, store = Drafts(()), xr.backends.NetCDF4DataStore.open(first)
        assert client.submit(excludes, sink, store.lock).result()
        store.close()
        with pytest.raises(ZeroDivisionError):
            write_netcdf(through(ds, lambda block: 1 // 0), tmp_path / "m{member}.nc")
    assert "100%" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 3
    xr.testing.assert_equal(read(tmp_path).t, ds.t + 1 + 1)


def test_threads_can_write_at_once_what_is_still_in_another_file(tmp_path, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

    held, prepare = [], NetCDF4DataStore.prepare_variable

    def watched(*args, **keywords):
        held.append(NETCDF4_PYTHON_LOCK.locked())
        return prepare(*args, **keywords)

    write_netcdf(xr.Dataset({"u": ("x", np.arange(9.0))}), tmp_path / "source.nc")
    monkeypatch.setattr(NetCDF4DataStore, "prepare_variable", watched)
    with xr.open_dataset(tmp_path / "source.nc", cache=False) as ds:
        write_netcdf(ds, tmp_path / "alone.nc")
        assert held == [True]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda i: write_netcdf(ds, tmp_path / f"{i}.nc"), range(24)))
    for i in range(24):
        assert xr.load_dataset(tmp_path / f"{i}.nc")["u"].values.tolist() == list(range(9))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC"])
def test_a_drawn_seed_survives_in_formats_without_long_integers(ds, tmp_path, format):
    write_netcdf(ds.assign_attrs(xda_seed=2**62 + 1), tmp_path / "a.nc", format=format)
    assert int(xr.load_dataset(tmp_path / "a.nc").xda_seed) == 2**62 + 1


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize("decode_timedelta", [False, True])
def test_time_bounds_in_plain_days_count_from_the_times_origin(
    tmp_path, calendar, decode_timedelta
):
    attrs = {"units": "days since 1900-01-01", "calendar": calendar, "bounds": "ends"}
    ends = ("time nv", [[1.0, 2.0]], {"units": "days", "_FillValue": 1e20})
    source = native.write(tmp_path / "a.nc", {"time": ("time", [1.5], attrs), "ends": ends})
    ds = open_ensemble(source, decode_timedelta=decode_timedelta)
    write_netcdf(ds, tmp_path / "b.nc")
    assert xr.load_dataset(tmp_path / "b.nc").ends.dt.day.values.tolist() == [[2, 3]]
    write_netcdf(ds.drop_encoding(), tmp_path / "c.nc")
    assert "bounds" not in native.attributes(tmp_path / "c.nc", "time")


def test_codes_with_a_fill_value_that_integers_cannot_hold(tmp_path):
    codes = xr.Variable("x", [1.0, np.nan], {"flag_values": [1, 2]})
    codes.encoding = {"dtype": np.dtype("int32"), "_FillValue": np.float32(-1e36)}
    write_netcdf(xr.Dataset({"soil": codes}), tmp_path / "a.nc")
    assert native.stored(tmp_path / "a.nc")["soil"].dtype == np.int32
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "a.nc").soil, codes)


def test_many_variables_do_not_open_a_file_many_times(tmp_path, monkeypatch):
    from xda.io.write import _datasets

    opened, put = [], _datasets._put_netcdf
    monkeypatch.setattr(_datasets, "_put_netcdf", lambda *a: opened.append(1) or put(*a))
    many = xr.Dataset({f"v{i}": (("member", "x"), np.full((3, 4), i)) for i in range(20)})
    write_netcdf(many.chunk(x=2), tmp_path / "m{member}.nc")
    assert len(opened) == 3 * 2
    assert native.stored(tmp_path / "m2.nc")["v19"].tolist() == [19] * 4
