"""The truth of a twin experiment, its observations, and the ensemble that starts near it."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda._arrays import Arrays
from xda._messages import listed
from xda._settings import number
from xda.conventions._registry import layout_of
from xda.cycling._forecast import MemoryForecaster, ModelLike
from xda.cycling._state import State
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Layout
from xda.geometry._roles import member_dimension
from xda.observations._errors import check_correlation, error_correlation, matrix_power
from xda.observations._network import Network, locate
from xda.observations._observations import Observations
from xda.observations._operators import Operator

_VALUES_AHEAD = 10_000

Errors = ArrayLike | Mapping[str, float]
Spread = float | Mapping[str, float] | None


class Moment(NamedTuple):
    """The truth at one time, and H of it in the observations' units, without noise and with it."""

    truth: Arrays
    exact: np.ndarray
    observed: np.ndarray


def first_truth(nature: ModelLike, truth: object, seed: int) -> xr.Dataset:
    """Return the single state from which the nature run starts."""
    if truth is None:
        if not hasattr(nature, "initial_state"):
            raise TypeError(
                "The model has no initial_state(), so there is nothing to start from. Give truth= "
                "a Dataset with one state."
            )
        truth = nature.initial_state(seed)
    if not isinstance(truth, xr.Dataset):
        raise TypeError(f"truth= is a {type(truth).__name__}. Give a Dataset with one state.")
    if (member := member_dimension(truth)) is not None:
        raise ValueError(
            f"truth= has the member dimension {member!r}. Give one state, such as "
            f"ds.isel({member}=0, drop=True)."
        )
    return truth.compute()


def as_ensemble(
    state: xr.Dataset, names: Iterable[Hashable], size: int, member: Hashable
) -> xr.Dataset:
    """Repeat some variables of a single state along a member dimension."""
    variables = {}
    for name in names:
        one = state.variables[name]
        variables[name] = (member, *one.dims), np.repeat(one.values[None], size, 0), one.attrs
    labels = xr.Variable((member,), np.arange(size), {"standard_name": "realization"})
    return (
        state.drop_vars([member], errors="ignore").assign(variables).assign_coords({member: labels})
    )


def everywhere(state: xr.Dataset, time: Hashable) -> xr.Dataset:
    """Return a network that observes each value of a single state, without errors yet."""
    parts, layout = [], layout_of(state, ensemble=False)
    for name, array in layout.arrays(state).items():
        sizes = layout.fields[name].sizes
        valid = np.isfinite(array).ravel()
        columns = {dim: state[dim].variable for dim in sizes} | dict(state[name].coords.variables)
        positions = {
            key: ("obs", column.set_dims(sizes).values.ravel()[valid], column.attrs)
            for key, column in columns.items()
            if column.dims and key != time
        }
        count = int(valid.sum())
        parts.append(xr.Dataset({"variable": ("obs", [str(name)] * count), **positions}))
    joined = xr.concat(parts, "obs", data_vars="all", join="outer")
    return joined.set_coords([name for name in joined.data_vars if name != "variable"])


def prepared(network: object, error_std: Errors | None) -> xr.Dataset:
    """Return a network as observations with errors, with no time, and with zeros as values."""
    if not isinstance(network, xr.Dataset) or "obs" not in network.dims:
        raise TypeError(
            f"network= is a {type(network).__name__} with no dimension 'obs'. Build it with "
            "xda.make_observations; its values are not used."
        )
    if "predicted" in network.variables:
        raise ValueError(
            "network= has 'predicted', which cannot follow the ensemble from cycle to cycle. "
            "Drop it, and give operator= a function."
        )
    size = network.sizes["obs"]
    attrs = network["value"].attrs if "value" in network else {}
    obs = network.compute().assign(value=("obs", np.zeros(size), attrs))
    if error_std is not None:
        obs["error_std"] = "obs", _errors(error_std, obs)
    elif "error_std" not in obs:
        raise TypeError("The observations need an error. Give error_std=.")
    if (time := Observations(obs).counterpart(Coordinate("time", "time"))) is not None:
        if len(np.unique(obs[time].values)) > 1:
            raise ValueError(
                f"network= has several values of {time!r}, but all of it is observed at each "
                "analysis time. Select one time, or use xda.cycle for a network that changes."
            )
        obs = obs.drop_vars([time])
    return obs


