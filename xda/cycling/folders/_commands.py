"""Running commands side by side, and ending them."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from xda._progress import bar
from xda.cycling._model_runs import RunError

_Done = TypeVar("_Done")

#: Only the commands run side by side. The netCDF library is not thread-safe, nor need a hook be.
#: A process that starts while a file is being written would also inherit HDF5's lock on that.
ONE_AT_A_TIME = threading.RLock()

_GRACE = 5.0  # seconds, in which a program that is asked to end may tidy up
_LAST_LINES, _LAST_BYTES = 10, 2000


def failure(reason: str, log: Path) -> RunError:
    """Describe a failed run, with the end of its log."""
    text = ""
    with suppress(OSError), open(log, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
        text = "\n".join(file.read().decode(errors="replace").strip().splitlines()[-_LAST_LINES:])
    ending = f"ends:\n{text}" if text else "is empty."
    return RunError(reason, f"The log {log} {ending}")


class Commands:
    """Runs ``jobs`` commands at a time. An error or Ctrl-C in the caller ends them all."""

    def __init__(self, jobs: int, timeout: float | None, progress: bool | None) -> None:
        self._jobs, self._timeout, self._progress = jobs, timeout or float("inf"), progress
        self._ending = threading.Event()

    def each(
        self, function: Callable[[int], _Done], members: Sequence[int]
    ) -> Generator[tuple[int, _Done], None, None]:
        """Call a function, which may `run` commands, for some members. Yield as each is done."""
        self._ending.clear()
        pool = ThreadPoolExecutor(self._jobs)
        try:
            with bar(self._progress and None, "Members", "run", range(len(members))) as shown:
                shown.leave = False
                futures = {pool.submit(function, member): member for member in members}
                for future in as_completed(futures):
                    yield futures[future], future.result()
                    shown.update()
        finally:
            self._ending.set()
            pool.shutdown(cancel_futures=True)

    def run(self, words: Sequence[str], folder: Path, log: Path) -> None:
        """Run a command to its end, and raise `RunError` if it fails."""
        if self._ending.is_set():
            raise CancelledError
        with ONE_AT_A_TIME, open(log, "ab") as output:
            try:
                # In a session of its own, a command can be ended with all that it has started.
                process = subprocess.Popen(
                    words,
                    cwd=folder,
                    env=os.environ | {"PWD": str(folder)},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            except OSError as error:
                reason = f"{words[0]!r} could not be started in its folder: {error.strerror}"
                raise failure(reason, log) from None
        deadline = time.monotonic() + self._timeout
        while not _has_ended(process, 0.1):
            if self._ending.is_set():
                _end(process)
                raise CancelledError
            if time.monotonic() > deadline:
                _end(process)
                raise failure(f"it ran past the timeout of {self._timeout:g} s", log)
        if (status := process.returncode) < 0:
            raise failure(f"it was ended by signal {-status}, {signal.strsignal(-status)}", log)
        if status:
            raise failure(f"its exit status was {status}", log)


def _has_ended(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def _end(process: subprocess.Popen[bytes]) -> None:
    for request in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, request)
        _has_ended(process, _GRACE)
