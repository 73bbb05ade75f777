import io
import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.cli import _analyze, main
from xda.cli._csv import write_csv
from xda.cli._inputs import keywords_of
from xda.cli._parser import filter_flags
from xda.filters._registry import FILTERS
from xda.io.ensemble._stack import Stack

JOB = "analyze prior.nc --observations obs.csv --output out.nc"
NEAR = f"{JOB} --localization 400km"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(1)
    times = np.array(["2024-01-01T00", "2024-01-01T06"], "M8[ns]")
    values = rng.normal(280, 2, (6, 2, 4, 5))
    prior = xr.Dataset(
        {
            "t": (("member", "pressure", "lat", "lon"), values, {"units": "K"}),
            "q": (("member", "lat", "lon"), rng.normal(0, 1, (6, 4, 5))),
        },
        {
            "member": np.arange(6),
            "pressure": ("pressure", [850.0, 700], {"units": "hPa"}),
            "lat": np.arange(50.0, 54),
            "lon": np.arange(5.0),
            "time": times[0],
        },
    )
    prior.da.to_netcdf(folder / "prior.nc")
    prior.mean("member", keep_attrs=True).da.to_netcdf(folder / "mean.nc")
    xda.covariance.from_samples(prior, "member", "300 km").da.to_netcdf(folder / "static.nc")
    table = {"lat": [50.4, 51.2, 52.9, 52.1, 70, 51], "lon": [0.3, 3.3, 1.8, 3.9, 1, 1]}
    table |= {"pressure (hPa)": 850, "time": times[[0, 0, 0, 1, 0, 0]], "variable": "t"}
    table |= {"value": [8, 5, 9.5, 30, 7, np.nan], "units": "degC", "error_std": 0.5}
    pd.DataFrame(table).to_csv(folder / "obs.csv", index=False)
    return folder


@pytest.fixture
def xda_(inputs, tmp_path, monkeypatch, capsys):
    """Run a command among copies of the inputs; return the status, the output and the errors."""
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def library(method="letkf", prior="prior.nc", **keywords):
    return getattr(xda, method)(
        xr.load_dataset(prior), xda.open_observations("obs.csv"), full_output=True, **keywords
    )


def assert_same(found, expected):
    for name, variable in expected.data_vars.items():
        assert_allclose(found[name].transpose(*variable.dims), variable, rtol=1e-11, atol=1e-11)


def test_every_keyword_of_every_filter_has_a_flag():
    keywords = {name for function in FILTERS.values() for name in keywords_of(function)}
    assert keywords - {*filter_flags()} == {"full_output"}


def static():
    return xr.load_dataset("static.nc")


CASES = {
    "letkf": (
        "--localization 'gaussian(150 km)' --vertical-localization '200 hPa' --rotate "
        "--time-localization '20 h' --max-observations 2 --inflation 1.1 --inflation 'RTPS(0.5)'",
        lambda: {
            "localization": xda.Localization(xda.Gaussian("150 km"), "200 hPa", "20 h"),
            "rotate": True,
            "max_observations": 2,
            "inflation": [1.1, xda.RTPS(0.5)],
        },
    ),
    "enkf": (
        "--localization none --serial --bounds q=0: --bounds t=:281 --operator t=nearest "
        "--inflation 'AdditiveNoise(static.nc, scale=0.3)' --outlier-threshold 3",
        lambda: {
            "localization": None,
            "serial": True,
            "bounds": {"q": (0, None), "t": (None, 281)},
            "operator": {"t": xda.operators.Nearest()},
            "inflation": xda.AdditiveNoise(static(), 0.3),
            "outlier_threshold": 3,
        },
    ),
    "eakf": (
        """--localization "Localization('400 km', variables={('t', 'q'): 0.5})" """
        "--time-window 2024-01-01T00 2024-01-01T03",
        lambda: {
            "localization": xda.Localization("400 km", variables={("t", "q"): 0.5}),
            "time_window": ("2024-01-01T00", "2024-01-01T03"),
        },
    ),
    "chef": (
        "--localization 400km --static static.nc --static-weight 0.2 --volume 200km --patch 2",
        lambda: (
            {"localization": "400 km", "static": static(), "static_weight": 0.2}
            | {"volume": "200 km", "patch": 2}
        ),
    ),
    "hybrid_3dvar": (
        "--localization 400km --static static.nc --covariance-from all --update t",
        lambda: (
            {"localization": "400 km", "static": static()}
            | {"covariance_from": "all", "update": "t"}
        ),
    ),
    "hybrid_etkf": (
        "--localization 400km --static static.nc --match-innovations --time-window '2 h'",
        lambda: (
            {"localization": "400 km", "static": static()}
            | {"match_innovations": True, "time_window": "2 h"}
        ),
    ),
    "oi": (
        """--static "parametric({'t': 2, 'q': 1}, Localization(300 km, vertical=200 hPa))" """,
        lambda: {
            "static": xda.covariance.parametric(
                {"t": 2, "q": 1}, xda.Localization("300 km", "200 hPa")
            )
        },
    ),
}


