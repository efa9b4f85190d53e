"""Input checks that raise on concrete values and hand back a flag on traced ones."""

import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_ALIGNMENT = 64  # bytes: JAX on a CPU shares memory that starts at a multiple of this


def require(holds: Any, message: str, shown: Any = None) -> Any:
    """Whether `holds` is true everywhere; if concrete and not, raise with the first offender."""
    if isinstance(holds, jax.core.Tracer):
        return jnp.all(holds)
    holds = np.asarray(holds)
    if not holds.all():
        if shown is not None:
            where = np.unravel_index(np.argmin(holds), holds.shape)
            position = ", ".join(map(str, where))
            message += f": found {np.asarray(shown)[where]} at position {position}"
        raise ValueError(message)
    return True


def numeric(name: str, array: Any, ndim: int | None, *, or_complex: bool = False) -> Any:
    """An array of `ndim` axes; in NumPy if concrete, so that checks see it before any cast."""
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; leave them out, or use lrr.fit")
    if callable(array) or array is None:
        raise ValueError(f"{name} must be {'a number' if ndim == 0 else 'an array'}, not {array!r}")
    try:
        array = np.asarray(array)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(array)
    kinds, wanted = ("biufc", "numbers") if or_complex else ("biuf", "real numbers")
    if array.dtype.kind not in kinds and array.dtype != jnp.bfloat16:
        raise ValueError(f"{name} must hold {wanted}, not {array.dtype}")
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {array.shape}")
    return array


def owned(tree: T) -> T:
    """With copies of its NumPy arrays, whose memory JAX may share with a caller who reuses it."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def private_copies(*arrays: Any) -> list[Any]:
    """The same for a problem's data: frames and buffers too, aligned so that JAX copies no more."""

    def copied(given: Any) -> Any:
        if given is None or isinstance(given, jax.Array | list | tuple) or np.ma.is_masked(given):
            return given
        array = np.asarray(given)
        if array.dtype.hasobject or not array.size:  # to be refused
            return given
        memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
        copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
        copy[...] = array
        return copy

    return [copied(x) for x in arrays]


def described(value: Any) -> str:
    """What was passed by mistake, for an error message."""
    if hasattr(value, "factors"):
        return f"a {type(value).__name__}; pass its .factors"
    if hasattr(value, "shape") and hasattr(value, "ndim"):
        return f"an array of shape {value.shape}"
    return f"a value of type {type(value).__name__}"


def check_key(key: Any) -> Any:
    """One random key, in the present form or as the two integers of `jax.random.PRNGKey`."""
    dtype, ndim = getattr(key, "dtype", None), getattr(key, "ndim", None)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if ndim:
            raise ValueError(
                f"key must be one key, not {key.shape} of them; use vmap or run_trials"
            )
    elif ndim != 1 or dtype != np.uint32:
        hint = f"; pass jax.random.key({key})" if isinstance(key, numbers.Integral) else ""
        raise TypeError(f"key, the first argument, must be a JAX key, not {described(key)}{hint}")
    return owned(key)


def positive(name: str, value: Any, or_zero: bool = False) -> Any:
    """`require` a finite scalar above zero."""
    x = numeric(name, value, 0)
    holds = ((x >= 0) if or_zero else (x > 0)) & (x < np.inf)
    least = "zero or more" if or_zero else "positive"
    return require(holds, f"{name} must be finite and {least}, not {value}")


def one_of(name: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive Python integer, not {value!r}")
    return int(value)


def check_rank(rank: Any, shape: tuple[int, int]) -> int:
    if positive_integer("rank", rank) > min(shape):
        raise ValueError(f"rank must be in 1..{min(shape)} for shape {shape}, not {rank}")
    return int(rank)


def check_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"shape must be (d1, d2), not {shape!r}")
    d1, d2 = (positive_integer("each side of shape", d) for d in shape)
    if max(d1, d2) >= 2**31:
        raise ValueError(f"each side of shape must be below 2**31, not {shape}")
    return d1, d2
