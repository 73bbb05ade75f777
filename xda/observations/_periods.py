"""Observations that are means or sums over a period, as weights on the state's records."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xda._messages import warn
from xda.geometry._axes import Interpolation
from xda.geometry._bounds import method_over, overlaps, time_bounds, trapezoids
from xda.geometry._layout import Field
from xda.observations._at_observations import StateAtObservations
from xda.quantities._conversion import convert
from xda.quantities._quantity import Quantity
from xda.quantities._units import is_convertible

_SHORT = 6 * 3600.0  # seconds; an instant may stand for the mean over so long


class Period(NamedTuple):
    """What some observations have in common, and the start and end of all on the state's clock."""

    method: str  # "mean" or "sum"
    measured: Quantity
    bounds: np.ndarray


class OverTime(NamedTuple):
    """How a variable gives some observations of a period.

    H(x) is a weighted mean of the records, times ``factor``, and is then a ``quantity``.
    """

    records: Interpolation | None  # None if there is only one, which stands for any period
    factor: np.ndarray
    quantity: Quantity | None  # None if it is the variable's own


def by_period(
    at: StateAtObservations, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, Period | None]]:
    """Split some rows of one variable into instants, and periods of one method and quantity."""
    observations = at.observations
    if (given := observations.dataset.variables.get("time_bounds")) is None:
        yield rows, None
        return
    ends = given.transpose(..., "obs")
    bounds = np.column_stack(
        [at.times.clock.read(end, "obs['time_bounds']").values for end in ends]
    )
    codes, methods = observations.stated("cell_method")
    has_period = (ends.notnull().all(ends.dims[0]).values & (bounds[:, 0] != bounds[:, 1]))[rows]
    if not has_period.all():
        yield rows[~has_period], None
    for quantity, own in observations.quantities(rows[has_period]):
        for code in np.unique(codes[own]):
            if (method := methods[code] or "mean") not in ("mean", "sum"):
                raise ValueError(f"obs['cell_method'] has {method!r}. Give 'mean' or 'sum'.")
            yield own[codes[own] == code], Period(method, quantity, bounds)


def over_time(at: StateAtObservations, field: Field, period: Period, rows: np.ndarray) -> OverTime:
    """Weigh a variable's records by how much of each lies within the observations' periods."""
    bounds, variables = period.bounds[rows], at.state.variables
    length = bounds[:, 1] - bounds[:, 0]
    method = method_over(field.time, variables[field.name]) if field.time else None
    records = None
    if field.time and method != "point":
        records = time_bounds(field.time, at.times.clock, variables)
    other = _in_other_units(at, field, period, method)
    # An amount, such as the rain of each record, is summed. Anything else is averaged.
    are_amounts = (period.method == "sum") != (other is not None)
    factor = np.ones(len(rows)) if other is None else length ** (-1 if are_amounts else 1)
    if field.time is None or (records is None and len(field.time.values) == 1):
        _warn_of_one_record(at, field, period, length, are_amounts)
        return OverTime(None, factor, other)
    if are_amounts and (records is None or method not in (None, "sum")):
        raise _not_summable(field, period, method, records is not None)
    found = trapezoids(field.time.values, bounds) if records is None else overlaps(records, bounds)
    is_covered = np.abs(found.weight.sum(axis=1) - length) <= 1e-6 * length
    weight = np.where(is_covered[:, None], found.weight, 0)
    if are_amounts and records is not None:
        weight = weight / np.maximum(np.diff(records)[found.index, 0], 1e-300)
        factor = factor * weight.sum(axis=1)
    total = np.where(is_covered, weight.sum(axis=1), 1)
    return OverTime(Interpolation(found.index, weight / total[:, None]), factor, other)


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
    units = f"({own.units}) ({unit})" + ("" if period.method == "sum" else "-1")
    other = replace(own, units=units, standard_name=None, label=f"{own.standard_name} {own.label}")
    return other if _converts(measured, other) else None


def _converts(source: Quantity, target: Quantity) -> bool:
    """Tell whether units are of one kind. The labels still show, say, that mm may be kg m-2."""
    bare = [Quantity(q.units, label=f"{q.standard_name} {q.label}") for q in (source, target)]
    try:
        convert(bare[0], bare[1], "")
    except ValueError:
        return False
    return True


def _warn_of_one_record(
    at: StateAtObservations, field: Field, period: Period, length: np.ndarray, are_amounts: bool
) -> None:
    is_short = at.times.clock.dated and np.nanmax(length, initial=0) <= _SHORT
    if are_amounts or (field.time and not is_short):
        warn(
            f"The observations of {field.name!r} are {period.method}s over a period, and the state "
            f"has one value without time bounds. It is taken to be that {period.method}. Give the "
            "state all its times in the period, or bounds; or confirm with "
            "obs.drop_vars('time_bounds')."
        )


def _not_summable(field: Field, period: Period, method: str | None, has_bounds: bool) -> ValueError:
    found = f"is a {method} over time" if has_bounds else "has no time bounds"
    return ValueError(
        f"The observations of {field.name!r} are {period.method}s over a period, with "
        f"{period.measured}. {field.name!r} has {field.quantity} and {found}, so its records "
        "cannot be added. If each is an amount, give the time its bounds and set cell_methods to "
        "'time: sum'. If it is a rate, give both sides their units, such as 'mm h-1' and 'mm'."
    )
