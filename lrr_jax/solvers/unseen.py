"""Parts of a matrix that the observations do not see, such as a spike on an unobserved entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ..problems.factors import Factors, Spectrum, ratio
from ..problems.problem import Problem

# Observed energy over that of a typical matrix of the same norm: under the first a part is unseen,
# and over the second it is seen, however loud the noise.
_UNSEEN, _SEEN = 1e-4, 0.1
_MAX_STEPS = 50


class _Search(NamedTuple):
    part: Array
    gradient: Array
    direction: Array
    steps: Array


def unseen_part(
    problem: Problem, matrix: Spectrum, *, least: ArrayLike, noise: ArrayLike
) -> tuple[Bool[Array, ""], Array]:
    """Whether `matrix` has an unseen part of norm `least` or more, and its core M.

    The part is `left @ M @ right.T`, and its observed energy, the predictions' squared norm, is
    negligible, or below `noise`. Conjugate gradients lower that energy from M = diag(values).
    They take away only what is seen, so most matrices fall below `least` in a step or two.
    """
    left, values, right = matrix
    gains = (problem.weights > 0).astype(problem.dtype)
    typical = problem.stiffness(gains)

    def normal(core: Array) -> Array:
        back = problem.operator.normal(Factors(left @ core, right), gains, jnp.zeros_like(gains))[1]
        return problem.total(left.T @ back.times(right)) / typical

    def large(search: _Search) -> Array:
        return jnp.linalg.norm(search.part) > least

    def unseen(search: _Search) -> Array:
        size = jnp.sum(search.part**2)
        limit = jnp.clip(noise / typical, _UNSEEN * size, _SEEN * size)
        return jnp.vdot(search.part, search.gradient) <= limit

    def step(search: _Search) -> _Search:
        product, size = normal(search.direction), jnp.sum(search.gradient**2)
        length = ratio(size, jnp.vdot(search.direction, product))
        gradient = search.gradient - length * product
        direction = gradient + ratio(jnp.sum(gradient**2), size) * search.direction
        return _Search(
            search.part - length * search.direction, gradient, direction, search.steps + 1
        )

    gradient = normal(jnp.diag(values))
    search = lax.while_loop(
        lambda search: large(search) & ~unseen(search) & (search.steps < _MAX_STEPS),
        step,
        _Search(jnp.diag(values), gradient, gradient, jnp.int32(0)),
    )
    return large(search) & unseen(search), search.part
