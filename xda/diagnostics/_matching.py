"""Pairing an ensemble with a truth, variable by variable, and averaging over the pairs."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from types import EllipsisType
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Data, is_lazy
from xda._messages import listed, suggestion
from xda.analysis._analyse import as_dataset
from xda.conventions._registry import discover, layout_of
from xda.geometry._area import cell_areas
from xda.geometry._discover import Discovery
from xda.geometry._masks import valid_cells
from xda.geometry._names import reference
from xda.geometry._roles import member_dimension
from xda.observations._network import locate
from xda.observations._observations import Observations
from xda.observations._operators import Operator
from xda.quantities import _decoding as decoding
from xda.quantities._angles import nearest_turn, unwrapped
from xda.quantities._conversion import convert
from xda.quantities._names import on_unrotated_grid
from xda.quantities._quantity import Quantity
from xda.quantities._units import units_of

F = TypeVar("F")
#: A score is a Dataset if the ensemble is one, and otherwise a DataArray.
Scored = TypeVar("Scored", xr.Dataset, xr.DataArray)
Dims = Hashable | Iterable[Hashable] | None
TimeWindow = str | timedelta | np.timedelta64 | None
Weights = Literal["area"] | xr.DataArray | xr.Dataset | None

_PARAMETERS = {
    "ds": """ds : Dataset or DataArray
        The ensemble, numpy- or dask-backed. Points masked or with any NaN are left out.""",
    "truth": """truth : Dataset or DataArray
        Matched by name and label, and converted to the units of ``ds``. Its NaN are left out, as
        are variables that it lacks. For observations see `at_observations`.""",
    "mean": """dim : str or list of str, optional
        The dimensions to average over; by default all.
    weights : "area", DataArray, Dataset or None
        By default the cell areas: CF ``cell_measures``, or else from the coordinates.""",
}


def documented(function: F) -> F:
    """Fill ``{ds}``, ``{truth}`` and ``{mean}`` in a docstring."""
    text = inspect.getdoc(function) or ""
    for key, entry in _PARAMETERS.items():
        text = text.replace(f"{{{key}}}", entry.replace("\n    ", "\n"))
    function.__doc__ = text
    return function


@dataclass(frozen=True, eq=False)
class Verification:
    """One variable and its truth, in double precision, with the weights of their mean."""

    name: Hashable
    ensemble: xr.DataArray
    truth: xr.DataArray  # NaN for a score that needs no truth
    member: Hashable | None
    over: list[Hashable]
    weights: xr.Variable
    quantity: Quantity

    @property
    def units(self) -> str | None:
        """The units of the ensemble, to which the truth has been converted."""
        return self.quantity.units

    @property
    def centre(self) -> xr.DataArray:
        """The ensemble mean, or the single state."""
        if self.member is None:
            return self.ensemble
        return self.ensemble.mean([self.member], skipna=False)

    @property
    def valid(self) -> xr.DataArray:
        """Where the truth and all members are known."""
        return self.centre.notnull() & self.truth.notnull()

    def mean(self, values: xr.DataArray) -> xr.DataArray:
        """Average the values that are not NaN."""
        weights = values.notnull() * self.weights
        total = weights.sum(self.over, skipna=False)
        weighted = values.where(weights > 0, 0) * weights
        return weighted.sum(self.over, skipna=False) / total.where(total > 0)

    def setting(self, keyword: str, value: object, *, difference: bool = False) -> xr.DataArray:
        """Pick this variable's value from a number, a DataArray, or a mapping of those."""
        if isinstance(value, Mapping):
            if self.name not in value:
                raise ValueError(f"{keyword}= has no entry for {self.name!r}. Add one.")
            value = value[self.name]
        if isinstance(value, xr.DataArray):
            value = in_units(value, self.quantity, f"{keyword}=", difference=difference)
            return aligned(value, self.centre, f"{keyword}=")
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise TypeError(
                f"{keyword}={value!r} will not do. Give a finite number, a DataArray, or a mapping "
                "of these by variable."
            )
        return xr.DataArray(float(value))


