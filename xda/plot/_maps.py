"""Increments and spread, with the observations on them."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda._arrays import Data
from xda.analysis._analyse import as_dataset
from xda.analysis._result import Result
from xda.filters._calling import Method
from xda.geometry._layout import Field
from xda.observations._observations import Observations
from xda.plot._axes import Labels, Style, axes, text
from xda.plot._marks import DOTS, Marks
from xda.plot._reading import Layers, chosen_field, increment_of, opened, prior_of, spread_of
from xda.plot._surface import MapPlane

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def colours(kind: str, values: np.ndarray, style: dict[str, Style]) -> dict[str, Style]:
    """Add to a style the colour scale that suits increments, spreads or means."""
    if kind == "mean":
        return {"cmap": "cividis"} | style
    top = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    if not {"norm", "vmin"} & style.keys():
        top = style.get("vmax", top)
        style = {"vmin": -top if kind == "increment" else 0, "vmax": top} | style
    return {"cmap": "RdBu_r" if kind == "increment" else "viridis"} | style


def draw_layer(
    kind: str,
    values: np.ndarray,
    field: Field,
    layer: Layers,
    marks: Marks | None,
    ax: "Axes | None",
    style: dict[str, Style],
) -> "Axes":
    """Draw one layer's values, in the grid's shape, and the observations near its level."""
    surface = MapPlane.of(field).facing(marks.table if marks else None)
    is_map, ax = len(surface.positions) > 1, axes(ax)
    if is_map:
        ax.set_facecolor("0.85")  # so that a masked point does not look like a zero
        style = colours(kind, values, style)
    elif kind != "mean":
        ax.axhline(0, color="0.7", linewidth=0.8)
    shares = is_map and kind == "increment" and marks and marks.is_own and marks.flags is not None
    mesh = surface.draw(ax, values, text(kind, field.units) + DOTS * bool(shares), style)
    if marks is not None:
        (where, is_seen), own = surface.place(marks.table, marks.sites), dict[str, Style]()
        if not is_map:
            where.append(np.full(marks.table.size, 0.03))
            own["transform"] = ax.get_xaxis_transform()
        rows = marks.near_layer(field, int(layer.numbers[0]))
        marks.draw(ax, rows, where, is_seen, mesh if shares else None, **own)
    ax.set_title(text(", ".join([f"{field.name} {kind}", *layer.words])))
    return ax


def _show(
    kind: str,
    values: xr.DataArray,
    field: Field,
    at: Labels,
    marks: Marks | None,
    ax: "Axes | None",
    style: dict[str, Style],
) -> "Axes":
    MapPlane.of(field)  # which refuses a variable without an extent, before anything is computed
    layer = Layers.at(values, field, at)
    chosen = values.isel(layer.chosen).transpose(*field.grid.dims).values
    return draw_layer(kind, chosen, field, layer, marks, ax, style)


def increment(
    prior: Data,
    analysis: Result | Data,
    variable: Hashable | None = None,
    *,
    at: Labels = None,
    observations: xr.Dataset | None = None,
    ax: "Axes | None" = None,
    **style: Style,
) -> "Axes":
    """Draw the analysis mean minus the prior mean: a map, or a line on a 1-D grid.

    A map is in plain longitude and latitude, and masked points are grey. A global one keeps its
    edge away from the observations. If those are very many, a sample is drawn, and the legend says
    so. Without any data for coastlines, the state's own mask is outlined.

    Parameters
    ----------
    prior : Dataset or DataArray
        An ensemble or a single state.
    analysis : Result, Dataset or DataArray
        A `Result` brings its observations, used and rejected.
    variable : str, optional
        Needed if there are several.
    at : mapping, optional
        A label along each other dimension, such as ``{"level": 500}``. Only that layer is computed.
    observations : Dataset, optional
        Those to mark: the variable's own, or else all, if they are nearest to the level shown.
        Used ones are coloured by their innovation, and rejected ones by the reason.
    ax : Axes, optional
        By default a new figure.
    **style
        For matplotlib's ``pcolormesh`` or, on a 1-D grid, ``plot``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xda
    >>> from matplotlib.figure import Figure
    >>> prior = xr.DataArray([[-1.0, -1], [1, 1]], {"x": [0, 1]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> result = xda.letkf(prior, obs, localization=2, full_output=True)
    >>> increment(prior, result, ax=Figure().subplots()).get_title()
    'u increment'
    """
    after, obs = opened(analysis, observations)
    field = chosen_field(after, variable)
    values = increment_of(prior_of(prior, field), after, field)
    marks = None if obs is None else Marks.of(obs, after, field)
    return _show("increment", values, field, at, marks, ax, style)


def spread(
    ds: Result | Data,
    variable: Hashable | None = None,
    *,
    at: Labels = None,
    observations: xr.Dataset | None = None,
    ax: "Axes | None" = None,
    **style: Style,
) -> "Axes":
    """Draw the ensemble's standard deviation: a map, or a line on a 1-D grid.

    Parameters
    ----------
    ds : Result, Dataset or DataArray
        An ensemble, or a `Result` for its analysis and observations.
    variable, at, observations, ax, **style
        As in `increment`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> prior = xr.DataArray([[-1.0, -1], [1, 1]], {"x": [0, 1]}, ("member", "x"), "u")
    >>> spread(prior, ax=Figure().subplots()).get_title()
    'u spread'
    """
    state, obs = opened(ds, observations)
    field = chosen_field(state, variable, ensemble=True)
    marks = None if obs is None else Marks.of(obs, state, field)
    return _show("spread", spread_of(state, field.name), field, at, marks, ax, style)


def _zoom(ax: "Axes") -> None:
    """Narrow the view to the part of the last map that is not zero, and a margin."""
    for mesh in [c for c in ax.collections if hasattr(c, "get_coordinates")][-1:]:
        size: np.ndarray = np.ma.filled(abs(np.ma.asarray(mesh.get_array())), 0)
        changed, corners = size > 1e-6 * size.max(), np.asarray(mesh.get_coordinates())
        points = np.vstack([corners[:-1, :-1][changed], corners[1:, 1:][changed]])
        if len(points):
            margin, (start, end) = np.ptp(points, axis=0) / 4, ax.viewLim.get_points()
            low, high = (
                np.maximum(points.min(0) - margin, start),
                np.minimum(points.max(0) + margin, end),
            )
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def single_observation(
    prior: Data,
    obs: xr.Dataset,
    variable: Hashable | None = None,
    *,
    method: str | Callable[..., Data | Result] = "letkf",
    at: Labels = None,
    ax: "Axes | None" = None,
    **settings: object,
) -> "Axes":
    """Assimilate one observation and draw its increment, which shows the localized covariance.

    Parameters
    ----------
    prior : Dataset or DataArray
        The prior.
    obs : Dataset
        One observation, such as ``obs.isel(obs=[0])``.
    variable : str, optional
        The one to draw; by default the observed one.
    method : str or function
        Any of xda's filters.
    at, ax
        As in `increment`.
    **settings
        The filter's keywords.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xda
    >>> from matplotlib.figure import Figure
    >>> prior = xr.DataArray([[-1.0, -1], [1, 1]], {"x": [0, 1]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> print(single_observation(prior, obs, localization=2, ax=Figure().subplots()).get_title())
    u increment
    from one observation of u, innovation +2
    """
    table = Observations(obs)
    if table.size != 1:
        raise ValueError(f"obs has {table.size} observations. Choose one: obs.isel(obs=[0]).")
    prior = as_dataset(prior, obs)
    result = Method(method, settings)(prior, obs)
    (name,) = table.variables
    if variable is None and name in prior.data_vars:
        variable = name
    ax = increment(prior, result, variable, at=at, ax=ax)
    _zoom(ax)
    innovation = table.value[0] - result.observations["prior_mean"].item()
    words = f"from one observation of {name}, innovation {innovation:+.3g} {table.units[1][0]}"
    ax.set_title(f"{ax.get_title()}\n{text(words.strip())}")
    return ax
