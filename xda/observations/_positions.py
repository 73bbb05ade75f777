"""The positions of observations, read from their columns and put in the state's coordinates."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Axis, Coordinate
from xda.geometry._grid import Grid
from xda.geometry._ground import ground_at
from xda.geometry._layout import Field, Layout
from xda.geometry._parametric import PRESSURE
from xda.geometry._vertical import Vertical
from xda.observations._flags import Flag, Rejection
from xda.observations._observations import LAYER_ENDS, Observations
from xda.observations._times import Times
from xda.quantities._units import conversion, is_convertible, units_of

_HIGHEST_HPA = 1100.0


class Positions(NamedTuple):
    """Where some observations lie in the coordinates of one state variable.

    Each array has an entry for each of ``rows``, in the units of the state's coordinate.
    """

    rows: np.ndarray
    #: One array for each coordinate of the grid; empty if no horizontal interpolation is needed.
    horizontal: list[np.ndarray]
    #: The other axes along which to interpolate, such as time and levels, each with the positions.
    #: For means over a layer, those are its two ends.
    along: list[tuple[Axis, np.ndarray]]
    #: Vertical coordinates that take the place of the variable's own axis, the preferred one first.
    levels: list[tuple[Vertical, np.ndarray]]
    #: Whether the date does not exist in the state's calendar.
    impossible: np.ndarray


class HorizontalSites(NamedTuple):
    """The points between which localization measures distances, for some observations."""

    xyz: np.ndarray
    rejections: Sequence[Rejection] = ()
    #: What to raise if localization needs a position for which the observations have no column.
    error: ValueError | None = None


def read_positions(
    layout: Layout,
    observations: Observations,
    times: Times,
    field: Field,
    rows: np.ndarray,
    weighted: Collection[Hashable] = (),
) -> Positions:
    """Read the positions along all of a variable's dimensions, except the ``weighted`` ones."""

    def required(coordinate: Coordinate, values: np.ndarray | None, numeric: bool) -> np.ndarray:
        if values is None:
            raise _missing_column(layout, observations, field, coordinate)
        if numeric and values.dtype.kind != "f":
            raise TypeError(
                f"The observations' {coordinate.name!r} holds {values[rows][0]!r}, and the "
                "state's holds numbers. Give numbers."
            )
        return np.asarray(values[rows])

    grid, horizontal = field.grid, []
    if not (grid.dims and grid.dims[0] in weighted):
        columns = grid.observed(observations.position)
        if grid.size > 1 or any(values is not None for values in columns):
            pairs = zip(grid.coordinates, columns, strict=True)
            horizontal = [required(coordinate, values, True) for coordinate, values in pairs]

    levels = _other_levels(layout, observations, field)
    level_dim = levels[0][0].dim if levels else None
    along = []
    for axis in field.axes:
        if axis.dim in weighted or (levels and axis.dim == level_dim):
            continue
        coordinate, numeric = axis.coordinate, axis.values.dtype.kind == "f"
        if len(axis.values) > 1:
            if axis is field.time:
                values = times.seconds if times.given else None
            else:
                values = _axis_position(layout, observations, field, coordinate)
            if values is None and axis.default is not None:
                values = np.full(observations.size, float(axis.default))
            along.append((axis, required(coordinate, values, numeric)))
        elif axis.values.dtype.kind in "Mm":
            continue  # the start or the lead of one forecast, which the valid time includes
        # A station's height above the sea says nothing about a single level 2 m above the ground.
        elif axis is not field.time and coordinate.kind != "height":
            values = observations.position(coordinate)
            if values is not None and (values.dtype.kind == "f" or not numeric):
                along.append((axis, values[rows]))

    levels = [] if level_dim in weighted else [(v, values[rows]) for v, values in levels]
    has_levels = field.level_dim is not None and field.layers[field.level_dim] > 1
    if field.terrain and has_levels and not levels and field.level_dim not in weighted:
        raise _missing_column(layout, observations, field, field.terrain)
    if all(name in observations.dataset.variables for name in LAYER_ENDS):
        if levels and np.isfinite(observations.column(LAYER_ENDS[0]).values[rows]).any():
            raise ValueError(
                f"Observations of {field.name!r} are means over a layer, which xda takes only "
                "along an axis of fixed levels. Pass operator=Weighted(...) or, if the layers are "
                f"thin, decline them with obs.drop_vars({list(LAYER_ENDS)})."
            )
        along = [(axis, _layer_ends(observations, axis, values, rows)) for axis, values in along]
    return Positions(rows, horizontal, along, levels, times.impossible[rows])


