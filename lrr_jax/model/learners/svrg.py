"""`method="svrg"`: the low-rank part by Algorithms 2 and 1, under penalties from the evidence."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...data.dataset import Dataset
from ...kernels.compiling import jit
from ...kernels.precision import full_precision
from ...problems.factors import Factors, inner
from ...problems.losses import as_pytree
from ...problems.problem import Problem
from ...solvers.first_order.initialize import initialize
from ...solvers.result import Status
from ...solvers.variational.cells import cells_of
from ...solvers.variational.gaussians import BIASES
from ..engine.estimate import Estimate
from ..engine.layout import pad
from ..engine.rank_search import Solution
from ..engine.sweeping import SweepOptions
from ..families.family import Family
from .low_rank.learn import fields_of, solve_low_rank
from .low_rank.predictor import LowRank
from .predictor import Options

_BATCHES = 8  # few, as each step of Algorithm 1 multiplies by the snapshot's whole gradient
_PASSES_PER_SWEEP = 3  # what an epoch of SVRG reads by default
_SLACK = 3  # the tolerance over what noise, or else rounding, leaves known of a gradient


def learn_by_svrg(dataset: Dataset, family: Family, _base: None, options: Options) -> LowRank:
    """Fit the rank, the biases and the noise by variational Bayes, and the components by SVRG."""
    found = _refit_components(solve_low_rank(dataset, family, options), family, options.sweeps)
    return LowRank(**fields_of(found, dataset, family, options, method="svrg"))


def _refit_components(found: Solution, family: Family, options: SweepOptions) -> Solution:
    """`found` with its biases, noise and uncertainty, and with its components fitted afresh."""
    from ...solvers.first_order.solvers import svrg  # it loads optax, which other fits do not need

    guide, layout = found.estimate.principal(found.rank), found.layout
    if not found.rank:
        return found._replace(estimate=guide, iterations=0)
    d1, d2 = layout.sizes.shape
    means = Factors(pad(guide.rows.mean, d1), pad(guide.cols.mean, d2))
    known = options.tolerance * float(guide.noise.mean()) ** 0.5
    with layout.sizes.scope():
        rest, ridge = _remainder(family.is_linear, layout.problem, means, pad(guide.noise, d2))
        result = svrg(
            jax.random.key(options.seed),
            rest,
            initialize(rest, found.rank),
            batch_size=rest.size // _BATCHES,
            correction="paper",
            ridge=ridge,
            precondition=True,
            max_passes=_PASSES_PER_SWEEP * options.max_sweeps,
            tolerance=_SLACK * max(known, float(np.finfo(guide.noise.dtype).eps)),
        )
    estimate = _with_factors(guide, *map(np.asarray, result.factors))
    estimate = _shrink(estimate, guide, layout.entries.counts)
    status, iterations = Status(int(result.status)), int(result.iterations)
    return found._replace(estimate=estimate, status=status, iterations=iterations)


@partial(jit, static_argnums=(0,))
@full_precision
def _remainder(
    is_linear: bool, problem: Problem, guide: Factors, noise: Float[Array, " d2"]
) -> tuple[Problem, Array]:
    """What the biases leave to fit, and the ridge that would shrink it as much as `guide` is."""
    cells = cells_of(problem)
    biases = cells.measure(Factors(guide.u[:, :BIASES], guide.v[:, :BIASES]))
    low_rank = Factors(guide.u[:, BIASES:], guide.v[:, BIASES:])
    if is_linear:
        rest = replace(problem, values=problem.values - biases)
        rest = rest.reweighted(problem.weights / noise[cells.cols])
    else:
        values = jnp.where(problem.values > 0, 1, -1).astype(biases.dtype) * jnp.exp(biases)
        rest = replace(problem, values=values, loss=as_pytree(_biased_logistic))
        rest = rest.reweighted(problem.weights * jnp.abs(problem.values))
    # At a minimum, scaling U and V by t changes nothing: 2 <slopes, X> + ridge |(U, V)|^2 = 0.
    predictions = cells.measure(low_rank)
    ridge = -2 * rest.slopes(predictions) @ predictions / inner(low_rank, low_rank)
    return rest, jnp.maximum(ridge, 0)


def _biased_logistic(prediction: Array, odds: Array) -> Array:
    """The logistic loss with biases. `odds` is the answer's sign times the odds that they give."""
    return jax.nn.softplus(-jnp.sign(odds) * (prediction + jnp.log(jnp.abs(odds))))


def _with_factors(guide: Estimate, u: np.ndarray, v: np.ndarray) -> Estimate:
    """`guide` with the factors `u` and `v`, rotated so that its covariances apply to them."""
    rows, cols = guide.rows.mean.copy(), guide.cols.mean.copy()
    observed_rows, observed_cols = rows[:-1, BIASES:], cols[:-1, BIASES:]
    u, v = u[: len(observed_rows)], v[: len(observed_cols)]
    left, _, right = np.linalg.svd(u.T @ observed_rows + v.T @ observed_cols)  # Procrustes
    observed_rows[:], observed_cols[:] = u @ left @ right, v @ left @ right
    return _with_means(guide, rows, cols)


def _shrink(fitted: Estimate, guide: Estimate, counts: tuple[np.ndarray, np.ndarray]) -> Estimate:
    """`fitted` with each component shrunk by the factor of least expected error.

    One ridge is too weak for the busiest rows and columns of sparse data, which then fit their
    noise. Under the guide's posterior, the expected squared error of U diag(t) V' is its squared
    distance from the posterior mean plus a constant. So t solves a least-squares problem, in which
    a cell weighs as the counts of its row and its column, over the noise.
    """
    by_row, by_col = (np.append(x[x > 0], 0) for x in counts)
    u, v = fitted.rows.mean[:, BIASES:], fitted.cols.mean[:, BIASES:]
    left, right = u.T * by_row, v.T * (by_col / guide.noise)
    gram = (left @ u) * (right @ v)
    overlap = (left @ guide.rows.mean[:, BIASES:]) * (right @ guide.cols.mean[:, BIASES:])
    t, *_ = np.linalg.lstsq(gram, overlap.sum(1))
    rows, cols = fitted.rows.mean.copy(), fitted.cols.mean.copy()
    for mean in (rows, cols):
        mean[:, BIASES:] *= np.sqrt(np.clip(t, 0, 1))
    return _with_means(fitted, rows, cols)


def _with_means(old: Estimate, rows: np.ndarray, cols: np.ndarray) -> Estimate:
    return replace(old, rows=old.rows._replace(mean=rows), cols=old.cols._replace(mean=cols))
