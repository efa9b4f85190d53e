"""Variational Bayes for sampled entries: biases, factors, penalties and noise, with no tuning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import kernels
from ..kernels.fork import refuse_if_forked
from ..kernels.precision import full_precision
from ..problems.checks import check_key, check_rank, positive
from ..problems.factors import Factors
from ..problems.operators import Sampling
from ..problems.problem import Problem
from .result import Status, status_names
from .sharding import whole
from .variational_losses import Sites, matched, sites
from .variational_start import components
from .variational_updates import (
    COLS,
    PINNED,
    ROWS,
    Side,
    condition,
    natural,
    refit_noise,
    refit_prior,
)

MAX_SWEEPS, TOLERANCE = 500, 1e-3
_RELAXATION = 1.3  # the means move this many times their step: successive over-relaxation
_FIRST_NOISE = 0.1  # of the variance; starting low keeps weak components from being pruned early
_CALM = 2  # sweeps in a row that must gain less than the tolerance
_POLISH = 20  # sweeps after the noise has fallen below what sums can resolve


class Totals(NamedTuple):
    """Weighted sums over the observations, which no sweep changes."""

    row_counts: Float[Array, " d1"]
    col_counts: Float[Array, " d2"]
    col_squares: Float[Array, " d2"]


class Posterior(NamedTuple):
    """What `variational` returns. Only `factors`, `noise`, `status` and `sweeps` are public."""

    rows: Side
    cols: Side
    noise: Float[Array, " d2"]  # each column's variance; 1 for losses other than the squared one
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    evidence: Float[Array, ""]  # the lower bound for each observation, up to a constant
    divergence: Float[Array, "2"]  # of each side's Gaussians from their priors
    calm: Int[Array, ""]
    totals: Totals

    @property
    def factors(self) -> Factors:
        """The posterior means, of width `rank + 2`: the first two components hold the biases."""
        return Factors(self.rows.mean, self.cols.mean)

    def __repr__(self) -> str:
        return f"Posterior: {status_names(self.status)}; sweeps {self.sweeps}"


def variational(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    max_sweeps: ArrayLike = MAX_SWEEPS,
    tolerance: ArrayLike = TOLERANCE,
) -> Posterior:
    """Fit biases and up to `rank` components to a `completion` or `one_bit` problem.

    A sweep updates a Gaussian for every column, then for every row, and re-estimates their priors
    and the noise. The run ends when sweeps add less than `tolerance` nats for each observation to
    the evidence. A weight counts as that many observations; a loss is a negative log-likelihood.

    >>> from lrr_jax import random_completion, relative_error
    >>> problem, truth = random_completion(jax.random.key(0), (60, 50), 2, 1500, noise=0.1)
    >>> posterior = variational(jax.random.key(1), problem, 5)
    >>> bool(relative_error(posterior.factors, truth) < 0.05)
    True
    """
    if not isinstance(problem.operator, Sampling):
        raise ValueError("variational needs sampled entries: a completion or one_bit problem")
    refuse_if_forked()
    problem = whole(problem)
    shape = (problem.shape[1], 2 * check_rank(rank, problem.shape))
    valid = positive("tolerance", tolerance, or_zero=True) & positive("max_sweeps", max_sweeps)
    start = begin(problem, jax.random.normal(check_key(key), shape, problem.dtype))
    start = start._replace(status=jnp.where(valid, start.status, int(Status.INVALID_INPUT)))
    return advance(start, problem, max_sweeps, tolerance)


@jax.jit
@full_precision
def begin(problem: Problem, directions: Float[Array, "d2 2*rank"]) -> Posterior:
    """Start from the biases, and from the leading components of what they leave."""
    (d1, d2), rank, dtype = problem.shape, directions.shape[1] // 2, problem.dtype
    (rows, cols), weights = _cells(problem), problem.weights
    row_counts, col_counts = _tally(rows, weights, d1), _tally(cols, weights, d2)
    count = col_counts.sum()

    if problem.is_quadratic:
        pulls = weights * problem.values
        squares = _tally(cols, pulls * problem.values, d2)
    else:  # a Newton step from zero
        precisions, shifts, _ = matched(problem, *[jnp.zeros_like(weights)] * 2)
        pulls, squares = shifts * (count / precisions.sum()), col_counts
    col_sums = _tally(cols, pulls, d2)
    offset = col_sums.sum() / count
    col_biases = (col_sums + offset) / (col_counts + 1)
    pulls -= weights * col_biases.at[cols].get(mode="clip")
    row_biases = _tally(rows, pulls, d1) / (row_counts + 1)
    pulls -= weights * row_biases.at[rows].get(mode="clip")
    variance = jnp.maximum(pulls @ pulls / (weights @ weights), _noise_floor(squares, count))
    cells = Sampling(rows, cols, problem.shape)
    (u, v), spreads = components(cells, pulls, (row_counts, col_counts), variance, directions)

    def side(axis: int, biases: Array, centre: ArrayLike, factors: Array) -> Side:
        one, bias = np.eye(rank + 2, dtype=dtype)[[axis, 1 - axis]]
        mean = one[None] + biases[:, None] * bias[None] + jnp.pad(factors, ((0, 0), (2, 0)))
        bias_variance = variance / 4 + jnp.mean((biases - centre) ** 2)
        variances = PINNED * one + bias_variance * bias + jnp.pad(spreads, (2, 0))
        covariance = jnp.zeros((len(mean), (rank + 2) * (rank + 3) // 2), dtype)
        return Side(mean, covariance, one + centre * bias, jnp.diag(variances))

    status = jnp.where(problem.valid, int(Status.OUT_OF_BUDGET), int(Status.INVALID_INPUT))
    return Posterior(
        rows=side(ROWS, row_biases, 0.0, u),
        cols=side(COLS, col_biases, offset, v),
        noise=jnp.full(d2, _FIRST_NOISE * variance if problem.is_quadratic else 1, dtype),
        status=status.astype(jnp.int32),
        sweeps=jnp.int32(0),
        evidence=jnp.asarray(jnp.finfo(dtype).min),  # finite, for the sake of `jax.debug_infs`
        divergence=jnp.zeros(2, dtype),
        calm=jnp.int32(0),
        totals=Totals(row_counts, col_counts, squares),
    )


@jax.jit
@full_precision
def advance(
    state: Posterior,
    problem: Problem,
    until: ArrayLike,
    tolerance: ArrayLike,
) -> Posterior:
    """Sweep until the run ends or `state.sweeps` reaches `until`."""

    def running(state: Posterior) -> Array:
        return (state.status == int(Status.OUT_OF_BUDGET)) & (state.sweeps < until)

    def step(state: Posterior) -> Posterior:
        new = _sweep(state, problem)
        totals = state.totals
        exact = new.noise.max() < 2 * _noise_floor(totals.col_squares, totals.col_counts.sum())
        small = jnp.abs(new.evidence - state.evidence) < jnp.asarray(tolerance, problem.dtype)
        calm = jnp.where(small | exact, state.calm + 1, 0)
        done = calm >= jnp.where(exact, _POLISH, _CALM).astype(calm.dtype)
        status = jnp.where(done, int(Status.CONVERGED), state.status)
        status = jnp.where(
            jnp.isfinite(new.evidence + new.divergence.sum()), status, int(Status.DIVERGED)
        )
        return new._replace(status=status, sweeps=state.sweeps + 1, calm=calm)

    return lax.while_loop(running, step, state)


@jax.jit
@full_precision
def fold_in(
    problem: Problem, prior_mean: Array, prior_covariance: Array, cols: Side, noise: Array
) -> Side:
    """The Gaussians of `problem`'s rows, given the columns and the rows' prior."""

    def step(_: int, rows: Side) -> Side:
        return _update_rows(problem, sites(problem, rows, cols), rows, cols, noise)[0]

    first = (
        jnp.tile(x, (problem.shape[0], 1)) for x in (prior_mean, kernels.pack(prior_covariance))
    )
    rows = Side(*first, prior_mean, prior_covariance)  # type: ignore[call-arg]
    return lax.fori_loop(0, 1 if problem.is_quadratic else 25, step, rows)


def _cells(problem: Problem) -> tuple[Array, Array]:
    assert isinstance(problem.operator, Sampling)
    return problem.operator.rows, problem.operator.cols


def _tally(index: Array, terms: Array, size: int) -> Array:
    return kernels.spread(index, index, terms, jnp.ones((size, 1), terms.dtype), size)[:, 0]


def _noise_floor(squares: Array, count: Array) -> Array:
    """The least noise variance that sums of squares can resolve in this precision."""
    power = squares.sum() / count
    return 100 * float(jnp.finfo(power.dtype).eps) * jnp.where(power > 0, power, 1)


def _update_rows(
    problem: Problem, terms: Sites, rows: Side, cols: Side, noise: Array
) -> tuple[Side, Array]:
    at, size = _cells(problem), problem.shape[0]
    gram = kernels.spread(*at, terms.precisions, cols.moments / noise[:, None], size)
    return condition(
        rows, gram, kernels.spread(*at, terms.shifts, cols.mean / noise[:, None], size)
    )


def _sweep(state: Posterior, problem: Problem) -> Posterior:
    totals, noise = state.totals, state.noise
    count = totals.col_counts.sum()

    def later(new: Array, first: Array) -> Array:
        """The first sweep starts too far off to overshoot, or to judge the noise by."""
        return jnp.where(state.sweeps > 0, new, first)

    def settle(axis: int, side: Side, log_dets: Array) -> tuple[Side, Array]:
        """Relax the means and refit the prior; also the divergence from it."""
        before, seen = state[:2][axis].mean, (totals[axis] > 0).astype(count.dtype)
        side = side._replace(mean=later(before + _RELAXATION * (side.mean - before), side.mean))
        side = Side(*side[:2], *refit_prior(side, axis, seen / seen.sum()))
        return side, seen @ (log_dets + natural(side)[2]) / 2

    terms = sites(problem, state.rows, state.cols)
    at, size = _cells(problem)[::-1], problem.shape[1]
    gram = kernels.spread(*at, terms.precisions, state.rows.moments, size)
    pull = kernels.spread(*at, terms.shifts, state.rows.mean, size)
    updated = condition(state.cols, gram / noise[:, None], pull / noise[:, None])
    cols, col_divergence = settle(COLS, *updated)

    # The evidence is taken where it needs no pass of its own: here, or before the sweep.
    if problem.is_quadratic:
        fitted = (cols.dual_moments * gram).sum(1)
        errors = totals.col_squares - 2 * (cols.mean * pull).sum(1) + fitted
        errors = jnp.maximum(errors, _noise_floor(totals.col_squares, count) * totals.col_counts)
        noise = later(refit_noise(errors, totals.col_counts), noise)
        cost = (errors / noise + totals.col_counts * jnp.log(noise)).sum() / 2
        cost += state.divergence[ROWS] + col_divergence
    else:
        cost = terms.cost + state.divergence.sum()

    rows, row_divergence = settle(ROWS, *_update_rows(problem, terms, state.rows, cols, noise))
    divergence = jnp.stack([row_divergence, col_divergence])
    return state._replace(
        rows=rows, cols=cols, noise=noise, evidence=-cost / count, divergence=divergence
    )
