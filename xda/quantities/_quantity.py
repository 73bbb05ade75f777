"""The quantity that a variable measures, according to its attributes and its name."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

from xda.quantities._spellings import PRACTICAL_SALINITY
from xda.quantities._units import Described, conversion, units_of

Basis = Literal["mass", "volume"]

_STANDARD_NAME = re.compile(r"[a-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*( +standard_error)?")
_SALINITY = re.compile(r"salinity|(^|\s)(salt|sal|saln|psal|so|sos|sss|vosaline|sosaline)$")
_WATER = re.compile(
    r"precip|rain|snow|water|moisture|evapo|transpiration|runoff|melt|lwe_|\b(tp|pr|prcp|swe)$"
)
_DIRECTION = re.compile(r"direction(?!al)|azimuth|bearing|heading|phase|\b(wdir|winddir|mwd)$")
_GRIB_METHODS = {
    "accum": "time: sum",
    "avg": "time: mean",
    "max": "time: maximum",
    "min": "time: minimum",
}
_BY_MASS = re.compile(r"([kmunµ]?g) *(/ *k?g|[ .]*k?g *(\^|\*\*)?-1)|pp[mb][mw]")
_BY_VOLUME = re.compile(
    r"pp[mbt]v|v/v|[mµunp]?mol(es?)? *(/ *mol(es?)?|[ .]*mol(es?)? *(\^|\*\*)?-1)"
    r"|c?m(\^|\*\*)?3 *(/ *c?m(\^|\*\*)?3|[ .]*c?m(\^|\*\*)?-3)"
)


@dataclass(frozen=True)
class Quantity:
    """The units and the CF description of some numbers. Whatever is not stated is None.

    ``label`` is the long name and then the name, in lower case. It is only a hint.
    """

    units: str | None = None
    standard_name: str | None = None
    units_metadata: str | None = None
    label: str = ""
    grib_parameter: str | None = None  # ecCodes' short name, or else its number
    cell_methods: str | None = None

    @classmethod
    def of(cls, name: Hashable, variable: Described) -> "Quantity":
        """Find what a variable measures from its attributes, such as units and standard_name."""
        attrs = variable.attrs
        stated = cls.stated(
            units_of(variable),
            attrs.get("standard_name"),
            attrs.get("units_metadata"),
            f"{attrs.get('long_name', '')} {'' if name is None else name}",
            attrs.get("cell_methods") or _GRIB_METHODS.get(str(attrs.get("GRIB_stepType"))),
        )
        grib = attrs.get("GRIB_shortName", attrs.get("GRIB_paramId"))
        return stated if grib is None else replace(stated, grib_parameter=str(grib))

    @classmethod
    def stated(
        cls,
        units: str | None,
        standard_name: object,
        units_metadata: object,
        label: str,
        cell_methods: object = None,
    ) -> "Quantity":
        """Build a quantity from text that may be blank, or no standard name at all."""
        name = str(standard_name or "").strip()
        is_valid = _STANDARD_NAME.fullmatch(name) and name not in ("unknown", "none")
        metadata = " ".join(str(units_metadata or "").lower().split())
        return cls(
            units or None,
            name if is_valid else None,
            metadata or None,
            label.strip().lower(),
            cell_methods=str(cell_methods or "").strip() or None,
        )

    def with_units(self, units: str | None) -> "Quantity":
        """Return the same quantity in other units."""
        return replace(self, units=units)

    def __str__(self) -> str:
        units = f"units={self.units!r}" if self.units else "no units"
        return f"{units} ({self.standard_name})" if self.standard_name else units

    @property
    def _words(self) -> str:
        """The standard name or, if there is none, the variable's own name."""
        return self.standard_name or self.label

    @property
    def is_difference(self) -> bool | None:
        """Whether it is a difference such as an anomaly, which converts without an offset."""
        if "difference" in (self.units_metadata or ""):
            return True
        if "on_scale" in (self.units_metadata or ""):
            return False
        named = re.search(r"_anomaly$|^(change|difference)_|standard_error$", self._words)
        return True if named or re.search(r"anomal(y|ies)\b", self.label) else None

    @property
    def is_practical_salinity(self) -> bool:
        """Whether it is on the Practical Salinity Scale, by its standard name or else its units."""
        if self.is_absolute_salinity:
            return False
        return "practical_salinity" in self._words or bool(
            PRACTICAL_SALINITY.fullmatch(self.units or "")
        )

    @property
    def is_absolute_salinity(self) -> bool:
        """Whether it is one of the salinities of TEOS-10, which are mass fractions."""
        return bool(re.search(r"(absolute|reference|preformed)[_ ]salinity", self._words))

    @property
    def is_salinity(self) -> bool:
        """Whether it is a salinity of any kind."""
        return self.is_practical_salinity or bool(_SALINITY.search(self._words))

    @property
    def is_water(self) -> bool:
        """Whether it is an amount of water, for which a depth and a mass per area are the same."""
        return bool(_WATER.search(self._words))

    @property
    def basis_by_units(self) -> Basis | None:
        """Whether the units are those of a ratio by mass, or of one by volume or by moles."""
        units = (self.units or "").lower()
        if _BY_MASS.fullmatch(units):
            return "mass"
        return "volume" if _BY_VOLUME.fullmatch(units) else None

    @property
    def basis(self) -> Basis | None:
        """Whether it is a ratio by mass, or one by volume or by moles."""
        name = self.standard_name or ""
        if re.search(r"^mass_fraction_of|specific_humidity$|_mixing_ratio$", name):
            return "mass"
        return "volume" if re.search(r"(mole|volume)_fraction_of", name) else self.basis_by_units

    @property
    def is_angle(self) -> bool:
        """Whether the units are degrees or radians."""
        return bool(
            re.fullmatch(r"(?i)(arc_?)?deg(rees?)?([ _]?t(rue)?)?|°|rad(ians?)?", str(self.units))
        )

    @property
    def period(self) -> float | None:
        """The full circle in its own units, if it is a direction; otherwise None."""
        is_direction = _DIRECTION.search(self._words) or "true" in str(self.units).lower()
        if not is_direction or re.search("spread|deviation|error", self._words):
            return None
        if self.is_angle:
            return 360.0 * (conversion("degree", self.units) or (1.0,))[0]
        is_standard = str(self.standard_name).endswith("_direction") or re.search(
            r"_(from|to)_direction$|^winddirection", self.label
        )
        return 360.0 if is_standard and not self.units else None
