"""Both kernel paths against plain NumPy."""

import jax
import numpy as np
import pytest

from lrr_jax import kernels
from lrr_jax.kernels import conditional, portable, sort

pytestmark = pytest.mark.usefixtures("x64")
paths = pytest.mark.parametrize("path", [kernels, portable], ids=["dispatched", "portable"])
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def entries(n, width, dtype=np.float64, shape=(700, 300)):
    rng = np.random.default_rng(width)
    rows, cols = (rng.integers(d, size=n, dtype=np.int32) for d in shape)
    u, v = (rng.standard_normal((d, width)).astype(dtype) for d in shape)
    return rows, cols, rng.standard_normal(n).astype(dtype), u, v


def assert_close(actual, expected, dtype=np.float64):
    assert actual.dtype == dtype
    scale = np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=200 * np.finfo(dtype).eps * scale)


@paths
@dtypes
@pytest.mark.parametrize(("n", "width"), [(1, 1), (999, 2), (999, 7), (999, 16), (20_001, 159)])
def test_sparse_products(path, dtype, n, width):
    rows, cols, weights, u, v = entries(n, width, dtype)
    dense = np.zeros((700, 300))
    np.add.at(dense, (rows, cols), weights)
    assert_close(jax.jit(path.sample)(rows, cols, u, v), (u @ v.T)[rows, cols], dtype)
    spread = jax.jit(path.spread, static_argnums=4)
    assert_close(spread(rows, cols, weights, v, 700), dense @ v, dtype)
    assert np.array_equal(*(spread(cols, rows, weights, u, 300) for _ in range(2)))


@dtypes
@pytest.mark.parametrize("width", [15, 17, 32, 97, 193, 253])
def test_runs_of_one_row_at_widths_that_split_into_tiles(dtype, width):
    rows, cols, weights, u, v = entries(9001, width, dtype)
    rows.sort()
    dense = np.zeros((700, 300))
    np.add.at(dense, (rows, cols), weights)
    assert_close(kernels.sample(rows, cols, u, v), (u @ v.T)[rows, cols], dtype)
    assert_close(kernels.spread(rows, cols, weights, v, 700), dense @ v, dtype)
    assert_close(kernels.spread(cols, rows, weights, u, 300), dense.T @ u, dtype)


@pytest.mark.parametrize("width", [3, 18])
@pytest.mark.parametrize("order", ["sorted", "shuffled", "one row"])
def test_spread_shared_among_threads(order, width):
    rows, cols, weights, _, v = entries(200_000, width)
    rows = np.full_like(rows, 5) if order == "one row" else 3 * rows - 600  # gaps, and strays
    if order == "sorted":
        rows.sort()
    dense, inside = np.zeros((700, 300)), (rows >= 0) & (rows < 700)
    np.add.at(dense, (rows[inside], cols[inside]), weights[inside])
    first, second = (kernels.spread(rows, cols, weights, v, 700) for _ in range(2))
    assert_close(first, dense @ v)
    assert np.array_equal(first, second)


@paths
@pytest.mark.parametrize(("n", "width"), [(999, 2), (20_001, 159)])
def test_indices_out_of_range_count_as_absent(path, n, width):
    rows, cols, weights, u, v = entries(n, width)
    rows[:2], cols[2:4] = (-1, 700), (-(2**31), 2**31 - 1)
    sampled = jax.jit(path.sample)(rows, cols, u, v)
    assert_close(sampled, np.r_[np.zeros(4), (u @ v.T)[rows[4:], cols[4:]]])
    expected = np.zeros_like(u)
    np.add.at(expected, rows[4:], weights[4:, None] * v[cols[4:]])
    assert_close(jax.jit(path.spread, static_argnums=4)(rows, cols, weights, v, 700), expected)


@paths
@dtypes
@pytest.mark.parametrize(("count", "k"), [(1, 1), (37, 3), (601, 21)])
def test_invert(path, dtype, count, k):
    rng = np.random.default_rng(k)
    roots = rng.standard_normal((count, k, 3 * k))
    matrices, rhs = 1e12 * roots @ roots.mT, rng.standard_normal((count, k))
    common = matrices[0] / 2
    padded = np.pad(kernels.pack(matrices - common), ((0, 0), (0, k - 1)), constant_values=np.nan)
    operands = (x.astype(dtype) for x in (padded, kernels.pack(common), rhs))
    solution, inverse, log_det = jax.jit(path.invert)(*operands)
    assert_close(solution, np.linalg.solve(matrices, rhs[..., None])[..., 0], dtype)
    assert_close(kernels.unpack(inverse), np.linalg.inv(matrices), dtype)
    assert_close(log_det, np.linalg.slogdet(matrices)[1], dtype)


