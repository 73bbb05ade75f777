"""Running a forward model on an ensemble, and finding the members whose runs failed."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Data
from xda._progress import compute
from xda.analysis._analyse import as_dataset
from xda.analysis._members import Extremes, blown_up
from xda.filters._calling import locate_with
from xda.kernels._columns import FILL

Forward = Callable[..., Data]

_MEMBER = {"standard_name": "realization"}
_MEANING = ["units", "standard_name", "units_metadata"]


class Runs(NamedTuple):
    """What the members that succeeded gave, and why the others failed."""

    output: Data | None  # None if all failed
    kept: np.ndarray  # the positions of the members that succeeded
    reasons: dict[int, str]  # by position


def run_forward(forward: Forward, ensemble: Data, member: Hashable, by_member: bool) -> Runs:
    """Run the model. A member fails by an exception in its own run, or by missing values."""
    kept, reasons = np.arange(ensemble.sizes[member]), {}
    if by_member:
        import dask

        task = dask.delayed(partial(_one_member, forward), name="xda-forward", pure=False)
        results = compute(*(task(ensemble.isel({member: k})) for k in kept), progress=False)
        reasons = {k: result for k, result in enumerate(results) if isinstance(result, str)}
        kept = np.delete(kept, list(reasons))
        if not len(kept):
            return Runs(None, kept, reasons)
        parts = [_checked(results[k]).drop_vars([member], errors="ignore") for k in kept]
        output = xr.concat(parts, member, coords="different", compat="equals", join="exact")  # type: ignore[call-overload]
    else:
        # A model that works in place must not change the ensemble.
        output = _checked(forward(ensemble.copy(deep=True))).compute()
        output = _in_order(output, ensemble, member)
    incomplete = _incomplete(output, member)
    reasons |= dict.fromkeys(kept[incomplete].tolist(), "its output has missing values")
    wild = np.zeros_like(incomplete)
    wild[~incomplete] = _blown_up(output.isel({member: ~incomplete}), member)
    reasons |= dict.fromkeys(kept[wild].tolist(), "its output has blown up")
    incomplete |= wild
    output = output.drop_vars([member], errors="ignore").isel({member: ~incomplete})
    return Runs(output, kept[~incomplete], reasons)


def _one_member(forward: Forward, one: Data) -> object:
    try:
        output = forward(one.copy(deep=True))
        is_data = isinstance(output, xr.Dataset | xr.DataArray)
        return output.compute(scheduler="synchronous") if is_data else [output]
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _checked(output: object) -> Data:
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
