"""What a traced trial asks of the generators, found without running the rest of it.

A compiled program cannot raise an error. So the few operations that lead to a generator's `size`
are cut out of the trial, and run first.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Var
from jaxtyping import PRNGKeyArray

from ..kernels.compiling import jit
from ..kernels.lapack import equations
from .trial_tracing import Traced, asks_for_observations


def checked_sizes(traced: Traced, key: PRNGKeyArray, count: int) -> float:
    """Refuses a size that has no room. Returns the first problem's size less its unknowns.

    That is NaN if the trial calls no generator, or only inside a loop or a branch of JAX.
    """
    asked = jax.device_get(_asked_in_each(traced.program, count, key, traced.arrays))
    for sizes, rooms, _ in asked:
        for size, room in np.broadcast(sizes, rooms):
            if not 1 <= size <= room:
                raise ValueError(
                    f"a generator got size={size}, but max_size and the shape allow 1 to {room}"
                )
    return float(asked[0][0].mean() - asked[0][2].mean()) if asked else np.nan


@partial(jit, static_argnums=(0, 1))
def _asked_in_each(program: ClosedJaxpr, count: int, key: PRNGKeyArray, arrays: list[Any]) -> Any:
    asked = jax.vmap(lambda key: _asked(program, [key, *arrays]))(jax.random.split(key, count))
    return jax.tree.map(lambda x: x.reshape(count, -1), asked)


def _asked(program: ClosedJaxpr, arguments: list[Any]) -> list[Any]:
    """The operands of each call of `observations_asked_for`."""
    found = []
    for equation in program.eqns:
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        if asks_for_observations(equation):
            found.append(_evaluated(program, arguments, equation.invars))
        elif inner is not None and any(map(asks_for_observations, equations(inner))):
            found += _asked(inner, _evaluated(program, arguments, equation.invars))
    return found


def _evaluated(program: ClosedJaxpr, arguments: list[Any], wanted: list[Any]) -> list[Any]:
    """The values of these variables, from only the equations that they depend on."""
    needed, steps = {x for x in wanted if isinstance(x, Var)}, []
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars):
            needed.update(x for x in equation.invars if isinstance(x, Var))
            steps.append(equation)
    part = program.jaxpr.replace(eqns=steps[::-1], outvars=wanted)
    return list(map(jnp.asarray, jax.core.eval_jaxpr(part, program.consts, *arguments)))
