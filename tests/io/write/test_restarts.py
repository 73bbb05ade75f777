import os
import shutil

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from native import attributes, changed, stored, write
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.io.write._native import with_changes
from xda.quantities._decoding import Storage

PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280), "_FillValue": -32767}
OBS = xda.make_observations(
    variable="t", value=283.0, error_std=0.5, latitude=50.0, longitude=0.0, time="2020-01-02"
)


def restart(path, n, format="NETCDF3_64BIT_OFFSET"):
    rng = np.random.default_rng(n)
    t, u = rng.normal(280, 2, (2, 3, 4)).astype("f4"), rng.normal(size=(2, 4, 3))
    sst = rng.integers(-300, 300, (2, 3, 4)).astype("i2")
    t[:, 1, 0], sst[:, 1, 0], u[:, 0, 1], u[:, 3, 2] = 1e20, -32767, -1e33, -0.0
    variables = {
        "t": ("time lat lon", t, {"units": "K", "_FillValue": 1e20, "checksum": "AB"}),
        "time": ("time", np.float32([0, 24]), {"units": "hours since 2020-1-1 0:0:0"}),
        "u": ("time lon lat", u, {"checksum": "CD", "valid_range": [-50.0, 50.0]}),
        "sst": ("time lat lon", sst, PACKED),
        "rain": ("time lat lon", rng.random((2, 3, 4)), {"checksum": "EF"}),
        "drag": ("", rng.random()),
        "step": ("time", np.int32([0, 1])),
        "lat": ("lat", [50.0, 51, 52]),
        "lon": ("lon", [0.0, 1, 2, 3]),
    }
    return write(path, variables, format, physics=np.int32(n), history=f"run {n}")


@pytest.fixture
def sources(tmp_path):
    return [restart(tmp_path / "run" / f"mem{n}" / "restart", n) for n in (1, 2, 3)]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("chunks", [None, {"lat": 2, "lon": 3}])
def test_only_the_analysed_values_change(tmp_path, format, chunks):
    sources = [restart(tmp_path / f"m{n}.nc", n, format) for n in (1, 2, 3)]
    before, prior = contents(tmp_path), xda.open_ensemble(sources, chunks=chunks)
    prior = prior if chunks else prior.compute()
    analysis = prior.da.enkf(OBS, localization="250 km", update=["t", "u", "sst"], seed=2**40)
    written = analysis.da.to_restarts(sources, tmp_path / "out" / "m{member:02d}.nc")
    assert [path.name for path in written] == ["m01.nc", "m02.nc", "m03.nc"]
    assert contents(tmp_path).items() >= before.items()
    back = xda.open_ensemble(written)
    for name, tolerance in {"t": 0, "u": 0, "sst": 0.0051}.items():
        assert_allclose(back[name], analysis[name], rtol=0, atol=tolerance)
    for n, (source, path) in enumerate(zip(sources, written, strict=True), 1):
        assert changed(source, path) == {"t", "u", "sst"}
        new = stored(path)
        assert (new["u"][:, 0, 1] == -1e33).all()
        assert np.signbit(new["u"][:, 3, 2]).all()
        assert [name for name in new if "checksum" in attributes(path, name)] == ["rain"]
        attrs = attributes(path)
        assert (attrs["xda_method"], int(attrs["xda_seed"])) == ("enkf", 2**40)
        assert attrs["history"].split("\n") == [f"run {n}", analysis.history]


def test_sources_are_replaced_in_place_and_unchanged_ones_left_alone(sources, tmp_path):
    sources[0].chmod(0o640)
    prior, inodes = xda.open_ensemble(tmp_path / "run"), [s.stat().st_ino for s in sources]
    analysis = prior.assign(drag=prior.drag + xr.Variable("member", [1.0, 1.0, 0.0]))
    expected = analysis.drag.values
    assert analysis.da.to_restarts(tmp_path / "run") == sources
    assert [stored(source)["drag"] for source in sources] == expected.tolist()
    assert [s.stat().st_ino == i for s, i in zip(sources, inodes, strict=True)] == [0, 0, 1]
    assert sources[0].stat().st_mode & 0o777 == 0o640
    assert sorted(contents(tmp_path)) == sources


