"""A result says whether it is sound: in its repr, in the command's summary, and in a report."""

import re
from html.parser import HTMLParser

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import line, observe, regional

import xda
from xda.analysis._summary import Summary
from xda.cli import main


def result_with(size=1.0, bias=0.0, **keywords):
    """Observe independent points, with innovations of so many times their expected size."""
    rng, x = np.random.default_rng(0), np.arange(300.0)
    prior = xr.Dataset({"u": (("member", "x"), rng.normal(size=(30, 300)))}, {"x": x})
    value = prior["u"].mean("member").values + size * rng.normal(0, 2**0.5, 300) + bias
    obs = observe(keywords.pop("x", x), value)
    return xda.letkf(prior, obs, localization=0.5, full_output=True, **keywords)


def summary_of(result):
    return Summary.of(result.observations, result.analysis.attrs)


@pytest.mark.parametrize(
    ("keywords", "sentence"),
    [
        ({}, None),
        ({"size": 2}, "too little spread"),
        ({"size": 0.3}, "too much spread"),
        ({"bias": -2}, r"a bias: on average they are 2\S* below"),
        ({"x": np.arange(300.0) * 2}, "150 of 300 observations were rejected.*outside grid"),
    ],
)
def test_what_is_off_gets_one_sentence(keywords, sentence):
    result = result_with(**keywords)
    remarks = summary_of(result).remarks
    assert len(remarks) == bool(sentence)
    assert not sentence or re.search(sentence, repr(result))


def test_the_figures_are_those_of_the_diagnostics_under_distinct_headings():
    problem = regional()
    result = xda.letkf(problem.prior, problem.obs, full_output=True)
    summary, expected = summary_of(result), xda.diagnostics.innovation_statistics(result)
    found = summary.prior.join(summary.analysis)
    for name in [*found.columns[2:], "used"]:
        key = {"used": "count"}.get(name, re.sub("[ -]", "_", name.lower()))
        assert_allclose(found[name], expected[key])
    assert re.search(r"localization: Localization\(horizontal=\S+ km", repr(result))


def test_types_follow_the_column_that_the_localization_goes_by():
    obs = observe([2, 5, 9]).assign(kind=("obs", ["ship", "buoy", "ship"]))
    taper = xda.Localization({"ship": 3, "buoy": 6}, by="kind")
    result = xda.letkf(line(), obs, localization=taper, full_output=True)
    assert summary_of(result).prior["used"].to_dict() == {"u, ship": 2, "u, buoy": 1}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.words += data

    @property
    def pictures(self):
        return [attrs["alt"] for tag, attrs in self.tags if tag == "img"]


def test_a_report_is_one_page_in_which_text_stays_text(tmp_path):
    name, problem, runs = '"><script>$\\x', regional(), []
    prior = (
        problem.prior.rename(t=name)
        .assign_attrs(history="<script>")
        .assign(k=("member", np.arange(8.0)))
    )
    problem.obs["variable"] = problem.obs["variable"].where(problem.obs["variable"] != "t", name)
    result = xda.letkf(prior.chunk(), problem.obs, localization="900 km", full_output=True)

    def counting(graph, keys, **keywords):
        runs.append(keys)
        return dask.get(graph, keys, **keywords)

    with dask.config.set(scheduler=counting):
        result.report(tmp_path / "new" / "report.html")
    page = Page(tmp_path / "new" / "report.html")
    assert len(runs) == 1
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert all(attrs.get("src", "data:").startswith("data:") for _, attrs in page.tags)
    assert f"Maps of {name}" in page.pictures
    assert all(word in page.words for word in (name, "900 km", "chi-square", "analysis RMSE"))
    assert result.observations["analysis_mean"].chunks


def test_reports_of_saved_single_and_empty_analyses(tmp_path):
    prior, keywords = line(), {"full_output": True}
    xda.letkf(prior["u"], observe([3]), **keywords).to_netcdf(tmp_path / "r.nc")
    static = xda.covariance.from_samples(prior, "member")
    for result, count in (
        (xda.open_result(tmp_path / "r.nc"), 2),
        (xda.oi(prior.mean("member"), observe([3]), static=static, **keywords), 2),
        (xda.letkf(prior, observe([300]), allow_empty=True, **keywords), 1),
    ):
        result.report(tmp_path / "r.html")
        assert len(Page(tmp_path / "r.html").pictures) == count
    with pytest.raises(ValueError, match=r"End it in \.html"):
        result.report(tmp_path / "r.nc")


def test_the_command_reports_though_it_replaces_the_prior(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = regional()
    problem.prior.da.to_netcdf("prior/m{member}.nc")
    problem.obs.to_netcdf("obs.nc")
    command = ["analyze", "prior", "--observations", "obs.nc", "--restarts", "--report"]
    assert main([*command, "obs.nc"]) == 1
    assert "--report" in capsys.readouterr().err
    assert not main([*command, "r.html"])
    assert "Wrote r.html" in capsys.readouterr().out
    assert "Maps of t" in Page(tmp_path / "r.html").pictures
