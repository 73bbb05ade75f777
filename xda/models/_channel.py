"""A quasi-geostrophic channel on the beta plane."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda._arrays import Arrays
from xda._settings import number, whole
from xda.io.tables._make import make_observations
from xda.models._base import Duration, Model, Time, seconds_between, time_scale
from xda.models._channel_steps import (
    ChannelPhysics,
    Inversion,
    prepare_inversion,
    step_channel,
    vorticity,
    with_margins,
)

_LENGTH, _WIDTH, _DEPTH = 16e6, 8e6, 9e3  # m
_CORIOLIS, _BETA, _N2 = 1e-4, 1.6e-11, 1.13e-4  # SI; _N2 is the squared buoyancy frequency
_THETA, _GRAVITY = 300.0, 9.81  # K at the ground; m s-2
_SPIN_UP = 150 * 86400.0

_ATTRIBUTES = {
    "streamfunction": ("atmosphere_horizontal_streamfunction", "m2 s-1"),
    "u": ("x_wind", "m s-1"),
    "v": ("y_wind", "m s-1"),
    "theta": ("air_potential_temperature", "K"),
}


@dataclass(frozen=True)
class QGChannel(Model):
    """Baroclinic waves on a jet between two walls, as in Hamill and Snyder (2000).

    The channel is 16,000 km long and periodic, 8000 km wide and 9 km deep, between rigid lids.
    Potential vorticity q = ∇²ψ + (f/N)² ∂²ψ/∂z² + βy moves with the wind, with f = 1e-4 s⁻¹,
    β = 1.6e-11 m⁻¹ s⁻¹ and N² = 1.13e-4 s⁻². Temperature at a lid is part of the nearest level's q.
    Relaxation, Ekman pumping and ∇⁴ diffusion damp the departure from a zonal jet.

    The state is ``streamfunction``, ``u``, ``v`` and ``theta`` on (``z``, ``y``, ``x``), and its
    times are dates. A forecast starts from ``streamfunction`` alone. The others are derived from
    it, so that they can be observed; see `diagnose`.

    Parameters
    ----------
    nx, ny : int
        The number of points along the channel, and across it with both walls. The paper has 128
        distinct points by 65.
    levels : int
        The number of equally deep layers; 8 in the paper.
    jet_speed : float
        U in m/s, where the jet is u = U (z / depth) sin²(π y / width).
    relaxation : duration or None
        The e-folding time of the relaxation to the jet. None turns a process off.
    spin_down : duration or None
        The e-folding time in which Ekman pumping would stop a barotropic vortex.
    diffusion : duration or None
        The e-folding time of the shortest wave that the grid holds along one axis.
    dt : duration, optional
        The longest step; an interval is divided evenly. By default one that suits the grid and jet.

    Examples
    --------
    >>> import numpy as np
    >>> model = QGChannel(nx=32, ny=17, levels=2)
    >>> state = model.initial_state()
    >>> later = model(state, state.time.values, state.time.values + np.timedelta64(2, "D"))
    >>> list(later), later.u.shape
    (['streamfunction', 'u', 'v', 'theta'], (2, 17, 32))
    """

    nx: int = 64
    ny: int = 33
    levels: int = 4
    jet_speed: float = 60.0
    relaxation: Duration | None = "20 days"
    spin_down: Duration | None = "6 days"
    diffusion: Duration | None = "12 h"
    dt: Duration | None = None

    def __post_init__(self) -> None:
        self._store(
            nx=whole("nx", self.nx, 8),
            ny=whole("ny", self.ny, 5),
            levels=whole("levels", self.levels, 2),
            jet_speed=number("jet_speed", self.jet_speed),
        )
        # The shortest times in which each process acts on anything that the grid holds.
        times = {
            "relaxation": time_scale("relaxation", self.relaxation),
            "spin_down": time_scale("spin_down", self.spin_down) / self.levels,
            "diffusion": time_scale("diffusion", self.diffusion) / 4,
        }
        if self.dt is None:
            crossing = min(self._spacing) / max(self.jet_speed, 30)
            # Winds reach twice the jet's speed, and are stable up to 2.8 cells a step.
            longest = min(1.1 * crossing, *times.values())
            fitting = (s for s in range(1, 10801) if 21600 % s == 0 and s <= longest)
            self._store(dt=f"{max(fitting, default=1)} s")
        for name, time in times.items():
            if time_scale("dt", self.dt) > 1.5 * time:
                raise ValueError(
                    f"dt={self.dt!r} is too long a step for {name}={getattr(self, name)!r}. Give "
                    f'at most "{math.floor(1.5 * time)} s", or leave dt out.'
                )

    def initial_state(self, seed: int = 0) -> xr.Dataset:
        """Return the flow 150 days after noise was added to the jet, dated 1 January 2000."""
        jet = self._physics.jet_psi[None, ..., 1:-1]
        noise = np.random.default_rng(whole("seed", seed, 0)).standard_normal(jet.shape)
        psi = self._forecast(jet + noise * min(self._spacing), _SPIN_UP)
        if not np.isfinite(psi).all():
            raise FloatingPointError(f"The spin-up blew up with dt={self.dt!r}. Shorten it.")
        return self._dataset(psi)

    def advance(self, arrays: Arrays, start: Time, end: Time) -> Arrays:
        """Advance ``streamfunction`` on (member, z, y, x) between dates, and derive the rest."""
        seconds = seconds_between(start, end)
        psi, shape = np.asarray(arrays["streamfunction"]), (self.levels, self.ny, self.nx)
        if psi.shape[1:] != shape:
            raise ValueError(
                f"arrays['streamfunction'] has the shape {psi.shape}. Give members, then {shape}."
            )
        return self._derived(self._forecast(psi, seconds))

    def diagnose(self, state: xr.Dataset) -> xr.Dataset:
        """Derive winds, temperature and ``potential_vorticity`` from the streamfunction.

        This is the state from which a forecast starts: ψ is constant along each wall and has a
        mean of zero, u = −∂ψ/∂y, v = ∂ψ/∂x and θ = 300 K (1 + (N² z + f ∂ψ/∂z)/g).

        Parameters
        ----------
        state : Dataset
            With ``streamfunction`` on the model's grid, and on any other dimensions.

        Returns
        -------
        Dataset
            The five variables, in memory.
        """
        grid = self._example["streamfunction"]
        given = state.get("streamfunction") if isinstance(state, xr.Dataset) else None
        if given is None or not grid.sizes.items() <= given.sizes.items():
            found = "none" if given is None else f"it on {dict(given.sizes)}"
            raise ValueError(
                f"{self!r} needs a Dataset with 'streamfunction' on {dict(grid.sizes)}, and state "
                f"has {found}. Build it like model.initial_state()."
            )
        self._check_coordinates(state)
        ordered = given.transpose(..., *grid.dims)
        psi = self._admissible(ordered.values.reshape(-1, *grid.shape))
        arrays = self._derived(psi) | {"potential_vorticity": self._q(psi)[..., 1:-1]}
        attrs = {name: variable.attrs for name, variable in self._example.items()}
        attrs["potential_vorticity"] = {"long_name": "pseudo-potential vorticity", "units": "s-1"}
        variables = {
            name: (ordered.dims, array.reshape(ordered.shape), attrs[name])
            for name, array in arrays.items()
        }
        return xr.Dataset(variables, given.coords).transpose(*given.dims)

    def rawinsondes(
        self, x: ArrayLike, y: ArrayLike, *, wind_error: float = 2.0, theta_error: float = 1.5
    ) -> xr.Dataset:
        """Make a network that observes ``u``, ``v`` and ``theta`` at every level of some stations.

        Parameters
        ----------
        x, y : array-like
            The stations' positions in km.
        wind_error, theta_error : float
            The standard deviations of the uncorrelated errors, in m/s and K.

        Returns
        -------
        Dataset
            Observations with a ``station`` number and values of zero, for `xda.twin_experiment`.
        """
        x, y = np.atleast_1d(np.asarray(x, float), np.asarray(y, float))
        if x.ndim != 1 or x.shape != y.shape:
            raise ValueError(
                f"x has the shape {x.shape}, and y {y.shape}. Give one of each for every station."
            )
        for name, km, end in (("x", x, _LENGTH / 1e3), ("y", y, _WIDTH / 1e3)):
            if (outside := km[~((km >= 0) & (km <= end))]).size:
                raise ValueError(f"{name}={outside[0]:g} is outside. Give km from 0 to {end:g}.")
        wind = number("wind_error", wind_error, above=True)
        errors = {"u": wind, "v": wind, "theta": number("theta_error", theta_error, above=True)}
        station, kind, level = np.indices((len(x), len(errors), self.levels)).reshape(3, -1)
        obs = make_observations(
            variable=np.array([*errors])[kind],
            value=np.zeros(len(kind)),
            error_std=np.array([*errors.values()])[kind],
            units=np.array([_ATTRIBUTES[name][1] for name in errors])[kind],
            x=x[station],
            y=y[station],
            z=self._z[level],
        )
        return obs.assign(station=("obs", station, {"long_name": "station number"}))

    @property
    def _spacing(self) -> tuple[float, float]:
        return _LENGTH / self.nx, _WIDTH / (self.ny - 1)

    @property
    def _y(self) -> np.ndarray:
        return np.linspace(0, _WIDTH, self.ny)

    @property
    def _z(self) -> np.ndarray:
        return (np.arange(self.levels) + 0.5) * _DEPTH / self.levels

    @cached_property
    def _stretching(self) -> np.ndarray:
        """(f/N)² ∂²/∂z², with nothing passing the lids."""
        slope = np.diff(np.eye(self.levels), axis=0) * self.levels / _DEPTH
        return -(_CORIOLIS**2 / _N2) * slope.T @ slope

    @cached_property
    def _inversion(self) -> Inversion:
        planetary = _BETA * (self._y - _WIDTH / 2)
        return prepare_inversion(self._stretching, planetary, self.nx, *self._spacing)

    @cached_property
    def _physics(self) -> ChannelPhysics:
        y, (dx, dy) = self._y, self._spacing
        across = (_WIDTH / 2 - y) / 2 + _WIDTH / (4 * np.pi) * np.sin(2 * np.pi * y / _WIDTH)
        section = np.outer(self.jet_speed * self._z / _DEPTH, across)
        jet = np.repeat(section[None, ..., None], self.nx, axis=-1)
        return ChannelPhysics(
            dx,
            dy,
            with_margins(jet[0]),
            self._q(jet)[0],
            relaxation=1 / time_scale("relaxation", self.relaxation),
            ekman=self.levels / time_scale("spin_down", self.spin_down),
            hyperviscosity=(min(dx, dy) / 2) ** 4 / time_scale("diffusion", self.diffusion),
        )

    @cached_property
    def _example(self) -> xr.Dataset:
        """The jet, which needs no spin-up."""
        return self._dataset(self._physics.jet_psi[None, ..., 1:-1])

    def _admissible(self, psi: np.ndarray) -> np.ndarray:
        """Return ψ without flow through the walls, and with a mean of zero."""
        psi = np.array(psi, float)
        psi[..., [0, -1], :] = psi[..., [0, -1], :].mean(axis=-1, keepdims=True)
        mean = np.trapezoid(psi.mean(axis=(1, 3)), axis=-1) / (self.ny - 1)
        psi -= mean[:, None, None, None]
        return psi

    def _q(self, psi: np.ndarray) -> np.ndarray:
        """Return the potential vorticity, with margins."""
        psi = with_margins(psi)
        q = vorticity(psi, *self._spacing)
        q += (self._stretching @ psi.reshape(len(psi), self.levels, -1)).reshape(q.shape)
        q += self._inversion.planetary[:, None]
        return q

    def _forecast(self, psi: np.ndarray, seconds: float) -> np.ndarray:
        steps = math.ceil(seconds / time_scale("dt", self.dt) - 1e-6)
        q, dt = self._q(self._admissible(psi)), seconds / max(steps, 1)
        psi = step_channel(q, steps, dt, self._inversion, self._physics)[..., 1:-1]
        # A member that has blown up becomes NaN, which the caller reports.
        return self._admissible(np.where(np.isfinite(psi), psi, np.nan))

    def _derived(self, psi: np.ndarray) -> dict[Hashable, np.ndarray]:
        (dx, dy), wide = self._spacing, with_margins(psi)
        buoyancy = _CORIOLIS * np.gradient(psi, _DEPTH / self.levels, axis=1)
        return {
            "streamfunction": psi,
            "u": np.gradient(psi, -dy, axis=2),
            "v": (wide[..., 2:] - wide[..., :-2]) / (2 * dx),
            "theta": _THETA + _THETA / _GRAVITY * (buoyancy + _N2 * self._z[:, None, None]),
        }

    def _dataset(self, psi: np.ndarray) -> xr.Dataset:
        """Return the only member of ψ as a Dataset, with the variables derived from it."""
        arrays, length = self._derived(psi), _LENGTH / 1e3
        variables = {
            name: (("z", "y", "x"), arrays[name][0], {"standard_name": standard, "units": units})
            for name, (standard, units) in _ATTRIBUTES.items()
        }
        along = {"standard_name": "projection_x_coordinate", "long_name": "distance east"}
        across = {"standard_name": "projection_y_coordinate", "long_name": "distance north"}
        along |= {"axis": "X", "units": "km"}
        across |= {"axis": "Y", "units": "km"}
        up = {"standard_name": "height", "axis": "Z", "units": "m", "positive": "up"}
        coords = {
            "x": ("x", np.arange(self.nx) * length / self.nx, {**along, "period": length}),
            "y": ("y", self._y / 1e3, across),
            "z": ("z", self._z, up),
            "time": ((), np.datetime64("2000-01-01", "ns"), {"standard_name": "time"}),
        }
        return xr.Dataset(variables, coords)
