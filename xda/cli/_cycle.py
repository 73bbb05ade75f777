"""``xda cycle`` and ``xda status``: a user's own model, as a ``run.toml`` describes it."""

import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from importlib.util import find_spec
from pathlib import Path

from xda._messages import aligned_cells
from xda.cli._run_file import cycle_arguments, read_tables
from xda.cli._scheduler import check_scheduler, scheduler
from xda.cli._terminal import naming_flags, say
from xda.cycling._cycle import cycle
from xda.cycling.folders._run_folder import FAILURES
from xda.cycling.folders._status import MEANING, Status
from xda.plot._run import write_run_page

_LAST_FAILURES = 5


def run_cycles(options: Namespace) -> None:
    """Run the cycles that are not yet done, and show all."""
    path, where = Path(options.file).expanduser().absolute(), options.scheduler or "threads"
    check_scheduler(where, options.workers)
    tables = read_tables(path)
    progress = False if options.progress is None and not sys.stderr.isatty() else options.progress
    with chdir(path.parent), ExitStack() as files, _ending_like_ctrl_c(), naming_flags({}):
        arguments = cycle_arguments(tables, files)
        with scheduler(where, options.workers):
            cycle(**arguments, progress=progress)
    folder = _folder(options.file, tables["cycle"]["folder"])
    _show(folder, folder / "report.html" if find_spec("matplotlib") else None)
    say(f"The last analysis is in {folder / 'latest'}.")


def show_status(options: Namespace) -> None:
    """Show how far a run has come."""
    path = Path(options.file).expanduser()
    folder = path if path.is_dir() else _folder(path, read_tables(path)["cycle"]["folder"])
    _show(folder, options.report)


def _folder(file: str | Path, name: str) -> Path:
    return Path(file).expanduser().parent / Path(name).expanduser()


def _show(folder: Path, page: str | Path | None) -> None:
    found = Status.of(folder)
    if found.statistics:
        say(*aligned_cells(found.rows), MEANING, "")
    if found.failures:
        say(f"Failed runs of the model: {len(found.failures)}. All are in {folder / FAILURES}.")
        say(*(f"  {line}" for line in found.failures[-_LAST_FAILURES:]))
    say(found.headline, *found.error)
    if page is not None:
        with naming_flags({"path": "--report"}):
            write_run_page(found, page)
        say(f"The page of the run is {page}.")


@contextmanager
def _ending_like_ctrl_c() -> Iterator[None]:
    """End the model's runs too when a batch system, or a closed terminal, ends this job."""
    is_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as restored:
        for number in (signal.SIGTERM, signal.SIGHUP) if is_main else ():
            if signal.getsignal(number) == signal.SIG_DFL:  # nohup has it ignored
                signal.signal(number, signal.default_int_handler)
                restored.callback(signal.signal, number, signal.SIG_DFL)
        yield
