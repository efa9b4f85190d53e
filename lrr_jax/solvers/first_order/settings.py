"""Checks the options of the first-order solvers, and fills in their defaults."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.checks import one_of, owned, positive, positive_integer
from ...problems.constraints import Constraint, checked_constraint
from ...problems.interface import Costs
from ...problems.losses import as_pytree
from ...problems.padding import PaddedProblem
from ...problems.problem import Problem, check_problem
from ..sharding import total_size
from .batches import batch_count
from .descent import Settings
from .estimator import Estimator, check_estimator
from .gradients import Correction, full_gradient, sgd, svrg, svrg_either_way
from .layouts import Layout, LayoutTable, tabulated
from .pacing import STRETCHES, PacedStep
from .projections import Projection
from .step_rules import AdaptedStep, GivenStep, Schedule, StepRule, scheduled

# The usual batch has about d1 + d2 observations, which cost as much to read as the factors do.
_FEWEST_BATCHES = 4  # with fewer, an epoch is little better than a step of gradient descent
_USUAL_BATCHES = 32  # at most; beyond them, the operator's costs decide
_STEPS_A_BATCH = 2  # m = 2 n, as Johnson and Zhang (2013) suggest
_SHARED_STEP = 4  # a step with its sum over the devices takes about as long as this many without


class Scope(NamedTuple):
    """What the defaults are chosen from."""

    problem: Problem
    size: int  # N, over all processes
    devices: int
    used: Array | None = None  # N, if it is traced; `size` is then the most that it can be

    @property
    def costs(self) -> Costs:
        return self.problem.operator.costs(self.size)


def scope_of(problem: Problem, mesh: Mesh | None = None) -> Scope:
    size = total_size(check_problem(problem), mesh)
    used = problem.used if isinstance(problem, PaddedProblem) else None
    if used is not None and mesh is not None:
        raise ValueError("a mesh needs a problem whose size is a Python integer, and not traced")
    return Scope(problem, size, 1 if mesh is None else mesh.size, used)


def svrg_estimator(scope: Scope, correction: Correction | None, step_size: Any) -> Estimator:
    """By default the paper's, unless the step is ours and its product would outweigh a batch."""
    if correction is None:
        is_dear = scope.costs.full_product > scope.costs.least_batch
        correction = "snapshot" if is_dear and step_size is None else "paper"
        if correction == "snapshot" and scope.used is not None:
            return svrg_either_way(is_papers=scope.used <= scope.costs.least_batch)
    return svrg(correction)


def descent_settings(
    scope: Scope,
    estimator: Estimator,
    *,
    step_size: ArrayLike | Schedule | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    snapshot: Literal["last", "random"] = "last",
    precondition: bool = False,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
) -> Settings:
    """Those of `descend`."""
    rule, valid = _step_rule(step_size)
    check_estimator(estimator)
    constraint, feasible = _constraint(scope, constraint, projection)
    # A constraint may hold U and V at scales that no one step size suits.
    precondition = precondition or (constraint is not None and step_size is None)
    is_free = all(x is None for x in (step_size, batch_size, inner_steps)) and snapshot == "last"

    def layout_at(scope: Scope) -> Layout:
        usual = _layout(scope, estimator, batch_size, inner_steps)
        is_paced = is_free and usual.batches == _USUAL_BATCHES and not precondition
        return _paced_layout(scope, estimator) if is_paced else usual

    layout, table = layout_at(scope), _table(scope, layout_at)
    if layout.stretch:
        rule = PacedStep((table.in_use(scope.problem.real_dtype) if table else layout).stretch)
    one_of("snapshot", snapshot, "last", "random")
    if snapshot == "random" and layout.inner_steps == 1:
        raise ValueError("snapshot='random' needs inner_steps > 1, or it never leaves the start")
    return Settings(
        estimator,
        rule,
        owned(ridge),
        as_pytree(projection, "projection"),
        constraint,
        valid & feasible & positive("ridge", ridge, or_zero=True),
        layout,
        table,
        random_snapshot=snapshot == "random",
        precondition=bool(precondition),
    )


