"""A quick look at a plain fit, for signs that a richer model is worth a trial."""

import numpy as np
from scipy.sparse import csr_array

from ....data.entries import Entries
from ... import holdout
from ...engine.rank_search import Solution
from ...families.family import Family

_ENTRIES = 50_000  # that are looked at
_MIN_ROWS = 300  # likewise
_MIN_Z = 4  # standard errors by which a sign must exceed chance
_MIN_DISPERSION = 0.03  # the relative variance of the rows' noise
_MIN_EXPLAINED = 0.02  # of the variance of the vectors


def has_unexplained_structure(found: Solution, family: Family, seed: int) -> bool:
    """Whether the rows differ in noise, or the vectors depend on how much is rated and what."""
    entries, estimate, processes = (
        found.layout.entries,
        found.estimate,
        found.layout.sizes.processes,
    )
    rows = holdout.random_rows(entries.counts[0], _ENTRIES, seed, _MIN_ROWS)
    sample, counts = entries.select(entries.positions(rows)), entries.counts[0][rows]
    lines = np.searchsorted(rows, sample.rows)
    if family.has_noise:
        squares = processes.total(np.bincount(lines, _squared_errors(found, sample), len(rows)))
        if _is_dispersed(squares, counts):
            return True

    u, v = estimate.rows.mean[estimate.row_slots[rows]], estimate.cols.mean
    rated = np.ones(len(lines)), (lines, estimate.col_slots[sample.cols])
    typical = processes.total(csr_array(rated, (len(rows), len(v))) @ v) / counts[:, None]
    col_counts = entries.counts[1][entries.counts[1] > 0]
    return _explains(np.column_stack([np.log(counts), typical]), u) or _explains(
        np.log(col_counts)[:, None], v[:-1]
    )


def _squared_errors(found: Solution, sample: Entries) -> np.ndarray:
    """Squared residuals over their variance, which is the noise less the cell's uncertainty."""
    means, variances = found.estimate.at(sample.rows, sample.cols, True)
    noise = found.estimate.noise[found.estimate.col_slots[sample.cols]]
    errors = found.layout.encoding.encode(sample, np.float64) - means
    return errors**2 / np.maximum(noise - variances, noise / 4)


def _is_dispersed(squares: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the rows' noise levels differ more than chi-square ones would; see `pooled_noise`."""
    excess = np.sum((squares * counts.sum() / squares.sum() - counts) ** 2 / counts - 2)
    return bool(
        excess > max(_MIN_Z * np.sqrt(np.sum(8 + 48 / counts)), _MIN_DISPERSION * counts.sum())
    )


def _explains(regressors: np.ndarray, vectors: np.ndarray) -> bool:
    x, y = regressors - regressors.mean(0), vectors - vectors.mean(0, dtype=float)
    weights, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-6)
    by_chance = rank + _MIN_Z * np.sqrt(2 * rank)
    return bool(np.sum((x @ weights) ** 2) > (_MIN_EXPLAINED + by_chance / len(x)) * np.sum(y**2))
