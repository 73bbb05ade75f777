"""CF grid mappings (appendix F), and the grids whose x and y they tie to the Earth.

pyproj reads one spelling of each parameter, and takes a default in silence for what it does not
find. So the attributes are first completed here, or refused by name.
"""

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from xda._messages import listed
from xda.geometry._axes import Coordinate, Interpolation
from xda.geometry._grid import Grid, ObservedValues, Rectilinear
from xda.geometry._space import SPHERE
from xda.quantities._decoding import Attributes, numbers_in
from xda.quantities._units import conversion

if TYPE_CHECKING:
    import pyproj

Floats = NDArray[np.floating]
Numbers = dict[str, list[float]]

_DEFINITIONS = ("crs_wkt", "spatial_ref")
_PROJ_STRINGS = ("proj4", "proj4_params", "proj4string", "proj4text", "proj_params", "epsg_code")
_LATITUDE, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
_ORIGIN, _MERIDIAN, _FROM_POLE = _LONGITUDES = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)
_SCALE, _MERIDIAN_SCALE = _SCALES = (
    "scale_factor_at_projection_origin",
    "scale_factor_at_central_meridian",
)
_FALSE_ORIGIN = ("false_easting", "false_northing")
_AXES = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_NUMERIC = (
    *(_LATITUDE, _PARALLEL, *_LONGITUDES, *_SCALES, *_FALSE_ORIGIN, *_AXES),
    *("inverse_flattening", "longitude_of_prime_meridian", "towgs84"),
    *("azimuth_of_central_line", "perspective_point_height"),
    *("grid_north_pole_latitude", "grid_north_pole_longitude", "north_pole_grid_longitude"),
)
#: The names under which pyproj looks for each projection's origin and scale.
_READS = {
    "albers_conical_equal_area": (_MERIDIAN, _LATITUDE),
    "azimuthal_equidistant": (_ORIGIN, _LATITUDE),
    "geostationary": (_ORIGIN,),
    "lambert_azimuthal_equal_area": (_ORIGIN, _LATITUDE),
    "lambert_conformal_conic": (_MERIDIAN, _LATITUDE),
    "lambert_cylindrical_equal_area": (_MERIDIAN, _SCALE),
    "mercator": (_ORIGIN, _SCALE),
    "oblique_mercator": (_ORIGIN, _LATITUDE, _SCALE),
    "orthographic": (_ORIGIN, _LATITUDE),
    "polar_stereographic": (_FROM_POLE, _SCALE),
    "sinusoidal": (_ORIGIN,),
    "stereographic": (_ORIGIN, _LATITUDE, _SCALE),
    "transverse_mercator": (_MERIDIAN, _LATITUDE, _MERIDIAN_SCALE),
    "vertical_perspective": (_ORIGIN, _LATITUDE),
}


class GridMapping:
    """The way between two projection coordinates, x and y, and longitude and latitude."""

    def __init__(self, name: Hashable, attrs: Attributes, plane: Sequence[Coordinate]) -> None:
        crs = _reference_system(name, attrs, plane)
        self.kind = str(attrs.get("grid_mapping_name", crs.name))
        self.is_geographic: bool = crs.is_geographic
        self._wkt = crs.to_wkt()
        self._scales = [_scale(coordinate, crs, name, attrs) for coordinate in plane]

    def to_geographic(self, x: Floats, y: Floats) -> list[Floats]:
        """Return longitude and latitude, which are NaN off the Earth."""
        return self._transform(x * self._scales[0], y * self._scales[1], "FORWARD")

    def to_plane(self, longitude: Floats, latitude: Floats) -> list[Floats]:
        """Return x and y in the units of their coordinates."""
        x, y = self._transform(longitude, latitude, "INVERSE")
        return [x / self._scales[0], y / self._scales[1]]

    def _transform(self, x: Floats, y: Floats, direction: str) -> list[Floats]:
        # pyproj takes an array of one element for a scalar.
        x, y = (np.append(values, [np.nan, np.nan]) for values in (x, y))
        result = _transformer(self._wkt).transform(x, y, direction=direction)
        return [np.where(np.isfinite(values), values, np.nan)[:-2] for values in result]


