"""Retrievals with averaging kernels, against dense matrices that are made by brute force."""

import json

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda
from xda.cli import main
from xda.operators import Retrieval, Weighted

P = np.array([900.0, 700, 450, 250, 100])
HPA = {"units": "hPa"}
NAMED = Retrieval("kernel", "levels", "a_priori")


def ensemble(members=8, columns=4, seed=0):
    values = 400 + 5 * np.random.default_rng(seed).normal(size=(members, len(P), columns))
    coords = {"p": ("p", P, HPA), "x": np.arange(float(columns))}
    return xr.Dataset({"co2": (("member", "p", "x"), values, {"units": "ppmv"})}, coords)


def retrievals(levels, x=(0.25, 2.0, 2.5), layers=True, seed=1):
    rng, levels = np.random.default_rng(seed), np.tile(levels, (len(x), 1)).astype(float)
    shape = len(x), levels.shape[1] - layers
    obs = xda.make_observations(
        variable="co2", value=rng.normal(400, 2, len(x)), units="ppmv", error_std=1, x=list(x)
    )
    return obs.assign(
        kernel=(("obs", "layer"), rng.uniform(0.3, 1.2, shape), {"units": "none"}),
        a_priori=(("obs", "layer"), rng.normal(400, 3, shape)),
        levels=(("obs", "edge"), levels, HPA),
    )


def regridding(levels, layers, p=P):
    """The model's share in each level or layer, the share above its top, and pressure weights."""
    unit, rising = np.eye(len(p))[:, ::-1], p[::-1]
    if layers:
        parts = (np.arange(20000) + 0.5) / 20000
        points = levels[:-1, None] + np.diff(levels)[:, None] * parts
        M = np.array([np.interp(points, rising, one) * (points >= p.min()) for one in unit])
        M, w = M.mean(axis=2).T, np.abs(np.diff(levels))
    else:
        M = np.array([np.interp(np.log(levels), np.log(rising), one) for one in unit]).T
        M[levels < p.min()] = 0
        w = np.abs([np.trapezoid(one, levels) for one in np.eye(len(levels))])
    return M, 1 - M.sum(axis=1), w / w.sum()


def dense(obs, columns=4):
    """Return H and c, for H x + c."""
    H, c = [], []
    for A, xa, levels, x in zip(
        *(obs[n].values for n in ("kernel", "a_priori", "levels", "x")), strict=True
    ):
        M, above, w = regridding(levels, len(levels) > len(A))
        across = [np.interp(x, np.arange(columns), one) for one in np.eye(columns)]
        H.append(np.outer((w * A) @ M, across).ravel())
        c.append(w @ (xa + A * (above * xa - xa)))
    return np.array(H), np.array(c)


def cells(state):
    return state["co2"].values.reshape(state.sizes["member"], -1).T


@given(
    st.lists(st.integers(1, 21), min_size=3, max_size=7, unique=True), st.booleans(), st.booleans()
)
def test_any_levels_or_layers_in_either_order(steps, layers, falling):
    levels = 50.0 * np.sort([*steps, 10.5])[:: -1 if falling else 1]
    state, obs = ensemble(), retrievals(levels, layers=layers)
    H, c = dense(obs)
    expected = H @ cells(state) + c[:, None]
    assert_allclose(state.da.predict(obs, operator=NAMED), expected, atol=2e-3)
    upside_down = state.isel(p=slice(None, None, -1))
    assert_allclose(upside_down.da.predict(obs, operator=NAMED), expected, atol=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "name",
    ["enkf", "denkf", "ensrf", "letkf", "chef", "hybrid_etkf", "hybrid_3dvar", "oi"],
)
def test_every_linear_filter_gives_the_kalman_mean(name, lazy):
    state, obs = ensemble(), retrievals([1000, 800, 500, 300, 50], layers=False)
    (H, c), X = dense(obs), cells(state)
    expected = oracles.kalman(X.mean(axis=1), np.cov(X), H, np.eye(3), obs["value"].values - c)[0]
    own = {} if name == "oi" else {"localization": None}
    if "hybrid" in name or name == "oi":
        own["static"] = xda.covariance.from_samples(state, "member")
    own |= {"volume": "all"} if name == "chef" else {}
    own |= {"covariance_from": "all"} if name == "hybrid_3dvar" else {}
    prior = state.mean("member", keep_attrs=True) if name == "oi" else state
    analysis = getattr(xda, name)(prior.chunk(x=2) if lazy else prior, obs, operator=NAMED, **own)
    found = analysis["co2"] if name == "oi" else analysis["co2"].mean("member")
    assert_allclose(found.values.ravel(), expected, atol=1e-5)


@pytest.mark.parametrize("method", [xda.lnetf, xda.qceff])
def test_the_nongaussian_filters_use_the_same_prediction(method):
    state, obs = ensemble(), retrievals([1000, 500, 50], layers=False)
    H, c = dense(obs)
    by_hand = obs.assign(predicted=(("obs", "member"), H @ cells(state) + c[:, None]))
    found = method(state, obs, operator=NAMED, localization=None)
    assert_allclose(found["co2"], method(state, by_hand, localization=None)["co2"], atol=1e-5)


