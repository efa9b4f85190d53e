"""The state before the first sweep: the biases, and the leading components of what they leave."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...kernels.precision import full_precision
from ...problems.problem import Problem
from ..result import Status
from .cells import cells_of, tally
from .gaussians import BIASES, COLS, PINNED, ROWS, Gaussians
from .likelihoods.likelihood import Likelihood
from .posterior import RELAXATION, Posterior
from .priors.prior import Side
from .priors.shared_gaussian import SharedGaussian
from .spectral_start import components

_BIAS_MARGIN = 1 / 4  # of the variance, added to that of the biases, so that they are free to move


@full_precision
def first_state(
    kind: type[Likelihood], problem: Problem, directions: Float[Array, "d2 directions"]
) -> Posterior:
    """The start for any likelihood. Each side gets a shared Gaussian, which may be replaced."""
    cells, weights, dtype = cells_of(problem), problem.weights, problem.dtype
    col_counts = tally(problem, COLS, weights)
    likelihood = kind.of(problem, jnp.ones_like(col_counts), col_counts)
    row_counts, count = tally(problem, ROWS, weights), col_counts.sum()
    residuals, floor = likelihood.working_values(problem)

    # A bias is a mean with one more observation: at the offset for a column, at zero for a row.
    col_sums = tally(problem, COLS, residuals)
    offset = col_sums.sum() / count
    col_biases = (col_sums + offset) / (col_counts + 1)
    residuals -= weights * col_biases.at[cells.cols].get(mode="clip")
    row_biases = tally(problem, ROWS, residuals) / (row_counts + 1)
    residuals -= weights * row_biases.at[cells.rows].get(mode="clip")

    squares, total = problem.total((residuals @ residuals, weights @ weights))
    variance = jnp.maximum(squares / total, floor)
    factors, variances = components(
        problem, residuals, row_counts, col_counts, variance, directions
    )

    def side(axis: int, counts: Array, biases: Array, centre: ArrayLike, factor: Array) -> Side:
        width = BIASES + factor.shape[1]
        one, bias = np.eye(width, dtype=dtype)[[axis, 1 - axis]]
        mean = one[None] + biases[:, None] * bias[None] + jnp.pad(factor, ((0, 0), (BIASES, 0)))
        covariance = jnp.zeros((len(mean), width * (width + 1) // 2), dtype)
        bias_variance = _BIAS_MARGIN * variance + jnp.mean((biases - centre) ** 2)
        diagonal = PINNED * one + bias_variance * bias + jnp.pad(variances, (BIASES, 0))
        prior = SharedGaussian(jnp.asarray(one + centre * bias), jnp.diag(diagonal), axis)
        return Side(Gaussians(mean, covariance), prior, counts, jnp.zeros((), dtype))

    status = jnp.where(problem.valid, int(Status.OUT_OF_BUDGET), int(Status.INVALID_INPUT))
    return Posterior(
        rows=side(ROWS, row_counts, row_biases, 0.0, factors.u),
        cols=side(COLS, col_counts, col_biases, offset, factors.v),
        likelihood=likelihood.started(variance),
        unit=jnp.ones((), dtype),
        relaxation=jnp.asarray(RELAXATION, dtype),
        status=status.astype(jnp.int32),
        sweeps=jnp.int32(0),
        evidence=jnp.asarray(jnp.finfo(dtype).min),  # finite, for the sake of `jax.debug_infs`
        calm_sweeps=jnp.int32(0),
    )
