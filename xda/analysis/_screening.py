"""Screening: which observed values are impossible, or gross errors.

A value is judged by its innovation d, beside the others of its type. The scale s is the larger of
their robust standard deviation and sqrt(prior variance + error variance). A gross error lies over
5 s from their median, and its four nearest neighbours do not confirm it. The medians let a biased
prior and a real extreme pass.

The observations may be in several parts, on the workers of a cluster. Only a sample and the
suspects leave their parts, and the verdict is the same however they are divided.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from xda.kernels._noise import combine
from xda.observations._flags import Flag, Rejection
from xda.observations._network import Network
from xda.quantities._ranges import ANY, Range, range_of

_PLAIN = 4.0  # standard deviations from the prior, within which no value is doubted
_GROSS = 5.0  # s
_ABSURD = 20.0  # s; so far out, neighbours that agree are taken to share one fault
_BEYOND_BIAS = 50.0  # standard deviations, which no bias of a prior explains
_NOISE = 4.0  # errors, by which a measurement may pass the limit of what is possible
_NEIGHBOURS = 4
_SAMPLE = 50_000  # observations of one type, from which its medians are found

_Found = TypeVar("_Found")
_SMALLEST_GROUP = 5  # observations, from which a group with a bias of its own has its own median


class Values(NamedTuple):
    """Some observations of one type, beside the prior. All are in the units of H(x)."""

    rows: np.ndarray  # their numbers within their part
    value: np.ndarray
    error: np.ndarray
    mean: np.ndarray  # of the prior
    spread: np.ndarray  # of the prior
    position: np.ndarray  # on (observation, axis): three of space, the level and the time
    is_impossible: np.ndarray

    @property
    def innovation(self) -> np.ndarray:
        """The values minus the prior mean."""
        return np.asarray(self.value - self.mean)

    @property
    def expected(self) -> np.ndarray:
        """The standard deviation that the innovations should have."""
        return np.hypot(self.spread, self.error)

    def take(self, index: np.ndarray) -> "Values":
        """Select some observations."""
        return Values(*(column[index] for column in self))


class ObservedType(NamedTuple):
    """What the observations that are compared with each other have in common."""

    label: str
    units: str | None
    range: Range
    assumes_units: bool = False  # whether only the observations, or only H(x), state units


ByType: TypeAlias = Mapping[ObservedType, Values]


class Gather(Protocol):
    """Calls a function on each part of the observations, wherever that is held."""

    def __call__(self, function: Callable[..., _Found], *arguments: object) -> list[_Found]:
        """Return ``function(part, *arguments)`` for each part, which is a `ByType`."""


class AbsurdObservationsError(ValueError):
    """So many observations are far from the prior that it cannot be told which of them is wrong."""


def is_plain(standardized: np.ndarray) -> bool:
    """Tell whether innovations, in their standard deviations, are too small to be gross errors."""
    return bool(np.abs(standardized).max() <= _PLAIN)


def impossible(
    value: np.ndarray, error: np.ndarray, members: np.ndarray, known: Range
) -> np.ndarray:
    """Tell which values their quantity cannot have, given H(x) on (observation, member).

    If the prior has such values too, the quantity is not what its name says, as with an anomaly.
    """
    low, high = known.possible
    is_beyond = (value < low - _NOISE * error) | (value > high + _NOISE * error)
    members = members[is_beyond]
    # Models and inflation pass a limit by a little.
    room = (error[is_beyond] + np.ptp(members, axis=1)) / 10
    is_beyond[is_beyond] = (members.min(axis=1) >= low - room) & (
        members.max(axis=1) <= high + room
    )
    return np.asarray(is_beyond)


def screen(gather: Gather) -> list[list[Rejection]]:
    """Return the rejections for each part of the observations."""
    samples = _joined(gather(_samples))
    typical = {kind: _Typical.of(kind, _sample(values)) for kind, values in samples.items()}
    found = gather(_suspects, typical)
    rejections = [
        [
            Rejection(part.rows[part.is_impossible], Flag.IMPOSSIBLE_VALUE)
            for part, _ in by_type.values()
        ]
        for by_type in found
    ]
    for kind, usual in typical.items():
        parts = {n: by_type[kind] for n, by_type in enumerate(found) if kind in by_type}
        suspects = _concatenated([part for part, _ in parts.values()])
        if suspects.is_impossible.all():
            continue
        reach = np.concatenate([reach for _, reach in parts.values()])
        nearest = _nearest(gather(_neighbours, kind, usual, suspects.position, reach), suspects)
        is_gross = _is_gross(suspects, nearest, usual) & ~suspects.is_impossible
        owner = np.repeat(list(parts), [len(part.rows) for part, _ in parts.values()])
        for n in parts:
            rejections[n].append(
                Rejection(suspects.rows[is_gross & (owner == n)], Flag.GROSS_ERROR)
            )
    return rejections


def _concatenated(parts: Sequence[Values]) -> Values:
    return Values(*map(np.concatenate, zip(*parts, strict=True)))


def _joined(parts: Sequence[ByType]) -> ByType:
    kinds = dict.fromkeys(kind for part in parts for kind in part)
    return {kind: _concatenated([part[kind] for part in parts if kind in part]) for kind in kinds}


def _samples(part: ByType) -> ByType:
    return {kind: _sample(values) for kind, values in part.items()}


def _sample(values: Values) -> Values:
    """Draw a sample that depends neither on the observations' order nor on their parts."""
    if len(values.rows) <= _SAMPLE:
        return values
    return values.take(np.argpartition(_keys(values), _SAMPLE)[:_SAMPLE])


