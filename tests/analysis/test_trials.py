"""`run_trials` takes whatever `jax.vmap` takes."""

import dataclasses
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lrr_jax as lrr

pytestmark = pytest.mark.slow

KEY, COUNT = jax.random.key(0), 7
KEYS = jax.random.split(KEY, COUNT)


def draw(key):
    """A number below 1 that takes next to nothing to compile."""
    return (jax.random.key_data(key)[0] % 1000).astype(jnp.float32) / 1000


DRAWS = np.asarray(jax.random.key_data(KEYS))[:, 0] % 1000 / 1000


def sweep(trial, *args, **options):
    return lrr.run_trials(trial, KEY, COUNT, *args, **options)


def test_two_svds_in_a_trial_do_not_deadlock():
    code = """if True:
        import jax, numpy as np, lrr_jax as lrr
        pair = np.random.default_rng(0).normal(size=(2, 100, 80))
        def trial(key):
            scale = 1.0 + jax.random.key_data(key)[0] % 2
            return [jax.numpy.linalg.svd(scale * x)[1][0] / scale for x in pair]
        for seed in range(6):
            found = lrr.run_trials(trial, jax.random.key(seed), 30)
            assert np.allclose(np.transpose(found), np.linalg.norm(pair, 2, (1, 2)), rtol=1e-4)
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


MATRIX = np.float32([[3, 1, 0], [1, 4, 1], [0, 1, 5]])


def factorising(key, scale):
    """LAPACK in a loop, on a stack, behind a derivative rule and in a linear solve."""
    x = (scale + draw(key)) * jnp.eye(3) + MATRIX
    roots = jax.lax.map(jnp.linalg.cholesky, jnp.stack([x, 4 * x]))
    values = jnp.linalg.eigvalsh(jnp.stack([x, 2 * x]))
    return roots[1, 0, 0] + values.sum() + jnp.linalg.slogdet(x)[1] + jnp.linalg.solve(x, x[0])[0]


def test_no_lapack_call_takes_a_stack_even_under_grad():
    total = jax.jit(jax.value_and_grad(lambda scale: sweep(factorising, scale).sum())).lower(1.0)
    calls = re.findall(r"custom_call @lapack_.*", total.as_text())
    assert len(calls) >= 4
    assert not [call for call in calls if re.search(r"tensor<(\d+x){3}", call)]
    xs = MATRIX + (1 + DRAWS)[:, None, None] * np.eye(3)
    corners, traces = xs[:, 0, 0], np.linalg.trace(xs)
    value = 2 * corners**0.5 + 3 * traces + np.linalg.slogdet(xs)[1] + 1
    slope = corners**-0.5 + 9 + np.linalg.trace(np.linalg.inv(xs))
    assert_allclose(total.compile()(1.0), (value.sum(), slope.sum()), rtol=1e-5)


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (jax.jit, 4 * DRAWS.sum()),
        (jax.grad, 4 * DRAWS.sum()),
        (lambda f: jax.jit(jax.grad(jax.grad(f))), 2 * DRAWS.sum()),
        (lambda f: lambda x: jax.vmap(f)(np.float32([1, x])), np.multiply([1, 4], DRAWS.sum())),
    ],
)
def test_a_trial_may_close_over_a_tracer(transform, expected):
    def total(x):
        return sweep(lambda key, y: x * y * draw(key), x, chunk_size=2).sum()

    assert_allclose(transform(total)(2.0), expected, rtol=1e-6)


def test_objects_that_can_change_are_read_anew():
    @dataclasses.dataclass
    class Unhashable:
        scale: float

        def __call__(self, key):
            return self.scale * draw(key)

    class Plain:
        scale = 1.0

    def reading(key, options):
        return options.scale * draw(key)

    trial, options = Unhashable(1.0), Plain()
    for trial.scale in (2.0, 3.0):
        options.scale = trial.scale
        assert_allclose([sweep(trial), sweep(reading, options)], [trial.scale * DRAWS] * 2, 1e-6)


def test_arguments_need_not_be_arrays():
    def trial(key, size, name, function, options):
        return {name: function(jnp.full(size, options.scale * draw(key)))}

    for size in (2, 3):
        found = sweep(trial, size, "x", jnp.cumsum, SimpleNamespace(scale=2))["x"]
        assert_allclose(found, np.outer(2 * DRAWS, 1 + np.arange(size)), rtol=1e-6)


def test_fixed_numbers_that_are_equal_keep_their_types():
    def trial(key, number):
        return draw(key) * len(repr(number if number > 0 else None))

    assert_allclose([sweep(trial, 1), sweep(trial, 1.0)], [DRAWS, 3 * DRAWS], rtol=1e-6)


def test_a_trial_that_jit_cannot_trace_still_runs():
    def trial(key, weights):
        return draw(key) * weights[weights > 0]

    found = sweep(trial, jnp.array([1.0, -1, 2]), chunk_size=4)
    assert_allclose(found, np.outer(DRAWS, [1, 2]), rtol=1e-6)
    with pytest.raises(ZeroDivisionError):
        sweep(lambda key: 1 / 0)


@pytest.mark.parametrize("pure", [True, False])
def test_each_trial_calls_back_once(pure):
    seen = []

    def note(x):
        seen.append(float(x))
        return x

    def trial(key):
        if pure:
            return jax.pure_callback(note, np.float32(0), draw(key), vmap_method="sequential")
        return jax.debug.callback(note, draw(key), ordered=True)

    jax.block_until_ready(sweep(trial, chunk_size=4))
    jax.effects_barrier()
    assert_allclose(seen, DRAWS, rtol=1e-6)


def test_nested_sweeps_with_legacy_keys():
    legacy = jax.random.PRNGKey(0)
    found = lrr.run_trials(lambda key: lrr.run_trials(lambda k: k, key, 3), legacy, 2)
    assert np.array_equal(found, [jax.random.split(key, 3) for key in jax.random.split(legacy)])


def test_scoped_settings_reach_the_trials():
    with jax.enable_x64():
        assert np.all(np.asarray(sweep(lambda key, x: x - 1, 1 + 2.0**-40)) == 2.0**-40)
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        sweep(lambda key: jnp.log(draw(key) - 2))
    with jax.disable_jit():
        assert np.all(sweep(lambda key, x: isinstance(x, float), 1.0))


@pytest.mark.parametrize("key", [0, np.int32(0), None, KEYS, np.zeros((3, 2), np.uint32)])
def test_what_is_not_one_key_is_refused(key):
    with pytest.raises((TypeError, ValueError), match=r"must be (a JAX|one) key"):
        lrr.run_trials(draw, key, COUNT)


def test_each_number_is_traced_if_it_can_be():
    traces = []

    def trial(key, shift, rank, scale):
        traces.append(rank)
        return jnp.full(rank, shift + scale * draw(key))

    sweep(trial, 1, 2, 0.5)
    first = len(traces)
    assert_allclose(sweep(trial, 3, 2, 0.25), np.outer(3 + DRAWS / 4, [1, 1]), rtol=1e-6)
    assert len(traces) == first
    assert sweep(trial, 3, 4, 0.25).shape == (COUNT, 4)
