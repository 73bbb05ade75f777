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

_SEVERAL = 3
_COLLAPSED = 1.5  # an effective ensemble size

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
    """Look for a prior without spread, many rejections and collapsed weights."""
    if (ensemble := observed.ensemble) is None:
        return []
    return [
        *_without_spread(observed.plan.filter, ensemble),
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
