"""Called directly a solver is several programs, and inside `jit` one. Both must agree."""

import threading

import jax
import numpy as np
import pytest

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.mark.slow
def test_restarts_and_the_ridge_are_the_same_inside_jit():
    problem, _ = lrr.random_completion(KEY, (30, 24), 2, 400, noise=0.3)
    staged, whole = (f(KEY, problem, 3) for f in (lrr.solve, jax.jit(lrr.solve, static_argnums=2)))
    assert staged.ridge.min() > 0
    assert staged.history.passes[0] > 0  # so it was not the first attempt
    assert staged.status == whole.status
    np.testing.assert_allclose(staged.factors.matrix(), whole.factors.matrix(), atol=1e-4)


def test_a_method_shares_the_sensing_matrices_of_its_problem():
    rng = np.random.default_rng(0)
    problem = lrr.sensing(rng.normal(size=(300, 20, 20)), rng.normal(size=300))
    for method in lrr.methods.svrg(KEY, problem), lrr.methods.solve(KEY, problem, 1):
        assert method.problem.operator.matrices is problem.operator.matrices


@pytest.fixture
def compiled():
    """The name of each program that XLA compiles, and whether the test's thread waited for it."""
    found, caller = [], threading.current_thread()

    def note(event, _seconds, fun_name=None, **_):
        if "backend_compile" in event:
            found.append((fun_name, threading.current_thread() is caller))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("loop", ["_epochs", "_descended"])
def test_the_stages_compile_in_the_background_and_only_once(loop, compiled):
    problem, truth = lrr.random_completion(KEY, (23, 19), 1, 301)
    solver, third = (lrr.svrg, truth * 1.1) if loop == "_epochs" else (lrr.solve, 1)
    for _ in range(2):
        assert solver(KEY, problem, third).exact
    assert [waited for name, waited in compiled if loop in name] == [False]


@pytest.mark.slow
def test_data_that_are_bound_to_a_device_compile_only_once_too(compiled):
    problem, _ = lrr.random_completion(KEY, (23, 19), 1, 302)
    assert lrr.solve(KEY, jax.device_put(problem, jax.devices()[0]), 1).exact
    assert sum("_descended" in name for name, _ in compiled) == 1


@pytest.mark.slow
def test_a_metric_may_call_the_library_while_it_is_traced():
    problem, truth = lrr.random_completion(KEY, (23, 19), 1, 301)

    def metric(factors):
        with jax.core.eval_context():
            half = float(lrr.relative_error(truth._replace(u=truth.u / 2), truth))
        return half * lrr.relative_error(factors, truth)

    result = lrr.gradient_descent(problem, truth._replace(u=1.2 * truth.u), metric=metric)
    assert result.history.metric[0] == pytest.approx(0.1)
