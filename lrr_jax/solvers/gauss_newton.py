"""Damped Gauss-Newton, adding one rank at a time. `docs/solvers.md` explains the recipe."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ..problems.checks import check_rank, positive, positive_integer
from ..problems.factors import Factors, balanced, inner, ratio
from ..problems.problem import Problem
from .damped_step import column_sizes, damped_step
from .growth import new_component
from .loop import Metric, Monitor, State, checked_start, iterate, monitor, select, when
from .result import Result
from .sharding import on_mesh

# The vanishing ridge, as a share of the spectral norm that noise of the residual's size has.
_GROWING_SHARE, _STARTED_SHARE = 0.3, 0.01
_SLOW, _STALLED = 0.1, 0.01  # a step's gain over the residual's energy: add a rank; ease the ridge
_PLENTY = 5  # observations for each unknown, at which one step settles the components in use


class Plan(NamedTuple):
    ridge: ArrayLike | None
    max_passes: ArrayLike
    watch: Monitor


class _Memory(NamedTuple):
    predictions: Array
    rank: Array  # the columns in use; the others are zero
    grow: Array
    share: Array
    damping: Array  # zero until a step fails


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

    `solve` has the same options, and restarts where this ends in a local minimum.
    """
    plan, static = planned(problem, rank, ridge, max_iterations, max_passes, tolerance, metric)
    if start is None:
        start = Factors(*(jnp.zeros((d, rank), problem.dtype) for d in problem.shape))
    elif (start := checked_start(problem, start)).u.shape[1] != rank:
        raise ValueError(f"start has rank {start.u.shape[1]}, not {rank}")
    return on_mesh(None, attempt, static[1:], problem, key, start, plan)


def planned(
    problem: Problem,
    rank: int,
    ridge: ArrayLike | None,
    max_iterations: int | None,
    max_passes: ArrayLike,
    tolerance: ArrayLike | None,
    metric: Metric | None,
) -> tuple[Plan, tuple[int, int]]:
    """The checked options: those that are traced, then the rank and the iteration limit."""
    watch, rank = monitor(problem, tolerance, metric), check_rank(rank, problem.shape)
    valid = watch.valid & positive("max_passes", max_passes)
    if ridge is not None:
        valid &= positive("ridge", ridge, or_zero=True)
    limit = 200 + 20 * rank if max_iterations is None else max_iterations
    plan = Plan(ridge, max_passes, watch._replace(valid=valid))
    return plan, (rank, positive_integer("max_iterations", limit))


