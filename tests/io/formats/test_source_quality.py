"""The quality control of a file's producer: CF flags, IODA's PreQC and DART's QC."""

import struct

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from xda.io.tables._flag_meanings import Sense, by_meanings, sense_of

MEANINGS = {
    Sense.GOOD: "good_data probably_good_value PASS best_quality acceptable_quality "
    "high_quality_qf no_error error_free not_suspect no_sensor_failure GoodData within_valid_range",
    Sense.BAD: "not_good no_data invalid unusable unacceptable low_quality out_of_valid_range "
    "below_valid_minimum bad_data_that_are_potentially_correctable suspect_or_of_high_interest "
    "did_not_pass do_not_use valid_range_exceeded conditionally_usable_pixel_qf",
    Sense.NO_OBJECTION: "NOT_EVALUATED no_qc_performed no_quality_control unknown value_changed",
    Sense.UNKNOWN: "bypassed compass low_tide terrestrial badlands underway value_in_excess",
}


@pytest.mark.parametrize("sense", MEANINGS)
def test_meanings_are_read_by_whole_words_and_negations(sense):
    assert [word for word in MEANINGS[sense].split() if sense_of(word) is not sense] == []


def used(path, **keywords):
    obs = xda.open_observations(path, error_std=1.0, **{"accept": "good"} | keywords)
    return np.isfinite(obs["value"].values).astype(int).tolist()


def flagged(tmp_path, codes, meanings, **attrs):
    rows = np.arange(len(codes), dtype=float)
    variables = {
        "v": ("n", rows, {"ancillary_variables": "status"}),
        "status": ("n", codes, {"flag_meanings": meanings, **attrs}),
    }
    xr.Dataset(variables, {"lat": ("n", rows), "lon": ("n", rows)}).to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


GHRSST = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
SEADATANET = "no_quality_control good_value bad_value value_phenomenon_uncertain"
ASCII = {"flag_values": [48, 49, 52, 65]}
FLAGS = {
    "QARTOD": (
        [1, 2, 3, 4, 9], "PASS NOT_EVALUATED SUSPECT FAIL MISSING",
        {"flag_values": [1, 2, 3, 4, 9]}, [1, 1, 0, 0, 0],
    ),
    "GHRSST, whose fill is a code": (
        np.int8([0, 3, 4, 5]), GHRSST,
        {"flag_values": np.arange(6), "_FillValue": np.int8(0)}, [0, 0, 1, 1],
    ),
    "SeaDataNet": (np.int8([48, 49, 52, 65]), SEADATANET, ASCII, [1, 1, 0, 0]),
    "characters": (np.array(list("014A")), SEADATANET, ASCII, [1, 1, 0, 0]),
    "text values": ([0, 1], "good, bad", {"flag_values": "0b, 1b"}, [1, 0]),
    "only faults": ([0, 1, 2], "spike failed_range", {"flag_values": [1, 2]}, [1, 0, 0]),
    "top bit": (np.int8([0, -128]), "suspect failed", {"flag_masks": np.int8([1, -128])}, [1, 0]),
    "bit for good": ([1, 0, 3], "valid_data spike", {"flag_masks": [1, 2]}, [1, 0, 0]),
    "fields of bits": (
        [0, 1, 4, 6], "good_pixel bad_pixel not_checked check_passed check_failed",
        {"flag_masks": [1, 1, 6, 6, 6], "flag_values": [0, 1, 0, 4, 6]}, [1, 0, 1, 0],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", FLAGS)
def test_flags_follow_their_meanings(tmp_path, case):
    codes, meanings, attrs, right = FLAGS[case]
    assert used(flagged(tmp_path, codes, meanings, **attrs)) == right


def test_a_bit_that_is_not_understood_is_refused(tmp_path):
    path = flagged(tmp_path, [0, 1, 2, 3], "daytime sensor_failure", flag_masks=[1, 2])
    with pytest.raises(ValueError, match="'status' is a quality flag with the codes '1', and"):
        used(path)
    assert used(path, accept=[0]) == [1, 0, 0, 0]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), min_size=1, max_size=6))
def test_a_value_is_rejected_exactly_if_a_fault_bit_is_set(is_fault):
    masks, codes = 2 ** np.arange(len(is_fault)), np.arange(2 ** len(is_fault))
    meanings = " ".join("failed" if fault else "not_checked" for fault in is_fault)
    flag = xr.Variable("n", codes, {"flag_masks": masks, "flag_meanings": meanings})
    assert (by_meanings("qc", codes, flag).passed == (codes & masks[is_fault].sum() == 0)).all()


