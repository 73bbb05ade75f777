"""Localization as users state it, and its translation into the units of one state."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from xda._settings import Setting, number, switch
from xda._traits import Traits
from xda.geometry._layout import Layout
from xda.geometry._scales import unplaced_fields
from xda.geometry._space import EARTH_RADIUS
from xda.geometry._time import duration
from xda.localization._levels import as_levels, bind_vertical, is_scale_heights
from xda.localization._supports import Supports
from xda.localization._tapers import GaspariCohn, Length, Taper, as_length
from xda.localization._weighting import Weighting
from xda.quantities._units import check_distance, conversion

AXES = ("horizontal", "vertical", "time")
#: One taper for all observations, or one for each type, which is known by a word or a number.
Tapers: TypeAlias = (
    Taper
    | Length
    | Mapping[str, Taper | Length | None]
    | Mapping[int, Taper | Length | None]
    | None
)


@dataclass(frozen=True, repr=False)
class Localization(Setting):
    """The product of tapers in the horizontal, the vertical and time, and a factor by variable.

    Parameters
    ----------
    horizontal, vertical, time : taper, length or mapping, optional
        A length means a Gaspari-Cohn taper that reaches zero there. ``vertical`` is in the
        coordinate's kind of unit (``"300 hPa"``, ``"2 km"``) or in ``"scale_heights"``, which are
        differences of log pressure. A variable that lacks a coordinate, such as a surface field or
        a global parameter, is analysed as if that taper had not been given.
        A mapping gives each type of observation its own taper, or None for no taper.
        ``horizontal`` may also be a DataArray on the grid, with ``units``: the support of the
        Gaspari-Cohn taper with which each point is updated.
    variables : mapping, optional
        From (observed, updated) names to a factor in [0, 1]; 1 for pairs that are not listed.
    levels : mapping, optional
        A level for variables that have none, and for their observations, such as
        ``{"ssh": "0 m"}`` or ``{"ps": "1000 hPa"}``. The vertical taper then applies to them.
        The level is a value of the state's vertical coordinate, so on a depth axis ``"10 m"`` is
        below the surface. A state with both heights and depths takes it as a height.
    by : str, optional
        The observations' column whose values are the keys of those mappings. The default is
        ``"variable"``.
    covariates : mapping, optional
        For static fields of the state, a taper of the difference in their values, such as
        ``{"orog": "500 m"}``. An observation takes its value from its column of that name (for
        the orography, from its ``elevation``), or else from the field at its position.
    barriers : bool
        Measure horizontal distances through the state's unmasked points, so that no increment
        crosses land. Where the straight way is open, the distance is unchanged.

    Notes
    -----
    Tapers that differ by type or by place, or that go round land, are not positive definite.
    `letkf` and the serial filters take them, and the filters that solve with the tapered
    covariance refuse them.

    In a mapping, an observation acts with its own type's taper, on the state and on the other
    observations. A key that no observation has is allowed, since a type may be absent from some
    cycles, but with ``by="variable"`` it must name a quantity of the state.

    A field of supports is interpolated to staggered grids and to the observations. Where it is NaN,
    and beyond its grid, its nearest value holds. A zonal mean takes the longest support.
    ``xda_settings`` records a small field itself. Of a large one it has only a fingerprint, so that
    field must be passed again to repeat the analysis.

    A covariate must be the same for all members and times, and does not apply to parameters and
    zonal means. `chef` and `hybrid_3dvar` taper between model points, so they use the field alone
    and not the observations' values of it.

    With barriers, staggered points and observations enter the water at the nearest wet corner of
    their cell.

    Examples
    --------
    >>> Localization("800 km", vertical="1.5 scale_heights", variables={("q", "ps"): 0}).vertical
    GaspariCohn(support='1.5 scale_heights')
    >>> Localization({"sst": "100 km", "temp": "400 km"}, by="variable").horizontal["sst"]
    GaspariCohn(support='100 km')
    """

    horizontal: Tapers | xr.DataArray | Supports = None
    vertical: Tapers = None
    time: Tapers = None
    variables: Mapping[tuple[Hashable, Hashable], float] | None = None
    levels: Mapping[Hashable, str | float] | None = None
    _: KW_ONLY
    by: Hashable | None = None
    covariates: Mapping[str, Taper | Length] | None = None
    barriers: bool = False

    def __post_init__(self) -> None:
        self._set(**{axis: _as_tapers(axis, getattr(self, axis)) for axis in AXES})
        self._set(covariates=_as_covariates(self.covariates) or None)
        if any(isinstance(getattr(self, axis), Mapping) for axis in AXES):
            self._set(by="variable" if self.by is None else self.by)
            if not isinstance(self.by, str):
                raise TypeError(f'by={self.by!r} will not do. Name one column, such as "platform".')
        elif self.by is not None:
            raise ValueError(
                f"by={self.by!r} would be ignored, because no taper is given by type. Give a "
                'mapping from its values to lengths, such as {"buoy": "100 km", "ship": "400 km"}.'
            )
        self._set(variables=_factors(self.variables) or None, levels=as_levels(self.levels) or None)
        if switch("barriers", self.barriers) and self.horizontal is None:
            raise ValueError(
                "barriers=True lengthens horizontal distances, and there is no horizontal taper. "
                'Give one, as in Localization("500 km", barriers=True).'
            )
        if self.levels and self.vertical is None:
            raise ValueError(
                f"levels={self.levels!r} would be ignored, because there is no vertical taper. "
                "Give vertical= as well."
            )

    @property
    def tapers(self) -> tuple[Taper | None, Taper | None, Taper | None]:
        """The horizontal, the vertical and the time taper, if `_varying` is empty."""
        return cast(
            "tuple[Taper | None, Taper | None, Taper | None]",
            (self.horizontal, self.vertical, self.time),
        )

    @property
    def varying(self) -> list[str]:
        """The arguments that give a weight more to depend on than the distances."""
        given = {
            "a DataArray of supports": isinstance(self.horizontal, Supports),
            "tapers by type": self.by,
            "covariates=": self.covariates,
            "barriers=True": self.barriers,
        }
        return [name for name, value in given.items() if value]

    @property
    def traits(self) -> Traits:
        """What the localization is."""
        return Traits(linear=True, local=self.horizontal is not None and not self.varying)

    def arguments(self) -> dict[str, object]:
        """Return the arguments that rebuild it, without the options that are off."""
        pairs = self.variables and [[*pair, factor] for pair, factor in self.variables.items()]
        given = super().arguments() | {"variables": pairs}
        return {k: v for k, v in given.items() if v or k in (*AXES, "variables")}


def _as_taper(name: str, given: object) -> Taper:
    return given if isinstance(given, Taper) else GaspariCohn(as_length(name, given))


def type_label(value: object) -> str:
    """Write a type of observation as text, so that 120, 120.0 and "120" are the same type."""
    if isinstance(value, Real) and float(value).is_integer() and not isinstance(value, bool):
        return str(int(value))  # type: ignore[call-overload]
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def _as_tapers(axis: str, given: object) -> Taper | Supports | dict[str, Taper | None] | None:
    if given is None:
        return None
    if axis == "horizontal" and isinstance(given, Supports):
        return given
    if axis == "horizontal" and isinstance(given, xr.DataArray) and given.ndim:
        return Supports(given)
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        return _as_taper(axis, given)
    tapers = {
        type_label(label): None if one is None else _as_taper(f"{axis}[{label!r}]", one)
        for label, one in given.items()
    }
    if not any(tapers.values()) or len(tapers) < len(given):
        raise ValueError(
            f"{axis}={given!r} will not do. Name each type once, and give at least one a length."
        )
    return tapers


def _as_covariates(given: object) -> dict[Hashable, Taper]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f'covariates={given!r} will not do. Give a mapping such as {{"orog": "500 m"}}.'
        )
    return {name: _as_taper(f"covariates[{name!r}]", one) for name, one in (given or {}).items()}


def _factors(given: object) -> dict[tuple[Hashable, Hashable], float]:
    if isinstance(given, list):  # as recorded in JSON, which has no tuples for keys
        given = {tuple(row[:-1]): row[-1] for row in given}
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(k, tuple) and len(k) == 2 for k in given
    ):
        raise TypeError(
            f"variables={given!r} will not do. Map (observed, updated) names to a factor, "
            'such as {("q", "ps"): 0}.'
        )
    return {pair: number(f"variables[{pair!r}]", factor, 0, 1) for pair, factor in given.items()}


def as_localization(value: object, keyword: str = "localization") -> Localization:
    """Accept None, a length, a taper or a `Localization`."""
    if value is None or isinstance(value, Taper):
        return Localization(value)
    if isinstance(value, Mapping) or (isinstance(value, xr.DataArray) and value.ndim):
        raise TypeError(
            f"{keyword}= is a {type(value).__name__}. For tapers by type or by place, write "
            f"{keyword}=xda.Localization(...) around it."
        )
    return value if isinstance(value, Localization) else Localization(as_length(keyword, value))


def bind(
    localization: Localization, layout: Layout, names: list[Hashable], keyword: str = "localization"
) -> Weighting:
    """Express a localization in a layout's units. ``names`` numbers the variables.

    One that needs more than the layout goes through `bind_to_network`.
    """
    assert not localization.varying
    factors = None
    if localization.variables:
        factors = np.ones((len(names), len(names)))
        for pair, factor in localization.variables.items():
            observed, updated = (
                names.index(name) if name in names else layout.field(name, keyword).number
                for name in pair
            )
            factors[observed, updated] = factor
    horizontal, vertical, time = localization.tapers
    in_log = vertical is not None and is_scale_heights(vertical)
    levels: dict[int, float] = {}
    if vertical:
        vertical, levels = bind_vertical(vertical, localization.levels or {}, layout, names)
    return Weighting(
        space=layout.space,
        horizontal=horizontal and _horizontal(horizontal, layout, keyword),
        vertical=vertical,
        in_log=in_log,
        time=time and _time(time, layout),
        factors=factors,
        description=f"{keyword}={localization!r}",
        levels=levels,
    )


def check_placed(layout: Layout, shown: str, keyword: str) -> None:
    """Refuse a horizontal taper if a variable has no horizontal coordinates, and should have."""
    unplaced = unplaced_fields(layout)
    if unplaced or layout.space is None:
        field = (unplaced or [*layout.fields.values()])[0]
        raise ValueError(
            f"{layout.missing_grid}{keyword}={shown} needs horizontal coordinates, and "
            f"{field.name!r} has none on {tuple(field.sizes)}. Add them, name them with "
            "ds.da.identify(latitude=, longitude=) "
            f"or ds.da.identify(x=, y=), or pass {keyword}=None. If it holds parameters, "
            "which have no position, call their dimension 'parameter'."
        )


def _horizontal(taper: Taper, layout: Layout, keyword: str) -> Taper:
    size, unit = taper.stated_length
    if layout.space and layout.space.unit != "nm":
        check_distance(keyword, taper.stated_length)
    shown = f'"{size:g} {unit}"' if unit else f"{size:g}"
    check_placed(layout, shown, keyword)
    assert layout.space is not None
    name = next(f.name for f in layout.fields.values() if f.grid.space)
    if unit is None:
        if layout.space.geographic:
            raise ValueError(
                f"{keyword}={shown} has no unit, and {name!r} is on a latitude-longitude grid. "
                f'Write {keyword}="{size:g} km".'
            )
        return taper.with_length(size)
    linear = conversion(unit, layout.space.unit) if layout.space.unit else None
    if linear is None:
        measured = f"measured in {layout.space.unit}" if layout.space.unit else "without units"
        fix = f'"{size:g} {layout.space.unit}"' if layout.space.unit else f"{size:g}"
        if layout.space.geographic and (angle := conversion(unit, "radian")):
            fix = f'"{size * angle[0] * EARTH_RADIUS:.0f} km"'
        raise ValueError(
            f"{keyword}={shown} does not fit the grid of {name!r}, which is {measured}. "
            f"Give a length of that kind, such as {keyword}={fix}."
        )
    return taper.with_length(size * linear[0])


def _time(taper: Taper, layout: Layout) -> Taper:
    size, unit = taper.stated_length
    if layout.clock is None:
        raise ValueError(
            f"time={taper!r} needs a time coordinate, and the state has none. Name it with "
            "ds.da.identify(time=), or leave time= out."
        )
    seconds = duration(f"{size!r} {unit}") if unit else None if layout.clock.dated else size
    if seconds is None:
        raise ValueError(f'time={taper!r} is not a duration. Write one such as time="12 h".')
    return taper.with_length(seconds)
