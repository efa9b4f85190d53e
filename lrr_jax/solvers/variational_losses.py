"""The Gaussian that stands in for each observation's loss in a sweep of variational Bayes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .. import kernels
from ..problems.losses import logistic, sign_loss
from ..problems.problem import Problem
from .variational_updates import Side


class Sites(NamedTuple):
    precisions: Float[Array, " n"]
    shifts: Float[Array, " n"]  # precision times mean
    cost: Float[Array, ""]  # the expected loss of all observations; not computed if squared


def logistic_loss() -> Partial:
    """The loss of `one_bit` by default. Here a sign may also be the average of several."""
    return Partial(sign_loss, logistic())


def sites(problem: Problem, rows: Side, cols: Side) -> Sites:
    """The stand-ins under these Gaussians."""
    if problem.is_quadratic:
        shifts = problem.weights * problem.values
        return Sites(problem.weights, shifts, jnp.zeros((), problem.dtype))
    at = problem.operator.rows, problem.operator.cols  # type: ignore[union-attr]
    mean = kernels.sample(*at, rows.mean, cols.mean)
    return matched(problem, mean, kernels.sample(*at, rows.moments, cols.dual_moments))


def matched(problem: Problem, mean: Array, square: Array) -> Sites:
    """Match each loss's slope and curvature, averaged over the uncertainty of its prediction."""
    weights = problem.weights
    kind: Any = jax.tree.structure(problem.loss)
    if kind == jax.tree.structure(logistic_loss()):
        return Sites(*kernels.logistic(problem.values, weights, mean, square))
    # Three Gauss-Hermite nodes, for any other loss.
    reach = jnp.sqrt(3 * jnp.maximum(square - mean**2, 0) + 1e-3)
    evaluate = jax.vmap(jax.value_and_grad(problem.loss))
    (low, left), (centre, middle), (high, right) = (
        evaluate(node, problem.values) for node in (mean - reach, mean, mean + reach)
    )
    loss, slope = (low + 4 * centre + high) / 6, (left + 4 * middle + right) / 6
    # A secant, unlike the second derivative at the nodes, cannot miss a bend between them.
    curvature = jnp.maximum((right - left) / (2 * reach), 0)
    return Sites(weights * curvature, weights * (curvature * mean - slope), weights @ loss)
