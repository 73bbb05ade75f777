"""Superobservations and thinning: the mean of the observations in each box, or the best one."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda._settings import number
from xda.geometry._axes import Coordinate, period_of
from xda.geometry._space import on_sphere
from xda.geometry._time import Clock
from xda.observations._boxes import BoxedRows, Duration, Size, clock_of, in_boxes
from xda.observations._observations import Observations
from xda.observations._profile_columns import kernel_name
from xda.quantities._angles import nearest_turn


def superob(
    obs: xr.Dataset,
    horizontal: Size = None,
    *,
    vertical: Size | Sequence[str | float] = None,
    time: Duration = None,
    by: str | Sequence[str] | None = None,
    correlation: float = 0.0,
) -> xr.Dataset:
    """Replace the observations in each box by their mean.

    Values, positions and ``predicted`` are averaged with weights w ∝ 1/σ² that add up to 1. The
    mean's error variance is (1 − c) Σ w²σ² + c (Σ wσ)², where c is ``correlation``. Observations
    of different quantities, in different units, or that differ in a coordinate for which no size
    is given, are never merged. Those without an error are merged only with each other, with equal
    weights. The result does not depend on the order of the rows. Observations with an
    ``error_correlation`` can only be thinned.

    Parameters
    ----------
    obs : xarray.Dataset
        Observations. Those without a value or a horizontal position are left out, and counted
        in the attribute ``xda_observations_unusable``.
    horizontal : str or float, optional
        The side of a box: ``"50 km"`` or ``"0.5 degrees"`` of arc; for ``x`` and ``y``, also a
        number in their units. Boxes are nearly square at every latitude.
    vertical : str, float or list of them, optional
        Its thickness: ``"50 hPa"``, ``"10 m"``, ``"0.2 scale_heights"``, or one size for each kind
        of coordinate. ``"all"`` merges whole columns.
    time : str, timedelta or float, optional
        Its duration, such as ``"1 h"``, counted from midnight. ``"all"`` merges all times.
    by : str or list of str, optional
        Further columns, such as an instrument's name, whose values are kept apart.
    correlation : float, default 0
        The correlation of any two errors in a box: the share of the error variance that averaging
        does not remove.

    Returns
    -------
    xarray.Dataset
        One observation for each box, with the number it stands for in ``merged``. Other columns
        are kept if they are uniform within every box.

    Examples
    --------
    >>> import xda
    >>> obs = xda.make_observations(variable="u", value=[1, 2, 3, 4], x=[0, 1, 2, 3], error_std=2)
    >>> merged = xda.superob(obs, 10)
    >>> merged["value"].values, merged["x"].values, merged["error_std"].values
    (array([2.5]), array([1.5]), array([1.]))
    """
    correlation, observations = number("correlation", correlation, 0, 1), Observations(obs)
    dataset = observations.dataset
    if "error_correlation" in dataset.variables:
        raise ValueError(
            "obs has error_correlation, which superob cannot merge. Use xda.thin, or drop it and "
            "pass correlation=."
        )
    if kernel := kernel_name(dataset.variables):
        raise ValueError(
            f"obs has the averaging kernel {kernel!r}, which superob cannot merge. Use xda.thin."
        )
    boxes = in_boxes(observations, horizontal, vertical, time, by)
    mean = _Mean(boxes, observations.error_std)
    averaged: dict[Hashable, np.ndarray] = {"value": mean(observations.value, observations.periods)}
    if "error_std" in dataset.variables:
        averaged["error_std"] = mean.error(correlation)
    averaged |= _positions(observations, boxes, mean)
    merged = dataset.isel(obs=mean.first).drop_vars("obs", errors="ignore")
    for name, variable in dataset.variables.items():
        if "obs" not in variable.dims or name in ("obs", "time_bounds"):
            continue
        if name == "predicted":
            variable = variable.transpose("obs", ...)
            merged[name] = (
                variable.dims,
                mean(variable.values, observations.periods),
                variable.attrs,
            )
        elif name not in averaged and (variable.ndim > 1 or not mean.is_uniform(variable.values)):
            merged = merged.drop_vars([name])
    for name, values in averaged.items():
        merged[name] = xr.Variable("obs", values, dataset[name].attrs)
        if name in dataset.coords and not pd.isna(values).any():
            merged[name].encoding["_FillValue"] = None
    before = (
        observations.column("merged").values
        if "merged" in dataset
        else np.ones(observations.size, int)
    )
    attrs = {"long_name": "number of observations merged"}
    merged["merged"] = ("obs", mean.total(before[boxes.rows]), attrs)
    return merged.assign_attrs(xda_observations_unusable=observations.size - len(boxes.rows))


def thin(
    obs: xr.Dataset,
    horizontal: Size = None,
    *,
    vertical: Size | Sequence[str | float] = None,
    time: Duration = None,
    by: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Keep one observation in each box: that with the smallest error, then the most central.

    Parameters
    ----------
    obs : xarray.Dataset
        Observations. Those without a value or a horizontal position are left out, and counted
        in the attribute ``xda_observations_unusable``.
    horizontal, vertical, time, by : optional
        The boxes, as for `superob`.

    Returns
    -------
    xarray.Dataset
        The chosen rows, unchanged, in an order that does not depend on the input's.

    Examples
    --------
    >>> import xda
    >>> obs = xda.make_observations(variable="u", value=[1, 2, 3], x=[0, 4, 12], error_std=2)
    >>> xda.thin(obs, 10)["x"].values
    array([ 4, 12])
    """
    observations = Observations(obs)
    boxes = in_boxes(observations, horizontal, vertical, time, by)
    kept = boxes.rows[boxes.starts]
    thinned = observations.dataset.isel(obs=kept)
    if "error_correlation" in thinned.variables:
        correlation = _correlation_of(observations, kept)
        thinned = thinned.drop_dims(correlation.dims[1:]).assign(error_correlation=correlation)
    return thinned.assign_attrs(xda_observations_unusable=observations.size - len(boxes.rows))


