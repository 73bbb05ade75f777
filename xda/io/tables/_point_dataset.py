"""Converted columns laid out as a CF point Dataset."""

import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Array, Attributes, as_text, is_lazy
from xda._messages import listed
from xda._version import FORMAT
from xda.io.tables._columns import Column, Table, as_array, flatten, split_units, spread
from xda.observations._join import PREDICTED_IN
from xda.observations._profile_columns import kernel_name, profile_names, profiles_at
from xda.observations._row_units import record_units
from xda.quantities._decoding import masked
from xda.quantities._quantity import Quantity
from xda.quantities._units import is_convertible

_LONG_NAMES = {
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "variable": "name of the observed state variable",
    "units": "units of the observed value",
    "standard_name": "CF standard name of the observed value",
    "units_metadata": "whether the observed value is on a scale or is a difference",
    "error_block": "group of observations with correlated errors",
    "error_correlation": "correlation of the observation errors",
    "predicted": "observation predicted by each member",
}
_RESERVED = frozenset({*_LONG_NAMES, "obs", "obs_2", "member", "latitude", "longitude", "time"})


def point_dataset(
    table: Table,
    columns: dict[str, Column],
    positions: dict[str, Column],
    used: Collection[str],
    shape: tuple[int, ...],
) -> xr.Dataset:
    """Flatten ``columns`` and ``positions``, and bring along the table's unused columns."""
    columns = _with_meaning(table, columns)
    value = columns["value"].values
    chunks = getattr(value, "chunks", None) if shape and value.shape == shape else None

    def points(values: Array, attrs: Attributes, is_coordinate: bool = False) -> xr.Variable:
        variable = xr.Variable(("obs",), flatten(values, shape, chunks), attrs)
        if values.dtype.kind == "M" and not is_lazy(values) and np.isnat(values).any():
            variable.encoding["_FillValue"] = np.iinfo(np.int64).min
        elif is_coordinate and not is_lazy(values) and not np.any(pd.isna(values)):
            variable.encoding["_FillValue"] = None
        return variable

    variables = {
        name: points(column.values, {"long_name": _LONG_NAMES[name]})
        for name, column in columns.items()
    }
    if clash := set(positions) & set(variables):
        raise ValueError(f"{listed(clash)} cannot be the name of a position. Rename it.")
    coords = {name: points(c.values, c.attrs, True) for name, c in positions.items()}
    taken = {name.lower() for name in (*_RESERVED, *coords)}
    for label, column in table.columns.items():
        if label in used or label.lower() in columns:
            continue
        values = column.values
        if values.dtype.kind == "O" and not is_lazy(values):
            values = _storable(values)
        name = _legal_name(split_units(label)[0], taken)
        variables[name] = points(values, {"long_name": label, **column.attrs})
        taken.add(name.lower())
    inherited = table.labelled.attrs if isinstance(table.labelled, xr.Dataset) else {}
    attrs = {"title": "Observations", "history": "Made by xda", **inherited}
    attrs |= {"Conventions": "CF-1.11", "featureType": "point", "xda_format": FORMAT}
    observations = xr.Dataset(variables, coords, attrs)
    for name in coords:
        record_units(observations, name)
    return observations


def _with_meaning(table: Table, columns: dict[str, Column]) -> dict[str, Column]:
    """Add the values' standard name and units_metadata as columns, which survive joining."""
    observed = columns["value"]
    stated = Quantity.of(None, observed)
    words = {"standard_name": stated.standard_name, "units_metadata": stated.units_metadata}
    if stated.is_difference and not stated.units_metadata:
        is_temperature = is_convertible(stated.units, "K")
        words["units_metadata"] = "temperature: difference" if is_temperature else None
    meaning = {}
    for key, word in words.items():
        if (own := table.columns.get(key)) is not None:
            meaning[key] = own._replace(values=as_text(own.values))
        elif word:
            meaning[key] = Column(key, np.asarray(word), {})
    return columns | meaning


def _storable(values: Array) -> Array:
    """Give Python objects a type that netCDF has."""
    if pd.api.types.infer_dtype(values.ravel()) in ("integer", "floating", "mixed-integer-float"):
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    if values.size and hasattr(values.flat[0], "calendar"):
        return values
    text = as_text(values)
    # Fixed-width strings would give every row the room of one long remark.
    return text.astype(object) if text.dtype.itemsize > 128 else text


def _legal_name(label: str, taken: Collection[str]) -> str:
    base = re.sub(r"[^A-Za-z0-9_]+", "_", label).strip("_")
    name = base = base if base[:1].isalpha() else f"column_{base}".rstrip("_")
    count = 1
    while name.lower() in taken:
        count += 1
        name = f"{base}_{count}"
    return name


