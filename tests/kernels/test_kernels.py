"""Each kernel against plain numpy, on problems that are small enough to run uncompiled too."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xda.kernels import (
    _adaptive,
    _columns,
    _containing,
    _correlations,
    _noise,
    _regression,
    _search,
    _serial,
    _solve,
    _sparse,
    _tapers,
    _transform,
    _validation,
)

COMPILED = os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"


def seeded(test):
    """Run a test on several random generators."""
    generators = st.integers(0, 2**32).map(np.random.default_rng)
    return settings(max_examples=15 if COMPILED else 3)(given(rng=generators)(test))


def links_of(matrix):
    site, source = np.nonzero(matrix)
    start = np.searchsorted(site, np.arange(len(matrix) + 1))
    return _search.Links(start, source.astype(np.int32), matrix[site, source])


def dense(links, columns):
    matrix = np.zeros((len(links.start) - 1, columns))
    matrix[_search.site_of(links), links.source] = links.weight
    return matrix


def taper(rng, *shape):
    return rng.random(shape) * (rng.random(shape) < 0.7)


def centred(rng, *shape):
    values = rng.normal(size=shape)
    return values - values.mean(axis=-1, keepdims=True)


def covariance(rng, size):
    root = taper(rng, size, size) * (rng.random((size, size)) < 0.3)
    return root @ root.T + np.eye(size)


def ensrf(Z, d, weights):
    """Assimilate the first rows of Z, with R = I, one at a time."""
    Z, K = Z.copy(), Z.shape[1]
    for j in range(len(d)):
        y = Z[j] - Z[j].mean()
        total = y @ y / (K - 1) + 1
        gain = weights[j] * (Z @ y) / (K - 1) / total
        Z += np.outer(gain, d[j] - Z[j].mean() - y / (1 + total**-0.5))
    return Z


@seeded
def test_columns_are_gathered_centred_and_scattered(rng):
    chunk, points = rng.normal(size=(4, 2, 7)), rng.permutation(7)[:5]
    chunk[1, 0, points[0]] = rng.choice([np.nan, np.inf, 9e36])
    X = np.zeros((5, 3, 4))
    _columns.gather(chunk, points, 1, X)
    assert_array_equal(X[:, 1:], chunk[:, :, points].T)
    complete = (np.abs(X) < 1e30).all(axis=2)
    expected = np.where(complete[..., None], X, 0)
    expected -= expected.mean(axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):
        assert_array_equal(_columns.centre(X), complete)
    assert_allclose(X, expected, atol=1e-14)
    after = chunk.copy()
    _columns.scatter(X, complete, points, 1, after)
    chunk[:, :, points] += X[:, 1:].T
    assert_array_equal(after, chunk)


@seeded
def test_gaspari_cohn_is_the_published_polynomial(rng):
    r = rng.uniform(0.01, 2.5, 40)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * r)
    expected = np.select([r <= 1, r < 2], [near, far])
    assert_allclose(_tapers.gaspari_cohn(3 * r, 6.0), expected, atol=1e-13)


@pytest.mark.parametrize("longest", [0.29, 3.0])
def test_chords_become_arcs(longest):
    angle = np.linspace(0, longest, 30)
    distance = 2 * 5.0 * np.sin(angle / 2)
    _tapers.arc_from_chord(distance, 5.0)
    assert_allclose(distance, 5.0 * angle, rtol=1e-13)


@seeded
def test_distances_are_binned(rng):
    distance, edges = rng.integers(0, 9, 20).astype(float), np.array([1.0, 4.0, 6.5])
    expected = 1 + np.searchsorted(edges, distance)
    _correlations.bin_numbers(distance, edges)
    assert_array_equal(distance, expected)


@np.errstate(over="ignore")  # the hash relies on integers that wrap
def test_noise_is_standard_normal_and_follows_its_key():
    numbers = np.arange(400, dtype=np.uint64)
    keys = _noise.combine(numbers // np.uint64(20), numbers % np.uint64(20))
    assert len(set(keys)) == 400
    draws = _noise.normal(keys, np.uint64(1), 5)
    assert_allclose([draws.mean(), draws.var()], [0, 1], atol=0.15)
    assert_array_equal(_noise.normal(keys[::-1].copy(), np.uint64(1), 3), draws[::-1, :3])
    assert (_noise.normal(keys, np.uint64(2), 5) != draws).all()


@seeded
def test_search_finds_the_pairs_within_reach(rng):
    points, sites = rng.random((rng.integers(1, 90), 3)), rng.random((12, 3))
    period, reach = np.array([1.0, np.inf, np.inf]), rng.uniform(0.05, 0.7)
    step = np.abs(sites[:, None] - points)
    distance = np.linalg.norm(np.minimum(step, period - step), axis=2)
    tree = _search.build_tree(points, period)
    found = dense(_search.search(tree, sites, reach), len(points))
    assert_allclose(found, distance * (distance <= reach), atol=1e-14)
    assert_array_equal(_search.any_within(tree, sites, reach), found.any(axis=1))


@seeded
def test_the_strongest_links_are_kept(rng):
    weights = taper(rng, 5, 9)
    links = links_of(weights)
    kept = _search.strongest_links(links, 1 - links.weight, links.source, 3)
    assert_array_equal(dense(kept, 9), weights * (weights >= np.sort(weights)[:, [-3]]))


@seeded
def test_cell_weights_give_back_the_position(rng):
    chart = np.indices((4, 4)).reshape(2, -1).T + rng.uniform(-0.2, 0.2, (16, 2))
    cells = np.array([[n, n + 1, n + 5, n + 4] for n in range(11) if n % 4 < 3])
    at = np.vstack([rng.uniform(0.2, 2.8, (8, 2)), [[9.0, 9.0]]])
    nodes, targets = (
        _containing.NodePositions(np.pad(p, ((0, 0), (0, 1))), np.ascontiguousarray(p))
        for p in (chart, at)
    )
    boxes = _containing.bound(cells, nodes, 0.0, 0.0)
    index, weight = _containing.containing(boxes, nodes, targets, False, False, 0.0)
    assert_allclose(np.einsum("tc,tca->ta", weight, chart[index])[:-1], at[:-1], atol=1e-8)
    assert (weight >= 0).all()
    assert not weight[-1].any()


@seeded
def test_sparse_products_equal_dense_ones(rng):
    A, W, rows = taper(rng, 9, 9), rng.normal(size=(9, 3)), rng.permutation(9)[:4]
    links = links_of(A)
    assert_allclose(_sparse.multiply(links, W), A @ W, atol=1e-13)
    transposed = _sparse.multiply_transposed(links, rows, W[:4], 9)
    assert_allclose(transposed, A[rows].T @ W[:4], atol=1e-13)
    assert_array_equal(_sparse.submatrix(links, rows), A[np.ix_(rows, rows)])
    assert_allclose(_sparse.tapered_products(links, W, W), (A * (W @ W.T))[A != 0], atol=1e-13)


@seeded
def test_a_full_inverse_factor_is_exact(rng):
    root = rng.normal(size=(6, 6))
    S = root @ root.T + np.eye(6)
    columns, values = _sparse.inverse_factor(
        links_of(S), S.diagonal().copy(), rng.permutation(6), 6
    )
    G = np.zeros((6, 6))
    np.add.at(G, (np.arange(6)[:, None], columns), values)
    assert_allclose(G.T @ G, np.linalg.inv(S), atol=1e-11)


@seeded
def test_local_whitening_inverts_the_local_errors(rng):
    R, weights, values = covariance(rng, 7), taper(rng, 3, 7), rng.normal(size=(7, 2))
    links = links_of(weights)
    white = _sparse.whiten_locally(links, values, links_of(R))
    for rho, own in zip(weights, np.split(white, links.start[1:-1]), strict=True):
        near = np.flatnonzero(rho)
        tapered = np.sqrt(rho[near, None]) * values[near]
        expected = tapered.T @ np.linalg.solve(R[np.ix_(near, near)], tapered)
        assert_allclose(own.T @ own, expected, atol=1e-12)


@seeded
def test_solvers_agree_with_numpy(rng):
    S, U, D = covariance(rng, 12), rng.normal(size=(12, 2)), rng.normal(size=(12, 3))
    inverse = _solve.cholesky_inverse(S.copy())
    assert_allclose(inverse(D), np.linalg.solve(S, D), atol=1e-11)
    assert_allclose(
        _solve.with_low_rank(inverse, U)(D), np.linalg.solve(S + U @ U.T, D), atol=1e-11
    )
    rough = _solve.approximate_inverse(_solve.as_matrix(links_of(S), 12), rng.permutation(12))
    assert_allclose(_solve.conjugate_gradients(S.dot, rough, D, 1e-12).W, inverse(D), atol=1e-9)
    expected = U.T @ np.linalg.solve(U @ U.T + np.eye(12), D)
    assert_allclose(_solve.kalman_transform(U, D), expected, atol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(3, 1.0), (20, 0.2), (20, 30.0), (4, 3e3)])
@seeded
def test_local_transform_is_that_of_hunt_et_al(count, size, rng):
    X, Y, d = centred(rng, 3, 2, 8), size * centred(rng, count, 8), rng.normal(size=count)
    weights, out = taper(rng, 3, count), np.zeros_like(X)
    _transform.transform(
        X, np.arange(2), links_of(weights), _transform.Innovations(Y, d).in_type, out
    )
    for x, rho, increment in zip(X, weights, out, strict=True):
        values, vectors = np.linalg.eigh(7 * np.eye(8) + (Y.T * rho) @ Y)
        mean = (vectors / values) @ vectors.T @ (Y.T @ (rho * d))
        W = (vectors * np.sqrt(7 / values)) @ vectors.T + mean[:, None]
        assert_allclose(x + increment, x @ W, atol=1e-6)


@seeded
def test_sweep_and_regression_make_the_serial_filter(rng):
    count = rng.integers(1, 20)
    X, Y, d = centred(rng, 18, 1, 5), centred(rng, count, 5), rng.normal(size=count)
    among, to_state = taper(rng, count, count), taper(rng, 18, count)
    expected = ensrf(np.vstack([Y, X[:, 0]]), d, np.vstack([among, to_state]).T)[count:]
    sweep, out = _serial.Sweep(Y, d, np.empty((0, 5)), np.empty_like(Y)), np.zeros_like(X)
    _serial.sweep_local(sweep, 0, links_of(np.tril(among, -1)), None)
    gains = _regression.Gains(sweep.Y, sweep.V, True)
    _regression.regress(X, np.arange(1), links_of(to_state), gains, out, None)
    assert_allclose((X + out)[:, 0], expected, atol=1e-11)


@seeded
def test_regression_all_at_once_is_a_tapered_product(rng):
    X, Y, V = centred(rng, 3, 2, 5), centred(rng, 7, 5), rng.normal(size=(7, 5))
    weights, out = taper(rng, 3, 7), np.zeros_like(X)
    gains = _regression.Gains(Y, V, False)
    _regression.regress(X, np.arange(2), links_of(weights), gains, out, None)
    assert_allclose(out, (X @ Y.T * weights[:, None]) @ V, atol=1e-12)


@seeded
def test_global_sweep_and_transform_give_the_kalman_filter(rng):
    X, Y, d = centred(rng, 4, 5), centred(rng, 6, 5), rng.normal(size=6)
    expected = ensrf(np.vstack([Y, X]), d, np.ones((6, 10)))[6:]
    T = _serial.sweep_global(_serial.Sweep(Y.copy(), d, np.empty((0, 5)), np.empty_like(Y)))
    assert_allclose(X + X @ T, expected, atol=1e-12)
    symmetric = X + X @ _solve.ensemble_transform(Y, d)
    assert_allclose(symmetric.mean(axis=1), expected.mean(axis=1), atol=1e-12)
    assert_allclose(np.cov(symmetric), np.cov(expected), atol=1e-12)


@seeded
def test_validation_runs_the_serial_filter(rng):
    Z, d, weights = centred(rng, 7, 5), rng.normal(size=4), taper(rng, 4, 7)
    expected, misfit = ensrf(Z, d, weights)[4:], np.pad(d, (0, 3))[:, None].copy()
    _validation._serially(Z, misfit, weights)
    assert_allclose(Z[4:] - misfit[4:], expected, atol=1e-12)


@seeded
def test_inflation_moves_to_the_mode_of_the_linearised_posterior(rng):
    X, Y, d = centred(rng, 1, 1, 6), centred(rng, 1, 6), rng.normal(0, 2, 1)
    factors, rule = np.ones((1, 1, 1)), _adaptive.Rule(0.3, False, 0.0, 9.0)
    _adaptive.adapt(X, np.arange(1), links_of(np.array([[0.8]])), (Y, d), rule, factors, None)
    gamma = 0.8 * abs(np.corrcoef(X[0, 0], Y[0])[0, 1])

    def likelihood(factor):
        variance = (1 + gamma * (np.sqrt(factor) - 1)) ** 2 * Y.var(ddof=1) + 1
        return np.exp(-(d[0] ** 2) / (2 * variance)) / np.sqrt(variance)

    step, slope = np.linspace(-1, 1, 20001), (likelihood(1.0001) - likelihood(0.9999)) / 2e-4
    posterior = (likelihood(1.0) + slope * step) * np.exp(-(step**2) / (2 * 0.3**2))
    assert_allclose(factors[0, 0], 1 + step[posterior.argmax()], atol=1e-4)


@pytest.mark.skipif(not COMPILED, reason="this is the run that it starts")
def test_kernels_pass_without_compilation():
    """Plain Python checks every index, which compiled code does not."""
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider", __file__]
    run = subprocess.run(
        command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout
