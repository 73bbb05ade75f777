"""Quasi-geostrophic potential vorticity in a channel, stepped by Runge-Kutta's fourth order.

Fields lie on (level, y, x), and x has a copy of its far end on each side. The first and last rows
are the walls, along which ψ and q are constant. A wall stands for half a cell.
"""

from typing import NamedTuple

import numpy as np

from xda.kernels._jit import inner, kernel


class Inversion(NamedTuple):
    """The matrices that give ψ from q, by a tridiagonal solve for each vertical mode and wave."""

    planetary: np.ndarray  # β y
    modes: np.ndarray  # orthonormal, on (mode, level); the first is barotropic
    to_waves: np.ndarray  # on (x, wave)
    to_grid: np.ndarray  # on (wave, x)
    #: The eliminated system on (mode, y, wave): its outer diagonals, and 1 / the middle one.
    lower: np.ndarray
    upper: np.ndarray
    pivot: np.ndarray


class ChannelPhysics(NamedTuple):
    """The grid's spacing, and what forces and damps the flow, in SI units."""

    dx: float
    dy: float
    jet_psi: np.ndarray
    jet_q: np.ndarray
    relaxation: float
    ekman: float  # the rate at which the lowest level loses vorticity
    hyperviscosity: float


def with_margins(field: np.ndarray) -> np.ndarray:
    """Continue the last axis periodically, by one point on each side."""
    return np.ascontiguousarray(np.concatenate([field[..., -1:], field, field[..., :1]], axis=-1))


def prepare_inversion(
    stretching: np.ndarray, planetary: np.ndarray, nx: int, dx: float, dy: float
) -> Inversion:
    """Factor ∇² + S, where S is the matrix ``stretching`` between levels."""
    eigenvalues, modes = np.linalg.eigh(-stretching)
    eigenvalues[0] = 0
    # Hartley's basis, cos + sin, is real and its own inverse.
    angle = 2 * np.pi * np.arange(nx) / nx
    phase = np.outer(angle, np.arange(nx))
    waves = (np.cos(phase) + np.sin(phase)) / np.sqrt(nx)
    middle = -2 / dy**2 - eigenvalues[:, None] - (2 * np.sin(angle / 2) / dx) ** 2
    shape = len(modes), len(planetary), nx
    lower, upper, pivot = np.full(shape, 1 / dy**2), np.full(shape, 1 / dy**2), np.zeros(shape)
    # The zonal mean has no slope at a wall. Waves vanish there, which a pivot of 0 brings about.
    lower[:, -1] = upper[:, 0] = 2 / dy**2
    free = np.ones(shape, bool)
    free[:, [0, -1], 1:] = False
    free[0, -1, 0] = False  # a constant may be added to ψ
    for j in range(shape[1]):
        diagonal = middle - (lower[:, j] * upper[:, j - 1] if j else 0)
        np.divide(1, diagonal, out=pivot[:, j], where=free[:, j])
        upper[:, j] *= pivot[:, j]
    to_waves = np.pad(waves, ((1, 1), (0, 0)))
    return Inversion(planetary, modes.T.copy(), to_waves, with_margins(waves), lower, upper, pivot)


@inner
def _invert(q: np.ndarray, inv: Inversion, work: np.ndarray, psi: np.ndarray) -> None:
    """Solve for ψ, up to a constant. ``work`` is two arrays on (level, y, wave)."""
    nz, ny, nx = inv.pivot.shape
    by_level, by_mode = work[0], work[1]
    np.dot(q.reshape(nz * ny, nx + 2), inv.to_waves, by_level.reshape(nz * ny, nx))
    for k in range(nz):
        for j in range(ny):
            by_level[k, j, 0] -= inv.planetary[j] * np.sqrt(nx)
    np.dot(inv.modes, by_level.reshape(nz, ny * nx), by_mode.reshape(nz, ny * nx))
    for m in range(nz):
        a, lower, upper, pivot = by_mode[m], inv.lower[m], inv.upper[m], inv.pivot[m]
        for i in range(nx):
            a[0, i] *= pivot[0, i]
        for j in range(1, ny):
            row, last, below, scale = a[j], a[j - 1], lower[j], pivot[j]
            for i in range(nx):
                row[i] = (row[i] - below[i] * last[i]) * scale[i]
        for j in range(ny - 2, -1, -1):
            row, last, above = a[j], a[j + 1], upper[j]
            for i in range(nx):
                row[i] -= above[i] * last[i]
    np.dot(inv.modes.T, by_mode.reshape(nz, ny * nx), by_level.reshape(nz, ny * nx))
    np.dot(by_level.reshape(nz * ny, nx), inv.to_grid, psi.reshape(nz * ny, nx + 2))


@inner
def _laplacian(a: np.ndarray, dx: float, dy: float, out: np.ndarray) -> None:
    """∇² on one level. Nothing diffuses through a wall."""
    ny, nx = a.shape[0], a.shape[1] - 2
    along, across = 1 / dx**2, 1 / dy**2
    for j in range(1, ny - 1):
        s, c, n, row = a[j - 1], a[j], a[j + 1], out[j]
        for i in range(nx):
            twice = 2 * c[i + 1]
            row[i + 1] = along * (c[i] + c[i + 2] - twice) + across * (s[i + 1] + n[i + 1] - twice)
        row[0], row[nx + 1] = row[nx], row[1]
    for wall, beside in ((0, 1), (ny - 1, ny - 2)):
        out[wall] = 2 * across * (a[beside, 1:-1].sum() / nx - a[wall, 1])


