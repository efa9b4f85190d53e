"""How a solution moves with the data, by the implicit function theorem.

A solution Z is a root of F(Z) = Z - project(Z - t * gradient(Z)), whatever steps led to it. So its
change is -inv(J) dF, where J is the Jacobian of F in Z, and dF the change of F with the data.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..problems.arithmetic import conj, square
from ..problems.factors import Factors, column_sizes, masked, norm, present
from ..problems.interface import Operation
from ..problems.problem import Problem
from .branching import in_any_trial
from .feasible import blocked, on_face, reciprocal, scaled, step_lengths
from .linear_system import block_inverse, block_product, conjugate_gradients, row_blocks
from .method import Conditions
from .result import default_tolerance
from .tangents import MAX_PRODUCTS

# Directions that change no matrix have no curvature, give or take the run's tolerance. This many
# tolerances of each row's own block are added, which biases a derivative about as much.
_SHIFT = 30
_EMPTY = 1e-6  # of the mean block, for a row that has none
_ACCURACY = {"float32": 1e-5, "float64": 1e-7}  # of a linear solve
_ACCEPTED = {"float32": 1e-2, "float64": 1e-4}  # a relative residual above this is a failure
_SETTLED = 30  # times the accuracy: a residual that needs no further correction
_MAX_CORRECTIONS = 100


def as_a_function(
    problem: Problem, conditions: Conditions, solution: Factors, trusted: Array, path: Array
) -> Factors:
    """`solution`, as a function of whatever `problem` and `conditions` depend on.

    Unless it is `trusted`, any change of those or of `path` gives a derivative of NaN.
    """
    fixed = lax.stop_gradient(problem)
    predictions = lax.stop_gradient(fixed.operator.measure(solution))
    ridge = lax.stop_gradient(conditions.ridge(solution, predictions))
    ridge += jnp.zeros(solution.u.shape[1], ridge.dtype)
    stiffness = lax.stop_gradient(fixed.stiffness(fixed.curvatures(predictions)))
    lengths = step_lengths(solution, stiffness, ridge, conditions.constraint)
    if conditions.project is not None and conditions.constraint is None:  # it may couple them all
        lengths = Factors(*[jnp.full_like(ridge, jnp.stack(lengths).min())] * 2)
    blocks = lax.stop_gradient(row_blocks(fixed, fixed.curvatures(predictions), solution))
    tolerance, by_block = _SHIFT * default_tolerance(problem.dtype), block_product(blocks)
    floors = Factors(*(tolerance * _EMPTY * stiffness * square(x).sum(0) for x in solution[::-1]))

    def shift(x: Factors) -> Factors:
        return tolerance * by_block(x) + scaled(floors, x)

    project = conditions.project or partial(masked, columns=present(column_sizes(solution)))
    penalty_gradient = conditions.penalty_gradient or (lambda z: 0 * z)

    def stepped(z: Factors) -> Factors:
        z = _shared(problem, z)
        predictions, in_x = problem.evaluate(z)
        gradient = problem.factor_gradient(in_x, z) + penalty_gradient(z)
        gradient += jnp.atleast_1d(conditions.ridge(z, predictions))[None] * z
        return z - scaled(lengths, gradient + shift(z - solution))

    def tangent_solve(jacobian: Operation, rhs: Factors) -> Factors:
        before = lax.stop_gradient(stepped(solution))
        _, tangent = jax.linearize(lambda z: _shared(problem, project(_shared(problem, z))), before)
        _, penalty_hessian = jax.linearize(penalty_gradient, solution)
        in_x, stiffened = fixed.adjoint(fixed.slopes(predictions)), blocks
        if conditions.constraint is not None:
            stiffened = blocked(conditions.constraint, before, blocks, lengths)
        inverse = block_inverse(stiffened, Factors(ridge + floors.u, ridge + floors.v), solution)

        def hessian(x: Factors) -> Factors:
            product = _loss_hessian(fixed, solution, predictions, x)
            product += fixed.factor_gradient(in_x, x)
            return product + penalty_hessian(x) + ridge[None] * x + shift(x)

        face = _Face(tangent, hessian, inverse, lengths)
        solve = partial(_corrected, face.solve, face.size, trusted)

        def transposed(product: Operation, rhs: Factors) -> Factors:
            # On a mesh each device has its own part of a cotangent, and all must solve alike.
            def pooled(x: Factors) -> Factors:
                return fixed.total(x) / fixed.total(jnp.ones_like(stiffness))

            solver = face.solve_transposed, face.dual_size, trusted
            return _corrected(*solver, lambda x: pooled(product(x)), pooled(rhs))

        return lax.custom_linear_solve(jacobian, rhs, solve, transposed)

    def condition(z: Factors) -> Factors:
        return jax.tree.map(lambda x: x + path, z - _shared(problem, project(stepped(z))))

    return _shared(problem, lax.custom_root(condition, solution, lambda _, z: z, tangent_solve))


def _shared(problem: Problem, x: Factors) -> Factors:
    """`Problem.tied` as an orthogonal projection, so that it is its own transpose."""
    return Factors(*[(x.u + x.v) / 2] * 2) if problem.psd else x


def _loss_hessian(problem: Problem, factors: Factors, predictions: Array, move: Factors) -> Factors:
    """The Gauss-Newton matrix with the loss's true second derivatives, times `move`."""
    if problem.is_quadratic:
        return problem.gauss_newton(factors, problem.curvatures(predictions))(move)
    change = problem.operator.measure(problem.change(factors, move))
    slopes = jax.jvp(problem.slopes, (predictions,), (change,))[1]
    return problem.factor_gradient(problem.adjoint(slopes), factors)


