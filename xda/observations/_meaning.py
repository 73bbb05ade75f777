"""Checks that an observation and a state variable are the same statistic, at the same level."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field
from xda.geometry._names import belongs_to_others, reference, role_of
from xda.observations._at_observations import StateAtObservations
from xda.observations._derive import has_levels
from xda.observations._flags import Flag, Rejection
from xda.observations._observations import LAYER_ENDS
from xda.observations._periods import Period, record_bounds
from xda.observations._profile_columns import Name
from xda.quantities._names import CellMethods, cell_methods
from xda.quantities._observed_names import Measured
from xda.quantities._units import units_of

_SURFACE_LAYER = 10.0  # metres, within which a value counts as one at the surface
#: For a height and a pressure: by how much two reports from one place may differ, and the limit
#: beyond which no station lies. The units are metres upward and Pa.
_STATIONS = {"height": (300.0, 6000.0), "pressure": (3000.0, 45000.0)}
_STANDARD_LEVELS = 2500.0  # Pa; they are multiples of this, unlike the pressures at stations
#: Beside these quantities, a depth is that of the water or the snow, and no position.
_OF_A_COLUMN = re.compile(r"sea_floor|sea_ice|snow|wave|_(height|elevation)")
#: The coordinates that count xda's own steps.
_COUNTERS = ("cycle", "step")


def stated_columns(variables: Mapping[Name, xr.Variable], name: Name) -> dict[str, xr.Variable]:
    """Return the columns in which observations keep the ``cell_methods`` of a file's variable.

    A mean over a vertical coordinate that has bounds also gives the two ends of each layer.
    """
    if not (text := str(variables[name].attrs.get("cell_methods", "")).strip()):
        return {}
    columns = {"cell_methods": xr.Variable((), text)}
    by_name = {str(label): variable for label, variable in variables.items()}
    for label, level in by_name.items():
        bounds = by_name.get(reference(level, "bounds"))
        if bounds is None or role_of(label, level.attrs)[0] != "vertical":
            continue
        axes = "|".join(re.escape(str(n)) for n in (label, level.attrs.get("standard_name", label)))
        if re.search(rf"\b({axes}): *(\w+: *)*mean", text) and bounds.dims[:-1] == level.dims:
            attrs = {"units": units} if (units := units_of(level)) else {}
            for end, column in enumerate(LAYER_ENDS):
                columns[column] = xr.Variable(level.dims, bounds.data[..., end], attrs)
    return columns


def check_cell_methods(
    at: StateAtObservations, field: Field, observed: str, period: Period | None
) -> Field | None:
    """Refuse observations that are another statistic than a variable.

    If they are the mean over sea ice, and the variable that over the whole sea, return the state's
    fraction of ice, by which the variable is to be divided.
    """
    theirs, ours = cell_methods(observed), cell_methods(field.quantity.cell_methods)
    if period is None and "sum" in ours.in_time:
        _check_not_running_totals(at, field)
    surfaces = {theirs.where, ours.where}
    # A field of the sea, or of the land, covers the whole area where it has values.
    is_alike = None in surfaces or surfaces <= {"", "sea"} or surfaces <= {"", "land"}
    is_alike, fraction = is_alike or len(surfaces) == 1, None
    if theirs.where == "sea_ice" and ours.where in ("", "sea"):
        beside = (f for f in at.layout.fields.values() if f.sizes == field.sizes)
        named = [f for f in beside if f.quantity.standard_name == "sea_ice_area_fraction"]
        fraction = named[0] if len(named) == 1 else None
    states_space = theirs.in_space or theirs.where is not None
    if (
        (is_alike or fraction)
        and (not states_space or theirs.in_space == ours.in_space)
        and _is_joined_in_time(theirs, ours, period)
    ):
        return fraction
    stated = observed or f"time: {period and period.method}"
    fix = (
        "Give the observations their period with time_bounds=, or observe a variable that is that "
        "statistic."
        if period is None and theirs.in_time != ours.in_time
        else "Observe a variable that is that statistic."
    )
    raise ValueError(
        f"Observations of {field.name!r} have cell_methods={stated!r}, and the state's has "
        f"{field.quantity.cell_methods or 'none'!r}. {fix} If both mean the same, set "
        f"ds[{field.name!r}].attrs['cell_methods'] = {stated!r}."
    )


def _is_joined_in_time(theirs: CellMethods, ours: CellMethods, period: Period | None) -> bool:
    """Tell whether a variable's statistics over time are the observations', or can give them."""
    if period is None:
        is_plain = theirs.in_time in (("point",), ("mean",), ("sum",))
        return theirs.in_time in ((), ours.in_time) or (is_plain and not ours.in_time)
    if not theirs.in_time and not period.is_extreme:
        return True  # the mean, or the sum, of whatever the variable holds
    inner = theirs.in_time[:-1]  # such as the daily maximum, in a monthly mean of those
    plain = () if inner else (("point",), ("mean",), ("sum",))
    return ours.in_time in (inner, (*inner, period.method), *plain)


def _check_not_running_totals(at: StateAtObservations, field: Field) -> None:
    records = record_bounds(at, field)
    if records is not None and len(np.unique(records[:, 0])) < len(records):
        raise ValueError(
            f"{field.name!r} is accumulated since a common start, and its observations have no "
            "period. Give it with time_bounds=(start, end) and cell_method='sum'."
        )


def check_scalar_coordinates(
    at: StateAtObservations, field: Field, rows: np.ndarray
) -> list[Hashable]:
    """Refuse observations at another wavelength, say, than a variable's. Name the columns read."""
    state, observations, read = at.state, at.observations, []
    for name, scalar in state.coords.variables.items():
        if scalar.ndim or scalar.dtype.kind not in "fiuUS" or name in _COUNTERS:
            continue
        is_placed = any(axis.coordinate.name == name for axis in field.axes)
        if is_placed or role_of(name, scalar.attrs)[0] or "grid_mapping_name" in scalar.attrs:
            continue
        coordinate = Coordinate.of(name, scalar, "other")
        if (column := coordinate.counterpart(observations.columns)) is None:
            continue
        listed_anywhere = " ".join(reference(v, "coordinates") for v in state.variables.values())
        if belongs_to_others(name, state.variables[field.name], listed_anywhere.split()):
            continue
        values = coordinate.convert(column, observations.column(column))[rows]
        values = pd.unique(values[~pd.isna(values)])
        if values.dtype.kind == "f" and scalar.dtype.kind in "fiu":
            others = values[~np.isclose(values, scalar.values, rtol=1e-5, atol=0)].tolist()
        else:
            others = list(set(values.astype(str).tolist()) - {"", scalar.values.astype(str).item()})
        if others:
            raise ValueError(
                f"Observations of {field.name!r} have {column} {listed(others, 3)}, and the "
                f"state has {scalar.values.item()!r}. Select the rows that match or, if the "
                f"difference does not matter, decline it with obs.drop_vars({column!r})."
            )
        read.append(column)
    return read


