import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import case
from scipy import linalg, stats

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def pair(seed, rank=3):
    rng = np.random.default_rng(seed)
    return lrr.Factors(rng.normal(size=(11, rank)), rng.normal(size=(7, rank)))


@pytest.mark.parametrize("seed", range(4))
def test_metrics_equal_their_dense_definitions(seed):
    a, b, other = pair(seed), pair(seed + 10), pair(seed + 20, rank=5)
    gap = other.matrix() - b.matrix()
    assert_allclose(lrr.relative_error(other, b), np.linalg.norm(gap) / np.linalg.norm(b.matrix()))
    assert_allclose(lrr.mean_squared_error(other, b), np.mean(gap**2))
    rotation = linalg.orthogonal_procrustes(np.vstack(b), np.vstack(a))[0]
    assert_allclose(lrr.distance(a, b), np.linalg.norm(np.vstack(a) - np.vstack(b) @ rotation))
    assert_allclose(lrr.spikiness(a), abs(a.matrix()).max() / np.sqrt(np.mean(a.matrix() ** 2)))


def test_a_dense_matrix_serves_for_factors():
    a, b = pair(0), pair(1)
    dense = np.asarray(b.matrix())
    for metric in lrr.relative_error, lrr.mean_squared_error:
        assert_allclose([metric(a, dense), metric(a.matrix(), b)], metric(a, b))
    u, s, vt = np.linalg.svd(dense)
    assert_allclose(
        lrr.distance(a, dense), lrr.distance(a, (u[:, :3] * s[:3] ** 0.5, vt[:3].T * s[:3] ** 0.5))
    )
    assert_allclose(lrr.spikiness(dense.T), lrr.spikiness(b))
    assert_allclose(lrr.relative_error(np.ones((2, 2)), [[1, 1], [1, -1]]), 1)


def test_metrics_are_accurate_near_rounding():
    truth, turn = pair(0), stats.ortho_group.rvs(3, random_state=0)
    near = lrr.Factors((1 + 1e-13) * truth.u @ turn, truth.v @ turn)
    assert_allclose(lrr.relative_error(near, truth), 1e-13, rtol=0.02)
    assert lrr.distance(near, truth) < 1e-12


def test_metrics_refuse_other_shapes():
    with pytest.raises(ValueError, match="one matrix shape"):
        lrr.relative_error(pair(0), pair(0)[::-1])
    with pytest.raises(ValueError, match="equal ranks"):
        lrr.distance(pair(0), pair(0, rank=2))


@pytest.mark.parametrize("alpha", [0.1, 1.0, 8.0])
def test_link_constants_equal_the_closed_forms(alpha):
    expected = np.exp(alpha) / (1 + np.exp(alpha)) ** 2, 1 / 4, 1
    assert_allclose(lrr.link_constants(lrr.logistic(), alpha), expected)
    z = alpha / 2
    steepness = stats.norm.pdf(z) / (stats.norm.cdf(z) * stats.norm.sf(z)) / 2
    assert_allclose(lrr.link_constants(lrr.probit(2.0), alpha).steepness, steepness)


def test_rates():
    order = 2 * 100 * np.log(100) / (2000 / 8000)
    assert_allclose(lrr.sensing_rate((80, 100), 2, [500, 1000], 0.5), [0.1, 0.05])
    assert_allclose(lrr.completion_rate((100, 80), 2, 2000, 0.5, 3), 9 * order)
    assert_allclose(lrr.one_bit_rate((100, 80), 2, 2000, lrr.logistic(), 0.5), order)


@pytest.mark.parametrize("model", ["sensing", "probit"])
def test_gradient_norm_is_the_largest_singular_value(model):
    c = case(model)
    expected = np.linalg.norm(c.gradient(c.start.matrix()), 2)
    assert_allclose(lrr.gradient_norm(c.problem, c.start), expected)


@pytest.mark.parametrize(("count", "chunk_size"), [(1, None), (7, None), (7, 2), (30, 100)])
def test_run_trials_equals_a_loop(count, chunk_size):
    def trial(key, scale):
        return {"x": scale * jax.random.normal(key, (3,)), "bits": jax.random.key_data(key)}

    def sweep(scale):
        return lrr.run_trials(trial, KEY, count, scale, chunk_size=chunk_size)

    each = [trial(key, 2.0) for key in jax.random.split(KEY, count)]
    for found in (sweep(2.0), jax.jit(sweep)(2.0)):
        for name in ("x", "bits"):
            assert_allclose(found[name], [one[name] for one in each])
    assert_allclose(jax.grad(lambda s: sweep(s)["x"].sum())(2.0), found["x"].sum() / 2)


def test_run_trials_traces_once():
    traces = []

    def trial(key, scale):
        traces.append(1)
        return scale * jax.random.normal(key)

    for seed in range(3):
        lrr.run_trials(trial, jax.random.key(seed), 30, float(seed))
    assert len(traces) == 1


def test_run_trials_chunks_large_trials():
    def trial(key):
        return jnp.sort(jax.random.normal(key, (2**22,)))[0]

    sweep = jax.jit(lambda key: lrr.run_trials(trial, key, 100))
    assert sweep.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 10 * 8 * 2**22


@pytest.mark.parametrize(
    ("solver", "grid"),
    [(lrr.svrg, {"batch_sizes": [100], "inner_steps": [1, 14]}), (lrr.gradient_descent, {})],
)
@pytest.mark.slow
def test_tuned_settings_converge_fast_on_another_problem(solver, grid):
    (problem, _), (other, truth) = (
        lrr.random_completion(key, (40, 30), 2, 700, condition_number=1.5)
        for key in jax.random.split(KEY)
    )
    tuning = lrr.tune(KEY, problem, 2, solver, **grid)
    assert np.isinf(tuning.scores[-1])
    assert tuning.best.get("inner_steps", 14) == 14
    head = [KEY] * (solver is lrr.svrg) + [other, lrr.initialize(other, 2)]
    options = {**tuning.best, "step_size": 0.7 * tuning.best["step_size"]}
    assert lrr.relative_error(solver(*head, max_passes=150, **options).factors, truth) < 1e-4


def test_tune_says_when_nothing_works():
    problem = case("completion").problem
    with pytest.raises(ValueError, match="every candidate diverged"):
        lrr.tune(KEY, problem, 2, lrr.gradient_descent, step_sizes=[1e3])
    with pytest.raises(ValueError, match="no batch_size"):
        lrr.tune(KEY, problem, 2, lrr.gradient_descent, batch_sizes=[10])


@pytest.mark.parametrize("metric", [lrr.relative_error, lrr.mean_squared_error])
def test_an_error_takes_keywords_and_compiles_ahead_of_time(metric):
    matrices = {"estimate": np.full((2, 2), 2.0, "f"), "truth": np.ones((2, 2), "f")}
    assert metric(**matrices) == pytest.approx(1)
    assert metric.lower(**matrices).compile()(**matrices) == pytest.approx(1)
