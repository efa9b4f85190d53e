"""Starting a fit from an earlier one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data.entries import Entries
from ...data.labels import match_labels
from ...kernels import pack
from ...solvers.variational.posterior import Posterior
from .estimate import Estimate, FittedSide
from .layout import pad
from .processes import Processes

_PROBES = 10_000  # entries looked up to tell how much of the data is new
_MIN_NOVELTY = 0.005  # leaves spare components a chance to grow although the data are the same


class WarmStart(NamedTuple):
    """The components to go on from, and how hard to look for more, from 0 to 1."""

    estimate: Estimate  # in principal form, with slots for the positions of the new entries
    novelty: float


def warm_start_from(
    old: Estimate, old_entries: Entries, entries: Entries, processes: Processes
) -> WarmStart:
    """Match an earlier estimate, in principal form, to `entries` by label."""
    rows = match_labels(entries.row_labels, old_entries.row_labels, "row")
    cols = match_labels(entries.col_labels, old_entries.col_labels, "column")
    old = dataclasses.replace(old, row_slots=old.row_slots[rows], col_slots=old.col_slots[cols])
    return WarmStart(
        old, float(np.mean(processes.gather(_novelty(old_entries, entries, rows, cols))))
    )


def _novelty(old: Entries, new: Entries, rows: np.ndarray, cols: np.ndarray) -> float:
    """The share of the `new` entries that `old` lacks, or holds with another value."""
    probes, width = np.linspace(0, len(new.values) - 1, _PROBES).astype(int), old.shape[1] + 1
    keys = old.rows.astype(np.int64) * width + old.cols
    wanted = rows[new.rows[probes]] * width + cols[new.cols[probes]]
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return float(np.mean((keys[at] != wanted) | (old.values[at] != new.values[probes])))


def resume(cold: Posterior, warm: WarmStart, entries: Entries) -> Posterior:
    """`cold` with the warm components in place of its leading ones, and the others made faint."""
    state, old = jax.tree.map(np.array, cold), warm.estimate  # copies, to write to
    row_counts, col_counts = entries.counts
    row_slots = pad(old.row_slots[np.append(row_counts > 0, True)], len(state.rows.counts))
    col_slots = pad(old.col_slots[np.append(col_counts > 0, True)], len(state.cols.counts))
    noise = state.likelihood.noise
    noise[:] = old.noise[col_slots]
    # Prior and data weigh the same where the two priors' variances multiply to noise / count.
    even = noise.mean() * sum(map(np.count_nonzero, entries.counts)) / entries.size
    faint = np.sqrt(even * max(warm.novelty, _MIN_NOVELTY))
    _overlay(state.rows, old.rows, row_slots, faint)
    _overlay(state.cols, old.cols, col_slots, faint)
    return state


def _overlay(side: Any, old: FittedSide, slots: np.ndarray, variance: float) -> None:
    """Write `old` over the leading coordinates of a NumPy `Side`; give the rest this variance."""
    (mean, covariance), prior, width = side.gaussians, side.prior, len(old.prior_mean)
    shrink = variance / prior.covariance.diagonal()[width:]
    mean[:, width:] *= np.sqrt(shrink)
    prior.covariance[:, width:] *= shrink
    mean[:, :width], prior.mean[:width] = old.mean[slots], old.prior_mean
    prior.covariance[:width, :width] = old.prior_covariance
    covariance[:] = pack(prior.covariance) / 2  # prior and data weigh the same
    # A leading block of a packed matrix is a prefix of it.
    covariance[:, : old.covariance.shape[1]] = old.covariance[slots]
