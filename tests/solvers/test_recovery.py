"""The defaults recover, at the paper's sample sizes and beyond."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import lrr_jax as lrr
from experiments import workloads

pytestmark = pytest.mark.slow

KEY = jax.random.key(1)
SHAPE, RANK = (100, 80), 2


def rescaled(problem, factor):
    values, operator = factor * problem.values, problem.operator
    if hasattr(operator, "rows"):
        return lrr.completion(operator.rows, operator.cols, values, SHAPE)
    return lrr.sensing(operator.matrices.reshape(-1, *SHAPE), values)


@pytest.mark.parametrize(("x64", "accuracy"), [(False, 1e-4), (True, 1e-6)])
@pytest.mark.parametrize(
    ("generate", "size", "trials"),
    [(lrr.random_sensing, 1000, 4), (lrr.random_completion, int(600 * math.log(100)), 30)],
)
def test_defaults_recover_at_any_scale(generate, size, trials, x64, accuracy):
    def trial(key, factor):
        data_key, key = jax.random.split(key)
        problem, truth = generate(data_key, SHAPE, RANK, size)
        problem = rescaled(problem, factor)
        result = lrr.svrg(key, problem, lrr.initialize(problem, RANK))
        return lrr.relative_error(result.factors, (factor * truth.u, truth.v)), result.exact

    with jax.enable_x64(x64):
        for factor in (1e-6, 1.0, 1e6):
            errors, exact = lrr.run_trials(trial, KEY, trials, factor)
            assert np.mean((errors < accuracy) & exact) >= 29 / 30


@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_the_scale_of_the_sensing_matrices_does_not_matter(gain):
    a, y, x = workloads.sensing(0, (20, 15), 2, oversampling=5)
    problem = lrr.sensing(gain * a, gain * y)
    result = lrr.svrg(KEY, problem, lrr.initialize(problem, 2))
    assert result.exact
    assert np.linalg.norm(result.factors.matrix() - x) < 1e-4 * np.linalg.norm(x)


def passes_to_recover(solver, kappa, rank=2, **options):
    counts = []
    for seed in range(5):
        entries, *truth = workloads.exact(seed, SHAPE, 2, kappa, 8)
        problem = lrr.completion(*entries, SHAPE)
        error = Partial(lrr.relative_error, truth=truth)
        history = solver(problem, lrr.initialize(problem, rank), metric=error, **options).history
        counts.append(np.min(history.passes, where=history.metric < 1e-6, initial=np.inf))
    return np.median(counts)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [Partial(lrr.svrg, KEY), lrr.gradient_descent])
def test_preconditioning_removes_the_condition_number_and_bears_a_spare_rank(solver):
    easy, hard = (passes_to_recover(solver, kappa, precondition=True) for kappa in (1, 100))
    assert hard <= 3 * easy < 300
    assert passes_to_recover(solver, 100) > 10 * hard
    assert passes_to_recover(solver, 10, rank=4, precondition=True) < 300


def test_a_huge_sparse_problem_makes_no_dense_array():
    def run(rows, cols, values):
        problem = lrr.completion(rows, cols, values, (100_000, 100_000))
        return lrr.svrg(KEY, problem, lrr.initialize(problem, 5))

    index, values = (jax.ShapeDtypeStruct((5_000_000,), t) for t in (jnp.int32, jnp.float32))
    memory = jax.jit(run).lower(index, index, values).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**30