def attempt(
    iterations: int, problem: Problem, key: PRNGKeyArray, start: Factors, plan: Plan
) -> Result:
    """A run from `start`; from zero factors it grows the rank."""
    (d1, d2), rank = problem.shape, start.u.shape[1]
    ridge = jnp.asarray(0 if plan.ridge is None else plan.ridge, problem.dtype)
    unbounded = _unbounded_share(problem) if plan.ridge is None else 0
    # The spectral norm of the gradient, if its slopes were noise of norm 1.
    edge = jnp.sqrt(problem.operator.gain / problem.operator.volume) * (d1**0.5 + d2**0.5)
    observed = (problem.weights > 0).astype(problem.dtype).sum()
    weight = problem.weights.sum() / observed
    oversampling = problem.size / (rank * (d1 + d2 - rank))
    settled = (observed // float(_PLENTY * (d1 + d2))).astype(jnp.int32)
    sweeps = round(min(20, max(6, 30 / oversampling)))

    def state_at(factors: Factors, passes: Array, memory: _Memory, stationarity: Array) -> State:
        objective = problem.value(memory.predictions) + ridge / 2 * inner(factors, factors)
        slope_norm = problem.norm(problem.slopes(memory.predictions))
        return State(factors, objective, stationarity, slope_norm, passes, memory)

    def grown(state: State, key: PRNGKeyArray) -> State:
        memory = state.memory
        new, change = new_component(key, problem, state.factors, memory.predictions, sweeps)
        slot = (jnp.arange(rank, dtype=jnp.int32) == memory.rank)[None]
        factors = select(slot, new, state.factors)
        memory = memory._replace(predictions=memory.predictions + change, rank=memory.rank + 1)
        return state_at(factors, state.passes + 2 * sweeps + 2, memory, state.stationarity)

    def step(state: State, iteration: Array) -> State:
        used = (jnp.arange(rank, dtype=jnp.int32) < state.memory.rank)[None]
        even = Factors(*(jnp.where(used, x, 0) for x in balanced(state.factors)))
        # Near the end, rebalancing would only add rounding error.
        early = state.stationarity > 100 * jnp.finfo(problem.dtype).eps
        state = state._replace(factors=select(early, even, state.factors))
        state = when(
            state.memory.grow, lambda s: grown(s, jax.random.fold_in(key, iteration)), state
        )
        memory = state.memory
        full = memory.rank == rank
        # As under a prior with a variance for each component, strong ones are held less.
        sizes = column_sizes(state.factors)
        weakest = jnp.where(sizes > 0, sizes, sizes.max()).min()
        noise = edge * state.slope_norm
        prior = problem.scale * weight * (d1 * d2) ** 0.5 / sizes
        move = damped_step(
            problem,
            state.factors,
            memory.predictions,
            lasting=ridge + unbounded * jnp.minimum(prior, noise / 2),
            vanishing=memory.share * noise * jnp.where(sizes > 0, weakest / sizes, 1),
            damping=memory.damping,
            previous=state.stationarity,
            accuracy=jnp.where(memory.share > 0.05, 0.1, 0.01),
        )

        curvatures = problem.curvatures(move.predictions)
        slopes = problem.slopes(move.predictions)
        residual = ratio(problem.norm(slopes), problem.norm(curvatures * move.predictions))
        fall = ratio(problem.norm(slopes), state.slope_norm)
        easing = jnp.where(
            move.gain < _STALLED, jnp.clip(jnp.sqrt(10 * memory.share), 0.03, 0.7), 1
        )
        easing = jnp.where(fall < 0.5, fall, easing)
        memory = _Memory(
            move.predictions,
            memory.rank,
            grow=~full & ((move.gain < _SLOW) | (memory.rank <= settled)),
            share=jnp.where(full, memory.share * easing, memory.share),
            damping=move.damping,
        )
        stationarity = jnp.minimum(jnp.where(full, move.stationarity, 1), 4 * residual)
        return state_at(move.factors, state.passes + move.passes, memory, stationarity)

    growing, one = inner(start, start) == 0, jnp.ones((), problem.dtype)
    memory = _Memory(
        problem.operator.measure(start),
        rank=jnp.where(growing, 0, rank).astype(jnp.int32),
        grow=growing,
        share=one * jnp.where(growing, _GROWING_SHARE, _STARTED_SHARE),
        damping=one * jnp.where(growing, 0, 0.01),
    )
    first = state_at(start, 0 * one, memory, one)
    first = first._replace(stationarity=jnp.where(first.slope_norm + ridge == 0, 0, one))
    watch = plan.watch
    if watch.tolerance is not None:  # more digits of an estimated penalty would mean nothing
        watch = watch._replace(tolerance=jnp.maximum(one * watch.tolerance, 1e-6 * unbounded))
    return iterate(problem, first, step, iterations, watch, plan.max_passes)


def _unbounded_share(problem: Problem) -> Array:
    """The share of observations whose loss falls for ever in one direction, as a sign's does."""
    if problem.is_quadratic:
        return jnp.zeros((), problem.dtype)
    far = jnp.full_like(problem.values, 1e6 * (1 + abs(problem.values).max()))
    bounded = (problem.slopes(-far) < 0) & (problem.slopes(far) > 0)
    return jnp.where(bounded, 0, problem.weights).sum() / problem.weights.sum()
