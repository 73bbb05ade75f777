"""Times in tables: zones, origins, and one time spread over several columns."""

import datetime as dt
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xda


@pytest.fixture(params=["file", "DataFrame"])
def read(request, tmp_path):
    """Read lines of CSV, with a column of values added, from a file or through pandas."""

    def read(header, *rows, **keywords):
        path = tmp_path / "times.csv"
        path.write_text("\n".join([f"{header},t", *(f"{row},1" for row in rows)]))
        keywords = {"variable": "t", "error_std": 1} | keywords
        if request.param == "file":
            return xda.open_observations(path, **keywords)
        return xda.make_observations(pd.read_csv(path), **keywords)

    return read


def make(**keywords):
    return xda.make_observations(variable="t", value=0, error_std=1, **keywords)


def assert_times(obs, *expected):
    assert_array_equal(obs["time"], np.array(expected, "M8[ns]"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("YR,MO,DY,HR,MN", "2023,8,5,21,45"),
        ("YY,MM,DD,hh,mm", "2023,08,05,21,45"),
        ("Year,Month,Day,Time", "2023,Aug,5,21:45"),
        ("year,month,day,hhmm", "2023,8,5,2145"),
        ("year,month,day,hour", "2023,8,5,2145"),
        ("year,month,day,hour", "2023,8,5,21.75"),
        ("year,doy,hour,minute", "2023,217,21,45"),
        ("year,day_of_year", "2023,217.90625"),
        ("date (days since 1899-12-30),hr,min", "45143,21,45"),
        ("time,hour,minute", "2023-08-05,21,45"),
        ("date,time,min", "2023-08-05,21,45"),
        ("date,hour,minute,am_pm", "2023-08-05,9,45,p.m."),
        ("datetime,ampm", "2023-08-05 9:45,PM"),
        ("date,time_EDT", "2023-08-05,17:45"),
        ("date,hour (JST),minute", "2023-08-06,6,45"),
        ("date,time (hh:mm CEST)", "2023-08-05,23:45"),
        ("date (mm/dd/yyyy),time", "08/05/2023,21:45"),
        ("time,gmt_offset", "2023-08-06 03:15,5.5"),
        ("time,utc_offset (minutes)", "2023-08-05 16:45,-300"),
        ("time,utc_offset", "2023-08-05 16:45,-18000"),
        ("time,utc_offset", "2023-08-05 16:45,-0500"),
        ("time,utc_offset", "2023-08-05 21:45Z,-300"),
        ("time,time zone", "2023-08-06 09:45,Pacific/Auckland"),
        ("time,tz_cd", "2023-08-05 15:45,CST"),
        ("time,timezone", "2023-08-05T21:45Z,Asia/Tokyo"),
        ("time_utc,timezone", "2023-08-05 21:45,Asia/Tokyo"),
        ("unix_time,timezone", "1691271900,Asia/Tokyo"),
        ("time", "2023-217T21:45"),
        ("Datum,Uhrzeit", "05.08.2023,21:45"),
        ("MESS_DATUM", "202308052145"),
        ("init_time,forecast_hour", "2023-08-05 09:45,12"),
        ("valid_time,forecast_hour", "2023-08-05 21:45,12"),
        ("time,lead (ug/L)", "2023-08-05 21:45,12"),
        ("time", "5th August 2023 11:45 pm (CEST)"),
        ("time", "2023-08-05 22:45 Europe/Lisbon"),
        ("time", "2023-08-05T23:45+02:00[Europe/Paris]"),
        ("time", "Sat Aug 05 21:45:00 UTC 2023"),
        ("time", "2023-08-05 18:45 GMT-3"),
    ],
)
def test_every_part_of_a_time_is_used(read, header, row):
    assert_times(read(header, row), "2023-08-05T21:45")


def test_named_columns_keep_their_qualifiers(read):
    obs = read("when,tz", "2023-08-05 17:45,EDT", time="when")
    assert_times(obs, "2023-08-05T21:45")
    obs = read(
        "Jahr,Monat,Tag,Stunde,Minute",
        "2023,8,5,21,45",
        time=["Jahr", "Monat", "Tag", "Stunde", "Minute"],
    )
    assert_times(obs, "2023-08-05T21:45")
    obs = read("d,z", "05.08.23,21:45", time=["d", "z"], time_format="%d.%m.%y %H:%M")
    assert_times(obs, "2023-08-05T21:45")


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("date,HR", "2023-08-05,87", "2023-08-05"),  # relative humidity, in French
        ("date,hour,min,max", "2023-08-05,6,12,19", "2023-08-05T06"),
        ("year,month,day,dd", "2023,8,5,27", "2023-08-05"),  # wind direction
        ("date,timezone", "2023-08-05,Asia/Tokyo", "2023-08-05"),
        ("time,hour", "2023-08-05 06:30,6", "2023-08-05T06:30"),
    ],
)
def test_columns_that_only_resemble_a_part_are_left_alone(read, header, row, expected):
    obs = read(header, row)
    assert_times(obs, expected)
    assert header.split(",")[-1] in obs


