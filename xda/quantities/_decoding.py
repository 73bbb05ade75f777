"""Which of a variable's numbers are values, and what they are once unpacked (CF 2.5.1 and 8.1).

The same rules serve numbers as a file stores them, and variables that xarray has decoded. xarray
applies ``_FillValue``, ``missing_value``, ``_Unsigned`` and the packing, and leaves the rest.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xda._arrays import Attributes
from xda.kernels._columns import FILL
from xda.quantities._units import units_of

Labelled = TypeVar("Labelled", xr.DataArray, xr.Variable)

_MOST_DESCRIBED = 10**7  # values
#: From this size on, a number is a fill value whether or not it is declared: 1e30, -9.99e33, 1e36,
#: netCDF's default and the largest float. The molecules in a column of air, 2e29 per m², are less.
FILL_MAGNITUDE = FILL
FILLS = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
#: What is put before the name of a valid range that is not applied, since no value lies in it.
UNUSED = "xda_unused_"
RANGES = ("valid_range", "valid_min", "valid_max")

_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
# What the netCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_NO_UNITS = re.compile(
    r"(?i)1?|-+|~|none|n/?a|(unit|dimension)less|no ?units?|(categor|class|ind|code|flag|type).*"
)
_CATEGORY_NAMES = re.compile(r"(soil|area)_type|.*(binary_mask|status_flag|quality_flag)")


def numbers_in(attribute: object) -> NDArray[np.number]:
    """Return the numbers in an attribute, which some files give as text.

    >>> numbers_in("-999.f, 1e20").tolist(), numbers_in("none").tolist()
    ([-999.0, 1e+20], [])
    """
    values = np.ravel(np.asarray([] if attribute is None else attribute))
    if values.dtype.kind in "fiu":
        return values
    # The suffixes are those with which ncdump shows a number's type.
    words = [re.sub(r"(?i)(?<=[\d.])u?[bsfdl]$", "", word) for word in words_in(values)]
    for kind in (int, float):
        with suppress(ValueError):
            return np.array([kind(word) for word in words])
    return np.empty(0)


def words_in(attribute: object) -> list[str]:
    """Split an attribute that is text, or a list, at blanks and commas."""
    items = np.ravel(np.asarray([] if attribute is None else attribute)).tolist()
    texts = (i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items)
    return re.findall(r"[^\s,\[\]]+", " ".join(texts))


@dataclass(frozen=True)
class Storage:
    """The type in which a variable is stored, and the attributes that say how to read it."""

    dtype: np.dtype
    attrs: Attributes

    @classmethod
    def of(cls, variable: xr.Variable | xr.DataArray) -> "Storage":
        """Describe the storage of a variable, whether or not xarray has decoded it."""
        encoding, attrs = variable.encoding, dict(variable.attrs)
        dtype = np.dtype(encoding.get("dtype", variable.dtype))
        if "dtype" not in encoding and variable.dtype.kind == "f":
            # Arithmetic loses the packing and keeps the attributes. Limits that are short
            # integers were packed, and no longer say anything about the values.
            for key in attrs.keys() & set(RANGES):
                limits = numbers_in(attrs[key])
                if limits.dtype.kind in "iu" and limits.itemsize <= 2:
                    del attrs[key]
        packing = {key: encoding[key] for key in PACKING if key in encoding}
        return cls(dtype if dtype.kind in "fiu" else variable.dtype, packing | attrs)

    def _numbers(self, key: str) -> NDArray[np.number]:
        return numbers_in(self.attrs.get(key))

    @property
    def scale(self) -> float:
        """The ``scale_factor``."""
        return float(next(iter(self._numbers("scale_factor")), 1))

    @property
    def offset(self) -> float:
        """The ``add_offset``."""
        return float(next(iter(self._numbers("add_offset")), 0))

    @property
    def is_packed(self) -> bool:
        """Whether the values differ from the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_unsigned(self) -> bool:
        """Whether signed integers stand for unsigned ones, for which classic netCDF has no type."""
        if self.dtype.kind != "i" or "_Unsigned" in self.attrs:
            return self.dtype.kind == "i" and str(self.attrs["_Unsigned"]).lower() == "true"
        low, high = self._declared_limits()
        if self.dtype.itemsize > 1 or not high.size or (low < 0).any():
            return False
        if high.dtype.kind == "f" and self.is_packed:
            return False  # the limit is an unpacked one
        return bool(127 < high[0] <= 255 or (low.size and high[0] < 0))

    def _declared_limits(self) -> tuple[NDArray[np.number], NDArray[np.number]]:
        if len(pair := self._numbers("valid_range")) == 2:
            return pair[:1], pair[1:]
        return self._numbers("valid_min")[:1], self._numbers("valid_max")[:1]

    def unpack(self, stored: NDArray[np.number]) -> NDArray[np.number]:
        """Return the values that stored numbers stand for."""
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):  # an attribute may be more precise than the data
                stored = stored.astype(self.dtype, copy=False)
        elif self.is_unsigned:
            stored = np.where(stored < 0, stored + np.float64(256**self.dtype.itemsize), stored)
        if "scale_factor" not in self.attrs and "add_offset" not in self.attrs:
            return stored
        return stored.astype(np.float64) * self.scale + self.offset

    @property
    def precision(self) -> float:
        """Half the step between packed values, which is more than unpacking can shift them."""
        return abs(self.scale) / 2 if self.dtype.kind in "iu" and self.is_packed else 0.0

    def limits(self) -> tuple[float, float]:
        """Return the least and the greatest valid value, unpacked. They may be infinite."""
        ends = [-np.inf, np.inf]
        for side, limit in enumerate(self._declared_limits()):
            # CF wants limits packed like the data, but a float limit on integers is unpacked.
            if limit.size and (limit.dtype.kind != "f" or self.dtype.kind == "f"):
                limit, side = self.unpack(limit), side if self.scale > 0 else 1 - side
            if limit.size and not np.isnan(limit[0]):
                ends[side] = float(limit[0])
        return min(ends) - self.precision, max(ends) + self.precision

    def special_codes(self) -> NDArray[np.number]:
        """Return the ``flag_values`` of a measurement, such as 254 for land in a map of sea ice."""
        codes, (low, high) = self._numbers("flag_values"), self.limits()
        if "flag_masks" in self.attrs or not codes.size:
            return codes[:0]
        values = self.unpack(codes)
        # The categories of a packed variable count from zero or one; special codes lie far out.
        apart = self.is_packed and codes.dtype.kind in "iu" and np.abs(codes * 1.0).min() > 1
        return codes if apart or ((values < low) | (values > high)).all() else codes[:0]

    def fills(self, default: bool = True) -> NDArray[np.floating]:
        """Return the unpacked numbers that stand for no value, with netCDF's default if asked."""
        codes = [*(self._numbers(key) for key in FILLS), self.special_codes()]
        if default and "_FillValue" not in self.attrs:
            codes.append(numbers_in(_DEFAULT_FILLS.get(self.dtype.str[1:])))
        values = np.concatenate([self.unpack(code).astype(float) for code in codes])
        return values[np.isfinite(values)]

    def decode(self, stored: NDArray[np.number]) -> NDArray[np.number]:
        """Unpack stored numbers, with NaN for fill values. The valid range is not applied."""
        with np.errstate(all="ignore"):
            values = self.unpack(stored)
            missing = np.isin(values, self.fills())
            if self.dtype.kind == "f":
                missing |= np.abs(stored) >= FILL_MAGNITUDE
            return np.where(missing, np.nan, values) if missing.any() else values

    def for_xarray(self) -> dict[Hashable, object]:
        """Return the attributes, spelled out so that xarray's decoding follows these rules."""
        attrs = dict(self.attrs)
        if self.is_unsigned:
            attrs["_Unsigned"] = "true"
        for key in attrs.keys() & {*FILLS, "scale_factor", "add_offset"}:
            given = self._numbers(str(key))
            if key in FILLS and self.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    given = given.astype(self.dtype)
            if key in FILLS and self.dtype.kind != "f" and (np.abs(given) >= FILL_MAGNITUDE).any():
                del attrs[key]  # no integer has that value
            elif given.size:
                attrs[key] = given[0] if given.size == 1 else given
        default = _DEFAULT_FILLS.get(self.dtype.str[1:])
        if self.is_packed and default and attrs.keys().isdisjoint(FILLS):
            attrs["_FillValue"] = self.dtype.type(default)
        return attrs


