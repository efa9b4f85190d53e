"""The sweep of variational Bayes, written against the `Likelihood` and `Prior` interfaces alone.

It is coordinate ascent on the evidence lower bound,

    -(expected loss + KL(rows || their prior) + KL(columns || their prior)).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ...kernels.precision import full_precision
from ...problems.problem import Problem
from ..result import Status
from .gaussians import COLS, ROWS, Gaussians, Message
from .likelihoods.likelihood import ColumnUpdate, Likelihood
from .posterior import Posterior
from .priors.prior import Prior, Side

State = TypeVar("State")  # with a `status` and a count of `sweeps`

CALM_SWEEPS = 2  # in a row must gain less than the tolerance; one alone may be a pause
_POLISH_SWEEPS = 20  # after the noise has fallen below what sums can resolve


@full_precision
def sweep(state: Posterior, problem: Problem, tolerance: ArrayLike) -> Posterior:
    """Update the columns and their prior, then the likelihood, then the rows and their prior."""
    rows, cols, likelihood = state.rows, state.cols, state.likelihood
    is_first = state.sweeps == 0

    sites = likelihood.sites(problem, rows.gaussians, cols.gaussians)
    message = likelihood.to_cols(problem, sites, rows.gaussians)
    guard = partial(likelihood.guarded, problem, COLS, rows.gaussians)
    cols = _updated(cols, message, state.relaxation, is_first, guard)

    update = ColumnUpdate(sites, message, before=state.cols, after=cols, is_first=is_first)
    likelihood, cost = likelihood.refit(problem, update)
    evidence = -(cost + rows.divergence) / cols.counts.sum()

    message = likelihood.to_rows(problem, sites, cols.gaussians)
    guard = partial(likelihood.guarded, problem, ROWS, cols.gaussians)
    rows = _updated(rows, message, state.relaxation, is_first, guard)
    likelihood = likelihood.refit_rows(problem, message, rows)

    new = state._replace(rows=rows, cols=cols, likelihood=likelihood, evidence=evidence)
    return _judged(new, evidence - state.evidence, tolerance)


def _updated(
    side: Side,
    message: Message,
    relaxation: Array,
    is_first: Bool[Array, ""],
    guard: Callable[[Array, Array], Array],
) -> Side:
    """Condition on the message, overshoot except from the far-off start, and refit the prior."""
    gaussians, summary = side.prior.condition(message)
    before = side.gaussians.mean
    relaxed = before + relaxation * (gaussians.mean - before)
    after = guard(before, jnp.where(is_first, gaussians.mean, relaxed))
    gaussians = gaussians._replace(mean=after)
    prior, divergence = side.prior.refit(gaussians, summary, side.counts)
    return Side(gaussians, prior, side.counts, divergence)


def _judged(state: Posterior, gain: Array, tolerance: ArrayLike) -> Posterior:
    """`state`, with the sweep that changed its evidence by `gain` counted and its status set."""
    exact = state.likelihood.is_exact()
    is_calm = exact | (jnp.abs(gain) < jnp.asarray(tolerance, gain.dtype))
    calm_sweeps = jnp.where(is_calm, state.calm_sweeps + 1, 0)
    converged = jnp.where(exact, calm_sweeps >= _POLISH_SWEEPS, calm_sweeps >= CALM_SWEEPS)
    status = sweep_status(converged, state.evidence + state.rows.divergence + state.cols.divergence)
    status = jnp.where(state.status == int(Status.INVALID_INPUT), state.status, status)
    return state._replace(status=status, sweeps=state.sweeps + 1, calm_sweeps=calm_sweeps)


def sweep_status(converged: Bool[Array, ""], witness: Array) -> Array:
    """`witness` is a number that is finite only if the whole state is."""
    status = jnp.where(converged, int(Status.CONVERGED), int(Status.OUT_OF_BUDGET))
    return jnp.where(jnp.isfinite(witness), status, int(Status.DIVERGED))


def repeat(step: Callable[[State], State], state: State, until: ArrayLike) -> State:
    """Take steps until the run ends or `state.sweeps` reaches `until`."""

    def is_running(state: Any) -> Array:
        return (state.status == int(Status.OUT_OF_BUDGET)) & (state.sweeps < until)

    return lax.while_loop(is_running, step, state)


@full_precision
def fold_in(problem: Problem, likelihood: Likelihood, prior: Prior, cols: Gaussians) -> Gaussians:
    """The Gaussians of `problem`'s rows, with their prior, the columns and the likelihood fixed."""

    def step(_: int, rows: Gaussians) -> Gaussians:
        sites = likelihood.sites(problem, rows, cols)
        rows, _summary = prior.condition(likelihood.to_rows(problem, sites, cols))
        return rows

    def nothing(like: Array) -> Array:
        return jnp.zeros((problem.shape[0], like.shape[1]), like.dtype)

    unobserved, _summary = prior.condition(Message(nothing(cols.covariance), nothing(cols.mean)))
    return lax.fori_loop(0, likelihood.fold_in_steps, step, unobserved)
