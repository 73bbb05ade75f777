import contextlib
import hashlib
import json
import subprocess
import sys
import time
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.cycling._seeds import derived

L96 = xda.models.Lorenz96()
SETTINGS = {"localization": 12, "inflation": 1.05, "progress": False}


def problem(cycles=6):
    """A Lorenz-96 ensemble, and observations of a random half of the truth after each step."""
    rng, truth, parts = np.random.default_rng(0), L96.initial_state(), []
    ensemble = truth.expand_dims(member=8) + rng.standard_normal((8, 40))
    u = truth["u"].values[None]
    for n in range(1, cycles + 1):
        u, x = L96.advance({"u": u}, 0, 0.05)["u"], np.flatnonzero(rng.random(40) < 0.5)
        parts.append([u[0, x] + rng.standard_normal(len(x)), x, np.full(len(x), 0.05 * n)])
    value, x, when = np.hstack(parts)
    return ensemble, xda.make_observations(variable="u", value=value, error_std=1.0, x=x, time=when)


def still(state, start, end):
    return state


def scalar(**coords):
    return xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0], **coords})


def at(times, **keywords):
    keywords = {"value": np.full(len(times), 2.0), "error_std": 2.0} | keywords
    return xda.make_observations(variable="u", x=0.0, time=times, **keywords)


def simply(ensemble, obs, model=still, **keywords):
    return xda.cycle(
        ensemble,
        model,
        obs,
        "ensrf",
        localization=None,
        progress=False,
        full_output=True,
        **keywords,
    )


def test_a_cycle_is_the_model_and_the_filter_in_turn():
    ensemble, obs = problem()
    before = ensemble.copy(deep=True)
    run = xda.cycle(ensemble, L96, obs, method="enkf", seed=3, full_output=True, **SETTINGS)
    xr.testing.assert_identical(ensemble, before)
    for n, now in enumerate(np.unique(obs["time"])):
        own = obs.isel(obs=obs["time"] == now)
        prior = L96(ensemble, now - 0.05, now).assign_coords(time=now)
        ensemble = prior.da.enkf(own, localization=12, inflation=1.05, seed=derived(3, n))
    xr.testing.assert_equal(run.analysis, ensemble)
    misfit = ((own["value"] - ensemble.da.predict(own).mean("member")) ** 2).mean() ** 0.5
    assert run.statistics["analysis_misfit"][-1] == pytest.approx(float(misfit))
    assert "enkf, 6 cycles" in repr(run)


def test_the_rule_for_each_cycles_seed_is_fixed():
    digest = hashlib.blake2b(b"('cycling', 3, 7)").digest()
    assert derived(3, 7) == int.from_bytes(digest[:8], "little") >> 11


def test_cycles_with_5_0_1_and_7_observations():
    seen = []
    obs = at(np.repeat([1.0, 3.0, 4.0], [5, 1, 7]))
    run = simply(scalar(), obs, interval=1, callback=lambda *args: seen.append(args))
    assert run.statistics["observations_used"].values.tolist() == [5, 0, 1, 7]
    xr.testing.assert_equal(seen[1][1], seen[1][2].analysis)
    assert float(run.analysis["u"].mean()) == pytest.approx(2 * 13 / 14)
    assert run.statistics["innovation_ratio"][0] == pytest.approx(4 / 8)


def test_each_observation_goes_to_one_window():
    start = np.datetime64("2020-02-28T12")
    obs = at(start + np.array([4, 9, 10, 15, 15, 21, 22]).astype("m8[h]"))
    for keywords, counts in [
        ({"interval": "6 h"}, [2, 3, 1, 1]),
        ({"interval": "6 h", "time_window": "4 h"}, [1, 1, 0, 1]),
        ({"times": ["2020-02-28T12", "2020-02-29T00"]}, [1, 4]),
        ({}, [1, 1, 1, 2, 1, 1]),
    ]:
        late = pytest.warns(UserWarning, match="2 observations, from 2020-02-29T09.*no cycle")
        with late if "times" in keywords else contextlib.nullcontext():
            statistics = simply(scalar(time=start), obs, **keywords).statistics
        assert statistics["observations_used"].values.tolist() == counts
        assert statistics.attrs["xda_observations_outside"] == 7 - sum(counts)


