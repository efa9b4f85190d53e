"""Rows as one Gaussian whose covariance is of low rank plus a diagonal, fitted by the sweep."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from ....data.entries import Entries
from ....kernels import outer, unpack
from ....solvers.variational.gaussians import ROWS
from ...engine.estimate import draw_gaussians, slots
from ...engine.layout import Sizes, lay_out
from ...engine.rank_search import first_capacity, search_rank
from ...engine.sweeping import SweepOptions
from ...families.normal import Numbers
from ...families.scaling import UNSCALED
from ...records import record
from ..predictions import Moments

_CHUNK = 1 << 22  # numbers in the covariances of the rows that are placed at a time
_SPARE = 2  # components beyond the supported ones, which are too weak to count but still help


@record("factors")
@dataclass(frozen=True, eq=False)
class FactorRows:
    """A row is `loadings @ (1, z)` plus noise, for a standard normal z."""

    loadings: Float[np.ndarray, "width rank"]
    uncertainty: Float[np.ndarray, "width packed"]  # the covariance of each column's loadings
    noise: Float[np.ndarray, " width"]

    @classmethod
    def of(
        cls, rows: np.ndarray, weights: np.ndarray, options: SweepOptions, max_capacity: int
    ) -> Self:
        """Fit the rows that have a weight, with the program that is compiled for all rows."""
        every, entries = _entries(rows), _entries(rows[weights > 0])
        width = rows.shape[1]
        if not len(entries.values):
            return cls(np.zeros((width, 1)), np.zeros((width, 1)), np.ones(width))
        sizes = Sizes.of(every, first_capacity(every, None), Numbers.likelihood)
        layout = lay_out(entries, Numbers(UNSCALED), sizes, slots(entries.counts[1]))
        found = search_rank(layout, None, options, max_capacity)
        estimate = found.estimate.principal(min(found.rank + _SPARE, found.estimate.capacity))

        # The row's vector is basis @ (1, z).
        prior = estimate.rows
        variances, axes = np.linalg.eigh(prior.prior_covariance[ROWS + 1 :, ROWS + 1 :])
        basis = np.zeros_like(prior.prior_covariance, float)
        basis[:, 0], basis[1:, 1:] = prior.prior_mean, axes * np.sqrt(np.maximum(variances, 0))
        cols = estimate.col_slots[:-1]
        covariances: Any = estimate.cols.covariance[cols]
        i, j = np.tril_indices(len(basis))
        uncertainty = (basis.T @ unpack(covariances) @ basis)[:, i, j]
        return cls(
            estimate.cols.mean[cols] @ basis, uncertainty, estimate.noise[cols].astype(float)
        )

    def predict(self, rows: np.ndarray) -> Moments:
        step = max(1, _CHUNK // self.loadings.shape[1] ** 2)
        parts = [self._condition(rows[n : n + step]) for n in range(0, max(len(rows), 1), step)]
        return Moments(*map(np.vstack, zip(*parts, strict=True)))

    def redraw(self, rows: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, loadings=draw_gaussians(self.loadings, self.uncertainty, rng))

    def _condition(self, rows: np.ndarray) -> Moments:
        """Condition on each row's cells. It is `fold_in` in NumPy, which compiles nothing."""
        loadings: Any = self.loadings
        size, seen = loadings.shape[1], ~np.isnan(rows)
        squares = outer(loadings) + self.uncertainty
        precision = unpack((seen / self.noise) @ squares)
        shift = (np.where(seen, rows, 0) / self.noise) @ loadings[:, 1:] - precision[:, 1:, 0]
        covariance = np.linalg.inv(precision[:, 1:, 1:] + np.eye(size - 1))
        mean = np.insert(np.einsum("nij,nj->ni", covariance, shift), 0, 1, axis=1)

        i, j = np.tril_indices(size)
        twice = np.where(i == j, 1, 2)
        spread = np.pad(covariance, ((0, 0), (1, 0), (1, 0)))[:, i, j]
        variance = (spread * twice) @ squares.T + (
            mean[:, i] * mean[:, j] * twice
        ) @ self.uncertainty.T
        return Moments(mean @ loadings.T, np.maximum(variance, 0) + self.noise)


def _entries(rows: np.ndarray) -> Entries:
    i, j = (x.astype(np.int32) for x in np.nonzero(~np.isnan(rows)))
    return Entries(i, j, rows[i, j], pd.RangeIndex(rows.shape[0]), pd.RangeIndex(rows.shape[1]))
