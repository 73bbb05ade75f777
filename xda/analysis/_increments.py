"""What the observation pass hands to the state pass: rules for the increments of any columns."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from xda._arrays import Array, Arrays
from xda.geometry._space import Sites
from xda.inflation._base import Learned
from xda.kernels._search import Links
from xda.localization._neighbourhood import Batch, Neighbourhood


class StateInput(NamedTuple):
    """Names some arrays that lie on the state's grids, and that the state pass reads in chunks."""

    name: str


PRIOR, HEIGHTS = StateInput("prior"), StateInput("heights")
#: Some variables of the prior as they were before their inflation.
GIVEN = StateInput("given")
#: For some variables, the least share of its prior spread that each value is to keep.
KEPT_SPREAD = StateInput("kept spread")


class Columns(NamedTuple):
    """A few nearby columns of the state. Their rows are the layers of all their variables."""

    batch: Batch
    X: np.ndarray  # prior perturbations on (point, row, member); zero where masked
    #: Gives another input in the form of X, or None if no variable of these columns has it.
    read: Callable[[StateInput], np.ndarray | None]
    counts: np.ndarray | None = None  # see `Increments.new_counts`

    def take(self, rows: np.ndarray) -> "Columns":
        """Select some rows."""

        def read(key: StateInput) -> np.ndarray | None:
            return None if (array := self.read(key)) is None else array.take(rows, axis=1)

        return Columns(self.batch.take(rows), self.X.take(rows, axis=1), read, self.counts)

    def of(self, key: StateInput) -> np.ndarray | None:
        """Return the prior perturbations, or another input."""
        return self.X if key == PRIOR else self.read(key)


class Increments(ABC):
    """A rule for the increments of any columns. It is sent to workers and shared by threads."""

    @abstractmethod
    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments, on (point, row, member), to ``out``."""

    @property
    def works_in_place(self) -> bool:
        """Whether it has `update`, which is quicker than gathering columns for `add`."""
        return False

    def update(self, batch: Batch, chunks: Sequence[np.ndarray]) -> None:
        """Add the increments at a batch's points to some chunks, on (member, layer, point)."""
        raise NotImplementedError

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only what is needed at some points, so that a task gets no more."""
        return self

    def joined(self, others: Sequence[Self]) -> Self:
        """Return the rule for its own observations and those of some other rules like it."""
        raise NotImplementedError

    def parts_near(self, xyz: Callable[[], np.ndarray]) -> Sequence[object]:
        """Name what is on a cluster and is needed at some points; see `with_parts`."""
        return ()

    def with_parts(self, parts: Sequence["Increments"], xyz: np.ndarray) -> "Increments":
        """Return the rule for some points, given the values of what `parts_near` has named."""
        return self.near(xyz)

    def new_counts(self) -> np.ndarray | None:
        """Return zeros in which `add` counts something over the whole state, or None."""
        return None

    @property
    def values_at_once(self) -> int:
        """The most values that `add` should be given at once, so that they stay in the cache."""
        return 1_000_000

    @property
    def sites_at_once(self) -> int:
        """The most columns that `add` should be given at once."""
        return 256

    @property
    def tolerates_float32(self) -> bool:
        """Whether float32 arithmetic is accurate enough for float32 data."""
        return False

    @property
    def margin(self) -> float:
        """How much further than the taper an observation may act."""
        return 0.0

    @property
    def patch(self) -> int | None:
        """The side of the squares of grid points that must be updated together, if any."""
        return None


class StateOutput(NamedTuple):
    """The arrays that the state pass changed, and what it counted. Both may be lazy."""

    arrays: dict[StateInput, dict[Hashable, Array]]
    counts: Array | None


class Notes(NamedTuple):
    """What was found on the way to an analysis, for its provenance."""

    iterations: int = 0  # the most that a solve took, if that is worth recording
    mixed_weight: float = 1.0  # of observations that lack a coordinate of the taper
    not_tapered: str = ""
    least_effective_size: float = math.inf  # of the ensemble, where its members are weighted
    median_effective_size: float = math.inf
    tempered_to: float = 0.0  # the effective size to which collapsed weights were raised unasked
    calibration: str = ""  # JSON: for each observed field, what was fitted, with its units
    assumed: str = ""  # sentences on what could not be fitted

    def merged(self, other: "Notes") -> "Notes":
        """Combine the notes of two parts of an analysis."""
        return Notes(
            max(self.iterations, other.iterations),
            min(self.mixed_weight, other.mixed_weight),
            "; ".join(filter(None, [self.not_tapered, other.not_tapered])),
            min(self.least_effective_size, other.least_effective_size),
            min(self.median_effective_size, other.median_effective_size),
            max(self.tempered_to, other.tempered_to),
            self.calibration or other.calibration,
            self.assumed or other.assumed,
        )


@dataclass(frozen=True, eq=False)
class Update:
    """What a filter has worked out in observation space. Updates can be added with ``+``.

    Make one with `kalman_update`, `local_update` or `serial_update`.
    """

    #: The rule for the prior, and for any other input that changes, such as an inflation field.
    rules: Mapping[StateInput, Increments] = field(default_factory=dict)
    inputs: Mapping[StateInput, Arrays] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    #: The values of keywords that were chosen automatically.
    chosen: Mapping[str, object] = field(default_factory=dict)
    #: Functions that return what is carried to the next analysis.
    learners: tuple[Callable[[StateOutput], Learned], ...] = ()
    #: An orthogonal matrix by which to turn the analysis perturbations, after any relaxation.
    rotation: np.ndarray | None = None
    #: More columns for `Result.observations`: a long name, and a value for each used observation.
    by_observation: Mapping[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    #: A few words on how the state pass could be faster, for the bar that shows its progress.
    advice: str = ""
    #: The error of every observation in the units of H(x), if the filter has estimated them.
    errors: np.ndarray | None = None

    def __add__(self, other: "Update") -> "Update":
        both = self.rules.keys() & other.rules.keys()
        sums = {key: Sum((self.rules[key], other.rules[key])) for key in both}
        return Update(
            {**self.rules, **other.rules, **sums},
            {**self.inputs, **other.inputs},
            self.notes.merged(other.notes),
            {**self.chosen, **other.chosen},
            self.learners + other.learners,
            other.rotation if self.rotation is None else self.rotation,
            {**other.by_observation, **self.by_observation},
            self.advice or other.advice,
            other.errors if self.errors is None else self.errors,
        )


@dataclass(frozen=True, eq=False)
class Transform(Increments):
    """The increments X T, with one matrix T everywhere. X is the input that ``basis`` names."""

    T: np.ndarray
    basis: StateInput = PRIOR

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        X = columns.of(self.basis)
        if X is not None:
            out += (X.reshape(-1, len(self.T)) @ self.T).reshape(out.shape)


@dataclass(frozen=True, eq=False)
class Sum(Increments):
    """The sum of several rules' increments."""

    parts: tuple[Increments, ...]

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        for part in self.parts:
            part.add(columns, out)

    def near(self, xyz: np.ndarray) -> Self:
        """Keep only what is needed at some points."""
        return replace(self, parts=tuple(part.near(xyz) for part in self.parts))

    @property
    def sites_at_once(self) -> int:
        """The most columns that `add` should be given at once."""
        return min(part.sites_at_once for part in self.parts)


