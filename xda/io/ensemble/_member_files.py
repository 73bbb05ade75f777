"""Find the files of an ensemble, and open each lazily."""

import glob
import mmap
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import xarray as xr

from xda._arrays import Attributes
from xda._messages import listed
from xda.geometry._names import role_of
from xda.io._lazy_reading import NETCDF_LOCK, Stamp, check_reads, damaged, reading, valid_ranges
from xda.io._netcdf3 import RECORD_COUNT, check_length
from xda.io.ensemble._absent import check_folders, check_siblings, form_of
from xda.io.ensemble._grib import open_grib
from xda.io.ensemble._members import grid_variables
from xda.io.write._datasets import PathLike
from xda.io.write._staging import is_zarr
from xda.quantities._decoding import Storage

if TYPE_CHECKING:
    import netCDF4

Entry = TypeVar("Entry")

_SIGNATURES = {b"CDF": "netcdf4", b"\x89HDF": "netcdf4", b"GRIB": "cfgrib"}
_SUFFIXES = dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), "netcdf4")
_SUFFIXES |= dict.fromkeys((".grib", ".grib1", ".grib2", ".grb", ".grb2"), "cfgrib")


def find_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Expand globs and folders."""
    files = [file for entry in entries_of(paths) for file in expand(entry)]
    real = [file.resolve() for file in files]
    if twice := {str(file) for file in real if real.count(file) > 1}:
        raise ValueError(f"paths has {listed(twice)} more than once. Give each file once.")
    return files


def entries_of(paths: PathLike | Iterable[Entry]) -> list[PathLike | Entry]:
    """Return one path, or several, as a list."""
    if isinstance(paths, str | os.PathLike):
        return [paths]
    if isinstance(paths, xr.Dataset | xr.DataArray) or not isinstance(paths, Iterable):
        raise TypeError(f"paths is of type {type(paths).__name__}. Give a file, a glob or a list.")
    entries: list[PathLike | Entry] = list(paths)
    if not entries:
        raise ValueError("paths is empty. Give a file, a glob, a folder or a list of files.")
    return entries


def expand(entry: PathLike, *, folders: bool = False) -> list[Path]:
    """List the files that a glob or a folder stands for or, if asked, the folders of those."""
    path = Path(entry).expanduser()
    if not path.exists():
        found = [Path(p) for p in glob.glob(str(path), recursive=True) if not p.endswith(".idx")]
        check_folders(path, found)
    elif engine_of(path) or not path.is_dir():
        found = [path]
    elif not (found := data_in(path)):
        inside = {folder: data_in(folder) for folder in path.glob("[!.]*") if folder.is_dir()}
        check_siblings([*inside], [file for files in inside.values() for file in files])
        found = [folder for folder, files in inside.items() if files]
    matches = []
    for match in sorted(found, key=_natural_order):
        if not match.is_dir() or engine_of(match):
            matches.append(match)
        elif not (files := data_in(match)):
            raise FileNotFoundError(
                f"paths={os.fspath(entry)!r} matches the folder {str(match)!r}, which has no "
                "netCDF, Zarr or GRIB file. Narrow the glob, or supply that member."
            )
        else:
            matches += [match] if folders else files
    if not matches:
        raise FileNotFoundError(
            f"paths={os.fspath(entry)!r} matches no local netCDF, Zarr or GRIB file. Check the "
            f"spelling; relative paths start from {os.getcwd()!r}."
        )
    return [Path(os.path.abspath(match)) for match in matches]


def data_in(folder: Path) -> list[Path]:
    """List the netCDF, Zarr and GRIB files in a folder, with ``tile10`` after ``tile9``."""
    paths = list(folder.glob("[!.]*"))
    data = set(filter(engine_of, paths))
    # What was cut off before its first bytes or its metadata is known by its neighbours' names.
    forms = {(form_of(path.name), path.is_dir()) for path in data}
    for path in set(paths) - data:
        is_blank = path.is_dir() or path.stat().st_size < 4
        if is_blank and (form_of(path.name), path.is_dir()) in forms:
            raise damaged(path, "it is named like its neighbours, but is not netCDF, Zarr or GRIB")
    return sorted(data, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[int | str], Path]:
    pieces = re.split(r"(\d+)", str(path))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path


def engine_of(path: Path) -> str | None:
    """Tell the format from the content, or from the name so that a broken file is not skipped."""
    if path.is_dir():
        return "zarr" if is_zarr(path) or path.suffix == ".zarr" else None
    with open(path, "rb") as file:
        start = file.read(4)
    known = (engine for signature, engine in _SIGNATURES.items() if start.startswith(signature))
    return next(known, _SUFFIXES.get(path.suffix.lower()))


def _open_netcdf(stamp: Stamp, mode: str = "r") -> "netCDF4.Dataset":
    import netCDF4

    stamp.check()
    with reading(stamp.path):
        if (records := check_length(stamp.path)) is None:
            file = netCDF4.Dataset(stamp.path, "r")
        else:
            with open(stamp.path, "rb") as streamed:
                image = mmap.mmap(streamed.fileno(), 0, access=mmap.ACCESS_COPY)
            image[RECORD_COUNT : RECORD_COUNT + len(records)] = records
            file = netCDF4.Dataset(stamp.path, memory=memoryview(image))
    for variable in file.variables.values():
        if isinstance(variable.chunking(), list):
            # A slab is read once, and the default cache would be held for every member.
            variable.set_var_chunk_cache(size=2**18)
    return file


def open_apart(stamp: Stamp, mode: str = "r") -> "netCDF4.Dataset":
    """Open a netCDF file for a short look, without touching other handles on it.

    HDF5 shares one state among the handles on a file. If the file has text variables, closing one
    handle can crash the next to be opened. A file that is mapped into memory shares nothing.
    """
    import netCDF4

    with open(stamp.path, "rb") as file, suppress(OSError):  # not all file systems can map
        if file.read(4) == b"\x89HDF":
            image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return netCDF4.Dataset(stamp.path, memory=memoryview(image))
    return _open_netcdf(stamp)


def netcdf_groups(group: "netCDF4.Dataset") -> Iterator["netCDF4.Dataset"]:
    """Yield a group, and then all that lie within it."""
    yield group
    for child in group.groups.values():
        yield from netcdf_groups(child)


def groups_with_fields(path: Path) -> list[str]:
    """Name the netCDF groups that hold fields. If the root has any, it alone is named, as ""."""
    if engine_of(path) != "netcdf4" or not path.stat().st_size:
        return []
    with NETCDF_LOCK, reading(path), open_apart(Stamp.of(path)) as file:
        found = [
            group.path.strip("/")
            for group in netcdf_groups(file)
            if any(
                variable.ndim and role_of(name, variable.__dict__)[0] is None
                for name, variable in group.variables.items()
                if name not in variable.dimensions and not name.endswith(("_bnds", "_bounds"))
            )
        ]
    return [""] if "" in found else found


class _NetCDFStore(xr.backends.NetCDF4DataStore):
    """A netCDF file whose unsigned bytes and fill values are declared as xarray needs them."""

    __slots__ = ()

    def get_variables(self) -> dict[str, xr.Variable]:
        """Return the group's variables, and the coordinates that it inherits from those above."""
        own = self.ds.variables
        dims, group = {dim for v in own.values() for dim in v.dimensions}, self.ds
        # xarray cannot hold a scalar that is named like a dimension.
        found = {
            n: self.open_store_variable(n, v) for n, v in own.items() if v.ndim or n not in dims
        }
        while (group := group.parent) is not None:
            for name, variable in group.variables.items():
                is_coordinate = name in dims or role_of(name, variable.__dict__)[0]
                if is_coordinate and name not in own and set(variable.dimensions) <= dims:
                    store = _NetCDFStore(self._manager, group.path, "r")
                    found.setdefault(name, store.open_store_variable(name, variable))
        return found

    def open_store_variable(self, name: str, var: object) -> xr.Variable:
        """Return a variable as it is stored, with its attributes spelled out."""
        variable: xr.Variable = super().open_store_variable(name, var)
        if variable.dtype.kind in "fiu":
            variable.attrs = Storage(variable.dtype, variable.attrs).for_xarray()
        return variable


