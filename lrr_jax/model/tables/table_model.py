"""The `Model` of a table, which knows the kind of each column."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.convert import has_labels
from ...data.frames import lone_series_as_frame
from ...kernels.best_columns import Best, Seen, best_in_blocks
from ...solvers.variational.gaussians import ROWS
from ..features.newcomers import feature_map
from ..low_rank import LowRank
from ..model import Model
from ..new_rows import check_answers
from ..storage import Extra, write_model
from ..sweeping import Options
from . import predictions
from .blend import Blend
from .draws import draw_gaps, levels_by_chance
from .filling import best_fill, drawn_fill, has_mean, likeliest
from .kinds import KEPT, varies
from .stored_numbers import Numbers
from .stored_table import TableContents, table_header
from .table import Predictions, Table
from .validation import cross_validate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableModel(Model):
    """The inherited fields are the low-rank fit of `_table.design`, whose columns begin alike."""

    _table: Table
    _blend: Blend | None  # None where the low-rank fit does as well
    _options: Options | None  # those of the cross-validation, if the table is one for a blend
    _known_predictions: Predictions | None = None  # kept with a blend, which needs JAX to predict

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @property
    def col_labels(self) -> pd.Index:
        return self._table.col_labels

    @property
    def kinds(self) -> pd.Series:
        return pd.Series([x.kind_name for x in self._table.columns], self.col_labels, name="kind")

    def predict(self, rows: Any, cols: Any, *, return_std: bool = False) -> Any:
        i, j = self._locate(rows, cols)
        self._refuse_kept(j)
        if self.binary and not self._table.coding.words:
            return super().predict(rows, cols, return_std=return_std)
        found = self._predictions
        values, deviations = np.array(found.mean[i, j]), np.array(found.deviation[i, j])
        if (unseen := j < 0).any():
            values[unseen], deviations[unseen] = self._low_rank.at(i[unseen], j[unseen], True)
        for k in set(self._table.coding.words).intersection(np.unique(j).tolist()):
            if return_std:
                raise ValueError(
                    f"column {self.col_labels[k]!r} holds words, which have no deviation; "
                    "use probabilities"
                )
            values, codes = values.astype(object), likeliest(self._table, found, k, i[j == k])
            values[j == k] = self._table.coding.words[k][codes.astype(int)]
        return (values[()], deviations[()]) if return_std else values[()]

    def predict_proba(self, rows: Any, cols: Any) -> Any:
        if self.binary:
            return super().predict_proba(rows, cols)
        i, j = self._locate(rows, cols)
        result = np.empty(i.shape)
        for k in np.unique(j).tolist():
            if k < 0 or self._table.columns[k].kind_name != "yes/no":
                raise ValueError(
                    "predict_proba needs yes/no columns; use probabilities for a category, and "
                    "predict(..., return_std=True) for a number"
                )
            codes = self._table.columns[k].codes
            has_yes = len(codes) == 2 or (codes > 0).any()
            result[j == k] = self._predictions.chances[k][i[j == k], -1] if has_yes else 0
        return result[()]

    def _probabilities(self, i: np.ndarray, j: int) -> tuple[np.ndarray, pd.Index]:
        column, found = self._table.columns[j], self._predictions
        if not len(column.codes):
            raise ValueError(
                f"column {self.col_labels[j]!r} is of the kind {column.kind_name!r}, "
                "which has no levels to give probabilities for"
            )
        if j in found.chances:
            return found.chances[j][i], self._table.levels(j)
        moments = found.mean[i, j], found.deviation[i, j]
        return predictions.chances_of_steps(column.codes, *moments), self._table.levels(j)

    def known(self, rows: Any, cols: Any) -> Any:
        i, j = self._locate(rows, cols)
        seen = ~np.isnan(self._sound) & self._is_used
        return np.append(seen.any(1), False)[i] & np.append(seen.any(0), False)[j]

    def complete(self, *, means: bool = False) -> Any:
        table, found = self._table, self._predictions.of_rows(slice(-1))
        return self._shaped(
            table, best_fill(table, table, found, means, self.binary), self._labelled
        )

    def fold_in(self, new_rows: Any, *, row_features: Any = None) -> Model:
        is_plain = self._table.frame is None and not self._table.indicators
        if self._blend is not None or self.ordered or not is_plain:
            raise ValueError("fold_in is for ratings and clicks; for a table, use transform")
        return super().fold_in(new_rows, row_features=row_features)

    def transform(self, new_rows: Any, *, means: bool = False, row_features: Any = None) -> Any:
        if row_features is not None:
            feature_map(self._priors, ROWS)  # which a table has not
        new_rows = lone_series_as_frame(new_rows) if self.shape[1] == 1 else new_rows
        new = self._table.with_rows(new_rows)
        check_answers(new.cells[~np.isnan(new.cells)], self._scaling)
        cells = new.cells.astype(float)
        for j, column in enumerate(self._table.columns):
            if column.kind_name == "category":  # one that is new tells nothing
                cells[~np.isin(cells[:, j], column.codes), j] = np.nan
        result = best_fill(self._table, new, self._transformed(new, cells), means, self.binary)
        return self._shaped(new, result, has_labels(new_rows))

    def _transformed(self, new: Table, cells: np.ndarray) -> Predictions:
        """For the rows of `new`, of which `cells` are those that tell something."""
        return self._of_new_rows(cells)

    def _of_new_rows(self, cells: np.ndarray) -> Predictions:
        """Each row is predicted from its own cells alone."""
        has_empty_columns = (np.isnan(self._sound).all(0) & self._is_used).any()
        if self._blend is None or has_empty_columns:
            placed = self._with_rows(self._table.design(cells, pd.RangeIndex(len(cells))), True)
            return self._predicted(placed._low_rank, np.arange(len(cells)), cells)
        # The blend writes over every gap, so the rows need not be placed.
        return self._predicted(self._low_rank, np.full(len(cells), -1), cells)

    def _draws(self, count: int, rng: np.random.Generator) -> Iterator[Any]:
        draw = self._drawing()
        for _ in range(count):
            cells = draw(rng)
            cells = np.where(np.isnan(cells), self._predictions.mean[:-1], cells)
            yield self._shaped(self._table, drawn_fill(self._table, cells), self._labelled)

    def _drawing(self) -> Callable[[np.random.Generator], np.ndarray]:
        return self._low_rank_draw if self._options is None else self._blend_draw(self._options)

    def _blend_draw(self, options: Options) -> Callable[[np.random.Generator], np.ndarray]:
        """The held-out errors that draws borrow are not stored, so they are found again."""
        sizes = predictions.units(self._sound)
        cells, columns = self._sound / sizes, predictions.in_units(self._table.columns, sizes)
        validated = cross_validate(cells, columns, self.units == "shared", options)
        return lambda rng: sizes * draw_gaps(cells, columns, validated, rng)

    def _low_rank_draw(self, rng: np.random.Generator) -> np.ndarray:
        """Only where all columns are answers does the low-rank part draw levels itself."""
        cells = self._low_rank.drawn(rng)[:, : self.shape[1]]
        for j, column in enumerate(self._table.columns):
            if column.has_chances and not self.binary:
                cells[:, j] = column.codes[levels_by_chance(self._predictions.chances[j][:-1], rng)]
            cells[:, j] = np.clip(cells[:, j], column.low, column.high)
        return cells

    def _best(self, rows: np.ndarray, seen: Seen, is_open: np.ndarray, k: int) -> Best:
        is_matrix = self.binary or (self._blend is None and self._table.frame is None)
        if is_matrix and not self._table.indicators:
            return super()._best(rows, seen, is_open, k)
        has_score = np.array([has_mean(self._table, j) for j in range(self.shape[1])])
        # `seen` lists the design's columns, of which the table lacks the indicators.
        is_gap = np.isnan(self._table.cells[rows]) | (rows < 0)[:, None]
        scores = [(slice(None), np.where(is_gap, self._predictions.mean[rows], -np.inf))]
        nothing = Seen(np.zeros_like(seen.spans), seen.cols)
        return best_in_blocks(scores, nothing, is_open & has_score, k)

    def save(self, path: str | os.PathLike[str]) -> None:
        numbers, members = Numbers(), dict[str, bytes]()
        header = {"table": self._header(numbers, members)}
        arrays = {"table": np.concatenate(numbers.parts)}
        write_model(self._contents(), path, Extra(header, members, arrays))

    def _header(self, numbers: Numbers, members: dict[str, bytes]) -> dict[str, Any]:
        contents = TableContents(self._table, self._blend, self._options, self._known_predictions)
        return table_header(contents, numbers, members)

    def _description(self) -> str:
        counts = self.kinds.value_counts(sort=False)
        if self._blend is None and set(counts.index) <= {"number", "yes/no"} and len(counts) == 1:
            return super()._description()
        kinds = ", ".join(f"{count} {name}" for name, count in counts.items())
        return f"{super()._description()}, columns: {kinds}"

    def _observed_count(self) -> int:
        return int((~np.isnan(self._table.cells)).sum())

    @property
    def _is_used(self) -> np.ndarray:
        return np.array([x.kind_name != KEPT for x in self._table.columns])

    @cached_property
    def _sound(self) -> np.ndarray:
        """The cells that were fitted."""
        if not len(self._suspects):
            return self._table.cells.astype(float, copy=False)
        cells, entries = self._table.cells.astype(float), self._entries
        cells[entries.rows[self._suspects], entries.cols[self._suspects]] = np.nan
        return cells

    @cached_property
    def _predictions(self) -> Predictions:
        """For every row, and for a last one that stands for all unseen rows."""
        if self._known_predictions is not None:
            return self._known_predictions
        cells = np.vstack([self._sound, np.full(self.shape[1], np.nan)])
        return self._predicted(self._low_rank, np.append(np.arange(self.shape[0]), -1), cells)

    def _predicted(self, low_rank: LowRank, rows: np.ndarray, cells: np.ndarray) -> Predictions:
        found = predictions.of_design(self._table, *low_rank.grid(rows))
        if self._blend is not None:
            predictions.blended(self._sound, self._blend, cells, found)
        if self._blend is not None or self.units == "mixed":
            values = (column[~np.isnan(column)] for column in self._sound.T)
            constants = np.array([len(x) > 0 and not varies(x) for x in values])
            predictions.with_constants(self._sound, constants, found)
        return predictions.finished(self._table, found)

    def _shaped(self, table: Table, result: Any, labelled: bool) -> Any:
        if labelled and not isinstance(result, pd.DataFrame):
            return pd.DataFrame(result, table.row_labels, self.col_labels, copy=False)
        return result if labelled else np.asarray(result)

    def _refuse_kept(self, cols: np.ndarray) -> None:
        if kept := self._table.coding.kept.intersection(np.unique(cols).tolist()):
            raise ValueError(
                f"column {self.col_labels[min(kept)]!r} was kept as it is, and has no predictions; "
                "name its kind in `kinds` to fit it"
            )
