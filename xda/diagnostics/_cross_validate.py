"""Scores at observations that the analysis did not see."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import suggestion
from xda._progress import bar, check_progress
from xda._settings import as_attribute, choice, seed_from, whole
from xda.analysis._analyse import as_dataset
from xda.diagnostics._innovations import STATISTICS, innovation_statistics
from xda.filters._calling import Method, MethodLike
from xda.observations._errors import error_correlation
from xda.observations._flags import Flag, flag_attributes, tally
from xda.observations._join import ObservationSets
from xda.observations._network import Network
from xda.observations._observations import Observations

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SUMMARY = ["count", "prior_rmse", "analysis_rmse", "prior_bias", "analysis_bias"]


def cross_validate(
    ds: xr.Dataset | xr.DataArray,
    obs: ObservationSets,
    *,
    method: MethodLike = "letkf",
    folds: int | str = 10,
    by: Hashable | Sequence[Hashable] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    **settings: object,
) -> xr.Dataset:
    """Score a filter at withheld observations, for real data that has no truth.

    The observations fall into groups, and the groups are dealt at random into folds. Each fold is
    compared with an analysis of all the others (Stone 1974). The scores include the observations'
    own error: the expected (y − H(x̄ᵃ))² is the analysis's error variance plus R.

    Parameters
    ----------
    ds : Dataset or DataArray
        The prior.
    obs : Dataset
        The observations. Quality control keeps values out of the analyses but not out of the
        scores, so that different settings are scored on the same observations. Their own
        ``predicted`` is updated as if it were part of the state.
    method : str or function
        A filter's name, or any function that is called like a filter.
    folds : int or "leave-one-out"
        The number of analyses. There are never more than there are groups.
    by : str or list of str, optional
        Columns whose values make a group, such as ``"station"``; ``"obs"`` makes each row one. By
        default a group is all reports, of any variable, at one horizontal position. Groups whose
        errors are correlated are always joined.
    seed : int or None
        For the folds and the filter. It is fixed by default, so that runs share their folds.
    progress : bool, optional
        Whether to show a bar. By default one appears on long work.
    **settings
        The filter's keywords.

    Returns
    -------
    Dataset
        On ``variable``: ``prior_rmse``, ``analysis_rmse``, ``prior_bias`` and ``analysis_bias``
        (observed minus predicted) in ``score_units``, and ``count``. On ``obs``: the input, with
        ``variable`` renamed ``observed_variable``; ``prior_mean``, ``prior_spread``,
        ``analysis_mean`` and ``analysis_spread`` while withheld, in each row's own units;
        ``flag``, 0 if scored; and ``fold``, −1 if not.

    Examples
    --------
    >>> import xda
    >>> prior = xr.DataArray([[-1.0, -1], [0, 0], [1, 1]], {"x": [0, 1]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0, 2.0], error_std=1.0, x=[0, 1])
    >>> scores = cross_validate(prior, obs, method="ensrf", localization=None).sel(variable="u")
    >>> float(scores["prior_rmse"]), round(float(scores["analysis_rmse"]), 6)
    (2.0, 1.0)
    """
    check_progress(progress)
    seed = seed_from(seed)
    analyse = Method(method, settings)
    table, state = Observations(obs), as_dataset(ds, obs)
    network = analyse.locate(state, table.dataset)
    flags = network.predict(network.layout.arrays(state)).flags
    if np.isfinite(table.error_std).any() and not analyse.estimates_errors:
        flags[~np.isfinite(table.error_std)] = Flag.MISSING_ERROR
    flags[~np.isfinite(table.value)] = Flag.MISSING_VALUE
    fold = _deal(network, flags, by, folds, seed)
    columns = {name: np.full(table.size, np.nan) for name in (*STATISTICS, "error_std")}
    for number in bar(progress, "Cross-validating", "fold", range(fold.max() + 1)):
        # A blank value withholds a row and keeps it in step with weights, H(x) and correlations.
        value = table.column("value").copy(data=np.where(fold == number, np.nan, table.value))
        result = analyse(state, table.dataset.assign(value=value), seed=seed)
        fit = result.observations[list(columns)].compute()
        for name, column in columns.items():
            column[fold == number] = np.broadcast_to(fit[name].values, table.size)[fold == number]
    columns["error_std"][fold < 0] = table.error_std[fold < 0]
    added = {name: ("obs", column, fit[name].attrs) for name, column in columns.items()}
    added |= {"flag": ("obs", flags, flag_attributes()), "fold": ("obs", fold, {})}
    attrs = {"xda_method": analyse.name, "xda_seed": as_attribute(seed)}
    return _with_summary(table.dataset.assign(added)).assign_attrs(attrs)


def _with_summary(scored: xr.Dataset) -> xr.Dataset:
    summary = innovation_statistics(scored)[_SUMMARY].rename(units="score_units")
    scored = scored.rename(variable="observed_variable")
    # The summary's names take precedence, but the user's columns are kept.
    scored = scored.rename({n: f"observed_{n}" for n in summary.variables if n in scored.variables})
    return scored.assign(summary.data_vars)


def _deal(
    network: Network, flags: np.ndarray, by: object, folds: int | str, seed: int
) -> np.ndarray:
    """Return each row's fold, or −1. It does not depend on the order of labelled rows."""
    if isinstance(folds, str):
        choice("folds", folds, ("leave-one-out",))
    else:
        whole("folds", folds, 2)
    rows = np.flatnonzero(flags == Flag.USED)
    if len(rows) < 2:
        raise ValueError(
            f"Cross-validation needs at least 2 usable observations, and these are {tally(flags)}. "
            "Check their values, positions and times."
        )
    keys = _positions(network, rows) if by is None else _labels(network.observations, rows, by)
    group = keys.groupby(list(keys.columns), dropna=False).ngroup().to_numpy()
    if not group.any():
        raise ValueError(
            f"by={by!r} puts all usable observations in one group, so none can be withheld. Name "
            'a column that tells them apart, or by="obs".'
        )
    group = _joined(group, error_correlation(network.observations), rows)
    count = group.max() + 1
    order = np.random.default_rng(seed).permutation(count)
    fold = np.full(len(flags), -1, np.int32)
    fold[rows] = group if isinstance(folds, str) else order[group] % folds
    return fold


