"""Forecast, analyse, repeat."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Literal, overload

import numpy as np
import xarray as xr

from xda._progress import bar
from xda._settings import seed_from, switch, whole
from xda.analysis._analyse import as_dataset
from xda.analysis._members import DamagedMembersError
from xda.analysis._result import Result
from xda.analysis._screening import AbsurdObservationsError
from xda.conventions._registry import layout_of
from xda.cycling._checkpoint import Checkpoint, CycleResult
from xda.cycling._cycler import Cycler
from xda.cycling._forecast import ModelLike, check_model
from xda.cycling._loop import Looping
from xda.cycling._observation_files import ObservationFiles
from xda.cycling._recovery import surviving_lost_workers
from xda.cycling._schedule import Source, SplitObservations, SuppliedObservations
from xda.cycling._state import State
from xda.cycling._steps import Steps
from xda.cycling._timeline import Timeline
from xda.cycling._windows import Span, Times
from xda.cycling.folders._first import EnsembleFiles, first_ensemble, on_run_clock
from xda.cycling.folders._forecast import FolderForecaster
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._run_folder import FolderCheckpoint
from xda.cycling.folders._runner import runner_for
from xda.filters._calling import Method, MethodLike
from xda.io.write._datasets import PathLike
from xda.models._base import Duration, Time
from xda.observations._join import ObservationSets, as_one_set


@overload
def cycle(
    ensemble: xr.Dataset | PathLike | EnsembleFiles,
    model: ModelLike | ExternalModel,
    observations: Source | PathLike,
    method: MethodLike,
    *,
    full_output: Literal[True],
    **keywords: object,
) -> CycleResult: ...
@overload
def cycle(
    ensemble: xr.Dataset | PathLike | EnsembleFiles,
    model: ModelLike | ExternalModel,
    observations: Source | PathLike,
    method: MethodLike,
    *,
    full_output: Literal[False] = ...,
    **keywords: object,
) -> xr.Dataset: ...
def cycle(  # type: ignore[misc]
    ensemble: xr.Dataset | PathLike | EnsembleFiles,
    model: ModelLike | ExternalModel,
    observations: Source | PathLike,
    method: MethodLike,
    *,
    times: Times | None = None,
    interval: Duration | float | None = None,
    time_window: Duration | float | None = None,
    start: Time = None,
    end: Time = None,
    by_member: bool = False,
    min_members: int | None = None,
    callback: Callable[[int, xr.Dataset, Result[xr.Dataset]], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 1,
    folder: PathLike | None = None,
    keep: int | None = None,
    seed: int | None = None,
    full_output: bool = False,
    progress: bool | None = None,
    iterations: Steps = 1,
    lag: int = 0,
    **settings: object,
) -> xr.Dataset | CycleResult:
    """Forecast to each analysis time in turn, and assimilate the observations around it.

    Parameters
    ----------
    ensemble : Dataset
        The first ensemble, at one time, numpy- or dask-backed. It is not modified. For an
        `ExternalModel` it may be a path, as for `open_ensemble`, to files that the model reads.
    model : callable or ExternalModel
        ``model(ensemble, start, end)`` returns the Dataset advanced from one time to the next.
    observations : Dataset, list of them, callable or path
        All observations, with their times; each goes to the nearest analysis time. Or a function
        that returns those for one analysis time, or None; that needs ``times`` or ``end``. Or a
        path, in which ``{time:%Y%m%d%H}`` gives each analysis its own file, if there is one.
    method : str or function
        The filter, such as ``"letkf"``, or any function that is called like one.
    times : sequence, optional
        The analysis times; the first may be the ensemble's own. By default each distinct time of
        the observations after that.
    interval : duration or float, optional
        Instead of ``times``: analyse at this spacing after the start, up to the last observation.
    time_window : duration or float, optional
        The whole width of the window around each analysis time. By default the windows meet.
    start : date or float, optional
        The ensemble's time, if it has no time coordinate. By default 0.
    end : date or float, optional
        With ``interval``, the time up to which to analyse.
    by_member : bool
        Call the model on one member at a time, without the member dimension, as dask tasks.
    min_members : int, optional
        The fewest members with which to go on; by default all. A member fails if its own run raises
        an error, or if its forecast is not finite or has blown up. The others are then analysed
        without it, and it is rebuilt from them.
    callback : callable, optional
        Called after each analysis with the cycle's number, its prior and its `Result`.
    checkpoint : str or path, optional
        A netCDF file that holds the run so far. If it exists, the same call resumes from it, and
        gives the same values as a run that was never interrupted. On a cluster, a run that loses a
        worker goes back to it by itself.
    checkpoint_every : int
        The number of cycles between checkpoints. The last cycle is always saved.
    folder : str or path, optional
        Where an `ExternalModel` runs. It is also the checkpoint, and ``latest/*/`` in it has each
        member's last analysis.
    keep : int, optional
        The number of cycles that stay in that folder; by default all.
    seed : int, optional
        Each cycle's seed follows from it. It is drawn if absent, or read from the checkpoint.
    full_output : bool
        Return a `CycleResult`, with each cycle's fit to the observations and what was learned.
    progress : bool, optional
        Whether to show a bar. By default it appears after two seconds.
    iterations : int or sequence of float
        Assimilate each window's observations so many times, with inflated errors, and forecast
        again from the corrected start of the window (ES-MDA). This helps a nonlinear model. A
        sequence gives each step's factor on the error variances.
    lag : int
        Give each update also to so many earlier analyses, which makes the filter a smoother.
    **settings
        The filter's keywords. ``inflation`` is ``"auto"`` unless it is given, and None means none.
        ``previous`` starts adaptive methods from an earlier run.

    Returns
    -------
    Dataset or CycleResult
        The last analysis.

    Raises
    ------
    ValueError
        If fewer than ``min_members`` are left. The checkpoint then holds the last sound cycle, and
        so does the error's attribute ``result``, a `CycleResult`.

    Warns
    -----
    UserWarning
        If the innovations stay much larger than the spread. Also if observations lie in no window,
        unless there is a checkpoint from which a later call can go on to them.

    Notes
    -----
    The rows of a `operators.Weighted` operator follow their observations into the windows. The
    fields of a checkpoint are matched by their coordinates, so the ensemble's dimensions, members
    and latitudes may come in another order. The whole run adds one line to ``history``.

    Examples
    --------
    With a model that changes nothing, a prior variance of 4 and three observations of 2 with that
    variance, the mean moves three quarters of the way:

    >>> import xarray as xr, xda
    >>> first = xr.Dataset({"u": (("member", "x"), [[-2.0], [0.0], [2.0]])}, {"x": [0.0]})
    >>> obs = xda.make_observations(variable="u", value=2.0, error_std=2.0, x=0.0, time=[1, 2, 3])
    >>> plain = {"localization": None, "inflation": None, "progress": False}
    >>> last = xda.cycle(first, lambda state, start, end: state, obs, "ensrf", **plain)
    >>> float(last.time), round(float(last.u.mean()), 12)
    (3.0, 1.5)
    """
    switch("full_output", full_output)
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback={callback!r} will not do. Give a function (cycle, prior, result)."
        )
    if whole("checkpoint_every", checkpoint_every) > 1 and checkpoint is None:
        raise ValueError(f"checkpoint_every={checkpoint_every} would be ignored. Add checkpoint=.")
    analyse = Method.for_cycling(method, settings)
    looping = Looping(by_member, min_members, iterations, lag)
    observations = _source(observations)
    with ExitStack() as held:
        runner = held.enter_context(
            runner_for(model, folder, keep, checkpoint, by_member, progress)
        )
        if runner is None:
            check_model("model", model)
            given = as_dataset(ensemble, None if callable(observations) else observations)  # type: ignore[arg-type]
            saved = None if checkpoint is None else Checkpoint(checkpoint)
        else:
            given, start, own_clock = on_run_clock(first_ensemble(ensemble, runner), start)
            saved = FolderCheckpoint(runner.folder, runner.identity, has_members=True)
            looping = replace(looping, in_folders=partial(FolderForecaster, runner, own_clock))
        if seed is None and saved and saved.run:
            seed = saved.run["seed"]
        layout = layout_of(given, ensemble=by_member or analyse.needs_ensemble)
        timeline = Timeline(given, layout, start)
        schedule = _schedule(observations, timeline, times, interval, end, time_window)
        if isinstance(schedule, SplitObservations):
            schedule.check_left_out(saved is not None, bool(settings.get("allow_empty")))
        first = State.first(given, timeline, timeline.start)
        run = Cycler(first, model, schedule, analyse, seed_from(seed), looping)  # type: ignore[arg-type]
        if not callable(observations):
            run.assimilator.check_observations(observations)
        if saved:
            run.attach(saved)
        total = len(schedule.offsets)
        if runner is not None:
            held.enter_context(runner.folder.running(run.done, total, layout.members))
        shown = held.enter_context(bar(progress, "Cycling", "cycle", range(run.done, total)))
        for attempt in surviving_lost_workers(run, saved):
            with attempt, _saving_on_failure(run, saved):
                for done in run.run(range(run.done, total)):
                    # Before the checkpoint, so that a killed run repeats a callback, not skips it.
                    if callback is not None:
                        callback(done.number, done.prior.dataset, run.result_of(done))
                    if saved and (run.done % checkpoint_every == 0 or run.done == total):
                        run.save(saved)
                    shown.update(run.done - shown.n)
        run.require_usable()
    return run.result() if full_output else run.analysis


def _source(
    observations: Source | PathLike,
) -> xr.Dataset | Callable[[Time], ObservationSets | None]:
    """Return all observations, or the function that gives those of one time."""
    if isinstance(observations, str | os.PathLike):
        observations = ObservationFiles(os.fspath(observations))
    if isinstance(observations, ObservationFiles) and not observations.is_by_cycle:
        return as_one_set(observations())  # type: ignore[arg-type]
    return observations if callable(observations) else as_one_set(observations)


def _schedule(
    observations: xr.Dataset | Callable[[Time], ObservationSets | None],
    timeline: Timeline,
    times: Times | None,
    interval: Span,
    end: Time,
    time_window: Span,
) -> SuppliedObservations | SplitObservations:
    """Choose the analysis times, and the observations of each."""
    if end is not None:
        if interval is None or times is not None:
            raise ValueError("end= needs interval=, and takes no times=.")
        times, interval = timeline.every(interval, end), None
    if not callable(observations):
        return SplitObservations(observations, timeline, times, interval, time_window)
    schedule = SuppliedObservations(observations, timeline, times, interval, time_window)
    if isinstance(observations, ObservationFiles):
        observations.check([timeline.at(offset) for offset in schedule.offsets])
        # A cycle's file may cover the time before its analysis, around it or after it.
        width = 2 * float(np.diff([timeline.start, *schedule.offsets]).max())
        if time_window is None and width:
            schedule.time_window = timedelta(seconds=width) if timeline.clock.dated else width
    return schedule


@contextmanager
def _saving_on_failure(run: Cycler, checkpoint: Checkpoint | None) -> Iterator[None]:
    """If a cycle cannot be analysed, keep the last sound one in the checkpoint and the error."""
    try:
        yield
    except (DamagedMembersError, AbsurdObservationsError) as error:
        vars(error)["result"] = run.result()
        if checkpoint and run.done and not isinstance(checkpoint, FolderCheckpoint):
            run.save(checkpoint)
            error.add_note(f"The checkpoint {checkpoint.path} holds cycle {run.done - 1}.")
        raise
