"""The kernel's random numbers against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrr_jax.kernels.compiling import plain_key, quick_key

DRAWS = {
    "split": lambda key: jax.random.key_data(jax.random.split(key, (3, 2))),
    "fold_in": lambda key: jax.random.key_data(jax.random.fold_in(key, 2**32 - 5)),
    "bytes": lambda key: jax.random.bits(key, (5, 7), jnp.uint8),
    "words": lambda key: jax.random.bits(key, (40_001,), jnp.uint32),
    "long words": lambda key: jax.random.bits(key, (33,), jnp.uint64),
    "nothing": lambda key: jax.random.bits(key, (0,), jnp.uint32),
    "integers": lambda key: jax.random.randint(key, (), 0, 1000),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_quick_key_draws_the_same_bits(draw):
    keys = jax.random.split(jax.random.key(7), 3)
    found = jax.jit(jax.vmap(lambda key: draw(quick_key(key))))(keys)
    np.testing.assert_array_equal(found, jax.vmap(draw)(keys))


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "raw"])
def test_every_kind_of_key_keeps_its_draws(kind, partitionable):
    key = jax.random.PRNGKey(3) if kind == "raw" else jax.random.key(3, impl=kind)
    with jax.threefry_partitionable(partitionable):
        expected = jax.random.bits(key, (9,))
        np.testing.assert_array_equal(jax.random.bits(quick_key(key), (9,)), expected)
        back = plain_key(quick_key(key), like=key)
        assert jax.random.key_impl(back) == jax.random.key_impl(key)
        np.testing.assert_array_equal(jax.random.bits(back, (9,)), expected)
