"""What a user has as clicks, as entries with a positive count each."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse

from .bounds import Bounds
from .convert import gather, has_labels, in_order
from .dataset import Dataset
from .entries import Entries
from .form import Form
from .labels import align_columns, locate
from .messages import warn

_LISTS = 2, 3  # columns of a frame or an array that lists events: no one ranks so few items
_FULL = 0.95  # of the cells; a table with fewer zeros and gaps is likely a list with more columns
_WIDEST_LIST = 10  # columns, up to which two full ones in front are likely labels
_FULL_OF_IDS = 0.9  # of such a column; the id 0 looks like no click
_NO_COUNTS = "string", "date", "datetime", "datetime64"
_ADVICE = "pass (rows, cols) or (rows, cols, counts), or a sparse matrix with a row for each user"


@dataclass(frozen=True, eq=False, kw_only=True)
class Events(Dataset):
    """Data that list only what happened. The values are counts."""

    adds_repeats: ClassVar[bool] = True

    def with_rows(self, new_rows: Any) -> Self:
        """A catalogue changes, so a click on a column that the model lacks is no mistake."""
        entries, labelled = events_of(new_rows), is_a_list(new_rows) or has_labels(new_rows)
        if labelled:
            cols = locate(entries.col_labels, self.col_labels, "column")[entries.cols]
            if len(lost := entries.cols[cols < 0]):
                label = entries.col_labels[lost[:1]].tolist()[0]
                warn(f"{len(lost):,} click(s) on unknown columns are left out, such as {label!r}")
            entries = replace(entries, cols=cols, col_labels=self.col_labels).select(cols >= 0)
        entries = in_order(entries, add_repeats=True)
        entries = align_columns(entries, self.col_labels, labelled, self.extent[1])
        return self._with_entries(entries, Form(labelled))

    def fill(self, values: np.ndarray, bounds: Bounds | None, *, means: bool) -> Any:
        """A count is no score, so a listed cell keeps its score too."""
        return self._label(values.astype(self.entries.values.dtype, copy=False))


def is_a_list(data: Any) -> bool:
    if isinstance(data, tuple | Entries):
        return True
    has_columns = isinstance(data, np.ndarray | list) or hasattr(data, "columns")
    try:
        return has_columns and np.shape(data)[1:] in [(n,) for n in _LISTS]
    except ValueError:
        raise ValueError(f"the lines of this list differ in length; {_ADVICE}") from None


def events_of(
    data: Any,
    name: str = "implicit=True",
    if_negative: str = "for ratings or for yes and no, leave it out",
) -> Entries:
    """The clicks in `data`. A zero, like a gap, means that nothing happened. Pairs may repeat."""
    if isinstance(data, Mapping | Set | Iterator | pd.Series):
        raise TypeError(f"{name} takes no {type(data).__name__}; {_ADVICE}")
    is_list = is_a_list(data)
    if is_list and not isinstance(data, tuple | Entries):
        data = _columns_of(data)
    if isinstance(data, tuple) and len(data) == 2:
        if not all(map(pd.api.types.is_list_like, data)):
            raise ValueError("rows and cols must be sequences, with a label for each click")
        data = *data, np.ones(len(data[0]), np.float32)
    entries = gather(data)
    if (entries.values < 0).any():
        raise ValueError(
            f"{name} takes counts of what happened, not {entries.values.min():g}; {if_negative}"
        )
    entries = entries if entries.values.all() else entries.select(entries.values > 0)
    if not is_list and not scipy.sparse.issparse(data):
        _check_is_a_matrix(entries)
    return entries


def _columns_of(table: Any) -> tuple[pd.Series, ...]:
    frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    labels = frame.iloc[:, :2]
    if len(frame) > labels.shape[1] ** 2 and (labels.isin([0, 1]) | labels.isna()).all(axis=None):
        raise ValueError(
            f"a table of {frame.shape[1]} columns is read as a list of clicks, but its labels "
            f"would be only 0 and 1; {_ADVICE}"
        )
    if frame.shape[1] == 3 and pd.api.types.infer_dtype(frame.iloc[:, 2]) in _NO_COUNTS:
        raise ValueError(
            f"the third column, {frame.columns[2]!r}, must hold counts; "
            "if there are none, pass only the first two"
        )
    return tuple(frame.iloc[:, n] for n in range(frame.shape[1]))


def _check_is_a_matrix(entries: Entries) -> None:
    """Refuse a list with more columns, or on its side, whose ids would pass for counts."""
    if not len(entries.values):
        return
    (rows, cols), (by_row, by_column) = entries.shape, entries.counts
    if rows > cols and len(entries.values) > _FULL * rows * cols:
        raise ValueError(f"nearly every cell is a click, which leaves nothing to rank; {_ADVICE}")
    is_upright = rows > _WIDEST_LIST >= cols and by_column[:2].min() > _FULL_OF_IDS * rows
    is_sideways = rows in _LISTS and cols > _WIDEST_LIST and by_row[:2].min() > _FULL_OF_IDS * cols
    if (is_upright or is_sideways) and entries.values.max() > 1:
        raise ValueError(
            f"the first two {'columns' if is_upright else 'rows'} of this matrix look like "
            f"labels, not like counts of clicks; {_ADVICE}"
        )
