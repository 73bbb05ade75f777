"""Models' names are understood through conventions, and a user can add one."""

import numpy as np
import pytest
import xarray as xr
from grids import MEMBERS, bent, linear, read, roms
from numpy.testing import assert_allclose

import xda
from xda.conventions import _registry
from xda.conventions._convention import Convention
from xda.conventions._registry import conventions_of, described, layout_of, register_convention
from xda.geometry._layout import read_layout

NAMES = [
    ("lat_rho", "lon_rho", "ROMS"),
    ("XLAT_U", "XLONG_U", "WRF"),
    ("gphit", "glamt", "NEMO"),
    ("geolat_t", "geolon_t", "MOM5"),
    ("latCell", "lonCell", "MPAS"),
    ("TLAT", "TLONG", "names common to many models"),
    ("gphit", "lon_rho", "ROMS, NEMO"),
]


def named(latitude, longitude):
    """A curvilinear grid whose positions are data variables without attributes."""
    lat, lon = bent(*np.indices((8, 9)))
    u = MEMBERS * xr.DataArray(linear(lat, lon), dims=("j", "i"))
    return xr.Dataset({"u": u, latitude: (("j", "i"), lat), longitude: (("j", "i"), lon)})


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(_registry, "_CONVENTIONS", dict(_registry._CONVENTIONS))
    return lambda describe: register_convention(Convention("Shelf", lambda ds: True, describe))


@pytest.mark.parametrize(("latitude", "longitude", "convention"), NAMES)
def test_a_models_names_alone_give_positions_and_areas(latitude, longitude, convention):
    ds, usual = named(latitude, longitude), named("lat", "lon")
    before = ds.copy(deep=True)
    assert_allclose(read(ds, 44.0, 179.0), linear(44.0, 179.0))
    assert_allclose(xda.diagnostics.spread(ds)["u"], xda.diagnostics.spread(usual)["u"])
    assert f"Convention: {convention}\n" in ds.da.describe()
    xr.testing.assert_identical(ds, before)


@pytest.mark.parametrize(("latitude", "longitude", "_"), NAMES)
def test_geometry_alone_knows_no_models_names(latitude, longitude, _):
    assert read_layout(named(latitude, longitude), ensemble=True).space is None


def test_plain_cf_data_are_not_copied():
    ds = named("lat", "lon")
    assert not conventions_of(ds)
    assert described(ds) is ds


def test_an_attribute_in_the_file_outranks_a_models_name():
    ds = named("north", "east")
    ds["north"].attrs["standard_name"], ds["east"].attrs["standard_name"] = "latitude", "longitude"
    ds = ds.assign(gphiu=ds["north"].drop_attrs() + 1, glamu=ds["east"].drop_attrs() + 1)
    assert_allclose(read(ds, 44.0, 179.0), linear(44.0, 179.0))


def test_staggered_points_without_coordinates_have_areas():
    ds = roms()[["rho", "u"]]
    bare = ds.drop_vars(["lat_u", "lon_u"])
    spread = xda.diagnostics.spread
    assert_allclose(spread(bare)["u"], spread(ds)["u"], rtol=1e-6)
    assert abs(spread(bare)["u"] / spread(bare, weights=None)["u"] - 1) > 1e-5


def test_mpas_cells_are_weighed_by_their_areas_or_else_refused():
    places = {"latCell": ("nCells", [0.0, 0.1, 0.2]), "lonCell": ("nCells", [0.0, 0.2, 0.1])}
    ds = xr.Dataset({"t": (("member", "nCells"), [[0.0, 0, 0], [2, 0, 0]]), **places})
    with pytest.raises(ValueError, match="weights=None"):
        xda.diagnostics.spread(ds)
    assert_allclose(xda.diagnostics.spread(ds.assign(areaCell=("nCells", [2.0, 1, 1])))["t"], 1)


def test_files_are_cut_into_slabs_along_a_models_positions(tmp_path):
    ds = named("gphit", "glamt").isel(member=0)
    ds["u"] = ds["u"].expand_dims(k=4, axis=-1)
    for member in range(2):
        ds.to_netcdf(tmp_path / f"{member}.nc")
    with xda.open_ensemble(tmp_path, chunks="1 kB") as opened:
        assert opened["gphit"].dims == ("j", "i")
        assert opened["u"].chunksizes["k"] == (4,)
        assert len(opened["u"].chunksizes["j"]) > 1


@pytest.mark.parametrize("lazy", [False, True])
def test_a_new_convention_gives_positions_depths_masks_and_fixed_variables(register, lazy):
    def describe(ds):
        ds["phi"].attrs["units"], ds["lam"].attrs["units"] = "degrees_north", "degrees_east"
        ds["wet"].attrs |= {"standard_name": "sea_binary_mask", "xda_applies_to": "u"}
        depth = (ds["dz"].cumsum("k") - ds["dz"] / 2).assign_attrs(standard_name="depth", units="m")
        return ds.assign(centres=depth).set_coords("step")

    register(describe)
    ds = named("phi", "lam")
    levels = xr.DataArray([1.0, 2.0], dims="k")
    ds = ds.assign(
        u=ds["u"] * levels, dz=10 * levels + 0 * ds["u"], step=MEMBERS, wet=ds["phi"] < 47
    )
    ds = ds.chunk(j=4) if lazy else ds
    layout = layout_of(ds)
    assert list(layout.fields) == ["u", "dz"]
    assert list(layout.masks) == ["u"]
    # The centres of the two layers are at 5 m and 20 m.
    assert_allclose(read(ds, 44.0, 179.0, depth=12.5), 1.5 * linear(44.0, 179.0))
    assert "Convention: Shelf" in ds.da.describe()
    assert not ds["phi"].attrs


@pytest.mark.parametrize(
    ("describe", "message"),
    [
        (lambda ds: None, "must return the Dataset"),
        (lambda ds: ds.drop_vars("u"), "removed 'u'"),
        (lambda ds: ds.isel(i=slice(3)), "changed its dimensions"),
    ],
)
def test_a_convention_that_loses_the_state_is_named(register, describe, message):
    register(describe)
    with pytest.raises((TypeError, ValueError), match=f"'Shelf'.*{message}"):
        layout_of(named("lat", "lon"))
