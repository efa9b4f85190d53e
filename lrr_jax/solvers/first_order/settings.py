"""Checks the options of the first-order solvers, and fills in their defaults."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ...problems.checks import one_of, owned, positive, positive_integer
from ...problems.constraints import Constraint, checked_constraint
from ...problems.interface import Costs
from ...problems.losses import as_pytree
from ...problems.problem import Problem, check_problem
from ..sharding import total_size
from .batches import batch_count
from .descent import Settings
from .estimator import Estimator, check_estimator
from .gradients import Correction, full_gradient, sgd, svrg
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

    @property
    def costs(self) -> Costs:
        return self.problem.operator.costs(self.size)


def scope_of(problem: Problem, mesh: Mesh | None = None) -> Scope:
    size = total_size(check_problem(problem), mesh)
    return Scope(problem, size, 1 if mesh is None else mesh.size)


def svrg_estimator(scope: Scope, correction: Correction | None, step_size: Any) -> Estimator:
    """By default the paper's, unless the step is ours and its product would outweigh a batch."""
    if correction is None:
        is_dear = scope.costs.full_product > scope.costs.least_batch
        correction = "snapshot" if is_dear and step_size is None else "paper"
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
    batches, steps = _layout(scope, check_estimator(estimator), batch_size, inner_steps)
    constraint, feasible = _constraint(scope, constraint, projection)
    # A constraint may hold U and V at scales that no one step size suits.
    precondition = precondition or (constraint is not None and step_size is None)
    least_passes = None
    is_free = all(x is None for x in (step_size, batch_size, inner_steps)) and snapshot == "last"
    if is_free and batches == _USUAL_BATCHES and not precondition:
        batches = max(batches, _worthwhile_batches(scope, estimator))
        stretch = -(-_STEPS_A_BATCH * batches // STRETCHES)
        rule, steps = PacedStep(stretch), STRETCHES * stretch
        least_passes = 1 + estimator.reads * stretch / batches
    one_of("snapshot", snapshot, "last", "random")
    if snapshot == "random" and steps == 1:
        raise ValueError("snapshot='random' needs inner_steps > 1, or it never leaves the start")
    return Settings(
        estimator,
        rule,
        owned(ridge),
        as_pytree(projection, "projection"),
        constraint,
        valid & feasible & positive("ridge", ridge, or_zero=True),
        batches,
        steps,
        random_snapshot=snapshot == "random",
        precondition=bool(precondition),
        epoch_passes=1 + estimator.reads * steps / batches,
        least_passes=least_passes,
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
    if estimator is not None:
        batches, steps = _layout(scope, check_estimator(estimator), batch_size, inner_steps)
        passes = 1 + estimator.reads * steps / batches
    else:
        batches = 1 if batch_size is None else batch_count(scope.size, batch_size)
        steps = positive_integer("inner_steps", batches if inner_steps is None else inner_steps)
        estimator = full_gradient() if batches == steps == 1 else sgd()
        passes = steps / batches  # plain gradients need no snapshot, which only judges the run
    return Settings(
        estimator,
        OptaxStep(optimizer),
        owned(ridge),
        as_pytree(projection, "projection"),
        constraint,
        feasible & positive("ridge", ridge, or_zero=True),
        batches,
        steps,
        epoch_passes=passes,
    )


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


def _layout(
    scope: Scope,
    estimator: Estimator,
    batch_size: int | None,
    inner_steps: int | None,
) -> tuple[int, int]:
    """The paper's n and m."""
    if not estimator.reads:
        if (batch_size, inner_steps) != (None, None):
            raise ValueError(
                "this estimator reads no batch, so it takes no batch_size or inner_steps;"
                " for momentum on batches, pass momentum(sgd())"
            )
        return 1, 1
    batches = _usual_batches(scope) if batch_size is None else batch_count(scope.size, batch_size)
    steps = _STEPS_A_BATCH * batches if inner_steps is None else inner_steps
    return batches, positive_integer("inner_steps", steps)
