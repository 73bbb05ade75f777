"""The readers of observation files, and the choice of one for a file."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xda._extensions import load_extensions
from xda.io.formats._netcdf import Chunks
from xda.io.formats._sources import FileContents
from xda.io.tables._columns import Table
from xda.io.tables._files import TableOptions

_FIRST_BYTES = 4096


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `open_observations` that xda's own readers need."""

    table: TableOptions = field(default_factory=TableOptions)
    chunks: Chunks = None
    value: object = None
    #: The words in the user's keywords, in lower case. Any of them may name a column.
    words: frozenset[str] = frozenset()
    #: The file's names of the quantities that the user asks for.
    names: tuple[str, ...] = ()
    #: Keeps files open until their observations have been read.
    files: ExitStack = field(default_factory=ExitStack)


class BuiltIn(NamedTuple):
    """One of xda's own read functions, with the names of the options that apply to its format."""

    read: Callable[[Path, ReadOptions], Table | xr.Dataset | FileContents]
    options: tuple[str, ...] = ()


class Reader(NamedTuple):
    """The arguments of `register_reader`."""

    name: str
    recognises: Callable[[Path, bytes], bool]
    read: Callable[[Path], pd.DataFrame | xr.Dataset] | BuiltIn


_READERS: dict[str, Reader] = {}


def register_reader(
    name: str,
    recognises: Callable[[Path, bytes], bool],
    read: Callable[[Path], pd.DataFrame | xr.Dataset] | BuiltIn,
) -> None:
    """Teach `xda.open_observations` and the ``xda`` command a file format.

    Registered readers are asked before xda's own, in the order of registration. xda then treats
    the result like any other file: it finds the positions, applies ``variable=``, ``units=`` and
    ``quality=``, joins several files, and puts the file's name in its messages.

    Parameters
    ----------
    name : str
        The name of the format, for messages. Registering a name again replaces its reader.
    recognises : callable
        ``recognises(path, first_bytes)`` returns True if the file has this format. It is given a
        `pathlib.Path` and the first 4096 bytes of the file.
    read : callable
        ``read(path)`` returns a DataFrame or a Dataset that `xda.make_observations` takes. If the
        file is damaged, it should raise a ValueError.
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"name={name!r} will not do. Give the name of the format, as text.")
    if not callable(recognises):
        raise TypeError(
            f"recognises={recognises!r} will not do. Give a function (path, first_bytes) -> bool."
        )
    if not callable(read) and not isinstance(read, BuiltIn):
        raise TypeError(f"read={read!r} will not do. Give a function (path) -> DataFrame.")
    if name in _READERS and isinstance(_READERS[name].read, BuiltIn):
        raise ValueError(f"name={name!r} is one of xda's own formats. Choose another name.")
    _READERS[name] = Reader(name, recognises, read)


def find_reader(path: Path) -> Reader:
    """Return the first reader that recognises a file. The reader of text recognises every file."""
    if path.is_dir():
        raise IsADirectoryError(
            f"path={str(path)!r} is a folder. Give a glob: {str(path / '*')!r}."
        )
    load_extensions()
    with path.open("rb") as file:
        first_bytes = file.read(_FIRST_BYTES)
    readers = sorted(_READERS.values(), key=lambda reader: isinstance(reader.read, BuiltIn))
    return next(reader for reader in readers if reader.recognises(path, first_bytes))
