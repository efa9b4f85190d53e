"""What programs hold when they are lowered for other platforms. Few are compiled."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import lrr_jax as lrr
from lrr_jax import kernels
from lrr_jax.kernels import lapack, portable

pytestmark = pytest.mark.slow

KEY, SHAPE, RANK = jax.random.key(0), (12, 9), 5  # above rank 4, products go through XLA
RNG = np.random.default_rng(0)
U, V = (RNG.normal(size=(d, RANK)).astype("f4") for d in SHAPE)
ROWS, COLS = np.nonzero(RNG.random(SHAPE) < 0.8)
VALUES = RNG.normal(size=len(ROWS)).astype("f4")
DESIGN = RNG.normal(size=(len(ROWS), *SHAPE)).astype("f4")
FIXED = {"tolerance": 0, "max_passes": 3}  # which lets a gradient through


def sampled(y):
    return lrr.completion(ROWS, COLS, y, SHAPE)


def pair(y):
    return lrr.Factors(y[0] * U, V)


def measures(y):
    problem, a, b = sampled(y), pair(y), lrr.Factors(U, V)
    return (
        [f(a, b) for f in (lrr.relative_error, lrr.mean_squared_error, lrr.distance)],
        [f(problem, a) for f in (lrr.loss, lrr.objective, lrr.gradient_norm)],
        (a.matrix(), lrr.spikiness(a), lrr.row_norm_ball(1.0)(a)),
    )


def generators(y):
    return (
        lrr.random_sensing(KEY, SHAPE, 2, 9, correlation=y[0]),
        lrr.random_completion(KEY, SHAPE, 2, 9, condition_number=y[0]),
        lrr.random_one_bit(KEY, SHAPE, 2, 9, alpha=y[0]),
    )


def summed(function):
    def total(y):
        leaves = map(jnp.asarray, jax.tree.leaves(function(y)))
        return sum(x.sum() for x in leaves if x.dtype == y.dtype)

    return total


DIFFERENTIABLE = {
    "measures": measures,
    "generators": generators,
    "initialize": lambda y: lrr.initialize(sampled(y), RANK),
    "svrg": lambda y: lrr.svrg(KEY, lrr.sensing(DESIGN, y), pair(y), **FIXED).factors,
    "gradient_descent": lambda y: (
        lrr.gradient_descent(sampled(y), pair(y), precondition=True, **FIXED).factors
    ),
}
PROGRAMS = {name: jax.value_and_grad(summed(f)) for name, f in DIFFERENTIABLE.items()} | {
    "minimize": lambda y: lrr.minimize(KEY, sampled(y), pair(y), optax.sgd(0.1)),
    "solve": lambda y: lrr.solve(KEY, sampled(y), RANK),
    "variational": lambda y: lrr.variational(KEY, lrr.one_bit(ROWS, COLS, y, SHAPE), 2),
}


def lowered(function, platform, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", PROGRAMS)
def test_an_export_for_cuda_has_full_precision_and_no_cpu_calls(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(VALUES).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert not re.findall(r"@(lrr|lapack)_\w+", text)


def test_an_export_for_several_platforms_runs_without_the_cpp():
    def both(y):
        return jax.value_and_grad(lrr.loss, 1)(sampled(y), pair(y)), lapack.qr(y[0] * U)

    ys = np.stack([VALUES, 2 * VALUES])
    exported = jax.export.export(jax.jit(jax.vmap(both)), platforms=["tpu", "cpu", "cuda"])(ys)
    assert "@lrr_" not in exported.mlir_module()
    (losses, gradients), (q, r) = exported.call(ys)
    for n, y in enumerate(ys):
        misfit = np.zeros(SHAPE)
        misfit[ROWS, COLS] = (y[0] * U @ V.T)[ROWS, COLS] - y
        assert_allclose(losses[n], (misfit**2).sum() / 2 * misfit.size / len(y), rtol=1e-5)
        assert_allclose(gradients.u[n], misfit @ V * misfit.size / len(y), atol=1e-4)
        assert_allclose(np.matmul(q[n], r[n]), y[0] * U, atol=1e-5)


def test_the_cpp_serves_the_cpu_and_only_the_cpu():
    def loss(y):
        return lrr.loss(sampled(y), pair(y))

    assert ("@lrr_sample" in lowered(loss, "cpu", VALUES)) == (lrr.backend() == "native")
    assert "@lrr_" not in lowered(loss, "tpu", VALUES)


@pytest.mark.parametrize(("platform", "loops"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_gets_small_chunks_and_one_matrix_at_a_time(platform, loops):
    index = np.zeros(100_000, np.int32)

    def trial(key):
        return jax.random.key_data(key)[0] * jnp.ones(100_000, jnp.uint32)

    gradient = jax.grad(lambda u: kernels.sample(index, index, u, V).sum())
    assert ("stablehlo.while" in lowered(gradient, platform, U)) == loops
    gradient = jax.vmap(jax.grad(lambda u: lapack.triangle(u).sum()))
    stacked = re.search(r"geqrf.*tensor<3x12x5", lowered(gradient, platform, np.stack([U] * 3)))
    assert (stacked is None) == loops
    sweep = lowered(lambda key: lrr.run_trials(trial, key, 30), platform, KEY)
    assert ("tensor<15x2x100000xui32>" in sweep) == loops


def test_a_scope_for_x64_may_end_before_the_program_is_lowered():
    with jax.enable_x64():
        u = 1 + 1e-12 * np.arange(4.0)[:, None]
        traced = jax.jit(lambda u: kernels.moments(u, 0 * u)[:, 0]).trace(u)
    assert "f32" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.usefixtures("x64")
def test_derivatives_of_every_order_are_those_of_the_definition():
    rows, cols, v = ROWS.astype("i4"), COLS.astype("i4"), jnp.asarray(V, float)

    def derivatives(path, factorise):
        def cost(u):
            spread = path.spread(rows, cols, path.sample(rows, cols, u, v) ** 2, v, len(u))
            return jnp.log(factorise(path.two_sided(spread @ v.T, u, v)[0])[1]).sum()

        curvature = jax.grad(lambda u: jax.jvp(cost, (u,), (u**2,))[1])
        return jax.jit(jax.vmap(curvature))(np.stack([U, U + 1]).astype(float))

    expected = derivatives(portable, lambda x: jnp.linalg.svd(x, full_matrices=False))
    assert_allclose(derivatives(kernels, lapack.svd), expected, rtol=1e-7, atol=1e-9)
