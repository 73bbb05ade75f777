"""The tasks that write lazy variables into files, and the locks that keep them apart.

To open a netCDF file takes longer than to write a small field, and grows with the number of its
variables. So one task takes the same chunk of many variables, and opens each file once.
"""

import os
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from math import prod
from typing import NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from xda._arrays import Array
from xda._cluster import shared
from xda._progress import active_client
from xda.io._lazy_reading import NETCDF_LOCK
from xda.io.write._staging import writing_to

Lock = AbstractContextManager[object]

_BATCH_BYTES = 64_000_000
# A lock on a cluster costs more than a write, so each one covers this many files.
_FILES_PER_LOCK = 10
_MOST_OPEN = 100  # files; the prior's are open too, and some systems allow only 256

Handle = TypeVar("Handle")
#: For the files of each write in progress: what closes them, and the handles by number.
_kept: dict[tuple[str, ...], tuple[ExitStack, dict[int, object]]] = {}


class Chunk(NamedTuple):
    """One chunk of a variable."""

    name: Hashable
    region: tuple[slice, ...]
    values: np.ndarray


#: Writes some chunks, and returns what the caller should know of it.
Writer = Callable[[Sequence[Chunk]], object]
_Place = tuple[Hashable, tuple[slice, ...]]


def write_tasks(variables: Mapping[Hashable, xr.Variable], writer: Writer) -> Array:
    """Return a dask array of the writer's answers, whose computation writes the variables."""
    from dask.array import Array as DaskArray
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode

    name = f"xda-write-{uuid.uuid4().hex}"
    node, graph = shared(writer, "xda-writer")
    if active_client() is None:
        # As a task it may be run last, while all chunks that other outputs need wait for it.
        graph[node] = DataNode(node, writer)
    batches = list(_batches(variables))
    for number, batch in enumerate(batches):
        places, keys = zip(*batch, strict=True)
        graph[name, number] = (partial(_write, places), node, list(keys))
    arrays = [variable.data for variable in variables.values()]
    layers = HighLevelGraph.from_collections(name, graph, arrays)
    return DaskArray(layers, name, ((1,) * len(batches),), meta=np.empty(0, object))


def _batches(variables: Mapping[Hashable, xr.Variable]) -> Iterator[list[tuple[_Place, Hashable]]]:
    """Group the chunks that cover the same points, since an analysis computes them together."""
    by_points: dict[Hashable, list[tuple[_Place, Hashable, int]]] = {}
    for name, variable in variables.items():
        data = variable.data
        edges = [np.cumsum((0, *chunks)).tolist() for chunks in data.chunks]
        for index in np.ndindex(data.numblocks):
            region = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, index, strict=True))
            axes = zip(variable.dims, region, data.numblocks, strict=True)
            points = frozenset((dim, part.start, part.stop) for dim, part, n in axes if n > 1)
            size = prod(part.stop - part.start for part in region) * data.dtype.itemsize
            by_points.setdefault(points, []).append(((name, region), (data.name, *index), size))
    for chunks in by_points.values():
        batch: list[tuple[_Place, Hashable]] = []
        total = 0
        for place, key, size in chunks:
            if batch and total + size > _BATCH_BYTES:
                yield batch
                batch, total = [], 0
            batch.append((place, key))
            total += size
        yield batch


def _write(places: Sequence[_Place], writer: Writer, chunks: Sequence[np.ndarray]) -> np.ndarray:
    answer = np.empty(1, object)
    answer[0] = writer([Chunk(*p, np.asarray(c)) for p, c in zip(places, chunks, strict=True)])
    return answer


@dataclass(frozen=True)
class Drafts:
    """The netCDF files that are being written, in which one task at a time may work."""

    paths: tuple[str, ...]
    on_cluster: bool = field(default_factory=lambda: active_client() is not None)
    caller: int = field(default_factory=os.getpid)
    # netCDF is not thread-safe. xarray's readers take the caller's lock with them to a worker,
    # whose own lock of this name is a different one, so this must travel too.
    library_lock: Lock = field(default_factory=lambda: NETCDF_LOCK)

    def visit(
        self,
        files: Sequence[int],
        opener: Callable[[int], AbstractContextManager[Handle]],
        work: Callable[[int, Handle], None],
    ) -> None:
        """Open each of some files, and call a function with its number and its handle."""
        for first, group in groupby(sorted(files), lambda file: file - file % _FILES_PER_LOCK):
            with self._lock(self.paths[first]):
                for file in group:
                    with self.library_lock, ExitStack() as brief:
                        is_kept = os.getpid() == self.caller and not self.on_cluster
                        stack, handles = (is_kept and _kept.get(self.paths)) or (brief, {})
                        with writing_to(self.paths[file]):
                            if file not in handles:
                                handles[file] = stack.enter_context(self._opened(file, opener))
                            work(file, cast("Handle", handles[file]))

    @contextmanager
    def _opened(
        self, file: int, opener: Callable[[int], AbstractContextManager[Handle]]
    ) -> Iterator[Handle]:
        """Open a file. A full disk may show only when it is closed."""
        with writing_to(self.paths[file]), opener(file) as handle:
            yield handle

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Let this process's tasks leave the files open, as opening costs more than a write."""
        stack = ExitStack()
        if len(self.paths) <= _MOST_OPEN:
            _kept[self.paths] = stack, {}
        try:
            yield
        finally:
            with self.library_lock:
                _kept.pop(self.paths, None)
                stack.close()

    def _lock(self, path: str) -> Lock:
        """Return what keeps two processes from writing to one file at once."""
        if self.on_cluster:
            import distributed

            return distributed.Lock(path)
        from locket import lock_file  # type: ignore[import-untyped]

        return nullcontext() if os.getpid() == self.caller else lock_file(f"{path}.lock")
