"""ScaledGD's preconditioner (Tong, Ma and Chi, 2021), damped so that a spare rank is safe."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ...kernels import lapack
from ...problems.arithmetic import ratio, real
from ...problems.constraints import Constraint
from ...problems.factors import Factors, gram, mixed, norm
from ..feasible import step_lengths
from .objective import Point, frobenius_norm

# Components are shrunk below a level, which is the smaller of two bounds.
_ERRORS = 6  # this many times the estimated error, which a spare component is as large as
_FIRST_SHARE = 0.2  # and this share of |X| at first, so that the real ones survive a poor start,
_FADE = 50  # which falls by e in this many passes, so that noise cannot keep the penalty alive
_LIFT = 10  # epsilons of a Gram matrix's trace, which keep it definite


class Preconditioner(NamedTuple):
    """Without `inverses`, the identity."""

    inverses: Inexact[Array, "2 rank rank"] | None = None  # of V'V and U'U, damped
    weight: Array | float = 0.0  # of the penalty on weak components

    def scale(self, x: Factors) -> Factors:
        if self.inverses is None:
            return x
        return Factors(mixed(x.u, self.inverses[0]), mixed(x.v, self.inverses[1]))

    def penalty_gradient(self, factors: Factors) -> Factors:
        """That of a penalty on weak components, which vanishes with the error.

        Without it a spare component hides in unobserved entries, where no gradient finds it.
        """
        return self.weight * self.scale(factors)

    def direction(self, gradient: Factors, factors: Factors) -> Factors:
        if self.inverses is None:
            return gradient
        return self.scale(gradient + self.penalty_gradient(factors))


def inverse_grams(point: Point, passes: Array) -> Preconditioner:
    (u, v), stiffness = point.iterate.factors, point.derivatives.stiffness
    grams = jnp.stack([gram(v), gram(u)])
    traces = lax.stop_gradient(real(jnp.trace(grams, axis1=1, axis2=2)))
    # The gradient is about the stiffness times (X - X*) Z.
    gradient_norm = norm(lax.stop_gradient(point.derivatives.gradient))
    error = ratio(gradient_norm, jnp.sqrt(traces.sum()) * stiffness)
    size = frobenius_norm(*lax.stop_gradient(grams))
    level = jnp.minimum(_ERRORS * error, _FIRST_SHARE * size * jnp.exp(-passes / _FADE))
    damping = jnp.maximum(error, level) + point.iterate.ridge / stiffness
    damping += _LIFT * jnp.finfo(u.dtype).eps * traces
    damped = grams + damping[:, None, None] * jnp.eye(u.shape[1], dtype=u.dtype)[None]
    return Preconditioner(jax.vmap(lapack.inverse)(damped), weight=stiffness * level**2)


def inverse_norms(point: Point, constraint: Constraint) -> Preconditioner:
    """A diagonal one, under which the constraint's projection is still the right one."""
    factors, stiffness = point.iterate.factors, point.derivatives.stiffness
    lengths = step_lengths(factors, stiffness, point.iterate.ridge, constraint) * stiffness
    return Preconditioner(jnp.stack([jnp.diag(x) for x in lengths]).astype(factors.u.dtype))
