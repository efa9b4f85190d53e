"""What SVRG and gradient descent share: their options, and finding a step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.checks import owned, positive
from ...problems.factors import Factors, add, inner, norm, ratio, scaled
from ...problems.losses import as_pytree
from ...problems.problem import Problem
from ..branching import select
from ..loop import State, iterate, report
from ..options import Metric, Monitor, monitor
from ..result import Result
from ..units import Units, normalised
from .batches import component, part
from .objective import Landscape
from .preconditioner import Preconditioner, inverse_grams
from .projections import Projection

Move = Callable[[Factors, Factors, ArrayLike], Factors]  # (factors, gradient, t) -> next factors
Epoch = Callable[[Problem, Landscape, State, Move, Array], Factors]
Schedule = Callable[[Array], ArrayLike]  # the number of steps taken -> the next step's size

_PROBES = 5  # power iterations behind the first step size


class Settings(NamedTuple):
    step_size: ArrayLike | Schedule | None
    ridge: ArrayLike
    projection: Projection | None
    watch: Monitor


def settings(
    problem: Problem,
    step_size: ArrayLike | Schedule | None,
    ridge: ArrayLike,
    projection: Projection | None,
    tolerance: ArrayLike | None,
    metric: Metric | None,
) -> Settings:
    watch = monitor(problem, tolerance, metric)
    valid = watch.valid & positive("ridge", ridge, or_zero=True)
    if callable(step_size):
        step_size = as_pytree(step_size)
        first = _scheduled(step_size, jnp.zeros((), int))
        valid &= positive("the schedule's first step_size", first, or_zero=True)
    elif step_size is not None:
        valid &= positive("step_size", step_size)
    projection = as_pytree(projection, "projection")
    return Settings(owned(step_size), owned(ridge), projection, watch._replace(valid=valid))


def _scheduled(schedule: Schedule, taken: Array) -> Array:
    """Steps count from 0, as in optax; from 1 if the schedule has a pole at 0, as 1 / t has."""
    with jax.numpy_dtype_promotion("standard"):  # schedules mix counts and floats
        return jnp.asarray(schedule(taken + jnp.isinf(schedule(jnp.zeros_like(taken)))))


def landscape_in(units: Units, balance: ArrayLike, options: Settings) -> Landscape:
    """The caller's ridge and projection, for factors in the solver's `units`."""
    ridge, project = (
        jnp.asarray(options.ridge, units.factor.dtype) / units.ridge,
        options.projection,
    )
    if project is None:
        return Landscape(balance, ridge)
    return Landscape(balance, ridge, lambda x: units.inward(Factors(*project(units.outward(x)))))


def descend(
    problem: Problem,
    start: Factors,
    options: Settings,
    epoch: Epoch,
    *,
    precondition: bool,
    batches: int,
    steps: int,
    cost: float,
    max_passes: float,
) -> Result:
    """Repeat `epoch`, of `steps` steps and `cost` passes, on a problem laid out in `batches`."""
    adaptive = options.step_size is None
    spent = _PROBES / batches if adaptive else 0
    problem, units = normalised(problem)
    # The paper's weight of 1 presumes a curvature near 1; with our own step it follows the loss.
    balance = 0.0 if precondition else 1.0 if adaptive else 1 / units.curvature
    landscape = landscape_in(units, balance, options)
    ridge = jnp.asarray(landscape.ridge)

    def preconditioner(state: State) -> Preconditioner:
        return inverse_grams(state, ridge) if precondition else Preconditioner()

    def step(state: State, iteration: Array) -> State:
        point, step_size = state.memory
        here = state._replace(memory=point)
        shape = preconditioner(here)

        def move(factors: Factors, gradient: Factors, t: ArrayLike) -> Factors:
            length = step_size
            if callable(options.step_size):
                taken = iteration.astype(int) * steps + t
                length *= _scheduled(options.step_size, taken).astype(problem.dtype)
            if precondition:
                gradient = shape.scale(add(gradient, 1, shape.shrink(factors)))
            return landscape.project(add(factors, -length, gradient))

        passes = spent + cost * (iteration + 1).astype(problem.dtype)
        there = landscape.visit(problem, epoch(problem, landscape, here, move, iteration), passes)
        if adaptive:
            keep, change = _judge(*lax.stop_gradient((problem, here, there, shape)))
            there, step_size = select(keep, there, here)._replace(passes=passes), step_size * change
        return there._replace(memory=(there.memory, step_size))

    first = landscape.visit(problem, landscape.project(units.inward(start)), 0)
    if adaptive:
        top = _top_curvature(*lax.stop_gradient((problem, first, preconditioner(first))), batches)
        step_size = 1 / (top + (0 if precondition else lax.stop_gradient(ridge)))
    else:
        given = 1 if callable(options.step_size) else options.step_size
        unit = units.curvature if precondition else units.ridge
        step_size = jnp.asarray(given, problem.dtype) * unit
    first = first._replace(memory=(first.memory, step_size))
    iterations = max(1, int((max_passes - spent) / cost + 1e-9))
    watch, constrained = off_the_saddle(options.watch, first), options.projection is not None
    run = iterate(
        problem, units, first, step, iterations, watch, adaptive=adaptive, constrained=constrained
    )
    return report(problem, units, run)


def off_the_saddle(watch: Monitor, start: State) -> Monitor:
    """Zero factors have no gradient, and must not pass for a solution."""
    moves = (inner(start.factors, start.factors) > 0) | (start.slope_norm == 0)
    return watch._replace(valid=watch.valid & moves)


def _top_curvature(problem: Problem, state: State, shape: Preconditioner, batches: int) -> Array:
    """The largest eigenvalue of one component's Gauss-Newton matrix, roughly."""
    batch = component(problem, batches, 0)
    curvatures = batch.curvatures(part(state.predictions, batches, 0))

    def power(probe: Factors, _: None) -> tuple[Factors, Array]:
        product = shape.scale(batch.gauss_newton(state.factors, curvatures, probe))
        return scaled(ratio(1, norm(product)), product), norm(product)

    # A wave in place of random numbers, which take long to compile.
    waves = (jnp.cos(jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape) for x in state.factors)
    top = lax.scan(power, Factors(*waves), length=_PROBES)[1][-1]
    return jnp.where(top > 0, top, state.memory.stiffness)


def _judge(
    problem: Problem, here: State, there: State, shape: Preconditioner
) -> tuple[Array, Array]:
    """Whether to keep an epoch, and a factor for the step size.

    At the minimum along a line, a quadratic has fallen by half of what its slope promised. The
    step grows when the objective fell by more than that share, and shrinks when by less.
    """
    move = add(there.factors, -1, here.factors)
    promised, remaining = (
        -inner(add(end.memory.gradient, 1, shape.shrink(end.factors)), move)
        for end in (here, there)
    )
    fall = here.objective - there.objective
    lost = abs(fall) <= problem.rounding(here.predictions, here.objective)
    fall -= inner(shape.shrink(add(here.factors, 0.5, move)), move)
    fall = jnp.where(lost, (promised + remaining) / 2, fall)  # the slopes at both ends still tell
    keep = (fall >= 0) & ~jnp.isnan(there.stationarity)
    share = jnp.clip(jnp.where(promised > 0, fall / promised, 1), 0, 1)
    return keep, jnp.where(keep, jnp.exp(share - 0.5), 0.5)
