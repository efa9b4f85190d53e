"""Recovery with nothing to tune: Gauss-Newton, restarted until it is sure of the minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ..problems.checks import positive_integer
from ..problems.factors import Factors, balanced
from ..problems.problem import Problem
from .damped_step import resolved
from .gauss_newton import Plan, attempt, planned
from .loop import Metric, select, when
from .result import Result, Status
from .sharding import on_mesh

_AGREEMENT = 1e-4  # objectives this close, relatively, are the same minimum


class _Search(NamedTuple):
    best: Result
    attempts: Array
    hits: Array  # attempts that ended at the best objective
    passes: Array


def solve(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    ridge: ArrayLike | None = None,
    max_attempts: int = 16,
    max_iterations: int | None = None,
    max_passes: ArrayLike = 400_000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> Result:
    """The best fit of rank `rank`, with start and method chosen for you.

    The first attempt grows the rank; later ones start at random. It stops at an exact fit, or
    when attempts agree on the lowest objective. The history is the best attempt's, and
    `passes` counts them all.

    Args:
        ridge: adds `ridge / 2 * (|U|^2 + |V|^2)` to the loss. By default none, but for a loss
            with no minimum, such as one-bit's, which gets a penalty at the level of its noise.
        max_attempts: restarts included.
        max_iterations: Gauss-Newton steps in one attempt; by default 200 + 20 * rank.
        max_passes: no step begins after this many passes in all.
        tolerance, metric: as for `svrg`.
    """
    plan, static = planned(problem, rank, ridge, max_iterations, max_passes, tolerance, metric)
    attempts = positive_integer("max_attempts", max_attempts)
    return on_mesh(None, _solve, (*static, attempts), problem, key, plan)


def _solve(
    rank: int, iterations: int, max_attempts: int, problem: Problem, key: PRNGKeyArray, plan: Plan
) -> Result:
    zero = Factors(*(jnp.zeros((d, rank), problem.dtype) for d in problem.shape))
    tolerance = 0 if plan.watch.tolerance is None else plan.watch.tolerance

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(number: Array, spent: Array) -> Result:
        start_key, run_key = jax.random.split(jax.random.fold_in(key, number))
        start = when(number > 0, lambda _: _random_start(start_key, problem, zero), zero)
        left = jnp.asarray(plan.max_passes, problem.dtype) - spent
        budget = jnp.minimum(left, 150 * iterations)  # a hopeless attempt must not take it all
        result = attempt(iterations, problem, run_key, start, plan._replace(max_passes=budget))
        return result._replace(
            history=result.history._replace(passes=spent + result.history.passes)
        )

    def again(search: _Search) -> _Search:
        result = run(search.attempts, search.passes)
        new, old = result.history.objective[-1], search.best.history.objective[-1]
        same = (search.attempts > 0) & (abs(new - old) <= _AGREEMENT * abs(old))
        surer = result.status < search.best.status
        differ = result.status != search.best.status
        better = (search.attempts == 0) | jnp.where(same & differ, surer, new < old)
        hits = jnp.where(same, search.hits + 1, jnp.where(better, 1, search.hits))
        best = select(better, result, search.best)
        return _Search(best, search.attempts + 1, hits, search.passes + result.passes)

    def unsure(search: _Search) -> Array:
        best = search.best
        # Two in a row settle it; once another minimum has shown up, it takes four.
        agreed = search.hits >= jnp.where(search.hits == search.attempts, 2, 4)
        fitted = best.exact | (best.residual <= jnp.asarray(tolerance, problem.dtype))
        done = agreed | fitted | (best.status == int(Status.INVALID_INPUT))
        allowed = (search.attempts < max_attempts) & (search.passes < plan.max_passes)
        return (search.attempts == 0) | (allowed & ~done)

    none, spent = jnp.int32(0), jnp.zeros((), problem.dtype)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, none, spent))
    search = lax.while_loop(unsure, again, _Search(blank, none, none, spent))
    return search.best._replace(passes=search.passes)


def _random_start(key: PRNGKeyArray, problem: Problem, zero: Factors) -> Factors:
    """A random shorter factor, and the longer one that goes best with it."""
    side = "v" if len(zero.u) >= len(zero.v) else "u"
    drawn = jax.random.normal(key, getattr(zero, side).shape, problem.dtype)
    nothing = jnp.zeros_like(problem.values)
    return balanced(resolved(problem, zero._replace(**{side: drawn}), nothing, zero.u[0])[0])