def test_a_twin_gains_as_much_as_with_weights_made_by_hand():
    smooth = ensemble(41, 12).rolling(p=3, x=3, center=True, min_periods=1).mean()
    truth, prior = smooth.isel(member=[0]), smooth.isel(member=slice(1, None))
    obs = retrievals([1000, 750, 400, 0], x=np.linspace(0, 11, 30))
    H, c = dense(obs, 12)
    obs = obs.assign(value=("obs", H @ cells(truth)[:, 0] + c), error_std=0.1 * obs["error_std"])
    by_hand = Weighted(xr.DataArray(H.reshape(30, 5, 12), dims=("obs", "p", "x")))
    analyses = [
        prior,
        prior.da.letkf(obs, operator=NAMED, localization=5),
        prior.da.letkf(obs.assign(value=obs["value"] - c), operator=by_hand, localization=5),
    ]
    before, ours, theirs = (
        np.std(cells(one).mean(axis=1) - cells(truth)[:, 0]) for one in analyses
    )
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert ours < 0.8 * before


def test_levels_under_the_ground_and_above_the_top_are_said():
    state, obs = ensemble(), retrievals([1000, 800, 500, 20], x=[1.0], layers=False)
    state["co2"][:, 0] = np.nan  # 900 hPa lies under the ground
    M, above, w = regridding(obs["levels"].values[0], False, P[1:])
    x, (A, xa) = (
        M @ state["co2"].values[:, 1:, 1].T,
        (obs[n].values[0] for n in ("kernel", "a_priori")),
    )
    expected = w @ xa + (w * A) @ (x + ((above - 1) * xa)[:, None])
    assert_allclose(state.da.predict(obs, operator=NAMED)[0], expected)
    summary = repr(state.da.letkf(obs, operator=NAMED, localization=None, full_output=True))
    assert "1 of 1 retrievals reach below the model's lowest level" in summary
    assert "above the model's top level, and take the a priori there" in summary
    x[-1] = state["co2"][:, -1, 1]
    without = state.da.predict(obs.drop_vars("a_priori"), operator=Retrieval("kernel", "levels"))
    assert_allclose(without[0], (w * A) @ x)


def test_levels_that_follow_the_terrain_and_cells_with_bounds():
    state, obs = ensemble(), retrievals([1000, 600, 0], x=[2.0])
    p = np.outer(P, [1, 1, 0.8, 1])
    hilly = state.rename(p="k").drop_vars("k").assign_coords(pressure=(("k", "x"), p, HPA))
    expected = state.assign_coords(p=("p", 0.8 * P, HPA)).da.predict(obs, operator=NAMED)
    assert_allclose(hilly.chunk(x=1).da.predict(obs, operator=NAMED), expected)
    edges = np.array([1000.0, 800, 600, 300, 200, 0])
    state.coords["p_bounds"] = ("p", "end"), np.c_[edges[:-1], edges[1:]]
    state["p"].attrs["bounds"] = "p_bounds"
    found = state.da.predict(obs.assign(kernel=obs["kernel"] ** 0), operator=NAMED)
    assert_allclose(found[0], state["co2"].values[:, :, 2] @ -np.diff(edges) / 1000)


def test_a_retrieval_may_lack_levels_at_its_ends_and_is_otherwise_flagged():
    state = ensemble()
    obs = retrievals([1000, 800, 500, 300, 100], x=[1.0, 1, 1, 9, 1])
    obs["kernel"][0, 0] = obs["kernel"][1, 1] = obs["a_priori"][2, 1] = np.nan
    obs["levels"][4] /= 100
    result = state.da.letkf(obs, operator=NAMED, localization=None, full_output=True).observations
    assert result["flag"].values.tolist() == [0, 9, 9, 4, 5]
    H, c = dense(obs.isel(obs=[0], layer=slice(1, None), edge=slice(1, None)))
    assert_allclose(result["prior_mean"][0], H @ cells(state).mean(axis=1) + c, atol=1e-3)


def test_units_are_converted_and_a_column_may_be_an_amount():
    state, obs = ensemble(), retrievals([1000, 600, 0])
    expected = state.da.predict(obs, operator=NAMED)
    attrs = {"units": "kg kg-1", "standard_name": "mass_fraction_of_carbon_dioxide_in_air"}
    by_mass = state.assign(co2=(state["co2"] * 1e-6 * 44.009 / 28.9647).assign_attrs(attrs))
    other = obs.assign(
        levels=(obs["levels"] * 100).assign_attrs(units="Pa"),
        a_priori=(obs["a_priori"] * 1e3).assign_attrs(units="ppbv"),
    )
    assert_allclose(by_mass.da.predict(other, operator=NAMED), expected, rtol=1e-4)
    air = np.array([400e2, 600e2]) / 9.80665 / 0.0289647  # mol m-2
    partial = (obs["a_priori"] * 1e-6 * air).assign_attrs(units="mol m-2")
    weights = xr.DataArray(air, dims="layer", attrs={"units": "mol m-2"})
    for operator in (NAMED, Retrieval("kernel", "levels", partial, weights)):
        found = by_mass.da.predict(other.assign(units="molecules cm-2"), operator=operator)
        assert_allclose(found, expected * 1e-6 * air.sum() * 6.02214e19, rtol=1e-4)


