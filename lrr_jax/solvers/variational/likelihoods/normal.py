"""Numbers with normal noise, at a level that each column has for itself."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ....problems.problem import Problem
from ..cells import tally
from ..gaussians import COLS, Gaussians
from .likelihood import RESOLUTION, ColumnUpdate, Likelihood, Sites

_FIRST_NOISE = 0.1  # of the variance; starting low keeps weak components from being pruned early
_AT_THE_FLOOR = 2  # noise within this factor of the floor counts as none
_CLEAR_OF_THE_FLOOR = 20  # from this factor on, rounding hardly moves a noise level
_LEAST_DISPERSION = 1e-6  # of the columns' noise levels: in effect they share one
_MOST_DISPERSION = 1  # leaves the common level the weight of two observations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Normal(Likelihood):
    """y ~ N(x, noise[column])."""

    squares: Float[Array, " d2"]  # each column's weighted sum of y^2
    floor: Float[Array, ""]  # the least noise variance

    fold_in_steps: ClassVar[int] = 1  # the sites are exact

    @classmethod
    def of(cls, problem: Problem, noise: Array, counts: Float[Array, " d2"]) -> Self:
        terms = problem.weights * problem.values * problem.values
        squares = tally(problem, COLS, terms)
        return cls(noise, squares, noise_floor(squares, counts))

    def match(self, problem: Problem, mean: Array, square: Array) -> Sites:
        return _exact_sites(problem)

    def sites(self, problem: Problem, rows: Gaussians, cols: Gaussians) -> Sites:
        """They do not depend on the predictions, which saves two passes."""
        return _exact_sites(problem)

    def refit(self, problem: Problem, update: ColumnUpdate) -> tuple[Self, Float[Array, ""]]:
        """The message already holds the sums in E (y - u'v)^2 = y^2 - 2 y E[u'v] + E[(u'v)^2]."""
        cols, counts = update.after.gaussians, update.after.counts
        errors = self.squares - self.noise * update.message.explained(cols)
        errors = jnp.maximum(errors, self._least_noise(errors.sum() / counts.sum()) * counts)
        noise = jnp.where(update.is_first, self.noise, self._pooled(errors, counts))
        loss = (errors / noise + counts * jnp.log(noise)).sum() / 2
        return replace(self, noise=noise), loss + update.after.divergence

    def _least_noise(self, common: Array) -> Array:
        """The floor of a column's noise, which only all columns together may take to rounding.

        A column that others determine, such as a total, would get there alone. Its rounding errors
        would then swamp the evidence, and its precision that of the other columns in each row.
        """
        return jnp.clip(common, self.floor, _CLEAR_OF_THE_FLOOR * self.floor)

    def _pooled(self, errors: Array, counts: Array) -> Array:
        return pooled_noise(errors, counts)

    def working_values(self, problem: Problem) -> tuple[Array, Array]:
        return problem.weights * problem.values, self.floor

    def started(self, variance: Array) -> Self:
        return replace(self, noise=jnp.full_like(self.noise, _FIRST_NOISE * variance))

    def is_exact(self) -> Bool[Array, ""]:
        return self.noise.max() < _AT_THE_FLOOR * self.floor


def _exact_sites(problem: Problem) -> Sites:
    """The loss is left at zero, as `refit` finds it from the message."""
    return Sites(problem.weights, problem.weights * problem.values, jnp.zeros((), problem.dtype))


def noise_floor(squares: Float[Array, " d2"], counts: Float[Array, " d2"]) -> Float[Array, ""]:
    """The least noise variance that these sums of squares can resolve in their precision."""
    power = squares.sum(-1) / counts.sum(-1)
    return RESOLUTION * float(jnp.finfo(power.dtype).eps) * jnp.where(power > 0, power, 1)


def pooled_noise(
    errors: Float[Array, " d2"], counts: Float[Array, " d2"], least_strength: ArrayLike = 0.0
) -> Float[Array, " d2"]:
    """Each column's noise variance, drawn to the common one unless they differ by more than chance.

    `errors` are sums of expected squared errors, over `counts` observations. If the true levels
    have a relative variance t, then `errors / common` has a mean of n and a variance of about
    2 n + t n^2. That gives t by moments, and a prior that weighs as much as 2 / t observations.
    """
    seen, total = counts > 0, counts.sum()
    common = errors.sum() / total
    excess = jnp.where(seen, (errors / common - counts) ** 2 / jnp.where(seen, counts, 1) - 2, 0)
    strength = 2 / jnp.clip(excess.sum() / total, _LEAST_DISPERSION, _MOST_DISPERSION)
    strength = jnp.maximum(strength, least_strength)
    return (strength * common + errors) / (strength + counts)
