"""Observed values are converted as the quantities that they are, or refused by name."""

import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda

UNIT = np.array([-1.0, 0.0, 1.0])  # three members with mean 0 and variance 1
DIFFERENCE = {"units_metadata": "temperature: difference"}


def state(mean=0.0, spread=1.0, name="v", **attrs):
    values = np.outer(mean + spread * UNIT, np.ones(2))
    return xr.Dataset({name: (("member", "x"), values, attrs)}, {"x": [0.0, 1.0]})


def observe(value, units=None, standard_name=None, name="v", error_std=1.0, attrs=(), **where):
    attrs = {"units": units, "standard_name": standard_name, **dict(attrs)}
    values = xr.DataArray(
        np.atleast_1d(value), dims="n", attrs={k: v for k, v in attrs.items() if v}
    )
    return xda.make_observations(values, variable=name, error_std=error_std, **{"x": 0.0} | where)


def as_used(prior, obs):
    """The observed values and their errors, in the state's terms."""
    _, truth, error = xda.diagnostics.at_observations(prior, obs)
    (name,) = truth.data_vars
    return truth[name].values, error[name].values


@pytest.mark.parametrize(
    ("units", "target", "factor"),
    [
        ("MBAR", "Pa", 100),
        ("KPA", "hPa", 10),
        ("PA", "hPa", 0.01),
        ("DBAR", "Pa", 1e4),
        ("mph", "m s-1", 0.44704),
        ("KPH", "m/s", 1 / 3.6),
        ("KT", "m/s", 1852 / 3600),
        ("M/S", "cm/s", 100),
        ("ms-1", "m s**-1", 1),
        ("cms-1", "m/s", 0.01),
        ("kgm-2s-1", "kg m-2 h-1", 3600),
        ("Wm-2", "W/m2", 1),
        ("nmi", "km", 1.852),
        ("nm", "um", 1e-3),
        ("mm/6h", "mm/day", 4),
        ("cfs", "m3 s-1", 0.3048**3),
        ("Sv", "m3 s-1", 1e6),
        ("uM", "mmol m-3", 1),
        ("UMOL/KG", "mol/kg", 1e-6),
        ("oktas", "%", 12.5),
        ("Mg", "kg", 1000),
        ("degrees C/day", "K/day", 1),
        ("ppt", "ppb", 1e-3),
        ("ppt", "g/kg", 1),
        ("ppm", "kg/kg", 1e-6),
        ("degrees", "rad", np.pi / 180),
    ],
)
def test_units_are_read_as_their_writers_mean_them(units, target, factor):
    assert_allclose(as_used(state(units=target), observe(2.0, units)), [[2 * factor], [factor]])


OZONE = "mass_fraction_of_ozone_in_air"
RELATED = {
    "psu": ((35, "PSU", None), ("1e-3", "sea_water_salinity"), 35),
    "pss": ((35, "PSS-78", None), ("1", None), 35),
    "salinity as 1": ((35, "1", None), ("0.001", "sea_surface_salinity"), 35),
    "salt fraction": ((0.035, "1", None), ("1e-3", "sea_water_salinity"), 35),
    "permil": ((35, "‰", None), ("ppt", "sea_water_salinity"), 35),
    "to absolute": ((35, "psu", None), ("g/kg", "sea_water_absolute_salinity"), 35.16504),
    "ozone": ((50, "ppbv", None), ("kg/kg", OZONE), 50e-9 * 47.998 / 28.9647),
    "ozone by name": ((50, "ppb", "mole_fraction_of_ozone_in_air"), ("1", OZONE), 8.28560e-8),
    "carbon dioxide": (
        (6.1e-4, "kg kg-1", None),
        ("ppm", "mole_fraction_of_carbon_dioxide_in_air"),
        610 * 28.9647 / 44.009,
    ),
    "mixing ratio": (
        (20, "g/kg", "humidity_mixing_ratio"),
        ("1", "specific_humidity"),
        0.02 / 1.02,
    ),
    "vapour": ((5, "ppmv", None), ("kg/kg", "humidity_mixing_ratio"), 5e-6 * 0.621977),
    "rain rate": ((36, "mm/h", None), ("kg m-2 s-1", "precipitation_flux"), 0.01),
    "inches of rain": ((1, "in", None), ("kg m-2", "rainfall_amount"), 25.4),
    "snow water": ((80, "kg m-2", "surface_snow_amount"), ("m of water equivalent", None), 0.08),
    "geopotential": ((5500, "gpm", None), ("m**2 s**-2", "geopotential"), 5500 * 9.80665),
    "downward": (
        (30, "W m-2", "surface_upward_sensible_heat_flux"),
        ("W m-2", "surface_downward_sensible_heat_flux"),
        -30,
    ),
    "anomaly by name": ((0.5, "degC", None), ("K", "air_temperature_anomaly"), 0.5),
    "anomaly in degF": ((9, "degF", "air_temperature_anomaly"), ("K", None), 5),
    "sst": ((10, "degC", "sea_surface_temperature"), ("K", "surface_temperature"), 283.15),
    "unrotated": ((3, "m/s", "eastward_wind"), ("m/s", "x_wind"), 3),
}