def _undecoded_fills(variable: xr.Variable) -> NDArray[np.floating]:
    """Return the fill values that xarray has left among a variable's values."""
    storage = Storage.of(variable)
    # Without a declaration, a lazy variable is not worth a task for each chunk.
    default = storage.is_packed and variable.chunks is None
    fills = [storage.fills(default and variable.encoding.get("_FillValue") is None)]
    for key in FILLS:
        # xarray misses a fill value that is text, or is more precise than the data.
        given = np.ravel(np.asarray(variable.encoding.get(key, [])))
        numbers = numbers_in(given)
        values = storage.unpack(numbers).astype(float)
        if given.dtype.kind in "fiu":
            values = values[(values != numbers) & (storage.dtype.kind == "f")]
        fills.append(values[np.isfinite(values)])
    return np.unique(np.concatenate(fills))


def _extremes(variable: xr.Variable) -> tuple[float, float]:
    """Return the least and the greatest number of a variable in memory, without a copy of it."""
    values = variable.values
    if not values.size:
        return np.nan, np.nan
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _limits(variable: xr.Variable) -> tuple[float, float]:
    """Return the valid range, rounded as the variable's values are."""
    limits = np.array(Storage.of(variable).limits())
    with np.errstate(over="ignore"):
        low, high = limits.astype(variable.dtype if variable.dtype.kind == "f" else float).tolist()
    return low, high


