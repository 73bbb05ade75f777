"""Weights that take a model's profiles to other levels or layers. Positions increase downward."""

from typing import NamedTuple

import numpy as np

_ROUND_OFF = 5e-7  # of positions that were stored in single precision


class Regridded(NamedTuple):
    """The weights of a model's levels in one value of each profile.

    They add up to 1, because the top and the lowest level are continued beyond the model's range.
    """

    weights: np.ndarray  # on (profile, level), without what lies above the top
    above: np.ndarray  # the share that lies above the top level
    below: np.ndarray  # the share that lies below the lowest, which is part of its weight


class ModelLevels:
    """The positions of a model's levels on (profile, level). They are NaN where it has no value.

    With ``bounds``, on (level, 2), each value is the mean over its cell.
    """

    def __init__(self, positions: np.ndarray, bounds: np.ndarray | None, in_log: bool) -> None:
        count = np.isfinite(positions).sum(axis=1, keepdims=True)
        # The lowest valid level stands in for the invalid ones, with steps of no thickness.
        slots = np.minimum(np.arange(positions.shape[1] + 1), count - 1)
        self._order = np.take_along_axis(np.argsort(positions, axis=1), slots, 1)
        self._z = np.take_along_axis(positions, self._order, 1)
        self._rows, self._in_log, self._shape = np.arange(len(positions)), in_log, positions.shape
        self._bounds = None if bounds is None else np.sort(bounds, axis=1)
        self._is_valid = np.isfinite(positions)
        #: The number of each profile's top level, and of its lowest.
        self.top_level, self._lowest_level = self._order[:, 0], self._order[:, -1]
        self.top, self.bottom = self._z[:, 0], self._z[:, -1]
        if self._bounds is not None:
            self.top = self._bounds[self.top_level, 0]
            self.bottom = self._bounds[self._lowest_level, 1]

    def at(self, target: np.ndarray) -> Regridded:
        """Interpolate to one position in each profile."""
        above = target < self.top - _ROUND_OFF * np.abs(self.top)
        below = target > self.bottom + _ROUND_OFF * np.abs(self.bottom)
        target = np.clip(target, self._z[:, 0], self._z[:, -1])
        step = np.maximum((self._z < target[:, None]).sum(axis=1) - 1, 0)
        upper, lower = self._z[self._rows, step], self._z[self._rows, step + 1]
        with np.errstate(all="ignore"):
            share = (target - upper) / (lower - upper)
            if self._in_log:
                share = np.where(upper > 0, np.log(target / upper) / np.log(lower / upper), share)
        share, weights = np.nan_to_num(share), np.zeros(self._shape)
        weights[self._rows, self._order[self._rows, step]] += (1 - share) * ~above
        weights[self._rows, self._order[self._rows, step + 1]] += share
        return Regridded(weights, above.astype(float), below.astype(float))

    def between(self, one: np.ndarray, other: np.ndarray) -> Regridded:
        """Average between two positions in each profile. A layer without thickness is a level."""
        upper, lower = np.minimum(one, other), np.maximum(one, other)
        is_thin = ~(lower > upper)
        thickness = np.where(is_thin, 1, lower - upper)
        above = (np.minimum(lower, self.top) - upper).clip(0) / thickness
        below = (lower - np.maximum(upper, self.bottom)).clip(0) / thickness
        weights = self._integrals(upper[:, None], lower[:, None]) / thickness[:, None]
        weights[self._rows, self._lowest_level] += below
        if is_thin.any():
            level = self.at(upper)
            weights[is_thin], above[is_thin], below[is_thin] = (part[is_thin] for part in level)
        return Regridded(weights, above, below)

    def _integrals(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Return the weights that integrate over the part of a layer that is within the model."""
        if self._bounds is not None:
            length = np.minimum(lower, self._bounds[:, 1]) - np.maximum(upper, self._bounds[:, 0])
            return np.asarray(length.clip(0) * self._is_valid)
        first, last = self._z[:, :-1], self._z[:, 1:]
        start, end = np.clip(upper, first, last), np.clip(lower, first, last)
        share = ((start + end) / 2 - first) / np.where(last > first, last - first, 1)
        weights, rows = np.zeros(self._shape), self._rows[:, None]
        np.add.at(weights, (rows, self._order[:, :-1]), (end - start) * (1 - share))
        np.add.at(weights, (rows, self._order[:, 1:]), (end - start) * share)
        return weights
