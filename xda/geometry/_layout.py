"""The state: which variables it has, and each one as an array on (member, layers, horizontal)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, computed, is_lazy
from xda._messages import listed, suggestion
from xda.geometry._axes import Axis, Coordinate
from xda.geometry._bounds import Periods, with_bounds
from xda.geometry._cells import read_cells
from xda.geometry._column_totals import ColumnTotal
from xda.geometry._discover import Discovery
from xda.geometry._grid import Grid
from xda.geometry._ground import orography
from xda.geometry._masks import land_mask, valid_cells
from xda.geometry._names import LEFT_ALONE, MARKED, MISSING_GRID, OFFSET, role_of
from xda.geometry._roles import member_dimension
from xda.geometry._rotation import StoredAngle, stored_angles
from xda.geometry._rules import AnalysisRules, integer_meaning
from xda.geometry._space import Sites, Space
from xda.geometry._time import Clock
from xda.geometry._vertical import Vertical
from xda.quantities._angles import rewrapped, unwrapped
from xda.quantities._decoding import without_range
from xda.quantities._quantity import Quantity
from xda.quantities._units import units_of

MOST_PARAMETERS = 100  # along a dimension whose name does not say what it counts
_LARGEST_TABLE = 10_000  # entries; a larger variable is taken for state without being read


@dataclass(frozen=True, eq=False)
class Field:
    """One state variable. All its dimensions but the member and the grid's count as layers."""

    name: Hashable
    number: int
    quantity: Quantity
    dtype: np.dtype
    grid: Grid
    layers: dict[Hashable, int]  # dimensions and their sizes
    axes: tuple[Axis, ...]  # one for each layer dimension, and any scalar time or level
    #: The vertical coordinate, if it varies from column to column; its values are in the layout.
    terrain: Coordinate | None = None
    level_dim: Hashable | None = None  # the terrain's, or None for a field on a surface
    periods: Periods | None = None  # if the records are means or sums over time
    offset: float = 0.0  # what the model subtracted before it stored the quantity
    rules: AnalysisRules = field(default_factory=AnalysisRules)
    #: For integers, which are analysed as floats and rounded: whether they may be codes instead.
    integers: Literal["measure", "doubtful"] | None = None

    @property
    def units(self) -> str | None:
        """The units of the values."""
        return self.quantity.units

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The layer dimensions, then the grid's."""
        return self.layers | dict(zip(self.grid.dims, self.grid.shape, strict=True))

    @property
    def vertical(self) -> Coordinate | None:
        """The coordinate that gives the vertical position."""
        return self.terrain or next(
            (a.coordinate for a in self.axes if a.coordinate.is_vertical), None
        )

    @property
    def time(self) -> Axis | None:
        """The time axis."""
        return next((axis for axis in self.axes if axis.coordinate.kind == "time"), None)

    def _by_layer(self, axis: Axis | None, values: Array | float) -> np.ndarray:
        shape = [size if axis and dim == axis.dim else 1 for dim, size in self.layers.items()]
        return np.broadcast_to(np.reshape(values, shape or 1), [*self.layers.values()] or 1).ravel()

    @cached_property
    def z(self) -> np.ndarray:
        """Each layer's vertical position; NaN if it has none, or if it varies by column."""
        axis = next((a for a in self.axes if a.coordinate is self.vertical), None)
        return self._by_layer(axis, axis.coordinate.comparable(axis.values) if axis else np.nan)

    @cached_property
    def t(self) -> np.ndarray:
        """Each layer's time: of several periods, the middle."""
        if self.periods and len(self.periods.stamps) > 1:
            return self._by_layer(self.time, self.periods.centres)
        return self._by_layer(self.time, self.time.values if self.time else np.nan)

    def arrange(self, variable: xr.Variable, leading: Hashable | None = None) -> Array:
        """Broadcast a variable to (leading, layers, grid); the first has size 1 if it is absent."""
        sizes = {leading: variable.sizes.get(leading, 1)} | self.sizes
        if variable.ndim == len(sizes):
            return _transposed(variable.data, [variable.dims.index(dim) for dim in sizes])
        return variable.set_dims(sizes).transpose(*sizes).data

    def positions(self, vertical: Vertical) -> Array:
        """Return a vertical coordinate on (1, layers, grid), as in `Sites`."""
        scale = float(vertical.coordinate.comparable(np.ones(1))[0])
        return self.arrange(vertical.values.astype(float) * scale)


