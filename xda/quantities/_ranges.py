"""The values that a quantity can take, by its CF standard name or its GRIB parameter."""

import re
from functools import lru_cache
from math import inf
from typing import NamedTuple

from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion

Interval = tuple[float, float]
ANY: Interval = (-inf, inf)
_POSITIVE: Interval = (0, inf)
_FRACTION: Interval = (0, 1)


class Range(NamedTuple):
    """What is known of a quantity's values before any has been seen."""

    #: The limits that follow from its definition, to which an analysis is held.
    bounds: Interval = ANY
    #: The limits beyond which it has never been measured on the Earth, with room to spare.
    possible: Interval = ANY
    #: By how much two neighbouring values may well differ, if it comes in bursts as rain does.
    burst: float = 0.0


class _KnownRange(NamedTuple):
    standard_names: str  # a regular expression
    grib: str  # ecCodes' short names and numbers of the parameters
    units: tuple[str, ...]  # of the numbers, in all the forms that mean the same for it
    range: Range


_FALLING = "(convective_|stratiform_|large_scale_)?(precipitation|rainfall|snowfall)"
_TABLE = (
    _KnownRange(
        "(air|dew_point|wet_bulb)_temperature",
        "t 130 2t 167 2d 168 mx2t 201 mn2t 202",
        ("K",),
        Range(possible=(150, 345)),
    ),
    _KnownRange(
        "(surface|soil)_temperature",
        "skt 235 stl1 139 stl2 170 stl3 183 stl4 236",
        ("K",),
        Range(possible=(160, 370)),
    ),
    _KnownRange(
        r"sea_(surface|water)_(\w+_)?temperature",
        "sst 34",
        ("degC",),
        Range(possible=(-5, 45)),
    ),
    _KnownRange("surface_air_pressure", "sp 134", ("hPa",), Range(possible=(250, 1120))),
    _KnownRange(
        "air_pressure_at_(mean_)?sea_level",
        "msl 151 prmsl 260074",
        ("hPa",),
        Range(possible=(830, 1110)),
    ),
    _KnownRange(
        "(eastward|northward|x|y)_wind|upward_air_velocity",
        "u 131 v 132 10u 165 10v 166 100u 228246 100v 228247 wz 260238",
        ("m s-1",),
        Range(possible=(-200, 200)),
    ),
    _KnownRange(
        "wind_speed(_of_gust)?",
        "ws 10 10si 207 10fg 49 i10fg 228029 gust 260065",
        ("m s-1",),
        Range(_POSITIVE, (0, 200)),
    ),
    _KnownRange(
        f"((lwe_)?thickness_of_)?{_FALLING}_amount",
        "tp 228 228228 cp 143 lsp 142 sf 144 228144 csf 239 lsf 240 acpcp 3063",
        ("kg m-2", "mm"),
        Range(_POSITIVE, (0, 30_000), burst=50),
    ),
    _KnownRange(
        f"(lwe_)?{_FALLING}_(flux|rate)",
        "prate 3059 tprate 260048 crr 228218 lsrr 228219 mtpr avg_tprate 235055",
        ("kg m-2 h-1", "mm h-1"),
        Range(_POSITIVE, (0, 2500), burst=50),
    ),
    _KnownRange("relative_humidity", "r 157 2r 260242", ("1",), Range(_FRACTION, (0, 1.2))),
    _KnownRange(
        "specific_humidity|humidity_mixing_ratio",
        "q 133 2sh 174096",
        ("1",),
        Range(_POSITIVE, (0, 0.06)),
    ),
    _KnownRange(
        r"(\w+_)?area_fraction(_in_atmosphere_layer)?|(\w+_)?albedo"
        r"|volume_fraction_of_\w+_in_soil",
        "tcc 164 228164 lcc 186 mcc 187 hcc 188 cc 248 ci 31 fal 243 asn 32 "
        "swvl1 39 swvl2 40 swvl3 41 swvl4 42",
        ("1",),
        Range(_FRACTION, _FRACTION),
    ),
    _KnownRange(
        r"sea_surface_(\w+_)?wave_significant_height",
        "swh 140229 shww 140234 shts 140237",
        ("m",),
        Range(_POSITIVE, (0, 35)),
    ),
    _KnownRange(
        r"(mass|mole|number)_(fraction|concentration)_of_\w+|\w+_mixing_ratio"
        r"|(atmosphere_)?mass_content_of_\w+|sea_(surface|water)_(\w+_)?salinity"
        r"|(sea_ice|surface_snow)_(thickness|amount)|lwe_thickness_of_surface_snow_amount"
        r"|(sea_water|sea_ice)_speed|leaf_area_index|visibility_in_air"
        r"|specific_turbulent_kinetic_energy_of_\w+"
        r"|atmosphere_(boundary_layer_thickness|convective_available_potential_energy)"
        r"|atmosphere_optical_thickness_due_to_\w+|ocean_mixed_layer_thickness\w*"
        r"|surface_downwelling_(short|long)wave_flux_in_air",
        "clwc 246 ciwc 247 crwc 75 cswc 76 o3 203 tcw 136 tcwv 137 tclw 78 tciw 79 tco3 206 "
        "sd 141 228141 sde 3066 vis 3020 blh 159 cape 59 ssrd 169 strd 175 aod550 210207",
        (),
        Range(_POSITIVE, _POSITIVE),
    ),
)


@lru_cache(maxsize=1024)
def range_of(quantity: Quantity) -> Range:
    """Return a quantity's range in its own units. That of an unknown quantity has no limits.

    >>> range_of(Quantity("%", "sea_ice_area_fraction")).bounds
    (0.0, 100.0)
    >>> range_of(Quantity("mm", "precipitation_amount_anomaly")).bounds
    (-inf, inf)
    """
    row = next((row for row in _TABLE if _describes(row, quantity)), None)
    if row is None or quantity.is_difference:
        return Range()
    # CF lets a quantity without a dimension go without units.
    units = quantity.units or ("1" if "1" in row.units else None)
    found = (conversion(own, units) for own in row.units if units)
    if (known := next(filter(None, found), None)) is None:
        # Whatever the units are, an amount is not negative.
        return Range(_POSITIVE, _POSITIVE) if row.range.bounds[0] == 0 else Range()
    scale, offset = known
    bounds, possible = (
        (low * scale + offset, high * scale + offset) for low, high in row.range[:2]
    )
    return Range(bounds, possible, row.range.burst * scale)


def _describes(row: _KnownRange, quantity: Quantity) -> bool:
    if quantity.standard_name:
        return re.fullmatch(row.standard_names, quantity.standard_name) is not None
    return quantity.grib_parameter in row.grib.split()
