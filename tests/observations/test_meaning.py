"""Two numbers are compared only if they measure the same thing, at one place and time."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.cli import main

UNIT = np.array([-1.0, 0, 1])
DAY, HOUR = np.datetime64("2021-05-01T00", "s"), np.timedelta64(3600, "s")


def field(mean, dims=("x",), coords=None, **attrs):
    values = np.add.outer(UNIT, np.asarray(mean, float))
    return xr.Dataset({"v": (("member", *dims), values, attrs)}, coords or {"x": [0.0, 1]})


def observe(value=0.0, **keywords):
    return xda.make_observations(**{"variable": "v", "value": value, "error_std": 1} | keywords)


def mean_at(state, obs, **keywords):
    return state.da.predict(obs, **keywords).mean("member").values


def analysed(state, obs):
    return state.da.letkf(obs, localization=None, full_output=True)


@pytest.mark.parametrize(
    ("observed", "stored"),
    [
        ("surface_snow_thickness", "lwe_thickness_of_surface_snow_amount"),
        ("wind_speed_of_gust", "wind_speed"),
        ("sea_surface_wave_mean_period", "sea_surface_wave_period_at_variance_maximum"),
    ],
)
def test_standard_names_that_no_conversion_joins_are_refused(observed, stored):
    with pytest.raises(ValueError, match=f"{observed}.*{stored}"):
        analysed(
            field([1, 1], standard_name=stored), observe(1, x=0).assign(standard_name=observed)
        )


def test_another_statistic_or_wavelength_is_refused():
    state = field([1, 1], cell_methods="time: minimum")
    with pytest.raises(ValueError, match=r"time: maximum.*time: minimum"):
        analysed(state, observe(1, x=0).assign(cell_methods="time: maximum"))
    state = field([1, 1]).assign_coords(wavelength=((), 550.0, {"units": "nm"}))
    obs = observe([1.0], x=0).assign(wavelength=("obs", [0.55], {"units": "um"}))
    assert mean_at(state, obs) == 1
    with pytest.raises(ValueError, match=r"wavelength 870.*drop_vars"):
        mean_at(state, obs.assign(wavelength=obs["wavelength"].copy(data=[0.87])))


def test_where_one_side_has_no_units_a_single_value_must_fit():
    with pytest.raises(ValueError, match="units="):
        analysed(field([20, 20], units="m s-1"), observe(39.0, x=0))
    assert analysed(field([20, 20], units="m s-1"), observe(22.0, x=0)).analysis.v.mean() == 21


def test_predictions_are_in_each_observations_own_units():
    state = field([280, 280], units="K")
    predicted = state.da.predict(observe([0.0, 0], units=["degC", ""], x=0))
    assert_allclose(predicted.mean("member"), [6.85, 280])
    assert predicted["predicted_in"].values.tolist() == ["degC", "K"]
    obs = observe(7.0, units="degC", x=0)
    given = obs.assign(predicted=state.da.predict(obs))
    assert_allclose(analysed(state, given).analysis.v, analysed(state, obs).analysis.v)


@pytest.mark.parametrize("lead", ["step", "lead_time", "prediction_timedelta"])
def test_a_forecast_is_met_at_its_start_plus_its_lead(lead):
    coords = {"time": DAY, lead: np.array([0, 12, 24]) * HOUR}
    state = field([0, 12, 24], [lead], coords)
    assert_allclose(mean_at(state, observe(time=DAY + 18 * HOUR)), 18)
    assert_allclose(mean_at(state.isel({lead: 2}), observe(time=DAY + 24 * HOUR)), 24)
    with pytest.raises(ValueError, match="time_window="):
        mean_at(state.isel({lead: 2}), observe(time=DAY))


def test_totals_since_the_start_are_differenced():
    ends = DAY + np.array([6, 12, 18]) * HOUR
    coords = {"time": ("time", ends, {"bounds": "b"}), "b": (("time", "n"), np.c_[[DAY] * 3, ends])}
    state = field([2, 5, 12], ["time"], coords, units="mm", cell_methods="time: sum")
    assert_allclose(mean_at(state, observe(time_bounds=ends[::2], cell_method="sum")), 10)
    with pytest.raises(ValueError, match="time_bounds="):
        mean_at(state, observe(time=ends[1]))


@pytest.mark.parametrize(("method", "expected"), [("maximum", 9), ("minimum", 2)])
def test_an_extreme_reads_its_period(method, expected):
    times = DAY + np.arange(6) * 6 * HOUR
    state = field([20, 3, 9, 2, 4, -5], ["time"], {"time": times})
    obs = observe(time_bounds=(times[1], times[4]), cell_method=method)
    assert_allclose(mean_at(state, obs), expected)


def test_a_mean_over_a_layer_reads_the_layer():
    state = field([0, 10, 10], ["depth"], {"depth": ("depth", [0.0, 10, 40], {"units": "m"})})
    source = xr.Dataset(
        {"v": ("depth", [9.0], {"cell_methods": "depth: mean"}), "b": (("depth", "n"), [[0, 40]])},
        {"depth": ("depth", [20.0], {"units": "m", "bounds": "b"})},
    )
    assert_allclose(mean_at(state, xda.make_observations(source, variable="v", error_std=1)), 8.75)


def test_identifiers_are_matched_and_count_before_a_position():
    places = {"lat": ("reach", [50.0, 50.0, 51]), "lon": ("reach", [7.0, 7.0, 8])}
    state = field([5, 900, 40], ["reach"], places | {"feature_id": ("reach", [101, 205, 317])})
    obs = observe([5.0, 900, 40], latitude=50, longitude=7)
    for names in ([317, 205, 200], ["317", "0205", "200"]):
        named = obs.assign(feature_id=("obs", names))
        assert_allclose(mean_at(state, named), [40, 900, np.nan])


def test_a_profile_does_not_go_into_a_field_without_levels():
    cast = observe([15.0, 12, 4], x=0, depth=[2.0, 50, 800])
    sea = field([15, 15], standard_name="sea_surface_temperature")
    assert analysed(sea, cast).observations["flag"].values.tolist() == [0, 5, 5]
    with pytest.raises(ValueError, match=r"has no levels.*drop_vars\('depth'\)"):
        analysed(field([15, 15]), cast)
    with pytest.raises(ValueError, match="has no levels"):
        analysed(field([15, 15]), observe([15.0, 14], x=0, pressure=[1000.0, 700]))
    with pytest.raises(ValueError, match="has no levels"):
        analysed(field([15, 15]), observe([15.0, 14], x=[0, 1], pressure=[850.0, 500]))
    barometers = observe([15.0, 14], x=[0, 1], pressure=[1000.0, 843.2])
    assert not analysed(field([15, 15]), barometers).observations["flag"].any()
    stations = observe([15.0, 14], x=[0, 1], altitude=[20.0, 1800])
    assert not analysed(field([15, 15]), stations).observations["flag"].any()


def test_a_dataset_without_attributes_is_analysed_without_a_note():
    result = analysed(field([1, 1]), observe(3.0, x=0))
    assert result.analysis.v.mean() == 2
    assert "Notes" not in repr(result)
    assert not {"xda_notes", "xda_conversions"} & set(result.analysis.attrs)


def test_what_was_inferred_is_in_the_summary_the_report_and_the_file(tmp_path, capsys):
    state = field([280, 280], units="K")
    first = observe(7.0, units="degC", x=0).assign_attrs(xda_notes="One <b>row</b> went.\nTwo.")
    second = observe(280.0, x=1).assign_attrs(xda_notes="Two.\nThree.")
    notes = ["One <b>row</b> went.", "Two.", "Three.", "v: converted from degC to K."]
    notes.append("v: the observations have no units, and are read as K.")
    analysed(state, [first, second]).to_netcdf(tmp_path / "result.nc")
    result = xda.open_result(tmp_path / "result.nc")
    assert result.analysis.attrs["xda_notes"].splitlines() == notes
    result.report(tmp_path / "report.html")
    for page in (result._repr_html_(), (tmp_path / "report.html").read_text()):
        assert "One &lt;b&gt;row" in page
    assert not main(["inspect", str(tmp_path / "result.nc")])
    for text in (repr(result), capsys.readouterr().out):
        assert all(note in text for note in notes)
    again = analysed(result.analysis, observe(280.0, units="K", x=0))
    assert "xda_notes" not in again.analysis.attrs
