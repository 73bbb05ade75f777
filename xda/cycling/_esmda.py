"""The ensemble smoother with multiple data assimilation, for estimating parameters."""

import json
import os
import tempfile
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Literal, cast, overload

import numpy as np
import xarray as xr

from xda._arrays import Data
from xda._progress import bar
from xda._settings import Json, as_attribute, seed_from, switch
from xda.analysis._analyse import as_dataset
from xda.analysis._fit import Fit
from xda.analysis._learned import on_grid
from xda.analysis._result import Analysis, Result
from xda.conventions._registry import layout_of
from xda.cycling._assimilate import Assimilator, WindowObservations
from xda.cycling._checkpoint import Checkpoint, CycleResult, settings_data
from xda.cycling._forward import Forward, Predicted, run_forward, with_predictions, without_damaged
from xda.cycling._model_runs import fewest_members, survivors
from xda.cycling._seeds import derived
from xda.cycling._state import State, persisted
from xda.cycling._steps import Steps, error_inflations, steps_of
from xda.cycling.folders._forward import run_in_folders
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._run_folder import FolderCheckpoint, remove
from xda.cycling.folders._runner import Runner, runner_for
from xda.filters._calling import Method, MethodLike, fit_between
from xda.inflation._base import Step
from xda.observations._flags import Flag
from xda.observations._join import ObservationSets, as_one_set
from xda.observations._observations import Observations


@dataclass(frozen=True, eq=False, repr=False)
class _SmootherResult(Result[Analysis]):
    """A `Result` with the misfit of each step."""

    statistics: xr.Dataset


@overload
def esmda(
    prior: Analysis,
    forward: Forward | ExternalModel,
    obs: ObservationSets,
    *,
    full_output: Literal[True],
    **keywords: object,
) -> _SmootherResult[Analysis]: ...
@overload
def esmda(
    prior: Analysis,
    forward: Forward | ExternalModel,
    obs: ObservationSets,
    *,
    full_output: Literal[False] = ...,
    **keywords: object,
) -> Analysis: ...
def esmda(  # type: ignore[misc]
    prior: Data,
    forward: Forward | ExternalModel,
    obs: ObservationSets,
    *,
    steps: Steps = 4,
    method: MethodLike = "enkf",
    by_member: bool = False,
    min_members: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    folder: str | os.PathLike[str] | None = None,
    keep: int | None = None,
    seed: int | None = None,
    full_output: bool = False,
    progress: bool | None = None,
    **settings: object,
) -> Data | Result:
    """Estimate parameters with the ensemble smoother with multiple data assimilation (ES-MDA).

    Each step runs the model, and assimilates all observations with their error variances multiplied
    by a factor α, where Σ 1/α = 1 (Emerick and Reynolds 2013). For a linear model this equals one
    Kalman update. For a nonlinear one, several small steps come closer than one large one.

    Parameters
    ----------
    prior : Dataset or DataArray
        An ensemble of the parameters, with or without coordinates. It is not modified.
    forward : callable or ExternalModel
        ``forward(ensemble)`` runs the model. It returns a DataArray on ``obs`` and the members, or
        a Dataset in which xda locates the observations.
    obs : Dataset
        The observations, of any times.
    steps : int or sequence of float
        The number of equal steps, or each step's α.
    method : str or function
        The filter. With a square-root filter such as ``"letkf"``, no noise is added.
    by_member : bool
        Call the model on one member at a time, without the member dimension, as dask tasks.
    min_members : int, optional
        The fewest members with which to go on; by default half of them. A member is left out, with
        a warning, if its own run raises an error, blows up, or lacks values that most have.
    checkpoint : str or path, optional
        A netCDF file that is written after each step. If it exists, the same call resumes from it.
    folder : str or path, optional
        Where an `ExternalModel` runs. It is also the checkpoint. By default it is a temporary one.
    keep : int, optional
        The number of steps whose runs stay in that folder; by default all.
    seed : int, optional
        Each step's seed follows from it. It is drawn if absent, or read from the checkpoint.
    full_output : bool
        Run the model once more, on the analysis, and return a `Result`. Its ``statistics`` has the
        ``misfit`` and the number of ``members`` for each run of the model.
    progress : bool, optional
        Whether to show a bar. By default it appears after two seconds.
    **settings
        The filter's keywords. Inflation of the prior is applied in the first step only.

    Returns
    -------
    Dataset, DataArray or Result
        The analysis. Its attribute ``xda_misfits`` has, for each run of the model, the root mean
        square of (y − H(x)) / error over members and observations. A good fit is near 1.

    Examples
    --------
    A decay rate, from two measurements of what is left:

    >>> import numpy as np, xarray as xr, xda
    >>> prior = xr.Dataset({"rate": ("member", np.linspace(0.1, 1.5, 30))})
    >>> days = xr.DataArray([1.0, 2.0], dims="obs")
    >>> obs = xda.make_observations(variable="left", value=np.exp(-0.5 * days), error_std=0.01)
    >>> analysis = xda.esmda(prior, lambda ds: np.exp(-ds.rate * days), obs, steps=8, seed=0)
    >>> round(float(analysis.rate.mean()), 1)
    0.5
    """
    if not callable(forward) and not isinstance(forward, ExternalModel):
        raise TypeError(f"forward={forward!r} will not do. Give a function of the ensemble.")
    obs = as_one_set(obs)
    factors = error_inflations("steps", steps)
    switch("full_output", full_output)
    is_temporary = isinstance(forward, ExternalModel) and folder is None
    folder = tempfile.mkdtemp(prefix="xda-esmda-") if is_temporary else folder
    with ExitStack() as held:
        runner = held.enter_context(
            runner_for(forward, folder, keep, checkpoint, by_member, progress)
        )
        saved = None if checkpoint is None else Checkpoint(checkpoint)
        if runner is not None:
            saved = FolderCheckpoint(runner.folder, runner.identity, has_members=False)
        if seed is None and saved and saved.run:
            seed = saved.run["seed"]
        seed, by_member = seed_from(seed), switch("by_member", by_member)
        model = runner or cast("Forward", forward)
        run = _Smoother(prior, model, obs, Method(method, settings), by_member, min_members)
        description = run.describe(saved, factors, seed) if saved else {}
        if saved and saved.run:
            run.resume(saved, description)
        each, done = steps_of(factors, inflates=True), len(run.misfits)
        if runner is not None:
            held.enter_context(runner.folder.running(done, len(each), run.layout.members))
        with bar(progress, "ES-MDA", "step", range(done, len(each))) as shown:
            for number in shown:
                run.assimilate(each[number], derived(seed, number))
                shown.set_postfix_str(f"misfit {run.misfits[-1]:.3g}", refresh=False)
                if saved:
                    run.save(saved, description)
        fit = run.final_fit() if full_output else None
    if runner is not None and is_temporary:  # after an error it stays, with the logs
        remove(runner.folder.path)
    analysis = run.like_prior()
    analysis.attrs |= {
        "xda_seed": as_attribute(seed),
        "xda_settings": json.dumps(run.method.recorded() | {"steps": factors, "seed": seed}),
        "xda_observations_sha256": run.table.sha256(),
        "xda_misfits": np.array(run.misfits),
    }
    if fit is None:
        return analysis
    learned = on_grid(run.learned, analysis)
    return _SmootherResult(analysis, fit.labelled(obs), learned, run.statistics())  # type: ignore[type-var]


