"""A mixture of Gaussians: each row is drawn from one of several."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import kernels
from ..variational.gaussians import Gaussians
from .readings import Readings

_LEAST_COUNT = 1e-9  # rows; a component that has lost all of its own keeps a finite share


class Expectations(NamedTuple):
    """What the E-step leaves for the M-step."""

    moments: Float[Array, "k packed"]  # each component's weighted sum of E[z z'], z = (x - mean, 1)
    log_evidence: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    """The sum over k of shares[k] N(means[k], covariances[k]) (Ghahramani and Jordan, 1994).

    Each covariance is drawn to `target`, which weighs as much as `strength` rows. The vectors are
    read exactly, so the Gaussians that come out hold only each coordinate's variance.
    """

    shares: Float[Array, " k"]
    means: Float[Array, "k width"]
    covariances: Float[Array, "k packed"]
    target: Float[Array, " packed"]
    strength: Float[Array, ""]

    def condition(self, message: Readings) -> tuple[Gaussians, Expectations]:
        """The mean and variance of each coordinate, given those that were seen in its row."""
        nothing = jnp.zeros_like(self.target)
        _, precisions, log_dets = kernels.invert(self.covariances, nothing, self.means)
        offsets = jnp.log(self.shares) - log_dets / 2
        mean, variance, densities, moments = kernels.condition(
            *message, self.means, precisions, offsets
        )
        # The kernel passes over a row with nothing seen, which is left with the prior.
        overall = self.shares @ self.means
        own = jnp.diagonal(kernels.unpack(self.covariances), axis1=1, axis2=2)
        overall_variance = self.shares @ (own + (self.means - overall[None]) ** 2)
        is_read = message.seen.any(1, keepdims=True)
        gaussians = Gaussians(
            jnp.where(is_read, mean, overall[None]),
            jnp.where(is_read, variance, overall_variance[None]),
        )
        return gaussians, Expectations(moments, message.weights @ densities)

    def refit(
        self, gaussians: Gaussians, summary: Expectations, counts: Float[Array, " d"]
    ) -> tuple[Self, Float[Array, ""]]:
        """Exact readings leave no loss, so the divergence is all of the negative log evidence."""
        size = len(self.target)  # a leading block of a packed matrix is a prefix of it
        squares, sums, rows = jnp.split(summary.moments, [size, size + self.means.shape[1]], axis=1)
        rows = jnp.maximum(rows, _LEAST_COUNT)
        steps = sums / rows
        scatter = squares - rows * kernels.outer(steps)
        covariances = (scatter + self.strength * self.target[None]) / (rows + self.strength)
        new = replace(
            self, shares=rows[:, 0] / rows.sum(), means=self.means + steps, covariances=covariances
        )
        return new, -summary.log_evidence
