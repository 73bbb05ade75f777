"""Reconstructions: one fixed prior, analysed anew for each of many times."""

import json
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Data, as_text
from xda._cluster import shared_delayed
from xda._messages import prefixed_errors
from xda._settings import as_attribute, seed_from, switch
from xda.analysis._analyse import as_dataset
from xda.analysis._driver import passes_screening
from xda.analysis._reuse import is_linear, mean_shifts
from xda.conventions._registry import layout_of
from xda.cycling._assimilate import Analysed, Assimilator
from xda.cycling._epochs import Epochs, epochs_of
from xda.cycling._seeds import derived
from xda.cycling._selection import Selection
from xda.cycling._state import State
from xda.cycling._windows import Span, Times
from xda.filters._calling import Method, MethodLike, locate_with
from xda.geometry._layout import Layout
from xda.geometry._names import referenced
from xda.geometry._roles import identify
from xda.io.write._cf import without_packing
from xda.observations._join import ObservationSets
from xda.observations._observations import Observations
from xda.observations._operators import has_weights
from xda.quantities._angles import unwrapped

Variables: TypeAlias = dict[Hashable, xr.Variable]

_CHUNK_BYTES = 64_000_000
_MOST_TIMES_IN_A_CHUNK = 50
_FEWEST_TO_SHARE = 3  # sharing a gain costs about two analyses


def reconstruct(
    prior: Data,
    obs: ObservationSets,
    *,
    times: Times | None = None,
    interval: Span = None,
    method: MethodLike = "ensrf",
    summary: bool = False,
    seed: int | None = None,
    **settings: object,
) -> Data:
    """Analyse one fixed prior anew for each time, as in a palaeoclimate reconstruction.

    No forecast links the times (Hakim et al. 2016). The prior is read once, and held in memory.
    With ``ensrf`` and ``letkf``, the times that have the same observing network share one gain,
    which is far quicker. They cannot share it with a function or weights as ``operator``, with
    correlated errors, or if anything makes the analysis nonlinear or random, as bounds do.

    Parameters
    ----------
    prior : Dataset or DataArray
        The ensemble for all times. Its members may be the years of a long simulation:
        ``run.da.identify(member="time")``.
    obs : Dataset
        The observations of all times. They may have ``time_bounds``, and their own ``predicted``.
    times : sequence, optional
        The times to analyse; by default each distinct time of the observations. An observation
        counts at the nearest. One whose period spans n times counts at each of them, with n times
        its error variance. For one such proxy, this moves each mean exactly as a joint analysis of
        all n would, but the spread shrinks somewhat more.
    interval : duration or float, optional
        The spacing of the times; with ``times``, the width of each one's window. For dates,
        ``"1 year"`` and ``"3 months"`` follow the calendar.
    method : str or function
        The filter.
    summary : bool
        Return ``<name>_mean`` and ``<name>_spread`` of each variable, and not its members.
    seed : int, optional
        Each time's seed follows from it. It is drawn if absent.
    **settings
        The filter's keywords. ``localization="auto"`` is chosen once, at the time that has the most
        observations.

    Returns
    -------
    Dataset or DataArray
        The analyses on ``time``, lazily. A time without observations has the prior.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(
    ...     variable="u", value=[2.0, -4.0], error_std=2.0, x=0.0, time=[1815, 1816]
    ... )
    >>> years = xda.reconstruct(prior, obs, localization=None, summary=True)
    >>> years.u_mean.values.round(6).tolist()
    [[1.0], [-2.0]]
    """
    if settings.get("time_window") is not None:
        raise TypeError("reconstruct has no time_window=. Give the windows' width as interval=.")
    seed = seed_from(seed)
    analyse, table = Method(method, settings), Observations(obs)
    epochs = epochs_of(table.dataset, times, interval)
    state, layout = _timeless(as_dataset(prior, table.dataset), analyse)
    selection = Selection(_at_one_time(table.dataset, epochs))
    job = _Reconstruction(
        state,
        layout,
        selection,
        epochs.times,
        epochs.rows,
        analyse,
        seed,
        switch("summary", summary),
    )
    networks = _row_codes(selection.obs, epochs, analyse)
    job, first = job.with_auto_resolved(networks)
    groups = _groups(networks, job) if first.shares_gain else []
    kept = state.drop_vars(job.names) if summary else state
    result = kept.assign(_lazily(job, groups, first.variables)).assign_coords(time=epochs.times)
    if summary:
        others = {n: v for n, v in kept.data_vars.variables.items() if n in layout.fields}
        result = result.drop_vars(others).assign(job.finished(others))
        result = result.drop_dims([layout.member], errors="ignore")
    attrs = first.attrs | {
        "xda_settings": json.dumps(job.method.recorded() | {"seed": seed}),
        "xda_seed": as_attribute(seed),
        "xda_observations_sha256": table.sha256(),
    }
    if isinstance(prior, xr.Dataset) or summary:
        return result.assign_attrs(attrs)
    return result[job.names[0]].rename(prior.name).assign_attrs(attrs)


