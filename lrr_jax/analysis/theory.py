"""The quantities of the paper's Section 4."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..kernels.precision import full_precision
from ..problems.checks import check_rank, positive
from ..problems.factors import Factors, as_factors, largest_entry, ratio
from ..problems.link_check import checked_link
from ..problems.losses import Link
from ..problems.problem import Problem, conform
from ..solvers.subspace import leading
from .metrics import frobenius


class LinkConstants(NamedTuple):
    convexity: Float[Array, ""]  # mu_alpha, (4.5)
    smoothness: Float[Array, ""]  # L_alpha, (4.6)
    steepness: Float[Array, ""]  # gamma_alpha, (4.7)


def link_constants(link: Link, alpha: ArrayLike) -> LinkConstants:
    """mu_alpha, L_alpha and gamma_alpha: extremes over a grid of 2,001 points in |x| <= alpha.

    >>> from lrr_jax import logistic
    >>> round(float(link_constants(logistic(), 1.0).smoothness), 4)
    0.25
    """
    positive("alpha", alpha)
    link, _ = checked_link(link)
    x = jnp.asarray(alpha, float) * jnp.linspace(-1, 1, 2001)
    hazard = jax.vmap(jax.grad(link))(x)  # f' / f; reversed, f' / (1 - f)
    curvature = -jax.vmap(jax.grad(jax.grad(link)))(x)
    return LinkConstants(curvature.min(), curvature.max(), abs(hazard + hazard[::-1]).max())


@jax.jit
@full_precision
def spikiness(factors: Factors) -> Float[Array, ""]:
    """The largest entry over the root mean square one: from 1 if flat to sqrt(d1 d2)."""
    factors = as_factors("factors", factors)
    cells = len(factors.u) * len(factors.v)
    return ratio(math.sqrt(cells) * largest_entry(factors), frobenius(factors))


@jax.jit
@full_precision
def gradient_norm(problem: Problem, factors: Factors) -> Float[Array, ""]:
    """The spectral norm of L_N's gradient in X. At the truth, Condition 4.5 bounds it."""
    factors = conform(problem, factors)
    gradient = problem.evaluate(factors)[1]
    size = (problem.shape[1], min(16, *problem.shape))
    guess = jax.random.normal(jax.random.key(0), size, problem.dtype)
    return leading(gradient.times, gradient.transposed_times, guess, 60)[1][0, 0]


def sensing_rate(shape: tuple[int, int], rank: int, size: ArrayLike, noise: ArrayLike) -> Array:
    """The statistical error of (4.3), without its constant: `noise**2 * r d' / N`."""
    order = check_rank(rank, shape) * float(max(shape))
    return jnp.asarray(noise, float) ** 2 * order / jnp.asarray(size, float)


def completion_rate(
    shape: tuple[int, int], rank: int, size: ArrayLike, noise: ArrayLike, alpha: ArrayLike
) -> Array:
    """That of (4.4): `max(noise, alpha)**2 * r d' log d' / p`, where p = N / (d1 d2)."""
    level = jnp.maximum(jnp.asarray(noise, float), jnp.asarray(alpha, float))
    return sensing_rate(shape, rank, size, level) * (math.log(max(shape)) * math.prod(shape))


def one_bit_rate(
    shape: tuple[int, int], rank: int, size: ArrayLike, link: Link, alpha: ArrayLike
) -> Array:
    """That of (4.8): `max(gamma_alpha, alpha)**2 * r d' log d' / p`."""
    return completion_rate(shape, rank, size, link_constants(link, alpha).steepness, alpha)
