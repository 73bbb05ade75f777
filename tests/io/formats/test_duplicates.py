import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xda

HEADER = "lat,lon,time,value,units\n"
REPORT = "53.43,-6.24,2024-03-14 06:00,7.3,degC\n"


def read(tmp_path, *files, **keywords):
    for number, rows in enumerate(files):
        (tmp_path / f"{number}.csv").write_text(HEADER + rows)
    return xda.open_observations(tmp_path / "*.csv", variable="t", error_std=1.0, **keywords)


@pytest.mark.parametrize(
    "copy",
    [
        REPORT,
        "53.43,353.76,2024-03-14 06:00,7.3,degC\n",
        "53.43,-6.24,2024-03-14T07:00+01:00,7.3,degC\n",
        "53.43,-6.24,2024-03-14 06:00,280.45,K\n",
        "53.43000031,-6.23999977,2024-03-14 06:00,280.45001221,K\n",
    ],
)
def test_a_report_in_two_files_is_found_however_it_is_written(tmp_path, copy):
    obs = read(tmp_path, REPORT, copy)
    assert obs["value"].values.tolist() == [7.3]
    assert "1 of the rows are in another file" in obs.attrs["xda_notes"]
    assert read(tmp_path, REPORT, copy, duplicates="keep").sizes["obs"] == 2
    assert read(tmp_path, REPORT, copy, duplicates="drop")["value"].values.tolist() == [7.3]


@pytest.mark.parametrize(
    ("old", "new"), [("53.43", "53.431"), ("06:00", "06:01"), ("7.3", "7.31"), ("degC", "degF")]
)
def test_reports_that_differ_are_no_duplicates(tmp_path, old, new):
    assert read(tmp_path, REPORT, REPORT.replace(old, new), duplicates="drop").sizes["obs"] == 2


def test_stations_that_share_a_place_and_a_value_all_count(tmp_path):
    table = pd.DataFrame({"id": ["A", "B", "A"], "lat": 50.0, "lon": 5.0, "t": 7.0})
    assert xda.make_observations(table, variable="t")["id"].values.tolist() == ["A", "B"]
    assert xda.make_observations(table, variable="t", duplicates="drop").sizes["obs"] == 1
    assert xda.make_observations(table, variable="t", duplicates="keep").sizes["obs"] == 3
    table.to_csv(tmp_path / "a.csv", index=False)
    table.assign(id=["B", "C", "D"]).to_csv(tmp_path / "b.csv", index=False)
    obs = xda.open_observations(tmp_path / "*.csv", variable="t")
    assert obs["id"].values.tolist() == ["A", "B", "C", "D"]
    assert obs.isel(obs=[0]).attrs["xda_notes"].startswith("a.csv: 1 of the rows are equal")


def test_identical_rows_of_one_file_count_once(tmp_path):
    assert read(tmp_path, REPORT * 2).sizes["obs"] == 1
    assert read(tmp_path, REPORT * 2, duplicates="keep").sizes["obs"] == 2
    assert read(tmp_path, REPORT * 2, REPORT.replace("7.3", "8")).sizes["obs"] == 2
    with pytest.raises(ValueError, match=r"duplicates=True .*'drop'"):
        read(tmp_path, REPORT, duplicates=True)


def test_the_copy_that_has_an_error_is_the_one_kept():
    obs = xda.make_observations(
        variable="t", value=[1.0, 1.0], error_std=[np.nan, 2.0], x=0.0, duplicates="drop"
    )
    assert obs["error_std"].values.tolist() == [2.0]


def test_equal_values_without_a_position_stay():
    table = pd.DataFrame({"t": [1.0, 1.0]})
    for duplicates in ("equal", "drop"):
        assert xda.make_observations(table, variable="t", duplicates=duplicates).sizes["obs"] == 2


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("uv"), *[st.integers(0, 2)] * 3), min_size=1))
def test_dropping_agrees_with_pandas(rows):
    table = pd.DataFrame(rows, columns=["variable", "x", "depth", "value"])
    obs = xda.make_observations(table.assign(row=table.index), duplicates="drop")
    assert obs["row"].values.tolist() == table.drop_duplicates().index.tolist()
    assert xda.make_observations(table).sizes["obs"] == len(table.drop_duplicates())
