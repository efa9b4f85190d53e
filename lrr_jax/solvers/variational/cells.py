"""The observed cells of a problem, and sums over them, on whichever devices they lie."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import kernels
from ...problems.operators.entries import Sampling
from ...problems.problem import Problem


def cells_of(problem: Problem) -> Sampling:
    if not isinstance(problem.operator, Sampling):
        raise ValueError("variational needs sampled entries: a completion or one_bit problem")
    return problem.operator


def gathered(
    problem: Problem, side: int, terms: Float[Array, " n"], other: Float[Array, "d_other k"]
) -> Float[Array, "d k"]:
    """For each row, or each column: the sum over its cells of the term times the other's vector."""
    cells = cells_of(problem)
    index = cells.rows, cells.cols
    size = problem.shape[side]
    return problem.total(kernels.spread(index[side], index[1 - side], terms, other, size))


def tally(problem: Problem, side: int, terms: Float[Array, " n"]) -> Float[Array, " d"]:
    """The sum of the terms in each row, or in each column."""
    return gathered(problem, side, terms, jnp.ones((problem.shape[1 - side], 1), terms.dtype))[:, 0]
