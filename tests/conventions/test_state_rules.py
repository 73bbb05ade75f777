"""What a model steps from is analysed, with its partners and floors; no geometry is invented."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from native import changed, write
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.cli import main

J, I = np.indices((5, 6)).astype(float)  # noqa: E741
HERE = {"latitude": 52.0, "longitude": 3.0}
MEMBERS = 8


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=(MEMBERS, *shape))


def observed(ds, variable, excess, error_std=0.1, **position):
    """Make an observation that lies above the prior's mean by some amount."""
    units = {"depth": "m"} if "depth" in position else {}
    obs = xda.make_observations(
        variable=variable, value=0.0, error_std=error_std, coordinate_units=units, **position
    )
    obs["value"].values[:] = ds.da.predict(obs).values.mean() + excess
    return obs


def moved(before, after):
    return {name for name in before.data_vars if not before[name].equals(after[name])}


def land_model(**fields):
    """WRF's surface fields, all of which vary along one pattern."""
    dims, pattern = ("member", "south_north", "west_east"), noise(0, 1, 1) + 0 * I
    ds = xr.Dataset({name: (dims, mean + sd * pattern) for name, (mean, sd) in fields.items()})
    return ds.assign_coords(XLAT=(dims[1:], 50 + J), XLONG=(dims[1:], I))


def test_only_what_the_model_steps_from_and_added_parameters_are_analysed():
    ds = land_model(T2=(280, 1), TSK=(281, 1), RAINNC=(9, 1), NEW_SCHEME=(1, 1))
    ds["drag"] = "member", noise(0)
    obs = observed(ds, "T2", 1, **HERE)
    assert moved(ds, ds.da.letkf(obs, localization=None)) == {"T2", "TSK", "drag"}
    assert moved(ds, ds.da.letkf(obs, localization=None, update="RAINNC")) == {"RAINNC"}
    assert "auxiliary  RAINNC, NEW_SCHEME" in ds.da.describe()


def test_partners_move_together_and_stop_at_the_models_floor():
    ds = land_model(T2=(280, -1), SMOIS=(0.06, 0.01), SH2O=(0.06, 0.01))
    obs = observed(ds, "T2", 8, **HERE)
    analysis = ds.da.letkf(obs, localization=None, update="SMOIS", screen=False)
    assert moved(ds, analysis) == {"SMOIS", "SH2O"}
    assert analysis["SMOIS"].min() == analysis["SH2O"].min() == 0.02


def test_snow_that_a_count_of_layers_governs_is_left_alone_or_refused():
    ds = land_model(T2=(270, 1), SNOW=(40, 5), SNOWH=(0.2, 0.02))
    obs = observed(ds, "T2", 1, **HERE)
    assert moved(ds, ds.da.letkf(obs, localization=None)) == {"T2", "SNOW", "SNOWH"}
    ds["ISNOW"] = -(ds["SNOW"] > 40).astype("i4")
    assert moved(ds, ds.da.letkf(obs, localization=None)) == {"T2"}
    with pytest.raises(ValueError, match="agree with 'ISNOW'"):
        ds.da.letkf(obs, localization=None, update="SNOW")


def test_a_restart_is_not_written_without_a_partner(tmp_path):
    ds = land_model(SMOIS=(0.3, 0.01), SH2O=(0.2, 0.01))
    for number in range(MEMBERS):
        ds.isel(member=number).to_netcdf(tmp_path / f"m{number}.nc")
    with xda.open_ensemble(tmp_path) as prior:
        analysis = prior[["SMOIS"]].da.letkf(observed(ds, "SMOIS", 0.01, **HERE), localization=None)
        with pytest.raises(ValueError, match="lacks 'SH2O'"):
            analysis.da.to_restarts(tmp_path)


def test_soil_under_water_is_masked_and_without_the_mask_is_refused():
    ds = land_model(SMOIS=(0.3, 0.01))
    ds["SMOIS"] = ds["SMOIS"].where(ds["XLONG"] < 3.5, 1.0)
    obs = xda.make_observations(
        variable="SMOIS", value=0.3, error_std=1, latitude=52, longitude=3.4
    )
    with pytest.raises(ValueError, match="grid="):
        ds.da.letkf(obs, localization=None)
    ds["LANDMASK"] = 1.0 * (ds["XLONG"] < 3.5).variable
    assert_allclose(ds.da.predict(obs)[0], ds["SMOIS"][:, 0, 0])


# Sums and means over a column


