"""Tapers: weights that fall from 1 to 0 with distance."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, is_dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xda._settings import Setting
from xda.geometry._time import duration
from xda.kernels._tapers import gaspari_cohn
from xda.quantities._units import Amount, parse_amount

Length = str | float


def as_length(name: str, value: object) -> Length:
    """Check a length, and bring it to a number or to text such as "500 km"."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        value = f"{value.magnitude} {value.units}"
    elif not isinstance(value, str) and (seconds := duration(value)) is not None:
        value = f"{seconds:.15g} s"
    quantity = parse_amount(value) if isinstance(value, str) else None
    if isinstance(value, Real) and not isinstance(value, bool):
        quantity = Amount(float(value), None)
    if quantity is None or not 0 < quantity.magnitude < math.inf:
        if hasattr(value, "dims"):
            raise TypeError(
                f'{name}= is a {type(value).__name__}. Give a length such as "500 km". Only the '
                "horizontal= of a Localization takes a field of lengths."
            )
        error = ValueError if isinstance(value, str | Real) else TypeError
        raise error(f'{name}={value!r} is not a positive length. Write one such as "500 km".')
    return str(value).strip() if quantity.unit else quantity.magnitude


class Taper(Setting, ABC):
    """Base of the tapers. A subclass is a frozen dataclass whose first field is a length.

    It defines `weights`, and sets ``reach`` if they go on beyond that length.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Triangle(Taper):
    ...     support: str | float
    ...
    ...     def weights(self, r):
    ...         return np.maximum(1 - r, 0)
    >>> Triangle("400 km")([0, 100, 500]).tolist()
    [1.0, 0.75, 0.0]
    """

    #: The distance beyond which all weights are zero, in units of the length.
    reach: ClassVar[float] = 1.0

    @abstractmethod
    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return weights from 0 to 1, for distances ``r`` in units of the taper's length."""

    @property
    def stated_length(self) -> Amount:
        if not is_dataclass(self) or not fields(self):
            raise TypeError(
                f"The taper {type(self).__name__} has no length. Make it a frozen dataclass whose "
                "first field is one."
            )
        name = fields(self)[0].name
        if not isinstance(length := getattr(self, name), float):
            length = as_length(name, length)
        if isinstance(length, str):
            return parse_amount(length) or Amount(0, None)
        return Amount(length, None)

    def with_length(self, length: float) -> "Taper":
        """Return the same taper for distances in another unit, in which it has this length."""
        if type(self) in (GaspariCohn, Gaussian, Boxcar, Everywhere):
            return type(self)(length)  # type: ignore[call-arg]
        if (np.abs(self(self.greatest_distance * np.array([1.001, 1.1, 1.5, 2, 4]))) > 1e-9).any():
            raise ValueError(
                f"The subclass {self!r} has weights beyond {self.greatest_distance:g}, where xda "
                "looks for no observations. Make them zero there, or set its reach, in units of "
                "its length."
            )
        return _Rescaled(length, self)

    @property
    def greatest_distance(self) -> float:
        """The distance beyond which the weight is zero."""
        return self.stated_length.magnitude * self.reach

    def at_distances(self, distance: np.ndarray) -> np.ndarray:
        """Return the weights at distances along one axis, in the unit of the length."""
        return np.asarray(self.weights(distance / self.stated_length.magnitude), float)

    def __call__(self, distance: ArrayLike) -> np.ndarray:
        """Return the weights at some distances, given in the unit of the taper's own length."""
        distance = np.abs(np.asarray(distance, dtype=float))
        return self.at_distances(distance.ravel()).reshape(distance.shape)


