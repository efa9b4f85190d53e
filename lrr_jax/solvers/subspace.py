"""Leading singular vectors of a matrix that is known only through its products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..problems.decompositions import diagonalised, qr


def leading(
    times: Callable[[Array], Array],
    transposed_times: Callable[[Array], Array],
    guess: Float[Array, "d2 k"],
    sweeps: int | Array,
) -> tuple[Float[Array, "d1 k"], Float[Array, "k k"], Float[Array, "d2 k"]]:
    """Left vectors, a diagonal of singular values and right vectors, iterating from `guess`."""

    def sweep(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left = qr(times(carry[1]))[0]
        return left, *qr(transposed_times(left))

    k = guess.shape[1]
    start = (jnp.zeros_like(times(guess)), guess, jnp.zeros((k, k), guess.dtype))
    left, right, core = lax.fori_loop(0, sweeps, sweep, start)
    a, diagonal, b = diagonalised(core.T)
    return left @ a, diagonal, right @ b
