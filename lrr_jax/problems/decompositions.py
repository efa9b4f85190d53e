"""QR and SVD whose derivatives stay finite at zero and at repeated singular values.

There the factors are not unique, and the usual formulas divide by zero. These take the derivative
that leaves the arbitrary directions alone, which is exact for whatever does not depend on them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..kernels import lapack
from ..kernels.precision import full_precision
from .arithmetic import dagger, real


def _negligible(sizes: Array, largest: Array) -> Array:
    """Dividing by these would give a derivative with under half of its digits right."""
    return abs(sizes) <= jnp.finfo(sizes.dtype).eps ** 0.5 * largest


def _reciprocal(sizes: Array, largest: Array) -> Array:
    lost = _negligible(sizes, largest)
    return jnp.where(lost, 0, 1 / jnp.where(lost, 1, sizes))


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.custom_jvp
def qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m k"], Float[Array, "k n"]]:
    """The thin QR decomposition."""
    q, r = lapack.qr(matrix)
    return q, r


@qr.defjvp
@full_precision
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (q, r), (change,) = qr(*primals), tangents
    k = len(r)
    dependent = _negligible(r.diagonal(), abs(r).max())[None]
    pivoted = jnp.where(dependent, jnp.eye(k, dtype=r.dtype), r[:, :k])
    free = jnp.where(dependent, 0, change[:, :k])
    moved = lapack.call_safely(lax.linalg.triangular_solve, pivoted, free)
    within = dagger(q) @ moved
    # Half of the diagonal, so that its imaginary part turns Q and keeps R's diagonal real.
    lower = jnp.tril(within, -1) + jnp.diag(within.diagonal() / 2)
    turn = lower - dagger(lower)
    return (q, r), (moved + q @ (turn - within), dagger(q) @ change - turn @ r)


@jax.custom_jvp
def triangle(matrix: Float[Array, "m n"]) -> Float[Array, "k n"]:
    """The R of `qr` alone, in half the time."""
    return lapack.triangle(matrix)


triangle.defjvp(partial(jax.jvp, lambda matrix: qr(matrix)[1]))


@jax.custom_jvp
def svd(matrix: Float[Array, "k k"]) -> tuple[Array, Array, Array]:
    """`a, values, b` such that the square `matrix` is `a @ diag(values) @ dagger(b)`."""
    a, values, b = lapack.svd(matrix)
    return a, values, dagger(b)


@svd.defjvp
@full_precision
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    a, values, b = svd(*primals)
    change = dagger(a) @ tangents[0] @ b
    together = (
        (change + dagger(change)) / 2 * _reciprocal(values[None] - values[:, None], values[0])
    )
    apart = (change - dagger(change)) / 2 * _reciprocal(values[None] + values[:, None], values[0])
    return (a, values, b), (a @ (together + apart), real(change.diagonal()), b @ (together - apart))


def diagonalised(matrix: Float[Array, "k k"]) -> tuple[Array, Array, Array]:
    """`svd` with the values on a diagonal, whose derivative is a full block where they repeat.

    A change splits repeated values along directions of its own. `svd` cannot turn to those, so
    the change shows off the diagonal.
    """
    a, values, b = svd(matrix)
    tied = _negligible(values[:, None] - values[None], values[0]) & ~jnp.eye(len(a), dtype=bool)
    rotated = dagger(a) @ matrix @ b
    return a, jnp.diag(values) + jnp.where(tied, rotated - lax.stop_gradient(rotated), 0), b


def on_diagonal(function: Callable[[Array], Array], diagonal: Float[Array, "k k"]) -> Array:
    """The matrix function of what `diagonalised` gave, for an elementwise `function`."""
    values = real(diagonal.diagonal())
    mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    return jnp.diag(mapped) + lax.stop_gradient(slopes)[:, None] * (diagonal - jnp.diag(values))
