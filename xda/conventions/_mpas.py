"""MPAS-Atmosphere and MPAS-Ocean: Voronoi cells, with values on centres, edges and vertices."""

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import LAYERS, reference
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
_AREAS = {"nCells": "areaCell", "nVertices": "areaTriangle"}
# The three cells around each vertex make a triangle, whose nodes are the centres of the cells.
_TRIANGLES = {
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
    "temperature": (cf.POTENTIAL_TEMPERATURE, "degC"),
    "salinity": (cf.SALINITY, "1"),
    "ssh": (cf.SEA_SURFACE, "m"),
    "velocityZonal": (cf.EASTWARD, "m s-1"),
    "velocityMeridional": (cf.NORTHWARD, "m s-1"),
    "layerThickness": ("", "m"),
    "bottomDepth": (cf.SEA_FLOOR, "m"),
}


def _describe(ds: xr.Dataset) -> xr.Dataset:
    is_ocean = ds.attrs.get("core_name") == "ocean" or cf.has_name(ds, "layerThickness|bottomDepth")
    for variable in cf.named(ds, "zgrid|ter").values():
        if units_of(variable) == "m MSL":
            variable.attrs["units"] = "m"
    cf.set_quantities(ds, _OCEAN_QUANTITIES if is_ocean else _QUANTITIES)
    _set_radians(ds)
    _set_periods(ds)
    _set_areas(ds)
    if is_ocean and "nVertLevels" in ds.sizes:
        _set_layers(ds)
    elif "nVertLevels" in ds.sizes:  # a restart holds the pressure in two parts
        parts = ["pressure"] if "pressure" in ds.variables else ["pressure_p", "pressure_base"]
        cf.add_levels_from_sum(ds, "air_pressure", parts, "Pa")
    if cf.named(ds, "cellsOn(Vertex|Edge)"):
        cf.set_attribute(ds, "start_index", {"cellsOn(Vertex|Edge)": 1})
        cf.add_mesh(ds, **_TRIANGLES)
    return ds


def _set_layers(ds: xr.Dataset) -> None:
    """Declare the ocean's layers, and where each column ends."""
    cf.set_attribute(ds, LAYERS, {"layerThickness": "nVertLevels"})
    if "maxLevelCell" in ds.variables:
        wet = cf.levels_above(ds, cf.fixed(ds, "maxLevelCell"), "nVertLevels")
        if "minLevelCell" in ds.variables:  # under an ice shelf
            wet &= ~cf.levels_above(ds, cf.fixed(ds, "minLevelCell") - 1, "nVertLevels")
        cf.add_mask(ds, "maxLevelCell", wet)


def _set_radians(ds: xr.Dataset) -> None:
    """Give angles without units the units of radians, unless the latitudes are too large."""
    for place in _PLACES:
        angles = [ds.variables[n] for n in (f"lat{place}", f"lon{place}") if n in ds.variables]
        bare = [angle for angle in angles if not angle.attrs.get("units")]
        if bare and not (abs(angles[0].values) > _QUARTER_TURN).any():
            for angle in bare:
                angle.attrs["units"] = "radians"


def _set_periods(ds: xr.Dataset) -> None:
    """Copy the periods of a periodic plane from the global attributes to its coordinates."""
    if str(ds.attrs.get("is_periodic")).strip() != "YES":
        return
    for axis in "xy":
        for place in _PLACES:
            if axis + place in ds.variables and ds.attrs.get(f"{axis}_period"):
                ds.variables[axis + place].attrs["period"] = ds.attrs[f"{axis}_period"]


def _set_areas(ds: xr.Dataset) -> None:
    """Name the areas of the cells in each variable's ``cell_measures``."""
    for dim, area in _AREAS.items():
        if area in ds.variables:
            for variable in ds.variables.values():
                if dim in variable.dims and not reference(variable, "cell_measures"):
                    variable.attrs["cell_measures"] = f"area: {area}"


MPAS = Convention(
    "MPAS",
    lambda ds: cf.has_name(ds, _OWN_NAMES),
    _describe,
    roles=_ROLES,
    bounds={
        "q[vcrisg]|n[icr]|salinity|snowh?": cf.NOT_NEGATIVE,
        "rho(_zz)?": (1e-12, np.inf),
        "layerThickness": cf.THICKNESS,
        "smois|sh2o": cf.SOIL_MOISTURE,
    },
    analysed=(
        "[uw]|uReconstruct.+|theta|rho|q[vcrisg]|n[icr]|surface_pressure|t2m|q2|[uv]10|"
        "skintemp|tslb|smois|snowh?|"
        "temperature|salinity|layerThickness|ssh|normalVelocity|velocity(Zonal|Meridional)"
    ),
    # A plain restart steps from theta_m, rho_zz and ru, and one for cycling from theta, rho and u.
    together={
        "theta_m": "theta|qv",
        "rho_(zz|p)": "rho",
        "rtheta_p|exner|pressure(_p)?": "theta(_m)?|rho(_zz)?",
        "ru|uReconstruct.+": "u",
        "rw": "w",
        "sh2o": "smois",
        "snowh|isnowxy": "snow|(tsno|zsnso|snice|snliq)xy",
        "velocity(Zonal|Meridional)|normalBarotropicVelocity": "normalVelocity",
        "ssh": "layerThickness",
    },
    column_totals={
        "ssh": "layerThickness",
        "normalBarotropicVelocity": "normalVelocity layerThickness",
    },
    counts="isnowxy",
    land_mask="landmask xland",
    on_land="tslb|smois|sh2o",
    at_sea="sst",
    masked_values={"smois|sh2o": 1},
    levels="nVertLevels: nVertLevelsP1 (padding: none)",
    needs={"(lat|x)(Cell|Edge|Vertex)": "MPAS's positions need its mesh, or a restart, as grid=."},
)
