"""Gives the result of a run the derivatives of its solution, which `sensitivity.py` finds."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..problems.arithmetic import square
from ..problems.factors import column_sizes, inner, present
from ..problems.problem import Problem
from .method import Conditions, Iterate, Method, S
from .options import Metric
from .result import Result, Status, has_fitted
from .sensitivity import as_a_function
from .stages import compiled


@compiled
def differentiated(
    method: Method[S], start: Any, state: S, result: Result, metric: Metric | None
) -> tuple[S, Result]:
    """The end of a run that was made without derivatives, with those of its solution."""
    problem, conditions, at = method.problem, method.conditions(state), state.iterate
    trusted = (result.status == int(Status.CONVERGED)) & ~_is_loose(conditions, at, result)
    path = jnp.where(trusted, 0, _path(problem, (method, start)))
    factors = as_a_function(problem, conditions, at.factors, trusted, path)

    predictions = problem.operator.measure(factors)
    ridge = conditions.ridge(factors, predictions)
    objective = (
        problem.value(predictions) + inner(factors, jnp.atleast_1d(ridge)[None] * factors) / 2
    )
    if conditions.constraint is not None:
        objective += conditions.constraint.penalty(factors)
    state = state.replace(
        iterate=at._replace(factors=factors, objective=_tied_to(at.objective, objective))
    )

    def from_the_end(records: Array, last: Array) -> Array:
        if not jnp.issubdtype(records.dtype, jnp.inexact):
            return records
        is_final = jnp.arange(len(records), dtype=jnp.int32) >= result.iterations
        is_final = is_final.reshape(-1, *[1] * (records.ndim - 1))
        return _tied_to(
            records, jnp.where(is_final, jnp.asarray(last, records.dtype)[None], records)
        )

    history = result.history._replace(
        objective=from_the_end(result.history.objective, state.objective),
        metric=metric and jax.tree.map(from_the_end, result.history.metric, metric(state.factors)),
    )
    ridge = (ridge * state.units.ridge).ravel()[: result.ridge.size].reshape(result.ridge.shape)
    result = result._replace(
        factors=problem.tied(state.factors), history=history, ridge=_tied_to(result.ridge, ridge)
    )
    return state, _with_misses(problem, predictions, result) if problem.is_quadratic else result


def _is_loose(conditions: Conditions, at: Iterate, result: Result) -> Array:
    """Whether a spare component, or a row that lacks support, may move in any direction."""
    asked = at.factors.u.shape[1] if conditions.rank is None else conditions.rank
    is_mixed_in = result.rank < present(column_sizes(at.factors)).sum(dtype=jnp.int32)
    has_vanished = has_fitted(result) & (result.rank < asked)
    is_spare = has_vanished | (is_mixed_in & (conditions.project is None))
    lacking = jnp.concatenate([result.unsupported_rows, result.unsupported_cols])
    drifts = (lacking & (jnp.vstack(at.factors) != 0).any(1)).any()  # an empty row stays at zero
    return (is_spare | drifts) & ~at.ridge.any()


def _with_misses(problem: Problem, predictions: Array, result: Result) -> Result:
    """`noise` and `residual` of the squared loss, each the root of a ratio of sums."""
    weights, misses = problem.weights, square(predictions - problem.values)

    def rooted(value: Array, top: Array, bottom: Array) -> Array:
        sums = problem.total(jnp.stack([top.sum(), bottom.sum()]))
        is_usable = (sums > 0).all() & jnp.isfinite(sums).all() & jnp.isfinite(value)
        logs = jnp.log(jnp.where(is_usable, sums, 1))
        return _tied_to(value, jnp.where(is_usable, value, 0) * (logs[0] - logs[1]) / 2)

    return result._replace(
        noise=rooted(result.noise, weights * misses, weights),
        residual=rooted(result.residual, weights**2 * misses, weights**2 * square(problem.values)),
    )


@jax.custom_jvp
def _tied_to(value: Array, _like: Array) -> Array:
    """`value`, with the derivative of another expression for it, which need not be computed."""
    return value


_tied_to.defjvp(lambda primals, tangents: (_tied_to(*primals), tangents[1]))


@jax.custom_jvp
def _path(problem: Problem, _settings: Any) -> Array:
    """Zero, which changes with the start and the step sizes, as an unfinished run does.

    If the problem changes too, that run's derivative is NaN already, and the start, which may come
    from `initialize`, need not be differentiated.
    """
    return jnp.zeros((), problem.real_dtype)


@partial(_path.defjvp, symbolic_zeros=True)
def _path_jvp(primals: tuple[Problem, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    of_problem, of_settings = (
        [
            x
            for x in jax.tree.leaves(tree)
            if not isinstance(x, SymbolicZero) and x.dtype != jax.float0
        ]
        for tree in tangents
    )
    zero = _path(*primals)
    changes = [] if of_problem else [x.sum().real.astype(zero.dtype) for x in of_settings]
    return zero, sum(changes, jnp.zeros_like(zero))
