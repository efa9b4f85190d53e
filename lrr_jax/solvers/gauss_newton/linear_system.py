"""Solving with the Gauss-Newton matrix: its row blocks precondition conjugate gradients."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import kernels
from ...problems.factors import Factors, add, inner, ratio, scaled

Operation = Callable[[Factors], Factors]


def solve_rows(
    grams: Float[Array, "d packed"], diagonal: Float[Array, " r"], rhs: Float[Array, "d r"]
) -> tuple[Float[Array, "d r"], Float[Array, "d packed"]]:
    """For each row, the solution and the inverse of its Gram matrix plus `diagonal`."""
    on_diagonal = kernels.pack(jnp.eye(len(diagonal), dtype=bool))[None]
    grams = grams + kernels.pack(jnp.diag(diagonal))[None]
    # A row with fewer observations than the rank has a singular block.
    lifted = jnp.where(grams > 0, grams * (1 + 100 * jnp.finfo(grams.dtype).eps), 1)
    return kernels.invert(jnp.where(on_diagonal, lifted, grams), jnp.zeros_like(grams[0]), rhs)[:2]


def block_inverse(grams: Factors, diagonals: Factors, like: Factors) -> Operation:
    u, v = (
        kernels.unpack(solve_rows(*side)[1]) for side in zip(grams, diagonals, like, strict=True)
    )
    return lambda x: Factors((u * x.u[:, None]).sum(2), (v * x.v[:, None]).sum(2))


def conjugate_gradients(
    times: Operation, precondition: Operation, rhs: Factors, tolerance: Array, limit: int
) -> tuple[Factors, Array]:
    """An approximate solution, and the number of products that it took."""
    Carry = tuple[Factors, Factors, Factors, Array, Array]

    def step(carry: Carry) -> Carry:
        solution, residual, direction, size, count = carry
        product = times(direction)
        curvature = inner(direction, product)
        length = jnp.where(curvature > 0, size / curvature, 0)
        residual = add(residual, -length, product)
        shaped = precondition(residual)
        new_size = jnp.where(curvature > 0, inner(residual, shaped), 0)
        onward = add(shaped, ratio(new_size, size), direction)
        return add(solution, length, direction), residual, onward, new_size, count + 1

    direction = precondition(rhs)
    size = inner(rhs, direction)
    solution, *_, count = lax.while_loop(
        lambda carry: (carry[3] > tolerance**2 * size) & (carry[4] < limit),
        step,
        (scaled(0, rhs), rhs, direction, size, jnp.zeros_like(size)),
    )
    return solution, count
