"""The state pass on one chunk: all members and layers of the variables on one grid."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from xda._arrays import Arrays
from xda._cluster import in_threads, one_blas_thread
from xda.analysis._anamorphosis import Anamorphosis, Transformed
from xda.analysis._bounds import NaturalBounds
from xda.analysis._increments import (
    GIVEN,
    HEIGHTS,
    KEPT_SPREAD,
    PRIOR,
    Columns,
    Increments,
    StateInput,
    StateOutput,
)
from xda.analysis._members import MemberCheck
from xda.geometry._grid import Grid
from xda.geometry._layout import Field
from xda.inflation._base import Inflation, restore_spread
from xda.kernels._columns import FILL, centre, gather, scatter, store
from xda.kernels._search import compact_order
from xda.localization._neighbourhood import Batch

#: The prior and the other inputs of the state pass, each by variable.
Inputs: TypeAlias = Mapping[StateInput, Arrays]
#: The rule for each input that changes.
Rules: TypeAlias = Mapping[StateInput, Increments]

_PATCHES_AT_ONCE = 40
_WORTH_THREADS = 500_000  # values in a chunk


class PostProcessing(NamedTuple):
    """What is done to the analysis after the filter's update, in this order.

    The update, the relaxations and the rotation work on the variables as ``changes`` transforms
    them, and the bounds on the physical values.
    """

    relaxations: tuple[Inflation, ...] = ()
    rotation: np.ndarray | None = None
    bounds: Mapping[Hashable, tuple[np.floating, np.floating]] = {}
    changes: Mapping[Hashable, Anamorphosis] = {}
    natural_bounds: Mapping[Hashable, NaturalBounds] = {}
    #: For the lazy variables, whose members could not be checked before their chunks were read.
    member_checks: Mapping[Hashable, MemberCheck] = {}


@dataclass(frozen=True, eq=False)
class Rows:
    """The layers of all variables on one grid, stacked as the rows of each column."""

    first: dict[Hashable, int]
    z: np.ndarray
    t: np.ndarray
    variable: np.ndarray
    dtype: np.dtype

    @classmethod
    def of(cls, fields: Sequence[Field]) -> "Rows":
        """Stack some fields."""
        counts = [len(f.z) for f in fields]
        first = {f.name: sum(counts[:i]) for i, f in enumerate(fields)}
        z, t = (
            np.concatenate(parts)[None] for parts in zip(*((f.z, f.t) for f in fields), strict=True)
        )
        return cls(
            first,
            z,
            t,
            np.repeat([f.number for f in fields], counts),
            np.result_type(*(f.dtype for f in fields)),
        )

    def read(
        self, arrays: Mapping[Hashable, np.ndarray], points: np.ndarray, dtype: DTypeLike
    ) -> np.ndarray:
        """Gather some points to (point, row, member), with zeros for the absent variables."""
        size = len(next(iter(arrays.values())))
        allocate = np.empty if len(arrays) == len(self.first) else np.zeros
        X = allocate((len(points), len(self.variable), size), dtype)
        for name, array in arrays.items():
            gather(array, points, self.first[name], X)
        return X


@dataclass(frozen=True, eq=False)
class Block:
    """The points of a window of a grid, and the batches into which they fall."""

    xyz: np.ndarray
    shape: tuple[int, ...]
    points: np.ndarray  # their numbers in the grid
    _batches: dict[int, list[Batch]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, grid: Grid, window: Sequence[range]) -> "Block":
        """Place a window's points in space."""
        index = np.zeros(1, np.int64)
        for part, size in zip(window, grid.shape, strict=True):
            index = (index[:, None] * size + np.arange(part.start, part.stop)).ravel()
        return cls(grid.points(index), tuple(map(len, window)), index)

    def _patches(self, side: int) -> list[np.ndarray]:
        index = np.arange(len(self.xyz)).reshape(self.shape)
        corners = itertools.product(*(range(0, size, side) for size in self.shape))
        return [index[tuple(slice(i, i + side) for i in corner)].ravel() for corner in corners]

    def batches(
        self, rows: Rows, heights: Mapping[Hashable, np.ndarray], size: int, patch: int | None
    ) -> list[Batch]:
        """Split the points into compact batches, or into the grid's patches."""
        key = patch or size
        if key not in self._batches:
            xyz, place, t, variable = self.xyz, self.points, rows.t, rows.variable
            parts = (
                self._patches(patch)
                if patch
                else np.split(compact_order(xyz), range(size, len(xyz), size))
            )
            self._batches[key] = [
                Batch(part, xyz[part], _levels(rows, heights, part), t, variable, place[part])
                for part in parts
            ]
        return self._batches[key]


def _levels(rows: Rows, heights: Mapping[Hashable, np.ndarray], points: np.ndarray) -> np.ndarray:
    if not heights:
        return rows.z
    z = np.repeat(rows.z, len(points), axis=0)
    for name, array in heights.items():
        z[:, rows.first[name] : rows.first[name] + array.shape[1]] = array[0][:, points].T
    return z


def flattened(array: np.ndarray, points: int, copy: bool) -> np.ndarray:
    """Return an array on (member, layer, point), of a type and order that the kernels accept."""
    dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    copy = copy or not array.flags.writeable
    return np.array(array, dtype, copy=copy or None, order="C").reshape(len(array), -1, points)


