"""Derivatives through the library are finite and right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import case

import lrr_jax as lrr
from lrr_jax.problems.decompositions import qr, svd

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY = jax.random.key(0)
PROBE = np.random.default_rng(0).normal(size=(5, 5))


def central_differences(function, x, h=1e-6):
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + e) - function(x - e)) / (2 * h) for e in steps], x.shape)


@pytest.mark.parametrize("shape", [(5, 3), (3, 3), (2, 4)])
def test_decompositions_have_the_usual_derivatives_where_those_exist(shape):
    a, change = np.random.default_rng(0).normal(size=(2, *shape))
    q, r = jax.jvp(qr, (a,), (change,))[1]
    ends = [np.linalg.qr(a + h * change) for h in (1e-6, -1e-6)]
    for found, after, before in zip((q, r), *ends, strict=True):
        assert_allclose(found, (after - before) / 2e-6, atol=1e-7)
    if shape[0] == shape[1]:
        u, s, vt = jax.jvp(lambda x: jnp.linalg.svd(x, full_matrices=False), (a,), (change,))[1]
        for found, expected in zip(jax.jvp(svd, (a,), (change,))[1], (u, s, vt.T), strict=True):
            assert_allclose(found, expected, atol=1e-12)


def through_initialize(matrix):
    rows, cols = np.indices((5, 5)).reshape(2, -1)
    problem = lrr.completion(rows, cols, matrix.ravel(), (5, 5))
    return jnp.sum(lrr.initialize(problem, 2, iterations=3).matrix() * PROBE.astype(matrix.dtype))


VALUE, GRADIENT = jax.jit(through_initialize), jax.jit(jax.grad(through_initialize))


@pytest.mark.parametrize("values", [[5, 4, 2, 1, 0.5], [3, 3, 1, 0.5, 0.5], [3, 2, 0, 0, 0]])
def test_initialize_has_the_right_gradient_at_repeated_and_zero_singular_values(values):
    matrix = np.diag(values).astype(float)
    assert_allclose(GRADIENT(matrix), central_differences(VALUE, matrix), atol=1e-5)


@pytest.mark.parametrize("matrix", [np.ones((5, 5)), np.zeros((5, 5)), np.eye(5)])
def test_it_is_finite_where_the_truncation_is_not_unique(matrix):
    for scale in (1e-9, 1, 1e9):
        assert np.isfinite(GRADIENT(scale * matrix)).all()


@pytest.mark.parametrize("metric", [lrr.relative_error, lrr.mean_squared_error, lrr.distance])
def test_metrics_have_a_gradient_where_estimate_and_truth_share_their_span(metric):
    truth = lrr.Factors(np.eye(3, 2), np.eye(5, 2))

    def error(u):
        return metric(lrr.Factors(u, truth.v), truth)

    gradient = jax.jit(jax.grad(error))
    assert_allclose(gradient(2 * truth.u), central_differences(error, 2 * truth.u), atol=1e-7)
    assert np.isfinite(gradient(truth.u)).all()


def size_under(solver):
    c = case("completion")
    return lambda ridge: jnp.sum(solver(c, ridge).factors.matrix() ** 2)


@pytest.mark.parametrize(("derivative", "tolerance"), [(jax.jacfwd, None), (jax.grad, 0)])
def test_implicit_and_unrolled_derivatives_are_those_of_the_solution(derivative, tolerance):
    def solver(c, ridge, tolerance=None):
        options = {"step_size": 0.1, "max_passes": 1500, "tolerance": tolerance}
        return lrr.gradient_descent(c.problem, c.start, ridge=ridge, **options)

    found = derivative(size_under(lambda c, ridge: solver(c, ridge, tolerance)))(0.1)
    assert_allclose(found, central_differences(size_under(solver), np.array(0.1), 1e-4), rtol=1e-4)
