"""Missing values, categories and coordinates of states, as CF declares them or files leave them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.conventions._registry import layout_of
from xda.quantities._decoding import Storage, masked, validity, without_range

NAN = np.nan


def stored(path, values, **attrs):
    """Write a row of numbers exactly as given, for two members."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("member", 2)
        file.createDimension("x", len(values))
        file.createVariable("x", "f8", ("x",))[:] = np.arange(len(values))
        for name, dims in (("v", ("member", "x")), ("row", ("x",))):
            own = dict(attrs)
            variable = file.createVariable(
                name, values.dtype, dims, fill_value=own.pop("fill", None)
            )
            variable.set_auto_maskandscale(False)
            for key, value in own.items():
                variable.setncattr(key, value)
            variable[...] = values
    return path


def ensemble(values=(1.0, 2.0, 3.0), **attrs):
    members = np.add.outer([-1.0, 0, 1], values)
    return xr.Dataset({"v": (("member", "x"), members, attrs)}, {"x": np.arange(len(values) * 1.0)})


def analysed(prior, **settings):
    obs = xda.make_observations(variable="v", value=[3.0], error_std=1.0, x=[0.0])
    return prior.da.letkf(obs, localization=None, **settings)


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(200)}
FILES = {
    "range": (np.float32([1, 99, 0.1]), {"valid_range": [0.1, 5.0]}, [1, NAN, 0.1]),
    "text range": (np.float32([1, 99]), {"valid_range": "0.f, 5.f"}, [1, NAN]),
    "packed range": (np.int16([7, 8]), PACKED | {"valid_max": np.int16(7)}, [200.7, NAN]),
    "unpacked range": (np.int16([7, 8]), PACKED | {"valid_max": 200.7}, [200.7, NAN]),
    "reversed": (np.int16([7, 8]), {"scale_factor": -1.0, "valid_max": np.int16(7)}, [-7, NAN]),
    "bytes": (np.int8([-56, -3]), PACKED | {"valid_range": np.int16([0, 250])}, [220, NAN]),
    "byte limits": (np.int8([-56, -3]), PACKED | {"valid_range": np.int8([0, -6])}, [220, NAN]),
    "signed bytes": (np.int8([-56]), PACKED | {"valid_range": np.int16([-99, 200])}, [194.4]),
    "byte fill": (np.int8([-56, -1]), PACKED | {"_Unsigned": "true", "fill": -1}, [220, NAN]),
    "never written": (np.int16([7, -32767]), PACKED, [200.7, NAN]),
    "text fill": (np.float32([1, -999]), {"missing_value": "-999"}, [1, NAN]),
    "precise fill": (np.float32([1, -999.9]), {"missing_value": np.float64(-999.9)}, [1, NAN]),
    "land code": (
        np.int16([50, 254]),
        {"scale_factor": 0.01, "flag_values": np.int16([253, 254]), "flag_meanings": "coast land"},
        [0.5, NAN],
    ),
    "undeclared": (np.float32([2.5e25, 1e30, -9.99e33, 3.4e38]), {}, [2.5e25, NAN, NAN, NAN]),
}  # fmt: skip


@pytest.mark.parametrize("case", FILES)
def test_states_and_observations_are_decoded_alike(tmp_path, case):
    values, attrs, right = FILES[case]
    path = stored(tmp_path / "a.nc", values, **attrs)
    with xda.open_ensemble(path) as ds:
        assert_allclose(masked(ds["v"])[0], right, rtol=1e-6)
        assert validity(ds["v"].variable) == [] or case == "land code"
    obs = xda.open_observations(path, value="row", variable="v", error_std=1.0, accept="good")
    assert_allclose(obs["value"].dropna("obs"), [v for v in right if v == v], rtol=1e-6)
    if "byte" not in case:  # xarray does not know them for unsigned
        assert_allclose(masked(xr.load_dataset(path)["v"])[0], right, rtol=1e-6)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    limits=st.lists(st.integers(-3000, 3000), min_size=2, max_size=2).map(sorted),
    scale=st.sampled_from([0.01, -0.3, 7.0]),
    offset=st.floats(-300, 300, width=32),
)
def test_packed_limits_are_exact_after_unpacking(limits, scale, offset):
    numbers = np.int16(np.add.outer(limits, [-1, 0, 1]).ravel())
    attrs = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    attrs["valid_range"] = np.int16(limits)
    inside = (numbers >= limits[0]) & (numbers <= limits[1])
    decoded = xr.decode_cf(xr.Dataset({"v": ("x", numbers, attrs)}))["v"]
    assert_array_equal(masked(decoded).notnull(), inside)
    assert_array_equal(masked(decoded.chunk()).notnull(), inside)
    storage = Storage(numbers.dtype, attrs)
    (low, high), values = storage.limits(), storage.decode(numbers)
    assert_array_equal((values >= low) & (values <= high), inside)


