"""The adapted step for small batches, which also chooses the length of each epoch.

Along a direction of curvature μ, m steps of size η leave exp(-η m μ) of the error, and add noise in
proportion to η. So once η m μ is a few, a longer epoch wastes passes, and a longer step adds only
noise. μ is the curvature along the last epoch's move, as in Barzilai and Borwein's rule for SVRG
(Tan, Ma, Dai and Qian, 2016). If a flatter direction is left behind, it makes up the next move.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ...problems.factors import Factors, inner
from .batches import Draw
from .objective import Point
from .step_rules import AdaptedStep, Epoch, Stepper, Verdict

STRETCHES = 4  # equal parts of the longest epoch, of which an epoch takes the first few
_E_FOLDS = 4  # η m μ


class Pace(NamedTuple):
    eta: Float[Array, ""]
    longest_eta: Float[Array, ""]  # what `AdaptedStep` would take
    stretches: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PacedStep:
    """`AdaptedStep`, with fewer and then shorter steps where the problem is well conditioned."""

    stretch: ArrayLike  # inner steps; 0 if a traced size has turned out too small for pacing

    adaptive = True
    first_reads = AdaptedStep.first_reads

    def init(self, epoch: Epoch) -> Pace:
        eta = AdaptedStep().init(epoch)
        return Pace(eta, eta, jnp.where(jnp.equal(self.stretch, 0), STRETCHES, 1).astype(jnp.int32))

    def stretches(self, pace: Pace) -> Int[Array, ""]:
        return pace.stretches

    def stepper(self, epoch: Epoch) -> Stepper:
        def step(gradient: Factors, _: Factors, draw: Draw, pace: Pace) -> tuple[Factors, Pace]:
            return pace.eta * gradient, pace

        return step

    def review(self, epoch: Epoch, end: Point, pace: Pace) -> Verdict:
        keep, adapted, _ = AdaptedStep().review(epoch, end, pace.eta)
        assert keep is not None
        is_untried = keep & (pace.eta < pace.longest_eta)
        longest = jnp.where(is_untried, pace.longest_eta, adapted)

        start, end = lax.stop_gradient((epoch.start, end))
        move = end.iterate.factors - start.iterate.factors
        mu = inner(end.derivatives.gradient - start.derivatives.gradient, move) / inner(move, move)
        folds = jnp.asarray(self.stretch, mu.dtype) * mu
        one_stretch_eta = jnp.where(keep & (folds > 0), _E_FOLDS / folds, jnp.inf)
        stretches = jnp.clip(jnp.round(one_stretch_eta / longest), 1, STRETCHES).astype(jnp.int32)
        return Verdict(keep, Pace(jnp.minimum(longest, one_stretch_eta), longest, stretches))
