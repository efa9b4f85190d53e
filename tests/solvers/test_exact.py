"""`exact` means recovered, and a result names the rows and columns that are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lrr_jax as lrr
from lrr_jax.problems.counting import distinct

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = (12, 9)
RNG = np.random.default_rng(0)
TRUTH = lrr.Factors(RNG.normal(size=(12, 2)), RNG.normal(size=(9, 2)))
X = TRUTH.u @ TRUTH.v.T
ROWS, COLS = np.tile(np.indices(SHAPE).reshape(2, -1), 2)  # each cell twice
ONCE = np.arange(len(ROWS)) < X.size


def at_the_truth(weights, values=X, start=TRUTH):
    """A run that starts at a perfect fit, so that only the verdict on it is at stake."""
    problem = lrr.completion(ROWS, COLS, values[ROWS, COLS], SHAPE, weights=weights)
    result = lrr.gradient_descent(problem, start, precondition=True)
    assert result.status == lrr.Status.CONVERGED
    lacking = (
        np.flatnonzero(x).tolist() for x in (result.unsupported_rows, result.unsupported_cols)
    )
    return bool(result.exact), *lacking


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        pytest.param(ONCE, (True, [], []), id="all"),
        pytest.param(ROWS != 3, (False, [3], []), id="an empty row"),
        pytest.param(ONCE & ((COLS != 4) | (ROWS == 0)), (False, [], [4]), id="one in a column"),
        pytest.param((ROWS != 5) | (COLS == 1), (False, [5], []), id="the same entry twice"),
        pytest.param(ONCE & ((ROWS != 5) | (COLS < 2)), (True, [], []), id="just enough in a row"),
        pytest.param((ROWS < 2) | (COLS < 2), (True, [], []), id="just enough in all"),
        pytest.param(
            ((ROWS != 0) | (COLS < 2)) & ((COLS != 0) | (ROWS < 2)),
            (False, [], [0]),
            id="an entry that a row and a column both need",
        ),
        pytest.param((COLS - ROWS) % 9 < 3, (False, [], []), id="36 entries for 38 unknowns"),
    ],
)
def test_counts_can_rule_out_recovery(weights, expected):
    assert at_the_truth(weights) == expected


def test_an_observation_of_little_weight_must_be_fitted_too():
    wrong, weights = X.copy(), np.ones(len(ROWS))
    wrong[0, 0] += 1
    for weight, exact in (1e-14, False), (0, True):
        weights[(ROWS == 0) & (COLS == 0)] = weight
        assert at_the_truth(weights, wrong)[0] == exact


@pytest.mark.parametrize(
    ("height", "expected"), [(0.01, (False, [2, 3], [4])), (0, (True, [], []))]
)
def test_a_spare_component_on_unobserved_entries_is_found(height, expected):
    spike = height * np.isin(range(12), [2, 3]), np.arange(9) == 4
    start = lrr.Factors(*map(np.column_stack, zip(TRUTH, spike, strict=True)))
    assert at_the_truth(~(np.isin(ROWS, [2, 3]) & (COLS == 4)), start=start) == expected


def test_sensing_needs_enough_distinct_matrices_that_touch_every_row():
    matrices = np.random.default_rng(1).normal(size=(60, *SHAPE))
    blind = matrices * (np.arange(12) != 7)[:, None]
    cases = (matrices, True, []), (matrices[np.arange(60) % 30], False, []), (blind, False, [7])
    for design, exact, rows in cases:
        result = lrr.gradient_descent(lrr.sensing(design, np.tensordot(design, X)), TRUTH)
        assert result.exact == exact
        assert np.flatnonzero(result.unsupported_rows).tolist() == rows


@pytest.mark.parametrize(("each", "in_all"), [(3, 0), (1, 10_000)])
def test_distinct_labels_are_counted_as_far_as_asked(each, in_all):
    count = jax.jit(lambda *x: distinct(*x, 20, each=each, in_all=in_all, greatest=jnp.asarray))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        groups, labels = rng.integers(0, [20, 6], (90, 2), np.int32).T
        labels, seen = 6000 * labels, rng.random(90) < 0.8  # all in one bucket
        expected = [len(set(labels[seen & (groups == g)])) for g in range(20)]
        cap = max(each, in_all)
        assert_array_equal(np.minimum(count(groups, labels, seen), cap), np.minimum(expected, cap))


def inductive(factors, pair):
    return (pair[0] @ factors.u) @ (pair[1] @ factors.v).conj()


def frame(factors, t):
    return jnp.fft.fft(factors.u @ factors.v[t].conj())


def designs(rng, dtype):
    """Each kind twice: complete, and with a flaw that no count of observations shows."""
    x = X.astype(dtype)
    for flaw in False, True:
        blocks = ONCE & (((ROWS < 6) == (COLS < 4)) | (not flaw))
        yield flaw, lrr.completion(ROWS, COLS, x[ROWS, COLS], SHAPE, weights=blocks)
        a, b = (rng.normal(size=(200, d)).astype(dtype) for d in SHAPE)
        a[:, 0] = a[:, 1] if flaw else a[:, 0]
        yield flaw, lrr.measurements(inductive, (a, b), np.sum(a @ x * b, 1), SHAPE)
        yield flaw, lrr.sensing(a[:, :, None] * b[:, None], np.sum(a @ x * b, 1))
        mask = np.ones((9, 12), dtype) * ((np.arange(12) != 5) | (not flaw))
        yield flaw, lrr.measurements(frame, np.arange(9), np.fft.fft(x.T), SHAPE, weights=mask)


@pytest.mark.slow
@pytest.mark.usefixtures("complex_numbers")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_design_that_leaves_a_part_free_is_not_exact(dtype):
    for flaw, problem in designs(np.random.default_rng(0), dtype):
        result = lrr.gradient_descent(problem, TRUTH)
        assert result.status == lrr.Status.CONVERGED
        assert result.exact != flaw
        assert ("may leave a part of the matrix free" in repr(result)) == flaw


@pytest.mark.slow
def test_the_verdict_is_that_of_the_rank_of_the_dense_jacobian():
    masks = np.random.default_rng(0).random((300, len(ROWS))) < np.linspace(0.35, 0.6, 300)[:, None]
    masks &= ONCE

    def verdict(weights):
        problem = lrr.completion(ROWS, COLS, X[ROWS, COLS], SHAPE, weights=weights)
        return lrr.gradient_descent(problem, TRUTH, precondition=True).exact

    jacobian = np.hstack([np.kron(np.eye(12), TRUTH.v), np.kron(TRUTH.u, np.eye(9))])
    expected = [np.linalg.matrix_rank(jacobian[mask[ONCE]]) == 38 for mask in masks]
    assert 50 < sum(expected) < 250
    assert_array_equal(jax.vmap(verdict)(masks), expected)
