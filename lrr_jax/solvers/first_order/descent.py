"""The `Method` of all first-order solvers: Algorithm 1's epoch, an estimator and a step rule."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...kernels.compiling import plain_key, quick_key, static
from ...problems.constraints import Constraint
from ...problems.factors import Factors
from ...problems.problem import Problem
from ..branching import either, recomputed, when
from ..loop import check_state
from ..method import Conditions, State
from ..options import checked_start
from ..stages import brief, descending
from ..units import Units, normalised
from .batches import FiniteSum, draw, shuffle, shuffle_padded
from .estimator import Estimator, Memory
from .layouts import Layout, LayoutTable
from .objective import Derivatives, Objective, Point
from .pacing import STRETCHES
from .preconditioner import Preconditioner, inverse_grams, inverse_norms
from .projections import Projection, is_the_papers
from .step_rules import Epoch, RuleState, StepRule
from .svrg import InnerState, outer_iteration


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The caller's options, checked."""

    estimator: Estimator
    rule: StepRule
    ridge: ArrayLike
    projection: Projection | None
    constraint: Constraint | None
    valid: ArrayLike  # false if a traced option failed its check
    layout: Layout = dataclasses.field(metadata={"static": True})
    table: LayoutTable | None  # if the layout depends on a traced size; it is then the largest
    random_snapshot: bool = static(default=False)
    precondition: bool = static(default=False)

    def first_passes(self, batches: Any) -> Any:
        """Those of `init`."""
        return self.rule.first_reads / batches + self.estimator.init_passes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class DescentState(State):
    derivatives: Derivatives
    memory: Memory
    rule: RuleState
    extra_passes: Float[Array, ""]  # beyond those of the epochs
    balancing: Bool[Array, ""] | None  # whether the regulariser is still on, if it may go off


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Descent:
    """A first-order method on one problem. A step is an epoch."""

    problem: Problem  # shuffled and normalised
    units: Units
    settings: Settings
    order_key: PRNGKeyArray | None
    estimator_key: PRNGKeyArray | None
    constraint: Constraint | None  # in the solver's units
    bounded: ArrayLike

    @property
    def adaptive(self) -> bool:
        return self.settings.rule.adaptive

    @property
    def layout(self) -> Layout:
        table = self.settings.table
        return table.in_use(self.problem.real_dtype) if table else self.settings.layout

    @property
    def loss(self) -> FiniteSum:
        if self.settings.table is None:
            return FiniteSum(self.problem, self.layout.batches)
        batches = self.layout.batches.astype(self.problem.real_dtype)
        return FiniteSum(self.problem, batches, room=self.settings.layout.batches)

    def init(self, start: Factors) -> DescentState:
        """The state at `start`, after one pass there."""
        return _init(self, checked_start(self.problem, start, self.settings.constraint))

    def step(self, state: DescentState) -> DescentState:
        """One epoch. Its random choices follow from the key and from `state.iteration`."""
        check_state(self.problem, state)
        return _step(self, state)

    def can_move(self, state: DescentState) -> Bool[Array, ""]:
        return ~state.iterate.is_stuck_at_zero

    def conditions(self, state: DescentState) -> Conditions:
        objective = self.objective_while(state.balancing)
        without_ridge = objective._replace(ridge=jnp.zeros_like(objective.ridge))
        project = objective.project if self.settings.projection or self.constraint else None
        return Conditions(
            lambda *_: objective.ridge, without_ridge.regulariser_gradient, project, self.constraint
        )

    @property
    def objective(self) -> Objective:
        settings, units = self.settings, self.units
        # The paper's weight of 1 presumes a curvature near 1. With our step it follows the loss.
        balance = 1.0 if self.adaptive else 1 / units.curvature
        return Objective(
            self.loss,
            units,
            balance=0.0 if settings.precondition or self.constraint else balance,
            ridge=jnp.asarray(settings.ridge, self.problem.real_dtype) / units.ridge,
            projection=settings.projection,
            constraint=self.constraint,
        )

    def objective_while(self, balancing: Array | None) -> Objective:
        objective = self.objective
        if balancing is None:
            return objective
        return objective._replace(
            balance=balancing.astype(objective.ridge.dtype) * objective.balance
        )

    def released(self, point: Point, balancing: Array | None) -> tuple[Point, Array | None]:
        """Without the balancing regulariser, from the first time that the projection is active.

        A feasible set need not hold balanced factors, and the two would then pull against each
        other. The paper's set does hold them, and keeps the regulariser.
        """
        if balancing is None:
            return point, None
        balancing &= ~self.objective_while(balancing).is_blocked(point)
        return self.objective_while(balancing).revalued(point), balancing

    def epoch_from(
        self, start: Point, iteration: Array, passes: Array, balancing: Array | None
    ) -> Epoch:
        settings, preconditioner = self.settings, Preconditioner()
        if settings.precondition:
            preconditioner = (
                inverse_norms(start, self.constraint)
                if self.constraint
                else inverse_grams(start, passes)
            )
        steps_before = iteration.astype(int) * jnp.asarray(self.layout.inner_steps, int)
        is_one_step = settings.layout.batches == settings.layout.inner_steps == 1
        return Epoch(
            self.objective_while(balancing), start, preconditioner, steps_before, is_one_step
        )


