"""Variables and observations that lack a coordinate of the taper."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import FILTERS, flat, line, observe, regional, smooth

import xda

HORIZONTAL, BOTH = xda.Localization("1200 km"), xda.Localization("1200 km", "0.6 scale_heights")
ENSEMBLE = {
    "enkf": (xda.enkf, {}),
    "serial enkf": (xda.enkf, {"serial": True}),
    "double enkf": (xda.enkf, {"covariance_from": "other_half"}),
    "leave-one-out enkf": (xda.enkf, {"covariance_from": "other_members"}),
    "ensrf": (xda.ensrf, {}),
    "letkf": (xda.letkf, {}),
    "chef": (xda.chef, {"patch": 4}),
}
HYBRIDS = {"hybrid chef": xda.chef, "hybrid_3dvar": xda.hybrid_3dvar, "hybrid": xda.hybrid_etkf}
EVERY = [*ENSEMBLE, *HYBRIDS]
STATIC = xda.covariance.parametric({"t": 1.0, "ps": 2.0}, BOTH)


def analyse(name, prior, obs, static=STATIC, **keywords):
    method, own = ENSEMBLE.get(name) or (HYBRIDS[name], {"static": static})
    return method(prior, obs, seed=4, **own | keywords)


def unit(members=24):
    values = np.random.default_rng(5).standard_normal(members)
    return (values - values.mean()) / values.std(ddof=1)


def with_extras(prior):
    """Add the things that people keep beside a grid."""
    rng, members = np.random.default_rng(9), prior.sizes["member"]
    like = prior.ps.dims

    def noise(*shape):
        return rng.standard_normal((members, *shape))

    return prior.assign(
        drag=("member", noise()),
        rates=(("member", "k"), noise(3)),
        bias=(("member", "channel"), noise(4)),
        zonal=(("member", "lat"), noise(prior.sizes["lat"])),
        soil=(("member", "depth", *like[1:]), noise(4, *prior.ps.shape[1:])),
    ).assign_coords(channel=[5, 6, 7, 9], depth=("depth", [0.05, 0.2, 0.6, 2], {"units": "m"}))


@pytest.mark.parametrize("name", EVERY)
def test_a_surface_field_is_analysed_as_if_there_were_no_vertical_taper(name):
    problem = regional(shape=(5, 7))
    expected = analyse(name, problem.prior, problem.obs, localization=HORIZONTAL)
    for prior in (problem.prior, problem.prior.chunk(lat=3, member=5)):
        analysis = analyse(name, prior, problem.obs, localization=BOTH).compute()
        assert_allclose(analysis.ps, expected.ps, rtol=0, atol=1e-8)
        assert abs(analysis.t - expected.t).max() > 0.01


@pytest.mark.parametrize("name", EVERY)
def test_parameters_are_analysed_as_if_there_were_no_taper(name):
    problem, names = regional(shape=(5, 7)), ["drag", "rates", "bias"]
    prior = with_extras(problem.prior)
    expected = analyse(name, prior, problem.obs, localization=None, update=names)
    analysis = analyse(name, prior, problem.obs, localization=BOTH)
    xr.testing.assert_allclose(analysis[names], expected[names], rtol=0, atol=1e-9)
    assert "horizontal: drag, rates, bias; longitude: zonal" in analysis.attrs["xda_not_tapered"]
    assert not analysis.drag.equals(prior.drag)
    soil = analyse(name, prior, problem.obs, localization=HORIZONTAL).soil
    assert_allclose(analysis.soil, soil, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ENSEMBLE)
def test_a_timeless_variable_is_analysed_as_if_there_were_no_time_taper(name):
    rng, hours = np.random.default_rng(0), np.arange(8) * np.timedelta64(6, "h")
    times = np.datetime64("2020-01-01") + hours
    prior = line(8, 6).rename(u="roughness").assign_coords(time=times)
    prior["u"] = prior.roughness + xr.DataArray(rng.normal(0, 0.3, (8, 8)), dims=("member", "time"))
    obs = observe(rng.uniform(0, 5, 8), time=times)
    both, one = (
        analyse(name, prior, obs, localization=xda.Localization(4, time=t)) for t in ("7 h", None)
    )
    assert_allclose(both.roughness, one.roughness, rtol=0, atol=1e-8)


def test_the_double_square_root_filter_follows_the_same_rule():
    rng = np.random.default_rng(1)
    prior = line(16, 5).rename(u="top").assign_coords(z=[0.0, 1, 2])
    prior["u"] = ("member", "z", "x"), rng.standard_normal((16, 3, 5))
    prior["drag"] = "member", rng.standard_normal(16)
    obs = observe([1, 1, 3], z=[0.0, 2, 1])
    both, one, none = (
        xda.ensrf(prior, obs, covariance_from="other_half", localization=taper, update=update)
        for taper, update in (
            (xda.Localization(2, 1.5), None),
            (2, None),
            (xda.Localization(1e9), "drag"),
        )
    )
    assert_allclose(both.top, one.top, atol=1e-10)
    assert_allclose(both.drag, none.drag, atol=1e-10)


def test_static_covariances_follow_the_same_rule():
    problem, samples = regional(shape=(5, 7)), regional(members=15, seed=3, shape=(5, 7)).prior
    state = problem.prior.mean("member")
    both, one = (
        xda.oi(state, problem.obs, static=xda.covariance.from_samples(samples, "member", taper))
        for taper in (BOTH, HORIZONTAL)
    )
    assert_allclose(both.ps, one.ps, rtol=0, atol=1e-9)


def column(levels=15):
    """A water column and its surface, which all move as one."""
    depth = ("depth", 100.0 * np.arange(levels), {"units": "m"})
    values = unit()[:, None, None] * np.ones((levels, 3))
    variables = {"temp": (("member", "depth", "x"), values), "eta": (("member", "x"), values[:, 0])}
    return xr.Dataset(variables, {"depth": depth, "x": [0.0, 1, 2]})


def profile(prior, error=0.5, **more):
    depth = prior.depth.values
    return observe(np.ones(len(depth)), 1.0, error, "temp", depth=depth, **more)


def test_learned_localization_does_not_overshoot():
    prior = column().assign(drag=("member", unit()))
    reduction = xda.CorrelationErrorReduction(0.5)
    wide = observe([0, 1, 2] * 5, 1.0, 0.5, "temp", depth=0.0)
    for obs in (profile(prior), wide):
        analysis = prior.da.ensrf(obs, localization=reduction).sel(x=1).mean("member")
        assert 0.85 < analysis.eta < 1.02
        assert 0.85 < analysis.drag < 1.02


@pytest.mark.parametrize("name", FILTERS)
def test_predictions_from_elsewhere_are_reported_like_the_state(name):
    problem = regional(shape=(5, 7))
    obs = problem.obs.assign(predicted=problem.prior.da.predict(problem.obs))
    both, one = (
        FILTERS[name](problem.prior, obs, localization=taper, seed=0, full_output=True).observations
        for taper in (BOTH, HORIZONTAL)
    )
    surface = problem.sites["name"] == "ps"
    assert_allclose(both.analysis_mean[surface], one.analysis_mean[surface], rtol=0, atol=1e-9)


@pytest.mark.parametrize("errors", [(0.5, 0.5), (2, 0.03), (3.6, 0.3), (0.05, 0.05)])
@pytest.mark.parametrize("name", ["enkf", "serial enkf", "ensrf", "chef"])
def test_observations_without_a_level_do_not_spoil_a_profile(name, errors):
    prior = column()
    surface = observe([1], 1.0, errors[1], "eta", depth=np.nan)
    obs = xr.concat([profile(prior, errors[0]), surface], "obs")
    analysis = analyse(name, prior, obs, localization=xda.Localization(5, "100 m"))
    mean = analysis.sel(x=1).mean("member")
    assert mean.temp.min() > 0
    assert mean.temp.max() < 1.15
    assert 0.8 < mean.eta < 1.05
    assert 0 < analysis.attrs["xda_mixed_weight"] < 1


@pytest.mark.parametrize("size", [30, 900])
@pytest.mark.parametrize("name", ["enkf", "ensrf"])
def test_an_observed_parameter_does_not_spoil_a_field(name, size):
    x = np.arange(float(size))
    prior = xr.Dataset({"u": (("member", "x"), np.outer(unit(), x * 0 + 1))}, {"x": x})
    prior["drag"] = "member", unit()
    obs = xr.concat([observe(x, 1.0, 2.0), observe([np.nan], 1.0, 0.1, "drag")], "obs")
    mean = analyse(name, prior, obs, localization=1).mean("member")
    assert mean.u.min() > 0
    assert mean.u.max() < 1.05
    assert 0.95 < mean.drag < 1.01


@pytest.mark.parametrize("name", FILTERS)
def test_levels_places_a_variable_and_its_observations(name):
    problem = regional(shape=(5, 7))
    taper = xda.Localization("1200 km", "0.6 scale_heights", levels={"ps": "95000 Pa"})
    analysis = FILTERS[name](problem.prior.chunk(lon=4), problem.obs, localization=taper, seed=0)
    for where in (problem.cells, problem.sites):
        where["p"] = np.nan_to_num(where["p"], nan=950)
    assert_allclose(flat(analysis), problem.expected(name, horizontal=1200, vertical=0.6))
    recorded = json.loads(analysis.attrs["xda_settings"])["localization"]
    assert recorded["levels"] == {"ps": "95000 Pa"}
    again = FILTERS[name](problem.prior, problem.obs, localization=recorded, seed=0)
    xr.testing.assert_allclose(again, analysis)


def test_a_level_on_a_depth_axis_counts_downward():
    prior, taper = column(), xda.Localization(vertical="100 m", levels={"eta": "0.2 km"})
    analysis = prior.da.enkf(profile(prior), localization=taper, seed=0)
    assert_allclose(analysis.eta, analysis.temp.sel(depth=200))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"levels": {"ps": "1000 hPa"}}, "would be ignored"),
        ({"vertical": "300 hPa", "levels": {"ps": "0 m"}}, "no value of the vertical"),
        ({"vertical": "300 hPa", "levels": {"ps": "ground"}}, "not a level"),
        ({"vertical": "300 hPa", "levels": {"t": "500 hPa"}}, "levels of its own"),
        ({"vertical": "300 hPa", "levels": {"pss": "500 hPa"}}, "Did you mean 'ps'"),
        ({"vertical": "2 km"}, "does not fit the vertical coordinate 'level'"),
    ],
)
def test_vertical_settings_that_cannot_apply_are_refused(keywords, message):
    problem = regional(shape=(5, 7))
    with pytest.raises(ValueError, match=message):
        with_extras(problem.prior).da.letkf(problem.obs, localization=xda.Localization(**keywords))


@pytest.mark.parametrize("name", ["letkf", "ensrf", "enkf"])
def test_auto_chooses_the_same_beside_other_variables(name):
    problem = regional(count=80)
    obs = problem.obs.isel(obs=problem.sites["name"] == "t")
    prior = with_extras(problem.prior)
    alone, beside, soil = (
        json.loads(FILTERS[name](ds, obs, seed=0).attrs["xda_settings"])["localization"]
        for ds in (problem.prior, prior.drop_vars(["soil", "depth"]), prior)
    )
    assert beside == alone
    assert soil["horizontal"]
    assert bool(soil["vertical"]) == bool(alone["vertical"])


def test_a_field_without_coordinates_is_not_taken_for_parameters():
    prior = line().assign(v=(("member", "j", "i"), np.ones((6, 4, 5))))
    prior["v"] = prior.v * prior.u.isel(x=0, drop=True)
    with pytest.raises(ValueError, match="needs horizontal coordinates, and 'v' has none"):
        prior.da.letkf(observe([3]), localization=4)
    with pytest.raises(ValueError, match=r"auto. needs horizontal coordinates, and 'v' has none"):
        prior.da.letkf(observe([3]))


def test_a_small_table_and_a_meridional_mean_do_not_stop_localization():
    problem = regional()
    table = ("member", "i", "j"), problem.prior.ps.values[:, :2, :3]
    prior = problem.prior.assign(table=table, band=problem.prior.ps.mean("lat"))
    analysis = prior.da.letkf(problem.obs)
    assert "horizontal: table, band" in analysis.attrs["xda_not_tapered"]
    assert_allclose(analysis.t, problem.prior.da.letkf(problem.obs).t)


@pytest.mark.parametrize("dim", ["channel", "wavelength", "ncat", "soil_layer", "parameter"])
def test_a_numeric_dimension_of_kinds_is_no_place_on_a_plane(dim):
    prior = line().assign(b=(("member", dim), line(seed=1).u.values[:, :3]))
    prior, obs = prior.assign_coords({dim: [1, 2, 3]}), observe([15, 18])
    assert_allclose(*(prior.da.ensrf(obs, localization=taper).b for taper in (2, None)))


@pytest.mark.parametrize("chunks", [None, {"lat": 4}])
@pytest.mark.parametrize("name", FILTERS)
def test_zonal_means_are_localized_in_latitude(name, chunks):
    problem = regional()
    zonal, lat = smooth(np.random.default_rng(2), (8, 9)), problem.prior.lat.values
    prior = problem.prior.assign(zonal=(("member", "lat"), zonal))
    prior = prior.chunk(chunks) if chunks else prior
    analysis = FILTERS[name](prior, problem.obs, localization="700 km", seed=0)
    problem.prior, problem.H = prior.compute(), np.pad(problem.H, ((0, 0), (0, 9)))
    rows = np.append(problem.cells["lat"], lat)
    problem.cells = {"name": rows, "lat": rows, "lon": 0 * rows}
    problem.sites["lon"] *= 0
    assert_allclose(analysis.zonal.T, problem.expected(name, horizontal=700)[-9:], atol=1e-9)


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("name", ["enkf", "ensrf", "letkf", "chef"])
def test_an_observed_zonal_mean_reaches_its_own_latitudes(name, alone):
    lat, lon = np.arange(-80.0, 81, 10), np.arange(0.0, 360, 60)
    values = unit()[:, None, None] * np.ones((17, 6))
    prior = xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": lat, "lon": lon})
    prior["zonal"] = prior.t.mean("lon")
    obs = xda.make_observations(variable="zonal", value=1.0, error_std=1.0, latitude=60.0)
    mean = analyse(name, prior[["zonal"]] if alone else prior, obs, localization="3000 km")
    rho = oracles.gaspari_cohn(np.radians(lat - 60) * 6371, 3000)
    for variable in mean.mean("member").data_vars.values():
        expected = xr.DataArray(rho / (1 + rho) if name == "letkf" else rho / 2, dims="lat")
        assert abs(variable - expected).max() < 1e-9


@pytest.mark.parametrize("name", FILTERS)
def test_an_observation_needs_a_position_only_under_a_taper(name):
    prior = line()

    def total(ensemble, obs):
        return ensemble.u.sum("x").expand_dims(obs=obs.sizes["obs"])

    obs = observe([np.nan, 4], variable="total")
    for localization, flags in ((None, [0, 0]), (5, [3, 0])):
        keywords = {"operator": total, "localization": localization, "full_output": True}
        assert FILTERS[name](prior, obs, **keywords).observations.flag.values.tolist() == flags


@pytest.mark.parametrize("method", [xda.letkf, xda.chef])
def test_squares_do_not_count_toward_max_observations(method):
    prior, keywords = line(), {"localization": 30, "quadratic": True, "seed": 0}
    obs = observe([4, 6, 6, 15], [1, 2, 0, 1])
    every = method(prior, obs, **keywords)
    xr.testing.assert_allclose(method(prior, obs, max_observations=4, **keywords), every)
    # Two are equally near, and the one that is kept comes with its own square.
    pair = observe([4, 6], [1, 2])
    one = method(prior, pair, max_observations=1, **keywords).u[:, 5]
    assert any(
        np.allclose(method(prior, pair.isel(obs=[i]), **keywords).u[:, 5], one) for i in (0, 1)
    )


def test_parameters_are_estimated_in_a_cycle_with_adaptive_inflation():
    prior = line(12).assign(drag=("member", unit(12)))
    prior["u"] = 0.1 * prior.u + prior.drag

    def model(ds, start, end):
        return ds

    def observed(time):
        return observe(np.arange(20), 1.0, 0.5)

    keywords = {"localization": 2, "inflation": xda.AdaptiveInflation(), "seed": 0}
    last = xda.cycle(prior, model, observed, "enkf", times=[1, 2, 3], progress=False, **keywords)
    assert 0.8 < last.drag.mean() < 1.2


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(EVERY),
    seed=st.integers(0, 50),
    taper=st.sampled_from([None, HORIZONTAL, BOTH, xda.Localization(vertical="300 hPa")]),
    extra=st.sampled_from(["drag", "rates", "bias", "zonal", "soil"]),
    error=st.sampled_from([0.1, 1.0]),
    first=st.booleans(),
    lazy=st.booleans(),
    quadratic=st.booleans(),
)
def test_an_unobserved_variable_changes_no_other_and_spread_never_grows(
    name, seed, taper, extra, error, first, lazy, quadratic
):
    problem = regional(count=14, error=error, seed=seed, shape=(4, 5))
    prior = with_extras(problem.prior)[[extra, "t", "ps"] if first else ["t", "ps", extra]]
    keywords = {"localization": taper, "quadratic": quadratic}
    alone = analyse(name, problem.prior, problem.obs, **keywords)
    beside = analyse(name, prior.chunk(lat=3) if lazy else prior, problem.obs, **keywords).compute()
    xr.testing.assert_allclose(beside[["t", "ps"]], alone, rtol=0, atol=1e-7)
    if name in ("ensrf", "letkf", "hybrid"):
        grown = beside.std("member") - prior.std("member")
        assert all(variable.max() < 1e-9 for variable in grown.data_vars.values())


@pytest.mark.parametrize("name", ["zonal", "soil"])
def test_observations_of_no_state_variable_are_placed_whichever_variable_comes_first(name):
    problem = regional()
    obs = problem.obs.assign(predicted=problem.prior.da.predict(problem.obs), variable="radiance")
    obs = obs.assign_coords(depth=("obs", np.full(obs.sizes["obs"], np.nan)))
    alone = problem.prior.da.ensrf(obs, localization=BOTH)
    joined = with_extras(problem.prior)[[name, "t", "ps"]].da.ensrf(obs, localization=BOTH)
    assert_allclose(joined["t"], alone["t"], atol=1e-10)
