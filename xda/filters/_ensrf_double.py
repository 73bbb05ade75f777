"""The double EnSRF, in which each half of the ensemble is updated with the other's covariance."""

import numpy as np

from xda._arrays import computed
from xda.analysis._anamorphosis import transformed
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Update, stored_update
from xda.filters.shared._covariances import TaperedCovariance
from xda.filters.shared._perturbed import halves
from xda.kernels._columns import perturbations
from xda.kernels._solve import as_matrix
from xda.observations._network import Network

LARGEST_STATE = 2000


def check_double_square_root(network: Network, rotate: bool) -> None:
    """Refuse what the double square-root filter cannot do."""
    size = sum(len(field.z) * field.grid.size for field in network.layout.fields.values())
    if size > LARGEST_STATE:
        raise ValueError(
            'ensrf with covariance_from="other_half" forms state-by-state matrices, '
            "so it takes at "
            f"most {LARGEST_STATE} values, and the state has {size}. Use enkf with that keyword."
        )
    network.require_linear('ensrf with covariance_from="other_half"')
    if rotate:
        raise ValueError(
            'rotate=True does not go with covariance_from="other_half". Leave one out.'
        )


def _is_singular(eigenvalues: np.ndarray) -> bool:
    return bool(len(eigenvalues) and eigenvalues[0] <= 1e-12 * eigenvalues[-1])


def _power(P: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(P)
    if exponent < 0 and _is_singular(values):
        raise np.linalg.LinAlgError(
            'With covariance_from="other_half", ensrf inverts the localized covariance of each '
            "half, and that is singular. Give localization= a shorter taper, or use enkf."
        )
    return (vectors * np.maximum(values, 0) ** exponent) @ vectors.T


def double_square_root(ensemble: ObsEnsemble) -> Update:
    """Transform each half by (Pᵃ)^½ (Pᵇ)^−½, with the other's gain (Whitaker and Hamill 2002)."""
    from scipy.sparse import csr_array

    ensemble.weighting.require_definite()
    layout, K = ensemble.layout, ensemble.members
    arrays = dict(
        zip(ensemble.prior.arrays, computed(*ensemble.prior.arrays.values()), strict=True)
    )
    arrays = dict(transformed(arrays, ensemble.changes))
    X = perturbations(np.hstack([array.reshape(K, -1) for array in arrays.values()]).T)
    firsts = np.cumsum([0, *(array[0].size for array in arrays.values())])
    everything = {name: np.arange(array[0].size) for name, array in arrays.items()}
    sources = ensemble.used.on_cells("state", everything, ensemble.weighting)
    read = ensemble.network.stencil.cells
    H = np.zeros((len(ensemble.d), len(X)))
    H[:, np.concatenate([firsts[layout.fields[n].number] + cells for n, cells in read.items()])] = (
        ensemble.tangent.toarray()
    )
    H, d = ensemble.whiten(H), ensemble.whiten(ensemble.d)
    covariance = TaperedCovariance(1 / (K - 1), csr_array(H), sources, X).as_covariance(ensemble)
    sources = covariance.sources
    rho = np.vstack([as_matrix(links, len(X)).toarray() for _, links in sources.among()])
    free, increment = X.any(axis=1), np.zeros_like(X)
    H, X, rho = H[:, free], X[free], rho[np.ix_(free, free)]
    # Values that lack a coordinate of the taper get an update of their own, and stay out of this.
    placed = np.flatnonzero(sources.lacked[free] == 0)
    updated = np.flatnonzero(np.isin(sources.sites.variable[free], ensemble.group.variables))
    for own, other in halves(X) if free.any() else ():
        theirs = rho * (other @ other.T) / (K // 2 - 1)
        gain = np.linalg.solve(H @ theirs @ H.T + np.eye(len(H)), H @ theirs).T
        mean = X[:, own].mean(axis=1, keepdims=True)
        deviations = X[:, own] - mean
        prior = rho * (deviations @ deviations.T) / (K // 2 - 1)
        kept = np.eye(len(X)) - gain @ H
        analysis = kept @ prior @ kept.T + gain @ gain.T  # equation A1
        rows, shrunk = placed, deviations.copy()
        if ensemble.group.lacks and _is_singular(np.linalg.eigvalsh(prior[np.ix_(rows, rows)])):
            rows = updated  # without its taper, the rest of the state has too few members
        if len(rows):
            block = np.ix_(rows, rows)
            shrunk[rows] = _power(analysis[block], 0.5) @ _power(prior[block], -0.5) @ shrunk[rows]
        increment[np.ix_(free, own)] = gain @ (d[:, None] - H @ mean) + shrunk - deviations
    parts = zip(arrays.items(), np.split(increment, firsts[1:-1]), strict=True)
    increments = {name: part.T.reshape(array.shape) for (name, array), part in parts}
    return stored_update(increments, increment) + Update(notes=covariance.notes)
