"""Observed values and predictions in units that make all columns comparable."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from ..data.entries import Entries

if TYPE_CHECKING:
    from ..model.model import Model


@dataclass(frozen=True, eq=False)
class CommonUnits:
    """Answers become 0 and 1, and mixed units become deviations."""

    centre: np.ndarray  # of each column
    spread: np.ndarray
    binary: bool
    mixed: bool
    labels: pd.Index  # of the columns

    @classmethod
    def of(cls, model: "Model", entries: Entries) -> Self:
        width, mixed = entries.shape[1], model.units == "mixed"
        centre, spread = np.zeros(width), np.ones(width)
        if model.binary and len(entries.values):
            centre[:], spread[:] = entries.values.min(), np.ptp(entries.values)
        elif mixed:
            columns = pd.Series(entries.values).groupby(entries.cols).agg(["mean", "std"])
            centre[columns.index] = columns["mean"]
            spread[columns.index] = np.where(columns["std"] > 0, columns["std"], 1)
        return cls(centre, spread, model.binary, mixed, entries.col_labels)

    def observed(self, entries: Entries) -> np.ndarray:
        return (entries.values - self.centre[entries.cols]) / self.spread[entries.cols]

    def predicted(self, model: "Model", rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        labels = model.row_labels[rows], self.labels[cols]
        if self.binary:
            return model.predict_proba(*labels)
        return (model.predict(*labels) - self.centre[cols]) / self.spread[cols]
