"""The shared keywords, the form of the analysis, and the messages for mistakes."""

import re

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import FILTERS, cf_errors, flat, line, observe, regional

import xda


@pytest.mark.parametrize("inflation", [1, xda.RTPS(0), xda.RTPP(0), [1.0, xda.RTPS(0)], []])
@pytest.mark.parametrize("name", FILTERS)
def test_idle_inflation_changes_no_bit(name, inflation):
    runs = [
        FILTERS[name](line(), observe([3, 9]), localization=5, seed=0, inflation=i)
        for i in (inflation, None)
    ]
    xr.testing.assert_equal(*runs)


@pytest.mark.parametrize("name", FILTERS)
def test_inflation_comes_first_and_relaxation_is_toward_the_inflated_prior(name):
    prior, obs = line(), observe([3, 9])
    inflated = prior.mean("member") + 1.3 * (prior - prior.mean("member"))
    plain = flat(FILTERS[name](inflated, obs, localization=5, seed=0))
    mean, after, before = (
        plain.mean(axis=1, keepdims=True),
        oracles.deviations(plain),
        oracles.deviations(flat(inflated)),
    )
    ratio = (before.std(axis=1) / after.std(axis=1))[:, None]
    expected = {
        None: after,
        xda.RTPP(0.4): 0.6 * after + 0.4 * before,
        xda.RTPS(0.4): after * (0.6 + 0.4 * ratio),
    }
    for relaxation, perturbations in expected.items():
        analysis = FILTERS[name](prior, obs, localization=5, seed=0, inflation=[relaxation, 1.3])
        assert_allclose(flat(analysis), mean + perturbations, atol=1e-9)


@pytest.mark.parametrize("name", FILTERS)
def test_points_out_of_reach_keep_every_bit(name):
    prior = (line() + 280).astype("float32")
    analysis = FILTERS[name](prior, observe([3], 281), localization=5, inflation=xda.RTPS(0.9))
    assert_array_equal(analysis.u[:, 8:], prior.u[:, 8:])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FILTERS)
def test_bounds_hold_on_an_inflated_field_with_zeros(name, dtype):
    prior = line().clip(0, 1).astype(dtype)
    analysis = FILTERS[name](
        prior, observe([3, 9], [-1, 2], 0.1), localization=5, inflation=2, bounds={"u": (0, 0.1)}
    )
    assert float(analysis.u.min()) == 0
    assert 0.099 < float(analysis.u.max()) <= 0.1
    assert '"bounds": {"u": [0, 0.1]}' in analysis.attrs["xda_settings"]


@pytest.mark.parametrize("name", FILTERS)
def test_update_leaves_the_other_variables_alone(name):
    problem = regional()
    whole, part = (
        FILTERS[name](
            problem.prior, problem.obs, localization="900 km", inflation=1.1, seed=0, update=u
        )
        for u in (None, "t")
    )
    xr.testing.assert_identical(part.ps, problem.prior.ps)
    xr.testing.assert_allclose(part.t, whole.t, rtol=1e-13)


def test_the_analysis_is_like_the_prior_and_knows_its_history():
    problem = regional()
    prior = problem.prior.assign(
        count=("member", np.arange(8)), orography=problem.prior.ps.mean("member")
    )
    prior = prior.assign_attrs(title="forecast", history="made")
    analysis = prior.da.eakf(problem.obs, localization="900 km")
    xr.testing.assert_identical(
        analysis.assign(t=prior.t, ps=prior.ps).drop_attrs(deep=False), prior.drop_attrs(deep=False)
    )
    assert list(analysis.variables) == list(prior.variables)
    assert analysis.t.attrs == prior.t.attrs
    assert re.fullmatch(
        r"made\n\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ xda .*ensrf.*", analysis.attrs["history"]
    )
    assert (
        analysis.attrs | {"title": "forecast", "xda_format": 1, "xda_version": xda.__version__}
        == analysis.attrs
    )
    other = prior.da.eakf(
        problem.obs.assign(value=problem.obs["value"] + 1e-9), localization="900 km"
    )
    assert other.attrs["xda_observations_sha256"] != analysis.attrs["xda_observations_sha256"]


@pytest.mark.parametrize("name", ["u", None])
def test_a_data_array_gives_a_data_array(name):
    analysis = line().u.rename(name).da.letkf(observe([3]), localization=5)
    xr.testing.assert_equal(analysis, line().da.letkf(observe([3]), localization=5).u)
    assert (analysis.name, analysis.attrs["xda_method"]) == (name, "letkf")


