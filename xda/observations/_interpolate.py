"""The weights that interpolate one state variable to the positions of observations."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda._arrays import Array, computed
from xda.geometry._axes import Axis, Interpolation
from xda.geometry._bounds import overlaps, trapezoids
from xda.geometry._cells import read_cells
from xda.geometry._layout import Field, Layout
from xda.geometry._profiles import along_profiles
from xda.geometry._vertical import Vertical
from xda.observations._flags import Flag, Rejection
from xda.observations._operators import Kind, Weights
from xda.observations._positions import Positions


class Location(NamedTuple):
    """Where some observations lie in one state variable.

    Each array has an entry for each of ``rows``. With given weights, an observation has a row for
    each of its weights.
    """

    field: Field
    kind: Kind
    rows: np.ndarray
    layer: Interpolation
    point: Interpolation
    #: The vertical positions for localization, completed from the state's own levels.
    z: np.ndarray
    #: The times, moved to the middle of the state's periods; None if no period applies.
    seconds: np.ndarray | None
    rejections: list[Rejection]


def locate_in_field(
    layout: Layout,
    field: Field,
    positions: Positions,
    z: np.ndarray,
    kind: Kind = "linear",
    weights: Weights | None = None,
    area: Interpolation | None = None,
    records: Interpolation | None = None,
) -> Location:
    """Interpolate along each dimension for which no weights are given.

    ``z`` holds the vertical positions for localization that the observations themselves state.
    An ``area`` takes the place of the horizontal interpolation, and ``records`` of that in time.
    """
    rows, seconds, sizes = positions.rows, None, list(field.layers.values())
    strides = {dim: math.prod(sizes[i + 1 :]) for i, dim in enumerate(field.layers)}
    point, rejections = _points(field, positions, weights)
    layer = Interpolation.single(len(rows))
    if area is not None:
        point = area.or_else(point)
    if records is not None and field.time is not None:
        rejections.append(Rejection(rows[~records.inside], Flag.OUTSIDE_TIME))
        records = records._replace(index=records.index * strides.get(field.time.dim, 0))
    if weights:
        given = weights.indices
        layer.index[:, 0] = sum(given[dim] * strides[dim] for dim in strides if dim in given)
        layer.weight[:, 0] = np.nan_to_num(weights.values)

    for axis, targets in positions.along:
        if axis is field.time and records is not None:
            continue
        if axis is field.time:
            rejections += [
                Rejection(rows[positions.impossible], Flag.DATE_NOT_IN_CALENDAR),
                Rejection(rows[np.isnan(targets)], Flag.MISSING_POSITION),
            ]
            found, seconds = _in_time(field, axis, targets, kind)
        elif targets.ndim == 2:
            rejections.append(Rejection(rows[np.isnan(targets[:, 0])], Flag.MISSING_POSITION))
            found = _over_layers(axis, targets)
        elif len(axis.values) > 1:
            missing = ~np.isfinite(targets) if targets.dtype.kind == "f" else pd.isna(targets)
            rejections.append(Rejection(rows[missing], Flag.MISSING_POSITION))
            found = axis.locate(targets)
        else:
            found = axis.locate(np.where(pd.isna(targets), axis.values[0], targets))
        reason = Flag.OUTSIDE_TIME if axis is field.time else Flag.OUTSIDE_LEVELS
        rejections.append(Rejection(rows[~found.inside], reason))
        layer = layer.times(Interpolation(found.index * strides.get(axis.dim, 0), found.weight), 1)

    if positions.levels:
        stride = strides[positions.levels[0][0].dim]
        columns = layer if records is None else layer.times(_as_mean(records), 1)
        columns = columns.times(point, field.grid.size)
        found, z, rejected = _in_levels(layout, field, positions, columns, stride, z)
        layer = layer.times(Interpolation(found.index * stride, found.weight), 1)
        rejections += rejected
    elif (field.terrain and field.level_dim is None) or (weights and kind != "weighted"):
        # An observation without an elevation of its own lies on the surface, or the top level.
        z = np.where(np.isnan(z), _height(layout, field, layer.times(point, field.grid.size)), z)
    if kind == "nearest":
        layer = layer.heaviest()
    if records is not None:
        layer = layer.times(records, 1)
    return Location(field, kind, rows, layer, point, z, seconds, rejections)


def _points(
    field: Field, positions: Positions, weights: Weights | None
) -> tuple[Interpolation, list[Rejection]]:
    """Interpolate horizontally, or take the points of the given weights."""
    grid, rows = field.grid, positions.rows
    if weights and grid.dims and grid.dims[0] in weights.indices:
        index = np.ravel_multi_index([weights.indices[dim] for dim in grid.dims], grid.shape)
        return Interpolation(index[:, None], np.ones((len(rows), 1))), []
    if not positions.horizontal:
        return Interpolation.single(len(rows)), []
    point = grid.locate([np.where(np.isfinite(v), v, np.nan) for v in positions.horizontal])
    return point, [
        Rejection(rows[~np.isfinite(positions.horizontal).all(axis=0)], Flag.MISSING_POSITION),
        Rejection(rows[~point.inside], Flag.OUTSIDE_GRID),
    ]


def _in_time(
    field: Field, axis: Axis, seconds: np.ndarray, kind: Kind
) -> tuple[Interpolation, np.ndarray | None]:
    """Interpolate in time. If the records are periods, also return the times that were used."""
    if (periods := field.periods) is None:
        return axis.locate(seconds), None
    found = periods.containing(seconds)
    # An observation that carries a record's own stamp stands for that whole period.
    record = found.index[:, 0]
    seconds = np.where(periods.stamps[record] == seconds, periods.centres[record], seconds)
    if periods.method == "mean" and kind != "nearest":
        centred = replace(axis, values=periods.centres, bounds=periods.bounds)
        found = centred.locate(np.where(found.inside, seconds, np.nan))
    return found, seconds


def _as_mean(records: Interpolation) -> Interpolation:
    """Turn the weights of a sum, or of a difference, into those of a mean of the same records."""
    size = np.abs(records.weight)
    return records._replace(weight=size / np.maximum(size.sum(axis=1, keepdims=True), 1e-300))


def _over_layers(axis: Axis, ends: np.ndarray) -> Interpolation:
    """Average between two ends along an axis. Within one cell, interpolate to their middle."""
    thickness = ends[:, 1] - ends[:, 0]
    index, part = (
        trapezoids(axis.values, ends) if axis.bounds is None else overlaps(axis.bounds, ends)
    )
    is_covered = np.abs(part.sum(axis=1) - thickness) <= 1e-4 * thickness
    is_mean = is_covered & (np.count_nonzero(part, axis=1) > 1)
    weight = np.where(is_mean[:, None], part / np.where(is_mean, thickness, 1)[:, None], 0)
    middle = np.where(is_covered | (thickness == 0), ends.mean(axis=1), np.nan)
    return Interpolation(index, weight).or_else(axis.locate(middle))


def _in_levels(
    layout: Layout,
    field: Field,
    positions: Positions,
    columns: Interpolation,
    stride: int,
    z: np.ndarray,
) -> tuple[Interpolation, np.ndarray, list[Rejection]]:
    """Interpolate each observation in the first vertical coordinate for which it has a value.

    Also return ``z``, with the variable's own coordinate for those that were placed by another.
    """
    own, count, z = layout.verticals[field.name][0], len(z), z.copy()
    levels = np.arange(field.layers[own.dim]) * stride * field.grid.size
    result = Interpolation(np.zeros((count, 2), np.int64), np.zeros((count, 2)))
    unplaced, masked = np.ones(count, bool), np.zeros(count, bool)
    for vertical, values in positions.levels:
        chosen = np.flatnonzero(unplaced & np.isfinite(values))
        unplaced[chosen], targets = False, values[chosen]
        cells = Interpolation(columns.index[chosen], columns.weight[chosen])
        if vertical.values.ndim == 1:
            axis = next((a for a in field.axes if a.coordinate == vertical.coordinate), None)
            found = (axis or vertical.axis()).locate(targets)
        else:
            coordinate, profiles = vertical.coordinate, level_positions(layout, field, vertical)
            targets, in_log = coordinate.comparable(targets), coordinate.kind == "pressure"
            found, masked[chosen] = along_profiles(profiles, cells, levels, targets, in_log)
        result.index[chosen], result.weight[chosen] = found
        if vertical is not own:
            cells = cells.times(Interpolation(levels[found.index], found.weight), 1)
            z[chosen] = _height(layout, field, cells)
    rejections = [
        Rejection(positions.rows[unplaced], Flag.MISSING_POSITION),
        Rejection(positions.rows[masked], Flag.MASKED_STATE),
        Rejection(positions.rows[~result.inside], Flag.OUTSIDE_LEVELS),
    ]
    return result, z, rejections


def level_positions(layout: Layout, field: Field, vertical: Vertical) -> Array:
    """Return a coordinate that varies by column, with NaN where the variable's own has NaN."""
    if vertical is layout.verticals[field.name][0] and field.name not in layout.raised:
        return layout.heights[field.name]
    heights, positions = layout.heights.get(field.name), field.positions(vertical)
    return positions if heights is None else np.where(np.isnan(heights), np.nan, positions)


