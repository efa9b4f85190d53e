"""Constraints hold exactly, and a run that converges is stationary within them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import lrr_jax as lrr
from experiments import applications

pytestmark = pytest.mark.usefixtures("x64")
KEY, C = jax.random.key(0), lrr.constraints
RNG = np.random.default_rng(0)
TRUTH = lrr.Factors(
    RNG.exponential(size=(30, 3)) * (RNG.random((30, 3)) < 0.6), RNG.dirichlet([0.3] * 3, 24)
)
X = TRUTH.u @ TRUTH.v.T
ROWS, COLS = np.nonzero(RNG.random(X.shape) < 0.7)
NOISE = 0.05 * RNG.normal(size=len(ROWS))


def problem_of(values=X[ROWS, COLS], **options):
    return lrr.completion(ROWS, COLS, values, X.shape, **options)


def onto_simplex(rows):
    """By sorting (Held, Wolfe and Crowder, 1974)."""
    ordered = -jnp.sort(-rows)
    thresholds = (ordered.cumsum(1) - 1) / jnp.arange(1.0, rows.shape[1] + 1)[None]
    return jnp.maximum(rows - thresholds.max(1, keepdims=True), 0)


def clipped(f):
    return lrr.Factors(jnp.maximum(f.u, 0), jnp.maximum(f.v, 0))


def mixed(f):
    return lrr.Factors(jnp.maximum(f.u, 0), onto_simplex(f.v))


def boxed(f):
    return lrr.Factors(f.u, jnp.clip(f.v, 0.05, 0.6))


CASES = {
    "nonnegative": (C.nonnegative(), clipped),
    "simplex": (C.nonnegative() & C.simplex("v"), mixed),
    "box": (C.box(0.05, 0.6, "v"), boxed),
}


def assert_stationary(problem, result, project, ridge=0.0):
    assert result.status == lrr.Status.CONVERGED
    factors = result.factors
    gradient = jax.grad(lrr.loss, 1)(problem, factors) + ridge * factors
    assert_allclose(np.vstack(project(factors)), np.vstack(factors), atol=1e-14)
    assert_allclose(np.vstack(project(factors - 0.01 * gradient)), np.vstack(factors), atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_projections_agree_with_plain_ones(name):
    constraint, project = CASES[name]
    for scale in 0.1, 1, 100:
        point = lrr.Factors(*(scale * RNG.normal(size=(50, 6)) for _ in range(2)))
        assert_allclose(constraint.project(point), project(point), atol=1e-12)


@pytest.mark.parametrize("project", [clipped, mixed])
def test_the_regulariser_does_not_fight_a_projection(project):
    result = lrr.gradient_descent(problem_of(), TRUTH, projection=project)
    assert result.exact
    assert_allclose(np.vstack(result.factors), np.vstack(TRUTH), atol=1e-12)
    noisy = problem_of(X[ROWS, COLS] + NOISE)
    result = lrr.gradient_descent(noisy, TRUTH, projection=project, ridge=0.05, max_passes=50_000)
    assert_stationary(noisy, result, project, 0.05)


def test_a_projection_that_is_never_active_leaves_algorithm_1_as_it_is():
    plain, projected = (
        lrr.svrg(KEY, problem_of(), TRUTH, step_size=0.002, max_passes=9, projection=x)
        for x in (None, lambda f: lrr.Factors(f.u.clip(-99, 99), f.v))
    )
    assert_allclose(projected.history.objective, plain.history.objective, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_solver_reaches_a_stationary_point_of_the_constrained_problem(name):
    (constraint, project), problem = CASES[name], problem_of(X[ROWS, COLS] + NOISE)
    options = {"constraint": constraint, "ridge": 0.05}
    start, long = lrr.initialize(problem, 3, constraint=constraint), {"max_passes": 100_000}
    results = [
        lrr.solve(KEY, problem, 3, **options),
        lrr.gauss_newton(KEY, problem, 3, start=start, **options),
        lrr.svrg(KEY, problem, start, **options, **long),
        lrr.gradient_descent(problem, start, **options, **long),
        lrr.minimize(KEY, problem, start, optax.sgd(0.005, 0.9), **options, **long),
    ]
    for result in results:
        assert_stationary(problem, result, project, 0.05)
        assert results[0].history.objective[-1] <= result.history.objective[-1] * (1 + 1e-6)


@pytest.mark.slow
def test_the_minimum_is_that_of_scipy():
    problem = problem_of(X[ROWS, COLS] + NOISE)

    @jax.jit
    @jax.value_and_grad
    def loss(z):
        return lrr.loss(problem, lrr.Factors(*jnp.split(z.reshape(-1, 3), [30])))

    start = np.vstack(TRUTH).ravel()
    found = minimize(loss, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-14)
    result = lrr.solve(KEY, problem, 3, constraint=C.nonnegative())
    assert result.history.objective[-1] == pytest.approx(found.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_factors_are_themselves_recovered(dtype):
    for seed in range(3):
        problem, truth = applications.sparse_nonnegative(seed, dtype=dtype)
        result = lrr.solve(jax.random.key(seed), problem, 5, constraint=C.nonnegative())
        assert result.exact
        assert lrr.relative_error(result.factors, truth.matrix()) < 1e-5
        assert min(map(np.min, map(applications.matched_cosines, result.factors, truth))) > 0.999


@pytest.mark.slow
def test_at_any_scale_under_vmap_and_with_a_chosen_rank():
    def trial(scale):
        return lrr.solve(KEY, problem_of(scale * X[ROWS, COLS]), constraint=CASES["simplex"][0])

    scales = np.array([1e-8, 1, 1e8])
    results = jax.vmap(trial)(scales)
    assert results.exact.all()
    assert_array_equal(results.rank, 3)
    assert_allclose(results.factors.v[..., :3].sum(-1), 1)
    assert_allclose(results.factors.matrix() / scales[:, None, None], [X] * 3, atol=1e-7)


@pytest.mark.slow
def test_the_least_volume_picks_the_sources_among_many_exact_fits():
    sources = 1 + TRUTH.u  # with no zero, a wider cone fits as well
    shares = np.vstack([np.eye(3), TRUTH.v[3:]])  # but these columns touch the true one's edges
    problem = problem_of((sources @ shares.T)[ROWS, COLS])
    wide = lrr.Factors(sources @ (1.2 * np.eye(3) - 0.2 / 3), (shares + 0.2 / 3) / 1.2)
    misses = [
        1 - applications.matched_cosines(result.factors.u, sources).min()
        for constraint in (C.nonnegative(), C.minimum_volume())
        for result in [lrr.gauss_newton(KEY, problem, 3, start=wide, constraint=constraint)]
    ]
    assert misses[1] < misses[0] / 10


@pytest.mark.slow
def test_counts_under_the_identity_link():
    def poisson(rate, count):
        return rate - count * jnp.log(rate + 1e-9)

    counts = np.random.default_rng(1).poisson(100 * X + 5)[ROWS, COLS].astype(float)
    results = [
        lrr.solve(KEY, problem_of(counts, loss=loss), 3, constraint=C.nonnegative())
        for loss in (poisson, None)
    ]
    assert results[0].status == lrr.Status.CONVERGED
    losses = [lrr.loss(problem_of(counts, loss=poisson), x.factors) for x in results]
    assert losses[0] < losses[1]


@pytest.mark.slow
@pytest.mark.usefixtures("complex_numbers")
@pytest.mark.parametrize("rank", [1, 3])
def test_tomography_with_shot_noise_has_a_trace_of_one(rank):
    state = np.array([1, 0, 0, 0, 0, 0, 0, 1j]) / 2**0.5
    problem = applications.tomography(applications.shots(0, state, 200))
    start = lrr.initialize(problem, rank, constraint=C.unit_trace())
    for result in (
        lrr.solve(KEY, problem, rank, constraint=C.unit_trace()),
        lrr.svrg(KEY, problem, start, constraint=C.unit_trace(), max_passes=30_000),
    ):
        assert result.status == lrr.Status.CONVERGED
        assert np.trace(result.factors.matrix()) == pytest.approx(1, abs=1e-14)
        assert applications.fidelity(np.asarray(result.factors.u), state) > 0.9


@pytest.mark.slow
def test_samson_with_nine_tenths_hidden(data_dir):
    pixels, spectra = applications.samson(data_dir)
    problem, hidden = applications.sampled_image(0, pixels, 0.1)
    result = lrr.solve(KEY, problem, 3, constraint=C.nonnegative())
    misses = (np.asarray(result.factors.matrix()) - pixels)[hidden]
    assert result.status == lrr.Status.CONVERGED
    assert np.linalg.norm(misses) < 0.04 * np.linalg.norm(pixels[hidden])
    assert applications.spectral_angle(result.factors.u, spectra) < 11.5


def solved(constraint, problem=None, **options):
    return lrr.solve(KEY, problem or problem_of(), 3, constraint=constraint, **options)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: C.box(1, 0), "cannot hold"),
        (lambda: C.box(np.nan, 1), "cannot hold"),
        (lambda: solved(C.box(-2, -1) & C.nonnegative("u")), "cannot hold"),
        (lambda: C.box(0, 0.1) & C.simplex(), "both box and simplex"),
        (lambda: C.simplex("w"), "side"),
        (lambda: C.minimum_volume(-1), "weight"),
        (lambda: solved(C.box(np.zeros(4), 1)), "do not fit U"),
        (lambda: solved(C.unit_trace()), "psd=True"),
        (lambda: solved(C.nonnegative), "must come from lrr.constraints"),
        (lambda: solved(C.nonnegative(), problem_of(1j * X[ROWS, COLS])), "complex"),
        (lambda: solved(C.simplex("u"), start=TRUTH), "outside the constraint"),
        (lambda: lrr.svrg(KEY, problem_of(), -TRUTH, constraint=C.nonnegative()), "outside"),
        (
            lambda: lrr.svrg(KEY, problem_of(), TRUTH, constraint=C.simplex(), projection=mixed),
            "not both",
        ),
    ],
)
def test_bad_input_is_refused(call, match):
    with pytest.raises((TypeError, ValueError), match=match):
        call()


@pytest.mark.slow
def test_under_a_trace_it_is_reported():
    def statuses(low, high):
        options = {"constraint": C.box(low, high), "max_passes": 3}
        refined = lrr.gauss_newton(KEY, problem_of(), 3, start=TRUTH, **options)
        return jnp.stack([refined.status, lrr.svrg(KEY, problem_of(), TRUTH, **options).status])

    found = jax.vmap(statuses)(jnp.array([0.0, 0.5, 9.0]), jnp.array([9.0, 9.0, 0.0]))
    assert_array_equal(found == lrr.Status.INVALID_INPUT, [[False] * 2, [True] * 2, [True] * 2])


@pytest.mark.slow
def test_columns_of_very_different_scales_do_not_hide_each_other():
    problem, skew = (
        problem_of((X[ROWS, COLS] + NOISE).astype(np.float32)),
        np.array([[1e3, 1, 1e-3]]),
    )
    options = {"constraint": C.nonnegative()}
    start = lrr.Factors((TRUTH.u + 0.5) * skew, (TRUTH.v + 0.1) / skew)
    lowest = lrr.solve(KEY, problem, 3, **options).residual
    assert lrr.gauss_newton(KEY, problem, 3, start=start, **options).residual < 1.01 * lowest
    assert lrr.gradient_descent(problem, start, **options).residual < 1.01 * lowest


@pytest.mark.slow
def test_centred_mixtures_get_a_vertex_more_than_their_rank():
    shares = np.linspace(-1, 1, 24)
    result = lrr.solve(
        KEY, problem_of(np.outer(X[:, 0], shares)[ROWS, COLS]), constraint=C.simplex()
    )
    assert result.factors.u.shape[1] == 2
    assert result.residual < 1e-8


@pytest.mark.slow
def test_a_misfit_that_the_constraint_causes_is_not_taken_for_noise():
    result = solved(C.nonnegative(), problem_of((X - X.mean(0, keepdims=True))[ROWS, COLS]))
    assert result.status == lrr.Status.CONVERGED
    assert not result.ridge.any()


@pytest.mark.slow
def test_tune_starts_within_the_constraint():
    best = lrr.tune(KEY, problem_of(), 3, lrr.gradient_descent, constraint=C.nonnegative(), folds=1)
    assert np.isfinite(best.scores.min())
