"""SVRG's defaults where observations are many: small batches, and epochs of a chosen length."""

import jax
import numpy as np
import pytest

import lrr_jax as lrr

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, SHAPE, SIZE = jax.random.key(0), (30, 24), 12_000


def posed(correlation, shape=SHAPE, size=SIZE):
    problem, truth = lrr.random_sensing(jax.random.key(5), shape, 2, size, correlation=correlation)
    return problem, truth, lrr.initialize(problem, 2)


@pytest.mark.parametrize(("correlation", "gain"), [(0.0, 1.3), (0.75, 2)])
def test_the_defaults_take_fewer_passes_than_32_batches(correlation, gain):
    problem, truth, start = posed(correlation)
    chosen, usual = (lrr.svrg(KEY, problem, start, batch_size=b) for b in (None, SIZE // 32))
    assert chosen.exact
    assert lrr.relative_error(chosen.factors, truth) < 1e-7
    assert gain * chosen.passes < usual.passes


def test_passes_count_the_steps_that_were_taken_and_keep_to_the_budget():
    def counting(loss, snapshot, draw, factors, steps):
        current, before = (loss.gradient(z, draw.batch) for z in (factors, snapshot.factors))
        return current - before + snapshot.gradient, steps + 1 / loss.batches

    problem, _, start = posed(0.75)
    estimator = lrr.Estimator(counting, lambda loss, snapshot: np.float64(0), reads=2)
    method = lrr.methods.descend(KEY, problem, estimator)
    states = [method.step(method.init(start))]  # whose passes include those of init
    for _ in range(8):
        states.append(method.step(states[-1]))
    read, passes = (np.diff([getattr(x, name) for x in states]) for name in ("memory", "passes"))
    kept = np.diff([x.objective for x in states]) < 0
    np.testing.assert_allclose(passes[kept], 1 + 2 * read[kept])
    assert len(np.unique(passes.round(6))) > 1

    assert 17 < lrr.svrg(KEY, problem, start, max_passes=20, tolerance=0).passes <= 20


def test_a_given_step_keeps_the_usual_batches_and_the_papers_correction():
    problem, _ = lrr.random_completion(KEY, (400, 300), 2, 110_000)
    start, options = lrr.initialize(problem, 2, iterations=1), {"step_size": 1e-4, "max_passes": 6}
    printed = {"batch_size": -(-problem.size // 32), "inner_steps": 64, "correction": "paper"}
    found, expected = (lrr.svrg(KEY, problem, start, **options, **x) for x in ({}, printed))
    np.testing.assert_array_equal(found.factors.u, expected.factors.u)


def test_the_papers_correction_gets_no_small_batches_where_it_is_dear():
    rows, cols = np.random.default_rng(0).integers(500, size=(2, 300_000))
    problem = lrr.completion(rows, cols, np.ones(300_000), (500, 500))
    chosen, paper = (lrr.methods.svrg(KEY, problem, correction=x) for x in (None, "paper"))
    assert chosen.layout.batches > paper.layout.batches == 32
    heavy_ball = lrr.estimators.momentum(lrr.estimators.svrg("paper"))
    assert lrr.methods.descend(KEY, problem, heavy_ball).layout.batches == 32


def test_trials_of_different_paces_match_their_own_runs_and_have_a_gradient():
    def error(correlation, ridge):
        problem, truth, start = posed(correlation, (12, 10), 3000)
        result = lrr.svrg(KEY, problem, start, ridge=ridge, max_passes=60, tolerance=0)
        return lrr.relative_error(result.factors, truth), result.history.passes

    correlations, ridge = np.array([0.0, 0.5]), 0.01
    with_slope = jax.value_and_grad(error, 1, has_aux=True)
    (errors, passes), slopes = jax.jit(jax.vmap(with_slope, (0, None)))(correlations, ridge)
    assert (passes[0] != passes[1]).any()
    np.testing.assert_allclose(errors, [error(c, ridge)[0] for c in correlations], rtol=1e-3)
    np.testing.assert_allclose(slopes * ridge, errors, rtol=0.05)  # a small ridge's bias is linear


@pytest.mark.parametrize("estimator", [lrr.estimators.svrg, lrr.estimators.full_gradient])
def test_a_gradient_through_the_solver_keeps_no_copy_of_the_data_for_each_epoch(estimator):
    def error(ridge, problem, truth, start):
        options = {"ridge": ridge, "max_passes": 40, "tolerance": 0}
        result = lrr.descend(KEY, problem, start, estimator(), **options)
        return lrr.relative_error(result.factors, truth)

    program = jax.jit(jax.grad(error)).lower(0.01, *jax.eval_shape(posed, 0.5))
    memory = program.compile().memory_analysis()
    assert memory.temp_size_in_bytes < 5 * memory.argument_size_in_bytes
