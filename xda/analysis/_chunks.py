"""The chunks of the state pass: whole columns, about equal in size."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from xda._arrays import Array, Arrays, is_lazy
from xda.geometry._grid import Grid
from xda.geometry._layout import Field, Layout

if TYPE_CHECKING:
    import dask.array

Chunks = tuple[tuple[int, ...], ...]

# Bytes of all variables on a grid. The user's chunks are kept if they lie between the limits.
_TARGET, _LARGEST, _SMALLEST = 64e6, 160e6, 1e6
_FEW = 128  # so many chunks cost little, however small


def by_grid(layout: Layout, names: Sequence[Hashable]) -> dict[Grid, list[Field]]:
    """Group variables by horizontal grid."""
    groups: dict[Grid, list[Field]] = {}
    for name in names:
        groups.setdefault(layout.fields[name].grid, []).append(layout.fields[name])
    return groups


def horizontal_chunks(grid: Grid, arrays: Sequence[Array], patch: int | None = None) -> Chunks:
    """Choose the chunks for arrays on one grid, starting from those of the first dask array."""
    ndim = len(grid.shape)
    if not ndim:
        return ()
    total = sum(array.nbytes for array in arrays)
    given = next((a.chunks for a in arrays if hasattr(a, "chunks")), None)
    chunks = given[-ndim:] if given else tuple((n,) for n in grid.shape)
    count, largest = prod(map(len, chunks)), total / grid.size * prod(map(max, chunks))
    if (
        largest > _LARGEST
        or (count == 1 and total > _TARGET / 2)
        or (count > _FEW and largest < _SMALLEST)
    ):
        chunks = _slabs(grid.shape, grid.size * min(_TARGET, max(total / 8, 8e6)) / total)
    return tuple(_in_patches(sizes, patch) for sizes in chunks) if patch else chunks


def _slabs(shape: tuple[int, ...], points: float) -> Chunks:
    """Split the slowest dimensions first, so that a chunk is contiguous in a file."""
    chunks = []
    for size in reversed(shape):
        count = -(-size // int(np.clip(points, 1, size)))
        chunks.append(tuple(size // count + (i < size % count) for i in range(count)))
        points /= size
    return tuple(reversed(chunks))


def _in_patches(sizes: tuple[int, ...], patch: int) -> tuple[int, ...]:
    edges = np.cumsum((0, *sizes))
    edges[1:-1] -= edges[1:-1] % patch
    return tuple(np.diff(np.unique(edges)).tolist())


def in_columns(array: Array, chunks: Chunks) -> "dask.array.Array":
    """Return a dask array that is split in the horizontal alone."""
    import dask.array

    wanted = (*((n,) for n in array.shape[: array.ndim - len(chunks)]), *chunks)
    return (
        dask.array.rechunk(array, wanted)
        if is_lazy(array)
        else dask.array.from_array(array, wanted)
    )


def regrouped(layout: Layout, arrays: Arrays) -> Arrays:
    """Bring the dask arrays of a state to the chunks of the state pass."""
    result = dict(arrays)
    if not any(map(is_lazy, arrays.values())):
        return result
    for grid, fields in by_grid(layout, list(arrays)).items():
        if lazy := [field.name for field in fields if is_lazy(arrays[field.name])]:
            chunks = horizontal_chunks(grid, [arrays[field.name] for field in fields])
            result |= {name: in_columns(arrays[name], chunks) for name in lazy}
    return result
