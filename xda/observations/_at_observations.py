"""What the state says at the observations, for conversions and for depths below the sea surface."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xda._arrays import computed
from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._layout import Field, Layout
from xda.geometry._parametric import PRESSURE
from xda.geometry._rotation import AxisAngles, axis_angles
from xda.observations._flags import Flag, flags_of
from xda.observations._interpolate import locate_in_field
from xda.observations._observations import Observations
from xda.observations._positions import read_positions
from xda.observations._stencil import Stencil
from xda.observations._times import Times
from xda.quantities._conversion import convert
from xda.quantities._quantity import Quantity
from xda.quantities._relations import Surroundings, Values
from xda.quantities._units import conversion, units_of

Rows = NDArray[np.intp]

_BELOW_SURFACE = re.compile(r"depth_below_(sea_|water_)?surface")
# These heights of the surface differ only in the datum, which is taken to be that of the levels.
_SURFACE = re.compile(r"(sea|water)_surface_(height|elevation)(_anomaly|_above_(?!sea_floor)\w+)?")
_DEPTH = Coordinate("depth", "depth", "m")


class StateAtObservations(NamedTuple):
    """A state and its observations. It gives, for example, the salinity at an observation."""

    state: xr.Dataset
    layout: Layout
    observations: Observations
    times: Times
    z: np.ndarray  # the vertical position of each observation, or NaN while that is not known

    def mean(self, field: Field, rows: Rows) -> Values | None:
        """Interpolate a variable's ensemble mean to some rows; None if they lack its positions."""
        try:
            positions = read_positions(self.layout, self.observations, self.times, field, rows)
            location = locate_in_field(self.layout, field, positions, self.z[rows])
        except ValueError:
            return None
        used = flags_of(self.observations.size, location.rejections) == Flag.USED
        stencil = Stencil([location], used)
        values, masked = stencil.apply(*computed(stencil.read(self.layout.arrays(self.state))))
        return np.where(used & ~masked, values.mean(axis=1), np.nan)[rows]

    def _column(self, coordinate: Coordinate, rows: Rows) -> Values | None:
        observations = self.observations
        if (name := observations.counterpart(coordinate)) is None:
            return None
        if coordinate.kind == "pressure" and not units_of(observations.column(name)):
            return None
        return coordinate.convert(name, observations.column(name))[rows]

    def axis_angles(self, field: Field, rows: Rows) -> AxisAngles | None:
        """Return the directions of a variable's grid axes at some rows; None if x points east."""

        def columns(coordinate: Coordinate) -> Values | None:
            values = self.observations.position(coordinate)
            return None if values is None else values[rows]

        return axis_angles(field.grid, columns, self.layout.angles)

    def air_pressure(self, rows: Rows) -> Values | None:
        """Return the pressure that some observations state, in Pa."""
        return self._column(PRESSURE, rows)

    def surroundings(self, field: Field, rows: Rows) -> Surroundings:
        """Return the conditions at some observations. Each is computed only if it is asked for."""
        kind, column = (
            field.vertical.kind if field.vertical else None,
            partial(self._column, rows=rows),
        )

        def air_pressure() -> Values | None:
            return self.z[rows] if kind == "pressure" else self.air_pressure(rows)

        def depth() -> Values | None:
            if kind in ("depth", "height"):
                return -self.z[rows]
            if (given := column(Coordinate("depth", "depth", "m"))) is not None:
                return given
            if (pressure := air_pressure()) is not None:
                return pressure / 1.015e4  # the pressure of a metre of sea water, to 1 %
            return None if field.vertical else np.zeros(len(rows))

        def salinity() -> Values | None:
            for other in self.layout.fields.values():
                is_beside = other.quantity.is_salinity and other.layers == field.layers
                if is_beside and (values := self.mean(other, rows)) is not None:
                    # The two scales of salinity differ too little to matter here.
                    given, usual = (Quantity(u, label="salinity") for u in (other.units, "1e-3"))
                    return values * convert(given, usual, f"Values of {other.name!r}", values).scale
            return None

        return Surroundings(
            air_pressure,
            depth,
            lambda: column(Coordinate("latitude", "latitude")),
            salinity,
            lambda: self.mean(field, rows),
        )


def with_depth_from_datum(at: StateAtObservations) -> Observations:
    """Replace ``depth_below_surface`` by ``depth``, with the ensemble mean of the surface."""
    observations = at.observations
    name = next((n for n in observations.coordinates if _BELOW_SURFACE.fullmatch(str(n))), None)
    if name is None:
        return observations
    depth = _DEPTH.convert(name, observations.column(name))
    rows = np.flatnonzero(np.isfinite(depth))
    # Where the surface is not known, the observation is rejected later, with the true reason.
    depth[rows] -= np.nan_to_num(_surface(at, str(name), rows))
    dataset = observations.dataset.drop_vars([name, f"{name}_units"], errors="ignore")
    if (other := (rest := Observations(dataset)).counterpart(_DEPTH)) is not None:
        fixed = _DEPTH.convert(other, rest.column(other))
        if len(both := rows[np.isfinite(fixed[rows])]):
            raise ValueError(
                f"Observation {both[0]} has both {name!r} and {other!r}, which counts from the "
                "model's datum. Give each observation one of them, and NaN for the other."
            )
        depth = np.where(np.isfinite(depth), depth, fixed)
        dataset = dataset.drop_vars([other, f"{other}_units"], errors="ignore")
    column = xr.Variable("obs", depth, {"units": "m", "positive": "down"})
    return Observations(dataset.assign_coords(depth=column))


def _surface(at: StateAtObservations, name: str, rows: np.ndarray) -> np.ndarray:
    """Return the height of the sea surface above the datum at some observations, in metres."""
    fields = [
        f for f in at.layout.fields.values() if _SURFACE.fullmatch(f.quantity.standard_name or "")
    ]
    if len(fields) != 1:
        raise ValueError(
            f"The observations' {name!r} needs one state variable with the standard_name "
            f"'sea_surface_height_above_geoid', and there are {len(fields)}: "
            f"{listed(f.name for f in fields)}. Set that attribute, or call the column 'depth' if "
            "it may count from the model's datum."
        )
    (field,) = fields
    heights, linear = at.mean(field, rows), conversion(field.units, "m")
    if heights is None or linear is None:
        raise ValueError(
            f"The observations' {name!r} needs the sea surface {field.name!r} at their positions, "
            f"as a length. Check its units, {field.units!r}, and that they have its coordinates."
        )
    return np.asarray(heights * linear[0])