def _timeless(prior: xr.Dataset, method: Method) -> tuple[xr.Dataset, Layout]:
    """Read the prior, and take away its own time."""
    layout = layout_of(prior, ensemble=method.needs_ensemble)
    if layout.member == "time":
        labels = prior.get_index("time").values
        prior = prior.drop_vars(
            ["time", *referenced(prior["time"].variable, "bounds")], errors="ignore"
        )
        prior = prior.rename_dims(time="member").assign_coords(member=labels)
        prior = identify(prior, member="member")
    for axis in {f.time.coordinate.name: f.time for f in layout.fields.values() if f.time}.values():
        if len(axis.values) > 1:
            raise ValueError(
                f"The prior has {len(axis.values)} times, and reconstruct uses one prior for all. "
                f"Select one, such as ds.isel({axis.dim}=0), or take the mean."
            )
        prior = prior.drop_vars([axis.coordinate.name]).squeeze([axis.dim] if axis.dim else [])
    prior = prior.drop_vars(["time"], errors="ignore").compute()
    return prior, layout_of(prior, ensemble=method.needs_ensemble)


def _at_one_time(obs: xr.Dataset, epochs: Epochs) -> xr.Dataset:
    """Restate each observation of a period as what it says of one analysis time within it."""
    methods = as_text(obs["cell_method"].values) if "cell_method" in obs else np.array("")
    if (np.isin(methods, ("maximum", "minimum")) & (epochs.spans > 1)).any():
        raise ValueError(
            "An observation's cell_method is a maximum or a minimum, over a period that spans "
            "several analyses. It cannot be shared among them: give longer steps with times=."
        )
    is_sum = methods == "sum"
    obs = obs.drop_vars([*epochs.columns[1:], "cell_method", "time_bounds_units"], errors="ignore")
    obs, parts = obs.compute(), np.where(is_sum, epochs.spans, 1)  # a sum is shared among them
    time = obs.variables[epochs.columns[0]].copy(deep=False)
    time.attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    value = obs["value"].copy(data=obs["value"].values / parts)
    error = value.copy(data=obs["error_std"].values * np.sqrt(epochs.spans) / parts)
    error.attrs = obs["error_std"].attrs
    return obs.assign({epochs.columns[0]: time, "value": value, "error_std": error})


def _row_codes(obs: xr.Dataset, epochs: Epochs, method: Method) -> np.ndarray | None:
    """Give rows the same code if they differ only in value and time; None if that is unknown."""
    operator = method.operator
    operators = operator.values() if isinstance(operator, Mapping) else [operator]
    if has_weights(operator) or any(map(callable, operators)) or "error_correlation" in obs:
        return None
    codes = np.isfinite(obs["value"].values).astype(np.uint64)
    for name, variable in obs.variables.items():
        if "obs" in variable.dims and name not in ("obs", "value", *epochs.columns):
            for column in variable.transpose(..., "obs").values.reshape(-1, len(codes)):
                text = column.astype(object) if column.dtype.kind in "UST" else column
                codes = pd.util.hash_array(codes) ^ pd.util.hash_array(text)
    return codes