def _errors(error_std: Errors, obs: xr.Dataset) -> np.ndarray:
    size = obs.sizes["obs"]
    if isinstance(error_std, Mapping):
        names = np.broadcast_to(obs["variable"].values, size).astype(str).tolist()
        if set(names) != set(error_std):
            raise ValueError(
                f"error_std= names {listed(error_std)}, and the network observes "
                f"{listed(dict.fromkeys(names))}. Give an error for each of those."
            )
        sizes = {k: number(f"error_std[{k!r}]", v, above=True) for k, v in error_std.items()}
        return np.array([sizes[name] for name in names])
    if not np.ndim(error_std):
        return np.full(size, number("error_std", error_std, above=True))
    if np.shape(error_std) != (size,):
        raise ValueError(
            f"error_std= has the shape {np.shape(error_std)}. Give a number, a mapping by "
            f"variable, or one value for each of the {size} observations."
        )
    return np.asarray(error_std, float)


class Nature:
    """The nature run. It is observed on its own grid, and compared on the forecast model's."""

    def __init__(
        self,
        model: ModelLike,
        first: State,
        obs: xr.Dataset,
        operator: Operator,
        to_model_grid: Callable[[xr.Dataset], xr.Dataset] | None,
        seed: int,
        by_member: bool,
    ) -> None:
        self.first, self.obs, self._forecast = first, obs, MemoryForecaster(model, first, by_member)
        self.timeline = self._forecast.timeline
        self._operator, self._convert = operator, to_model_grid
        self._rng = np.random.default_rng(seed)
        self.network = self._located(first)
        self._root = correlation = error_correlation(self.network.observations)
        if correlation is not None:
            check_correlation(correlation, np.arange(self.network.observations.size))
            self._root = matrix_power(correlation, 0.5)

    def _located(self, state: State) -> Network:
        table = Observations(self.obs)
        return locate(state.dataset, table, self._operator, layout=state.layout_now())

    def on_model_grid(self, truth: State) -> xr.Dataset:
        """Return a true state as one state on the forecast model's grid."""
        state = truth.dataset.isel({truth.layout.member: 0}, drop=True)
        converted = state if self._convert is None else self._convert(state)
        if not isinstance(converted, xr.Dataset):
            raise TypeError(f"to_model_grid= returned a {type(converted).__name__}, not a Dataset.")
        return converted

    def arranger(self, layout: Layout) -> Callable[[State], Arrays]:
        """Return a function that gives a true state as the forecast's layout has it."""
        own = self.first.layout.fields
        if self._convert is None and all(
            list(field.sizes) == list(own[name].sizes) for name, field in layout.fields.items()
        ):
            return lambda truth: truth.arrays

        def arranged(truth: State) -> Arrays:
            variables = self.on_model_grid(truth).variables
            return {n: f.arrange(variables[n].compute()) for n, f in layout.fields.items()}

        return arranged

    def _states(self, times: np.ndarray) -> Iterator[State]:
        state = self.first
        for time in times.tolist():
            forecast, failures = self._forecast(state, time)
            if forecast is None:
                raise failures[0]
            yield (state := forecast)

    def unfold(self, times: np.ndarray, layout: Layout) -> Iterator[Moment]:
        """Advance to each time in turn, and observe.

        A small state runs some cycles ahead, so that one call of H serves them all, as if they
        were members.
        """
        first, arranged = self.first, self.arranger(layout)
        size = self.obs.sizes["obs"] + sum(array.size for array in first.arrays.values())
        ahead = max(_VALUES_AHEAD // size, 1) if self.network.is_linear else 1
        follows = self.network.follows_state
        finite = {name: np.isfinite(array) for name, array in first.arrays.items()}
        for geometry, alike in itertools.groupby(self._states(times), lambda state: state.layout):
            network = self.network if geometry is first.layout else None
            while states := list(itertools.islice(alike, 1 if follows else ahead)):
                network = network if network and not follows else self._located(states[0])
                stacked = {n: np.concatenate([state.arrays[n] for state in states]) for n in finite}
                valid = {n: finite[n] & geometry.masks.get(n, True) for n in finite}
                if any((valid[name] & ~np.isfinite(stacked[name])).any() for name in finite):
                    when = self.timeline.clock.show(states[-1].time)
                    raise FloatingPointError(
                        f"The nature run blew up before {when}. Give its model a shorter step."
                    )
                now = network if network.is_linear else network.with_state(states[0].dataset)
                exact = (now.predict(stacked).values.T - now.offset) / now.scale
                noise = self._rng.standard_normal(exact.shape)
                if self._root is not None:
                    noise = (self._root @ noise.T).T
                observed = exact + now.observations.error_std * noise
                yield from map(Moment, map(arranged, states), exact, observed)

    def typical_errors(self) -> dict[Hashable, float]:
        """Return the median error of each observed variable, in its own units."""
        table = self.network.observations
        errors = table.error_std * np.abs(self.network.scale)
        known = {
            n: errors[(table.variable == i) & (errors > 0)] for i, n in enumerate(table.variables)
        }
        return {name: float(np.median(values)) for name, values in known.items() if len(values)}


def perturbed(
    truth: xr.Dataset, members: int, spread: Spread, default: Mapping[Hashable, float], seed: int
) -> xr.Dataset:
    """Add independent noise to copies of the truth. A smaller ensemble is part of a larger one."""
    layout = layout_of(truth, ensemble=False)
    if spread is None or isinstance(spread, Mapping):
        for given in spread or ():
            layout.field(given, "initial_spread=")
        spreads: dict[Hashable, float] = dict(default)
        spreads.update((spread or {}).items())
    else:
        spreads = dict.fromkeys(layout.fields, spread)
    if missing := [name for name in layout.fields if name not in spreads]:
        raise ValueError(
            f"There is no observation error to take the first spread of {listed(missing)} from. "
            f"Give initial_spread={{{missing[0]!r}: ...}}, or ensemble=."
        )
    ensemble = as_ensemble(truth, layout.fields, members, "member")
    arranged = layout_of(ensemble)
    for index, (name, array) in enumerate(arranged.arrays(ensemble).items()):
        noise = np.random.default_rng([seed, index]).standard_normal(array.shape)
        values = (array + number("initial_spread", spreads[name]) * noise).astype(array.dtype)
        ensemble[name] = arranged.variable(ensemble, name, values)
    return ensemble


def first_members(ensemble: object, members: int) -> xr.Dataset:
    """Take members from the start of the user's ensemble. A single state is one member."""
    if not isinstance(ensemble, xr.Dataset):
        raise TypeError(f"ensemble= is a {type(ensemble).__name__}. Give a Dataset.")
    layout = layout_of(ensemble, ensemble=False)
    if layout.members < members:
        raise ValueError(
            f"members={members}, and ensemble= has only {layout.members}. Give it more, or lower "
            "members=."
        )
    if layout.member is None:
        return as_ensemble(ensemble.compute(), layout.fields, 1, "member")
    return ensemble.isel({layout.member: slice(members)}).compute()


def check_alike(truth: xr.Dataset, ensemble: xr.Dataset, layout: Layout) -> None:
    """Refuse a truth that cannot be compared with the ensemble, value by value."""
    fix = (
        "Give to_model_grid= a function that takes the truth to the ensemble's variables and grid."
    )
    for name, field in layout.fields.items():
        if name not in truth.variables or dict(truth.variables[name].sizes) != field.sizes:
            found = dict(truth[name].sizes) if name in truth.variables else "absent"
            raise ValueError(
                f"{name!r} is on {field.sizes} in the ensemble, and {found} in the truth. {fix}"
            )
        units = truth.variables[name].attrs.get("units"), ensemble[name].attrs.get("units")
        if None not in units and units[0] != units[1]:
            raise ValueError(
                f"{name!r} is in {units[1]!r} in the ensemble, and {units[0]!r} in the truth. {fix}"
            )
        for dim in field.sizes:
            ours, theirs = ensemble[dim].values, truth[dim].values
            close = isinstance(ours[0], Real) and np.allclose(ours, theirs, rtol=1e-6)
            if len(ours) > 1 and not (close or np.array_equal(ours, theirs)):
                raise ValueError(
                    f"{dim} is {listed(ours, 3)} in the ensemble, and {listed(theirs, 3)} in the "
                    f"truth. {fix}"
                )
