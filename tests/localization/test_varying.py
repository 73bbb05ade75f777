"""Localization by type, by place and by covariates, against the dense equations."""

import json
import shlex

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import FILTERS, assert_close, flat, regional

import xda
from xda import Localization
from xda.cli import main

ANY_TAPER = ["letkf", "ensrf", "serial enkf"]
STATIC = xda.covariance.parametric({"t": 1, "ps": 1}, Localization("900 km", "300 hPa"))
SOLVES = [
    (xda.enkf, {}),
    (xda.enkf, {"covariance_from": "other_half"}),
    (xda.denkf, {}),
    (xda.ensrf, {"covariance_from": "other_half"}),
    (xda.chef, {}),
    (xda.hybrid_3dvar, {"static": STATIC}),
    (xda.hybrid_etkf, {"static": STATIC}),
]


def apart(a, b):
    return oracles.great_circle(a["lat"], a["lon"], b["lat"], b["lon"])


LINEAR = xda.operators.Linear()  # the default would move temperatures to the stations' elevation


def check(problem, name, localization, taper, **keywords):
    """Compare with the equations under ``taper(updated, observed)``, whole and in chunks."""
    problem.taper = taper
    expected = problem.expected(name, **keywords)
    for prior in (problem.prior, problem.prior.chunk(lat=4, lon=6)):
        analysis = FILTERS[name](
            prior, problem.obs, localization=localization, seed=0, operator=LINEAR
        )
        assert_close(flat(analysis), expected, problem.X)
    recorded = json.loads(analysis.attrs["xda_settings"])
    assert getattr(xda, name.split()[-1])(prior, problem.obs, **recorded).equals(analysis)


def support(lat, lon):
    return 1500 - 40 * (lat - 40) + 10 * lon


def supports(prior):
    return support(prior.lat, prior.lon).drop_attrs().assign_attrs(units="km")


def terrain(lat, lon):
    return 900 + 6 * (lat - 50) * lon + 20 * lon  # bilinear, so it is interpolated exactly


def hilly(**keywords):
    problem = regional(**keywords)
    orog = terrain(problem.prior.lat, problem.prior.lon).drop_attrs().assign_attrs(units="m")
    problem.prior = problem.prior.assign_coords(orog=orog)
    for one in (problem.cells, problem.sites):
        one["orog"] = terrain(one["lat"], one["lon"])
    return problem


def by_terrain(a, b):
    heights = oracles.gaspari_cohn(a["orog"][:, None] - b["orog"], 500)
    return heights * oracles.gaspari_cohn(apart(a, b), 1800)


@pytest.mark.parametrize("name", ANY_TAPER)
def test_each_type_has_its_own_tapers(name):
    problem = regional()
    kind = problem.sites["kind"] = np.arange(30) % 3
    problem.obs["platform"] = "obs", 120.0 + kind

    def taper(a, b, vertical):
        rho = oracles.gaspari_cohn(apart(a, b), np.array([700, 1800, np.inf])[b["kind"]])
        levels = np.nan_to_num(a["p"][:, None] - b["p"]) * bool(vertical)
        return rho * oracles.gaspari_cohn(levels, np.array([np.inf, 900, 700])[b["kind"]])

    localization = Localization(
        {120: "700 km", 121: "1800000 m", 122: None, 999: "5 km"},
        {120: None, 121: "900 hPa", 122: "700 hPa"},
        by="platform",
    )
    check(problem, name, localization, taper, vertical=True)


def test_each_type_has_its_own_time_taper():
    prior = xr.Dataset({"u": (("member", "time"), [[-1.0] * 5, [1.0] * 5])}, {"time": range(5)})
    for kind, length in (("quick", 2), ("slow", 4)):
        obs = xda.make_observations(variable="u", value=[1.0], error_std=1.0, time=[0])
        localization = Localization(time={"quick": 2, "slow": 4}, by="kind")
        analysis = prior.da.ensrf(obs.assign(kind=kind), localization=localization)
        assert_allclose(analysis.u.mean("member"), oracles.gaspari_cohn(range(5), length) * 2 / 3)


@pytest.mark.parametrize("name", ANY_TAPER)
def test_each_place_is_updated_with_its_own_support(name):
    problem = regional()
    field = (1000 * supports(problem.prior)).assign_attrs(units="m").T.sortby("lat")

    def taper(a, b):
        return oracles.gaspari_cohn(apart(a, b), support(a["lat"], a["lon"])[:, None])

    check(problem, name, Localization(field), taper)


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(200, 3000), st.integers(200, 3000))
def test_any_two_lengths_match_the_serial_equations(seed, first, second):
    problem = regional(seed=seed)
    problem.taper = lambda a, b: oracles.gaspari_cohn(
        apart(a, b), np.where(b["name"] == "t", first, second)
    )
    localization = Localization({"t": f"{first} km", "ps": f"{second} km"})
    analysis = problem.prior.da.ensrf(problem.obs, localization=localization)
    assert_close(flat(analysis), problem.expected("ensrf"), problem.X)


