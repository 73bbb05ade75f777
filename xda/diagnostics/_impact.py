"""Ensemble forecast sensitivity to observation impact (EFSOI)."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, Data, is_lazy
from xda._messages import listed
from xda._settings import from_json, switch
from xda.analysis._analyse import as_dataset
from xda.analysis._block import Block, Rows, flattened
from xda.analysis._chunks import horizontal_chunks, in_columns
from xda.analysis._result import Result
from xda.conventions._registry import layout_of
from xda.diagnostics._innovations import breaks_gain, inverse_errors, settings_of, table_of
from xda.diagnostics._matching import Verification, Weights, aligned, in_units, pairs
from xda.geometry._grid import Grid
from xda.geometry._layout import Layout
from xda.geometry._rules import analysed_variables
from xda.localization._localization import Localization, as_localization, check_placed
from xda.localization._neighbourhood import Neighbourhood
from xda.localization._tapers import Taper
from xda.localization._varying import bind_to_network
from xda.localization._weighting import Weighting
from xda.observations._flags import Flag
from xda.observations._network import Network, locate
from xda.observations._operators import Operator
from xda.quantities._angles import nearest_turn

#: A localization that does not depend on the data.
Fixed = str | float | Taper | Localization | None

_COLUMNS_AT_ONCE = 4096


def forecast_impact(
    result: Result,
    forecast: Data,
    baseline: Data,
    truth: Data,
    *,
    localization: Fixed = "analysis",
    operator: Operator = None,
    weights: Weights = "area",
    approximate: bool = False,
) -> xr.Dataset:
    """Estimate how much each observation changed a forecast's error (Kalnay et al. 2012).

    With eᵃ and eᵇ the errors of the mean forecasts from the analysis and from the prior, and C the
    weights, which sum to 1,

        eᵃᵀCeᵃ − eᵇᵀCeᵇ ≈ dᵀR⁻¹ [ρ∘(Y′ᵃ X′ᶠᵀ)] C (eᵃ + eᵇ)/(K − 1),

    and each term of the product with d is one observation's impact. This is exact for a linear
    model and a square-root filter without localization. The taper does not move with the flow.

    Parameters
    ----------
    result : Result
        The analysis, from ``full_output=True``.
    forecast : Dataset or DataArray
        The ensemble forecast from that analysis, member for member.
    baseline : Dataset or DataArray
        The forecast for the same time from the prior: an ensemble or its mean.
    truth : Dataset or DataArray
        What to verify against, often a later analysis's mean. Only its variables are scored.
    localization : "analysis", None, length, taper or Localization
        By default that of the analysis. Widen it for long forecasts.
    operator : optional
        The analysis's, if that was a function or `operators.Weighted`, which are not recorded.
    weights : "area", DataArray, Dataset or None
        C, up to a factor. Zero outside a region gives the impact on that region.
    approximate : bool
        Whether to accept impacts that are biased, because the analysis ensemble does not give the
        gain. That is so after relaxation, ``static=``, ``quadratic=`` or ``update=``.

    Returns
    -------
    Dataset
        ``impact`` on (``obs``, ``field``): the change in the mean square error of each forecast
        variable, in the square of its units. Negative is an improvement; a rejected observation
        has 0. On ``field``: its sum, ``estimated_change``, and the ``actual_change``. The
        observations' other columns are coordinates. Lazy if a forecast is.

    Examples
    --------
    >>> import xda
    >>> prior = xr.DataArray([[-1.0], [0.0], [1.0]], {"x": [0]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> result = xda.ensrf(prior, obs, localization=None, full_output=True)
    >>> truth = xr.DataArray([3.0], {"x": [0]}, "x", "u")
    >>> forecast_impact(result, 2 * result.analysis, 2 * prior, truth)["impact"].values.round(6)
    array([[-8.]])
    """
    switch("approximate", approximate)
    network, used, Y, d = _in_observation_space(result, operator, approximate)
    state = _same_members(as_dataset(forecast), network)
    layout = layout_of(state)
    names = list(dict.fromkeys([*network.names, *layout.fields]))
    weighting = _weighting(localization, result, network, layout, names)
    sources = Neighbourhood(network.sites.take(used), weighting)
    error = (network.observations.error_std * np.abs(network.scale))[used]
    if isinstance(forecast, xr.DataArray):
        (name,) = state.data_vars
        baseline, truth = (
            x.rename(name) if isinstance(x, xr.DataArray) else x for x in (baseline, truth)
        )
    before = {p.name: p for p in pairs(as_dataset(baseline), ..., None, None, ensemble=False)}
    place = np.full(network.observations.size, len(used))
    place[used] = np.arange(len(used))
    impacts, changes = {}, {}
    for pair in pairs(state, truth, None, weights, ensemble=True):
        gradient, changes[pair.name] = _gradient(pair, before)
        response = _response(layout, pair.name, names.index(pair.name), gradient, sources, Y)
        impact = (
            d * inverse_errors(network.observations, used, error, response) / (layout.members - 1)
        )
        # With nothing to verify against, the impact is unknown rather than zero.
        impacts[pair.name] = np.concatenate([impact, np.zeros(1)])[place] + 0 * changes[pair.name]
    return _labelled(network, impacts, changes)


def _in_observation_space(
    result: Result, operator: Operator, approximate: bool
) -> tuple[Network, np.ndarray, np.ndarray, np.ndarray]:
    """Return the network and, for the rows that were used, Y′ᵃ and d in the state's units."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}. Give what a filter returns with "
            "full_output=True."
        )
    obs, settings = result.observations, settings_of(result)
    if "predicted" in obs.variables:
        raise ValueError(
            "The impact needs H of each analysis member, and the observations' 'predicted' holds "
            "the prior's. Analyse with operator= a function instead."
        )
    state, table = as_dataset(result.analysis, obs), table_of(obs)
    layout = layout_of(state)
    update = settings.get("update")
    usual = {name for name, f in layout.fields.items() if not f.rules.left_alone}
    chosen = [update] if isinstance(update, str) else update
    is_partial = bool(update) and not usual <= set(analysed_variables(layout, chosen))
    if not approximate and (reason := breaks_gain(result) or (is_partial and "update=")):
        raise ValueError(
            f"With {reason} the analysis ensemble does not give the gain, so the impacts would be "
            "biased. To accept that, pass approximate=True, and compare estimated_change with "
            "actual_change."
        )
    operator = from_json(settings.get("operator") if operator is None else operator, "operator")
    several = len({t for f in layout.fields.values() if f.time for t in f.time.values}) > 1
    network = locate(state, table, operator, None if several else "all", layout)
    used = np.flatnonzero(obs["flag"].values == Flag.USED)
    predicted = network.predict(layout.arrays(state)).values[used]
    scale, mean = network.scale[used], predicted.mean(axis=1)
    recorded = obs["analysis_mean"].values[used] * scale + network.offset[used]
    recorded = nearest_turn(recorded, mean, network.comparison.period[used])
    allowed = 1e-3 * np.abs(table.error_std[used] * scale) + 1e-6 * np.abs(recorded)
    if (wrong := ~(np.abs(mean - recorded) <= allowed)).any():
        raise ValueError(
            f"operator={operator!r} does not reproduce analysis_mean in rows "
            f"{listed(used[wrong])}. Give the operator that the analysis used."
        )
    d = (table.value - obs["prior_mean"].values)[used] * scale
    return network, used, predicted - mean[:, None], d


def _same_members(forecast: xr.Dataset, network: Network) -> xr.Dataset:
    """Put the forecast's members in the order of the analysis's."""
    member, size = layout_of(forecast).member, network.layout.members
    theirs, ours = forecast.indexes.get(member), network.state.indexes.get(network.layout.member)
    order = np.arange(size)
    if theirs is not None and ours is not None and not theirs.equals(ours):
        order = theirs.get_indexer(ours) if theirs.is_unique else order - size
    if forecast.sizes[member] != size or order.min() < 0:
        raise ValueError(
            f"forecast has the members {listed(forecast[member].values)}, and the analysis "
            f"{listed(network.state[network.layout.member].values)}. Give one forecast from each "
            "analysis member, under its label."
        )
    return forecast if (order == np.arange(size)).all() else forecast.isel({member: order})


def _weighting(
    localization: Fixed, result: Result, network: Network, layout: Layout, names: list[Hashable]
) -> Weighting:
    """Return the localization between the observations and the forecast."""
    if isinstance(localization, str) and localization == "analysis":
        localization = settings_of(result).get("localization", "auto")
    localization = from_json(localization, "localization")
    try:
        localization = as_localization(localization)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"localization={localization!r} is no fixed taper. Give a length, such as "
            '"500 km", a taper, an xda.Localization, or None.'
        ) from error
    if localization.time:
        raise ValueError(
            f"localization={localization!r} tapers in time, which has no meaning for a later "
            "forecast. Give one without time=."
        )
    weighting = bind_to_network(localization, network, (layout, names))
    if weighting.horizontal:
        network.require_positions()
        check_placed(layout, repr(localization), "localization")
    ours, theirs = (
        {f.vertical.kind for f in one.fields.values() if f.vertical}
        for one in (network.layout, layout)
    )
    if (weighting.horizontal and layout.space != weighting.space) or (
        weighting.vertical and theirs - ours
    ):
        raise ValueError(
            "forecast has coordinates of another kind, unit or period than the analysis, so "
            f"localization={localization!r} has no distances. Give it those of the analysis."
        )
    return weighting


