import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.io
from numpy.testing import assert_allclose
from reference import case

import lrr_jax as lrr
from experiments import workloads

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY = jax.random.key(0)


@pytest.mark.parametrize("model", ["sensing", "probit"])
def test_the_gauss_newton_product_equals_the_dense_one(model):
    c = case(model)
    (u, v), move = c.start, case(model, seed=1).start
    weights = np.linspace(1, 2, len(c.values))
    change = np.tensordot(c.design, u @ move.v.T + move.u @ v.T)
    matrix = np.tensordot(weights * change, c.design, 1)
    found = c.problem.gauss_newton(c.start, jnp.asarray(weights))(move)
    assert_allclose(np.vstack(found), np.vstack([matrix @ v, matrix.T @ u]))


@pytest.mark.parametrize("kappa", [10, 1e5])
def test_barely_sampled_and_ill_conditioned(kappa):
    entries, *truth = workloads.exact(0, kappa=kappa, oversampling=1.6)
    result = lrr.solve(KEY, lrr.completion(*entries, (1000, 1000)), 5)
    assert result.exact
    assert lrr.relative_error(result.factors, truth) < 1e-8


@pytest.mark.parametrize(("x64", "accuracy"), [(False, 1e-4), (True, 1e-8)])
def test_sensing_trials_in_turn_and_under_vmap(x64, accuracy):
    def trial(key):
        problem, truth = lrr.random_sensing(key, (24, 20), 2, 150, condition_number=10)
        result = lrr.solve(key, problem, 2)
        return lrr.relative_error(result.factors, truth), result.exact

    with jax.enable_x64(x64):
        errors, exact = lrr.run_trials(trial, KEY, 6, chunk_size=1 if x64 else 3)
        assert (errors < accuracy).all()
        assert exact.all()


def test_a_fully_observed_matrix_gives_the_truncated_svd_and_no_exact_fit():
    x = np.random.default_rng(0).normal(size=(9, 14))
    problem = lrr.completion(*np.indices(x.shape).reshape(2, -1), x.ravel(), x.shape)
    left, values, right = np.linalg.svd(x, full_matrices=False)
    for ridge in (0.0, 0.7):
        result = lrr.solve(KEY, problem, 2, ridge=ridge)
        expected = left[:, :2] * (values[:2] - ridge) @ right[:2]
        assert_allclose(result.factors.matrix(), expected, atol=1e-7)
        assert result.status == lrr.Status.CONVERGED
        assert not result.exact


def test_a_custom_loss_ignores_outliers():
    (rows, cols, values), *truth = workloads.exact(0, (60, 50), 2, 2, 8)
    values[::25] += 8

    def huber(prediction, value):
        return optax.huber_loss(prediction, value, delta=0.1)

    result = lrr.solve(KEY, lrr.completion(rows, cols, values, (60, 50), loss=huber), 2)
    assert lrr.relative_error(result.factors, truth) < 0.03


def test_one_bit_stays_finite_where_the_likelihood_has_no_maximum():
    problem, truth = lrr.random_one_bit(KEY, (100, 80), 2, 2500, alpha=4.0)
    result = lrr.solve(KEY, problem, 2)
    assert result.status == lrr.Status.CONVERGED
    assert lrr.relative_error(result.factors, truth) < 0.5


def test_gauss_newton_polishes_a_start_and_keeps_to_its_budget():
    c = case("completion")
    first_order = lrr.gradient_descent(c.problem, c.start)
    result = lrr.gauss_newton(KEY, c.problem, 2, start=c.start)
    assert_allclose(result.factors.matrix(), first_order.factors.matrix(), atol=1e-7)
    short = lrr.gauss_newton(KEY, c.problem, 2, start=c.start, max_passes=1)
    assert (short.status, short.iterations) == (lrr.Status.OUT_OF_BUDGET, 1)


@pytest.mark.parametrize(
    ("name", "rank", "record"), [("dino_trimmed", 4, 1.084673), ("giraffe", 6, 0.322795)]
)
def test_tracked_points_reach_the_best_known_fit(data_dir, name, rank, record):
    data = scipy.io.loadmat(data_dir / f"{name}.mat")
    rows, cols = np.nonzero(data["W"])
    values = data["M"][rows, cols]
    result = lrr.solve(KEY, lrr.completion(rows, cols, values, data["M"].shape), rank)
    errors = np.asarray(result.factors.matrix())[rows, cols] - values
    assert_allclose(np.sqrt(np.mean(errors**2)), record, rtol=1e-3)
    assert not result.exact
