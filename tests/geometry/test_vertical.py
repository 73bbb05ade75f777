"""Levels whose positions vary from column to column."""

import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import FILTERS, Problem, flat, localization, smooth

import xda
from xda.conventions._registry import layout_of

MEMBERS = xr.DataArray([1.0, 2.0], dims="member")
X = xr.DataArray(np.arange(4.0), {"x": np.arange(4.0)}, "x")
S = np.array([-0.9, -0.6, -0.3, -0.1])
PA, M = {"units": "Pa"}, {"units": "m"}


def at(x, variable="u", **keywords):
    units = {
        name: unit
        for name, unit in {"pressure": "Pa", "depth": "m", "altitude": "m"}.items()
        if name in keywords
    }
    keywords = {"coordinate_units": units} | keywords
    x = np.atleast_1d(np.asarray(x, float))
    return xda.make_observations(variable=variable, value=0.0, error_std=1.0, x=x, **keywords)


def read(ds, *position, **keywords):
    return ds.da.predict(at(*position, **keywords)).values[:, 0]


def column(values, attrs, standard_name=None):
    return (
        "x",
        values * np.ones(4),
        attrs | ({"standard_name": standard_name} if standard_name else {}),
    )


PS = column(1e5 - 5e3 * X.values, PA)
OROG = column(300 * X.values, M, "surface_altitude")
SEA = {
    "eta": column(0.5 - 0.2 * X.values, M, "sea_surface_height_above_geoid"),
    "depth": column(40 + 60 * X.values, M, "sea_floor_depth_below_geoid"),
}
ZSURF = {"zsurf1": OROG, "zsurf2": column(20.0, M)}
TERMS = {
    "atmosphere_ln_pressure_coordinate": {"p0": 1e5, "lev": -S},
    "atmosphere_sigma_coordinate": {"sigma": -S, "ps": PS, "ptop": 5e3},
    "atmosphere_hybrid_sigma_pressure_coordinate": {
        "a": -0.1 * S, "b": S**2, "ps": PS, "p0": 1e5,
    },
    "atmosphere_hybrid_height_coordinate": {"a": 9e3 * (1 + S), "b": S**2, "orog": OROG},
    "atmosphere_sleve_coordinate": {
        "a": 1 + S, "b1": S**2, "b2": S**4, **ZSURF,
        "ztop": ((), 2e4, {"standard_name": "altitude_at_top_of_atmosphere_model"}),
    },
    "ocean_sigma_coordinate": {"sigma": S, **SEA},
    "ocean_s_coordinate": {"s": S, "a": 5.0, "b": 0.4, "depth_c": 10.0, **SEA},
    "ocean_s_coordinate_g1": {"s": S, "C": S**3, "depth_c": 10.0, **SEA},
    "ocean_s_coordinate_g2": {"s": S, "C": S**3, "depth_c": 10.0, **SEA},
}  # fmt: skip


def parametric(standard_name, terms=None):
    """A state whose first member is the number of the level."""
    terms = terms or TERMS[standard_name]
    ds = xr.Dataset(
        {f"t_{k}": ("k", v) if isinstance(v, np.ndarray) else v for k, v in terms.items()}, {"x": X}
    )
    formula = " ".join(f"{term}: t_{term}" for term in terms)
    ds["k"] = "k", S, {"standard_name": standard_name, "formula_terms": formula, "axis": "Z"}
    return ds.assign(u=(("member", "k", "x"), np.arange(4.0)[:, None] * np.ones((2, 4, 4))))


def positions(ds, name="u"):
    """Of each cell, in Pa or metres upward."""
    layout = layout_of(ds)
    shape = tuple(layout.fields[name].sizes.values())
    return layout.sites({name: np.arange(np.prod(shape))}).z.reshape(shape)


#: cf-xarray departs from the conventions in these: its levels do not end at the sea surface.
STRETCHED = ["ocean_s_coordinate", "ocean_s_coordinate_g1"]


@pytest.mark.parametrize("standard_name", STRETCHED)
def test_stretched_levels_run_from_the_floor_to_the_surface(standard_name):
    s = np.array([-1, -0.5, -0.25, 0])
    terms = TERMS[standard_name] | {"s": s} | ({"C": s**3} if "g1" in standard_name else {})
    z = positions(parametric(standard_name, terms))
    assert_allclose(z[[0, 3]], [-SEA["depth"][1], SEA["eta"][1]])
    # Half way, where the depth is 40 m and sea level is 0.5 m.
    middle = -8.75 + 0.5 * 31.25 / 40, 0.25 - 5 - 30 * (0.3 / np.cosh(2.5) + 0.2)
    assert_allclose(z[1, 0], middle["g1" not in standard_name])


