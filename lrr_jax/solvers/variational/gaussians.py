"""What likelihoods and priors pass to each other: a Gaussian for each row or for each column.

A cell is the inner product of its row's vector `(1, bias, factors...)` and its column's
`(bias, 1, factors...)`. The 1 is a coordinate with no variance, so biases are no special case.
Symmetric matrices are packed, as in `kernels.pack`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ... import kernels

ROWS, COLS = 0, 1  # also the position of the 1 in that side's vectors
BIASES = 2  # the coordinates that come before the factors
PINNED = 1e-20  # the variance of the 1: far below rounding, with an inverse that float32 holds


class Gaussians(NamedTuple):
    """The posterior of each row's vector, or of each column's."""

    mean: Float[Array, "d width"]
    covariance: Float[Array, "d packed"]

    @property
    def moments(self) -> Float[Array, "d aligned"]:
        """E[x x'] for each vector x."""
        return kernels.moments(self.mean, self.covariance)

    @property
    def dual_moments(self) -> Float[Array, "d aligned"]:
        """Their inner product with other moments is the trace of the two matrices' product."""
        moments, weights = self.moments, trace_weights(self.mean.shape[1], self.mean.dtype)
        return moments * np.pad(weights, (0, moments.shape[1] - len(weights)))[None]


class Message(NamedTuple):
    """What the data say of each vector x: a log-likelihood `shift' x - x' precision x / 2`."""

    precision: Float[Array, "d aligned"]
    shift: Float[Array, "d width"]

    def explained(self, gaussians: Gaussians) -> Float[Array, " d"]:
        """Twice the expected log-likelihood of each vector."""
        fitted = (gaussians.dual_moments * self.precision).sum(1)
        return 2 * (gaussians.mean * self.shift).sum(1) - fitted


def trace_weights(width: int, dtype: np.dtype) -> np.ndarray:
    """`(a * b) @ trace_weights(...)` is the trace of the product of two packed matrices."""
    rows, cols = np.tril_indices(width)
    return np.where(rows == cols, 1, 2).astype(dtype)
