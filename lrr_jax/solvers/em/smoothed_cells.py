"""The unseen cells under a state-space model: their moments, and a draw of their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import kernels
from .readings import Readings
from .state_space import StateSpace


class Cells(NamedTuple):
    """Each is given the other cells of its column, and the factors given all cells."""

    mean: Float[Array, "n d"]
    variance: Float[Array, "n d"]  # noise included
    error: Float[Array, "n d"]  # one draw of all errors together, by the model's `normals`


def cells(model: StateSpace, readings: Readings) -> Cells:
    """The mean and the draw are exact, and the variance rests on the model's preconditioner."""
    _, (paths, _) = model.condition(readings)
    seen, residuals = readings.seen, model.residuals
    common, miss = paths @ model.loadings.T
    common, miss = common + model.means, miss + residuals.simulated(model.normals.residuals)
    spread, correlation = _doubt_of_common_part(model, readings)
    series = jnp.stack([readings.values - common, miss, jnp.ones_like(seen), spread])
    smoothed, doubts = jax.vmap(lambda x: kernels.leave_one_out(x, seen, *residuals))(series)
    own, recovered, share, at_neighbours = smoothed

    # Smoothing the residuals also takes back the common part's error, as far as that lasts from
    # the seen neighbours to here: Var(error - smoothed error), for an error that is AR(1).
    fading = residuals._replace(persistence=residuals.persistence * correlation)
    lasting, _ = kernels.leave_one_out(spread, seen, *fading)
    left = jnp.maximum(spread - 2 * lasting + share * at_neighbours, spread * (1 - share) ** 2)
    return Cells(common + own, doubts[0] + residuals.noise[None] + left, miss - recovered)


def _doubt_of_common_part(model: StateSpace, readings: Readings) -> tuple[Array, Array]:
    """The variance of loadings x[t] in each cell, and each column's correlation of its errors."""

    def step(later: Array, blocks: tuple[Array, Array]) -> tuple[Array, Any]:
        inverse, multiplier = blocks  # the recursion of Takahashi, Fagan and Chen (1973)
        across = -later @ multiplier
        covariance = inverse - multiplier.T @ across
        return covariance, (covariance, across)

    inverses, multipliers = model.preconditioner(readings.seen)
    following = inverses, jnp.roll(multipliers, -1, axis=0)
    _, (covariances, across) = lax.scan(step, jnp.zeros_like(inverses[0]), following, reverse=True)
    outers = model.loadings[:, :, None] * model.loadings[:, None, :]
    spread = jnp.tensordot(covariances, outers, ((1, 2), (1, 2)))
    lagged = jnp.tensordot(outers, jnp.tensordot(readings.weights, across, 1), 2)
    total = readings.weights @ spread + jnp.finfo(spread.dtype).tiny
    return spread, jnp.clip(lagged / total, 0, 1)