@dataclass(frozen=True, eq=False)
class Layout:
    """The geometry of a whole state."""

    member: Hashable | None
    members: int
    fields: dict[Hashable, Field]
    space: Space | None
    clock: Clock | None
    #: For each field with a ``terrain``, and each that is ``raised``, its positions as in `Sites`.
    heights: dict[Hashable, Array] = field(default_factory=dict)
    masks: dict[Hashable, Array] = field(default_factory=dict)
    #: For each field with levels, all the coordinates that say where they are, its own first.
    verticals: dict[Hashable, list[Vertical]] = field(default_factory=dict)
    #: For each grid that has heights, the altitude of the ground in metres, if that is known.
    ground: dict[Grid, np.ndarray] = field(default_factory=dict)
    #: The fields on heights above the ground that are localized in altitude, as other fields are.
    raised: frozenset[Hashable] = frozenset()
    angles: tuple[StoredAngle, ...] = ()
    #: Which grid file the state lacks, as a sentence and a space that can open an error; or blank.
    missing_grid: str = ""
    totals: dict[Hashable, ColumnTotal] = field(default_factory=dict)

    def field(self, name: Hashable, keyword: str) -> Field:
        """Look up a variable that the user named."""
        if name not in self.fields:
            raise ValueError(
                f"{keyword} names {name!r}, which is not a state variable (a floating-point "
                f"variable on the member dimension, not of categories). "
                f"{suggestion(name, self.fields)}"
            )
        return self.fields[name]

    def sites(self, cells: Mapping[Hashable, np.ndarray]) -> Sites:
        """Return the positions of some cells, which are numbered layer × grid size + point."""
        parts = []
        for name, index in cells.items():
            f = self.fields[name]
            layer, point = np.divmod(index, f.grid.size)
            z = (
                computed(read_cells(self.heights[name], index))[0][:, 0]
                if name in self.heights
                else f.z[layer]
            )
            variable = np.full(len(index), f.number)
            parts.append(Sites(f.grid.points(point), z.astype(float), f.t[layer], variable, point))
        return Sites(*map(np.concatenate, zip(*parts, strict=True)))

    def check_masks(self, cells: Mapping[Hashable, np.ndarray], values: np.ndarray) -> None:
        """Refuse values, on (cell, member), of which some lie under a model's missing mask."""
        end = 0
        for name, index in cells.items():
            own, end = values[end : end + len(index)], end + len(index)
            fill = self.fields[name].rules.masked_value
            if fill is not None and 0 < (own == fill).all(axis=1).sum() < len(own):
                raise ValueError(
                    f"{self.missing_grid}Observations read cells where {name!r} is {fill:g} in "
                    "every member, as it is under the model's land mask. Give open_ensemble the "
                    "file that has the mask as grid=, or name one with ds.da.identify(mask=)."
                )

    def arrays(self, ds: xr.Dataset) -> dict[Hashable, Array]:
        """Return the state's arrays, NaN where masked. They may be views: do not write to them."""
        arrays = {
            name: f.arrange(ds.variables[name], self.member) for name, f in self.fields.items()
        }
        arrays |= {n: arrays[n].astype(f.dtype) for n, f in self.fields.items() if f.integers}
        arrays |= {name: np.where(mask, arrays[name], np.nan) for name, mask in self.masks.items()}
        return arrays | {
            name: unwrapped(arrays[name], period) for name, period in self.directions.items()
        }

    def with_column_totals(self, prior: Arrays, analysis: Arrays) -> Arrays:
        """Make the sums and means over columns agree with the levels of an analysis."""

        def pair(name: Hashable) -> tuple[xr.Variable, xr.Variable]:
            dims = [self.member, *self.fields[name].sizes]
            return xr.Variable(dims, prior[name]), xr.Variable(dims, analysis[name])

        made = {
            name: total.analysed(pair(name), pair(total.source), self.member).data
            for name, total in self.totals.items()
            if name in analysis and total.source in analysis
        }
        return {**analysis, **made}

    @cached_property
    def directions(self) -> dict[Hashable, float]:
        """The full circle of each field that is a direction, whose members are made continuous."""
        periods = {name: f.quantity.period for name, f in self.fields.items()}
        return {name: period for name, period in periods.items() if period}

    def variable(self, ds: xr.Dataset, name: Hashable, array: Array) -> xr.Variable:
        """Turn an array of the form that `arrays` returns into a variable like the Dataset's."""
        # New values may leave the prior's valid range, so the range does not go with them.
        like, order = without_range(ds.variables[name]), [self.member, *self.fields[name].sizes]
        if name in self.directions:
            before = self.fields[name].arrange(like, self.member)
            array = rewrapped(array, before, self.directions[name])
        if name in self.masks:
            array = np.where(self.masks[name], array, self.fields[name].arrange(like, self.member))
        if self.fields[name].integers:
            array = _rounded(array, like.dtype)
        if self.member not in like.dims:
            array, order = array[0], order[1:]
        return like.copy(
            deep=False, data=_transposed(array, [order.index(dim) for dim in like.dims])
        )


