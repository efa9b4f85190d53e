"""The Gaussian that stands in for each observation's loss in a sweep of variational Bayes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .. import kernels
from ..problems.losses import logistic, sign_loss
from ..problems.problem import Problem
from .variational_updates import Side, trace_weights

SPREAD = math.pi / 8  # variance v flattens the logistic curve by a factor of sqrt(1 + SPREAD * v)


class Sites(NamedTuple):
    precisions: Float[Array, " n"]
    shifts: Float[Array, " n"]  # precision times mean
    cost: Float[Array, ""]  # the expected loss of all observations; not computed if squared


def logistic_loss() -> Partial:
    """The loss of `one_bit` by default. Here a sign may also be the average of several."""
    return Partial(sign_loss, logistic())


def sites(problem: Problem, rows: Side, cols: Side) -> Sites:
    """Match each loss's slope and curvature, averaged over the uncertainty of its prediction."""
    weights = problem.weights
    if problem.is_quadratic:
        return Sites(weights, weights * problem.values, jnp.zeros((), problem.dtype))
    at = problem.operator.rows, problem.operator.cols  # type: ignore[union-attr]
    mean = kernels.sample(*at, rows.mean, cols.mean)
    doubled = trace_weights(rows.mean.shape[1], problem.dtype)
    square = kernels.sample(*at, rows.moments, cols.moments * doubled[None])
    variance = jnp.maximum(square - mean**2, 0)
    kind: Any = jax.tree.structure(problem.loss)
    if kind == jax.tree.structure(logistic_loss()):
        loss, slope, curvature = _logistic(problem.values, mean, variance)
    else:
        loss, slope, curvature = _by_quadrature(problem, mean, variance)
    return Sites(weights * curvature, weights * (curvature * mean - slope), weights @ loss)


def _logistic(signs: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The expected loss is close to `s * loss(mean / s)`, for the flattening factor s.

    Its second derivative in the mean, and twice its derivative in the variance, both stand for the
    curvature. The first alone is unstable on unanimous answers, the second alone shrinks too much.
    """
    inverse = jax.lax.rsqrt(1 + SPREAD * variance)
    size = jnp.abs(mean) * inverse
    odds = jnp.exp(-size)
    tail, surprise = odds / (1 + odds), jnp.log(1 + odds)
    loss = surprise / inverse + (jnp.abs(mean) - signs * mean) / 2
    slope = jnp.sign(mean) * (0.5 - tail) - signs / 2
    curvatures = tail * (1 - tail) + SPREAD * (surprise + size * tail)
    return loss, slope, inverse * curvatures / 2


def _by_quadrature(problem: Problem, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Three Gauss-Hermite nodes, for any other loss."""
    reach = jnp.sqrt(3 * variance + 1e-3)
    evaluate = jax.vmap(jax.value_and_grad(problem.loss))
    (low, left), (centre, middle), (high, right) = (
        evaluate(node, problem.values) for node in (mean - reach, mean, mean + reach)
    )
    # A secant, unlike the second derivative at the nodes, cannot miss a bend between them.
    curvature = jnp.maximum((right - left) / (2 * reach), 0)
    return (low + 4 * centre + high) / 6, (left + 4 * middle + right) / 6, curvature
