"""Many random trials in one call."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PRNGKeyArray

from ..problems.checks import positive_integer
from ..solvers.sharding import AXIS, flattened

# The bytes that the largest array of a chunk may take: on a CPU, what stays in cache.
_CPU_BYTES, _DEVICE_BYTES = 1 << 20, 1 << 28
_MEMORY_BYTES = 1 << 30  # the same, for all the chunks that run at once


def run_trials(
    trial: Callable[..., Any],
    key: PRNGKeyArray,
    count: int,
    *args: Any,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """`trial(k, *args)` for each `k` in `jax.random.split(key, count)`, vmapped and stacked.

    `args` are traced and shared by the trials, so new values do not recompile; a new function
    object does. Trials run `chunk_size` at a time, by default as many as their largest array
    allows, and on a CPU the chunks run on all cores. A `mesh` spreads trials over its devices.

    >>> run_trials(lambda key: jax.random.normal(key, (2,)), jax.random.key(0), 30).shape
    (30, 2)
    """
    keys = jax.random.split(key, positive_integer("count", count))
    on_cpu = jax.default_backend() == "cpu"
    largest = _largest(_one.trace(trial, key, args).jaxpr)
    workers = min(_cores(), max(1, _MEMORY_BYTES // largest)) if on_cpu else 1
    if mesh is not None:
        workers = flattened(mesh).size
    if chunk_size is None:
        chunk_size = max(1, (_CPU_BYTES if on_cpu else _DEVICE_BYTES) // largest)
    rounds = -(-count // (workers * positive_integer("chunk_size", chunk_size)))
    size = -(-count // (workers * rounds))
    chunks = -(-count // size) if mesh is None else workers * rounds
    grid = keys[jnp.arange(chunks * size).reshape(chunks, size) % count]

    if mesh is not None:
        stacked = _on_devices(trial, flattened(mesh), grid, args)
    elif workers == 1 or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((grid, args))):
        stacked = _in_turn(trial, grid, args)
    else:
        stacked = _on_threads(trial, workers, grid, args)
    return _joined(stacked, count)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=16)
def _largest(jaxpr: ClosedJaxpr) -> int:
    return max(_sizes(jaxpr), default=1)


def _sizes(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[int]:
    """The bytes of every array that a program makes."""
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if isinstance(variable.aval, jax.core.ShapedArray):
                yield max(1, variable.aval.size * variable.aval.dtype.itemsize)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from _sizes(inner)


@partial(jax.jit, static_argnums=0)
def _one(trial: Callable[..., Any], key: PRNGKeyArray, args: tuple[Any, ...]) -> Any:
    return trial(key, *args)


@partial(jax.jit, static_argnums=0)
def _chunk(trial: Callable[..., Any], keys: PRNGKeyArray, args: tuple[Any, ...]) -> Any:
    return jax.vmap(lambda key: _one(trial, key, args))(keys)


@partial(jax.jit, static_argnums=0)
def _in_turn(trial: Callable[..., Any], grid: PRNGKeyArray, args: tuple[Any, ...]) -> Any:
    return jax.lax.map(lambda keys: _chunk(trial, keys, args), grid)


@partial(jax.jit, static_argnums=(0, 1))
def _on_devices(trial: Callable[..., Any], mesh: Mesh, grid: PRNGKeyArray, args: Any) -> Any:
    def local(grid: PRNGKeyArray, args: Any) -> Any:
        return jax.lax.all_gather(_in_turn(trial, grid, args), AXIS, tiled=True)

    specs = (PartitionSpec(AXIS), PartitionSpec())
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return mapped(grid, args)


def _on_threads(trial: Callable[..., Any], workers: int, grid: PRNGKeyArray, args: Any) -> Any:
    compiled = _chunk.lower(trial, grid[0], args).compile()
    x64 = jax.enable_x64.value  # scoped to a thread

    def run(keys: PRNGKeyArray) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(keys, args))

    with ThreadPoolExecutor(workers) as pool:
        return _stacked(list(pool.map(run, list(grid))))


@jax.jit
def _stacked(chunks: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *chunks)


@partial(jax.jit, static_argnums=1)
def _joined(stacked: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], stacked)
