"""The objective F_N of (3.3), as first-order methods see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...problems.arithmetic import conj, ratio, real, square
from ...problems.factors import Factors, gram, imbalance, inner, mixed, norm
from ...problems.interface import Dense
from ...problems.problem import Problem
from ..method import Iterate
from ..units import Units
from .batches import FiniteSum
from .estimator import Snapshot
from .projections import Projection


class Derivatives(NamedTuple):
    """What a full pass tells besides the `Iterate`."""

    gradient: Factors  # of F_N
    loss_gradient: Factors  # of L_N
    dense_gradient: Dense | None  # of L_N in X, if the pass formed it; this device's part
    stiffness: Float[Array, ""]


class Point(NamedTuple):
    iterate: Iterate
    derivatives: Derivatives


class Objective(NamedTuple):
    """`L_N + balance / 8 * |U'U - V'V|^2 + ridge / 2 * (|U|^2 + |V|^2)` on a feasible set."""

    loss: FiniteSum
    units: Units
    balance: ArrayLike
    ridge: Array
    projection: Projection | None  # in the caller's units, unlike all else here

    @property
    def problem(self) -> Problem:
        return self.loss.problem

    def project(self, factors: Factors) -> Factors:
        if self.projection is not None:
            factors = self.units.inward(Factors(*self.projection(self.units.outward(factors))))
        return self.problem.tied(factors)

    def regulariser(self, factors: Factors) -> Array:
        skew = square(imbalance(factors)).sum()
        return self.balance * skew / 8 + self.ridge * inner(factors, factors) / 2

    def regulariser_gradient(self, factors: Factors) -> Factors:
        """That of (5.2), whose second block is printed with the wrong sign, and the ridge's."""
        skew = imbalance(factors) * (self.balance / 2)
        return Factors(mixed(factors.u, skew), -mixed(factors.v, skew)) + self.ridge * factors

    def of_batch(self, batch: Array) -> "Objective":
        """F_i."""
        return self._replace(loss=FiniteSum(self.loss.component(batch), 1))

    def evaluate(self, factors: Factors) -> Point:
        """One pass."""
        problem = self.problem
        predictions, matrix_gradient = problem.evaluate(factors)
        loss_gradient = problem.factor_gradient(matrix_gradient, factors)
        gradient = loss_gradient + self.regulariser_gradient(factors)
        stiffness = lax.stop_gradient(problem.stiffness(problem.curvatures(predictions)))
        iterate = Iterate(
            factors,
            predictions,
            objective=problem.value(predictions) + self.regulariser(factors),
            stationarity=self._stationarity(*lax.stop_gradient((factors, gradient)), stiffness),
            slope_norm=problem.slope_norm(lax.stop_gradient(problem.slopes(predictions))),
            ridge=self.ridge,
        )
        dense = matrix_gradient if isinstance(matrix_gradient, Dense) else None
        return Point(iterate, Derivatives(gradient, loss_gradient, dense, stiffness))

    def snapshot(self, point: Point) -> Snapshot:
        """What `point` holds, in the form that an epoch uses. It takes no further pass."""
        slopes = self.problem.slopes(point.iterate.predictions)
        matrix = point.derivatives.dense_gradient or self.problem.adjoint(slopes).for_reuse()
        gradient = point.derivatives.loss_gradient
        return Snapshot(point.iterate.factors, gradient, matrix, self.loss.batches * slopes)

    def _stationarity(self, factors: Factors, gradient: Factors, stiffness: Array) -> Array:
        """How far a projected step of length 1 / curvature would move the factors, relatively."""
        size = frobenius_norm(gram(factors.u), gram(factors.v))
        size = jnp.where(size > 0, size, inner(factors, factors))
        curvature = stiffness * size + self.ridge
        move = gradient * (-1 / jnp.where(curvature > 0, curvature, 1))
        if self.projection is not None:
            move = self.project(factors + move) - factors
        return ratio(norm(move), norm(factors))


def frobenius_norm(gram_u: Array, gram_v: Array) -> Float[Array, ""]:
    """|U V'|, whose square is the trace of U'U V'V."""
    return jnp.sqrt(real(jnp.sum(gram_u * conj(gram_v))))
