"""Any loss, read as a negative log-likelihood and averaged by Gauss-Hermite quadrature."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .... import kernels
from ....problems.losses import is_regular
from ....problems.problem import Problem
from ....problems.working_values import for_starting, least_squares
from ..cells import cells_of, tally
from ..gaussians import ROWS, Gaussians
from .likelihood import Likelihood, Sites

_LEAST_SQUARED_REACH = 1e-3  # keeps the nodes apart where a prediction is certain
_SLACK = 1.0  # nats for each observation, by which the prior and the relaxation may raise a loss
_SHORTEST = 2.0**-20  # share of a move, below which halving gives up


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quadrature(Likelihood):
    """p(y | x) = exp(-loss(x, y)), for the problem's own loss."""

    # Each value's loss at its working value. Counted from there, a large count's loss is small
    # enough for float32 to show a sweep's gain.
    lowest: Float[Array, " n"] | None = None

    @classmethod
    def of(cls, problem: Problem, noise: Array, counts: Array) -> Self:
        if is_regular(problem.loss):
            return cls(noise)
        lowest = problem.losses(least_squares(problem).values)
        return cls(noise, jnp.where(jnp.isfinite(lowest), lowest, 0))

    def sites(self, problem: Problem, rows: Gaussians, cols: Gaussians) -> Sites:
        """A steep loss would magnify the rounding of `E[x^2] - E[x]^2`, which this avoids."""
        if is_regular(problem.loss):
            return super().sites(problem, rows, cols)
        cells = cells_of(problem)
        sample = partial(kernels.sample, cells.rows, cells.cols)
        row_spread, col_spread = (x._replace(mean=0 * x.mean) for x in (rows, cols))
        row_means = rows._replace(covariance=0 * rows.covariance)
        variance = sample(row_spread.moments, cols.dual_moments)
        variance += sample(row_means.moments, col_spread.dual_moments)
        return self._averaged(problem, sample(rows.mean, cols.mean), variance)

    def match(self, problem: Problem, mean: Array, square: Array) -> Sites:
        return self._averaged(problem, mean, square - mean**2)

    def _averaged(self, problem: Problem, mean: Array, variance: Array) -> Sites:
        """Each site has the loss's slope and curvature, averaged over its prediction.

        The three-point rule has nodes at 0 and +-sqrt(3) deviations, with weights 4/6 and 1/6.
        """
        reach = jnp.sqrt(3 * jnp.maximum(variance, 0) + _LEAST_SQUARED_REACH)
        evaluate = jax.vmap(jax.value_and_grad(problem.loss))
        loss_below, slope_below = evaluate(mean - reach, problem.values)
        loss_at_mean, slope_at_mean = evaluate(mean, problem.values)
        loss_above, slope_above = evaluate(mean + reach, problem.values)
        loss = (loss_below + 4 * loss_at_mean + loss_above) / 6
        loss = loss if self.lowest is None else loss - self.lowest
        slope = (slope_below + 4 * slope_at_mean + slope_above) / 6
        # A secant, unlike the second derivative at the nodes, cannot miss a bend between them.
        curvature = jnp.maximum((slope_above - slope_below) / (2 * reach), 0)
        weights = problem.weights
        return Sites(weights * curvature, weights * (curvature * mean - slope), weights @ loss)

    def guarded(
        self, problem: Problem, side: int, other: Gaussians, before: Array, after: Array
    ) -> Array:
        """Halve the move of each row, or column, while it raises that line's loss by much.

        A site knows the loss only near its prediction, and so may send a log rate far too high.
        """
        if is_regular(problem.loss):
            return after
        cells = cells_of(problem)
        lines, across = (cells.rows, cells.cols) if side == ROWS else (cells.cols, cells.rows)
        old, new = (kernels.sample(lines, across, x, other.mean) for x in (before, after))
        problem, old, new = lax.stop_gradient((problem, old, new))
        allowed = problem.losses(old) + _SLACK

        def overshoots(lengths: Array) -> Array:
            moved = old + lengths.at[lines].get(mode="clip") * (new - old)
            excess = problem.weights * (problem.losses(moved) - allowed)
            excess = tally(problem, side, jnp.where(problem.weights > 0, excess, 0))
            return ~(excess <= 0) & (lengths > _SHORTEST)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            lengths, too_long = search
            lengths = jnp.where(too_long, lengths / 2, lengths)
            return lengths, overshoots(lengths)

        whole = jnp.ones(len(before), before.dtype)
        lengths, _ = lax.while_loop(lambda x: x[1].any(), halve, (whole, overshoots(whole)))
        return after - (1 - lengths[:, None]) * (after - before)

    def working_values(self, problem: Problem) -> tuple[Array, Array]:
        """A Newton step from zero would take a large count for its own logarithm."""
        return super().working_values(for_starting(problem))