def test_observations_that_no_cycle_takes_are_reported():
    with pytest.warns(UserWarning, match="1 observations, from 0 to 0, lie in no cycle"):
        simply(scalar(), at([0.0, 1.0]))
    with pytest.warns(UserWarning, match="1 observations have no time"):
        simply(scalar(), at([np.nan, 1.0]))


@pytest.mark.parametrize(
    ("ensemble", "name"),
    [
        (scalar(time=np.datetime64("2021-02-28")).expand_dims("time"), "time"),
        (scalar(time=((), 58, {"units": "days since 2021-01-01"})), "time"),
        (scalar(time=cftime.DatetimeNoLeap(2021, 2, 28)), "time"),
        (
            scalar(
                time=(
                    (),
                    np.datetime64("2021-02-27"),
                    {"standard_name": "forecast_reference_time"},
                ),
                step=((), np.timedelta64(1, "D"), {"standard_name": "forecast_period"}),
            ),
            "valid_time",
        ),
    ],
)
def test_the_model_gets_the_states_own_times(ensemble, name, tmp_path):
    calls = []

    def model(state, start, end):
        calls.append([str(t)[5:10] for t in (np.ravel(state[name])[0], start, end)])
        return state

    obs = at(["2021-03-01", "2021-03-02"])
    simply(ensemble, obs.isel(obs=[0]), model, checkpoint=tmp_path / "run.nc")
    last = simply(ensemble, obs, model, checkpoint=tmp_path / "run.nc").analysis
    assert calls == [["02-28", "02-28", "03-01"], ["03-01", "03-01", "03-02"]]
    assert str(np.ravel(last[name])[0])[:10] == "2021-03-02"
    assert float(last["u"].mean()) == pytest.approx(4 / 3)


def test_a_function_can_supply_the_observations():
    run = simply(scalar(), lambda now: None if now == 2 else at([now]), times=[1, 2, 3])
    xr.testing.assert_identical(run.statistics, simply(scalar(), at([1, 3]), interval=1).statistics)


@pytest.mark.parametrize("blocks", [None, [0, 0, 0]])
def test_correlated_errors_are_split_with_their_observations(blocks):
    matrix = [[1, 0, 0], [0, 1, 0.8], [0, 0.8, 1]]
    run = simply(scalar(), at([1, 2, 2], error_correlation=matrix, error_block=blocks))
    assert float(run.analysis["u"].var(ddof=1)) == pytest.approx(4 / (2 + 2 / 1.8))


def test_a_model_may_work_in_place_reorder_and_lose_attributes():
    def careless(state, start, end):
        state["u"].values += 1
        return xr.Dataset({"u": (("x", "member"), state["u"].values.T)})

    ensemble = scalar() + 273.15
    ensemble["u"].attrs["units"] = "K"
    last = simply(ensemble, at([1], units="degC", value=[3.0]), careless).analysis
    assert float(last["u"].mean()) == pytest.approx(275.15)
    assert float(ensemble["u"].mean()) == pytest.approx(273.15)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("by_member", [False, True])
def test_each_forecast_runs_once_and_nothing_grows(lazy, by_member):
    ensemble, obs = problem(4)
    expected = xda.cycle(ensemble, L96, obs, "letkf", **SETTINGS)
    ensemble.attrs["history"] = "made"
    calls, sizes = [], []

    def advance(u):
        calls.append(u.size)
        return L96.advance({"u": u.reshape(-1, 40)}, 0, 0.05)["u"].reshape(u.shape)

    def model(state, start, end):
        u = state["u"].chunk(x=-1) if state.chunks else state["u"]
        cores = {"input_core_dims": [["x"]], "output_core_dims": [["x"]], "output_dtypes": [float]}
        return state.assign(u=xr.apply_ufunc(advance, u, dask="parallelized", **cores))

    def note(cycle, prior, result):
        graph = result.analysis.__dask_graph__() or ()
        sizes.append((len(graph), result.analysis.attrs["history"].count("\n")))

    given = ensemble.chunk(x=20) if lazy else ensemble
    last = xda.cycle(
        given, model, obs.chunk(obs=30), "letkf", by_member=by_member, callback=note, **SETTINGS
    )
    assert sum(calls) == 4 * 8 * 40
    assert sizes == [(2 * lazy, 1)] * 4
    assert last.chunks == given.chunks
    xr.testing.assert_allclose(last.compute(), expected, atol=1e-8)