def bind(settings: Settings, key: PRNGKeyArray | None, problem: Problem) -> Descent:
    """The method on `problem`. It needs no key if an epoch is one step on all observations."""
    order_key = estimator_key = None
    if key is not None:
        layout_key, order_key, estimator_key = split_keys(key)
        if settings.table is None:
            problem = shuffle(layout_key, problem, settings.layout.batches)
        else:
            problem = shuffle_padded(layout_key, problem, settings.table)
    problem = dataclasses.replace(problem, valid=problem.valid & settings.valid)
    problem, units = normalised(problem)
    constraint = settings.constraint and settings.constraint.in_units(problem, units.factor)
    bounded = constraint.is_bounded if constraint else settings.projection is not None
    return Descent(problem, units, settings, order_key, estimator_key, constraint, bounded)


def split_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    """For the batches, for their order and for the estimator."""
    quick = quick_key(key)
    keys = *jax.random.split(quick), jax.random.fold_in(quick, 2)
    return tuple(plain_key(x, like=key) for x in keys)


def begin(method: Descent, start: Factors) -> DescentState:
    settings, projection = method.settings, method.settings.projection
    balancing = None if projection is None or is_the_papers(projection) else jnp.array(True)
    objective = method.objective_while(balancing)
    point = objective.evaluate(objective.project(method.units.inward(start)))
    point, balancing = method.released(point, balancing)
    iteration, passes = jnp.int32(0), jnp.zeros((), method.problem.real_dtype)
    return DescentState(
        point.iterate,
        method.units,
        iteration,
        passes,
        point.derivatives,
        memory=settings.estimator.first_memory(objective.loss, objective.snapshot(point)),
        rule=settings.rule.init(method.epoch_from(point, iteration, passes, balancing)),
        extra_passes=passes + settings.first_passes(method.loss.batches),
        balancing=balancing,
    )


def _advance(method: Descent, state: DescentState) -> DescentState:
    settings, estimator, layout = method.settings, method.settings.estimator, method.layout
    start = Point(state.iterate, state.derivatives)
    epoch = method.epoch_from(start, state.iteration, state.passes, state.balancing)
    objective, snapshot = epoch.objective, epoch.objective.snapshot(start)

    room = settings.layout.inner_steps if settings.table else None
    picks, chosen = draw(
        method.order_key, state.iteration, layout.batches, layout.inner_steps, room
    )
    key = method.estimator_key
    key = None if key is None else jax.random.fold_in(key, state.iteration)
    stepper, last = settings.rule.stepper(epoch), chosen if settings.random_snapshot else None

    def steps(t_and_i: tuple[Array, Array], inner: InnerState) -> InnerState:
        return outer_iteration(objective, snapshot, estimator, stepper, inner, t_and_i, last, key)

    first = InnerState(snapshot.factors, state.memory, state.rule)
    t_and_i = jnp.arange(settings.layout.inner_steps, dtype=jnp.int32), picks
    extra_passes, stretches = state.extra_passes, settings.rule.stretches(state.rule)
    if settings.table is not None:
        taken = layout.inner_steps * (STRETCHES if stretches is None else stretches) // STRETCHES
        factors, memory, rule = lax.fori_loop(
            jnp.int32(0), taken, lambda t, inner: steps((t[None], picks[t][None]), inner), first
        )
    elif stretches is None:
        factors, memory, rule = steps(t_and_i, first)
    else:
        factors, memory, rule = _first_stretches(stretches, steps, t_and_i, first)
    if stretches is not None:
        skipped = 1 - stretches.astype(extra_passes.dtype) / STRETCHES
        extra_passes -= skipped * (layout.epoch_passes - 1)
    end = objective.evaluate(factors)

    verdict = settings.rule.review(epoch, end, rule)
    extra_passes += verdict.reads / objective.loss.batches
    if verdict.keep is not None:
        end = either(verdict.keep, end, start)
    if verdict.keep is not None and estimator.init is not None:
        # The memory is of iterates that are now discarded. For momentum, this is a restart.
        undone = ~verdict.keep
        memory = when(undone, lambda _: estimator.first_memory(objective.loss, snapshot), memory)
        extra_passes += jnp.where(undone, estimator.init_passes, 0).astype(extra_passes.dtype)
    end, balancing = method.released(end, state.balancing)
    iteration = state.iteration + 1
    passes = extra_passes + layout.epoch_passes * iteration.astype(extra_passes.dtype)
    return DescentState(
        end.iterate,
        state.units,
        iteration,
        passes,
        end.derivatives,
        memory,
        verdict.state,
        extra_passes,
        balancing,
    )


def _first_stretches(
    count: Array,
    steps: Callable[[tuple[Array, Array], InnerState], InnerState],
    t_and_i: tuple[Array, Array],
    first: InnerState,
) -> InnerState:
    """A scan of scans, because `jax.grad` cannot pass through a loop of a length that varies."""
    t, i = (x.reshape(STRETCHES, -1) for x in t_and_i)

    @recomputed
    def stretch(inner: InnerState, k: Array) -> tuple[InnerState, None]:
        return when(k < count, partial(steps, (t[k], i[k])), inner), None

    return lax.scan(stretch, first, jnp.arange(STRETCHES, dtype=jnp.int32))[0]


_init, _step = brief(begin), descending(_advance)