def has_range(variable: xr.Variable) -> bool:
    """Tell whether a variable declares a valid range."""
    declared = not variable.attrs.keys().isdisjoint(RANGES) and variable.dtype.kind in "fiu"
    return declared and bool(np.isfinite(_limits(variable)).any())


def contradicts_range(variable: xr.Variable) -> bool:
    """Tell whether a field lies wholly outside its valid range, as after a change of units."""
    values, (low, high) = variable.values, _limits(variable)
    if ((values >= low) & (values <= high)).any():
        return False
    # A field that is missing everywhere holds only a fill value or two.
    return len(np.unique(values[np.abs(values) < FILL_MAGNITUDE])) > 2


def validity(variable: xr.Variable) -> list[xr.Variable]:
    """Return conditions that together say where a decoded variable has values, apart from NaN.

    The list is empty for most variables. One in memory is searched for undeclared fill values. A
    lazy one is tested only as its attributes ask, so code that reads its chunks must itself
    compare them with `FILL_MAGNITUDE`.
    """
    if variable.dtype.kind not in "fiu":
        return []
    variable = variable.to_base_variable()
    is_lazy, conditions = variable.chunks is not None, []
    least, greatest = (-np.inf, np.inf) if is_lazy else _extremes(variable)
    if has_range(variable):
        low, high = _limits(variable)
        if (least < low or greatest > high) and (is_lazy or not contradicts_range(variable)):
            conditions.append(~((variable < low) | (variable > high)))
    precision = Storage.of(variable).precision
    for fill in _undecoded_fills(variable).tolist():
        if precision:
            conditions.append(~(abs(variable - fill) < precision))
        else:
            conditions.append(variable != fill)
    is_huge = not is_lazy and max(-least, greatest) >= FILL_MAGNITUDE
    if is_huge and not (plausible := _is_plausible(variable)).all():
        conditions.append(plausible)
    return conditions


def _is_plausible(variable: xr.Variable) -> xr.Variable:
    """Tell where a variable has no undeclared fill value. Infinity is a failure, not a fill."""
    size = abs(variable)
    return ~((size >= np.float64(FILL_MAGNITUDE)) & (size < np.inf))


