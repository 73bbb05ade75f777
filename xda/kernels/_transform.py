"""The local ensemble transform (Hunt et al. 2007), without an eigendecomposition.

With Z = sqrt(ρ/(K − 1)) Y and z = sqrt(ρ/(K − 1)) d for a site's observations, M = ZᵀZ and
A = I + M, the mean gains X A⁻¹ Zᵀz and the perturbations gain X (A^−½ − I). Each site takes the
cheapest of a Chebyshev series in M, one in ZZᵀ, and a Newton-Schulz iteration. All three give
B (A^−½ − I), where B is X with Zᵀz as one more row; the mean's gain is a product of two such rows.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from xda.kernels._jit import inner, kernel, pasted
from xda.kernels._product import PLAIN, SYMMETRIC, TRANSPOSED, product
from xda.kernels._search import Links

# Forming M loses its largest eigenvalue × round-off. Past these bounds on it, float32 gives way
# to float64, and float64 to the singular values of Z.
_LARGEST_SINGLE, _LARGEST_DOUBLE = 100.0, 1e6
_NODES, _MOST_TERMS = 512, 256
# The two functions that have a Chebyshev series: h(μ) = (1 + μ)^−½ − 1, and h(μ)/μ.
ROOT, ROOT_OVER_MU = range(2)
_LOG_STEP = math.log(1.1)  # between the rungs of their ladder
# The places in the work array, after two for sums.
_ROWS, _MATRIX, _SPARE = range(2, 5)


class Innovations(NamedTuple):
    """The perturbations of H(x) and the innovations, in units of the observation errors."""

    Y: np.ndarray
    d: np.ndarray

    def in_type(self, dtype: str) -> "Innovations":
        """Give the perturbations a precision."""
        return self._replace(Y=self.Y.astype(dtype, copy=False))


class Series(NamedTuple):
    """Chebyshev series on a ladder of ever longer intervals, [0, ``limit[rung]``]."""

    limit: np.ndarray
    terms: np.ndarray  # on (rung, function): how many are needed
    leading: np.ndarray  # and how many of those are too large for float32 to sum
    coefficients: np.ndarray  # on (rung, function, term)
    tolerance: float


def _tails(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


@cache
def series(dtype: str, tolerance: float) -> Series:
    """Tabulate both functions to a relative tolerance."""
    limit = np.exp(_LOG_STEP * np.arange(-100, 64))
    angle = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    mu = limit[:, None] * (1 + np.cos(angle)) / 2
    root = np.sqrt(1 + mu)
    slope = -1 / (root * (1 + root))
    coefficients = (
        np.stack([mu * slope, slope], axis=1)
        @ np.cos(np.outer(angle, np.arange(2 * _MOST_TERMS)))
        * (2 / _NODES)
    )
    coefficients[..., 0] /= 2
    size = np.abs(coefficients)
    size[size < 1e-13 * size[..., :1]] = 0  # round-off
    # The error is relative to the smaller of the spread that remains and the spread removed.
    size /= np.minimum((1 + limit) ** -0.5, 1 - (1 + limit) ** -0.5)[:, None, None]
    size[:, ROOT_OVER_MU] *= limit[:, None]
    terms = np.maximum((_tails(size) > tolerance).sum(axis=-1), 2)
    # The recurrence carries a term's round-off through each step after it.
    leading = (
        (_tails(_tails(_tails(size))) * 1e-7 > tolerance).sum(axis=-1)
        if dtype == "float64"
        else terms
    )
    usable = terms.max(axis=1) <= _MOST_TERMS
    table = np.ascontiguousarray(coefficients[usable, :, :_MOST_TERMS], dtype)
    return Series(
        limit[usable], terms[usable], np.clip(leading, 1, terms)[usable], table, tolerance
    )


# The matrices below lie, by rows, at the start of flat arrays that serve one site after another.


@inner
def completed(M: np.ndarray, n: int) -> float:
    """Mirror a symmetric matrix's lower triangle, and bound its largest eigenvalue.

    The bound is from the eigenvalues' mean and spread (Wolkowicz and Styan 1980).
    """
    trace, squares = 0.0, M.dtype.type(0)
    for i in range(n):
        trace += M[np.uint64(i * n + i)]
        for j in range(i):
            M[np.uint64(j * n + i)] = M[np.uint64(i * n + j)]
    for i in range(n * n):
        squares += M[i] * M[i]
    return trace / n + math.sqrt(max(squares / n - (trace / n) ** 2, 0.0) * (n - 1))


@inner
def _scale(source: np.ndarray, factor: float, shift: float, n: int, target: np.ndarray) -> None:
    """Set a square matrix to factor × source + shift × I."""
    scale = target.dtype.type(factor)
    for i in range(n * n):
        target[i] = scale * source[i]
    for i in range(n):
        target[np.uint64(i * n + i)] += shift


@inner
def _recur(work: np.ndarray, shape: tuple[int, int], c: np.ndarray, low: int, high: int) -> None:
    """Take Clenshaw's recurrence down through some terms. Term k's sum is in ``work[k % 2]``."""
    rows, n = shape
    M, B, step = work[_MATRIX], work[_ROWS], work[_SPARE]
    for k in range(high - 1, low - 1, -1):
        product(work[1 - k % 2], M, step, (rows, n, n), PLAIN)
        old, coefficient = work[k % 2], work.dtype.type(c[k])
        half = work.dtype.type(1 - 0.5 * (k == 0))
        for i in range(rows * n):
            old[i] = coefficient * B[i] + half * step[i] - old[i]


@pasted
def _clenshaw(
    work: np.ndarray,
    single: np.ndarray,
    shape: tuple[int, int],
    table: Series,
    place: tuple[int, int],
) -> None:
    """Put B f(M) in ``work[0]``. The small terms, which are most, are summed in ``single``."""
    (rows, n), (rung, function) = shape, place
    # M becomes twice the matrix whose spectrum lies in [−1, 1].
    _scale(work[_MATRIX], 4 / table.limit[rung], -2.0, n, work[_MATRIX])
    c, last = table.coefficients[rung, function], table.terms[rung, function] - 1
    leading = min(table.leading[rung, function], last)
    for i in range(rows * n):
        work[last % 2, i], work[1 - last % 2, i] = c[last] * work[_ROWS, i], 0
    if leading < last:
        for part in (0, 1, _ROWS, _MATRIX):
            for i in range(n * n if part == _MATRIX else rows * n):
                single[part, i] = work[part, i]
        _recur(single, shape, c, leading, last)
        for part in (0, 1):
            for i in range(rows * n):
                work[part, i] = single[part, i]
    _recur(work, shape, c, 0, leading)


@pasted
def _newton_steps(bound: float, tolerance: float) -> int:
    """Count the Newton-Schulz steps that reach a tolerance, for eigenvalues up to a bound."""
    least, steps = 1 / math.sqrt(1 + bound), 0
    while 1 - least > tolerance and steps < 50:
        a = math.sqrt(3 / (1 + least + least * least))
        least, steps = a * least * (3 - a * least * a * least) / 2, steps + 1
    return max(steps, 1)


@pasted
def _newton_schulz(work: np.ndarray, shape: tuple[int, int], bound: float, steps: int) -> None:
    """Put B ((I + M)^−½ − I) in ``work[0]``, by the coupled iteration with each step scaled."""
    rows, n = shape
    root, inverse, T, spare = np.int64(_MATRIX), np.int64(1), np.int64(0), np.int64(_SPARE)
    unit = least = 1 / math.sqrt(1 + bound)  # the unit is that in which A's spectrum ends at 1
    _scale(work[root], unit * unit, unit * unit, n, work[root])
    for step in range(steps):
        a = math.sqrt(3 / (1 + least + least * least))
        least = a * least * (3 - a * least * a * least) / 2
        both = root  # the product of the root and its inverse, which starts as I
        if step:
            product(work[inverse], work[root], work[T], (n, n, n), PLAIN)
            both = T
        _scale(work[both], -a * a * a / 2, 1.5 * a, n, work[T])
        if step < steps - 1:
            product(work[root], work[T], work[spare], (n, n, n), PLAIN)
            root, spare = spare, root
        if step:
            product(work[T], work[inverse], work[spare], (n, n, n), PLAIN)
            inverse, spare = spare, inverse
        else:
            inverse, T = T, inverse
    last = 1 if inverse == 0 else inverse
    _scale(work[inverse], unit, -1.0, n, work[last])
    product(work[_ROWS], work[last], work[0], (rows, n, n), PLAIN)


@inner
def _rung(table: Series, bound: float) -> int:
    """Return the first rung that covers the bound; one past the ladder if none does."""
    steps = math.log(max(bound, 1e-30) / table.limit[0]) / _LOG_STEP
    return int(min(max(steps + 1, 0.0), len(table.limit)))


@pasted
def _change(
    Z: np.ndarray, B: np.ndarray, p: int, table: Series, work: np.ndarray, single: np.ndarray
) -> int:
    """Form B (A^−½ − I) from p rows of Z, and return its place in ``work``.

    The result is -1 if A is too ill-conditioned for this precision.
    """
    (rows, K), terms, rungs = B.shape, table.terms, len(table.limit)
    largest = _LARGEST_SINGLE if Z.itemsize == 4 else _LARGEST_DOUBLE
    n, function, rung = p, ROOT_OVER_MU, rungs
    if p < 0.85 * K:
        for i in range(p):
            for k in range(K):
                work[_SPARE, np.uint64(k * p + i)] = Z[i, k]
        product(Z, work[_SPARE], work[_MATRIX], (p, K, p), SYMMETRIC)
        bound = completed(work[_MATRIX], p)
        rung = _rung(table, bound) if bound <= largest else rungs
    if rung < rungs and terms[rung, ROOT_OVER_MU] * rows * p * p < 24 * K * K * K:
        product(B, work[_SPARE], work[_ROWS], (rows, K, p), PLAIN)
    else:
        product(Z, Z, work[_MATRIX], (K, p, K), TRANSPOSED + SYMMETRIC)
        n, function, bound = K, ROOT, completed(work[_MATRIX], K)
        if not bound <= largest:
            return -1
        for r in range(rows):
            for k in range(K):
                work[_ROWS, np.uint64(r * K + k)] = B[r, k]
        rung, steps = _rung(table, bound), _newton_steps(bound, table.tolerance / 16)
        cost = (terms[rung, ROOT] + table.leading[rung, ROOT]) / 2 if rung < rungs else np.inf
        if (cost - 2) * (rows + 2) >= 3 * (steps - 1) * K:
            _newton_schulz(work, (rows, K), bound, steps)
            return 0
    _clenshaw(work, single, (rows, n), table, (rung, function))
    if function == ROOT:
        return 0
    product(work[0], Z, work[1], (rows, p, K), PLAIN)
    return 1


@inner
def _normalised(row: np.ndarray, B: np.ndarray, r: int) -> float:
    """Copy a row at about the size 1, which is safe in float32 in any units. Return its size."""
    total = 0.0
    for k in range(len(row)):
        total += abs(row[k])
    scale = 1 / total if total > 1e-300 else 0.0
    for k in range(len(row)):
        B[r, k] = scale * row[k]
    return total


@pasted
def tapered_observations(
    links: Links, first: int, p: int, obs: Innovations, Z: np.ndarray, b: np.ndarray
) -> None:
    """Fill in Z and b = Zᵀz from the p observations of one site."""
    Y, d = obs
    K = Y.shape[1]
    for k in range(K):
        b[k] = 0
    for i in range(p):
        source, weight = np.uint64(links.source[first + i]), links.weight[first + i] / (K - 1)
        scale, z = Y.dtype.type(math.sqrt(weight)), Y.dtype.type(weight * d[source])
        for k in range(K):
            Z[i, k] = scale * Y[source, k]
            b[k] += z * Y[source, k]


@kernel
def _transform(
    X: np.ndarray,
    where: tuple[np.ndarray, np.ndarray],
    links: Links,
    obs: Innovations,
    table: Series,
    buffers: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """Update some (sites, rows) in the table's precision. Each site that is done becomes -1."""
    (sites, rows), (Z, B, work, single, b, sizes) = where, buffers
    R, K = len(rows), X.shape[2]
    for number in range(len(sites)):
        s, sites[number] = sites[number], -1
        first, p, total = links.start[s], links.start[s + 1] - links.start[s], 0.0
        for r in range(R if p else 0):
            sizes[r] = _normalised(X[s, rows[r]], B, r)
            total += sizes[r]
        if total == 0:
            continue
        tapered_observations(links, first, p, obs, Z, b)
        size = _normalised(b, B, R)
        place = _change(Z, B, p, table, work, single)
        if place < 0:
            sites[number] = s
            continue
        F = work[place]
        for k in range(K):
            b[k] = size * (B[R, k] + F[np.uint64(R * K + k)])
        for r in range(R):
            mean, row = obs[0].dtype.type(0), np.uint64(rows[r])
            for k in range(K):
                mean += (B[r, k] + F[np.uint64(r * K + k)]) * b[k]
            for k in range(K):
                out[s, row, k] += sizes[r] * (F[np.uint64(r * K + k)] + mean)


