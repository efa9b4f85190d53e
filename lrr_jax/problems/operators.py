"""The two measurement operators. Solvers use only the methods that both have."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .. import kernels
from ..kernels.dispatch import library
from .counting import Support, degrees_of_freedom, distinct, entry_support
from .factors import THIN, Factors

# XLA's gather and scatter cost about as much per entry as this many cells of a matrix product.
_CELLS_PER_ENTRY = 12
_CELLS_IF_REUSED = 6  # the same for the C++ kernels, once the dense matrix is there


class Dense(NamedTuple):
    """A d1 x d2 matrix that solvers multiply from either side."""

    matrix: Float[Array, "d1 d2"]

    def times(self, v: Array) -> Array:
        return self.matrix @ v

    def transposed_times(self, u: Array) -> Array:
        return (u.T @ self.matrix).T

    def for_reuse(self) -> "Dense":
        return self


class Sparse(NamedTuple):
    """The same, for a matrix that is zero outside the sampled entries."""

    at: "Sampling"
    values: Float[Array, " n"]

    def times(self, v: Array) -> Array:
        return kernels.spread(self.at.rows, self.at.cols, self.values, v, self.at.shape[0])

    def transposed_times(self, u: Array) -> Array:
        return kernels.spread(self.at.cols, self.at.rows, self.values, u, self.at.shape[1])

    def dense(self) -> Dense:
        zeros = jnp.zeros(self.at.shape, self.values.dtype)
        return Dense(zeros.at[self.at.rows, self.at.cols].add(self.values))

    def for_reuse(self) -> "Dense | Sparse":
        """The form that is faster over many products."""
        return self.dense() if self.at.volume <= _CELLS_IF_REUSED * len(self.values) else self


Matrix = Dense | Sparse


def pull(gradient: Matrix, factors: Factors) -> Factors:
    """The chain rule from a gradient in X to the gradient in (U, V)."""
    if isinstance(gradient, Dense) and factors.u.shape[1] <= THIN:
        return Factors(*kernels.flank(gradient.matrix, *factors))
    return Factors(gradient.times(factors.v), gradient.transposed_times(factors.u))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """Observation n is the entry `(rows[n], cols[n])`."""

    rows: Int[Array, " n"]
    cols: Int[Array, " n"]
    shape: tuple[int, int] = field(metadata={"static": True})

    @property
    def volume(self) -> float:
        """L_N is the mean loss times this, which makes its weight the paper's 1 / p."""
        return float(self.shape[0] * self.shape[1])

    @property
    def gain(self) -> float:
        """The mean eigenvalue of L_N's Hessian under the squared loss."""
        return 1.0

    @property
    def _dense(self) -> bool:
        """Decided while tracing, so by the kernels at hand and never by the platform."""
        return library() is None and self.volume <= _CELLS_PER_ENTRY * len(self.rows)

    def select(self, pick: Callable[[Array], Array]) -> "Sampling":
        """The operator of the observations that `pick` takes from an array of one each."""
        return Sampling(pick(self.rows), pick(self.cols), self.shape)

    def compact(self) -> "Sampling":
        """The same operator, holding nothing of other observations."""
        return self

    def measure(self, factors: Factors) -> Array:
        if self._dense:
            return factors.matrix()[self.rows, self.cols]
        return kernels.sample(self.rows, self.cols, *factors)

    def adjoint(self, values: Array) -> Matrix:
        return Sparse(self, values).dense() if self._dense else Sparse(self, values)

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Matrix]:
        """The measurements y, and the adjoint of `gains * y - shifts`."""
        measured = self.measure(factors)
        return measured, self.adjoint(gains * measured - shifts)

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """The diagonal blocks of the Gauss-Newton matrix, packed: one for each row of U and V."""
        size = math.comb(factors.u.shape[1] + 1, 2)
        if size < 10:  # too few to fill a cache line
            return pull(self.adjoint(gains), Factors(*map(kernels.outer, factors)))
        outer = (kernels.moments(x, jnp.zeros((len(x), size), x.dtype)) for x in factors)
        return Factors(*(x[:, :size] for x in pull(self.adjoint(gains), Factors(*outer))))

    def support(
        self, seen: Array, rank: Array, max_rank: int, greatest: Callable[[Array], Array]
    ) -> Support:
        """A repeated entry counts once."""
        return entry_support((self.rows, self.cols), seen, self.shape, rank, max_rank, greatest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensing:
    """Observation n is the inner product with `matrices[index[n]]`, so a batch copies nothing."""

    matrices: Float[Array, "count d1*d2"]
    index: Int[Array, " n"]
    gain: Float[Array, ""]
    shape: tuple[int, int] = field(metadata={"static": True})

    volume = 1.0

    def select(self, pick: Callable[[Array], Array]) -> "Sensing":
        return dataclasses.replace(self, index=pick(self.index))

    def compact(self) -> "Sensing":
        index = jnp.arange(len(self.index), dtype=jnp.int32)
        return dataclasses.replace(self, matrices=self.matrices[self.index], index=index)

    def measure(self, factors: Factors) -> Array:
        zeros = jnp.zeros(self.index.shape, self.gain.dtype)
        return self.normal(factors, zeros, zeros)[0]

    def adjoint(self, values: Array) -> Matrix:
        zero = Factors(*(jnp.zeros((d, 1), values.dtype) for d in self.shape))
        return self.normal(zero, jnp.zeros_like(values), -values)[1]

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Dense]:
        point = factors.matrix().ravel()
        measured, combined = kernels.sense(self.matrices, self.index, point, gains, shifts)
        return measured, Dense(combined.reshape(self.shape))

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """Their expectation for an isotropic design: the exact blocks would cost r passes."""
        v, u = (self.gain * gains.sum() * kernels.outer(x).sum(0, keepdims=True) for x in factors)
        return Factors(*(jnp.repeat(x, d, 0) for x, d in zip((u, v), self.shape, strict=True)))

    def support(
        self, seen: Array, rank: Array, max_rank: int, greatest: Callable[[Array], Array]
    ) -> Support:
        """Matrices count once if they measure a generic X alike. A row must be in one of them."""
        dtype, wanted = self.gain.dtype, degrees_of_freedom(self.shape, max_rank)
        waves = (jnp.cos(jnp.arange(2 * d, dtype=dtype) ** 2).reshape(d, 2) for d in self.shape)
        gains = seen.astype(dtype)
        measured, combined = self.normal(Factors(*waves), gains, jnp.zeros_like(gains))
        labels = jax.lax.bitcast_convert_type(abs(measured).astype(jnp.float32), jnp.int32)
        (total,) = distinct(0 * labels, labels, seen, 1, each=0, in_all=wanted, greatest=greatest)
        rows, cols = (~greatest((combined.matrix != 0).any(axis)) for axis in (1, 0))
        return Support(rows, cols, total >= degrees_of_freedom(self.shape, rank))


Operator = Sampling | Sensing
