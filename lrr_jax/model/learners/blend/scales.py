"""A table as Gaussian coordinates, through one transform for each column that varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ....data.kinds import KEPT, Column, Kind, gains_from_logs, varies
from ...records import record
from ..predictions import Moments
from .transforms import Indicators, Linear, Logarithmic, NormalScores, Transform

# The scales on which a table is fitted, in their order.
LINEAR, LOGARITHMIC, RANKED = range(3)


@record("scale")
@dataclass(frozen=True, eq=False)
class Scale:
    transforms: dict[int, Transform]  # by the column's position

    @classmethod
    def of(cls, position: int, cells: np.ndarray, columns: Sequence[Column]) -> Self:
        """The scale at this position. A constant column tells nothing, and is left out."""
        transforms = {}
        for j, column in enumerate(columns):
            values = cells[~np.isnan(cells[:, j]), j]
            if column.kind_name != KEPT and varies(values):
                transforms[j] = _transform(position, column.kind, values)
        return cls(transforms)

    @cached_property
    def spans(self) -> dict[int, slice]:
        """Each column's coordinates."""
        ends = np.cumsum([0, *(x.width for x in self.transforms.values())]).tolist()
        return {j: slice(ends[n], ends[n + 1]) for n, j in enumerate(self.transforms)}

    @property
    def width(self) -> int:
        return sum(x.width for x in self.transforms.values())

    @property
    def owners(self) -> np.ndarray:
        """The column of each coordinate."""
        return np.repeat(list(self.spans), [x.width for x in self.transforms.values()])

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        return np.hstack([x.coordinates(cells[:, j]) for j, x in self.transforms.items()])

    def moments(self, coordinates: Moments, wanted: np.ndarray) -> dict[int, Moments]:
        """The moments of each column's `wanted` cells, from top to bottom."""
        return {
            j: self.transforms[j].moments(*(x[:, span][wanted[:, j]] for x in coordinates))
            for j, span in self.spans.items()
        }


def _transform(scale: int, kind: Kind, values: np.ndarray) -> Transform:
    if not kind.is_ordered:
        return Indicators.of(values)
    if scale == RANKED:
        return NormalScores.of(values)
    takes_logs = scale == LOGARITHMIC and kind.is_unsigned and gains_from_logs(values)
    return Logarithmic.of(values) if takes_logs else Linear.of(values)
