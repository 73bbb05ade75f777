"""BUFR, Parquet, netCDF groups, and swaths laid out as TROPOMI's and OCO-2's are."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

NAN = np.nan
SIX = np.datetime64("2024-03-14T06:00", "ns")
MINUTE = np.timedelta64(60, "s")


def message(template, category, keys, subsets=1, **counts):
    """Encode one BUFR message of 06 UTC with ecCodes."""
    pytest.importorskip("pdbufr")
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    head = {
        "dataCategory": category,
        "numberOfSubsets": subsets,
        "compressedData": int(subsets > 1),
    }
    when = {"year": 2024, "month": 3, "day": 14, "hour": 6, "minute": 0}
    for key, value in (head | counts | {"unexpandedDescriptors": [template]} | when | keys).items():
        setter = eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set
        setter(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def synop(**keys):
    place = {"latitude": 53.5, "longitude": -6.25, "heightOfStationGroundAboveMeanSeaLevel": 680.0}
    return message(307080, 0, place | keys, inputDelayedDescriptorReplicationFactor=[1, 1])


def test_compressed_surface_reports_after_a_bulletins_heading(tmp_path):
    keys = {"latitude": [52.0, 53.0], "longitude": [-8.0, -7.0], "heightOfStation": [14, 90]}
    content = message(307005, 0, keys | {"airTemperatureAt2M": [281.5, 279.0]}, subsets=2)
    (path := tmp_path / "synop").write_bytes(b"\x01\r\r\n001\r\r\nISMD01 EIDB\r\r\n" + content)
    obs = xda.open_observations(path, variable={"airTemperatureAt2M": "t2m"}, error_std=1)
    names = ("value", "latitude", "longitude", "elevation")
    assert_allclose([obs[n] for n in names], [[281.5, 279], [52, 53], [-8, -7], [14, 90]])
    assert (obs["units"] == "K").all()
    assert (obs["time"] == SIX).all()
    with pytest.raises(ValueError, match="Did you mean 'airTemperatureAt2M'"):
        xda.open_observations(path, variable={"airTemperature2M": "t2m"})
    path.write_bytes(content + content[:-20])
    with pytest.raises(ValueError, match="cut short"):
        xda.open_observations(path, variable="airTemperatureAt2M")


def test_a_stations_standard_level_is_not_the_level_of_its_temperature(tmp_path):
    sensor = "#1#heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
    keys = {"airTemperature": 280.5, "#1#pressure": 85000, sensor: 2.0, "#1#windDirection": 0}
    (path := tmp_path / "synop").write_bytes(synop(**keys))
    obs = xda.open_observations(path, variable={"airTemperature": "t", "windDirection": "dd"})
    assert "pressure" not in obs.variables
    assert_allclose(obs["value"], [280.5, NAN])
    assert obs["height"][0] == 2


def test_precipitation_has_its_period(tmp_path):
    keys = {"totalPrecipitationPast24Hours": -0.1}
    (path := tmp_path / "synop").write_bytes(synop(**keys))
    obs = xda.open_observations(path, variable="totalPrecipitationPast24Hours")
    assert (obs["value"].item(), obs["cell_method"].item()) == (0, "sum")
    assert_array_equal(obs["time_bounds"], [[SIX - 1440 * MINUTE, SIX]])
    with pytest.raises(ValueError, match="time_bounds="):
        xda.open_observations(path, variable="totalPrecipitationOrTotalWaterEquivalent")


def test_a_sounding_drifts(tmp_path):
    keys = {
        "second": 0,
        "latitude": 52.0,
        "longitude": -10.0,
        "pressure": [100000, 85000, 50000],
        "airTemperature": [280.0, 272.0, 250.0],
        "timePeriod": [0, 300, 1200],
        "longitudeDisplacement": [0.0, 0.02, 0.3],
    }
    counts = {
        "inputExtendedDelayedDescriptorReplicationFactor": [3],
        "inputDelayedDescriptorReplicationFactor": [0],
    }
    (path := tmp_path / "temp").write_bytes(message(309052, 2, keys, **counts))
    obs = xda.open_observations(path, variable={"airTemperature": "t"}, error_std=1)
    assert_allclose(obs["value"], [280, 272, 250])
    assert_allclose(obs["longitude"], [-10, -9.98, -9.7])
    assert_array_equal(obs["time"], SIX + MINUTE * np.array([0, 5, 20]))
    level = ("level", [1000.0, 850, 500], {"units": "hPa", "standard_name": "air_pressure"})
    prior = xr.Dataset({"t": (("member", "level"), [[1.0, 2, 3]] * 2)}, {"level": level})
    assert_allclose(prior.da.predict(obs)[:, 0], [1, 2, 3])


def test_parquet_is_read_as_its_table(tmp_path):
    pytest.importorskip("pyarrow")
    time = pd.DatetimeIndex(["2024-03-14 15:00"] * 2, tz="Asia/Tokyo", name="time")
    frame = pd.DataFrame({"lat": [35.0, 36], "temp_c": [7.5, -1], "id": ["A", "B"]}, time)
    frame.to_parquet(path := tmp_path / "reports")
    obs = xda.open_observations(path, variable={"temp_c": "t"}, missing_values=[-1])
    assert_array_equal(obs["value"], [7.5, NAN])
    assert (obs["time"] == SIX).all()
    assert (obs["units"] == "degC").all()
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="Parquet"):
        xda.open_observations(path, variable="temp_c")


PIXELS = ("time", "scanline", "ground_pixel")
KERNEL = np.arange(12.0).reshape(1, 2, 2, 3)


def tropomi(path, delay):
    advice = "Varying between 0 and 1. Recommend to ignore data with qa_value < 0.5"
    linked = {"coordinates": "longitude latitude", "ancillary_variables": "co_precision"}
    product = xr.Dataset(
        {
            "co": (PIXELS, [[[1.0, NAN], [3, 4]]], {"units": "mol m-2", **linked}),
            "co_precision": (PIXELS, [[[0.1, NAN], [0.3, 0.4]]], {"units": "mol m-2"}),
            "qa_value": (
                PIXELS,
                np.uint8([[[100, 0], [40, 50]]]),
                {"scale_factor": np.float32(0.01), "comment": advice},
            ),
            "latitude": (PIXELS, [[[50.0, 50], [51, 51]]], {"units": "degrees_north"}),
            "longitude": (PIXELS, [[[1.0, 2], [1, 2]]], {"units": "degrees_east"}),
            "delta_time": (PIXELS[:2], [[21_600_000, 21_660_000]], {"units": delay}),
        },
        {
            "time": ("time", [86400], {"units": "seconds since 2024-03-13", "axis": "T"}),
            "scanline": ("scanline", [0, 1], {"axis": "Y", "units": "1"}),
            "ground_pixel": ("ground_pixel", [0, 1], {"axis": "X", "units": "1"}),
            "layer": ("layer", [0, 1, 2], {"axis": "Z"}),
        },
    )
    details = {
        "column_averaging_kernel": ((*PIXELS, "layer"), KERNEL),
        "pressure_levels": ((*PIXELS, "level"), np.ones((1, 2, 2, 1)) * [0, 2e4, 6e4, 1e5]),
        "latitude_bounds": ((*PIXELS, "corner"), np.ones((1, 2, 2, 9))),
        "surface_pressure": (PIXELS, np.full((1, 2, 2), 1e5), {"units": "Pa"}),
    }
    groups = {"PRODUCT": product, "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS": xr.Dataset(details)}
    xr.DataTree.from_dict(groups).to_netcdf(path)
    return path


@pytest.mark.parametrize("delay", ["milliseconds", "milliseconds since 2024-03-14 00:00:00"])
def test_a_swath_in_groups(tmp_path, delay):
    path = tropomi(tmp_path / "orbit.nc", delay)
    obs = xda.open_observations(path, variable="co")
    assert set(obs.coords) - {"layer"} == {"latitude", "longitude", "time"}
    assert_array_equal(obs["value"], [1, NAN, 4])
    assert_array_equal(obs["error_std"], [0.1, 0.3, 0.4])
    assert_array_equal(obs["time"], SIX + MINUTE * np.array([0, 1, 1]))
    assert obs["column_averaging_kernel"].dims == ("obs", "layer")
    assert_array_equal(obs["column_averaging_kernel"], KERNEL.reshape(4, 3)[[0, 2, 3]])
    assert obs["pressure_levels"].shape == (3, 4)
    assert "surface_pressure" in obs
    strict = xda.open_observations(path, variable="co", accept=">= 0.75")
    assert_array_equal(strict["value"], [1, NAN, NAN])


def oco2(path, first=0.0):
    rows, levels = "sounding_id", ("sounding_id", "levels")
    root = xr.Dataset(
        {
            "xco2": (rows, [first + 410, 411, 412], {"units": "ppm"}),
            "xco2_uncertainty": (rows, [0.5, 0.6, 0.7], {"units": "ppm"}),
            "xco2_quality_flag": (rows, np.int8([0, 1, 0]), {"comment": "0=Good, 1=Bad"}),
            "xco2_averaging_kernel": (levels, first + KERNEL.reshape(3, 4)),
            "co2_profile_apriori": (levels, np.full((3, 4), 400.0), {"units": "ppm"}),
            "pressure_weight": (levels, np.full((3, 4), 0.25)),
            "date": ((rows, "epoch_dimension"), np.ones((3, 7), "i2")),
            "latitude": (rows, first + np.arange(3.0), {"units": "degrees_north"}),
            "longitude": (rows, np.arange(3.0), {"units": "degrees_east"}),
            "time": (rows, [0.0, 1, 2], {"units": "seconds since 1970-01-01 00:00:00"}),
        },
        {rows: 2024031406000001 + np.arange(3)},
    )
    ground = xr.Dataset({"altitude": (rows, [5.0, 6, 7], {"units": "m"})})
    xr.DataTree.from_dict({"/": root, "Sounding": ground}).to_netcdf(path)
    return path


def test_soundings_keep_their_kernels_when_joined_saved_or_given_in_memory(tmp_path):
    files = [oco2(tmp_path / "a.nc"), oco2(tmp_path / "b.nc", 20.0)]
    obs = xda.open_observations(files, variable="xco2")
    assert set(obs.coords) == {"latitude", "longitude", "time"}
    assert_array_equal(obs["value"], [410, NAN, 412, 430, NAN, 412])
    assert_array_equal(obs["error_std"][:3], [0.5, 0.6, 0.7])
    assert_array_equal(obs["xco2_averaging_kernel"][:, 0], [0, 4, 8, 20, 24, 28])
    assert obs["co2_profile_apriori"].attrs["units"] == "ppm"
    obs.to_netcdf(tmp_path / "saved.nc")
    again = xda.open_observations(tmp_path / "saved.nc")
    assert_array_equal(again["pressure_weight"], obs["pressure_weight"])
    with xr.open_dataset(files[0]) as data:
        made = xda.make_observations(data, variable="xco2")
        for name in ("value", "xco2_averaging_kernel"):
            assert_array_equal(made[name], obs[name][:3])


def test_groups_that_share_a_name_are_chosen_by_their_paths(tmp_path):
    def station(latitude):
        return xr.Dataset({"t": ("n", [latitude + 1, 2]), "lat": latitude, "lon": 0.0})

    path = tmp_path / "a.nc"
    xr.DataTree.from_dict({"A": station(10.0), "B": station(20.0)}).to_netcdf(path)
    assert_array_equal(
        xda.open_observations(path, variable={"*/t": "t"})["latitude"], [10, 10, 20, 20]
    )
    assert_array_equal(xda.open_observations(path, variable={"B/t": "t"})["value"], [21, 2])


def test_a_map_beside_its_one_time_and_a_scalar_named_like_a_dimension(tmp_path):
    data = xr.Dataset({"t": (("lat", "lon"), [[1.0]])}, {"lat": [5.0], "lon": [6.0], "time": [SIX]})
    data.to_netcdf(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("count", 2)
        file.createVariable("codes", "i2", ("count",))[:] = 1
        file.createVariable("count", "i2", ())[...] = 2
    assert xda.open_observations(path, variable="t")["time"] == SIX
    assert xda.make_observations(data, variable="t")["time"] == SIX
