"""The recurrences over time, on both paths, against dense matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lrr_jax import kernels
from lrr_jax.kernels import recurrences

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.parametrize("path", [kernels, recurrences], ids=["dispatched", "portable"]),
    pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-4), (np.float64, 1e-11)]),
]
STEPS, COLUMNS = 21, 37  # more columns than one task takes
RNG = np.random.default_rng(0)
VALUES, SEEN = RNG.normal(size=(STEPS, COLUMNS)), RNG.random((STEPS, COLUMNS)) < 0.7
SEEN[:, 0] = False
PROCESS = RNG.uniform(0.1, 0.98, (3, COLUMNS))  # persistence, variance and noise
LAGS = np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))


def covariances(j):
    persistence, variance, noise = PROCESS[:, j]
    own = variance * persistence**LAGS
    return own, own + noise * np.eye(STEPS)


def test_leave_one_out(path, dtype, tolerance):
    expected = np.empty((2, STEPS, COLUMNS))
    for t, j in np.ndindex(STEPS, COLUMNS):
        (own, total), others = covariances(j), SEEN[:, j] & (np.arange(STEPS) != t)
        weights = np.linalg.solve(total[np.ix_(others, others)], own[t, others])
        expected[:, t, j] = weights @ VALUES[others, j], own[t, t] - weights @ own[t, others]
    found = jax.jit(path.leave_one_out)(*(x.astype(dtype) for x in (VALUES, SEEN, *PROCESS)))
    assert_allclose(found, expected, atol=tolerance)


def test_whitened_gram(path, dtype, tolerance):
    regressors = np.random.default_rng(1).normal(size=(STEPS, 3))
    operands = (x.astype(dtype) for x in (VALUES, SEEN, regressors, *PROCESS))
    grams, log_dets = jax.jit(path.whitened_gram)(*operands)
    for j, seen in enumerate(SEEN.T):
        total = covariances(j)[1][np.ix_(seen, seen)]
        z = np.column_stack([regressors, VALUES[:, j]])[seen]
        assert_allclose(grams[j], z.T @ np.linalg.solve(total, z), atol=tolerance)
        assert_allclose(log_dets[j], np.linalg.slogdet(total)[1], atol=tolerance)


@pytest.mark.parametrize("k", [3, 12])
def test_block_tridiagonal_systems(path, dtype, tolerance, k):
    rng = np.random.default_rng(k)
    roots, lower = rng.normal(size=(2, STEPS, k, k))
    diagonal, rhs = roots @ roots.mT + 4 * k * np.eye(k), rng.normal(size=(2, STEPS, k))
    dense, t = np.zeros((STEPS, k, STEPS, k)), np.arange(STEPS)
    dense[t, :, t], dense[t[1:], :, t[:-1]], dense[t[:-1], :, t[1:]] = (
        diagonal,
        lower[1:],
        lower[1:].mT,
    )
    expected = np.linalg.solve(dense.reshape(STEPS * k, -1), rhs.reshape(2, -1).T).T
    parts = jax.jit(path.block_factor)(diagonal.astype(dtype), lower.astype(dtype))
    found = jax.jit(jax.vmap(path.block_solve, (None, None, 0)))(*parts, rhs.astype(dtype))
    assert_allclose(found.reshape(2, -1), expected, atol=tolerance)
