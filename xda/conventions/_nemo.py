"""NEMO: a curvilinear C grid whose T, U and V points share their dimensions."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.conventions._convention import Convention
from xda.geometry._names import reference
from xda.geometry._stagger import Staggering

#: The attribute of an axis of one processor's file that gives the length of the whole axis.
WHOLE_SIZE = "xda_whole_size"

_ROLES = {"latitude": "gphi[tuvf]", "longitude": "glam[tuvf]"}
_OWN_NAMES = "|".join(["nav_lat|nav_lon|nav_lev", *_ROLES.values()])
#: The temperature, the salinity and the sea level, in restarts and in the usual output.
_SCALARS = (
    "([ts]|ssh)[nb]|[ts]oce|(big)?thetao|so|[tsz]os|ss[hst]|"
    "vo(temper|saline)|so(ssheig|sstsst|saline)"
)
_THICKNESSES = "(fs)?e3t_[nb]"
_LEVELS = "depth[tuvw]|nav_lev|z"
#: The variables that lie on U and V points, where a file does not say so.
_ON_FACES = {
    c: f"{c}{c}?_?[nb]|{c}[bn]2?_bf?|{c}tau(_b)?|ss{c}_m|{c}_ice|e3{c}(_[nb])?|{c}o(ce|s)?|{old}"
    for c, old in (("u", "vozocrtx|sozotaux"), ("v", "vomecrty|sometauy"))
}
#: What a restart's tn and sn are, by the number of its equation of state.
_TRACERS = {
    -1: {
        "tn": ("sea_water_conservative_temperature", "degC"),
        "sn": ("sea_water_absolute_salinity", "g kg-1"),
    },
    0: {"tn": (cf.POTENTIAL_TEMPERATURE, "degC"), "sn": (cf.SALINITY, "1")},
}


def subdomain_axes(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Number the rows and columns of one processor's file as they are in the whole domain."""
    keys = [f"DOMAIN_{key}" for key in ("position_first", "size_local", "size_global")]
    if not ds.attrs.keys() >= set(keys) or ds.attrs.get("DOMAIN_number_total", 1) < 2:
        return {}
    axes: dict[Hashable, xr.Variable] = {}
    for dim, first, size, whole in zip("xy", *(ds.attrs[key] for key in keys), strict=True):
        if dim in ds.variables or ds.sizes.get(dim) != size:
            return {}
        attrs = {"standard_name": f"{dim}_grid_index", "axis": dim.upper(), WHOLE_SIZE: whole}
        axes[dim] = xr.Variable((dim,), np.arange(first, first + size, dtype="int32"), attrs)
    return axes


def _describe(ds: xr.Dataset) -> xr.Dataset:
    if "neos" in ds.variables:
        cf.set_quantities(ds, _TRACERS.get(int(np.ravel(ds["neos"].values)[0]), {}))
    groups: dict[tuple[str, tuple[Hashable, ...]], list[Hashable]] = {}
    for name, variable in ds.data_vars.variables.items():
        dims = tuple(d for d in variable.dims if cf.matches(f"{_LEVELS}|[xy](_grid_.+)?", d))
        if len(dims) > 1 and cf.matches("y.*", dims[-2]):
            groups.setdefault((_point(name, variable), dims), []).append(name)
    for (point, dims), names in groups.items():
        _place(ds, point, dims[-2:], names)
        _add_mask(ds, point, dims, names)
        if len(dims) > 2:
            _set_depths(ds, dims)
    return ds


def _point(name: Hashable, variable: xr.Variable) -> str:
    """Tell whether a variable lies on "u", "v" or "t" points. W points lie above T points."""
    words = [*map(str, variable.dims), *reference(variable, "coordinates").split()]
    for point in "uv":
        is_said = any(cf.matches(f"depth{point}|.+_grid_?{point}(_.+)?", word) for word in words)
        if is_said or cf.matches(_ON_FACES[point], name):
            return point
    return "t"


