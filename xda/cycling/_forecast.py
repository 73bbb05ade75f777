"""Calling a model, and checking what it returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda._messages import listed
from xda.cycling._lazy import settled
from xda.cycling._state import State
from xda.cycling._timeline import Timeline
from xda.io.write._cf import without_packing
from xda.models._base import Model, Time
from xda.quantities._units import conversion, units_of

ModelLike = Callable[[xr.Dataset, Time, Time], xr.Dataset]


def check_model(keyword: str, model: object) -> None:
    """Refuse what cannot be called, and a class in place of its instance."""
    if isinstance(model, type):
        raise TypeError(f"{keyword}={model.__name__} is a class. Write {model.__name__}().")
    if not callable(model):
        raise TypeError(
            f"{keyword} is a {type(model).__name__}. Give a function (state, start, end) that "
            "returns the Dataset advanced to the end."
        )


def with_values(like: xr.Variable, values: Array) -> xr.Variable:
    """Return a variable with new values, less the packing that suited the old ones."""
    variable = like.copy(deep=False, data=values)
    if variable.dtype.kind == "f":
        variable.encoding, variable.attrs = without_packing(like.encoding, like.attrs)
    return variable


def _own_copy(values: Array, dtype: np.dtype | None = None) -> Array:
    # In C order, because the order of a sum, and so its last bit, may follow the layout in memory.
    if is_lazy(values):
        return values.astype(dtype or values.dtype)
    return np.array(values, dtype, order="C")


class Forecaster:
    """Advances states like ``first``: on arrays where that does the same as calling the model."""

    def __init__(self, model: ModelLike, first: State, by_member: bool = False) -> None:
        self.model, self._first, self._by_member = model, first.template, by_member
        self._attrs = {k: v for k, v in self._first.attrs.items() if not str(k).startswith("xda_")}
        self._on_datasets = _OnDatasets(model, tuple(first.layout.fields), first.timeline)
        #: For each variable, the transposition to the model's order of axes, and the one back.
        self._axes: dict[Hashable, tuple[list[int], list[int]]] = {}
        layout = first.layout
        plain = isinstance(model, Model) and type(model).__call__ is Model.__call__
        if plain and not (by_member or first.is_lazy or layout.masks or layout.directions):
            assert isinstance(model, Model)
            dimensions = model._dimensions(first.template)
            for name, dims in dimensions.items() if set(dimensions) <= set(layout.fields) else ():
                forth = [0, *(1 + list(layout.fields[name].sizes).index(dim) for dim in dims)]
                self._axes[name] = forth, np.argsort(forth).tolist()

    def __call__(self, state: State, end: float) -> State:
        """Return the forecast for a time."""
        if end > state.time and self._axes:
            template = self._with_first_attributes(state.template)
            arrays = {**state.changed, **self._on_arrays(state, end)}
            return State(template, state.layout, state.timeline, end, arrays).with_moved_levels()
        ds = state.dataset
        if end > state.time and self._by_member:
            # Any files are read first, and once, rather than by each member's task.
            ds = settled(ds, self._first)
            ds = self._on_datasets.by_member(ds, state.time, end, state.layout.member)
        elif end > state.time:
            ds = self._on_datasets.whole(ds, state.time, end)
        # Both passes of the analysis read the forecast, and the model is to run only once.
        return state.with_dataset(self._with_first_attributes(settled(ds, self._first)), end)

    def _with_first_attributes(self, ds: xr.Dataset) -> xr.Dataset:
        """Drop the last analysis's provenance, so that the history gains one line in all."""
        if ds.attrs.keys() == self._attrs.keys() and ds.attrs.get("history") is self._attrs.get(
            "history"
        ):
            return ds
        ds = ds.copy()
        ds.attrs = dict(self._attrs)
        return ds

    def _on_arrays(self, state: State, end: float) -> Arrays:
        assert isinstance(self.model, Model)
        given = {name: state.arrays[name].transpose(axes[0]) for name, axes in self._axes.items()}
        advanced = self.model.advance(given, state.timeline.at(state.time), state.timeline.at(end))
        arrays = {}
        for name, (_, back) in self._axes.items():
            new = advanced[name]
            if new.shape != given[name].shape:
                raise ValueError(
                    f"advance() returned {name!r} with the shape {new.shape}. "
                    f"Return {given[name].shape}, like its input."
                )
            arrays[name] = np.ascontiguousarray(new.transpose(back), given[name].dtype)
        return arrays


