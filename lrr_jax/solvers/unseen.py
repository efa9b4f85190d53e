"""Parts of a matrix that the observations do not see, such as a spike on an unobserved entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..problems.arithmetic import dagger, dot, ratio
from ..problems.factors import Factors, Spectrum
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
    going: Array
    found: Array


def unseen_part(
    problem: Problem, matrix: Spectrum, values: Float[Array, " rank"], least: Array, noise: Array
) -> tuple[Bool[Array, ""], Float[Array, "rank rank"]]:
    """Whether `matrix`, with these singular `values`, has an unseen part of norm `least` or more.

    The part is `left @ M @ dagger(right)`, and M comes second. The squared norm of its
    predictions is negligible or below `noise`. Conjugate gradients lower that energy from
    M = diag(values). They take away only what is seen, so most matrices are below `least` at once.
    """
    gains = (problem.weights > 0).astype(problem.real_dtype)
    typical = problem.stiffness(gains)
    in_use = (values[:, None] > 0) & (values[None] > 0)

    def normal(core: Array) -> Array:
        moved = Factors(matrix.left @ core, matrix.right)
        _, back = problem.operator.normal(moved, gains, jnp.zeros_like(gains))
        product = problem.total(dagger(matrix.left) @ back.times(matrix.right))
        return jnp.where(in_use, product / typical, 0)

    def step(search: _Search) -> _Search:
        product, old = normal(search.direction), dot(search.gradient, search.gradient)
        first = search.steps == 0  # it goes from zero to the start, which so needs no code apart
        length = jnp.where(first, -1, ratio(old, dot(search.direction, product)))
        part, gradient = search.part - length * search.direction, search.gradient - length * product
        momentum = ratio(jnp.where(first, 0, dot(gradient, gradient)), old)
        direction = gradient + momentum * search.direction
        size, energy = dot(part, part), dot(part, gradient)
        large = size > least**2
        unseen = energy <= jnp.clip(noise / typical, _UNSEEN * size, _SEEN * size)
        going = large & ~unseen & (search.steps < _MAX_STEPS)
        return _Search(part, gradient, direction, search.steps + 1, going, large & unseen)

    start, yes = jnp.diag(values).astype(problem.dtype), jnp.array(True)
    zero = jnp.zeros_like(start)
    search = _Search(zero, zero, start, jnp.int32(0), yes, ~yes)
    search = lax.while_loop(lambda search: search.going, step, search)
    return search.found, search.part