@pytest.mark.parametrize(("method", "keywords"), SOLVES)
def test_a_solve_refuses_what_is_not_positive_definite(method, keywords):
    problem = regional(shape=(4, 5))
    field = supports(problem.prior)

    def analyse(horizontal):
        localization = Localization(horizontal, "400 hPa")
        return method(problem.prior, problem.obs, localization=localization, seed=0, **keywords)

    for horizontal, why in (({"t": "900 km", "ps": "800 km"}, "type"), (field, "place")):
        with pytest.raises(ValueError, match=f"differs by {why}.*letkf.*ensrf.*serial=True"):
            analyse(horizontal)
    plain = analyse("900 km")
    for same in ({"t": "900 km", "ps": "900000 m"}, xr.full_like(field, 900)):
        assert analyse(same).equals(plain)


@pytest.mark.parametrize("name", FILTERS)
def test_a_covariate_multiplies_the_taper(name):
    problem = hilly()
    own = np.where(np.arange(30) % 2, problem.sites["orog"] - 200, np.nan)
    problem.obs["elevation"] = "obs", own / 1000, {"units": "km"}
    problem.sites["orog"] = np.where(np.isnan(own), problem.sites["orog"], own)
    check(problem, name, Localization("1800 km", covariates={"orog": "0.5 km"}), by_terrain)


def test_chef_tapers_a_covariate_between_model_points():
    problem = hilly()
    localization = Localization("1800 km", covariates={"orog": 500})
    analysis = problem.prior.da.chef(problem.obs, localization=localization, volume="all")
    P = by_terrain(problem.cells, problem.cells) * np.cov(problem.X)
    mean, _ = oracles.kalman(problem.X.mean(axis=1), P, problem.H, problem.R, problem.y)
    assert_close(flat(analysis).mean(axis=1), mean, problem.X.mean(axis=1))


def test_a_covariate_needs_no_horizontal_taper_and_spares_parameters():
    problem = hilly()
    prior = problem.prior.assign(drag=problem.prior.ps.mean(["lat", "lon"]).drop_attrs())
    geopotential = {"units": "m2 s-2", "standard_name": "surface_geopotential"}
    prior = prior.assign_coords(z0=(9.80665 * prior.orog).assign_attrs(geopotential))
    analysis = prior.da.enkf(
        problem.obs, localization=Localization(covariates={"z0": "500 m"}), seed=0
    )
    problem.taper = lambda a, b: oracles.gaspari_cohn(a["orog"][:, None] - b["orog"], 500)
    assert_close(flat(analysis[["t", "ps"]]), problem.expected("enkf"), problem.X)
    assert_allclose(analysis.drag, prior.da.enkf(problem.obs, localization=None, seed=0).drag)


def test_fields_are_interpolated_to_staggered_grids():
    x = np.arange(8.0)
    members = xr.DataArray([-1.0, 1.0], dims="member")
    prior = xr.Dataset(
        {"h": members * xr.ones_like(xr.DataArray(x, {"x": x})), "depth": ("x", 10 * x)}
    )
    prior["u"] = members * xr.DataArray(np.ones(8), {"xu": ("xu", x + 0.5, {"axis": "X"})})
    obs = xda.make_observations(variable="h", value=[1.0], error_std=1.0, x=[3.0])
    localization = Localization(4 + prior.x, covariates={"depth": 90})
    at = np.minimum(x + 0.5, 7)  # beyond the field's grid, its nearest value holds
    rho = oracles.gaspari_cohn(x + 0.5 - 3, 4 + at) * oracles.gaspari_cohn(10 * at - 30, 90)
    assert_allclose(prior.da.ensrf(obs, localization=localization).u.mean("member"), rho * 2 / 3)


def test_predicted_values_are_updated_at_their_own_elevation():
    problem = hilly()
    problem.sites["orog"] += 150
    HX = problem.H @ problem.X
    obs = problem.obs.assign(predicted=(("obs", "member"), HX), orog=("obs", problem.sites["orog"]))
    localization = Localization("1800 km", covariates={"orog": "500 m"})
    result = problem.prior.da.letkf(obs, localization=localization, full_output=True)
    rho = by_terrain(problem.sites, problem.sites)
    expected = oracles.letkf(HX, HX, problem.y, problem.R, rho).mean(axis=1)
    assert_allclose(result.observations["analysis_mean"], expected, rtol=1e-10)
    moved = problem.prior.da.letkf(obs.assign(orog=obs.orog + 1), localization=localization)
    key = "xda_observations_sha256"
    assert moved.attrs[key] != result.analysis.attrs[key]


