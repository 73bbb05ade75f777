import gzip
import struct
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda

NAN = np.nan
TYPES = {4: "GPSRO_REFRACTIVITY", 68: "ACARS_TEMPERATURE", 5: "SONDE_TEMPERATURE"}
COPIES = [
    "truth",
    "NCEP BUFR observation",
    "prior ensemble member   2",
    "prior ensemble member   1",
]
FLAGS = ["Vendor's QC", "DART quality control"]
# The copies and flags, the location, the type, its own records, H(x), the time and the variance.
RECORDS = [
    ([0, 250, 2, 1, 1, 0], (0.5, 0.25, 5e4, 2), 68, [], [], (3600, 153005), 4),
    ([0, 150, 4, 3, 0, 4], (1.0, -0.5, 1200, 3), 4, [(7,), (0, 0), (1.5,)], [9, 8], (0, 153005), 1),
    ([0, 260, 6, 5, 15, 6], (1.5, 0.0, 3, 1), 5, [], [], (0, 153006), 0.25),
    ([0, -888888, 8, 7, 0, 0], (2.0, 1.0, 40, -1), 68, [], [], (0, 153006), 9),
    ([0, 7, 10, 9, 0, 0], (2.5, 1.5, 0, -2), -12, [], [6, 5], (0, 153006), 16),
]


def as_text(records=RECORDS):
    lines = [" obs_sequence", "obs_kind_definitions", len(TYPES)]
    lines += [f"{number} {name}  " for number, name in TYPES.items()]
    lines += ["num_copies: 4  num_qc: 2", f"num_obs: {len(records)} max_num_obs: 9"]
    lines += [*COPIES, *FLAGS, "first: 1 last: 5"]
    for key, (numbers, location, kind, own, external, time, variance) in enumerate(records, 1):
        lines += [f" OBS {key}", *numbers, "-1 -1 -1", "obdef", "loc3d"]
        lines += ["{} {} {} {}".format(*location), "kind", kind]
        lines += ["gpsroref 1", "loc3d", "0 0", "1.5 GPSREF"] if own else []
        lines += [f"external_FO {len(external)} {key}", *external] if external else []
        lines += ["{} {}".format(*time), f"{variance:.10E}"]
    return "".join(f"{line}\n" for line in lines).encode()


def as_binary(records=RECORDS, order="<", real="d", size=None):
    def pack(form, *values):
        return struct.pack(order + form, *values)

    parts = [b"obs_sequence", b"obs_type_definitions", pack("i", len(TYPES))]
    parts += [pack("i", number) + name.ljust(31).encode() for number, name in TYPES.items()]
    parts.append(pack("4i", 4, 2, size or len(records), 9))
    parts += [*(name.ljust(64).encode() for name in COPIES + FLAGS), pack("2i", 1, 5)]
    for numbers, location, kind, own, external, time, variance in records:
        parts += [*(pack(real, number) for number in numbers), pack("3i", -1, -1, -1)]
        parts += [pack(f"3{real}i", *location), pack("i", kind)]
        parts += [pack("".join("i" if type(v) is int else real for v in r), *r) for r in own]
        if external:
            parts += [pack("2i", len(external), -123), pack(real * len(external), *external)]
        parts += [pack("2i", *time), pack(real, variance)]
    return b"".join(pack("i", len(part)) + part + pack("i", len(part)) for part in parts)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dart") / "obs_seq.out"


@pytest.fixture(scope="module")
def read(path):
    def read(content, **keywords):
        path.write_bytes(content)
        return xda.open_observations(path, **{"accept": "good"} | keywords)

    return read


