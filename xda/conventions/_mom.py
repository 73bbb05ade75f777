"""MOM5 and MOM6, whose true positions are two-dimensional, beside nominal axes."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import LAYERS, MISSING_GRID, ROLE_ATTRIBUTE, TRUE_UP_TO, reference
from xda.quantities._units import is_convertible, units_of

_ROLES = {"latitude": "geolat(_[tuvc]|b)?", "longitude": "geolon(_[tuvc]|b)?"}
# FV3 has geolat and geolon too, so those do not show that a file is from MOM.
_MOM5_NAMES = "geo(lat|lon)_t|s[tw]_ocean|[xy][tu]_ocean"
_MOM6_NAMES = "geo(lat|lon)(_[uv]|b)|(lat|lon|x|y)[hq]"
_TRIPOLAR_FROM = 65.0  # degrees north

#: MOM6's dimensions of the centres and the corners, in restart files and in output.
_AXES = {"lonh": "lonq", "lath": "latq", "xh": "xq", "yh": "yq"}
_LEVELS = "Layer: Interface (padding: none) zl: zi (padding: none)"
_ON_CORNERS = "[uv](_?surf|d?rho|bar)?|eta_u|pbot_u"


def _describe_mom6(ds: xr.Dataset) -> xr.Dataset:
    _set_plane(ds)
    for name, variable in cf.named(ds, "[Tt]emp|[Ss]alt").items():
        words = str(variable.attrs.get("long_name")).lower()
        if kind := {"conservative temperature", "absolute salinity"} & {words}:
            cf.set_quantities(ds, {name: (f"sea_water_{kind.pop().replace(' ', '_')}", "1")})
    cf.add_angle_from(ds, "sin_rot", "cos_rot", sign=-1)
    if "h" in ds.variables and is_convertible(units_of(thickness := ds.variables["h"]), "m"):
        for dim, interfaces in (("Layer", "Interface"), ("zl", "zi")):
            if dim in thickness.dims:
                thickness.attrs[LAYERS] = dim
                cf.set_nominal(ds, dim)
                cf.set_nominal(ds, interfaces)
    _mark_nominal(ds, "lath latq yh yq", "lonh lonq xh xq")
    # With symmetric memory there is one corner more. Without it, corner i is east of centre i.
    faces = " ".join(
        f"{centres}: {corners} (padding: {'low' if is_same else 'none'})"
        for centres, corners in _AXES.items()
        for is_same in [ds.sizes.get(centres) == ds.sizes.get(corners)]
    )
    cf.add_staggering(ds, faces, _LEVELS, vertical="Layer|Interface|z[li]")
    return ds


def _set_plane(ds: xr.Dataset) -> None:
    """Correct the geometry file of a Cartesian grid, which calls its lengths degrees."""
    axis = cf.first_of(ds, "lonh xh")
    if axis and is_convertible(units := units_of(ds.variables[axis]), "m"):
        for role, pattern in (("x", "geolon.*|lon[hq]|x[hq]"), ("y", "geolat.*|lat[hq]|y[hq]")):
            for variable in cf.named(ds, pattern).values():
                variable.attrs = {"standard_name": f"projection_{role}_coordinate", "units": units}


def _describe_mom5(ds: xr.Dataset) -> xr.Dataset:
    _mark_nominal(ds, "yt_ocean yu_ocean", "xt_ocean xu_ocean")
    if cf.has_name(ds, r"xaxis_\d+"):
        _place_restart(ds)
    return ds


def _place_restart(ds: xr.Dataset) -> None:
    """Put the grid file's positions, depths and masks on a restart's own dimensions."""
    if not {"geolat_t", "geolon_t"} <= set(ds.variables):
        ds.attrs[MISSING_GRID] = "MOM5's positions, depths and masks need grid='ocean_grid.nc'."
        return
    groups: dict[tuple[str, tuple[Hashable, ...]], list[Hashable]] = {}
    for name, variable in ds.data_vars.variables.items():
        dims = tuple(dim for dim in variable.dims if cf.matches(r"[xyz]axis_.+", dim))
        if len(dims) > 1 and variable.shape[-2:] == ds.variables["geolat_t"].shape:
            groups.setdefault(("c" if cf.matches(_ON_CORNERS, name) else "t", dims), []).append(
                name
            )
    for (point, dims), names in groups.items():
        if f"geolat_{point}" not in ds.variables:
            continue
        pair = (cf.on_dims(ds.variables[f"geo{n}_{point}"], dims[-2:]) for n in ("lat", "lon"))
        positions = cf.add_positions(ds, f"{point}_{dims[-1]}", *pair)
        for name in names:
            ds.variables[name].attrs["coordinates"] = positions
        if len(dims) > 2 and ds.sizes.get("st_ocean") == ds.sizes[dims[0]]:
            cf.add_levels(ds, "depth", "st_ocean", cf.on_dims(ds.variables["st_ocean"], dims[:1]))
        if (source := "kmt" if point == "t" else "kmu") in ds.variables:
            count = cf.on_dims(ds.variables[source], dims[-2:])
            wet = cf.levels_above(ds, count, dims[0]) if len(dims) > 2 else count > 0
            cf.add_mask(ds, f"{source}_{dims[0]}", wet, names)


def _mark_nominal(ds: xr.Dataset, latitudes: str, longitudes: str) -> None:
    """Mark the axes of a grid that may be tripolar, unless the user has marked them as true."""
    y, x = cf.first_of(ds, latitudes), cf.first_of(ds, longitudes)
    if not y or not x or cf.has_name(ds, "geolat.*") or "deg" not in str(units_of(ds[y])):
        return
    is_declared = any("geolat" in reference(v, "coordinates") for v in ds.variables.values())
    is_tripolar = is_declared or np.ptp(ds[x].values) > 350
    if is_tripolar and ds[y].values.max() > _TRIPOLAR_FROM and ROLE_ATTRIBUTE not in ds[y].attrs:
        cf.set_attribute(ds, TRUE_UP_TO, dict.fromkeys(latitudes.split(), _TRIPOLAR_FROM))


def _is_mom6(ds: xr.Dataset) -> bool:
    """Tell MOM6 from other models, such as CM1, which call their centres xh and yh too."""
    return cf.has_name(ds, _MOM6_NAMES) and cf.has_name(ds, "(lat|lon)h|[xy]q|geolat.*|z[li]|z_l")


def _is_mom5(ds: xr.Dataset) -> bool:
    return cf.has_name(ds, f"{_MOM5_NAMES}|geo(lat|lon)_c") and not _is_mom6(ds)


MOM5 = Convention(
    "MOM5",
    _is_mom5,
    _describe_mom5,
    quantities={
        # Whether temp is potential or conservative is a setting, which only output files state.
        "temp": ("", "degC"),
        "salt": (cf.SALINITY, "1"),
        "u": (cf.X_VELOCITY, "m s-1"),
        "v": (cf.Y_VELOCITY, "m s-1"),
        "eta_t": (cf.SEA_SURFACE, "m"),
    },
    roles=_ROLES,
    bounds={"salt": cf.NOT_NEGATIVE},
    analysed="temp|salt|[uv](_?surf)?|eta_t|sea_level|ss[st]",
    together={"udrho": "u", "vdrho": "v", "eta_(t_bar|u)|(rho_)?dz[tu]": "eta_t"},
    thicknesses="(rho_)?dz[tu]",
    masked_values={"temp|salt|eta_t": 0},
)
MOM6 = Convention(
    "MOM6",
    _is_mom6,
    _describe_mom6,
    quantities={
        "Temp temp": (cf.POTENTIAL_TEMPERATURE, "degC"),
        "Salt salt": (cf.SALINITY, "1"),
        "u": (cf.X_VELOCITY, "m s-1"),
        "v": (cf.Y_VELOCITY, "m s-1"),
        "ave_ssh SSH sfc": (cf.SEA_SURFACE, "m"),
        "D depth_ocean deptho": (cf.SEA_FLOOR, "m"),
    },
    roles=_ROLES,
    # MOM6 keeps this much water in a layer that has vanished.
    bounds={"h": (1e-10, np.inf), "[Ss]alt|MEKE|MLD|K[vd]_shear.*": cf.NOT_NEGATIVE},
    analysed="[Tt]emp|[Ss]alt|[uvh]|sfc|ave_ssh|SS[HST]|thetao|[suv]o|[tsz]os",
    sea_mask="wet",
    masked_values={"Temp|Salt|sfc|ave_ssh": 0},
    together={"sfc|p_bot|ave_ssh": "h", "ubtav": "u", "vbtav": "v"},
    column_totals={"sfc": "h", "ubtav": "u h", "vbtav": "v h"},
    needs={"wet": "MOM6's masks, depths and positions need grid='ocean_geometry.nc'."},
)