def _keys(values: Values) -> np.ndarray:
    """Hash each observation's value and position."""
    keys = np.zeros(len(values.rows), np.uint64)
    for column in (values.value, *np.nan_to_num(values.position).T):
        keys = combine(keys, np.ascontiguousarray(column, float).view(np.uint64))
    return keys


class _Typical(NamedTuple):
    """How the innovations of one type lie, and how their positions are spread."""

    median: float
    scatter: float  # their robust standard deviation, or the size of a burst
    size: int  # of the sample
    extent: np.ndarray  # of the positions along each axis; infinite where they do not differ

    @classmethod
    def of(cls, kind: ObservedType, sample: Values) -> "_Typical":
        """Describe a sample. Raise an error if most of it is absurd."""
        if 2 * np.count_nonzero(sample.is_impossible) > len(sample.rows):
            raise _absurd_error(kind, sample, sample.is_impossible, "are impossible")
        sample = sample.take(~sample.is_impossible)
        d, burst = sample.innovation, kind.range.burst
        is_intermittent = bool(burst) or _is_intermittent(sample)
        _check_not_absurd(kind, sample, is_intermittent)
        if is_intermittent and not burst:
            amounts = np.concatenate([sample.value, sample.mean])
            burst = float(np.quantile(amounts[amounts > 0], 0.9)) if amounts.max() > 0 else 0.0
        median = float(np.median(d))
        scatter = max(1.4826 * float(np.median(np.abs(d - median))), burst)
        extent = np.fmax.reduce(sample.position) - np.fmin.reduce(sample.position)
        extent[:3] = np.fmax.reduce(extent[:3])
        return cls(median, scatter, len(d), np.where(extent > 0, extent, np.inf))

    def scale(self, values: Values) -> np.ndarray:
        """Return s for some observations."""
        return np.maximum(values.expected, self.scatter)

    def points(self, position: np.ndarray) -> np.ndarray:
        """Scale positions so that the network is as wide as it is high and long."""
        return np.asarray(np.nan_to_num(position) / self.extent)

    @property
    def has_neighbours(self) -> bool:
        """Whether there are enough observations, at different places, to confirm each other."""
        return self.size > _NEIGHBOURS and bool(np.isfinite(self.extent).any())


def _is_intermittent(sample: Values) -> bool:
    """Tell whether a quantity behaves like rain: it is never negative, and often zero."""
    mean = sample.mean
    if mean.min() < 0 or np.mean(mean <= 2 * sample.spread) < 0.25:
        return False
    return bool(max(np.mean(sample.value == 0), np.mean(mean == 0)) >= 0.1)