def off_the_surface(
    at: StateAtObservations, field: Field, rows: np.ndarray, xyz: np.ndarray, at_surface: bool
) -> list[Rejection]:
    """Keep observations from other levels out of a variable that has no levels.

    They are rejected if the variable is known to lie at the surface, and otherwise refused.
    ``at_surface`` tells whether the observations' own name says that they are there.
    """
    if not at.observations.verticals or has_levels(field):
        return []
    words = f"{field.quantity.standard_name} {field.quantity.label}"
    is_at_sea = bool(re.search(r"sea_(water|surface)|\bss[ts]$", words))
    is_surface = at_surface or field.vertical is not None or bool(re.search(r"\bss[ts]$", words))
    is_surface |= Measured.of(field.quantity.standard_name or "").place == "surface"
    # Beside variables on levels, the position of a column's total may be meant for localization.
    may_localize = not is_surface and any(map(has_levels, at.layout.fields.values()))
    rejections = []
    for coordinate in (c for c in at.observations.verticals if c.kind != "level"):
        z = coordinate.comparable(at.observations.column(coordinate.name).values[rows])
        is_sea_pressure = coordinate.kind == "pressure" and (
            is_at_sea or coordinate.units == "dbar"
        )
        if coordinate.kind == "depth" or is_sea_pressure:
            if _OF_A_COLUMN.search(words):
                continue
            z = z / 1e4 if is_sea_pressure and coordinate.units else z
            is_away, spread = np.abs(z) > _SURFACE_LAYER, 0.0
        elif coordinate.datum == "ground":
            own = 0.0 if field.terrain else np.nan_to_num(field.z[0])
            # Near the ground, the wind and the temperature change with the ratio of heights.
            allowed = np.minimum(_SURFACE_LAYER, 2 * np.minimum(z, own)) if own else _SURFACE_LAYER
            is_away, spread = (np.abs(z - own) > allowed) & (z != 0), _SURFACE_LAYER
        else:
            if not at_surface and _is_aloft(at, coordinate, z, rows, xyz, may_localize):
                raise _not_at_one_level(at, field, coordinate, rows)
            continue
        if is_surface:
            rejections.append(Rejection(rows[is_away], Flag.OUTSIDE_LEVELS))
        elif (is_away.any() and not may_localize) or is_profile(at, z, rows, xyz, spread):
            raise _not_at_one_level(at, field, coordinate, rows)
    return rejections


def _is_aloft(
    at: StateAtObservations,
    coordinate: Coordinate,
    z: np.ndarray,
    rows: np.ndarray,
    xyz: np.ndarray,
    may_localize: bool,
) -> bool:
    """Tell whether altitudes or pressures cannot be those of stations."""
    spread, limit = _STATIONS[coordinate.kind]
    if coordinate.kind == "pressure" and not coordinate.units:
        z = np.where(z < 1100, 100 * z, z)
    is_beyond = z > limit if coordinate.kind == "height" else z < limit
    if coordinate.kind == "pressure" and (levels := np.unique(z[np.isfinite(z)])).size > 1:
        is_beyond |= not (levels.round() % _STANDARD_LEVELS).any()
    return bool(is_beyond.any() and not may_localize) or is_profile(at, z, rows, xyz, spread)


def is_profile(
    at: StateAtObservations, z: np.ndarray, rows: np.ndarray, xyz: np.ndarray, spread: float
) -> bool:
    """Tell whether the levels at one place and time differ by more than ``spread``."""
    places = pd.DataFrame(np.nan_to_num(np.column_stack([xyz, at.times.seconds[rows]])))
    levels = pd.Series(z).groupby([places[column] for column in places], sort=False)
    return bool((levels.max() - levels.min() > spread).any())


def _not_at_one_level(
    at: StateAtObservations, field: Field, coordinate: Coordinate, rows: np.ndarray
) -> ValueError:
    values = at.observations.column(coordinate.name).values[rows]
    return ValueError(
        f"Observations of {field.name!r} have {coordinate.name!r} from {np.nanmin(values):g} to "
        f"{np.nanmax(values):g}, and {field.name!r} has no levels. Select the rows at its level, "
        f"and then decline the column with obs.drop_vars({coordinate.name!r}); or give the state "
        "its level as a coordinate."
    )