def test_roles_come_from_attributes_then_names_then_identify():
    problem = regional()
    expected = problem.prior.da.letkf(problem.obs, localization="900 km")
    bare = problem.prior.rename(member="e", lat="j", lon="i")
    described = bare.copy(deep=True)
    for name, attrs in {
        "e": {"standard_name": "realization"},
        "j": {"units": "degrees_north"},
        "i": {"standard_name": "longitude"},
    }.items():
        described[name].attrs = attrs
    for prior in (described, bare.da.identify(member="e", latitude="j", longitude="i")):
        assert_array_equal(prior.da.letkf(problem.obs, localization="900 km").t, expected.t)
    assert not bare.j.attrs
    with pytest.raises(ValueError, match=r"'member', 'ens'.*identify\(member='member'\)"):
        problem.prior.assign(other=("ens", [1.0, 2.0])).da.letkf(problem.obs, localization=None)


def test_staggered_variables_have_their_own_coordinates():
    base = line()
    prior = base.assign(
        v=base.u.rename(x="x_v").assign_coords(x_v=("x_v", base.x.values + 0.5, {"axis": "X"}))
    )
    analysis = prior.da.ensrf(observe([3.5], variable="v"), localization=4)
    X = flat(prior)
    rho = oracles.gaspari_cohn(np.concatenate([prior.x, prior.x_v]) - 3.5, 4)[:, None]
    assert_allclose(flat(analysis), oracles.serial(X, X[[23]], [1.0], [1.0], rho))


def test_tapers_have_their_stated_lengths():
    distance = np.linspace(0, 12, 49)
    assert_allclose(
        xda.GaspariCohn(half_width=5)(distance), oracles.gaspari_cohn(distance, 10), atol=1e-14
    )
    assert_allclose(xda.Gaussian(2)([2, 13.5, 13.6]), [np.exp(-0.5), np.exp(-(13.5**2) / 8), 0])
    prior = line().assign_coords(x=("x", np.arange(20) * 100.0, {"units": "m"}))
    change = prior.da.letkf(observe([1000]), localization=xda.Boxcar("0.3 km")).u != prior.u
    assert prior.x[change.any("member")].values.tolist() == list(range(700, 1400, 100))


MISTAKES = [
    ({"localization": 500}, r"localization=500 has no unit.*latitude-longitude.*\"500 km\""),
    ({"localization": "500 hPa"}, r"\"500 hPa\" does not fit"),
    ({"localization": "far"}, r"localization='far' is not a positive length"),
    ({"localization": "-5 km"}, r"not a positive length"),
    ({"localization": xda.Localization(vertical="2 km")}, r"vertical=\"2 km\".*'level'.*hPa"),
    ({"localization": xda.Localization(time="2 h")}, r"needs a time coordinate"),
    ({"localization": xda.Localization(variables={("T", "ps"): 0})}, r"'T'.*Did you mean 't'"),
    ({"inflation": -1}, r"inflation=-1.*above 0"),
    ({"inflation": "1.1"}, r"inflation='1.1'"),
    ({"update": ["temp"]}, r"update= names 'temp'"),
    ({"bounds": {"t": (3, 1)}}, r"bounds=\{'t': \(3, 1\)\}"),
    ({"bounds": {"t": (0, 1)}, "update": "ps"}, r"bounds= on 't' would be ignored"),
    ({"outlier_threshold": 0}, r"outlier_threshold=0"),
    ({"seed": 1.5}, r"seed=1.5"),
    ({"operator": "nearest"}, r"operator='nearest'"),
    ({"operator": xda.operators.Nearest}, r"operator=Nearest\(\)"),
    ({"time_window": "6 h"}, r"time_window='6 h' needs observations that have a time"),
    ({"serial": True}, r"letkf has no keyword serial=.*'enkf'"),
    ({"localisation": "5 km"}, r"Did you mean 'localization'"),
    ({"previous": xr.Dataset()}, r"previous= would be ignored"),
    ({"max_observations": 0}, r"max_observations=0"),
    ({"rotate": True, "update": "t"}, r"rotate=True with update="),
]


@pytest.mark.parametrize(("keywords", "message"), MISTAKES)
def test_a_mistaken_keyword_is_named_with_its_fix(keywords, message):
    problem = regional()
    with pytest.raises((ValueError, TypeError), match=message):
        problem.prior.da.letkf(problem.obs, **{"localization": None} | keywords)


def test_mistaken_data_are_named_with_their_fix():
    obs = observe([3])
    cases = [
        (line().drop_vars("x"), obs, r"localization=5 needs horizontal coordinates.*identify"),
        (line().rename(member="run"), obs, r"no member dimension.*identify\(member='run'\)"),
        (line().isel(member=[0]), obs, r"size 1.*at least 2 members"),
        (line().astype(int), obs, r"No floating-point variable"),
        (line(), obs.drop_vars("x"), r"observations have no 'x'"),
        (line(), obs.to_dataframe(), r"DataFrame.*make_observations"),
    ]
    for prior, observations, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            prior.da.letkf(observations, localization=5)


