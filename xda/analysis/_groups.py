"""Variables that lack a coordinate of the taper, and the updates of their own that they get.

A global parameter has the weight 1 toward every observation. If the observations were still
tapered apart from each other, each would add its whole increment. So the variables are grouped by
the coordinates that they lack, and the filter runs once for each group, without those tapers.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.analysis._ensemble import ObsEnsemble, VariableGroup
from xda.analysis._filter import Filter
from xda.analysis._increments import PRIOR, Columns, Notes, Sum, Update
from xda.geometry._space import MissingAxes, missing_axes_of
from xda.localization._weighting import Weighting
from xda.observations._network import Network

FEWER_PAIRS = "Shorten the taper, thin the observations with xda.superob, or use letkf."


class Groups:
    """Runs a filter once for each group of the variables to update.

    With ``by_distance``, a horizontal position matters even where there is no horizontal taper.
    """

    def __init__(self, network: Network, names: Sequence[Hashable], by_distance: bool) -> None:
        self._network, self._names = network, names
        self._also = MissingAxes.HORIZONTAL if by_distance else MissingAxes.NOTHING
        self._known: dict[Weighting, tuple[list[VariableGroup], str]] = {}

    def update(self, method: Filter, ensemble: ObsEnsemble) -> Update:
        """Return the update of all groups. Only the first one learns."""
        weighting = ensemble.weighting
        if weighting not in self._known:
            # A taper of errors has no factor between observations, so it needs no more groups.
            ignored = (
                MissingAxes.VERTICAL | MissingAxes.TIME
                if method.tapers_errors
                else MissingAxes.NOTHING
            )
            weightings = [weighting, *method.static_tapers]
            self._known[weighting] = (
                _grouped(self._network, self._names, weightings, self._also, ignored),
                _untapered(self._network, self._names, weighting),
            )
        groups, note = self._known[weighting]
        total = _run(method, ensemble, groups[0])
        if len(groups) > 1:
            parts = [total.rules[PRIOR]]
            for group in groups[1:]:
                # What one group has chosen, such as the size of patches, holds for the next.
                other = _run(replace(method, **total.chosen), ensemble, group)
                parts.append(other.rules[PRIOR])
                total += replace(other, rules={}, learners=())
            variables = tuple(group.variables for group in groups)
            total = replace(total, rules={PRIOR: _ByGroup(tuple(parts), variables)})
        return total + Update(notes=Notes(not_tapered=note)) if note else total


def _run(method: Filter, ensemble: ObsEnsemble, group: VariableGroup) -> Update:
    """Run a filter on the observations as one group sees them."""
    weighting = ensemble.weighting.without(group.left_out[ensemble.weighting])
    while True:
        try:
            update = method.compute_weights(replace(ensemble, weighting=weighting, group=group))
        except np.linalg.LinAlgError:
            # The weight of observations that lack a coordinate was judged on a sample.
            sites = ensemble.used.sites
            mixed = any(w.without(out).lacked(sites).any() for w, out in group.left_out.items())
            if not mixed or group.mixed_factor < 0.02:
                raise
            group = group._replace(mixed_factor=group.mixed_factor / 3)
        except MemoryError as error:
            raise MemoryError(
                f"{method.name} ran out of memory with {len(ensemble.error)} observations, "
                f"{ensemble.members} members and {weighting.description}. {FEWER_PAIRS}"
            ) from error
        else:
            if not isinstance(update, Update) or PRIOR not in update.rules:
                raise TypeError(
                    f"compute_weights of {method.name} returned a {type(update).__name__}. Return "
                    "the result of xda.extend.kalman_update, local_update or serial_update."
                )
            return update


def _lacked_by(network: Network, number: int) -> MissingAxes:
    """Return what a state variable lacks, or what all observations of any other variable lack."""
    field = network.layout.fields.get(network.names[number])
    if field is None:
        codes = missing_axes_of(network.sites.take(network.sites.variable == number))
        return MissingAxes(int(np.bitwise_and.reduce(codes)))
    lacks = field.grid.lacks
    lacks |= MissingAxes.VERTICAL if field.vertical is None else MissingAxes.NOTHING
    return lacks | (MissingAxes.TIME if field.time is None else MissingAxes.NOTHING)


def _grouped(
    network: Network,
    names: Sequence[Hashable],
    weightings: Sequence[Weighting],
    also: MissingAxes,
    ignored: MissingAxes,
) -> list[VariableGroup]:
    """Group the variables to update, starting with those that lack least.

    A coordinate counts if one of the weightings tapers along it, or if it is among ``also``.
    Tapers along the ``ignored`` coordinates stay as they are.
    """
    numbers = [network.names.index(name) for name in names]
    # H(x) that was computed elsewhere is updated like the state, for Result.observations.
    predicted = np.unique(network.sites.variable[network.precomputed])
    numbers += predicted[predicted >= len(network.layout.fields)].tolist()
    groups: dict[tuple[MissingAxes, ...], VariableGroup] = {}
    for number in numbers:
        lacks = _lacked_by(network, number)
        left_out = {one: one.inapplicable(number, lacks) & ~ignored for one in weightings}
        counted = lacks & also | left_out[weightings[0]]
        key = (counted, *left_out.values())
        others = groups[key].variables if key in groups else ()
        groups[key] = VariableGroup((*others, number), counted, left_out)
    return [groups[key] for key in sorted(groups, key=lambda key: [k.value for k in key])]


def _untapered(network: Network, names: Sequence[Hashable], weighting: Weighting) -> str:
    """Say which tapers do not apply to which variables, such as "vertical: ssh, soil"."""
    labels = {
        MissingAxes.TIME: "time",
        MissingAxes.VERTICAL: "vertical",
        MissingAxes.LONGITUDE: "longitude",
    }
    found: dict[str, list[str]] = {}
    for name in names:
        number = network.names.index(name)
        lacks = weighting.inapplicable(number, _lacked_by(network, number))
        for one in lacks & ~MissingAxes.LONGITUDE if MissingAxes.LATITUDE in lacks else lacks:
            found.setdefault(labels.get(one, "horizontal"), []).append(str(name))
    return "; ".join(f"{taper}: {', '.join(variables)}" for taper, variables in found.items())


@dataclass(frozen=True, eq=False)
class _ByGroup(Sum):
    """A rule for each group of variables."""

    variables: tuple[Sequence[int], ...]

    def add(self, columns: Columns, out: np.ndarray) -> None:
        """Add the increments to ``out``."""
        for variables, part in zip(self.variables, self.parts, strict=True):
            rows = np.flatnonzero(np.isin(columns.batch.variable, variables))
            if len(rows) == out.shape[1]:
                part.add(columns, out)
            elif len(rows):
                own = out.take(rows, axis=1)
                part.add(columns.take(rows), own)
                out[:, rows] = own

    def new_counts(self) -> np.ndarray | None:
        """Return zeros in which all groups count."""
        return self.parts[0].new_counts()

    @property
    def tolerates_float32(self) -> bool:
        """Whether float32 arithmetic is accurate enough for float32 data."""
        return all(part.tolerates_float32 for part in self.parts)

    @property
    def patch(self) -> int | None:
        """The side of the patches, which is the same for all groups that have any."""
        return next((part.patch for part in self.parts if part.patch), None)
