"""From predictions to a filled table, in which each column gets values that it can hold.

`fitted` is the table that the model knows its columns from, and `table` is that one or new rows.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ...data.frames import holds_booleans, is_categorical, with_fills
from .kinds import KEPT, Column
from .table import Predictions, Table


def best_fill(fitted: Table, table: Table, found: Predictions, means: bool, answers: bool) -> Any:
    """With `answers`, all columns are yes/no, and even floats get an answer and not its mean."""
    guesses, are_levels = found.mean.copy(), np.zeros(len(fitted.columns), bool)
    frame = _as_floats(fitted, table) if means else table.frame
    for j, column in enumerate(fitted.columns):
        given = None if frame is None else frame.iloc[:, j]
        if means and has_mean(fitted, j):
            continue
        if len(column.codes) and (answers or _takes_levels(fitted, j, given)):
            are_levels[j], guesses[:, j] = True, likeliest(fitted, found, j)
        elif answers or _takes_whole(given):
            guesses[:, j] = _whole(guesses[:, j], column)
    return _filled(fitted, table.cells, frame, guesses, are_levels)


def drawn_fill(table: Table, drawn: np.ndarray) -> Any:
    """A draw stands for an observation, so it is a level or a whole number in floats too."""
    are_levels = np.array([len(column.codes) > 0 for column in table.columns])
    for j, column in enumerate(table.columns):
        given = None if table.frame is None else table.frame.iloc[:, j]
        if are_levels[j]:
            drawn[:, j] = _nearest(drawn[:, j], column.codes)
        elif column.kind.is_whole or _takes_whole(given):
            drawn[:, j] = _whole(drawn[:, j], column)
    return _filled(table, table.cells, table.frame, drawn, are_levels)


def has_mean(fitted: Table, j: int) -> bool:
    return fitted.columns[j].kind_name not in (KEPT, "category") and j not in fitted.coding.words


def likeliest(fitted: Table, found: Predictions, j: int, rows: Any = slice(None)) -> np.ndarray:
    """The code of the likeliest level; for ordered ones, that of least squared error."""
    codes = fitted.columns[j].codes
    if j in found.chances:
        return codes[found.chances[j][rows].argmax(1)]
    return _nearest(found.mean[rows, j], codes)


def _filled(
    fitted: Table,
    cells: np.ndarray,
    frame: pd.DataFrame | None,
    guesses: np.ndarray,
    are_levels: np.ndarray,
) -> Any:
    """The frame with `guesses` in its gaps, or the cells if there is no frame."""
    if frame is None:
        return np.where(np.isnan(cells), guesses, cells).astype(cells.dtype)
    columns = []
    for j, (_, column) in enumerate(frame.items()):
        gaps = column.isna().to_numpy() & (fitted.columns[j].kind_name != KEPT)
        fills = guesses[gaps, j]
        if are_levels[j]:
            levels = fitted.levels(j).to_numpy(object if _has_labels(fitted, j) else None)
            fills = levels[np.searchsorted(fitted.columns[j].codes, fills)]
        columns.append(with_fills(column, gaps, fills).reset_index(drop=True))
    result = pd.concat(columns, axis=1, ignore_index=True)
    return result.set_axis(frame.index).set_axis(frame.columns, axis=1)


def _as_floats(fitted: Table, table: Table) -> pd.DataFrame | None:
    """The frame, with floats in the columns that have a gap and a mean to fill it with."""
    if table.frame is None:
        return None
    frame = table.frame.copy()
    for j, (_, given) in enumerate(table.frame.items()):
        if has_mean(fitted, j) and given.hasnans and not types.is_float_dtype(given):
            frame.isetitem(j, table.cells[:, j].astype(float))
    return frame


def _has_labels(fitted: Table, j: int) -> bool:
    """Whether the column's values are words or booleans, and no numbers."""
    is_boolean = fitted.frame is not None and holds_booleans(fitted.frame.iloc[:, j])
    return j in fitted.coding.words or is_boolean


def _takes_levels(fitted: Table, j: int, given: pd.Series | None) -> bool:
    """Whether only a value that the column was seen to take can fill its gaps."""
    if fitted.columns[j].kind_name == "category" or _has_labels(fitted, j):
        return True
    return given is not None and (is_categorical(given) or _takes_whole(given))


def _takes_whole(given: pd.Series | None) -> bool:
    return given is not None and types.is_integer_dtype(given)


def _nearest(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return codes[np.searchsorted(codes[:-1] / 2 + codes[1:] / 2, values)]


def _whole(values: np.ndarray, column: Column) -> np.ndarray:
    return np.clip(np.round(values), np.ceil(column.low), np.floor(column.high))
