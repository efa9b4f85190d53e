"""A new rank-one component, from the leading singular pair of the residual."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...problems.factors import Factors, ratio
from ...problems.problem import Problem


def new_component(
    key: PRNGKeyArray, problem: Problem, factors: Factors, predictions: Array, sweeps: int
) -> tuple[Factors, Array]:
    """A component that lowers the loss and is new to the orthogonal columns of `factors`.

    Returns it and its predictions. In a sparse residual the plain singular pair sits on the one
    heaviest row, so rows and columns are first weighed down by their own energy.
    """
    slopes = problem.slopes(predictions)
    gradient = problem.operator.adjoint(ratio(slopes, problem.norm(slopes)))
    ones = Factors(*(jnp.ones_like(x[:, :1]) for x in factors))
    energies = problem.operator.row_grams(slopes**2, ones)
    row_weight, col_weight = (lax.rsqrt(ratio(x, x.mean()) + 0.5) for x in energies)
    u, v = (_unit(x) for x in factors)

    def sweep(_: int, pair: Factors) -> Factors:
        left = row_weight * gradient.times(col_weight * pair.v)
        left = _unit(left - u @ (u.T @ left))
        right = col_weight * gradient.transposed_times(row_weight * left)
        return Factors(-left, _unit(right - v @ (v.T @ right)))

    guess = Factors(ones.u, jax.random.normal(key, ones.v.shape, problem.dtype))
    pair = lax.fori_loop(0, sweeps, sweep, guess)
    direction = problem.operator.measure(pair)
    length = ratio(-slopes @ direction, problem.curvatures(predictions) @ direction**2)
    if not problem.is_quadratic:  # Newton's step can overshoot by far, as into exp(large counts)
        here = problem.value(predictions)
        length = lax.while_loop(
            lambda t: (
                ~(problem.value(predictions + t * direction) <= here)
                & (abs(t) > 0)
                & jnp.isfinite(t)
            ),
            lambda t: t / 2,
            length,
        )
    root = jnp.sqrt(abs(length))
    return Factors(jnp.sign(length) * root * pair.u, root * pair.v), length * direction


def _unit(columns: Array) -> Array:
    return ratio(columns, jnp.linalg.norm(columns, axis=0, keepdims=True))