def test_a_clusters_scheduler_forgets_old_cycles(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("xda.cycling._forecast._LINEAGE", 2)
    ensemble, obs = problem(6)
    ancestors = []

    def note(cycle, prior, result):
        found = [
            client.cluster.scheduler.tasks[f.key] for f in distributed.futures_of(result.analysis)
        ]
        ancestors.append(sum(len(task.dependencies) for task in found))

    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**options) as client:
        last = xda.cycle(
            ensemble.chunk(x=20), L96, obs, "ensrf", by_member=True, callback=note, **SETTINGS
        ).compute()
    assert [count == 0 for count in ancestors] == [False, True] * 3
    xr.testing.assert_allclose(last, xda.cycle(ensemble, L96, obs, "ensrf", **SETTINGS), atol=1e-8)


@pytest.mark.parametrize("threshold", [None, 3])
def test_divergence_warns_once_even_if_the_observations_are_rejected(threshold):
    values = np.tile([0.0, 50, 50], 15)
    obs = at(np.repeat(np.arange(1, 16), 3), value=values)
    with pytest.warns(UserWarning, match="may have diverged: in cycles 0 to 9") as caught:
        simply(scalar() / 100, obs, outlier_threshold=threshold, screen=False, inflation=None)
    assert len(caught) == 1


