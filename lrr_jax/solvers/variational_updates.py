"""The closed-form steps of variational Bayes: one side's Gaussians, its prior, and the noise.

A cell is the inner product of its row's vector `(1, bias, factors...)` and its column's
`(bias, 1, factors...)`. The 1 is a coordinate with no variance, so biases are no special case.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import kernels

ROWS, COLS = 0, 1  # also the position of the 1 in that side's vectors
PINNED = 1e-20  # the variance of the 1


class Side(NamedTuple):
    """A Gaussian for each row (or each column), and the prior that they share."""

    mean: Float[Array, "d width"]
    covariance: Float[Array, "d packed"]
    prior_mean: Float[Array, " width"]
    prior_covariance: Float[Array, "width width"]

    @property
    def moments(self) -> Float[Array, "d aligned"]:
        return kernels.moments(self.mean, self.covariance)

    @property
    def dual_moments(self) -> Float[Array, "d aligned"]:
        """Their inner product with other moments is the trace of the two matrices' product."""
        moments, weights = self.moments, trace_weights(self.mean.shape[1], self.mean.dtype)
        return moments * np.pad(weights, (0, moments.shape[1] - len(weights)))[None]


def trace_weights(width: int, dtype: np.dtype) -> np.ndarray:
    """`(a * b) @ trace_weights(...)` is the trace of the product of two packed matrices."""
    return (2 - kernels.pack(np.eye(width))).astype(dtype)  # type: ignore[arg-type, return-value]


def natural(side: Side) -> tuple[Array, Array, Array]:
    """The prior's precision times mean, its precision, and its covariance's log determinant."""
    packed = kernels.pack(side.prior_covariance)
    return kernels.invert(jnp.zeros_like(packed)[None], packed, side.prior_mean[None])


def condition(side: Side, gram: Array, pull: Array) -> tuple[Side, Array]:
    """The Gaussians given the data's precision and pull, and the log determinant of each one's
    precision."""
    shift, precision, _ = natural(side)
    mean, covariance, log_dets = kernels.invert(gram, precision[0], pull + shift)
    return side._replace(mean=mean, covariance=covariance), log_dets


def refit_prior(side: Side, axis: int, share: Array) -> tuple[Array, Array]:
    """The prior mean and covariance of greatest evidence, with `share` the weight of each row.

    A full covariance does what rotating the factors to their principal axes would do. Directions
    that the data do not support shrink towards no variance, which is how the rank is chosen.
    """
    identity = np.eye(len(side.prior_mean), dtype=share.dtype)
    one, free = identity[axis], 1 - identity[axis]
    mean = share @ side.mean
    centred = side.mean - mean[None]
    covariance = (centred * share[:, None]).T @ centred + kernels.unpack(share @ side.covariance)
    keep = np.outer(free, free) * (1 + 32 * jnp.finfo(share.dtype).eps * identity)
    return mean * free + one, covariance * keep + np.diag(PINNED * one)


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
