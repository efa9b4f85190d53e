"""Traces one trial of `run_trials`: which arguments can be traced, and what the program holds."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PRNGKeyArray

from ..kernels.compiling import jit
from ..kernels.lapack import equations

Call = Callable[[PRNGKeyArray, list[Any]], Any]  # a trial, given its key and the traced arguments

_ARRAYS = (jax.Array, np.ndarray)
_NUMBERS = (int, float, complex, np.number, np.bool_)


class Traced(NamedTuple):
    call: Call
    arrays: list[Any]
    constants: list[Any]  # the arrays that the trial closes over
    largest: int  # the bytes of the largest array that it makes
    has_effects: bool  # such as printing, or any other call back to Python


@dataclass(frozen=True)
class _Bound:
    """A trial with the arguments that are not traced. Equal ones share compiled code."""

    trial: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]  # the leaves of the arguments, with None for those that are traced
    types: tuple[type, ...]  # theirs, since 1 == 1.0 == True

    def __call__(self, key: PRNGKeyArray, arrays: list[Any]) -> Any:
        traced = iter(arrays)
        leaves = [next(traced) if x is None else x for x in self.fixed]
        return self.trial(key, *jax.tree.unflatten(self.structure, leaves))


def trace(trial: Callable[..., Any], key: PRNGKeyArray, args: tuple[Any, ...]) -> Traced | None:
    """The trial with its numbers traced, or else with them fixed, or None if both fail."""
    leaves, structure = jax.tree.flatten(args)
    has_numbers = any(isinstance(x, _NUMBERS) for x in leaves)
    for kinds in [_ARRAYS + _NUMBERS] * has_numbers + [_ARRAYS]:
        arrays = [x for x in leaves if isinstance(x, kinds)]
        fixed = tuple(None if isinstance(x, kinds) else x for x in leaves)
        call: Call = _Bound(trial, structure, fixed, tuple(map(type, fixed)))
        if not all(map(_is_cache_key, (trial, *fixed))):
            call = partial(call)  # equal only to itself, so it is traced anew
        # Code that needs a value fails on a tracer in many ways. A true error recurs under vmap.
        with contextlib.suppress(Exception):
            program = one_trial.trace(call, key, arrays).jaxpr
            return Traced(call, arrays, list(program.consts), *_surveyed(program))
    return None


@partial(jit, static_argnums=(0,))
def one_trial(call: Call, key: PRNGKeyArray, arrays: list[Any]) -> Any:
    return call(key, arrays)


def _is_cache_key(x: Any) -> bool:
    """False for an object whose contents may have changed since a call that looked the same."""
    try:
        hash(x)
    except TypeError:
        return False
    return x is None or callable(x) or type(x).__hash__ is not object.__hash__


@lru_cache(maxsize=16)
def _surveyed(program: ClosedJaxpr) -> tuple[int, bool]:
    largest, has_effects = 1, bool(program.effects)
    for equation in equations(program):
        has_effects |= "callback" in equation.params  # JAX does not count `pure_callback`
        for variable in equation.outvars:
            if isinstance(variable.aval, jax.core.ShapedArray):
                largest = max(largest, variable.aval.size * variable.aval.dtype.itemsize)
    return largest, has_effects