def _height(layout: Layout, field: Field, cells: Interpolation) -> np.ndarray:
    """Interpolate the variable's own vertical coordinate, for localization."""
    z = layout.sites({field.name: cells.index.ravel()}).z.reshape(cells.index.shape)
    in_log = field.vertical is not None and field.vertical.kind == "pressure"
    return weighted_mean(z, cells.weight, in_log)


def weighted_mean(z: np.ndarray, weight: np.ndarray, in_log: bool = False) -> np.ndarray:
    """Average the positions on (observation, cell) that are known."""
    with np.errstate(all="ignore"):
        z = np.log(z) if in_log else z
        weight = np.abs(weight) * np.isfinite(z)
        mean = np.where(weight > 0, weight * z, 0).sum(axis=1) / weight.sum(axis=1)
    return np.exp(mean) if in_log else mean


def pressure_at(layout: Layout, location: Location) -> np.ndarray | None:
    """Interpolate the pressure of a variable's levels, on (observation, 1); None if it has none."""
    field = location.field
    levels = [v for v in layout.verticals[field.name] if v.coordinate.kind == "pressure"]
    if not levels or not levels[0].coordinate.units:
        return None
    cells = location.layer.times(location.point, field.grid.size)
    (values,) = computed(read_cells(field.positions(levels[0]), cells.index.ravel()))
    return weighted_mean(values.reshape(cells.index.shape), cells.weight, in_log=True)[:, None]


def top_level(layout: Layout, field: Field, rows: np.ndarray) -> Weights:
    """Return the weights that pick a variable's highest level, for some observations."""
    vertical = layout.verticals[field.name][0]
    if vertical.dim is None:
        return Weights(rows, {}, np.ones(len(rows)))
    if vertical.coordinate.kind == "level":
        raise ValueError(
            f"The observations are at the surface, and it is not known which level of "
            f"{field.name!r} that is: {vertical.coordinate.name!r} is no depth. Give the "
            f"observations the variable {field.name!r} and a value of {vertical.coordinate.name!r}."
        )
    values = vertical.values.to_base_variable()
    profile = values.mean([dim for dim in values.dims if dim != vertical.dim]).values
    upward = profile if vertical.coordinate.kind == "height" else -profile
    top = np.full(len(rows), np.nanargmax(upward))
    return Weights(rows, {vertical.dim: top}, np.ones(len(rows)))