class _Face(NamedTuple):
    """Solves with J = I - P (I - T H), for the tangent P, the step lengths T and the Hessian H."""

    tangent: Operation
    hessian: Operation
    inverse: Operation
    lengths: Factors

    def solve(self, rhs: Factors) -> Factors:
        return rhs + self._on_face(self._stiff(rhs))

    def solve_transposed(self, rhs: Factors) -> Factors:
        rhs = jax.tree.map(conj, rhs)  # JAX's transpose does not conjugate
        return jax.tree.map(conj, rhs + self._stiff(self._on_face(rhs)))

    def size(self, x: Factors) -> Array:
        return norm(scaled(Factors(*map(lax.rsqrt, self.lengths)), x))

    def dual_size(self, x: Factors) -> Array:
        return norm(scaled(Factors(*map(jnp.sqrt, self.lengths)), x))

    def _stiff(self, x: Factors) -> Factors:
        """(inv(T) - H) x."""
        return scaled(reciprocal(self.lengths), x) - self.hessian(x)

    def _on_face(self, rhs: Factors) -> Factors:
        solved = conjugate_gradients(
            on_face(self.tangent, self.hessian, self.lengths),
            lambda x: self.tangent(self.inverse(self.tangent(x))),
            self.tangent(rhs),
            _ACCURACY[self.lengths.u.dtype.name],
            MAX_PRODUCTS,
        )
        return self.tangent(solved.solution)


class _Correction(NamedTuple):
    solution: Factors
    residual: Factors
    rounds: Array
    is_improving: Array


def _corrected(
    solve: Operation,
    size: Callable[[Factors], Array],
    trusted: Array,
    jacobian: Operation,
    rhs: Factors,
) -> Factors:
    """`solve(rhs)`, corrected by the residual under the true Jacobian; NaN if that stays large.

    `solve` takes a chosen ridge for a constant, and the corrections supply its dependence on Z.
    """
    whole = size(rhs)
    dtype = whole.dtype.name

    def corrected(old: _Correction) -> _Correction:
        solution = old.solution + solve(old.residual)
        residual = rhs - jacobian(solution)
        is_improving = (size(residual) < size(old.residual)) | (old.rounds < 2)
        return _Correction(solution, residual, old.rounds + 1, is_improving)

    def unfinished(x: _Correction) -> Array:
        is_large = size(x.residual) > _SETTLED * _ACCURACY[dtype] * whole
        return is_large & x.is_improving & (x.rounds < _MAX_CORRECTIONS)

    last = lax.while_loop(unfinished, corrected, _Correction(0 * rhs, rhs, jnp.int32(0), trusted))
    failed = ~(size(last.residual) <= _ACCEPTED[dtype] * whole)
    lax.cond(in_any_trial(failed), lambda: jax.debug.callback(_warn), lambda: None)
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), last.solution)


def _warn() -> None:
    warnings.warn(
        "a derivative is NaN, because its run did not converge to an isolated minimum; check"
        " result.status and result.rank, or pass tolerance=0 to a first-order solver to"
        " differentiate its steps",
        RuntimeWarning,
        stacklevel=1,
    )
