"""The factors of clicks, whose products are scores to rank by."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....data.dataset import Dataset
from ....solvers.variational.gaussians import BIASES, COLS
from ...engine.estimate import Estimate, slots
from ...families.family import Latent, Prediction
from ...records import record
from ..features.predictor import WithFeatures
from .settings import Settings


@record("click factors")
@dataclass(frozen=True, eq=False, kw_only=True)
class ClickFactors(WithFeatures):
    """Its Gaussians are points, and the coordinates of the biases are zero."""

    settings: Settings

    def at(self, rows: np.ndarray, cols: np.ndarray) -> Prediction:
        return self.family.predictive(self._certain(rows, cols), cols)

    def draws(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        rows, cols = self._whole(np.arange(self.dataset.shape[0]))
        while True:
            yield self.family.draw(self._certain(rows, cols), cols, rng)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        fit = self.estimate
        return fit.rows.mean[fit.row_slots[:-1], BIASES:], fit.cols.mean[
            fit.col_slots[:-1], BIASES:
        ]

    def biases(self) -> tuple[np.ndarray, np.ndarray]:
        height, width = self.dataset.shape
        return np.zeros(height), np.zeros(width)

    def describe(self) -> str:
        confidence, penalty, typical = self.settings
        counts = "counts used" if typical else "counts ignored"
        return f"clicks, confidence {confidence:.3g}, penalty {penalty:.3g}, {counts}"

    def _certain(self, rows: np.ndarray, cols: np.ndarray) -> Latent:
        return Latent(self.guesses(rows, cols), np.zeros(()), np.ones(()))

    def _place(self, new_rows: Dataset) -> Estimate:
        """Solve for each new row exactly and in NumPy, so that serving one compiles nothing."""
        fit, entries = self.estimate, new_rows.entries
        v = fit.cols.mean[:, BIASES:]
        extras = self.settings.confidence * self.settings.strengths(entries.values)
        row_slots = slots(entries.counts[0])
        mean = np.tile(fit.rows.mean[-1], (row_slots[-1] + 1, 1))
        for slot, (first, last) in enumerate(entries.spans(np.flatnonzero(entries.counts[0]))):
            clicked, extra = v[fit.col_slots[entries.cols[first:last]]], extras[first:last]
            precision = self._shared_precision + (clicked.T * extra) @ clicked
            mean[slot, BIASES:] = np.linalg.solve(precision, (1 + extra) @ clicked)
        rows = fit.rows._replace(mean=mean, covariance=mean[:, :0])
        return replace(fit, rows=rows, row_slots=row_slots)

    @cached_property
    def _shared_precision(self) -> np.ndarray:
        fit = self.estimate
        v = fit.cols.mean[fit.col_slots[:-1][self.dataset.counts[COLS] > 0], BIASES:].astype(float)
        return v.T @ v + self.settings.penalty * np.eye(v.shape[1])
