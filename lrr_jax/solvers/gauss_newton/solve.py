"""Recovery with nothing to tune: Gauss-Newton, restarted until it is sure of the minimum."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ...kernels.compiling import rehearse
from ...problems.checks import (
    check_key,
    check_rank,
    numeric,
    owned,
    positive,
    positive_integer,
    require,
)
from ...problems.constraints import Constraint, checked_constraint
from ...problems.factors import Factors
from ...problems.losses import as_pytree
from ...problems.problem import Problem, check_problem
from ..options import Metric, checked_start, checked_stopping
from ..result import Result, Status
from ..stages import compiled, set_up
from ..units import normalised
from .attempt import SearchOptions, Task, first_tally
from .method import checked_rank
from .outliers import find_outliers
from .rank import choose_rank
from .restarts import Search
from .whitening import whitened

_MAX_PASSES = 400_000
_MAX_ATTEMPTS = 16
_ITERATIONS, _ITERATIONS_A_RANK = 200, 20


@whitened
def solve(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int | None = None,
    *,
    start: Factors | None = None,
    constraint: Constraint | None = None,
    robust: bool = False,
    ridge: ArrayLike | None = None,
    max_rank: int | None = None,
    max_attempts: int = _MAX_ATTEMPTS,
    max_iterations: int | None = None,
    max_passes: ArrayLike = _MAX_PASSES,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> Result:
    """The best fit of low rank, with start and method chosen for you.

    The first attempt grows the rank; later ones start at random. It stops at an exact fit, or
    when attempts agree on the lowest objective.

    Args:
        rank: by default that of `start`, or else the number of components that stand clear of the
            noise.
        start: factors for the first attempt.
        constraint: where the factors must lie; one from `lrr.constraints`.
        max_rank: the highest rank to choose. Under `jit` or `vmap` the factors have this many
            columns, by default at most 16, and those beyond `result.rank` are zero.
        robust: whether some of the values may be wrong, by any amount. They are found, left out
            of the fit and flagged in `result.outliers`.
        ridge: adds `ridge / 2 * (|U|^2 + |V|^2)` to the loss; one number, or one for each
            component, strongest first. By default there is none, unless the loss has no minimum,
            as one-bit's, or the fit would follow the noise, as with a rank that is too high.
            `result.ridge` says what was chosen, and 0 asks for the unpenalised fit.
        max_attempts: restarts included, but not the one further run that a chosen ridge takes.
        max_iterations: Gauss-Newton steps in one attempt; by default 200 + 20 * rank.
        max_passes: no step begins after this many passes in all.
        tolerance, metric: as for `svrg`.

    Returns:
        A `Result`. Its history is the best attempt's, and its passes count all attempts.

    >>> import jax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> bool(solve(jax.random.key(1), problem, 1).exact)
    True
    """
    key, problem = check_key(key), check_problem(problem)
    options_at = partial(
        search_options,
        problem,
        constraint=constraint,
        robust=robust,
        ridge=ridge,
        max_attempts=max_attempts,
        max_iterations=max_iterations,
        max_passes=max_passes,
        tolerance=tolerance,
        metric=metric,
    )
    if rank is None and start is not None:
        rank = checked_start(problem, start).u.shape[1]
    if rank is not None:
        if max_rank is not None:
            raise ValueError("max_rank bounds a rank that is chosen; leave out rank and start")
        return _solved(problem, key, start, options_at(rank))

    if ridge is not None and (isinstance(ridge, Sequence) or np.ndim(ridge)):
        raise ValueError("a ridge for each component needs the rank")
    checked = options_at(1)  # so that a bad option is refused before the search
    choice = choose_rank(key, problem, max_rank, checked.robust, checked.constraint)
    if isinstance(choice.rank, jax.core.Tracer):
        options = replace(options_at(choice.columns), chosen_rank=choice.rank)
    else:
        options = options_at(int(choice.rank))
    result = _solved(problem, key, None, options, choice.passes)
    is_cut_short = choice.is_cut_short & (result.status == int(Status.CONVERGED)) & ~result.exact
    return result._replace(status=jnp.where(is_cut_short, int(Status.OUT_OF_BUDGET), result.status))


@whitened
def gauss_newton(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    start: Factors | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike | None = None,
    max_iterations: int | None = None,
    max_passes: ArrayLike = _MAX_PASSES,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> Result:
    """One run of damped Gauss-Newton, which `solve` would restart from a local minimum.

    Args:
        start: factors to refine. Such a run is never repeated under a ridge against noise. By
            default the rank grows from 1. The other arguments are those of `solve`.

    Returns:
        A `Result`.

    >>> import jax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> bool(gauss_newton(jax.random.key(1), problem, 1).exact)
    True
    """
    key = check_key(key)
    options = search_options(
        problem,
        rank,
        constraint=constraint,
        ridge=ridge,
        max_attempts=1,
        max_iterations=max_iterations,
        max_passes=max_passes,
        tolerance=tolerance,
        metric=metric,
    )
    return _solved(problem, key, start, options)


def search_options(
    problem: Problem,
    rank: int,
    *,
    constraint: Constraint | None = None,
    robust: bool = False,
    ridge: ArrayLike | None = None,
    max_attempts: int = _MAX_ATTEMPTS,
    max_iterations: int | None = None,
    max_passes: ArrayLike = _MAX_PASSES,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> SearchOptions:
    stopping, rank = checked_stopping(problem, tolerance), check_rank(rank, problem.shape)
    ridge, ridge_valid = _checked_ridge(ridge, rank)
    constraint, feasible = checked_constraint(problem, constraint, rank)
    if max_iterations is None:
        max_iterations = _ITERATIONS + _ITERATIONS_A_RANK * rank
    if robust not in (True, False):
        raise ValueError(
            f"robust must be True or False, not {robust!r}; it needs no share or scale"
        )
    if robust and not problem.is_quadratic:
        raise ValueError("robust=True needs the squared loss, as it judges values by their misses")
    return SearchOptions(
        owned(ridge),
        owned(max_passes),
        stopping.requiring(ridge_valid & feasible & positive("max_passes", max_passes)),
        as_pytree(metric, "metric"),
        constraint,
        rank,
        positive_integer("max_iterations", max_iterations),
        positive_integer("max_attempts", max_attempts),
        bool(robust),
    )


def _checked_ridge(ridge: ArrayLike | None, rank: int) -> tuple[ArrayLike | None, ArrayLike]:
    if ridge is None:
        return None, True
    if not isinstance(ridge, Sequence) and not np.ndim(ridge):
        return ridge, positive("ridge", ridge, or_zero=True)
    if len(each := numeric("ridge", ridge, 1)) != rank:
        raise ValueError(f"ridge must be one number or {rank} of them, not {len(each)}")
    return each, require((each >= 0) & (each < jnp.inf), "ridge must be finite and 0 or more", each)


def _solved(
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors | None,
    options: SearchOptions,
    passes: Array | None = None,
) -> Result:
    operands = problem, key, checked_start_for(problem, start, options), options, passes
    rehearse(_without_restarts, (), *operands)
    return bind(*operands).run()


def checked_start_for(
    problem: Problem, start: Factors | None, options: SearchOptions
) -> Factors | None:
    if start is None:
        return None
    return checked_rank(checked_start(problem, start, options.constraint), options.rank)


def _without_restarts(*operands: Any) -> Result:
    search = bind(*operands)
    return search.result(search.after_one_attempt())


def bind(
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors | None,
    options: SearchOptions,
    passes: Array | None = None,
) -> Search:
    """`passes` are those that are spent already."""
    outliers = None
    if options.robust:
        problem, outliers, passes = _screened(key, problem, options, passes)
    return _bound(problem, key, start, options, outliers, passes)


@partial(set_up, stage=compiled)
def _screened(
    key: PRNGKeyArray, problem: Problem, options: SearchOptions, spent: Array | None
) -> tuple[Problem, Array, Array]:
    fixed = lax.stop_gradient(problem)
    outliers, passes = find_outliers(key, fixed, options.rank, options.chosen_rank)
    return problem.without(outliers), outliers, passes if spent is None else spent + passes


@set_up
def _bound(
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors | None,
    options: SearchOptions,
    outliers: Array | None,
    passes: Array | None,
) -> Search:
    problem, units = normalised(problem)
    start = None if start is None else units.inward(start)
    constraint = options.constraint and options.constraint.in_units(problem, units.factor)
    tally = first_tally(jnp.zeros((), problem.real_dtype) if passes is None else passes)
    return Search(Task(problem, units, key, options, start, constraint), outliers, tally)
