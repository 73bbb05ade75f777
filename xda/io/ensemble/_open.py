"""Open the files of an ensemble as one lazy Dataset, chunked in spatial slabs."""

import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple, cast

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda.conventions._registry import CONVENTION_ATTRIBUTE, convention_named
from xda.geometry._roles import member_dimension
from xda.geometry._time import holds_dates
from xda.io._lazy_reading import fingerprint
from xda.io._remote import expand_url, is_url, open_url
from xda.io.ensemble import _members
from xda.io.ensemble._gather import Paths, find_members, gather
from xda.io.ensemble._grid_files import with_grid
from xda.io.ensemble._member_files import entries_of
from xda.io.ensemble._members import short_names
from xda.io.ensemble._slabs import SLAB_BYTES, Chunks, chunk_sizes
from xda.io.ensemble._stack import Stack
from xda.io.write._datasets import PathLike

#: The key in a Dataset's encoding that has each member's files, and the keywords that opened them.
OPENED = "xda_opened"


def open_ensemble(
    paths: Paths,
    *,
    grid: PathLike | Iterable[PathLike] | None = None,
    convention: str | None = None,
    chunks: Chunks = None,
    join: Literal["exact", "inner"] = "exact",
    preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
    **kwargs: object,
) -> xr.Dataset:
    """Open an ensemble lazily from netCDF, Zarr or GRIB, in chunks that suit the filters.

    Parameters
    ----------
    paths : str, path-like or a list of them
        One file, a glob, a folder or a list. Each file holds one member or several. A glob or a
        folder is sorted with ``member_10`` after ``member_9``; a list keeps its order.
        A member may have several files, in a folder of its own or in a list within the list.
        Those with the same variables are tiles, and the others are joined. Zarr stores may also be
        given by fsspec URLs, such as ``"s3://bucket/m*.zarr"``.
    grid : str, path-like or a list of them, optional
        The model's files of positions, masks, levels and angles, if the members lack those. Their
        variables become coordinates, which are never analysed or written back to the members.
    convention : str, optional
        The model's name, such as ``"NEMO"``, if its files are not recognised.
    chunks : str or mapping, optional
        A chunk holds all members, levels and times of a slab of horizontal points. Give the size
        of a slab summed over the variables of a grid (default ``"64 MB"``), or lengths by
        dimension such as ``{"latitude": 10}``, which leaves the other dimensions whole.
    join : {"exact", "inner"}
        Whether the files must have the same times, or those that they share are kept.
    preprocess : callable, optional
        Applied to each file's lazy Dataset before the files are compared.
    **kwargs
        Passed to :func:`xarray.open_dataset`, such as ``drop_variables`` or ``filter_by_keys``.
        ``group`` is needed only if several netCDF groups, and not the root, hold fields.

    Returns
    -------
    xarray.Dataset
        The ensemble. From several files, it has the coordinate ``member_file``, and its member
        dimension is named after the files' own member coordinate, or else ``member``. One file
        keeps the dimensions that it has. The members' labels are the files' own if those are
        distinct, else the one number that varies in the file names, else 0, 1, 2 and so on.
        Attributes on which the files disagree are dropped.

    Raises
    ------
    ValueError
        If the files differ in grid, times, variables or units.

    Notes
    -----
    A GRIB control forecast joins the perturbed ones as a member. Each field keeps its own levels.
    Where names would clash, later levels are numbered (``heightAboveGround_2``), and a parameter on
    a second kind of level is named after it (``t_surface``). Fields with different times or grids
    must be chosen with ``filter_by_keys``. No index files are left behind.
    """
    from dask.base import tokenize

    if join not in ("exact", "inner"):
        raise ValueError(f"join={join!r} is not understood. Use 'exact' or 'inner'.")
    entries, sources = entries_of(paths), {}
    with ExitStack() as opened:
        if all(map(is_url, entries)):
            # Nothing shows whether a remote store has changed, so its token is never used again.
            token, options = uuid.uuid4().hex, cast("Attributes", kwargs.get("storage_options"))
            urls = [url for entry in entries for url in expand_url(str(entry), options)]
            files = [open_url(url, kwargs) for url in urls]
            named = list(zip(short_names([Path(url) for url in urls]), files, strict=True))
        else:
            found = find_members(entries)
            contents = [[(str(file), fingerprint(file)) for file in own] for own, _ in found]
            token = tokenize(contents, [is_member for _, is_member in found], join, kwargs)
            members = gather(found, kwargs, opened)
            files = [piece.ds for _, member in members for piece in member.pieces]
            named = [(name, member.ds) for name, member in members]
            sources = {
                name: list(dict.fromkeys(str(piece.path) for piece in member.pieces))
                for name, member in members
                if member_dimension(member.ds) is None
            }
        parts = [_Part(name, ds) for name, ds in named]
        for part in parts if convention is not None else ():
            part.ds.attrs[CONVENTION_ATTRIBUTE] = convention_named(convention).name
        if preprocess is not None:
            parts = _preprocessed(parts, preprocess, chunks, token)
            # A function has no reliable token, so its results get one that is never used again.
            token = uuid.uuid4().hex
        ds = (
            _single(parts[0], chunks, token)
            if len(parts) == 1
            else _join(parts, chunks, join, token)
        )
        ds = with_grid(ds, grid, opened)
        keywords = {"grid": grid, "convention": convention, "chunks": chunks, **kwargs}
        ds.encoding[OPENED] = {"files": sources, "keywords": keywords, "as_stored": not preprocess}
        ds.set_close(partial(_close, files))
        opened.pop_all()
    return ds


