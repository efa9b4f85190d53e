"""A mixture of Gaussians conditioned on the seen part of each row, in pure JAX.

With precision P, residual r = x - mean, and the coordinates split into seen (o) and gaps (m),

    E[r_m] = -inverse(P_mm) P_mo r_o,      Cov[r_m] = inverse(P_mm),
    -2 log p(x_o) = r' P r + log det P_mm - log det P + constant,   at r_m = E[r_m].

So only a matrix of the size of the gaps is inverted. conditional.cc computes the same on a CPU.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .packed import pack, unpack
from .portable import CPU_CHUNK, invert

_LEAST_ROOM, _ROOM_RATIO = 4, 3  # sizes for a row's gaps: compilation against work on padding
_EMPTY = -1  # counts as the gaps of a row with nothing seen, which needs no work
_CHUNKS = 8  # a step here has much to do for each number, so it takes this many times as many


class _Rows(NamedTuple):
    values: Float[Array, "n d"]
    seen: Float[Array, "n d"]
    weights: Float[Array, " n"]


def condition(
    values: Float[Array, "n d"],
    seen: Float[Array, "n d"],
    weights: Float[Array, " n"],
    means: Float[Array, "k d"],
    precisions: Float[Array, "k packed"],
    offsets: Float[Array, " k"],
    *,
    chunk: int = CPU_CHUNK,
) -> tuple[Array, Array, Array, Array]:
    """Each cell's mean and variance, each row's log density, and each component's moments.

    `seen` holds 1 or 0, and `offsets` are log(share) + log det P / 2. The moments are the packed
    sums of weight x membership x E[z z'], for z = (r, 1). A row with nothing seen gives zeros.
    """
    (n, d), k = values.shape, len(means)
    rooms = [min(_LEAST_ROOM, d)]
    while rooms[-1] < d:
        rooms.append(min(_ROOM_RATIO * rooms[-1], d))
    branches = [partial(_with_room, room, means, unpack(precisions), offsets) for room in rooms]

    def all_empty(rows: _Rows) -> tuple[Array, ...]:
        return tuple(map(jnp.zeros_like, jax.eval_shape(branches[0], rows)))

    def step(total: Array, rows: _Rows) -> tuple[Array, tuple[Array, ...]]:
        branch = (_gaps(rows.seen).max() > jnp.array([_EMPTY, *rooms], int)).sum()
        *by_row, moments = lax.switch(branch, [all_empty, *branches], rows)
        return total + moments, tuple(by_row)

    # Rows with equally many gaps go together, so that few are padded to the most.
    order, size = jnp.argsort(_gaps(seen)), max(1, min(n, _CHUNKS * chunk // (k * d * d)))

    def in_chunks(x: Array) -> Array:
        padding = [(0, -n % size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x[order], padding).reshape(-1, size, *x.shape[1:])

    zeros = jnp.zeros((k, d + 1, d + 1), values.dtype)
    moments, by_row = lax.scan(step, zeros, jax.tree.map(in_chunks, _Rows(values, seen, weights)))
    mean, variance, density = (x.reshape(-1, *x.shape[2:])[jnp.argsort(order)] for x in by_row)
    return mean, variance, density, pack(moments)


def _gaps(seen: Array) -> Array:
    return jnp.where(seen.any(1), (seen == 0).sum(1), _EMPTY)


def _with_room(
    room: int, means: Array, precisions: Array, offsets: Array, rows: _Rows
) -> tuple[Array, Array, Array, Array]:
    """For rows with at most `room` gaps. Indices: n rows, k components, a and b gaps."""
    (n, d), k = rows.values.shape, len(means)
    is_seen, is_used = rows.seen != 0, rows.seen.any(1)
    where = jnp.argsort(is_seen, axis=1)[:, :room]
    is_gap = ~jnp.take_along_axis(is_seen, where, 1)
    picks = jnp.where(is_gap[:, :, None], jax.nn.one_hot(where, d, dtype=means.dtype), 0)

    residuals = jnp.where(is_seen[:, None], rows.values[:, None] - means[None], 0)
    slopes = jnp.einsum("kij,nkj->nki", precisions, residuals)
    block = jnp.moveaxis(precisions[:, where[:, :, None], where[:, None, :]], 0, 1)
    both = is_gap[:, None, :, None] & is_gap[:, None, None, :]
    block = pack(jnp.where(both, block, jnp.eye(room, dtype=means.dtype)[None, None]))
    right = -jnp.einsum("nai,nki->nka", picks, slopes)
    fills, covariances, log_dets = invert(
        block.reshape(n * k, -1), jnp.zeros_like(block[0, 0]), right.reshape(n * k, room)
    )
    fills, covariances = fills.reshape(n, k, room), unpack(covariances).reshape(n, k, room, room)
    distances = (residuals * slopes).sum(2) - (fills * right).sum(2)
    logs = offsets[None] - (distances + log_dets.reshape(n, k)) / 2
    memberships = jnp.where(is_used[:, None], jax.nn.softmax(logs, axis=1), 0)

    residuals += jnp.einsum("nai,nka->nki", picks, fills)
    mean = jnp.einsum("nk,nki->ni", memberships, means[None] + residuals)
    between = jnp.einsum("nk,nki->ni", memberships, (means[None] + residuals - mean[:, None]) ** 2)
    within = jnp.einsum("nk,nkaa,nai->ni", memberships, covariances, picks)

    weights = rows.weights[:, None] * memberships
    z = jnp.pad(residuals, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    spread = jnp.einsum("nk,nkab,nai,nbj->kij", weights, covariances, picks, picks)
    moments = jnp.einsum("nk,nki,nkj->kij", weights, z, z) + jnp.pad(
        spread, ((0, 0), (0, 1), (0, 1))
    )
    mean = jnp.where(is_seen, rows.values, mean)
    variance = jnp.where(is_seen, 0, between + within)
    return mean, variance, jnp.where(is_used, jax.nn.logsumexp(logs, axis=1), 0), moments
