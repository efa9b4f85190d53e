import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from reference import MODELS, case
from scipy import special, stats

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.mark.parametrize("model", MODELS)
def test_loss_and_objective_are_scaled_as_in_the_paper(model):
    c = case(model)
    u, v = c.start
    assert_allclose(lrr.loss(c.problem, c.start), c.loss(u @ v.T))
    penalty = np.sum((u.T @ u - v.T @ v) ** 2) / 8
    assert_allclose(lrr.objective(c.problem, c.start), c.loss(u @ v.T) + penalty)


@pytest.mark.parametrize("model", MODELS)
def test_the_solvers_gradient_is_autodiff_of_the_objective(model):
    c = case(model)
    method = lrr.methods.gradient_descent(c.problem, step_size=1.0)
    ours = c.start - method.step(method.init(c.start)).factors
    assert_allclose(np.vstack(ours), np.vstack(jax.grad(lrr.objective, 1)(c.problem, c.start)))


def test_a_custom_loss_and_weights():
    def quartic(prediction, value):
        return (prediction - value) ** 4

    problem = lrr.completion(
        [0, 1, 1], [0, 0, 1], [3.0, 0, 7], (2, 2), loss=quartic, weights=[1, 3, 0]
    )
    ones = lrr.Factors(np.ones((2, 1)), np.ones((2, 1)))
    assert_allclose(lrr.loss(problem, ones), 4 * (16 + 3 * 1) / 4)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 2e-4), (np.float64, 1e-9)])
def test_links_hold_far_into_the_tails(dtype, accuracy):
    x = np.array([-1e4, -300, -40, -4.1, -3.9, -1, 0, 2, 9, 1e4])
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(x, 25) / np.sqrt(2))
    far = -1 + 1 / x[:2] ** 2 - 6 / x[:2] ** 4  # where hazard + x cancels
    expected = {
        lrr.probit(): [special.log_ndtr(x), hazard, [*far, *(-hazard * (hazard + x))[2:]]],
        lrr.logistic(): [
            special.log_expit(x),
            special.expit(-x),
            -special.expit(x) * special.expit(-x),
        ],
    }
    for function, derivatives in expected.items():
        for wanted in derivatives:
            found = jax.jit(jax.vmap(function))(x.astype(dtype))
            assert_allclose(found, wanted, rtol=accuracy, atol=accuracy * 1e-3)
            function = jax.grad(function)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: lrr.completion([0, 3], [0, 1], [1.0, 2], (3, 2)),
            "rows has an index out of range",
        ),
        (
            lambda: lrr.completion([0, 1], [0, -1], [1.0, 2], (3, 2)),
            "cols has an index out of range",
        ),
        (lambda: lrr.completion([2**32], [0], [1.0], (3, 2)), "out of range"),
        (lambda: lrr.completion([0.5], [0], [1.0], (3, 2)), "must be integers"),
        (lambda: lrr.completion([0, 1], [0, 1], [1, np.nan], (3, 2)), "finite.*position 1"),
        (lambda: lrr.completion([0, 1], [0], [1.0, 2], (3, 2)), "unequal lengths"),
        (lambda: lrr.completion([], [], [], (3, 2)), "no observations"),
        (lambda: lrr.completion([0], [0], ["1"], (3, 2)), "must hold numbers"),
        (lambda: lrr.completion([0], [0], [1.0], (3,)), "shape must be"),
        (lambda: lrr.completion([0], [0], [1.0], (3, 2), weights=[-1]), "negative"),
        (lambda: lrr.completion([0], [0], [1.0], (3, 2), loss=lambda p, y: p[None]), "scalar"),
        (lambda: lrr.one_bit([0, 1], [0, 1], [1, 0], (3, 2)), r"\+1 or -1"),
        (lambda: lrr.sensing(np.ones((3, 2, 2)), [1.0, 2]), "unequal lengths"),
        (lambda: lrr.sensing(np.full((1, 2, 2), np.inf), [1.0]), "matrices must be finite"),
        (lambda: lrr.probit(0), "sigma"),
        (lambda: lrr.random_sensing(KEY, (3, 2), 1, 7, dtype=jnp.bfloat16), "not bfloat16"),
        (lambda: lrr.random_completion(KEY, (3, 2), 1, 7), "distinct entries"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("shape", [(12, 9), (100_000, 90_000)])
def test_generated_entries_are_distinct_and_true(shape):
    problem, truth = lrr.random_completion(KEY, shape, 2, 60, condition_number=7.0)
    rows, cols = np.asarray(problem.operator.rows), np.asarray(problem.operator.cols)
    assert len(set(zip(rows, cols, strict=True))) == 60
    assert_allclose(problem.values, np.sum(truth.u[rows] * truth.v[cols], axis=1))
    values = np.sqrt(np.prod(shape)) * np.diag([1, 1 / 7])
    for factor in truth:
        assert_allclose(factor.T @ factor, values, atol=1e-7)


def test_generators_take_traced_noise_under_vmap():
    def deviation(key, noise):
        problem, truth = lrr.random_sensing(key, (5, 4), 2, 4000, noise=noise)
        return jnp.sqrt(2 * lrr.loss(problem, truth))

    noise = jnp.array([0, 0.5, 2])
    found = jax.jit(jax.vmap(deviation))(jax.random.split(KEY, 3), noise)
    assert_allclose(found, noise, rtol=0.05, atol=1e-12)


def test_float32_matrices_are_not_widened_and_lose_nothing():
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((200, 9, 7), np.float32)
    truth = rng.standard_normal((9, 2)) @ rng.standard_normal((2, 7))
    problem = lrr.sensing(matrices, np.tensordot(matrices, truth))
    assert (problem.operator.matrices.dtype, problem.dtype) == (np.float32, np.float64)
    result = lrr.gradient_descent(problem, lrr.initialize(problem, 2), tolerance=1e-14)
    assert_allclose(result.factors.matrix(), truth, atol=1e-11)


def test_a_correlated_design_has_the_stated_covariance():
    problem, _ = lrr.random_sensing(KEY, (3, 2), 1, 40_000, correlation=-0.6)
    left, right = ((-0.6) ** abs(np.subtract.outer(range(d), range(d))) for d in (3, 2))
    assert_allclose(np.cov(problem.operator.matrices.T), np.kron(left, right), atol=0.03)


def test_generated_signs_follow_the_link():
    problem, truth = lrr.random_one_bit(KEY, (200, 150), 2, 30_000, alpha=2.0)
    x = np.asarray(truth.matrix())
    assert_allclose(abs(x).max(), 2)
    x = x[problem.operator.rows, problem.operator.cols]
    agree = np.mean(np.sign(x) == problem.values)
    assert_allclose(agree, special.ndtr(abs(x) / 0.5).mean(), atol=0.01)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (jax.nn.sigmoid, "pass its logarithm"),
        (jax.scipy.stats.norm.cdf, "pass its logarithm"),
        (jax.scipy.stats.norm.logpdf, "symmetric"),
        (lambda x: jnp.log(-jnp.expm1(-jnp.exp(x))), "symmetric"),
        (lambda x: jax.nn.log_sigmoid(jnp.where(x > 0, 1e-4, 2e-4) * x), "symmetric"),
        (special.log_expit, "jax.numpy"),
        (lrr.probit, r"pass lrr.probit\(\)"),
        ("probit", "must be a function"),
    ],
)
def test_what_is_no_link_is_refused_also_under_jit(link, message):
    uses = (
        lambda: lrr.one_bit([0], [0], [1.0], (1, 1), link),
        lambda: jax.eval_shape(lambda y: lrr.one_bit([0], [0], y, (1, 1), link), np.ones(1)),
        lambda: lrr.random_one_bit(KEY, (3, 2), 1, 4, link=link),
        lambda: lrr.link_constants(link, 1.0),
    )
    for use in uses:
        with pytest.raises((TypeError, ValueError), match=message):
            use()


