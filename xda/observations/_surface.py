"""Stations that stand above or below the model's ground."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xda._messages import listed, suggestion
from xda.conventions._registry import discover
from xda.geometry._discover import Discovery
from xda.geometry._ground import orography, orography_name
from xda.geometry._layout import Field, Layout
from xda.observations._at_observations import StateAtObservations
from xda.observations._derive import has_levels
from xda.observations._flags import Flag, Rejection
from xda.observations._interpolate import weighted_mean
from xda.observations._observations import Observations
from xda.observations._operators import Kind, Reading, StencilOperator
from xda.observations._terms import Computed, Read, Term, scaled
from xda.quantities._decoding import masked
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion, is_convertible, parse_amount, units_of

_ELEVATIONS = ("elevation", "elev", "station_elevation", "surface_elevation", "surface_altitude")
_GRAVITY_OVER_R = 9.80665 / 287.05  # K m-1, for dry air
_SEA_LEVEL_TEMPERATURE = 288.15  # K, in the standard atmosphere
_USUAL_LAPSE_RATE = 0.0065  # K m-1, likewise
_LOWEST, _HIGHEST = -450.0, 8850.0  # m; an elevation beyond these is a code for a missing one
_NOT_OF_AIR = re.compile(r"dew|potential|soil|sea_|water|brightness|\b(d2m?|td2?m?|th2|sst)$")
_REDUCED = re.compile(r"sea[_ ]level|altimeter|\b(p?r?msl|m?slp|psl|qnh)$")
_AIR_TEMPERATURES = ("t2m", "t2", "tas", "2t", "trefht")


@dataclass(frozen=True, repr=False)
class Surface(StencilOperator):
    """Interpolate a field at the surface, and move it from the model's ground to the station's.

    Temperature changes by the lapse rate. Pressure changes hydrostatically, in air that has the
    state's near-surface temperature, or else that of the standard atmosphere. Other quantities,
    among them dew point and sea-level pressure, are only interpolated.

    xda does this by default where the state has an orography and the stations have elevations.
    Give this operator to name those, to change the lapse rate, or to reject some stations.

    Parameters
    ----------
    orography : str or DataArray, optional
        The model's ground. By default the state's variable with the standard name
        ``surface_altitude`` or ``surface_geopotential``, or with a name such as ``orog``.
    elevation : str, optional
        The observations' column of station elevations, in metres unless it has units. By default
        the one with the standard name ``surface_altitude``, or a name such as ``elevation`` or
        ``altitude``. A station without an elevation is flagged ``missing_position``.
    lapse_rate : str
        How fast the temperature falls with height.
    max_difference : length, optional
        Flag as ``elevation_mismatch`` the stations that are further from the model's ground.
    """

    orography: Hashable | xr.DataArray | None = None
    elevation: Hashable | None = None
    lapse_rate: str = "6.5 K/km"
    max_difference: str | None = None
    kind: ClassVar[Kind] = "linear"

    def __post_init__(self) -> None:
        _amount("lapse_rate", self.lapse_rate, "K m-1", "6.5 K/km")
        if self.max_difference is not None and self._most <= 0:
            raise ValueError(f"max_difference={self.max_difference!r} must be positive.")

    @property
    def _most(self) -> float:
        given = self.max_difference
        return np.inf if given is None else _amount("max_difference", given, "m", "300 m")

    def adjusted(self, at: StateAtObservations, rows: np.ndarray, found: Reading) -> Reading:
        """Move what was interpolated to the stations. Raise an error if anything is missing."""
        field, columns = found.fields[0], at.observations.dataset.variables
        if has_levels(field):
            raise ValueError(
                f"Surface suits fields at the surface, and {field.name!r} lies on levels. Give "
                'it only to the others, as in operator={"t2m": Surface()}.'
            )
        if not found.quantity.units and found.quantity.standard_name != "relative_humidity":
            raise ValueError(
                f"{field.name!r} has no units, so Surface cannot tell whether it changes with "
                "height. Set its units attribute."
            )
        name = self.elevation or elevation_column(at.observations)
        if (name := name or _altitude_column(at.observations, ("sea level", None))) not in columns:
            problem = f"have no column {name!r}" if name else "have no column of elevations"
            raise ValueError(
                f"The observations {problem}, which Surface needs. "
                f"{suggestion(name or 'elevation', columns)} Name it with Surface(elevation=)."
            )
        ground = _at_points(self._ground(at, field), found)
        rise = elevations(at.observations, name)[rows] - ground
        rejections = (
            Rejection(rows[np.isnan(rise)], Flag.MISSING_POSITION),
            Rejection(rows[np.abs(rise) > self._most], Flag.ELEVATION_MISMATCH),
        )
        lapse = _amount("lapse_rate", self.lapse_rate, "K m-1", "")
        moved = _moved(at.layout, found, ground, rise, lapse)
        return moved._replace(rejections=rejections, columns=(name,))

    def _ground(self, at: StateAtObservations, field: Field) -> np.ndarray:
        """Return the altitude of the model's ground on a variable's grid, in metres."""
        state, name = at.state, self.orography
        if isinstance(name, xr.DataArray):
            state, name = state.assign_coords(orography=name.reset_coords(drop=True)), "orography"
        discovery = discover(state, at.layout.member)
        if (name := name or orography_name(discovery.variables)) not in discovery.variables:
            problem = f"has no variable {name!r}" if name else "has no known orography"
            raise ValueError(
                f"The state {problem}, which Surface needs. "
                f"{suggestion(name or 'orog', state.variables)} Name it with Surface(orography=), "
                "or give it the standard_name 'surface_altitude'."
            )
        return _orography(discovery, field, name)


def at_station_elevation(at: StateAtObservations, rows: np.ndarray, found: Reading) -> Reading:
    """Do what `Surface` does, if the state has an orography and the stations have elevations."""
    field, quantity = found.fields[0], found.quantity
    if not (is_air_temperature(quantity) or is_surface_pressure(quantity)) or has_levels(field):
        return found
    # A bare "height" may be that of the instrument above the ground.
    column = elevation_column(at.observations) or _altitude_column(at.observations, ("sea level",))
    if column is None:
        return found
    discovery = discover(at.state, at.layout.member)
    if (name := orography_name(discovery.variables)) is None:
        return found
    ground = _at_points(_orography(discovery, field, name), found)
    elevation = elevations(at.observations, column)[rows]
    note = f"moved from the model's ground {name!r} to each station's {column!r}"
    note += ", where that is known" * bool(np.isnan(elevation).any())
    moved = _moved(at.layout, found, ground, elevation - ground, _USUAL_LAPSE_RATE)
    return moved._replace(columns=(column,), note=note)


def _orography(discovery: Discovery, field: Field, name: Hashable) -> np.ndarray:
    if not units_of(discovery.variables[name]):
        raise ValueError(f"The orography {name!r} has no units. Set its attribute, such as 'm'.")
    if (ground := orography(discovery, field.grid, name)) is None:
        raise ValueError(
            f"The orography {name!r} lies on {discovery.variables[name].dims}, and "
            f"{field.name!r} on {field.grid.dims}. Put it on that grid or, to ignore the stations' "
            "elevations, pass operator=xda.operators.Linear()."
        )
    return ground


def _at_points(ground: np.ndarray, found: Reading) -> np.ndarray:
    return weighted_mean(ground.ravel()[found.points.index], found.points.weight)


def _moved(
    layout: Layout, found: Reading, ground: np.ndarray, rise: np.ndarray, lapse: float
) -> Reading:
    """Move a temperature or a pressure up from the ground, by ``rise`` metres where known."""
    term, quantity, fields, rise = found.term, found.quantity, found.fields, np.nan_to_num(rise)
    if is_air_temperature(quantity):
        term = scaled(term, 1.0, -lapse * rise * (conversion("K", quantity.units) or (1.0,))[0])
    elif is_surface_pressure(quantity):
        warmth: Term = (_SEA_LEVEL_TEMPERATURE - _USUAL_LAPSE_RATE * np.nan_to_num(ground))[:, None]
        if (air := _air_temperature(layout, fields[0])) is not None:
            warmth = scaled(Read(air.name), *(conversion(air.units, "K") or (1.0, 0.0)))
            fields = [*fields, air]
        term = Computed(_hydrostatic, (term, warmth, rise[:, None], np.full((1, 1), lapse)))
    return found._replace(term=term, fields=fields)


def _hydrostatic(
    pressure: np.ndarray, temperature: np.ndarray, rise: np.ndarray, lapse: np.ndarray
) -> np.ndarray:
    """Return the pressure some metres higher, in air whose temperature falls linearly."""
    if not lapse.any():
        return np.asarray(pressure * np.exp(-_GRAVITY_OVER_R * rise / temperature))
    return np.asarray(pressure * (1 - lapse * rise / temperature) ** (_GRAVITY_OVER_R / lapse))


def _amount(keyword: str, given: object, unit: str, example: str) -> float:
    amount = (
        parse_amount(given.replace("°C", "K").replace("degC", "K"))
        if isinstance(given, str)
        else None
    )
    if amount is None or not is_convertible(amount.unit, unit):
        raise ValueError(
            f'{keyword}={given!r} will not do. Give it with a unit, as in "{example}".'
        )
    return amount.magnitude * (conversion(amount.unit, unit) or (1.0,))[0]


def _words(quantity: Quantity) -> str:
    return quantity.standard_name or quantity.label


def is_air_temperature(quantity: Quantity) -> bool:
    """Tell whether a quantity at the surface falls with height by the lapse rate."""
    is_temperature = is_convertible(quantity.units, "K") or _words(quantity) == "air_temperature"
    return is_temperature and not (quantity.is_difference or _NOT_OF_AIR.search(_words(quantity)))


def is_surface_pressure(quantity: Quantity) -> bool:
    """Tell whether a quantity at the surface is the air's pressure there."""
    if not is_convertible(quantity.units, "Pa") or quantity.is_difference:
        return False
    return not (_REDUCED.search(words := _words(quantity)) or re.search("vapou?r|stress", words))