@pytest.mark.parametrize("damage", ["one member", "all members", "growth"])
def test_a_forecast_that_blows_up_raises_and_keeps_the_last_sound_cycle(damage, tmp_path):
    def model(state, start, end):
        if end < 3:
            return state
        lowest = state["u"] == state["u"].min()
        factor = {"one member": lowest.where(~lowest) + 1, "all members": np.nan, "growth": 1e9}
        return state * factor[damage]

    with pytest.raises(ValueError, match=r"In cycle 2, member.*has diverged") as caught:
        simply(scalar(), at([1, 2, 3, 4]), model, checkpoint=tmp_path / "a.nc", checkpoint_every=9)
    run = xda.open_checkpoint(tmp_path / "a.nc")
    xr.testing.assert_equal(run.analysis, caught.value.result.analysis)
    assert (run.statistics.sizes["cycle"], float(run.analysis["time"])) == (2, 2.0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": lambda state, *_: None}, "returned a NoneType"),
        ({"model": lambda state, *_: state.rename(u="v")}, "returned no 'u'"),
        ({"model": lambda state, *_: state.isel(member=0)}, "Return 'u' on"),
        ({"model": lambda state, *_: state.assign_coords(x=[5.0])}, "Keep the labels"),
        ({"model": lambda state, *_: state.assign_coords(time=0.5)}, "was to stop at 1"),
        ({"times": [2, 1]}, "rising"),
        ({"times": [-1, 1]}, "before the ensemble"),
        ({"times": [1], "interval": 1}, "Leave one out"),
        ({"interval": "6 h"}, "a number above 0"),
        ({"interval": 1, "time_window": 2}, "used twice"),
        ({"start": 5}, "No observation is later"),
        ({"ensemble": scalar(time=0.0), "start": 0}, "would be ignored"),
        ({"ensemble": scalar().expand_dims(time=[0, 1])}, "has 2 times"),
        ({"obs": at([1]).drop_vars("time")}, "have no time"),
        ({"obs": at(["2020-01-01"])}, "same form"),
        ({"obs": at([1], predicted=[[1, 2, 3]])}, "'predicted'"),
        ({"obs": lambda now: None}, "needs times="),
        ({"checkpoint_every": 2}, "Add checkpoint="),
        ({"inflaton": 2}, "Did you mean"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simply(**{"ensemble": scalar(), "obs": at([1, 2])} | keywords)


def long_run(checkpoint, seed=None, **keywords):
    ensemble, obs = problem(30)
    return xda.cycle(
        ensemble.astype("f4"),
        L96,
        obs,
        "enkf",
        checkpoint=checkpoint,
        seed=seed,
        full_output=True,
        **SETTINGS,
        **keywords,
    )


def assert_same(run, other):
    assert run.analysis["u"].values.tobytes() == other.analysis["u"].values.tobytes()
    xr.testing.assert_equal(run.analysis, other.analysis)
    xr.testing.assert_equal(run.statistics, other.statistics)
    xr.testing.assert_equal(run.learned, other.learned)


def test_a_killed_run_resumes_bit_for_bit(tmp_path):
    path = tmp_path / "run.nc"
    # The child waits before its last cycle, so that it cannot finish however late the kill comes.
    hold = "lambda cycle, *_: cycle < 29 or input()"
    code = "import sys; sys.path.append('..'); from test_cycle import long_run; "
    code += f"long_run({str(path)!r}, callback={hold})"
    command, deadline = [sys.executable, "-c", code], time.monotonic() + 300
    with subprocess.Popen(command, cwd=Path(__file__).parent, stdin=subprocess.PIPE) as child:
        try:
            # Until there is one checkpoint, and the next is being written.
            while not (path.exists() and any(tmp_path.glob(".xda-*/new"))):
                assert child.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.001)
        finally:
            child.kill()
    saved = xda.open_checkpoint(path)
    done, cycles = saved.statistics.sizes["cycle"], []
    assert 1 <= done < 30
    resumed = long_run(path, callback=lambda cycle, *_: cycles.append(cycle), checkpoint_every=20)
    assert cycles == list(range(done, 30))
    assert_same(resumed, long_run(None, seed=int(saved.analysis.attrs["xda_cycle_seed"])))
    assert_same(resumed, long_run(path))
    assert_same(resumed, xda.open_checkpoint(path))
    # A kill in the instant when a draft's folder is made or removed leaves it there, but empty.
    left = [file for file in tmp_path.rglob("*") if file.is_file() and file.stat().st_size]
    assert left == [path]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_run_can_be_extended_with_all_that_the_model_carries(tmp_path, lazy):
    def model(state, start, end):
        return L96(state, start, end).assign(steps=state["steps"] + 1)

    ensemble, obs = problem(4)
    ensemble = ensemble.assign(steps=0)
    ensemble["u"].encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    ensemble = ensemble.chunk(x=20) if lazy else ensemble
    keywords = SETTINGS | {"method": "letkf", "rotate": True, "seed": 1, "full_output": True}
    xda.cycle(ensemble, model, obs, times=[0.05, 0.1], checkpoint=tmp_path / "a", **keywords)
    resumed = xda.cycle(ensemble, model, obs, checkpoint=tmp_path / "a", **keywords)
    assert_same(resumed, xda.cycle(ensemble, model, obs, **keywords))
    assert resumed.analysis["steps"] == 4


STATIC = xda.covariance.parametric({"u": 0.5}, xda.GaspariCohn(4))
LOCAL = {"localization": 12, "static": STATIC}


@pytest.mark.parametrize(
    ("method", "settings", "learns"),
    [
        ("enkf", {"localization": 12, "inflation": xda.InnovationInflation()}, True),
        ("letkf", {"localization": 12, "inflation": xda.AdditiveNoise(STATIC)}, False),
        ("chef", LOCAL, True),
        ("hybrid_3dvar", LOCAL | {"inflation": None}, False),
        ("hybrid_etkf", LOCAL | {"match_innovations": True}, True),
        ("oi", {"static": STATIC}, False),
    ],
)
def test_any_filter_resumes_and_agrees_with_its_twin_experiment(method, settings, learns, tmp_path):
    first = problem(1)[0]
    first = first.isel(member=0) if method == "oi" else first
    keywords = {"method": method, "seed": 2, "full_output": True, "progress": False, **settings}
    twin = xda.twin_experiment(
        L96,
        members=first.sizes.get("member", 1),
        cycles=4,
        error_std=1.0,
        truth=L96.initial_state(),
        ensemble=first,
        **keywords,
    )

    def obs(now):
        # Without a time, as in the twin experiment, because that is part of the noise's key.
        seen = twin.observations.isel(cycle=round(now / 0.05) - 1, drop=True)
        return seen[["value", "error_std", "variable"]]

    times = twin.scores["time"]
    run = xda.cycle(first, L96, obs, times=times, **keywords)
    np.testing.assert_allclose(run.analysis["u"], twin.analysis["u"][-1], atol=1e-6)
    xr.testing.assert_allclose(run.learned, twin.learned)
    assert bool(run.learned) == learns
    keywords["checkpoint"] = tmp_path / "run.nc"
    xda.cycle(first, L96, obs, times=times[:2], checkpoint_every=2, **keywords)
    assert_same(xda.cycle(first, L96, obs, times=times, checkpoint_every=4, **keywords), run)


def test_a_checkpoint_refuses_another_run(tmp_path):
    ensemble, obs = problem(2)
    path = tmp_path / "run.nc"
    call = {"ensemble": ensemble, "model": L96, "observations": obs, "method": "ensrf", "seed": 1}
    call |= SETTINGS | {"checkpoint": path}
    xda.cycle(**call)
    ensemble.to_netcdf(tmp_path / "other.nc")
    for change, message in [
        ({"ensemble": ensemble + 1e-9}, "another ensemble"),
        ({"model": xda.models.Lorenz96(forcing=9)}, "forcing=8.0"),
        ({"observations": obs.assign(value=obs["value"] + 1)}, "other times or observations"),
        ({"times": [0.05]}, "has done 2 cycles"),
        ({"method": "letkf"}, "method='ensrf'"),
        ({"inflation": 1.1}, "inflation=1.05"),
        ({"seed": 2}, "seed=1"),
        ({"checkpoint": tmp_path / "other.nc"}, "not a checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            xda.cycle(**call | change)
    with netCDF4.Dataset(path, "r+") as file:
        assert (file.xda_format, set(file.groups)) == (1, {"statistics", "learned"})
        assert json.loads(file.xda_checkpoint)["cycles"] == 2
        file.xda_format = 99
    with pytest.raises(ValueError, match="Upgrade xda"):
        xda.cycle(**call)


def test_a_checkpoint_knows_a_setting_by_its_content(tmp_path):
    def run(static, times):
        keywords = {"static": static, "checkpoint": tmp_path / "run.nc", "progress": False}
        return xda.cycle(state, lambda ds, *_: ds, at(times), "oi", **keywords)

    state = scalar().isel(member=0, drop=True)
    static = xda.covariance.parametric({"u": xr.ones_like(state["u"])}, 5)
    run(static, [1.0])
    static.to_netcdf(tmp_path / "static.nc")
    with xr.open_dataset(tmp_path / "static.nc", chunks={}) as lazy:
        run(lazy, [1.0, 2.0])
    with pytest.raises(ValueError, match="the content of static has changed"):
        run(static.assign(u=2 * static["u"]), [1.0, 2.0, 3.0])


def test_a_forecast_may_leave_the_first_ensembles_valid_range(tmp_path):
    first = scalar()
    first["u"].attrs["valid_max"] = 50.0
    keywords = {"checkpoint": tmp_path / "run.nc", "localization": None, "progress": False}
    for times in ([1.0], [1.0, 2.0]):
        last = xda.cycle(
            first, lambda ds, *_: ds + 100, lambda _: None, "ensrf", times=times, **keywords
        )
        for read in (last, xda.open_ensemble(tmp_path / "run.nc").compute()):
            np.testing.assert_allclose(read["u"], first["u"] + 100 * len(times))
