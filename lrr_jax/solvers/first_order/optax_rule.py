"""Any optax optimizer as a step rule."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from ...problems.factors import Factors, inner
from .batches import Draw
from .objective import Objective, Point
from .step_rules import Epoch, Stepper, Verdict


class OptimizerState(NamedTuple):
    optimizer: optax.OptState
    reads: Array  # by line searches in this epoch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptaxStep:
    """The optimizer sees the caller's units, which its settings are in."""

    optimizer: optax.GradientTransformation = field(metadata={"static": True})

    adaptive = False
    first_reads = 0

    def init(self, epoch: Epoch) -> OptimizerState:
        objective = epoch.objective
        state = self.optimizer.init(objective.units.outward(epoch.start.iterate.factors))
        return OptimizerState(state, jnp.zeros((), objective.problem.real_dtype))

    def stretches(self, state: OptimizerState) -> None:
        return None

    def stepper(self, epoch: Epoch) -> Stepper:
        optimizer, units = optax.with_extra_args_support(self.optimizer), epoch.objective.units

        def step(
            gradient: Factors, factors: Factors, draw: Draw, state: OptimizerState
        ) -> tuple[Factors, OptimizerState]:
            # The values serve line searches alone. XLA drops them for any other optimizer.
            batch = epoch.objective.of_batch(draw.batch)
            point = epoch.start if epoch.is_one_step else batch.evaluate(factors)
            gradient = batch.problem.tied(units.ridge * units.outward(gradient))
            with jax.numpy_dtype_promotion("standard"):  # optax mixes counts and floats
                updates, new = optimizer.update(
                    gradient,
                    state.optimizer,
                    units.outward(factors),
                    value=units.objective(point.iterate.objective),
                    grad=gradient,
                    value_fn=partial(_value, batch),
                )
            updates = jax.tree.map(lambda x: x.astype(factors.u.dtype), updates)
            searches = optax.tree_utils.tree_get_all_with_path(new, "num_linesearch_steps")
            reads = jnp.asarray(sum(count for _, count in searches), state.reads.dtype)
            return -units.inward(updates), OptimizerState(new, state.reads + reads)

        return step

    def review(self, epoch: Epoch, end: Point, state: OptimizerState) -> Verdict:
        return Verdict(None, state._replace(reads=jnp.zeros_like(state.reads)), state.reads)


def _value(objective: Objective, factors: Factors) -> Array:
    """The objective for a line search, with the kernels' gradient in place of autodiff's."""
    factors = objective.units.inward(factors)
    iterate, derivatives = objective.evaluate(lax.stop_gradient(factors))
    linearised = iterate.objective + inner(derivatives.gradient, factors - iterate.factors)
    return objective.units.objective(linearised)
