"""A run goes on without the members whose forecasts fail, and keeps its size."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import line, observe

import xda

SETTINGS = {"localization": 5, "inflation": None, "progress": False, "full_output": True}
OBS = observe(np.tile([3.0, 9.0, 15.0], 3), time=np.repeat([1.0, 2.0, 3.0], 3))


def first():
    return line(8).assign_coords(member=list("abcdefgh"))


def crashes(state, start, end):
    if end == 2 and state["member"] == "c":
        raise RuntimeError("no convergence")
    return state


def blows_up(state, start, end):
    return state.where((state["member"] != "c") | (end != 2))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("model", [crashes, blows_up])
def test_the_others_are_analysed_as_if_the_member_had_never_been(model, lazy):
    seen = {}
    with pytest.warns(UserWarning, match="In cycle 1, member 'c' failed"):
        run = xda.cycle(
            first().chunk(x=10) if lazy else first(),
            model,
            OBS,
            "letkf",
            by_member=model is crashes,
            min_members=7,
            callback=lambda number, _, result: seen.update({number: result.analysis.compute()}),
            **SETTINGS,
        )
    assert run.statistics["members"].values.tolist() == [8, 7, 8]
    expected = xda.letkf(seen[0].drop_sel(member="c"), observe([3.0, 9.0, 15.0]), localization=5)
    assert_allclose(seen[1]["u"].drop_sel(member="c"), expected["u"])
    rebuilt = seen[1]["u"].sel(member="c")
    assert (abs(rebuilt - expected["u"]).max("x") > 0.01).all()
    assert (
        (rebuilt >= expected["u"].min("member")) & (rebuilt <= expected["u"].max("member"))
    ).all()


@pytest.mark.parametrize("smoothing", [{"lag": 2}, {"iterations": 2}])
def test_a_smoother_keeps_its_size_too(smoothing):
    with pytest.warns(UserWarning, match="member 'c' failed"):
        run = xda.cycle(first(), blows_up, OBS, "letkf", min_members=7, **SETTINGS, **smoothing)
    for ds in (run.analysis, run.smoothed or run.analysis):
        xr.testing.assert_equal(ds["member"].variable, first()["member"].variable)
        assert np.isfinite(ds["u"]).all()


def test_by_default_a_failure_stops_the_run_and_names_the_member():
    with pytest.raises(ValueError, match=r"In cycle 1, member 'c' failed.*no convergence"):
        xda.cycle(first(), crashes, OBS, "letkf", by_member=True, **SETTINGS)


def test_a_twin_gives_the_same_member_by_member():
    twin = {"method": "letkf", "members": 4, "cycles": 3, "error_std": 1, "seed": 0}
    together, apart = (
        xda.twin_experiment(xda.models.Lorenz96(), localization=8, by_member=apart, **twin)
        for apart in (False, True)
    )
    assert_allclose(apart["analysis_rmse"], together["analysis_rmse"])
