"""ScaledGD's preconditioner (Tong, Ma and Chi, 2021), damped so that a spare rank is safe."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...kernels import lapack
from ...problems.factors import Factors, mixed, norm, ratio, scaled
from ..loop import State

_LEVEL = 6  # components smaller than this many times the estimated error are shrunk
_FADE = 50  # passes; bounds that level, so that noise cannot keep the penalty alive


class Preconditioner(NamedTuple):
    """Without `inverses`, the identity."""

    inverses: Float[Array, "2 rank rank"] | None = None
    weight: Array | float = 0.0

    def scale(self, x: Factors) -> Factors:
        if self.inverses is None:
            return x
        return Factors(mixed(x.u, self.inverses[0]), mixed(x.v, self.inverses[1]))

    def shrink(self, factors: Factors) -> Factors:
        """The gradient of a penalty on weak components, which vanishes with the error.

        Without it a spare component hides in unobserved entries, where no gradient finds it.
        """
        return scaled(self.weight, self.scale(factors))


def inverse_grams(state: State, ridge: Array) -> Preconditioner:
    (u, v), point = state.factors, state.memory
    grams = jnp.stack([v.T @ v, u.T @ u])
    sizes = lax.stop_gradient(jnp.trace(grams, axis1=1, axis2=2))
    error = ratio(norm(lax.stop_gradient(point.gradient)), jnp.sqrt(sizes.sum()) * point.stiffness)
    largest = jnp.sqrt(lax.stop_gradient(jnp.sum(grams[0] * grams[1])))
    level = jnp.minimum(_LEVEL * error, largest / 5 * jnp.exp(-state.passes / _FADE))
    damping = jnp.maximum(error, level) + ridge / point.stiffness
    floor = 10 * jnp.finfo(u.dtype).eps * sizes
    diagonals = (damping + floor)[:, None, None] * jnp.eye(u.shape[1], dtype=u.dtype)[None]
    return Preconditioner(jax.vmap(lapack.inverse)(grams + diagonals), point.stiffness * level**2)