def test_a_large_field_of_supports_is_recorded_by_reference():
    x = np.arange(12_000.0)
    rng = np.random.default_rng(0)
    prior = xr.Dataset({"u": (("member", "x"), rng.standard_normal((3, len(x))))}, {"x": x})
    obs = xda.make_observations(variable="u", value=[1.0], error_std=1.0, x=[3.0])
    localization = Localization(xr.DataArray(rng.uniform(2, 5, len(x)), dims="x"))
    recorded = json.loads(prior.da.letkf(obs, localization=localization).attrs["xda_settings"])
    with pytest.raises(ValueError, match="only by reference"):
        prior.da.letkf(obs, **recorded)


def test_mistakes_are_named():
    problem = hilly(shape=(4, 5))
    prior, obs = problem.prior, problem.obs
    prior = prior.assign_coords(bare=(prior.orog.dims, prior.orog.values))
    field, both = supports(prior), {"t": "500 km", "ps": "900 km"}
    cases = {
        "by='platform' is not a column": lambda: Localization(both, by="platform"),
        "no taper for .* 'ps'": lambda: Localization({"t": "500 km"}),
        "names 'pss'.*Did you mean 'ps'": lambda: Localization(both | {"pss": "1 km"}),
        r"horizontal\['t'\]='far'": lambda: Localization({"t": "far"}),
        "=500 has no unit": lambda: Localization(both | {"ps": 500}),
        "by='kind' would be ignored": lambda: Localization("500 km", by="kind"),
        "units of one kind": lambda: Localization(None, {"t": "1 scale_heights", "ps": "9 hPa"}),
        "horizontal= has no units": lambda: Localization(field.drop_attrs()),
        "positive lengths": lambda: Localization(0 * field),
        "3 values of 'lat'": lambda: Localization(field[:3]),
        "4 values of 'lat'": lambda: Localization(field.assign_coords(lat=field.lat + 1)),
        r"lies on \('a', 'b'\)": lambda: Localization(field.rename(lat="a", lon="b")),
        "Only the horizontal=": lambda: Localization(vertical=field),
        r"xda.Localization\(...\) around": lambda: field,
        "names 'oro'.*'orog'": lambda: Localization(covariates={"oro": "5 m"}),
        "'bare' has no units": lambda: Localization(covariates={"bare": "5 m"}),
        "'m' do not convert to 'K'": lambda: Localization(covariates={"orog": "5 K"}),
        "'ps' varies along 'member'": lambda: Localization(covariates={"ps": "5 hPa"}),
    }
    for message, make in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            prior.da.letkf(obs, localization=make())
    with pytest.raises(ValueError, match="static covariance is tapered by distances alone"):
        xda.covariance.parametric({"t": 1}, Localization(both))
    obs = obs.assign(elevation=xr.full_like(obs["value"], -9999).drop_attrs())
    with pytest.raises(ValueError, match=r"obs\['elevation'\] has no units"):
        prior.da.letkf(obs, localization=Localization(covariates={"orog": "1 km"}))
    with pytest.raises(ValueError, match=r"30 observations .* such as -9999"):
        prior.da.letkf(obs, localization=Localization(covariates={"orog": "900 m"}))


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = hilly()
    prior, obs = problem.prior, problem.obs.assign(kind=("obs", ["buoy", "ship"] * 15))
    prior.to_netcdf("prior.nc")
    obs.to_netcdf("obs.nc")
    supports(prior).to_netcdf("supports.nc")
    recorded = prior.da.letkf(obs, localization=Localization(supports(prior))).attrs["xda_settings"]
    cases = {
        "{t: 700 km, ps: Gaussian(300 km)}": Localization(
            {"t": "700 km", "ps": xda.Gaussian("300 km")}
        ),
        "Localization({'buoy': '700 km', 'ship': None}, by=kind)": Localization(
            {"buoy": "700 km", "ship": None}, by="kind"
        ),
        "Localization(Supports(supports.nc), covariates={orog: 500 m})": Localization(
            supports(prior), covariates={"orog": "500 m"}
        ),
        json.dumps(json.loads(recorded)["localization"]): Localization(supports(prior)),
    }
    for number, (text, localization) in enumerate(cases.items()):
        job = f"analyze prior.nc --observations obs.nc --output {number}.nc --method letkf"
        assert main([*shlex.split(job), "--localization", text]) == 0
        expected = prior.da.letkf(obs, localization=localization)
        assert_allclose(xr.load_dataset(f"{number}.nc").t, expected.t, rtol=1e-12)
