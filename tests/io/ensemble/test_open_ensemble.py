import pickle

import dask
import numpy as np
import pytest
import xarray as xr

from xda.io.ensemble._open import open_ensemble
from xda.io.ensemble._stack import Stack
from xda.io.write._datasets import write_netcdf, write_zarr

DAYS = xr.date_range("2001-02-27", periods=3).as_unit("ns")


def member(seed, **coords):
    rng = np.random.default_rng(seed)
    t = rng.normal(280, 5, (3, 2, 8, 6)).astype("float32")
    return xr.Dataset(
        {
            "t": (("time", "level", "lat", "lon"), t, {"units": "K"}),
            "ps": (("time", "lat", "lon"), rng.normal(size=(3, 8, 6)).astype("float32")),
        },
        {"time": DAYS, "level": [1, 2], "lat": np.arange(8) / 10, "lon": np.arange(6.0)} | coords,
    )


def save(folder, members, name="member_{}.nc", start=0):
    paths = [folder / name.format(i) for i in range(start, start + len(members))]
    for ds, path in zip(members, paths, strict=True):
        path.parent.mkdir(exist_ok=True)
        ds.to_netcdf(path)
    return paths


def assert_stacks(ds, members, name="t"):
    np.testing.assert_array_equal(ds[name], np.stack([m[name] for m in members]))


@pytest.fixture
def three(tmp_path):
    members = [member(i) for i in range(3)]
    return members, save(tmp_path, members, start=8)


def test_globs_and_folders_sort_naturally_and_lists_keep_their_order(tmp_path, three):
    members, paths = three
    (tmp_path / "notes.txt").write_text("not a member")
    for source in (tmp_path, str(tmp_path / "member_*.nc")):
        ds = open_ensemble(source)
        assert_stacks(ds, members)
        assert list(ds.member) == [8, 9, 10]
        assert list(ds.member_file) == [path.name for path in paths]
    assert_stacks(open_ensemble(paths[::-1]), members[::-1])


def test_members_told_apart_by_folder(tmp_path):
    members = [member(0), member(1)]
    save(tmp_path, members, "mem{}/restart", start=1)
    ds = open_ensemble(tmp_path)
    assert_stacks(ds, members)
    assert list(ds.member_file) == ["mem1/restart", "mem2/restart"]
    save(tmp_path, members, "mem{}/analysis.nc", start=1)
    with pytest.raises(ValueError, match="cover the same points"):
        open_ensemble(tmp_path)


@pytest.mark.parametrize(
    ("own", "expected"),
    [([7, 3], [7, 3]), ([None, 1], [0, 1]), ([1, 1], [0, 1]), (["b", "a"], ["b", "a"])],
)
def test_labels_are_the_files_own_where_all_are_distinct(tmp_path, own, expected):
    members = [member(0) if n is None else member(1, realization=n) for n in own]
    assert list(open_ensemble(save(tmp_path, members)).realization) == expected


def test_files_of_several_members_are_joined(tmp_path):
    members = [member(i, number=i) for i in range(3)]
    ds = open_ensemble(save(tmp_path, [members[0], xr.concat(members[1:], "number")]))
    assert_stacks(ds, members)
    assert list(ds.number) == [0, 1, 2]


def test_slabs_hold_whole_columns_and_are_one_task_each(three):
    members, paths = three
    row = 3 * (3 * 2 + 3) * 6 * 4
    ds = open_ensemble(paths, chunks=f"{3 * row} B")
    assert ds.t.chunks == ((3,), (3,), (2,), (3, 3, 2), (6,))
    assert ds.ps.chunksizes["lat"] == (3, 3, 2)
    assert len(ds.t.data.dask) == 3 + 1
    assert_stacks(pickle.loads(pickle.dumps(ds)), members)
    narrow = open_ensemble(paths, chunks=f"{row // 2} B")
    assert narrow.t.data.chunksize == (3, 3, 2, 1, 3)
    assert open_ensemble(paths, chunks={"lon": 2}).t.data.chunksize == (3, 3, 2, 8, 2)


def test_slabs_follow_the_tiles_of_the_file(tmp_path):
    members = [member(i)[["t"]] for i in range(2)]
    for ds in members:
        ds.t.encoding = {"chunksizes": (1, 1, 4, 3)}
    ds = open_ensemble(save(tmp_path, members), chunks=f"{2 * 6 * 4 * 14} B")
    assert ds.t.data.chunksize[-2:] == (4, 3)


@pytest.mark.parametrize(
    "where",
    [{"member": 1}, {"level": 0, "lat": slice(1, 3)}, {"member": slice(0, 2), "lon": 4, "time": 2}],
)
def test_slicing_reads_no_more_than_it_returns(three, monkeypatch, where):
    members, paths = three
    sizes, read = [], Stack.__getitem__

    def counted(*args):
        values = read(*args)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(Stack, "__getitem__", counted)
    part = open_ensemble(paths, chunks={"lat": 4}).t.isel(where)
    assert not sizes
    np.testing.assert_array_equal(part, xr.concat([m.t for m in members], "member").isel(where))
    assert sum(sizes) == part.size


