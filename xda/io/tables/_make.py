"""Observations as a CF point Dataset, from tables, Datasets, grids and arrays."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda._arrays import as_text, is_lazy
from xda._messages import listed, suggestion
from xda.io.tables._column_roles import PositionFinder, column_role
from xda.io.tables._columns import (
    Column,
    Table,
    common_shape,
    find_name,
    from_dataset,
    from_frame,
    require_name,
)
from xda.io.tables._dates import DateReader
from xda.io.tables._duplicates import (
    Duplicates,
    check_duplicates,
    without_equal_rows,
    without_repeated_values,
)
from xda.io.tables._period_columns import add_periods, find_periods
from xda.io.tables._point_dataset import add_correlation, add_predicted, add_profiles, point_dataset
from xda.io.tables._qualifiers import blank_calm_directions, one_quantity
from xda.io.tables._quality import Accept, apply_flags, flags_of
from xda.observations._join import add_notes
from xda.observations._meaning import stated_columns
from xda.observations._observations import check_errors
from xda.quantities._conversion import error_scale
from xda.quantities._spellings import PERCENT
from xda.quantities._units import conversion, units_of


def make_observations(
    data: pd.DataFrame | xr.Dataset | xr.DataArray | None = None,
    *,
    variable: ArrayLike | None = None,
    value: ArrayLike | None = None,
    error_std: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    units: ArrayLike | None = None,
    predicted: ArrayLike | None = None,
    error_correlation: ArrayLike | None = None,
    error_block: ArrayLike | None = None,
    coordinate_units: Mapping[str, str] | None = None,
    time_format: str | None = None,
    calendar: str | None = None,
    missing_values: ArrayLike | None = None,
    time_bounds: Sequence[object] | np.ndarray | xr.DataArray | None = None,
    cell_method: ArrayLike | None = None,
    quality: str | None = None,
    accept: Accept = None,
    duplicates: Duplicates = "equal",
    **coords: object,
) -> xr.Dataset:
    """Build observations from a table, a grid or arrays.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset or xarray.DataArray, optional
        The source of columns. A grid is flattened to points, and dask-backed data stay lazy.
    variable : str or array-like, optional
        The observed state variable's name, or a text column of names. By default the column
        ``variable``, or the name of a DataArray.
    value : str or array-like, optional
        By default the column ``value``, else the column named like the variable.
    error_std, error_variance : str, float or array-like, optional
        The size of the error: one of the two. By default the column of that name. Without one the
        errors are NaN: `analyze` estimates them, and the other filters say that they need them.
    units : str or array-like, optional
        The units that the values are in. By default the column ``units``, else those that the
        value column states.
    predicted : xarray.DataArray, array-like or list of str, optional
        H(x) on (obs, member), or the names of one column for each member.
    error_correlation : array-like, optional
        Correlation of the errors, on (obs, obs_2).
    error_block : str or array-like of int, optional
        Independent groups. ``obs_2`` then counts within an observation's own group.
    coordinate_units : mapping, optional
        Units by position, as in ``{"pressure": "hPa"}``. For ``time``, an origin
        (``"days since 2000-01-01"``) or a time zone (``"Europe/Dublin"``).
    time_format : str, optional
        ``"day_first"``, ``"month_first"`` or a ``strptime`` pattern, where dates are ambiguous.
    calendar : str, optional
        The CF calendar of dates given as text or numbers, such as ``"360_day"``.
    missing_values : list of str or float, optional
        The markers of missing values, besides NaN. Without it, a code such as -9999 in a
        DataFrame is read as missing if it is far from the column's other values.
    time_bounds : (start, end), optional
        The period of values that are means or sums over time. Each end is a time, an array or a
        column name. By default a Dataset's CF ``bounds``, if its ``cell_methods`` say mean or sum.
        Observations without a time of their own get the middle of their period.
    cell_method : {"mean", "sum", "maximum", "minimum"} or array-like, optional
        What the values are of their periods; by default the mean.
    quality : str, optional
        The one column of flags to judge the values by. By default, all that are named like one.
    accept : {"good", "all"}, str or list, optional
        The quality codes to use, or a limit such as ``">= 0.75"``. It is needed where the data do
        not say which codes are good. A rejected value is moved to ``rejected_value``.
    duplicates : {"equal", "drop", "keep"}
        By default, rows of a DataFrame that are equal in every column count once. ``"drop"`` also
        merges any rows that share their variable, place, time and value. ``"keep"`` uses all.
    **coords
        Positions, each as values or a column name. Columns with the usual names need not be
        given; None stops one from being taken as a position.

    Returns
    -------
    xarray.Dataset
        A CF ``point`` Dataset on ``obs``. Rows with NaN are kept, for the filter to flag. The
        attribute ``xda_notes`` says what was inferred or left out.

    Examples
    --------
    >>> table = pd.DataFrame({"Lat": [53.3, 51.8], "Lon": [-6.3, -8.5], "t2m": [9.5, 11.0]})
    >>> obs = make_observations(table, variable="t2m", units="degC", error_variance=4.0)
    >>> obs["latitude"].values, obs["value"].values, obs["error_std"].values
    (array([53.3, 51.8]), array([ 9.5, 11. ]), array([2., 2.]))
    """
    if isinstance(variable, Mapping):
        raise TypeError(
            f"variable={variable!r} is a mapping, which xda.open_observations takes. For data in "
            "memory, make each variable's observations, and give the filter a list of them."
        )
    check_duplicates(duplicates)
    if data is None and isinstance(value, xr.DataArray):
        data, value = value, None
    if isinstance(data, xr.DataArray):
        if variable is None and "variable" not in data.coords:
            variable = cast("ArrayLike | None", data.name)
        data = data.to_dataset(name="value")
    table = as_columns(data, value, variable, [value, error_std, error_variance, *coords.values()])
    if missing_values is not None:
        table.declare_missing(missing_values)
    observed = _value(table, value, variable)
    if isinstance(variable, str) and predicted is None and not table.dims:
        table = one_quantity(table, variable, observed)
        observed = table.columns.get(observed.name, observed) if table.is_file else observed
    stated = _units(table, units, observed)
    columns = {"value": _numbers(table, observed, stated)}
    columns["variable"] = _variable(table, variable, observed)
    if stated is not None:
        columns["units"] = stated
    columns["error_std"] = _error(table, error_std, error_variance, stated)
    if error_correlation is None and isinstance(data, xr.Dataset):
        error_correlation = data.get("error_correlation")
    if (block := _block(table, error_block, error_correlation)) is not None:
        columns["error_block"] = block

    names = [column.name for column in columns.values()]
    dates = DateReader(table, time_format, calendar)
    finder = PositionFinder(table, names, coords, coordinate_units or {}, dates)
    periods = find_periods(finder, observed, time_bounds, cell_method)
    positions, used = finder.find(has_period=periods is not None)
    if periods and "time" not in positions:
        positions["time"] = periods.middle()
    shape = common_shape(table, [*columns.values(), *positions.values(), *(periods or ())])
    observations = point_dataset(table, columns, positions, used, shape)
    if isinstance(table.labelled, xr.Dataset):
        add_profiles(observations, table.labelled, table.dims, shape)
    if periods:
        add_periods(observations, table, periods, shape)
    if not is_lazy(errors := observations.variables["error_std"].data):
        check_errors(errors, table.place, is_variance=columns["error_std"].attrs["is_variance"])
    if predicted is None and isinstance(data, xr.Dataset):
        predicted = data.get("predicted")
    if predicted is not None:
        add_predicted(observations, table, predicted)
    if error_correlation is not None:
        add_correlation(observations, table, error_correlation)
    flags = flags_of(table, observed.name, quality, shape)
    label = str(columns["variable"].values) if not columns["variable"].values.ndim else ""
    verdict = apply_flags(observations, flags, accept, label)
    add_notes(observations, [*table.notes, *verdict])
    blank_calm_directions(observations, observed.name)
    if duplicates == "drop":
        return without_repeated_values(observations)
    is_table = duplicates == "equal" and isinstance(data, pd.DataFrame)
    return without_equal_rows(observations) if is_table else observations


def as_columns(
    data: object, value: object, variable: object, keywords: Iterable[object] = ()
) -> Table:
    """View data as a table. Of a Dataset, take the variables on the dimensions of the values."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, xr.Dataset):
        if value is None or isinstance(value, str):
            names = {str(name): name for name in data.variables}
            name = names[_value_name(names, value, variable)]
            stated = stated_columns(data.variables, name)
            dims = data.variables[name].dims
            # A map may lie beside a time axis of length one.
            lone = [d for d in data.dims if data.sizes[d] == 1 and d not in dims]
            times = [d for d in lone if column_role(str(d), data[d].attrs)[0] == "time"]
            return from_dataset(data.assign(stated).squeeze(times), dims)
        dims = value.dims if isinstance(value, xr.DataArray) else tuple(data.dims)
        return from_dataset(data, ("obs",) if "obs" in dims else dims)
    if data is not None:
        raise TypeError(
            f"data is a {type(data).__name__}, not a DataFrame, Dataset or DataArray. Pass arrays "
            "by keyword, as in value=..., and read files with xda.open_observations."
        )
    return Table(labelled=next((k for k in keywords if isinstance(k, pd.Series)), None))


