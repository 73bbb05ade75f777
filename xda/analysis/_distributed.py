"""The observation pass on a cluster, with the observations kept on the workers by place.

The user's chunks of observations are dealt into partitions, each of which lies in a few chunks of
the state. The driver takes every partition through the steps that all observations
otherwise take together. A chunk of the state then gets the rules of only the partitions within its
reach.
"""

import re
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
import xarray as xr

from xda._arrays import Arrays, is_lazy
from xda._cluster import shared_delayed
from xda._messages import warn
from xda._progress import active_client
from xda.analysis import _partitions as tasks
from xda.analysis._chunks import by_grid, horizontal_chunks, in_columns
from xda.analysis._driver import Parts
from xda.analysis._fit import Fit
from xda.analysis._increments import PRIOR, Columns, Increments
from xda.analysis._observation_pass import Compared
from xda.analysis._plan import make_plan
from xda.analysis._setup import Setup
from xda.geometry._layout import Layout
from xda.geometry._space import Space
from xda.inflation._base import Prior
from xda.localization._localization import as_localization, bind
from xda.observations._network import Prediction

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Future

_IN_PARTITION = 100_000  # observations; their work takes about 0.3 GB
_MANY = 2_000_000  # observations, from which it is worth a warning that they cannot be partitioned
_CUBES = 256  # along the state's extent, at most

_Found = TypeVar("_Found")


def can_distribute(setup: Setup, layout: Layout, state: xr.Dataset, obs: object) -> bool:
    """Tell whether the observation pass can run on a cluster. Warn if it should, and cannot."""
    if not isinstance(obs, xr.Dataset) or "value" not in obs or active_client() is None:
        return False
    if obs["value"].dims != ("obs",) or obs["value"].chunks is None or not obs.sizes["obs"]:
        return False
    obstacle = _obstacle(setup, layout, state, obs)
    if obstacle and obs.sizes["obs"] > _MANY:
        warn(
            f"All {obs.sizes['obs']:,} observations are brought to the calling process, at about "
            f"3.5 kB each, because of {obstacle}. Without that, letkf keeps them on the workers."
        )
    return not obstacle


def _obstacle(setup: Setup, layout: Layout, state: xr.Dataset, obs: xr.Dataset) -> str:
    """Name the setting or the input that prevents sharing the observations, or return ''."""
    obstacles = {name: not traits.local for name, traits in setup.traits.items()} | {
        "the column 'predicted'": "predicted" in obs.variables,
        "the column 'error_correlation'": "error_correlation" in obs.variables,
        "a variable without a horizontal position": any(
            f.grid.lacks or not f.grid.dims for f in layout.fields.values()
        ),
        "a prior that is not chunked": not all(
            is_lazy(state[n].data) for n in setup.options.updated(layout)
        ),
    }
    return next((name for name, holds in obstacles.items() if holds), "")


@dataclass(frozen=True, eq=False)
class _OnWorkers(Increments):
    """The rules of all partitions. They stay on the workers, and only ``empty`` travels."""

    empty: Increments
    name: str  # which tells this analysis from any other
    space: Space
    reach: float  # from a cube's point to those of the cubes that its observations may change
    side: float
    rules: Sequence["Future"] = field(repr=False)
    cubes: np.ndarray = field(repr=False)
    owners: np.ndarray = field(repr=False)  # the partition of each cube

    def __getstate__(self) -> dict[str, object]:
        return {"empty": self.empty, "name": self.name}

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Never called, because each chunk gets the rule that `with_parts` returns."""
        raise NotImplementedError

    def parts_near(self, xyz: Callable[[], np.ndarray]) -> Sequence[object]:
        """Return the rules of the partitions that may reach some points."""
        is_near = self.space.within(self.cubes, tasks.cubes(xyz(), self.side), self.reach)
        return [self.rules[owner] for owner in np.unique(self.owners[is_near])]

    def with_parts(self, parts: Sequence[Increments], xyz: np.ndarray) -> Increments:
        """Join what some partitions' rules have within reach of some points."""
        return self.empty.joined([part.near(xyz) for part in parts])


