"""Real files, compared with what the netCDF library and plain text searches find in them."""

import re

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda


@pytest.fixture
def folder(real_data):
    return real_data / "observations"


@pytest.mark.parametrize(
    ("name", "value", "count", "positions"),
    [
        ("Actuele10mindataKNMIstations_20201220123000.nc", "ta", 46, "lat lon time"),
        ("ctd_profiles_1dy11.nc", "temperature", 2376, "latitude longitude time z"),
        ("2901623_prof.nc", "TEMP", 8341, "LATITUDE LONGITUDE JULD PRES"),
        ("wrapping_dateline.nc", "z", 2442, "lat lon time"),
        ("../ensembles/ostia_monthly.nc", "surface_temperature", 308934, "latitude longitude time"),
    ],
)
def test_arrays(folder, name, value, count, positions):
    obs = xda.open_observations(folder / name, value=value, accept="all", duplicates="keep")
    assert obs.sizes["obs"] == count
    with xr.open_dataset(folder / name) as file:
        values = file[value].variable
        own = ["value", "latitude", "longitude", "time", "z" if "z" in obs else "pressure"]
        for ours, theirs in zip(own, [value, *positions.split()], strict=False):
            expected = file[theirs].variable.set_dims(values.sizes).transpose(*values.dims)
            expected = expected.values[values.notnull().values]
            slack = np.timedelta64(1, "ms") if ours == "time" else 0
            assert np.abs(obs[ours].values - expected).max() <= slack


def test_argo_rejections(folder):
    obs = xda.open_observations(
        folder / "2901623_prof.nc", variable={"TEMP": "t", "PSAL": "s"}, error_std=1
    )
    assert "('PSAL_QC') rejects 2 " in obs.attrs["xda_notes"]
    assert_array_equal(obs["value"].isnull(), obs["value_qc"] == "4")


@pytest.mark.parametrize(("name", "count"), [("Temperature", 666), ("Salinity", 629), ("pH", 79)])
def test_world_ocean_database(folder, name, count):
    path = folder / "ocldb1570984477.6279_OSD.nc"
    error = {} if name == "Temperature" else {"error_std": 1}
    obs = xda.open_observations(path, variable=name, accept="all", **error)
    with netCDF4.Dataset(path) as file:
        sizes, values = file[f"{name}_row_size"][:].filled(0), file[name][:]
        casts = np.split(file["z"][:], np.cumsum(file["z_row_size"][:].filled(0)))
        depths = np.concatenate([cast for cast, size in zip(casts, sizes, strict=False) if size])
        kept = ~np.ma.getmaskarray(values)
        assert len(values) == count
        assert_array_equal(obs["value"], values[kept])
        assert_array_equal(obs["z"], depths[kept])
        assert_array_equal(obs["latitude"], np.repeat(file["lat"][:], sizes)[kept])
        assert_array_equal(obs["time"].dt.day, np.repeat(file["date"][:] % 100, sizes)[kept])
        if not error:
            assert_array_equal(obs["error_std"], file["Temperature_uncertainty"][:].filled(np.nan))


def test_both_ioda_namings_agree(folder):
    new, old = (
        xda.open_observations(path, variable="tv", accept="good")
        for path in sorted((folder / "ioda").iterdir())
    )
    columns = ["value", "error_std", "rejected_value", "units"]
    xr.testing.assert_equal(new[columns], old[columns])
    assert (new.sizes["obs"], new["value"].count()) == (39, 36)
    first = new.isel(obs=0)
    names = ["value", "error_std", "latitude", "longitude", "pressure"]
    assert_allclose([first[name] for name in names], [286.55, 2.5, 36.84, 7.82, 100250])
    assert first["time"] == np.datetime64("2018-04-14T22:30")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("lorenz_63/obs_seq.out", 600),
        ("lorenz_63/obs_seq.final", 600),
        ("cam-fv/obs_seq.in", 32),
        ("obs_seq.final.ascii.medium", 1001),
        ("obs_seq.final.post.small", 11),
        ("obs_seq.1d.final", 40),
    ],
)
def test_obs_seq(folder, tmp_path, name, count):
    path = folder / "dart" / name
    obs = xda.open_observations(path, accept="all")
    records = [record.split() for record in re.split(r"OBS +\d+", path.read_text())[1:]]
    value, seconds, days, variance = np.array([[r[0], *r[-3:]] for r in records], float).T
    places = np.array([r[r.index("obdef") + 2 : r.index("kind")] for r in records], float).T
    assert obs.sizes["obs"] == count
    assert_array_equal(obs["value"], value)
    assert_allclose(obs["error_std"] ** 2, variance)
    elapsed = obs["time"].values.astype("M8[s]") - np.datetime64("1601-01-01")
    assert_array_equal(elapsed.astype(int), days * 86400 + seconds)
    if len(places) == 1:
        assert_array_equal(obs["x"], places[0])
    else:
        assert_allclose(np.radians([obs["longitude"], obs["latitude"]]), places[:2])
        assert_array_equal(obs["pressure"], np.where(places[3] == 2, places[2], np.nan))
    screened = xda.open_observations(path, accept="good")
    xda.write_obs_seq(screened, tmp_path / "again")
    xr.testing.assert_allclose(xda.open_observations(tmp_path / "again", accept="good"), screened)


def test_the_binary_sequence_is_the_start_of_the_ascii_one(folder):
    binary, text = (
        xda.open_observations(folder / "dart" / f"obs_seq.final.{name}", accept="good")
        for name in ("binary.small", "ascii.medium")
    )
    assert binary.sizes["obs"] == 10
    for name in binary.variables:
        xr.testing.assert_allclose(binary[name].variable, text[name].variable[:10])


def test_snow_reports_find_their_stations(folder):
    spans, names = [(0, 11), (12, 20), (21, 30)], ["ID", "lat", "lon"]
    stations = pd.read_fwf(folder / "ghcn-stations.txt", colspecs=spans, names=names)
    obs = xda.open_observations(
        folder / "ghcn_20200228.csv",
        variable={"SNWD": "snow_depth"},
        value="DATA_VALUE",
        error_std=40,
        stations=stations,
        quality="Q_FLAG",
        accept=[""],
    )
    assert "1922 of 2000" in obs.attrs["xda_notes"]
    assert (obs["latitude"].count(), obs["rejected_value"].count()) == (78, 20)
