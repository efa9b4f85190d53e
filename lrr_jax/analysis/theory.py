"""The quantities of the paper's Section 4."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..kernels.compiling import jit
from ..kernels.precision import full_precision
from ..problems.arithmetic import ratio, real
from ..problems.checks import check_rank, positive
from ..problems.factors import Factors, as_factors, largest_entry
from ..problems.link_check import checked_link
from ..problems.losses import Link
from ..problems.problem import Problem, conform
from ..solvers.subspace import leading
from .metrics import frobenius

_GRID_POINTS = 2001
_VECTORS, _SWEEPS = 16, 60  # of subspace iteration: noise has no gap below its largest value


class LinkConstants(NamedTuple):
    convexity: Float[Array, ""]  # mu_alpha, (4.5)
    smoothness: Float[Array, ""]  # L_alpha, (4.6)
    steepness: Float[Array, ""]  # gamma_alpha, (4.7)


def link_constants(link: Link, alpha: ArrayLike) -> LinkConstants:
    """The constants of (4.5) to (4.7), as extremes over a fine grid in |x| <= alpha.

    Returns:
        `convexity` (mu_alpha), `smoothness` (L_alpha) and `steepness` (gamma_alpha).

    >>> from lrr_jax import logistic
    >>> round(float(link_constants(logistic(), 1.0).smoothness), 4)
    0.25
    """
    positive("alpha", alpha)
    link, _ = checked_link(link)
    x = jnp.asarray(alpha, float) * jnp.linspace(-1, 1, _GRID_POINTS)
    hazard = jax.vmap(jax.grad(link))(x)  # f' / f; reversed, f' / (1 - f)
    curvature = -jax.vmap(jax.grad(jax.grad(link)))(x)
    return LinkConstants(curvature.min(), curvature.max(), abs(hazard + hazard[::-1]).max())


@jit
@full_precision
def spikiness(factors: Factors) -> Float[Array, ""]:
    """How far a matrix, factored or dense, is concentrated on a few entries.

    Returns:
        The largest entry over the root mean square one, from 1 if flat to sqrt(d1 d2).

    >>> float(spikiness(jnp.array([[1.0, 0.0], [0.0, 0.0]])))
    2.0
    """
    factors = as_factors("factors", factors)
    cells = len(factors.u) * len(factors.v)
    return ratio(math.sqrt(cells) * largest_entry(factors), frobenius(factors))


@jit
@full_precision
def gradient_norm(problem: Problem, factors: Factors) -> Float[Array, ""]:
    """The quantity that Condition 4.5 bounds at the truth.

    Returns:
        The spectral norm of L_N's gradient in X, at this matrix.

    >>> from lrr_jax import completion
    >>> float(gradient_norm(completion([0], [0], [3.0], (1, 1)), jnp.ones((1, 1))))
    2.0
    """
    factors = conform(problem, factors)
    _, gradient = problem.evaluate(factors)
    size = (problem.shape[1], min(_VECTORS, *problem.shape))
    guess = jax.random.normal(jax.random.key(0), size, problem.dtype)
    return real(leading(gradient.times, gradient.transposed_times, guess, _SWEEPS).core[0, 0])


def sensing_rate(shape: tuple[int, int], rank: int, size: ArrayLike, noise: ArrayLike) -> Array:
    """The statistical error of (4.3), without its constant.

    Returns:
        `noise**2 * r d' / N`, where d' is the longer side and N the `size`.

    >>> float(sensing_rate((100, 80), 2, 400, 1.0))
    0.5
    """
    order = check_rank(rank, shape) * float(max(shape))
    return jnp.asarray(noise, float) ** 2 * order / jnp.asarray(size, float)


def completion_rate(
    shape: tuple[int, int], rank: int, size: ArrayLike, noise: ArrayLike, alpha: ArrayLike
) -> Array:
    """The statistical error of (4.4), for entries of at most `alpha`, without its constant.

    Returns:
        `max(noise, alpha)**2 * r d' log d' / p`, where p = N / (d1 d2).

    >>> round(float(completion_rate((100, 80), 2, 4000, 0.5, 1.0)))
    1842
    """
    level = jnp.maximum(jnp.asarray(noise, float), jnp.asarray(alpha, float))
    return sensing_rate(shape, rank, size, level) * (math.log(max(shape)) * math.prod(shape))


def one_bit_rate(
    shape: tuple[int, int], rank: int, size: ArrayLike, link: Link, alpha: ArrayLike
) -> Array:
    """The statistical error of (4.8), without its constant.

    Returns:
        `max(gamma_alpha, alpha)**2 * r d' log d' / p`.

    >>> from lrr_jax import logistic
    >>> round(float(one_bit_rate((100, 80), 2, 4000, logistic(), 1.0)))
    1842
    """
    return completion_rate(shape, rank, size, link_constants(link, alpha).steepness, alpha)
