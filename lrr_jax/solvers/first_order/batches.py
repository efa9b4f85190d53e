"""The split of the observations into the components F_i of (3.4)."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ...problems.checks import positive_integer
from ...problems.problem import Problem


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
    bits = jax.vmap(lambda run: jax.random.bits(jax.random.fold_in(key, run), (), jnp.uint32))(run)
    shift = (bits % count).astype(jnp.int32)
    batch = jnp.arange(count, dtype=jnp.int32)[:, None]
    return (run * count - first)[None] + (batch + shift[None]) % count


def shuffle(key: PRNGKeyArray, problem: Problem, count: int) -> Problem:
    """The same problem, laid out batch after batch."""
    return problem if count == 1 else problem.take(partition(key, problem, count).ravel())


def part(array: Array, count: int, index: Array | int) -> Array:
    """One batch of an array that has a number for each shuffled observation."""
    return jax.lax.dynamic_index_in_dim(array.reshape(count, -1), index, keepdims=False)


def component(shuffled: Problem, count: int, index: Array | int) -> Problem:
    """L_i, scaled so that the mean over all batches is L_N."""
    batch = shuffled.select(lambda array: part(array, count, index))
    return dataclasses.replace(batch, scale=count * batch.scale)


def draw(key: PRNGKeyArray, iteration: Array, count: int, steps: int) -> tuple[Array, Array]:
    """The batches i_t of one outer iteration, and a random t."""
    bounds = jnp.array([count] * steps + [steps], jnp.int32)
    drawn = jax.random.randint(
        jax.random.fold_in(key, iteration), (steps + 1,), 0, bounds, jnp.int32
    )
    return drawn[:-1], drawn[-1]
