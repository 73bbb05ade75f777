"""Calling a model, and checking what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda._messages import listed
from xda.cycling._assimilate import Analysed
from xda.cycling._model_runs import Failures, run_model
from xda.cycling._soundness import ForecastCheck
from xda.cycling._state import State, persisted
from xda.cycling._timeline import Timeline
from xda.io.write._cf import without_packing
from xda.models._base import Model, Time
from xda.quantities._units import conversion, units_of

ModelLike = Callable[[xr.Dataset, Time, Time], xr.Dataset]

_LINEAGE = 20  # the most cycles whose tasks a cluster's scheduler holds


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


class Forecast(NamedTuple):
    """The members whose runs have succeeded, and why the others have failed."""

    state: State | None  # None if all have failed
    failures: Failures


class Stage(NamedTuple):
    """Where in a run a forecast is."""

    cycle: int = 0
    #: With ``iterations``, the number of the pass through the window, from 1. Otherwise 0.
    repeat: int = 0


class Kept(NamedTuple):
    """What a cycle has made, in the form in which it is held until the next."""

    state: State
    earlier: list[State]
    analysed: Analysed


class Forecaster(ABC):
    """Advances states, and holds them between forecasts: in memory, or in folders."""

    model: object
    timeline: Timeline
    #: The number by which messages call the first cycle.
    counts_from = 0

    def placed(self, state: State) -> State:
        """Put a state where forecasts start from, if it is not there yet."""
        return state

    @abstractmethod
    def __call__(self, state: State, end: float, stage: Stage | None = None) -> Forecast:
        """Return the forecast for a time, without the members that fail or blow up."""

    @abstractmethod
    def keep(self, number: int, state: State, earlier: list[State], analysed: Analysed) -> Kept:
        """Hold a cycle's analysis, and the earlier ones that it has corrected."""


class MemoryForecaster(Forecaster):
    """Advances states like ``first``: on arrays where that does the same as calling the model."""

    model: ModelLike

    def __init__(
        self,
        model: ModelLike,
        first: State,
        by_member: bool = False,
        check: ForecastCheck | None = None,
    ) -> None:
        assert first.timeline is not None
        self.model, self.timeline, self._first = model, first.timeline, first.template
        self._by_member, self._check = by_member, check
        self._attrs = {k: v for k, v in self._first.attrs.items() if not str(k).startswith("xda_")}
        #: For each variable, the transposition to the model's order of axes, and the one back.
        self._axes: dict[Hashable, tuple[list[int], list[int]]] = {}
        layout = first.layout
        plain = isinstance(model, Model) and type(model).__call__ is Model.__call__
        if plain and not (by_member or first.is_lazy or layout.masks or layout.directions):
            assert isinstance(model, Model)
            dimensions = model.advanced_dimensions(first.template)
            for name, dims in dimensions.items() if set(dimensions) <= set(layout.fields) else ():
                forth = [0, *(1 + list(layout.fields[name].sizes).index(dim) for dim in dims)]
                self._axes[name] = forth, np.argsort(forth).tolist()

    def keep(self, number: int, state: State, earlier: list[State], analysed: Analysed) -> Kept:
        """Let a cluster forget, now and then, the tasks that led to the states."""
        if number % _LINEAGE == _LINEAGE - 1 and state.is_lazy:
            state, *earlier = (one.without_lineage() for one in (state, *earlier))
        return Kept(state, earlier, analysed)

    def __call__(self, state: State, end: float, stage: Stage | None = None) -> Forecast:
        """Return the forecast for a time, without the members that fail or blow up."""
        forecast, failures = self._advanced(state, end)
        while forecast and self._check and (damage := self._check.damage(state, forecast)):
            left = np.delete(np.arange(state.layout.members), list(failures))
            damaged = list(damage.members) or list(range(len(left)))
            failures = {**failures, **dict.fromkeys(left[damaged].tolist(), damage)}
            sound = np.delete(np.arange(len(left)), damaged)
            forecast = forecast.with_members(sound) if len(sound) else None
        return Forecast(forecast, failures)

    def _advanced(self, state: State, end: float) -> Forecast:
        if end > state.time and self._axes:
            template = self._with_first_attributes(state.template)
            arrays = {**state.changed, **self._on_arrays(state, end)}
            forecast = State(template, state.layout, self.timeline, end, arrays)
            return Forecast(forecast.with_moved_levels(), {})
        ds, failures = state.dataset, dict[int, Exception]()
        if end > state.time:
            member = state.layout.member
            run = _ModelRun(self.model, tuple(state.layout.fields), self.timeline, state.time, end)
            # Any files are read first, and once, rather than by each member's task.
            ds = persisted(ds, self._first) if self._by_member else ds
            fixed = [n for n, v in ds.variables.items() if member not in v.dims and n not in v.dims]
            output, failed = run_model(run, ds, member, self._by_member, fixed)  # type: ignore[arg-type]
            if output is None:
                return Forecast(None, failed)
            if failures := dict(failed):
                state = state.with_members(np.delete(np.arange(ds.sizes[member]), list(failures)))
            assert isinstance(output, xr.Dataset)
            ds = run.conformed(output, state.dataset) if self._by_member else output
        # Both passes of the analysis read the forecast, and the model is to run only once.
        ds = self._with_first_attributes(persisted(ds, self._first))
        return Forecast(state.with_dataset(ds, end), failures)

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
        advanced = self.model.advance(given, self.timeline.at(state.time), self.timeline.at(end))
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
class _ModelRun:
    """A model that is called on Datasets for one window, and the variables that it advances."""

    model: ModelLike
    names: tuple[Hashable, ...]
    timeline: Timeline
    start: float
    end: float

    def __call__(self, state: xr.Dataset) -> xr.Dataset:
        """Call the model, and return its values with the labels of ``state``."""
        timeline, start, end = self.timeline, self.start, self.end
        result = self.model(state.copy(), timeline.at(start), timeline.at(end))
        check_like(result, state, self.names, timeline.name)
        reached = timeline.read(result)
        slack = 1e-3 * (end - start)
        if reached is not None and not min(abs(reached - start), abs(reached - end)) <= slack:
            raise ValueError(
                f"The model was to stop at {timeline.clock.show(end)}, and its {timeline.name!r} "
                f"is {timeline.clock.show(reached)}. Make it run from start to end."
            )
        return self.conformed(result, state)

    def conformed(self, result: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
        """Give what the model returned a state's variables, types and order of dimensions."""
        variables = {}
        for name, like in state.variables.items():
            new = result.variables.get(name)
            if new is None or name in state.xindexes or name == self.timeline.name:
                continue
            if dict(new.sizes) == dict(like.sizes):
                values = new.transpose(*like.dims).data
                dtype = like.dtype if name in self.names else values.dtype
                # A copy, because the model may use its own arrays again.
                values = (
                    values.astype(dtype) if is_lazy(values) else np.array(values, dtype, order="C")
                )
                variables[name] = with_values(like, values)
        return self.timeline.stamped(state.assign(variables), self.end)


def check_like(
    result: object, state: xr.Dataset, names: Iterable[Hashable], time: Hashable
) -> None:
    """Check that a model has returned some variables with the sizes, units and labels it got."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"The model returned a {type(result).__name__}. Return a Dataset like its input."
        )
    for name in names:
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
        if dim == time or theirs is None or theirs.equals(ours):
            continue
        numbers = ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu"
        if not (numbers and len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6)):
            raise ValueError(
                f"The model returned {dim} = {listed(theirs, 3)}, and was given "
                f"{listed(ours, 3)}. Keep the labels and their order."
            )
