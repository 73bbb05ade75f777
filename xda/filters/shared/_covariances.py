"""The parts of which a prior covariance P is the sum. Each gives H P Hᵀ and the update P Hᵀ W.

A term lives on sources: the observations themselves, or, with an H, the cells that they read.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from xda._arrays import computed
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import (
    PRIOR,
    Columns,
    Increments,
    Notes,
    StateInput,
    Transform,
    Update,
    stored_update,
)
from xda.covariance._bind import Static
from xda.covariance._spectrum import Spectrum
from xda.filters.shared._limits import check_pairs
from xda.filters.shared._mixed import mixed_weight
from xda.filters.shared._regression import OwnRegression, Regression
from xda.geometry._cells import read_cells
from xda.geometry._space import MissingAxes
from xda.kernels._columns import FILL, perturbations
from xda.kernels._search import Links, site_of
from xda.kernels._solve import as_links, as_matrix
from xda.kernels._sparse import multiply, multiply_transposed, tapered_products
from xda.localization._neighbourhood import Neighbourhood

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The samples or factors of a static covariance, and each cell's place in a spectral one.
STATIC, PLACES = StateInput("static"), StateInput("places")


@dataclass(frozen=True, eq=False)
class Covariance(ABC):
    """A covariance among sources, times a weight."""

    weight: float
    H: csr_array | None  # on (observation, source), or None if those are the same

    @abstractmethod
    def _increments(self, V: np.ndarray) -> Increments:
        """Return the covariance of the state with the sources, times V."""

    def at_sources(self, W: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return weight × Hᵀ W, where W may be given for some observations only."""
        if self.H is None:
            return self.weight * W
        rows = np.arange(len(W)) if rows is None else rows
        return multiply_transposed(self._links, rows, self.weight * W, self.H.shape[1])

    def at_observations(self, values: np.ndarray) -> np.ndarray:
        """Return H values."""
        return values if self.H is None else multiply(self._links, np.ascontiguousarray(values))

    @property
    def operator(self) -> csr_array:
        """H, for a term that lives on cells."""
        assert self.H is not None
        return self.H

    @cached_property
    def _links(self) -> Links:
        return as_links(self.operator)

    def increments(self, W: np.ndarray, rows: np.ndarray | None = None) -> Increments:
        """Return the rule for P Hᵀ W, where W may be given for some observations only."""
        return self._increments(self.at_sources(W, rows))

    def update(self, W: np.ndarray) -> Update:
        """Return the update P Hᵀ W of the whole state."""
        return Update({PRIOR: self.increments(W)})

    def for_patches(self) -> Self:
        """Leave out what only `update` needs, so that it is not sent to every task."""
        return self

    def as_covariance(self, ensemble: ObsEnsemble) -> Self:
        """Return the term as a solve may use it."""
        return self

    def near(self, xyz: np.ndarray, rows: np.ndarray) -> Self:
        """Keep some observations, and what they need to update some points."""
        return replace(self, H=self.operator[rows])

    @abstractmethod
    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ among some observations."""

    @abstractmethod
    def product(self, W: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ W."""

    @abstractmethod
    def variances(self) -> np.ndarray:
        """Return the diagonal of H P Hᵀ."""


