"""The LETKF's whole matrix of weights at some nodes, as exact as their interpolation needs.

With M and A as in `_transform`, A^−½ − I is a polynomial in M. In the form of Paterson and
Stockmeyer (1973), one of degree 3 n + 2 takes n + 2 products of matrices.
"""

from functools import cache

import numpy as np

from xda.kernels._jit import inner, kernel
from xda.kernels._product import PLAIN, SYMMETRIC, TRANSPOSED, product
from xda.kernels._search import Links
from xda.kernels._transform import (
    ROOT,
    Innovations,
    aligned,
    completed,
    series,
    tapered_observations,
)

_TOLERANCE = 2e-3  # a bound on the relative error, which is mostly a fifth of that
_MOST_TERMS = 18  # with more, float32 could not sum the powers


@cache
def _polynomials() -> tuple[np.ndarray, np.ndarray]:
    """Return, for 1, 2, … blocks of three terms, the widest spectrum and the coefficients."""
    table = series("float64", _TOLERANCE)
    limits, coefficients = [], np.zeros((_MOST_TERMS // 3, _MOST_TERMS), np.float32)
    for number, terms in enumerate(range(3, _MOST_TERMS + 1, 3)):
        rung = np.flatnonzero(table.terms[:, ROOT] <= terms).max()
        powers = np.polynomial.chebyshev.cheb2poly(table.coefficients[rung, ROOT, :terms])
        coefficients[number, : len(powers)] = powers
        limits.append(table.limit[rung])
    return np.array(limits), coefficients


@inner
def _add_block(c: np.ndarray, U: np.ndarray, square: np.ndarray, K: int, F: np.ndarray) -> None:
    """Add c₀ I + c₁ U + c₂ U² to F."""
    first, second = c[1], c[2]
    for i in range(K * K):
        F[i] += first * U[i] + second * square[i]
    for k in range(K):
        F[np.uint64(k * K + k)] += c[0]


@kernel
def _weights(
    links: Links,
    obs: Innovations,
    polynomials: tuple[np.ndarray, np.ndarray],
    buffers: tuple[np.ndarray, ...],
    T: np.ndarray,
    is_left: np.ndarray,
) -> None:
    """Fill in the matrix of each node. Mark those whose spectrum is too wide."""
    (limits, coefficients), (Z, work, vectors) = polynomials, buffers
    K, single = obs[0].shape[1], np.float32
    U, square, cube, b, w = work[0], work[1], work[2], vectors[0], vectors[1]
    for node in range(len(T)):
        first, p = links.start[node], links.start[node + 1] - links.start[node]
        if p == 0:
            continue
        tapered_observations(links, first, p, obs, Z, b)
        product(Z, Z, U, (K, p, K), TRANSPOSED + SYMMETRIC)
        bound, blocks = completed(U, K), 0
        while blocks < len(limits) and not bound <= limits[blocks]:
            blocks += 1
        if blocks == len(limits):
            is_left[node] = True
            continue
        c, factor = coefficients[blocks], single(2 / limits[blocks])
        F = work[3 + blocks % 2]
        for i in range(K * K):
            U[i], F[i] = factor * U[i], 0
        for k in range(K):
            U[np.uint64(k * K + k)] -= 1  # so that the spectrum lies in [−1, 1]
        product(U, U, square, (K, K, K), PLAIN)
        if blocks:
            product(square, U, cube, (K, K, K), PLAIN)
        for block in range(blocks, -1, -1):
            F = work[3 + block % 2]
            if block < blocks:
                product(work[4 - block % 2], cube, F, (K, K, K), PLAIN)
            _add_block(c[3 * block :], U, square, K, F)
        for _ in range(2):  # b becomes A⁻¹ b
            product(b, F, w, (1, K, K), PLAIN)
            for k in range(K):
                b[k] += w[k]
        for j in range(K):
            for k in range(K):
                T[node, j, k] = F[np.uint64(j * K + k)] + b[j]


def rough_weights(links: Links, obs: Innovations, T: np.ndarray) -> np.ndarray:
    """Fill in the matrices T, which start as zeros, such that the increments are X T.

    Y and T are in float32. Return which nodes are left, as their observations are too accurate.
    """
    K, is_left = T.shape[1], np.zeros(len(T), np.bool_)
    shapes = (np.diff(links.start).max(initial=0), K), (5, -(-K * K // 16) * 16), (2, K)
    _weights(links, obs, _polynomials(), tuple(map(aligned, shapes)), T, is_left)
    return is_left
