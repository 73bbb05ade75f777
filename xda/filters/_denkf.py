"""The deterministic EnKF."""

from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import Update
from xda.filters._registry import register_filter
from xda.filters.shared._solver import kalman_update


class DEnKF(Filter):
    """Analyse with the deterministic ensemble Kalman filter (Sakov and Oke 2008).

    The mean gets the Kalman update, and the perturbations get half of it: with the localized gain
    K, x̄ ← x̄ + K d and X′ ← X′ − ½ K Y′. The observations are not perturbed, and their order does
    not matter. The analysis keeps a little more spread than the Kalman filter's.

    Parameters
    ----------
    {shared}

    {returns}

    Examples
    --------
    A prior of mean 0 and variance 4, and an observation of 2 with the same variance:

    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=2.0, x=[0.0])
    >>> xda.denkf(prior, obs, localization=5).u.values.ravel().round(3).tolist()
    [-0.5, 1.0, 2.5]
    """

    name = "denkf"

    def compute_weights(self, ensemble: ObsEnsemble) -> Update:
        """Give each member the mean's innovation, less half of its own perturbation."""
        return kalman_update(ensemble, ensemble.d[:, None] - ensemble.Y / 2)


denkf = register_filter(DEnKF)