def test_a_second_analysis_replaces_the_provenance_and_adds_to_the_history(sources):
    for method in ("enkf", "letkf"):
        analysis = getattr(xda.open_ensemble(sources).da, method)(OBS, localization="250 km")
        analysis.da.to_restarts(sources)
    attrs = attributes(sources[1])
    assert attrs["xda_method"] == "letkf"
    assert ["enkf" in line for line in attrs["history"].split("\n")] == [False, True, False]


def selections(size):
    several = st.lists(st.integers(0, size - 1), min_size=1, unique=True)
    return st.just(slice(None)) | st.integers(0, size - 1) | several


@given(
    st.fixed_dictionaries(
        {"member": selections(3), "time": selections(2), "lat": selections(3), "lon": selections(4)}
    ),
    st.permutations(["member", "time", "lat", "lon"]),
    st.integers(1, 3),
)
def test_any_part_in_any_order_goes_to_its_own_place(tmp_path_factory, selection, order, chunk):
    folder = tmp_path_factory.mktemp("parts")
    sources = [restart(folder / f"m{n}.nc", n) for n in (1, 2, 3)]
    with xda.open_ensemble(sources) as prior:
        expected = prior.rain.compute()
        part = (prior.rain.isel(selection) + 1).transpose(*order, missing_dims="ignore")
        part.chunk(chunk).da.to_restarts(sources)
    expected[selection] += 1
    assert_array_equal([stored(source)["rain"] for source in sources], expected)


def test_members_are_matched_by_file_then_label_then_order(sources, tmp_path):
    prior = xda.open_ensemble(sources[::-1])[["drag"]].compute()
    analysis = prior.assign(drag=prior.drag + 1)
    relabelled = analysis.assign_coords(member=["c", "b", "a"])
    for ds in (relabelled, analysis.drop_vars("member_file")):
        written = ds.da.to_restarts(sources, f"{tmp_path}/out/{{member}}/")
        assert [stored(w)["drag"] for w in written] == [stored(s)["drag"] + 1 for s in sources]
    assert written[0] == tmp_path / "out" / "1" / "restart"
    with pytest.raises(ValueError, match=r"has the members 1, 2, 3.*drop_vars\(\['member'\]\)"):
        relabelled.drop_vars("member_file").da.to_restarts(sources)
    analysis.drop_vars(["member", "member_file"]).da.to_restarts(sources)
    assert [stored(source)["drag"] for source in sources] == analysis.drag.values.tolist()


def test_renamed_dimensions_lower_precision_and_raw_times_change_nothing(sources, tmp_path):
    before = contents(tmp_path)
    prior = xda.open_ensemble(sources, decode_times=False).rename(lat="y").sortby("y", False)
    prior.assign(rain=prior.rain.astype("f4")).da.to_restarts(sources)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign(sst=ds.sst + 400), r"'sst' for .*packed range, -47.6\d* to 607.6"),
        (lambda ds: ds.assign(sst=ds.sst * 0 - 47.67), "would take for missing"),
        (lambda ds: ds.assign(u=ds.u + 100), "valid range, -50 to 50"),
        (lambda ds: ds.assign(t=ds.t.astype(float) * 1e40), "range of float32"),
        (lambda ds: ds.assign(t=ds.t.where(ds.member < 3)), "'t' for .*mem3.* is nan where"),
        (lambda ds: ds.assign(t=ds.t * np.inf), "is inf where"),
        (lambda ds: ds.assign(t=ds.t.assign_attrs(units="degC")), "units 'K', not 'degC'"),
        (lambda ds: ds.rename(rain="Rain"), "no variable 'Rain'. Did you mean 'rain'"),
        (lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(1, "D")), "not 2020-01-03"),
        (lambda ds: ds.assign_coords(lon=ds.lon + 0.5), "its 'lon' has 0.0, 1.0, 2.0"),
        (lambda ds: ds.isel(lat=[0, 0]), "a value of 'lat' twice"),
        (lambda ds: ds.isel(lat=[0]).drop_vars("lat"), "no coordinate says which part"),
        (lambda ds: ds.assign(t=ds.t.expand_dims(z=5)), "'t' is on"),
        (
            lambda ds: ds.mean("member"),
            r"sources has 3 members \(1, 2, 3\), and the analysis has 1",
        ),
    ],
)
def test_what_the_files_cannot_hold_is_refused_and_nothing_is_lost(
    sources, tmp_path, change, message
):
    before, prior = contents(tmp_path), xda.open_ensemble(sources)
    with pytest.raises(ValueError, match=message):
        change(prior.assign(rain=prior.rain + 1)).da.to_restarts(sources)
    assert contents(tmp_path) == before


