"""The loop of expectation-maximisation, for any model of a table's rows."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..variational.gaussians import Gaussians
from .readings import Readings


class RowDistribution(Protocol):
    """A pytree of the model's parameters."""

    def condition(self, readings: Readings, /) -> tuple[Gaussians, Any]:
        """The E-step: each row's posterior, and a summary of whatever else the M-step needs."""

    def refit(
        self, gaussians: Gaussians, summary: Any, counts: Float[Array, " d"]
    ) -> tuple[Self, Float[Array, ""]]:
        """The M-step: the likeliest parameters, and the loss that EM lowers."""


class EMState(NamedTuple):
    model: RowDistribution
    gaussians: Gaussians  # under the model before its last refit
    loss: Float[Array, ""]
    gain: Float[Array, ""]
    sweeps: Array


def run_em(
    model: RowDistribution, readings: Readings, max_sweeps: ArrayLike, tolerance: ArrayLike
) -> EMState:
    """Take steps until one gains less than `tolerance`, in nats for each reading."""
    counts = readings.weights * readings.seen.sum(1)

    def is_running(state: EMState) -> Array:
        return (state.sweeps < max_sweeps) & (jnp.abs(state.gain) >= tolerance * counts.sum())

    def step(state: EMState) -> EMState:
        gaussians, summary = state.model.condition(readings)
        model, loss = state.model.refit(gaussians, summary, counts)
        return EMState(model, gaussians, loss, state.loss - loss, state.sweeps + 1)

    far = jnp.asarray(jnp.finfo(counts.dtype).max / 2, counts.dtype)  # finite, for `debug_infs`
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(model.condition, readings)[0])
    return lax.while_loop(is_running, step, EMState(model, unknown, far, far, jnp.int32(0)))