def test_a_spreadsheet_date_takes_its_time_of_day(read):
    origin = {"time": "days since 1899-12-30"}
    assert_times(read("date,time", "45143,21:45", coordinate_units=origin), "2023-08-05T21:45")


def test_a_split_time_in_a_table_without_rows(read):
    assert read("date,hour,minute,tz,lat,N/S").sizes == {"obs": 0}


def test_times_that_have_a_zone_are_not_converted_twice():
    time = pd.to_datetime(["2023-08-06 06:45"]).tz_localize("Asia/Tokyo")
    frame = pd.DataFrame({"time": time, "timezone": "Asia/Tokyo", "t": 1.0})
    assert_times(xda.make_observations(frame, variable="t", error_std=1), "2023-08-05T21:45")


def test_an_abbreviation_with_several_meanings_must_be_settled():
    with pytest.raises(ValueError, match=r"UTC\+1 .* UTC\+2 .* UTC\+5.5 .*coordinate_units"):
        make(time="2023-08-05 12:00 IST")
    india = make(time="2023-08-05 12:00 IST", coordinate_units={"time": "Asia/Kolkata"})
    assert_times(india, "2023-08-05T06:30")
    autumn = make(time=["2023-11-05 01:30 CDT", "2023-11-05 01:30 CST"])
    assert_times(autumn, "2023-11-05T06:30", "2023-11-05T07:30")
    with pytest.raises(ValueError, match="Asia/Manila"):
        make(time="2023-01-05 12:00 PST", longitude=0)


@pytest.mark.parametrize(
    ("zone", "longitude", "hour"),
    [("PST", 238, "20:00"), ("PST", 123, "04:00"), ("CST", -95, "18:00"), ("IST", 77, "06:30")],
)
def test_the_longitude_settles_an_abbreviation(read, zone, longitude, hour):
    assert_times(read("time,lon", f"2023-01-05 12:00 {zone},{longitude}"), f"2023-01-05T{hour}")
    assert_times(read(f"time ({zone}),lon", f"2023-01-05 12:00,{longitude}"), f"2023-01-05T{hour}")


def test_a_label_of_standard_time_is_ambiguous_only_in_summer(read):
    assert_times(read("time (EST)", "2023-01-05 12:00"), "2023-01-05T17:00")
    with pytest.raises(ValueError, match="UTC-5 all year, or the clock in America/New_York"):
        read("time (EST)", "2023-08-05 12:00")


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("time,timezone", "2023-10-29 02:30,Europe/Paris", "repeat or skip"),
        ("time,timezone", "2023-08-05 02:30,Europe/Atlantis", "'Europe/Atlantis' is not a time"),
        ("time,utc_offset", "2023-08-05 02:30,-300", "may be -03:00 or -05:00"),
        ("time", "2023-08-05 02:30 approx", "'approx' is not a time zone"),
        ("time", "2023-08-05 14:30 AM", "not a date"),
        ("time", "5 Augury 2023", "date"),
        ("year,doy", "2023,366", "no standard date"),
        ("date,hour", "2023-08-05,6.30", "decimal hours or hours and minutes"),
    ],
)
def test_doubtful_times_are_refused(read, header, row, message):
    with pytest.raises(ValueError, match=message):
        read(header, row)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("local_time", "2023-08-05 21:45", "local times.*coordinate_units"),
        ("date,hour_local", "2023-08-05,21", "local times"),
        ("date,taken", "2023-08-05,21:45", r"time=\['date', 'taken'\]"),
        ("sampled,analysed", "2023-08-05,2023-08-09", "time='sampled'"),
        ("site", "20230805", "time='site'"),
        ("time,lead_time (h)", "2023-08-05 12:00,6", "may be the start of a forecast"),
        ("init_time,lead_time", "2023-08-05 12:00,6", "no unit of time"),
    ],
)
def test_what_may_qualify_a_time_is_not_passed_over(read, header, row, message):
    with pytest.raises(ValueError, match=message):
        read(header, row)
    assert "time" not in read(header, row, time=None).coords