@pytest.mark.parametrize("method", CASES)
def test_each_filter_gives_the_library_s_analysis(xda_, method):
    (flags, keywords), prior = CASES[method], "mean.nc" if method == "oi" else "prior.nc"
    status, _, errors = xda_(f"{JOB.replace('prior.nc', prior)} --method {method} --seed 3 {flags}")
    assert (status, errors) == (0, "")
    assert_same(xr.load_dataset("out.nc"), library(method, prior, seed=3, **keywords()).analysis)


def test_the_summary_counts_by_reason_and_gives_the_fit(xda_):
    _, out, _ = xda_(f"{NEAR} --outlier-threshold 5")
    assert "3 used, 3 rejected\n  1 missing value\n  1 outside grid\n  1 outlier\n" in out
    used = library(localization="400 km", outlier_threshold=5).observations.isel(obs=[0, 1, 2])
    before, after = (
        float(np.sqrt(((used.value - used[name]) ** 2).mean()))
        for name in ("prior_mean", "analysis_mean")
    )
    assert re.search(rf"t \[degC\] +3 +3 +\S+ +{before:.3g} ", out)
    assert re.search(rf"analysis spread\n +t \[degC\] +\S+ +{after:.3g} ", out)


def test_the_state_is_read_no_more_often_for_two_outputs_and_the_fit(xda_, monkeypatch):
    reads, read = [], Stack.__getitem__
    monkeypatch.setattr(Stack, "__getitem__", lambda *a: reads.append(1) or read(*a))
    with xda.open_ensemble("prior.nc", chunks={"lat": 2}) as prior:
        prior.da.letkf(xda.open_observations("obs.csv"), localization="400 km").compute()
    once = len(reads)
    assert xda_(f"{NEAR} --chunks lat=2 --result result.nc")[0] == 0
    assert len(reads) == 2 * once > 0


def test_a_result_carries_what_was_learned_to_the_next_run(xda_):
    line = f"{NEAR} --inflation 'AdaptiveInflation(std=0.9, bounds=(1, 9))' --result r.nc"
    assert xda_(line)[0] == xda_(f"{line} --previous r.nc")[0] == 0
    keywords = {
        "localization": "400 km",
        "inflation": xda.AdaptiveInflation(std=0.9, bounds=(1, 9)),
    }
    expected, found = library(previous=library(**keywords), **keywords), xda.open_result("r.nc")
    assert_same(found.analysis, expected.analysis)
    assert_same(found.learned, expected.learned)
    assert_allclose(found.observations.analysis_mean, expected.observations.analysis_mean)
    assert re.search(
        r"(?s)analyze.*4 used, 2 rejected.*Learned: 't_inflation'", xda_("inspect r.nc")[1]
    )


