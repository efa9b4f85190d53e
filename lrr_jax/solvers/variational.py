"""Variational Bayes for sampled entries: biases, factors, penalties and noise, with no tuning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import kernels
from ..problems.checks import check_rank, require
from ..problems.factors import Factors
from ..problems.operators import Sampling
from ..problems.problem import Problem
from .result import Status
from .variational_updates import (
    COLS,
    PINNED,
    ROWS,
    Side,
    condition,
    refit_noise,
    refit_prior,
    tilt,
    trace_weights,
)
import os

E = lambda k, d: float(os.environ.get(k, d))
_POWER_STEPS = int(E("PW", 3))
_FIRST_NOISE = E(
    "FN", 0.1
)  # of the variance; starting low keeps weak components from being pruned early
MAX_SWEEPS, TOLERANCE = 200, 1e-5
RELAXATION = 1.3  # successive over-relaxation of the means
_HOLD = int(E("HOLD", 1))
_CALM = int(E("CALM", 2))


class Posterior(NamedTuple):
    """What `variational` returns. Only `factors`, `noise`, `status` and `sweeps` are public."""

    rows: Side
    cols: Side
    noise: Float[Array, " d2"]  # each column's variance; 1 for losses other than the squared one
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    evidence: Float[Array, ""]  # the lower bound for each observation, up to a constant
    calm: Int[Array, ""]  # sweeps in a row that gained less than the tolerance

    @property
    def factors(self) -> Factors:
        """The posterior means, of width `rank + 2`: the first two components hold the biases."""
        return Factors(self.rows.mean, self.cols.mean)


class Totals(NamedTuple):
    """Weighted sums over the observations, which no sweep changes."""

    row_counts: Float[Array, " d1"]
    col_counts: Float[Array, " d2"]
    col_squares: Float[Array, " d2"]


def variational(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    max_sweeps: ArrayLike = 200,
    tolerance: ArrayLike = 1e-5,
) -> Posterior:
    """Fit biases and up to `rank` components to a `completion` or `one_bit` problem.

    A sweep updates a Gaussian for every row, then for every column, and re-estimates their priors
    and the noise. The run ends when sweeps add less than `tolerance` nats for each observation to
    the evidence. A weight counts as that many observations; a loss is a negative log-likelihood.
    """
    if not isinstance(problem.operator, Sampling):
        raise ValueError("variational needs sampled entries: a completion or one_bit problem")
    shape = (problem.shape[1], check_rank(rank, problem.shape))
    valid = require(jnp.asarray(tolerance) >= 0, "tolerance must not be negative")
    valid &= require(jnp.asarray(max_sweeps) >= 1, "max_sweeps must be at least 1")
    start, totals = begin(problem, jax.random.normal(key, shape, problem.dtype))
    start = start._replace(status=jnp.where(valid, start.status, int(Status.INVALID_INPUT)))
    return advance(start, totals, problem, max_sweeps, tolerance, RELAXATION)


@jax.jit
def begin(problem: Problem, directions: Float[Array, "d2 rank"]) -> tuple[Posterior, Totals]:
    """Start from the leading singular vectors, by power steps from random `directions`."""
    (d1, d2), rank, dtype = problem.shape, directions.shape[1], problem.dtype
    rows, cols, weights = problem.operator.rows, problem.operator.cols, problem.weights
    row_counts, col_counts = _tally(rows, weights, d1), _tally(cols, weights, d2)
    totals = Totals(row_counts, col_counts, _tally(cols, weights * problem.values**2, d2))
    count = col_counts.sum()

    if problem.is_quadratic:
        offset = weights @ problem.values / count
        signal = weights * (problem.values - offset)
        variance = signal @ (problem.values - offset) / count
        variance = jnp.where(variance > 0, variance, 1)
        noise = _FIRST_NOISE * variance
    else:
        offset, variance, noise = jnp.zeros((), dtype), jnp.asarray(E("BV", 4), dtype), 1
        signal = -problem.slopes(jnp.zeros_like(weights))

    def power_step(_: int, v: Array) -> Array:
        # Dividing by the counts keeps the busiest rows and columns from taking over.
        u = kernels.spread(rows, cols, signal, v, d1) / (row_counts + count / d1 / 4)[:, None]
        v = kernels.spread(cols, rows, signal, u, d2) / (col_counts + count / d2 / 4)[:, None]
        return jnp.linalg.qr(v)[0]

    v = lax.fori_loop(0, _POWER_STEPS, power_step, directions)
    spread = jnp.sqrt(variance / rank)  # the variance of one factor
    v *= jnp.sqrt(spread * jnp.minimum(col_counts, 1).sum())

    def side(axis: int, factors: Array, bias: ArrayLike) -> Side:
        one, width = np.eye(2, dtype=dtype)[axis], rank + 2
        head = one + bias * (1 - one)
        variances = jnp.append(PINNED * one + variance / 4 * (1 - one), jnp.full(rank, spread))
        return Side(
            jnp.hstack([jnp.tile(head, (len(factors), 1)), factors]),
            jnp.zeros((len(factors), width * (width + 1) // 2), dtype),
            jnp.pad(head, (0, rank)),
            jnp.diag(variances),
        )

    status = jnp.where(problem.valid, int(Status.OUT_OF_BUDGET), int(Status.INVALID_INPUT))
    start = Posterior(
        rows=side(ROWS, jnp.zeros((d1, rank), dtype), 0),
        cols=side(COLS, v, offset),
        noise=jnp.full(d2, noise, dtype),
        status=status.astype(jnp.int32),
        sweeps=jnp.int32(0),
        evidence=jnp.asarray(-jnp.inf, dtype),
        calm=jnp.int32(0),
    )
    return start, totals


@jax.jit
def advance(
    state: Posterior,
    totals: Totals,
    problem: Problem,
    until: ArrayLike,
    tolerance: ArrayLike,
    relaxation: ArrayLike,
) -> Posterior:
    """Sweep until the run ends or `state.sweeps` reaches `until`."""

    def running(state: Posterior) -> Array:
        return (state.status == int(Status.OUT_OF_BUDGET)) & (state.sweeps < until)

    def step(state: Posterior) -> Posterior:
        new = _sweep(state, totals, problem, relaxation)
        gain = new.evidence - state.evidence
        calm = jnp.where(gain < jnp.asarray(tolerance, gain.dtype), state.calm + 1, 0)
        status = jnp.where(calm >= _CALM, int(Status.CONVERGED), state.status)
        status = jnp.where(jnp.isfinite(new.evidence), status, int(Status.DIVERGED))
        return new._replace(status=status, sweeps=state.sweeps + 1, calm=calm)

    return lax.while_loop(running, step, state)


def noise_floor(dtype: jnp.dtype) -> float:
    """The least noise variance, over the mean square, that sums in `dtype` can resolve."""
    return 100 * float(jnp.finfo(dtype).eps)


def _tally(index: Array, terms: Array, size: int) -> Array:
    return kernels.spread(index, index, terms, jnp.ones((size, 1), terms.dtype), size)[:, 0]


def _sweep(state: Posterior, totals: Totals, problem: Problem, relaxation: ArrayLike) -> Posterior:
    at = problem.operator.rows, problem.operator.cols
    sides, noise = [state.rows, state.cols], state.noise
    moments = [side.moments for side in sides]
    count = totals.col_counts.sum()
    settled = state.sweeps >= _HOLD
    overshoot = jnp.where(state.sweeps > 0, relaxation - 1, 0).astype(noise.dtype)
    divergence = jnp.zeros_like(count)

    for axis, other in (ROWS, COLS), (COLS, ROWS):
        if problem.is_quadratic:
            weights, shifts = problem.weights, problem.weights * problem.values
        else:
            weights, shifts, cost = tilt(problem, tuple(sides), tuple(moments))
        # The noise belongs to the columns: it scales their terms, or their sums.
        before, after = (1 / noise[:, None], 1) if axis == ROWS else (1, 1 / noise[:, None])
        size = problem.shape[axis]
        gram = kernels.spread(at[axis], at[other], weights, moments[other] * before, size)
        pull = kernels.spread(at[axis], at[other], shifts, sides[other].mean * before, size)
        side, log_dets = condition(sides[axis], gram * after, pull * after)
        side = side._replace(mean=side.mean + overshoot * (side.mean - sides[axis].mean))
        seen = (totals[axis] > 0).astype(count.dtype)
        divergence += seen @ log_dets / 2
        refitted = refit_prior(side, axis, seen / seen.sum())
        sides[axis] = side._replace(
            prior_mean=jnp.where(settled, refitted.prior_mean, side.prior_mean),
            prior_covariance=jnp.where(settled, refitted.prior_covariance, side.prior_covariance),
        )
        moments[axis] = side.moments

    if problem.is_quadratic:
        doubled = trace_weights(side.mean.shape[1]).astype(count.dtype)
        errors = (
            totals.col_squares - 2 * (side.mean * pull).sum(1) + (moments[COLS] * gram) @ doubled
        )
        power = totals.col_squares.sum() / count
        floor = noise_floor(count.dtype) * jnp.where(power > 0, power, 1)
        errors = jnp.maximum(errors, floor * totals.col_counts)
        refitted = refit_noise(errors, totals.col_counts)
        cost = (errors / refitted + totals.col_counts * jnp.log(refitted)).sum() / 2
        noise = jnp.where(settled, refitted, noise)
    evidence = -(cost + divergence) / count
    return state._replace(rows=sides[ROWS], cols=sides[COLS], noise=noise, evidence=evidence)


@jax.jit
def fold_in(
    problem: Problem, prior_mean: Array, prior_covariance: Array, cols: Side, noise: Array
) -> Side:
    """The Gaussians of `problem`'s rows, given the columns and the rows' prior."""
    at, size = (problem.operator.rows, problem.operator.cols), problem.shape[0]

    def step(_: int, rows: Side) -> Side:
        if problem.is_quadratic:
            weights, shifts = problem.weights, problem.weights * problem.values
        else:
            weights, shifts, _ = tilt(problem, (rows, cols), (rows.moments, cols.moments))
        gram = kernels.spread(*at, weights, cols.moments / noise[:, None], size)
        pull = kernels.spread(*at, shifts, cols.mean / noise[:, None], size)
        return condition(rows, gram, pull)[0]

    first = (jnp.tile(x, (size, 1)) for x in (prior_mean, kernels.pack(prior_covariance)))
    rows = Side(*first, prior_mean, prior_covariance)
    return lax.fori_loop(0, 1 if problem.is_quadratic else 20, step, rows)
