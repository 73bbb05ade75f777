"""The interface of inflation, and the kinds that learn nothing."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda._settings import Setting, number
from xda._traits import Traits
from xda.geometry._layout import Layout
from xda.kernels._columns import FILL

#: What adaptive methods carry from one analysis to the next: the variables of `Result.learned`.
Learned: TypeAlias = Mapping[Hashable, xr.Variable]


class Step(NamedTuple):
    """One of the steps in which some observations are assimilated. Usually there is only one."""

    error_inflation: float = 1.0  # the factor on their error variances
    is_repeat: bool = False  # whether an earlier step has had them
    inflates: bool = True  # whether the prior is inflated in this step


ONLY_STEP = Step()
_LOCAL = Traits(local=True)


class Prior(NamedTuple):
    """An ensemble on its way to the analysis, with what inflating it may need."""

    arrays: Arrays
    predicted: np.ndarray | None  # H(x) that was computed elsewhere
    state: xr.Dataset
    layout: Layout
    seed: tuple[int, ...]
    previous: Learned  # from the last analysis
    learned: Learned  # by the inflations so far
    #: Gives (Y, d) of the usable observations for any prior, whitened.
    innovations: Callable[["Prior"], tuple[np.ndarray, np.ndarray]]
    given: Arrays  # the arrays before any inflation
    step: Step = ONLY_STEP

    def scaled(self, factor: float) -> "Prior":
        """Multiply all perturbations by a number."""
        if factor == 1:
            return self
        predicted = None if self.predicted is None else stretch(self.predicted.T, factor).T
        arrays = {name: stretch(array, factor) for name, array in self.arrays.items()}
        return self._replace(arrays=arrays, predicted=predicted)

    def with_learned(self, learned: Learned) -> "Prior":
        """Add to what has been learned."""
        return self._replace(learned={**self.learned, **learned})


def stretch(array: Array, factor: Array | float) -> Array:
    """Multiply the deviations from the mean over the first axis. Masked cells stay as they are."""
    if is_lazy(array):
        import dask.array

        lazy = dask.array.asarray(array)
        if np.ndim(factor):
            factor = dask.array.asarray(factor).rechunk((1, *lazy.chunks[1:]))
        meta = np.empty((0,) * array.ndim, array.dtype)
        return dask.array.map_blocks(stretch, lazy, factor, meta=meta, token="xda-inflate")
    with np.errstate(invalid="ignore", over="ignore"):
        change = array - array[:1]
        mean = change.sum(axis=0, keepdims=True) / len(array)
        change -= mean
        change *= factor - 1
        if not (np.abs(mean) < 1e-6 * FILL).all():  # a member may be missing somewhere
            change = np.where((np.abs(array) < FILL).all(axis=0) & np.isfinite(change), change, 0)
        return np.add(array, change, out=change)


def restore_spread(
    perturbations: np.ndarray,
    increments: np.ndarray,
    added: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> None:
    """Change increments in place, to add ``added(prior spread, analysis spread)`` to the spread."""
    analysis = perturbations + (increments - increments.mean(axis=-1, keepdims=True))
    # The squares of number densities, or of trace amounts, lie outside the range of float32.
    before, after = (
        np.sqrt(np.einsum("...k,...k", X, X, dtype=float))[..., None]
        for X in (perturbations, analysis)
    )
    growth = np.divide(added(before, after), after, out=np.zeros_like(after), where=after > 0)
    increments += analysis * growth.astype(analysis.dtype)


class Inflation(Setting):
    """Base of the kinds of inflation. A subclass is a frozen dataclass of its own settings.

    It defines `inflate`, `relax`, or both.
    """

    @property
    def traits(self) -> Traits:
        """What the inflation is. A subclass may set this as a plain attribute."""
        return _LOCAL

    def inflate(self, members: Array, name: Hashable) -> Array:
        """Return one variable of the prior, inflated. This runs before H(x) is formed.

        Parameters
        ----------
        members : numpy or dask array
            The values, with the members on the first axis and NaN where masked. Do not modify it.
        name : str
            The variable's name.
        """
        return members

    def relax(self, perturbations: np.ndarray, increments: np.ndarray) -> None:
        """Change some increments in place. This runs after the update, on any part of the state.

        Parameters
        ----------
        perturbations, increments : numpy arrays
            The prior's deviations from its mean, and the analysis minus the prior. The members
            are on the last axis.
        """

    @property
    def relaxes(self) -> bool:
        """Whether it acts after the update."""
        return type(self).relax is not Inflation.relax

    @property
    def inflates(self) -> bool:
        """Whether it acts before the update."""
        own = type(self)
        return (
            own.inflate is not Inflation.inflate or own.inflate_prior is not Inflation.inflate_prior
        )

    def check_beside(self, steps: Sequence["Inflation"], has_predicted: bool) -> None:
        """Refuse to run beside some other steps, or on observations that bring their H(x)."""
        if has_predicted and self.inflates and not self.traits.uniform:
            raise ValueError(
                f"inflation={self!r} varies in space, so it cannot be applied to the observations' "
                "'predicted'. Use a number, or give operator= a function."
            )

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        """Inflate the whole prior. ``step`` is this inflation's place in the list of them."""
        if type(self).inflate is Inflation.inflate:
            return prior
        arrays = {name: self.inflate(array, name) for name, array in prior.arrays.items()}
        for name, array in arrays.items():
            if np.shape(array) != prior.arrays[name].shape:
                raise ValueError(
                    f"inflation={self!r} returned {name!r} with the shape {np.shape(array)}. Its "
                    f"inflate() must return {prior.arrays[name].shape}, like its input."
                )
        return prior._replace(
            arrays={n: a.astype(prior.arrays[n].dtype) for n, a in arrays.items()}
        )