@pytest.mark.parametrize("case", RELATED)
def test_related_quantities_are_converted(case):
    observed, (units, standard_name), right = RELATED[case]
    prior = state(30.0, units=units, standard_name=standard_name or "unknown")
    assert_allclose(as_used(prior, observe(*observed))[0], [right], rtol=1e-5)


DIFFERENT = {
    "dew point": (("K", "dew_point_temperature"), ("K", "air_temperature"), "dew_point"),
    "virtual": (("K", "virtual_temperature"), ("K", "air_temperature"), "virtual"),
    "theta without pressure": (
        ("K", "air_temperature"),
        ("K", "air_potential_temperature"),
        "pressure",
    ),
    "reduced": (
        ("hPa", "air_pressure_at_mean_sea_level"),
        ("Pa", "surface_air_pressure"),
        "sea_level",
    ),
    "gust": (("m/s", "wind_speed_of_gust"), ("m/s", "wind_speed"), "gust"),
    "components": (("m/s", "northward_wind"), ("m/s", "eastward_wind"), "northward"),
    "anomaly": (("K", "air_temperature"), ("K", "air_temperature_anomaly"), "anomaly"),
    "percent": (("%", None), ("kg/kg", "specific_humidity"), "relative humidity"),
    "soil": (("g/g", None), ("m3 m-3", None), "by mass"),
    "bare ppb": (("ppb", None), ("kg/kg", OZONE), "ppbv"),
    "ppt": (("ppt", None), ("1", None), "thousand or per trillion"),
    "snow depth": (("cm", None), ("kg m-2", "surface_snow_amount"), "water equivalent"),
    "angle": (("degree", None), ("%", None), "angle"),
}


@pytest.mark.parametrize("case", DIFFERENT)
def test_different_quantities_are_refused(case):
    observed, (units, standard_name), words = DIFFERENT[case]
    prior = state(units=units, standard_name=standard_name or "unknown")
    with pytest.raises(ValueError, match=f"Observations of 'v'.*{words}"):
        prior.da.letkf(observe(1.0, *observed), localization=None)


def test_quantities_that_may_differ_are_refused():
    with pytest.raises(ValueError, match=r"air_temperature.*sea_water_temperature"):
        as_used(
            state(units="K", standard_name="sea_water_temperature"),
            observe(3, "K", "air_temperature"),
        )
    with pytest.raises(ValueError, match="absolute salinity"):
        as_used(state(units="psu"), observe(35, "g/kg"))


def test_a_state_with_salt_as_a_fraction_is_told_by_its_values():
    prior = state(0.035, 1e-4, units="1", standard_name="sea_water_salinity")
    assert_allclose(as_used(prior, observe(36, "1e-3"))[0], 0.036)


def test_the_meaning_of_each_row_survives_joining_and_saving(tmp_path):
    sets = [
        observe(0.5, "degC", attrs={"long_name": "SST anomaly"}),
        observe(1.8, "degF", attrs=DIFFERENCE),
        observe(2.0, "K"),
    ]
    xr.concat(sets, "obs").to_netcdf(tmp_path / "obs.nc")
    obs = xda.open_observations(tmp_path / "obs.nc")
    assert_allclose(as_used(state(units="K"), obs)[0], [0.5, 1, 2])
    named = observe(1, "K", "air_temperature")
    assert xda.make_observations(named)["standard_name"].values.tolist() == ["air_temperature"]


def test_potential_temperature_of_air_follows_the_observed_pressure():
    prior = state(units="K", standard_name="air_potential_temperature")
    prior = prior.expand_dims(plev=[1e5, 3e4])
    prior["plev"].attrs["units"] = "Pa"
    obs = observe(
        [-20, 10],
        "degC",
        "air_temperature",
        pressure=[500, 1000],
        coordinate_units={"pressure": "hPa"},
    )
    factor = np.array([2 ** (2 / 7), 1])
    assert_allclose(as_used(prior, obs), [factor * [253.15, 283.15], factor])


