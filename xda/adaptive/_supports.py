"""The search for the Gaspari-Cohn supports that cross-validate best in some regions."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from xda.geometry._scales import Scales
from xda.kernels._tapers import gaspari_cohn
from xda.kernels._validation import Errors, Trial

# The weight of the real observations' verdict: its limit, and the count that gets half of that.
_MOST_TRUST, _HALF_AT = 0.6, 250
_LEAST_GAIN = 0.02  # of the square error, for which a type of observation gets its own support
_FEWEST_OF_A_TYPE, _MOST_TYPES = 10, 4
_ROUND_OFF = 1e-6  # scores that differ by less are equal


class Lengths(NamedTuple):
    """The supports of a taper. Some types of observation have a multiple of the horizontal one."""

    horizontal: float = math.inf
    vertical: float = math.inf
    multiples: tuple[tuple[str, float], ...] = ()


class Sample(NamedTuple):
    """A small problem, with the distances to its observations from its targets and from them."""

    trial: Trial
    horizontal: np.ndarray
    vertical: np.ndarray
    types: np.ndarray  # of its observations

    def errors(self, supports: Lengths, score: Callable[..., Errors]) -> Errors:
        """Cross-validate with some supports."""
        horizontal, weights = self.horizontal, np.ones(self.horizontal.shape)
        for name, multiple in supports.multiples:
            horizontal = horizontal / np.where(self.types == name, multiple, 1)
        for distance, support in zip((horizontal, self.vertical), supports[:2], strict=True):
            if support < math.inf:
                weights *= gaspari_cohn(distance.ravel(), support).reshape(distance.shape)
        return score(self.trial, *np.split(weights, [len(self.trial.X)]))


class TaperSearch:
    """Scores supports on some samples, each set of them only once."""

    def __init__(self, samples: Sequence[Sample], score: Callable[..., Errors]) -> None:
        self._samples = samples
        self._errors = cache(lambda one: np.sum([s.errors(one, score) for s in samples], axis=0))

    def could_score(self, supports: Lengths) -> bool:
        """Tell whether some supports give finite errors."""
        return bool(np.isfinite(self._errors(supports)).all())

    def _scores(self, candidates: Sequence[Lengths]) -> np.ndarray:
        """Add the two kinds of error, each relative to its least.

        The members say what is best on average, and the observations what is best for this truth,
        but with much noise; so these count only as they grow in number.
        """
        errors = np.array([self._errors(one) for one in candidates])
        errors[~np.isfinite(errors).all(axis=1)] = np.inf
        members, observed = errors.T
        if not np.isfinite(observed).any():
            return np.arange(len(candidates))
        checked = sum(sample.trial.checked for sample in self._samples)
        # What is left once the observations' own errors are taken off is the analysis error.
        signal = max(observed.min() - checked, 0.25 * observed.min(), 1e-300)
        trust = _MOST_TRUST * checked**2 / (checked**2 + _HALF_AT**2)
        scores: np.ndarray = (1 - trust) * members / max(members.min(), 1e-300)
        return scores + trust * observed / signal

    def _best(self, ladder: list[float], supports: Callable[[float], Lengths]) -> float:
        """Try every rung, because the errors may have plateaus, then look beside the best."""
        tried, finite = list(ladder), [length for length in ladder if length < math.inf]

        def best() -> float:
            return tried[_first_best(self._scores([supports(length) for length in tried]))]

        for step in (2**0.5, 2**0.25) if best() < math.inf else ():
            tried += [one for one in (best() / step, best() * step) if finite[0] < one < finite[-1]]
        return best()

    def lengths(self, across: list[float], up: list[float]) -> Lengths:
        """Choose the horizontal support, then the vertical one, then the horizontal again."""
        horizontal = self._best(across, Lengths)
        vertical = self._best(up, lambda length: Lengths(horizontal, length))
        if vertical < math.inf:
            near = [length for length in across if length >= horizontal / 3]
            horizontal = self._best(near, lambda length: Lengths(length, vertical))
        return Lengths(horizontal, vertical)

    def by_type(self, supports: Lengths, longest: float) -> Lengths:
        """Give the commonest types their own horizontal supports, where that clearly helps."""
        types, counts = np.unique(np.hstack([s.types for s in self._samples]), return_counts=True)
        common = [i for i in np.argsort(-counts, kind="stable") if counts[i] >= _FEWEST_OF_A_TYPE]
        if len(common) < 2 or supports.horizontal == math.inf:
            return supports
        for name in types[common[:_MOST_TYPES]].tolist():
            multiples = [m for m in (0.25, 0.5, 2, 4) if m * supports.horizontal <= longest]
            own = [supports._replace(multiples=(*supports.multiples, (name, m))) for m in multiples]
            first, *scores = self._scores([supports, *own])
            if min(scores) < first - _LEAST_GAIN:
                supports = own[_first_best(np.array(scores))]
        return supports


def _first_best(scores: np.ndarray) -> int:
    """Return the place of the least score. Round-off does not decide between equal ones."""
    return int(np.argmax(scores <= scores.min() + _ROUND_OFF))


def horizontal_ladder(scales: Scales, top: float) -> list[float]:
    """List supports a factor of two apart, from about the grid's spacing to a greatest one."""
    count = int(np.clip(math.log2(top / scales.spacing) + 1.5, 1, 12))
    return [top / 2**i for i in reversed(range(count))]


def vertical_ladder(scales: Scales) -> list[float]:
    """List supports a factor of two apart, up to a few times the extent of the levels."""
    count = math.ceil(math.log2(3 * scales.extent / scales.spacing))
    return [scales.spacing * 2**i for i in range(count)][-7:]
