"""An operator that is given as a function of the factors. Autodiff supplies its adjoint."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arithmetic import complex_dtype, conj, real
from .counting import Census, Support, generic_factors, has_enough
from .factors import Factors
from .interface import STEP_WORK, Costs, Matrix, Pick, Reduce, isotropic_grams

Measure = Callable[[Factors, Any], Array]  # (factors, one item of the design) -> its predictions

_FACTOR_WORK = 5  # times that an inner step goes through the factors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurements:
    """An `Operator` whose observation n is `function(factors, design[n])`.

    If `psd`, the function is only ever called with V = U, where it gives A(U U'). It is extended to
    all matrices as A((X + X') / 2), so that the adjoint's values are Hermitian.
    """

    function: Measure
    design: Any
    row_gains: Factors  # the gain on each row of X, and on each column, as a column of numbers
    shape: tuple[int, int] = field(metadata={"static": True})
    psd: bool = field(metadata={"static": True})
    # For a Hermitian form, which is real although complex arithmetic computes it.
    takes_real_part: bool = field(metadata={"static": True})

    volume = 1.0

    @property
    def gain(self) -> Float[Array, ""]:
        return self.row_gains.u.mean()

    def call(self, factors: Factors) -> Array:
        """The caller's function, on each item."""
        predictions = jax.vmap(self.function, (None, 0))(factors, self.design)
        predictions = real(predictions) if self.takes_real_part else predictions
        dtype = jnp.finfo(factors.u.dtype).dtype  # the function's own constants may be wider
        return predictions.astype(complex_dtype(dtype) if jnp.iscomplexobj(predictions) else dtype)

    def quadratic_form(self, u: Array) -> Array:
        """A(U U')."""
        return self.call(Factors(u, u))

    def measure(self, factors: Factors) -> Array:
        if not self.psd:
            return self.call(factors)
        # The derivative of A(U U') in the direction V is A(U V' + V U').
        return jax.jvp(self.quadratic_form, (factors.u,), (factors.v,))[1] / 2

    def adjoint(self, values: Array) -> Matrix:
        return _Adjoint(self, values)

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Matrix]:
        measured = self.measure(factors)
        return measured, self.adjoint(gains * measured - shifts)

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """Their expectation: the exact blocks would cost (d1 + d2) r for each observation."""
        return isotropic_grams(self.row_gains, gains, factors)

    def support(self, seen: Array, census: Census) -> Support:
        """Some observation must depend on a row."""
        generic = generic_factors(self.shape, census.dtype)
        measured = self.measure(generic)
        gradient = self.adjoint(jnp.where(seen, measured, 0)).factor_gradient(generic)
        rows, cols = (~census.greatest((x != 0).any(1)) for x in gradient)
        return Support(rows, cols, has_enough(measured, seen, census))

    def costs(self, size: int) -> Costs:
        """The function is taken to work in proportion to the numbers in an item."""
        item = max(1, sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.design)))
        step = STEP_WORK + _FACTOR_WORK * sum(self.shape)
        return Costs(1 + 2 * step // item, full_product=size)

    def select(self, pick: Pick) -> "Measurements":
        return dataclasses.replace(self, design=jax.tree.map(pick, self.design))

    def compact(self) -> "Measurements":
        return self

    def pooled(self, mean: Reduce) -> "Measurements":
        return dataclasses.replace(self, row_gains=jax.tree.map(mean, self.row_gains))


class _Adjoint(NamedTuple):
    """The `Matrix` G = A*(values). As <values, A(U V')> = <G, U V'>, its gradient in U is G V."""

    operator: Measurements
    values: Array

    def times(self, v: Array) -> Array:
        if self.operator.psd:
            return self._gradient(self.operator.quadratic_form, v) / 2
        return self.factor_gradient(Factors(self._zeros(0, v), v)).u

    def transposed_times(self, u: Array) -> Array:
        if self.operator.psd:
            return self.times(u)
        return self.factor_gradient(Factors(u, self._zeros(1, u))).v

    def factor_gradient(self, factors: Factors) -> Factors:
        if self.operator.psd:
            return Factors(self.times(factors.v), self.times(factors.u))
        return self._gradient(self.operator.call, factors)

    def for_reuse(self) -> Matrix:
        return self

    def _gradient(self, function: Callable[[Any], Array], at: Any) -> Any:
        """That of Re <values, function(at)>. JAX transposes without conjugating."""
        predictions, transposed = jax.vjp(function, at)
        return jax.tree.map(conj, transposed(conj(self.values).astype(predictions.dtype))[0])

    def _zeros(self, side: int, like: Array) -> Array:
        return jnp.zeros((self.operator.shape[side], like.shape[1]), like.dtype)
