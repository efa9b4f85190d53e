"""Operations that read the same for real and for complex arrays, and cost real ones nothing."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float


def conj(x: Array) -> Array:
    return x.conj() if jnp.iscomplexobj(x) else x


def real(x: Array) -> Array:
    return x.real if jnp.iscomplexobj(x) else x


def dagger(matrix: Array) -> Array:
    """The conjugate transpose, written X' in the docs."""
    return conj(matrix).mT


def square(x: Array) -> Array:
    """|x|^2 for each element. Unlike `abs(x) ** 2`, it has a second derivative at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def dot(x: Array, y: Array) -> Float[Array, ""]:
    """The real inner product, Re <x, y>, under which every gradient here is taken."""
    return real(jnp.vdot(x, y))


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """`top / bottom`, with 0 / 0 = 0."""
    return jnp.divide(top, jnp.where(top == 0, 1, bottom))


def as_real(rows: Array) -> Array:
    """Complex rows of length r as real ones of length 2r: real parts, then imaginary parts."""
    return jnp.hstack([rows.real, rows.imag])


def as_complex(rows: Array) -> Array:
    """The inverse of `as_real`."""
    return lax.complex(*jnp.hsplit(rows, 2))


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    """The complex type of the same precision."""
    return np.promote_types(dtype, np.complex64)
