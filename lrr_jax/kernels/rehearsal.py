"""Compiles the stages of a solver side by side, by running it once on shapes alone.

Tracing holds Python's lock and compiling does not. So one stage can compile while the next is
traced. JAX keeps what was compiled, and the real call finds it there.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax
from jax.stages import Lowered, Wrapped

from . import runtime
from .fork import refuse_if_forked

_THREADS = 3  # the loop takes longest, and the stages after it should not wait for it
_REMEMBERED = 256  # rehearsals; one that is repeated only finds that all is compiled

_compile_later: ContextVar[Callable[[Lowered], Any] | None] = ContextVar("later", default=None)


def run_stage(stage: Wrapped, *args: Any) -> Any:
    """`stage(*args)`. In a rehearsal it starts to compile, and gives the shapes of its results."""
    later = _compile_later.get()
    if later is None:
        return stage(*args)
    traced = stage.trace(*args)
    later(traced.lower())
    return jax.tree.map(_shape, traced.out_info)


def rehearse(solver: Callable[..., Any], static: tuple[Hashable, ...], *args: Any) -> None:
    """Compile the stages of `solver(*static, *args)`, which must not look at any value."""
    refuse_if_forked()
    if runtime.is_tracing() or runtime.jit_is_disabled():
        return
    leaves, structure = jax.tree.flatten(args)
    # A shape does not say which device it is bound to, so those stages would compile twice.
    is_placed = any(getattr(x, "committed", False) for x in leaves)
    if not is_placed and jax.sharding.get_abstract_mesh().empty:
        types = tuple(map(jax.typeof, leaves))
        _once(solver, static, structure, types, runtime.current_settings())


@functools.lru_cache(_REMEMBERED)
def _once(
    solver: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[Any, ...],
    settings: runtime.Settings,
) -> None:
    def compile_stage(stage: Lowered) -> None:
        with runtime.applied(settings):
            stage.compile()  # a failure is left for the real call to report

    with ThreadPoolExecutor(_THREADS) as pool:
        token = _compile_later.set(lambda stage: pool.submit(compile_stage, stage))
        try:
            solver(*static, *structure.unflatten(map(_shape, types)))
        finally:
            _compile_later.reset(token)


def _shape(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type)
