"""Leading singular vectors of a matrix that is known only through its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..kernels import lapack
from ..problems.arithmetic import dagger, square
from ..problems.decompositions import diagonalised, qr, safe_sqrt

Product = Callable[[Array], Array]

_MIN_EIGENVALUE = 1e-6  # of the largest: float32 cannot normalise a direction below it


class Subspace(NamedTuple):
    basis: Any  # an orthonormal column for each direction
    growth: Any  # of each direction in the last step


def subspace_iteration(
    product: Callable[[Any], Any],
    guess: Any,
    steps: int | Array,
    orthonormalise: Callable[[Any], Subspace],
) -> Subspace:
    """The dominant subspace of a square matrix. On a NumPy `guess` it compiles nothing."""
    found = Subspace(guess, guess[0].real * 0)
    if isinstance(guess, np.ndarray):
        for _ in range(int(steps)):
            found = orthonormalise(product(found.basis))
        return found
    return lax.fori_loop(0, steps, lambda _, x: orthonormalise(product(x.basis)), found)


def by_qr(vectors: Any) -> Subspace:
    """Orthonormalise in the order of the columns."""
    basis, upper = (np.linalg.qr if isinstance(vectors, np.ndarray) else qr)(vectors)
    return Subspace(basis, abs(upper.diagonal()))


def by_gram(vectors: Array, weights: Array | float = 1.0) -> Subspace:
    """Orthonormalise under a weight for each row, with the direction that grew most first."""
    values, axes = lapack.eigh((weights * vectors).T @ vectors)
    least = jnp.maximum(_MIN_EIGENVALUE * values[-1], jnp.finfo(values.dtype).tiny)
    growth = jnp.sqrt(jnp.maximum(values, least))
    return Subspace(vectors @ (axes / growth[None])[:, ::-1], growth[::-1])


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
    basis = subspace_iteration(times, jnp.asarray(guess), 2 * sweeps, by_qr).basis
    core = dagger(basis) @ times(basis)
    # Shifted until it is positive, its singular vectors are its eigenvectors, in that order.
    size = lax.stop_gradient(safe_sqrt(square(core).sum()))
    shift = 2 * size.astype(core.dtype) * jnp.eye(len(core), dtype=core.dtype)
    vectors, diagonal, _ = diagonalised((core + dagger(core)) / 2 + shift)
    return Leading(basis @ vectors, diagonal - shift, basis @ vectors)
