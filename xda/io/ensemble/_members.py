"""Comparing the members' files: which variables they share, and which must be the same."""

import os
import re
from collections.abc import Hashable, Sequence
from datetime import timedelta
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda._arrays import Attributes
from xda._messages import listed
from xda.conventions._common import TEXT_TIMES
from xda.conventions._registry import described_without_fields
from xda.geometry._catalogue import BINARY_MASKS
from xda.geometry._names import BY_ATTRIBUTE, BY_NAME, ROLE_ATTRIBUTE, referenced, role_of
from xda.geometry._roles import member_dimension
from xda.geometry._time import holds_dates
from xda.io.write._cf import without_packing
from xda.quantities._decoding import is_category
from xda.quantities._units import conversion, units_of

#: The coordinate that holds each member's file name.
FILE_COORDINATE = "member_file"

# The start and the lead time of a forecast, by standard name and by usual name.
_START = ("forecast_reference_time", "reference_time", "reftime", "init_time")
_LEAD = ("forecast_period", "step", "lead_time", "leadtime")
_FIXED_FIELDS = re.compile(
    r"(?i).*mask.*|lsm|orog|surface_altitude|cell_area|land_area_fraction|sea_floor_depth.*"
)
_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
#: The attributes that name other variables.
REFERENCES = (
    "bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures", "coordinates",
)  # fmt: skip
_PREPROCESS = "Pass preprocess=, a function that makes each file's Dataset agree"


class Member(NamedTuple):
    """One member, without its member dimension."""

    file: str
    ds: xr.Dataset
    label: xr.DataArray | None


def split(file: str, ds: xr.Dataset) -> list[Member]:
    """Return the members in a file, each with the label that the file gives it."""
    ds = ds.drop_vars(FILE_COORDINATE, errors="ignore")
    dim = member_dimension(ds)
    parts = [ds] if dim is None else [ds.isel({dim: i}) for i in range(ds.sizes[dim])]
    candidates = {
        name: strength
        for name, variable in parts[0].variables.items()
        for role, strength in [role_of(name, variable.attrs)]
        if role == "member" and not variable.ndim
    }
    name = dim if dim in ds.variables else max(candidates, key=candidates.__getitem__, default=None)
    if name is None:
        return [Member(file, part, None) for part in parts]
    return [Member(file, p.drop_vars([name]), p[name].reset_coords(drop=True)) for p in parts]


def labels(members: Sequence[Member]) -> xr.Variable:
    """Label the members: as their files do, else by the number in their names, else from 0."""
    given = [member.label for member in members if member.label is not None]
    dim = given[0].name if given else "member"
    own = [None if m.label is None else m.label.values[()] for m in members]
    if all(label is not None and label == label for label in own) and len(set(own)) == len(own):
        values, attrs = np.array(own), dict(given[0].attrs)
        if values.dtype.kind not in "iuf":
            return xr.Variable([dim], values, attrs or {"long_name": "ensemble member"})
    else:
        numbers, attrs = numbers_in([member.file for member in members]), {}
        values = np.array(numbers or range(len(members)), np.int32)
    marked = ROLE_ATTRIBUTE in attrs
    usual = {} if marked else {"standard_name": "realization", "units": "1"}
    return xr.Variable([dim], values, usual | attrs)


def numbers_in(files: Sequence[str]) -> list[int] | None:
    """Return the one number in which the names differ, if there is nothing else."""
    pieces = [re.split(r"(\d+)", file) for file in files]
    if len({tuple(piece[::2]) for piece in pieces}) > 1:
        return None
    columns = zip(*(map(int, piece[1::2]) for piece in pieces), strict=True)
    varying = {column for column in columns if len(set(column)) > 1}
    numbers = list(varying.pop()) if len(varying) == 1 else []
    return numbers if len(set(numbers)) == len(files) and max(numbers) < 2**31 else None


def common_folder(paths: Sequence[os.PathLike[str]]) -> str:
    """Return the innermost folder that holds all of some files."""
    return os.path.commonpath([os.path.dirname(path) for path in paths])


