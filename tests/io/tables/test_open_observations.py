import datetime as dt
import gzip
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xda.io.formats._open import open_observations

HEADER = "name,lat,lon,time,temp\n"
ROWS = "Málaga,36.675,-4.49,2024-03-01T12:00,12.5\nCork,51.85,-8.486,2024-03-14T06:30,-3.25\n"
PLAIN = HEADER + ROWS


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "stations.dat"

    def read(content, **keywords):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        defaults = {"variable": "t2m", "value": "temp", "error_std": 1.0}
        return open_observations(path, **defaults | keywords)

    return read


def assert_is_the_sample(obs):
    assert_array_equal(obs["value"], [12.5, -3.25])
    assert_array_equal(obs["latitude"], [36.675, 51.85])
    assert_array_equal(obs["longitude"], [-4.49, -8.486])
    assert_array_equal(obs["time"], np.array(["2024-03-01T12:00", "2024-03-14T06:30"], "M8[ns]"))
    assert_array_equal(obs["name"], ["Málaga", "Cork"])


FORMS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "aligned": PLAIN.replace(",", "  ").replace("T", " "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "unmarked utf-16": PLAIN.encode("utf-16-le"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "title": 'The "temp by lat and lon\nHeight,40,,,\n\n' + PLAIN,
    "commented header": "# lat: north\n# " + PLAIN + "# end\n",
    "blank rows": PLAIN.replace("\n", "\n\n,,,,\n"),
    "capitals": "name,LAT,Lon,TIME,Temp\n" + ROWS,
    "trailing separator": HEADER + ROWS.replace("\n", ",\n"),
    "repeated header": PLAIN.replace("Cork", HEADER + "Cork"),
    "typographic minus": PLAIN.replace(",-", ",−"),
    "gzip": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_observations(read, form):
    assert_is_the_sample(read(FORMS[form]))


@pytest.mark.parametrize(
    "header",
    [
        HEADER + ",degrees_north,degrees_east,UTC,degC\n",
        HEADER + "#,deg,deg,-,[degC]\n",
        "name,lat (°N),lon [deg],time (UTC),temp (degC)\n",
    ],
)
def test_units_are_read_from_the_header(read, header):
    obs = read(header + ROWS)
    assert_is_the_sample(obs)
    assert_array_equal(obs["units"], ["degC", "degC"])


def test_degrees_west_are_negative(read):
    assert read("lon (°W),temp\n8.5,1\n")["longitude"].item() == -8.5


def test_a_code_page_is_not_assumed_silently(read):
    assert_is_the_sample(obs := read(PLAIN.encode("cp1252")))
    assert "Western European" in obs.attrs["xda_notes"]
    assert read("name,temp\nОмск,1\n".encode("cp1251"), encoding="cp1251")["name"] == "Омск"


def test_missing_values(read):
    text = "x,temp\n1,NA\n2, \n3,-9999\n4,7\n"
    assert_array_equal((obs := read(text))["value"], [np.nan, np.nan, np.nan, 7])
    assert "-9999 in 1 of its rows, first at line 4" in obs.attrs["xda_notes"]
    assert_array_equal(read(text, missing_values=[])["value"], [np.nan, np.nan, -9999, 7])
    obs = read("x,temp\n1,T\n2,-1.0\n3,2\n", missing_values=["T", -1])
    assert_array_equal(obs["value"], [np.nan, np.nan, 2])
    assert_array_equal(read("x,temp\n1,999.9\n2,1013\n")["value"], [999.9, 1013])


@pytest.mark.parametrize("row", ["Total,88,-12,,9\n", "END_DATA\n"])
def test_a_closing_line_is_left_out_with_a_note(read, row):
    assert_is_the_sample(obs := read(HEADER + "-----,---\n" + ROWS + row))
    assert "line 5" in obs.attrs["xda_notes"]


def test_identifiers_stay_text(read):
    obs = read("id,country,temp\n03969,NA,1\n10384,DE,2\n")
    assert_array_equal(obs["id"], ["03969", "10384"])
    assert_array_equal(obs["country"], ["NA", "DE"])


def test_thousands(read):
    assert read("x;temp\n1;1.234,5\n")["value"] == 1234.5
    assert read("x;temp\n1;1.234\n", decimal=",")["value"] == 1234
    assert read("x;temp\n1;1.234\n", decimal=".")["value"] == 1.234
    assert read("x;temp\n1,5;1,234\n")["value"] == 1.234


@given(
    st.lists(st.floats(-90, 90), min_size=1, max_size=5),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_are_read_exactly(read, values, marks, encoding):
    text = "x|temp\n" + "".join(f"0.5|{value!r}\n" for value in values)
    content = text.replace(".", marks[1]).replace("|", marks[0]).encode(encoding)
    assert_array_equal(read(content, duplicates="keep")["value"], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;temp\n1;1.234\n", "'1.234' at line 2.*decimal="),
        ('x,temp\n1.5,"1,234"\n', "'1,234' at line 2.*decimal="),
        ("x;temp\n1;12,5\n2;1.234\n", "'1.234' at line 3.*decimal="),
        ("x,temp\n1,1_0\n", "'1_0' at line 2.*missing_values="),
        ("x,temp,note\n1,2,\n1,12,5,\n", "Line 3 has 4 cells"),
        ("x,temp,note\n1,12,5,\n1,2,\n", "Line 2 has 4 cells"),
        ("date,temp\n01/02/2024,1\n", "line 2.*time_format="),
        ("time,temp\n45352.5,1\n", "days since 1899-12-30"),
        ("x,temp,temp\n1,2,3\n", "matches the columns"),
        ("x,tmp\n1,2\n", "Did you mean 'tmp'"),
        (PLAIN[:-20], "Line 3 has 4 cells"),
        (PLAIN + '"Cobh,51', "Line 4 has a broken quotation"),
        (PLAIN + "\0\0\0", "Line 4 holds binary data"),
        (FORMS["gzip"][:-9], "cut short at byte"),
        (b"PK\x03\x04 and no more", "not an xlsx workbook"),
        (b"\x89HDF\r\n\x1a\n and no more", "cut short at byte"),
        ("", "empty"),
    ],
    ids=range(17),
)
def test_a_refusal_names_the_file_the_place_and_the_fix(read, content, message):
    if content[:2] == b"PK":
        pytest.importorskip("openpyxl")
    with pytest.raises(ValueError, match=f"stations.dat: .*{message}"):
        read(content)


def test_a_header_alone_is_an_empty_table(read):
    assert read(HEADER).sizes == {"obs": 0}


def test_a_keyword_that_the_format_ignores_is_refused(read):
    with pytest.raises(ValueError, match="'sheet' has no meaning"):
        read(PLAIN, sheet="a")


def test_workbook(read, tmp_path, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("March")
    sheet.append(["Stations"])
    sheet.append(HEADER.strip().split(","))
    sheet.append(["Málaga", 36.675, -4.49, dt.datetime(2024, 3, 1, 12), 12.5])
    sheet.append(["Cork", 51.85, -8.486, dt.datetime(2024, 3, 14, 6, 30), "-3.25"])
    book.save(path := tmp_path / "book.xlsx")
    assert_is_the_sample(read(path.read_bytes()))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="sheet='March'"):
        read(path.read_bytes())
    assert_is_the_sample(read(path.read_bytes(), sheet="March"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(path.read_bytes())


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_own_netcdf(read, tmp_path, form):
    obs = read(PLAIN, units="degC", predicted=[[1, 2], [3, 4]], error_correlation=np.eye(2))
    obs.to_netcdf(path := tmp_path / "obs", format=form)
    xr.testing.assert_identical(open_observations(path), obs)
    with open_observations(path, chunks={}) as lazy:
        assert lazy["value"].chunks
        xr.testing.assert_identical(lazy.compute(), obs)
    with pytest.raises(ValueError, match="cut short"):
        read(path.read_bytes()[:-16])
    obs.assign_attrs(xda_format=2).to_netcdf(path)
    with pytest.raises(ValueError, match=r"xda_format=2.*Upgrade"):
        open_observations(path)


@pytest.mark.parametrize(
    ("name", "value", "count", "first"),
    [
        ("2020100106_metars.csv", "Temp", 8361, (4.0, "2020-10-01T05:31")),
        ("met_eireann_2019-03_daily.csv", "tmax", 2573, (13.3, "2019-03-01")),
        ("dly1875-2025-06-18.csv", "maxtp", 5574, (7.6, "2010-02-26")),
        ("uwme_stations_2004012700.csv", "observation", 690, (272.039, "2004-01-27")),
        ("uwme_stations_2004.csv.gz", "observation", 36826, (272.039, "2004-01-01")),
    ],
)
def test_real_tables(real_data, name, value, count, first):
    position = {"latitude": 53.289, "longitude": -8.786} if name.startswith("dly") else {}
    path = real_data / "observations" / name
    obs = open_observations(path, variable="t", value=value, error_std=1, accept="all", **position)
    assert obs.sizes["obs"] == count
    assert (obs["value"].values[0], obs["time"].values[0]) == (first[0], np.datetime64(first[1]))
    assert {"latitude", "longitude"} <= set(obs.coords)


def test_a_zone_above_the_header_is_not_passed_over(read):
    text = "Logger started 2024-02-28 09:00 (UTC-6)\n" + PLAIN
    with pytest.raises(ValueError, match=r"UTC-6.*coordinate_units"):
        read(text)
    assert read(text, coordinate_units={"time": "UTC-6"})["time"].dt.hour[0] == 18
    assert_is_the_sample(read("# time zone: UTC\n" + PLAIN))