def _rows(table: Table, keyword: str, given: object, count: int) -> tuple[Array, Array | None]:
    """Return a matrix with a row for each observation, and its columns' labels if it has any."""
    given, labels = table.aligned(keyword, given), None
    if isinstance(given, pd.DataFrame):
        labels = as_array(given.columns)
    if isinstance(given, xr.DataArray):
        dims = table.dims if table.dims and set(table.dims) <= set(given.dims) else ("obs",)
        others = [dim for dim in given.dims if dim not in dims]
        if len(others) != 1 or given.ndim != len(dims) + 1:
            raise ValueError(
                f"{keyword} is on ({listed(given.dims)}). Put it on the observations' dimension, "
                "'obs', and one other."
            )
        labels = given[others[0]].values if others[0] in given.coords else None
        matrix = spread(given.variable, (*dims, others[0]))
        given = matrix.reshape(int(np.prod(matrix.shape[:-1])), matrix.shape[-1])
    matrix = as_array(given)
    if matrix.ndim != 2 or matrix.shape[0] != count:
        raise ValueError(
            f"{keyword} has shape {matrix.shape}. Give it two dimensions, with a row for each "
            f"of the {count} observations."
        )
    return matrix.astype(np.float64), labels


def add_predicted(observations: xr.Dataset, table: Table, given: object) -> None:
    """Add ``predicted(obs, member)``, with the members' labels where they are known."""
    count = observations.sizes["obs"]
    attrs = {"long_name": _LONG_NAMES["predicted"]}
    if isinstance(given, xr.DataArray) and "units" in given.attrs:
        attrs["units"] = given.attrs["units"]
    labels: Array | None
    if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
        members = [table.numbers(table.resolve("predicted", name)) for name in given]
        matrix = np.stack([flatten(member, table.shape or ()) for member in members], axis=1)
        labels = np.array(given)
    else:
        matrix, labels = _rows(table, "predicted", given, count)
    observations["predicted"] = (("obs", "member"), matrix, attrs)
    record_units(observations, "predicted")
    if isinstance(given, xr.DataArray) and PREDICTED_IN in given.coords:
        observations[PREDICTED_IN] = given[PREDICTED_IN].variable
    if labels is not None:
        attrs = {"long_name": "ensemble member"}
        observations["member"] = xr.Variable("member", labels, attrs, {"_FillValue": None})


def add_profiles(
    observations: xr.Dataset, source: xr.Dataset, dims: Sequence[Hashable], shape: tuple[int, ...]
) -> None:
    """Add the source's columns that have a further dimension, such as an averaging kernel."""
    variables: dict[Hashable, xr.Variable] = dict(source.variables)
    if tuple(dims) == ("obs",):
        found = {str(name): variables[name] for name in profile_names(variables)}
    elif dims and kernel_name(variables) is not None:
        index = dict(zip(dims, np.indices(shape).reshape(len(dims), -1), strict=True))
        found = profiles_at(variables, index, lambda name: masked(variables[name]))
    else:
        return
    observations.update({name: one for name, one in found.items() if name not in observations})


def add_correlation(observations: xr.Dataset, table: Table, given: object) -> None:
    """Add ``error_correlation(obs, obs_2)``."""
    count = observations.sizes["obs"]
    if isinstance(given, xr.DataArray | pd.DataFrame):
        # Matching rows by label would leave the columns in their old order.
        rows = _rows(table, "error_correlation", given, count)[0]
        matrix = _rows(Table(dims=table.dims), "error_correlation", given, count)[0]
        if not is_lazy(matrix) and not np.array_equal(rows, matrix, equal_nan=True):
            raise ValueError("error_correlation is not in the observations' order. Reorder it.")
    else:
        matrix = _rows(table, "error_correlation", given, count)[0]
    if "error_block" not in observations:
        width, fits = count, matrix.shape[1] == count
    elif is_lazy(blocks := observations["error_block"].data):
        width, fits = 0, True
    else:
        width = np.unique(blocks, return_counts=True)[1].max(initial=0)
        fits = matrix.shape[1] >= width
    if not fits:
        raise ValueError(
            f"error_correlation has shape {matrix.shape}, and needs {width} columns: one for each "
            "observation, or with error_block, for each in the largest block."
        )
    if not is_lazy(matrix) and (np.abs(matrix) > 1 + 1e-6).any():
        raise ValueError(
            f"error_correlation reaches {np.nanmax(np.abs(matrix)):g}, beyond 1. Divide a "
            "covariance by both standard deviations, and pass those as error_std."
        )
    attrs = {"long_name": _LONG_NAMES["error_correlation"], "units": "1"}
    observations["error_correlation"] = (("obs", "obs_2"), matrix, attrs)
