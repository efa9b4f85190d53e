"""Sweeps over a table whose columns are the coordinates of the rows' vectors.

The columns then have nothing to learn and the message to the rows never changes. What is left of a
sweep is its last part, the two steps of the rows' prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .gaussians import Gaussians, Readings
from .priors.prior import Prior


class Refined(NamedTuple):
    prior: Prior[Readings, Any]
    gaussians: Gaussians  # under the prior before its last refit
    divergence: Float[Array, ""]
    gain: Float[Array, ""]
    sweeps: Array


def refine(
    prior: Prior[Readings, Any], readings: Readings, max_sweeps: ArrayLike, tolerance: ArrayLike
) -> Refined:
    """Sweep until one gains less than `tolerance`, in nats for each reading."""
    counts = readings.weights * readings.seen.sum(1)

    def is_running(state: Refined) -> Array:
        return (state.sweeps < max_sweeps) & (jnp.abs(state.gain) >= tolerance * counts.sum())

    def step(state: Refined) -> Refined:
        gaussians, summary = state.prior.condition(readings)
        prior, divergence = state.prior.refit(gaussians, summary, counts)
        gain = state.divergence - divergence
        return Refined(prior, gaussians, divergence, gain, state.sweeps + 1)

    far = jnp.asarray(jnp.finfo(counts.dtype).max / 2, counts.dtype)  # finite, for `debug_infs`
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(prior.condition, readings)[0])
    return lax.while_loop(is_running, step, Refined(prior, unknown, far, far, jnp.int32(0)))
