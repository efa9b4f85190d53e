"""The operator of a function that the caller wrote on the factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic import complex_dtype, real
from ..factors import Factors
from ..interface import (
    PER_OBSERVATION,
    STEP_WORK,
    Costs,
    Implicit,
    Matrix,
    Operation,
    Operator,
    gradient_of,
    in_one_read,
    linearised,
)

Measure = Callable[[Factors, Any], Array]  # (factors, one item of the design) -> its predictions

_FACTOR_WORK = 5  # times that an inner step goes through the factors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurements(Operator):
    """Observation n is `function(factors, design[n])`.

    If `psd`, the function is only ever called with V = U, where it gives A(U U'). It is extended to
    all matrices as A((X + X') / 2), so that the adjoint's values are Hermitian.
    """

    function: Callable[..., Array]
    design: Any = field(metadata=PER_OBSERVATION)
    psd: bool = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})  # of X
    # For a Hermitian form, which is real although complex arithmetic computes it.
    takes_real_part: bool = field(default=False, kw_only=True, metadata={"static": True})

    @property
    def volume(self) -> float:
        return 1.0

    # For error messages.
    argument = "measure"
    complex_hint = " (V' is the conjugate transpose: write v.conj())"
    usage = (
        "measure(factors, item) must take factors of any rank, but failed at rank {rank} of a"
        " matrix of shape {shape}"
    )

    def raw(self, factors: Factors) -> Array:
        """The caller's function, on each item."""
        return jax.vmap(self.function, (None, 0))(factors, self.design)

    def cast(self, predictions: Array) -> Array:
        """To the precision of X, as the function's own constants may be wider."""
        predictions = real(predictions) if self.takes_real_part else predictions
        dtype = np.finfo(self.dtype).dtype
        return predictions.astype(complex_dtype(dtype) if jnp.iscomplexobj(predictions) else dtype)

    def call(self, factors: Factors) -> Array:
        return self.cast(self.raw(factors))

    def quadratic_form(self, u: Array) -> Array:
        """A(U U')."""
        return self.call(Factors(u, u))

    def measure(self, factors: Factors) -> Array:
        if not self.psd:
            return self.call(factors)
        # The derivative of A(U U') in the direction V is A(U V' + V U').
        return jax.jvp(self.quadratic_form, (factors.u,), (factors.v,))[1] / 2

    def adjoint(self, values: Array) -> Matrix:
        def both_sides(x: Factors) -> Factors:
            return Factors(*(gradient_of(self.quadratic_form, y, values) / 2 for y in (x.v, x.u)))

        return Implicit(self.shape, both_sides) if self.psd else super().adjoint(values)

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        if not self.psd:  # whose function may have a derivative in reverse mode alone
            return in_one_read(self, factors, gains)
        times = linearised(self.quadratic_form, factors.u, gains / 2)
        return lambda move: Factors(*[times(move.u)] * 2)

    def costs(self, size: int) -> Costs:
        """The function is taken to work in proportion to the numbers in an item."""
        item = max(1, sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.design)))
        step = STEP_WORK + _FACTOR_WORK * sum(self.shape)
        return Costs(1 + 2 * step // item, full_product=size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "dtype" not in state:  # a pickle of version 0.2; once posed, only the precision matters
            state["dtype"] = state["row_gains"].u.dtype
        self.__dict__.update(state)