def _check_not_absurd(kind: ObservedType, sample: Values, is_intermittent: bool) -> None:
    """Raise an error unless most values are credible, and so can show the others to be wrong."""
    scale = np.maximum(sample.expected, kind.range.burst)
    if is_intermittent and not kind.range.burst:
        if not sample.mean.any():  # a dry prior says nothing of how much it can rain
            return
        scale = np.maximum(scale, np.max(sample.mean + sample.spread))
    distance = np.abs(sample.innovation) / scale
    is_absurd = distance > _ABSURD
    size = np.maximum(np.abs(sample.value), np.abs(sample.mean))
    if len(distance) > _NEIGHBOURS:
        # Many observations may show that a prior is biased, but hardly by a factor of two.
        is_absurd &= (np.abs(sample.innovation) > size / 2) | (distance > _BEYOND_BIAS)
    if kind.assumes_units:  # then only the fit shows that both sides are in the same units
        is_absurd |= (distance > _GROSS) & (np.abs(sample.innovation) > size / 4)
    # Zero is the same in any unit.
    is_wet = sample.value != 0
    count = np.count_nonzero(is_wet) if is_intermittent and is_wet.sum() > 2 else len(distance)
    if 2 * np.count_nonzero(is_absurd) >= count:
        what = f"lie about {np.median(distance[is_absurd]):.0f} standard deviations from the prior"
        raise _absurd_error(kind, sample, is_absurd, what)


def _absurd_error(
    kind: ObservedType, sample: Values, is_absurd: np.ndarray, what: str
) -> AbsurdObservationsError:
    absurd, total = sample.take(is_absurd), len(sample.rows)
    units = f" {kind.units}" if kind.units else ""
    spans = [
        f"{v.min():.6g}{units}" if v.min() == v.max() else f"{v.min():.6g} to {v.max():.6g}{units}"
        for v in (absurd.value, absurd.mean)
    ]
    few = " They are too few to tell whether they or the prior are wrong." * (total <= _NEIGHBOURS)
    return AbsurdObservationsError(
        f"{len(absurd.rows)} of {total} observations of {kind.label} {what}: they are {spans[0]}, "
        f"where the prior has {spans[1]}.{few} {_likely_cause(absurd)} To use every value as it "
        "is, pass screen=False."
    )


def _likely_cause(absurd: Values) -> str:
    units = "Give their units with units=, and the variable's as its attribute."
    value, mean = float(np.median(np.abs(absurd.value))), float(np.median(np.abs(absurd.mean)))
    if abs(abs(np.median(absurd.innovation)) - 273.15) < 40:
        return f"The likely cause is degF or degC on one side and K on the other. {units}"
    if len(absurd.rows) > 2 and np.ptp(absurd.value) == 0 < np.ptp(absurd.mean):
        return (
            f"The likely cause is that {absurd.value[0]:g} stands for a missing value. Declare it "
            "with missing_values=."
        )
    if min(value, mean) > 0 and not 0.6 < value / mean < 1 / 0.6:
        ratio = float(f"{value / mean:.2g}")
        return (
            f"They are about {ratio:g} times the prior, so the likely cause is another "
            f"unit, or a code for a missing value. {units}"
        )
    return (
        "The likely cause is another unit or quantity, or that error_std and the ensemble's spread "
        "are both far too small."
    )


def _suspects(
    part: ByType, typical: Mapping[ObservedType, _Typical]
) -> dict[ObservedType, tuple[Values, np.ndarray]]:
    """Return the impossible values and the far ones, and how far off their neighbours can be."""
    found = {}
    for kind, values in part.items():
        usual, d = typical[kind], values.innovation
        limit = _GROSS if usual.has_neighbours else _ABSURD
        is_far = np.abs(d - usual.median) > limit * usual.scale(values)
        # Where the prior is biased in most places, it may still be right in some.
        is_far &= np.abs(d) > _PLAIN * values.expected
        suspects = values.take(is_far | values.is_impossible)
        reach = np.full(len(suspects.rows), np.inf)
        if is_far.any():
            reach = _neighbours(part, kind, usual, suspects.position, reach).distance[:, -1]
        found[kind] = suspects, reach
    return found


class _Neighbours(NamedTuple):
    """The observations of one part that are nearest to some suspects, on (suspect, neighbour)."""

    suspects: np.ndarray  # the numbers of those for which the part may hold a neighbour
    distance: np.ndarray
    innovation: np.ndarray


