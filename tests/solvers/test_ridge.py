"""The ridge that `solve` chooses, and factors that run away without one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from lrr_jax import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, SHAPE, SIZE = jax.random.key(0), (50, 40), 620


def entries(seed, rank=2):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(SHAPE[0], rank)) @ rng.normal(size=(rank, SHAPE[1]))
    return rng, truth, *np.divmod(rng.permutation(truth.size)[:SIZE], SHAPE[1])


def noisy(seed, noise=0.1, rank=2):
    rng, truth, rows, cols = entries(seed, rank)
    return lrr.completion(rows, cols, truth[rows, cols] + rng.normal(0, noise, SIZE), SHAPE), truth


def error(result, truth):
    return np.linalg.norm(result.factors.matrix() - truth) / np.linalg.norm(truth)


def assert_reports_its_ridge(problem, result):
    """The factors are stationary for the loss plus the stated ridge, which the history includes."""
    z, ridge = np.vstack(result.factors), np.asarray(result.ridge)
    gradient = np.vstack(jax.grad(lrr.loss, 1)(problem, result.factors))
    assert np.linalg.norm(gradient + ridge * z) < 1e-3 * np.linalg.norm(gradient)
    penalty = np.sum(ridge * z**2) / 2
    assert_allclose(result.history.objective[-1], lrr.loss(problem, result.factors) + penalty)


@pytest.mark.parametrize("noise", [1e-4, 0.1, 0.5])
def test_twice_the_rank_costs_little_under_noise(noise):
    for seed in range(10):
        problem, truth = noisy(seed, noise)
        true, spare = (lrr.solve(KEY, problem, rank) for rank in (2, 4))
        assert error(spare, truth) < 3 * error(true, truth)


def test_the_result_states_the_chosen_ridge_and_it_can_be_passed_back():
    problem, _ = noisy(0)
    result = lrr.solve(KEY, problem, 4)
    assert result.status == Status.CONVERGED
    assert_reports_its_ridge(problem, result)
    again = lrr.gauss_newton(KEY, problem, 4, ridge=result.ridge)
    assert_allclose(again.factors.matrix(), result.factors.matrix(), atol=1e-6)
    assert_array_equal(again.ridge, result.ridge)


def test_the_ridge_for_counts_of_zero_is_stated():
    rng, truth, rows, cols = entries(0)
    counts = rng.poisson(np.exp(truth[rows, cols] / 2))
    problem = lrr.completion(rows, cols, counts, SHAPE, loss=lambda x, y: jnp.exp(x) - y * x)
    result = lrr.solve(KEY, problem, 2)
    assert result.status == Status.CONVERGED
    assert_reports_its_ridge(problem, result)


@pytest.mark.parametrize(("noise", "rank"), [(0.1, 4), (0, 2)])
def test_there_is_no_ridge_if_the_data_bear_out_the_rank_or_have_no_noise(noise, rank):
    problem, _ = noisy(1, noise / 100, rank)
    result = lrr.solve(KEY, problem, 4)
    assert result.status == Status.CONVERGED
    assert_array_equal(result.ridge, 0)
    assert np.linalg.norm(np.vstack(jax.grad(lrr.loss, 1)(problem, result.factors))) < 1e-5


def test_factors_that_run_away_have_not_converged():
    statuses = []
    for seed in range(8):
        problem, truth = noisy(seed)
        result = lrr.gauss_newton(KEY, problem, 4, ridge=np.zeros(4), tolerance=3e-5)
        assert lrr.loss(problem, result.factors) < lrr.loss(problem, truth)
        assert error(result, truth) < 1 or result.status != Status.CONVERGED
        statuses.append(result.status)
    assert Status.DIVERGED in statuses


def test_a_row_of_signs_that_a_line_separates_has_no_best_fit():
    rng = np.random.default_rng(0)
    rows, cols = np.indices((30, 30)).reshape(2, -1)
    signs = np.where((rng.random(900) < 0.75) | (rows == 0), 1.0, -1.0)
    start = lrr.Factors(np.ones((30, 1)), np.ones((30, 1)))
    for first, expected in (1.0, Status.DIVERGED), (-1.0, Status.CONVERGED):
        signs[:8] = first
        problem = lrr.one_bit(rows, cols, signs, (30, 30), lrr.probit())
        assert lrr.gradient_descent(problem, start, tolerance=2e-3).status == expected
    signs[:8] = 1
    problem = lrr.one_bit(rows, cols, signs, (30, 30), lrr.probit())
    held = lrr.gradient_descent(problem, start, tolerance=2e-3, ridge=0.5)
    assert (held.status, held.ridge) == (Status.CONVERGED, 0.5)


def test_columns_on_very_different_scales_are_no_runaway():
    rng, truth, rows, cols = entries(3)
    truth[:, np.bincount(cols).argmin()] *= 30
    values = truth[rows, cols] + rng.normal(0, 1e-3, SIZE)
    result = lrr.solve(KEY, lrr.completion(rows, cols, values, SHAPE), 2)
    assert result.status == Status.CONVERGED
    assert_array_equal(result.ridge, 0)
    assert error(result, truth) < 1e-2