@dataclass(frozen=True)
class _OnDatasets:
    """A model that is called on Datasets, with the variables that it must advance."""

    model: ModelLike
    names: tuple[Hashable, ...]
    timeline: Timeline

    def whole(self, state: xr.Dataset, start: float, end: float) -> xr.Dataset:
        """Call the model once, and return its values with the labels of ``state``."""
        timeline = self.timeline
        # A model that works in place must not change the caller's ensemble or the last analysis.
        copies = {
            name: variable.copy(deep=False, data=_own_copy(variable.data))
            for name, variable in state.data_vars.variables.items()
        }
        result = self.model(state.assign(copies), timeline.at(start), timeline.at(end))
        self._check(result, state)
        reached = timeline.read(result)
        slack = 1e-3 * (end - start)
        if reached is not None and not min(abs(reached - start), abs(reached - end)) <= slack:
            raise ValueError(
                f"The model was to stop at {timeline.clock.show(end)}, and its {timeline.name!r} "
                f"is {timeline.clock.show(reached)}. Make it run from start to end."
            )
        variables = {}
        for name, like in state.variables.items():
            new = result.variables.get(name)
            if new is None or name in state.xindexes or name == timeline.name:
                continue
            if dict(new.sizes) == dict(like.sizes):
                dtype = like.dtype if name in self.names else None
                variables[name] = with_values(
                    like, _own_copy(new.transpose(*like.dims).data, dtype)
                )
        return timeline.stamped(state.assign(variables), end)

    def _check(self, result: object, state: xr.Dataset) -> None:
        if not isinstance(result, xr.Dataset):
            raise TypeError(
                f"The model returned a {type(result).__name__}. Return a Dataset like its input."
            )
        for name in self.names:
            like, new = state.variables[name], result.variables.get(name)
            if new is None or dict(new.sizes) != dict(like.sizes):
                found = f"no {name!r}" if new is None else f"{name!r} on {dict(new.sizes)}"
                raise ValueError(
                    f"The model returned {found}. Return {name!r} on {dict(like.sizes)}, at the "
                    "end time alone."
                )
            ours, theirs = units_of(like), units_of(new)
            if ours != theirs and conversion(theirs, ours) != (1.0, 0.0):
                raise ValueError(
                    f"The model returned {name!r} in {theirs!r}, and was given {ours!r}. "
                    "Convert it back."
                )
        for dim, ours in state.indexes.items():
            theirs = result.indexes.get(dim)
            if dim == self.timeline.name or theirs is None or theirs.equals(ours):
                continue
            numbers = ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu"
            if not (numbers and len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6)):
                raise ValueError(
                    f"The model returned {dim} = {listed(theirs, 3)}, and was given "
                    f"{listed(ours, 3)}. Keep the labels and their order."
                )

    def by_member(
        self, state: xr.Dataset, start: float, end: float, member: Hashable
    ) -> xr.Dataset:
        """Call the model on each member, as one dask task each."""
        import dask
        import dask.array

        task = dask.delayed(partial(_one_member, self, start, end), name="xda-forecast", pure=False)
        runs = [task(state.isel({member: k})) for k in range(state.sizes[member])]
        lazy = any(is_lazy(state.variables[name].data) for name in self.names)
        runs = list(dask.persist(*runs) if lazy else dask.compute(*runs))
        first, variables = runs[0].compute() if lazy else runs[0], {}
        for name, like in state.variables.items():
            if name in state.xindexes or name == self.timeline.name:
                continue
            one = first.variables[name]
            if member not in like.dims:
                variables[name] = one
                continue
            parts = [run.variables[name].values for run in runs]
            if lazy:
                parts = [dask.array.from_delayed(part, one.shape, one.dtype) for part in parts]
            stacked = np.stack(parts, axis=like.dims.index(member))
            variables[name] = with_values(
                like, stacked if is_lazy(like.data) else dask.compute(stacked)[0]
            )
        return self.timeline.stamped(state.assign(variables), end)


def _one_member(forecaster: _OnDatasets, start: float, end: float, state: xr.Dataset) -> xr.Dataset:
    return forecaster.whole(state, start, end).compute(scheduler="synchronous")