def _value_name(names: Collection[str], value: str | None, variable: object) -> str:
    if value is not None:
        return require_name("value", value, names)
    wanted = variable if isinstance(variable, str) else "value"
    found = find_name("value", names) or find_name(wanted, names)
    if found is None:
        fix = f"Name their column, as in value='temp'. {suggestion(wanted, names)}"
        raise ValueError(f"The observed values are missing. {fix if names else 'Pass value=.'}")
    return found


def _value(table: Table, value: object, variable: object) -> Column:
    if value is None or isinstance(value, str):
        return table.columns[_value_name(table.columns, value, variable)]
    return table.resolve("value", value)


def _numbers(table: Table, observed: Column, units: Column | None) -> Column:
    """Read the values as numbers. Their units help to find fill values and to scale percentages."""
    if units is None or is_lazy(units.values) or table.dims:
        return observed._replace(values=table.numbers(observed))
    distinct = pd.unique(units.values.ravel())
    attrs = {"units": str(distinct[0])} if len(distinct) == 1 else {}
    numbers = table.numbers(observed._replace(attrs=attrs))
    if observed.is_percentage:
        numbers = np.where(np.isin(units.values, PERCENT), np.round(100 * numbers, 12), numbers)
    return observed._replace(values=numbers)


def _words(table: Table, keyword: str, given: object, observed: Column) -> Column:
    """Read a keyword for text. A string is the name of a text column, or else the text itself."""
    if not isinstance(given, str):
        column = table.resolve(keyword, given)
    else:
        # Short units such as "m" and "K" differ from a column's name by case alone.
        named = table.get(given) if len(given) > 3 else table.columns.get(given)
        if named and named is not observed and (given == keyword or table.is_text(named)):
            column = named
        else:
            column = Column(keyword, np.asarray(given), {})
    is_text = column.values.dtype.kind in "OUST" or table.is_file or not column.values.size
    if keyword == "variable" and not is_text:
        raise ValueError("variable holds numbers. Give the state variable's name, as text.")
    return column._replace(values=as_text(column.values))


