"""Recurrences over time, in pure JAX. recurrences.cc computes the same on a CPU.

The first two see each column as an AR(1) process, of this `persistence` and stationary `variance`,
plus white `noise`. The last two solve a symmetric block-tridiagonal system.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def _filtered(
    values: Array, seen: Array, persistence: Array, variance: Array, noise: Array
) -> tuple[Array, Array]:
    """Kalman's filter: the process's mean and variance at each step, given the steps before."""

    def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (mean, doubt), (value, is_seen) = state, now
        gain = is_seen * doubt / (doubt + noise)
        left = jnp.where(is_seen != 0, gain * noise, doubt)
        following = persistence**2 * left + (1 - persistence**2) * variance
        return (persistence * (mean + gain * (value - mean)), following), state

    return lax.scan(step, (jnp.zeros_like(variance), variance), (values, seen))[1]


def leave_one_out(
    values: Float[Array, "n d"],
    seen: Float[Array, "n d"],
    persistence: Float[Array, " d"],
    variance: Float[Array, " d"],
    noise: Float[Array, " d"],
) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """The process's mean and variance at each step, given all other steps of its column.

    It is reversible, so a filter from each end will do (Fraser and Potter, 1969).
    """
    past, past_doubt = _filtered(values, seen, persistence, variance, noise)
    reverse = _filtered(values[::-1], seen[::-1], persistence, variance, noise)
    future, future_doubt = (x[::-1] for x in reverse)
    doubt = 1 / (1 / past_doubt + 1 / future_doubt - 1 / variance[None])
    return doubt * (past / past_doubt + future / future_doubt), doubt


def whitened_gram(
    values: Float[Array, "n d"],
    seen: Float[Array, "n d"],
    regressors: Float[Array, "n c"],
    persistence: Float[Array, " d"],
    variance: Float[Array, " d"],
    noise: Float[Array, " d"],
) -> tuple[Float[Array, "d c+1 c+1"], Float[Array, " d"]]:
    """For each column: Z' inverse(K) Z, and log det K.

    K is the covariance of its seen cells, and Z holds the regressors and then its values.
    """
    _, doubts = _filtered(values, seen, persistence, variance, noise)
    precisions = seen / (doubts + noise[None])

    def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple, None]:
        (mean, gram), (value, shared, precision, doubt) = state, now
        errors = jnp.column_stack([jnp.tile(shared, (len(value), 1)), value]) - mean
        gram += precision[:, None, None] * errors[:, :, None] * errors[:, None, :]
        return (persistence[:, None] * (mean + (precision * doubt)[:, None] * errors), gram), None

    d, width = values.shape[1], regressors.shape[1] + 1
    start = jnp.zeros((d, width), values.dtype), jnp.zeros((d, width, width), values.dtype)
    (_, gram), _ = lax.scan(step, start, (values, regressors, precisions, doubts))
    return gram, (seen * jnp.log(doubts + noise[None])).sum(0)


def block_factor(
    diagonal: Float[Array, "n k k"], lower: Float[Array, "n k k"]
) -> tuple[Float[Array, "n k k"], Float[Array, "n k k"]]:
    """Of L D L': the inverse of each block of D, and the blocks below the diagonal of L.

    `lower[t]` is the block at (t, t - 1), so the first one is not used.
    """

    def step(before: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, link = blocks
        multiplier = link @ before
        inverse = jnp.linalg.inv(own - multiplier @ link.T)
        return inverse, (inverse, multiplier)

    return lax.scan(step, jnp.zeros_like(diagonal[0]), (diagonal, lower))[1]


def block_solve(
    inverses: Float[Array, "n k k"], multipliers: Float[Array, "n k k"], rhs: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """The solution of the system that `block_factor` took apart."""

    def forward(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced = now[1] - now[0] @ before
        return reduced, reduced

    def backward(owed: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, multiplier, reduced = now
        solution = inverse @ reduced - owed
        return solution @ multiplier, solution

    zero = jnp.zeros_like(rhs[0])
    _, reduced = lax.scan(forward, zero, (multipliers, rhs))
    return lax.scan(backward, zero, (inverses, multipliers, reduced), reverse=True)[1]