@pytest.mark.parametrize("standard_name", [name for name in TERMS if name not in STRETCHED])
def test_formulas_agree_with_cf_xarray(standard_name):
    import cf_xarray  # noqa: F401

    ds = parametric(standard_name)
    decoded = ds.copy()
    decoded.cf.decode_vertical_coords(outnames={"k": "z"})
    z = decoded.z.broadcast_like(ds.u[0]).transpose("k", "x").values
    assert_allclose(positions(ds), z)
    if "ocean" in standard_name:
        position = {"depth": -z[:, 2]}
    else:
        position = {"pressure" if "t_ps" in ds or "t_p0" in ds else "altitude": z[:, 2]}
    assert_allclose(read(ds, [2] * 4, **position), range(4), atol=1e-12)


def test_sigma_over_z_levels():
    nan = np.nan
    upper = {"sigma": np.array([-0.25, -0.75, nan, nan]), "zlev": np.array([nan, nan, -80, -150])}
    ds = parametric("ocean_sigma_z_coordinate", upper | SEA | {"depth_c": 50.0})
    assert_allclose(positions(ds)[:, 3], [-0.1 - 0.25 * 49.9, -0.1 - 0.75 * 49.9, -80, -150])
    older = {k: np.nan_to_num(v) for k, v in upper.items()} | SEA | {"depth_c": 50.0, "nsigma": 2}
    assert_array_equal(positions(parametric("ocean_sigma_z_coordinate", older)), positions(ds))


def test_terms_are_converted_averaged_over_members_and_found_on_auxiliary_coordinates(tmp_path):
    terms = {"ap": ("k", -5e3 * S, PA), "b": S**2, "ps": PS}
    ds = parametric("atmosphere_hybrid_sigma_pressure_coordinate", terms)
    expected = -5e3 * S[:, None] + S[:, None] ** 2 * PS[1]
    ds["t_ps"] = (ds.t_ps / 100 + 7 * (MEMBERS - 1.5)).assign_attrs(units="hPa")
    ds = ds.assign_coords(hybrid=ds.k.variable.to_base_variable()).assign_coords(
        k=("k", range(4), {"axis": "Z"})
    )
    assert_allclose(positions(ds), expected)
    assert list(layout_of(ds).fields) == ["t_ps", "u"]
    assert_allclose(
        positions(ds.assign(t_b=("nhym", S**2))),
        expected,
    )
    ds.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", decode_coords="all") as reopened:
        assert_allclose(positions(reopened), expected)


def test_without_its_terms_a_coordinate_is_only_a_level():
    ds = parametric("atmosphere_hybrid_sigma_pressure_coordinate").drop_vars("t_ps")
    ds["k"] = "k", -1000 * S, ds.k.attrs | {"units": "hPa"}
    with pytest.raises(ValueError, match=r"'k' has no physical position.*need 't_ps'"):
        read(ds, 1, pressure=6e4)
    assert_allclose(read(ds, 1, k=450.0), 1.5)


def test_a_bare_pressure_that_looks_like_hectopascals_is_refused():
    ds = parametric("atmosphere_sigma_coordinate")
    with pytest.raises(ValueError, match="no units and is at most 500"):
        read(ds, 1, pressure=500.0, coordinate_units={})
    assert read(ds, 1, pressure=500.0, coordinate_units={"pressure": "hPa"}) == read(
        ds, 1, pressure=5e4
    )


share = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)