def roms(transform):
    """Return a state, and the thicknesses of its layers at u points by ROMS's own formula."""
    s, h, hc = np.linspace(-1, 0, 5)[:, None, None], 60 + 25 * I, 20.0
    stretching = -(s**2)
    if transform == 1:
        z = hc * s + (h - hc) * stretching
    else:
        z = h * (hc * s + h * stretching) / (hc + h)
    dz = np.diff(z, axis=0)
    dz = xr.DataArray(dz[..., 1:] + dz[..., :-1], dims=("s_rho", "eta_u", "xi_u"))
    plane, middle = ("eta_rho", "xi_rho"), (s[1:, 0, 0] + s[:-1, 0, 0]) / 2
    u = xr.DataArray(noise(1, *dz.shape), dims=("member", *dz.dims))
    ds = xr.Dataset(
        {"u": u, "ubar": u.weighted(dz).mean("s_rho"), "h": (plane, h), "hc": hc}
        | {"Cs_w": ("s_w", stretching.ravel()), "Cs_r": ("s_rho", -(middle**2))},
        {"s_w": s.ravel(), "s_rho": middle, "lat_rho": (plane, 50 + J), "lon_rho": (plane, I)},
        {"Vtransform": transform},
    )
    return ds, dz


@pytest.mark.parametrize(("transform", "lazy"), [(1, False), (2, True)])
def test_the_depth_mean_flow_follows_levels_that_are_localized_apart(transform, lazy):
    ds, dz = roms(transform)
    obs, near = observed(ds, "u", 1, depth=15, **HERE), xda.Localization("150 km", vertical="40 m")
    analysis = (ds.chunk(eta_u=3) if lazy else ds).da.letkf(obs, localization=near)
    assert (analysis["ubar"].chunks is not None) == lazy
    assert_allclose(analysis["ubar"], analysis["u"].weighted(dz).mean("s_rho"), atol=1e-12)
    assert_array_equal(analysis["u"][:, 0], ds["u"][:, 0])
    assert_array_equal(analysis["ubar"][:, 0], ds["ubar"][:, 0])
    assert moved(ds, analysis) == {"u", "ubar"}
    assert "in step with the mean of u" in ds.da.describe()


def test_the_mean_flow_of_a_single_state_follows_too():
    ds, dz = roms(2)
    near = xda.Localization("150 km", vertical="40 m")
    one, static = ds.isel(member=0), xda.covariance.parametric({"u": 1.0}, near)
    analysis = one.da.oi(observed(ds, "u", 1, depth=15, **HERE), static=static)
    assert moved(one, analysis) == {"u", "ubar"}
    assert_allclose(analysis["ubar"], analysis["u"].weighted(dz).mean("s_rho"), atol=1e-12)


def test_a_total_that_the_levels_do_not_explain_is_analysed_on_its_own():
    ds, _ = roms(2)
    ds["ubar"] = ds["ubar"].copy(data=noise(2, 5, 5))
    obs = observed(ds, "ubar", 1, **HERE)
    alone = ds.drop_vars("u").da.letkf(obs, localization="150 km")
    assert_allclose(ds.da.letkf(obs, localization="150 km")["ubar"], alone["ubar"], atol=1e-12)


def test_mom6s_surface_follows_layers_that_stop_at_their_floor():
    h = np.array([30, 3])[:, None, None] + 0.9 * noise(3, 1, 1, 1) + 0 * I
    dims, metres = ("member", "Layer", "lath", "lonh"), {"units": "m"}
    ds = xr.Dataset(
        {"h": (dims, h, metres), "sfc": (dims[:1] + dims[2:], h.sum(axis=1) - 33, metres)},
        {
            "lath": ("lath", 50 + J[:, 0], {"units": "degrees_north"}),
            "lonh": ("lonh", I[0], {"units": "degrees_east"}),
        },
    )
    analysis = ds.da.letkf(observed(ds, "sfc", -9, **HERE), localization=None, screen=False)
    assert analysis["h"].min() == 1e-10
    assert_allclose(analysis["sfc"], analysis["h"].sum("Layer") - 33)


