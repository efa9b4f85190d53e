"""Chooses the rank: components are added until several in a row are no larger than the noise."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ...problems.arithmetic import ratio
from ...problems.checks import positive_integer
from ...problems.constraints import Constraint
from ...problems.factors import Factors, present, spectrum
from ...problems.problem import Problem
from ...problems.sets import Simplex
from ...problems.working_values import for_starting
from ..result import FITTED, default_tolerance
from ..stages import compiled
from ..units import normalised
from .method import GaussNewton, GaussNewtonState, advance, begin
from .outliers import find_outliers
from .ridges import noise_size, unbounded_share

_FIRST_COLUMNS = 8  # a step's work grows with them, whether they are in use or not
_WIDENING = 4  # their factor when they do not suffice; each width compiles anew
_TRACED_COLUMNS = 16  # under a trace there is only one width
# A new component's size over that of the noise. The ridge of a growing fit takes 0.3 off it, so one
# that is fitted to noise has about 0.7, and up to 1.1 where the unknowns are nearly as many as N.
_CLEAR = 0.9  # from which it counts, with ample observations
_CLEAR_A_SHARE = 0.4  # more, times the unknowns over N
_PROMISING = 0.85  # near the limit, the first true components are no larger than this
_PATIENCE = 3  # components in a row that are not promising
_SETTLED = 0.02  # a rank has had its steps once one lowers the residual by less than this share
_STEPS_A_RANK = 40  # on average, at most
_MOST_UNKNOWNS = 0.85  # of the observations: the rest must show the size of the noise
_SPANNED = 0.8  # of the energy of a vector of ones, of which noise takes a little
_ROBUST_OVERSAMPLING = 4  # at the rank with which outliers are first set aside


class Choice(NamedTuple):
    rank: Int[Array, ""]
    columns: int  # the most that it could have been
    is_cut_short: Array  # whether more were due, and no `max_rank` forbade them
    passes: Array


def choose_rank(
    key: PRNGKeyArray,
    problem: Problem,
    max_rank: int | None,
    robust: bool,
    constraint: Constraint | None,
) -> Choice:
    """Outside a trace, with as many columns as it takes."""
    problem, constraint = lax.stop_gradient((problem, constraint))
    most = _highest_rank(problem, problem.values.size - 1)
    if max_rank is not None:
        most = min(most, positive_integer("max_rank", max_rank))
    is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, problem)))
    columns = min(most, (max_rank or _TRACED_COLUMNS) if is_traced else _FIRST_COLUMNS)
    passes = jnp.zeros((), problem.real_dtype)
    while True:
        rank, is_unfinished, passes = _searched(columns, robust, key, problem, constraint, passes)
        if columns == most or isinstance(rank, jax.core.Tracer) or not is_unfinished:
            return Choice(rank, columns, is_unfinished & (columns < most), passes)
        columns = min(most, _WIDENING * columns)


def _highest_rank(problem: Problem, unknowns: float) -> int:
    """That with no more than this many unknowns, or 1."""
    rank = 1
    while rank < min(problem.shape) and problem.unknowns(rank + 1) <= unknowns:
        rank += 1
    return rank


class _Growth(NamedTuple):
    state: GaussNewtonState
    rank: Array  # the last at which the new component was clear of the noise
    promising: Array  # the same, by a lower standard
    is_done: Array


@partial(compiled, static_argnums=(0, 1))
def _searched(
    columns: int,
    robust: bool,
    key: PRNGKeyArray,
    problem: Problem,
    constraint: Constraint | None,
    spent: Array,
) -> tuple[Array, Array, Array]:
    """The rank, whether the columns ran out first, and the passes with those `spent` before."""
    if robust:
        width = min(columns, _highest_rank(problem, problem.values.size / _ROBUST_OVERSAMPLING))
        # Observations without a weight allow no rank.
        unknowns = problem.unknowns(jnp.arange(2, width + 1, dtype=problem.real_dtype))
        allowed = 1 + jnp.sum(unknowns <= problem.count / _ROBUST_OVERSAMPLING, dtype=jnp.int32)
        outliers, passes = find_outliers(key, problem, width, allowed)
        problem, spent = problem.without(outliers), spent + passes
    problem, units = normalised(problem)
    problem, no = for_starting(problem), jnp.array(False)
    method = GaussNewton(problem, units, key, None, unbounded_share(problem), no, columns)

    def share(rank: Array) -> Array:
        return problem.unknowns(rank.astype(problem.real_dtype)) / problem.count

    def step(old: _Growth) -> _Growth:
        state = advance(method, old.state)
        at, used = state.iterate, state.components
        is_exact = at.slope_norm <= FITTED * default_tolerance(problem.dtype) * at_zero
        fall = 1 - ratio(at.slope_norm, old.state.iterate.slope_norm)
        is_settled = (fall < _SETTLED) & ~old.state.grows

        sizes = spectrum(at.factors).values
        shrinkage = at.ridge[used - 1] / problem.stiffness(problem.curvatures(at.predictions))
        newest = (sizes[used - 1] + shrinkage) / noise_size(problem, at.predictions, used)
        threshold = _CLEAR + _CLEAR_A_SHARE * share(used)
        is_clear = (newest > threshold) & (share(used) <= _MOST_UNKNOWNS)
        rank = jnp.where(is_settled & is_clear, used, old.rank)
        rank = jnp.where(is_exact, present(sizes).sum(dtype=jnp.int32), rank)
        promising = jnp.where(is_settled & (newest > _PROMISING), used, old.promising)

        grows = is_settled & ~is_exact & (used < promising + _PATIENCE) & (share(used + 1) < 1)
        return _Growth(
            state.replace(grows=grows), rank, promising, is_exact | (is_settled & ~grows)
        )

    def goes_on(growth: _Growth) -> Array:
        state = growth.state
        is_full = state.grows & (state.components == columns)
        return ~growth.is_done & ~is_full & (state.iteration < _STEPS_A_RANK * (columns + 1))

    first = begin(method, problem.zero_factors(columns))
    at_zero = first.iterate.slope_norm
    last = lax.while_loop(goes_on, step, _Growth(first, jnp.int32(1), jnp.int32(0), ~problem.valid))
    is_unfinished = last.state.grows & problem.valid & (last.promising == columns)
    rank = last.rank + _needs_an_offset(constraint, last.state.iterate.factors, last.rank)
    return jnp.clip(rank, 1, columns), is_unfinished, spent + last.state.passes


def _needs_an_offset(constraint: Constraint | None, factors: Factors, rank: Array) -> Array:
    """1 if a simplex takes a further vertex, as the singular vectors do not span its row sums."""
    if constraint is None:
        return jnp.int32(0)
    left, values, right = spectrum(factors)
    in_use, needs = jnp.arange(len(values), dtype=jnp.int32) < rank, jnp.array(False)
    for where, vectors in (constraint.u, left), (constraint.v, right):
        if isinstance(where, Simplex):
            needs |= jnp.sum(vectors.sum(0) ** 2, where=in_use) < _SPANNED * len(vectors)
    return needs.astype(jnp.int32)
