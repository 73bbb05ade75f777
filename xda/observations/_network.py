"""Observations located on a state, with the operator H that predicts them.

`locate` takes the observations through these steps, each of which returns a new value: read the
positions, find them in the state, convert the values, flag the rows, and build H.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, computed, is_lazy
from xda._messages import listed
from xda._settings import from_json
from xda.conventions._registry import layout_of
from xda.geometry._layout import Layout
from xda.geometry._space import Sites
from xda.kernels._search import site_of
from xda.observations._at_observations import StateAtObservations, with_depth_from_datum
from xda.observations._comparison import (
    Comparison,
    SameQuantity,
    check_standard_name,
    convert_to_predictions,
    convert_to_state,
)
from xda.observations._derive import is_known
from xda.observations._flags import Flag, Rejection, flags_of, reject
from xda.observations._join import PREDICTED_IN, ObservationSets
from xda.observations._land import looks_like_land
from xda.observations._located import Located, locate_variable
from xda.observations._observations import Observations
from xda.observations._operators import (
    DefaultOperator,
    OneOperator,
    Operator,
    OperatorFunction,
    StencilOperator,
    check_operator,
)
from xda.observations._positions import check_latitudes
from xda.observations._profile_columns import kernel_name
from xda.observations._stencil import Stencil
from xda.observations._terms import is_linear
from xda.observations._times import (
    Times,
    TimeWindow,
    check_simultaneous,
    outside_window,
    read_times,
)
from xda.quantities._quantity import Quantity
from xda.quantities._units import units_of

_LAND = "points that are 0 in every member were read as land"


class Prediction(NamedTuple):
    """H(x) on (observation, member), NaN where there is none, and the cells that it read."""

    values: np.ndarray
    flags: np.ndarray
    cells: np.ndarray | None
    #: Sentences that say what was inferred from the state's values.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Network:
    """Everything about a set of observations that does not depend on the state's values."""

    state: xr.Dataset
    layout: Layout
    observations: Observations
    #: The rows of each observed variable and operator, with where they lie in the state.
    located: Sequence[Located]
    #: The variables that `Sites` counts. A derived quantity counts as the chief one it reads.
    names: list[Hashable]
    sites: Sites
    times: Times
    comparison: Comparison
    flags: np.ndarray
    stencil: Stencil
    #: The user's functions among the operators, each with the rows that it is asked for.
    functions: list[tuple[OperatorFunction, np.ndarray]]
    #: Which rows bring their own H(x), and that on (observation, member) if any do.
    precomputed: np.ndarray
    predicted: np.ndarray | None
    #: Whether the observations' positions depend on the state's values.
    follows_state: bool

    def with_state(self, state: xr.Dataset, obs: xr.Dataset | None = None) -> "Network":
        """Return the same network for another state on the same grid, and other observed values."""
        observations = self.observations if obs is None else Observations(obs)
        return replace(self, state=state, observations=observations)

    @property
    def columns(self) -> list[Hashable]:
        """The observations' columns that the operators read, besides their positions."""
        return [name for part in self.located for name in part.columns]

    @property
    def notes(self) -> list[str]:
        """Sentences that say what was converted or inferred, beyond the units."""
        found = [*self.comparison.notes, *(note for part in self.located for note in part.notes)]
        return list(dict.fromkeys(found))

    @cached_property
    def _combined(self) -> dict[str, bool]:
        """For each observed quantity that is computed by a formula, whether that is linear."""
        return {p.name: is_linear(p.combination.term) for p in self.located if p.combination}

    @property
    def scale(self) -> np.ndarray:
        """The factor that takes each observed value, and its error, to the units of H(x)."""
        return self.comparison.scale

    @property
    def offset(self) -> np.ndarray:
        """What is then added to the value."""
        return self.comparison.offset

    @property
    def is_linear(self) -> bool:
        """Whether the stencil's matrix is all of H."""
        return self.predicted is None and not self.functions and all(self._combined.values())

    def require_linear(self, user: str) -> None:
        """Raise unless the stencil's matrix is all of H."""
        if nonlinear := [name for name, linear in self._combined.items() if not linear]:
            raise ValueError(
                f"{user} needs a linear operator, and {listed(nonlinear)} is "
                "no linear function of the state. Use letkf, enkf or ensrf, or convert the "
                "observations to what the state holds, such as components for a speed."
            )
        if not self.is_linear:
            found = "a function as operator=" if self.functions else "the observations' 'predicted'"
            raise ValueError(
                f"{user} needs a linear operator, and cannot use {found}. Use one from "
                "xda.operators; to observe a function of the state, add it to the Dataset "
                "as a variable."
            )

    def require_masks(self, prediction: Prediction, used: np.ndarray) -> None:
        """Raise if a ``used`` observation seems to read land, in a variable that has no mask."""
        if (cells := prediction.cells) is None:
            return
        is_equal = cells[:, 0] == cells[:, -1]
        if is_equal.all() or not is_equal.any():
            return
        used = used.copy()
        for part in self.located:
            if isinstance(part.operator, StencilOperator) and not part.operator.checks_land:
                used[part.rows] = False
        links = self.stencil.matrix(cells)[0]
        obs = site_of(links)
        for name, own in self.stencil.parts.items():
            chosen = used[obs] & (links.source >= own.start) & (links.source < own.stop)
            quantity, values = self.layout.fields[name].quantity, cells[links.source[chosen]]
            found = name not in self.layout.masks and looks_like_land(quantity, obs[chosen], values)
            if found:
                raise ValueError(
                    f"{self.layout.missing_grid}Observation {found[0]} reads a point where "
                    f"{name!r} is {found[1]:g} in every member, far from the points beside it. If "
                    "that is land or lies under the sea floor, give open_ensemble the model's grid "
                    "file as grid=, or name a mask with ds.da.identify(mask=). If it is a true "
                    "value, pass operator=xda.operators.Linear()."
                )

    def require_positions(self) -> None:
        """Raise if some observations could not be placed horizontally."""
        for part in reversed(self.located):
            if part.horizontal.error:
                raise part.horizontal.error

    def observed(self, values: np.ndarray, prediction: Prediction) -> np.ndarray:
        """Return the observed values as they are compared with H(x), in its units."""
        return self.comparison.observed(values, prediction.values)

    def evaluate(
        self, function: OperatorFunction, arrays: Arrays, rows: np.ndarray, eager: bool
    ) -> Array:
        """Call a user's operator on a state. Return H(x) on (row, member); it may be lazy."""
        variables = {
            name: self.layout.variable(self.state, name, array) for name, array in arrays.items()
        }
        result = function(self.state.assign(variables), self.observations.dataset.isel(obs=rows))
        values = _by_member(result, self.state, self.layout, len(rows), "What operator= returned")
        if eager or not is_lazy(values):
            values = np.asarray(values, float)
        scale, offset, _ = self.comparison.of_result(result, rows)
        converted: Array = values * scale + offset
        return converted

    def predict(
        self, arrays: Arrays, predicted: np.ndarray | None = None, cells: np.ndarray | None = None
    ) -> Prediction:
        """Apply H to a state.

        ``predicted`` stands in for the observations' own, and ``cells`` for what the stencil reads.
        """
        flags, notes = self.flags.copy(), []
        if self.stencil.cells:
            (cells,) = computed(self.stencil.read(arrays)) if cells is None else (cells,)
            self.layout.check_masks(self.stencil.cells, cells)
            values, masked = self.stencil.apply(cells)
            reject(flags, masked, Flag.MASKED_STATE)
            notes = [f"{name}: {_LAND}" for name in self.stencil.land(cells)]
        else:
            values = np.zeros((self.observations.size, self.layout.members))
        if self.predicted is not None:
            given = self.predicted if predicted is None else predicted
            values[self.precomputed] = given[self.precomputed]
        for function, rows in self.functions:
            values[rows] = self.evaluate(function, arrays, rows, eager=True)
        if self._combined or not self.is_linear:
            reject(flags, ~np.isfinite(values).all(axis=1), Flag.NO_PREDICTION)
        if flags.any():
            values[flags != Flag.USED] = np.nan
        return Prediction(self.comparison.continuous(values), flags, cells, tuple(notes))


