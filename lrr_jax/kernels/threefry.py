"""JAX's own random numbers, bit for bit, from a kernel that need not be compiled.

On a CPU, XLA compiles a loop for every split and every draw, which takes as long for a handful of
them as for a step of a solver. `quick_key` gives a key whose hash is one call to C++ instead.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import define_prng_impl, threefry2x32_p, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

from .dispatch import library, native_target
from .platforms import Variants, by_platform

_TARGET = native_target("threefry")
_COUNTERS = 2**32  # the kernel counts in one word


def _portable(key: Array, counters: Array) -> list[Array]:
    words = (jnp.full_like(counters, word) for word in (key[0], key[1], 0))
    return threefry2x32_p.bind(*words, counters)


def _native(key: Array, counters: Array) -> list[Array]:
    word = jax.ShapeDtypeStruct(counters.shape, counters.dtype)
    return list(jax.ffi.ffi_call(_TARGET, [word, word], vmap_method="expand_dims")(key, counters))


_VARIANTS = Variants("threefry", cpu=_portable, accelerator=_portable, native=_native)


def _hashed(key: UInt32[Array, "2"], counters: UInt32[Array, " n"]) -> list[Array]:
    """The two words of Threefry-2x32 (Salmon et al., 2011) for each counter."""
    return by_platform(_VARIANTS, [key, counters], [(counters.shape, counters.dtype)] * 2)


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    words = _hashed(key, lax.iota(jnp.uint32, math.prod(shape)))
    return jnp.stack(words, axis=1).reshape(*shape, 2)


def _fold_in(key: Array, data: int) -> Array:
    return jnp.concatenate(_hashed(key, jnp.asarray(data, jnp.uint32)[None]))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if not 0 < math.prod(shape) < _COUNTERS:
        return threefry_prng_impl.random_bits(key, width, shape)
    dtype = jnp.dtype(f"uint{width}")
    high, low = (x.astype(dtype) for x in _hashed(key, lax.iota(jnp.uint32, math.prod(shape))))
    return ((high << 32) | low if width == 64 else high ^ low).reshape(shape)


_QUICK = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="lrr_threefry2x32",
    tag="lrr",
)


def quick_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key with the same draws, for use inside one program. Other kinds of key stay."""
    is_default = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if not is_default or library() is None:
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_QUICK)


def plain_key(key: PRNGKeyArray, like: PRNGKeyArray) -> PRNGKeyArray:
    """Back from `quick_key`, for a key that a user may see or store."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=jax.random.key_impl(like))