@dataclass(frozen=True, init=False, repr=False)
class GaspariCohn(Taper):
    """The fifth-order taper of Gaspari and Cohn (1999).

    Parameters
    ----------
    support : str or float
        The distance at which it reaches **zero**, such as ``"500 km"``.
    half_width : str or float
        Half the support, instead. DART's ``cutoff`` is this.

    Examples
    --------
    >>> GaspariCohn(half_width="250 km")
    GaspariCohn(support='500 km')
    >>> GaspariCohn("500 km")([0, 250, 500]).round(3).tolist()
    [1.0, 0.208, 0.0]
    """

    support: Length

    def __init__(self, support: Length | None = None, *, half_width: Length | None = None) -> None:
        if (support is None) == (half_width is None):
            raise TypeError("Give GaspariCohn either support= or half_width=, which is half of it.")
        if half_width is not None:
            half, unit = Boxcar(as_length("half_width", half_width)).stated_length
            support = f"{2 * half:.15g} {unit}" if unit else 2 * half
        self._set(support=as_length("support", support))

    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return equation 4.10 of the paper, for distances in units of the support."""
        return gaspari_cohn(np.ravel(r).astype(float), 1.0).reshape(np.shape(r))

    def at_distances(self, distance: np.ndarray) -> np.ndarray:
        if type(self).weights is not GaspariCohn.weights:
            return super().at_distances(distance)
        return gaspari_cohn(distance, self.greatest_distance)  # one pass over the links, not three


@dataclass(frozen=True, repr=False)
class Gaussian(Taper):
    """exp(−d²/2ℓ²), cut off below 1e-10.

    Parameters
    ----------
    length : str or float
        ℓ, such as ``"150 km"``.
    """

    length: Length
    reach: ClassVar[float] = math.sqrt(2 * math.log(1e10))

    def __post_init__(self) -> None:
        self._set(length=as_length("length", self.length))

    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return exp(−r²/2)."""
        return np.exp(-0.5 * r**2) * (r <= self.reach)


@dataclass(frozen=True, repr=False)
class Boxcar(Taper):
    """1 up to and at a distance, and 0 beyond. It is not positive definite.

    Parameters
    ----------
    support : str or float
        That distance.
    """

    support: Length

    def __post_init__(self) -> None:
        self._set(support=as_length("support", self.support))

    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return 1 where r is at most 1, to round-off."""
        return (r <= 1 + 1e-11).astype(float)


def wendland(r: np.ndarray, smoothness: float) -> np.ndarray:
    """Return (1 − r)⁶ (1 + w (6 r + 35 r² / 3)) for r up to 1, where w is the smoothness."""
    square = (1 - r) ** 2
    return np.asarray(square * square * square * (1 + smoothness * r * (6 + 35 / 3 * r)))


@dataclass(frozen=True, repr=False)
class Wendland(Taper):
    """A correlation function that reaches zero at its support (Wendland 1995).

    With a smoothness of 0 it is nearly an exponential, whose scale is a sixth of the support.
    With 1 it is nearly a Gaussian. It is positive definite for any smoothness between.
    """

    support: float
    smoothness: float = 1.0

    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return the correlation, for distances in units of the support."""
        return wendland(np.minimum(r, 1), self.smoothness)

    def with_length(self, length: float) -> Taper:
        """Return the same function with another support."""
        return Wendland(length, self.smoothness)


@dataclass(frozen=True, repr=False)
class Everywhere(Taper):
    """The weight 1 at any distance, where a taper is needed and none was given."""

    length: float = math.inf

    def weights(self, r: np.ndarray) -> np.ndarray:
        """Return ones."""
        return np.ones(r.shape)


@dataclass(frozen=True, repr=False)
class _Rescaled(Taper):
    """A user's subclass of a taper, which is called with distances in the unit of its length."""

    length: float
    taper: Taper

    @property
    def greatest_distance(self) -> float:
        return self.taper.greatest_distance * self.length / self.taper.stated_length.magnitude

    def weights(self, r: np.ndarray) -> np.ndarray:
        weights = self.taper(r * self.taper.stated_length.magnitude)
        weights = np.array(np.broadcast_to(weights, r.shape), float)
        if not ((weights >= 0) & (weights <= 1 + 1e-9)).all():
            raise ValueError(
                f"The subclass {self.taper!r} gave weights from {weights.min():g} to "
                f"{weights.max():g}. They must be numbers from 0 to 1."
            )
        return weights