def test_fvcoms_mean_flow_follows_its_triangles():
    interfaces = np.array([0, -0.2, -1.0])[:, None] * np.ones(4)
    u = noise(4, 2, 2)
    ds = xr.Dataset(
        {
            "u": (("member", "siglay", "nele"), u),
            "ua": (("member", "nele"), 0.2 * u[:, 0] + 0.8 * u[:, 1]),
            "h": ("node", np.full(4, 100.0)),
            "nv": (("three", "nele"), np.array([[1, 2, 3], [1, 3, 4]]).T),
        },
        {
            "siglev": (("siglev", "node"), interfaces),
            "siglay": (("siglay", "node"), (interfaces[1:] + interfaces[:-1]) / 2),
            "lat": ("node", [0.0, 0, 3, 3]),
            "lon": ("node", [0.0, 3, 3, 0]),
            "latc": ("nele", [1.0, 2]),
            "lonc": ("nele", [2.0, 1]),
        },
    )
    obs = observed(ds, "u", 1, latitude=1, longitude=2, depth=10.001)
    found = ds.da.letkf(obs, localization=xda.Localization("900 km", vertical="30 m"))
    assert moved(ds, found) == {"u", "ua"}
    assert_allclose(found["ua"], 0.2 * found["u"][:, 0] + 0.8 * found["u"][:, 1])


def test_nemos_thicknesses_follow_the_surface_at_every_depth():
    surface, rest = 0.1 * noise(5, 5, 6), np.array([10.0, 90, 400])[:, None, None]
    dims = ("member", "nav_lev", "y", "x")
    ds = xr.Dataset(
        {
            "tn": (dims, 10 + surface[:, None] + noise(6, 3, 5, 6)),
            "sshn": (("member", "y", "x"), surface),
            "e3t_n": (dims, rest * (1 + surface[:, None] / 500)),
        },
        {"nav_lat": (("y", "x"), 50 + J), "nav_lon": (("y", "x"), I), "nav_lev": [5.0, 55, 300]},
    )
    obs = observed(ds, "tn", 1, depth=5, **HERE)
    analysis = ds.da.letkf(obs, localization=xda.Localization("300 km", vertical="80 m"))
    assert moved(ds, analysis) == {"tn", "sshn", "e3t_n"}
    assert_allclose(analysis["e3t_n"].sum("nav_lev"), 500 + analysis["sshn"])


# Geometry


@pytest.mark.parametrize("is_relative", [0, 1])
def test_grib_winds_along_a_projection_are_turned(tmp_path, is_relative):
    eccodes = pytest.importorskip("eccodes")
    keys = {"Nx": 6, "Ny": 5, "DxInMetres": 5e4, "DyInMetres": 5e4, "jScansPositively": 1}
    keys |= {"latitudeOfFirstGridPointInDegrees": 60, "longitudeOfFirstGridPointInDegrees": 40}
    keys |= {"orientationOfTheGridInDegrees": 10, "LaDInDegrees": 60}
    keys |= {"resolutionAndComponentFlags": 8 * is_relative}
    with open(tmp_path / "a.grib2", "wb") as file:
        for number in range(2):
            for name, speed in (("u", 8.0), ("v", 0.0)):
                message = eccodes.codes_grib_new_from_samples("polar_stereographic_pl_grib2")
                own = {"productDefinitionTemplateNumber": 1, "number": number, "shortName": name}
                eccodes.codes_set_key_vals(message, keys | own)
                eccodes.codes_set_values(message, np.full(30, speed))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    ds = xda.open_ensemble(tmp_path / "a.grib2")
    place = {name: float(ds[name][2, 3]) for name in ("latitude", "longitude")}
    names = ["eastward_wind", "northward_wind"]
    obs = xda.make_observations(variable=names, value=0.0, error_std=1, **place)
    angle = np.radians(10 - place["longitude"]) * is_relative
    assert_allclose(ds.da.predict(obs)[:, 0], [8 * np.cos(angle), 8 * np.sin(angle)], atol=0.01)
    assert ("turned to the east" in ds.da.describe()) == bool(is_relative)
    plain = xr.load_dataset(tmp_path / "a.grib2", indexpath="", decode_timedelta=True)
    with pytest.raises(ValueError, match="GRIB_uvRelativeToGrid"):
        plain.da.predict(obs)


