"""Temporary files beside their targets, which take the targets' place all together or not at all.

Each target has a hidden scratch folder, with the ``new`` file and a note that names the target.
The first folder of a write leads: its lock shows that the writer lives. Several files cannot be
renamed at once, so each ``old`` file is kept under a second name, and a journal lies in the leading
folder from before the first rename until after the last. Whoever finds a journal without a living
writer puts the old files back. To finish instead would let a job that is run again assimilate the
same observations twice. Each step is on the disk before the next begins, so this holds after a loss
of power too.
"""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple, Self

from xda._cluster import in_threads
from xda._messages import listed, warn

_PREFIX, _SUFFIX = ".xda-", ".partial"
_NEW, _OLD, _NOTE, _LOCK, _JOURNAL = "new", "old", "note.json", "writer.lock", "journal.json"


class _Swap(NamedTuple):
    """One target, as the journal records it."""

    scratch: Path
    target: Path
    has_old: bool
    #: The size and the time of modification of the new file, which a rename keeps.
    stamp: list[int]


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


class Transaction:
    """Files that replace their targets together, when the ``with`` block ends without an error."""

    def __init__(self) -> None:
        self._cleanup = ExitStack()
        self._targets: dict[Path, Path] = {}  # by scratch folder; the first leads
        #: Whether the new files are in place, whatever was raised afterwards.
        self.is_committed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if error is None:
                self._commit()

    def stage(self, targets: Sequence[Path], kind: str) -> tuple[str, ...]:
        """Return a temporary path for each target, which is left alone if nothing is put there."""
        targets = [target.resolve() for target in targets]
        undo_interrupted(targets)
        _remove_abandoned(targets)
        for target in filter(Path.exists, targets):
            _check_replaceable(target, kind)
        return tuple(str(self._new_scratch(target) / _NEW) for target in targets)

    def unless_committed(self, undo: Callable[[], None]) -> None:
        """Call a function if the transaction fails, to remove what could not be staged."""
        self._cleanup.callback(lambda: None if self.is_committed else undo())

    def _new_scratch(self, target: Path) -> Path:
        with _naming(target):
            for folder in reversed(target.parents):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    self._cleanup.callback(_remove_if_empty, folder)
                    _flush(folder.parent)
            # Each draft has its own folder. Once that is removed, a task that is still running
            # cannot create the file again.
            scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, suffix=_SUFFIX, dir=target.parent))
            self._targets[scratch] = target
            lead = next(iter(self._targets))
            self._cleanup.callback(_remove_unless_needed, scratch, lead)
            if scratch == lead:
                self._cleanup.enter_context(_writer_lock(lead, wait=True))
            note = {"target": target.name, "lead": _relative(lead, scratch)}
            (scratch / _NOTE).write_text(json.dumps(note))
        return scratch

    def _commit(self) -> None:
        """Put every new file in its target's place, or none."""
        swaps = [
            _Swap(scratch, target, target.exists(), _stamp(scratch / _NEW))
            for scratch, target in self._targets.items()
            if (scratch / _NEW).exists()
        ]
        in_threads(_flush_draft, swaps)
        if len(swaps) > 1 or any(swap.target.is_dir() for swap in swaps):
            self._swap_with_journal(swaps, next(iter(self._targets)))
            return
        try:
            for swap in swaps:
                os.replace(swap.scratch / _NEW, swap.target)
                _flush(swap.target.parent)
        finally:
            self.is_committed = not any((swap.scratch / _NEW).exists() for swap in swaps)

    def _swap_with_journal(self, swaps: Sequence[_Swap], lead: Path) -> None:
        in_threads(_keep_old, swaps)
        entries = [[_relative(s.scratch, lead), s.target.name, s.has_old, s.stamp] for s in swaps]
        with writing_to(lead / _NEW):
            (lead / f"{_JOURNAL}.new").write_text(json.dumps(entries))
            _flush(lead / f"{_JOURNAL}.new")
        try:
            os.replace(lead / f"{_JOURNAL}.new", lead / _JOURNAL)
            _flush(lead, lead.parent)
            for swap in swaps:
                with _naming(swap.target):
                    if swap.target.is_dir():  # a folder cannot be renamed over another
                        os.replace(swap.target, swap.scratch / _OLD)
                    os.replace(swap.scratch / _NEW, swap.target)
            _remove_journal(swaps, lead)
            self.is_committed = True
        except BaseException:
            self.is_committed = False
            _undo(swaps, lead)
            raise


