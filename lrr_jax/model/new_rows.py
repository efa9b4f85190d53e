"""Rows that the fit has not seen, placed against its columns with no refit."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..data.entries import Entries
from ..kernels.fork import refuse_if_forked
from ..problems.problem import Problem
from ..solvers.variational.gaussians import ROWS, Gaussians
from ..solvers.variational.likelihoods.choice import likelihood_of
from ..solvers.variational.priors.prior import Prior
from ..solvers.variational.priors.shared_gaussian import SharedGaussian
from ..solvers.variational.sweep import fold_in
from .estimate import Estimate, fitted_side, slots
from .layout import LEAST_SIDE, Sizes, lay_out, pad
from .scaling import Scaling


def with_new_rows(old: Estimate, entries: Entries, scaling: Scaling) -> Estimate:
    """`old` with the rows of `entries` in place of its own."""
    prior: tuple[Any, Any] = old.rows.prior_mean, old.rows.prior_covariance
    row_slots = slots(entries.counts[0])
    mean, covariance = old.rows.mean, old.rows.covariance  # with no entries, none of these is kept
    if len(entries.values):
        refuse_if_forked()
        sizes = Sizes.of(entries, old.room, scaling.binary)
        d1, d2 = sizes.shape[0], max(LEAST_SIDE, len(old.noise))
        sizes = replace(sizes, shape=(d1, d2), dtype=old.noise.dtype.type)
        problem = lay_out(entries, scaling, sizes, old.col_slots).problem
        cols = Gaussians(pad(old.cols.mean, d2), pad(old.cols.covariance, d2))
        noise = pad(old.noise, d2)
        with sizes.scope():
            mean, covariance = _rows(problem, noise, SharedGaussian(*prior, ROWS), cols)
    rows = fitted_side(mean, covariance, *prior, observed=row_slots[-1])
    return replace(old, rows=rows, row_slots=row_slots)


@jax.jit
def _rows(problem: Problem, noise: Array, prior: Prior, cols: Gaussians) -> Gaussians:
    counts = jnp.ones_like(noise)  # they serve only to refit the noise, which stays as it is
    return fold_in(problem, likelihood_of(problem, noise, counts), prior, cols)
