"""``localization="auto"``: the supports that cross-validate best, learned from cycle to cycle."""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._traits import Traits
from xda.adaptive._regions import regions
from xda.adaptive._shuffles import level_scales, point_scales, shuffled_members
from xda.adaptive._supports import Lengths, Sample, TaperSearch, horizontal_ladder, vertical_ladder
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Adaptive, AdaptiveLocalization, Filter
from xda.analysis._increments import Notes, Update
from xda.geometry._horizontal import counts_no_places
from xda.geometry._layout import Field, Layout
from xda.geometry._scales import Scales, in_scale_heights, unplaced_fields
from xda.geometry._space import EARTH_RADIUS, Sites, on_scale
from xda.inflation._base import Learned
from xda.kernels._columns import perturbations
from xda.kernels._validation import Trial
from xda.localization._localization import Localization, as_localization, bind, type_label
from xda.localization._varying import bind_to_network
from xda.localization._weighting import Weighting
from xda.observations._network import Network

#: In `Result.learned`: the number of analyses so far, with the last choice as an attribute.
NAME = "automatic_localization"
_OBSERVATIONS = {True: 1200, False: 500}  # in a region, by whether the taper weighs errors
_TARGETS = 400  # in all
_MEMBERS = 100
_MOST_ACCURATE = 300  # the prior's spread over an error, beyond which round-off spoils the scores
# The choice is made again after so many analyses, and then after each multiple of the last.
_SCHEDULE = (1, 4, 16, 64, 128, 256, 512)
_SPIN_UP = 64  # analyses, until which the ensemble changes too much for choices to be averaged
# Cross-validation sees one analysis. Over many cycles a longer taper does better, because it
# disturbs less the patterns that grow in the forecasts.
_LONGER_IN_CYCLING = 1.5


class AutomaticLocalization(AdaptiveLocalization):
    """What ``localization="auto"`` stands for."""

    traits = Traits(learning=True)

    def __str__(self) -> str:
        return "auto"

    def prepare(self, network: Network, method: Filter, updated: list[Hashable]) -> Adaptive:
        return _Chooser(network, method, updated)


class _Choice(NamedTuple):
    """Some supports, and the number and the types of the observations that they were chosen for."""

    supports: Lengths
    observations: int
    types: tuple[str, ...]


@lru_cache(maxsize=16)
def _parsed(text: str) -> _Choice:
    (horizontal, vertical, multiples), count, types = json.loads(text)
    return _Choice(Lengths(horizontal, vertical, tuple(map(tuple, multiples))), count, tuple(types))


def _recalled(previous: Learned) -> tuple[int, _Choice | None]:
    """Return the number of earlier analyses, and the last choice."""
    if (variable := previous.get(NAME)) is None:
        return 0, None
    return int(variable.values), _parsed(variable.attrs["choice"])


