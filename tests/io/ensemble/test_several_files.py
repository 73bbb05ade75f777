import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from native import write
from numpy.testing import assert_array_equal

import xda
from xda.io.ensemble._stack import lazy_mosaic

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LON, LAT = np.meshgrid(np.arange(4.0), np.arange(50.0, 53))


def field(*seed, shape=(1, 3, 4)):
    return np.random.default_rng(seed).normal(size=shape)


def grid_file(path, name, seed, east=0.0, day=0.0):
    """One grid of a C grid, as NEMO writes it: its own positions, under the same names."""
    return write(
        path,
        {
            "time": ("time", [day], {"units": "days since 2020-01-01"}),
            "nav_lat": ("y x", LAT, NORTH),
            "nav_lon": ("y x", LON + east, EAST),
            name: ("time y x", field(*seed), {"coordinates": "nav_lat nav_lon"}),
        },
    )


@pytest.fixture
def run(tmp_path):
    for n in (9, 10, 11):
        grid_file(tmp_path / f"mem{n}" / f"run{n}_grid_T.nc", "t", (n, 0))
        grid_file(tmp_path / f"mem{n}" / f"run{n}_grid_U.nc", "u", (n, 1), east=0.5)
        (tmp_path / f"mem{n}" / "namelist").write_text("&run /")
    return tmp_path


def test_files_with_different_variables_are_joined_and_keep_their_own_positions(run):
    ds = xda.open_ensemble(run)
    assert ds.member.values.tolist() == [9, 10, 11]
    assert ds.member_file.values.tolist() == ["mem9", "mem10", "mem11"]
    assert_array_equal(ds.u, [field(n, 1) for n in (9, 10, 11)])
    assert_array_equal(ds.nav_lon_U, LON + 0.5)
    obs = xda.make_observations(
        variable=["t", "u"], value=0.0, error_std=1.0, latitude=51.0, longitude=[2.0, 2.5]
    )
    expected = [ds.t[:, 0, 1, 2], ds.u[:, 0, 1, 2]]
    np.testing.assert_allclose(ds.da.predict(obs).transpose("obs", ...), expected, atol=1e-6)


def test_every_way_to_name_the_files_gives_one_ensemble(run):
    folders = [run / f"mem{n}" for n in (9, 10, 11)]
    for paths in (
        run / "mem*",
        run / "*" / "*.nc",
        folders,
        [run / "*" / "*T.nc", run / "*" / "*U.nc"],
        [sorted(folder.glob("*.nc")) for folder in folders],
        ([folder] for folder in folders),
    ):
        xr.testing.assert_identical(xda.open_ensemble(paths), xda.open_ensemble(run))
    assert dict(xda.open_ensemble([[folders[0]]]).u.sizes) == {"time": 1, "y": 3, "x": 4}


def test_folders_of_whole_members_are_still_members(tmp_path):
    for lag in (0, 1):
        for n in (1, 2):
            grid_file(tmp_path / f"lag{lag}" / f"m{n}.nc", "t", (lag, n))
    for paths in ([tmp_path / "lag0", tmp_path / "lag1"], tmp_path / "*" / "*.nc"):
        assert_array_equal(xda.open_ensemble(paths).t[3], field(1, 2))


def face(path, name, seed, rows=3):
    """A tile as FV3 writes it: the axes count from 1, and their lengths differ by file."""
    axes = {"yaxis_1": ("yaxis_1", np.arange(1.0, rows + 1)), "Time": ("Time", [1.0])}
    return write(path, axes | {name: ("Time yaxis_1 xaxis_1", field(*seed, shape=(1, rows, 4)))})


def test_tiles_stack_and_clashing_dimensions_get_a_suffix(tmp_path):
    for n in (1, 2):
        write(tmp_path / f"m{n}" / "core.res.nc", {"ak": ("xaxis_1", np.arange(9.0))})
        for tile in range(1, 12):
            face(tmp_path / f"m{n}" / f"core.res.tile{tile}.nc", "u", (n, tile), rows=4)
            face(tmp_path / f"m{n}" / f"tracer.res.tile{tile}.nc", "q", (n, tile, 1))
    ds = xda.open_ensemble(tmp_path, chunks={"tile": 4, "xaxis_1": 3})
    assert ds.u.dims == ("member", "tile", "Time", "yaxis_1", "xaxis_1")
    assert ds.q.dims == ("member", "tile", "Time", "yaxis_1_tracer", "xaxis_1")
    assert ds.ak.dims == ("member", "xaxis_1_core")
    assert_array_equal(ds.q.sel(member=2), [field(2, tile, 1) for tile in range(1, 12)])