def _air_temperature(layout: Layout, pressure: Field) -> Field | None:
    """Return the near-surface temperature on a pressure's grid, if there is exactly one."""
    found = [
        field
        for field in layout.fields.values()
        if field.grid is pressure.grid
        and not has_levels(field)
        and field.units
        and is_air_temperature(field.quantity)
        and (
            field.quantity.standard_name == "air_temperature"
            or str(field.name).lower() in _AIR_TEMPERATURES
        )
    ]
    return found[0] if len(found) == 1 else None


def elevation_column(observations: Observations) -> Hashable | None:
    """Name the observations' column that gives the altitude of the ground at each station."""
    columns = observations.columns
    stated = [n for n, v in columns.items() if v.attrs.get("standard_name") == "surface_altitude"]
    return next(iter(stated + [n for n in columns if str(n).lower() in _ELEVATIONS]), None)


def _altitude_column(observations: Observations, datums: tuple[str | None, ...]) -> Hashable | None:
    """Name a column of heights above one of some datums, which DART and IODA give stations."""
    heights = (c for c in observations.verticals if c.kind == "height" and c.datum in datums)
    return next((c.name for c in heights), None)


def elevations(observations: Observations, name: Hashable) -> np.ndarray:
    """Return a column of elevations in metres."""
    column = observations.column(name)
    if column.dtype.kind not in "fiu" or not (linear := conversion(units_of(column), "m")):
        raise ValueError(
            f"obs[{name!r}] holds {listed(column.values, 2)} in {units_of(column)!r}, which are no "
            "elevations. Give numbers, in a unit of length."
        )
    metres = np.asarray(masked(column).values * linear[0], float)
    return np.where((metres >= _LOWEST) & (metres <= _HIGHEST), metres, np.nan)
