"""Small files, built from the models' documents, in which the right values are known."""

import numpy as np
import pytest
from native import changed, stored, write
from numpy.testing import assert_allclose

import xda

MEMBERS = np.arange(4) / 10  # what each member adds
EAST, NORTH = "eastward_sea_water_velocity", "northward_sea_water_velocity"
J, I = np.indices((6, 7)).astype(float)  # noqa: E741


def ensemble(folder, files, grid=None, **attrs):
    """Write files(shift), which returns the variables of each of a member's files."""
    for number, shift in enumerate(MEMBERS):
        for name, variables in files(shift).items():
            write(folder / "run" / f"mem{number}" / name, variables, **attrs)
    return xda.open_ensemble(folder / "run", grid=grid and write(folder / "grid.nc", grid))


def observation(variable, value=0.0, **position):
    units = {"depth": "m", "altitude": "m", "pressure": "Pa"}
    units = {name: units[name] for name in units if name in position}
    return xda.make_observations(
        variable=variable, value=value, error_std=0.1, coordinate_units=units, **position
    )


def read(ds, variable, **position):
    """Return H(x) of the first member."""
    return float(ds.da.predict(observation(variable, **position))[0, 0])


def restarted(folder, ds, file, variable, support, **position):
    """Analyse one observation, and name the variables that change in one of a member's files."""
    obs = observation(variable, read(ds, variable, **position) + 0.3, **position)
    analysis = ds.da.letkf(obs, localization=support)
    analysis.da.to_restarts(folder / "run", f"{folder}/next/mem{{member}}/")
    return changed(folder / "run/mem0" / file, folder / "next/mem0" / file)


def test_croco_shares_dimensions_and_keeps_its_levels_in_attributes(tmp_path):
    s = np.array([-5, -3, -1]) / 6
    stretching, h = -(s**2), 100 + 10 * I
    z = h * (20 * s[:, None, None] + h * stretching[:, None, None]) / (20 + h)
    wet = (I < 6).astype(float)

    def index(dim, size, axis):
        attrs = {"axis": axis, "standard_name": f"{axis.lower()}_grid_index"}
        return dim, np.arange(1.0, size + 1), attrs

    def files(shift):
        variables = {
            "xi_rho": index("xi_rho", 7, "X"),
            "xi_u": index("xi_u", 6, "X"),
            "eta_rho": index("eta_rho", 6, "Y"),
            "eta_v": index("eta_v", 5, "Y"),
            "scrum_time": ("time", [3600.0], {"units": "second"}),
            "time_step": ("time auxil", np.array([[5, 1, 1, 0]], "i4")),
            "zeta": ("time eta_rho xi_rho", [0 * I]),
            "temp": ("time s_rho eta_rho xi_rho", [(20 + z / 10 + shift) * wet]),
            "u": ("time s_rho eta_rho xi_u", [[I[:, 1:] - 0.5 + shift] * 3]),
            "v": ("time s_rho eta_v xi_rho", [[J[1:] - 0.5 + shift] * 3]),
        }
        return {"croco_rst.nc": variables}

    rho = {"lat_rho": -30 + J / 10, "lon_rho": 15 + I / 10, "h": h, "mask_rho": wet}
    grid = {name: ("eta_rho xi_rho", values) for name, values in rho.items()}
    grid["angle"] = ("eta_rho xi_rho", 0 * I + 0.3, {"units": "radians"})
    levels = {"sc_r": s, "Cs_r": stretching, "hc": 20.0, "VertCoordType": "NEW"}
    ds = ensemble(tmp_path, files, grid, type="CROCO restart file", **levels)
    here = {"latitude": -29.8, "longitude": 15.3, "depth": 40}
    assert "Convention: CROCO" in ds.da.describe()
    assert_allclose(read(ds, "temp", **here), 16)
    assert_allclose(read(ds, "temp", **here | {"longitude": 15.54}), 16)  # beside land
    assert_allclose(read(ds, EAST, **here), 3 * np.cos(0.3) - 2 * np.sin(0.3), rtol=1e-4)
    assert restarted(tmp_path, ds, "croco_rst.nc", "temp", "30 km", **here) == {"temp", "u", "v"}
    with pytest.raises(ValueError, match="grid file, as grid="):
        read(xda.open_ensemble(tmp_path / "run"), "temp", **here)


def triangles():
    """Return the nodes of the triangles that fill the grid of I and J, counted from 0."""
    node = np.arange(I.size).reshape(I.shape)
    a, b, c, d = (x.ravel() for x in (node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]))
    return np.vstack([np.c_[a, b, c], np.c_[a, c, d]]).astype("i4")


