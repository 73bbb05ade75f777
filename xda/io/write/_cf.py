"""The attributes, types and chunks with which a Dataset is written as valid CF, without loss."""

import json
import re
from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda.geometry._names import belongs_to_others, referenced, role_of
from xda.geometry._time import holds_dates
from xda.quantities._decoding import FILLS, PACKING, RANGES, is_category, numbers_in

CONVENTIONS = "CF-1.11"

_QUANTIZATION = ("least_significant_digit", "significant_digits", "quantize_mode")
_LOSSY_CODECS = ("quantize", "bitround", "fixedscaleoffset", "astype")
_STANDARD_NAME = re.compile(
    r"[a-z]\w*( +(detection_minimum|number_of_observations|standard_error|status_flag))?"
)
_LAYOUT = ("chunksizes", "chunks", "shards", "preferred_chunks", "contiguous", "original_shape")
_AXES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}
#: The encodings that the caller asks for, by variable.
Encodings = Mapping[Hashable, Attributes]

_COMPRESSION = ("zlib", "szip", "zstd", "bzip2", "blosc", "compression", "fletcher32")
_STORED_CHUNK_BYTES = 4 * 2**20


def without_packing(
    encoding: Attributes, attrs: Attributes
) -> tuple[dict[Hashable, object], dict[Hashable, object]]:
    """Return a floating variable's encoding and attributes, as they suit new values.

    Packing, quantization and recorded ranges are removed, and compression is kept. The inputs are
    not modified.

    >>> without_packing({"dtype": "int16", "scale_factor": 0.1, "zlib": True}, {"valid_max": 9})
    ({'zlib': True}, {})
    """
    packed = np.dtype(encoding.get("dtype", float)).kind in "iu" or any(
        key in encoding for key in PACKING
    )
    dropped = {*PACKING, *_QUANTIZATION}
    dropped |= {key for key in FILLS if np.asarray(encoding.get(key)).dtype.kind in "iu"}
    stale = {"actual_range", *(key for key in attrs if str(key).startswith("_Quantize"))}
    if packed:
        dropped |= {"dtype", "fill_value", "serializer", *FILLS}
        stale |= {*RANGES, "unpacked_valid_range"}
    kept = {key: value for key, value in encoding.items() if key not in dropped}
    if kept.get("filters"):
        kept["filters"] = tuple(codec for codec in kept["filters"] if not _is_lossy(codec))
    return kept, {key: value for key, value in attrs.items() if key not in stale}


def _is_lossy(codec: object) -> bool:
    """Tell whether a filter of Zarr's format 2, or of its format 3, rounds the values."""
    name = getattr(codec, "codec_id", None) or getattr(codec, "codec_name", "")
    return str(name).removeprefix("numcodecs.") in _LOSSY_CODECS


