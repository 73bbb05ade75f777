"""A copy of a model's own file, in which new values are put and all others keep their bits."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from xda._arrays import Attributes
from xda.quantities._decoding import FILL_MAGNITUDE, Storage

if TYPE_CHECKING:
    import h5py
    import netCDF4

# The attribute in which FMS (FV3, MOM) keeps a sum of the values. It accepts a file without one.
_CHECKSUM = "checksum"
_CLASSIC_INTEGERS = np.iinfo(np.int32)
Numbers = NDArray[np.number]


class _NetCDF:
    """What is changed in a netCDF file. Variables are named by their path within it."""

    def __init__(self, file: "netCDF4.Dataset") -> None:
        self.file = file

    def variable(self, name: str) -> tuple["netCDF4.Variable[np.number]", Storage]:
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
    """The same for an HDF5 file that the netCDF library did not write."""

    def __init__(self, file: "h5py.File") -> None:
        self.file = file

    def variable(self, name: str) -> tuple["h5py.Dataset", Storage]:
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


NativeFile = _NetCDF | _HDF5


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


def with_changes(stored: Numbers, values: Numbers, storage: Storage, name: str) -> Numbers | None:
    """Return the stored numbers with those replaced whose value is new, or None if none is.

    ``values`` are unpacked. A value that the file cannot hold, or would not give back, is an error.

    >>> packed = Storage(np.dtype("int16"), {"scale_factor": 0.1, "_FillValue": -99})
    >>> with_changes(np.int16([10, 20, -99]), np.array([1.0, 2.52, np.nan]), packed, "t").tolist()
    [10, 25, -99]
    """
    changed = ~_is_same(storage.unpack(stored), values, storage)
    if not changed.any():
        return None
    low, high = storage.limits()
    if stored.dtype == values.dtype and stored.dtype.kind == "f" and not storage.is_packed:
        # The usual case takes few passes: no value is missing, or near any limit.
        least, most, fills = values.min(), values.max(), storage.fills()
        is_inside = max(low, -FILL_MAGNITUDE) < least and most < min(high, FILL_MAGNITUDE)
        if is_inside and not ((fills >= 2 * min(least, 0)) & (fills <= 2 * max(most, 0))).any():
            return np.where(changed, values, stored)
    old, new = storage.decode(stored[changed]), values[changed]
    was_valid = (old >= low) & (old <= high)
    # NaN stands for whatever the file has in place of a value.
    is_new = was_valid | ~np.isnan(new)
    changed[changed] = is_new
    new, was_valid = new[is_new], was_valid[is_new]
    if not np.isfinite(new).all():
        raise ValueError(
            f"{name} is {new[~np.isfinite(new)][0]} where the file has a value, and no model can "
            "start from that. If you masked those points, fill them with the prior's values."
        )
    numbers = _packed(new, storage, name)
    back = storage.decode(numbers)
    if np.isnan(back).any():
        raise ValueError(
            f"{name} has the value {new[np.isnan(back)][0]:.6g}, which the file would take for "
            "missing. Keep the analysis away from it with bounds=."
        )
    # A range that the file's own values break is not one that anybody applies.
    if (outside := was_valid & ((back < low) | (back > high))).any():
        raise _beyond(name, new[outside][0], "valid range", low, high)
    if (numbers == stored[changed]).all():
        return None
    result = stored.copy()
    result[changed] = numbers
    return result


def _is_same(old: Numbers, new: Numbers, storage: Storage) -> NDArray[np.bool_]:
    """Compare at the precision of the new values, which may be less than the file's."""
    if new.dtype.kind != "f":
        return np.asarray(old == new)
    with np.errstate(all="ignore"):
        same = old.astype(new.dtype, copy=False) == new
        if storage.is_packed:  # xarray unpacks in the precision of the attributes
            own = np.asarray(storage.attrs.get("scale_factor", storage.attrs.get("add_offset")))
            eps = max(float(np.finfo(t.name).eps) for t in (new.dtype, own.dtype) if t.kind == "f")
            same |= np.abs(old - new) <= eps * (np.abs(old) + abs(storage.offset))
    return np.asarray(same)


def _packed(values: Numbers, storage: Storage, name: str) -> Numbers:
    """Return values as numbers of the stored type."""
    dtype, numbers = storage.dtype, values
    if storage.is_packed:
        numbers = (values.astype(np.float64) - storage.offset) / storage.scale
    if dtype.kind == "f":
        low, high = -FILL_MAGNITUDE, FILL_MAGNITUDE
    else:
        dtype = np.dtype(f"u{dtype.itemsize}") if storage.is_unsigned else dtype
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        numbers = np.rint(numbers) if numbers.dtype.kind == "f" else numbers
    if (outside := (numbers < low) | (numbers > high)).any():
        ends = sorted(end * storage.scale + storage.offset for end in (low, high))
        kind = "packed range" if storage.is_packed else f"range of {dtype.name}"
        raise _beyond(name, values[outside][0], kind, *ends)
    return numbers.astype(dtype).astype(storage.dtype, copy=False)


def _beyond(name: str, value: float, kind: str, low: float, high: float) -> ValueError:
    return ValueError(
        f"{name} has the value {value:.7g}, beyond the file's {kind}, {low:.7g} to {high:.7g}. "
        "Keep the analysis within it with bounds=, or have the model write a wider range."
    )
