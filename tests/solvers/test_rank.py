"""`solve` without a rank, and from a start."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from experiments import applications

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64", "complex_numbers")]
KEY = jax.random.key(0)


def sampled(rank, oversampling, key=KEY, **options):
    return lrr.random_completion(
        key, (80, 70), rank, int(oversampling * rank * (150 - rank)), **options
    )


@pytest.mark.parametrize(
    ("rank", "make"),
    [
        (2, lambda: sampled(2, 6, noise=0.3)),
        (2, lambda: sampled(2, 6, condition_number=1000)),
        (10, lambda: sampled(10, 2, condition_number=1)),
        (2, lambda: sampled(2, 6, noise=0.1, dtype=complex)),
        (3, lambda: lrr.random_sensing(KEY, (20, 16), 3, 400, noise=1.0)),
        (2, lambda: lrr.random_one_bit(KEY, (120, 120), 2, 14_000)),
    ],
)
def test_the_rank_is_found_and_the_fit_is_that_at_this_rank(rank, make):
    problem, _ = make()
    chosen = lrr.solve(KEY, problem)
    assert chosen.rank == chosen.factors.u.shape[1] == rank
    assert f"at rank {rank}," in repr(chosen)
    assert_array_equal(chosen.factors.u, lrr.solve(KEY, problem, rank).factors.u)


def test_under_vmap_the_spare_columns_are_zero_and_too_few_are_reported():
    def trial(key):
        problem, truth = sampled(3, 5, key, noise=0.2)
        result = lrr.solve(key, problem)
        return result, lrr.relative_error(result.factors, truth)

    results, errors = lrr.run_trials(trial, KEY, 4)
    assert_array_equal(results.rank, 3)
    assert "at rank 3 of 16" in repr(results)
    assert not results.factors.u[..., 3:].any()
    assert_allclose(results.noise, 0.2, rtol=0.08)
    assert errors.max() < 0.1
    assert jax.jit(lrr.solve)(KEY, sampled(18, 2)[0]).status == lrr.Status.OUT_OF_BUDGET


def test_with_outliers_and_for_a_signal():
    problem, _ = sampled(2, 10)
    values, wrong = applications.corrupted(0, np.asarray(problem.values), 0.1)
    problem = lrr.completion(problem.operator.rows, problem.operator.cols, values, (80, 70))
    result = lrr.solve(KEY, problem, robust=True)
    assert result.rank == 2
    assert_array_equal(result.outliers, wrong)
    problem, signal = applications.phase_retrieval(0, 32, 128)
    result = jax.jit(lrr.solve)(KEY, problem)
    assert result.rank == 1
    assert lrr.relative_error(result.factors, signal @ signal.T) < 1e-8


def test_a_start_is_the_first_attempt_and_a_poor_one_is_not_the_last():
    problem, truth = sampled(2, 6)
    warm = lrr.solve(KEY, problem, start=truth)
    assert warm.exact
    assert warm.passes < lrr.solve(KEY, problem, 2).passes / 4
    stuck = lrr.Factors(truth.u.at[:, 1].set(0), truth.v.at[:, 1].set(0))
    for run in lrr.solve, jax.jit(lrr.solve):
        assert run(KEY, problem, start=stuck).exact


def test_bad_input_is_refused():
    problem, truth = sampled(2, 6)
    for match, options in [
        ("max_rank", {"max_rank": 0}),
        ("max_rank", {"max_rank": 3, "rank": 2}),
        ("needs the rank", {"ridge": [1.0, 2.0]}),
        ("rank 2, not 3", {"start": truth, "rank": 3}),
    ]:
        with pytest.raises(ValueError, match=match):
            lrr.solve(KEY, problem, **options)
