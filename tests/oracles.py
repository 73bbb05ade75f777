"""The equations, written plainly with dense matrices. X is on (state, member)."""

import numpy as np
import scipy.linalg


def gaspari_cohn(distance, support):
    r = np.abs(np.asarray(distance, float)) / (support / 2)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    with np.errstate(divide="ignore"):
        outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, np.maximum(outer, 0), 0))


def great_circle(lat1, lon1, lat2, lon2):
    a, b = np.radians(lat1)[:, None], np.radians(lat2)
    h = (
        np.sin((a - b) / 2) ** 2
        + np.cos(a) * np.cos(b) * np.sin(np.radians(lon1[:, None] - lon2) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def deviations(X):
    return X - X.mean(axis=-1, keepdims=True)


def covariance(A, B):
    return deviations(A) @ deviations(B).T / (A.shape[-1] - 1)


def kalman(mean, P, H, R, y):
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return mean + gain @ (y - H @ mean), P - gain @ H @ P


def enkf(X, HX, y, R, noise, rho_xy=1, rho_yy=1, sources=None):
    """``sources(k)`` lists the members whose covariance updates member k."""
    out = X.copy()
    for k in range(X.shape[1]):
        use = slice(None) if sources is None else sources(k)
        Pxy = rho_xy * covariance(X[:, use], HX[:, use])
        Pyy = rho_yy * covariance(HX[:, use], HX[:, use])
        out[:, k] += Pxy @ np.linalg.solve(Pyy + R, y + noise[:, k] - HX[:, k])
    return out


def serial(X, HX, y, variances, rho_xy=1, rho_yy=1, noise=None):
    """The EnSRF or, with noise, the serial EnKF, on the state joined with H(x)."""
    n, p = len(X), len(y)
    Z = np.vstack([X, HX])
    rho = np.vstack([np.broadcast_to(rho_xy, (n, p)), np.broadcast_to(rho_yy, (p, p))])
    for j in range(p):
        h, R = Z[n + j].copy(), variances[j]
        v = h.var(ddof=1)
        gain = rho[:, j] * covariance(Z, h) / (v + R)
        if noise is None:
            alpha = 1 / (1 + np.sqrt(R / (v + R)))
            Z += np.outer(gain, y[j] - h.mean() - alpha * deviations(h))
        else:
            Z += np.outer(gain, y[j] + noise[j] - h)
    return Z[:n]


def letkf(X, HX, y, R, rho_xy=1):
    """Through the singular values, so that it stays exact with very accurate observations."""
    K, out = X.shape[1], X.copy()
    for i, rho in enumerate(np.broadcast_to(rho_xy, (len(X), len(y)))):
        near = rho > 0
        if not near.any():
            continue
        root = np.linalg.inv(np.linalg.cholesky(R[np.ix_(near, near)])) * np.sqrt(
            rho[near] / (K - 1)
        )
        basis = scipy.linalg.null_space(np.ones((1, K)))
        U, s, Vt = np.linalg.svd(root @ deviations(HX[near]) @ basis, full_matrices=False)
        x = deviations(X[i]) @ basis @ Vt.T
        out[i] += x @ (s / (1 + s**2) * (U.T @ root @ (y[near] - HX[near].mean(axis=1))))
        out[i] += (x * ((1 + s**2) ** -0.5 - 1)) @ Vt @ basis.T
    return out


def square_root_increments(P, H, R, X, y):
    """Equation 10 of Whitaker and Hamill (2002), with symmetric roots, on whitened observations."""
    whiten = np.linalg.inv(scipy.linalg.sqrtm(R))
    H, y = whiten @ H, whiten @ y
    S = H @ P @ H.T + np.eye(len(y))
    mean = np.linalg.solve(S, y - H @ X.mean(axis=1))
    each = np.linalg.solve(S + scipy.linalg.sqrtm(S), H @ deviations(X))
    return P @ H.T @ (mean[:, None] - each)


def homogeneous(E, shape, periodic):
    """The covariance of samples on (row × y × x, sample), averaged over all horizontal shifts."""
    points = np.indices(shape).reshape(len(shape), -1)
    lag = np.zeros((points.shape[1],) * 2, int)
    for along, size, wraps in zip(points, shape, periodic, strict=True):
        lag = lag * 2 * size + (along[:, None] - along) % (size if wraps else 2 * size)
    rows = len(E) // len(lag)
    B = np.cov(E).reshape(rows, len(lag), rows, len(lag))
    for a, b in np.ndindex(rows, rows):
        B[a, :, b] = np.bincount(lag.ravel(), B[a, :, b].ravel())[lag] / len(lag)
    return B.reshape(len(E), -1)


def gross_errors(d, expected, positions):
    """Innovations over 5 s from their median, and from that of their four nearest neighbours."""
    scale = np.maximum(1.4826 * np.median(np.abs(d - np.median(d))), expected)
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1)
    nearest = d[np.argsort(distance, axis=1)[:, 1:5]]
    # There is more room where three of the neighbours are far from the median too.
    room = np.maximum(5 * scale, 3 * np.sort(np.abs(nearest - np.median(d)))[:, 1])
    return (np.abs(d - np.median(d)) > 5 * scale) & (np.abs(d - np.median(nearest, axis=1)) > room)