@given(
    st.lists(st.tuples(share, share), min_size=1, max_size=5),
    st.sampled_from(["pressure", "altitude", "depth"]),
    st.sampled_from([1, -1]),
    st.booleans(),
)
def test_a_linear_field_is_exact_on_sloping_levels(shares, name, step, lazy):
    def level(share, x):
        return 5 + x / 3 + share * (2 + x)

    def physical(value):
        return np.exp(value) if name == "pressure" else value

    z = level(xr.DataArray([0, 0.1, 0.5, 1][::step], dims="k"), X)
    spread = (physical(z) + 2 * MEMBERS - 3).drop_attrs(deep=False)
    ds = xr.Dataset(
        {"u": MEMBERS * (2 * z - X)}, {name: spread.assign_attrs(PA if name == "pressure" else M)}
    )
    x, up = np.array(shares).T * [[3], [1]]
    obs = at(
        [*x, 1, 1], **{name: physical(np.array([*level(up, x), level(1.01, 1), level(-0.01, 1)]))}
    )
    predicted = (ds.chunk(x=3, k=2) if lazy else ds).da.predict(obs)
    assert_allclose(predicted[:, 0], [*(2 * level(up, x) - x), np.nan, np.nan], atol=1e-9)


def test_each_observation_gives_a_depth_a_height_or_a_level():
    ds = parametric("ocean_s_coordinate_g2")
    z, nan = positions(ds)[1:3, 2].mean(), np.nan
    obs = at([2] * 5, depth=[-z, nan, nan, 500, nan], k=[nan, -0.45, nan, nan, -0.95])
    result = ds.da.letkf(obs, localization=None, allow_empty=True, full_output=True).observations
    assert_allclose(result["prior_mean"][:2], 1.5)
    assert_array_equal(result["flag"], [0, 0, 3, 5, 5])
    assert_allclose(read(ds, 2, altitude=z), 1.5)
    with pytest.raises(ValueError, match=r"no 'depth'.*Or give 'k'"):
        read(ds, 2)


def test_land_columns_do_not_tilt_the_levels_beside_them():
    ds = parametric("ocean_sigma_coordinate")
    depth = -positions(ds)[0, 1]
    masked = ds.assign(wet=X > 0).da.identify(mask="wet")
    for coastal in (masked, ds.assign(u=ds.u.where(X > 0))):
        result = coastal.da.letkf(
            at([0.5, 0], depth=[depth, 10]), localization=None, full_output=True
        )
        assert_allclose(result.observations["prior_mean"], [0, np.nan], atol=1e-12)
        assert_array_equal(result.observations["flag"], [0, 8])


def test_levels_move_with_time():
    ds = parametric(
        "ocean_sigma_coordinate", {"sigma": S, "eta": column(0.0, M), "depth": column(100.0, M)}
    )
    time = xr.DataArray(
        [0.0, 10.0], {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]")}, "time"
    )
    ds = ds.assign(t_eta=ds.t_eta + time, u=ds.u + 0 * time)
    assert_allclose(read(ds, 1, depth=0.6 * 105 - 5, time="2020-01-01T12:00"), 1)


def wrf():
    """Pressure is exponential in height, and each variable is the height of its points."""

    def height(dims, k, i):
        i, k = np.meshgrid(i, k)
        return xr.DataArray(100 * i + 1000 * k, dims=dims).expand_dims(south_north=3)

    mass = height(("bottom_top", "west_east"), np.arange(3) + 0.5, np.arange(4) + 0.5)
    full = height(("bottom_top_stag", "west_east"), np.arange(4.0), np.arange(4) + 0.5)
    east = height(("bottom_top", "west_east_stag"), np.arange(3) + 0.5, np.arange(5.0))
    j, i = np.indices((3, 4))
    swing, dims = 2 * MEMBERS - 3, ("south_north", "west_east")
    return xr.Dataset(
        {
            "T": MEMBERS * mass, "W": MEMBERS * full, "U": MEMBERS * east,
            "PB": 1e5 * np.exp(-mass / 8000) - 50, "P": 50 + 9 * swing + 0 * mass,
            "PHB": 9.81 * full, "PH": swing + 0 * full,
        },
        {"XLAT": (dims, 30.0 + j), "XLONG": (dims, 10.5 + i)},
    )  # fmt: skip


@pytest.mark.parametrize("name", ["T", "W", "U"])
def test_wrf_is_observed_by_pressure_height_or_level(name):
    ds, nan = wrf(), np.nan
    level = {"bottom_top_stag": [nan, nan, 1.5]} if name == "W" else {"bottom_top": [nan, nan, 1]}
    obs = xda.make_observations(
        variable=name, value=0, error_std=1, latitude=31.2, longitude=12.0,
        pressure=[1e3 * np.exp(-1700 / 8000), nan, nan], altitude=[nan, 1.7, nan], **level,
        coordinate_units={"pressure": "hPa", "altitude": "km"},
    )  # fmt: skip
    assert_allclose(ds.da.predict(obs)[:, 0], 1700)
    taper = xda.Localization("300 km", "0.2 scale_heights")
    first, *others = (ds.da.letkf(obs.isel(obs=[i]), localization=taper) for i in range(3))
    assert 0 < (first["W"] != ds["W"]).mean() < 1
    for other in others:
        xr.testing.assert_allclose(other, first, rtol=1e-9, atol=1e-7)


