"""The spectral start of phase retrieval, for operators whose values are intensities |a' x|^2.

The plain spectral estimate of such values is ruled by the few largest. Mondelli and Montanari
(2019) bound them first, by (y - 1) / (y + sqrt(δ) - 1) at a mean of 1, for δ values an unknown.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..kernels.compiling import quick_key
from ..problems.arithmetic import ratio
from ..problems.factors import Factors
from ..problems.problem import Problem
from .subspace import by_qr, subspace_iteration

_AMPLE = 8  # values for each row; with fewer, the estimate has little of the signal in it
_SWEEPS_A_BIT = 1.2  # a random guess has a share of 1 / d, and the power method must multiply it up
_SHIFT = 0.25  # of the lowest bounded value, so that the leading eigenvalue is also the largest


def suits_intensity_start(problem: Problem, rank: int) -> bool:
    is_ample = problem.values.size >= _AMPLE * problem.shape[0]
    return problem.operator.gives_intensities and is_ample and rank == 1


def intensity_start(problem: Problem) -> tuple[Factors, int]:
    """The leading eigenvector, scaled to predict the mean intensity; and the passes it took."""
    problem = lax.stop_gradient(problem)
    operator, weights = problem.operator, problem.weights / problem.total(problem.weights.sum())

    def averaged(intensities: Array) -> Array:
        return problem.total(jnp.sum(weights * intensities))

    mean = averaged(jnp.maximum(problem.values, 0))
    y = ratio(jnp.maximum(problem.values, 0), mean)
    offset = jnp.sqrt(jnp.maximum(problem.count / problem.shape[0], _AMPLE)) - 1
    matrix = operator.adjoint(weights * ((y - 1) / (y + offset) + _SHIFT / offset))

    def product(x: Array) -> Array:
        """Over each row's gain, or the estimate would gather where the masks are brightest."""
        return ratio(problem.total(matrix.times(x)), operator.row_gains.u)

    guess = jax.random.normal(quick_key(jax.random.key(0)), (problem.shape[0], 1), problem.dtype)
    sweeps = round(_SWEEPS_A_BIT * len(guess).bit_length())
    u = subspace_iteration(product, guess, sweeps, by_qr).basis
    u *= jnp.sqrt(ratio(mean, averaged(operator.measure(Factors(u, u)))))
    return Factors(u, u), sweeps + 1