def _layer_ends(
    observations: Observations, axis: Axis, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Turn positions along a vertical axis into the two ends of each observation's layer."""
    own = axis.coordinate
    if not own.is_vertical or (len(axis.values) == 1 and axis.bounds is None):
        return values
    ends = np.column_stack([values, values])
    for theirs in observations.verticals:
        is_opposite = {theirs.kind, own.kind} == {"height", "depth"}
        if theirs.kind == own.kind or is_opposite:
            given = np.column_stack([theirs.convert(n, observations.column(n)) for n in LAYER_ENDS])
            apart = (given - observations.column(theirs.name).values[:, None])[rows]
            scale = (conversion(theirs.units, own.units) or (np.nan,))[0] * (-1) ** is_opposite
            known = np.isfinite(apart).all(axis=1)
            ends[known] = values[known, None] + scale * apart[known]
    return np.sort(ends, axis=1)


def check_latitudes(observations: Observations) -> None:
    """Refuse swapped latitudes and longitudes, half of which would be used on a global grid."""
    latitude, longitude = (
        observations.position(Coordinate(kind, kind)) for kind in ("latitude", "longitude")
    )
    if latitude is None or longitude is None:
        return
    beyond = (np.abs(latitude) > 90.00001) & (np.abs(latitude) <= 360) & (np.abs(longitude) <= 90)
    if (count := np.count_nonzero(beyond)) > max(len(latitude) // 10, 1):
        raise ValueError(
            f"{count} of {len(latitude)} observations have a latitude beyond 90 degrees, such as "
            f"{latitude[beyond][0]:g}, so latitude and longitude seem to be swapped. Name their "
            "columns with latitude= and longitude=."
        )


def horizontal_sites(
    layout: Layout,
    observations: Observations,
    field: Field | None,
    interpolated: bool,
    rows: np.ndarray,
) -> HorizontalSites:
    """Place some rows that observe one variable in the space where distances are measured.

    A row without a position is not rejected here, because the analysis may not need one.
    """
    nowhere = np.full((len(rows), 3), np.nan)
    grid = field.grid if field and (interpolated or field.grid.space) else _fullest_grid(layout)
    if grid is None or grid.space is None:
        return HorizontalSites(nowhere)
    position = []
    for coordinate, values in zip(
        grid.coordinates, grid.observed(observations.position), strict=True
    ):
        if values is None:
            error = ValueError(
                f"{layout.missing_grid}{observations.lacks(coordinate, 'localization needs')}"
            )
            return HorizontalSites(nowhere, error=error if grid.size > 1 else None)
        position.append(values[rows])
    beyond_poles = rows[np.abs(position[0]) > 90.00001] if grid.space.geographic else rows[:0]
    return HorizontalSites(grid.embed(position), [Rejection(beyond_poles, Flag.OUTSIDE_GRID)])


def _fullest_grid(layout: Layout) -> Grid | None:
    """Return the state's grid that has the most horizontal coordinates."""
    grids = [field.grid for field in layout.fields.values() if field.grid.space]
    return min(grids, key=lambda grid: grid.lacks.value, default=None)


def _missing_column(
    layout: Layout, observations: Observations, field: Field, coordinate: Coordinate
) -> ValueError:
    """Return the error for a coordinate of a variable that the observations do not have."""
    error = observations.lacks(coordinate, f"{field.name!r} varies with")
    if layout.missing_grid and coordinate.kind != "time":
        return ValueError(f"{layout.missing_grid}{error}")
    if coordinate != field.vertical:
        return error
    first, *others = layout.verticals[field.name]
    if (other := _other_datum(observations, coordinate)) is not None:
        return ValueError(
            f"The observations' {other.name!r} is measured from the {other.datum}, and "
            f"{coordinate.name!r} of {field.name!r} from the {coordinate.datum}. Add the "
            "altitude of the ground to the state, with the standard_name 'surface_altitude'. "
            "If both mean the same, give them one standard_name."
        )
    notes = [f"Or give {listed(v.coordinate.name for v in others)}."] if others else []
    if first.note and coordinate.kind == "level":
        notes.append(f"{coordinate.name!r} has no physical position, because {first.note}.")
    return ValueError(" ".join([str(error), *notes]))


def _axis_position(
    layout: Layout, observations: Observations, field: Field, coordinate: Coordinate
) -> np.ndarray | None:
    """Return the observations' positions along an axis of several points."""
    if coordinate == field.vertical:
        values = _vertical_position(layout, observations, field)
        if values is not None or _other_datum(observations, coordinate):
            return values
    return observations.position(coordinate)


def _other_levels(
    layout: Layout, observations: Observations, field: Field
) -> list[tuple[Vertical, np.ndarray]]:
    """Pair a variable's vertical coordinates with the observations' values, where they have any.

    The list is empty if the variable's own axis is all that is needed.
    """
    verticals = layout.verticals.get(field.name, [])
    if not verticals or verticals[0].dim is None:
        return []
    if not field.terrain and field.layers.get(verticals[0].dim, 1) == 1:
        return []
    pairs = [
        (vertical, values)
        for vertical in verticals
        if (values := _vertical_position(layout, observations, field, vertical)) is not None
    ]
    only_own = not field.terrain and all(vertical is verticals[0] for vertical, _ in pairs)
    return [] if only_own else pairs


def _vertical_position(
    layout: Layout, observations: Observations, field: Field, vertical: Vertical | None = None
) -> np.ndarray | None:
    """Return the observations' values of a field's vertical coordinate, in its units.

    By default that is the field's first coordinate. The result is None if they have no such values.
    """
    verticals = layout.verticals[field.name]
    vertical = vertical or verticals[0]
    own = vertical.coordinate
    options = [own]
    if own.kind in ("height", "depth") and own.datum != "ground":
        options += [Coordinate("depth", "depth", own.units), Coordinate("z", "height", own.units)]
    for coordinate in options:
        name = observations.counterpart(coordinate)
        if name is None or not _stands_for(
            name, column := observations.column(name), coordinate, verticals
        ):
            continue
        if (
            coordinate is not own
            and vertical.values.ndim <= 1
            and not _is_opposite(name, column, vertical)
        ):
            continue
        values = coordinate.convert(name, column)
        if values.dtype.kind != "f":
            return None
        if own.kind == "pressure":
            _check_pressure(name, column, vertical)
        if coordinate is own and (other := _other_datum(observations, own)):
            if any(v.coordinate.datum == other.datum for v in verticals):
                return None
            if (ground := _ground_at(layout, observations, field)) is None:
                return None
            ground = ground * (conversion("m", own.units) or (1.0,))[0]
            return values - ground if own.datum == "ground" else values + ground
        return values if coordinate.kind == own.kind else -values
    return None


def _other_datum(observations: Observations, coordinate: Coordinate) -> Coordinate | None:
    """Return the observations' height, if only one of it and the state's is above the ground."""
    name = observations.counterpart(coordinate) if coordinate.datum else None
    other = None if name is None else Coordinate.of(name, observations.column(name))
    return other if other and other.datum not in (None, coordinate.datum) else None


def _ground_at(layout: Layout, observations: Observations, field: Field) -> np.ndarray | None:
    """Interpolate the orography of a field's grid to the observations, in metres."""
    ground = layout.ground.get(field.grid)
    return None if ground is None else ground_at(field.grid, ground, observations.position)


def site_levels(
    layout: Layout,
    observations: Observations,
    field: Field | None,
    interpolated: bool,
    rows: np.ndarray,
) -> np.ndarray:
    """Return the vertical position, for localization, of some rows that observe one variable.

    If they do not observe a state variable, the coordinates of any state variable are used.
    """
    z = np.full(observations.size, np.nan)
    if field and interpolated and len(set(field.z.tolist())) == 1 and np.isfinite(field.z[0]):
        z[:] = field.z[0]
    else:
        for other in filter(None, [field, *layout.fields.values()]):
            values = _vertical_position(layout, observations, other) if other.vertical else None
            if other.vertical and values is not None and np.isfinite(values[rows]).any():
                z, field = other.vertical.comparable(values), other
                break
    if field and field.name in layout.raised:
        ground = _ground_at(layout, observations, field)
        z = z + (np.nan if ground is None else ground)
    return np.where(np.isfinite(z), z, np.nan)[rows]


def _is_opposite(name: Hashable, column: xr.Variable, vertical: Vertical) -> bool:
    """Tell whether a column surely is a depth for an axis under water, or the other way round."""
    if Coordinate.of(name, column).kind == "depth":
        return vertical.coordinate.kind == "height" and bool((vertical.values < 0).any())
    # Ocean observations from DART have their depth in a column called "height".
    return vertical.coordinate.kind == "depth" and "positive" in column.attrs


def _stands_for(
    name: Hashable, column: xr.Variable, coordinate: Coordinate, verticals: Sequence[Vertical]
) -> bool:
    """Tell whether a column holds a coordinate.

    A column with the name of the model's levels holds levels, if its units allow that.
    """
    units = units_of(column)
    for level in (v.coordinate for v in verticals if v.coordinate.kind == "level"):
        if str(level.name).lower() == str(name).lower() and len(verticals) > 1:
            holds_levels = units in (None, "1", level.units) or is_convertible(
                level.units, str(units)
            )
            return holds_levels == (coordinate is level)
    return True


def _check_pressure(name: Hashable, column: xr.Variable, vertical: Vertical) -> None:
    """Refuse pressures that look like hPa, against levels in Pa, unless both state their units."""
    own, units = vertical.coordinate, units_of(column)
    largest = np.nanmax(column.values.astype(float), initial=0)
    if (units and own.units) or not 0 < largest <= _HIGHEST_HPA:
        return
    if units and conversion(units, "Pa") != (100.0, 0.0):
        return
    if own is not PRESSURE:
        in_pascals = conversion(own.units, "Pa") == (1.0, 0.0)
        if not in_pascals or not float(vertical.values.max()) > 10 * _HIGHEST_HPA:
            return
    if units:
        raise ValueError(
            f"The observations' {name!r} is in {units!r}, and the state's {own.name!r} has no "
            f"units but looks like Pa. Say which it is: ds[{own.name!r}].attrs['units'] = 'Pa'."
        )
    raise ValueError(
        f"The observations' {name!r} has no units and is at most {largest:g}, while the levels "
        f"are in Pa. Say which it is: coordinate_units={{{name!r}: 'hPa'}}."
    )
