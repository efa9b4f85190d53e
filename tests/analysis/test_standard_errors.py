"""Standard errors against the dense Gauss-Newton matrix, and their coverage over trials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from experiments.applications import quadratic_form

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64", "complex_numbers")]
KEY = jax.random.key(0)
SHAPE = (14, 11)
ALL = np.arange(14)[:, None], np.arange(11)[None]


def normal(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def dense_errors(result, measure, values, weights, unknowns, form, psd=False):
    """By NumPy: the pseudo-inverse of J'WJ, with J from differences in every real coordinate."""
    u, v = map(np.asarray, result.factors)
    moves = []
    for part in [1, 1j] if np.iscomplexobj(u) else [1]:
        for step in part * np.eye(u.size).reshape(-1, *u.shape):
            moves.append(step @ v.conj().T + (u @ step.conj().T if psd else 0))
        for step in [] if psd else part * np.eye(v.size).reshape(-1, *v.shape):
            moves.append(u @ step.conj().T)
    jacobian = np.sqrt(weights)[:, None] * np.array([measure(x) for x in moves]).T
    gradients = np.array([form(x).ravel() for x in moves])
    misses = weights * abs(measure(u @ v.conj().T) - values) ** 2
    variance = misses.sum() / (len(values) - unknowns) / (2 if np.iscomplexobj(values) else 1)
    inverse = np.linalg.pinv((jacobian.conj().T @ jacobian).real, 1e-9, hermitian=True)
    return np.sqrt(variance * np.sum(gradients.conj() * (inverse @ gradients), 0).real)


@pytest.mark.parametrize("is_complex", [False, True])
def test_entries_and_forms_of_a_weighted_completion(is_complex):
    rng = np.random.default_rng(0)
    truth = 1e3 * normal(rng, is_complex, 14, 2) @ normal(rng, is_complex, 2, 11)
    rows, cols = np.nonzero(rng.random(SHAPE) < 0.8)
    weights = rng.uniform(1, 5, len(rows))
    values = truth[rows, cols] + 50 * normal(rng, is_complex, len(rows)) / weights**0.5
    problem = lrr.completion(rows, cols, values, SHAPE, weights=weights)
    result = lrr.solve(KEY, problem, 2)
    known = result, lambda x: x[rows, cols], values, weights, 46
    expected = dense_errors(*known, lambda x: x).reshape(SHAPE)
    assert_allclose(lrr.standard_errors(problem, result, *ALL), expected, rtol=1e-4)
    assert_allclose(lrr.standard_errors(problem, result, *ALL, draws=2000), expected, rtol=0.06)
    row_means = lrr.standard_errors(problem, result, form=lambda f: f.matrix().mean(1))
    assert_allclose(row_means, dense_errors(*known, lambda x: x.mean(1)), rtol=1e-4)
    misses = weights * abs(np.asarray(result.factors.matrix())[rows, cols] - values) ** 2
    assert result.noise == pytest.approx((misses.sum() / weights.mean() / (len(rows) - 46)) ** 0.5)


@pytest.mark.parametrize(("is_complex", "unknowns"), [(False, 15), (True, 28)])
def test_a_positive_semidefinite_matrix(is_complex, unknowns):
    rng = np.random.default_rng(1)
    u, vectors = normal(rng, is_complex, 8, 2), normal(rng, is_complex, 200, 8)

    def measure(matrix):
        return np.einsum("ni,ij,nj->n", vectors.conj(), matrix, vectors).real

    values = measure(u @ u.conj().T) + rng.normal(size=200)
    problem = lrr.measurements(quadratic_form, vectors, values, (8, 8), psd=True)
    result = lrr.solve(KEY, problem, 2)
    expected = dense_errors(result, measure, values, np.ones(200), unknowns, np.ravel, psd=True)
    for draws, accuracy in (None, 1e-4), (2000, 0.06):
        found = lrr.standard_errors(problem, result, form=lrr.Factors.matrix, draws=draws)
        assert_allclose(found.ravel(), expected, rtol=accuracy)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("draws", [None, 20])
def test_they_are_infinite_exactly_where_the_matrix_is_free(dtype, draws):
    rng = np.random.default_rng(2)
    truth = lrr.Factors(*(rng.normal(size=(d, 2)).astype(dtype) for d in SHAPE))
    blocks = (ALL[0] < 7) == (ALL[1] < 5)
    seen = blocks & ((ALL[0] != 3) | (ALL[1] == 0))  # and one row has a single entry
    rows, cols = np.nonzero(seen)
    values = np.asarray(truth.matrix())[rows, cols] + 0.01 * rng.normal(size=len(rows))
    problem = lrr.completion(rows, cols, values.astype(dtype), SHAPE)
    result = lrr.gauss_newton(KEY, problem, 2, start=truth)
    errors = lrr.standard_errors(problem, result, *ALL, draws=draws)
    assert_array_equal(np.isfinite(errors), seen)


@pytest.mark.parametrize(
    "generate",
    [
        lambda key: lrr.random_completion(key, (60, 50), 2, 1500, noise=0.3),
        lambda key: lrr.random_sensing(key, (12, 10), 2, 400, noise=1.0),
        lambda key: lrr.random_one_bit(key, (120, 100), 1, 12_000),
    ],
)
def test_intervals_cover_the_truth(generate):
    def trial(key):
        problem, truth = generate(key)
        result, index = lrr.solve(key, problem, truth.u.shape[1]), jnp.arange(10)
        misses = (result.factors.matrix() - truth.matrix())[index, index]
        return misses / lrr.standard_errors(problem, result, index, index)

    assert 0.93 < np.mean(abs(lrr.run_trials(trial, KEY, 150)) < 1.96) < 0.97


def test_a_run_that_did_not_converge_has_none_and_bad_input_is_refused():
    problem, truth = lrr.random_completion(KEY, SHAPE, 2, 120, noise=0.1)
    result = lrr.gradient_descent(problem, truth * 2.0, max_passes=2)
    with pytest.warns(UserWarning, match="OUT_OF_BUDGET"):
        assert lrr.standard_errors(problem, result, 0, 0) == np.inf
    for error, match, args, options in [
        (ValueError, "out of range", (14, 0), {}),
        (ValueError, "integers", (0.5, 0), {}),
        (ValueError, "draws", (0, 0), {"draws": 0}),
        (TypeError, "either", (), {}),
        (TypeError, "one array", (), {"form": lambda f: f}),
    ]:
        with pytest.raises(error, match=match):
            lrr.standard_errors(problem, result, *args, **options)
    with pytest.raises(TypeError, match="Result"):
        lrr.standard_errors(problem, result.factors, 0, 0)


def test_a_hankel_problem_has_noise_only_in_its_samples():
    """Against the fit's own response to each sample, by differences."""
    rng, times = np.random.default_rng(0), np.arange(41)
    seen = rng.permutation(times)[:30]
    samples = np.cos(0.7 * seen) + 0.01 * rng.normal(size=30)

    def fitted(samples):
        problem = lrr.operators.hankel(seen, samples, 41)
        return problem, lrr.solve(KEY, problem, 2)

    problem, result = fitted(samples)
    signal = lrr.operators.signal(result.factors)
    moved = [lrr.operators.signal(fitted(samples + x)[1].factors) for x in 1e-5 * np.eye(30)]
    expected = result.noise * np.linalg.norm(np.array(moved) - signal[None], axis=0) / 1e-5
    assert_allclose(result.noise, 0.01, rtol=0.3)
    found = lrr.standard_errors(problem, result, form=lrr.operators.signal)
    assert_allclose(found, expected, rtol=0.1)
