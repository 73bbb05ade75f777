"""Changes of variable, under which the inflation and the update work on other values than H.

The state stays physical between the steps. Each step takes some values forward, changes them, and
takes them back, and a value that it did not change keeps its bits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xda._arrays import Array, Arrays, is_lazy
from xda.analysis._chunks import regrouped
from xda.inflation._base import Inflation, Prior
from xda.observations._network import Network


class Transformed(NamedTuple):
    """Transformed values, NaN where masked, and the function that takes new ones back."""

    values: np.ndarray
    back: Callable[[np.ndarray], np.ndarray]


class Anamorphosis(ABC):
    """A change of one variable. Its arrays are float64, with the members on the last axis."""

    @abstractmethod
    def forward(self, values: np.ndarray) -> Transformed:
        """Transform physical values, and refuse those that cannot be transformed."""

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of the way back, at the mean of the transformed members."""
        z, back = self.forward(values)
        mean = np.broadcast_to(z.mean(axis=-1, keepdims=True), z.shape)
        size = np.abs(np.nan_to_num(mean)).max(initial=0.0)
        step = np.full(z.shape, 1e-6 * (size or 1.0))
        # Near a zero of the transform, such as log(1), so small a step would be lost in round-off.
        lost = np.abs(back(mean + step) - back(mean)) < 1e-9 * np.abs(back(mean))
        step[lost] = 1e-6 * max(size, 1.0)
        return np.nan_to_num((back(mean + step) - back(mean - step)) / (2 * step))[..., 0]

    @property
    def of_predictions(self) -> "Anamorphosis | None":
        """The change that applies to H(x) of this variable, if any."""
        return None


#: The change of each variable that has one.
Anamorphoses: TypeAlias = Mapping[Hashable, Anamorphosis]


def _members_last(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, 0, -1), float)


def _forward(change: Anamorphosis, array: np.ndarray) -> np.ndarray:
    return np.moveaxis(change.forward(_members_last(array)).values, -1, 0)


def _back(change: Anamorphosis, array: np.ndarray, new: np.ndarray) -> np.ndarray:
    values, new = _members_last(array), _members_last(new)
    old, back = change.forward(values)
    values = np.where((new == old) | np.isnan(old), values, back(new))
    return np.ascontiguousarray(np.moveaxis(values, -1, 0), array.dtype)


def _by_chunk(function: Callable[..., np.ndarray], dtype: np.dtype, *arrays: Array) -> Array:
    """Apply a function of all members, which are on the first axis."""
    if not any(map(is_lazy, arrays)):
        return function(*arrays)
    import dask.array

    first = dask.array.asarray(arrays[0]).rechunk({0: -1})
    others = (dask.array.asarray(array).rechunk(first.chunks) for array in arrays[1:])
    meta = np.empty((0,) * first.ndim, dtype)
    return dask.array.map_blocks(function, first, *others, meta=meta, token="xda-transform")


def transformed(arrays: Arrays, changes: Anamorphoses) -> Arrays:
    """Return a state with those of its variables transformed that have a change."""
    return {
        name: _by_chunk(partial(_forward, changes[name]), np.dtype(float), array)
        if name in changes
        else array
        for name, array in arrays.items()
    }


def at_cells(
    network: Network, cells: np.ndarray, changes: Anamorphoses
) -> Iterator[tuple[slice, Anamorphosis, np.ndarray]]:
    """Yield the rows, the change and the values of each changed variable among H's input."""
    first = 0
    for name, index in network.stencil.cells.items():
        rows = slice(first, first := first + len(index))
        if name in changes:
            yield rows, changes[name], np.ascontiguousarray(cells[rows], float)


def inflated(
    prior: Prior, steps: Sequence[Inflation], changes: Anamorphoses, network: Network | None = None
) -> Prior:
    """Inflate the transformed variables. ``network`` tells what ``prior.predicted`` predicts."""
    physical = prior = prior._replace(arrays=regrouped(prior.layout, prior.arrays))
    if not changes:
        return _after(steps, prior)
    predictions: list[tuple[np.ndarray, Anamorphosis]] = []
    if network is not None and prior.predicted is not None:
        usable = network.precomputed & (network.flags == 0)
        for code, name in enumerate(network.observations.variables):
            if name in changes and (change := changes[name].of_predictions):
                predictions.append((usable & (network.observations.variable == code), change))

    def with_predictions(new: Prior, convert: Callable[..., np.ndarray]) -> Prior:
        if new.predicted is None or physical.predicted is None or not predictions:
            return new
        predicted = new.predicted.copy()
        for rows, change in predictions:
            predicted[rows] = convert(change, physical.predicted[rows].T, predicted[rows].T).T
        return new._replace(predicted=predicted)

    def restored(new: Prior) -> Prior:
        arrays = dict(new.arrays)
        for name in arrays.keys() & changes.keys():
            old = physical.arrays[name]
            arrays[name] = _by_chunk(partial(_back, changes[name]), old.dtype, old, arrays[name])
        new = new._replace(arrays=arrays, innovations=physical.innovations)
        return with_predictions(new, _back)

    prior = with_predictions(prior, lambda change, values, _: _forward(change, values))._replace(
        arrays=transformed(prior.arrays, changes),
        innovations=lambda other: physical.innovations(restored(other)),
    )
    return restored(_after(steps, prior))


def _after(steps: Sequence[Inflation], prior: Prior) -> Prior:
    for number, step in enumerate(steps):
        prior = step.inflate_prior(prior, number)
    return prior
