"""The first step of an analysis: the settings and the observations, bound to a state's geometry."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda._settings import to_json
from xda.analysis._block import PostProcessing
from xda.analysis._bounds import NaturalBounds
from xda.analysis._ensemble import Order, Reports, UsedObservations
from xda.analysis._filter import Adaptive, AdaptiveBias, AdaptiveLocalization, Filter
from xda.analysis._groups import Groups
from xda.analysis._members import MemberCheck
from xda.analysis._screening import RowsByType, rows_by_type
from xda.analysis._setup import Options, Setup
from xda.analysis._state_pass import StatePass
from xda.conventions._registry import layout_of
from xda.geometry._layout import Layout
from xda.geometry._scales import horizontal_scales
from xda.localization._localization import as_localization
from xda.localization._varying import bind_to_network, columns_used
from xda.localization._weighting import Weighting
from xda.observations._errors import error_correlation
from xda.observations._flags import Flag
from xda.observations._network import Network, locate
from xda.quantities._ranges import ANY, range_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_MEMBERS = 10_000  # a matrix of members by members then takes 0.8 GB


@dataclass(frozen=True, eq=False)
class Plan:
    """All of an analysis that depends neither on the state's values nor on the observed ones."""

    setup: Setup
    network: Network
    names: list[Hashable]  # of the variables that change
    #: The filter and the settings that learn, each prepared for this network.
    filter: Filter
    localization: Adaptive | None
    bias: AdaptiveBias | None
    adaptive: list[Adaptive]  # the bias and the inflations
    weighting: Weighting
    correlation: "csr_array | None"  # of the observations' errors
    #: The observations' columns that the settings read, besides the values and the positions.
    columns: list[Hashable]
    types: RowsByType
    member_checks: dict[Hashable, MemberCheck]
    groups: Groups
    state_pass: StatePass
    post_processing: PostProcessing
    reports: Reports
    #: Whether to keep the neighbours of each point from one analysis to the next.
    remember: bool
    _recent: dict[bytes, UsedObservations] = field(default_factory=dict)  # by their flags

    @property
    def layout(self) -> Layout:
        """The state's geometry."""
        return self.network.layout

    @cached_property
    def inflates(self) -> bool:
        """Whether the prior is inflated."""
        return any(step.inflates for step in self.setup.options.steps)

    @property
    def columns_read(self) -> list[Hashable]:
        """All the observations' columns on which an analysis depends, beyond the usual ones."""
        table = self.network.observations
        if self.network.functions:  # which may read any
            return list(table.dataset.variables)
        return [*self.columns, *table.columns_read]

    def for_next(
        self,
        reports: Reports | None = None,
        state: xr.Dataset | None = None,
        obs: xr.Dataset | None = None,
    ) -> "Plan":
        """Return the plan for a later analysis with the same geometry and observing network.

        The Datasets are needed only by functions that act as operators, and for provenance.
        """
        network = self.network if state is None else self.network.with_state(state, obs)
        return replace(self, network=network, reports=reports or self.reports)

    def used(self, flags: np.ndarray) -> UsedObservations:
        """Put the observations without a flag in the order in which the filter takes them."""
        key = flags.tobytes()
        used = self._recent.pop(key).with_reports(self.reports) if key in self._recent else None
        if used is None:
            order: Order = "breaks ties" if self.filter.traits.by_distance else "compact"
            used = UsedObservations(
                self.network,
                self.reports,
                np.flatnonzero(flags == Flag.USED),
                self.correlation,
                order="given" if self.filter.traits.serial else order,
                quadratic=self.setup.options.quadratic,
                remember=self.remember,
            )
        # An analysis asks twice: before its quality control, and after.
        for old in list(self._recent)[:-1]:
            del self._recent[old]
        self._recent[key] = used
        return used


