"""The feasible sets C_1 and C_2 of (3.3)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.checks import positive
from ...problems.factors import Factors

Projection = Callable[[Factors], Factors]


def row_norm_ball(radius: ArrayLike) -> Projection:
    """Shrinks every row of U and V to a norm of at most `radius`.

    The paper's `sqrt(alpha)`, with `alpha = max |X|`, cuts off the truth, whose balanced factors
    have longer rows. `sqrt(2.5 * alpha)` leaves room for them.
    """
    return Partial(_shrink_rows, jnp.where(positive("radius", radius), radius, jnp.nan))


def _shrink_rows(radius: Array, factors: Factors) -> Factors:
    limit = radius.astype(factors.u.dtype) ** 2
    return Factors(
        *(x * jnp.sqrt(limit / jnp.maximum((x**2).sum(1, keepdims=True), limit)) for x in factors)
    )
