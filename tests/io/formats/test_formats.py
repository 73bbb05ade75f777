"""CF sampling geometries, grids, Argo and IODA, and what all formats share."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

NAN = np.nan
HOURS = {"units": "hours since 2020-01-01"}
DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}
TEMP = {"units": "degC", "coordinates": "time lat lon z"}
# Two casts: three values at the first, and two at the second.
VALUES, DEPTHS, CAST = [1.0, 2, 3, 4, 5], [0.0, 10, 20, 0, 10], [0, 0, 0, 1, 1]
CASTS = {"lat": ("cast", [10.0, 20]), "lon": ("cast", [-5.0, 5]), "time": ("cast", [0, 6], HOURS)}
PADDED = [[1.0, 2, 3], [4, 5, NAN]]
SAMPLES = {"z": ("n", DEPTHS, DEPTH), "temp": ("n", VALUES, TEMP)}
SHUFFLE = [3, 0, 4, 1, 2]
LAYOUTS = {
    "point": {k: ("n", np.take(v[1], CAST), *v[2:]) for k, v in CASTS.items()} | SAMPLES,
    "orthogonal": CASTS | {"z": ("z", DEPTHS[:3], DEPTH), "temp": (("cast", "z"), PADDED, TEMP)},
    "incomplete": CASTS
    | {
        "z": (("k", "cast"), np.transpose([DEPTHS[:3], [0, 10, NAN]]), DEPTH),
        "temp": (("cast", "k"), PADDED, TEMP),
    },
    "contiguous": CASTS | SAMPLES | {"size": ("cast", [3, 2], {"sample_dimension": "n"})},
    "indexed": CASTS
    | {k: ("n", np.take(v[1], SHUFFLE), v[2]) for k, v in SAMPLES.items()}
    | {"owner": ("n", np.take(CAST, SHUFFLE), {"instance_dimension": "cast"})},
    "profiles at stations": SAMPLES
    | {
        "lat": ("station", [20.0, 10]),
        "lon": ("station", [5.0, -5]),
        "time": CASTS["time"],
        "size": ("cast", [3, 2], {"sample_dimension": "n"}),
        "owner": ("cast", [1, 0], {"instance_dimension": "station"}),
    },
    "own samples": {
        "lat": ("cast", [10.0, 15, 20]),
        "lon": ("cast", [-5.0, 0, 5]),
        "time": ("cast", [0, 3, 6], HOURS),
        "z": ("z_obs", [0.0, 10, 20, 77, 0, 10], DEPTH),
        "z_size": ("cast", [3, 1, 2], {"sample_dimension": "z_obs"}),
        "temp": ("temp_obs", VALUES, TEMP),
        "temp_size": ("cast", [3, NAN, 2], {"sample_dimension": "temp_obs"}),
    },
}


@pytest.fixture
def save(tmp_path):
    def save(variables, name="data.nc", attrs=None, **options):
        attrs = {"featureType": "Profile"} if attrs is None else attrs
        xr.Dataset(variables, attrs=attrs).to_netcdf(tmp_path / name, **options)
        return tmp_path / name

    return save


def read(path, **keywords):
    return xda.open_observations(path, **{"value": "temp", "error_std": 1.0} | keywords)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_observations(save, layout, form):
    obs = read(save(LAYOUTS[layout], format=form), variable="thetao").sortby("value")
    assert_array_equal(obs["value"], VALUES)
    assert_array_equal(obs["z"], DEPTHS)
    assert_array_equal(obs["latitude"], [10, 10, 10, 20, 20])
    assert_array_equal(obs["longitude"], [-5, -5, -5, 5, 5])
    assert_array_equal(obs["time"].dt.hour, [0, 0, 0, 6, 6])
    assert set(obs.coords) == {"latitude", "longitude", "time", "z"}
    assert (obs["variable"][0], obs["units"][0]) == ("thetao", "degC")


def test_a_time_series_at_one_station(save):
    hours = {"units": "hours since 1800-01-01"}
    path = save(
        {
            "lat": 53.0,
            "lon": -6.0,
            "name": ((), b"Dublin", {"cf_role": "timeseries_id"}),
            "time": ("time", np.float32([1877184, 1877190]), hours),
            "pressure": ("time", [1000.0, 990], {"units": "hPa"}),
            "temp": ("time", [1.0, 2]),
        }
    )
    obs = read(path)
    assert_array_equal(obs["time"], np.array(["2014-02-24T00", "2014-02-24T06"], "M8[ns]"))
    assert_array_equal(obs["name"], ["Dublin"] * 2)
    assert_array_equal(obs["latitude"], [53, 53])
    assert "pressure" not in obs.coords


@pytest.mark.parametrize(
    ("layout", "change", "message"),
    [
        ("contiguous", {"size": ("cast", [3, 2**30], {"sample_dimension": "n"})}, r"size\[1\]"),
        ("contiguous", {"size": ("cast", [3, 1], {"sample_dimension": "n"})}, "adds up to 4"),
        ("contiguous", {"size": ("cast", [3, 2])}, "no count or index variable"),
        ("indexed", {"owner": ("n", [1, 1, 2, 1, 2], {"instance_dimension": "cast"})}, r"r\[2\]"),
        ("own samples", {"z_size": ("cast", [2, 2, 2], {"sample_dimension": "z_obs"})}, "paired"),
    ],
)
def test_broken_links_are_refused(save, layout, change, message):
    with pytest.raises(ValueError, match=f"data.nc: .*{message}"):
        read(save(LAYOUTS[layout] | change))


def flagged(codes, **attrs):
    linked = TEMP | {"ancillary_variables": "status sigma"}
    sigma = {"standard_name": "sea_water_temperature standard_error", "units": "mK"}
    return LAYOUTS["contiguous"] | {
        "temp": ("n", VALUES, linked),
        "status": ("n", codes, {"standard_name": "status_flag", **attrs}),
        "sigma": ("n", [500.0] * 5, sigma),
    }


def test_flags_are_judged_by_their_meanings(save):
    meanings = "no_qc_performed good_data probably_good_data not_good bad_data"
    path = save(flagged([0, 1, 2, 3, 4], flag_values=np.arange(5), flag_meanings=meanings))
    obs = read(path, error_std=None)
    assert "('status') rejects 2 of 5" in obs.attrs["xda_notes"]
    assert_array_equal(obs["value"], [1, 2, 3, NAN, NAN])
    assert_array_equal(obs["rejected_value"], [NAN, NAN, NAN, 4, 5])
    assert_allclose(obs["error_std"], 0.5)
    assert_array_equal(read(path, accept="good")["value"], obs["value"])
    assert_array_equal(read(path, accept=[1])["value"], [NAN, 2, NAN, NAN, NAN])
    assert_array_equal(read(path, accept="all")["value"], VALUES)


def test_flags_of_unknown_meaning_are_pointed_out(save):
    path = save(flagged([0, 0, 7, 0, 0]))
    with pytest.raises(ValueError, match="'status' is a quality flag"):
        read(path)
    with pytest.raises(ValueError, match="accept="):
        read(path, quality="status")
    assert_array_equal(read(path, quality="status", accept=[0])["value"], [1, 2, NAN, 4, 5])


def test_a_packed_grid_with_quality_levels_and_delays(save):
    packing = {"scale_factor": 0.5, "add_offset": 273.0, "_FillValue": -128, "units": "kelvin"}
    levels = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    cells = ("time", "lat", "lon")
    variables = {
        "time": ("time", [0], HOURS),
        "lat": ("lat", [0.0, 1]),
        "lon": ("lon", [10.0, 11, 12]),
        "temp": (cells, np.int8([[[2, -128, 4], [6, 101, 8]]]), packing | {"valid_max": 100}),
        "sst_dtime": (cells, [[[0, 0, 60], [120, 0, 0]]], {"units": "s"}),
        "sses": (cells, np.full((1, 2, 3), 0.4)),
        "quality_level": (
            cells,
            [[[5, 0, 4], [5, 5, 3]]],
            {"flag_values": np.arange(6), "flag_meanings": levels},
        ),
    }
    obs = read(save(variables, attrs={}), error_std="sses", chunks=2)
    assert "('quality_level', 'valid range') rejects 2" in obs.attrs["xda_notes"]
    assert obs["value"].chunks == ((2, 2, 1),)
    assert_array_equal(obs["value"], [274, 275, 276, NAN, NAN])
    assert_array_equal(obs["longitude"], [10, 12, 10, 11, 12])
    assert_array_equal(obs["time"].dt.minute, [0, 1, 2, 0, 0])
    assert_array_equal(obs["error_std"], [0.4] * 5)


def test_a_projected_grid_gets_latitude_and_longitude(save):
    mapping = {
        "grid_mapping_name": "azimuthal_equidistant",
        "latitude_of_projection_origin": 50.0,
        "longitude_of_projection_origin": 8.0,
        "earth_radius": 6371000.0,
        "geographic_crs_name": "sphere",
        "horizontal_datum_name": "sphere",
    }
    variables = {
        "x": ("x", [0.0], {"units": "km"}),
        "y": ("y", [0.0, 6371 * np.pi / 180], {"units": "km"}),
        "crs": ((), 0, mapping),
        "temp": (("y", "x"), [[1.0], [2.0]], {"grid_mapping": "crs"}),
    }
    obs = read(save(variables, attrs={}))
    assert_allclose([obs["latitude"], obs["longitude"]], [[50, 51], [8, 8]])
    assert "x" not in obs


def test_cells_that_were_never_written_are_no_observations(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("x", "f4", "x")[:] = [0, 1, 2]
        file.createVariable("temp", "f4", "x")[1] = 7
    assert_array_equal(read(tmp_path / "a.nc")["value"], [7])


def write_argo(path, by_parameter=False):
    """Three profiles: in real time, in delayed mode, and with a bad position."""
    cells = ("N_PROF", "N_LEVELS")
    numbers = {
        "JULD": [25567.0, 25567.5, 25568],
        "LATITUDE": [30.0] * 3,
        "LONGITUDE": [1.0, 2, 3],
        "PRES": [[10, 20, NAN], [10, 20, 30], [10, NAN, NAN]],
        "PRES_ADJUSTED": [[NAN] * 3, [11, 21, 31], [NAN] * 3],
        "TEMP": [[1, 2, NAN], [3, 4, 5], [6, NAN, NAN]],
        "TEMP_ADJUSTED": [[NAN] * 3, [3.5, NAN, 5.5], [NAN] * 3],
    }
    letters = {
        "POSITION_QC": "184",
        "JULD_QC": "111",
        "PRES_QC": "11 1111  ",
        "PRES_ADJUSTED_QC": "   113   ",
        "TEMP_QC": "14 4111  ",
        "TEMP_ADJUSTED_QC": "   241   ",
    }
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in {"N_PROF": 3, "N_LEVELS": 3, "N_PARAM": 2, "STRING4": 4}.items():
            file.createDimension(dim, size)
        for name, values in numbers.items():
            variable = file.createVariable(name, "f8", cells[: np.ndim(values)], fill_value=99999)
            variable[:] = np.nan_to_num(values, nan=99999)
        file["JULD"].units, file["TEMP"].units = "days since 1950-01-01 00:00:00 UTC", "degC"
        texts = [(name, cells[: len(text) // 9 + 1], text) for name, text in letters.items()]
        if by_parameter:
            texts.append(("PARAMETER_DATA_MODE", ("N_PROF", "N_PARAM"), "RRDARR"))
            texts.append(("STATION_PARAMETERS", ("N_PROF", "N_PARAM", "STRING4"), "PRESTEMP" * 3))
        else:
            texts.append(("DATA_MODE", cells[:1], "RDR"))
        for name, dims, text in texts:
            variable = file.createVariable(name, "S1", dims, fill_value=b" ")
            variable[:] = np.array(list(text), "S1").reshape(variable.shape)
    return path


@pytest.mark.parametrize("by_parameter", [False, True])
def test_argo_follows_data_modes_and_flags(tmp_path, by_parameter):
    path = write_argo(tmp_path / "argo.nc", by_parameter)
    obs = read(path, value="TEMP")
    assert "rejects 4 " in obs.attrs["xda_notes"]
    assert_array_equal(obs["value"], [1, NAN, 3.5, NAN, NAN, NAN])
    assert_array_equal(obs["rejected_value"], [NAN, 2, NAN, 4, 5.5, 6])
    assert_array_equal(obs["pressure"], [10, 20, 11, 21, 31, 10])
    assert_allclose(obs["depth"], obs["pressure"] * 0.9932, rtol=2e-4)
    assert obs["time"][2] == np.datetime64("2020-01-01T12")
    assert_array_equal(
        read(path, value="TEMP", accept=[1, 3])["value"], [1, NAN, NAN, NAN, 5.5, NAN]
    )


def write_ioda(path, naming="new"):
    dim, temp, pressure = ("Location", "airTemperature", "pressure")
    time = "dateTime", [0, 60, 120], {"units": "seconds since 2020-01-01T00:00:00Z"}
    if naming != "new":
        dim, temp, pressure = ("nlocs", "air_temperature", "air_pressure")
        time = "datetime", [f"2020-01-01T00:0{i}:00Z" for i in range(3)], {}
    groups = {
        "MetaData": {
            "latitude": (dim, [0.0, 0, 0]),
            "longitude": (dim, [1.0, 1, 1]),
            pressure: (dim, [5e4] * 3),
            time[0]: (dim, *time[1:]),
        },
        "ObsValue": {temp: (dim, [14.0, 99, -3e38], {"_FillValue": -3e38, "units": "K"})},
        "ObsError": {temp: (dim, [2.0, 0, 0])},
        "PreQC": {temp: (dim, [2, 9, 0])},
        "GsiUseFlag": {temp: (dim, [1, -1, 1])},
        **{f"HofX_{n}": {temp: (dim, [float(n)] * 3)} for n in (10, 2, 1)},
    }
    if naming == "flat":
        flat = {f"{n}@{group}": v for group, held in groups.items() for n, v in held.items()}
        xr.Dataset(flat).to_netcdf(path)
    else:
        xr.DataTree.from_dict({k: xr.Dataset(v) for k, v in groups.items()}).to_netcdf(path)
    return path


@pytest.mark.parametrize("naming", ["new", "old", "flat"])
def test_ioda_in_each_naming(tmp_path, naming):
    path = write_ioda(tmp_path / "ioda.nc", naming)
    obs = xda.open_observations(path, variable="t")
    assert "('PreQC') rejects 1" in obs.attrs["xda_notes"]
    assert_array_equal(obs["value"], [14, NAN, NAN])
    assert_array_equal(obs["time"].dt.minute, [0, 1, 2])
    assert (obs["pressure"][0], obs["pressure"].attrs["units"]) == (5e4, "Pa")
    assert "predicted" not in obs
    asked = xda.open_observations(path, predicted="HofX", accept="good")
    assert_array_equal(asked["predicted"][0], [1, 2, 10])


def test_ioda_channels(tmp_path):
    cells, name = ("Location", "Channel"), "brightnessTemperature"
    groups = {
        "/": xr.Dataset(coords={"Channel": [5, 9]}),
        "MetaData": xr.Dataset({"latitude": ("Location", [1.0, 2])}),
        "ObsValue": xr.Dataset({name: (cells, [[200.0, 210], [220, 230]])}),
        "ObsError": xr.Dataset({name: ("Channel", [0.2, 0.3])}),
        "PreQC": xr.Dataset({name: (cells, [[0, 1], [0, 0]])}),
        "EffectiveQC": xr.Dataset({name: (cells, [[0, 0], [12, 0]])}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.nc")
    obs = xda.open_observations(tmp_path / "a.nc", accept=[0])
    assert_array_equal(obs["value"], [200, NAN, NAN, 230])
    assert_array_equal(obs.coords["channel"], [5, 9, 5, 9])
    assert_array_equal(obs["latitude"], [1, 1, 2, 2])
    assert_array_equal(obs["error_std"], [0.2, 0.3, 0.2, 0.3])


def test_the_gain_is_a_half_however_the_error_is_given(tmp_path):
    members = np.broadcast_to(np.reshape([8.0, 10, 12], (3, 1, 1)), (3, 2, 2))  # variance 4
    prior = xr.Dataset({"t": (("member", "lat", "lon"), members)}, {"lat": [-1, 1], "lon": [0, 2]})
    (tmp_path / "obs_seq").write_text(
        "obs_sequence\nobs_type_definitions\n1\n5 TEMPERATURE\nnum_copies: 1 num_qc: 0\n"
        "num_obs: 1 max_num_obs: 1\nobservation\nfirst: 1 last: 1\n"
        "OBS 1\n14.0\n-1 -1 -1\nobdef\nloc3d\n0.0174533 0 0 -2\nkind\n5\n0 150000\n4.0\n"
    )
    (tmp_path / "table").write_text("lat,lon,t\n0,1,14\n")
    for path, keywords in [
        (tmp_path / "table", {"error_std": 2}),
        (tmp_path / "table", {"error_variance": 4}),
        (tmp_path / "obs_seq", {}),
        (write_ioda(tmp_path / "ioda"), {"accept": "good"}),
    ]:
        obs = xda.open_observations(path, variable="t", **keywords)
        assert_allclose(prior.da.letkf(obs, localization=None)["t"].mean("member"), 12)


def test_several_columns_with_their_own_errors_and_units(tmp_path):
    (path := tmp_path / "a.csv").write_text("lat,lon,Tmax,rain,rain_sd\n1,2,20,3,0.5\n3,4,21,,1\n")
    obs = xda.open_observations(
        path,
        variable={"tmax": "t", "rain": "tp"},
        error_std={"t": 1.5, "rain": "rain_sd"},
        units={"t": "degC", "tp": "mm"},
    )
    assert_array_equal(obs["value"], [20, 21, 3, NAN])
    assert_array_equal(obs["error_std"], [1.5, 1.5, 0.5, 1])
    assert_array_equal(obs["variable"], ["t", "t", "tp", "tp"])
    assert_array_equal(obs["units"], ["degC", "degC", "mm", "mm"])
    assert_array_equal(obs["latitude"], [1, 3, 1, 3])
    with pytest.raises(ValueError, match="'snow', which is in none"):
        read(path, value=None, variable={"tmax": "t", "snow": "sd"})
    assert read(path, value=None, variable={"tmax": "t", "*snow": "sd"}).sizes["obs"] == 2
    with pytest.raises(ValueError, match=r"units= names 'tt'"):
        read(path, value=None, variable={"tmax": "t"}, units={"tt": "degC"})
    with pytest.raises(ValueError, match=r"'rain': The observation error is missing"):
        read(path, value=None, variable={"tmax": "t", "rain": "tp"}, error_std={"t": 1})
    with pytest.raises(ValueError, match="Did you mean 'Tmax'"):
        read(path, value=None, variable={"tmx": "t"})


def test_a_long_table_joined_to_its_stations(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "id,element,reading,q_flag\n007,TMAX,1,\n008,WIND,calm,\n008,SNOW,2,X\n009,TMAX,3,\n"
    )
    (stations := tmp_path / "s.csv").write_text("ID;lat;lon;name\n008;1,5;2;B\n007;3;4;A\n")
    keywords = {"variable": {"TMAX": "t", "SNOW": "sd"}, "value": "reading"}
    for given in (stations, pd.read_csv(stations, sep=";", decimal=",", dtype={"ID": str})):
        obs = read(path, stations=given, quality="q_flag", accept=[""], **keywords)
        assert "1 of 4 reports" in obs.attrs["xda_notes"]
        assert_array_equal(obs["value"], [1, NAN, 3])
        assert_array_equal(obs["variable"], ["t", "sd", "t"])
        assert_array_equal(obs["latitude"], [3, 1.5, NAN])
        assert_array_equal(obs["name"], ["A", "B", ""])
    with pytest.raises(ValueError, match="'q_flag' is a quality flag"):
        read(path, **keywords)
    with pytest.raises(ValueError, match="'calm' at line 3"):
        read(path, variable={"WIND": "u"}, value="reading")


def test_files_of_several_formats_share_their_coordinates(save, tmp_path):
    save(LAYOUTS["contiguous"], "obs1.nc")
    (tmp_path / "obs2.csv").write_text("lat,lon,depth (km),date,T (K)\n1,2,0.5,2020-01-02,280\n")
    keywords = {"variable": {"temp": "thetao", "T": "thetao"}, "value": None}
    obs = read(tmp_path / "obs*", **keywords)
    assert_array_equal(obs["depth"], [*DEPTHS, 500])
    assert_array_equal(obs["units"], ["degC"] * 5 + ["K"])
    assert_array_equal(obs["time"].dt.day, [1] * 5 + [2])
    assert obs["source_file"].values[-1].endswith("obs2.csv")
    obs.to_netcdf(tmp_path / "all.nc")
    xr.testing.assert_equal(xda.open_observations(tmp_path / "all.nc"), obs)
    renamed = xda.open_observations(tmp_path / "all.nc", variable={"thetao": "t"})
    assert_array_equal(renamed["variable"], ["t"] * 6)
    (tmp_path / "obs2.csv").write_text("lat,lon,depth,date,T\n1,2,0.5,2020-01-02,280\n")
    with pytest.raises(ValueError, match=r"'m' in .*obs1.nc, and None in .*obs2.csv"):
        read(tmp_path / "obs*", **keywords)
    with pytest.raises(ValueError, match="twice"):
        read([tmp_path / "obs*", tmp_path / "obs1.nc"])


@pytest.mark.parametrize("kind", ["classic", "64-bit data", "hdf", "argo", "ioda"])
def test_a_truncated_file_is_refused(save, tmp_path, kind):
    forms = {"classic": "NETCDF3_CLASSIC", "64-bit data": "NETCDF3_64BIT_DATA", "hdf": "NETCDF4"}
    if kind in forms:
        path = save(LAYOUTS["contiguous"], format=forms[kind], engine="netcdf4")
    else:
        path = {"argo": write_argo, "ioda": write_ioda}[kind](tmp_path / "data.nc")
    content = path.read_bytes()
    if kind == "64-bit data":  # the library pads this form, so find where the data end
        assert_array_equal(read(path)["value"], VALUES)
        content = content[: content.rindex(np.array([3, 2], ">i4").tobytes()) + 8]
    for size in (6, len(content) // 2, len(content) - 9):
        (cut := tmp_path / f"cut{size}.nc").write_bytes(content[:size])
        with pytest.raises(ValueError, match=f"cut{size}.nc: .*byte {size}"):
            read(cut)


def test_a_corrupt_classic_file_raises_nothing_else(tmp_path):
    content, random = write_argo(tmp_path / "a.nc").read_bytes(), np.random.default_rng(0)
    refusals = []
    for _ in range(100):
        damaged = bytearray(content)
        damaged[random.integers(4, len(content))] = random.choice([0, 1, 65, 127, 255])
        (path := tmp_path / "b.nc").write_bytes(damaged)
        try:
            read(path, value="TEMP", accept="all")
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)
