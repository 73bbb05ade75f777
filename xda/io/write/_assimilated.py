"""The record, in a file's attributes, of the observations that its values already hold.

A model may carry attributes on to its next restart. So the record has a digest of the values too,
and counts only while they are those that the analysis left. That goes for all files of a member,
since a model may advance one of them and never rewrite another.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xda._arrays import Attributes
from xda.io._lazy_reading import NETCDF_LOCK, Stamp
from xda.io._remote import is_url
from xda.io.ensemble._member_files import engine_of, netcdf_groups, open_apart
from xda.io.write._native import open_native
from xda.io.write._staging import writing_to

if TYPE_CHECKING:
    import netCDF4

ATTRIBUTE = "xda_assimilated"
_WHOLE = 2**20  # values; of a larger variable, a few fields show whether a model has run


def records_for(
    members: Iterable[Mapping[str, Path]], observations: Sequence[str]
) -> dict[str, dict[str, str]]:
    """Return the attribute for each draft. Each member is given as its targets, by draft."""
    records = {}
    for files in members:
        digests = {target: _digest(draft) for draft, target in files.items()}
        for draft, own in files.items():
            others = {os.path.relpath(t, own.parent): d for t, d in digests.items() if t != own}
            record = {"observations": observations, "values": digests[own], "beside": others}
            records[draft] = {ATTRIBUTE: json.dumps(record)}
    return records


def add_record(draft: str, observations: Sequence[str]) -> None:
    """Put the record into a netCDF file or a Zarr store that holds whole members."""
    attrs = records_for([{draft: Path(draft)}], observations)[draft]
    with writing_to(draft):
        if _is_store(draft):
            import zarr

            with warnings.catch_warnings(action="ignore"):  # of consolidated metadata
                zarr.open_group(draft, mode="r+").attrs.update(attrs)
        else:
            with NETCDF_LOCK, open_native(draft, draft) as file:
                file.set_attributes(attrs)


def assimilated_in(files: Sequence[str], options: Attributes | None) -> dict[str, list[str]]:
    """Return the fingerprints of the observations that each file holds.

    Local files are given by their real paths. ``options`` are fsspec's, for URLs.
    """
    digest = cache(partial(_digest, options=options))
    held: dict[str, list[str]] = {file: [] for file in files}
    for file in files:
        if not is_url(file) and engine_of(Path(file)) not in ("netcdf4", "zarr"):
            continue
        with _opened(file, options) as (attrs, _):
            try:
                record = json.loads(str(attrs[ATTRIBUTE]))
            except (KeyError, ValueError):  # there is none, or a model has carried on a part of it
                continue
        beside = {os.path.realpath(Path(file).parent / n): d for n, d in record["beside"].items()}
        member = {file: record["values"]} | {f: d for f, d in beside.items() if f in held}
        if all(digest(one) == expected for one, expected in member.items()):
            for one in member:
                held[one] = list(dict.fromkeys([*held[one], *record["observations"]]))
    return held


def _is_store(path: str) -> bool:
    return is_url(path) or os.path.isdir(path)


#: A variable's name, its shape, and a function that reads the stored numbers at some first indices.
_Stored = tuple[str, tuple[int, ...], Callable[[tuple[int, ...]], object]]


@contextmanager
def _opened(
    path: str, options: Attributes | None
) -> Iterator[tuple[Mapping[str, object], Iterator[_Stored]]]:
    """Offer the global attributes of a file or a store, and its variables in order."""
    if not _is_store(path):
        with NETCDF_LOCK, open_apart(Stamp.of(Path(path))) as file:
            yield file.__dict__, _variables(file)
        return
    import zarr

    storage = {str(key): value for key, value in options.items()} if options else None
    group = zarr.open_group(path, mode="r", storage_options=storage)

    def arrays() -> Iterator[_Stored]:
        for name, array in sorted(group.arrays()):
            if array.dtype.kind in "biuf":
                yield name, array.shape, array.__getitem__

    yield dict(group.attrs), arrays()


def _variables(file: "netCDF4.Dataset") -> Iterator[_Stored]:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    for group in sorted(netcdf_groups(file), key=lambda group: group.path.split("/")):
        for name, variable in sorted(group.variables.items()):
            if isinstance(variable.datatype, np.dtype):
                yield name, variable.shape, variable.__getitem__


def _digest(path: str, options: Attributes | None = None) -> str:
    """Hash the values in a file, whatever its name, its attributes and its compression."""
    digest = hashlib.sha256()
    with _opened(path, options) as (_, variables):
        for name, shape, read in variables:
            digest.update(repr((name, shape)).encode())
            for index in _fields(shape):
                values = np.asarray(read(index))
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()[:16]


def _fields(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Index all of a small variable, and the first, middle and last fields of a large one."""
    if len(shape) <= 2 or prod(shape) <= _WHOLE:
        return [()] if prod(shape) else []
    chosen = sorted({0, shape[0] // 2, shape[0] - 1})
    return [(first, *rest) for first in chosen for rest in _fields(shape[1:])]
