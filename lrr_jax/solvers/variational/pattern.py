"""Features that come with any ratings: who rated what says much of how they rated it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...kernels.precision import full_precision
from ...problems.problem import Problem
from ..subspace import by_gram, subspace_iteration
from .cells import gathered
from .gaussians import COLS, ROWS

_POWER_STEPS = 8


@full_precision
def singular_vectors(
    problem: Problem,
    row_scales: Float[Array, "d1 1"],
    col_scales: Float[Array, "d2 1"],
    directions: Float[Array, "d2 k"],
) -> tuple[Float[Array, "d1 k"], Float[Array, "d2 k"], Float[Array, "d2 k"]]:
    """U S, V S and V, largest first, for the weights as a matrix that is scaled on both sides."""

    def times(v: Array) -> Array:
        return row_scales * gathered(problem, ROWS, problem.weights, col_scales * v)

    def gram_times(v: Array) -> Array:
        return col_scales * gathered(problem, COLS, problem.weights, row_scales * times(v))

    v, squares = subspace_iteration(gram_times, jnp.asarray(directions), _POWER_STEPS, by_gram)
    return times(v), v * jnp.sqrt(squares)[None], v
