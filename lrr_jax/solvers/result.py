"""What a solver returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..problems.factors import Factors


class Status(IntEnum):
    """Why a run ended. Compare `result.status` with these, or call `Status(int(status))`."""

    CONVERGED = 0  # a stationary point, to within the tolerance; see `Result.exact`
    OUT_OF_BUDGET = 1
    DIVERGED = 2  # the factors are the last finite ones
    INVALID_INPUT = 3  # under a trace; concrete input raises instead


class History(NamedTuple):
    """One record for the start and one for each iteration; after the end, the last repeats."""

    objective: Float[Array, " records"]
    passes: Float[Array, " records"]
    metric: Any  # what the caller's `metric(factors)` returned, stacked; None without one


class Result(NamedTuple):
    factors: Factors
    status: Int[Array, ""]
    passes: Float[Array, ""]  # observations read, over N
    iterations: Int[Array, ""]  # outer iterations, so `history` has `iterations + 1` new records
    residual: Float[Array, ""]  # the loss's slopes over those at X = 0: |A(X) - y| / |y| if squared
    history: History

    @property
    def exact(self) -> Bool[Array, ""]:
        """Converged with no residual left, unlike a fit to noisy data or a local minimum."""
        small = self.residual <= 100 * default_tolerance(self.residual.dtype)
        return small & (self.status == int(Status.CONVERGED))


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-10 if dtype == jnp.float64 else 3e-7
