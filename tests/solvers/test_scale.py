"""Results do not depend on the units of the data, even in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from experiments import workloads

pytestmark = pytest.mark.slow

KEY, SHAPE = jax.random.key(0), (30, 24)
(ROWS, COLS, VALUES), U, V = workloads.exact(0, SHAPE, 2, 2, 4)
SOLVERS = {
    "solve": lambda problem: lrr.solve(KEY, problem, 2),
    "svrg": lambda problem: lrr.svrg(KEY, problem, lrr.initialize(problem, 2)),
}


def assert_recovers(result, truth):
    assert result.exact
    u, v = map(np.float64, result.factors)
    assert np.linalg.norm(u @ v.T - truth) < 1e-4 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", SOLVERS)
def test_entries_of_any_size_are_recovered(name):
    for scale in 1e-30, 1e-20, 1e-10, 1e10, 1e20, 1e30:
        problem = lrr.completion(ROWS, COLS, scale * VALUES, SHAPE)
        assert_recovers(SOLVERS[name](problem), scale * U @ V.T)


def test_a_power_of_four_changes_no_digit_of_a_noisy_fit():
    values = VALUES + np.random.default_rng(0).normal(0, 0.5, len(VALUES))
    one, other = (
        SOLVERS["solve"](lrr.completion(ROWS, COLS, scale * values, SHAPE))
        for scale in (1, 4.0**17)
    )
    assert one.ridge.all()
    assert_array_equal(other.factors.u, 2.0**17 * one.factors.u)
    assert_array_equal(other.ridge, 4.0**17 * one.ridge)
    assert_array_equal(other.history.objective, 4.0**34 * one.history.objective)


def test_sensing_matrices_and_weights_of_any_size():
    a, y, x = workloads.sensing(0, (12, 9), 2, oversampling=4)
    for gain, size, weight in (1e10, 1, 1), (1e-10, 1, 1e-20), (1e-8, 1e20, 1e20):
        problem = lrr.sensing(gain * a, gain * size * y, weights=np.full(len(y), weight))
        assert_recovers(SOLVERS["solve"](problem), size * x)


def smooth_l1(width, prediction, value):
    return width * jnp.sqrt(1 + ((prediction - value) / width) ** 2)


def test_a_loss_of_ones_own_at_any_scale():
    for scale in 1e-12, 1e12:
        loss = Partial(smooth_l1, scale)
        problem = lrr.completion(ROWS, COLS, scale * VALUES, SHAPE, loss=loss)
        assert_recovers(SOLVERS["solve"](problem), scale * U @ V.T)


@pytest.mark.usefixtures("x64")
def test_steps_ridges_projections_and_metrics_are_in_the_callers_units():
    a, y, _ = workloads.sensing(0, (12, 9), 2, oversampling=4)
    a, y, rng = 100 * a, 1e6 * y, np.random.default_rng(0)
    problem, start = lrr.sensing(a, y), lrr.Factors(*(rng.normal(0, 90, (d, 2)) for d in (12, 9)))
    options = {"step_size": 1e-10, "ridge": 1e8, "max_passes": 1, "metric": lambda x: x.u}
    result = lrr.gradient_descent(problem, start, projection=lrr.row_norm_ball(1e3), **options)
    gradient = jax.grad(lrr.objective, 1)(problem, start)
    assert_allclose(
        result.history.metric, [start.u, start.u - 1e-10 * (gradient.u + 1e8 * start.u)]
    )
    penalty = 1e8 / 2 * np.sum(np.vstack(start) ** 2)
    assert_allclose(result.history.objective[0], lrr.objective(problem, start) + penalty)
