"""The tasks of an observation pass that runs on a cluster, one partition of observations each."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._cluster import one_blas_thread
from xda._messages import collected_warnings
from xda.analysis._chunks import Chunks
from xda.analysis._driver import prior_for
from xda.analysis._fit import Fit
from xda.analysis._increments import PRIOR, Increments, Update
from xda.analysis._observation_pass import Compared, compare
from xda.analysis._plan import Plan, make_plan
from xda.analysis._setup import Setup
from xda.geometry._grid import Grid
from xda.geometry._layout import Layout
from xda.inflation._base import Step
from xda.observations._flags import Flag
from xda.observations._observations import Observations, check_errors

ROW = "xda_row"  # the column that holds each observation's place in the user's order

#: A variable, and the number of one of the chunks of its grid.
Piece = tuple[Hashable, int]


class PartitionJob(NamedTuple):
    """What every task needs to know."""

    setup: Setup
    state: xr.Dataset
    layout: Layout
    chunks: Mapping[Hashable, Chunks]  # the horizontal ones, by variable
    leading: Hashable  # the variable by whose chunks the observations are partitioned
    cube: float  # the side of the cubes by which positions are summarised


def _chunk_of(grid: Grid, chunks: Chunks, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each point's chunk, and its number within that chunk."""
    chunk = within = np.zeros(len(points), np.int64)
    for index, sizes in zip(np.unravel_index(points, grid.shape), chunks, strict=True):
        edges = np.cumsum((0, *sizes))
        place = np.searchsorted(edges, index, "right") - 1
        chunk, within = (
            chunk * len(sizes) + place,
            within * np.array(sizes)[place] + index - edges[place],
        )
    return chunk, within


def cubes(xyz: np.ndarray, side: float) -> np.ndarray:
    """Return one of the points in each cube that has any."""
    xyz = xyz[~np.isnan(xyz[:, 0])]
    keys = np.floor(xyz / side).astype(np.int64) @ [1, 2**21, 2**42]
    return np.asarray(xyz[np.unique(keys, return_index=True)[1]])


def placed(job: PartitionJob, obs: xr.Dataset, first: int) -> tuple[xr.Dataset, np.ndarray]:
    """Check a chunk of the observations, and find the chunk of the state in which each lies."""
    errors = np.ravel(obs["error_std"].values)
    if errors.dtype.kind in "fiu":
        check_errors(errors.astype(float), lambda row: f"row {first + row}")
    table, grid = Observations(obs), job.layout.fields[job.leading].grid
    position, points = grid.observed(table.position), np.zeros(table.size, np.int64)
    if all(values is not None and values.dtype.kind == "f" for values in position):
        found = grid.locate([np.where(np.isfinite(v), v, np.nan) for v in position])  # type: ignore[arg-type]
        points = found.heaviest().index[:, 0]
    numbered = table.dataset.assign({ROW: ("obs", first + np.arange(table.size))})
    return numbered, _chunk_of(grid, job.chunks[job.leading], points)[0]


def counted(found: tuple[xr.Dataset, np.ndarray], size: int) -> np.ndarray:
    """Count the observations in each chunk of the state."""
    return np.bincount(found[1], minlength=size)


def share(found: tuple[xr.Dataset, np.ndarray], first: int, stop: int) -> xr.Dataset:
    """Select the observations that lie in some consecutive chunks of the state."""
    obs, chunk = found
    return obs.isel(obs=np.flatnonzero((chunk >= first) & (chunk < stop)))


class Partition(NamedTuple):
    """Some nearby observations, located on the state."""

    plan: Plan
    #: For each piece of the state that H reads: its cells, and their places among all that H reads.
    wanted: dict[Piece, tuple[np.ndarray, np.ndarray, np.ndarray]]
    warnings: list[str]


