"""Reading CF standard names and cell methods."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from xda.quantities._quantity import Quantity

_ALONG_GRID = {"x": "eastward", "y": "northward"}
_ENTRY = re.compile(r"((?:\w+: *)+)(\w+)(?: +where +(\w+))?")
_TIME = re.compile(r"(?i).*time.*|t|step|date|hour|day|month|year")


class CellMethods(NamedTuple):
    """What a variable's ``cell_methods`` say (CF 7.3)."""

    #: The statistics over time, in the order in which they were taken.
    in_time: tuple[str, ...] = ()
    #: The statistics in space, except means and point values, which interpolation joins.
    in_space: frozenset[str] = frozenset()
    #: The type of surface that the values are of: "" for the whole area, None if not stated.
    where: str | None = None


@lru_cache(maxsize=256)
def cell_methods(text: str | None) -> CellMethods:
    """Read the attribute ``cell_methods``.

    >>> cell_methods("area: mean where sea_ice time: maximum (interval: 1 hour)")
    CellMethods(in_time=('maximum',), in_space=frozenset(), where='sea_ice')
    """
    in_time, in_space, where = [], set(), None
    for along, method, surface in _ENTRY.findall(re.sub(r"\(.*?\)", "", text or "")):
        axes = re.findall(r"\w+", along)
        if any(map(_TIME.fullmatch, axes)):
            in_time.append(method)
        if not all(map(_TIME.fullmatch, axes)):
            in_space.add(method)
        if surface or "area" in axes:
            where = surface or where or ""
    return CellMethods(
        tuple(dict.fromkeys(in_time)), frozenset(in_space - {"mean", "point"}), where
    )


def is_geographic(name: str | None) -> bool:
    """Tell whether a standard name is that of an eastward or a northward component."""
    return not set(_ALONG_GRID.values()).isdisjoint(str(name).split("_"))


def along_grid(name: str) -> tuple[str, str]:
    """Name the components along x and y of the vector whose eastward or northward one is given.

    >>> along_grid("northward_wind"), along_grid("eastward_sea_water_velocity")[1]
    (('x_wind', 'y_wind'), 'sea_water_y_velocity')
    """
    name = re.sub(r"(\w+ward)_(sea_water|sea_ice)_(?=velocity)", r"\2_\1_", name)
    return re.sub("(east|north)ward", "x", name), re.sub("(east|north)ward", "y", name)


def same_words(first: str, second: str) -> bool:
    """Tell whether two standard names are the same, wherever each puts a component's axis."""
    is_component = follows_grid(first) or is_geographic(first)
    return first == second or (
        is_component and sorted(first.split("_")) == sorted(second.split("_"))
    )


def on_unrotated_grid(quantity: Quantity) -> Quantity:
    """Rename a vector component along the grid's x or y to the eastward or northward one.

    >>> on_unrotated_grid(Quantity(standard_name="x_wind")).standard_name
    'eastward_wind'
    """
    words = (quantity.standard_name or "").split("_")
    return replace(quantity, standard_name="_".join(_ALONG_GRID.get(w, w) for w in words) or None)


def follows_grid(name: str | None) -> bool:
    """Tell whether a standard name is that of a vector component along the grid's x or y."""
    return not _ALONG_GRID.keys().isdisjoint(str(name).split("_"))
