"""The checks on what every solver is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..problems.checks import described, numeric, owned, positive, require
from ..problems.constraints import Constraint, checked_constraint, contains
from ..problems.factors import Factors
from ..problems.problem import Problem, check_problem, conform
from .result import default_tolerance

Metric = Callable[[Factors], Any]


class Stopping(NamedTuple):
    """When a run ends, in a form that crosses `jit`."""

    tolerance: ArrayLike  # what the status is judged by
    early: ArrayLike | None  # whether before the budget is spent; None is a scan, with a gradient
    valid: ArrayLike  # false if a traced option failed its check

    def requiring(self, valid: ArrayLike) -> "Stopping":
        return self._replace(valid=self.valid & valid)  # type: ignore[operator]


def checked_stopping(problem: Problem, tolerance: ArrayLike | None) -> Stopping:
    dtype = check_problem(problem).real_dtype
    default = default_tolerance(dtype)
    tolerance = default if tolerance is None else tolerance
    valid = positive("tolerance", tolerance, or_zero=True)
    given = numeric("tolerance", tolerance, 0).astype(dtype)
    if isinstance(given, jax.core.Tracer):
        return Stopping(jnp.where(given > 0, given, default), given > 0, valid)
    if tolerance == 0:
        return Stopping(default, None, valid)
    return Stopping(given, True, valid)


def checked_start(
    problem: Problem, start: Factors, constraint: Constraint | None = None
) -> Factors:
    """Raises on a concrete start that is of no use; the loop reports a traced one."""
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be Factors(u, v), as from initialize, not {described(start)}")
    u, v = (numeric("each factor of start", x, 2, or_complex=True) for x in owned(start))
    for x in (u, v):
        require(abs(x) < jnp.inf, "start must be finite", x)
    stuck = ~(u != 0).any() & ~(v != 0).any()
    if not isinstance(stuck, jax.core.Tracer) and stuck:
        require(problem.values == 0, "start is all zeros, a saddle point; use initialize")
    start = conform(problem, jax.device_put(Factors(u, v)))
    if constraint is not None:
        checked_constraint(problem, constraint, start.u.shape[1])
        message = "start lies outside the constraint; initialize(..., constraint=) gives one inside"
        if (
            inside := require(contains(*jax.lax.stop_gradient((constraint, start))), message)
        ) is not True:
            start = jax.tree.map(lambda x: jnp.where(inside, x, jnp.nan), start)
    if problem.psd and require(u == v, "the matrix is PSD, so start must have v = u") is not True:
        return Factors(jnp.where((u == v).all(), start.u, jnp.nan), start.v)
    return start
