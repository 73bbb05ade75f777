"""What every horizontal grid offers, and the rectilinear ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from xda.geometry._axes import Axis, Coordinate, Interpolation
from xda.geometry._space import SPHERE, MissingAxes, Space
from xda.quantities._units import conversion

#: Gives the observations' values of a coordinate, in its units, or None if they have none.
ObservedValues = Callable[[Coordinate], np.ndarray | None]


class Grid(ABC):
    """Horizontal points, numbered in C order over ``dims``.

    A position is one array for each of ``coordinates``, in that coordinate's units.
    """

    kind: str  # in words, for people
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coordinates: tuple[Coordinate, ...]
    space: Space | None  # None if distances are unknown
    scales: tuple[float, float] = (1.0, 1.0)  # from the coordinates' units to the space's
    #: The dimension along x, if a coordinate says so, and whether x decreases along it.
    x_axis: tuple[Hashable, bool] | None = None
    is_skewed: bool = False  # whether its axes are not at right angles, as on a cubed sphere

    @abstractmethod
    def position(self, index: np.ndarray) -> Sequence[np.ndarray]:
        """Return the position of some of the grid's points."""

    @abstractmethod
    def locate(self, position: Sequence[np.ndarray]) -> Interpolation:
        """Return the points and weights that interpolate to some positions, which may be NaN."""

    @abstractmethod
    def cells(self) -> np.ndarray:
        """Return the points at the corners of each cell, on (cell, 4). Corners may repeat."""

    def observed(self, columns: ObservedValues) -> list[np.ndarray | None]:
        """Return the observations' position, with None for a coordinate that they lack."""
        return [columns(coordinate) for coordinate in self.coordinates]

    def holes(self) -> np.ndarray | None:
        """Tell, on ``shape``, which points have no position; None if all have one."""
        position = self.position(np.arange(self.size))
        missing = np.asarray(~np.isfinite(position).all(axis=0))
        return missing.reshape(self.shape) if missing.any() else None

    def embed(self, position: Sequence[np.ndarray]) -> np.ndarray:
        """Place positions in the space."""
        assert self.space is not None
        return self.space.embed(
            *(v * scale for v, scale in zip(position, self.scales, strict=False))
        )

    def points(self, index: np.ndarray) -> np.ndarray:
        """Place some of the grid's points in the space, on (point, 3)."""
        return self.embed(self.position(index)) if self.space else np.full((len(index), 3), np.nan)

    @property
    def periods(self) -> list[float]:
        """The distance after which each coordinate repeats along the grid; it may be infinite."""
        return [360.0 if c.kind == "longitude" else np.inf for c in self.coordinates]

    @property
    def lacks(self) -> MissingAxes:
        """The horizontal coordinates that the points do not have."""
        if self.space is None:
            return MissingAxes.HORIZONTAL
        zonal = self.space.geographic and len(self.coordinates) == 1
        return MissingAxes.LONGITUDE if zonal else MissingAxes.NOTHING

    @property
    def size(self) -> int:
        """The number of points."""
        return int(np.prod(self.shape))


def space_of(
    coordinates: Sequence[Coordinate], periods: Sequence[float]
) -> tuple[Space, tuple[float, float]]:
    """Return the space of some coordinates, and the scales that bring y to the units of x."""
    first, last = coordinates[0], coordinates[-1]
    if first.kind == "latitude":
        return SPHERE, (1.0, 1.0)
    linear = conversion(last.units, first.units)
    if linear is None:
        raise ValueError(
            f"{first.name!r} is in {first.units!r} and {last.name!r} in {last.units!r}, so they "
            "give no distance. Name the horizontal coordinates with ds.da.identify(x=, y=)."
        )
    period = periods[0], [*periods, np.inf][1] * linear[0]
    return Space(False, first.units or last.units, period), (1.0, linear[0])