def _place(ds: xr.Dataset, point: str, dims: tuple[Hashable, ...], names: list[Hashable]) -> None:
    """Name the positions of variables that name none, as those of a restart file do."""
    names = [name for name in names if "lat" not in reference(ds.variables[name], "coordinates")]
    is_restart = cf.has_name(ds, "nav_lev") and cf.has_name(ds, "([tsuv]|ssh)n|u_ice")
    if f"gphi{point}" in ds.variables and ds.variables[f"gphi{point}"].dims[-2:] == dims:
        positions = f"gphi{point} glam{point}"
    elif point != "t" and is_restart and {"nav_lat", "nav_lon"} <= set(ds.variables) and names:
        # A restart has only the T points. The others lie half a cell to their east or north.
        dim = dims[-1 if point == "u" else -2]
        shift = xr.Variable((), 0, {"face_dimensions": f"{dim}: faces (padding: low)"})
        sizes = {"faces" if d == dim else d: ds.sizes[d] for d in dims}
        moved = Staggering([shift]).moved_on_sphere(
            cf.fixed(ds, "nav_lat"), cf.fixed(ds, "nav_lon"), sizes
        )
        if moved is None:
            return
        positions = cf.add_positions(ds, point, *(cf.on_dims(v, dims) for v in moved))
    elif is_restart:
        positions = "nav_lat nav_lon"
    else:
        return
    for name in names:
        own = reference(ds.variables[name], "coordinates")
        ds.variables[name].attrs["coordinates"] = f"{own} {positions}".strip()
    for name in set(positions.split()) & set(ds.data_vars):
        ds.coords[name] = ds.variables[name]


def _add_mask(
    ds: xr.Dataset, point: str, dims: tuple[Hashable, ...], names: list[Hashable]
) -> None:
    """Put the grid file's mask on the dimensions of some variables."""
    if (source := f"{point}mask") not in ds.variables:
        return
    wet = cf.fixed(ds, source) > 0
    if wet.ndim == 3 and len(dims) == 2:
        wet = wet.any(wet.dims[:1])
    shape = tuple(ds.sizes[dim] for dim in dims)
    if wet.shape != shape:
        raise ValueError(
            f"{source!r} has the shape {wet.shape}, and {names[0]!r} has {shape}. Give the "
            "mesh_mask.nc of this run, cut to the same points and levels as the members."
        )
    cf.add_mask(ds, f"{source}_{dims[0]}", cf.on_dims(wet, dims), names)


def _set_depths(ds: xr.Dataset, dims: tuple[Hashable, ...]) -> None:
    """Declare the depths of a restart's levels, and of levels that follow the terrain."""
    dim, kind = dims[0], "w" if dims[0] == "depthw" else "t"
    if (source := f"gdep{kind}_0") in ds.variables and (depths := cf.fixed(ds, source)).ndim == 3:
        # Of z levels, the second is at the same depth everywhere.
        upper = depths[min(1, len(depths) - 1)].values
        if np.ptp(upper) > 0.01 * upper.max() and len(depths) == ds.sizes[dim]:
            cf.set_nominal(ds, dim)
            cf.add_levels(ds, "depth", source, cf.on_dims(depths, dims))
            return
    if dim in ("nav_lev", "z") and (source := cf.first_of(ds, "gdept_1d nav_lev") or ""):
        depths = cf.fixed(ds, source).compute()
        if depths.size == ds.sizes[dim] and (np.diff(depths.values) != 1).any():
            cf.set_nominal(ds, dim)
            cf.add_levels(ds, "depth", source, cf.on_dims(depths, dims[:1]))


NEMO = Convention(
    "NEMO",
    lambda ds: cf.has_name(ds, _OWN_NAMES),
    _describe,
    roles=_ROLES,
    quantities={
        "un vozocrtx": (cf.X_VELOCITY, "m s-1"),
        "vn vomecrty": (cf.Y_VELOCITY, "m s-1"),
        "sshn sossheig": (cf.SEA_SURFACE, "m"),
        "u_ice": ("sea_ice_x_velocity", "m s-1"),
        "v_ice": ("sea_ice_y_velocity", "m s-1"),
        "tn": ("", "degC"),
        "tb": ("", "degC"),
    },
    bounds={
        "s[nb]|soce|so|vosaline|av[tm](_k)?|v_[is]": cf.NOT_NEGATIVE,
        "en": cf.TURBULENCE,
        _THICKNESSES: cf.THICKNESS,
        "a_i|siconc": cf.FRACTION,
    },
    analysed=f"{_SCALARS}|[uv]([nb]|oce|os?|_ice)|vo(zocrtx|mecrty)|si(conc|thic|volu)",
    # The leapfrog scheme steps from the time level before, and would undo an increment to one.
    together={
        "tb": "tn",
        "sb": "sn",
        "ub|uu_[nb]": "un",
        "vb|vv_[nb]": "vn",
        "(rot|hdiv)[nb]": "[uv]n",
        f"sshb|{_THICKNESSES}": "sshn",
        r"(v|e)_[is](_l\d+)?|sv_i|oa_i": "a_i",
    },
    thicknesses=_THICKNESSES,
    masked_values={_SCALARS: 0},
    needs={"tmask": "NEMO's land and positions need grid='mesh_mask.nc'."},
)