@pytest.mark.parametrize("files", [1, 3])
def test_any_indexing_agrees_with_numpy(three, files):
    members, paths = three
    lazy = open_ensemble(paths[:files], chunks={"lat": 3}).t
    eager = lazy.copy(data=np.stack([m.t for m in members[:files]]).reshape(lazy.shape))
    for index in (
        lambda t: t[[2, 0], ..., 1],
        lambda t: t.isel(time=0, lat=[7, 1, 1], lon=[4, 0]),
        lambda t: t[::-1, ..., ::-2][1:, ..., -1],
        lambda t: t.data[1, None, :, ..., None, 2:4],
        lambda t: t[:0],
    ):
        np.testing.assert_array_equal(index(lazy), index(eager))


def test_tokens_follow_the_files_and_the_settings(tmp_path, three):
    _, paths = three

    def name(paths, **options):
        with open_ensemble(paths, **options) as ds:
            return ds.t.data.name

    before = name(paths)
    assert name(tmp_path) == before
    assert before not in (name(paths[::-1]), name(paths, mask_and_scale=False))
    write_netcdf(member(9), paths[0])
    assert name(paths) != before


def test_a_replaced_file_is_never_read_as_the_old_one(three):
    members, paths = three
    ds = open_ensemble(paths)
    write_netcdf(member(9).pad(lat=1), paths[0])
    assert_stacks(ds, members)
    ds.close()
    with pytest.raises(OSError, match="changed since it was opened"):
        ds.t.compute()


def test_members_with_different_packing_keep_their_values(tmp_path):
    members = [member(0), member(1) + 1000]
    for ds, offset in zip(members, (280.0, 1280.0), strict=True):
        ds.t.attrs = {"units": "K", "valid_range": np.int16([-30000, 30000])}
        ds.t.encoding = {
            "dtype": "i2",
            "scale_factor": 0.01,
            "add_offset": offset,
            "_FillValue": -32768,
        }
    ds = open_ensemble(save(tmp_path, members))
    ds.to_netcdf(tmp_path / "all.nc")
    written = xr.load_dataset(tmp_path / "all.nc").t
    np.testing.assert_allclose(written, np.stack([m.t for m in members]), atol=0.006)
    assert "valid_range" not in written.attrs


def test_harmless_differences_are_accepted(tmp_path):
    noleap = xr.date_range("2001-02-27", periods=3, calendar="noleap", use_cftime=True)
    members = [
        member(0, time=noleap, forecast_reference_time=DAYS[0]),
        member(1, lat=np.float32(np.arange(8) / 10), forecast_reference_time=DAYS[1]),
    ]
    members[1].t.attrs["units"] = "kelvin"
    ds = open_ensemble(save(tmp_path, [members[0], members[1].transpose("lon", ...)]))
    assert_stacks(ds, members)
    np.testing.assert_array_equal(ds.time, DAYS)
    np.testing.assert_array_equal(ds.forecast_reference_time, DAYS[:2])
    assert ds.t.units == "K"


@pytest.mark.parametrize("with_valid_time", [True, False])
def test_lagged_forecasts_must_be_valid_at_the_same_time(tmp_path, with_valid_time):
    def forecast(start, lead):
        lead = np.timedelta64(lead, "D").astype("m8[ns]")
        ds = member(start).isel(time=0, drop=True).assign_coords(step=lead)
        ds.coords["time"] = ((), DAYS[start], {"standard_name": "forecast_reference_time"})
        return ds.assign_coords(valid_time=DAYS[start] + lead) if with_valid_time else ds

    options = {"decode_timedelta": True}
    ds = open_ensemble(save(tmp_path, [forecast(0, 2), forecast(1, 1)]), **options)
    assert ds.time.dims == ds.step.dims == ("member",)
    with pytest.raises(ValueError, match=r"time' is 2001-0"):
        open_ensemble(save(tmp_path, [forecast(0, 2), forecast(1, 2)], "late_{}.nc"), **options)


