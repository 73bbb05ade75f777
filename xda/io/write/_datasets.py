"""Write Datasets atomically, to one file or to a file per member.

Every file is first laid out under a temporary name, with all but its lazy values. One dask
computation then fills them all, chunk by chunk, and they are renamed.
"""

import os
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Literal, NamedTuple
from urllib.parse import quote

import numpy as np
import xarray as xr

from xda._arrays import Array, Attributes
from xda._messages import listed, suggestion
from xda._progress import check_progress, compute
from xda.geometry._roles import member_dimension
from xda.io._lazy_reading import NETCDF_LOCK
from xda.io._remote import check_free, is_url, remove, upload
from xda.io.write._batches import Chunk, Drafts, write_tasks
from xda.io.write._cf import Encodings, align_with_zarr, as_cf, encode_for_netcdf
from xda.io.write._native import classic_attributes, closing, open_for_writing
from xda.io.write._staging import Transaction, writing_to

if TYPE_CHECKING:
    import netCDF4
    from zarr.core.buffer import Buffer

PLACEHOLDER = re.compile(r"\{member(?::([^{}]*))?\}")
_KEYWORDS = {
    "netCDF": ("encoding", "format", "unlimited_dims"),
    "Zarr": ("encoding", "zarr_format", "consolidated"),
}

PathLike = str | os.PathLike[str]
Region = tuple[slice, ...] | EllipsisType


def write_netcdf(
    ds: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None, **kwargs: object
) -> None:
    """Write a Dataset as CF netCDF, replacing the file only once the new one is whole.

    Parameters
    ----------
    ds : Dataset or DataArray
        An ensemble, observations or any other Dataset. It is not modified.
    path : str or path-like
        The file. With ``{member}`` in it, or a format such as ``{member:03d}``, each member goes
        to a file of its own. Missing folders are made.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.
    **kwargs
        ``encoding``, ``format`` and ``unlimited_dims``, as in :meth:`xarray.Dataset.to_netcdf`.
        Values are packed into integers only if ``encoding`` asks for it.

    Notes
    -----
    The file differs from the Dataset, which is not modified, in these ways.

    - Inherited packing, quantization and ``actual_range`` are dropped. Compression is kept.
    - Coordinates and bounds have no ``_FillValue``. Times are whole numbers, stored as doubles.
    - Latitude, longitude and time that are known only by name get their CF attributes.
    - Malformed standard names are removed, and a variable without one gets a ``long_name``.
    - Member labels that are text become a character array. In a file's name, characters such as
      ``/`` are percent-encoded.
    - In netCDF-3, an integer attribute beyond 32 bits, such as a drawn seed, becomes text.
    """
    _write({"/": as_file(ds)}, path, "netCDF", progress, kwargs)


def write_zarr(
    ds: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None, **kwargs: object
) -> None:
    """Write a Dataset as Zarr, replacing the store only once the new one is whole.

    Parameters
    ----------
    ds : Dataset or DataArray
        An ensemble, observations or any other Dataset. It is not modified.
    path : str or path-like
        The store: a local folder, or an fsspec URL at which there is nothing yet. With ``{member}``
        in it, or a format such as ``{member:03d}``, each member goes to a store of its own.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.
    **kwargs
        ``encoding``, ``zarr_format`` and ``consolidated``, as in :meth:`xarray.Dataset.to_zarr`.
    """
    _write({"/": as_file(ds)}, path, "Zarr", progress, kwargs)


def write_groups(
    groups: Mapping[str, xr.Dataset], path: PathLike, *, progress: bool | None = None
) -> None:
    """Write Datasets as the groups of one netCDF file, in one computation. ``"/"`` is the root."""
    if PLACEHOLDER.search(os.fspath(path)):
        raise ValueError(
            f"path={os.fspath(path)!r} asks for a file per member, but a result is one file. "
            "Drop '{member}', or write the analysis alone with analysis.da.to_netcdf(path)."
        )
    _write(
        dict(sorted(groups.items(), key=lambda g: g[0].strip("/"))), path, "netCDF", progress, {}
    )


