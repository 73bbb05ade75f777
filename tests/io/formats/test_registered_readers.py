"""A reader that another package registers gets all that xda's own readers get."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.cli import main
from xda.io.formats import _registry
from xda.io.formats._registry import register_reader

REPORTS = {"lat": [50.0, 51.0, 52.0], "lon": [1.0, 2.0, 3.0], "temp": [5.0, 6.0, 7.0]}


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_READERS", dict(_registry._READERS))


def register(convert=lambda frame: frame):
    register_reader(
        "buoys",
        lambda path, first: first.startswith(b"BUOYS"),
        lambda path: convert(pd.DataFrame(json.loads(path.read_text()[5:]))),
    )


def write(path, **columns):
    path.write_text("BUOYS" + json.dumps(REPORTS | columns))
    return path


@pytest.mark.parametrize("convert", [lambda frame: frame, pd.DataFrame.to_xarray])
def test_names_units_and_quality_are_handled_around_the_reader(tmp_path, convert):
    register(convert)
    path = write(tmp_path / "a.txt", salt=[35.0, -1.0, 34.0], qc=[1, 1, 4])
    names = {"temp": "sst", "salt": "sss"}
    with pytest.raises(ValueError, match=r"a\.txt: 'temp': 'qc' is a quality flag"):
        xda.open_observations(path, variable=names, error_std=1)
    obs = xda.open_observations(
        path,
        variable=names,
        error_std={"sst": 0.5, "sss": 0.1},
        units={"sst": "degC", "sss": "1e-3"},
        quality="qc",
        accept=[1],
        missing_values=[-1],
    )
    np.testing.assert_array_equal(obs["value"], [5, 6, np.nan, 35, np.nan, np.nan])
    assert obs["variable"].values.tolist() == ["sst"] * 3 + ["sss"] * 3
    assert obs["latitude"].values.tolist() == REPORTS["lat"] * 2


@pytest.mark.parametrize("keywords", [{"variable": {"temp": "sst"}}, {"variable": "temp"}])
def test_a_reader_may_return_a_grid(tmp_path, keywords):
    register(lambda frame: frame.set_index(["lat", "lon"]).to_xarray())
    obs = xda.open_observations(write(tmp_path / "a"), error_std=1, **keywords).dropna("obs")
    assert obs["value"].values.tolist() == REPORTS["temp"]
    assert obs["longitude"].values.tolist() == REPORTS["lon"]


def test_files_of_several_formats_are_joined_and_named_in_errors(tmp_path):
    register()
    (tmp_path / "b.csv").write_text("lat,lon,temp\n40,4,8\n")
    files = [write(tmp_path / "a"), tmp_path / "b.csv"]
    obs = xda.open_observations(files, variable="temp", error_std=1)
    assert obs["value"].values.tolist() == [5, 6, 7, 8]
    with pytest.raises(ValueError, match="a: error_std='sd' is not a column"):
        xda.open_observations(files, variable="temp", error_std="sd")
    with pytest.raises(ValueError, match="'sheet' has no meaning for buoys"):
        xda.open_observations(files[0], sheet="one")


def test_a_registered_reader_comes_before_the_built_in_ones_in_the_command(tmp_path, capsys):
    xr.Dataset({"code": ("n", [1.0])}).to_netcdf(tmp_path / "a.nc")
    frame = pd.DataFrame(REPORTS).assign(variable="temp", value=1.0, error_std=1.0)
    register_reader("coded", lambda path, _: path.suffix == ".nc", lambda _: frame)
    assert main(["inspect", str(tmp_path / "a.nc")]) == 0
    assert "Observations: 3" in capsys.readouterr().out


def test_mistakes_in_a_reader_are_named(tmp_path):
    with pytest.raises(ValueError, match="one of xda's own formats"):
        register_reader("text", lambda *_: False, pd.read_csv)
    with pytest.raises(TypeError, match=r"recognises='\.txt'"):
        register_reader("buoys", ".txt", pd.read_csv)
    register(pd.DataFrame.to_dict)
    with pytest.raises(TypeError, match="The reader 'buoys' returned a dict"):
        xda.open_observations(write(tmp_path / "a"))
