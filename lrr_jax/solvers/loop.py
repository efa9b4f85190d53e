"""The outer loop that every solver runs in: stopping, status and history."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ..problems.factors import Factors, ratio
from ..problems.problem import Problem
from .branching import in_any_trial, select, when
from .diagnosis import Findings, examine, fitted, sharpness
from .forward_only import forward_only
from .options import Monitor
from .result import History, Result, Status
from .units import Units

T = TypeVar("T")

_BLOWN_UP = 1e6  # an objective this many times that at the start, and at zero, has diverged
_PATIENCE = 40  # iterations without progress; an adaptive step has halved that often by then
_ROUNDING, _VISIBLE = 16, 1000  # epsilons: a change that may be rounding error, and one that is not


class State(NamedTuple):
    factors: Factors
    predictions: Array
    objective: Array
    stationarity: Array  # free of units, so that one tolerance serves every problem
    slope_norm: Array
    passes: Array
    ridge: Array  # the one in the objective
    memory: Any = None  # the solver's own


class Run(NamedTuple):
    """How a loop ended, in the solver's units."""

    state: State
    status: Array
    iterations: Array
    residual: Array
    history: History
    fitted: Array
    findings: Findings


class _Progress(NamedTuple):
    state: State
    status: Array  # of this state
    iterations: Array
    level: Array  # iterations in a row that did not change the objective
    still: Array  # and that did not move the factors


def iterate(
    problem: Problem,
    units: Units,
    start: State,
    step: Callable[[State, Array], State],
    iterations: int,
    watch: Monitor,
    *,
    adaptive: bool,
    constrained: bool = False,
    goes_on: Callable[[State], ArrayLike] = lambda _: True,
) -> Run:
    """Apply `step(state, iteration)` until it converges, diverges or has spent its budget.

    A stall ends only an `adaptive` run, since the caller's own steps may grow again. Factors that
    are `constrained` cannot run away. `goes_on` is a further condition for another step.
    """
    zeros = jnp.zeros_like(problem.values)
    at_zero = jnp.stack([abs(problem.value(zeros)), problem.norm(problem.slopes(zeros))])
    at_zero = lax.stop_gradient(jnp.where(jnp.isfinite(at_zero), at_zero, 0))
    ceiling = _BLOWN_UP * jnp.maximum(abs(start.objective), at_zero[0])
    fixed = lax.stop_gradient(problem)
    tolerance = lax.stop_gradient(jnp.asarray(watch.tolerance, problem.dtype))

    def running(progress: _Progress) -> Array:
        converged, stalled, going = (
            progress.status == int(status)
            for status in (Status.CONVERGED, Status.STALLED, Status.OUT_OF_BUDGET)
        )
        stops = jnp.asarray(False if watch.stops is None else watch.stops)
        going |= (converged & ~stops) | (stalled & ~(stops & adaptive))
        return going & goes_on(progress.state)

    def record(state: State) -> History:
        metric = watch.metric and watch.metric(units.outward(state.factors))
        return History(state.objective, state.passes, metric)

    def advance(old: _Progress, index: Array) -> tuple[_Progress, History]:
        active, proposal = running(old), step(old.state, index)
        fine = _sound(proposal) & (proposal.objective <= ceiling)
        level, still = _idle(*lax.stop_gradient((old, proposal)))
        status = _status(
            fixed, *lax.stop_gradient((proposal, old.state.predictions)), tolerance, level, still
        )
        new = select(
            active & fine, _Progress(proposal, status, old.iterations + 1, level, still), old
        )
        new = new._replace(status=jnp.where(active & ~fine, int(Status.DIVERGED), new.status))
        return new, record(new.state)

    none = jnp.int32(0)
    status = _status(fixed, *lax.stop_gradient((start, start.predictions)), tolerance, none, none)
    valid = problem.valid & watch.valid & _sound(start)
    end = _Progress(start, jnp.where(valid, status, int(Status.INVALID_INPUT)), none, none, none)
    if watch.stops is None:
        end, later = lax.scan(advance, end, jnp.arange(iterations, dtype=jnp.int32))
        history = jax.tree.map(lambda x, xs: jnp.insert(xs, 0, x, axis=0), record(start), later)
    else:
        end, history = forward_only(
            _until_stopped(advance, running, end, record(start), iterations)
        )

    last = lax.stop_gradient(end.state)
    findings, status = examine(fixed, last.factors, last.predictions), end.status
    if not constrained:
        settled = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        away = settled & (last.ridge == 0).all() & findings.ran_away
        status = jnp.where(away, int(Status.DIVERGED), status)
    residual = ratio(end.state.slope_norm, jnp.where(at_zero[1] > 0, at_zero[1], start.slope_norm))
    exact = (status == int(Status.CONVERGED)) & fitted(fixed, last.predictions)
    return Run(end.state, status, end.iterations, residual, history, exact, findings)


