"""Whole columns of the state, interpolated to the places and times of observations."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from xda._arrays import Array, computed
from xda.geometry._axes import Interpolation
from xda.geometry._cells import read_cells
from xda.geometry._layout import Field
from xda.geometry._space import on_scale
from xda.observations._interpolate import Location
from xda.quantities._decoding import FILL_MAGNITUDE


def layer_numbers(field: Field, dims: Sequence[Hashable]) -> np.ndarray:
    """Number the layers along some dimensions, at the first place along all the others."""
    numbers = np.arange(math.prod(field.layers.values())).reshape(*field.layers.values() or (1,))
    return numbers[tuple(slice(None) if dim in dims else 0 for dim in field.layers)].ravel()


def read_columns(
    array: Array, location: Location, dims: Sequence[Hashable], in_log: bool = False
) -> np.ndarray:
    """Return values on (observation, layer, member), from only the chunks that hold them.

    ``location`` is that of the first layer along ``dims``. On each layer the valid points share
    the weight, and the result is NaN if there are none.
    """
    field = location.field
    columns: Interpolation = location.layer.times(location.point, field.grid.size)
    layers = layer_numbers(field, dims) * field.grid.size
    index = np.where(columns.weight != 0, columns.index, columns.heaviest().index)
    distinct, which = np.unique(index, return_inverse=True)
    (cells,) = computed(read_cells(array, (distinct[:, None] + layers).ravel()))
    cells = cells.reshape(len(distinct), len(layers), -1)
    is_valid = (np.abs(cells) < FILL_MAGNITUDE).all(axis=2, keepdims=True)
    total, share = np.zeros((len(index), *cells.shape[1:])), np.zeros((len(index), len(layers), 1))
    with np.errstate(all="ignore"):
        cells = np.where(is_valid, on_scale(cells.astype(float), in_log), 0)
        for slot, weight in zip(which.reshape(index.shape).T, columns.weight.T, strict=True):
            weight = np.abs(weight)[:, None, None]
            total += np.where(weight > 0, cells[slot] * weight, 0)
            share += is_valid[slot] * weight
        return np.asarray(np.exp(total / share) if in_log else total / share)
