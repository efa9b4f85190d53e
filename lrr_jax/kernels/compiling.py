"""`jax.jit` as the library uses it.

A solver is a few stages: its set-up, its loop and its report. Inside a caller's `jit` or `vmap`
they are one program. Called directly, each is a program of its own. Then only the loop waits for
LLVM's optimiser, and a stage that is never reached is never compiled.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
from jax.sharding import PartitionSpec

from .fork import refuse_if_forked
from .precision import full_precision
from .runtime import FULL, LIGHT, UNOPTIMISED, compiler_options, is_tracing

F = TypeVar("F", bound=Callable[..., Any])  # called with positional arguments only
T = TypeVar("T")

# Numbers in a stage's largest array. Up to here the optimiser would save a few milliseconds in
# each call, and take about a second.
_SMALL = 100_000


def compiled(function: F, static_argnums: tuple[int, ...] = ()) -> F:
    """`function` under `jit`, with its matrix products in full precision."""
    return _staged(function, static_argnums, largest, LIGHT)


def largest(*args: Any) -> int:
    return max(getattr(x, "size", 0) for x in jax.tree.leaves(args))


def brief(
    function: F, static_argnums: tuple[int, ...] = (), size: Callable[..., int] = largest
) -> F:
    """The same for a stage that reads its arrays a few times: small ones are not optimised for."""
    return _staged(function, static_argnums, size, UNOPTIMISED)


def _staged(
    function: F, static_argnums: tuple[int, ...], size: Callable[..., int], if_small: int
) -> F:
    @full_precision
    @functools.wraps(function)
    def stage(*args: Any) -> Any:
        return function(*(x if i in static_argnums else whole(x) for i, x in enumerate(args)))

    jit = functools.partial(jax.jit, stage, static_argnums=static_argnums)
    nested = jit()

    @functools.cache
    def outermost(level: int) -> Callable[..., Any]:
        """JAX takes options for the compiler only outside any transformation."""
        return jit(compiler_options=compiler_options(level))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        refuse_if_forked()
        if is_tracing():
            return nested(*args)
        level = if_small if size(*args) <= _SMALL else FULL
        return outermost(level)(*args)

    return cast(F, call)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Recipe:
    """How to put a result together from a program's outputs and its arguments."""

    structure: Any
    sources: tuple[int | None, ...]  # for each leaf, the argument's leaf that it is, if any


def set_up(function: F, compile: Callable[[Any], Any] = brief) -> F:
    """A stage that hands on large arrays that it was given, of which `jit` would make copies."""

    @functools.wraps(function)
    def without_arguments(*args: Any) -> tuple[list[Any], _Recipe]:
        given = {id(x): i for i, x in enumerate(jax.tree.leaves(args)) if x.size > _SMALL}
        leaves, structure = jax.tree.flatten(function(*args))
        sources = tuple(given.get(id(x)) for x in leaves)
        return [x for x in leaves if id(x) not in given], _Recipe(structure, sources)

    program = compile(without_arguments)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        outputs, recipe = program(*args)
        new, given = iter(outputs), jax.tree.leaves(args)
        return recipe.structure.unflatten(
            next(new) if i is None else given[i] for i in recipe.sources
        )

    return cast(F, call)


def whole(arrays: T) -> T:
    """Not split along any Explicit mesh axis, where each gather would need its own annotation."""

    def gathered(x: Any) -> Any:
        sharding = jax.typeof(x).sharding
        if not any(sharding.spec):
            return x
        return jax.sharding.reshard(x, sharding.update(spec=PartitionSpec()))

    return jax.tree.map(gathered, arrays)
