"""Checks that keep a status honest: kinks, runaway factors, and whether a fit is determined."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ..problems.arithmetic import dagger, dot, ratio, real, square
from ..problems.factors import Factors, mixed, present, spectrum
from ..problems.problem import Problem
from ..problems.working_values import survey_of
from .result import FITTED, default_tolerance
from .unseen import unseen_part

_REACH = 300  # tolerances over which a curvature must hold, before it may vouch for stationarity
_RUNAWAY = 0.5  # the share of X's norm that, if unseen, means that the factors ran away
# A part is unseen if it explains less than this many components that are fitted to noise. Spikes
# explain 1 to 10 times as much, and the real parts of heavy-tailed matrices thousands of times.
_NOISE_FITS = 20
_HIDDEN = 0.2  # the same for one component among others of norm 1, which makes a fit ambiguous
_INVOLVED = 0.1  # of the largest: a row with this much of an unseen part's energy is named


def fitted(problem: Problem, predictions: Array) -> Bool[Array, ""]:
    """Whether the loss of each observation that counts has its minimum at the prediction."""
    seen = problem.weights > 0
    largest = problem.greatest(jnp.where(seen, abs(predictions), 0).max())
    margin = FITTED * default_tolerance(problem.dtype) * largest
    margin = jnp.maximum(margin, jnp.finfo(problem.dtype).eps ** 2)  # for data that are all zero

    def rises(direction: Array) -> Array:
        moved = predictions + direction * margin
        rising = real(problem.loss_slopes(moved) / direction) > 0
        if not problem.is_smooth:  # the margin may reach beyond the loss's domain
            rising |= ~(problem.losses(moved) <= problem.losses(predictions))
        return (~seen | rising).all()

    directions = [1, -1, 1j, -1j] if jnp.iscomplexobj(predictions) else [1, -1]
    return ~problem.greatest(~lax.map(rises, jnp.array(directions, predictions.dtype)).all())


def sharpness(problem: Problem, predictions: Array, tolerance: ArrayLike) -> Array:
    """By what factor kinks inflate the loss's curvature: 1 if it is smooth.

    Stationarity is a gradient over a curvature. At a kink, as of the l1 loss, the curvature is
    unbounded, and any gradient would pass. But over a distance h it is about the slope over h.
    """
    curvatures = problem.curvatures(predictions)
    seen = jnp.where(problem.weights > 0, predictions, 0)
    typical = ratio(problem.norm(seen) ** 2, problem.total(abs(seen).sum()))
    reach = jnp.minimum(_REACH * tolerance, 1) * typical
    survey = survey_of(problem)  # a singularity at zero is no kink, if the minimum lies off it
    is_steep = survey.is_lopsided & (real(survey.working_values) > 0)
    reach = jnp.where(is_steep, jnp.minimum(reach, abs(predictions) / 4), reach)
    slopes = jnp.maximum(*(abs(problem.slopes(predictions + x)) for x in (-reach, reach)))
    kinked = (slopes > 0) & (curvatures * reach > 2 * slopes)
    blunt = jnp.where(kinked, slopes / reach, curvatures)
    return jnp.fmax(problem.total(curvatures.sum()) / problem.total(blunt.sum()), 1)


class Misfit(NamedTuple):
    """What the loss says of some predictions."""

    fitted: Bool[Array, ""]
    variance: Array  # of the noise, were the misses noise
    separated: Bool[Array, ""]


def misfit_of(problem: Problem, predictions: Array) -> Misfit:
    curvatures, slopes = problem.curvatures(predictions), problem.slopes(predictions)
    variance = problem.total(
        dot(slopes, ratio(slopes, curvatures.astype(slopes.dtype)))
    )  # a square may underflow
    variance /= problem.total(curvatures.sum())
    separated = jnp.array(False) if problem.is_quadratic else _separated(problem, predictions)
    return Misfit(fitted(problem, predictions), variance, separated)


class Findings(NamedTuple):
    ran_away: Bool[Array, ""]  # the factors have grown where no observation holds them
    rank: Array  # which a spare component does not raise if it has vanished
    hidden_rows: Bool[Array, " d1"]  # where it has not, and sits on unobserved entries alone
    hidden_cols: Bool[Array, " d2"]


def examine(problem: Problem, factors: Factors, misfit: Misfit) -> Findings:
    """Look for a large unseen part of the matrix, and for an unseen component of any size."""
    matrix = spectrum(factors)
    size = jnp.linalg.norm(matrix.values)
    dtype = problem.real_dtype
    kept = present(matrix.values).astype(dtype)
    noise = _NOISE_FITS * misfit.variance * sum(d**0.5 for d in problem.shape) ** 2
    searches = (
        jnp.stack([ratio(matrix.values, size), kept]),
        jnp.array([_RUNAWAY, _HIDDEN], dtype),
        jnp.array([ratio(noise, size**2), 0], dtype),
    )
    (away, hidden), (_, core) = lax.map(lambda x: unseen_part(problem, matrix, *x), searches)
    parts = mixed(matrix.left, core), mixed(matrix.right, dagger(core))
    energies = (square(x).sum(1) for x in parts)
    rows, cols = (hidden & (energy > _INVOLVED * energy.max()) for energy in energies)
    return Findings(away | misfit.separated, kept.sum().astype(jnp.int32), rows, cols)


def noise_of(problem: Problem, variance: Array, rank: Array) -> Array:
    """The noise's deviation, given that a fit of this rank has taken up a part of it."""
    factor = inflation(problem, rank)
    return jnp.sqrt(jnp.where(factor < jnp.inf, variance, 1) * factor)


def inflation(problem: Problem, rank: Array) -> Array:
    """N / (N - p) for p unknowns, which is infinite if they leave no degree of freedom."""
    left = problem.count - problem.unknowns(rank.astype(problem.real_dtype))
    return jnp.where(left > 0, problem.count / jnp.maximum(left, 1), jnp.inf)


def _separated(problem: Problem, predictions: Array) -> Bool[Array, ""]:
    """Whether doubling some row or column would lower some losses and raise none, as with signs."""

    def in_each_line(flags: Array) -> Array:
        terms = (flags & (problem.weights > 0)).astype(problem.real_dtype)
        return jnp.vstack(problem.line_sums(terms)) > 0

    doubled, here = lax.map(problem.losses, jnp.stack([2 * predictions, predictions]))
    change = doubled - here
    return (in_each_line(change < 0) & ~in_each_line(~(change <= 0))).any()
