"""The linear observation operators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, cast

import numpy as np
import xarray as xr

from xda._settings import Setting
from xda.geometry._axes import Interpolation
from xda.geometry._layout import Field
from xda.observations._flags import Rejection
from xda.observations._terms import Term
from xda.quantities._quantity import Quantity

if TYPE_CHECKING:
    from xda.observations._at_observations import StateAtObservations
    from xda.observations._located import Located

#: Linear interpolation, the nearest valid point, or weights that the user gave.
Kind = Literal["linear", "nearest", "weighted"]


class Weights(NamedTuple):
    """The nonzero weights of a `LinearOperator`, with the observation and the cell of each."""

    rows: np.ndarray
    indices: dict[Hashable, np.ndarray]  # by the state's dimension
    values: np.ndarray


class Reading(NamedTuple):
    """The formula for H(x) of some observations, before it is converted to their units."""

    term: Term
    quantity: Quantity
    #: The variables that the term reads, the chief one first.
    fields: list[Field]
    #: The points of the chief variable's grid that each observation reads.
    points: Interpolation
    rejections: tuple[Rejection, ...] = ()
    #: The observations' columns that the operator has read, and a note on what it did.
    columns: tuple[Hashable, ...] = ()
    note: str = ""


class StencilOperator(Setting):
    """An operator that xda can write as a sparse matrix, and that therefore suits every filter."""

    kind: ClassVar[Kind]
    #: Whether it leaves it to xda to allow for the elevation of stations.
    follows_ground: ClassVar[bool] = False
    #: Whether to stop where it seems to read land that no mask declares.
    checks_land: ClassVar[bool] = True
    #: Whether its arguments on ``obs`` are to be selected along with the observations.
    follows_rows: ClassVar[bool] = False

    def weights_for(
        self, state: xr.Dataset, field: Field, obs: xr.Dataset, rows: np.ndarray
    ) -> Weights | None:
        """Return the weights for some rows of ``obs``, or None if the operator interpolates."""
        return None

    def area_around(
        self, at: "StateAtObservations", field: Field, position: list[np.ndarray]
    ) -> Interpolation | None:
        """Return the points to average around some positions; None to interpolate to them."""
        return None

    def adjusted(self, at: "StateAtObservations", rows: np.ndarray, found: Reading) -> Reading:
        """Correct the interpolated values of some rows, for example for a station's height."""
        return found

    def completed(self, at: "StateAtObservations", part: "Located") -> "Located":
        """Make the final H(x) of observations that have been found in the state."""
        return part


@dataclass(frozen=True, repr=False)
class Linear(StencilOperator):
    """Linear interpolation in space and time, and in log pressure, of the values as they are.

    Beside masked points, the valid ones of each level share the weight. The default operator does
    the same, but also allows for the elevation of stations, and stops at what looks like land.
    """

    kind: ClassVar[Kind] = "linear"
    checks_land: ClassVar[bool] = False


@dataclass(frozen=True, repr=False)
class DefaultOperator(StencilOperator):
    """Linear interpolation, for observations that were given no operator."""

    kind: ClassVar[Kind] = "linear"
    follows_ground: ClassVar[bool] = True


@dataclass(frozen=True, repr=False)
class Nearest(StencilOperator):
    """The value at the nearest point, level and time. Nothing is extrapolated."""

    kind: ClassVar[Kind] = "nearest"
    follows_ground: ClassVar[bool] = True