def concatenated(shares: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join some selections from one set of observations."""
    return xr.concat(shares, "obs", data_vars="minimal", coords="minimal", compat="override")


def located(job: PartitionJob, *shares: xr.Dataset) -> Partition:
    """Join the shares of one partition, and locate them."""
    with collected_warnings() as messages:
        plan = make_plan(job.setup, job.state, concatenated(shares), layout=job.layout)
    wanted, first = {}, 0
    for name, cells in plan.network.stencil.cells.items():
        grid = job.layout.fields[name].grid
        layer, point = np.divmod(cells, grid.size)
        chunk, within = _chunk_of(grid, job.chunks[name], point)
        for number in np.unique(chunk).tolist():
            own = np.flatnonzero(chunk == number)
            wanted[name, number] = layer[own], within[own], first + own
        first += len(cells)
    return Partition(plan, wanted, messages)


def pieces_of(partition: Partition) -> list[Piece]:
    """Name the pieces of the state that a partition reads."""
    return list(partition.wanted)


def cells_in(partition: Partition, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """Return the layers and points that a partition reads in one piece, to send to that piece."""
    return partition.wanted[piece][:2]


def taken(cells: tuple[np.ndarray, np.ndarray], block: np.ndarray, layers: int) -> np.ndarray:
    """Read some cells of a chunk, on (cell, member)."""
    return np.asarray(block).reshape(len(block), layers, -1)[:, cells[0], cells[1]].T


def _assembled(partition: Partition, parts: Sequence[np.ndarray]) -> np.ndarray:
    places = [own[2] for own in partition.wanted.values()]
    dtype = np.result_type(np.float32, *(part.dtype for part in parts))
    values = np.empty((sum(map(len, places)), partition.plan.layout.members), dtype)
    for own, part in zip(places, parts, strict=True):
        values[own] = part
    return values


class Held(NamedTuple):
    """One partition on its way through the analysis, and the warnings that it has raised so far."""

    part: Compared
    warnings: list[str]


def compared(job: PartitionJob, partition: Partition, *parts: np.ndarray) -> Held:
    """Compare one partition with the prior, given the values of that which it reads."""
    plan, arrays = partition.plan, job.layout.arrays(job.state)
    values = plan.network.observations.value
    with collected_warnings() as messages, one_blas_thread():
        # The values come from the inflated prior.
        prior = prior_for(plan, arrays, values, (job.setup.options.seed,), {}, Step(inflates=False))
        part = compare(plan, prior, values, _assembled(partition, parts))
    return Held(part, [*partition.warnings, *messages])


def stepped(held: Held, step: Callable[..., Compared], arguments: tuple[object, ...]) -> Held:
    """Take one partition through a step of the analysis."""
    with collected_warnings() as messages, one_blas_thread():
        part = step(held.part, *arguments)
    return Held(part, [*held.warnings, *messages])


def answer(
    held: Held, question: tuple[Callable[..., object], tuple[object, ...]]
) -> tuple[object, list[str]]:
    """Call a function on one partition. Also return its warnings, which a worker cannot give."""
    function, arguments = question
    with collected_warnings() as messages:
        found = function(held.part, *arguments)
    return found, [*held.warnings, *messages]


class Outline(NamedTuple):
    """What the calling process needs to know of a partition that has usable observations."""

    cubes: np.ndarray  # a position for each cube that has any
    extremes: xr.Dataset  # the earliest and the latest of them
    update: Update  # whose rule is without any observation


def outline(part: Compared, side: float) -> Outline | None:
    """Outline a partition that has been weighed."""
    if part.ensemble is None:
        return None
    network, update, used = part.plan.network, part.update, np.flatnonzero(part.flags == Flag.USED)
    seconds, empty = np.nan_to_num(network.times.seconds[used]), np.empty((0, 3))
    return Outline(
        cubes(network.sites.xyz[used], side),
        network.observations.dataset.isel(obs=used[[seconds.argmin(), seconds.argmax()]]),
        Update(
            {PRIOR: update.rules[PRIOR].near(empty)}, rotation=update.rotation, advice=update.advice
        ),
    )


def rule_of(held: Held) -> Increments | None:
    """Return the rule for the increments of one partition's observations."""
    return held.part.update.rules.get(PRIOR)


def prior_columns(held: Held) -> np.ndarray:
    """Return the rows, the flags, and the prior's means and spreads, on (column, observation)."""
    part = held.part
    network, predicted = part.plan.network, part.prediction.values
    fit = Fit.between(network, part.values, part.flags, predicted, predicted)
    rows = network.observations.dataset[ROW].values
    return np.array([rows, fit.flag, fit.prior_mean, fit.prior_spread])


def analysis_columns(partition: Partition, before: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """Return the rows, and the analysis's means and spreads, given the values that H reads."""
    network = partition.plan.network
    after = network.predict({}, cells=_assembled(partition, parts)).values
    fit = Fit.between(network, network.observations.value, before[1], after, after)
    return np.array([before[0], fit.analysis_mean, fit.analysis_spread])


def in_users_order(first: int, stop: int, *partitions: np.ndarray) -> np.ndarray:
    """Collect the columns of some consecutive observations from the partitions that have any."""
    columns = np.empty((len(partitions[0]) - 1, stop - first))
    for own in partitions:
        own = own[:, slice(*np.searchsorted(own[0], [first, stop]))]
        columns[:, own[0].astype(np.int64) - first] = own[1:]
    return columns
