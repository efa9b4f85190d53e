"""An attempt on a lopsided loss first runs on the working values, by least squares.

Far from the fit, Newton's model of such a loss holds only over a tiny step. An amplitude's loss
also has a local minimum for each wrong sign, so the least-squares fit is taken nearly to its end.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...problems.losses import is_regular
from ...problems.problem import Problem
from ...problems.working_values import least_squares, survey_of
from ..branching import select
from .method import GaussNewton, GaussNewtonState, advance, iterate_at

_CLOSE = 1e-5  # a stationarity that float32 reaches, and that settles the signs of small amplitudes
_MAX_STEPS, _MAX_STEPS_A_RANK = 50, 10  # a fit that takes longer is no longer worth it as a start


class _Warming(NamedTuple):
    latest: GaussNewtonState
    usable: GaussNewtonState  # the latest at which the problem's own loss is finite


def needs_warming(problem: Problem) -> bool:
    """True under a trace if it may be so. False in a rehearsal, so that it compiles on demand."""
    if is_regular(problem.loss):
        return False
    is_lopsided = survey_of(problem).is_lopsided
    if isinstance(is_lopsided, jax.ShapeDtypeStruct):
        return False
    return isinstance(is_lopsided, jax.core.Tracer) or bool(is_lopsided)


def warmed_up(method: GaussNewton, state: GaussNewtonState) -> GaussNewtonState:
    """`state` after that run, with its passes counted. Only a lopsided loss takes a step."""
    problem, is_lopsided = method.problem, survey_of(method.problem).is_lopsided
    working = dataclasses.replace(
        least_squares(problem), scale=1 / problem.stiffness(problem.weights)
    )
    plain = dataclasses.replace(method, problem=working, ridge=None, unbounded=0.0)

    def step(old: _Warming) -> _Warming:
        new = advance(plain, old.latest)
        is_usable = jnp.isfinite(problem.value(new.iterate.predictions))
        return _Warming(new, select(is_usable, new, old.usable))

    def unfinished(warming: _Warming) -> Array:
        latest = warming.latest
        has_steps = latest.iteration < _MAX_STEPS + _MAX_STEPS_A_RANK * method.rank
        return is_lopsided & has_steps & (latest.stationarity > _CLOSE) & ~latest.futile

    def under(problem: Problem, other: GaussNewtonState) -> GaussNewtonState:
        at, ridge = other.iterate, state.iterate.ridge
        iterate = iterate_at(problem, at.factors, at.predictions, ridge, state.stationarity)
        return other.replace(iterate=iterate, iteration=state.iteration, futile=state.futile)

    last = lax.while_loop(unfinished, step, _Warming(under(working, state), state))
    return under(problem, last.usable).replace(passes=last.latest.passes)