def _by_singular_values(
    X: np.ndarray, links: Links, sites: np.ndarray, obs: Innovations
) -> np.ndarray:
    """Return the increments of a few sites whose observations are very accurate."""
    first, count = links.start[sites, None], np.diff(links.start)[sites, None]
    place = np.arange(count.max())
    link = first + np.minimum(place, count - 1)
    scale = np.sqrt(links.weight[link] * (place < count) / (X.shape[2] - 1))
    source = links.source[link]
    U, s, Vt = np.linalg.svd(scale[..., None] * obs.Y[source], full_matrices=False)
    # Directions that exist only by round-off would carry large innovations into the state.
    s[s < s[:, :1] * 1e-14] = 0
    weights = np.einsum("spn,sp->sn", U, scale * obs.d[source]) * s / (1 + s * s)
    projected = X @ Vt.mT
    return (projected * (1 / np.sqrt(1 + s * s) - 1)[:, None]) @ Vt + projected @ weights[..., None]


def aligned(shape: tuple[int, int], dtype: str = "float32") -> np.ndarray:
    """Allocate an array that starts a cache line, so that no vector straddles two."""
    room = np.empty(shape[0] * shape[1] + 16, dtype)
    first = -room.ctypes.data % 64 // room.itemsize
    return room[first : first + shape[0] * shape[1]].reshape(shape)


def transform(
    X: np.ndarray,
    rows: np.ndarray,
    links: Links,
    in_type: Callable[[str], Innovations],
    out: np.ndarray,
) -> None:
    """Add the LETKF's increments of some rows of X to ``out``. ``in_type`` gives Y a precision."""
    left, K = np.arange(len(X)), X.shape[2]
    most, size = np.diff(links.start).max(initial=0), -(-K * max(K, len(rows) + 1) // 16) * 16
    for dtype, tolerance in (("float32", 1e-5), ("float64", 1e-9))[X.itemsize // 8 :]:
        if len(left):
            Z, B = aligned((most, K), dtype), aligned((len(rows) + 1, K), dtype)
            work, single = aligned((5, size), dtype), aligned((5, size), "float32")
            buffers = Z, B, work, single, np.empty(K, dtype), np.empty(len(rows))
            _transform(
                X, (left, rows), links, in_type(dtype), series(dtype, tolerance), buffers, out
            )
            left = left[left >= 0]
    for first in range(0, len(left), 32):
        sites = left[first : first + 32]
        where = np.ix_(sites, rows)
        out[where] += _by_singular_values(X[where], links, sites, in_type("float64"))