def as_cf(ds: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy of a Dataset that xarray writes as CF, with the values unchanged."""
    ds = ds.copy()
    variables: dict[Hashable, xr.Variable] = dict(ds.variables)
    for variable in variables.values():
        _drop_dangling(variable, variables)
        _match_time_bounds(variable, variables)
    bounds = {
        child: name
        for name, variable in variables.items()
        for child in referenced(variable, "bounds", "climatology")
    }
    mappings = {name for v in variables.values() for name in referenced(v, "grid_mapping")}
    _list_coordinates(ds, {*bounds, *mappings})
    for name, variable in variables.items():
        _store_exactly(name, variable)
        if name in ds.coords or name in bounds:
            _drop_fill(variable)
        if name in ds.coords:
            _name_axis(name, variable)
        if name not in bounds and name not in mappings:
            _describe(name, variable)
        if name not in bounds and (variable.dtype.kind == "m" or holds_dates(variable)):
            _encode_times([variable, *(variables[b] for b in bounds if bounds[b] == name)])
        variable.attrs = _storable(variable.attrs)
    _name_time(ds)
    others = re.sub(r"\bCF-[\d.]+|\bCOARDS\b", "", str(ds.attrs.get("Conventions", "")))
    separator = ", " if "," in others else " "
    conventions = [CONVENTIONS, *filter(None, map(str.strip, others.split(separator[0])))]
    ds.attrs = _storable(ds.attrs) | {"Conventions": separator.join(conventions)}
    return ds


def _drop_dangling(variable: xr.Variable, variables: Mapping[Hashable, xr.Variable]) -> None:
    """Remove references to variables that have since been dropped."""
    for key in ("bounds", "climatology", "grid_mapping", "ancillary_variables"):
        names = referenced(variable, key)
        present = [name for name in names if name in variables]
        if present != names:
            variable.attrs.pop(key, None)
            variable.encoding.pop(key, None)
            if present:
                variable.attrs[key] = " ".join(present)


def _match_time_bounds(time: xr.Variable, variables: Mapping[Hashable, xr.Variable]) -> None:
    """Make dates of the bounds of a time, if they are plain "days" as in MOM.

    They count from the time's own origin. Without that they stay numbers, and are no longer bounds.
    """
    for key in ("bounds", "climatology"):
        for bounds in (variables[name] for name in referenced(time, key)):
            if holds_dates(time) == holds_dates(bounds):
                continue
            step, _, origin = str(time.encoding.get("units", "")).partition(" since ")
            if not origin or not holds_dates(time):
                time.attrs.pop(key, None)
                time.encoding.pop(key, None)
                continue
            numbers, step = bounds.values, str(bounds.attrs.get("units") or step)
            if numbers.dtype.kind == "m":
                numbers, step = numbers / np.timedelta64(1, "s"), "seconds"
            units = step if " since " in step else f"{step} since {origin}"
            attrs = {"units": units, "calendar": time.encoding.get("calendar", "standard")}
            coder = xr.coders.CFDatetimeCoder(use_cftime=time.dtype.kind == "O")
            bounds.data = coder.decode(xr.Variable(bounds.dims, numbers, attrs)).values
            bounds.attrs = {k: v for k, v in bounds.attrs.items() if k not in attrs}


def _store_exactly(name: Hashable, variable: xr.Variable) -> None:
    """Drop inherited encodings that would round the values, or wrap them around."""
    encoding, attrs = variable.encoding, variable.attrs
    attrs.pop("actual_range", None)
    # Flags and mesh connectivity are integers that only their fill value has turned to floats.
    codes = ("cf_role" in attrs or is_category(variable)) and "scale_factor" not in encoding
    if codes and variable.dtype.kind == "f" and np.dtype(encoding.get("dtype", float)).kind != "f":
        check = partial(_whole_numbers, name)
        lazy = variable.chunks is not None
        variable.data = variable.data.map_blocks(check) if lazy else check(variable.values)
        # Some files give integers a fill value such as -1e36, which they cannot hold.
        stored = np.iinfo(encoding["dtype"])
        fills = [fill for key in FILLS for fill in numbers_in(encoding.get(key)).tolist()]
        if any(abs(fill) > 2**stored.bits for fill in fills):
            encoding = {key: value for key, value in encoding.items() if key not in FILLS}
            encoding["_FillValue"] = stored.dtype.type(stored.min or stored.max)
    if variable.dtype.kind == "f" and not codes:
        encoding, attrs = without_packing(encoding, attrs)
        encoding.pop("dtype", None)
        if np.asarray(encoding.get("missing_value")).dtype.kind in "SU":
            encoding["missing_value"] = next(iter(numbers_in(encoding["missing_value"])), None)
        if encoding.get("missing_value") is not None:
            # CF wants the two to agree, and xarray refuses to write them otherwise.
            if encoding.get("_FillValue") is None:
                encoding["_FillValue"] = np.asarray(encoding["missing_value"]).ravel()[0]
            encoding["missing_value"] = encoding["_FillValue"]
        attrs |= {
            key: np.asarray(attrs[key], variable.dtype)[()]
            for key in RANGES
            if np.asarray(attrs.get(key)).dtype.kind in "iuf"
        }
    elif variable.dtype.kind in "iuU":
        encoding.pop("dtype", None)
    variable.encoding = {key: value for key, value in encoding.items() if key not in _LAYOUT}
    variable.attrs = attrs


def _whole_numbers(name: Hashable, values: np.ndarray) -> np.ndarray:
    """Return codes that are to be stored as integers, and refuse any that would be rounded."""
    if (np.floor(values) < values).any():
        raise ValueError(
            f"{name!r} has fractions, but the encoding of integer codes. Write "
            f"ds[{name!r}].drop_encoding() in its place."
        )
    return values


def _drop_fill(variable: xr.Variable) -> None:
    """Remove the fill value of a coordinate, which CF does not allow to have missing values."""
    # NaN needs no fill value to survive in a floating variable, but it does in an integer one.
    stored = np.dtype(variable.encoding.get("dtype", float))
    if variable.dtype.kind != "f" or stored.kind == "f":
        variable.encoding.pop("missing_value", None)
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None


def _name_axis(name: Hashable, variable: xr.Variable) -> None:
    """Spell out in attributes what a coordinate says only by its name."""
    role, _ = role_of(name, variable.attrs)
    attrs = variable.attrs
    if role in _AXES and variable.dtype.kind in "iuf":
        units = str(attrs.get("units", ""))
        if units in ("degree", "degrees"):
            del attrs["units"]
        if units.startswith("degree") or not units:
            variable.attrs = _AXES[role] | attrs
    elif role == "time" and holds_dates(variable):
        attrs.setdefault("standard_name", "time")


def _name_time(ds: xr.Dataset) -> None:
    """Give the standard name ``time`` to an axis of forecast starts, if every lead time is 0."""
    if "time" not in ds.indexes or "valid_time" not in ds.coords:
        return
    start, valid = ds.variables["time"], ds.variables["valid_time"]
    if start.attrs.get("standard_name") == "forecast_reference_time" and start.equals(valid):
        start.attrs["standard_name"] = "time"
        # Two variables of that standard name would leave a reader to guess.
        valid.attrs.pop("standard_name", None)
        valid.attrs.setdefault("long_name", "time")


def _describe(name: Hashable, variable: xr.Variable) -> None:
    """Give a variable a valid standard name or else a long name, and mend GRIB's "(0 - 1)"."""
    attrs = variable.attrs
    standard_name = str(attrs.get("standard_name", "unknown"))
    if standard_name == "unknown" or not _STANDARD_NAME.fullmatch(standard_name):
        attrs.pop("standard_name", None)
        attrs.setdefault(
            "long_name", str(name if standard_name in ("unknown", "") else standard_name)
        )
    if attrs.get("units") in ("(0 - 1)", "(0-1)"):
        attrs["units"] = "1"


def _encode_times(variables: list[xr.Variable]) -> None:
    """Give a time and its bounds one unit, in which they are whole numbers of type double."""
    values = np.concatenate([variable.values.ravel() for variable in variables])
    inherited = variables[0].encoding
    dates = values.dtype.kind != "m"
    coder = xr.coders.CFDatetimeCoder() if dates else xr.coders.CFTimedeltaCoder()
    values = values if values.dtype.kind == "O" else values[~np.isnat(values)]
    encoding: dict[str, object] = {"units": "seconds since 1970-01-01" if dates else "seconds"}
    if values.dtype.kind == "M":
        calendar = inherited.get("calendar")
        usual = calendar in ("standard", "gregorian")
        encoding["calendar"] = "standard" if usual else "proleptic_gregorian"
    exact = True
    for units in ({"units": inherited["units"]} if "units" in inherited else {}, {}):
        if not values.size:
            break
        trial = {k: v for k, v in encoding.items() if k != "units"} | units | {"dtype": "float64"}
        encoded = coder.encode(xr.Variable("time", values, encoding=trial))
        encoding["units"] = encoded.attrs["units"]
        numbers = encoded.values
        exact = bool(np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)))
        if exact:
            break
    for variable in variables:
        kept = {k: v for k, v in variable.encoding.items() if k not in (*PACKING, "calendar")}
        variable.encoding = kept | encoding | {"dtype": np.dtype("float64" if exact else "int64")}


