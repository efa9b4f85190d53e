"""Solvers work in units in which the matrix's entries and the loss's curvature are near 1.

So squares and cubes stay in the range of float32, whatever the data's scale. The units are powers
of two, and converting to them changes no digit.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from ..problems import losses
from ..problems.factors import Factors
from ..problems.problem import Problem
from ..problems.working_values import for_starting, surveyed

# Coarse, so that the paper's problems, whose curvature lies within 1/8 and 8, keep its regulariser.
_CURVATURE_STEP = 64.0


class Units(NamedTuple):
    factor: Array  # of the entries of U and V
    curvature: Array  # of the loss's Hessian in X

    @property
    def ridge(self) -> Array:
        """The unit of a ridge, and one over that of a step size."""
        return self.factor**2 * self.curvature

    def inward(self, factors: Factors) -> Factors:
        return factors * (1 / self.factor)

    def outward(self, factors: Factors) -> Factors:
        return factors * self.factor

    def objective(self, value: ArrayLike) -> Array:
        """An objective in the caller's units."""
        return value * self.ridge * self.factor**2


def normalised(problem: Problem) -> tuple[Problem, Units]:
    """The problem in its own units, and those."""
    problem = surveyed(problem)
    units = units_of(problem)
    return in_units(problem, units), units


def units_of(problem: Problem) -> Units:
    """From a Newton step from zero, which for a lopsided loss leads to its working values."""
    fixed = for_starting(jax.lax.stop_gradient(problem))
    zeros = jnp.zeros_like(problem.values)
    stiffness = fixed.stiffness(fixed.curvatures(zeros))
    slope = fixed.total(jnp.sum(abs(fixed.slopes(zeros)) / fixed.operator.volume))
    entry = slope * jnp.sqrt(fixed.operator.gain).astype(problem.real_dtype) / stiffness
    return Units(_nearest_power(2.0, jnp.sqrt(entry)), _nearest_power(_CURVATURE_STEP, stiffness))


def in_units(problem: Problem, units: Units) -> Problem:
    unit = units.factor**2
    if problem.is_quadratic:
        scale = problem.scale / units.curvature
        return dataclasses.replace(problem, values=problem.values / unit, scale=scale)
    loss = Partial(losses.in_units, problem.loss, unit)
    return dataclasses.replace(problem, loss=loss, scale=problem.scale / units.ridge / unit)


def _nearest_power(base: float, size: Array) -> Array:
    power = base ** jnp.round(jnp.log(size) / jnp.log(jnp.asarray(base, size.dtype)))
    return jnp.where((power > 0) & (power < jnp.inf), power, 1)