def optimizer_settings(
    scope: Scope,
    optimizer: Any,
    *,
    estimator: Estimator | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
) -> Settings:
    """Those of `minimize`."""
    from .optax_rule import OptaxStep  # it loads optax, which other solvers need not wait for

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), not {optimizer!r}")
    constraint, feasible = _constraint(scope, constraint, projection)

    def layout_at(scope: Scope) -> Layout:
        if estimator is not None:
            return _layout(scope, check_estimator(estimator), batch_size, inner_steps)
        batches = 1 if batch_size is None else batch_count(scope.size, batch_size)
        steps = positive_integer("inner_steps", batches if inner_steps is None else inner_steps)
        # Plain gradients need no snapshot, which only judges the run.
        return Layout(batches, steps, epoch_passes=steps / batches)

    layout = layout_at(scope)
    return Settings(
        estimator or (full_gradient() if layout.batches == layout.inner_steps == 1 else sgd()),
        OptaxStep(optimizer),
        owned(ridge),
        as_pytree(projection, "projection"),
        constraint,
        feasible & positive("ridge", ridge, or_zero=True),
        layout,
        _table(scope, layout_at),
    )


def _table(scope: Scope, layout_at: Callable[[Scope], Layout]) -> LayoutTable | None:
    if scope.used is None:
        return None
    return tabulated(lambda size: layout_at(scope._replace(size=size)), scope.used, scope.size)


def _constraint(scope: Scope, constraint: Any, projection: Any) -> tuple[Constraint | None, Any]:
    if constraint is not None and projection is not None:
        raise ValueError("give either a constraint or a projection, not both")
    return checked_constraint(scope.problem, constraint, None)


def _step_rule(step_size: ArrayLike | Schedule | None) -> tuple[StepRule, ArrayLike]:
    if step_size is None:
        return AdaptedStep(), True
    if not callable(step_size):
        return GivenStep(owned(step_size)), positive("step_size", step_size)
    schedule = as_pytree(step_size)
    first = scheduled(schedule, jnp.zeros((), int))
    return GivenStep(schedule), positive("the schedule's first step_size", first, or_zero=True)


def _usual_batches(scope: Scope) -> int:
    wanted = scope.size // sum(scope.problem.shape)
    return min(scope.size, max(_FEWEST_BATCHES, min(_USUAL_BATCHES, wanted)))


def _worthwhile_batches(scope: Scope, estimator: Estimator) -> int:
    """As many as are worth a step each: on a hard problem, the passes fall with their size."""
    sharing = 1 if scope.devices == 1 else _SHARED_STEP * scope.devices
    least, full_product = scope.costs
    if estimator.full_product:
        least = max(least, full_product)
    return scope.size // (sharing * least)


def _paced_layout(scope: Scope, estimator: Estimator) -> Layout:
    batches = max(_USUAL_BATCHES, _worthwhile_batches(scope, estimator))
    stretch = -(-_STEPS_A_BATCH * batches // STRETCHES)
    steps = STRETCHES * stretch
    most, least = (1 + estimator.reads * count / batches for count in (steps, stretch))
    return Layout(batches, steps, epoch_passes=most, stretch=stretch, least_passes=least)


def _layout(
    scope: Scope,
    estimator: Estimator,
    batch_size: int | None,
    inner_steps: int | None,
) -> Layout:
    if not estimator.reads:
        if (batch_size, inner_steps) != (None, None):
            raise ValueError(
                "this estimator reads no batch, so it takes no batch_size or inner_steps;"
                " for momentum on batches, pass momentum(sgd())"
            )
        return Layout(1, 1, epoch_passes=1.0)
    batches = _usual_batches(scope) if batch_size is None else batch_count(scope.size, batch_size)
    steps = _STEPS_A_BATCH * batches if inner_steps is None else inner_steps
    steps = positive_integer("inner_steps", steps)
    return Layout(batches, steps, epoch_passes=1 + estimator.reads * steps / batches)