@dataclass(frozen=True, eq=False)
class _Stored(Increments):
    """Increments that were computed for the whole state, and are read like the prior."""

    key: StateInput

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        if (increments := columns.read(self.key)) is not None:
            out += increments


def stored_update(increments: Arrays, source: np.ndarray) -> Update:
    """Hand over finished increments. They are named after the array that they were made from."""
    key = StateInput(hashlib.sha1(source.tobytes(), usedforsecurity=False).hexdigest())
    return Update({PRIOR: _Stored(key)}, {key: increments})


@dataclass(frozen=True, eq=False)
class LocalIncrements(Increments):
    """Increments in which each source acts on the rows within its reach, linearly in X.

    A source is an observation, or a cell of the state that an observation reads.
    """

    sources: Neighbourhood
    arrays: tuple[np.ndarray, ...]  # each with one row for each source
    _matrices: dict[tuple[bytes, ...], list[tuple[np.ndarray, np.ndarray]]] = field(
        default_factory=dict, init=False, repr=False
    )

    @abstractmethod
    def add_linked(self, X: np.ndarray, rows: np.ndarray, links: Links, out: np.ndarray) -> None:
        """Add the increments of some rows, given the sources that are linked to each point."""

    def matrices(self, links: Links, members: int) -> np.ndarray:
        """Return, in float32, a matrix T for each site such that its increments are about X T."""
        identity = np.tile(np.eye(members, dtype=np.float32), (len(links.start) - 1, 1, 1))
        T = np.zeros_like(identity)
        self.add_linked(identity, np.arange(members), links, T)
        return T

    def near(self, xyz: np.ndarray, margin: float = 0.0) -> Self:
        """Keep only the sources within reach of some points, or within a margin of that."""
        sources, kept = self.sources.near(xyz, margin)
        return replace(self, sources=sources, arrays=tuple(array[kept] for array in self.arrays))

    def joined(self, others: Sequence[Self]) -> Self:
        """Return the rule for its own sources and those of some other rules like it."""
        rules = [self, *others]
        sites = Sites(*map(np.concatenate, zip(*(r.sources.sites for r in rules), strict=True)))
        arrays = tuple(map(np.concatenate, zip(*(r.arrays for r in rules), strict=True)))
        return replace(self, sources=Neighbourhood(sites, self.sources.weighting), arrays=arrays)

    @property
    def sites_at_once(self) -> int:
        """The most columns that `add` should be given at once."""
        return 256 if self.sources.everywhere_alike else min(self.sources.sites_at_once, 256)

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        self._add(columns.batch, columns.X, out)

    def _add(self, batch: Batch, X: np.ndarray, out: np.ndarray) -> None:
        if self.sources.everywhere_alike and not batch.columns_differ(self.sources.weighting):
            for rows, T in self._transforms(batch, X.shape[2], out.shape[2]):
                out[:, rows] += X[:, rows] @ T
        elif len(self.sources):
            for rows, links in self.sources.to_columns(batch):
                self.add_linked(X, rows, links, out)

    def _transforms(
        self, batch: Batch, size: int, members: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Find the matrices that serve all columns without a horizontal taper, by updating I."""
        key = batch.z[0].tobytes(), batch.t[0].tobytes(), batch.variable.tobytes()
        if key not in self._matrices:
            nowhere = np.full((1, 3), np.nan)
            z, t = batch.z[:1], batch.t[:1]
            one = Batch(batch.index[:1], nowhere, z, t, batch.variable, batch.place[:1])
            matrices = []
            for rows, links in self.sources.link(one):
                T = np.zeros((1, size, members))
                self.add_linked(np.eye(size)[None], np.arange(size), links, T)
                matrices.append((rows, T[0]))
            self._matrices[key] = matrices
        return self._matrices[key]