FORMS = {
    "ascii": as_text(),
    "windows": b"\xef\xbb\xbf" + as_text().replace(b"\n", b"\r\n\r\n"),
    "gzip": gzip.compress(as_text()),
    "other compiler": as_text()
    .replace(b"E+", b"D+")
    .replace(b"-1 -1 -1", b"3*-1")
    .replace(b"0.5 0.25 ", b"0.5, 0.25,\n")
    .replace(b"\n250\n", b"\n0.25+003\n"),
    "binary": as_binary(),
    "big-endian single": as_binary(order=">", real="f"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_observations(read, form):
    obs = read(FORMS[form], accept=None)
    assert "rejects 1 " in obs.attrs["xda_notes"]
    assert_array_equal(obs["value"], [250, 150, NAN, NAN, 7])
    assert_array_equal(obs["rejected_value"], [NAN, NAN, 260, NAN, NAN])
    assert_array_equal(obs["error_std"], [2, 1, 0.5, 3, 4])
    assert_array_equal(obs["variable"], [*(TYPES[k] for k in (68, 4, 5, 68)), "IDENTITY"])
    assert_allclose(np.radians(obs["longitude"]), [0.5, 1, 1.5, 2, 2.5])
    assert_allclose(np.radians(obs["latitude"]), [0.25, -0.5, 0, 1, 1.5])
    names = ["pressure", "height", "model_level_number", "surface_elevation", "state_index"]
    expected = np.where(np.eye(5), [5e4, 1200, 3, 40, 11], NAN)
    assert_array_equal([obs[name] for name in names], expected)
    assert obs["time"][0] == np.datetime64("2019-12-01T01")
    assert "predicted" not in obs
    external = read(FORMS[form], predicted="external_FO")["predicted"]
    assert_array_equal(external.T, [[NAN, 9, NAN, NAN, 6], [NAN, 8, NAN, NAN, 5]])
    prior = read(FORMS[form], predicted="prior")["predicted"]
    assert_array_equal(prior, np.arange(1, 11).reshape(5, 2))


def test_types_are_mapped_to_state_variables_in_the_order_of_the_file(read):
    obs = read(as_text(), variable={"*_temperature": "t"}, units="K", accept="all")
    assert_array_equal(obs["value"], [250, 260, NAN])
    assert_array_equal(obs["variable"], ["t"] * 3)
    own = read(as_text(), variable={"*_TEMPERATURE": "t"}, error_std={"SONDE_TEMPERATURE": 7})
    assert_array_equal(own["error_std"], [2, 7, 3])
    assert_array_equal(read(as_text(), value="truth", accept="all")["value"], [0] * 5)
    ocean = read(as_text(), depth="height")
    assert_array_equal(ocean.coords["depth"], [NAN, 1200, NAN, NAN, NAN])
    with pytest.raises(ValueError, match=r"holds 'ACARS_TEMPERATURE', .* variable=\{"):
        read(as_text(), variable="t")
    with pytest.raises(ValueError, match="matches both"):
        read(as_text(), variable={"*_TEMPERATURE": "t", "ACARS_*": "u"})


def test_a_file_without_observations_or_without_values(read):
    assert read(as_text([]), variable={"*_TEMPERATURE": "t"}).sizes["obs"] == 0
    assert read(as_binary([])).sizes["obs"] == 0
    obs = read(
        b"obs_sequence\nobs_kind_definitions\n0\nnum_copies: 0 num_qc: 0\n"
        b"num_obs: 1 max_num_obs: 1\nfirst: 1 last: 1\n"
        b"OBS 1\n-1 -1 -1\nobdef\nloc1d\n0.25\nkind\n-2\n0 0\n4\n"
    )
    assert "no values" in obs.attrs["xda_notes"]
    assert (obs["x"], obs["state_index"], obs["error_std"]) == (0.25, 1, 2)


HUGE = b"2000000000"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_text().replace(b"\n250\n", b"\n2S0\n"), "Line 18 holds '2S0'"),
        (as_text().replace(b"\n250\n", b"\n"), "Line 22 holds"),
        (as_text().replace(b" OBS 2\n", b""), "Line 38 .* 'OBS' is missing"),
        (as_text().replace(b"kind\n5\n", b"kind\n6\n"), "line 53 has the type 6"),
        (as_text().replace(b"0.5 0.25", b"30 15"), "line 16 .* not in radians"),
        (as_text().replace(b"4.0000000000E+00", b"-4"), "-4 at line 16"),
        (as_text().replace(b"num_obs: 5", b"num_obs: " + HUGE), "declares 2000000000"),
        (as_text().replace(b"num_copies: 4", b"num_copies: " + HUGE), "Line 7"),
        (as_text().replace(b"ions\n3", b"ions\n" + HUGE), "Line 7"),
        (as_text().replace(b"FO 2 2", b"FO 999999 2"), "Line 50"),
        (as_text().replace(b"-1 -1 -1", HUGE + b"*1"), "Line 23"),
        (as_binary(size=2_000_000_000), "ends at byte"),
        (as_binary(size=4), "record at byte"),
        (as_binary()[:20] + b"\xff\xff\xff\x7f" * 9, "record at byte 20"),
    ],
    ids=range(14),
)
def test_a_corrupt_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=f"obs_seq.out: .*{message}"):
        read(content)


@pytest.mark.parametrize("content", [as_text(), as_binary()], ids=["ascii", "binary"])
def test_every_truncation_is_refused_with_the_place(read, content):
    for size in range(16, len(content) - 1):
        with pytest.raises(ValueError, match=r"obs_seq.out: .*([Ll]ine|byte) \d+"):
            read(content[:size])


@pytest.mark.parametrize("content", [as_text(), as_binary()], ids=["ascii", "binary"])
def test_random_damage_raises_nothing_else(read, path, content):
    random, refusals = np.random.default_rng(0), []
    pieces = [b"", b"\n", b"9", b"-", b"*", b"\xff", b"\0", b"nan", b"1e999", HUGE, b"OBS 1\n"]
    for _ in range(120):
        at, piece = random.integers(16, len(content)), pieces[random.integers(len(pieces))]
        damaged = content[:at] + piece + content[at + random.choice([len(piece), 0, 3]) :]
        with warnings.catch_warnings(category=UserWarning, action="ignore"):
            try:
                assert read(damaged).sizes["obs"] == len(RECORDS)
            except ValueError as error:
                refusals.append(str(error))
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)


