"""Failure is loud, and transformations change nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import SHAPE, case

import lrr_jax as lrr
from lrr_jax import Status

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def test_each_trial_has_its_own_status_and_vmap_equals_a_loop():
    c = case("completion")
    rows, cols = np.asarray(c.problem.operator.rows), c.problem.operator.cols

    def run(step_size, first_row, first_value):
        i, y = jnp.asarray(rows).at[0].set(first_row), jnp.asarray(c.values).at[0].set(first_value)
        return lrr.svrg(KEY, lrr.completion(i, cols, y, SHAPE), c.start, step_size=step_size)

    good = rows[0], c.values[0]
    inputs = {
        (0.02, *good): Status.CONVERGED,
        (1e-6, *good): Status.OUT_OF_BUDGET,
        (10.0, *good): Status.DIVERGED,
        (-1.0, *good): Status.INVALID_INPUT,
        (0.02, np.int32(12), good[1]): Status.INVALID_INPUT,
        (0.02, np.int32(-1), good[1]): Status.INVALID_INPUT,
        (0.02, good[0], np.nan): Status.INVALID_INPUT,
    }
    results = jax.jit(jax.vmap(run))(*map(jnp.array, zip(*inputs, strict=True)))
    assert_array_equal(results.status, list(inputs.values()))
    assert np.isfinite(np.hstack(results.factors)).all()
    assert not results.exact.any()  # the data are noisy
    for n, arguments in enumerate(list(inputs)[:3]):
        alone = run(*arguments)
        for batched, single in zip(*map(jax.tree.leaves, (results, alone)), strict=True):
            assert_allclose(batched[n], single, rtol=1e-7, atol=1e-9)


def test_the_history_repeats_its_last_record_and_a_looser_tolerance_stops_sooner():
    c = case("sensing")
    loose, tight = (lrr.gradient_descent(c.problem, c.start, tolerance=t) for t in (1e-3, 1e-9))
    assert loose.passes < tight.passes < 3000
    assert_array_equal(tight.history.passes[int(tight.iterations) :], tight.passes)
    assert (np.diff(tight.history.objective) < 1e-14).all()


def test_new_keys_data_and_steps_do_not_trace_again():
    traces = []

    def metric(factors):
        traces.append(1)
        return factors.u[0, 0]

    def run(seed):
        c = case("probit", seed=seed)
        ball = lrr.row_norm_ball(1.0 + seed)
        options = {"step_size": 0.01 / seed, "tolerance": 1e-3 / seed, "ridge": 0.1 * seed}
        lrr.svrg(
            jax.random.key(seed), c.problem, c.start, projection=ball, metric=metric, **options
        )
        return len(traces)

    assert 0 < run(1) == run(2) == run(3)


def test_all_zero_data_are_fitted_by_zero():
    problem = lrr.completion([0, 1, 2], [0, 1, 1], np.zeros(3), (3, 2))
    for result in (lrr.svrg(KEY, problem, lrr.initialize(problem, 1)), lrr.solve(KEY, problem, 1)):
        assert result.exact
        assert_array_equal(result.factors.matrix(), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, "step_size must be finite and positive"),
        ({"ridge": -1}, "ridge"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"batch_size": 0}, "batch_size"),
        ({"inner_steps": 2.5}, "inner_steps"),
        ({"max_passes": np.inf}, "max_passes"),
        ({"correction": "plain"}, "'paper' or 'snapshot'"),
        ({"snapshot": "random", "inner_steps": 1}, "never leaves"),
        ({"start": (np.ones((12, 2)), np.ones((8, 2)))}, "must have shapes"),
        ({"start": (np.ones((12, 2)), np.full((9, 2), np.nan))}, "start must be finite"),
        ({"start": (np.zeros((12, 2)), np.zeros((9, 2)))}, "saddle"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    c = case("completion")
    with pytest.raises(ValueError, match=message):
        lrr.svrg(KEY, c.problem, **{"start": c.start, **options})


@pytest.mark.parametrize("rank", [0, 10, 2.0, True])
@pytest.mark.parametrize("function", [lrr.initialize, lambda *args: lrr.solve(KEY, *args)])
def test_a_bad_rank_is_refused(function, rank):
    with pytest.raises(ValueError, match="rank must be"):
        function(case("completion").problem, rank)
