"""From a gradient to a step: with the caller's step size, or with one that adapts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ...problems.arithmetic import ratio
from ...problems.factors import Factors, inner, norm
from ..branching import select
from .batches import Draw
from .objective import Objective, Point
from .preconditioner import Preconditioner

RuleState = Any  # a rule's own pytree of arrays
# (gradient, factors, draw, state) -> the step to subtract from the factors, and the next state
Stepper = Callable[[Factors, Factors, Draw, RuleState], tuple[Factors, RuleState]]
Schedule = Callable[[Array], ArrayLike]  # the number of steps taken -> the next step's size

_POWER_STEPS = 5  # behind the first step size, which need be right only within a factor of two
_AFTER_A_RISE = 0.5  # the step size's factor when an epoch is undone


class Epoch(NamedTuple):
    """What stays fixed during one."""

    objective: Objective
    start: Point
    preconditioner: Preconditioner
    steps_before: Array
    is_one_step: bool  # on all observations, so that it is taken from `start`


class Verdict(NamedTuple):
    keep: Bool[Array, ""] | None  # None from a rule that undoes no epoch
    state: RuleState
    reads: ArrayLike = 0  # the batches that the rule itself read during the epoch


class StepRule(Protocol):
    """A pytree. An `adaptive` rule chooses its own steps; `init` reads `first_reads` batches."""

    @property
    def adaptive(self) -> bool: ...

    @property
    def first_reads(self) -> int: ...

    def init(self, epoch: Epoch) -> RuleState: ...

    def stretches(self, state: RuleState) -> Array | None:
        """How many of the next epoch's stretches to take; None for all."""

    def stepper(self, epoch: Epoch) -> Stepper: ...

    def review(self, epoch: Epoch, end: Point, state: RuleState) -> Verdict: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GivenStep:
    """The paper's η: a number or a schedule, in the caller's units."""

    step_size: ArrayLike | Schedule

    adaptive = False
    first_reads = 0

    def init(self, epoch: Epoch) -> None:
        return None

    def stretches(self, state: None) -> None:
        return None

    def stepper(self, epoch: Epoch) -> Stepper:
        units, preconditioner = epoch.objective.units, epoch.preconditioner
        unit = units.ridge if preconditioner.inverses is None else units.curvature

        def step(gradient: Factors, factors: Factors, draw: Draw, _: None) -> tuple[Factors, None]:
            eta = self.step_size
            if callable(eta):
                eta = scheduled(eta, epoch.steps_before + draw.step.astype(int))
            eta = jnp.asarray(eta, unit.dtype) * unit
            return eta * preconditioner.direction(gradient, factors), None

        return step

    def review(self, epoch: Epoch, end: Point, state: None) -> Verdict:
        return Verdict(None, state)


def scheduled(schedule: Schedule, taken: Array) -> Array:
    """Steps count from 0, as in optax; from 1 if the schedule has a pole at 0, as 1 / t has."""
    with jax.numpy_dtype_promotion("standard"):  # schedules mix counts and floats
        return jnp.asarray(schedule(taken + jnp.isinf(schedule(jnp.zeros_like(taken)))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptedStep:
    """Starts at one over a batch's largest curvature, and is adjusted after each epoch.

    Its state is η, which has no derivative.
    """

    adaptive = True
    first_reads = _POWER_STEPS

    def init(self, epoch: Epoch) -> Array:
        is_plain = epoch.preconditioner.inverses is None
        curvature = _largest_curvature(epoch) + (epoch.objective.ridge if is_plain else 0)
        return lax.stop_gradient(1 / curvature)

    def stretches(self, eta: Array) -> None:
        return None

    def stepper(self, epoch: Epoch) -> Stepper:
        def step(gradient: Factors, factors: Factors, _: Draw, eta: Array) -> tuple[Factors, Array]:
            return eta * epoch.preconditioner.direction(gradient, factors), eta

        return step

    def review(self, epoch: Epoch, end: Point, eta: Array) -> Verdict:
        """Undo an epoch that raised the objective; else steer towards the line's minimum.

        There a quadratic has fallen by half of the decrease that its first slope predicts. The
        step grows if the objective fell by more than that share, and shrinks if by less.
        """
        problem, preconditioner, start, end = lax.stop_gradient(
            (epoch.objective.problem, epoch.preconditioner, epoch.start, end)
        )
        move = end.iterate.factors - start.iterate.factors

        decrease = start.iterate.objective - end.iterate.objective
        rounding = problem.rounding(start.iterate.predictions, start.iterate.objective)
        is_lost = abs(decrease) <= rounding

        def predicted_at(point: Point) -> Array:
            # Against a constraint's force, the rounding of the projection would pass for work.
            unblocked = lax.stop_gradient(epoch.objective.unblocked_gradient(point))
            gradient = select(is_lost, unblocked, point.derivatives.gradient)
            return -inner(gradient + preconditioner.penalty_gradient(point.iterate.factors), move)

        predicted_decrease = predicted_at(start)
        midpoint = start.iterate.factors + 0.5 * move
        decrease -= inner(preconditioner.penalty_gradient(midpoint), move)
        # The trapezoid rule on the slopes is exact for a quadratic, and cancels no digits.
        decrease = jnp.where(is_lost, (predicted_decrease + predicted_at(end)) / 2, decrease)
        keep = (decrease >= 0) & ~jnp.isnan(end.iterate.stationarity)
        share = jnp.clip(jnp.where(predicted_decrease > 0, decrease / predicted_decrease, 1), 0, 1)
        return Verdict(keep, eta * jnp.where(keep, jnp.exp(share - 0.5), _AFTER_A_RISE))


def _largest_curvature(epoch: Epoch) -> Array:
    """The largest eigenvalue of one batch's Gauss-Newton matrix, roughly, by power iteration."""
    loss, start = epoch.objective.loss, lax.stop_gradient(epoch.start)
    batch, preconditioner = lax.stop_gradient((loss.component(0), epoch.preconditioner))
    curvatures = batch.curvatures(loss.part(start.iterate.predictions, 0))
    gauss_newton = batch.gauss_newton(start.iterate.factors, curvatures)

    def power_step(probe: Factors, _: None) -> tuple[Factors, Array]:
        product = preconditioner.scale(gauss_newton(probe))
        return product * ratio(1, norm(product)), norm(product)

    def wave(like: Array) -> Array:
        """In place of random numbers, which take long to compile."""
        phases = jnp.arange(like.size, dtype=batch.real_dtype).reshape(like.shape)
        return jnp.cos(phases).astype(like.dtype)

    _, growths = lax.scan(
        power_step, jax.tree.map(wave, start.iterate.factors), length=_POWER_STEPS
    )
    return jnp.where(growths[-1] > 0, growths[-1], start.derivatives.stiffness)