@dataclass(eq=False)
class _Smoother:
    """The ensemble as the steps so far have left it, and what its runs have given."""

    prior: Data
    forward: Forward | Runner
    obs: xr.Dataset
    method: Method
    by_member: bool
    min_members: int | None
    misfits: list[float] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.table = Observations(self.obs)
        if "predicted" in self.table.dataset.variables:
            raise ValueError("obs has 'predicted', which forward is to give in each step. Drop it.")
        self.first = self.state = as_dataset(self.prior)
        self.layout = layout = layout_of(self.first)
        self.member: Hashable = layout.member
        self.kept = np.arange(layout.members)
        self._fewest = fewest_members(self.min_members, layout.members, max(layout.members // 2, 2))
        # The operator and the window serve to locate the observations in the model's output.
        own = {
            k: v for k, v in self.method.settings.items() if k not in ("operator", "time_window")
        }
        method = Method(self.method.function, own)
        self._assimilate = Assimilator.of(method, time_window=self._window, allow_empty=False)
        self._assimilate.check_observations(self.table.dataset)
        self.learned = self._assimilate.first_learned(State(self.first, layout))
        self._before = xr.Dataset()
        self._flags = np.zeros(self.table.size, np.int8)

    def like_prior(self) -> Data:
        """Return the ensemble as a Dataset or a DataArray, as the prior was given."""
        if isinstance(self.prior, xr.Dataset):
            return self.state.copy()
        (array,) = self.state.data_vars.values()
        return array.rename(self.prior.name).assign_attrs(self.state.attrs)

    def _predict(self) -> Fit:
        """Run the model, leave out the members that fail, and compare the rest with the data."""
        if isinstance(self.forward, Runner):
            number = len(self.misfits) + 1
            runs = run_in_folders(self.forward, self.state, self.member, number, self._fewest)
        else:
            runs = run_forward(self.forward, self.like_prior(), self.member, self.by_member)
        output, failures = without_damaged(runs, self.member)
        if failures:
            labels = self.first.get_index(self.member).to_numpy()[self.kept]
            when = f"In run {len(self.misfits) + 1} of the model"
            left = survivors(failures, labels, self._fewest, when)
            self.kept = self.kept[left]
            self.state = self._labelled(self.state.isel({self.member: left}))
        assert output is not None
        self._predicted: Predicted = with_predictions(
            self.table.dataset, output, self.member, self.method.settings
        )
        obs, scale, offset = self._predicted
        fit = fit_between(self.state, self.state, obs, {"time_window": self._window})
        with np.errstate(invalid="ignore"):
            variance = fit.prior_spread**2 * (1 - 1 / len(self.kept))
            squares = ((fit.value - fit.prior_mean) ** 2 + variance) / fit.error_std**2
        used = squares[fit.flag == Flag.USED]
        self.misfits.append(float(np.sqrt(used.mean())) if len(used) else np.nan)
        self.sizes.append(len(self.kept))
        return fit._replace(
            prior_mean=(fit.prior_mean - offset) / scale,
            prior_spread=fit.prior_spread / np.abs(scale),
        )

    @property
    def _window(self) -> str | None:
        """Observations of all times count, unless the parameters themselves vary in time."""
        times = (f.time for f in self.layout.fields.values() if f.time)
        return None if any(len(axis.values) > 1 for axis in times) else "all"

    def _labelled(self, state: xr.Dataset) -> xr.Dataset:
        """Number the members that are left, if some are gone and they have no labels."""
        if self.member in state.coords or len(self.kept) == self.layout.members:
            return state
        return state.assign_coords({self.member: self.kept})

    def assimilate(self, step: Step, seed: int) -> None:
        """Take one step."""
        is_first, fit = not self.misfits, self._predict()
        if is_first:
            self._before = xr.Dataset(
                {"prior_mean": ("obs", fit.prior_mean), "prior_spread": ("obs", fit.prior_spread)}
            )
        ds = self.state.copy()
        ds.attrs = dict(self.first.attrs)  # so that the history gains one line in all
        prior, obs = State(ds, layout_of(ds)), WindowObservations.of(self._predicted.obs)
        analysed = self._assimilate(prior, obs, (seed,), self.learned, step)
        self.state, self.learned = analysed.state.dataset, analysed.learned
        self._flags = analysed.flags

    def final_fit(self) -> Fit:
        """Run the model on the analysis, and compare the first run and this with the data."""
        after, before = self._predict(), self._before
        return Fit(
            self.table.value,
            self.table.error_std,
            self._flags,
            before["prior_mean"].values,
            before["prior_spread"].values,
            after.prior_mean,
            after.prior_spread,
        )

    def statistics(self) -> xr.Dataset:
        """Return the misfit and the number of members of each run of the model."""
        meaning = {"long_name": "root mean square of (y - H(x)) / error s.d.", "units": "1"}
        variables = {"misfit": ("step", self.misfits, meaning), "members": ("step", self.sizes)}
        return xr.Dataset(variables, {"step": np.arange(len(self.sizes))})

    def describe(
        self, checkpoint: Checkpoint, factors: tuple[float, ...], seed: int
    ) -> dict[str, Json]:
        """Identify the run, for its checkpoint."""
        settings = {k: v for k, v in self.method.recorded().items() if k != "seed"}
        # The observations are located in the model's output, which may read any column.
        known = checkpoint.run and checkpoint.run.get("columns", [])
        columns = sorted(map(str, self.table.dataset.variables)) if known is None else known
        return checkpoint.describe(self.first, self.layout, self.forward) | {
            "method": self.method.name,
            "seed": seed,
            "start": "esmda",
            "settings": settings | {"steps": factors},
            "digest": self.table.sha256(columns),
            "columns": columns,
            "data": settings_data(self.method.settings),
        }

    def save(self, checkpoint: Checkpoint, description: dict[str, Json]) -> None:
        """Write the run so far."""
        statistics = self.statistics().assign(self._before.data_vars)
        statistics = statistics.assign(flag=("obs", self._flags), kept=("member", self.kept))
        run = description | {"cycles": len(self.misfits)}
        checkpoint.write(
            CycleResult(self.state, statistics, on_grid(self.learned, self.state)), run
        )

    def resume(self, checkpoint: Checkpoint, description: dict[str, Json]) -> None:
        """Continue from a checkpoint of the same run."""
        assert checkpoint.run is not None
        checkpoint.compare(description, self.method.defaults())
        if checkpoint.run["digest"] != description["digest"]:
            raise checkpoint.refuse("that had other observations")
        statistics = checkpoint.read_group("statistics")
        self.kept, self._flags = statistics["kept"].values, statistics["flag"].values
        labels = checkpoint.read_group("/").indexes.get(self.member)
        if labels is not None and self.member in self.first.indexes:
            self.kept = np.sort(self.first.indexes[self.member].get_indexer(labels))
        like = self._labelled(self.first.isel({self.member: self.kept}))
        saved = checkpoint.read(like, self.layout, None)
        self.state, self.learned = persisted(saved.analysis, like), dict(saved.learned.variables)
        self.misfits, self.sizes = (statistics[n].values.tolist() for n in ("misfit", "members"))
        self._before = statistics[["prior_mean", "prior_spread"]]