def as_file(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Make a Dataset of a DataArray, whose provenance belongs to the file."""
    if isinstance(data, xr.Dataset):
        return data
    whole = {k: v for k, v in data.attrs.items() if k == "history" or str(k).startswith("xda_")}
    array = data.copy(deep=False)
    array.attrs = {key: value for key, value in data.attrs.items() if key not in whole}
    return array.to_dataset(name="state" if data.name is None else data.name).assign_attrs(whole)


def _write(
    groups: Mapping[str, xr.Dataset],
    path: PathLike,
    kind: str,
    progress: bool | None,
    options: Attributes,
) -> None:
    check_progress(progress)
    with Transaction() as transaction, writing(groups, path, kind, options, transaction) as files:
        if files.work:
            compute(*files.work, progress=progress, description=f"Writing {Path(path).name}")


class Unfilled(NamedTuple):
    """Files that are laid out, and the dask arrays whose computation fills them."""

    drafts: tuple[str, ...]
    work: list[Array]


def stage(targets: Sequence[str], kind: str, transaction: Transaction) -> tuple[str, ...]:
    """Return the places at which files or URLs are written until a transaction is committed."""
    _checked({}, kind)
    if not is_url(targets[0]):
        return transaction.stage([*map(Path, targets)], kind)
    check_free(targets)
    transaction.unless_committed(lambda: remove(targets))
    return tuple(targets)


@contextmanager
def writing(
    groups: Mapping[str, xr.Dataset],
    path: PathLike,
    kind: str,
    options: Attributes,
    transaction: Transaction,
) -> Iterator[Unfilled]:
    """Lay the files out, and offer the dask arrays that fill them; the caller must compute these.

    So several outputs of one lazy analysis can share a computation.
    """
    options = _checked(options, kind)
    member, targets = targets_of(groups.get("/", xr.Dataset()), path, kind)
    encoding = options.get("encoding") or {}
    drafts, roots = stage(targets, kind, transaction), {}
    with (files := Drafts(drafts)).kept_open():
        writes = []
        for group, original in groups.items():
            ds = _prepared(original, member, kind, encoding)
            outline = _outline(ds, member)
            for position, draft in enumerate(drafts):
                one = _one_file(outline, member, position)
                with writing_to(draft):
                    if is_url(draft):
                        roots[draft] = _lay_out_remote(one, draft, options)
                    elif kind == "Zarr":
                        _lay_out_zarr(one, draft, options)
                    else:
                        _lay_out_netcdf(one, draft, group, options)
            lazy = {
                name: _encoded(name, variable, encoding.get(name))
                for name, variable in ds.variables.items()
                if variable.chunks is not None
            }
            axes = {n: v.dims.index(member) if member in v.dims else None for n, v in lazy.items()}
            if lazy:
                writes.append(write_tasks(lazy, _Sink(kind, files, group, axes)))
        yield Unfilled(drafts, writes)
    for url, root in roots.items():
        for key in sorted(root):  # the attributes of format 2 come before its group
            upload(url, {key: root[key]})


def _checked(options: Attributes, kind: str) -> Attributes:
    """Check the keywords for a kind of file, and drop those that only repeat what xda does."""
    if kind == "Zarr":
        try:
            import zarr  # noqa: F401
        except ImportError as error:
            raise ImportError("Writing Zarr needs zarr: pip install 'xarray-da[zarr]'.") from error
    implied = {"mode": "w", "compute": True} | ({} if kind == "Zarr" else {"engine": "netcdf4"})
    options = {k: v for k, v in options.items() if k not in implied or v != implied[k]}
    for key, value in options.items():
        if key not in _KEYWORDS[kind]:
            raise TypeError(
                f"{key}={value!r} is not supported: xda writes whole {kind} files, at once. Its "
                f"keywords are {listed(_KEYWORDS[kind])}; for others use xarray's own method."
            )
    return options


def checked_path(path: PathLike, may_be_url: bool = False) -> str:
    """Return a path to write to as text, after checking that it is local and its placeholders."""
    text = os.path.expanduser(os.fspath(path).removeprefix("file://"))
    if is_url(text) and not may_be_url:
        raise ValueError(f"path={text!r} is not local. Only to_zarr writes to a URL.")
    if re.search(r"\{\w*(:[^{}]*)?\}", os.path.basename(PLACEHOLDER.sub("", text))):
        raise ValueError(f"path={text!r} has an unknown placeholder. The only one is '{{member}}'.")
    return text


def targets_of(ds: xr.Dataset, path: PathLike, kind: str) -> tuple[Hashable | None, list[str]]:
    """Return the dimension to split into files, if any, and the files or the URLs."""
    text = checked_path(path, may_be_url=kind == "Zarr")
    if not PLACEHOLDER.search(text):
        return None, [text]
    member = member_dimension(ds)
    if member is None:
        raise ValueError(
            f"path={text!r} asks for a file per member, but none of the dimensions "
            f"({listed(ds.dims)}) is a member dimension. Name it with ds.da.identify(member=...)."
        )
    targets = [filled(text, label) for label in ds.get_index(member)]
    if len(set(map(os.path.realpath, targets))) < len(targets):
        raise ValueError(
            f"path={text!r} gives several members the same file: their labels are "
            f"{listed(ds.get_index(member))}. Give them distinct labels with ds.assign_coords."
        )
    return member, targets


def filled(template: str, label: object) -> str:
    """Put a member's label into a path, in place of ``{member}``."""
    label = label.decode() if isinstance(label, bytes) else label

    def fill(match: re.Match[str]) -> str:
        try:
            text = quote(format(label, match[1] or ""), safe="+=,@ ")
        except (TypeError, ValueError):
            raise ValueError(
                f"path={template!r}: the format {match[1]!r} does not suit the member label "
                f"{label!r}. Write '{{member}}'."
            ) from None
        # A label is text: it must not name the folder above, hide the file or vanish.
        return re.sub(r"^\.", "%2E", text) or "%00"

    return PLACEHOLDER.sub(fill, template)


def _prepared(
    ds: xr.Dataset, member: Hashable | None, kind: str, encoding: Encodings
) -> xr.Dataset:
    """Make a Dataset valid CF, with chunks on disk that suit those in memory."""
    for name in encoding:
        if name not in ds.variables:
            raise ValueError(f"encoding names {name!r}. {suggestion(name, ds.variables)}")
    ds = ds.copy()
    # The layout of text and times on disk depends on their values.
    early = [
        variable
        for variable in ds.variables.values()
        if variable.chunks is not None and (variable.dtype.kind not in "biuf" or not variable.size)
    ]
    if early:
        for variable, values in zip(early, compute(*(v.data for v in early)), strict=True):
            variable.data = values
    if member is not None and member not in ds.coords:
        ds = ds.assign_coords({member: np.arange(ds.sizes[member])})
    ds = as_cf(ds)
    for name, variable in ds.variables.items():
        if kind == "Zarr" and variable.chunks is not None:
            align_with_zarr(variable, member, encoding.get(name, {}))
    return ds


def _outline(ds: xr.Dataset, member: Hashable | None) -> xr.Dataset:
    """Replace lazy values by stand-ins for those of one file, so that no graph is sliced."""
    import dask.array

    variables = dict(ds.variables)
    for number, (name, variable) in enumerate(ds.variables.items()):
        if variable.chunks is not None:
            chunks = {dim: sizes for dim, sizes in variable.chunksizes.items() if dim != member}
            zeros = dask.array.zeros(
                tuple(map(sum, chunks.values())),
                chunks=tuple(chunks.values()),
                dtype=variable.dtype,
                name=f"stand-in-{number}",
            )
            variables[name] = xr.Variable(list(chunks), zeros, variable.attrs, variable.encoding)
    outline = xr.Dataset(variables, attrs=ds.attrs).set_coords(list(ds.coords))
    outline.encoding = ds.encoding
    return outline


def _one_file(ds: xr.Dataset, member: Hashable | None, position: int) -> xr.Dataset:
    """Return what one file holds."""
    if member is None:
        return ds.copy()
    ds = ds.isel({member: position}).copy()
    for variable in (ds.variables[name] for name in ds.data_vars):
        if variable.encoding["coordinates"]:
            variable.encoding["coordinates"] += f" {member}"
        elif variable.ndim:
            del variable.encoding["coordinates"]
    unlimited = set(ds.encoding.get("unlimited_dims", ())) - {member}
    ds.encoding = ds.encoding | {"unlimited_dims": unlimited}
    return ds


class _EagerWriter:
    """In the role of xarray's array writer, write what is in memory and skip the rest."""

    def add(self, source: Array, target: Array, region: Region | None = None) -> None:
        if not hasattr(source, "dask"):
            target[region or ...] = source


def _lay_out_netcdf(ds: xr.Dataset, path: str, group: str, options: Attributes) -> None:
    import netCDF4

    unlimited = options.get("unlimited_dims", ds.encoding.get("unlimited_dims")) or ()
    unlimited = {unlimited} if isinstance(unlimited, str) else set(unlimited)
    if "unlimited_dims" in options and (unknown := unlimited - set(ds.dims)):
        raise ValueError(f"unlimited_dims names {listed(unknown)}. Choose from {listed(ds.dims)}.")
    if options.get("format") not in (None, "NETCDF4"):
        ds.attrs = dict(classic_attributes(ds.attrs))
    encoding = encode_for_netcdf(ds, options.get("encoding") or {}, unlimited)
    # xarray locks for values but not for metadata, so its lock is held here throughout. It cannot
    # be taken twice, so what is still in another file is read first.
    for variable in ds.variables.values():
        if variable.chunks is None:
            variable.load()
    with NETCDF_LOCK:
        mode: Literal["a", "w"] = "a" if os.path.exists(path) else "w"
        with closing(
            netCDF4.Dataset(path, mode, format=options.get("format") or "NETCDF4")
        ) as file:
            own = file.createGroup(group) if group.strip("/") else file
            store = xr.backends.NetCDF4DataStore(own, mode=mode, lock=False)
            # Every value is about to be written, so filling would only double the work.
            store.ds.set_fill_off()
            unlimited &= set(ds.dims)
            ds.dump_to_store(
                store, writer=_EagerWriter(), encoding=encoding, unlimited_dims=unlimited
            )


def _lay_out_remote(ds: xr.Dataset, url: str, options: Attributes) -> dict[str, bytes]:
    """Lay a store out but for the metadata at its root, which are returned.

    No reader opens a store without them, so they are uploaded when all else is whole.
    """
    laid_out: dict[str, Buffer] = {}
    _lay_out_zarr(ds, laid_out, options)
    objects = {key: laid_out.pop(key).to_bytes() for key in list(laid_out)}
    upload(url, {key: content for key, content in objects.items() if "/" in key})
    return {key: content for key, content in objects.items() if "/" not in key}


def _lay_out_zarr(ds: xr.Dataset, store: "str | dict[str, Buffer]", options: Attributes) -> None:
    text = {n: v.astype(object) for n, v in ds.variables.items() if v.dtype.kind == "U"}
    for name, variable in text.items():
        variable.encoding = {"coordinates": ds.variables[name].encoding.get("coordinates")}
    ds = ds.assign(text)
    for variable in ds.variables.values():
        # The codecs of one Zarr format are refused by the other.
        for key in ("compressor", "compressors", "filters", "serializer"):
            variable.encoding.pop(key, None)
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata, and warns where there is none.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        ds.to_zarr(store, mode="w", compute=False, **options)


@dataclass(frozen=True)
class _Sink:
    """The files of one Dataset. ``axes`` has, for each variable, the axis that runs across them."""

    kind: str
    drafts: Drafts
    group: str
    axes: Mapping[Hashable, int | None]

    def __call__(self, blocks: Sequence[Chunk]) -> None:
        by_file: dict[int, list[Chunk]] = {}
        for block in blocks:
            for file, part in self._split(block):
                by_file.setdefault(file, []).append(part)
        if self.kind == "Zarr":
            for file, parts in by_file.items():
                with writing_to(self.drafts.paths[file]):
                    _put_zarr(self.drafts.paths[file], parts)
        else:
            self.drafts.visit(
                [*by_file],
                lambda number: open_for_writing(self.drafts.paths[number]),
                lambda number, file: _put_netcdf(file, by_file[number]),
            )

    def _split(self, block: Chunk) -> list[tuple[int, Chunk]]:
        """Divide a chunk among the files, and name it by its path within them."""
        name, axis = f"{self.group}/{block.name}".strip("/"), self.axes[block.name]
        files = range(len(self.drafts.paths))
        if axis is None:
            return [(file, block._replace(name=name)) for file in files]
        region = block.region[:axis] + block.region[axis + 1 :]
        members = zip(files[block.region[axis]], np.moveaxis(block.values, axis, 0), strict=True)
        return [(file, Chunk(name, region, values)) for file, values in members]


def _put_netcdf(file: "netCDF4.Dataset", blocks: Sequence[Chunk]) -> None:
    for name, region, values in blocks:
        variable = file[str(name)]
        variable.set_auto_maskandscale(False)
        variable[region or ...] = values


def _put_zarr(path: str, blocks: Sequence[Chunk]) -> None:
    import zarr

    for name, region, values in blocks:
        zarr.open_array(path, path=str(name), mode="r+")[region or ...] = values


def _encoded(name: Hashable, variable: xr.Variable, asked: Attributes | None) -> xr.Variable:
    """Return a lazy variable as the numbers that are to be stored."""
    variable = variable.copy(deep=False)
    if asked is not None:
        variable.encoding = dict(asked)
    return xr.conventions.encode_cf_variable(variable, name=name)
