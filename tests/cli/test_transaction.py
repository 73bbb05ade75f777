"""A job changes all of its outputs or none, harms no input, and assimilates once."""

import errno
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from native import stored, write

import xda
from xda.cli import _analyze, main
from xda.cli._reruns import Earlier

JOB = "analyze run --observations obs.csv --localization 300km"
ALL = "--restarts --output out.zarr --increments inc/{member}.nc --result fit.csv"
HEADER, ROWS = "variable,lat,lon,value,error_std\n", ["t,51,2,281,1\n", "t,50,1,279.5,1\n"]
LATER = "t,52,3,280.5,1\n"


@pytest.fixture
def xda_(tmp_path, monkeypatch, capsys):
    """Run a command beside three members, each of a state and a file of parameters."""
    (tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path / "job")
    rng = np.random.default_rng(0)
    axes = {"lat": ("lat", np.arange(50.0, 53)), "lon": ("lon", np.arange(4.0))}
    for n in (1, 2, 3):
        t, drag = rng.normal(280, 1, (2, 3, 4))
        write(Path(f"run/mem{n}/state.nc"), axes | {"t": ("lat lon", t)})
        write(Path(f"run/mem{n}/drag.nc"), axes | {"drag": ("lat lon", drag)}, "NETCDF4")
    Path("obs.csv").write_text(HEADER + "".join(ROWS))
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def files(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def values():
    return [stored(f"run/mem{n}/state.nc")["t"].tolist() for n in (1, 2, 3)]


def assert_does_nothing(xda_, line):
    before = files()
    status, _, errors = xda_(line)
    assert (status, files()) == (0, before)
    assert "already assimilated" in errors


def test_a_failure_at_any_rename_leaves_every_output_as_it_was(xda_, monkeypatch):
    assert xda_(f"{JOB} --output out.zarr --result fit.csv")[0] == 0
    before, replace = files(), os.replace
    for name in ("out.zarr", "2.nc", "state.nc", "fit.csv"):

        def fail(source, target, name=name):
            if (Path(source).name, Path(target).name) == ("new", name):
                raise OSError(errno.ENOSPC, "No space left on device")
            replace(source, target)

        monkeypatch.setattr(os, "replace", fail)
        status, _, errors = xda_(f"{JOB} {ALL}")
        assert (status, files()) == (1, before)
        assert f"{name}: Writing failed" in errors


@pytest.mark.filterwarnings("ignore:An earlier run was killed")
def test_a_job_that_is_killed_and_run_again_assimilates_once(xda_, monkeypatch, tmp_path):
    copies, replace, unlink = [], os.replace, os.unlink

    def watched(function):
        def call(*args, **kwargs):
            if any(Path(a).name in ("journal.json", "out.zarr", "state.nc") for a in args):
                copies.append(shutil.copytree(".", tmp_path / f"killed{len(copies)}"))
            return function(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched(replace))
        patch.setattr(os, "unlink", watched(unlink))
        assert xda_(f"{JOB} {ALL}")[0] == 0
    once = values()
    assert len(copies) == 6
    for copy in copies:
        monkeypatch.chdir(copy)
        assert xda_(f"{JOB} {ALL}")[0] == 0
        assert values() == once == xda.open_ensemble("out.zarr").t.values.tolist()


@pytest.mark.parametrize(
    ("flags", "limit", "name"),
    [("--restarts --output out.nc", 9000, "out.nc"), ("--restarts --update t", 800, "state.nc")],
)
def test_a_full_disk_is_named_and_changes_nothing(xda_, flags, limit, name):
    if name == "state.nc":  # there is room for its copy, but not for the header to grow
        for path in Path("run").rglob("drag.nc"):
            path.unlink()
    resource, before = pytest.importorskip("resource"), files()
    done = subprocess.run(
        [sys.executable, "-B", "-m", "xda", *f"{JOB} {flags}".split()],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert (done.returncode, files()) == (1, before)
    assert f"{name}: Writing failed" in done.stderr


@pytest.mark.parametrize("error", [BrokenPipeError, KeyboardInterrupt, OSError("No room.")])
def test_the_status_is_0_once_the_files_are_in_place(xda_, monkeypatch, error):
    def fail(*_):
        raise error

    before = values()
    monkeypatch.setattr(_analyze, "say", fail)
    assert xda_(f"{JOB} --restarts")[0] == 0
    assert values() != before


def test_a_closed_pipe_does_not_make_a_job_fail(xda_):
    command = [sys.executable, "-m", "xda", *JOB.split(), "--restarts"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_the_same_observations_are_known_under_any_name_and_settings(xda_):
    assert xda_(f"{JOB} {ALL} --update t")[0] == 0
    Path("turned.csv").write_text(HEADER + "".join(ROWS[::-1]).replace(",1\n", ",2\n"))
    xda.open_observations("obs.csv").da.to_netcdf("obs.nc")
    shutil.copytree("run", "copy", copy_function=shutil.copyfile)
    assert_does_nothing(xda_, f"{JOB} {ALL}")
    assert_does_nothing(xda_, f"{JOB} --restarts --method ensrf --inflation 1.1")
    for other in ("turned.csv", "obs.nc", "fit.csv"):
        assert_does_nothing(xda_, f"{JOB.replace('obs.csv', other)} --restarts")
    for prior in ("copy", "'run/*/state.nc'", "out.zarr"):
        assert_does_nothing(xda_, f"{JOB.replace('run', prior)} --output again.nc")


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a/{member}.nc", "memory://jobs/a.zarr"])
def test_an_output_that_is_given_as_the_prior_is_not_analysed_again(xda_, name):
    assert xda_(f"{JOB} --output {name}")[0] == 0
    assert_does_nothing(xda_, f"{JOB.replace('run', name.format(member='*'))} --output {name}")


def test_what_was_learned_does_not_count_the_observations_twice(xda_):
    line = f"{JOB} --inflation AdaptiveInflation --result r.nc"
    assert xda_(line.replace("300km", "200km"))[0] == xda_(f"{line} --previous r.nc")[0] == 0
    assert_does_nothing(xda_, f"{line} --previous r.nc")


@pytest.mark.parametrize("given", ["later.csv", "obs.csv later.csv", "grown.csv"])
def test_only_new_observations_are_added_and_all_are_remembered(xda_, given):
    Path("later.csv").write_text(HEADER + LATER)
    Path("grown.csv").write_text(HEADER + "".join(ROWS) + LATER)
    assert xda_(f"{JOB} --restarts")[0] == 0
    with xda.open_ensemble("run") as prior:
        expected = prior.da.letkf(
            xda.open_observations("later.csv"), localization="300 km"
        ).t.values
    status, out, _ = xda_(f"{JOB.replace('obs.csv', given)} --restarts")
    assert (status, "Left out 2 observations" in out) == (0, given != "later.csv")
    np.testing.assert_allclose(values(), expected, rtol=1e-13)
    for again in ("obs.csv", given):
        assert_does_nothing(xda_, f"{JOB.replace('obs.csv', again)} --restarts")


def test_files_that_a_model_advanced_or_a_user_restored_are_analysed(xda_):
    shutil.copytree("run", "saved")
    assert xda_(f"{JOB} --restarts")[0] == 0
    once = values()
    shutil.copy("saved/mem2/state.nc", "run/mem2")
    status, _, errors = xda_(f"{JOB} --restarts")
    assert status == 1
    assert "mem2" in errors.partition("but not into")[2]
    shutil.copytree("saved", "run", dirs_exist_ok=True)
    assert (xda_(f"{JOB} --restarts")[::2], values()) == ((0, ""), once)
    for n in (1, 2, 3):  # this model keeps the attributes, and never writes its parameters
        with netCDF4.Dataset(f"run/mem{n}/state.nc", "r+") as file:
            file["t"][0, 0] += 0.1
    advanced = values()
    assert xda_(f"{JOB} --restarts")[::2] == (0, "")
    assert values() != advanced


def test_the_fingerprint_of_observations_stays_as_files_have_recorded_it():
    table = {"variable": "t", "value": [1.5, 2], "error_std": 1, "lat": 50, "lon": [3, 4]}
    obs = xda.make_observations(pd.DataFrame(table | {"time": np.datetime64("2024-01-01")}))
    assert Earlier({}, None).remaining(obs).assimilated == ["9a9c3820f2583c00"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--result ~/obs.csv", "of --observations"),
        ("--result soft.csv", "of --observations"),
        ("--result hard.csv", "of --observations"),
        (
            "--result stations.csv --observation-option stations=stations.csv",
            "--observation-option",
        ),
        ("--output b.nc --inflation 'AdditiveNoise(b.nc)'", "of --inflation"),
        ("--result b.zarr/t/new.nc --inflation \"AdditiveNoise('b.zarr')\"", "of --inflation"),
        ("--output b.zarr --result b.zarr/fit.csv", "of --output"),
        ("--output run/mem1/state.nc", "the prior"),
        ("--result run/mem1/state.nc", "the prior"),
        ("--increments latest/mem{member}/state.nc", "the prior"),
        ("--restarts latest/mem{member}/", "is a link to it"),
        ("--restarts next/mem{member}/", "is a link to it"),
    ],
)
def test_no_output_replaces_an_input(xda_, monkeypatch, flags, message):
    monkeypatch.setenv("HOME", os.getcwd())
    Path("stations.csv").write_text("station,lat,lon\nA,51,2\n")
    Path("soft.csv").symlink_to("obs.csv")
    Path("hard.csv").hardlink_to("obs.csv")
    Path("latest").symlink_to("run")
    Path("next/mem2").mkdir(parents=True)
    Path("next/mem2/state.nc").symlink_to("../../run/mem2/state.nc")
    static = xda.covariance.parametric({"t": 1.0}, "300 km")
    static.da.to_netcdf("b.nc"), static.da.to_zarr("b.zarr")
    before = files()
    status, _, errors = xda_(f"{JOB.replace('obs.csv', 'o*.csv')} {flags}")
    assert (status, files()) == (1, before)
    assert message in errors


def test_the_prior_is_replaced_where_it_is_named(xda_):
    before = values()
    assert xda_(f"{JOB} --restarts ./run/mem{{member}}/")[0] == 0
    assert values() != before


def test_a_glob_that_the_shell_expanded_does_not_hide_a_failed_member(xda_):
    line = JOB.replace("run", "run/mem1/state.nc run/mem3/state.nc") + " --output out.nc"
    assert xda_(line)[0] == 0
    assert xr.load_dataset("out.nc").sizes["member"] == 2
    Path("run/mem2/state.nc").unlink()
    status, _, errors = xda_(line)
    assert status == 1
    assert "mem2' is like those of the members" in errors
