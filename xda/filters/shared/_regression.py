"""Increments by regression on the observations, which the solves and the sweeps both end in."""

from dataclasses import dataclass

import numpy as np

from xda.analysis._increments import PRIOR, Columns, LocalIncrements, StateInput
from xda.kernels._regression import Gains, regress
from xda.kernels._search import Links


@dataclass(frozen=True, eq=False)
class Regression(LocalIncrements):
    """Each source adds ρ (x · y) v to a row x of the input ``basis``. The arrays are (Y, V).

    If it is ``serial``, x includes the increments from the earlier sources.
    """

    serial: bool = False
    basis: StateInput = PRIOR
    well_conditioned: bool = False

    @property
    def tolerates_float32(self) -> bool:
        """Whether float32 arithmetic is accurate enough for float32 data."""
        return self.well_conditioned

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        if (X := columns.of(self.basis)) is not None:
            self._add(columns.batch, X, out)

    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        regress(X, rows, links, Gains(self.arrays[0], self.arrays[1], self.serial), out, None)


@dataclass(frozen=True, eq=False)
class OwnRegression(Regression):
    """Each source adds ρ xₖ vₖ to member k, whose own perturbation is xₖ. Y is all ones."""

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        factor = np.zeros_like(out)
        self._add(columns.batch, np.ones((*out.shape[:2], 1)), factor)
        out += factor * columns.X