def test_the_winds_of_one_fv3_tile_are_projections_on_skewed_axes():
    y, x = np.indices((6, 6)) / 10
    wind, skew = np.array([3.0, 4.0]), np.array([0.6, 0.8])
    ones = np.ones((2, 1, 1, 1))
    ds = xr.Dataset(
        {
            "u": (("member", "zaxis_1", "yaxis_1", "xaxis_1"), ones * np.full((7, 6), wind[0])),
            "v": (("member", "zaxis_1", "yaxis_2", "xaxis_2"), ones * np.full((6, 7), wind @ skew)),
            "phis": (("yaxis_2", "xaxis_1"), 0 * x),
            "geolat": (("yaxis_2", "xaxis_1"), skew[1] * y),
            "geolon": (("yaxis_2", "xaxis_1"), x + skew[0] * y),
        }
    )
    names = ["eastward_wind", "northward_wind"]
    obs = xda.make_observations(
        variable=names, value=0.0, error_std=1, latitude=0.2, longitude=0.4, zaxis_1=0
    )
    assert_allclose(ds.da.predict(obs)[:, 0], wind, atol=0.01)
    ds["ua"] = ("member", "zaxis_1", "yaxis_2", "xaxis_1"), ones * x
    assert "ua is eastward_wind" in ds.da.describe()


def test_nominal_axes_serve_only_south_of_the_tripolar_cap():
    ds = xr.Dataset(
        {"temp": (("member", "yt_ocean", "xt_ocean"), 5 + noise(7, 9, 72))},
        {
            "yt_ocean": ("yt_ocean", np.arange(0.0, 90, 10), {"units": "degrees_N"}),
            "xt_ocean": ("xt_ocean", np.arange(-280.0, 80, 5), {"units": "degrees_E"}),
        },
    )
    obs = observed(ds, "temp", 0.5, latitude=20, longitude=0)
    assert moved(ds, ds.da.letkf(obs, localization="900 km")) == {"temp"}
    for latitude in (64, 75):
        with pytest.raises(ValueError, match="grid="):
            ds.da.letkf(
                obs.assign_coords(latitude=obs.latitude * 0 + latitude), localization="900 km"
            )


def test_axes_of_indices_give_way_to_the_positions_beside_them():
    plane = ("eta_rho", "xi_rho")
    ds = xr.Dataset(
        {"temp": (("member", *plane), noise(8, 1, 1) + I)},
        {
            "x_rho": (plane, 500 * I, {"units": "m"}),
            "y_rho": (plane, 500 * J, {"units": "m"}),
            "xi_rho": ("xi_rho", 1 + I[0], {"axis": "X"}),
            "eta_rho": ("eta_rho", 1 + J[:, 0], {"axis": "Y"}),
        },
    )
    obs = xda.make_observations(variable="temp", value=0.0, error_std=1, x=1250, y=3)
    assert_allclose(ds.da.predict(obs)[0], noise(8) + 2.5)


def test_mitgcm_keeps_its_time_and_its_grid_is_no_state(tmp_path, capsys):
    variables = {"T": ("T", [7200.0]), "X": ("X", I[0]), "Y": ("Y", J[:, 0])}
    variables |= {"Temp": ("T Y X", [J]), "rA": ("Y X", I), "HFacC": ("Y X", 1 + 0 * I)}
    path = write(tmp_path / "state.nc", variables, MITgcm_version="68")
    with xda.open_ensemble(path) as ds:
        assert "T: 7200" in ds.isel(T=0).da.describe()
    main(["inspect", str(path)])
    assert [s for s in capsys.readouterr().out.splitlines() if "State" in s] == [
        "State: Temp [degC]"
    ]


def test_dates_go_before_an_axis_that_counts_records():
    dates = np.array(["2015-01-16", "2015-02-16"], "M8[s]")
    ds = xr.Dataset(
        {"u": (("member", "record", "x"), noise(9, 2, 1))},
        {
            "record": ("record", [0.0, 1.0], {"axis": "T"}),
            "centre": ("record", dates, {"standard_name": "time"}),
        },
    )
    obs = xda.make_observations(variable="u", value=0.0, error_std=1, x=0, time=dates[1])
    assert_array_equal(ds.da.predict(obs)[0], ds["u"][:, 1, 0])


def test_positions_that_were_never_written_give_way_to_the_grid_mapping():
    pole = {"grid_north_pole_latitude": 90.0, "grid_north_pole_longitude": 180.0}
    ds = xr.Dataset(
        {"u": (("member", "rlat", "rlon"), noise(9, 1, 1) + I, {"grid_mapping": "pole"})},
        {"rlat": 50 + J[:, 0], "rlon": I[0], "lat": (("rlat", "rlon"), 50 + J)}
        | {"lon": (("rlat", "rlon"), 0 * I + 9.96921e36)}
        | {"pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude"} | pole)},
    )
    obs = xda.make_observations(variable="u", value=0.0, error_std=1, **HERE)
    assert_allclose(ds.da.predict(obs)[0], noise(9) + 3)


