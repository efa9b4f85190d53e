"""What the predictors of a table share: each holds its predictions for every cell."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...data.kinds import KEPT, Column, nearest
from ...data.table import Table
from ..families.family import Prediction
from .low_rank.predictor import low_rank_of
from .predictions import Predictions
from .predictor import Refinement


@dataclass(frozen=True, eq=False)
class TablePredictor(Refinement):
    """A new one defines `predictions`, `given` and `draws`."""

    @property
    @abstractmethod
    def predictions(self) -> Predictions:
        """The predictions for every row, and for a last one that stands for all unseen rows."""

    @abstractmethod
    def given(self, new_rows: Table) -> "TablePredictor": ...

    @property
    def columns(self) -> list[Column]:
        """The table's columns, with the ranges that predictions stay in."""
        return self.base.columns

    def out_of_sample(self, rows: np.ndarray, cells: np.ndarray) -> Predictions:
        """Predict fitted `rows` as if they were new, and only these `cells` were observed."""
        return self.base.out_of_sample(rows, cells)

    def without_predictions(self) -> Self:
        """A copy that has forgotten its predictions, so that a refinement may write over them."""
        return replace(self)

    def check_predictions(self, found: Predictions) -> None:
        height, width = self.dataset.shape
        levels = {j: len(x.codes) for j, x in enumerate(self.columns) if x.has_probabilities}
        stored = {j: x.shape[1] for j, x in found.probabilities.items()}
        if found.mean.shape != (height + 1, width) or stored != levels:
            raise ValueError("the arrays of its table do not fit together")

    def at(self, rows: np.ndarray, cols: np.ndarray) -> Prediction:
        mean, deviation = (np.array(x[rows, cols]) for x in self.predictions[:2])
        if (unseen := cols < 0).any():
            mean[unseen], deviation[unseen] = low_rank_of(self).at(rows[unseen], cols[unseen])
        return Prediction(mean, deviation)

    def guesses(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """A category of words has no mean, so it gets its likeliest level."""
        values = super().guesses(rows, cols)
        for j in self.dataset.indicators.keys() & self.dataset.form.coding.words.keys():
            values[cols == j] = self._likeliest(rows[cols == j], j)
        return values

    def completed(self, *, means: bool) -> np.ndarray:
        values, levels = self.predictions.mean[:-1].copy(), self.family.levels
        values = nearest(values, levels) if len(levels) and not means else values
        for j in self.dataset.indicators:
            values[:, j] = self._likeliest(slice(-1), j)
        return values

    def row_means(self, rows: np.ndarray) -> np.ndarray:
        return self.predictions.mean[rows]

    def probabilities(self, rows: np.ndarray, col: int, codes: np.ndarray) -> np.ndarray:
        if col in self.predictions.probabilities:
            return self.predictions.probabilities[col][rows]
        return super().probabilities(rows, col, codes)

    def finish(self, found: Predictions) -> Predictions:
        """Bring each mean into its column's range, and into line with its probabilities."""
        for j, column in enumerate(self.columns):
            mean = found.mean[:, j]
            if j in found.probabilities:
                probabilities, size = found.probabilities[j], np.abs(column.codes).max() or 1
                mean[:] = probabilities @ column.codes
                squares = ((column.codes - mean[:, None]) / size) ** 2
                found.deviation[:, j] = size * np.sqrt((probabilities * squares).sum(1))
            if column.kind_name == "amount" and column.low == 0 and (mean <= 0).any():
                # A column that was never 0 is not filled with 0.
                mean[mean <= 0] = np.fmax(np.fmin.reduce(self.dataset.training.cells[:, j]), 0)
            if column.kind_name != KEPT:
                mean[:] = np.clip(mean, column.low, column.high)
        return found

    def _likeliest(self, rows: Any, col: int) -> np.ndarray:
        return self.columns[col].codes[self.predictions.probabilities[col][rows].argmax(1)]
