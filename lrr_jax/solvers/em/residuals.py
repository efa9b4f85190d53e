"""What the factors leave of each column: an AR(1) process of its own, and white noise.

K stands for the covariance of a column's seen residuals. It is dense, but a Kalman filter applies
its inverse in time that is linear in the steps.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import expit, logit
from jaxtyping import Array, Float

from ... import kernels

# The search runs over logit(persistence) and log(noise / the variance of the process's steps).
_LOWEST, _HIGHEST = np.array([-3.0, -6.0]), np.array([9.0, 6.0])
_PROBES = np.array([[0, 0], [-1, 0], [0, -1], [1, 0], [0, 1]])
_SPACING, _LONGEST_STEP = 0.5, 1.0
_LEAST_SCALE = 1e-8  # of a column of variance 1: keeps the factors' precision well conditioned
_STRENGTH = 1.0  # cells' worth of belief in the present scale, which holds an empty column's


class Residuals(NamedTuple):
    persistence: Float[Array, " d"]  # the process's correlation from one step to the next
    variance: Float[Array, " d"]  # of the process
    noise: Float[Array, " d"]  # the variance of the white noise

    def weighed(self, values: Array, seen: Array) -> Array:
        """inverse(K) values: each cell's leave-one-out error over its variance (Dubrule, 1983)."""
        mean, doubt = kernels.leave_one_out(values, seen, *self)
        return seen * (values - mean) / (doubt + self.noise[None])

    def precisions(self, seen: Array) -> tuple[Array, Array]:
        """The diagonal of inverse(K), and minus the sum of the rest of each of its rows."""
        explained, doubt = kernels.leave_one_out(jnp.ones_like(seen), seen, *self)
        own = seen / (doubt + self.noise[None])
        return own, own * explained

    def simulated(self, normals: Float[Array, "2 n d"]) -> Float[Array, "n d"]:
        def step(before: Array, normal: Array) -> tuple[Array, Array]:
            return self.persistence * before + jnp.sqrt(1 - self.persistence**2) * normal, before

        _, process = lax.scan(step, normals[0, -1], normals[0])
        return jnp.sqrt(self.variance)[None] * process + jnp.sqrt(self.noise)[None] * normals[1]

    def refit(
        self, parts: Float[Array, "m n d"], seen: Array, fits_residuals: Array
    ) -> tuple[Self, Array]:
        """One step of Newton's method on each column's likelihood, and the negative log of that.

        The `parts` are the residuals' mean and a draw of their error, whose squares add up to the
        expected ones. At a `fits_residuals` of 0 only the scale moves.
        """
        counts, dtype = seen.sum(0), seen.dtype
        scale = self.variance * (1 - self.persistence**2)
        here = jnp.column_stack([logit(self.persistence), jnp.log(self.noise / scale)])

        def profile(point: Array) -> tuple[Array, Array]:
            """The best scale at this point, and twice the loss with it."""
            shape = self._at(point, jnp.ones_like(scale))
            grams, log_dets = jax.vmap(
                lambda x: kernels.whitened_gram(x, seen, jnp.ones_like(seen[:, :1]), *shape)
            )(parts)
            best = (grams[:, :, -1, -1].sum(0) + _STRENGTH * scale) / (counts + _STRENGTH)
            return jnp.maximum(best, _LEAST_SCALE), counts * (1 + jnp.log(best)) + log_dets[0]

        _, losses = jax.vmap(profile)(here[None] + (_SPACING * _PROBES).astype(dtype)[:, None])
        centre, below, above = losses[:1], losses[1:3], losses[3:]
        slope, curvature = (above - below) / (2 * _SPACING), (above + below - 2 * centre)
        # The 1 damps the step where few cells, or a flat likelihood, give it no direction.
        step = -slope / (jnp.maximum(curvature / _SPACING**2, 0) + 1)
        there = here + fits_residuals * jnp.clip(step.T, -_LONGEST_STEP, _LONGEST_STEP)
        there = jnp.clip(there, _LOWEST.astype(dtype)[None], _HIGHEST.astype(dtype)[None])
        scale, loss = profile(there)
        return self._at(there, scale), loss.sum() / 2

    @classmethod
    def _at(cls, point: Float[Array, "d 2"], scale: Array) -> Self:
        persistence = expit(point[:, 0])
        return cls(persistence, scale / (1 - persistence**2), scale * jnp.exp(point[:, 1]))
