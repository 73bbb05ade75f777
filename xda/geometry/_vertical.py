"""The vertical positions of a variable's levels, in each form that the Dataset gives them."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.geometry._axes import Axis, Coordinate
from xda.geometry._catalogue import Catalogue
from xda.geometry._names import MARKED, VERTICAL_NAMES, applies_to, is_parametric
from xda.geometry._parametric import COMPUTED, FORMULAS, PRESSURE, formula_terms
from xda.geometry._roles import strongest
from xda.quantities._units import conversion, units_of

_POSITIONS = ("z", *(n for kind in ("pressure", "height", "depth") for n in VERTICAL_NAMES[kind]))


class Vertical(NamedTuple):
    """A vertical coordinate, with values in its units and without a member dimension."""

    coordinate: Coordinate
    values: xr.Variable
    dim: Hashable | None  # along which the levels lie
    note: str = ""  # where the values come from, or why they are not physical

    @property
    def varies_by_column(self) -> bool:
        """Whether the values differ from column to column, rather than making an axis."""
        return bool(set(self.values.dims) - {self.dim})

    def axis(self) -> Axis:
        """Return it as an axis, if it is the same in every column."""
        return replace(Axis.of(self.coordinate.name, self.values), coordinate=self.coordinate)


class _Candidate(NamedTuple):
    """A candidate. Its rank is: whether marked, whether it varies, how physical, and the rest."""

    label: Hashable
    rank: tuple[int | str, ...]
    vertical: Vertical


class _Unusable(Exception):
    """A formula cannot be applied; the message says why."""


def ensemble_mean(variable: xr.Variable, member: Hashable | None) -> xr.Variable:
    """Average the members that have a value, in double precision so that chunks do not matter."""
    if member not in variable.dims:
        return variable
    count = variable.notnull().sum(member)
    total = variable.fillna(0).sum(member, skipna=False, dtype=float)
    mean = total / count.where(count > 0)
    return xr.Variable(mean.dims, mean.data, variable.attrs)


class Levels:
    """One variable's vertical coordinates. ``outside`` are its dimensions of place and time."""

    def __init__(self, catalogue: Catalogue, name: Hashable, outside: tuple[Hashable, ...]) -> None:
        self._catalogue, self._name, self._outside = catalogue, name, outside
        self._variable, self._staggering = catalogue.variables[name], catalogue.staggering
        self._sizes = {d: n for d, n in self._variable.sizes.items() if d != catalogue.member}

    def find(self) -> list[Vertical]:
        """Return the coordinate that measures distances, then the others on the same levels."""
        candidates = [*self._own(), *self._staggered(), *self._from_convention()]
        if not any(vertical.dim is not None for _, _, vertical in candidates):
            candidates += self._counted()
        if not candidates:
            return self._marked_surface()
        candidates.sort(key=lambda candidate: candidate.rank)
        strongest(
            "vertical", {o.label: o.rank for o in candidates}, repr(self._name)
        )  # refuses a tie
        first, *others = (candidate.vertical for candidate in reversed(candidates))
        if first.dim is None:
            return [first]
        others = [vertical for vertical in others if vertical.dim == first.dim]
        # Observations may count along the dimension, unless its name stands for a position.
        taken = [*(str(v.coordinate.name).lower() for v in (first, *others)), *_POSITIONS]
        if str(first.dim).lower() not in taken:
            others.append(self._dimension(first.dim))
        return [first, *others]

    def _marked_surface(self) -> list[Vertical]:
        """Place a variable without levels on a field marked as vertical, such as terrain."""
        for label, strength in self._catalogue.candidates["vertical"].items():
            variable = self._catalogue.variables[label]
            dims = set(variable.dims) - {self._catalogue.member}
            if strength == MARKED and dims and dims <= set(self._outside):
                coordinate = Coordinate.of(label, variable, "vertical")
                return [Vertical(coordinate, self._mean(variable), None, "a surface")]
        return []

    def _own(self) -> Iterator[_Candidate]:
        """Offer the coordinates on the variable's own dimensions, and their formulas."""
        ranks = self._catalogue.ranked("vertical", self._name, self._outside)
        for label, (marked, varies, *rest) in ranks.items():
            variable = self._catalogue.variables[label]
            coordinate, note = Coordinate.of(label, variable, "vertical"), ""
            # xarray attaches a scalar such as "height: 2 m" to every variable, rightly or not.
            is_level = not variable.dims and coordinate.kind in ("pressure", "depth")
            if not (marked or varies or is_level):
                continue
            if varies and is_parametric(variable):
                try:
                    yield _Candidate(
                        label, (marked, varies, 3, *rest), self._from_formula(label, variable)
                    )
                except _Unusable as reason:
                    note = str(reason)
            physical = 2 * (coordinate.kind != "level")
            vertical = self._vertical(coordinate, self._mean(variable), note)
            yield _Candidate(label, (marked, varies, physical, *rest), vertical)

    def _staggered(self) -> Iterator[_Candidate]:
        """Offer the coordinates of staggered points, interpolated to the variable's points."""
        for label, strength in self._catalogue.candidates["vertical"].items():
            variable = self._catalogue.variables[label]
            if variable.ndim < 2 or set(variable.dims) <= set(self._variable.dims):
                continue
            coordinate, marked = Coordinate.of(label, variable, "vertical"), strength == MARKED
            if coordinate.kind == "level" and not is_parametric(variable):
                continue
            values = self._staggering.moved(self._mean(variable), self._sizes)
            if values is None or not self._level_dims(values):
                continue
            if is_parametric(variable):
                if not set(self._level_dims(values)) <= set(variable.dims):
                    continue  # other levels have a formula of their own
                with suppress(_Unusable):
                    vertical = self._from_formula(label, variable)
                    yield _Candidate(label, (marked, True, 3, strength), vertical)
            vertical = self._vertical(coordinate, values, "moved to these points")
            yield _Candidate(
                label, (marked, True, int(coordinate.kind != "level"), strength), vertical
            )

    def _from_convention(self) -> Iterator[_Candidate]:
        """Offer the positions that a convention computed, and prefer the first that it added."""
        for order, label in enumerate(self._catalogue.computed_levels):
            variable = self._catalogue.variables[label]
            if not applies_to(variable, self._name):
                continue
            coordinate = COMPUTED[variable.attrs["standard_name"]]
            coordinate = replace(coordinate, units=units_of(variable) or coordinate.units)
            mean, in_log = self._mean(variable), coordinate.kind == "pressure"
            values = self._staggering.moved(
                mean.copy(data=np.log(mean.data)) if in_log else mean, self._sizes
            )
            if values is not None and self._level_dims(values):
                values = values.copy(data=np.exp(values.data)) if in_log else values
                vertical = self._vertical(coordinate, values, variable.attrs.get("comment", ""))
                yield _Candidate(label, (False, True, 1, -order), vertical)

    def _counted(self) -> Iterator[_Candidate]:
        """Offer the level numbers along a vertical dimension that has no coordinate."""
        for dim in self._sizes:
            plain = dim not in self._catalogue.variables and dim not in self._outside
            if plain and self._catalogue.counts_levels(dim):
                yield _Candidate(dim, (False, True, 0, str(dim)), self._dimension(dim))

    def _dimension(self, dim: Hashable) -> Vertical:
        values = self._catalogue.coordinate(dim)
        return Vertical(Coordinate(dim, "level", units_of(values)), values, dim)

    def _level_dims(self, values: xr.Variable) -> list[Hashable]:
        return [dim for dim in values.dims if dim not in self._outside]

    def _vertical(self, coordinate: Coordinate, values: xr.Variable, note: str) -> Vertical:
        dim = max(
            self._level_dims(values),
            key=lambda d: (self._catalogue.counts_levels(d), self._sizes[d]),
            default=None,
        )
        return Vertical(coordinate, values, dim, note)

    def _mean(self, variable: xr.Variable) -> xr.Variable:
        """Return the ensemble mean, lazy like the state if it varies from column to column."""
        variable = ensemble_mean(variable, self._catalogue.member)
        if (
            variable.chunks is None
            and self._variable.chunks
            and set(variable.dims) & set(self._outside)
        ):
            chunks = self._variable.chunksizes
            return variable.to_base_variable().chunk({d: chunks.get(d, -1) for d in variable.dims})
        return variable

    def _from_formula(self, label: Hashable, variable: xr.Variable) -> Vertical:
        standard_name = variable.attrs.get("standard_name")
        formula, names = FORMULAS.get(str(standard_name)), formula_terms(variable)
        if formula is None:
            raise _Unusable(f"there is no formula for the standard_name {standard_name!r}")
        variables = self._catalogue.variables
        # Sea level is small beside the depth, and is often left out of a file.
        absent = [name for term, name in names.items() if name not in variables and term != "eta"]
        required = formula.required.split()
        if formula.coordinate is PRESSURE and "a" in names and "ap" not in names:
            required.append("p0")
        if absent := absent or [term for term in required if term not in names]:
            raise _Unusable(f"its formula_terms need {listed(absent)}")
        terms = {}
        for term, name in names.items():
            if name in variables:
                unit = formula.coordinate.units if term in formula.dimensional.split() else None
                terms[term] = self._term(name, unit, variable)
        if "eta" in terms:
            terms["eta"] = terms["eta"].fillna(0)
        values = formula.evaluate(terms) * (-1 if formula.coordinate.kind == "depth" else 1)
        return self._vertical(formula.coordinate, values, f"from the formula_terms of {label}")

    def _term(self, name: Hashable, unit: str | None, levels: xr.Variable) -> xr.Variable:
        term = self._catalogue.variables[name]
        if (linear := conversion(units_of(term), unit)) is None:
            raise _Unusable(f"its term {name!r} is in {units_of(term)!r}, not in {unit}")
        term = self._mean(term).to_base_variable().astype(float) * linear[0]
        if term.ndim == 1 and term.dims[0] not in self._sizes and term.shape == levels.shape:
            return xr.Variable(levels.dims, term.data)  # CDO gives coefficients their own dimension
        term = term.squeeze([d for d, n in term.sizes.items() if n == 1 and d not in self._sizes])
        if (placed := self._staggering.moved(term, self._sizes)) is None:
            raise _Unusable(f"its term {name!r} lies on other dimensions, {term.dims}")
        return placed
