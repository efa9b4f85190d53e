"""The state of variational Bayes, which is also its result."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...kernels.compiling import jit
from ...problems.factors import Factors
from ..result import status_names
from .gaussians import BIASES
from .likelihoods.likelihood import Likelihood
from .priors.prior import Side

RELAXATION = 1.3  # successive over-relaxation: more would save sweeps, but break down more often


class Posterior(NamedTuple):
    """What `variational` returns, and the state between two of its sweeps. It is a pytree.

    Only these members are public.

    Attributes:
        factors: The posterior means, of width `rank + 2`; the first two columns hold the biases.
        noise: Each column's noise variance; 1 for losses other than the squared one.
        status: A `Status`, which is `OUT_OF_BUDGET` as long as more sweeps would help.
        sweeps: The number of sweeps so far.
    """

    rows: Side
    cols: Side
    likelihood: Likelihood
    unit: Float[Array, ""]  # the three above describe the values divided by this
    relaxation: Float[Array, ""]  # the means move this many times their step
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    evidence: Float[Array, ""]  # the lower bound for each observation, up to a constant
    calm_sweeps: Int[Array, ""]  # how many in a row have gained less than the tolerance

    @property
    def factors(self) -> Factors:
        return _in_units(Factors(self.rows.gaussians.mean, self.cols.gaussians.mean), self.unit)

    @property
    def noise(self) -> Float[Array, " d2"]:
        return self.likelihood.noise * self.unit[..., None] ** 2

    def __repr__(self) -> str:
        return f"Posterior: {status_names(self.status)}; sweeps {self.sweeps}"


@jit
def _in_units(means: Factors, unit: Array) -> Factors:
    """The 1 stays, a bias takes the whole unit, and the two sides share it among the factors."""
    unit = unit[..., None, None]  # after any axes of trials
    one, shared = jnp.ones_like(unit), jnp.sqrt(unit).repeat(means.u.shape[-1] - BIASES, -1)
    return Factors(
        means.u * jnp.concatenate([one, unit, shared], -1),
        means.v * jnp.concatenate([unit, one, shared], -1),
    )
