"""Algorithms 1 and 2 and the baselines, against the paper in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from reference import MODELS, algorithm_1, algorithm_2, case

import lrr_jax as lrr
from lrr_jax.solvers.first_order.batches import Draw, draw, partition
from lrr_jax.solvers.first_order.objective import Point

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def stacked(factors):
    return jnp.vstack(factors)


@pytest.mark.parametrize(
    ("model", "correction", "snapshot", "radius"),
    [
        ("sensing", "paper", "last", None),
        ("sensing", "snapshot", "random", None),
        ("completion", "paper", "random", 0.8),
        ("completion", "snapshot", "last", None),
        ("logistic", "paper", "last", 0.8),
        ("probit", "paper", "last", None),
    ],
)
def test_iterates_equal_numpy(model, correction, snapshot, radius):
    c = case(model)
    result = lrr.svrg(
        KEY,
        c.problem,
        c.start,
        step_size=0.01,
        batch_size=20,
        inner_steps=10,
        correction=correction,
        snapshot=snapshot,
        projection=radius and lrr.row_norm_ball(radius),
        max_passes=12,
        metric=stacked,
    )
    layout_key, order_key = jax.random.split(KEY)
    batches = [row[row < 83] for row in np.asarray(partition(layout_key, c.problem, 5))]
    orders, picks = zip(*(draw(order_key, epoch, 5, 10) for epoch in range(4)), strict=True)
    if radius:
        c = c._replace(start=[np.asarray(x) for x in lrr.row_norm_ball(radius)(c.start)])
    picks = picks if snapshot == "random" else None
    expected = algorithm_1(c, 0.01, batches, orders, picks, correction, radius or np.inf)
    assert_allclose(result.history.metric, [np.vstack(x) for x in expected], atol=1e-11)
    assert_allclose(result.history.passes, [0, 3, 6, 9, 12])
    assert_allclose(result.history.objective[-1], lrr.objective(c.problem, result.factors))
    assert result.status == lrr.Status.OUT_OF_BUDGET


@pytest.mark.parametrize(("size", "count"), [(1, 1), (83, 5), (83, 83), (84, 4), (50, 49)])
def test_batches_hold_every_observation_once(size, count):
    index = np.asarray(partition(KEY, case("completion", size).problem, count))
    assert sorted(index[index < size]) == list(range(size))
    assert np.ptp((index < size).sum(axis=1)) <= 1


@pytest.mark.parametrize("correction", ["paper", "snapshot"])
@pytest.mark.parametrize("model", ["sensing", "probit"])
def test_the_semi_stochastic_gradient_averages_to_the_full_one(model, correction):
    c = case(model)

    @jax.jit
    def estimates(problem):
        method = lrr.methods.svrg(KEY, problem, correction=correction, batch_size=20, step_size=1.0)
        state, objective = method.init(case(model, seed=1).start), method.objective
        snapshot = objective.snapshot(Point(state.iterate, state.derivatives))
        z, estimate = method.units.inward(c.start), method.settings.estimator.estimate

        def one(i):
            gradient, _ = estimate(objective.loss, snapshot, Draw(0, i, None), z, None)
            gradient += objective.regulariser_gradient(z)
            return stacked(method.units.ridge * method.units.outward(gradient))

        return jax.vmap(one)(jnp.arange(5))

    each = estimates(c.problem)
    assert each.std(axis=0).max() > 0.1
    assert_allclose(each.mean(axis=0), stacked(jax.grad(lrr.objective, 1)(c.problem, c.start)))


def test_gradient_descent_and_full_batch_sgd_equal_numpy():
    c = case("completion")
    expected = np.vstack(algorithm_1(c, 0.02, [slice(None)], [[0]] * 7)[-1])
    ours = lrr.gradient_descent(c.problem, c.start, step_size=0.02, max_passes=7)
    theirs = lrr.minimize(KEY, c.problem, c.start, optax.sgd(0.02), max_passes=7)
    for result in (ours, theirs):
        assert_allclose(stacked(result.factors), expected)
        assert (result.passes, result.iterations) == (7, 7)


@pytest.mark.parametrize(
    ("optimizer", "batch_size"), [(optax.lbfgs(), None), (optax.sgd(2e-3, momentum=0.5), 100)]
)
def test_minimize_recovers(optimizer, batch_size):
    problem, truth = lrr.random_completion(KEY, (30, 25), 2, 500)
    start = lrr.initialize(problem, 2)
    result = lrr.minimize(KEY, problem, start, optimizer, batch_size=batch_size)
    assert result.exact
    assert lrr.relative_error(result.factors, truth) < 1e-7
    assert (result.passes > int(result.iterations)) == (
        batch_size is None
    )  # the line search is counted


@pytest.mark.parametrize("model", MODELS)
def test_initialize_with_a_step_is_algorithm_2(model):
    c = case(model)
    u, v = start = lrr.initialize(c.problem, 5, step_size=0.2, iterations=4)
    assert_allclose(start.matrix(), algorithm_2(c, 5, 0.2, 4), atol=1e-10)
    assert_allclose(u.T @ u, v.T @ v, atol=1e-10)


def test_grad_through_a_fixed_budget():
    c = case("completion")
    rows, cols = c.problem.operator.rows, c.problem.operator.cols

    @jax.jit
    def outcome(step_size, factor):
        problem = lrr.completion(rows, cols, factor * c.values, c.problem.shape)
        result = lrr.svrg(KEY, problem, c.start, step_size=step_size, max_passes=9, tolerance=0)
        return jnp.sum(result.factors.matrix() ** 2)

    h = 1e-7
    numeric = [
        (outcome(0.01 + a, 1.0 + b) - outcome(0.01 - a, 1.0 - b)) / (2 * h)
        for a, b in h * np.eye(2)
    ]
    assert_allclose(jax.grad(outcome, (0, 1))(0.01, 1.0), numeric, rtol=1e-5)


def test_a_projection_of_ones_own_and_a_ridge_give_the_constrained_optimum():
    c = case("completion")

    def nonnegative(factors):
        return jax.tree.map(jax.nn.relu, factors)

    result = lrr.svrg(KEY, c.problem, c.start, projection=nonnegative, ridge=0.05)
    z = np.vstack(result.factors)
    gradient = np.vstack(jax.grad(lrr.loss, 1)(c.problem, result.factors)) + 0.05 * z
    assert result.status == lrr.Status.CONVERGED
    assert (z == 0).any()
    assert_allclose(np.minimum(z, gradient), 0, atol=1e-8)