def test_schism_has_a_file_for_each_variable_and_counts_levels_from_the_bottom(tmp_path):
    i, j, nodes = I.ravel(), J.ravel(), "nSCHISM_hgrid_node"
    z = np.outer(20 + i, [-1, -0.6, -0.3, 0])
    bottom, dry = np.where(i == 0, 3, 1).astype("i4"), (i == 6).astype("f4")
    z[i == 0, :2] = 0  # what lies under the bottom is arbitrary
    time = {"time": ("time", [3600.0], {"units": "seconds since 2020-01-01"})}
    mesh = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "SCHISM_hgrid_node_x SCHISM_hgrid_node_y",
        "face_node_connectivity": "SCHISM_hgrid_face_nodes",
    }
    on_mesh = {"mesh": "SCHISM_hgrid", "location": "node"}

    def files(shift):
        faces = np.pad(triangles() + 1, [(0, 0), (0, 1)], constant_values=-1)
        out2d = {
            "SCHISM_hgrid": ("one", [np.int32(0)], mesh),
            "SCHISM_hgrid_node_x": (
                nodes,
                i / 10 - 76,
                {"standard_name": "longitude", "axis": "X"},
            ),
            "SCHISM_hgrid_node_y": (nodes, j / 10 + 37, {"standard_name": "latitude", "axis": "Y"}),
            "SCHISM_hgrid_face_nodes": (
                "nSCHISM_hgrid_face nMaxSCHISM_hgrid_face_nodes",
                faces,
                {"start_index": 1, "_FillValue": -1},
            ),
            "depth": (nodes, 20 + i, {"axis": "Z", "units": "m", "positive": "down"} | on_mesh),
            "bottom_index_node": (nodes, bottom),
            "dryFlagNode": (f"time {nodes}", [dry]),
            "elevation": (f"time {nodes}", [np.where(dry, 9, 0.2 + shift)], on_mesh),
        }
        columns = {"zCoordinates": z, "temperature": np.where(dry[:, None], 0, 20 + z / 4 + shift)}
        return {"out2d_1.nc": time | out2d} | {
            f"{name}_1.nc": time | {name: (f"time {nodes} nSCHISM_vgrid_layers", [values], on_mesh)}
            for name, values in columns.items()
        }

    ds = ensemble(tmp_path, files)
    here = {"latitude": 37.22, "longitude": -75.73}
    assert_allclose(read(ds, "temperature", depth=10, **here), 17.5)
    assert_allclose(read(ds, "elevation", latitude=37.22, longitude=-75.46), 0.2)
    assert np.isnan(read(ds, "temperature", depth=15, latitude=37.2, longitude=-76))
    assert restarted(tmp_path, ds, "out2d_1.nc", "temperature", "30 km", depth=10, **here) == {
        "elevation"
    }


def test_delft3d_looks_up_its_layers_and_hides_inactive_points(tmp_path):
    m, n = J, I
    active, turn = (m > 0) & (n > 0), np.radians(30)
    x, y = 100 * (m * np.cos(turn) - n * np.sin(turn)), 100 * (m * np.sin(turn) + n * np.cos(turn))
    layers, written = np.array([-35.0, -25, -15, -5]), np.array([1, 2, 3], "i4")

    def files(shift):
        heat = np.where(active, 20 + layers[written, None, None] / 5 + shift, 0)
        heat[0, 5] = -999
        variables = {
            "time": ("time", [0.0], {"units": "seconds since 2020-01-01"}),
            "XZ": ("M N", np.where(active, x + 5e5, 0), {"units": "m"}),
            "YZ": ("M N", np.where(active, y + 4e6, 0), {"units": "m"}),
            "XCOR": ("MC NC", x + 5e5 + 18, {"standard_name": "projection_x_coordinate"}),
            "YCOR": ("MC NC", y + 4e6 + 68, {"standard_name": "projection_y_coordinate"}),
            "VORTIC": ("time KMAXOUT_RESTR MC NC", [[m + shift] * 3], {"coordinates": "XCOR YCOR"}),
            "KCS": ("M N", active.astype("i4")),
            "ALFAS": ("M N", 0 * m + 30, {"units": "arc_degrees"}),
            "ZK_LYR": ("K_LYR", layers, {"units": "m", "positive": "up"}),
            "KMAXOUT_RESTR": ("KMAXOUT_RESTR", written, {"compress": "K_LYR"}),
            "S1": ("time M N", [0 * m + shift], {"units": "m"}),
            "R1": ("time LSTSCI KMAXOUT_RESTR M N", [[heat]]),
            "U1": ("time KMAXOUT_RESTR MC N", [[m + 0.5 + shift] * 3], {"units": "m/s"}),
            "V1": ("time KMAXOUT_RESTR M NC", [[n + 0.5 + shift] * 3], {"units": "m/s"}),
        }
        return {"trim.nc": variables}

    def place(m, n):
        return {"x": x[m, n] + 5e5, "y": y[m, n] + 4e6}

    ds = ensemble(tmp_path, files)
    assert_allclose(read(ds, "R1", depth=20, **place(2, 3)), 16)
    assert np.isnan(read(ds, "R1", depth=25, **place(5, 3)))
    assert_allclose(read(ds, EAST, depth=10, **place(3, 4)), 3 * np.cos(turn) - 4 * np.sin(turn))
    differing = restarted(tmp_path, ds, "trim.nc", "S1", "400 m", **place(3, 3))
    assert differing == {"S1", "R1", "U1", "V1"}
    assert (stored(tmp_path / "next/mem0/trim.nc")["R1"][0, 0, 0, 5] == -999).all()


