"""What two operators share: they sample entries of P X Q', which has the factors P U and Q V."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array

from ..arithmetic import conj
from ..factors import Factors
from ..interface import PER_OBSERVATION, Implicit, Matrix, Operation, Operator
from .entries import Sampling


@dataclass(frozen=True)
class TransformedEntries(Operator):
    """Observation n is one of the `cells` of the transformed matrix."""

    cells: Sampling = field(metadata=PER_OBSERVATION)

    def transform(self, factors: Factors) -> Factors:
        """(P U, Q V)."""
        raise NotImplementedError

    def measure(self, factors: Factors) -> Array:
        return self.cells.measure(self.transform(factors))

    def adjoint(self, values: Array) -> Matrix:
        sparse = self.cells.adjoint(values)
        return Implicit(self.shape, lambda x: self._around(sparse.factor_gradient, x))

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        times = self.cells.gauss_newton(self.transform(factors), gains)
        return lambda move: self._around(times, move)

    def _around(self, operation: Operation, x: Factors) -> Factors:
        """`operation` between the transform and its adjoint."""
        inner = jax.tree.map(conj, operation(self.transform(x)))
        return jax.tree.map(conj, jax.linear_transpose(self.transform, x)(inner)[0])
