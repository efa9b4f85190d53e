"""Working values: the prediction that each observation would have if it were fitted alone.

Starts and units come from a Newton step from X = 0. That misleads where a loss is singular at zero,
as that of an amplitude is, or much flatter there than at its minimum, as that of a large count is.
Such a problem starts as a generalised linear model does, by least squares on its working values.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact

from ..kernels.compiling import jit
from . import losses
from .arithmetic import conj, ratio, real, square
from .interface import Pick
from .losses import Loss
from .problem import ROUNDING, Problem

_LOPSIDED = 16  # ratio of the slopes on a minimum's two sides; a 90% quantile's loss has 9
_NEAR = 2.0**-10  # of a working value: beside zero, where a guard may hide a singularity
_FAR = 4  # times a working value: far enough to show that a log link is steep even at small counts
_NUDGE = 1 / 16  # of a working value: the step over which the curvature there is measured
_BESIDE = 4  # epsilons from a value, within which a minimum counts as lying at that value
_HEADROOM = 16  # below the largest float, so that the search's end can be probed from beyond
_FADED = 2e-3  # of the fall before it; a parabola keeps 1/9, and a logistic loss under 2e-4


class Survey(NamedTuple):
    """What the loss is like at its minima, in the caller's units. It has no derivative."""

    working_values: Inexact[Array, "n ..."]  # without a minimum, a Newton step from zero
    has_minimum: Bool[Array, "n ..."]
    is_lopsided: Bool[Array, ""]  # whether it is far steeper on one side of them than on the other
    curvature: Float[Array, ""]  # the mean, weighted by their squares


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class _Surveyed(Problem):
    survey: Survey | None = None

    def select(self, pick: Pick) -> Problem:
        return Problem(**_members(self)).select(pick)


def surveyed(problem: Problem) -> Problem:
    """The same problem, which carries its survey so that a solver's stages need not repeat it."""
    if losses.is_regular(problem.loss):
        return problem
    return _Surveyed(**_members(problem), survey=survey_of(problem))


def survey_of(problem: Problem) -> Survey:
    return getattr(problem, "survey", None) or _survey(lax.stop_gradient(problem))


def least_squares(problem: Problem) -> Problem:
    """The squared loss on the working values, with the same operator, weights and scale."""
    if problem.is_quadratic:
        return problem
    values = survey_of(problem).working_values / losses.unit_of(problem.loss)
    return _with_loss(problem, Partial(losses.squared), values)


def for_starting(problem: Problem) -> Problem:
    """A problem that may be expanded at X = 0: this one, unless its loss is lopsided.

    Then it is least squares on the working values, at the loss's curvature there. A robust loss is
    not lopsided, and so keeps its guard against outliers.
    """
    if losses.is_regular(problem.loss):
        return problem
    own, survey = losses.without_units(problem.loss), survey_of(problem)
    loss = Partial(_parabola_or_own, survey.is_lopsided, survey.curvature, own)
    if own is not problem.loss:
        loss = Partial(losses.in_units, loss, losses.unit_of(problem.loss))
    values = jnp.where(survey.is_lopsided, survey.working_values, problem.values)
    return _with_loss(problem, loss, values)


def residual_of(problem: Problem, predictions: Array, otherwise: Array) -> Array:
    """The relative miss of the working values, if the loss's slopes at zero are no yardstick."""
    if losses.is_regular(problem.loss):
        return otherwise
    targets, predictions = least_squares(problem).values, lax.stop_gradient(predictions)
    weights = problem.weights / problem.greatest(problem.weights.max())
    miss, size = (problem.norm(weights * x) for x in (predictions - targets, targets))
    return jnp.where(survey_of(problem).is_lopsided & (size > 0), ratio(miss, size), otherwise)


def _with_loss(problem: Problem, loss: Loss, values: Array) -> Problem:
    """Without the survey of the old loss."""
    return replace(Problem(**_members(problem)), loss=loss, values=values)


def _members(problem: Problem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in fields(Problem)}


def _parabola_or_own(
    is_parabola: Array, curvature: Array, own: Loss, prediction: Array, value: Array
) -> Array:
    parabola = square(jnp.sqrt(curvature) * (prediction - value)) / 2
    # Where it is not wanted, the own loss may have no derivative, and must not pass on a NaN.
    own, prediction, value = jax.tree.map(
        lambda x: jnp.where(is_parabola, lax.stop_gradient(x), x), (own, prediction, value)
    )
    return jnp.where(is_parabola, parabola, own(prediction, value).astype(parabola.dtype))


