"""Runs a solver in the coordinates in which its operator sees all directions alike.

The growing rank and the chosen ridges judge a component by its size in X. That means nothing if the
rows of X are in different units, or nearly cancel, as the coefficients of raw features do.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from jaxtyping import PRNGKeyArray

from ...kernels.compiling import F
from ...problems.checks import check_key
from ...problems.factors import transformed
from ...problems.losses import as_pytree
from ...problems.problem import Problem, check_problem
from ..options import checked_start
from ..result import Result


def whitened(solver: F) -> F:
    """Unless the caller gives a ridge or a constraint, which refer to the caller's coordinates."""
    plain = cast(Callable[..., Result], solver)

    @functools.wraps(solver)
    def run(key: PRNGKeyArray, problem: Problem, *args: Any, **options: Any) -> Result:
        key, problem = check_key(key), check_problem(problem)
        is_free = options.get("ridge") is None and options.get("constraint") is None
        white = problem.operator.whitening(problem.weights) if is_free else None
        if white is None:
            return plain(key, problem, *args, **options)
        if options.get("start") is not None:
            options["start"] = transformed(white.into, checked_start(problem, options["start"]))
        if options.get("metric") is not None:
            options["metric"] = white.carried(as_pytree(options["metric"], "metric"))
        result = plain(key, replace(problem, operator=white.operator), *args, **options)
        return result._replace(factors=transformed(white.back, result.factors))

    return cast(F, run)