def test_a_lead_time_is_added_or_declined(read):
    lines = "time,lead_time (h)", "2023-08-05 12:00,6"
    assert_times(read(*lines, time=["time", "lead_time"]), "2023-08-05T18")
    assert_times(read(*lines, time=["time"]), "2023-08-05T12")


def test_a_start_and_an_end_are_a_period(read):
    obs = read("begin_time,end_time", "202308052130,202308052200")
    assert_times(obs, "2023-08-05T21:45")
    assert obs["cell_method"] == "mean"
    with pytest.raises(ValueError, match="cell_method="):
        read("start,end,rain", "2023-08-05,2023-08-06,3", value="rain")


def test_the_zone_of_a_station_is_used_only_on_request(tmp_path):
    (path := tmp_path / "reports.csv").write_text("id,time,t\nA,2023-08-06 06:45,1\n")
    stations = pd.DataFrame({"id": ["A"], "lat": "35°42'N", "timezone": "Asia/Tokyo"})
    keywords = {"variable": "t", "error_std": 1, "stations": stations}
    with pytest.raises(ValueError, match="each station's 'timezone'"):
        xda.open_observations(path, **keywords)
    obs = xda.open_observations(path, coordinate_units={"time": "UTC"}, **keywords)
    assert_times(obs, "2023-08-06T06:45")
    obs = xda.open_observations(path, time=["time", "timezone"], **keywords)
    assert_times(obs, "2023-08-05T21:45")
    assert obs["latitude"] == 35.7


@pytest.mark.parametrize(
    "origin",
    [
        "2023-08-05 20:45",
        "2023-8-5 20:45:0.0 0:00",
        "2023-08-05 14:45 -6:00",
        "2023-08-05T16:45 EDT",
        "2023-08-05 22:45 Europe/Rome",
        "5 Aug 2023 20:45",
    ],
)
def test_all_of_an_origin_is_used(origin):
    assert_times(
        make(time=1, coordinate_units={"time": f"hours since {origin}"}), "2023-08-05T21:45"
    )


def test_model_calendars_take_clocks_and_offsets():
    expected = cftime.Datetime360Day(2001, 2, 30, 7)
    origin = {"time": "hours since 2001-02-30 6"}
    assert make(time=1, coordinate_units=origin, calendar="360_day")["time"].item() == expected
    for text in ("30 Feb 2001 9:00 +02:00", "2001-060 07:00"):
        assert make(time=text, calendar="360_day")["time"].item() == expected


def test_the_calendar_utc_counts_leap_seconds():
    origin = {"time": "seconds since 2016-12-31 23:59:58"}
    obs = make(time=[1, 4], coordinate_units=origin, calendar="utc")
    assert_times(obs, "2016-12-31T23:59:59", "2017-01-01T00:00:01")


def test_the_order_of_dates_with_dots():
    assert_times(make(time="08.05.2023"), "2023-05-08")
    assert_times(make(time="08.05.2023", time_format="month_first"), "2023-08-05")
    assert_times(make(time=["08.05.2023", "08.25.2023"]), "2023-08-05", "2023-08-25")


@given(
    st.datetimes(dt.datetime(1980, 1, 1), dt.datetime(2035, 1, 1)),
    st.sampled_from(["Asia/Kathmandu", "America/St_Johns", "Australia/Lord_Howe", "UTC"]),
    st.sampled_from(
        [
            {"yr": "%Y", "mo": "%m", "dy": "%d", "hr": "%H", "min": "%M", "sec": "%S"},
            {"year": "%Y", "doy": "%j", "time": "%H:%M", "seconds": "%S"},
            {"date": "%d %b %Y", "time": "%I:%M:%S", "AM/PM": "%p"},
        ]
    ),
)
def test_a_local_time_in_any_columns_gives_back_the_instant(instant, zone, patterns):
    local = instant.replace(tzinfo=dt.UTC).astimezone(ZoneInfo(zone))
    row = {name: local.strftime(pattern) for name, pattern in patterns.items()}
    frame = pd.DataFrame([row | {"utc_offset": local.strftime("%z"), "t": 1}])
    obs = xda.make_observations(frame, variable="t", error_std=1)
    assert_array_equal(obs["time"], np.array([instant], "M8[s]"))
