"""A copy of a model's own file, open for changing its values and nothing else."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Protocol

import numpy as np

from xda._arrays import Attributes
from xda.quantities._decoding import Storage

if TYPE_CHECKING:
    import h5py
    import netCDF4

# The attribute in which FMS (FV3, MOM) keeps a sum of the values. It accepts a file without one.
_CHECKSUM = "checksum"
_CLASSIC_INTEGERS = np.iinfo(np.int32)


class StoredArray(Protocol):
    """A variable in a file, which gives and takes its numbers as they are stored."""

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray: ...

    def __setitem__(self, key: tuple[slice, ...], numbers: np.ndarray) -> None: ...


class NativeFile(Protocol):
    """What is changed in a model's file. Variables are named by their path within it."""

    def variable(self, name: str) -> tuple[StoredArray, Storage]:
        """Return a variable, and the way in which it is stored."""

    def drop_checksum(self, name: str) -> None:
        """Remove a variable's checksum, if it has one."""

    def attributes(self) -> dict[str, object]:
        """Return the global attributes."""

    def set_attributes(self, attrs: Mapping[str, object]) -> None:
        """Set global attributes, and remove those whose value is None."""


class _NetCDF:
    def __init__(self, file: "netCDF4.Dataset") -> None:
        self.file = file

    def variable(self, name: str) -> tuple[StoredArray, Storage]:
        variable = self.file[name]
        variable.set_auto_maskandscale(False)
        return variable, Storage(variable.dtype.newbyteorder("="), variable.__dict__)

    def drop_checksum(self, name: str) -> None:
        if _CHECKSUM in self.file[name].ncattrs():
            self.file[name].delncattr(_CHECKSUM)

    def attributes(self) -> dict[str, object]:
        return dict(self.file.__dict__)

    def set_attributes(self, attrs: Mapping[str, object]) -> None:
        for key in attrs.keys() & set(self.file.ncattrs()):
            if attrs[key] is None:
                self.file.delncattr(key)
        # All at once, because a netCDF-3 file moves its data each time that its header grows. Text
        # goes as bytes, since the library otherwise takes a type that Fortran cannot read.
        kept = classic_attributes({k: v for k, v in attrs.items() if v is not None})
        self.file.setncatts({k: v.encode() if isinstance(v, str) else v for k, v in kept.items()})


class _HDF5:
    def __init__(self, file: "h5py.File") -> None:
        self.file = file

    def variable(self, name: str) -> tuple[StoredArray, Storage]:
        variable = self.file[name]
        return variable, Storage(variable.dtype.newbyteorder("="), dict(variable.attrs))

    def drop_checksum(self, name: str) -> None:
        self.file[name].attrs.pop(_CHECKSUM, None)

    def attributes(self) -> dict[str, object]:
        attrs = self.file.attrs.items()
        return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in attrs}

    def set_attributes(self, attrs: Mapping[str, object]) -> None:
        for key, value in attrs.items():
            self.file.attrs.pop(key, None)
            if value is not None:
                self.file.attrs[key] = value


@contextmanager
def closing(file: "netCDF4.Dataset") -> Iterator["netCDF4.Dataset"]:
    """Close a file that was written to, and only once, even if the disk is full."""
    try:
        yield file
    finally:
        try:
            file.close()
        except RuntimeError:
            # The library has let go of a netCDF-3 file, and Python would crash in closing it again.
            if file.data_model.startswith("NETCDF3"):
                vars(type(file))["_isopen"].__set__(file, 0)
            raise


def open_for_writing(path: str) -> AbstractContextManager["netCDF4.Dataset"]:
    """Open a netCDF file to write into. Each chunk is written once, so it needs little cache."""
    import netCDF4

    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(2**18)
    try:
        return closing(netCDF4.Dataset(path, "r+"))
    finally:
        netCDF4.set_chunk_cache(*usual)


@contextmanager
def open_native(path: str, source: str) -> Iterator[NativeFile]:
    """Open the copy of a source for writing. The caller holds the netCDF library's lock."""
    try:
        opened = open_for_writing(path)
    except OSError as error:
        # The netCDF library reads HDF5 files that other libraries made, but does not write them.
        if "Can't write file" not in str(error):
            raise
    else:
        with opened as file:
            yield _NetCDF(file)
        return
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            f"{source!r} is HDF5 but not netCDF, so writing it needs h5py: "
            "pip install 'xarray-da[hdf5]'."
        ) from error
    with h5py.File(path, "r+") as file:
        yield _HDF5(file)


def classic_attributes(attrs: Attributes) -> dict[str, object]:
    """Return attributes as netCDF-3 can hold them: integers in 32 bits, or else as text.

    >>> classic_attributes({"xda_seed": 2**40, "xda_format": 1})
    {'xda_seed': '1099511627776', 'xda_format': np.int32(1)}
    """
    classic = {str(key): value for key, value in attrs.items()}
    for key, value in classic.items():
        if isinstance(value, int | np.int64 | np.uint64 | np.uint32):
            fits = _CLASSIC_INTEGERS.min <= value <= _CLASSIC_INTEGERS.max
            classic[key] = np.int32(value) if fits else str(value)
    return classic
