"""Going back to the checkpoint when a cluster has lost a worker, and with it part of the state."""

import asyncio
import concurrent.futures
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from xda._messages import warn
from xda._progress import active_client
from xda.cycling._checkpoint import Checkpoint
from xda.cycling._cycler import Cycler

_MOST_ATTEMPTS = 3  # from one checkpoint; a run that fails more often is killing its workers itself


def _is_lost_data(error: BaseException) -> bool:
    if (client := active_client()) is None or client.status != "running":
        return False
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    cancelled = (concurrent.futures.CancelledError, asyncio.CancelledError)
    return isinstance(error, (*cancelled, KilledWorker, CommClosedError))


def surviving_lost_workers(
    run: Cycler, checkpoint: Checkpoint | None
) -> Iterator[AbstractContextManager[None]]:
    """Yield a context for each attempt at the remaining cycles, until one has not lost a worker."""
    starts, finished = [run.done], list[bool]()

    @contextmanager
    def attempt() -> Iterator[None]:
        try:
            yield
            finished.append(True)
        except BaseException as error:
            if not _is_lost_data(error) or starts.count(starts[-1]) >= _MOST_ATTEMPTS:
                raise
            if checkpoint is None:
                error.add_note("A worker was lost. With checkpoint=, cycle would have gone on.")
                raise
            failed = run.done
            run.rewind(checkpoint)
            starts.append(run.done)
            warn(f"A worker was lost in cycle {failed}. The run goes back to cycle {run.done}.")

    while not finished:
        yield attempt()
