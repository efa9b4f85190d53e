"""Branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def either(condition: Array, yes: T, no: T) -> T:
    """`select` for whole states. As a branch, it compiles to no loop for each of their arrays."""
    return lax.cond(condition, lambda yes, _: yes, lambda _, no: no, yes, no)


def recomputed(body: Callable[..., T]) -> Callable[..., T]:
    """For a scan's body with a branch, whose data `jax.grad` would else copy for each step."""
    return jax.checkpoint(body, prevent_cse=False)


@jax.custom_batching.custom_vmap
def in_any_trial(flag: Array) -> Array:
    """Under `vmap`, one flag for all trials: a loop or branch on it keeps its plain form."""
    return jnp.any(flag)


in_any_trial.def_vmap(lambda _size, _batched, flag: (in_any_trial(flag), False))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`; under `vmap`, computed only if some trial needs it."""
    return lax.cond(
        in_any_trial(condition), lambda: select(condition, change(value), value), lambda: value
    )


def branch(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, but outside a trace only the stages of the branch that is taken compile."""
    if isinstance(condition, jax.core.Tracer):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()
