"""Random fields with a given correlation, as sums of plane waves (Shinozuka and Jan 1972).

The wavenumbers are drawn from the correlation's spectrum. A field is then a formula in position,
so it can be evaluated on any grid, chunk by chunk.
"""

from typing import NamedTuple

import numpy as np

from xda.geometry._space import EARTH_RADIUS, Space
from xda.localization._tapers import Boxcar, Taper
from xda.localization._weighting import Weighting

_WAVES = 96  # in a field
_HIGHEST = 160.0  # wavenumber × reach; a Gaspari-Cohn has under 1e-4 of its variance beyond


class Waves(NamedTuple):
    """Wavenumbers on (field, wave, ...), and complex amplitudes on (field, wave, variable)."""

    horizontal: np.ndarray
    vertical: np.ndarray
    time: np.ndarray
    amplitude: np.ndarray

    def at(self, xyz: np.ndarray, z: np.ndarray, t: np.ndarray, variable: int) -> np.ndarray:
        """Evaluate on (field, layer, point); z is on (layer, point) or (layer, 1)."""
        xyz, z, t = np.nan_to_num(xyz), np.nan_to_num(z), np.nan_to_num(t)
        values = np.empty((len(self.amplitude), len(t), len(xyz)))
        for i, (k, m, w, amplitude) in enumerate(zip(*self, strict=True)):
            across, by_layer = (
                np.exp(1j * (k @ xyz.T)),
                amplitude[:, variable] * np.exp(1j * np.outer(t, w)),
            )
            if z.shape[1] == 1:
                values[i] = ((by_layer * np.exp(1j * z * m)) @ across).real
            else:
                values[i] = [
                    (a @ (across * np.exp(1j * np.outer(m, row)))).real
                    for a, row in zip(by_layer, z, strict=True)
                ]
        return values


def draw_waves(
    weighting: Weighting, order: list[int], count: int, rng: np.random.Generator
) -> Waves:
    """Draw fields of unit variance whose correlation is a weighting, for variables in an order."""
    variables = len(order)
    tapers = weighting.horizontal, weighting.vertical, weighting.time
    values, vectors = np.linalg.eigh(
        np.ones((variables,) * 2)
        if weighting.factors is None
        else weighting.factors[np.ix_(order, order)]
    )
    if any(isinstance(taper, Boxcar) for taper in tapers) or values[0] < -1e-10:
        raise ValueError(
            f"{weighting.description} is not positive definite, so nothing has that covariance. "
            "Use GaspariCohn or Gaussian, and variables= that form a correlation matrix."
        )
    spaces = weighting.space or Space(False), Space(False), Space(False)
    k = [
        _wavenumbers(taper, space, count * _WAVES, rng) if taper else np.zeros((count * _WAVES, 3))
        for taper, space in zip(tapers, spaces, strict=True)
    ]
    k = [part.reshape(count, _WAVES, 3) for part in k]
    noise = rng.standard_normal((count, _WAVES, variables, 2)).view(complex)[..., 0]
    return Waves(
        k[0],
        k[1][..., 0],
        k[2][..., 0],
        noise @ (vectors * np.sqrt(np.maximum(values, 0) / _WAVES))[np.argsort(order)].T,
    )


def _wavenumbers(taper: Taper, space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.special import j0

    reach = (
        min(taper.greatest_distance, np.pi * EARTH_RADIUS)
        if space.geographic
        else taper.greatest_distance
    )
    distance, k = (
        (np.arange(400) + 0.5) * reach / 400,
        (np.arange(1600) + 0.5) * _HIGHEST / reach / 1600,
    )
    if space.geographic:  # the taper as a function of the chord, in three dimensions
        chord = 2 * EARTH_RADIUS * np.sin(distance / (2 * EARTH_RADIUS))
        density = np.sinc(np.outer(k, chord) / np.pi) @ (
            taper(distance) * chord**2 * np.gradient(chord)
        )
        direction = rng.standard_normal((count, 3))
        size = k[_pick(density * k**2, count, rng)] + (k[1] - k[0]) * rng.uniform(-0.5, 0.5, count)
        return direction * (size / np.linalg.norm(direction, axis=1))[:, None]
    density = j0(np.outer(k, distance)) @ (taper(distance) * distance)
    # A short period allows only its harmonics. Other axes get fine bins, each filled evenly.
    fine = _HIGHEST / reach / 400
    steps = np.maximum(2 * np.pi / np.array(space.period), fine)
    lattice = np.stack(
        np.meshgrid(*(s * np.arange(-int(k[-1] / s), int(k[-1] / s) + 1) for s in steps)), -1
    ).reshape(-1, 2)
    drawn = lattice[_pick(np.interp(np.hypot(*lattice.T), k, density, right=0), count, rng)]
    drawn += rng.uniform(-0.5, 0.5, (count, 2)) * fine * (steps == fine)
    for axis, period in enumerate(space.period):
        if period < np.inf:
            drawn[:, axis] = np.round(drawn[:, axis] * period / (2 * np.pi)) * 2 * np.pi / period
    return np.column_stack([drawn, np.zeros(count)])


def _pick(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    total = np.cumsum(np.maximum(weights, 0))
    return np.searchsorted(total, rng.uniform(0, total[-1], count))
