"""Recovery with nothing to tune: Gauss-Newton, restarted until it is sure of the minimum."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ...problems.checks import (
    check_key,
    check_rank,
    numeric,
    owned,
    positive,
    positive_integer,
    require,
)
from ...problems.counting import degrees_of_freedom
from ...problems.factors import Factors, balanced
from ...problems.problem import Problem
from ..branching import select, when
from ..forward_only import forward_only
from ..loop import Run, report
from ..options import Metric, Monitor, checked_start, monitor
from ..result import Result, Status
from ..sharding import on_mesh
from ..units import normalised
from .attempt import Attempt, attempt
from .damped_step import resolved
from .ridges import within_noise

_AGREEMENT = 1e-4  # objectives this close, relatively, are the same minimum
_NOISY_AGREEMENT = 0.2  # fits to noise end in different minima, but about as low as each other
_PASSES_AN_ITERATION = 150  # on average at most, so that a hopeless attempt leaves some budget


class _Options(NamedTuple):
    ridge: ArrayLike | None
    max_passes: ArrayLike
    watch: Monitor


class _Search(NamedTuple):
    best: Run
    attempts: Array
    hits: Array  # attempts that ended at the best objective
    passes: Array
    overfitted: Array  # whether the best run has fitted noise, or run away
    searching: Array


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
        ridge: adds `ridge / 2 * (|U|^2 + |V|^2)` to the loss; one number, or one for each
            component, strongest first. By default there is none, unless the loss has no minimum,
            as one-bit's, or the fit would follow the noise, as with a rank that is too high.
            `result.ridge` says what was chosen, and 0 asks for the unpenalised fit.
        max_attempts: restarts included, but not the one further run that a chosen ridge takes.
        max_iterations: Gauss-Newton steps in one attempt; by default 200 + 20 * rank.
        max_passes: no step begins after this many passes in all.
        tolerance, metric: as for `svrg`.
    """
    key = check_key(key)
    options, static = _checked(problem, rank, ridge, max_iterations, max_passes, tolerance, metric)
    attempts = positive_integer("max_attempts", max_attempts)
    return on_mesh(None, _solve, (*static, attempts), problem, key, None, options)


