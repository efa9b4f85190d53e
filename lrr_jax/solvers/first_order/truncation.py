"""P_r of Algorithm 2: the best approximation of rank r to a matrix that is never formed."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ...kernels.compiling import quick_key
from ...problems.arithmetic import dagger, ratio, real
from ...problems.decompositions import on_diagonal, safe_sqrt
from ...problems.factors import Factors, mixed
from ...problems.interface import Matrix
from ...problems.problem import Problem
from ..subspace import leading, leading_hermitian

_SPARE = 4  # extra vectors, so that subspace iteration needs no gap just below the rank
_CLEAR = 1.3  # a singular value is held small up to this multiple of the first discarded one
_LEAST_KEPT = 0.01  # of its size, since a component that is zero would have no gradient


def first_basis(problem: Problem, rank: int) -> Array:
    width = min(rank + _SPARE, *problem.shape)
    return jax.random.normal(quick_key(jax.random.key(0)), (problem.shape[1], width), problem.dtype)


def truncate(
    problem: Problem,
    X: Factors,
    tau: ArrayLike,
    gradient: Matrix,
    basis: Array,
    sweeps: int,
    shrinks: bool,
) -> tuple[Factors, Array]:
    """Balanced factors of P_r(X - τ gradient), and a `basis` from which the next can start.

    A PSD problem keeps the largest positive eigenvalues. If it `shrinks`, what does not stand clear
    of the rest is held small: that is sampling noise, and would stay a spike.
    """
    (u, v), rank = X, X.u.shape[1]
    left, diagonal, right = (leading_hermitian if problem.psd else leading)(
        lambda x: u @ (dagger(v) @ x) - tau * problem.total(gradient.times(x)),
        lambda x: v @ (dagger(u) @ x) - tau * problem.total(gradient.transposed_times(x)),
        basis,
        sweeps,
    )
    spectrum = real(diagonal.diagonal())

    def root(values: Array) -> Array:
        values = jnp.where(values > jnp.finfo(values.dtype).eps ** 2 * abs(spectrum[0]), values, 0)
        if shrinks and len(spectrum) > rank:
            rest = ratio(_CLEAR * jnp.maximum(spectrum[rank], 0), jnp.where(values > 0, values, 1))
            values *= jnp.maximum(1 - rest**3, _LEAST_KEPT)
        return safe_sqrt(values)

    roots = on_diagonal(root, diagonal[:rank, :rank])
    factors = Factors(mixed(left[:, :rank], roots), mixed(right[:, :rank], dagger(roots)))
    return problem.tied(factors), right
