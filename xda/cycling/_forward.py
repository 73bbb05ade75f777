"""The forward model of `esmda`: its output, and the predictions of the observations in that."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Data
from xda.analysis._analyse import as_dataset
from xda.analysis._members import DamagedMembersError, Extremes, blown_up
from xda.cycling._model_runs import Runs, run_model
from xda.filters._calling import locate_with
from xda.kernels._columns import FILL

Forward = Callable[..., Data]

_MEMBER = {"standard_name": "realization"}
_MEANING = ["units", "standard_name", "units_metadata"]


def run_forward(forward: Forward, ensemble: Data, member: Hashable, by_member: bool) -> Runs:
    """Run a model that is a function."""
    output, failures = run_model(partial(_checked, forward), ensemble, member, by_member)
    if output is None or by_member:
        return Runs(output, failures)
    return Runs(_in_order(output.compute(), ensemble, member), failures)


def without_damaged(runs: Runs, member: Hashable) -> Runs:
    """Count a member as failed too if its output lacks values, or has blown up."""
    output, failures = runs
    if output is None:
        return runs
    left = np.delete(np.arange(output.sizes[member] + len(failures)), list(failures))
    lacking = _incomplete(output, member)
    wild = np.zeros_like(lacking)
    wild[~lacking] = _blown_up(output.isel({member: ~lacking}), member)
    for found, damage in ((lacking, "has missing values"), (wild, "has blown up")):
        error = DamagedMembersError(f"its output {damage}")
        failures = {**failures, **dict.fromkeys(left[found].tolist(), error)}
    return Runs(
        output.drop_vars([member], errors="ignore").isel({member: ~lacking & ~wild}), failures
    )


def _checked(forward: Forward, ensemble: Data) -> Data:
    output = forward(ensemble)
    if not isinstance(output, xr.Dataset | xr.DataArray):
        raise TypeError(
            "forward must return a DataArray on 'obs' and the members, or a Dataset in which the "
            "observations can be located. Wrap an array: xr.DataArray(values, dims=...)."
        )
    return output


def _in_order(output: Data, ensemble: Data, member: Hashable) -> Data:
    """Match the output's members to the ensemble's, by label if both have labels."""
    if output.sizes.get(member) != ensemble.sizes[member]:
        raise ValueError(
            f"forward returned {dict(output.sizes)}. Return all {ensemble.sizes[member]} members "
            f"on {member!r}, with NaN for one that failed; or pass by_member=True."
        )
    ours, theirs = ensemble.indexes.get(member), output.indexes.get(member)
    if ours is None or theirs is None or ours.equals(theirs):
        return output
    if set(ours) != set(theirs):
        raise ValueError(
            f"forward returned other labels on {member!r} than it was given. Keep the ensemble's, "
            "or return none."
        )
    return output.sel({member: ours})


def _incomplete(output: Data, member: Hashable) -> np.ndarray:
    """Find the members that lack all values, or lack some that most of the others have."""
    failed = np.zeros(output.sizes[member], bool)
    for members in _numbers(output, member):
        present = np.abs(members) < FILL
        alive = present.any(axis=1)
        if alive.any():
            failed |= ~present[:, present[alive].mean(axis=0) >= 0.5].all(axis=1) | ~alive
        elif isinstance(output, xr.DataArray):
            failed[:] = True
    return failed


def _blown_up(output: Data, member: Hashable) -> np.ndarray:
    failed = np.zeros(output.sizes[member], bool)
    for members in _numbers(output, member) if len(failed) else ():
        failed |= blown_up(members, Extremes.of(members))
    return failed


def _numbers(output: Data, member: Hashable) -> Iterator[np.ndarray]:
    """Yield each variable of floating-point numbers on (member, value)."""
    for array in [output] if isinstance(output, xr.DataArray) else output.data_vars.values():
        if member in array.dims and array.dtype.kind == "f":
            yield array.transpose(member, ...).values.reshape(output.sizes[member], -1)


class Predicted(NamedTuple):
    """Observations with their H(x), and the way back to the units in which they were given."""

    obs: xr.Dataset
    scale: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0


def with_predictions(
    obs: xr.Dataset, output: Data, member: Hashable, settings: Mapping[str, object]
) -> Predicted:
    """Give the observations the column ``predicted``, from what a forward model returned."""
    if isinstance(output, xr.DataArray) and "obs" in output.dims:
        if settings.get("operator") is not None:
            raise ValueError(
                "operator= would be ignored, because forward returns the predictions. Leave it out."
            )
        if dict(output.sizes) != {"obs": obs.sizes["obs"], member: output.sizes[member]}:
            raise ValueError(
                f"forward returned {dict(output.sizes)}. Return one value for each member and each "
                f"of the {obs.sizes['obs']} observations."
            )
        if "obs" in output.indexes and "obs" in obs.indexes:
            output = output.sel(obs=obs.indexes["obs"])
        return Predicted(obs.assign(predicted=output.variable.transpose("obs", member)))
    state = as_dataset(output, obs)
    state = state.assign_coords({member: (member, np.arange(state.sizes[member]), _MEMBER)})
    network = locate_with(state, obs, settings)
    prediction = network.predict(network.layout.arrays(state))
    table = network.observations
    # The values are converted here, where the quantity of H(x) is known.
    converted = table.dataset.drop_vars(_MEANING, errors="ignore").assign(
        value=("obs", network.observed(table.value, prediction)),
        error_std=("obs", table.error_std * np.abs(network.scale)),
        predicted=(("obs", member), prediction.values),
    )
    return Predicted(converted, network.scale, network.offset)
