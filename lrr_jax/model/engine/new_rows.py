"""Rows that the fit has not seen, placed against its columns with no refit."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...data.entries import Entries
from ...kernels import unpack
from ...kernels.compiling import jit
from ...kernels.fork import refuse_if_forked
from ...problems.problem import Problem
from ...solvers.variational.gaussians import ROWS, Gaussians
from ...solvers.variational.likelihoods.likelihood import Likelihood
from ...solvers.variational.priors.prior import Prior
from ...solvers.variational.priors.shared_gaussian import SharedGaussian, Shifted
from ...solvers.variational.sweep import fold_in
from .estimate import Estimate, slots
from .layout import MIN_SIDE, Encoding, Sizes, lay_out, pad


def with_new_rows(
    old: Estimate, entries: Entries, encoding: Encoding, guess: Gaussians | None = None
) -> Estimate:
    """`old` with the rows of `entries` in place of its own.

    `guess` has a prior mean for each row and one covariance, in place of the shared prior.
    """
    row_slots = slots(entries.counts[0])
    mean, covariance = old.rows.mean, old.rows.covariance  # with no entries, none of these is kept
    if len(entries.values):
        refuse_if_forked()
        sizes = Sizes.of(entries, old.capacity, encoding.likelihood)
        d1, d2 = sizes.shape[0], max(MIN_SIDE, len(old.noise))
        sizes = replace(sizes, shape=(d1, d2), dtype=old.noise.dtype.type)
        problem = lay_out(entries, encoding, sizes, old.col_slots).problem
        cols = Gaussians(pad(old.cols.mean, d2), pad(old.cols.covariance, d2))
        noise = pad(old.noise, d2)
        with sizes.scope():
            mean, covariance = _fold_in(
                sizes.likelihood, problem, noise, _prior(old, guess, entries, d1), cols
            )
    rows = old.rows._replace(
        mean=np.vstack([np.asarray(mean)[: row_slots[-1]], old.rows.mean[-1]]),
        covariance=np.vstack([np.asarray(covariance)[: row_slots[-1]], old.rows.covariance[-1]]),
    )
    return replace(old, rows=rows, row_slots=row_slots, row_noise=None)


def _prior(old: Estimate, guess: Gaussians | None, entries: Entries, height: int) -> Prior:
    parts: tuple[Any, Any] = old.rows.prior_mean, old.rows.prior_covariance
    if guess is None:
        return SharedGaussian(*parts, ROWS)
    dtype, centre = old.noise.dtype, parts[0]
    offsets = pad((guess.mean[entries.counts[0] > 0] - centre).astype(dtype), height)
    return Shifted(SharedGaussian(centre, unpack(guess.covariance).astype(dtype), ROWS), offsets)


@partial(jit, static_argnums=(0,))
def _fold_in(
    kind: type[Likelihood], problem: Problem, noise: Array, prior: Prior, cols: Gaussians
) -> Gaussians:
    counts = jnp.ones_like(noise)  # they serve only to refit the noise, which stays as it is
    return fold_in(problem, kind.of(problem, noise, counts), prior, cols)
