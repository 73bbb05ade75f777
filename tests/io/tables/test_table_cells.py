"""The layout of tables, and cells that hold more or less than a plain number."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.quantities._units import conversion

NAN = np.nan
KEYWORDS = {"variable": "sst", "value": "t", "error_std": 1}
# Old versions of pandas misread the last digit unless told not to.
EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith("2.") else {}


@pytest.fixture
def from_file(tmp_path):
    def read(*lines, **keywords):
        (path := tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
        return xda.open_observations(path, **KEYWORDS | keywords)

    return read


@pytest.fixture(params=["file", "DataFrame"])
def read(request, from_file, tmp_path):
    def from_frame(*lines, **keywords):
        (path := tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
        return xda.make_observations(pd.read_csv(path, **EXACT), **KEYWORDS | keywords)

    return from_file if request.param == "file" else from_frame


@pytest.mark.parametrize(
    "lines",
    [
        ["ship\tlat\tt\tsensor depth", "Leg 2\t41.5\t12.5\thull"],
        ["ship name|lat|t", "Sea 7|41.5|12.5"],
        ["ship; lat; t; sea state", "Leg 2; 41,5; 12,5; calm"],
        ["x lat\tt", "3 41.5\t12.5"],
        ["lat\tt", "8n\t6n", "41.5\t12.5"],
        ["| lat | t |", "|---:|---|", "| 41.5 | 12.5 |"],
    ],
)
def test_an_explicit_separator_keeps_the_columns_in_place(from_file, lines):
    obs = from_file(*lines)
    assert (obs["latitude"].item(), obs["value"].item()) == (41.5, 12.5)


@pytest.mark.parametrize(
    "rows",
    [
        ["degrees_north,degF,1e-3"],
        ["degrees_north,degF,0.001"],
        [",degF,10^-6"],
        ["deg,degF,0.1 mm"],
        ["deg,degF,%", "Smp,Avg,Max"],
        ["Latitude of ship,Water temperature,Other", "deg,degF,%"],
        ["deg,degF,%", "===,===,==="],
    ],
)
def test_rows_between_the_header_and_the_data(from_file, rows):
    obs = from_file("lat,t,other", *rows, "41.5,55,1", "42.5,56,2")
    assert_array_equal(obs["value"], [55, 56])
    assert_array_equal(obs["units"], ["degF", "degF"])


@pytest.mark.parametrize("row", ["41.5,T", "41.5N,T", "1,T"])
def test_a_first_row_with_a_word_in_it_is_still_data(from_file, row):
    assert_array_equal(from_file("lat,t", row, "42,3", missing_values="T")["value"], [NAN, 3])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lat,lon", "0.51 S,W70.755"),
        ("lat,lon", "0°30'36\"S,70°45'18\"W"),
        ("lat,lon", "S 0° 30.6′,W 70° 45.3′"),
        ("lat,lon", "-0 30 36,-70 45 18"),
        ("lat,lon", "00-30-36S,070-45-18W"),
        ("lat,lon", "-0:30:36,-70d45m18s"),
        ("lat,lon", "0.51 south,-70.755°"),
        ("lat (°S),lon (degrees_west)", "0.51,70.755"),
        ("lat (°S),lon (°W)", "0.51S,70.755W"),
        ("phi (degrees_south),lambda (degrees_west)", "0.51,70.755"),
        ("lat,lat_hem,lon,lon_hem", "0.51,South,70.755,West"),
        ("lat,lon,NS,EW", "0.51,70.755,s,w"),
        ("lat,a,lon,b", "0.51,S,70.755,W"),
        ("lat,lon,hemisphere", "-0.51,-70.755,S"),
        ("lat,lon,wind_dir", "-0.51,-70.755,E"),
        ("lat,lat_min,lat_max,lon", "-0.51,1,2,-70.755"),
        ("lat_deg,lat_min,N/S,lon_deg,lon_min,lon_sec", "0,30.6,S,-70,45,18"),
        ("decimalLatitude,decimalLongitude", "-0.51,-70.755"),
    ],
)
def test_spellings_of_one_position(read, header, row):
    obs = read(f"{header},t", f"{row},1")
    assert_allclose([obs["latitude"].item(), obs["longitude"].item()], [-0.51, -70.755], rtol=1e-14)


def test_units_in_full_width_brackets(read):
    assert read("x,t（K）", "1,280")["units"] == "K"


def test_positions_given_by_keyword(read):
    obs = read("lon_W,t", "70.5,1", latitude="33°30'S", longitude="lon_W")
    assert (obs["latitude"].item(), obs["longitude"].item()) == (-33.5, -70.5)
    assert read("lon_w,lon_e,t", "70.5,71,1", longitude="lon_w")["longitude"] == 70.5


def test_a_position_without_its_hemisphere_is_missing(read):
    obs = read("lat,ns,t", "10,N,1", "20,,1", "30,S,1", ",S,1")
    assert_array_equal(obs["latitude"], [10, NAN, -30, NAN])


@pytest.mark.parametrize("cell", ["53.5W", "53°75'N", "53.5°30'N", "5330.0N", "N53S"])
def test_an_impossible_position_is_refused(read, cell):
    with pytest.raises(ValueError, match=f"'lat' holds .{cell}. at"):
        read("lat,t", "50N,1", f"{cell},1")


@given(st.integers(-180 * 3600, 180 * 3600), st.sampled_from(["{}°{}'{}\"{}", "{} {} {} {}"]))
def test_degrees_minutes_and_seconds_are_read_back(seconds, form):
    size = abs(seconds)
    text = form.format(size // 3600, size // 60 % 60, size % 60, "EW"[seconds < 0])
    obs = xda.make_observations(variable="t", value=1, error_std=1, longitude=[text])
    assert_allclose(obs["longitude"], seconds / 3600, rtol=1e-14)


@pytest.mark.parametrize(
    ("label", "keywords", "value", "units"),
    [
        ("t (%)", {}, 57, "%"),
        ("t", {}, 0.57, "1"),
        ("t", {"units": "%"}, 57, "%"),
        ("t", {"units": "1"}, 0.57, "1"),
    ],
)
def test_percentages_agree_with_their_units(from_file, tmp_path, label, keywords, value, units):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["x", label])
    book.active.append([1, 0.57])
    book.active["B2"].number_format = "0.0%"
    book.save(path := tmp_path / "book.xlsx")
    for obs in (
        xda.open_observations(path, **KEYWORDS | keywords),
        from_file(f"x,{label}", "1,57%", **keywords),
        from_file(f"x;{label}", "1;57,0 %", **keywords),
    ):
        assert (obs["value"].item(), obs["units"].item()) == (value, units)


def test_a_quoted_percent_sign_in_a_format_does_not_scale(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["x", "t (%)"])
    book.active.append([1, 57])
    book.active["B2"].number_format = '0"%"'
    book.save(path := tmp_path / "book.xlsx")
    assert xda.open_observations(path, **KEYWORDS)["value"] == 57


@pytest.mark.parametrize("cell", ['"+0217,5"', '"10132,1"', '"016093,1"', "12.5*", "<0.1", "3 E"])
def test_a_value_with_a_flag_is_not_a_number(from_file, cell):
    with pytest.raises(ValueError, match=r"'t' holds .* at line 2"):
        from_file("lat,t", f"41.5,{cell}")


@pytest.mark.parametrize(
    ("label", "others", "fill"),
    [
        ("t", [7.5], "-9999.900391"),
        ("t", [7.5], "999.90002"),
        ("t", [7.5], "9.96921e+36"),
        ("t", [7.5], "-1e34"),
        ("t", [7.5], "1.00000002e+20"),
        ("t (degF)", [45, 88], "-99.9"),
        ("t (degC)", [45], "99.9"),
        ("t (K)", [340], "999"),
        ("t (m/s)", [], "999.9"),
        ("t (%)", [], "999"),
        ("t (hPa)", [], "9999.9"),
        ("t", [], "99999"),
        ("t (m)", [0.8, 2.1], "99.00"),
        ("t (degC)", [4, 9], "-996"),
        ("t (degree)", [10, 350], "990"),
        ("t (m)", [800, 80500], "-9900"),
        ("t", [-0.1, 3], "-11111"),
        ("t (hPa)", [985, 1020], "-999"),
    ],
)
def test_undeclared_fill_values_are_missing(read, label, others, fill):
    lines = [f"x,{label}", *(f"1,{cell}" for cell in [*others, fill, fill])]
    obs = read(*lines)
    assert_array_equal(obs["value"], [*others, NAN, NAN])
    assert "read as missing" in obs.attrs["xda_notes"]
    assert_array_equal(read(*lines, missing_values=float(fill))["value"], [*others, NAN, NAN])
    assert read(*lines, missing_values=[])["value"].notnull().all()


@pytest.mark.parametrize(
    ("label", "numbers"),
    [
        ("t (hPa)", [999.9, 999.9]),
        ("t (Pa)", [99999, 99999]),
        ("t (%)", [20, 99.9]),
        ("t (K)", [900, 999, 1100]),
        ("t (degC)", [-85, -99]),
        ("t", [140, 320, 999]),
        ("t", [-1100, -999, -900]),
        ("t", [3, 12, 993]),
        ("t", [995, 998, 999]),
        ("t", [3e30, 4e30, 5e30, 6e30]),
    ],
)
def test_measurements_that_resemble_fill_values_stay(read, label, numbers):
    assert_array_equal(
        read(f"x,{label}", *(f"{i},{n}" for i, n in enumerate(numbers)))["value"], numbers
    )


@pytest.mark.parametrize(
    ("label", "numbers"),
    [("t", [14, 80, 999]), ("t (m)", [9999, 9999]), ("t", [4, 11, 99.9]), ("t", [-30, 40, -99])],
)
def test_a_number_that_may_be_either_is_refused(read, label, numbers):
    lines = [f"x,{label}", *(f"{i},{n}" for i, n in enumerate(numbers))]
    with pytest.raises(ValueError, match=rf"missing_values=\[{numbers[-1]}\] .*=\[\]"):
        read(*lines)
    assert_array_equal(read(*lines, missing_values=[])["value"], numbers)


@given(st.lists(st.integers(600, 1500), min_size=1), st.sampled_from([-999, -9999.9, 1e20]))
def test_only_a_code_far_from_the_values_is_taken_out(numbers, code):
    frame = pd.DataFrame({"t": [*numbers, 999, code]})
    assert_array_equal(xda.make_observations(frame, **KEYWORDS)["value"], [*numbers, 999, NAN])


def test_fill_values_in_positions_and_errors(read):
    obs = read("lat,lon,depth,e,t", "-99,-99,-999,-999,1", "5,5,5,5,1", error_std="e")
    assert "read as missing" in obs.attrs["xda_notes"]
    names = ("latitude", "longitude", "depth", "error_std")
    assert_array_equal([obs[name][0] for name in names], [NAN, -99, NAN, NAN])


def test_computed_numbers_in_a_dataframe_stay():
    frame = pd.DataFrame({"x": np.arange(-1000, 0), "t": np.arange(-1000.0, 0)})
    obs = xda.make_observations(frame, **KEYWORDS)
    assert_array_equal(obs["value"], frame["t"])
    assert obs["x"].dtype == frame["x"].dtype


@pytest.mark.parametrize(
    "label", ["ELEMENT", "Parameter Name", "datatype", "CharacteristicName", "pollutant"]
)
def test_a_long_table_is_not_read_as_one_quantity(read, label):
    lines = [f"x,{label},value", "1,NO2,20", "1,O3,60"]
    with pytest.raises(ValueError, match=f"{label}.*'NO2', 'O3'"):
        read(*lines, variable="ozone", value="value")
    assert read(*lines[:2], variable="no2", value="value")["value"] == 20
    assert_array_equal(read(*lines, variable=label, value="value")["variable"], ["NO2", "O3"])


def test_a_column_that_lists_the_variable_among_others_chooses_its_rows(from_file):
    lines, read = ("what,value", "SST,20", "sss,35"), from_file
    assert_array_equal(read(*lines, value="value")["value"], [20])
    with pytest.raises(ValueError, match=r"'what' says .* variable=\['sst'\]"):
        xda.make_observations(pd.DataFrame({"what": ["sst", "sss"], "value": 1}), variable="sst")
    assert read(*lines, value="value", variable=["sst"]).sizes["obs"] == 2


@pytest.mark.parametrize("label", ["t_qc", "QC", "Q_T", "t Flag", "flag", "Data Quality", "qa_t"])
def test_a_quality_flag_is_used_or_declined(read, label):
    lines = f"x,t,{label}", "1,20,1", "2,45,4"
    with pytest.raises(ValueError, match=f"'{label}' is a quality flag .*'1', '4'.*accept="):
        read(*lines)
    for accept in ([1], "< 2"):
        assert_array_equal(read(*lines, accept=accept)["value"], [20, NAN])
    assert_array_equal(read(*lines, accept="all")["value"], [20, 45])
    read(*lines[:2], "2,,9")


def test_flags_in_words_are_read(read):
    lines = "x,t,quality", "1,20,Good", "2,45,suspect", "3,21,not checked", "4,22,"
    assert_array_equal(read(*lines)["value"], [20, NAN, 21, 22])
    with pytest.raises(ValueError, match="codes 'estimated', and"):
        read(*lines, "5,23,estimated")


@pytest.mark.parametrize(
    ("label", "units"),
    [
        ('temp[unit="degF"]', "degF"),
        ("temp_F", "degF"),
        ("Temp, °F (S/N 12)", "°F"),
        ("Global (vented) [W/m^2]", "W/m^2"),
        ("wind_speed_m_s", "m/s"),
        ("rain_in", "in"),
        ("no2_ug_m3", "ug/m3"),
        ("TA_F", None),  # filled gaps, at flux towers
        ("SW_IN", None),
        ("soil_temp_10_cm", None),
        ("z500_hPa", None),
    ],
)
def test_units_in_a_label(from_file, label, units):
    obs = from_file(f"x;{label}", "1;2", value=label)
    assert (obs["units"].item() if "units" in obs else None) == units


@pytest.mark.parametrize("label", ["depth_fm", "depth (fm)", "Depth [fathoms]"])
def test_a_depth_in_fathoms(read, label):
    prior = xr.Dataset(
        {"sst": (("member", "depth"), [[0.0, 100]] * 2)},
        {"depth": ("depth", [0.0, 100], {"units": "m", "positive": "down"})},
    )
    assert_allclose(prior.da.predict(read(f"{label},t", "10,1")), 18.288, rtol=1e-5)


@pytest.mark.parametrize(
    ("units", "number"),
    [("0.1 degC", 250), ("degC/10", 250), ("tenths of degrees C", 250), ("0.01 degF", 7700)],
)
def test_a_scaled_temperature_keeps_its_zero(units, number):
    scale, offset = conversion(units, "K")
    assert_allclose(number * scale + offset, 298.15)


def test_units_that_are_not_understood_whole_do_not_convert():
    assert conversion("degC*10", "K") is None
    assert conversion("gC m-2", "kgN m-2") is None
    assert conversion("g C m-2", "kgC/m2") == (1e-3, 0)


def test_calm_has_no_direction(read, from_file):
    lines = "x,wdir,wspd", "1,0,0", "2,0,3", "3,90,0"
    assert_array_equal(read(*lines, value="wdir")["value"], [NAN, 0, NAN])
    both = from_file(*lines, value=None, variable={"wdir": "wind_from_direction", "wspd": "si10"})
    assert_array_equal(both["value"], [NAN, 0, NAN, 0, 3, 0])
    assert_array_equal(read("x,wave_dir,wspd", "1,40,0", value="wave_dir")["value"], [40])
