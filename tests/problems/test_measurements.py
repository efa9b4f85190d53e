"""A user's operator, against the same measurements written as dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lrr_jax as lrr
from experiments.applications import quadratic_form
from lrr_jax.kernels.lapack import equations

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64", "complex_numbers")]
KEY = jax.random.key(0)


def draws(is_complex, *shapes):
    rng = np.random.default_rng(0)
    return [
        rng.normal(size=shape) + 1j * rng.normal(size=shape)
        if is_complex
        else rng.normal(size=shape)
        for shape in shapes
    ]


def sketch(factors, item):
    """Several predictions for each item: S X b."""
    return item["s"] @ factors.u @ (factors.v.conj().T @ item["b"])


def entry(factors, index):
    return factors.u[index[0]] @ factors.v[index[1]]


def gradient(problem, factors):
    return problem.factor_gradient(problem.evaluate(factors)[1], factors)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_loss_and_its_gradient_equal_numpy(is_complex):
    s, b, y, u, v = draws(is_complex, (20, 3, 7), (20, 5), (20, 3), (7, 2), (5, 2))
    weights = np.arange(20.0)
    problem = lrr.measurements(sketch, {"s": s, "b": b}, y, (7, 5), weights=weights)
    misses = np.einsum("nki,ij,nj->nk", s, u @ v.conj().T, b) - y
    shares = weights[:, None] / (3 * weights.sum())
    g = np.einsum("nki,nk,nj->ij", s.conj(), shares * misses, b.conj())
    assert_allclose(lrr.loss(problem, (u, v)), np.sum(shares * abs(misses) ** 2) / 2)
    ours = jax.jit(gradient)(problem, lrr.Factors(u, v))
    assert_allclose(np.vstack(ours), np.vstack([g @ v, g.conj().T @ u]))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_psd_gradient_equals_numpy(is_complex):
    a, u = draws(is_complex, (30, 6), (6, 2))
    y = np.arange(30.0)
    problem = lrr.measurements(quadratic_form, a, y, (6, 6), psd=True)
    misses = np.sum(abs(a.conj() @ u) ** 2, axis=1) - y
    g = np.einsum("ni,n,nj->ij", a, misses / 30, a.conj())
    assert_allclose(jax.jit(gradient)(problem, lrr.Factors(u, u)).u, g @ u)


def test_complex_completion_and_sensing_equal_numpy():
    a, y, u, v = draws(True, (9, 4, 3), (9,), (4, 2), (3, 2))
    rows, cols = np.divmod(np.arange(9), 3)
    indicators = np.eye(12)[:9].reshape(9, 4, 3)
    for problem, design, scale in [
        (lrr.sensing(a, y), a, 1 / 9),
        (lrr.completion(rows, cols, y, (4, 3)), indicators, 12 / 9),
    ]:
        misses = np.tensordot(design.conj(), u @ v.conj().T) - y
        g = scale * np.tensordot(misses, design, 1)
        assert_allclose(lrr.loss(problem, (u, v)), scale * np.sum(abs(misses) ** 2) / 2)
        ours = jax.jit(gradient)(problem, lrr.Factors(u, v))
        assert_allclose(np.vstack(ours), np.vstack([g @ v, g.conj().T @ u]))


def test_a_real_matrix_from_complex_measurements():
    (s, b), (u, v) = draws(True, (15, 3, 7), (15, 5)), draws(False, (7, 1), (5, 1))
    values = np.einsum("nki,ij,nj->nk", s, u @ v.T, b)
    problem = lrr.measurements(sketch, {"s": s, "b": b}, values, (7, 5), dtype=float)
    result = lrr.solve(KEY, problem, 1)
    assert result.factors.u.dtype == float
    assert lrr.relative_error(result.factors, (u, v)) < 1e-8


@pytest.mark.parametrize("psd", [False, True])
def test_no_solver_forms_the_matrix(psd):
    size = 3000
    index = np.random.default_rng(0).integers(size, size=(500, 2))
    problem = lrr.measurements(entry, index, np.ones(500), (size, size), psd=psd)

    def everything(problem):
        return lrr.svrg(KEY, problem, lrr.initialize(problem, 2)), lrr.solve(KEY, problem, 2)

    steps = equations(jax.make_jaxpr(everything)(problem))
    assert max(x.aval.size for step in steps for x in step.outvars) < size**2 / 20


def test_tune_finds_a_step_that_works():
    a, u = draws(False, (200, 8), (8, 1))
    problem = lrr.measurements(quadratic_form, a, (a @ u)[:, 0] ** 2, (8, 8), psd=True)
    options = {"batch_sizes": [25], "inner_steps": [16], "folds": 1}
    best = lrr.tune(KEY, problem, 1, lrr.descend, estimator=lrr.estimators.saga(), **options).best
    result = lrr.descend(KEY, problem, lrr.initialize(problem, 1), lrr.estimators.saga(), **best)
    assert lrr.relative_error(result.factors, (u, u)) < 1e-8


A, Y = np.random.default_rng(0).normal(size=(6, 4)), np.ones(6)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (lambda f, a: ((a @ f.u) @ (a @ f.v)) ** 2, {}, "not linear"),
        (lambda f, a: abs((a @ f.u) @ (a @ f.v)), {}, "not linear"),
        (lambda f, a: (a @ f.u) @ (a @ f.v) + 1, {}, "not linear"),
        (lambda f, a: (a @ f.u) @ (a @ f.u), {}, "not linear"),
        (lambda f, a: (a @ f.u).sum() * (a @ f.v).sum(), {}, "not linear"),
        (lambda f, a: jnp.linalg.norm(a @ f.u), {"psd": True}, "not linear"),
        (lambda f, a: (a @ f.u) @ (a @ f.v), {"dtype": complex}, r"v\.conj\(\)"),
        (lambda f, a: f.u[4 + (a[0] > 9).astype(int)] @ f.v[0], {}, "out of range"),
        (lambda f, a: 0 * (a @ f.u) @ (a @ f.v), {}, "measure is zero"),
        (lambda f, a: (a @ f.u) * (a @ f.v), {}, "returns shape"),
        (lambda f, a: np.dot(a @ f.u, a @ f.v), {}, r"jax\.numpy"),
        (lambda f, a: f.u @ a, {}, "any rank"),
        (entry, {"shape": (4, 5), "psd": True}, "square"),
        (quadratic_form, {"values": Y[:5]}, "unequal lengths"),
        (quadratic_form, {"design": A * np.nan}, "design must be finite"),
    ],
)
def test_a_bad_operator_is_refused_with_the_reason(measure, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lrr.measurements(measure, **{"design": A, "values": Y, "shape": (4, 4)} | options)


def test_under_a_trace_a_nonlinear_operator_shows_in_the_status():
    @jax.jit
    def status(design):
        problem = lrr.measurements(lambda f, a: quadratic_form(f, a) ** 2, design, Y, (4, 4))
        return lrr.gradient_descent(problem, (jnp.ones((4, 1)), jnp.ones((4, 1)))).status

    assert status(A) == lrr.Status.INVALID_INPUT


def test_the_huber_and_poisson_losses_equal_scipy():
    predictions, counts = np.linspace(-2, 3, 6), np.arange(6.0)[::-1]

    def mean_loss(loss):
        problem = lrr.completion(np.arange(6), np.zeros(6, int), counts, (6, 1), loss=loss)
        return lrr.loss(problem, predictions[:, None])

    assert_allclose(mean_loss(lrr.huber(1.5)), special.huber(1.5, predictions - counts).sum())
    likelihood = stats.poisson.logpmf(counts, np.exp(predictions)) + special.gammaln(counts + 1)
    assert_allclose(mean_loss(lrr.poisson()), -likelihood.sum())
    with pytest.raises(ValueError, match="counts of zero or more"):
        lrr.completion([0], [0], [-1.0], (1, 1), loss=lrr.poisson())
    with pytest.raises(ValueError, match="delta must be positive"):
        lrr.huber(0)
