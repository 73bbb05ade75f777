"""The typical distances of a state, from a bounded sample of its points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xda.geometry._grid import Grid
from xda.geometry._horizontal import counts_no_places
from xda.geometry._layout import MOST_PARAMETERS, Field, Layout
from xda.geometry._names import role_of
from xda.geometry._space import on_scale


class Scales(NamedTuple):
    """The distance between neighbouring points, and about the longest one."""

    spacing: float
    extent: float


def sampled_points(grid: Grid, most: int) -> np.ndarray:
    """Choose some of a grid's points, always the same ones."""
    if grid.size <= most:
        return np.arange(grid.size)
    return np.sort(np.random.default_rng(0).choice(grid.size, most, replace=False))


def horizontal_scales(layout: Layout) -> Scales | None:
    """Return the spacing and the extent of the largest grid, or None if it is a single point."""
    space = layout.space
    if space is None:
        return None
    grid = max(
        (field.grid for field in layout.fields.values() if field.grid.space),
        key=lambda g: (not g.lacks and g.size > 1, g.size),
    )
    xyz = grid.points(sampled_points(grid, 200_000))
    xyz = xyz[~np.isnan(xyz[:, 2])]
    if len(xyz) < 2:
        return None
    probes = xyz[np.linspace(0, len(xyz) - 1, 9).astype(int)]
    space = replace(space, true_up_to=90.0)  # nominal positions will do for a typical distance
    distance = space.neighbours(space.tree(probes), xyz, np.inf).weight.reshape(len(xyz), -1)
    if not distance.any():
        return None
    nearest = np.where(distance > 1e-9 * distance.max(), distance, np.inf).min(axis=0)
    return Scales(float(np.median(nearest)), float(distance.max()))


def vertical_scales(layout: Layout, among: Sequence[Field] = ()) -> Scales | None:
    """Return the spacing and the extent of the levels, in scale heights if they are pressures.

    The levels are those of the fields ``among``, or by default of all. The result is None unless
    there are at least two levels, and all are of one kind.
    """
    fields = [field for field in among or layout.fields.values() if field.vertical]
    if (
        len({field.vertical.kind.replace("depth", "height") for field in fields if field.vertical})
        != 1
    ):
        return None
    columns = {
        f.name: (
            np.arange(len(f.z))[:, None] * f.grid.size
            + sampled_points(f.grid, 9 if f.terrain else 1)
        ).ravel()
        for f in fields
    }
    gaps, levels = [], []
    for field in fields:
        z = layout.sites({field.name: columns[field.name]}).z.reshape(len(field.z), -1)
        z = np.sort(on_scale(z, in_scale_heights(layout, fields)), axis=0)
        gaps.append(np.diff(z, axis=0).ravel())
        levels.append(z[np.isfinite(z)])
    steps, span = np.concatenate(gaps), np.concatenate(levels)
    if not len(span) or not np.ptp(span):
        return None
    return Scales(
        float(np.median(steps[steps > 0]) if (steps > 0).any() else np.ptp(span)),
        float(np.ptp(span)),
    )


def in_scale_heights(layout: Layout, among: Sequence[Field] = ()) -> bool:
    """Tell whether the state's vertical coordinate is a pressure."""
    fields = among or layout.fields.values()
    return any(f.vertical and f.vertical.kind == "pressure" for f in fields)


def unplaced_fields(layout: Layout) -> list[Field]:
    """List the variables that seem to be horizontal fields, but have no horizontal position.

    Beside a grid, a vector that is short, or much shorter than the grid, is taken for parameters,
    which need none.
    """
    largest = max((f.grid.size for f in layout.fields.values() if f.grid.space), default=0)

    def is_field(field: Field) -> bool:
        dims = field.grid.dims
        if layout.space is None:
            return bool(dims) or any(role_of(dim, {})[0] == "longitude" for dim in field.layers)
        most = (max if len(dims) == 1 else min)(MOST_PARAMETERS, largest / 2)
        return bool(dims) and field.grid.size > most and not any(map(counts_no_places, dims))

    return [field for field in layout.fields.values() if not field.grid.space and is_field(field)]
