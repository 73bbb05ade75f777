"""Increments from matrices that are known at some nodes, and are interpolated between them."""

import numpy as np

from xda.kernels._jit import inner, kernel
from xda.kernels._product import PLAIN, product

_TILE = 12  # sites, whose matrices are interpolated in one product
_SLOTS = 24  # the most nodes of a tile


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


@kernel
def add_interpolated(
    X: np.ndarray,
    shares: tuple[np.ndarray, np.ndarray],
    lattice: tuple[np.ndarray, np.ndarray, np.ndarray],
    T: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add share × X T to ``out``, with T interpolated from the nodes of each site.

    ``shares`` are some rows, and their shares on (site, row) or on (1, row). ``lattice`` has the
    sites in the order to take them in, and the nodes of all sites with their weights. T lies on
    (node, member × member).
    """
    (rows, share), (sites, index, weight), K = shares, lattice, X.shape[2]
    near, matrices = np.empty((_SLOTS, K * K), X.dtype), np.empty((_TILE, K * K), X.dtype)
    taken, increments = np.empty((len(rows), K), X.dtype), np.empty((len(rows), K), X.dtype)
    weights = np.empty((1, _TILE * _SLOTS), X.dtype)
    slot, held, wanted = np.full(len(T), -1), np.full(_SLOTS, -1), np.full(_SLOTS, -1)
    first = np.int64(0)
    while first < len(sites):
        size, count = _tile(sites[first:], (index, weight), wanted, slot)
        _fetch(T, wanted[:count], slot, held, near)
        for i in range(size * count):
            weights[0, i] = 0
        for i in range(size):
            s = sites[first + i]
            for n in range(index.shape[1]):
                if weight[s, n] != 0:
                    weights[0, i * count + slot[index[s, n]]] += weight[s, n]
        product(weights, near, matrices, (size, count, K * K), PLAIN)
        for i in range(size):
            s = np.uint64(sites[first + i])
            own = np.uint64(min(sites[first + i], len(share) - 1))
            for r in range(len(rows)):
                factor, row = share[own, r], np.uint64(rows[r])
                for k in range(K):
                    taken[r, k] = factor * X[s, row, k]
            product(taken, matrices[i], increments, (len(rows), K, K), PLAIN)
            for r in range(len(rows)):
                row = np.uint64(rows[r])
                for k in range(K):
                    out[s, row, k] += increments[r, k]
        for node in wanted[:count]:
            slot[node] = -1
        first += size
