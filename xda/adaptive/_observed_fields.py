"""The observations of each state variable, which are calibrated together, and samples of them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.adaptive._likelihood import ELEVATION, Sampled, Values, length_of, smoothness_of
from xda.adaptive._shuffles import distances, level_scales, point_scales
from xda.analysis._ensemble import ObsEnsemble, site_keys
from xda.analysis._patches import StaticTerm
from xda.conventions._registry import discover
from xda.geometry._ground import orography, orography_name
from xda.geometry._layout import Field
from xda.geometry._scales import Scales, in_scale_heights
from xda.geometry._space import Sites, Space, on_scale
from xda.localization._places import Places, PlaceValues
from xda.localization._tapers import Wendland
from xda.localization._weighting import Covariate, Weighting
from xda.observations._flags import Flag
from xda.observations._join import SET
from xda.observations._located import Located
from xda.observations._network import Network
from xda.observations._surface import elevation_column, elevations
from xda.observations._terms import is_linear
from xda.quantities._units import units_of

HORIZONTAL, VERTICAL, TIME = "horizontal", "vertical", "time"
_ALL_TOGETHER = 600  # observations, up to which all are one set
_SETS, _IN_SET = 5, 250  # from more observations than that
_LEAST_RELIEF = 100.0  # m, among the stations, from which their elevation counts


class ErrorType(NamedTuple):
    """The observations that have one fitted error."""

    label: str
    units: str | None


@dataclass(frozen=True, eq=False)
class ObservedField:
    """The observations of one state variable, or of some that are read together, such as winds."""

    label: str
    units: str | None
    has_row: np.ndarray  # for each observation of the network
    types: list[ErrorType]
    type_of: np.ndarray  # each observation's place among those
    #: The state's spacing and extent along each axis on which the observations lie.
    axes: dict[str, Scales]
    space: Space
    in_log: bool  # whether levels are compared in scale heights
    heights: PlaceValues | None
    #: The numbers of the variables that a static part can move, and the rows that see them move.
    variables: list[int]
    is_linear: np.ndarray
    #: How many reports of its type are at each observation's site. They share the fitted error.
    repeats: np.ndarray

    def rows(self, ensemble: ObsEnsemble) -> np.ndarray:
        """Return its rows of an ensemble."""
        return np.flatnonzero(self.has_row[ensemble.used.rows])

    def slopes(self, ensemble: ObsEnsemble) -> np.ndarray:
        """Return how much H(x) rises with each of its variables, in units of the error."""
        if not self.variables:
            return np.zeros((len(ensemble.error), 0))
        cells = ensemble.network.stencil.cells
        read = [ensemble.layout.fields[name].number for name in cells]
        variable = np.repeat(read, [len(index) for index in cells.values()])
        slopes = ensemble.tangent @ np.equal.outer(variable, self.variables).astype(float)
        return np.asarray(slopes * (self.has_row & self.is_linear)[ensemble.used.rows, None])

    def apart(self, sites: Sites) -> dict[str, np.ndarray]:
        """Return the distances between some sites along each axis."""
        along = {VERTICAL: on_scale(sites.z, self.in_log), TIME: sites.t}
        if self.heights:
            along[ELEVATION] = self.heights.at(sites.variable, sites.place)
        return {
            axis: distances(self.space, sites.xyz, sites.xyz)
            if axis == HORIZONTAL
            else np.abs(along[axis][:, None] - along[axis])
            for axis in self.axes
        }

    def weighting(self, part: str, values: Values) -> Weighting:
        """Return the correlation that the ensemble or the static part was fitted with."""
        tapers = {
            axis: Wendland(values[name], smoothness_of(part, axis, values))
            for axis in self.axes
            if (name := length_of(part, axis)) in values
        }
        by_height = self.heights and ELEVATION in tapers
        return Weighting(
            self.space,
            tapers.get(HORIZONTAL),
            tapers.get(VERTICAL),
            self.in_log,
            tapers.get(TIME),
            description=f"the calibration of {self.label!r}",
            covariates=(Covariate(tapers[ELEVATION], self.heights),) if by_height else (),  # type: ignore[arg-type]
        )


def observed_fields(network: Network, updated: Sequence[Hashable]) -> list[ObservedField]:
    """Sort the observations by the state variable that they see."""
    together: list[set[int]] = []
    is_linear_row = np.zeros(network.observations.size, bool)
    for part in network.located:
        numbers = set(network.sites.variable[part.rows].tolist())
        if fields := _shifted_with(part):
            is_linear_row[part.rows] = True
            numbers |= {field.number for field in fields}
        joined = [one for one in together if one & numbers]
        together = [one for one in together if one not in joined] + [numbers.union(*joined)]
    found = (_observed_field(network, sorted(one), is_linear_row, updated) for one in together)
    return sorted((one for one in found if one), key=lambda field: field.label)


def _shifted_with(part: Located) -> list[Field]:
    """Return the variables whose values at one place give H(x) linearly; none if it is not so."""
    if part.location is None or part.location.kind == "weighted":
        return []
    chief = part.location.field
    if part.combination is None:
        return [chief]
    read = [location.field for location in part.combination.locations.values()]
    return [f for f in read if f.units == chief.units] if is_linear(part.combination.term) else []


def _observed_field(
    network: Network, numbers: list[int], is_linear: np.ndarray, updated: Sequence[Hashable]
) -> ObservedField | None:
    layout, has_row = network.layout, np.isin(network.sites.variable, numbers)
    if not (usable := has_row & (network.flags == Flag.USED)).any():
        return None
    names, sites = [network.names[number] for number in numbers], network.sites.take(usable)
    fields = [layout.fields[name] for name in names if name in layout.fields]
    axes = _axes(network, fields, sites)
    moved = [f for f in fields if f.name in updated and _lies_along(f, axes)]
    moved = moved if is_linear[usable].any() else []
    heights = _heights(network, moved[0], usable) if moved and [*axes] == [HORIZONTAL] else None
    if heights:
        axes[ELEVATION] = Scales(0.0, float(np.ptp(heights.values[: len(usable)][usable])))
    types, type_of = _error_types(network, has_row)
    repeats = np.ones(len(has_row))
    if moved and HORIZONTAL in axes:
        at = sites._replace(t=sites.t if TIME in axes else np.zeros(len(sites.t)))
        keys = pd.Series(site_keys(at, network.names))
        repeats[usable] = keys.groupby([keys, type_of[usable]]).transform("size")
    return ObservedField(
        label=", ".join(sorted(map(str, names))),
        units=fields[0].units if fields else None,
        has_row=has_row,
        types=types,
        type_of=type_of,
        axes=axes,
        space=layout.space or Space(False),
        in_log=bool(fields) and in_scale_heights(layout, fields),
        heights=heights,
        variables=[field.number for field in moved],
        is_linear=is_linear,
        repeats=repeats,
    )


def _axes(network: Network, fields: Sequence[Field], sites: Sites) -> dict[str, Scales]:
    """Measure the state along each axis on which all of some sites have a position."""
    times = np.unique(fields[0].t) if fields and fields[0].time else np.empty(0)
    axes = {
        HORIZONTAL: np.isfinite(sites.xyz).all() and point_scales(network.layout),
        VERTICAL: np.isfinite(sites.z).all() and fields and level_scales(network.layout, fields),
        TIME: np.isfinite(sites.t).all()
        and len(times) > 1
        and Scales(float(np.median(np.diff(times))), float(np.ptp(times))),
    }
    return {axis: scales for axis, scales in axes.items() if isinstance(scales, Scales)}


def _lies_along(field: Field, axes: Mapping[str, Scales]) -> bool:
    """Tell whether distances along some axes tell all of a variable's values apart."""
    known = set(field.grid.dims) if HORIZONTAL in axes and not field.grid.lacks else set()
    if VERTICAL in axes:
        known |= {field.level_dim, *(a.dim for a in field.axes if a.coordinate.is_vertical)}
    if TIME in axes and field.time:
        known.add(field.time.dim)
    return all(dim in known or size == 1 for dim, size in field.sizes.items())


