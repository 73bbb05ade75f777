"""Local analyses whose transform is any function, for filters from outside xda."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, LocalIncrements, Update
from xda.kernels._search import Links

LocalAnalysis = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class _ByFunction(LocalIncrements):
    """The increments X (T − I), with T from a function at each point. The arrays are (Y, d)."""

    analysis: LocalAnalysis

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        (Y, d), identity = self.arrays, np.eye(X.shape[2])
        for point in np.flatnonzero(np.diff(links.start)):
            own = slice(links.start[point], links.start[point + 1])
            T = self.analysis(Y[links.source[own]], d[links.source[own]], links.weight[own])
            if np.shape(T) != identity.shape:
                raise ValueError(
                    f"The local analysis returned the shape {np.shape(T)}. It must return a matrix "
                    f"of members by members, {identity.shape}."
                )
            out[point, rows] += X[point, rows] @ (T - identity)


def local_update(ensemble: ObsEnsemble, analysis: LocalAnalysis) -> Update:
    """Update each point by a transform of the members, from the observations within its reach.

    Parameters
    ----------
    ensemble : ObsEnsemble
        What `Filter.compute_weights` was given.
    analysis : function
        ``analysis(Y, d, taper)`` gets the whitened rows of Y and d that reach a point, and their
        weights. It returns a matrix T of members by members. The analysis members there are the
        prior mean plus X′ T, where X′ are the prior perturbations.

    Returns
    -------
    Update
    """
    whitened = ensemble.whiten(ensemble.Y), ensemble.whiten(ensemble.d)
    return Update({PRIOR: _ByFunction(ensemble.neighbourhood(), whitened, analysis)})