def test_mpas_atmosphere_gives_temperature_from_theta_at_an_altitude(tmp_path):
    i, j = I.ravel(), J.ravel()
    zgrid = 10 * i[:, None] + [0, 1000, 3000, 6000]
    z = (zgrid[:, 1:] + zgrid[:, :-1]) / 2

    def files(shift):
        cells = "Time nCells nVertLevels"
        variables = {
            "latCell": ("nCells", np.radians(40 + j), {"units": "rad"}),
            "lonCell": ("nCells", np.radians(260 + i), {"units": "rad"}),
            "cellsOnVertex": ("nVertices vertexDegree", triangles() + 1),
            "zgrid": ("nCells nVertLevelsP1", zgrid, {"units": "m MSL"}),
            "theta": (cells, [290 + z / 250 + shift], {"units": "K"}),
            "qv": (cells, [0 * z + shift / 100], {"units": "kg kg^{-1}"}),
            "pressure_base": (cells, [1e5 * np.exp(-z / 8e3)], {"units": "Pa"}),
            "pressure_p": (cells, [0 * z], {"units": "Pa"}),
            "tend_theta": (cells, [0 * z + shift]),
        }
        return {"restart.nc": variables}

    ds, here = ensemble(tmp_path, files), {"latitude": 42, "longitude": -97, "altitude": 2030}
    assert_allclose(read(ds, "theta", **here), 290 + 2030 / 250)
    expected = (290 + 2030 / 250) * np.exp(-2030 / 8e3) ** (2 / 7)
    assert_allclose(read(ds, "air_temperature", **here), expected, rtol=1e-4)
    assert restarted(tmp_path, ds, "restart.nc", "theta", "300 km", **here) == {"theta", "qv"}
    obs = observation("theta", 298, **here)
    assert float(ds.da.ensrf(obs, localization="300 km")["qv"].min()) == 0
    unbounded = ds.da.ensrf(obs, localization="300 km", inflation=2.0, bounds={"qv": (None, None)})
    assert float(unbounded["qv"].min()) < 0


def test_a_nemo_restart_has_every_grid_on_the_positions_of_t_points(tmp_path):
    wet = np.array([I > 0, I > 0, I > 2]).astype("i1")

    def files(shift):
        cells = "time_counter nav_lev y x"
        heat = (np.array([20, 16, 8])[:, None, None] + shift) * wet
        variables = {
            "nav_lat": ("y x", 10 + J),
            "nav_lon": ("y x", 30 + I),
            "nav_lev": ("nav_lev", [5.0, 15, 35]),
            "kt": ("", 100.0 + shift),
            "tn": (cells, [heat]),
            "tb": (cells, [heat]),
            "un": (cells, [[I + 0.5 + shift] * 3]),
        }
        return {"restart.nc": variables}

    grid = {name: ("time_counter nav_lev y x", [wet]) for name in ("tmask", "umask")}
    ds, here = ensemble(tmp_path, files, grid), {"latitude": 12, "depth": 10}
    assert_allclose(read(ds, "tn", longitude=30.6, **here), 18)
    assert_allclose(read(ds, "un", longitude=33.2, **here), 3.2, rtol=1e-3)
    assert np.isnan(read(ds, "tn", longitude=31, latitude=12, depth=35))
    differing = restarted(tmp_path, ds, "restart.nc", "tn", "300 km", longitude=33, **here)
    assert differing == {"tn", "tb", "un"}