def test_bad_paths_and_sources_are_refused(sources, tmp_path):
    prior = xda.open_ensemble(sources)
    with pytest.raises(ValueError, match="gives several members the same file"):
        prior.da.to_restarts(sources, tmp_path / "out.nc")
    with pytest.raises(ValueError, match="unknown placeholder"):
        prior.da.to_restarts(sources, tmp_path / "{mem}.nc")
    with pytest.raises(ValueError, match="still packed"):
        xda.open_ensemble(sources, mask_and_scale=False).da.to_restarts(sources)
    (tmp_path / "a.grib").write_bytes(b"GRIB")
    with pytest.raises(ValueError, match="only to netCDF and HDF5"):
        prior.da.to_restarts(tmp_path / "a.grib")


def test_a_curvilinear_grid_that_was_turned_over_is_refused(tmp_path):
    lat = ("y x", np.arange(6.0).reshape(2, 3), {"units": "degrees_north"})
    source = write(tmp_path / "m.nc", {"gphi": lat, "t": ("y x", np.eye(2, 3))})
    with pytest.raises(ValueError, match="its 'gphi' differs by up to 3"):
        xda.open_ensemble(source).isel(y=[1, 0]).da.to_restarts(source)


@given(
    st.sampled_from(["i1", "u1", "i2", "i4"]),
    st.booleans(),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([1.0, 0.003, -0.5]),
    st.sampled_from([0.0, 280.0, 1e5]),
)
def test_packed_numbers_are_kept_or_else_the_nearest(dtype, unsigned, precision, scale, offset):
    attrs = {"scale_factor": precision(scale), "add_offset": precision(offset)}
    attrs |= {"_Unsigned": "true"} if unsigned and dtype == "i1" else {}
    numbers, storage = np.arange(10, 250, 7).astype(dtype), Storage(np.dtype(dtype), attrs)
    read = xr.conventions.decode_cf_variable("v", xr.Variable("x", numbers, attrs)).values
    assert with_changes(numbers, read, storage, "v") is None
    wanted = storage.unpack(numbers).astype(float)
    wanted[:3] += 30.4 * scale
    assert_array_equal(with_changes(numbers, wanted, storage, "v") - numbers, [30] * 3 + [0] * 32)


def test_tiles_and_joined_files_go_back_to_their_own_files(tmp_path):
    rng = np.random.default_rng(0)
    for n in (1, 2):
        for tile in (1, 2):
            for kind, name, rows in (("core", "u", 4), ("tracer", "q", 3)):
                field = {name: ("y x", rng.random((rows, 2)), {"checksum": "A"})}
                write(tmp_path / "run" / f"m{n}" / f"{kind}.tile{tile}.nc", field)
    prior = xda.open_ensemble(tmp_path / "run", chunks={"y_tracer": 2})
    analysis = prior.assign(q=prior.q + (prior.tile == 2))
    for path in analysis.da.to_restarts(tmp_path / "run", tmp_path / "out" / "m{member}"):
        source = tmp_path / "run" / path.relative_to(tmp_path / "out")
        assert changed(source, path) == ({"q"} if path.name == "tracer.tile2.nc" else set())
        if path.name.startswith("core"):
            assert path.read_bytes() == source.read_bytes()
        else:  # the sum is over all tiles
            assert "checksum" not in attributes(path, "q")
    xr.testing.assert_equal(xda.open_ensemble(tmp_path / "out"), analysis)


