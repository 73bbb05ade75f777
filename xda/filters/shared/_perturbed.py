"""The update with perturbed observations, which the EnKF and the hybrid 3D-Var share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from xda._settings import choice
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._increments import Update
from xda.filters.shared._covariances import (
    Covariance,
    OwnShare,
    SampleCovariance,
    TaperedCovariance,
)
from xda.filters.shared._solver import TOLERANCE, InnovationCovariance, global_update

SOURCES = ("all", "other_half", "other_members")


class Solved(NamedTuple):
    """An update, and the most iterations that a solve for it took."""

    update: Update
    iterations: int


def check_source(covariance_from: str, members: int, choices: tuple[str, ...] = SOURCES) -> None:
    """Refuse an ensemble that cannot be split as asked."""
    choice("covariance_from", covariance_from, choices)
    if covariance_from == "other_half" and (members < 4 or members % 2):
        raise ValueError(
            'covariance_from="other_half" needs an even number of members, at least 4, and there '
            f'are {members}. Drop one, or use covariance_from="all".'
        )
    if covariance_from == "other_members" and members < 3:
        raise ValueError(
            f'covariance_from="other_members" needs at least 3 members, and there are {members}. '
            'Use covariance_from="all".'
        )


def halves(Y: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield which members are in a half, and the other half's perturbations from its own mean."""
    first = np.arange(Y.shape[1]) < Y.shape[1] // 2
    for own in (first, ~first):
        yield own, (Y - Y[:, ~own].mean(axis=1, keepdims=True)) * ~own


def perturbed_update(
    ensemble: ObsEnsemble,
    covariance: TaperedCovariance | SampleCovariance,
    static: Sequence[Covariance],
    covariance_from: str,
    rescale: bool = False,
    tolerance: float = TOLERANCE,
) -> Solved:
    """Give each member P Hᵀ (H P Hᵀ + R)⁻¹ (y + εₖ − H xₖ).

    P is the static terms plus ``covariance``, which is divided here by the degrees of freedom.
    """
    members = ensemble.members
    groups = 2 if covariance_from == "other_half" else 1
    D = ensemble.innovations_with(ensemble.white_noise(rescale, groups))

    def solve(Y: np.ndarray, samples: int, D: np.ndarray) -> Solved:
        term = replace(covariance, weight=covariance.weight / (samples - 1), Y=Y)
        if isinstance(term, SampleCovariance) and not static and covariance_from != "other_members":
            return Solved(global_update(ensemble, term, D), 1)
        system = InnovationCovariance(ensemble, [term, *static])
        solved = cast("TaperedCovariance | SampleCovariance", system.terms[0])
        own = OwnShare(solved) if covariance_from == "other_members" else None
        W, iterations = system.solve(D, tolerance, own.product if own else None)
        update = system.update(W)
        return Solved(update + own.update(W) if own else update, iterations)

    if covariance_from != "other_half":
        return solve(covariance.Y, members - (covariance_from == "other_members"), D)
    first, second = (solve(other, members // 2, D * own) for own, other in halves(covariance.Y))
    return Solved(first.update + second.update, max(first.iterations, second.iterations))
