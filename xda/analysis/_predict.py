"""H(x) without an analysis."""

import numpy as np
import xarray as xr

from xda.analysis._analyse import as_dataset
from xda.conventions._registry import layout_of
from xda.observations._join import PREDICTED_IN, ObservationSets, as_one_set
from xda.observations._network import locate
from xda.observations._observations import Observations
from xda.observations._operators import Operator
from xda.observations._times import TimeWindow


def predict(
    ds: xr.Dataset | xr.DataArray,
    obs: ObservationSets,
    *,
    operator: Operator = None,
    time_window: TimeWindow = None,
) -> xr.DataArray:
    """Return what each member predicts for each observation: H(x).

    Parameters
    ----------
    ds : Dataset or DataArray
        An ensemble, or a single state. Only the chunks that observations touch are read.
    obs : Dataset or list of them
        The observations. Their values are not needed, and their own ``predicted`` is not used.
    operator, time_window : optional
        As in the filters.

    Returns
    -------
    DataArray
        On ``obs`` and the member dimension, as each observation's own quantity and in its own
        units, or in the state's if it has none. It is NaN where there is no prediction.
    """
    obs = as_one_set(obs)
    state = as_dataset(ds, obs)
    layout = layout_of(state, ensemble=False)
    table = Observations(
        obs.drop_vars("predicted", errors="ignore") if isinstance(obs, xr.Dataset) else obs
    )
    network = locate(state, table, operator, time_window, layout)
    values = network.comparison.in_own_units(network.predict(layout.arrays(state)).values)
    coords = {n: c.variable for n, c in table.dataset.coords.items() if c.dims == ("obs",)}
    coords |= {
        n: c.variable
        for n, c in state.coords.items()
        if c.dims == (layout.member,) and (n not in coords or n == layout.member)
    }
    codes, words = table.units
    units = np.array(words, object)[codes]
    for group in network.comparison.groups:
        units[group.rows[units[group.rows] == ""]] = group.quantity.units or ""
    attrs, distinct = {"long_name": "predicted value"}, set(units)
    coords.pop(PREDICTED_IN, None)
    if len(distinct) > 1:
        coords[PREDICTED_IN] = xr.Variable("obs", units.astype(str), {"long_name": "units of H(x)"})
    elif any(distinct):
        attrs["units"] = distinct.pop()
    dims = ("obs",) if layout.member is None else ("obs", layout.member)
    return xr.DataArray(
        values[:, 0] if layout.member is None else values, coords, dims, "predicted", attrs
    )