def locate(
    state: xr.Dataset,
    obs: ObservationSets | Observations,
    operator: Operator = None,
    time_window: TimeWindow = None,
    layout: Layout | None = None,
) -> Network:
    """Find the observations in a state, and build the operator H that predicts them."""
    layout = layout or layout_of(state, ensemble=False)
    observations = obs if isinstance(obs, Observations) else Observations(obs)
    operators = _operators(layout, observations, from_json(operator, "operator"))
    if layout.space and layout.space.geographic:
        check_latitudes(observations)
    times = read_times(layout, observations, time_window)
    at = StateAtObservations(state, layout, observations, times, np.full(observations.size, np.nan))
    at = at._replace(observations=with_depth_from_datum(at))
    located = [part for chosen in operators for part in locate_variable(at, *chosen)]

    names: list[Hashable] = list(dict.fromkeys([*layout.fields, *map(_counted, located)]))
    sites = _sites(observations, times, located, names)
    times = times._replace(seconds=sites.t)
    comparison = _compare(at._replace(times=times, z=sites.z), located)
    flags = _flags(located, comparison, outside_window(times, time_window))
    used = flags == Flag.USED
    if time_window is None and times.given:
        has_value = np.isfinite(observations.value)
        check_simultaneous(layout, times, used & has_value)

    direct = [part.location for part in located if part.location and not part.combination]
    stencil = Stencil(direct, used, [part.combination for part in located if part.combination])
    precomputed, predicted = np.zeros(observations.size, bool), None
    for _, rows, one in operators:
        precomputed[rows] = one is None
    if precomputed.any():
        given, size = observations.dataset["predicted"], observations.size
        predicted = np.asarray(_by_member(given, state, layout, size, "obs['predicted']"), float)
    return Network(
        state=state,
        layout=layout,
        observations=observations,
        located=located,
        names=names,
        sites=sites,
        times=times,
        comparison=comparison,
        flags=flags,
        stencil=stencil,
        functions=_functions(located, used),
        precomputed=precomputed,
        predicted=predicted,
        follows_state=at.observations is not observations,
    )


