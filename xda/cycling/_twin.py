"""Twin experiments: a filter scored against a run that plays the truth."""

from collections.abc import Callable, Mapping
from typing import Literal, overload

import xarray as xr

from xda._messages import warn
from xda._progress import bar
from xda._settings import switch, whole
from xda.cycling._experiment import Design, Experiment
from xda.cycling._forecast import ModelLike
from xda.cycling._nature import Errors
from xda.cycling._record import Record, TwinResult
from xda.cycling._statistics import ADVICE
from xda.cycling._steps import Steps
from xda.cycling._windows import Span
from xda.filters._calling import MethodLike


@overload
def twin_experiment(
    model: ModelLike,
    *,
    method: MethodLike,
    members: int,
    cycles: int,
    full_output: Literal[True],
    **keywords: object,
) -> TwinResult: ...
@overload
def twin_experiment(
    model: ModelLike,
    *,
    method: MethodLike,
    members: int,
    cycles: int,
    full_output: Literal[False] = ...,
    **keywords: object,
) -> xr.Dataset: ...
def twin_experiment(  # type: ignore[misc]
    model: ModelLike,
    *,
    method: MethodLike,
    members: int,
    cycles: int,
    error_std: Errors | None = None,
    seed: int | None = None,
    network: xr.Dataset | None = None,
    interval: Span = None,
    spin_up: int = 0,
    truth: xr.Dataset | None = None,
    ensemble: xr.Dataset | None = None,
    initial_spread: float | Mapping[str, float] | None = None,
    nature: ModelLike | None = None,
    to_model_grid: Callable[[xr.Dataset], xr.Dataset] | None = None,
    weights: xr.DataArray | xr.Dataset | None = None,
    full_output: bool = False,
    keep_every: int = 1,
    progress: bool | None = None,
    by_member: bool = False,
    min_members: int | None = None,
    iterations: Steps = 1,
    lag: int = 0,
    **settings: object,
) -> xr.Dataset | TwinResult:
    """Cycle a filter on simulated observations of a nature run, and score it against that run.

    Each cycle is a forecast and an analysis. For one seed, the truth and the observations are the
    same whatever the filter, its settings and the number of members.

    Parameters
    ----------
    model : callable
        ``model(ensemble, start, end)`` returns the Dataset advanced; see `xda.models`.
    method : str or function
        The filter, such as ``"letkf"``, or any function that is called like one.
    members : int
        The size of the ensemble; 1 for ``oi``.
    cycles : int
        The number of cycles that are scored, after ``spin_up``.
    error_std : float, array-like or mapping by variable, optional
        The observations' error. By default the network's own.
    seed : int, optional
        For the truth, all noise and the filter. It is drawn if absent, and always recorded.
    network : Dataset, optional
        Observations whose values are replaced in each cycle. By default, every value of the state.
        Levels that follow the state, such as sigma levels, move with it.
    interval : float or duration, optional
        The time between analyses, by default ``model.dt``. A duration if the truth has a date.
    spin_up : int
        The number of cycles that are run first and left out of the result.
    truth : Dataset, optional
        The first true state, by default the nature model's ``initial_state``.
    ensemble : Dataset, optional
        The first ensemble, of which the first ``members`` are taken. By default the truth plus
        independent noise at each point.
    initial_spread : float or mapping by variable, optional
        The s.d. of that noise, by default each variable's median observation error.
    nature : callable, optional
        The model of the nature run, if it is not ``model``.
    to_model_grid : callable, optional
        Takes a true state to the ensemble's grid, if they differ, for scoring. Observations are
        made on the nature run's own grid.
    weights : DataArray or Dataset, optional
        The weight of each value in the scores; by default the cosine of latitude on a
        latitude-longitude grid, and else equal. Variables that a Dataset lacks are not scored.
    full_output : bool
        Return a `TwinResult`, with the states, the observations and what was learned.
    keep_every : int
        With ``full_output``, keep one in so many cycles, counting back from the last.
    progress : bool, optional
        Whether to show a bar. By default it appears after two seconds.
    by_member, min_members : optional
        As in `cycle`.
    iterations : int or sequence of float
        Assimilate each window's observations so many times, with inflated errors, and forecast
        again from the corrected start of the window (ES-MDA). This helps a nonlinear model. A
        sequence gives each step's factor on the error variances.
    lag : int
        Give each update also to so many earlier analyses, which makes the filter a smoother.
    **settings
        The filter's keywords. ``inflation`` is ``"auto"`` unless it is given, and None means none.
        ``operator`` also makes the observations.

    Returns
    -------
    Dataset or TwinResult
        On ``cycle``: ``prior_rmse``, ``analysis_rmse``, ``prior_spread``, ``analysis_spread``,
        the members' own mean error ``*_member_rmse``, and ``observations_used``. The prior is
        the forecast before inflation. Several variables add ``*_by_variable``, and the double
        filters ``*_half_rmse``. A ``lag`` adds the same scores as ``smoother_*``.

    Warns
    -----
    UserWarning
        If the filter diverges. A run that blows up stops, and its remaining scores are NaN.

    Examples
    --------
    >>> import xda
    >>> scores = xda.twin_experiment(
    ...     xda.models.Lorenz96(), method="ensrf", members=10, cycles=1000, spin_up=200,
    ...     error_std=1.0, seed=0, localization=18, inflation=1.04, progress=False,
    ... )
    >>> round(float(scores.analysis_rmse.mean()), 1)
    0.2
    """
    if whole("keep_every", keep_every) > 1 and not full_output:
        raise ValueError(f"keep_every={keep_every} would be ignored. Add full_output=True.")
    design = Design(
        model=model,
        method=method,
        members=members,
        cycles=cycles,
        settings=settings,
        error_std=error_std,
        seed=seed,
        network=network,
        interval=interval,
        spin_up=spin_up,
        truth=truth,
        ensemble=ensemble,
        initial_spread=initial_spread,
        nature=nature,
        to_model_grid=to_model_grid,
        weights=weights,
        by_member=by_member,
        min_members=min_members,
        iterations=iterations,
        lag=lag,
    )
    experiment = Experiment(design)
    record = None
    if switch("full_output", full_output):
        kept = range(spin_up + (cycles - 1) % keep_every, experiment.total, keep_every)
        record = Record(kept, experiment.first.layout, experiment.nature.obs)
    with bar(progress, "Twin experiment", "cycle", range(experiment.total)) as numbers:
        divergence = experiment.perform(numbers, record)
    if divergence:
        warn(f"{divergence} {ADVICE}")
    scores = experiment.dataset(bool(divergence))
    if record is None:
        return scores
    return record.result(scores, experiment.example(), experiment.learned)
