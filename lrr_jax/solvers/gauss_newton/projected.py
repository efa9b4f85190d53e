"""Gauss-Newton under a constraint, as a `Method`; see `docs/constraints.md`.

A step minimises a damped quadratic model over the feasible set by a few rounds of an active-set
method: a projected gradient step finds a face, and conjugate gradients minimise on that face.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from ...kernels import lapack
from ...problems.arithmetic import dagger
from ...problems.constraints import Constraint
from ...problems.factors import Factors, column_sizes, gram, norm
from ...problems.interface import Matrix
from ...problems.problem import Problem
from ...problems.sets import Sphere
from ..branching import select
from ..feasible import blocked, on_face, projected_stationarity, scaled, step_lengths
from ..linear_system import block_inverse, conjugate_gradients, row_blocks
from ..loop import check_state
from ..method import Conditions, Iterate
from ..options import checked_start
from ..stages import compiled
from .damped_step import RIDGE_CURVATURE, longer_side
from .method import GaussNewton, GaussNewtonState, begin, checked_rank, iterate_at, lasting_ridge

_MAX_FACES = 4  # in one step
_NEARLY_FEASIBLE = 0.01  # of a move: if no more of it lies outside, its face was the right one
_ACCURACY = 0.05  # of a linear solve, as the face may change again
_MAX_PRODUCTS = 200  # in one solve
_SHORTEST = 2.0**-3  # share of a step; below it, more damping is the better cure
_FIRST_DAMPING = 1e-3  # of the largest curvature
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e6  # where a step is one of projected gradient descent, and a short one
_DAMPING_FACTOR = 4
_SETUP_PASSES = 3  # the gradient, the row blocks and the new predictions
_LIFT = 1e-6  # of a Gram matrix's trace, so that a column of zeros leaves it invertible


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Projected:
    """Damped Gauss-Newton on one problem, within a constraint."""

    free: GaussNewton  # the same method without it
    constraint: Constraint  # in the solver's units
    given_constraint: Constraint | None  # in the caller's

    adaptive = True

    @property
    def problem(self) -> Problem:
        return self.free.problem

    @property
    def bounded(self) -> ArrayLike:
        return self.constraint.is_bounded

    def init(self, start: Factors) -> GaussNewtonState:
        """The state at `start`, which must lie in the constraint."""
        start = checked_start(self.problem, start, self.given_constraint)
        return _init(self, self.free.units.inward(checked_rank(start, self.free.rank)))

    def step(self, state: GaussNewtonState) -> GaussNewtonState:
        """One damped step."""
        check_state(self.problem, state)
        return _step(self, state)

    def can_move(self, state: GaussNewtonState) -> Bool[Array, ""]:
        return jnp.array(True)

    def conditions(self, state: GaussNewtonState) -> Conditions:
        constraint = self.constraint
        return self.free.conditions(state)._replace(
            penalty_gradient=constraint.penalty_gradient,
            project=constraint.project,
            constraint=constraint,
        )

    def iterate_at(self, factors: Factors, ridge: Array, stationarity: Array) -> Iterate:
        """At the nearest feasible factors."""
        factors = self.problem.tied(self.constraint.project(factors))
        predictions = self.problem.operator.measure(factors)
        return self.penalised(iterate_at(self.problem, factors, predictions, ridge, stationarity))

    def penalised(self, at: Iterate) -> Iterate:
        return at._replace(objective=at.objective + self.constraint.penalty(at.factors))


def begin_within(method: Projected, start: Factors) -> GaussNewtonState:
    """`start` is in the solver's units, and feasible but for rounding."""
    state = begin(method.free, method.problem.tied(method.constraint.project(start)))
    damping = jnp.full_like(state.damping, _FIRST_DAMPING)
    return state.replace(iterate=method.penalised(state.iterate), damping=damping)