@jit
def _survey(problem: Problem) -> Survey:
    unit = losses.unit_of(problem.loss)
    found, has_minimum = _minimisers(losses.without_units(problem.loss), problem.values)
    counts = has_minimum & (problem.weights > 0)
    lowest = jnp.where(counts, found / unit, 0)
    multiples = jnp.array([0, _NEAR, 2, _FAR, 1 + _NUDGE], lowest.dtype)
    *probes, beside = jax.vmap(lambda x: problem.slopes(x * lowest))(multiples)

    def total(terms: Array) -> Array:
        return problem.total(jnp.where(counts, terms, 0).sum())

    at_zero, near, mirrored, far = (total(abs(x)) for x in probes)
    is_even = (jnp.maximum(at_zero, near) <= _LOPSIDED * mirrored) & (far <= _LOPSIDED * near)

    largest = problem.greatest(abs(lowest).max())
    along = ratio(lowest, largest)
    rise = real(conj(along) * beside) / _NUDGE
    energy = total(problem.scale * problem.weights * square(along))
    curvature = total(jnp.where(jnp.isfinite(rise), rise, 0)) / energy / largest / unit / unit
    is_curved = (curvature > 0) & (curvature < jnp.inf)
    return Survey(found, has_minimum, ~is_even, jnp.where(is_curved, curvature, 1))


def _minimisers(loss: Loss, values: Array) -> tuple[Array, Array]:
    flat, function = values.ravel(), getattr(loss, "func", None)
    if function is losses.poisson_loss:
        found, has_minimum = jnp.log(flat), flat > 0
    elif losses.is_regular(loss):
        found, has_minimum = flat, jnp.full(flat.shape, function is not losses.sign_loss)
    else:
        found, has_minimum = jax.vmap(partial(_search, loss))(flat)
    found = jnp.where(has_minimum, found, jax.vmap(partial(_newton_step, loss))(flat))
    return found.reshape(values.shape), has_minimum.reshape(values.shape)


def _newton_step(loss: Loss, value: Array) -> Array:
    """From zero. A loss without curvature there, such as the hinge, steps to the value."""
    zero = jnp.zeros_like(value)
    curvature = losses.second_derivative(loss, zero, value)
    step = -losses.slope(loss, zero, value) / curvature
    return jnp.where((curvature > 0) & jnp.isfinite(step), step, value)


def _search(loss: Loss, value: Array) -> tuple[Array, Bool[Array, ""]]:
    """One value's minimiser, by bisection; if complex, on the line through zero and the value."""
    is_complex = jnp.iscomplexobj(value)
    direction = jnp.where(value == 0, 1, jnp.sign(value)) if is_complex else 1
    anchor, limits = abs(value) if is_complex else value, jnp.finfo(value.dtype)
    probe = jax.value_and_grad(lambda x: loss(x * direction, value))

    # Most losses have their minimum at the value, and need no search.
    gap = _BESIDE * limits.eps * abs(anchor) + limits.tiny**0.5
    (_, at_anchor, _), (left, _, right) = jax.vmap(probe)(
        anchor + gap * jnp.arange(-1, 2.0, dtype=gap.dtype)
    )
    is_at_anchor = (left < 0) & (right > 0)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        x = _float_at(middle, anchor.dtype)
        height, slope = probe(x)
        # Outside the loss's domain, or on a plateau, the way to the minimum is towards the value.
        is_guide = (abs(slope) > 0) & ~jnp.isnan(height) & ~(height > at_anchor)
        is_beyond = jnp.where(is_guide, slope > 0, x > anchor)
        return jnp.where(is_beyond, low, middle), jnp.where(is_beyond, middle, high)

    end = jnp.where(is_at_anchor, 0, _place_of(jnp.asarray(limits.max / _HEADROOM, anchor.dtype)))
    bounds = lax.while_loop(lambda x: x[0] + 1 < x[1], halve, (-end, end))
    low, high = (_float_at(x, anchor.dtype) for x in bounds)
    found = jnp.where(is_at_anchor, anchor, jnp.clip(anchor, low, high))

    # A loss that falls for ever also ends the search, where its slope is lost in rounding.
    reach = abs(found) + abs(anchor)
    reach = jnp.where(reach > gap, reach, 1)
    back = jnp.where(found < 0, reach, -reach)
    heights, _ = jax.vmap(probe)(found + back * jnp.array([0, -1, 1, 3 / 4, 1 / 4], back.dtype))
    beyond, before, early, late = heights[1:] - heights[0]
    rounding = ROUNDING * limits.eps * abs(heights[0])
    fades = (early <= rounding) | (abs(late) + rounding < _FADED * early)
    rises = ~(beyond <= 0) & ~(before <= 0) & ~fades  # NaN is the edge of the domain, and a rise
    return found * direction, is_at_anchor | rises


def _place_of(x: Array) -> Array:
    """The number of floats from zero up to a positive one, which is what its bits spell."""
    return lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")


def _float_at(place: Array, dtype: jnp.dtype) -> Array:
    """Its inverse, for either sign. Halving places finds a float of any size in 32 or 64 steps."""
    return jnp.sign(place).astype(dtype) * lax.bitcast_convert_type(abs(place), dtype)
