"""A start for a PSD problem, from a fit with spare columns under a trace penalty that fades.

At the true rank, phase retrieval and distance geometry have many local minima. With a few spare
columns the factored problem is nearly the convex one (Burer and Monteiro, 2003), and the penalty
keeps its solution at low rank.
"""

import json
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...problems.arithmetic import ratio
from ...problems.factors import Factors, balanced, column_sizes
from ...problems.problem import Problem
from .damped_step import damped_step

P = dict(
    spare=3, share=0.3, fade=0.5, slow=0.01, end=1e-3, steps=150, acc=0.1, rw=0.0
) | json.loads(os.environ.get("P", "{}"))


class _Lifted(NamedTuple):
    factors: Factors
    predictions: Array
    share: Array
    damping: Array
    steps: Array
    passes: Array


def lifted_start(key: PRNGKeyArray, problem: Problem, rank: int) -> tuple[Factors, Array]:
    d = problem.shape[0]
    width = min(rank + P["spare"], d)
    u = jax.random.normal(key, (d, width), problem.dtype)
    predictions = problem.operator.measure(Factors(u, u))
    zeros = jnp.zeros_like(predictions)
    size = ratio(
        problem.norm(problem.slopes(zeros)), problem.norm(problem.curvatures(zeros) * predictions)
    )
    u, predictions = u * jnp.sqrt(size), predictions * size
    one = jnp.ones((), problem.real_dtype)
    first_edge = problem.noise_edge(problem.slopes(zeros))

    def step(old):
        factors = problem.tied(balanced(old.factors))
        sizes = column_sizes(factors)
        ridge = old.share * first_edge * jnp.ones(width, one.dtype)
        if P["rw"]:
            ridge = (
                ridge
                * (sizes[rank] + P["rw"] * sizes[0])
                / (jnp.maximum(sizes, sizes[rank]) + P["rw"] * sizes[0])
            )
        new = damped_step(
            problem,
            factors,
            old.predictions,
            lasting=0 * ridge,
            vanishing=ridge,
            damping=old.damping,
            previous=jnp.inf,
            accuracy=P["acc"],
        )
        if P.get("log"):
            jax.debug.print(
                "{} share {:.1e} gain {:.1e} damp {:.1e} passes {} loss {:.2e} {}",
                old.steps,
                old.share,
                new.gain,
                new.damping,
                new.passes,
                problem.value(new.predictions),
                sizes,
            )
        share = old.share * jnp.where(new.gain < P["slow"], P["fade"], 1)
        return _Lifted(
            new.factors, new.predictions, share, new.damping, old.steps + 1, old.passes + new.passes
        )

    first = _Lifted(Factors(u, u), predictions, P["share"] * one, 0 * one, jnp.int32(0), one)
    last = lax.while_loop(lambda s: (s.share > P["end"]) & (s.steps < P["steps"]), step, first)
    u = balanced(last.factors).u[:, :rank]
    return Factors(u, u), last.passes
