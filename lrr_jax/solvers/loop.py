"""The loop that the methods share: stopping, status and history."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters.ad import JVPTracer
from jax.typing import ArrayLike
from jaxtyping import Array

from ..kernels.runtime import is_tracing
from ..problems.arithmetic import ratio
from ..problems.checks import described, owned, positive_integer
from ..problems.losses import as_pytree
from ..problems.problem import Problem
from ..problems.working_values import residual_of
from .branching import branch, either, in_any_trial, recomputed
from .derivatives import differentiated
from .diagnosis import Findings, Misfit, examine, misfit_of, noise_of
from .method import Method, S, State
from .options import Metric, Stopping, checked_stopping
from .result import History, Result, Status
from .stages import descending, reporting
from .stopping import Idleness, is_sound, status_of
from .uniqueness import is_determined

T = TypeVar("T")

_BLOWN_UP = 1e6  # an objective this many times that at the start, and at zero, has diverged
_NO_HISTORY: Any = None


class Ending(NamedTuple, Generic[S]):
    """Where a loop stopped: in the solver's units, but for the history."""

    state: S
    status: Array
    residual: Array
    history: History
    misfit: Misfit


class Run(NamedTuple, Generic[S]):
    """The same, with its last iterate examined."""

    state: S
    status: Array
    iterations: Array
    residual: Array
    history: History
    fitted: Array
    variance: Array
    findings: Findings


class _Progress(NamedTuple, Generic[S]):
    state: S
    status: Array  # of this state
    idle: Idleness


