"""Observations that are a statistic over a period, as weights on the state's records."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xda._messages import listed
from xda.geometry._axes import Interpolation
from xda.geometry._bounds import overlaps, time_bounds, trapezoids
from xda.geometry._layout import Field
from xda.observations._at_observations import StateAtObservations
from xda.observations._observations import split
from xda.quantities._conversion import convert
from xda.quantities._names import cell_methods
from xda.quantities._quantity import Quantity
from xda.quantities._units import is_convertible

#: What an observation can be of its period.
METHODS = ("mean", "sum", "maximum", "minimum")
_SHORT = 6 * 3600.0  # seconds; an instant may stand for the mean over so long
_FEWEST_RECORDS = 3  # from which an extreme is taken


class Period(NamedTuple):
    """The statistic that some observations are of their periods, and the quantity they measure."""

    method: str
    measured: Quantity

    @property
    def is_extreme(self) -> bool:
        """Whether it is a maximum or a minimum."""
        return self.method in METHODS[2:]


class OverTime(NamedTuple):
    """How a variable gives some observations of a period.

    H(x) is a weighted sum of the records, times ``factor``, and is then a ``quantity``. For a
    maximum or a minimum, it is the extreme of the records, which all have the same weight.
    """

    records: Interpolation | None  # None if there is only one, which stands for any period
    factor: np.ndarray | float = 1.0
    quantity: Quantity | None = None  # None if it is the variable's own
    note: str = ""


def by_period(
    at: StateAtObservations, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, Period | None]]:
    """Split some rows of one variable into instants, and periods of one method and quantity."""
    observations, bounds = at.observations, at.times.periods
    if bounds is None:
        yield rows, None
        return
    is_given = observations.dataset.variables["time_bounds"].notnull().transpose("obs", ...)
    has_period = (is_given.values.all(axis=1) & (bounds[:, 0] != bounds[:, 1]))[rows]
    if not has_period.all():
        yield rows[~has_period], None
    codes, methods = observations.stated("cell_method")
    for quantity, alike in observations.quantities(rows[has_period]):
        for own in split(alike, [codes]):
            stated = cell_methods(quantity.cell_methods).in_time or ["mean"]
            if (method := methods[codes[own[0]]] or stated[-1]) not in METHODS:
                raise ValueError(f"obs['cell_method'] has {method!r}. Give {listed(METHODS)}.")
            yield own, Period(method, quantity)


def over_time(at: StateAtObservations, field: Field, period: Period, rows: np.ndarray) -> OverTime:
    """Weigh a variable's records by how much of each lies within the observations' periods."""
    assert at.times.periods is not None
    bounds, time = at.times.periods[rows], field.time
    length = bounds[:, 1] - bounds[:, 0]
    method = (None, *cell_methods(field.quantity.cell_methods).in_time)[-1]
    records = None if method == "point" else record_bounds(at, field)
    other = None if period.is_extreme else _in_other_units(at, field, period, method)
    # An amount, such as the rain of each record, is summed. Anything else is averaged.
    are_amounts = (period.method == "sum") != (other is not None)
    factor = 1.0 if other is None else length ** (-1 if are_amounts else 1)
    if time is None or (records is None and len(time.values) == 1):
        needed = period.method if period.is_extreme else "sum" if are_amounts else "mean"
        return OverTime(None, factor, other, _one_record(at, field, needed, length))
    if are_amounts and (records is None or method not in (None, "sum")):
        raise _not_summable(field, period, method, records is not None)
    if records is None:
        index, weight = trapezoids(time.values, bounds)
        covered = weight.sum(axis=1)
    else:
        (index, weight), covered = _totals(records, bounds, are_amounts)
    is_covered = np.abs(covered - length) <= 1e-6 * length
    if period.is_extreme:
        extents = np.column_stack([time.values] * 2) if records is None else records
        return _extreme(field, period, extents, bounds, is_covered)
    weight = np.where(is_covered[:, None], weight if are_amounts else weight / length[:, None], 0)
    note = "as the difference of totals since the start" if (weight < -1e-9).any() else ""
    return OverTime(Interpolation(index, weight), factor, other, note)


def record_bounds(at: StateAtObservations, field: Field) -> np.ndarray | None:
    """Return the start and the end of each of a variable's records, if those are known.

    cfgrib does not say when an accumulation began. If the values never fall from one record to the
    next, anywhere in the field, all began together, and their differences are known.
    """
    if (time := field.time) is None:
        return None
    bounds = time_bounds(time, at.times.clock, at.state.variables)
    variable = at.state.variables[field.name]
    if bounds is not None or variable.attrs.get("GRIB_stepType") != "accum" or len(time.values) < 2:
        return bounds
    variable = variable.isel({at.layout.member: 0}, missing_dims="ignore")
    totals = variable.transpose(time.dim, ...).values[np.argsort(time.values)]
    packing_error = 2e-3 * np.nanmax(np.abs(totals))
    if not packing_error or (np.diff(totals, axis=0) < -packing_error).any():
        return None
    return np.column_stack([np.full(len(time.values), time.values.min()), time.values])


def _totals(
    records: np.ndarray, periods: np.ndarray, are_amounts: bool
) -> tuple[Interpolation, np.ndarray]:
    """Return the weights that give the total over each period, and how long records cover it.

    Of records that begin at the same time, each adds only what came after the one before it.
    """
    order = np.lexsort(records.T[::-1])
    follows = np.diff(records[order, 0]) == 0
    before = np.full(len(records), -1)
    before[order[1:][follows]] = order[:-1][follows]
    added = np.column_stack(
        [np.where(before < 0, records[:, 0], records[before, 1]), records[:, 1]]
    )
    index, overlap = overlaps(added, periods)
    share = overlap / np.maximum(np.diff(added)[index, 0], 1e-300)
    size = np.ones(len(records)) if are_amounts else np.diff(records)[:, 0]
    found = Interpolation(index, share * size[index])
    if follows.any():
        earlier = before[index]
        weight = np.where(earlier < 0, 0, -share * size[earlier])
        found = Interpolation(
            np.hstack([index, earlier.clip(0)]), np.hstack([found.weight, weight])
        )
    return found, overlap.sum(axis=1)


def _extreme(
    field: Field, period: Period, records: np.ndarray, periods: np.ndarray, is_covered: np.ndarray
) -> OverTime:
    """Choose the records that lie wholly within each period."""
    distinct, own = np.unique(np.nan_to_num(periods), axis=0, return_inverse=True)
    slack = 1e-6 * np.diff(distinct)
    within = (records[:, 0] >= distinct[:, :1] - slack) & (records[:, 1] <= distinct[:, 1:] + slack)
    count, note = within.sum(axis=1)[own], ""
    if period.method in cell_methods(field.quantity.cell_methods).in_time[-1:]:
        # The extreme of a record that lies partly outside may have fallen outside.
        filled = (within @ np.diff(records)[:, 0])[own]
        is_covered = is_covered & (filled >= (1 - 1e-6) * np.diff(periods)[:, 0])
    elif (count[is_covered] < _FEWEST_RECORDS).any():
        raise ValueError(
            f"The observations of {field.name!r} are the {period.method} of a period, in which the "
            f"state has only {count[is_covered].min()} records. Give it more times or, if each "
            f"record is one already, time bounds and cell_methods='time: {period.method}'."
        )
    else:
        note = f"as the {period.method} of the state's records within each period"
    width = max(count.max(), 1)
    index = np.argsort(~within, axis=1, kind="stable")[:, :width][own]
    index = np.where(np.arange(width) < count[:, None], index, index[:, :1])
    weight = np.broadcast_to(is_covered[:, None] / width, index.shape)
    return OverTime(Interpolation(index, weight), note=note)


def _in_other_units(
    at: StateAtObservations, field: Field, period: Period, method: str | None
) -> Quantity | None:
    """Return the amount that a variable's rate gives, or the reverse, if that is observed."""
    clock, own, measured = at.times.clock, field.quantity, period.measured
    unit = "s" if clock.dated else clock.units
    if not own.units or not measured.units:
        is_integral = period.method == "sum" and method == "mean" and not (own.units or unit)
        return own if is_integral else None
    if not is_convertible(unit, "s") or _converts(measured, own):
        return None
    other = own.with_units(f"({own.units}) ({unit})" + ("" if period.method == "sum" else "-1"))
    return other if _converts(measured, other) else None


