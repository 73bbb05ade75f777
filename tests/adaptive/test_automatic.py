"""``localization="auto"`` goes by labels and positions, and refuses what it cannot localize."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from problems import FILTERS, line, observe, smooth

import xda
from xda.adaptive import _automatic, _shuffles
from xda.conventions._registry import layout_of

METRES = {"units": "m", "positive": "up"}


def chosen(analysis):
    return json.loads(analysis.attrs["xda_settings"])["localization"]


@cache
def problem(kind):
    """Two variables with six levels, on one kind of grid, and observations of both."""
    rng, dims = np.random.default_rng(0), ("member", "level", "j", "i")
    fields = {name: (dims, smooth(rng, (14, 6, 9, 12))) for name in ("a", "b")}
    levels, (j, i) = np.array([0.0, 100, 250, 450, 700, 1000]), np.indices((9, 12))
    prior = xr.Dataset(fields, {"level": ("level", levels, METRES)})
    if kind in ("rectilinear", "terrain"):
        prior = prior.rename(j="lat", i="lon")
        prior = prior.assign_coords(lat=40.0 + 2 * j[:, 0], lon=2.0 * i[0])
    else:
        lat, lon = 40 + 2 * j + 0.01 * i**2, 2 * i + 0.1 * j
        prior = prior.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    if kind == "terrain":
        heights = levels[:, None, None] * rng.uniform(0.8, 1.6, (9, 12))
        attrs = METRES | {"standard_name": "altitude"}
        prior = prior.drop_vars("level").assign_coords(z=(("level", "lat", "lon"), heights, attrs))
    if kind == "cells":
        prior = prior.stack(cell=("j", "i"), create_index=False)
    obs = xda.make_observations(
        variable=np.resize(["a", "b"], 60),
        value=rng.normal(size=60),
        error_std=0.5,
        latitude=rng.uniform(43, 54, 60),
        longitude=rng.uniform(3, 20, 60),
        height=rng.uniform(0, 750, 60),
    )
    return prior, obs


@given(
    kind=st.sampled_from(["rectilinear", "terrain", "curvilinear", "cells"]),
    name=st.sampled_from(["letkf", "ensrf", "enkf"]),
    in_regions=st.booleans(),
    data=st.data(),
)
def test_the_choice_depends_on_no_order_and_no_chunks(kind, name, in_regions, data):
    prior, obs = problem(kind)
    other = prior[data.draw(st.permutations(list(prior)))]
    other = other.transpose(*data.draw(st.permutations(list(prior.dims))))
    for dim, size in prior.sizes.items():
        orders = st.sampled_from([slice(None), slice(None, None, -1)])
        if dim in ("member", "cell") or (dim == "level" and kind != "terrain"):
            orders |= st.permutations(range(size))
        other = other.isel({dim: data.draw(orders)})
    if data.draw(st.booleans()):
        other = other.chunk(5)
    shuffled = obs.isel(obs=data.draw(st.permutations(range(60))))
    with pytest.MonkeyPatch.context() as patch:
        # With these limits everything is sampled, as on a large problem.
        patch.setattr(_automatic, "_TARGETS", 64)
        patch.setattr(_automatic, "_MEMBERS", 13)
        if in_regions:
            patch.setattr(_automatic, "_OBSERVATIONS", {True: 40, False: 40})
        assert chosen(FILTERS[name](other, shuffled)) == chosen(FILTERS[name](prior, obs))


def test_a_large_grid_is_sampled_at_the_same_places_in_any_order(monkeypatch):
    monkeypatch.setattr(_shuffles, "_MOST_POINTS", 20)
    monkeypatch.setattr(_shuffles, "_AT_ONCE", 25)
    prior, places = problem("curvilinear")[0], []
    for one in (prior, prior.transpose("i", ...).isel(j=slice(None, None, -1))):
        grid = layout_of(one).fields["a"].grid
        places.append(grid.position(_shuffles.shuffled_points(grid)))
    assert np.shape(places) == (2, 2, 20)
    np.testing.assert_array_equal(*places)


def without_positions(members, **variables):
    """Variables on some dimensions of given sizes, and an observation of the first value."""
    rng = np.random.default_rng(0)
    prior = xr.Dataset(
        {
            name: (("member", *sizes), rng.normal(size=(members, *sizes.values())))
            for name, sizes in variables.items()
        }
    )
    obs = xda.make_observations(variable="a", value=[1.0], error_std=1.0)
    predicted = prior["a"].values.reshape(members, -1)[:, :1]
    return prior, obs.assign(predicted=(("member", "obs"), predicted))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    "variables",
    [
        {"a": {"cell": 50}},
        {"a": {"row": 5, "column": 5}},
        {"a": {"cell": 5, "parameter": 5}},
        {"a": {"cell": 6}, "b": {"cell": 6}},
        {"a": {}, "b": {"cell": 50}},
    ],
)
def test_many_values_without_positions_are_refused(name, variables):
    prior, obs = without_positions(10, **variables)
    with pytest.raises(ValueError, match=r"10 members for \d+ values.*identify.*localization=None"):
        FILTERS[name](prior, obs)
    assert not FILTERS[name](prior, obs, localization=None).equals(prior)


@pytest.mark.parametrize(
    ("variables", "keywords"),
    [
        ({name: {} for name in "abcdefghijkl"}, {}),
        ({"a": {"component": 3}}, {}),
        ({"a": {"parameter": 50}}, {}),
        ({"a": {}, "b": {"cell": 50}}, {"update": ["a"]}),
    ],
)
def test_parameters_and_a_few_values_need_no_positions(variables, keywords):
    prior, obs = without_positions(10, **variables)
    analysis = prior.da.letkf(obs, **keywords)
    xr.testing.assert_equal(analysis, prior.da.letkf(obs, localization=None, **keywords))


def test_names_are_no_positions():
    prior, obs = without_positions(10, a={"station": 50})
    with pytest.raises(ValueError, match=r"'a' has none on \('station',\)"):
        prior.assign_coords(station=[f"gauge {n}" for n in range(50)]).da.letkf(obs)


def test_the_choice_ignores_the_direction_of_time():
    rng, coords = np.random.default_rng(0), {"time": np.arange(4.0), "x": np.arange(30.0)}
    for _ in range(5):
        values = smooth(rng, (8, 1, 4, 30))[:, 0]
        prior = xr.Dataset({"u": (("member", "time", "x"), values)}, coords)
        obs = observe(rng.uniform(0, 29, 40), rng.normal(size=40), time=rng.uniform(0, 3, 40))
        assert chosen(prior.isel(time=slice(None, None, -1)).da.ensrf(obs)) == chosen(
            prior.da.ensrf(obs)
        )


def test_levels_that_cannot_be_compared_are_refused():
    prior, obs = problem("rectilinear")
    above_ground = ("mast", [10.0, 50], METRES | {"standard_name": "height"})
    prior = prior.assign_coords(level=prior.level.assign_attrs(standard_name="altitude"))
    wind = prior.a.isel(level=[0, 1]).drop_vars("level").rename(level="mast")
    prior = prior.assign(wind=wind.assign_coords(mast=above_ground))
    obs = obs.rename(height="level").drop_attrs()
    with pytest.raises(ValueError, match=r"in the vertical.*surface_altitude.*horizontal length"):
        prior.da.letkf(obs)
    assert not prior.da.letkf(obs, localization="500 km").equals(prior)


@pytest.mark.parametrize("name", ["letkf", "ensrf", "enkf"])
def test_nearly_exact_observations_get_the_taper_of_accurate_ones(name):
    states = line(members=9, size=60)
    prior, x = states.isel(member=slice(8)), np.arange(0, 60, 2)
    exact, accurate = (
        chosen(FILTERS[name](prior, observe(x, states.u.values[8, x], error)))["horizontal"]
        for error in (1e-10, 1e-3)
    )
    assert 0.7 < exact["support"] / accurate["support"] < 1.5


def test_trials_that_cannot_be_scored_are_an_error(monkeypatch):
    monkeypatch.setattr(_automatic.Trial, "tapering_errors", lambda *_: (np.nan, 1.0))
    with pytest.raises(ValueError, match=r"cannot choose a taper.*localization= a length"):
        line().da.letkf(observe([3, 8]))
