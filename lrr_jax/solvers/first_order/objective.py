"""The regularised objective as first-order solvers see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.factors import Factors, add, imbalance, inner, mixed, norm, ratio, scaled
from ...problems.operators import Matrix, pull
from ...problems.problem import Problem
from ..loop import State
from .projections import Projection


class Point(NamedTuple):
    """What one pass tells about the factors."""

    matrix_gradient: Matrix  # of L_N in X; this device's part
    gradient: Factors  # of the whole objective
    stiffness: Array


class Landscape(NamedTuple):
    """`L_N + balance / 8 * |U'U - V'V|^2 + ridge / 2 * (|U|^2 + |V|^2)` on a feasible set."""

    balance: ArrayLike = 1.0
    ridge: ArrayLike = 0.0
    projection: Projection | None = None

    def project(self, factors: Factors) -> Factors:
        return factors if self.projection is None else Factors(*self.projection(factors))

    def penalty(self, factors: Factors) -> Array:
        skew = jnp.sum(imbalance(factors) ** 2)
        return skew * self.balance / 8 + inner(factors, factors) * self.ridge / 2

    def with_penalty(self, gradient: Factors, factors: Factors) -> Factors:
        """The objective's gradient, from the loss's."""
        skew = imbalance(factors) * (self.balance / 2)
        pulled = Factors(gradient.u + mixed(factors.u, skew), gradient.v - mixed(factors.v, skew))
        return add(pulled, self.ridge, factors)

    def visit(self, problem: Problem, factors: Factors, passes: ArrayLike) -> State:
        """One pass; the state's memory is a `Point`."""
        predictions, matrix_gradient = problem.evaluate(factors)
        gradient = self.with_penalty(problem.total(pull(matrix_gradient, factors)), factors)
        stiffness = lax.stop_gradient(problem.stiffness(problem.curvatures(predictions)))
        return State(
            factors,
            predictions,
            problem.value(predictions) + self.penalty(factors),
            self._stationarity(*lax.stop_gradient((factors, gradient)), stiffness),
            problem.norm(lax.stop_gradient(problem.slopes(predictions))),
            jnp.asarray(passes, problem.dtype),
            jnp.asarray(self.ridge, problem.dtype),
            Point(matrix_gradient, gradient, stiffness),
        )

    def _stationarity(self, factors: Factors, gradient: Factors, stiffness: Array) -> Array:
        """How far a projected step of natural length would move the factors, relatively."""
        largest = jnp.sqrt(jnp.sum((factors.u.T @ factors.u) * (factors.v.T @ factors.v)))
        largest = jnp.where(largest > 0, largest, inner(factors, factors))
        curvature = stiffness * largest + self.ridge
        move = scaled(-1 / jnp.where(curvature > 0, curvature, 1), gradient)
        if self.projection is not None:
            move = add(self.project(add(factors, 1, move)), -1, factors)
        return ratio(norm(move), norm(factors))
