"""The closed-form steps of variational Bayes: one side's Gaussians, its prior, and the noise.

A cell is the inner product of its row's vector `(1, bias, factors...)` and its column's
`(bias, 1, factors...)`. The 1 is a coordinate with no variance, so biases need no code of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import kernels
from ..problems.problem import Problem

ROWS, COLS = 0, 1  # also the position of the 1 in that side's vectors
PINNED = 1e-20  # the variance of the 1


class Side(NamedTuple):
    """A Gaussian for each row (or each column), and the prior that they share."""

    mean: Float[Array, "d width"]
    covariance: Float[Array, "d packed"]
    prior_mean: Float[Array, " width"]
    prior_covariance: Float[Array, "width width"]

    @property
    def moments(self) -> Float[Array, "d packed"]:
        return kernels.outer(self.mean) + self.covariance


def trace_weights(width: int) -> np.ndarray:
    """`(a * b) @ trace_weights(width)` is the trace of the product of two packed matrices."""
    i, j = np.tril_indices(width)
    return np.where(i == j, 1, 2).astype(np.int8)


def logistic_loss(prediction: Array, sign: Array) -> Array:
    """The one-bit loss; a `sign` between -1 and 1 is the average of answers that disagree."""
    return jax.nn.softplus(prediction) - (1 + sign) / 2 * prediction


def tilt(
    problem: Problem, sides: tuple[Side, Side], moments: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """The Gaussian that stands in for each loss, as precision and precision times mean; and the
    expected loss. Three Gauss-Hermite nodes average over the uncertainty of the prediction."""
    at = problem.operator.rows, problem.operator.cols
    mean = kernels.sample(*at, sides[ROWS].mean, sides[COLS].mean)
    doubled = trace_weights(sides[ROWS].mean.shape[1]).astype(mean.dtype)
    square = kernels.sample(*at, moments[ROWS], moments[COLS] * doubled[None])
    reach = jnp.sqrt(3 * jnp.maximum(square - mean**2, 1e-3))
    (low, centre, high), (left, middle, right) = zip(
        *(
            jax.vmap(jax.value_and_grad(problem.loss))(node, problem.values)
            for node in (mean - reach, mean, mean + reach)
        ),
        strict=True,
    )
    # A secant, unlike the second derivative at the nodes, cannot miss a bend between them.
    curvature = jnp.maximum((right - left) / (2 * reach), 0)
    shift = curvature * mean - (left + 4 * middle + right) / 6
    weights = problem.weights
    return weights * curvature, weights * shift, weights @ (low + 4 * centre + high) / 6


def condition(side: Side, gram: Array, pull: Array) -> tuple[Side, Array]:
    """The Gaussians given the data's precision and pull, and each one's log determinant over the
    prior's, negated."""
    shift, precision, log_det = kernels.invert(
        kernels.pack(side.prior_covariance)[None], side.prior_mean[None]
    )
    mean, covariance, log_dets = kernels.invert(gram + precision, pull + shift)
    return side._replace(mean=mean, covariance=covariance), log_dets + log_det


def refit_prior(side: Side, axis: int, share: Array) -> Side:
    """The prior of greatest evidence, with `share` the weight of each row.

    A full covariance does what rotating the factors to their principal axes would do. Directions
    that the data do not support shrink towards no variance, which is how the rank is chosen.
    """
    free = (np.arange(len(side.prior_mean)) != axis).astype(side.mean.dtype)
    mean = share @ side.mean
    centred = side.mean - mean[None]
    covariance = (centred * share[:, None]).T @ centred + kernels.unpack(share @ side.covariance)
    return side._replace(
        prior_mean=mean * free + (1 - free),
        prior_covariance=covariance * np.outer(free, free) + np.diag(PINNED * (1 - free)),
    )


def refit_noise(errors: Array, counts: Array) -> Array:
    """Each column's noise variance, drawn to the common one unless they differ by more than chance.

    `errors` are sums of expected squared errors, over `counts` observations.
    """
    seen = counts > 0
    total = counts.sum()
    common = errors.sum() / total
    misfit = jnp.where(seen, (errors / common - counts) ** 2 / jnp.where(seen, counts, 1) - 2, 0)
    strength = 2 / jnp.clip(misfit.sum() / total, 1e-6, 1)  # of the prior, in observations
    return (strength * common + errors) / (strength + counts)
