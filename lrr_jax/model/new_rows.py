"""Rows that the fit has not seen, placed against its columns with no refit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..data.convert import to_entries
from ..data.entries import Entries
from ..kernels import unpack
from ..kernels.fork import refuse_if_forked
from ..kernels.program_cache import jit
from ..problems.problem import Problem
from ..solvers.variational.gaussians import ROWS, Gaussians
from ..solvers.variational.likelihoods.choice import likelihood_of
from ..solvers.variational.priors.prior import Prior
from ..solvers.variational.priors.shared_gaussian import SharedGaussian, Shifted
from ..solvers.variational.sweep import fold_in
from .estimate import Estimate, slots
from .labels import locate
from .layout import LEAST_SIDE, Sizes, lay_out, pad
from .scaling import Scaling

_CONSTANT = 10  # equal values that are no chance, in a column that shares its unit with the others


def aligned(
    new: Entries, col_labels: pd.Index, labelled: bool, width: int | None = None
) -> Entries:
    """`new` with the model's columns, of which the first `width` are those of its data."""
    if labelled and not new.col_labels.equals(col_labels):
        cols = positions_among(new.col_labels, col_labels)
        return to_entries(replace(new, cols=cols[new.cols], col_labels=col_labels))
    if not labelled:
        check_width(new.shape[1], col_labels[:width])
    return replace(new, col_labels=col_labels)


def positions_among(labels: pd.Index, col_labels: pd.Index) -> np.ndarray:
    cols = locate(labels, col_labels, "column")
    if unknown := labels[cols < 0].tolist():
        raise ValueError(f"the model lacks {len(unknown)} column(s), such as {unknown[0]!r}")
    return cols


def check_width(width: int, col_labels: pd.Index) -> None:
    if width != len(col_labels):
        raise ValueError(f"the new rows have {width} columns, not {len(col_labels)}")


def check_answers(values: np.ndarray, scaling: Scaling) -> None:
    low, high = scaling.centre - scaling.spread, scaling.centre + scaling.spread
    if scaling.binary and (odd := (values < low) | (values > high)).any():
        raise ValueError(f"the answers are {low:g} and {high:g}, not {values[odd][0]}")


def misleading(new: Entries, old: Entries, scaling: Scaling) -> np.ndarray:
    """The positions of the new entries that stray from a column which was constant or empty.

    The fit has no scale for such a value, and would move its whole row to explain it.
    """
    if scaling.binary:
        return np.zeros(0, int)
    counts, (low, high) = old.counts[1], old.column_ranges
    has_no_scale = (low >= high) & (scaling.mixed | (counts >= _CONSTANT))
    fits = (new.values >= low.min()) & (new.values <= high.max())
    strays = np.where(has_no_scale[new.cols], new.values != low[new.cols], ~fits)
    return np.flatnonzero(strays & (low >= high)[new.cols])


def with_new_rows(
    old: Estimate, entries: Entries, scaling: Scaling, guess: Gaussians | None = None
) -> Estimate:
    """`old` with the rows of `entries` in place of its own.

    `guess` has a prior mean for each row and one covariance, in place of the shared prior.
    """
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
            mean, covariance = _rows(problem, noise, _prior(old, guess, entries, d1), cols)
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


@jit
def _rows(problem: Problem, noise: Array, prior: Prior, cols: Gaussians) -> Gaussians:
    counts = jnp.ones_like(noise)  # they serve only to refit the noise, which stays as it is
    return fold_in(problem, likelihood_of(problem, noise, counts), prior, cols)
