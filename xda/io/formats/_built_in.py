"""The formats that xda itself reads. Importing this module registers them."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import pandas as pd
import xarray as xr

from xda.io.formats._argo import is_argo, read_argo
from xda.io.formats._bufr import is_bufr, read_bufr
from xda.io.formats._ioda import is_ioda, read_ioda
from xda.io.formats._netcdf import SIGNATURES, is_own, open_groups, read_own
from xda.io.formats._obs_seq import is_obs_seq, read_obs_seq
from xda.io.formats._registry import BuiltIn, ReadOptions, register_reader
from xda.io.formats._sampled import read_sampled
from xda.io.formats._sources import FileContents
from xda.io.tables._column_roles import column_role
from xda.io.tables._columns import Table, from_frame, plain_name
from xda.io.tables._files import read_table, read_workbook
from xda.io.tables._time_columns import FIELDS

_COLUMNS = ("value", "variable", "units", "error_std", "error_variance", *FIELDS)


def _netcdf(path: Path, options: ReadOptions) -> xr.Dataset | FileContents:
    groups = open_groups(path, options.files)
    root = groups[""]
    if is_own(root):
        root.close()
        return read_own(path, options.chunks)
    if is_argo(root):
        return read_argo(path, root)
    if is_ioda(root, list(groups)):
        return read_ioda(path, groups)
    return read_sampled(path, groups, options.words)


def _parquet(path: Path, options: ReadOptions) -> Table:
    try:
        table = from_frame(pd.read_parquet(path))
    except ImportError:
        raise ImportError(f"Reading {path} needs pyarrow. Run: pip install pyarrow") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"The Parquet data cannot be read ({error}). Copy it again.") from None
    if options.table.missing_values is not None:
        table.declare_missing(options.table.missing_values)
    return table


def _obs_seq(path: Path, options: ReadOptions) -> FileContents:
    return read_obs_seq(path, options.value)


def _workbook(path: Path, options: ReadOptions) -> Table:
    return read_workbook(path, _label_test(options.words), options.table)


def _text(path: Path, options: ReadOptions) -> Table:
    return read_table(path, _label_test(options.words), options.table)


def _label_test(words: frozenset[str]) -> Callable[[str], bool]:
    """Return a test for the labels that a table's header is expected to hold."""
    names = {*words, *_COLUMNS}
    return cache(lambda label: plain_name(label) in names or column_role(label, {})[0] is not None)


register_reader("netCDF", lambda _, first: first.startswith(SIGNATURES), BuiltIn(_netcdf))
register_reader(
    "Parquet",
    lambda _, first: first.startswith(b"PAR1\x15"),
    BuiltIn(_parquet, ("missing_values",)),
)
register_reader("BUFR", is_bufr, BuiltIn(lambda path, options: read_bufr(path, options.names)))
register_reader("obs_seq", is_obs_seq, BuiltIn(_obs_seq))
register_reader(
    "xlsx",
    lambda _, first: first.startswith(b"PK\x03\x04"),
    BuiltIn(_workbook, ("sheet", "decimal", "missing_values")),
)
register_reader("text", lambda *_: True, BuiltIn(_text, ("encoding", "decimal", "missing_values")))