def test_a_map_that_is_named_like_its_dimension_is_no_axis():
    ds = xr.Dataset({"e1t": (("y", "x"), I), "gphit": (("y", "x"), J), "glamt": (("y", "x"), I)})
    assert "problem" not in ds.assign_coords(x=(("y", "x"), I)).da.describe()


# Files


def test_a_nemo_restart_of_one_file_for_each_processor(tmp_path):
    for number in range(3):
        for rank, part in enumerate((slice(0, 3), slice(3, 6))):
            variables = {"nav_lat": ("y x", 50 + J[:, part]), "nav_lon": ("y x", I[:, part])}
            variables |= {"kt": ("", 96.0), "sshn": ("time_counter y x", [1 + I[:, part] + number])}
            sizes = {"position_first": [1 + part.start, 1], "size_local": [3, 5]}
            sizes |= {"size_global": [6, 5], "number_total": 2, "number": rank}
            attrs = {f"DOMAIN_{key}": np.int32(value) for key, value in sizes.items()}
            write(tmp_path / f"run/mem{number}/restart_{rank:04}.nc", variables, **attrs)
    with xda.open_ensemble(tmp_path / "run") as ds:
        assert_array_equal(ds["sshn"][1, 0], 2 + I)
        obs = observed(ds, "sshn", 0.5, latitude=52, longitude=4.5)
        ds.da.letkf(obs, localization="80 km").da.to_restarts(
            tmp_path / "run", f"{tmp_path}/{{member}}/"
        )
    for rank, names in enumerate((set(), {"sshn"})):
        name = f"restart_{rank:04}.nc"
        assert changed(tmp_path / "run/mem1" / name, tmp_path / "1" / name) == names


def test_the_one_group_with_fields_opens_with_the_coordinates_above_it(tmp_path):
    paths = [tmp_path / f"m{number}.nc" for number in range(3)]
    for number, path in enumerate(paths):
        variables = {"lat": ("lat", 50 + J[:, 0]), "lon": ("lon", I[0]), "time": ("", 6.0)}
        with netCDF4.Dataset(write(path, variables, "NETCDF4"), "a") as file:
            file.createVariable("/model/state/sst", "f8", ("lat", "lon"))[:] = J + number
    with xda.open_ensemble(paths) as ds:
        obs = observed(ds, "sst", 0.5, **HERE)
        assert obs["value"] == 3.5
        analysis = ds.da.letkf(obs, localization="200 km").compute()
    analysis.da.to_restarts(paths)
    with xda.open_ensemble(paths) as ds:
        assert_array_equal(ds["sst"], analysis["sst"])
    with netCDF4.Dataset(paths[0], "a") as file:
        file.createVariable("/forcing/rain", "f8", ("lat", "lon"))[:] = I
    with pytest.raises(ValueError, match=r"'model/state', 'forcing'.*group="):
        xda.open_ensemble(paths)


def test_a_scalar_named_like_a_dimension_is_passed_over_and_kept(tmp_path):
    for number in range(3):
        variables = {"u": ("n", I[0] + number), "n": ("", np.int32(6))}
        write(tmp_path / f"run/m{number}.nc", variables)
    with xda.open_ensemble(tmp_path / "run") as ds:
        (ds + 1).da.to_restarts(tmp_path / "run", f"{tmp_path}/{{member}}.nc")
    assert changed(tmp_path / "run/m0.nc", tmp_path / "0.nc") == {"u"}


def test_a_target_that_is_a_link_to_the_prior_is_refused(tmp_path):
    for number in range(2):
        source = write(tmp_path / f"run/m{number}.nc", {"u": ("x", I[0] + number)})
        (tmp_path / f"{number}.nc").symlink_to(source)
    with xda.open_ensemble(tmp_path / "run") as ds:
        with pytest.raises(ValueError, match="is a link to it"):
            (ds + 1).da.to_restarts(tmp_path / "run", f"{tmp_path}/{{member}}.nc")
        assert_array_equal(ds["u"][0], I[0])


def test_inspect_shows_the_notes_of_observations(tmp_path, capsys, monkeypatch):
    obs = xda.make_observations(variable="u", value=1.0, error_std=1, x=0)
    obs.attrs["xda_notes"] = "One row was repeated.\nTwo were flagged."
    obs.to_netcdf(tmp_path / "obs.nc")
    main(["inspect", str(tmp_path / "obs.nc")])
    assert "Notes:\n  One row was repeated.\n  Two were flagged." in capsys.readouterr().out
