"""The feasible sets C_1 and C_2 of (3.3)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.arithmetic import square
from ...problems.checks import positive
from ...problems.factors import Factors

Projection = Callable[[Factors], Factors]


def row_norm_ball(radius: ArrayLike) -> Projection:
    """Shrinks every row of U and V to a norm of at most `radius`.

    The paper's `sqrt(alpha)`, with `alpha = max |X|`, cuts off the truth, whose balanced factors
    have longer rows. `sqrt(2.5 * alpha)` leaves room for them.

    Returns:
        A `projection` for the first-order solvers.

    >>> row_norm_ball(2.0)(Factors(jnp.array([[8.0], [1.0]]), jnp.ones((1, 1)))).u.tolist()
    [[2.0], [1.0]]
    """
    return Partial(_shrink_rows, jnp.where(positive("radius", radius), radius, jnp.nan))


def is_the_papers(projection: Projection) -> bool:
    return getattr(projection, "func", None) is _shrink_rows


def _shrink_rows(radius: Array, factors: Factors) -> Factors:
    limit = radius.astype(jnp.finfo(factors.u.dtype).dtype) ** 2
    return Factors(
        *(
            x * jnp.sqrt(limit / jnp.maximum(square(x).sum(1, keepdims=True), limit))
            for x in factors
        )
    )
