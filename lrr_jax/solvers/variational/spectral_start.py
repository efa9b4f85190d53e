"""The components that variational Bayes starts from: a spectral estimate for uneven counts."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...problems.factors import Factors
from ...problems.problem import Problem
from ..subspace import by_gram, subspace_iteration
from .cells import cells_of

_OVERSAMPLING = 2  # random directions for each component, so that few power steps miss none
_POWER_STEPS = 4  # each reads the entries twice; the sweeps do the rest
_PADDING = 1 / 4  # of the mean count, added to each, so that the emptiest do not take over either
_WEAKEST = 0.05  # of an equal share of the variance, so that no component starts out pruned


def directions_shape(d2: int, rank: int) -> tuple[int, int]:
    """The shape of the standard normal draws that the start needs."""
    return d2, _OVERSAMPLING * rank


def components(
    problem: Problem,
    residuals: Float[Array, " n"],
    row_counts: Float[Array, " d1"],
    col_counts: Float[Array, " d2"],
    variance: Float[Array, ""],
    directions: Float[Array, "d2 directions"],
) -> tuple[Factors, Float[Array, " rank"]]:
    """Leading factors of the weighted `residuals`, and the variance of either one's columns."""
    rank, tiny = directions.shape[1] // _OVERSAMPLING, jnp.finfo(residuals.dtype).tiny
    cells, total = cells_of(problem), problem.total
    by_row, by_col = row_counts[:, None], col_counts[:, None]
    share, matrix = by_col / by_col.sum(), cells.adjoint(residuals)
    # Dividing by the counts keeps the busiest rows and columns from taking over.
    row_sizes, col_sizes = (x + _PADDING * x.mean() for x in (by_row, by_col))
    # A step out and back along the same entry finds only that entry's square, which would hide
    # weak components. With a share p of a column observed, p times that term is the fair amount.
    observed = by_col / jnp.maximum(by_col.max(), (by_row > 0).sum(dtype=residuals.dtype))
    diagonal = (1 - observed) * total(cells.adjoint(residuals**2).transposed_times(1 / row_sizes))

    def gram_times(v: Array) -> Array:
        u = total(matrix.times(v)) / row_sizes
        return (total(matrix.transposed_times(u)) - diagonal * v) / col_sizes / variance

    guess, weighted = jnp.asarray(directions), partial(by_gram, weights=share)
    leading = subspace_iteration(gram_times, guess, _POWER_STEPS, weighted)
    v, growth = leading.basis[:, :rank], leading.growth[:rank]
    # A component's share of the variance is its growth, but for the padding of the two counts.
    kept = (by_row**2 / row_sizes).sum() / by_row.sum() * (share * by_col / col_sizes).sum()
    strengths = jnp.maximum(growth / jnp.maximum(kept, growth.sum()), _WEAKEST / rank)
    # Ridge regression of each side on the other, with a penalty of 1 / strength.
    v = v * col_sizes / (by_col + 1 / strengths[None])
    v *= lax.rsqrt(jnp.maximum((share * v**2).sum(0, keepdims=True), tiny))
    u = total(matrix.times(v)) / (by_row + 1 / strengths[None])
    variances = jnp.sqrt(variance * strengths)
    return Factors(u * lax.rsqrt(variances)[None], v * jnp.sqrt(variances)[None]), variances
