"""The bias of observations, learned from their innovations (Dee 2005; Miyoshi et al. 2010)."""

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed, suggestion
from xda._settings import Setting, number
from xda.adaptive._bias_solver import bias_step
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive, AdaptiveBias, Filter
from xda.analysis._increments import Update
from xda.inflation._base import Learned
from xda.localization._localization import type_label
from xda.observations._network import Network
from xda.observations._observations import Observations
from xda.quantities._decoding import masked

COEFFICIENTS, PRECISION = "bias_coefficient", "bias_precision"
#: What tells the groups apart: the value of the column ``by``, the variable, and its units.
KEYS = ("bias_group", "bias_variable", "bias_units")
_FIRST_GUESS = 3.0  # how large a bias may be, in standard deviations of the innovation

Key = tuple[str, str, str]


@dataclass(frozen=True, repr=False)
class BiasCorrection(Setting, AdaptiveBias):
    """Estimate the bias of each group of observations, and subtract it from their values.

    The bias is a constant, plus a slope times each predictor. With those in A, the coefficients
    gain (AᵀS⁻¹A + Λ)⁻¹ AᵀS⁻¹ (d − Aβ) before each analysis, where S is the covariance of the
    innovations d and Λ is the precision from earlier cycles. They are ``bias_coefficient`` in
    `Result.learned`, in the observations' units. Pass that on through ``previous=``.

    Parameters
    ----------
    by : str
        The observations' column whose values make the groups, such as ``"platform"``. Each
        variable of a group has its own coefficients.
    predictors : list of str
        Columns of numbers on which the bias depends, such as a scan angle.
    anchors : list
        The groups that have no bias. Without any, the model's own bias is taken for theirs.
    cycles : float
        The length of the memory. A longer one gives steadier coefficients.

    Notes
    -----
    A group that is absent from a cycle keeps its coefficients. An observation that lacks a
    predictor is flagged ``missing_value``, unless its whole group lacks that predictor.

    Quality control uses the bias of the cycle before. The screening compares each group of five or
    more about its own median, so it lets a new bias pass. ``outlier_threshold`` does not, and can
    keep a large bias from ever being learned.

    Examples
    --------
    >>> BiasCorrection("platform", predictors=["angle"], anchors=["buoy"]).anchors
    ('buoy',)
    """

    by: str
    predictors: Iterable[str] = ()
    anchors: Iterable[object] = ()
    _: KW_ONLY
    cycles: float = 10

    def __post_init__(self) -> None:
        predictors, anchors = (
            tuple(one) if isinstance(one, Iterable) and not isinstance(one, str) else (one,)
            for one in (self.predictors, self.anchors)
        )
        if not all(isinstance(name, str) for name in (self.by, *predictors)):
            raise TypeError(
                f"by={self.by!r} and predictors={self.predictors!r} will not do. Name columns, as "
                'in BiasCorrection("platform", predictors=["angle"]).'
            )
        number("cycles", self.cycles, 1)
        self._set(predictors=predictors, anchors=tuple(map(type_label, anchors)))

    @property
    def columns(self) -> list[Hashable]:
        return [self.by, *self.predictors]

    def _labels(self, observations: Observations) -> tuple[np.ndarray, list[str]]:
        """Return a code for each observation's group, and the distinct labels."""
        columns = observations.dataset.variables
        for name in (name for name in self.columns if name not in columns):
            raise ValueError(
                f"BiasCorrection needs {name!r}, which is not a column of the observations. "
                f"{suggestion(name, columns)}"
            )
        codes, values = pd.factorize(observations.column(self.by).values, use_na_sentinel=False)
        return codes, [type_label(value) for value in values]

    def check_observations(self, obs: xr.Dataset) -> None:
        wanted = [
            n for n in ("value", "error_std", "variable", *self.columns) if n in obs.variables
        ]
        observations = Observations(obs[wanted] if set(self.columns) <= set(wanted) else obs)
        labels = dict.fromkeys(self._labels(observations)[1])
        for anchor in (anchor for anchor in self.anchors if labels and anchor not in labels):
            raise ValueError(
                f"anchors= names {anchor!r}, which no observation has as its {self.by!r}. "
                f"{suggestion(anchor, labels)}"
            )

    def prepare(self, network: Network, method: Filter, updated: list[Hashable]) -> Adaptive:
        observations = network.observations
        A = np.ones((observations.size, len(self.columns)))
        if not observations.size:
            return _Estimator(self, method, [], np.empty(0, int), A)
        (codes, labels), (units, words) = self._labels(observations), observations.units
        distinct, group = np.unique(
            [codes, observations.variable, units], axis=1, return_inverse=True
        )
        group = group.ravel()  # numpy 2.0.0 gives it two dimensions
        keys = [(labels[a], observations.variables[b], words[c]) for a, b, c in distinct.T]
        for k, name in enumerate(self.predictors, 1):
            if (column := observations.column(name)).dtype.kind not in "fiub":
                raise TypeError(f"The predictor {name!r} holds {column.dtype}. Give numbers.")
            A[:, k] = masked(column).values
            # A predictor that a whole group lacks, as buoys lack a scan angle, does not apply.
            A[~np.isin(group, group[np.isfinite(A[:, k])]), k] = 0
        anchors = set(self.anchors)
        A[np.array([label in anchors for label in labels])[codes]] = 0
        return _Estimator(self, method, keys, group, A)