@paths
@dtypes
@pytest.mark.parametrize(("count", "k"), [(1, 1), (40, 1), (37, 5), (4500, 18), (30, 31)])
def test_moments(path, dtype, count, k):
    rng = np.random.default_rng(k)
    mean, covariance = (rng.standard_normal(s).astype(dtype) for s in [(count, k), (count, k, k)])
    expected = kernels.pack(mean[:, :, None] * mean[:, None] + covariance)
    moments = jax.jit(path.moments)(mean, kernels.pack(covariance))
    assert_close(moments, np.pad(expected, ((0, 0), (0, -expected.shape[1] % 16))), dtype)


@paths
@dtypes
def test_logistic_without_variance_is_the_loss_and_its_slope(path, dtype):
    mean = np.r_[0, np.geomspace(1e-6, 1e4, 3000), -np.geomspace(1e-6, 1e4, 3000)].astype(dtype)
    signs, weights = np.resize([1, -1, 0.5], len(mean)).astype(dtype), 1 / (1 + abs(mean))
    precisions, shifts, cost = path.logistic(signs, weights, mean, np.zeros_like(mean))
    loss = np.logaddexp(0, mean, dtype=float) - (1 + signs) / 2 * mean
    assert_close(cost, weights @ loss, dtype)
    assert_close(precisions * mean - shifts, weights * (np.tanh(mean / 2) - signs) / 2, dtype)


@dtypes
def test_logistic_is_the_same_on_both_paths(dtype):
    rng = np.random.default_rng(0)
    signs, weights, mean, excess = rng.uniform(-1, 1, (4, 3, 30_001)).astype(dtype)
    operands = signs, abs(weights), 9 * mean, 81 * mean**2 + 20 * excess
    native, plain = (jax.vmap(path.logistic)(*operands) for path in (kernels, portable))
    for actual, expected in zip(native, plain, strict=True):
        assert_close(actual, expected, dtype)


@paths
@pytest.mark.parametrize(("stored", "dtype"), [("f4", "f4"), ("f8", "f8"), ("f4", "f8")])
@pytest.mark.parametrize(("n", "d"), [(1, 3), (7, 45), (99, 4103), (301, 2000)])
def test_sense(path, stored, dtype, n, d):
    rng = np.random.default_rng(n)
    matrices, point, gains, shifts = (
        rng.standard_normal(shape).astype(dtype) for shape in [(50, d), d, n, n]
    )
    matrices = matrices.astype(stored)
    index = rng.integers(-1, 51, size=n, dtype=np.int32)
    index[0] = 0
    block = np.where(((index >= 0) & (index < 50))[:, None], matrices[index % 50], 0)
    measured, combined = jax.jit(path.sense)(matrices, index, point, gains, shifts)
    assert_close(measured, block @ point, dtype)
    assert_close(combined, block.T @ (gains * (block @ point) - shifts), dtype)


@paths
@dtypes
@pytest.mark.parametrize(("shape", "k"), [((1, 1), 1), ((100, 80), 2), ((13, 37), 3), ((6, 95), 4)])
def test_two_sided(path, dtype, shape, k):
    rng = np.random.default_rng(k)
    matrix, u, v = (rng.standard_normal(s).astype(dtype) for s in [shape, *((d, k) for d in shape)])
    times_v, times_u = jax.jit(path.two_sided)(matrix, u, v)
    assert_close(times_v, matrix @ v, dtype)
    assert_close(times_u, matrix.T @ u, dtype)


@pytest.mark.parametrize("native", [True, False])
@dtypes
@pytest.mark.parametrize(
    ("n", "shape"),
    [(0, (0, 0)), (1, (1, 1)), (99, (4, 3)), (70_000, (3001, 5_000_000)), (70_000, (2, 513))],
)
def test_sorting_is_numpys_stable_sort(monkeypatch, native, dtype, n, shape):
    if not native:
        monkeypatch.setattr(sort, "library", lambda: None)
    rng = np.random.default_rng(n)
    rows, cols = ((d * rng.random(n) ** 3).astype(int) for d in shape)
    values = rng.standard_normal(2 * n).astype(dtype)[::2]
    order = np.lexsort((cols, rows))
    found = sort.sort_entries(rows, cols, values, shape)
    assert [x.dtype for x in found] == [np.int32, np.int32, dtype]
    for actual, given in zip(found, (rows, cols, values), strict=True):
        assert np.array_equal(actual, given[order])