@lru_cache(maxsize=32)
def _transformer(wkt: str) -> "pyproj.Transformer":
    import pyproj

    return pyproj.Transformer.from_crs(wkt, "EPSG:4326", always_xy=True)


@lru_cache(maxsize=32)
def _from_cf(attributes: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS.from_cf(json.loads(attributes))


def _reference_system(
    name: Hashable, attrs: Attributes, plane: Sequence[Coordinate]
) -> "pyproj.CRS":
    """Read a WKT definition, else the CF parameters, else a PROJ string or an EPSG code."""
    import pyproj

    strings = [str(attrs[key]) for key in _PROJ_STRINGS if key in attrs]
    try:
        if definitions := [str(attrs[key]) for key in _DEFINITIONS if key in attrs]:
            return _from_cf(json.dumps({"crs_wkt": definitions[0]}))
        try:
            return _from_parameters(attrs, plane)
        except (pyproj.exceptions.CRSError, KeyError, ValueError):
            if not strings:
                raise
            return pyproj.CRS(strings[0])
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"The grid mapping {name!r} cannot be read ({problem}). Correct its attributes, or "
            f"work in x and y with ds.drop_vars({name!r})."
        ) from None


def _from_parameters(attrs: Attributes, plane: Sequence[Coordinate]) -> "pyproj.CRS":
    """Return the reference system that the parameters of CF describe."""
    text = {str(k): v.strip() for k, v in attrs.items() if isinstance(v, str) and k not in _NUMERIC}
    numbers = {key: _parameter(key, attrs[key]) for key in _NUMERIC if key in attrs}
    kind = text.get("grid_mapping_name", "")
    _complete_figure(numbers)
    if kind in _READS:
        _complete_origin(kind, numbers)
        _complete_scale(kind, numbers)
        if absent := [key for key in _READS[kind] if key not in (*numbers, *_SCALES)]:
            raise ValueError(f"it lacks {listed(absent)}")
    for key, coordinate in zip(_FALSE_ORIGIN, plane, strict=True):
        if key in numbers:  # CF gives these in the coordinates' units, and pyproj in metres
            numbers[key] = [numbers[key][0] * (_metres(coordinate, attrs) or 1.0)]
    single = {key: values[0] if len(values) == 1 else values for key, values in numbers.items()}
    crs = _from_cf(json.dumps(text | single, sort_keys=True))
    if not _has_stated_figure(crs, numbers):
        # To pyproj the name of a datum counts for more than the numbers beside it.
        text.pop("horizontal_datum_name", None)
        crs = _from_cf(json.dumps(text | single, sort_keys=True))
    return crs


def _parameter(key: str, attribute: object) -> list[float]:
    values = numbers_in(attribute).astype(float)
    most = {_PARALLEL: 2, "towgs84": 7}.get(key, 1)
    if not 0 < len(values) <= most or not np.isfinite(values).all():
        raise ValueError(f"{key} is {attribute!r}, and must be a number")
    return list(values.tolist())


def _complete_figure(numbers: Numbers) -> None:
    """Spell out the size and shape of the Earth."""
    for key in _AXES:
        if key in numbers and 6300 < numbers[key][0] < 6400:  # netCDF-Java has written kilometres
            numbers[key] = [numbers[key][0] * 1000]
    if numbers.get("inverse_flattening") == [0]:
        del numbers["inverse_flattening"]
    shape = [key for key in ("semi_minor_axis", "inverse_flattening") if key in numbers]
    if "semi_major_axis" in numbers and not shape:
        numbers.setdefault("earth_radius", numbers.pop("semi_major_axis"))
    elif shape and numbers.keys().isdisjoint(_AXES[:2]):
        raise ValueError(f"it has {shape[0]} without semi_major_axis")