def test_an_identified_coordinate_serves_the_staggered_variables_too():
    ds = wrf().assign(zed=wrf()["W"].isel(member=0).assign_attrs(M)).da.identify(vertical="zed")
    assert_allclose(positions(ds, "T"), ds["T"][0].transpose("bottom_top", "south_north", ...))


def sigma_problem(members=6, count=12):
    """Temperature on sigma levels, observed in columns between levels, and surface pressure."""
    rng, sigma = np.random.default_rng(0), np.array([0.95, 0.7, 0.4, 0.2])
    lat, lon = np.linspace(40, 50, 5), np.linspace(0, 15, 6)
    ps = 9e4 + 8e3 * smooth(rng, (1, 5, 6), 1) + 200 * smooth(rng, (members, 5, 6))
    attrs = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    prior = xr.Dataset(
        {
            "t": (("member", "lev", "lat", "lon"), smooth(rng, (members, 4, 5, 6))),
            "ps": (("member", "lat", "lon"), ps, PA),
        },
        {"lev": ("lev", sigma, attrs), "lat": lat, "lon": lon},
    )
    p = np.append(sigma, np.nan)[:, None, None] * ps.mean(axis=0)
    cells = {"p": p.ravel(), "lat": np.tile(np.repeat(lat, 6), 5), "lon": np.tile(lon, 25)}
    cells["name"] = np.where(np.isnan(cells["p"]), "ps", "t")
    below, share = rng.choice(90, count, replace=False), rng.random(count)
    sites = {key: values[below] for key, values in cells.items()}
    sites["p"] = cells["p"][below] ** (1 - share) * cells["p"][below + 30] ** share
    H = np.eye(150)[below] * (1 - share[:, None]) + np.eye(150)[below + 30] * share[:, None]
    obs = xda.make_observations(
        variable="t", value=rng.standard_normal(count), error_std=0.7,
        latitude=sites["lat"], longitude=sites["lon"], pressure=sites["p"],
    )  # fmt: skip
    return Problem(prior, obs, H, cells, sites)


CHUNKS = [None, {"lon": 4, "lat": 2, "lev": 3, "member": 4}]


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("name", FILTERS)
def test_vertical_localization_follows_the_terrain(name, chunks):
    problem, taper = sigma_problem(), {"horizontal": 900, "vertical": 0.8}
    prior = problem.prior.chunk(chunks) if chunks else problem.prior
    analysis = FILTERS[name](prior, problem.obs, localization=localization(**taper), seed=0)
    assert_allclose(flat(analysis), problem.expected(name, **taper), rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("chunks", CHUNKS)
def test_localization_between_model_points_follows_the_terrain(chunks):
    problem, taper = sigma_problem(), {"horizontal": 900, "vertical": 0.8}
    # A variable without levels would make the product of the tapers indefinite.
    prior = problem.prior.assign(ps=problem.prior.ps.mean("member"))
    cells = {key: values[:120] for key, values in problem.cells.items()}
    X = problem.X[:120]
    P = problem.taper(cells, cells, **taper) * oracles.covariance(X, X)
    expected, _ = oracles.kalman(X.mean(axis=1), P, problem.H[:, :120], problem.R, problem.y)
    analysis = (prior.chunk(chunks) if chunks else prior).da.chef(
        problem.obs, localization=localization(**taper), volume="5000 km", seed=0
    )
    assert_allclose(flat(analysis[["t"]]).mean(axis=1), expected, atol=1e-9)


def test_levels_are_lazy_when_the_state_is():
    def refuse(*args, **keywords):
        raise AssertionError("computed")

    prior = sigma_problem().prior
    for ds in (prior.chunk(lon=3), prior.assign(t=prior.t.chunk(lon=3))):
        with dask.config.set(scheduler=refuse):
            assert layout_of(ds).heights["t"].chunks[-1] == (3, 3)
            assert "varying by column" in ds.da.describe()
