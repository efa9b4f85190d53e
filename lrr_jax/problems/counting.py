"""Counts of distinct observations, as far as it takes to know that there are enough."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

_BUCKETS = 4  # for each label that is looked for: one round then finds enough, but near the limit


class Support(NamedTuple):
    """How many distinct observations bear on each row, on each column, and on the matrix."""

    rows: Int[Array, " d1"]
    cols: Int[Array, " d2"]
    total: Array


class _Tally(NamedTuple):
    counts: Array
    left: Array  # the observations whose label has not been counted yet
    short: Array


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
