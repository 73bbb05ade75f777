"""What many models share: variants of lat and lon, times as text, fills and GRIB's winds."""

import numpy as np
import xarray as xr

from xda.conventions._cf_terms import add_unknown_angle, has_name, matches
from xda.conventions._convention import Convention
from xda.geometry._catalogue import is_constant, is_time_by_type
from xda.geometry._roles import member_dimension
from xda.quantities._decoding import FILLS, numbers_in

#: The variables that hold dates such as 2020-01-31_12:00:00, in WRF, FVCOM and MPAS.
TEXT_TIMES = ("Times", "xtime")

_ALONG_GRID = 8  # the bit of GRIB's flags of resolution and components, in both editions
_PREFIX = "(geo|nav_|node_|face_|edge_|[xtuvc])"
_SUFFIX = "(_?(rho|psi|[tuvwmc]|cell|edge|vertex))"


def _variants(word: str) -> str:
    """Make the pattern of a word with a prefix, a suffix or both."""
    return f"{_PREFIX}{word}{_SUFFIX}?|{word}{_SUFFIX}"


_ROLES = {
    "latitude": _variants("lat(itude)?"),
    "longitude": _variants("lon(g|gitude)?"),
    "grid_latitude": "rlat|grid_latitude",
    "grid_longitude": "rlon|grid_longitude",
}
_NAMES = "|".join([*_ROLES.values(), *TEXT_TIMES])


def _recognises(ds: xr.Dataset) -> bool:
    return has_name(ds, _NAMES) or not ds.attrs.keys().isdisjoint(FILLS) or bool(_grib_winds(ds))


def _is_along_grid(variable: xr.Variable) -> bool | None:
    """Tell whether GRIB gives a vector along the grid's axes; None if its flag was not read."""
    if "GRIB_uvRelativeToGrid" in variable.attrs:
        return bool(variable.attrs["GRIB_uvRelativeToGrid"])
    flags = variable.attrs.get("GRIB_resolutionAndComponentFlags")
    return None if flags is None else bool(flags & _ALONG_GRID)


def _grib_winds(ds: xr.Dataset) -> list[tuple[xr.Variable, str]]:
    """Find the winds that GRIB may give along the axes of a projection, each with its axis."""
    return [
        (variable, "x" if "u" in name else "y")
        for variable in ds.data_vars.variables.values()
        if "GRIB_gridType" in variable.attrs
        and not matches("(regular|reduced)_(ll|gg)|mercator", variable.attrs["GRIB_gridType"])
        and matches(r"\d*[uv]\d*", name := str(variable.attrs.get("GRIB_shortName")))
        and _is_along_grid(variable) is not False
    ]


def _describe(ds: xr.Dataset) -> xr.Dataset:
    for variable, axis in _grib_winds(ds):
        variable.attrs["standard_name"] = f"{axis}_wind"  # cfgrib calls them eastward and northward
        if _is_along_grid(variable) is None:
            add_unknown_angle(
                ds,
                "GRIB",
                "It is not known whether these GRIB winds follow the grid's axes. Open the file "
                "with xda.open_ensemble, or set their attribute GRIB_uvRelativeToGrid to 1 or 0.",
            )
        if "x" in ds.sizes and "x" not in ds.variables:
            step = -1 if variable.attrs.get("GRIB_iScansNegatively") else 1
            attrs = {"axis": "X", "standard_name": "x_grid_index"}
            ds.coords["x"] = "x", np.arange(ds.sizes["x"])[::step], attrs
    for key in FILLS:
        set_fills(ds, numbers_in(ds.attrs.get(key)).tolist())
    if not any(is_time_by_type(name, v) for name, v in ds.coords.variables.items()):
        for name in TEXT_TIMES:
            if name in ds.variables and (dates := dates_in(ds, ds.variables[name])) is not None:
                return ds.assign_coords({name: dates})
    return ds


def set_fills(ds: xr.Dataset, fills: list[float]) -> None:
    """Declare fill values, in place, for every floating-point field."""
    for variable in ds.data_vars.variables.values() if fills else ():
        if variable.dtype.kind == "f":
            own = numbers_in(variable.attrs.get("missing_value")).tolist()
            variable.attrs["missing_value"] = [*own, *fills]


def dates_in(ds: xr.Dataset, text: xr.Variable) -> xr.Variable | None:
    """Read text as dates. Return None if it holds none, or if the members disagree."""
    if text.dtype.kind not in "SUO" or not text.size:
        return None
    if (member := member_dimension(ds)) in text.dims:
        if not is_constant(text.values, text.dims.index(member)):
            return None
        text = text.isel({member: 0})
    words = np.char.replace(np.char.strip(text.values.astype(str)), "_", "T")
    try:
        return xr.Variable(text.dims, np.asarray(words, "M8[s]"))
    except ValueError:
        return None


COMMON = Convention("names common to many models", _recognises, _describe, roles=_ROLES)