@pytest.mark.parametrize("output", ["out.zarr", "out/m{member:02d}.nc", "prior.nc"])
def test_zarr_a_file_per_member_and_writing_over_the_prior(xda_, output):
    expected = library(localization="400 km").analysis
    status, _, errors = xda_(f"{NEAR.replace('out.nc', output)} --scheduler synchronous --progress")
    assert status == 0
    assert "Analysing: 100%" in errors
    with xda.open_ensemble(output.replace("{member:02d}", "*")) as found:
        assert_same(found, expected)


def test_roles_and_columns_are_named_by_flags(xda_):
    expected = library(localization="400 km").analysis.rename(member="draw")
    xr.load_dataset("prior.nc").rename(member="draw").drop_vars("draw").to_netcdf("prior.nc")
    table = pd.read_csv("obs.csv").rename(columns={"value": "temp", "lat": "north"})
    table.drop(columns=["variable", "units", "error_std"]).to_csv("obs.csv", index=False)
    flags = "--variable t --value temp --units degC --error-variance 0.25"
    flags += " --observation-option latitude=north"
    assert "--identify member=" in xda_(f"{NEAR} {flags}")[2]
    assert xda_(f"{NEAR} {flags} --identify member=draw")[0] == 0
    assert_same(xr.load_dataset("out.nc"), expected)


def test_several_files_and_a_mapping_of_names(xda_):
    expected, table = library(localization="400 km").analysis, pd.read_csv("obs.csv")
    table = table.drop(columns=["variable", "error_std"]).rename(columns={"value": "TEMP"})
    table[:2].to_csv("a.csv", index=False)
    table[2:].to_csv("b.csv", index=False)
    assert (
        xda_(f"{NEAR.replace('obs.csv', 'a.csv b.csv')} --variable TEMP=t --error-std t=.5")[0] == 0
    )
    assert_same(xr.load_dataset("out.nc"), expected)


def test_a_cluster_at_an_address_gives_the_same_analysis(xda_):
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        assert xda_(f"{NEAR} --chunks lat=2 --scheduler {cluster.scheduler_address}")[0] == 0
        assert cluster.scheduler.n_tasks > 0
    assert_same(xr.load_dataset("out.nc"), library(localization="400 km").analysis)


MISTAKES = {
    "": "COMMAND",
    "analyze prior.nc --observations obs.csv": "Nothing would be written. Give --output",
    f"{JOB} --local 5km": "unrecognized arguments: --local",
    f"{NEAR} --localization 5km": "--localization is given twice",
    f"{JOB} --localization 500": "localization= is --localization",
    f"{JOB} --localization 'gausian(5 km)'": "Did you mean 'Gaussian'?",
    f"{JOB} --vertical-localization 5hPa": "needs --localization as well",
    f"{JOB} --method lektf": "Did you mean 'letkf'?",
    f"{JOB} --method letkf --serial": "--serial has no meaning for --method letkf",
    f"{JOB} --method oi": "--method oi needs --static",
    f"{NEAR} --method chef --static prior.nc": "--static: 'prior.nc' is no static covariance",
    f"{NEAR} --method chef --static-weight 0.3": "static= is --static",
    f"{NEAR} --inflation 1,05": "--inflation: '1,05' is no number",
    f"{NEAR} --inflation 'RTPS(7)'": "--inflation: RTPS weight=7",
    f"{NEAR} --inflation 'RTPS(1), RTPP(1)'": "one setting to a flag",
    f"{NEAR} --inflation 'print(1)'": "'print' is not known",
    f"{NEAR} --bounds q=0": "LOW:HIGH",
    f"{NEAR} --previous prior.nc": "not written by --result",
    f"{NEAR} --identify lattitude=lat": "Did you mean 'latitude'?",
    f"{NEAR} --scheduler thread": "Did you mean 'threads'?",
    f"{NEAR} --scheduler synchronous --workers 2": "--workers has no meaning",
    f"{NEAR} --value temp": "value='temp' is not a column",
    NEAR.replace("prior.nc", "none*.nc"): "'none*.nc' matches no",
    NEAR.replace("obs.csv", "none.csv"): "none.csv",
    "demo .": "already holds other files",
    "inspect none.nc": "none.nc",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_one_line_and_writes_nothing(xda_, line):
    before = sorted(Path().iterdir())
    status, out, errors = xda_(line)
    assert status in (1, 2)
    assert (out, errors.count("\n")) == ("", 1)
    assert errors.startswith("xda: error: ")
    assert MISTAKES[line] in errors
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    "output", ["obs.csv/a.nc", ".", "obs.csv", "a{run}.nc", "a.grib", "a.nc --result ./a.nc"]
)
def test_a_bad_output_is_refused_before_the_work(xda_, monkeypatch, output):
    monkeypatch.setattr(_analyze, "read_observations", lambda *_: pytest.fail("the work began"))
    status, _, errors = xda_(NEAR.replace("out.nc", output))
    assert status == 1
    assert "--output" in errors


