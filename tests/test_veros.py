"""The ocean model Veros restarts from an analysis, as in examples/veros."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

import xda
from xda.conventions import _registry

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "veros"


@pytest.fixture
def twin(monkeypatch):
    if importlib.util.find_spec("veros") is None:
        pytest.skip("Veros is not installed.")
    monkeypatch.syspath_prepend(EXAMPLE)
    monkeypatch.setattr(_registry, "_CONVENTIONS", dict(_registry._CONVENTIONS))
    return importlib.import_module("twin")


def test_veros_is_cycled_from_its_run_file(twin, tmp_path):
    folder = tmp_path / "twin"
    scores, errors = twin.experiment(folder, members=4, cycles=1, days=1, spin_up=1)
    first, forecast = scores[scores["variable"] == "temp"].to_dict("records")
    assert forecast["ensemble"] < 0.7 * forecast["free run"]
    assert forecast["spread"] == pytest.approx(first["spread"], rel=0.2)

    # The restarts hold the analysis, as the convention of the manual reads them.
    importlib.import_module("veros_convention")
    paths, grid = folder / "run/latest/*/end.h5", folder / "case/grid.nc"
    with xda.open_ensemble(paths, group="core", grid=grid) as restarts:
        assert "u" in str(restarts.da.describe())
        assert float(restarts["time"]) == 2 * 86400
        analysis = restarts["temp"].values[..., int(restarts["tau"])]
        assert not analysis[:, restarts["maskT"].values == 0].any()
    np.testing.assert_allclose(analysis[:, :2], analysis[:, -4:-2], atol=1e-12)
    np.testing.assert_allclose(analysis[:, -2:], analysis[:, 2:4], atol=1e-12)
    truth = twin.forecasts(folder / "nature", 1)["temp"].isel(member=0)
    assert twin.rms(truth - analysis.mean(axis=0)[2:-2, 2:-2]) < forecast["ensemble"]
    twin.draw(scores, errors, tmp_path / "veros.png")
    assert (tmp_path / "veros.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_shows_the_convention_as_it_is():
    _, code = (EXAMPLE / "veros_convention.py").read_text(encoding="utf-8").split("\n\n", 1)
    assert code in (ROOT / "docs" / "new-model.md").read_text(encoding="utf-8")