def test_a_mom5_restart_takes_positions_depths_and_masks_from_its_grid(tmp_path):
    counts = np.where(I < 2, 1, 2)

    def files(shift):
        heat = (np.array([20, 10])[:, None, None] + I + shift) * (counts > [[[0]], [[1]]])
        axes = {f"{a}axis_1": n for a, n in zip("zyx", heat.shape, strict=True)}
        variables = {
            dim: (dim, np.arange(1.0, n + 1), {"units": "none"}) for dim, n in axes.items()
        }
        return {"ocean.res.nc": variables | {"temp": ("Time " + " ".join(axes), [heat])}}

    plane = {"geolat_t": 60 + J + I / 5, "geolon_t": I - 280, "kmt": counts * 1.0}
    grid = {name: ("yt_ocean xt_ocean", values) for name, values in plane.items()}
    grid["st_ocean"] = ("st_ocean", [5.0, 25], {"units": "meters", "positive": "down"})
    ds = ensemble(tmp_path, files, grid)
    assert_allclose(read(ds, "temp", latitude=63, longitude=83.5, depth=15), 18.5)
    assert_allclose(read(ds, "temp", latitude=63, longitude=81.5, depth=25), 12)


def test_fv3_tiles_take_their_positions_from_the_supergrid(tmp_path):
    y, x = np.indices((9, 9)) / 2
    for tile, east in ((1, 0), (2, 4)):
        positions = {"x": ("nyp nxp", x + east), "y": ("nyp nxp", y)}
        write(tmp_path / f"C4_grid.tile{tile}.nc", positions)
        for number, shift in enumerate(MEMBERS):
            heat = 250 + x[1::2, 1::2] + east + shift
            variables = {
                "T": ("Time zaxis_1 yaxis_2 xaxis_1", [[heat, heat + 30]], {"checksum": "A1"}),
                "delp": ("Time zaxis_1 yaxis_2 xaxis_1", np.full((1, 2, 4, 4), 4e4)),
            }
            write(tmp_path / f"run/mem{number}/fv_core.res.tile{tile}.nc", variables)
    top = write(tmp_path / "fv_core.res.nc", {"ak": ("Time xaxis_1", [[2e4, 0, 0]])})
    ds = xda.open_ensemble(tmp_path / "run", grid=[*sorted(tmp_path.glob("C4*")), top])
    here = {"latitude": 2, "longitude": 4, "pressure": 4e4 / np.log(1e5 / 6e4)}
    assert_allclose(read(ds, "air_temperature", **here), 284, rtol=1e-4)
    assert restarted(tmp_path, ds, "fv_core.res.tile2.nc", "T", "300 km", **here) == {"T"}


def test_mitgcm_tells_degrees_from_metres_by_its_grid_file(tmp_path):
    axes = {"X": ("X", I[0] + 0.5), "Y": ("Y", J[:, 0] + 0.5), "Z": ("Z", [-5.0, -15])}
    axes["Xp1"] = ("Xp1", np.arange(8.0))

    def files(shift):
        heat = ("T Z Y X", [[(10 + I + shift) * (I > 0)] * 2])
        return {"state.t001.nc": axes | {"T": ("T", [3600.0]), "Temp": heat, "gTnm1": heat}}

    grid = axes | {"HFacC": ("Z Y X", [1.0 * (I > 0)] * 2), "dxF": ("Y X", 0 * I + 111e3)}
    ds = ensemble(tmp_path, files, grid | {"XC": ("Y X", I + 0.5), "YC": ("Y X", J + 0.5)})
    here = {"latitude": 2, "longitude": 1, "depth": 10}
    assert_allclose(read(ds, "Temp", **here), 11)
    assert restarted(tmp_path, ds, "state.t001.nc", "Temp", "300 km", **here) == {"Temp"}
    assert "auxiliary  gTnm1" in ds.da.describe()
    dated = observation("Temp", time="2020-01-01", **here)
    with pytest.raises(ValueError, match=r'plain number, 3600.*time_window="all"'):
        ds.da.predict(dated)
    assert_allclose(ds.da.predict(dated, time_window="all")[0], 11 + MEMBERS)


def test_fesoms_rotated_velocities_are_turned_to_the_east(tmp_path):
    """The flow is a rotation about the pole of FESOM2's frame, which lies at 75° N, 40° W."""
    lat, lon, nodes = 50 + J.ravel(), I.ravel(), triangles()

    def files(shift):
        flow = {"unod": 1 + shift, "vnod": 0.0}
        return {
            f"{name}.fesom.nc": {name: ("time nod2", [0 * lat + speed])}
            for name, speed in flow.items()
        }

    grid = {"lat": ("nod2", lat), "lon": ("nod2", lon), "face_nodes": ("n3 elem", nodes.T + 1)}
    ds = ensemble(tmp_path, files, grid, alphaEuler=50.0, betaEuler=15.0, FESOM_model="FESOM2")

    def unit(latitude, longitude):
        a, b = np.radians([latitude, longitude])
        return np.array([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])

    flow = np.cross(unit(75, -40), unit(52, 3))
    expected = [flow @ axis / np.linalg.norm(flow) for axis in (unit(0, 93), unit(142, 3))]
    found = [read(ds, name, latitude=52, longitude=3) for name in (EAST, NORTH)]
    assert_allclose(found, expected, atol=1e-3)
