"""Finds wrong values by reweighted least squares, at the scale of the median miss.

A new component is found under Huber's weights, which leave the largest true values their say.
The other steps are under Cauchy's, which give a wrong value next to no weight. The scale is lowered
gradually, so that a row which lags behind the others is not given up.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ...problems.problem import Problem
from ..result import FITTED, default_tolerance
from ..units import in_units, units_of
from .method import GaussNewton, GaussNewtonState, advance, begin, iterate_at

# In median misses, each of which is 0.67 deviations of normal noise.
_HUBER = 0.5  # near the l1 loss, which withstands more wrong values than the usual 2
_CAUCHY = 3.5  # 95% as efficient as least squares under normal noise
_CUTOFF = 6  # four deviations: such noise loses one value in 20,000
_FAR = 1000  # a larger miss counts as this one, so that its square does not drown the others
_ABSURD = 1e12  # times the median value; a fill value beyond this might overflow

# The most that the scale falls in a step: at first, and once far below its start at this rank.
_GRADUAL, _FAST, _FAR_BELOW = 0.7, 0.1, 1e-3
_PROGRESS = 0.9  # a step that lowers the scale by less than this factor adds a component,
_PATIENCE = 3  # and at full rank, so many such steps end the search
_MAX_STEPS, _MAX_STEPS_A_RANK = 100, 10
_BISECTIONS = 16  # of the range of exponents, which finds a median to 2% in float64


class _Screening(NamedTuple):
    state: GaussNewtonState
    scale: Array
    first_scale: Array  # at this rank
    lowest_scale: Array  # as of the last progress
    idle: Array  # the steps since then


def find_outliers(
    key: PRNGKeyArray, problem: Problem, columns: int, chosen_rank: Array | None = None
) -> tuple[Bool[Array, "n ..."], Array]:
    """The values that a robust fit misses by far more than most, and the passes that it took."""
    rank = columns if chosen_rank is None else chosen_rank
    zeros, yes = jnp.zeros_like(problem.values), jnp.array(True)
    typical = _median_miss(problem, zeros, rank)
    absurd = abs(problem.values) > _ABSURD * typical
    values = jnp.where(absurd, _ABSURD * typical * jnp.sign(problem.values), problem.values)
    problem = dataclasses.replace(problem, values=values)
    units = units_of(_reweighted(problem, zeros, typical, huber=yes))
    problem = in_units(problem, units)
    floor = FITTED * default_tolerance(problem.dtype) * typical / units.factor**2

    def scale_at(predictions: Array) -> Array:
        return jnp.maximum(_median_miss(problem, predictions, rank), floor)

    def under_huber(predictions: Array) -> Problem:
        return _reweighted(problem, predictions, scale_at(predictions), huber=yes)

    def method_on(weighted: Problem) -> GaussNewton:
        """The ridge against noise keeps a spare component from fitting the outliers."""
        return GaussNewton(
            weighted,
            units,
            key,
            None,
            unbounded=0.0,
            against_noise=yes,
            rank=columns,
            chosen_rank=chosen_rank,
        )

    def step(old: _Screening) -> _Screening:
        at = old.state.iterate
        weighted = _reweighted(problem, at.predictions, old.scale, huber=old.state.grows)
        at = iterate_at(weighted, at.factors, at.predictions, at.ridge, at.stationarity)
        state = advance(method_on(weighted), old.state.replace(iterate=at))

        is_far_below = old.scale < _FAR_BELOW * old.first_scale
        lowest_allowed = jnp.where(is_far_below, _FAST * old.scale, _GRADUAL * old.scale)
        scale = jnp.maximum(scale_at(state.iterate.predictions), lowest_allowed)
        progress = scale < _PROGRESS * old.lowest_scale
        grows = ~progress & (state.components < rank) & (scale > floor)
        return _Screening(
            state.replace(grows=grows),
            scale,
            first_scale=jnp.where(grows, scale, old.first_scale),
            lowest_scale=jnp.where(progress, scale, old.lowest_scale),
            idle=jnp.where(progress | grows, 0, old.idle + 1),
        )

    def unfinished(screening: _Screening) -> Array:
        has_steps = screening.state.iteration < _MAX_STEPS + _MAX_STEPS_A_RANK * rank
        return has_steps & (screening.idle < _PATIENCE)

    state = begin(method_on(under_huber(zeros)), None, under_huber)
    scale = scale_at(state.iterate.predictions)
    last = lax.while_loop(unfinished, step, _Screening(state, scale, scale, scale, jnp.int32(0)))
    missed = _misses(problem, last.state.iterate.predictions) > _CUTOFF * last.scale
    return (missed | absurd) & (problem.weights > 0), last.state.passes


def mostly_set_aside(problem: Problem, outliers: Bool[Array, "n ..."]) -> tuple[Array, Array]:
    """The rows and the columns that have lost more values than `problem` keeps."""
    lost, kept = (x.astype(problem.real_dtype) for x in (outliers, problem.weights > 0))
    rows, cols = problem.line_sums(lost - kept)
    return rows[:, 0] > 0, cols[:, 0] > 0


def _misses(problem: Problem, predictions: Array) -> Array:
    """Over their deviations, so that they are alike in size. A value without noise has none."""
    noise = problem.relative_noise()
    relative = problem.weights * (problem.count / problem.weights.sum())
    return jnp.sqrt(jnp.where(noise > 0, relative / noise, 0)) * abs(problem.values - predictions)


def _median_miss(problem: Problem, predictions: Array, rank: Array | int) -> Array:
    """The median of all but the p smallest, as p unknowns can fit any p values (Rousseeuw, 1984).

    Bisection takes a small part of the time of a sort.
    """
    misses = _misses(problem, predictions)
    beyond = jnp.maximum(problem.count - problem.unknowns(jnp.asarray(rank, misses.dtype)), 0) / 2
    beyond *= jnp.mean(problem.relative_noise() > 0, dtype=beyond.dtype, where=problem.weights > 0)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        too_low = jnp.sum(misses > jnp.exp(middle), dtype=jnp.int32).astype(beyond.dtype) > beyond
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    limits = jnp.finfo(problem.real_dtype)
    _, high = lax.fori_loop(0, _BISECTIONS, halve, (jnp.log(limits.tiny), jnp.log(limits.max)))
    return jnp.exp(high)


def _reweighted(problem: Problem, predictions: Array, scale: Array, huber: Array) -> Problem:
    """The least-squares problem that has the robust loss's slopes at these predictions."""
    misses = _misses(problem, predictions) / scale
    near = jnp.minimum(misses, _FAR)
    weights = jnp.where(huber, _HUBER / jnp.maximum(near, _HUBER), 1 / (1 + (near / _CAUCHY) ** 2))
    values = predictions + (problem.values - predictions) * jnp.minimum(_FAR / misses, 1)
    return dataclasses.replace(problem, values=values, weights=weights * problem.weights)