def _gradient(
    pair: Verification, baselines: dict[Hashable, Verification]
) -> tuple[xr.Variable, Array]:
    """Return C(eᵃ + eᵇ) times the forecast's perturbations, and eᵃᵀCeᵃ − eᵇᵀCeᵇ."""
    if pair.name not in baselines:
        raise ValueError(f"baseline has no {pair.name!r}. Add it, or drop it from truth.")
    other, what = baselines[pair.name], f"The baseline of {pair.name!r}"
    centre = other.centre.assign_attrs(units=other.units or "")
    after = pair.centre - pair.truth
    before = (
        aligned(in_units(centre, pair.quantity, f"the baseline of {pair.name!r}"), after, what)
        - pair.truth
    )
    weights = (after + before).notnull() * pair.weights
    total = weights.sum()
    scaled = weights / total.where(total > 0) * (after + before)
    gradient = ((pair.ensemble - pair.centre) * scaled).where(weights > 0, 0)
    return gradient.variable, pair.mean(after**2 - before**2).data


def _response(
    layout: Layout,
    name: Hashable,
    number: int,
    gradient: xr.Variable,
    sources: Neighbourhood,
    Y: np.ndarray,
) -> Array:
    """Return [ρ∘(Y′ᵃ X′ᶠᵀ)] C (eᵃ + eᵇ), chunk by chunk."""
    field = layout.fields[name]
    G, grid = field.arrange(gradient, layout.member), field.grid
    if sources.weighting.is_global or not len(Y):
        return (Y * G.sum(axis=tuple(range(1, G.ndim)))).sum(axis=1)
    rows = Rows.of([field])
    rows = dataclasses.replace(rows, variable=np.full_like(rows.variable, number))
    arrays = [G, *([layout.heights[name]] if name in layout.heights else [])]
    if not any(map(is_lazy, arrays)):
        return _in_window((grid, rows, sources, Y), [range(n) for n in grid.shape], *arrays)
    import dask.array

    chunks = horizontal_chunks(grid, arrays)
    edges = [itertools.pairwise(np.cumsum((0, *sizes)).tolist()) for sizes in chunks]
    windows = itertools.product(*([range(*ends) for ends in edge] for edge in edges))
    blocks = [
        in_columns(array, chunks).to_delayed(optimize_graph=False).ravel() for array in arrays
    ]
    common = dask.delayed((grid, rows, sources, Y), traverse=False)
    parts = [
        dask.array.from_delayed(dask.delayed(_in_window)(common, *part), (len(Y),), float)
        for part in zip(windows, *blocks, strict=True)
    ]
    return dask.array.stack(parts).sum(axis=0)


