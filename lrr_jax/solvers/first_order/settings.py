"""Checks the options of the first-order solvers, and fills in their defaults."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from ...problems.checks import one_of, owned, positive, positive_integer
from ...problems.losses import as_pytree
from .batches import batch_count
from .descent import Settings
from .estimator import Estimator, check_estimator
from .gradients import full_gradient, sgd
from .optax_rule import OptaxStep
from .projections import Projection
from .step_rules import AdaptedStep, GivenStep, Schedule, StepRule, scheduled

# By default a batch has about d1 + d2 observations, which cost as much to read as the factors do.
_FEWEST_BATCHES = 4  # with fewer, an epoch is little better than a step of gradient descent
_MOST_BATCHES = 32  # each inner step of the paper's correction multiplies by the full gradient
_STEPS_A_BATCH = 2  # m = 2 n, as Johnson and Zhang (2013) suggest


def descent_settings(
    size: int,
    shape: tuple[int, int],
    estimator: Estimator,
    *,
    step_size: ArrayLike | Schedule | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    snapshot: Literal["last", "random"] = "last",
    precondition: bool = False,
    projection: Projection | None = None,
    ridge: ArrayLike = 0.0,
) -> Settings:
    """Those of `descend`, on `size` observations."""
    rule, valid = _step_rule(step_size)
    batches, steps = _layout(size, shape, check_estimator(estimator), batch_size, inner_steps)
    one_of("snapshot", snapshot, "last", "random")
    if snapshot == "random" and steps == 1:
        raise ValueError("snapshot='random' needs inner_steps > 1, or it never leaves the start")
    return Settings(
        estimator,
        rule,
        owned(ridge),
        as_pytree(projection, "projection"),
        valid & positive("ridge", ridge, or_zero=True),
        batches,
        steps,
        random_snapshot=snapshot == "random",
        precondition=bool(precondition),
        epoch_passes=1 + estimator.reads * steps / batches,
    )


def optimizer_settings(
    size: int,
    shape: tuple[int, int],
    optimizer: optax.GradientTransformation,
    *,
    estimator: Estimator | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    projection: Projection | None = None,
    ridge: ArrayLike = 0.0,
) -> Settings:
    """Those of `minimize`."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), not {optimizer!r}")
    shared: dict[str, Any] = {"projection": projection, "ridge": ridge}
    if estimator is not None:
        settings = descent_settings(
            size, shape, estimator, batch_size=batch_size, inner_steps=inner_steps, **shared
        )
        return dataclasses.replace(settings, rule=OptaxStep(optimizer))

    # Plain gradients need no snapshot, so the pass that only judges the run is not counted.
    batches = 1 if batch_size is None else batch_count(size, batch_size)
    steps = positive_integer("inner_steps", batches if inner_steps is None else inner_steps)
    settings = descent_settings(size, shape, full_gradient(), **shared)
    return dataclasses.replace(
        settings,
        estimator=full_gradient() if batches == steps == 1 else sgd(),
        rule=OptaxStep(optimizer),
        batches=batches,
        inner_steps=steps,
        epoch_passes=steps / batches,
    )


def _step_rule(step_size: ArrayLike | Schedule | None) -> tuple[StepRule, ArrayLike]:
    if step_size is None:
        return AdaptedStep(), True
    if not callable(step_size):
        return GivenStep(owned(step_size)), positive("step_size", step_size)
    schedule = as_pytree(step_size)
    first = scheduled(schedule, jnp.zeros((), int))
    return GivenStep(schedule), positive("the schedule's first step_size", first, or_zero=True)


def _layout(
    size: int,
    shape: tuple[int, int],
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
    if batch_size is None:
        batches = min(size, max(_FEWEST_BATCHES, min(_MOST_BATCHES, size // sum(shape))))
    else:
        batches = batch_count(size, batch_size)
    steps = _STEPS_A_BATCH * batches if inner_steps is None else inner_steps
    return batches, positive_integer("inner_steps", steps)
