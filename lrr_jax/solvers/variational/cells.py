"""The observed cells of a problem, and sums over them."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ... import kernels
from ...problems.operators import Sampling
from ...problems.problem import Problem


def cells_of(problem: Problem) -> Sampling:
    if not isinstance(problem.operator, Sampling):
        raise ValueError("variational needs sampled entries: a completion or one_bit problem")
    return problem.operator


def tally(index: Int[Array, " n"], terms: Float[Array, " n"], size: int) -> Float[Array, " size"]:
    """The sum of the terms at each index."""
    return kernels.spread(index, index, terms, jnp.ones((size, 1), terms.dtype), size)[:, 0]