def _heights(network: Network, field: Field, usable: np.ndarray) -> PlaceValues | None:
    """Return the elevation of all places, if it is known and differs among the observations."""
    discovery = discover(network.state, network.layout.member)
    name = orography_name(discovery.variables)
    if name is None or not units_of(discovery.variables[name]):
        return None
    ground = orography(discovery, field.grid, name)
    if ground is None or not np.isfinite(ground).any():
        return None
    places = Places.of(network.sites, network.layout, network.names)
    heights, observations = places.interpolated(field.grid, ground.ravel()), network.observations
    at_observations = heights.values[: observations.size]
    if (column := elevation_column(observations)) is not None:
        own = elevations(observations, column)
        np.copyto(at_observations, own, where=np.isfinite(own))
    return heights if np.ptp(at_observations[usable]) >= _LEAST_RELIEF else None


def _error_types(network: Network, has_row: np.ndarray) -> tuple[list[ErrorType], np.ndarray]:
    """Give a type to each observed variable in each set of observations."""
    observations = network.observations
    has_sets = SET in observations.dataset.variables
    sets = observations.column(SET).values if has_sets else np.zeros(len(has_row), int)
    numbers: dict[str, int] = {}
    types, type_of = list[ErrorType](), np.full(len(has_row), -1)
    for group in network.comparison.groups:
        rows = group.rows[has_row[group.rows]]
        for number in np.unique(sets[rows]):
            label = str(group.name) + (f", set {number}" if has_sets else "")
            if label not in numbers:
                numbers[label] = len(types)
                types.append(ErrorType(label, group.quantity.units))
            type_of[rows[sets[rows] == number]] = numbers[label]
    return types, type_of