class _Mean:
    """Averages columns over boxes, by the inverse of the error variance."""

    def __init__(self, boxes: BoxedRows, error_std: np.ndarray) -> None:
        self.rows, self.starts = boxes.rows, boxes.starts
        self.first = self.rows[self.starts]
        self.box = np.repeat(
            np.arange(len(self.starts)), np.diff(self.starts, append=len(self.rows))
        )
        self.error_std = error_std[self.rows]
        # Relative to the box's smallest error, so that no weight overflows.
        self.weight = np.nan_to_num(error_std[self.first][self.box] / self.error_std, nan=1) ** 2
        self.norm = self.total(self.weight)

    def total(self, ordered: np.ndarray) -> np.ndarray:
        return np.add.reduceat(ordered, self.starts, axis=0)

    def shift(self, values: np.ndarray, period: float = np.inf) -> np.ndarray:
        """Return each box's mean less its first value, which is exactly 0 where all are equal."""
        with np.errstate(invalid="ignore"):
            change = values[self.rows].astype(float) - values[self.first][self.box]
            if period < np.inf:
                change -= period * np.round(change / period)
            return (self.total((change.T * self.weight).T).T / self.norm).T

    def __call__(self, values: np.ndarray, periods: np.ndarray | None = None) -> np.ndarray:
        """Return each box's mean. Rows that have a period are directions."""
        if periods is None or np.isnan(periods).all():
            return np.asarray(values[self.first] + self.shift(values))
        values, periods = values.astype(float), periods.reshape(-1, *[1] * (values.ndim - 1))
        signed = (values[np.isfinite(periods.ravel())] < 0).any()
        values[self.rows] = nearest_turn(
            values[self.rows], values[self.first][self.box], periods[self.rows]
        )
        means, periods = self(values), periods[self.first]
        return nearest_turn(means, periods * (0 if signed else 0.5), periods)

    def error(self, correlation: float) -> np.ndarray:
        share = self.weight * self.error_std
        variance = (1 - correlation) * self.total(share**2) + correlation * self.total(share) ** 2
        return np.asarray(np.sqrt(variance) / self.norm)

    def is_uniform(self, values: np.ndarray) -> bool:
        own, first = values[self.rows], values[self.first][self.box]
        return bool(((own == first) | (pd.isna(own) & pd.isna(first))).all())


