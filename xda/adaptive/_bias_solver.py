"""The least-squares problem of the bias, in time and memory that grow linearly with the groups.

Moving platforms meet many others, so the matrix AᵀS⁻¹A and its factors would be nearly full. They
are never formed. Each patch of observations keeps its own rows of S^−½ A, and conjugate gradients
need only products with those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xda.analysis._patches import PriorCovariance, innovation_covariance, patches

_TOLERANCE = 1e-9
_RIDGE = 1e-10  # of the diagonal, for predictors that a group's observations cannot tell apart


class _WhitenedRows(NamedTuple):
    """What the core of a patch says beyond its neighbours, with errors that are white."""

    groups: np.ndarray
    A: np.ndarray  # on (observation, group × predictor)
    d: np.ndarray


def _whitened(
    covariance: PriorCovariance, A: np.ndarray, group: np.ndarray
) -> Iterator[_WhitenedRows]:
    """Yield the rows of S^−½ A and S^−½ d. With one patch they are exact."""
    from scipy.linalg import cholesky, solve_triangular

    ensemble = covariance.ensemble
    for rows, neighbours in patches(ensemble, ensemble.used.sites.variable[: len(A)]):
        groups, local = np.unique(group[rows], return_inverse=True)
        design = np.zeros((len(rows), len(groups), A.shape[1]))
        design[np.arange(len(rows)), local] = A[rows]
        root = cholesky(innovation_covariance(covariance, rows))
        white = solve_triangular(root, np.eye(len(rows))[:, neighbours:]).T
        yield _WhitenedRows(groups, white @ design.reshape(len(rows), -1), white @ ensemble.d[rows])


def bias_step(
    covariance: PriorCovariance,
    A: np.ndarray,
    group: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (AᵀS⁻¹A + Λ)⁻¹ AᵀS⁻¹d on (group, predictor), and each group's own block of AᵀS⁻¹A.

    A holds each observation's predictors, and ``precision`` each group's block of Λ.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    parts, size = list(_whitened(covariance, A, group)), A.shape[1]
    right, own = np.zeros(precision.shape[:2]), np.zeros(precision.shape)
    for groups, rows, d in parts:
        by_group = rows.reshape(len(d), -1, size)
        right[groups] += (d @ rows).reshape(-1, size)
        own[groups] += np.einsum("ogi,ogj->gij", by_group, by_group)
    diagonal = np.einsum("gii->gi", own + precision)
    precision = precision + np.where(diagonal > 0, _RIDGE * diagonal, 1)[..., None] * np.eye(size)
    # In the unknowns u, where a group's step is T u, each group's own block is the identity.
    T = np.linalg.inv(np.linalg.cholesky(own + precision)).mT

    def product(u: np.ndarray) -> np.ndarray:
        step = T @ u.reshape(-1, size, 1)
        total = precision @ step
        for groups, rows, _ in parts:
            total[groups] += (rows @ step[groups].ravel() @ rows).reshape(-1, size, 1)
        return np.asarray(T.mT @ total).ravel()

    system = LinearOperator((right.size, right.size), product, dtype=float)
    u, failed = cg(
        system, (T.mT @ right[..., None]).ravel(), rtol=_TOLERANCE, maxiter=1000 + 10 * right.size
    )
    if failed:
        raise ValueError(
            f"bias= cannot tell the biases of {len(own)} groups from the error of the prior, "
            "because the observations are dense and very accurate. Merge them with xda.superob, "
            "or give a by= with fewer groups."
        )
    return (T @ u.reshape(-1, size, 1))[..., 0], own
