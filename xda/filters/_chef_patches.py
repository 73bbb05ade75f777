"""The state pass of CHEF: a solve for each patch of the grid, among the observations near it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from xda.analysis._block import Block
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import PRIOR, Columns, Increments, Update
from xda.filters._chef_root import square_root_weights
from xda.filters.shared._covariances import Covariance, GlobalCovariance
from xda.filters.shared._solver import InnovationCovariance, not_positive_definite, one_way_factors
from xda.geometry._grid import Grid
from xda.geometry._space import MissingAxes, Sites, Space, is_zonal, on_meridian
from xda.kernels._search import Links, Tree
from xda.kernels._solve import NotPositiveDefiniteError, as_links, cholesky_inverse
from xda.kernels._sparse import submatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_IN_VOLUME = 6000
_SIDES = (16, 8, 4, 2, 1)
_OVERHEAD = 1e7  # of a patch, in multiplications


@dataclass(frozen=True, eq=False)
class Volume:
    """Finds the observations that a patch takes."""

    sites: Sites
    space: Space
    reach: float
    most: int | None
    copies: int = 1  # of each observation in ``sites``; they count as one

    @cached_property
    def _tree(self) -> Tree:
        return self.space.tree(self.sites.xyz)

    def of(self, xyz: np.ndarray) -> np.ndarray:
        """Return the observations within reach of any of some points, or the nearest of them."""
        xyz = on_meridian(xyz) if is_zonal(xyz).any() else xyz
        space, placed = self.space, xyz[~np.isnan(xyz[:, 0])]
        if len(placed) <= 1:
            _, rows, distance = space.neighbours(
                self._tree, placed if len(placed) else xyz[:1], self.reach
            )
        else:
            points, middle = space.tree(placed), placed[len(placed) // 2, None]
            radius = space.neighbours(points, middle, math.inf).weight.max()
            rows = space.neighbours(self._tree, middle, self.reach + radius).source
            rows = rows[space.within(self.sites.xyz[rows], placed, self.reach)]
            if len(zonal := rows[is_zonal(self.sites.xyz[rows])]):  # these pass any search
                reached = np.diff(space.neighbours(points, self.sites.xyz[zonal], self.reach).start)
                rows = np.setdiff1d(rows, zonal[reached == 0])
        if self.most is None or len(rows) <= self.most * self.copies:
            return rows
        if len(placed) > 1:
            links = space.neighbours(points, self.sites.xyz[rows], self.reach)
            distance = np.minimum.reduceat(links.weight, links.start[:-1])
        # Rounding keeps round-off from breaking ties.
        order = np.lexsort((rows % (len(self.sites.z) // self.copies), distance.astype(np.float32)))
        return np.sort(rows[order[: self.most * self.copies]])


@dataclass(frozen=True, eq=False)
class Patches(Increments):
    """Each batch is a patch, and gets its update from the observations in its volume."""

    volume: Volume
    side: int
    terms: Sequence[Covariance]
    S: "csr_array"  # H P Hᵀ + R, without the terms that link all pairs
    R: "csr_array | None"  # None if the errors are not correlated
    D: np.ndarray  # each member's perturbed innovations; for the square-root update, d and then Y
    largest: float | None  # for the square-root update, a bound on the eigenvalues of R⁻¹ S
    tapers: str

    @property
    def patch(self) -> int:
        """The side of a patch."""
        return self.side

    @cached_property
    def _links(self) -> Links:
        return as_links(self.S)

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only the observations in the volumes of some points."""
        rows = replace(self.volume, most=None).of(xyz)
        volume = replace(self.volume, sites=self.volume.sites.take(rows))
        terms = [term.near(xyz, rows) for term in self.terms]
        S, R = self.S[rows][:, rows], None if self.R is None else self.R[rows][:, rows]
        return replace(self, volume=volume, terms=terms, S=S, R=R, D=self.D[rows])

    def _weights(self, S: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return W such that P Hᵀ W are the increments from some observations."""
        D = self.D[rows]
        if self.largest is None:
            return cholesky_inverse(S)(D)
        R = None if self.R is None else self.R[rows][:, rows].toarray()

        def solve(shift: float, columns: np.ndarray) -> np.ndarray:
            if R is not None:
                return cholesky_inverse(S + shift * R)(columns)
            shifted = S.copy()
            shifted.flat[:: len(S) + 1] += shift
            return cholesky_inverse(shifted)(columns)

        return square_root_weights(solve, D[:, 0], D[:, 1:], self.largest)

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        rows = self.volume.of(columns.batch.xyz)
        if not len(rows):
            return
        if len(rows) > 2 * MOST_IN_VOLUME:  # the check at the call looked at a sample of patches
            raise _too_many(len(rows), self.volume.reach, self.side)
        S = submatrix(self._links, rows)
        for term in self.terms:
            if isinstance(term, GlobalCovariance):
                S += term.among(rows)
        try:
            W = self._weights(S, rows)
        except NotPositiveDefiniteError:
            raise not_positive_definite(self.tapers) from None
        for term in self.terms:
            term.increments(W, rows).add(columns, out)


def _too_many(count: int, reach: float, side: int) -> Exception:
    return ValueError(
        f"volume={reach:g} holds {count} observations around a patch of {side} points a side; the "
        f"limit is {MOST_IN_VOLUME}. Give a shorter volume=, a smaller patch=, or "
        "max_observations=."
    )


def _sampled_patches(grid: Grid, volume: Volume, side: int) -> list[tuple[int, int]]:
    """Count the points and observations of some patches: those beside a sample of observations."""
    step = max(grid.size // 20_000, 1)
    index = np.arange(0, grid.size, step)
    points, found = np.nan_to_num(grid.points(index), nan=np.inf), []
    for site in volume.sites.xyz[:: max(len(volume.sites.xyz) // 8, 1)]:
        at = np.unravel_index(
            index[np.abs(points - np.nan_to_num(site)).sum(axis=1).argmin()], grid.shape or 1
        )
        window = [
            range(i - i % side, min(i - i % side + side, size))
            for i, size in zip(at, grid.shape, strict=False)
        ]
        xyz = Block.of(grid, window).xyz
        found.append((len(xyz), len(volume.of(xyz))))
    return found


def _choose_side(grids: set[Grid], volume: Volume, side: int | None) -> int:
    """Take the side that costs least for each point, and refuse volumes that hold too much."""
    if len(volume.sites.z) <= 300 or (
        volume.most and volume.most * volume.copies <= MOST_IN_VOLUME
    ):
        return side or (1 if volume.most else _SIDES[0])
    costs: dict[int, float] = {}
    for candidate in [side] if side else _SIDES:
        points, counts = np.array(
            [p for grid in grids for p in _sampled_patches(grid, volume, candidate)], float
        ).T
        cost = (
            (counts**3 / 3 + _OVERHEAD).sum() / points.sum()
            if counts.max() <= MOST_IN_VOLUME
            else math.inf
        )
        if cost > min(costs.values(), default=math.inf):
            break
        costs[candidate] = cost
    if min(costs.values()) == math.inf:
        raise _too_many(int(counts.max()), volume.reach, candidate)
    return min(costs, key=costs.__getitem__)


def in_patches(
    ensemble: ObsEnsemble,
    terms: Sequence[Covariance],
    D: np.ndarray | None,
    reach: float,
    side: int | None,
    most: int | None,
) -> Update:
    """Form H P Hᵀ + R, choose the size of the patches, and return their update.

    D holds the members' perturbed innovations. Without it they get the square-root update.
    """
    ensemble.network.require_positions()
    sites, copies = ensemble.used.sites, len(ensemble.d) // len(ensemble.error)
    if MissingAxes.LONGITUDE in ensemble.group.lacks:
        sites = sites._replace(xyz=on_meridian(sites.xyz))
    volume = Volume(sites, ensemble.layout.space or Space(False), reach, most, copies)
    grids = {field.grid for field in ensemble.layout.fields.values()}
    grids = {
        grid for grid in grids if grid.lacks == ensemble.group.lacks & MissingAxes.HORIZONTAL
    } or grids
    side = _choose_side(grids, volume, side)
    system = InnovationCovariance(ensemble, terms, dense=False)
    if not system.symmetric:
        raise one_way_factors(system.tapers)
    assert not isinstance(system.S, np.ndarray)
    terms = [term.for_patches() for term in system.terms]
    R, largest = ensemble.used.correlation, None
    if D is None:
        D, largest = np.column_stack([ensemble.d, ensemble.Y]), system.eigenvalue_bound()
    patches = Patches(replace(volume), side, terms, system.S, R, D, largest, system.tapers)
    return Update({PRIOR: patches}, notes=system.notes, chosen={"patch": side})
