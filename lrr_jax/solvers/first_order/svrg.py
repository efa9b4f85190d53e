"""Algorithm 1: stochastic variance-reduced gradient descent, on Z = [U; V].

`outer_iteration` is the body of the paper's loop over s, and `loop.py` repeats it S times.
"""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...problems.factors import Factors
from ..branching import select
from .batches import Draw, FiniteSum
from .estimator import Estimator, Memory, Snapshot
from .objective import Objective
from .step_rules import RuleState, Stepper


class InnerState(NamedTuple):
    Z: Factors
    memory: Memory  # of the estimator; Algorithm 1 has none
    rule: RuleState


def semi_stochastic_gradient(
    L: FiniteSum, snapshot: Snapshot, draw: Draw, Z: Factors, memory: None
) -> tuple[Factors, None]:
    """(G V, G' U) for G = ∇L_i(X) - ∇L_i(X̃) + ∇L_N(X̃), where X = U V' and X̃ is the snapshot."""
    L_i = L.component(draw.batch)
    current, at_snapshot = L_i.slopes_at(Z), L.part(snapshot.slopes, draw.batch)
    correction = L_i.adjoint(current - at_snapshot).factor_gradient(Z)
    full = snapshot.matrix_gradient.factor_gradient(Z)
    return L_i.total(correction + full), memory


def outer_iteration(
    F: Objective,
    snapshot: Snapshot,  # Ũ and Ṽ, with the full gradient there
    estimator: Estimator,  # `semi_stochastic_gradient`, or another in its place
    times_eta: Stepper,  # the gradient times η, or what another step rule makes of it
    start: InnerState,  # U⁰ = Ũ and V⁰ = Ṽ
    t_and_i: tuple[Array, Array],  # t = 0, ..., m - 1, and the random i_t
    chosen: Array | None,  # the random t whose iterate is the next snapshot; None for the last
    key: PRNGKeyArray | None,
) -> InnerState:
    def inner_step(state: InnerState, t_and_i: tuple[Array, Array]) -> tuple[InnerState, None]:
        Z, draw = state.Z, Draw(*t_and_i, key)
        loss_gradient, memory = estimator.step(F.loss, snapshot, draw, Z, state.memory)
        gradient = loss_gradient + F.regulariser_gradient(Z)
        step, rule = times_eta(gradient, Z, draw, state.rule)
        moved = InnerState(F.project(Z - step), memory, rule)
        return (moved if chosen is None else select(draw.step < chosen, moved, state)), None

    end, _ = lax.scan(inner_step, start, t_and_i, unroll=len(t_and_i[0]) == 1)
    return end