def _positions(network: Network, rows: np.ndarray) -> pd.DataFrame:
    """Key rows by horizontal position; without one, by any other; without any, by row."""
    xyz, table = network.sites.xyz[rows], network.observations
    if network.layout.space and network.layout.space.geographic:
        xyz = xyz.round(4) + 0.0  # 10 cm, so that a longitude and that plus 360 agree
    keys = pd.DataFrame(xyz)
    unplaced = keys.isna().all(axis=1).to_numpy()
    if unplaced.any():
        grids = dict.fromkeys(field.grid for field in network.layout.fields.values())
        others = [table.position(c) for grid in grids for c in grid.coordinates]
        for values in [v for v in others if v is not None] or [network.sites.z]:
            keys[keys.shape[1]] = pd.Series(values[rows]).where(unplaced)
        keys[keys.shape[1]] = np.where(keys.isna().all(axis=1), rows, -1)
    return keys


def _labels(table: Observations, rows: np.ndarray, by: object) -> pd.DataFrame:
    known = [n for n, v in table.dataset.variables.items() if v.dims in (("obs",), ())]
    keys = {}
    for name in by if isinstance(by, list | tuple) and by else [by]:
        if not isinstance(name, Hashable) or name not in [*known, "obs"]:
            raise ValueError(f"by={name!r} is not a column of obs. {suggestion(name, known)}")
        keys[name] = rows if name == "obs" else table.column(name).values[rows]
    return pd.DataFrame(keys)


def _joined(group: np.ndarray, correlation: "csr_array | None", rows: np.ndarray) -> np.ndarray:
    """Merge groups with correlated errors: an analysis of one would share the other's error."""
    if correlation is None:
        return group
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, second = correlation[rows][:, rows].nonzero()
    links = coo_array((np.ones(len(first)), (group[first], group[second])), (group.max() + 1,) * 2)
    count, component = connected_components(links, directed=False)
    if count < 2:
        raise ValueError(
            "error_correlation links all the observations, so none is independent of those that "
            "would be assimilated, and the scores would flatter. Split it with error_block."
        )
    return component[group]