def _list_coordinates(ds: xr.Dataset, helpers: set[str]) -> None:
    """Bring each variable's list of coordinates up to date.

    A list read from a file is kept, because it may be all that tells two grids apart.
    """
    auxiliary = [str(name) for name in ds.coords if name not in ds.dims and name not in helpers]
    declared = {name: referenced(ds.variables[name], "coordinates") for name in ds.data_vars}
    listed = {name for names in declared.values() for name in names}
    levels = [c for c in auxiliary if not ds[c].dims and role_of(c, ds[c].attrs)[0] == "vertical"]
    for name, variable in ds.variables.items():
        own = declared.get(name, [])
        foreign = {
            c for c in listed if own or (c in levels and belongs_to_others(c, variable, listed))
        }
        variable.attrs.pop("coordinates", None)
        variable.encoding["coordinates"] = None
        if name in ds.data_vars and name not in helpers:
            candidates = [c for c in own if c in ds.variables and c not in ds.dims]
            candidates += [c for c in auxiliary if c not in foreign]
            names = [c for c in candidates if set(ds.variables[c].dims) <= set(variable.dims)]
            variable.encoding["coordinates"] = " ".join(n for n in names if " " not in n) or None


def _storable(attrs: Attributes) -> dict[Hashable, object]:
    """Turn attribute values that netCDF has no type for into text."""
    return {
        key: json.dumps(value, default=str) if isinstance(value, bool | dict) else value
        for key, value in attrs.items()
        if value is not None and not (key in ("comment", "references") and value == "")
    }


