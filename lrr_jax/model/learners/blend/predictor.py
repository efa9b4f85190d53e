"""The predictors of a blend: one that only draws from it, and one that fills from it too."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ....data.table import Table
from ....kernels.best_columns import Best, Seen
from ...engine.sweeping import SweepOptions
from ...records import record
from ..by_column import ByColumn
from ..predictions import Predictions
from ..table_predictor import TablePredictor
from .draws import draw_gaps
from .ensemble import RowEnsemble
from .validation import Validation, cross_validate


@dataclass(frozen=True, eq=False)
class _DrawsFromBlend(TablePredictor):
    """Draws borrow the held-out errors of the blend's cross-validation."""

    base: ByColumn
    options: SweepOptions
    # None if the fit needed none. The first draw then makes it, with those options.
    known_validation: Validation | None

    @cached_property
    def validation(self) -> Validation:
        table, is_unit_shared = self.dataset.training, not self.family.scaling.mixed
        return self.known_validation or cross_validate(table, is_unit_shared, self.options)

    def draws(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        while True:
            cells = draw_gaps(self.dataset, self.columns, self.validation, rng)
            yield np.where(np.isnan(cells), self.predictions.mean[:-1], cells)


@record("blend draws")
@dataclass(frozen=True, eq=False)
class BlendDraws(_DrawsFromBlend):
    """The low-rank part predicts, and only the draws come from the blend."""

    @property
    def predictions(self) -> Predictions:
        return self.base.predictions

    def given(self, new_rows: Table) -> Self:
        return replace(self, base=self.base.given(new_rows))

    def without_predictions(self) -> Self:
        return replace(self, base=self.base.without_predictions())

    def best(self, rows: np.ndarray, seen: Seen, is_open: np.ndarray, k: int) -> Best:
        return self.base.best(rows, seen, is_open, k)


@record("blend")
@dataclass(frozen=True, eq=False)
class Blend(_DrawsFromBlend):
    """The ensemble fills the gaps, and the low-rank part predicts the observed cells."""

    ensemble: RowEnsemble
    # They are kept with the model, as the ensemble needs JAX to predict.
    known_predictions: Predictions | None = None

    def check(self) -> None:
        if len(self.ensemble.weights) != self.dataset.shape[1]:
            raise ValueError("the arrays of its table do not fit together")
        if self.known_predictions:
            self.check_predictions(self.known_predictions)

    @cached_property
    def predictions(self) -> Predictions:
        if self.known_predictions:
            return self.known_predictions
        height, width = self.dataset.shape
        cells = np.vstack([self.dataset.clean_cells, np.full(width, np.nan)])
        return self._predict(self.ensemble, np.append(np.arange(height), -1), cells)

    def given(self, new_rows: Table) -> Self:
        return replace(self, base=self.base.given(new_rows), known_predictions=None)

    def without_predictions(self) -> Self:
        return replace(self, known_predictions=None)

    def out_of_sample(self, rows: np.ndarray, cells: np.ndarray) -> Predictions:
        """An ensemble knows its own rows too well, so each goes to the one that left it out."""
        found, folds = self.predictions.of_rows(rows), np.asarray(self.validation.folds)[rows]
        for fold, ensemble in enumerate(self.validation.by_fold):
            own = folds == fold
            found.write_rows(own, self._predict(ensemble, np.full(own.sum(), -1), cells[own]))
        return found

    def _predict(self, ensemble: RowEnsemble, rows: np.ndarray, cells: np.ndarray) -> Predictions:
        found, sizes = self.base.unfinished(rows), self.dataset.magnitudes
        gaps = np.asfortranarray(np.isnan(cells))
        found.write_moments(gaps, sizes, ensemble.predict(cells / sizes, gaps))
        return self.finish(self.base.with_constants(found))