def missing_value_rules(variable: xr.Variable) -> list[str]:
    """Describe in words which values `validity` takes for missing."""
    rules = [f"the value {fill:.6g}" for fill in _undecoded_fills(variable)]
    # A description should not compute a dask array, or read a large variable from its file.
    is_large_file = "source" in variable.encoding and variable.size > _MOST_DESCRIBED
    is_lazy = variable.chunks is not None or is_large_file
    if has_range(variable):
        low, high = _limits(variable)
        if is_lazy or not contradicts_range(variable):
            rules.append(f"outside the valid range, {low:.6g} to {high:.6g}")
        else:
            rules.append(f"not by the valid range, {low:.6g} to {high:.6g}, which no value is in")
    if any(UNUSED + key in variable.attrs for key in RANGES):
        rules.append("not by the file's valid range, which no value of the first field is in")
    if not is_lazy and (count := int((~_is_plausible(variable)).sum())):
        rules.append(f"{count} values of 1e30 or more in size, taken for fill values")
    return rules


def masked(data: Labelled) -> Labelled:
    """Return a decoded variable with NaN wherever it has no value. A lazy one stays lazy.

    >>> masked(xr.DataArray([1.0, -9.0, 1e36], attrs={"valid_min": 0.0})).values
    array([ 1., nan, nan])
    """
    variable = data.variable if isinstance(data, xr.DataArray) else data
    conditions = validity(variable)
    if variable.chunks is not None and variable.dtype.kind == "f":
        conditions.append(_is_plausible(variable))
    values = variable.data
    for condition in conditions:
        values = np.where(condition.data, values, np.nan)
    return data.copy(deep=False, data=values) if conditions else data


def is_blank(values: NDArray[np.floating]) -> bool:
    """Tell whether an array holds nothing but NaN and fill values. A few cells are tried first."""
    values = np.asarray(values)
    parts = values.flat[:: values.size // 61 + 1], values
    return not any((np.abs(part) < np.float64(FILL_MAGNITUDE)).any() for part in parts)


def without_range(variable: xr.Variable, is_part: bool = False) -> xr.Variable:
    """Apply the valid range of a floating-point variable, and remove it from the attributes.

    What lay outside is then missing for good, and new values are free to leave the range. A range
    that a whole variable contradicts is not applied, as in `validity`; a part cannot tell.
    """
    values = variable.data
    if has_range(variable) and (is_part or variable.chunks or not contradicts_range(variable)):
        low, high = _limits(variable)
        fill = next((f for key in FILLS for f in numbers_in(variable.attrs.get(key))), np.nan)
        values = np.where((values < low) | (values > high), variable.dtype.type(fill), values)
    result = variable.copy(deep=False, data=values)
    result.attrs = {key: value for key, value in variable.attrs.items() if key not in RANGES}
    return result


def is_declared_category(variable: xr.Variable) -> bool:
    """Tell whether the attributes say that a variable holds codes, such as land use or a mask."""
    attrs = variable.attrs
    if not attrs.keys().isdisjoint(_FLAGS):
        return not Storage.of(variable).special_codes().size
    is_grib_code = "code table" in str(attrs.get("units")).lower()
    return is_grib_code or bool(_CATEGORY_NAMES.fullmatch(str(attrs.get("standard_name"))))


def has_units(variable: xr.Variable) -> bool:
    """Tell whether a variable states units other than "1", "none" and the like."""
    return not _NO_UNITS.fullmatch(units_of(variable) or "")


def is_stored_as_integers(variable: xr.Variable) -> bool:
    """Tell whether floats are integers without units, which only a fill value has made floats."""
    encoding = variable.encoding
    if variable.dtype.kind != "f" or np.dtype(encoding.get("dtype", float)).kind not in "iu":
        return False
    if all(encoding.get(key) is None for key in FILLS) or Storage.of(variable).is_packed:
        return False
    if has_units(variable):
        return False
    # The encoding may be that of a template, into which other values were put.
    return variable.chunks is not None or not (np.floor(variable.values) < variable.values).any()


def is_category(variable: xr.Variable) -> bool:
    """Tell whether a variable holds codes, between which there are no values."""
    return is_declared_category(variable) or is_stored_as_integers(variable)
