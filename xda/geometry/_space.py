"""Positions on the sphere or on a plane, and the distances between them."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xda.kernels._search import Links, Tree, any_within, build_tree, search, site_of
from xda.kernels._tapers import arc_from_chord

EARTH_RADIUS = 6371.0  # km


class Sites(NamedTuple):
    """Positions of observations or of state cells. NaN means that there is none of that kind.

    A zonal mean has a latitude and no longitude: of its ``xyz``, only the last is a number.
    """

    xyz: np.ndarray  # on (site, 3): km from the centre of the Earth, or (x, y, 0)
    z: np.ndarray  # Pa, metres upward, or the coordinate's own values
    t: np.ndarray  # seconds from the state's first time
    variable: np.ndarray  # its number in the layout
    #: For a cell, the number of its point in its grid. For an observation, -1 minus its row.
    place: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Sites":
        """Select some sites."""
        return Sites(*(array[index] for array in self))


class MissingAxes(enum.Flag):
    """The coordinates that a variable or an observation does not have."""

    NOTHING = 0
    TIME = 1
    VERTICAL = 2
    LONGITUDE = 4
    LATITUDE = 8
    HORIZONTAL = LONGITUDE | LATITUDE  # also on a plane


def missing_axes_of(sites: Sites) -> np.ndarray:
    """Return the value of `MissingAxes` for each site."""
    return np.asarray(np.isnan([sites.t, sites.z, *sites.xyz.T[::2]]).T @ [1, 2, 4, 8])


def is_zonal(xyz: np.ndarray) -> np.ndarray:
    """Tell which points have a latitude and no longitude."""
    return np.asarray(np.isnan(xyz[:, 0]) & ~np.isnan(xyz[:, 2]))


def on_meridian(xyz: np.ndarray) -> np.ndarray:
    """Move points of the sphere to longitude zero, so that only their latitudes differ."""
    z = xyz[:, 2]
    return np.column_stack([np.sqrt(np.maximum(EARTH_RADIUS**2 - z**2, 0)), 0 * z, z])


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Turn degrees into (point, 3) km. A point without both coordinates is all NaN."""
    with np.errstate(invalid="ignore"):
        phi, lam = (
            np.radians(latitude, dtype=float),
            np.radians(np.mod(longitude, 360.0), dtype=float),
        )
        xyz = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    xyz[np.isnan(xyz[..., 0])] = np.nan
    return EARTH_RADIUS * xyz


@dataclass(frozen=True)
class Space:
    """The sphere, or a plane whose axes may wrap."""

    geographic: bool
    unit: str | None = None
    period: tuple[float, float] = (np.inf, np.inf)
    #: The latitude north of which the grid's positions are only nominal.
    true_up_to: float = field(default=90.0, compare=False)

    def check_true(self, xyz: np.ndarray) -> None:
        """Refuse points that lie where the grid's positions are only nominal."""
        if (xyz[:, 2] > EARTH_RADIUS * np.sin(np.radians(self.true_up_to))).any():
            raise ValueError(
                f"An observation, or the localization around it, reaches north of latitude "
                f"{self.true_up_to:g}, where the axes of a tripolar grid are only nominal. Give "
                "open_ensemble the file with the true positions as grid=. If the axes are true, "
                "mark them with ds.da.identify(latitude=)."
            )

    def embed(self, *position: np.ndarray) -> np.ndarray:
        """Turn (latitude, longitude), (latitude,), (x,) or (x, y) into points on (point, 3)."""
        if self.geographic and len(position) == 1:
            return on_sphere(position[0], 0 * position[0]) * [np.nan, np.nan, 1]
        if self.geographic:
            return on_sphere(*position)
        xyz = np.zeros((len(position[0]), 3))
        with np.errstate(invalid="ignore"):
            for axis, (values, period) in enumerate(zip(position, self.period, strict=False)):
                xyz[:, axis] = values if period == np.inf else np.mod(values, period)
        xyz[~np.isfinite(xyz).all(axis=1)] = np.nan
        return xyz

    def tree(self, xyz: np.ndarray) -> Tree:
        """Index points for searching."""
        return build_tree(np.ascontiguousarray(xyz), np.array([*self.period, np.inf]))

    def _chord(self, reach: float) -> float:
        if self.geographic:
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2)
        # A point at exactly the reach is within it, whichever way round-off falls.
        return min(reach * (1 + 1e-11), 1e150)

    def neighbours(
        self, tree: Tree, xyz: np.ndarray, reach: float, first: int | None = None
    ) -> Links:
        """Link points to the tree's within reach, with the distances as weights.

        With ``first``, the points are the tree's own from that one on, linked to earlier ones only.
        """
        links = search(tree, xyz, self._chord(reach), first)
        if self.true_up_to < 90:
            self.check_true(xyz[np.diff(links.start) > 0])
        if self.geographic:
            arc_from_chord(links.weight, EARTH_RADIUS)
            if is_zonal(xyz).any() or is_zonal(tree.points[tree.nowhere]).any():
                return _along_meridians(links, xyz, tree.points, reach)
        return links

    def within(self, xyz: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
        """Tell which points have any of the others within reach."""
        return self.near_tree(self.tree(others), xyz, reach)

    def near_tree(self, tree: Tree, xyz: np.ndarray, reach: float) -> np.ndarray:
        """Tell which points have any of a tree's within reach."""
        return any_within(tree, np.ascontiguousarray(xyz), self._chord(reach))

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distances between points, pair by pair."""
        steps = np.abs(first - second)
        distance = np.linalg.norm(np.minimum(steps, [*self.period, np.inf] - steps), axis=1)
        if self.geographic:
            arc_from_chord(distance, EARTH_RADIUS)
        return np.asarray(distance)


def _along_meridians(links: Links, sites: np.ndarray, sources: np.ndarray, reach: float) -> Links:
    """Measure the links of zonal means by their difference in latitude."""
    site = site_of(links)
    first, second = (np.arcsin(np.clip(p[:, 2] / EARTH_RADIUS, -1, 1)) for p in (sites, sources))
    zonal = is_zonal(sites)[site] | is_zonal(sources)[links.source]
    apart = EARTH_RADIUS * np.nan_to_num(np.abs(first[site] - second[links.source]))
    kept = ~zonal | (apart <= reach * (1 + 1e-11))
    start = np.searchsorted(site[kept], np.arange(len(sites) + 1))
    return Links(start, links.source[kept], np.where(zonal, apart, links.weight)[kept])


SPHERE = Space(geographic=True, unit="km")


def on_scale(z: np.ndarray, in_log: bool) -> np.ndarray:
    """Return vertical positions as they are compared: pressures, perhaps, in scale heights."""
    return np.log(np.maximum(z, 1e-30)) if in_log else z
