"""`method="svrg"`: the low-rank part by Algorithms 2 and 1, under penalties from the evidence."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.entries import Entries
from ..kernels.precision import full_precision
from ..problems.factors import Factors, inner
from ..problems.losses import as_pytree
from ..problems.problem import Problem
from ..solvers.first_order.initialize import initialize
from ..solvers.first_order.solvers import svrg
from ..solvers.result import Status
from .layout import pad, padded, to_estimate
from .running import Options
from .search import Found

_BATCHES = 8  # few, as each step of Algorithm 1 multiplies by the snapshot's whole gradient
_PASSES_A_SWEEP = 3  # what an epoch of SVRG reads by default


def refit(found: Found, entries: Entries, options: Options) -> Found:
    """`found` with its biases, noise and uncertainty, and with its components fitted afresh."""
    guide, (d1, d2) = found.estimate.principal(found.rank), found.problem.shape
    if not found.rank:
        return found._replace(estimate=guide, sweeps=0)
    rows, cols = padded(guide.rows, d1), padded(guide.cols, d2)
    # No gradient is known more closely than the noise allows.
    least = 3 * float(np.finfo(guide.noise.dtype).eps)
    tolerance = max(3 * options.tolerance * float(guide.noise.mean()) ** 0.5, least)
    with found.sizes.scope():
        rest, ridge = _remainder(found.problem, Factors(rows.mean, cols.mean), pad(guide.noise, d2))
        result = svrg(
            jax.random.key(options.seed),
            rest,
            initialize(rest, found.rank),
            batch_size=rest.size // _BATCHES,
            ridge=ridge,
            precondition=True,
            max_passes=_PASSES_A_SWEEP * options.max_sweeps,
            tolerance=tolerance,
        )
    # Turned to face the guide's factors, so that its covariances apply to them.
    u, v = map(np.asarray, result.factors)
    a, _, b = np.linalg.svd(u.T @ rows.mean[:, 2:] + v.T @ cols.mean[:, 2:])
    rows.mean[:, 2:], cols.mean[:, 2:] = u @ a @ b, v @ a @ b
    estimate = to_estimate(found.state._replace(rows=rows, cols=cols), entries)
    status, iterations = Status(int(result.status)), int(result.iterations)
    return found._replace(estimate=estimate, status=status, sweeps=iterations)


@jax.jit
@full_precision
def _remainder(problem: Problem, guide: Factors, noise: Array) -> tuple[Problem, Array]:
    """What the biases leave to fit, and the ridge that would shrink it as much as `guide` is."""
    low_rank = Factors(guide.u[:, 2:], guide.v[:, 2:])
    biases = problem.operator.measure(Factors(guide.u[:, :2], guide.v[:, :2]))
    predictions = problem.operator.measure(low_rank)
    if problem.is_quadratic:
        cols = problem.operator.cols  # type: ignore[union-attr]
        rest = dataclasses.replace(problem, values=problem.values - biases)
        rest = rest.reweighted(problem.weights / noise[cols])
    else:
        values = jnp.where(problem.values > 0, 1, -1).astype(biases.dtype) * jnp.exp(biases)
        rest = dataclasses.replace(problem, values=values, loss=as_pytree(_biased_logistic))
        rest = rest.reweighted(problem.weights * jnp.abs(problem.values))
    ridge = -2 * rest.slopes(predictions) @ predictions / inner(low_rank, low_rank)
    return rest, jnp.maximum(ridge, 0)


def _biased_logistic(prediction: Array, odds: Array) -> Array:
    """A loss has one value to go by: the answer's sign times the odds that the biases give."""
    return jax.nn.softplus(-jnp.sign(odds) * (prediction + jnp.log(jnp.abs(odds))))