@pytest.mark.parametrize("fill", [1e30, -1e34, 1e36, 9.969209968386869e36, np.finfo(float).max])
def test_an_undeclared_fill_in_one_member_leaves_its_cell_alone(fill):
    prior = ensemble()
    prior["v"][1, 2] = fill
    analysis = analysed(prior, inflation=1.2)
    assert_array_equal(analysis["v"][:, 2], prior["v"][:, 2])
    assert_allclose(analysis["v"][:, :2], analysed(ensemble(), inflation=1.2)["v"][:, :2])
    assert_allclose(analysed(prior.chunk(), inflation=1.2)["v"], analysis["v"])
    assert "1 values of 1e30 or more" in prior.da.describe()


@pytest.mark.parametrize("lazy", [False, True])
def test_an_analysis_may_leave_the_valid_range_and_what_was_invalid_stays_missing(tmp_path, lazy):
    prior = ensemble([1.0, 1.0, 99.0], valid_max=2.0)
    analysed(prior.chunk() if lazy else prior).da.to_netcdf(tmp_path / "a.nc")
    with xda.open_ensemble(tmp_path / "a.nc") as analysis:
        assert_allclose(analysis["v"].mean("member"), [2, 2, NAN])
        assert analysis["v"].max() > 2


def test_ordinary_states_get_no_mask():
    for ds in (ensemble() * 1e25, ensemble().chunk(), ensemble(valid_min=0.0)):
        assert not layout_of(ds).masks


def test_a_range_left_over_from_other_units_masks_nothing(tmp_path):
    kelvin = {"valid_range": [200.0, 350.0]}
    assert_array_equal(analysed(ensemble(**kelvin))["v"], analysed(ensemble())["v"])
    assert "not by the valid range" in ensemble(**kelvin).da.describe()
    assert masked(ensemble([900.0, 1.0], valid_range=np.int16([-9, 9]))["v"]).notnull().all()
    path = stored(tmp_path / "a.nc", np.float32([1, 2, 3]), **kelvin)
    opened = xda.open_ensemble(path)
    assert_array_equal(opened["v"][0], [1, 2, 3])
    assert "not by the file's valid range" in opened.da.describe()


def test_a_range_is_applied_before_preprocess_and_by_each_members_own_file(tmp_path):
    for number, most in enumerate((300.0, 400.0)):
        ds = xr.Dataset({"v": ("x", [280.0, 350.0], {"valid_range": [200.0, most]})})
        ds.to_netcdf(tmp_path / f"{number}.nc")
    ds = xda.open_ensemble(tmp_path, preprocess=lambda ds: ds - 273)
    assert_array_equal(masked(ds["v"]), [[7, NAN], [7, 77]])


def test_removing_a_range_keeps_what_it_masked_missing():
    variable = xr.Variable("x", [1.0, 99.0], {"valid_max": 5.0, "units": "K"})
    xr.testing.assert_identical(without_range(variable), xr.Variable("x", [1, NAN], {"units": "K"}))
    variable.attrs["_FillValue"] = -1.0
    assert_array_equal(without_range(variable), [1, -1])


