"""Which quantities can stand for each other, and the physical relations between them.

`_FAMILIES`, at the end, is the one table of standard names that may be compared. Each function
before it takes two quantities and returns a `Relation`, or None if the units alone convert them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from xda.quantities._formulas import (
    DRY_AIR,
    OCEAN_SALINITY,
    VAPOUR,
    Values,
    exner,
    sea_pressure,
    sea_temperature,
)
from xda.quantities._names import same_words
from xda.quantities._observed_names import Measured
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion, is_convertible

_GRAVITY = 9.80665  # m s-2, which defines the geopotential metre
_WATER_DENSITY = 1000.0  # kg m-3
_SEA_WATER_DENSITY = 1025.0  # kg m-3, which is within 1 % above a depth of 1500 m
_CARBON = 12.011  # g/mol
#: Molar masses in g/mol, by the CF name of the gas and by its formula.
_GASES = {
    ("ozone", "o3"): 47.998,
    ("carbon_dioxide", "co2"): 44.009,
    ("carbon_monoxide", "co"): 28.010,
    ("methane", "ch4"): 16.043,
    ("nitrogen_dioxide", "no2"): 46.006,
    ("nitrogen_monoxide", "no"): 30.006,
    ("nitrous_oxide", "n2o"): 44.013,
    ("nitric_acid", "hno3"): 63.012,
    ("sulfur_dioxide", "so2"): 64.066,
    ("ammonia", "nh3"): 17.031,
    ("formaldehyde", "hcho"): 30.026,
}
#: For each measure of humidity, the way to the mixing ratio and the way back.
_HUMIDITIES: dict[str, tuple[Callable[[Values], Values], Callable[[Values], Values]]] = {
    "humidity_mixing_ratio": (lambda r: r, lambda r: r),
    "specific_humidity": (lambda q: q / (1 - q), lambda r: r / (1 + r)),
    "mole_fraction_of_water_vapor_in_air": (
        lambda x: VAPOUR * x / (1 - x),
        lambda r: r / (VAPOUR + r),
    ),
}


class NotComparableError(Exception):
    """Two quantities cannot be compared. The message says why, and what would settle it."""


@dataclass(frozen=True)
class Surroundings:
    """What is known where the values were measured. A function is called only if it is needed.

    Each returns one number for each value, or None. ``air_pressure`` is in Pa, ``depth`` in m
    below the sea surface, and ``salinity`` in g/kg. ``target`` is what the values are to be
    compared with, in its own units.
    """

    air_pressure: Callable[[], Values | None] = lambda: None
    depth: Callable[[], Values | None] = lambda: None
    latitude: Callable[[], Values | None] = lambda: None
    salinity: Callable[[], Values | None] = lambda: None
    target: Callable[[], Values | None] = lambda: None


class Relation(NamedTuple):
    """A function from values in ``takes`` units to values in ``gives`` units.

    ``typical`` stands in for a missing value, and is None if the function is linear.
    """

    takes: str
    function: Callable[[Values], Values]
    gives: str
    note: str
    typical: float | None = None


def _salinity(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    scales = {(q.is_practical_salinity, q.is_absolute_salinity) for q in (source, target)}
    ratio = OCEAN_SALINITY / 35
    if scales == {(True, False), (False, True)}:
        factor = ratio if target.is_absolute_salinity else 1 / ratio
        note = "between practical and absolute salinity, for sea water of reference composition"
        return Relation("1e-3", lambda s: factor * s, "1e-3", note)
    unnamed = [q for q in (source, target) if q.basis_by_units and not q.standard_name]
    if unnamed and scales == {(True, False), (False, False)}:
        raise NotComparableError(
            f"A salinity in {unnamed[0].units!r} may be absolute salinity, which is "
            f"{100 * (ratio - 1):.2f} % larger than practical salinity. Give it the standard_name "
            "'sea_water_absolute_salinity', or the units 'psu'."
        )
    return None


def _sea_temperature(source: Quantity, target: Quantity, at: Surroundings) -> Relation | None:
    names = [str(q.standard_name) for q in (source, target)]
    kinds = [
        next((kind for kind in ("potential", "conservative") if kind in name), "in situ")
        for name in names
    ]
    if len(set(kinds)) < 2:
        return None
    at_surface = any("surface" in name for name in names)
    depth = np.zeros(1) if at_surface or "in situ" not in kinds else at.depth()
    if depth is None:
        raise NotComparableError(
            f"To convert {kinds[0]} to {kinds[1]} temperature takes the depth, which is not known."
        )
    if "conservative" not in kinds and not np.any(depth > 0):
        return Relation("degC", lambda t: t, "degC", "")
    pressure, salinity = sea_pressure(depth, at.latitude()), at.salinity()
    note = f"from {kinds[0]} to {kinds[1]} temperature (TEOS-10)"
    if salinity is None:
        note += ", at a salinity of 35"
    salt = OCEAN_SALINITY if salinity is None else np.nan_to_num(salinity, nan=OCEAN_SALINITY)
    function = partial(sea_temperature, kinds[0], kinds[1], salinity=salt, pressure=pressure)
    return Relation("degC", function, "degC", note, 5.0)


def _air_temperature(source: Quantity, target: Quantity, at: Surroundings) -> Relation | None:
    names = [str(q.standard_name).removeprefix("surface_") for q in (source, target)]
    if (pressure := at.air_pressure()) is None:
        raise NotComparableError(
            "To convert between temperature and potential temperature takes the pressure, which "
            "is not known."
        )
    with np.errstate(all="ignore"):
        factor = exner(pressure) ** (1 if names[1] == "air_temperature" else -1)
    return Relation("K", lambda t: t * factor, "K", f"from {names[0]} to {names[1]}")


def _humidity(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    names = [str(q.standard_name).removeprefix("surface_") for q in (source, target)]
    if not _HUMIDITIES.keys() & names:
        return None
    for i, quantity in enumerate((source, target)):
        if quantity.standard_name is None and quantity.basis == "volume":
            names[i] = "mole_fraction_of_water_vapor_in_air"
        elif quantity.standard_name is None and conversion(quantity.units, "1") == (0.01, 0.0):
            raise NotComparableError("A humidity in percent is a relative humidity.")
    if names[0] == names[1] or not _HUMIDITIES.keys() >= set(names):
        return None
    there, back = _HUMIDITIES[names[0]][0], _HUMIDITIES[names[1]][1]
    return Relation("1", lambda q: back(there(q)), "1", f"from {names[0]} to {names[1]}", 0.005)


def _molar_mass(*quantities: Quantity) -> float | None:
    """Find the gas in a standard name or, where there is none, in a label."""
    names = {q.standard_name for q in quantities if q.standard_name}
    labels = [re.split(r"[\W_]+", q.label) for q in quantities if not names]
    masses = {
        mass
        for (gas, formula), mass in _GASES.items()
        if any(re.fullmatch(rf"\w+_fraction_of_{gas}(_in_(dry_)?air)?", name) for name in names)
        or any(gas in "_".join(words) or formula in words for words in labels)
    }
    return masses.pop() if len(masses) == 1 else None


def _gas(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    if not all(is_convertible(q.units, "1") if q.units else q.basis for q in (source, target)):
        return None
    bases, mass = {source.basis, target.basis}, _molar_mass(source, target)
    if bases == {"mass", "volume"}:
        if mass is None:
            raise NotComparableError(
                "One is a ratio by mass and the other by volume, and the substance is not known."
            )
        factor = (mass / DRY_AIR) ** (1 if target.basis == "mass" else -1)
        note = f"from a ratio by {source.basis} to one by {target.basis}, with {mass} g/mol"
        return Relation("1", lambda x: factor * x, "1", note)
    for one, other in ((source, target), (target, source)):
        is_open = one.basis is None and str(one.units).lower() in ("ppm", "ppb", "ppt")
        if is_open and mass and other.basis == "mass" and other.basis_by_units:
            raise NotComparableError(
                f"{one.units!r} may be by volume or by mass, which differ by a factor of "
                f"{mass / DRY_AIR:.3f}. Write '{one.units}v' if it is by volume, or else use "
                "units of mass such as 'ug/kg'."
            )
    return None


def _water(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    for per_time in ("", " s-1"):
        length, mass = f"m{per_time}", f"kg m-2{per_time}"
        for depth, amount in ((source, target), (target, source)):
            if not (is_convertible(depth.units, length) and is_convertible(amount.units, mass)):
                continue
            in_mm = str(depth.units).lower().startswith("mm")
            words = f"{depth.standard_name} {depth.label} {depth.units}"
            is_liquid = re.search("lwe_|equivalent", words) or (in_mm and not depth.standard_name)
            if re.search(r"snow|\bice|_ice", f"{words} {amount.standard_name}") and not is_liquid:
                raise NotComparableError("The depth of snow or ice is not its water equivalent.")
            if not (depth.is_water or amount.is_water or (in_mm and not amount.standard_name)):
                return None
            note = "between a depth and a mass of liquid water"
            if depth is source:
                return Relation(length, lambda h: h * _WATER_DENSITY, mass, note)
            return Relation(mass, lambda m: m / _WATER_DENSITY, length, note)
    return None


def _geopotential(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    words = " ".join(f"{q.standard_name} {q.label} {q.units}" for q in (source, target))
    if re.search(r"geopotential|\bgpd?m\b", words):
        note = "between geopotential and geopotential height"
        if is_convertible(source.units, "m") and is_convertible(target.units, "m2 s-2"):
            return Relation("m", lambda z: z * _GRAVITY, "m2 s-2", note)
        if is_convertible(source.units, "m2 s-2") and is_convertible(target.units, "m"):
            return Relation("m2 s-2", lambda phi: phi / _GRAVITY, "m", note)
    return None


def _dissolved(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    if "in_sea_water" not in f"{source.standard_name} {target.standard_name}":
        return None
    note = f"between amounts per mass and per volume, at {_SEA_WATER_DENSITY:g} kg m-3"
    by_mass, by_volume = "mol kg-1", "mol m-3"
    if is_convertible(source.units, by_mass) and is_convertible(target.units, by_volume):
        return Relation(by_mass, lambda c: c * _SEA_WATER_DENSITY, by_volume, note)
    if is_convertible(source.units, by_volume) and is_convertible(target.units, by_mass):
        return Relation(by_volume, lambda c: c / _SEA_WATER_DENSITY, by_mass, note)
    return None


def _times(factor: float, source: Quantity, target: Quantity, note: str) -> Relation:
    units = target.units or source.units or "1"
    return Relation(units, lambda x: factor * x, units, note)


def _carbon(source: Quantity, target: Quantity, _: Surroundings) -> Relation | None:
    if re.search(r"mol|g ?C\b", f"{source.units} {target.units}"):
        raise NotComparableError("The units do not say whether the gas or its carbon is counted.")
    power = 1 if "expressed_as" in str(target.standard_name) else -1
    factor = (_CARBON / _GASES["carbon_dioxide", "co2"]) ** power
    return _times(factor, source, target, "between masses of carbon dioxide and of its carbon")


def _reversed(source: Quantity, target: Quantity, _: Surroundings) -> Relation:
    return _times(-1.0, source, target, "with the sign reversed")


def _turned(source: Quantity, target: Quantity, _: Surroundings) -> Relation:
    return Relation("degree", lambda a: a + 180, "degree", "turned by 180 degrees")


_Find = Callable[[Quantity, Quantity, Surroundings], Relation | None]


class _Family(NamedTuple):
    """Standard names that can be compared with each other.

    Each is a regular expression, in which ``*`` stands for words that are the same in both names.
    ``find`` gives the conversion between two of them; without it they are equivalent.
    """

    names: str  # separated by spaces
    find: _Find | None = None


_SEA_TEMPERATURES = "sea_(water|surface)_((potential|conservative|skin|subskin|foundation)_)?"
_FAMILIES = (
    _Family(f"{_SEA_TEMPERATURES}temperature surface_temperature", _sea_temperature),
    _Family("(sea_ice_)?surface_temperature"),
    _Family("air_temperature air_potential_temperature", _air_temperature),
    _Family("sea_(water|surface)_((practical|absolute|reference|preformed)_)?salinity", _salinity),
    _Family(" ".join(_HUMIDITIES), _humidity),
    _Family(
        "(mass|mole|volume)_fraction_of_*_in_(dry_)?air dry_atmosphere_mole_fraction_of_*", _gas
    ),
    _Family("* lwe_thickness_of_* integral_wrt_time_of_*", _water),
    _Family("*_(amount|flux) lwe_thickness_of_*_amount lwe_*_rate", _water),
    _Family(
        "(precipitation|rainfall)_(amount|flux) (lwe_)?thickness_of_rainfall_amount rainfall_rate "
        "lwe_thickness_of_precipitation_amount lwe_precipitation_rate",
        _water,
    ),
    _Family("geopotential(_height)?", _geopotential),
    _Family("surface_geopotential surface_altitude", _geopotential),
    _Family(
        "mole_concentration_of_(dissolved_(molecular_)?)?*_in_sea_water "
        "moles_of_*_per_unit_mass_in_sea_water",
        _dissolved,
    ),
    _Family("*_carbon_dioxide(_expressed_as_carbon)?", _carbon),
    _Family("*(up|down)ward_*", _reversed),
    _Family("*_(from|to)_direction", _turned),
    # The rest are what CF has renamed, or where one name is only less exact than the other.
    _Family("sea_surface_height(_above_(mean_)?sea_level)?"),
    _Family("sea_surface_(height|elevation(_anomaly)?|height_above_geoid)"),
    _Family("sea_surface_wave_significant_height significant_height_of_wind_and_swell_waves"),
    _Family(
        "(mass_)?concentration_of_(phytoplankton_expressed_as_)?chlorophyll(_a)?_in_sea_water "
        "chlorophyll_concentration_in_sea_water"
    ),
    _Family("volume_fraction_of_(condensed_)?water_in_soil"),
    _Family("*_aerosol(_particles)?(_in_air)?"),
    _Family("*wave_flux(_in_air)?"),
)
#: The relations that units and hints can call for, where the standard names do not differ.
_BY_UNITS = (_salinity, _humidity, _gas, _water, _geopotential, _dissolved)


def is_same_name(first: str, second: str) -> bool:
    """Tell whether two standard names are the same, but for a word that means the surface."""
    return same_words(*(Measured.of(name).standard_name for name in (first, second)))


def _free_words(family: _Family, name: str) -> set[tuple[str, ...]]:
    """Return the words for which ``*`` stands, for each way in which a name is in a family."""
    patterns = family.names.replace("(", "(?:").replace("*", r"(\w*?)").split()
    forms = {name, name.removeprefix("surface_")}
    matches = (re.fullmatch(pattern, form) for pattern in patterns for form in forms)
    return {match.groups() for match in matches if match}


@lru_cache(maxsize=256)
def _family_of(first: str, second: str) -> _Family | None:
    return next((f for f in _FAMILIES if _free_words(f, first) & _free_words(f, second)), None)


def relation(source: Quantity, target: Quantity, at: Surroundings) -> Relation | None:
    """Find the relation that takes one quantity to another, or None if the units alone do.

    Raise `NotComparableError` if both have standard names, and no family joins those.
    """
    first, second = source.standard_name, target.standard_name
    if first and second and source.is_difference and target.is_difference:
        first, second = (name.removesuffix("_anomaly") for name in (first, second))
    if not first or not second or is_same_name(first, second):
        return next(filter(None, (find(source, target, at) for find in _BY_UNITS)), None)
    if (family := _family_of(first, second)) is None:
        raise NotComparableError(f"{first} and {second} are different quantities.")
    if family.find in (_water, _geopotential, _dissolved) and not (source.units and target.units):
        raise NotComparableError("To convert between these, both need their units.")
    return family.find(source, target, at) if family.find else None
