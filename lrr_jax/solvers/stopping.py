"""The status of an iterate: whether it has converged, has stalled, or should go on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..problems.arithmetic import square
from ..problems.problem import ROUNDING, Problem
from .branching import when
from .diagnosis import fitted, sharpness
from .method import Iterate
from .result import Status

_PATIENCE = 40  # iterations without progress; an adaptive step has halved that often by then
_VISIBLE = 1000  # epsilons: a change in the objective that rounding error could not hide
_SLIGHT = 0.01  # of the stationarity: a larger move is progress, even if as small as rounding


class Idleness(NamedTuple):
    """Counts of iterations in a row."""

    level: Int[Array, ""]  # that did not change the objective
    still: Int[Array, ""]  # that did not move the factors

    def after(self, old: Iterate, new: Iterate) -> "Idleness":
        rounding = ROUNDING * jnp.finfo(new.objective.dtype).eps
        level = abs(new.objective - old.objective) <= rounding * abs(new.objective)
        slight = jnp.minimum(rounding, _SLIGHT * new.stationarity)
        after, before = jnp.vstack(new.factors), jnp.vstack(old.factors)
        still = jnp.sum(square(after - before) - slight**2 * square(after)) <= 0
        return Idleness(jnp.where(level, self.level + 1, 0), jnp.where(still, self.still + 1, 0))


def is_sound(iterate: Iterate) -> Bool[Array, ""]:
    finite = jnp.isfinite(jnp.vstack(iterate.factors)).all()
    return finite & jnp.isfinite(iterate.objective) & ~jnp.isnan(iterate.stationarity)


def status_of(
    problem: Problem, old: Iterate, new: Iterate, tolerance: Array, idle: Idleness
) -> Int[Array, ""]:
    """CONVERGED, STALLED, or OUT_OF_BUDGET should the run end at `new`."""
    stationarity = new.stationarity

    def without_kinks(_: Array) -> Array:
        # Gauss-Newton measures stationarity before its step, and the others after.
        both = jnp.stack([old.predictions, new.predictions])
        inflation = lax.map(lambda x: sharpness(problem, x, tolerance), both).max()
        is_lowest = fitted(problem, new.predictions) & (new.ridge == 0).all()
        return jnp.where(is_lowest, new.stationarity, new.stationarity * inflation)

    if not problem.is_smooth:
        in_doubt = (stationarity <= tolerance) | (idle.level >= _PATIENCE)
        stationarity = when(in_doubt, without_kinks, stationarity)
    at_a_kink = stationarity > 2 * new.stationarity
    # A step would lower a smooth objective by about the stationarity squared, relatively.
    should_fall = stationarity**2 > _VISIBLE * jnp.finfo(problem.real_dtype).eps
    stalled = (idle.still >= _PATIENCE) | ((idle.level >= _PATIENCE) & (at_a_kink | should_fall))
    status = jnp.where(stalled, int(Status.STALLED), int(Status.OUT_OF_BUDGET))
    return jnp.where(stationarity <= tolerance, int(Status.CONVERGED), status).astype(jnp.int32)