def test_a_point_that_two_tiles_share_is_written_to_both(tmp_path):
    for tile, x in enumerate(([0.0, 1, 2], [2.0, 3, 4])):
        write(tmp_path / f"pickup.t00{tile}.nc", {"X": ("X", x), "U": ("X", x)})
    state = xda.open_ensemble([[tmp_path]], chunks={"X": 2})
    written = (state.U * 2).da.to_restarts([[tmp_path]])
    assert [stored(path)["U"].tolist() for path in written] == [[0, 2, 4], [4, 6, 8]]


def test_a_file_that_members_link_to_may_not_change(sources, tmp_path):
    common = write(tmp_path / "common.nc", {"h": ("lat lon", np.ones((3, 4)))})
    for source in sources:
        os.symlink(common, source.with_name("static.nc"))
    prior = xda.open_ensemble(tmp_path / "run").compute()
    with pytest.raises(ValueError, match=r"several members are links to .*common\.nc"):
        prior.assign(h=prior.h * prior.member).da.to_restarts(tmp_path / "run")
    prior.assign(rain=prior.rain + 1).da.to_restarts(tmp_path / "run")
    assert_array_equal(xda.open_ensemble(tmp_path / "run").rain, prior.rain + 1)


def test_only_the_record_that_the_model_reads_is_written(tmp_path):
    for n, days in enumerate([[5.0, 4.0], [4.0, 5.0]]):
        time = ("ocean_time", days, {"units": "days since 2020-01-01"})
        variables = {"ocean_time": time, "zeta": ("ocean_time x", np.zeros((2, 1)))}
        write(tmp_path / f"rst{n}.nc", variables, type="ROMS/TOMS restart file")
    written = (xda.open_ensemble(tmp_path).zeta + 1).da.to_restarts(tmp_path)
    assert [stored(path)["zeta"].ravel().tolist() for path in written] == [[1, 0], [0, 1]]


def test_a_record_is_found_by_its_time_as_text(tmp_path):
    text = np.array(["2020-01-01_00:00:00", "2020-01-01_06:00:00"], "S19").view("S1").reshape(2, 19)
    source = write(
        tmp_path / "a.nc", {"Times": ("Time n", text), "T": ("Time x", np.zeros((2, 1)))}
    )
    last = xda.open_ensemble(source).isel(Time=-1)
    last.assign(T=last["T"] + 1).da.to_restarts(source)
    assert stored(source)["T"].ravel().tolist() == [0, 1]
    with pytest.raises(ValueError, match="its 'Times' has"):
        last.assign(Times=b"2020-01-01_12:00:00").da.to_restarts(source)