@inner
def _advection(psi: np.ndarray, q: np.ndarray, area: float, out: np.ndarray) -> None:
    """−J(ψ, q) on one level, in Arakawa's form, which conserves energy and enstrophy."""
    ny, nx = q.shape[0], q.shape[1] - 2
    factor = -1 / (12 * area)
    for j in range(1, ny - 1):
        ps, pc, pn, row = psi[j - 1], psi[j], psi[j + 1], out[j]
        qs, qc, qn = q[j - 1], q[j], q[j + 1]
        for w in range(nx):
            c, e = w + 1, w + 2
            row[c] = factor * (
                qn[c] * (pc[e] - pc[w] + pn[e] - pn[w])
                - qs[c] * (pc[e] - pc[w] + ps[e] - ps[w])
                - qc[e] * (pn[c] - ps[c] + pn[e] - ps[e])
                + qc[w] * (pn[c] - ps[c] + pn[w] - ps[w])
                + qn[e] * (pc[e] - pn[c])
                + qn[w] * (pn[c] - pc[w])
                + qs[e] * (ps[c] - pc[e])
                + qs[w] * (pc[w] - ps[c])
            )
        row[0], row[nx + 1] = row[nx], row[1]
    # A wall's half cells gain what the eddies carry out of the next row.
    for wall, beside, sign in ((0, 1, 4.0), (ny - 1, ny - 2, -4.0)):
        flux = 0.0
        for w in range(nx):
            flux += q[beside, w + 1] * (psi[beside, w + 2] - psi[beside, w])
        out[wall] = sign * factor * flux / nx


@inner
def _combine(a: np.ndarray, factor: float, b: np.ndarray, out: np.ndarray) -> None:
    """Set out = a + factor × b."""
    first, second, result = a.reshape(-1), b.reshape(-1), out.reshape(-1)
    for n in range(len(result)):
        result[n] = first[n] + factor * second[n]


@inner
def _add(factor: float, b: np.ndarray, out: np.ndarray) -> None:
    """Add factor × b to out."""
    term, result = b.reshape(-1), out.reshape(-1)
    for n in range(len(result)):
        result[n] += factor * term[n]


@inner
def _damping(
    q: np.ndarray, psi: np.ndarray, p: ChannelPhysics, work: np.ndarray, out: np.ndarray
) -> None:
    """Relaxation, hyperdiffusion and Ekman pumping, each of the departure from the jet."""
    departure, curvature = work[0], work[1]
    for k in range(len(q)):
        _combine(q[k], -1.0, p.jet_q[k], departure)
        out[k] = 0.0
        _add(-p.relaxation, departure, out[k])
        _laplacian(departure, p.dx, p.dy, curvature)
        _laplacian(curvature, p.dx, p.dy, departure)
        _add(-p.hyperviscosity, departure, out[k])
    _combine(psi[0], -1.0, p.jet_psi[0], departure)
    _laplacian(departure, p.dx, p.dy, curvature)
    _add(-p.ekman, curvature, out[0])


@kernel
def step_channel(
    Q: np.ndarray, steps: int, dt: float, inv: Inversion, p: ChannelPhysics
) -> np.ndarray:
    """Advance q on (member, level, y, x) in place, and return its ψ.

    Damping is slow beside advection, so it is held fixed during a step.
    """
    nz, ny, nx = inv.pivot.shape
    Psi, waves, planes = np.empty_like(Q), np.empty((2, nz, ny, nx)), np.empty((2, ny, nx + 2))
    damping, trial, start = np.empty_like(Q[0]), np.empty_like(Q[0]), np.empty_like(Q[0])
    slope = planes[0]
    for member in range(len(Q)):
        q, psi = Q[member], Psi[member]
        for _ in range(steps):
            _combine(q, 0.0, q, start)
            for stage, (reach, weight) in enumerate(
                ((0.5, 1.0), (0.5, 2.0), (1.0, 2.0), (0.0, 1.0))
            ):
                now = trial if stage else start
                _invert(now, inv, waves, psi)
                if stage == 0:
                    _damping(now, psi, p, planes, damping)
                for k in range(nz):
                    _advection(psi[k], now[k], p.dx * p.dy, slope)
                    _add(1.0, damping[k], slope)
                    _add(dt * weight / 6, slope, q[k])
                    _combine(start[k], dt * reach, slope, trial[k])
        _invert(q, inv, waves, psi)
    return Psi


@kernel
def vorticity(Psi: np.ndarray, dx: float, dy: float) -> np.ndarray:
    """Return ∇²ψ on (member, level, y, x)."""
    out = np.empty_like(Psi)
    for member in range(Psi.shape[0]):
        for k in range(Psi.shape[1]):
            _laplacian(Psi[member, k], dx, dy, out[member, k])
    return out