def aligned(other: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """Select from ``other`` the labels of ``like``. xarray alone would drop those that differ."""
    for dim in other.dims:
        if dim not in like.dims:
            if dim in like.coords and not like[dim].dims and dim in other.indexes:
                other = other.isel({dim: _positions(other, dim, like[dim].values[None], what)[0]})
            elif other.sizes[dim] == 1:
                other = other.isel({dim: 0})
            else:
                raise ValueError(
                    f"{what} has the dimension {dim!r}, and the data lie on {like.dims}. Rename "
                    "it, or select or average along it first."
                )
        elif dim in other.indexes and dim in like.indexes:
            if not other.indexes[dim].equals(like.indexes[dim]):
                other = other.isel({dim: _positions(other, dim, like.indexes[dim], what)})
        elif other.sizes[dim] != like.sizes[dim]:
            raise ValueError(
                f"{what} has {other.sizes[dim]} entries along {dim!r}, and the data have "
                f"{like.sizes[dim]}. Put them on one grid."
            )
    return xr.DataArray(
        other.variable, {d: like[d].variable for d in other.dims if d in like.indexes}
    )


def _positions(
    other: xr.DataArray, dim: Hashable, labels: np.ndarray | pd.Index, what: str
) -> np.ndarray:
    index = other.indexes[dim]
    if index.dtype.kind == "f" == labels.dtype.kind and index.dtype != labels.dtype:
        index, labels = index.astype(np.float32), labels.astype(np.float32)
    if not index.is_unique:
        raise ValueError(f"{what} repeats labels along {dim!r}. Use .drop_duplicates({dim!r}).")
    found = index.get_indexer(pd.Index(labels))
    if (found < 0).any():
        raise ValueError(
            f"{what} lacks {dim}={listed(labels[found < 0], 3)}. Select the labels that both have, "
            "or interpolate it with .interp_like."
        )
    return found


def in_units(
    values: xr.DataArray, target: Quantity, what: str, *, difference: bool = False
) -> xr.DataArray:
    """Convert to double precision and, as far as both are stated, to another quantity."""
    source = Quantity.of(values.name, values)
    if not reference(values, "grid_mapping") and all(c.ndim < 2 for c in values.coords.values()):
        source, target = on_unrotated_grid(source), on_unrotated_grid(target)
    if difference:  # such as an error, whose own standard name need not be the target's
        source, target = (Quantity(q.units, label=target.label) for q in (source, target))
    scale, offset, _ = convert(source, target, f"The values of {what}")
    return values.astype(float) * scale + (0 if difference else offset)


def masked(ds: xr.Dataset, name: Hashable, discovery: Discovery) -> xr.DataArray:
    """Return a variable in double precision, with NaN where it is masked."""
    mask, values = valid_cells(discovery, name), decoding.masked(ds[name]).astype(float)
    return values if mask is None else values.where(mask).assign_attrs(values.attrs)


def _truth_of(ds: Data, truth: Data, names: list[Hashable]) -> xr.Dataset:
    """Check the truth, and return it as a Dataset with the names of the state variables."""
    if not isinstance(truth, Data):
        raise TypeError(f"truth is a {type(truth).__name__}. Give a Dataset or a DataArray.")
    if isinstance(truth, xr.Dataset):
        observed = {"value", "error_std"} <= set(truth.variables)
    else:
        observed = truth.name == "value" and "obs" in truth.dims and not units_of(truth)
    if observed:
        raise ValueError(
            "truth is observations, whose units and variables may differ by row. Match them first: "
            "ensemble, truth, error_std = xda.diagnostics.at_observations(ds, obs)."
        )
    if isinstance(truth, xr.DataArray):
        alone = isinstance(ds, xr.DataArray) or (truth.name is None and len(names) == 1)
        truth = truth.to_dataset(name=names[0] if alone else truth.name or "unnamed")
    if not set(names) & set(truth.data_vars):
        raise ValueError(
            f"truth has the variables {listed(truth.data_vars)}, and the data {listed(names)}. "
            "Name them alike."
        )
    return truth


def _weights(
    weights: Weights, discovery: Discovery, like: xr.DataArray, over: list[Hashable]
) -> xr.Variable:
    if isinstance(weights, xr.Dataset) and like.name in weights:
        weights = weights[like.name]
    if weights is None:
        return xr.Variable((), 1.0)
    if isinstance(weights, str) and weights == "area":
        return cell_areas(discovery, like.name, over).astype(float).fillna(0)
    if not isinstance(weights, xr.DataArray):
        shown = repr(weights) if isinstance(weights, str) else f"<{type(weights).__name__}>"
        raise TypeError(
            f'weights={shown} will not do for {like.name!r}. Give "area", None, a DataArray, or a '
            "Dataset with one for each variable."
        )
    values = aligned(weights, like, "weights=").variable.astype(float).fillna(0)
    if not is_lazy(values.data) and (values < 0).any():
        raise ValueError(f"weights= go down to {float(values.min()):g}. Give none below zero.")
    return values


def _dimensions(dim: Dims, ds: xr.Dataset, member: Hashable | None) -> list[Hashable]:
    known = [d for d in ds.dims if d != member]
    if dim is None or dim is ...:
        return known
    chosen = list(dim) if isinstance(dim, Iterable) and not isinstance(dim, str) else [dim]
    for one in chosen:
        if one not in known:
            raise ValueError(
                f"dim={one!r} is no dimension to average over. {suggestion(one, known)}"
            )
    return chosen


def pairs(
    ds: Data, truth: Data | EllipsisType, dim: Dims, weights: Weights, *, ensemble: bool
) -> Iterator[Verification]:
    """Match each state variable with its truth, unless that is ``...``."""
    state = as_dataset(ds)
    member = member_dimension(state)
    if ensemble and (member is None or state.sizes[member] < 2):
        raise ValueError(
            f"This needs at least 2 members, and the data lie on {dict(state.sizes)}. Name the "
            "member dimension with ds.da.identify(member=)."
        )
    discovery = discover(state, member)
    names, chosen = discovery.state_names(), _dimensions(dim, state, member)
    truths = None if truth is ... else _truth_of(ds, truth, names)
    of_truths = None if truths is None else discover(truths, None)
    for name in (name for name in names if truths is None or name in truths.data_vars):
        values, known = masked(state, name, discovery), xr.DataArray(np.nan)
        quantity = Quantity.of(name, state[name])
        if quantity.period and member is not None:
            axis = values.get_axis_num(member)
            values = values.copy(data=unwrapped(values.data, quantity.period, axis))
        like = values if member is None else values.isel({member: 0}, drop=True)
        if truths is not None and of_truths is not None:
            known = in_units(masked(truths, name, of_truths), quantity, f"the truth of {name!r}")
            known = aligned(known, like, f"The truth of {name!r}")
            if quantity.period:
                centre = values if member is None else values.mean([member], skipna=False)
                known = xr.apply_ufunc(nearest_turn, known, centre, quantity.period, dask="allowed")
        over = [d for d in like.dims if d in chosen]
        yield Verification(
            name, values, known, member, over, _weights(weights, discovery, like, over), quantity
        )


def by_variable(
    ds: Scored,
    matched: Iterable[Verification],
    score: Callable[[Verification], xr.DataArray],
    label: str,
    *,
    has_units: bool = False,
) -> Scored:
    """Score each pair, and label the results as a Dataset or, like ``ds``, a DataArray."""
    results = {}
    for pair in matched:
        results[pair.name] = result = score(pair)
        units = pair.units if has_units else "1"
        result.attrs = {"long_name": label} | ({"units": units} if units else {})
    if isinstance(ds, xr.DataArray):
        return results.popitem()[1].rename(ds.name)
    return xr.Dataset(results)


class Matched(NamedTuple):
    """Datasets with a variable for each observed one, on ``obs``, in the state's units."""

    ensemble: xr.Dataset
    truth: xr.Dataset
    error_std: xr.Dataset


def at_observations(
    ds: Data, obs: xr.Dataset, *, operator: Operator = None, time_window: TimeWindow = None
) -> Matched:
    """Put an ensemble and observations in the form that the scores take.

    Parameters
    ----------
    ds : Dataset or DataArray
        An ensemble or a single state. The chunks that observations touch are read at the call.
    obs : Dataset
        The observations. Their own ``predicted`` is not used: it need not come from ``ds``.
    operator, time_window : optional
        As in the filters.

    Returns
    -------
    ensemble, truth, error_std : Dataset
        H(x), the values and their errors, by variable, in the state's units. All are NaN in the
        rows of other variables, and where there is no value or no prediction.

    Examples
    --------
    >>> import xda
    >>> t = xr.DataArray([[279.0, 280], [281, 284]], {"x": [0, 1]}, ("member", "x"), "t")
    >>> t.attrs["units"] = "K"
    >>> obs = xda.make_observations(variable="t", value=[7.85], units="degC", error_std=1, x=[0])
    >>> ensemble, truth, _ = at_observations(t, obs)
    >>> round(float(xda.diagnostics.rmse(ensemble, truth)["t"]), 6)
    1.0
    """
    state, table = as_dataset(ds, obs), Observations(obs)
    table = Observations(table.dataset.drop_vars("predicted", errors="ignore"))
    layout = layout_of(state, ensemble=False)
    network = locate(state, table, operator, time_window, layout)
    prediction = network.predict(layout.arrays(state))
    predicted, value = prediction.values, network.observed(table.value, prediction)
    known = np.isfinite(value) & np.isfinite(predicted).all(axis=1)
    coords = {n: c.variable for n, c in table.dataset.coords.items() if c.dims == ("obs",)}
    members = {n: c.variable for n, c in state.coords.items() if c.dims == (layout.member,)}
    matched = Matched(*(xr.Dataset(coords=c) for c in (coords | members, coords, coords)))
    columns = (
        xr.Variable("obs", predicted[:, 0])
        if layout.member is None
        else xr.Variable(("obs", layout.member), predicted),
        xr.Variable("obs", value),
        xr.Variable("obs", table.error_std * np.abs(network.scale)),
    )
    for code, name in enumerate(table.variables):
        units = layout.fields[name].units if name in layout.fields else None
        for part, column in zip(matched, columns, strict=True):
            part[name] = column.where(xr.Variable("obs", known & (table.variable == code)))
            part[name].attrs = {"units": units} if units else {}
    return matched
