"""Reading scattered cells of an array, from only the chunks that hold them."""

import math
from functools import partial
from typing import Any

import numpy as np

from xda._arrays import is_lazy


def _take(array: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if array.ndim == 1:
        array = array[:, None]
    if array.flags.c_contiguous:
        picked = array.reshape(len(array), -1).T[cells]
    else:
        where: tuple[slice | np.ndarray, ...]
        where = (slice(None), *np.unravel_index(cells, array.shape[1:]))
        picked = array[where].T
    return np.ascontiguousarray(picked, dtype=np.float32 if array.itemsize <= 4 else np.float64)


def _assemble(where: np.ndarray, parts: list[list[np.ndarray]]) -> np.ndarray:
    order = where[1]
    values = np.empty((len(order), sum(part.shape[1] for part in parts[0])), parts[0][0].dtype)
    first = 0
    for by_member in parts:
        values[order[first : first + len(by_member[0])]] = np.hstack(by_member)
        first += len(by_member[0])
    return values


def read_cells(array: Any, cells: np.ndarray) -> Any:
    """Return values on (cell, first axis); cells are numbered in C order over the other axes.

    From a dask array the result is lazy, in one chunk.
    """
    if not is_lazy(array):
        return _take(array, cells)
    if not len(cells):
        return np.empty((0, array.shape[0]), np.float32 if array.itemsize <= 4 else np.float64)
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    from xda._cluster import shared

    array = array[:, None] if array.ndim == 1 else array
    index = np.unravel_index(cells, array.shape[1:])
    # Dask passes a slice on to the file, so levels and times that no cell lies in are not read.
    box = [slice(int(i.min()), int(i.max()) + 1) for i in index]
    if math.prod(part.stop - part.start for part in box) < 0.75 * math.prod(array.shape[1:]):
        array = array[(slice(None), *box)]
        index = tuple(i - part.start for i, part in zip(index, box, strict=True))
    edges = [np.cumsum((0, *chunks)) for chunks in array.chunks[1:]]
    blocks = [np.searchsorted(edge, i, "right") - 1 for edge, i in zip(edges, index, strict=True)]
    block = np.ravel_multi_index(blocks, array.numblocks[1:])
    local = np.zeros(len(cells), np.int64)
    for edge, i, b in zip(edges, index, blocks, strict=True):
        local = local * np.diff(edge)[b] + i - edge[b]
    order = np.argsort(block, kind="stable")
    touched, firsts = np.unique(block[order], return_index=True)
    name = f"xda-cells-{tokenize(array, cells)}"
    where, graph = shared(
        np.stack([local[order], order]).astype(np.min_scalar_type(max(local.max(), len(order)))),
        "xda-where",
    )
    parts = []
    for number, first, end in zip(touched.tolist(), firsts, [*firsts[1:], len(cells)], strict=True):
        at = tuple(int(i) for i in np.unravel_index(number, array.numblocks[1:]))
        parts.append([(f"take-{name}", number, m) for m in range(array.numblocks[0])])
        for m, key in enumerate(parts[-1]):
            graph[key] = (partial(_take_part, slice(first, end)), (array.name, m, *at), where)
    graph[name, 0, 0] = (_assemble, where, parts)
    layers = HighLevelGraph.from_collections(name, graph, [array])
    dtype = np.float32 if array.itemsize <= 4 else np.float64
    return dask.array.Array(
        layers, name, ((len(cells),), (array.shape[0],)), meta=np.empty((0, 0), dtype)
    )


def _take_part(part: slice, block: np.ndarray, where: np.ndarray) -> np.ndarray:
    return _take(np.asarray(block), where[0, part])
