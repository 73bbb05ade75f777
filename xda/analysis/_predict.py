"""H(x) without an analysis."""

import xarray as xr

from xda.analysis._analyse import as_dataset
from xda.conventions._registry import layout_of
from xda.observations._join import ObservationSets, as_one_set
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
        On ``obs`` and the member dimension, in the units of each observation's state variable,
        or in its own if it observes none; NaN where there is no prediction.
    """
    obs = as_one_set(obs)
    state = as_dataset(ds, obs)
    layout = layout_of(state, ensemble=False)
    table = Observations(
        obs.drop_vars("predicted", errors="ignore") if isinstance(obs, xr.Dataset) else obs
    )
    network = locate(state, table, operator, time_window, layout)
    values = network.comparison.wrapped(network.predict(layout.arrays(state)).values)
    coords = {n: c.variable for n, c in table.dataset.coords.items() if c.dims == ("obs",)}
    coords |= {
        n: c.variable
        for n, c in state.coords.items()
        if c.dims == (layout.member,) and (n not in coords or n == layout.member)
    }
    units = {
        layout.fields[name].units if name in layout.fields else None for name in table.variables
    }
    attrs = {"long_name": "predicted value"} | (
        {"units": units.pop()} if len(units) == 1 and None not in units else {}
    )
    dims = ("obs",) if layout.member is None else ("obs", layout.member)
    return xr.DataArray(
        values[:, 0] if layout.member is None else values, coords, dims, "predicted", attrs
    )
