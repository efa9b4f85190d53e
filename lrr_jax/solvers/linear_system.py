"""Solving with the Gauss-Newton matrix: its row blocks precondition conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .. import kernels
from ..problems.arithmetic import as_complex, as_real, ratio
from ..problems.factors import Factors, inner
from ..problems.interface import Operation
from ..problems.problem import Problem

# A row with fewer observations than the rank has a singular block. `invert` lifts the diagonal only
# by rounding error, which would leave steps of that error's reciprocal along the null space.
_LIFT = 100  # epsilons


def row_blocks(problem: Problem, curvatures: Array, factors: Factors) -> Factors:
    """The diagonal blocks of the Gauss-Newton matrix, packed: one for each row of U and V."""
    return problem.total(problem.operator.row_blocks(curvatures, factors))


def preconditioner(
    problem: Problem, curvatures: Array, factors: Factors, diagonals: Factors
) -> Operation:
    """The inverse of such blocks plus `diagonals`, in the basis that suits the operator."""
    basis = problem.operator.basis()
    blocks = problem.total(basis.row_blocks(curvatures, factors))
    inverse = block_inverse(blocks, diagonals, factors)
    return lambda x: problem.tied(basis.back(inverse(basis.into(x))))


def solve_rows(
    blocks: Float[Array, "d packed"],
    diagonal: Float[Array, " r"],
    rhs: Inexact[Array, "d r"],
    lift: int = _LIFT,
) -> tuple[Inexact[Array, "d r"], Float[Array, "d packed"]]:
    """For each row, the solution and the inverse of its block plus `diagonal`."""
    if jnp.iscomplexobj(rhs):
        solution, inverses = solve_rows(blocks, jnp.tile(diagonal, 2), as_real(rhs), lift)
        return as_complex(solution), inverses
    on_diagonal = kernels.pack(jnp.eye(len(diagonal), dtype=bool))[None]
    blocks = blocks + kernels.pack(jnp.diag(diagonal))[None]
    lifted = jnp.where(blocks > 0, blocks * (1 + lift * jnp.finfo(blocks.dtype).eps), 1)
    nothing = jnp.zeros_like(blocks[0])
    solution, inverses, _ = kernels.invert(jnp.where(on_diagonal, lifted, blocks), nothing, rhs)
    return solution, inverses


def block_inverse(
    blocks: Factors, diagonals: Factors, like: Factors, lift: int = _LIFT
) -> Operation:
    inverses = (solve_rows(*side, lift)[1] for side in zip(blocks, diagonals, like, strict=True))
    return block_product(Factors(*inverses))


def block_product(packed: Factors) -> Operation:
    """Multiplies each row by its block."""

    def times(blocks: Array, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            return as_complex(times(blocks, as_real(x)))
        return (blocks * x[:, None]).sum(2)

    for_u, for_v = map(kernels.unpack, packed)
    return lambda x: Factors(times(for_u, x.u), times(for_v, x.v))


class Iteration(NamedTuple):
    """One of conjugate gradients."""

    solution: Factors
    residual: Factors
    direction: Factors
    size: Array  # the residual's squared norm, under the preconditioner
    products: Array


GoesOn = Callable[[Iteration], ArrayLike]


def conjugate_gradients(
    times: Operation,
    precondition: Operation,
    rhs: Factors,
    tolerance: ArrayLike,
    limit: ArrayLike,
    goes_on: GoesOn = lambda _: True,
) -> Iteration:
    """Until the residual has shrunk by `tolerance`, or a direction has no positive curvature."""

    def step(old: Iteration) -> Iteration:
        product = times(old.direction)
        curvature = inner(old.direction, product)
        length = jnp.where(curvature > 0, old.size / curvature, 0)
        residual = old.residual - length * product
        preconditioned = precondition(residual)
        size = jnp.where(curvature > 0, inner(residual, preconditioned), 0)
        direction = preconditioned + ratio(size, old.size) * old.direction
        solution = old.solution + length * old.direction
        return Iteration(solution, residual, direction, size, old.products + 1)

    def unfinished(state: Iteration) -> Array:
        return (state.size > tolerance**2 * size) & (state.products < limit) & goes_on(state)

    direction = precondition(rhs)
    size = inner(rhs, direction)
    first = Iteration(0 * rhs, rhs, direction, size, jnp.zeros_like(size))
    return lax.while_loop(unfinished, step, first)
