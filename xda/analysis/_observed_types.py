"""Sorting the observations into the types within which the screening compares them."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.analysis._screening import ObservedType
from xda.observations._network import Network
from xda.quantities._ranges import ANY, range_of

_SMALLEST_GROUP = 5  # observations, from which a group with a bias of its own has its own median


class RowsByType(NamedTuple):
    """The types, and for each observation the number of its type and its possible values."""

    types: list[ObservedType]
    number: np.ndarray
    has_limits: bool  # whether any type has values that are impossible


def rows_by_type(network: Network, biased_by: Hashable | None) -> RowsByType:
    """Give a type to each variable in each unit. ``biased_by`` is a column that divides them."""
    numbers: dict[ObservedType, int] = {}
    number = np.zeros(network.observations.size, np.int64)
    for group in network.comparison.groups:
        known = range_of(group.quantity)
        kind = ObservedType(repr(group.name), group.quantity.units, known, group.assumes_units)
        number[group.rows] = numbers.setdefault(kind, len(numbers))
    types = list(numbers)
    if biased_by is not None and len(number):
        column = network.observations.column(biased_by).values
        groups = pd.Series(number).groupby([number, column], sort=False).indices
        for rows in (rows for rows in groups.values() if len(rows) >= _SMALLEST_GROUP):
            kind = types[number[rows[0]]]
            number[rows] = len(types)
            types.append(kind._replace(label=f"{kind.label} with {biased_by} {column[rows[0]]}"))
    return RowsByType(types, number, any(kind.range.possible != ANY for kind in types))
