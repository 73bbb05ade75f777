"""Analyses that must not be returned: nothing was usable, could change, or too much was lost."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from xda.analysis._observation_pass import Compared
from xda.observations._flags import Flag
from xda.observations._join import SET

_SEVERAL = 3
NO_SPREAD = "The prior has no spread at any observation, so the observations change nothing."


class NoUsableObservationError(ValueError):
    """Observations were given, and every one of them was rejected."""

    @classmethod
    def of(cls, counts: np.ndarray, ranges: Sequence[str] = ()) -> Self:
        """Explain, given how many observations have each flag."""
        reasons = ", ".join(f"{counts[flag]} {flag.meaning}" for flag in Flag if counts[flag])
        advice = (
            "Check the units, the times, and that latitude and longitude are not swapped. To get "
            "the prior back unchanged, pass allow_empty=True."
        )
        return cls("\n".join([f"No observation was usable: {reasons}.", *ranges, advice]))


def require_errors(observed: Compared) -> None:
    """Refuse a whole set of observations that lacks errors. Single rows without are flagged."""
    if not (lacks := observed.flags == Flag.MISSING_ERROR).any():
        return
    table = observed.plan.network.observations
    sets = table.column(SET).values if SET in table.dataset.variables else np.zeros(table.size)
    for number in np.setdiff1d(sets[lacks], sets[np.isfinite(table.error_std)]):
        which = f"The observations of set {number}" if sets.any() else "The observations"
        raise ValueError(
            f"{which} have no errors, which {observed.plan.filter.name} needs. Give error_std= "
            "when you make or open them, or use analyze, which estimates them."
        )


def ranges_compared(observed: Compared) -> list[str]:
    """Set the range of the observations beside the state's, for what has caused a rejection."""
    network, lines = observed.plan.network, []
    table, flags = network.observations, set(observed.flags.tolist())
    for code, name in enumerate(table.variables[:5]):
        rows, field = table.variable == code, network.layout.fields.get(name)
        values = (observed.values * network.scale + network.offset)[rows]
        lines.append(
            _compare(
                f"{name} ({field.units if field and field.units else 'no units'})",
                values,
                observed.prediction.values[rows],
            )
        )
        # A derived quantity has the positions of the chief variable that it reads.
        field = network.layout.fields.get(network.names[network.sites.variable[rows][0]])
        if field is None:
            continue
        if flags & {Flag.OUTSIDE_GRID, Flag.MASKED_STATE}:
            extents = field.grid.position(np.arange(field.grid.size))
            for coordinate, extent in zip(field.grid.coordinates, extents, strict=True):
                if (position := table.position(coordinate)) is not None:
                    lines.append(_compare(str(coordinate.name), position[rows], extent))
        for axis in field.axes if Flag.OUTSIDE_LEVELS in flags else ():
            position = None if axis is field.time else table.position(axis.coordinate)
            if position is not None and position.dtype.kind == "f":
                lines.append(_compare(str(axis.coordinate.name), position[rows], axis.values))
        if field.time and flags & {Flag.OUTSIDE_TIME, Flag.DATE_NOT_IN_CALENDAR}:
            lines.append(
                _compare(
                    "time", network.times.seconds[rows], field.time.values, network.times.clock.show
                )
            )
    return list(dict.fromkeys(filter(None, [*lines, *(f"  {n}" for n in network.notes)])))


def _compare(
    label: str,
    observed: np.ndarray,
    state: np.ndarray,
    show: Callable[[float], str] = "{:.6g}".format,
) -> str:
    observed, state = (values[np.isfinite(values)] for values in (observed, state))
    if not len(observed) or not len(state):
        return ""
    ends = [show(end) for values in (observed, state) for end in (values.min(), values.max())]
    return "  {}: observations {} to {}, state {} to {}".format(label, *ends)


def fixed_values(observed: Compared) -> np.ndarray | None:
    """Return H(x) at the observations that contradict it, if it has no spread at any; else None."""
    if (ensemble := observed.ensemble) is None:
        return np.empty(0)
    if ensemble.Y.any() or observed.variances.any():
        return None
    rows = ensemble.used.rows
    return np.asarray(observed.prediction.values[rows, 0][np.abs(ensemble.d[: len(rows)]) > 1e-6])


def has_no_spread(found: Sequence[np.ndarray | None]) -> bool:
    """Tell, from the `fixed_values` of each part, whether the observations can change nothing."""
    sizes = [len(values) for values in found if values is not None]
    return len(sizes) == len(found) and any(sizes)


def require_spread(found: Sequence[np.ndarray | None]) -> None:
    """Refuse members that are copies of each other. Members that all have no rain are not."""
    if has_no_spread(found) and any(values is not None and values.any() for values in found):
        raise ValueError(
            f"{NO_SPREAD} Perturb the members, with inflation=xda.AdditiveNoise(...), or add a "
            "static covariance, as chef can. To get the prior back, pass allow_empty=True."
        )


def require_credible_buddy_check(counts: np.ndarray) -> None:
    """Refuse a buddy check that rejects more than gross errors can explain, given flag counts."""
    failed = counts[Flag.BUDDY_CHECK]
    checked = failed + counts[Flag.USED]
    if failed > max(checked / 5, _SEVERAL):
        raise ValueError(
            f"The buddy check rejected {failed} of {checked} observations, so it probably rejects "
            "good ones. It trusts the covariances: check that error_std and the spread are not too "
            "small, and that a taper is in use. Or raise buddy_threshold, or leave it out."
        )
