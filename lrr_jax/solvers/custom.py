"""A researcher's own `init` and `step`, as a `Method` that the library's loop can run and judge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ..problems.checks import owned, positive
from ..problems.constraints import Constraint, checked_constraint
from ..problems.factors import Factors, inner
from ..problems.losses import as_pytree
from ..problems.problem import Problem, check_problem, conform
from .feasible import projected_stationarity, step_lengths
from .loop import check_state
from .method import Conditions, Iterate, State
from .options import checked_start
from .stages import brief, descending, set_up
from .units import Units, normalised


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class CustomState(State):
    own: Any  # as the caller's `step` returned it


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Custom:
    """The caller's functions see the problem as it was given. Only the judging is in our units."""

    given: Problem
    own_init: Callable[[Problem, Factors], Any]
    own_step: Callable[[Problem, Any], Any]
    step_passes: ArrayLike
    given_constraint: Constraint | None
    problem: Problem  # normalised, as are the next two
    ridge: Array
    constraint: Constraint
    units: Units

    adaptive = False

    @property
    def bounded(self) -> ArrayLike:
        return self.constraint.is_bounded

    def init(self, start: Factors) -> CustomState:
        """The state at `start`."""
        return _init(self, checked_start(self.problem, start, self.given_constraint))

    def step(self, state: CustomState) -> CustomState:
        """One of your steps."""
        check_state(self.problem, state)
        return _step(self, state)

    def can_move(self, state: CustomState) -> Bool[Array, ""]:
        return ~state.iterate.is_stuck_at_zero

    def conditions(self, state: CustomState) -> Conditions:
        if self.given_constraint is None:
            return Conditions(lambda *_: self.ridge)
        within = self.constraint
        return Conditions(lambda *_: self.ridge, within.penalty_gradient, within.project, within)


def custom(
    problem: Problem,
    init: Callable[[Problem, Factors], Any],
    step: Callable[[Problem, Any], Any],
    *,
    passes: ArrayLike = 1,
    ridge: ArrayLike = 0.0,
    constraint: Constraint | None = None,
) -> Custom:
    """Your own update rule, to which `run` adds stopping, the history and the checks.

    Args:
        init: `(problem, start) -> state`. A state is a pytree of arrays: `Factors`, or a tuple
            that begins with them, or an object that has them as `factors`.
        step: `(problem, state) -> state`. Each function object compiles once, so keep it.
        passes: those that a step takes, for the count.
        ridge, constraint: those of the problem that your steps solve, by which they are judged.

    Returns:
        A method, whose state holds yours as `own`.

    >>> import lrr_jax as lrr
    >>> def step(problem, z):
    ...     return z - 0.05 * jax.grad(lrr.loss, 1)(problem, z)
    >>> problem = lrr.completion([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
    >>> method = custom(problem, lambda problem, start: start, step)
    >>> state = method.init(Factors(jnp.ones((2, 1)), jnp.ones((2, 1))))
    >>> bool(lrr.methods.run(method, state, 1000, tolerance=1e-5)[1].residual < 1e-3)
    True
    """
    constraint, valid = checked_constraint(check_problem(problem), constraint, None)
    valid &= positive("passes", passes) & positive("ridge", ridge, or_zero=True)
    if init is None or step is None:
        raise TypeError("init and step must be functions")
    functions = as_pytree(init, "init"), as_pytree(step, "step")
    return _bound(problem, *functions, *owned((passes, ridge)), constraint, valid)


@set_up
def _bound(
    given: Problem,
    init: Any,
    step: Any,
    passes: ArrayLike,
    ridge: ArrayLike,
    constraint: Constraint | None,
    valid: ArrayLike,
) -> Custom:
    problem, units = normalised(replace(given, valid=given.valid & valid))
    return Custom(
        given,
        init,
        step,
        step_passes=jnp.asarray(passes, problem.real_dtype),
        given_constraint=constraint,
        problem=problem,
        ridge=jnp.asarray(ridge, problem.real_dtype) / units.ridge,
        constraint=(constraint or Constraint()).in_units(problem, units.factor),
        units=units,
    )


def _begin(method: Custom, start: Factors) -> CustomState:
    return _judged(method, method.own_init(method.given, start), jnp.int32(0))


def _advance(method: Custom, state: CustomState) -> CustomState:
    own = method.own_step(method.given, state.own)
    before, after = (jax.tree.map(lambda x: jnp.shape(x), tree) for tree in (state.own, own))
    if str(before) != str(after):
        raise TypeError(f"step must return a state like that of init, {before}, not {after}")
    return _judged(method, own, state.iteration + 1)


def _judged(method: Custom, own: Any, iteration: Array) -> CustomState:
    """With one pass of ours, which does not count."""
    problem, ridge, constraint = method.problem, method.ridge, method.constraint
    factors = problem.tied(method.units.inward(conform(problem, _factors_in(own))))
    predictions, in_x = problem.evaluate(factors)
    penalty = ridge * inner(factors, factors) / 2 + constraint.penalty(factors)
    gradient = problem.factor_gradient(in_x, factors) + ridge * factors
    gradient += constraint.penalty_gradient(factors)
    stiffness = problem.stiffness(problem.curvatures(predictions))
    lengths = step_lengths(factors, stiffness, ridge, constraint)
    judged = lax.stop_gradient((factors, gradient, lengths))
    iterate = Iterate(
        factors,
        predictions,
        objective=problem.value(predictions) + penalty,
        stationarity=projected_stationarity(constraint.project, *judged),
        slope_norm=problem.slope_norm(lax.stop_gradient(problem.slopes(predictions))),
        ridge=ridge,
    )
    passes = iteration.astype(problem.real_dtype) * method.step_passes
    return CustomState(iterate, method.units, iteration, passes, own)


def _factors_in(own: Any) -> Factors:
    first = own[0] if isinstance(own, tuple | list) and own else None
    for candidate in own, getattr(own, "factors", None), first:
        if isinstance(candidate, Factors):
            return candidate
    raise TypeError(
        "a state must be Factors, a tuple that begins with them, or an object with .factors, not"
        f" a {type(own).__name__}"
    )


_init, _step = brief(_begin), descending(_advance)