def _rounded(array: Array, dtype: np.dtype) -> Array:
    if dtype.kind != "f":
        array = array.clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return array.round().astype(dtype)


def _transposed(array: Array, order: list[int]) -> Array:
    """Transpose, without the layer of tasks that dask adds even when nothing moves."""
    return array if order == sorted(order) else array.transpose(order)


def read_layout(ds: xr.Dataset, *, ensemble: bool, is_of_model: bool = False) -> Layout:
    """Find the state and its geometry in a Dataset that is described in CF terms.

    For a user's Dataset call `xda.conventions._registry.layout_of`, which describes it first.
    """
    member = member_dimension(ds)
    if member is None and ensemble:
        roles = {d: role_of(d, ds[d].attrs)[0] for d in ds.dims}
        likely = [dim for role in (None, "time") for dim in roles if roles[dim] == role]
        raise ValueError(
            f"The data have no member dimension; their dimensions are {listed(ds.dims)}. Name it "
            f"with ds.da.identify(member={likely[0] if likely else '...'!r}), or open one file for "
            "each member with xda.open_ensemble. A single state is analysed by oi."
        )
    discovery = Discovery(ds, member, is_of_model)
    names = without_constants(discovery, discovery.state_names())
    if not names:
        raise ValueError(
            f"No floating-point variable lies on the member dimension {member!r}; the variables "
            f"are {listed(ds.data_vars)}. Convert integers with ds.astype(float)."
        )
    _check_marks(discovery, names)
    fields, verticals = {}, {}
    for number, name in enumerate(names):
        fields[name], verticals[name] = field_of(discovery, name, number)
    masks = _masks(discovery, fields)
    heights = _heights(discovery, fields, verticals, masks)
    ground = _ground(discovery, fields, verticals)
    raised = _raised(fields, verticals, ground, heights)
    return Layout(
        member,
        1 if member is None else ds.sizes[member],
        fields,
        _one_space(fields),
        _clock(discovery, fields),
        heights | raised,
        masks,
        verticals,
        ground,
        frozenset(raised),
        stored_angles(discovery),
        f"{ds.attrs[MISSING_GRID]} " if MISSING_GRID in ds.attrs else "",
        {name: total for name in names if (total := ColumnTotal.of(discovery, name))},
    )


def _clock(discovery: Discovery, fields: Mapping[Hashable, Field]) -> Clock | None:
    """Return the state's clock, with the units of its times if they are not dates."""
    clock, time = discovery.clock, next((f.time for f in fields.values() if f.time), None)
    if clock is None or time is None or clock.dated:
        return clock
    variable = discovery.variables[time.coordinate.name]
    return replace(clock, units="s" if variable.dtype.kind == "m" else units_of(variable))


def _ground(
    discovery: Discovery,
    fields: Mapping[Hashable, Field],
    verticals: Mapping[Hashable, list[Vertical]],
) -> dict[Grid, np.ndarray]:
    """Read the orography on the grids that have heights above the ground or above the sea."""
    grids = {f.grid for n, f in fields.items() if any(v.coordinate.datum for v in verticals[n])}
    found = {grid: orography(discovery, grid) for grid in grids}
    return {grid: ground for grid, ground in found.items() if ground is not None}


def _raised(
    fields: Mapping[Hashable, Field],
    verticals: Mapping[Hashable, list[Vertical]],
    ground: Mapping[Grid, np.ndarray],
    heights: Arrays,
) -> dict[Hashable, Array]:
    """Return the altitudes of fields on heights above the ground, if others are on altitudes."""
    datums = {name: f.vertical.datum for name, f in fields.items() if f.vertical}
    if "sea level" not in datums.values():
        return {}
    return {
        name: ground[f.grid] + (heights[name] if f.terrain else f.positions(verticals[name][0]))
        for name, f in fields.items()
        if datums.get(name) == "ground" and f.grid in ground
    }


def without_constants(discovery: Discovery, names: list[Hashable]) -> list[Hashable]:
    """Leave out a model's tables of settings, to which concatenation gave a member dimension."""
    grids = {name: discovery.grids.of(name) for name in names}
    if discovery.member is None or not any(grid.space for grid in grids.values()):
        return names

    def is_table(name: Hashable, size: int) -> bool:
        if size > MOST_PARAMETERS and discovery.variables[name].attrs.get(LEFT_ALONE):
            return True
        return size <= _LARGEST_TABLE and discovery.is_shared(name)

    return [
        n for n, grid in grids.items() if grid.space or not grid.dims or not is_table(n, grid.size)
    ]


