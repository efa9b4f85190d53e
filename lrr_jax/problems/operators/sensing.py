"""The operator of sensing: inner products with matrices that are stored whole."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from ... import kernels
from ..counting import Census, Support, generic_factors, has_enough
from ..factors import Factors
from ..interface import (
    PER_OBSERVATION,
    STEP_WORK,
    Costs,
    Dense,
    Matrix,
    Operation,
    Operator,
    even_gains,
    in_one_read,
)

_MATRIX_PRODUCTS = 10  # with X or its gradient in a step, each about as dear as one measurement


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensing(Operator):
    """Observation n is the inner product with `matrices[index[n]]`, so a batch copies none."""

    matrices: Inexact[Array, "count d1*d2"]
    index: Int[Array, " n"] = field(metadata=PER_OBSERVATION)

    volume = 1.0

    def measure(self, factors: Factors) -> Array:
        zeros = jnp.zeros(self.index.shape, self.row_gains.u.dtype)
        return self.normal(factors, zeros, zeros)[0]

    def adjoint(self, values: Array) -> Matrix:
        zero = Factors(*(jnp.zeros((d, 1), values.dtype) for d in self.shape))
        return self.normal(zero, jnp.zeros_like(values), -values)[1]

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Dense]:
        point = factors.matrix().ravel()
        measured, combined = kernels.sense(self.matrices, self.index, point, gains, shifts)
        return measured, Dense(combined.reshape(self.shape))

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        return in_one_read(self, factors, gains)

    def support(self, seen: Array, census: Census) -> Support:
        """A row must be in one of the matrices."""
        gains = seen.astype(self.row_gains.u.dtype)
        generic = generic_factors(self.shape, census.dtype)
        measured, combined = self.normal(generic, gains, jnp.zeros_like(gains))
        rows, cols = (~census.greatest((combined.matrix != 0).any(axis)) for axis in (1, 0))
        return Support(rows, cols, has_enough(measured, seen, census))

    def costs(self, size: int) -> Costs:
        """Correlated matrices can all have the curvature of their mean, so only the work counts."""
        return Costs(2 * (_MATRIX_PRODUCTS + STEP_WORK // math.prod(self.shape)), full_product=1)

    def compact(self) -> "Sensing":
        index = jnp.arange(len(self.index), dtype=jnp.int32)
        return dataclasses.replace(self, matrices=self.matrices[self.index], index=index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "gain" in state:  # a pickle of version 0.2 or earlier
            state["row_gains"] = even_gains(state["shape"], state.pop("gain"))
        self.__dict__.update(state)