def test_a_file_with_several_members_is_copied_whole(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    source = write(
        tmp_path / "all.nc", {"t": ("x ens", values), "ens": ("ens", np.int32([7, 8, 9]))}
    )
    analysis = xda.open_ensemble(source, chunks={"ens": 1}).sel(ens=[9, 7]) + 10
    (path,) = analysis.da.to_restarts(source, tmp_path / "new.nc")
    assert_array_equal(stored(path)["t"], np.add(values, [10, 0, 10]))
    with pytest.raises(ValueError, match="a source holds several members"):
        analysis.da.to_restarts(source, tmp_path / "{member}.nc")


def test_hdf5_with_groups_and_unnamed_dimensions(tmp_path):
    h5py = pytest.importorskip("h5py")
    values = np.random.default_rng(0).random((2, 3, 4))
    for n in (0, 1):
        with h5py.File(tmp_path / f"m{n}.h5", "w") as file:
            file.create_dataset("core/temp", data=values[n], compression="gzip")
            file["core/step"], file["mixing/tke"] = 1.5, values[n]
    names = {"phony_dim_0": "x", "phony_dim_1": "y"}
    prior = xda.open_ensemble(tmp_path, group="core", preprocess=lambda ds: ds.rename(names))
    (prior + 1).transpose("y", ...).assign_attrs(xda_method="oi").da.to_restarts(tmp_path)
    with h5py.File(tmp_path / "m1.h5") as file:
        assert_array_equal(file["core/temp"], values[1] + 1)
        assert_array_equal(file["mixing/tke"], values[1])
        assert (file["core/step"][()], file["core/temp"].compression) == (2.5, "gzip")
        assert (sorted(file["core"]), file.attrs["xda_method"]) == (["step", "temp"], "oi")


def test_variables_in_two_groups_need_the_group(tmp_path):
    with netCDF4.Dataset(source := tmp_path / "a.nc", "w") as file:
        for group in ("now", "before"):
            file.createGroup(group).createVariable("t", "f8")[...] = 1
    state = xr.Dataset({"t": 2.0})
    with pytest.raises(ValueError, match="in the groups 'now', 'before'"):
        state.da.to_restarts(source)
    state.da.to_restarts(source, group="before")
    assert [xr.load_dataset(source, group=group).t for group in ("now", "before")] == [1, 2]


def test_each_chunk_is_computed_once_and_each_file_opened_once_for_all(sources, monkeypatch):
    from xda.io.write import _restarts

    computed, opened, native = [], [], _restarts.open_native
    monkeypatch.setattr(_restarts, "open_native", lambda *a: opened.append(1) or native(*a))
    prior = xda.open_ensemble(sources, chunks={"lat": 1})[["t", "u", "rain"]]
    data = prior.rain.data
    counted = data.map_blocks(lambda block: computed.append(1) or block + 1, meta=data._meta)
    with dask.config.set(scheduler="synchronous"):
        prior.assign(rain=prior.rain.copy(data=counted)).da.to_restarts(sources)
    # Each of three files is opened for its slabs, and then for its header.
    assert (len(computed), len(opened)) == (3, 3 * 2)


def test_a_source_that_changes_during_the_write_is_not_replaced(sources):
    def model_writes(block):
        shutil.copyfile(sources[1], sources[0])
        os.utime(sources[0], ns=(0, 0))
        return block + 1

    drag = xda.open_ensemble(sources).drag.compute().chunk()
    with pytest.raises(OSError, match="has changed since"):
        drag.copy(data=drag.data.map_blocks(model_writes, meta=drag.data._meta)).da.to_restarts(
            sources
        )
    assert stored(sources[2])["drag"] == drag[2]


def test_sources_with_text_variables_may_be_open_elsewhere(tmp_path):
    # Opening and closing such a file beside another handle can crash the HDF5 library.
    xr.Dataset({"t": ("s", [1.0, 2.0])}, {"s": ["p", "q"]}).to_netcdf(source := tmp_path / "a.nc")
    with xr.open_dataset(source) as state:
        for step in range(4):
            (path,) = (state + step).da.to_restarts(source, tmp_path / "b.nc")
    assert stored(path)["t"].tolist() == [4, 5]


@pytest.mark.parametrize("members", [slice(None), 0])
@pytest.mark.parametrize("factor", ["wet", "phi"])
def test_a_field_is_written_whatever_attributes_it_has_inherited(tmp_path, members, factor):
    files = [write(tmp_path / f"m{n}.nc", {"t": ("x", [1.0, 2.0])}) for n in range(2)]
    grid = {"wet": ("x", [0.0, 3.0]), "phi": ("x", [0.0, 3.0], {"units": "degrees_north"})}
    state = xda.open_ensemble(files, grid=write(tmp_path / "grid.nc", grid)).isel(member=members)
    state = state.reset_coords(list(grid))
    state["t"] = (state["t"] + state[factor]).assign_attrs(state[factor].attrs)
    state.da.to_restarts(files)
    assert stored(files[0])["t"].tolist() == [1, 5]