def short_names(paths: Sequence[os.PathLike[str]]) -> list[str]:
    """Name files from the folder that they have in common."""
    common = common_folder(paths)
    return [os.path.relpath(path, common).replace(os.sep, "/") for path in paths]


def _is(kind: tuple[str, ...], name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable's standard name, or else its name, is one of some names."""
    return variable.attrs.get("standard_name", name) in kind


def _valid_times(ds: xr.Dataset) -> list[Hashable]:
    """Return the variables that say when the state is valid, the surest first."""
    candidates = {
        name: (name in ds.coords, strength)
        for name, variable in ds.variables.items()
        for role, strength in [role_of(name, variable.attrs)]
        if role == "time" and strength >= BY_NAME and not _is(_LEAD, name, variable)
    }
    return sorted(candidates, key=candidates.__getitem__, reverse=True)


def clocks(ds: xr.Dataset) -> list[Hashable]:
    """Return the variables that tell the state's time, as dates, numbers or text."""
    named = [name for name in (*TEXT_TIMES, "date", "datesec") if name in ds.variables]
    dated = [name for name, v in ds.variables.items() if v.dims == (name,) and holds_dates(v)]
    return list(dict.fromkeys([*_valid_times(ds)[:1], *dated, *named]))


def on_shared_times(members: Sequence[Member]) -> list[Member]:
    """Keep the times that every member has."""
    axes = []
    for member in members:
        names = [name for name in _valid_times(member.ds) if member.ds[name].ndim == 1]
        if not names:
            return list(members)
        axes.append(member.ds.variables[names[0]])
    keys = [comparable(axis) for axis in axes]
    shared = reduce(np.intersect1d, keys)
    if not shared.size:
        raise ValueError(
            f"join='inner' leaves nothing: {listed(m.file for m in members)} have no time in "
            "common. The files must be members of one ensemble, not parts of one run."
        )
    kept = []
    for member, axis, key in zip(members, axes, keys, strict=True):
        at = np.flatnonzero(np.isin(key, shared))
        run = slice(at[0], at[-1] + 1) if at[-1] - at[0] + 1 == at.size else at
        kept.append(member._replace(ds=member.ds.isel({axis.dims[0]: run})))
    return kept


def comparable(variable: xr.Variable) -> np.ndarray:
    """Return the values, with dates as text to the millisecond, so that calendars compare."""
    values = variable.values
    if values.dtype.kind == "M":
        return np.asarray(np.datetime_as_string(values + np.timedelta64(500, "us"), unit="ms"))
    if holds_dates(variable):
        half = timedelta(microseconds=500)
        dates = [(date + half).isoformat(timespec="milliseconds") for date in values.flat]
        return np.reshape(dates, values.shape)
    return values


def difference(first: xr.Variable, other: xr.Variable, rounding: bool) -> str | None:
    """Describe the first place where two variables of one shape differ."""
    a, b = comparable(first), comparable(other.transpose(*first.dims))
    if (a.dtype.kind in "biuf") != (b.dtype.kind in "biuf"):
        return f"of type {other.dtype}, not {first.dtype}"
    same = np.asarray((a == b) | ((a != a) & (b != b)))
    floats = [values.dtype for values in (a, b) if values.dtype.kind == "f"]
    if rounding and floats and not same.all():
        # The same grid is often stored in single precision by one program and double by another.
        scale = np.max(np.abs(a), where=np.isfinite(a), initial=0)
        same |= np.abs(a - b) <= 2 * max(np.finfo(dtype).eps for dtype in floats) * scale
    if same.all():
        return None
    at = np.unravel_index(np.argmin(same), same.shape)
    return f"{b[at]}, not {a[at]}" + (f", at index {listed(at)}" if at else "")


def _mismatch(first: Member, other: Member, what: str, fix: str = _PREPROCESS) -> ValueError:
    return ValueError(f"paths: {other.file!r} differs from {first.file!r}: {what}. {fix}.")


def without_partial_lags(members: Sequence[Member]) -> list[Member]:
    """Drop the starts and lead times that only some of the files record."""
    everywhere = set.intersection(*(set(member.ds.variables) for member in members))
    return [
        member._replace(ds=member.ds.drop_vars(_lags(member.ds) - everywhere))
        if _valid_times(member.ds)
        else member
        for member in members
    ]


def _lags(ds: xr.Dataset) -> set[Hashable]:
    """Return the starts and lead times, with their bounds."""
    names = {name for name, v in ds.variables.items() if _is(_START + _LEAD, name, v)}
    bounds = {child for name in names for child in referenced(ds.variables[name], "bounds")}
    return names | (bounds & set(ds.variables))


def check_same_variables(first: Member, other: Member) -> None:
    """Refuse a member whose variables, dimensions or units are not those of the first."""
    a, b = first.ds.variables, other.ds.variables
    if set(a) != set(b):
        lacks, extra = [n for n in a if n not in b], [n for n in b if n not in a]
        gaps = [f"it {verb} {listed(n)}" for verb, n in (("lacks", lacks), ("adds", extra)) if n]
        fix = f"Supply what is missing or, to do without, pass drop_variables={lacks + extra!r}"
        if lacks and extra:
            fix += ". If the files are parts of one member, give each member a folder or a list"
        raise _mismatch(first, other, " and ".join(gaps), fix)
    for name in a:
        if set(a[name].dims) != set(b[name].dims):
            raise _mismatch(first, other, f"{name!r} is on {b[name].dims}, not {a[name].dims}")
        units = units_of(a[name]), units_of(b[name])
        unknown = name not in first.ds.coords and (units[0] is None) != (units[1] is None)
        if unknown or conversion(*units) != (1.0, 0.0):
            raise _mismatch(first, other, f"{name!r} has units {units[1]!r}, not {units[0]!r}")
    times = {dim for name in _valid_times(first.ds) for dim in a[name].dims}
    for dim, size in first.ds.sizes.items():
        if other.ds.sizes[dim] != size:
            what = f"{dim!r} has length {other.ds.sizes[dim]}, not {size}"
            fix = "Pass join='inner' to keep the times they share" if dim in times else _PREPROCESS
            raise _mismatch(first, other, what, fix)


def _must_agree(members: Sequence[Member]) -> set[Hashable]:
    """Return the variables that say where and when the state is."""
    ds = members[0].ds
    times = _valid_times(ds)
    names = set(ds.indexes) | set(times[:1]) | {name for name in times if name in ds.coords}
    for name, variable in ds.variables.items():
        role, strength = role_of(name, variable.attrs)
        placed = name in ds.coords or (strength >= BY_ATTRIBUTE and variable.ndim == 1)
        if (
            role in ("latitude", "longitude", "mask")
            or (role in ("x", "y") and placed)
            or (role == "vertical" and name in ds.coords and variable.ndim <= 1)
            or variable.attrs.get("standard_name") in BINARY_MASKS
            or (not times and (name == "Times" or holds_dates(variable)))
        ):
            names.add(name)
    if times or _lags_add_up(members):
        names -= _lags(ds)
    else:
        names |= _lags(ds)
    bounds = {b for name in names for b in referenced(ds.variables[name], "bounds", "climatology")}
    return names | bounds


def _lags_add_up(members: Sequence[Member]) -> bool:
    """Tell whether start plus lead time is the same in all members."""
    sums = []
    for member in members:
        variables = member.ds.variables.items()
        start = [v for name, v in variables if _is(_START, name, v) and v.dtype.kind == "M"]
        lead = [v for name, v in variables if _is(_LEAD, name, v)]
        if not start or not lead:
            return False
        period = lead[0]
        if period.dtype.kind != "m":
            to_seconds = conversion(units_of(period) or "1", "s")
            if to_seconds is None:
                return False
            period = period.copy(data=(period.values * to_seconds[0]).astype("timedelta64[s]"))
        sums.append(start[0] + period)
    return all(total.equals(sums[0]) for total in sums)


def grid_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the variables that describe the grid, as long as the members agree on them."""
    names = set(ds.coords) | {
        name for v in ds.variables.values() for name in referenced(v, *REFERENCES)
    }
    for name, variable in described_without_fields(ds).variables.items():
        role, strength = role_of(name, variable.attrs)
        if (
            variable.dtype.kind not in "fc"
            or role in ("latitude", "longitude", "mask")
            or (role is not None and strength >= BY_ATTRIBUTE and variable.ndim <= 1)
            or _FIXED_FIELDS.fullmatch(str(name))
            or _FIXED_FIELDS.fullmatch(str(variable.attrs.get("standard_name")))
            or "cf_role" in variable.attrs
            or is_category(variable)
        ):
            names.add(name)
    return names & set(ds.variables)


def shared_variables(members: Sequence[Member]) -> set[Hashable]:
    """Return the variables that need no member dimension; refuse members on different grids."""
    first = members[0]
    strict = _must_agree(members) & set(first.ds.variables)
    mappings = {n for v in first.ds.variables.values() for n in referenced(v, "grid_mapping")}
    shared: set[Hashable] = set()
    for name in filter((grid_variables(first.ds) | strict).__contains__, first.ds.variables):
        reference = first.ds.variables[name].compute()
        for other in members[1:]:
            variable = other.ds.variables[name]
            if name in mappings:
                _check_mapping(name, first, other)
            elif unlike := difference(reference, variable, rounding=name in strict):
                if name in strict:
                    raise _mismatch(first, other, f"{name!r} is {unlike}", _fix(first.ds, name))
                break
        else:
            shared.add(name)
    return shared


def _fix(ds: xr.Dataset, name: Hashable) -> str:
    """Say what to do about a variable that differs between the members."""
    if not holds_dates(ds.variables[name]):
        return _PREPROCESS
    return (
        "Members must be valid at the same times. Pass join='inner' to keep the times they "
        f"share or, to use states from different times as members, drop_variables={[name]!r}"
    )


def _check_mapping(name: Hashable, first: Member, other: Member) -> None:
    """Compare the parameters of a grid mapping; its value means nothing."""
    a, b = first.ds.variables[name].attrs, other.ds.variables[name].attrs
    for key in (key for key in a if key in b):
        numeric = all(np.asarray(attrs[key]).dtype.kind in "iuf" for attrs in (a, b))
        if numeric and np.shape(a[key]) == np.shape(b[key]):
            same = np.allclose(a[key], b[key], rtol=2e-7, atol=0, equal_nan=True)
        else:
            same = not numeric and (key != "grid_mapping_name" or a[key] == b[key])
        if not same:
            raise _mismatch(first, other, f"{name!r} has {key} {b[key]}, not {a[key]}")


def agreed(mappings: Sequence[Attributes]) -> dict[Hashable, object]:
    """Return the attributes that no member contradicts."""
    merged: dict[Hashable, ArrayLike] = {}
    disputed = set()
    for mapping in mappings:
        for key, value in mapping.items():
            kept = merged.setdefault(key, value)
            if repr(kept) != repr(value) and not np.array_equal(kept, value):
                disputed.add(key)
    return {key: value for key, value in merged.items() if key not in disputed}


def metadata(each: Sequence[xr.Variable]) -> tuple[dict[Hashable, object], dict[Hashable, object]]:
    """Return the attributes and encoding of a variable that is stacked from the members'."""
    first = each[0]
    attrs = agreed([variable.attrs for variable in each])
    attrs |= {key: first.attrs[key] for key in ("units",) if key in first.attrs}
    layout = ("source", "original_shape", "chunksizes", "chunks", "shards", "preferred_chunks")
    encoding = {key: value for key, value in first.encoding.items() if key not in layout}
    if len({repr([variable.encoding.get(key) for key in _PACKING]) for variable in each}) > 1:
        encoding, attrs = without_packing(encoding, attrs)
        encoding = {key: value for key, value in encoding.items() if key not in _PACKING}
        for variable in each:
            attrs = without_packing(variable.encoding, attrs)[1]
    return attrs, encoding