def ocean(salinity=None):
    prior = state(2.0, units="degC", standard_name="sea_water_potential_temperature")
    if salinity:
        prior = prior.merge(state(salinity, 0.01, "so", units="psu"))
    return prior.expand_dims(depth=[0.0, 11000.0])


def test_in_situ_temperature_becomes_potential_with_the_states_salinity():
    # UNESCO (1983) checks its formula with 40 °C and a salinity of 40 at 10,000 dbar: 36.89 °C.
    obs = observe([40, 40], "degC", "sea_water_temperature", depth=[9700, 0])
    assert_allclose(as_used(ocean(40), obs)[0], [36.89, 40], atol=0.03)
    cold = observe(2.0, "degC", "sea_water_temperature", depth=4000)
    assert "salinity of 35" in ocean().da.letkf(cold, localization=None).attrs["xda_conversions"]
    assumed = as_used(ocean(), cold)[0]
    assert_allclose(assumed, as_used(ocean(35.16504), cold)[0])
    assert as_used(ocean(20), cold)[0] > assumed + 0.05

    result = ocean(35).da.letkf(cold, localization=None, full_output=True)
    assert "in situ to potential" in result.analysis.attrs["xda_conversions"]
    assert result.observations["prior_mean"].item() == pytest.approx(2.35, abs=0.02)
    assert "conversions" not in json.loads(result.analysis.attrs["xda_settings"])


def test_a_component_along_a_rotated_grid_is_not_an_eastward_one():
    j, i = np.indices((3, 3))
    field = np.broadcast_to(UNIT[:, None, None], (3, 3, 3))
    obs = observe(1, "m/s", "eastward_wind", x=None, latitude=1.2, longitude=1.0)

    def grid(turn):
        coords = {"lat": (("j", "i"), j + turn * i), "lon": (("j", "i"), i - turn * j)}
        return xr.Dataset({"v": (("member", "j", "i"), field, {"standard_name": "x_wind"})}, coords)

    assert as_used(grid(0.001), obs)[0] == 1
    with pytest.raises(ValueError, match="rotated by up to 11 degrees"):
        as_used(grid(0.2), obs)


def test_several_units_need_a_state_that_has_one():
    obs = xr.concat([observe(1, "m"), observe(100, "cm")], "obs")
    with pytest.raises(ValueError, match=r"'m', 'cm'.*no units"):
        as_used(state(), obs)
    assert_allclose(
        as_used(state(), xr.concat([observe(1, "K"), observe(2, "kelvin")], "obs"))[0], [1, 2]
    )


@pytest.mark.parametrize(
    ("units", "own", "keyword", "right"),
    [
        ("g/kg", "(g/kg)^2", "error_variance", 2),
        ("kg/kg", "g2 kg-2", "error_variance", 2e-3),
        ("m", "cm2", "error_variance", 0.02),
        ("m2", "m2", "error_std", 4),
        ("psu", "1", "error_std", 4),
    ],
)
def test_errors_are_converted_to_the_units_of_the_values(units, own, keyword, right):
    error = xr.DataArray([4.0], dims="obs", attrs={"units": own})
    obs = xda.make_observations(variable="v", value=[1.0], units=units, **{keyword: error})
    assert obs["error_std"].item() == pytest.approx(right)


def first_point(units, shift=0.0):
    def operator(ensemble, obs):
        values = ensemble["v"].isel(x=np.zeros(obs.sizes["obs"], int)).drop_vars("x") + shift
        return values.rename(x="obs").assign_attrs(units=units)

    return operator


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["v", "derived"])
def test_an_operators_result_is_converted_by_its_own_units(name, lazy):
    prior = state(280.0, units="K")
    obs = xr.concat([observe(282.0, "K", name=name), observe(8.85, "degC", name=name)], "obs")
    result = xda.letkf(
        prior.chunk() if lazy else prior, obs, operator=first_point("degC", -273.15),
        localization=None, full_output=True,
    )  # fmt: skip
    assert_allclose(result.analysis["v"].mean("member"), 280 + 4 / 3)
    assert_allclose(result.observations["analysis_mean"], np.array([280, 6.85]) + 4 / 3)


