"""Reading a file lazily, but only while it is the file that was opened."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing  # as xarray's guide to writing a backend prescribes

from xda.quantities._decoding import RANGES, UNUSED, contradicts_range, has_range, without_range

#: The netCDF library is not thread-safe, so xda must hold the very lock that xarray's readers do.
#: xarray has no public name for that lock.
NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def changed(path: Path) -> OSError:
    """Return the error for a file that is no longer what was opened."""
    return OSError(f"{str(path)!r} has changed since it was opened. Open it again.")


def damaged(path: Path, cause: object) -> OSError:
    """Return the error for a file that cannot be read to its end."""
    return OSError(
        f"{str(path)!r} is cut short or damaged: {str(cause).rstrip('.')}. Copy it again, or run "
        "again the program that wrote it. To do without a member, leave it out of the paths."
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in what the libraries raise on damaged bytes, which can be nearly anything."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        # The netCDF library's codes are negative. Others are the system's errors, or xda's own.
        if isinstance(error, OSError) and (error.errno or 0) >= 0:
            raise
        raise damaged(path, getattr(error, "strerror", error)) from error


def fingerprint(path: Path) -> list[tuple[int, ...]]:
    """Return the sizes and times of a file, or of the files in a store, which show any change."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in map(Path.stat, files)]


@dataclass(frozen=True)
class Stamp:
    """A file as it was when it was opened."""

    path: Path
    size: int
    modified: int
    inode: int

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        """Record the present state of a file."""
        status = path.stat()
        return cls(Path(os.path.abspath(path)), status.st_size, status.st_mtime_ns, status.st_ino)

    def check(self) -> None:
        """Raise if the file has changed, so that an analysis is never read back as its prior."""
        status = self.path.stat()
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            raise changed(self.path)

    def check_open_file(self) -> None:
        """Check a file that is held open. It is still readable if another file took its name."""
        if self.path.exists() and self.path.stat().st_ino == self.inode:
            self.check()


class _CheckedArray(xr.backends.BackendArray):
    """A variable in a file, read after a check, and within its valid range if that is asked."""

    def __init__(
        self, variable: xr.Variable, path: Path, check: Callable[[], None], ranged: bool
    ) -> None:
        self.variable, self.path, self.check, self.ranged = variable, path, check, ranged
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[np.generic]:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._read))

    def _read(self, key: tuple[int | slice | NDArray[np.integer], ...]) -> NDArray[np.generic]:
        self.check()
        with reading(self.path):
            part = self.variable[key].load()
        return (without_range(part, is_part=True) if self.ranged else part).values


def check_reads(
    ds: xr.Dataset, path: Path, check: Callable[[], None], ranged: set[Hashable]
) -> None:
    """Make a newly opened Dataset run a check before each read, and apply some valid ranges.

    A range that is applied leaves the attributes, as ``_FillValue`` does. It costs no dask task,
    and cannot go stale when the values are converted or analysed.
    """
    for name, variable in ds.variables.items():
        if name in ds.indexes or variable.chunks is not None:
            continue
        array = _CheckedArray(variable.copy(deep=False), path, check, name in ranged)
        # As in xarray's own Datasets, assigning to some elements works on a copy in memory.
        lazy = indexing.LazilyIndexedArray(array)
        variable.data = indexing.CopyOnWriteArray(lazy)  # type: ignore[arg-type]
        if name in ranged:
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGES}


def valid_ranges(ds: xr.Dataset, names: list[Hashable]) -> set[Hashable]:
    """Name the variables whose valid range is to be applied, and rename those that cannot hold."""
    ranged = set()
    for name in names:
        variable = ds.variables[name]
        if variable.dtype.kind != "f" or not variable.size or not has_range(variable):
            continue
        if not contradicts_range(variable[(0,) * max(variable.ndim - 2, 0)].compute()):
            ranged.add(name)
            continue
        for key in variable.attrs.keys() & set(RANGES):
            variable.attrs[UNUSED + key] = variable.attrs.pop(key)
    return ranged


def chunked(ds: xr.Dataset, stamp: Stamp, chunks: object) -> xr.Dataset:
    """Make a newly opened Dataset dask-backed, under names that identify the file's content."""
    from dask.base import tokenize

    check_reads(ds, stamp.path, stamp.check, set())
    lazy = ds.chunk(chunks, token=tokenize(str(stamp.path), fingerprint(stamp.path)))  # type: ignore[arg-type]
    lazy.set_close(ds.close)
    return lazy
