"""A researcher's own `init` and `step` get the loop, the history and the checks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def as_it_is(problem, start):
    return start


def scaled_gd(problem, z, eta=0.5):
    g = jax.grad(lrr.loss, 1)(problem, z)
    return z - eta * lrr.Factors(
        g.u @ jnp.linalg.inv(z.v.T @ z.v), g.v @ jnp.linalg.inv(z.u.T @ z.u)
    )


def problem_and_start(key=KEY):
    problem, truth = lrr.random_completion(key, (40, 30), 2, 900, condition_number=10)
    return problem, truth * 1.1


def test_the_steps_are_those_of_a_loop_by_hand_and_the_run_is_judged():
    problem, z = problem_and_start()
    method = lrr.methods.custom(problem, as_it_is, scaled_gd, passes=2)
    state, short = lrr.methods.run(method, method.init(z), 5)
    losses = [lrr.loss(problem, z)]
    for _ in range(5):
        z = jax.jit(scaled_gd)(problem, z)
        losses.append(lrr.loss(problem, z))
    assert_allclose(short.history.objective, losses)
    assert_allclose(state.own.u, z.u)
    assert (short.status, short.passes) == (lrr.Status.OUT_OF_BUDGET, 10)
    assert lrr.methods.run(method, state, 500)[1].exact


@pytest.mark.slow
def test_under_vmap_each_trial_has_its_own_status_and_a_state_may_hold_more():
    class Counted(NamedTuple):
        count: jax.Array
        factors: lrr.Factors

    def step(eta, problem, state):
        return Counted(state.count + 1, scaled_gd(problem, state.factors, eta))

    def trial(eta):
        problem, start = problem_and_start()
        init, bound = lambda _, z: Counted(jnp.int32(0), z), jax.tree_util.Partial(step, eta)
        method = lrr.methods.custom(problem, init, bound)
        return lrr.methods.run(method, method.init(start), 300)

    states, results = jax.vmap(trial)(jnp.array([0.5, 1e-4, 0.0, 1e4]))
    names = [lrr.Status(int(x)).name for x in results.status]
    assert names == ["CONVERGED", "OUT_OF_BUDGET", "STALLED", "DIVERGED"]
    assert_array_equal(states.own.count, results.iterations)
    assert np.isfinite(results.factors.u).all()


def test_a_state_without_factors_or_of_another_shape_is_refused():
    problem, start = problem_and_start()
    with pytest.raises(TypeError, match="must be Factors"):
        lrr.methods.custom(problem, lambda _, z: {"z": z}, as_it_is).init(start)
    method = lrr.methods.custom(problem, as_it_is, lambda _, z: (z, 1.0))
    with pytest.raises(TypeError, match="like that of init"):
        method.step(method.init(start))