def gauss_newton(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    start: Factors | None = None,
    ridge: ArrayLike | None = None,
    max_iterations: int | None = None,
    max_passes: ArrayLike = 400_000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> Result:
    """One run of damped Gauss-Newton, from rank 1 up to `rank`, or from `start` if there is one.

    `solve` has the same options, and restarts where this ends in a local minimum. A run from a
    `start` is never repeated under a ridge against noise.
    """
    key = check_key(key)
    options, static = _checked(problem, rank, ridge, max_iterations, max_passes, tolerance, metric)
    if start is not None and (start := checked_start(problem, start)).u.shape[1] != rank:
        raise ValueError(f"start has rank {start.u.shape[1]}, not {rank}")
    return on_mesh(None, _solve, (*static, 1), problem, key, start, options)


def _checked(
    problem: Problem,
    rank: int,
    ridge: ArrayLike | None,
    max_iterations: int | None,
    max_passes: ArrayLike,
    tolerance: ArrayLike | None,
    metric: Metric | None,
) -> tuple[_Options, tuple[int, int]]:
    """The options that are traced, then the rank and the iteration limit."""
    watch, rank = monitor(problem, tolerance, metric), check_rank(rank, problem.shape)
    valid = watch.valid & positive("max_passes", max_passes)
    if ridge is not None and (isinstance(ridge, Sequence) or np.ndim(ridge)):
        if len(each := numeric("ridge", ridge, 1)) != rank:
            raise ValueError(f"ridge must be one number or {rank} of them, not {len(each)}")
        valid &= require((each >= 0) & (each < jnp.inf), "ridge must be finite and 0 or more", each)
        ridge = each
    elif ridge is not None:
        valid &= positive("ridge", ridge, or_zero=True)
    limit = 200 + 20 * rank if max_iterations is None else max_iterations
    options = _Options(owned(ridge), owned(max_passes), watch._replace(valid=valid))
    return options, (rank, positive_integer("max_iterations", limit))


def _solve(
    rank: int,
    iterations: int,
    max_attempts: int,
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors | None,
    options: _Options,
) -> Result:
    problem, units = normalised(problem)
    zero = Factors(*(jnp.zeros((d, rank), problem.dtype) for d in problem.shape))
    ridge = None if options.ridge is None else jnp.asarray(options.ridge, problem.dtype)
    max_passes, watch = jnp.asarray(options.max_passes, problem.dtype), options.watch
    guarded = ridge is None and start is None

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(number: Array, spent: Array, weakest: Array, against_noise: Array) -> Run:
        start_key, run_key = jax.random.split(jax.random.fold_in(key, number))
        first = zero if start is None else units.inward(start)
        if max_attempts > 1:
            restart = (number > 0) & ~against_noise
            first = when(restart, lambda _: _random_start(start_key, problem, zero), first)
        budget = max_passes - spent
        if max_attempts > 1:
            budget = jnp.minimum(budget, _PASSES_AN_ITERATION * iterations)
        plan = Attempt(
            first, None if ridge is None else ridge / units.ridge, against_noise, weakest, budget
        )
        found = attempt(run_key, problem, units, plan, iterations, watch)
        return found._replace(history=found.history._replace(passes=spent + found.history.passes))

    def again(search: _Search) -> _Search:
        first, last, old = search.attempts == 0, ~search.searching, search.best
        weakest = jnp.where(first, jnp.nan, old.state.memory.weakest)
        new = run(search.attempts, search.passes, weakest, last)
        overfitted = guarded & ~last & _overfitted(problem, new)
        agreement = jnp.where(overfitted & search.overfitted, _NOISY_AGREEMENT, _AGREEMENT)
        gap = new.state.objective - old.state.objective
        same = ~first & (abs(gap) <= agreement.astype(gap.dtype) * abs(old.state.objective))
        converged, was = (x.status == int(Status.CONVERGED) for x in (new, old))
        better = first | last | jnp.where(same & (converged != was), converged, gap < 0)
        hits = jnp.where(same, search.hits + 1, jnp.where(better, 1, search.hits))
        best, overfitted = select(better, (new, overfitted), (old, search.overfitted))
        attempts, passes = search.attempts + 1, search.passes + new.state.passes

        # Two in a row settle it; once another minimum has shown up, it takes four.
        agreed = hits >= jnp.where(hits == attempts, 2, 4)
        fitted = best.fitted | (best.residual <= jnp.asarray(watch.tolerance, problem.dtype))
        done = last | agreed | fitted | (best.status == int(Status.INVALID_INPUT))
        # Half of the budget is kept for the run under a ridge, if it looks like being needed.
        allowed = (attempts < max_attempts) & (passes < max_passes / jnp.where(overfitted, 2, 1))
        return _Search(best, attempts, hits, passes, overfitted, allowed & ~done)

    def unfinished(search: _Search) -> Array:
        return search.searching | (search.overfitted & (search.passes < max_passes))

    none, nothing, no = jnp.int32(0), jnp.zeros((), problem.dtype), jnp.array(False)
    shapes = jax.eval_shape(run, none, nothing, nothing, no)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    search = lax.while_loop(unfinished, again, _Search(blank, none, none, nothing, no, ~no))
    result = report(problem, units, search.best)._replace(passes=search.passes)
    return forward_only(result if ridge is None else result._replace(ridge=ridge))


def _overfitted(problem: Problem, run: Run) -> Array:
    """Whether a run without a ridge has fitted noise, or was free to."""
    rank = run.state.factors.u.shape[1]
    noisy = within_noise(problem, run.state.predictions, run.state.memory.weakest, rank)
    too_few = problem.count < float(degrees_of_freedom(problem.shape, rank))
    away = run.status == int(Status.DIVERGED)
    return (run.status != int(Status.INVALID_INPUT)) & (away | (noisy & ~run.fitted) | too_few)


def _random_start(key: PRNGKeyArray, problem: Problem, zero: Factors) -> Factors:
    """A random shorter factor, and the longer one that goes best with it."""
    side = "v" if len(zero.u) >= len(zero.v) else "u"
    drawn = jax.random.normal(key, getattr(zero, side).shape, problem.dtype)
    nothing = jnp.zeros_like(problem.values)
    return balanced(resolved(problem, zero._replace(**{side: drawn}), nothing, zero.u[0])[0])