@dataclass(frozen=True, repr=False)
class Multiplicative(Inflation):
    """A factor on the prior perturbations, which is what a number given as inflation means."""

    factor: float
    traits = Traits(local=True, linear=True, uniform=True)

    def inflate_prior(self, prior: Prior, step: int) -> Prior:
        """Multiply the perturbations."""
        return prior.scaled(self.factor)


@dataclass(frozen=True, repr=False)
class RTPS(Inflation):
    """Relaxation to prior spread (Whitaker and Hamill 2012): σᵃ ← (1 − w) σᵃ + w σᵇ.

    Parameters
    ----------
    weight : float
        w. With 0 nothing changes, and 1 restores the prior's spread. Up to 2 is accepted.
    """

    weight: float
    traits = Traits(local=True, linear=True)

    def __post_init__(self) -> None:
        self._set(weight=number("RTPS weight", self.weight, 0, 2))

    def relax(self, perturbations: np.ndarray, increments: np.ndarray) -> None:
        """Scale the analysis perturbations toward the prior's spread."""
        restore_spread(
            perturbations, increments, lambda before, after: self.weight * (before - after)
        )


@dataclass(frozen=True, repr=False)
class RTPP(Inflation):
    """Relaxation to prior perturbations (Zhang et al. 2004): x′ᵃ ← (1 − w) x′ᵃ + w x′ᵇ.

    Parameters
    ----------
    weight : float
        w, from 0 to 1.
    """

    weight: float
    traits = Traits(local=True, linear=True)

    def __post_init__(self) -> None:
        self._set(weight=number("RTPP weight", self.weight, 0, 1))

    def relax(self, perturbations: np.ndarray, increments: np.ndarray) -> None:
        """Take back a share of the change to the perturbations."""
        increments -= self.weight * (increments - increments.mean(axis=-1, keepdims=True))


InflationLike: TypeAlias = float | str | Inflation | Sequence[float | str | Inflation] | None
_WITHOUT_EFFECT = (None, Multiplicative(1), RTPS(0), RTPP(0))


def as_steps(inflation: object) -> tuple[Inflation, ...]:
    """Check the keyword ``inflation``, and drop the steps that do nothing."""
    steps = []
    for step in inflation if isinstance(inflation, list | tuple) else [inflation]:
        if isinstance(step, Real):
            step = Multiplicative(number("inflation", step, above=True))
        elif step is not None and not isinstance(step, Inflation):
            raise TypeError(
                f"inflation={step!r} will not do. Give a number that multiplies the perturbations, "
                'an object such as xda.RTPS(0.8), "auto", or a list of them.'
            )
        if step is not None and step not in _WITHOUT_EFFECT:
            steps.append(step)
    return tuple(steps)
