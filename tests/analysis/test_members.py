"""A member whose run has failed is named, and weather is not taken for damage."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from problems import line, observe

import xda


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fill", [np.nan, np.inf, 9.97e36, 1e7])
def test_a_crashed_member_is_named_by_its_label(fill, lazy):
    prior = line().assign_coords(member=list("abcdef"))
    prior.u[2] = fill
    with pytest.raises(ValueError, match=r"Member 'c' is damaged.*drop_isel\(member=\[2\]\)"):
        (prior.chunk(x=5) if lazy else prior).da.letkf(observe([3]), localization=4)


@pytest.mark.parametrize("fill", [np.nan, 1e7])
def test_damage_far_from_the_observations_stops_a_lazy_write(fill, tmp_path):
    prior = line(size=200)
    prior.u[4, 150:170] = fill
    (tmp_path / "a.nc").write_bytes(b"")
    analysis = prior.chunk(x=50).da.letkf(observe([3]), localization=4)
    with pytest.raises(ValueError, match="Member 4 is damaged"):
        analysis.da.to_netcdf(tmp_path / "b.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


def test_members_that_lack_a_region_a_variable_or_their_predictions_are_named():
    prior, obs = line(), observe(np.arange(20))
    predicted = prior.da.predict(obs)
    predicted[:, 4] = np.nan
    half, other = prior.copy(deep=True), prior.assign(v=prior.u.copy())
    half.u[4, 12:], other.v[[1, 4]] = np.nan, np.nan
    for ensemble, observations, message in (
        (half, obs, "Member 4 .* 'u'"),
        (other, obs, "Members 1, 4 .* 'v'"),
        (prior, obs.assign(predicted=predicted), "Member 4 .* 'predicted'"),
    ):
        with pytest.raises(ValueError, match=message):
            ensemble.da.ensrf(observations, localization=4)


@pytest.mark.parametrize("preprocess", [None, lambda ds: ds])
def test_a_member_that_was_never_written_to_one_file_is_named(preprocess, tmp_path):
    import netCDF4

    prior = line()
    with netCDF4.Dataset(tmp_path / "all.nc", "w") as file:
        for dim, size in prior.sizes.items():
            file.createDimension(dim, size)
        file.createVariable("x", "f8", ("x",))[:] = prior.x
        file.createVariable("u", "f4", ("member", "x"))[:5] = prior.u[:5]
    with (
        xda.open_ensemble(tmp_path / "all.nc", preprocess=preprocess) as opened,
        pytest.raises(ValueError, match="Member 5 is damaged"),
    ):
        opened.da.letkf(observe([3]), localization=4).compute()


def test_an_edge_that_differs_between_members_is_no_crash():
    prior = line()
    analysis = prior.where(prior.x > prior.member).da.letkf(observe(range(20)), localization=4)
    assert analysis.xda_observations_used == 14


@pytest.mark.parametrize("attrs", [{}, {"standard_name": "precipitation_amount", "units": "mm"}])
def test_one_members_thunderstorm_is_no_damage(attrs):
    rain = 0.05 * line(size=200).clip(0)
    rain.u[3, 100:105] = 120
    rain.u.attrs = attrs
    assert rain.da.letkf(observe([3], 0.1, 0.1), localization=4).u.max() == 120


@given(st.integers(0, 999), st.integers(2, 30), st.floats(-12, 12), st.integers(1, 50))
def test_sound_ensembles_of_any_scale_pass(seed, members, exponent, size):
    rng = np.random.default_rng(seed)
    values = 10**exponent * (rng.normal() * 100 + rng.standard_t(4, (members, size)))
    prior = xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(size * 1.0)})
    obs = observe([0], values[0, 0], 10**exponent)
    assert prior.da.letkf(obs, localization=4).xda_members == members