def ioda(tmp_path, codes, **attrs):
    rows = np.arange(len(codes), dtype=float)
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "MetaData": xr.Dataset({"latitude": ("Location", rows), "longitude": ("Location", rows)}),
        "ObsValue": xr.Dataset({"v": ("Location", rows, {"standard_name": "air_temperature"})}),
        "PreQC": xr.Dataset({"v": ("Location", codes)}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


@pytest.mark.parametrize(
    ("converter", "right"),
    [
        ("gsi_ncdiag.py", [1, 1, 1, 1, 0]),
        ("gds2_sst2ioda.py", [1, 1, 0, 0, 0]),
        ("/opt/bin/modis_aod2ioda.py", [0, 0, 1, 1, 0]),
    ],
)
def test_preqc_is_on_the_converters_scale(tmp_path, converter, right):
    assert used(ioda(tmp_path, [0, 1, 2, 3, 4], converter=converter)) == right


def test_quality_markers_are_nceps_and_heights_count_from_sea_level(tmp_path):
    path = ioda(tmp_path, [0, 0, 0])
    xr.Dataset({"v": ("Location", [1, 3, 13])}).to_netcdf(path, "a", group="QualityMarker")
    xr.Dataset({"height": ("Location", [1.0, 2, 3])}).to_netcdf(path, "a", group="MetaData")
    assert used(path) == [1, 1, 0]
    assert xda.open_observations(path)["height"].attrs["standard_name"] == "altitude"


def test_an_unknown_scale_of_preqc_is_refused_where_it_matters(tmp_path):
    assert used(ioda(tmp_path, [0, 0], converter="mine.py"), accept=None) == [1, 1]
    path = ioda(tmp_path, [0, 1], converter="mine.py")
    with pytest.raises(ValueError, match=r"'PreQC' is a quality flag.*accept="):
        used(path, accept=None)
    assert used(path, accept=[0]) == [1, 0]


def unformatted(tmp_path, kind, flags, own=()):
    """Write a DART sequence of one observation, given its flags by name and its type's records."""
    pack = struct.pack
    records = [b"obs_sequence", b"obs_type_definitions", pack("<i", 1)]
    records += [pack("<i31s", 1, kind.encode()), pack("<4i", 1, len(flags), 1, 1)]
    records += [pack("64s", name.encode()) for name in ("observations", *flags)]
    records += [pack("<2i", 1, 1), *(pack("<d", n) for n in (5, *flags.values()))]
    records += [pack("<3i", -1, -1, -1), pack("<3di", 1, 1, 10, 3), pack("<i", 1), *own]
    records += [pack("<2i", 0, 150000), pack("<d", 1)]
    framed = (pack(f"<i{len(r)}si", len(r), r, len(r)) for r in records)
    (tmp_path / "obs_seq").write_bytes(b"".join(framed))
    return tmp_path / "obs_seq"


@pytest.mark.parametrize(
    ("flags", "right"),
    [
        ({"satellite number": 7, "NCEP QC index": 2}, [1]),
        ({"QC metadata not initialized": 0, "GSI Quality Control": 9}, [0]),
        ({"DART quality control": 4, "pass": 8, "quality flag": 0}, [1]),
        ({"Data QC": 0, "second QC": 9}, [1]),
    ],
)
def test_darts_incoming_flag_is_found_by_its_name(tmp_path, flags, right):
    assert used(unformatted(tmp_path, "TEMPERATURE", flags)) == right


def test_a_field_that_dart_would_not_judge_by_is_not_on_its_scale(tmp_path):
    assert used(unformatted(tmp_path, "TEMPERATURE", {"orbit": 9})) == [1]
    with pytest.raises(ValueError, match="'leaf quality' is a quality flag"):
        used(unformatted(tmp_path, "TEMPERATURE", {"leaf quality": 9}))


def test_a_type_is_not_written_without_its_metadata_or_with_anothers(tmp_path):
    path = unformatted(tmp_path, "MY_PROBE", {"QC": 0}, [struct.pack("<2d", 1, 2)])
    obs, out = xda.open_observations(path), tmp_path / "out"
    with pytest.raises(ValueError, match=r"'MY_PROBE' has metadata .*obs_sequence_tool"):
        xda.write_obs_seq(obs, out)
    with pytest.raises(ValueError, match="'GPSRO_REFRACTIVITY' needs metadata"):
        xda.write_obs_seq(
            obs.drop_vars("obs_metadata"), out, types={"MY_PROBE": "GPSRO_REFRACTIVITY"}
        )
    with pytest.raises(ValueError, match="'T' would be written with the metadata of 'MY_PROBE'"):
        xda.write_obs_seq(obs.assign(obs_metadata=("obs", ["1 2"])), out, types={"MY_PROBE": "T"})
    assert not out.exists()


def test_a_sample_without_its_precise_position_has_the_stations(tmp_path):
    north, east = {"standard_name": "latitude"}, {"standard_name": "longitude"}
    coords = {"lat": ((), 50.0, north), "lon": ((), 5.0, east)}
    coords |= {"gps_lat": ("n", [50.1, np.nan], north), "gps_lon": ("n", [5.1, np.nan], east)}
    ds = xr.Dataset({"v": ("n", [1.0, 2.0])}, coords, {"featureType": "timeSeries"})
    ds.to_netcdf(tmp_path / "a.nc")
    obs = xda.open_observations(tmp_path / "a.nc", variable="v", error_std=1.0)
    assert obs["latitude"].values.tolist() == [50.1, 50.0]
    assert obs["longitude"].values.tolist() == [5.1, 5.0]