@pytest.mark.parametrize("row", [-1, 3])
def test_sorting_refuses_an_index_out_of_range(row):
    with pytest.raises(ValueError, match="index"):
        sort.sort_entries(np.array([0, row]), np.array([0, 1]), np.ones(2), (3, 2))


def test_nested_vmap_with_shared_operands():
    rows, cols, _, u, v = entries(50, 3)
    us, vs = np.stack([u, 2 * u]), np.stack([v, 3 * v, -v])
    inner = jax.vmap(lambda u, v: kernels.sample(rows, cols, u, v), (None, 0))
    expected = np.einsum("ank,bnk->abn", us[:, rows], vs[:, cols])
    assert_close(jax.vmap(inner, (0, None))(us, vs), expected)


def test_the_gradient_of_sample_is_spread():
    rows, cols, weights, u, v = entries(50, 3)
    gradient = jax.grad(lambda u: weights @ kernels.sample(rows, cols, u, v))(u)
    assert_close(gradient, np.asarray(kernels.spread(rows, cols, weights, v, 700)))


def test_unequal_shapes_never_reach_the_kernel():
    rows, cols, _, u, v = entries(50, 3)
    with pytest.raises(ValueError, match="shapes differ"):
        kernels.sample(rows, cols[1:], u, v)


def conditioned(values, seen, weights, means, covariances, shares):
    """By the textbook formulas, in covariances."""
    (n, d), k = values.shape, len(means)
    mean, variance, density = np.zeros((n, d)), np.zeros((n, d)), np.zeros(n)
    moments = np.zeros((k, d + 1, d + 1))
    for i in np.flatnonzero(seen.any(1)):
        o, fills, spreads, logs = seen[i], [], [], []
        for mu, sigma, share in zip(means, covariances, shares, strict=True):
            gain, r = np.linalg.solve(sigma[o][:, o], sigma[o]).T, (values[i] - mu)[o]
            fills.append(mu + gain @ r)
            spreads.append(sigma - gain @ sigma[o])
            distance = r @ np.linalg.solve(sigma[o][:, o], r)
            logs.append(np.log(share) - (distance + np.linalg.slogdet(sigma[o][:, o])[1]) / 2)
        density[i] = np.logaddexp.reduce(logs)
        member = np.exp(logs - density[i])
        mean[i] = member @ fills
        variance[i] = member @ (np.einsum("kii->ki", spreads) + (fills - mean[i]) ** 2)
        z = np.c_[fills - means, np.ones(k)]
        own = z[:, :, None] * z[:, None] + np.pad(spreads, ((0, 0), (0, 1), (0, 1)))
        moments += weights[i] * member[:, None, None] * own
    return mean, variance, density, kernels.pack(moments)


@pytest.mark.parametrize("path", [kernels, conditional], ids=["dispatched", "portable"])
@pytest.mark.parametrize(
    ("n", "d", "k", "dtype"),
    [(3, 1, 1, np.float64), (300, 14, 9, np.float64), (40, 5, 3, np.float32)],
)
def test_a_mixture_conditioned_on_the_seen_cells(path, n, d, k, dtype):
    rng = np.random.default_rng(d)
    values, means, roots = (rng.standard_normal(x) for x in [(n, d), (k, d), (k, d, d)])
    seen, weights = rng.random((n, d)) < rng.random((n, 1)), rng.integers(3, size=n) / 2
    seen[0], seen[1] = True, False
    covariances, shares = roots @ roots.mT / d + np.eye(d), rng.dirichlet(np.ones(k))
    offsets = np.log(shares) - np.linalg.slogdet(covariances)[1] / 2
    operands = values, seen, weights, means, kernels.pack(np.linalg.inv(covariances)), offsets
    found = jax.jit(path.condition)(*(x.astype(dtype) for x in operands))
    expected = conditioned(values, seen, weights, means, covariances, shares)
    for actual, wanted in zip(found, expected, strict=True):
        tolerance = 300 * np.finfo(dtype).eps * max(1, np.abs(wanted).max())
        np.testing.assert_allclose(actual, wanted, rtol=0, atol=tolerance)


@paths
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_a_sum_of_millions_of_terms_keeps_single_precision(path, order):
    rng, n = np.random.default_rng(0), 2_000_000
    rows, cols = rng.integers(-1, 4, n, np.int32), rng.integers(2, size=n, dtype=np.int32)
    rows = np.sort(rows) if order == "sorted" else rows
    weights, v = np.full(n, 0.1, np.float32), np.float32([[1, 3], [1, 7]])
    expected = [np.float64(weights[rows == row]) @ v[cols[rows == row]] for row in range(3)]
    found = jax.jit(path.spread, static_argnums=4)(rows, cols, weights, v, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