class Rectilinear(Grid):
    """The product of up to two axes: (latitude, longitude), (x, y), the first alone, or none.

    If it is ``counted``, observations may also count points along its dimensions, from 0.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        order: Sequence[Hashable],
        measured: bool = True,
        counted: bool = False,
    ) -> None:
        self.axes, self._counted = tuple(axes), counted
        sizes = {axis.dim: len(axis.values) for axis in axes}
        self.dims = tuple(dim for dim in order if dim in sizes)
        self.shape = tuple(sizes[dim] for dim in self.dims)
        self.coordinates = tuple(axis.coordinate for axis in axes)
        self._strides = [
            int(np.prod(self.shape[self.dims.index(axis.dim) + 1 :]))
            if axis.dim in self.dims
            else 0
            for axis in axes
        ]
        self.kind, self.space = "rectilinear" if measured else "no coordinates", None
        if axes and measured:
            self.space, self.scales = space_of(self.coordinates, [axis.period for axis in axes])

    @property
    def periods(self) -> list[float]:
        """The distance after which each axis repeats; it may be infinite."""
        return [axis.period for axis in self.axes]

    def position(self, index: np.ndarray) -> list[np.ndarray]:
        """Return the position of some of the grid's points."""
        return [
            axis.values[index // max(stride, 1) % len(axis.values)]
            for axis, stride in zip(self.axes, self._strides, strict=True)
        ]

    def observed(self, columns: ObservedValues) -> list[np.ndarray | None]:
        """Return the observations' position, with None for a coordinate that they lack."""
        position = super().observed(columns)
        for i, axis in enumerate(self.axes if self._counted else ()):
            if (
                position[i] is None
                and (count := columns(Coordinate(axis.dim, "other"))) is not None
            ):
                # One step beyond either end is outside the grid.
                values = np.pad(axis.values, 1, "reflect", reflect_type="odd")
                position[i] = np.interp(count, np.arange(-1, len(values) - 1), values)
        return position

    def cells(self) -> np.ndarray:
        """Return the points at the corners of each cell; along a single axis, each comes twice."""
        lines = [axis.in_order() * s for axis, s in zip(self.axes, self._strides, strict=True)]
        first, second = (np.resize(n, max(len(n), 2)) for n in [*lines, np.zeros(1, int)][:2])
        index = first[:, None] + second
        corners = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
        return np.stack(corners, axis=-1).reshape(-1, 4)

    def holes(self) -> np.ndarray | None:
        """Tell which points have no position."""
        whole = all(np.isfinite(axis.values).all() for axis in self.axes if self.space and axis.dim)
        return None if whole else super().holes()

    def locate(self, position: Sequence[np.ndarray]) -> Interpolation:
        """Interpolate along each axis."""
        if self.space and self.space.true_up_to < 90:
            self.space.check_true(self.embed(position))
        slots = self._product(position)
        global_rows = self.space == SPHERE and not self.lacks and self.axes[1].closed
        if global_rows and len(self.axes[0].values) > 1:
            for pole in (90.0, -90.0):
                self._cross_pole(slots, position, pole)
        return slots

    def _product(self, position: Sequence[np.ndarray]) -> Interpolation:
        slots = Interpolation.single(len(position[0]))
        for axis, stride, targets in zip(self.axes, self._strides, position, strict=True):
            along = axis.locate(targets)
            slots = slots.times(Interpolation(along.index * stride, along.weight), 1)
        return slots

    def _cross_pole(
        self, slots: Interpolation, position: Sequence[np.ndarray], pole: float
    ) -> None:
        """Fill the cap beyond a global grid's last row, from that row's two sides."""
        latitude, longitude = position
        gaps = np.sort(np.abs(pole - self.axes[0].values))
        in_cap = (np.abs(pole - latitude) < gaps[0]) & (np.abs(latitude) <= 90)
        if not in_cap.any() or gaps[0] > 1.01 * (gaps[1] - gaps[0]):
            return
        row = np.abs(pole - self.axes[0].values).argmin() * self._strides[0]
        far_share = (1 - np.abs(pole - latitude[in_cap, None]) / gaps[0]) / 2
        near, far = (self.axes[1].locate(longitude[in_cap] + turn) for turn in (0, 180))
        slots.index[in_cap] = row + np.hstack([near.index, far.index]) * self._strides[1]
        slots.weight[in_cap] = np.hstack([near.weight * (1 - far_share), far.weight * far_share])