class LinearOperator(StencilOperator, ABC):
    """Base class for your own linear observation operator. Define `compute_weights`.

    Unlike a function, such an operator works in every filter, the hybrids and `chef` included. It
    is asked again for each set of observations, so it also works in cycling. If your class is a
    dataclass, its fields are recorded with the analysis.
    """

    kind: ClassVar[Kind] = "weighted"

    @abstractmethod
    def compute_weights(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """Return the weights with which each observation sums the observed variable.

        Parameters
        ----------
        state : xarray.Dataset
            The state. Use its coordinates only: the weights must not depend on its values.
        obs : xarray.Dataset
            The observations of one variable.

        Returns
        -------
        xarray.DataArray
            Weights on ``obs`` and some of the variable's dimensions, as `Weighted` takes them.
        """

    def arguments(self) -> dict[str, object]:
        return super().arguments() if is_dataclass(self) else dict(vars(self))

    def weights_for(
        self, state: xr.Dataset, field: Field, obs: xr.Dataset, rows: np.ndarray
    ) -> Weights:
        weights = self.compute_weights(state, obs.isel(obs=rows))
        _check_weights(weights, f"What {type(self).__name__}.compute_weights returned")
        entry_rows, indices, values = _nonzero(weights.compute(), field, state)
        count, total = weights.sizes["obs"], obs.sizes["obs"]
        if count not in (total, len(rows)):
            raise ValueError(
                f"weights have {count} rows along 'obs', but there are {total} "
                f"observations, {len(rows)} of them of {field.name!r}. Give one row for each."
            )
        entry_rows = entry_rows if count == total else rows[entry_rows]
        own = np.isin(entry_rows, rows)
        return Weights(entry_rows[own], {d: i[own] for d, i in indices.items()}, values[own])


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(LinearOperator):
    """A weighted sum of the observed variable, such as a radiance or an area mean.

    Parameters
    ----------
    weights : DataArray
        Dense or sparse, on ``obs`` and some of the variable's dimensions: all of them, or only the
        vertical for a weighting function. Along the others the state is interpolated. Weights are
        used as they are, not normalised, and matched by label where they have coordinates. In a
        mapping by variable, ``obs`` may count all observations or only that variable's. Up to a
        tenth of a level's weight may fall on masked points.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> levels = {"level": ("level", [850.0, 500], {"units": "hPa"}), "x": [0.0]}
    >>> t = xr.DataArray([[[280.0], [260]], [[284], [264]]], levels, ("member", "level", "x"), "t")
    >>> weights = xr.DataArray([[0.75, 0.25]], {"level": t["level"]}, ("obs", "level"))
    >>> obs = xda.make_observations(variable="t", value=[277.0], error_std=0.5, x=0)
    >>> t.da.predict(obs, operator=Weighted(weights)).values.tolist()
    [[275.0, 279.0]]
    """

    weights: xr.DataArray
    follows_rows: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_weights(self.weights, "weights")

    def compute_weights(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """Return the weights that were given."""
        return self.weights


def for_rows(operator: "Operator", variables: np.ndarray, rows: np.ndarray) -> "Operator":
    """Return the operator for some rows of the observations, whose ``variables`` are given."""

    def own_rows(array: xr.DataArray, name: Hashable | None) -> xr.DataArray:
        count, own = array.sizes["obs"], np.flatnonzero(variables == name)
        if count == len(variables):
            return array.isel(obs=rows)
        if count == len(own):
            return array.isel(obs=np.searchsorted(own, rows[variables[rows] == name]))
        return array  # one set of weights serves every selection

    def taken(one: object, name: Hashable | None) -> object:
        if not (isinstance(one, StencilOperator) and one.follows_rows):
            return one
        arrays = {
            keyword: own_rows(given, name)
            for keyword, given in one.arguments().items()
            if isinstance(given, xr.DataArray) and "obs" in given.dims
        }
        return type(one)(**one.arguments() | arrays)

    if isinstance(operator, Mapping):
        return cast("Operator", {name: taken(one, name) for name, one in operator.items()})
    return cast("Operator", taken(operator, None))


def has_weights(operator: "Operator") -> bool:
    """Tell whether any part of an operator has weights of its own for each observation."""
    parts = operator.values() if isinstance(operator, Mapping) else [operator]
    return any(isinstance(one, StencilOperator) and one.kind == "weighted" for one in parts)


def _check_weights(weights: object, subject: str) -> None:
    if not isinstance(weights, xr.DataArray) or "obs" not in weights.dims or weights.ndim < 2:
        found = getattr(weights, "dims", type(weights).__name__)
        raise TypeError(
            f"{subject} is {found}. Give a DataArray on 'obs' and the state's dimensions."
        )


def _nonzero(weights: xr.DataArray, field: Field, state: xr.Dataset) -> Weights:
    """List the nonzero entries of dense or sparse weights, with the state's indices."""
    dims = [dim for dim in weights.dims if dim != "obs"]
    horizontal = set(dims) & set(field.grid.dims)
    if not set(dims) <= set(field.sizes) or horizontal not in (set(), set(field.grid.dims)):
        raise ValueError(
            f"weights lie on {weights.dims}, and {field.name!r} on {tuple(field.sizes)}. Give "
            "weights on 'obs' and some of those, with all the horizontal ones or none."
        )
    if hasattr(weights.data, "asformat"):  # an array of the package sparse
        entries = weights.data.asformat("coo")
        where, values = entries.coords, entries.data
    else:
        where = weights.data.nonzero()
        values = weights.data[where]
    own = dict(zip(weights.dims, np.asarray(where, np.int64), strict=True))
    indices = {dim: _matched(weights, state, dim)[own[dim]] for dim in dims}
    return Weights(own["obs"], indices, np.asarray(values, float))


def _matched(weights: xr.DataArray, state: xr.Dataset, dim: Hashable) -> np.ndarray:
    """Return the state's index for each of the weights' along a dimension."""
    if (
        dim in weights.indexes
        and dim in state.indexes
        and not weights.indexes[dim].equals(state.indexes[dim])
    ):
        index = state.indexes[dim].get_indexer(weights.indexes[dim])
        if (index < 0).any():
            raise ValueError(
                f"weights have {dim}={weights.indexes[dim][index < 0][0]}, which the "
                "state has not. "
                f"Give them on the state's own {dim!r}."
            )
        return index
    if weights.sizes[dim] != state.sizes[dim]:
        raise ValueError(
            f"weights have {weights.sizes[dim]} entries along {dim!r}, and the state has "
            f"{state.sizes[dim]}. Give them on the state's own {dim!r}."
        )
    return np.arange(state.sizes[dim])


#: A user's function (ensemble, obs) that returns H(x) on (obs, member).
OperatorFunction = Callable[[xr.Dataset, xr.Dataset], xr.DataArray]
OneOperator = StencilOperator | OperatorFunction
Operator = OneOperator | Mapping[Hashable, OneOperator] | Mapping[str, OneOperator] | None


def check_operator(operator: object) -> None:
    """Check that ``operator=`` is an operator, a function, or a mapping of these."""
    for one in operator.values() if isinstance(operator, Mapping) else [operator]:
        if isinstance(one, type):
            raise TypeError(f"operator={one.__name__} is a class. Write operator={one.__name__}().")
        if not (one is None or isinstance(one, StencilOperator) or callable(one)):
            raise TypeError(
                f"operator={one!r} will not do. Give one from xda.operators, a function "
                "(ensemble, obs) -> DataArray(obs, member), or a mapping of these by variable."
            )
