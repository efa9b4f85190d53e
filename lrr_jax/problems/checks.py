"""Input checks that raise on concrete values and hand back a flag on traced ones."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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


def numeric(name: str, array: Any, ndim: int) -> Any:
    """A real array of `ndim` axes; in NumPy if concrete, so that checks see it before any cast."""
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; leave them out, or use lrr.fit")
    try:
        array = np.asarray(array)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(array)
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {array.shape}")
    return array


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