@contextmanager
def staged(targets: Sequence[Path], kind: str) -> Iterator[tuple[str, ...]]:
    """Offer a temporary path beside each target, in a transaction of their own."""
    with Transaction() as transaction:
        yield transaction.stage(targets, kind)


class WriteError(OSError):
    """A failure to write, which names the file that the user asked for."""


@contextmanager
def writing_to(draft: str | Path) -> Iterator[None]:
    """Name the target of a temporary path, or a URL, in any failure to write there."""
    try:
        yield
    except (OSError, RuntimeError):
        target = draft
        with suppress(OSError, ValueError):
            note = json.loads((Path(draft).parent / _NOTE).read_text())
            target = Path(draft).parent.with_name(note["target"])
        with _naming(target):
            raise


@contextmanager
def _naming(target: str | Path) -> Iterator[None]:
    """Reword the errors of the system, and of the netCDF library, which tells no file or cause."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        code, cause = getattr(error, "errno", errno.EIO), getattr(error, "strerror", error)
        if code is None or isinstance(error, WriteError):
            raise
        # The netCDF library's own codes are negative.
        is_room = code < 0 or code in (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if not is_room:
            raise OSError(code, str(cause), str(target)) from error
        advice = "The disk or the quota may be full. Make room, or write elsewhere"
        raise WriteError(code, f"Writing failed ({cause}). {advice}", str(target)) from error


def _check_replaceable(target: Path, kind: str) -> None:
    is_store = target.is_dir() and (is_zarr(target) or not any(target.iterdir()))
    if not (is_store if kind == "Zarr" else target.is_file()):
        what = "Zarr store" if kind == "Zarr" else "file"
        raise FileExistsError(f"path={str(target)!r} exists and is not a {what}. Use another.")
    if not os.access(target, os.W_OK):
        raise PermissionError(f"path={str(target)!r} is write-protected. Use another.")


def undo_interrupted(files: Iterable[Path]) -> bool:
    """Undo any write beside some files that was killed among its renames. Tell if there was one.

    A writer that is renaming at this moment is waited for.
    """
    found = False
    for _, _, lead in _scratches({file.resolve().parent for file in files}):
        if not (lead / _JOURNAL).exists():
            continue
        found = True
        with _writer_lock(lead, wait=True):
            if not (lead / _JOURNAL).exists():
                continue
            swaps = _read_journal(lead)
            _undo(swaps, lead)
        for scratch in [*(swap.scratch for swap in swaps), lead]:
            shutil.rmtree(scratch, ignore_errors=True)
        warn(
            f"An earlier run was killed while it replaced {listed(str(s.target) for s in swaps)}. "
            "All are now as they were before that run."
        )
    return found


def _flush_draft(swap: _Swap) -> None:
    draft = swap.scratch / _NEW
    with _naming(swap.target):
        _flush(*draft.rglob("*"), draft)
        if swap.has_old:
            shutil.copymode(swap.target, draft)


def _keep_old(swap: _Swap) -> None:
    """Give the old file a second name, and get all that `_undo` needs onto the disk."""
    with _naming(swap.target):
        if swap.target.is_file():
            try:
                os.link(swap.target, swap.scratch / _OLD)
            except OSError:  # some file systems have no links
                _flush(Path(shutil.copy2(swap.target, swap.scratch / _OLD)))
        _flush(swap.scratch / _NOTE, swap.scratch, swap.target.parent)


def _flush(*paths: Path) -> None:
    """Wait until files, or the names in folders, are on the disk."""
    for path in paths:
        # Some systems cannot flush a folder, and Windows flushes only what is open for writing.
        with suppress(OSError) if path.is_dir() else nullcontext():
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _remove_journal(swaps: Sequence[_Swap], lead: Path) -> None:
    """Make the renames final."""
    _flush(*{folder for swap in swaps for folder in (swap.scratch, swap.target.parent)})
    (lead / _JOURNAL).unlink(missing_ok=True)
    _flush(lead)


def _undo(swaps: Sequence[_Swap], lead: Path) -> None:
    """Put the old files back. This too may be killed, and done again."""
    renamed = [
        swap
        for swap in swaps
        if not (swap.scratch / _NEW).exists()
        and swap.target.exists()
        and (not swap.has_old or (swap.scratch / _OLD).exists())
    ]
    if later := [str(swap.target) for swap in renamed if _stamp(swap.target) != swap.stamp]:
        raise OSError(
            f"An earlier run was killed when it had replaced {len(renamed)} of {len(swaps)} files, "
            f"and {listed(later)} changed afterwards, so the members may not belong together. The "
            f"files from before are named {_OLD!r} in the hidden {_PREFIX}*{_SUFFIX} folders "
            f"beside them. To go on with the files as they are, delete {str(lead / _JOURNAL)!r}."
        )
    for swap in swaps:
        if swap in renamed and (swap.target.is_dir() or not swap.has_old):
            os.replace(swap.target, swap.scratch / _NEW)
        if (swap.scratch / _OLD).exists() and (swap in renamed or not swap.target.exists()):
            os.replace(swap.scratch / _OLD, swap.target)
    _remove_journal(swaps, lead)


def _read_journal(lead: Path) -> list[_Swap]:
    swaps = []
    for relative, name, has_old, stamp in json.loads((lead / _JOURNAL).read_text()):
        scratch = Path(os.path.normpath(lead / relative))
        # A member's folder may have been removed since.
        if _is_scratch(scratch):
            swaps.append(_Swap(scratch, scratch.parent / Path(name).name, has_old, stamp))
    return swaps


def _is_scratch(path: Path) -> bool:
    return path.name.startswith(_PREFIX) and path.name.endswith(_SUFFIX) and path.is_dir()


def _scratches(folders: Iterable[Path]) -> Iterator[tuple[Path, Path, Path]]:
    """Find the scratch folders in some folders, each with its target and its leading folder."""
    for scratch in [path for folder in folders for path in folder.glob(f"{_PREFIX}*{_SUFFIX}")]:
        try:
            note = json.loads((scratch / _NOTE).read_text())
        except (OSError, ValueError):  # it is another user's, or is just being made or removed
            continue
        yield (
            scratch,
            scratch.parent / note["target"],
            Path(os.path.normpath(scratch / note["lead"])),
        )


def _remove_abandoned(targets: Sequence[Path]) -> None:
    """Remove the drafts of these targets that killed runs have left, since they may be large."""
    wanted = set(targets)
    for scratch, target, lead in _scratches({target.parent for target in targets}):
        if target in wanted:
            with _writer_lock(lead, wait=False) as is_free:
                if is_free:
                    _remove_unless_needed(scratch, lead)


@contextmanager
def _writer_lock(lead: Path, wait: bool) -> Iterator[bool]:
    """Hold the lock of a write, and tell whether it was free. A killed process gives it up."""
    from locket import LockError, lock_file  # type: ignore[import-untyped]

    with ExitStack() as held:
        try:
            held.enter_context(lock_file(str(lead / _LOCK), timeout=None if wait else 0))
            is_free = True
        except LockError:
            is_free = False
        except OSError:  # the folder is gone, or its file system has no locks
            is_free = not lead.exists()
        yield is_free


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [0 if path.is_dir() else status.st_size, 0 if path.is_dir() else status.st_mtime_ns]


def _relative(path: Path, start: Path) -> str:
    """Name a path so that it is still found when a whole experiment has been moved."""
    try:
        return os.path.relpath(path, start)
    except ValueError:  # they are on different drives
        return str(path)


def _remove_unless_needed(scratch: Path, lead: Path) -> None:
    if not (lead / _JOURNAL).exists():
        shutil.rmtree(scratch, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
