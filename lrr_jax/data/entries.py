"""Observed cells with the user's own labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Entries:
    """Cell `(row_labels[rows[n]], col_labels[cols[n]])` holds `values[n]`; NaN is missing."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    row_labels: pd.Index
    col_labels: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of entries in each row, and in each column."""
        d1, d2 = self.shape
        return np.bincount(self.rows, minlength=d1), np.bincount(self.cols, minlength=d2)
