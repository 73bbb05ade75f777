"""Running a user's model on an ensemble, and going on without the members whose runs fail."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Data, is_lazy
from xda._messages import listed, warn
from xda._progress import compute
from xda._settings import whole
from xda.analysis._members import DamagedMembersError

if TYPE_CHECKING:
    from dask.delayed import Delayed

#: Why each of some members has failed, by its position in the ensemble.
Failures = Mapping[int, Exception]


class TooFewMembersError(DamagedMembersError, RuntimeError):
    """So many runs of a model have failed that fewer than ``min_members`` are left."""


class RunError(RuntimeError):
    """One member's run of an `ExternalModel` has failed."""

    def __init__(self, reason: str, log: str) -> None:
        super().__init__(reason, log)
        #: What went wrong, in a few words, and a sentence with the log's path and its last lines.
        self.reason, self.log = reason, log


class Runs(NamedTuple):
    """What the members that succeeded gave, and why the others failed."""

    output: Data | None  # None if all failed
    failures: Failures


def run_model(
    model: Callable[[Data], Data],
    ensemble: Data,
    member: Hashable,
    by_member: bool,
    fixed: Collection[Hashable] | None = None,
) -> Runs:
    """Call a model on the whole ensemble, or on each member as a dask task.

    Only a member's own run can fail, by raising an error. ``fixed`` is given for a model that
    returns a state like its input, and names the variables that all members share. The members'
    states then stay in dask's memory, if the ensemble is there.
    """
    if not by_member:
        return Runs(model(_own_copy(ensemble)), {})
    import dask

    task = dask.delayed(partial(_one_member, model), name="xda-model", pure=False)
    runs = [task(ensemble.isel({member: k})) for k in range(ensemble.sizes[member])]
    if fixed is not None and ensemble.__dask_graph__() is not None:
        outputs = _held_by_dask(dask.persist(*runs))
    else:
        outputs = list(compute(*runs, progress=False))
    failures = {k: one for k, one in enumerate(outputs) if isinstance(one, Exception)}
    succeeded = [one for one in outputs if not isinstance(one, Exception)]
    return Runs(joined(succeeded, member, fixed) if succeeded else None, failures)


def joined(
    outputs: Sequence[Data], member: Hashable, fixed: Collection[Hashable] | None = None
) -> Data:
    """Stack what the members' runs gave. They share the variables ``fixed``."""
    parts = [one.drop_vars([member, *(fixed or ())], errors="ignore") for one in outputs]
    coords = "different" if fixed is None else "all"
    stacked = xr.concat(parts, member, coords=coords, compat="equals", join="exact")  # type: ignore[call-overload]
    shared = {name: outputs[0][name].variable for name in fixed or ()}
    return stacked.assign(shared) if shared else stacked


def _own_copy(state: Data) -> Data:
    """Copy the values, so that a model which works in place cannot change its caller's."""
    if isinstance(state, xr.DataArray):
        return state.copy(deep=True)
    # In C order, because the order of a sum, and so its last bit, may follow the layout in memory.
    copies = {
        name: one.copy(deep=False, data=one.data if is_lazy(one.data) else one.values.copy())
        for name, one in state.data_vars.variables.items()
    }
    return state.assign(copies)


def _one_member(model: Callable[[Data], Data], state: Data) -> Data | Exception:
    try:
        return model(_own_copy(state)).compute(scheduler="synchronous")
    except Exception as error:
        return error


def _failure(output: Data | Exception) -> Exception | None:
    return output if isinstance(output, Exception) else None


def _held_by_dask(runs: "Collection[Delayed]") -> list[Data | Exception]:
    """Describe the outputs of finished runs as lazy Datasets. Only the first is fetched."""
    import dask
    import dask.array

    failures = dask.compute(*map(dask.delayed(_failure), runs))
    like = next((r.compute() for r, failed in zip(runs, failures, strict=True) if not failed), None)

    def lazily(run: "Delayed") -> xr.Dataset:
        assert isinstance(like, xr.Dataset)
        values = {
            name: dask.array.from_delayed(run.variables[name].values, one.shape, one.dtype)
            for name, one in like.variables.items()
            if name not in like.xindexes and one.ndim
        }
        scalars = {n: run.variables[n].values for n, one in like.data_vars.items() if not one.ndim}
        values |= {n: dask.array.from_delayed(v, (), like[n].dtype) for n, v in scalars.items()}
        return like.assign({n: like.variables[n].copy(data=v) for n, v in values.items()})

    return [failed or lazily(run) for run, failed in zip(runs, failures, strict=True)]


def fewest_members(min_members: int | None, members: int, default: int) -> int:
    """Check the keyword ``min_members``."""
    if min_members is None:
        return default
    if whole("min_members", min_members, 2) > members:
        raise ValueError(f"min_members={min_members}, and the ensemble has {members}. Lower it.")
    return min_members


def survivors(failures: Failures, labels: np.ndarray, fewest: int, when: str) -> np.ndarray:
    """Return the positions of the members that have not failed, if they are enough to go on."""
    kept, cause = np.delete(np.arange(len(labels)), list(failures)), failures[min(failures)]
    reason, is_damage = f"{type(cause).__name__}: {cause}", False
    if isinstance(cause, DamagedMembersError):
        reason, is_damage = cause.damage or str(cause), True
    log = ""
    if isinstance(cause, RunError):
        reason, log = cause.reason, f" {cause.log}"
    noun, failed = "member" + "s" * (len(failures) > 1), labels[sorted(failures)].tolist()
    message = f"{when}, {noun} {listed(failed, 20)} failed ({reason}), which leaves {len(kept)}."
    if len(kept) < fewest:
        other = f", or lower min_members={fewest}" if len(kept) > 1 else ""
        diverged = " The forecast has diverged." * is_damage
        raise TooFewMembersError(f"{message}{diverged} Mend the model{other}.{log}") from cause
    warn(f"{message} The analysis goes on with those.{log}")
    return kept
