"""From Datasets to an analysis that is labelled like the prior and records how it was made."""

import numpy as np
import xarray as xr

from xda._arrays import Arrays, Data
from xda._settings import switch
from xda.analysis._distributed import Partitions, can_distribute
from xda.analysis._driver import assimilate
from xda.analysis._fit import fit_of
from xda.analysis._learned import on_grid, recalled
from xda.analysis._observation_pass import Compared
from xda.analysis._plan import make_plan
from xda.analysis._provenance import provenance
from xda.analysis._result import UNNAMED, Result
from xda.analysis._setup import Setup
from xda.conventions._registry import layout_of
from xda.geometry._layout import Layout
from xda.io.write._cf import without_packing
from xda.observations._join import ObservationSets, as_one_set
from xda.observations._observations import Observations


def as_dataset(data: object, obs: ObservationSets | None = None) -> xr.Dataset:
    """Return a DataArray as a Dataset. One without a name takes the observations' variable."""
    if isinstance(data, xr.Dataset):
        return data
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"The ensemble is a {type(data).__name__}, not an xarray Dataset or DataArray. "
            "Open files with xda.open_ensemble."
        )
    if data.name is not None:
        return data.to_dataset()
    observed = [] if obs is None else Observations(obs).variables
    return data.to_dataset(name=observed[0] if observed else UNNAMED)


def analyse(setup: Setup, prior: Data, obs: ObservationSets, full_output: bool) -> Data | Result:
    """Run one analysis. This is the body of every filter's function."""
    switch("full_output", full_output)
    obs = as_one_set(obs)
    state = as_dataset(prior, obs)
    if "obs" in state.dims and {"value", "error_std"} <= set(state.variables):
        raise TypeError(
            f"The prior is a set of observations. Write {setup.filter.name}(prior, obs)."
        )
    layout = layout_of(state, ensemble=setup.filter.needs_ensemble)
    cluster = None
    if can_distribute(setup, layout, state, obs):
        cluster = Partitions(setup, layout, state, obs)
    plan = cluster.plan if cluster else make_plan(setup, state, obs, layout=layout)
    table, seed = plan.network.observations, setup.options.seed
    setup.check_observations(table.dataset)
    outcome = assimilate(
        plan,
        layout.arrays(state),
        table.value,
        (seed,),
        recalled(setup, state, layout),
        on_workers=cluster.compare if cluster else None,
    )
    analysis: Data = _with_values(layout, outcome.arrays, state)
    if isinstance(prior, xr.DataArray):
        (name,) = state.data_vars
        analysis = analysis[name].rename(prior.name)
    analysis.attrs = provenance(analysis.attrs, outcome, obs if cluster else table.dataset, seed)
    if not full_output:
        return analysis
    with np.errstate(all="ignore"):  # masked points may hold anything
        variables = {name: state.variables[name] for name in outcome.arrays}
        means = {
            name: one.mean([layout.member], skipna=False) if layout.member in one.dims else one
            for name, one in variables.items()
        }
    fit = cluster.fit({**outcome.prior, **outcome.arrays}) if cluster else fit_of(outcome)
    observations = fit.labelled(obs).assign(_filter_columns(outcome.observed))
    learned, prior_mean = (on_grid(one, analysis) for one in (outcome.learned, means))
    return Result(analysis, observations, learned, prior_mean=prior_mean)  # type: ignore[type-var]


def _filter_columns(observed: Compared) -> dict[str, xr.Variable]:
    """Label what the filter reports of each observation. It is NaN for the rejected ones."""
    columns = {}
    for name, (meaning, values) in observed.update.by_observation.items():
        assert observed.ensemble is not None
        column = np.full(len(observed.flags), np.nan)
        column[observed.ensemble.used.rows] = values
        columns[name] = xr.Variable("obs", column, {"long_name": meaning, "units": "1"})
    return columns


def _with_values(layout: Layout, arrays: Arrays, state: xr.Dataset) -> xr.Dataset:
    variables = {name: layout.variable(state, name, array) for name, array in arrays.items()}
    for variable in variables.values():
        variable.encoding, variable.attrs = without_packing(variable.encoding, variable.attrs)
    return state.assign(variables)
