"""The steps in which one set of observations is assimilated several times."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np

from xda._settings import number, whole
from xda.inflation._base import Step

Steps: TypeAlias = int | Sequence[float] | np.ndarray
_MOST_STEPS = 1000


def error_inflations(keyword: str, steps: Steps) -> tuple[float, ...]:
    """Return each step's factor α on the error variances. Their inverses add up to 1."""
    if isinstance(steps, Integral | str) or not isinstance(steps, Iterable):
        if (count := whole(keyword, steps)) > _MOST_STEPS:
            raise ValueError(f"{keyword}={steps} is over the limit of {_MOST_STEPS}. Give fewer.")
        return (float(count),) * count
    factors = [number(f"{keyword}[{i}]", value, above=True) for i, value in enumerate(steps)]
    total = sum(1 / factor for factor in factors)
    if abs(total - 1) > 1e-3:  # published factors have about four digits
        fix = [float(f"{factor * total:.5g}") for factor in factors] or 4
        raise ValueError(
            f"{keyword}={factors} would use the observations {total:.3g} times in all: the "
            f"inverses of the error inflations must add up to 1. Write {keyword}={fix}."
        )
    return tuple(factor * total for factor in factors)


def steps_of(factors: Sequence[float], inflates: bool) -> list[Step]:
    """Describe the steps, given their factors. The prior is inflated in the first one at most."""
    return [Step(factor, n > 0, inflates and n == 0) for n, factor in enumerate(factors)]