def _positions(
    observations: Observations, boxes: BoxedRows, mean: _Mean
) -> dict[Hashable, np.ndarray]:
    """Average the coordinates that vary within boxes."""
    columns = {c: observations.column(c.name).values for c in boxes.coordinates}
    varying = {c: values for c, values in columns.items() if not mean.is_uniform(values)}
    angles = [c for kind in ("latitude", "longitude") for c in columns if c.kind == kind]
    averaged = {}
    if len(angles) == 2 and set(angles) & set(varying):
        averaged = _on_sphere(observations, angles, mean)
    for own, values in varying.items():
        if own.name in averaged:
            continue
        if values.dtype.kind not in "fiu":
            averaged[own.name] = _times(values, mean)
        elif own.kind == "pressure" and not (values <= 0).any():
            # The state is interpolated in the logarithm of pressure.
            averaged[own.name] = values[mean.first] * np.exp(
                mean.shift(np.log(values.astype(float)))
            )
        else:
            period = period_of(own, observations.column(own.name))
            averaged[own.name] = values[mean.first] + mean.shift(values, period)
    return averaged


def _on_sphere(
    observations: Observations, angles: list[Coordinate], mean: _Mean
) -> dict[Hashable, np.ndarray]:
    """Average positions as vectors, and keep to the input's range of longitude."""
    latitude, longitude = (c.convert(c.name, observations.column(c.name)) for c in angles)
    x, y, z = mean(on_sphere(latitude, longitude)).T
    west = -180 if (longitude < 0).any() else 0
    middle = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    middle[1] = np.mod(middle[1].round(12) - west, 360) + west
    averaged = {}
    for own, values, new in zip(angles, (latitude, longitude), middle, strict=True):
        # Round-off must not move an observation that has its box to itself.
        first = values[mean.first]
        new = np.where(np.abs((new - first + 180) % 360 - 180) < 1e-10, first, new)
        averaged[own.name] = np.radians(new) if str(own.units).startswith("rad") else new
    return averaged


def _times(times: np.ndarray, mean: _Mean) -> np.ndarray:
    first, clock = times[mean.first], clock_of(times)
    if times.dtype.kind == "M":  # an origin nearby keeps the microseconds
        clock = Clock(np.sort(first)[0].astype("M8[us]"))
    seconds = clock.seconds(times, "obs['time']").values
    shift = np.nan_to_num(mean.shift(seconds) * 1e6).round().astype("m8[us]")
    if times.dtype.kind != "O":
        return np.asarray(first + shift)
    pairs = zip(first, shift.tolist(), strict=True)
    return np.array([date + step if step else date for date, step in pairs], dtype=object)


def _correlation_of(observations: Observations, kept: np.ndarray) -> xr.Variable:
    """Select rows of ``error_correlation``, whose columns count within each block."""
    matrix = observations.dataset.variables["error_correlation"].transpose("obs", ...)
    blocked = "error_block" in observations.dataset.variables
    labels = observations.column("error_block").values if blocked else np.zeros(observations.size)
    block = pd.factorize(labels)[0]
    old, new = (pd.Series(b).groupby(b).cumcount().to_numpy() for b in (block, block[kept]))
    columns = np.full((block.max(initial=-1) + 1, new.max(initial=-1) + 1), -1)
    columns[block[kept], new] = old[kept]
    columns = columns[block[kept]]
    values = np.where(columns >= 0, matrix.values[kept[:, None], columns], 0.0)
    return xr.Variable(matrix.dims, values, matrix.attrs)
