"""Compiles a solver, and with a mesh runs it on each device's share of the observations."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..problems.operators import Sensing
from ..problems.problem import Problem

T = TypeVar("T")
AXIS = "devices"


def flattened(mesh: Mesh) -> Mesh:
    """All of a mesh's devices along one axis."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def total_size(problem: Problem, mesh: Mesh | None) -> int:
    """N, over all processes."""
    return problem.size if mesh is None else int(_sizes(problem, flattened(mesh)).sum())


def on_mesh(
    mesh: Mesh | None,
    solver: Callable[..., T],
    static: tuple[Hashable, ...],
    problem: Problem,
    *args: Any,
) -> T:
    """`solver(*static, problem, *args)`. Of several processes, each passes its own observations."""
    if mesh is None:
        return _alone(solver, static, problem, *args)
    mesh = flattened(mesh)
    sizes, devices = _sizes(problem, mesh), len(mesh.local_devices)
    first = sizes[: jax.process_index()].sum() if mesh.is_multi_process else 0
    shares = _split(problem, first, devices, -(-int(sizes.max()) // devices))
    if mesh.is_multi_process:
        place = partial(jax.make_array_from_process_local_data, _sharded(mesh))
        shares = jax.tree.map(place, shares)
    return _together(solver, static, mesh, shares, *args)


def _sharded(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(AXIS))


def _sizes(problem: Problem, mesh: Mesh) -> np.ndarray:
    if not mesh.is_multi_process:
        return np.array([problem.size])
    described = process_allgather(np.array([problem.size, *problem.shape]))
    if (described[:, 1:] != problem.shape).any():
        raise ValueError(f"the processes' problems differ in shape: {described[:, 1:].tolist()}")
    sizes = described[:, 0].astype(np.int64)
    if sizes.sum() >= 2**31:
        raise ValueError(f"at most 2**31 - 1 observations can be shared, not {sizes.sum()}")
    return sizes


@partial(jax.jit, static_argnums=(2, 3))
def _split(problem: Problem, first: int, devices: int, length: int) -> Problem:
    """One padded problem for each device, stacked."""

    def share(offset: jax.Array) -> Problem:
        taken = problem.take(offset + jnp.arange(length, dtype=jnp.int32))
        place = jnp.asarray(first, jnp.int32) + offset
        return dataclasses.replace(taken, operator=taken.operator.compact(), axis=AXIS, first=place)

    return jax.vmap(share)(length * jnp.arange(devices, dtype=jnp.int32))


@partial(jax.jit, static_argnums=(0, 1))
def _alone(solver: Callable[..., T], static: tuple[Hashable, ...], *args: Any) -> T:
    return solver(*static, *args)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _together(
    solver: Callable[..., T], static: tuple[Hashable, ...], mesh: Mesh, shares: Problem, *args: Any
) -> T:
    def local(shares: Problem, args: tuple[Any, ...]) -> T:
        problem = jax.tree.map(lambda x: x[0], shares)
        operator, weights = problem.operator, problem.weights
        if isinstance(operator, Sensing):  # each process has measured only its own matrices
            gain = problem.total(operator.gain * weights.sum()) / problem.total(weights.sum())
            operator = dataclasses.replace(operator, gain=gain)
        valid = problem.total((~problem.valid).astype(jnp.int32)) == 0
        problem = dataclasses.replace(problem, operator=operator, valid=valid)
        return solver(*static, problem.reweighted(weights), *args)

    specs = (PartitionSpec(AXIS), PartitionSpec())
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return mapped(shares, args)