@pytest.mark.parametrize(("units", "words"), [("degC", "degC on one side"), ("W m-2", "left over")])
def test_units_that_arithmetic_left_on_an_operators_result_are_refused(units, words):
    obs, operator = observe(8.85, units, name="derived"), first_point("K", -273.15)
    with pytest.raises(ValueError, match=words):
        xda.letkf(state(280.0, units="K"), obs, operator=operator, localization=None)


DIRECTION = {"units": "degree", "standard_name": "wind_from_direction"}


@pytest.mark.parametrize("method", ["letkf", "ensrf", "enkf", "chef"])
@given(turn=st.floats(0, 360), lazy=st.booleans())
def test_turning_all_directions_turns_the_analysis(method, turn, lazy):
    def analysed(turn):
        angles = 180 + np.outer(15 * UNIT, [1, 1]) + [0, 40]
        prior = state().assign(d=(("member", "x"), (angles + turn) % 360, DIRECTION))
        obs = observe((215 + turn) % 360, "degree", name="d", error_std=10, x=0.5)
        prior = prior.chunk(x=1) if lazy else prior
        return getattr(xda, method)(prior, obs, localization=5, seed=0, full_output=True)

    plain, turned = analysed(0), analysed(turn)
    assert_allclose(turned.analysis["v"], plain.analysis["v"], atol=1e-9)
    angles = turned.analysis["d"].values
    assert ((angles >= 0) & (angles <= 360)).all()
    assert_allclose((angles - plain.analysis["d"].values - turn + 180) % 360, 180)
    for stage in ("prior_mean", "analysis_mean"):
        misfits = [r.observations["value"] - r.observations[stage] for r in (plain, turned)]
        assert_allclose(*misfits, atol=1e-9)


def test_directions_are_scored_merged_and_predicted_the_short_way():
    prior = state(name="d", **DIRECTION)
    prior["d"].values[:] = [[340, 10], [350, 20], [0, 30]]
    assert_allclose(prior.da.predict(observe(0, name="d", x=0.5)), [[355, 5, 15]])
    truth = prior.isel(member=0).copy(data={"d": [5.0, 5.0]})
    assert float(xda.diagnostics.rmse(prior, truth)["d"]) == pytest.approx(15)
    merged = xda.superob(observe([350, 20], "degree", "wind_from_direction", x=[0, 1]), 10)
    assert merged["value"].item() == pytest.approx(5)
    going = observe(200, "degree", "wind_to_direction", name="d", x=1.0)
    assert as_used(prior, going)[0] == pytest.approx(20)
    radians = observe(np.radians(379), "rad", name="d", x=1.0)
    assert as_used(prior, radians)[0] == pytest.approx(19)


def test_a_truth_is_converted_as_a_quantity():
    anomalies = state(units="K", **DIFFERENCE)
    truth = anomalies.isel(member=2)
    truth["v"].attrs = {"units": "degC"}
    assert float(xda.diagnostics.rmse(anomalies, truth)["v"]) == pytest.approx(1)


def test_nm_is_refused_as_a_distance_on_the_earth():
    prior = state().assign_coords(x=("x", [0.0, 1e5], {"units": "m"}))
    with pytest.raises(ValueError, match=r"222\.24 km.*nanometres"):
        prior.da.letkf(observe(1.0), localization="120 nm")
    with pytest.raises(ValueError, match="nautical miles"):
        xda.superob(observe(1.0), "5 nm")
    assert (
        as_used(state(units="km", standard_name="visibility_in_air"), observe(2, "nm"))[0] == 3.704
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_gridded_observations_outside_their_valid_range_are_missing(lazy):
    product = xr.DataArray([5.0, 99.0, 1e36], {"x": [0, 1, 2]}, name="v", attrs={"valid_max": 40.0})
    obs = xda.make_observations(product.chunk() if lazy else product, error_std=1)
    assert_allclose(obs["value"], [5, np.nan, np.nan])
    assert "goes round the circle" in state(**DIRECTION).da.describe()


def test_units_convert_in_a_program_that_has_set_its_locale():
    code = """
import locale, xda
from xda.quantities._units import conversion
try:
    locale.setlocale(locale.LC_ALL, "C.UTF-8")
except locale.Error:
    pass
before = locale.setlocale(locale.LC_NUMERIC)
assert round(conversion("yard", "m")[0], 4) == 0.9144
assert locale.setlocale(locale.LC_NUMERIC) == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)
