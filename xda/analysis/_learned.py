"""What adaptive settings have learned: its labels, and its way into the next analysis."""

import xarray as xr

from xda._arrays import Data
from xda._messages import prefixed_errors
from xda.analysis._result import Result
from xda.analysis._setup import Setup
from xda.geometry._labels import matched
from xda.geometry._layout import Layout
from xda.inflation._base import Learned


def on_grid(variables: Learned, state: Data) -> xr.Dataset:
    """Give some variables, such as inflation factors, those of the state's coordinates that fit."""
    ds = xr.Dataset(variables)
    coordinates = {
        name: coordinate
        for name, coordinate in state.coords.variables.items()
        if coordinate.dims and set(coordinate.dims) <= set(ds.dims) and name not in ds.variables
    }
    return ds.assign_coords(coordinates)


def recalled(setup: Setup, state: xr.Dataset, layout: Layout) -> Learned:
    """Return what ``previous=`` holds, in the order of the state's coordinates."""
    if (previous := setup.previous) is None:
        return {}
    learned = previous.learned if isinstance(previous, Result) else previous
    if not isinstance(learned, xr.Dataset) or "xda_method" in learned.attrs:
        raise TypeError(
            f"previous= is a {type(previous).__name__}. Give the last Result, from "
            "full_output=True, or its .learned."
        )
    if not setup.is_learning:
        raise ValueError(
            "previous= would be ignored: neither localization= nor inflation= is adaptive, and "
            "there is no bias=. Leave it out."
        )
    with prefixed_errors("previous= does not fit the state"):
        return dict(matched(learned, state, layout).variables)