def update_block(
    block: Block,
    rows: Rows,
    rules: Rules,
    post_processing: PostProcessing,
    inputs: Inputs,
    threads: bool = False,
) -> StateOutput:
    """Return updated copies of those of a chunk's inputs that have a rule."""
    points, patch = len(block.xyz), rules[PRIOR].patch
    given = {**inputs[PRIOR], **inputs.get(GIVEN, {})}
    for name, check in post_processing.member_checks.items():
        if name in given:
            check(np.asarray(given[name]))
    flat = {
        key: {n: flattened(np.asarray(a), points, key in rules) for n, a in arrays.items()}
        for key, arrays in inputs.items()
        if key != GIVEN
    }
    per_point = len(rows.variable) * max(len(a) for one in flat.values() for a in one.values())
    in_place = rules[PRIOR].works_in_place and _is_plain(rules, post_processing, flat)
    size = max(points + 15 if in_place else rules[PRIOR].values_at_once // per_point, 16)
    size = min(size, *(rule.sites_at_once for rule in rules.values()))
    size -= size % 16  # the kernels work on tiles of 16 points
    batches = block.batches(rows, flat.get(HEIGHTS, {}), size, patch)
    many_patches = bool(patch) and len(batches) > 4 * _PATCHES_AT_ONCE

    def work(some: Sequence[Batch]) -> np.ndarray | None:
        own = rules
        if in_place:
            for batch in some:
                rules[PRIOR].update(batch, list(flat[PRIOR].values()))
            return None
        if many_patches and len(some) < len(batches):
            # A patch has work for each observation in its rule, so keep only those nearby.
            xyz = np.vstack([batch.xyz for batch in some])
            own = {key: rule.near(xyz) for key, rule in rules.items()}
        return update_batches(some, rows, own, post_processing, flat)

    with one_blas_thread():
        if threads and per_point * points > _WORTH_THREADS:
            step = _PATCHES_AT_ONCE if many_patches else max(len(batches) // 32, 1)
            counts = in_threads(work, [batches[i : i + step] for i in range(0, len(batches), step)])
        else:
            counts = [work(batches)]
    for name in post_processing.bounds.keys() & flat[PRIOR].keys():
        np.clip(flat[PRIOR][name], *post_processing.bounds[name], out=flat[PRIOR][name])
    arrays = {
        key: {
            n: a.reshape(inputs[key][n].shape).astype(inputs[key][n].dtype, copy=False)
            for n, a in flat[key].items()
        }
        for key in rules
    }
    for name in post_processing.natural_bounds.keys() & arrays[PRIOR].keys():
        post_processing.natural_bounds[name].clip(arrays[PRIOR][name], np.asarray(given[name]))
    return StateOutput(arrays, total_of(counts))


def _is_plain(rules: Rules, after: PostProcessing, inputs: Inputs) -> bool:
    """Tell whether nothing but one rule's increments needs the perturbations."""
    has_more = after.relaxations or after.changes or after.rotation is not None
    return len(rules) == 1 and not (has_more or inputs.get(KEPT_SPREAD))


def total_of(counts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Add the counts of several parts of the state. They are all None if nothing is counted."""
    parts = [part for part in counts if part is not None]
    return sum(parts[1:], parts[0]) if parts else None


def update_batches(
    batches: Sequence[Batch],
    rows: Rows,
    rules: Rules,
    post_processing: PostProcessing,
    flat: Inputs,
) -> np.ndarray | None:
    """Update some batches of flattened arrays in place. Return what the prior's rule counted."""
    changes = {n: c for n, c in post_processing.changes.items() if n in flat[PRIOR]}
    layers = {n: slice(rows.first[n], rows.first[n] + flat[PRIOR][n].shape[1]) for n in changes}
    tolerated = not changes and all(rule.tolerates_float32 for rule in rules.values())
    dtype = rows.dtype if tolerated else np.float64
    counts = rules[PRIOR].new_counts()
    for batch in batches:
        X = rows.read(flat[PRIOR], batch.index, dtype)
        transformed: dict[Hashable, Transformed] = {}
        for name, change in changes.items():
            transformed[name] = change.forward(X[:, layers[name]].copy())
            X[:, layers[name]] = transformed[name].values
        valid = centre(X)
        columns = Columns(batch, X, partial(_read_finite, rows, flat, batch.index), counts)
        for key, rule in rules.items():
            increment = np.zeros((*X.shape[:2], len(next(iter(flat[key].values())))), dtype)
            rule.add(columns, increment)
            if key == PRIOR:
                for relaxation in post_processing.relaxations:
                    relaxation.relax(X, increment)
                if (share := columns.read(KEPT_SPREAD)) is not None:
                    restore_spread(X, increment, partial(_shortfall, share))
                if post_processing.rotation is not None:
                    increment += (X + increment) @ post_processing.rotation - (X + increment)
            for name, array in flat[key].items():
                if key == PRIOR and name in changes:
                    own, (z, back) = increment[:, layers[name]], transformed[name]
                    changed = valid[:, layers[name]] & own.any(axis=2)
                    if changed.any():
                        store(back(z + own), changed, batch.index, array)
                else:
                    scatter(increment, valid, batch.index, rows.first[name], array)
    return counts


def _shortfall(share: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(share * before - after, 0))


def _read_finite(
    rows: Rows, flat: Inputs, points: np.ndarray, key: StateInput
) -> np.ndarray | None:
    if not flat.get(key):
        return None
    values = rows.read(flat[key], points, np.float64)
    values[~(np.abs(values) < FILL).all(axis=2)] = 0
    return values