def run(
    method: Method[S],
    state: S,
    iterations: int,
    *,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> tuple[S, Result]:
    """Step a method from `state`, in a compiled loop, until it converges or diverges.

    Args:
        method: from `methods.svrg`, `gradient_descent`, `descend`, `minimize` or `gauss_newton`,
            or from `methods.custom` for an `init` and a `step` of your own.
        state: from the method's `init` or `step`, or from an earlier run.
        iterations: the most steps to take; for Algorithm 1, epochs.
        tolerance, metric: as for `svrg`.

    Returns:
        The last state, from which you can go on, and the result. Its `passes` count from `init`;
        its `iterations` and `history` are those of this call.

    >>> import lrr_jax as lrr
    >>> problem = lrr.completion([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
    >>> method = lrr.methods.gradient_descent(problem)
    >>> state = method.init(lrr.Factors(jnp.ones((2, 1)), jnp.ones((2, 1))))
    >>> for _ in range(2):
    ...     state, result = run(method, state, 5)
    >>> int(state.iteration)
    10
    """
    if not hasattr(method, "can_move"):
        raise TypeError(
            "run takes a method from lrr.methods.svrg, gradient_descent, descend, minimize,"
            f" gauss_newton or custom, not {described(method)}; call the others' step in a loop of"
            " your own, and pass an init and a step of yours to custom"
        )
    check_state(method.problem, state)
    stopping = checked_stopping(method.problem, tolerance)
    count = positive_integer("iterations", iterations)
    loop = partial(_repeat, count)
    return run_with(loop, method, owned(state), stopping, as_pytree(metric, "metric"))


def run_with(
    loop: Callable[[Any, S, Stopping, Metric | None], Ending[S]],
    method: Method[S],
    start: S,
    stopping: Stopping,
    metric: Metric | None,
) -> tuple[S, Result]:
    """The last state of `loop`, and its result.

    A run of a fixed length has the derivative of its steps, and any other that of its solution.
    """
    operands = method, start, stopping, metric

    def unrolled() -> tuple[S, Result]:
        end = loop(*operands)
        return end.state, result_of(method, start, end)

    if stopping.early is None or not is_tracing():
        return unrolled()
    end = loop(*lax.stop_gradient(operands))
    result = lax.stop_gradient(result_of(lax.stop_gradient(method), start, end))
    implicit = partial(differentiated, method, start, lax.stop_gradient(end.state), result, metric)
    # Where the caller's own steps were cut short, forward mode can still follow them.
    is_forward = any(isinstance(x, JVPTracer) for x in jax.tree.leaves(operands))
    if method.adaptive or (isinstance(end.status, jax.core.Tracer) and not is_forward):
        return implicit()
    return branch(end.status == int(Status.CONVERGED), implicit, unrolled)


def check_state(problem: Problem, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from the method's init or step, not {described(state)}")
    found = state.iterate.predictions.shape, tuple(x.shape[0] for x in state.iterate.factors)
    if found != (problem.values.shape, problem.shape):
        raise ValueError("state belongs to another problem or batch size, or is a stack of states")


def repeat(
    iterations: int,
    method: Method[S],
    start: S,
    stopping: Stopping,
    metric: Metric | None,
    goes_on: Callable[[S], ArrayLike] = lambda _: True,
) -> Ending[S]:
    """Apply `method.step` while it has neither converged nor diverged, and `goes_on` holds."""
    problem = lax.stop_gradient(method.problem)  # no status has a derivative
    tolerance = lax.stop_gradient(jnp.asarray(stopping.tolerance, problem.real_dtype))
    loss_at_zero, slope_at_zero = _at_zero(problem)
    ceiling = _BLOWN_UP * jnp.maximum(abs(start.iterate.objective), loss_at_zero)

    def running(progress: _Progress[S]) -> Array:
        early = jnp.asarray(False if stopping.early is None else stopping.early)
        going = progress.status == int(Status.OUT_OF_BUDGET)
        going |= (progress.status == int(Status.CONVERGED)) & ~early
        # Steps that the caller gave may grow again.
        going |= (progress.status == int(Status.STALLED)) & ~(early & method.adaptive)
        return going & goes_on(progress.state)

    def advance(old: _Progress[S]) -> _Progress[S]:
        active, state = running(old), method.step(old.state)
        before, after = lax.stop_gradient((old.state.iterate, state.iterate))
        idle = old.idle.after(before, after)
        new = _Progress(state, status_of(problem, before, after, tolerance, idle), idle)
        diverged = ~(is_sound(after) & (after.objective <= ceiling))
        new = either(active & ~diverged, new, old)
        return new._replace(status=jnp.where(active & diverged, int(Status.DIVERGED), new.status))

    def record(progress: _Progress[S]) -> History:
        state = progress.state
        return History(state.objective, state.passes, metric and metric(state.factors))

    first, idle = lax.stop_gradient(start.iterate), Idleness(jnp.int32(0), jnp.int32(0))
    valid = problem.valid & stopping.valid & is_sound(first) & method.can_move(start)
    status = status_of(problem, first, first, tolerance, idle)
    begun = _Progress(start, jnp.where(valid, status, int(Status.INVALID_INPUT)), idle)
    if stopping.early is None:
        end, history = _scan(running, advance, record, begun, iterations)
    else:
        end, history = _scan_while(running, advance, record, begun, iterations)
    reference = jnp.where(slope_at_zero > 0, slope_at_zero, start.iterate.slope_norm)
    last = end.state.iterate
    misfit = misfit_of(problem, lax.stop_gradient(last.predictions))
    residual = residual_of(problem, last.predictions, ratio(last.slope_norm, reference))
    return Ending(end.state, end.status, residual, history, misfit)


def judged(problem: Problem, bounded: ArrayLike, begun_at: Array, end: Ending[S]) -> Run[S]:
    """Look at the last iterate for what its stationarity does not show."""
    problem, last = lax.stop_gradient((problem, end.state.iterate))
    findings, status = examine(problem, last.factors, end.misfit), end.status
    at_rest = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
    is_free = jnp.logical_not(bounded) & (last.ridge == 0).all()
    status = jnp.where(at_rest & is_free & findings.ran_away, int(Status.DIVERGED), status)
    return Run(
        end.state,
        status,
        iterations=end.state.iteration - begun_at,
        residual=end.residual,
        history=end.history,
        fitted=(status == int(Status.CONVERGED)) & end.misfit.fitted,
        variance=end.misfit.variance,
        findings=findings,
    )


def report(problem: Problem, run: Run[S], spare: int = 0) -> Result:
    """The run in the caller's units, with what the observations leave undetermined.

    They must be enough for a rank that is higher by `spare`.
    """
    found, state = run.findings, run.state
    problem, factors = lax.stop_gradient((problem, state.iterate.factors))
    counted = problem.support(found.rank + spare, factors.u.shape[1] + spare)
    rows, cols = counted.short_rows | found.hidden_rows, counted.short_cols | found.hidden_cols
    may_be_exact = run.fitted & counted.enough & ~jnp.concatenate([rows, cols]).any()
    return Result(
        problem.tied(state.factors),
        run.status,
        state.passes,
        run.iterations,
        run.residual,
        run.history,
        ridge=state.iterate.ridge * state.units.ridge,
        rank=found.rank,
        noise=noise_of(problem, run.variance, found.rank) * state.units.factor**2,
        exact=is_determined(problem, factors, may_be_exact),
        unsupported_rows=rows,
        unsupported_cols=cols,
    )


def result_of(method: Method[S], start: S, end: Ending[S]) -> Result:
    """Its stage gets only what all methods and budgets have in common, so that they share it."""
    last = end.state
    state = State(last.iterate, last.units, last.iteration, last.passes)
    common = Ending(state, end.status, end.residual, _NO_HISTORY, end.misfit)
    result = _result(method.problem, method.bounded, start.iteration, common)
    return result._replace(history=end.history)


@reporting
def _result(problem: Problem, bounded: ArrayLike, begun_at: Array, end: Ending[State]) -> Result:
    return report(problem, judged(problem, bounded, begun_at, end))


_repeat = descending(repeat, static_argnums=(0,))


def _at_zero(problem: Problem) -> Array:
    """The size of the loss and of its slopes at X = 0; zero where they are not finite."""
    zeros = jnp.zeros_like(problem.values)
    sizes = jnp.stack([abs(problem.value(zeros)), problem.slope_norm(problem.slopes(zeros))])
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _scan(
    running: Callable[[T], Array],
    advance: Callable[[T], T],
    record: Callable[[T], History],
    start: T,
    length: int,
) -> tuple[T, History]:
    """`length` steps, with a record of the start and of each."""

    @recomputed
    def body(progress: T, _: None) -> tuple[T, History]:
        progress = lax.cond(in_any_trial(running(progress)), advance, lambda x: x, progress)
        return progress, record(progress)

    end, later = lax.scan(body, start, length=length)
    return end, jax.tree.map(lambda x, xs: jnp.insert(xs, 0, x, axis=0), record(start), later)


class _Recording(NamedTuple, Generic[T]):
    taken: Array
    progress: T
    history: History


def _scan_while(
    running: Callable[[T], Array],
    advance: Callable[[T], T],
    record: Callable[[T], History],
    start: T,
    length: int,
) -> tuple[T, History]:
    """The same, but it ends early, and then repeats its last record."""

    def unfinished(loop: _Recording[T]) -> Array:
        return (loop.taken < length) & in_any_trial(running(loop.progress))

    def body(loop: _Recording[T]) -> _Recording[T]:
        taken, progress = loop.taken + 1, advance(loop.progress)
        history = jax.tree.map(lambda xs, x: xs.at[taken].set(x), loop.history, record(progress))
        return _Recording(taken, progress, history)

    blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (length + 1, *jnp.shape(x))), record(start))
    end = lax.while_loop(unfinished, body, _Recording(jnp.int32(0), start, blank))
    index = jnp.minimum(jnp.arange(length + 1, dtype=jnp.int32), end.taken)
    return end.progress, jax.tree.map(lambda xs: xs[index], end.history)