def error_of(label: str) -> str:
    """Name the fitted error of a type of observation."""
    return f"error of {label}"


def stated_errors(network: Network) -> np.ndarray:
    """Return each observation's stated error in the units of H(x), or zero if it has none."""
    errors = network.observations.error_std * np.abs(network.scale)
    return np.where(np.isfinite(errors), errors, 0)


def sample_of(
    field: ObservedField, ensemble: ObsEnsemble, shuffled: np.ndarray, given: StaticTerm | None
) -> list[Sampled]:
    """Draw a bounded sample of a field's observations, given all rows in a random order."""
    used, unit = ensemble.used, ensemble.error
    rows = shuffled[field.has_row[used.rows[shuffled]]]
    if (field.repeats > 1).any():  # a report is no test of another from the same site
        sites = used.sites.take(rows)
        at = sites if TIME in field.axes else sites._replace(t=np.zeros(len(rows)))
        keys = [site_keys(at, ensemble.network.names), field.type_of[used.rows[rows]]]
        rows = rows[~pd.MultiIndex.from_arrays(keys).duplicated()]
    type_of, d, slopes = field.type_of[used.rows], ensemble.d * unit, field.slopes(ensemble)
    counts = np.bincount(type_of[rows], minlength=len(field.types))
    squares = np.bincount(type_of[rows], d[rows] ** 2 + 1e-4 * unit[rows] ** 2, len(counts))
    size, stated = np.sqrt(squares / counts.clip(1)), stated_errors(ensemble.network)[used.rows]
    sample = []
    for own in _sets(field, rows, type_of[rows], used.sites):
        Y, R = ensemble.Y[own] * unit[own, None], used.correlation
        sample.append(
            Sampled(
                d=d[own],
                P=Y @ Y.T / max(ensemble.members - 1, 1),
                slopes=slopes[own] * unit[own, None],
                apart=field.apart(used.sites.take(own)),
                stated=stated[own],
                types={
                    error_of(field.types[n].label): type_of[own] == n
                    for n in np.unique(type_of[own])
                },
                size=size[type_of[own]],
                correlation=np.eye(len(own)) if R is None else R[own][:, own].toarray(),
                given=0.0 if given is None else given.among(own) * np.outer(unit[own], unit[own]),
            )
        )
    return sample


def _sets(
    field: ObservedField, rows: np.ndarray, types: np.ndarray, sites: Sites
) -> Iterator[np.ndarray]:
    """Yield one set from all over the network and of every type, and then some compact ones."""
    if len(rows) <= _ALL_TOGETHER:
        yield rows
        return
    rank = pd.Series(types).groupby(types).cumcount().to_numpy()
    first = np.argsort(rank >= _IN_SET // 10, kind="stable")[:_IN_SET]
    yield rows[first]
    rows = np.delete(rows, first)
    for _ in range(_SETS - 1):
        if len(rows) < _IN_SET / 5:
            return
        apart = np.zeros(len(rows))
        if HORIZONTAL in field.axes:
            apart = distances(field.space, sites.xyz[rows], sites.xyz[rows[:1]])[:, 0]
        nearest = np.argsort(apart.astype(np.float32), kind="stable")[:_IN_SET]
        yield rows[nearest]
        rows = np.delete(rows, nearest)