class _Part(NamedTuple):
    """A Dataset from one file, or from the files of one member."""

    file: str
    ds: xr.Dataset


def _close(datasets: Sequence[xr.Dataset]) -> None:
    for ds in datasets:
        ds.close()


def _preprocessed(
    parts: Sequence[_Part],
    preprocess: Callable[[xr.Dataset], xr.Dataset],
    chunks: Chunks,
    token: str,
) -> list[_Part]:
    """Apply the user's function to dask arrays, so that its arithmetic loads nothing."""
    done = []
    for position, part in enumerate(parts):
        # Named dimensions may exist only once the function has run.
        size = None if isinstance(chunks, Mapping) else chunks
        lazy = _single(part, size, f"{token}-{position}", copies=len(parts))
        ds = preprocess(lazy)
        if not isinstance(ds, xr.Dataset):
            raise TypeError(f"preprocess returned {type(ds).__name__}. It must return a Dataset.")
        done.append(_Part(part.file, ds.copy()))
    return done


def _single(part: _Part, chunks: Chunks, token: str, copies: int = 1) -> xr.Dataset:
    """Make the fields of one file lazy, and load the variables that describe its grid."""
    ds = part.ds.copy()
    small = _members.grid_variables(ds)
    lazy = {
        name: variable
        for name, variable in ds.variables.items()
        if name not in ds.indexes and (name not in small or variable.nbytes > SLAB_BYTES)
    }
    sizes = chunk_sizes(ds, lazy, chunks, copies, ds.sizes)
    for name, variable in ds.variables.items():
        if name in lazy:
            source = Stack(name, [variable.copy(deep=False)])
            variable.data = source.as_dask(variable.dims, sizes, f"{name}-{token}")
        else:
            variable.load()
    return ds


def _join(parts: Sequence[_Part], chunks: Chunks, join: str, token: str) -> xr.Dataset:
    """Stack the members of several files along the member dimension."""
    members = [member for part in parts for member in _members.split(part.file, part.ds)]
    members = _members.without_partial_lags(members)
    if join == "inner":
        members = _members.on_shared_times(members)
    for other in members[1:]:
        _members.check_same_variables(members[0], other)
    shared, labels = _members.shared_variables(members), _members.labels(members)
    # Of several calendars for the same dates, the ordinary one suits observations best.
    dated = min((m.ds for m in members), key=lambda ds: sum(ds[n].dtype == object for n in shared))
    first = members[0].ds
    (dim,) = labels.dims
    files = [member.file for member in members]
    varying = {name: v for name, v in first.variables.items() if name not in shared}
    sizes = chunk_sizes(first, varying, chunks, len(members), [dim, *first.dims])
    coords = {dim: labels}
    data: dict[Hashable, xr.Variable] = {}
    for name, variable in first.variables.items():
        into = coords if name in first.coords else data
        if name in shared:
            into[name] = (dated.variables[name] if holds_dates(variable) else variable).compute()
            continue
        each = [member.ds.variables[name].transpose(*variable.dims) for member in members]
        dims = (dim, *variable.dims)
        if variable.dtype.kind not in "biufc" or (name in first.coords and variable.ndim < 2):
            values = np.stack([v.values for v in each])
        else:
            values = Stack(name, each, files).as_dask(dims, sizes, f"{name}-{token}")
        # Lead times that differ cannot be the index of their dimension.
        key = f"member_{name}" if name in first.dims else name
        into[key] = xr.Variable(dims, values, *_members.metadata(each))
    coords[_members.FILE_COORDINATE] = xr.Variable(
        [dim], files, {"long_name": "file of the member"}
    )
    return xr.Dataset(data, coords, _members.agreed([member.ds.attrs for member in members]))