CODES = np.array([[1.0, 4, NAN], [2, 4, NAN], [7, 5, NAN]])
INTEGERS = {"dtype": np.dtype("int16"), "_FillValue": -1}


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [1, 2, 4, 5, 7]},
        {"flag_masks": [1, 2, 4]},
        {"standard_name": "soil_type"},
        {"units": "(Code table 4.201)"},
    ],
)
def test_declared_categories_are_never_analysed(attrs):
    prior = ensemble().assign(kind=(("member", "x"), CODES, attrs))
    assert_array_equal(analysed(prior)["kind"], CODES)
    assert "kind: codes are never analysed" in prior.da.describe()


def test_integers_with_a_fill_value_stay_integers_unless_they_have_units(tmp_path):
    prior = ensemble().assign(kind=xr.Variable(("member", "x"), CODES, {}, INTEGERS))
    prior.da.to_netcdf(tmp_path / "a.nc")
    for one in (prior, xda.open_ensemble(tmp_path / "a.nc")):
        with pytest.raises(ValueError, match=r"'kind' differs .* may be codes"):
            analysed(one)
        assert_array_equal(analysed(one, update="v")["kind"], CODES)
    for measure in (prior["kind"].astype(float), prior["kind"].assign_attrs(units="mm")):
        assert (analysed(prior.assign(kind=measure))["kind"] != CODES).any()
    with pytest.raises(ValueError, match="'kind' has fractions"):
        prior["kind"].copy(data=CODES / 2).chunk().da.to_netcdf(tmp_path / "b.nc")


def test_an_integer_parameter_is_analysed_and_one_that_a_member_lacks_is_an_error():
    analysed(ensemble().assign(steps=("member", [5, 5, 5]), w=ensemble()["v"] * NAN))
    analysed(ensemble().assign(count=("member", [1, 2, 3])))
    prior = ensemble().assign(steps=("member", [40, 50, 60]))
    exact = analysed(prior.astype(float))["steps"]
    xr.testing.assert_identical(analysed(prior)["steps"], exact.round().astype(int))
    lacking = ensemble().assign(w=("member", [1.0, NAN, 2.0]))
    with pytest.raises(ValueError, match=r"Member 1 is damaged.*'w'"):
        analysed(lacking)


def test_a_variable_that_one_file_never_wrote_is_named(tmp_path):
    for number, snow in enumerate(([1.0, 2.0], [NAN, 2.0], [9.97e36, 9.97e36])):
        xr.Dataset({"snow": ("x", snow)}).to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(ValueError, match=r"'snow' has no values in '2\.nc', though"):
        xda.open_ensemble(tmp_path, chunks={"x": 1}).compute(scheduler="synchronous")


def level_of(ds, name):
    return layout_of(ds).fields[name].z.tolist()


@pytest.mark.parametrize("others", ["", "height"])
def test_a_scalar_level_belongs_to_the_variables_that_list_it(tmp_path, others):
    ds = ensemble().assign(deep=ensemble()["v"], screen=ensemble()["v"])
    ds["p"] = ((), 850.0, {"units": "hPa", "standard_name": "air_pressure"})
    ds["p2"] = ((), 500.0, {"units": "hPa", "standard_name": "air_pressure"})
    ds["height"] = ((), 2.0, {"units": "m", "standard_name": "height"})
    for name, listed in (("v", "p"), ("deep", "p2"), ("screen", others)):
        ds[name].attrs = {"coordinates": listed} if listed else {}
    ds.to_netcdf(tmp_path / "a.nc")
    xda.open_ensemble(tmp_path / "a.nc").da.to_netcdf(tmp_path / "b.nc")
    for path in tmp_path.glob("*.nc"):
        with xda.open_ensemble(path) as opened:
            assert (level_of(opened, "v"), level_of(opened, "deep")) == ([85000], [50000])
            assert not level_of(opened, "screen")[0] > 2


def test_an_axis_in_units_of_pressure_is_a_pressure():
    ds = ensemble().expand_dims(lv_ISBL0=[850.0, 500.0])
    ds["lv_ISBL0"].attrs["units"] = "hPa"
    assert level_of(ds, "v") == [85000, 50000]
