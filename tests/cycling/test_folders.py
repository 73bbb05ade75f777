"""A model that is a program, with its members in folders."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import netCDF4
import numpy as np
import programs
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from programs import Case

import xda
from xda.cycling import _checkpoint
from xda.cycling.folders._run_folder import RunFolder
from xda.cycling.folders._template import words_of


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path)


def in_memory(ensemble, cycles=2, method="letkf", model=programs.stepped, **keywords):
    keywords = programs.settings(cycles) | {"checkpoint": None} | keywords
    obs = programs.observations(cycles)
    return xda.cycle(ensemble.compute(), model, obs, method, **keywords)


def assert_same(found, expected):
    for part in ("analysis", "statistics", "learned", "smoothed"):
        for name, values in (getattr(expected, part) or {}).items():
            if values.dtype.kind in "fi":
                assert_allclose(getattr(found, part)[name], values, atol=1e-10, err_msg=name)


def halved(prior, obs, **keywords):
    return xda.letkf(prior, obs.assign(error_std=obs["error_std"] / 2), **keywords)


@pytest.mark.parametrize(
    ("chunks", "keywords"),
    [
        (None, {"lag": 2, "bias": xda.BiasCorrection("platform", anchors=["buoy"])}),
        ({"x": 3}, {"lag": 1, "inflation": xda.AdaptiveInflation()}),
        (None, {"iterations": 2, "inflation": 1.1}),
        ({"x": 3}, {"method": halved}),
    ],
)
def test_folders_give_what_memory_gives_also_when_the_run_is_extended(
    case, chunks, keywords, monkeypatch
):
    monkeypatch.setattr(_checkpoint, "SLAB_BYTES", 0)  # so that what is learned counts as large
    case.cycle(1, ensemble=case.ensemble(chunks=chunks), **keywords)
    result = case.cycle(2, ensemble=case.ensemble(chunks=chunks), **keywords)
    assert_same(result, in_memory(case.ensemble(), **keywords))
    assert bool(result.analysis["u"].chunks) == bool(chunks)
    if "method" not in keywords:
        assert bool(result.learned.chunks) == bool(chunks)
    with xda.open_ensemble(case.run / "latest/*/") as latest:
        assert latest["u"].variable.equals(result.analysis["u"].variable)
        assert latest["member"].values.tolist() == [1, 2, 3, 4]
    with netCDF4.Dataset(case.run / "latest/member_001/restart.nc") as file:
        assert file.dimensions["record"].isunlimited()


def test_a_parameter_that_the_restart_lacks_is_rendered_and_estimated(case):
    ensemble = case.ensemble().assign(gain=("member", [0.5, 0.6, 0.8, 0.9]))
    case.cycle(1, ensemble=ensemble)
    result = case.cycle(2, ensemble=ensemble)
    assert_same(result, in_memory(ensemble))
    assert (result.analysis["gain"] != ensemble["gain"].values).all()


def test_a_run_killed_twenty_times_ends_as_if_left_alone(tmp_path):
    here = Path(__file__).parent
    path = os.pathsep.join([str(here.parent), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, here / "killed_runs.py", tmp_path]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True)
    assert done.stdout == b"20 kills\n", done.stderr.decode()


FAULTS = {
    "exit": "exit status was 1",
    "hang": "timeout of 2 s",
    "missing": "'restart.nc' is missing",
    "short": "cut short",
    "idle": "'restart.nc' is unchanged",
    "copy": "'restart.nc' is unchanged",
    "early": "wrong time, 0.5 and not 1",
    "wild": "blown up",
    "nan": "not finite",
}


def test_each_kind_of_failure_is_tried_again(tmp_path):
    case = Case(tmp_path, members=len(FAULTS))
    for member, fault in enumerate(FAULTS, 1):
        case.fail(1, member, fault)
    result = case.cycle(1, case.model(jobs=3, timeout="2 s"))
    assert_same(result, in_memory(case.ensemble(), 1))
    lines = sorted((case.run / "failures.log").read_text().splitlines())
    for line, reason in zip(lines, FAULTS.values(), strict=True):
        assert reason in line
    with pytest.raises(ProcessLookupError):
        os.kill(int(next(case.run.rglob("pid")).read_text()), 0)


def test_a_member_that_fails_from_its_analysis_runs_from_its_prior(case):
    case.fail(2, 3, "exit", "wild")
    priors = []
    with pytest.warns(UserWarning, match="cycle 2, member 3 failed from the analysis"):
        case.cycle(callback=lambda _, prior, result: priors.append(prior))
    assert_allclose(priors[1]["u"][2], programs.stepped(priors[0], 1, 2)["u"][2])


def test_most_members_must_start_from_their_analyses(case):
    for member in (1, 2, 4):
        case.fail(2, member, "exit")
    with pytest.raises(ValueError, match=r"(?s)cannot start from these analyses.*solver gave up"):
        case.cycle(model=case.model(retries=0))


def test_a_lost_member_is_rebuilt_as_in_memory(case):
    case.fail(1, 2, "exit", "exit")

    def model(state, start, end):
        if start == 0 and state["member"] == 2:
            raise RuntimeError
        return programs.stepped(state, start, end)

    with pytest.warns(UserWarning, match="member 2 failed"):
        result = case.cycle(min_members=3)
    with pytest.warns(UserWarning, match="member 2 failed"):
        assert_same(result, in_memory(case.ensemble(), model=model, by_member=True, min_members=3))
    assert result.statistics["members"].values.tolist() == [3, 4]


def test_too_few_members_stop_the_run_until_the_model_is_mended(case):
    case.fail(2, 3, "exit", "exit", "exit")
    message = r"(?s)In cycle 2, member 3 failed.*member_003/attempt_3/xda.log.*the solver gave up"
    with pytest.raises(RuntimeError, match=message):
        case.cycle()
    assert_same(case.cycle(), in_memory(case.ensemble()))
    assert [case.attempts(2, member) for member in (1, 2, 3, 4)] == [1, 1, 4, 1]

    with pytest.raises(RuntimeError, match=r"'\./absent' could not be started"):
        Case(case.folder / "other").cycle(model=case.model(command="./absent"))
    case.fail(3, 2, "exit", "exit", "exit")
    with pytest.raises(RuntimeError, match="cycle 3"):
        case.cycle(3)
    case.cycle(3, case.model(command=f"env {case.command}"))
    assert case.attempts(3, 1) == 2  # as all members of a cycle must have the same model


def test_a_changed_setting_is_refused_and_the_run_can_branch(case):
    first = case.cycle(1)
    for change, message in [
        ({"localization": 5}, "had localization=4"),
        ({"model": case.model(command=f"env {case.command}")}, "had command="),
        ({"ensemble": case.ensemble() + 1}, "another ensemble"),
        ({"times": [2.0]}, "other times"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*To branch.*latest"):
            case.cycle(**change)
    whole = case.cycle(model=case.model(jobs=2, retries=3, timeout="1 h"), min_members=2)
    branch = case.cycle(
        ensemble=case.run / "cycle_0001/analysis/*/",
        obs=programs.observations(2).isel(obs=slice(3, None)),
        folder=case.folder / "branch",
        times=[2.0],
        previous=first.learned,
    )
    assert_allclose(branch.analysis["u"], whole.analysis["u"], atol=1e-12)
    (case.folder / "case/model.py").write_text(programs.PROGRAM + "\n")
    with pytest.raises(ValueError, match=r"the template's model\.py has changed"):
        case.cycle(3)


def test_a_folder_belongs_to_one_job_and_keep_deletes_only_what_xda_made(case):
    with pytest.raises(ValueError, match="holds other files"):
        case.cycle(folder=case.folder / "initial")
    with pytest.raises(ValueError, match="is in the template"):
        case.cycle(folder=case.folder / "case/run")
    (case.folder / "case/large").write_bytes(bytes(1_000_000))
    case.cycle(1)
    with RunFolder(case.run).locked(0), pytest.raises(ValueError, match="in use by another job"):
        case.cycle()
    (case.run / "cycle_0001/notes.txt").write_text("mine")
    case.cycle(2, keep=1)
    left = [str(path.relative_to(case.run)) for path in sorted(case.run.glob("cycle_*/*"))]
    assert left == ["cycle_0001/notes.txt", "cycle_0002/analysis", "cycle_0002/forecast"]
    assert (case.run / "cycle_0002/forecast/member_001/attempt_1/large").is_symlink()
    assert (case.folder / "case/large").stat().st_size == 1_000_000
    with pytest.raises(ValueError, match=r"all members share it.*carry=\['large'\]"):
        case.cycle(model=case.model(command="sh -c 'echo >> large'"), folder=case.folder / "new")


def test_text_restarts_with_a_new_name_a_carried_file_and_a_balancing(case):
    def read(folder):
        return xr.Dataset({"u": ("x", np.loadtxt(folder / "OUT/u.txt"))}, {"x": np.arange(6.0)})

    def write(ds, folder):
        np.savetxt(folder / "OUT/u.txt", ds["u"])

    template, ensemble = case.folder / "case", case.ensemble().compute()
    (template / "run.sh").write_text("tac IN/u.txt > OUT/u.txt; echo run >> diary")
    (template / "balance.j2").write_text("echo balance {{ cycle }} {{ member }} >> diary\n")
    (template / "diary").write_text("")
    for k in range(4):
        (case.folder / f"text/m{k + 1}/OUT").mkdir(parents=True)
        write(ensemble.isel(member=k), case.folder / f"text/m{k + 1}")
        (case.folder / f"text/m{k + 1}/run.sh").write_text("exit 1  # left by a spin-up")
    hooks = {"read": read, "write": write, "after_analysis": "sh balance", "carry": "diary"}
    model = case.model(command="sh run.sh", restart="OUT/*.txt", restart_as="IN/", **hooks)
    result = case.cycle(model=model, ensemble=case.folder / "text")
    expected = in_memory(ensemble, model=lambda ds, *_: ds.assign(u=ds["u"].variable[:, ::-1]))
    assert_same(result, expected)
    latest = case.run / "latest/member_002"
    assert_allclose(read(latest)["u"], expected.analysis["u"].sel(member=2))
    assert (latest / "diary").read_text() == "run\nbalance 1 2\nrun\nbalance 2 2\n"
    assert not (latest / "run.sh").exists()


def test_an_ensemble_about_one_state_starts_from_that_states_file(case):
    state = xda.open_ensemble(case.folder / "initial/m1.nc")
    ensemble = state.da.perturb(xda.covariance.parametric({"u": 1.0}, 4), 3, seed=0)
    with dask.config.set(scheduler="synchronous"):
        assert_same(case.cycle(1, ensemble=ensemble), in_memory(ensemble, 1))


def test_a_time_dimension_may_have_been_selected_and_several_times_are_refused(case):
    for path in (case.folder / "initial").iterdir():
        ds = xr.load_dataset(path)[["x", "u"]]
        time = xr.Variable("time", [0.0], {"units": "s"})
        timed = xr.Dataset({"x": ds["x"].variable, "u": (("time", "x"), [ds["u"]]), "time": time})
        timed.to_netcdf(path, format="NETCDF3_CLASSIC")
    ensemble = case.ensemble().isel(time=0)
    assert_same(case.cycle(1, ensemble=ensemble), in_memory(ensemble, 1))
    with pytest.raises(ValueError, match="has 2 times"):
        case.cycle(ensemble=ensemble.drop_vars("time").expand_dims(time=[0.0, 1.0]))


def test_the_time_of_a_wrf_file_is_checked(real_data, tmp_path):
    (tmp_path / "case").mkdir()
    path = real_data / "models/wrf_ideal/wrfinput_ekman_d01"
    with xr.open_dataset(path, decode_times=False) as ds:
        ds[["Times", "U", "V", "T"]].to_netcdf(tmp_path / "first", format="NETCDF3_CLASSIC")
    state = xda.open_ensemble(tmp_path / "first")
    ensemble = state.assign(U=state["U"] + xr.DataArray([0, 1], dims="member").astype("f4"))
    command = ["perl", "-pi", "-e", "s/01_0.:00:00/01_0{{ 2 * cycle - 1 }}:00:00/g", "wrfinput"]
    model = xda.ExternalModel(command, tmp_path / "case", "wrfinput", retries=0)
    keywords = {"interval": "1 h", "end": "0001-01-01T02:00", "folder": tmp_path / "run"}
    with pytest.raises(RuntimeError, match=r"In cycle 2.*wrong time, 0001-01-01T03"):
        xda.cycle(ensemble, model, lambda time: None, "letkf", progress=False, **keywords)
    with netCDF4.Dataset(tmp_path / "run/latest/member_001/wrfinput") as file:
        assert_allclose(file["U"][:], ensemble["U"].isel(member=1))


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_a_value_stays_one_word(value):
    words = words_of("command", "a {{ v }} --b='c {{ v }}'", {"v": value})
    assert words == ["a", value, f"--b=c {value}"]


def test_mistakes_in_the_model_are_named(case):
    for keywords, message in [
        ({"command": "./model {{ secnds }}"}, "Did you mean 'seconds'"),
        ({"command": "./model > log"}, "no shell runs it"),
        ({"command": "./model {{ seconds"}, "not Jinja2"),
        ({"restart": "../restart.nc"}, "not in the member's folder"),
        ({"template": case.folder / "absent"}, "not a folder"),
        ({"timeout": 60}, "a duration"),
        ({"read": xr.open_dataset}, "read= and write= together"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.cycle(model=case.model(**keywords))
    with pytest.raises(ValueError, match="preprocess="):
        case.cycle(ensemble=case.ensemble(preprocess=np.exp))
    with pytest.raises(ValueError, match="the ensemble is at 0"):
        case.cycle(start=-1)
    with pytest.raises(ValueError, match=r"folder= and keep= are for an xda\.ExternalModel"):
        case.cycle(model=programs.stepped)


def test_esmda_renders_parameters_and_goes_on_without_a_failed_member(tmp_path):
    (tmp_path / "case").mkdir()
    script = "{% if member == 4 and cycle == 2 %}exit 1{% endif %}\necho {{ a }} {{ a**2 }} > out"
    (tmp_path / "case/run.j2").write_text(script)

    def read(folder):
        return xr.DataArray(np.loadtxt(folder / "out"), dims="obs")

    def forward(ds):
        calls.append(None)
        both = xr.concat([ds["a"], ds["a"] ** 2], "obs")
        return both.where(ds["member"] != 4) if len(calls) == 2 else both

    calls, model = [], xda.ExternalModel("sh run", tmp_path / "case", "out", read=read, jobs=2)
    prior = xr.Dataset({"a": ("member", np.linspace(0.5, 2, 6))}, {"member": np.arange(6)})
    obs = xda.make_observations(variable="y", value=[1.5, 2.25], error_std=0.1)
    keywords = {"steps": 2, "seed": 0, "progress": False}
    with pytest.warns(UserWarning, match="member 4 failed"):
        expected = xda.esmda(prior, forward, obs, **keywords)
    with pytest.warns(UserWarning, match="member 4 failed"):
        found = xda.esmda(prior, model, obs, folder=tmp_path / "run", **keywords)
    assert_allclose(found["a"], expected["a"])
    assert xda.esmda(prior, model, obs, folder=tmp_path / "run", **keywords).equals(found)
    assert len([*tmp_path.glob("run/*/forecast/member_000/*")]) == 2
    with pytest.raises(ValueError, match="would not get 'field'"):
        xda.esmda(prior.assign(field=prior["a"] * xr.DataArray([1, 2], dims="x")), model, obs)
