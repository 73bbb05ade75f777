"""The parts of a localization that need the observations' columns or the state's static fields."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed, suggestion
from xda.conventions._registry import described
from xda.geometry._ground import orography_name
from xda.geometry._layout import Layout
from xda.localization._barriers import water_of, waterways
from xda.localization._localization import AXES, Localization, bind, check_placed, type_label
from xda.localization._places import Places, PlaceValues, on_grid
from xda.localization._supports import Supports
from xda.localization._tapers import Everywhere, GaspariCohn, Taper
from xda.localization._weighting import ByType, Covariate, Weighting
from xda.observations._derive import is_known
from xda.observations._flags import Flag
from xda.observations._network import Network
from xda.observations._surface import elevation_column
from xda.quantities._conversion import convert
from xda.quantities._decoding import masked
from xda.quantities._quantity import Quantity
from xda.quantities._units import conversion, units_of


def bind_to_network(
    localization: Localization,
    network: Network,
    updated: tuple[Layout, list[Hashable]] | None = None,
) -> Weighting:
    """Express any localization in the units of a state, for the observations located on it.

    ``updated`` is another state to link them to, and the names that number all variables.
    """
    layout, (targets, names) = network.layout, updated or (network.layout, network.names)
    places = Places.of(network.sites, targets, names)
    weighting = bind(_representative(localization), layout, names)
    weighting = replace(weighting, description=f"localization={localization!r}")
    for axis in AXES:
        if isinstance(tapers := getattr(localization, axis), Mapping):
            weighting = _by_type(weighting, localization, axis, tapers, network, names)
    if isinstance(localization.horizontal, Supports):
        weighting = _by_place(weighting, localization.horizontal, network, places)
    if localization.barriers:
        weighting = _round_land(weighting, network, places)
    if localization.covariates:
        check_placed(layout, repr(localization), "localization")
        covariates = tuple(
            _covariate(name, taper, network, places)
            for name, taper in localization.covariates.items()
            if isinstance(taper, Taper)
        )
        horizontal = weighting.horizontal or Everywhere()
        weighting = replace(weighting, horizontal=horizontal, covariates=covariates)
    return weighting


def columns_used(localization: Localization, network: Network) -> list[Hashable]:
    """Name the observations' columns on which a localization depends."""
    columns = [_column_of(name, network) for name in localization.covariates or ()]
    return [name for name in (localization.by, *columns) if name is not None]


def _representative(localization: Localization, **own: Taper) -> Localization:
    """Return a localization with one taper along each axis: its ``own``, or any of those given."""
    tapers = []
    for axis in AXES:
        taper = own.get(axis, getattr(localization, axis))
        if isinstance(taper, Mapping):
            taper = next(one for one in taper.values() if one)
        tapers.append(None if isinstance(taper, Supports) else taper)
    horizontal, vertical, time = tapers
    return Localization(horizontal, vertical, time, localization.variables, localization.levels)


def _by_type(
    weighting: Weighting,
    localization: Localization,
    axis: str,
    tapers: Mapping[str, Taper | None],
    network: Network,
    names: list[Hashable],
) -> Weighting:
    """Give each observation the taper of its type along one axis."""
    bound: list[Taper] = []
    for label, taper in tapers.items():
        own = taper and bind(_representative(localization, **{axis: taper}), network.layout, names)
        if own and (own.in_log, repr(own.levels)) != (weighting.in_log, repr(weighting.levels)):
            raise ValueError(
                f"vertical[{label!r}]={taper!r} measures another coordinate, or on another scale, "
                "than the other types' lengths. Give all of them units of one kind."
            )
        bound.append(getattr(own, axis) if own else Everywhere())
    distinct = list(dict.fromkeys(bound))
    numbers = np.array([distinct.index(taper) for taper in bound])
    codes = numbers[_types(localization.by, axis, list(tapers), network)]
    widest = max(distinct, key=lambda taper: taper.greatest_distance)
    by_type = {axis: ByType(tuple(distinct), codes)} if len(distinct) > 1 else {}
    return replace(weighting, by_type={**weighting.by_type, **by_type}, **{axis: widest})  # type: ignore[arg-type]


def _types(by: Hashable, axis: str, labels: list[str], network: Network) -> np.ndarray:
    """Return the place of each observation's type among the labels of a mapping."""
    observations, layout = network.observations, network.layout
    if not observations.size:
        return np.zeros(0, np.int64)
    if by not in observations.dataset.variables:
        raise ValueError(
            f"by={by!r} is not a column of the observations. "
            f"{suggestion(by, observations.dataset.variables)}"
        )
    codes, values = pd.factorize(observations.column(by).values, use_na_sentinel=False)
    found = [type_label(value) for value in values]
    needed = [found[code] for code in np.unique(codes[network.flags == Flag.USED])]
    unused = [label for label in labels if label not in found]
    if missing := [label for label in needed if label not in labels]:
        raise ValueError(
            f"{axis}= has no taper for the observations whose {by!r} is {listed(missing)}; it has "
            f"{listed(labels)}. Give each type a length, or None for no taper."
        )
    # A type may be absent from one analysis of many, so only a variable's name can be checked.
    for label in unused if by == "variable" else ():
        if label not in map(type_label, layout.fields) and not is_known(layout, label):
            raise ValueError(
                f"{axis}= names {label!r}, which is neither observed nor a quantity of the state. "
                f"{suggestion(label, dict.fromkeys([*found, *layout.fields]))} For a type that is "
                "observed only at some times, go by= another column."
            )
    return np.array([labels.index(label) if label in labels else 0 for label in found])[codes]


