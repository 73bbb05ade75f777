"""Signs that an analysis ran, but on input that its user did not mean."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xda._messages import warn
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._observation_pass import Compared
from xda.observations._flags import Flag
from xda.observations._network import Network
from xda.observations._unmasked import unmasked_land

_SEVERAL = 3
_COLLAPSED = 1.5  # an effective ensemble size
_HIGH = 200.0  # metres; over so much, the temperature changes by more than a station's error

_said: ContextVar[set[str]] = ContextVar("said")


@contextmanager
def only_once(said: set[str]) -> Iterator[None]:
    """Skip the kinds of warning that are in a set, and add to it those that are given."""
    token = _said.set(said)
    try:
        yield
    finally:
        _said.reset(token)


def warn_once(found: Iterable[tuple[str, str]]) -> None:
    """Give the first warning of each kind, from pairs of a kind and a message."""
    said = _said.get(set())
    for kind, message in found:
        if kind not in said:
            said.add(kind)
            warn(message)


def suspicions(observed: Compared) -> list[tuple[str, str]]:
    """Look for a prior without spread, unmasked land, swapped positions and collapsed weights."""
    network, ensemble = observed.plan.network, observed.ensemble
    if ensemble is None:
        return []
    return [
        *_without_spread(observed.plan.filter, ensemble),
        *_unmasked(network, observed),
        *_off_the_ground(network, ensemble),
        *_swapped(network, observed.flags),
        *_many_rejected(observed.flags),
        *_collapsed(observed),
    ]


def _without_spread(method: Filter, ensemble: ObsEnsemble) -> Iterator[tuple[str, str]]:
    """Notice a prior that no observation can change, such as one without rain in any member."""
    differ = np.abs(ensemble.d[: len(ensemble.error)]).max() > 1e-6
    if differ and not ensemble.Y.any() and not method.prior_covariance(ensemble).variances().any():
        message = (
            "The prior has no spread at any observation: all members predict the same values, so "
            "the observations change nothing. Perturb the members, with "
            "inflation=xda.AdditiveNoise(...), or add a static covariance, as chef can."
        )
        yield "no spread", message


def _collapsed(observed: Compared) -> Iterator[tuple[str, str]]:
    """Notice weights that have all gone to one member."""
    plan = observed.plan
    size, members = observed.update.notes.median_effective_size, plan.layout.members
    if size < _COLLAPSED < members / 2:
        message = (
            f"The weights of {plan.filter.name} have collapsed: the effective ensemble size is "
            f"typically {size:.2f} of {members}, so the analysis has almost no spread. Give "
            f"min_effective_size={members / 4:g}, or shorten the localization. A variable without "
            "a position is weighted by all observations at once."
        )
        yield "collapsed", message


def _unmasked(network: Network, observed: Compared) -> Iterator[tuple[str, str]]:
    """Notice land that holds a number, in the files of a model whose mask is not known."""
    if (cells := observed.prediction.cells) is not None:
        for name, message in unmasked_land(network, cells, observed.flags == Flag.USED):
            yield f"unmasked {name}", message


def _off_the_ground(network: Network, ensemble: ObsEnsemble) -> Iterator[tuple[str, str]]:
    """Notice stations far above or below the model's ground, of which nothing takes account."""
    weighting = ensemble.weighting
    if weighting.covariates or (weighting.vertical and network.layout.heights):
        return
    for name, rows, heights in network.heights_above_model:
        apart = np.nan_to_num(np.abs(heights[np.isin(rows, ensemble.used.rows)]))
        if count := np.count_nonzero(apart > _HIGH):
            message = (
                f"The elevations of {count} of {len(apart)} stations of {name!r} differ from the "
                f"model's orography by more than {_HIGH:g} m, and by up to {apart.max():.0f} m. "
                "They were compared as if they stood on the model's ground. To correct for that, "
                "pass operator=xda.operators.Surface()."
            )
            yield f"elevation {name}", message


def _many_rejected(flags: np.ndarray) -> Iterator[tuple[str, str]]:
    """Notice a buddy check that rejects more than gross errors can explain."""
    failed = np.count_nonzero(flags == Flag.BUDDY_CHECK)
    checked = failed + np.count_nonzero(flags == Flag.USED)
    if failed > max(checked / 5, _SEVERAL):
        message = (
            f"The buddy check rejected {failed} of {checked} observations, so it probably rejects "
            "good ones. It trusts the covariances: check that error_std and the spread are not too "
            "small, and that a taper is in use. Or raise buddy_threshold."
        )
        yield "buddy check", message


def _swapped(network: Network, flags: np.ndarray) -> Iterator[tuple[str, str]]:
    """Notice swapped latitudes and longitudes, half of which would be used on a global grid."""
    if not (flags == Flag.OUTSIDE_GRID).any():
        return
    coordinates = (c for field in network.layout.fields.values() for c in field.grid.coordinates)
    latitude = next((c for c in coordinates if c.kind == "latitude"), None)
    if latitude is not None and (values := network.observations.position(latitude)) is not None:
        count = np.count_nonzero((np.abs(values) > 90) & (np.abs(values) <= 360))
        if count > max(len(values) // 10, 1):
            message = (
                f"{count} of {len(values)} observations have a latitude beyond 90 degrees, and the "
                "others were used. Check that latitude and longitude are not swapped."
            )
            yield "swapped", message
