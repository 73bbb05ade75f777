"""Sums and means over a column, such as a depth-averaged flow, which must agree with its levels.

Vertical localization gives each level its own share of an increment, and a floor may stop one. So
the increment of the total is made from those of the levels.
"""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xda.geometry._catalogue import Catalogue
from xda.geometry._names import COLUMN_OF, READ_AT
from xda.geometry._vertical import ensemble_mean

# A total follows the levels only where they explain all but this share of its variance in the
# prior. Elsewhere, as in members that were perturbed field by field, it is a variable of its own.
_UNEXPLAINED = 0.05


class ColumnTotal(NamedTuple):
    """How one variable is made from the levels of another."""

    source: Hashable
    dim: Hashable  # of the levels
    weights: xr.Variable
    present: dict[Hashable, int]  # the time level of the source that counts

    @classmethod
    def of(cls, catalogue: Catalogue, name: Hashable) -> "ColumnTotal | None":
        """Read a variable's attribute. Return None if the Dataset lacks what that names."""
        variables, member = catalogue.variables, catalogue.member
        names = str(variables[name].attrs.get(COLUMN_OF, "")).split()
        if not names or not set(names) <= set(variables):
            return None
        source, *thicknesses = (variables[one] for one in names)
        extra = [dim for dim in source.dims if dim not in variables[name].dims]
        marks = {dim: catalogue.coordinate(dim).attrs.get(READ_AT) for dim in extra}
        levels = [dim for dim in extra if marks[dim] is None]
        if len(levels) != 1:
            return None
        weights = xr.Variable((), 1.0)
        for thickness in thicknesses:
            mean = ensemble_mean(thickness.to_base_variable(), member)
            if (moved := catalogue.staggering.moved(mean, source.sizes)) is None:
                return None
            total = moved.sum(levels)
            weights = moved / total.where(total > 0)
        present = {dim: int(index) for dim, index in marks.items() if index is not None}
        return cls(names[0], levels[0], weights, present)

    def _summed(self, levels: xr.Variable) -> xr.Variable:
        return (levels.isel(self.present) * self.weights).sum([self.dim], skipna=True)

    def analysed(
        self,
        totals: tuple[xr.Variable, xr.Variable],
        levels: tuple[xr.Variable, xr.Variable],
        member: Hashable,
    ) -> xr.Variable:
        """Return the total that agrees with the analysis. Each pair is a prior and its analysis."""
        (before, after), (old, new) = totals, levels
        unexplained, variance = (
            ((x - x.mean([member], skipna=False)) ** 2).sum([member], skipna=False)
            for x in (before - self._summed(old), before.astype(float))
        )
        # A single state has no variance to tell by, so its total follows unless it was analysed.
        is_passed_over = (unexplained == 0) & (after == before).all([member])
        follows = (unexplained < _UNEXPLAINED * variance) | is_passed_over
        made = (before + self._summed(new - old)).astype(after.dtype)
        return made.where(follows, after).transpose(*after.dims)