@pytest.mark.parametrize(
    "output",
    ["--output a.csv", "--output a.TIF", "--output a.nc.gz", "--result a.xlsx", "--result a.json"],
)
def test_an_ending_that_promises_another_format_is_refused(xda_, monkeypatch, output):
    monkeypatch.setattr(_analyze, "open_prior", lambda *_: pytest.fail("the work began"))
    status, _, errors = xda_(NEAR.replace("--output out.nc", output))
    assert status == 1
    assert f"{output}: " in errors


def test_a_csv_result_reads_back(xda_):
    assert xda_(f"{NEAR} --chunks lat=2 --result fit.csv")[0] == 0
    found, expected = xda.open_observations("fit.csv"), library(localization="400 km").observations
    for name, variable in expected.variables.items():
        if variable.dtype.kind == "f":
            assert_allclose(found[name], variable, rtol=1e-11)
        else:
            assert found[name].values.tolist() == variable.values.tolist()
    assert found["pressure"].attrs["units"] == "hPa"
    assert found["flag_meaning"].values[[0, -1]].tolist() == ["used", "missing_value"]


def test_a_csv_result_keeps_text_as_text(xda_):
    notes = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1", 'a,"b"\n=A1']
    obs = xda.open_observations("obs.csv").assign({"note": ("obs", notes)})
    obs.assign(value=-obs["value"]).to_netcdf("obs.nc")
    assert xda_(f"{NEAR.replace('obs.csv', 'obs.nc')} --result fit.csv")[0] == 0
    table = pd.read_csv("fit.csv")
    assert list(table["note"]) == ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "'=A1", notes[-1]]
    assert_allclose(table["value"], -obs["value"])
    write_csv(xr.Dataset({"=A1": ("obs", [-1]), "flag": ("obs", [0])}), "fit.csv")
    assert pd.read_csv("fit.csv")["'=A1"].item() == -1


def test_a_csv_result_that_fails_leaves_the_old_files(xda_, monkeypatch):
    def fail(_, path):
        Path(path).write_text("half")
        raise OSError("The disk is full.")

    Path("fit.csv").write_text("old")
    before = sorted(Path().iterdir())
    monkeypatch.setattr(_analyze, "write_csv", fail)
    assert xda_(f"{NEAR} --result fit.csv")[0] == 1
    assert (Path("fit.csv").read_text(), sorted(Path().iterdir())) == ("old", before)


def test_a_report_in_two_files_counts_once(xda_):
    shutil.copy("obs.csv", "again.csv")
    status, summary, complaints = xda_(NEAR.replace("obs.csv", "obs.csv again.csv"))
    assert (status, complaints) == (0, "")
    assert "are in another file too" in summary
    assert_same(xr.load_dataset("out.nc"), library(localization="400 km").analysis)