def shifted_cauchy(shift, x):
    return jnp.log(0.5 + jnp.arctan(x + shift) / jnp.pi)


def test_a_link_of_ones_own_gives_its_likelihood_and_a_traced_one_is_checked():
    def build(shift):
        return lrr.one_bit([0], [0], [-1.0], (1, 1), Partial(shifted_cauchy, shift))

    assert_allclose(lrr.loss(build(0.0), np.full((1, 1), 2.0)), -stats.cauchy.logsf(2.0))
    assert jax.jit(jax.vmap(build))(np.array([0.0, 1.0])).valid.tolist() == [True, False]


def test_anything_may_stand_at_a_weight_of_zero():
    weights, x = np.array([2.0, 0]), np.full((2, 2), 3.0)
    matrices = np.array([np.eye(2), np.full((2, 2), np.nan)])
    builders = {
        8: lambda w: lrr.completion([0, -1], [0, 7], [1, np.nan], (2, 2), weights=w),
        4 * np.logaddexp(0, -3): lambda w: lrr.one_bit([0, 1], [0, 1], [1, 0], (2, 2), weights=w),
        12.5: lambda w: lrr.sensing(matrices, [1, np.inf], weights=w),
    }
    for expected, build in builders.items():
        for problem in build(weights), jax.jit(build)(weights):
            assert problem.valid
            assert_allclose(lrr.loss(problem, x), expected)
        with pytest.raises(ValueError, match="position 1"):
            build(np.ones(2))


def aligned(array):
    """A copy that starts where JAX would share its memory."""
    memory = np.zeros(array.nbytes + 64, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % 64)
    copy[...] = array
    return copy


def test_a_problem_keeps_its_data_when_the_caller_reuses_the_buffers():
    index, ones = aligned(np.ones(64, np.int32)), aligned(np.ones(64))
    matrices, sigma = aligned(np.ones((64, 2, 2))), aligned(np.array(1.0))
    view = ones.view()
    view.flags.writeable = False
    problems = [
        lrr.completion(index, index, view, (2, 2), weights=pd.Series(ones, copy=False)),
        lrr.completion(index, index, ones, (2, 2), loss=Partial(lambda s, x, y: s * x * y, sigma)),
        lrr.one_bit(index, index, memoryview(ones), (2, 2), lrr.probit(sigma)),
        lrr.sensing(matrices, ones, weights=ones),
    ]
    before = [np.array(leaf) for leaf in jax.tree.leaves(problems)]
    for buffer in index, ones, matrices, sigma:
        buffer[...] = 0
    for leaf, expected in zip(jax.tree.leaves(problems), before, strict=True):
        assert_allclose(leaf, expected, rtol=0)