class Partitions(Parts):
    """The observations of one analysis, which the workers hold. Each step replaces the last."""

    def __init__(self, setup: Setup, layout: Layout, state: xr.Dataset, obs: xr.Dataset) -> None:
        client = active_client()
        assert client is not None
        self._client, self._obs = client, obs.chunk(obs["value"].chunksizes)
        self._edges = np.cumsum((0, *obs["value"].chunksizes["obs"])).tolist()
        self._state, self._said = state, set[str]()
        #: The plan without observations, which checks the settings and serves the state pass.
        self.plan = make_plan(setup, state, obs.isel(obs=slice(0)).compute(), layout=layout)

    def compare(self, prior: Prior) -> "Partitions":
        """Deal out the observations, locate them, and compare them with the prior."""
        from dask import delayed

        self._job = self._job_for(prior.arrays)
        node = self._client.persist(shared_delayed(self._job, "xda-job"))
        self._locate(node)
        pairs = zip(self._partitions, self._read(prior.arrays), strict=True)
        held = [delayed(tasks.compared)(node, partition, *parts) for partition, parts in pairs]
        self._held = self._client.persist(held, optimize_graph=False)
        return self

    def gather(self, function: Callable[..., _Found], *arguments: object) -> list[_Found]:
        """Return ``function(part, *arguments)`` for each partition."""
        from dask import delayed

        question = shared_delayed((function, arguments), "xda-question")
        asked = [delayed(tasks.answer)(held, question) for held in self._held]
        answers = self._client.compute(asked, sync=True, optimize_graph=False)
        for message in (message for _, messages in answers for message in messages):
            # Each kind of warning is given once, though many partitions may have it.
            if (kind := re.sub(r"[\d.]+", "", message)[:40]) not in self._said:
                self._said.add(kind)
                warn(f"In one of the {len(answers)} partitions of the observations: {message}")
        return [found for found, _ in answers]

    def map(self, step: Callable[..., Compared], *arguments: Sequence[object]) -> "Partitions":
        """Take each partition through ``step(part, *own)``, with its own of each argument."""
        from dask import delayed

        held = [
            delayed(tasks.stepped)(one, step, delayed(tuple(own), traverse=False))
            for one, *own in zip(self._held, *arguments, strict=True)
        ]
        self._held = self._client.persist(held, optimize_graph=False)
        return self

    def joined(self) -> Compared:
        """Return a part without observations, whose rule stands for those of all the partitions."""
        from dask import delayed

        job, nothing = self._job, np.empty(0, np.int8)
        prediction = Prediction(np.empty((0, job.layout.members)), nothing, None)
        empty = Compared(self.plan, np.empty(0), prediction, nothing, None)
        outlines = self.gather(tasks.outline, job.cube)
        if not (used := {number: one for number, one in enumerate(outlines) if one}):
            return empty
        if job.setup.options.time_window is None:  # each partition has checked only its own times
            extremes = tasks.concatenated([one.extremes for one in used.values()])
            make_plan(job.setup, job.state, extremes, layout=job.layout)
        update = next(iter(used.values())).update
        rules = [delayed(tasks.rule_of)(held) for held in self._held]
        rule = _OnWorkers(
            empty=update.rules[PRIOR],
            name=uuid.uuid4().hex,
            space=cast("Space", job.layout.space),
            # Two cubes' diagonals, and the way from a point to any node that has its weights.
            reach=self._reach + 4 * job.cube + update.rules[PRIOR].margin,
            side=job.cube,
            rules=self._client.compute(rules, optimize_graph=False),
            cubes=np.vstack([one.cubes for one in used.values()]),
            owners=np.repeat(list(used), [len(one.cubes) for one in used.values()]),
        )
        return replace(empty, update=replace(update, rules={PRIOR: rule}))

    def _job_for(self, arrays: Arrays) -> tasks.PartitionJob:
        setup, layout = self.plan.setup, self.plan.layout
        chunks: dict[Hashable, tuple[tuple[int, ...], ...]] = {}
        for grid, fields in by_grid(layout, list(layout.fields)).items():
            own = horizontal_chunks(grid, [arrays[f.name] for f in fields])
            chunks |= dict.fromkeys((f.name for f in fields), own)
        leading = max(layout.fields.values(), key=lambda f: f.grid.size)
        # Only the taper's length is needed, and its factors may name what is observed.
        across = as_localization(as_localization(setup.options.localization).horizontal)
        self._reach = bind(across, layout, list(layout.fields)).reach
        sample = np.arange(0, leading.grid.size, leading.grid.size // 10_000 + 1)
        extent = np.ptp(np.nan_to_num(leading.grid.points(sample)), axis=0).max()
        side = max(self._reach / 4, extent / _CUBES)
        return tasks.PartitionJob(setup, self._state, layout, chunks, leading.name, side)

    def _locate(self, node: "Delayed") -> None:
        """Partition the observations, and locate them. Bad input raises here."""
        from dask import delayed

        client, job = self._client, self._job
        chunks = [
            delayed(tasks.placed)(node, self._obs.isel(obs=slice(first, stop)), first)
            for first, stop in zip(self._edges, self._edges[1:], strict=False)
        ]
        chunks = client.persist(chunks)
        size = prod(map(len, job.chunks[job.leading]))
        counts = np.array(
            client.compute([delayed(tasks.counted)(c, size) for c in chunks], sync=True)
        )
        partitions, self._sources = [], []
        for sources, first, stop in _packed(counts):
            shares = [delayed(tasks.share)(chunks[number], first, stop) for number in sources]
            partitions.append(delayed(tasks.located)(node, *shares))
            self._sources.append(set(sources.tolist()))
        self._partitions = client.persist(partitions)
        del chunks, shares, partitions
        self._pieces = client.compute(
            list(map(delayed(tasks.pieces_of), self._partitions)), sync=True
        )

    def _read(self, arrays: Arrays) -> Iterator[list["Delayed"]]:
        """Yield, for each partition, the tasks that read its cells where the state's chunks are."""
        from dask import delayed

        layout, blocks = self._job.layout, dict[Hashable, np.ndarray]()
        for partition, pieces in zip(self._partitions, self._pieces, strict=True):
            parts = []
            for name, number in pieces:
                if name not in blocks:
                    columns = in_columns(arrays[name], self._job.chunks[name])
                    blocks[name] = columns.to_delayed(optimize_graph=False).ravel()
                cells = delayed(tasks.cells_in)(partition, delayed((name, number), traverse=False))
                parts.append(
                    delayed(tasks.taken)(cells, blocks[name][number], len(layout.fields[name].z))
                )
            yield parts

    def fit(self, analysis: Arrays) -> Fit:
        """Return the fit to the observations, lazily and in the user's order and chunks."""
        import dask.array
        from dask import delayed

        priors = [delayed(tasks.prior_columns)(held) for held in self._held]
        priors = self._client.compute(priors, optimize_graph=False)
        triples = zip(self._partitions, priors, self._read(analysis), strict=True)
        after = [
            delayed(tasks.analysis_columns)(one, before, *parts) for one, before, parts in triples
        ]

        def ordered(columns: Sequence[object], count: int) -> "dask.array.Array":
            chunks = []
            for number, (first, stop) in enumerate(zip(self._edges, self._edges[1:], strict=False)):
                own = [
                    c
                    for c, sources in zip(columns, self._sources, strict=True)
                    if number in sources
                ]
                chunk = delayed(tasks.in_users_order)(first, stop, *(own or columns[:1]))
                chunks.append(dask.array.from_delayed(chunk, (count, stop - first), float))
            return dask.array.concatenate(chunks, axis=1)

        (flag, *before), obs = ordered(priors, 3), self._obs
        return Fit(
            obs["value"].data,
            obs["error_std"].data,
            flag.astype(np.int8),
            *before,
            *ordered(after, 2),
        )


def _packed(counts: np.ndarray) -> Iterator[tuple[np.ndarray, int, int]]:
    """Group the counts on (chunk of observations, chunk of the state) into partitions.

    Each is some chunks of the observations, within a run of the state's chunks.
    """
    totals, first = counts.sum(axis=0), 0
    while first < len(totals):
        stop = first + max(
            int(np.searchsorted(np.cumsum(totals[first:]), _IN_PARTITION, "right")), 1
        )
        own = counts[:, first:stop].sum(axis=1)
        sources = np.flatnonzero(own)
        lots = (np.cumsum(own[sources]) - own[sources]) // (_IN_PARTITION + 1)
        for lot in np.unique(lots):
            yield sources[lots == lot], first, stop
        first = stop
