"""What SVRG and gradient descent share: the preconditioner, and finding a step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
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
    ridge = jnp.asarray(options.ridge, problem.dtype)
    landscape = Landscape(0.0 if precondition else 1.0, ridge, options.projection)
    if adaptive and not precondition:
        # The paper's 1 / 8 presumes a loss of curvature near 1. Far from that, follow the loss.
        stiffness = problem.stiffness(problem.curvatures(jnp.zeros_like(problem.values)))
        weight = 64 ** jnp.round(jnp.log2(lax.stop_gradient(stiffness)) / 6)
        landscape = landscape._replace(balance=jnp.where(jnp.isfinite(weight), weight, 1))
    spent = _PROBES / batches if adaptive else 0
    first = landscape.visit(problem, landscape.project(start), 0)

    def scaling(state: State) -> Callable[[Factors], Factors]:
        return _inverse_grams(state, ridge) if precondition else lambda gradient: gradient

    def step(state: State, iteration: Array) -> State:
        point, step_size = state.memory
        here = state._replace(memory=point)
        scale = scaling(here)

        def move(factors: Factors, gradient: Factors) -> Factors:
            return landscape.project(add(factors, -step_size, scale(gradient)))

        passes = spent + cost * (iteration + 1).astype(problem.dtype)
        there = landscape.visit(problem, epoch(landscape, here, move, iteration), passes)
        if adaptive:
            keep, change = _judge(problem, *lax.stop_gradient((here, there)))
            there, step_size = select(keep, there, here)._replace(passes=passes), step_size * change
        return there._replace(memory=(there.memory, step_size))

    if adaptive:
        still = lax.stop_gradient(first)
        step_size = _first_step_size(lax.stop_gradient(problem), still, scaling(still), batches)
        step_size = 1 / (1 / step_size + lax.stop_gradient(0 if precondition else ridge))
    else:
        step_size = jnp.asarray(options.step_size, problem.dtype)
    moves = (norm(start) > 0) | (first.slope_norm == 0)
    watch = options.watch._replace(valid=options.watch.valid & moves)
    iterations = max(1, int((max_passes - spent) / cost + 1e-9))
    return iterate(
        problem, first._replace(memory=(first.memory, step_size)), step, iterations, watch
    )


def _inverse_grams(state: State, ridge: Array) -> Callable[[Factors], Factors]:
    """ScaledGD's preconditioner, damped by the gradient's size so that a spare rank is safe."""
    (u, v), point = state.factors, state.memory
    grams = jnp.stack([v.T @ v, u.T @ u])
    size = jnp.trace(grams, axis1=1, axis2=2)
    error = lax.stop_gradient(ratio(norm(point.gradient), jnp.sqrt(size.mean())))
    damping = (DAMP * error + ridge) / point.stiffness + 10 * jnp.finfo(u.dtype).eps * size
    inverse = jnp.linalg.inv(
        grams + damping[:, None, None] * jnp.eye(u.shape[1], dtype=u.dtype)[None]
    )
    return lambda gradient: Factors(gradient.u @ inverse[0], gradient.v @ inverse[1])


DAMP = 1.0
TARGET = 0.5
RATE = 1.0
FIRST = 1.0


def _first_step_size(
    problem: Problem, state: State, scale: Callable[[Factors], Factors], batches: int
) -> Array:
    """One over the largest curvature of one component."""
    batch = component(problem, batches, 0)
    curvatures = batch.curvatures(part(state.memory.predictions, batches, 0))

    def power(probe: Factors, _: None) -> tuple[Factors, Array]:
        product = scale(batch.gauss_newton(state.factors, curvatures, probe))
        return scaled(ratio(1, norm(product)), product), norm(product)

    probe = Factors(
        *(jax.random.normal(jax.random.key(0), x.shape, x.dtype) for x in state.factors)
    )
    _, growth = lax.scan(power, scaled(1 / norm(probe), probe), length=_PROBES)
    return jnp.where(growth[-1] > 0, FIRST / growth[-1], 1 / state.memory.stiffness)


def _judge(problem: Problem, here: State, there: State) -> tuple[Array, Array]:
    """Whether to keep an epoch, and a factor for the step size.

    At the minimum along a line, a quadratic has fallen by half of what its slope promised. The
    step grows when the objective fell by more than that share, and shrinks when by less.
    """
    fall = here.objective - there.objective
    move = add(there.factors, -1, here.factors)
    promised = -inner(here.memory.gradient, move)
    predictions = here.memory.predictions
    rounding = abs(here.objective) + problem.norm(problem.slopes(predictions) * predictions)
    rounding *= 16 * jnp.finfo(problem.dtype).eps
    # A fall lost in rounding is still told by the slopes at both ends.
    fall = jnp.where(
        abs(fall) <= rounding, (promised - inner(there.memory.gradient, move)) / 2, fall
    )
    keep = (fall >= 0) & ~jnp.isnan(there.stationarity)
    share = jnp.clip(jnp.where(promised > 0, fall / promised, 1), 0, 1)
    return keep, jnp.where(keep, jnp.exp(RATE * (share - TARGET)), 0.5)
