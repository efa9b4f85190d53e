"""The components that variational Bayes starts from: a spectral estimate for uneven counts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..kernels import lapack
from ..problems.factors import Factors
from ..problems.operators import Sampling

_POWER_STEPS = 4
_WEAKEST = 0.05  # of an equal share of the variance, so that no component starts out pruned


def components(
    cells: Sampling,
    pulls: Float[Array, " n"],
    counts: tuple[Array, Array],
    variance: Array,
    directions: Float[Array, "d2 2*rank"],
) -> tuple[Factors, Float[Array, " rank"]]:
    """Leading factors of the weighted values `pulls`, and the variance of either one's columns.

    Power steps start from twice as many `directions` as components, so that none is missed.
    """
    rank, tiny = directions.shape[1] // 2, jnp.finfo(pulls.dtype).tiny
    by_row, by_col = (x[:, None] for x in counts)
    share, matrix = by_col / by_col.sum(), cells.adjoint(pulls)
    # Dividing by the counts keeps the busiest rows and columns from taking over.
    row_sizes, col_sizes = (x + x.mean() / 4 for x in (by_row, by_col))
    # A step out and back along the same entry finds only that entry's square, which would hide
    # weak components. With a share p of a column observed, p times that term is the fair amount.
    returns = cells.adjoint(pulls**2).transposed_times(1 / row_sizes)
    returns *= 1 - by_col / jnp.maximum(by_col.max(), (by_row > 0).sum(dtype=pulls.dtype))

    def power_step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v = carry[0]
        v = (matrix.transposed_times(matrix.times(v) / row_sizes) - returns * v) / col_sizes
        v /= variance
        sizes, axes = lapack.eigh((share * v).T @ v)
        growth = jnp.sqrt(jnp.maximum(sizes, jnp.maximum(1e-6 * sizes[-1], tiny)))
        return v @ (axes / growth[None])[:, ::-1], growth[::-1]

    v, growth = lax.fori_loop(0, _POWER_STEPS, power_step, (directions, directions[0]))
    # A component's share of the variance is its growth, but for the padding of the two counts.
    kept = (by_row**2 / row_sizes).sum() / by_row.sum() * (share * by_col / col_sizes).sum()
    strengths = jnp.maximum(growth[:rank] / jnp.maximum(kept, growth[:rank].sum()), _WEAKEST / rank)
    # Each is shrunk only as far as its strength calls for.
    v = v[:, :rank] * col_sizes / (by_col + 1 / strengths[None])
    v *= lax.rsqrt(jnp.maximum((share * v**2).sum(0, keepdims=True), tiny))
    u = matrix.times(v) / (by_row + 1 / strengths[None])
    variances = jnp.sqrt(variance * strengths)
    return Factors(u * lax.rsqrt(variances)[None], v * jnp.sqrt(variances)[None]), variances