def test_tiles_in_one_folder_are_never_taken_for_members(tmp_path):
    for n in (1, 2):
        for tile in (1, 2, 3):
            face(tmp_path / f"mem{n}.tile{tile}.nc", "u", (n, tile))
    ds = xda.open_ensemble(tmp_path)
    assert (ds.member.values.tolist(), ds.tile.values.tolist()) == ([1, 2], [1, 2, 3])
    assert "member" not in xda.open_ensemble(tmp_path / "mem1.*").dims


def test_tiles_whose_axes_differ_lie_side_by_side(tmp_path):
    x, faces, y = np.arange(6.0), np.arange(7.0) - 0.5, np.arange(4.0)[::-1]
    t, u = field(1, shape=(2, 4, 6)), field(2, shape=(2, 4, 7))
    for n in (0, 1):
        for tile, (j, i) in enumerate([(0, 0), (0, 3), (2, 0)]):  # the fourth is all land
            rows, cells, edges = slice(j, j + 2), slice(i, i + 3), slice(i, i + 4)
            axes = {"X": ("X", x[cells]), "Xp1": ("Xp1", faces[edges]), "Y": ("Y", y[rows])}
            fields = {"T": ("Y X", t[n, rows, cells]), "U": ("Y Xp1", u[n, rows, edges])}
            write(tmp_path / f"m{n}" / f"pickup.t00{tile + 1}.nc", axes | fields)
    t[:, 2:, 3:] = u[:, 2:, 4:] = np.nan
    for paths in (tmp_path, tmp_path / "*" / "*.nc"):
        ds = xda.open_ensemble(paths, chunks={"X": 2, "Y": 3})
        for name, expected in {"T": t, "U": u, "Xp1": faces, "Y": y}.items():
            assert_array_equal(ds[name], expected)


def indices(size):
    one = st.integers(0, size - 1)
    # xarray cannot hand an empty, descending slice to any backend.
    slices = st.slices(size).filter(lambda part: range(size)[part] or (part.step or 1) > 0)
    return one | slices | st.lists(one, min_size=1, max_size=4)


@given(st.tuples(indices(5), indices(6)))
def test_a_mosaic_is_indexed_like_the_whole(key):
    whole = xr.Variable(("y", "x"), field(3, shape=(5, 6)))
    tiles = [(whole[j : j + 3, i : i + 3], (j, i)) for j in (0, 2) for i in (0, 3)]
    assert_array_equal(xr.Variable(whole.dims, lazy_mosaic(tiles, (5, 6)))[key], whole[key])


@pytest.mark.parametrize(
    ("name", "variable", "keywords", "message"),
    [
        ("later_T.nc", "t", {"day": 1.0}, "one member, but differ in 'time'"),
        ("later_V.nc", "v", {"day": 1.0}, "one member, but differ in 'time'"),
        ("copy_T.nc", "t", {}, "cover the same points"),
    ],
)
def test_files_that_are_no_parts_of_one_state_are_refused(run, name, variable, keywords, message):
    grid_file(run / "mem9" / name, variable, (0,), **keywords)
    with pytest.raises(ValueError, match=message):
        xda.open_ensemble(run)


def test_a_field_in_two_files_a_missing_file_and_unnamed_tiles_are_refused(run):
    extra = write(run / "mem9" / "mean.nc", {n: ("time y x", field(0)) for n in ("t", "s")})
    with pytest.raises(ValueError, match=r"both hold 't'.*drop_variables"):
        xda.open_ensemble(run)
    extra.unlink()
    (run / "mem10" / "run10_grid_U.nc").unlink()
    with pytest.raises(
        ValueError, match=r"'mem10/run10_grid_T.nc' differs from 'mem9'.*lacks.*'u'"
    ):
        xda.open_ensemble(run)
    copies = [face(run / "faces" / name, "u", (0,)) for name in ("a.nc", "b.nc")]
    with pytest.raises(ValueError, match="their names lack 'tile1'"):
        xda.open_ensemble([copies])


def test_the_state_of_a_restart_is_its_latest_record(tmp_path):
    for n, days in enumerate([[5.0, 4.0], [4.0, 5.0]]):
        time = ("ocean_time", days, {"units": "days since 2020-01-01"})
        variables = {"ocean_time": time, "zeta": ("ocean_time y x", field(n, shape=(2, 3, 4)))}
        write(tmp_path / f"rst{n}.nc", variables, type="ROMS/TOMS restart file")
        write(tmp_path / f"his{n}.nc", variables, type="ROMS/TOMS history file")
    expected = [field(n, shape=(2, 3, 4))[[n]] for n in (0, 1)]
    assert_array_equal(xda.open_ensemble(tmp_path / "rst*").zeta, expected)
    assert xda.open_ensemble(tmp_path / "his0.nc").sizes["ocean_time"] == 2