def test_a_square_kernel_gives_a_profile(tmp_path):
    rng, levels, state = np.random.default_rng(2), np.array([800.0, 500, 200]), ensemble()
    A, xa = rng.uniform(0, 0.5, (2, 3, 3)), rng.normal(400, 3, (2, 3))
    product = xr.Dataset(
        {
            "co2": (("sounding", "level"), xa + 1, {"units": "ppmv"}),
            "kernel": (("sounding", "level", "true_level"), A),
            "a_priori": (("sounding", "level"), xa),
        },
        {"x": ("sounding", [1.0, 3]), "pressure": ("level", levels, HPA)},
    )
    x = np.einsum("lp,mps->slm", regridding(levels, False)[0], state["co2"].values[..., [1, 3]])
    expected = xa[..., None] + A @ (x - xa[..., None])
    product.to_netcdf(tmp_path / "product.nc")
    obs = xda.make_observations(product, variable="co2", error_std=1)
    opened = xda.open_observations(tmp_path / "product.nc", variable="co2", error_std=1)
    operator = Retrieval("kernel", "pressure", "a_priori")
    assert_allclose(state.da.predict(obs, operator=operator), expected.reshape(6, -1))
    assert_allclose(state.da.predict(opened.isel(obs=[5]), operator=operator)[0], expected[1, 2])
    rows = Retrieval(xr.DataArray(A.reshape(6, 3), dims=("obs", "k")), "pressure", "a_priori")
    assert_allclose(state.da.predict(obs, operator=rows), expected.reshape(6, -1))
    summed = Retrieval("kernel", "pressure", "a_priori", weights=1 / 3)
    assert_allclose(state.da.predict(obs.isel(obs=[0, 3]), operator=summed), expected.mean(axis=1))
    with pytest.raises(ValueError, match="which level of their profile"):
        state.da.predict(obs.drop_vars("pressure"), operator=operator)


def test_it_is_recorded_and_runs_from_the_command(tmp_path, monkeypatch, capsys):
    state, obs = ensemble(), retrievals([1000, 600, 0])
    analysis = state.da.letkf(obs, operator=NAMED, localization=None)
    assert state.da.letkf(obs, **json.loads(analysis.attrs["xda_settings"])).equals(analysis)
    other = state.da.letkf(obs.assign(kernel=obs["kernel"] / 2), operator=NAMED, localization=None)
    assert other.attrs["xda_observations_sha256"] != analysis.attrs["xda_observations_sha256"]
    monkeypatch.chdir(tmp_path)
    state.to_netcdf("prior.nc")
    obs.to_netcdf("obs.nc")
    words = "analyze prior.nc --observations obs.nc --localization none --output out.nc"
    assert main(words.split())
    assert "Retrieval" in capsys.readouterr().err
    assert not main([*words.split(), "--operator", "Retrieval(kernel, levels, a_priori=a_priori)"])
    assert_allclose(xr.load_dataset("out.nc")["co2"], analysis["co2"])


def test_its_arrays_follow_their_observations_through_a_cycle():
    state = ensemble().assign_coords(time=0.0)
    obs = retrievals([1000, 600, 0]).assign_coords(time=("obs", [1.0, 2, 1]))
    expected = state
    for rows in ([0, 2], [1]):
        own = obs.isel(obs=rows)
        expected = expected.da.letkf(own, operator=NAMED, localization=None, time_window="all")
    for operator in (NAMED, Retrieval(obs["kernel"], obs["levels"], obs["a_priori"])):
        keywords = {"method": "letkf", "localization": None, "inflation": None}
        run = xda.cycle(state, lambda ds, *_: ds, obs, operator=operator, **keywords)
        assert_allclose(run["co2"], expected["co2"])


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (lambda obs: Retrieval("kernel", "levels"), "a_priori='a_priori' or.*a_priori=0"),
        (lambda obs: Retrieval(obs.kernel.assign_attrs(units="m"), "levels", 0), "a pure number"),
        (lambda obs: Retrieval("kernal", "levels", 0), "Did you mean 'kernel'"),
        (lambda obs: Retrieval("kernel", "levels", "levels"), "the kernel has 2 levels"),
        (lambda obs: Retrieval(obs.kernel[:2], "levels", 0), "there are 3 observations"),
        (lambda obs: Retrieval("kernel", obs.levels.drop_attrs() * 100, 0), "not both have units"),
        (lambda obs: Retrieval("kernel", obs.levels.assign_attrs(units="m"), 0), "are a height"),
    ],
)
def test_mistakes_are_named(operator, message):
    obs = retrievals([1000, 600, 0])
    with pytest.raises(ValueError, match=message):
        ensemble().da.predict(obs, operator=operator(obs))
