"""`method="svrg"`: the low-rank part by Algorithms 2 and 1, under penalties from the evidence."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..kernels import unpack
from ..kernels.precision import full_precision
from ..problems.factors import Factors, inner
from ..problems.losses import as_pytree
from ..problems.problem import Problem
from ..solvers.first_order.initialize import initialize
from ..solvers.first_order.solvers import svrg
from ..solvers.result import Status
from ..solvers.variational.cells import cells_of
from ..solvers.variational.gaussians import BIASES
from .estimate import Estimate, FittedSide
from .layout import Layout, pad
from .search import Found
from .sweeping import Options

_BATCHES = 8  # few, as each step of Algorithm 1 multiplies by the snapshot's whole gradient
_PASSES_A_SWEEP = 3  # what an epoch of SVRG reads by default
_SLACK = 3  # the tolerance over what noise, or else rounding, leaves known of a gradient


def refit_by_svrg(found: Found, options: Options) -> Found:
    """`found` with its biases, noise and uncertainty, and with its components fitted afresh."""
    guide, layout = found.estimate.principal(found.rank), found.layout
    if not found.rank:
        return found._replace(estimate=guide, iterations=0)
    d1, d2 = layout.sizes.shape
    means = Factors(pad(guide.rows.mean, d1), pad(guide.cols.mean, d2))
    stretch = _stretch(guide, layout)
    known = options.tolerance * float(guide.noise.mean()) ** 0.5
    with layout.sizes.scope():
        rest, ridge = _remainder(layout.problem, means, pad(guide.noise, d2), stretch)
        result = svrg(
            jax.random.key(options.seed),
            rest,
            initialize(rest, found.rank),
            batch_size=rest.size // _BATCHES,
            ridge=ridge,
            precondition=True,
            max_passes=_PASSES_A_SWEEP * options.max_sweeps,
            tolerance=_SLACK * max(known, float(np.finfo(guide.noise.dtype).eps)),
        )
    u, v = (np.asarray(x) / by for x, by in zip(result.factors, stretch, strict=True))
    status, iterations = Status(int(result.status)), int(result.iterations)
    return found._replace(estimate=_with_factors(guide, u, v), status=status, iterations=iterations)


def _stretch(guide: Estimate, layout: Layout) -> Factors:
    """For each row and column, the root of the ridge that variational Bayes puts on it.

    Row i is shrunk by its prior's precision plus the sum of Var(v_j) / noise_j over its entries,
    so a busy row gets a far larger ridge than an empty one. With one ridge for all, the busy rows
    and columns fit their noise. Algorithm 1 takes one ridge, so it solves for U and V times these.
    """
    (d1, d2), dtype = layout.sizes.shape, guide.noise.dtype
    if layout.sizes.binary:  # a loss has room for one value, and the biases take it
        return Factors(np.ones((d1, 1), dtype), np.ones((d2, 1), dtype))
    rows, cols = layout.row_slots[layout.entries.rows], layout.col_slots[layout.entries.cols]
    # Each component has a ridge of its own; their mean goes by the components' strengths.
    strengths = (guide.rows.mean[:, BIASES:] ** 2).sum(0)
    shares = strengths / strengths.sum()
    diagonal = np.diag(unpack(np.arange(guide.rows.covariance.shape[1])))[BIASES:]

    def root(
        side: FittedSide, own: np.ndarray, other: FittedSide, theirs: np.ndarray, size: int
    ) -> np.ndarray:
        variances = other.covariance[:, diagonal] @ shares
        ridges = np.bincount(own, variances[theirs] / guide.noise[cols], size)
        ridges += shares @ (1 / side.prior_covariance.diagonal()[BIASES:])
        return np.sqrt(ridges / np.median(ridges[own]))[:, None].astype(dtype)

    return Factors(
        root(guide.rows, rows, guide.cols, cols, d1), root(guide.cols, cols, guide.rows, rows, d2)
    )


@jax.jit
@full_precision
def _remainder(
    problem: Problem, guide: Factors, noise: Float[Array, " d2"], stretch: Factors
) -> tuple[Problem, Array]:
    """What the biases leave to fit, and the ridge that would shrink it as much as `guide` is."""
    cells = cells_of(problem)
    biases = cells.measure(Factors(guide.u[:, :BIASES], guide.v[:, :BIASES]))
    low_rank = Factors(stretch.u * guide.u[:, BIASES:], stretch.v * guide.v[:, BIASES:])
    if problem.is_quadratic:  # (x - y)^2 = (s x - s y)^2 / s^2, for the cell's stretch s
        by_cell = cells.measure(stretch)
        rest = replace(problem, values=by_cell * (problem.values - biases))
        rest = rest.reweighted(problem.weights / (noise[cells.cols] * by_cell**2))
    else:
        values = jnp.where(problem.values > 0, 1, -1).astype(biases.dtype) * jnp.exp(biases)
        rest = replace(problem, values=values, loss=as_pytree(_biased_logistic))
        rest = rest.reweighted(problem.weights * jnp.abs(problem.values))
    # At a minimum, scaling U and V by t changes nothing: 2 <slopes, X> + ridge |(U, V)|^2 = 0.
    predictions = cells.measure(low_rank)
    ridge = -2 * rest.slopes(predictions) @ predictions / inner(low_rank, low_rank)
    return rest, jnp.maximum(ridge, 0)


def _biased_logistic(prediction: Array, odds: Array) -> Array:
    """A loss has one value to go by: the answer's sign times the odds that the biases give."""
    return jax.nn.softplus(-jnp.sign(odds) * (prediction + jnp.log(jnp.abs(odds))))


def _with_factors(guide: Estimate, u: np.ndarray, v: np.ndarray) -> Estimate:
    """`u` and `v` are turned to face the guide's factors, so that its covariances apply to them."""
    rows, cols = guide.rows.mean.copy(), guide.cols.mean.copy()
    observed_rows, observed_cols = rows[:-1, BIASES:], cols[:-1, BIASES:]
    u, v = u[: len(observed_rows)], v[: len(observed_cols)]
    left, _, right = np.linalg.svd(u.T @ observed_rows + v.T @ observed_cols)  # Procrustes
    observed_rows[:], observed_cols[:] = u @ left @ right, v @ left @ right
    return replace(guide, rows=guide.rows._replace(mean=rows), cols=guide.cols._replace(mean=cols))
