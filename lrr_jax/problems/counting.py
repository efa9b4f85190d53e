"""Whether there are enough distinct observations, in all and for each row and column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .factors import Factors

_BUCKETS = 4  # for each label that is looked for: one round then finds enough, but near the limit


class Support(NamedTuple):
    """What counting says of a matrix of some rank r."""

    short_rows: Bool[Array, " d1"]  # with too few observations for their r unknowns
    short_cols: Bool[Array, " d2"]
    enough: Bool[Array, ""]  # for the r (d1 + d2 - r) unknowns of the whole


class Census(NamedTuple):
    """What to count for."""

    rank: Int[Array, ""]
    max_rank: int
    unknowns: Callable[[Any], Any]  # the observations that a matrix of some rank needs
    dtype: Any  # of X
    greatest: Callable[[Array], Array]  # the maximum over the devices


class _Peeling(NamedTuple):
    turn: Array  # even for the rows, odd for the columns
    left: Array  # the observations of the lines that are still there
    live: Bool[Array, "2 d"]  # those rows and columns
    short: Bool[Array, "2 d"]
    total: Array  # of all distinct observations
    changed: Array


class _Tally(NamedTuple):
    counts: Array
    left: Array  # the observations whose label has not been counted yet
    short: Array


def entry_support(
    index: tuple[Array, Array],
    seen: Bool[Array, " n"],
    shape: tuple[int, int],
    census: Census,
) -> Support:
    """The support that sampled entries give.

    A row with no more than r entries spends them all on itself, and tells the columns nothing. So
    such rows and columns are peeled off in turn, and a line is short if it is left with under r.
    """
    needed, size = jnp.maximum(census.rank, 1), max(shape)
    each, in_all = census.max_rank + 1, census.unknowns(census.max_rank)

    def peel(state: _Peeling) -> _Peeling:
        side = state.turn % 2
        lines, across = (jnp.where(side == 0, *pair) for pair in (index, index[::-1]))
        counts = distinct(
            lines, across, state.left, size, each=each, in_all=in_all, greatest=census.greatest
        )
        own = (jnp.arange(2, dtype=jnp.int32) == side)[:, None]
        room = jnp.sum(state.live & ~own, dtype=jnp.int32)
        short = state.short | own & state.live & (counts < jnp.minimum(needed, room))[None]
        live = state.live & (~own | (counts > needed)[None])
        left = state.left & (counts > needed)[lines]
        total = jnp.maximum(state.total, counts.sum(dtype=jnp.int32))
        changed = (state.turn == 0) | (live != state.live).any()
        return _Peeling(state.turn + 1, left, live, short, total, changed)

    live = jnp.stack([jnp.arange(size) < d for d in shape])
    start = _Peeling(jnp.int32(0), seen, live, jnp.zeros_like(live), jnp.int32(0), jnp.array(True))
    end = lax.while_loop(lambda state: state.changed, peel, start)
    enough = end.total >= census.unknowns(census.rank)
    return Support(end.short[0, : shape[0]], end.short[1, : shape[1]], enough)


def generic_factors(shape: tuple[int, int], dtype: Any) -> Factors:
    """A matrix with no special structure. Random numbers would take longer to compile."""

    def chirp(first: int, rows: int) -> Array:
        phases = jnp.arange(first, first + 2 * rows, dtype=jnp.finfo(dtype).dtype) ** 2
        waves = jnp.exp(1j * phases) if jnp.dtype(dtype).kind == "c" else jnp.cos(phases)
        return waves.reshape(rows, 2)

    return Factors(chirp(0, shape[0]), chirp(2 * shape[0], shape[1]))


def has_enough(measured: Array, seen: Array, census: Census) -> Bool[Array, ""]:
    """From what was `measured` of a generic matrix: observations that agree on it count once."""
    labels = lax.bitcast_convert_type(abs(measured).astype(jnp.float32), jnp.int32).ravel()
    wanted = census.unknowns(census.max_rank)
    (total,) = distinct(
        0 * labels, labels, seen.ravel(), 1, each=0, in_all=wanted, greatest=census.greatest
    )
    return total >= census.unknowns(census.rank)


def distinct(
    groups: Int[Array, " n"],
    labels: Int[Array, " n"],
    seen: Bool[Array, " n"],
    size: int,
    *,
    each: int,
    in_all: int,
    greatest: Callable[[Array], Array],
) -> Int[Array, " size"]:
    """For each of `size` groups, the number of different `labels` among those `seen`.

    Counting stops once each group has reached `each`, and their sum `in_all`. Sorting would cost
    more than some solves. A round deals each group's labels into buckets, and counts and removes
    the largest of each. `greatest` takes the maximum over the devices.
    """
    width = _BUCKETS * max(each, -(-in_all // size))
    buckets = labels % width

    def count(tally: _Tally) -> _Tally:
        table = jnp.full((size, width), -1, jnp.int32)
        table = greatest(table.at[groups, buckets].max(jnp.where(tally.left, labels, -1)))
        counts = tally.counts + jnp.sum(table >= 0, axis=1, dtype=jnp.int32)
        left = tally.left & (table[groups, buckets] != labels)
        wanted = (counts < each) | (counts.sum() < in_all)
        return _Tally(counts, left, greatest((left & wanted[groups]).any().astype(jnp.int32)))

    start = _Tally(jnp.zeros(size, jnp.int32), seen, jnp.int32(1))
    return lax.while_loop(lambda tally: tally.short > 0, count, start).counts
