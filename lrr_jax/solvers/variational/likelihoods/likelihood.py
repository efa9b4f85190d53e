"""The interface between the sweep and what the observations are like."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .... import kernels
from ....problems.problem import Problem
from ..cells import cells_of, gathered
from ..gaussians import COLS, ROWS, Gaussians, Message
from ..priors.prior import Side

RESOLUTION = 100  # rounding errors of the mean square, below which a variance means nothing


class Sites(NamedTuple):
    """For each prediction x, a stand-in `precision x^2 / 2 - shift x` for its weighted loss."""

    precisions: Float[Array, " n"]
    shifts: Float[Array, " n"]
    loss: Float[Array, ""]  # the expected weighted loss of this device's observations


class ColumnUpdate(NamedTuple):
    """The first half of a sweep, from which a likelihood learns its parameters."""

    sites: Sites
    message: Message
    before: Side
    after: Side
    is_first: Bool[Array, ""]  # the first sweep starts too far off to learn much from


@dataclass(frozen=True)
class Likelihood(ABC):
    """A pytree of the likelihood's parameters; the observations come with each call.

    A new one is a registered dataclass that defines `match`. It overrides `refit` if it has
    parameters to learn, the messages if they are more than sums over the listed cells,
    `working_values` if a Newton step from zero is a poor start, and `guarded` if a step can
    overshoot by far.
    """

    noise: Float[Array, " d2"]  # divides the sites of each column: its variance, or else 1

    # Rounds of matching and conditioning that settle a new row against fixed columns.
    fold_in_steps: ClassVar[int] = 25

    @classmethod
    def of(cls, problem: Problem, noise: Array, counts: Float[Array, " d2"]) -> Self:
        """The likelihood of this problem. `counts` is the total weight in each column."""
        return cls(noise)

    @abstractmethod
    def match(
        self, problem: Problem, mean: Float[Array, " n"], square: Float[Array, " n"]
    ) -> Sites:
        """The sites for predictions x with `E[x] = mean` and `E[x^2] = square`."""

    def sites(self, problem: Problem, rows: Gaussians, cols: Gaussians) -> Sites:
        """The sites for x = u'v, whose `E[x^2]` is the trace of `E[u u'] E[v v']`."""
        cells = cells_of(problem)
        mean = kernels.sample(cells.rows, cells.cols, rows.mean, cols.mean)
        square = kernels.sample(cells.rows, cells.cols, rows.moments, cols.dual_moments)
        return self.match(problem, mean, square)

    def to_cols(self, problem: Problem, sites: Sites, rows: Gaussians) -> Message:
        """For each column, the sums of `precision E[u u'] / noise` and `shift E[u] / noise`."""
        noise = self.noise[:, None]
        return Message(
            gathered(problem, COLS, sites.precisions, rows.moments) / noise,
            gathered(problem, COLS, sites.shifts, rows.mean) / noise,
        )

    def to_rows(self, problem: Problem, sites: Sites, cols: Gaussians) -> Message:
        """For each row, the sums of `precision E[v v'] / noise` and `shift E[v] / noise`."""
        noise = self.noise[:, None]
        return Message(
            gathered(problem, ROWS, sites.precisions, cols.moments / noise),
            gathered(problem, ROWS, sites.shifts, cols.mean / noise),
        )

    def guarded(
        self, problem: Problem, side: int, other: Gaussians, before: Array, after: Array
    ) -> Float[Array, "d width"]:
        """The new means of one side, held back towards `before` where the sites have misled."""
        return after

    def refit(self, problem: Problem, update: ColumnUpdate) -> tuple[Self, Float[Array, ""]]:
        """The likelihood of greatest evidence, and the expected loss plus the columns' divergence.

        That sum may be taken before the update or after it, wherever it needs no pass of its own.
        """
        return self, problem.total(update.sites.loss) + update.before.divergence

    def refit_rows(self, problem: Problem, message: Message, rows: Side) -> Self:
        """The parameters that belong to the rows, after those have taken in their message."""
        return self

    def working_values(self, problem: Problem) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        """Weighted values that the start fits by least squares, and the least variance to believe.

        They are a Newton step from predictions of zero, at the mean curvature.
        """
        zeros = jnp.zeros_like(problem.weights)
        sites = self.match(problem, zeros, zeros)
        values = sites.shifts * problem.total(problem.weights.sum())
        values /= problem.total(sites.precisions.sum())
        return values, jnp.asarray(RESOLUTION * jnp.finfo(values.dtype).eps)

    def started(self, variance: Float[Array, ""]) -> Self:
        """The parameters for the first sweep, given the variance that the start's biases leave."""
        return self

    def is_exact(self) -> Bool[Array, ""]:
        """Whether the data are fitted to rounding, so that the evidence no longer shows gains."""
        return jnp.array(False)
