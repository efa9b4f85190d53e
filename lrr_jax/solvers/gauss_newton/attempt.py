"""Damped Gauss-Newton, adding one rank at a time. `docs/solvers.md` explains the recipe."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...problems.counting import degrees_of_freedom
from ...problems.factors import Factors, balanced, inner, ratio, scaled
from ...problems.problem import Problem
from ..branching import select, when
from ..loop import Run, State, iterate
from ..options import Monitor
from ..units import Units
from .damped_step import column_sizes, damped_step
from .growth import new_component
from .ridges import noise_ridge, prior_ridge, unbounded_share, within_noise

# The vanishing ridge, as a share of the spectral norm that noise of the residual's size has.
_GROWING_SHARE, _STARTED_SHARE, _SPENT_SHARE = 0.3, 0.01, 1e-3
_SLOW, _STALLED = 0.1, 0.01  # a step's gain over the residual's energy: add a rank; ease the ridge
_PLENTY = 5  # observations for each unknown, at which one step settles the components in use
_CHOSEN_TOLERANCE = 1e-6  # more digits under a ridge that is itself an estimate would mean nothing


class Attempt(NamedTuple):
    """What one run is to do."""

    start: Factors  # from zero factors it grows the rank
    ridge: Array | None  # None leaves it to the run
    against_noise: Array  # whether to choose a ridge that removes components within the noise
    weakest: Array  # the last component's size as an earlier run found it, or NaN
    max_passes: Array


class Memory(NamedTuple):
    rank: Array  # the columns in use; the others are zero
    grow: Array
    share: Array
    damping: Array  # zero until a step fails
    eased: Array  # whether progress at full rank has stalled yet
    weakest: Array  # the last component's size until then, before it could run away
    futile: Array  # whether all that is left to gain is a closer fit to noise


def attempt(
    key: PRNGKeyArray,
    problem: Problem,
    units: Units,
    plan: Attempt,
    iterations: int,
    watch: Monitor,
) -> Run:
    """One run, in the units of a normalised problem."""
    (d1, d2), rank = problem.shape, plan.start.u.shape[1]
    chooses = plan.ridge is None
    given = jnp.zeros(rank, problem.dtype) + (0 if plan.ridge is None else plan.ridge)
    unbounded = unbounded_share(problem) if chooses else 0
    oversampling = problem.size / degrees_of_freedom(problem.shape, rank)
    settled = (problem.count // float(_PLENTY * (d1 + d2))).astype(jnp.int32)
    sweeps = round(min(20, max(6, 30 / oversampling)))

    def moved(state: State, factors: Factors, predictions: Array, passes: Array | int) -> State:
        penalty = inner(factors, scaled(state.ridge[None], factors)) / 2
        return state._replace(
            factors=factors,
            predictions=predictions,
            objective=problem.value(predictions) + penalty,
            slope_norm=problem.norm(problem.slopes(predictions)),
            passes=state.passes + passes,
        )

    def grown(state: State, key: PRNGKeyArray) -> State:
        memory = state.memory
        new, change = new_component(key, problem, state.factors, state.predictions, sweeps)
        slot = (jnp.arange(rank, dtype=jnp.int32) == memory.rank)[None]
        state = state._replace(memory=memory._replace(rank=memory.rank + 1))
        factors = select(slot, new, state.factors)
        return moved(state, factors, state.predictions + change, 2 * sweeps + 2)

    def lasting_ridge(state: State, sizes: Array) -> Array:
        if not chooses:
            return given
        guard = plan.against_noise & state.memory.eased
        ridge = jnp.where(guard, noise_ridge(problem, state.predictions, sizes), 0)
        if problem.is_quadratic:
            return ridge
        return jnp.maximum(ridge, unbounded * prior_ridge(problem, state.predictions, sizes))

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
        noise = problem.noise_edge(problem.slopes(state.predictions))
        lasting = lasting_ridge(state, sizes)
        share = jnp.where(plan.against_noise & memory.eased, 0, memory.share)
        move = damped_step(
            problem,
            state.factors,
            state.predictions,
            lasting=lasting,
            vanishing=share * noise * jnp.where(sizes > 0, weakest / sizes, 1),
            damping=memory.damping,
            previous=state.stationarity,
            accuracy=jnp.where(share > 0.05, 0.1, 0.01),
        )

        curvatures = problem.curvatures(move.predictions)
        slopes = problem.slopes(move.predictions)
        residual = ratio(problem.norm(slopes), problem.norm(curvatures * move.predictions))
        fall = ratio(problem.norm(slopes), state.slope_norm)
        stalled = full & (move.gain < _STALLED)
        easing = jnp.where(stalled, jnp.clip(jnp.sqrt(10 * share), 0.03, 0.7), 1)
        easing = jnp.where(fall < 0.5, fall, easing)
        futile = stalled & (share < _SPENT_SHARE) & ~plan.against_noise & chooses
        memory = Memory(
            memory.rank,
            grow=~full & ((move.gain < _SLOW) | (memory.rank <= settled)),
            share=jnp.where(full, share * easing, share),
            damping=move.damping,
            eased=memory.eased | stalled,
            weakest=jnp.where(growing & ~memory.eased, weakest, memory.weakest),
            futile=futile & within_noise(problem, move.predictions, memory.weakest, rank),
        )
        stationarity = jnp.minimum(jnp.where(full, move.stationarity, 1), 4 * residual)
        state = state._replace(stationarity=stationarity, ridge=lasting, memory=memory)
        return moved(state, move.factors, move.predictions, move.passes)

    growing, one = inner(plan.start, plan.start) == 0, jnp.ones((), problem.dtype)
    memory = Memory(
        rank=jnp.where(growing, 0, rank).astype(jnp.int32),
        grow=growing,
        share=one * jnp.where(growing, _GROWING_SHARE, _STARTED_SHARE),
        damping=one * jnp.where(growing, 0, 0.01),
        eased=jnp.array(False),
        weakest=plan.weakest,
        futile=jnp.array(False),
    )
    predictions = problem.operator.measure(plan.start)
    first = State(plan.start, predictions, one, one, one, 0 * one, given, memory)
    first = moved(first, plan.start, predictions, 0)
    first = first._replace(stationarity=jnp.where(first.slope_norm + given.sum() == 0, 0, one))
    floor = _CHOSEN_TOLERANCE * jnp.where(plan.against_noise, one, unbounded)
    return iterate(
        problem,
        units,
        first,
        step,
        iterations,
        watch._replace(tolerance=jnp.maximum(one * watch.tolerance, floor)),
        adaptive=True,
        goes_on=lambda state: (state.passes < plan.max_passes) & ~state.memory.futile,
    )