class _Known(NamedTuple):
    """The coefficients of some groups, and the precision of each group's."""

    keys: list[Key]
    coefficients: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True, eq=False)
class _Estimator(AdaptiveBias):
    """A bias correction for one set of observations."""

    setting: BiasCorrection
    method: Filter
    keys: list[Key]
    group: np.ndarray  # of each observation
    A: np.ndarray  # its predictors, after a 1; all zero for an anchor

    @property
    def _predictors(self) -> list[str]:
        return ["constant", *self.setting.predictors]

    def _recalled(self, learned: Learned) -> tuple[_Known, np.ndarray]:
        """Return a copy of the earlier groups, then the new ones, and each observation's place."""
        keys, size = [], len(self._predictors)
        coefficients, precision = np.zeros((0, size)), np.zeros((0, size, size))
        if COEFFICIENTS in learned:
            if (found := learned["bias_predictor"].values.tolist()) != self._predictors:
                raise ValueError(
                    f"previous= has a bias that depends on {listed(found)}, and this one on "
                    f"{listed(self._predictors)}. Give the same predictors, or leave previous= out."
                )
            columns = (learned[key].values.astype(str).tolist() for key in KEYS)
            keys = list(zip(*columns, strict=True))
            coefficients, precision = learned[COEFFICIENTS].values, learned[PRECISION].values
        places = {key: i for i, key in enumerate(dict.fromkeys([*keys, *self.keys]))}
        new = len(places) - len(keys)
        known = _Known(
            list(places),
            np.pad(coefficients, [(0, new), (0, 0)]),
            np.pad(precision, [(0, new), (0, 0), (0, 0)]),
        )
        return known, np.array([places[key] for key in self.keys], int)[self.group]

    def bias(self, learned: Learned) -> np.ndarray:
        """Return what to subtract from each observed value."""
        known, place = self._recalled(learned)
        return np.asarray((self.A * known.coefficients[place]).sum(axis=1))

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update]:
        """Improve the coefficients, and take the rest of the bias from the innovations."""
        known, place = self._recalled(ensemble.prior.previous)
        rows, covariance = ensemble.used.rows, self.method.prior_covariance(ensemble)
        A = self.A[rows] * (ensemble.network.scale[rows] / ensemble.error)[:, None]
        # Only the groups that are present change.
        present, group, counts = np.unique(place[rows], return_inverse=True, return_counts=True)
        remembered = known.precision[present] * (1 - 1 / self.setting.cycles)
        # The first guess is worth a share of one observation, whatever the predictors' scales.
        guess = np.zeros_like(remembered)
        weight = 1 / (_FIRST_GUESS**2 * (1 + covariance.variances()) * counts[group])
        np.add.at(guess, group, weight[:, None, None] * A[:, :, None] * A[:, None, :])
        step, own = bias_step(covariance, A, group, remembered + guess)
        known.coefficients[present] += step
        known.precision[present] = remembered + own
        learned = self._labelled(known)
        corrected = replace(ensemble, d=ensemble.d - (A * step[group]).sum(axis=1))
        return corrected, Update(learners=(lambda _: learned,))

    def _labelled(self, known: _Known) -> Learned:
        meanings = (f"value of {self.setting.by}", "observed variable", "units of the observations")
        learned: dict[Hashable, xr.Variable] = {
            name: xr.Variable("bias_group", np.array(column, str), {"long_name": meaning})
            for name, column, meaning in zip(
                KEYS, zip(*known.keys, strict=True), meanings, strict=True
            )
        }
        dims = ("bias_group", "bias_predictor", "bias_predictor_2")
        return learned | {
            "bias_predictor": xr.Variable(dims[1], np.array(self._predictors, str)),
            COEFFICIENTS: xr.Variable(
                dims[:2], known.coefficients, {"long_name": "bias per unit of the predictor"}
            ),
            PRECISION: xr.Variable(
                dims, known.precision, {"long_name": "inverse covariance of the coefficients"}
            ),
        }
