"""Run a command, and turn whatever stops it into one line and an exit status."""

import sys
import traceback
import warnings
from collections.abc import Sequence

from xda.cli._analyze import analyze
from xda.cli._cycle import run_cycles, show_status
from xda.cli._demo import demo
from xda.cli._inspect import inspect
from xda.cli._parser import parser
from xda.cli._terminal import (
    CommandError,
    UsageError,
    complain,
    flush_or_discard,
    reason,
    show_warning,
)

_COMMANDS = {"analyze": analyze, "inspect": inspect, "demo": demo}
_COMMANDS |= {"cycle": run_cycles, "status": show_status}
# As a shell reports a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``xda`` command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after the command's name; by default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 2 for arguments that are not understood, 1 for other errors.
    """
    try:
        status = _run(argv)
        if sys.stdout is not None:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        flush_or_discard()
        return _PIPE_CLOSED
    return status


def _run(argv: Sequence[str] | None) -> int:
    options = None
    try:
        options = parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            _COMMANDS[options.command](options)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except BrokenPipeError:
        raise
    except Exception as error:
        if options is not None and options.traceback:
            traceback.print_exc()
        complain("error", _explained(error))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _explained(error: Exception) -> str:
    if isinstance(error, CommandError | OSError):
        return reason(error)
    if isinstance(error, MemoryError):
        return f"Out of memory. Try a smaller --chunks or fewer --workers. {error}"
    return f"{type(error).__name__}: {error} (--traceback shows where)"
