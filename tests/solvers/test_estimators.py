"""The gradient estimators against their definitions in NumPy, and one as a user would write it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from reference import case

import lrr_jax as lrr
from lrr_jax import estimators
from lrr_jax.solvers.first_order.batches import draw, partition

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, STEP, BATCHES, STEPS, EPOCHS = jax.random.key(0), 0.005, 5, 10, 3
LAYOUT = {"batch_size": 20, "inner_steps": STEPS}


def in_numpy(c, name):
    """Z = [U; V] after each epoch."""
    layout_key, order_key = jax.random.split(KEY)
    batches = [row[row < 83] for row in np.asarray(partition(layout_key, c.problem, BATCHES))]

    def gradient(z, i=None):
        u, v = z[:12], z[12:]
        g = c.gradient(u @ v.T) if i is None else c.gradient(u @ v.T, batches[i], BATCHES)
        return np.vstack([g @ v, g.T @ u])

    z = reference = np.vstack(c.start)
    table, estimate, ends = [gradient(z, i) for i in range(BATCHES)], 0, []
    for epoch in range(EPOCHS):
        key, previous = jax.random.fold_in(jax.random.fold_in(KEY, 2), epoch), z
        for t, i in enumerate(draw(order_key, epoch, BATCHES, STEPS)[0]):
            if name == "sgd":
                estimate = gradient(z, i)
            elif name == "momentum":
                estimate = 0.5 * estimate + gradient(z, i)
            elif name == "saga":
                estimate = gradient(z, i) - table[i] + np.mean(table, axis=0)
                table[i] = gradient(z, i)
            elif name == "sarah":
                estimate = gradient(z, i) - gradient(previous, i) + estimate if t else gradient(z)
            elif name == "loopless_svrg":
                estimate = gradient(z, i) - gradient(reference, i) + gradient(reference)
                if jax.random.bernoulli(jax.random.fold_in(key, t), 1 / BATCHES):
                    reference = z
            skew = (z[:12].T @ z[:12] - z[12:].T @ z[12:]) / 2
            previous, z = z, z - STEP * (estimate + np.vstack([z[:12] @ skew, -z[12:] @ skew]))
        ends.append(z)
    return ends


SHIPPED = {
    "sgd": estimators.sgd(),
    "momentum": estimators.momentum(estimators.sgd(), 0.5),
    "saga": estimators.saga(),
    "sarah": estimators.sarah(),
    "loopless_svrg": estimators.loopless_svrg(),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_iterates_equal_numpy(name):
    c = case("completion")
    method = lrr.methods.descend(KEY, c.problem, SHIPPED[name], step_size=STEP, **LAYOUT)
    state = method.init(c.start)
    for expected in in_numpy(c, name):
        state = method.step(state)
        assert_allclose(np.vstack(state.factors), expected, atol=1e-11)
    reads = {"sarah": 2, "loopless_svrg": 3}.get(name, 1)
    assert state.passes == EPOCHS * (1 + reads * STEPS / BATCHES) + (name == "saga")


def test_optax_takes_an_estimators_gradient():
    c, options = case("completion"), {"estimator": SHIPPED["saga"], "max_passes": 10, **LAYOUT}
    result = lrr.minimize(KEY, c.problem, c.start, optax.sgd(STEP), **options)
    assert_allclose(np.vstack(result.factors), in_numpy(c, "saga")[-1], atol=1e-11)


@pytest.mark.parametrize("name", ["sgd", "momentum", "sarah", "loopless_svrg"])
def test_the_adapted_step_recovers_with_no_tuning(name):
    problem, truth = lrr.random_completion(KEY, (30, 25), 2, 500)
    estimator = estimators.momentum() if name == "momentum" else SHIPPED[name]
    result = lrr.descend(KEY, problem, lrr.initialize(problem, 2), estimator)
    assert result.exact
    assert lrr.relative_error(result.factors, truth) < 1e-7


def hybrid(loss, snapshot, draw, factors, memory):
    """A mean of the SARAH and the SVRG estimate."""
    previous, estimate = memory
    current = loss.gradient(factors, draw.batch)
    sarah = current - loss.gradient(previous, draw.batch) + estimate
    svrg = current - loss.gradient(snapshot.factors, draw.batch) + snapshot.gradient
    estimate = (sarah + svrg) / 2
    return estimate, (factors, estimate)


def test_a_users_estimator_gets_steps_stopping_history_and_vmap():
    estimator = lrr.Estimator(hybrid, lambda loss, at: (at.factors, at.gradient), reads=3)

    def trial(key):
        problem, truth = lrr.random_completion(key, (30, 25), 2, 500)
        result = lrr.descend(key, problem, lrr.initialize(problem, 2), estimator)
        return result, lrr.relative_error(result.factors, truth)

    results, errors = jax.jit(jax.vmap(trial))(jax.random.split(KEY, 3))
    assert results.exact.all()
    assert errors.max() < 1e-7
    assert results.passes.max() < 1000
    assert np.diff(results.history.objective).max() < 1e-12


def test_misuse_names_its_cause():
    c = case("completion")

    def run(estimate, **options):
        return lrr.descend(KEY, c.problem, c.start, lrr.Estimator(estimate), **options)

    with pytest.raises(TypeError, match=r"must be an lrr\.Estimator"):
        lrr.descend(KEY, c.problem, c.start, estimators.saga)
    with pytest.raises(ValueError, match="reads no batch"):
        lrr.descend(KEY, c.problem, c.start, estimators.momentum(), batch_size=5)
    with pytest.raises(ValueError, match="decay must be"):
        estimators.momentum(decay=1.0)
    with pytest.raises(TypeError, match=r"must return \(gradient, memory\)"):
        run(lambda loss, snapshot, draw, z, memory: loss.gradient(z))
    with pytest.raises(TypeError, match="memory"):
        run(lambda loss, snapshot, draw, z, memory: (loss.gradient(z), z))
    wrong = run(lambda loss, snapshot, draw, z, memory: (z * jnp.nan, memory))
    assert wrong.status == lrr.Status.STALLED
