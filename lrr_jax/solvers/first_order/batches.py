"""L_N as the mean of n components L_i, (3.4), and the order in which an epoch visits them."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ...kernels.compiling import quick_key
from ...problems.checks import positive_integer
from ...problems.factors import Factors
from ...problems.problem import Problem


@dataclass(frozen=True)
class FiniteSum:
    """The loss as an estimator sees it: `L_N = (L_1 + ... + L_n) / n`, where n is `batches`."""

    problem: Problem  # laid out by `shuffle`
    batches: int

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
        by_batch = array.reshape(self.batches, -1, *array.shape[1:])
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
    run = first // count + jnp.arange(runs, dtype=jnp.int32)
    keys = jax.vmap(partial(jax.random.fold_in, quick_key(key)))(run)
    bits = jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))(keys)
    shift = (bits % count).astype(jnp.int32)
    batch = jnp.arange(count, dtype=jnp.int32)[:, None]
    return (run * count - first)[None] + (batch + shift[None]) % count


def shuffle(key: PRNGKeyArray, problem: Problem, count: int) -> Problem:
    """The same problem, laid out batch after batch."""
    return problem if count == 1 else problem.take(partition(key, problem, count).ravel())


def draw(key: PRNGKeyArray | None, epoch: Array, count: int, steps: int) -> tuple[Array, Array]:
    """The batches i_t of one epoch, and a random t."""
    if key is None or count == steps == 1:
        return jnp.zeros(1, jnp.int32), jnp.int32(0)
    bounds = jnp.array([count] * steps + [steps], jnp.int32)
    key = jax.random.fold_in(quick_key(key), epoch)
    drawn = jax.random.randint(key, (steps + 1,), 0, bounds, jnp.int32)
    return drawn[:-1], drawn[-1]
