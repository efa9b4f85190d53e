"""The operator of completion: sampled entries."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from ... import kernels
from ...kernels.dispatch import library
from ..arithmetic import as_complex, as_real, conj
from ..counting import Census, Support, entry_support
from ..factors import Factors
from ..interface import (
    PER_OBSERVATION,
    STEP_WORK,
    Costs,
    Dense,
    Matrix,
    Operation,
    Operator,
    in_one_read,
)

# XLA's gather and scatter cost about as much per entry as this many cells of a matrix product.
_CELLS_PER_ENTRY = 12
_CELLS_IF_REUSED = 6  # the same for the C++ kernels, once the dense matrix is there
_ENTRY_WORK = 30  # multiply-adds that take as long as fetching an entry's rows, at a low rank
_ENTRIES_A_LINE = 4  # in a batch, for each row and column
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
class Sampling(Operator):
    """Observation n is the entry `(rows[n], cols[n])`."""

    rows: Int[Array, " n"] = field(metadata=PER_OBSERVATION)
    cols: Int[Array, " n"] = field(metadata=PER_OBSERVATION)

    gain = 1.0
    has_exact_blocks = True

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

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        return in_one_read(self, factors, gains)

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