@pytest.mark.parametrize("size", [40, 3000])
def test_a_taper_that_is_no_correlation_is_named(size):
    prior = line(size=size) * 0.01 + xr.DataArray(np.arange(6.0), dims="member")
    with pytest.raises(np.linalg.LinAlgError, match=r"not positive definite.*Boxcar\(support=3"):
        prior.da.enkf(observe(np.arange(size), error_std=0.1), localization=xda.Boxcar(3))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_result_survives_its_file(tmp_path, lazy):
    problem = regional()
    prior = problem.prior.chunk(lat=4) if lazy else problem.prior
    result = prior.da.letkf(problem.obs, localization="900 km", full_output=True)
    assert (result.observations["analysis_mean"].chunks is not None) == lazy
    assert_allclose(
        result.observations["analysis_mean"], problem.H @ flat(result.analysis).mean(axis=1)
    )
    result.to_netcdf(tmp_path / "result.nc")
    reopened = xda.open_result(tmp_path / "result.nc")
    xr.testing.assert_equal(reopened.analysis, result.analysis)
    xr.testing.assert_equal(reopened.observations, result.observations)
    assert reopened.analysis.attrs["xda_settings"] == result.analysis.attrs["xda_settings"]
    assert "letkf, 30 of 30" in repr(reopened)


def test_names_stay_text_in_the_notebook_repr():
    name = "<script>u"
    shown = (
        line()
        .rename(u=name)
        .da.letkf(observe([3], variable=name), localization=5, full_output=True)
        ._repr_html_()
    )
    assert "&lt;script&gt;u" in shown
    assert name not in shown


def test_an_analysis_beyond_the_priors_packing_survives_plain_to_netcdf(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}
    line().to_netcdf(tmp_path / "prior.nc", encoding={"u": packing})
    analysis = xr.load_dataset(tmp_path / "prior.nc").da.letkf(
        observe([3], 50, 0.1), localization=5, screen=False
    )
    analysis.to_netcdf(tmp_path / "analysis.nc")
    assert analysis.u.max() > 30
    assert_array_equal(xr.load_dataset(tmp_path / "analysis.nc").u, analysis.u)


@pytest.mark.parametrize("name", ["enkf", "ensrf", "letkf"])
def test_irish_stations_improve_withheld_ones(real_data, name):
    days = xr.load_dataset(real_data / "ensembles/era5_uk_2019-03_daily.nc")
    obs = xda.open_observations(
        real_data / "observations/met_eireann_2019-03_daily.csv",
        variable="tmax",
        units="degC",
        error_std=1.0,
    )
    fold, errors = pd.factorize(obs["station"].values)[0] % 4, []
    for i, day in enumerate(days.time.values):
        prior, today = (
            days[["tmax"]].drop_sel(time=day).da.identify(member="time"),
            obs.time.values == day,
        )
        withheld = fold[today] == i % 4
        given = obs.isel(obs=today)
        fit = FILTERS[name](
            prior,
            given.assign(value=given["value"].where(~withheld)),
            localization="500 km",
            full_output=True,
        ).observations
        errors.append(
            [(fit[f"{stage}_mean"] - given["value"])[withheld] for stage in ("prior", "analysis")]
        )
    before, after = np.sqrt(np.nanmean(np.hstack(errors) ** 2, axis=1))
    print(f"{name}: {before:.2f} K to {after:.2f} K")
    assert 2.3 < before < 2.8
    assert after <= 1.0


def test_era5_is_analysed_written_and_valid_cf(real_data, tmp_path):
    prior = xda.open_ensemble(real_data / "ensembles/era5-levels-members.nc")
    obs = xda.make_observations(
        variable="t",
        value=[-20.0, 6.0],
        units="degC",
        error_std=0.5,
        latitude=[50, -33],
        longitude=[-1, 151],
        isobaricInhPa=[500, 700],
        time=np.array(["2017-01-01T06", "2017-01-02"], "M8[s]"),
    )
    result = prior.da.letkf(
        obs, localization=xda.Localization("1500 km", "1 scale_heights", "24 h"), full_output=True
    )
    result.analysis.da.to_netcdf(tmp_path / "analysis.nc")
    result.observations.da.to_netcdf(tmp_path / "observations.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "analysis.nc"), result.analysis)
    assert result.analysis.attrs["xda_observations_used"] == 2
    assert 0 < float((result.analysis.z != prior.z).mean()) < 0.1
    assert cf_errors(tmp_path / "analysis.nc") == cf_errors(tmp_path / "observations.nc") == []


@pytest.mark.parametrize(("name", "target"), [("u", "a.nc"), (None, "z.zarr"), ("u", "{member}")])
def test_a_data_array_is_written_with_its_provenance(tmp_path, name, target):
    prior = line()["u"].rename(name).assign_attrs(units="K")
    analysis = prior.da.letkf(observe([3]), localization=5)
    (analysis.da.to_zarr if "zarr" in target else analysis.da.to_netcdf)(tmp_path / target)
    with xda.open_ensemble(tmp_path / target.format(member="*")) as saved:
        np.testing.assert_array_equal(saved[name or "state"], analysis)
        assert (saved.xda_method, saved[name or "state"].units) == ("letkf", "K")
    assert analysis.xda_method == "letkf"
    assert "Members" in str(analysis.da.describe())
