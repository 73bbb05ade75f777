"""Increments from matrices that are known at some nodes, and are interpolated between them."""

import numpy as np

from xda.kernels._columns import centre_sites
from xda.kernels._jit import inner, kernel
from xda.kernels._product import PLAIN, product

_TILE = 12  # sites, whose matrices are interpolated in one product
_SLOTS = 24  # the most nodes of a tile

#: The sites in the order to take them in, and the nodes of all sites with their weights.
Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]
Room = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@inner
def _tile(
    sites: np.ndarray, nodes: tuple[np.ndarray, np.ndarray], wanted: np.ndarray, slot: np.ndarray
) -> tuple[int, int]:
    """Take as many of the first sites as have few nodes between them. List those in ``wanted``.

    Return the numbers of both. ``slot`` is -1 for all nodes before, and is then their place.
    """
    (index, weight), size, count = nodes, 0, 0
    while size < min(len(sites), _TILE):
        site, new = sites[size], 0
        for n in range(index.shape[1]):
            new += weight[site, n] != 0 and slot[index[site, n]] < 0
        if count + new > _SLOTS:
            break
        for n in range(index.shape[1]):
            if weight[site, n] != 0 and slot[index[site, n]] < 0:
                slot[index[site, n]], wanted[count] = count, index[site, n]
                count += 1
        size += 1
    return size, count


@inner
def _fetch(
    T: np.ndarray, wanted: np.ndarray, slot: np.ndarray, held: np.ndarray, near: np.ndarray
) -> None:
    """Put some nodes' matrices first in ``near``, and their places in ``slot``.

    ``held`` says which are there from the last tile. Most are, and they stay where they are.
    """
    count, free = len(wanted), 0
    for place in range(_SLOTS):
        if held[place] >= 0 and (slot[held[place]] < 0 or place >= count):
            held[place] = -1
    for node in wanted:
        slot[node] = -1
    for place in range(count):
        if held[place] >= 0:
            slot[held[place]] = place
    for node in wanted:
        if slot[node] < 0:
            while held[free] >= 0:
                free += 1
            slot[node], held[free] = free, node
            for i in range(T.shape[1]):
                near[free, i] = T[node, i]


@inner
def _room(T: np.ndarray, like: np.ndarray) -> Room:
    """Allocate what `_interpolate` works in, in the precision of another array."""
    numbers = np.empty((_SLOTS + _TILE + 1, max(T.shape[1], _TILE * _SLOTS)), like.dtype)
    near = numbers.reshape(-1)[: _SLOTS * T.shape[1]].reshape(_SLOTS, -1)
    matrices = numbers[_SLOTS:].reshape(-1)[: _TILE * T.shape[1]].reshape(_TILE, -1)
    return near, matrices, numbers[-1], np.full(len(T), -1), np.full((2, _SLOTS), -1)


@inner
def _interpolate(T: np.ndarray, lattice: Nodes, first: np.int64, room: Room) -> int:
    """Find the matrices of the next few sites, from the ``first`` on, and return their number."""
    (sites, index, weight), (near, matrices, weights, slot, lists) = lattice, room
    size, count = _tile(sites[first:], (index, weight), lists[0], slot)
    wanted = lists[0, :count]
    _fetch(T, wanted, slot, lists[1], near)
    for i in range(size * count):
        weights[i] = 0
    for i in range(size):
        s = sites[first + i]
        for n in range(index.shape[1]):
            if weight[s, n] != 0:
                weights[i * count + slot[index[s, n]]] += weight[s, n]
    product(weights, near, matrices, (size, count, T.shape[1]), PLAIN)
    for node in wanted:
        slot[node] = -1
    return size


@kernel
def add_interpolated(
    X: np.ndarray,
    shares: tuple[np.ndarray, np.ndarray],
    lattice: Nodes,
    T: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add share × X T to ``out``. Both lie on (site, row, member), and T on (node, K × K).

    ``shares`` are some rows, and their shares on (site, row) or on (1, row).
    """
    (rows, share), sites, K, room = shares, lattice[0], X.shape[2], _room(T, X)
    taken, increments = np.empty((len(rows), K), X.dtype), np.empty((len(rows), K), X.dtype)
    first = np.int64(0)
    while first < len(sites):
        size = _interpolate(T, lattice, first, room)
        for i in range(size):
            s = np.uint64(sites[first + i])
            own = np.uint64(min(sites[first + i], len(share) - 1))
            for r in range(len(rows)):
                factor, row = share[own, r], np.uint64(rows[r])
                for k in range(K):
                    taken[r, k] = factor * X[s, row, k]
            product(taken, room[1][i], increments, (len(rows), K, K), PLAIN)
            for r in range(len(rows)):
                row = np.uint64(rows[r])
                for k in range(K):
                    out[s, row, k] += increments[r, k]
        first += size


@kernel
def update_in_place(chunk: np.ndarray, points: np.ndarray, lattice: Nodes, T: np.ndarray) -> None:
    """Add the increments to a chunk as it lies, on (member, layer, point).

    ``points`` has the place in the chunk of each site. A cell that lacks a member stays as it is.
    """
    (K, layers, _), sites, room = chunk.shape, lattice[0], _room(T, chunk)
    X, increments = (
        np.empty((_TILE, layers, K), chunk.dtype),
        np.empty((_TILE, layers, K), chunk.dtype),
    )
    valid, at, first = np.empty((_TILE, layers), np.bool_), np.empty(_TILE, np.uint64), np.int64(0)
    while first < len(sites):
        size = _interpolate(T, lattice, first, room)
        for i in range(_TILE):  # a short tile repeats its last site
            at[i] = points[sites[first + min(i, size - 1)]]
        for layer in range(layers):
            for k in range(K):
                for i in range(_TILE):
                    X[i, layer, k] = chunk[k, layer, at[i]]
        centre_sites(X, valid, size)
        for i in range(size):
            product(X[i], room[1][i], increments[i], (layers, K, K), PLAIN)
        increments[size:] = 0
        for layer in range(layers):
            for k in range(K):
                for i in range(_TILE):
                    chunk[k, layer, at[i]] += increments[i, layer, k]
        first += size
