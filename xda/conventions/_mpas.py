"""MPAS-Atmosphere and MPAS-Ocean: Voronoi cells, with values on centres, edges and vertices."""

import xarray as xr

from xda.conventions import _statements as say
from xda.conventions._convention import Convention, has_name
from xda.geometry._names import LAYERS, MISSING_GRID, reference
from xda.geometry._roles import member_dimension
from xda.geometry._vertical import ensemble_mean
from xda.quantities._units import units_of

_PLACES = ("Cell", "Edge", "Vertex")
_ROLES = {
    "latitude": "lat(Cell|Edge|Vertex)",
    "longitude": "lon(Cell|Edge|Vertex)",
    "x": "x(Cell|Edge|Vertex)",
    "y": "y(Cell|Edge|Vertex)",
    "vertical": "nVertLevels(P1)?|zgrid",
}
_OWN_NAMES = "|".join(["cellsOnVertex|areaCell|nCells", *_ROLES.values()])
_LEVELS = "nVertLevels: nVertLevelsP1 (padding: none)"
_AREAS = {"nCells": "areaCell", "nVertices": "areaTriangle"}
# The three cells around each vertex make a triangle, whose nodes are the centres of the cells.
_TRIANGLES = {
    "cf_role": "mesh_topology",
    "node_dimension": "nCells",
    "face_node_connectivity": "cellsOnVertex",
    "edge_node_connectivity": "cellsOnEdge",
}
_QUARTER_TURN = 1.5708  # radians, rounded up
_QUANTITIES = {
    "theta": ("air_potential_temperature", "K"),
    "qv": ("humidity_mixing_ratio", "kg kg-1"),
    "uReconstructZonal": ("eastward_wind", "m s-1"),
    "uReconstructMeridional": ("northward_wind", "m s-1"),
    "t2m": ("air_temperature", "K"),
    "q2": ("specific_humidity", "kg kg-1"),
    "u10": ("eastward_wind", "m s-1"),
    "v10": ("northward_wind", "m s-1"),
    "surface_pressure": ("surface_air_pressure", "Pa"),
    "ter": ("surface_altitude", "m"),
    "zgrid": ("altitude", "m"),
}
_OCEAN_QUANTITIES = {
    "temperature": (say.POTENTIAL_TEMPERATURE, "degC"),
    "salinity": (say.SALINITY, "1"),
    "ssh": (say.SEA_SURFACE, "m"),
    "velocityZonal": (say.EASTWARD, "m s-1"),
    "velocityMeridional": (say.NORTHWARD, "m s-1"),
    "layerThickness": ("", "m"),
    "bottomDepth": (say.SEA_FLOOR, "m"),
}
_BOUNDS = {"q[vcrisg]|n[icr]|rho(_zz)?|salinity|layerThickness|snowh?": say.NOT_NEGATIVE}
_LEFT_ALONE = {
    say.GRID: (
        "(area|d[cv]|angle|f|meshDensity|weightsOn|kiteAreasOn)(Cell|Edge|Vertex|Triangle)?|ter|"
        "z(z|b3?|xu)|[rf]dz[uw]|fz[mp]|dss|.+_base|bottomDepth|refBottomDepth|restingThickness"
    ),
    say.CLASSES: "xland|landmask|.+Mask",
    say.TENDENCIES: r"tend_?\w+|\w+Tend\w*|r\w+ten",
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    is_ocean = ds.attrs.get("core_name") == "ocean" or has_name(ds, "layerThickness|bottomDepth")
    for variable in say.named(ds, "zgrid|ter").values():
        if units_of(variable) == "m MSL":
            variable.attrs["units"] = "m"
    say.state_quantities(ds, _OCEAN_QUANTITIES if is_ocean else _QUANTITIES)
    say.state_roles(ds, _ROLES)
    say.state_bounds(ds, _BOUNDS)
    say.leave_alone(ds, _LEFT_ALONE)
    # The model starts from the velocity across the edges, and derives the others from it.
    say.state_together(ds, "u|uReconstruct.+", "normalVelocity|velocity(Zonal|Meridional)")
    _state_radians(ds)
    _state_periods(ds)
    _state_areas(ds)
    (_state_layers if is_ocean else _add_pressure)(ds)
    if not has_name(ds, "(lat|x)(Cell|Edge|Vertex)"):
        ds.attrs[MISSING_GRID] = (
            "MPAS's positions need its mesh, or an initial or restart file, as grid=."
        )
    added = {"xda_mpas_grid": say.grid_topology(ds, levels=_LEVELS, vertical=_ROLES["vertical"])}
    for table in say.named(ds, "cellsOn(Vertex|Edge)").values():
        table.attrs["start_index"] = 1
        added["xda_mpas_mesh"] = xr.Variable((), 0, _TRIANGLES)
    return ds.assign(added)


def _state_layers(ds: xr.Dataset) -> None:
    """State the ocean's layers, and where each column ends."""
    if "nVertLevels" not in ds.sizes:
        return
    if "layerThickness" in ds.variables:
        ds.variables["layerThickness"].attrs[LAYERS] = "nVertLevels"
    if "maxLevelCell" in ds.variables:
        wet = say.levels_above(ds, say.fixed(ds, "maxLevelCell"), "nVertLevels")
        if "minLevelCell" in ds.variables:  # under an ice shelf
            wet &= ~say.levels_above(ds, say.fixed(ds, "minLevelCell") - 1, "nVertLevels")
        say.add_mask(ds, "maxLevelCell", wet)


def _add_pressure(ds: xr.Dataset) -> None:
    """Add the pressure of the atmosphere's layers, which a restart file holds in two parts."""
    for parts in (["pressure"], ["pressure_p", "pressure_base"]):
        if set(parts) <= set(ds.data_vars) | set(ds.coords) and "nVertLevels" in ds[parts[0]].dims:
            means = [ensemble_mean(ds.variables[n], member_dimension(ds)) for n in parts]
            total, units = sum(means[1:], means[0]), units_of(ds[parts[0]]) or "Pa"
            say.add_levels(ds, "air_pressure", " and ".join(parts), total, units)
            return


def _state_radians(ds: xr.Dataset) -> None:
    """Give angles without units the units of radians, unless the latitudes are too large."""
    for place in _PLACES:
        angles = [ds.variables[n] for n in (f"lat{place}", f"lon{place}") if n in ds.variables]
        bare = [angle for angle in angles if not angle.attrs.get("units")]
        if bare and not (abs(angles[0].values) > _QUARTER_TURN).any():
            for angle in bare:
                angle.attrs["units"] = "radians"


def _state_periods(ds: xr.Dataset) -> None:
    """Copy the periods of a periodic plane from the global attributes to its coordinates."""
    if str(ds.attrs.get("is_periodic")).strip() != "YES":
        return
    for axis in "xy":
        for place in _PLACES:
            if axis + place in ds.variables and ds.attrs.get(f"{axis}_period"):
                ds.variables[axis + place].attrs["period"] = ds.attrs[f"{axis}_period"]


def _state_areas(ds: xr.Dataset) -> None:
    """Name the areas of the cells in each variable's ``cell_measures``."""
    for dim, area in _AREAS.items():
        if area in ds.variables:
            for variable in ds.variables.values():
                if dim in variable.dims and not reference(variable, "cell_measures"):
                    variable.attrs["cell_measures"] = f"area: {area}"


MPAS = Convention("MPAS", lambda ds: has_name(ds, _OWN_NAMES), _describe)