def _has_stated_figure(crs: "pyproj.CRS", numbers: Numbers) -> bool:
    """Tell whether the ellipsoid and the prime meridian are those that the numbers give."""
    if crs.ellipsoid is None or crs.prime_meridian is None:
        return True
    major, minor = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    found = {"earth_radius": minor, "semi_major_axis": major, "semi_minor_axis": minor}
    prime = crs.prime_meridian
    meridian = np.degrees(prime.longitude * float(prime.unit_conversion_factor))
    same_meridian = abs(numbers.get("longitude_of_prime_meridian", [meridian])[0] - meridian) < 1e-5
    return same_meridian and all(abs(numbers.get(k, [v])[0] - v) < 1 for k, v in found.items())


def _complete_origin(kind: str, numbers: Numbers) -> None:
    """Give the origin and the standard parallels in the form that pyproj reads."""
    given = {key: numbers[key][0] for key in _LONGITUDES if key in numbers}
    own = _READS[kind][0]
    if kind == "polar_stereographic" and _ORIGIN in given and _FROM_POLE in given:
        # CF has two names for this one meridian.
        if abs((given[_ORIGIN] - given[_FROM_POLE] + 180) % 360 - 180) > 1e-4:
            raise ValueError(
                f"{_ORIGIN} is {given[_ORIGIN]:g} and {_FROM_POLE} is {given[_FROM_POLE]:g}, "
                "though both name the meridian that runs along the y axis"
            )
    elif given:
        numbers.setdefault(own, [next(iter(given.values()))])
    parallels = numbers.get(_PARALLEL)
    if kind == "geostationary" and numbers.get(_LATITUDE, [0]) != [0]:
        raise ValueError(f"{_LATITUDE} is {numbers[_LATITUDE][0]:g}, off the equator")
    if parallels is None:
        return
    if kind in ("lambert_conformal_conic", "albers_conical_equal_area"):
        if len(parallels) == 1:  # a cone that touches, whose origin may lie on another parallel
            numbers[_PARALLEL] = parallels * 2
            if kind == "lambert_conformal_conic":
                numbers.setdefault(_LATITUDE, parallels)
    elif len(set(np.abs(parallels))) > 1:
        raise ValueError(f"{_PARALLEL} is {parallels}, and {kind} has only one")
    elif kind == "polar_stereographic" and abs(pole := numbers.get(_LATITUDE, [0])[0]) == 90:
        numbers[_PARALLEL] = [float(np.copysign(parallels[0], pole))]
    else:
        numbers[_PARALLEL] = parallels[:1]


def _complete_scale(kind: str, numbers: Numbers) -> None:
    """Leave one statement of the scale: a factor under pyproj's name, or a standard parallel."""
    own = next((key for key in _SCALES if key in _READS[kind]), None)
    given = {key: numbers.pop(key)[0] for key in _SCALES if key in numbers}
    key = own if own in given else next(iter(given), None)
    factor = 1.0 if key is None else given[key]
    if _PARALLEL in numbers and kind in ("mercator", "lambert_cylindrical_equal_area"):
        implied = float(np.cos(np.radians(numbers[_PARALLEL][0])))
    elif _PARALLEL in numbers and kind == "polar_stereographic":
        implied = float(1 + np.sin(np.radians(abs(numbers[_PARALLEL][0])))) / 2
    else:
        implied = 1.0
    if factor == 1:  # which many programs write where the scale is given otherwise
        return
    if own is None:
        raise ValueError(f"{key} is {factor:g}, and {kind} has no such parameter")
    if implied == 1:
        numbers[own] = [factor]
        numbers.pop(_PARALLEL, None)
    elif abs(factor - implied) > 5e-3:  # the implied factor is that of a sphere
        raise ValueError(
            f"{key} is {factor:g}, but the {_PARALLEL} {numbers[_PARALLEL][0]:g} makes it "
            f"{implied:.4f}"
        )


