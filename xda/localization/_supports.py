"""Supports that vary from place to place, and their record in the provenance."""

import base64
import json
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda._settings import Setting
from xda.quantities._decoding import masked
from xda.quantities._units import units_of

# Beyond these, the provenance has only a reference to the values, as it has for other data.
_MOST_VALUES, _MOST_CHARACTERS = 2_000_000, 60_000


@dataclass(frozen=True, repr=False, eq=False)
class Supports(Setting):
    """The distance at which a Gaspari-Cohn taper reaches zero, for each point of a grid."""

    field: xr.DataArray

    def __post_init__(self) -> None:
        given = _unpacked(self.field) if isinstance(self.field, str) else self.field
        if given.dtype.kind not in "fiu":
            raise TypeError(f"horizontal= holds {given.dtype}. Give a DataArray of lengths.")
        values = masked(given.variable).values.astype(float)
        known = values[~np.isnan(values)]
        if not len(known) or not (np.isfinite(known) & (known > 0)).all():
            found = f"values from {known.min():g} to {known.max():g}" if len(known) else "only NaN"
            raise ValueError(
                f"horizontal= has {found}. Give positive lengths, with NaN where none is needed."
            )
        labels = {dim: given[dim].values for dim in given.dims if dim in given.indexes}
        labels = {dim: one for dim, one in labels.items() if one.dtype.kind in "fiu"}
        attrs = {"units": units} if (units := units_of(given)) else {}
        self._set(field=xr.DataArray(values, labels, given.dims, attrs=attrs))

    @cached_property
    def _packed(self) -> str | None:
        """The field as compressed text, if that is short enough for an attribute."""
        field = self.field
        if field.size > _MOST_VALUES:
            return None
        labels = {str(dim): index.tolist() for dim, index in field.indexes.items()}
        header = json.dumps([[*map(str, field.dims)], field.shape, labels, field.attrs])
        data = header.encode() + b"\n" + field.values.astype("<f8").tobytes()
        text = base64.b64encode(zlib.compress(data)).decode()
        return text if len(text) <= _MOST_CHARACTERS else None

    def arguments(self) -> dict[str, object]:
        return {"field": self._packed or self.field}

    def __getstate__(self) -> dict[str, object]:
        return {"field": self.field}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Supports) and self.field.identical(other.field)

    def __hash__(self) -> int:
        return hash(self.field.shape)

    def __repr__(self) -> str:
        low, high = np.nanmin(self.field.values), np.nanmax(self.field.values)
        lengths = f"{low:g} to {high:g} {units_of(self.field) or ''}"
        return f"<supports of {lengths.strip()}>"


def _unpacked(text: str) -> xr.DataArray:
    header, _, data = zlib.decompress(base64.b64decode(text)).partition(b"\n")
    dims, shape, labels, attrs = json.loads(header)
    return xr.DataArray(np.frombuffer(data, "<f8").reshape(shape), labels, dims, attrs=attrs)
