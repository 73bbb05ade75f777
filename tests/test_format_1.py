"""Files that release 0.1.0 wrote open whole and still work. They are never rewritten.

``python tests/test_format_1.py FOLDER`` writes such a set with the current release.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda

FOLDER = Path(__file__).with_name("format_1")
ADAPTIVE = {
    "localization": xda.CorrelationErrorReduction(bins=10, beta=0.01, initial="uniform"),
    "inflation": [xda.AdaptiveInflation(), xda.InnovationInflation()],
    "seed": 1,
    "full_output": True,
}
PRIOR = xr.Dataset(
    {"u": (("member", "x"), (np.arange(48) ** 2 % 17 / 4 - 2).reshape(6, 8), {"units": "1"})},
    {"member": np.arange(6), "x": ("x", np.arange(8.0), {"period": 8}), "time": 0.0},
)
OBS = xda.make_observations(
    variable="u", value=[3.0, -2.0, np.nan], error_std=0.5, x=[0.5, 4, 6], units="1"
)
CORRELATED = xda.make_observations(
    variable="u",
    value=[3.0, -2.0],
    error_std=[0.5, 1.0],
    x=[0.5, 4],
    error_correlation=[[1, 0.3], [0.3, 1]],
    predicted=PRIOR["u"].values.T[:2],
)
STATIC = {
    "samples": lambda: xda.covariance.from_samples(PRIOR, "member", localization=3),
    "parametric": lambda: xda.covariance.parametric({"u": 2.0}, xda.GaspariCohn(3)),
    "spectral": lambda: xda.covariance.spectral(PRIOR, "member"),
}


def analysis():
    localization = xda.Localization(3, variables={("u", "u"): 1})
    return PRIOR.da.enkf(OBS, localization=localization, inflation=[1.1, xda.RTPS(0.5)], seed=1)


def cycled(count, **keywords):
    times = 0.05 * np.arange(1, count + 1)
    obs = xda.make_observations(variable="u", value=1 + times, error_std=1.0, x=2.0, time=times)
    return xda.cycle(PRIOR, xda.models.Lorenz96(8), obs, "ensrf", **ADAPTIVE, **keywords)


def write(folder):
    analysis().da.to_netcdf(folder / "analysis.nc")
    CORRELATED.da.to_netcdf(folder / "observations.nc")
    for kind, make in STATIC.items():
        make().da.to_netcdf(folder / f"static_{kind}.nc")
    PRIOR.da.ensrf(OBS, **ADAPTIVE).to_netcdf(folder / "result.nc")
    cycled(2, checkpoint=folder / "checkpoint.nc")


def test_the_files_are_of_format_1():
    assert [xr.load_dataset(path).attrs["xda_format"] for path in FOLDER.glob("*.nc")] == [1] * 7


def test_an_analysis_opens_and_its_settings_repeat_it():
    with xda.open_ensemble(FOLDER / "analysis.nc") as saved:
        again = getattr(PRIOR.da, saved.xda_method)(OBS, **json.loads(saved.xda_settings))
        xr.testing.assert_allclose(saved, again, atol=1e-12)
        assert saved.xda_observations_sha256 == again.xda_observations_sha256


def test_observations():
    saved = xda.open_observations(FOLDER / "observations.nc")
    xr.testing.assert_allclose(*(PRIOR.da.letkf(o, localization=3) for o in (saved, CORRELATED)))


@pytest.mark.parametrize("kind", STATIC)
def test_covariances(kind):
    both = xr.load_dataset(FOLDER / f"static_{kind}.nc"), STATIC[kind]()
    xr.testing.assert_allclose(*(PRIOR.isel(member=0).da.oi(OBS, static=b) for b in both))


def test_a_result_opens_and_learning_goes_on_from_it():
    saved, fresh = xda.open_result(FOLDER / "result.nc"), PRIOR.da.ensrf(OBS, **ADAPTIVE)
    for part in ("analysis", "observations", "learned"):
        xr.testing.assert_allclose(getattr(saved, part), getattr(fresh, part))
    xr.testing.assert_allclose(
        *(PRIOR.da.ensrf(OBS, previous=one, **ADAPTIVE).analysis for one in (saved, fresh))
    )


def test_a_checkpoint_opens_and_resumes(tmp_path):
    xr.testing.assert_allclose(
        xda.open_checkpoint(FOLDER / "checkpoint.nc").analysis, cycled(2).analysis
    )
    done, copy = [], shutil.copy(FOLDER / "checkpoint.nc", tmp_path)
    resumed = cycled(3, checkpoint=copy, callback=lambda *arguments: done.append(arguments))
    assert len(done) == 1
    xr.testing.assert_allclose(resumed.analysis, cycled(3).analysis)


def test_a_later_format_is_refused(tmp_path):
    analysis().assign_attrs(xda_format=2).to_netcdf(tmp_path / "later.nc")
    for opener in (xda.open_ensemble, xda.open_result, xda.open_checkpoint):
        with pytest.raises(ValueError, match=r"xda_format=2.*Upgrade"):
            opener(tmp_path / "later.nc")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
