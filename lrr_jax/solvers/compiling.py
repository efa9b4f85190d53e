"""`jax.jit` as the solvers use it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from ..kernels.fork import refuse_if_forked
from ..kernels.precision import full_precision
from ..kernels.runtime import is_tracing, quick_compilation

P = ParamSpec("P")
T = TypeVar("T")


def compiled(function: Callable[P, T], static_argnums: tuple[int, ...] = ()) -> Callable[P, T]:
    """`function` under `jit`, with its matrix products in full precision."""
    jit = functools.partial(jax.jit, full_precision(function), static_argnums=static_argnums)
    nested = jit()

    @functools.cache
    def outermost() -> Callable[..., Any]:
        """JAX takes options for the compiler only outside any transformation."""
        return jit(compiler_options=quick_compilation())

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_if_forked()
        return (nested if is_tracing() else outermost())(*args, **kwargs)

    return call