def _metres(coordinate: Coordinate, attrs: Attributes) -> float | None:
    """Return the metres in one unit of a coordinate, which may be a satellite's scan angle."""
    if linear := conversion(coordinate.units, "m"):
        return linear[0]
    height = numbers_in(attrs.get("perspective_point_height"))
    if height.size and (linear := conversion(coordinate.units, "rad")):
        return linear[0] * float(height[0])
    return None


def _scale(coordinate: Coordinate, crs: "pyproj.CRS", name: Hashable, attrs: Attributes) -> float:
    """Return the factor from a coordinate's units to the reference system's."""
    units = coordinate.units
    if units is None or (crs.is_geographic and units.lower().startswith("deg")):
        return 1.0
    if not crs.is_geographic and (metres := _metres(coordinate, attrs)):
        return float(metres / crs.axis_info[0].unit_conversion_factor)
    raise ValueError(
        f"{coordinate.name!r} is in {units!r}, but the grid mapping {name!r} needs "
        f"{'degrees' if crs.is_geographic else 'a length'}. Correct the units attribute."
    )


class Projected(Grid):
    """A grid in x and y, seen in latitude and longitude. It interpolates in x and y."""

    space = SPHERE
    coordinates = (
        Coordinate("latitude", "latitude", "degrees_north", "latitude"),
        Coordinate("longitude", "longitude", "degrees_east", "longitude"),
    )

    def __init__(self, plane: Grid, name: Hashable, attrs: Attributes) -> None:
        self._mapping = mapping = GridMapping(name, attrs, plane.coordinates)
        self.dims, self.shape = plane.dims, plane.shape
        self.kind = f"{plane.kind} in {mapping.kind}"
        if isinstance(plane, Rectilinear):
            # There and back through a projection, an edge moves by more than round-off.
            x, y = (
                replace(
                    axis, slack=1e-7 * float(np.nanmax(abs(np.diff(axis.values)), initial=1e-2))
                )
                for axis in plane.axes
            )
            plane = Rectilinear(
                [replace(x, period=360.0) if mapping.is_geographic else x, y], self.dims
            )
        self._plane = plane

    def _geographic(self, position: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._mapping.to_geographic(*position)[::-1]

    def position(self, index: np.ndarray) -> list[np.ndarray]:
        """Return the latitude and longitude of some of the grid's points."""
        return self._geographic(self._plane.position(index))

    def cells(self) -> np.ndarray:
        """Return the points at the corners of each cell."""
        return self._plane.cells()

    def holes(self) -> np.ndarray | None:
        """Tell which points are off the Earth. If any is, then so is a corner."""
        if isinstance(self._plane, Rectilinear) and self._plane.holes() is None:
            corners = np.array(
                [0, self.shape[-1] - 1, self.size - self.shape[-1], self.size - 1]
                if self.shape
                else [0]
            )
            if np.isfinite(self.position(corners)).all():
                return None
        return super().holes()

    def observed(self, columns: ObservedValues) -> list[np.ndarray | None]:
        """Return the observations' latitude and longitude, from x and y if they have only those."""
        position = super().observed(columns)
        known = [values for values in position if values is not None]
        if len(known) < 2 or (known[0].dtype.kind == "f" and np.isnan(known[0]).any()):
            native = [values for values in self._plane.observed(columns) if values is not None]
            if len(native) == 2:
                found = self._geographic(native)
                return [*(np.where(np.isnan(known[0]), found, known) if len(known) == 2 else found)]
        return position

    def along_x(self, position: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Return the positions a small step behind and ahead of some others, along the x axis."""
        x, y = self._mapping.to_plane(position[1], position[0])
        corners = self._plane.position(np.array([0, self.size - 1]))
        step = 1e-5 * (np.nanmax([abs(last - first) for first, last in corners]) or 1.0)
        return [self._geographic([x + sign * step, y]) for sign in (-1, 1)]

    def locate(self, position: Sequence[np.ndarray]) -> Interpolation:
        """Project, then interpolate."""
        return self._plane.locate(self._mapping.to_plane(position[1], position[0]))
