"""Sorting observations into boxes of a stated size, in space and time."""

import datetime
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed, suggestion
from xda._settings import number
from xda.geometry._axes import Coordinate, period_of
from xda.geometry._space import EARTH_RADIUS
from xda.geometry._time import Clock, decoded, duration, is_date
from xda.observations._observations import LAYER_ENDS, Observations
from xda.quantities._units import Amount, check_distance, conversion, is_convertible, parse_amount

Size = str | float | None
Duration = Size | datetime.timedelta | np.timedelta64

_SCALE_HEIGHTS = ("scale_heights", "scale_height")
_SLACK = 1e-9  # of a box, so that round-off does not move a point on an edge to the box below


class Cut(NamedTuple):
    """Each row's box along one direction, and how far from its middle, in boxes."""

    key: np.ndarray
    offset: np.ndarray | float = 0.0


class BoxedRows(NamedTuple):
    """The usable rows, box by box. Within a box the best come first, whatever the input's order."""

    rows: np.ndarray
    starts: np.ndarray
    coordinates: list[Coordinate]


def in_boxes(
    observations: Observations,
    horizontal: Size,
    vertical: Size | Sequence[str | float],
    time: Duration,
    by: str | Sequence[str] | None,
) -> BoxedRows:
    """Group the rows that have a value and a horizontal position."""
    dataset = observations.dataset
    names = [n for n, c in dataset.coords.items() if c.dims in (("obs",), ()) and n != "obs"]
    own = [Coordinate.of(name, dataset.variables[name]) for name in names]
    own = [c for c in own if c.kind != "member" and c.name not in ("variable", "units")]
    places, cuts = _horizontal(observations, own, horizontal)
    usable = np.isfinite(observations.value) & ~np.isinf(observations.error_std)
    for cut in cuts:
        usable &= np.isfinite(cut.key)
    cuts += _vertical(observations, [c for c in own if c.is_vertical], vertical)
    cuts += _temporal(observations, [c for c in own if c.kind == "time"], time)
    labels = [c.name for c in own if c not in places and not c.is_vertical and c.kind != "time"]
    kinds = [_ranks(np.array(words, object))[codes] for codes, words in _kinds(observations)]
    keys = [*kinds, *(_ranks(observations.column(n).values) for n in (*_by(dataset, by), *labels))]
    keys.append(np.isnan(observations.error_std))  # an unknown error gives no weight to compare
    ties = [observations.value, *(_ranks(observations.column(c.name).values) for c in own)]
    if "predicted" in dataset.variables:
        predicted = dataset.variables["predicted"].transpose("obs", ...).values
        # One row without H(x) would leave its whole box without.
        keys.append(~np.isfinite(predicted).all(axis=1))
        ties.append(predicted[:, 0])
    if "time_bounds" in dataset.variables:  # only values of the same period can be merged
        keys += map(_ranks, dataset.variables["time_bounds"].transpose(..., "obs").values)
        keys.append(observations.stated("cell_method")[0])
    keys += [_ranks(observations.column(n).values) for n in LAYER_ENDS if n in dataset.variables]
    rows = np.flatnonzero(usable)
    box = _numbered([key[rows] for key in (*keys, *(cut.key for cut in cuts))])
    distance = sum((np.nan_to_num(cut.offset) ** 2 for cut in cuts), np.zeros(observations.size))
    errors = np.nan_to_num(observations.error_std)
    order = _sorted(box, [tie[rows] for tie in (errors, distance.round(9), *ties)])
    return BoxedRows(rows[order], np.flatnonzero(np.diff(box[order], prepend=-1)), own)


def _kinds(observations: Observations) -> list[tuple[np.ndarray, list[str]]]:
    return [
        (observations.variable, observations.variables),
        observations.units,
        *observations.meaning,
    ]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return numbers that sort as the values do."""
    if values.dtype.kind in "fiub":
        return values
    return np.asarray(
        pd.factorize(values.astype(object) if values.dtype.kind in "US" else values, sort=True)[0]
    )


def _numbered(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of keys in their sorted order. NaN is a key like another."""
    box = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, sort=True)
        if len(distinct):
            box = pd.factorize(box * (len(distinct) + 1) + codes + 1, sort=True)[0]
    return box


def _sorted(box: np.ndarray, ties: Sequence[np.ndarray]) -> np.ndarray:
    """Sort by box and then by each tie-breaker. Only rows still tied need the later ones."""
    first = [box, *ties[:2]]
    order = np.lexsort(first[::-1])
    same = np.all([key[order][1:] == key[order][:-1] for key in first], axis=0)
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    rows = order[tied]
    order[tied] = rows[np.lexsort([key[rows] for key in (box, *ties)][::-1])]
    return order


def _by(dataset: xr.Dataset, by: str | Sequence[str] | None) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    for name in names:
        if name not in dataset.variables:
            raise ValueError(f"by={name!r} is not a column. {suggestion(name, dataset.variables)}")
    return names


def _size(keyword: str, given: object, example: str) -> Amount:
    quantity = parse_amount(given) if isinstance(given, str) else None
    if isinstance(given, Real) and not isinstance(given, bool):
        quantity = Amount(float(given), None)
    if quantity is None or not 0 < quantity.magnitude < np.inf:
        raise ValueError(
            f"{keyword}={given!r} will not do. Give a size above 0, such as {example!r}."
        )
    return quantity


def _in_units(size: Amount, units: str | None) -> float | None:
    """Convert a size; None if it is of another kind. A bare number is in the given units."""
    if size.unit is None:
        return size.magnitude
    linear = conversion(size.unit, units) if units else None
    return linear and size.magnitude * linear[0]


def _cut(values: np.ndarray, size: float) -> Cut:
    with np.errstate(invalid="ignore"):
        key = np.floor(values / size + _SLACK)
        return Cut(key, values / size - key - 0.5)