def encode_for_netcdf(ds: xr.Dataset, requested: Encodings, unlimited: set[Hashable]) -> Encodings:
    """Set each variable's encoding in place, and return the caller's encodings, completed."""
    encoding = {name: dict(asked) for name, asked in requested.items()}
    for name, variable in ds.variables.items():
        own = encoding.get(name, variable.encoding)
        if name in encoding:
            # xarray puts the caller's encoding in place of the variable's, with these in it.
            links = ("bounds", "grid_mapping", "formula_terms", "cell_measures")
            variable.attrs |= {k: variable.encoding[k] for k in links if variable.encoding.get(k)}
            if variable.encoding.get("_FillValue", 0) is None:
                own.setdefault("_FillValue", None)
        tiled = any(own.get(key) for key in _COMPRESSION) or unlimited & set(variable.dims)
        if tiled and variable.chunks:
            own.setdefault("chunksizes", _stored_chunks(variable))
        if variable.dims == (name,) and variable.dtype.kind in "OUT" and not holds_dates(variable):
            # CF has no coordinate variables of text, but it has labels that are arrays of char.
            own.setdefault("dtype", "S1")
    return encoding


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Choose chunks on disk that lie within those in memory, so each is compressed once."""
    sizes = [max(chunks) for chunks in variable.chunks or ()]
    for axis in range(len(sizes) - 2):
        if np.prod(sizes) * variable.dtype.itemsize > _STORED_CHUNK_BYTES:
            sizes[axis] = 1
    return tuple(sizes)


def align_with_zarr(variable: xr.Variable, member: Hashable | None, asked: Attributes) -> None:
    """Rechunk so that no two tasks write to one chunk of the store."""
    dims = [dim for dim in variable.dims if dim != member]
    stored = asked.get("shards") or asked.get("chunks") or (1,) * len(dims)
    stored = (stored,) * len(dims) if isinstance(stored, int) else stored
    sizes = {
        dim: max(max(variable.chunksizes[dim]) // step, 1) * step if step > 0 else -1
        for dim, step in zip(dims, stored, strict=True)
    }
    variable.data = variable.chunk(sizes).data
