"""The operator that hands the state's columns to a function, such as a radiative transfer model."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import xarray as xr
from xarray.core import indexing

from xda._arrays import Array
from xda._settings import Setting
from xda.conventions._registry import layout_of
from xda.geometry._layout import Field
from xda.observations._at_observations import StateAtObservations
from xda.observations._flags import Rejection
from xda.observations._interpolate import Location, locate_in_field
from xda.observations._observations import Observations
from xda.observations._positions import read_positions
from xda.observations._state_columns import read_columns
from xda.observations._times import read_times
from xda.quantities._decoding import masked


@dataclass(frozen=True, repr=False)
class Profile(Setting):
    """Your own function of the state's columns, such as a radiative transfer model.

    It works in every filter that takes a function. Observations outside the grid or the state's
    times are flagged, and are not passed on.

    Parameters
    ----------
    function : callable
        ``function(columns, obs)`` returns H(x) as a DataArray on ``obs`` and the member dimension.
        ``columns`` is a Dataset of the state, interpolated to each observation's place and time, on
        ``obs``, the member dimension and the levels. It has the fields without members too, and
        the levels' positions. A variable is read when it is first used, and is NaN where masked.
    """

    function: Callable[[xr.Dataset, xr.Dataset], xr.DataArray]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"function={self.function!r} will not do. Give a function (columns, obs) -> "
                "DataArray(obs, member)."
            )

    def __call__(self, ensemble: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """Return H(x) for some observations."""
        layout, table = layout_of(ensemble, ensemble=False), Observations(obs)
        times, z = read_times(layout, table, "all"), np.full(table.size, np.nan)
        return self.function(_columns(StateAtObservations(ensemble, layout, table, times, z)), obs)


def outside_state(at: StateAtObservations, rows: np.ndarray) -> list[Rejection]:
    """Reject the observations at which no variable that has a position can be read."""
    everything = list(_locations(at, rows).values())
    found = [one.rejections for one in everything if one.field.grid.space]
    if not (found := found or [one.rejections for one in everything]):
        return []
    lost = (np.concatenate([rows[:0], *(one.rows for one in own)]) for own in found)
    everywhere = reduce(np.intersect1d, lost)
    return [Rejection(np.intersect1d(one.rows, everywhere), one.reason) for one in found[0]]


def _kept(field: Field) -> list[Hashable]:
    """Name the dimensions that a column of a variable has: all but those of place and time."""
    return [dim for dim in field.layers if field.time is None or dim != field.time.dim]


def _locations(at: StateAtObservations, rows: np.ndarray) -> dict[Hashable, Location]:
    """Find some observations in the first layer of each variable that varies in place or time."""
    found, shared = {}, {}
    for name, field in at.layout.fields.items():
        if field.grid.dims and not field.grid.space:
            continue  # a list of parameters
        key = field.grid, tuple(field.layers), field.periods and field.periods.method
        if key not in shared:
            skipped = [*_kept(field), None]  # None is the dimension of a scalar level
            positions = read_positions(at.layout, at.observations, at.times, field, rows, skipped)
            shared[key] = locate_in_field(at.layout, field, positions, np.zeros(len(rows)))
        found[name] = shared[key]._replace(field=field)
    return found


def _columns(at: StateAtObservations) -> xr.Dataset:
    """Lay out the state's columns. What has no place or time of its own stays as it is."""
    state, layout = at.state, at.layout
    locations, arrays = _locations(at, np.arange(at.observations.size)), layout.arrays(state)
    moving = {d for one in locations.values() for d in one.field.sizes if d not in _kept(one.field)}
    columns = state.drop_dims(moving)
    for name, variable in state.variables.items():
        if name in locations:
            location, array = locations[name], arrays[name]
            if location.field.quantity.period:  # a direction is that of the nearest point
                nearest = location.layer.heaviest(), location.point.heaviest()
                location = location._replace(layer=nearest[0], point=nearest[1])
        elif (static := _static(at, locations, name)) is not None:
            location, array = static
        else:
            continue
        column = _column(array, location, variable, layout.member)
        columns = (
            columns.assign_coords({name: column})
            if name in state.coords
            else columns.assign({name: column})
        )
    return columns.assign_coords(dict(_levels(at, locations, columns)))


def _static(
    at: StateAtObservations, locations: dict[Hashable, Location], name: Hashable
) -> tuple[Location, Array] | None:
    """Find a field without members, such as the orography, as in a variable on the same grid."""
    variable = at.state.variables[name]
    dims = set(variable.dims) - {at.layout.member}
    for location in sorted(locations.values(), key=lambda one: len(one.field.z)):
        field = location.field
        is_position = any(coordinate.name == name for coordinate in field.grid.coordinates)
        is_beside = dims <= set(field.sizes) and not dims.isdisjoint(field.grid.dims)
        if is_beside and variable.dtype.kind == "f" and not is_position:
            return location, field.arrange(masked(variable.to_base_variable()), at.layout.member)
    return None


def _levels(
    at: StateAtObservations, locations: dict[Hashable, Location], columns: xr.Dataset
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Yield the positions of levels that the state gives by a formula, such as their pressure."""
    taken: set[tuple[Hashable, Hashable]] = set()
    for name, location in locations.items():
        for vertical in at.layout.verticals[name]:
            own, key = vertical.coordinate, (vertical.coordinate.name, vertical.dim)
            if not vertical.varies_by_column or key in taken:
                continue
            if own.name in columns.variables and vertical.dim in columns[own.name].dims:
                continue
            # Staggered levels have positions of the same name.
            is_taken = own.name in columns.variables or any(n == own.name for n, _ in taken)
            taken.add(key)
            attrs = {"units": own.units, "standard_name": own.standard_name}
            like = vertical.values.copy(deep=False)
            like.attrs = {key: value for key, value in attrs.items() if value}
            array = location.field.arrange(vertical.values)
            label = f"{own.name}_{vertical.dim}" if is_taken else own.name
            yield label, _column(array, location, like, at.layout.member)


def _column(
    array: Array, location: Location, like: xr.Variable, member: Hashable | None
) -> xr.Variable:
    """Return a variable at the observations, which is read when it is first used."""
    dims = [dim for dim in _kept(location.field) if dim in like.dims]
    sizes = {"obs": len(location.rows)} | {
        d: like.sizes[d] for d in (member, *dims) if d in like.dims
    }
    values = _OnDemand(partial(read_columns, array, location, dims), tuple(sizes.values()))
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(values), like.attrs)


class _OnDemand(xr.backends.BackendArray):
    """Columns on (obs, member, levels) that are read once, and whole, if they are used at all."""

    def __init__(self, read: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self._read, self.shape, self.dtype = read, shape, np.dtype(float)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._read().swapaxes(1, 2).reshape(self.shape)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return np.asarray(
            indexing.explicit_indexing_adapter(key, self.shape, support, self._values.__getitem__)
        )
