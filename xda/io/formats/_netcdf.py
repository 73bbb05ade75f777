"""netCDF files of observations: opening them safely, and unpacking their variables."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda._version import check_format
from xda.io._lazy_reading import Stamp, chunked
from xda.io._netcdf3 import check_length
from xda.quantities._decoding import FILLS, PACKING, RANGES, Storage
from xda.quantities._units import units_of

Chunks = int | str | Mapping[Hashable, int | str] | Mapping[str, int | str] | None

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_LARGE_CLASSIC = b"CDF\x05"
SIGNATURES = (*_CLASSIC, _LARGE_CLASSIC, b"\x89HDF")
_STORAGE = {*FILLS, *PACKING, *RANGES, "_Encoding", "sample_dimension", "instance_dimension"}


@contextmanager
def reading(path: Path, what: str = "The netCDF data") -> Iterator[None]:
    """Turn whatever the netCDF libraries raise on a damaged file into a ValueError."""
    try:
        yield
    except Exception as error:  # a corrupt header can make them raise nearly anything
        raise ValueError(
            f"{what} cannot be read ({error}). If the file is damaged, or cut short at "
            f"byte {path.stat().st_size}, copy it again."
        ) from None


def _open(
    path: Path,
    *,
    decode: bool,
    lazy: bool = False,
    group: str | None = None,
    skip: Sequence[str] = (),
) -> xr.Dataset:
    off = () if decode else ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
    options: dict[str, Any] = dict.fromkeys(off, False) | {"drop_variables": skip}
    with path.open("rb") as file:
        signature = file.read(4)
    with reading(path):
        if signature in _CLASSIC:
            return xr.open_dataset(path, engine="scipy", mmap=lazy, **options)
        return xr.open_dataset(path, engine="netcdf4", group=group, **options)


def open_groups(path: Path, files: ExitStack) -> dict[str, xr.Dataset]:
    """Open the root, as "", and each group that has variables: lazily, and as they are stored."""
    import netCDF4

    skipped = {}
    with reading(path):
        check_length(path)
        with netCDF4.Dataset(path) as root:
            groups = [root]
            for group in groups:
                groups += group.groups.values()
                variables = group.variables.values()
                dims = {dim for variable in variables for dim in variable.dimensions}
                if group is root or variables:
                    # xarray cannot hold a scalar that is named like a dimension.
                    clashing = [v.name for v in variables if not v.ndim and v.name in dims]
                    skipped[group.path.strip("/")] = clashing
    return {
        name: files.enter_context(_open(path, decode=False, group=name or None, skip=skip))
        for name, skip in skipped.items()
    }


def is_own(raw: xr.Dataset) -> bool:
    """Tell whether a file is laid out as xda's observations are."""
    has_values = "value" in raw.variables and raw.variables["value"].dims == ("obs",)
    return has_values and ("xda_format" in raw.attrs or "variable" in raw.variables)


def read_own(path: Path, chunks: Chunks = None) -> xr.Dataset:
    """Read observations that xda made."""
    stamp, dataset = Stamp.of(path), _open(path, decode=True, lazy=chunks is not None)
    try:
        check_format(dataset.attrs, "The file")
    except ValueError:
        dataset.close()
        raise
    if chunks is not None:
        return chunked(dataset, stamp, chunks)
    with reading(path), dataset:
        return dataset.load()


def described(variable: xr.Variable) -> Attributes:
    """Return the attributes that still hold once a variable is unpacked."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STORAGE}
    if "calendar" in attrs:
        attrs["calendar"] = str(attrs["calendar"]).lower()
    return attrs


def quantity_of(variable: xr.Variable) -> dict[str, str]:
    """Return the attributes that say what a variable's values measure."""
    stated = {key: str(variable.attrs.get(key, "")) for key in ("standard_name", "units_metadata")}
    return {"units": units_of(variable) or ""} | {k: v.strip() for k, v in stated.items() if v}


def unpacked(path: Path, name: Hashable, variable: xr.Variable) -> np.ndarray:
    """Load a variable: text as trimmed strings, and numbers unpacked, with NaN for fill values."""
    with reading(path, f"The variable {name!r}"):
        stored = variable.values
        if stored.dtype.kind == "S":
            stored = np.strings.decode(stored, errors="replace")
        if stored.dtype.kind not in "fiu":
            return np.asarray(np.strings.strip(stored.astype(str)))
        return Storage(stored.dtype, variable.attrs).decode(stored)


def in_valid_range(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Tell which unpacked values lie within the range that their variable declares."""
    low, high = Storage(variable.dtype, variable.attrs).limits()
    return (values >= np.float64(low)) & (values <= np.float64(high))
