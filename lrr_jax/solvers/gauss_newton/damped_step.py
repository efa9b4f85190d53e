"""One step of Gauss-Newton, with backtracking and variable projection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...problems.factors import Factors, add, inner, ratio, scaled
from ...problems.operators import pull
from ...problems.problem import Problem
from ..branching import select, when
from .linear_system import block_inverse, conjugate_gradients, solve_rows

_MAX_PRODUCTS = 400  # in one solve by conjugate gradients
_SHORTEST = 2.0**-12


class Step(NamedTuple):
    factors: Factors
    predictions: Array
    stationarity: Array  # before the step, and without the vanishing ridge
    gain: Array  # the objective's fall, over the residual's energy
    damping: Array
    passes: Array


class _Trial(NamedTuple):
    factors: Factors
    predictions: Array
    objective: Array


def damped_step(
    problem: Problem,
    factors: Factors,
    predictions: Array,
    *,
    lasting: Array,
    vanishing: Array,
    damping: Array,
    previous: Array,
    accuracy: Array,
) -> Step:
    """A step on the loss plus two ridges, `lasting` and `vanishing`, with a weight per column.

    With `damping` above zero the step is variable projection: only the shorter factor is damped,
    and the longer one is solved again after each move. `previous` is the last step's stationarity,
    and `accuracy` that of the linear solve.
    """
    ridge = lasting + vanishing
    tall = len(factors.u) >= len(factors.v)
    slopes, curvatures = problem.slopes(predictions), problem.curvatures(predictions)
    loss_gradient = pull(problem.operator.adjoint(slopes), factors)

    # The same damping for every angle by which the subspace may turn.
    sizes = column_sizes(factors)
    turning = damping * problem.stiffness(curvatures) * sizes.max() * ratio(sizes.max(), sizes)
    # Along (U A, V / A') the true curvature is twice the ridge, so with it once, steps oscillate.
    plain = 1.5 * lasting + vanishing
    damped = plain + jnp.where(sizes > 0, turning, 0)
    diagonals = Factors(plain, damped) if tall else Factors(damped, plain)
    precondition = block_inverse(
        problem.operator.row_grams(curvatures, factors), diagonals, factors
    )

    def times(x: Factors) -> Factors:
        product = problem.gauss_newton(factors, curvatures, x)
        return add(product, 1, Factors(diagonals.u[None] * x.u, diagonals.v[None] * x.v))

    descent = scaled(-1, add(loss_gradient, ridge[None], factors))
    move, products = conjugate_gradients(times, precondition, descent, accuracy, _MAX_PRODUCTS)

    def trial(x: Factors, y: Array) -> _Trial:
        return _Trial(x, y, problem.value(y) + inner(x, scaled(ridge[None], x)) / 2)

    def shorter(carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        length = carry[0] / 2
        x = add(factors, length, move)
        moved = x, problem.operator.measure(x)
        return length, trial(*when(damping > 0, lambda m: resolved(problem, *m, ridge), moved))

    here = trial(factors, predictions)
    rounding = problem.rounding(predictions, here.objective)
    allowed = here.objective + rounding
    length, there = lax.while_loop(
        lambda carry: ~(carry[1].objective <= allowed) & (carry[0] > _SHORTEST),
        shorter,
        (jnp.full_like(allowed, 2), here._replace(objective=jnp.full_like(allowed, jnp.inf))),
    )
    there = select(there.objective <= allowed, there, here)

    gradient = add(loss_gradient, lasting[None], factors)
    stationarity = ratio(inner(gradient, precondition(gradient)), curvatures @ predictions**2)
    stationarity = jnp.sqrt(stationarity)
    fall = here.objective - there.objective
    # Where the fall is lost in rounding, only a growing gradient shows that steps overshoot.
    failed = (length < 1) | ((fall <= rounding) & (stationarity > previous))
    return Step(
        there.factors,
        there.predictions,
        stationarity,
        ratio(fall, problem.norm(slopes) ** 2 / (2 * curvatures.mean())),
        jnp.where(failed, jnp.clip(8 * damping / length, 1e-12, 1), damping / 4),
        2 + products + (1 - jnp.log2(length)) * jnp.where(damping > 0, 4, 1),
    )


def column_sizes(factors: Factors) -> Array:
    """The singular values, if the factors are balanced."""
    return jnp.linalg.norm(factors.u, axis=0) * jnp.linalg.norm(factors.v, axis=0)


def resolved(
    problem: Problem, factors: Factors, predictions: Array, ridge: Array
) -> tuple[Factors, Array]:
    """A Newton step on the longer factor alone; exact for squared loss on sampled entries."""
    side = "u" if len(factors.u) >= len(factors.v) else "v"
    curvatures = problem.curvatures(predictions)
    gradient = pull(problem.operator.adjoint(problem.slopes(predictions)), factors)
    gradient = getattr(add(gradient, ridge[None], factors), side)
    grams = getattr(problem.operator.row_grams(curvatures, factors), side)
    move = -solve_rows(grams, ridge, gradient)[0]
    change = problem.operator.measure(factors._replace(**{side: move}))
    length = ratio(-jnp.vdot(gradient, move), curvatures @ change**2 + (move**2 @ ridge).sum())
    moved = factors._replace(**{side: getattr(factors, side) + length * move})
    return moved, predictions + length * change