def _by_member(
    predicted: object, state: xr.Dataset, layout: Layout, count: int, what: str
) -> Array:
    """Return H(x) on (observation, member), with the members matched by label."""
    member, size = layout.member, layout.members
    dims = [dim for dim in getattr(predicted, "dims", ()) if dim != "obs"]
    if (
        not isinstance(predicted, xr.DataArray)
        or len(dims) != 1
        or predicted.sizes.get("obs") != count
    ):
        found = dict(predicted.sizes) if hasattr(predicted, "sizes") else type(predicted).__name__
        raise ValueError(
            f"{what} is {found}. It must be a DataArray on (obs: {count}, {member}: {size})."
        )
    values: Array = predicted.transpose("obs", dims[0]).data
    theirs, ours = predicted.indexes.get(dims[0]), state.indexes.get(member)
    if theirs is not None and ours is not None and not theirs.equals(ours):
        if not theirs.is_unique or (index := theirs.get_indexer(ours)).min() < 0:
            raise ValueError(
                f"{what} has the members {listed(theirs)}, and the ensemble {listed(ours)}. "
                "Label them alike, or drop the labels to match by position: "
                f".drop_vars({dims[0]!r})."
            )
        return values[:, index]
    if values.shape[1] != size:
        raise ValueError(
            f"{what} has {values.shape[1]} members, and the ensemble {size}. Give one for each."
        )
    return values


def _operators(
    layout: Layout, observations: Observations, operator: Operator
) -> list[tuple[str, np.ndarray, OneOperator | None]]:
    """Choose the operator for the rows of each variable. None stands for their own "predicted"."""
    check_operator(operator)
    has_own = np.zeros(observations.size, bool)
    if (predicted := observations.dataset.variables.get("predicted")) is not None:
        others = [dim for dim in predicted.dims if dim != "obs"]
        known = np.broadcast_to(predicted.notnull().any(others).values, observations.size)
        has_own = ~observations.in_sets_without(known)
    given: dict[Hashable, OneOperator | None]
    if isinstance(operator, Mapping):
        given = dict(operator.items())
    elif predicted is not None and has_own.all() and operator is not None:
        raise ValueError(
            f"operator={operator!r} would be ignored, because the observations have "
            "'predicted'. Leave it out, or pass obs.drop_vars('predicted')."
        )
    else:
        given = dict.fromkeys(observations.variables, operator)
    for name, one in given.items():
        is_idle = name not in observations.variables and observations.size and not callable(one)
        if is_idle and not is_known(layout, str(name)):
            layout.field(name, "operator=")  # raises if the name is misspelled
    chosen: list[tuple[str, np.ndarray, OneOperator | None]] = []
    for code, name in enumerate(observations.variables):
        rows, one = np.flatnonzero(observations.variable == code), given.get(name)
        # An operator that is given for a variable by name replaces its "predicted".
        own = has_own[rows] & (one is None or not isinstance(operator, Mapping))
        chosen += [
            (name, rows[~own], DefaultOperator() if one is None else one),
            (name, rows[own], None),
        ]
    _check_no_kernel(observations, chosen)
    return [one for one in chosen if len(one[1])]