class _Chooser(Adaptive):
    """Automatic localization for one filter on one state."""

    def __init__(self, network: Network, method: Filter, updated: list[Hashable]) -> None:
        self._method, self._updated = method, updated
        self._solves = not (method.tapers_errors or method.traits.serial)
        self._types = tuple(map(type_label, network.observations.variables))
        # The same choice gives the same object, by which neighbours are kept between cycles.
        self._bound: dict[Lengths, tuple[Localization | None, Weighting, str]] = {}

    def adapt(self, ensemble: ObsEnsemble) -> tuple[ObsEnsemble, Update]:
        number, choice = _recalled(ensemble.prior.previous)
        if choice is None or not self._suits(choice, len(ensemble.d)):
            choice = self._chosen(ensemble, None, is_cycled=number > 0)
        elif number in _SCHEDULE or number % _SCHEDULE[-1] == 0:
            choice = self._chosen(ensemble, choice if number > _SPIN_UP else None, is_cycled=True)
        if choice.supports not in self._bound:
            _horizontal_scales(ensemble, self._updated)  # which checks that there are positions
            self._bind(choice.supports, ensemble, *_levelled(ensemble, self._solves))
        stated, weighting, note = self._bound[choice.supports]
        attrs = {"long_name": "analyses with automatic localization", "choice": json.dumps(choice)}
        learned: Learned = {NAME: xr.Variable((), np.array(number + 1), attrs, fastpath=True)}
        record = Update(
            notes=Notes(not_tapered=note),
            chosen={"localization": stated},
            learners=(lambda _: learned,),
        )
        return replace(ensemble, weighting=weighting), record

    def _suits(self, choice: _Choice, count: int) -> bool:
        """Tell whether a choice was made for observations much like these."""
        is_allowed = not (self._solves and choice.supports.multiples)
        return (
            is_allowed
            and 0.5 <= count / choice.observations <= 2
            and {*self._types} <= {*choice.types}
        )

    def _bind(
        self, supports: Lengths, ensemble: ObsEnsemble, levelled: Sequence[Field], note: str
    ) -> None:
        stated = _stated(ensemble.layout, levelled, supports, self._types)
        self._bound[supports] = (
            stated,
            bind_to_network(as_localization(stated), ensemble.network),
            note,
        )

    def _chosen(self, ensemble: ObsEnsemble, earlier: _Choice | None, is_cycled: bool) -> _Choice:
        """Cross-validate. If there is an earlier choice, go halfway from it to the new one."""
        layout, across = ensemble.layout, _horizontal_scales(ensemble, self._updated)
        levelled, note = _levelled(ensemble, self._solves)
        up = level_scales(layout, levelled) if levelled else None
        supports = Lengths()
        if across or up:
            search, radius = self._search(ensemble, levelled)
            longest = self._longest(layout, across)
            lengths = horizontal_ladder(across, min(longest, radius)) if across else []
            lengths += [math.inf] * (radius == math.inf or not across)
            if earlier and (before := earlier.supports.horizontal) < math.inf:
                lengths = [one for one in lengths if one > before / 8] or lengths
            supports = search.lengths(lengths, [*(vertical_ladder(up) if up else []), math.inf])
            if not search.could_score(supports):
                raise ValueError(
                    'localization="auto" cannot choose a taper, because the errors of its trial '
                    "analyses are not finite. Look for absurd values among the observations and "
                    "the members, or give localization= a length."
                )
            if not self._solves:
                supports = search.by_type(supports, longest)
            if is_cycled and across:
                supports = _cycled(supports, earlier.supports if earlier else None, longest)
        self._bind(supports, ensemble, levelled, note)
        types = tuple(sorted({*self._types, *(earlier.types if earlier else ())}))
        return _Choice(supports, len(ensemble.d), types)

    def _longest(self, layout: Layout, across: Scales | None) -> float:
        """Return the longest support. In a solve, the taper must be positive definite."""
        if across is None or (space := layout.space) is None:
            return math.inf
        period = min(space.period) / (2 if self._solves else 1)
        # The margin allows for rounding to three digits.
        return min(
            5 * across.extent, 0.995 * (np.pi * EARTH_RADIUS if space.geographic else period)
        )

    def _search(
        self, ensemble: ObsEnsemble, levelled: Sequence[Field]
    ) -> tuple[TaperSearch, float]:
        """Return a search on some regions, and the longest support that they can judge."""
        layout, tapers_errors = ensemble.layout, self._method.tapers_errors
        # A variable without the position that is tapered says nothing about the taper's length.
        least = min(layout.fields[name].grid.lacks.value for name in self._updated)
        names = [name for name in self._updated if layout.fields[name].grid.lacks.value == least]
        members, samples = min(ensemble.members, _MEMBERS), []
        targets = int(_TARGETS * min(1, 40 / members))
        found = regions(ensemble, names, _OBSERVATIONS[tapers_errors], targets)
        types = np.array(self._types)[ensemble.network.observations.variable[ensemble.used.rows]]
        for rows, inner, X, cells, horizontal, _ in found:
            both = cells, ensemble.used.sites.take(rows)
            z = np.concatenate([_levels(layout, levelled, sites) for sites in both])
            vertical = np.nan_to_num(np.abs(z[:, None] - z[len(X) :]))
            checked = min(inner, targets // len(found)) if tapers_errors else inner
            Y, d = ensemble.Y[rows], ensemble.d[rows]
            error = np.maximum(Y.std(axis=1) / _MOST_ACCURATE, 1)
            Y, d = Y / error[:, None], d / error
            taken = shuffled_members(np.vstack([X, Y]))[:members]
            X, Y = (perturbations(one.take(taken, axis=1)) for one in (X, Y))
            trial = Trial(X, Y, d, checked)
            samples.append(Sample(trial, horizontal, vertical, types[rows]))
        score = Trial.tapering_covariances if self._solves else Trial.tapering_serially
        radius = min(region.radius for region in found) * (1.5 if tapers_errors else 2.5)
        return TaperSearch(samples, Trial.tapering_errors if tapers_errors else score), radius


def _cycled(found: Lengths, earlier: Lengths | None, longest: float) -> Lengths:
    """Lengthen one analysis's horizontal support, and average it with the earlier one."""
    horizontal = min(found.horizontal * _LONGER_IN_CYCLING, longest)
    if earlier is not None:
        if earlier.horizontal == found.horizontal == math.inf:
            return found
        horizontal = math.sqrt(horizontal * min(earlier.horizontal, longest))
    multiples = tuple((name, min(one, longest / horizontal)) for name, one in found.multiples)
    return Lengths(horizontal, found.vertical, multiples)


def _horizontal_scales(ensemble: ObsEnsemble, updated: Sequence[Hashable]) -> Scales | None:
    """Measure the grid. Refuse a state that needs a horizontal taper, and cannot have one."""
    layout = ensemble.layout
    unplaced = unplaced_fields(layout) if layout.space else list(layout.fields.values())
    if not unplaced:
        if across := point_scales(layout):
            ensemble.network.require_positions()
        return across
    # A few values are spanned by the members, and need no taper.
    values = sum(_horizontal_size(layout.fields[name]) for name in updated)
    if values > layout.members:
        field = max(unplaced, key=_horizontal_size)
        raise ValueError(
            f'{layout.missing_grid}localization="auto" needs horizontal coordinates, and '
            f"{field.name!r} has none on {tuple(field.sizes)}. "
            f"With {layout.members} members for {values} values, "
            "chance correlations would spoil the analysis. Add the coordinates, or name them with "
            "ds.da.identify(latitude=, longitude=) or ds.da.identify(x=, y=). If it holds "
            "parameters, which have no position, call their dimension 'parameter'. To go without "
            "a taper, pass localization=None."
        )
    return None


def _horizontal_size(field: Field) -> int:
    """Count a field's values at one level and time. Parameters are nowhere, and count as none."""
    known = {axis.dim for axis in field.axes if axis.coordinate.kind != "other"} | {field.level_dim}
    sizes = {dim: size for dim, size in field.sizes.items() if dim not in known}
    return 0 if all(map(counts_no_places, sizes)) else math.prod(sizes.values())


def _levelled(ensemble: ObsEnsemble, solves: bool) -> tuple[list[Field], str]:
    """Return the variables to taper in the vertical: those with the most observed kind of level.

    Also return a note for the provenance, if there are levels and yet none is to be tapered.
    """
    layout, sites = ensemble.layout, ensemble.used.sites
    kinds: dict[tuple[str, str | None], list[Field]] = {}
    for field in sorted(layout.fields.values(), key=lambda field: str(field.name)):
        if (vertical := field.vertical) is not None:
            kind = vertical.kind.replace("depth", "height")
            kinds.setdefault((kind, vertical.units if kind == "level" else None), []).append(field)
    if not kinds:
        return [], ""
    counts = np.bincount(sites.variable, minlength=len(layout.fields))
    fields = max(
        kinds.values(),
        key=lambda fields: (sum(counts[f.number] for f in fields), max(len(f.z) for f in fields)),
    )
    missing = np.isnan(_levels(layout, fields, sites))
    if missing.all() or (up := level_scales(layout, fields)) is None:
        return [], ""
    if solves and missing.any():
        # A vertical taper would weaken these observations, which cross-validation does not show.
        return [], "vertical: all, because some observations have no level"
    try:
        stated = as_localization(_stated(layout, fields, Lengths(vertical=up.extent)))
        bind(stated, layout, ensemble.network.names)
    except ValueError as error:
        raise ValueError(
            f'localization="auto" cannot localize in the vertical: {error} To go without a '
            "vertical taper, give localization= a horizontal length."
        ) from None
    return fields, ""


def _levels(layout: Layout, levelled: Sequence[Field], sites: Sites) -> np.ndarray:
    """Return levels as they are compared, with NaN for those of another kind."""
    others = [f.number for f in layout.fields.values() if f.vertical and f not in levelled]
    z = np.where(np.isin(sites.variable, others), np.nan, sites.z)
    return on_scale(z, in_scale_heights(layout, levelled))


def _stated(
    layout: Layout, levelled: Sequence[Field], supports: Lengths, types: Sequence[str] = ()
) -> Localization | None:
    """Write supports as the user would, to three digits."""

    def length(size: float, unit: str | None) -> str | float | None:
        rounded = float(f"{size:.3g}")
        return None if size == math.inf else f"{rounded:g} {unit}" if unit else rounded

    coordinate, unit = levelled[0].vertical if levelled else None, None
    if coordinate and coordinate.units:
        unit = coordinate.units if coordinate.kind == "level" else "m"
    unit = "scale_heights" if in_scale_heights(layout, levelled) else unit
    vertical = length(supports.vertical, unit) if levelled else None
    multiples, unit = dict(supports.multiples), layout.space.unit if layout.space else None
    if multiples.keys() & set(types):
        own = {n: length(supports.horizontal * multiples.get(n, 1), unit) for n in sorted(types)}
        return Localization(own, vertical, by="variable")
    horizontal = length(supports.horizontal, unit)
    return Localization(horizontal, vertical) if horizontal or vertical else None
