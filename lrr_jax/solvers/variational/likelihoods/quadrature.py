"""Any loss, read as a negative log-likelihood and averaged by Gauss-Hermite quadrature."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....problems.problem import Problem
from .likelihood import Likelihood, Sites

_LEAST_SQUARED_REACH = 1e-3  # keeps the nodes apart where a prediction is certain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quadrature(Likelihood):
    """p(y | x) = exp(-loss(x, y)), for the problem's own loss."""

    def match(self, problem: Problem, mean: Array, square: Array) -> Sites:
        """Each site has the loss's slope and curvature, averaged over its prediction.

        The three-point rule has nodes at 0 and +-sqrt(3) deviations, with weights 4/6 and 1/6.
        """
        reach = jnp.sqrt(3 * jnp.maximum(square - mean**2, 0) + _LEAST_SQUARED_REACH)
        evaluate = jax.vmap(jax.value_and_grad(problem.loss))
        loss_below, slope_below = evaluate(mean - reach, problem.values)
        loss_at_mean, slope_at_mean = evaluate(mean, problem.values)
        loss_above, slope_above = evaluate(mean + reach, problem.values)
        loss = (loss_below + 4 * loss_at_mean + loss_above) / 6
        slope = (slope_below + 4 * slope_at_mean + slope_above) / 6
        # A secant, unlike the second derivative at the nodes, cannot miss a bend between them.
        curvature = jnp.maximum((slope_above - slope_below) / (2 * reach), 0)
        weights = problem.weights
        return Sites(weights * curvature, weights * (curvature * mean - slope), weights @ loss)
