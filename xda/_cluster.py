"""Controlling threads, and putting large objects into dask graphs."""

import hashlib
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import TYPE_CHECKING, TypeVar

from xda._progress import active_client

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from threadpoolctl import LibController

_Item = TypeVar("_Item")
_Returned = TypeVar("_Returned")

# Dask warns of a graph above 10 MB, and a graph holds several of these objects.
_LARGEST_IN_GRAPH = 1_000_000
_PIECE = 8_000_000

_lock = threading.Lock()
_in_flight = 0
_before: list[int] = []
_this_thread = threading.local()
_ALREADY = nullcontext()


@cache
def _blas() -> list["LibController"]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_blas(), counts, strict=True):
        # From threadpoolctl 3.8 on, OpenBLAS obeys only the thread that controls it. Any of dask's
        # threads may get here, so this one takes the control and gives it up again.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


def one_blas_thread() -> AbstractContextManager[None]:
    """Limit BLAS to one thread. All threads share the setting, so the last to leave restores it."""
    return _ALREADY if getattr(_this_thread, "is_limited", False) else _limited()


@contextmanager
def _limited() -> Iterator[None]:
    global _in_flight
    with _lock:
        counts = [library.get_num_threads() for library in _blas()]
        if not _in_flight:
            _before[:] = counts
        if any(count != 1 for count in counts):  # in some libraries each thread has its own
            _set_threads([1] * len(counts))
        _in_flight += 1
    _this_thread.is_limited = True
    try:
        yield
    finally:
        _this_thread.is_limited = False
        with _lock:
            _in_flight -= 1
            if not _in_flight:
                _set_threads(_before)


def in_threads(function: Callable[[_Item], _Returned], items: Sequence[_Item]) -> list[_Returned]:
    """Apply a function to items in dask's threads, or in turn if synchronous or inside a task."""
    import dask.config
    import dask.threaded

    synchronous = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    in_task = threading.current_thread() is not threading.main_thread()
    if len(items) < 2 or synchronous or in_task:
        return [function(item) for item in items]
    graph = {("xda", i): (partial(function, item),) for i, item in enumerate(items)}
    return list(dask.threaded.get(graph, list(graph), callbacks=[]))


def _same(value: _Item) -> _Item:
    return value


def _unpickle(header: bytes, buffers: list[list[bytes]]) -> object:
    return pickle.loads(header, buffers=[bytearray().join(pieces) for pieces in buffers])


def shared(value: object, label: str) -> tuple[str, dict[Hashable, object]]:
    """Make an object one node of a graph; return its key, named after its content, and the graph.

    With a cluster, a large object goes ahead in pieces. These are tasks rather than scattered
    data, so that the scheduler can send them again when a worker dies.
    """
    import cloudpickle

    buffers: list[pickle.PickleBuffer] = []
    # cloudpickle stores the code of a class from a notebook, where two classes may share a name.
    header = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    views = [buffer.raw() for buffer in buffers]
    digest = hashlib.sha1(header, usedforsecurity=False)
    for view in views:
        digest.update(view)
    key = f"{label}-{digest.hexdigest()[:32]}"
    client = active_client() if sum(map(len, views)) > _LARGEST_IN_GRAPH else None
    if client is None:
        return key, {key: (partial(_same, value),)}
    pieces = [
        [
            client.submit(
                _same, bytes(view[first : first + _PIECE]), key=(f"piece-{key}", i, first)
            )
            for first in range(0, len(view), _PIECE)
        ]
        for i, view in enumerate(views)
    ]
    return key, {key: (partial(_unpickle, header), pieces)}


def shared_delayed(value: object, label: str) -> "Delayed":
    """Make an object one node of a graph, as an argument for `dask.delayed` functions."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    key, graph = shared(value, label)
    return Delayed(key, HighLevelGraph.from_collections(key, graph))