def make_plan(
    setup: Setup,
    state: xr.Dataset,
    obs: xr.Dataset,
    *,
    layout: Layout | None = None,
    remember: bool = False,
) -> Plan:
    """Locate the observations in a state, and check the settings against both."""
    layout = layout or layout_of(state, ensemble=setup.filter.needs_ensemble)
    _check_size(setup, layout)
    setup = _for_single_state(setup) if layout.members == 1 else setup
    method, options = setup.filter, setup.options
    names = options.updated(layout)
    network = locate(state, obs, options.operator, options.time_window, layout)
    post_processing = _post_processing(setup, network, names)
    correlation = error_correlation(network.observations)
    adaptive = [one.prepare(network, method, names) for one in setup.adaptive]
    given = options.localization
    adapts = given if isinstance(given, AdaptiveLocalization) else None
    localization = adapts.first_localization if adapts else as_localization(given)
    weighting = bind_to_network(localization, network)
    if weighting.horizontal:
        network.require_positions()
    for step in options.steps:
        step.check_beside(options.steps, has_predicted=network.predicted is not None)
    prepared = method.prepare(network, names)
    by_distance = any(traits.by_distance for traits in setup.traits.values())
    if weighting.horizontal or adapts or by_distance:
        network = _without_unplaced(network)
    return Plan(
        setup=setup,
        network=network,
        names=names,
        filter=prepared,
        localization=adaptive.pop(0) if adapts else None,
        bias=next((one for one in adaptive if isinstance(one, AdaptiveBias)), None),
        adaptive=adaptive,
        weighting=weighting,
        correlation=correlation,
        columns=[
            *columns_used(localization, network),
            *network.columns,
            *(name for one in setup.adaptive for name in one.columns),
        ],
        types=rows_by_type(network, options.bias.columns[0] if options.bias else None),
        member_checks=member_checks(options, state, layout, [*names, *network.stencil.cells]),
        groups=Groups(network, names, by_distance and layout.space is not None),
        state_pass=StatePass(layout, names),
        post_processing=post_processing,
        reports=Reports(network.observations.value, network.sites.t),
        remember=remember,
    )


def member_checks(
    options: Options, state: xr.Dataset, layout: Layout, names: Sequence[Hashable]
) -> dict[Hashable, MemberCheck]:
    """Prepare to check the members of some variables, and of H(x) that was computed elsewhere."""
    has_labels = layout.member in state.indexes
    labels = state.indexes[layout.member].tolist() if has_labels else range(layout.members)
    checks = {}
    for name in names:
        one = layout.fields[name]
        possible = ANY if one.offset else range_of(one.quantity).possible
        if np.isfinite(given := options.interval(name, layout)).all():
            possible = given
        checks[name] = MemberCheck(name, layout.member, labels, possible)
    return {"predicted": MemberCheck("predicted", layout.member, labels)} | checks


def _post_processing(setup: Setup, network: Network, names: Sequence[Hashable]) -> PostProcessing:
    layout, observed, options = network.layout, network.observations.variables, setup.options
    changes = setup.anamorphoses(layout, observed)
    natural = {
        name: NaturalBounds(rules.bounds, rules.needs_bounds)
        for name in names
        if (rules := layout.fields[name].rules).bounds and name not in (options.bounds or ())
    }
    return PostProcessing(
        relaxations=tuple(step for step in options.steps if step.relaxes),
        bounds=setup.limits(layout, observed),
        changes=changes,
        natural_bounds=natural,
    )


def _without_unplaced(network: Network) -> Network:
    """Flag the observations that have no horizontal position, though their variable has."""
    layout = network.layout
    nowhere = [field.number for field in layout.fields.values() if not field.grid.space]
    unplaced = np.isnan(network.sites.xyz[:, 2]) & ~np.isin(network.sites.variable, nowhere)
    if not (unplaced.any() and horizontal_scales(layout)):
        return network
    network.require_positions()
    return replace(network, flags=np.where(unplaced, np.int8(Flag.MISSING_POSITION), network.flags))


def _check_size(setup: Setup, layout: Layout) -> None:
    dimension, count = layout.member, layout.members
    if setup.filter.needs_ensemble and count < 2:
        raise ValueError(
            f"The member dimension {dimension!r} has size {count}, and {setup.filter.name} needs "
            "at least 2 members. For a single field use analyze or oi."
        )
    if count > MOST_MEMBERS:
        raise ValueError(
            f"The member dimension {dimension!r} has size {count}; the limit is {MOST_MEMBERS} "
            f"members. Take fewer, such as ds.isel({dimension}=slice(1000)), or name the right "
            "dimension with ds.da.identify(member=)."
        )


def _for_single_state(setup: Setup) -> Setup:
    """Leave out the settings of an ensemble that are automatic, and refuse any others."""
    options = setup.options
    for keyword, settings in (
        ("localization", [options.localization]),
        ("inflation", options.steps),
    ):
        for given in (one for one in settings if one is not None and to_json(one) != "auto"):
            raise ValueError(
                f"{keyword}={given} would be ignored, because the prior is a single field. Leave "
                "it out. If it has members, name their dimension with ds.da.identify(member=)."
            )
    return setup.with_options(localization=None, inflation=None)