def _in_window(
    common: tuple[Grid, Rows, Neighbourhood, np.ndarray],
    window: Sequence[range],
    G: np.ndarray,
    heights: np.ndarray | None = None,
) -> np.ndarray:
    """Return the part of the response that comes from one horizontal window of the grid."""
    from scipy.sparse import csr_array

    grid, rows, everywhere, Y = common
    block, response = Block.of(grid, window), np.zeros(len(Y))
    sources, kept = everywhere.near(block.xyz)
    if not len(kept):
        return response
    points = len(block.xyz)
    G = G.reshape(len(G), -1, points)
    levels = {} if heights is None else dict.fromkeys(rows.first, flattened(heights, points, False))
    total = np.zeros((len(kept), len(G)))
    for batch in block.batches(rows, levels, min(sources.sites_at_once, _COLUMNS_AT_ONCE), None):
        columns = G[:, :, batch.index]
        for layers, links in sources.link(batch):
            reached, source = np.unique(links.source, return_inverse=True)
            rho = csr_array((links.weight, source, links.start), (len(batch.index), len(reached)))
            total[reached] += rho.T @ columns[:, layers].sum(axis=1).T
    response[kept] = (Y[kept] * total).sum(axis=1)
    return response


def _labelled(network: Network, impacts: Arrays, changes: Arrays) -> xr.Dataset:
    obs = network.observations.dataset
    coords = {n: v for n, v in obs.variables.items() if v.dims == ("obs",)}
    impact = np.stack(list(impacts.values()), axis=1)
    label = {"long_name": "change in mean square forecast error"}
    return xr.Dataset(
        {
            "impact": (("obs", "field"), impact, label),
            "estimated_change": ("field", impact.sum(axis=0), label),
            "actual_change": ("field", np.stack(list(changes.values())), label),
        },
        coords | {"field": list(impacts)},
    )