def field_of(discovery: Discovery, name: Hashable, number: int) -> tuple[Field, list[Vertical]]:
    """Describe one variable; also return its vertical coordinates."""
    variable, grid = discovery.variables[name], discovery.grids.of(name)
    layers = {
        d: n for d, n in variable.sizes.items() if d != discovery.member and d not in grid.dims
    }
    time = discovery.time_axis(name, grid)
    axes = [time] if time else []
    verticals = discovery.verticals(name, (*grid.dims, *(axis.dim for axis in axes)))
    terrain = level_dim = None
    if verticals and verticals[0].varies_by_column:
        terrain, level_dim = verticals[0].coordinate, verticals[0].dim
    elif verticals:
        axes.append(with_bounds(verticals[0].axis(), discovery.variables))
    taken = {axis.dim for axis in axes} | {level_dim}
    axes += [Axis.of(dim, discovery.coordinate(dim), "other") for dim in layers if dim not in taken]
    integers = integer_meaning(name, variable, discovery.member)
    dtype = np.dtype(np.float32 if variable.dtype.itemsize <= 4 and not integers else np.float64)
    quantity, clock = Quantity.of(name, variable), discovery.clock
    periods = Periods.of(name, time, clock, discovery.variables) if time and clock else None
    offset = float(variable.attrs.get(OFFSET, 0.0))
    return Field(
        name,
        number,
        quantity,
        dtype,
        grid,
        layers,
        tuple(axes),
        terrain,
        level_dim,
        periods,
        offset,
        AnalysisRules.of(discovery, name),
        integers,
    ), verticals


def _check_marks(discovery: Discovery, names: list[Hashable]) -> None:
    """Raise an error if the user marked a mask that fits no state variable."""
    marked = [
        label for label, strength in discovery.candidates["mask"].items() if strength == MARKED
    ]
    applied = (land_mask(discovery, name) for name in names)
    if marked and not any(mask and mask[0] in marked for mask in applied):
        raise ValueError(
            f"mask={marked[0]!r} lies on {discovery.variables[marked[0]].dims}, and no state "
            f"variable does; {names[0]!r} is on {discovery.variables[names[0]].dims}. Rename or "
            "select the mask's dimensions to match."
        )


def _masks(discovery: Discovery, fields: Mapping[Hashable, Field]) -> dict[Hashable, Array]:
    """Return where each field is valid, unless that is wherever it is a number."""
    # No distance leads to a point without a position, so no observation may change it.
    holes = {grid: grid.holes() for grid in {f.grid for f in fields.values()}}
    masks = {}
    for name, f in fields.items():
        mask = valid_cells(discovery, name)
        if (missing := holes[f.grid]) is not None:
            placed = xr.Variable(f.grid.dims, ~missing)
            mask = placed if mask is None else mask & placed
        if mask is not None:
            masks[name] = f.arrange(mask, discovery.member)
    return masks


def _heights(
    discovery: Discovery,
    fields: Mapping[Hashable, Field],
    verticals: Mapping[Hashable, list[Vertical]],
    masks: Arrays,
) -> dict[Hashable, Array]:
    """Return the positions of the levels that vary by column, with NaN in cells without a value.

    The NaN keeps a masked column from tilting the levels that are interpolated beside it.
    """
    heights, shared = {}, {}
    for name, f in fields.items():
        if f.terrain:
            if (key := id(verticals[name])) not in shared:
                shared[key] = f.positions(verticals[name][0])
            valid = np.isfinite(f.arrange(discovery.variables[name], discovery.member)[:1])
            valid = valid & masks[name][:1] if name in masks else valid
            whole = not is_lazy(valid) and valid.all()
            heights[name] = shared[key] if whole else np.where(valid, shared[key], np.nan)
    return heights


def _one_space(fields: Mapping[Hashable, Field]) -> Space | None:
    """Return the sphere or the plane on which all the fields lie."""
    spaces = {f.grid.space: f.name for f in fields.values() if f.grid.space}
    if len(spaces) > 1:
        first, second, *_ = spaces.values()
        raise ValueError(
            f"{first!r} and {second!r} have horizontal coordinates of different kinds, units or "
            "periods, so there is no distance between them. Leave one out: "
            f"ds.drop_vars({second!r})."
        )
    found = (f.grid.space for f in fields.values() if f.grid.space)
    return min(found, key=lambda space: space.true_up_to, default=None)
