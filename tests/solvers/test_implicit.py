"""A converged run has the derivative of its solution, in both modes; any other says it has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lrr_jax as lrr
from experiments.applications import quadratic_form

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64", "complex_numbers")]
KEY = jax.random.key(0)
SHAPE = (12, 9)
RNG = np.random.default_rng(0)
TRUTH = lrr.Factors(*(RNG.exponential(size=(d, 2)) * (RNG.random((d, 2)) < 0.8) for d in SHAPE))
ROWS, COLS = np.nonzero(RNG.random(SHAPE) < 0.85)
NOISE, *WAYS = RNG.normal(size=(4, len(ROWS)))
VALUES = (TRUTH.u @ TRUTH.v.T)[ROWS, COLS] + 0.1 * NOISE
PROBE = RNG.normal(size=(12, 12)) + 1j * RNG.normal(size=(12, 12))


def completion(t, values=VALUES, **options):
    """Its values and its weights both move with t."""
    weights = jnp.exp(t * WAYS[1])
    return lrr.completion(ROWS, COLS, values + t * WAYS[0], SHAPE, weights=weights, **options)


def seen(result):
    matrix = result.factors.matrix()
    return jnp.sum(PROBE[: len(matrix), : matrix.shape[1]] * matrix**2).real


def assert_matches_differences(function, h=1e-4, rtol=1e-4):
    forward = jax.jit(lambda t: jax.jvp(function, (t,), (1.0,)))  # it gives the values too
    expected = (forward(h)[0] - forward(-h)[0]) / (2 * h)
    assert abs(expected) > 1e-3
    assert_allclose([forward(0.0)[1], jax.jit(jax.grad(function))(0.0)], expected, rtol=rtol)


def phase_retrieval(t, **options):
    rng = np.random.default_rng(1)
    (vectors, way), u = (
        rng.normal(size=(2, 80, 5, 2)) @ [1, 1j],
        rng.normal(size=(5, 2, 2)) @ [1, 1j],
    )
    values = np.sum(abs(vectors.conj() @ u) ** 2, 1) / np.sum(abs(u) ** 2) + 0.05 * NOISE[:80]
    problem = lrr.measurements(quadratic_form, vectors + t * way, values, (5, 5), psd=True)
    return lrr.solve(KEY, problem, 2, **options)


def sensing(t):
    rng = np.random.default_rng(2)
    matrices, way = rng.normal(size=(2, 80, *SHAPE))
    values = np.tensordot(matrices, TRUTH.u @ TRUTH.v.T) + NOISE[:80]
    return lrr.solve(KEY, lrr.sensing(matrices + t * way, values), 2)


def closed_over(t):
    def measure(factors, cell):
        return (1 + t * cell[0]) * factors.u[cell[0]] @ factors.v[cell[1]]

    problem = lrr.measurements(measure, np.column_stack([ROWS, COLS]), VALUES, SHAPE)
    return lrr.gauss_newton(KEY, problem, 2, start=TRUTH)


def clipped(factors):
    return jax.tree.map(lambda x: jnp.maximum(x, 0), factors)


C = lrr.constraints
RUNS = {
    "solve": lambda t: lrr.solve(KEY, completion(t), 2),
    "a ridge": lambda t: lrr.solve(KEY, completion(0.0), 3, ridge=0.3 + t),
    "a chosen rank": lambda t: lrr.solve(KEY, completion(t), max_rank=3),
    "complex": lambda t: lrr.solve(KEY, completion(t, VALUES * (1 + 2j) + 0.1j * WAYS[2]), 2),
    "huber": lambda t: lrr.solve(KEY, completion(t, loss=lrr.huber(0.1 + t)), 2),
    "sensing matrices": sensing,
    "a closure": closed_over,
    "a complex design": phase_retrieval,
    "unit trace": lambda t: phase_retrieval(t, constraint=C.unit_trace()),
    "nonnegative": lambda t: lrr.solve(KEY, completion(t), 2, constraint=C.nonnegative()),
    "a box": lambda t: lrr.solve(KEY, completion(0.0), 2, constraint=C.box(0, 1.5 + t)),
    "simplex": lambda t: lrr.solve(KEY, completion(t), 2, constraint=C.simplex(), ridge=0.1),
    "svrg": lambda t: lrr.svrg(KEY, completion(t), TRUTH, ridge=0.1 + t),
    "a projection": lambda t: lrr.gradient_descent(
        completion(t), TRUTH, projection=clipped, ridge=0.2, max_passes=20_000
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_both_modes_match_finite_differences(name):
    assert_matches_differences(lambda t: seen(RUNS[name](t)))


def test_a_ridge_that_was_chosen_moves_with_the_data():
    problem, _ = lrr.random_one_bit(KEY, (30, 25), 1, 700)
    rows, cols, way = problem.operator.rows, problem.operator.cols, RNG.normal(size=700)

    def size(t):
        weighted = lrr.one_bit(rows, cols, problem.values, (30, 25), weights=jnp.exp(t * way))
        return jnp.sum(lrr.solve(KEY, weighted, 1).factors.matrix() ** 2)

    assert_matches_differences(size, h=3e-3, rtol=1e-3)  # such a run stops at a tolerance of 1e-6


def test_a_warm_start_and_the_other_members_of_a_result():
    start = lrr.solve(KEY, completion(0.0), 2, tolerance=1e-12).factors

    def last_records(t):
        result = lrr.gradient_descent(
            completion(t),
            start,
            metric=lambda f: f.matrix().sum(),
            tolerance=1e-13,
            max_passes=30_000,
        )
        last = result.history.objective[-1] + result.history.metric[-1]
        return last + 100 * result.noise + 1000 * result.residual

    assert_matches_differences(last_records, h=1e-4)


def test_forward_mode_gives_a_second_derivative():
    def value(t):
        return seen(lrr.gauss_newton(KEY, completion(t), 2, start=TRUTH))

    slopes = jax.jit(lambda t: jax.jvp(jax.jacfwd(value), (t,), (1.0,)))
    assert_allclose(slopes(0.0)[1], (slopes(1e-3)[0] - slopes(-1e-3)[0]) / 2e-3, rtol=1e-4)


def test_trials_that_did_not_converge_give_nan_with_a_warning_unless_they_are_masked():
    def value(t, max_passes, masks):
        result = lrr.solve(KEY, completion(t), 2, max_passes=max_passes)
        return jnp.where(masks & (result.status != 0), 0, seen(result))

    gradients, budgets = jax.jit(jax.vmap(jax.grad(value), (None, 0, None))), jnp.array([1e4, 5])
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = np.asarray(gradients(0.0, budgets, False))
    assert np.isnan(found).tolist() == [False, True]
    assert_allclose(gradients(0.0, budgets, True), [found[0], 0])


def test_forward_mode_still_follows_given_steps_that_were_cut_short():
    def value(eta):
        return seen(lrr.gradient_descent(completion(0.0), TRUTH, step_size=eta, max_passes=5))

    expected = (value(0.01 + 1e-6) - value(0.01 - 1e-6)) / 2e-6
    for derivative in jax.jacfwd(value), jax.jit(jax.jacfwd(value)):
        assert_allclose(derivative(0.01), expected, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="tolerance=0"):
        assert np.isnan(jax.jit(jax.grad(value))(0.01))


def test_float32_agrees_with_float64_even_in_rows_of_little_weight():
    def value(t):
        values = (VALUES * 1e6).astype(t.dtype) * (1 + t * WAYS[0].astype(t.dtype))
        problem = lrr.completion(ROWS, COLS, values, SHAPE, weights=np.where(ROWS < 2, 1e-4, 1))
        return (lrr.solve(KEY, problem, 2).factors.matrix() ** 2)[0].sum()

    assert_allclose(*(jax.grad(value)(jnp.zeros((), x)) for x in ("float32", "float64")), rtol=1e-3)


def test_exact_data_at_too_high_a_rank_have_no_derivative():
    def value(t):
        return seen(lrr.solve(KEY, completion(t, VALUES - 0.1 * NOISE), 3))

    with pytest.warns(RuntimeWarning, match="result.rank"):
        assert np.isnan(jax.grad(value)(0.0))