def _neighbours(
    part: ByType, kind: ObservedType, usual: _Typical, position: np.ndarray, reach: np.ndarray
) -> _Neighbours:
    """Find the nearest observations to some positions. A suspect is among its own."""
    from scipy.spatial import KDTree

    count = _NEIGHBOURS + 1
    if kind not in part or part[kind].is_impossible.all():
        return _Neighbours(np.empty(0, int), np.empty((0, count)), np.empty((0, count)))
    values, wanted = part[kind].take(~part[kind].is_impossible), usual.points(position)
    # A tiny shift decides between equally near neighbours, whatever their order.
    shifts = _keys(values).view(np.uint8).reshape(-1, 8)[:, : wanted.shape[1]]
    points = usual.points(values.position) + 1e-11 * shifts
    tree = KDTree(points, balanced_tree=False)
    outside = np.linalg.norm(wanted - np.clip(wanted, tree.mins, tree.maxes), axis=1)
    own = np.flatnonzero(outside <= reach)
    distance, index = tree.query(wanted[own], range(1, count + 1))
    return _Neighbours(own, np.asarray(distance), np.append(values.innovation, np.nan)[index])


def _nearest(found: Sequence[_Neighbours], suspects: Values) -> np.ndarray:
    """Return the innovations of each suspect's neighbours, from what all the parts have found."""
    count = _NEIGHBOURS + 1
    distance = np.full((len(suspects.rows), count), np.inf)
    innovation = np.full(distance.shape, np.nan)
    for own, *new in found:
        both = np.hstack([distance[own], new[0]]), np.hstack([innovation[own], new[1]])
        order = np.argsort(both[0], axis=1)[:, :count]
        distance[own], innovation[own] = (np.take_along_axis(one, order, 1) for one in both)
    is_itself = innovation == suspects.innovation[:, None]
    itself = np.where(is_itself.any(axis=1), is_itself.argmax(axis=1), _NEIGHBOURS)
    return innovation[np.arange(count) != itself[:, None]].reshape(-1, _NEIGHBOURS)


def _is_gross(suspects: Values, nearest: np.ndarray, usual: _Typical) -> np.ndarray:
    """Tell which suspects their neighbours' innovations do not confirm."""
    if not usual.has_neighbours:
        return np.ones(len(suspects.rows), bool)
    d, scale = suspects.innovation, usual.scale(suspects)
    # Where three of the neighbours are far out too, the values may differ by more than usual.
    disturbed = np.sort(np.abs(nearest - usual.median), axis=1)[:, 1]
    tolerance = np.maximum(_GROSS * scale, 3 * disturbed)
    is_confirmed = (np.abs(d - np.median(nearest, axis=1)) <= tolerance) & ~suspects.is_impossible
    # A real extreme has flanks, which join it to the ordinary values. A wrong unit has none.
    distance = np.abs(d - usual.median) / scale
    steps = np.sort(np.append(distance[is_confirmed], _GROSS))
    is_cut_off = (steps[1:] > _ABSURD) & (steps[1:] > 2 * steps[:-1])
    return np.asarray(~is_confirmed | (distance >= steps[1:][is_cut_off].min(initial=np.inf)))


class RowsByType(NamedTuple):
    """The types, and for each observation the number of its type and its possible values."""

    types: list[ObservedType]
    number: np.ndarray
    has_limits: bool  # whether any type has values that are impossible


def rows_by_type(network: Network, biased_by: Hashable | None) -> RowsByType:
    """Give a type to each variable in each unit. ``biased_by`` is a column that divides them."""
    numbers: dict[ObservedType, int] = {}
    number = np.zeros(network.observations.size, np.int64)
    for group in network.comparison.groups:
        known = range_of(group.quantity)
        kind = ObservedType(repr(group.name), group.quantity.units, known, group.assumes_units)
        number[group.rows] = numbers.setdefault(kind, len(numbers))
    types = list(numbers)
    if biased_by is not None and len(number):
        column = network.observations.column(biased_by).values
        groups = pd.Series(number).groupby([number, column], sort=False).indices
        for rows in (rows for rows in groups.values() if len(rows) >= _SMALLEST_GROUP):
            kind = types[number[rows[0]]]
            number[rows] = len(types)
            types.append(kind._replace(label=f"{kind.label} with {biased_by} {column[rows[0]]}"))
    return RowsByType(types, number, any(kind.range.possible != ANY for kind in types))