def open_file(path: Path, kwargs: Attributes, *, apart: bool = False) -> list[xr.Dataset]:
    """Open a file lazily, without dask. Values outside a valid range are read as NaN.

    ``apart`` is for a short look at a file that may be open already; see `open_apart`.
    """
    options = dict(kwargs)
    options.setdefault("cache", False)
    engine, stamp = options.pop("engine", None) or engine_of(path), Stamp.of(path)
    is_raw = options.get("mask_and_scale") is False or options.get("decode_cf") is False
    if path.is_file() and not stamp.size:
        raise damaged(path, "it is empty")
    datasets = _open(stamp, engine, options, apart)
    for ds in datasets:
        fixed = set(ds.data_vars) if is_raw else grid_variables(ds)
        fields = [name for name in ds.data_vars if name not in fixed]
        check = stamp.check_open_file if engine == "netcdf4" else stamp.check
        with reading(path):
            ranged = valid_ranges(ds, fields)
        check_reads(ds, path, check, ranged)
    return datasets


def _open(stamp: Stamp, engine: str | None, options: Attributes, apart: bool) -> list[xr.Dataset]:
    path = stamp.path
    if engine in ("cfgrib", "zarr") and engine not in xr.backends.list_engines():
        extra = "grib" if engine == "cfgrib" else engine
        raise ImportError(f"{str(path)!r} needs {engine}: pip install 'xarray-da[{extra}]'.")
    if engine == "cfgrib":
        return open_grib(path, options)
    if engine == "zarr":
        from xda.io.ensemble._zarr_store import open_store

        return [open_store(path, options)]
    if engine is None:
        raise ValueError(
            f"paths includes {str(path)!r}, which is not netCDF, Zarr or GRIB. Narrow the glob, "
            "or name xarray's reader for it with engine=."
        )
    if engine != "netcdf4":
        with reading(path):
            check_length(path)
        return [xr.open_dataset(path, engine=engine, **options)]
    # The library is not thread-safe, so opening and closing take the lock that reading does.
    opener = open_apart if apart else _open_netcdf
    manager = xr.backends.CachingFileManager(opener, stamp, mode="r", lock=NETCDF_LOCK)  # type: ignore[type-var]
    options = dict(options)
    store = _NetCDFStore(manager, options.pop("group", None), "r")
    ds = xr.open_dataset(store, **options)
    if inherited := [name for name in ds.data_vars if name not in store.ds.variables]:
        ds = ds.set_coords(inherited)
        ds.set_close(store.close)
    ds.encoding["source"] = str(path)
    return [ds]
