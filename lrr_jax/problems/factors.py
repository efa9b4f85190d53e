"""A matrix held as two thin factors, and their arithmetic."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..kernels.precision import full_precision
from .checks import described
from .decompositions import qr, safe_sqrt, svd

THIN = 4  # up to this rank, XLA's matrix product wastes most of each vector


class Factors(NamedTuple):
    """The matrix `u @ v.T`."""

    u: Float[Array, "d1 rank"]
    v: Float[Array, "d2 rank"]

    @full_precision
    def matrix(self) -> Float[Array, "d1 d2"]:
        """The dense product; leading axes, as from `run_trials`, are kept."""
        return self.u @ self.v.mT


def is_pair(matrix: Any) -> bool:
    """Whether this is `(u, v)`, and not a dense matrix, which may have two rows too."""
    if isinstance(matrix, tuple | list):
        return len(matrix) == 2 and jnp.asarray(matrix[0]).ndim > 1
    return getattr(matrix, "ndim", 0) == 3 and len(matrix) == 2  # u and v stacked, if square


def check_pair(name: str, factors: Any) -> Factors:
    if not is_pair(factors):
        raise TypeError(f"{name} must be Factors(u, v), not {described(factors)}")
    return Factors(*map(jnp.asarray, factors))


def as_factors(name: str, matrix: Any) -> Factors:
    """A pair of factors as it is, or a dense matrix beside an identity."""
    if is_pair(matrix):
        return check_pair(name, matrix)
    dense = check_dense(name, matrix)
    identity = jnp.eye(min(dense.shape), dtype=dense.dtype)
    return Factors(dense, identity) if len(dense) >= len(dense.T) else Factors(identity, dense.T)


def check_dense(name: str, matrix: Any) -> Array:
    if hasattr(matrix, "factors") or (dense := jnp.asarray(matrix)).ndim != 2:
        raise ValueError(f"{name} must be Factors(u, v) or a matrix, not {described(matrix)}")
    return dense if jnp.issubdtype(dense.dtype, jnp.inexact) else dense.astype(float)


class Spectrum(NamedTuple):
    """The matrix `left @ diag(values) @ right.T`."""

    left: Float[Array, "d1 rank"]
    values: Float[Array, " rank"]
    right: Float[Array, "d2 rank"]


def spectrum(factors: Factors) -> Spectrum:
    """The singular value decomposition, without forming the matrix."""
    (left, upper_u), (right, upper_v) = (qr(x) for x in factors)
    a, values, b = svd(upper_u @ upper_v.T)
    return Spectrum(left @ a, values, right @ b)


def balanced(factors: Factors) -> Factors:
    """The same matrix with `u.T @ u == v.T @ v` diagonal, largest component first."""
    left, values, right = spectrum(factors)
    root = safe_sqrt(values)[None]
    return Factors(left * root, right * root)


def largest_entry(factors: Factors) -> Float[Array, ""]:
    """max |X|, a few rows at a time."""
    rows = min(256, len(factors.u))
    return lax.map(lambda row: abs(factors.v @ row).max(), factors.u, batch_size=rows).max()


def imbalance(factors: Factors) -> Float[Array, "rank rank"]:
    """`U'U - V'V`, whose squared norm over 8 is the regulariser of (3.3)."""
    return factors.u.T @ factors.u - factors.v.T @ factors.v


def mixed(factor: Float[Array, "d rank"], square: Float[Array, "rank rank"]) -> Array:
    """`factor @ square`; if thin, as a sum that XLA fuses with what follows."""
    if len(square) > THIN:
        return factor @ square
    return reduce(jnp.add, (factor[:, k, None] * square[None, k] for k in range(len(square))))


def add(x: Factors, scale: ArrayLike, y: Factors) -> Factors:
    return Factors(x.u + scale * y.u, x.v + scale * y.v)


def scaled(scale: ArrayLike, x: Factors) -> Factors:
    return Factors(x.u * scale, x.v * scale)


def inner(x: Factors, y: Factors) -> Float[Array, ""]:
    return jnp.sum(x.u * y.u) + jnp.sum(x.v * y.v)


def norm(x: Factors) -> Float[Array, ""]:
    return jnp.sqrt(inner(x, x))


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """`top / bottom`, with 0 / 0 = 0."""
    return jnp.divide(top, jnp.where(top == 0, 1, bottom))
