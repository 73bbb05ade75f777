"""Observations that name the station or the river reach that they belong to."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import as_text
from xda.geometry._layout import Field
from xda.geometry._names import role_of
from xda.observations._flags import Flag, Rejection
from xda.observations._observations import Observations
from xda.observations._operators import Weights
from xda.quantities._units import units_of

_NAMES = re.compile(r"(.*_)?(id|ID|Id|comid|COMID|rivid)|.*[a-z]I[dD]")


class Identifier(NamedTuple):
    """A column that names points along one of the state's dimensions."""

    column: Hashable
    dim: Hashable
    is_given: np.ndarray  # whether each observation has a value in the column
    position: np.ndarray  # of that value along the dimension; -1 if the state lacks it

    def applies_to(self, field: Field, weights: Weights | None) -> bool:
        """Tell whether it names points of a variable, along a dimension that has no weights."""
        is_label = any(a.dim == self.dim and a.coordinate.kind == "other" for a in field.axes)
        is_weighted = weights is not None and self.dim in weights.indices
        return (is_label or self.dim in field.grid.dims) and not is_weighted

    def added_to(self, weights: Weights, field: Field) -> Weights:
        """Let some weights pick the named points."""
        if self.dim in field.grid.dims and len(field.grid.dims) > 1:
            return weights  # it is an axis of the grid, so interpolation finds the same points
        picked = self.position[weights.rows].clip(0)
        return weights._replace(indices={**weights.indices, self.dim: picked})

    def unmatched(self, field: Field, rows: np.ndarray) -> Rejection:
        """Reject the rows that name a point which the state lacks."""
        reason = Flag.OUTSIDE_GRID if self.dim in field.grid.dims else Flag.OUTSIDE_LEVELS
        return Rejection(rows[self.position[rows] < 0], reason)


def identifiers(
    state: xr.Dataset, member: Hashable | None, observations: Observations
) -> list[Identifier]:
    """Match the observations' columns with the state's identifiers that have the same name."""
    columns = {str(name).lower(): name for name in observations.columns}
    found: dict[Hashable, Identifier] = {}
    for name, labels in state.variables.items():
        column = columns.get(str(name).lower())
        if column is None or labels.ndim != 1 or labels.dims[0] in (member, *found):
            continue
        if not _is_identifier(name, labels):
            continue
        ours, theirs = labels.values, observations.column(column).values
        is_given = ~pd.isna(theirs) if theirs.dtype.kind in "fiu" else as_text(theirs) != ""
        if theirs.dtype.kind == "f" and (theirs[is_given] % 1).any():
            continue  # these are positions between the points
        if ours.dtype.kind in "fiu" or theirs.dtype.kind in "fiu":  # "0205" is then 205
            ours, theirs = (
                pd.to_numeric(as_text(v) if v.dtype.kind not in "fiu" else v, errors="coerce")
                for v in (ours, theirs)
            )
        else:
            ours, theirs = as_text(ours), as_text(theirs)
        if (index := pd.Index(ours)).is_unique:
            position = np.where(pd.isna(theirs), -1, index.get_indexer(pd.Index(theirs)))
            found[labels.dims[0]] = Identifier(column, labels.dims[0], is_given, position)
    return list(found.values())


def _is_identifier(name: Hashable, labels: xr.Variable) -> bool:
    """Tell whether a variable names its points, and does not measure a position."""
    if str(labels.attrs.get("cf_role")).endswith("_id") or _NAMES.fullmatch(str(name)):
        return True
    if labels.dtype.kind not in "iuUSOT" or role_of(name, labels.attrs)[0] or units_of(labels):
        return False
    if labels.dtype.kind in "iu":  # whole numbers at equal steps may be an axis
        return labels.dims == (name,) and len(np.unique(np.diff(labels.values))) > 1
    return bool(labels.size) and isinstance(labels.values[0], str | bytes)
