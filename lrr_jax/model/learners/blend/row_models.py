"""What a blend needs of a distribution of rows, and the simplest one."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from jaxtyping import Float

from ...records import record
from ..predictions import Moments


class RowModel(Protocol):
    """A frozen dataclass of arrays. Rows come as coordinates, with NaN for their gaps."""

    def predict(self, rows: np.ndarray) -> Moments:
        """The moments of each gap, given the rest of its row."""

    def redraw(self, rows: np.ndarray, rng: np.random.Generator) -> Self:
        """The model with parameters that these rows, which it was fitted to, could as well give."""


@record("independent")
@dataclass(frozen=True, eq=False)
class Independent:
    """Columns that tell nothing of each other: the mean, or the share of each level."""

    mean: Float[np.ndarray, " width"]
    variance: Float[np.ndarray, " width"]

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> Self:
        """Weighted means. A column with no value among these rows keeps its overall mean."""
        shares = weights[:, None] * ~np.isnan(rows)
        shares /= np.maximum(shares.sum(0), np.finfo(float).tiny)
        return cls((shares * np.nan_to_num(rows)).sum(0), np.ones(rows.shape[1]))

    def predict(self, rows: np.ndarray) -> Moments:
        return Moments(*(np.broadcast_to(x, rows.shape) for x in (self.mean, self.variance)))

    def redraw(self, rows: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, mean=self.of(rows, rng.exponential(size=len(rows))).mean)