def report(problem: Problem, units: Units, run: Run) -> Result:
    """The run in the caller's units, with what the observations leave undetermined."""
    found, max_rank = run.findings, run.state.factors.u.shape[1]
    counted = lax.stop_gradient(problem).support(found.rank, max_rank)
    rows, cols = counted.short_rows | found.hidden_rows, counted.short_cols | found.hidden_cols
    return Result(
        units.outward(run.state.factors),
        run.status,
        run.state.passes,
        run.iterations,
        run.residual,
        run.history._replace(objective=units.objective(run.history.objective)),
        ridge=run.state.ridge * units.ridge,
        exact=run.fitted & counted.enough & ~jnp.concatenate([rows, cols]).any(),
        unsupported_rows=rows,
        unsupported_cols=cols,
    )


def _sound(state: State) -> Array:
    finite = jnp.isfinite(jnp.vstack(state.factors)).all()
    return finite & jnp.isfinite(state.objective) & ~jnp.isnan(state.stationarity)


def _idle(old: _Progress, new: State) -> tuple[Array, Array]:
    """The counts of iterations in a row without a change in the objective, and without a move."""
    rounding = _ROUNDING * jnp.finfo(new.objective.dtype).eps
    level = abs(new.objective - old.state.objective) <= rounding * abs(new.objective)
    # Near a tolerance as small as rounding error, a move of that size is still progress.
    slight = jnp.minimum(rounding, new.stationarity / 100)
    after, before = jnp.vstack(new.factors), jnp.vstack(old.state.factors)
    still = jnp.sum((after - before) ** 2 - (slight * after) ** 2) <= 0
    return jnp.where(level, old.level + 1, 0), jnp.where(still, old.still + 1, 0)


def _status(
    problem: Problem, state: State, before: Array, tolerance: Array, level: Array, still: Array
) -> Array:
    """CONVERGED, STALLED, or OUT_OF_BUDGET should the run end here."""
    stationarity = state.stationarity

    def blunted(_: Array) -> Array:
        # Gauss-Newton measures stationarity before its step, and the others after.
        both = jnp.stack([before, state.predictions])
        sharp = lax.map(lambda x: sharpness(problem, x, tolerance), both).max()
        lowest = fitted(problem, state.predictions) & (state.ridge == 0).all()
        return jnp.where(lowest, state.stationarity, state.stationarity * sharp)

    if not problem.is_smooth:
        stationarity = when(
            (stationarity <= tolerance) | (level >= _PATIENCE), blunted, stationarity
        )
    converged = stationarity <= tolerance
    # A step would lower a smooth objective by about the stationarity squared, relatively.
    visible = (stationarity > 2 * state.stationarity) | (
        stationarity**2 > _VISIBLE * jnp.finfo(problem.dtype).eps
    )
    stalled = (still >= _PATIENCE) | ((level >= _PATIENCE) & visible)
    status = jnp.where(stalled, int(Status.STALLED), int(Status.OUT_OF_BUDGET))
    return jnp.where(converged, int(Status.CONVERGED), status).astype(jnp.int32)


def _until_stopped(
    advance: Callable[[T, Array], tuple[T, History]],
    running: Callable[[T], Array],
    carry: T,
    first: History,
    length: int,
) -> tuple[T, History]:
    """A scan that ends early, and repeats its last record."""

    def body(loop: tuple[Array, T, History]) -> tuple[Array, T, History]:
        index, carry, history = loop
        carry, record = advance(carry, index)
        return (
            index + 1,
            carry,
            jax.tree.map(lambda xs, x: xs.at[index + 1].set(x), history, record),
        )

    history = jax.tree.map(lambda x: jnp.broadcast_to(x, (length + 1, *jnp.shape(x))), first)
    end, carry, history = lax.while_loop(
        lambda loop: (loop[0] < length) & in_any_trial(running(loop[1])),
        body,
        (jnp.int32(0), carry, history),
    )
    index = jnp.minimum(jnp.arange(length + 1, dtype=jnp.int32), end)
    return carry, jax.tree.map(lambda xs: xs[index], history)
