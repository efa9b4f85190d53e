"""L_N as the mean of n components L_i, (3.4), and the order in which an epoch visits them."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ...kernels.compiling import quick_key
from ...problems.checks import positive_integer
from ...problems.factors import Factors
from ...problems.problem import Problem
from .layouts import LayoutTable


@dataclass(frozen=True)
class FiniteSum:
    """The loss as an estimator sees it: `L_N = (L_1 + ... + L_n) / n`, where n is `batches`."""

    problem: Problem  # laid out by `shuffle`
    batches: Any  # a Python integer, unless the number of observations is traced
    room: int | None = None  # then the most that it can be; the further batches are empty

    @property
    def slots(self) -> int:
        return self.room or self.batches

    def gradient(self, factors: Factors, batch: Array | int | None = None) -> Factors:
        """The gradient in U and V of that batch's L_i, or by default of L_N."""
        loss = self.problem if batch is None else self.component(batch)
        return loss.factor_gradient(loss.adjoint(loss.slopes_at(factors)), factors)

    def component(self, batch: Array | int) -> Problem:
        """L_i."""
        part = self.problem.select(lambda array: self.part(array, batch))
        return dataclasses.replace(part, scale=self.batches * part.scale)

    def part(self, array: Array, batch: Array | int) -> Array:
        """One batch of an array that has a row for each observation."""
        by_batch = array.reshape(self.slots, -1, *array.shape[1:])
        return jax.lax.dynamic_index_in_dim(by_batch, batch, keepdims=False)


class Draw(NamedTuple):
    """What is drawn for one inner step."""

    step: Int[Array, ""]  # t, from 0 in each epoch
    batch: Int[Array, ""]  # i_t, uniform on 0..n-1
    epoch_key: PRNGKeyArray | None

    @property
    def key(self) -> PRNGKeyArray:
        """A key for further random choices in this step. It is the same on every device."""
        if self.epoch_key is None:
            raise ValueError("this solver has no key; pass the estimator to descend")
        return jax.random.fold_in(self.epoch_key, self.step)


def batch_count(size: int, batch_size: int) -> int:
    """The paper's n. Batches are evened out, so each may be a little smaller than asked."""
    return -(-size // positive_integer("batch_size", batch_size))


def partition(key: PRNGKeyArray, problem: Problem, count: int) -> Int[Array, "count b"]:
    """Each batch's observations; an index out of range is padding.

    Every run of `count` observations is dealt out from a random batch on. So each batch covers
    sorted input evenly and keeps its order, and is the same however devices share the input.
    """
    first = 0 if problem.first is None else problem.first
    runs = -(-problem.size // count) + (problem.first is not None)
    return _dealt(key, first, count, (count, runs))


def _dealt(key: PRNGKeyArray, first: Any, count: Any, shape: tuple[int, int]) -> Array:
    run = first // count + jnp.arange(shape[1], dtype=jnp.int32)
    keys = jax.vmap(partial(jax.random.fold_in, quick_key(key)))(run)
    bits = jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))(keys)
    shift = (bits % jnp.asarray(count, jnp.uint32)).astype(jnp.int32)
    batch = jnp.arange(shape[0], dtype=jnp.int32)[:, None]
    index = (run * count - first)[None] + (batch + shift[None]) % count
    return jnp.where(batch < count, index, -1)


def shuffle(key: PRNGKeyArray, problem: Problem, count: int) -> Problem:
    """The same problem, laid out batch after batch."""
    return problem if count == 1 else problem.take(partition(key, problem, count).ravel())


def shuffle_padded(key: PRNGKeyArray, problem: Problem, table: LayoutTable) -> Problem:
    """The same batches, each filled up to the table's largest, and empty ones after them."""
    count = table.look_up(lambda x: x.batches, jnp.int32)
    return problem.take(
        _dealt(key, 0, count, (table.layouts[-1].batches, table.batch_size)).ravel()
    )


def draw(
    key: PRNGKeyArray | None, epoch: Array, count: Any, steps: Any, room: int | None = None
) -> tuple[Array, Array]:
    """The batches i_t of one epoch, and a random t. Traced `steps` are at most `room`."""
    if key is None or (room is None and count == steps == 1):
        return jnp.zeros(1, jnp.int32), jnp.int32(0)
    t = jnp.arange((room or steps) + 1, dtype=jnp.int32)
    bounds = jnp.where(t < steps, count, steps).astype(jnp.int32)
    key = jax.random.fold_in(quick_key(key), epoch)
    drawn = jax.random.randint(key, t.shape, 0, bounds, jnp.int32)
    return drawn[:-1], drawn[steps]
