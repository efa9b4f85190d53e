"""What SVRG and gradient descent share: their options, and finding a step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ..problems.checks import positive
from ..problems.factors import Factors, add, inner, norm, ratio, scaled
from ..problems.losses import as_pytree
from ..problems.problem import Problem
from .batches import component, part
from .landscape import Landscape
from .loop import Metric, Monitor, State, iterate, monitor, select
from .preconditioner import Preconditioner, inverse_grams
from .projections import Projection
from .result import Result

Move = Callable[[Factors, Factors], Factors]  # (factors, gradient) -> the next factors
Epoch = Callable[[Landscape, State, Move, Array], Factors]

_PROBES = 5  # power iterations behind the first step size


class Settings(NamedTuple):
    step_size: ArrayLike | None
    ridge: ArrayLike
    projection: Projection | None
    watch: Monitor


def settings(
    problem: Problem,
    step_size: ArrayLike | None,
    ridge: ArrayLike,
    projection: Projection | None,
    tolerance: ArrayLike | None,
    metric: Metric | None,
) -> Settings:
    watch = monitor(problem, tolerance, metric)
    valid = watch.valid & positive("ridge", ridge, or_zero=True)
    if step_size is not None:
        valid &= positive("step_size", step_size)
    return Settings(step_size, ridge, as_pytree(projection), watch._replace(valid=valid))


def descend(
    problem: Problem,
    start: Factors,
    options: Settings,
    epoch: Epoch,
    *,
    precondition: bool,
    batches: int,
    cost: float,
    max_passes: float,
) -> Result:
    """Repeat `epoch`, which costs `cost` passes, on a problem laid out in `batches`."""
    adaptive = options.step_size is None
    spent = _PROBES / batches if adaptive else 0
    ridge = jnp.asarray(options.ridge, problem.dtype)
    balance = 0.0 if precondition else _balance(problem) if adaptive else 1.0
    landscape = Landscape(balance, ridge, options.projection)

    def preconditioner(state: State) -> Preconditioner:
        return inverse_grams(state, ridge) if precondition else Preconditioner()

    def step(state: State, iteration: Array) -> State:
        point, step_size = state.memory
        here = state._replace(memory=point)
        shape = preconditioner(here)

        def move(factors: Factors, gradient: Factors) -> Factors:
            if precondition:
                gradient = shape.scale(add(gradient, 1, shape.shrink(factors)))
            return landscape.project(add(factors, -step_size, gradient))

        passes = spent + cost * (iteration + 1).astype(problem.dtype)
        there = landscape.visit(problem, epoch(landscape, here, move, iteration), passes)
        if adaptive:
            keep, change = _judge(*lax.stop_gradient((problem, here, there, shape)))
            there, step_size = select(keep, there, here)._replace(passes=passes), step_size * change
        return there._replace(memory=(there.memory, step_size))

    first = landscape.visit(problem, landscape.project(start), 0)
    if adaptive:
        top = _top_curvature(*lax.stop_gradient((problem, first, preconditioner(first))), batches)
        step_size = 1 / (top + (0 if precondition else lax.stop_gradient(ridge)))
    else:
        step_size = jnp.asarray(options.step_size, problem.dtype)
    first = first._replace(memory=(first.memory, step_size))
    iterations = max(1, int((max_passes - spent) / cost + 1e-9))
    return iterate(problem, first, step, iterations, off_the_saddle(options.watch, first))


def off_the_saddle(watch: Monitor, start: State) -> Monitor:
    """Zero factors have no gradient, and must not pass for a solution."""
    moves = (inner(start.factors, start.factors) > 0) | (start.slope_norm == 0)
    return watch._replace(valid=watch.valid & moves)


def _balance(problem: Problem) -> Array:
    """The regulariser's weight. The paper's 1 presumes a curvature near 1; else follow the loss."""
    problem = lax.stop_gradient(problem)
    stiffness = problem.stiffness(problem.curvatures(jnp.zeros_like(problem.values)))
    weight = 64 ** jnp.round(jnp.log2(stiffness) / 6)
    return jnp.where(jnp.isfinite(weight), weight, 1)


def _top_curvature(problem: Problem, state: State, shape: Preconditioner, batches: int) -> Array:
    """The largest eigenvalue of one component's Gauss-Newton matrix, roughly."""
    batch = component(problem, batches, 0)
    curvatures = batch.curvatures(part(state.memory.predictions, batches, 0))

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
    lost = abs(fall) <= problem.rounding(here.memory.predictions, here.objective)
    fall -= inner(shape.shrink(add(here.factors, 0.5, move)), move)
    fall = jnp.where(lost, (promised + remaining) / 2, fall)  # the slopes at both ends still tell
    keep = (fall >= 0) & ~jnp.isnan(there.stationarity)
    share = jnp.clip(jnp.where(promised > 0, fall / promised, 1), 0, 1)
    return keep, jnp.where(keep, jnp.exp(share - 0.5), 0.5)
