"""A new rank-one component, from the leading singular pair of the residual."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...problems.arithmetic import dagger, dot, ratio, square
from ...problems.factors import Factors
from ...problems.problem import Problem

_ADDED_ENERGY = 0.5  # of the mean, so that a row with next to none is not weighed up without bound


def new_component(
    key: PRNGKeyArray, problem: Problem, factors: Factors, predictions: Array, sweeps: Array | int
) -> tuple[Factors, Array]:
    """A component that lowers the loss and is new to the orthogonal columns of `factors`.

    Returns it and its predictions. In a sparse residual the plain singular pair sits on the one
    heaviest row, so rows and columns are first weighed down by their own energy.
    """
    slopes = problem.slopes(predictions)
    gradient = problem.adjoint(ratio(slopes, problem.slope_norm(slopes)))
    energies = problem.line_sums(square(slopes))
    row_weight, col_weight = (lax.rsqrt(ratio(x, x.mean()) + _ADDED_ENERGY) for x in energies)
    u, v = (_unit(x) for x in factors)

    def sweep(_: int, pair: Factors) -> Factors:
        left = row_weight * gradient.times(col_weight * pair.v)
        left = _unit(left - u @ (dagger(u) @ left))
        right = col_weight * gradient.transposed_times(row_weight * left)
        return Factors(-left, _unit(right - v @ (dagger(v) @ right)))

    guess = problem.zero_factors(1)._replace(v=jax.random.normal(key, (len(v), 1), problem.dtype))
    pair = lax.fori_loop(0, sweeps, sweep, guess)
    if problem.psd:  # U = -G V, so the sum keeps the eigenvectors along which X should grow
        pair = Factors(*[_unit(pair.u + pair.v)] * 2)
    direction = problem.operator.measure(pair)
    curvature = dot(problem.curvatures(predictions), square(direction))
    length = ratio(-dot(slopes, direction), curvature)
    length = jnp.maximum(length, 0) if problem.psd else length
    if not problem.is_quadratic:  # Newton's step can overshoot by far, as into exp(large counts)
        here = problem.value(predictions)

        def overshoots(t: Array) -> Array:
            rises = ~(problem.value(predictions + t * direction) <= here)
            return rises & (abs(t) > 0) & jnp.isfinite(t)

        length = lax.while_loop(overshoots, lambda t: t / 2, length)
    root = jnp.sqrt(abs(length))
    return Factors(jnp.sign(length) * root * pair.u, root * pair.v), length * direction


def _unit(columns: Array) -> Array:
    return ratio(columns, jnp.linalg.norm(columns, axis=0, keepdims=True))
