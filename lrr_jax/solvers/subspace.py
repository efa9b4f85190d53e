"""Leading singular vectors of a matrix that is known only through its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..problems.arithmetic import dagger, square
from ..problems.decompositions import diagonalised, qr, safe_sqrt

Product = Callable[[Array], Array]


class Leading(NamedTuple):
    """The matrix `left @ core @ dagger(right)`, with orthonormal columns on both sides."""

    left: Inexact[Array, "d1 k"]
    core: Inexact[Array, "k k"]
    right: Inexact[Array, "d2 k"]


def leading(
    times: Product, transposed_times: Product, guess: Inexact[Array, "d2 k"], sweeps: int | Array
) -> Leading:
    """By subspace iteration from `guess`. The core is the diagonal of singular values."""

    def sweep(_: int, found: Leading) -> Leading:
        left = qr(times(found.right))[0]
        right, upper = qr(transposed_times(left))
        return Leading(left, dagger(upper), right)

    k = guess.shape[1]
    start = Leading(jnp.zeros_like(times(guess)), jnp.zeros((k, k), guess.dtype), guess)
    found = lax.fori_loop(0, sweeps, sweep, start)
    a, diagonal, b = diagonalised(found.core)
    return Leading(found.left @ a, diagonal, found.right @ b)


def leading_hermitian(
    times: Product, _transposed_times: Product, guess: Inexact[Array, "d k"], sweeps: int | Array
) -> Leading:
    """The same for a Hermitian matrix, with eigenvalues on the diagonal, the highest first."""
    basis = lax.fori_loop(0, 2 * sweeps, lambda _, basis: qr(times(basis))[0], guess)
    core = dagger(basis) @ times(basis)
    # Shifted until it is positive, its singular vectors are its eigenvectors, in that order.
    size = lax.stop_gradient(safe_sqrt(square(core).sum()))
    shift = 2 * size.astype(core.dtype) * jnp.eye(len(core), dtype=core.dtype)
    vectors, diagonal, _ = diagonalised((core + dagger(core)) / 2 + shift)
    return Leading(basis @ vectors, diagonal - shift, basis @ vectors)
