"""The checks on what every solver is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..problems.checks import described, numeric, owned, positive, require
from ..problems.factors import Factors
from ..problems.losses import as_pytree
from ..problems.problem import Problem, check_problem, conform
from .result import default_tolerance

Metric = Callable[[Factors], Any]


class Monitor(NamedTuple):
    """The caller's say in the loop, as it crosses `jit`."""

    tolerance: ArrayLike  # what the status is judged by
    stops: ArrayLike | None  # before the budget is spent; None runs a scan, which has a gradient
    metric: Metric | None
    valid: ArrayLike


def monitor(problem: Problem, tolerance: ArrayLike | None, metric: Metric | None) -> Monitor:
    default = default_tolerance(check_problem(problem).dtype)
    tolerance = default if tolerance is None else tolerance
    valid = positive("tolerance", tolerance, or_zero=True)
    metric = as_pytree(metric, "metric")
    given = numeric("tolerance", tolerance, 0).astype(problem.dtype)
    if isinstance(given, jax.core.Tracer):
        return Monitor(jnp.where(given > 0, given, default), given > 0, metric, valid)
    if tolerance == 0:
        return Monitor(default, None, metric, valid)
    return Monitor(given, True, metric, valid)


def checked_start(problem: Problem, start: Factors) -> Factors:
    """Raises on a concrete start that is of no use; the loop reports a traced one."""
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be Factors(u, v), as from initialize, not {described(start)}")
    u, v = (numeric("each factor of start", x, 2) for x in owned(start))
    for x in (u, v):
        require(abs(x) < jnp.inf, "start must be finite", x)
    stuck = ~(u != 0).any() & ~(v != 0).any()
    if not isinstance(stuck, jax.core.Tracer) and stuck:
        require(problem.values == 0, "start is all zeros, a saddle point; use initialize")
    return conform(problem, Factors(u, v))