def _converts(source: Quantity, target: Quantity) -> bool:
    """Tell whether units are of one kind. The labels still show, say, that mm may be kg m-2."""
    bare = [Quantity(q.units, label=f"{q.standard_name} {q.label}") for q in (source, target)]
    try:
        convert(bare[0], bare[1], "")
    except ValueError:
        return False
    return True


def _one_record(at: StateAtObservations, field: Field, needed: str, length: np.ndarray) -> str:
    """Check that a record without bounds can be the ``needed`` statistic, and return a note."""
    stated = cell_methods(str(at.state.variables[field.name].attrs.get("cell_methods", ""))).in_time
    if needed in stated[-1:]:
        return f"with the state's one record taken as the {needed} over the same period"
    is_short = at.times.clock.dated and np.nanmax(length, initial=0) <= _SHORT
    if needed == "mean" and (is_short or not (field.time or stated)):
        return ""
    raise ValueError(
        f"The observations of {field.name!r} need its {needed} over a period, and the state has "
        "one value without time bounds. Give the state all its times in the period. Or, if it is "
        f"that {needed}, say so: ds[{field.name!r}].attrs['cell_methods'] = 'time: {needed}'."
    )


def _not_summable(field: Field, period: Period, method: str | None, has_bounds: bool) -> ValueError:
    found = f"is a {method} over time" if has_bounds else "has no time bounds"
    return ValueError(
        f"The observations of {field.name!r} are {period.method}s over a period, with "
        f"{period.measured}. {field.name!r} has {field.quantity} and {found}, so its records "
        "cannot be added. If each is an amount, give the time its bounds and set cell_methods to "
        "'time: sum'. If it is a rate, give both sides their units, such as 'mm h-1' and 'mm'."
    )