def test_no_usable_observation_is_an_error_of_one_line_that_names_its_flag(xda_):
    status, _, errors = xda_(f"{NEAR} --observation-option latitude=10")
    assert (status, errors.count("\n")) == (1, 1)
    assert errors.startswith("xda: error: No observation was usable")
    assert "allow_empty= is --allow-empty" in errors
    status, out, errors = xda_(f"{NEAR} --observation-option latitude=10 --allow-empty --no-screen")
    assert (status, errors) == (0, "")
    assert "0 used, 6 rejected" in out


def test_an_interrupt_is_quiet_and_leaves_nothing(xda_, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = sorted(Path().iterdir())
    monkeypatch.setattr(_analyze, "compute", interrupt)
    assert xda_(NEAR) == (130, "", "")
    assert sorted(Path().iterdir()) == before


def test_a_closed_pipe_is_quiet(inputs):
    command = [sys.executable, "-m", "xda", "inspect", inputs / "obs.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_version(xda_):
    assert xda_("--version") == (0, f"xda {xda.__version__}\n", "")


def test_inspect_tells_the_kinds_apart(xda_):
    xda.open_observations("obs.csv").to_netcdf("obs.nc")
    Path("bare.csv").write_text("lat,lon,temp\n50,1,3\n52,2,4\n")
    for file, words in {
        "prior.nc": "Members: 6 along member",
        "mean.nc": "a single state, unless --identify member=NAME",
        "static.nc": "Static covariance: samples",
        "obs.csv": "t [degC]: 6, values 5 to 30 (1 missing), error 0.5",
        "obs.nc": "time: 2024-01-01T00:00:00 to 2024-01-01T06:00:00",
        "bare.csv": "latitude [degrees_north]: 50 to 52",
    }.items():
        status, out, errors = xda_(f"inspect {file}")
        assert (status, errors) == (0, "")
        assert words in out


def test_text_from_files_stays_text_on_any_terminal(xda_):
    pd.read_csv("obs.csv").assign(variable="t\x1b[2J", units="\x1b]0;K\x07").to_csv("obs.csv")
    for line in ("inspect obs.csv", NEAR):
        shown = "".join(xda_(line)[1:])
        assert r"\x1b[2J" in shown
        assert shown.replace("\n", "").isprintable()
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert main(["inspect", "prior.nc"]) == 0


def test_the_demo_lowers_the_error_and_reports_it_truly(xda_):
    status, out, errors = xda_("demo")
    assert (status, errors) == (0, "")
    truth, analysis = (xr.load_dataset(f"xda-demo/{name}.nc") for name in ("truth", "analysis"))
    for name in ("t2m", "t"):
        before, after = map(float, re.search(rf"  {name}: (\S+) K before, (\S+) K", out).groups())
        error = analysis[name].mean("member") - truth[name]
        assert after == round(float(np.sqrt((error**2).mean())), 2) < before


def test_real_forecasts_improve_at_withheld_stations_and_the_command_agrees(xda_, real_data):
    files = real_data / "ensembles/uwme_t2m_2004012700.nc"
    stations = real_data / "observations/uwme_stations_2004012700.csv"
    keywords = {"variable": "t2m", "value": "observation", "error_std": 1.5}
    prior, obs = xr.load_dataset(files), xda.open_observations(stations, **keywords)
    scores = xda.cross_validate(prior, obs, localization="150 km", progress=False)
    assert float(scores["prior_rmse"][0]) == pytest.approx(3.09, abs=0.01)
    assert float(scores["analysis_rmse"][0]) == pytest.approx(2.5, abs=0.1)
    status, _, _ = xda_(
        f"analyze '{files}' --observations '{stations}' --variable t2m --value observation "
        "--error-std 1.5 --method letkf --localization '150 km' --output out.nc"
    )
    found, expected = xr.load_dataset("out.nc"), prior.da.letkf(obs, localization="150 km")
    assert status == 0
    assert np.array_equal(found["t2m"], expected["t2m"])
    assert json.loads(found.xda_settings)["localization"] == "150 km"
