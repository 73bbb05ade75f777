"""Reading, from a Dataset's metadata, where the values of each variable are."""

from collections.abc import Hashable

import xarray as xr

from xda.geometry._axes import Axis, Coordinate
from xda.geometry._catalogue import Catalogue
from xda.geometry._grid import Grid
from xda.geometry._horizontal import Grids
from xda.geometry._names import WHOLE_COLUMN, applies_to, reference
from xda.geometry._rules import integer_meaning
from xda.geometry._thickness import levels_from_thicknesses
from xda.geometry._time import Clock, decoded
from xda.geometry._valid_time import START, valid_time
from xda.geometry._vertical import Levels, Vertical
from xda.quantities._decoding import is_category


class Discovery(Catalogue):
    """The grid, the levels and the times of each variable of one Dataset.

    If it ``is_of_model``, whose convention is known, its arrays of integers are counters and codes.
    """

    def __init__(self, ds: xr.Dataset, member: Hashable | None, is_of_model: bool = False) -> None:
        super().__init__(ds, member)
        self._is_of_model = is_of_model
        stacked = levels_from_thicknesses(self)
        self.variables |= stacked
        self.computed_levels += stacked
        self.clock: Clock | None = None
        self.grids = Grids(self)
        self._verticals: dict[Hashable, list[Vertical]] = {}

    def state_names(self) -> list[Hashable]:
        """Name the variables of numbers on the members that are not geometry, codes or labels."""
        variables = self.ds.variables
        names = [
            name
            for name in self.ds.data_vars
            if name not in self.passive and self.member in (None, *variables[name].dims)
        ]
        for name in names:
            if {"scale_factor", "add_offset"} & set(variables[name].attrs):
                raise ValueError(
                    f"{name!r} is still packed: it has a scale_factor. Pass xarray.decode_cf(ds)."
                )
        floats = [
            n for n in names if variables[n].dtype.kind == "f" and not is_category(variables[n])
        ]
        # A state of nothing but integer fields is a slip, which rounding would hide.
        integers = [
            name
            for name in names
            if name not in floats
            and (variables[name].ndim == 1 or (floats and not self._is_of_model))
            and integer_meaning(name, variables[name], self.member)
        ]
        state = {*floats, *integers}
        return [name for name in names if name in state]

    def verticals(self, name: Hashable, outside: tuple[Hashable, ...]) -> list[Vertical]:
        """Return a variable's vertical coordinates, given its dimensions of place and time."""
        variable = self.variables[name]
        if WHOLE_COLUMN in variable.attrs:
            return []
        key = (
            variable.dims,
            outside,
            reference(variable, "coordinates"),
            not variable.encoding,
            tuple(n for n in self.computed_levels if applies_to(self.variables[n], name)),
        )
        if key not in self._verticals:
            self._verticals[key] = Levels(self, name, outside).find()
        return self._verticals[key]

    def time_axis(self, name: Hashable, grid: Grid) -> Axis | None:
        """Return a variable's times, in seconds on the Dataset's one clock."""
        found = self.find("time", name, grid.dims)
        if found is None:
            return None
        dims = set(self.variables[name].dims) - {self.member}
        own = {
            n: self.variables[n]
            for n in self.ds.coords.variables
            if dims.issuperset(self.variables[n].dims)
        }
        found, variable, is_start = valid_time(found, {**own, found: self.variables[found]})
        variable = variable.squeeze() if variable.ndim > 1 else variable
        if variable.ndim > 1:
            raise ValueError(
                f"The time of {name!r}, {found!r}, varies along {variable.dims}. Select one "
                f"forecast first, such as ds.isel({variable.dims[0]}=0)."
            )
        times = decoded(variable)
        self.clock = self.clock or Clock.of(times)
        seconds = self.clock.seconds(times, repr(found)).values
        coordinate = Coordinate(found, "time", standard_name=START if is_start else None)
        return Axis(coordinate, next(iter(variable.dims), None), seconds)
