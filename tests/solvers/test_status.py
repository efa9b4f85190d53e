"""Failure is loud, and transformations change nothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from reference import SHAPE, algorithm_1, case

import lrr_jax as lrr
from lrr_jax import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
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


def test_with_no_tolerance_the_budget_is_spent_and_the_status_is_the_last_iterates():
    problem, truth = lrr.random_completion(KEY, SHAPE, 2, 83)

    def run(step_size, tolerance):
        start = lrr.Factors(1.1 * truth.u, truth.v)
        return lrr.gradient_descent(problem, start, step_size=step_size, tolerance=tolerance)

    for spend in (lambda step: run(step, 0)), (lambda step: jax.jit(run)(step, 0.0)):
        results = [spend(step) for step in (0.05, 1e-5, 1e-30)]
        assert [x.status for x in results] == [
            Status.CONVERGED,
            Status.OUT_OF_BUDGET,
            Status.STALLED,
        ]
        assert [(x.exact, x.passes) for x in results] == [(True, 3000), *[(False, 3000)] * 2]


def kinked(width, prediction, value):
    """The l1 loss; with a `width`, its corner is rounded off over that."""
    miss = prediction - value
    return jnp.where(width > 0, jnp.sqrt(miss**2 + jnp.maximum(width, 1e-100) ** 2), abs(miss))


@pytest.mark.parametrize("name", ["svrg", "gradient_descent", "solve"])
def test_a_kink_is_no_stationary_point(name):
    statuses = set()
    for seed, width, noise in itertools.product(range(3), (0.0, 1e-14), (0, 0.1)):
        clean, truth = lrr.random_completion(jax.random.key(seed), (30, 25), 2, 450, noise=noise)
        cells, loss = (clean.operator.rows, clean.operator.cols), Partial(kinked, width)
        problem = lrr.completion(*cells, clean.values, (30, 25), loss=loss)
        start = 2 if name == "solve" else lrr.initialize(problem, 2)
        options = {"max_attempts": 2} if name == "solve" else {}
        result = getattr(lrr, name)(
            *[KEY] * (name != "gradient_descent"), problem, start, **options
        )
        recovered = lrr.relative_error(result.factors, truth) < 1e-7
        assert recovered or result.status in (Status.STALLED, Status.OUT_OF_BUDGET)
        if not width:
            assert (result.status == Status.CONVERGED) == result.exact == recovered
        statuses.add(int(result.status))
    assert Status.STALLED in statuses


def test_a_schedule_counts_steps_as_optax_does_or_from_one_if_it_has_a_pole():
    c = case("completion")
    decay = optax.exponential_decay(0.02, 1, 0.7)
    for schedule, sizes in (
        (decay, 0.02 * 0.7 ** np.arange(6)),
        (lambda t: 0.02 / t, 0.02 / np.r_[1:7]),
    ):
        expected = c
        for size in sizes:
            expected = c._replace(start=algorithm_1(expected, size, [slice(None)], [[0]])[-1])
        options = {"batch_size": 83, "inner_steps": 3, "max_passes": 8}
        result = lrr.svrg(KEY, c.problem, c.start, step_size=schedule, **options)
        assert_allclose(np.vstack(result.factors), np.vstack(expected.start), atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: lrr.svrg(0, c.problem, c.start), r"pass jax.random.key\(0\)"),
        (lambda c: lrr.solve(c.problem, KEY, 2), "key, the first argument"),
        (lambda c: lrr.tune(None, c.problem, 2), "key, the first argument"),
        (lambda c: lrr.random_completion(3, SHAPE, 2, 50), r"jax.random.key\(3\)"),
        (lambda c: lrr.solve(jax.random.split(KEY), c.problem, 2), "one key"),
        (lambda c: lrr.initialize((c.problem, c.start), 2), r"pair \(problem, truth\)"),
        (lambda c: lrr.initialize(c.problem, 2, step_size=lambda t: 1), "must be a number"),
        (lambda c: lrr.gradient_descent(c.problem, np.ones(SHAPE)), "not an array of shape"),
        (lambda c: lrr.gradient_descent(c.problem, c.start, projection=2.0), "must be a function"),
        (lambda c: lrr.gradient_descent(c.problem, c.start, step_size=lambda t: -1), "first step"),
        (lambda c: lrr.minimize(KEY, c.problem, c.start, optax.adam), r"optax.adam\(1e-2\)"),
        (lambda c: lrr.solve(KEY, c.problem, 2, ridge=[1, 2, 3]), "one number or 2"),
        (lambda c: lrr.loss(c.problem, lrr.Result(c.start, *[0] * 5)), "pass its .factors"),
        (lambda c: lrr.svrg(KEY, c.problem, lrr.Result(c.start, *[0] * 5)), "pass its .factors"),
    ],
)
def test_a_wrong_kind_of_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(case("completion"))
