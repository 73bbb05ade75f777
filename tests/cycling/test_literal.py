"""Cycled filters equal the papers' dense equations, cycled beside them."""

import numpy as np
import oracles
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import flat, observe, unit_noise

import xda

MODEL, SIZE, MEMBERS = xda.models.Lorenz96(size=20), 20, 8
X_OBSERVED = np.arange(0, SIZE, 2)
H = np.eye(SIZE)[X_OBSERVED]
DISTANCE = np.abs((np.arange(SIZE)[:, None] - np.arange(SIZE) + 10) % 20 - 10)
RHO, B = oracles.gaspari_cohn(DISTANCE, 8), 0.5 * oracles.gaspari_cohn(DISTANCE, 4)
STATIC = {"static": xda.covariance.parametric({"u": 0.5**0.5}, 4), "static_weight": 0.4}


def gain(P):
    return P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(H)))


def chef(X, y, noise):
    return X + gain(RHO * np.cov(X)) @ (y[:, None] + noise - H @ X)


def chef_without_noise(X, y, noise):
    P = 0.6 * RHO * np.cov(X) + 0.4 * B
    return X + oracles.square_root_increments(P, H, np.eye(len(H)), X, y)


def hybrid_3dvar(X, y, noise):
    D, gains = y[:, None] + noise - H @ X, (np.cov(np.delete(X, k, 1)) for k in range(MEMBERS))
    return X + np.transpose([gain(0.6 * P + 0.4 * B) @ d for P, d in zip(gains, D.T, strict=True)])


def hybrid_etkf(X, y, noise):
    mean = X.mean(axis=1) + gain(0.6 * RHO * np.cov(X) + 0.4 * B) @ (y - H @ X.mean(axis=1))
    return mean[:, None] + oracles.deviations(oracles.letkf(X, H @ X, y, np.eye(len(y))))


def ensrf(X, y, noise):
    return oracles.serial(X, H @ X, y, np.ones(len(y)), RHO @ H.T, H @ RHO @ H.T)


@pytest.mark.parametrize(
    ("literal", "method", "keywords"),
    [
        (chef, xda.chef, {"volume": "all", "perturb_observations": True}),
        (chef_without_noise, xda.chef, STATIC),
        (hybrid_3dvar, xda.hybrid_3dvar, STATIC | {"localization": None, "tolerance": 1e-12}),
        (hybrid_etkf, xda.hybrid_etkf, STATIC),
        (ensrf, xda.ensrf, {}),
    ],
)
def test_thirty_cycles(literal, method, keywords):
    rng, truth = np.random.default_rng(0), MODEL.initial_state(0)
    ours = truth + xr.DataArray(rng.normal(size=(MEMBERS, SIZE)), dims=("member", "x"))
    X, keywords = flat(ours), {"localization": 8, "inflation": 1.05} | keywords
    for cycle in range(30):
        truth, ours = (
            MODEL(state, 0.0, 0.05).drop_vars("time", errors="ignore") for state in (truth, ours)
        )
        X = MODEL.advance({"u": X.T}, 0.0, 0.05)["u"].T
        y = H @ truth["u"].values + rng.normal(size=len(H))
        obs = observe(X_OBSERVED, y)
        X = literal(X + 0.05 * oracles.deviations(X), y, unit_noise(ours, obs, cycle))
        ours = method(ours, obs, seed=cycle, **keywords)
    assert_allclose(flat(ours), X, atol=1e-7)
