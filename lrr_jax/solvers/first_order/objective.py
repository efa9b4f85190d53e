"""The objective F_N of (3.3), as first-order methods see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...problems.arithmetic import conj, ratio, real, square
from ...problems.constraints import Constraint
from ...problems.factors import Factors, gram, imbalance, inner, mixed, norm
from ...problems.interface import Dense
from ...problems.problem import Problem
from ..feasible import projected_stationarity, reciprocal, scaled, step_lengths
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
    constraint: Constraint | None  # in place of a projection

    @property
    def problem(self) -> Problem:
        return self.loss.problem

    def project(self, factors: Factors) -> Factors:
        if self.projection is not None:
            factors = self.units.inward(Factors(*self.projection(self.units.outward(factors))))
        if self.constraint is not None:
            factors = self.constraint.project(factors)
        return self.problem.tied(factors)

    def regulariser(self, factors: Factors) -> Array:
        skew = square(imbalance(factors)).sum()
        value = self.balance * skew / 8 + self.ridge * inner(factors, factors) / 2
        return value if self.constraint is None else value + self.constraint.penalty(factors)

    def regulariser_gradient(self, factors: Factors) -> Factors:
        """That of (5.2), whose second block is printed with the wrong sign, and the ridge's."""
        skew = imbalance(factors) * (self.balance / 2)
        gradient = Factors(mixed(factors.u, skew), -mixed(factors.v, skew)) + self.ridge * factors
        if self.constraint is not None:
            gradient += self.constraint.penalty_gradient(factors)
        return gradient

    def of_batch(self, batch: Array) -> "Objective":
        """F_i."""
        return self._replace(loss=FiniteSum(self.loss.component(batch), 1))

    def evaluate(self, factors: Factors) -> Point:
        """One pass."""
        problem = self.problem
        predictions, matrix_gradient = problem.evaluate(factors)
        loss_gradient = problem.factor_gradient(matrix_gradient, factors)
        dense = matrix_gradient if isinstance(matrix_gradient, Dense) else None
        return self._point(factors, predictions, loss_gradient, dense)

    def revalued(self, point: Point) -> Point:
        """A point of the same loss under other penalties. It takes no pass."""
        (factors, predictions, *_), known = point
        return self._point(factors, predictions, known.loss_gradient, known.dense_gradient)

    def is_blocked(self, point: Point) -> Array:
        """Whether the projection would cut a gradient step from here."""
        factors, (gradient, *_, stiffness) = point.iterate.factors, point.derivatives
        stepped = self.problem.tied(factors - scaled(self._lengths(factors, stiffness), gradient))
        return (jnp.vstack(self.project(stepped)) != jnp.vstack(stepped)).any()

    def unblocked_gradient(self, point: Point) -> Factors:
        """The gradient without the part that the projection takes back."""
        factors, (gradient, *_, stiffness) = point.iterate.factors, point.derivatives
        if self.projection is None and self.constraint is None:
            return gradient
        lengths = self._lengths(factors, stiffness)
        stepped = factors - scaled(lengths, gradient)
        taken_back = self.project(stepped) - stepped
        return gradient - scaled(reciprocal(lengths), taken_back)

    def _point(
        self, factors: Factors, predictions: Array, loss_gradient: Factors, dense: Dense | None
    ) -> Point:
        problem, gradient = self.problem, loss_gradient + self.regulariser_gradient(factors)
        stiffness = lax.stop_gradient(problem.stiffness(problem.curvatures(predictions)))
        iterate = Iterate(
            factors,
            predictions,
            objective=problem.value(predictions) + self.regulariser(factors),
            stationarity=self._stationarity(*lax.stop_gradient((factors, gradient)), stiffness),
            slope_norm=problem.slope_norm(lax.stop_gradient(problem.slopes(predictions))),
            ridge=self.ridge,
        )
        return Point(iterate, Derivatives(gradient, loss_gradient, dense, stiffness))

    def snapshot(self, point: Point) -> Snapshot:
        """What `point` holds, in the form that an epoch uses. It takes no further pass."""
        slopes = self.problem.slopes(point.iterate.predictions)
        matrix = point.derivatives.dense_gradient or self.problem.adjoint(slopes).for_reuse()
        gradient = point.derivatives.loss_gradient
        return Snapshot(point.iterate.factors, gradient, matrix, self.loss.batches * slopes)

    def _stationarity(self, factors: Factors, gradient: Factors, stiffness: Array) -> Array:
        """How far a projected step of length 1 / curvature would move the factors, relatively."""
        lengths = self._lengths(factors, stiffness)
        if self.constraint is not None:
            return projected_stationarity(self.project, factors, gradient, lengths)
        move = -scaled(lengths, gradient)
        if self.projection is not None:
            move = self.project(factors + move) - factors
        return ratio(norm(move), norm(factors))

    def _lengths(self, factors: Factors, stiffness: Array) -> Factors:
        """One over the curvature, for U and for V."""
        if self.constraint is not None:
            return step_lengths(factors, stiffness, self.ridge, self.constraint)
        size = frobenius_norm(gram(factors.u), gram(factors.v))
        size = jnp.where(size > 0, size, inner(factors, factors))
        curvature = stiffness * size + self.ridge
        return Factors(*[1 / jnp.where(curvature > 0, curvature, 1)] * 2)


def frobenius_norm(gram_u: Array, gram_v: Array) -> Float[Array, ""]:
    """|U V'|, whose square is the trace of U'U V'V."""
    return jnp.sqrt(real(jnp.sum(gram_u * conj(gram_v))))
