"""A matrix held as two thin factors, and their arithmetic."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..kernels.precision import full_precision
from .arithmetic import conj, dagger, real, square
from .checks import described
from .decompositions import qr, safe_sqrt, svd

THIN = 4  # up to this rank, XLA's matrix product wastes most of each vector
_ROWS_AT_A_TIME = 256
_VANISHED = {"float32": 1e-4, "float64": 1e-6}  # of the largest component


class Factors(NamedTuple):
    """The matrix `u @ v.T`; if complex, `u @ v.conj().T`.

    A gradient or a step in (U, V) is such a pair too. So `+`, `-`, and `*` or `/` by a number act
    on each factor, as on the paper's Z = [U; V], and not on the matrix.

    >>> z = Factors(jnp.ones((2, 1)), jnp.ones((3, 1)))
    >>> (z - 0.5 * z).matrix().tolist()
    [[0.25, 0.25, 0.25], [0.25, 0.25, 0.25]]
    """

    u: Inexact[Array, "d1 rank"]
    v: Inexact[Array, "d2 rank"]

    @full_precision
    def matrix(self) -> Inexact[Array, "d1 d2"]:
        """The dense product; leading axes, as from `run_trials`, are kept."""
        return self.u @ dagger(self.v)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Factors):
            return tuple.__add__(self, other)
        return Factors(self.u + other.u, self.v + other.v)

    def __sub__(self, other: "Factors") -> "Factors":
        return Factors(self.u - other.u, self.v - other.v)

    def __neg__(self) -> "Factors":
        return Factors(-self.u, -self.v)

    def __mul__(self, number: Any) -> "Factors":
        return Factors(self.u * number, self.v * number)

    def __rmul__(self, number: Any) -> "Factors":
        return self * number

    def __truediv__(self, number: Any) -> "Factors":
        return Factors(self.u / number, self.v / number)


# Or a NumPy number on the left of `*` would turn the pair into an array.
Factors.__array_priority__ = 1000  # type: ignore[attr-defined]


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
    is_tall = dense.shape[0] >= dense.shape[1]
    return Factors(dense, identity) if is_tall else Factors(identity, dagger(dense))


def check_dense(name: str, matrix: Any) -> Array:
    if hasattr(matrix, "factors") or (dense := jnp.asarray(matrix)).ndim != 2:
        raise ValueError(f"{name} must be Factors(u, v) or a matrix, not {described(matrix)}")
    return dense if jnp.issubdtype(dense.dtype, jnp.inexact) else dense.astype(float)


class Spectrum(NamedTuple):
    """The matrix `left @ diag(values) @ dagger(right)`."""

    left: Inexact[Array, "d1 rank"]
    values: Float[Array, " rank"]
    right: Inexact[Array, "d2 rank"]


def spectrum(factors: Factors) -> Spectrum:
    """The singular value decomposition, without forming the matrix."""
    (left, upper_u), (right, upper_v) = (qr(x) for x in factors)
    a, values, b = svd(upper_u @ dagger(upper_v))
    return Spectrum(left @ a, values, right @ b)


def present(sizes: Float[Array, " rank"]) -> Bool[Array, " rank"]:
    """Which components of these sizes have not vanished. Their number is the rank found."""
    return sizes > _VANISHED[sizes.dtype.name] * sizes.max()


def masked(factors: Factors, columns: Bool[Array, " rank"]) -> Factors:
    """With zeros in place of the other columns."""
    return Factors(*(jnp.where(columns[None], x, 0) for x in factors))


def balanced(factors: Factors) -> Factors:
    """The same matrix with U'U = V'V diagonal, largest component first."""
    left, values, right = spectrum(factors)
    root = safe_sqrt(values)[None]
    return Factors(left * root, right * root)


def largest_entry(factors: Factors) -> Float[Array, ""]:
    """max |X|, a few rows at a time."""
    rows = min(_ROWS_AT_A_TIME, len(factors.u))

    def largest(row: Array) -> Array:
        return abs(mixed(factors.v, conj(row)[:, None])).max()

    return lax.map(largest, factors.u, batch_size=rows).max()


def gram(factor: Inexact[Array, "d rank"]) -> Inexact[Array, "rank rank"]:
    return dagger(factor) @ factor


def imbalance(factors: Factors) -> Inexact[Array, "rank rank"]:
    """`U'U - V'V`, whose squared norm over 8 is the regulariser of (3.3)."""
    return gram(factors.u) - gram(factors.v)


def mixed(factor: Inexact[Array, "d rank"], mixing: Inexact[Array, "rank rank"]) -> Array:
    """`factor @ mixing`; if thin, as a sum that XLA fuses with what follows.

    Use it before a reduction: JAX 0.10.2 fuses some thin products with one wrongly (jax#39103).
    """
    if len(mixing) > THIN:
        return factor @ mixing
    return reduce(jnp.add, (factor[:, k, None] * mixing[None, k] for k in range(len(mixing))))


@full_precision
def transformed(matrices: Factors, factors: Factors) -> Factors:
    """(P U, Q V), for the pair of `matrices` (P, Q)."""
    return Factors(matrices.u @ factors.u, matrices.v @ factors.v)


def inner(x: Factors, y: Factors) -> Float[Array, ""]:
    """Re <x, y>, as of the stacked Z = [U; V]."""
    return real(jnp.sum(conj(x.u) * y.u) + jnp.sum(conj(x.v) * y.v))


def norm(x: Factors) -> Float[Array, ""]:
    return jnp.sqrt(inner(x, x))


def column_sizes(factors: Factors) -> Float[Array, " rank"]:
    """The norm of each component; the singular values, if the factors are balanced."""
    return jnp.sqrt(square(factors.u).sum(0)) * jnp.sqrt(square(factors.v).sum(0))