def _by_place(
    weighting: Weighting, supports: Supports, network: Network, places: Places
) -> Weighting:
    """Give each point, and each observation that is updated, the support of its place."""
    layout, units = network.layout, units_of(supports.field)
    if units is None and layout.space and layout.space.geographic:
        raise ValueError(
            "The DataArray given as horizontal= has no units, and the state is on a "
            'latitude-longitude grid. State them: .assign_attrs(units="km").'
        )
    longest = float(np.nanmax(supports.field.values))
    widest = Localization(GaspariCohn(f"{longest!r} {units}" if units else longest))
    horizontal = bind(widest, layout, network.names, "horizontal").horizontal
    assert horizontal is not None
    what = "The DataArray given as horizontal="
    grid, values = on_grid(what, supports.field, network.state, layout)
    if np.nanmin(values) == longest:
        return replace(weighting, horizontal=horizontal)
    found = places.interpolated(grid, values / longest * horizontal.greatest_distance)
    # A zonal mean has no one place, and takes the longest support.
    found = found._replace(values=np.nan_to_num(found.values, nan=horizontal.greatest_distance))
    return replace(weighting, horizontal=horizontal, supports=found)


def _round_land(weighting: Weighting, network: Network, places: Places) -> Weighting:
    """Let horizontal distances run through the state's water."""
    if (water := water_of(network.state, network.layout)) is None:
        raise ValueError(
            "barriers=True needs land, and no point of the grid is masked in all the variables "
            "that have a mask. Make land NaN, name a mask with ds.da.identify(mask=), or leave "
            "barriers= out."
        )
    by_type = weighting.by_type.get("horizontal")
    reaches = (
        [taper.greatest_distance for taper in by_type.tapers] if by_type else [weighting.reach]
    )
    reach = max(one for one in reaches if one < np.inf)
    return replace(weighting, waterways=waterways(*water, places, reach))


def _column_of(name: Hashable, network: Network) -> Hashable | None:
    """Name the observations' own column of a covariate, if they have one."""
    columns = network.observations.dataset.variables
    if name in columns:
        return name
    variables = described(network.state).variables
    if name not in variables or not orography_name({name: variables[name]}):
        return None
    return elevation_column(network.observations)


def _covariate(name: Hashable, taper: Taper, network: Network, places: Places) -> Covariate:
    """Read a static field and the observations' own values of it, in the unit of its taper."""
    state, what = network.state, f"The covariate {name!r}"
    if name not in state.variables:
        raise ValueError(
            f"covariates= names {name!r}, which is not in the state. "
            f"{suggestion(name, state.variables)} Add a static field with state.assign_coords, or "
            "with open_ensemble(grid=)."
        )
    (size, unit), units = taper.stated_length, units_of(state[name])
    if unit and not units:
        raise ValueError(
            f'{what} has no units, so "{size:g} {unit}" cannot be measured along it. State its '
            f"units attribute, or give a plain number: covariates={{{name!r}: {size:g}}}."
        )
    grid, values = on_grid(what, state[name], state, network.layout)
    found = places.interpolated(grid, _in_unit(name, state.variables[name], values, unit, what))
    taper = taper.with_length(size)
    if (column := _column_of(name, network)) is not None:
        own = network.observations.column(column)
        if own.dtype.kind not in "fiub":
            raise TypeError(f"obs[{column!r}] holds {own.dtype}. {what} needs numbers there.")
        if not units_of(own) and conversion(units, unit) != (1.0, 0.0):
            raise ValueError(
                f"obs[{column!r}] has no units, and may be in {units!r} like the state's {name!r} "
                f"or in {unit!r} like the taper. State its units attribute."
            )
        given = masked(own).values.astype(float)
        given = _in_unit(column, own, given, unit or units, f"The values of obs[{column!r}]")
        _with_own_values(found, given, network, taper.greatest_distance, column)
    return Covariate(taper, found)


def _in_unit(
    name: Hashable, like: xr.Variable, values: np.ndarray, unit: str | None, what: str
) -> np.ndarray:
    if not unit or not units_of(like):
        return values
    if linear := conversion(units_of(like), unit):
        return values * linear[0] + linear[1]
    quantity = Quantity.of(name, like)
    if quantity.standard_name != "surface_geopotential" or not conversion("m", unit):
        raise ValueError(
            f"{what}: the units {units_of(like)!r} do not convert to {unit!r}, the unit of the "
            "length in covariates=. Correct the units attribute, or give that length in "
            f"{units_of(like)!r}."
        )
    return values * convert(quantity, Quantity(unit, quantity.standard_name), what).scale


def _with_own_values(
    found: PlaceValues, given: np.ndarray, network: Network, reach: float, column: Hashable
) -> None:
    """Put the observations' own values in place of the field's, where they have any."""
    count = len(given)
    low, high = np.nanmin(found.values[count:]) - reach, np.nanmax(found.values[count:]) + reach
    beyond = ((given <= low) | (given >= high)) & (network.flags == Flag.USED)
    if beyond.any():
        raise ValueError(
            f"{beyond.sum()} observations have values of {column!r}, such as {given[beyond][0]:g}, "
            "so far from any in the state that covariates= would give them no weight. Make those "
            "values NaN, so that the field's own are used, or give a greater length in covariates=."
        )
    # Without a position an observation is linked to all places alike, whatever its own value.
    np.copyto(found.values[:count], given, where=np.isfinite(given + found.values[:count]))