def _variable(table: Table, variable: object, observed: Column) -> Column:
    default = table.get("variable")
    if variable is None and default is None:
        raise ValueError(
            "The observed variable is not named, and no column is called 'variable'. Pass the "
            "state variable's name, as in variable='t2m'."
        )
    column = _words(table, "variable", "variable" if variable is None else variable, observed)
    if default and not column.values.ndim and not is_lazy(default.values):
        names = sorted(set(as_text(default.values).ravel().tolist()) - {""})
        if len(names) > 1:
            raise ValueError(
                f"variable={variable!r} would relabel rows that observe {listed(names)}. Leave "
                "it out to use the column, or select the rows first."
            )
    return column


def _units(table: Table, units: object, observed: Column) -> Column | None:
    column = table.get("units") or table.get("unit")
    if column is not None:
        column = column._replace(values=as_text(column.values))
    elif (attribute := units_of(observed)) is not None:
        column = Column("units", np.asarray(attribute), {})
    if units is None:
        return column
    given = _words(table, "units", units, observed)
    if observed.is_percentage:
        return given
    if column is not None and not given.values.ndim and not is_lazy(column.values):
        for stated in set(column.values.ravel().tolist()):
            if conversion(stated, str(given.values)) not in (None, (1.0, 0.0)):
                raise ValueError(
                    f"units={units!r} contradicts {stated!r}, which the data state. Leave it out: "
                    f"xda converts to the state's units. If the data are mislabelled, pass "
                    f"units={[units]}."
                )
    return given


def _error(table: Table, std: object, variance: object, units: Column | None) -> Column:
    if std is not None and variance is not None:
        raise ValueError("Both error_std and error_variance are given. Give one.")
    if std is None and variance is None:
        if table.get("error_std"):
            std = "error_std"
        elif table.get("error_variance"):
            variance = "error_variance"
        else:
            return Column("error_std", np.asarray(np.nan), {"is_variance": False})
    is_variance = std is None
    column = table.resolve(*(("error_variance", variance) if is_variance else ("error_std", std)))
    errors = table.numbers(column)
    if (own := units_of(column)) and units is not None:
        stated = np.asarray(units.values)
        distinct, codes = np.unique(stated, return_inverse=True)
        scales = [error_scale(column.name, own, str(unit), is_variance) for unit in distinct]
        errors = errors * np.array(scales)[codes].reshape(stated.shape)
    if is_variance:
        errors = np.sign(errors) * np.sqrt(np.abs(errors))  # a negative one stays, to be refused
    return Column(column.name, errors, {"is_variance": is_variance})


def _block(table: Table, block: object, correlation: object) -> Column | None:
    if correlation is None:
        if block is not None:
            raise ValueError("error_block is given without error_correlation. Give both.")
        return None
    column = table.get("error_block") if block is None else table.resolve("error_block", block)
    if column is None or column.values.dtype.kind in "iu":
        return column
    numbers = np.asarray(table.numbers(column))
    if not (np.isfinite(numbers) & (numbers == np.round(numbers))).all():
        raise ValueError(f"error_block ({column.name!r}) must hold a whole number in every row.")
    return column._replace(values=numbers.astype(np.int64))