def _horizontal(
    observations: Observations, own: list[Coordinate], given: object
) -> tuple[list[Coordinate], list[Cut]]:
    places = [c for c in own if c.kind in ("latitude", "longitude", "x", "y")]
    values = {c.kind: c.convert(c.name, observations.column(c.name)) for c in places}
    if given is None:
        if "longitude" in values:
            with np.errstate(invalid="ignore"):
                values["longitude"] = np.mod(values["longitude"], 360).round(9)
        return places, [Cut(column) for column in values.values()]
    size = _size("horizontal", given, "50 km")
    check_distance("horizontal", size)
    if "latitude" in values and "longitude" in values:
        if is_convertible(size.unit, "km"):
            degrees = np.degrees((_in_units(size, "km") or 0) / EARTH_RADIUS)
        elif size.unit and size.unit.startswith("deg"):
            degrees = size.magnitude
        else:
            raise ValueError(
                f"horizontal={given!r} is no length, and the observations have latitude and "
                'longitude. Write horizontal="50 km" or "0.5 degrees".'
            )
        return places, _on_sphere(values["latitude"], values["longitude"], degrees)
    if not places or any(c.kind in ("latitude", "longitude") for c in places):
        raise ValueError(
            f"horizontal={given!r} needs latitude and longitude, or x and y, and the observations "
            f"have {listed(c.name for c in own)}. Add them, or leave it out."
        )
    return places, [_on_line(observations, c, values[c.kind], size, given) for c in places]


def _on_sphere(latitude: np.ndarray, longitude: np.ndarray, degrees: float) -> list[Cut]:
    """Cut the sphere into bands of latitude, and each band into nearly square boxes.

    The poles, and the meridians 0° and 180°, run through the middle of boxes, not along edges.
    """
    height = 180 / max(round(180 / degrees), 1)
    with np.errstate(invalid="ignore"):
        latitude = np.where(np.abs(latitude) <= 90, latitude, np.nan)
        band = _cut(latitude + 90 + height / 2, height)
        around = 2 * np.round(180 * np.sin(np.radians(band.key * height)) / height)
        is_cap = around < 1
        around = np.where(is_cap, 1, around)
        box = _cut(np.mod(longitude, 360) * around / 360 + 0.5, 1)
        return [band, Cut(np.mod(box.key, around), np.where(is_cap, 0, box.offset))]


def _on_line(
    observations: Observations, own: Coordinate, values: np.ndarray, size: Amount, given: object
) -> Cut:
    if (width := _in_units(size, own.units)) is None:
        raise ValueError(
            f"horizontal={given!r} does not suit {own.name!r}, whose units are {own.units!r}. "
            "Give a bare number, in those units."
        )
    period = period_of(own, observations.column(own.name))
    if period == np.inf:
        return _cut(values, width)
    count = max(round(period / width), 1)
    with np.errstate(invalid="ignore"):
        cut = _cut(np.mod(values, period), period / count)
        return cut._replace(key=np.mod(cut.key, count))


def _vertical(observations: Observations, own: list[Coordinate], given: object) -> list[Cut]:
    """Cut the vertical coordinates that a size suits. A row on none of those keeps its level."""
    values = [_ranks(observations.column(c.name).values).astype(float) for c in own]
    cuts = [Cut(np.isnan(column)) for column in values]
    if isinstance(given, str) and given == "all":
        return cuts
    covered = np.zeros(observations.size, bool)
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        size, done = _size("vertical", one, "50 hPa"), len(cuts)
        for coordinate, column in zip(own, values, strict=True):
            width = _in_units(size, coordinate.units)
            if size.unit is None and coordinate.units not in (None, "1"):
                continue
            if size.unit in _SCALE_HEIGHTS and coordinate.kind == "pressure":
                with np.errstate(all="ignore"):
                    column, width = np.log(coordinate.comparable(column) / 1e5), size.magnitude
            if width is not None:
                cuts.append(_cut(column, width))
                covered |= np.isfinite(column)
        if len(cuts) == done:
            found = listed(f"{c.name} ({c.units or 'no units'})" for c in own)
            raise ValueError(
                f"vertical={one!r} suits none of the vertical coordinates, which are {found}. "
                "Give a size in their kind of unit, or leave it out."
            )
    return cuts + [Cut(np.where(covered, np.nan, column)) for column in values]


def clock_of(times: np.ndarray) -> Clock:
    """Return a clock that starts in 1970, in the calendar of some times."""
    origin = Clock.of(times).origin
    if hasattr(origin, "calendar"):
        midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
        return Clock(origin.replace(year=1970, month=1, day=1, **midnight))
    return Clock(np.datetime64(0, "us") if is_date(times) else 0.0)


def _temporal(observations: Observations, own: list[Coordinate], given: object) -> list[Cut]:
    is_all = isinstance(given, str) and given == "all"
    if given is not None and not is_all and not own:
        raise ValueError(f"time={given!r} needs observations that have a time. Leave it out.")
    cuts = []
    for coordinate in own:
        times = decoded(observations.column(coordinate.name))
        seconds = clock_of(times).seconds(times, f"obs[{coordinate.name!r}]").values
        if given is None or is_all:
            cuts.append(Cut(np.isnan(seconds) if is_all else seconds))
            continue
        if times.dtype.kind in "fiu":
            width = _in_units(_size("time", given, "0.5"), coordinate.units)
        else:
            width = duration(given)
        if width is None:
            fix = "a bare number" if times.dtype.kind in "fiu" else 'a duration such as "1 h"'
            raise ValueError(f"time={given!r} does not suit the observations' times. Give {fix}.")
        cuts.append(_cut(seconds, number("time", width, above=True)))
    return cuts
