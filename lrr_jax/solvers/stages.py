"""The stages of a solver: its set-up, its loop and its report.

Inside a caller's `jit` or `vmap` they are one program. Called directly, each is a program of its
own. Then only the loop waits for LLVM's optimiser, and a stage that is never reached is never
compiled. A stage takes positional arguments, of which one is a problem or holds one.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax

from ..kernels.compiling import SMALL, Effort, F, effort_for, jit_with, largest_size
from ..problems.problem import Problem

_LOSS_WORK = 50  # a loss with logarithms or exponentials takes as long as this many squares


def compiled(function: F, static_argnums: tuple[int, ...] = ()) -> F:
    """A stage with a loop, or one that is called in a loop."""
    return jit_with(_for_a_loop, function, static_argnums)


def descending(function: F, static_argnums: tuple[int, ...] = ()) -> F:
    """The same for first-order steps, whose time goes into any loss but the squared one."""

    def effort(*args: Any) -> Effort:
        return _for_a_loop(*args) if _problem_in(args).is_quadratic else Effort.DEFAULT

    return jit_with(effort, function, static_argnums)


def brief(function: F, static_argnums: tuple[int, ...] = ()) -> F:
    """A stage that reads the observations a few times."""

    def effort(*args: Any) -> Effort:
        problem = _problem_in(args)
        loss_work = 0 if problem.is_quadratic else _LOSS_WORK * problem.values.size
        return effort_for(max(largest_size(problem), loss_work))

    return jit_with(effort, function, static_argnums)


def reporting(function: F) -> F:
    """The same for a stage that does not evaluate the loss."""
    return jit_with(lambda *args: effort_for(largest_size(_problem_in(args))), function)


def _for_a_loop(*args: Any) -> Effort:
    return effort_for(largest_size(_problem_in(args)), Effort.LIGHT)


def _problem_in(args: tuple[Any, ...]) -> Problem:
    return next(x for arg in args if isinstance(x := getattr(arg, "problem", arg), Problem))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Recipe:
    """How to put a result together from a program's outputs and its arguments."""

    structure: Any
    sources: tuple[int | None, ...]  # for each leaf, the leaf of the arguments that it is, if any


def set_up(function: F, stage: Callable[[Any], Any] = brief) -> F:
    """A stage that hands on large arrays that it was given, of which `jit` would make copies."""

    @functools.wraps(function)
    def without_arguments(*args: Any) -> tuple[list[Any], _Recipe]:
        large = ((i, x) for i, x in enumerate(jax.tree.leaves(args)) if jax.numpy.size(x) > SMALL)
        given = {id(x): i for i, x in large}
        leaves, structure = jax.tree.flatten(function(*args))
        sources = tuple(given.get(id(x)) for x in leaves)
        return [x for x in leaves if id(x) not in given], _Recipe(structure, sources)

    program = stage(without_arguments)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        outputs, recipe = program(*args)
        new, given = iter(outputs), jax.tree.leaves(args)
        leaves = (next(new) if i is None else given[i] for i in recipe.sources)
        return recipe.structure.unflatten(leaves)

    return cast(F, call)
