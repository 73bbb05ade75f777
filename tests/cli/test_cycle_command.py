"""``xda cycle`` and ``xda status``."""

import json
import runpy
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import pandas as pd
import programs
import pytest
from numpy.testing import assert_allclose

import xda
from xda.cli import main

RUN = """
[model]
command = {command}
template = "case"
restart = "restart.nc"

[cycle]
ensemble = "initial"
start = 2024-01-01T02:00:00+02:00
end = 2024-01-01T18:00:00
interval = "6 h"
observations = "obs/{{time:%d%H}}.csv"

[observations]
error_std = 0.5

[analysis]
method = "ensrf"
localization = 4
inflation = "RTPS(0.5)"
bounds = {{ u = [-0.8, inf] }}
"""


@pytest.fixture
def case(tmp_path):
    """The restarts count seconds, and the run goes by dates. The second cycle has no file."""
    case = programs.Case(tmp_path / "<b>")
    (case.folder / "obs").mkdir()
    table = pd.DataFrame({"x": [0.0, 3.0], "variable": "u", "value": [0.5, -0.5]})
    table.assign(time=["2024-01-01 01:00", "2024-01-01 08:00"]).to_csv(
        case.folder / "obs/0106.csv", index=False
    )
    table.to_csv(case.folder / "obs/0118.csv", index=False)
    case.file = case.folder / "run.toml"
    case.file.write_text(RUN.format(command=json.dumps(case.command)))
    return case


def edit(case, old, new):
    assert old in case.file.read_text()
    case.file.write_text(case.file.read_text().replace(old, new))


def test_a_run_file_gives_what_the_library_does(case, capsys):
    case.fail(3, 1, "exit")
    assert main(["status", str(case.file)]) == 0
    assert "No run has started" in capsys.readouterr().out
    assert main(["cycle", str(case.file)]) == 0

    obs = xda.make_observations(variable="u", value=[0.5, -0.5], x=[0.0, 3.0], error_std=0.5)
    settings = {"localization": 4, "inflation": xda.RTPS(0.5), "bounds": {"u": (-0.8, None)}}
    expected = xda.cycle(
        case.ensemble().compute(),
        programs.stepped,
        lambda time: None if time == 2 else obs,
        "ensrf",
        times=[1, 2, 3],
        **settings,
    )
    with xda.open_ensemble(case.run / "latest/*/") as latest:
        assert_allclose(latest["u"], expected["u"], atol=1e-12)
        assert latest["time"] == 18 * 3600

    capsys.readouterr()
    assert main(["status", str(case.file)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].split()[:7] == ["2", "2024-01-01", "12:00:00", "4", "0", "0", "-"]
    assert "member_001/attempt_1: its exit status was 1" in lines[-2]
    assert lines[-1] == "3 of 3 cycles are done."
    assert "data:image/png" in (case.run / "report.html").read_text()

    (case.folder / "obs/0118.csv").write_text("x,variable,value\n0,u,9\n")
    assert main(["cycle", str(case.file)]) == 1
    assert "observations of 2024-01-01 18:00:00 has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("template", "templat", "unknown key 'templat'. Did you mean 'template'?"),
        ("[observations]", "[obs]", "unknown key 'obs'"),
        ("localization", "localisation", "Did you mean 'localization'?"),
        ('interval = "6 h"', "", "[cycle] lacks interval"),
        ('"6 h"', "6 h", "is not TOML"),
        ("%d%H", "%Y%d%H", "matches no file at any time"),
        ("%d%H", "%d", "to several cycles"),
        ("{time:", "{tme:", "cannot be filled"),
        ("01T18", "01T03", "is not an interval after the start"),
        ("[cycle]", 'read = "hooks.py"\n[cycle]', "names no function"),
    ],
)
def test_a_mistake_is_named_before_the_model_runs(case, capsys, old, new, message):
    edit(case, old, new)
    assert main(["cycle", str(case.file)]) == 1
    assert message in capsys.readouterr().err
    assert not [*case.folder.rglob("attempt_*")]


def test_a_failed_run_is_on_view_and_its_text_stays_text(case, capsys):
    case.fail(1, 2, "exit", "exit")
    assert main(["cycle", str(case.file)]) == 1
    assert "the solver gave up" in capsys.readouterr().err
    page = case.folder / "page.html"
    assert main(["status", str(case.run), "--report", str(page)]) == 0
    assert "Cycle 1 has failed, with the forecasts of 1 of 4" in capsys.readouterr().out
    assert "&lt;b&gt;/run/cycle_0001" in page.read_text()


@pytest.mark.skipif(
    threading.current_thread() is not threading.main_thread(), reason="signals need the main thread"
)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ending_the_job_ends_its_children_and_theirs(case, number):
    case.fail(1, 1, "hang")
    edit(case, json.dumps(case.command), json.dumps(f"""sh -c '"$@"; :' sh {case.command}"""))
    found = case.run / "cycle_0001/forecast/member_001/attempt_1/pid"

    def interrupt():
        while not found.exists():
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, number)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        assert main(["cycle", str(case.file)]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    command = ["ps", "-o", "stat=", "-p", found.read_text()]
    assert subprocess.run(command, capture_output=True).stdout.strip()[:1] in (b"", b"Z")
    assert not (case.run / "failures.log").exists()


@pytest.mark.skipif(shutil.which("mf6") is None, reason="MODFLOW 6 is not on the PATH")
def test_modflow_is_cycled_from_its_run_file(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/modflow/twin.py"))
    errors = example["experiment"](tmp_path / "twin")
    share = errors["analysis"] / errors["free run"]
    assert share["head"] < 0.2
    assert share["log_k"] < 0.6
    assert errors["analysis"]["log_k"] < 0.6
