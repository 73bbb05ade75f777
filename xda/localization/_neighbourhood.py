"""The search for the observations that reach each site, with the weight of each pair."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from xda.geometry._space import Sites, Space, on_meridian
from xda.kernels._search import (
    Links,
    Tree,
    compact_order,
    merged,
    renumbered,
    scaled_links,
    site_of,
    strongest_links,
    without_zeros,
)
from xda.kernels._tapers import gaspari_cohn
from xda.localization._barriers import Detours
from xda.localization._tapers import Taper
from xda.localization._weighting import Weighting

# About the most links held at once: 50 MB.
_LINKS_AT_ONCE = 4_000_000

_Linked = TypeVar("_Linked", bound=tuple[object, Links])


@dataclass(frozen=True, eq=False)
class Batch:
    """The positions of a few nearby columns, whose rows are the layers of all their variables."""

    index: np.ndarray  # of the points in the chunk
    xyz: np.ndarray
    z: np.ndarray  # on (point, row), or (1, row) if the columns agree
    t: np.ndarray  # likewise
    variable: np.ndarray  # on (row,)
    place: np.ndarray  # of the points, as in `Sites`
    _parts: dict[bytes, "Batch"] = field(default_factory=dict, init=False, repr=False)

    def take(self, rows: np.ndarray) -> "Batch":
        """Select some rows. The same rows give the same object, by which links are remembered."""
        if (key := rows.tobytes()) not in self._parts:
            z, t = self.z[:, rows], self.t[:, rows]
            self._parts[key] = Batch(self.index, self.xyz, z, t, self.variable[rows], self.place)
        return self._parts[key]

    def columns_differ(self, weighting: Weighting) -> bool:
        """Whether the factors beyond the horizontal one vary from column to column."""
        return bool(
            (weighting.vertical and len(self.z) > 1) or (weighting.time and len(self.t) > 1)
        )

    def row_groups(self, weighting: Weighting) -> list[np.ndarray]:
        """Group the rows that have the same weights."""
        if weighting.only_horizontal:
            return [np.arange(len(self.variable))]
        groups: dict[Hashable, list[int]] = {}
        factors = weighting.factors
        for row, variable in enumerate(self.variable):
            key = (
                weighting.vertical and self.z[:, row].tobytes(),
                variable if variable in weighting.levels else None,
                weighting.time and self.t[:, row].tobytes(),
                None if factors is None else factors[:, variable].tobytes(),
            )
            groups.setdefault(key, []).append(row)
        return [np.array(rows) for rows in groups.values()]


class RowLinks(NamedTuple):
    """The links that some rows of a batch share."""

    rows: np.ndarray
    links: Links


class Neighbourhood:
    """Sources (observations, or the cells that they read), ready to be linked to any sites.

    With ``remember``, links are kept for the next analysis on the same geometry. A site takes at
    ``most`` so many sources. If the list holds several ``copies`` of each, they count as one.
    """

    def __init__(
        self,
        sites: Sites,
        weighting: Weighting,
        most: int | None = None,
        remember: bool = False,
        copies: int = 1,
    ) -> None:
        self.sites = sites._replace(xyz=on_meridian(sites.xyz)) if weighting.zonal else sites
        self.weighting, self.most, self._copies = weighting, most, copies
        self._remember = remember
        self._kept: dict[Hashable, list[tuple[object, Links]]] = {}
        self._room = 4 * _LINKS_AT_ONCE

    def __getstate__(self) -> dict[str, object]:
        cached = ("_trees", "_detours", "crowding")
        return {key: value for key, value in vars(self).items() if key not in cached}

    def __len__(self) -> int:
        return len(self.sites.z)

    @property
    def _space(self) -> Space:
        return self.weighting.space or Space(geographic=False)

    @cached_property
    def _trees(self) -> list[tuple[Tree, float, np.ndarray | None]]:
        """For each horizontal taper: its sources' tree, its reach, and their numbers if not all."""
        xyz, by_type = self.sites.xyz, self.weighting.by_type.get("horizontal")
        if by_type is None or self.weighting.horizontal is None or not len(self):
            return [(self._space.tree(xyz), self.weighting.reach, None)]
        codes = by_type.codes[~self.sites.place]
        parts = {code: np.flatnonzero(codes == code).astype(np.int32) for code in np.unique(codes)}
        return [
            (self._space.tree(xyz[own]), by_type.tapers[code].greatest_distance, own)
            for code, own in parts.items()
        ]

    @cached_property
    def lacked(self) -> np.ndarray:
        """For each source, the value of `MissingAxes` for the tapered coordinates that it lacks."""
        return self.weighting.lacked(self.sites)

    @cached_property
    def crowding(self) -> float:
        """About how many sources are within horizontal reach of each."""
        if len(self) <= 256 or self.weighting.horizontal is None:
            return len(self)
        sample = self.sites.xyz[:: len(self) // 32]
        return len(self.distances(sample).source) / len(sample)

    @property
    def sites_at_once(self) -> int:
        """How many sites to link in one go, so that the links take little memory."""
        return max(int(_LINKS_AT_ONCE / max(self.crowding, 1)), 16)

    @property
    def everywhere_alike(self) -> bool:
        """Whether the horizontal position of a site does not matter."""
        return self.weighting.horizontal is None and self.most is None

    def near(self, xyz: np.ndarray, margin: float = 0.0) -> tuple["Neighbourhood", np.ndarray]:
        """Keep the sources within reach of some points; also return their numbers."""
        kept = np.arange(len(self))
        if self.weighting.horizontal is not None:
            kept = kept[self._space.within(self.sites.xyz, xyz, self.weighting.reach + margin)]
        sites = self.sites.take(kept)
        return Neighbourhood(sites, self.weighting, self.most, copies=self._copies), kept

    def distances(
        self, xyz: np.ndarray, first: int | None = None, supports: np.ndarray | None = None
    ) -> Links:
        """Link points to the sources within horizontal reach, by the straight distance."""
        longest = np.inf if supports is None else supports.max(initial=0)
        parts = []
        for tree, reach, own in self._trees:
            reach = min(reach, longest)
            links = self._space.neighbours(tree, xyz, reach, first if own is None else None)
            parts.append(links if own is None else links._replace(source=own[links.source]))
        if own is None:
            return links
        return merged(parts, len(self) if first is None else first)

    def _supports(self, variable: np.ndarray | int, place: np.ndarray) -> np.ndarray | None:
        supports = self.weighting.supports
        return None if supports is None else supports.at(variable, place)

    def _horizontal(
        self, links: Links, variable: np.ndarray | int, place: np.ndarray
    ) -> np.ndarray:
        """Return the factors that depend on horizontal positions alone, given the distances."""
        weighting, sources, counts = self.weighting, self.sites, np.diff(links.start)
        if weighting.waterways:
            links = weighting.waterways.distances(links, self._detours, variable, place)
        if (supports := self._supports(variable, place)) is not None:
            weight = gaspari_cohn(links.weight / np.repeat(supports, counts), 1.0)
        elif weighting.horizontal is None:
            weight = np.ones(len(links.weight))
        elif "horizontal" in weighting.by_type:
            weight = weighting.along("horizontal", links.weight, sources.place[links.source])
        else:
            weight = weighting.horizontal.at_distances(links.weight)
        for (taper, values), at_sources in zip(weighting.covariates, self._covariates, strict=True):
            apart = at_sources[links.source] - np.repeat(values.at(variable, place), counts)
            weight = weight * taper.at_distances(np.nan_to_num(np.abs(apart)))
        return weight

    @cached_property
    def _detours(self) -> Detours:
        assert self.weighting.waterways is not None
        return self.weighting.waterways.detours_from(self.sites)

    @cached_property
    def _covariates(self) -> list[np.ndarray]:
        sites = self.sites
        return [one.field.at(sites.variable, sites.place) for one in self.weighting.covariates]

    def _recall(self, key: Hashable, items: Iterator[_Linked]) -> Iterable[_Linked]:
        """Return ``items``, pairs that end in links, from memory if they fit there."""
        if not self._remember or self._room < 0:
            return items
        if key not in self._kept:
            self._kept[key] = list(items)
            self._room -= sum(len(links.source) + 1000 for _, links in self._kept[key])
        return cast("list[_Linked]", self._kept[key])

    def to_columns(self, batch: Batch) -> Iterable[RowLinks]:
        """Link the sources to a batch of columns."""
        return self._recall(batch, self.link(batch))

    def link(self, batch: Batch) -> Iterator[RowLinks]:
        """Do the work of `to_columns`, and remember nothing."""
        distances = self.distances(batch.xyz, None, self._supports(batch.variable[0], batch.place))
        if not len(distances.source):
            return
        weighting = self.weighting
        horizontal = self._horizontal(distances, batch.variable[0], batch.place)
        if weighting.mixed < 1:
            horizontal = horizontal * np.where(self.lacked[distances.source], weighting.mixed, 1)
        links = distances._replace(weight=horizontal)
        for rows, own in self._by_rows(batch, links):
            if self.most:
                rank = own.source % (len(self) // self._copies)
                own = strongest_links(own, distances.weight, rank, self.most * self._copies)
            if len(own.source):
                yield RowLinks(rows, own)

    def _by_rows(self, batch: Batch, links: Links) -> Iterator[RowLinks]:
        """Multiply horizontal weights by the other factors of each group of rows.

        A column is searched once for all its levels. Each factor is worked out for the sources near
        the batch, and not for every link, unless the levels differ from column to column.
        """
        weighting, groups = self.weighting, batch.row_groups(self.weighting)
        if weighting.only_horizontal:
            yield RowLinks(groups[0], links if self.most else without_zeros(links))
            return
        present, counted = renumbered(links, len(self))
        sources, place = self.sites.take(present), counted.source
        by_level = (
            bool(weighting.vertical) and len(batch.z) > 1 and "vertical" not in weighting.by_type
        )
        by_link = batch.columns_differ(weighting) and (not by_level or len(batch.t) > 1)
        if by_link or by_level:
            counts, levels = (
                np.diff(links.start),
                weighting.level(sources.z, sources.variable)[place],
            )
        for rows in groups:
            z, t, variable = batch.z[:, rows[0]], batch.t[:, rows[0]], batch.variable[rows[0]]
            weight, factors = links.weight, np.ones(len(present))
            if by_link:
                z, t = (np.broadcast_to(v, len(counts)).repeat(counts) for v in (z, t))
                weight = weight * weighting.beyond_horizontal(sources.take(place), z, t, variable)
            elif by_level:
                apart = np.fmax(np.abs(levels - weighting.level(z, variable).repeat(counts)), 0)
                weight = weight * cast("Taper", weighting.vertical).at_distances(apart)
                factors = weighting.beyond_vertical(sources, t[0], variable)
            else:
                factors = weighting.beyond_horizontal(sources, z[0], t[0], variable)
            if self.most:  # the zeros stay, so that each link keeps its place
                yield RowLinks(rows, links._replace(weight=weight * factors[place]))
            else:
                yield RowLinks(rows, scaled_links(links._replace(weight=weight), place, factors))

    def to_sites(self, targets: Sites, first: int | None = None) -> Links:
        """Link the sources to single sites; see `Space.neighbours` for ``first``."""
        links = self.distances(targets.xyz, first, self._supports(targets.variable, targets.place))
        weight = self._horizontal(links, targets.variable, targets.place)
        if self.weighting.mixed < 1:
            differ = self.lacked[links.source] != self.weighting.lacked(targets)[site_of(links)]
            weight = weight * np.where(differ, self.weighting.mixed, 1)
        if not self.weighting.only_horizontal:
            site, nothing = site_of(links), np.empty(0)
            sources = Sites(nothing, *(array[links.source] for array in self.sites[1:]))
            weight *= self.weighting.beyond_horizontal(
                sources, *(array[site] for array in (targets.z, targets.t, targets.variable))
            )
        return without_zeros(links._replace(weight=weight))

    def among(self, *, earlier: bool = False) -> Iterable[tuple[int, Links]]:
        """Link the sources to each other, or each to earlier ones: (first site, links) in parts."""
        step = self.sites_at_once
        parts = (
            (
                first,
                self.to_sites(
                    self.sites.take(slice(first, first + step)), first if earlier else None
                ),
            )
            for first in range(0, len(self), step)
        )
        return self._recall(earlier, parts)

    def compact_order(self) -> np.ndarray:
        """Order the sources so that neighbours are close in memory."""
        return compact_order(self.sites.xyz)