@dataclass(frozen=True, eq=False)
class TaperedCovariance(Covariance):
    """ρ∘(X Xᵀ), where X is the state's array that ``basis`` names, and Y is X at the sources."""

    sources: Neighbourhood
    Y: np.ndarray
    basis: StateInput = PRIOR
    well_conditioned: bool = False

    def check_size(self) -> None:
        """Refuse a matrix with too many entries, judging by a sample of its rows."""
        count = len(self.Y) if self.H is None else self.H.shape[0]
        if max(count, len(self.Y)) < 5000:
            return
        sample = np.linspace(0, count - 1, 32).astype(int)
        if self.H is None:
            linked = len(self.sources.to_sites(self.sources.sites.take(sample)).source)
        else:
            cells = self.H.indices[np.minimum(self.H.indptr[sample], self.H.nnz - 1)]
            links = self.sources.to_sites(self.sources.sites.take(cells))
            linked = (abs(self.H) @ as_matrix(links, len(self.Y)).T).nnz
        compared, stored = len(self.sources) * self.sources.crowding, count * linked / len(sample)
        check_pairs(self.sources.weighting.description, count, compared, stored)

    def among(self, rows: np.ndarray, mixed: float = 1.0) -> np.ndarray:
        """Return H P Hᵀ among some observations; see `Weighting` for ``mixed``."""
        cells = rows if self.H is None else np.unique(self.H[rows].indices)
        H = None if self.H is None else self.H[rows][:, cells]
        weighting = replace(self.sources.weighting, mixed=mixed)
        sources = Neighbourhood(self.sources.sites.take(cells), weighting)
        return np.asarray(TaperedCovariance(self.weight, H, sources, self.Y[cells]).dense_matrix())

    def as_covariance(self, ensemble: ObsEnsemble) -> Self:
        """Weaken the links of sources that lack a coordinate, if they make it no covariance."""
        sites, weighting = self.sources.sites, self.sources.weighting
        kinds, xyz = self.sources.lacked, sites.xyz
        if not kinds.any() or (kinds == kinds[0]).all():
            return self
        if self.H is not None:  # an observation is where its first cell is
            first = self.H.indices[np.minimum(self.H.indptr[:-1], self.H.nnz - 1)]
            kinds, xyz = kinds[first], xyz[first]
        mixed = ensemble.group.mixed_factor * mixed_weight(weighting.space, xyz, kinds, self.among)
        if mixed == 1:
            return self
        return replace(self, sources=Neighbourhood(sites, replace(weighting, mixed=mixed)))

    @property
    def notes(self) -> Notes:
        """The weight that `as_covariance` chose, for the provenance."""
        return Notes(mixed_weight=self.sources.weighting.mixed)

    def _tapered_rows(self) -> Iterator[Links]:
        """Yield the covariance between the sources, a few rows at a time."""
        self.check_size()
        for first, links in self.sources.among():
            values = tapered_products(links, self.Y[first:], self.Y)
            values *= self.weight
            yield links._replace(weight=values)

    def matrix(self) -> csr_array:
        """Return H P Hᵀ as a sparse array."""
        from scipy.sparse import vstack

        parts = (as_matrix(links, len(self.Y)) for links in self._tapered_rows())
        if self.H is not None:
            transposed = self.H.T.tocsr()
            parts = (part @ transposed for part in parts)
        rows = list(parts)
        S = rows[0] if len(rows) == 1 else vstack(rows, "csr")
        return S if self.H is None else self.H @ S

    def dense_matrix(self) -> np.ndarray:
        """Return H P Hᵀ as a numpy array."""
        count, parts = len(self.Y), []
        if self.H is not None and count >= 500:
            return self.matrix().toarray()
        for links in self._tapered_rows():
            parts.append(np.zeros((len(links.start) - 1, count)))
            parts[-1][site_of(links), links.source] = links.weight
        return self.at_observations(self.at_observations(np.vstack(parts)).T).T

    def variances(self) -> np.ndarray:
        """Return the diagonal of H P Hᵀ."""
        return self.matrix().diagonal()

    def product(self, W: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ W."""
        return np.asarray(self.matrix() @ W)

    def _increments(self, V: np.ndarray) -> Increments:
        return Regression(
            self.sources, (self.Y, V), basis=self.basis, well_conditioned=self.well_conditioned
        )

    def near(self, xyz: np.ndarray, rows: np.ndarray) -> Self:
        """Keep some observations, and the cells within reach of some points."""
        sources, kept = self.sources.near(xyz)
        return replace(self, H=self.operator[rows][:, kept], sources=sources, Y=self.Y[kept])


@dataclass(frozen=True, eq=False)
class GlobalCovariance(Covariance):
    """A covariance that links every pair, so that its matrix is formed only for a few."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of observations."""

    def variances(self) -> np.ndarray:
        """Return the diagonal of H P Hᵀ."""
        parts = np.split(np.arange(self.size), range(64, self.size, 64))
        return np.concatenate([self.among(rows).diagonal() for rows in parts])


@dataclass(frozen=True, eq=False)
class SampleCovariance(GlobalCovariance):
    """X Xᵀ without a taper. The sources are the observations, and Y is H X."""

    Y: np.ndarray
    basis: StateInput = PRIOR

    @property
    def size(self) -> int:
        """The number of observations."""
        return len(self.Y)

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ among some observations."""
        return self.weight * self.Y[rows] @ self.Y[rows].T

    def product(self, W: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ W."""
        return self.Y @ (self.weight * self.Y.T @ W)

    def increments(self, W: np.ndarray, rows: np.ndarray | None = None) -> Increments:
        """Return the rule for P Hᵀ W, where W may be given for some observations only."""
        return self._increments(self.weight * (self.Y if rows is None else self.Y[rows]).T @ W)

    def _increments(self, V: np.ndarray) -> Increments:
        return Transform(V, self.basis)

    def near(self, xyz: np.ndarray, rows: np.ndarray) -> Self:
        """Keep some observations."""
        return replace(self, Y=self.Y[rows])


@dataclass(frozen=True, eq=False)
class SpectralCovariance(GlobalCovariance):
    """A covariance that is diagonal in wavenumber."""

    spectrum: Spectrum
    places: np.ndarray  # of the cells

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.operator.shape[0]

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ among some observations."""
        H = self.operator[rows]
        cells = np.unique(H.indices)
        H, places = H[:, cells], self.places[cells]
        parts = np.split(places, range(512, len(places), 512))
        return self.weight * (
            H @ np.vstack([(H @ self.spectrum.between(places, part)).T for part in parts])
        )

    def product(self, W: np.ndarray) -> np.ndarray:
        """Return H P Hᵀ W."""
        return self.at_observations(
            self.spectrum.spread(self.places, self.at_sources(W))[:, self.places].T
        )

    def _increments(self, V: np.ndarray) -> Increments:
        used = V.any(axis=1)
        return _ByLag(self.spectrum, self.places[used], V[used])

    def update(self, W: np.ndarray) -> Update:
        """Return the update P Hᵀ W of the whole state, which an FFT gives at once."""
        spread = self.spectrum.spread(self.places, self.at_sources(W))
        return stored_update(self.spectrum.on_state(spread), spread)

    def for_patches(self) -> Self:
        """Leave out the places of the whole state."""
        return replace(self, spectrum=replace(self.spectrum, places={}))


@dataclass(frozen=True, eq=False)
class _ByLag(Increments):
    """A spectral covariance looked up pair by pair, for a patch and its few observations."""

    spectrum: Spectrum
    places: np.ndarray
    V: np.ndarray

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        places = columns.read(PLACES)
        assert places is not None
        targets = places.astype(np.int64).ravel()
        out += (self.spectrum.between(targets, self.places) @ self.V).reshape(out.shape)


def _sample_term(
    weight: float,
    H: csr_array | None,
    sources: Neighbourhood,
    Y: np.ndarray,
    basis: StateInput,
    accurate: bool = False,
) -> TaperedCovariance | SampleCovariance:
    if sources.weighting.is_global:
        return SampleCovariance(weight, None, Y if H is None else H @ Y, basis)
    return TaperedCovariance(weight, H, sources, Y, basis, accurate)


def ensemble_covariance(
    ensemble: ObsEnsemble, weight: float, model_space: bool
) -> TaperedCovariance | SampleCovariance:
    """Return weight × ρ∘(X′ X′ᵀ), tapered between model points or by observed position."""
    if not model_space or ensemble.weighting.is_global:
        return _sample_term(
            weight, None, ensemble.neighbourhood(), ensemble.Y, PRIOR, ensemble.well_conditioned
        )
    from scipy.sparse import block_diag, eye_array

    assert ensemble.prediction.cells is not None
    H, Y, count = ensemble.H, perturbations(ensemble.prediction.cells), len(ensemble.error)
    if squared := len(ensemble.d) > count:  # each square is one more cell, at its observation
        H, Y = block_diag([H, eye_array(count)], "csr"), np.vstack([Y, ensemble.Y[count:]])
    sources = ensemble.used.on_cells(
        "read", ensemble.network.stencil.cells, ensemble.weighting, squared
    )
    return _sample_term(weight, H, sources, Y, PRIOR, ensemble.well_conditioned)


def static_covariance(
    ensemble: ObsEnsemble,
    static: Static,
    weight: float,
    *,
    whitened: bool = False,
) -> Covariance:
    """Return weight × B. Its increments read `STATIC`, or in patches `PLACES`."""
    cells, H = ensemble.network.stencil.cells, ensemble.tangent.copy()
    # B says nothing of squared innovations, so their rows are empty.
    H.resize((len(ensemble.d), H.shape[1]))  # type: ignore[arg-type]
    H = ensemble.whiten(H) if whitened else H
    if isinstance(static, Spectrum):
        places = np.concatenate(
            [static.places[name].ravel()[index] for name, index in cells.items()]
        )
        return SpectralCovariance(weight, H, static, places)
    parts = computed(*(read_cells(static.arrays[name], index) for name, index in cells.items()))
    Y = np.concatenate(parts, dtype=float)
    Y[~(np.abs(Y) < FILL).all(axis=1)] = 0
    weighting = static.weighting.without(
        ensemble.group.left_out.get(static.weighting, MissingAxes.NOTHING)
    )
    sources = ensemble.used.on_cells("read", cells, weighting)
    return _sample_term(weight * static.weight, H, sources, Y, STATIC)


class OwnShare:
    """What leaving member k out takes from an ensemble's term: a multiple of ρ∘(xₖ xₖᵀ)."""

    def __init__(self, term: TaperedCovariance | SampleCovariance) -> None:
        members = term.Y.shape[1]
        self._term, self._factor = term, members / (members - 1) * term.Y
        self._rho: Callable[[np.ndarray], np.ndarray] = partial(np.sum, axis=0, keepdims=True)
        if isinstance(term, TaperedCovariance):
            self._ones = np.ones((len(term.Y), 1))
            self._rho = partial(
                multiply, as_links(TaperedCovariance(1.0, None, term.sources, self._ones).matrix())
            )

    def product(self, W: np.ndarray) -> np.ndarray:
        """Multiply each column by its own member's share of H P Hᵀ."""
        term = self._term
        return term.at_observations(term.Y * self._rho(self._factor * term.at_sources(W)))

    def update(self, W: np.ndarray) -> Update:
        """Return the update that takes the share away."""
        V = -self._factor * self._term.at_sources(W)
        if isinstance(self._term, SampleCovariance):
            return Update({PRIOR: Transform(np.diag(V.sum(axis=0)))})
        return Update({PRIOR: OwnRegression(self._term.sources, (self._ones, V))})
