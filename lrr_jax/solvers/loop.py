"""The outer loop that every solver runs in: stopping, status and history."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ..problems.checks import numeric, positive, require
from ..problems.factors import Factors, ratio
from ..problems.losses import as_pytree
from ..problems.problem import Problem, conform
from .result import History, Result, Status, default_tolerance

T = TypeVar("T")
Metric = Callable[[Factors], Any]

_BLOWN_UP = 1e6  # an objective this many times that at the start, and at zero, has diverged


class State(NamedTuple):
    factors: Factors
    objective: Array
    stationarity: Array  # free of units, so that one tolerance serves every problem
    slope_norm: Array
    passes: Array
    memory: Any = None  # the solver's own


class Monitor(NamedTuple):
    """The caller's say in the loop, as it crosses `jit`."""

    tolerance: ArrayLike | None  # None runs the whole budget as a scan, which has a gradient
    metric: Metric | None
    valid: ArrayLike


def monitor(problem: Problem, tolerance: ArrayLike | None, metric: Metric | None) -> Monitor:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from sensing, completion or one_bit: {type(problem)}")
    tolerance = default_tolerance(problem.dtype) if tolerance is None else tolerance
    valid = positive("tolerance", tolerance, or_zero=True)
    fixed = isinstance(tolerance, int | float) and tolerance == 0
    return Monitor(None if fixed else tolerance, as_pytree(metric), valid)


def checked_start(problem: Problem, start: Factors) -> Factors:
    """Raises on a concrete start that is of no use; the loop reports a traced one."""
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be Factors(u, v), as from initialize: {type(start)}")
    u, v = (numeric("each factor of start", x, 2) for x in start)
    for x in (u, v):
        require(abs(x) < jnp.inf, "start must be finite", x)
    stuck = ~(u != 0).any() & ~(v != 0).any()
    if not isinstance(stuck, jax.core.Tracer) and stuck:
        require(problem.values == 0, "start is all zeros, a saddle point; use initialize")
    return conform(problem, Factors(u, v))


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def in_any_trial(flag: Array) -> Array:
    """Under `vmap`, one flag for all trials: a loop or branch on it keeps its plain form."""
    return jnp.any(flag)


in_any_trial.def_vmap(lambda _size, _batched, flag: (in_any_trial(flag), False))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`; under `vmap`, computed only if some trial needs it."""
    return lax.cond(
        in_any_trial(condition), lambda: select(condition, change(value), value), lambda: value
    )


def iterate(
    problem: Problem,
    start: State,
    step: Callable[[State, Array], State],
    iterations: int,
    watch: Monitor,
    max_passes: ArrayLike = jnp.inf,
) -> Result:
    """Apply `step(state, iteration)` until it converges, diverges or has spent its budget."""
    zeros = jnp.zeros_like(problem.values)
    at_zero = jnp.stack([abs(problem.value(zeros)), problem.norm(problem.slopes(zeros))])
    at_zero = lax.stop_gradient(jnp.where(jnp.isfinite(at_zero), at_zero, 0))
    ceiling = _BLOWN_UP * jnp.maximum(abs(start.objective), at_zero[0])
    tolerance = jnp.asarray(-1 if watch.tolerance is None else watch.tolerance, problem.dtype)

    def sound(state: State) -> Array:
        finite = jnp.isfinite(state.factors.u).all() & jnp.isfinite(state.factors.v).all()
        return finite & jnp.isfinite(state.objective) & ~jnp.isnan(state.stationarity)

    def verdict(state: State, fine: Array, otherwise: Status) -> Array:
        going = jnp.where(state.stationarity <= tolerance, Status.CONVERGED, Status.OUT_OF_BUDGET)
        return jnp.where(fine, going, otherwise).astype(jnp.int32)

    def running(state: State, status: Array) -> Array:
        return (status == int(Status.OUT_OF_BUDGET)) & (state.passes < max_passes)

    def record(state: State) -> History:
        return History(state.objective, state.passes, watch.metric and watch.metric(state.factors))

    def advance(carry: tuple[State, Array, Array], index: Array) -> tuple[Any, History]:
        state, status, count = carry
        active, proposal = running(state, status), step(state, index)
        fine = sound(proposal) & (proposal.objective <= ceiling)
        status = jnp.where(active, verdict(proposal, fine, Status.DIVERGED), status)
        state = select(active & fine, proposal, state)
        return (state, status, count + (active & fine).astype(jnp.int32)), record(state)

    valid = problem.valid & watch.valid & sound(start)
    carry = (start, verdict(start, valid, Status.INVALID_INPUT), jnp.int32(0))
    if watch.tolerance is None:
        carry, later = lax.scan(advance, carry, jnp.arange(iterations, dtype=jnp.int32))
        history = jax.tree.map(lambda x, xs: jnp.insert(xs, 0, x, axis=0), record(start), later)
    else:
        carry, history = _until_stopped(
            advance, lambda carry: running(*carry[:2]), carry, record(start), iterations
        )
    state, status, count = carry
    residual = ratio(state.slope_norm, jnp.where(at_zero[1] > 0, at_zero[1], start.slope_norm))
    return Result(state.factors, status, state.passes, count, residual, history)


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
