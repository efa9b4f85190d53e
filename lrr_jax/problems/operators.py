"""The paper's two operators: sampled entries, and inner products with sensing matrices."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .. import kernels
from ..kernels.dispatch import library
from .arithmetic import as_complex, as_real, conj
from .counting import Census, Support, entry_support, generic_factors, has_enough
from .factors import Factors
from .interface import STEP_WORK, Costs, Dense, Matrix, Pick, Reduce, isotropic_grams

# XLA's gather and scatter cost about as much per entry as this many cells of a matrix product.
_CELLS_PER_ENTRY = 12
_CELLS_IF_REUSED = 6  # the same for the C++ kernels, once the dense matrix is there
_ENTRY_WORK = 30  # multiply-adds that take as long as fetching an entry's rows, at a low rank
_ENTRIES_A_LINE = 4  # in a batch, for each row and column
_MATRIX_PRODUCTS = 10  # with X or its gradient in a step, each about as dear as one measurement
_WORTH_ALIGNING = 10  # numbers in a packed block; fewer would leave most of a cache line empty


class Sparse(NamedTuple):
    """A `Matrix` that is zero outside the sampled entries."""

    at: "Sampling"
    values: Inexact[Array, " n"]

    def times(self, v: Array) -> Array:
        return _spread(self.at.rows, self.at.cols, self.values, v, self.at.shape[0])

    def transposed_times(self, u: Array) -> Array:
        return _spread(self.at.cols, self.at.rows, conj(self.values), u, self.at.shape[1])

    def factor_gradient(self, factors: Factors) -> Factors:
        return Factors(self.times(factors.v), self.transposed_times(factors.u))

    def dense(self) -> Dense:
        zeros = jnp.zeros(self.at.shape, self.values.dtype)
        return Dense(zeros.at[self.at.rows, self.at.cols].add(self.values))

    def for_reuse(self) -> Matrix:
        return self.dense() if self.at.volume <= _CELLS_IF_REUSED * len(self.values) else self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """An `Operator` whose observation n is the entry `(rows[n], cols[n])`."""

    rows: Int[Array, " n"]
    cols: Int[Array, " n"]
    shape: tuple[int, int] = field(metadata={"static": True})

    gain = 1.0

    @property
    def volume(self) -> float:
        """d1 d2, which gives each entry the paper's weight 1 / p."""
        return float(self.shape[0] * self.shape[1])

    @property
    def _dense(self) -> bool:
        """Decided while tracing, so by the kernels at hand and never by the platform."""
        return library() is None and self.volume <= _CELLS_PER_ENTRY * len(self.rows)

    def measure(self, factors: Factors) -> Array:
        if self._dense:
            return factors.matrix()[self.rows, self.cols]
        return _sample(self.rows, self.cols, *factors)

    def adjoint(self, values: Array) -> Matrix:
        return Sparse(self, values).dense() if self._dense else Sparse(self, values)

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Matrix]:
        measured = self.measure(factors)
        return measured, self.adjoint(gains * measured - shifts)

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """Exactly: the block of row i is the sum of `gain * v_j v_j'` over its entries."""
        size = math.comb(factors.u.shape[1] + 1, 2)
        if size < _WORTH_ALIGNING:
            return self.adjoint(gains).factor_gradient(Factors(*map(kernels.outer, factors)))
        outer = (kernels.moments(x, jnp.zeros((len(x), size), x.dtype)) for x in factors)
        return Factors(*(x[:, :size] for x in self.adjoint(gains).factor_gradient(Factors(*outer))))

    def support(self, seen: Array, census: Census) -> Support:
        """A repeated entry counts once."""
        return entry_support((self.rows, self.cols), seen, self.shape, census)

    def costs(self, size: int) -> Costs:
        """An entry bears on one row and one column, so a batch needs a few in each of them."""
        least = _ENTRIES_A_LINE * sum(self.shape) + 2 * STEP_WORK // _ENTRY_WORK
        return Costs(least, min(size, int(self.volume) // _CELLS_IF_REUSED))

    def select(self, pick: Pick) -> "Sampling":
        return Sampling(pick(self.rows), pick(self.cols), self.shape)

    def compact(self) -> "Sampling":
        return self

    def pooled(self, mean: Reduce) -> "Sampling":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensing:
    """An `Operator` whose observation n is the inner product with `matrices[index[n]]`.

    So a batch copies no matrix.
    """

    matrices: Inexact[Array, "count d1*d2"]
    index: Int[Array, " n"]
    gain: Float[Array, ""]
    shape: tuple[int, int] = field(metadata={"static": True})

    volume = 1.0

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
        """Their expectation: the exact blocks would cost r passes."""
        row_gains = Factors(*(jnp.full((d, 1), self.gain) for d in self.shape))
        return isotropic_grams(row_gains, gains, factors)

    def support(self, seen: Array, census: Census) -> Support:
        """A row must be in one of the matrices."""
        gains = seen.astype(self.gain.dtype)
        generic = generic_factors(self.shape, census.dtype)
        measured, combined = self.normal(generic, gains, jnp.zeros_like(gains))
        rows, cols = (~census.greatest((combined.matrix != 0).any(axis)) for axis in (1, 0))
        return Support(rows, cols, has_enough(measured, seen, census))

    def costs(self, size: int) -> Costs:
        """Correlated matrices can all have the curvature of their mean, so only the work counts."""
        return Costs(2 * (_MATRIX_PRODUCTS + STEP_WORK // math.prod(self.shape)), full_product=1)

    def select(self, pick: Pick) -> "Sensing":
        return dataclasses.replace(self, index=pick(self.index))

    def compact(self) -> "Sensing":
        index = jnp.arange(len(self.index), dtype=jnp.int32)
        return dataclasses.replace(self, matrices=self.matrices[self.index], index=index)

    def pooled(self, mean: Reduce) -> "Sensing":
        return dataclasses.replace(self, gain=mean(self.gain))


# The kernels are real, so a complex product is two of theirs on real and imaginary parts.


def _sample(rows: Array, cols: Array, u: Array, v: Array) -> Array:
    if not jnp.iscomplexobj(u):
        return kernels.sample(rows, cols, u, v)
    parts = (kernels.sample(rows, cols, as_real(u), as_real(x)) for x in (v, 1j * v))
    return jax.lax.complex(*parts)


def _spread(rows: Array, cols: Array, values: Array, v: Array, size: int) -> Array:
    if not jnp.iscomplexobj(values):
        return kernels.spread(rows, cols, values, v, size)
    by_real = kernels.spread(rows, cols, values.real, as_real(v), size)
    return as_complex(by_real + kernels.spread(rows, cols, values.imag, as_real(1j * v), size))
