"""A member that is cut short, empty or absent is an error that names it."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from native import stored, write

import xda
from xda.io._netcdf3 import check_length

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def member(path, format="NETCDF3_CLASSIC", name="t"):
    return write(path, {name: ("time y x", np.arange(1.0, 25).reshape(2, 3, 4))}, format)


def run(folder, names=("m1", "m2", "m10"), inner="restart.nc", format="NETCDF3_CLASSIC"):
    return [member(folder / name / inner, format) for name in names]


def stream(path, format):
    width = 8 if format.endswith("DATA") else 4
    with open(path, "rb+") as file:
        file.seek(4)
        file.write(b"\xff" * width)


VARIABLE = st.tuples(st.booleans(), st.sampled_from(["i1", "i2", "f4", "f8"]), st.integers(1, 5))


@settings(max_examples=40, deadline=None)
@given(st.sampled_from(CLASSIC), st.lists(VARIABLE, min_size=1, max_size=4), st.integers(1, 3))
def test_a_classic_file_passes_just_while_it_has_its_last_value(
    tmp_path_factory, format, kinds, records
):
    variables = {}
    for number, (has_records, dtype, size) in enumerate(kinds):
        shape = (records,) * has_records + (size,)
        # No value has a byte that could be taken for padding.
        values = np.frombuffer(b"A" * np.dtype(dtype).itemsize * np.prod(shape), dtype)
        dims = "time " * has_records + f"x{number}"
        variables[f"v{number}"] = dims, values.reshape(shape), {"note": "odd"}
    path = write(tmp_path_factory.mktemp("cut") / "a.nc", variables, format, sizes=np.int16([1]))
    end = path.read_bytes().rindex(b"A") + 1
    os.truncate(path, end)
    assert check_length(path) is None
    for length in range(end - 1, 3, -1):
        os.truncate(path, length)
        with pytest.raises(EOFError):
            check_length(path)


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("kept", [0, 2, 30, -1])
def test_a_short_file_is_neither_read_nor_written_back(tmp_path, format, kept):
    files = run(tmp_path, format=format)
    with xda.open_ensemble(tmp_path) as prior:
        analysis = prior.compute() + 1
    files[1].write_bytes(cut := files[1].read_bytes()[:kept])
    for use in (xda.open_ensemble, analysis.da.to_restarts):
        with pytest.raises(OSError, match=r"m2.restart\.nc' is cut short"):
            use(tmp_path)
    with pytest.raises(OSError, match=r"m2.restart\.nc' is cut short"):
        xda.open_ensemble(files[0], grid=files[1])
    assert files[1].read_bytes() == cut


@pytest.mark.parametrize("format", CLASSIC)
def test_a_streamed_file_has_the_records_that_its_length_gives(tmp_path, format):
    files = run(tmp_path, format=format)
    for file in files:
        stream(file, format)
    with xda.open_ensemble(tmp_path) as prior:
        assert prior.t.shape == (3, 2, 3, 4)
        (prior + 1).da.to_restarts(tmp_path)
    assert stored(files[0])["t"].ravel().tolist() == list(range(2, 26))
    stream(files[2], format)
    files[2].write_bytes(member(tmp_path / ".whole.nc", format).read_bytes()[:-8])
    stream(files[2], format)
    with pytest.raises(OSError, match=r"m10.* is cut short"):
        xda.open_ensemble(tmp_path)


def test_an_empty_file_without_an_ending_is_not_passed_over(tmp_path):
    files = [member(tmp_path / f"wrfrst_{n}") for n in (1, 2, 3)]
    (tmp_path / "wrfrst_0").write_text("notes, and no member")
    assert xda.open_ensemble(tmp_path).sizes["member"] == 3
    files[1].write_bytes(b"")
    with pytest.raises(OSError, match="wrfrst_2' is cut short"):
        xda.open_ensemble(tmp_path)


@pytest.mark.parametrize("kept", [10, -1, -5000])
def test_a_short_grib_file_is_refused(tmp_path, real_data, kept):
    pytest.importorskip("cfgrib")
    whole = (real_data / "ensembles/z500_ens.grib").read_bytes()
    (tmp_path / "a.grib").write_bytes(whole[: whole.rindex(b"7777") + 4][:kept])
    with pytest.raises(OSError, match=r"a\.grib' is cut short"):
        xda.open_ensemble(tmp_path)


@pytest.fixture(params=[2, 3])
def stores(tmp_path, request):
    """Three stores with a chunk of land, and with rain that misses a whole chunk of one."""
    pytest.importorskip("zarr")
    rng = np.random.default_rng(0)
    sea, rain = rng.normal(size=(2, 3, 6, 4))
    sea[:, :3], rain[rain < 0], rain[1, 4:] = np.nan, np.nan, np.nan
    ds = xr.Dataset({"sea": (("member", "y", "x"), sea), "rain": (("member", "y", "x"), rain)})
    ds.chunk(y=2).da.to_zarr(tmp_path / "m{member}.zarr", zarr_format=request.param)
    np.testing.assert_array_equal(xda.open_ensemble(tmp_path).rain, rain)
    return tmp_path / "m1.zarr"


@pytest.mark.parametrize("damage", ["lost chunk", "short chunk", "no root", "short root"])
def test_a_store_that_lacks_its_end_is_refused(stores, damage):
    chunks = [p for p in (stores / "sea").rglob("[0-9]*") if p.is_file()]
    roots = [p for p in stores.iterdir() if p.is_file()]
    for path in roots if "root" in damage else [max(chunks)]:
        if "short" in damage:
            os.truncate(path, path.stat().st_size // 2)
        else:
            path.unlink()
    with pytest.raises(OSError, match=r"m1\.zarr' is cut short"):
        xda.open_ensemble(stores.parent).load()


@pytest.mark.parametrize(
    ("names", "inner", "paths"),
    [
        (("m1", "m2", "m10"), "restart.nc", ""),
        (("m1", "m2", "m10"), "restart.nc", "m*/restart.nc"),
        (("m1", "m2", "m10"), "OUT/restart.nc", "*/OUT/*.nc"),
        (("m1", "m2", "m10"), "OUT/restart.nc", "**/restart.nc"),
        (("m1", "m2"), "restart.nc", ""),
        (("mem_a", "mem_b", "mem_c"), "restart.nc", ""),
        (("gfs", "ukmo", "jma"), "restart.nc", "*/restart.nc"),
    ],
)
def test_a_folder_without_its_restart_is_refused_and_other_folders_are_not(
    tmp_path, names, inner, paths
):
    files = run(tmp_path, names, inner)
    for name in names:
        (tmp_path / name / "model.log").write_text("step 1")
    for name in ("logs", "plots", "mem_scripts", "day1"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").write_text("no member")
    assert xda.open_ensemble(tmp_path / paths).sizes["member"] == len(names)
    files[1].unlink()
    with pytest.raises(FileNotFoundError, match=f"{names[1]}' is like those of the members"):
        xda.open_ensemble(tmp_path / paths)


def test_members_may_be_chosen_but_an_older_restart_is_no_choice(tmp_path):
    files = [member(tmp_path / f"m{n}" / f"m{n}_day2.nc") for n in (1, 2, 3, 5)]
    for paths in ("m[12]/*.nc", "m*/m[12]_day2.nc"):
        assert xda.open_ensemble(tmp_path / paths).member.values.tolist() == [1, 2]
    files[2].rename(files[2].with_name("m3_day1.nc"))
    with pytest.raises(FileNotFoundError, match="m3' is like"):
        xda.open_ensemble(tmp_path / "m*/*_day2.nc")
    assert xda.open_ensemble([*files[:2], files[3]]).sizes["member"] == 3
    shutil.rmtree(files[2].parent)
    assert xda.open_ensemble(tmp_path).member.values.tolist() == [1, 2, 5]


@pytest.mark.parametrize("paths", ["", "m*/*.nc.*"])
@pytest.mark.parametrize("short", [1, 3])
def test_a_member_that_lacks_a_tile_is_refused(tmp_path, paths, short):
    for n, tile in np.ndindex(3, 4):
        axes = {"y": ("y", [tile // 2 + 0.0]), "x": ("x", [tile % 2 + 0.0])}
        write(tmp_path / f"m{n + 1}" / f"a.nc.000{tile}", axes | {"t": ("y x", [[1.0]])})
    (tmp_path / f"m{short}" / "a.nc.0002").unlink()
    with pytest.raises(ValueError, match=rf"m{short}' has 3 of 4 files.*'a\.nc\.0002'"):
        xda.open_ensemble(tmp_path / paths)


def test_a_variable_that_one_member_never_wrote_is_refused_at_every_read(tmp_path):
    files = run(tmp_path)
    write(files[1], {"t": ("time y x", np.full((2, 3, 4), 9.969209968386869e36))})
    prior = xda.open_ensemble(tmp_path)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"'t' has no values in 'm2/restart\.nc'"):
            prior.compute()
