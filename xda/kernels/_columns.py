"""Copying columns of the state from a chunk, on (member, layer, point), into X, and back."""

import numpy as np
from numpy.typing import ArrayLike

from xda.kernels._jit import inner, kernel

#: Values of this size or more are fill values that a file did not declare, and count as missing.
FILL = 1e30
# So many members are copied side by side, so that their waits for memory overlap.
_AT_ONCE = 8


@kernel
def gather(chunk: np.ndarray, points: np.ndarray, first_row: int, X: np.ndarray) -> None:
    """Copy one variable's values at some points into its rows of X."""
    whole = len(chunk) - len(chunk) % _AT_ONCE
    for layer in range(chunk.shape[1]):
        row = np.uint64(first_row + layer)
        for first in range(0, whole, _AT_ONCE):
            for s in range(len(points)):
                for k in range(_AT_ONCE):
                    X[s, row, np.uint64(first + k)] = chunk[
                        np.uint64(first + k), layer, np.uint64(points[s])
                    ]
        for k in range(whole, len(chunk)):
            for s in range(len(points)):
                X[s, row, np.uint64(k)] = chunk[np.uint64(k), layer, np.uint64(points[s])]


def centre(X: np.ndarray) -> np.ndarray:
    """Subtract the mean over the last axis in place; return which (site, row) have all members.

    A row with a missing member becomes zero, so that it takes no part in the analysis.
    """
    valid = np.empty(X.shape[:2], np.bool_)
    _centre(X, valid)
    return valid


@kernel
def _centre(X: np.ndarray, valid: np.ndarray) -> None:
    centre_sites(X, valid, len(X))


@inner
def centre_sites(X: np.ndarray, valid: np.ndarray, sites: int) -> None:
    """Do the work of `centre` for the first so many sites."""
    K = X.shape[2]
    for s in range(sites):
        for r in range(X.shape[1]):
            # Subtracting one member first makes the perturbations of equal members exactly zero.
            shift, present = X[s, r, 0], 0
            for k in range(K):
                present += abs(X[s, r, k]) < X.dtype.type(FILL)
                X[s, r, k] -= shift
            total = X.dtype.type(0)
            for k in range(K):
                total += X[s, r, k]
            valid[s, r] = finite = present == K
            mean = total / X.dtype.type(K)
            for k in range(K):
                X[s, r, k] = X[s, r, k] - mean if finite else 0


@kernel
def scatter(
    increment: np.ndarray, valid: np.ndarray, points: np.ndarray, first_row: int, chunk: np.ndarray
) -> None:
    """Add one variable's rows of the increment to the chunk."""
    whole = len(chunk) - len(chunk) % _AT_ONCE
    for layer in range(chunk.shape[1]):
        row = np.uint64(first_row + layer)
        for first in range(0, whole, _AT_ONCE):
            for s in range(len(points)):
                point = np.uint64(points[s])
                if not valid[s, row]:
                    continue
                for k in range(_AT_ONCE):
                    chunk[np.uint64(first + k), layer, point] += increment[
                        s, row, np.uint64(first + k)
                    ]
        for k in range(whole, len(chunk)):
            for s in range(len(points)):
                if valid[s, row]:
                    chunk[np.uint64(k), layer, np.uint64(points[s])] += increment[
                        s, row, np.uint64(k)
                    ]


@kernel
def store(values: np.ndarray, changed: np.ndarray, points: np.ndarray, chunk: np.ndarray) -> None:
    """Copy one variable's rows to the chunk, where they have changed."""
    for layer in range(chunk.shape[1]):
        for k in range(chunk.shape[0]):
            for s in range(len(points)):
                if changed[s, layer]:
                    chunk[k, layer, np.uint64(points[s])] = values[s, layer, k]


def perturbations(values: ArrayLike) -> np.ndarray:
    """Return deviations from the mean of an array on (anything, member), in float64."""
    X = np.array(values, dtype=np.float64, order="C")
    centre(X[None])
    return X