ROW = st.tuples(
    st.sampled_from(["t", "U_WIND", "q2"]),
    st.floats(-8e5, 1e300) | st.just(NAN),
    st.floats(1e-100, 1e100),
    st.floats(-90, 90),
    st.floats(-180, 359),
    st.floats(1, 1100) | st.just(NAN),
    st.integers(0, 2 * 10**10),
)


@given(st.lists(ROW, min_size=1, max_size=6))
def test_what_is_written_is_read_back(path, rows):
    variable, value, error, latitude, longitude, pressure, seconds = map(
        np.array, zip(*rows, strict=True)
    )
    times = np.datetime64("1601-01-01", "s") + seconds
    obs = xda.make_observations(
        variable=variable,
        value=value,
        error_std=error,
        latitude=latitude,
        longitude=longitude,
        pressure=pressure,
        time=times,
        coordinate_units={"pressure": "hPa"},
    )
    xda.write_obs_seq(obs, path)
    again = xda.open_observations(path)
    assert_array_equal(again["variable"], variable)
    assert_array_equal(again["value"], value)
    assert_array_equal(again["time"].values.astype("M8[s]"), times)
    assert_allclose(again["error_std"], error, rtol=1e-15)
    assert_allclose(again["latitude"], latitude, atol=1e-12)
    assert_allclose((again["longitude"] - longitude + 180) % 360, 180, atol=1e-12)
    assert_allclose(again.get("pressure", NAN), pressure * 100, rtol=1e-15)


def test_rewriting_keeps_types_rejections_and_the_lines_of_a_type(read, tmp_path):
    obs = read(as_text(), variable={"*_TEMPERATURE": "t", "GPS*": "n", "IDENTITY": "u"})
    xda.write_obs_seq(obs, tmp_path / "again")
    text = (tmp_path / "again").read_text()
    assert "gpsroref 1\nloc3d\n0 0\n1.5 GPSREF\n" in text
    assert text.split("first:")[1].split()[:3] == ["2", "last:", "5"]  # linked in order of time
    again = xda.open_observations(tmp_path / "again", accept="good")
    for name in ("value", "rejected_value", "state_index", "height", "surface_elevation"):
        assert_array_equal(again[name], obs[name])
    assert_array_equal(again["variable"], obs["obs_type"])


def test_a_result_is_written_with_its_statistics(tmp_path):
    members = np.repeat([[8.0], [10], [12]], 4, axis=1)
    prior = xr.Dataset({"u": (("member", "x"), members)}, {"x": ("x", range(4), {"period": 4})})
    obs = xda.make_observations(variable="u", value=[14, 99, 10], x=[1, 2, NAN], error_std=2)
    result = prior.da.letkf(obs, localization=None, outlier_threshold=5, full_output=True)
    with pytest.warns(UserWarning, match="1 observations lack .* rows 2"):
        xda.write_obs_seq(result, tmp_path / "final", types={"u": "RAW_STATE_VARIABLE"})
    final = xda.open_observations(tmp_path / "final", accept="all")
    assert_array_equal(final["variable"], ["RAW_STATE_VARIABLE"] * 2)
    assert_array_equal(final["x"], [0.25, 0.5])
    assert_array_equal(final["dart_qc"], [0, 7])
    names = ["prior_mean", "prior_spread", "analysis_mean", "analysis_spread"]
    assert_allclose([final[name][0] for name in names], [10, 2, 12, 2**0.5])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x": [0, 5]}, "period"),
        ({"x": 0, "y": 0}, "latitude and longitude, or x alone"),
        ({"x": 0, "time": [0.0, 0.05]}, "plain numbers"),
        ({"x": 0, "variable": "air temperature"}, "types="),
        ({"x": 0, "units": ["K", "degC"]}, "records no units"),
        ({"latitude": 0, "longitude": 0, "pressure": 500}, "needs Pa"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(tmp_path, keywords, message):
    obs = xda.make_observations(**{"variable": "u", "value": [1, 2], "error_std": 1} | keywords)
    with pytest.raises(ValueError, match=message):
        xda.write_obs_seq(obs, tmp_path / "obs_seq")


def test_a_write_that_dies_leaves_the_old_file(tmp_path, monkeypatch):
    def dying(*_):
        yield " OBS 1\n"
        raise OSError("disk full")

    (path := tmp_path / "obs_seq").write_text("old")
    monkeypatch.setattr("xda.io.formats._obs_seq_write._records", dying)
    with pytest.raises(OSError, match="disk full"):
        xda.write_obs_seq(xda.make_observations(variable="u", value=[1], x=0, error_std=1), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