def _groups(codes: np.ndarray | None, job: "_Reconstruction") -> list[list[int]]:
    """Collect the times that have the same network, in lots whose means fit in a chunk."""
    same = defaultdict(list)
    for number, rows in enumerate(job.rows):
        if codes is not None and len(rows):
            same[codes[rows].tobytes()].append(number)
    size = sum(8 * job.state[name].size for name in job.names) // job.layout.members
    most = max(_CHUNK_BYTES // size, job.layout.members, _FEWEST_TO_SHARE)
    lots = [lot[i : i + most] for lot in same.values() for i in range(0, len(lot), most)]
    return [lot for lot in lots if len(lot) >= _FEWEST_TO_SHARE]


class _First(NamedTuple):
    """What the one analysis that is made during the call has shown."""

    variables: Variables
    attrs: dict[Hashable, object]
    shares_gain: bool


class _Shared(NamedTuple):
    """The analysis of one time, and how its mean moves at the others that have its network."""

    numbers: list[int]
    variables: Variables
    shifts: Variables


@dataclass(frozen=True, eq=False)
class _Reconstruction:
    """All that the analysis of any one time needs."""

    state: xr.Dataset
    layout: Layout
    selection: Selection
    times: xr.Variable
    rows: list[np.ndarray]
    method: Method
    seed: int
    summary: bool

    @property
    def names(self) -> list[Hashable]:
        """The variables that change."""
        return Assimilator.of(self.method).updated(self.layout)

    def with_auto_resolved(self, codes: np.ndarray | None) -> tuple["_Reconstruction", _First]:
        """Check all observations, and analyse the fullest time. Keep what "auto" chose there."""
        finite = np.isfinite(self.selection.values)
        number = int(np.argmax([finite[rows].sum() for rows in self.rows]))
        if codes is not None:
            distinct = self.selection.observations(np.sort(np.unique(codes, return_index=True)[1]))
            locate_with(self.state, distinct, self.method.settings | {"time_window": "all"})
        job, analysed = self, self.analysed(number, is_first=True)
        attrs = analysed.state.dataset.attrs | {"xda_method": self.method.name}
        if attrs.pop("xda_observations_used", None) is not None:
            del attrs["xda_observations_rejected"]
            attrs["history"] = f"{attrs['history'].rpartition(', ')[0]}, {len(self.rows)} times"
        if analysed.outcome and (chosen := analysed.outcome.observed.update.chosen):
            job = replace(
                self, method=Method(self.method.function, self.method.settings | {**chosen})
            )
            analysed = job.analysed(number)
        outcome = analysed.outcome
        shares = codes is not None and outcome is not None and is_linear(outcome)
        return job, _First(job.variables(analysed.state), attrs, shares)

    def analysed(self, number: int, is_first: bool = False) -> Analysed:
        """Analyse one time. Only the first, with the most observations, must have any to use."""
        assimilate = Assimilator.of(
            self.method, time_window="all", allow_empty=not is_first, warnings=is_first
        )
        prior = State(self.state, self.layout)
        obs = self.selection.window(self.rows[number], self.method.operator)
        with self._naming(number):
            return assimilate(
                prior, obs, (derived(self.seed, number),), assimilate.first_learned(prior)
            )

    def _naming(self, number: int) -> AbstractContextManager[None]:
        return prefixed_errors(f"At the time {self.times.values[number]}")

    def variables(self, analysis: State) -> Variables:
        """Return the variables of an analysis as the result has them."""
        changed = {n: self.layout.variable(self.state, n, a) for n, a in analysis.changed.items()}
        return self.finished(
            {n: changed.get(n, analysis.template.variables[n]) for n in self.names}
        )

    def finished(self, variables: Variables) -> Variables:
        """Reduce the members to their mean and spread, if that is asked for."""
        if not self.summary:
            return variables
        moments: Variables = {}
        for name, variable in variables.items():
            others = [dim for dim in variable.dims if dim != self.layout.member]
            variable = variable.set_dims([self.layout.member, *others])
            values, dims = variable.values, variable.dims[1:]
            if period := self.layout.directions.get(name):
                values = unwrapped(values, period)
            mean = values.mean(axis=0)
            squares = np.einsum("k...,k...->...", values - mean, values - mean)
            spread = np.sqrt(squares / (len(values) - 1 or np.nan)).astype(mean.dtype)
            attrs = without_packing({}, variable.attrs)[1]
            about = {key: v for key, v in attrs.items() if key in ("units", "grid_mapping")}
            about["long_name"] = f"ensemble standard deviation of {name}"
            moments[f"{name}_mean"] = xr.Variable(dims, mean % period if period else mean, attrs)
            moments[f"{name}_spread"] = xr.Variable(dims, spread, about)
        return moments

    def analysis(self, number: int) -> Variables:
        """Analyse one time on its own."""
        if not len(self.rows[number]):
            return self.variables(State(self.state, self.layout))
        return self.variables(self.analysed(number).state)

    def shared(self, numbers: list[int]) -> _Shared | None:
        """Analyse one of some times with one network, and find the means of the others.

        A time at which the screening rejects anything has another gain, and is left out.
        """
        values = {number: self.selection.values[self.rows[number]] for number in numbers}
        analysed = self.analysed(numbers[0])
        if analysed.outcome is None or not is_linear(analysed.outcome):
            return None
        for number in numbers:
            with self._naming(number):
                if not passes_screening(analysed.outcome, values[number]):
                    del values[number]
        if not values:
            return None
        if numbers[0] not in values:
            analysed = self.analysed(next(iter(values)))
        assert analysed.outcome is not None
        arrays = mean_shifts(analysed.outcome, np.stack([*values.values()], axis=1))
        shifts = {
            f"{name}_mean" if self.summary else name: xr.Variable(
                ["time", *self.layout.fields[name].sizes], array
            )
            for name, array in arrays.items()
        }
        return _Shared(list(values), self.variables(analysed.state), shifts)

    def chunk(self, numbers: range, *groups: _Shared | None) -> dict[Hashable, np.ndarray]:
        """Return the analyses of some consecutive times."""
        known = {n: (one, i) for one in groups if one for i, n in enumerate(one.numbers)}
        arrays: dict[Hashable, np.ndarray] = {}
        for place, number in enumerate(numbers):
            group, i = known.get(number, (None, 0))
            for name, variable in (group.variables if group else self.analysis(number)).items():
                if name not in arrays:
                    arrays[name] = np.empty((len(numbers), *variable.shape), variable.dtype)
                if group and name in group.shifts:
                    shift = group.shifts[name][i].set_dims(variable.dims).values
                    np.add(variable.values, shift, out=arrays[name][place, ...])
                else:
                    arrays[name][place] = variable.values
        return arrays


def _lazily(job: _Reconstruction, groups: Sequence[list[int]], like: Variables) -> Variables:
    """Build the graph: a task for each shared gain, and one for each chunk of times."""
    import dask
    import dask.array

    node, count = shared_delayed(job, "xda-prior"), len(job.rows)
    gains = [dask.delayed(_Reconstruction.shared, pure=True)(node, group) for group in groups]
    group_of = {number: i for i, group in enumerate(groups) for number in group}
    size = _CHUNK_BYTES // sum(variable.nbytes for variable in like.values())
    size = min(max(size, 1), _MOST_TIMES_IN_A_CHUNK)
    parts = defaultdict(list)
    for first in range(0, count, size):
        numbers = range(first, min(first + size, count))
        needed = [gains[i] for i in sorted({group_of[n] for n in numbers if n in group_of})]
        chunk = dask.delayed(_Reconstruction.chunk, pure=True)(node, numbers, *needed)
        for name, one in like.items():
            shape = (len(numbers), *one.shape)
            parts[name].append(dask.array.from_delayed(chunk[name], shape, one.dtype))
    return {
        name: xr.Variable(
            ("time", *one.dims),
            dask.array.concatenate(parts[name]),
            without_packing({}, one.attrs)[1],
        )
        for name, one in like.items()
    }
