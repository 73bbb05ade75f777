"""Interpolation as a sparse matrix on the few cells of the state that it reads."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xda._arrays import Array, Arrays
from xda.geometry._axes import Interpolation
from xda.geometry._cells import read_cells
from xda.kernels._search import Links, site_of, without_zeros
from xda.kernels._sparse import multiply
from xda.observations._interpolate import Location
from xda.observations._land import members_to_show_land
from xda.observations._terms import Term, evaluate, slope
from xda.quantities._decoding import FILL_MAGNITUDE

# Of the weights that a user gave on one layer, this share may fall on masked points.
_MOST_MASKED = 0.1


class Combination(NamedTuple):
    """Observations that are a function of several variables, each interpolated by itself."""

    rows: np.ndarray
    term: Term
    locations: Mapping[Hashable, Location]  # by the name under which the term reads each


class Stencil:
    """H on (observation, cell). A variable's cells are numbered layer × grid size + point.

    The points that an observation reads on one layer form a group. Within a group, the valid
    points take over the weight of the masked ones.

    The interpolation has a row for each observation, and then further rows for each variable that
    a `Combination` reads.
    """

    def __init__(
        self,
        locations: Sequence[Location],
        used: np.ndarray,
        combinations: Sequence[Combination] = (),
    ) -> None:
        """Build H. The observations that are not ``used`` get no weights."""
        self._size = size = len(used)
        readings = [(location, location.rows) for location in locations]
        #: For each combination: its observations, its term, and the rows of each variable.
        self._combinations: list[tuple[np.ndarray, Term, dict[Hashable, np.ndarray]]] = []
        for rows, term, inputs in combinations:
            further = {}
            for name, location in inputs.items():
                readings.append((location, size + np.searchsorted(rows, location.rows)))
                further[name], size = size + np.arange(len(rows)), size + len(rows)
            self._combinations.append((rows, term, further))
        self._is_nearest, self._is_weighted, self._none = np.zeros((3, size), bool)
        self._period = np.full(size, np.nan)
        by_variable: dict[Hashable, list[tuple[np.ndarray, ...]]] = {}
        groups = 0
        for (field, kind, obs, layer, point, *_), rows in readings:
            layer = Interpolation(layer.index, layer.weight * used[obs, None])
            slots = layer.times(point, field.grid.size)
            row, slot = slots.weight.nonzero()
            group = row * layer.index.shape[1] + slot // point.index.shape[1]
            if kind == "weighted":  # each weight has a row of its own
                key = obs[row] * len(field.z) + layer.index.ravel()[group]
                group = np.unique(key, return_inverse=True)[1]
            self._is_nearest[rows], self._is_weighted[rows] = kind == "nearest", kind == "weighted"
            self._period[rows] = field.quantity.period or np.nan
            share = layer.weight[row, slot // point.index.shape[1]]
            links = (
                rows[row],
                slots.index[row, slot],
                group + groups,
                slots.weight[row, slot],
                share,
            )
            by_variable.setdefault(field.name, []).append(links)
            groups += layer.index.size
        self.cells: dict[Hashable, np.ndarray] = {}
        parts: list[tuple[np.ndarray, ...]] = [(np.empty(0, np.int64),) * 3 + (np.empty(0),) * 2]
        for name, own in by_variable.items():
            first, (obs, cell, *rest) = sum(map(len, self.cells.values())), _joined(own)
            self.cells[name], column = np.unique(cell, return_inverse=True)
            parts.append((obs, column + first, *rest))
        obs, column, group, weight, share = _joined(parts)
        order = np.argsort(obs, kind="stable")
        self._obs, self._group = obs[order], group[order]
        self._share = share[order] if self._is_nearest.any() else share[:0]  # of each link's layer
        start = np.searchsorted(self._obs, np.arange(size + 1))
        self._candidates = Links(start, column[order].astype(np.int32), weight[order])
        self._links = self._chosen(self._candidates.weight)
        fewest = {one.field.name: members_to_show_land(one.field.quantity) for one, _ in readings}
        #: For each variable of the sea: its cells, and how many members show that one is land.
        self._at_sea = {n: (own, least) for n, own in self.parts.items() if (least := fewest[n])}
        self._has_directions = bool(np.isfinite(self._period).any())

    @property
    def parts(self) -> dict[Hashable, slice]:
        """Where the cells of each variable lie among all the cells."""
        parts, first = {}, 0
        for name, cells in self.cells.items():
            parts[name], first = slice(first, first + len(cells)), first + len(cells)
        return parts

    def land(self, values: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Find, for each variable of the sea, the cells that are zero in all members."""
        found = {}
        for name, (own, fewest) in self._at_sea.items():
            is_zero = ~values[own].any(axis=1)
            if values.shape[1] >= fewest and is_zero.any() and np.nan_to_num(values[own]).any():
                found[name] = own.start + np.flatnonzero(is_zero)
        return found

    def _chosen(self, weight: np.ndarray) -> Links:
        """Return H for some weights, in which a nearest point gets all of its layer's."""
        if self._is_nearest.any():
            heaviest = self._heaviest(self._group, weight) & (weight != 0)
            weight = np.where(self._is_nearest[self._obs], heaviest * self._share, weight)
        return without_zeros(self._candidates._replace(weight=weight))

    @staticmethod
    def _heaviest(obs: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Mark the first link of each observation, or group, that has its largest weight."""
        order, marked = np.lexsort((-weight, obs)), np.zeros(len(obs), bool)
        marked[order[np.diff(obs[order], prepend=-1) > 0]] = True
        return marked

    def read(self, arrays: Arrays) -> Array:
        """Return the cells' values on (cell, member); lazily, from dask arrays."""
        parts = [read_cells(arrays[name], cells) for name, cells in self.cells.items()]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def matrix(self, values: np.ndarray) -> tuple[Links, np.ndarray]:
        """Return H without the cells that are masked in any member, and the masked observations.

        Of a `Combination`, this is the tangent at the ensemble mean.
        """
        links, masked = self._interpolation(values)
        if not self._combinations:
            return links, masked
        from scipy.sparse import csr_array

        interpolated = multiply(links, values)
        obs, factor = np.arange(len(masked)), np.ones(len(masked))
        for rows, term, further in self._combinations:
            read = {name: interpolated[own] for name, own in further.items()}
            for name, own in further.items():
                obs[own], factor[own] = rows, slope(term, read, name)
        row = site_of(links)
        entries = links.weight * factor[row], (obs[row], links.source)
        H = csr_array(entries, shape=(self._size, len(values)))
        return Links(H.indptr.astype(int), H.indices.astype(np.int32), H.data), self._masked(masked)

    def _masked(self, masked: np.ndarray) -> np.ndarray:
        """Tell which observations are masked, given which rows of the interpolation are."""
        result = masked[: self._size].copy()
        for rows, _, further in self._combinations:
            result[rows] = np.any([masked[own] for own in further.values()], axis=0)
        return result

    def _interpolation(self, values: np.ndarray) -> tuple[Links, np.ndarray]:
        """Return the weights without the cells that are masked in any member, and the lost rows."""
        sizes, land = np.abs(values), self.land(values)
        if not land and sizes.max(initial=0) < FILL_MAGNITUDE:
            return self._links, self._none
        valid = (sizes < FILL_MAGNITUDE).all(axis=1)
        for cells in land.values():
            valid[cells] = False
        weight = self._candidates.weight
        kept = weight * valid[self._candidates.source]
        whole, left = (np.bincount(self._group, w)[self._group] for w in (weight, kept))
        lost = left == 0
        if self._is_weighted.any():
            gone = np.bincount(self._group, np.abs(weight - kept))[self._group]
            lost = np.where(self._is_weighted[self._obs], gone > _MOST_MASKED * np.abs(whole), lost)
        masked = self._none.copy()
        masked[self._obs[lost]] = True
        kept *= np.divide(whole, left, out=np.ones(len(left)), where=left != 0)
        return self._chosen(kept), masked

    def apply(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H(x) on (observation, member), and which observations are masked."""
        matrix, masked = self._interpolation(values)
        predicted = multiply(matrix, values)
        if self._has_directions:
            self._add_turns(matrix, values, predicted)
        if not self._combinations:
            return predicted, masked
        for rows, term, further in self._combinations:
            predicted[rows] = evaluate(
                term, {name: predicted[own] for name, own in further.items()}
            )
        return predicted[: self._size], self._masked(masked)

    def _add_turns(self, matrix: Links, values: np.ndarray, predicted: np.ndarray) -> None:
        """Correct directions, so that each is interpolated the short way round the circle."""
        obs = site_of(matrix)
        links = np.flatnonzero(np.isfinite(self._period[obs]))
        obs, weight, angles = obs[links], matrix.weight[links], values[matrix.source[links]]
        period, first = self._period[obs, None], np.flatnonzero(np.diff(obs, prepend=-1))
        own = np.cumsum(np.diff(obs, prepend=-1) > 0) - 1
        reference = angles[self._heaviest(obs, weight)][own]
        turns = np.round((reference - angles) / period)
        if len(links):  # circles are only added, so that no result is negative in a new way
            turns -= np.minimum.reduceat(turns.min(axis=1), first)[own, None]
        np.add.at(predicted, obs, weight[:, None] * turns * period)


def _joined(parts: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Concatenate each of the arrays over some parts."""
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))