def _check_no_kernel(
    observations: Observations, chosen: Sequence[tuple[str, np.ndarray, OneOperator | None]]
) -> None:
    """Refuse to take retrievals for values at a point, unless an operator was given for them."""
    if (name := kernel_name(observations.dataset.variables)) is None:
        return
    kernel = observations.dataset.variables[name].notnull()
    has_kernel = kernel.any([dim for dim in kernel.dims if dim != "obs"]).values
    for variable, rows, one in chosen:
        if (
            isinstance(one, DefaultOperator)
            and np.broadcast_to(has_kernel, observations.size)[rows].any()
        ):
            raise ValueError(
                f"The observations of {variable!r} have the averaging kernel {name!r}, so they are "
                f"no values at a point. Pass operator=xda.operators.Retrieval({name!r}, "
                "levels=..., a_priori=...) or, to ignore the kernel, "
                "operator=xda.operators.Linear()."
            )


def _counted(part: Located) -> Hashable:
    """Name the variable as which some observations count in localization."""
    return part.location.field.name if part.location else part.name


def _sites(
    observations: Observations, times: Times, located: Sequence[Located], names: list[Hashable]
) -> Sites:
    """Collect the positions between which localization measures distances."""
    size = observations.size
    variable, place = np.empty(size, np.int64), ~np.arange(size)
    sites = Sites(np.empty((size, 3)), np.empty(size), times.seconds.copy(), variable, place)
    for part in located:
        sites.xyz[part.rows], sites.z[part.rows] = part.horizontal.xyz, part.z
        sites.variable[part.rows] = names.index(_counted(part))
        if location := part.location:
            sites.z[location.rows] = location.z
            if location.seconds is not None:
                sites.t[location.rows] = location.seconds
    return sites


def _compare(at: StateAtObservations, located: Sequence[Located]) -> Comparison:
    """Find the conversion of each observed value to the units of its H(x)."""
    layout, observations = at.layout, at.observations
    groups: list[SameQuantity] = []
    for part in located:
        if part.groups:
            groups += part.groups
        elif part.location:
            found = convert_to_state(at, part.location.field, part.rows)
            if part.location.kind == "weighted":  # a weighted sum may have any value
                found = (one._replace(quantity=Quantity(one.quantity.units)) for one in found)
            groups += found
        elif part.operator is not None:
            groups += convert_to_predictions(layout, observations, part.name, part.rows, None)
        else:
            codes, words = observations.stated(PREDICTED_IN)
            for code in np.unique(codes[part.rows]):
                units = words[code] or units_of(observations.dataset["predicted"]) or ""
                rows = part.rows[codes[part.rows] == code]
                for group in convert_to_predictions(layout, observations, part.name, rows, units):
                    what = "The values of obs['predicted']"
                    check_standard_name(observations.dataset["predicted"], group, what)
                    groups.append(group)
    return Comparison.of(layout, observations, groups)


def _flags(
    located: Sequence[Located], comparison: Comparison, in_time: list[Rejection]
) -> np.ndarray:
    """Give each observation the first reason that any step found to reject it."""
    # A conversion is NaN where it needs a position that the observation lacks.
    unconverted = np.flatnonzero(np.isnan(comparison.scale + comparison.offset))
    rejections = [rejection for part in located for rejection in part.rejections]
    rejections += [Rejection(unconverted, Flag.MISSING_POSITION), *in_time]
    return flags_of(comparison.observations.size, rejections)


def _functions(
    located: Sequence[Located], used: np.ndarray
) -> list[tuple[OperatorFunction, np.ndarray]]:
    """Pair each of the user's functions with the used rows of the variables that it is for."""
    functions = {
        id(part.operator): part.operator
        for part in located
        if part.operator is not None and not isinstance(part.operator, StencilOperator)
    }
    pairs = [
        (function, np.sort(np.concatenate([p.rows for p in located if p.operator is function])))
        for function in functions.values()
    ]
    return [(function, rows[used[rows]]) for function, rows in pairs if used[rows].any()]
