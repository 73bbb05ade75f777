"""Land that no mask declares: points that hold the same number in every member."""

import re

import numpy as np

from xda.quantities._decoding import FILL_MAGNITUDE
from xda.quantities._quantity import Quantity

_AT_SEA = re.compile(
    r"(\w+_)?sea_(water|surface)_(\w+_)?(temperature|salinity|velocity)|sea_surface_height\w*"
)
#: Quantities that are rightly zero, or full, in all members over whole regions.
_PATCHY = re.compile(
    r"precip|rain|snow|hail|graupel|cloud|reflectivity|runoff|(?<![a-z])ice|fraction(?!_of)"
    r"|\b(tp|pr|prcp|swe|sic|siconc|[ah]ice|q[crisg])$"
)
_FAR = 3  # standard deviations


def members_to_show_land(quantity: Quantity) -> int | None:
    """Return how many members must be exactly zero at a point to show that it is land.

    That is None if the quantity is not known to be one of the sea. A single state is not enough
    for a velocity or a sea level, which may start from rest.
    """
    if not _AT_SEA.fullmatch(name := quantity.standard_name or ""):
        return None
    return 1 if name.endswith(("temperature", "salinity")) else 2


def looks_like_land(
    quantity: Quantity, obs: np.ndarray, values: np.ndarray
) -> tuple[int, float] | None:
    """Find an observation that reads a point without spread, far from the points beside it.

    ``values`` lie on (link, member), and ``obs`` has the observation of each link, in order. Return
    the observation and the point's value. An ordinary value other than zero passes, since it may
    be that of a model's open boundary.
    """
    if _PATCHY.search(f"{quantity.standard_name} {quantity.label}"):
        return None
    is_fixed = (values == values[:, :1]).all(axis=1) & (np.abs(values[:, 0]) < FILL_MAGNITUDE)
    mixed = np.flatnonzero(is_fixed & np.isin(obs, obs[~is_fixed]))
    if not len(mixed):
        return None
    free, value = values[~is_fixed], values[mixed, 0]
    beside = free[np.searchsorted(obs[~is_fixed], obs[mixed])]
    is_far = np.abs(beside.mean(axis=1) - value) > _FAR * beside.std(axis=1)
    is_ordinary = (value != 0) & (value >= free.min()) & (value <= free.max())
    found = mixed[is_far & ~is_ordinary]
    return (int(obs[found[0]]), float(values[found[0], 0])) if len(found) else None
