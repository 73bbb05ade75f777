"""An observed quantity as a function of interpolated state variables."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

_STEP = 1e-5  # of a value, for its central difference


@dataclass(frozen=True)
class Read:
    """A state variable at the observations, in its stored values."""

    name: Hashable


@dataclass(frozen=True, eq=False)
class Computed:
    """A function of other terms. It ``is_linear`` if its tangent may stand in for it."""

    function: Callable[..., np.ndarray]
    inputs: tuple["Term", ...]
    is_linear: bool = True


#: An array is what is the same for all members, such as a depth. It lies on (observation, 1).
Term = Read | Computed | np.ndarray


def parts(term: Term) -> Iterator[Term]:
    """Yield a term and all of which it is made, each before its own inputs."""
    yield term
    for one in term.inputs if isinstance(term, Computed) else ():
        yield from parts(one)


def names_read(term: Term) -> list[Hashable]:
    """Name the state variables that a term reads, with the chief one first."""
    return list(dict.fromkeys(part.name for part in parts(term) if isinstance(part, Read)))


def is_linear(term: Term) -> bool:
    """Tell whether a term's tangent may stand in for it."""
    return all(part.is_linear for part in parts(term) if isinstance(part, Computed))


def scaled(term: Term, scale: np.ndarray | float, offset: np.ndarray | float = 0.0) -> Term:
    """Return scale × term + offset. Each is a number, or has one for each observation."""
    if np.all(scale == 1) and np.all(offset == 0):
        return term
    return Computed(_scaled, (term, np.reshape(scale, (-1, 1)), np.reshape(offset, (-1, 1))))


def renamed(term: Term, label: Hashable) -> Term:
    """Return the same term, in which each variable is read under the name (name, ``label``)."""
    if isinstance(term, Computed):
        return replace(term, inputs=tuple(renamed(one, label) for one in term.inputs))
    return Read((term.name, label)) if isinstance(term, Read) else term


def _scaled(values: np.ndarray, scale: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.asarray(values * scale + offset)


def evaluate(term: Term, read: Mapping[Hashable, np.ndarray]) -> np.ndarray:
    """Compute a term, given the state variables on (observation, member)."""
    if isinstance(term, Read):
        return read[term.name]
    if isinstance(term, Computed):
        with np.errstate(all="ignore"):
            return term.function(*(evaluate(one, read) for one in term.inputs))
    return term


def slope(term: Term, read: Mapping[Hashable, np.ndarray], name: Hashable) -> np.ndarray:
    """Return a term's derivative by one state variable, at the ensemble mean."""
    mean = {key: values.mean(axis=1, keepdims=True) for key, values in read.items()}
    step = _STEP * np.maximum(np.abs(mean[name]), 1)
    both = evaluate(term, mean | {name: mean[name] + step * [-1, 1]})
    return np.nan_to_num(np.diff(both) / (2 * step))[:, 0]