def test_grid_description_gains_no_member_dimension(tmp_path):
    def described(seed):
        ds = member(seed).assign(
            lat_bnds=(("lat", "nv"), np.ones((8, 2))),
            crs=((), seed, {"grid_mapping_name": "latitude_longitude"}),
            sigma=("level", [0.9, 0.5]),
            nav_lat=(("lat", "lon"), np.ones((8, 6))),
            mask_rho=(("lat", "lon"), np.ones((8, 6))),
            basin=(("lat", "lon"), np.ones((8, 6), int)),
            model="ocean",
            iterations=seed,
        )
        ds.lat.attrs["bounds"] = "lat_bnds"
        ds.level.attrs["formula_terms"] = "sigma: sigma ps: ps"
        ds.t.attrs["grid_mapping"] = "crs"
        return ds

    ds = open_ensemble(save(tmp_path, [described(0), described(1)]))
    assert {name for name in ds if "member" in ds[name].dims} == {"t", "ps", "iterations"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(lat=ds.lat + 1e-4), "'lat' is 0.0001, not 0.0"),
        (lambda ds: ds.isel(level=[1, 0]), "'level' is 2, not 1"),
        (lambda ds: ds.isel(lon=slice(5)), "'lon' has length 5, not 6.*preprocess="),
        (lambda ds: ds.isel(time=slice(2)), "'time' has length 2, not 3.*join='inner'"),
        (lambda ds: ds.assign_coords(time=DAYS.shift(1)), "'time' is 2001-02-28"),
        (lambda ds: ds.assign(t=ds.t.assign_attrs(units="degC")), "units 'degC', not 'K'"),
        (lambda ds: ds.drop_vars("ps"), r"lacks 'ps'.*drop_variables=\['ps'\]"),
        (lambda ds: ds.assign(nav_lat=ds.nav_lat + 1), "'nav_lat' is 2.0, not 1.0"),
        (lambda ds: ds.assign(crs=ds.crs.assign_attrs(earth_radius=2.0)), "earth_radius 2.0"),
    ],
)
def test_real_differences_name_the_file_and_the_difference(tmp_path, change, message):
    ds = member(0).assign(nav_lat=("lat", np.ones(8)), crs=((), 0, {"earth_radius": 1.0}))
    ds.t.attrs["grid_mapping"] = "crs"
    with pytest.raises(ValueError, match=f"'member_1.nc' differs from 'member_0.nc'.*{message}"):
        open_ensemble(save(tmp_path, [ds, change(ds)]))


def test_inner_join_keeps_the_shared_times(tmp_path):
    members = [member(0), member(1, time=DAYS.shift(1))]
    ds = open_ensemble(save(tmp_path, members), join="inner")
    assert_stacks(ds, [m.sel(time=DAYS[1:]) for m in members])


def test_preprocess_stays_lazy_and_is_part_of_the_token(three):
    members, paths = three
    a, b = (
        open_ensemble(paths, chunks={"y": 4}, preprocess=lambda ds, k=k: ds.rename(lat="y") * k)
        for k in (2, 3)
    )
    assert a.t.chunksizes["y"] == (4, 4)
    for ds, k in zip(dask.compute(a, b), (2, 3), strict=True):
        assert_stacks(ds, [m * k for m in members])


def test_zarr_members(tmp_path):
    pytest.importorskip("zarr")
    members = [member(0), member(1)]
    for i, ds in enumerate(members):
        write_zarr(ds, tmp_path / f"m{i}.zarr")
    ds = open_ensemble(tmp_path)
    assert_stacks(ds, members)
    write_zarr(member(2), tmp_path / "m0.zarr")
    with pytest.raises(OSError, match="changed since"):
        ds.compute()


def test_bad_arguments(tmp_path, three, monkeypatch):
    _, paths = three
    with pytest.raises(FileNotFoundError, match=r"nothing_\*.nc' matches no"):
        open_ensemble(tmp_path / "nothing_*.nc")
    for options, message in [
        ({"paths": []}, "empty"),
        ({"paths": paths + paths[:1]}, "more than once"),
        ({"chunks": {"latt": 2}}, "Did you mean 'lat'"),
        ({"chunks": 5}, "chunks=5"),
        ({"join": "outer"}, "join='outer'"),
    ]:
        with pytest.raises(ValueError, match=message):
            open_ensemble(**{"paths": paths} | options)
    (tmp_path / "member_11.nc").touch()
    with pytest.raises(OSError, match="member_11"):
        open_ensemble(tmp_path)
    (tmp_path / "a.grib").write_bytes(b"GRIB")
    monkeypatch.setattr(xr.backends, "list_engines", dict)
    with pytest.raises(ImportError, match="needs cfgrib"):
        open_ensemble(tmp_path / "a.grib")


def test_real_lagged_and_multi_model_ensembles(real_data):
    folder = real_data / "ensembles"
    ds = open_ensemble(folder / "GloSea4")
    last = xr.load_dataset(folder / "GloSea4/ensemble_013.nc")
    np.testing.assert_array_equal(
        ds.surface_temperature.sel(realization=13), last.surface_temperature
    )
    assert ds.time_bnds.dims == last.time_bnds.dims
    with pytest.raises(ValueError, match=r"CNRM-CM5.*join='inner'"):
        open_ensemble(folder / "cmip5_bccaq")
    assert open_ensemble(folder / "cmip5_bccaq", join="inner").tg_mean.shape == (5, 81, 24, 36)


def test_real_grib_with_a_control_leaves_no_index(real_data, tmp_path):
    pytest.importorskip("cfgrib")
    path = tmp_path / "z500.grib"
    path.write_bytes((real_data / "ensembles/z500_ens.grib").read_bytes())
    ds = open_ensemble(path)
    assert list(ds.number) == list(range(51))
    np.testing.assert_array_equal(ds.z[1:], open_ensemble(real_data / "ensembles/z500_ens_pf.nc").z)
    assert list(tmp_path.iterdir()) == [path]
