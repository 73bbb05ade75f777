"""A model that is written on arrays and called on Datasets."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._arrays import Arrays
from xda._messages import listed
from xda.geometry._roles import member_dimension
from xda.geometry._time import duration

Duration: TypeAlias = str | datetime.timedelta | np.timedelta64
#: A number, a numpy date or timedelta, or a cftime date. Each model takes the kind of its state.
Time: TypeAlias = Any


def time_scale(name: str, value: Duration | None) -> float:
    """Return a time scale in seconds. None means that the process is off, and gives infinity."""
    seconds = math.inf if value is None else duration(value)
    if seconds is None or not seconds > 0:
        raise ValueError(
            f'{name}={value!r} will not do. Give a positive duration such as "6 h", or None.'
        )
    return seconds


def seconds_between(start: Time, end: Time) -> float:
    """Return the length of a forecast between two dates."""
    seconds = duration(end - start)
    if seconds is None:
        raise TypeError(
            f"start={start!r} and end={end!r} have no unit. Give dates, like the time of "
            "model.initial_state()."
        )
    if not seconds >= 0:
        raise ValueError(f"end={end} is not after start={start}. Give a later end.")
    return seconds


class Model(ABC):
    """Base class of models that work on arrays, which xda cycles without the cost of xarray.

    A subclass gives `initial_state` and `advance`, and may have an attribute ``dt``, the default
    interval between analyses.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> class Decay(xda.models.Model):
    ...     def initial_state(self, seed=0):
    ...         return xr.Dataset({"u": ("x", [1.0, 2.0])}, {"x": [0.0, 1.0]})
    ...
    ...     def advance(self, arrays, start, end):
    ...         return {"u": arrays["u"] * 0.5 ** (end - start)}
    >>> model = Decay()
    >>> model(model.initial_state(), 0, 2).u.values
    array([0.25, 0.5 ])
    """

    @abstractmethod
    def initial_state(self, seed: int = 0) -> xr.Dataset:
        """Return one state, spun up and without a member dimension.

        Its data variables are the state; fixed fields belong among the coordinates.
        """

    @abstractmethod
    def advance(self, arrays: Arrays, start: Time, end: Time) -> Arrays:
        """Advance an ensemble, without modifying it.

        Parameters
        ----------
        arrays : mapping of str to ndarray
            Each variable on the member dimension, then its dimensions in `initial_state`.
        start, end : float or date
            The times.

        Returns
        -------
        mapping of str to ndarray
            New arrays, like ``arrays``.
        """

    def _store(self, **values: object) -> None:
        """Set fields of a frozen dataclass to their checked values."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @cached_property
    def _example(self) -> xr.Dataset:
        """A state that shows the model's variables and grid."""
        return self.initial_state()

    def advanced_dimensions(self, state: xr.Dataset) -> dict[Hashable, tuple[Hashable, ...]]:
        """Check that a Dataset is this model's, and give the order of each variable's axes."""
        example, member, dims = self._example, member_dimension(state), {}
        for name, own in example.data_vars.variables.items():
            if name not in state.data_vars:
                raise ValueError(
                    f"{self!r} advances {name!r}, and the state has {listed(state.data_vars)}. "
                    "Build it like model.initial_state()."
                )
            sizes = {d: n for d, n in state.variables[name].sizes.items() if d != member}
            if sizes != dict(own.sizes):
                raise ValueError(
                    f"{self!r} needs {name!r} on {dict(own.sizes)} and a member dimension, but it "
                    f"is on {dict(state[name].sizes)}. Build it like model.initial_state()."
                )
            if member is not None and member not in state.variables[name].dims:
                raise ValueError(
                    f"{name!r} is not on the member dimension {member!r}, and {self!r} advances "
                    "it. Give each member its own copy, with xarray.broadcast."
                )
            dims[name] = own.dims
        self._check_coordinates(state)
        return dims

    def _check_coordinates(self, state: xr.Dataset) -> None:
        for dim, index in self._example.indexes.items():
            theirs = state.indexes.get(dim, index)
            if index.dtype.kind in "fiu" and not np.allclose(theirs, index):
                raise ValueError(
                    f"{self!r} has {dim} = {listed(index, 3)}, and the state {listed(theirs, 3)}. "
                    "Give the state the coordinates of model.initial_state(), in their order."
                )

    def __call__(self, state: xr.Dataset, start: Time, end: Time) -> xr.Dataset:
        """Advance one state or an ensemble from ``start`` to ``end``. The result is in memory."""
        if not isinstance(state, xr.Dataset):
            raise TypeError(
                f"state is a {type(state).__name__}. Give a Dataset like model.initial_state()."
            )
        member = member_dimension(state)
        orders = {name: (member, *dims) for name, dims in self.advanced_dimensions(state).items()}
        arrays = {
            name: state.variables[name].set_dims(order).values for name, order in orders.items()
        }
        advanced, variables = self.advance(arrays, start, end), {}
        for name, order in orders.items():
            like, new = state.variables[name], xr.Variable(order, advanced[name])
            values = (new[0] if member is None else new).transpose(*like.dims).values
            kept = like.dtype if like.dtype.kind == "f" else values.dtype
            variables[name] = like.copy(deep=False, data=values.astype(kept, copy=False))
        result = state.assign(variables)
        if "time" in state.coords and not state["time"].dims:
            result = result.assign_coords(time=((), end, state["time"].attrs))
        return result
