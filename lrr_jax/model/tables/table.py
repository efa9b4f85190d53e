"""A table's cells as numbers, with what it takes to give them back in the user's own form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.convert import has_labels, to_entries
from ...data.entries import Entries
from ...data.frames import Coding, as_frame, is_plain
from ..low_rank import check_size
from ..new_rows import aligned, check_width, positions_among
from .kinds import KEPT, Column
from .likelihoods import Indicators


class Predictions(NamedTuple):
    """For each cell of a table, in the units of its cells."""

    mean: np.ndarray
    deviation: np.ndarray
    chances: Mapping[int, np.ndarray]  # of each level, for the columns that have them

    def of_rows(self, rows: Any) -> "Predictions":
        chances = {j: x[rows] for j, x in self.chances.items()}
        return Predictions(self.mean[rows], self.deviation[rows], chances)

    def write(self, rows: Any, other: "Predictions") -> None:
        self.mean[rows], self.deviation[rows] = other.mean, other.deviation
        for j, chances in self.chances.items():
            chances[rows] = other.chances[j]


@dataclass(frozen=True, eq=False)
class Table:
    cells: np.ndarray  # NaN for gaps
    row_labels: pd.Index
    col_labels: pd.Index
    columns: list[Column]
    coding: Coding
    frame: pd.DataFrame | None  # as it was given, if the cells do not tell all of it

    @cached_property
    def indicators(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each category of several levels: some of them, and their columns in `design`."""
        found, first = {}, len(self.columns)
        for j, column in enumerate(self.columns):
            if column.has_chances and len(column.codes) > 2:
                levels = np.sort(self.likelihood(j).own)
                found[j] = levels, first + np.arange(len(levels))
                first += len(levels)
        return found

    def likelihood(self, j: int) -> Indicators:
        return Indicators.of(self.cells[~np.isnan(self.cells[:, j]), j])

    def design(self, cells: np.ndarray, row_labels: pd.Index, far: Any = False) -> Entries:
        """What the low-rank part is fitted to. A category is empty, and has indicators last.

        A value that is none of its column's levels is a gap, but `far` ones stay to be reported.
        """
        parts, names = [cells.copy()], []
        parts[0][:, [column.kind_name == KEPT for column in self.columns]] = np.nan
        for j, column in enumerate(self.columns):
            if column.has_chances:
                parts[0][~np.isin(cells[:, j], column.codes), j] = np.nan
        np.copyto(parts[0], cells, where=far)
        for j, (levels, _) in self.indicators.items():
            codes = parts[0][:, [j]]
            parts.append(np.where(np.isnan(codes), codes, codes == self.columns[j].codes[levels]))
            names += [f"{self.col_labels[j]}={level}" for level in self.levels(j)[levels]]
            parts[0][:, j] = np.nan
        labels = self.col_labels
        labels = pd.Index([*labels, *names], tupleize_cols=False) if names else labels
        matrix = np.hstack(parts)
        rows, cols = (x.astype(np.int32) for x in np.nonzero(~np.isnan(matrix)))
        return Entries(rows, cols, matrix[rows, cols], row_labels, labels)

    def levels(self, j: int) -> pd.Index:
        """The values of a discrete column, as the user knows them."""
        codes = self.columns[j].codes
        if j in self.coding.words:
            return self.coding.words[j][codes.astype(int)]
        given = None if self.frame is None else self.frame.iloc[:, j].dropna()
        if given is None:
            return pd.Index(codes)
        values = pd.Index(given.unique().tolist())
        return values[np.argsort(values.to_numpy(float))][: len(codes)]

    def with_rows(self, new_rows: Any) -> "Table":
        """A table of other rows, in any form that `fit` takes, with the same columns."""
        frame, labelled = as_frame(new_rows), has_labels(new_rows)
        if frame is None and not labelled and (self.coding.words or self.coding.kept):
            frame = pd.DataFrame(new_rows)
            check_width(frame.shape[1], self.col_labels)
            frame = frame.set_axis(self.col_labels, axis=1)
        if frame is None:
            entries = aligned(to_entries(new_rows), self.col_labels, labelled)
            check_size(*entries.shape)
            return replace(self, cells=entries.dense(), row_labels=entries.row_labels, frame=None)
        if not frame.columns.equals(self.col_labels):
            positions_among(frame.columns, self.col_labels)
            frame = frame.reindex(columns=self.col_labels)
        frame = frame.set_axis(self.col_labels, axis=1)
        numbers = pd.DataFrame(self.coding.cells(frame), frame.index, frame.columns)
        cells = to_entries(numbers).dense()  # which refuses what is infinite
        has_types = not is_plain(frame) or self.frame is not None
        return replace(
            self, cells=cells, row_labels=frame.index, frame=frame if has_types else None
        )
