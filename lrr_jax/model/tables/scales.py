"""A table as Gaussian coordinates, through one likelihood for each column that varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .kinds import KEPT, Column, varies
from .likelihoods import ColumnLikelihood, Moments


@dataclass(frozen=True, eq=False)
class Scale:
    likelihoods: dict[int, ColumnLikelihood]  # by the column's position

    @classmethod
    def of(cls, name: str, cells: np.ndarray, columns: Sequence[Column]) -> Self:
        """`name` is a field of `Scales`. A constant column tells nothing, and is left out."""
        likelihoods = {}
        for j, column in enumerate(columns):
            values = cells[~np.isnan(cells[:, j]), j]
            if column.kind_name != KEPT and varies(values):
                likelihoods[j] = getattr(column.kind.scales, name)(values)
        return cls(likelihoods)

    @cached_property
    def spans(self) -> dict[int, slice]:
        """Each column's coordinates."""
        ends = np.cumsum([0, *(x.width for x in self.likelihoods.values())]).tolist()
        return {j: slice(ends[n], ends[n + 1]) for n, j in enumerate(self.likelihoods)}

    @property
    def width(self) -> int:
        return sum(x.width for x in self.likelihoods.values())

    @property
    def owners(self) -> np.ndarray:
        """The column of each coordinate."""
        return np.repeat(list(self.spans), [x.width for x in self.likelihoods.values()])

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        return np.hstack([x.coordinates(cells[:, j]) for j, x in self.likelihoods.items()])

    def moments(self, coordinates: Moments, wanted: np.ndarray) -> dict[int, Moments]:
        """Those of each column's `wanted` cells, from top to bottom."""
        return {
            j: self.likelihoods[j].moments(*(x[:, span][wanted[:, j]] for x in coordinates))
            for j, span in self.spans.items()
        }
