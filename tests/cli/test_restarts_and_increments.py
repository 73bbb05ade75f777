import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from native import attributes, changed, stored, write
from numpy.testing import assert_allclose

import xda
from xda.cli import main
from xda.io.ensemble._stack import Stack

JOB = (
    "analyze run --grid grid.nc --observations obs.csv --method letkf --localization 300km "
    "--update t u"
)


@pytest.fixture
def xda_(tmp_path, monkeypatch, capsys):
    """Run a command beside three members of two files each, whose positions are in a grid file."""
    monkeypatch.chdir(tmp_path)
    rng, (lon, lat) = np.random.default_rng(0), np.meshgrid(np.arange(4.0), np.arange(50.0, 53))
    write(Path("grid.nc"), {"lat": ("y x", lat), "lon": ("y x", lon)})
    attrs = {"units": "K", "standard_name": "air_temperature", "_FillValue": -9.0, "checksum": "A"}
    for n in (1, 2, 3):
        t, s, u = rng.normal(280, 2, (3, 3, 4))
        t[0, 0] = -9
        write(Path(f"run/mem{n}/mass.nc"), {"t": ("y x", t, attrs), "s": ("y x", s)})
        write(Path(f"run/mem{n}/wind.nc"), {"u": ("x y", u.T)})
    Path("obs.csv").write_text("variable,lat,lon,value,error_std\nt,51,2,283,0.5\n")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def expected():
    prior = xda.open_ensemble("run", grid="grid.nc").compute()
    obs = xda.open_observations("obs.csv")
    return prior, prior.da.letkf(obs, localization="300 km", update=["t", "u"])


def test_restarts_and_increments_come_from_one_pass(xda_, monkeypatch):
    prior, analysis = expected()
    reads, read = [], Stack.__getitem__
    monkeypatch.setattr(Stack, "__getitem__", lambda *a: reads.append(1) or read(*a))
    assert xda_(f"{JOB} --output alone.nc")[0] == 0
    alone = len(reads)
    status, out, _ = xda_(f"{JOB} --restarts next/m{{member}} --increments iau_{{member}}.nc")
    assert (status, len(reads)) == (0, 2 * alone)
    assert "Wrote next/m{member} (6 files)" in out
    assert changed("run/mem2/mass.nc", "next/m2/mass.nc") == {"t"}
    assert attributes("next/m2/wind.nc")["xda_method"] == "letkf"
    for name in ("t", "u"):
        assert_allclose(xda.open_ensemble("next")[name], analysis[name], rtol=1e-12)
        difference = (analysis[name] - prior[name]).sel(member=2).fillna(0)
        assert_allclose(stored("iau_2.nc")[name], difference, atol=1e-10)
    with xr.open_dataset("iau_2.nc") as increments:
        assert set(increments.data_vars) == {"t", "u"}
        assert increments.t.attrs.keys().isdisjoint({"standard_name", "checksum"})


def test_restarts_without_a_path_replace_the_prior(xda_):
    _, analysis = expected()
    assert xda_(f"{JOB} --restarts")[0] == 0
    assert_allclose(xda.open_ensemble("run").t, analysis.t, rtol=1e-12)
    assert set(stored("run/mem1/wind.nc")) == {"u"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--restarts next", "path= is --restarts"),
        ("--restarts ''", "empty PATH"),
        ("--restarts --output run/mem{member}/mass.nc", "would replace the file of --restarts"),
        ("--increments run/mem{member}/mass.nc", "would replace the prior"),
        ("--increments a.csv", "not a table"),
        ("--output grid.nc", "would replace the file of --grid"),
        (
            "--output a.nc --convention NEM0",
            "'NEM0' is not known. Did you mean 'NEMO'",
        ),
        ("--restarts --output a.nc --bounds t=1e31:", "'t' for"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(xda_, flags, message):
    before = {path: path.read_bytes() for path in Path().rglob("*.nc")}
    status, _, error = xda_(f"{JOB} {flags}")
    assert status
    assert message in error
    assert {path: path.read_bytes() for path in Path().rglob("*.nc")} == before


def test_inspect_takes_the_grid(xda_):
    status, out, _ = xda_("inspect run --grid grid.nc")
    assert status == 0
    assert "lat 50 to 52" in out
