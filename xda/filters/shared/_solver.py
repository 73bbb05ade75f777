"""The one solver in observation space: (H P Hᵀ + R) W = D, where P is a sum of terms."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, Notes, Transform, Update
from xda.filters.shared._covariances import (
    Covariance,
    GlobalCovariance,
    SampleCovariance,
    SpectralCovariance,
    TaperedCovariance,
    ensemble_covariance,
)
from xda.kernels._solve import (
    NoConvergenceError,
    NotPositiveDefiniteError,
    Operator,
    Solution,
    approximate_inverse,
    as_links,
    cholesky_inverse,
    conjugate_gradients,
    kalman_transform,
    with_low_rank,
)
from xda.kernels._sparse import multiply

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SMALL, _DENSE_AT_MOST = 1200, 5000  # observations
TOLERANCE = 1e-11


class InnovationCovariance:
    """S = H P Hᵀ + R, in units of the observations' errors.

    It is the matrix ``S``, dense or sparse, plus the terms in ``wide``, which link all pairs.
    """

    def __init__(
        self, ensemble: ObsEnsemble, terms: Sequence[Covariance], dense: bool | None = None
    ) -> None:
        for term in terms:
            if isinstance(term, TaperedCovariance):
                term.sources.weighting.require_definite()
        terms = [term.as_covariance(ensemble) for term in terms]
        self._ensemble, self.terms = ensemble, terms
        tapered = [term for term in terms if isinstance(term, TaperedCovariance)]
        self.wide = [term for term in terms if isinstance(term, GlobalCovariance)]
        self.tapers = " and ".join(term.sources.weighting.description for term in tapered)
        self.notes = Notes(mixed_weight=min((t.notes.mixed_weight for t in tapered), default=1.0))
        size = len(ensemble.d)
        for term in tapered:
            term.check_size()
        crowded = any(term.sources.crowding > len(term.sources) / 8 for term in tapered)
        # An iteration with a spectral term transforms the whole grid, and has no preconditioner.
        crowded |= any(
            isinstance(t, SpectralCovariance) and len(t.places) <= _DENSE_AT_MOST for t in terms
        )
        self.dense = size <= (_DENSE_AT_MOST if crowded else _SMALL) if dense is None else dense
        self.S: np.ndarray | csr_array
        if self.dense:
            parts = [term.dense_matrix() for term in tapered]
            parts += [term.among(np.arange(size)) for term in self.wide]
            self.S, self.wide = sum(parts, self._dense_errors()), []
        else:
            self.S = sparse = sum((term.matrix() for term in tapered), self._sparse_errors())
            sparse.sort_indices()

    def _dense_errors(self) -> np.ndarray:
        R = self._ensemble.used.correlation
        return np.eye(len(self._ensemble.d)) if R is None else R.toarray()

    def _sparse_errors(self) -> "csr_array":
        from scipy.sparse import eye_array

        R = self._ensemble.used.correlation
        return eye_array(len(self._ensemble.d), format="csr") if R is None else R.copy()

    def shifted(self, shift: float) -> Self:
        """Return S + shift × R."""
        other = copy.copy(self)
        other.S = self.S + shift * (self._dense_errors() if self.dense else self._sparse_errors())
        return other

    def eigenvalue_bound(self) -> float:
        """Return a number that no eigenvalue of R⁻¹ S is above."""
        S, used = self.S, self._ensemble.used
        sums = np.abs(S).sum(axis=1) if isinstance(S, np.ndarray) else abs(S).sum(axis=1)
        bound = sums.max() + sum(term.variances().sum() for term in self.wide)
        if used.correlation is not None:
            bound *= abs(used.power(-0.5)).sum(axis=1).max() ** 2
        return float(bound)

    @property
    def symmetric(self) -> bool:
        """Whether the factors between variables are the same in both directions."""
        factors = self._ensemble.weighting.factors
        return factors is None or np.array_equal(factors, factors.T)

    def solve(
        self, D: np.ndarray, tolerance: float = TOLERANCE, correction: Operator | None = None
    ) -> Solution:
        """Solve for each column of D, where the matrix of column k may be S minus a correction."""
        try:
            return self._solve(D, tolerance, correction)
        except NotPositiveDefiniteError:
            raise not_positive_definite(self.tapers) from None
        except NoConvergenceError as error:
            iterations, residual = error.args
            raise np.linalg.LinAlgError(
                f"The solve did not converge: after {iterations} iterations the residual is "
                f"{residual:.1g}, above the tolerance of {tolerance:g}. Observations that are "
                "dense and very accurate cause this; merge them with xda.superob, or use letkf."
            ) from None

    def _solve(self, D: np.ndarray, tolerance: float, correction: Operator | None) -> Solution:
        if not self.symmetric:
            return self._solve_unsymmetric(D, correction)
        if isinstance(self.S, np.ndarray):
            inverse, explicit = cholesky_inverse(self.S.copy()), partial(np.matmul, self.S)
            if correction is None:
                return Solution(inverse(D), 1)
        else:
            inverse = approximate_inverse(self.S, self._ensemble.used.keys)
            explicit = partial(multiply, as_links(self.S))
            for term in self.wide:
                if isinstance(term, SampleCovariance):
                    inverse = with_low_rank(inverse, term.Y * term.weight**0.5)

        def product(W: np.ndarray) -> np.ndarray:
            total = sum((term.product(W) for term in self.wide), explicit(W))
            return total if correction is None else total - correction(W)

        return conjugate_gradients(product, inverse, D, tolerance)

    def _solve_unsymmetric(self, D: np.ndarray, correction: Operator | None) -> Solution:
        from scipy.sparse.linalg import splu

        if correction is not None or self.wide:
            raise one_way_factors(self.tapers)
        S = self.S
        W = np.linalg.solve(S, D) if isinstance(S, np.ndarray) else splu(S.tocsc()).solve(D)
        return Solution(np.ascontiguousarray(W), 1)

    def update(self, W: np.ndarray) -> Update:
        """Return the update P Hᵀ W."""
        return sum((term.update(W) for term in self.terms), Update(notes=self.notes))


def global_update(ensemble: ObsEnsemble, covariance: SampleCovariance, D: np.ndarray) -> Update:
    """Return P Hᵀ S⁻¹ D without a taper, by a solve whose size is the number of members."""
    root = covariance.weight**0.5
    T = kalman_transform(ensemble.whiten(root * covariance.Y), ensemble.whiten(D))
    return Update({PRIOR: Transform(root * T)})


def kalman_update(ensemble: ObsEnsemble, innovations: np.ndarray) -> Update:
    """Add to each member the localized Kalman gain, ρ∘Pxy (ρ∘Pyy + R)⁻¹, times its innovations.

    Parameters
    ----------
    ensemble : ObsEnsemble
        What `Filter.compute_weights` was given.
    innovations : numpy array on (observation, member)
        In units of the observations' errors, like ``ensemble.Y``.

    Returns
    -------
    Update
    """
    D = np.ascontiguousarray(innovations, float)
    if D.shape != ensemble.Y.shape:
        raise ValueError(
            f"innovations has the shape {D.shape}. Give one column for each member, like "
            f"ensemble.Y: {ensemble.Y.shape}."
        )
    covariance = ensemble_covariance(ensemble, 1 / (ensemble.members - 1), model_space=False)
    if isinstance(covariance, SampleCovariance):
        return global_update(ensemble, covariance, D)
    system = InnovationCovariance(ensemble, [covariance])
    return system.update(system.solve(D).W)


def one_way_factors(tapers: str) -> Exception:
    """Describe factors between variables that a symmetric solver cannot use."""
    return ValueError(
        f"{tapers} has variables= factors that differ by direction, so it is no covariance, and "
        "this method needs one. Give both directions the same factor."
    )


def not_positive_definite(tapers: str) -> Exception:
    """Describe a failed factorization."""
    return np.linalg.LinAlgError(
        f"The covariance of the observations is not positive definite with {tapers}. Use a shorter "
        "GaspariCohn, or letkf. The causes are a Boxcar; a taper wider than half the globe or a "
        "periodic domain; variables= factors; and many observations that lack a coordinate of "
        "the taper, to which Localization(levels=) can give a level."
    )
