"""Solvers as `init` and `step`: runs that are split, stored or stepped by hand are the same run."""

import pickle

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import RANK, algorithm_2, case

import lrr_jax as lrr

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, ADAM = jax.random.key(3), optax.adam(1e-2)
RESTLESS = lrr.estimators.momentum(lrr.estimators.loopless_svrg(), 0.3)  # has memory, draws keys
METHODS = {
    "svrg": lambda problem: lrr.methods.svrg(KEY, problem, snapshot="random"),
    "descend": lambda problem: lrr.methods.descend(KEY, problem, RESTLESS),
    "gradient_descent": lambda problem: lrr.methods.gradient_descent(problem, precondition=True),
    "minimize": lambda problem: lrr.methods.minimize(KEY, problem, ADAM, batch_size=20),
    "gauss_newton": lambda problem: lrr.methods.gauss_newton(KEY, problem, RANK),
}


def assert_same(one, other):
    jax.tree.map(assert_array_equal, one, other)


@pytest.mark.parametrize("name", METHODS)
def test_ten_epochs_and_ten_more_are_twenty_bit_for_bit(name):
    c = case("completion")
    method = METHODS[name](c.problem)
    first = method.init(c.start)
    whole, result = lrr.methods.run(method, first, 20, tolerance=0)
    half, _ = lrr.methods.run(method, first, 10, tolerance=0)
    stored = pickle.loads(pickle.dumps(half))
    resumed, rest = lrr.methods.run(METHODS[name](c.problem), stored, 10, tolerance=0)
    assert_same(resumed, whole)
    assert_same(rest.history.objective, result.history.objective[10:])
    assert (whole.iteration, rest.iterations) == (20, 10)
    assert whole.objective < half.objective or name == "gauss_newton"


def test_steps_by_hand_are_those_of_the_solver():
    c = case("completion")
    result = lrr.svrg(KEY, c.problem, c.start, max_passes=20, metric=lambda z: z.matrix())
    method = lrr.methods.svrg(KEY, c.problem)
    state = method.init(c.start)
    for epoch in range(1, int(result.iterations) + 1):
        state = method.step(state)
        assert_allclose(state.factors.matrix(), result.history.metric[epoch], rtol=1e-10)
        assert_allclose(state.passes, result.history.passes[epoch])
    assert state.iteration > 4
    assert_allclose(state.objective, result.history.objective[-1])


def test_initialize_by_hand_is_algorithm_2():
    c = case("sensing")
    method = lrr.methods.initialize(c.problem, 5, step_size=0.2)
    state = method.step(method.step(method.init()))
    assert state.iteration == 3
    assert_allclose(state.factors.matrix(), algorithm_2(c, 5, 0.2, 3), atol=1e-10)


def test_solve_by_hand_takes_one_attempt_a_step():
    problem = case("completion").problem
    search = lrr.methods.solve(KEY, problem, RANK)
    state = search.init()
    while not state.finished:
        state = search.step(pickle.loads(pickle.dumps(state)))
    ours, whole = search.result(state), lrr.solve(KEY, problem, RANK)
    assert state.attempts >= 2
    assert ours.status == whole.status
    assert_allclose(ours.factors.matrix(), whole.factors.matrix(), atol=1e-6)


def test_a_loop_of_ones_own_runs_under_vmap_and_scan():
    c = case("completion")

    def trial(key):
        method = lrr.methods.svrg(key, c.problem)
        return jax.lax.fori_loop(0, 3, lambda _, state: method.step(state), method.init(c.start))

    states = jax.vmap(trial)(jax.numpy.stack([jax.random.key(9), KEY]))
    method = lrr.methods.svrg(KEY, c.problem)
    alone = method.step(method.step(method.step(method.init(c.start))))
    assert_allclose(states.factors.matrix()[1], alone.factors.matrix())
    assert np.ptp(states.objective) > 0


def test_misuse_names_its_cause():
    c = case("completion")
    method = lrr.methods.svrg(KEY, c.problem)
    with pytest.raises(TypeError, match="must come from the method's init"):
        method.step(c.start)
    with pytest.raises(ValueError, match="another problem"):
        lrr.methods.svrg(KEY, case("completion", 50).problem).step(method.init(c.start))
    with pytest.raises(TypeError, match="loop of your own"):
        lrr.methods.run(lrr.methods.initialize(c.problem, 2), None, 3)
    with pytest.raises(TypeError, match="max_passes"):
        lrr.methods.svrg(KEY, c.problem, max_passes=5)
