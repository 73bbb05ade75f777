"""Land that no mask declares: a point without spread, read beside points that have some."""

import re
from collections.abc import Hashable, Iterator

import numpy as np

from xda.geometry._layout import Field
from xda.kernels._search import site_of
from xda.observations._network import Network
from xda.quantities._decoding import FILL_MAGNITUDE

#: Quantities that are rightly zero, or full, in all members over whole regions.
_PATCHY = re.compile(
    r"precip|rain|snow|hail|graupel|cloud|reflectivity|runoff|(?<![a-z])ice|fraction(?!_of)"
    r"|\b(tp|pr|prcp|swe|sic|siconc|[ah]ice|q[crisg])$"
)
_NEAR = 3  # standard deviations


def unmasked_land(
    network: Network, cells: np.ndarray, used: np.ndarray
) -> Iterator[tuple[Hashable, str]]:
    """Describe each variable without a mask in which ``used`` observations seem to read land.

    ``cells`` are the values that the stencil read, on (cell, member).
    """
    if not (cells[:, 0] == cells[:, -1]).any():
        return
    is_fixed = (cells == cells[:, :1]).all(axis=1) & (np.abs(cells[:, 0]) < FILL_MAGNITUDE)
    if is_fixed.all() or not is_fixed.any():
        return
    links, first = network.stencil.matrix(cells)[0], 0
    obs, layout = site_of(links), network.layout
    for name, index in network.stencil.cells.items():
        field, own = layout.fields[name], used[obs] & (links.source >= first)
        first += len(index)
        own &= links.source < first
        if name in layout.masks or _is_patchy(field):
            continue
        rows, values = _suspects(obs[own], links.source[own], cells, is_fixed)
        if len(rows):
            count = len(np.unique(rows))
            message = (
                f"{layout.missing_grid}{count} of the observations, such as number {rows[0]}, "
                "read points where "
                f"{name!r} is {values[0]:g} in every member, beside points that have spread. If "
                "those are land or lie under the sea floor, the analysis is wrong. Give "
                "open_ensemble the model's grid file as grid=, name a mask with "
                "ds.da.identify(mask=), or describe the model with xda.extend.Convention."
            )
            yield name, message


def _is_patchy(field: Field) -> bool:
    return bool(_PATCHY.search(f"{field.quantity.standard_name} {field.quantity.label}"))


def _suspects(
    obs: np.ndarray, source: np.ndarray, cells: np.ndarray, is_fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the observation and the value of each link to a cell that looks like land.

    A fixed value passes if it may be a bound that the members beside it come close to, or if it is
    an ordinary value other than zero, as on a model's open boundary.
    """
    fixed = is_fixed[source]
    mixed = fixed & np.isin(obs, obs[~fixed])
    if not mixed.any():
        return obs[:0], cells[:0, 0]
    free, value = cells[source[~fixed]], cells[source[mixed], 0]
    # The links are in the order of the observations, so this finds a neighbour of each.
    beside = free[np.searchsorted(obs[~fixed], obs[mixed])] - value[:, None]
    is_bound = (beside >= 0).all(axis=1) | (beside <= 0).all(axis=1)
    is_bound &= np.abs(beside.mean(axis=1)) < _NEAR * beside.std(axis=1)
    is_ordinary = (value != 0) & (value >= free.min()) & (value <= free.max())
    suspect = ~is_bound & ~is_ordinary
    return obs[mixed][suspect], value[suspect]