def advance(method: Projected, state: GaussNewtonState) -> GaussNewtonState:
    problem, constraint, free = method.problem, method.constraint, method.free
    factors, predictions = state.iterate.factors, state.iterate.predictions
    ridge = lasting_ridge(free, predictions, column_sizes(factors), free.against_noise)
    curvatures, slopes = problem.curvatures(predictions), problem.slopes(predictions)
    in_x = problem.adjoint(slopes)
    gradient = problem.factor_gradient(in_x, factors)
    gradient += ridge[None] * factors + constraint.penalty_gradient(factors)
    lengths = step_lengths(factors, problem.stiffness(curvatures), ridge, constraint)
    stationarity = projected_stationarity(constraint.project, factors, gradient, lengths)
    here = method.penalised(iterate_at(problem, factors, predictions, ridge, stationarity))
    move, products = _model_minimum(
        method, here, in_x, gradient, curvatures, lengths, state.damping
    )

    def halved(last: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
        length = last[0] / 2
        moved = _retracted(problem, factors, length * move)
        return length, method.iterate_at(moved, ridge, stationarity)

    rounding = problem.rounding(predictions, here.objective)
    allowed = here.objective + rounding
    untried = jnp.full_like(allowed, 2), here._replace(objective=jnp.full_like(allowed, jnp.inf))
    length, last = lax.while_loop(
        lambda last: ~(last[1].objective <= allowed) & (last[0] > _SHORTEST), halved, untried
    )
    there = select(last.objective <= allowed, last, here)
    # Where the decrease is lost in rounding, only a growing gradient shows that steps overshoot.
    is_level = here.objective - there.objective <= rounding
    failed = (length < 1) | (is_level & (stationarity >= state.stationarity))
    damping = state.damping * jnp.where(failed, _DAMPING_FACTOR / length, 1 / _DAMPING_FACTOR)
    return state.replace(
        iterate=there,
        iteration=state.iteration + 1,
        passes=state.passes + _SETUP_PASSES + products - jnp.log2(length),
        damping=jnp.clip(damping, _LEAST_DAMPING, _MOST_DAMPING),
        guarded=free.against_noise,
    )


class _OnFace(NamedTuple):
    move: Factors
    faces: Array
    products: Array
    is_outside: Array


def _model_minimum(
    method: Projected,
    here: Iterate,
    in_x: Matrix,
    gradient: Factors,
    curvatures: Array,
    lengths: Factors,
    damping: Array,
) -> tuple[Factors, Array]:
    """The move to the feasible minimum of the damped model, roughly, and the products it took."""
    problem, constraint, factors = method.problem, method.constraint, here.factors
    diagonals = Factors(*(RIDGE_CURVATURE * here.ridge + damping / x for x in lengths))
    blocks, short = row_blocks(problem, curvatures, factors), lengths / (1 + damping)
    gauss_newton = problem.gauss_newton(factors, curvatures)

    def hessian(x: Factors) -> Factors:
        product = gauss_newton(x)
        if isinstance(constraint.u, Sphere):  # at a solution, its curvature cancels this term
            product += problem.factor_gradient(in_x, x)
        return product + scaled(diagonals, x)

    def on_next_face(old: _OnFace) -> _OnFace:
        stepped = factors + old.move - scaled(short, gradient + hessian(old.move))
        there, tangent = jax.linearize(constraint.project, stepped)
        inverse = block_inverse(blocked(constraint, stepped, blocks, lengths), diagonals, factors)
        solved = conjugate_gradients(
            on_face(tangent, hessian, short),
            lambda x: problem.tied(tangent(inverse(tangent(x)))),
            -tangent(gradient + hessian(there - factors)),
            _ACCURACY,
            _MAX_PRODUCTS,
        )
        end = there + tangent(solved.solution)
        is_outside = norm(constraint.project(end) - end) > _NEARLY_FEASIBLE * norm(end - factors)
        return _OnFace(end - factors, old.faces + 1, old.products + solved.products + 2, is_outside)

    first = _OnFace(0 * factors, jnp.int32(0), 0 * damping, jnp.array(True))
    last = lax.while_loop(lambda x: x.is_outside & (x.faces < _MAX_FACES), on_next_face, first)
    return last.move, last.products


def _retracted(problem: Problem, factors: Factors, move: Factors) -> Factors:
    """`factors + move`, with the longer factor corrected for the term dU dV' of the product.

    The model leaves that term out. Without the correction it would allow only short steps along
    (U A, V inv(A)'), which is the way that a constraint mostly asks for.
    """
    moved, longer = factors + move, longer_side(factors)
    other = "v" if longer == "u" else "u"
    basis, products = getattr(moved, other), gram(getattr(moved, other))
    lift = _LIFT * jnp.trace(products) + jnp.finfo(products.dtype).tiny
    inverse = lapack.inverse(products + lift * jnp.eye(len(products), dtype=products.dtype))
    mixing = dagger(getattr(move, other)) @ basis @ inverse / (2 if problem.psd else 1)
    return moved._replace(**{longer: getattr(moved, longer) - getattr(move, longer) @ mixing})


_init, _step = compiled(begin_within), compiled(advance)
